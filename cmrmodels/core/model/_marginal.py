"""The likelihood with its random effects integrated out, as a function for the optimiser."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from cmrmodels._util import Array
from cmrmodels.core.estimability import BOUNDARY, INESTIMABLE, Uncertainty, edge
from cmrmodels.core.likelihood import Expansion, Laplace, Likelihood, RandomEffects, check_time_unit, ordered, slopes
from cmrmodels.core.optimize import (
    CURVED,
    FLAT,
    Derivatives,
    Expectations,
    Function,
    Held,
    Maximum,
    Problem,
    Search,
    examine,
    first_maximum,
    is_curved,
    maximize,
    search,
)
from cmrmodels.exceptions import ModelError

# The determinant is not stationary at the mode, so the mode must be found to nearly the precision of the value.
_MODE_PRECISION = 1e-9
# The Hessian has differences in it, so it tells flat from curved less finely than that of a plain likelihood.
_LAST_WEIGHT, _PRECISION = 1e-7, 1e-5
# So many trial points beyond the model's limits mean that the mode is on one.
_MOST_BLOCKED = 300
# A share of a direction that lies among the variances, and is more than rounding error.
_AMONG_VARIANCES = 1e-3
# The variance of an effect given the data, as a multiple of that without them. In sparse nest data the approximation
# was right to 0.1 in the log-likelihood at 1.15, and too high by 4.5 at 3.7.
_WIDER = 2.0
# Among many independent levels a few are that wide by chance, and have little say in the variance.
_FEW_LEVELS = 0.02


@dataclass(frozen=True, eq=False)
class Variances:
    """The parameters of the random terms' covariances. `se` and `status` are those of what is reported of them."""

    effects: RandomEffects
    theta: Array
    se: Array
    status: Array
    reml: bool
    # The data leave some effect far less certain than it was without them, so its density is far from normal.
    misshapen: bool = False

    def log_prior(self, theta: Array) -> Array:
        """Weak: half-normal standard deviations on the scale of a logit, or of twice the estimate if that is more.

        Correlations have Jeffreys's arcsine density, which on their unbounded scale is the root of the uniform's. The
        uniform makes too little of strong autocorrelation, and so of the error of a covariate of time.
        """
        effects = self.effects
        scales = np.exp(np.fmax(effects.typical, self.theta)[effects.is_variance] / 2) * 2
        uniform = sum(term.covariance.log_prior_of_correlations(theta[term.own]) for term in effects.terms)
        return effects.log_prior(theta, scales) - uniform / 2

    @property
    def values(self) -> Array:
        """Standard deviations and correlations, in the order of the effects' names."""
        reported = self.effects.reported(self.theta)
        reported = np.where(
            self.status == BOUNDARY,
            np.copysign(np.inf, reported - self.effects.reported(self.effects.typical)),
            reported,
        )
        return np.where(self.status == INESTIMABLE, np.nan, self.effects.natural(reported).round(9) + 0.0)


class _Joint(Function):
    """The joint density as a function of v."""

    def __init__(self, marginal: "Marginal", x: Array) -> None:
        self._marginal, self._laplace, self._x, self._root = marginal, marginal.laplace, x, marginal.laplace.root(x)

    def value(self, z: Array) -> float:
        at = self._laplace.z(self._x, z, self._root)
        return self._laplace.objective.value(at) - z @ z / 2 if self._marginal.allows(at) else -np.inf

    def derivatives(self, z: Array) -> tuple[float, Array, Any]:
        point = self._laplace.expand(self._x, z)
        return point.joint if self._marginal.allows(point.z) else -np.inf, point.gradient, point


