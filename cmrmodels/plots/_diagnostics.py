"""Plots of a fit's residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cmrmodels._util import Array, check_choice, suggest
from cmrmodels.bayes import Posterior
from cmrmodels.data import contents
from cmrmodels.exceptions import ModelError
from cmrmodels.plots import _canvas
from cmrmodels.plots._canvas import GREY, text
from cmrmodels.plots._timeline import label_ticks

# The residual of a cell that expects less than this is far from normal, even if the model is right.
_SPARSE = 2.0
_NAMED = 3


def diagnostics(results: Any, kind: str = "residuals", *, ax: Any = None, x: str | None = None) -> Any:
    """Plot how the counts in the cells of ``results.residuals()`` differ from what the model expects.

    Residuals are deviance residuals, over the square root of the fit's c-hat. Cells that expect fewer than 2 units are
    grey, and stay out of the quantile plot. Up to three other cells with residuals beyond ±3 are named.

    Parameters
    ----------
    results : Results
    kind : {"residuals", "observed", "qq", "quantile"}
        Residuals against expected counts, observed against expected counts, or residuals against normal quantiles.
        The last plots ``results.quantile_residuals()`` against normal quantiles, in a band that holds each of them
        with a chance of 95%.
    ax : Axes, optional
    x : str, optional
        Plot the residuals against this column of ``residuals()`` instead, such as ``"released"``. Quantile
        residuals take ``"expected"`` or a covariate of the sites.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.CJS.from_formula("phi ~ flood", cmr.datasets.dippers()).fit()
    >>> cmr.plots.diagnostics(res, "observed").get_ylabel()
    'Observed count'
    """
    check_choice("kind", kind, ["residuals", "observed", "qq", "quantile"])
    if not callable(getattr(results, "residuals", None)):
        hint = "Pass its .model.fit()." if isinstance(results, Posterior) else "Of a model set, pass its .best."
        raise ModelError(f"Diagnostics need one fit, got a {type(results).__name__}. {hint}")
    if kind == "quantile":
        return _quantile(results, ax, x)
    if x is not None and kind != "residuals":
        raise ModelError(f"kind={kind!r} has its own horizontal axis, so it takes no x=.")
    cells = results.residuals()
    if x is not None and x not in cells:
        raise ModelError(f"The residuals have no column {x!r}. {suggest(x, cells.columns)}")
    residual, expected = cells["deviance"].to_numpy() / np.sqrt(results.c_hat), cells["expected"].to_numpy()
    ample = expected >= _SPARSE
    ax = _canvas.axes(ax, (7.0, 4.2))
    ax.set_ylabel("Deviance residual" + " / √ĉ" * (results.c_hat != 1))
    guide = {"color": GREY, "linewidth": 0.7, "zorder": 1}
    across, up = expected, residual
    if kind == "qq":
        across = np.full(len(cells), np.nan)
        across[ample] = special.ndtri((residual[ample].argsort().argsort() + 0.5) / ample.sum())
        ax.axline((0, 0), (1, 1), **guide)
        ax.set_xlabel("Normal quantile")
        _canvas.note(ax, f"without {(~ample).sum():,} cells that expect under {_SPARSE:g}" if not ample.all() else "")
    elif kind == "observed":
        up = cells["observed"].to_numpy()
        ax.plot(*[[0, max(up.max(), expected.max())]] * 2, **guide)
        _count_axis(ax, "y", "Observed count")
    else:
        for level in (-2, 0, 2):
            ax.axhline(level, linestyle=":" if level else "-", **guide)
        if x is not None:
            across = _places(ax, cells[x], results.model.data.times)
    if kind != "qq" and x is None:
        _count_axis(ax, "x", "Expected count")
    dots = {"linestyle": "none", "marker": "o", "markeredgewidth": 0, "rasterized": len(cells) > 5000}
    ax.plot(across[ample], up[ample], markersize=4.5, alpha=0.8, gid="cells", zorder=3, **dots)
    if kind != "qq" and not ample.all():
        faint = {"color": "0.7", "markersize": 3, "label": f"expects under {_SPARSE:g}"}
        ax.plot(across[~ample], up[~ample], gid="sparse", **faint, **dots)
    _name_worst(ax, cells, np.where(ample, np.abs(residual), 0), across, up)
    _canvas.legend(ax)
    return ax


def _quantile(results: Any, ax: Any, x: str | None) -> Any:
    table, units = results.quantile_residuals(), results.model.data.unit_data
    if x not in (None, "expected", *units):
        raise ModelError(f"x={x!r} is neither 'expected' nor a covariate of the sites. {suggest(x, units.columns)}")
    ax, residual = _canvas.axes(ax, (7.0, 4.2)), table["residual"].to_numpy()
    guide = {"color": GREY, "linewidth": 0.7, "zorder": 1}
    if x is None:
        rank, residual = np.arange(1, len(table) + 1), np.sort(residual)
        across = special.ndtri((rank - 0.5) / len(rank))
        band = (special.ndtri(special.betaincinv(rank, rank[::-1], q)) for q in (0.025, 0.975))
        ax.fill_between(across, *band, color="0.88", linewidth=0, gid="band")
        ax.axline((0, 0), (1, 1), **guide)
        ax.set_xlabel("Normal quantile")
    else:
        visited = np.repeat(np.arange(len(units)), contents(results.model.data).freq)
        visited = visited[(contents(results.model.data).symbols[visited] >= 0).any(axis=1)]
        across = _places(ax, table[x] if x == "expected" else units[x].iloc[visited], pd.Index([]))
        for level in (-2, 0, 2):
            ax.axhline(level, linestyle=":" if level else "-", **guide)
    ax.plot(
        across, residual, "o", markersize=4, markeredgewidth=0, alpha=0.8, gid="cells", rasterized=len(table) > 5000
    )
    ax.set_ylabel("Quantile residual of a site")
    return ax


def _count_axis(ax: Any, which: str, label: str) -> None:
    """Counts span orders of magnitude and include 0, so the axis is linear up to 1 and logarithmic beyond."""
    getattr(ax, f"set_{which}scale")("symlog", linthresh=1, linscale=0.5, subs=range(2, 10))
    axis = getattr(ax, f"{which}axis")
    axis.set_major_formatter("{x:,g}")
    axis.set_label_text(label)


def _places(ax: Any, column: pd.Series, times: pd.Index) -> Array:
    ax.set_xlabel(text(column.name))
    if column.dtype.kind in "iuf":
        return column.to_numpy(float)
    found = column.drop_duplicates().tolist()
    levels = [time for time in times if time in found] + [value for value in found if value not in times]
    label_ticks(ax, np.arange(len(levels)), levels)
    return pd.Index(levels, tupleize_cols=False).get_indexer(pd.Index(column))


def _name_worst(ax: Any, cells: pd.DataFrame, size: Array, across: Array, up: Array) -> None:
    labels, taken = cells.iloc[:, : cells.columns.get_loc("observed")], np.zeros(0)
    backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
    for row in (row for row in np.argsort(-size)[:_NAMED] if 3 < size[row] < np.inf):
        if (np.abs(taken - up[row]) < 0.04 * np.ptp(up[np.isfinite(up)])).any():
            continue
        taken = np.append(taken, up[row])
        left = across[row] >= np.nanmedian(across[size > 0])
        place = {"xytext": (-5 if left else 5, 0), "textcoords": "offset points", "ha": "right" if left else "left"}
        name = ", ".join(text(labels[column].iloc[row]) for column in labels)
        ax.annotate(
            name, (across[row], up[row]), va="center", bbox=backing, fontsize="x-small", in_layout=False, **place
        )
