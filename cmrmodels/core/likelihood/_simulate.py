"""New data from a model, and the counts that it expects."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from cmrmodels._util import Array
from cmrmodels.core.likelihood._fit_tests import FindsTest
from cmrmodels.core.likelihood._likelihood import Likelihood
from cmrmodels.core.likelihood._theta import Theta
from cmrmodels.data import NOT_SURVEYED, RELEASED, CaptureHistories, Contents, blurred, first_true, group_rows
from cmrmodels.exceptions import ModelError

_MOST_UNITS = 50_000_000
# The most numbers in one block of units that are drawn together.
_BLOCK = 2_000_000


class Simulator:
    """Draws data sets with the same units, covariates and surveys, given whatever the likelihood is conditional on.

    A full likelihood draws a whole population of size N and keeps those seen. Removals happen at each occasion's
    observed rate. `rows` has a row of the data for each unit to draw, if not all are wanted. With a density `draw`
    makes the number seen Poisson, and then gives each unit's season in `seasons`.
    """

    def __init__(
        self, likelihood: Likelihood, z: Array, rows: Array | None = None, seasons: Array | None = None
    ) -> None:
        self._likelihood, self._z, self._seasons, layout = likelihood, z, seasons, likelihood.layout
        self._poisson = likelihood.density_name is not None and rows is None
        data, self._removal, self._thetas = likelihood.data, removal_rates(likelihood), likelihood.parameters(z)
        if rows is None:
            data.need_whole_units("Simulation")
        self._whole = likelihood.size_name is not None and likelihood.family.conditional_on == "seen"
        self._rows = np.repeat(np.arange(len(data)), data.freq) if rows is None else rows
        if self._whole:
            own = likelihood.groups[1]
            size = np.round(likelihood.seen_by_group[0] + self._thetas[0][str(likelihood.size_name)][0, own])
            if not size.sum() <= _MOST_UNITS:
                raise ModelError(
                    f"N is {size.sum():.3g}, too many to simulate. These data may not be able to estimate it."
                )
            self._rows = np.repeat(layout.row_of[own], size.astype(int))
        units, varying = data.units.iloc[self._rows], data.take(self._rows).varying
        if self._whole or seasons is not None:
            varying = {name: varying[name] for name in layout.variables("varying")}
            units = units[layout.predictors[str(likelihood.total_name)].component.variables("unit")]
        self._template = replace(
            data.take(self._rows),
            units=units.reset_index(drop=True),
            freq=np.ones(len(units), np.int64),
            varying={name: frame.reset_index(drop=True) for name, frame in varying.items()},
        )

    def histories(self, rng: np.random.Generator) -> tuple[CaptureHistories, Array]:
        """New histories, one for each unit, and their pools."""
        blocks = (self._symbols(sample, pools, rng) for sample, pools in self._blocks)
        living, places, geometry = None, None, self._template.geometry
        if geometry is None:
            symbols = np.hstack(list(blocks))
        else:
            symbols = geometry.totals(places := sparse.vstack([sparse.csr_array(own.T) for own in blocks], "csr")).T
        if self._template.living is not None:
            symbols, living = symbols[:-1], symbols[-1] > 0
        new = self._likelihood.histories.with_symbols(symbols)
        seen, t = symbols > 0, new.occasion
        end = np.full(len(self._rows), len(symbols))
        if self._template.is_marray:
            end = first_true(seen & (t > first_true(seen, 0)), 0)
        elif self._removal.any():
            end = first_true(new.removable & (rng.random(seen.shape) < self._removal[:, None]), 0)
        symbols, spanning, data = np.where(seen & (t > end), 0, symbols), None, self._likelihood.data
        if data.kind == "fates":
            symbols = np.where(t == end, RELEASED, symbols)
        if data.spanning is not None and data.spans is not None:
            totals = data.freq @ np.maximum(data.symbols, 0), data.freq @ data.spanning
            symbols, spanning = blurred(symbols, *totals, data.spans, rng)
        new = replace(new, symbols=symbols, removed=end < len(symbols), living=living, spanning=spanning)
        new = new if geometry is None else replace(new, places=geometry.kept(places, symbols.T > 0))
        return new, self._likelihood.layout.pool_of[self._rows]

    def draw(self, rng: np.random.Generator) -> Contents:
        if self._poisson:
            return self._with_new_numbers(rng).draw(rng)
        drawn = self.histories(rng)[0]
        new = self._template.with_symbols(drawn.symbols.T)
        new = replace(new, removed=drawn.removed, living=drawn.living, places=drawn.places)
        new = new if drawn.spanning is None else replace(new, spanning=drawn.spanning.T)
        if self._whole:
            if not drawn.seen.any():
                raise ModelError("No unit was seen in this simulation.")
            new = new.take(np.flatnonzero(drawn.last >= 0))
            new = replace(new, units=new.units.reset_index(drop=True))
        if new.successes is not None:
            new = replace(new, units=new.units.assign(**{new.successes: drawn.seen.sum(axis=0)}))
        return new

    @cached_property
    def _expected(self) -> Array:
        likelihood = self._likelihood
        with np.errstate(all="ignore"):
            return np.exp(likelihood.log_expected(likelihood.batch(likelihood.groups[1], once=True).thetas(self._z)))

    def _with_new_numbers(self, rng: np.random.Generator) -> "Simulator":
        if not self._expected.sum() <= _MOST_UNITS:
            raise ModelError(f"{self._expected.sum():.3g} units would be detected, which are too many to simulate.")
        likelihood, numbers = self._likelihood, rng.poisson(self._expected)
        if not numbers.any():
            raise ModelError("No unit was seen in this simulation.")
        season, group = np.divmod(np.repeat(np.arange(numbers.size), numbers.ravel()), numbers.shape[1])
        return Simulator(likelihood, self._z, likelihood.layout.row_of[likelihood.groups[1][group]], season)

    @cached_property
    def _height(self) -> int:
        """The rows that the family draws for each unit, without one for the living."""
        data = self._template
        return data.n_occasions if data.geometry is None else data.geometry.usage.size

    @cached_property
    def _most(self) -> int:
        """The most units to draw at once."""
        geometry = self._template.geometry
        return max(_BLOCK // (self._height + (0 if geometry is None else geometry.area.size)), 1)

    @cached_property
    def _blocks(self) -> list[tuple[CaptureHistories, Array]]:
        """The units to draw for and their pools, a few million cells at a time."""
        likelihood, blocks = self._likelihood, []
        for own in (slice(start, start + self._most) for start in range(0, len(self._rows), self._most)):
            sample = likelihood.histories.units(likelihood.history_of[rows := self._rows[own]])
            if self._seasons is not None:
                sample = sample.with_symbols(1 * (sample.season[:, None] == self._seasons[own]))
            blocks.append((replace(sample, removed=np.zeros(len(rows), bool)), likelihood.layout.pool_of[rows]))
        return blocks

    def _symbols(self, sample: CaptureHistories, pools: Array, rng: np.random.Generator) -> Array:
        likelihood = self._likelihood
        must_be_seen = likelihood.family.conditional_on == "seen" and not self._whole
        spatial, size = sample.geometry is not None, self._height
        wide, most = (
            likelihood.data.holds_counts or sample.kind == "states" or spatial,
            self._most if spatial else 200_000,
        )
        symbols = np.zeros((size + (sample.living is not None), len(pools)), np.int64 if wide else np.int8)
        waiting, done = np.arange(len(pools)), np.zeros(len(pools), bool)
        for attempt in range(200):
            # The few units that are seldom seen get many tries at once.
            tries = np.repeat(waiting, 1 if attempt < 3 else max(min(2**attempt, most // len(waiting)), 1))
            own = sample if attempt == 0 else sample.units(tries)
            drawn = np.array(likelihood.family.draw(self._theta(pools[tries], rng), own, rng), symbols.dtype)
            if not spatial:
                drawn[:size][~own.surveyed] = NOT_SURVEYED
            # A family that is conditional on the first season leaves a unit blank if it was not seen in it.
            good = (
                (drawn[:size] > 0).any(axis=0)
                if must_be_seen or likelihood.family.conditional_on == "first"
                else slice(None)
            )
            symbols[:, tries[good]] = drawn[:, good]
            done[tries[good]] = True
            if not len(waiting := np.flatnonzero(~done)):
                return symbols
        raise ModelError("Some units are almost never seen under these parameters, so they cannot be simulated.")

    def _theta(self, pools: Array, rng: np.random.Generator) -> Theta:
        thetas = self._thetas
        if len(thetas) == 1:
            return Theta({name: values[..., pools] for name, values in thetas[0].items()})
        mixture = (rng.random(len(pools)) > thetas[0]["pi"][0].cumsum(axis=0)[:-1, pools]).sum(axis=0)
        return Theta({name: np.stack([own[name] for own in thetas], -2)[..., mixture, pools] for name in thetas[0]})


def removal_rates(likelihood: Likelihood) -> Array:
    """For each occasion, the share of the encounters that ended in removal."""
    sample, freq = likelihood.histories, likelihood.freq
    removed = np.bincount(sample.last[sample.removed], freq[sample.removed], len(sample.symbols))
    return removed / np.maximum(sample.removable @ freq, 1) if removed.any() else removed


def chance_of_removals(likelihood: Likelihood) -> Array:
    """For each distinct history, the chance that its encounters ended as they did, at the observed rates."""
    sample, rate = likelihood.histories, removal_rates(likelihood)[:, None]
    return np.where(sample.removed & (sample.occasion == sample.last), rate, 1 - rate * sample.removable).prod(axis=0)


def cohorts_of(likelihood: Likelihood) -> tuple[Array, Array]:
    """Each row's number, and a row for each, among the groups of one pool and one period that the model is given."""
    sample, pools = likelihood.histories, likelihood.layout.pool_of
    given = {"first": sample.first, "last": sample.last}.get(str(likelihood.family.conditional_on), 0 * sample.first)
    given = sample.first if sample.kind == "places by season" else given
    keys = [np.append(sample.season, -1)[given], likelihood.family.given(sample)]
    return group_rows([pools, *(own[likelihood.history_of] for own in keys if own is not None)], len(pools))


