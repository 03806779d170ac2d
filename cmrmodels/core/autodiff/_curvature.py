"""The score and the Hessian of a weighted sum of traced values."""

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core.autodiff._bases import (
    Basis,
    Chain,
    Dense,
    Factored,
    Jacobian,
    Repeated,
    Weight,
    downstream,
    full,
    grid_of,
    merge,
    times,
)
from cmrmodels.core.autodiff._traced import Elementwise, Traced, Values

Pairs = dict[tuple[Basis, Basis], Array]


def jacobian_of(output: Values, size: int) -> Array:
    """Coefficients × rows × pools."""
    if isinstance(output, Traced) and output.jacobian:
        return merge(output.jacobian, output.grid, slice(0, size)).array
    return np.zeros((size, *grid_of(np.shape(output))))


def pull_back(output: Traced, weight: Array) -> None:
    """Leave on every input of the tape the derivative of sum(weight × output) with respect to it."""
    output.receive(full(weight, output.shape))
    for node in reversed(output.tape):
        if node.adjoint is not None:
            node.pull_back(node.adjoint)


def release(tape: list[Traced]) -> None:
    """Break the cycles that would keep a tape's arrays until a collection: with its nodes, and with their makers."""
    for node in tape:
        if isinstance(node, Elementwise):
            node.second = None
    tape.clear()


def hessian(tape: list[Traced], size: int) -> Array:
    """The Hessian with respect to all coefficients, after `pull_back`."""
    pairs: Pairs = {}
    # Each pair is counted once, and its mirror image comes from the transpose at the end.
    half = np.zeros((size, size))
    for node in tape:
        if node.adjoint is not None and node.value.size:
            node.add_curvature(node.adjoint, half)
            for left, right, weight in node.second_derivatives(node.adjoint):
                _add_pairs(pairs, left, right, weight)
    for first, second in list(pairs):
        if isinstance(first, Repeated) or isinstance(second, Repeated):
            _add_pair(pairs, *_unrepeated(first, second, pairs.pop((first, second))))
    for first, second in list(pairs):
        if isinstance(first, Chain) and isinstance(second, Chain) and first.backward == second.backward:
            _unchain(pairs, first, second, pairs.pop((first, second)))

    later: dict[Chain, dict[Factored, Array]] = {}
    partners: dict[Dense, list[tuple[Dense, Array]]] = {}
    for (first, second), weight in pairs.items():
        if isinstance(first, Factored) and isinstance(second, Chain):
            first, second = second, first
        if isinstance(first, Chain) and isinstance(second, Factored):
            own = later.setdefault(first, {})
            own[second] = own[second] + weight if second in own else weight
        elif isinstance(first, Dense) and isinstance(second, Dense) and first.length == second.length:
            wide, other = (first, second) if len(first.array) > len(second.array) else (second, first)
            partners.setdefault(wide, []).append((other, weight))
        else:
            half[first.span, second.span] += _product(first, second, weight)
    for wide, others in partners.items():
        _add_dense_products(half, wide, others)
    for chain, designs in later.items():
        _add_chain_product(half, chain, designs)
    return half + half.T


def _add_pair(pairs: Pairs, first: Basis, second: Basis, weight: Weight) -> None:
    key = (first, second) if first.serial <= second.serial else (second, first)
    array = weight if isinstance(weight, np.ndarray) and weight.ndim == 2 else np.atleast_2d(weight)
    if len(array) > 1 and first.length == second.length == 1:
        array = array.sum(axis=0, keepdims=True)
    pairs[key] = pairs[key] + array if key in pairs else array


def _add_pairs(pairs: Pairs, left: Jacobian, right: Jacobian, weight: Weight) -> None:
    others = list(right.items())
    for i, (first, own) in enumerate(left.items()):
        scaled = times(weight, own)
        for second, other in others[i:] if left is right else others:
            term = times(scaled, other)
            _add_pair(pairs, first, second, 0.5 * term if left is right and first is second else term)


def _unrepeated(first: Basis, second: Basis, weight: Array) -> tuple[Basis, Basis, Array]:
    """The same product, over the rows of the roots if both repeat those alike."""
    first, second = (first, second) if isinstance(first, Repeated) else (second, first)
    assert isinstance(first, Repeated)
    if second.length == 1:
        return first.root, second, first.gathered(weight)
    if not isinstance(second, Repeated):
        return first.written_out, second, weight
    if first.root.length == second.root.length and np.array_equal(first.rows, second.rows):
        return first.root, second.root, first.gathered(weight)
    return first.written_out, second.written_out, weight


