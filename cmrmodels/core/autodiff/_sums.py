"""The two ways to sum over something hidden, each with derivatives of its own.

The score of such a sum is the posterior mean of the complete-data score, and its Hessian is the posterior mean of the
complete-data Hessian plus the variance of that score (Louis 1982, Journal of the Royal Statistical Society B 44:226).
The first two follow from passing the posterior back to the inputs. The nodes here add the variance.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core.autodiff._bases import (
    Basis,
    Jacobian,
    Weight,
    add_scaled,
    as_rows,
    merge,
    summed,
    total,
)
from cmrmodels.core.autodiff._functions import stack
from cmrmodels.core.autodiff._traced import SecondDerivatives, Traced, Values, hidden_axis, value_of
from cmrmodels.exceptions import ModelError

# Stands in for the largest of some logarithms that are all −∞, which would otherwise make NaN.
LOWEST = -1e300
# The square of a smaller probability would underflow.
_FAINT = 1e-100


def log_sum(terms: Values | Sequence[Values], weights: Any = None, *, axis: int = 0) -> Values:
    """log Σ weights × exp(terms) over a hidden axis, such as a class, a state, an abundance or a quadrature node.

    Parameters
    ----------
    terms : array, or list of arrays
        Logarithms. A list is summed over its entries.
    weights : array, optional
        Not negative, and broadcast against the terms. A term whose weight is 0 does not count.
    axis : int
        Any but the last, which is the pools.

    Examples
    --------
    >>> import numpy as np
    >>> np.exp(log_sum(np.log([[0.2], [0.6]]), np.array([[0.5], [0.5]]))).round(3).tolist()
    [0.4]
    """
    if isinstance(terms, list | tuple):
        if weights is None and len(terms) < 3:
            # Between two terms the variance lies along their difference, which costs half as much.
            return terms[0] if len(terms) == 1 else np.logaddexp(*terms)
        ndim = max(np.ndim(term) for term in terms)
        terms, axis = stack([term[None] if np.ndim(term) == ndim > 1 else term for term in terms]), 0
    if weights is not None:
        with np.errstate(divide="ignore"):
            terms = terms + np.log(weights * 1.0)
    values = value_of(terms)
    top = np.maximum(values.max(axis, keepdims=True), LOWEST)
    posterior = np.exp(values - top)
    whole = posterior.sum(axis, keepdims=True)
    value = (top + np.log(whole)).squeeze(axis)
    if not isinstance(terms, Traced):
        return value
    return _LogSum(value, terms, hidden_axis(axis, terms.ndim, "log_sum"), posterior / np.maximum(whole, 1))


class _LogSum(Traced):
    __slots__ = ("axis", "posterior", "source")

    def __init__(self, value: Array, source: Traced, axis: int, posterior: Array) -> None:
        super().__init__(value, source.tape)
        self.source, self.axis, self.posterior = source, axis, posterior

    def pull_back(self, adjoint: Array) -> None:
        self.source.receive(np.expand_dims(adjoint, self.axis) * self.posterior)

    def second_derivatives(self, adjoint: Array) -> SecondDerivatives:
        each, mean = self.source.jacobian, self.jacobian
        weight = as_rows(np.expand_dims(adjoint, self.axis) * self.posterior, self.source.shape)
        return [(each, each, weight), (mean, mean, as_rows(-adjoint, self.shape))]

    def _differentiate(self) -> Jacobian:
        shares: Jacobian = {}
        add_scaled(shares, self.source.jacobian, as_rows(self.posterior, self.source.shape))
        return summed(shares, self.source.shape, self.axis)


def log_shares(logits: Values) -> Values:
    """The logarithms of shares that add up to 1 over the last axis but one, from their odds."""
    values = value_of(logits)
    values = values - values.max(axis=-2, keepdims=True)
    values -= np.log(np.exp(values).sum(axis=-2, keepdims=True))
    return _LogShares(values, logits) if isinstance(logits, Traced) else values


class _LogShares(Traced):
    """Each is its logit less their log-sum, so its curvature is the variance of the logits' Jacobians."""

    __slots__ = ("shares", "source")

    def __init__(self, value: Array, source: Traced) -> None:
        super().__init__(value, source.tape)
        self.source, self.shares = source, np.exp(value)

    def pull_back(self, adjoint: Array) -> None:
        self.source.receive(adjoint - self.shares * adjoint.sum(axis=-2, keepdims=True))

    def second_derivatives(self, adjoint: Array) -> SecondDerivatives:
        return [(self.jacobian, self.jacobian, as_rows(-adjoint.sum(axis=-2, keepdims=True) * self.shares, self.shape))]

    def _differentiate(self) -> Jacobian:
        if not self.source.jacobian:
            return {}
        dense = merge(self.source.jacobian, self.grid)
        each = dense.array.reshape(-1, *self.shape)
        each -= (each * self.shares).sum(axis=-2, keepdims=True)
        return {dense: 1.0}


