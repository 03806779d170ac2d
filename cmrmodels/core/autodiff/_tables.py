"""From arrays with a column for each pool to arrays with a column for each history."""

import numpy as np
from scipy import sparse

from cmrmodels._util import Array
from cmrmodels.core.autodiff._bases import Dense, Jacobian, merge
from cmrmodels.core.autodiff._sums import LOWEST
from cmrmodels.core.autodiff._traced import Traced, Values, value_of
from cmrmodels.data import Paths

# Most paths of a long history are less probable than this, and leaving them out changes no Hessian beyond rounding.
_NEGLIGIBLE = 1e-11


def take_columns(values: Values, pool: Array) -> Values:
    """``values[..., pool]``."""
    if isinstance(values, Traced):
        return _Columns(values, pool)
    return values[..., pool if values.shape[-1] > 1 else 0 * pool]


class _Columns(Traced):
    __slots__ = ("pool", "source")

    def __init__(self, source: Traced, pool: Array) -> None:
        super().__init__(source.value[..., pool], source.tape)
        self.source, self.pool = source, pool

    def pull_back(self, adjoint: Array) -> None:
        sums = [np.bincount(self.pool, row, self.source.shape[-1]) for row in adjoint.reshape(self.grid)]
        self.source.receive(np.reshape(sums, self.source.shape))

    def _differentiate(self) -> Jacobian:
        if not self.source.jacobian:
            return {}
        dense = merge(self.source.jacobian, self.source.grid)
        return {Dense(dense.span, dense.array.take(self.pool, axis=-1)): 1.0}


def log_sum_runs(terms: Values, number: Array) -> Values:
    """log Σ exp(terms) over runs of columns, where the things that are summed over are not equally many for all.

    `terms` has one axis, and `number` the length of each run, which is at least 1.

    Examples
    --------
    >>> import numpy as np
    >>> np.exp(log_sum_runs(np.log([0.1, 0.2, 0.4]), np.array([2, 1]))).round(3).tolist()
    [0.3, 0.4]
    """
    logs, starts = value_of(terms), number.cumsum() - number
    top = np.maximum(np.maximum.reduceat(logs, starts), LOWEST)
    posterior = np.exp(logs - np.repeat(top, number))
    whole = np.add.reduceat(posterior, starts)
    if not isinstance(terms, Traced):
        return top + np.log(whole)
    return _Runs(top + np.log(whole), terms, number, posterior / np.repeat(np.maximum(whole, 1), number))


class _Runs(Traced):
    __slots__ = ("number", "posterior", "source")

    def __init__(self, value: Array, source: Traced, number: Array, posterior: Array) -> None:
        super().__init__(value, source.tape)
        self.source, self.number, self.posterior = source, number, posterior

    def pull_back(self, adjoint: Array) -> None:
        self.source.receive(np.repeat(adjoint, self.number) * self.posterior)

    def _scores(self) -> tuple[Dense, Dense]:
        """Those of the terms, and their posterior mean in each run."""
        each = merge(self.source.jacobian, self.source.grid)
        mean = np.add.reduceat(each.array * self.posterior, self.number.cumsum() - self.number, axis=-1)
        return each, Dense(each.span, mean)

    def _differentiate(self) -> Jacobian:
        return {self._scores()[1]: 1.0} if self.source.jacobian else {}

    def add_curvature(self, adjoint: Array, half: Array) -> None:
        if self.source.jacobian:
            each, mean = self._scores()
            self._jacobian, apart = {mean: 1.0}, each.array[:, 0] - np.repeat(mean.array[:, 0], self.number, axis=-1)
            half[each.span, each.span] += (apart * (np.repeat(adjoint / 2, self.number) * self.posterior)) @ apart.T


