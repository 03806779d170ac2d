"""Checks that the closed forms share, and the flags that they put beside their estimates."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, plain
from cmrmodels.data import By, Encounters, Histories, Recoveries, contents
from cmrmodels.exceptions import DataError, ModelError

ALL = "(all)"


def as_histories(data: Any, purpose: str) -> Histories:
    if isinstance(data, Recoveries):
        raise DataError(f"{purpose} needs histories of live encounters. For recoveries, use cmr.brownie_direct().")
    if isinstance(data, Encounters) and not isinstance(data, Histories):
        raise DataError(f"{purpose} needs cmr.Histories, but got {type(data).__name__}.")
    histories = data if isinstance(data, Histories) else Histories(data)
    contents(histories).need_whole_units(purpose)
    return histories


def groups_of(data: Histories, by: By) -> dict[Any, Histories]:
    if by is None:
        return {ALL: data}
    groups = data.groupby(by)
    if ALL in groups:
        raise DataError(f"{by!r} has the level {ALL!r}, which is the name of the sum over groups. Rename that level.")
    return groups


def complete_histories(data: Any, purpose: str) -> Histories:
    """Whole histories without gaps, for the estimators that take every 0 to be a failure to detect."""
    histories = as_histories(data, purpose)
    contents(histories).need_whole_histories(purpose)
    gaps = ~contents(histories).surveyed_while_at_large() & (histories.freq > 0)[:, None]
    if (skipped := ~histories.surveyed.any(axis=0)).any():
        raise DataError(
            f"{purpose} needs a sample at every occasion, but nothing was surveyed at "
            f"{listing(histories.times[skipped])}. Keep the other occasions with data.subset(occasions=[...])."
        )
    if gaps.any():
        row, occasion = np.argwhere(gaps)[0]
        raise DataError(
            f"{purpose} needs every unit surveyed at every occasion, but row {plain(histories.unit_data.index[row])!r} "
            f"was not at occasion {plain(histories.times[occasion])!r}. Leave out such units or occasions with "
            "data.subset(), or fit a likelihood model, which allows for gaps."
        )
    return histories


def open_histories(data: Any, purpose: str) -> Histories:
    """Complete histories with one occasion to each period, and enough periods to estimate detection."""
    histories = as_histories(data, purpose)
    if histories.seasons is not None:
        raise DataError(
            f"{purpose} needs one sample for each period, but these data have seasons. Pass data.pool_occasions()."
        )
    need_occasions(histories.n_occasions, 3, purpose)
    return complete_histories(histories, purpose)


def need_occasions(found: int, least: int, purpose: str) -> None:
    if found < least:
        raise DataError(f"{purpose} needs at least {least} occasions, but the data have {found}.")


def check_whole(argument: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value).is_integer() or value < least:
        raise ModelError(f"{argument} must be a whole number of at least {least}, got {plain(value)!r}.")
    return int(float(value))


def ratio(top: Any, bottom: Any) -> Array:
    """top / bottom, and NaN where the bottom is 0."""
    return top / np.where(bottom == 0, np.nan, bottom)


def following(values: Array) -> Array:
    """Each occasion's view of the next one's value; NaN at the last."""
    return np.r_[values[1:], np.nan]


def flags(conditions: Mapping[str, Any]) -> list[str]:
    """For each row, the names of the conditions that hold in it."""
    held = pd.DataFrame({name: np.asarray(rows) for name, rows in conditions.items()})
    return ["; ".join(held.columns[row]) for row in held.to_numpy(bool)]
