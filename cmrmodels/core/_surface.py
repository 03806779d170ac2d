"""The function that is maximised: a likelihood, and a penalty on extreme linear predictors."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._objective import Derivatives
from cmrmodels.design._links import Link

# The penalty sets in about this far from the starting predictor.
ONSET = 5.0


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
        value = -float(self.leverage @ (np.logaddexp(0, away - ONSET) + np.logaddexp(0, -away - ONSET)))
        return value if self.limits is None else value + self.limits.value(z)

    def merit(self, z: Array, weight: float) -> float:
        penalty = self.penalty(z)
        return self.likelihood.value(z) + weight * penalty if penalty > -np.inf else -np.inf