def forward(initial: Any, transition: Any, log_emission: Any, *, first: Array | None = None) -> Values:
    """The log-probability of each column's observations under a hidden Markov chain, summed over all its paths.

    Each argument is an array, or has lists in place of its axes of states. An entry of those may be a constant.

    Parameters
    ----------
    initial : states × pools
        The probability of each state at the start.
    transition : intervals × states × states × pools
        The probability of going from the first of the two states to the second.
    log_emission : occasions × states × pools
        The log-probability of what was observed, in each state.
    first : array of int, optional
        The occasion at which each column's chain starts. Earlier observations do not count.

    Examples
    --------
    >>> import numpy as np
    >>> missed = np.log(np.full((2, 1), 0.5))
    >>> np.exp(forward([1, 0], [[0.8, 0.2], [0, 1]], [missed, 0])).round(3).tolist()
    [0.3]
    """
    chain = _Chain(initial, transition, log_emission, first)
    return _Forward(chain) if chain.tape is not None else chain.value


def state_probabilities(initial: Any, transition: Any, log_emission: Any, *, first: Array | None = None) -> Values:
    """Occasions × states × pools: the probability of each state, given all observations. See `forward`."""
    chain = _Chain(initial, transition, log_emission, first)
    states, steps = range(len(chain.initial)), range(len(chain.a) - 1)
    # In plain operations, which can be differentiated in their turn. The scales cancel, so they are constants.
    scaled = [np.exp(own - chain.log_scale) for own in chain.log_emission]
    moves = [[own + np.zeros(chain.a[1:, 0].shape) for own in row] for row in chain.transition]
    ahead: list[list[Values]] = [[chain.initial[j] * scaled[j][0] for j in states]]
    behind: list[list[Values]] = [[1.0 for _ in states]]
    for t, back in zip(steps, reversed(steps), strict=True):
        ahead.append([sum(ahead[-1][i] * moves[i][j][t] for i in states) * scaled[j][t + 1] for j in states])
        after = [scaled[j][back + 1] * behind[0][j] for j in states]
        behind.insert(0, [sum(moves[i][j][back] * after[j] for j in states) for i in states])
    joint = np.stack([stack([a[j] * b[j] for j in states]) for a, b in zip(ahead, behind, strict=True)])
    return joint / joint.sum(axis=1)[:, None]


