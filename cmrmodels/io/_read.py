"""The public readers of histories and recoveries."""

import string
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, warn
from cmrmodels.data import Histories, Recoveries, check_states, contents, ld_problems, with_contents
from cmrmodels.exceptions import DataError
from cmrmodels.io._inp import inp_units, is_inp, parse_inp
from cmrmodels.io._matrix import inp_matrix_units, table_matrix_units
from cmrmodels.io._table import check_options, parse_table
from cmrmodels.io._tabular import table_units
from cmrmodels.io._text import File, PathLike, open_file
from cmrmodels.io._units import MAX_OCCASIONS, Units


def read_histories(
    path: PathLike,
    *,
    groups: Any = None,
    covariates: Any = None,
    occasions: Any = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **keywords: Any,
) -> Histories:
    """Read encounter histories from a MARK input file, or from a CSV, TSV or Excel table.

    A table has a ``ch`` column or a 0/1 column for each occasion, and may have ``freq``. Its other columns are unit
    covariates. A table of nothing but histories, or of nothing but 0 and 1, needs no header. The format, compression,
    encoding, separator, decimal mark and header row are found from the content. Where a file can be read in two ways,
    the error says so and names the option that decides.

    Parameters
    ----------
    path : str or path
        At most 256 MiB, also when unpacked from gzip, bzip2, xz or zip, and 5,000 occasions.
    groups : list, mapping or int, optional
        The frequency columns of a MARK file: their labels, which become the covariate ``group``; a mapping such as
        ``{"sex": ["M", "F"]}``, with a value for each column; or their number. In a table, the names of the columns
        that hold each group's frequencies.
    covariates : list of str, optional
        In a MARK file, the names of the columns after the frequencies. In a table, the columns to keep.
    occasions : int, list of str, str or slice, optional
        The number of occasions, which is checked, and puts back leading zeros that a spreadsheet removed. Or the
        columns that are occasions: their names from oldest to youngest, their prefix, or ``slice(first, last)``.
    sheet : str, optional
        The sheet of a workbook, if more than one could be meant.
    encoding : str, optional
        For a file that is in neither Unicode nor Windows-1252.
    decimal : {".", ","}, optional
        For a file whose numbers do not show their decimal mark.
    **keywords
        ``time_data``, ``varying``, ``times``, ``intervals``, ``seasons``, ``states`` and ``unknown``, as for
        `Histories`. States that are written as letters are found from the histories.

    Returns
    -------
    Histories
        Comments beside the records of a MARK file become the covariate ``label``.

    Examples
    --------
    >>> import pathlib, tempfile, cmrmodels as cmr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "birds.inp")
    ...     _ = path.write_text("1101 3 0 21.5; 0110 0 2 19.0;")
    ...     data = cmr.read_histories(path, groups={"sex": ["M", "F"]}, covariates=["mass"])
    >>> data.to_frame()
         ch  freq sex  mass
    0  1101     3   M  21.5
    1  0110     2   F  19.0
    """
    file = open_file(path, encoding)
    units = _read(file, groups, covariates, occasions, sheet, decimal, keywords)
    seen = units.table["ch"].str.contains("[^0.]")
    units.refuse(
        (units.table["freq"] < 0) & ~seen,
        "a negative frequency means removed at the last encounter, but this history has no encounter.",
    )
    keywords, distinct = units.keywords | keywords, units.table["ch"].unique()
    if keywords.get("states") is None and (letters := sorted(set("".join(distinct)) - set("01."))):
        keywords["states"] = letters
    if keywords.get("states") is not None:
        return _with_states(units, keywords)
    if _looks_like_ld(distinct):
        warn(
            f"{file.name} looks like MARK's LDLD format, with two symbols for each period, but each symbol was read as "
            "an occasion. For releases and dead recoveries use cmr.read_recoveries(), and with live encounters or "
            "known fates cmr.read_fates()."
        )
    return Histories(units.table, **keywords)


