"""New data from a model, and the counts that it expects."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from cmrmodels._util import Array
from cmrmodels.core._batch import split
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.data import Histories
from cmrmodels.data._encounters import Encounters
from cmrmodels.data._parse import NOT_SURVEYED
from cmrmodels.data._rows import first_true, group_rows
from cmrmodels.data._sample import Sample
from cmrmodels.exceptions import ModelError

_MOST_UNITS = 50_000_000


class Simulator:
    """Draws data sets with the same units, covariates and surveys, given whatever the likelihood is conditional on.

    A full likelihood draws a whole population of size N and keeps those seen. Removals happen at each occasion's
    observed rate.
    """

    def __init__(self, likelihood: Likelihood, z: Array) -> None:
        self._likelihood, layout = likelihood, likelihood.layout
        data, pools = layout.source.data, np.arange(layout.n_pools)
        self._removal = removal_rates(likelihood)
        with np.errstate(all="ignore"):
            parts = [likelihood.batch(pools[p], once=True).values(z)[0] for p in split(layout.predictors, pools)]
        self._thetas = [
            {k: np.hstack([part[c][k] for part in parts]) for k in parts[0][c]} for c in range(layout.classes)
        ]
        self._whole = likelihood.size_name is not None and likelihood.family.conditional_on == "seen"
        self._rows = np.repeat(np.arange(len(data)), data._freq)
        if self._whole:
            own = likelihood.groups[1]
            size = np.round(likelihood.seen_by_group[0] + self._thetas[0][str(likelihood.size_name)][0, own])
            if not size.sum() <= _MOST_UNITS:
                raise ModelError(
                    f"N is {size.sum():.3g}, too many to simulate. These data may not be able to estimate it."
                )
            self._rows = np.repeat(layout.row_of[own], size.astype(int))
        self._template = data._take(self._rows)
        units = self._template._units.reset_index(drop=True)
        if self._whole:
            units = units[layout.predictors[str(likelihood.size_name)].component.variables("unit")]
        self._template._units, self._template._freq = units, np.ones(len(units), np.int64)
        self._template._varying = {
            name: frame.reset_index(drop=True) for name, frame in self._template._varying.items() if not self._whole
        }

    def draw(self, rng: np.random.Generator) -> Encounters:
        data = self._template
        symbols = np.hstack([self._symbols(sample, pools, rng) for sample, pools in self._blocks])
        seen, t = symbols == 1, np.arange(len(symbols))[:, None]
        end = np.full(len(self._rows), len(symbols))
        if data._is_marray:
            end = first_true(seen & (t > first_true(seen, 0)), 0)
        elif self._removal.any():
            end = first_true(seen & (rng.random(seen.shape) < self._removal[:, None]), 0)
        new = data._with_symbols(np.where(seen & (t > end), 0, symbols).T)
        new._removed = end < len(symbols)
        if self._whole:
            if not seen.any():
                raise ModelError("No unit was seen in this simulation.")
            new = new._take(np.flatnonzero(seen.any(axis=0)))
            new._units = new._units.reset_index(drop=True)
        if isinstance(new, Histories) and new._successes is not None:
            new._units = new._units.assign(**{new._successes: seen.sum(axis=0)})
        return new

    @cached_property
    def _blocks(self) -> list[tuple[Sample, Array]]:
        """The units to draw for and their pools, a few million cells at a time."""
        likelihood, size = self._likelihood, max(2_000_000 // self._template.n_occasions, 1)
        blocks = []
        for rows in np.split(self._rows, range(size, len(self._rows), size)):
            sample = likelihood.histories.units(likelihood.history_of[rows])
            blocks.append((replace(sample, removed=np.zeros(len(rows), bool)), likelihood.layout.pool_of[rows]))
        return blocks

    def _symbols(self, sample: Sample, pools: Array, rng: np.random.Generator) -> Array:
        likelihood = self._likelihood
        must_be_seen = likelihood.family.conditional_on == "seen" and not self._whole
        symbols, waiting = np.zeros(sample.symbols.shape, np.int8), np.arange(len(pools))
        done = np.zeros(len(pools), bool)
        for attempt in range(200):
            # The few units that are seldom seen get many tries at once.
            tries = np.repeat(waiting, 1 if attempt < 3 else max(min(2**attempt, 200_000 // len(waiting)), 1))
            own = sample if attempt == 0 else sample.units(tries)
            drawn = np.where(
                own.surveyed, likelihood.family.draw(self._theta(pools[tries], rng), own, rng), NOT_SURVEYED
            )
            # A family that is conditional on the first season leaves a unit blank if it was not seen in it.
            good = (
                (drawn > 0).any(axis=0) if must_be_seen or likelihood.family.conditional_on == "first" else slice(None)
            )
            symbols[:, tries[good]] = drawn[:, good]
            done[tries[good]] = True
            if not len(waiting := np.flatnonzero(~done)):
                return symbols
        raise ModelError("Some units are almost never seen under these parameters, so they cannot be simulated.")

    def _theta(self, pools: Array, rng: np.random.Generator) -> dict[str, Array]:
        theta = {name: values[:, pools] for name, values in self._thetas[0].items()}
        if len(self._thetas) > 1:
            mixture = (rng.random(len(pools)) > theta["pi"].cumsum(axis=0)[:-1]).sum(axis=0)
            theta = {name: np.choose(mixture, [own[name][:, pools] for own in self._thetas]) for name in theta}
        return theta


def removal_rates(likelihood: Likelihood) -> Array:
    """For each occasion, the share of the encounters that ended in removal."""
    sample, freq = likelihood.histories, likelihood.freq
    removed = np.bincount(sample.last[sample.removed], freq[sample.removed], len(sample.symbols))
    return removed / np.maximum(sample.seen @ freq, 1) if removed.any() else removed


def history_table(likelihood: Likelihood, z: Array) -> pd.DataFrame:
    layout, sample = likelihood.layout, likelihood.histories
    data, history = layout.source.data, likelihood.history_of
    given = {"first": sample.first, "last": sample.last}.get(str(likelihood.family.conditional_on), 0 * sample.first)
    cohort = group_rows([layout.pool_of, np.append(sample.season, -1)[given][history]], len(data))[0]
    case_of, rows = group_rows([layout.pool_of, history], len(data))
    probability = np.exp(likelihood.by_row(z)[rows])
    kept = np.ones(len(rows))
    if isinstance(data, Histories) and not data._is_marray and sample.removed.any():
        rate, own = removal_rates(likelihood)[:, None], sample.units(history[rows])
        kept = np.where(own.seen, np.where(own.removed & (own.occasion == own.last), rate, 1 - rate), 1).prod(axis=0)
    names = dict.fromkeys(name for p in layout.predictors.values() for name in p.component.variables("unit"))
    table = data._units[[name for name in names if name in data._units]].iloc[rows].reset_index(drop=True)
    table.insert(0, "ch", data._take(rows).to_frame()["ch"].to_numpy())  # type: ignore[attr-defined]
    if sample.removed.any():
        table["removed"] = data._removed[rows]
    table["observed"] = np.bincount(case_of, data._freq).astype(np.int64)
    table["probability"] = probability
    table["expected"] = np.bincount(cohort, data._freq)[cohort[rows]] * probability * kept
    return table
