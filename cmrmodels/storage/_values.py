"""Single values as JSON. Each kind that JSON lacks is an object with one key, which names a row of a fixed table."""

import datetime as dt
import math
import uuid
import zoneinfo
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd


class UnstorableError(TypeError):
    """A value of a type that the format has no place for."""


def write_value(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float:
        return value if math.isfinite(value) else {"float": str(value)}
    if type(value) is list:
        return [write_value(item) for item in value]
    if value is pd.NA or value is pd.NaT:
        return {"missing": "NA" if value is pd.NA else "NaT"}
    for tag, (kind, write, _) in _KINDS.items():
        if type(value) is kind:
            return {tag: write_value(write(value))}
    raise UnstorableError(f"a value of the type {type(value).__name__}")


def read_value(stored: Any) -> Any:
    if isinstance(stored, list):
        return [read_value(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    [(tag, content)] = stored.items()
    if tag == "missing":
        return {"NA": pd.NA, "NaT": pd.NaT}[content]
    return _KINDS[tag][2](read_value(content))


def write_zone(zone: dt.tzinfo | None) -> str | float | None:
    """A time zone's name, or its offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        raise UnstorableError(f"times in the unnamed zone {zone}")
    return offset.total_seconds()


def read_zone(stored: str | float | None) -> dt.tzinfo | None:
    if stored is None:
        return None
    return zoneinfo.ZoneInfo(stored) if isinstance(stored, str) else dt.timezone(dt.timedelta(seconds=stored))


def _timestamp(stored: list[Any]) -> pd.Timestamp:
    text, unit, zone = stored
    value = pd.Timestamp(text).as_unit(unit)
    return value if zone is None else value.tz_convert(read_zone(zone))


_KINDS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, str, float),
    "tuple": (tuple, list, tuple),
    "mapping": (dict, lambda v: [list(pair) for pair in v.items()], dict),
    "range": (range, lambda v: [v.start, v.stop, v.step], lambda s: range(*s)),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "fraction": (Fraction, lambda v: [v.numerator, v.denominator], lambda s: Fraction(int(s[0]), int(s[1]))),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "duration": (dt.timedelta, lambda v: [v.days, v.seconds, v.microseconds], lambda s: dt.timedelta(*s)),
    "timestamp": (pd.Timestamp, lambda v: [v.isoformat(), v.unit, write_zone(v.tz)], _timestamp),
    "timedelta": (pd.Timedelta, lambda v: [v.asm8.view("i8"), v.unit], lambda s: pd.Timedelta(np.timedelta64(*s))),
    "period": (pd.Period, lambda v: [v.ordinal, v.freqstr], lambda s: pd.Period(ordinal=s[0], freq=s[1])),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], lambda s: pd.Interval(*s)),
}
