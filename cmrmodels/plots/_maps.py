"""Maps of a spatial survey: the detections, the density and the centres."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, suggest
from cmrmodels.bayes import Posterior
from cmrmodels.data import Captures, Contents, Geometry, contents
from cmrmodels.exceptions import ModelError
from cmrmodels.plots import _canvas
from cmrmodels.plots._canvas import GREY, text
from cmrmodels.plots._subject import models_of

_SIZE = (6.8, 5.6)
# A map is cut elsewhere than at the date line only where this many degrees of longitude have no cell.
_SEAM = 45
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2


def spatial_data(source: Any) -> tuple[Contents, Geometry]:
    """Of captures, or of anything that was fitted to them."""
    models = [] if hasattr(source, "n_occasions") else models_of(source)
    data = models[0].data if models else source
    if not isinstance(data, Captures) or (held := contents(data)).geometry is None:
        raise ModelError("This plot is for Captures, or a fit of Spatial or SpatialJollySeber.")
    return held, held.geometry


def _seasons(held: Contents, season: Any) -> Array:
    """Which are to be shown."""
    labels = list(pd.Index(held.season_labels))
    if season is not None and season not in labels:
        raise ModelError(f"There is no season {season!r}. The seasons are {listing(labels)}.")
    return np.array([season is None or label == season for label in labels])


def _on_map(geometry: Geometry, points: Array) -> Array:
    """With longitudes that run on past 180, if the mask lies across the date line."""
    if not geometry.degrees:
        return points
    lon = np.sort((geometry.points[:, 0] + 180) % 360 - 180)
    gaps = np.diff(lon, append=lon[0] + 360)
    west = lon[gaps.argmax()] + gaps.max() / 2 if gaps.max() > max(gaps[-1], _SEAM) else -180
    return np.c_[west + (points[:, 0] - west) % 360, points[:, 1]]


def _squares(geometry: Geometry, cells: Any, **style: Any) -> Any:
    points = _on_map(geometry, geometry.points[cells])
    sides = np.sqrt(geometry.area.max(axis=0)[cells] / np.median(geometry.area[geometry.area > 0]))
    stretch = np.c_[1 / np.cos(np.radians(points[:, 1])), np.ones(len(points))] if geometry.degrees else np.ones((1, 2))
    corners = points[:, None] + _CORNERS * (geometry.side_in_coordinates * sides[:, None] * stretch)[:, None]
    return _canvas.library("collections").PolyCollection(corners, antialiased=False, rasterized=True, zorder=0, **style)


def _base(ax: Any, held: Contents, geometry: Geometry, season: Any, title: str, cells: Any = None) -> Any:
    """Axes with the mask, or these `cells` in its place, and the detectors that were set."""
    shown, wide = _seasons(held, season), geometry.degrees and np.ptp(_on_map(geometry, geometry.points)[:, 0]) > 90
    ax = _canvas.axes(ax, (9.0, 4.8) if wide else _SIZE, layout="compressed")
    if cells is None:
        cells = _squares(
            geometry, geometry.area[shown].any(axis=0), facecolor="0.93", edgecolor="0.93", linewidth=0.3, gid="mask"
        )
    ax.add_collection(cells)
    sites = _on_map(geometry, geometry.sites[geometry.usage[shown[held.season_of]].any(axis=0)])
    ax.plot(*sites.T, "+", color="0.1", markersize=4, markeredgewidth=0.7, zorder=2, gid="detectors", label="detector")
    middle = np.radians(np.median(geometry.points[:, 1]))
    ax.set_aspect(1 / max(np.cos(middle), 0.3) if geometry.degrees else 1)
    ax.set(xlabel="Longitude" if geometry.degrees else "x (m)", ylabel="Latitude" if geometry.degrees else "y (m)")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(axis="x", nbins=6)
    ax.set_title(text(title + f", season {season}" * (season is not None and len(shown) > 1)))
    ax.autoscale_view()
    return ax


def captures(data: Any, *, season: Any = None, ax: Any = None) -> Any:
    """Map the detections on their detectors. A line joins those of one unit in one season, in their order.

    Each unit is set a little off the detectors, so that they do not hide each other. The mask is grey.

    Parameters
    ----------
    data : Captures, or a fit to them
    season : label, optional
        By default all.
    ax : Axes, optional

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.plots.captures(cmr.datasets.trapping_grid()).get_xlabel()
    'x (m)'
    """
    held, geometry = spatial_data(data)
    ax = _base(ax, held, geometry, season, "Detections")
    unit, occasion, detector, _ = geometry.detections(held.places)
    period = np.asarray(held.season_of)[occasion]
    unit, period, detector = (own[_seasons(held, season)[period]] for own in (unit, period, detector))
    gaps = np.linalg.norm(geometry.sites[:, None] - geometry.sites[:200], axis=2)
    reach = (
        0.22 * np.median(np.where(gaps > 0, gaps, np.inf).min(axis=0)) if gaps.any() else geometry.side_in_coordinates
    )
    # Steps of the golden angle spread the units evenly around a detector.
    points = _on_map(geometry, geometry.sites[detector]) + reach * np.c_[np.cos(2.4 * unit), np.sin(2.4 * unit)]
    colours = np.array([f"C{own % 10}" for own in unit])
    joined = np.flatnonzero((np.diff(unit) == 0) & (np.diff(period) == 0))
    joined = joined[~(geometry.degrees & (np.abs(np.diff(points[:, 0]))[joined] > 180))]
    tracks = np.stack([points[joined], points[joined + 1]], axis=1)
    faint = min(0.7, 200 / max(len(joined), 1)) + 0.05
    ax.add_collection(
        _canvas.library("collections").LineCollection(
            tracks, colors=colours[joined], linewidth=0.8, alpha=faint, gid="tracks"
        )
    )
    ax.scatter(*points.T, 12, colours, linewidths=0, zorder=3, gid="detections")
    _canvas.key(ax, "detection, with a\ncolour for each unit", marker="o", markersize=3.5)
    _canvas.legend(ax, outside=True)
    return ax


def density(results: Any, *, season: Any = None, at: Mapping[str, Any] | None = None, ax: Any = None) -> Any:
    """Map the density of centres that the model expects in each cell of the mask.

    Far from the detectors it rests on the formula for ``D`` alone. For its intervals see ``predict("D")``.

    Parameters
    ----------
    results
        A fit, a model set or a posterior with ``D`` in its formula.
    season : label, optional
        By default the first.
    at : mapping, optional
        One group of units, such as ``{"sex": "F"}``. By default their densities are added up.
    ax : Axes, optional

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.Spatial.from_formula("D ~ forest", cmr.datasets.trapping_grid()).fit()
    >>> cmr.plots.density(res).get_title()
    'Density of centres'
    """
    held, geometry = spatial_data(results)
    if not all("D" in model.formulas for model in models_of(results)):
        raise ModelError("Without D in the formula density is the same everywhere. Plot 'D' or 'centres' instead.")
    season = pd.Index(held.season_labels).tolist()[0] if season is None else season
    cells = geometry.area[_seasons(held, season)][0] > 0
    quick = {} if isinstance(results, Posterior) else {"interval": "wald"}
    known = results.predict("D", **quick)
    groups = known[[name for name in known if name in held.units]].drop_duplicates()
    for name, value in (at or {}).items():
        if name not in groups or not (groups[name] == value).any():
            raise ModelError(f"D has no group with {name} = {value!r}. {suggest(name, groups.columns)}")
        groups = groups[groups[name] == value]
    rows = geometry.mask[cells].assign(season=season, cell=np.flatnonzero(cells))
    each = groups.to_dict("records") if len(groups.columns) else [{}]
    values = sum(results.predict("D", rows.assign(**own), **quick)["estimate"].to_numpy() for own in each)
    surface = _squares(
        geometry,
        cells,
        array=values,
        cmap="YlGn",
        clim=(0, 1.15 * np.nanmax(values)),
        edgecolor="face",
        linewidth=0.3,
        gid="density",
    )
    ax = _base(ax, held, geometry, season, "Density of centres", surface)
    ax.figure.colorbar(surface, ax=ax, label=f"Units per {geometry.units[1]}", shrink=0.8)
    return ax


def centres(results: Any, *, season: Any = None, ax: Any = None) -> Any:
    """Map where the centre of each unit is expected to be, given its detections, with bars of one standard error.

    In an open population it is the centre in the last season in which the unit was detected.

    Parameters
    ----------
    results
        A fit, a model set or a posterior.
    season : label, optional
        Only the units that were last detected in it.
    ax : Axes, optional

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.Spatial.from_formula("D ~ 1", cmr.datasets.trapping_grid()).fit()
    >>> cmr.plots.centres(res).get_title()
    'Centres of the detected units'
    """
    models_of(results)
    held, geometry = spatial_data(results)
    ax, table = _base(ax, held, geometry, season, "Centres of the detected units"), results.derived("centre")
    last = held.n_occasions - 1 - (held.symbols[:, ::-1] > 0).argmax(axis=1)
    shown = _seasons(held, season)[np.asarray(held.season_of)[last]]
    x, y = (table[table["coordinate"] == axis][shown] for axis in "xy")
    bars = {"xerr": x["se"], "yerr": y["se"], "ecolor": GREY, "elinewidth": 0.4}
    points = _on_map(geometry, np.c_[x["estimate"], y["estimate"]])
    ax.errorbar(*points.T, fmt="o", markersize=3.5, color="C3", zorder=3, gid="centres", **bars)
    _canvas.key(ax, "centre ± 1 SE", marker="o", markersize=3.5, color="C3")
    _canvas.legend(ax, outside=True)
    return ax
