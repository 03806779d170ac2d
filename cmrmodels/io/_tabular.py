"""Histories from a table with a header: a ``ch`` column, or a column for each occasion."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, as_names, listing, warn
from cmrmodels.exceptions import DataError
from cmrmodels.io._layout import key
from cmrmodels.io._occasion_columns import choose_occasions, join_occasions, occasion_labels
from cmrmodels.io._table import Table
from cmrmodels.io._units import Units, assemble, check_histories, frequencies, group_table

_LIKE_A_FREQUENCY = re.compile(
    r"n|counts?|number|total|.*(?<![a-z])freq(s|uency|uencies)?(?![a-z]).*"
    r"|((n|no|num|number)[._]*(of_)?)?(ind|individuals|animals|taxa|units)"
)


def table_units(
    table: Table,
    groups: Any,
    covariates: Any,
    occasions: Any,
    length: int | None,
    states: Mapping[str, str] | None = None,
) -> Units:
    """`states` has the symbol of each state. It is empty if the file may show its own, and None for 0 and 1."""
    file, lines = table.file, table.lines
    wanted = {name: table.need(name) for name in as_names(covariates, "covariates")}
    counts, group_rows = _frequency_columns(table, groups, list(wanted.values()))
    keywords: dict[str, Any] = {}
    if occasions is None and (found := table.find("ch")):
        used = [found]
        ch = check_histories(file, lines, table.cells(found), length, "1" if states is None else "".join(states))
    else:
        if states and occasions is None:
            raise file.error(
                table.layout.header_line, "there is no column 'ch'. Name the columns of states in occasions=."
            )
        used = choose_occasions(table, occasions, [*counts, *wanted.values()], complete=covariates is not None)
        if length not in (None, len(used)):
            raise file.error(table.layout.header_line, f"there are {len(used)} columns of occasions, not {length}.")
        ch = join_occasions(table, used, states or {})
        keywords["times"] = occasion_labels(used, in_full=isinstance(occasions, str | None))
    freq = [frequencies(file, lines, table.numbers(name), f"the frequency in column {name!r}") for name in counts]
    if covariates is None:
        wanted = {name: name for name in table.columns if name not in {*used, *counts} and key(name) != "ch"}
    values = {name: table.values(column) for name, column in wanted.items()}
    if covariates is None and not counts:
        _warn_of_frequencies(file.name, ch, values)
    units = assemble(file, lines, ch, np.column_stack(freq or [np.ones(len(ch), np.int64)]), group_rows, values)
    units.keywords = keywords
    return units


def _warn_of_frequencies(file: str, ch: Array, values: dict[str, Any]) -> None:
    """Frequencies that pass for covariates leave one unit for each history, and a fit that looks normal."""
    whole = [name for name, column in values.items() if column.dtype.kind == "i"]
    numeric = [name for name, column in values.items() if column.dtype.kind in "if"]
    suspects = [name for name in numeric if _LIKE_A_FREQUENCY.fullmatch(key(name))]
    if not suspects and len(whole) == len(values) and len(set(ch)) == len(ch) > 3:
        # No history is repeated, as in a summary. Flags and row numbers are not counts.
        suspects = [name for name in whole if values[name].max() > 1 and (np.diff(values[name]) != 1).any()]
    if suspects:
        warn(
            f"{file}: {listing(suspects)} may hold frequencies, but each row was read as one unit. Rename a column of "
            "frequencies to 'freq', or name one for each group in groups=. Name covariates in covariates=."
        )


def _frequency_columns(table: Table, groups: Any, covariates: list[str]) -> tuple[list[str], pd.DataFrame]:
    found = table.find("freq") or table.find("frequency")
    if groups is None:
        return [found] if found and found not in covariates else [], group_table(1)
    if isinstance(groups, int | Mapping | pd.DataFrame) or (found and found not in covariates):
        raise DataError(
            f"{table.file.name} is a table with a header, where groups= names one frequency column for each group, in "
            "place of 'freq'. A column that holds each row's group is a covariate, and needs no groups=."
        )
    names = as_names(groups, "groups")
    return [table.need(name) for name in names], group_table(names)
