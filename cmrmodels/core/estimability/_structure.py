"""What a design can identify, whatever the data turn out to be.

A direction in parameter space cannot be identified if no history that might have occurred changes its probability
along it. So the number of parameters is the rank of the scores of possible histories, at a point with nothing special
about it (Catchpole & Morgan 1997, Biometrika 84:187). The observed histories come first. To those are added made-up
ones, for the pools that carry information which no other pool does.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core.autodiff import Values
from cmrmodels.core.estimability._boundary import boundary_sides
from cmrmodels.core.estimability._uncertainty import Uncertainty
from cmrmodels.core.estimability._uncertainty import basis as basis_of
from cmrmodels.core.likelihood import Cases, Family, Likelihood, Objective, Part, Simulator, Thetas, cohorts_of
from cmrmodels.core.optimize import Problem, is_curved, restart_points
from cmrmodels.data import NOT_SURVEYED, RECOVERED, RELEASED, group_rows

# Rounding leaves eigenvalues near 1e-16, and parameters that only the link's curvature separates give about 1e-6.
_ZERO = 1e-12
# A score that is smaller than this is rounding noise, as is a slope that is this share of the largest.
_NO_SCORE, _NO_SLOPE = 1e-7, 1e-9
_CELLS = 100_000
# The kinds of data in which not every sequence of symbols can occur. So many units are simulated for each coefficient,
# and at least so many of each cohort.
_SIMULATED, _EACH, _FEWEST = ("states", "fates", "known fates", "nests", "places", "places by season"), 40, 8
# So many logits below a typical value, a probability is lost in the rounding of its complement.
_NEVER = 40.0


def generic_point(likelihood: Likelihood, problem: Problem) -> Array:
    """A possible point with nothing special about it."""
    size, random = likelihood.coordinates.size, likelihood.coordinates.random
    start = likelihood.start + random * np.random.default_rng(1).normal(0, 0.1, size)
    some = replace(problem, function=Objective(likelihood.case_parts[:1] + likelihood.size_parts, size))
    found = next(restart_points(some, start, scale=0.5))[0]
    return start if found is None else found


def with_empty_occasions(likelihood: Likelihood, z: Array, uncertainty: Uncertainty) -> Uncertainty:
    """Add what a full likelihood cannot identify once detection is estimated at 0 somewhere.

    The conditional likelihood shows that as a ridge. The term for N tilts the ridge towards the smallest population,
    with no evidence from the data, and its end then looks like an ordinary boundary.
    """
    if likelihood.size_name is None or not uncertainty.flat.size:
        return uncertainty
    coordinates, empty = likelihood.coordinates, boundary_sides(likelihood, z, uncertainty) < 0
    for name, own in coordinates.samples.items():
        component = coordinates.predictors[name].component
        empty[own] &= component.parameter.detection and component.link.open and likelihood.layout.classes == 1
    outwards = coordinates.project(-1.0 * empty)
    if not empty.any() or np.abs(coordinates.rows @ outwards + empty).max() > _NO_SCORE:
        return uncertainty
    generic = uncertainty.generic + _NEVER * outwards
    most = uncertainty.flat.shape[1] + uncertainty.pinned.shape[1]
    found = null_space(likelihood, generic, most, basis_of(coordinates.rows[empty].T))
    more = found.shape[1] > uncertainty.confounded.shape[1]
    return replace(uncertainty, generic=generic, confounded=found) if more else uncertainty


def null_space(likelihood: Likelihood, generic: Array, most: int, shut: Array | None = None) -> Array:
    """An orthonormal basis of the directions, at most `most`, that cannot be identified at `generic`.

    The directions `shut` are taken as known, and the histories that depend on them as impossible.
    """
    fixed = ~likelihood.coordinates.random
    shut = np.zeros((fixed.sum(), 0)) if shut is None else shut[fixed]
    # Pools by the thousand repeat one another, so an even sample stands in for them unless it leaves a doubt.
    parts = likelihood.case_parts
    sizes = [
        replace(part, function=partial(_log_expected, likelihood, season))
        for part in likelihood.size_parts
        for season in range(len(likelihood.seen_by_group))
    ]
    for chosen in [parts[:: len(parts) // 2], parts] if len(parts) > 3 else [parts]:
        observed = list(_unit_scores(chosen + sizes, generic, fixed, shut))
        gram: Array = sum((scores @ scores.T for scores in observed), shut @ shut.T)
        values, vectors = np.linalg.eigh(gram)
        if not (null := values < _ZERO * max(values[-1], 1)).any():
            return np.zeros((len(generic), 0))
        # A case with leverage near 1 is the only one to inform on some direction.
        spread = (vectors[:, ~null] / np.sqrt(values[~null])).T
        leverage = np.concatenate([((spread @ scores) ** 2).sum(axis=0) for scores in observed[: len(chosen)]])
        pools = np.concatenate([part.batch.pools for part in chosen])
        for made_up in _possible(likelihood, generic, pools, leverage):
            for scores in _unit_scores(made_up, generic, fixed, shut):
                gram += scores @ scores.T
            if is_curved(gram, _ZERO * max(gram.trace(), 1)):
                return np.zeros((len(generic), 0))
        values, vectors = np.linalg.eigh(gram)
        null = (values < _ZERO * max(values[-1], 1)) & (np.arange(len(values)) < most)
        basis = np.zeros((len(generic), null.sum()))
        basis[fixed] = vectors[:, null]
        if chosen is parts or _flat_for_all(likelihood, generic, basis):
            break
    return basis


def _log_expected(likelihood: Likelihood, season: int, thetas: Thetas) -> Values:
    """The number seen in each season is one observation, and what it tells is its own expectation."""
    return likelihood.log_expected(thetas)[season]


def _flat_for_all(likelihood: Likelihood, generic: Array, basis: Array) -> bool:
    gradient = likelihood.objective.gradient(generic)[1]
    return bool(np.abs(gradient @ basis).max(initial=0) <= _NO_SLOPE * np.abs(gradient).max())


def _unit_scores(parts: list[Part], z: Array, fixed: Array, shut: Array) -> Iterator[Array]:
    for values, scores in Objective(parts, len(z)).scores(z):
        lengths = np.linalg.norm(scores := scores[fixed], axis=0)
        # A history that fixed values forbid has no score, and one that is certain has only rounding noise.
        usable = (
            np.isfinite(values + lengths) & (lengths > _NO_SCORE) & (np.abs(shut.T @ scores) < _NO_SCORE).all(axis=0)
        )
        yield np.where(usable, scores, 0) / np.where(usable, lengths, 1)


def _possible(likelihood: Likelihood, generic: Array, pools: Array, leverage: Array) -> Iterator[list[Part]]:
    """Possible histories. If they are many a part of them comes first, and is often enough."""
    layout = likelihood.layout
    need = np.zeros(layout.n_pools)
    np.maximum.at(need, pools, leverage)
    followed = np.where(layout.last >= layout.first, layout.last - layout.first + 1, 0)
    need[np.argsort(-followed, kind="stable")[:2]] = 2
    candidates = np.argsort(-need, kind="stable")
    candidates = candidates[followed[candidates] > 0]
    if likelihood.data.kind in _SIMULATED and type(likelihood.family).draw is not Family.draw:
        return _simulated(likelihood, generic, candidates[: max((need > 0.9).sum(), _EACH)])
    return _made_up(likelihood, candidates, need)


def _simulated(likelihood: Likelihood, generic: Array, pools: Array) -> Iterator[list[Part]]:
    """Histories from the model itself, which alone knows what can follow what: as many for each cohort of the pools."""
    layout, examples, rng = likelihood.layout, cohorts_of(likelihood)[1], np.random.default_rng(0)
    examples = examples[np.isin(layout.pool_of[examples], pools)]
    rows = np.repeat(examples, max(_EACH * (~likelihood.coordinates.random).sum() // len(examples), _FEWEST))
    sample, pool = Simulator(likelihood, generic, rows).histories(rng)
    distinct = group_rows([pool, *sample.history_keys], len(pool))[1]
    distinct = distinct[np.argsort(pool[distinct], kind="stable")]
    cases = Cases(pool[distinct], likelihood.describe(sample.units(distinct)), np.ones(len(distinct)))
    yield likelihood.parts(cases, once=True)


def _made_up(likelihood: Likelihood, candidates: Array, need: Array) -> Iterator[list[Part]]:
    layout, condition = likelihood.layout, likelihood.family.conditional_on
    histories, size = likelihood.histories, layout.source.data.n_occasions
    first, last = layout.first, layout.last
    templates = _templates(size, histories.seen.sum(axis=1) > 0, condition == "seen" or likelihood.family.seasonal)
    count = max(_CELLS // templates.size, min((need > 0.9).sum(), 30 * _CELLS // templates.size), 2)
    chosen = np.sort(candidates[:count])
    if histories.kind == "recoveries":
        pool, symbols = _recoveries(likelihood, chosen)
    else:
        pool, seen = np.repeat(chosen, templates.shape[1]), np.tile(templates, len(chosen))
        surveyed = histories.surveyed[:, likelihood.history_of[layout.row_of[pool]]]
        # A pool's earliest cohort is enough: those of its units that are seen again start the later ones.
        if condition in ("first", "last"):
            period = histories.season[:, None]
            start = (period == (first if condition == "first" else last)[pool]) & surveyed
            seen &= (period >= first[pool]) if condition == "first" else (period <= last[pool])
            seen |= start & (start.cumsum(axis=0) == 1) & ~(seen & start).any(axis=0)
        # Where there are several ways to be seen, such as states or counts, each encounter takes one at random.
        ways = 10 if likelihood.data.holds_counts else len(likelihood.data.alphabet)
        which = np.random.default_rng(0).integers(1, ways, seen.shape) if ways > 2 else np.int8(1)
        symbols = np.where(surveyed, seen * which, NOT_SURVEYED)
    possible = (symbols > 0).any(axis=0) | (condition is None)
    early = np.random.default_rng(0).random(len(pool)) < (0.3 if len(chosen) > 2 and symbols.size > _CELLS / 2 else 1)
    for own in (own for own in (possible & early, possible & ~early) if own.any()):
        sample, pools = histories.with_symbols(symbols[:, own]), pool[own]
        if histories.living is not None:
            # Each history might have ended in either fate.
            twice, living = np.divmod(np.arange(2 * len(pools)), 2)
            sample, pools = replace(sample.units(twice), living=living > 0), pools[twice]
        yield likelihood.parts(Cases(pools, likelihood.describe(sample), np.ones(len(pools))), once=True)


def _recoveries(likelihood: Likelihood, pools: Array) -> tuple[Array, Array]:
    """Every fate of every release in these pools: each one's pool, and its symbols."""
    layout, period = likelihood.layout, likelihood.histories.occasion
    rows = np.flatnonzero(np.isin(layout.pool_of, pools) & (layout.windows.last >= 0))
    pool, release = np.unique([layout.pool_of[rows], layout.windows.first[rows]], axis=1)
    cohort, death = np.nonzero(np.arange(len(period) + 1) >= release[:, None])
    return pool[cohort], RELEASED * (period == release[cohort]) + RECOVERED * (period == death)


def _templates(size: int, ever_seen: Array, both_ends: bool) -> Array:
    """Occasions × histories that between them end, begin and have a gap at every occasion."""
    t, at = np.arange(size)[:, None], np.arange(size)
    kinds = [t == at, (t == at) | (t == size - 1), (t <= at) & ever_seen[:, None], np.zeros((size, 1), bool)]
    if both_ends or size < 40:
        kinds += [(t == at) | (t == 0), (t >= at) & ever_seen[:, None]]
    rng = np.random.default_rng(0)
    return np.hstack([*kinds, rng.random((size, size + 8)) < rng.uniform(0.15, 0.7, size + 8)])
