"""What every kind of data holds, as the other packages read it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cmrmodels._util import Array, plain
from cmrmodels.data._geometry import Geometry, key_of
from cmrmodels.data._parse import NOT_SURVEYED, to_strings
from cmrmodels.data._rows import distinct_patterns
from cmrmodels.data._states import alphabet_of
from cmrmodels.exceptions import DataError

DataKind = Literal[
    "detections",
    "marray",
    "successes",
    "states",
    "counts",
    "recoveries",
    "fates",
    "known fates",
    "nests",
    "finds",
    "ranges",
    "places",
    "places by season",
]
# The kinds whose occasions are periods, each with a live encounter at its start and a death within it.
WITH_DEATHS = ("recoveries", "fates", "known fates", "nests")
RELEASED = 1
"""The symbol of a release or a live encounter, in recoveries and fates."""
RECOVERED = 2
"""The symbol of a death. A unit that dies in a period at whose start it was encountered has their sum."""


@dataclass(frozen=True, eq=False)
class Contents:
    """A symbol for each row and occasion, with covariates. Each distinct pattern is stored once, and `codes` says
    which a row has.

    A symbol is -1 where nobody looked and 0 where nothing was found. The others depend on the `kind`: 1 for an
    encounter; a count; the number of a state or a place in `states`, or one more if that is `unknown`; and for
    recoveries and fates, the sum of `RELEASED` and `RECOVERED`. A nest has both on each day on which it may have
    failed. Finds are counts. Ranges have a 1 at either end, and say nothing of the bins between. Places are
    counts too, at all detectors together. In "places by season" a unit has a row for each season in which it was seen.
    """

    kind: DataKind
    patterns: Array
    codes: Array
    freq: Array
    removed: Array
    times: pd.Index
    intervals: Array
    season_of: Array | None
    season_labels: pd.Index | None
    units: pd.DataFrame
    time_data: pd.DataFrame
    varying: dict[str, pd.DataFrame]
    # A row for each state, with its covariates.
    states: pd.DataFrame | None = None
    unknown: str | None = None
    # The column that histories were made from, if they were made from numbers of successes.
    successes: str | None = None
    # For each row, whether it outlived the last bin.
    living: Array | None = None
    # The last occasion is no bin, but the census at which `living` was noted.
    census: bool = False
    # Finds that are dated only to a span of bins: rows × spans of their numbers, and spans × bins of the share of each
    # bin that a span covers.
    spanning: Array | None = None
    spans: Array | None = None
    # The detectors and the mask, and rows × (occasions × detectors) of the number of detections.
    geometry: Geometry | None = None
    places: sparse.csr_array | None = None

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def n_occasions(self) -> int:
        return len(self.times)

    @property
    def n_units(self) -> float:
        return self.tally(self.freq.sum())

    def tally(self, units: Any) -> float:
        """A sum of frequencies, fit to print: an integer, or a fraction without the noise of rounding."""
        return int(units) if self.freq.dtype.kind == "i" else float(f"{units:.12g}")

    @property
    def is_marray(self) -> bool:
        return self.kind == "marray"

    @property
    def holds_counts(self) -> bool:
        return self.kind in ("counts", "finds")

    @property
    def ever_seen(self) -> Array:
        seen = (self.patterns.max(axis=1) > 0)[self.codes]
        return seen if self.spanning is None else seen | self.spanning.any(axis=1)

    @cached_property
    def bin_ages(self) -> Array | None:
        """Occasions × 2: the base and the top of each, if `time_data` has their ages or lengths as numbers."""
        table = self.time_data
        for names in (["max_ma", "min_ma"], ["length_myr"]):
            if all(name in table.columns and table[name].dtype.kind in "fiu" for name in names):
                ages = np.column_stack([table[name].to_numpy(float, na_value=np.nan) for name in names])
                return ages if len(names) == 2 else np.c_[ages, 0 * ages] - ages.cumsum(axis=0)
        return None

    @property
    def history_keys(self) -> list[Array]:
        """What tells the histories of two rows apart, besides their symbols."""
        keys = [self.removed] if self.removed.any() else []
        keys += [] if self.living is None else [self.living]
        keys += [] if self.places is None else [key_of(self.places)]
        return keys + ([] if self.spanning is None else [distinct_patterns(self.spanning)[1]])

    @property
    def symbols(self) -> Array:
        """Rows × occasions."""
        return self.patterns[self.codes]

    @property
    def alphabet(self) -> list[str]:
        """How each symbol from 0 up is written."""
        if self.states is None:
            return [str(symbol) for symbol in range(max(int(self.patterns.max()), 1) + 1)]
        return alphabet_of(self.states, self.unknown)

    def strings(self) -> Array:
        """Each row's history as text."""
        if self.kind in WITH_DEATHS:
            symbols = np.maximum(self.patterns, 0)
            pairs = np.stack([symbols & RELEASED, symbols // RECOVERED], axis=2)
            return to_strings(pairs.reshape(len(pairs), -1))[self.codes]
        return to_strings(self.patterns, self.alphabet)[self.codes]

    def take(self, rows: Array) -> Self:
        codes, used = pd.factorize(self.codes[rows])
        varying = {name: frame.iloc[rows] for name, frame in self.varying.items()}
        freq = self.freq[rows]
        freq = freq.astype(np.int64) if freq.dtype.kind == "f" and not (freq % 1).any() else freq
        own = {"freq": freq, "removed": self.removed[rows], "units": self.units.iloc[rows]}
        own |= {name: v[rows] for name in ("living", "spanning", "places") if (v := getattr(self, name)) is not None}
        return replace(self, patterns=self.patterns[used], codes=codes, varying=varying, **own)

    def with_symbols(self, symbols: Array) -> Self:
        patterns, codes = distinct_patterns(symbols)
        places = None if self.geometry is None else self.geometry.kept(self.places, symbols > 0)
        return replace(self, patterns=patterns, codes=codes, places=places)

    def surveyed_while_at_large(self) -> Array:
        """Rows × occasions. A '.' after a unit's removal does not count as a gap: the unit was gone anyway."""
        seen, surveyed = self.symbols > 0, self.symbols != NOT_SURVEYED
        gone = self.removed[:, None] & (seen.cumsum(axis=1) == seen.sum(axis=1, keepdims=True))
        return surveyed | (gone & surveyed.any(axis=0))

    def need_whole_units(self, purpose: str) -> None:
        if self.freq.dtype.kind == "f":
            row = int(np.argmax(self.freq % 1 > 0))
            raise DataError(
                f"{purpose} needs whole units, but row {plain(self.units.index[row])!r} has the frequency "
                f"{self.freq[row]:g}. Round the frequencies to use it."
            )

    def need_whole_histories(self, purpose: str, *, fractions: bool = False) -> None:
        """With `fractions`, the frequencies need not be whole as well."""
        if not fractions:
            self.need_whole_units(purpose)
        if self.kind in ("marray", "successes"):
            source = "an m-array" if self.is_marray else "counts of successes"
            raise DataError(f"{purpose} needs whole histories, but these data were made from {source}.")
