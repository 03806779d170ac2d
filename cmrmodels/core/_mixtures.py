"""Latent classes have no names of their own. These functions put them in a fixed order, and notice when they merge."""

import numpy as np
from scipy import special

from cmrmodels._util import Array
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.design._layout import Predictor
from cmrmodels.design._variables import at


def _by_class(likelihood: Likelihood, predictor: Predictor, z: Array) -> Array:
    """Classes × sample cells: the linear predictor that each cell would have in each class."""
    name, coordinates = predictor.component.name, likelihood.coordinates
    occasion, column = coordinates.scalings[name].cells
    scenario, pool = np.divmod(column, likelihood.layout.n_pools)
    states = predictor.scenarios[-1][1] + 1
    coefficients = (coordinates.to_columns @ z)[coordinates.columns[name]]
    eta = predictor.built.design.times(coefficients) + predictor.built.offset
    if predictor.component.axis.level == "class":
        return np.vstack([eta, np.zeros(eta.shape[1])])[:, column]
    offsets = (c * states + scenario % states for c in range(likelihood.layout.classes))
    return np.array([eta[occasion, pool + offset * likelihood.layout.n_pools] for offset in offsets])


def _mixed(likelihood: Likelihood) -> list[Predictor]:
    """The parameters that differ between classes, detection first."""
    found = [p for p in likelihood.layout.predictors.values() if p.scenarios[-1][0] and p.free.any()]
    return sorted(found, key=lambda predictor: not predictor.component.parameter.detection)


def ordered(likelihood: Likelihood, z: Array) -> Array | None:
    """The same fit with its classes in rising order of detection. None if that changes nothing, or the fit."""
    mixed, coordinates = _mixed(likelihood), likelihood.coordinates
    if not mixed:
        return None
    order = np.argsort(mixed[0].component.link.inverse(_by_class(likelihood, mixed[0], z)).mean(axis=1), kind="stable")
    if (order == np.arange(len(order))).all():
        return None
    eta = coordinates.rows @ z
    for predictor in [*mixed, likelihood.layout.predictors["pi"]]:
        name = predictor.component.name
        cells, values = coordinates.scalings[name].cells, _by_class(likelihood, predictor, z)
        own, index = at(predictor.grid["mixture"].values, *cells), np.arange(values.shape[1])
        change = values[order[own], index] - values[own, index]
        eta[coordinates.samples[name]] += change - values[order[-1]] if name == "pi" else change
    swapped = np.where(coordinates.random, z, coordinates.project(eta))
    # Fixed values, or a formula that treats the classes unequally, give them an identity that must be kept.
    return swapped if abs(likelihood.objective.value(swapped) - likelihood.objective.value(z)) < 1e-5 else None


def _in_sample(likelihood: Likelihood, z: Array) -> tuple[Array, Array | None]:
    """For a sample of the histories, each class's probability given the history, and the log-chance of being seen."""
    cases = likelihood.cases
    chosen = np.unique(np.linspace(0, len(cases.pool) - 1, 2000).astype(int))
    with np.errstate(all="ignore"):
        thetas = likelihood.batch(cases.pool[chosen], once=True).values(z)[0]
        joint, log_seen = likelihood.by_class(thetas, cases.survey.pools(chosen))
        return special.softmax(np.array(joint), axis=0), log_seen


def has_invisible_class(likelihood: Likelihood, z: Array) -> bool:
    """Whether nearly the whole population is in a class that is all but never seen."""
    log_seen = _in_sample(likelihood, z)[1]
    return log_seen is not None and bool(log_seen.max() < np.log(1e-3))


def distinct_classes(likelihood: Likelihood, z: Array) -> int:
    """How many classes have members, and differ from one another."""
    mixed = _mixed(likelihood)
    if not mixed:
        return likelihood.layout.classes
    values = np.hstack([p.component.link.inverse(_by_class(likelihood, p, z)) for p in mixed])
    kept: list[Array] = []
    for own in values[_in_sample(likelihood, z)[0].max(axis=1) > 1e-4]:
        if not any(np.abs(own - other).max() < 2e-3 for other in kept):
            kept.append(own)
    return len(kept)
