"""The cells of repeated visits within a season: each history that occurs, or the number of times seen."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from cmrmodels._util import Array
from cmrmodels.core.likelihood import Cases, FrequencyTest, Likelihood, removal_rates
from cmrmodels.data import distinct_patterns, group_rows, pack_rows, to_strings
from cmrmodels.exceptions import ModelError
from cmrmodels.inference.gof._cells import Cells, by_class, declared

OTHERS = "(others)"
_CHUNK = 2_000_000
_TINY = np.finfo(float).tiny


class _Class(NamedTuple):
    """A latent class in a season, with a column for each pool: units of it present and absent, and detection."""

    present: Array
    absent: Array
    p: Array
    c: Array


def _seasons(likelihood: Likelihood, z: Array) -> Iterator[tuple[slice, list[_Class]]]:
    thetas, shares = by_class(likelihood, z)
    sample, seasonal = likelihood.histories, likelihood.family.seasonal
    psi = [declared(likelihood, FrequencyTest).presence(theta, likelihood.by_pool) for theta in thetas]
    if psi[0] is None:
        raise ModelError("These expected counts are for one chance of detection at occupied sites. Use gof().")
    for s, visits in enumerate(sample.seasons if seasonal else [slice(None)]):
        classes = zip(shares * likelihood.layout.size, psi, thetas, strict=True)
        yield visits, [_Class(n * o[s], n * (1 - o[s]), own["p"][visits], own["c"][visits]) for n, o, own in classes]


def is_counts(likelihood: Likelihood) -> bool:
    return likelihood.data.kind == "successes"


def _with_seasons(likelihood: Likelihood, season: Array, columns: dict[str, Array]) -> pd.DataFrame:
    labels = {"season": likelihood.layout.source.period_labels[season]} if likelihood.family.seasonal else {}
    return pd.DataFrame(labels | columns)


def mackenzie_bailey_cells(likelihood: Likelihood, z: Array) -> Cells:
    """In each season and cohort, the histories that occur and one cell for all others. `part` is the season.

    A cohort is the sites that had the same visits. The cell of the others adds to χ² exactly what they would add one
    by one, so they need not be listed. Counts of successes have a cell for each count in place of each history.
    """
    layout, sample, alphabet = likelihood.layout, likelihood.histories, likelihood.data.alphabet
    pool_history, counts = likelihood.history_of[layout.row_of], is_counts(likelihood)
    found, theta = [], likelihood.batch(np.zeros(1, int), once=True).thetas(z)[0]
    general = declared(likelihood, FrequencyTest).presence(theta, likelihood.by_pool.pools(np.zeros(1, int))) is None
    for s, (visits, classes) in enumerate([(slice(None), [])] if general else _seasons(likelihood, z)):
        symbols = sample.symbols[visits].T
        seen, surveyed = symbols > 0, sample.surveyed[visits].T
        cohort, examples = group_rows(pack_rows(surveyed), len(symbols))
        outcome, firsts = group_rows(
            [cohort, seen.sum(axis=1) if counts else distinct_patterns(symbols)[1]], len(symbols)
        )
        tally = np.bincount(outcome, likelihood.freq)
        for example, own, pools in zip(examples, _members(cohort[firsts]), _members(cohort[pool_history]), strict=True):
            made, own = surveyed[example], own[tally[own] > 0]
            if not made.any() or not len(own):
                continue
            y = seen[firsts[own]][:, made]
            order = np.argsort(y.sum(axis=1)) if counts else np.lexsort(symbols[firsts[own]].T[::-1])
            y, own, mean = y[order], own[order], _binomial if counts else _by_history
            expected = (
                _from_likelihood(likelihood, z, firsts[own], pools)
                if general
                else sum(
                    mean(y, c.present[pools], c.p[:, pools][made], c.c[:, pools][made])
                    + c.absent[pools].sum() * ~y.any(axis=1)
                    for c in classes
                )
            )
            if len(own) < (int(made.sum()) + 1 if counts else len(alphabet) ** int(made.sum())):
                rest = max(tally[own].sum() - np.sum(expected), 0)
                found.append((s, np.r_[tally[own], 0], np.r_[expected, rest], made, symbols[firsts[own]]))
            else:
                found.append((s, tally[own], expected, made, symbols[firsts[own]]))
    seasons, observed, means, schedules, histories = zip(*found, strict=True)
    sizes = [len(own) for own in observed]
    season = np.repeat(seasons, sizes)

    def labels() -> pd.DataFrame:
        outcomes = [((own == 1).sum(axis=1) if counts else to_strings(own, alphabet)).tolist() for own in histories]
        outcome = np.array(
            [n for own, size in zip(outcomes, sizes, strict=True) for n in [*own, OTHERS][:size]], object
        )
        cohorts = [made.sum() if counts else "".join(np.where(made, "x", ".")) for made in schedules]
        names = ("trials", "successes") if counts else ("visits", "ch")
        return _with_seasons(likelihood, season, {names[0]: np.repeat(cohorts, sizes), names[1]: outcome})

    return Cells(season, np.concatenate(observed), np.concatenate(means), labels)


def _from_likelihood(likelihood: Likelihood, z: Array, histories: Array, pools: Array) -> Array:
    """How many of the units of these pools are expected to have each of these histories."""
    expected, step = np.zeros(len(histories)), max(_CHUNK // 20 // len(histories), 1)
    for own in np.split(pools, range(step, len(pools), step)):
        data = likelihood.by_history.pools(np.tile(histories, len(own)))
        parts = likelihood.parts(
            Cases(np.repeat(own, len(histories)), data, np.ones(len(own) * len(histories))), once=True
        )
        expected += likelihood.layout.size[own] @ np.exp(np.concatenate([p.values(z) for p in parts])).reshape(
            len(own), -1
        )
    sample = likelihood.histories.units(histories)
    return expected * (
        special.comb(sample.surveyed.sum(axis=0), sample.seen.sum(axis=0)) if is_counts(likelihood) else 1
    )


def _members(codes: Array) -> list[Array]:
    """For each code, the positions that have it."""
    return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])


def _by_history(y: Array, present: Array, p: Array, c: Array) -> Array:
    """How many of the units that are present are expected to have each row of `y` for their history."""
    if np.array_equal(p, c):
        terms, chances = [y, ~y], [p, 1 - p]
    else:
        before = y.cumsum(axis=1) > y
        terms, chances = [y & ~before, ~y & ~before, y & before, ~y & before], [p, 1 - p, c, 1 - c]
    flags, logs = np.hstack(terms) * 1.0, np.log(np.maximum(np.vstack(chances), _TINY))
    step = max(_CHUNK // len(present), 1)
    return np.concatenate([np.exp(flags[top : top + step] @ logs) @ present for top in range(0, len(y), step)])


def _binomial(y: Array, present: Array, p: Array, _: Array) -> Array:
    return stats.binom.pmf(y.sum(axis=1)[:, None], y.shape[1], p[0]) @ present


def frequency_cells(likelihood: Likelihood, z: Array) -> Cells:
    """In each season, the number of units that were seen 0, 1, 2, … times; from 1 if only those are in the data."""
    layout, sample = likelihood.layout, likelihood.histories
    lowest, removal = int(likelihood.family.conditional_on == "seen"), removal_rates(likelihood)
    pool_history = likelihood.history_of[layout.row_of]
    parts = []
    for s, (visits, classes) in enumerate(_seasons(likelihood, z)):
        trials = sample.surveyed[visits].sum(axis=0)
        times = np.arange(trials.max() + 1)
        observed = np.bincount(sample.seen[visits].sum(axis=0), likelihood.freq * (trials > 0), len(times))
        expected = np.zeros((len(times), layout.n_pools))
        for own in classes:
            if is_counts(likelihood):
                expected += stats.binom.pmf(times[:, None], trials[pool_history], own.p[0]) * own.present
            else:
                expected += _times_seen(own.p, own.c, removal[visits], len(times)) * own.present
            expected[0] += own.absent
        if lowest:
            expected *= layout.size / np.maximum(expected[1:].sum(axis=0), _TINY)
        expected = expected @ (trials[pool_history] > 0)
        parts.append(np.array([0 * times + s, times, observed, expected])[:, lowest:])
    season, count, observed, expected = np.hstack(parts)

    def labels() -> pd.DataFrame:
        return _with_seasons(likelihood, season.astype(int), {"times_seen": count.astype(int)})

    return Cells(season.astype(int), observed, expected, labels).possible()


def _times_seen(p: Array, c: Array, removal: Array, size: int) -> Array:
    """Counts × pools: the chance that a unit which is present is seen that often. An encounter may end in removal."""
    free, removed = np.zeros((2, size, p.shape[1]))
    free[0] = 1
    for t, rate in enumerate(removal):
        top = min(t + 1, size - 1)
        caught = free[:top] * c[t]
        caught[:1] = free[:top][:1] * p[t]
        free[:top] -= caught
        free[1 : top + 1] += caught * (1 - rate)
        removed[1 : top + 1] += caught * rate
    return free + removed
