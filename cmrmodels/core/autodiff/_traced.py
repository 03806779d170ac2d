"""Arrays that remember how they were computed."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cmrmodels._util import Array
from cmrmodels.core.autodiff._bases import (
    Basis,
    Chain,
    Dense,
    Factored,
    Jacobian,
    Repeated,
    Weight,
    add_scaled,
    as_rows,
    downstream,
    full,
    grid_of,
    hull,
    merge,
    rows_of,
    scan,
    scan_dense,
    summed,
    times,
)

# An array whose last axis is the pools: a NumPy array or a Traced one.
Values = Any
SecondDerivatives = list[tuple[Jacobian, Jacobian, Weight]]

# The derivative rules for NumPy's and SciPy's functions, filled in by _functions.
RULES: dict[Any, Callable[..., Values]] = {}


class NotTraceableError(TypeError, AttributeError):
    """An operation has no derivative rule, so the likelihood must be differentiated numerically."""


def value_of(x: Values) -> Any:
    """The plain numbers of an array, for choices that need no derivative, such as where a sum may end."""
    return x.value if isinstance(x, Traced) else x


def row_numbers(shape: tuple[int, ...]) -> Array:
    return np.arange(math.prod(shape[:-1])).reshape(shape[:-1])


@lru_cache(64)
def _broadcast_rows(shape: tuple[int, ...], target: tuple[int, ...]) -> Array:
    """For each row of an array, the row that it has from one that was broadcast to it. The shapes lack the pools."""
    return np.broadcast_to(row_numbers((*shape, 1)), target).ravel()


def hidden_axis(axis: Any, ndim: int, operation: str) -> int:
    if not isinstance(axis, int) or axis % ndim == ndim - 1:
        raise NotTraceableError(f"{operation} over several axes, or over the last, which is the pools")
    return axis % ndim


class Traced(NDArrayOperatorsMixin):
    """An array on a tape. Each subclass is one kind of operation."""

    __slots__ = ("_jacobian", "adjoint", "tape", "value")

    def __init__(self, value: Array, tape: list["Traced"]) -> None:
        self.value, self.tape = value, tape
        self.adjoint: Array | None = None
        self._jacobian: Jacobian | None = None
        tape.append(self)

    def pull_back(self, adjoint: Array) -> None:
        """Pass the derivative of the objective on to the inputs."""

    def second_derivatives(self, adjoint: Array) -> SecondDerivatives:
        """Pairs of input Jacobians, with the weights that they have in the Hessian."""
        return []

    def add_curvature(self, adjoint: Array, half: Array) -> None:
        """Add what is not such a pair to a matrix whose sum with its transpose is the Hessian."""

    def _differentiate(self) -> Jacobian:
        raise NotImplementedError

    @property
    def jacobian(self) -> Jacobian:
        if self._jacobian is None:
            self._jacobian = self._differentiate()
        return self._jacobian

    @property
    def grid(self) -> tuple[int, ...]:
        return grid_of(self.value.shape)

    def receive(self, adjoint: Array) -> None:
        if adjoint.shape != (shape := self.value.shape):
            own = (1,) * (adjoint.ndim - len(shape)) + shape
            adjoint = adjoint.sum(tuple(axis for axis, size in enumerate(own[:-1]) if size == 1)).reshape(shape)
        if self.adjoint is None:
            self.adjoint = adjoint
        else:
            # A normalising constant cancels exactly in a conditional likelihood, and then costs nothing further.
            both = self.adjoint + adjoint
            self.adjoint = both if both.ndim > 1 or both[0] or both.any() else None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def ndim(self) -> int:
        return self.value.ndim

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Any:
        return (self[t] for t in range(len(self)))

    def __getitem__(self, key: Any) -> "Traced":
        parts = key if isinstance(key, tuple) else (key,)
        if sum(part is not None for part in parts) >= self.ndim or any(part is Ellipsis for part in parts):
            if parts[-1] is not Ellipsis and not (isinstance(parts[-1], slice) and parts[-1] == slice(None)):
                raise NotTraceableError("indexing along the last axis, which is the pools")
            parts = parts if parts[-1] is Ellipsis else parts[:-1]
        return Rows(self, np.asarray(row_numbers(self.shape)[parts]), self.value[key])

    def reshape(self, *shape: Any) -> "Traced":
        value = self.value.reshape(*shape)
        if value.shape[-1] != self.shape[-1]:
            raise NotTraceableError("a reshape that changes the last axis, which is the pools")
        return self if value.shape == self.shape else Rows(self, row_numbers(value.shape), value)

    def sum(self, axis: int | None = None) -> "Traced":
        return Sum(self, hidden_axis(axis, self.ndim, "a sum"))

    def prod(self, axis: int | None = None) -> Values:
        return np.prod(self, axis)

    def __getattr__(self, name: str) -> Any:
        raise NotTraceableError(f".{name}")

    def __array__(self, *args: Any, **keywords: Any) -> Array:
        raise NotTraceableError("a conversion to a plain array, as np.asarray and most of SciPy make")

    def __float__(self) -> float:
        raise NotTraceableError("a conversion to a plain number, as float() and the math module make")

    def __bool__(self) -> bool:
        raise NotTraceableError("the truth value of an array")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Values:
        if method != "__call__" or keywords or ufunc not in RULES:
            raise NotTraceableError(ufunc.__name__)
        return RULES[ufunc](*inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Values:
        if function not in RULES:
            raise NotTraceableError(function.__name__)
        return RULES[function](*args, **keywords)

    # The commonest operators skip NumPy's dispatch. In-place forms rebind, since the tape still needs the old value.
    def __add__(self, other: Values) -> Values:
        return RULES[np.add](self, other)

    def __sub__(self, other: Values) -> Values:
        return RULES[np.subtract](self, other)

    def __rsub__(self, other: Values) -> Values:
        return RULES[np.subtract](other, self)

    def __mul__(self, other: Values) -> Values:
        return RULES[np.multiply](self, other)

    def __itruediv__(self, other: Values) -> Values:
        return self / other

    __iadd__, __isub__, __imul__ = __add__, __sub__, __mul__


class Input(Traced):
    """A linear predictor."""

    __slots__ = ()

    def __init__(self, value: Array, tape: list[Traced], basis: Basis) -> None:
        super().__init__(value, tape)
        self._jacobian = {basis: 1.0}


class Elementwise(Traced):
    """A function applied cell by cell. `second` gives its second derivatives as (input, input, value)."""

    __slots__ = ("inputs", "second")

    def __init__(
        self,
        value: Array,
        inputs: list[tuple[Traced, Weight]],
        second: Callable[[], list[tuple[Traced, Traced, Weight]]] | None = None,
    ) -> None:
        if value.shape[-1] != inputs[0][0].value.shape[-1]:
            raise NotTraceableError("an operation that moves the pools from the last axis")
        super().__init__(value, inputs[0][0].tape)
        self.inputs, self.second = inputs, second

    def pull_back(self, adjoint: Array) -> None:
        for source, slope in self.inputs:
            source.receive(times(adjoint, slope))  # type: ignore[arg-type]

    def _broadcast(self, source: Traced) -> Jacobian:
        if self.value.ndim < 3 or source.grid[0] in (1, self.grid[0]):
            return source.jacobian
        return rows_of(source.jacobian, _broadcast_rows(source.shape[:-1], self.shape[:-1]))

    def second_derivatives(self, adjoint: Array) -> SecondDerivatives:
        found: SecondDerivatives = []
        for x, y, bend in self.second() if self.second else ():
            left, weight = self._broadcast(x), as_rows(times(adjoint, bend), self.value.shape)
            found.append((left, left if x is y else self._broadcast(y), weight))
        return found

    def _differentiate(self) -> Jacobian:
        out: Jacobian = {}
        for source, slope in self.inputs:
            add_scaled(out, self._broadcast(source), as_rows(slope, self.value.shape))
        # In a loop over occasions the bases pile up, and their pairs would grow with the square of its length.
        return {merge(out, self.grid): 1.0} if len(out) > 3 and self.grid[0] == 1 else out


class Rows(Traced):
    """Some rows of an array, in any arrangement. `numbers` has the shape of the result without its pools."""

    __slots__ = ("rows", "source")

    def __init__(self, source: Traced, numbers: Array, value: Array) -> None:
        super().__init__(value, source.tape)
        rows = numbers.ravel()
        run = len(rows) < 2 or (rows[1:] - rows[:-1] == 1).all()
        self.source, self.rows = source, slice(rows[0], rows[-1] + 1) if run and len(rows) else rows

    def pull_back(self, adjoint: Array) -> None:
        spread = np.zeros(self.source.grid)
        if isinstance(self.rows, slice):
            spread[self.rows] = adjoint.reshape(self.grid)
        else:
            np.add.at(spread, self.rows, adjoint.reshape(self.grid))
        self.source.receive(spread.reshape(self.source.shape))

    def _differentiate(self) -> Jacobian:
        if isinstance(self.rows, slice) and self.grid == self.source.grid:
            return self.source.jacobian
        return rows_of(self.source.jacobian, self.rows) if self.value.size else {}


class Sum(Traced):
    __slots__ = ("axis", "source")

    def __init__(self, source: Traced, axis: int) -> None:
        super().__init__(source.value.sum(axis), source.tape)
        self.source, self.axis = source, axis

    def pull_back(self, adjoint: Array) -> None:
        self.source.receive(full(np.expand_dims(adjoint, self.axis) if self.axis else adjoint, self.source.shape))

    def _differentiate(self) -> Jacobian:
        return summed(self.source.jacobian, self.source.shape, self.axis)


class Segments(Traced):
    """The sums over runs of occasions."""

    __slots__ = ("member", "source")

    def __init__(self, source: Traced, runs: Sequence[slice]) -> None:
        super().__init__(np.array([source.value[run].sum(axis=0) for run in runs]), source.tape)
        self.source, self.member = source, np.zeros((len(runs), len(source)))
        for row, run in zip(self.member, runs, strict=True):
            row[run] = 1

    def pull_back(self, adjoint: Array) -> None:
        self.source.receive(adjoint[self.member.argmax(axis=0)])

    def _differentiate(self) -> Jacobian:
        if not self.source.jacobian:
            return {}
        dense = merge(self.source.jacobian, self.source.grid)
        sums = self.member @ dense.array.reshape(len(dense.array), len(self.source), -1)
        return {Dense(dense.span, sums.reshape(len(sums), *self.grid)): 1.0}


def aligned(parts: Sequence[Any]) -> list[Array]:
    """Arrays that agree in all axes but the first. One that lacks that axis has length 1 along it."""
    ndim = max(2, *(np.ndim(part) for part in parts))
    rows = [np.reshape(part, (1,) * (ndim - np.ndim(part)) + np.shape(part)) for part in parts]
    rest = np.broadcast_shapes(*(row.shape[1:] for row in rows))
    return [full(row, (len(row), *rest)) for row in rows]


class Stack(Traced):
    """Arrays one below the other."""

    __slots__ = ("parts",)

    def __init__(self, parts: Sequence[Values]) -> None:
        first = next(part for part in parts if isinstance(part, Traced))
        values = aligned([value_of(part) for part in parts])
        ends = np.cumsum([len(v) for v in values])
        self.parts = [
            (part if part.value.size == v.size else part + np.zeros(v.shape), slice(end - len(v), end))
            for part, v, end in zip(parts, values, ends, strict=True)
            if isinstance(part, Traced)
        ]
        super().__init__(np.concatenate(values), first.tape)

    def pull_back(self, adjoint: Array) -> None:
        for part, rows in self.parts:
            part.receive(adjoint[rows])

    def _differentiate(self) -> Jacobian:
        first, parts = self.parts[0][0], [part for part, _ in self.parts]
        alike = all(part.grid == first.grid and part.jacobian.keys() == first.jacobian.keys() for part in parts)
        if (
            alike
            and len(parts) * first.grid[0] == self.grid[0]
            and any(isinstance(b, Repeated) for b in first.jacobian)
        ):
            rows = np.tile(np.arange(first.grid[0]), len(parts))
            return {
                b if b.length == 1 else b.take(rows): np.vstack([full(part.jacobian[b], first.grid) for part in parts])
                for b in first.jacobian
            }
        blocks = [(merge(part.jacobian, part.grid), rows) for part, rows in self.parts if part.jacobian]
        if not blocks:
            return {}
        span = hull([block for block, _ in blocks])
        out = np.zeros((span.stop - span.start, *self.shape))
        for block, place in blocks:
            own = slice(block.span.start - span.start, block.span.stop - span.start)
            out[own, place] = block.array.reshape(len(block.array), -1, *self.shape[1:])
        return {Dense(span, out.reshape(len(out), *self.grid)): 1.0}


class Recurrence(Traced):
    """y[t] = a[t] + b[t] y[t − 1], or with y[t + 1] if `backward`."""

    __slots__ = ("_carried", "_felt", "a", "b", "backward", "factor", "previous")

    def __init__(self, a: Values, b: Values, start: Weight, backward: bool, shape: tuple[int, ...]) -> None:
        if any(isinstance(own, Traced) and own.ndim > 1 and own.shape != shape for own in (a, b)) and len(shape) > 2:
            a, b = a + np.zeros(shape), b + np.zeros(shape)
        self.a, self.b, self.backward = a, b, backward
        self.factor = full(value_of(b), shape)
        y = scan(full(value_of(a), shape), self.factor, start, backward)
        value, self.previous = (y[:-1], y[1:]) if backward else (y[1:], y[:-1])
        self._carried: Jacobian = {}
        super().__init__(value, (a if isinstance(a, Traced) else b).tape)

    def pull_back(self, adjoint: Array) -> None:
        self._felt = adjoint + downstream(adjoint * self.factor, self.factor, self.backward)
        if isinstance(self.a, Traced):
            self.a.receive(self._felt)
        if isinstance(self.b, Traced):
            self.b.receive(self._felt * self.previous)

    def second_derivatives(self, adjoint: Array) -> SecondDerivatives:
        curved = isinstance(self.b, Traced) and self.jacobian
        return [(self.b.jacobian, self._carried, as_rows(self._felt, self.shape))] if curved else []

    def _differentiate(self) -> Jacobian:
        local: Jacobian = {}
        for source, slope in ((self.a, 1.0), (self.b, self.previous)):
            if isinstance(source, Traced):
                add_scaled(local, source.jacobian, as_rows(slope, self.shape))
        if not local or len(self) == 1:
            return local
        if self.ndim > 2:
            # The further axes run side by side, as pools do.
            dense, factor = merge(local, self.grid), self.factor.reshape(len(self), -1)
            flat = scan_dense(Dense(dense.span, dense.array.reshape(-1, *factor.shape)), factor, self.backward)
            self._carried = {Dense(dense.span, flat.array.reshape(dense.array.shape)): 1.0}
            return {**local, **dict.fromkeys(self._carried, self.factor.reshape(self.grid))}
        factored = {basis: full(w, self.shape) for basis, w in local.items() if isinstance(basis, Factored)}
        channels = sum(basis.design.n_channels for basis in factored)
        span = hull(local)
        carried: Basis
        if len(factored) == len(local) and span.stop - span.start > 2 * channels:
            carried = Chain(factored, self.factor, self.backward)
        else:
            carried = scan_dense(merge(local, self.shape), self.factor, self.backward)
        self._carried = {carried: 1.0}
        return {**local, carried: self.factor}
