import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cmrmodels as cmr

# Nichols et al. (1998): the estimate and its standard error for Maryland 25, then for Wisconsin 1.
PUBLISHED = {
    "N1": (78.5, 10.4, 77.2, 5.5),
    "N2": (69.4, 11.1, 99.9, 11.4),
    "M2": (54.7, 13.2, 61.6, 7.7),
    "M1": (51.1, 6.9, 62.5, 13.8),
    "phi": (0.84, 0.15, 0.93, 0.09),
    "gamma": (0.93, 0.09, 0.78, 0.16),
    "lambda": (0.88, 0.18, 1.29, 0.17),
    "lambda_observed": (0.85, 0.07, 1.21, 0.08),
    "B": (3.3, 12.2, 27.9, 14.1),
    "p1": (0.83, 0.10, 0.85, 0.06),
    "p2": (0.79, 0.11, 0.80, 0.08),
}


def route(name="Maryland 25"):
    return cmr.CommunityDynamics.from_frequencies(*cmr.datasets.breeding_bird_survey().loc[name].to_numpy())


def surveys(seed, periods=2, pool=110, stay=0.85, back=0.4):
    """Simulated species × replicate tables, in which each species comes and goes as a Markov chain."""
    rng = np.random.default_rng(seed)
    p, present, tables = rng.beta(1, 1, (pool, 1)), rng.random(pool) < 0.72, []
    for _ in range(periods):
        seen = (rng.random((pool, 5)) < p) & present[:, None]
        tables.append(pd.DataFrame(seen, [f"sp{i}" for i in range(pool)]))
        present = rng.random(pool) < np.where(present, stay, back)
    return tables


@pytest.mark.parametrize(
    ("name", "at", "chi2", "pvalue"), [("Maryland 25", 0, 5.86, 0.21), ("Wisconsin 1", 2, 3.37, 0.50)]
)
def test_breeding_bird_survey(name, at, chi2, pvalue):
    result = route(name).fit(n_boot=10000, seed=1)
    for quantity, figures in PUBLISHED.items():
        tolerance = {"N": 0.25, "M": 0.25, "B": 0.3}.get(quantity[0], 0.006)
        assert result.table.loc[quantity, "estimate"] == pytest.approx(figures[at], abs=tolerance), quantity
    se = result.table["se"]
    for quantity, share in {
        "N1": 0.08,
        "N2": 0.08,
        "lambda": 0.2,
        "lambda_observed": 0.2,
        "p1": 0.2,
        "p2": 0.2,
    }.items():
        assert se[quantity] == pytest.approx(PUBLISHED[quantity][at + 1], rel=share), quantity
    # The others are smaller than the paper's. The next test checks them against the truth instead.
    assert all(se[quantity] < PUBLISHED[quantity][at + 1] for quantity in ["M2", "M1", "phi", "gamma", "B"])
    assert_allclose(result.tests.loc["frequencies"], [chi2, 4, pvalue], atol=0.005)


def test_bootstrap_standard_errors_match_the_spread_of_simulated_estimates():
    tables = [cmr.CommunityDynamics(*surveys(seed)).fit(n_boot=100, seed=seed).table for seed in range(200)]
    groups = pd.concat(tables).groupby("quantity")
    ratio = groups["se"].mean() / groups["estimate"].std()
    assert ratio[["phi", "gamma", "lambda"]].between(0.8, 1.25).all(), ratio
    assert ratio["B"] > 0.8
    assert abs(groups["estimate"].mean()["phi"] - 0.85) < abs(groups["naive"].mean()["phi"] - 0.85) / 2


def test_derived_rows_follow_their_definitions():
    result = route().fit(seed=1)
    e, naive = result.table["estimate"], result.table["naive"]
    assert e["extinction"] + e["phi"] == e["turnover"] + e["gamma"] == pytest.approx(1)
    assert e["M2_alternative"] == pytest.approx(48 / e["p2"])
    assert e["phi_alternative"] == pytest.approx(48 / e["p2"] / 65)
    assert e["diamond"] == pytest.approx((e["extinction"] * e["N1"] + e["turnover"] * e["N2"]) / (e["N1"] + e["N2"]))
    assert_allclose(naive[["N1", "M2", "phi", "B", "p1", "diamond"]], [65, 48, 48 / 65, 7, 1, (17 + 7) / (65 + 55)])
    assert e["gamma_alternative"] == 1
    assert "gamma_alternative came out as 1.054" in result.summary()
    z = (e["p1"] - e["p2"]) / np.hypot(*result.table.loc[["p1", "p2"], "se"])
    assert result.tests.loc["mean_detection", "statistic"] == pytest.approx(z, rel=0.1)


def test_all_ways_in_agree_and_match_species_by_name():
    first, second = surveys(1)
    k1, k2 = first.sum(axis=1), second.sum(axis=1)
    frequencies = [np.bincount(k, minlength=6)[1:] for k in (k1, k2, k2[k1 > 0], k1[k2 > 0])]
    long = pd.concat({1970: first.stack(), 1990: second.stack()}, names=["year", "species", "replicate"])
    long = long.astype(int).rename("count").reset_index()
    shuffled = (second[k2 > 0] * 7).sample(frac=1, random_state=0)
    models = [
        cmr.CommunityDynamics(first[k1 > 0], shuffled),
        cmr.CommunityDynamics(first.rename_axis("species").reset_index(), shuffled),
        cmr.CommunityDynamics.from_frequencies(*frequencies),
        cmr.CommunityDynamics.from_records(long, period="year"),
        cmr.CommunityDynamics.from_records(long.query("count > 0").drop(columns="count"), period="year"),
    ]
    expected = cmr.CommunityDynamics(first, second).fit(n_boot=50, seed=3).table
    for model in models:
        pd.testing.assert_frame_equal(model.fit(n_boot=50, seed=3).table, expected)
    assert expected.loc["N1", "estimate"] == pytest.approx(cmr.richness(first, method="capture").estimate)
    other = models[0].fit(n_boot=0, method="jackknife").table
    assert other.loc["N2", "estimate"] == pytest.approx(cmr.richness(second).estimate)


