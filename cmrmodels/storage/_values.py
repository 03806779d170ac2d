"""Single values as JSON. Each kind that JSON lacks is an object with one key, which names a row of a fixed table."""

import datetime as dt
import math
import zoneinfo
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

Json = dict[str, Any]


class UnstorableError(TypeError):
    """A value of a type that the format has no place for."""


def write_value(value: Any) -> Any:
    """Whatever is missing becomes None."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if type(value) is float:
        return value if math.isfinite(value) else None if math.isnan(value) else {"float": str(value)}
    if type(value) in (str, int, bool):
        return value
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if type(value) is list:
        return [write_value(item) for item in value]
    for tag, (kinds, write, _) in _KINDS.items():
        if type(value) in kinds:
            return {tag: write_value(write(value))}
    raise UnstorableError(f"a value of the type {type(value).__name__}")


def read_value(stored: Any) -> Any:
    if isinstance(stored, list):
        return [read_value(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    [(tag, content)] = stored.items()
    return _KINDS[tag][2](read_value(content))


def read_numbers(stored: Any) -> Any:
    """Nested lists as an array of floats, with NaN for None."""
    return np.array(read_value(stored), float)


def _write_timestamp(value: dt.datetime) -> list[str | None]:
    return [value.isoformat(), getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)]


def _read_timestamp(stored: list[Any]) -> pd.Timestamp:
    text, zone = stored
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zoneinfo.ZoneInfo(zone))


def _read_array(stored: list[Any]) -> Any:
    values = np.array(stored)
    return np.array(stored, float) if values.dtype == object else values


def _write_array(value: Any) -> list[Any]:
    if value.dtype.kind not in "biufU":
        raise UnstorableError(f"an array of the type {value.dtype}")
    return value.tolist()


# For each tag: the types that it stands for, and the ways to JSON and back. This table is part of format 1.
_KINDS: dict[str, tuple[tuple[type, ...], Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": ((), str, float),
    "decimal": ((Decimal,), str, Decimal),
    "date": ((dt.date,), dt.date.isoformat, dt.date.fromisoformat),
    "timestamp": ((pd.Timestamp, dt.datetime), _write_timestamp, _read_timestamp),
    "period": ((pd.Period,), lambda v: [v.start_time.isoformat(), v.freqstr], lambda s: pd.Period(s[0], s[1])),
    "timedelta": ((pd.Timedelta, dt.timedelta), lambda v: pd.Timedelta(v).value, lambda s: pd.Timedelta(int(s))),
    "interval": ((pd.Interval,), lambda v: [v.left, v.right, v.closed], lambda s: pd.Interval(*s)),
    "tuple": ((tuple,), list, tuple),
    "mapping": ((dict,), lambda v: [list(pair) for pair in v.items()], dict),
    "array": ((np.ndarray,), _write_array, _read_array),
}
