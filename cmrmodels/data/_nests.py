"""Between a table of nests and a symbol for each nest and day."""

from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, plain, warn
from cmrmodels.data._builders import column
from cmrmodels.data._contents import RECOVERED, RELEASED, Contents
from cmrmodels.data._parse import as_frame, counts
from cmrmodels.data._rows import first_true, last_true
from cmrmodels.exceptions import DataError

DAYS = ["first_found", "last_present", "last_checked"]
_NAMES = {name.replace("_", ""): name for name in [*DAYS, "fate", "freq", "age_day1", "age_found"]}
# A larger number of a day is a year, or a spreadsheet's serial number of a date.
_LAST_DAY = 1500
# Without a stated first day, a stretch this long without nests shows where the season begins.
_OFF_SEASON = 60


def nest_column(name: Any) -> str | None:
    """Our name for a column of a table of nests, however it is spelt, if it is one."""
    return _NAMES.get("".join(filter(str.isalnum, str(name).lower())))


def from_table(table: Any, day_one: Any) -> tuple[Array, pd.DataFrame, list[str] | None, Array | None]:
    """Nests × days of symbols, the other columns, the labels of the days if they are dates, and the ages if known."""
    frame = as_frame(table, "The table")
    frame = as_frame(frame.rename(columns=lambda name: nest_column(name) or name), "The table")
    if not len(frame):
        raise DataError("The table has no rows.")
    (found, present, checked), opening = _days(frame, day_one)
    fate = counts(column(frame, "fate"), "fate")
    problems = {
        "has a fate other than 0 (succeeded) and 1 (failed)": fate > 1,
        "was found before day 1": found < 1,
        f"has a day after {_LAST_DAY:,}. Give days of the season, or dates": checked > _LAST_DAY,
        "was last present before it was found": present < found,
        "was last checked before it was last present": checked < present,
        "failed, but was present at its last check. Give the check at which it was found to have failed": (fate == 1)
        & (checked == present),
        "succeeded, but was not present at its last check. Give the day on which it hatched or fledged for both": (
            fate == 0
        )
        & (checked > present),
    }
    for problem, rows in problems.items():
        if rows.any():
            raise DataError(f"row {plain(frame.index[rows.argmax()])!r} {problem}.")
    if not (kept := checked > found).any():
        raise DataError("No nest was checked after the day on which it was found.")
    if not kept.all():
        warn(f"Left out the rows {listing(frame.index[~kept])}: they were never checked after the day they were found.")
    day = np.arange(1, checked.max())
    at_risk = (day >= found[:, None]) & (day < checked[:, None])
    symbols = (at_risk * (RELEASED + RECOVERED * (day >= present[:, None]))).astype(np.int8)
    age = _age_on_day_one(frame, found)
    labels = None
    if opening is not None and len(day) <= 365:
        labels = list((opening + pd.to_timedelta(day - 1, "D")).strftime("%m-%d"))
    units = frame.drop(columns=[*DAYS, "fate", "age_day1"], errors="ignore")[kept].copy()
    return symbols[kept], units, labels, None if age is None else (age[:, None] + day - 1.0)[kept]


def _age_on_day_one(frame: pd.DataFrame, found: Array) -> Array | None:
    ages = {}
    for name in (name for name in ("age_day1", "age_found") if name in frame):
        numbers = pd.to_numeric(frame[name], errors="coerce")
        if (bad := numbers.isna() & frame[name].notna()).any():
            raise DataError(f"row {plain(bad.idxmax())!r} of {name!r} is {frame[name][bad].iloc[0]!r}, not a number.")
        ages[name] = numbers.to_numpy(float, na_value=np.nan) - (found - 1) * (name == "age_found")
    if ages and "Age" in frame:
        raise DataError(f"'Age' is the nest's age on each day, from {next(iter(ages))!r}. Rename the column 'Age'.")
    return next(iter(ages.values()), None)


def _days(frame: pd.DataFrame, day_one: Any) -> tuple[list[Array], pd.Timestamp | None]:
    """The three days of each nest, and for dates the day of the year that is day 1."""
    given = [column(frame, name) for name in DAYS]
    if given[0].dtype.kind != "M" and pd.to_numeric(given[0], errors="coerce").notna().any():
        if day_one is not None:
            raise DataError("day_one= is for dates, but the days of these nests are numbers.")
        return [counts(own, name) for own, name in zip(given, DAYS, strict=True)], None
    dates = [_dates(own) for own in given]
    # 29 February takes the place of 1 March, so that a day has the same number in every year.
    of_year = (dates[0].dt.day_of_year - (dates[0].dt.is_leap_year & (dates[0].dt.month > 2))).to_numpy()
    if day_one is None:
        distinct = np.unique(of_year)
        waits = np.diff(distinct, prepend=distinct[-1] - 365)
        start = distinct[waits.argmax() if waits.max() >= _OFF_SEASON else 0]
    else:
        try:
            start = pd.to_datetime(f"2001-{day_one}", format="%Y-%m-%d").day_of_year
        except ValueError:
            raise DataError(f"day_one must be a month and a day, such as '04-15'; got {day_one!r}.") from None
        if (early := (start - of_year) % 365).any() and (rows := (early > 0) & (early < _OFF_SEASON)).any():
            raise DataError(f"row {plain(frame.index[rows.argmax()])!r} was found before day_one={day_one!r}.")
    found = (of_year - start) % 365 + 1
    opening = pd.Timestamp("2001-01-01") + pd.Timedelta(days=int(start) - 1)
    return [found + (own - dates[0]).dt.days.to_numpy() for own in dates], opening


def _dates(values: pd.Series) -> pd.Series:
    # 3/4/2020 may be in March or in April, so only the form that cannot be misread is taken.
    dates = (
        values if values.dtype.kind == "M" else pd.to_datetime(values.astype(str), format="ISO8601", errors="coerce")
    )
    if (bad := dates.isna()).any():
        raise DataError(
            f"row {plain(bad.idxmax())!r} of {values.name!r} is {plain(values[bad].iloc[0])!r}, which is neither the "
            "number of a day nor a date such as 2020-04-15. Convert other dates with pd.to_datetime(..., format=)."
        )
    return dates.dt.tz_localize(None).dt.normalize()


def columns_of(held: Contents) -> dict[str, Array]:
    """The columns that these nests could be made from."""
    symbols = held.symbols
    found, checked, gap = (
        first_true(symbols > 0, 1) + 1,
        last_true(symbols > 0, 1) + 2,
        (symbols >= RECOVERED).sum(axis=1),
    )
    columns = dict(zip([*DAYS, "fate"], [found, checked - gap, checked, np.minimum(gap, 1)], strict=True))
    return columns | ({"age_day1": held.varying["Age"].iloc[:, 0].to_numpy()} if "Age" in held.varying else {})
