"""The function that is maximised: a smooth one, less a penalty on extreme linear predictors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cmrmodels._util import Array

# The penalty sets in about this far from the starting predictor.
ONSET = 5.0
Derivatives = tuple[float, Array, Array]
Warp = Callable[[Array], tuple[Array, Array]]


class Function(Protocol):
    def value(self, z: Array) -> float: ...

    def derivatives(self, z: Array) -> Derivatives:
        """The value, gradient and Hessian. The value is −∞ where the function is impossible."""

    def gradient(self, z: Array) -> tuple[float, Array]:
        return self.derivatives(z)[:2]


class Factorised(Protocol):
    """What may stand for the Hessian of a large, concave function in a problem without a penalty."""

    def solve(self, force: Array) -> Array:
        """The step that a gradient calls for."""


@dataclass(frozen=True, eq=False)
class Problem:
    """What is maximised. ``rows @ z − centre`` is how far a sample of linear predictors is from typical values.

    `warped` lists the rows that are first put on another scale, with their offsets. `limits` falls to −∞ where the
    coordinates may not go. The iteration ends when no predictor would move by `precision`, with the penalty's weight
    at `last_weight`. A problem that stands in for another keeps the maxima within `margin` of its best.
    """

    function: Function
    rows: Array
    centre: Array
    leverage: Array
    limits: Function | None = None
    warped: tuple[tuple[slice, Warp, Array], ...] = ()
    last_weight: float = 1e-8
    precision: float = 1e-7
    margin: float = 0.0

    @classmethod
    def unpenalized(cls, function: Function, size: int, precision: float) -> "Problem":
        nothing = np.zeros(0)
        return cls(function, np.zeros((0, size)), nothing, nothing, last_weight=precision / 100, precision=precision)

    def away(self, z: Array) -> tuple[Array, Array]:
        """That distance, and its slope."""
        eta = self.rows.dot(z)
        away, slope = eta - self.centre, np.ones(len(eta))
        for rows, warp, offset in self.warped:
            here, slope[rows] = warp(np.clip(eta[rows] + offset, -50, 50))
            away[rows] = here - warp(self.centre[rows] + offset)[0]
        return away, slope

    def reach(self, step: Array) -> float:
        """The largest change that a step makes to a linear predictor, or to a coordinate if there are none."""
        return float(np.abs(self.rows.dot(step) if len(self.rows) else step).max(initial=0))

    def penalty(self, z: Array) -> float:
        away = self.away(z)[0]
        value = -float(self.leverage @ (np.logaddexp(0, away - ONSET) + np.logaddexp(0, -away - ONSET)))
        return value if self.limits is None else value + self.limits.value(z)

    def merit(self, z: Array, weight: float) -> float:
        penalty = self.penalty(z)
        return self.function.value(z) + weight * penalty if penalty > -np.inf else -np.inf
