"""The moves between states, as a diagram."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, suggest
from cmrmodels.core.model import likelihood_of
from cmrmodels.exceptions import ModelError
from cmrmodels.plots import _canvas, _rows
from cmrmodels.plots._canvas import GREY, text
from cmrmodels.plots._subject import Subject, models_of

# With more states than this the arrows hide each other, and a matrix is drawn.
_MOST_NODES = 3
_RADIUS, _BEND = 0.2, 0.2


def transitions(results: Any, *, ax: Any = None, at: Mapping[str, Any] | None = None, alpha: float = 0.05) -> Any:
    """Plot the chance of each move between states, with its interval. Each state shows the chance of staying.

    An arrow is as wide as its move is likely. An impossible move has none, and one that cannot be estimated is dotted.
    More than three states are drawn as a matrix.

    Parameters
    ----------
    results
        A fit, a model set or a posterior of `Multistate`.
    ax : Axes, optional
    at : mapping, optional
        One value for any variable of movement. Others are held at their means, first levels or the middle occasion,
        and the plot says where.
    alpha : float

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.Multistate.from_formula("psi ~ state:to - 1", cmr.datasets.colonies()).fit()
    >>> cmr.plots.transitions(res).get_title()
    'Movement (psi)'
    """
    models = models_of(results)
    moves = [own.name for model in models for own in likelihood_of(model).layout.components if "to" in own.axes.others]
    if not moves:
        raise ModelError("This model has no moves between states to plot. Those are in a fit of Multistate.")
    subject, states = Subject.of(results, moves[0]), models[0].data.states
    held = _held(subject, dict(at or {}))
    pairs = pd.MultiIndex.from_product([states, states], names=["state", "to"]).to_frame(index=False)
    table = subject.table(results, pairs.assign(**held), {"alpha": alpha})
    ax = _canvas.axes(ax, (6.4, 3.2 if len(states) == 2 else 6.0))
    (_diagram if len(states) <= _MOST_NODES else _matrix)(ax, states, table.set_index(["state", "to"]))
    ax.set_title(subject.title(False))
    values = (f"{name} = {float(f'{v:.3g}') if isinstance(v, float) else v}" for name, v in held.items())
    _canvas.note(ax, text("at " + ", ".join(values)) if held else "")
    _canvas.note(ax, "" if getattr(results, "converged", True) else "NOT CONVERGED")
    return ax


def _held(subject: Subject, at: dict[str, Any]) -> dict[str, Any]:
    names = [name for name, kind in subject.kinds.items() if kind != "axis"]
    for name, value in at.items():
        if name not in (*names, "time"):
            raise ModelError(f"at= names {name!r}, on which the plot does not depend. {suggest(name, names)}")
        if pd.api.types.is_list_like(value):
            raise ModelError(f"The diagram is for one value of {name!r}. For several, use plot({subject.name!r}).")
    rows = _rows.choose(subject, None, at).newdata
    return {} if rows is None else {name: rows[name].iloc[0] for name in rows if name in (*names, "time")}


def _label(row: pd.Series) -> str:
    if not row["estimable"]:
        return "?"
    interval = f"\n{row['lower']:.2f} to {row['upper']:.2f}" * bool(row["se"] != 0 and np.isfinite(row["lower"]))
    return f"{row['estimate']:.2f}{interval}"


def _diagram(ax: Any, states: list[str], table: pd.DataFrame) -> None:
    patches, size = _canvas.library("patches"), len(states)
    angles = np.pi * (1 if size == 2 else 0.5) - 2 * np.pi * np.arange(size) / size
    places: Array = np.c_[np.cos(angles), np.sin(angles)]
    nodes = [
        patches.Circle(xy, _RADIUS * 1.15, facecolor="0.95", edgecolor=f"C{i}", lw=2) for i, xy in enumerate(places)
    ]
    centred = {"ha": "center", "va": "center"}
    for i, state in enumerate(states):
        ax.add_patch(nodes[i])
        ax.annotate(text(state), places[i] + [0, 0.1], fontweight="bold", **centred)
        ax.annotate(_label(table.loc[state, state]), places[i] - [0, 0.06], fontsize="x-small", gid="stay", **centred)
        for j, to in enumerate(states):
            row = table.loc[state, to]
            if i == j or (row["estimate"] == 0 and row["se"] == 0):
                continue
            look = {"lw": 0.6 + 9 * row["estimate"]} if row["estimable"] else {"lw": 1, "linestyle": ":"}
            look |= {"arrowstyle": "-|>", "mutation_scale": 16, "color": f"C{i}", "shrinkA": 3, "shrinkB": 6}
            path = {"connectionstyle": f"arc3,rad={_BEND}", "patchA": nodes[i], "patchB": nodes[j], "gid": "move"}
            ax.add_patch(patches.FancyArrowPatch(places[i], places[j], joinstyle="miter", **look, **path))
            dx, dy = places[j] - places[i]
            spot = places[i] + (np.array([dx, dy]) + _BEND * np.array([dy, -dx])) / 2
            backing = {"facecolor": "white", "edgecolor": f"C{i}", "linewidth": 0.5, "boxstyle": "round,pad=0.2"}
            ax.annotate(_label(row), spot, fontsize="x-small", bbox=backing, **centred)
    (left, low), (right, high) = places.min(axis=0) - 0.35, places.max(axis=0) + 0.35
    ax.set(xlim=(left, right), ylim=(low - 0.1, high + 0.1), aspect="equal")
    ax.set_axis_off()


def _matrix(ax: Any, states: list[str], table: pd.DataFrame) -> None:
    values = table["estimate"].to_numpy().reshape(len(states), -1)
    ax.imshow(values, cmap="Blues", vmin=0, vmax=1)
    for (i, j), value in np.ndenumerate(values):
        label = _label(table.iloc[i * len(states) + j])
        shown = label if len(states) <= 7 else label.partition("\n")[0]
        ax.annotate(shown, (j, i), ha="center", va="center", fontsize="x-small", color="white" if value > 0.6 else GREY)
    ticks, labels = np.arange(len(states)), [text(state) for state in states]
    ax.set_xticks(ticks, labels, rotation=45, ha="right")
    ax.set(yticks=ticks, yticklabels=labels, xlabel="to", ylabel="state")
