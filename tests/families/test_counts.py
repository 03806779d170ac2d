"""Abundance from counts and detections, states of sites and false positives, against sums written out in full."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit, logsumexp

import cmrmodels as cmr

quick = settings(max_examples=8, deadline=None, derandomize=True)


def counts_of(y, **covariates):
    y = np.array(y, float)
    return cmr.Counts(pd.DataFrame(y, columns=[f"y{t + 1}" for t in range(y.shape[1])]).assign(**covariates))


def joint(y, mean, p, size=None, psi=1.0, top=400):
    """The log-probability of one site's counts together with each abundance."""
    n, made = np.arange(top), ~np.isnan(y)
    prior = stats.poisson.logpmf(n, mean) if size is None else stats.nbinom.logpmf(n, size, size / (size + mean))
    prior = np.r_[np.log(1 - psi + psi * np.exp(prior[0])) if psi < 1 else prior[0], prior[1:] + np.log(psi)]
    return prior + stats.binom.logpmf(y[made], n[:, None], np.broadcast_to(p, y.shape)[made]).sum(axis=1)


@pytest.mark.parametrize("more", ["", ", dispersion ~ 1", ", psi ~ 1", ", dispersion ~ 1, psi ~ 1"])
@quick
@given(x=st.lists(st.floats(-1.5, 1.5), min_size=5, max_size=5), seed=st.integers(0, 99))
def test_an_n_mixture_is_a_sum_over_abundance(more, x, seed):
    rng = np.random.default_rng(seed)
    y = np.vstack([np.zeros(3), np.where(rng.random((7, 3)) < 0.15, np.nan, rng.poisson(3, (7, 3))), [1, 1, 1]])
    model = cmr.NMixture.from_formula(
        "lambda ~ offset(log(area)), p ~ Time" + more, counts_of(y, area=(area := rng.uniform(1, 2, 9)))
    )
    names = ["lambda.Intercept", "p.Intercept", "p.Time", "dispersion.Intercept", "psi.Intercept"]
    size, psi = np.exp(x[3] + 1) if "disp" in more else None, expit(x[4]) if "psi" in more else 1
    p = expit(x[1] + x[2] * np.arange(3))
    expected = [logsumexp(joint(row, a * np.exp(x[0]), p, size, psi)) for row, a in zip(y, area, strict=True)]
    params = pd.Series([*x[:3], x[3] + 1, x[4]], names)[model.param_names]
    assert model.loglikeobs(params) == pytest.approx(expected, abs=1e-9)


def test_counts_in_the_thousands_need_no_upper_bound():
    y = np.array([[2950.0, 3100, 3020], [1480, 1530, np.nan], [0, 1, 0]])
    model = cmr.NMixture.from_formula("lambda ~ offset(log(area))", counts_of(y, area=[2, 1, 0.001]))
    expected = [logsumexp(joint(row, 5000 * a, 0.3, top=15_000)) for row, a in zip(y, [2, 1, 0.001], strict=True)]
    assert model.loglikeobs([np.log(5000), logit(0.3)]) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("more", ["", ", dispersion ~ 1", ", psi ~ 1"])
def test_a_sites_abundance_is_its_mean_given_its_counts(more):
    rng = np.random.default_rng(3)
    y = rng.binomial((rng.negative_binomial(2, 0.4, 120) * (rng.random(120) < 0.8))[:, None], 0.5, (120, 3)) * 1.0
    res = cmr.NMixture.from_formula("lambda ~ 1" + more, counts_of(y)).fit()
    at = {name: res.predict(name)["estimate"].item() for name in res.model.formulas}
    logs = np.array([joint(row, at["lambda"], at["p"], at.get("dispersion"), at.get("psi", 1)) for row in y])
    posterior, n = np.exp(logs - logsumexp(logs, axis=1, keepdims=True)), np.arange(400)
    sites, total = res.derived("N"), res.derived("total").iloc[0]
    assert sites["estimate"].to_numpy() == pytest.approx(mean := posterior @ n)
    assert (sites["se"] ** 2 >= posterior @ n**2 - mean**2 - 1e-9).all()
    assert (sites["lower"] >= y.max(axis=1)).all()
    inside = (sites[["lower"]].to_numpy() <= n) & (n <= sites[["upper"]].to_numpy())
    assert (posterior * inside).sum(axis=1).min() > 0.94
    assert total["estimate"] == pytest.approx(mean.sum())
    assert y.max(axis=1).sum() < total["lower"] < total["estimate"] < total["upper"]


