"""A family's derived quantities, as targets."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, suggest, warn
from cmrmodels.core.autodiff import Values, log_sum, stack
from cmrmodels.core.likelihood import Likelihood, Quantity, Thetas, names_read
from cmrmodels.core.model._computed import Cells, Computed
from cmrmodels.core.model._periods import product_target
from cmrmodels.core.model._predict import distinct_cells, finished, match_rows, parameter_target, refuse_split, tabulate
from cmrmodels.core.model._target import Target
from cmrmodels.data import as_text, group_rows
from cmrmodels.design import (
    Axes,
    Grid,
    Predictor,
    Variable,
    as_newdata,
    blank_rows,
    matching_rows,
    predictor_for,
    steps_of,
    take_rows,
)
from cmrmodels.exceptions import CMRWarning, DataError, ModelError

By = str | Sequence[str] | None

CLASS_PROBABILITY = "class_probability"


def derived_names(likelihood: Likelihood) -> list[str]:
    return [*likelihood.family.quantities, *[CLASS_PROBABILITY] * (likelihood.layout.classes > 1)]


def derived_target(likelihood: Likelihood, name: str, newdata: Any = None, by: By = None) -> Target:
    if name not in derived_names(likelihood):
        hint = (
            f"Use predict({name!r})."
            if name in likelihood.layout.predictors
            else suggest(name, derived_names(likelihood))
        )
        raise ModelError(f"{type(likelihood.family).__name__} has no derived quantity {name!r}. {hint}")
    quantity = likelihood.family.quantities.get(name)
    kind = "unit" if quantity is None else quantity.kind
    if by is not None and kind in ("rate", "unit", "product"):
        raise ModelError(f"{name!r} is not added up over units, so it takes no by=. Choose its rows with newdata.")
    source, blank = likelihood.layout.source, None
    if quantity is None or kind == "unit":
        if newdata is not None:
            raise ModelError(f"{name!r} depends on each unit's own history, so it takes no newdata.")
        target = _for_units(likelihood, quantity)
    elif kind == "product":
        return product_target(likelihood, quantity, needed_predictors(likelihood, quantity), name, newdata)
    else:
        axes = source.axes(quantity)
        frame = None if newdata is None else as_newdata(newdata, source)
        if kind == "rate":
            target = _rate(likelihood, quantity, axes, name, frame)
            if frame is not None and frame.isna().any(axis=None):
                read = [predictor.component for predictor in needed_predictors(likelihood, quantity).values()]
                blank = blank_rows(source, read, target.table, axes)
        else:
            target = _aggregate(likelihood, quantity, axes, name, frame, by)
    target.find_doubts(likelihood.typical)
    return finished(target, source, blank)


def target_of(likelihood: Likelihood, name: str, newdata: Any = None, by: Any = None) -> Target | None:
    """A parameter or a derived quantity, since one model's parameter is derived in another. None if it is neither."""
    if name in likelihood.layout.predictors and by is None:
        return parameter_target(likelihood, name, newdata)
    if name in derived_names(likelihood) or name in likelihood.layout.predictors:
        return derived_target(likelihood, name, newdata, by)
    return None


def _tells_apart(likelihood: Likelihood, quantity: Quantity, group: str) -> bool:
    """A total through time takes its course from survival and entry, and only its height from the units seen."""
    if quantity.kind != "total" or quantity.level == "unit" or likelihood.family.seasonal:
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


def needed_predictors(likelihood: Likelihood, quantity: Quantity) -> dict[str, Predictor]:
    pool = np.zeros(1, int)
    with np.errstate(all="ignore"):
        theta = likelihood.batch(pool).thetas(likelihood.typical)[0]
        quantity.function(theta, likelihood.by_pool.pools(pool))
    read = names_read(theta)
    return {n: p for n, p in likelihood.layout.predictors.items() if read & set(p.component.keys.values())}


