"""From a user's table of strings, or matrix, to checked symbols and frequencies."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, plain
from cmrmodels.data._labels import check_numbering, unit_rows
from cmrmodels.data._rows import distinct_patterns
from cmrmodels.exceptions import DataError

NOT_SURVEYED = -1
_BINARY = ("0", "1")
_LEADING_ZEROS = (
    "If the file was read as numbers, its leading zeros are gone: "
    'read it with cmr.read_histories() or dtype={"ch": str}.'
)


def split_table(
    table: Any,
    unit_data: Any,
    labelled: bool,
    alphabet: Sequence[str] = _BINARY,
    parse_matrix: Callable[[Any], tuple[Array, Array]] | None = None,
) -> tuple[Array, Array, pd.DataFrame]:
    """The distinct histories, each row's number among them, and the other columns."""
    table = as_pandas(table)
    has_labels = isinstance(table, pd.DataFrame | pd.Series)
    listed = isinstance(table, list | tuple) and not any(map(pd.api.types.is_list_like, table))
    if listed or (isinstance(table, pd.Series | pd.Index | np.ndarray) and table.ndim == 1):
        table = pd.DataFrame({"ch": table})
    if isinstance(table, dict):
        table = as_frame(table, "The table")
    if isinstance(table, pd.DataFrame):
        _check_unique_columns(table, "the table")
    if isinstance(table, pd.DataFrame) and "ch" in table:
        patterns, codes = parse_strings(table["ch"], alphabet)
        units = table.drop(columns="ch")
    else:
        if isinstance(table, pd.DataFrame) and unit_data is None and not labelled:
            _check_occasion_columns(table)
        if isinstance(table, pd.DataFrame):
            check_numbering(table.columns, "the table")
        patterns, codes = (parse_matrix or _parse_matrix)(table)
        units = pd.DataFrame(index=table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(codes)))
    return patterns, codes, with_unit_data(units, unit_data, has_labels).copy()


def as_pandas(value: Any) -> Any:
    """A table or a column of polars, Arrow or the like as its pandas twin, and anything else as it is."""
    if type(value).__module__.partition(".")[0] in ("builtins", "numpy", "pandas", "cmrmodels"):
        return value
    import narwhals as nw

    found = nw.from_native(value, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    if not isinstance(found, nw.DataFrame | nw.Series):
        return value
    if found.implementation.is_pandas():
        return found.to_native()

    def column(own: Any) -> pd.Series:
        if own.dtype.is_numeric() or own.dtype == nw.Datetime or own.dtype == nw.Date:
            return pd.Series(own.to_numpy(), name=own.name)
        # Only an Enum declares the order of its levels. Those of other categories are in order of appearance.
        levels = pd.CategoricalDtype(own.dtype.categories, True) if own.dtype == nw.Enum else None
        return pd.Series(own.to_list(), name=own.name, dtype="category" if own.dtype == nw.Categorical else levels)

    if isinstance(found, nw.Series):
        return column(found)
    return pd.DataFrame({name: column(found[name]) for name in found.columns})


def as_frame(value: Any, name: str) -> pd.DataFrame:
    try:
        frame = pd.DataFrame(as_pandas(value))
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a DataFrame or a mapping from column name to values: {error}") from error
    _check_unique_columns(frame, name)
    return frame


def parse_strings(ch: pd.Series, alphabet: Sequence[str] = _BINARY) -> tuple[Array, Array]:
    if ch.empty:
        raise DataError("The table has no rows.")
    codes, distinct = pd.factorize(ch)
    if (codes < 0).any():
        raise DataError(f"row {plain(ch.index[codes.argmin()])!r} of 'ch' is missing. Give its history or remove it.")
    strings = distinct.tolist()

    def row(number: Any) -> str:
        return f"row {plain(ch.index[np.argmax(codes == number)])!r} of 'ch'"

    if not all(isinstance(string, str) for string in strings):
        number = next(i for i, string in enumerate(strings) if not isinstance(string, str))
        raise DataError(f"{row(number)} is {strings[number]!r}, not a string such as '0110'. {_LEADING_ZEROS}")
    lengths = np.fromiter(map(len, strings), int, len(strings))
    if long := [label for label in alphabet if len(label) != 1 or not label.isascii()]:
        raise DataError(f"In 'ch' a state is one letter or digit, but one is {long[0]!r}. Pass a matrix of states.")
    known = np.full(128, NOT_SURVEYED - 1, np.int8)
    known[[ord(label) for label in (".", *alphabet)]] = np.arange(NOT_SURVEYED, len(alphabet))
    symbols = known[np.minimum(np.frombuffer("".join(strings).encode("latin-1", "replace"), np.uint8), 127)]
    if (unknown := symbols < NOT_SURVEYED).any():
        number = int(np.searchsorted(lengths.cumsum(), unknown.argmax(), side="right"))
        symbol = next(symbol for symbol in strings[number] if symbol not in (".", *alphabet))
        seen = "1 (seen)" if alphabet is _BINARY else f"the states {listing(alphabet[1:])}"
        hint = "Remove the blanks." if symbol.isspace() else "Multistate histories list their states in states=."
        raise DataError(
            f"{row(number)} has the symbol {symbol!r}. The symbols are {seen}, 0 (not seen) and . (not surveyed). "
            f"{hint}"
        )
    usual = np.bincount(lengths[codes]).argmax()
    if (lengths != usual).any():
        number = int(np.argmax(lengths != usual))
        raise DataError(f"{row(number)} has {lengths[number]} occasions, the other rows have {usual}. {_LEADING_ZEROS}")
    if usual == 0:
        raise DataError("The strings in 'ch' are empty.")
    return symbols.reshape(len(strings), usual), codes


def to_strings(patterns: Array, alphabet: Sequence[str] = _BINARY) -> Array:
    """With blanks between the symbols, if any needs more than one character."""
    cells = np.array([*alphabet, "."])[patterns]
    if cells.itemsize > 4:
        return np.array([" ".join(row) for row in cells])
    return np.ascontiguousarray(cells).view(f"U{patterns.shape[1]}").ravel()


def frequencies(values: pd.Series) -> Array:
    """The column ``freq``: integers, unless some are fractions."""
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~(np.abs(numbers) < 2**53)).any():
        at = bad.argmax()
        raise DataError(
            f"row {plain(values.index[at])!r} of 'freq' is {plain(values.iloc[at])!r}, but must be a number of units."
        )
    return numbers.astype(np.int64) if (numbers == np.round(numbers)).all() else numbers


