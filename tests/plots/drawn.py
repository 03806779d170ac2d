"""Reading back what is on a plot."""

import numpy as np


def series(ax):
    """The lines of the estimates, in the order in which they were drawn."""
    return [line for line in ax.lines if line.get_gid() is None]


def parts(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def points(ax, gid):
    return np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in parts(ax, gid))])


def bars(ax, number=0):
    """The place, lower end and upper end of each of a series' intervals."""
    return np.array([[low[0], low[1], high[1]] for low, high in parts(ax, "bars")[number].get_segments()])


def legend(ax):
    return [] if ax.get_legend() is None else [text.get_text() for text in ax.get_legend().get_texts()]


def note(ax):
    return "".join(text.get_text() for text in parts(ax, "note"))


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]
