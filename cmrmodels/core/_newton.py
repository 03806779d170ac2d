"""Newton's method, for likelihoods with ridges and with maxima on the boundary.

The likelihood is maximised with a penalty of weight μ on extreme linear predictors, and μ is lowered in stages to
almost nothing. That does three things. A step that overshoots cannot get stuck where the link is flat. A parameter
that belongs on the boundary gets there in a few steps, by extrapolating in log μ. And one that lies on a ridge ends
up in the interior, so that afterwards the two can be told apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import special
from scipy.linalg import lapack

from cmrmodels._util import Array
from cmrmodels.core._objective import Derivatives, Objective
from cmrmodels.design._links import Link

# The penalty sets in about this far from the starting predictor.
_ONSET = 5.0
FIRST_WEIGHT, MIDWAY_WEIGHT = 0.03, 3e-4
# In units of the last μ: a smaller gradient counts as zero, and a smaller curvature as flat.
_SETTLED, FLAT = 100.0, 1000.0
# A curvature that is beyond doubt.
_CURVED = 1e-2
# With more coordinates than this, finding eigenvectors is a large part of a step.
MANY = 40


class Function(Protocol):
    def value(self, z: Array) -> float: ...

    def derivatives(self, z: Array) -> Derivatives: ...


@dataclass(frozen=True, eq=False)
class Surface:
    """What is maximised. ``rows @ z − centre`` is how far a sample of linear predictors is from typical values.

    `warped` lists the rows whose link has thin tails, with their offsets. A climb ends when no predictor would
    move by `precision`. A surface that stands in for another keeps the maxima within `margin` of its best.
    """

    likelihood: Function
    rows: Array
    centre: Array
    leverage: Array
    limits: Function | None = None
    warped: tuple[tuple[slice, Link, Array], ...] = ()
    last_weight: float = 1e-8
    precision: float = 1e-7
    margin: float = 0.0

    def away(self, z: Array) -> tuple[Array, Array]:
        """That distance, on the scale of the logit, and its slope."""
        eta = self.rows @ z
        away, slope = eta - self.centre, np.ones(len(eta))
        for rows, link, offset in self.warped:
            assert link.warp is not None
            here, slope[rows] = link.warp(np.clip(eta[rows] + offset, -50, 50))
            away[rows] = here - link.warp(self.centre[rows] + offset)[0]
        return away, slope

    def reach(self, step: Array) -> float:
        """The largest change that a step makes to a linear predictor."""
        return float(np.abs(self.rows @ step).max(initial=0))

    def penalty(self, z: Array) -> float:
        away = self.away(z)[0]
        value = -float(self.leverage @ (np.logaddexp(0, away - _ONSET) + np.logaddexp(0, -away - _ONSET)))
        return value if self.limits is None else value + self.limits.value(z)

    def merit(self, z: Array, weight: float) -> float:
        penalty = self.penalty(z)
        return self.likelihood.value(z) + weight * penalty if penalty > -np.inf else -np.inf


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where a climb ended. `information` includes the stiffness of any limit that it rests on.

    `midway` is the maximum at `MIDWAY_WEIGHT`, from where a boundary can still be left: a start for a similar surface.
    `stages` has the weight and the penalised height at the end of each stage on the way.
    """

    z: Array
    value: float
    converged: bool
    iterations: int
    hessian: Array
    information: Array
    weight: float
    regular: bool
    midway: Array
    stages: tuple[tuple[float, float], ...] = ()


class _Point:
    def __init__(self, surface: Surface, z: Array) -> None:
        self.z, self.surface = z, surface
        self.limit = 0.0
        self.push: Array | float = 0.0
        self.stiffness: Array | float = 0.0
        if surface.limits is not None:
            self.limit, self.push, self.stiffness = surface.limits.derivatives(z)
        self.value = -np.inf
        if self.limit > -np.inf:
            self.value, self.gradient, self.hessian = surface.likelihood.derivatives(z)
        self.away, self._warp = surface.away(z)
        sides = np.array([self.away - _ONSET, -self.away - _ONSET])
        self.penalty = self.limit - float(surface.leverage @ np.logaddexp(0, sides).sum(axis=0))
        self._slopes = special.expit(sides)

    def merit(self, weight: float) -> float:
        return self.value + weight * self.penalty

    @property
    def last_weight(self) -> float:
        # Rounding noise grows with the information, and a limit's stiffness adds to it.
        floor = self.surface.last_weight * (1 if self.surface.limits is None else 10)
        return max(floor, min(1e-12 * np.abs(self.hessian.diagonal()).max(initial=0), 1e-6))

    @property
    def near_limit(self) -> bool:
        return self.surface.limits is not None and bool(np.abs(self.stiffness).max(initial=0) > 10)

    def maximum(self, converged: bool, iterations: int, midway: Array | None = None, stages: Any = ()) -> Maximum:
        information = -self.hessian - self.last_weight * self.stiffness
        regular = converged and not self.near_limit and is_curved(information, _CURVED)
        return Maximum(
            self.z,
            self.value,
            bool(converged),
            iterations,
            self.hessian,
            information,
            self.last_weight,
            regular,
            self.z if midway is None else midway,
            tuple(stages),
        )

    def penalty_derivatives(self) -> tuple[Array, Array]:
        rows, leverage, slopes = self.surface.rows, self.surface.leverage, self._slopes
        bend = leverage * self._warp**2 * (slopes * (1 - slopes)).sum(axis=0)
        felt = np.abs(self.away) > _ONSET / 2
        force = rows.T @ (leverage * self._warp * (slopes[1] - slopes[0]))
        return force + self.push, self.stiffness - (rows[felt].T * bend[felt]) @ rows[felt]