def counts(values: pd.Series, name: str) -> Array:
    """A column of counts that cannot be negative."""
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~(np.abs(numbers) < 2**53) | (numbers != np.round(numbers))).any():
        at = bad.argmax()
        raise DataError(
            f"row {plain(values.index[at])!r} of {name!r} is {plain(values.iloc[at])!r}, but must be a whole number."
        )
    numbers = numbers.astype(np.int64)
    if (numbers < 0).any():
        at = numbers.argmin()
        raise DataError(f"row {plain(values.index[at])!r} of {name!r} is {numbers[at]}, but counts cannot be negative.")
    return numbers


def _parse_matrix(table: Any) -> tuple[Array, Array]:
    try:
        matrix = table.to_numpy(float, na_value=np.nan) if isinstance(table, pd.DataFrame) else np.asarray(table)
        if np.ma.isMaskedArray(table):
            matrix = np.ma.filled(table.astype(float), np.nan)
        if matrix.dtype.kind not in "biuf":
            matrix = matrix.astype(float)
    except (TypeError, ValueError) as error:
        hint = " To read a file, use cmr.read_histories()." if isinstance(table, str) else ""
        raise DataError(
            f"Histories need a table with a 'ch' column, or a units × occasions matrix of 0, 1 and NaN ({error}).{hint}"
        ) from error
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise DataError(
            f"A matrix of histories needs a row for each unit and a column for each occasion, got shape {matrix.shape}."
        )
    if matrix.dtype == bool:
        return distinct_patterns(matrix.view(np.int8))
    seen, missing = matrix == 1, matrix != matrix
    bad = ~(seen | missing | (matrix == 0))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise DataError(
            f"row {row}, column {column} of the matrix (counting from 0) is {plain(matrix[row, column])!r}. "
            "The values are 1 (seen), 0 (not seen) and NaN (not surveyed). "
            "For counts use cmr.Counts, or for their presence alone pass np.minimum(matrix, 1)."
        )
    return distinct_patterns(seen.astype(np.int8) - missing)


def _check_occasion_columns(table: pd.DataFrame) -> None:
    # A 0/1 covariate must not pass for an occasion, so only a plainly numbered set of columns is a matrix.
    if len({re.sub(r"[\d.]+$", "", str(column)) for column in table.columns}) != 1 or table.shape[1] == 1:
        raise DataError(
            f"The table has no 'ch' column (it has {listing(table.columns)}). Rename the column of histories to 'ch'. "
            "If each occasion has a column, pass those alone as table[columns].to_numpy(), with the others as "
            "unit_data. For one row per encounter, use Histories.from_records()."
        )


def _check_unique_columns(frame: pd.DataFrame, name: str) -> None:
    if frame.columns.has_duplicates:
        raise DataError(f"{name} has more than one column named {listing(frame.columns[frame.columns.duplicated()])}.")


def with_unit_data(units: pd.DataFrame, unit_data: Any, indexed: bool) -> pd.DataFrame:
    if unit_data is None:
        return units
    extra = as_frame(unit_data, "unit_data")
    if indexed or (len(units.columns) and extra.index.name in units):
        extra = extra.iloc[unit_rows(extra.index, units, "unit_data")]
    if len(extra) != len(units):
        raise DataError(f"unit_data has {len(extra)} rows, but there are {len(units)} histories.")
    if both := [column for column in extra if column in units]:
        raise DataError(f"The table and unit_data both have {listing(both)}. Keep one of each.")
    index = units.index if indexed else extra.index
    return (
        pd.concat([units.set_axis(index), extra.set_axis(index)], axis=1)
        if len(units.columns)
        else extra.set_axis(index)
    )
