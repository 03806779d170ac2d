"""Designs for the rows of a user's ``newdata``."""

import difflib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, warn
from cmrmodels.data import as_frame
from cmrmodels.design._axes import Axes
from cmrmodels.design._component import Component
from cmrmodels.design._layout import Layout, Predictor
from cmrmodels.design._source import COLUMNS, Source
from cmrmodels.design._variables import Grid, Variable, at
from cmrmodels.exceptions import DataError

_TWINS = {"age": "Age", "Age": "age"}
# Two swapped letters in a name of four are as alike as this.
_ALIKE = 0.75


def as_newdata(newdata: Any, source: Source | None = None) -> pd.DataFrame:
    if isinstance(newdata, dict) and not any(pd.api.types.is_list_like(value) for value in newdata.values()):
        newdata = [newdata]
    frame = as_frame(newdata, "newdata")
    if not len(frame):
        raise DataError("newdata has no rows.")
    # A table of estimates may come back as newdata.
    for name, heading in (source.headings if source else {}).items():
        if heading in frame:
            frame = frame.drop(columns=name, errors="ignore").rename(columns={heading: name})
    return frame


def codes_of(variable: Variable, newdata: pd.DataFrame, label: str, of: str) -> Variable:
    """A missing value gets a stand-in, so that the other rows can be computed. `blank_rows` finds those rows."""
    values, given = newdata[label], newdata[label].notna().to_numpy()
    try:
        if given.all():
            return variable.like(values, label)
        if not given.any():
            known = np.sort(variable.values[~variable.missing])
            return variable.having(np.full((1, len(values)), known[len(known) // 2]))
        return variable.like(values.iloc[np.where(given, np.arange(len(given)), given.argmax())], label)
    except DataError as error:
        raise DataError(f"newdata for {of}: {error}") from None


def blank_rows(source: Source, components: Iterable[Component], newdata: pd.DataFrame, axes: Axes | None) -> Array:
    """The rows of `newdata` that lack a value which these parameters read, or their place on these axes."""
    names = set() if axes is None else {*axes.others, _label_in(source, axes, newdata)}
    for component in components:
        for name, kind in component.kinds.items():
            options = [name]
            if kind == "history":
                options += [_TWINS.get(name, name), "cohort"]
            elif kind == "axis":
                options.append(str(source.axis_of(name, component.axes.others)))
            names.add(next((option for option in options if option in newdata), None))
    return newdata[[name for name in newdata if name in names]].isna().any(axis=1).to_numpy()


def _label_in(source: Source, axes: Axes, newdata: pd.DataFrame) -> str | None:
    labels = (source.label(axes), "time") if axes.level != "unit" else ()
    return next((label for label in labels if label in newdata), None)


def steps_of(source: Source, axes: Axes, newdata: pd.DataFrame, of: str) -> Array | None:
    """Each row's place along the axis of time, or None if `newdata` does not say."""
    label = _label_in(source, axes, newdata)
    return None if label is None else codes_of(source.on_axes(label, axes), newdata, label, of).values[0]


def matching_rows(axes: Axes, newdata: pd.DataFrame, steps: Array | None, of: str) -> tuple[Array, Array]:
    """Pairs of a row of `newdata` and a row of the axes that agree in all the axes that `newdata` has."""
    match = np.ones((len(newdata), len(axes)), bool) if steps is None else steps[:, None] == axes.step
    for label, variable in axes.variables.items():
        if label in newdata:
            match &= codes_of(variable, newdata, label, of).values.T == variable.values.T
    return np.nonzero(match)  # type: ignore[return-value]


def predictor_for(
    layout: Layout,
    fitted: Predictor,
    newdata: pd.DataFrame,
    place: Array | None,
    every_occasion: bool,
    along: Axes | None = None,
) -> Predictor:
    """A parameter's design with a pool for each row of `newdata`, whose own places in time are `place`.

    `place` counts along the parameter's own times, unless `along` gives others.

    The design has one row, for that place. With `every_occasion` the rest of each pool's occasions matter too, so a
    covariate of the occasions that `newdata` gives replaces the data's at that row's own occasion alone.
    """
    component, source, rows = fitted.component, layout.source, len(newdata)
    axes = component.axes
    grid: Grid = {}
    for name, kind in component.kinds.items():
        given = name if name in newdata or kind != "history" else _TWINS.get(name, name)
        is_label = name == "time" or (every_occasion and name == "season" and source.is_built_in(name))
        if every_occasion and (kind in ("mixture", "response") or name in axes.others):
            grid[name] = fitted.grid[name]
        elif given in newdata and not is_label:
            grid[name] = codes_of(fitted.grid[name], newdata, given, component.name)
            if every_occasion and kind == "time" and place is not None:
                other = along or axes
                if axes.level == other.level:
                    own = axes.occasion[:, None] == other.times[place]
                else:
                    own = axes.period[:, None] == other.periods[place]
                grid[name] = grid[name].having(np.where(own, grid[name].values, fitted.grid[name].values))
        elif (kind == "time" and place is not None) or (
            every_occasion and (kind in ("time", "axis") or name in axes.variables)
        ):
            grid[name] = fitted.grid[name]
            _warn_if_misspelt(source, name, newdata)
        elif kind == "axis" and (axis := str(source.axis_of(name, axes.others))) in newdata:
            level = codes_of(axes.variables[axis], newdata, axis, component.name).values
            rows_of_levels = np.unique(axes.variables[axis].values, return_index=True)[1]
            grid[name] = fitted.grid[name].having(fitted.grid[name].values[rows_of_levels[level], 0])
        elif kind == "history" and "cohort" in newdata and (place is not None or every_occasion or name == "Cohort"):
            first = Variable(np.zeros((1, 1)), source.period_labels).like(newdata["cohort"], "cohort").values[0]
            grid[name] = source.history(name, axes, first)
        elif name not in component.terms.only_random or name in component.fixed.variables:
            way = f", or {source.label(axes)!r} to take it from the data" * (kind == "time" and name != "time")
            raise DataError(
                f"newdata needs the column {name!r} for {component.name}{way}. It has "
                f"{listing(newdata.columns) or 'none'}."
            )
    shape = len(axes) if every_occasion else 1, rows
    if not every_occasion:
        cells = np.zeros(rows, int) if place is None else place * math.prod(axes.shape[1:]), np.arange(rows)
        grid = {name: own.having(at(own.values, *cells)[None]) for name, own in grid.items()}
    built = component.terms.build(grid, shape)
    return Predictor(component, grid, built, component.fixed.values(grid), np.ones(shape, bool))


def _warn_if_misspelt(source: Source, name: str, newdata: pd.DataFrame) -> None:
    """A covariate that is taken from the data would hide a slip in the name of the column that was to replace it."""
    unknown = {str(c).lower(): c for c in newdata if not source.has(c) and c not in COLUMNS}
    if not source.is_built_in(name) and (near := difflib.get_close_matches(name.lower(), unknown, 1, _ALIKE)):
        warn(f"newdata's column {unknown[near[0]]!r} is not used, and {name!r} comes from the data. Is it misspelt?")
