"""Each family's likelihood against a sum over hidden states, and its derivatives against differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import INVERSE, Truth, all_histories, awkward_data, complete_data, gradient, some_params
from scipy import special

import cmrmodels as cmr

CONDITIONAL = [
    ("CJS", "phi ~ time + x, p ~ g + v"),
    ("CJS", "phi ~ w * x + Age + v, p ~ Time + w + Cohort"),
    ("CJS", "phi ~ age, p ~ cohort + Age"),
    ("CJS", "phi ~ mixture + x, p ~ time + mixture, pi ~ g"),
    ("Seniority", "gamma ~ time + x + v, p ~ g + w + Time"),
    ("Seniority", "gamma ~ w + Time, p ~ mixture"),
    ("Pradel", "phi ~ time + x, p ~ g + v, gamma ~ w + x"),
    ("Pradel", "phi ~ w, p ~ time, lambda ~ time + x"),
    ("Pradel", "phi ~ x, p ~ w, f ~ Time + g + v"),
    ("Pradel", "phi ~ mixture, p ~ time + mixture, f ~ 1, pi ~ x"),
    ("JollySeber", "phi ~ time + x, p ~ g + v, pent ~ time + x"),
    ("JollySeber", "phi ~ w, p ~ mixture, pent ~ w + Time + mixture"),
    ("BandRecovery", "phi ~ time + x, f ~ g + w + v"),
    ("BandRecovery", "phi ~ Age + w, r ~ time + x"),
    ("BandRecovery", "phi ~ mixture, r ~ Cohort"),
    ("Occupancy", "psi ~ x + g, p ~ time + v"),
    ("Occupancy", "psi ~ mixture, p ~ seen + mixture + w"),
    ("DynamicOccupancy", "psi ~ x, gamma ~ season + g, epsilon ~ w + x + Time, p ~ season + v"),
    ("DynamicOccupancy", "epsilon ~ mixture, p ~ seen + mixture"),
    ("Closed", "p ~ time + seen + x + v"),
    ("Closed", "p ~ w + seen * mixture, pi ~ x"),
    ("RobustDesign", "phi ~ season + x, p ~ time + v"),
    ("RobustDesign", "phi ~ w + Age, p ~ season + seen, leave ~ season + x"),
    ("RobustDesign", "phi ~ g, p ~ seen + v, leave ~ w, stay_away ~ x"),
    ("RobustDesign", "phi ~ mixture, p ~ mixture + x, leave ~ 1"),
]
FULL = [
    ("Closed", "p ~ time + seen, N ~ 1"),
    ("Closed", "p ~ g + mixture, N ~ g"),
    ("JollySeber", "phi ~ time, p ~ w, pent ~ time, N ~ 1"),
    ("JollySeber", "phi ~ g, p ~ mixture, pent ~ g + Time, N ~ g"),
    ("RobustDesign", "p ~ season + seen, leave ~ 1, stay_away ~ 1, N ~ season"),
    ("RobustDesign", "phi ~ g, p ~ g + mixture, N ~ g * season"),
]
PLAIN = {
    "CJS": "phi ~ time, p ~ time",
    "Seniority": "gamma ~ time, p ~ time",
    "Pradel": "phi ~ time, p ~ time, f ~ time",
    "JollySeber": "phi ~ time, p ~ time, pent ~ time",
    "BandRecovery": "phi ~ time, f ~ time",
    "Occupancy": "p ~ time + seen",
    "DynamicOccupancy": "gamma ~ season, epsilon ~ season, p ~ time",
    "Closed": "p ~ time + seen",
    "RobustDesign": "phi ~ season, p ~ time + seen, leave ~ season, stay_away ~ 1",
}


def build(family, formula, data=None, **options):
    data = awkward_data(family, gaps="N ~" not in formula) if data is None else data
    model = getattr(cmr, family).from_formula(formula, data, **options)
    return model, some_params(model), data


def check_derivatives(model, params, directions=3):
    """Differences along a few random directions, which any wrong entry would disturb."""
    x, basis = params.to_numpy(), np.random.default_rng(0).normal(size=(len(params), directions))
    score, hessian = np.asarray(model.score(x)), np.asarray(model.hessian(x))
    slope = gradient(lambda a: model.loglike(x + basis @ a), np.zeros(directions), 1e-6)
    bend = gradient(lambda a: model.score(x + basis @ a), np.zeros(directions), 1e-6)
    assert_allclose(score @ basis, slope, atol=1e-6 * np.abs(slope).max())
    assert_allclose(hessian @ basis, bend, atol=1e-6 * np.abs(bend).max())


@pytest.mark.parametrize(("family", "formula"), CONDITIONAL)
def test_each_history_has_the_probability_of_its_hidden_states(family, formula):
    model, params, data = build(family, formula)
    truth = np.log(Truth(family, data, params).probabilities())
    assert_allclose(model.loglikeobs(params), truth, atol=1e-8)
    assert model.loglike(params) == pytest.approx(data.freq @ truth, abs=1e-7)


@pytest.mark.parametrize(("family", "formula"), FULL)
def test_full_likelihood_counts_the_unseen(family, formula):
    model, params, data = build(family, formula)
    truth = Truth(family, data, params).loglike(groups="g" if "N ~ g" in formula else None)
    assert model.loglike(params) == pytest.approx(truth, abs=1e-7)


@pytest.mark.parametrize(("family", "formula"), CONDITIONAL + FULL)
def test_score_and_hessian(family, formula):
    check_derivatives(*build(family, formula)[:2])


@pytest.mark.parametrize("family", [family for family in PLAIN if family != "BandRecovery"])
def test_visits_missing_in_every_position(family):
    seasons = [1, 1, 2, 3, 3] if family in ("DynamicOccupancy", "RobustDesign") else None
    data = cmr.Histories(all_histories(5 if seasons else 4, "01.", seen="Occupancy" not in family), seasons=seasons)
    model, params, _ = build(family, PLAIN[family], data)
    truth = np.log(Truth(family, data, params).probabilities())
    assert_allclose(model.loglikeobs(params), truth, atol=1e-8)
    assert model.loglike(params) == pytest.approx(truth.sum(), abs=1e-7)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("family", PLAIN)
def test_probabilities_add_up_to_one(family, mixed):
    formula = PLAIN[family].replace("~ time", "~ mixture + time", mixed)
    model, params, data = build(family, formula, complete_data(family))
    ch = data.to_frame()["ch"].str
    given = {"CJS": ch.find("1"), "Seniority": ch.rfind("1"), "BandRecovery": ch.find("1") // 2}
    given["RobustDesign"] = given["BandRecovery"]
    chances = pd.Series(np.exp(model.loglikeobs(params)))
    assert_allclose(chances.groupby(given.get(family, np.zeros(len(data)))).sum(), 1, atol=1e-10)


def test_three_classes():
    model, params, data = build("Closed", "p ~ mixture + time, pi ~ g", mixtures=3)
    assert model.loglike(params) == pytest.approx(Truth("Closed", data, params, classes=3).loglike(), abs=1e-7)
    check_derivatives(model, params)


@pytest.mark.parametrize("link", INVERSE)
def test_links(link):
    model, params, data = build("CJS", "phi ~ x + w, p ~ g", link={"phi": link, "p": link})
    params *= 0.2
    params[["phi.Intercept", "p.Intercept"]] = {"log": -0.6, "identity": 0.6, "inverse": 1.7}.get(link, 0.3)
    truth = Truth("CJS", data, params, {"phi": link, "p": link}).loglike()
    assert model.loglike(params) == pytest.approx(truth, abs=1e-7)
    check_derivatives(model, params)


LARGE = [
    ("CJS", "phi ~ time + x + x:w, p ~ time * g + v + Age"),
    ("CJS", "phi ~ time * x, p ~ time + mixture + x"),
    ("Seniority", "gamma ~ time + x, p ~ time + x"),
    ("Pradel", "phi ~ time + x, p ~ time + x, f ~ time + g"),
    ("JollySeber", "phi ~ time + x, p ~ w + v, pent ~ time + x"),
    ("BandRecovery", "phi ~ time + x, r ~ time + v"),
    ("Occupancy", "psi ~ x * g, p ~ time * x + v + seen"),
    ("DynamicOccupancy", "psi ~ x, gamma ~ season + x, epsilon ~ season * x, p ~ time + v"),
    ("Closed", "p ~ time * x + seen + mixture, pi ~ x"),
    ("RobustDesign", "phi ~ season + x, p ~ time + seen + v, leave ~ x, stay_away ~ 1"),
]


@pytest.mark.parametrize(("family", "formula"), LARGE)
def test_thousands_of_units_with_a_continuous_covariate(family, formula):
    model, params, data = build(family, formula, awkward_data(family, rows=5000))
    params[params.index.str.contains("x")] *= 0.5
    some = np.arange(len(data)) % 250 == 0
    each = model.loglikeobs(params)
    assert_allclose(each[some], np.log(Truth(family, data.subset(some), params).probabilities()), atol=1e-8)
    assert model.loglike(params) == pytest.approx(data.freq @ each, rel=1e-10)
    check_derivatives(model, params, directions=2)


@pytest.mark.parametrize("family", ["CJS", "Seniority", "Pradel", "JollySeber", "Closed", "Occupancy"])
def test_long_series_do_not_underflow(family):
    size = 1500
    data = cmr.Histories(["1" * size, "1" + "0" * (size - 2) + "1"])
    model = getattr(cmr, family).from_formula("p ~ 1", data)
    each = model.loglikeobs(np.zeros(len(model.param_names)))
    # With every probability at a half, both histories have the same chance.
    halves = {"Closed": size, "Occupancy": size + 1}.get(family, 2 * (size - 1))
    assert each[0] == pytest.approx(each[1], rel=1e-10)
    assert each[0] == pytest.approx(halves * np.log(0.5), abs=1e-6 if family not in ("Pradel", "JollySeber") else 10)


@pytest.mark.parametrize("family", ["DynamicOccupancy", "RobustDesign"])
def test_many_seasons_do_not_underflow(family):
    seasons = 600
    data = cmr.Histories(["10" * seasons, "11" + "00" * (seasons - 2) + "01"], seasons=np.arange(2 * seasons) // 2)
    model = getattr(cmr, family).from_formula("p ~ 1", data)
    found = np.log(1 / 8)
    if family == "DynamicOccupancy":
        truth = [seasons * found, 2 * found + (seasons - 2) * np.log(1 / 2 + 1 / 8)]
    else:
        truth = [np.log(1 / 3) + (seasons - 1) * found] * 2
    assert_allclose(model.loglikeobs(np.zeros(len(model.param_names))), truth, rtol=1e-10)


def test_a_long_season_without_a_detection_does_not_underflow():
    data = cmr.Histories(["11" + "0" * 400 + "11", "0" * 404], seasons=[1] * 2 + [2] * 400 + [3] * 2)
    model = cmr.DynamicOccupancy.from_formula("p ~ 1", data, fixed={"epsilon": 0.0})
    each = model.loglikeobs({"psi.Intercept": 0, "gamma.Intercept": 0, "p.Intercept": special.logit(0.9)})
    assert each[0] == pytest.approx(np.log(0.5) + 4 * np.log(0.9) + 400 * np.log(0.1))


def test_counts_of_successes_are_a_zero_inflated_binomial():
    table = pd.DataFrame({"successes": [0, 3, 0, 12, 1], "trials": [30, 70, 45, 50, 33], "x": [0.1, 1, -1, 2, 0]})
    model = cmr.Occupancy.from_formula("psi ~ x, p ~ x", cmr.Histories.from_counts(table))
    psi, p = special.expit(0.2 + 0.5 * table["x"]), special.expit(-2 + 0.3 * table["x"])
    truth = psi * p ** table["successes"] * (1 - p) ** (table["trials"] - table["successes"])
    assert_allclose(model.loglikeobs([0.2, 0.5, -2, 0.3]), np.log(truth + (1 - psi) * (table["successes"] == 0)))


def test_sample_sizes():
    table = {"ch": ["1101", "0110", "1.01", "0001"], "freq": [30, -20, 10, 50]}
    encounters = 3 * 30 + 2 * 20 + 2 * 10 + 50
    truth = {"CJS": 2 * 30 + 20 + 10, "Seniority": encounters - 40, "Pradel": encounters, "JollySeber": encounters}
    for family, nobs in (truth | {"Closed": 4 * 110}).items():
        assert getattr(cmr, family).from_formula("p ~ 1", pd.DataFrame(table)).fit().nobs == nobs, family
    table["freq"][1] = 20
    assert cmr.Occupancy.from_formula("p ~ 1", cmr.Histories(table)).fit().nobs == 110
    seasonal = cmr.Histories(table, seasons=[1, 1, 2, 2])
    assert cmr.DynamicOccupancy.from_formula("p ~ 1", seasonal).fit().nobs == 220
    assert cmr.RobustDesign.from_formula("p ~ 1", seasonal).fit().nobs == encounters
    assert cmr.BandRecovery.from_formula("phi ~ 1", cmr.datasets.raup()).fit().nobs == 600 + 937 + 1984 + 2761
