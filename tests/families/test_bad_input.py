"""Data and formulas that a family cannot use get an error that says why."""

import numpy as np
import pytest
from oracles import awkward_data, fit

import cmrmodels as cmr
from cmrmodels.exceptions import DataError, FormulaError, ModelError

SEASONS = {"DynamicOccupancy": [1, 1, 2, 2], "RobustDesign": [1, 1, 2, 2]}


@pytest.mark.parametrize("family", ["CJS", "Seniority", "Pradel", "JollySeber", "Closed", "RobustDesign"])
def test_a_history_without_an_encounter(family):
    with pytest.raises(DataError, match=r"row 1 was never seen.*drop_unseen"):
        fit(family, "p ~ 1", cmr.Histories(["1101", "0.00", "0110"], seasons=SEASONS.get(family)))


@pytest.mark.parametrize(
    ("family", "formula", "error", "words"),
    [
        ("Pradel", "gamma ~ 1, f ~ 1", FormulaError, "only one"),
        ("Pradel", "lambda ~ 1, f ~ 1", FormulaError, "only one"),
        ("BandRecovery", "f ~ 1, r ~ 1", FormulaError, "only one"),
        ("Pradel", "phi ~ age", FormulaError, "CJS"),
        ("JollySeber", "phi ~ x, N ~ 1", ModelError, "'x'.*conditional"),
        ("Closed", "p ~ x, N ~ 1", ModelError, "'x'.*conditional"),
        ("Closed", "p ~ v, N ~ 1", ModelError, "'v'.*conditional"),
        ("Closed", "N ~ x", ModelError, "'x'"),
        ("Closed", "p ~ g, N ~ 1", ModelError, "N ~ g"),
        ("RobustDesign", "p ~ x, N ~ season", ModelError, "'x'.*conditional"),
        ("RobustDesign", "stay_away ~ 1", FormulaError, "leave"),
        ("Occupancy", "psi ~ time", FormulaError, "'time'"),
        ("Occupancy", "psi ~ v", FormulaError, "'v'"),
        ("DynamicOccupancy", "gamma ~ v", DataError, "'v' changes within season"),
    ],
)
def test_formulas_that_make_no_sense(family, formula, error, words):
    with pytest.raises(error, match=words):
        fit(family, formula, awkward_data(family, gaps=False))


@pytest.mark.parametrize(
    ("family", "data", "words"),
    [
        ("Occupancy", cmr.Histories(["1", "0", "1"]), "separate occupancy from detection"),
        ("Occupancy", cmr.Histories(["1.", ".0", ".1"]), "separate occupancy from detection"),
        ("DynamicOccupancy", cmr.Histories(["101", "001"], seasons=[1, 2, 3]), "separate occupancy from detection"),
        ("DynamicOccupancy", cmr.Histories(["1010", "0011"]), "seasons="),
        ("RobustDesign", cmr.Histories(["1010", "0011"]), "seasons="),
        ("CJS", cmr.Histories(["1010", "0011"], seasons=[1, 1, 2, 2]), "pool_occasions"),
        ("CJS", cmr.Histories(["1", "1"]), "two occasions"),
        ("CJS", cmr.Histories(["001", "001"]), "before the last|nothing|no unit"),
        ("Occupancy", cmr.Histories(["..", ".."]), "surveyed"),
        ("Occupancy", cmr.Histories({"ch": ["10", "01"], "freq": [1, -1]}), "row 1"),
        ("CJS", cmr.datasets.raup(), "Histories"),
        ("BandRecovery", cmr.datasets.twenty_taxa(), "Recoveries"),
        ("Pradel", cmr.datasets.dippers(), "m-array"),
        ("Closed", cmr.Histories.from_counts({"successes": [1, 2], "trials": [3, 3]}), "counts"),
    ],
)
def test_data_that_the_family_cannot_use(family, data, words):
    with pytest.raises(DataError, match=words):
        fit(family, {}, data)


@pytest.mark.parametrize("terms", ["age", "Age", "cohort", "mixture"])
def test_an_marray_has_no_whole_histories(terms):
    with pytest.raises(DataError, match="m-array"):
        fit("CJS", f"phi ~ {terms}", cmr.datasets.dippers())


@pytest.mark.parametrize("terms", ["time", "seen"])
def test_counts_have_no_order(terms):
    with pytest.raises(DataError, match="counts"):
        fit("Occupancy", f"p ~ {terms}", cmr.Histories.from_counts({"successes": [1, 2, 0], "trials": [3, 3, 4]}))


def test_one_visit_is_enough_when_detection_is_known():
    res = fit("Occupancy", "psi ~ 1", cmr.Histories({"ch": ["1", "0"], "freq": [30, 70]}), fixed={"p": 0.5})
    assert res.predict("psi").loc[0, ["estimate", "se"]].tolist() == pytest.approx([0.6, 2 * np.sqrt(0.21 / 100)])
