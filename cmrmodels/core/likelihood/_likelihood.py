"""A family's likelihood on one data set: pooling, mixtures, conditioning on being seen, and the term for N."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from cmrmodels._util import Array
from cmrmodels.core.autodiff import Values, gather, log1mexp, log_falling, log_sum, sum_cells, value_of, weighted, xlogy
from cmrmodels.core.likelihood import _start
from cmrmodels.core.likelihood._batch import (
    Batch,
    TabulatedBatch,
    Thetas,
    huge_sizes,
    split,
    split_tabulated,
    tabulated_sizes,
)
from cmrmodels.core.likelihood._coordinates import Coordinates
from cmrmodels.core.likelihood._family import Family
from cmrmodels.core.likelihood._objective import Objective, Part
from cmrmodels.core.likelihood._random import RandomEffects
from cmrmodels.data import CaptureHistories, Contents, Geometry, SufficientStatistics, group_rows
from cmrmodels.design import Layout, Parameter, Predictor, lay_out_again
from cmrmodels.exceptions import DataError, ModelError

# Limits push back only within about this distance, so that they leave the rest of the likelihood alone.
_NEAR = 0.02
_PART = 512


@dataclass(frozen=True, eq=False)
class Cases:
    """The columns that a likelihood is evaluated on: pools with their sums, or single histories."""

    pool: Array
    data: SufficientStatistics
    weight: Array


class Likelihood:
    """`by_history` has the family's statistics for each distinct history, and `by_pool` each pool's surveys.

    `flags` has the same statistics before any is made a number. A `geometry` takes the place of the data's own.
    """

    def __init__(self, family: Family, layout: Layout, untraced: set[str], geometry: Geometry | None = None) -> None:
        self.family, self.layout, self.untraced, self.data = family, layout, untraced, layout.source.data
        self.coordinates = Coordinates(layout.predictors, layout.equal_columns)
        of_kind = {predictor.component.parameter.kind: name for name, predictor in layout.predictors.items()}
        self.size_name, self.density_name, data = of_kind.get("size"), of_kind.get("density"), self.data
        # The parameter that makes the likelihood the full one.
        self.total_name = self.size_name or self.density_name
        # Whether a unit counts as seen once in each season, and not once in all.
        self.seen_by_season = data.kind == "places by season" or (family.seasonal and data.kind != "places")
        if keys := data.history_keys:
            self.history_of, rows = group_rows([data.codes, *keys], len(data))
            self.histories = CaptureHistories.of(data, rows)
        else:
            self.history_of, self.histories = data.codes, layout.windows.patterns
        if geometry is not None:
            self.histories = replace(self.histories, geometry=geometry)
        self.freq = np.bincount(self.history_of, data.freq, len(self.histories.removed))
        self.nobs = data.tally(self.freq @ family.sample_size(self.histories))
        if not self.nobs:
            raise DataError(
                f"{type(family).__name__} has nothing to fit: no unit had the chance of a further encounter."
            )
        self.flags = self.describe(self.histories, as_numbers=False)
        self.by_pool = replace(self.flags, statistics={}).pools(self.history_of[layout.row_of])
        sums = self._sums() if layout.classes == 1 and not layout.unit_sds else None
        self.pooled = sums is not None
        if sums is None:
            self.cases = self.distinct_histories()[0]
        else:
            self.cases = Cases(
                np.arange(layout.n_pools), replace(self.by_pool, statistics=sums), np.ones(layout.n_pools)
            )
        # The parts' functions are bound to a copy that has no parts. A cycle would keep all arrays until a collection.
        self._bare = copy.copy(self)
        self.case_parts = self.parts(self.cases)
        self.size_parts = self._size_parts()
        self.objective = Objective(self.case_parts + self.size_parts, self.coordinates.size)
        if layout.unit_sds and self.limit_batches:
            raise ModelError(
                "(1 | unit) cannot be used in a form of the model that has limits, which some units would pass. Use f "
                "or gamma in place of lambda, r in place of Brownie's f, and the default links."
            )

    @cached_property
    def effects(self) -> RandomEffects:
        return RandomEffects(self.layout, self.coordinates)

    @cached_property
    def by_history(self) -> SufficientStatistics:
        return self._as_numbers(self.flags)

    def _as_numbers(self, data: SufficientStatistics) -> SufficientStatistics:
        """What can be added up over units is a number, even for one unit."""
        return (
            replace(data, statistics={k: v.astype(float) for k, v in data.statistics.items()})
            if self.family.additive
            else data
        )

    def describe(self, sample: CaptureHistories, as_numbers: bool = True) -> SufficientStatistics:
        """The family's statistics, and the season in which each history counts as seen."""
        statistics = self.family.statistics(sample)
        if sample.kind == "places by season" or (self.family.seasonal and self.family.conditional_on == "first"):
            entered = np.arange(len(sample.seasons))[:, None] == np.append(sample.season, -1)[sample.first]
        else:
            entered = np.ones((1, len(sample.removed)), bool)
        statistics = {**statistics, "_entered": entered}
        found = sample.survey(statistics)
        for axis, table in self.layout.source.tables.items():
            found.axes[axis] = {name: own.to_numpy(float) for name, own in table.select_dtypes("number").items()}
        return self._as_numbers(found) if as_numbers else found

    @cached_property
    def _counts(self) -> Array | sparse.csr_array:
        """Pools × distinct histories: the number of units. A sparse matrix costs a sort, so it is the last resort."""
        layout, freq = self.layout, self.data.freq
        shape = layout.n_pools, len(self.freq)
        if shape[0] * shape[1] <= max(100_000, len(freq)):
            return np.bincount(layout.pool_of * shape[1] + self.history_of, freq, shape[0] * shape[1]).reshape(shape)
        return sparse.csr_array((freq * 1.0, (layout.pool_of, self.history_of)), shape)

    def add_up(self, values: Array) -> Array:
        """From a column for each distinct history to the sum over each pool."""
        layout = self.layout
        if layout.n_pools == len(layout.pool_of):
            return values[..., self.history_of[layout.row_of]] * layout.size
        if isinstance(self._counts, np.ndarray):
            # In parts, so that flags need not all be turned into numbers at once.
            parts = (slice(start, start + _PART) for start in range(0, len(self.freq), _PART))
            return sum(values[..., own].astype(float) @ self._counts.T[own] for own in parts)  # type: ignore[return-value]
        return np.ascontiguousarray((self._counts @ values.T).T)

    def _sums(self) -> dict[str, Array] | None:
        """The statistics of each pool, if the family can do with those."""
        if self.family.additive:
            return {name: self.add_up(values) for name, values in self.flags.statistics.items()}
        if type(self.family).pooled_statistics is Family.pooled_statistics:
            return None
        names = [key for component in self.layout.components for key in component.keys.values()]
        sums = self.family.pooled_statistics(self.histories, sparse.csr_array(self._counts), names)
        return None if sums is None else {**sums, "_entered": self.add_up(self.flags.statistics["_entered"])}

    def distinct_histories(self, every_row: bool = False) -> tuple[Cases, Array]:
        """A case for each distinct history in each pool, and each row's case.

        With `every_row`, rows of frequency 0 have one too, and the default statistics come with the family's own.
        """
        layout, freq = self.layout, self.data.freq
        case_of, rows = group_rows([layout.pool_of, self.history_of], len(freq))
        weight = np.bincount(case_of, freq)
        order = np.argsort(layout.pool_of[rows], kind="stable")
        order = order if every_row else order[weight[order] > 0]
        rank = np.zeros(len(rows), int)
        rank[order] = np.arange(len(order))
        rows = rows[order]
        data = self.by_history
        if every_row:
            data = replace(data, statistics=Family.statistics(self.family, self.histories) | data.statistics)
        return Cases(layout.pool_of[rows], data.pools(self.history_of[rows]), weight[order]), rank[case_of]

    def with_data(self, data: Contents) -> "Likelihood":
        """The same model, with the same meaning for each coefficient, for a replicate of the data."""
        return Likelihood(self.family, lay_out_again(self.layout, data, self.family.conditional_on), self.untraced)

    def with_sums(self, sums: dict[str, Array]) -> "Likelihood":
        """The likelihood of other histories in the same pools, for a `pooled` model. No design is built again."""
        new, start = copy.copy(self), 0
        new.cases, new.case_parts = replace(self.cases, data=replace(self.by_pool, statistics=sums)), []
        for part in self.case_parts:
            own = new.cases.data.pools(slice(start, start := start + len(part.weight)))
            new.case_parts.append(self._part(part.batch, own, part.weight))
        new.objective = Objective(new.case_parts, self.coordinates.size)
        return new

    def batch(
        self, pools: Array, once: bool = False, predictors: dict[str, Predictor] | None = None, classes: int = 0
    ) -> Batch:
        predictors = self.layout.predictors if predictors is None else predictors
        make = TabulatedBatch if self.family.tabulated else Batch
        return make(self.coordinates, predictors, pools, classes or self.layout.classes, once, self.untraced)

    @cached_property
    def sample_batch(self) -> Batch:
        """The pools of the sample cells."""
        return self.batch(np.unique(np.concatenate([own.cells[1] for own in self.coordinates.scalings.values()])), True)

    def split(self, pools: Array, predictors: dict[str, Predictor] | None = None, *cells: int) -> Iterator[slice]:
        """Cut a list of pools into batches."""
        if self.family.tabulated:
            if (huge := self.family.table_sizes(self.histories)) is not None:
                return split_tabulated(pools, *huge_sizes(*huge, self.coordinates.size))
            return split_tabulated(pools, *tabulated_sizes(self.data.n_occasions, *cells))
        return split(self.layout.predictors if predictors is None else predictors, pools, *cells)

    def parameters(self, z: Array) -> list[dict[str, Array]]:
        """The values in every pool, for each latent class."""
        pools = np.arange(self.layout.n_pools)
        with np.errstate(all="ignore"):
            parts = [self.batch(pools[own], once=True).thetas(z) for own in self.split(pools)]
            return [
                {name: np.concatenate([t[name] for t in own], -1) for name in own[0]}
                for own in zip(*parts, strict=True)
            ]

    def parts(self, cases: Cases, once: bool = False) -> list[Part]:
        chosen = self.split(cases.pool)
        return [
            self._part(self.batch(cases.pool[own], once), cases.data.pools(own), cases.weight[own]) for own in chosen
        ]

    def _part(self, batch: Batch, data: SufficientStatistics, weight: Array) -> Part:
        return Part(batch, partial(self._bare._log_probability, data), weight, partial(self._bare._repeated, data, {}))

    def _repeated(self, data: SufficientStatistics, made: dict[int, Any], times: int) -> Callable[[Thetas], Values]:
        if times not in made:
            made[times] = data.pools(np.tile(np.arange(data.statistics["_entered"].shape[1]), times))
        return partial(self._log_probability, made[times])

    def by_row(self, z: Array) -> Array:
        """The log-probability of one unit of each row of the data."""
        parts, case_of = self._row_parts
        return np.concatenate([part.values(z) for part in parts])[case_of]

    @cached_property
    def _row_parts(self) -> tuple[list[Part], Array]:
        cases, case_of = self.distinct_histories(every_row=True)
        return self.parts(cases, once=True), case_of

    def mean_duration(self, parameter: Parameter) -> float:
        """That of the bins, or of the intervals, over which a parameter per unit time acts."""
        if not len(self.data.intervals):
            return 1.0
        return float((self.by_pool.lengths if parameter.span == "all" else self.data.intervals).mean())

    @cached_property
    def typical_predictors(self) -> dict[str, float]:
        """For each parameter, the linear predictor of an unremarkable value."""
        return _start.typical_predictors(self)

    @cached_property
    def typical(self) -> Array:
        """The coordinates that come closest to those."""
        coordinates = self.coordinates
        wanted = [np.full(len(s.rows), self.typical_predictors[name]) for name, s in coordinates.scalings.items()]
        return coordinates.project(np.concatenate(wanted) - coordinates.offsets)

    @cached_property
    def start(self) -> Array:
        """Where a fit starts: at the family's guesses, or else at typical values."""
        return _start.starting_point(self)

    def by_class(self, thetas: Thetas, data: SufficientStatistics) -> tuple[list[Values], Values | None]:
        """The log of each class's share times its probability of the history, and the log-probability of being seen."""
        answers = [self.family.log_probability(theta, data) for theta in thetas]
        joint, seen = zip(*(a if isinstance(a, tuple) else (a, None) for a in answers), strict=True)
        pools = data.statistics["_entered"].shape[1]
        if (shape := np.shape(value_of(joint[0]))) != (pools,):
            raise ModelError(
                f"{type(self.family).__name__}.log_probability must return one number for each of the {pools} columns "
                f"of its data, but its result has shape {shape}. Sum over the occasions alone, with axis=0."
            )
        if len(thetas) == 1:
            return list(joint), seen[0]
        mixed = [share + own for share, own in zip(thetas[0].log("pi")[0], joint, strict=True)]
        return mixed, None if seen[0] is None else _in_any_class(thetas, seen)

    def _log_probability(self, data: SufficientStatistics, thetas: Thetas) -> Values:
        joint, log_seen = self.by_class(thetas, data)
        value = log_sum(joint)
        return value if log_seen is None else value - weighted(data.statistics["_entered"], log_seen).sum(axis=0)

    @cached_property
    def groups(self) -> tuple[Array, Array]:
        """Each pool's group for N or D, and one pool of each group."""
        assert self.total_name is not None
        predictor = self.layout.predictors[self.total_name]
        keys = [predictor.grid[name].values[0] for name in predictor.component.variables("unit")]
        return group_rows([np.broadcast_to(key, self.layout.n_pools) for key in keys], self.layout.n_pools)

    @cached_property
    def seen_flags(self) -> Array:
        """Whether each distinct history was seen: one row, or one for each season."""
        sample = self.histories
        return sample.by_season(sample.seen) if self.seen_by_season else sample.ever_seen[None]

    @cached_property
    def seen_by_group(self) -> Array:
        return np.array([np.bincount(self.groups[0], row) for row in self.add_up(self.seen_flags * 1.0)])

    def log_seen(self, thetas: Thetas, pools: Array) -> Values:
        """The log-probability that a unit of each pool is seen."""
        if type(self.family).log_chance_seen is not Family.log_chance_seen:
            return _in_any_class(
                thetas, [self.family.log_chance_seen(own, self.by_pool.pools(pools)) for own in thetas]
            )
        return self.by_class(thetas, self.by_history.pools(self.history_of[self.layout.row_of[pools]]))[1]

    def _size_parts(self) -> list[Part]:
        """The probability of the number seen, which turns the conditional likelihood into the full one."""
        if self.total_name is None:
            return []
        pools = self.groups[1]
        return [
            Part(
                self.batch(pools),
                self._bare._log_binomial if self.size_name else self._bare._log_poisson,
                np.ones(len(pools)),
            )
        ]

    def population(self, thetas: Thetas, pools: Array) -> Values:
        """Seasons × pools: the size of each one's group. With a density, that which is expected in the mask."""
        if self.density_name is None:
            return self.seen_by_group[:, self.groups[0][pools]] + thetas[0][str(self.size_name)]
        geometry, density = self.histories.geometry, thetas[0][self.density_name]
        seasons = len(geometry.area)
        index = np.arange(value_of(density).size).reshape(density.shape)[:, geometry.cell_of].transpose(0, 2, 1)
        by_cell = gather(density, index.reshape(seasons * len(pools), -1)) * geometry.area.repeat(len(pools), axis=0)
        return gather(sum_cells(by_cell), np.arange(seasons * len(pools)).reshape(seasons, -1))

    def log_expected(self, thetas: Thetas) -> Values:
        """Seasons × groups: the logarithm of the number that is expected to be seen."""
        return np.log(self.population(thetas, self.groups[1])) + self.log_seen(thetas, self.groups[1])

    def _log_poisson(self, thetas: Thetas) -> Values:
        log_expected = self.log_expected(thetas)
        return (weighted(self.seen_by_group, log_expected) - np.exp(log_expected)).sum(axis=0)

    def _log_binomial(self, thetas: Thetas) -> Values:
        seen, unseen = self.seen_by_group, thetas[0][str(self.size_name)]
        log_seen = self.log_seen(thetas, self.groups[1])
        return (log_falling(unseen, seen) + weighted(seen, log_seen) + unseen * log1mexp(log_seen)).sum(axis=0)

    def slack(self, data: SufficientStatistics, thetas: Thetas) -> list[tuple[str, slice, Values]]:
        """What must not be negative: a parameter, some of its rows, and an array of those rows × pools."""
        found, predictors = [], self.layout.predictors
        for mixture, theta in enumerate(thetas):
            found += [(name, mixture, 0, room) for name, room in self.family.limits(theta, data).items()]
            for component in (own for own in self.layout.components if not own.is_bounded):
                (low, high), reach = component.parameter.limits, component.link.limits
                for seen in (s for c, s in component.axes.copies if c == mixture):
                    value = theta[component.keys[seen]]
                    found += [(component.name, mixture, seen, value)] if reach[0] < low else []
                    found += [(component.name, mixture, seen, 1 - value)] if reach[1] > high else []
        return [
            (name, predictors[name].component.axes.rows(mixture, seen), room.reshape(-1, room.shape[-1]))
            for name, mixture, seen, room in found
        ]

    def batches_of(self, pools: Array) -> list[tuple[Batch, SufficientStatistics]]:
        chosen = (pools[part] for part in self.split(pools))
        return [(self.batch(own), self.by_pool.pools(own)) for own in chosen]

    @cached_property
    def limit_batches(self) -> list[tuple[Batch, SufficientStatistics]]:
        """All pools in batches, or nothing if this model has no limits."""
        if type(self.family).limits is Family.limits and all(own.is_bounded for own in self.layout.components):
            return []
        [(batch, data)] = self.batches_of(np.zeros(1, int))
        with np.errstate(all="ignore"):
            limited = self.slack(data, batch.thetas(self.typical))
        return self.batches_of(np.arange(self.layout.n_pools)) if limited else []

    @cached_property
    def limits(self) -> Objective | None:
        return self.barrier(self.limit_batches) if self.limit_batches else None

    def barrier(self, batches: list[tuple[Batch, SufficientStatistics]]) -> Objective:
        """A function that falls to −∞ at the limits."""
        weight = 1 / sum(len(batch.pools) for batch, _ in batches)
        parts = [
            Part(b, partial(self._bare._log_barrier, b.pools, data), np.full(len(b.pools), weight))
            for b, data in batches
        ]
        return Objective(parts, self.coordinates.size)

    def _log_barrier(self, pools: Array, data: SufficientStatistics, thetas: Thetas) -> Values:
        out: Values = 0.0
        for name, rows, room in self.slack(data, thetas):
            # Fixed values may sit exactly on a limit.
            counted = self.layout.predictors[name].used[rows][:, pools] & (value_of(room) != 0)
            out = out + (xlogy(counted, room) - xlogy(counted, room + _NEAR)).sum(axis=0)
        return out


def _in_any_class(thetas: Thetas, log_seen: Sequence[Values]) -> Values:
    """The log-probability of being seen, through the smaller of the two chances, which keeps its precision."""
    if len(thetas) == 1:
        return log_seen[0]
    shares = list(zip(thetas[0]["pi"][0], log_seen, strict=True))
    missed: Values = -sum(share * np.expm1(own) for share, own in shares)
    if (missed < 0.5).all():
        return np.log1p(-missed)
    return np.where(missed < 0.5, np.log1p(-missed), np.log(sum(share * np.exp(own) for share, own in shares)))
