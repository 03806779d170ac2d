"""Tables as people save them: any usual encoding, separator and decimal mark, with titles and blank rows."""

import io
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, check_choice, suggest
from cmrmodels.exceptions import DataError
from cmrmodels.io._cells import Column, Numbers, is_number, tidy
from cmrmodels.io._excel import sheet_as_csv
from cmrmodels.io._layout import Layout, find_layout, key, rows
from cmrmodels.io._text import File, PathLike, open_file
from cmrmodels.io._warn import warn

# Below this size every column is read as text. Above it, pandas converts the columns of plain integers.
_LARGE = 2**21


@dataclass
class Table:
    """The cells of a table before they are given a meaning, with the line that each row came from."""

    file: File
    layout: Layout
    columns: dict[str, Column | Array]
    lines: Array
    decimal: str | None

    def find(self, name: Any) -> str | None:
        """The column of that name, in whatever case the file spells it."""
        if str(name) in self.columns:
            return str(name)
        matches = [column for column in self.columns if key(column) == key(name)]
        if len(matches) > 1:
            raise self.file.error(self.layout.header_line, f"both {matches[0]!r} and {matches[1]!r} may be {name!r}.")
        return matches[0] if matches else None

    def need(self, name: Any) -> str:
        if (found := self.find(name)) is None:
            raise self.file.error(
                self.layout.header_line, f"no column is named {name!r}. {suggest(name, self.columns)}"
            )
        return found

    def cells(self, name: str) -> Column:
        column = self.columns[name]
        return column if isinstance(column, Column) else Column.of(map(str, column))

    def values(self, name: str) -> Any:
        column = self.columns[name]
        return self._numbers.values(f"column {name!r}", column) if isinstance(column, Column) else column

    def numbers(self, name: str) -> Array:
        column = self.columns[name]
        return self._numbers.numbers(f"column {name!r}", column) if isinstance(column, Column) else column

    @cached_property
    def _numbers(self) -> Numbers:
        # The dots of a history are not decimal points.
        text = [column for name, column in self.columns.items() if isinstance(column, Column) and key(name) != "ch"]
        return Numbers.settle(self.file, self.lines, text, self.decimal, self.layout.separator)


