"""The calibration study runs, and counts as it says."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from cmrmodels.families import REGISTRY


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    module = importlib.import_module("calibration")
    monkeypatch.setattr(module, "N_BOOT", 5)
    return module


def test_every_case_runs(study, capsys):
    study.main(["--replicates", "2"])
    printed = capsys.readouterr().out
    assert f"In all: {2 * len(study.CASES)} fits, 0 did not converge" in printed
    assert {"profile", "wald", "bootstrap"} <= set(printed.split())
    families = {case.name.split(",")[0] for case in study.CASES}
    # BirthDeath has a study of its own.
    assert families == REGISTRY.keys() - {"BirthDeath"}


def test_a_case_can_be_judged_by_the_bootstrap(study):
    [case] = [own for own in study.CASES if own.name == "CJS, covariate"]
    found, converged, _ = study.replicate(case, {"bootstrap": ["p"]}, [1])
    _, _, lower, upper, profiled = found["p", "bootstrap"][:, 0]
    assert converged
    assert 0 < lower < upper < 1
    assert not profiled


def test_a_row_without_an_interval_is_a_miss(study):
    # The truth, estimate, lower and upper end in four data sets: covered, too high, without ends, and failed.
    rows = np.array([[0.5, 0.5, 0.4, 0.6], [0.5, 0.75, 0.6, 0.9], [0.5, 1, np.nan, np.nan], [0.5, *[np.nan] * 3]])
    line = study.judge(np.c_[rows, [1, 0, 0, np.nan]][:, :, None])
    assert [line[name] for name in ("coverage", "none", "low", "high", "bias")] == [25, 50, 0, 25, 50]
