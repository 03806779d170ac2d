"""Histories from a table with a column for each occasion."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from cmrmodels._util import Array, as_names, listing, warn
from cmrmodels.io._cells import symbol
from cmrmodels.io._layout import key
from cmrmodels.io._table import Table
from cmrmodels.io._units import MAX_OCCASIONS

_WAY_OUT = "Pass occasions= with their names, oldest first, their common prefix, or slice(first, last)."
# Years between two surveys. After a longer break, falling numbers are more likely ages than a new century.
_LONGEST_BREAK = 20
_AGE_UNIT = re.compile(r"(?<![a-z])(ma|mya|ka|kya|bp)(?![a-z])", re.IGNORECASE)


def choose_occasions(table: Table, occasions: Any, others: list[str], complete: bool) -> list[str]:
    """The columns that are occasions. `others` are known not to be, and `complete` says that the user listed those."""
    names = [name for name in table.columns if name not in others]
    if occasions is None:
        chosen = _detect(table, names, complete)
    elif isinstance(occasions, slice):
        every = list(table.columns)
        first = 0 if occasions.start is None else every.index(table.need(occasions.start))
        last = len(every) - 1 if occasions.stop is None else every.index(table.need(occasions.stop))
        chosen = every[first : last + 1] if first <= last else every[last : first + 1][::-1]
    elif isinstance(occasions, str):
        chosen = [name for name in names if re.fullmatch(re.escape(key(occasions)) + r"[._]?\d+", key(name))]
        chosen = _in_order(table, chosen, [numbers_in(name)[-1:] for name in chosen], named=True)
    else:
        chosen = [table.need(name) for name in as_names(occasions, "occasions")]
    if not chosen:
        raise table.file.error(table.layout.header_line, f"occasions={occasions!r} matches none of {listing(names)}.")
    if len(chosen) > MAX_OCCASIONS:
        problem = f"there are {len(chosen):,} occasions, and the limit is {MAX_OCCASIONS:,}."
        raise table.file.error(table.layout.header_line, problem)
    return chosen


def numbers_in(name: str) -> list[int]:
    return [int(digits[:18]) for digits in re.findall(r"[0-9]+", name)]


def _share_binary(table: Table, names: list[str]) -> float:
    """Of the cells that are not missing, the share that are 0 or 1."""
    columns = [table.cells(name) for name in names]
    good = sum(c.spread([symbol(cell) in ("0", "1") for cell in c.cells]).sum() for c in columns)
    bad = sum(c.spread([symbol(cell) is None for cell in c.cells]).sum() for c in columns)
    return good / (good + bad) if good + bad else np.nan


def _detect(table: Table, names: list[str], complete: bool) -> list[str]:
    """A numbered series of 0/1 columns is safe. Among other names, a 0/1 covariate would pass for an occasion."""
    line = table.layout.header_line
    names = [name for name in names if name != "column_1"]  # The row numbers that R and pandas write.
    share = {name: _share_binary(table, [name]) for name in names}
    # A column with a few stray cells stays a candidate, so that they are reported and the occasion is not lost.
    binary = [name for name in names if share[name] > 0.75]
    families = defaultdict(list)
    for name in names:
        if numbers_in(name):
            families[re.sub(r"[0-9]+", "#", key(name))].append(name)
    # The low bar lets in a series of counts, which must not be passed over for a 0/1 covariate of the visits.
    series = [family for family in families.values() if len(family) > 1 and _share_binary(table, family) > 0.3]
    if len(series) == 1:
        rest = [name for name in binary if name not in series[0]]
        inside = names[names.index(series[0][0]) : names.index(series[0][-1])]
        if len(rest) < len(series[0]) and not any(numbers_in(name) or name in inside for name in rest):
            return _in_order(table, series[0], [numbers_in(name) for name in series[0]], named=False)
    if len(binary) < 2:
        raise table.file.error(
            line,
            f"there is no column named 'ch', and no set of 0/1 columns, among {listing(table.columns)}. Rename the "
            "column of histories to 'ch'. For a row for each encounter, use Histories.from_records().",
        )
    span = names[names.index(binary[0]) : names.index(binary[-1]) + 1]
    if not complete and (len(series) > 1 or any(share[name] <= 0.75 for name in span)):
        raise table.file.error(line, f"it is not clear which of {listing(binary)} are the occasions. {_WAY_OUT}")
    if not complete or span != names:
        warn(
            f"{table.file.name}: the {len(span)} columns from {span[0]!r} to {span[-1]!r} were taken for "
            f"occasions, oldest first, but a 0/1 covariate would look the same. {_WAY_OUT}"
        )
    return span


def _in_order(table: Table, series: list[str], numbers: list[list[int]], named: bool) -> list[str]:
    """Oldest first. Numbers may count forwards in time or backwards, and the wrong guess swaps birth for death."""
    if len(series) < 2:
        return series
    ages = [float(re.findall(r"[0-9]+(?:[.,][0-9]+)?", name)[0].replace(",", ".")) for name in series]
    falling = numbers == sorted(numbers, reverse=True)
    way_out = f"Pass occasions= with their names, oldest first, or as slice({series[0]!r}, {series[-1]!r})"
    way_out += f" or slice({series[-1]!r}, {series[0]!r})."
    if _AGE_UNIT.search(series[0]):
        if ages == sorted(ages, reverse=True):
            return series
        problem = f"{listing(series)} look like ages, but do not run from oldest to youngest."
        raise table.file.error(table.layout.header_line, f"{problem} {way_out}")
    if len(numbers[0]) > 1 or _cross_a_century(series):
        return series  # Dates and the like are left in the order of the file.
    if numbers == sorted(numbers):
        if any(_cross_a_century(series[at:] + series[:at]) for at in range(1, min(len(series), 100))):
            warn(
                f"{table.file.name}: {series[0]!r} was taken for the oldest occasion, but {listing(series)} may be "
                "years on both sides of 2000. Pass occasions= with their names, oldest first."
            )
        return series
    if sorted(numbers) != [[i] for i in range(1, len(series) + 1)] and (falling or not named):
        problem = f"the numbers of {listing(series)} do not rise, so their order is unclear."
        raise table.file.error(table.layout.header_line, f"{problem} {way_out}")
    ordered = [name for _, name in sorted(zip(numbers, series, strict=True))]
    if falling:
        warn(f"{table.file.name}: {series[-1]!r} was taken for the oldest occasion, though it comes last. {way_out}")
    else:
        warn(f"{table.file.name}: the occasions were put in the order of their numbers, {listing(ordered)}. {way_out}")
    return ordered


def _cross_a_century(series: list[str]) -> bool:
    """Whether these are years of two digits that rise through the turn of a century, as 98, 99, 00 do."""
    digits = [re.findall(r"[0-9]+", name)[-1] for name in series]
    if any(len(year) != 2 for year in digits):
        return False
    steps = np.diff([int(year) for year in digits])
    # In a long plain count, such as 01 to 99, the step from the last back to the first is as short as any.
    span = (steps % 100).sum()
    return bool((steps < 0).sum() == 1 and steps.all() and (steps % 100).max() < min(100 - span, _LONGEST_BREAK))


def join_occasions(table: Table, names: list[str], states: Mapping[str, str]) -> Array:
    """Each row's history as a string. `states` has the symbol of each label of a state, if there are any."""

    def read(cell: str) -> str | None:
        label = re.sub(r"(?<=\d)[.,]0+$", "", cell)
        return states.get(label) or (None if states and symbol(cell) == "1" else symbol(cell))

    seen = f"one of the states {listing(states)}" if states else "1 (seen)"
    symbols = np.empty((len(table.lines), len(names)), dtype="S1")
    for i, name in enumerate(names):
        column = table.cells(name)
        for cell in column.cells:
            if read(cell) is None:
                raise table.file.error(
                    table.lines[column.first_row(cell)],
                    f"{cell!r} in column {name!r} is not {seen}, 0 (not seen) or missing (not surveyed). For states "
                    "pass states=, and for counts use cmr.read_counts().",
                )
        symbols[:, i] = column.spread([read(cell) for cell in column.cells])
    if (unseen := (symbols == b".").all(axis=1)).any():
        warn(
            f"{table.file.at(table.lines[unseen.argmax()])}: no occasion has a value in this row, so it was read "
            f"as a unit that was never surveyed ({unseen.sum():,} in all). If it is a note, remove it."
        )
    if (blank := (symbols == b".").any(axis=1)).any() and not (symbols == b"0").any():
        raise table.file.error(
            table.lines[blank.argmax()],
            "the occasions have blank cells and no 0 at all. A blank means not surveyed: write 0 for not seen.",
        )
    return symbols.view(f"S{len(names)}").ravel().astype(str).astype(object)


def occasion_labels(names: list[str], in_full: bool = False) -> list[Any] | None:
    """The numbers in a series of names such as y1981, or else the names. None for a plain count from 1.

    `in_full` makes 1999 and 2000 of 99 and 00, so that the labels rise.
    """
    if len({re.sub(r"[0-9]+", "#", key(name)) for name in names}) > 1 or len(numbers_in(names[0])) != 1:
        return names
    numbers = [numbers_in(name)[0] for name in names]
    if len(set(numbers)) < len(numbers):
        return names
    if in_full and _cross_a_century(names):
        return [year + (1900 if year >= numbers[0] else 2000) for year in numbers]
    return None if numbers == list(range(1, len(names) + 1)) else numbers