def read_table(
    path: PathLike, *, sheet: str | None = None, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Any CSV, TSV or Excel table, with numbers as numbers and everything else as text."""
    table = parse_table(open_file(path, encoding), sheet=sheet, decimal=decimal)
    return pd.DataFrame({name: table.values(name) for name in table.columns})


def parse_table(
    file: File, landmarks: Collection[str] = (), *, sheet: str | None, decimal: str | None, allow_empty: bool = False
) -> Table:
    """Split a file into named columns. `landmarks` are names that mark the header row."""
    check_options(file, sheet, decimal)
    content = sheet_as_csv(file, sheet, landmarks) if file.is_workbook else file.content
    layout = find_layout(file, content, landmarks, "," if file.is_workbook else None)
    _check_header(file, layout)
    if not layout.sample and not allow_empty:
        raise file.error(layout.header_line, "there are no rows of data below this header.")
    start = _offset(content, layout.first_line)
    columns, lines = _split(file, content, start, layout)
    return Table(file, layout, _name_columns(file, layout, columns, lines), lines, decimal)


def check_options(file: File, sheet: str | None, decimal: str | None) -> None:
    if decimal is not None:
        check_choice("decimal", decimal, [".", ","])
    if sheet is not None and not file.is_workbook:
        raise DataError(f"sheet={sheet!r} was given, but {file.name} is not an Excel workbook.")


def _check_header(file: File, layout: Layout) -> None:
    """Refuse to take the first unit for a header."""
    numeric = [name for name in layout.names if is_number(name) or re.fullmatch(r"[01.]+", name)]
    repeats = bool(layout.sample) and all(
        is_number(name) == is_number(cell) for name, cell in zip(layout.names, layout.sample[0], strict=False)
    )
    only_histories = any(re.fullmatch(r"[01.]{3,}", name) for name in numeric) and len(numeric) <= 3 and repeats
    if numeric and (only_histories or all(re.fullmatch(r"[01.]+", name) for name in numeric)):
        raise file.error(layout.header_line, "this looks like data. Put a row of column names above it.")


def _offset(content: bytes, line: int) -> int:
    position = 0
    for _ in range(line - 1):
        position = content.find(b"\n", position) + 1
        if position == 0:
            return len(content)
    return position


def _split(file: File, content: bytes, start: int, layout: Layout) -> tuple[list[Column | Array], Array]:
    """The columns without the blank rows, and the line number of each row that is left."""
    if start == len(content):
        return [Column([], np.zeros(0, dtype=int)) for _ in layout.names], np.zeros(0, dtype=int)
    # A spare column catches a stray cell, which pandas would take for an index in the first row.
    width = max(map(len, [layout.names, *layout.sample])) + 1
    integers = {i for i in range(width) if len(content) > _LARGE and _plain_integers(layout, i)}
    frame = _parse(file, content, start, layout, width, integers)
    if wrong := {i for i in integers if frame[i].dtype != np.int64}:
        integers -= wrong
        frame = _parse(file, content, start, layout, width, integers)

    blank = np.full(len(frame), not integers)
    breaks = np.zeros(len(frame), dtype=int)
    quoted_separators = 0
    columns: list[Column | Array] = []
    for i in range(width):
        if i in integers:
            columns.append(frame[i].to_numpy())
            continue
        codes, cells = pd.factorize(frame[i].to_numpy())
        column = Column([tidy(cell) for cell in cells], codes)
        joined = "".join(cells)
        if "\n" in joined:
            breaks += column.spread([cell.count("\n") for cell in cells])
        if layout.separator in joined:
            quoted_separators += column.spread([cell.count(layout.separator) for cell in cells]).sum()
        if not integers:
            blank &= column.spread([not cell for cell in column.cells])
        columns.append(column)
    lines = layout.first_line + np.arange(len(frame)) + np.cumsum(breaks) - breaks

    # Counting separators shows cheaply that no row is short; only a doubt is worth a second pass.
    separators = content.count(layout.separator.encode(), start) - quoted_separators
    if len(content) <= _LARGE or separators != (len(layout.names) - 1) * (~blank).sum():
        _check_rows(file, content[start:].decode(), layout)
    if blank.any():
        columns = [Column.of(c.text()[~blank]) if isinstance(c, Column) else c for c in columns]
    return columns, lines[~blank]


def _plain_integers(layout: Layout, i: int) -> bool:
    if i >= len(layout.names) or key(layout.names[i]) == "ch":
        return False
    return all(i < len(row) and re.fullmatch(r"0|[1-9][0-9]{0,14}", row[i]) for row in layout.sample)


def _parse(file: File, content: bytes, start: int, layout: Layout, width: int, integers: set[int]) -> pd.DataFrame:
    stream = io.BytesIO(content)
    stream.seek(start)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # Such a column is read again, as text.
            return pd.read_csv(
                stream,
                sep=layout.separator,
                header=None,
                names=range(width),
                dtype={i: object for i in range(width) if i not in integers},
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        _check_rows(file, content[start:].decode(), layout)
        if found := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            raise file.error(layout.first_line + int(found[1]), "a quotation mark is never closed.") from None
        raise DataError(f"{file.name} cannot be split into columns: {str(error).strip()}") from None


def _check_rows(file: File, text: str, layout: Layout) -> None:
    """Refuse a row with more cells than there are names, and tell of those with fewer."""
    named = max(i for i, name in enumerate(layout.names) if name) + 1
    short = []
    for line, cells in rows(text, layout.separator):
        line += layout.first_line - 1
        if any(cells[len(layout.names) :]):
            raise file.error(
                line,
                f"this row has {len(cells)} cells and the header has {len(layout.names)}. Give every column a name, "
                f"and put quotation marks around any value that contains {layout.separator!r}.",
            )
        if any(cell.count("\n") and cell.count(layout.separator) >= 2 * (named - 1) > 0 for cell in cells):
            warn(f"{file.at(line)}: a quoted cell runs over several lines that look like rows. Is a quote unclosed?")
        if len(cells) < named and any(cells):
            short.append((line, len(cells)))
    if short:
        more = f" ({len(short) - 1} more rows are short too)" if len(short) > 1 else ""
        line, count = short[0]
        warn(f"{file.at(line)}: this row has {count} of {named} cells{more}. The last cells were read as missing.")


def _name_columns(file: File, layout: Layout, columns: list[Column | Array], lines: Array) -> dict[str, Column | Array]:
    named: dict[str, Column | Array] = {}
    for i, column in enumerate(columns):
        name = " ".join(layout.names[i].split()) if i < len(layout.names) else ""
        if not name and isinstance(column, Column) and not any(column.cells):
            continue
        if i >= len(layout.names):
            row = column.spread([bool(cell) for cell in column.cells]).argmax() if isinstance(column, Column) else 0
            raise file.error(lines[row], f"this row has more cells than the {len(layout.names)} of the header.")
        name = name or f"column_{i + 1}"
        if name in named:
            raise file.error(layout.header_line, f"two columns are named {name!r}. Rename one.")
        named[name] = column
    return named
