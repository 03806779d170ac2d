"""Encounters that include deaths: live and dead encounters, known fates, and nests."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd

from cmrmodels._util import Array, plain
from cmrmodels.data import _nests
from cmrmodels.data._contents import RECOVERED, RELEASED, Contents, DataKind
from cmrmodels.data._encounters import By, Encounters, read_only
from cmrmodels.data._inp_writer import write_inp
from cmrmodels.data._parse import NOT_SURVEYED, split_table
from cmrmodels.data._rows import distinct_patterns, last_true
from cmrmodels.exceptions import DataError


def ld_problems(live: Array, dead: Array) -> dict[str, Array]:
    """What can be wrong with rows × periods of live encounters and deaths, and the rows where it is."""
    return {
        "has no release (no 1 in an L position)": ~live.any(axis=1),
        "has two deaths: more than one recovery": dead.sum(axis=1) > 1,
        "has a death before a sighting: a live encounter after its recovery": (live & (dead.cumsum(axis=1) > dead)).any(
            axis=1
        ),
    }


class Fates(Encounters):
    """Units whose deaths may be known, for `LiveDead`, `KnownFate` and `NestSurvival`. Immutable, and checked once.

    Most users start from `from_ld` or `from_nests`.

    Parameters
    ----------
    live, dead : matrix of bool
        Rows × periods: whether a unit was encountered alive at the start of each period, and found dead in it.
    unit_data : DataFrame, optional
        Unit covariates and ``freq`` (negative: removed at its last live encounter).
    time_data, varying, times
        As for `Histories`, with periods for occasions.
    intervals : sequence of float, optional
        The length of each period, the last one included.
    """

    def __init__(
        self,
        live: Any,
        dead: Any,
        *,
        unit_data: Any = None,
        time_data: Any = None,
        varying: Any = None,
        times: Any = None,
        intervals: Any = None,
    ) -> None:
        patterns, codes, units = split_table(live, unit_data, labelled=True)
        deaths, death_of, _ = split_table(dead, None, labelled=True)
        alive, died = patterns[codes], deaths[death_of]
        if alive.shape != died.shape:
            raise DataError(f"live has the shape {alive.shape}, but dead has {died.shape}.")
        gaps: dict[str, Any] = {
            "has a gap. Write 0 for it, and fix p at 0 where nobody looked": ((alive < 0) | (died < 0)).any(axis=1)
        }
        _refuse(units.index, gaps | ld_problems(alive > 0, died > 0))
        symbols = RELEASED * alive + RECOVERED * died
        self._set_up("fates", *distinct_patterns(symbols), units, time_data, varying, times, None, intervals)
        problem = (
            "has a negative frequency, which means removed at its last live encounter, but it was found dead later"
        )
        _refuse(units.index, {problem: self._contents.removed & died.any(axis=1)})

    @classmethod
    def from_ld(cls, table: Any, **keywords: Any) -> Self:
        """Fates from MARK's LDLD strings, which have a pair of symbols for each period.

        For `LiveDead` the first is 1 if the unit was seen alive, and the second if it was found dead before the next
        occasion. For `KnownFate`, ``10`` is lived, ``11`` died and ``00`` not followed. `table` has a ``ch`` column,
        and may have ``freq`` and unit covariates. The keywords are those of `Fates`.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> cmr.Fates.from_ld({"ch": ["101010", "101100", "001000"], "freq": [20, 5, 2]})
        Fates: 27 units, 3 periods (1 to 3)
          72 live encounters, 5 deaths
        """
        patterns, codes, units = split_table(table, keywords.pop("unit_data", None), labelled=False)
        if patterns.shape[1] % 2:
            raise DataError(f"LDLD strings have two symbols for each period, but these have {patterns.shape[1]}.")
        cells = np.where(patterns < 0, np.nan, patterns)[codes]
        return cls(cells[:, ::2], cells[:, 1::2], unit_data=units, **keywords)

    @classmethod
    def from_nests(
        cls, table: Any, *, day_one: Any = None, time_data: Any = None, varying: Any = None, times: Any = None
    ) -> Self:
        """Nests that were checked from time to time, so that a failure is dated only to the days between two checks.

        Day t runs from t to t + 1, and the periods are the days from 1 to the last that any nest was followed.

        Parameters
        ----------
        table : DataFrame
            A row for each nest, with ``first_found``, ``last_present``, ``last_checked`` and ``fate`` (0 succeeded, 1
            failed). MARK's ``FirstFound``, ``AgeDay1`` and so on serve too. The first three are numbers of days, or
            dates. With ``age_day1`` or ``age_found``, formulas can use the nest's ``Age``. It may have ``freq``, and
            its other columns are covariates.
        day_one : str, optional
            With dates: the day of the year that is day 1, such as ``"04-15"``, so that the nests of all years share
            one season. By default the earliest on which any nest was found. A season may run over the new year.
        time_data, varying, times
            As for `Histories`, with days for occasions. With dates, the days are labelled like ``"04-15"``.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> nests = {"first_found": [1, 3], "last_present": [20, 9], "last_checked": [20, 13], "fate": [0, 1]}
        >>> cmr.Fates.from_nests(nests)
        Fates: 2 nests, 19 days (1 to 19)
          25 days survived, 1 failed
        """
        symbols, units, labels, ages = _nests.from_table(table, day_one)
        data = cls.__new__(cls)
        times = labels if times is None else times
        intervals = np.ones(symbols.shape[1])
        data._set_up("nests", *distinct_patterns(symbols), units, time_data, varying, times, None, intervals)
        data._refuse_removals("Nests have no removals: a nest that was left while active has the fate 0.")
        if ages is not None:
            held = data._contents
            data._contents = replace(held, varying={**held.varying, "Age": pd.DataFrame(ages, held.units.index)})
        return data

    def _for_kinds(self, kinds: Sequence[DataKind]) -> Encounters:
        held = self._contents
        if held.kind == "fates" and "known fates" in kinds and "fates" not in kinds:
            return self._holding(_as_known_fates(held))
        return self._holding(self._as_given()) if held.kind == "known fates" and "fates" in kinds else self

    def _as_given(self) -> Contents:
        held = self._contents
        if held.kind != "known fates":
            return held
        return replace(held.with_symbols(np.maximum(held.symbols, 0)), kind="fates", removed=held.removed & False)

    @property
    def live(self) -> Array:
        """Rows × periods: True where the unit was encountered alive at the start. For a nest, its days at risk."""
        return read_only(np.maximum(self._contents.symbols, 0) & RELEASED > 0)

    @property
    def dead(self) -> Array:
        """Rows × periods: True where the unit died. For a nest, all the days on which it may have failed."""
        return read_only(self._contents.symbols >= RECOVERED)

    def subset(self, units: Any) -> Self:
        """The units that a boolean mask, or a mapping such as ``{"sex": "F"}``, picks."""
        return self._select(units)

    def to_frame(self) -> pd.DataFrame:
        """The table of LDLD strings, or of the days and fates of nests, with ``freq`` and the covariates."""
        held = self._as_given()
        if held.kind != "nests":
            return self._holding(held)._frame({"ch": held.strings()})
        varying = {name: own for name, own in held.varying.items() if name != "Age"}
        return self._holding(replace(held, varying=varying))._frame(_nests.columns_of(held))

    def to_inp(
        self, path: str | PathLike[str], *, groups: By = None, covariates: By = None, overwrite: bool = False
    ) -> None:
        """Write an input file for program MARK, as `Histories.to_inp` does."""
        write_inp(self._as_given(), path, groups=groups, covariates=covariates, overwrite=overwrite)

    def __repr__(self) -> str:
        held, live, dead = self._as_given(), self.live, self.dead
        facts = {"live encounters": live.sum(axis=1), "deaths": dead.any(axis=1), "removed": held.removed}
        unit, period = "units", "periods"
        if held.kind == "nests":
            unit, period, facts = (
                "nests",
                "days",
                {"days survived": (live & ~dead).sum(axis=1), "failed": facts["deaths"]},
            )
        head = f"Fates: {self.n_units:,} {unit}, {self.n_occasions} {period} ({held.times[0]} to {held.times[-1]})"
        counted = ", ".join(f"{held.tally(n):,} {fact}" for fact, own in facts.items() if (n := held.freq @ own))
        return "\n".join([head, f"  {counted}", *self._describe()])


def _refuse(labels: pd.Index, problems: dict[str, Array]) -> None:
    for problem, rows in problems.items():
        if rows.any():
            raise DataError(f"row {plain(labels[rows.argmax()])!r} {problem}.")


def _as_known_fates(held: Contents) -> Contents:
    """A gap is a period without a survey, and a unit that is lost alive before the end is removed."""
    symbols = held.symbols
    problem = (
        "has the pair 01, a death in a period in which the unit was not followed. Known fates are 10 (lived), 11 "
        "(died) and 00 (not followed). For recoveries of units that were not followed, use LiveDead"
    )
    _refuse(held.units.index, {problem: (symbols == RECOVERED).any(axis=1)})
    last, t = last_true(symbols > 0, 1), np.arange(held.n_occasions)
    gap = (symbols == 0) & (symbols.cumsum(axis=1) > 0) & (t < last[:, None])
    lost = (symbols.max(axis=1) == RELEASED) & (last < t[-1])
    return replace(held.with_symbols(np.where(gap, NOT_SURVEYED, symbols)), kind="known fates", removed=lost)


def fates_of(
    kind: DataKind, symbols: Array, *, unit_data: pd.DataFrame, time_data: Any, varying: Any, times: Any, intervals: Any
) -> Fates:
    """Fates from what they held, for a saved file."""
    data = Fates.__new__(Fates)
    data._set_up(kind, *distinct_patterns(symbols), unit_data, time_data, varying, times, None, intervals)
    return data
