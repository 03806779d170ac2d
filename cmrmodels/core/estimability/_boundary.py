"""The one rule for "on a boundary".

A value is *near an edge* of its range if it is more than `EXTREME` from a typical value, on the scale of the logit.
It is *on the boundary* if, besides, the likelihood presses it there: see `Uncertainty.assess`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from cmrmodels._util import Array
from cmrmodels.core.estimability._uncertainty import BOUNDARY, Uncertainty, basis
from cmrmodels.core.likelihood import Likelihood
from cmrmodels.core.optimize import MIDWAY_WEIGHT, SAME_HEIGHT, Line, Maximum, Problem, Spring, maximize
from cmrmodels.data import group_rows
from cmrmodels.design import Link, at

# A probability of 0.0015 against a typical 0.5. The optimiser's penalty keeps ridges well inside this.
EXTREME = 6.5
# The optimiser's barrier leaves a value that rests on a finite limit closer to it than this.
AT_LIMIT = 1e-4
# A real number is measured in these units near 0, and relative to its size far from it.
_REAL_UNIT = 0.2
_SCALES: dict[tuple[float, float], Callable[[Array], Array]] = {(0, 1): special.logit, (0, np.inf): np.log}
# Each of this many cells on a finite limit is pulled off it, to see whether it is held there or only ends a ridge.
_MOST_PULLED = 12


def distance(link: Link, limits: tuple[float, float], eta: Array, typical: Array | float) -> Array:
    """From the typical value: in logits for a probability, and in logarithms for a number without an upper limit."""
    # From a typical value that is itself on an edge, rounding error would look like a move to the other edge.
    typical = np.where(np.isinf(typical), 0.0, typical)
    with np.errstate(all="ignore"):
        if link.open and link.limits == limits:
            return eta - typical if link.warp is None else link.warp(eta)[0] - link.warp(typical)[0]
        scale = _SCALES.get(limits, lambda x: np.arcsinh(x / _REAL_UNIT))
        here, there = (scale(np.clip(link.inverse(np.atleast_1d(own)), *limits)) for own in (eta, typical))
        return here - there


def edge(distances: Array) -> Array:
    """1 near the upper edge, −1 near the lower one, and 0 elsewhere."""
    return (distances > EXTREME) * 1 - (distances < -EXTREME)


def cell_distances(likelihood: Likelihood, z: Array) -> Array:
    """The distances of the sample cells."""
    coordinates, found = likelihood.coordinates, [np.zeros(0)]
    eta = coordinates.rows @ z + coordinates.offsets
    for name, own in coordinates.samples.items():
        component = coordinates.predictors[name].component
        found.append(
            distance(component.link, component.parameter.limits, eta[own], likelihood.typical_predictors[name])
        )
    return np.concatenate(found)


def boundary_sides(likelihood: Likelihood, z: Array, uncertainty: "Uncertainty") -> Array:
    """For each sample cell, 1 on the upper boundary, −1 on the lower one, and 0 elsewhere."""
    side = edge(cell_distances(likelihood, z))
    if side.any():
        side[side != 0] *= uncertainty.assess(likelihood.coordinates.rows[side != 0], True)[1] == BOUNDARY
    return side


def steps(likelihood: Likelihood, z: Array, uncertainty: "Uncertainty") -> tuple[str, ...]:
    """The parameters that jump onto a boundary along a numeric covariate, whose slope is then infinite.

    Such a maximum is not regular: it splits the units by chance, and no standard error describes its error.
    """
    side, found = boundary_sides(likelihood, z, uncertainty), []
    for name, own in likelihood.coordinates.samples.items():
        predictor, cells = likelihood.layout.predictors[name], likelihood.coordinates.scalings[name].cells
        if side[own].any() and (numbers := predictor.measurements):
            # Cells that agree in every other variable can differ only by the slopes.
            others = [at(variable.values, *cells) for key, variable in predictor.grid.items() if key not in numbers]
            strata, sides = (len(group_rows(keys, len(cells[0]))[1]) for keys in (others, [*others, side[own]]))
            found += [name] * (sides > strata)
    return tuple(found)


def with_limits(likelihood: Likelihood, problem: Problem, top: Maximum, uncertainty: "Uncertainty") -> "Uncertainty":
    """Note the cells that are held at a finite limit, such as λ = φ, and those that only end a ridge there."""
    if not len(resting := _resting(likelihood, top.z)):
        return uncertainty
    rows, held = np.unique(resting.round(12), axis=0), []
    for number, row in enumerate(rows):
        moved = (
            _way_off(problem, top, row, likelihood.typical) if uncertainty.flat.size and number < _MOST_PULLED else None
        )
        if moved is None:
            held.append(row)
        else:
            flat, free = (basis(np.column_stack([own, moved])) for own in (uncertainty.flat, uncertainty.free))
            uncertainty = replace(uncertainty, flat=flat, free=free)
    return replace(uncertainty, pinned=basis(np.transpose(held))) if held else uncertainty


def _resting(likelihood: Likelihood, z: Array) -> Array:
    """The design rows of the cells at a limit, or at the top or bottom of the sine link."""
    coordinates, rows = likelihood.coordinates, [np.zeros((0, len(z)))]
    for batch, data in likelihood.limit_batches:
        with np.errstate(all="ignore"):
            slack = likelihood.slack(data, batch.thetas(z))
        for name, own, room in slack:
            predictor = likelihood.layout.predictors[name]
            row, pool = np.nonzero((room < AT_LIMIT) & predictor.free[own][:, batch.pools])
            rows.append(coordinates.gradients(name, predictor, own.start + row[:2000], batch.pools[pool[:2000]]))
    for name, own in coordinates.samples.items():
        if (link := likelihood.layout.predictors[name].component.link).name == "sin":
            value = link.inverse(coordinates.rows[own] @ z + coordinates.offsets[own])
            rows.append(coordinates.rows[own][value * (1 - value) < AT_LIMIT])
    return np.concatenate(rows)


def _way_off(problem: Problem, top: Maximum, row: Array, typical: Array) -> Array | None:
    """A move that takes a cell off its limit at no cost, if there is one."""
    pulled = replace(problem, function=Spring(problem.function, Line(row), float(row @ typical), 0.02))
    found = maximize(pulled, top.midway, 60, MIDWAY_WEIGHT)
    if found is None or abs(row @ (found.z - top.z)) < 0.1 or problem.function.value(found.z) < top.value - SAME_HEIGHT:
        return None
    return found.z - top.z
