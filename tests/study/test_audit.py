"""experiments/million.py, on a run that stops early enough to leave draws open."""

import sys

import pyarrow as pa
import pyarrow.parquet as pq

from experiments import million
from tests.study.runs import run_small


def test_the_audit_passes_a_true_run_and_catches_false_rows(tmp_path, monkeypatch, capsys):
    run = run_small(tmp_path, designs="robust-coordinated", targets_db=9, draws=2, max_iterations=1)
    monkeypatch.setattr(sys, "argv", ["million.py", str(tmp_path)])
    assert million.main() == 0
    assert "2 draws are neither OPTIMAL nor INFEASIBLE" in capsys.readouterr().out

    (path,) = (run.folder / "draws").iterdir()
    table = pq.read_table(path)
    pq.write_table(table.set_column(table.column_names.index("power_w"), "power_w", pa.array([1e-9, 1e9])), path)
    assert million.main() == 1
    faults = [line for line in capsys.readouterr().out.splitlines() if "contradicts" in line]
    assert [fault.split(":")[0] for fault in faults] == ["draw 0", "draw 0"]
