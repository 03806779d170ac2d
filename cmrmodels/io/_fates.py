"""Files of live and dead encounters, known fates and nests."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, as_names
from cmrmodels.data import Fates, nest_column
from cmrmodels.exceptions import DataError
from cmrmodels.io._cells import Column, Numbers
from cmrmodels.io._inp import Inp, inp_units, is_inp, labels_of, parse_inp
from cmrmodels.io._read import ld_symbols, stated_length
from cmrmodels.io._table import Table, check_options, parse_table, refuse_other_rows
from cmrmodels.io._tabular import table_units
from cmrmodels.io._text import PathLike, open_file
from cmrmodels.io._units import Units, group_table, naming_lines

_NEST_FIELDS = ["first_found", "last_present", "last_checked", "fate", "freq"]


def read_fates(
    path: PathLike,
    *,
    groups: Any = None,
    covariates: Any = None,
    occasions: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **keywords: Any,
) -> Fates:
    """Read live and dead encounters, known fates or nests, in MARK's syntax or as a table.

    The first two are LDLD strings, in a table under ``ch``. Nests are MARK's records after ``Nest Survival Group=1;``,
    or a table with the columns of `Fates.from_nests`.

    Parameters
    ----------
    path, groups, covariates, sheet, encoding, decimal
        As for `read_histories`. In a MARK file of nests, `groups` labels the blocks, and a covariate that is named
        ``age_day1`` gives formulas the nests' ``Age``.
    occasions : int, optional
        The number of periods of LDLD strings, which is checked, and puts back leading zeros.
    **keywords
        Those of `Fates` or of `Fates.from_nests`.

    Examples
    --------
    >>> import pathlib, tempfile, cmrmodels as cmr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "nests.inp")
    ...     _ = path.write_text("Nest Survival Group=1; 1 9 9 0 1; 5 5 9 1 2;")
    ...     data = cmr.read_fates(path)
    >>> data
    Fates: 3 nests, 8 days (1 to 8)
      8 days survived, 2 failed
    """
    if occasions is not None and not isinstance(occasions, int | np.integer):
        raise DataError(f"occasions must be the number of periods, got {occasions!r}.")
    file, length = open_file(path, encoding), None if occasions is None else 2 * stated_length(occasions)
    if is_inp(file):
        check_options(file, sheet, decimal)
        inp = parse_inp(file)
        if inp.is_matrix:
            raise file.error(inp.lines[0], "this is a recovery matrix. Read it with cmr.read_recoveries().")
        units = (
            _inp_nests(inp, groups, covariates, decimal)
            if inp.is_nests
            else inp_units(inp, groups, covariates, length, decimal)
        )
    else:
        table = parse_table(file, ["ch", "fate"], sheet=sheet, decimal=decimal, bare=True)
        of_nests = not table.find("ch") and any(nest_column(name) == "first_found" for name in table.columns)
        if not of_nests and not table.find("ch"):
            problem = "fates need a column 'ch' of LDLD strings, or for nests 'first_found' and the other days."
            raise file.error(table.layout.header_line, problem)
        units = (
            _table_nests(table, groups, covariates)
            if of_nests
            else table_units(table, groups, covariates, None, length)
        )
    if "ch" not in units.table:
        if occasions is not None:
            raise DataError(f"{file.name} holds nests, whose days give the number of occasions. Leave out occasions=.")
        with naming_lines(units):
            return Fates.from_nests(units.table, **units.keywords | keywords)
    ld_symbols(units)
    with naming_lines(units):
        return Fates.from_ld(units.table, **units.keywords | keywords)


def _table_nests(table: Table, groups: Any, covariates: Any) -> Units:
    if groups is not None:
        raise DataError(
            f"{table.file.name} is a table of nests, where a column holds each nest's group. Leave out groups=."
        )
    refuse_other_rows(table)
    wanted = [table.need(name) for name in as_names(covariates, "covariates")]
    names = [name for name in table.columns if covariates is None or name in wanted or nest_column(name)]
    return Units(table.file, pd.DataFrame({name: table.values(name) for name in names}), table.lines)


def _inp_nests(inp: Inp, groups: Any, covariates: Any, decimal: str | None) -> Units:
    heads = np.array([bool(re.fullmatch(r"nestsurvivalgroup=\d+", "".join(own).lower())) for own in inp.records])
    if not heads[0] or heads.all():
        raise inp.file.error(inp.lines[0], "nests need a line such as 'Nest Survival Group=1;', and records after it.")
    numbers = [int("".join(inp.records[at]).partition("=")[2]) for at in np.flatnonzero(heads)]
    group: Array = np.unique(numbers, return_inverse=True)[1][heads.cumsum()[~heads] - 1]
    inp = replace(inp, records=[inp.records[at] for at in np.flatnonzero(~heads)], lines=inp.lines[~heads])
    if groups is None and covariates is None:
        groups, covariates = inp.description.get("groups"), inp.description.get("covariates")
    names, levels = [*_NEST_FIELDS, *as_names(covariates, "covariates")], group_table(groups or len(set(numbers)))
    if len(levels) != len(set(numbers)):
        raise DataError(f"{inp.file.name} has {len(set(numbers))} groups of nests, but groups= has {len(levels)}.")
    if (width := inp.width) != len(names):
        raise inp.file.error(
            inp.lines[0],
            f"each record has {width} numbers. The first five are three days, the fate and the frequency, and "
            f"covariates= must name the others, but has {len(names) - 5}. Call the age on day 1 'age_day1'.",
        )
    columns = [Column.of(record[i] for record in inp.records) for i in range(width)]
    reader = Numbers.settle(inp.file, inp.lines, columns, decimal, " ")
    values = {name: reader.numbers(f"field {i + 1}", columns[i]) for i, name in enumerate(names)}
    table = pd.concat([pd.DataFrame(values), levels.iloc[group].reset_index(drop=True)], axis=1)
    table = table.assign(**labels_of(inp, list(table)))
    return Units(
        inp.file, table, inp.lines, {name: inp.description[name] for name in ["times"] if name in inp.description}
    )
