"""Cheap surrogates for a large likelihood, on which most of the search is done. The real one checks the result."""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from cmrmodels._util import Array
from cmrmodels.core.likelihood import Cases, Likelihood, Objective
from cmrmodels.core.optimize import (
    MIDWAY_WEIGHT,
    Expectations,
    Function,
    Problem,
    Search,
    first_maximum,
    maximize,
    search,
)
from cmrmodels.data import group_rows

# Below this many cells a step costs little anyway.
_LARGE = 50_000
# About the number of times that (1 | unit) multiplies them, or a table for each unit.
_NODES = 20
# A large fit ends when no predictor would move by this much: a further step would cost more than it shows.
LARGE_PRECISION = 1e-5
# A surrogate is useless if its log-likelihood is off by the first of these, right about the boundaries below the
# second, and exact to rounding below the third.
_USELESS, _CLOSE, _EXACT = 1.0, 1e-2, 1e-5
# The degree of the interpolating polynomial, by the number of continuous covariates.
_DEGREES = {1: 14, 2: 6, 3: 5, 4: 4}


def is_large(likelihood: Likelihood) -> bool:
    if likelihood.data.geometry is not None:
        # What is dear is a table of hazards for each unit.
        return any("detector" in own.axes.others and own.variables("unit") for own in likelihood.layout.components)
    nodes = _NODES ** (
        len(likelihood.layout.unit_sds) + (likelihood.family.tabulated and likelihood.layout.n_pools > 1)
    )
    return len(likelihood.cases.pool) * likelihood.data.n_occasions * nodes > _LARGE


def interpolated(likelihood: Likelihood, problem: Problem) -> Problem | None:
    """The likelihood from a few pools that stand in for all the others.

    An additive likelihood is a sum of statistics times smooth functions of the continuous covariates. Each function is
    nearly the polynomial through its values at a few well-spread pools, so each unit's statistics can be shared out
    among those pools by the weights of that interpolation. With ``(1 | unit)``, or in a tabulated family, the same
    holds for each history apart.
    """
    layout, tabulated = likelihood.layout, likelihood.family.tabulated
    if not (likelihood.pooled or layout.unit_sds or tabulated) or layout.variables("varying"):
        return None
    values = [
        np.nan_to_num(layout.source.covariate(name).values[0, layout.row_of]) for name in layout.variables("unit")
    ]
    smooth = [own for own in values if own.dtype.kind == "f" and len(np.unique(own[:2000])) > 30]
    if len(smooth) not in _DEGREES:
        return None
    keys = [own for own in values if not any(own is other for other in smooth)]
    keys += [layout.windows.first[layout.row_of]] * bool(layout.variables("history"))
    keys += list(likelihood.by_pool.surveyed) if np.ndim(likelihood.by_pool.surveyed) else []
    group, first = group_rows(keys, layout.n_pools)
    points = math.comb(_DEGREES[len(smooth)] + len(smooth), len(smooth))
    if likelihood.pooled:
        worthwhile = len(first) * points <= len(likelihood.cases.pool) / 5
    elif tabulated:
        worthwhile = len(first) * points <= layout.n_pools / 2
    else:
        alike = np.unique(group[layout.pool_of] * len(likelihood.freq) + likelihood.history_of, return_counts=True)[1]
        worthwhile = np.minimum(alike, points).sum() <= len(likelihood.cases.pool) / 4
    if not worthwhile:
        return None
    groups = []
    for number in range(len(first)):
        if len(members := np.flatnonzero((group == number) & (layout.last >= layout.first))):
            groups.append((members, *_interpolation([own[members] for own in smooth])))
    pools = np.concatenate([members[chosen] for members, chosen, _ in groups])
    cases = _shared_sums(likelihood, groups, pools) if likelihood.pooled else _shared_histories(likelihood, groups)
    limits = None if problem.limits is None else likelihood.barrier(likelihood.batches_of(pools))
    return replace(problem, function=Objective(likelihood.parts(cases), len(likelihood.typical)), limits=limits)


def _shared_sums(likelihood: Likelihood, groups: list[tuple[Array, Array, Array]], pools: Array) -> Cases:
    sums = {
        name: np.hstack([(own if len(at) == own.shape[1] else own[:, at]) @ weights for at, _, weights in groups])
        for name, own in likelihood.cases.data.statistics.items()
    }
    return Cases(pools, replace(likelihood.by_pool.pools(pools), statistics=sums), np.ones(len(pools)))