def _symbols(keywords: dict[str, Any]) -> dict[str, str]:
    """One character for each label of a state: itself, if all are that short."""
    if keywords.get("states") is None and keywords.get("unknown") is None:
        return {}
    states, unknown = check_states(keywords.get("states"), keywords.get("unknown"))
    labels = [*states.index, *filter(None, [unknown])]
    if all(len(label) == 1 and label.isascii() for label in labels):
        return dict(zip(labels, labels, strict=True))
    if len(labels) > len(string.ascii_letters):
        raise DataError(f"A file can have at most {len(string.ascii_letters)} states. Pass a matrix to Histories().")
    return dict(zip(labels, string.ascii_letters, strict=False))


def _with_states(units: Units, keywords: dict[str, Any]) -> Histories:
    symbols, (states, unknown) = _symbols(keywords), check_states(keywords["states"], keywords.get("unknown"))
    short: dict[str, Any] = {
        "states": [symbols[label] for label in states.index],
        "unknown": unknown and symbols[unknown],
    }
    data = Histories(units.table, **keywords | short)
    return with_contents(data, replace(contents(data), states=states, unknown=unknown))


def read_recoveries(
    path: PathLike,
    *,
    groups: Any = None,
    covariates: Any = None,
    occasions: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **keywords: Any,
) -> Recoveries:
    """Read releases and dead recoveries: LDLD strings or a recovery matrix, in MARK's syntax or as a table.

    A table has a ``ch`` column of LDLD strings, or the layout of `Recoveries.matrix`: a ``released`` column, then a
    column for each period. Live encounters after a unit's release are left out, with a warning that counts them.

    Parameters
    ----------
    path, groups, covariates, sheet, encoding, decimal
        As for `read_histories`. In a MARK file of matrices, `groups` labels the matrices.
    occasions : int, optional
        The number of periods, which is checked, and puts back leading zeros that a spreadsheet removed.
    **keywords
        ``time_data``, ``varying``, ``times`` and ``intervals``, as for `Recoveries`.

    Examples
    --------
    >>> import pathlib, tempfile, cmrmodels as cmr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ducks.inp")
    ...     _ = path.write_text("recovery matrix group=1; 10 5 2; 9 4; 100 80;")
    ...     data = cmr.read_recoveries(path)
    >>> data.matrix()
          released   1  2  3
    time
    1          100  10  5  2
    2           80   0  9  4
    """
    if occasions is not None and not isinstance(occasions, int | np.integer):
        raise DataError(f"occasions must be the number of periods, got {occasions!r}.")
    units = _read(open_file(path, encoding), groups, covariates, occasions, sheet, decimal, None)
    data = Recoveries.from_ld(units.table.assign(ch=_releases_only(units)), **units.keywords | keywords)
    if occasions not in (None, data.n_occasions):
        raise DataError(f"{units.file.name} has {data.n_occasions} periods, but occasions={occasions} was given.")
    return data


def stated_length(occasions: Any) -> int:
    if not 1 <= occasions <= MAX_OCCASIONS:
        raise DataError(f"occasions must lie between 1 and {MAX_OCCASIONS:,}, got {occasions}.")
    return int(occasions)


