"""Whatever one family can do, every registered one can. A new family needs a line in KITS, and then has to pass."""

import gc
import warnings
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import cmrmodels as cmr
from cmrmodels import datasets
from cmrmodels._cli import main
from cmrmodels.data import contents, with_contents
from cmrmodels.families import REGISTRY

pytestmark = pytest.mark.filterwarnings("ignore::cmrmodels.CMRWarning")


@dataclass(frozen=True)
class Kit:
    """`by_unit` is a parameter that takes covariates of units, and `by_time` one that takes those of the occasions."""

    data: object
    by_unit: str
    by_time: str
    rest: str = ""
    arguments: list = field(default_factory=list)
    # The derived quantities that have no value in this form of the model.
    undefined: tuple = ()


def fossils():
    return datasets.fossil_record(200, 6)


def coarse(data, buffer, spacing):
    """With a mask of few cells, to be quick."""
    design = {"occasions": 4, "buffer": buffer, "spacing": spacing, "habitat": "mask"}
    return cmr.Captures(data.to_frame(), data.detectors, detector=data.detector, **design)


def few_nets():
    data = datasets.netting_seasons(250, 3)
    nets = data.detectors.query("abs(x - 970) < 70 and abs(y - 970) < 70")
    return cmr.Captures(data.to_frame().query("detector in @nets.detector"), nets, detector="proximity", occasions=4)


def seasons_of(data):
    return ["--seasons", ",".join(map(str, data.seasons))]


PLACES = ["--detectors", "detectors.csv", "--mask", "mask.csv", "--occasions", "4"]
KITS = {
    "CJS": Kit(fossils, "phi", "p"),
    "Seniority": Kit(fossils, "gamma", "p"),
    "Pradel": Kit(fossils, "phi", "p"),
    "JollySeber": Kit(fossils, "phi", "p"),
    "BandRecovery": Kit(lambda: datasets.band_returns(60, 5), "r", "phi"),
    "BirthDeath": Kit(lambda: datasets.fossil_record(40, 5), "sampling_rate", "extinction_rate"),
    "Closed": Kit(lambda: datasets.closed_trapping(150, 5), "p", "p"),
    "Occupancy": Kit(lambda: datasets.site_visits(150, 5), "p", "p"),
    "DynamicOccupancy": Kit(lambda: datasets.site_seasons(100, 3), "p", "gamma"),
    "RobustDesign": Kit(
        lambda: datasets.robust_trapping(100, 3, 3), "phi", "p", "leave ~ 1", undefined=("gross_births",)
    ),
    "Multistate": Kit(lambda: datasets.colonies(200, 4), "phi", "p", "psi ~ state"),
    "LiveDead": Kit(lambda: datasets.ringed_gulls(50, 5), "phi", "r"),
    "KnownFate": Kit(lambda: datasets.collared_deer(150, 12), "phi", "phi"),
    "NMixture": Kit(lambda: datasets.point_counts(100), "lambda", "p"),
    "RoyleNichols": Kit(lambda: datasets.point_counts(150).presence(), "lambda", "r"),
    "MultistateOccupancy": Kit(lambda: datasets.territories(150), "p", "delta", arguments=["--states", "1,2"]),
    "Spatial": Kit(lambda: coarse(datasets.trapping_grid(4, 4, 30, seed=2), 60, 30), "g0", "g0", arguments=PLACES),
    "SpatialJollySeber": Kit(lambda: coarse(few_nets(), 80, 55), "phi", "lambda0", arguments=PLACES),
    "NestSurvival": Kit(lambda: datasets.duck_nests(100, seed=4), "phi", "phi"),
}
every_family = pytest.mark.parametrize("name", REGISTRY)


@cache
def data_of(name):
    """With covariates of every kind, none of which has an effect."""
    data, rng = KITS[name].data(), np.random.default_rng(2)
    held = contents(data)
    held = replace(held.take(np.repeat(np.arange(len(held)), held.freq)), freq=np.ones(held.n_units, int))
    size, times = len(held), held.n_occasions
    units = pd.DataFrame({"u": rng.normal(size=size), "g": rng.choice(["a", "b"], size)})
    units = units.assign(flock=rng.choice(list("ABCDEF"), size), twice=2 * units["u"])
    period = slice(None) if held.season_of is None or name == "Spatial" else held.season_of
    time_data = pd.DataFrame({"w": rng.normal(size=times)[period]}, held.times)
    varying = {"v": pd.DataFrame(rng.normal(size=(size, times))[:, period])}
    return with_contents(data, replace(held, units=units, varying=varying, time_data=time_data))


def formula(name, of_units="1", of_times=None):
    kit, terms = KITS[name], {}
    for param, own in [(kit.by_unit, of_units), (kit.by_time, of_times)]:
        terms[param] = " + ".join(filter(None, [terms.get(param), own])) or "1"
    return ", ".join(filter(None, [*(f"{param} ~ {own}" for param, own in terms.items()), kit.rest]))


