"""From coordinates to the parameters' values, for a batch of pools small enough to stay in the cache."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._coordinates import Coordinates
from cmrmodels.core.autodiff._bases import Basis, Dense, Factored
from cmrmodels.core.autodiff._functions import chain_rule, stack
from cmrmodels.core.autodiff._traced import Input, Traced, Values
from cmrmodels.design._component import Component
from cmrmodels.design._layout import Predictor
from cmrmodels.design._matrix import Design
from cmrmodels.design._variables import take_pools

# Cells in a batch: enough to hide Python's overhead, few enough for the cache.
_CELLS = 100_000
# Up to this many entries, a design is cheaper written out than factored. A wide one's products cost more.
_DENSE = 200_000


@dataclass(eq=False)
class _Piece:
    """One parameter in one scenario."""

    component: Component
    basis: Basis
    offset: Array | None
    fixed: Array | None
    used: Array

    def eta(self, local: Array) -> Array:
        basis = self.basis
        if isinstance(basis, Factored):
            eta = basis.design.times(local[basis.span])
        else:
            array = basis.dense()
            eta = (local[basis.span] @ array.reshape(len(array), self.used.size)).reshape(self.used.shape)
        return eta if self.offset is None else eta + self.offset

    def gradient(self, adjoint: Array) -> Array:
        if isinstance(self.basis, Factored):
            return self.basis.design.gradient(adjoint)
        array = self.basis.dense()
        return array.reshape(len(array), adjoint.size) @ adjoint.ravel()

    def real(self, eta: Values) -> Values:
        link, kind = self.component.link, self.component.parameter.kind
        if kind == "share":
            return self._shares(eta)
        if isinstance(eta, Traced):
            value = link.inverse(eta.value)
            slope = link.slope(eta.value, value)
            real: Values = chain_rule(eta, value, slope, lambda: link.bend(eta.value, value, slope))
        else:
            real = link.inverse(eta)
        return real if self.fixed is None else np.where(np.isnan(self.fixed), real, self.fixed)

    def _shares(self, eta: Values) -> Values:
        """The multinomial logit. The reference is the first occasion, or the last class."""
        odds, given, rest = np.exp(eta), np.zeros(1), np.ones(1)
        if self.fixed is not None:
            given = np.broadcast_to(np.nan_to_num(self.fixed), self.used.shape)
            odds, rest = odds * np.isnan(self.fixed), 1 - given.sum(axis=0)
        reference = rest / (1 + odds.sum(axis=0))
        shares = odds * reference + given
        return stack([shares, reference] if self.component.axis.level == "class" else [reference, shares])


class Batch:
    """The designs of some pools. A small one works in z, and a large one in the coefficients that its pools need.

    A batch that is used only `once` is not worth much preparation.
    """

    def __init__(
        self, coordinates: Coordinates, predictors: dict[str, Predictor], pools: Array, classes: int, once: bool = False
    ) -> None:
        self.classes, self.n, self._n_coordinates = classes, len(pools), coordinates.size
        self.pieces: dict[tuple[str, int], _Piece] = {}
        self._predictors = predictors
        entries = coordinates.size * len(pools) * max((len(p.used) for p in predictors.values()), default=0)
        small = entries * max(coordinates.size / 80, 1) <= (_DENSE / 20 if once else _DENSE)
        if entries > 10_000:
            _keep_freed_memory()
        self._blocks: list[tuple[slice, slice, Array]] = []
        self.size = coordinates.size if small else 0
        for name, predictor in predictors.items():
            to_columns, span = coordinates.scalings[name].to_columns, coordinates.spans[name]
            places = [_as_slice(predictor.columns(s, pools)) for s in range(len(predictor.scenarios))]
            designs = [predictor.built.design.pools(place) for place in places]
            if not small:
                live = np.flatnonzero(np.any([d.live_columns() for d in designs], axis=0) & to_columns.any(axis=1))
                span = slice(self.size, self.size + len(live))
                self._blocks.append((span, coordinates.spans[name], to_columns[live]))
                self.size = span.stop
            for scenario, (place, design) in enumerate(zip(places, designs, strict=True)):
                if small:
                    basis: Basis = Dense(span, np.tensordot(to_columns, design.dense(), (0, 0)))
                else:
                    basis = _factored(span, design.columns(live))
                offset = (
                    take_pools(predictor.built.offset, place) if predictor.component.terms.formula.offsets else None
                )
                fixed = None if predictor.fixed is None else take_pools(predictor.fixed, place)
                if predictor.surveyed is not None:
                    fixed = np.where(predictor.surveyed[:, place], np.nan if fixed is None else fixed, 0.0)
                self.pieces[name, scenario] = _Piece(
                    predictor.component, basis, offset, fixed, predictor.used[:, place]
                )
        self.pools = pools

    def values(
        self, z: Array, tape: list[Traced] | None = None, shifts: dict[str, Array] | None = None
    ) -> tuple[list[dict[str, Values]], list[tuple[_Piece, Traced]]]:
        """The parameters in each latent class, and the inputs of the tape. `shifts` are added to the predictors."""
        local = np.concatenate([block @ z[span] for _, span, block in self._blocks]) if self._blocks else z
        real, inputs = {}, []
        for (name, scenario), piece in self.pieces.items():
            eta: Values = piece.eta(local)
            if shifts is not None:
                eta = eta + take_pools(shifts[name], self._predictors[name].columns(scenario, self.pools))
            if tape is not None and piece.basis.span.stop > piece.basis.span.start:
                eta = Input(eta, tape, piece.basis)
                inputs.append((piece, eta))
            real[name, scenario] = piece.real(eta)
        thetas = []
        for mixture in range(self.classes):
            theta = {}
            for name, predictor in self._predictors.items():
                theta[name] = real[name, predictor.scenario(mixture, 0)]
                if after := predictor.component.parameter.recapture:
                    theta[after] = real[name, predictor.scenario(mixture, 1)]
            thetas.append(theta)
        return thetas, inputs

    def used(self, name: str, mixture: int, seen: int = 0) -> Array:
        return self.pieces[name, self._predictors[name].scenario(mixture, seen)].used

    def gradient(self, inputs: list[tuple[_Piece, Traced]]) -> Array:
        gradient = np.zeros(self.size)
        for piece, node in inputs:
            if node.adjoint is not None:
                gradient[piece.basis.span] += piece.gradient(node.adjoint)
        return self.to_z(gradient)

    def to_z(self, derivatives: Array) -> Array:
        """Derivatives along the first axis, from this batch's coordinates to the optimiser's."""
        if not self._blocks:
            return derivatives
        out = np.zeros((self._n_coordinates, *derivatives.shape[1:]))
        for own, span, block in self._blocks:
            out[span] = block.T @ derivatives[own]
        return out


def _as_slice(index: Array) -> Array | slice:
    """A run of pools as a slice, which makes views in place of copies."""
    run = len(index) and index[-1] - index[0] == len(index) - 1 and (index[1:] > index[:-1]).all()
    return slice(index[0], index[-1] + 1) if run else index


def _factored(span: slice, design: Design) -> Basis:
    return Dense(span, design.dense()) if design.shape[0] == 1 else Factored(span, design)


@cache
def _keep_freed_memory() -> None:
    """Halve the time of large fits on Linux.

    glibc hands freed memory back to the system, and faults it in again for the next batch, until it has seen a block
    this large freed. The block is never written to, so it takes no memory.
    """
    np.empty(31_000_000, np.uint8)


def split(predictors: dict[str, Predictor], pools: Array, cells: int = _CELLS) -> Iterator[slice]:
    """Cut a list of pools into batches. A batch with many channels is cut further if its halves have fewer."""
    occasions = max((len(predictor.used) for predictor in predictors.values()), default=1)
    count = -(-len(pools) * occasions // cells)
    wide = [p.built.design.channels for p in predictors.values() if p.built.design.n_channels > 24]

    def channels(start: int, stop: int) -> int:
        return sum(int(array[:, :, pools[start:stop]].any(axis=(0, 2)).sum()) for array in wide)

    def halves(start: int, stop: int) -> Iterator[slice]:
        middle, whole = (start + stop) // 2, channels(start, stop)
        if whole > 32 and middle > start and channels(start, middle) + channels(middle, stop) < 1.5 * whole:
            yield from halves(start, middle)
            yield from halves(middle, stop)
        elif stop > start:
            yield slice(start, stop)

    for part in range(count):
        yield from halves(part * len(pools) // count, (part + 1) * len(pools) // count)
