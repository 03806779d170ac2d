"""Arrays that remember how they were computed."""

from collections.abc import Callable, Sequence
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
    Weight,
    downstream,
    full,
    hull,
    merge,
    scan,
    scan_dense,
    total,
)

# An occasions × pools array, or one number for each pool: a NumPy array or a Traced one.
Values = Any
SecondDerivatives = list[tuple[Jacobian, Jacobian, Weight]]

# The derivative rules for NumPy's and SciPy's functions, filled in by _functions.
RULES: dict[Any, Callable[..., Values]] = {}


class NotTraceableError(TypeError):
    """An operation has no derivative rule, so the likelihood must be differentiated numerically."""


def times(a: Weight, b: Weight) -> Weight:
    if a.__class__ is float and a == 1.0:
        return b
    return a if b.__class__ is float and b == 1.0 else a * b


def add_scaled(out: Jacobian, jacobian: Jacobian, factor: Weight) -> None:
    for basis, weight in jacobian.items():
        term = times(weight, factor)
        out[basis] = out[basis] + term if basis in out else term


def value_of(x: Values) -> Any:
    return x.value if isinstance(x, Traced) else x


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

    def _differentiate(self) -> Jacobian:
        raise NotImplementedError

    @property
    def jacobian(self) -> Jacobian:
        if self._jacobian is None:
            self._jacobian = self._differentiate()
        return self._jacobian

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape as occasions × pools."""
        return self.value.shape if self.value.ndim == 2 else (1, len(self.value))

    def receive(self, adjoint: Array) -> None:
        if adjoint.shape != self.value.shape:
            adjoint = adjoint.sum(axis=0).reshape(self.value.shape)
        if self.adjoint is None:
            self.adjoint = adjoint
        else:
            # A normalising constant cancels exactly in a conditional likelihood, and then costs nothing further.
            both = self.adjoint + adjoint
            self.adjoint = both if both.ndim > 1 or both[0] or both.any() else None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Any:
        return (self[t] for t in range(len(self)))

    def __getitem__(self, rows: Any) -> "Traced":
        if rows is None and self.value.ndim == 1:
            return Elementwise(self.value[None], [(self, 1.0)])
        if self.value.ndim != 2 or isinstance(rows, tuple) or np.ndim(rows) > 1:
            raise NotTraceableError("only whole occasions can be selected")
        return Rows(self, rows)

    def sum(self, axis: int | None = None) -> "Traced":
        if axis != 0 or self.value.ndim != 2:
            raise NotTraceableError("only sums over occasions (axis=0) can be traced")
        return Sum(self)

    def __array__(self, *args: Any, **keywords: Any) -> Array:
        raise NotTraceableError("a traced array cannot become a plain one")

    def __bool__(self) -> bool:
        raise NotTraceableError("a traced array has no truth value")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Values:
        if method != "__call__" or keywords or ufunc not in RULES:
            raise NotTraceableError(f"{ufunc.__name__} has no derivative rule")
        return RULES[ufunc](*inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Values:
        if function not in RULES:
            raise NotTraceableError(f"{function.__name__} has no derivative rule")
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
        if value.ndim > 2 or value.shape[-1] != inputs[0][0].value.shape[-1]:
            raise NotTraceableError("the pools must stay along the last axis")
        super().__init__(value, inputs[0][0].tape)
        self.inputs, self.second = inputs, second

    def pull_back(self, adjoint: Array) -> None:
        for source, slope in self.inputs:
            source.receive(times(adjoint, slope))  # type: ignore[arg-type]

    def second_derivatives(self, adjoint: Array) -> SecondDerivatives:
        return [(x.jacobian, y.jacobian, times(adjoint, d2)) for x, y, d2 in self.second()] if self.second else []

    def _differentiate(self) -> Jacobian:
        out: Jacobian = {}
        for source, slope in self.inputs:
            add_scaled(out, source.jacobian, slope)
        # In a loop over occasions the bases pile up, and their pairs would grow with the square of its length.
        return {merge(out, self.grid): 1.0} if len(out) > 3 and self.grid[0] == 1 else out


class Rows(Traced):
    __slots__ = ("rows", "source")

    def __init__(self, source: Traced, rows: Any) -> None:
        super().__init__(source.value[rows], source.tape)
        if isinstance(rows, int | np.integer):
            rows = slice(rows % len(source), rows % len(source) + 1)
        self.source, self.rows = source, rows if isinstance(rows, slice) else np.arange(len(source))[rows]

    def pull_back(self, adjoint: Array) -> None:
        spread = np.zeros(self.source.shape)
        if isinstance(self.rows, slice):
            spread[self.rows] = adjoint
        else:
            np.add.at(spread, self.rows, adjoint)
        self.source.receive(spread)

    def _differentiate(self) -> Jacobian:
        out: Jacobian = {}
        for basis, weight in self.source.jacobian.items():
            if isinstance(weight, np.ndarray) and weight.ndim == 2 and len(weight) > 1:
                weight = weight[self.rows]
            add_scaled(out, {basis if basis.length == 1 else basis.take(self.rows): weight}, 1.0)
        return out if self.value.size else {}


class Sum(Traced):
    __slots__ = ("source",)

    def __init__(self, source: Traced) -> None:
        super().__init__(source.value.sum(axis=0), source.tape)
        self.source = source

    def pull_back(self, adjoint: Array) -> None:
        self.source.receive(full(adjoint, self.source.shape))

    def _differentiate(self) -> Jacobian:
        return {total(self.source.jacobian, self.source.shape): 1.0} if self.source.jacobian else {}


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
        dense = merge(self.source.jacobian, self.source.shape)
        return {Dense(dense.span, self.member @ dense.array): 1.0}


class Stack(Traced):
    """Arrays one below the other."""

    __slots__ = ("parts",)

    def __init__(self, parts: Sequence[Values]) -> None:
        first = next(part for part in parts if isinstance(part, Traced))
        values = [np.atleast_2d(value_of(part)) for part in parts]
        super().__init__(np.concatenate([full(v, (len(v), first.shape[-1])) for v in values]), first.tape)
        ends = np.cumsum([len(v) for v in values])
        self.parts = [
            (part, slice(end - len(v), end))
            for part, v, end in zip(parts, values, ends, strict=True)
            if isinstance(part, Traced)
        ]

    def pull_back(self, adjoint: Array) -> None:
        for part, rows in self.parts:
            part.receive(adjoint[rows])

    def _differentiate(self) -> Jacobian:
        blocks = [(merge(part.jacobian, part.grid), rows) for part, rows in self.parts if part.jacobian]
        if not blocks:
            return {}
        span = hull([block for block, _ in blocks])
        out = np.zeros((span.stop - span.start, *self.shape))
        for block, rows in blocks:
            out[block.span.start - span.start : block.span.stop - span.start, rows] = block.array
        return {Dense(span, out): 1.0}


class Recurrence(Traced):
    """y[t] = a[t] + b[t] y[t − 1], or with y[t + 1] if `backward`."""

    __slots__ = ("_carried", "_felt", "a", "b", "backward", "factor", "previous")

    def __init__(self, a: Values, b: Values, start: Weight, backward: bool, shape: tuple[int, ...]) -> None:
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
        return [(self.b.jacobian, self._carried, self._felt)] if isinstance(self.b, Traced) and self.jacobian else []

    def _differentiate(self) -> Jacobian:
        local: Jacobian = {}
        for source, slope in ((self.a, 1.0), (self.b, self.previous)):
            if isinstance(source, Traced):
                add_scaled(local, source.jacobian, slope)
        if not local or len(self) == 1:
            return local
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
