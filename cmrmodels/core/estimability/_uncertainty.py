"""The covariance of an estimate, and the directions in which it has none."""

from dataclasses import dataclass, replace

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core.likelihood import inverse_root
from cmrmodels.core.optimize import FLAT, Maximum, Problem

ESTIMABLE, BOUNDARY, INESTIMABLE = 0, 1, 2
# A gradient lies along some directions if more than this share of it does. The design's own blind directions are
# exact to rounding, and those of a fit only to the optimiser's tolerance. A boundary that the likelihood meets with no
# slope is reached slowly, so its neighbours still move a little, and it moves a little with the ridges beside it.
CONFOUNDED_SHARE, _FREE_SHARE, FLAT_SHARE, _HELD_SHARE = 1e-5, 3e-4, 1e-2, 3e-2
# Near an edge, a larger standard error on the link scale means that there is no curvature to speak of.
_ENDLESS = 50.0
# A gradient that lies among the pinned rows does so to rounding error.
_ALONG = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Each attribute before `generic` is a matrix whose columns are directions in the optimiser's coordinates.

    Attributes
    ----------
    root
        The covariance is ``root @ root.T``, in the directions where the likelihood is curved.
    flat
        Where it is not: ridges, and the ways out to a boundary.
    free
        Those of the flat ones that do not even hold a parameter against its boundary.
    confounded
        What the design could not identify from any data, at the point `generic`.
    pinned
        The design rows of cells that rest on a finite limit.
    ties
        Other maxima that are just as high. A value that differs at one of them is not estimable.
    steps
        The parameters with an infinite slope. Nothing has a standard error then.
    """

    root: Array
    flat: Array
    free: Array
    confounded: Array
    pinned: Array
    generic: Array
    ties: tuple[Array, ...] = ()
    steps: tuple[str, ...] = ()

    @classmethod
    def at(cls, problem: Problem, top: Maximum) -> "Uncertainty":
        size = len(top.z)
        nothing = np.zeros((size, 0))
        if top.interior and not problem.warped:
            return cls(inverse_root(top.information), nothing, nothing, nothing, nothing, top.z)
        metric = np.eye(size)
        if problem.warped:
            rows = problem.rows * (np.sqrt(problem.leverage) * problem.away(top.z)[1])[:, None]
            metric = inverse_root(rows.T @ rows)
        values, vectors = np.linalg.eigh(metric.T @ top.information @ metric)
        vectors, curved = metric @ vectors, values > FLAT * top.weight
        flat = vectors[:, ~curved]
        holding, within = np.linalg.eigh(-flat.T @ top.hessian @ flat)
        # A boundary is held with a curvature of about μ or more, and a little of that leaks into the ridges beside it.
        least = np.clip(0.005 * holding.max(initial=0), 0.02 * top.weight, 0.3 * top.weight)
        free = flat @ within[:, holding < least]
        return cls(vectors[:, curved] / np.sqrt(values[curved]), basis(flat), basis(free), nothing, nothing, top.z)

    def inflated(self, factor: float) -> "Uncertainty":
        return replace(self, root=self.root * np.sqrt(factor))

    def leaks(
        self, gradients: Array, directions: Array, span: slice = slice(None), share: float = _FREE_SHARE
    ) -> Array:
        """Whether each row of `gradients` has a part along the directions."""
        if not directions.shape[1]:
            return np.zeros(len(gradients), bool)
        return lengths(gradients @ directions[span]) > share * lengths(gradients)

    def assess(
        self, gradients: Array, extreme: Array | bool, span: slice = slice(None), generic_gradients: Array | None = None
    ) -> tuple[Array, Array]:
        """The standard errors and the status of quantities, from their gradients in the coordinates of `span`.

        One that is `extreme`, or near an edge, is on the boundary if it is flat only in ways that press it outwards.
        """
        se = lengths(gradients @ self.root[span])
        status = np.where(extreme & (se > _ENDLESS), BOUNDARY, ESTIMABLE)
        flat = self.leaks(gradients, self.flat, span, FLAT_SHARE) | self.leaks(gradients, self.free, span)
        held = extreme & ~self.leaks(gradients, self.free, span, _HELD_SHARE)
        status[flat] = np.where(held, BOUNDARY, INESTIMABLE)[flat]
        if self.pinned.shape[1]:
            along = lengths(gradients @ self.pinned[span])
            status[(along > _ALONG * lengths(gradients)) & ~flat] = BOUNDARY
        anywhere = gradients if generic_gradients is None else generic_gradients
        status[self.leaks(anywhere, self.confounded, span, CONFOUNDED_SHARE)] = INESTIMABLE
        return np.where((status == ESTIMABLE) & (not self.steps), se, np.nan), status


def lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def basis(columns: Array, tolerance: float = 1e-9) -> Array:
    """An orthonormal basis of the space that some columns span."""
    if not columns.size:
        return np.zeros((len(columns), 0))
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > tolerance * values[0]]
