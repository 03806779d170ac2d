"""What histories and recoveries have in common: rows of symbols, with covariates of units and of occasions."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, plain, suggest
from cmrmodels.data import _occasions
from cmrmodels.data._parse import check_order, whole_numbers
from cmrmodels.data._rows import distinct_patterns
from cmrmodels.exceptions import DataError

By = str | Sequence[str] | None


def read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


class Encounters:
    """Rows of encounters. Each distinct pattern of symbols is stored once, and ``_codes`` says which a row has."""

    _patterns: Array
    _codes: Array
    _intervals: Array
    _is_marray = False

    def _set_up(
        self, patterns: Array, codes: Array, units: pd.DataFrame, time_data: Any, varying: Any, times: Any, seasons: Any
    ) -> None:
        self._patterns, self._codes = patterns, codes
        signed = whole_numbers(units["freq"], "freq") if "freq" in units else np.ones(len(codes), np.int64)
        if not signed.any():
            raise DataError("Every frequency is 0, so there are no units.")
        self._freq, self._removed = np.abs(signed), signed < 0
        self._times = _occasions.check_times(times, patterns.shape[1])
        self._season_of: Array | None = None
        self._season_labels: pd.Index | None = None
        if seasons is not None:
            self._season_of, self._season_labels = _occasions.check_seasons(seasons, len(self._times))
        self._time_data = _occasions.check_time_data(time_data, self._times, self._season_of)
        units = units.drop(columns="freq") if "freq" in units else units
        self._varying, self._units = _occasions.check_varying(varying, units, self._times, self._season_of)

    @property
    def freq(self) -> Array:
        """The number of units that each row stands for."""
        return read_only(self._freq)

    @property
    def unit_data(self) -> pd.DataFrame:
        """A copy of the unit covariates, with the row labels of the table that was given."""
        return self._units.copy()

    @property
    def time_data(self) -> pd.DataFrame:
        """A copy of the covariates of the occasions, indexed by ``times``."""
        return self._time_data.copy()

    @property
    def varying(self) -> dict[str, Array]:
        """A copy of each covariate that differs by unit and occasion, as a rows × occasions matrix."""
        return {name: frame.to_numpy(copy=True) for name, frame in self._varying.items()}

    @property
    def times(self) -> pd.Index:
        """The labels of the occasions, oldest first."""
        return self._times.copy()

    @property
    def intervals(self) -> Array:
        """The lengths of the intervals."""
        return read_only(self._intervals)

    @property
    def n_units(self) -> int:
        """The number of units, frequencies counted."""
        return int(self._freq.sum())

    @property
    def n_occasions(self) -> int:
        """The number of occasions."""
        return len(self._times)

    def __len__(self) -> int:
        return len(self._codes)

    def groupby(self, by: str | Sequence[str]) -> dict[Any, Self]:
        """The data of each group, keyed by its value of the unit covariate (by a tuple, for several)."""
        names = [by] if isinstance(by, str) else list(by)
        for name in names:
            if name not in self._units:
                raise DataError(f"There is no unit covariate {name!r} to group by. {suggest(name, self._units)}")
            if (missing := self._units[name].isna()).any():
                raise DataError(
                    f"row {plain(missing.idxmax())!r} has no value of {name!r}. Fill it in, or leave the row out "
                    "with subset()."
                )
        groups = self._units.groupby(names[0] if len(names) == 1 else names, observed=True, sort=True).indices
        return {plain(key): self._take(rows) for key, rows in groups.items()}

    def _by_group(self, table: Any, by: By) -> pd.DataFrame:
        if by is None:
            return table(self)
        names = [by] if isinstance(by, str) else list(by)
        return pd.concat({key: table(part) for key, part in self.groupby(by).items()}, names=names)

    def _select(self, units: Any) -> Self:
        """The rows that a boolean mask or a mapping from covariate to values picks."""
        if isinstance(units, dict):
            mask = np.ones(len(self), bool)
            for name, wanted in units.items():
                if name not in self._units:
                    raise DataError(f"There is no unit covariate {name!r}. {suggest(name, self._units)}")
                wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
                levels = self._units[name].dropna().unique().tolist()
                for value in wanted:
                    if value not in levels:
                        raise DataError(f"No unit has {name}={value!r}. {suggest(value, levels)}")
                mask &= self._units[name].isin(wanted).to_numpy()
        else:
            if isinstance(units, pd.Series):
                check_order(units.index, self._units.index, "units", "the histories")
            mask = np.asarray(units)
            if mask.dtype != bool or mask.shape != (len(self),):
                raise DataError(
                    f"units must be {len(self)} booleans, one for each row, or a mapping such as {{'sex': 'F'}}."
                )
        if not self._freq[mask].any():
            raise DataError("The subset has no units.")
        return self._take(np.flatnonzero(mask))

    def _take(self, rows: Array) -> Self:
        new = copy.copy(self)
        new._codes, used = pd.factorize(self._codes[rows])
        new._patterns = self._patterns[used]
        new._freq, new._removed, new._units = self._freq[rows], self._removed[rows], self._units.iloc[rows]
        new._varying = {name: frame.iloc[rows] for name, frame in self._varying.items()}
        return new

    def _with_symbols(self, symbols: Array) -> Self:
        new = copy.copy(self)
        new._patterns, new._codes = distinct_patterns(symbols.astype(np.int8, copy=False))
        return new

    def _frame(self, ch: Array) -> pd.DataFrame:
        signed = np.where(self._removed, -self._freq, self._freq)
        wide = [
            frame.set_axis([f"{name}{t + 1}" for t in range(self.n_occasions)], axis=1)
            for name, frame in self._varying.items()
        ]
        return pd.concat([pd.DataFrame({"ch": ch, "freq": signed}, self._units.index), self._units, *wide], axis=1)

    def _describe(self) -> list[str]:
        """The lines of the repr that every kind of data has."""
        lines = []
        if (self._intervals != 1).any():
            lines.append(f"intervals: {self._intervals.min():g} to {self._intervals.max():g}")
        for kind, names in [("unit", self._units), ("time", self._time_data), ("varying", self._varying)]:
            if len(list(names)):
                lines.append(f"{kind} covariates: {listing(names, quote=False)}")
        return [f"  {line}" for line in lines]
