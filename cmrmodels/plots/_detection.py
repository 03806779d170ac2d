"""How detection falls off with distance."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, suggest
from cmrmodels.exceptions import ModelError
from cmrmodels.plots import _canvas
from cmrmodels.plots._canvas import text
from cmrmodels.plots._maps import spatial_data
from cmrmodels.plots._subject import Subject

# A variable with more levels than this is held at one of them.
_MOST_LEVELS = 4


def detection_function(
    results: Any, *, at: Mapping[str, Any] | None = None, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Plot the probability of detection on one occasion, or its hazard, against the distance from a unit's centre.

    It is for one detector with an effort of 1, and in the case of traps for one that has no rivals.

    Parameters
    ----------
    results : Results
        A fit of `Spatial` or `SpatialJollySeber`.
    at : mapping, optional
        A value, or a list of values, for any variable of detection or of sigma. Others with few levels each make a
        curve, and the rest are held at their middle values.
    alpha : float
    ax : Axes, optional

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.Spatial.from_formula("g0 ~ seen", cmr.datasets.trapping_grid()).fit()
    >>> cmr.plots.detection_function(res).get_xlabel()
    'Distance from the centre (m)'
    """
    unit = spatial_data(results)[1].units[0]
    if not hasattr(results, "delta_method") or not hasattr(results, "model"):
        raise ModelError("The detection function is that of one fit. Of a model set, pass its .best.")
    height, power = "g0" if "g0" in results.model.formulas else "lambda0", results.model.power
    values = _values([Subject.of(results, name) for name in (height, "sigma")], dict(at or {}))
    rows = pd.DataFrame(itertools.product(*values.values()), columns=list(values))
    rows = rows[rows["seen"] >= rows["seen_here"]] if {"seen", "seen_here"} <= {*rows} else rows
    newdata = rows if values else None
    sigma = results.predict("sigma", newdata, interval="wald")["estimate"].max()
    distance = np.linspace(0, (3.5 if power == 2 else 6) * sigma, 80)

    def curves(estimates: Any) -> Array:
        top, scale = (estimates.predict(name, newdata)["estimate"].to_numpy()[:, None] for name in (height, "sigma"))
        return (top * np.exp(-((distance / scale) ** power) / power)).ravel()

    table = results.delta_method(curves, scale="logit" if height == "g0" else "log", alpha=alpha)
    ax, varied = _canvas.axes(ax), [name for name, own in values.items() if len(own) > 1]
    for number, row in enumerate(rows.to_dict("records") or [{}]):
        own, label = table.iloc[number * len(distance) :][: len(distance)], _words({name: row[name] for name in varied})
        [line] = ax.plot(distance, own["estimate"], label=label or None, gid="estimate")
        ax.fill_between(distance, own["lower"], own["upper"], color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel=f"Distance from the centre ({unit})", xlim=(0, distance[-1]), ylim=(0, None))
    ax.set_ylabel(f"{'Probability' if height == 'g0' else 'Hazard'} of detection on one occasion")
    held = {name: own[0] for name, own in values.items() if len(own) == 1}
    _canvas.note(ax, f"at {_words(held)}" if held else "")
    _canvas.note(ax, "" if results.converged else "NOT CONVERGED")
    _canvas.legend(ax)
    return ax


def _words(values: dict[str, Any]) -> str:
    return ", ".join(f"{text(name)} = {text(value)}" for name, value in values.items())


def _values(subjects: list[Subject], at: dict[str, Any]) -> dict[str, list[Any]]:
    levels = {name: list(own.levels[name]) for own in subjects for name in own.kinds if name in own.fixed_terms}
    for name in at.keys() - levels.keys():
        raise ModelError(f"at= names {name!r}, on which detection does not depend. {suggest(name, levels)}")
    found = {name: own if len(own) <= _MOST_LEVELS else [own[len(own) // 2]] for name, own in levels.items()}
    return found | {name: list(own) if pd.api.types.is_list_like(own) else [own] for name, own in at.items()}
