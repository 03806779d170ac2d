"""Detections at known places."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from cmrmodels._util import Array, listing, suggest
from cmrmodels.data import _long_captures, _masks, _parse, _trapping
from cmrmodels.data._contents import Contents, DataKind
from cmrmodels.data._encounters import Encounters, with_contents
from cmrmodels.data._geometry import Detector, Geometry, coordinates_of, nearest
from cmrmodels.data._histories import Histories
from cmrmodels.data._rows import distinct_patterns
from cmrmodels.exceptions import DataError

# A mask that is chosen from the data reaches this many times the spread of a unit's detections, and has so many cells
# to that spread. The spread understates sigma, most of all on a small array.
_REACH, _STEPS = 6.0, 2.0
# A small mask is made finer, up to about this many cells for each detector's own surroundings.
_MOST_ACROSS = 40


class Captures(Encounters):
    """Which unit was detected when, and where. Immutable, and checked once.

    Lengths are in metres and areas in hectares. With longitude and latitude they are in km and km².

    Parameters
    ----------
    records : DataFrame
        A row for each detection: ``unit``, ``occasion`` (from 1 in each season), ``detector``, perhaps ``season``, and
        perhaps ``dead``, which is true at a capture after which the unit was not released. Other columns are
        covariates of the units.
    detectors : DataFrame
        ``detector``, ``x``, ``y`` and covariates. With a column ``season``, each season has its own.
    detector : {"multi", "single", "proximity", "count"}
        Traps that hold any number of animals, or one; detectors that note whether a unit came, or how often.
    occasions : int, list or mapping, optional
        Their number: in all seasons, in each in sorted order, or by season in order of time. By default the last on
        which a unit was detected.
    usage : DataFrame, optional
        ``detector``, and a column of effort for each occasion of each season. 0 means not set.
    mask : DataFrame, optional
        ``x``, ``y`` and covariates of the cells where a centre can be; perhaps their ``area``, and their ``season``.
    cell_area : float, optional
        That of each cell of `mask`. A square lattice needs none.
    buffer, spacing : float, optional
        In place of `mask`: how far the mask reaches from the detectors, and the side of its cells. By default both
        follow from how far the units moved.
    habitat : polygon or "mask", optional
        No centre lies outside this shapely polygon or table of corners. ``"mask"`` says the same of your own mask.
    coordinates : {"metres", "degrees"}, optional
        Needed where the numbers could be either. Columns named ``lon`` and ``lat`` are degrees.
    distances : array, optional
        Detectors × cells of `mask`, in place of the shortest ones: along a coast, say.
    intervals : sequence of float, optional
        The lengths between the seasons.
    unit_data : DataFrame, optional
        More covariates, with the units' labels as its index.
    time_data
        As for `Histories`: a row for each occasion, or for each season.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> traps = {"detector": ["A", "B"], "x": [0, 30], "y": [0, 0]}
    >>> records = {"unit": [7, 7, 9], "occasion": [1, 3, 2], "detector": ["A", "B", "B"]}
    >>> cmr.Captures(records, traps, detector="multi", occasions=4, buffer=100, spacing=10)
    Captures: 2 units, 3 detections, 4 occasions
      2 multi-catch traps; recaptures at another place: 1
      mask: 372 cells of 0.01 ha, 3.72 ha in all
    """

    def __init__(
        self,
        records: Any,
        detectors: Any,
        *,
        detector: Detector,
        occasions: Any = None,
        usage: Any = None,
        mask: Any = None,
        cell_area: float | None = None,
        buffer: float | None = None,
        spacing: float | None = None,
        habitat: Any = None,
        coordinates: str | None = None,
        distances: Any = None,
        intervals: Any = None,
        unit_data: Any = None,
        time_data: Any = None,
    ) -> None:
        if detector not in get_args(Detector):
            raise DataError(f"detector={detector!r} is not known. {suggest(detector, get_args(Detector))}")
        records = _parse.as_frame(records, "the records")
        needed = ["unit", "occasion", "detector", *["season"] * ("season" in records)]
        records = _trapping.with_columns(records, "the records", needed)
        given, named_so = _trapping.located(detectors, "the detectors")
        given = _trapping.with_columns(given, "the detectors", ["detector", *["season"] * ("season" in given)])
        if degrees := _trapping.in_degrees(given, named_so, coordinates):
            _trapping.check_degrees(given, "the detectors")
        usage = None if usage is None else _trapping.with_columns(usage, "usage", ["detector"])
        calendar = _trapping.calendar_of(records, given, occasions, None if usage is None else usage.shape[1] - 1)
        table, labels, named = _trapping.detector_table(given, calendar)
        effort = _trapping.usage_matrix(usage, labels, named, calendar)
        places, unit, season, died = _trapping.places_of(records, labels, named, effort, calendar, detector)
        units, varying = _trapping.covariates_of(records, unit, season, calendar)
        units = _parse.with_unit_data(units, unit_data, indexed=True)
        bare = Geometry(detector, table, effort, table, np.ones((1, 1)), degrees, np.zeros((1, 2)), np.zeros(1, int))
        if habitat is not None and not (isinstance(habitat, str) and habitat == "mask"):
            habitat = _masks.as_polygon(habitat, "habitat").wkt
        if mask is None:
            _refuse_options({"cell_area": cell_area, "distances": distances}, "is for a mask of your own, in mask=")
            cells, area = _made_mask(bare, bare.spread(places, calendar.season_of), buffer, spacing, habitat)
        else:
            _refuse_options({"buffer": buffer, "spacing": spacing}, "makes a mask, so leave out either it or mask=")
            cells, area, habitat = _given_mask(bare, mask, cell_area, calendar.seasons, habitat)
        area = np.broadcast_to(area, (len(calendar.seasons), len(cells)))
        geometry = replace(bare, mask=cells, habitat=habitat).at(coordinates_of(cells), np.arange(len(cells)), area)
        geometry.check_memory()
        geometry = replace(geometry, given_distances=_checked_distances(distances, geometry))
        times = np.arange(1, len(effort) + 1)
        self._hold(
            geometry,
            places,
            units.assign(freq=np.where(died, -1, 1)),
            time_data=time_data,
            varying={name: frame.set_axis(times, axis=1) for name, frame in varying.items()},
            times=times,
            seasons=calendar.seasons[calendar.season_of],
            intervals=intervals,
        )

    def _hold(self, geometry: Geometry, places: sparse.csr_array, units: pd.DataFrame, **occasions: Any) -> None:
        self._set_up("places", *distinct_patterns(geometry.totals(places)), units, **occasions)
        self._contents = replace(self._contents, geometry=geometry, places=places)

    @classmethod
    def from_records(
        cls,
        records: Any,
        detectors: Any,
        unit: str = "unit",
        time: str = "time",
        place: str = "detector",
        *,
        season: str | None = None,
        dead: str | None = None,
        surveys: Any = None,
        covariates: Sequence[str] = (),
        **keywords: Any,
    ) -> Self:
        """Captures from a field table with its own names, and with dates. Each distinct date is an occasion.

        Parameters
        ----------
        records, detectors : DataFrame
        unit, time, place, season, dead : str
            The columns of `records` for the unit, the date, the detector, the season and a death.
        surveys : DataFrame, optional
            A row for each time that detectors were set, with the columns `time` and `season`, and perhaps ``effort``.
            If it shares a column with `detectors`, such as the name of a grid, a row is for those detectors alone.
            Without it all were set on every date of the records, and a night without a capture is lost.
        covariates : list of str
            Columns of `records` to carry over.
        **keywords
            Those of `Captures`, of which ``detector`` is needed.
        """
        columns = {"season": season, "unit": unit, "occasion": time, "detector": place, "dead": dead}
        table, found = _long_captures.from_records(records, detectors, surveys, columns, covariates)
        return cls(table, detectors, **found | keywords)

    def _for_kinds(self, kinds: Sequence[DataKind]) -> Encounters:
        apart = "places by season" in kinds and self._contents.kind == "places"
        return with_contents(self, _seasons_apart(self._contents)) if apart else self

    @property
    def _geometry(self) -> Geometry:
        assert self._contents.geometry is not None
        return self._contents.geometry

    @property
    def detector(self) -> str:
        """The type of the detectors."""
        return self._geometry.detector

    @property
    def detectors(self) -> pd.DataFrame:
        """A copy of the table of detectors."""
        return self._geometry.detectors.rename_axis("detector").reset_index()

    @property
    def usage(self) -> pd.DataFrame:
        """A copy of the effort, with a row for each detector and a column for each occasion."""
        geometry = self._geometry
        return pd.DataFrame(
            geometry.usage.T.copy(), geometry.detectors.index.rename("detector"), list(self.times)
        ).reset_index()

    @property
    def mask(self) -> pd.DataFrame:
        """A copy of the table of cells, with their ``area``, and their ``season`` if that matters."""
        cells, area = self._geometry.mask, self._geometry.area
        if (area == area[0]).all():
            return cells.assign(area=area[0])
        season, cell = np.nonzero(area)
        return (
            cells.iloc[cell]
            .assign(area=area[season, cell], season=self.seasons.unique()[season])
            .reset_index(drop=True)
        )

    @property
    def seasons(self) -> pd.Index:
        """The label of each occasion's season."""
        held = self._contents
        return pd.Index(held.season_labels)[held.season_of]

    def subset(self, units: Any) -> Self:
        """The units that a boolean mask, or a mapping such as ``{"sex": "F"}``, picks."""
        return self._select(units)

    def histories(self) -> Histories:
        """Whether each unit was detected on each occasion, wherever that was: the data of a model without space."""
        held, geometry = self._contents, self._geometry
        symbols = np.where(geometry.usage.any(axis=1), held.symbols.clip(max=1), _parse.NOT_SURVEYED)
        held = replace(held, kind="detections", geometry=None, places=None).with_symbols(symbols)
        if (seasons := self.seasons.nunique()) == 1:
            held = replace(held, season_of=None, season_labels=None, intervals=np.ones(self.n_occasions - 1))
        elif seasons == self.n_occasions:
            times = self.seasons.rename("time")
            held = replace(
                held, season_of=None, season_labels=None, times=times, time_data=held.time_data.set_axis(times)
            )
        return with_contents(Histories(["1"]), held)

    def to_frame(self) -> pd.DataFrame:
        """The records: a row for each detection, with the covariates of its unit."""
        held, geometry = self._contents, self._geometry
        row, occasion, detector, number = geometry.detections(held.places)
        row, occasion, detector = (np.repeat(own, number) for own in (row, occasion, detector))
        season = np.asarray(held.season_of)
        table = {
            "season": self.seasons[occasion],
            "unit": held.units.index[row],
            "occasion": occasion - np.searchsorted(season, season[occasion]) + 1,
            "detector": geometry.detectors.index[detector],
            "dead": held.removed[row] & (np.diff(row, append=-1) != 0),
        }
        unneeded = ["season"] * (not season.any()) + ["dead"] * (not held.removed.any())
        table |= {name: frame.to_numpy()[row, occasion] for name, frame in held.varying.items()}
        return pd.DataFrame(table).drop(columns=unneeded).join(held.units.iloc[row].reset_index(drop=True))

    def __repr__(self) -> str:
        held, geometry, seasons = self._contents, self._geometry, self.seasons.nunique()
        row, occasion, detector, _ = geometry.detections(held.places)
        moves = (np.diff(row) == 0) & (np.diff(detector) != 0) & (np.diff(np.asarray(held.season_of)[occasion]) == 0)
        kind = {"multi": "multi-catch traps", "single": "single-catch traps"}.get(
            self.detector, f"{self.detector} detectors"
        )
        area, unit, deaths = geometry.area.max(axis=0), geometry.units[1], held.removed.sum()
        each, whole = _rounded(np.median(area)), _rounded(area.sum())
        return "\n".join(
            [
                f"Captures: {self.n_units:,} units, {self.freq @ held.symbols.sum(axis=1):,} detections, "
                f"{self.n_occasions} occasions" + f" in {seasons} seasons" * (seasons > 1),
                f"  {len(geometry.detectors):,} {kind}; recaptures at another place: {moves.sum():,}"
                + f"; deaths: {deaths:,}" * bool(deaths),
                f"  mask: {len(area):,} cells of {each} {unit}, {whole} {unit} in all",
                *self._describe(),
                *(
                    f"  {name} covariates: {listing(own, quote=False)}"
                    for name, table in [("detector", geometry.detectors), ("cell", geometry.mask)]
                    if len(own := table.columns.drop(["x", "y"]))
                ),
            ]
        )


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.12g}"