def test_effects_of_units_are_integrated_however_large_the_counts():
    rng = np.random.default_rng(5)
    y = rng.binomial(rng.poisson(np.exp(rng.normal(2.5, 0.4, (12, 1)))), 0.6, (12, 3)) * 1.0
    model, u = cmr.NMixture.from_formula("lambda ~ (1 | unit)", counts_of(y)), np.linspace(-6, 6, 301)
    log_weights = -(u**2) / 2 - logsumexp(-(u**2) / 2)
    expected = sum(logsumexp([logsumexp(joint(row, np.exp(2.5 + 0.4 * v), 0.6)) for v in u] + log_weights) for row in y)
    assert model.loglike([2.5, logit(0.6), np.log(0.4)]) == pytest.approx(expected, abs=1e-5)


def test_without_a_maximum_abundance_is_withheld_and_the_product_is_reported():
    """Counts that are less alike within a site than between sites give no sign of how many were missed."""
    y = np.array(list(itertools.permutations([0, 2, 4])) * 10, float)
    with pytest.warns(cmr.CMRWarning, match="Abundance cannot be estimated"):
        res = cmr.NMixture.from_formula("lambda ~ 1", counts_of(y)).fit()
    assert res.llf == pytest.approx(stats.poisson.logpmf(y, 2).sum(), abs=1e-3)
    for table in (res.predict("lambda"), res.derived("N"), res.derived("total")):
        assert table["estimate"].isna().all()
    index = res.derived("mean_count").iloc[0]
    assert (index["estimate"], index["se"]) == pytest.approx((2, np.sqrt(2 / y.size)), rel=1e-3)
    assert "Abundance cannot be estimated" in str(res.summary())


@pytest.mark.parametrize(("mean", "r"), [(0.01, 0.9), (2, 0.3), (30, 0.02), (400, 0.001), (20_000, 0.00003)])
def test_royle_nichols_is_a_sum_over_abundance(mean, r):
    y = np.array(list(itertools.product([0, 1], repeat=4)))
    n = np.arange(int(2 * mean + 60))[:, None]
    found = 1 - (1 - r) ** n
    expected = stats.poisson.pmf(n[:, 0], mean) @ (found ** y.sum(axis=1) * (1 - found) ** (4 - y.sum(axis=1)))
    model = cmr.RoyleNichols.from_formula("lambda ~ 1", cmr.Histories(y))
    assert np.exp(model.loglikeobs([np.log(mean), logit(r)])) == pytest.approx(expected, rel=1e-7)


def every_history(visits):
    return np.array(list(itertools.product(range(3), repeat=visits)))


@quick
@given(x=st.lists(st.floats(-2, 2), min_size=5, max_size=5))
def test_states_of_sites_are_a_sum_over_the_three(x):
    y, (psi, higher, low, _, delta), high = every_history(3), expit(x), expit(x[2] + x[3])
    shown = np.array([[1, 0, 0], [1 - low, low, 0], [1 - high, high * (1 - delta), high * delta]])
    expected = np.array([1 - psi, psi * (1 - higher), psi * higher]) @ shown[:, y].prod(axis=2)
    model = cmr.MultistateOccupancy.from_formula("p ~ state", cmr.Histories(y.astype(str), states=["1", "2"]))
    assert expected.sum() == pytest.approx(1)
    assert np.exp(model.loglikeobs(x)) == pytest.approx(expected)


