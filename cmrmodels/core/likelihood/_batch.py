"""From coordinates to the parameters' values, for a batch of pools small enough to stay in the cache."""

import itertools
import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cmrmodels._util import Array, warn
from cmrmodels.core.autodiff import Basis, Dense, Factored, Input, Traced, Values, hessian, release, value_of
from cmrmodels.core.likelihood._coordinates import Coordinates
from cmrmodels.core.likelihood._quadrature import nodes
from cmrmodels.core.likelihood._theta import Known, Theta, linked, repeated
from cmrmodels.design import MANY_LEVELS, OF_UNITS, Component, Design, GroupedDesign, Predictor, take_pools, take_rows
from cmrmodels.exceptions import CMRWarning

# Cells in a batch: enough to hide Python's overhead, few enough for the cache.
_CELLS = 100_000
# Up to this many entries, a design is cheaper written out than factored. A wide one's products cost more.
_DENSE = 200_000
# What a table costs for each occasion, in cells. And the occasions of all tables in one batch.
_TABLE, _TABLES = 25, 200
# The numbers that a batch of huge tables may hold in one array and its derivatives: about 100 MB.
_NUMBERS = 12_000_000
Thetas = list[Theta]
# A parameter, with a latent class and a past.
Copy = tuple[str, tuple[int, int]]


