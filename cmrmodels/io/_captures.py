"""Files of detections at places: tables with a header, and the text files of the R package secr."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import as_names
from cmrmodels.data import Captures
from cmrmodels.exceptions import DataError
from cmrmodels.io._table import parse_table, refuse_other_rows
from cmrmodels.io._text import File, PathLike, open_file

_COLUMNS = ["season", "unit", "occasion", "detector", "dead", "x", "y", "area", "lon", "lat", "longitude", "latitude"]
_HEADER = re.compile(rb"(?im)^(?!\s*#).*\bdetector\b")
_SEPARATORS = re.compile(r"\s*,\s*|\s+")


def read_captures(
    path: PathLike,
    detectors: Any,
    *,
    detector: str,
    covariates: Sequence[str] | None = None,
    detector_covariates: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **keywords: Any,
) -> Captures:
    """Read detections and their detectors, from CSV, TSV or Excel tables or from secr's capture and trap files.

    A table has the columns that `Captures` takes. secr's files have no header, and ``#`` starts a comment. A line of
    its capture file is the season, the unit, the occasion (negative at a death), the detector or its x and y, and any
    covariates; the unit ``NONE`` marks a season without detections. A line of its trap file is the detector, x, y,
    perhaps its effort on each occasion, and after a ``/`` any covariates.

    Parameters
    ----------
    path : path
    detectors : path, list of paths or DataFrame
        A list has one file for each season, in their sorted order.
    detector : {"multi", "single", "proximity", "count"}
    covariates, detector_covariates : list of str, optional
        The names of the further columns of secr's files. By default ``covariate1``, ``detector_covariate1`` and so on.
    encoding, decimal
        As for `read_histories`.
    **keywords
        Those of `Captures`. ``mask`` and ``usage`` may be the paths of tables.

    Examples
    --------
    >>> import pathlib, tempfile, cmrmodels as cmr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     captures, traps = pathlib.Path(folder, "capt.txt"), pathlib.Path(folder, "trap.txt")
    ...     _ = captures.write_text("wood 7 1 A\\nwood 7 3 B\\n"), traps.write_text("A 0 0 111\\nB 30 0 011\\n")
    ...     data = cmr.read_captures(captures, traps, detector="multi")
    >>> data.usage.to_numpy().tolist()
    [['A', 1.0, 1.0, 1.0], ['B', 0.0, 1.0, 1.0]]
    """
    files = {"the records": open_file(path, encoding)}
    for option, name in {"mask": "the mask", "usage": "usage"}.items():
        if isinstance(keywords.get(option), str | os.PathLike):
            files[name] = open_file(keywords[option], encoding)
            keywords[option] = _table(files[name], decimal)
    layouts: list[tuple[pd.DataFrame, pd.DataFrame | None]] = [(detectors, None)]
    if isinstance(detectors, str | os.PathLike | list | tuple):
        opened = [
            open_file(own, encoding) for own in (detectors if isinstance(detectors, list | tuple) else [detectors])
        ]
        layouts = [_detectors(file, detector_covariates, decimal) for file in opened]
        files |= {"the detectors": opened[0]} if len(opened) == 1 else {}
    file = files["the records"]
    if _has_header(file):
        _refuse_names(file, covariates, "covariates")
        records, empty = _table(file, decimal), {}
    else:
        records, empty = _secr_records(file, covariates, [pd.DataFrame(table) for table, _ in layouts])
    table, found = _design(records, empty, layouts)
    try:
        return Captures(records, table, detector=detector, **found | keywords)  # type: ignore[arg-type]
    except DataError as error:
        if (where := re.match(rf"row (\d+) of ({'|'.join(files)}) (.*)", str(error), re.DOTALL)) is None:
            raise
        raise files[where[2]].error(int(where[1]), f"this row {where[3]}") from None


def _has_header(file: File) -> bool:
    return file.is_workbook or bool(_HEADER.search(file.content[:5000]))


def _refuse_names(file: File, names: Any, option: str) -> None:
    if names is not None:
        raise DataError(f"{file.name} has a header, which names its covariates. Leave out {option}=.")


def _table(file: File, decimal: str | None) -> pd.DataFrame:
    """With its line numbers as the index."""
    table = parse_table(file, sheet=None, decimal=decimal)
    refuse_other_rows(table)
    usual = {found: name for name in _COLUMNS if (found := table.find(name))}
    values = {
        name: table.numbers(name) if usual.get(name) in _COLUMNS[5:] else table.values(name) for name in table.columns
    }
    return pd.DataFrame(values).set_axis(table.lines).rename(columns=usual)


def _lines(file: File) -> dict[int, str]:
    lines = {number: line.partition("#")[0].strip() for number, line in enumerate(file.content.decode().split("\n"), 1)}
    if not any(lines.values()):
        raise DataError(f"{file.name} has only comments.")
    return {number: line for number, line in lines.items() if line}


def _cells(file: File, lines: dict[int, str], least: int, form: str) -> pd.DataFrame:
    rows = {
        number: [cell.strip('"') for cell in _SEPARATORS.split(line.strip())] if line.strip() else []
        for number, line in lines.items()
    }
    usual = max(pd.Series(map(len, rows.values())).mode().max(), least)
    for number, row in rows.items():
        if len(row) != usual:
            raise file.error(number, f"this line has {len(row)} values, but needs {usual}: {form}.")
    return pd.DataFrame(list(rows.values()), list(rows), dtype=object)


def _numbers(file: File, cells: pd.DataFrame, what: str) -> pd.DataFrame:
    numbers = cells.apply(pd.to_numeric, errors="coerce")
    if (bad := numbers.isna()).any(axis=None):
        line = bad.any(axis=1).idxmax()
        raise file.error(
            line,
            f"{cells.loc[line, bad.loc[line].idxmax()]!r} is no number, but stands for {what}. A table with a header "
            "needs a column 'detector'.",
        )
    return numbers


def _labels(column: pd.Series) -> pd.Series:
    """Whole numbers, if that loses nothing: 07 is not 7."""
    return column.astype(np.int64) if column.str.fullmatch(r"0|[1-9]\d{0,17}").all() else column


def _covariates(file: File, cells: pd.DataFrame, names: Any, option: str) -> pd.DataFrame:
    wanted = [f"{option[:-1]}{n + 1}" for n in range(cells.shape[1])] if names is None else as_names(names, option)
    if len(wanted) != cells.shape[1]:
        raise DataError(f"{option}= has {len(wanted)} names, but {file.name} has {cells.shape[1]} further columns.")
    found = {}
    for name, (_, column) in zip(wanted, cells.mask(cells.isin(["NA", ""])).items(), strict=True):
        numbers = pd.to_numeric(column, errors="coerce")
        found[name] = numbers if numbers.isna().equals(column.isna()) else column
    return pd.DataFrame(found, cells.index)


def _detectors(file: File, names: Any, decimal: str | None) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Their table, and their effort in a season if the file has it."""
    if _has_header(file):
        _refuse_names(file, names, "detector_covariates")
        return _table(file, decimal), None
    parts = {number: re.split(r"(?<=[\s,\d])/", line, maxsplit=1) for number, line in _lines(file).items()}
    form = "the detector, x, y, and perhaps its effort"
    cells = _cells(file, {number: own[0].strip(", \t") for number, own in parts.items()}, 3, form)
    more = _cells(
        file, {number: "".join(own[1:]).strip(", \t") for number, own in parts.items()}, 0, "covariates after a /"
    )
    table = (
        _numbers(file, cells[[1, 2]], "a coordinate").set_axis(["x", "y"], axis=1).assign(detector=_labels(cells[0]))
    )
    effort = cells.iloc[:, 3:]
    if effort.shape[1] == 1 and effort[3].str.fullmatch("[01]+").all():
        effort = _cells(file, effort[3].map(" ".join).to_dict(), 1, "a 0 or a 1 for each occasion")
    usage = (
        _numbers(file, effort, "an effort (covariates follow a /)").set_axis(table["detector"]) if effort.size else None
    )
    return table.join(_covariates(file, more, names, "detector_covariates")), usage


