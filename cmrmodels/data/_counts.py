"""Counts at sites."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cmrmodels._util import Array, suggest
from cmrmodels.data import _long_counts, _occasions, _parse
from cmrmodels.data._contents import DataKind
from cmrmodels.data._encounters import Encounters, read_only, with_contents
from cmrmodels.data._finds import finds_of
from cmrmodels.data._histories import Histories
from cmrmodels.data._labels import is_unlabelled
from cmrmodels.data._rows import distinct_patterns
from cmrmodels.exceptions import DataError


class Counts(Encounters):
    """How many were counted at each site on each visit. Immutable, and checked once.

    Parameters
    ----------
    table : DataFrame or matrix
        A row for each site, with a column for each visit that is NaN where it was not made, an optional ``freq``
        column and covariates of the sites. A matrix holds the counts alone.
    counts : str or list of str
        The prefix of the visits' columns (``"y"`` for ``y1``, ``y2``, …, or ``y_1``, ``y.1``), or their names,
        oldest first.
    unit_data, time_data, varying, times, intervals, seasons
        As for `Histories`.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.Counts({"y1": [0, 12], "y2": [3, None], "forest": [0.1, 0.8]}, counts="y")
    Counts: 2 sites, 2 occasions (1 to 2)
      15 counted, at most 12 at a visit, 1 not surveyed
      unit covariates: forest
    """

    def __init__(
        self,
        table: Any,
        counts: str | Sequence[str] = "y",
        *,
        unit_data: Any = None,
        time_data: Any = None,
        varying: Any = None,
        times: Any = None,
        intervals: Any = None,
        seasons: Any = None,
    ) -> None:
        frame = _parse.as_frame(table, "The table")
        if not isinstance(counts, str):
            columns = list(counts)
        else:
            columns = list(frame) if is_unlabelled(frame.columns) else _occasions.numbered_columns(counts, frame)
        if not len(frame) or not columns:
            raise DataError("Counts need a row for each site and a column for each visit, but there are none.")
        symbols = np.full((len(frame), len(columns)), _parse.NOT_SURVEYED)
        for t, name in enumerate(columns):
            if name not in frame:
                raise DataError(f"The table has no column {name!r} of counts. {suggest(name, frame.columns)}")
            made = frame[name].notna().to_numpy()
            symbols[made, t] = _parse.counts(frame[name][made], name if isinstance(name, str) else f"column {name}")
        units = _parse.with_unit_data(frame.drop(columns=columns), unit_data, not isinstance(table, np.ndarray | list))
        self._set_up("counts", *distinct_patterns(symbols), units, time_data, varying, times, seasons, intervals)
        self._refuse_removals("Counts have no removals: leave later visits blank.")

    @classmethod
    def from_records(
        cls,
        records: Any,
        unit: str = "unit",
        time: str = "time",
        count: str | None = "count",
        *,
        visits: Any = None,
        covariates: Sequence[str] = (),
        varying: Sequence[str] = (),
        times: Any = None,
        **keywords: Any,
    ) -> Self:
        """Counts from a long table. The records of one site and time are added up.

        Parameters
        ----------
        records : DataFrame
        unit, time, count : str
            The columns that name the site and the visit, and that hold the number. With ``count=None`` each record is
            one animal.
        visits : DataFrame, optional
            A row for each visit that was made, with the columns `unit` and `time`, so that one without a record has
            the count 0. Without it, one without a record was not made.
        covariates, varying : list of str
            Columns of `visits`, or else of `records`, to carry over: those of the sites, and those of the visits.
        times : sequence, optional
            All occasions, first to last. By default the numbers that occur. Dates, which differ between sites, become
            each site's visits 1, 2, … in their order.
        **keywords
            ``time_data`` and ``seasons``, as for `Counts`.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> visits = {"unit": ["a", "a", "b"], "time": ["2017-05-24", "2017-06-02", "2017-05-30"]}
        >>> records = {"unit": ["a", "a"], "time": ["2017-06-02", "2017-06-02"], "count": [1, 2]}
        >>> cmr.Counts.from_records(records, visits=visits).counts.tolist()
        [[0.0, 3.0], [0.0, nan]]
        """
        table, found = _long_counts.from_records(records, visits, unit, time, count, covariates, varying, times)
        return cls(table, list(table), **found, **keywords)

    def presence(self) -> Histories:
        """Whether each visit found any, with the same covariates, for `Occupancy` or `RoyleNichols`."""
        held = self._contents
        return with_contents(Histories(["1"]), replace(held.with_symbols(held.symbols.clip(max=1)), kind="detections"))

    def _for_kinds(self, kinds: Sequence[DataKind]) -> Encounters:
        return finds_of(replace(self._contents, kind="finds")) if "finds" in kinds else self

    @property
    def counts(self) -> Array:
        """Rows × occasions, with NaN where no visit was made."""
        symbols = self._contents.symbols
        return read_only(np.where(symbols == _parse.NOT_SURVEYED, np.nan, symbols))

    def subset(self, units: Any) -> Self:
        """The sites that a boolean mask, or a mapping such as ``{"habitat": "forest"}``, picks."""
        return self._select(units)

    def to_frame(self, counts: str = "y") -> pd.DataFrame:
        """The table of the counts, in columns with this prefix, ``freq`` and the covariates of the sites."""
        return self._frame({f"{counts}{t + 1}": own for t, own in enumerate(self.counts.T)})

    def __repr__(self) -> str:
        counts, gaps = self.counts, self.freq @ np.isnan(self.counts).sum(axis=1)
        most = self._contents.patterns.max()
        head = f"Counts: {self.n_units:,} sites, {self.n_occasions} occasions ({self.times[0]} to {self.times[-1]})"
        facts = f"  {self.freq @ np.nansum(counts, axis=1):,.0f} counted, at most {most} at a visit"
        return "\n".join(
            [head, facts + f", {self._contents.tally(gaps):,} not surveyed" * bool(gaps), *self._describe()]
        )