@cache
def fit(name, of_units="1", of_times=None):
    with warnings.catch_warnings(action="ignore"):
        return REGISTRY[name].from_formula(formula(name, of_units, of_times), data_of(name)).fit()


def newdata_for(res, quantity):
    return {"periods": 3} if res.model.quantities[quantity].kind == "product" else None


def defined(name, res):
    return [quantity for quantity in res.derived_names if quantity not in KITS[name].undefined]


def assert_near(table, res, quantity):
    """Another way to a derived quantity gives about the fit's own estimates and standard errors."""
    own = res.derived(quantity, newdata_for(res, quantity), interval="wald")
    varies = own["se"] > 1e-3 * own["estimate"].abs()
    assert ((table["estimate"] - own["estimate"]).abs() < 2 * own["se"])[varies].all(), quantity
    # A lifespan is the inverse of a rate that may be near 0, so its draws have no finite variance.
    assert quantity == "lifespan" or not varies.any() or 0.4 < (table["se"] / own["se"])[varies].median() < 2.5, (
        quantity
    )


def test_every_family_has_a_kit():
    assert KITS.keys() == REGISTRY.keys()


@every_family
def test_covariates_of_units_of_times_and_of_both(name):
    res, plain = fit(name, "u + g", "w + v"), fit(name)
    assert res.converged
    assert res.k_estimable == plain.k_estimable + 4
    assert 0 < res.compare_lr_test(plain)[0] < 20
    step = np.random.default_rng(1).normal(0, 1e-5, len(res.params))
    at = res.params + 0.1
    assert res.model.score(at) @ step == pytest.approx(
        (res.model.loglike(at + step) - res.model.loglike(at - step)) / 2, 1e-4
    )
    change = (res.model.score(at + step) - res.model.score(at - step)) / 2
    assert res.model.hessian(at) @ step == pytest.approx(change, rel=1e-4, abs=1e-9)


@every_family
@pytest.mark.parametrize("sign", [1, -1])
def test_slopes_survive_the_rounding_of_a_probability(name, sign):
    """Far out, each failure of a certain event costs one unit of log-likelihood for each unit of the logit."""
    res = fit(name)
    model = res.model
    for param in (own.name for own in model.parameters if own.kind == "probability" and own.name in model.formulas):
        near, middle, far = ({**res.params, f"{param}.Intercept": sign * eta} for eta in (42, 42.5, 43))
        slope = (model.loglike(far) - model.loglike(near)) * sign
        assert np.isfinite(slope), param
        score = model.score(middle)[model.param_names.index(f"{param}.Intercept")]
        assert score == pytest.approx(slope, rel=1e-3, abs=1e-6), param


@every_family
def test_missing_covariates_are_refused_or_dropped(name):
    data = data_of(name)
    held = contents(data)
    gappy = with_contents(
        data, replace(held, units=held.units.assign(u=held.units["u"].mask(held.units.index % 7 == 0)))
    )
    with pytest.raises(cmr.DataError, match="'u' is missing or infinite in row"):
        REGISTRY[name].from_formula(formula(name, "u"), gappy)
    res = REGISTRY[name].from_formula(formula(name, "u"), gappy, missing="drop").fit()
    assert "Dropped for missing values" in str(res.summary())


@every_family
@pytest.mark.parametrize("term", ["mixture", "(1 | flock)", "(1 | unit)"])
def test_differences_between_units(name, term):
    res = fit(name, term)
    assert res.converged
    assert res.llf > fit(name).llf - 1e-3
    assert len(res.predict(KITS[name].by_unit, interval="wald"))
    assert res.simulate(seed=1).n_occasions == res.model.data.n_occasions


@every_family
def test_random_times(name):
    res = fit(name, "1", "(1 | time)")
    assert res.converged
    assert res.llf > fit(name).llf - 1e-3
    assert list(res.random_sd.index) == [f"{KITS[name].by_time}.time"]


@every_family
def test_what_cannot_be_estimated_is_not_counted(name):
    res = fit(name, "u + twice")
    assert res.k_estimable == fit(name).k_estimable + 1
    assert res.param_status[f"{KITS[name].by_unit}.twice"] == "aliased"
    assert np.isnan(res.predict(KITS[name].by_unit, {"u": 1, "twice": 0})["estimate"]).all()


@every_family
def test_fixed_values_and_links(name):
    param, plain = KITS[name].by_unit, fit(name)
    value = plain.predict(param)["estimate"].iloc[0]
    held = REGISTRY[name].from_formula(plain.model.formula, data_of(name), fixed={param: value}).fit()
    assert (held.k_estimable, held.llf) == (plain.k_estimable - 1, pytest.approx(plain.llf, abs=1e-5))
    other = REGISTRY[name].from_formula(plain.model.formula, data_of(name), link={param: "identity"}).fit()
    assert other.llf == pytest.approx(plain.llf, abs=1e-4)


