"""Where the detectors were and when they were set, and where the units' centres can be."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cmrmodels._util import Array
from cmrmodels.exceptions import DataError

Detector = Literal["multi", "single", "proximity", "count"]
# The Earth's mean radius, in km.
RADIUS = 6371.0088
# Square metres in a hectare.
HECTARE = 10_000
# What a fit holds for each pair of a detector and a cell, and with movement for each of two cells.
_BYTES, _BYTES_BETWEEN = 500, 80
# A lattice may have this many places for each cell that the mask has.
_SPARSEST = 8
# The memory that is assumed if the system does not say.
_MEMORY = 8e9


def refuse_too_large(cells: float, spacing: float, unit: str, partners: float | None) -> None:
    """A fit needs memory for every pair of a cell and one of `partners`, or if that is None for every two cells."""
    each = _BYTES if partners else _BYTES_BETWEEN
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    except (AttributeError, ValueError, OSError):
        memory = _MEMORY / 2
    most = np.sqrt(memory / each) if partners is None else memory / each / max(partners, 10)
    if cells > most:
        enough = 1.1 * spacing * np.sqrt(cells / most)
        raise DataError(
            f"A mask of {cells:,.0f} cells would need about {cells * (partners or cells) * each / 1e9:,.0f} GB, which "
            f"is more than half of this machine's memory. A spacing of {float(f'{enough:.2g}'):g} {unit} would do, in "
            f"place of {spacing:.3g}. One of up to half of sigma loses nothing."
        )


def in_space(points: Array, degrees: bool) -> Array:
    """Coordinates in which distances are straight: the same, or for longitude and latitude three in km."""
    if not degrees:
        return points
    lon, lat = np.radians(points).T
    return RADIUS * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def _along_surface(chord: Array, degrees: bool) -> Array:
    return 2 * RADIUS * np.arcsin(np.minimum(chord / (2 * RADIUS), 1)) if degrees else chord


def distances_between(first: Array, second: Array, degrees: bool) -> Array:
    """Straight ones, or for degrees those along great circles in km."""
    return _along_surface(cdist(in_space(first, degrees), in_space(second, degrees)), degrees)


def nearest(points: Array, among: Array, degrees: bool, rank: int = 1) -> tuple[Array, Array]:
    """For each point, the distance to the nearest of some others and its number. With `rank` 2, the next nearest."""
    chord, number = KDTree(in_space(among, degrees)).query(in_space(points, degrees), [rank])
    return _along_surface(chord[:, 0], degrees), number[:, 0]


def coordinates_of(table: pd.DataFrame) -> Array:
    return np.column_stack([table["x"].to_numpy(float), table["y"].to_numpy(float)])


@dataclass(frozen=True, eq=False)
class Geometry:
    """The detectors and the mask. Lengths are in metres and areas in hectares, or with `degrees` in km and km².

    Attributes
    ----------
    detector : {"multi", "single", "proximity", "count"}
    usage : array
        Occasions × detectors: the effort, with 0 where one was not set.
    points : array
        Cells × 2: the coordinates of the places over which a unit's centre is summed.
    cell_of : array of int
        Each point's level of the axis ``cell``. They differ where a wider or a finer mask is tried.
    area : array
        Seasons × cells, with 0 where a cell is not in that season's mask.
    distances : array
        Detectors × cells.
    regions : array
        Regions × cells: the share of each cell inside those for which a total is wanted.
    """

    detector: Detector
    detectors: pd.DataFrame
    usage: Array
    mask: pd.DataFrame
    area: Array
    degrees: bool
    points: Array
    cell_of: Array
    # Where a wider mask may go: anywhere, within a polygon that is given as well-known text, or if "mask" nowhere.
    habitat: str | None = None
    given_distances: Array | None = None
    chosen_regions: Array | None = None

    @cached_property
    def sites(self) -> Array:
        """Detectors × 2: their coordinates."""
        return coordinates_of(self.detectors)

    @cached_property
    def distances(self) -> Array:
        given = self.given_distances
        return distances_between(self.sites, self.points, self.degrees) if given is None else given

    @cached_property
    def _lattice(self) -> list[tuple[Array, Array]] | None:
        """The distinct x and y, and which each cell has, if the cells fill a fair part of the grid of those."""
        axes = [np.unique(own.round(6), return_inverse=True) for own in self.points.T]
        return None if self.degrees or len(axes[0][0]) * len(axes[1][0]) > _SPARSEST * len(self.points) else axes

    @cached_property
    def steps(self) -> tuple[list[Array], Array]:
        """The squared distances between cells, as `smoother` takes them."""
        if self._lattice is None:
            return [self.distances_from(np.arange(len(self.points))) ** 2], np.arange(len(self.points))
        (x, column), (y, row) = self._lattice
        return [(own[:, None] - own) ** 2 for own in (x, y)], column * len(y) + row

    def distances_from(self, cells: Array) -> Array:
        """From each of these cells to all."""
        return distances_between(self.points[cells], self.points, self.degrees)

    @property
    def regions(self) -> Array:
        return np.ones((1, len(self.points))) if self.chosen_regions is None else self.chosen_regions

    @property
    def spacing(self) -> float:
        """The side of a typical cell."""
        return float(np.sqrt(np.median(self.area[self.area > 0]) * (1 if self.degrees else HECTARE)))

    @property
    def side_in_coordinates(self) -> float:
        """The same in metres, or in degrees of latitude."""
        return float(np.degrees(self.spacing / RADIUS)) if self.degrees else self.spacing

    @property
    def units(self) -> tuple[str, str]:
        """Of length and of area."""
        return ("km", "km²") if self.degrees else ("m", "ha")

    def check_memory(self, movement: bool = False) -> None:
        """Refuse a mask that is too large to fit with, or with `movement` too large for the steps between its cells."""
        partners = None if movement and self._lattice is None else len(self.detectors)
        refuse_too_large(len(self.points), self.spacing, self.units[0], partners)

    def at(self, points: Array, cell_of: Array, area: Array) -> Self:
        """With other points in place of the mask's own, each of which has the covariates of one of its cells."""
        return replace(self, points=points, cell_of=cell_of, area=area)

    def detections(self, places: sparse.csr_array) -> tuple[Array, Array, Array, Array]:
        """The row, the occasion, the detector and the number of each entry of a matrix of places."""
        occasion, detector = np.divmod(places.indices, len(self.detectors))
        return np.repeat(np.arange(places.shape[0]), np.diff(places.indptr)), occasion, detector, places.data

    def totals(self, places: sparse.csr_array) -> Array:
        """Rows × occasions: the detections at all detectors together."""
        (row, occasion, _, number), shape = self.detections(places), (places.shape[0], len(self.usage))
        return np.bincount(row * shape[1] + occasion, number, shape[0] * shape[1]).reshape(shape).astype(np.int64)

    def kept(self, places: sparse.csr_array, occasions: Array) -> sparse.csr_array:
        """The places on the occasions that are flagged, as rows × occasions."""
        row, occasion, _, number = self.detections(places)
        keep = occasions[row, occasion]
        return sparse.csr_array((number[keep], (row[keep], places.indices[keep])), places.shape)

    def spread(self, places: sparse.csr_array, season: Array) -> float:
        """The pooled standard deviation, along one axis, of a unit's detections in a season. 0 if none moved."""
        row, occasion, detector, number = self.detections(places)
        group = np.unique(row * len(season) + season[occasion], return_inverse=True)[1]
        where, size = in_space(self.sites, self.degrees)[detector], np.bincount(group, number)
        where = where - where[np.unique(group, return_index=True)[1]][group]
        squares = sum(number @ own**2 - (np.bincount(group, number * own) ** 2 / size).sum() for own in where.T)
        return float(np.sqrt(squares / max(2 * (size - 1).sum(), 1)))


def key_of(places: sparse.csr_array) -> Array:
    """A whole number for each row, which is the same only for the same places."""
    weights = np.random.RandomState(0).randint(2**62, size=places.shape[1], dtype=np.int64)
    return places.astype(np.int64) @ weights