def _secr_records(file: File, names: Any, layouts: list[pd.DataFrame]) -> tuple[pd.DataFrame, dict[Any, int]]:
    """The records, and the number of occasions of each season that has none."""
    lines = _lines(file)
    none = {
        number: lines.pop(number) for number, line in list(lines.items()) if _SEPARATORS.split(line)[1:2] == ["NONE"]
    }
    if not lines:
        raise DataError(f"{file.name} has no detections.")
    cells = _cells(file, lines, 4, "the season, the unit, the occasion, the detector, and perhaps covariates")
    empty = (
        _cells(file, {number: " ".join(_SEPARATORS.split(line)[:3]) for number, line in none.items()}, 3, "")
        if none
        else cells[:0]
    )
    both = pd.concat([cells[[0, 2]], empty[[0, 2]]])
    season, occasion = _labels(both[0]), _numbers(file, both[[2]], "an occasion")[2]
    records = pd.DataFrame({"season": season, "unit": _labels(cells[1]), "occasion": occasion.abs()}, cells.index)
    if (dead := occasion[cells.index] < 0).any():
        records["dead"] = dead
    at = _by_coordinates(file, cells, records["season"], sorted(set(season)), layouts)
    records["detector"] = _labels(cells[3]) if at is None else at
    more = _covariates(file, cells.iloc[:, 4 if at is None else 5 :], names, "covariates")
    return records.join(more), dict(zip(season[empty.index], occasion[empty.index], strict=True))


