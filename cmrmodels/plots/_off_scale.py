"""Telling the reader of estimates that lie above the view."""

from typing import Any

import numpy as np
from matplotlib.text import Text

from cmrmodels._util import Array


class OffScale(Text):
    """Writes the highest estimate that is above the view, whatever the view is when the figure is drawn."""

    def __init__(self, ax: Any, x: Array, estimate: Array, color: Any) -> None:
        super().__init__(color=color, fontsize="x-small", va="top", in_layout=False, gid="off scale", zorder=6)
        self._points, self._line = (x, estimate), sum(isinstance(own, OffScale) for own in ax.texts)
        self.set_transform(ax.get_xaxis_transform())

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        (x, estimate), (left, right) = self._points, ax.get_xlim()
        across = (x - left) / (right - left)
        above = np.flatnonzero(np.isfinite(estimate) & (estimate > max(ax.get_ylim())) & (across >= 0) & (across <= 1))
        self.set_text("")
        if len(above):
            top = above[estimate[above].argmax()]
            self.set_text(f" ↑ {f'{len(above)} values, to ' * (len(above) > 1)}{estimate[top]:.3g} ")
            self.set_position((x[top], 1 - renderer.points_to_pixels(2 + 9 * self._line) / ax.bbox.height))
            self.set_horizontalalignment("right" if across[top] > 0.5 else "left")
            super().draw(renderer)
