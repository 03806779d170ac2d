"""The tables of a spatial survey, checked: its seasons, its detectors and their effort, and its records."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cmrmodels._util import Array, listing, plain, suggest, warn
from cmrmodels.data._geometry import Detector, coordinates_of, nearest
from cmrmodels.data._parse import as_frame, counts
from cmrmodels.exceptions import DataError

_DEGREES = [("lon", "lat"), ("lng", "lat"), ("longitude", "latitude"), ("paleolng", "paleolat")]
KEYS = ["season", "unit", "occasion", "detector", "dead"]


def refuse_rows(bad: Any, table: pd.DataFrame, name: str, problem: str) -> None:
    """`problem` may name columns in braces, for the values of the first row that is flagged."""
    if (bad := np.asarray(bad)).any():
        values = {str(key): repr(plain(own.iloc[bad.argmax()])) for key, own in table.items()}
        more = f" So do {bad.sum() - 1:,} more rows." if bad.sum() > 2 else ""
        raise DataError(f"row {plain(table.index[bad.argmax()])!r} of {name} {problem.format_map(values)}{more}")


def with_columns(table: Any, name: str, needed: list[str]) -> pd.DataFrame:
    frame = as_frame(table, name)
    for column in needed:
        if column not in frame:
            raise DataError(f"There is no column {column!r} in {name}. {suggest(column, frame.columns)}")
        refuse_rows(frame[column].isna(), frame, name, f"has no {column}.")
    if not len(frame):
        raise DataError(f"There are no rows in {name}.")
    return frame


def located(table: Any, name: str) -> tuple[pd.DataFrame, bool]:
    """With the numbers x and y, and whether their columns were named as longitude and latitude."""
    frame = as_frame(table, name)
    names = next((pair for pair in _DEGREES if {*pair} <= {*frame} and not {"x", "y"} & {*frame}), None)
    frame = with_columns(frame.rename(columns=dict(zip(names or "xy", "xy", strict=True))), name, ["x", "y"])
    numbers = {axis: pd.to_numeric(frame[axis], errors="coerce").astype(float) for axis in "xy"}
    refuse_rows(~np.isfinite(numbers["x"] + numbers["y"]), frame, name, "is at {x}, {y}, which are not both numbers.")
    return frame.assign(**numbers), names is not None


def in_degrees(detectors: pd.DataFrame, named_so: bool, coordinates: str | None) -> bool:
    """Small numbers pass for metres only on a grid that starts at about (0, 0), with detectors metres apart."""
    if coordinates not in (None, "metres", "degrees"):
        raise DataError(f"coordinates= must be 'metres' or 'degrees', got {coordinates!r}.")
    if named_so and coordinates == "metres":
        raise DataError("The detectors' columns are longitude and latitude, but coordinates= says metres.")
    points = np.unique(coordinates_of(detectors), axis=0)
    usual, swapped = ((np.abs(points) <= limits).all() for limits in ([360, 90], [90, 360]))
    if coordinates is None and not named_so and (usual or swapped):
        gap, corner = np.median(nearest(points, points, False, 2)[0]), points.min(axis=0)
        if gap < 2 or (usual and ((corner < 0).any() or (corner > 2 * gap).any())):
            raise DataError(
                "The detectors' x and y look like degrees. If x is longitude and y latitude, pass "
                "coordinates='degrees', for distances in km along great circles. If not, pass coordinates='metres'."
            )
    return named_so or coordinates == "degrees"


def check_degrees(table: pd.DataFrame, name: str) -> None:
    problem = "is at {x}, {y}, which is no longitude and latitude. Are they in that order, and in degrees?"
    refuse_rows((np.abs(coordinates_of(table)) > [360, 90]).any(axis=1), table, name, problem)


@dataclass(frozen=True)
class Calendar:
    """The seasons in their order, and the number of occasions in each."""

    seasons: pd.Index
    lengths: Array

    @property
    def season_of(self) -> Array:
        return np.repeat(np.arange(len(self.seasons)), self.lengths)

    def numbers(self, table: pd.DataFrame, name: str) -> Array:
        """The season of each row."""
        if "season" not in table:
            return np.zeros(len(table), int)
        season = self.seasons.get_indexer(table["season"].to_numpy())
        refuse_rows(season < 0, table, name, "is for season {season}, which occasions= does not have.")
        return season


def calendar_of(records: pd.DataFrame, detectors: pd.DataFrame, occasions: Any, effort: int | None) -> Calendar:
    """`effort` is the number of occasions that usage has."""
    if "season" in detectors and "season" not in records:
        raise DataError("The detectors have a column 'season', so the records need one too.")
    if isinstance(occasions, Mapping | pd.Series):
        seasons, occasions = pd.Index(list(occasions.keys())), list(dict(occasions).values())
    elif "season" not in records:
        seasons = pd.Index([1])
    elif isinstance(records["season"].dtype, pd.CategoricalDtype):
        seasons = pd.Index(list(records["season"].cat.categories))
    else:
        seasons = pd.Index(sorted({*records["season"].unique().tolist(), *detectors.get("season", ())}))
    if "season" not in records and max(len(seasons), np.size(occasions)) > 1:
        raise DataError("occasions= is for several seasons, but the records have no column 'season'.")
    if occasions is None:
        occasions = np.ones(len(seasons), int)
        number = counts(records["occasion"], "occasion")
        np.maximum.at(occasions, Calendar(seasons, occasions).numbers(records, "the records"), number)
        occasions = effort if effort and len(seasons) == 1 else occasions
    lengths = np.full(len(seasons), occasions) if np.ndim(occasions) == 0 else np.asarray(occasions)
    if lengths.shape != (len(seasons),) or lengths.dtype.kind not in "iu" or (lengths < 1).any():
        raise DataError(
            f"occasions= must be a whole number above 0, or one for each of the seasons {listing(seasons)}; got "
            f"{occasions!r}. To add a season without records, pass a mapping from season to number."
        )
    return Calendar(seasons, lengths.astype(np.int64))


def positions(labels: pd.Series, known: pd.Series) -> Array:
    """Labels may be numbers in one table and text in another."""
    found = pd.Index(known).get_indexer(labels)
    text = pd.Index(known.astype(str))
    return np.where(found >= 0, found, text.get_indexer(labels.astype(str))) if (found < 0).any() else found


def detector_table(given: pd.DataFrame, calendar: Calendar) -> tuple[pd.DataFrame, pd.Series, Array]:
    """The distinct detectors, the distinct labels, and seasons × labels of the detector that each names, or −1."""
    keys = ["season"] * ("season" in given) + ["detector"]
    refuse_rows(given.duplicated(keys), given, "the detectors", "has the label {detector} of an earlier one.")
    own = given.drop(columns="season", errors="ignore")
    number = own.groupby(list(own), sort=False, dropna=False, observed=True).ngroup().to_numpy()
    first, (label, labels) = np.unique(number, return_index=True)[1], pd.factorize(own["detector"])
    named = np.full((len(calendar.seasons), len(labels)), -1)
    named[calendar.numbers(given, "the detectors") if "season" in given else slice(None), label] = number
    index = own["detector"].iloc[first]
    if (moved := index.duplicated(keep=False)).any():
        index = index.astype(str).mask(moved, index.astype(str) + " (" + given["season"].iloc[first].astype(str) + ")")
    return own.iloc[first].drop(columns="detector").set_axis(pd.Index(index.to_list())), pd.Series(labels), named


def usage_matrix(usage: pd.DataFrame | None, labels: pd.Series, named: Array, calendar: Calendar) -> Array:
    """Occasions × detectors."""
    named = named[calendar.season_of]
    effort = np.ones(named.shape)
    if usage is not None:
        if (columns := usage.shape[1] - 1) != len(named):
            raise DataError(
                f"usage has {columns} columns besides 'detector', but needs one for each of the {len(named)} occasions."
            )
        place, given = positions(usage["detector"], labels), usage.drop(columns="detector")
        refuse_rows(place < 0, usage, "usage", "is for the detector {detector}, which is not among the detectors.")
        refuse_rows(pd.Series(place).duplicated(), usage, "usage", "repeats the detector {detector}.")
        if len(place) < len(labels):
            raise DataError(f"usage has no row for the detector {listing(labels.drop(place), 3)}.")
        numbers = given.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
        wrong = ~(np.isfinite(numbers) & (numbers >= 0)) & (named[:, place].T >= 0)
        refuse_rows(wrong.any(axis=1), usage, "usage", "has an effort that is missing or below 0. Write 0 for not set.")
        effort[:, place] = numbers.T
    out, (occasion, label) = np.zeros((len(named), named.max() + 1)), np.nonzero(named >= 0)
    out[occasion, named[occasion, label]] = effort[occasion, label]
    return out


def places_of(
    records: pd.DataFrame, labels: pd.Series, named: Array, usage: Array, calendar: Calendar, kind: Detector
) -> tuple[sparse.csr_array, Array, Array, Array]:
    """Units × (occasions × detectors) of the detections, each record's unit and season, and which units died."""

    def refuse(bad: Any, problem: str) -> None:
        refuse_rows(bad, records, "the records", problem)

    season, number = calendar.numbers(records, "the records"), counts(records["occasion"], "occasion")
    refuse(
        (number < 1) | (number > calendar.lengths[season]),
        "is on occasion {occasion}. They count from 1 to occasions=.",
    )
    label, occasion = positions(records["detector"], labels), (calendar.lengths.cumsum() - calendar.lengths)[season]
    refuse(label < 0, "is at the detector {detector}, which is not among the detectors.")
    occasion, detector, unit = occasion + number - 1, named[season, label], pd.factorize(records["unit"])[0]
    refuse((detector < 0) | (usage[occasion, detector] == 0), "is at the detector {detector}, which was not set then.")
    visit, place = unit * len(usage) + occasion, occasion * usage.shape[1] + detector
    if kind in ("multi", "single"):
        refuse(
            pd.Series(visit).duplicated(),
            "is a second capture of {unit} on occasion {occasion}, but a trap holds an animal until it is checked. "
            "Keep the first, or if the detectors do not hold animals pass detector='proximity' or 'count'.",
        )
    elif kind == "proximity":
        refuse(
            pd.Series(visit * usage.shape[1] + detector).duplicated(),
            "repeats {unit} at {detector} on occasion {occasion}. Keep one, or pass detector='count'.",
        )
    death = np.full(unit.max() + 1, len(usage))
    if "dead" in records:
        dead = records["dead"].astype(object).where(records["dead"].notna(), False)
        refuse(~dead.isin([0, 1]), "has {dead} for dead, which must be true or false.")
        np.minimum.at(death, unit[died := dead.to_numpy(bool)], occasion[died])
        refuse(occasion > death[unit], "is a capture of {unit} after its death.")
    places = sparse.csr_array((np.ones(len(unit), np.int64), (unit, place)), (len(death), usage.size))
    return places, unit, season, death < len(usage)


def covariates_of(
    records: pd.DataFrame, unit: Array, season: Array, calendar: Calendar
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Those with one value for a unit, and as units × occasions those with one for each of its seasons."""
    others = records.drop(columns=KEYS, errors="ignore").reset_index(drop=True)
    index = pd.Index(records["unit"].unique())
    if "freq" in others:
        raise DataError("The records have a column 'freq', but each is one detection. Rename it, or repeat the rows.")
    if not len(others.columns):
        return pd.DataFrame(index=index), {}
    steady, seasonal = (others.groupby(keys).nunique().max() <= 1 for keys in (unit, [unit, season]))
    if len(unsettled := others.columns[~seasonal]):
        warn(
            f"The records of one unit differ in {listing(unsettled)}, so that is no covariate. Give each unit one "
            "value, such as its first, or leave the column out."
        )
    firsts = others.groupby([unit, season]).first()
    varying = {
        name: firsts[name].unstack().reindex(columns=calendar.season_of).set_axis(index)
        for name in others.columns[seasonal & ~steady]
    }
    return others.loc[:, steady].groupby(unit).first().set_axis(index), varying