def _unchain(pairs: Pairs, first: Chain, second: Chain, weight: Array) -> None:
    """Split the product of two chains by which of their two sources is the later one."""
    felt = downstream(weight, first.b * second.b, first.backward)
    local: Jacobian = dict(first.local)  # type: ignore[arg-type]
    if first is second:
        _add_pairs(pairs, local, local, 2 * felt)
        _add_pairs(pairs, {first: first.b}, local, 2 * felt)
    else:
        other: Jacobian = dict(second.local)  # type: ignore[arg-type]
        _add_pairs(pairs, {**local, first: first.b}, other, felt)
        _add_pairs(pairs, {second: second.b}, local, felt)


def _product(first: Basis, second: Basis, weight: Array) -> Array:
    """The sum over cells of weight × first × second'."""
    if first.length == 1:
        return first.dense()[:, 0] @ second.contract(weight).T
    if second.length == 1:
        return first.contract(weight) @ second.dense()[:, 0].T
    if isinstance(first, Factored) and isinstance(second, Factored):
        return first.design.cross(second.design, weight)
    a, b = first.dense(), second.dense()
    if len(a) <= len(b):
        a = a * weight
    else:
        b = b * weight
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T


def _add_dense_products(half: Array, wide: Dense, others: list[tuple[Dense, Array]]) -> None:
    """Partners that cover the same coefficients are added up before they are multiplied."""
    sums: dict[tuple[int, int], Array] = {}
    for other, weight in others:
        if (key := (other.span.start, other.span.stop)) in sums:
            sums[key] += other.array * weight
        else:
            sums[key] = other.array * weight
    rows = wide.array.reshape(len(wide.array), -1)
    for (start, stop), array in sums.items():
        half[wide.span, start:stop] += rows.dot(array.reshape(stop - start, -1).T)


def _add_chain_product(half: Array, chain: Chain, right: dict[Factored, Array]) -> None:
    """Add the products of a chain with designs, through matrix products over the pools."""
    order = slice(None, None, -1 if chain.backward else 1)
    sides = []
    for side in (chain.local, right):
        ends = np.cumsum([basis.design.n_channels for basis in side])
        places = {basis: slice(end - basis.design.n_channels, end) for basis, end in zip(side, ends, strict=True)}
        array = np.empty((chain.length, ends[-1], chain.pools))
        for basis, place in places.items():
            np.multiply(side[basis][:, None], basis.design.channels, out=array[order][:, place])
        sides.append((array, places))
    (early, early_places), (late, late_places) = sides
    sums = np.zeros((*early.shape[:2], *late.shape[:2]))
    _ordered_sums(early, chain.b[order], late, sums)
    sums = sums[order, :, order]
    for first, rows in early_places.items():
        reduced = first.design.to_columns(sums[:, rows]).transpose(1, 2, 0)
        for second, columns in late_places.items():
            half[second.span, first.span] += second.design.to_columns(reduced[:, columns])


def _ordered_sums(early: Array, b: Array, late: Array, out: Array) -> None:
    """out[s, i, t, j] = the sum over pools of early[s, i] × b[s + 1] ⋯ b[t − 1] × late[t, j], for s < t.

    With P the running product of b, the middle factor is P[t − 1] / P[s], and the sum is a matrix product. Where P
    is too extreme to divide by, time is cut in two and the products are taken outwards from the cut.
    `early` and `late` are overwritten.
    """
    length = len(b)
    if length < 2:
        return
    running = np.ones((length - 1, b.shape[1]))
    for t in range(1, length - 1):
        np.multiply(running[t - 1], b[t], out=running[t])
    if running.min() > 1e-100 and running.max() < 1e100:
        early[:-1] *= (1 / running)[:, None]
        late[1:] *= running[:, None]
        for start in range(1, length, 16):
            stop = min(start + 16, length)
            before = np.arange(stop - 1)[:, None] < np.arange(start, stop)
            out[: stop - 1, :, start:stop] = _over_pools(early[: stop - 1], late[start:stop]) * before[:, None, :, None]
        return
    cut, one = length // 2, np.ones((1, b.shape[1]))
    to_cut = np.cumprod(np.concatenate([one, b[cut - 1 : 0 : -1]]), axis=0)[::-1]
    from_cut = np.cumprod(np.concatenate([one, b[cut:-1]]), axis=0)
    out[:cut, :, cut:] = _over_pools(early[:cut] * to_cut[:, None], late[cut:] * from_cut[:, None])
    for part in (slice(None, cut), slice(cut, None)):
        _ordered_sums(early[part], b[part], late[part], out[part, :, part])


def _over_pools(a: Array, b: Array) -> Array:
    pools = a.shape[2]
    return (a.reshape(-1, pools) @ b.reshape(-1, pools).T).reshape(*a.shape[:2], *b.shape[:2])
