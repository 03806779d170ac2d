"""The study of a drifting region runs, and finds the bias that it is about."""

import importlib
from pathlib import Path


def test_a_drifting_region_passes_for_extinction_without_space(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    study = importlib.import_module("drifting_region")
    found = study.estimates({"drift": 1500, "shift": 500}, seed=2).groupby(level=0).apply(study.judge)
    assert found.loc["CJS", "bias"] > 50 > abs(found.loc["spatial, move", "bias"])
