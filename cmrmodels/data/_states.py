"""Histories that say in which state, or at which place, each unit was seen."""

from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, plain
from cmrmodels.data._parse import NOT_SURVEYED, as_pandas
from cmrmodels.data._rows import distinct_patterns
from cmrmodels.exceptions import DataError


def _label(value: Any) -> str:
    """A matrix with gaps holds the state 2 as 2.0."""
    value = plain(value)
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def alphabet_of(states: pd.DataFrame, unknown: str | None) -> list[str]:
    return ["0", *states.index, *([] if unknown is None else [unknown])]


def check_states(states: Any, unknown: Any) -> tuple[pd.DataFrame, str | None]:
    """A table with a row for each state, and the label of an unknown one."""
    if states is None:
        raise DataError("unknown= marks encounters whose state is not known, so it needs states=.")
    states = as_pandas(states)
    if isinstance(states, pd.DataFrame) and "state" in states:
        states = states.set_index("state")
    if not isinstance(states, pd.DataFrame) and not pd.api.types.is_list_like(states, allow_sets=False):
        raise DataError(f"states must be a list such as ['A', 'B'], or a table indexed by state; got {states!r}.")
    table = states.copy() if isinstance(states, pd.DataFrame) else pd.DataFrame(index=list(states))
    table.index = pd.Index([_label(state) for state in table.index], name="state")
    unknown = None if unknown is None else _label(unknown)
    labels = pd.Index([".", *alphabet_of(table, unknown)])
    if not len(table) or labels.has_duplicates:
        raise DataError(
            "Each state needs a label of its own, which is neither 0 (not seen) nor . (not surveyed); got "
            f"{listing(labels[2:]) or 'none'}."
        )
    return table, unknown


def parse_labels(table: Any, alphabet: list[str]) -> tuple[Array, Array]:
    """The distinct rows of a matrix of states, and each row's number among them."""
    cells = table.to_numpy(object) if isinstance(table, pd.DataFrame) else np.asarray(table, object)
    if cells.ndim != 2 or 0 in cells.shape:
        raise DataError(f"A matrix of states needs rows of units and columns of occasions, got shape {cells.shape}.")
    codes, distinct = pd.factorize(cells.ravel())
    known = {".": NOT_SURVEYED} | {label: symbol for symbol, label in enumerate(alphabet)}
    for number, value in enumerate(distinct):
        if _label(value) not in known:
            row, column = divmod(int(np.argmax(codes == number)), cells.shape[1])
            raise DataError(
                f"row {row}, column {column} of the matrix (counting from 0) is {plain(value)!r}. The values are the "
                f"states {listing(alphabet[1:])}, 0 (not seen) and NaN (not surveyed)."
            )
    symbols = np.array([*(known[_label(value)] for value in distinct), NOT_SURVEYED])
    return distinct_patterns(symbols[codes].reshape(cells.shape))


def from_state_column(seen: Array, cells: Array, values: pd.Series, keywords: dict[str, Any]) -> tuple[Array, Any]:
    """A matrix of encounters with the state of each record in its cell, and the states."""
    labels, unknown = values.map(_label, na_action="ignore").astype(object), keywords.get("unknown")
    if (states := keywords.get("states")) is None:
        found = values.dropna().drop_duplicates().sort_values()
        states = [label for label in map(_label, found) if unknown is None or label != _label(unknown)]
    table, unknown = check_states(states, unknown)
    labels = labels if unknown is None else labels.fillna(unknown)
    if (bad := ~labels.isin(alphabet_of(table, unknown)[1:]).to_numpy()).any():
        row, value = plain(values.index[bad.argmax()]), plain(values.iloc[bad.argmax()])
        if pd.isna(value):
            raise DataError(
                f"row {row!r} has no value of {values.name!r}. Fill it in, or pass unknown='U' to allow that."
            )
        raise DataError(f"row {row!r} has {values.name}={value!r}, which is not in states: {listing(table.index)}.")
    matrix, known = np.where(np.isnan(seen), ".", "0").astype(object), (labels != unknown).to_numpy()
    # A second record of an encounter may show the state that the first did not.
    matrix.flat[cells[~known]], matrix.flat[cells[known]] = unknown, labels.to_numpy()[known]
    if (clash := known & (matrix.flat[cells] != labels.to_numpy())).any():
        at = clash.argmax()
        raise DataError(
            f"row {plain(values.index[at])!r} has {values.name}={labels.iloc[at]!r}, but another record of that unit "
            f"at that time has {matrix.flat[cells[at]]!r}. A unit has one state at an occasion, so keep one of them."
        )
    return matrix, states
