"""Derived quantities that are added up over units: totals, sums and means."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, suggest, warn
from cmrmodels.core.autodiff import Values
from cmrmodels.core.likelihood import Likelihood, Quantity, Thetas
from cmrmodels.core.model._computed import Cells, Computed
from cmrmodels.core.model._given_history import Aggregate, given_history, largest_counts, variance_given_history
from cmrmodels.core.model._predict import distinct_cells, match_rows, refuse_split, tabulate
from cmrmodels.data import SufficientStatistics, as_text, group_rows, region_of
from cmrmodels.design import (
    Axes,
)
from cmrmodels.exceptions import CMRWarning, DataError, ModelError

By = str | Sequence[str] | Mapping[str, Any] | None


def _tells_apart(likelihood: Likelihood, quantity: Quantity, group: str) -> bool:
    """A total through time takes its course from survival and entry, and only its height from the units seen."""
    if quantity.kind != "total" or quantity.level == "unit" or likelihood.seen_by_season:
        return True
    components = likelihood.layout.components
    return any(group in c.kinds and c.parameter.kind != "size" and not c.parameter.detection for c in components)


def warn_of_shared_course(likelihoods: Sequence[Likelihood], name: str, table: pd.DataFrame) -> None:
    quantity = likelihoods[0].family.quantities.get(name)
    groups = [column for column in table if column in likelihoods[0].layout.source.data.units]
    if quantity and (alike := [g for g in groups if not any(_tells_apart(own, quantity, g) for own in likelihoods)]):
        warnings.warn(
            f"Survival and entry do not depend on {listing(alike)}, so every group gets the same course of {name} "
            "through time, scaled to its size. For each group's own course, cross it with time in their formulas, or "
            "fit it alone. For all units together pass by=[].",
            CMRWarning,
            stacklevel=3,
        )


def _grouping(
    likelihood: Likelihood, quantity: Quantity, axes: Axes, by: By, newdata: pd.DataFrame | None
) -> list[str]:
    layout, source = likelihood.layout, likelihood.layout.source
    used = layout.variables("unit")
    if full := likelihood.total_name is not None and quantity.kind == "total":
        used = [name for name in used if name in layout.predictors[str(likelihood.total_name)].component.kinds]
    if by is not None:
        own = {heading: name for name, heading in source.headings.items()}
        names = [own.get(name, name) for name in ([by] if isinstance(by, str) else by)]
    elif newdata is not None:
        names = [name for name in newdata if name in source.data.units]
    else:
        timeless = axes.level == "unit" or source.data.kind == "places by season"
        factors = [name for name in used if not timeless and source.covariate(name).levels is not None]
        names = used if full else [name for name in factors if _tells_apart(likelihood, quantity, name)]
    for name in names:
        if name not in source.data.units:
            raise DataError(f"There is no unit covariate {name!r} to group by. {suggest(name, source.data.units)}")
        if source.covariate(name).missing.any():
            raise DataError(
                f"{name!r} has missing values, so it cannot form groups. Pass by=[] for all units together."
            )
        if full and name not in used:
            refuse_split(likelihood, [name])
    return names


def _regions(
    likelihood: Likelihood, quantity: Quantity, axes: Axes, name: str, by: By
) -> tuple[By, Axes, SufficientStatistics]:
    """What is left of `by` for the units, and the axes and the survey with any regions of the mask that it names."""
    survey, geometry, units = likelihood.by_pool, likelihood.by_pool.geometry, likelihood.data.units
    names = [] if by is None or isinstance(by, Mapping) else [by] if isinstance(by, str) else list(by)
    columns = [own for own in names if geometry is not None and own in geometry.mask and own not in units]
    if not columns and not isinstance(by, Mapping):
        return by, axes, survey
    if not quantity.regional or len(columns) > 1:
        raise ModelError(
            f"{name!r} cannot be split by {'more than one column of the mask' if quantity.regional else 'regions'}."
        )
    if isinstance(by, Mapping):
        label, levels, rest = "region", pd.Index(list(by)), None
        inside = np.array([region_of(geometry, polygon, str(key)) for key, polygon in by.items()])
    else:
        [label], rest = columns, [own for own in names if own not in columns]
        codes, levels = pd.factorize(geometry.mask[label], sort=True)
        if (codes < 0).any():
            raise DataError(f"{label!r} is missing for the cell {codes.argmin()}, so it cannot form regions.")
        inside = codes == np.arange(len(levels))[:, None]
    survey = replace(survey, geometry=replace(geometry, chosen_regions=1.0 * inside))
    return rest, replace(axes, others={**axes.others, label: pd.Index(list(levels))}), survey


def aggregate(
    likelihood: Likelihood, quantity: Quantity, axes: Axes, name: str, newdata: pd.DataFrame | None, by: By
) -> Computed:
    layout, data = likelihood.layout, likelihood.data
    by, axes, survey = _regions(likelihood, quantity, axes, name, by)
    grid = {key: layout.source.covariate(key) for key in _grouping(likelihood, quantity, axes, by, newdata)}
    full = likelihood.total_name is not None and quantity.kind == "total"
    if of_units := quantity.kind in ("mean", "sum"):
        cases, column_of = likelihood.distinct_histories(every_row=True)
        counts = (data.freq * (layout.windows.last >= 0))[None]
    else:
        column_of = layout.pool_of
        counts = likelihood.seen_flags[:, likelihood.history_of] * data.freq
    # A column is a case, a pool or a group for N, split further if the table's groups cut across it.
    split_of, rows = group_rows([column_of, *(variable.values[0] for variable in grid.values())], len(data))
    counts = np.array([np.bincount(split_of, row) for row in counts])
    rows, counts = rows[counts.any(axis=0)], counts[:, counts.any(axis=0)]
    grid = {key: variable.pools(rows) for key, variable in grid.items()} | likelihood.layout.source.labels(axes)
    chosen = distinct_cells(grid, list(grid), np.ones((len(axes), len(rows)), bool))
    table = tabulate(grid, list(grid), chosen)
    if newdata is not None:
        keep = match_rows(table, newdata, name)
        _warn_of_scenario(likelihood, name, newdata.drop(columns=list(table)), axes.occasion[chosen[0][keep]])
        table, chosen = newdata, (chosen[0][keep], chosen[1][keep])
    group = group_rows(
        [np.broadcast_to(v.values[0], len(rows)) for k, v in grid.items() if k in data.units], len(rows)
    )[0]
    row, column = np.nonzero(group[chosen[1], None] == group)
    cells, pools = Cells(row, chosen[0][row], column), layout.pool_of[rows]

    def build(function: Callable[[Thetas, Array], Values], cells: Cells = cells) -> Aggregate:
        return Aggregate(likelihood, layout.predictors, pools, function, cells, table, quantity.scale, layout.classes)

    if of_units:
        size = np.bincount(row, counts[0, column]) if quantity.kind == "mean" else np.ones(len(table))
        each = given_history(likelihood, quantity, statistics := cases.data.pools(column_of[rows]))
        target = build(each, shares := replace(cells, weight=counts[0, column] / size[row]))
        if quantity.variance is not None:
            spread = build(variance_given_history(likelihood, quantity, statistics), shares)
            target.floor = np.bincount(row, shares.weight * largest_counts(likelihood)[rows[column]])
            target.lognormal, target.variance = True, lambda z: spread.values(z) / size
        elif quantity.scale == "logit":
            target.lognormal = True
            target.floor = build(lambda *a: each(*a) > 1 - 1e-12, shares).values(likelihood.typical)
            target.width = np.where(target.floor > 1 - 1e-12, 0, 1 - target.floor)
            target.variance = lambda z: build(lambda *a: (x := each(*a)) * (1 - x), shares).values(z) / size
        return target
    # A unit that nobody looked for in a season adds nothing to it, but a whole group that was not has no total.
    in_group = np.array([np.bincount(group, season)[group] for season in counts])
    total = _Total(likelihood, quantity, survey, pools, counts, (counts == 0) & (in_group > 0))
    target = build(total.value)
    if quantity.at_least_seen:
        target.lognormal = True
        target.floor = np.bincount(row, counts[cells.array_row, column])
    if not full:
        target.variance = lambda z: build(total.variance).values(z)
    return target


def _warn_of_scenario(likelihood: Likelihood, name: str, spare: pd.DataFrame, occasion: Array) -> None:
    """A sum over the units is for the conditions that they met, whatever values newdata gives."""
    layout, known = likelihood.layout, likelihood.data.time_data
    for column in layout.variables("time", "varying", "history", "mixture", "response"):
        if column not in spare:
            continue
        if column not in known or not as_text(spare[column]).equals(as_text(known[column].iloc[occasion])):
            warn(
                f"{name} is for the units and conditions of the data, so newdata's column {column!r} has no effect on "
                "it. Leave that column out.",
                CMRWarning,
            )


class _Total:
    """A quantity that scales with the population: with N, or else with each unit seen over its chance of that."""

    def __init__(
        self,
        likelihood: Likelihood,
        quantity: Quantity,
        survey: SufficientStatistics,
        pools: Array,
        seen: Array,
        absent: Array,
    ) -> None:
        self._absent, self._survey = absent, survey
        self._likelihood, self._quantity, self._pools, self._seen = likelihood, quantity, pools, seen

    @cached_property
    def _share_of_unseen(self) -> Array:
        """Pools of one group for N may differ in survival. Those never seen are like those seen in the same season."""
        group = self._likelihood.groups[0][self._pools]
        whole = np.array([np.bincount(group, season)[group] for season in self._seen])
        return np.where(whole > 0, self._seen / np.where(whole > 0, whole, 1), 1 / np.bincount(group)[group])

    def _mixed(self, thetas: Thetas, columns: Array, population: Values) -> Values:
        statistics = self._survey.pools(self._pools[columns])
        shares = thetas[0]["pi"][0] if len(thetas) > 1 else [1.0]
        return sum(
            self._quantity.function(t, statistics, share * population) for t, share in zip(thetas, shares, strict=True)
        )

    def value(self, thetas: Thetas, columns: Array) -> Values:
        seen, name = self._seen[:, columns], self._likelihood.size_name
        if self._likelihood.density_name is not None:
            return self._mixed(thetas, columns, self._likelihood.population(thetas, self._pools[columns]))
        if name is not None:
            return self._mixed(thetas, columns, seen + thetas[0][name] * self._share_of_unseen[:, columns])
        log_seen = self._likelihood.log_seen(thetas, self._pools[columns])
        if (absent := self._absent[:, columns]).any():
            log_seen = np.where(absent, 0.0, log_seen)
        return self._mixed(thetas, columns, seen * np.exp(-log_seen))

    def variance(self, thetas: Thetas, columns: Array) -> Values:
        """Horvitz and Thompson's variance, for known chances of being seen. In space the number of units is Poisson."""
        seen = self._seen[:, columns]
        log_seen = np.atleast_2d(self._likelihood.log_seen(thetas, self._pools[columns]))
        missed = -np.expm1(log_seen) if self._survey.geometry is None else 1.0
        spread = np.where(seen > 0, seen * missed * np.exp(-2 * log_seen), 0)
        units = np.eye(len(seen))[:, :, None] * np.ones(len(columns))
        return sum(self._mixed(thetas, columns, unit) ** 2 * own for unit, own in zip(units, spread, strict=True))
