"""Random intercepts, integrated out by the Laplace approximation.

The effects are u = σ v with v standard normal, so that nothing divides by a σ that goes to 0. The marginal likelihood
is a function of x: the fixed coordinates, then the logarithm of each variance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from cmrmodels._util import Array
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.core._objective import Derivatives
from cmrmodels.core._surface import Surface
from cmrmodels.core._time_unit import check_time_unit
from cmrmodels.core._uncertainty import Uncertainty
from cmrmodels.exceptions import ModelError

_TYPICAL = np.log(0.25)
# Above this many fixed coordinates, their own block of the Hessian leaves out the curvature of the determinant.
_MOST_EXACT = 20


@dataclass(frozen=True)
class RandomEffects:
    """The name of each random term, and for each random coordinate the number of its term."""

    names: list[str]
    term_of: Array

    @classmethod
    def of(cls, likelihood: Likelihood) -> "RandomEffects":
        names: list[str] = []
        term_of = [np.zeros(0, int)]
        for name, predictor in likelihood.layout.predictors.items():
            terms, scaling = predictor.component.terms, likelihood.coordinates.scalings[name]
            for number in (n for n, block in enumerate(terms.blocks) if block.random):
                term, columns = terms.blocks[number].term, terms.block_of == number
                rows = predictor.built.design.rows(*scaling.cells)[:, columns]
                if (
                    np.abs(rows - scaling.rows @ (scaling.rows.T @ (scaling.leverage[:, None] * rows))).max(initial=0)
                    < 1e-8
                ):
                    raise ModelError(
                        f"In the formula for {name}, the fixed terms already give each level of {term!r} its "
                        f"own value, so (1 | {term}) has nothing left to vary. Keep one or the other."
                    )
                term_of.append(np.full(columns.sum(), len(names)))
                names.append(f"{name}.{term}")
        return cls(names, np.concatenate(term_of))


@dataclass(frozen=True, eq=False)
class _Mode:
    """The peak over v for one x, with the likelihood's derivatives there and the Cholesky factor of I − σHσ."""

    x: Array
    v: Array
    sd: Array
    value: float
    gradient: Array
    hessian: Array
    factor: Array

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(np.diag(self.factor)).sum())