def look_up(table: Values, paths: Paths, pool: Array) -> Values:
    """For each history: log Σ exp(the sum of a path's rows of the table), over its paths and the hidden classes.

    It costs one addition for each row that a path takes, however dear the table was to compute.

    Parameters
    ----------
    table : rows × classes × pools
        Logarithms. The classes' own shares belong in a row that every path takes once.
    paths : Paths
    pool : array of int
        Each history's column of the table.

    Examples
    --------
    >>> import numpy as np, scipy.sparse
    >>> paths = Paths(scipy.sparse.csr_array([[1, 2], [0, 1]]), np.array([1, 1]), np.zeros(2))
    >>> np.exp(look_up(np.log([[[0.2]], [[0.5]]]), paths, np.array([0, 0]))).round(3).tolist()
    [0.05, 0.5]
    """
    logs = value_of(table)
    matrix, single = paths.in_pools(pool, logs.shape[2]), len(paths.log_weight) == len(pool)
    terms = np.ascontiguousarray((matrix @ np.moveaxis(logs, 2, 0).reshape(-1, logs.shape[1])).T)
    top = np.maximum(terms.max(axis=0), LOWEST)
    terms -= top
    posterior = np.exp(terms, out=terms)
    whole, top = posterior.sum(axis=0), top + paths.log_weight
    if single:
        share = 1 / np.maximum(whole, 1)
    else:
        share = np.exp(top - np.repeat(top := np.maximum.reduceat(top, paths.starts), paths.number))
        whole = np.add.reduceat(whole * share, paths.starts)
        share /= np.repeat(np.maximum(whole, 1), paths.number)
    value = top + np.log(whole)
    if not isinstance(table, Traced):
        return value
    posterior *= share
    return _LookUp(value, table, matrix, paths.number, posterior)


class _LookUp(Traced):
    """`posterior` is classes × paths. The Hessian gets the posterior variance of the score, as in `log_sum`."""

    __slots__ = ("matrix", "number", "posterior", "table")

    def __init__(self, value: Array, table: Traced, matrix: sparse.csr_array, number: Array, posterior: Array) -> None:
        super().__init__(value, table.tape)
        self.table, self.matrix, self.number, self.posterior = table, matrix, number, posterior

    def pull_back(self, adjoint: Array) -> None:
        rows, classes, pools = self.table.shape
        felt = self.matrix.T @ (self.posterior * np.repeat(adjoint, self.number)).T
        self.table.receive(np.ascontiguousarray(np.moveaxis(felt.reshape(pools, rows, classes), 0, 2)))

    def _mean_score(self, adjoint: Array | None = None, half: Array | None = None) -> Dense:
        """With the adjoint, half the mean square of the score is added to `half` on the way.

        A path takes few rows, so the moments of how often it takes each are found first, as sparse matrices.
        """
        dense, (rows, classes, pools) = merge(self.table.jacobian, self.table.grid), self.table.shape
        slopes, span = dense.array.reshape(-1, rows, classes, pools).transpose(2, 3, 1, 0), dense.span
        history = np.repeat(np.arange(len(self.number)), self.number)
        mean = np.zeros((len(self.number), slopes.shape[3]))
        for own, posterior in zip(slopes, self.posterior, strict=True):
            own = np.ascontiguousarray(own).reshape(pools * rows, -1)
            paths = self.matrix[kept := np.flatnonzero(posterior > _NEGLIGIBLE)]
            shares = sparse.csr_array((posterior[kept], (history[kept], np.arange(len(kept)))), (len(mean), len(kept)))
            mean += (shares @ paths) @ own
            if adjoint is not None and half is not None:
                square = (paths.T @ sparse.diags_array(shares.T @ adjoint / 2)).tocsr() @ paths
                half[span, span] += own.T @ (square @ own)
        return Dense(span, mean.T[:, None])

    def _differentiate(self) -> Jacobian:
        return {self._mean_score(): 1.0} if self.table.jacobian else {}

    def add_curvature(self, adjoint: Array, half: Array) -> None:
        if self.table.jacobian and self.posterior.size > len(self.number):
            mean = self._mean_score(adjoint, half)
            self._jacobian, scores = {mean: 1.0}, mean.array[:, 0]
            half[mean.span, mean.span] -= (scores * (adjoint / 2)) @ scores.T
