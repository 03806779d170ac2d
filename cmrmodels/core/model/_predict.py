"""The parameters on their own scales, as targets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, suggest, warn
from cmrmodels.core.autodiff import stack
from cmrmodels.core.likelihood import Likelihood
from cmrmodels.core.model._computed import Cells, Computed
from cmrmodels.core.model._target import Block, Target
from cmrmodels.data import group_rows
from cmrmodels.design import (
    Component,
    Grid,
    Layout,
    Predictor,
    Source,
    as_newdata,
    at,
    blank_rows,
    matching_rows,
    predictor_for,
    steps_of,
)
from cmrmodels.exceptions import CMRWarning, DataError, ModelError


class Linear(Target):
    """Cells of one parameter, which are linear in the coordinates on the link scale."""

    linear = True

    def __init__(
        self, likelihood: Likelihood, predictor: Predictor, cells: tuple[Array, Array], table: pd.DataFrame
    ) -> None:
        component, coordinates = predictor.component, likelihood.coordinates
        self._predictor, self._cells, self.table = predictor, cells, table
        self._span, self._to_columns = (
            coordinates.spans[component.name],
            coordinates.own_columns(component.name),
        )
        self.link, self.limits = component.link, component.parameter.limits
        self.typical = likelihood.typical_predictors[component.name]
        self.doubtful = at(coordinates.unspanned(component.name, predictor), *cells) != 0
        self.known = np.nan if predictor.fixed is None else at(predictor.fixed, *cells)

    def _eta(self, z: Array) -> Array:
        return self._predictor.eta(self._to_columns @ z[self._span])[self._cells]

    def values(self, z: Array) -> Array:
        return np.where(np.isnan(self.known), self.floor + self.link.inverse(self._eta(z)), self.known)

    def blocks(self, z: Array) -> Iterator[Block]:
        eta, size = self._eta(z), max(1_000_000 // max(len(self._to_columns), 1), 1)
        for rows in (slice(start, start + size) for start in range(0, len(eta), size)):
            design = self._predictor.built.design.rows(self._cells[0][rows], self._cells[1][rows])
            yield Block(rows, eta[rows], design @ self._to_columns, self._span)


def distinct_cells(grid: Grid, order: list[str], shown: Array) -> tuple[Array, Array]:
    """One cell for each combination of the variables among the cells `shown`, sorted by the variables of `order`."""
    for variable in grid.values():
        shown = shown & ~variable.missing
    # Where no variable changes along an axis, the cells repeat along it and one of them is enough.
    for axis in (0, 1):
        if all(variable.values.shape[axis] == 1 for variable in grid.values()):
            shown = shown & (shown.cumsum(axis) == 1)
    row, column = np.nonzero(shown)
    first = group_rows((at(grid[name].values, row, column) for name in order), len(column))[1]
    keys = [at(grid[name].values, row[first], column[first]) for name in reversed(order)]
    first = first[np.lexsort(keys)] if keys else first
    return row[first], column[first]


def tabulate(grid: Grid, names: list[str], cells: tuple[Array, Array]) -> pd.DataFrame:
    return pd.DataFrame({name: grid[name].at(*cells) for name in names}, pd.RangeIndex(len(cells[0])))


def parameter_target(likelihood: Likelihood, name: str, newdata: Any = None, sample: bool = False) -> Target:
    """With `sample`, only the few hundred cells that span the design."""
    layout = likelihood.layout
    if name not in layout.predictors:
        if name in likelihood.family.quantities:
            raise ModelError(
                f"{name!r} is not a parameter of this model, but it follows from them: use derived({name!r})."
            )
        raise ModelError(f"This model has no parameter {name!r}. {suggest(name, layout.predictors)}")
    predictor, source = layout.predictors[name], layout.source
    component, kind = predictor.component, predictor.component.parameter.kind
    blank = None
    if newdata is None or kind == "size":
        cells, table = _own_rows(likelihood, predictor, sample)
    if newdata is not None:
        frame = as_newdata(newdata, source)
        needed = kind == "share" or any(v == "time" or v not in frame for v in component.variables("time", "history"))
        axes = component.axes
        later = _after_first_period(source, component, frame)
        place = (
            None if not needed else np.zeros(len(frame), int) if later.any() else steps_of(source, axes, frame, name)
        )
        if kind == "size":
            refuse_split(likelihood, [c for c in frame if c not in table and _names_groups(source, c)])
            chosen = match_rows(table, frame, name)
            cells = cells[0][chosen], cells[1][chosen]
        else:
            predictor = predictor_for(layout, predictor, frame, place, every_occasion=kind == "share")
            cells = np.zeros(len(frame), int), np.arange(len(frame))
            if kind == "share":
                cells = _share_rows(layout, component, frame, place), cells[1]
            blank = later | blank_rows(source, [component], frame, axes if needed else None)
        table = frame
    target = (_shares if kind == "share" else Linear)(likelihood, predictor, cells, table)
    if kind == "size":
        target.lognormal = True
        target.floor = likelihood.seen_by_group[cells[0], likelihood.groups[0][cells[1]]]
    return finished(target, source, blank)


def finished(target: Target, source: Source, blank: Array | None) -> Target:
    """With no value in the `blank` rows, and with no covariate under the name of one of the table's own columns."""
    if blank is not None and blank.any():
        target.doubtful, target.known = target.doubtful | blank, np.where(blank, np.nan, target.known)
    if source.headings:
        target.table = target.table.rename(columns=source.headings)
    return target


