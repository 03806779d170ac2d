"""Masks: the user's own, those made from a buffer, and the wider and finer ones that a mask is checked against."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, import_extra, plain, warn
from cmrmodels.data._geometry import HECTARE, RADIUS, Geometry, coordinates_of, nearest, refuse_too_large
from cmrmodels.exceptions import DataError

# In km. The list of the globe's bands grows with the inverse of the spacing, and at this one takes 160 MB.
_FINEST_ON_GLOBE = 0.001


def equal_area_bands(spacing: float) -> tuple[Array, Array]:
    """The sines of the latitudes between bands around the globe, and the number of cells in each.

    All cells have the same area, and are nearly square, with sides of about `spacing` km.
    """
    edges = np.sin(np.linspace(-np.pi / 2, np.pi / 2, max(round(np.pi * RADIUS / spacing), 2) + 1))
    number = np.maximum(np.round(2 * np.pi * RADIUS**2 * np.diff(edges) / spacing**2), 1).astype(int)
    return 2 * np.r_[0, number.cumsum()] / number.sum() - 1, number


def equal_area_cells(points: Array, spacing: float) -> tuple[Array, Array]:
    """The number of the cell that each longitude and latitude is in, and the centre of that."""
    edges, number = equal_area_bands(spacing)
    band = np.searchsorted(edges[1:-1], np.sin(np.radians(points[:, 1])), side="right")
    place = np.floor((points[:, 0] + 180) / 360 * number[band]).astype(int) % number[band]
    return (number.cumsum() - number)[band] + place, _centres(edges, number, band, place)


def _centres(edges: Array, number: Array, band: Array, place: Array) -> Array:
    latitude = np.degrees(np.arcsin((edges[band] + edges[band + 1]) / 2))
    return np.c_[(place + 0.5) / number[band] * 360 - 180, latitude]


def as_polygon(habitat: Any, name: str) -> Any:
    """A shapely polygon, from one, from its well-known text, or from its corners."""
    shapely = import_extra("shapely", "spatial")
    try:
        if not isinstance(habitat, shapely.Geometry | str):
            habitat = shapely.Polygon(np.asarray(habitat[["x", "y"]] if isinstance(habitat, pd.DataFrame) else habitat))
        polygon = shapely.from_wkt(habitat) if isinstance(habitat, str) else habitat
    except (shapely.errors.ShapelyError, ValueError, TypeError, KeyError) as error:
        raise DataError(f"{name} must be a shapely polygon, or a table of its corners' x and y: {error}") from None
    if not polygon.is_valid or not polygon.area > 0:
        raise DataError(f"{name} is not a polygon with an area: {shapely.is_valid_reason(polygon)}.")
    return polygon


def within(points: Array, polygon: Any, degrees: bool) -> Array:
    """A polygon's longitudes may run from −180 or from 0, or on across the date line."""
    inside, (x, y) = import_extra("shapely", "spatial").intersects_xy, points.T
    return np.any([inside(polygon, x + turn, y) for turn in ((-360, 0, 360) if degrees else (0,))], axis=0)


def region_of(geometry: Geometry, polygon: Any, name: str) -> Array:
    """The share of each cell that is in a polygon, to a sixteenth."""
    polygon = as_polygon(polygon, f"The region {name!r}")
    inside = within(finer(finer(geometry)).points, polygon, geometry.degrees).reshape(16, -1).mean(axis=0)
    if not inside.any():
        raise DataError(f"No cell of the mask is in the region {name!r}. Are its coordinates those of the detectors?")
    corners = np.reshape(polygon.bounds, (2, 2))
    probes = np.stack(np.meshgrid(*np.linspace(corners[0], corners[1], 101)[1::2].T), -1).reshape(-1, 2)
    gaps = nearest(probes[within(probes, polygon, geometry.degrees)], geometry.points, geometry.degrees)[0]
    if len(gaps) and (outside := (gaps > geometry.spacing).mean()) > 0.01:
        warn(
            f"About {outside:.0%} of the region {name!r} is outside the mask, and is not counted. If that part is "
            "habitat too, make a mask that covers it."
        )
    return inside


