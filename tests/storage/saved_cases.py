"""Fits of every kind that a file can hold, to simulated and published data.

The files in format_1/ were written from these, and expected.json from the fits as they were before saving. Run as a
script, this adds the cases that have no file yet. It never writes one again: they are what users have.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import patsy

import cmrmodels as cmr
from cmrmodels import datasets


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


def answers(result):
    """The numbers that a user would publish, with None for NaN."""
    if isinstance(result, cmr.ModelSet):
        found, tables = {"weights": result.weights}, {"phi": result.predict("phi")}
    else:
        found = {"llf, k, nobs, c_hat": [result.llf, result.k_estimable, result.nobs, result.c_hat]}
        # A coefficient on a boundary only stands for infinity.
        found |= {
            "params": result.params.where(result.bse.notna()),
            "params se": result.bse,
            "random_sd": result.random_sd,
        }
        tables = {name: result.predict(name) for name in result.model.formulas}
    for name, table in tables.items():
        found |= {name: table["estimate"].head(12), f"{name} se": table["se"].head(12)}
    return {key: [None if np.isnan(v) else float(f"{v:.9g}") for v in values] for key, values in found.items()}


if __name__ == "__main__":
    index = Path(__file__).parent / "format_1" / "expected.json"
    expected = json.loads(index.read_text()) if index.exists() else {}
    for name in (name for name in CASES if not index.with_name(f"{name}.cmr").exists()):
        result = CASES[name]()
        result.save(index.with_name(f"{name}.cmr"))
        expected[name] = answers(result)
    index.write_text("{\n" + ",\n".join(f'"{name}": {json.dumps(own)}' for name, own in expected.items()) + "\n}\n")
