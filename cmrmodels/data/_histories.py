"""Encounter histories."""

from collections.abc import Sequence, Sized
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, plain
from cmrmodels.data import _builders, _statistics
from cmrmodels.data._encounters import By, Encounters, by_group, for_end, read_only, with_contents
from cmrmodels.data._inp_writer import write_inp
from cmrmodels.data._labels import as_text, check_order, is_unlabelled
from cmrmodels.data._parse import NOT_SURVEYED, as_frame, as_pandas, split_table
from cmrmodels.data._reshape import keep_occasions, pooled_occasions, warn_if_living_lost, with_pooled_ages
from cmrmodels.data._states import alphabet_of, check_states, from_state_column, parse_labels
from cmrmodels.exceptions import DataError


class Histories(Encounters):
    """Which units (taxa, animals or sites) were seen at which occasions. Immutable, and checked once.

    Parameters
    ----------
    table : DataFrame or matrix
        A ``ch`` column of strings (``1`` seen, ``0`` not seen, ``.`` not surveyed), oldest occasion first, an optional
        ``freq`` column (negative: removed at its last encounter) and unit covariates. Or a units × occasions matrix
        of 0, 1 and NaN. Any table here may also be one of polars or Arrow.
    unit_data : DataFrame, optional
        Unit covariates and ``freq``, row for row, or indexed by the table's index or by one of its columns.
    time_data : DataFrame, optional
        One row for each occasion, or for each season, in order or labelled by its index or a column ``time`` or
        ``season``. Values that no formula reads may be missing. With that column and a unit covariate's, it may have a
        row for each group and time.
    varying : list of str or mapping, optional
        Covariates that differ by unit and occasion (or season): column prefixes (``"date"`` for ``date1``,
        ``date2``, …, or ``date_1``, ``date.1``) or a mapping from name to matrix.
    times : sequence, optional
        Labels of the occasions; 1…K by default.
    intervals : sequence of float, optional
        The lengths between occasions, or between seasons where there are seasons; 1 by default.
    seasons : sequence, optional
        For each occasion, the label of its primary period.
    states : list of str or DataFrame, optional
        The states, or places, that stand where an encounter would be a ``1``. A table is indexed by them, and its
        columns are their covariates. They are strings even when they are digits, and in ``ch`` one character each.
    unknown : str, optional
        The symbol of an encounter whose state is not known.

    Examples
    --------
    >>> import pandas as pd, cmrmodels as cmr
    >>> cmr.Histories(pd.DataFrame({"ch": ["110", "011", "1.1"], "freq": [4, 2, -1], "sex": ["F", "M", "F"]}))
    Histories: 7 units in 3 rows, 3 occasions (1 to 3)
      14 encounters, 1 removed, 1 not surveyed
      unit covariates: sex
    """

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
        states: Any = None,
        unknown: str | None = None,
    ) -> None:
        rest, table = (time_data, varying, times, seasons, intervals), as_pandas(table)
        named = isinstance(table, pd.DataFrame) and not is_unlabelled(table.columns)
        if named and "ch" not in table and isinstance(times, Sized):
            check_order(as_text(table.columns), as_text(as_pandas(times)), "table.T", "times")
        if states is None and unknown is None:
            patterns, codes, units = split_table(table, unit_data, times is not None)
            self._set_up("detections", patterns, codes, units, *rest)
        else:
            states, unknown = check_states(states, unknown)
            alphabet = alphabet_of(states, unknown)
            parse = partial(parse_labels, alphabet=alphabet)
            patterns, codes, units = split_table(table, unit_data, times is not None, alphabet, parse)
            self._set_up("states", patterns, codes, units, *rest)
            self._contents = replace(self._contents, states=states, unknown=unknown)
        if self.removed.any() and (never := self.removed & ~self.seen.any(axis=1)).any():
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
        state: str | None = None,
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
        state : str, optional
            A column with the state of each encounter. The states are those in ``states=``, or else its values. A blank
            is an unknown state, and needs ``unknown=``.
        covariates, varying : list of str
            Columns to carry over: those that are constant within a unit, and those that change between occasions.
        times : sequence, optional
            All occasions, oldest first. By default the numbers or dates that occur, in rising order.
        **keywords
            ``time_data``, ``intervals``, ``seasons``, ``states`` and ``unknown``, as for `Histories`.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> records = {"genus": ["Acropora", "Acropora", "Favia"], "stage": [1, 3, 2]}
        >>> cmr.Histories.from_records(records, "genus", "stage").ch.tolist()
        ['101', '010']
        """
        table = as_frame(records, "records")
        matrix, cells, found = _builders.from_records(table, unit, time, detected, covariates, varying, times)
        matrix = np.minimum(matrix, 1)
        if state is not None:
            met = np.ones(len(table), bool) if detected is None else (pd.to_numeric(table[detected]) > 0).to_numpy()
            values = _builders.column(table, state, complete=False)[met]
            matrix, keywords["states"] = from_state_column(matrix, cells[met], values, keywords)
        elif keywords.get("states") is not None:
            raise DataError("states= lists the states, and state= must name the column that has them.")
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
        return with_contents(data, replace(data._contents, kind="successes", successes=successes))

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
        releases = as_pandas(releases)
        if matrix is None:
            if (
                not isinstance(releases, pd.DataFrame)
                or "released" not in releases
                or releases.index.nlevels > 2
                or releases.columns.nlevels > 1
            ):
                raise DataError(
                    "Pass the releases and the matrix, or marray() without states, grouped by one covariate."
                )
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
        return with_contents(data, replace(data._contents, kind="marray"))

    @property
    def seen(self) -> Array:
        """Rows × occasions: True where the unit was encountered."""
        return read_only((self._contents.patterns > 0)[self._contents.codes])

    @property
    def surveyed(self) -> Array:
        """Rows × occasions: False where the unit could not have been encountered, because nobody looked."""
        return read_only((self._contents.patterns != NOT_SURVEYED)[self._contents.codes])

    @property
    def removed(self) -> Array:
        """For each row, whether its units were removed at their last encounter."""
        return read_only(self._contents.removed)

    @property
    def living(self) -> Array | None:
        """Whether each taxon outlived the last bin, or None if that is not known: see `paleo.add_living`."""
        return None if self._contents.living is None else read_only(self._contents.living)

    @property
    def ch(self) -> Array:
        """Each row's history as a string."""
        return self._contents.strings()

    @property
    def seasons(self) -> Array | None:
        """For each occasion the label of its season, or None if there are no seasons."""
        return (
            None
            if self._contents.season_labels is None
            else self._contents.season_labels.to_numpy()[self._contents.season_of]
        )

    @property
    def states(self) -> list[str] | None:
        """The labels of the states, or None if the histories say only whether a unit was seen."""
        return None if self._contents.states is None else list(self._contents.states.index)

    @property
    def is_marray(self) -> bool:
        """True if the rows are the releases of an m-array, and not whole histories."""
        return self._contents.is_marray

    def to_frame(self) -> pd.DataFrame:
        """The table of ``ch``, ``freq`` and the covariates of the units."""
        return self._frame({"ch": self.ch})

    def to_inp(
        self, path: str | PathLike[str], *, groups: By = None, covariates: By = None, overwrite: bool = False
    ) -> None:
        """Write an input file for program MARK, with a frequency column for each level of `groups`."""
        write_inp(self._contents, path, groups=groups, covariates=covariates, overwrite=overwrite)

    def marray(self, by: By = None) -> pd.DataFrame:
        """The m-array: the number released at each occasion, how many were next seen when, and how many never.

        With `by`, one for each level of those unit covariates. With states, rows and columns are by time and state.
        """
        if self.states is not None:
            return by_group(self, lambda part: _statistics.multistate_marray(part._contents), by)
        return by_group(self, lambda part: _statistics.marray_table(part.times, *part._recaptures()), by)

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
            n = np.full(part.n_occasions, np.nan) if part.is_marray else part.freq @ part.seen
            return _statistics.statistics_table(n, *part._recaptures(), part.times)

        return by_group(self, table, by)

    def _recaptures(self) -> tuple[Array, Array]:
        return _statistics.releases_and_recaptures(self.seen, self._contents.freq, self._contents.removed)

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
            whole = for_end(data, census=False)._contents
            data = with_contents(data, keep_occasions(whole, occasions))
            warn_if_living_lost(whole, data._contents)
        return data._select(data.seen.any(axis=1)) if drop_unseen else data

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
        held = for_end(self, census=False)._contents
        pooled = type(self)(**pooled_occasions(held, labels, intervals, time_data))
        if held.living is None:
            return pooled
        # The time that the living have survived since the last bin depends on its length.
        time_data = with_pooled_ages(held, self.seasons if labels is None else labels, pooled._contents)
        return with_contents(pooled, replace(pooled._contents, living=held.living, time_data=time_data))

    def __repr__(self) -> str:
        seasons = "" if self._contents.season_labels is None else f" in {len(self._contents.season_labels)} seasons"
        head = f"{self.n_occasions} occasions ({self._contents.times[0]} to {self._contents.times[-1]}){seasons}"
        weight = np.bincount(self._contents.codes, self._contents.freq)
        if self._contents.is_marray:
            lines = [f"Histories: an m-array of {self.n_units:,} releases, {head}"]
        else:
            bins = self.n_occasions - self._contents.census
            facts = {
                "encounters": weight @ (self._contents.patterns > 0).sum(axis=1),
                "removed": self._contents.freq @ self._contents.removed,
                "not surveyed": weight @ (self._contents.patterns[:, :bins] == NOT_SURVEYED).sum(axis=1),
                "never seen": weight @ ~(self._contents.patterns > 0).any(axis=1),
            }
            rows = "" if len(self) == self.n_units else f" in {len(self):,} rows"
            counted = ", ".join(f"{self._contents.tally(count):,} {fact}" for fact, count in facts.items() if count)
            lines = [f"Histories: {self.n_units:,} units{rows}, {head}", f"  {counted}"]
        if (living := self._contents.living) is not None:
            lines.append(f"  {self._contents.tally(self.freq @ living):,} taxa outlived the last bin")
        if self.states is not None:
            lines.append(f"  states: {listing(self.states, quote=False)}")
        return "\n".join(lines + self._describe())
