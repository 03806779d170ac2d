"""Other shapes of data as rows of histories: long tables, counts of successes and triangular arrays."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, plain, suggest
from cmrmodels.data._labels import check_order
from cmrmodels.data._parse import as_frame, as_pandas, counts
from cmrmodels.exceptions import DataError, DataWarning


def column(table: pd.DataFrame, name: str, complete: bool = True) -> pd.Series:
    if name not in table:
        raise DataError(f"The table has no column {name!r}. {suggest(name, table.columns)}")
    if complete and (missing := table[name].isna()).any():
        raise DataError(f"row {plain(missing.idxmax())!r} has no value of {name!r}. Fill it in or remove the row.")
    return table[name]


def occasion_labels(values: pd.Series, times: Any) -> pd.Index:
    """The occasions in order. Where they are not given, they are inferred only if the order is beyond doubt."""
    if times is not None:
        return pd.Index(list(as_pandas(times)))
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        return pd.Index(values.cat.categories)
    if not (pd.api.types.is_numeric_dtype(values) or pd.api.types.is_datetime64_any_dtype(values)):
        raise DataError(f"The order of the occasions in {values.name!r} is not known. Pass times=[...], oldest first.")
    found = pd.Index(values.unique()).sort_values()
    if pd.api.types.is_integer_dtype(found) and len(steps := np.unique(np.diff(found))) > 1:
        at = np.argmax(np.diff(found) > steps[0])
        raise DataError(
            f"{values.name!r} has no record between {found[at]} and {found[at + 1]}. Pass times=[...] to say which "
            "occasions there were: with the empty ones if they were surveyed, or else without them and with intervals=."
        )
    return found


def positions(values: pd.Series, times: pd.Index) -> Array:
    if times.has_duplicates:
        raise DataError(f"times has {listing(times[times.duplicated()].unique())} more than once.")
    found = times.get_indexer(pd.Index(values))
    if (found < 0).any():
        at = found.argmin()
        raise DataError(
            f"row {plain(values.index[at])!r} has {values.name}={plain(values.iloc[at])!r}, which is not in times. "
            f"{suggest(values.iloc[at], times)}"
        )
    return found


def from_records(
    table: pd.DataFrame,
    unit: str,
    time: str,
    detected: str | None,
    covariates: Sequence[str],
    varying: Sequence[str],
    times: Any,
) -> tuple[Array, Array, dict[str, Any]]:
    """Units × occasions of the largest count, each record's cell in that, and the keywords that go with it."""
    row, names = pd.factorize(column(table, unit), sort=True)
    labels = occasion_labels(column(table, time), times)
    occasion = positions(table[time], labels)
    matrix = np.full((len(names), len(labels)), 0.0 if detected is None else np.nan)
    if detected is None:
        matrix[row, occasion] = 1
    else:
        made = column(table, detected, complete=False).notna().to_numpy()
        np.fmax.at(matrix, (row[made], occasion[made]), counts(table[detected][made], detected))
    units = pd.DataFrame({unit: names})
    for name in [covariates] if isinstance(covariates, str) else covariates:
        units[name] = _one_value(table, name, row, [unit]).to_numpy()
    wide = {}
    for name in [varying] if isinstance(varying, str) else varying:
        cells = _one_value(table, name, row * len(labels) + occasion, [unit, time])
        wide[name] = cells.reindex(range(matrix.size)).to_numpy().reshape(matrix.shape)
    return matrix, row * len(labels) + occasion, {"unit_data": units, "times": labels, "varying": wide}


def _one_value(table: pd.DataFrame, name: str, key: Array, within: list[str]) -> pd.Series:
    groups = column(table, name, complete=False).groupby(key)
    if (clash := groups.nunique() > 1).any():
        rows = table[key == clash.idxmax()]
        where = ", ".join(f"{by}={plain(rows[by].iloc[0])!r}" for by in within)
        raise DataError(f"{where} has more than one value of {name!r}: {listing(rows[name].dropna().unique())}.")
    return groups.first()


