import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats.contingency_tables import cochrans_q

import cmrmodels as cmr

nan = np.nan
METHODS = ["jackknife", "capture", "chao", "chao_corrected", "coverage"]
COUNTS = [1] * 12 + [2] * 5 + [3] * 4 + [4, 4, 5, 7, 9, 10, 11, 25, 60]
NO_DOUBLETONS = [1] * 7 + [3, 3, 4, 8, 15]


def community(seed, effort=(1,) * 6, n=150):
    rng = np.random.default_rng(seed)
    return rng.random((n, len(effort))) < rng.beta(2, 4, (n, 1)) * effort


def test_sorgenfrei():
    table = cmr.robust_richness(cmr.datasets.sorgenfrei())
    # The fourth N is printed as 119.4 (16.5), and recomputes as 119.6 (16.6). The third B inherits the 0.2.
    assert_allclose(table["N"], [100.8, 100.0, 129.8, 119.6, 123.0], atol=0.05)
    assert_allclose(table["N_se"], [7.7, 6.3, 8.2, 16.6, 4.2], atol=0.05)
    assert_allclose(table["phi"], [0.92, 0.92, 0.88, nan, nan], atol=0.005)
    assert_allclose(table["phi_se"], [0.02, 0.02, 0.02, nan, nan], atol=0.005)
    assert_allclose(table["B"], [7.0, 38.3, 5.0 + 0.2, nan, nan], atol=0.05)
    assert_allclose(table["B_se"], [9.7, 10.2, 18.3, nan, nan], atol=0.1)


# vegan 2.6-4:
#   pool <- function(f) specpool(sapply(rep(seq_along(f), f), function(k) as.numeric(seq_along(f) <= k)))
#   pool(c(15, 8, 10, 12, 20)); pool(c(23, 15, 9, 12, 21)); pool(c(7, 0, 3, 2, 0, 1))
@pytest.mark.parametrize(
    ("f", "chao", "chao_se", "jack1", "jack2"),
    [
        ([15, 8, 10, 12, 20], 76.25, 7.798737879, 77, 82.4),
        ([23, 15, 9, 12, 21], 94.10666667, 7.872836752, 98.4, 105.45),
        ([7, 0, 3, 2, 0, 1], 30.5, 14.46426805, 18.83333333, 23.5),
    ],
)
def test_replicates_agree_with_vegan(f, chao, chao_se, jack1, jack2):
    result = cmr.richness(f, occasions=len(f), method="chao")
    assert (result.estimate, result.se) == pytest.approx((chao, chao_se))
    assert [cmr.richness(f, occasions=len(f), order=k).estimate for k in (1, 2)] == pytest.approx([jack1, jack2])


# vegan 2.6-4:
#   estimateR(c(rep(1, 12), rep(2, 5), rep(3, 4), 4, 4, 5, 7, 9, 10, 11, 25, 60))
#   estimateR(c(rep(1, 7), 3, 3, 4, 8, 15))
@pytest.mark.parametrize(
    ("counts", "chao", "chao_se", "ace"),
    [(COUNTS, 41, 8.467177182, 45.846546627), (NO_DOUBLETONS, 33, 17.278906391, 26.360082305)],
)
def test_specimens_agree_with_vegan(counts, chao, chao_se, ace):
    result = cmr.richness(counts=counts, method="chao_corrected")
    assert (result.estimate, result.se) == pytest.approx((chao, chao_se))
    assert cmr.richness(counts=counts, method="coverage").estimate == pytest.approx(ace)


def test_coverage_standard_errors_match_the_spread_of_simulated_estimates():
    # This stands in for vegan's se.ACE, which is 3.8 for COUNTS against our 9.4: too small by this test's measure.
    rng = np.random.default_rng(0)
    abundance = 1.5 * rng.lognormal(size=100)
    ace = [cmr.richness(counts=rng.poisson(abundance), method="coverage") for _ in range(200)]
    mth = [cmr.richness(community(seed, (1, 0.4, 1, 0.3, 0.8, 1)), method="coverage_mth") for seed in range(200)]
    for fits in (ace, mth):
        assert np.mean([fit.se for fit in fits]) == pytest.approx(np.std([fit.estimate for fit in fits]), rel=0.15)
    assert np.mean([fit.estimate for fit in mth]) == pytest.approx(150, rel=0.05)


def test_coverage_by_hand():
    seen = community(1, (1, 0.4, 1, 0.3))
    k, n = seen.sum(axis=1), seen.sum(axis=0)
    covered = 1 - (k == 1).sum() / k.sum()
    base, repeats = (k > 0).sum() / covered, (k * (k - 1)).sum()
    pairs = {"coverage": 3 / 4 * k.sum() ** 2, "coverage_mth": sum(a * b for a, b in itertools.permutations(n, 2))}
    for method, pair in pairs.items():
        expected = base + (k == 1).sum() / covered * max(base * repeats / pair - 1, 0)
        assert cmr.richness(seen, method=method).estimate == pytest.approx(expected)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_the_jackknife_is_what_leaving_out_occasions_gives(order):
    seen, t = community(2, (0.4,) * 7), 7
    mean_seen = [
        np.mean([seen[:, kept].any(axis=1).sum() for kept in itertools.combinations(range(t), t - j)])
        for j in range(order + 1)
    ]
    terms = [(-1) ** j * math.comb(order, j) * (t - j) ** order * mean for j, mean in enumerate(mean_seen)]
    assert cmr.richness(seen, order=order).estimate == pytest.approx(sum(terms) / math.factorial(order))