def _shared_histories(likelihood: Likelihood, groups: list[tuple[Array, Array, Array]]) -> Cases:
    """A history that fewer pools have than would stand in for them keeps its own, unless pools are what is dear."""
    layout, found = likelihood.layout, []
    counts = sparse.csr_array((likelihood.data.freq * 1.0, (layout.pool_of, likelihood.history_of)))
    for members, chosen, weights in groups:
        own = counts[members].tocoo()
        common = np.bincount(own.col, minlength=own.shape[1]) > len(chosen) * (not likelihood.family.tabulated)
        shares, rare = (weights.T @ own) * common, ~common[own.col] & (own.data > 0)
        node, history = np.nonzero(shares)
        found.append((members[chosen][node], history, shares[node, history]))
        found.append((members[own.row[rare]], own.col[rare], own.data[rare]))
    pool, history, weight = map(np.concatenate, zip(*found, strict=True))
    return Cases(pool, likelihood.by_history.pools(history), weight)


def _interpolation(covariates: list[Array]) -> tuple[Array, Array]:
    """Some well-spread points, and points × those: the weights that interpolate a polynomial from them."""
    degree = _DEGREES[len(covariates)]
    single = [
        np.polynomial.chebyshev.chebvander(2 * (x - x.min()) / (np.ptp(x) or 1) - 1, degree).T for x in covariates
    ]
    powers = [p for p in itertools.product(range(degree + 1), repeat=len(single)) if sum(p) <= degree]
    basis = np.array([math.prod(own[power] for own, power in zip(single, p, strict=True)) for p in powers])
    upper, order = linalg.qr(basis, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(np.diag(upper)) > 1e-7 * abs(upper[0, 0])).sum())
    weights = np.empty((len(order), rank))
    weights[order] = linalg.solve_triangular(upper[:rank, :rank], upper[:rank], check_finite=False).T
    return order[:rank], weights


def thinned_maximum(likelihood: Likelihood, problem: Problem) -> Array | None:
    """The maximum for every twelfth case, which is good only for a starting point."""
    cases, chosen = likelihood.cases, slice(None, None, 12)
    if (
        problem.limits is not None
        or likelihood.size_parts
        or len(cases.pool) < max(12 * 12 * len(likelihood.typical), 2400)
    ):
        return None
    sample = Cases(cases.pool[chosen], cases.data.pools(chosen), cases.weight[chosen])
    thinned = replace(problem, function=Objective(likelihood.parts(sample), len(likelihood.typical)), precision=0.02)
    top = maximize(thinned, likelihood.start, 15)
    return top.z if top is not None and top.interior else None


def exact_value(likelihood: Likelihood, surrogate: Function, z: Array) -> float | None:
    """The real value, if it and its slope are the surrogate's to rounding error. So is the dearer curvature, then."""
    (value, gradient), (own, slope) = likelihood.objective.gradient(z), surrogate.gradient(z)
    return value if np.abs(np.append(gradient - slope, value - own)).max() < _EXACT else None


def search_surrogate(
    likelihood: Likelihood,
    problem: Problem,
    surrogate: Problem,
    expected: Expectations,
    maxiter: int,
    restarts: int | None,
) -> Search | None:
    """Search the surrogate, and finish its best maxima on the real problem. None if the two disagree."""
    # A surrogate of histories is itself large enough to gain from a better start.
    start = None if likelihood.pooled else thinned_maximum(likelihood, problem)
    surrogate = replace(surrogate, precision=Problem.precision)
    first = maximize(surrogate, likelihood.start if start is None else start, min(maxiter, 100))
    if (
        first is None
        or not first.converged
        or not (error := abs(problem.function.value(first.z) - first.value)) < _USELESS
    ):
        return None
    surrogate = replace(surrogate, margin=3 * error)
    found, best = search(surrogate, first, likelihood.start, expected, maxiter, restarts), None
    if (
        error < _EXACT
        and found.best.converged
        and problem.limits is None
        and (value := exact_value(likelihood, surrogate.function, found.best.z))
    ):
        return replace(found, best=replace(found.best, value=value))
    rivals = [top for top in found.others[:2] if abs(top.value - found.best.value) < surrogate.margin]
    for top in [found.best, *rivals]:
        z, weight = (top.z, top.weight) if error < _CLOSE else (top.midway, MIDWAY_WEIGHT)
        other = first_maximum(problem, z, top.midway, maxiter, weight)
        best = other if best is None or (other is not None and other.value > best.value) else best
    if best is None or not best.converged or best.value <= first.value - _USELESS:
        return None
    # The surrogate's ties are too rough to compare with the exact maximum.
    return replace(found, best=best, ties=())