def is_curved(information: Array, least: float) -> bool:
    """Whether every eigenvalue is above `least`."""
    margin = information.copy()
    margin.flat[:: len(margin) + 1] -= least
    return not margin.size or lapack.dpotrf(margin, overwrite_a=True)[1] == 0


class _Quadratic:
    """The local model of the penalised surface, and the step that it proposes."""

    def __init__(
        self, gradient: Array, information: Array, weight: float, tolerance: float, radius: float, shift: float | None
    ) -> None:
        self.tolerance, self.weight = tolerance, weight
        self.uphill: Array | None = None
        self.curved = is_curved(information, max(10 * weight, _CURVED))
        self.vectors: Array | None = None
        self.shift = 0.0
        if self.curved:
            self._factor = lapack.dpotrf(information)[0]
            self.step = self.solve(gradient)
            self.settled = bool(np.abs(gradient).max() < tolerance or np.abs(self.step).max() < 1e-10)
            if self.step @ self.step <= radius**2 * len(gradient):
                return
        if shift is not None and len(gradient) > MANY and np.abs(gradient).max() > 30 * weight:
            self._damp(gradient, information, radius, max(shift / 8, weight / 8))
            return
        values, self.vectors = np.linalg.eigh(information)
        self._values, slopes = np.abs(values), self.vectors.T @ gradient
        lengths = slopes / np.maximum(np.maximum(self._values, np.abs(slopes) / radius), 1e-300)
        quiet = np.abs(slopes) < tolerance
        # Along a ridge both the slope and the curvature are rounding noise, and their ratio means nothing.
        lengths[quiet & (self._values < 10 * tolerance)] = 0
        self.step = self.vectors @ lengths
        self.settled = bool((quiet | (np.abs(lengths) < 1e-10)).all())
        if values[0] < -10 * tolerance:
            self.uphill = self.vectors[:, 0]

    def _damp(self, gradient: Array, information: Array, radius: float, shift: float) -> None:
        """Levenberg and Marquardt's step, which far from the top serves as well as eigenvectors and costs less."""
        while not is_curved(information, -shift / 1.5):
            shift *= 3
        while True:
            factor = lapack.dpotrf(information + shift * np.eye(len(gradient)), overwrite_a=True)[0]
            self.step = lapack.dpotrs(factor, gradient)[0]
            if not np.abs(self.step).max() > radius:
                break
            shift *= 2.5
        self.shift, self.settled = shift, False

    def solve(self, force: Array) -> Array:
        """How far a small force moves the maximum."""
        if self.vectors is None:
            return lapack.dpotrs(self._factor, force)[0]
        slopes = self.vectors.T @ force
        slopes[(np.abs(slopes) < 2 * self.tolerance) & (self._values < 10 * self.tolerance)] = 0
        return self.vectors @ (slopes / np.maximum(np.maximum(self._values, np.abs(slopes) / 1.5), 1e-300))


