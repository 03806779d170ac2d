"""The benchmarks of speed and of sparse data run, at a tiny size."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).resolve().parents[2] / "benchmarks"


@pytest.mark.skipif(sys.platform == "win32", reason="peak memory comes from the resource module")
def test_the_speed_benchmark_reports_a_workload():
    command = [sys.executable, BENCHMARKS / "speed.py", "seasons", "--scale=0.02", "--peer-limit=0"]
    name, units, *numbers = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-5:]
    assert (name, units) == ("seasons", "100")
    assert float(numbers[1]) > 0


@pytest.mark.parametrize("seed", range(9))
def test_a_sparse_data_set_of_each_family_is_fitted_as_well_as_from_random_starts(seed):
    row = runpy.run_path(str(BENCHMARKS / "robustness.py"))["run_case"](seed, 2)
    assert "error" not in row
    assert row["gap"] < 0.01
    assert not row["unconverged"]
    assert not row["disagree"]
