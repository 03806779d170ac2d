"""The covariance of an estimate, and the directions in which it has none."""

from dataclasses import dataclass, replace

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._newton import FLAT, Maximum
from cmrmodels.core._surface import Surface
from cmrmodels.design._links import Link

ESTIMABLE, BOUNDARY, INESTIMABLE = 0, 1, 2
# A value this far from a typical one, on the scale of the logit, is a candidate for the boundary.
EXTREME = 6.5
# The share of a gradient that may lie along a flat direction before it is more than rounding error.
_LEAK = 3e-4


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
    """

    root: Array
    flat: Array
    free: Array
    confounded: Array
    pinned: Array
    generic: Array
    ties: tuple[Array, ...] = ()

    @classmethod
    def at(cls, surface: Surface, top: Maximum) -> "Uncertainty":
        size = len(top.z)
        nothing = np.zeros((size, 0))
        if top.regular and not surface.warped:
            root = np.linalg.inv(np.linalg.cholesky(top.information)).T if size else nothing
            return cls(root, nothing, nothing, nothing, nothing, top.z)
        metric = np.eye(size)
        if surface.warped:
            rows = surface.rows * (np.sqrt(surface.leverage) * surface.away(top.z)[1])[:, None]
            metric = np.linalg.inv(np.linalg.cholesky(rows.T @ rows)).T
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

    def leaks(self, gradients: Array, directions: Array, span: slice = slice(None), share: float = _LEAK) -> Array:
        """Whether each row of `gradients` has a part along the directions."""
        if not directions.shape[1]:
            return np.zeros(len(gradients), bool)
        return lengths(gradients @ directions[span]) > share * lengths(gradients)

    def assess(
        self, gradients: Array, extreme: Array, span: slice = slice(None), generic_gradients: Array | None = None
    ) -> tuple[Array, Array]:
        """The standard errors and the status of quantities, from their gradients in the coordinates of `span`."""
        se = lengths(gradients @ self.root[span])
        status = np.where(extreme & (se > 50), BOUNDARY, ESTIMABLE)
        # A boundary that the likelihood meets with no slope is reached slowly, so its neighbours still move a little.
        flat = self.leaks(gradients, self.flat, span, 0.01) | self.leaks(gradients, self.free, span)
        held = extreme & ~self.leaks(gradients, self.free, span, 0.03)
        status[flat] = np.where(held, BOUNDARY, INESTIMABLE)[flat]
        if self.pinned.shape[1]:
            along = lengths(gradients @ self.pinned[span])
            status[(along > (1 - 1e-9) * lengths(gradients)) & ~flat] = BOUNDARY
        anywhere = gradients if generic_gradients is None else generic_gradients
        status[self.leaks(anywhere, self.confounded, span, 1e-5)] = INESTIMABLE
        return np.where(status == ESTIMABLE, se, np.nan), status


def distance(link: Link, eta: Array, typical: Array | float) -> Array:
    """From the typical value, on the scale of the logit."""
    return eta - typical if link.warp is None else link.warp(eta)[0] - link.warp(np.asarray(typical))[0]


def disagree(link: Link, one: Array, other: Array, typical: Array | float) -> Array:
    """Whether two predictors stand for different values. Two on their way to the same boundary do not."""
    with np.errstate(all="ignore"):
        if not link.open:
            return ~np.isclose(link.inverse(one), link.inverse(other), 0.01, 0.01)
        near, far = (distance(link, eta, typical).clip(-EXTREME, EXTREME) for eta in (one, other))
    return np.abs(near - far) > 0.05


def lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def basis(columns: Array, tolerance: float = 1e-9) -> Array:
    """An orthonormal basis of the space that some columns span."""
    if not columns.size:
        return np.zeros((len(columns), 0))
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > tolerance * values[0]]
