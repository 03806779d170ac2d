"""Arrays with a column for each cell of a mask.

Cells are far more than pools, so they take the last axis, where NumPy is fast, and all else is laid out as rows.
`over_cells` and `gather` lead from the parameters to such arrays, and `sum_cells` and `log_sum_cells` lead back.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from scipy import sparse

from cmrmodels._util import Array
from cmrmodels.core.autodiff._bases import Dense, Factored, Jacobian, hull, merge
from cmrmodels.core.autodiff._sums import LOWEST
from cmrmodels.core.autodiff._traced import Traced, Values, value_of
from cmrmodels.design import Design

# Smaller numbers would make products that underflow, which is slow and adds nothing.
_LEAST_LOG = -230.0
# Cells of a smaller posterior probability change no derivative beyond rounding.
_NEGLIGIBLE = 1e-14
# With more rows than this, one product of stacked matrices is quicker than a sum of products.
_FEW_ROWS = 50


def _slopes(source: Traced) -> Dense | None:
    """The Jacobian as one array, which is not to be written to."""
    [(basis, weight), *others] = source.jacobian.items() or [(None, None)]
    if isinstance(basis, Dense) and not others and isinstance(weight, float) and basis.length == source.grid[0]:
        return basis if weight == 1 else merge(source.jacobian, source.grid)
    return merge(source.jacobian, source.grid) if source.jacobian else None


def gather(values: Values, index: Array) -> Values:
    """``values.ravel()[index]``: any entries in any arrangement, whatever the last axis was and is to be."""
    return _Gather(values, index) if isinstance(values, Traced) else values.ravel()[index]


class _Gather(Traced):
    __slots__ = ("index", "source")

    def __init__(self, source: Traced, index: Array) -> None:
        super().__init__(source.value.ravel()[index], source.tape)
        self.source, self.index = source, index

    def pull_back(self, adjoint: Array) -> None:
        sums = np.bincount(self.index.ravel(), adjoint.ravel(), self.source.value.size)
        self.source.receive(sums.reshape(self.source.shape))

    def _differentiate(self) -> Jacobian:
        if (own := _slopes(self.source)) is None:
            return {}
        return {Dense(own.span, own.array.reshape(len(own.array), -1).take(self.index.reshape(self.grid), 1)): 1.0}


def over_cells(values: Values, cells: int) -> Values:
    """From an array of one axis, a row for each of its entries, which has that value in every cell."""
    spread = np.broadcast_to(value_of(values)[:, None], (len(values), cells))
    return _OverCells(spread, values) if isinstance(values, Traced) else spread


class _OverCells(Traced):
    __slots__ = ("source",)

    def __init__(self, value: Array, source: Traced) -> None:
        super().__init__(value, source.tape)
        self.source = source

    def pull_back(self, adjoint: Array) -> None:
        self.source.receive(adjoint.sum(axis=1))

    def _differentiate(self) -> Jacobian:
        if (own := _slopes(self.source)) is None:
            return {}
        design = Design(own.array[:, 0].T, np.ones((1, 1, self.shape[1])), np.zeros(len(own.array), int))
        return {Factored(own.span, design): 1.0}


def combine(*products: tuple[Any, Values]) -> Values:
    """The sum of ``matrix @ values`` over some pairs of a sparse matrix and an array of rows × cells."""
    products = tuple(pair for pair in products if pair[0].nnz) or products[:1]
    if products[0][0].shape[0] > _FEW_ROWS and len(products) > 1:
        value = sparse.hstack([matrix for matrix, _ in products], "csr") @ np.vstack([value_of(v) for _, v in products])
    else:
        value = reduce(np.add, (matrix @ value_of(values) for matrix, values in products))
    traced = [(matrix, values) for matrix, values in products if isinstance(values, Traced)]
    return _Combined(value, traced) if traced else value


class _Combined(Traced):
    __slots__ = ("products",)

    def __init__(self, value: Array, products: list[tuple[Any, Traced]]) -> None:
        super().__init__(value, products[0][1].tape)
        self.products = products

    def pull_back(self, adjoint: Array) -> None:
        for matrix, values in self.products:
            values.receive(matrix.T @ adjoint)

    def _differentiate(self) -> Jacobian:
        products = [(matrix, values) for matrix, values in self.products if values.jacobian]
        if not products:
            return {}
        span = hull([basis for _, values in products for basis in values.jacobian])
        out = np.zeros((span.stop - span.start, *self.shape))
        for matrix, values in products:
            for basis, weight in values.jacobian.items():
                own = out[basis.span.start - span.start : basis.span.stop - span.start]
                if isinstance(basis, Factored) and basis.design.n_channels == 1 and basis.length == len(values):
                    # What differs only between the rows goes into the matrix, which is far smaller.
                    weighted = np.broadcast_to(weight, values.shape) * basis.design.channels[:, 0]
                    for slopes, column in zip(own, basis.design.time.T, strict=True):
                        slopes += _scaled(matrix, column) @ weighted
                else:
                    for slopes, rows in zip(own, basis.dense(), strict=True):
                        slopes += matrix @ np.broadcast_to(rows * weight, values.shape)
        return {Dense(span, out): 1.0}


def _scaled(matrix: Any, columns: Array) -> Any:
    return sparse.csr_array((matrix.data * columns[matrix.indices], matrix.indices, matrix.indptr), matrix.shape)


def sum_cells(values: Values) -> Values:
    """The sum of each row, as an array of one axis."""
    return _SumCells(values) if isinstance(values, Traced) else values.sum(axis=1)


class _SumCells(Traced):
    __slots__ = ("source",)

    def __init__(self, source: Traced) -> None:
        super().__init__(source.value.sum(axis=1), source.tape)
        self.source = source

    def pull_back(self, adjoint: Array) -> None:
        self.source.receive(np.broadcast_to(adjoint[:, None], self.source.shape))

    def _differentiate(self) -> Jacobian:
        own = _slopes(self.source)
        return {} if own is None else {Dense(own.span, own.array.sum(axis=2)[:, None]): 1.0}


def log_sum_cells(terms: Values) -> Values:
    """log Σ exp(terms) along each row, as an array of one axis."""
    logs = value_of(terms)
    top = np.maximum(logs.max(axis=1), LOWEST)
    # Only the few cells near a unit's detections count, so the others are not even exponentiated.
    near = logs > (top + np.log(_NEGLIGIBLE / logs.shape[1]))[:, None]
    index = np.flatnonzero(near)
    row = index // logs.shape[1]
    posterior = np.exp(logs.ravel()[index] - top[row])
    whole = np.bincount(row, posterior, len(top))
    value = top + np.log(whole)
    return _LogSumCells(value, terms, index, row, posterior / whole[row]) if isinstance(terms, Traced) else value


class _LogSumCells(Traced):
    __slots__ = ("index", "posterior", "row", "source")

    def __init__(self, value: Array, source: Traced, index: Array, row: Array, posterior: Array) -> None:
        super().__init__(value, source.tape)
        self.source, self.index, self.row, self.posterior = source, index, row, posterior

    def pull_back(self, adjoint: Array) -> None:
        felt = np.zeros(self.source.shape)
        felt.ravel()[self.index] = adjoint[self.row] * self.posterior
        self.source.receive(felt)

    def _scores(self, own: Dense) -> tuple[Array, Array]:
        """Those of the cells that count, and their posterior mean in each row."""
        each = own.array.reshape(len(own.array), -1).take(self.index, 1)
        mean = [np.bincount(self.row, slopes * self.posterior, len(self)) for slopes in each]
        return each, np.reshape(mean, (len(each), len(self)))

    def _differentiate(self) -> Jacobian:
        own = _slopes(self.source)
        return {} if own is None else {Dense(own.span, self._scores(own)[1][:, None]): 1.0}

    def add_curvature(self, adjoint: Array, half: Array) -> None:
        if (own := _slopes(self.source)) is not None:
            each, mean = self._scores(own)
            self._jacobian = {Dense(own.span, mean[:, None]): 1.0}
            each -= mean.take(self.row, 1)
            half[own.span, own.span] += (each * (adjoint[self.row] * self.posterior / 2)) @ each.T


def smoother(squares: Sequence[Array], place: Array) -> Callable[[Values, Values], Values]:
    """The function ``smooth(values, rates)``, which multiplies each row by the matrix exp(−its rate × distance²).

    `squares` has the squared distances along each axis of a grid, which has one or two, and `place` each cell's number
    in that. On two the matrix is a product of two small ones. The last few are kept, since most rows share their rate.
    """
    shape = [len(own) for own in squares]

    @lru_cache(4)
    def kernels(rate: float) -> list[list[Array]]:
        """Along each axis, with the first two derivatives with respect to the rate."""
        found = (np.exp(np.maximum(-rate * own, _LEAST_LOG / len(shape))) for own in squares)
        return [[kernel, (slope := kernel * -own), slope * -own] for kernel, own in zip(found, squares, strict=True)]

    def product(rows: Array, rate: float, order: int) -> Array:
        if len(shape) == 1:
            return rows @ kernels(rate)[0][order]
        (across, up), grid = kernels(rate), np.zeros((len(rows), math.prod(shape)))
        grid[:, place] = rows
        parts = ((grid.reshape(-1, shape[1]) @ own).reshape(-1, *shape) for own in up[order::-1])
        out: Any = sum(math.comb(order, n) * across[n] @ part for n, part in enumerate(parts))
        return out.reshape(grid.shape)[:, place]

    def times(rows: Array, rates: Array, order: int = 0) -> Array:
        out = np.empty(rows.shape)
        for rate in np.unique(rates):
            own = rows[..., chosen := (rates == rate) | np.isnan(rates), :]
            out[..., chosen, :] = product(own.reshape(-1, len(place)), rate, order).reshape(own.shape)
        return out

    def smooth(values: Values, rates: Values) -> Values:
        value = times(value_of(values), value_of(rates))
        tape = next((own.tape for own in (values, rates) if isinstance(own, Traced)), None)
        return value if tape is None else _Smoothed(value, tape, values, rates, times)

    return smooth


class _Smoothed(Traced):
    __slots__ = ("rates", "slope", "times", "values")

    def __init__(self, value: Array, tape: list[Traced], values: Values, rates: Values, times: Any) -> None:
        super().__init__(value, tape)
        self.values, self.rates, self.times = values, rates, times
        self.slope = times(value_of(values), rates.value, 1) if isinstance(rates, Traced) else None

    def _inputs(self) -> list[Dense | None]:
        return [_slopes(own) if isinstance(own, Traced) else None for own in (self.values, self.rates)]

    def pull_back(self, adjoint: Array) -> None:
        if isinstance(self.values, Traced):
            self.values.receive(self.times(adjoint, value_of(self.rates)))
        if self.slope is not None:
            self.rates.receive((adjoint * self.slope).sum(axis=1))

    def _differentiate(self) -> Jacobian:
        (values, rates), parts = self._inputs(), {}
        if values is not None:
            parts[Dense(values.span, self.times(values.array, value_of(self.rates)))] = 1.0
        if rates is not None:
            parts[Dense(rates.span, rates.array[:, 0, :, None] * self.slope)] = 1.0
        return {merge(parts, self.grid): 1.0} if parts else {}  # type: ignore[arg-type]

    def add_curvature(self, adjoint: Array, half: Array) -> None:
        values, rates = self._inputs()
        if rates is None:
            return
        each, bend = rates.array[:, 0], (adjoint * self.times(value_of(self.values), self.rates.value, 2)).sum(axis=1)
        half[rates.span, rates.span] += (each * (bend / 2)) @ each.T
        if values is not None:
            felt = np.einsum("crm,rm->cr", values.array, self.times(adjoint, self.rates.value, 1))
            half[values.span, rates.span] += felt @ each.T