@every_family
def test_every_table_has_estimates_within_their_intervals(name):
    res = fit(name, "g")
    tables = [res.predict(param) for param in res.model.formulas]
    tables += [res.derived(own, newdata_for(res, own), interval="wald") for own in defined(name, res)]
    for table in [*tables, res.profile(KITS[name].by_unit), res.predict_units(KITS[name].by_unit)]:
        known = table.dropna(subset=["lower"])
        assert len(known)
        assert ((known["lower"] <= known["estimate"] + 1e-9) & (known["estimate"] <= known["upper"] + 1e-9)).all()


@every_family
def test_model_sets(name):
    fits = cmr.fit_set(REGISTRY[name], [formula(name), formula(name, "g")], data_of(name))
    assert fits.table()["weight"].sum() == pytest.approx(1)
    averaged, own = fits.predict(KITS[name].by_unit), fit(name, "g").predict(KITS[name].by_unit)
    assert 0 < np.ptp(averaged["estimate"]) < np.ptp(own["estimate"])
    for quantity in defined(name, fits.best):
        assert fits.derived(quantity, newdata_for(fits.best, quantity), interval="wald")["estimate"].notna().any()
    assert len(fit(name, "g").drop1())


@every_family
def test_simulated_data_give_back_the_estimates(name):
    res = fit(name)
    boot = res.bootstrap(20, seed=1)
    assert len(boot.failures) <= 1
    assert (np.abs(boot.params.median() - res.params) < res.bse).all()
    for quantity in defined(name, res):
        assert_near(boot.derived(quantity, newdata_for(res, quantity), alpha=0.1), res, quantity)
    assert not res.bootstrap(3, method="nonparametric", seed=1).failures
    assert REGISTRY[name].from_formula(res.model.formula, res.simulate(seed=1)).fit().converged


@every_family
def test_goodness_of_fit(name):
    res = fit(name)
    test = res.gof(n_boot=9, seed=1)
    assert 0 <= test.pvalue <= 1
    assert test.name in test.summary()
    assert res.with_c_hat(2.0).bse.to_numpy() == pytest.approx(res.bse.to_numpy() * np.sqrt(2))
    assert np.isfinite(res.residuals()["expected"]).all()


@every_family
def test_sampling(name):
    pytest.importorskip("nutpie")
    res = fit(name)
    posterior = res.model.sample(100, chains=1, tune=100, seed=1)
    assert (np.abs(posterior.params - res.params) < 1.5 * res.bse).all()
    for quantity in defined(name, res):
        assert_near(posterior.derived(quantity, newdata_for(res, quantity)), res, quantity)


@every_family
def test_plots(name):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    res = fit(name, "g")
    drawn = [res.plot(), *map(res.plot, res.model.formulas), cmr.plots.diagnostics(res)]
    drawn.append(cmr.plots.effect(fit(name, "u + g", "w + v"), KITS[name].by_unit, "u", at={"g": "a"}))
    for quantity, own in res.model.quantities.items():
        drawn += [res.plot(quantity, at=newdata_for(res, quantity))] if own.kind in ("product", "mean") else []
    for ax in drawn:
        ax.figure.canvas.draw()
        assert ax.has_data()
    pyplot.close("all")


@every_family
def test_a_fit_is_freed_as_soon_as_it_is_dropped(name):
    fit(name, "g")
    gc.collect()
    gc.disable()
    try:
        res = REGISTRY[name].from_formula(formula(name, "g"), data_of(name)).fit()
        res.predict(KITS[name].by_unit)
        del res
        assert gc.collect() == 0
    finally:
        gc.enable()


@every_family
def test_saving(name, tmp_path):
    res = fit(name, "u + g", "w + v")
    res.save(tmp_path / "fit.cmr")
    back = cmr.load(tmp_path / "fit.cmr")
    assert back.llf == pytest.approx(res.llf, abs=1e-8)
    assert str(back.summary()) == str(res.summary())
    assert repr(back.model.data) == repr(res.model.data)
    pd.testing.assert_frame_equal(back.simulate(seed=1).to_frame(), res.simulate(seed=1).to_frame())


@every_family
def test_the_command_line(name, tmp_path, capsys, monkeypatch):
    data, path = data_of(name), tmp_path / "data.csv"
    data.to_frame().filter(regex=r"^(?!v\d)").to_csv(path, index=False)
    more = seasons_of(data) if getattr(data, "seasons", None) is not None else KITS[name].arguments
    if isinstance(data, cmr.Captures):
        monkeypatch.chdir(tmp_path)
        data.detectors.to_csv("detectors.csv", index=False)
        data.mask.to_csv("mask.csv", index=False)
        data.to_frame().drop(columns="v").to_csv(path, index=False)
        more = [*KITS[name].arguments, "--detector", data.detector]
    assert main(["fit", name, formula(name, "g"), str(path), *more]) == 0
    assert f"{fit(name, 'g').llf:.3f}" in capsys.readouterr().out
