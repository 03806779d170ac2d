"""Counts from long tables, with a row for each record and perhaps another table of the visits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import plain, warn
from cmrmodels.data import _builders
from cmrmodels.data._parse import as_frame, counts
from cmrmodels.exceptions import DataError


def from_records(
    records: Any,
    visits: Any,
    unit: str,
    time: str,
    count: str | None,
    covariates: Sequence[str],
    varying: Sequence[str],
    times: Any,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A column of counts for each occasion, and the keywords that go with them."""
    records = as_frame(records, "records")
    made = records if visits is None else as_frame(visits, "visits")
    if not len(made):
        raise DataError("There are no visits.")
    keys = [
        pd.MultiIndex.from_arrays([_builders.column(own, unit), _builders.column(own, time)]) for own in (made, records)
    ]
    numbered = made.assign(**{time: _numbered(made, unit, time)}) if times is None else made
    matrix, cells, found = _builders.from_records(numbered, unit, time, None, covariates, varying, times)
    once = ~keys[0].duplicated()
    visit = keys[0][once].get_indexer(keys[1])
    if (visit < 0).any():
        site, when = map(plain, keys[1][visit.argmin()])
        raise DataError(
            f"row {plain(records.index[visit.argmin()])!r} is for {site!r} at {when!r}, which is not in visits."
        )
    numbers = np.ones(len(records)) if count is None else counts(_builders.column(records, count), count)
    totals = np.bincount(cells[once][visit], numbers, matrix.size).reshape(matrix.shape)
    if visits is None and totals[matrix > 0].all():
        warn(
            "No count is 0, so the records may leave out the visits that found nothing. Those visits and sites are "
            "then lost, and abundance comes out too high. Pass a row for each visit that was made in visits=."
        )
    return pd.DataFrame(np.where(matrix > 0, totals, np.nan)), found


def _numbered(made: pd.DataFrame, unit: str, time: str) -> pd.Series:
    """Dates as the number of each site's visit, and any other times as they are."""
    values = made[time]
    if values.dtype.kind != "M" and not pd.api.types.is_numeric_dtype(values):
        # Only text that starts with the year sorts as dates do.
        if not values.astype(str).str.match(r"\d{4}-\d\d-\d\d").all():
            return values
    elif values.dtype.kind != "M":
        return values
    return (
        pd.Series(pd.factorize(values, sort=True)[0], made.index)
        .groupby(made[unit].to_numpy())
        .rank("dense")
        .astype(int)
    )
