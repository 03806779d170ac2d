"""Newton's method, for functions with ridges and with maxima on the boundary.

The function is maximised with a penalty of weight μ on extreme linear predictors, and μ is lowered in stages to
almost nothing. That does three things. A step that overshoots cannot get stuck where the function is flat. A parameter
that belongs on the boundary gets there in a few steps, by extrapolating in log μ. And one that lies on a ridge ends
up in the interior, so that afterwards the two can be told apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import lapack

from cmrmodels._util import Array
from cmrmodels.core.optimize._problem import ONSET, Problem
from cmrmodels.core.optimize._step import CURVED, MANY, Quadratic, is_curved

# The first μ costs an extreme predictor less than any one observation does.
FIRST_WEIGHT, MIDWAY_WEIGHT = 0.03, 3e-4
# In units of the last μ: a smaller gradient counts as zero, and a smaller curvature as flat.
_SETTLED, FLAT = 100.0, 1000.0
# Rounding noise in a value, and in a curvature, as a share of its size.
_VALUE_NOISE, _CURVATURE_NOISE = 1e-14, 1e-12
# A line search that fails has still ended at a maximum if the step promised less than this share of the value.
_NEGLIGIBLE_GAIN = 1e-9
# No predictor moves further in the first step. Below the other two, the quadratic model is trusted to leave out the
# remaining stages, or to end the present one.
_FIRST_RADIUS, _CLOSE, _CENTRED = 2.0, 0.3, 0.15
# A barrier that is stiffer than this is being felt.
_STIFF = 10.0


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the iteration ended. It is `interior` if it is curved in every direction.

    `information` includes the stiffness of any limit that it rests on.
    `midway` is the maximum at `MIDWAY_WEIGHT`, from where a boundary can still be left: a start for a similar problem.
    `stages` has the weight and the penalised height at the end of each stage on the way.
    """

    z: Array
    value: float
    converged: bool
    iterations: int
    hessian: Array
    information: Array
    weight: float
    interior: bool
    midway: Array
    stages: tuple[tuple[float, float], ...] = ()


class _Point:
    def __init__(self, problem: Problem, z: Array) -> None:
        self.z, self.problem = z, problem
        self.limit = 0.0
        self.push: Array | float = 0.0
        self.stiffness: Array | float = 0.0
        if problem.limits is not None:
            self.limit, self.push, self.stiffness = problem.limits.derivatives(z)
        self.value = -np.inf
        if self.limit > -np.inf:
            self.value, self.gradient, self.hessian = problem.function.derivatives(z)
        self.away, self._warp = problem.away(z)
        sides = np.array([self.away - ONSET, -self.away - ONSET])
        self.penalty = self.limit - float(problem.leverage @ np.logaddexp(0, sides).sum(axis=0))
        self._slopes = special.expit(sides)

    def merit(self, weight: float) -> float:
        return self.value + weight * self.penalty

    @property
    def last_weight(self) -> float:
        # Rounding noise grows with the information, and a limit's stiffness adds to it.
        floor = self.problem.last_weight * (1 if self.problem.limits is None else 10)
        if not isinstance(self.hessian, np.ndarray):
            return floor
        return max(floor, min(_CURVATURE_NOISE * np.abs(self.hessian.diagonal()).max(initial=0), 1e-6))

    @property
    def near_limit(self) -> bool:
        return self.problem.limits is not None and bool(np.abs(self.stiffness).max(initial=0) > _STIFF)

    def information(self, weight: float, bend: Array | float) -> Any:
        return -self.hessian - weight * bend if isinstance(self.hessian, np.ndarray) else self.hessian

    def maximum(self, converged: bool, iterations: int, midway: Array | None = None, stages: Any = ()) -> Maximum:
        information = self.information(self.last_weight, self.stiffness)
        interior = converged and not self.near_limit and is_curved(information, CURVED)
        return Maximum(
            self.z,
            self.value,
            bool(converged),
            iterations,
            self.hessian,
            information,
            self.last_weight,
            interior,
            self.z if midway is None else midway,
            tuple(stages),
        )

    def penalty_derivatives(self) -> tuple[Any, Any]:
        if not len(self.away):
            return self.push, self.stiffness
        rows, leverage, slopes = self.problem.rows, self.problem.leverage, self._slopes
        force = (leverage * self._warp * (slopes[1] - slopes[0])) @ rows + self.push
        if not len(felt := np.flatnonzero(np.abs(self.away) > ONSET / 2)):
            return force, self.stiffness
        bend, rows = leverage * self._warp**2 * (slopes * (1 - slopes)).sum(axis=0), rows.take(felt, axis=0)
        return force, self.stiffness - (rows.T * bend[felt]) @ rows


