"""The strip of the geological time scale below an axis of ages."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.text import Text

from cmrmodels.paleo import timescale
from cmrmodels.plots._canvas import margin, text

_ROW = 11  # points
_LEVELS = ["stage", "epoch", "period", "era"]


class _Name(Text):
    """A unit's name, cut to what fits the visible part of its box at whatever size and zoom it is drawn."""

    def __init__(self, name: str, base: float, top: float, height: float, color: str) -> None:
        super().__init__(0, height, ha="center", va="center_baseline", fontsize=7, color=color, in_layout=False)
        self._ends = sorted([base, top])
        words = name.split()
        initials = [f"{words[0][0]}. {words[1][:3]}", words[0][0]] if len(words) > 1 else []
        # Part of a number would read as another number.
        cuts = [] if any(symbol.isdigit() for symbol in name) else initials or [name[:4], name[:3], name[:2], name[:1]]
        self._forms = [text(form) for form in [name, *cuts]]

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        low, high = np.clip(self._ends, *sorted(ax.get_xlim()))
        room = np.ptp(ax.transData.transform([(low, 0), (high, 0)])[:, 0]) - renderer.points_to_pixels(2)
        self.set_x((low + high) / 2)
        for form in self._forms if room > renderer.points_to_pixels(6) else []:
            self.set_text(form)
            if self.get_window_extent(renderer).width <= room:
                super().draw(renderer)
                return


def draw_strip(ax: Any, bins: pd.DataFrame) -> None:
    """The data's own bins, above the next larger units of the chart. Drawing again replaces the strip."""
    for old in [child for child in ax.child_axes if child.get_label() == "timescale"]:
        old.remove()
    level = min(_LEVELS, key=lambda name: _mismatch(bins, timescale(name)))
    own = timescale(level)
    inside = pd.IntervalIndex.from_arrays(own["min_ma"], own["max_ma"]).get_indexer(bins["mid_ma"])
    rows = [bins.assign(color=np.append(own["color"].to_numpy(object), "0.9")[inside])]
    if level != "era":
        rows.append(timescale("era" if level == "period" else "period"))

    height = _ROW * len(rows)
    strip = margin(ax, 0, height, sharex=ax, label="timescale")
    strip.set_ylim(len(rows), 0)
    for number, units in enumerate(rows):
        spans = list(zip(units["min_ma"], units["max_ma"] - units["min_ma"], strict=True))
        strip.broken_barh(spans, (number, 1), facecolors=list(units["color"]), edgecolor="0.25", linewidth=0.3)
        for name, base, top, color in units[["max_ma", "min_ma", "color"]].itertuples():
            dark = np.dot(colors.to_rgb(color), [0.3, 0.59, 0.11]) < 0.48
            strip.add_artist(_Name(str(name), base, top, number + 0.5, "white" if dark else "black"))
    _lower_axis(ax, height)


def _lower_axis(ax: Any, points: float) -> None:
    """Move the ticks below the strip. Moving a spine resets them, so what a shared axis hides is hidden again."""
    shown = ax.xaxis.get_major_ticks()[0].label1.get_visible()
    ax.spines["bottom"].set_position(("outward", points))
    ax.tick_params(labelbottom=shown)
    if not shown:
        ax.set_xlabel("")


def _mismatch(bins: pd.DataFrame, units: pd.DataFrame) -> float:
    """How far the number of the chart's units within the study is from the number of its bins."""
    within = units["mid_ma"].between(bins["min_ma"].min(), bins["max_ma"].max()).sum()
    return abs(np.log(max(within, 0.5) / len(bins)))