def around(
    sites: Array, buffer: float, spacing: float, degrees: bool, habitat: str | None, origin: Array | None = None
) -> tuple[Array, float]:
    """The centres of the cells within `buffer` of a detector, and the area of one. A lattice runs through `origin`."""
    if degrees and spacing < _FINEST_ON_GLOBE:
        raise DataError(f"Cells of {spacing:.3g} km are too small for longitude and latitude. Give x and y in metres.")
    origin = (sites.min(axis=0) + sites.max(axis=0) + spacing) / 2 if origin is None else origin
    cells_near = _on_globe if degrees else partial(_lattice, origin=origin)
    # A rough mask shows how large the true one would be, and where it need not be looked for.
    rough = max(buffer / 4, spacing)
    nodes = cells_near(sites, buffer, rough)
    refuse_too_large(len(nodes) * (rough / spacing) ** 2, spacing, "km" if degrees else "m", len(sites))
    points = cells_near(nodes, rough, spacing)
    area = 4 * np.pi * RADIUS**2 / equal_area_bands(spacing)[1].sum() if degrees else spacing**2 / HECTARE
    points = points[nearest(points, sites, degrees)[0] <= buffer]
    return points if habitat is None else points[within(points, as_polygon(habitat, "habitat"), degrees)], area


def _on_globe(near: Array, reach: float, spacing: float) -> Array:
    """The centres of the equal-area cells that come within about `reach` of some points, north to south and across."""
    (edges, number), (lon, lat), angle = equal_area_bands(spacing), np.radians(near).T, reach / RADIUS
    ends = np.sin(np.clip([lat - angle, lat + angle], -np.pi / 2, np.pi / 2))
    point, band = _runs(*np.searchsorted(edges[1:-1], ends, side="right"))
    polar = np.abs(lat) + angle >= np.pi / 2
    half = np.where(polar, np.pi, np.arcsin(np.clip(np.sin(angle) / np.cos(lat), -1, 1)))
    turns = (np.array([lon - half, lon + half]) + np.pi) / (2 * np.pi)
    row, place = _runs(*np.floor(turns[:, point] * number[band]).astype(np.int64))
    band, place = band[row], place % number[band[row]]
    distinct = np.unique((number.cumsum() - number)[band] + place, return_index=True)[1]
    return _centres(edges, number, band[distinct], place[distinct])


def _runs(first: Array, last: Array) -> tuple[Array, Array]:
    """Which run each number is of, and the numbers: all whole ones from each first to its last."""
    lengths = last - first + 1
    run = np.repeat(np.arange(len(first)), lengths)
    return run, np.arange(len(run)) + (first - lengths.cumsum() + lengths)[run]


def _lattice(near: Array, reach: float, spacing: float, origin: Array) -> Array:
    """The points of a square lattice that are within about `reach` of some others, along each axis."""
    steps = np.arange(-(most := int(np.ceil(reach / spacing))), most + 1)
    nodes = np.unique(np.round((near - origin) / spacing).astype(np.int64), axis=0)
    for axis in np.eye(2, dtype=np.int64):
        nodes = pd.DataFrame((nodes[:, None] + steps[:, None] * axis).reshape(-1, 2)).drop_duplicates().to_numpy()
    return origin + spacing * nodes[np.lexsort(nodes.T)]


