"""Live and dead encounters, known fates and nests, against direct calculations."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import delta_method, fit
from scipy.special import expit

import cmrmodels as cmr


def lives(phi, p, r, fidelity, after=None):
    """Every life of a unit marked at the first occasion: its LDLD string, and its probability."""
    size = len(phi)
    for death, left, seen, reported in itertools.product(
        range(size + 1), range(1, size + 1), itertools.product([0, 1], repeat=size - 1), [0, 1]
    ):
        # It is alive at the occasions up to `death`, and in the area at those before `left`.
        here = [t <= death and t < left for t in range(size)]
        if any(y and not own for y, own in zip(seen, here[1:], strict=True)) or (reported and death == size):
            continue
        if death < left < size:
            continue
        chance = np.prod(phi[:death]) * (1 if death == size else (1 - phi[death]) * (r if reported else 1 - r))
        chance *= fidelity ** (sum(here) - 1) * (1 - fidelity if left < size else 1)
        live = [1, *seen]
        for t in range(1, sum(here)):
            own = after if after is not None and live[t - 1] else p
            chance *= own if live[t] else 1 - own
        yield "".join(f"{live[t]}{int(reported and t == death)}" for t in range(size)), chance


@pytest.mark.parametrize("formula", ["p ~ 1", "fidelity ~ 1", "p ~ seen_last, fidelity ~ 1"])
@settings(max_examples=5, deadline=None, derandomize=True)
@given(x=st.lists(st.floats(-2, 2), min_size=6, max_size=6))
def test_live_and_dead_encounters_are_a_sum_over_lives(formula, x):
    intervals = np.array([1, 2, 0.5, 1.5])
    phi = expit(x[0] + 0.3 * x[1] * (intervals.cumsum() - intervals)) ** intervals
    after, fidelity = expit(x[2] + x[5]) if "seen_last" in formula else None, expit(x[4]) if "fid" in formula else 1
    chances = pd.DataFrame(lives(phi, expit(x[2]), expit(x[3]), fidelity, after)).groupby(0)[1].sum()
    model = cmr.LiveDead.from_formula(f"phi ~ Time, {formula}", {"ch": chances.index}, intervals=intervals)
    names = ["phi.Intercept", "phi.Time", "p.Intercept", "r.Intercept", "fidelity.Intercept", "p.seen_last"]
    params = pd.Series([x[0], 0.3 * x[1], *x[2:]], names)[model.param_names]
    assert chances.sum() == pytest.approx(1)
    assert np.exp(model.loglikeobs(params)) == pytest.approx(chances.to_numpy())


def test_a_removal_ends_a_history_and_is_simulated_without_a_death():
    table = {"ch": ["101000", "101000", "100100", "100000"], "freq": [-30, 20, 10, 40]}
    model = cmr.LiveDead.from_formula("phi ~ 1", table)
    params = [1.0, 0.5, -1.0]
    assert np.exp(model.loglikeobs(params)[0]) == pytest.approx(expit(1) * expit(0.5))
    drawn = model.simulate(params, seed=1)
    removed = drawn.to_frame()["freq"].to_numpy() < 0
    assert removed.any() and not drawn.dead[removed].any()


def test_with_time_in_everything_the_last_survival_and_reporting_are_confounded():
    res = fit("LiveDead", "phi ~ time, p ~ time, r ~ time", cmr.datasets.ringed_gulls(300, 4))
    assert res.k_estimable == 4 + 3 + 4 - 1
    assert res.predict("phi", interval="wald")["estimable"].tolist() == [True, True, True, False]


def test_the_survival_curve_is_that_of_kaplan_and_meier_with_greenwoods_variance():
    data = cmr.datasets.collared_deer(600)
    at_risk, deaths = data.live.sum(axis=0), data.dead.sum(axis=0)
    curve = np.cumprod(1 - deaths / at_risk)
    res = fit("KnownFate", "phi ~ time", data)
    found = res.derived("survival_curve")
    assert found["estimate"].to_numpy() == pytest.approx(curve)
    assert found["se"].to_numpy() == pytest.approx(
        curve * np.cumsum(deaths / at_risk / (at_risk - deaths)) ** 0.5, 1e-4
    )
    assert res.nobs == at_risk.sum()
    assert res.derived("survival_over", {"periods": 4})["estimate"].to_numpy() == pytest.approx(
        curve[3:] / np.r_[1, curve[:-4]]
    )


def test_periods_in_which_a_unit_was_not_followed_need_no_covariates():
    table = pd.DataFrame({"ch": ["100010", "001100", "101000", "110000"], "freq": [5, 3, 4, 2]})
    gaps = np.array([[1, np.nan, 0], [np.nan, 0, np.nan], [0, 1, np.nan], [1, np.nan, np.nan]])
    res = fit("KnownFate", "phi ~ x", cmr.Fates.from_ld(table, varying={"x": gaps}))
    assert res.predict("phi", interval="wald")["estimate"].to_numpy() == pytest.approx([9 / 12, 9 / 11])
    assert res.model.data.to_frame()[["ch", "freq"]].equals(table)


def test_simulated_units_are_lost_as_often_as_the_real_ones():
    res = fit("KnownFate", "phi ~ snow + mass", cmr.datasets.collared_deer(3000))
    real, drawn = res.model.data, res.simulate(seed=1)
    assert drawn.live.sum(axis=0) == pytest.approx(real.live.sum(axis=0), rel=0.12)
    lost = [(~own.dead.any(axis=1) & ~own.live[:, -1]).sum() for own in (real, drawn)]
    assert lost[1] == pytest.approx(lost[0], rel=0.15)


@pytest.fixture(scope="module")
def nests():
    return fit("NestSurvival", "phi ~ Age + Time + cover", cmr.datasets.duck_nests())


def daily(params, day, age, cover):
    return expit(
        np.dot([1, age, day - 1, cover], [params[f"phi.{own}"] for own in ("Intercept", "Age", "Time", "cover")])
    )


def test_the_likelihood_of_nests(nests):
    total = 0
    for nest in nests.model.data.to_frame().itertuples():
        phi = {t: daily(nests.params, t, nest.age_day1 + t - 1, nest.cover) for t in range(1, nest.last_checked)}
        total += np.log([phi[t] for t in range(nest.first_found, nest.last_present)]).sum()
        total += np.log(1 - np.prod([phi[t] for t in range(nest.last_present, nest.last_checked)])) if nest.fate else 0
    assert nests.llf == pytest.approx(total)


def test_nest_success_follows_age_and_date(nests):
    found = nests.derived("nest_success", {"periods": 20, "time": [5, 60], "Age": 3, "cover": 0.5}, interval="wald")
    wanted = delta_method(lambda x: np.prod([daily(x, 5 + d, 3 + d, 0.5) for d in range(20)]), nests)
    assert found.loc[0, ["estimate", "se"]].tolist() == pytest.approx(np.ravel(wanted), rel=1e-5)
    assert found["estimable"].tolist() == [True, False]
    each = nests.derived("nest_success", {"periods": 30, "cover": 0}, interval="wald")
    assert each["time"].tolist() == list(range(1, nests.model.data.n_occasions - 28))
    with pytest.raises(cmr.ModelError, match="stated number of periods"):
        nests.derived("nest_success")
    with pytest.raises(cmr.DataError, match="'Time' changes from period to period"):
        nests.derived("nest_success", {"periods": 3, "Time": 2, "cover": 0})


def test_observed_and_expected_failures_balance(nests):
    cells = nests.residuals()
    assert cells["observed"].sum() == pytest.approx(nests.model.data.dead.any(axis=1).sum())
    assert cells["expected"].sum() == pytest.approx(cells["observed"].sum())


def test_the_test_of_deaths_finds_a_hard_winter():
    data = cmr.datasets.collared_deer(400)
    assert fit("KnownFate", "phi ~ mass", data).gof(n_boot=39, seed=1).pvalue < 0.05
    assert fit("KnownFate", "phi ~ mass + snow", data).gof(n_boot=39, seed=1).pvalue > 0.05


def test_random_days_with_few_failures_draw_a_warning():
    with pytest.warns(cmr.ConvergenceWarning, match="Laplace approximation fails"):
        res = fit("NestSurvival", "phi ~ (1 | time)", cmr.datasets.duck_nests(100, seed=2))
    assert "Laplace approximation fails" in str(res.summary())


def test_dates_become_days_of_one_season():
    table = pd.DataFrame({"FirstFound": ["2019-12-20", "2021-01-04"], "LastPresent": ["2020-01-02", "2021-01-04"]})
    table = table.assign(LastChecked=["2020-01-02", "2021-01-09"], Fate=[0, 1], age_found=[2, 4])
    data = cmr.Fates.from_nests(table)
    assert data.to_frame().iloc[:, :5].to_numpy().tolist() == [[1, 14, 14, 0, 2], [16, 16, 21, 1, -11]]
    assert data.times[[0, -1]].tolist() == ["12-20", "01-08"]
    assert cmr.Fates.from_nests(table, day_one="12-01").to_frame()["first_found"].tolist() == [20, 35]
    with pytest.raises(cmr.DataError, match="row 0 was found before day_one"):
        cmr.Fates.from_nests(table, day_one="12-24")
    with pytest.raises(cmr.DataError, match="row 0 of 'first_found' is '3/4/2020', which is neither"):
        cmr.Fates.from_nests(table.assign(FirstFound="3/4/2020"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((5, 4, 6, 1), "last present before it was found"),
        ((5, 8, 6, 1), "last checked before"),
        ((5, 8, 8, 1), "failed, but was present"),
        ((5, 8, 9, 0), "succeeded, but was not present"),
        ((5, 8, 9, 2), "fate other than"),
        ((0, 8, 9, 1), "before day 1"),
        ((43900, 43908, 43909, 1), "Give days of the season"),
    ],
)
def test_impossible_nests_are_named(row, message):
    table = pd.DataFrame([(1, 9, 9, 0), row], ["a", "b"], ["first_found", "last_present", "last_checked", "fate"])
    with pytest.raises(cmr.DataError, match=f"row 'b' .*{message}"):
        cmr.Fates.from_nests(table)


@pytest.mark.parametrize(
    ("ch", "freq", "message"),
    [
        ("110010", 1, "has a death before a sighting"),
        ("011000", 1, "has a death before a sighting"),
        ("110100", 1, "has two deaths"),
        ("000000", 1, "has no release"),
        ("100100", -1, "has a negative frequency"),
        ("10.000", 1, "has a gap"),
        ("100100", 1, "has the pair 01"),
    ],
)
def test_impossible_fates_are_named(ch, freq, message):
    with pytest.raises(cmr.DataError, match=f"row 1 {message}"):
        cmr.KnownFate.from_formula("phi ~ 1", {"ch": ["101010", ch], "freq": [1, freq]})


def test_each_family_says_which_fates_it_needs():
    with pytest.raises(cmr.DataError, match=r"NestSurvival needs cmr.Fates.from_nests"):
        cmr.NestSurvival.from_formula("phi ~ 1", cmr.datasets.collared_deer(20))
    with pytest.raises(cmr.FormulaError, match="needs the column 'age_day1'"):
        cmr.NestSurvival.from_formula("phi ~ Age", cmr.datasets.duck_nests(20).to_frame().drop(columns="age_day1"))