@pytest.mark.filterwarnings("error")
def test_a_series_is_its_pairs_plus_recolonisation():
    tables = surveys(2, periods=4, pool=4000, stay=0.6)
    series = cmr.CommunityDynamics(*tables, times=list("PTJK")).fit(n_boot=20, seed=0).table
    pairs = {
        (i, j): cmr.CommunityDynamics(tables[i], tables[j]).fit(n_boot=0).table for i, j in [(1, 2), (2, 3), (1, 3)]
    }
    pd.testing.assert_series_equal(series.loc["T", "J"]["estimate"], pairs[1, 2]["estimate"])
    phi12, phi23, phi13 = (table.loc["phi", "estimate"] for table in pairs.values())
    back = series.xs("recolonisation", level="quantity")["estimate"]
    assert back["T", "K"] == pytest.approx((phi13 - phi12 * phi23) / (1 - phi12))
    assert_allclose(back, [0.4, 0.4], atol=0.1)


def test_recolonisation_without_losses_is_explained():
    table = surveys(3)[0]
    result = cmr.CommunityDynamics(table, table, table).fit(seed=0)
    assert result.table.loc[1, 3, "recolonisation"].isna().all()
    assert "recolonisation is undefined" in result.summary()


def test_no_shared_species():
    first, second = surveys(4)
    result = cmr.CommunityDynamics(first, second.add_prefix("other ", axis=0)).fit(seed=0)
    e = result.table["estimate"]
    assert e[["phi", "gamma", "extinction", "diamond", "B"]].tolist() == [0, 0, 1, 1, e["N2"]]
    assert result.table.notna().all(axis=None)
    assert "No species was seen in both" in result.summary()


def test_names_that_nearly_match_give_a_warning():
    first, second = surveys(5)
    with pytest.warns(cmr.DataWarning, match="'sp3', 'Sp3 '"):
        cmr.CommunityDynamics(first, second.rename({"sp3": "Sp3 "}))


def test_unequal_replicates():
    first, second = surveys(6)
    result = cmr.CommunityDynamics(first, second.iloc[:, :3]).fit(seed=0)
    assert result.table.notna().all(axis=None)
    assert "numbers of replicates differ" in result.summary()


lists = st.dictionaries(
    st.sampled_from("abcdefgh"), st.lists(st.booleans(), min_size=3, max_size=3).filter(any), min_size=1
)


@given(lists, lists)
def test_tiny_communities_give_admissible_results_and_time_reverses(first, second):
    table = cmr.CommunityDynamics(first, second).fit(n_boot=60, seed=0).table
    assert np.isfinite(table).all(axis=None)
    assert (table >= 0).all(axis=None)
    assert (table.loc[["phi", "gamma", "p1", "p2", "diamond"]] <= 1).all(axis=None)
    counts = table.loc[["N1", "N2", "M1", "M2"]]
    assert (counts[["estimate", "lower"]].min(axis=1) >= counts["naive"]).all()
    backward = cmr.CommunityDynamics(second, first).fit(n_boot=0).table["estimate"]
    assert_allclose(backward[["N2", "gamma", "diamond"]], table.loc[["N1", "phi", "diamond"], "estimate"])


def test_ten_thousand_replicates_cost_less_than_300_fits():
    model = route()

    def cost(n_boot, repeats):
        start = time.process_time()
        for _ in range(repeats):
            model.fit(n_boot=n_boot, seed=0)
        return (time.process_time() - start) / repeats

    assert cost(10000, 2) < 300 * cost(0, 20)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a, b: cmr.CommunityDynamics(a.to_numpy(), b), "matched by name"),
        (lambda a, b: cmr.CommunityDynamics(a, b.reset_index(drop=True)), "matched by name"),
        (lambda a, b: cmr.CommunityDynamics(a, b.rename({"sp1": "sp2"})), "more than one row for 'sp2'"),
        (lambda a, b: cmr.CommunityDynamics(a, b.assign(family="wrens")), r"second\[family\]"),
        (lambda a, b: cmr.CommunityDynamics(a, b.assign(extra=np.nan)), "whole number"),
        (lambda a, b: cmr.CommunityDynamics(a, b[[0]]), "fewer than two replicates"),
        (lambda a, b: cmr.CommunityDynamics(a, b & False), "No species were seen in period 2"),
        (lambda a, b: cmr.CommunityDynamics(a, b.iloc[:0]), "No species were seen in period 2"),
        (lambda a, b: cmr.CommunityDynamics(a, b.rename({"sp1": " "})), "blank"),
        (lambda a, b: cmr.CommunityDynamics(a), "from_records"),
        (lambda a, b: cmr.CommunityDynamics(a, b, times=[1, 1]), "different label"),
        (lambda a, b: cmr.CommunityDynamics(a, b).fit(n_boot=-1), "n_boot"),
        (lambda a, b: cmr.CommunityDynamics(a, b).fit(method="chao"), "not known"),
        (lambda a, b: cmr.CommunityDynamics.from_frequencies([5, 1], [1, 5], [4, 1], [1, 4]), "swapped"),
        (lambda a, b: cmr.CommunityDynamics.from_frequencies([5, 5], [5, 5], [4, 1], [1, 1]), "add up to 5 and 2"),
        (lambda a, b: cmr.CommunityDynamics.from_frequencies([5], [5], [4], [4]), "One replicate"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cmr.CMRError, match=message):
        call(*surveys(7))
