"""A worksheet as delimited text, so that workbooks and text files are read by the same rules."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection
from typing import Any

from cmrmodels._util import import_extra, listing, suggest
from cmrmodels.exceptions import DataError
from cmrmodels.io._layout import find_layout, has_landmark
from cmrmodels.io._text import File

MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 50_000_000


def sheet_as_csv(file: File, sheet: str | None, landmarks: Collection[str]) -> bytes:
    """The named sheet, or the only one that can be meant, with a line for each row."""
    sheets = _read_sheets(file, sheet)
    filled = {name: content for name, content in sheets.items() if content.strip(b',\n"')}
    if not filled:
        raise DataError(f"{file.name} is empty." if sheet is None else f"The sheet {sheet!r} of {file.name} is empty.")
    if len(filled) > 1:
        layouts = {name: find_layout(file, content, landmarks, ",") for name, content in filled.items()}
        likely = [name for name, layout in layouts.items() if has_landmark(layout, landmarks)]
        likely = likely or [name for name, layout in layouts.items() if len(layout.names) > 1 and layout.sample]
        if len(likely) != 1:
            raise DataError(f"{file.name} has the sheets {listing(filled)}. Choose one with sheet=.")
        return filled[likely[0]]
    return next(iter(filled.values()))


def _read_sheets(file: File, sheet: str | None) -> dict[str, bytes]:
    openpyxl = import_extra("openpyxl", "excel")
    try:
        with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise DataError(f"{file.name} unpacks to more than the limit of 1 GiB. Save the table as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About styles and extensions, which are not read.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=cached)
                for cached in (True, False)
            )
            names = [page.title for page in values.worksheets]
            if sheet is not None and sheet not in names:
                raise DataError(f"{file.name} has no sheet {sheet!r}. {suggest(sheet, names)}")
            chosen = names if sheet is None else [sheet]
            return {name: _as_csv(file, values[name], formulas[name]) for name in chosen}
    except DataError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl itself.
        raise DataError(f"{file.name} is not a readable .xlsx workbook. Save it as .xlsx or CSV. ({error})") from error


def _as_csv(file: File, values: Any, formulas: Any) -> bytes:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    # The stored size of a sheet is often wrong, and openpyxl would stop at it.
    values.reset_dimensions()
    formulas.reset_dimensions()
    n_cells = width = 0
    table = []
    for number, (row, sources) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), start=1):
        for cell, source in zip(row, sources, strict=True):
            if cell.value is None and source.data_type == "f" and cell.data_type != "str":
                raise file.error(number, "a formula has no stored value. Open the workbook in Excel and save it.")
        cells = [_as_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        table.append(cells)
        width, n_cells = max(width, len(cells)), n_cells + len(row)
        if max(n_cells, width * number if cells else 0) > MAX_CELLS:
            raise file.error(number, f"the sheet has more than the limit of {MAX_CELLS:,} cells. Save it as CSV.")
    writer.writerows(cells + [""] * (width - len(cells)) if cells else [] for cells in table)
    return out.getvalue().rstrip("\n").encode()


def _as_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).splitlines())
    if abs(value) >= 1e15 or value != int(value):
        # The exponent rules out a thousands separator, and shows that digits beyond the 15th are not to be trusted.
        text = repr(float(value))
        return f"{value:.16e}" if abs(value) >= 1e15 else text + "0" * bool(re.fullmatch(r"-?\d+\.\d{3}", text))
    # A format such as 0000000 is how a spreadsheet shows the leading zeros of a history.
    return str(int(value)).zfill(len(cell.number_format) if re.fullmatch("0+", cell.number_format or "") else 0)
