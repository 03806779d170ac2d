"""Which rows to plot: the horizontal variable, the groups, and the values at which the rest are held."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import listing, plain, suggest
from cmrmodels.data import contents
from cmrmodels.exceptions import ModelError
from cmrmodels.plots._canvas import text
from cmrmodels.plots._subject import ESTIMATE, Subject

TIME = ("time", "season")
MOST_GROUPS = 12
_POINTS = 80


@dataclass(frozen=True, eq=False)
class Rows:
    """`newdata` is None for the quantity's own table, which `chosen` then filters."""

    newdata: pd.DataFrame | None
    chosen: dict[str, list[Any]]
    held: dict[str, Any]


def default_x(subject: Subject) -> str | None:
    """Time if the quantity changes in time, or else its first covariate. None if it is a single number."""
    names = [name for name in subject.kinds if subject.kinds[name] != "time"]
    in_time = len(names) < len(subject.kinds) or not subject.takes_newdata or subject.drifts
    if not in_time and (found := [n for n in names if subject.is_continuous(n) or n in ("age", "cohort")]):
        return found[0]
    if subject.times is not None and len(subject.times) > 1 and (in_time or not subject.is_parameter):
        return str(subject.times.name)
    return names[0] if names else None


def choose(subject: Subject, x: str | None, at: Mapping[str, Any]) -> Rows:
    chosen = {name: list(v) if pd.api.types.is_list_like(v) else [v] for name, v in at.items()}
    if not subject.takes_newdata:
        return Rows(None, chosen, {})
    times, kinds = subject.times, subject.kinds
    through_time = times is not None and x == times.name
    others = [name for name in kinds if name != x and not (kinds[name] == "time" and (through_time or name in TIME))]
    by_history = through_time and any(kinds[name] == "history" and name != "seen" for name in others)
    measured = any(subject.is_continuous(name) and kinds[name] != "history" for name in others)
    if by_history and not measured:
        # Only the table itself knows which ages and cohorts there were at which times.
        return Rows(None, chosen, {})

    parts, held = [] if x is None else [_along(subject, x, chosen)], {}
    free = [name for name in others if name not in chosen and name in subject.fixed_terms]
    timed = times is not None and not through_time and (bool(subject.fixed_terms & {*TIME}) or not subject.is_parameter)
    if timed and times is not None and not chosen.keys() & {*TIME} and x not in TIME:
        chosen[str(times.name)] = [times.iloc[(len(times) - 1) // 2]]
        if subject.drifts or (not (subject.per_time and not any(name in kinds for name in TIME)) and _varies(subject)):
            held[str(times.name)] = chosen[str(times.name)][0]
    if x not in TIME and chosen.keys() & {*TIME} and subject.fixed_terms & {*TIME}:
        # The occasion brings its own covariates.
        free = [name for name in free if kinds[name] != "time"]
    for name in free:
        if subject.is_continuous(name):
            values, weights = subject.observed(name)
            held[name] = float(values.min() if kinds[name] == "history" else np.average(values, weights=weights))
            parts.append(pd.DataFrame({name: [held[name]]}))
        elif kinds[name] != "unit":
            parts.append(pd.DataFrame({name: subject.levels[name]}))
    if groups := [name for name in free if kinds[name] == "unit" and name not in held]:
        parts.append(_combinations(subject, groups))
    parts += [pd.DataFrame({name: values}) for name, values in chosen.items() if name != x]
    held |= {name: values[0] for name, values in chosen.items() if name in at and len(values) == 1 and name != x}
    newdata = reduce(lambda left, right: left.merge(right, how="cross"), parts) if parts else None
    return Rows(newdata, {}, held)


def _varies(subject: Subject) -> bool:
    return any(kind == "time" for kind in subject.kinds.values()) or len(set(subject.data.intervals)) > 1


def _along(subject: Subject, x: str, chosen: dict[str, list[Any]]) -> pd.DataFrame:
    if x in chosen:
        return pd.DataFrame({x: chosen[x]})
    if subject.times is not None and x == subject.times.name:
        return subject.times.to_frame()
    if x not in subject.kinds:
        choices = [*subject.kinds, *([] if subject.times is None else [subject.times.name])]
        raise ModelError(f"{subject.name} does not depend on {x!r}. {suggest(x, dict.fromkeys(choices))}")
    values = subject.levels[x]
    smooth = subject.is_continuous(x) and subject.kinds[x] != "history"
    return pd.DataFrame({x: np.linspace(values.min(), values.max(), _POINTS) if smooth else values})


def _combinations(subject: Subject, names: list[str]) -> pd.DataFrame:
    """The groups that the data have."""
    units = contents(subject.data).units.loc[subject.data.freq > 0, names]
    return units.dropna().drop_duplicates().sort_values(names).reset_index(drop=True)


def select(table: pd.DataFrame, chosen: dict[str, list[Any]]) -> pd.DataFrame:
    for name, values in chosen.items():
        if name not in variables(table):
            continue
        if absent := [value for value in values if not table[name].isin([value]).any()]:
            raise ModelError(f"There is no row with {name}={absent[0]!r}. {suggest(absent[0], table[name].unique())}")
        table = table[table[name].isin(values)]
    return table


def variables(table: pd.DataFrame) -> list[str]:
    return list(table.columns[: table.columns.get_loc(ESTIMATE)])


def split(table: pd.DataFrame, x: str | None, subject: Subject, held: Mapping[str, Any]) -> dict[tuple, pd.DataFrame]:
    """The rows of each series, keyed by the pairs of variable and value that tell it from the others."""
    names = [name for name in variables(table) if name != x and name not in held and table[name].nunique() > 1]
    if x in TIME:
        # A covariate of the occasions makes no groups.
        names = [name for name in names if subject.kinds.get(name) != "time" and name not in TIME]
    if not names:
        return {(): table}
    groups = table.groupby(names, sort=subject.kinds.get(names[0]) == "history", observed=True, dropna=False)
    series = {tuple(zip(names, map(plain, key), strict=True)): rows for key, rows in groups}
    if x is not None and (ages := [name for name in names if subject.kinds.get(name) == "history" and name != "seen"]):
        series = _merge(series, x, ages[0])
    if len(series) > MOST_GROUPS:
        raise ModelError(
            f"{subject.name} has {len(series):,} series, by {listing(names)}, and at most {MOST_GROUPS} can be told "
            f"apart. Choose some with at={{{names[0]!r}: [...]}}, or plot against one with x={names[0]!r}."
        )
    return series


def _merge(series: dict[tuple, pd.DataFrame], x: str, name: str) -> dict[tuple, pd.DataFrame]:
    """Join neighbouring ages or cohorts that have the same estimates, as all but the first do under ``I(Age > 0)``."""
    runs: dict[tuple, list[list[Any]]] = {}
    for key, rows in series.items():
        value, own = dict(key)[name], runs.setdefault(tuple(pair for pair in key if pair[0] != name), [])
        both = own[-1][2].merge(rows, on=x) if own else pd.DataFrame()
        if len(both) and np.allclose(both[f"{ESTIMATE}_x"], both[f"{ESTIMATE}_y"], 1e-10, 0, equal_nan=True):
            own[-1][1:] = [value, pd.concat([own[-1][2], rows]).drop_duplicates(x)]
        else:
            own.append([value, value, rows])
    return {
        (*rest, (name, low if low == high else f"{text(low)} to {text(high)}")): rows
        for rest, own in runs.items()
        for low, high, rows in own
    }
