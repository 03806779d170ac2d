"""Tests on the tables of multistate data: homogeneity with any number of rows, and mixtures of multinomials."""

import numpy as np

from cmrmodels._util import Array
from cmrmodels.classic._contingency import LEAST_EXPECTED, expected, homogeneity

# A row or column is sparse below this, which allows for the rounding of an expected count of exactly 2.
_SPARSE = LEAST_EXPECTED - 1e-12
# Most tables take a few hundred steps of EM. One whose maximum is on a boundary takes thousands.
_EM_STEPS, _EM_SETTLED, _EM_STARTS = 20_000, 1e-9, 4


def pool_cells(table: Array, least: int = 2, kept: int = 0) -> Array:
    """Merge the row or the column of the sparsest cell with the smallest other, until no cell is sparse.

    Of the two, the one with the smaller mean count goes, as in U-CARE. Neither dimension falls below `least`, and the
    last `kept` rows are never merged.
    """
    while True:
        mean, free = expected(table), len(table) - kept
        can_merge = table.shape[0] > least and free > 1, table.shape[1] > least
        if not can_merge[1]:
            mean[free:] = np.inf
        column, row = divmod(int(mean.T.argmin()), len(table))
        if mean[row, column] >= _SPARSE or not any(can_merge):
            return table
        by_column = row >= free or table[row].mean() > table[:, column].mean()
        by_column = can_merge[1] and (by_column or not can_merge[0])
        lines, own = (table.T.copy(), column) if by_column else (table.copy(), row)
        sizes = lines.sum(axis=1, dtype=float)[: None if by_column else free]
        sizes[own] = np.inf
        lines[own] += lines[other := int(sizes.argmin())]
        table = np.delete(lines, other, axis=0)
        table = table.T if by_column else table


def independence(table: Array) -> tuple[float, int, str]:
    """The statistic, degrees of freedom and method of the test of a table, after pooling."""
    if min(table.shape) < 2:
        return 0.0, 0, "none"
    found = homogeneity(pool_cells(table))
    return found.statistic, found.df, found.method


def mixture(missed: Array, seen: Array) -> tuple[float, int, str]:
    """Whether each row of `missed` is a mixture of the multinomials behind the rows of `seen`.

    The statistic is Pearson's, at the maximum of the joint likelihood (Yantis, Meyer & Smith 1991).
    """
    bases = len(seen)
    if not seen.sum(axis=1).all() or not missed.any():
        return 0.0, 0, "none"
    table = pool_cells(np.vstack([missed, seen]), bases + 1, bases)
    table = table[table.sum(axis=1) > 0][:, table.sum(axis=0) > 0]
    if (df := (len(table) - bases) * (table.shape[1] - bases)) <= 0:
        return 0.0, 0, "none"
    mean = _fit_mixtures(table, bases) * table.sum(axis=1, keepdims=True)
    return float(((table - mean) ** 2 / np.maximum(mean, 1e-300)).sum()), df, "chi-square"


def _fit_mixtures(table: Array, bases: int) -> Array:
    """Each row's fitted shares, by EM from several starts side by side. The last rows are the bases themselves."""
    weights = np.random.default_rng(0).dirichlet(np.ones(bases), (_EM_STARTS, len(table)))
    weights[0], weights[:, -bases:] = 1 / bases, np.eye(bases)
    shares = np.tile((table[-bases:] + 0.5) / (table[-bases:] + 0.5).sum(axis=1, keepdims=True), (_EM_STARTS, 1, 1))
    fitted = weights @ shares
    for _ in range(_EM_STEPS):
        ratio = table / np.maximum(fitted, 1e-300)
        weights, shares = weights * (ratio @ shares.swapaxes(1, 2)), shares * (weights.swapaxes(1, 2) @ ratio)
        weights, shares = (own / own.sum(axis=2, keepdims=True) for own in (weights, shares))
        fitted, before = weights @ shares, fitted
        if np.abs(fitted - before).max() < _EM_SETTLED:
            break
    return fitted[(table * np.log(np.maximum(fitted, 1e-300))).sum(axis=(1, 2)).argmax()]