def _after_first_period(source: Source, component: Component, frame: pd.DataFrame) -> Array:
    """The rows that ask for a parameter of the first period at another time."""
    later = np.zeros(len(frame), bool)
    if component.axes.span == "first" and component.axes.level != "unit":
        first = {"time": source.data.times[source.period_of == 0]}
        first |= {"season": source.period_labels[:1]} if source.seasonal else {}
        for label in (label for label in first if label in frame):
            if (own := ~frame[label].isin(first[label]).to_numpy()).any():
                warn(
                    f"{component.name} is for {label} {listing(first[label])} alone, so it is NaN at {label} "
                    f"{listing(frame[label][own].unique())}. What follows from it for later times is in derived().",
                    CMRWarning,
                )
            later |= own
    return later


def _names_groups(source: Source, name: str) -> bool:
    """An id names no group, and nor does a column with one value."""
    data = source.data
    # In a few rows with frequencies, a column such as sex is unique by chance.
    return name in data.units and 1 < data.units[name].nunique() < (len(data) if len(data) > 10 else data.n_units)


def refuse_split(likelihood: Likelihood, names: list[str]) -> None:
    """N is a total, which would pass for that of each group if it stood beside their names."""
    for name in names:
        used = likelihood.layout.predictors[str(likelihood.total_name)].component.variables("unit")
        raise ModelError(
            f"{likelihood.total_name} is estimated for {listing(used) or 'all units together'}, so it cannot be split "
            f"by {name!r}. Add {name!r} to its formula."
        )


def _own_rows(likelihood: Likelihood, predictor: Predictor, sample: bool) -> tuple[tuple[Array, Array], pd.DataFrame]:
    component, layout = predictor.component, likelihood.layout
    grid = {name: predictor.grid[name] for name in component.kinds}
    if component.parameter.kind == "size" and len(component.axes) > 1:
        grid.setdefault("season", layout.source.on_axes("season", component.axes))
    if component.parameter.kind == "share":
        labels = layout.source.labels(component.axes)
        own = {name: labels[name] for name in component.axes.others} or labels
        grid = {**grid, **own} if "mixture" in own else {**own, **grid}
    shown = predictor.used
    if not component.variables("varying", "history", "response"):
        shown = np.broadcast_to(layout.size > 0, shown.shape)
    elif not component.modelled.all():
        # The reference of some shares is shown wherever the others are read.
        by_last = shown.reshape(-1, component.axes.shape[-1], shown.shape[1])
        shown = np.broadcast_to(by_last.any(axis=1, keepdims=True), by_last.shape).reshape(shown.shape)
    if sample:
        shown = np.zeros(shown.shape, bool)
        shown[likelihood.coordinates.scalings[component.name].cells] = True
    order = sorted(grid, key=lambda name: (component.kinds.get(name, "time") == "time", name not in ("time", "season")))
    cells = distinct_cells(grid, order, shown)
    return cells, tabulate(grid, list(grid), cells)


def match_rows(table: pd.DataFrame, newdata: pd.DataFrame, name: str) -> Array:
    """For each row of `newdata`, the row of `table` with the same values."""
    if absent := [column for column in table if column not in newdata]:
        raise DataError(f"newdata needs the column {absent[0]!r} for {name}.")
    known = {row: number for number, row in enumerate(zip(*(table[c].tolist() for c in table), strict=True))}
    wanted = list(zip(*(newdata[c].tolist() for c in table), strict=True))
    if unknown := [row for row in wanted if row not in known]:
        raise DataError(f"The data have no {name} for {dict(zip(table.columns, unknown[0], strict=True))}.")
    return np.array([known[row] for row in wanted] or [0] * len(newdata))


def _share_rows(layout: Layout, component: Component, frame: pd.DataFrame, place: Array | None) -> Array:
    axes, label = component.axes, layout.source.label(component.axes)
    wanted = [name for name, own in axes.variables.items() if len(np.unique(own.values)) > 1 and name not in frame]
    # Shares over time all depend on each other, so the values of one time are not enough for them.
    in_time = [name for name in component.variables("time") if name not in frame or not axes.others]
    wanted += [label] * (place is None and len(axes.times) > 1 and bool(in_time))
    if wanted:
        raise DataError(f"newdata needs the column {wanted[0]!r} for {component.name}.")
    own, rows = matching_rows(axes, frame, place, component.name)
    return rows[np.unique(own, return_index=True)[1]]


def _shares(likelihood: Likelihood, predictor: Predictor, cells: tuple[Array, Array], table: pd.DataFrame) -> Target:
    name, axes, behind = predictor.component.name, predictor.component.axes, predictor.component.share_rows
    # The family's array has one more share than the axes have rows, unless the reference is one of those.
    own = np.arange(behind.size) if behind.shape == axes.shape else np.flatnonzero(behind >= 0)
    mixture, row = np.divmod(cells[0], len(own))
    target = Computed(
        likelihood,
        {name: predictor},
        np.arange(predictor.used.shape[1]),
        lambda thetas, _: stack([theta[name] for theta in thetas]),
        Cells(np.arange(len(table)), own[row] + behind.size * mixture, cells[1]),
        table,
        "logit",
        axes.classes,
    )
    target.find_doubts(likelihood.typical)
    return target
