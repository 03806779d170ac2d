"""From fossil occurrences to detections on an equal-area grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, check_choice, listing, suggest, warn
from cmrmodels.data import Captures, equal_area_cells
from cmrmodels.exceptions import DataError
from cmrmodels.paleo._binning import as_table, bin_column, bin_occurrences, bins_and_places
from cmrmodels.paleo._bins import find_column
from cmrmodels.paleo._names import find_taxa

_OF_MASK = ["mask", "cell_area", "buffer", "habitat"]
_OF_BINS = [name for name in bin_occurrences.__kwdefaults__ or () if name not in ("living", "states", "several")]


def grid_occurrences(
    occurrences: Any,
    *,
    spacing: float = 1000.0,
    detector: str = "proximity",
    coordinates: Sequence[str] = ("paleolng", "paleolat"),
    collections: Any = None,
    **keywords: Any,
) -> Captures:
    """Turn fossil occurrences into `Captures`, for `Spatial` and `SpatialJollySeber`.

    A taxon is a unit and a time bin is a season with one occasion. The globe is cut into cells of equal area, and each
    cell with a collection is a detector, whose effort is its number of collections in that bin. So ``sigma`` is the
    size of a range and ``move`` its shift between bins, both in km, and ``derived("N")`` is the richness of
    the mask.

    Parameters
    ----------
    occurrences : DataFrame or path
        As for `bin_occurrences`, with ``collection_no`` and coordinates in degrees.
    spacing : float
        The side of a cell, in km. It should be no more than ``sigma``.
    detector : {"proximity", "count"}
        Whether a taxon was found in a cell, or in how many of its collections. Counts take collections as
        independent, which those of one outcrop are not.
    coordinates : pair of str
        The columns of longitude and latitude. Those of today, ``("lng", "lat")``, serve only for young fossils.
    collections : DataFrame or path, optional
        More collections, or occurrences of other taxa, from where these taxa could have been found and were not.
        Without them a collection counts as effort only if it is among the occurrences.
    **keywords
        Those of `bin_occurrences` but ``living`` and ``states``; and ``mask``, ``cell_area``, ``buffer`` and
        ``habitat`` of `Captures`.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> data = cmr.paleo.grid_occurrences(cmr.datasets.fossil_ranges())
    >>> data.detector, data.seasons[:2].tolist()
    ('proximity', ['Danian', 'Selandian'])
    """
    check_choice("detector", detector, ["proximity", "count"])
    for name in keywords.keys() - {*_OF_BINS, *_OF_MASK}:
        raise DataError(f"grid_occurrences has no option {name!r}. {suggest(name, [*_OF_BINS, *_OF_MASK])}")
    if not (isinstance(spacing, int | float | np.number) and 10 <= spacing <= 5000):
        raise DataError(f"spacing is the side of a cell in km, from 10 to 5,000; got {spacing!r}.")
    design = {name: keywords.pop(name) for name in _OF_MASK if name in keywords}
    table, found = _located(as_table(occurrences), coordinates, spacing, "occurrences")
    data = bin_occurrences(table, **keywords)
    assert data.report is not None
    found["season"] = _bins(table, data.times, keywords)
    known, taxa = [found], find_taxa(table, str(keywords.get("rank", "genus")))
    if collections is not None:
        others, more = _located(as_table(collections), coordinates, spacing, "collections")
        known.append(more.assign(season=_bins(others, data.times, keywords)))
    visits = pd.concat(known).query("season >= 0").drop_duplicates(["collection", "season", "detector"])
    effort = pd.crosstab(visits["detector"], visits["season"]).reindex(columns=range(data.n_occasions), fill_value=0)

    kept = ~table.index.isin(data.report.reasons.index)
    records = found[kept].assign(unit=np.array(taxa.names, object)[taxa.codes[kept]], occasion=1)
    records = records.drop_duplicates(["unit", "season", "detector", *["collection"] * (detector == "count")])
    records = records.assign(season=data.times[records["season"]])[["unit", "season", "occasion", "detector"]]
    return Captures(
        records.set_index("unit", drop=False).loc[data.unit_data.index].rename_axis(None),
        visits[["detector", "lon", "lat"]].drop_duplicates().sort_values("detector"),
        detector=detector,  # type: ignore[arg-type]
        occasions=dict.fromkeys(data.times, 1),
        usage=effort.reset_index(),
        spacing=None if "mask" in design else spacing,
        intervals=data.intervals,
        unit_data=data.unit_data,
        time_data=data.time_data.reset_index(drop=True),
        **design,
    )


def _located(
    table: pd.DataFrame, coordinates: Sequence[str], spacing: float, what: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows that have a place, and for each its collection, its cell and the centre of that."""
    if isinstance(coordinates, str) or len(coordinates) != 2:
        raise DataError(f"coordinates= names the columns of longitude and latitude, got {coordinates!r}.")
    names = [find_column(table, name) for name in (*coordinates, "collection_no")]
    if names[2] is None:
        raise DataError(f"The {what} need the column 'collection_no', since collections are the measure of effort.")
    if None in names:
        raise DataError(
            f"The {what} need the columns {listing(coordinates)}. Download them with show='class,coords,paleoloc', or "
            "name others in coordinates=."
        )
    given = table[names[:2]]
    points = given.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if (wrong := (np.abs(points) > [360, 90]).any(axis=1)).any():
        row = table.index[wrong].tolist()[0]
        raise DataError(
            f"row {row!r} of the {what} is at {points[wrong][0].tolist()}, which is no longitude and latitude."
        )
    placed = np.isfinite(points).all(axis=1) & table[names[2]].notna().to_numpy()
    if not placed.any():
        raise DataError(f"None of the {what} has both coordinates and a collection.")
    if not placed.all():
        warn(f"{(~placed).sum():,} of {len(table):,} {what} have no coordinates or no collection, and are left out.")
    table = table[placed].reset_index(drop=True)
    cell, centre = equal_area_cells(points[placed], spacing)
    return table, pd.DataFrame(
        {"collection": table[names[2]], "detector": cell, "lon": centre[:, 0], "lat": centre[:, 1]}
    )


def _bins(table: pd.DataFrame, times: pd.Index, options: dict[str, Any]) -> Array:
    """The number of each row's bin among `times`, or −1."""
    rule = options.get("rule", "auto")
    column = None if options.get("by") is None else bin_column(table, options["by"], rule)
    scale, _, _, assigned = bins_and_places(table, options.get("bins"), rule, column)
    return np.where(assigned.position >= 0, times.get_indexer(scale.index)[assigned.position.clip(0)], -1)