def own_mask(mask: pd.DataFrame, cell_area: Any, seasons: pd.Index, degrees: bool) -> tuple[pd.DataFrame, Array]:
    """A row for each cell with its covariates, and seasons × cells of their areas."""
    if "area" in mask and cell_area is not None:
        raise DataError("The mask has a column 'area', so leave out cell_area=.")
    keys = ["season"] * ("season" in mask) + ["x", "y"]
    if (again := mask.duplicated(keys)).any():
        raise DataError(f"row {plain(again.idxmax())!r} of the mask repeats an earlier cell.")
    cells = mask.drop(columns=["season", "area"], errors="ignore").drop_duplicates()
    if (again := cells.duplicated(["x", "y"])).any():
        raise DataError(f"row {plain(again.idxmax())!r} of the mask has other covariates than in an earlier season.")
    if "area" not in mask and cell_area is None:
        cell_area = _lattice_area(coordinates_of(cells), degrees)
    given = pd.to_numeric(mask["area"] if "area" in mask else pd.Series(cell_area, mask.index), errors="coerce")
    if (bad := ~(given.between(0, np.inf, inclusive="neither"))).any():
        where = f"row {plain(bad.idxmax())!r} of the mask" if "area" in mask else "cell_area"
        raise DataError(f"{where} must have an area above 0, in {'km²' if degrees else 'hectares'}.")
    area = np.zeros((len(seasons), len(cells)))
    if "season" not in mask:
        area[:] = given
    else:
        if ((season := seasons.get_indexer(mask["season"])) < 0).any():
            raise DataError(
                f"row {plain(mask.index[season.argmin()])!r} of the mask is for a season with no occasions."
            )
        area[season, mask.groupby(["x", "y"], sort=False).ngroup()] = given
        if (bare := ~area.any(axis=1)).any():
            raise DataError(f"The mask has no cell for season {plain(seasons[bare.argmax()])!r}.")
    _check_scale(coordinates_of(cells), area, degrees)
    return cells.set_axis(pd.RangeIndex(len(cells))), area


def _lattice_area(points: Array, degrees: bool) -> float:
    gaps = nearest(points, points, degrees, 2)[0]
    if degrees or not np.isclose(gaps, np.median(gaps), rtol=0.01).mean() > 0.9:
        raise DataError("The mask is not a square lattice in metres, so it needs cell_area= or a column 'area'.")
    return float(np.median(gaps)) ** 2 / HECTARE


def _check_scale(points: Array, area: Array, degrees: bool) -> None:
    """An area in the wrong unit would scale every density, and change nothing else."""
    implied = np.median(nearest(points, points, degrees, 2)[0]) ** 2 / (1 if degrees else HECTARE)
    if len(points) > 9 and not 1 / 30 < (given := np.median(area[area > 0])) / implied < 30:
        unit = "km²" if degrees else "hectares"
        raise DataError(f"The mask's cells have the area {given:.4g}, but their spacing makes it {implied:.4g} {unit}.")


def wider(geometry: Geometry, buffer: float) -> Geometry | None:
    """With all habitat within `buffer` of a detector. None if the mask has that already."""
    if geometry.habitat == "mask":
        return None
    own, spacing, degrees = geometry.points, geometry.spacing, geometry.degrees
    # Further than this, the cost is out of proportion, and the change has long shown.
    buffer = min(buffer, 2 * nearest(own, geometry.sites, degrees)[0].max() + spacing)
    points, area = around(geometry.sites, buffer, spacing, degrees, geometry.habitat, own[0])
    gap, cell = nearest(points, own, degrees)
    if not (new := gap > 0.75 * spacing).any():
        return None
    areas = np.c_[geometry.area, np.full((len(geometry.area), new.sum()), area)]
    return geometry.at(np.r_[own, points[new]], np.r_[geometry.cell_of, cell[new]], areas)


def finer(geometry: Geometry) -> Geometry:
    """With four points for each cell."""
    own, side = geometry.points, np.sqrt(geometry.area.max(axis=0) * (1 if geometry.degrees else HECTARE))[:, None]
    if geometry.degrees:
        side = np.degrees(side / RADIUS) / np.c_[np.cos(np.radians(own[:, 1])), np.ones(len(own))]
    points = np.vstack([own + side * corner / 4 for corner in [(-1, -1), (-1, 1), (1, -1), (1, 1)]])
    return geometry.at(points, np.tile(geometry.cell_of, 4), np.tile(geometry.area / 4, 4))
