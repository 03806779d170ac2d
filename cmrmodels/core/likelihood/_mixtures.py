"""Latent classes have no names of their own. These functions put them in a fixed order, and notice when they merge."""

import numpy as np
from scipy import special

from cmrmodels._util import Array
from cmrmodels.core.likelihood._likelihood import Likelihood
from cmrmodels.core.likelihood._swaps import relabelled, same_fit
from cmrmodels.design import Predictor

# A class has members if some history is in it with this probability, and classes differ by more than the second.
_POPULATED, _DISTINCT = 1e-4, 2e-3
# A class is invisible if hardly one unit in a thousand is ever seen.
_INVISIBLE = 1e-3


def _by_class(likelihood: Likelihood, predictor: Predictor, z: Array) -> Array:
    """Classes × sample cells: the linear predictor that each cell would have in each class."""
    axes, coordinates, name = predictor.component.axes, likelihood.coordinates, predictor.component.name
    row, pool = coordinates.scalings[name].cells
    eta = predictor.eta((coordinates.to_columns @ z)[coordinates.columns[name]])
    if "mixture" in axes.others:
        return np.vstack([eta, np.zeros(eta.shape[1])])[:, pool]
    return eta.reshape(axes.classes, -1, eta.shape[1])[:, row % (len(axes) // axes.classes), pool]


def _mixed(likelihood: Likelihood) -> list[Predictor]:
    """The parameters that differ between classes, detection first."""
    found = [p for p in likelihood.layout.predictors.values() if p.component.axes.classes > 1 and p.free.any()]
    return sorted(found, key=lambda predictor: not predictor.component.parameter.detection)


def ordered(likelihood: Likelihood, z: Array) -> Array | None:
    """The same fit with its labels in order, and its classes in that of detection. None if that changes nothing."""
    labelled = relabelled(likelihood, z)
    swapped = _classes_in_order(likelihood, z if labelled is None else labelled)
    return labelled if swapped is None else swapped


def _classes_in_order(likelihood: Likelihood, z: Array) -> Array | None:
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
        own, index = predictor.component.axes.variables["mixture"].values[cells[0], 0], np.arange(values.shape[1])
        change = values[order[own], index] - values[own, index]
        eta[coordinates.samples[name]] += change - values[order[-1]] if name == "pi" else change
    swapped = np.where(coordinates.random, z, coordinates.project(eta))
    return swapped if same_fit(likelihood, z, swapped) else None


def _in_sample(likelihood: Likelihood, z: Array) -> tuple[Array, Array | None]:
    """For a sample of the histories, each class's probability given the history, and the log-chance of being seen."""
    cases = likelihood.cases
    chosen = np.unique(np.linspace(0, len(cases.pool) - 1, 2000).astype(int))
    with np.errstate(all="ignore"):
        thetas = likelihood.batch(cases.pool[chosen], once=True).thetas(z)
        joint, log_seen = likelihood.by_class(thetas, cases.data.pools(chosen))
        return special.softmax(np.array(joint), axis=0), log_seen


def has_invisible_class(likelihood: Likelihood, z: Array) -> bool:
    """Whether nearly the whole population is in a class that is all but never seen."""
    log_seen = _in_sample(likelihood, z)[1]
    return log_seen is not None and bool(log_seen.max() < np.log(_INVISIBLE))


def distinct_classes(likelihood: Likelihood, z: Array) -> int:
    """How many classes have members, and differ from one another."""
    mixed = _mixed(likelihood)
    if not mixed:
        return likelihood.layout.classes
    values = np.hstack([p.component.link.inverse(_by_class(likelihood, p, z)) for p in mixed])
    kept: list[Array] = []
    for own in values[_in_sample(likelihood, z)[0].max(axis=1) > _POPULATED]:
        if not any(np.abs(own - other).max() < _DISTINCT for other in kept):
            kept.append(own)
    return len(kept)
