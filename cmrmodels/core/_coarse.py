"""Cheap stand-ins for a large likelihood, on which most of the search is done. The real one checks the result."""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy import linalg

from cmrmodels._util import Array
from cmrmodels.core._likelihood import Cases, Likelihood
from cmrmodels.core._objective import Objective
from cmrmodels.core._surface import Surface
from cmrmodels.data._rows import group_rows

# Below this many cells a step costs little anyway.
_LARGE = 50_000
# The degree of the interpolating polynomial, by the number of continuous covariates.
_DEGREES = {1: 14, 2: 6, 3: 5, 4: 4}


def is_large(likelihood: Likelihood) -> bool:
    return len(likelihood.cases.pool) * likelihood.layout.source.data.n_occasions > _LARGE


def interpolated(likelihood: Likelihood, surface: Surface) -> Surface | None:
    """The likelihood from a few pools that stand in for all the others.

    An additive likelihood is a sum of statistics times smooth functions of the continuous covariates. Each function is
    nearly the polynomial through its values at a few well-spread pools, so each unit's statistics can be shared out
    among those pools by the weights of that interpolation.
    """
    layout = likelihood.layout
    components = [predictor.component for predictor in layout.predictors.values()]
    if not likelihood.pooled or any(component.variables("varying") for component in components):
        return None
    names = dict.fromkeys(name for component in components for name in component.variables("unit"))
    values = [np.nan_to_num(layout.source.covariate(name).values[0, layout.row_of]) for name in names]
    smooth = [own for own in values if own.dtype.kind == "f" and len(np.unique(own[:2000])) > 30]
    if len(smooth) not in _DEGREES:
        return None
    keys = [own for own in values if not any(own is other for other in smooth)]
    keys += [layout.windows.first[layout.row_of]] * any(c.variables("history") for c in components)
    keys += list(likelihood.pool_survey.surveyed) if np.ndim(likelihood.pool_survey.surveyed) else []
    group, first = group_rows(keys, layout.n_pools)
    if len(first) * math.comb(_DEGREES[len(smooth)] + len(smooth), len(smooth)) > layout.n_pools / 5:
        return None
    statistics, nodes, sums = likelihood.cases.survey.statistics, [], []
    for number in range(len(first)):
        members = np.flatnonzero((group == number) & (layout.last >= layout.first))
        if len(members):
            chosen, weights = _interpolation([own[members] for own in smooth])
            nodes.append(members[chosen])
            whole = len(members) == layout.n_pools
            sums.append({name: (own if whole else own[:, members]) @ weights for name, own in statistics.items()})
    pools, shared = np.concatenate(nodes), {name: np.hstack([own[name] for own in sums]) for name in statistics}
    cases = Cases(pools, replace(likelihood.pool_survey.pools(pools), statistics=shared), np.ones(len(pools)))
    limits = None if surface.limits is None else likelihood.barrier(likelihood.batches_of(pools))
    return replace(surface, likelihood=Objective(likelihood.parts(cases), len(likelihood.typical)), limits=limits)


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


def thinned(likelihood: Likelihood, surface: Surface) -> Surface | None:
    """The likelihood of every twelfth case, which is good only for a starting point."""
    cases, chosen = likelihood.cases, slice(None, None, 12)
    if (
        surface.limits is not None
        or likelihood.size_parts
        or len(cases.pool) < max(12 * 12 * len(likelihood.typical), 2400)
    ):
        return None
    sample = Cases(cases.pool[chosen], cases.survey.pools(chosen), cases.weight[chosen])
    return replace(surface, likelihood=Objective(likelihood.parts(sample), len(likelihood.typical)), precision=0.02)
