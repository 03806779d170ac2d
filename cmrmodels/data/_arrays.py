"""Encounters as the plain arrays that a family sees: a row for each occasion and a column for each unit."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cmrmodels._util import Array, plain
from cmrmodels.data._contents import RECOVERED, RELEASED, WITH_DEATHS, Contents, DataKind
from cmrmodels.data._geometry import key_of
from cmrmodels.data._parse import NOT_SURVEYED
from cmrmodels.data._paths import Paths
from cmrmodels.data._rows import distinct_patterns, first_true, last_true
from cmrmodels.exceptions import DataError


@dataclass(frozen=True, eq=False)
class SufficientStatistics:
    """What a likelihood knows of the data. Each of the family's statistics is an attribute as well.

    Attributes
    ----------
    surveyed : array
        Occasions × pools: 1 where somebody looked, and 0 elsewhere. The number 1 if that is everywhere.
    intervals : array
        The lengths of the intervals, as a column.
    seasons : list of slice
        The occasions of each season. Without seasons, each occasion is its own.
    axes : mapping from axis to mapping from name to array
        The numeric covariates of the levels of each named axis, such as the coordinates of places.
    lengths : array
        The lengths of the occasions themselves, where those are bins of time, as a column.
    geometry : Geometry
        The detectors and the mask, for detections at places.
    """

    surveyed: Any
    intervals: Array
    seasons: list[slice]
    statistics: dict[str, Any] = field(default_factory=dict)
    axes: dict[str, dict[str, Array]] = field(default_factory=dict)
    bin_ages: Array | None = None
    geometry: Any = None

    @property
    def lengths(self) -> Array:
        if self.bin_ages is not None:
            return self.bin_ages[:, :1] - self.bin_ages[:, 1:]
        # The intervals run between midpoints.
        return (np.vstack([self.intervals[:1], self.intervals]) + np.vstack([self.intervals, self.intervals[-1:]])) / 2

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["statistics"][name]
        except KeyError:
            raise AttributeError(f"the family's statistics() did not return {name!r}") from None

    def pools(self, pools: Array | slice) -> "SufficientStatistics":
        """The same for some of the pools."""

        def chosen(values: Any) -> Any:
            if isinstance(values, Paths):
                return values.take(pools)
            if sparse.issparse(values):
                return values[pools]
            # Indexing would give the columns in Fortran's order, and cost a second copy.
            if isinstance(pools, np.ndarray) and pools.dtype.kind == "i" and values.flags.c_contiguous:
                return values.take(pools, axis=-1)
            return np.ascontiguousarray(values[..., pools])

        surveyed = chosen(self.surveyed) if np.ndim(self.surveyed) else self.surveyed
        statistics = {name: chosen(values) for name, values in self.statistics.items()}
        return replace(self, surveyed=surveyed, statistics=statistics)


@dataclass(frozen=True, eq=False)
class CaptureHistories:
    """Histories, one in each column.

    Attributes
    ----------
    seen, surveyed, recovered : array of bool
        Occasions × units. For recoveries and fates, `seen` marks the live encounters.
    state, count : array of int
        Occasions × units. The state or place of each encounter, counted from 0, with -1 where there is none and
        the number of states where it is unknown. The number counted, with 0 where nobody looked.
    states : Index or None
        The labels of the states.
    first, last : array of int
        The occasions of each unit's first and last encounters, counted from 0; K and -1 if it was never seen.
    removed : array of bool
        Whether each unit was removed at its last encounter.
    occasion : array of int
        0…K−1 as a column, to compare with `first` and `last`.
    season : array of int
        The season of each occasion, counted from 0.
    living : array of bool, or None
        Whether each unit outlived the last occasion, if that is known.
    spanning, spans : array or None
        Spans × units: the number of finds that are dated only to a span of occasions. Spans × occasions: the share of
        each occasion that a span covers.
    bin_ages : array or None
        Occasions × 2: the ages of their bases and tops, if ``time_data`` has ages or lengths.
    places : sparse matrix or None
        Units × (occasions × detectors): the number of detections. Unlike all else it has a row for each unit, as
        any sparse statistic must.
    intervals, seasons, geometry
        As in `SufficientStatistics`.
    """

    symbols: Array
    removed: Array
    intervals: Array
    season: Array
    kind: DataKind = "detections"
    living: Array | None = None
    spanning: Array | None = None
    spans: Array | None = None
    bin_ages: Array | None = None
    states: Any = None
    geometry: Any = None
    places: Any = None
    # The label of each row of the data, and its column here. Only a family's `check_data` needs them.
    _rows: tuple[pd.Index, Array] | None = None

    @classmethod
    def of(cls, data: Contents, rows: Array | None = None) -> "CaptureHistories":
        """Some rows of the data, or else one column for each distinct pattern, with no removals."""
        patterns = data.patterns if rows is None else data.patterns[data.codes[rows]]
        removed = np.zeros(len(patterns), bool) if rows is None else data.removed[rows]
        season = np.arange(data.n_occasions) if data.season_of is None else data.season_of
        living, spanning = (
            None if own is None or rows is None else own[rows].T for own in (data.living, data.spanning)
        )
        fossils = living, spanning, data.spans, data.bin_ages
        symbols, states = np.ascontiguousarray(patterns.T), None if data.states is None else data.states.index
        space = data.geometry, None if data.places is None or rows is None else data.places[rows]
        return cls(symbols, removed, data.intervals[:, None], season, data.kind, *fossils, states, *space)

    @classmethod
    def to_check(cls, data: Contents) -> "CaptureHistories":
        """One column for each distinct pattern, able to name its row."""
        rows = None if data.places is None else np.arange(len(data))
        return replace(cls.of(data, rows), _rows=(data.units.index, data.codes if rows is None else rows))

    def refuse(self, columns: Any, problem: str) -> None:
        """In `check_data`: if any of the histories is flagged, raise an error that names its row and its problem."""
        if columns.any():
            label = columns.argmax() if self._rows is None else self._rows[0][columns[self._rows[1]].argmax()]
            raise DataError(f"row {plain(label)!r} {problem}")

    def with_symbols(self, symbols: Array) -> "CaptureHistories":
        """Other histories on the same occasions, of which nothing but the symbols is known."""
        unknown: dict[str, Any] = dict.fromkeys(["living", "spanning", "places"])
        return replace(self, symbols=symbols, removed=np.zeros(symbols.shape[1], bool), **unknown)

    @cached_property
    def seen(self) -> Array:
        return np.maximum(self.symbols, 0) & RELEASED > 0 if self.kind in WITH_DEATHS else self.symbols > 0

    @cached_property
    def recovered(self) -> Array:
        return (self.symbols >= RECOVERED) & (self.kind in WITH_DEATHS)

    @property
    def removable(self) -> Array:
        """The encounters at which a unit may be removed. One of known fate is lost only at the end of a period."""
        return self.seen & ~self.recovered if self.kind == "known fates" else self.seen

    @property
    def state(self) -> Array:
        return self.count - 1

    @property
    def count(self) -> Array:
        return np.maximum(self.symbols, 0).astype(np.int64)

    @cached_property
    def surveyed(self) -> Array:
        return self.symbols != NOT_SURVEYED

    @cached_property
    def first(self) -> Array:
        return first_true(self.seen, 0)

    @cached_property
    def last(self) -> Array:
        return last_true(self.symbols > 0, 0)

    @property
    def ever_seen(self) -> Array:
        return self.last >= 0 if self.spanning is None else (self.last >= 0) | self.spanning.any(axis=0)

    @property
    def history_keys(self) -> list[Array]:
        """Columns that together tell the histories apart."""
        return [distinct_patterns(self.symbols.T)[1] if self.places is None else key_of(self.places), self.removed]

    @property
    def occasion(self) -> Array:
        return np.arange(len(self.symbols))[:, None]

    @cached_property
    def seasons(self) -> list[slice]:
        edges = np.searchsorted(self.season, np.arange(self.season[-1] + 2)).tolist()
        return [slice(edges[s], edges[s + 1]) for s in range(len(edges) - 1)]

    def by_season(self, flags: Array) -> Array:
        """Seasons × units: whether any occasion of the season is flagged."""
        return np.logical_or.reduceat(flags, [season.start for season in self.seasons], axis=0)

    @cached_property
    def seen_before(self) -> Array:
        """Whether the unit was encountered earlier: in the same season, where there are seasons."""
        before = np.zeros_like(self.seen)
        one_season = len(self.seasons) == len(self.symbols) and self.geometry is None
        for t in range(1, len(before)):
            if one_season or self.season[t] == self.season[t - 1]:
                np.logical_or(before[t - 1], self.seen[t - 1], out=before[t])
        return before

    @cached_property
    def seen_last(self) -> Array:
        """Whether the unit was encountered on the occasion before: in the same season, where there are seasons."""
        return np.roll(self.seen, 1, axis=0) & self.seen_before

    def units(self, columns: Array) -> "CaptureHistories":
        """The same for some of the units."""
        parts = {name: getattr(self, name) for name in ("symbols", "removed", "living", "spanning")}
        places = None if self.places is None else self.places[columns]
        return replace(self, places=places, **{k: own[..., columns] for k, own in parts.items() if own is not None})

    def survey(self, statistics: dict[str, Any] | None = None) -> SufficientStatistics:
        """What a likelihood gets to see, with these statistics."""
        surveyed = 1.0 if self.surveyed.all() else self.surveyed.astype(float)
        design = self.bin_ages, self.geometry
        return SufficientStatistics(surveyed, self.intervals, self.seasons, statistics or {}, {}, *design)
