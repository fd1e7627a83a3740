import dataclasses
import threading

import jax
import numpy as np
import pyarrow.parquet as pq
import pytest

import jaxbf
from jaxbf import Problem, Status
from jaxbf._runtime import batching, placement
from jaxbf._runtime.placement import Placement
from jaxbf.study import DESIGNS, Run, Scenario, Study, simulate
from jaxbf.study._runner import blocks, workload
from jaxbf.validate import check_beams, reference_solve
from tests.study.runs import SMALL, assert_same_rows, run_small


def isolated(draws, seed, gain=1.0, radius=0.1):
    """One user in each cell and no paths between cells, so that the power has a closed form."""
    fading = np.array([np.random.default_rng([seed, draw]).normal(size=(3, 3, 2, 5)) for draw in draws])
    serving = np.eye(3)[..., None]
    return Problem(gain * fading * serving[..., None], [1, 0], 2.0, error_radius=radius * serving)


@pytest.fixture(scope="module")
def all_designs(tmp_path_factory):
    """The reference solver stands in for the single-cell designs, which saves compiling them."""
    solve, study = jaxbf.solve, Study(targets_db=[3, 15], draws=4, seed=1)

    def either(problem, **options):
        return solve(problem, **options) if problem.interference_limit is None else reference_solve(problem, 1e-9)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jaxbf, "solve", either)
        return simulate(study, tmp_path_factory.mktemp("all_designs"), report=False, progress=False)


def test_any_reader_finds_one_row_for_each_draw_design_and_target(all_designs):
    rows = pq.read_table(all_designs.folder / "draws").to_pylist()
    keys = [(row["draw"], row["design"], row["target_db"]) for row in rows]
    assert keys == [(draw, design, target) for draw in range(4) for design in DESIGNS for target in (3, 15)]
    assert {"OPTIMAL", "INFEASIBLE"} <= {row["status_name"] for row in rows}
    for row in rows:
        assert Status(row["status"]).name == row["status_name"]
        if row["status"] == Status.OPTIMAL:
            assert row["lower_bound_w"] <= row["power_w"] * (1 + 1e-9) <= row["lower_bound_w"] * (1 + 1.001e-4)
            assert row["min_sinr_db"] > row["worst_case_sinr_db"]
            assert (row["worst_case_sinr_db"] > row["target_db"] - 1e-6) == row["design"].startswith("robust")
        elif row["status"] == Status.INFEASIBLE:
            assert row["power_w"] == row["lower_bound_w"] == np.inf
            assert np.isnan(row["min_sinr_db"])