def captures_of(
    kind: DataKind, geometry: Geometry, places: sparse.csr_array, unit_data: pd.DataFrame, **occasions: Any
) -> Captures:
    """Captures from parts that were checked before."""
    data = Captures.__new__(Captures)
    data._hold(geometry, places, unit_data, **occasions)
    return with_contents(data, replace(data._contents, kind=kind))


def _refuse_options(options: dict[str, Any], problem: str) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise DataError(f"{name}= {problem}.")


def _made_mask(
    bare: Geometry, spread: float, buffer: Any, spacing: Any, habitat: str | None
) -> tuple[pd.DataFrame, Any]:
    for name, value in {"buffer": buffer, "spacing": spacing}.items():
        if value is not None and not (isinstance(value, int | float | np.number) and 0 < value < np.inf):
            raise DataError(f"{name}= must be a length above 0, in {bare.units[0]}; got {value!r}.")
    if buffer is None and not spread:
        raise DataError(
            "No unit was detected at a second place within a season, so sigma cannot be estimated, and nothing says "
            "how wide the mask must be. If you know sigma, pass a buffer= of four times it, and fixed={'sigma': ...}."
        )
    buffer = _REACH * spread if buffer is None else buffer
    spacing = spacing or float(f"{max(min(spread / _STEPS or np.inf, buffer / 8), buffer / _MOST_ACROSS):.2g}")
    points, area = _masks.around(bare.sites, buffer, spacing, bare.degrees, None if habitat == "mask" else habitat)
    if not len(points):
        raise DataError("No cell is within the buffer and the habitat. Are the coordinates and lengths in one unit?")
    return pd.DataFrame(points, columns=["x", "y"]), area


