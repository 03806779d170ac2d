"""What both kinds of file come down to: a history, frequencies and covariates for each line."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, as_names, listing, warn
from cmrmodels.data import as_pandas
from cmrmodels.exceptions import DataError
from cmrmodels.io._cells import Column
from cmrmodels.io._text import File

MAX_OCCASIONS = 5_000
_SPREADSHEET_DIGITS = 15


@dataclass
class Units:
    """A table for `Histories` or `Recoveries`, the line of each row, and what the file says of its occasions."""

    file: File
    table: pd.DataFrame
    lines: Array
    keywords: dict[str, Any] = field(default_factory=dict)

    def refuse(self, rows: Any, problem: str) -> None:
        if (rows := np.asarray(rows)).any():
            raise self.file.error(self.lines[rows.argmax()], problem)


def group_table(groups: Any) -> pd.DataFrame:
    """The `groups` option as a row of covariates for each frequency column."""
    groups = as_pandas(groups)
    if isinstance(groups, int | np.integer):
        if not 1 <= groups <= 100_000:
            raise DataError(f"groups must be the number of frequency columns, or their labels, got {groups!r}.")
        labels = [str(number).zfill(len(str(groups))) for number in range(1, groups + 1)]
        return pd.DataFrame({"group": labels} if groups > 1 else {}, index=range(groups))
    if isinstance(groups, Mapping | pd.DataFrame):
        try:
            table = pd.DataFrame(groups).reset_index(drop=True)
        except ValueError as error:
            raise DataError("Each entry of groups needs a list with one value for each frequency column.") from error
    else:
        labels = as_names(groups, "groups")
        # Labels such as years are the levels of a factor, not a trend.
        table = pd.DataFrame({"group": labels if all(isinstance(x, str) for x in labels) else pd.Categorical(labels)})
    if len(table) == 0:
        raise DataError("groups is empty. Give a label for each frequency column.")
    return table


def assemble(
    file: File, lines: Array, ch: Array, freq: Array, groups: pd.DataFrame, covariates: dict[str, Any]
) -> Units:
    """A row for each line of the file or, if there are groups, for each frequency in it that is not zero."""
    names = ["ch", "freq", *groups.columns, *covariates]
    if len(set(names)) < len(names):
        raise DataError(
            f"The name {Counter(names).most_common(1)[0][0]!r} is taken twice. Rename a covariate or group."
        )
    row, group = np.nonzero((freq != 0) | (len(groups) == 1))
    if not freq.any():
        raise DataError(f"Every frequency in {file.name} is 0, so there are no units.")
    table = pd.concat(
        [
            pd.DataFrame({"ch": ch[row], "freq": freq[row, group]}),
            groups.iloc[group].reset_index(drop=True),
            pd.DataFrame(covariates, index=range(len(ch))).iloc[row].reset_index(drop=True),
        ],
        axis=1,
    )
    for name in covariates:
        _warn_of_case(file, name, table[name])
    return Units(file, table, lines[row])


def _warn_of_case(file: File, name: str, values: pd.Series) -> None:
    """Genotypes Aa and aa differ and sexes F and f do not, so the reader can only point them out."""
    spellings: dict[str, str] = {}
    for value in [] if pd.api.types.is_numeric_dtype(values) else values.dropna().unique():
        if (first := spellings.setdefault(value.lower(), value)) != value:
            warn(f"{file.name}: column {name!r} has both {first!r} and {value!r}, which count as different values.")
            return


def frequencies(file: File, lines: Array, values: Array, name: str, hint: str = "") -> Array:
    """A column of numbers of either sign, as integers if all are whole."""
    if (bad := ~(np.abs(values) < 2**53)).any():
        value = values[bad.argmax()]
        problem = "is missing" if np.isnan(value) else f"is {value:g}, which is too large"
        raise file.error(lines[bad.argmax()], f"{name} {problem}.{hint}")
    return values.astype(np.int64) if (values == np.round(values)).all() else values


def check_histories(file: File, lines: Array, column: Column, length: int | None, states: str = "1") -> Array:
    """Each row's history, checked. A stated `length` puts back the leading zeros that a spreadsheet removed.

    `states` are the symbols of an encounter. If there are none, histories that are written in letters show their own.
    """
    # A leading apostrophe and ="..." are the two ways in which people protect leading zeros.
    column = Column([re.sub(r"""^=?["']|["']$""", "", cell) for cell in column.cells], column.codes)

    def error(cell: str, problem: str) -> DataError:
        return file.error(lines[column.first_row(cell)], problem)

    states = states or _letters(column.cells) or "1"
    for cell in column.cells:
        if len(cell) > MAX_OCCASIONS:
            raise error(cell, f"this history has {len(cell):,} occasions, and the limit is {MAX_OCCASIONS:,}.")
        if not cell or cell.strip("0." + states):
            raise error(cell, _symbol_problem(cell, column.cells, states))
    lengths = column.spread([len(cell) for cell in column.cells])
    wanted = length or int(np.bincount(lengths).argmax())
    if (lengths == wanted).all():
        return column.text()

    longest = length or int(lengths.max())
    short = [cell for cell in column.cells if len(cell) < longest]
    stripped = lengths.max() <= longest and all(cell[0] != "0" or cell == "0" for cell in column.cells)
    stripped = stripped and states.isdecimal()
    if not stripped or any("." in cell for cell in column.cells):
        odd = next(cell for cell in column.cells if len(cell) != wanted)
        others = f"occasions={length} was given" if length else f"most have {wanted}"
        hint = " If a spreadsheet read the histories as numbers and removed zeros, format the column as text."
        raise error(odd, f"the history {odd!r} has {len(odd)} occasions, but {others}.{hint * stripped}")
    if lengths.max() > _SPREADSHEET_DIGITS:
        raise error(
            short[0],
            f"the history {short[0]!r} is shorter than others, as when a spreadsheet removes leading zeros. It also "
            f"rounds to {_SPREADSHEET_DIGITS} digits, so these histories cannot be restored. Start again from the "
            "original file, with the column formatted as text.",
        )
    if length is None:
        raise error(
            short[0],
            f"the history {short[0]!r} has {len(short[0])} occasions, and others have up to {longest}. None starts "
            "with 0, so a spreadsheet has probably removed the leading zeros. To put them back, pass the number of "
            f"occasions, such as occasions={longest}.",
        )
    return column.spread(np.array([cell.zfill(length) for cell in column.cells], dtype=object))


def _other_symbols(cells: list[str]) -> str:
    """The symbols of the encounters, if most of the histories are not of 0 and 1."""
    usual = Counter(map(len, cells)).most_common(1)[0][0]
    alike = [cell for cell in cells if len(cell) == usual and re.fullmatch(r"[\w.?]+", cell) and cell.strip("01.")]
    return "".join(sorted(set("".join(alike)) - set("0."))) * ("0" in "".join(alike) and len(alike) * 2 > len(cells))


def _letters(cells: list[str]) -> str:
    """The states, if there is no doubt of them. Digits may be counts, U may be for unknown, and O a mistyped 0."""
    found = _other_symbols(cells)
    return found if re.fullmatch(r"[A-NP-TV-Z]+|[a-np-tv-z]+", found) else ""


def _symbol_problem(cell: str, cells: list[str], states: str) -> str:
    if not cell:
        return "the history is missing. Fill it in, or remove the row."
    if re.fullmatch(r"\d([.,]\d+)?[eE]\+?\d+", cell):
        return (
            f"the history {cell!r} is in scientific notation: a spreadsheet read it as a number, removed its leading "
            "zeros and rounded it. Start again from the original file, with the column formatted as text."
        )
    if states == "1" and (found := _other_symbols(cells)):
        return (
            f"these look like multistate histories, with the symbols {listing(found)}. List the states in states=, and "
            "any symbol of an unknown state in unknown=."
        )
    symbol = next(symbol for symbol in cell if symbol not in "0." + states)
    seen = "1 (seen)" if states == "1" else f"the states {listing(states)}"
    return (
        f"the history {cell[:60]!r} has the symbol {symbol!r}. The symbols are {seen}, 0 (not seen) and "
        ". (not surveyed). Multistate histories list their states in states=."
    )


@contextmanager
def naming_lines(units: Units) -> Iterator[None]:
    """Turn an error about a row of the table into one about its line of the file."""
    try:
        yield
    except DataError as error:
        if not (found := re.fullmatch(r"row (\d+) (of )?(.*)", str(error), re.DOTALL)):
            raise
        raise units.file.error(
            units.lines[int(found[1])], ("column " if found[2] else "this row ") + found[3]
        ) from None
