"""A family's likelihood on one data set: pooling, mixtures, conditioning on being seen, and the term for N."""

from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np
from scipy import sparse

from cmrmodels._util import Array
from cmrmodels.core._batch import Batch, split
from cmrmodels.core._coordinates import Coordinates
from cmrmodels.core._family import Family
from cmrmodels.core._objective import Objective, Part, Thetas
from cmrmodels.core.autodiff._functions import log1mexp, log_falling, xlogy
from cmrmodels.core.autodiff._traced import Values, value_of
from cmrmodels.data._rows import group_rows
from cmrmodels.data._sample import Sample, Survey
from cmrmodels.design._layout import Layout
from cmrmodels.exceptions import DataError, ModelError

# Limits push back only within about this distance, so that they leave the rest of the surface alone.
_NEAR = 0.02


@dataclass(frozen=True, eq=False)
class Cases:
    """The columns that a likelihood is evaluated on: pools with their sums, or single histories."""

    pool: Array
    survey: Survey
    weight: Array


class Likelihood:
    def __init__(self, family: Family, layout: Layout) -> None:
        self.family, self.layout = family, layout
        self.coordinates = Coordinates(layout.predictors)
        self.size_name = next((n for n, p in layout.predictors.items() if p.component.parameter.kind == "size"), None)
        data = layout.source.data
        if data._removed.any():
            self.history_of, rows = group_rows([data._codes, data._removed], len(data))
            self.histories = Sample.of(data, rows)
        else:
            self.history_of, self.histories = data._codes, layout.windows.patterns
        self.freq = np.bincount(self.history_of, data._freq, len(self.histories.removed))
        self.nobs = round(float(self.freq @ family.sample_size(self.histories)))
        if not self.nobs:
            raise DataError(
                f"{type(family).__name__} has nothing to fit: no unit had the chance of a further encounter."
            )
        self.survey = self.describe(self.histories)
        self.pool_survey = replace(self.survey, statistics={}).pools(self.history_of[layout.row_of])
        self.pooled = family.additive and layout.classes == 1
        self.cases = self._pools() if self.pooled else self.distinct_histories()[0]
        self.case_parts = self.parts(self.cases)
        self.size_parts = [] if self.size_name is None else [self._size_part()]
        self.objective = Objective(self.case_parts + self.size_parts, self.coordinates.size)

    def describe(self, sample: Sample) -> Survey:
        """The family's statistics, and the season in which each history counts as seen."""
        statistics = self.family.statistics(sample)
        if self.family.seasonal and self.family.conditional_on == "first":
            entered = np.arange(len(sample.seasons))[:, None] == np.append(sample.season, -1)[sample.first]
        else:
            entered = np.ones((1, len(sample.removed)), bool)
        statistics = {**statistics, "_entered": entered}
        return sample.survey({k: v.astype(float) if self.family.additive else v for k, v in statistics.items()})

    @cached_property
    def _counts(self) -> Array | sparse.csr_array:
        """Pools × distinct histories: the number of units. A sparse matrix costs a sort, so it is the last resort."""
        layout, freq = self.layout, self.layout.source.data._freq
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
            return values @ self._counts.T
        return np.ascontiguousarray((self._counts @ values.T).T)

    def _pools(self) -> Cases:
        sums = {name: self.add_up(values) for name, values in self.survey.statistics.items()}
        return Cases(
            np.arange(self.layout.n_pools), replace(self.pool_survey, statistics=sums), np.ones(self.layout.n_pools)
        )

    def distinct_histories(self, every_row: bool = False) -> tuple[Cases, Array]:
        """A case for each distinct history in each pool, and each row's case.

        With `every_row`, rows of frequency 0 have one too, and the default statistics come with the family's own.
        """
        layout, freq = self.layout, self.layout.source.data._freq
        case_of, rows = group_rows([layout.pool_of, self.history_of], len(freq))
        weight = np.bincount(case_of, freq)
        order = np.argsort(layout.pool_of[rows], kind="stable")
        order = order if every_row else order[weight[order] > 0]
        rank = np.zeros(len(rows), int)
        rank[order] = np.arange(len(order))
        rows = rows[order]
        survey = self.survey
        if every_row:
            survey = replace(survey, statistics=Family.statistics(self.family, self.histories) | survey.statistics)
        return Cases(layout.pool_of[rows], survey.pools(self.history_of[rows]), weight[order]), rank[case_of]

    def batch(self, pools: Array, once: bool = False) -> Batch:
        return Batch(self.coordinates, self.layout.predictors, pools, self.layout.classes, once)

    def parts(self, cases: Cases, once: bool = False) -> list[Part]:
        return [
            Part(
                self.batch(cases.pool[chosen], once),
                partial(self._log_probability, cases.survey.pools(chosen)),
                cases.weight[chosen],
            )
            for chosen in split(self.layout.predictors, cases.pool)
        ]

    def by_row(self, z: Array) -> Array:
        """The log-probability of one unit of each row of the data."""
        parts, case_of = self._row_parts
        return np.concatenate([part.values(z) for part in parts])[case_of]

    @cached_property
    def _row_parts(self) -> tuple[list[Part], Array]:
        cases, case_of = self.distinct_histories(every_row=True)
        return self.parts(cases, once=True), case_of

    @cached_property
    def typical_predictors(self) -> dict[str, float]:
        """For each parameter, the linear predictor of an unremarkable value."""
        intervals, typical = self.layout.source.data._intervals, {}
        for name, predictor in self.layout.predictors.items():
            parameter, link = predictor.component.parameter, predictor.component.link
            value = parameter.start
            if parameter.per_time and len(intervals):
                # Recruitment is the gap between two roots: of the growth over an average interval, and of survival.
                root = 1 / intervals.mean()
                value = 1 - (1 - value) ** root if parameter.kind == "positive" and value < 1 else value**root
            if parameter.kind == "size":
                value *= max(self.seen_by_group.mean(), 1)
            elif parameter.kind == "probability":
                value = min(max(value, 1e-100), 1 - 1e-12)
            typical[name] = 0.0 if parameter.kind == "share" else float(link.forward(np.array(value)))
        return typical

    @cached_property
    def typical(self) -> Array:
        """The coordinates that come closest to those."""
        coordinates = self.coordinates
        wanted = [np.full(len(s.rows), self.typical_predictors[name]) for name, s in coordinates.scalings.items()]
        return coordinates.project(np.concatenate(wanted) - coordinates.offsets())

    def by_class(self, thetas: Thetas, survey: Survey) -> tuple[list[Values], Values | None]:
        """The log of each class's share times its probability of the history, and the log-probability of being seen."""
        answers = [self.family.log_probability(theta, survey) for theta in thetas]
        joint, seen = zip(*(a if isinstance(a, tuple) else (a, None) for a in answers), strict=True)
        pools = survey._entered.shape[1]
        if (shape := np.shape(value_of(joint[0]))) != (pools,):
            raise ModelError(
                f"{type(self.family).__name__}.log_probability must return one number for each of the {pools} columns "
                f"of its data, but its result has shape {shape}. Sum over the occasions alone, with axis=0."
            )
        if len(thetas) == 1:
            return list(joint), seen[0]
        shares = list(thetas[0]["pi"])
        mixed = [np.log(share) + own for share, own in zip(shares, joint, strict=True)]
        if seen[0] is None:
            return mixed, None
        # Through the chance of being missed, which keeps its precision when nearly everything is seen.
        return mixed, np.log1p(sum(share * np.expm1(own) for share, own in zip(shares, seen, strict=True)))

    def _log_probability(self, survey: Survey, thetas: Thetas) -> Values:
        joint, log_seen = self.by_class(thetas, survey)
        value = reduce(np.logaddexp, joint)
        return value if log_seen is None else value - _weighted(survey._entered, log_seen).sum(axis=0)

    @cached_property
    def groups(self) -> tuple[Array, Array]:
        """Each pool's group for N, and one pool of each group."""
        assert self.size_name is not None
        predictor = self.layout.predictors[self.size_name]
        keys = [predictor.grid[name].values[0] for name in predictor.component.variables("unit")]
        return group_rows([np.broadcast_to(key, self.layout.n_pools) for key in keys], self.layout.n_pools)

    @cached_property
    def seen_flags(self) -> Array:
        """Whether each distinct history was seen: one row, or one for each season."""
        sample = self.histories
        return sample.by_season(sample.seen) if self.family.seasonal else sample.last[None] >= 0

    @cached_property
    def seen_by_group(self) -> Array:
        return np.array([np.bincount(self.groups[0], row) for row in self.add_up(self.seen_flags * 1.0)])

    def log_seen(self, thetas: Thetas, pools: Array) -> Values:
        """The log-probability that a unit of each pool is seen."""
        return self.by_class(thetas, self.survey.pools(self.history_of[self.layout.row_of[pools]]))[1]

    def _size_part(self) -> Part:
        """The binomial probability of the number seen, which turns the conditional likelihood into the full one."""
        pools = self.groups[1]
        return Part(self.batch(pools), self._log_binomial, np.ones(len(pools)))

    def _log_binomial(self, thetas: Thetas) -> Values:
        seen, unseen = self.seen_by_group, thetas[0][str(self.size_name)]
        log_seen = self.log_seen(thetas, self.groups[1])
        return (log_falling(unseen, seen) + _weighted(seen, log_seen) + unseen * log1mexp(log_seen)).sum(axis=0)

    def slack(self, batch: Batch, survey: Survey, thetas: Thetas) -> list[tuple[str, int, int, Values]]:
        """What must not be negative: (parameter, class, value of ``seen``, array)."""
        found = []
        for mixture, theta in enumerate(thetas):
            found += [(name, mixture, 0, room) for name, room in self.family.limits(theta, survey).items()]
            for name, predictor in self.layout.predictors.items():
                component = predictor.component
                low, high = component.link.limits
                for seen in (s for c, s in predictor.scenarios if c == mixture and component.parameter.kind != "share"):
                    value = theta[str(component.parameter.recapture) if seen else name]
                    found += [(name, mixture, seen, value)] if low < 0 else []
                    found += [(name, mixture, seen, 1 - value)] if high > component.upper else []
        return found

    def batches_of(self, pools: Array) -> list[tuple[Array, Batch, Survey]]:
        chosen = (pools[part] for part in split(self.layout.predictors, pools))
        return [(own, self.batch(own), self.pool_survey.pools(own)) for own in chosen]

    @cached_property
    def limit_batches(self) -> list[tuple[Array, Batch, Survey]]:
        """All pools in batches, or nothing if this model has no limits."""
        components = [p.component for p in self.layout.predictors.values()]
        if type(self.family).limits is Family.limits and all(c.link.limits == (0, c.upper) for c in components):
            return []
        [(_, batch, survey)] = self.batches_of(np.zeros(1, int))
        with np.errstate(all="ignore"):
            limited = self.slack(batch, survey, batch.values(self.typical)[0])
        return self.batches_of(np.arange(self.layout.n_pools)) if limited else []

    @cached_property
    def limits(self) -> Objective | None:
        return self.barrier(self.limit_batches) if self.limit_batches else None

    def barrier(self, batches: list[tuple[Array, Batch, Survey]]) -> Objective:
        """A function that falls to −∞ at the limits."""
        weight = 1 / sum(len(pools) for pools, _, _ in batches)
        parts = [
            Part(b, partial(self._log_barrier, b, survey), np.full(len(own), weight)) for own, b, survey in batches
        ]
        return Objective(parts, self.coordinates.size)

    def _log_barrier(self, batch: Batch, survey: Survey, thetas: Thetas) -> Values:
        out: Values = 0.0
        for name, mixture, seen, room in self.slack(batch, survey, thetas):
            # Fixed values may sit exactly on a limit.
            counted = batch.used(name, mixture, seen) & (value_of(room) != 0)
            out = out + (xlogy(counted, room) - xlogy(counted, room + _NEAR)).sum(axis=0)
        return out


def _weighted(count: Array, log_probability: Values) -> Values:
    """count × log_probability, where a count of 0 cancels even −∞."""
    finite = np.isfinite(value_of(log_probability)).all()
    return count * (log_probability if finite else np.where(count > 0, log_probability, 0.0))