def climb(
    surface: Surface,
    start: Array,
    maxiter: int,
    weight: float = FIRST_WEIGHT,
    beat: float = -np.inf,
    known: Sequence[Maximum] = (),
) -> Maximum | None:
    """The maximum that lies uphill from `start`. None if the start is impossible, or the top cannot reach `beat`.

    A climb that joins the path to a `known` maximum ends there at once.
    """
    point = _Point(surface, start)
    if point.value == -np.inf:
        return None
    if not len(start):
        return point.maximum(True, 0)
    radius, shift, stalled, midway, stages = 2.0, 0.0, False, None, []
    for iteration in range(1, maxiter + 1):
        last = point.last_weight
        final = weight <= 2 * last
        weight = last if final else weight
        force, bend = point.penalty_derivatives()
        gradient = point.gradient + weight * force
        tolerance = _SETTLED * last if final else max(0.1 * weight, last)
        model = _Quadratic(
            gradient, -point.hessian - weight * bend, weight, tolerance, radius, None if final or stalled else shift
        )
        shift = model.shift
        step, reach, near_limit = model.step, surface.reach(model.step), point.near_limit
        stuck = model.settled or stalled
        centred = float(gradient @ step) < 1e-2 * weight if near_limit else np.abs(gradient).max() < weight

        if stuck and model.uphill is not None and (escape := _leave_saddle(surface, point, model.uphill, weight)):
            point, stalled = escape, False
            continue
        if final:
            if model.curved and not near_limit and reach < surface.precision:
                return point.maximum(True, iteration, midway, stages)
            if stuck:
                # A failed line search still ends at a maximum if the step promised no more than rounding noise.
                noise = 1e-9 * max(abs(point.value), 1e2)
                return point.maximum(model.settled or float(gradient @ step) < noise, iteration, midway, stages)
        elif (
            not near_limit
            and reach < 0.3
            and not shift
            and (model.curved or (reach < radius / 2 and np.abs(point.away).max() < _ONSET - 1))
        ):
            if point.value + 2 * float(gradient @ step) + 0.05 < beat and model.curved:
                return None
            weight = last
            step = step + model.solve(point.gradient - gradient) * model.curved
        elif stuck or (reach < 0.15 and centred):
            if point.value + 3 * weight * len(start) + 1e-3 < beat:
                return None
            stages.append((weight, height := point.merit(weight) + float(gradient @ step) / 2))
            for top in known:
                if any(own == weight and abs(other - height) < min(weight / 30, 2e-4) for own, other in top.stages):
                    return replace(top, iterations=iteration, stages=(*stages, *top.stages))
            midway = point.z if weight > MIDWAY_WEIGHT / 2 else midway
            point, weight = _next_stage(surface, point, step, model.solve(-weight * force), weight)
            stalled = False
            continue

        if reach > radius:
            step, reach = step * (radius / reach), radius
        if len(step) > MANY and not model.curved and (shift or reach > 0.1):
            step = _bent(surface, point, step, weight * force, -point.hessian - weight * bend, shift)
        found, fraction = _line_search(surface, point, step, weight)
        stalled = found is None
        if found is not None:
            if fraction < 1:
                radius = max(fraction * reach, 0.25)
            elif reach > 0.7 * radius:
                radius = min(2 * radius, max(8, np.abs(point.away).max() / 2))
            point = found
    return point.maximum(False, maxiter)


def examine(surface: Surface, z: Array, converged: bool) -> Maximum | None:
    """A point that is known to be the end of a climb. None if it is impossible."""
    point = _Point(surface, z)
    return point.maximum(converged, 0) if point.value > -np.inf else None


def _bent(surface: Surface, point: _Point, step: Array, force: Array, information: Array, shift: float) -> Array:
    """A step that comes back to the crest of a curved ridge, for the price of a gradient."""
    if surface.limits is not None or not isinstance(surface.likelihood, Objective):
        return step
    value, slope = surface.likelihood.gradient(point.z + step)
    if value == -np.inf:
        return step
    slope += force
    damping = max(np.linalg.norm(slope) / (0.3 * np.linalg.norm(step)), shift)
    _, correction, failed = lapack.dposv(information + damping * np.eye(len(step)), slope)
    return step if failed else step + correction


def _line_search(surface: Surface, point: _Point, step: Array, weight: float) -> tuple[_Point | None, float]:
    merit = point.merit(weight)
    # The full step nearly always serves, so its derivatives are computed at once.
    trial = _Point(surface, point.z + step)
    if trial.merit(weight) >= merit - 1e-14 * max(abs(merit), 1e2):
        return trial, 1.0
    for fraction in 0.4 ** np.arange(1, 25):
        z = point.z + fraction * step
        if surface.merit(z, weight) > merit and (trial := _Point(surface, z)).value > -np.inf:
            return trial, fraction
    return None, 0.0


def _leave_saddle(surface: Surface, point: _Point, direction: Array, weight: float) -> _Point | None:
    bar = point.merit(weight) + max(0.01 * weight, 1e-12 * abs(point.value))
    for length in (1.0, -1.0, 0.3, -0.3, 0.05, -0.05):
        z = point.z + length * direction
        if surface.merit(z, weight) > bar and (trial := _Point(surface, z)).value > -np.inf:
            return trial
    return None


def _next_stage(surface: Surface, point: _Point, step: Array, drift: Array, weight: float) -> tuple[_Point, float]:
    """Lower the weight, and move to where the new maximum should be.

    `drift` is the maximum's velocity as log μ falls. A predictor on its way to infinity keeps that velocity, while
    one in the interior, or at a limit, moves in proportion to μ.
    """
    lower = max(weight / (10 if point.near_limit else 100 if weight > 1e-3 else 1e6), point.last_weight)
    best, top = None, point.merit(lower) - 0.01 * weight
    # Stopping short leaves a boundary parameter some curvature, by which it is recognised.
    for length in (1 - lower / weight, *np.log(weight / lower) * np.array([0.8, 0.35][: 1 + bool(surface.warped)])):
        z = point.z + step + length * drift
        if (merit := surface.merit(z, lower)) > top:
            # A longer step may lose a little in the interior, which the next Newton step repairs.
            best, top = z, merit - 10 * weight * (not surface.warped)
    if best is not None and (trial := _Point(surface, best)).value > -np.inf:
        return trial, lower
    return point, lower