@pytest.mark.parametrize("design", DESIGNS)
def test_a_stored_row_is_the_optimum_of_its_rebuilt_problem(all_designs, design):
    rows = [row for row in all_designs.table().to_pylist() if row["design"] == design and row["status"] == 0]
    row = rows[len(rows) // 2]
    problem = Run(all_designs.folder).problem(row["draw"], row["target_db"], design)
    reference = reference_solve(problem)
    assert row["power_w"] == pytest.approx(reference.power, rel=1.01e-4)
    with_errors = all_designs.problem(row["draw"], row["target_db"], "robust-coordinated")
    worst = check_beams(with_errors, reference.beamformers).worst_case_sinr.min()
    assert 10 ** (row["worst_case_sinr_db"] / 10) == pytest.approx(worst, rel=0.02)


def test_problems_are_rebuilt_in_batches_and_bad_requests_are_named(undisturbed):
    rebuilt = undisturbed.problem([[39, 0]], 5)
    np.testing.assert_array_equal(rebuilt.channels, Scenario().sample([[39, 0]], seed=3).channels)
    with pytest.raises(ValueError, match="from 0 to 39"):
        undisturbed.problem(40, 5)
    with pytest.raises(ValueError, match=r"target_db is missing.*\[5.0, 15.0\]"):
        undisturbed.problem(0)
    with pytest.raises(ValueError, match="does not sweep 'antennas'"):
        undisturbed.problem(0, 5, antennas=4)


@pytest.mark.parametrize("chunk_size", [7, None])
def test_results_do_not_depend_on_the_chunk_size(tmp_path, undisturbed, chunk_size):
    assert_same_rows(run_small(tmp_path, chunk_size=chunk_size), undisturbed, SMALL.tol)


def test_a_chunk_of_several_pieces_keeps_every_row_in_its_place(tmp_path):
    run = run_small(tmp_path, draws=300, chunk_size=None)
    direct = jaxbf.solve(run.problem(np.arange(300)[:, None], np.array([5, 15])[:, None, None]))
    np.testing.assert_allclose(run.table()["power_w"], np.ravel(direct.power), rtol=SMALL.tol)


def test_each_target_starts_from_the_last_whatever_the_chunks(tmp_path):
    # Further apart, a head start would be nearer than the last target.
    settings = {"designs": "robust-coordinated", "targets_db": [12, 12.01, 12.02], "draws": 6}
    run = run_small(tmp_path / "whole", **settings)
    cold = jaxbf.solve(run.problem(np.arange(6)[:, None], np.array(settings["targets_db"])[:, None, None]))
    np.testing.assert_allclose(run.table()["power_w"], np.ravel(cold.power), rtol=SMALL.tol)
    assert run.table()["iterations"].to_numpy().reshape(6, 3)[:, 1:].sum() < 0.8 * cold.iterations[:, 1:].sum()
    assert_same_rows(run_small(tmp_path / "cut", chunk_size=4, **settings), run, SMALL.tol)


def test_a_run_works_with_double_precision_off_and_leaves_it_off(tmp_path, undisturbed):
    jax.config.update("jax_enable_x64", False)
    try:
        run = run_small(tmp_path)
        assert not jax.config.jax_enable_x64
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_same_rows(run, undisturbed)


def test_new_targets_tolerances_seeds_and_ragged_chunks_compile_nothing(tmp_path, undisturbed):
    compiled = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run_small(tmp_path, targets_db=[2, 4, 7], tol=1e-3, seed=9, draws=23, chunk_size=10, max_iterations=500)
        assert compiled == []
        jax.jit(lambda value: value + 1)(1)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_every_worker_solves_at_the_same_time(tmp_path, monkeypatch, undisturbed):
    solve, together = jaxbf.solve, threading.Barrier(5, timeout=120)

    def solve_together(*args, **options):
        together.wait()
        assert batching.thread_limit.get() == 1
        return solve(*args, **options)

    monkeypatch.setattr(placement, "usable_cores", lambda: 5)
    monkeypatch.setattr(jaxbf, "solve", solve_together)
    assert_same_rows(run_small(tmp_path), undisturbed)


def test_memory_caps_the_workers_and_a_draw_that_cannot_fit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(placement, "usable_cores", lambda: 10**6)
    assert 1 <= workload.plan_work(Study(), Placement.on()).workers < 10**6
    with pytest.raises(MemoryError, match="need about"):
        run_small(tmp_path / "run", scenario=Scenario(19, 1024, 16384))
    assert not (tmp_path / "run").exists()


def test_a_sweep_runs_every_combination_on_the_same_draws(tmp_path):
    run = run_small(tmp_path, draws=6, targets_db=5, sweep={"noise_dbm": [-100, -90], "tol": [1e-6, 1e-3]})
    table = run.table()
    assert table["noise_dbm"].to_pylist() == [-100, -100, -90, -90] * 6
    assert table["tol"].to_pylist() == [1e-6, 1e-3] * 12
    power, bound = (table[name].to_numpy().reshape(6, 2, 2) for name in ("power_w", "lower_bound_w"))
    np.testing.assert_allclose(power[:, 1, 0], 10 * power[:, 0, 0], rtol=2e-6)
    assert (power[..., 0] <= (1 + 1e-6) * bound[..., 0]).all()
    np.testing.assert_allclose(Run(tmp_path).problem(2, noise_dbm=-90, tol=1e-3).noise_power, 1e-12)


def test_the_true_error_never_exceeds_the_certified_gap(tmp_path):
    run = run_small(tmp_path, designs="robust-coordinated", targets_db=9, draws=3, sweep={"tol": [1e-6, 1e-3, 1e-1]})
    optimum = reference_solve(run.problem(np.arange(3), tol=0.1), 1e-10).power[:, None]
    power, bound = (run.table()[name].to_numpy().reshape(3, 3) for name in ("power_w", "lower_bound_w"))
    assert (abs(power / optimum - 1) <= power / bound - 1 + 1e-9).all()
    assert (power <= bound * (1 + np.array(run.study.sweep["tol"]))).all()


def test_draws_are_sampled_once_for_all_designs_and_targets(tmp_path, monkeypatch):
    sample, sampled = blocks.model_on_device, []

    def counting(scenario, seed, draws, placement):
        sampled.extend(np.unique(draws[:, 1]))
        return sample(scenario, seed, draws, placement)

    monkeypatch.setattr(blocks, "model_on_device", counting)
    run_small(tmp_path, designs=["robust-coordinated", "nominal-coordinated"], draws=12)
    assert sorted(sampled) == list(range(12))


def test_the_method_reaches_the_solver_unless_the_sampler_asks_for_it(tmp_path, monkeypatch):
    solve, methods = jaxbf.solve, []

    def recording(problem, method, **options):
        methods.append(method)
        return solve(problem, **options)

    monkeypatch.setattr(jaxbf, "solve", recording)
    run = run_small(tmp_path / "ours", draws=1, sweep={"method": ["splitting", "newton"]})
    assert sorted(methods) == ["newton", "splitting"] == Run(run.folder).table()["method"].to_pylist()[::2]

    def estimated(draws, seed, method):
        return isolated(draws, seed, gain={"ls": 1, "mmse": 2}[method])

    run = run_small(tmp_path / "theirs", scenario=estimated, draws=1, method="newton", sweep={"method": ["ls", "mmse"]})
    power = Run(run.folder).table()["power_w"].to_numpy()
    assert (methods[2:], power[0]) == (["newton"] * 2, pytest.approx(4 * power[2], rel=SMALL.tol))


def test_a_users_sampler_gives_the_closed_form(tmp_path):
    designs = ["robust-coordinated", "nominal-coordinated"]
    run = run_small(tmp_path, scenario=isolated, designs=designs, targets_db=10, draws=5, sweep={"gain": [1, 3]})
    norms = np.linalg.norm(np.einsum("dccn->dcn", isolated(range(5), 3).channels[:, :, :, 0]), axis=-1)
    norms = norms[:, None, None] * np.array([1, 3])[:, None, None]
    assumed = norms - np.array([0.1, 0])[:, None]
    np.testing.assert_allclose(run.table()["power_w"], (10 * 2.0 / assumed**2).sum(-1).ravel(), rtol=SMALL.tol)
    worst = 10 + 20 * np.log10((norms - 0.1) / assumed).min(-1)
    np.testing.assert_allclose(run.table()["worst_case_sinr_db"], worst.ravel(), atol=2e-3)

    rebuilt = Run(tmp_path, isolated).problem(4, design=designs[0], gain=3)
    np.testing.assert_array_equal(rebuilt.channels, isolated([4], 3, gain=3).channels[0])
    with pytest.raises(ValueError, match="custom sampler"):
        Run(tmp_path).problem(4, design=designs[0], gain=3)


def test_a_changed_sampler_cannot_resume_a_run(tmp_path):
    run_small(tmp_path, scenario=isolated, draws=2)
    with pytest.raises(ValueError, match="the sampler now gives other error_radius"):
        run_small(tmp_path, scenario=lambda draws, seed: isolated(draws, seed, radius=0.2))
    assert run_small(tmp_path, scenario=isolated, draws=3).draws == 3


def test_a_subclass_of_scenario_is_a_sampler_of_its_own(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Weighted(Scenario):
        weight: float = 2.0

        def __call__(self, draws, seed=0):
            return super().__call__(draws, seed).replace(weights=self.weight)

    assert run_small(tmp_path, scenario=Weighted(), draws=2).problem(1, 5).weights.tolist() == [2, 2, 2]
    with pytest.raises(ValueError, match="sampler is custom there"):
        run_small(tmp_path)


@pytest.mark.filterwarnings("ignore:.*unusable")
def test_unusable_draws_do_not_disturb_the_rest(tmp_path):
    def faulty(draws, seed):
        model, draws = Scenario()(draws, seed), draws[:, None, None, None]
        channels = np.where(draws[..., None] == 2, np.nan, model.channels)
        return model.replace(channels=channels, error_radius=np.where(draws == 3, -1, model.error_radius))

    run = run_small(tmp_path, scenario=faulty, targets_db=5, draws=5)
    assert run.table()["status_name"].to_pylist() == ["OPTIMAL", "OPTIMAL", "INVALID", "OPTIMAL", "OPTIMAL"]
    assert np.isnan(run.table()["min_sinr_db"]).tolist() == [False, False, True, True, False]
    assert (run.summary()[0]["invalid"], run.summary()[0]["feasible_rate"]) == (1, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenario": lambda draws, seed: np.ones(3)}, "returned ndarray; expected a jaxbf.Problem"),
        ({"scenario": lambda draws, seed: isolated([0], seed)}, r"batch shape \(1,\) for 2 draws"),
        ({"scenario": lambda draws, seed: isolated(range(len(draws)), seed)}, "only on its index and the seed"),
        ({"scenario": lambda draws: None}, r"cannot be called as sampler\(draws, seed\)"),
        ({"scenario": isolated, "sweep": {"gian": [1, 2]}}, "did you mean 'gain'"),
        ({"scenario": isolated, "sweep": {"power_w": [1, 2]}}, "cannot sweep 'power_w'"),
    ],
)
def test_a_faulty_sampler_is_refused_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        run_small(tmp_path / "run", **changes)
    assert not (tmp_path / "run").exists()


def test_a_run_accounts_for_its_time(undisturbed):
    seconds = undisturbed.seconds()
    assert 0 < seconds["solver"] < seconds["total"]
    assert seconds["runner"] > 0
    assert seconds["total"] == pytest.approx(seconds["wall"] * workload.plan_work(SMALL, Placement.on()).workers)
