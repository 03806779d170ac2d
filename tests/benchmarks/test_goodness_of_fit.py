"""The study of the level and power of the goodness-of-fit tests runs."""

import importlib
from pathlib import Path


def test_every_test_gets_a_p_value(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    study = importlib.import_module("goodness_of_fit")
    monkeypatch.setattr(study, "N_BOOT", 2)
    study.main(["--replicates", "1"])
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")][2:]
    assert len(rows) == sum(len(own.violations) for own in study.STUDIES)
    assert all(row.endswith("| 0 |") for row in rows)
