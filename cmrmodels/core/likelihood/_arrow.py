"""A symmetric matrix that is block-diagonal but for a dense border, as the precision of grouped effects is."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from cmrmodels._util import Array

# Where the matrix is not positive definite, its eigenvalues are raised to this, so that a Newton step still rises.
_LEAST = 0.5


class Arrow:
    """The factors of the matrix that `times` multiplies by. Their cost is linear in the number of `blocks`.

    `blocks` has a row of positions for each, padded with −1. The inverse is that of the blocks plus
    ``border @ border.T``.
    """

    def __init__(self, times: Callable[[Array], Array], size: int, blocks: Array) -> None:
        self.size, self.blocks, self.definite, self.log_determinant = size, blocks, True, 0.0
        width, rest = blocks.shape[1], np.setdiff1d(np.arange(size), blocks) if blocks.size else np.arange(size)
        # No block touches another, so one product gives a column of all of them. The last row takes the padding.
        probes = np.zeros((size + 1, width + len(rest)))
        probes[blocks, np.arange(width)], probes[rest, width + np.arange(len(rest))] = 1, 1
        product = np.vstack([times(probes[:size]), np.zeros(probes.shape[1])])
        self.roots = self._inverse_root(product[blocks, :width] + np.eye(width) * (blocks < 0)[..., None])
        edge = self.roots.transpose(0, 2, 1) @ product[blocks, width:]
        flat = edge.reshape(blocks.size, len(rest))
        corner = self._inverse_root(product[rest, width:] - flat.T @ flat)
        border = np.zeros((size + 1, len(rest)))
        border[blocks], border[rest] = -self.roots @ (edge @ corner), corner
        self.border = border[:size]

    def _inverse_root(self, matrices: Array) -> Array:
        if not matrices.size:
            return matrices
        try:
            lower = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            self.definite, (values, vectors) = False, np.linalg.eigh(matrices)
            return vectors / np.sqrt(np.maximum(np.abs(values), _LEAST))[..., None, :]
        self.log_determinant += 2 * float(np.log(np.diagonal(lower, 0, -2, -1)).sum())
        return lapack.dtrtri(lower.T)[0] if lower.ndim == 2 else np.linalg.inv(lower).transpose(0, 2, 1)

    def solve(self, x: Array) -> Array:
        padded = np.vstack([x.reshape(self.size, -1), np.zeros(x.size // self.size)])
        out = np.zeros(padded.shape)
        out[self.blocks] = self.roots @ (self.roots.transpose(0, 2, 1) @ padded[self.blocks])
        return out[:-1].reshape(x.shape) + self.border @ (self.border.T @ x)

    def inverse_exceeds(self, bound: float, share: float) -> bool:
        """Whether an eigenvalue of the inverse is above `bound`: in the border, or in over this share of the blocks."""
        parts = [own for own in (self.roots, self.border[None]) if own.size]
        return any((np.linalg.eigvalsh(own.swapaxes(1, 2) @ own)[:, -1] > bound).mean() > share for own in parts)

    def probes(self) -> Array:
        """Columns C for which tr(C′AC) is the trace of the inverse times A, for any A of this shape."""
        shared = np.zeros((self.size + 1, self.blocks.shape[1]))
        shared[self.blocks] = self.roots
        return np.hstack([shared[:-1], self.border])

    def inverse_root(self) -> Array:
        """A square root of the inverse, written out."""
        own, columns = (
            np.zeros((self.size + 1, self.blocks.size)),
            np.arange(self.blocks.size).reshape(self.blocks.shape),
        )
        own[self.blocks[:, :, None], columns[:, None]] = self.roots
        return np.hstack([own[:-1], self.border])