def need_probabilities(data: Contents) -> None:
    """Refuse data whose whole histories cannot be set against their probabilities."""
    if data.kind == "nests":
        raise ModelError(
            "The chance of a nest's whole history depends on when it was checked, which the data do not hold. gof() "
            "and residuals() compare observed and expected failures by day."
        )
    if data.geometry is not None:
        raise ModelError(
            "With places nearly every history is unique, so their counts and the deviance say nothing. gof() compares "
            "the detections with simulated ones, and model.loglikeobs(params) has each unit's log-probability."
        )


def told_apart(likelihood: Likelihood) -> Contents:
    """The data as the outcomes that have probabilities: all counts of the top class are one."""
    data = likelihood.data
    need_probabilities(data)
    if data.spanning is not None and data.spanning.any():
        raise ModelError(
            "Whole histories have no probabilities here, because some finds are dated only to a span of bins, and the "
            "model does not say how often that happens. gof() compares observed and expected numbers all the same, "
            "and its details are by bin."
        )
    tops = [test.top for test in likelihood.family.fit_tests if isinstance(test, FindsTest)]
    return data.with_symbols(np.minimum(data.symbols, tops[0])) if tops else data


def history_table(likelihood: Likelihood, z: Array) -> pd.DataFrame:
    data, history, cohort = told_apart(likelihood), likelihood.history_of, cohorts_of(likelihood)[0]
    outcome = [data.codes, *data.history_keys] if data.kind == "finds" else [history]
    case_of, rows = group_rows([likelihood.layout.pool_of, *outcome], len(data))
    probability = np.exp(likelihood.by_row(z)[rows])
    kept = 1.0 if data.is_marray else chance_of_removals(likelihood)[history[rows]]
    names = [name for name in likelihood.layout.variables("unit") if name in data.units]
    table = data.units[names].iloc[rows].reset_index(drop=True)
    table.insert(0, "ch", data.take(rows).strings())
    if data.removed.any():
        table["removed"] = data.removed[rows]
    if data.living is not None:
        table["living"] = data.living[rows]
    expected = np.bincount(cohort, data.freq)[cohort[rows]] * probability * kept
    return table.assign(
        observed=np.bincount(case_of, data.freq).astype(data.freq.dtype), probability=probability, expected=expected
    )
