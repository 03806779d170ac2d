"""Fits of every kind that a file can hold, to simulated and published data.

The files in format_1/ and format_2/ were written from these, and each expected.json from the results as they were
before saving. Run as a script, this adds the cases of the present format that have no file yet. It never writes one
again: they are what users have.
"""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import fossil_lives
import numpy as np
import pandas as pd
import patsy

import cmrmodels as cmr
from cmrmodels import datasets
from cmrmodels.bayes import make_prior, run_of
from cmrmodels.extend import Model, Parameter
from cmrmodels.storage._archive import FORMAT


class Tally(Model):
    """Poisson counts."""

    parameters = (Parameter("rate", kind="positive", start=2),)
    conditional_on, data_kinds = None, ("counts",)

    def log_probability(self, theta, data):
        return (data.count * theta.log("rate") - data.surveyed * theta["rate"]).sum(axis=0)


class Choice(Model):
    """The state of each sighting, in proportion to its weight."""

    parameters = (Parameter("weight", axes=("unit", "place"), kind="positive", start=1),)
    conditional_on, data_kinds, axes = None, ("states",), {"place": "state"}

    def log_probability(self, theta, data):
        times = (data.state[:, None] == np.arange(3)[:, None]).sum(axis=0)
        return (times * (theta.log("weight")[0] - np.log(theta["weight"][0].sum(axis=0)))).sum(axis=0)


OWN_FAMILIES = [Tally, Choice]


def _fit(family, formula, data, **options):
    return family.from_formula(formula, data, **options).fit()


def _matrices():
    data = datasets.dippers()
    phi = patsy.dmatrix("flood + sex", cmr.CJS.design_data(data, "phi"))
    return cmr.CJS(data, {"phi": phi, "p": np.c_[np.ones(6), np.arange(6)]}, link={"phi": "probit"}).fit()


def _dropped():
    data = datasets.site_visits(80)
    effort, forest = data.varying["effort"], data.unit_data
    effort[3, 1] = forest.loc[5, "forest"] = np.nan
    data = cmr.Histories(data.ch, unit_data=forest, varying={"effort": effort})
    return _fit(cmr.Occupancy, "psi ~ scale(forest), p ~ I(effort - k)", data, missing="drop", context={"k": 0.5})


def _counts():
    rng = np.random.RandomState(3)
    table = {"hits": rng.binomial(8, 0.4, 60) * (rng.rand(60) < 0.7), "shells": 8, "depth": rng.rand(60).round(2)}
    return _fit(cmr.Occupancy, "psi ~ depth", cmr.Histories.from_counts(table, "hits", "shells"))


def _binned():
    occurrences = datasets.fossil_occurrences().query("family == family.iloc[0]")
    with warnings.catch_warnings(action="ignore"):
        data = cmr.paleo.bin_occurrences(occurrences, bins="epoch")
    return _fit(cmr.Pradel, "lambda ~ 1, p ~ shell", data)


def _labels():
    data = datasets.fossil_record(150, 5)
    units = data.unit_data.set_axis(pd.Index([f"gén {number:03}" for number in range(150)], name="genus"))
    units["taxon_group"] = pd.Categorical(units["taxon_group"], ["trilobite", "none", "bivalve", "brachiopod"], True)
    units["plot"] = pd.Categorical(np.arange(150) % 3 * 10)
    data = cmr.Histories(
        units.assign(ch=data.ch), times=pd.date_range("2001-01-01", periods=5, freq="YS"), intervals=[1] * 4
    )
    return _fit(cmr.CJS, "phi ~ taxon_group + bs(size, df=3), p ~ plot", data, fixed={"p": {data.times[-1]: 0.5}})


def _model_set():
    formulas = {"constant": "phi ~ 1", "flood": "phi ~ flood", "by year": "phi ~ time, p ~ time", "typo": "phi ~ flod"}
    with warnings.catch_warnings(action="ignore"):
        return cmr.fit_set(cmr.CJS, formulas, datasets.dippers(), criterion="aic", c_hat=1.3, count_c_hat=True)


CASES = {
    "marray": lambda: _fit(cmr.CJS, "phi ~ sex * time + flood, p ~ sex * time", datasets.dippers()).with_c_hat(1.2),
    "random": lambda: _fit(cmr.CJS, "phi ~ (1 | time), p ~ taxon_group", datasets.fossil_record(300, 8)),
    "recoveries": lambda: _fit(cmr.BandRecovery, "phi ~ banded_as, r ~ 1", datasets.band_returns(100, 5)),
    "seasons": lambda: _fit(cmr.DynamicOccupancy, "psi ~ forest, p ~ effort", datasets.site_seasons(60, 3)),
    "mixture": lambda: _fit(cmr.Closed, "p ~ mixture, N ~ 1", datasets.closed_trapping()),
    "robust": lambda: _fit(cmr.RobustDesign, "leave ~ 1, p ~ seen", datasets.robust_trapping(80, 4, 3)),
    "jolly_seber": lambda: _fit(cmr.JollySeber, "pent ~ time, N ~ 1", datasets.twenty_taxa()),
    "seniority": lambda: _fit(cmr.Seniority, "gamma ~ time", datasets.twenty_taxa(), link={"gamma": "identity"}),
    "matrices": _matrices,
    "dropped": _dropped,
    "counts": _counts,
    "binned": _binned,
    "labels": _labels,
    "model_set": _model_set,
}


