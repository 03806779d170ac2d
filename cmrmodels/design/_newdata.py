"""Designs for the rows of a user's ``newdata``."""

from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing
from cmrmodels.data._parse import as_frame
from cmrmodels.design._layout import Layout, Predictor
from cmrmodels.design._source import Axis, Source
from cmrmodels.design._variables import Grid, Variable
from cmrmodels.exceptions import DataError

_TWINS = {"age": "Age", "Age": "age"}


def as_newdata(newdata: Any) -> pd.DataFrame:
    if isinstance(newdata, dict) and not any(pd.api.types.is_list_like(value) for value in newdata.values()):
        newdata = [newdata]
    frame = as_frame(newdata, "newdata")
    if not len(frame):
        raise DataError("newdata has no rows.")
    return frame


def positions(source: Source, axis: Axis, newdata: pd.DataFrame, of: str) -> Array | None:
    """Each row's place on an axis, or None if `newdata` does not say."""
    if axis.level == "unit":
        return None
    for label in dict.fromkeys([source.label(axis), "mixture" if axis.level == "class" else "time"]):
        if label in newdata:
            own = Variable(np.zeros((1, 1)), pd.Index(range(1, len(axis) + 1)))
            try:
                return (
                    (own if label == "mixture" else source.on_axis(label, axis)).like(newdata[label], label).values[0]
                )
            except DataError as error:
                raise DataError(f"newdata for {of}: {error}") from None
    return None


def predictor_for(
    layout: Layout,
    fitted: Predictor,
    newdata: pd.DataFrame,
    place: Array | None,
    every_occasion: bool,
    along: Axis | None = None,
) -> Predictor:
    """A parameter's design with a pool for each row of `newdata`, whose own occasions are `place`.

    `place` counts along the parameter's own axis, unless `along` gives another.

    With `every_occasion` the rest of each pool's occasions matter too, so a covariate of the occasions that `newdata`
    gives replaces the data's at that row's own occasion alone.
    """
    component, source, rows = fitted.component, layout.source, len(newdata)
    axis, grid = component.axis, {}
    for name, kind in component.kinds.items():
        given = name if name in newdata else _TWINS.get(name, name)
        if name == "mixture" and (axis.level == "class" or every_occasion):
            continue
        if given in newdata and not (name == "time" or (every_occasion and name == "season")):
            try:
                grid[name] = fitted.grid[name].like(newdata[given], given)
            except DataError as error:
                raise DataError(f"newdata for {component.name}: {error}") from None
            if every_occasion and kind == "time" and place is not None:
                other = along or axis
                if axis.level == other.level:
                    own = axis.occasion[:, None] == other.occasion[place]
                else:
                    own = axis.period[:, None] == other.period[place]
                grid[name] = grid[name].having(np.where(own, grid[name].values, fitted.grid[name].values))
        elif kind == "time" and (place is not None or every_occasion):
            grid[name] = fitted.grid[name]
        elif name == "seen" and component.parameter.recapture and every_occasion:
            continue
        elif kind == "history" and "cohort" in newdata and (place is not None or every_occasion or name == "Cohort"):
            first = Variable(np.zeros((1, 1)), source.period_labels).like(newdata["cohort"], "cohort").values[0]
            grid[name] = source.history(name, axis, first)
        elif name not in component.terms.only_random or name in component.fixed.variables:
            way = f", or {source.label(axis)!r} to take it from the data" * (kind == "time" and name != "time")
            raise DataError(
                f"newdata needs the column {name!r} for {component.name}{way}. It has "
                f"{listing(newdata.columns) or 'none'}."
            )
    full: Grid
    full, scenarios = layout.add_scenarios(component, grid, rows)
    shape = (len(axis), rows * len(scenarios))
    built = component.terms.build(full, shape)
    return Predictor(component, full, built, component.fixed.values(full), scenarios, np.ones(shape, bool))