def maximize(
    problem: Problem,
    start: Array,
    maxiter: int,
    weight: float = FIRST_WEIGHT,
    beat: float = -np.inf,
    known: Sequence[Maximum] = (),
) -> Maximum | None:
    """The maximum that lies uphill from `start`. None if the start is impossible, or the top cannot reach `beat`.

    An iteration that joins the path to a `known` maximum ends there at once.
    """
    point = _Point(problem, start)
    if point.value == -np.inf:
        return None
    if not len(start):
        return point.maximum(True, 0)
    radius, shift, stalled, midway = _FIRST_RADIUS, 0.0, False, None
    stages: list[tuple[float, float]] = []
    for iteration in range(1, maxiter + 1):
        last = point.last_weight
        final = weight <= 2 * last
        weight = last if final else weight
        force, bend = point.penalty_derivatives()
        gradient = point.gradient + weight * force
        tolerance = _SETTLED * last if final else max(0.1 * weight, last)
        careful = final or stalled or point.near_limit
        model = Quadratic(
            gradient, point.information(weight, bend), weight, tolerance, radius, None if careful else shift
        )
        shift = model.shift
        step, reach, near_limit = model.step, problem.reach(model.step), point.near_limit
        stuck = model.settled or stalled
        centred = float(gradient @ step) < 1e-2 * weight if near_limit else np.abs(gradient).max() < weight

        if stuck and model.uphill is not None and (escape := _leave_saddle(problem, point, model.uphill, weight)):
            point, stalled = escape, False
            continue
        if final:
            if model.curved and not near_limit and reach < problem.precision:
                return point.maximum(True, iteration, midway, stages)
            if stuck:
                noise = _NEGLIGIBLE_GAIN * max(abs(point.value), 1e2)
                return point.maximum(model.settled or float(gradient @ step) < noise, iteration, midway, stages)
        elif (
            not near_limit
            and reach < _CLOSE
            and not shift
            and (model.curved or (reach < radius / 2 and np.abs(point.away).max() < ONSET - 1))
        ):
            if point.value + 2 * float(gradient @ step) + 0.05 < beat and model.curved:
                return None
            weight = last
            step = step + model.solve(point.gradient - gradient) * model.curved
        elif stuck or (reach < _CENTRED and centred):
            if point.value + 3 * weight * len(start) + 1e-3 < beat:
                return None
            stages.append((weight, height := point.merit(weight) + float(gradient @ step) / 2))
            for top in known:
                if any(own == weight and abs(other - height) < min(weight / 30, 2e-4) for own, other in top.stages):
                    return replace(top, iterations=iteration, stages=(*stages, *top.stages))
            midway = point.z if weight > MIDWAY_WEIGHT / 2 else midway
            point, weight = _next_stage(problem, point, step, model.solve(-weight * force), weight)
            stalled = False
            continue

        if reach > radius:
            step, reach = step * (radius / reach), radius
        if len(step) > MANY and not model.curved and (shift or reach > 0.1):
            step = _bent(problem, point, step, weight * force, point.information(weight, bend), shift)
        found, fraction = _line_search(problem, point, step, weight)
        stalled = found is None
        if found is not None:
            if fraction < 1:
                radius = max(fraction * reach, 0.25)
            elif reach > 0.7 * radius:
                radius = min(2 * radius, max(8, np.abs(point.away).max(initial=0) / 2))
            point = found
    return point.maximum(False, maxiter)


def examine(problem: Problem, z: Array, converged: bool) -> Maximum | None:
    """A point that is known to be a maximum. None if it is impossible."""
    point = _Point(problem, z)
    return point.maximum(converged, 0) if point.value > -np.inf else None


def _bent(problem: Problem, point: _Point, step: Array, force: Array, information: Array, shift: float) -> Array:
    """A step that comes back to the crest of a curved ridge, for the price of a gradient."""
    if problem.limits is not None:
        return step
    value, slope = problem.function.gradient(point.z + step)
    if value == -np.inf:
        return step
    slope += force
    damping = max(np.linalg.norm(slope) / (0.3 * np.linalg.norm(step)), shift)
    _, correction, failed = lapack.dposv(information + damping * np.eye(len(step)), slope)
    return step if failed else step + correction


def _line_search(problem: Problem, point: _Point, step: Array, weight: float) -> tuple[_Point | None, float]:
    merit = point.merit(weight)
    # The full step nearly always serves, so its derivatives are computed at once.
    trial = _Point(problem, point.z + step)
    if trial.merit(weight) >= merit - _VALUE_NOISE * max(abs(merit), 1e2):
        return trial, 1.0
    for fraction in 0.4 ** np.arange(1, 25):
        z = point.z + fraction * step
        if problem.merit(z, weight) > merit and (trial := _Point(problem, z)).value > -np.inf:
            return trial, fraction
    return None, 0.0


def _leave_saddle(problem: Problem, point: _Point, direction: Array, weight: float) -> _Point | None:
    bar = point.merit(weight) + max(0.01 * weight, 1e-12 * abs(point.value))
    for length in (1.0, -1.0, 0.3, -0.3, 0.05, -0.05):
        z = point.z + length * direction
        if problem.merit(z, weight) > bar and (trial := _Point(problem, z)).value > -np.inf:
            return trial
    return None


def _next_stage(problem: Problem, point: _Point, step: Array, drift: Array, weight: float) -> tuple[_Point, float]:
    """Lower the weight, and move to where the new maximum should be.

    `drift` is the maximum's velocity as log μ falls. A predictor on its way to infinity keeps that velocity, while
    one in the interior, or at a limit, moves in proportion to μ.
    """
    lower = max(weight / (10 if point.near_limit else 100 if weight > 1e-3 else 1e6), point.last_weight)
    best, top = None, point.merit(lower) - 0.01 * weight
    # Stopping short leaves a boundary parameter some curvature, by which it is recognised.
    for length in (
        1 - lower / weight,
        *np.log(weight / lower) * np.array([0.8, 0.5, 0.3] if problem.warped else [0.8]),
    ):
        z = point.z + step + length * drift
        # A thin tail is soon too flat for the arithmetic, and an overshot boundary looks like a ridge.
        if problem.warped and np.abs(problem.away(z)[0] - point.away).max() > 0.9 * np.log(weight / lower):
            continue
        if (merit := problem.merit(z, lower)) > top:
            # A longer step may lose a little in the interior, which the next Newton step repairs.
            best, top = z, merit - 10 * weight * (not problem.warped)
    if best is not None and (trial := _Point(problem, best)).value > -np.inf:
        return trial, lower
    return point, lower
