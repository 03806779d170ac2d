"""What all kinds of data have in common, and the way between them and their contents."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, plain, suggest
from cmrmodels.data import _occasions
from cmrmodels.data._census import with_census, without_census
from cmrmodels.data._contents import WITH_DEATHS, Contents, DataKind
from cmrmodels.data._labels import check_order, is_unlabelled, unit_rows
from cmrmodels.data._parse import as_pandas, frequencies
from cmrmodels.exceptions import DataError

Data = TypeVar("Data", bound="Encounters")
By = str | Sequence[str] | None


def read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


class Encounters:
    """Rows of encounters."""

    _contents: Contents

    def _set_up(
        self,
        kind: DataKind,
        patterns: Array,
        codes: Array,
        units: pd.DataFrame,
        time_data: Any,
        varying: Any,
        times: Any,
        seasons: Any,
        intervals: Any,
    ) -> None:
        signed = frequencies(units["freq"]) if "freq" in units else np.ones(len(codes), np.int64)
        if not signed.any():
            raise DataError("Every frequency is 0, so there are no units.")
        times = _occasions.check_times(times, patterns.shape[1])
        if isinstance(seasons, pd.Series) and not is_unlabelled(seasons.index):
            check_order(seasons.index, times, "seasons", "the occasions")
        season_of, season_labels = (None, None) if seasons is None else _occasions.check_seasons(seasons, len(times))
        units = units.drop(columns="freq") if "freq" in units else units
        occasions = times, season_of, season_labels
        time_data, of_groups = _occasions.split_by_group(time_data, units, *occasions)
        time_data = _occasions.check_time_data(time_data, *occasions)
        varying, units = _occasions.check_varying(varying, units, *occasions)
        if both := [name for name in of_groups if name in varying]:
            raise DataError(f"time_data and varying both have {listing(both)}. Keep one of each.")
        varying |= of_groups
        periods, word = (times, "occasions") if season_labels is None else (season_labels, "seasons")
        if isinstance(intervals, pd.Series) and not is_unlabelled(intervals.index):
            for labels in (periods, periods[:-1], periods[1:]):
                check_order(intervals.index, labels, "intervals", f"the {word}")
        if kind in WITH_DEATHS:
            short = kind == "recoveries" and np.ndim(intervals) == 1 and len(intervals) == len(times) - 1
            word = "periods"
            lengths = _occasions.check_intervals(intervals, len(times) - short, "the length of each period")
        else:
            meaning = f"the lengths between the {len(periods)} {word}"
            lengths = _occasions.check_intervals(intervals, len(periods) - 1, meaning)
        if intervals is None:
            _occasions.warn_if_uneven(periods, word)
        rows = patterns, codes, np.abs(signed), signed < 0
        self._contents = Contents(kind, *rows, times, lengths, season_of, season_labels, units, time_data, varying)

    def _for_kinds(self, kinds: Sequence[DataKind]) -> "Encounters":
        """The form of these data that suits a family which takes these kinds."""
        return self

    def _holding(self, new: Contents) -> Self:
        """A subclass that keeps more than the contents drops here what would no longer go with them."""
        twin = copy.copy(self)
        twin._contents = new
        return twin

    def _refuse_removals(self, way_out: str) -> None:
        if (removed := self._contents.removed).any():
            row = plain(self._contents.units.index[removed.argmax()])
            raise DataError(f"row {row!r} has a negative frequency. {way_out}")

    @property
    def freq(self) -> Array:
        """The number of units that each row stands for."""
        return read_only(self._contents.freq)

    @property
    def unit_data(self) -> pd.DataFrame:
        """A copy of the unit covariates, with the row labels of the table that was given."""
        return self._contents.units.copy()

    @property
    def time_data(self) -> pd.DataFrame:
        """A copy of the covariates of the occasions, indexed by ``times``."""
        return self._contents.time_data.copy()

    @property
    def varying(self) -> dict[str, Array]:
        """A copy of each covariate that differs by unit and occasion, as a rows × occasions matrix."""
        return {name: frame.to_numpy(copy=True) for name, frame in self._contents.varying.items()}

    @property
    def times(self) -> pd.Index:
        """The labels of the occasions, oldest first."""
        return self._contents.times.copy()

    @property
    def intervals(self) -> Array:
        """The lengths of the intervals."""
        return read_only(self._contents.intervals)

    @property
    def n_units(self) -> float:
        """The number of units, frequencies counted. An integer, unless the frequencies are fractions."""
        return self._contents.n_units

    @property
    def n_occasions(self) -> int:
        """The number of occasions."""
        return len(self._contents.times)

    def __len__(self) -> int:
        return len(self._contents.codes)

    def groupby(self, by: str | Sequence[str]) -> dict[Any, Self]:
        """The data of each group, keyed by its value of the unit covariate (by a tuple, for several)."""
        names = [by] if isinstance(by, str) else list(by)
        for name in names:
            if name not in self._contents.units:
                raise DataError(
                    f"There is no unit covariate {name!r} to group by. {suggest(name, self._contents.units)}"
                )
            if (missing := self._contents.units[name].isna()).any():
                raise DataError(
                    f"row {plain(missing.idxmax())!r} has no value of {name!r}. Fill it in, or leave the row out "
                    "with subset()."
                )
        groups = self._contents.units.groupby(names[0] if len(names) == 1 else names, observed=True, sort=True).indices
        return {plain(key): with_contents(self, self._contents.take(rows)) for key, rows in groups.items()}

    def _select(self, units: Any) -> Self:
        """The rows that a boolean mask or a mapping from covariate to values picks."""
        if isinstance(units, dict):
            mask = np.ones(len(self), bool)
            for name, wanted in units.items():
                if name not in self._contents.units:
                    raise DataError(f"There is no unit covariate {name!r}. {suggest(name, self._contents.units)}")
                wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
                levels = self._contents.units[name].dropna().unique().tolist()
                for value in wanted:
                    if value not in levels:
                        raise DataError(f"No unit has {name}={value!r}. {suggest(value, levels)}")
                mask &= self._contents.units[name].isin(wanted).to_numpy()
        else:
            if isinstance(units, pd.Series):
                units = units.iloc[unit_rows(units.index, self._contents.units, "units")]
            mask = np.asarray(as_pandas(units))
            if mask.dtype != bool or mask.shape != (len(self),):
                raise DataError(
                    f"units must be {len(self)} booleans, one for each row, or a mapping such as {{'sex': 'F'}}."
                )
        if not self._contents.freq[mask].any():
            raise DataError("The subset has no units.")
        return with_contents(self, self._contents.take(np.flatnonzero(mask)))

    def _frame(self, outcomes: dict[str, Array]) -> pd.DataFrame:
        signed = np.where(self._contents.removed, -self._contents.freq, self._contents.freq)
        wide = [
            frame.set_axis([f"{name}{t + 1}" for t in range(self.n_occasions)], axis=1)
            for name, frame in self._contents.varying.items()
        ]
        return pd.concat(
            [pd.DataFrame({**outcomes, "freq": signed}, self._contents.units.index), self._contents.units, *wide],
            axis=1,
        )

    def _describe(self) -> list[str]:
        """The lines of the repr that every kind of data has."""
        lines = []
        if (self._contents.intervals != 1).any():
            lines.append(f"intervals: {self._contents.intervals.min():g} to {self._contents.intervals.max():g}")
        for kind, names in [
            ("unit", self._contents.units),
            ("time", self._contents.time_data),
            ("varying", self._contents.varying),
        ]:
            if len(list(names)):
                lines.append(f"{kind} covariates: {listing(names, quote=False)}")
        return [f"  {line}" for line in lines]


def contents(data: Encounters) -> Contents:
    return data._contents


def for_kinds(data: Encounters, kinds: Sequence[DataKind]) -> Encounters:
    return data._for_kinds(kinds)


def with_contents(data: Data, new: Contents) -> Data:
    """Data of the same class that hold something else."""
    return data._holding(new)


def for_end(data: Data, *, census: bool, looks_back: bool = False) -> Data:
    """The same data with or without an occasion for the census of the living. Looking back, they need no `living`."""
    held = data._contents
    new = with_census(held) if census and held.kind == "detections" and held.season_of is None else without_census(held)
    if looks_back and new.living is not None:
        new = replace(new, living=None)
    return data if new is held else Encounters._holding(data, new)


def by_group(data: Data, table: Callable[[Data], pd.DataFrame], by: By) -> pd.DataFrame:
    """A table of the data, or one below the other for each level of some unit covariates."""
    if by is None:
        return table(data)
    names = [by] if isinstance(by, str) else list(by)
    return pd.concat({key: table(part) for key, part in data.groupby(by).items()}, names=names)
