"""The likelihood of a multistate m-array: one forward pass for all releases together."""

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core.autodiff._bases import Dense, Jacobian, hull, merge
from cmrmodels.core.autodiff._traced import Traced, Values, value_of


def log_marray(missed: Values, seen: Values, dies: Values, next_seen: Array, never: Array) -> Values:
    """The log-probability of what became of the units that were released in each state at each occasion.

    It costs the same for any number of units. The last axis of every array is the pools.

    Parameters
    ----------
    missed, seen : intervals × states × states × pools
        The chance of going from the first state to the second, and of being missed there, or seen there.
    dies : intervals × states × pools
    next_seen : releases × intervals × states × pools
        How many of each release were next seen at the end of each interval, in each state. The releases are the
        intervals × states, laid out as rows.
    never : releases × pools
        How many were never seen again.

    Examples
    --------
    >>> import numpy as np
    >>> missed, seen, dies = np.full((1, 1, 1, 1), 0.3), np.full((1, 1, 1, 1), 0.5), np.full((1, 1, 1), 0.2)
    >>> np.exp(log_marray(missed, seen, dies, np.full((1, 1, 1, 1), 2), np.ones((1, 1)))).round(3).tolist()
    [0.125]
    """
    passage = _Passage([missed, dies, seen], next_seen, never)
    traced = [own for own in passage.sources if isinstance(own, Traced)]
    return _MArray(passage, traced[0].tape) if traced else passage.value


def _pools_first(values: Array) -> Array:
    return values.transpose(-1, *range(values.ndim - 1))


class _Passage:
    """The forward pass, with the pools first.

    `step` takes a unit from each state, and death, to each state unseen, death, and each state seen. `at_large` has,
    for each interval, the chance that a unit of each release so far is in each state at its start, and not yet seen.
    """

    def __init__(self, sources: list[Values], next_seen: Array, never: Array) -> None:
        self.sources, self.next_seen, self.never = sources, _pools_first(next_seen), never.T
        pools, _, length, size = self.next_seen.shape
        self.size, self.columns = size, [slice(size), size, slice(size + 1, None)]
        self.step = np.zeros((pools, length, size + 1, 2 * size + 1))
        self.step[:, :, size, size] = 1
        for source, columns in zip(sources, self.columns, strict=True):
            self.step[:, :, :size, columns] = _pools_first(value_of(source))
        self.at_large = np.zeros((length + 1, pools, length * size, size + 1))
        release = np.arange(length * size)
        self.at_large[release // size, :, release, release % size] = 1
        self.chance = np.ones(self.next_seen.shape)
        for t in range(length):
            now = self.at_large[t, :, : (t + 1) * size]
            after = now @ self.step[:, t]
            self.at_large[t + 1, :, : (t + 1) * size] = after[..., : size + 1]
            self.chance[:, : (t + 1) * size, t] = after[..., size + 1 :]
        # A cell without units adds nothing, even if it is impossible.
        self.chance[self.next_seen == 0] = 1
        self.chi = np.where(self.never == 0, 1, self.at_large[-1].sum(axis=-1))
        seen = (self.next_seen * np.log(self.chance)).reshape(pools, -1)
        self.value = seen.sum(axis=1) + (self.never * np.log(self.chi)).sum(axis=1)


class _MArray(Traced):
    """`felt` has the derivatives with respect to the outcome of each step, and `slope` to the step itself."""

    __slots__ = ("felt", "passage", "slope")

    def __init__(self, passage: _Passage, tape: list[Traced]) -> None:
        super().__init__(passage.value, tape)
        self.passage, size = passage, passage.size
        self.felt: list[Array] = []
        self.slope = np.empty(passage.step.shape)
        later = np.repeat((passage.never / passage.chi)[..., None], size + 1, axis=-1)
        shares = passage.next_seen / passage.chance
        for t in reversed(range(passage.step.shape[1])):
            released = slice((t + 1) * size)
            felt = np.concatenate([later[:, released], shares[:, released, t]], axis=-1)
            self.felt.insert(0, felt)
            self.slope[:, t] = passage.at_large[t, :, released].transpose(0, 2, 1) @ felt
            later = felt @ passage.step[:, t].transpose(0, 2, 1)

    def pull_back(self, adjoint: Array) -> None:
        slope = self.slope.transpose(1, 2, 3, 0)
        for source, columns in zip(self.passage.sources, self.passage.columns, strict=True):
            if isinstance(source, Traced):
                source.receive(slope[:, : self.passage.size, columns] * adjoint)

    def _tangents(self) -> tuple[slice, Array] | None:
        """Some coefficients, and the derivatives of `step` as intervals × pools × from × to × those."""
        passage = self.passage
        own = [pair for pair in zip(passage.sources, passage.columns, strict=True) if isinstance(pair[0], Traced)]
        if not (bases := [basis for source, _ in own for basis in source.jacobian]):
            return None
        span, (pools, length, *shape) = hull(bases), passage.step.shape
        out = np.zeros((length, pools, *shape, span.stop - span.start))
        for source, columns in own:
            dense = merge(source.jacobian, source.grid, span).array.reshape(-1, *source.shape)
            out[:, :, : passage.size, columns] = dense.transpose(1, -1, *range(2, source.ndim), 0)
        return span, out

    def _differentiate(self) -> Jacobian:
        if (found := self._tangents()) is None:
            return {}
        return {Dense(found[0], np.einsum("tpiek,ptie->kp", found[1], self.slope)[:, None]): 1.0}

    def add_curvature(self, adjoint: Array, half: Array) -> None:
        """`tangent` has the derivatives of `at_large`, as pools × releases × states × coefficients."""
        if (found := self._tangents()) is None:
            return
        (span, moves), passage = found, self.passage
        size, (length, pools, *_, width) = passage.size, moves.shape
        tangent, own = np.zeros((pools, 0, size + 1, width)), np.zeros((width, width))
        weight = passage.next_seen / passage.chance**2 * (adjoint / 2)[:, None, None, None]
        paired = np.zeros((length, pools, 2 * size + 1, (size + 1) * width))
        for t in range(length):
            earlier, released = slice(t * size), slice((t + 1) * size)
            after = passage.at_large[t, :, released] @ moves[t].reshape(pools, size + 1, -1)
            after = after.reshape(pools, -1, 2 * size + 1, width)
            if t:
                np.matmul(self.felt[t][:, earlier].swapaxes(1, 2), tangent.reshape(pools, t * size, -1), out=paired[t])
                after[:, earlier] += passage.step[:, t, None].swapaxes(2, 3) @ tangent
            tangent, seen = after[:, :, : size + 1], after[:, :, size + 1 :]
            own -= _over_cells(seen * weight[:, released, t, :, None], seen)
        paired *= adjoint[:, None, None]
        unseen, weight = tangent.sum(axis=2), passage.never / passage.chi**2 * adjoint[:, None] / 2
        own += _over_cells(paired, moves.swapaxes(2, 3)) - _over_cells(unseen * weight[..., None], unseen)
        half[span, span] += own


def _over_cells(a: Array, b: Array) -> Array:
    """The sum of the products of two arrays over their cells. The last axis of `b` is the coefficients."""
    return a.reshape(-1, b.shape[-1]).T @ b.reshape(-1, b.shape[-1])
