"""Covariates as arrays over occasions and pools."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, plain, suggest
from cmrmodels.exceptions import DataError


@dataclass(frozen=True, eq=False)
class Variable:
    """Occasions × pools, with length 1 along an axis where nothing changes.

    A number is a float, and NaN where it is missing. A factor is a position among its `levels`, and -1 there.
    """

    values: Array
    levels: pd.Index | None = None
    integer: bool = False

    @property
    def missing(self) -> Array:
        return ~np.isfinite(self.values) if self.levels is None else self.values < 0

    def having(self, values: Array) -> "Variable":
        return replace(self, values=values)

    def pools(self, pools: Array | slice) -> "Variable":
        return self.having(take_pools(self.values, pools))

    def at(self, occasion: Array, pool: Array) -> Any:
        """The values of chosen cells, as the user wrote them."""
        values = at(self.values, occasion, pool)
        if self.levels is None:
            return values.astype(np.int64) if self.integer and np.isfinite(values).all() else values
        return self.levels.take(values) if (values >= 0).all() else pd.Series(self.levels).reindex(values).to_numpy()

    def operand(self, occasion: Array, pool: Array) -> pd.Series:
        """The same, for use in an expression. Text compares in the order of its levels."""
        if self.levels is None:
            return pd.Series(at(self.values, occasion, pool))
        if pd.api.types.is_numeric_dtype(self.levels):
            return pd.Series(self.at(occasion, pool))
        return pd.Series(pd.Categorical.from_codes(at(self.values, occasion, pool), self.levels, ordered=True))

    def like(self, values: pd.Series, name: str) -> "Variable":
        """New values of this variable, one for each pool. It stays a number or a factor, whatever their type."""
        if (missing := values.isna()).any():
            raise DataError(f"row {plain(missing.idxmax())!r} has no value of {name!r}.")
        if self.levels is None:
            numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
            if (bad := ~np.isfinite(numbers)).any():
                raise DataError(
                    f"{name!r} is a number in this model, but is given as {plain(values.iloc[bad.argmax()])!r}."
                )
            return Variable(numbers[None], integer=pd.api.types.is_integer_dtype(values))
        codes = level_codes(values, self.levels)
        if (codes < 0).any():
            value = plain(values.iloc[codes.argmin()])
            hint = f"The levels are {listing(self.levels, 12)}."
            if isinstance(value, str) and (near := suggest(value, self.levels)).startswith("Did"):
                hint = near
            raise DataError(f"{name!r} has no level {value!r} in this model. {hint}")
        return self.having(codes[None])


Grid = dict[str, Variable]


def take_pools(values: Array, pools: Array | slice) -> Array:
    return values if values.shape[1] == 1 else values[:, pools]


def take_rows(values: Array, rows: Array | slice) -> Array:
    return values if values.shape[-2] == 1 else values[..., rows, :]


def at(values: Array, occasion: Array, pool: Array) -> Array:
    """Cells of an array that may have length 1 along either axis."""
    return values[occasion if values.shape[0] > 1 else 0 * occasion, pool if values.shape[1] > 1 else 0 * pool]


def level_codes(values: Any, levels: pd.Index) -> Array:
    codes, distinct = pd.factorize(pd.Series(values))
    position = {plain(level): number for number, level in enumerate(levels)}
    # A class of pd.cut is known by its printed label too.
    position |= {str(level): number for level, number in position.items() if isinstance(level, pd.Interval)}
    rounded = (round(v, 9) if isinstance(v, float) and v not in position else v for v in map(plain, distinct))
    # A state is text even if it is a digit, which may be given as a number.
    digits = {int(level): n for level, n in position.items() if isinstance(level, str) and level.isdecimal()}
    known = digits | position if levels.name == "state" else position
    return np.array([known.get(value, -1) for value in rounded] + [-1])[codes]


def numeric_levels(values: Array) -> Variable:
    """Numbers as a factor."""
    present = np.isfinite(values)
    levels = np.unique(values[present])
    codes = np.where(present, np.searchsorted(levels, values), -1)
    return Variable(codes, pd.Index(levels.astype(np.int64) if (levels == levels.round()).all() else levels))


def encode(column: pd.Series, name: str) -> Variable:
    """A user's column as a variable, with one pool for each row."""
    if column.dtype == object:
        column = column.infer_objects()
        if pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float", "decimal"):
            column = pd.to_numeric(column)
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        return Variable(column.to_numpy(float, na_value=np.nan)[None], integer=pd.api.types.is_integer_dtype(column))
    if column.dtype.kind in "mM":
        raise DataError(f"{name!r} holds dates. Convert them to numbers, such as days since the start, or to text.")
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        raise DataError(f"{name!r} has values that cannot be sorted into levels. Convert it to text.") from None
    levels = pd.Index(list(levels), tupleize_cols=False)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        _refuse_numbers_as_text(levels, name)
    return Variable(codes[None], levels)


def _refuse_numbers_as_text(levels: pd.Index, name: str) -> None:
    # One stray word turns a column of measurements into text, and so into a factor with a level for each value.
    if len(levels) > 5 and not pd.api.types.is_numeric_dtype(levels):
        words = levels[pd.to_numeric(levels, errors="coerce").isna()]
        if 0 < len(words) <= len(levels) / 5:
            raise DataError(
                f"{name!r} is text, but all its values are numbers except {listing(words)}. Convert it with "
                f"pd.to_numeric(..., errors='coerce'), or with .astype('category') if it is a factor."
            )
