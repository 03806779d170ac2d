"""One set of rows for the tables of several models, which may depend on different variables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing
from cmrmodels.core.likelihood import Likelihood
from cmrmodels.core.model import distinct_cells, tabulate
from cmrmodels.data import group_rows
from cmrmodels.design import Axes, Grid, Source, Variable
from cmrmodels.exceptions import ModelError

_WAY_OUT = "Say which rows you want with newdata."


def same_rows(first: Likelihood, second: Likelihood) -> bool:
    one, other = first.layout.source.data, second.layout.source.data
    return one is other or np.array_equal(one.symbols, other.symbols)


def common_rows(
    name: str, likelihoods: Sequence[Likelihood], tables: Sequence[pd.DataFrame]
) -> tuple[pd.DataFrame, list[Array]]:
    """The combinations of all the tables' variables that the data have, and each table's row for each, or −1."""
    names = list(dict.fromkeys(column for table in tables for column in table))
    if len({own.layout.classes for own, table in zip(likelihoods, tables, strict=True) if "mixture" in table}) > 1:
        raise ModelError(
            f"The models have different numbers of latent classes, so the {name} of a class cannot be averaged. "
            "Average a quantity of the whole population, or make a set for each number of classes."
        )
    if "unit" in names and not all(same_rows(likelihoods[0], own) for own in likelihoods):
        raise ModelError(f"The models have the units in different orders, so their {name} cannot be matched up.")
    if all(table.equals(tables[0]) for table in tables):
        return tables[0], [np.arange(len(tables[0]))] * len(tables)

    longest_first = sorted(likelihoods, key=lambda own: -len(_axis(own, name)))
    longest_first.sort(key=lambda own: _axis(own, name).response not in names)
    likelihood = _with_variables(name, longest_first, [column for column in names if column != "unit"])
    frame = _combinations(likelihood, _axis(likelihood, name), name, names, likelihoods, tables)
    places = [_look_up(frame, table, own) for own, table in zip(likelihoods, tables, strict=True)]
    source = likelihood.layout.source
    found = np.ones(len(frame), bool)
    for own, table, place in zip(likelihoods, tables, places, strict=True):
        # Under one parameterisation a quantity may end earlier. That model is then left out of the later rows.
        axes = _axis(own, name)
        ended = (
            ~frame["time"].isin(source.data.times[axes.occasion]).to_numpy()
            if "time" in frame and len(axes) < len(_axis(likelihood, name))
            else False
        )
        unmatched = (place < 0) & ~np.asarray(ended)
        place[ended] = -1
        found &= ~unmatched
        complete = all(column != "unit" and source.kind(column) in ("unit", "time", "axis") for column in table)
        if complete and unmatched.any():
            raise ModelError(f"The models' data differ in the values of {listing(table.columns)}. {_WAY_OUT}")
    if "unit" in frame:
        frame["unit"] = source.data.units.index[frame["unit"]]
    return frame[found].reset_index(drop=True), [place[found] for place in places]


def _with_variables(name: str, likelihoods: Sequence[Likelihood], names: list[str]) -> Likelihood:
    if any(own.layout.source.columns for own in likelihoods):
        raise ModelError(
            f"The rows of {name} in a model made from design matrices cannot be matched with those of the other "
            "models. Use from_formula()."
        )
    for likelihood in likelihoods:
        if all(map(likelihood.layout.source.has, names)):
            return likelihood
    raise ModelError(f"No model's data have all of {listing(names)}. {_WAY_OUT}")


def _axis(likelihood: Likelihood, name: str) -> Axes:
    if name in likelihood.layout.predictors:
        return replace(likelihood.layout.predictors[name].component.axes, classes=1, by_seen=False)
    quantity = likelihood.family.quantities[name]
    return likelihood.layout.source.axes(quantity)


def _combinations(
    likelihood: Likelihood,
    axes: Axes,
    name: str,
    names: list[str],
    likelihoods: Sequence[Likelihood],
    tables: Sequence[pd.DataFrame],
) -> pd.DataFrame:
    """The column ``unit``, if it is wanted, holds positions in the data."""
    layout, source = likelihood.layout, likelihood.layout.source
    recapture = any(predictor.component.parameter.recapture for predictor in layout.predictors.values())
    crossed = [column for column in names if column == "mixture" or (column == "seen" and recapture)]
    kinds = {column: source.kind(column) for column in names if column not in (*crossed, "unit")}
    first, present = layout.windows.first, np.flatnonzero(source.data.freq > 0)
    keys = [row for column in kinds if kinds[column] in ("unit", "varying") for row in source.covariate(column).values]
    keys += [first] * ("history" in kinds.values())
    keys += [own.layout.pool_of for own, table in zip(likelihoods, tables, strict=True) if "unit" in table]
    rows = present[group_rows((key[present] for key in keys), len(present))[1]]

    grid: Grid = {
        column: source.history(column, axes, first[rows])
        if kind == "history"
        else source.on_axes(column, axes).pools(rows)
        for column, kind in kinds.items()
    }
    if "unit" in names:
        grid["unit"] = Variable(rows[None], integer=True)
    shown = np.ones((len(axes), len(rows)), bool)
    if "history" in kinds.values() and axes.level != "unit":
        shown &= axes.period[:, None] >= first[rows] + (axes.span == "end")
    order = sorted(grid, key=lambda column: (kinds.get(column) == "time", column not in ("time", "season")))
    frame = tabulate(grid, list(grid), distinct_cells(grid, order, shown))
    for column in reversed(crossed):
        frame = next(t for t in tables if column in t)[[column]].drop_duplicates().merge(frame, how="cross")
    if "seen" in crossed and axes.response in kinds:
        frame = frame[frame["seen"] >= frame[axes.response]]
    if "seen" in crossed and "time" in frame:
        frame = frame[(frame["seen"] == 0) | ~frame["time"].isin(_openings(source))]
    return frame[sorted(names, key=lambda column: kinds.get(column) == "time")].reset_index(drop=True)


def _openings(source: Source) -> pd.Index:
    """The occasions at which no unit can have been seen before."""
    return source.data.times[source.starts if source.seasonal else [0]]


def _look_up(frame: pd.DataFrame, table: pd.DataFrame, likelihood: Likelihood) -> Array:
    """For each row of `frame`, the row of `table` that agrees with it, or −1."""
    if not len(table.columns):
        return np.zeros(len(frame), int)
    keys = frame[list(table.columns)]
    if "unit" in table:
        # A model's table names one unit for all those that it cannot tell apart.
        layout = likelihood.layout
        keys = keys.assign(unit=layout.source.data.units.index[layout.row_of[layout.pool_of[keys["unit"]]]])
    known = pd.MultiIndex.from_frame(table)
    if not known.is_unique:
        raise ModelError("The units have repeated labels, so the models' rows cannot be matched up. Reset the index.")
    return known.get_indexer(pd.MultiIndex.from_frame(keys))
