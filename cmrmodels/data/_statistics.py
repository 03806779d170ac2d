"""The m-array and the summary statistics of open populations."""

import numpy as np
import pandas as pd

from cmrmodels._util import Array
from cmrmodels.data._contents import Contents
from cmrmodels.data._rows import last_true


def releases_and_recaptures(seen: Array, freq: Array, removed: Array) -> tuple[Array, Array]:
    """R_i, the number released at i, and m_ij, the number of those that were next seen at j."""
    size = seen.shape[1]
    row, occasion = np.nonzero(seen)
    again = row[1:] == row[:-1]
    cell = occasion[:-1][again] * size + occasion[1:][again]
    recaptures = np.bincount(cell, freq[row[1:][again]], size * size).reshape(size, size)
    lost = np.bincount(last_true(seen[removed], 1), freq[removed], size)
    return (np.bincount(occasion, freq[row], size) - lost).astype(freq.dtype), recaptures.astype(freq.dtype)


def marray_table(times: pd.Index, released: Array, recaptures: Array) -> pd.DataFrame:
    table = pd.DataFrame(recaptures[:-1, 1:], times[:-1], list(times[1:]))
    table.insert(0, "released", released[:-1])
    table["never"] = released[:-1] - recaptures[:-1].sum(axis=1)
    return table


def multistate_marray(data: Contents) -> pd.DataFrame:
    """Each time and state, an unknown one included, is an occasion of its own."""
    size = len(labels := data.alphabet[1:])
    seen = (data.symbols[:, :, None] == np.arange(1, size + 1)).reshape(len(data), -1)
    released, recaptures = releases_and_recaptures(seen, data.freq, data.removed)
    places = pd.MultiIndex.from_product([data.times, labels], names=["time", "state"])
    table = pd.DataFrame(recaptures[:-size, size:], places[:-size], places[size:].set_names([None, None]))
    table.insert(0, "released", released[:-size])
    table["never"] = (released - recaptures.sum(axis=1))[:-size]
    return table


def statistics_table(n: Array, released: Array, recaptures: Array, times: pd.Index) -> pd.DataFrame:
    m, r = recaptures.sum(axis=0), recaptures.sum(axis=1)
    z = r.cumsum() - r - m.cumsum()
    return pd.DataFrame({"n": n, "m": m, "R": released, "r": r, "z": z}, times)