@pytest.mark.parametrize("method", METHODS[:4])
def test_many_occasions_approach_the_limit_form(method):
    limit, many = (cmr.richness([20, 6, 9, 5, 3], observed=70, occasions=t, method=method) for t in (None, 10**7))
    assert (many.estimate, many.se) == pytest.approx((limit.estimate, limit.se), rel=1e-4)


def test_all_ways_in_agree():
    seen = community(3)
    k = pd.Series(seen.sum(axis=1), [f"species {i}" for i in range(len(seen))])
    f = np.bincount(k, minlength=7)[1:]
    ch, freq = np.unique(cmr.Histories(seen).ch, return_counts=True)
    results = [
        cmr.richness(seen),
        cmr.richness(cmr.Histories({"ch": ch, "freq": freq})),
        cmr.richness(f, occasions=6),
        cmr.richness(f[:5], observed=f.sum(), occasions=6),
        cmr.richness(k[k > 0].value_counts().to_dict(), occasions=6),
        cmr.richness(pd.Series(f, [f"f{i}" for i in range(1, 7)]).iloc[::-1], occasions=6),
        cmr.richness(counts=k, occasions=6),
    ]
    assert len({repr(result) for result in results}) == 1


@given(st.lists(st.integers(0, 40), min_size=2, max_size=7).filter(any), st.booleans())
def test_results_are_finite_and_never_below_the_number_seen(f, replicated):
    for method in METHODS if any(f[1:]) else METHODS[:4]:
        result = cmr.richness(f, occasions=len(f) if replicated else None, method=method)
        assert sum(f) <= result.lower <= result.estimate <= result.upper < np.inf
        assert 0 <= result.se < np.inf
        assert "nan" not in result.summary().lower()


@pytest.mark.parametrize("method", METHODS)
def test_no_singletons(method):
    result = cmr.richness([0, 5, 40], method=method)
    assert result.estimate == 45
    assert "seen just once" in result.notes[0]


def test_an_estimate_below_the_count_is_raised_and_explained():
    result = cmr.richness([1, 10], order=2)
    assert result.estimate == result.lower == 11 < result.upper
    assert "gives 3.0, fewer than were seen" in result.summary()


def test_the_summary_shows_the_choice_of_order():
    result = cmr.richness([23, 9, 5, 6, 3], observed=75)
    assert result.order == pytest.approx(1 + (result.estimate - 98) / (112 - 98))
    assert result.orders["estimate"].tolist() == [98, 112, 122, 127, 123]
    assert "order 2 is the first with P > 0.05" in result.summary()


def test_truncated_frequencies_limit_the_order():
    result = cmr.richness([60, 5], observed=100)
    assert result.orders.index.tolist() == [1, 2]
    assert result.estimate == 100 + 2 * 60 - 5
    assert "highest available" in " ".join(result.summary().split())


def test_the_highest_order_stands_alone_if_every_test_rejects():
    f = [40, 3, 0, 0]
    assert cmr.richness(f, occasions=4).estimate == cmr.richness(f, occasions=4, order=3).estimate