class Marginal:
    def __init__(self, likelihood: Likelihood, effects: RandomEffects) -> None:
        self.effects, self._likelihood = effects, likelihood
        self._objective, self._limits = likelihood.objective, likelihood.limits
        self._random, self._fixed = (
            np.flatnonzero(likelihood.coordinates.random),
            np.flatnonzero(~likelihood.coordinates.random),
        )
        self._member = (effects.term_of[:, None] == np.arange(len(effects.names))) * 1.0
        self._v, self._blocked = np.zeros(len(self._random)), 0

    def surface(self, joint: Surface) -> Surface:
        terms = self._member.shape[1]
        rows = linalg.block_diag(joint.rows[:, self._fixed], np.eye(terms))
        centre, leverage = np.r_[joint.centre, np.full(terms, _TYPICAL)], np.r_[joint.leverage, np.ones(terms)]
        return Surface(self, rows, centre, leverage, None, joint.warped, last_weight=1e-7)

    def start(self, z: Array, log_variances: Array | None = None) -> Array:
        return np.r_[
            z[self._fixed], np.full(self._member.shape[1], _TYPICAL) if log_variances is None else log_variances
        ]

    def _sd(self, x: Array) -> Array:
        return self._member @ np.exp(np.minimum(x[len(self._fixed) :], 20) / 2)

    def _z(self, x: Array, v: Array) -> Array:
        z = np.empty(len(self._fixed) + len(v))
        z[self._fixed], z[self._random] = x[: len(self._fixed)], self._sd(x) * v
        return z

    def _joint(self, x: Array, v: Array) -> float:
        z = self._z(x, v)
        if self._limits is None or self._limits.value(z) > -np.inf:
            return self._objective.value(z) - v @ v / 2
        self._blocked += 1
        if self._blocked > 300:
            raise ModelError(
                "The random effects press against a limit of the model, such as lambda = phi or a probability of 1, "
                "where the Laplace approximation does not hold. Use a form without that limit: f or gamma in place of "
                "lambda, r in place of Brownie's f, and the default links."
            )
        return -np.inf

    def _at(self, x: Array, v: Array) -> tuple[_Mode | None, bool]:
        """The derivatives at a point, and whether it is concave there."""
        sd = self._sd(x)
        value, gradient, hessian = self._objective.derivatives(self._z(x, v))
        if value == -np.inf:
            return None, False
        precision = np.eye(len(v)) - sd[:, None] * hessian[np.ix_(self._random, self._random)] * sd
        factor, failed = linalg.lapack.dpotrf(precision, clean=True)
        if failed:
            values, vectors = np.linalg.eigh(precision)
            factor = np.linalg.cholesky((vectors * np.maximum(np.abs(values), 0.5)) @ vectors.T).T
        return _Mode(x, v, sd, value - v @ v / 2, gradient, hessian, factor), not failed

    def _mode(self, x: Array, v: Array, tolerance: float = 1e-9) -> _Mode | None:
        v = v if self._joint(x, v) > -np.inf else np.zeros(len(v))
        for _ in range(100):
            mode, concave = self._at(x, v)
            if mode is None:
                return None
            step = linalg.cho_solve((mode.factor, False), mode.sd * mode.gradient[self._random] - v)
            if (size := np.abs(step).max()) < tolerance:
                return mode if concave else None
            step *= min(1, 2 / np.abs(mode.sd * step).max())
            while size > 1e-5 and not self._joint(x, v + step) >= mode.value - 1e-12 * abs(mode.value):
                if np.abs(step := step / 2).max() < 1e-10:
                    return None
            v = v + step
        return None

    def _second(self, mode: _Mode) -> tuple[Array, Array, Array]:
        """∂z/∂x at fixed v, the mixed second derivatives of the joint density, and dv̂/dx."""
        fixed, random, half = self._fixed, self._random, self._member / 2
        direct = np.zeros((len(mode.gradient), len(mode.x)))
        direct[fixed, np.arange(len(fixed))] = 1
        direct[random, len(fixed) :] = (mode.sd * mode.v)[:, None] * half
        mixed = mode.sd[:, None] * (mode.hessian[random] @ direct)
        mixed[:, len(fixed) :] += (mode.sd * mode.gradient[random])[:, None] * half
        return direct, mixed, linalg.cho_solve((mode.factor, False), mixed)

    def _determinant_slope(self, mode: _Mode) -> Array:
        """The log-determinant's gradient, which involves third derivatives, by differences along the mode's path."""
        path, step = self._second(mode)[2], 2e-4
        slope = np.full(len(mode.x), np.nan)
        for j, unit in enumerate(np.eye(len(mode.x))):
            (up, _), (down, _) = (self._at(mode.x + h * unit, mode.v + h * path[:, j]) for h in (step, -step))
            if up and down:
                slope[j] = (up.log_determinant - down.log_determinant) / (2 * step)
        return slope

    def value(self, z: Array) -> float:
        mode = self._mode(z, self._v)
        return -np.inf if mode is None else mode.value - mode.log_determinant / 2

    def derivatives(self, z: Array) -> Derivatives:
        x, size, n_fixed = z, len(z), len(self._fixed)
        impossible = -np.inf, np.zeros(size), np.zeros((size, size))
        if (mode := self._mode(x, self._v)) is None:
            return impossible
        self._v = mode.v
        check_time_unit(self._likelihood, self._z(x, mode.v))
        direct, mixed, path = self._second(mode)
        gradient = direct.T @ mode.gradient
        hessian = direct.T @ mode.hessian @ direct + mixed.T @ path
        hessian[n_fixed:, n_fixed:] += np.diag(gradient[n_fixed:] / 2)
        slope, bend, step = self._determinant_slope(mode), np.zeros((size, size)), 1e-3
        exact = np.arange(0 if n_fixed <= _MOST_EXACT else n_fixed, size)
        for j in exact:
            if (near := self._mode(x + step * np.eye(size)[j], mode.v + step * path[:, j], 1e-8)) is None:
                return impossible
            bend[:, j] = (self._determinant_slope(near) - slope) / step
        bend[exact, : exact[0]] = bend[: exact[0], exact].T
        if not np.isfinite(bend.sum()):
            return impossible
        return mode.value - mode.log_determinant / 2, gradient - slope / 2, hessian - (bend + bend.T) / 4

    def joint(self, x: Array, outer: Uncertainty) -> tuple[Array, Uncertainty]:
        """The fixed and the predicted random coordinates, with an uncertainty that allows for that of x."""
        mode = self._mode(x, self._v)
        assert mode is not None
        total, _, path = self._second(mode)
        total[self._random] += mode.sd[:, None] * path
        given_x = np.zeros((len(total), len(mode.v)))
        given_x[self._random] = mode.sd[:, None] * linalg.solve_triangular(mode.factor, np.eye(len(mode.v)))
        # A variance of 0 is flat in x, but it moves no coordinate.
        n = len(self._fixed)
        free = (
            outer.free @ linalg.null_space(outer.free[n:], 1e-3)
            if np.abs(outer.free[n:]).max(initial=0) > 1e-3
            else outer.free
        )
        flat, free = total[:, :n] @ outer.flat[:n], total[:, :n] @ free[:n]
        z, nothing = self._z(x, mode.v), np.zeros((len(total), 0))
        root = np.hstack([total @ outer.root, given_x])
        return z, replace(outer, root=root, flat=flat, free=free, confounded=nothing, pinned=nothing, generic=z)