def _read(
    file: File,
    groups: Any,
    covariates: Any,
    occasions: Any,
    sheet: str | None,
    decimal: str | None,
    keywords: dict[str, Any] | None,
) -> Units:
    """`keywords` are those for `Histories`, or None for recoveries."""
    length, recoveries, states = None, keywords is None, None if keywords is None else _symbols(keywords)
    if isinstance(occasions, int | np.integer):
        length, occasions = stated_length(occasions) * (2 if recoveries else 1), None
    if not is_inp(file):
        landmarks = ["ch", "released"] if recoveries else ["ch"]
        table = parse_table(file, landmarks, sheet=sheet, decimal=decimal, bare=True)
        if not recoveries or table.find("ch"):
            if occasions is None and table.find("ch"):
                _need_short_labels(states)
            return table_units(table, groups, covariates, occasions, length, states)
        if not table.find("released"):
            problem = "recoveries need a column 'ch' of LDLD strings, or a column 'released' and one for each period."
            raise file.error(table.layout.header_line, problem)
        if groups is not None or covariates is not None:
            raise DataError(f"{file.name} is a matrix, whose first columns give the groups: it takes no other names.")
        return table_matrix_units(table)

    check_options(file, sheet, decimal)
    if occasions is not None:
        raise DataError(f"{file.name} is in MARK's format, which has no named columns: occasions= must be a number.")
    inp = parse_inp(file)
    if inp.is_nests:
        raise file.error(inp.lines[0], "these are nests. Read them with cmr.read_fates().")
    if not inp.is_matrix:
        described: dict[str, Any] = {
            name: inp.description[name] for name in ("states", "unknown") if name in inp.description and states == {}
        }
        _need_short_labels(states := _symbols(described) or states)
        units = inp_units(inp, groups, covariates, length, decimal, "1" if states is None else "".join(states))
        units.keywords |= described
        return units
    if not recoveries:
        raise file.error(inp.lines[0], "this is a recovery matrix. Read it with cmr.read_recoveries().")
    if covariates is not None:
        raise DataError(f"{file.name} is a recovery matrix, which has no covariates of single units.")
    return inp_matrix_units(inp, groups)


def _need_short_labels(states: dict[str, str] | None) -> None:
    for label in (label for label, symbol in (states or {}).items() if label != symbol):
        raise DataError(f"In a history a state is one letter or digit, but one is {label!r}.")


def _looks_like_ld(distinct: Any) -> bool:
    """Every history starts at an odd position, and ends at its first 1 in an even one."""
    dead = [ch[1::2].find("1") for ch in distinct]
    return (
        len(distinct) >= 6
        and len(distinct[0]) % 2 == 0
        and max(dead) >= 0
        and all(ch.find("1") % 2 == 0 for ch in distinct)
        and all(at < 0 or "1" not in ch[2 * at + 2 :] for ch, at in zip(distinct, dead, strict=True))
    )


def ld_symbols(units: Units) -> tuple[Array, Array]:
    """The distinct LDLD strings as a matrix of bytes, and each row's number among them."""
    codes, distinct = pd.factorize(units.table["ch"])
    width = len(distinct[0])
    if width % 2:
        raise units.file.error(
            units.lines[0],
            f"LDLD strings have two symbols for each period, but this has {width}. For live encounters, use "
            "cmr.read_histories().",
        )
    symbols = np.array(list(distinct), dtype=f"S{width}").view("S1").reshape(-1, width)
    problems = {"has a '.', which LDLD strings cannot have": (symbols == b".").any(axis=1)}
    for problem, rows in (problems | ld_problems(symbols[:, ::2] == b"1", symbols[:, 1::2] == b"1")).items():
        units.refuse(rows[codes], f"this history {problem}. If these are not LDLD strings, use cmr.read_histories().")
    return symbols, codes


def _releases_only(units: Units) -> Any:
    """The LDLD strings, with only the first live encounter of each."""
    symbols, codes = ld_symbols(units)
    live, width = symbols[:, ::2] == b"1", symbols.shape[1]
    units.refuse(units.table["freq"] < 0, "recoveries cannot have a negative frequency.")
    later = live & (live.cumsum(axis=1) > 1)
    if (again := later.any(axis=1)[codes]).any():
        warn(
            f"{units.file.name}: {units.table['freq'][again].sum():,} units, the first on line "
            f"{units.lines[again.argmax()]}, were also seen alive after their release, as in known-fate or joint "
            "live and dead data. Recoveries keep only the release and the death, so those encounters were left out. "
            "cmr.read_fates() keeps them."
        )
        symbols[:, ::2][later] = b"0"
    return symbols.view(f"S{width}").ravel().astype(str)[codes]
