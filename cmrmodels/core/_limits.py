"""Estimates that rest on a finite limit: λ = φ, or a probability of 0 or 1 under a link that can reach it."""

from dataclasses import replace

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.core._newton import MIDWAY_WEIGHT, Maximum, climb
from cmrmodels.core._ridges import Pulled
from cmrmodels.core._surface import Surface
from cmrmodels.core._uncertainty import Uncertainty, basis
from cmrmodels.core.autodiff._traced import value_of


def with_limits(likelihood: Likelihood, surface: Surface, top: Maximum, uncertainty: Uncertainty) -> Uncertainty:
    """Note the cells that are held at a limit, and those that are there only because a ridge ends there."""
    rows, held = _resting(likelihood, top.z), []
    if not len(rows):
        return uncertainty
    rows = np.unique(rows.round(12), axis=0)
    for number, row in enumerate(rows):
        moved = _way_off(surface, top, row, likelihood.typical) if uncertainty.flat.size and number < 12 else None
        if moved is None:
            held.append(row)
        else:
            flat, free = (basis(np.column_stack([own, moved])) for own in (uncertainty.flat, uncertainty.free))
            uncertainty = replace(uncertainty, flat=flat, free=free)
    return replace(uncertainty, pinned=basis(np.reshape(held, (-1, len(top.z))).T))


def _resting(likelihood: Likelihood, z: Array) -> Array:
    """The design rows of the cells at a limit, or at the top or bottom of the sine link."""
    coordinates, rows = likelihood.coordinates, [np.zeros((0, len(z)))]
    for pools, batch, survey in likelihood.limit_batches:
        with np.errstate(all="ignore"):
            slack = likelihood.slack(batch, survey, batch.values(z)[0])
        for name, mixture, seen, room in slack:
            predictor = likelihood.layout.predictors[name]
            columns = predictor.columns(predictor.scenario(mixture, seen), pools)
            occasion, pool = np.nonzero((value_of(room) < 1e-4) & predictor.free[:, columns])
            rows.append(coordinates.gradients(name, predictor, occasion[:2000], columns[pool[:2000]]))
    for name, own in coordinates.samples.items():
        if (link := likelihood.layout.predictors[name].component.link).name == "sin":
            value = link.inverse(coordinates.rows[own] @ z + coordinates.offsets()[own])
            rows.append(coordinates.rows[own][value * (1 - value) < 1e-4])
    return np.concatenate(rows)


def _way_off(surface: Surface, top: Maximum, row: Array, typical: Array) -> Array | None:
    """A move that takes a cell off its limit at no cost, if there is one."""
    pulled = replace(surface, likelihood=Pulled(surface.likelihood, row, float(row @ typical), 0.02))
    found = climb(pulled, top.midway, 60, MIDWAY_WEIGHT)
    if found is None or abs(row @ (found.z - top.z)) < 0.1 or surface.likelihood.value(found.z) < top.value - 1e-4:
        return None
    return found.z - top.z
