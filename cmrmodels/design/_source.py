"""Where the variables of a formula come from: the user's three kinds of covariate, and the built-in ones."""

from dataclasses import dataclass
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from cmrmodels._util import Array, plain, suggest
from cmrmodels.data._encounters import Encounters
from cmrmodels.design._parameter import SPANS, Level, Span
from cmrmodels.design._variables import Variable, encode, numeric_levels
from cmrmodels.exceptions import DataError, FormulaError

Kind = Literal["unit", "time", "varying", "history", "mixture"]
BUILT_IN: dict[str, Kind] = {
    **dict.fromkeys(["time", "Time", "season", "duration"], "time"),
    **dict.fromkeys(["age", "Age", "cohort", "Cohort", "seen"], "history"),
    "mixture": "mixture",
}
_PLACES = {"unit": "the unit covariates", "time": "time_data", "varying": "the varying covariates"}
# Data never change, so the models of a set share each unit covariate's codes.
_ENCODED: WeakKeyDictionary[Encounters, dict[str, Variable]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Axis:
    """The rows of a parameter: the occasion that labels each, and that occasion's period (season, or itself)."""

    level: Level
    span: Span
    occasion: Array
    period: Array

    def __len__(self) -> int:
        return len(self.occasion)


class Source:
    """The variables of one data set. `columns` holds ready-made design columns, which hide all other names."""

    def __init__(self, data: Encounters, columns: dict[str, Variable] | None = None) -> None:
        self.data, self.columns = data, columns or {}
        self.seasonal = data._season_of is not None
        self.period_of: Array = np.arange(data.n_occasions) if data._season_of is None else data._season_of
        self.period_labels: pd.Index = data._times if data._season_labels is None else data._season_labels
        self.starts = np.searchsorted(self.period_of, np.arange(len(self.period_labels)))
        self.clock = np.concatenate([[0], data._intervals.cumsum()])
        self._names = {"unit": set(data._units.columns), "time": set(data._time_data.columns), "varying": data._varying}
        self._encoded: dict[str, Variable] = {**_ENCODED.setdefault(data, {}), **self.columns}

    def axis(self, level: Level, span: Span, classes: int = 1) -> Axis:
        if level in ("unit", "class"):
            rows = np.zeros(1 if level == "unit" else classes - 1, int)
            return Axis(level, "all", rows, rows)
        occasion = (self.starts if level == "season" else np.arange(self.data.n_occasions))[SPANS[span]]
        return Axis(level, span, occasion, self.period_of[occasion])

    def label(self, axis: Axis) -> str:
        """The built-in variable that names the rows of an axis."""
        return "mixture" if axis.level == "class" else "season" if axis.level == "season" and self.seasonal else "time"

    def has(self, name: str) -> bool:
        return name in self.columns or name in BUILT_IN or any(name in names for names in self._names.values())

    def kind(self, name: str) -> Kind:
        if name in self.columns:
            occasions, rows = self.columns[name].values.shape
            return "unit" if occasions == 1 else "time" if rows == 1 else "varying"
        places = [place for place, names in self._names.items() if name in names]
        if name in BUILT_IN and places:
            raise FormulaError(
                f"{name!r} is a built-in variable, but it is also in {_PLACES[places[0]]}, so the formula is "
                "ambiguous. Rename that column, or drop it."
            )
        if len(places) > 1:
            raise FormulaError(
                f"{name!r} is in both {_PLACES[places[0]]} and {_PLACES[places[1]]}. Rename one of them."
            )
        if name in BUILT_IN:
            return BUILT_IN[name]
        if not places:
            known = [*self.data._units, *self.data._time_data, *self.data._varying, *BUILT_IN]
            hint = suggest(name, known)
            if f"{name}1" in self._names["unit"]:
                hint = f"If the columns {name}1, {name}2, … hold it for each occasion, pass varying=[{name!r}]."
            elif not hint.startswith("Did"):
                hint += " A covariate of the occasions goes in time_data=, and a Python variable in context=."
            raise FormulaError(f"There is no variable {name!r}. {hint}")
        return places[0]  # type: ignore[return-value]

    def covariate(self, name: str) -> Variable:
        """A user's covariate over all occasions and rows."""
        if name not in self._encoded:
            kind = self.kind(name)
            if kind == "unit":
                variable = _ENCODED.setdefault(self.data, {})[name] = encode(self.data._units[name], name)
            elif kind == "time":
                variable = encode(self.data._time_data[name], name)
                variable = variable.having(variable.values.T)
            else:
                frame = self.data._varying[name]
                filled = [t for t in frame if frame[t].notna().any()] or [0]
                part = encode(pd.concat([frame[t] for t in filled], ignore_index=True), name)
                values = np.full(frame.shape[::-1], np.nan if part.levels is None else -1)
                values[filled] = part.values.reshape(len(filled), -1)
                variable = part.having(values)
            self._encoded[name] = variable
        return self._encoded[name]

    def on_axis(self, name: str, axis: Axis) -> Variable:
        """A variable that does not depend on the histories, at a parameter's occasions, with a pool for each row."""
        if name in BUILT_IN and name not in self.columns:
            return self._time_variable(name, axis)
        variable = self.covariate(name)
        if len(variable.values) == 1 or name in self.columns:
            return variable
        if axis.level == "season" and self.seasonal:
            return variable.having(self._by_season(variable, name)[axis.period])
        return variable.having(variable.values[SPANS[axis.span]])

    def history(self, name: str, axis: Axis, first: Array) -> Variable:
        """A built-in variable for pools that were first seen in the periods `first`."""
        if name == "cohort":
            return Variable(first[None], self.period_labels)
        if name == "Cohort":
            return Variable(self.clock[first][None])
        elapsed = np.round(self.clock[axis.period][:, None] - self.clock[first], 9)
        elapsed[elapsed < (1e-12 if axis.span == "end" else 0)] = np.nan
        if name == "seen":
            return Variable(np.sign(elapsed), integer=True)
        return numeric_levels(elapsed) if name == "age" else Variable(elapsed)

    def _time_variable(self, name: str, axis: Axis) -> Variable:
        if name == "time":
            return Variable(np.arange(len(axis))[:, None], self.data._times[axis.occasion])
        if name == "Time":
            return Variable((self.clock[axis.period] - self.clock[axis.period[0]])[:, None])
        if name == "season":
            return Variable((axis.period - axis.period[0])[:, None], self.period_labels[np.unique(axis.period)])
        return Variable(np.append(self.data._intervals, np.nan)[axis.period - (axis.span == "end")][:, None])

    def _by_season(self, variable: Variable, name: str) -> Array:
        values = np.where(variable.missing, np.nan, variable.values)
        low, high = np.fmin.reduceat(values, self.starts), np.fmax.reduceat(values, self.starts)
        if (low < high).any():
            season, row = np.argwhere(low < high)[0]
            where = f" in row {plain(self.data._units.index[row])!r}" if values.shape[1] > 1 else ""
            raise DataError(
                f"{name!r} changes within season {plain(self.period_labels[season])!r}{where}, but is used for a "
                "parameter that has one value for each season. Give it one value for each season, such as its mean."
            )
        return low if variable.levels is None else np.nan_to_num(low, nan=-1).astype(int)