def _tallies():
    rng = np.random.RandomState(4)
    cover = rng.rand(30).round(2)
    table = pd.DataFrame(rng.poisson(np.exp(cover)[:, None], (30, 3)) * 1.0, columns=["y1", "y2", "y3"])
    table.loc[::7, "y3"] = np.nan
    return _fit(Tally, "rate ~ cover", cmr.Counts(table.assign(cover=cover)))


def _states():
    cells = np.random.RandomState(5).choice(list("0ABCU."), (40, 4), p=[0.3, 0.1, 0.2, 0.3, 0.05, 0.05])
    states = pd.DataFrame({"area": [1.0, 2.5, 3.0]}, list("ABC"))
    return _fit(Choice, "weight ~ 0 + area", cmr.Histories(cells, states=states, unknown="U"))


def _fractions():
    table = {"ch": ["1100", "1011", "0110", "1000", "0101", "1110"], "freq": [10.5, 4.25, 8, 20.125, 3, -2.5]}
    return cmr.CJS.from_formula("phi ~ 1", table).fit(use_t=True)


def _sites():
    """Twelve species at 25 sites each, with correlated intercepts and slopes of detection."""
    rng = np.random.RandomState(6)
    species, day, own = np.arange(300) % 12, rng.randint(-2, 3, 300), rng.normal(size=(2, 12))
    eta = 0.9 * own[0, species] + (0.3 + 0.3 * own[0, species] + 0.4 * own[1, species]) * day
    seen = (rng.logistic(size=(300, 4)) < eta[:, None]) & (rng.rand(300, 1) < 0.8)
    return cmr.Histories(seen * 1, unit_data={"species": [f"sp{n:02}" for n in species], "day": day})


def _series():
    data = datasets.fossil_record(400, 10)
    return cmr.Histories(data.ch, intervals=[1, 0.8, 1.3, 1, 0.9, 1.2, 1, 0.7, 1.1])


def _posterior():
    formula = "psi ~ day, p ~ day + (1 + day | species)"
    model = cmr.Occupancy.from_formula(formula, _sites(), shared=[("psi.day", "p.day")])
    with warnings.catch_warnings(action="ignore", category=cmr.ConvergenceWarning):
        return model.sample(10, chains=2, tune=30, seed=1, n_jobs=1, priors={"p.day": (0, 1), "sd(p.species)": 2})


def _posterior_of_units():
    model = cmr.Closed.from_formula("p ~ (1 | time) + (1 | unit)", datasets.closed_trapping())
    with warnings.catch_warnings(action="ignore", category=cmr.ConvergenceWarning):
        return model.sample(10, chains=1, tune=20, seed=1, n_jobs=1, priors={"sd(p.unit)": 2})


def _fossils():
    with warnings.catch_warnings(action="ignore"):
        occurrences = datasets.fossil_occurrences().iloc[::12]
        return cmr.paleo.bin_occurrences(occurrences, bins="epoch", covariates=["shell"], living=False)


def _finds():
    counts, _, living = fossil_lives.record(25, fossil_lives.RATES)
    with warnings.catch_warnings(action="ignore"):
        return fossil_lives.as_data("spanning", counts, living)


def _fossil_rates():
    """With only a few of the draws, to keep the file small."""
    with warnings.catch_warnings(action="ignore"):
        rates = cmr.paleo.fit_rates(_finds(), method="laplace", waning=False)
    run, priors, problems = run_of(rates)
    few = replace(
        run, z=run.z[:2, :6], variances=run.variances[:2, :6], statistics={"diverging": np.zeros((2, 6), bool)}
    )
    prior = make_prior(rates.model, priors, heavy=[f"{name}.time" for name in fossil_lives.RATES])
    return type(rates)(rates.model, prior, few, rates.diagnostics, problems)