def _rate(likelihood: Likelihood, quantity: Quantity, axes: Axes, name: str, newdata: pd.DataFrame | None) -> Computed:
    layout, predictors = likelihood.layout, needed_predictors(likelihood, quantity)
    classes = layout.classes if any(p.component.axes.classes > 1 for p in predictors.values()) else 1
    statistics = likelihood.by_pool
    if newdata is None:
        pools = np.arange(layout.n_pools)
        grid, shown = _rate_grid(likelihood, predictors, axes)
        occasion, pool = distinct_cells(grid, list(grid), shown)
        table = tabulate(grid, list(grid), (occasion, pool))
        mixture = np.repeat(np.arange(classes), len(pool))
        if classes > 1:
            table = pd.concat([table] * classes, ignore_index=True)
            table.insert(0, "mixture", mixture + 1)
        occasion, pool = np.tile(occasion, classes), np.tile(pool, classes)
    else:
        pools, statistics = np.arange(len(newdata)), replace(statistics, surveyed=1.0)
        place = steps_of(layout.source, axes, newdata, name)
        for key, predictor in predictors.items():
            predictors[key] = predictor_for(layout, predictor, newdata, place, every_occasion=True, along=axes)
        pool, occasion = matching_rows(axes, newdata, place, name)
        given = [*newdata, *[layout.source.label(axes)] * (place is not None)]
        table, grid = newdata, {key: own for key, own in layout.source.labels(axes).items() if key not in given}
        if grid:
            labels = tabulate(grid, list(grid), (occasion, pool))
            table = pd.concat([newdata.iloc[pool].reset_index(drop=True), labels], axis=1)
        if "duration" in table and layout.source.is_built_in("duration"):
            _check_durations(likelihood, quantity, name, table["duration"], axes.step[occasion])
        mixture = np.zeros(len(pool), int)
        if classes > 1:
            if "mixture" not in table:
                raise DataError(f"newdata needs the column 'mixture' for {name}.")
            mixture = (
                Variable(mixture, pd.Index(range(1, classes + 1))).like(table["mixture"].fillna(1), "mixture").values[0]
            )

    def function(thetas: Thetas, columns: Array) -> Values:
        values = [quantity.function(theta, statistics.pools(columns)) for theta in thetas]
        if not predictors:
            return np.broadcast_to(values[0], (*axes.shape, len(columns)))
        return values[0] if len(values) == 1 else stack(values)

    cells = Cells(np.arange(len(table)), occasion + len(axes) * mixture, pool)
    return Computed(likelihood, predictors, pools, function, cells, table, quantity.scale, classes)


def _check_durations(likelihood: Likelihood, quantity: Quantity, name: str, given: pd.Series, interval: Array) -> None:
    statistics = likelihood.by_pool.pools(pool := np.zeros(1, int))
    with np.errstate(all="ignore"):
        theta = likelihood.batch(pool).thetas(likelihood.typical)[0]
        own, longer = (
            quantity.function(theta, replace(statistics, intervals=statistics.intervals * k)) for k in (1, 2)
        )
    lengths = likelihood.data.intervals.take(interval, mode="clip")
    if not (np.allclose(own, longer, equal_nan=True) or np.allclose(pd.to_numeric(given, errors="coerce"), lengths)):
        raise DataError(
            f"{name} is for the intervals of the data, but newdata's 'duration' has other lengths. Leave that column "
            "out. For a length of your own, start from a rate per unit time, as in phi ** length."
        )


def _rate_grid(likelihood: Likelihood, predictors: dict[str, Predictor], axes: Axes) -> tuple[Grid, Array]:
    """The variables that tell the rows of a rate apart, and the cells to show."""
    layout = likelihood.layout
    grid: Grid = {}
    shown = np.broadcast_to(layout.size > 0, (len(axes), layout.n_pools))
    for predictor in predictors.values():
        component = predictor.component
        aligned = np.array_equal(component.axes.times, axes.times)
        # The first of the parameter's rows at the time of each of the quantity's.
        rows = axes.step * math.prod(component.axes.shape[1:])
        grid |= {name: predictor.grid[name] for name in component.variables("unit")}
        history = [name for name in component.variables("history") if name not in component.axes.variables]
        if history and aligned:
            grid |= {
                name: predictor.grid[name].having(take_rows(predictor.grid[name].values, rows)) for name in history
            }
        elif history:
            grid["cohort"] = layout.source.history("cohort", axes, layout.windows.first[layout.row_of])
        if component.variables("varying") or predictor.surveyed is not None:
            grid["unit"] = Variable(layout.row_of[None], likelihood.data.units.index)
        if aligned and (history or component.variables("varying")):
            read = predictor.used[component.axes.rows(0)].reshape(len(axes.times), -1, layout.n_pools).any(axis=1)
            shown = shown & np.asarray(read)[axes.step]
    return {**grid, **likelihood.layout.source.labels(axes)}, shown