@quick
@given(x=st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_false_positives_are_a_sum_over_occupied_and_empty(x):
    y, (psi, p, fp, certain) = every_history(3), expit(x)
    shown = np.array([[1 - fp, fp, 0], [1 - p, p * (1 - certain), p * certain]])
    model = cmr.Occupancy.from_formula("fp ~ 1, certain ~ 1", cmr.Histories(y.astype(str), states=["1", "2"]))
    assert np.exp(model.loglikeobs(x)) == pytest.approx(np.array([1 - psi, psi]) @ shown[:, y].prod(axis=2))
    k = (y := y[y.max(axis=1) < 2]).sum(axis=1)
    expected = psi * p**k * (1 - p) ** (3 - k) + (1 - psi) * fp**k * (1 - fp) ** (3 - k)
    assert np.exp(cmr.Occupancy.from_formula("fp ~ 1", cmr.Histories(y)).loglikeobs(x[:3])) == pytest.approx(expected)


def doubtful():
    rng = np.random.default_rng(4)
    x = rng.normal(size=200)
    occupied = rng.random(200) < expit(x - 0.5)
    return cmr.Histories(rng.random((200, 8)) < np.where(occupied, 0.7, 0.15)[:, None], unit_data={"x": x})


@pytest.mark.parametrize("start", [None, [0, 0, 0, 0], [0, 0, -2, 1]], ids=["default", "saddle", "swapped"])
def test_the_search_leaves_the_saddle_and_keeps_p_above_fp(start):
    res = cmr.Occupancy.from_formula("psi ~ x, fp ~ 1", doubtful()).fit(start)
    assert res.params.to_numpy() == pytest.approx([-0.5, 1, logit(0.7), logit(0.15)], abs=0.35)
    assert "rest on p > fp alone" in " ".join(str(res.summary()).split())


def test_a_fixed_value_settles_the_labels():
    res = cmr.Occupancy.from_formula("psi ~ x", doubtful(), fixed={"fp": 0.15}).fit()
    assert res.predict("p")["estimate"].item() == pytest.approx(0.7, abs=0.05)
    assert "p > fp" not in " ".join(str(res.summary()).split())
    plain = cmr.Occupancy.from_formula("psi ~ x", doubtful(), fixed={"fp": 0}).fit()
    assert plain.llf == pytest.approx(cmr.Occupancy.from_formula("psi ~ x", doubtful()).fit().llf)


def test_the_test_of_fit_and_the_residuals_see_what_poisson_lacks():
    rng = np.random.default_rng(6)
    data = counts_of(rng.binomial(rng.negative_binomial(0.8, 0.2, (200, 1)), 0.6, (200, 3)))
    wrong, right = (cmr.NMixture.from_formula(own, data).fit() for own in ("p ~ 1", "dispersion ~ 1"))
    assert wrong.gof(n_boot=19, seed=1).pvalue == 0.05
    assert wrong.gof(n_boot=19, seed=1).c_hat > 2
    assert right.gof(n_boot=19, seed=1).pvalue > 0.05
    assert wrong.quantile_residuals()["residual"].std() > 1.4
    assert stats.kstest(right.quantile_residuals()["residual"], "norm").pvalue > 0.05
    assert len(right.quantile_residuals("visit")) == 600


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: counts_of([[1, 2], [-2, 0]]), "row 1 of 'y1' is -2"),
        (lambda: counts_of([[1, 2.5], [2, 0]]), "row 0 of 'y2' is 2.5"),
        (lambda: cmr.Occupancy.from_formula("p ~ 1", counts_of([[1, 2]])), r"data.presence\(\)"),
        (lambda: cmr.Histories(np.array([[0, 3]])), "use cmr.Counts"),
        (lambda: cmr.NMixture.from_formula("p ~ 1", cmr.Histories(["01"])), "use RoyleNichols"),
        (lambda: cmr.NMixture.from_formula("p ~ 1", counts_of([[0, 0]])), "Every count is 0"),
        (lambda: cmr.NMixture.from_formula("p ~ 1", counts_of([[1], [3]])), "visit"),
        (lambda: cmr.Occupancy.from_formula("certain ~ 1", cmr.Histories(["01"])), "two kinds of detection"),
        (lambda: cmr.Occupancy.from_formula("p ~ 1", cmr.datasets.territories()), "MultistateOccupancy"),
        (
            lambda: cmr.Counts.from_records(
                {"unit": ["b"], "time": [1], "count": [1]}, visits={"unit": ["a"], "time": [1]}
            ),
            "row 0 is for 'b' at 1, which is not in visits",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(cmr.DataError, match=message):
        make()


def test_a_matrix_holds_the_counts_alone():
    data = cmr.Counts(np.array([[0, 3], [2, np.nan]]), unit_data=pd.DataFrame({"x": [1, 2]}, index=["a", "b"]))
    np.testing.assert_array_equal(data.counts, [[0, 3], [2, np.nan]])
    assert data.unit_data["x"].to_dict() == {"a": 1, "b": 2}
    with pytest.raises(cmr.DataError, match="row 1 of 'column 0' is -2"):
        cmr.Counts([[0, 3], [-2, 1]])


def test_long_tables_add_up_records_and_fill_in_visits_without_any():
    visits = pd.DataFrame({"unit": list("aabb"), "time": [1, 2, 1, 3], "wind": [0, 1, 2, 3], "forest": [1, 1, 0, 0]})
    records = pd.DataFrame({"unit": list("aab"), "time": [2, 2, 3], "count": [1, 4, 2]})
    data = cmr.Counts.from_records(records, visits=visits, covariates=["forest"], varying=["wind"])
    np.testing.assert_array_equal(data.counts, [[0, 5, np.nan], [0, np.nan, 2]])
    np.testing.assert_array_equal(data.varying["wind"], [[0, 1, np.nan], [2, np.nan, 3]])
    assert data.unit_data["forest"].tolist() == [1, 0]
    assert cmr.Counts.from_records(records, count=None, visits=visits).counts[0, 1] == 2
    with pytest.warns(cmr.DataWarning, match="No count is 0.* visits="):
        cmr.Counts.from_records(records)


def test_a_file_names_the_line_of_a_bad_count(tmp_path):
    (path := tmp_path / "counts.csv").write_text("y1,y2\n0,3\n2,-1\n")
    with pytest.raises(cmr.DataError, match="line 3"):
        cmr.read_counts(path)