def test_the_test_of_mh_is_cochrans_q():
    seen = community(4, (1, 0.7, 1, 1, 0.8))
    expected = cochrans_q(seen.astype(int))
    f = np.bincount(seen.sum(axis=1))[1:]
    for test in (cmr.richness(seen).gof(), cmr.richness(f, occasions=5).gof(totals=seen.sum(axis=0))):
        assert (test.statistic, test.df, test.pvalue) == pytest.approx((expected.statistic, 4, expected.pvalue))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cmr.richness([5], occasions=1), "One replicate"),
        (lambda: cmr.richness(["1", "1"]), "One replicate"),
        (lambda: cmr.richness([0, 0]), "No species"),
        (lambda: cmr.richness([]), "empty"),
        (lambda: cmr.richness(counts=[]), "No species"),
        (lambda: cmr.richness([3, -1]), "'f2'.*negative"),
        (lambda: cmr.richness([3, nan]), "whole number"),
        (lambda: cmr.richness([3, 2], observed=4), "less than the 5"),
        (lambda: cmr.richness([3, 2], observed=9, occasions=2), "add up to 5"),
        (lambda: cmr.richness([3, 2, 1], occasions=2), "only 2 occasions"),
        (lambda: cmr.richness([3, 2, 1], occasions=3, order=3), "highest order is 2"),
        (lambda: cmr.richness([3, 2], observed=9, order=3), "up to f3"),
        (lambda: cmr.richness([3, 2], observed=9, method="coverage"), "cutoff=2"),
        (lambda: cmr.richness([3], method="coverage"), "coverage is 0"),
        (lambda: cmr.richness([3, 2], method="coverage_mth"), "Pass Histories"),
        (lambda: cmr.richness([3, 2], method="jacknife"), "Did you mean 'jackknife'"),
        (lambda: cmr.richness([3, 2], method="chao", order=1), "means nothing"),
        (lambda: cmr.richness({"wren": 3, "jay": 1}), "counts="),
        (lambda: cmr.richness(pd.Series([0, 1, 1, 2]).value_counts().sort_index()), "to_dict"),
        (lambda: cmr.richness([3], counts=[3]), "either"),
        (lambda: cmr.richness(["1.1", "011"]), "row 0 was not at occasion 2"),
        (lambda: cmr.richness({"ch": ["110", "011"], "freq": [-1, 4]}), "1 were removed"),
        (lambda: cmr.richness(cmr.Histories(["1101"], seasons=[1, 1, 2, 2])), "several seasons"),
        (lambda: cmr.richness(cmr.datasets.dippers()), "m-array"),
        (lambda: cmr.richness([3, 2]).gof(), "compares occasions"),
        (lambda: cmr.richness([3, 2], occasions=2).gof(), "totals="),
        (lambda: cmr.richness([3, 2], occasions=2).gof(totals=[3, 3]), "7 records"),
        (lambda: cmr.richness([3, 2], occasions=2).gof(totals=[6, 1]), "do not fit"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cmr.CMRError, match=message):
        call()


@pytest.fixture
def beds():
    """Simulated specimens: taxa × 4 strata × 3 replicates, and the same as a long table."""
    rng = np.random.default_rng(5)
    counts = rng.poisson(rng.lognormal(-1, 1, (80, 1, 1)) * (rng.random((80, 4, 1)) < 0.8), (80, 4, 3))
    taxon, stratum, replicate = np.nonzero(counts)
    table = pd.DataFrame({"taxon": taxon, "stratum": stratum, "replicate": replicate, "count": counts[counts > 0]})
    return counts, table.sample(frac=1, random_state=0)


def test_robust_procedure_from_counts(beds):
    counts, long = beds
    table = cmr.robust_richness(long.drop(columns="replicate"), times=range(4))
    totals = counts.sum(axis=2)
    assert_allclose(table["N"], [cmr.richness(counts=column).estimate for column in totals.T])
    assert_allclose(table["phi"], cmr.jolly_seber_direct(totals > 0)["phi"])
    summary = cmr.Histories(totals > 0).statistics().assign(**{f"f{i}": (totals == i).sum(axis=0) for i in range(1, 6)})
    pd.testing.assert_frame_equal(cmr.robust_richness(summary).set_axis(table.index), table)


def test_robust_procedure_from_replicates_or_seasons(beds):
    counts, long = beds
    table = cmr.robust_richness(long)
    assert_allclose(table["N"], [cmr.richness(counts[:, i] > 0).estimate for i in range(4)])
    seasons = cmr.Histories(counts.reshape(80, 12) > 0, seasons=np.repeat(range(4), 3))
    pd.testing.assert_frame_equal(cmr.robust_richness(seasons).set_axis(table.index), table)
    barren = cmr.robust_richness(long, occasions=5)
    assert barren["N"].iloc[0] == cmr.richness(np.c_[counts[:, 0] > 0, np.zeros((80, 2))]).estimate


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda t: t, {"times": [0, 1, 1.5, 2, 3]}, "No species were seen in stratum=1.5"),
        (lambda t: t, {"times": [0, 1, 2]}, "not in times"),
        (lambda t: t, {"occasions": 2}, "records from 3 replicates"),
        (lambda t: t.query("stratum != 2 or replicate == 0"), {}, "In stratum 2: One replicate"),
        (lambda t: t.query("stratum < 2"), {"times": [0, 1]}, "at least 3 strata"),
        (lambda t: t[["taxon", "stratum"]], {}, "count= or replicate="),
        (lambda t: t.astype({"stratum": str}), {}, "oldest first"),
        (lambda t: t.sort_values("stratum", ascending=False), {}, "oldest first"),
        (lambda t: t.rename(columns={"stratum": "age_ma"}), {"stratum": "age_ma"}, "oldest first"),
        (lambda t: t, {"taxon": "taxa"}, "Did you mean 'taxon'"),
        (lambda t: cmr.datasets.schankler(), {}, "f1, f2"),
        (lambda t: cmr.datasets.twenty_taxa(), {}, "seasons="),
    ],
)
def test_robust_procedure_refuses(beds, change, keywords, message):
    with pytest.raises(cmr.DataError, match=message):
        cmr.robust_richness(change(beds[1]), **keywords)
