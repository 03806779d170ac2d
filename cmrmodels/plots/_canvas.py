"""What all plots share: the axes, labels that stay text, colours and the legend."""

import re
from typing import Any

import numpy as np

from cmrmodels._util import import_extra, plain
from cmrmodels.exceptions import ModelError

GREY = "0.35"
_OWN = "cmrmodels"
_NOTE = 9  # points


def library(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "plot")


def axes(ax: Any, size: tuple[float, float] = (7.0, 4.2), layout: str = "constrained") -> Any:
    """The user's axes, or those of a new figure. Axes of a fixed aspect need the layout "compressed"."""
    if ax is None:
        ax = own_axes(figure(None, size, layout))
    elif not isinstance(ax, library("axes").Axes):
        raise ModelError(f"ax must be one matplotlib Axes, got a {type(ax).__name__}. From several, pass ax=axes[0].")
    return ax


def figure(given: Any, size: tuple[float, float], layout: str = "constrained") -> Any:
    """The user's figure, or a new one."""
    if given is None:
        return library("pyplot").figure(figsize=size, layout=layout)
    if not isinstance(given, library("figure").FigureBase):
        raise ModelError(
            f"This plot has several panels, so it needs a matplotlib Figure, got a {type(given).__name__}."
        )
    return given


def own_axes(figure: Any, *place: Any, **options: Any) -> Any:
    """Axes that span a figure with constrained layout, and so have room for a legend beside them."""
    ax = figure.add_subplot(*place, label=_OWN, **options)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: Any) -> str:
    """A user's label as matplotlib must be given it, to show it as it is."""
    value = plain(value)
    shown = f"{value:.6g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")
    # Dollars would start mathematics, and a leading underscore would keep a label out of the legend.
    return re.sub(r"^_", " _", shown.replace("$", r"\$"))


def shifted(ax: Any, points: float) -> Any:
    """The data's coordinates moved sideways on the page, so that series can stand side by side at their true values."""
    return ax.transData + library("transforms").ScaledTranslation(points / 72, 0, ax.figure.dpi_scale_trans)


def include(ax: Any, x: Any, y: Any) -> None:
    """Widen the view to hold these points. Limits that the user has set stay."""
    points = np.column_stack(np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float)))
    ax.update_datalim(points[np.isfinite(points).all(axis=1)])
    ax.autoscale_view()


def key(ax: Any, label: str, **style: Any) -> None:
    """An entry for the legend, once however often the axes are drawn on."""
    if label not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], label=label, **{"color": GREY, "linestyle": "none", **style}, gid="key")


def legend(ax: Any, outside: bool = False) -> None:
    """Beside the axes where there is room, and where it must be `outside` since a map leaves none."""
    entries = sorted(zip(*ax.get_legend_handles_labels(), strict=True), key=lambda entry: entry[0].get_gid() == "key")
    if entries:
        # Inside the axes a legend needs its frame, or its markers would pass for estimates.
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        place = beside if outside or ax.get_label() == _OWN or len(entries) > 6 else {"loc": "best"}
        ax.legend(*zip(*entries, strict=True), fontsize="small", **place)


def note(ax: Any, message: str) -> None:
    """What a reader must know to read the plot, above its right corner. Later notes join earlier ones."""
    if not message:
        return
    for old in (own for own in ax.texts if own.get_gid() == "note"):
        if message not in old.get_text():
            old.set_text(f"{old.get_text()}; {message}")
        return
    # matplotlib lifts a title clear of inset axes, but not of text.
    margin(ax, 1, _NOTE, label="note")
    place = {"xytext": (0, 2), "textcoords": "offset points", "ha": "right", "va": "bottom"}
    ax.annotate(message, (1, 1), xycoords="axes fraction", fontsize="x-small", color=GREY, gid="note", **place)


def margin(ax: Any, side: int, points: float, **options: Any) -> Any:
    """Bare axes of a fixed height, just below (`side` 0) or above (1) these."""
    transforms = library("transforms")
    scale = transforms.Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans
    up = scale + transforms.ScaledTranslation(0, side, ax.transAxes)
    place = transforms.blended_transform_factory(ax.transAxes, up)
    inset = ax.inset_axes([0, (side - 1) * points, 1, points], transform=place, navigate=False, **options)
    inset.set_axis_off()
    return inset
