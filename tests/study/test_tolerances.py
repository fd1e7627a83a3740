"""Tolerance against accuracy, in Python and as a command."""

import numpy as np
import pyarrow.csv
import pytest

import jaxbf
from jaxbf._cli import main
from jaxbf.files import example_file
from jaxbf.study import compare_tolerances
from jaxbf.study._tolerance import Answers, row
from tests.engine.cases import feasible

FILE = f"{example_file()}", "--axes=antenna,user,cell,bs", "--convention=hHw", "--target-db=3", "--noise-dbm=-106"


def test_errors_are_those_against_the_known_optima():
    problem, optimum = feasible(6)
    rows = compare_tolerances(problem, (1e-1, 1e-5), gradients=False).to_pylist()
    assert [(each["tol"], each["optimal"], each["compared"]) for each in rows] == [(1e-1, 6, 6), (1e-5, 6, 6)]
    for each in rows:
        errors = np.asarray(jaxbf.solve(problem, each["tol"]).power) / optimum - 1
        assert each["max_power_error"] == pytest.approx(errors.max(), abs=2e-5)
        assert each["max_power_error"] <= each["max_gap"] <= each["tol"] and np.isnan(each["max_gradient_error"])
    assert rows[0]["median_iterations"] < rows[1]["median_iterations"]
    assert rows[0]["median_beam_error"] > 100 * rows[1]["median_beam_error"] > 0


@pytest.mark.slow
def test_gradients_improve_with_the_tolerance():
    loose, tight = compare_tolerances(feasible(6)[0], (1e-1, 1e-8))["max_gradient_error"].to_pylist()
    assert 0 < 10 * tight < loose < 1e-2


def test_a_row_removes_phases_and_leaves_out_what_cannot_be_compared():
    best = np.tile([[3, 0], [0, 4], [0, 0]], (4, 1, 1)) + 0j
    status, gap, ones = np.array([0, 0, 2, 1]), np.array([0, 0, np.nan, 0.5]), np.ones((4, 1))
    reference = Answers(status, np.array([25, 25, np.inf, 25]), gap, best, status, ones, 0.0)
    beams = best * np.array([1j, -1.25, 1])[:, None]
    found = Answers(np.array([0, 3, 2, 1]), np.array([34, np.inf, np.inf, 99]), gap, beams, status, 1.5 * ones, 2.0)
    due = {"compared": 1, "verdicts_changed": 1, "undecided": 1, "max_power_error": 0.36, "mean_power_bias": 0.36}
    due |= {"max_beam_error": 0.2, "max_worst_beam_error": 0.25, "median_gradient_error": 0.5}
    assert {name: row(0.1, found, reference)[name] for name in due} == pytest.approx(due)


@pytest.mark.parametrize("tols", [(), (0,), (2,), ("a",), (np.nan,), [[1e-2]]])
def test_bad_tolerances(tols):
    with pytest.raises(ValueError, match="tols is"):
        compare_tolerances(feasible(1)[0], tols)


def test_the_command_on_a_file_and_on_a_study(tmp_path, capsys):
    study = tmp_path / "study.toml"
    study.write_text(
        'designs = ["nominal-coordinated", "outage-joint"]\ntargets_db = [1, 3]\n[sweep]\nnoise_dbm = [-99]'
    )
    cases = {FILE: ("nominal-coordinated", 1), (str(study), "--draws=3"): ("nominal-coordinated, noise_dbm -99.0", 6)}
    for words, (label, members) in cases.items():
        assert main(["tolerance", *words, "--tols", "1e-2,1e-4", "--no-gradients", "--out", str(tmp_path / "out")]) == 0
        table = pyarrow.csv.read_csv(tmp_path / "out" / "tolerance.csv").select(["design", "tol", "optimal"])
        assert table.to_pydict() == {"design": [label] * 2, "tol": [1e-2, 1e-4], "optimal": [members] * 2}
        assert (tmp_path / "out" / "tolerance.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr()
    assert "against tol 1e-08" in printed.out and "no proven gap to compare: outage-joint" in printed.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--target-db=3"], "needs a channel FILE"),
        (["--tols=1e-2,0"], "tols is"),
        (["--design=robust-matched"], "no design here"),
        ([*FILE, "--design=robust-matched"], "a baseline has no proven gap"),
        ([*FILE, "--draws=3"], "is for a study"),
        (["--out", FILE[0]], "expected a folder"),
    ],
)
def test_the_command_refuses_what_it_would_ignore(capsys, words, message):
    assert main(["tolerance", *words]) == 2
    assert message in capsys.readouterr().err