def _posterior(likelihood: Likelihood, quantity: Quantity | None, statistics: Any) -> Callable[[Thetas, Array], Values]:
    """A quantity given each history, averaged over the latent classes; or without a quantity, that of each class."""

    def function(thetas: Thetas, columns: Array) -> Values:
        data = statistics.pools(columns)
        if quantity is not None and len(thetas) == 1:
            return quantity.function(thetas[0], data)
        joint = likelihood.by_class(thetas, data)[0]
        whole = log_sum(joint)
        shares = [np.exp(own - whole) for own in joint]
        if quantity is None:
            return stack(shares)
        return sum(share * quantity.function(theta, data) for share, theta in zip(shares, thetas, strict=True))

    return function


def _for_units(likelihood: Likelihood, quantity: Quantity | None) -> Computed:
    layout = likelihood.layout
    if layout.source.data.is_marray:
        raise ModelError("This needs each unit's whole history, but these data were made from an m-array.")
    cases, case_of = likelihood.distinct_histories(every_row=True)
    grid = {"unit": Variable(np.arange(len(case_of))[None], layout.source.data.units.index)}
    if quantity is None:
        length = layout.classes
        grid["mixture"] = Variable(np.arange(length)[:, None], pd.Index(range(1, length + 1)))
    else:
        axes = layout.source.axes(quantity)
        length, grid = len(axes), grid | likelihood.layout.source.labels(axes)
    row, occasion = np.divmod(np.arange(len(case_of) * length), length)
    table, cells = tabulate(grid, list(grid), (occasion, row)), Cells(np.arange(len(row)), occasion, case_of[row])
    function = _posterior(likelihood, quantity, cases.data)
    scale = "logit" if quantity is None else quantity.scale

    def build(function: Callable[[Thetas, Array], Values]) -> _Aggregate:
        return _Aggregate(likelihood, layout.predictors, cases.pool, function, cells, table, scale, layout.classes)

    target = build(function)
    if quantity is not None and quantity.variance is not None:
        target.floor, target.whole = _largest_counts(likelihood)[row], True
        target.variance = build(_variance(likelihood, quantity, cases.data)).values
    return target


def _largest_counts(likelihood: Likelihood) -> Array:
    return likelihood.histories.count.max(axis=0)[likelihood.history_of] * 1.0


def _variance(likelihood: Likelihood, quantity: Quantity, statistics: Any) -> Callable[[Thetas, Array], Values]:
    """That of a number given each history: within the latent classes, and between them."""
    mean, within = quantity.function, quantity.variance
    assert within is not None
    first, second, own = (
        _posterior(likelihood, replace(quantity, function=function), statistics)
        for function in (mean, lambda *given: mean(*given) ** 2, within)
    )
    return lambda *given: own(*given) + (second(*given) - first(*given) ** 2 if len(given[0]) > 1 else 0)


class _Aggregate(Computed):
    """A sum over units, whose variance has a part that comes from which units happened to be seen or occupied."""

    variance: Callable[[Array], Array] | None = None

    def extra_variance(self, z: Array) -> Array | float:
        return 0.0 if self.variance is None else self.variance(z)


def _grouping(
    likelihood: Likelihood, quantity: Quantity, axes: Axes, by: By, newdata: pd.DataFrame | None
) -> list[str]:
    layout, source = likelihood.layout, likelihood.layout.source
    used = layout.variables("unit")
    if full := likelihood.size_name is not None and quantity.kind == "total":
        used = [name for name in used if name in layout.predictors[str(likelihood.size_name)].component.kinds]
    if by is not None:
        own = {heading: name for name, heading in source.headings.items()}
        names = [own.get(name, name) for name in ([by] if isinstance(by, str) else by)]
    elif newdata is not None:
        names = [name for name in newdata if name in source.data.units]
    else:
        timeless = axes.level == "unit"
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