def most_likely_path(initial: Any, transition: Any, log_emission: Any, first: Array | None) -> tuple[Array, Array]:
    """Occasions × pools of the states on the likeliest path (Viterbi 1967), and its log-probability. See `forward`."""
    chain = _Chain(initial, transition, log_emission, first)
    length, size, pools = chain.a.shape
    emission = np.stack([np.broadcast_to(own, (length, pools)) for own in chain.log_emission], axis=1)
    best = np.log([np.broadcast_to(own, (1, pools))[0] for own in chain.initial]) + emission[0]
    came_from, path = np.empty((length - 1, size, pools), int), np.empty((length, pools), int)
    for t, moves in enumerate(np.log(chain.moves)):
        ways = best[:, None] + moves
        came_from[t], best = ways.argmax(axis=0), ways.max(axis=0) + emission[t + 1]
    path[-1] = best.argmax(axis=0)
    for t in reversed(range(length - 1)):
        path[t] = came_from[t, path[t + 1], np.arange(pools)]
    return path, best.max(axis=0)


class _Chain:
    """The forward pass. Row t of `a` is the distribution of the state given the observations up to t, and row t of `w`
    is the emission over the probability of that observation given the earlier ones."""

    def __init__(self, initial: Any, transition: Any, log_emission: Any, first: Array | None) -> None:
        self.initial, self.log_emission = list(initial), _by_state(log_emission)
        self.transition = [_by_state(row) for row in _by_state(transition)]
        if {len(self.log_emission), len(self.transition), *map(len, self.transition)} != {size := len(self.initial)}:
            raise ModelError(f"initial has {size} states, but transition or log_emission has another number.")
        if first is not None:
            before = np.arange(max(len(own) for own in self.log_emission if np.ndim(own) == 2))[:, None] < first
            self.log_emission = [np.where(before, 0.0, own) for own in self.log_emission]
            self.transition = [
                [np.where(before[:-1], float(i == j), own) for j, own in enumerate(row)]
                for i, row in enumerate(self.transition)
            ]
        entries = [*self.initial, *self.log_emission, *(own for row in self.transition for own in row)]
        self.tape = next((own.tape for own in entries if isinstance(own, Traced)), None)
        length = max(len(own) for own in self.log_emission if np.ndim(own) == 2)
        pools = max(np.shape(own)[-1] for own in entries if np.ndim(own))
        self.a, self.w = np.empty((2, length, size, pools))
        self.moves = np.empty((length - 1, size, size, pools))
        for i in range(size):
            self.a[0, i], self.w[:, i] = value_of(self.initial[i]), value_of(self.log_emission[i])
            for j in range(size):
                self.moves[:, i, j] = value_of(self.transition[i][j])
        top = np.maximum(self.w.max(axis=1), LOWEST)
        logs, self.w = self.w, np.exp(self.w - top[:, None])
        scale = np.empty((length, pools))
        for t in range(length):
            now = self.a[0] if t == 0 else np.einsum("in,ijn->jn", self.a[t - 1], self.moves[t - 1])
            scale[t] = np.einsum("jn,jn->n", now, self.w[t])
            if scale[t].min() < _FAINT:
                # The likeliest emission is from a state that cannot be reached, so the others need another scale.
                with np.errstate(divide="ignore"):
                    top[t] = np.maximum((np.log(now) + logs[t]).max(axis=0), LOWEST)
                self.w[t] = np.exp(np.where(now > 0, logs[t] - top[t], -np.inf))
                scale[t] = np.einsum("jn,jn->n", now, self.w[t])
            self.w[t] /= np.where(scale[t] > 0, scale[t], 1)
            np.multiply(now, self.w[t], out=self.a[t])
        self.log_scale = top + np.log(scale)
        self.value = self.log_scale.sum(axis=0)


def _by_state(values: Any) -> list[Values]:
    return list(values) if isinstance(values, list | tuple) else [values[:, i] for i in range(values.shape[1])]


