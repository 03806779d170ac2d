"""The tests of finds and of places: observed numbers against the intervals of simulated ones."""

from typing import Any

import numpy as np
import pandas as pd

from cmrmodels.classic import GofTest
from cmrmodels.exceptions import ModelError
from cmrmodels.plots import _canvas
from cmrmodels.plots._timeline import label_ticks

_DETAILS = {
    "found": "Taxa found",
    "first": "First appearances",
    "last": "Last appearances",
    "single": "Single-bin taxa",
    "occasions": "Detections on each occasion",
    "detectors": "Detections at each detector",
}


def goodness_of_fit(test: GofTest, *, figure: Any = None) -> Any:
    """Plot the test of finds or of places, with a panel for each part of it. The same as ``test.plot()``.

    Bars hold 95% of the simulated records. An observed number outside its bar is red.

    Parameters
    ----------
    test : GofTest
        What ``gof()`` gives for `BirthDeath` or a spatial family.
    figure : Figure or SubFigure, optional
        By default a new one.

    Returns
    -------
    dict
        The Axes of each part.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.BirthDeath.from_formula("extinction_rate ~ 1", cmr.datasets.twenty_taxa()).fit()
    >>> cmr.plots.goodness_of_fit(res.gof(seed=1))["gap length"].get_ylabel()
    'Gaps'
    """
    if not isinstance(test, GofTest):
        raise ModelError(f"This plots what gof() returns, but got a {type(test).__name__}.")
    if test.table.index.names != ["part", "class"] or test.details is None:
        raise ModelError(f"The test {test.name!r} has no plot. For the residuals of a fit see cmr.plots.diagnostics().")
    parts, details = (dict(list(own.groupby(level="part", sort=False))) for own in (test.table, test.details))
    figure, columns = _canvas.figure(figure, (12.0, 8.5)), len(details) // 2
    above, below = figure.add_gridspec(2, height_ratios=[1, 2])
    top = above.subgridspec(1, len(parts), width_ratios=[len(rows) + 1 for rows in parts.values()]).subplots()
    axes = dict(
        zip([*parts, *details], [*top, *below.subgridspec(2, columns).subplots(sharex=columns > 1).flat], strict=True)
    )
    for part, rows in parts.items():
        ax, labels = axes[part], rows.index.get_level_values("class")
        _compare(ax, rows)
        if labels[0]:
            ax.set_xticks(np.arange(len(rows)), labels, fontsize="x-small", rotation=90 * ("distance" in part))
            ax.set(xlabel=part.capitalize(), ylabel={"gap length": "Gaps", "range length": "Taxa"}.get(part, "Cases"))
            # On a scale of roots, chance moves large and small counts about equally far.
            ax.set_yscale("function", functions=(lambda y: np.sign(y) * np.abs(y) ** 0.5, lambda y: y * np.abs(y)))
            ax.set_ylim(0, 1.15 * max(rows["upper"].max(), rows["observed"].max(), 1))
        else:
            ax.set(xticks=[], xlabel="\n".join(part.capitalize().rsplit(" ", 1)))
    for number, (part, rows) in enumerate(details.items()):
        _compare(axes[part], rows)
        axes[part].set_ylabel(_DETAILS[part])
        if number >= columns or columns == 1:
            label_ticks(axes[part], np.arange(len(rows)), rows.index.get_level_values(1))
    figure.legend(*top[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(_canvas.text(repr(test)), fontsize="medium")
    return axes


def _compare(ax: Any, rows: pd.DataFrame) -> None:
    x, observed, lower, upper = np.arange(len(rows)), *(rows[c].to_numpy() for c in ("observed", "lower", "upper"))
    ax.bar(x, upper - lower, 0.7, lower, color="C0", alpha=0.3, label="95% of simulated records", gid="interval")
    ax.hlines(rows["expected"], x - 0.35, x + 0.35, color="C0", label="expected", gid="expected")
    outside, dots = (observed < lower) | (observed > upper), {"linestyle": "none", "markersize": 4}
    ax.plot(x[~outside], observed[~outside], marker="o", color="0.15", label="observed", gid="observed", **dots)
    ax.plot(x[outside], observed[outside], marker="D", color="C3", label="outside", gid="outside", **dots)
    ax.use_sticky_edges = False
    ax.set_xlim(-0.7, len(rows) - 0.3)
    ax.spines[["top", "right"]].set_visible(False)
