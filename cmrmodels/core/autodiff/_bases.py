"""The Jacobians that traced arrays are weighted sums of."""

import itertools
import math
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from cmrmodels._util import Array
from cmrmodels.design import Design

Weight = Array | float
Jacobian = dict["Basis", Weight]
_serial = itertools.count()
# Rows that are taken so many times over cost less to add up than to write out.
_MANY_TIMES = 4
# With no more columns than this, a loop over the rows costs more than its arithmetic.
_NARROW = 64


class Basis:
    """A Jacobian of shape (coefficients in `span`, `length` rows, `pools`), stored in some cheap way."""

    def __init__(self, span: slice, length: int, pools: int) -> None:
        self.span, self.length, self.pools = span, length, pools
        self.serial = next(_serial)
        # Each request's answer, as a function.
        self._taken: dict[Any, Callable[[], Basis | None]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_taken": {}}

    def dense(self) -> Array:
        raise NotImplementedError

    def contract(self, weight: Array) -> Array:
        """The weighted sum over the rows, coefficients × pools."""
        raise NotImplementedError

    def take(self, rows: slice | Array) -> "Basis":
        """The Jacobian of some rows. Equal requests get the same object, so that their weights add up."""
        key = rows.indices(self.length) if isinstance(rows, slice) else rows.tobytes()
        if key in self._taken and (known := self._taken[key]()) is not None:
            return known
        if not isinstance(rows, slice) and len(rows) >= _MANY_TIMES * self.length:
            # It refers to this basis, so to hold on to it would make a cycle.
            self._taken[key] = weakref.ref(repeated := Repeated(self, rows))
            return repeated
        own = self._take(rows)
        self._taken[key] = lambda: own
        return own

    def _take(self, rows: slice | Array) -> "Basis":
        return Dense(self.span, self.dense()[:, rows])


class Dense(Basis):
    def __init__(self, span: slice, array: Array) -> None:
        super().__init__(span, array.shape[1], array.shape[2])
        self.array = array

    def dense(self) -> Array:
        return self.array

    def contract(self, weight: Array) -> Array:
        if self.length == 1:
            return self.array[:, 0] * weight.sum(axis=0)
        return np.einsum("ktn,tn->kn", self.array, weight)


class Factored(Basis):
    """A design matrix, as unit parts times occasion parts."""

    def __init__(self, span: slice, design: Design) -> None:
        super().__init__(span, *design.shape)
        self.design = design

    def dense(self) -> Array:
        return self.design.dense()

    def contract(self, weight: Array) -> Array:
        return self.design.contract(weight)

    def _take(self, rows: slice | Array) -> Basis:
        design = self.design.occasions(rows)
        return Dense(self.span, design.dense()) if design.shape[0] == 1 else Factored(self.span, design)


class Repeated(Basis):
    """Some `rows` of another basis, many times over, as when a parameter is broadcast along hidden axes."""

    def __init__(self, root: Basis, rows: Array) -> None:
        super().__init__(root.span, len(rows), root.pools)
        self.root, self.rows = root, rows

    @cached_property
    def written_out(self) -> Basis:
        return self.root._take(self.rows)

    @cached_property
    def _adder(self) -> sparse.csc_array:
        places = self.rows, np.arange(self.length + 1)
        return sparse.csc_array((np.ones(self.length), *places), (self.root.length, self.length))

    def gathered(self, weight: Array) -> Array:
        """The weights of each row of the root, added up."""
        return self._adder @ full(weight, (self.length, weight.shape[1]))

    def dense(self) -> Array:
        return self.written_out.dense()

    def contract(self, weight: Array) -> Array:
        return self.root.contract(self.gathered(weight))

    def take(self, rows: slice | Array) -> Basis:
        own = self.rows[rows]
        return self.root if np.array_equal(own, np.arange(self.root.length)) else self.root.take(own)


class Chain(Basis):
    """The Jacobian of y[t − 1] in the recurrence y[t] = a[t] + b[t] y[t − 1].

    It is the sum over s < t of ``local[s]`` times the product of b strictly between s and t. With `backward`, time
    runs the other way.
    """

    def __init__(self, local: dict[Factored, Array], b: Array, backward: bool) -> None:
        super().__init__(hull(local), *b.shape)
        self.local, self.b, self.backward = local, b, backward

    def dense(self) -> Array:
        return scan_dense(merge(self.local, self.b.shape), self.b, self.backward).array  # type: ignore[arg-type]

    def contract(self, weight: Array) -> Array:
        felt = downstream(weight, self.b, self.backward)
        return total({basis: own * felt for basis, own in self.local.items()}, felt.shape).array[:, 0]


def scan(a: Array, b: Array, start: Weight, backward: bool) -> Array:
    """y[t] = a[t] + b[t] y[t − 1] along the first axis, with the starting value as an extra row before the first."""
    y = np.empty((len(a) + 1, *a.shape[1:]))
    steps, a, b = (y[::-1], a[::-1], b[::-1]) if backward else (y, a, b)
    steps[0] = start
    if 0 < y[0].size <= _NARROW:
        # End to end, the columns are one bidiagonal system. A value that is not finite would spread to the next column.
        band, steps[1:] = np.zeros((*y.shape[::-1], 2)), a
        np.negative(b.T, out=band[..., :-1, 1])
        solved = blas.dtbsv(1, band.reshape(-1, 2).T, steps.T.flatten(), lower=True, diag=True, overwrite_x=True)
        if math.isfinite(solved.dot(solved)):
            steps.T[...] = solved.reshape(band.shape[:-1])
            return y
    previous = steps[0]
    for row, add, factor in zip(steps[1:], a, b, strict=True):
        np.multiply(factor, previous, out=row)
        row += add
        previous = row
    return y


def downstream(weight: Array, b: Array, backward: bool) -> Array:
    """For each s, the sum over later t of weight[t] times the product of b strictly between them."""
    y = scan(weight, b, 0.0, not backward)
    return y[:-1] if backward else y[1:]


def scan_dense(local: Dense, b: Array, backward: bool) -> Dense:
    # NumPy is fast only where the last axis is long.
    if len(local.array) > b.shape[1]:
        y = scan(np.ascontiguousarray(local.array.transpose(1, 2, 0)), b[:, :, None], 0.0, backward).transpose(2, 0, 1)
    else:
        y = scan(local.array.transpose(1, 0, 2), b[:, None], 0.0, backward).transpose(1, 0, 2)
    return Dense(local.span, np.ascontiguousarray(y[:, 1:] if backward else y[:, :-1]))


def hull(bases: Any) -> slice:
    return slice(min(basis.span.start for basis in bases), max(basis.span.stop for basis in bases))


def full(weight: Weight, shape: tuple[int, ...]) -> Array:
    if isinstance(weight, np.ndarray) and weight.shape == shape:
        return weight
    out = np.empty(shape)
    out[...] = weight
    return out


def merge(jacobian: Jacobian, shape: tuple[int, ...], span: slice | None = None) -> Dense:
    """A weighted sum of bases as one dense array, by default over the coefficients that they cover."""
    span = span or hull(jacobian)
    out = np.zeros((span.stop - span.start, *shape))
    for basis, weight in jacobian.items():
        out[basis.span.start - span.start : basis.span.stop - span.start] += basis.dense() * weight
    return Dense(span, out)


def total(jacobian: Jacobian, shape: tuple[int, ...]) -> Dense:
    """The same, summed over the rows."""
    span = hull(jacobian)
    out = np.zeros((span.stop - span.start, 1, shape[1]))
    for basis, weight in jacobian.items():
        out[basis.span.start - span.start : basis.span.stop - span.start, 0] += basis.contract(full(weight, shape))
    return Dense(span, out)


def rows_of(jacobian: Jacobian, rows: slice | Array) -> Jacobian:
    out: Jacobian = {}
    for basis, weight in jacobian.items():
        weight = weight[rows] if isinstance(weight, np.ndarray) and weight.ndim == 2 and len(weight) > 1 else weight
        add_scaled(out, {basis if basis.length == 1 else basis.take(rows): weight}, 1.0)
    return out


def summed(jacobian: Jacobian, shape: tuple[int, ...], axis: int) -> Jacobian:
    """The Jacobian of the sum over one axis of an array of this shape."""
    grid = grid_of(shape)
    if not jacobian or grid[0] == shape[axis]:
        return {total(jacobian, grid): 1.0} if jacobian else {}
    # A basis that is the same all along the axis, such as that of a site's abundance, needs only its weights added up.
    out: Jacobian = {}
    rest, rows = dict(jacobian), np.arange(grid[0]).reshape(shape[:-1])
    for basis in jacobian:
        if basis.length == 1 or (isinstance(basis, Repeated) and not np.diff(basis.rows[rows], axis=axis).any()):
            weight = full(rest.pop(basis), grid).reshape(shape).sum(axis).reshape(-1, grid[1])
            add_scaled(out, {basis if basis.length == 1 else basis.take(rows.take(0, axis).ravel()): weight}, 1.0)
    if rest:
        dense = merge(rest, grid)
        sums = dense.array.reshape(-1, *shape).sum(axis + 1)
        out[Dense(dense.span, sums.reshape(len(sums), -1, grid[1]))] = 1.0
    return out


def grid_of(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Rows × pools. In a Jacobian all axes but the last are laid out as rows."""
    return shape if len(shape) == 2 else (math.prod(shape[:-1]), shape[-1])


def as_rows(weight: Weight, shape: tuple[int, ...]) -> Weight:
    """A weight that broadcasts to this shape, as one that broadcasts to its grid."""
    if len(shape) < 3 or not isinstance(weight, np.ndarray) or weight.ndim < 2:
        return weight
    return full(weight, (*shape[:-1], weight.shape[-1])).reshape(-1, weight.shape[-1])


def times(a: Weight, b: Weight) -> Weight:
    if a.__class__ is float and a == 1.0:
        return b
    return a if b.__class__ is float and b == 1.0 else a * b


def add_scaled(out: Jacobian, jacobian: Jacobian, factor: Weight) -> None:
    for basis, weight in jacobian.items():
        term = times(weight, factor)
        out[basis] = out[basis] + term if basis in out else term