def _places():
    """With a habitat, effort, a death and covariates of every kind."""
    grid = datasets.trapping_grid(3, 4, 25)
    records = grid.to_frame().assign(dead=lambda own: own.index == len(own) - 1)
    traps = grid.detectors.assign(bait=np.arange(9) % 2)
    usage = grid.usage.assign(**{"extra": np.arange(9) / 4})
    mask = grid.mask.query("abs(x - 1000) < 100 and abs(y - 1000) < 100")
    design = {"usage": usage, "mask": mask, "habitat": [(900, 900), (1100, 900), (1100, 1100), (900, 1100)]}
    data = cmr.Captures(records, traps, detector="single", **design)
    return _fit(cmr.Spatial, "D ~ forest + sex, g0 ~ bait + seen_here", data, detection="exponential")


def _ranges():
    occurrences = datasets.fossil_ranges(150, shift=700).query("collection_no <= 360")
    data = cmr.paleo.grid_occurrences(occurrences, spacing=1200, buffer=3000, habitat="mask")
    return _fit(cmr.SpatialJollySeber, "move ~ 1", data)


NEW_IN_2 = {
    "places": _places,
    "ranges_in_space": _ranges,
    "birth_death": lambda: _fit(cmr.BirthDeath, "extinction_rate ~ Time, spread ~ 1", _finds()),
    "fossil_rates": _fossil_rates,
    "census": lambda: _fit(cmr.Pradel, "p ~ shell", _fossils()),
    "tallies": _tallies,
    "states": _states,
    "fractions": _fractions,
    "slopes": lambda: _fit(cmr.Occupancy, "p ~ day + (1 + day | species)", _sites()),
    "reml": lambda: cmr.Occupancy.from_formula("p ~ day + (1 + day || species)", _sites()).fit(reml=True),
    "series": lambda: _fit(cmr.CJS, "phi ~ ar1(time)", _series()),
    "shared": lambda: _fit(
        cmr.CJS, "phi ~ size, p ~ size", datasets.fossil_record(150, 5), shared=[("phi.size", "p.size")]
    ),
    "units": lambda: _fit(cmr.Closed, "p ~ (1 | unit), N ~ 1", datasets.closed_trapping()),
    "multistate": lambda: _fit(cmr.Multistate, "phi ~ state, psi ~ state", datasets.colonies(80, 4)),
    "live_dead": lambda: _fit(cmr.LiveDead, "phi ~ sex", datasets.ringed_gulls(20, 4)),
    "known_fate": lambda: _fit(cmr.KnownFate, "phi ~ snow", datasets.collared_deer(40)),
    "nests": lambda: _fit(cmr.NestSurvival, "phi ~ Age", datasets.duck_nests(25)),
    "n_mixture": lambda: _fit(cmr.NMixture, "lambda ~ forest, p ~ wind, psi ~ 1", datasets.point_counts(40)),
    "royle_nichols": lambda: _fit(cmr.RoyleNichols, "lambda ~ forest", datasets.point_counts(60).presence()),
    "site_states": lambda: _fit(cmr.MultistateOccupancy, "p ~ state", datasets.territories(60)),
    "false_positives": lambda: _fit(cmr.Occupancy, "fp ~ 1, certain ~ 1", datasets.territories(60)),
    "posterior": _posterior,
    "posterior_of_units": _posterior_of_units,
}
BY_FORMAT = {1: CASES, 2: NEW_IN_2 | {"model_set": _model_set}}


def answers(result, version=FORMAT):
    """The numbers that a user would publish, with None for NaN."""
    if isinstance(result, cmr.ModelSet):
        found, tables = {"weights": result.weights}, {"phi": result.predict("phi")}
    else:
        if isinstance(result, cmr.Posterior):
            found = {"divergences": [result.divergences], **dict(result.diagnostics.items())}
        else:
            found = {"llf, k, nobs, c_hat": [result.llf, result.k_estimable, result.nobs, result.c_hat]}
        # A coefficient on a boundary only stands for infinity.
        found |= {
            "params": result.params.where(result.bse.notna()),
            "params se": result.bse,
            "random_sd": result.random_sd,
        }
        if version > 1:
            found |= {"correlation": result.random_correlation, "effects": result.random_effects["estimate"].head(12)}
        tables = {name: result.predict(name) for name in result.model.formulas}
    for name, table in tables.items():
        found |= {name: table["estimate"].head(12), f"{name} se": table["se"].head(12)}
    return {key: [None if np.isnan(v) else float(f"{v:.9g}") for v in values] for key, values in found.items()}


if __name__ == "__main__":
    index = Path(__file__).parent / f"format_{FORMAT}" / "expected.json"
    index.parent.mkdir(exist_ok=True)
    expected = json.loads(index.read_text()) if index.exists() else {}
    for name in (name for name in BY_FORMAT[FORMAT] if not index.with_name(f"{name}.cmr").exists()):
        result = BY_FORMAT[FORMAT][name]()
        result.save(index.with_name(f"{name}.cmr"))
        expected[name] = answers(result)
    index.write_text("{\n" + ",\n".join(f'"{name}": {json.dumps(own)}' for name, own in expected.items()) + "\n}\n")
