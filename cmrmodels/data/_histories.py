"""Encounter histories."""

import importlib
import warnings
from collections.abc import Sequence
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd

from cmrmodels._util import Array, plain
from cmrmodels.data import _builders, _occasions, _statistics
from cmrmodels.data._encounters import By, Encounters, read_only
from cmrmodels.data._parse import NOT_SURVEYED, split_table, to_strings
from cmrmodels.data._rows import last_true
from cmrmodels.exceptions import DataError, DataWarning


class Histories(Encounters):
    """Which units (taxa, animals or sites) were seen at which occasions. Immutable, and checked once.

    Parameters
    ----------
    table : DataFrame or matrix
        A ``ch`` column of strings (``1`` seen, ``0`` not seen, ``.`` not surveyed), oldest occasion first, an optional
        ``freq`` column (negative: removed at its last encounter) and unit covariates. Or a units × occasions matrix
        of 0, 1 and NaN.
    unit_data : DataFrame, optional
        Unit covariates and ``freq``, row for row beside a matrix.
    time_data : DataFrame, optional
        One row for each occasion, or for each season. Values that no formula reads may be missing.
    varying : list of str or mapping, optional
        Covariates that differ by unit and occasion (or season): column prefixes (``"date"`` for ``date1``,
        ``date2``, …) or a mapping from name to matrix.
    times : sequence, optional
        Labels of the occasions; 1…K by default.
    intervals : sequence of float, optional
        The lengths between occasions, or between seasons where there are seasons; 1 by default.
    seasons : sequence, optional
        For each occasion, the label of its primary period.

    Examples
    --------
    >>> import pandas as pd, cmrmodels as cmr
    >>> cmr.Histories(pd.DataFrame({"ch": ["110", "011", "1.1"], "freq": [4, 2, -1], "sex": ["F", "M", "F"]}))
    Histories: 7 units in 3 rows, 3 occasions (1 to 3)
      14 encounters, 1 removed, 1 not surveyed
      unit covariates: sex
    """

    # The column that the histories were made from, if they were made from counts.
    _successes: str | None = None

    def __init__(
        self,
        table: Any,
        *,
        unit_data: Any = None,
        time_data: Any = None,
        varying: Any = None,
        times: Any = None,
        intervals: Any = None,
        seasons: Any = None,
    ) -> None:
        patterns, codes, units = split_table(table, unit_data, labelled=times is not None)
        self._set_up(patterns, codes, units, time_data, varying, times, seasons)
        periods, kind = (self._times, "occasions") if self._season_labels is None else (self._season_labels, "seasons")
        meaning = f"the lengths between the {len(periods)} {kind}"
        self._intervals = _occasions.check_intervals(intervals, len(periods) - 1, meaning)
        if intervals is None:
            _occasions.warn_if_uneven(periods, kind)
        if self._removed.any() and (never := self._removed & ~(patterns == 1).any(axis=1)[codes]).any():
            raise DataError(
                f"row {plain(units.index[never.argmax()])!r} has a negative frequency, which means removed at its "
                "last encounter, but it was never seen."
            )

    @classmethod
    def from_records(
        cls,
        records: Any,
        unit: str = "unit",
        time: str = "time",
        *,
        detected: str | None = None,
        covariates: Sequence[str] = (),
        varying: Sequence[str] = (),
        times: Any = None,
        **keywords: Any,
    ) -> Self:
        """Histories from a long table, with a row for each encounter or for each visit.

        Parameters
        ----------
        records : DataFrame
        unit, time : str
            The columns that name the unit and the occasion. Several records of one pair are one encounter.
        detected : str, optional
            A column of 0/1 or counts. With it each record is a visit, and a pair without a record was not surveyed.
            Without it each record is an encounter, and a pair without a record was not seen.
        covariates, varying : list of str
            Columns to carry over: those that are constant within a unit, and those that change between occasions.
        times : sequence, optional
            All occasions, oldest first. By default the numbers or dates that occur, in rising order.
        **keywords
            ``time_data``, ``intervals`` and ``seasons``, as for `Histories`.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> records = {"genus": ["Acropora", "Acropora", "Favia"], "stage": [1, 3, 2]}
        >>> cmr.Histories.from_records(records, "genus", "stage").ch.tolist()
        ['101', '010']
        """
        matrix, found = _builders.from_records(records, unit, time, detected, covariates, varying, times)
        return cls(matrix, **found, **keywords)

    @classmethod
    def from_counts(cls, table: Any, successes: str = "successes", trials: str = "trials") -> Self:
        """Sites from the number of successes out of a number of trials, such as shells that bear a species.

        The order of a site's trials is unknown, so these data serve only `Occupancy` with site covariates.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> cmr.Histories.from_counts({"successes": [2, 0], "trials": [4, 3]}).ch.tolist()
        ['1100', '000.']
        """
        matrix, units = _builders.from_counts(table, successes, trials)
        data = cls(matrix, unit_data=units)
        data._successes = successes
        return data

    @classmethod
    def from_marray(cls, releases: Any, matrix: Any = None, *, group: str = "group", **keywords: Any) -> Self:
        """Data from an m-array: the numbers released, and the numbers of each release next seen at each later occasion.

        Each release becomes a unit of its own, removed when it is next seen. That is all that `CJS` needs for
        effects of time and group. Whatever needs whole histories (``age``, mixtures, other families) is refused.

        Parameters
        ----------
        releases : sequence of int, mapping or DataFrame
            The number released at occasions 1…K−1, or a mapping from group to those. Or the table that
            `marray` returns, with no `matrix`.
        matrix : array or mapping
            A row for each release and a column for each of the occasions 2…K. Rows may start at the diagonal.
        group : str
            The name of the covariate that holds the keys of the mappings.
        **keywords
            ``time_data``, ``times`` and ``intervals``, as for `Histories`.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> cmr.Histories.from_marray([20, 30], [[8, 2], [12]]).marray()
              released  2   3  never
        time
        1           20  8   2     10
        2           30  0  12     18
        """
        if matrix is None:
            if not isinstance(releases, pd.DataFrame) or "released" not in releases or releases.index.nlevels > 2:
                raise DataError("Pass the releases and the matrix, or a table from marray(), grouped by one covariate.")
            cells = releases.drop(columns=["released", "never"], errors="ignore")
            keywords.setdefault("times", [releases.index.get_level_values(-1)[0], *cells.columns])
            releases, matrix = releases["released"], cells
            if cells.index.nlevels == 2:
                group, keys = cells.index.names[0], cells.index.unique(0)
                releases, matrix = {key: releases.loc[key] for key in keys}, {key: cells.loc[key] for key in keys}
        start, end, width, units = _builders.triangle_rows(releases, matrix, group)
        occasion = np.arange(width + 1)
        seen = (occasion == start[:, None]) | ((occasion == end[:, None] + 1) & (end[:, None] >= 0))
        data = cls(seen, unit_data=units.assign(freq=np.where(end >= 0, -1, 1) * units["freq"]), **keywords)
        data._is_marray = True
        return data

    @property
    def seen(self) -> Array:
        """Rows × occasions: True where the unit was encountered."""
        return read_only((self._patterns == 1)[self._codes])

    @property
    def surveyed(self) -> Array:
        """Rows × occasions: False where the unit could not have been encountered, because nobody looked."""
        return read_only((self._patterns != NOT_SURVEYED)[self._codes])

    @property
    def removed(self) -> Array:
        """For each row, whether its units were removed at their last encounter."""
        return read_only(self._removed)

    @property
    def ch(self) -> Array:
        """Each row's history as a string."""
        return to_strings(self._patterns)[self._codes]

    @property
    def seasons(self) -> Array | None:
        """For each occasion the label of its season, or None if there are no seasons."""
        return None if self._season_labels is None else self._season_labels.to_numpy()[self._season_of]

    @property
    def is_marray(self) -> bool:
        """True if the rows are the releases of an m-array, and not whole histories."""
        return self._is_marray

    def to_frame(self) -> pd.DataFrame:
        """The table of ``ch``, ``freq`` and the covariates of the units."""
        return self._frame(self.ch)

    def to_inp(
        self, path: str | PathLike[str], *, groups: By = None, covariates: By = None, overwrite: bool = False
    ) -> None:
        """Write an input file for program MARK, with a frequency column for each level of `groups`."""
        # The writer lives beside its reader, in a package that imports this one.
        writer = importlib.import_module("cmrmodels.io._inp_writer")
        writer.write_inp(self, path, groups=groups, covariates=covariates, overwrite=overwrite)

    def marray(self, by: By = None) -> pd.DataFrame:
        """The m-array: the number released at each occasion, how many were next seen when, and how many never.

        With `by`, one for each level of those unit covariates.
        """
        return self._by_group(lambda part: _statistics.marray_table(part._times, *part._recaptures()), by)

    def statistics(self, by: By = None) -> pd.DataFrame:
        """The summary statistics of each occasion.

        ``n`` were seen, ``m`` of them had been seen before, ``R`` were released, ``r`` of those were seen again, and
        ``z`` were seen before and after but not at it. An m-array does not say what ``n`` was.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> cmr.Histories(["110", "101", "011"]).statistics()
              n  m  R  r  z
        time
        1     2  0  2  2  0
        2     2  1  2  1  1
        3     2  2  2  0  0
        """

        def table(part: Histories) -> pd.DataFrame:
            n = np.full(part.n_occasions, np.nan) if part._is_marray else part._freq @ part.seen
            return _statistics.statistics_table(n, *part._recaptures(), part._times)

        return self._by_group(table, by)

    def _recaptures(self) -> tuple[Array, Array]:
        return _statistics.releases_and_recaptures(self.seen, self._freq, self._removed)

    def subset(self, units: Any = None, occasions: Any = None, *, drop_unseen: bool = False) -> Self:
        """Some of the units, some of the occasions, or both.

        Parameters
        ----------
        units : boolean mask or mapping, optional
            For example ``data.unit_data["size"] > 1`` or ``{"sex": "F"}``.
        occasions : sequence of labels, or slice of labels, optional
            A slice includes both ends. Intervals that a left-out occasion separated are added up.
        drop_unseen : bool
            Leave out the units that are not seen in the occasions kept.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> cmr.Histories(["1100", "0011", "0100"]).subset(occasions=[1, 3, 4], drop_unseen=True).intervals
        array([2., 1.])
        """
        data = self if units is None else self._select(units)
        if occasions is not None:
            data = data._keep_occasions(self._occasion_positions(occasions))
        return data._select(data.seen.any(axis=1)) if drop_unseen else data

    def _occasion_positions(self, occasions: Any) -> Array:
        if isinstance(occasions, slice):
            ends = [self._times[0] if occasions.start is None else occasions.start]
            ends.append(self._times[-1] if occasions.stop is None else occasions.stop)
            start, stop = _builders.positions(pd.Series(ends, name="occasion"), self._times)
            kept = np.arange(start, stop + 1, occasions.step)
        else:
            kept = _builders.positions(pd.Series(list(occasions), name="occasion"), self._times)
        if not len(kept) or (np.diff(kept) <= 0).any():
            raise DataError("occasions must name at least one occasion, each once and oldest first.")
        return kept

    def _need_whole_histories(self, purpose: str) -> None:
        if self._is_marray or self._successes is not None:
            source = "an m-array" if self._is_marray else "counts of successes"
            raise DataError(f"{purpose} needs whole histories, but these data were made from {source}.")

    def _keep_occasions(self, kept: Array) -> Self:
        self._need_whole_histories("Choosing occasions")
        last = last_true(self.seen, 1)
        if (lost := self._removed & (last < kept[-1]) & ~np.isin(last, kept) & self.seen[:, kept].any(axis=1)).any():
            raise DataError(
                f"row {plain(self._units.index[lost.argmax()])!r} was removed at occasion "
                f"{plain(self._times[last[lost.argmax()]])!r}, which the subset leaves out, so it would seem to have "
                "died. Keep that occasion, pool it with pool_occasions(), or leave the unit out."
            )
        new = self._with_symbols(self._patterns[:, kept][self._codes])
        new._removed = self._removed & np.isin(last, kept)
        new._times, new._time_data = self._times[kept], self._time_data.iloc[kept]
        new._varying = {name: f.iloc[:, kept].set_axis(range(len(kept)), axis=1) for name, f in self._varying.items()}
        periods = kept
        if self._season_of is not None and self._season_labels is not None:
            periods, new._season_of = np.unique(self._season_of[kept], return_inverse=True)
            new._season_labels = self._season_labels[periods]
        new._intervals = np.diff(np.r_[0, self._intervals.cumsum()][periods])
        return new

    def pool_occasions(self, labels: Any = None, *, intervals: Any = None, time_data: Any = None) -> Self:
        """Merge neighbouring occasions. A unit is seen in a pool if it was seen at any of its occasions.

        Parameters
        ----------
        labels : sequence, optional
            For each occasion the label of its pool. By default its season.
        intervals : sequence of float, optional
            By default the distances between the pools' mean times.
        time_data : DataFrame, optional
            One row for each pool. By default the covariates that are constant within every pool are kept, and a
            warning names the others, as it does for varying covariates.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> cmr.Histories(["1001", "01.."]).pool_occasions(["early", "early", "late", "late"]).ch.tolist()
        ['11', '1.']
        """
        self._need_whole_histories("Pooling occasions")
        if labels is None and self._season_of is None:
            raise DataError("These data have no seasons, so pass a label for each occasion that names its pool.")
        pool, names = _occasions.runs(self.seasons if labels is None else labels, "labels", self.n_occasions)
        starts = np.searchsorted(pool, np.arange(len(names)))
        clock = np.r_[0, self._intervals.cumsum()][slice(None) if self._season_of is None else self._season_of]
        gaps = np.diff(np.bincount(pool, clock) / np.bincount(pool))
        seasons = None
        if self._season_of is not None and (np.diff(self._season_of[starts]) == 0).any():
            if (self._season_of != self._season_of[starts][pool]).any():
                raise DataError("Pool either within seasons or whole seasons: a pool here holds parts of two.")
            seasons, gaps = np.asarray(self.seasons)[starts], self._intervals
        candidates = self._time_data if time_data is None else self._time_data[[]]
        steady = [c for c in candidates if (candidates[c].groupby(pool).nunique(dropna=False) == 1).all()]
        varying = {
            name: frame.iloc[:, starts]
            for name, frame in self._varying.items()
            if frame.equals(frame.iloc[:, starts[pool]].set_axis(frame.columns, axis=1))
        }
        if lost := [name for name in [*candidates, *self._varying] if name not in [*steady, *varying]]:
            message = f"Left out because they change within a pool: {', '.join(map(str, lost))}. Pass pooled values."
            warnings.warn(message, DataWarning, stacklevel=2)
        symbols = np.maximum.reduceat(self._patterns, starts, axis=1)
        return type(self)(
            np.where(symbols == NOT_SURVEYED, np.nan, symbols)[self._codes],
            unit_data=self._units.assign(freq=np.where(self._removed, -self._freq, self._freq)),
            time_data=self._time_data[steady].iloc[starts].set_axis(names) if time_data is None else time_data,
            varying=varying,
            times=names,
            intervals=gaps if intervals is None else intervals,
            seasons=seasons,
        )

    def __repr__(self) -> str:
        seasons = "" if self._season_labels is None else f" in {len(self._season_labels)} seasons"
        head = f"{self.n_occasions} occasions ({self._times[0]} to {self._times[-1]}){seasons}"
        weight = np.bincount(self._codes, self._freq).astype(np.int64)
        if self._is_marray:
            lines = [f"Histories: an m-array of {self.n_units:,} releases, {head}"]
        else:
            facts = {
                "encounters": weight @ (self._patterns == 1).sum(axis=1),
                "removed": self._freq @ self._removed,
                "not surveyed": weight @ (self._patterns == NOT_SURVEYED).sum(axis=1),
                "never seen": weight @ ~(self._patterns == 1).any(axis=1),
            }
            rows = "" if len(self) == self.n_units else f" in {len(self):,} rows"
            counted = ", ".join(f"{count:,} {fact}" for fact, count in facts.items() if count)
            lines = [f"Histories: {self.n_units:,} units{rows}, {head}", f"  {counted}"]
        return "\n".join(lines + self._describe())