class Marginal(Function):
    """Its Hessian leaves out a small part unless it is to be `exact`. See `Expansion.marginal_hessian`."""

    def __init__(self, likelihood: Likelihood, objective: Any = None, reml: bool = False) -> None:
        self.likelihood, self.effects, self.exact = likelihood, likelihood.effects, False
        self.laplace = Laplace(likelihood, objective or likelihood.objective, reml)
        self._last: Expansion | None = None
        self._blocked = 0

    def problem(self, joint: Problem) -> Problem:
        typical, outer = self.effects.typical, self.laplace.outer
        own = slice(None if len(outer) else 0)
        rows = linalg.block_diag(joint.rows[own][:, outer], np.eye(len(typical)))
        centre, leverage = np.r_[joint.centre[own], typical], np.r_[joint.leverage[own], np.ones(len(typical))]
        return Problem(self, rows, centre, leverage, None, joint.warped[own], _LAST_WEIGHT, _PRECISION)

    def start(self, z: Array, theta: Array | None = None) -> Array:
        return np.r_[z[self.laplace.outer], self.effects.typical if theta is None else theta]

    def allows(self, z: Array) -> bool:
        if self.likelihood.limits is None or self.likelihood.limits.value(z) > -np.inf:
            return True
        self._blocked += 1
        if self._blocked > _MOST_BLOCKED:
            raise ModelError(
                "The random effects press against a limit of the model, such as lambda = phi or a probability of 1, "
                "where the Laplace approximation does not hold. Use a form without that limit: f or gamma in place of "
                "lambda, r in place of Brownie's f, and the default links."
            )
        return False

    def mode(self, x: Array) -> Expansion | None:
        """None where the joint density has no proper peak."""
        last, nothing = self._last, np.zeros(len(self.laplace.inner))
        if last is not None and np.array_equal(last.x, x):
            return last
        start = nothing if last is None else last.v + np.clip(last.path @ (x - last.x), -1, 1)
        problem = Problem.unpenalized(_Joint(self, x), len(start), _MODE_PRECISION)
        top = maximize(problem, start, 100, 0.0) or maximize(problem, nothing, 100, 0.0)
        point: Any = None if top is None or not top.converged else top.hessian
        if point is None or not point.precision.definite:
            return None
        self._last = point
        return point

    def value(self, z: Array) -> float:
        return -np.inf if (point := self.mode(z)) is None else point.marginal

    def gradient(self, z: Array) -> tuple[float, Array]:
        point = self.mode(z)
        return (-np.inf, np.zeros(len(z))) if point is None else (point.marginal, point.marginal_gradient)

    def derivatives(self, z: Array) -> Derivatives:
        if (point := self.mode(z)) is not None:
            check_time_unit(self.likelihood, point.z)
            with np.errstate(all="ignore"):
                if np.isfinite((hessian := point.marginal_hessian(self.exact)).sum()):
                    return point.marginal, point.marginal_gradient, hessian
        return -np.inf, np.zeros(len(z)), np.zeros((len(z), len(z)))

    def conclude(self, problem: Problem, top: Maximum, reml: bool) -> tuple[Array, Uncertainty, Variances]:
        """The fixed and the predicted random coordinates, with an uncertainty that allows for that of x."""
        point, outer, n = self.mode(top.z), Uncertainty.at(problem, top), len(self.laplace.outer)
        assert point is not None
        effects, theta = self.effects, top.z[n:]
        side = edge(effects.reported(theta) - effects.reported(effects.typical))
        gradients = np.transpose(slopes(effects.reported, theta))
        se, status = outer.assess(gradients, np.where(effects.is_variance, side < 0, side != 0), slice(n, None))
        total, given_x = point.total, self.laplace.embedded(point.root.times(point.precision.inverse_root()))
        # A variance of 0 is flat in x, but it moves no coordinate.
        among = np.abs(outer.free[n:]).max(initial=0) > _AMONG_VARIANCES
        free = outer.free @ linalg.null_space(outer.free[n:], _AMONG_VARIANCES) if among else outer.free
        flat, free, nothing = total[:, :n] @ outer.flat[:n], total[:, :n] @ free[:n], total[:, :0]
        root = np.hstack([total @ outer.root, given_x])
        uncertainty = replace(
            outer, root=root, flat=flat, free=free, confounded=nothing, pinned=nothing, generic=point.z
        )
        misshapen = point.precision.inverse_exceeds(_WIDER, _FEW_LEVELS)
        return point.z, uncertainty, Variances(effects, theta, se, status, reml, misshapen)


def maximize_marginal(marginal: Marginal, joint: Problem, start: Array, maxiter: int, restarts: int) -> Search | None:
    """Search with the cheap Hessian, and finish with the exact one."""
    problem, default = marginal.problem(joint), marginal.start(marginal.likelihood.start)
    rough, marginal.exact = replace(problem, precision=_PRECISION / 3), False
    if (first := first_maximum(rough, start, default, min(maxiter, 60))) is None:
        return None
    found = search(rough, first, default, Expectations(), maxiter, restarts)
    top = found.best
    if marginal.likelihood.layout.classes > 1 and (point := marginal.mode(top.z)) is not None:
        swapped = ordered(marginal.likelihood, point.z)
        top = (
            top
            if swapped is None
            else maximize(rough, marginal.start(swapped, top.z[len(marginal.laplace.outer) :]), maxiter, top.weight)
            or top
        )
    marginal.exact = True
    return replace(found, best=maximize(problem, top.z, maxiter, top.weight) or top)


def given_variances(marginal: Marginal, joint: Problem, z: Array, reml: Maximum, maxiter: int) -> Maximum | None:
    """The coefficients that are best for the variances of a REML fit, with REML's value and its curvature in those."""
    problem = marginal.problem(joint)
    own = replace(joint, function=Held(marginal, reml.z), rows=joint.rows[:, marginal.laplace.outer], limits=None)
    marginal.exact, own = False, replace(own, last_weight=problem.last_weight, precision=problem.precision)
    if (top := maximize(own, z[marginal.laplace.outer], maxiter)) is None:
        return None
    marginal.exact = True
    return with_reml(marginal, examine(problem, np.r_[top.z, reml.z], top.converged and reml.converged), reml)


def with_reml(marginal: Marginal, top: Maximum | None, reml: Maximum) -> Maximum | None:
    if top is None:
        return None
    n = len(marginal.laplace.outer)
    hessian, coordinates = top.hessian.copy(), marginal.likelihood.coordinates
    values, vectors = np.linalg.eigh(-hessian[:n, :n])
    across = hessian[n:, :n] @ vectors[:, values > FLAT * top.weight]
    hessian[n:, n:] = reml.hessian - (across / values[values > FLAT * top.weight]) @ across.T
    # A flat prior on the coefficients themselves makes the value independent of the optimiser's coordinates.
    to_columns = coordinates.to_columns[:, ~coordinates.random]
    constant = (
        Laplace(marginal.likelihood, None, True).reml_constant + np.linalg.slogdet(to_columns.T @ to_columns)[1] / 2
    )
    interior = top.converged and is_curved(-hessian, CURVED)
    return replace(top, value=reml.value + constant, hessian=hessian, information=-hessian, interior=interior)
