"""Random intercepts: the Laplace approximation against its definition, and against quadrature."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import NUMBERS, Z, awkward_data, complete_data, expected_data, fit, gradient, hessian, simulated_cjs
from scipy import optimize, special

import cmrmodels as cmr
from cmrmodels.core.likelihood._arrow import Arrow
from cmrmodels.exceptions import FormulaError, ModelError

RNG = np.random.default_rng(4)
X = RNG.normal(size=12).round(2)
TRIALS = 150
SURVIVED = RNG.binomial(TRIALS, special.expit(0.4 + 0.5 * X + RNG.normal(0, 0.7, 12)))


@cache
def binomial_fit():
    """With certain detection and two occasions, CJS is a logistic regression with a random intercept."""
    table = pd.DataFrame({"ch": np.repeat(["11", "10"], 12), "freq": np.r_[SURVIVED, TRIALS - SURVIVED]})
    table = table.assign(site=np.tile(np.arange(12), 2), x=np.tile(X, 2))
    return fit("CJS", "phi ~ x + (1 | site)", table, fixed={"p": 1.0})


def log_binomial(eta):
    return SURVIVED * eta - TRIALS * np.logaddexp(0, eta)


def modes(point):
    mean, variance, u = point[0] + point[1] * X, np.exp(2 * point[2]), np.zeros(12)
    for _ in range(25):
        p = special.expit(mean + u)
        precision = TRIALS * p * (1 - p) + 1 / variance
        u = u + np.clip((SURVIVED - TRIALS * p - u / variance) / precision, -1, 1)
    return mean + u, u, precision


def laplace(point):
    (eta, u, precision), variance = modes(point), np.exp(2 * point[2])
    return (log_binomial(eta) - u**2 / (2 * variance) - np.log(precision * variance) / 2).sum()


def quadrature(point):
    v = np.linspace(-7, 7, 1401)[:, None]
    terms = log_binomial(point[0] + point[1] * X + np.exp(point[2]) * v) - v**2 / 2
    return (special.logsumexp(terms, axis=0) + np.log(0.01 / np.sqrt(2 * np.pi))).sum()


# Laplace's approximation is itself off by about 1 / (12 n p q) for each of the twelve sites, or 0.03 in all.
@pytest.mark.parametrize(("marginal", "error"), [(laplace, 1e-4), (quadrature, 3e-2)])
def test_estimates_and_standard_errors(marginal, error):
    res = binomial_fit()
    best = optimize.minimize(lambda point: -marginal(point), [0, 0, 0], method="BFGS", jac="3-point")
    se = np.sqrt(np.diag(np.linalg.inv(-hessian(marginal, best.x))))
    assert (res.converged, res.k_estimable, res.llf) == (True, 3, pytest.approx(-best.fun, abs=error))
    assert_allclose(res.params, best.x[:2], atol=error)
    assert_allclose(res.bse, se[:2], rtol=10 * error)
    row = res.profile("sd(phi.site)").iloc[0]
    assert_allclose(row[["estimate", "se"]].astype(float), np.exp(best.x[2]) * np.r_[1, se[2]], 10 * error)
    for end in np.log(row[["lower", "upper"]].astype(float)):
        held = optimize.minimize(lambda point, end=end: -marginal([*point, end]), best.x[:2])
        assert 2 * (held.fun - best.fun) == pytest.approx(Z**2, abs=max(2 * error, 5e-3))
    assert res.aicc == pytest.approx(-2 * res.llf + 6 + 24 / (12 * TRIALS - 4))


def test_predictions_are_shrunken_and_allow_for_both_uncertainties():
    res = binomial_fit()
    point = np.r_[res.params, np.log(res.random_sd["phi.site"])]
    eta, _, precision = modes(point)
    slope = gradient(lambda x: modes(x)[0], point)
    variance = 1 / precision + np.einsum("ij,jk,ik->i", slope, np.linalg.inv(-hessian(laplace, point)), slope)
    table, p = res.predict("phi").sort_values("site"), special.expit(eta)
    assert_allclose(table["estimate"], p, atol=1e-6)
    assert_allclose(table["se"], p * (1 - p) * np.sqrt(variance), rtol=1e-3)
    typical = res.predict("phi", {"x": [0.0]})
    assert special.logit(typical["estimate"].item()) == pytest.approx(res.params["phi.Intercept"])
    assert special.logit(typical["upper"].item()) == pytest.approx(res.conf_int().loc["phi.Intercept", 1])
    assert_allclose(res.predict("phi", table[["site", "x"]])[NUMBERS], table[NUMBERS])


def test_crossed_effects_in_two_parameters_against_the_definition():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"ch": ["10000"] * 4, "freq": 400, "g": list("abcd")})
    model = cmr.CJS.from_formula("phi ~ 0 + time, p ~ 0 + g", table)
    data = model.simulate(np.r_[rng.normal(1.5, 0.7, 4), rng.normal(0, 0.8, 4)], seed=0)
    res = fit("CJS", "phi ~ (1 | time), p ~ (1 | g)", data)
    model, sd = (
        cmr.CJS.from_formula("phi ~ 0 + time, p ~ 0 + g", data),
        np.repeat(res.random_sd[["phi.time", "p.g"]], 4),
    )
    mean = np.repeat(res.params.to_numpy(), 4)
    eta = special.logit(np.r_[res.predict("phi")["estimate"], res.predict("p")["estimate"]])
    sd, u = sd.to_numpy(), eta - mean
    assert_allclose(model.score(eta), u / sd**2, atol=1e-4)
    determinant = np.linalg.slogdet(np.eye(8) - np.outer(sd, sd) * model.hessian(eta))[1]
    assert res.llf == pytest.approx(model.loglike(eta) - ((u / sd) ** 2).sum() / 2 - determinant / 2, abs=1e-5)
    assert res.k_estimable == 4


def test_intervals_are_those_of_a_posterior_that_does_not_know_the_variance():
    # With so many trials the logits are normal with known errors, and the posterior is a sum over the SD alone.
    res, design = binomial_fit(), np.c_[np.ones(12), X]
    logits, noise = special.logit(SURVIVED / TRIALS), 1 / SURVIVED + 1 / (TRIALS - SURVIVED)
    sds, moments = np.linspace(0.05, 4, 200), []
    for sd in sds:
        weight = 1 / (noise + sd**2)
        covariance = np.linalg.inv((design.T * weight) @ design)
        mean = covariance @ (design.T * weight) @ logits
        twice = np.log(weight).sum() + np.linalg.slogdet(covariance)[1] - weight @ (logits - design @ mean) ** 2
        moments.append([twice / 2, *np.diag(covariance)])
    height, *variances = np.transpose(moments)
    shares = special.softmax(height - (sds / res.random_sd["phi.site"] / 2) ** 2 / 2)
    error = (res.conf_int()[1] - res.params) / Z
    assert_allclose(error, np.sqrt(np.array(variances) @ shares), rtol=0.03)
    assert (error > 1.15 * res.bse).all()
    assert_allclose(res.tvalues, res.params / error)


def test_reml_integrates_the_coefficients_too():
    design = np.c_[np.ones(12), X, np.eye(12)]

    def restricted(log_sd):
        prior, point = np.r_[0, 0, np.full(12, np.exp(-2 * log_sd))], np.zeros(14)
        for _ in range(20):
            p = special.expit(design @ point)
            precision = (design.T * TRIALS * p * (1 - p)) @ design + np.diag(prior)
            point = point + np.linalg.solve(precision, design.T @ (SURVIVED - TRIALS * p) - prior * point)
        joint = log_binomial(design @ point).sum() - prior @ point**2 / 2 - 12 * log_sd
        return joint - np.linalg.slogdet(precision)[1] / 2 + np.log(2 * np.pi)

    best = optimize.minimize_scalar(lambda log_sd: -restricted(log_sd), (-1, 0))
    res = binomial_fit().model.fit(reml=True)
    assert res.reml and res.random_sd["phi.site"] == pytest.approx(np.exp(best.x), rel=1e-3)
    assert res.llf == pytest.approx(-best.fun, abs=5e-3)
    given = optimize.minimize(lambda point: -laplace([*point, best.x]), [0, 0])
    assert_allclose(res.params, given.x, atol=1e-3)
    for end in np.log(res.random_sd_table().loc["phi.site", ["lower", "upper"]].astype(float)):
        assert -2 * (restricted(end) + best.fun) == pytest.approx(Z**2, abs=0.01)
    assert_allclose(binomial_fit().random_sd_table()[NUMBERS[2:]], res.random_sd_table()[NUMBERS[2:]], rtol=1e-3)


def test_intervals_of_levels_are_centred_on_their_means():
    res, u = binomial_fit(), np.linspace(-4, 4, 801)[:, None]
    eta = res.params["phi.Intercept"] + res.params["phi.x"] * X + u
    weights = special.softmax(log_binomial(eta) - (u / res.random_sd.item()) ** 2 / 2, axis=0)
    table = res.predict("phi").sort_values("site")
    middle = special.logit(table[["lower", "upper"]]).mean(axis=1)
    mean = (weights * eta).sum(axis=0)
    assert_allclose(middle, mean, atol=0.03)
    # Larger variances are plausible too, and shrink less.
    assert np.std(middle - res.params["phi.x"] * X) > np.std(mean - res.params["phi.x"] * X)


def test_reml_fits_compare_only_across_random_terms():
    data = cmr.datasets.fossil_record(200, 8)
    formulas = ("phi ~ sealevel + ar1(time)", "phi ~ sealevel + (1 | time)", "phi ~ (1 | time)")
    series, independent, smaller = (cmr.CJS.from_formula(own, data).fit(reml=True) for own in formulas)
    assert series.compare_lr_test(independent)[2] == 1
    assert len(cmr.ModelSet([series, independent])) == 2
    for refused in (
        lambda: independent.compare_lr_test(smaller),
        lambda: cmr.ModelSet([independent, smaller]),
        lambda: cmr.ModelSet([independent, independent.model.fit()]),
        independent.drop1,
        lambda: independent.profile("phi.sealevel"),
        lambda: cmr.CJS(data).fit(reml=True),
    ):
        with pytest.raises(ModelError, match="reml"):
            refused()


def test_a_boundary_beside_random_effects_has_a_profile_interval():
    # Every survivor is seen again, so p is 1, and its profile is nearly that of the model without the effects.
    counts = np.array([[20, 9, 15], [30, 8, 6], [12, 10, 25], [25, 12, 10]])
    table = pd.DataFrame({"ch": ["111", "110", "100"] * 4, "freq": counts.ravel(), "g": np.arange(12) // 3})
    fits = cmr.fit_set(cmr.CJS, ["phi ~ (1 | g)", "phi ~ g", "phi ~ 1"], table.astype({"g": str}))
    rows = pd.concat([fits[name].predict("p") for name in ("phi ~ (1 | g), p ~ 1", "phi ~ g, p ~ 1")])
    assert rows["se"].isna().all() and (rows["upper"] == 1).all()
    assert rows["lower"].iloc[0] == pytest.approx(rows["lower"].iloc[1], abs=2e-3)
    assert fits.predict("p")["lower"].item() == pytest.approx(rows["lower"].iloc[0], abs=0.01)
    assert fits.predict("phi")[NUMBERS].notna().all(axis=None)


def test_a_boundary_that_includes_a_random_effect_is_flagged():
    counts = np.array([[20, 0, 15], [30, 0, 6], [12, 0, 25], [25, 0, 0]])
    table = pd.DataFrame({"ch": ["111", "101", "100"] * 4, "freq": counts.ravel(), "g": np.arange(12) // 3})
    table = table.assign(g=table["g"].astype(str), safe=table["g"] == 3)
    fits = cmr.fit_set(cmr.CJS, ["phi ~ safe + (1 | g)", "phi ~ g"], table, fixed={"p": 0.9})
    res = fits[next(name for name in fits if "safe" in name)]
    assert res.predict("phi").query("safe")[["se", "lower"]].isna().all(axis=None)
    assert 0.9 < res.predict("phi", {"safe": [True]})["lower"].item() < 1
    assert "leave its factor out of newdata" in " ".join(str(res.summary()).split())
    assert 0.9 < fits.predict("phi").query("safe")["lower"].item() < 1


@pytest.mark.filterwarnings("ignore:.*occurrences were binned")
def test_a_variance_of_zero_hardly_widens_the_intervals_of_another_parameter():
    data, terms = cmr.paleo.bin_occurrences(cmr.datasets.fossil_occurrences()), "shell + (1 | time)"
    formulas = {"origination_rate": "shell + (1 | time:shell)", "extinction_rate": terms, "sampling_rate": terms}
    res, name = cmr.BirthDeath.from_formula(formulas, data).fit(), "extinction_rate.shell[T.calcite]"
    assert res.random_sd["origination_rate.time:shell"] == 0
    assert np.ptp(res.conf_int().loc[name]) == pytest.approx(3.92 * res.bse[name], rel=0.05)


def test_a_variance_of_zero_is_on_the_boundary():
    table = pd.DataFrame({"ch": ["111", "101", "110", "100"] * 5, "freq": [9, 5, 12, 20] * 5, "g": np.arange(20) // 4})
    res, plain = fit("CJS", "phi ~ (1 | g)", table), fit("CJS", "phi ~ 1", table)
    assert (res.converged, res.random_sd["phi.g"], res.k_estimable) == (True, 0, 3)
    assert res.llf == pytest.approx(plain.llf, abs=1e-4)
    assert_allclose(res.bse, plain.bse, rtol=1e-3)
    row = res.random_sd_table().loc["phi.g"]
    assert np.isnan(row["se"]) and row["lower"] == 0 < row["upper"] < 1
    assert (res.pvalues > plain.pvalues).all()
    assert_allclose(res.predict("phi")["se"], plain.predict("phi")["se"].item(), rtol=1e-3)
    assert "boundary" in str(res.summary())


@pytest.mark.parametrize(
    ("family", "name", "rest"),
    [
        ("Seniority", "gamma", ""),
        ("Pradel", "f", ""),
        ("Pradel", "lambda", ""),
        ("JollySeber", "pent", ", N ~ 1"),
        ("BandRecovery", "f", ""),
        ("Occupancy", "p", ""),
        ("DynamicOccupancy", "gamma", ""),
        ("Closed", "p", ", N ~ 1"),
        ("RobustDesign", "p", ""),
    ],
)
def test_every_family_lies_between_constant_and_fixed_effects(family, name, rest):
    time = "season" if family == "DynamicOccupancy" else "time"
    data = expected_data(family, f"{name} ~ {time}", complete_data(family), total=5000)
    constant, res, free = (fit(family, f"{name} ~ {terms}{rest}", data) for terms in ("1", f"(1 | {time})", time))
    assert res.converged
    assert constant.llf - 1e-3 <= res.llf <= free.llf + 1e-3
    assert res.k_estimable == constant.k_estimable + 1
    assert list(res.random_sd.index) == [f"{name}.{time}"]
    assert res.predict(name)["estimable"].all()


def test_random_effects_without_recruitment():
    data = awkward_data("Pradel", rows=150, gaps=False)
    constant, res = fit("Pradel", "f ~ 1", data), fit("Pradel", "f ~ (1 | time)", data)
    assert res.llf == pytest.approx(constant.llf, abs=1e-3)
    assert_allclose(res.predict("phi")[["estimate", "se"]], constant.predict("phi")[["estimate", "se"]], rtol=1e-3)
    # Recruitment is all but 0, which a lower mean and a wider spread explain equally well.
    assert not res.random_sd_table()["estimable"].any()
    with pytest.raises(ModelError, match="f or gamma in place of lambda"):
        cmr.Pradel.from_formula("lambda ~ (1 | time)", data).fit()


def test_results_with_random_effects_pickle_and_simulate():
    res = binomial_fit()
    again = pickle.loads(pickle.dumps(res))
    assert again.predict("phi").equals(res.predict("phi"))
    assert again.random_sd.equals(res.random_sd)
    assert res.simulate(seed=0).n_units == 12 * TRIALS
    assert "phi.site" in str(res.summary())


def test_occupancy_by_region_against_a_laplace_approximation_on_a_grid():
    rng = np.random.default_rng(1)
    region = np.repeat(np.arange(8), 150)
    seen = (rng.random(1200) < special.expit(rng.normal(0, 0.8, 8))[region])[:, None] & (rng.random((1200, 4)) < 0.5)
    res = fit("Occupancy", "psi ~ (1 | region)", cmr.Histories(seen, unit_data={"region": region}))
    v, n, p = np.linspace(-3, 3, 6001)[:, None], seen.sum(axis=1), special.expit(res.params["p.Intercept"])
    psi = special.expit(res.params["psi.Intercept"] + res.random_sd["psi.region"] * v)
    joint = np.log(psi * p**n * (1 - p) ** (4 - n) + (1 - psi) * (n == 0)).reshape(-1, 8, 150).sum(axis=2) - v**2 / 2
    below, peak, above = (joint[joint.argmax(axis=0) + step, np.arange(8)] for step in (-1, 0, 1))
    assert res.llf == pytest.approx((peak - np.log((2 * peak - below - above) / 1e-6) / 2).sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("terms", "error", "words"),
    [
        ("(0 | g)", FormulaError, "needs an intercept or covariates"),
        ("ar1(x)", FormulaError, r"ar1\(time\) and ar1\(season\)"),
        ("ar1(time | g)", FormulaError, "is not known"),
        ("(1 | time) + ar1(time)", FormulaError, "More than one random term gives 'phi.time'"),
        ("time + ar1(time)", ModelError, "one or the other"),
        ("x:g + (0 + x | g)", ModelError, "its own slope of x"),
        ("(1 + x + I(2 * x) | g)", ModelError, "span one another"),
        ("1 | g", FormulaError, r"\(1 \| "),
        ("g + (1 | g)", ModelError, "one or the other"),
        ("(1 | gg)", FormulaError, "'gg'"),
    ],
)
def test_bad_random_terms(terms, error, words):
    with pytest.raises(error, match=words):
        fit("CJS", f"phi ~ {terms}", simulated_cjs()[0])


def test_one_wide_level_among_many_does_not_condemn_the_approximation():
    def exceeds(wide):
        precision = np.where(np.arange(200) < wide, 0.3, 2.0)[:, None]
        return Arrow(lambda columns: precision * columns, 200, np.arange(200)[:, None]).inverse_exceeds(2, 0.02)

    assert (exceeds(1), exceeds(10)) == (False, True)
