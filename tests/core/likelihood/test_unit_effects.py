"""``(1 | unit)`` against SciPy's quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import all_histories, complete_data, fit, gradient, hessian
from scipy import integrate, special, stats

import cmrmodels as cmr
from cmrmodels.core.model import _estimate
from cmrmodels.exceptions import ConvergenceWarning, FormulaError, ModelError


def mean_over_units(function, level, sd):
    """Of a function of p."""
    return integrate.quad_vec(lambda v: function(special.expit(level + sd * v)) * stats.norm.pdf(v), -9, 9)[0]


def by_count(level, sd, size):
    """The probability of one history with each number of captures."""
    count = np.arange(size + 1)
    return mean_over_units(lambda p: p**count * (1 - p) ** (size - count), level, sd)


def trapped(total=2000, size=6, sd=1.2, slope=0.0):
    rng = np.random.default_rng(5)
    x = rng.normal(size=total)
    seen = rng.random((total, size)) < special.expit(-1.3 + slope * x + rng.normal(0, sd, total))[:, None]
    return cmr.Histories(seen[seen.any(axis=1)], unit_data={"x": x[seen.any(axis=1)]})


@pytest.mark.parametrize("size", [3, 30])
@pytest.mark.parametrize(("level", "sd"), [(0, 0.05), (-1, 1), (-4, 2.5), (2, 4)])
def test_the_integral_is_exact_for_short_and_long_histories(size, level, sd):
    chances = by_count(level, sd, size)
    for count in (1, size // 2, size):
        model = cmr.Closed.from_formula("p ~ (1 | unit)", {"ch": ["1" * count + "0" * (size - count)]})
        assert model.loglike([level, np.log(sd)]) == pytest.approx(np.log(chances[count] / (1 - chances[0])), abs=1e-5)


def test_estimates_errors_and_abundance():
    data = trapped()
    counts = np.bincount([own.count("1") for own in data.ch])

    def loglike(point):
        chances = by_count(point[0], np.exp(point[1]), 6)
        return counts @ np.log(chances / (1 - chances[0]))

    res = fit("Closed", "p ~ (1 | unit)", data)
    point, sd = res.params.to_numpy(), res.random_sd["p.unit"]
    assert (res.llf, res.k_estimable, sd) == (
        pytest.approx(loglike(point), abs=1e-4),
        2,
        pytest.approx(np.exp(point[1])),
    )
    assert_allclose(gradient(loglike, point), 0, atol=1e-3)
    assert_allclose(res.cov_params(), np.linalg.inv(-hessian(loglike, point)), rtol=1e-3)
    size = res.derived("N").iloc[0]
    assert size["estimate"] == pytest.approx(data.n_units / (1 - by_count(point[0], sd, 6)[0]), rel=1e-6)
    assert fit("Closed", "p ~ 1", data).derived("N")["upper"].item() < size["lower"] < 2000 < size["upper"]
    full = fit("Closed", "p ~ (1 | unit), N ~ 1", data).predict("N")["estimate"].item()
    assert full == pytest.approx(size["estimate"], rel=5e-3)


@pytest.mark.parametrize(
    ("family", "name"),
    [
        ("Pradel", "p"),
        ("JollySeber", "phi"),
        ("Occupancy", "p"),
        ("DynamicOccupancy", "gamma"),
        ("Closed", "p"),
    ],
)
def test_probabilities_add_up_to_one(family, name):
    model = getattr(cmr, family).from_formula(f"{name} ~ (1 | unit)", complete_data(family))
    likelihood = model._likelihood
    point = likelihood.start + np.random.default_rng(1).normal(0, 0.5, len(likelihood.start))
    assert np.exp(likelihood.by_row(point)).sum() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("family", "name", "rest"),
    [
        ("CJS", "phi", ""),
        ("Seniority", "p", ""),
        ("BandRecovery", "phi", ", r ~ 1"),
        ("Occupancy", "p", ""),
        ("DynamicOccupancy", "epsilon", ""),
    ],
)
def test_each_history_is_the_mean_of_its_probabilities_without_the_term(family, name, rest):
    data = complete_data(family)
    plain, varied = (getattr(cmr, family).from_formula(f"{name} ~ {t}{rest}", data) for t in ("1", "(1 | unit)"))
    params = pd.Series(np.linspace(-0.4, 0.6, len(plain.param_names)), plain.param_names)
    shift, likelihood = 1.3 * (params.index == f"{name}.Intercept"), plain._likelihood

    def chances(v):
        point = likelihood.coordinates.from_columns @ (params + shift * v)
        return np.exp(likelihood.by_row(point)) * stats.norm.pdf(v)

    wanted = np.log(integrate.fixed_quad(lambda vs: np.transpose([chances(v) for v in vs]), -7, 7, n=60)[0]).sum()
    assert varied.loglike({**params, f"{name}.unit.log_sd": np.log(1.3)}) == pytest.approx(wanted, abs=1e-5)


def test_two_terms_are_independent():
    model = cmr.CJS.from_formula("phi ~ (1 | unit), p ~ (1 | unit)", {"ch": ["1011"]})
    phi, p = mean_over_units(lambda phi: phi**3, 1, 0.7), mean_over_units(lambda p: (1 - p) * p**2, -0.5, 1.4)
    assert model.loglike([1, -0.5, np.log(0.7), np.log(1.4)]) == pytest.approx(np.log(phi * p), abs=1e-6)


def test_simulated_units_differ():
    model = cmr.Occupancy.from_formula("p ~ (1 | unit)", {"ch": ["1000"], "freq": [20_000]}, fixed={"psi": 1.0})
    table = model.simulate([-0.5, np.log(1.5)], seed=0).to_frame()
    counts = np.bincount(table["ch"].str.count("1"), table.get("freq"))
    expected = 20_000 * by_count(-0.5, 1.5, 4) * special.comb(4, np.arange(5))
    assert stats.chisquare(counts, expected).pvalue > 0.01


def test_a_surrogate_of_common_and_rare_histories_finds_the_same_maximum(monkeypatch):
    model = cmr.Closed.from_formula("p ~ x + (1 | unit)", trapped(3000, 5, 0.8, 0.5))
    likelihood = model._likelihood
    surrogate = _estimate.interpolated(likelihood, _estimate.problem_of(likelihood)).function
    assert surrogate.value(likelihood.start + 0.1) == pytest.approx(likelihood.objective.value(likelihood.start + 0.1))
    res = model.fit()
    monkeypatch.setattr(_estimate, "is_large", lambda _: False)
    assert_allclose(res.params, model.fit().params, atol=1e-4)


def test_units_of_two_kinds_are_too_far_apart_to_integrate():
    table = {"ch": ["1" * 8, "0" * 8, "1" * 7 + "0"], "freq": [200, 200, 1]}
    with pytest.warns(ConvergenceWarning, match="Use the term 'mixture'"):
        fit("Occupancy", "p ~ (1 | unit)", table, fixed={"psi": 1.0})


TABLE = pd.DataFrame({"ch": all_histories(4), "x": np.arange(15.0)})


@pytest.mark.parametrize(
    ("family", "formula", "options", "error", "words"),
    [
        ("CJS", "p ~ (1 + x | unit)", {}, FormulaError, "differ in their intercept"),
        ("CJS", "p ~ mixture + (1 | unit)", {}, ModelError, "Keep one of them"),
        ("Pradel", "phi ~ (1 | unit), p ~ (1 | unit), f ~ (1 | unit)", {}, ModelError, "At most 2"),
        ("Closed", "N ~ (1 | unit)", {}, ModelError, "counts units"),
        ("Pradel", "lambda ~ 1, p ~ (1 | unit)", {}, ModelError, "in place of lambda"),
        ("CJS", "p ~ (1 | unit)", {"link": {"p": "identity"}}, ModelError, "beyond its range"),
    ],
)
def test_what_is_refused(family, formula, options, error, words):
    with pytest.raises(error, match=words):
        fit(family, formula, TABLE, **options)


def test_an_m_array_has_no_units():
    with pytest.raises(cmr.CMRError, match="m-array"):
        fit("CJS", "p ~ (1 | unit)", cmr.datasets.dippers())
