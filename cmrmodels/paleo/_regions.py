"""The state of each taxon in each bin, such as its region, from those of its occurrences."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cmrmodels._util import Array, check_choice, plain, suggest
from cmrmodels.data import Contents, check_states
from cmrmodels.exceptions import DataError
from cmrmodels.paleo._bins import find_column

RULES = ["majority", "widespread", "unknown", "raise"]
UNKNOWN, WIDESPREAD = "?", "widespread"


def with_states(
    held: Contents, occurrences: pd.DataFrame, name: str, rule: str, rows: Array, taxon: Array, at: Array
) -> tuple[Contents, list[str]]:
    """Histories of presence with the state of each encounter, and notes. `rows` are the occurrences that they hold."""
    check_choice("several", rule, RULES)
    if not isinstance(name, str) or (found := find_column(occurrences, name)) is None:
        raise DataError(
            f"states= names a column of the occurrences, but {name!r} is none. {suggest(name, occurrences)}"
        )
    values = occurrences[found].iloc[rows]
    codes, labels = pd.factorize(values.mask(values.astype(str).str.strip() == ""), sort=True)
    size, placed = len(labels), codes >= 0
    cells, place = np.unique(taxon * held.n_occasions + at, return_inverse=True)
    tally = np.zeros((len(cells), max(size, 1)), np.int64)
    np.add.at(tally, (place[placed], codes[placed]), 1)
    several, nowhere = (tally > 0).sum(axis=1) > 1, ~tally.any(axis=1)
    if rule == "raise" and several.any():
        row, t = divmod(int(cells[several.argmax()]), held.n_occasions)
        raise DataError(
            f"{plain(held.units.index[row])!r} has more than one {name!r} in {plain(held.times[t])!r}. Choose a rule "
            "with several='majority', 'widespread' or 'unknown'."
        )
    tied = several & ((tally == tally.max(axis=1, keepdims=True)).sum(axis=1) > 1)
    wide = several & (rule == "widespread")
    unknown = nowhere | {"majority": tied, "unknown": several}.get(rule, False)
    states, label = check_states([*labels, *[WIDESPREAD] * bool(wide.any())], UNKNOWN if unknown.any() else None)
    symbols = np.zeros((len(held), held.n_occasions), np.int16)
    symbols.flat[cells] = np.select([unknown, wide], [len(states), size], tally.argmax(axis=1)) + 1
    became = {
        "majority": f"each has that of most of its occurrences, but for {tied.sum():,} ties, whose state is unknown",
        "widespread": f"their state is {WIDESPREAD!r}",
    }.get(rule, "their state is unknown")
    notes = [f"{several.sum():,} of {len(cells):,} encounters have more than one {name!r}: {became}."] * bool(
        several.any()
    )
    notes += [f"{nowhere.sum():,} encounters have no {name!r}, so their state is unknown."] * bool(nowhere.any())
    return replace(held.with_symbols(symbols), kind="states", states=states, unknown=label), notes