def _given_mask(
    bare: Geometry, mask: Any, cell_area: Any, seasons: pd.Index, habitat: str | None
) -> tuple[pd.DataFrame, Array, str | None]:
    table, named_so = _trapping.located(mask, "the mask")
    if bare.degrees:
        _trapping.check_degrees(table, "the mask")
    elif named_so:
        raise DataError("The mask is in degrees, but the detectors are in metres.")
    if habitat not in (None, "mask"):
        outside = ~_masks.within(coordinates_of(table), _masks.as_polygon(habitat, "habitat"), bare.degrees)
        _trapping.refuse_rows(outside, table, "the mask", "is outside the habitat. Leave it out.")
    cells, area = _masks.own_mask(table, cell_area, seasons, bare.degrees)
    gaps, side = nearest(bare.sites, coordinates_of(cells), bare.degrees)[0], replace(bare, area=area).spacing
    if gaps.min() > 10 * side:
        raise DataError(
            f"No detector is within {gaps.min():,.0f} {bare.units[0]} of the mask. Do their coordinates agree?"
        )
    return cells, area, "mask" if "season" in table else habitat


def _checked_distances(distances: Any, geometry: Geometry) -> Array | None:
    if distances is None:
        return None
    shape, given = (len(geometry.detectors), len(geometry.mask)), np.array(distances, float)
    if given.shape != shape or not (given >= 0).all():
        raise DataError(
            f"distances= needs a row for each of the {shape[0]} detectors and a column for each of the {shape[1]} "
            f"cells, with no value missing or below 0. It has the shape {given.shape}."
        )
    # A cell that cannot be reached is as good as far away, and its derivatives are finite.
    return np.minimum(given, 1e3 * given[np.isfinite(given)].max())


def _seasons_apart(held: Contents) -> Contents:
    """A unit of its own for each season in which one was detected."""
    season, labels = np.asarray(held.season_of), pd.Index(held.season_labels)
    starts = np.searchsorted(season, np.arange(len(labels)))
    row, own = np.nonzero(np.add.reduceat(held.symbols > 0, starts, axis=1))
    new = held.take(row)
    index = new.units.index
    if len(labels) > 1:
        index = pd.Index([f"{unit} ({label})" for unit, label in zip(index, labels[own], strict=True)])
    units, varying, mine = new.units.set_axis(index), {}, season == own[:, None]
    for name, frame in new.varying.items():
        values = frame.to_numpy()
        first = values[np.arange(len(row)), starts[own]]
        if ((values == first[:, None]) | pd.isna(values) | ~mine).all():
            units = units.assign(**{name: pd.Series(first, index).infer_objects()})
        else:
            varying[name] = frame.set_axis(index)
    removed = new.removed & (np.diff(row, append=-1) != 0)
    new = new.with_symbols(new.symbols * mine)
    return replace(new, kind="places by season", units=units, varying=varying, removed=removed)
