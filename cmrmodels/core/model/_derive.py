"""A family's derived quantities, as targets."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, suggest
from cmrmodels.core.autodiff import Values, stack
from cmrmodels.core.likelihood import Likelihood, Quantity, Thetas, names_read
from cmrmodels.core.model._computed import Cells, Computed
from cmrmodels.core.model._given_history import for_units
from cmrmodels.core.model._periods import product_target
from cmrmodels.core.model._predict import distinct_cells, finished, parameter_target, tabulate
from cmrmodels.core.model._target import Target
from cmrmodels.core.model._totals import By, aggregate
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
from cmrmodels.exceptions import DataError, ModelError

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
        target = for_units(likelihood, quantity)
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
            target = aggregate(likelihood, quantity, axes, name, frame, by)
    target.find_doubts(likelihood.typical)
    return finished(target, source, blank)


def target_of(likelihood: Likelihood, name: str, newdata: Any = None, by: Any = None) -> Target | None:
    """A parameter or a derived quantity, since one model's parameter is derived in another. None if it is neither."""
    if name in likelihood.layout.predictors and by is None:
        return parameter_target(likelihood, name, newdata)
    if name in derived_names(likelihood) or name in likelihood.layout.predictors:
        return derived_target(likelihood, name, newdata, by)
    return None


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
