"""Simulated histories occur as often as the sum over hidden states says."""

import numpy as np
import pandas as pd
import pytest
from oracles import Truth, awkward_data, complete_data, fit, some_params
from scipy import stats

import cmrmodels as cmr

MODELS = [
    ("CJS", "phi ~ time + g, p ~ time + Age"),
    ("CJS", "phi ~ mixture, p ~ mixture, pi ~ g"),
    ("Seniority", "gamma ~ time + g, p ~ time"),
    ("Pradel", "phi ~ time, p ~ time + g, gamma ~ time"),
    ("Pradel", "phi ~ g, p ~ mixture, lambda ~ time"),
    ("Pradel", "phi ~ time, f ~ time + mixture"),
    ("JollySeber", "phi ~ time, p ~ g + mixture, pent ~ time"),
    ("BandRecovery", "phi ~ time + g, f ~ time"),
    ("BandRecovery", "phi ~ time + mixture, r ~ time + Age"),
    ("Occupancy", "psi ~ g, p ~ time + seen + mixture"),
    ("DynamicOccupancy", "psi ~ g, gamma ~ season, epsilon ~ season, p ~ time + seen"),
    ("Closed", "p ~ time + seen + mixture + g"),
    ("RobustDesign", "phi ~ season + g, p ~ time + seen, leave ~ season, stay_away ~ 1"),
    ("RobustDesign", "p ~ mixture, leave ~ 1"),
]


def with_table(template, table):
    if isinstance(template, cmr.Recoveries):
        return cmr.Recoveries.from_ld(table, intervals=template.intervals)
    return cmr.Histories(table, intervals=template.intervals, seasons=template.seasons)


def condition(family, table):
    ch = table["ch"].str
    given = {"CJS": ch.find("1"), "Seniority": ch.rfind("1")}
    return given.get(family, ch.find("1") // 2 * (family in ("BandRecovery", "RobustDesign")))


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize(("family", "formula"), MODELS)
def test_histories_occur_with_their_probabilities(family, formula, gap):
    template = complete_data(family, groups="ab")
    table = template.to_frame().assign(freq=300)
    if gap and family != "BandRecovery":
        table = table[(table["g"] == "a") | (table["ch"].str[1] == "0")].reset_index(drop=True)
        table["ch"] = table["ch"].where(table["g"] == "a", table["ch"].str.slice_replace(1, 2, "."))
    data = with_table(template, table)
    model = getattr(cmr, family).from_formula(formula, data)
    params = some_params(model)
    cohort = table.groupby([table["g"], condition(family, table)])["freq"].transform("sum")
    expected = cohort * Truth(family, data, params).probabilities()
    counts = model.simulate(params, seed=1).to_frame().groupby(["ch", "g"])["freq"].sum()
    observed = counts.reindex(pd.MultiIndex.from_frame(table[["ch", "g"]]), fill_value=0).to_numpy()
    assert observed.sum() == data.n_units
    assert stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(table)) > 1e-3


@pytest.mark.parametrize(("family", "formula"), [("Closed", "p ~ g + seen"), ("JollySeber", "p ~ g, pent ~ time")])
def test_a_full_likelihood_draws_the_whole_population(family, formula):
    data = complete_data(family, groups="ab")
    model = getattr(cmr, family).from_formula(f"{formula}, N ~ g", data)
    params = some_params(model)
    params[["N.Intercept", "N.g[T.b]"]] = np.log([10_000, 2])
    table, truth = data.to_frame(), Truth(family, data, params)
    expected = np.where(table["g"] == "a", 10_015, 20_015) * [truth.unconditional(row) for row in range(len(data))]
    observed = model.simulate(params, seed=1).to_frame().groupby(["ch", "g"])["freq"].sum().to_numpy()
    assert stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(table)) > 1e-3


@pytest.mark.parametrize("family", list(dict(MODELS)))
def test_a_replicate_keeps_the_design_and_can_be_refitted(family):
    data = awkward_data(family, rows=150)
    formula = "f ~ x + v + w" if family == "BandRecovery" else "p ~ x + v + w"
    res = fit(family, formula, data)
    new, rows = res.simulate(seed=3), np.repeat(np.arange(len(data)), data.freq)
    assert new.to_frame().equals(res.simulate(seed=3).to_frame())
    assert not new.to_frame().equals(res.simulate(seed=4).to_frame())
    assert np.array_equal(new.unit_data["x"], data.unit_data["x"].to_numpy()[rows])
    assert np.array_equal(new.varying["v"], data.varying["v"][rows])
    assert np.array_equal(new.intervals, data.intervals)
    assert new.time_data.equals(data.time_data)
    if family != "BandRecovery":
        assert np.array_equal(new.surveyed, data.surveyed[rows])
    assert fit(family, formula, new).converged


def test_a_replicate_of_an_marray_has_the_same_releases():
    data = cmr.datasets.dippers()
    new = fit("CJS", "phi ~ flood", data).simulate(seed=0)
    assert new.is_marray
    assert new.marray(by="sex")["released"].equals(data.marray(by="sex")["released"])


def test_simulation_at_a_boundary():
    data = cmr.Histories({"ch": ["1100", "1110", "1111", "1000"], "freq": [10, 10, 10, 10]})
    new = fit("CJS", "phi ~ 1, p ~ 1", data).simulate(seed=0)
    assert not any("01" in ch for ch in new.ch)


@pytest.mark.parametrize(("family", "formula"), [(f, "p ~ g") for f in dict(MODELS) if f != "BandRecovery"])
def test_history_table(family, formula):
    table = complete_data(family, "ab").to_frame()
    table["freq"] = np.random.default_rng(0).integers(5, 30, len(table))
    data = with_table(complete_data(family), table)
    res = fit(family, formula, data)
    table["truth"] = Truth(family, data, res.params).probabilities()
    table["cohort"] = table.groupby([table["g"], condition(family, table)])["freq"].transform("sum")
    both = res.history_table().merge(table, on=["ch", "g"])
    assert len(both) == len(table)
    assert (both["observed"] == both["freq"]).all()
    np.testing.assert_allclose(both["probability"], both["truth"], rtol=1e-5)
    np.testing.assert_allclose(both["expected"], both["truth"] * both["cohort"], rtol=1e-5)