def _by_coordinates(
    file: File, cells: pd.DataFrame, season: pd.Series, seasons: list[Any], layouts: list[pd.DataFrame]
) -> Any:
    """Each record's detector, if most records have the x and y of one in place of its label."""
    if (
        cells.shape[1] < 5
        or not all({"x", "y", "detector"} <= {*own} for own in layouts)
        or len(layouts) > len(seasons)
    ):
        return None
    known = [dict(zip(zip(own["x"], own["y"], strict=True), own["detector"], strict=True)) for own in layouts]
    x, y = (pd.to_numeric(cells[column], errors="coerce") for column in (3, 4))
    found = [known[seasons.index(s) % len(known)].get(xy) for s, xy in zip(season, zip(x, y, strict=True), strict=True)]
    if found.count(None) > len(found) / 2:
        return None
    if None in found:
        line = cells.index[found.index(None)]
        raise file.error(line, f"no detector is at {cells.loc[line, 3]}, {cells.loc[line, 4]}.")
    return found


def _design(
    records: pd.DataFrame, empty: dict[Any, int], layouts: list[tuple[pd.DataFrame, pd.DataFrame | None]]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The detectors of all seasons, and what the files say of the occasions and the effort."""
    tables, efforts = zip(*layouts, strict=True)
    seasons = sorted({*records["season"].dropna(), *empty}) if "season" in records else [1]
    if len(tables) not in (1, len(seasons)):
        raise DataError(f"There are {len(tables)} files of detectors, but the records have {len(seasons)} seasons.")
    table = (
        tables[0] if len(tables) == 1 else pd.concat([t.assign(season=s) for t, s in zip(tables, seasons, strict=True)])
    )
    if all(own is None for own in efforts):
        last = records.groupby("season")["occasion"].max().to_dict() | empty if empty else {}
        return table, {"occasions": {season: last[season] for season in seasons}} if empty else {}
    if any(own is None for own in efforts):
        raise DataError("Some files of detectors have their effort, and others do not. Give it in all, or in none.")
    efforts *= len(seasons) // len(efforts)
    for own in (own for own in efforts if own.index.has_duplicates):
        raise DataError(f"Two detectors have the label {own.index[own.index.duplicated()][0]!r}.")
    usage = pd.concat(efforts, axis=1, ignore_index=True).fillna(0).rename_axis("detector").reset_index()
    return table, {"usage": usage, "occasions": {s: own.shape[1] for s, own in zip(seasons, efforts, strict=True)}}
