"""Where the variables of a formula come from: the user's three kinds of covariate, and the built-in ones."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from cmrmodels._util import Array, plain, suggest
from cmrmodels.data import Contents, as_text
from cmrmodels.design._axes import Axes
from cmrmodels.design._parameter import SPANS, Span
from cmrmodels.design._variables import Grid, Variable, encode, numeric_levels
from cmrmodels.exceptions import DataError, FormulaError

Kind = Literal["unit", "time", "varying", "history", "mixture", "axis", "response"]
BUILT_IN: dict[str, Kind] = {
    **dict.fromkeys(["time", "Time", "season", "duration"], "time"),
    **dict.fromkeys(["age", "Age", "cohort", "Cohort", "seen"], "history"),
    "mixture": "mixture",
}
# Built-in too, but a user's own variable of such a name comes first.
SECOND_CHOICE: dict[str, Kind] = {"visit": "time", "seen_last": "response", "seen_here": "response"}
# The columns of every table of estimates.
COLUMNS = ["estimate", "se", "lower", "upper", "estimable"]
_PLACES = {
    "unit": "the unit covariates",
    "time": "time_data",
    "varying": "the varying covariates",
    "axis": "the covariates of an axis",
}
# Data never change, so the models of a set share each unit covariate's codes.
_ENCODED: WeakKeyDictionary[Contents, dict[str, Variable]] = WeakKeyDictionary()


class Source:
    """The variables of one data set.

    `axes` has a table for each named axis beyond time, with a row for each level and a column for each covariate.
    `columns` holds ready-made design columns, which hide all other names. `lacking` are the built-in variables that
    the family does not have, and whose names are therefore free.
    """

    def __init__(
        self,
        data: Contents,
        axes: Mapping[str, pd.DataFrame],
        columns: dict[str, Variable] | None = None,
        lacking: Iterable[str] = (),
    ) -> None:
        self.data, self.tables, self.columns, self.lacking = data, axes, columns or {}, tuple(lacking)
        self.seasonal = data.season_of is not None
        self.period_of: Array = np.arange(data.n_occasions) if data.season_of is None else data.season_of
        self.period_labels: pd.Index = data.times if data.season_labels is None else data.season_labels
        self.starts = np.searchsorted(self.period_of, np.arange(len(self.period_labels)))
        self.clock = np.concatenate([[0], data.intervals.cumsum()])
        self._names = {
            "unit": set(data.units.columns),
            "time": {name for name in data.time_data if not self._repeats_labels(name)},
            "varying": set(data.varying),
        }
        self._names["axis"] = {name for axis, table in axes.items() for name in (axis, *table.columns)}
        self._encoded: dict[str, Variable] = {**_ENCODED.setdefault(data, {}), **self.columns}
        own = set(self.columns).union(*self._names.values())
        free = own & {*self.lacking, *SECOND_CHOICE}
        self._built_in = {name: kind for name, kind in (BUILT_IN | SECOND_CHOICE).items() if name not in free}
        # The heading of each covariate whose own name is taken in the tables of estimates.
        self.headings: dict[str, str] = {}
        for name in (name for name in COLUMNS if name in own):
            self.headings[name] = next(name + "_" * n for n in itertools.count(1) if name + "_" * n not in own)
        self._headed = {heading: name for name, heading in self.headings.items()}
        self._known = own.union(self._built_in, self._headed)

    def _repeats_labels(self, name: str) -> bool:
        """Whether a column of time_data only says which occasion or season its row is."""
        if name != "time" and (name != "season" or not self.seasonal):
            return False
        labels = self.data.times if name == "time" else self.period_labels[self.period_of]
        return bool(as_text(self.data.time_data[name]).equals(as_text(labels)))

    def with_data(self, data: Contents) -> "Source":
        return Source(data, self.tables, lacking=self.lacking)

    def is_built_in(self, name: str) -> bool:
        return name in self._built_in

    def opens(self, occasion: Array) -> Array:
        """Whether each occasion is the first of its season, or of all."""
        return occasion == (self.starts[self.period_of[occasion]] if self.seasonal else 0)

    def axes(self, declared: Any, classes: int = 1) -> Axes:
        """The axes that a parameter or a derived quantity declares."""
        level = declared.level
        span: Span = "all" if level == "unit" else declared.span
        times = {"season": self.starts, "occasion": np.arange(self.data.n_occasions), "unit": np.zeros(1, int)}[level]
        # The share of the last latent class is what the others leave.
        others = {
            name: self.tables[name].index if name in self.tables else pd.Index(np.arange(1, classes))
            for name in declared.axes[1:]
        }
        return Axes(level, span, times[SPANS[span]], self.period_of[times[SPANS[span]]], others)

    def in_use(self, axes: Axes) -> Array | None:
        """For places: whether each row's detector was set, and its cell in the mask. None if all were."""
        found, geometry = np.ones(len(axes), bool), self.data.geometry
        if geometry is not None and axes.level == "occasion" and "detector" in axes.others:
            found &= geometry.usage[axes.occasion, axes.variables["detector"].values[:, 0]] > 0
        if geometry is not None and axes.level != "unit" and "cell" in axes.others:
            found &= geometry.area[axes.period, axes.variables["cell"].values[:, 0]] > 0
        return None if found.all() else found

    def label(self, axes: Axes) -> str:
        """The built-in variable that names the first axis, or for a parameter without time its last one."""
        if axes.level == "unit" and axes.others:
            return list(axes.others)[-1]
        return "season" if axes.level == "season" and self.seasonal else "time"

    def labels(self, axes: Axes) -> Grid:
        """The variables that tell the declared rows apart."""
        timeless = axes.level == "unit" or (axes.level == "season" and self.seasonal and len(self.starts) == 1)
        names = [*axes.others, *[self.label(axes)] * (not timeless)]
        return {name: self.on_axes(name, axes) for name in names}

    def axis_of(self, name: str, among: Iterable[str]) -> str | None:
        """The first of some axes that has this variable."""
        return next((axis for axis in among if axis == name or name in self.tables.get(axis, ())), None)

    def has(self, name: str) -> bool:
        return name in self._known

    def kind(self, name: str) -> Kind:
        name = self._headed.get(name, name)
        if name in self.columns:
            occasions, rows = self.columns[name].values.shape
            return "unit" if occasions == 1 else "time" if rows == 1 else "varying"
        places = [place for place, names in self._names.items() if name in names]
        if name in self._built_in and places:
            raise FormulaError(
                f"{name!r} is a built-in variable, but it is also in {_PLACES[places[0]]}, so the formula is "
                "ambiguous. Rename that column, or drop it."
            )
        if len(places) > 1:
            raise FormulaError(
                f"{name!r} is in both {_PLACES[places[0]]} and {_PLACES[places[1]]}. Rename one of them."
            )
        if name in self._built_in:
            return self._built_in[name]
        if not places:
            known = [*self.data.units, *self.data.time_data, *self.data.varying, *self._built_in, *self._names["axis"]]
            hint = suggest(name, known)
            if any(f"{name}{separator}1" in self._names["unit"] for separator in ("", ".", "_")):
                hint = f"If the columns {name}1, {name}2, … hold it for each occasion, pass varying=[{name!r}]."
            elif not hint.startswith("Did"):
                hint += " A covariate of the occasions goes in time_data=, and a Python variable in context=."
            raise FormulaError(f"There is no variable {name!r}. {hint}")
        return places[0]  # type: ignore[return-value]

    def covariate(self, name: str) -> Variable:
        """A user's covariate over all occasions and rows."""
        name = self._headed.get(name, name)
        if name not in self._encoded:
            kind = self.kind(name)
            if kind == "unit":
                variable = _ENCODED.setdefault(self.data, {})[name] = encode(self.data.units[name], name)
            elif kind == "time":
                variable = encode(self.data.time_data[name], name)
                variable = variable.having(variable.values.T)
            else:
                frame = self.data.varying[name]
                filled = [t for t in frame if frame[t].notna().any()] or [0]
                part = encode(pd.concat([frame[t] for t in filled], ignore_index=True), name)
                values = np.full(frame.shape[::-1], np.nan if part.levels is None else -1)
                values[filled] = part.values.reshape(len(filled), -1)
                variable = part.having(values)
            self._encoded[name] = variable
        return self._encoded[name]

    def on_axes(self, name: str, axes: Axes) -> Variable:
        """A variable that does not depend on the histories, at a parameter's occasions, with a pool for each row."""
        if name in axes.variables:
            return axes.variables[name]
        if name in self._names["axis"]:
            axis = str(self.axis_of(name, axes.others))
            variable = encode(self.tables[axis][name], name)
            return variable.having(variable.values[0, axes.variables[axis].values])
        if name in self._built_in:
            return self._time_variable(name, axes)
        variable = self.covariate(name)
        if len(variable.values) == 1 or name in self.columns:
            return variable
        if axes.level == "season" and self.seasonal:
            return variable.having(self._by_season(variable, name)[axes.period])
        return variable.having(axes.from_occasions(variable.values))

    def history(self, name: str, axes: Axes, first: Array) -> Variable:
        """A built-in variable for pools that were first seen in the periods `first`."""
        if name == "cohort":
            return Variable(first[None], self.period_labels)
        if name == "Cohort":
            return Variable(self.clock[first][None])
        elapsed = np.round(self.clock[axes.period][:, None] - self.clock[first], 9)
        elapsed[elapsed < (1e-12 if axes.span == "end" else 0)] = np.nan
        if name == "seen":
            return Variable(np.sign(elapsed), integer=True)
        return numeric_levels(elapsed) if name == "age" else Variable(elapsed)

    def _time_variable(self, name: str, axes: Axes) -> Variable:
        if name == "time":
            return Variable(axes.step[:, None], self.data.times[axes.times])
        # With detectors, a trend is that of the days of one season's trapping.
        within = self.data.geometry is not None and axes.level == "occasion" and len(self.starts) < len(self.period_of)
        if name == "Time" and within:
            return Variable(1.0 * (axes.occasion - self.starts[axes.period])[:, None])
        if name == "Time":
            return Variable((self.clock[axes.period] - self.clock[axes.period[0]])[:, None])
        if name == "visit":
            return numeric_levels(1.0 + (axes.occasion - self.starts[axes.period] * self.seasonal)[:, None])
        if name == "season":
            return Variable((axes.period - axes.period[0])[:, None], self.period_labels[np.unique(axes.period)])
        return Variable(np.append(self.data.intervals, np.nan)[axes.period - (axes.span == "end")][:, None])

    def _by_season(self, variable: Variable, name: str) -> Array:
        values = np.where(variable.missing, np.nan, variable.values)
        low, high = np.fmin.reduceat(values, self.starts), np.fmax.reduceat(values, self.starts)
        if (low < high).any():
            season, row = np.argwhere(low < high)[0]
            where = f" in row {plain(self.data.units.index[row])!r}" if values.shape[1] > 1 else ""
            raise DataError(
                f"{name!r} changes within season {plain(self.period_labels[season])!r}{where}, but is used for a "
                "parameter that has one value for each season. Give it one value for each season, such as its mean."
            )
        return low if variable.levels is None else np.nan_to_num(low, nan=-1).astype(int)