def from_counts(table: Any, successes: str, trials: str) -> tuple[Array, pd.DataFrame]:
    frame = as_frame(table, "table")
    hits, tries = counts(column(frame, successes), successes), counts(column(frame, trials), trials)
    if (over := hits > tries).any():
        at = over.argmax()
        raise DataError(
            f"row {plain(frame.index[at])!r} has {hits[at]} {successes!r} out of only {tries[at]} {trials!r}."
        )
    visit = np.arange(tries.max(initial=0))
    return np.where(visit < tries[:, None], visit < hits[:, None], np.nan), frame


def from_ranges(table: Any, first: str, last: str, times: Any) -> tuple[Array, Array, pd.Index, pd.DataFrame]:
    frame = as_frame(table, "table")
    bins = occasion_labels(pd.concat([column(frame, first), column(frame, last)]).rename(first), times)
    start, end = positions(frame[first], bins), positions(frame[last], bins)
    if (backward := end < start).any():
        row = frame.iloc[backward.argmax()]
        raise DataError(
            f"row {plain(row.name)!r} is last seen in {plain(row[last])!r}, before its first appearance in "
            f"{plain(row[first])!r}. Check the row, and that times= runs from oldest to youngest."
        )
    keep = start < len(bins) - 1
    if not keep.all():
        warnings.warn(
            f"Left out {(~keep).sum():,} rows that first appear in the last bin, {plain(bins[-1])!r}: no later bin "
            "could recover them.",
            DataWarning,
            stacklevel=3,
        )
    return start[keep], np.where(end > start, end - 1, -1)[keep], bins, frame[keep]


def triangle_rows(releases: Any, matrix: Any, group: str) -> tuple[Array, Array, int, pd.DataFrame]:
    """The cells of a release-by-return array as rows: release, column of return (-1 for none), width, unit data.

    Both arguments may be mappings with an array for each group.
    """
    if not isinstance(matrix, Mapping):
        return _triangle(releases, matrix, "")
    if not isinstance(releases, Mapping) or set(releases) != set(matrix):
        raise DataError(f"releases must be a mapping with the same groups as the matrices: {listing(matrix)}.")
    parts = [_triangle(releases[key], matrix[key], f" of {key!r}") for key in matrix]
    if len({part[2] for part in parts}) != 1:
        raise DataError("The groups' matrices have different numbers of columns.")
    frames = [part[3].assign(**{group: key}) for key, part in zip(matrix, parts, strict=True)]
    start, end = (np.concatenate([part[i] for part in parts]) for i in (0, 1))  # type: ignore[misc]
    return start, end, parts[0][2], pd.concat(frames, ignore_index=True)


def _triangle(releases: Any, matrix: Any, of: str) -> tuple[Array, Array, int, pd.DataFrame]:
    releases, matrix = as_pandas(releases), as_pandas(matrix)
    if isinstance(releases, pd.Series) and isinstance(matrix, pd.DataFrame):
        check_order(matrix.index, releases.index, f"The matrix{of}", "the releases")
    released = counts(pd.Series(list(releases)), f"releases{of}")
    rows = [list(row) for row in (matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix)]
    if len(rows) != len(released) or not rows:
        raise DataError(f"There are {len(released)} releases{of}, but the matrix has {len(rows)} rows.")
    width = len(rows[0])
    if width < len(rows):
        raise DataError(f"The matrix{of} has {len(rows)} rows, so it needs at least as many columns, not {width}.")
    cells = []
    for i, row in enumerate(rows):
        if len(row) not in (width, width - i):
            raise DataError(f"row {i + 1} of the matrix{of} has {len(row)} cells, but needs {width} or {width - i}.")
        if any(not pd.isna(value) and value != 0 for value in row[: len(row) - width + i]):
            raise DataError(f"row {i + 1} of the matrix{of} has a return before its release, left of the diagonal.")
        returns = counts(pd.Series(row[i - width :], range(i + 1, width + 1)), f"release {i + 1}{of}")
        if returns.sum() > released[i]:
            raise DataError(
                f"row {i + 1} of the matrix{of} has more returns ({returns.sum()}) than releases ({released[i]})."
            )
        cells += [(i, i + j, count) for j, count in enumerate(returns)] + [(i, -1, released[i] - returns.sum())]
    start, end, freq = np.array(cells).T
    return start[freq > 0], end[freq > 0], width, pd.DataFrame({"freq": freq[freq > 0]})