class _Forward(Traced):
    """`b` is the backward pass, scaled so that a × b is the posterior of the state."""

    __slots__ = ("b", "chain")

    def __init__(self, chain: _Chain) -> None:
        assert chain.tape is not None
        super().__init__(chain.value, chain.tape)
        self.chain, self.b = chain, np.ones(chain.a.shape)
        for t in reversed(range(len(chain.moves))):
            np.einsum("ijn,jn->in", chain.moves[t], chain.w[t + 1] * self.b[t + 1], out=self.b[t])

    def _slopes(self) -> Iterator[tuple[Traced, Array]]:
        chain, arriving = self.chain, self.chain.w * self.b
        for i, row in enumerate(chain.transition):
            if isinstance(chain.initial[i], Traced):
                yield chain.initial[i], arriving[0, i][None]
            if isinstance(chain.log_emission[i], Traced):
                yield chain.log_emission[i], chain.a[:, i] * self.b[:, i]
            yield from (
                (own, chain.a[:-1, i] * arriving[1:, j]) for j, own in enumerate(row) if isinstance(own, Traced)
            )

    def pull_back(self, adjoint: Array) -> None:
        for source, slope in self._slopes():
            source.receive(adjoint * slope)

    def _differentiate(self) -> Jacobian:
        by_length: dict[int, Jacobian] = {}
        for source, slope in self._slopes():
            add_scaled(by_length.setdefault(len(slope), {}), source.jacobian, slope)
        sums = {total(own, (length, len(self.value))): 1.0 for length, own in by_length.items() if own and length}
        return {total(sums, self.grid): 1.0} if sums else {}  # type: ignore[arg-type]

    def second_derivatives(self, adjoint: Array) -> SecondDerivatives:
        posterior = self.chain.a * self.b * adjoint
        return [(own, own, posterior[:, i]) for i, own in enumerate(map(_jacobian, self.chain.log_emission))]

    def add_curvature(self, adjoint: Array, half: Array) -> None:
        """The probability is linear in each step's factors, so its curvature pairs each with all before it.

        `tangent` has the derivatives of the forward pass, as states × coefficients × pools, for one step at a time.
        """
        chain, arriving = self.chain, self.chain.w * self.b * adjoint
        length, size, pools = chain.a.shape
        dense: dict[Basis, Array] = {}

        def at(values: Values, t: int) -> Jacobian:
            return {own: w[t] if np.ndim(w) == 2 and len(w) > 1 else w for own, w in _jacobian(values).items()}  # type: ignore[index, arg-type]

        def written_out(terms: list[tuple[Jacobian, Weight]], t: int) -> Iterator[tuple[slice, Array]]:
            whole: Jacobian = {}
            for jacobian, factor in terms:
                add_scaled(whole, jacobian, factor)
            for basis, weight in whole.items():
                if basis not in dense:
                    dense[basis] = basis.dense()
                yield basis.span, dense[basis][:, min(t, basis.length - 1)] * weight

        tangent = np.zeros((size, len(half), pools))
        for j, start in enumerate(chain.initial):
            for span, own in written_out([(at(start, 0), 1.0)], 0):
                tangent[j, span] += own
        for t in range(length):
            for j, emission in enumerate(chain.log_emission):
                emitted = list(written_out([(at(emission, t), 1.0)], t))
                for span, own in emitted:
                    half[:, span] += tangent[j] @ (own * arriving[t, j]).T
                tangent[j] *= chain.w[t, j]
                for span, own in emitted:
                    tangent[j, span] += own * chain.a[t, j]
            if t < length - 1:
                moves = [[at(move, t) for move in row] for row in chain.transition]
                for i, row in enumerate(moves):
                    for span, own in written_out(list(zip(row, arriving[t + 1], strict=True)), t):
                        half[:, span] += tangent[i] @ own.T
                tangent = np.einsum("icn,ijn->jcn", tangent, chain.moves[t])
                for j, column in enumerate(zip(*moves, strict=True)):
                    for span, own in written_out(list(zip(column, chain.a[t], strict=True)), t):
                        tangent[j, span] += own
        score = tangent.sum(axis=0)
        half -= (score * (adjoint / 2)) @ score.T


def _jacobian(values: Values) -> Jacobian:
    return values.jacobian if isinstance(values, Traced) else {}
