"""Captures from a field table, with dates in place of occasions and perhaps another table of when traps were set."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels.data._trapping import refuse_rows, with_columns
from cmrmodels.exceptions import DataError


def from_records(
    records: Any, detectors: Any, surveys: Any, columns: dict[str, str | None], covariates: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The records under the usual names, and the keywords that go with them. `columns` has the user's name of each."""
    names = {given: usual for usual, given in columns.items() if given is not None}
    when = [given for given, usual in names.items() if usual in ("season", "occasion")]
    table = with_columns(records, "the records", [given for given, usual in names.items() if usual != "dead"])
    if absent := [name for name in [*names, *covariates] if name not in table]:
        raise DataError(f"There is no column {absent[0]!r} in the records.")
    made = table if surveys is None else with_columns(surveys, "surveys", when)
    time, season = str(columns["occasion"]), columns["season"]
    if not _sorts_in_time(made[time]):
        raise DataError(f"{time!r} must hold numbers or dates. Convert it with pd.to_datetime().")
    dates = made[when].drop_duplicates()
    dates = dates.assign(_season=dates[season] if season else 1)
    # Numbers that start afresh in each season say nothing of the seasons' order.
    order = dates.groupby("_season", observed=True)[time].min().sort_values(kind="stable")
    order = order.sort_index() if pd.api.types.is_numeric_dtype(dates[time]) else order
    dates = dates.assign(_order=order.index.get_indexer(dates["_season"])).sort_values(["_order", time])
    number, known = dates.groupby("_order").cumcount().to_numpy() + 1, pd.MultiIndex.from_frame(dates[when])
    occasion = known.get_indexer(pd.MultiIndex.from_frame(table[when]))
    refuse_rows(occasion < 0, table.rename(columns=names), "the records", "is on {occasion}, which is not in surveys.")
    keywords: dict[str, Any] = {"occasions": dict(zip(order.index, np.bincount(dates["_order"]), strict=True))}
    if surveys is not None:
        keywords["usage"] = _usage(made, known.get_indexer(pd.MultiIndex.from_frame(made[when])), detectors)
    return table[[*names, *covariates]].rename(columns=names).assign(occasion=number[occasion]), keywords


def _sorts_in_time(values: pd.Series) -> bool:
    return values.dtype.kind in "iufM" or bool(values.astype(str).str.match(r"\d{4}-\d\d-\d\d").all())


def _usage(surveys: pd.DataFrame, occasion: Any, detectors: Any) -> pd.DataFrame:
    """A row of surveys is for the detectors that agree with it in all the columns that both tables have."""
    table = with_columns(detectors, "the detectors", ["detector"])
    shared = [name for name in surveys if name in table]
    rows = surveys[shared].assign(_occasion=occasion, _effort=surveys.get("effort", 1.0))
    left = table[list(dict.fromkeys(["detector", *shared]))].drop_duplicates()
    pairs = left.merge(rows, on=shared) if shared else left.merge(rows, how="cross")
    if (twice := pairs.duplicated(["detector", "_occasion"])).any():
        raise DataError(
            f"Two rows of surveys are for the detector {pairs['detector'][twice].iloc[0]!r} on one occasion. If they "
            "are for different grids, give the detectors the column that names the grid."
        )
    labels = pd.Index(table["detector"].unique())
    effort = np.zeros((len(labels), occasion.max() + 1))
    effort[labels.get_indexer(pairs["detector"]), pairs["_occasion"]] = pd.to_numeric(pairs["_effort"], errors="coerce")
    return pd.DataFrame(effort).assign(detector=labels)