def _aggregate(
    likelihood: Likelihood, quantity: Quantity, axes: Axes, name: str, newdata: pd.DataFrame | None, by: By
) -> Computed:
    layout, data = likelihood.layout, likelihood.data
    grid = {key: layout.source.covariate(key) for key in _grouping(likelihood, quantity, axes, by, newdata)}
    full = likelihood.size_name is not None and quantity.kind == "total"
    if given_history := quantity.kind in ("mean", "sum"):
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

    def build(function: Callable[[Thetas, Array], Values], cells: Cells = cells) -> _Aggregate:
        return _Aggregate(likelihood, layout.predictors, pools, function, cells, table, quantity.scale, layout.classes)

    if given_history:
        size = np.bincount(row, counts[0, column]) if quantity.kind == "mean" else np.ones(len(table))
        each = _posterior(likelihood, quantity, statistics := cases.data.pools(column_of[rows]))
        target = build(each, shares := replace(cells, weight=counts[0, column] / size[row]))
        if quantity.variance is not None:
            spread = build(_variance(likelihood, quantity, statistics), shares)
            target.floor = np.bincount(row, shares.weight * _largest_counts(likelihood)[rows[column]])
            target.lognormal, target.variance = True, lambda z: spread.values(z) / size
        elif quantity.scale == "logit":
            target.lognormal = True
            target.floor = build(lambda *a: each(*a) > 1 - 1e-12, shares).values(likelihood.typical)
            target.width = np.where(target.floor > 1 - 1e-12, 0, 1 - target.floor)
            target.variance = lambda z: build(lambda *a: (x := each(*a)) * (1 - x), shares).values(z) / size
        return target
    # A unit that nobody looked for in a season adds nothing to it, but a whole group that was not has no total.
    in_group = np.array([np.bincount(group, season)[group] for season in counts])
    total = _Total(likelihood, quantity, pools, counts, (counts == 0) & (in_group > 0))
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

    def __init__(self, likelihood: Likelihood, quantity: Quantity, pools: Array, seen: Array, absent: Array) -> None:
        self._absent = absent
        self._likelihood, self._quantity, self._pools, self._seen = likelihood, quantity, pools, seen

    @cached_property
    def _share_of_unseen(self) -> Array:
        """Pools of one group for N may differ in survival. Those never seen are like those seen in the same season."""
        group = self._likelihood.groups[0][self._pools]
        whole = np.array([np.bincount(group, season)[group] for season in self._seen])
        return np.where(whole > 0, self._seen / np.where(whole > 0, whole, 1), 1 / np.bincount(group)[group])

    def _mixed(self, thetas: Thetas, columns: Array, population: Values) -> Values:
        statistics = self._likelihood.by_pool.pools(self._pools[columns])
        shares = thetas[0]["pi"][0] if len(thetas) > 1 else [1.0]
        return sum(
            self._quantity.function(t, statistics, share * population) for t, share in zip(thetas, shares, strict=True)
        )

    def value(self, thetas: Thetas, columns: Array) -> Values:
        seen, name = self._seen[:, columns], self._likelihood.size_name
        if name is not None:
            return self._mixed(thetas, columns, seen + thetas[0][name] * self._share_of_unseen[:, columns])
        log_seen = self._likelihood.log_seen(thetas, self._pools[columns])
        if (absent := self._absent[:, columns]).any():
            log_seen = np.where(absent, 0.0, log_seen)
        return self._mixed(thetas, columns, seen * np.exp(-log_seen))

    def variance(self, thetas: Thetas, columns: Array) -> Values:
        """Horvitz and Thompson's variance, for known chances of being seen."""
        seen = self._seen[:, columns]
        log_seen = np.atleast_2d(self._likelihood.log_seen(thetas, self._pools[columns]))
        spread = np.where(seen > 0, seen * -np.expm1(log_seen) * np.exp(-2 * log_seen), 0)
        units = np.eye(len(seen))[:, :, None] * np.ones(len(columns))
        return sum(self._mixed(thetas, columns, unit) ** 2 * own for unit, own in zip(units, spread, strict=True))
