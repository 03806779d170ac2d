"""Which cells the likelihood reads for each unit, and what to do where a covariate is missing in one."""

from dataclasses import dataclass
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from cmrmodels._util import Array, plain
from cmrmodels.data import NOT_SURVEYED, CaptureHistories, Contents, last_true
from cmrmodels.design._component import Component
from cmrmodels.design._source import Source
from cmrmodels.exceptions import DataError

Condition = Literal["first", "last", "seen"] | None


# Data never change, so the models of a set share these.
_WINDOWS: WeakKeyDictionary[Contents, dict[Condition, "Windows"]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Windows:
    """For each row, the first and last periods over which its units are followed."""

    first: Array
    last: Array
    patterns: CaptureHistories

    @classmethod
    def of(cls, source: Source, condition: Condition) -> "Windows":
        known = _WINDOWS.setdefault(source.data, {})
        if condition not in known:
            known[condition] = cls._find(source, condition)
        return known[condition]

    @classmethod
    def _find(cls, source: Source, condition: Condition) -> "Windows":
        data, patterns = source.data, CaptureHistories.of(source.data)
        period = np.append(source.period_of, -1)
        first = np.zeros(len(data), np.int64)
        if condition == "seen" or data.census:
            last = np.full(len(data), period[-2])
        elif condition == "last":
            last = period[patterns.last][data.codes]
        else:
            last = period[last_true(patterns.surveyed, 0)][data.codes]
        if condition == "first":
            first = np.maximum(period[patterns.first], 0)[data.codes]
            ended = data.removed | (data.kind == "nests") | np.asarray(patterns.recovered.any(axis=0))[data.codes]
            last = np.where(ended, period[patterns.last][data.codes], last)
        return cls(first, np.where(data.freq > 0, last, -1), patterns)


@dataclass(frozen=True)
class Dropped:
    """How many units and visits ``missing="drop"`` removed."""

    units: float = 0
    visits: float = 0

    def notes(self) -> list[str]:
        note = f"Dropped for missing values: {self.units:,} units and {self.visits:,} visits."
        return [note] * bool(self.units or self.visits)


def handle_missing(
    source: Source, components: list[Component], windows: Windows, drop: bool, must_be_seen: bool
) -> tuple[Contents, Dropped] | None:
    """Refuse missing values that the likelihood reads, or return the data without them. None if there are none."""
    data = source.data
    units, visits = np.zeros(len(data), bool), None
    for component in components:
        for name in component.variables("unit", "time", "varying", "axis"):
            missing = source.on_axes(name, component.axes).missing
            if not missing.any():
                continue
            cells = missing & free_cells(source, component, windows)
            if not cells.any():
                continue
            kind = component.kinds[name]
            if kind in ("time", "axis") or not drop:
                raise _missing_error(source, component, name, cells)
            if _loses_visit(data, component, kind):
                visits = np.zeros((data.n_occasions, len(data)), bool) if visits is None else visits
                visits[component.axes.occasion] |= cells
            else:
                units |= cells.any(axis=0)
    if visits is None and not units.any():
        return None
    lost_visits: float = 0
    if visits is not None:
        symbols = np.where(visits.T, NOT_SURVEYED, data.symbols)
        last = last_true(symbols > 0, 1)
        # Without the visit at which it was removed, a unit would seem to have left earlier.
        units |= data.removed & (last != windows.patterns.last[data.codes])
        units |= (last < 0) & must_be_seen & visits.any(axis=0)
        lost_visits = data.tally(visits.sum(axis=0)[~units] @ data.freq[~units])
        data = data.with_symbols(symbols)
    if not data.freq[~units].any():
        raise DataError("Every unit has a missing value, so missing='drop' leaves nothing.")
    return data.take(np.flatnonzero(~units)), Dropped(data.tally(data.freq[units].sum()), lost_visits)


def _loses_visit(data: Contents, component: Component, kind: str) -> bool:
    """Whether a missing value costs only its own visit, and not the unit."""
    return kind == "varying" and component.parameter.detection and not data.is_marray and data.geometry is None


def free_cells(source: Source, component: Component, windows: Windows) -> Array:
    """The cells, row by row, whose covariates the likelihood needs."""
    cells = component.reads(windows.first, windows.last, windows.patterns.surveyed[:, source.data.codes])
    names = component.fixed.variables
    if names and all(component.kinds[name] in ("unit", "time", "varying") for name in names):
        fixed = component.fixed.values({name: source.on_axes(name, component.axes) for name in names})
        return cells & np.isnan(fixed)  # type: ignore[arg-type]
    return cells


def _missing_error(source: Source, component: Component, name: str, cells: Array) -> DataError:
    data, kind = source.data, component.kinds[name]
    row, t = np.argwhere(cells.T)[0]
    time, unit = plain(data.times[component.axes.occasion[t]]), plain(data.units.index[row])
    if name == "duration" and source.is_built_in(name):
        return DataError(
            f"{component.name} at time {time!r} has no 'duration', because no interval follows it. Put the "
            "lengths of the occasions in time_data under another name."
        )
    if kind == "axis":
        axis = str(source.axis_of(name, component.axes.others))
        level = plain(component.axes.variables[axis].at(np.array([t]), np.array([0]))[0])
        return DataError(f"{name!r} is missing or infinite for the {axis} {level!r}, where {component.name} needs it.")
    if kind == "time":
        return DataError(
            f"{name!r} is missing or infinite at time {time!r}, where {component.name} needs it. Fill it in, "
            "or leave the occasion out with subset()."
        )
    others = int(cells.any(axis=0).sum()) - 1
    where = (
        f"row {unit!r}" + f" at time {time!r}" * (kind == "varying") + f", and in {others:,} more rows" * (others > 0)
    )
    goes = "visits" if _loses_visit(data, component, kind) else "units"
    return DataError(
        f"{name!r} is missing or infinite in {where}. The formula for {component.name} needs it. Fill it in, or pass "
        f"missing='drop' to leave those {goes} out."
    )