@dataclass(eq=False)
class _Piece:
    """One copy of one parameter."""

    component: Component
    basis: Basis
    offset: Array | None
    fixed: Array | None
    shape: tuple[int, int]

    def eta(self, local: Array) -> Array:
        """At one point, or side by side at each row of a matrix."""
        basis, own = self.basis, local[..., self.basis.span]
        if local.ndim == 2:
            eta = np.matmul(own, self._written_out) + (0 if self.offset is None else self.offset[:, None])
            return eta.reshape(self.shape[0], -1)
        eta = basis.design.times(own) if isinstance(basis, Factored) else own.dot(self._by_cell).reshape(self.shape)
        return eta if self.offset is None else eta + self.offset

    @cached_property
    def _by_cell(self) -> Array:
        """The design as coefficients × cells."""
        array = self.basis.dense()
        return array.reshape(len(array), self.shape[0] * self.shape[1])

    @cached_property
    def _written_out(self) -> Array:
        return np.ascontiguousarray(self.basis.dense().transpose(1, 0, 2))

    def gradient(self, adjoint: Array) -> Array:
        if adjoint.shape != self.shape:
            by_point = adjoint.reshape(self.shape[0], -1, self.shape[1])
            return np.tensordot(self._written_out, by_point, ((0, 2), (0, 2)))
        if isinstance(self.basis, Factored):
            return self.basis.design.gradient(adjoint)
        return self._by_cell.dot(adjoint.ravel())

    def linked(self, eta: Values) -> Known:
        fixed = self.fixed
        if fixed is not None and eta.shape[1] > self.shape[1] > 0:
            fixed = np.tile(np.broadcast_to(fixed, self.shape), eta.shape[1] // self.shape[1])
        found = linked(self.component, eta, fixed)
        found.signature = partial(self._signatures, eta.shape[1] // max(self.shape[1], 1))
        return found

    @cached_property
    def _signature(self) -> Array:
        """The predictor at coefficients that have nothing in common. Fixed cells have no derivatives, so are alike."""
        eta = self.eta(np.random.default_rng(0).uniform(1, 2, self.basis.span.stop)).round(12)
        return eta if self.fixed is None else np.where(np.isnan(self.fixed), eta, np.pi)

    def _signatures(self, points: int) -> Array:
        return np.hstack([self._signature + np.sqrt(2) * point for point in range(points)])


class Trace(NamedTuple):
    output: Values
    tape: list[Traced]
    inputs: list[tuple[_Piece, Traced]]


class Batch:
    """The designs of some pools. A small one works in z, and a large one in the coefficients that its pools need.

    A batch that is used only `once` is not worth much preparation. `untraced` has the operations without a
    derivative that the user has been told of.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        predictors: dict[str, Predictor],
        pools: Array,
        classes: int,
        once: bool,
        untraced: set[str],
    ) -> None:
        self.pools, self._classes, self._n_coordinates, self._untraced = pools, classes, coordinates.size, untraced
        self._pieces: dict[Copy, _Piece] = {}
        self._own_pools = pools
        self._predictors, place = predictors, _as_slice(pools)
        self._spread = [own.component for name, own in predictors.items() if name + OF_UNITS in predictors]
        self.cells = len(pools) * max((len(p.used) for p in predictors.values()), default=1)
        entries = coordinates.size * self.cells
        small = entries * max(coordinates.size / 80, 1) <= (_DENSE / 20 if once else _DENSE)
        if entries > 10_000:
            _keep_freed_memory()
        self.size, maps = coordinates.size if small else 0, []
        for name, predictor in predictors.items():
            to_columns, span = coordinates.own_columns(name), coordinates.spans[name]
            whole, component = predictor.built.design.pools(place), predictor.component
            live = (
                np.arange(whole.n_columns) if small else np.flatnonzero(whole.live_columns() & coordinates.kept[name])
            )
            design = whole.columns(live) if isinstance(whole, GroupedDesign) or not small else whole
            if not small:
                maps.append(coordinates.to_columns[coordinates.columns[name].start + live])
                span = slice(self.size, self.size + len(live))
                self.size = span.stop
            offset = take_pools(predictor.built.offset, place) if component.terms.formula.offsets else None
            fixed = None if predictor.fixed is None else take_pools(predictor.fixed, place)
            if predictor.surveyed is not None:
                fixed = np.where(predictor.surveyed[:, place], np.nan if fixed is None else fixed, 0.0)
            for copy in component.axes.copies:
                own = design.occasions(rows := component.axes.rows(*copy))
                basis = _dense(span, own, to_columns) if small else _factored(span, own)
                parts = (None if values is None else take_rows(values, rows) for values in (offset, fixed))
                self._pieces[name, copy] = _Piece(component, basis, *parts, own.shape)  # type: ignore[call-arg, arg-type]
        # The coordinates that these pools depend on, and the matrix that takes them to this batch's own.
        self.index: Array | slice = slice(None)
        self._map: Array | None = None
        if maps:
            self.index = np.flatnonzero(np.vstack(maps).any(axis=0))
            self._map = np.vstack(maps)[:, self.index]

    def thetas(self, z: Array, trace: Trace | None = None, shifts: dict[str, Array] | None = None) -> Thetas:
        """The parameters in each latent class. `shifts` are added to the predictors.

        For several points, as the rows of a matrix, the pools are repeated for each.
        """
        local = z if self._map is None else z[..., self.index] @ self._map.T
        linked, etas = {}, {}
        for (name, copy), piece in self._pieces.items():
            eta: Values = piece.eta(local)
            if shifts is not None:
                eta = eta + take_rows(take_pools(shifts[name], self._own_pools), piece.component.axes.rows(*copy))
            if trace is not None and piece.basis.span.stop > piece.basis.span.start:
                trace.inputs.append((piece, eta := Input(eta, trace.tape, piece.basis)))
            linked[name, copy], etas[name, copy] = piece.linked(eta), eta
        if self._spread:
            return self._at_nodes(linked, etas)
        return [Theta(self._named(linked, mixture)) for mixture in range(self._classes)]

    def _named(self, linked: Mapping[Copy, Known], mixture: int = 0) -> dict[str, Known]:
        return {
            key: linked[name, predictor.component.axes.copy_of(mixture, seen)]
            for name, predictor in self._predictors.items()
            for seen, key in predictor.component.keys.items()
        }

    def _at_nodes(self, linked: dict[Copy, Known], etas: dict[Copy, Values]) -> Thetas:
        """A latent class for each node of the quadrature over units."""
        named = self._named(linked)
        sds = [named[component.name + OF_UNITS].value for component in self._spread]
        points, shares = nodes(self._spread, [float(value_of(sd).max(initial=0)) for sd in sds])
        pi = Known(np.broadcast_to(shares[:, None], (1, len(shares), sds[0].shape[1])))
        moved: list[dict[float, dict[Copy, Known]]] = []
        for component, sd, own in zip(self._spread, sds, points.T, strict=True):
            copies = [(component.name, copy) for copy in component.axes.copies]
            moved.append({x: {c: self._pieces[c].linked(etas[c] + sd * x) for c in copies} for x in np.unique(own)})
        return [
            Theta(self._named(ChainMap(*(own[x] for own, x in zip(moved, point, strict=True)), linked)) | {"pi": pi})
            for point in points
        ]

    @contextmanager
    def traced(self, function: Callable[[Thetas], Values], z: Array) -> Iterator[Trace | None]:
        """A function of the parameters with its tape, or None if it must be differentiated numerically."""
        trace = Trace(None, [], [])
        try:
            found = Trace(function(self.thetas(z, trace)), trace.tape, trace.inputs)
        except (TypeError, AttributeError) as error:
            # A real fault in the function shows again at once, on plain arrays.
            function(self.thetas(z))
            found = None
            if (operation := str(error)) not in self._untraced:
                self._untraced.add(operation)
                warn(
                    f"The family uses an operation that has no exact derivative: {operation}. Finite differences take "
                    "its place, and can be a hundred times as slow. The manual's page on adding a family lists the "
                    "operations that are exact.",
                    CMRWarning,
                )
        yield found
        release(trace.tape)

    def gradient(self, trace: Trace, *points: int) -> Array:
        """For several points, with a column for each."""
        gradient = np.zeros((self.size, *points))
        for piece, node in trace.inputs:
            if node.adjoint is not None:
                gradient[piece.basis.span] += piece.gradient(node.adjoint)
        return self.to_z(gradient)

    def to_z(self, derivatives: Array) -> Array:
        """Derivatives along the first axis, from this batch's coordinates to the optimiser's."""
        if self._map is None:
            return derivatives
        out = np.zeros((self._n_coordinates, *derivatives.shape[1:]))
        out[self.index] = self._map.T @ derivatives
        return out

    def hessian(self, trace: Trace) -> Array:
        """In the coordinates of `index`."""
        own = hessian(trace.tape, self.size)
        return own if self._map is None else self._map.T @ own @ self._map


class TabulatedBatch(Batch):
    """For a family that computes once for each distinct pool."""

    def __init__(self, coordinates: Coordinates, predictors: dict[str, Predictor], pools: Array, *others: Any) -> None:
        distinct, self._place = np.unique(pools, return_inverse=True)
        super().__init__(coordinates, predictors, distinct, *others)
        self.pools, self.cells = pools, self.cells * _TABLE + len(pools) // 4

    def thetas(self, z: Array, trace: Trace | None = None, shifts: dict[str, Array] | None = None) -> Thetas:
        place = (np.arange(len(np.atleast_2d(z)))[:, None] * len(self._own_pools) + self._place).ravel()
        return [repeated(theta, place) for theta in super().thetas(z, trace, shifts)]


def _as_slice(index: Array) -> Array | slice:
    """A run of pools as a slice, which makes views in place of copies."""
    run = len(index) and index[-1] - index[0] == len(index) - 1 and (index[1:] > index[:-1]).all()
    return slice(index[0], index[-1] + 1) if run else index


def _dense(span: slice, design: Design, to_columns: Array) -> Basis:
    cells = design.dense().reshape(len(to_columns), math.prod(design.shape))
    return Dense(span, to_columns.T.dot(cells).reshape(to_columns.shape[1], *design.shape))


def _factored(span: slice, design: Design) -> Basis:
    return Dense(span, design.dense()) if design.shape[0] == 1 else Factored(span, design)


@cache
def _keep_freed_memory() -> None:
    """Halve the time of large fits on Linux.

    glibc hands freed memory back to the system, and faults it in again for the next batch, until it has seen a block
    this large freed. The block is never written to, so it takes no memory.
    """
    np.empty(31_000_000, np.uint8)


def tabulated_sizes(occasions: int, cells: int = 20 * _CELLS) -> tuple[int, int]:
    """The most tables in a batch, and the most histories."""
    return max(_TABLES // occasions, 1), max(cells // occasions, 1)


def huge_sizes(table: int, history: int, coordinates: int) -> tuple[int, int]:
    """The same where each holds so many numbers, with their derivatives. Each batch computes its tables afresh."""
    room = _NUMBERS // (coordinates + 5)
    return max(room // (4 * table), 1), max(room // history, 2 * table // history, 1)


def split_tabulated(pools: Array, tables: int, most: int) -> Iterator[slice]:
    """Cut a list of pools into batches that have few runs of the same pool."""
    runs = np.flatnonzero(np.diff(pools, prepend=-1))
    for start, stop in itertools.pairwise([*runs[::tables], len(pools)]):
        yield from (slice(own, min(own + most, stop)) for own in range(start, stop, most))


def split(predictors: dict[str, Predictor], pools: Array, cells: int = _CELLS) -> Iterator[slice]:
    """Cut a list of pools into batches. A batch with many channels is cut further if its halves have fewer."""
    occasions = max((len(predictor.used) for predictor in predictors.values()), default=1)
    count = -(-len(pools) * occasions // cells)
    wide = [p.built.design for p in predictors.values() if p.built.design.n_columns > MANY_LEVELS]

    def channels(start: int, stop: int) -> int:
        return sum(design.width(pools[start:stop]) for design in wide)

    waiting = [(part * len(pools) // count, (part + 1) * len(pools) // count) for part in reversed(range(count))]
    while waiting:
        start, stop = waiting.pop()
        middle, whole = (start + stop) // 2, channels(start, stop)
        if whole > 32 and middle > start and channels(start, middle) + channels(middle, stop) < 1.5 * whole:
            waiting += [(middle, stop), (start, middle)]
        elif stop > start:
            yield slice(start, stop)
