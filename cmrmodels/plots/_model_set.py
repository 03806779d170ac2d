"""A model set: its weights, or an average over its models."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cmrmodels.exceptions import ModelError
from cmrmodels.inference.selection import ModelSet
from cmrmodels.plots import _canvas
from cmrmodels.plots._estimates import estimates, plot

_LONGEST_NAME = 70


def model_set(
    model_set: ModelSet,
    name: str | Sequence[str] | None = None,
    *,
    ax: Any = None,
    most: int | None = None,
    **options: Any,
) -> Any:
    """Plot the weights of a set's models, or with `name` an average over them.

    Parameters
    ----------
    model_set : ModelSet
    name : str or list of str, optional
        The parameters or derived quantities to average.
    ax : Axes, optional
    most : int, optional
        How many of the best models to show. For weights 15 by default, and the others share one bar. Behind an average
        none by default; those asked for are thin lines.
    **options
        For an average, those of `estimates`. For weights, properties of matplotlib's bars.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> fits = cmr.fit_set(cmr.CJS, {"phi": ["1", "flood", "time"]}, cmr.datasets.dippers())
    >>> cmr.plots.model_set(fits).get_xlabel()
    'AICc weight'
    >>> cmr.plots.model_set(fits, "phi", most=3).get_ylabel()
    'Survival (phi)'
    """
    if not isinstance(model_set, ModelSet):
        raise ModelError(
            f"This needs a ModelSet, got a {type(model_set).__name__}. For one fit, use plots.estimates()."
        )
    if most is not None and (not isinstance(most, int | np.integer) or most < (name is None)):
        raise ModelError(f"most must be a number of models, got {most!r}.")
    if name is None:
        return _weights(model_set, ax, most or 15, options)
    if not most:
        return estimates(model_set, name, ax=ax, **options)
    behind = [model_set[own] for own in model_set.weights.index[:most]]
    known = {key: options.pop(key) for key in ("x", "at", "by", "alpha", "timescale") if key in options}
    return plot(model_set, name, ax, options, behind, **known)


def _weights(fits: ModelSet, ax: Any, most: int, style: dict[str, Any]) -> Any:
    table = fits.table().dropna(subset="weight")
    criterion = table.columns[table.columns.get_loc("delta") - 1].upper().replace("AICC", "AICc")
    shown, rest = table.head(most), table.iloc[most:]
    names = [_canvas.text(_shortened(name)) for name in shown["model"]]
    weights = list(shown["weight"])
    remarks = [f"{weight:.2f}   Δ {delta:,.1f}" for weight, delta in zip(weights, shown["delta"], strict=True)]
    if len(rest):
        names.append(f"{len(rest):,} more")
        weights.append(rest["weight"].sum())
        remarks.append(f"{weights[-1]:.2f}")
    ax = _canvas.axes(ax, (max(6.5, 4 + 0.07 * max(map(len, names))), 1.2 + 0.3 * len(names)))
    bars = ax.barh(np.arange(len(names)), weights, **{"height": 0.7} | style)
    if len(rest):
        bars[-1].set_facecolor("0.7")
    ax.bar_label(bars, remarks, padding=4, fontsize="small", color=_canvas.GREY)
    ax.set_yticks(np.arange(len(names)), names, fontsize="small")
    ax.set(xlabel=f"{criterion} weight", xlim=(0, 1.3 * max(weights)), ylim=(len(names) - 0.4, -0.6))
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(1, 1.3 * max(weights))])
    if fits.failures:
        ax.set_xlabel(f"{criterion} weight ({len(fits.failures):,} more could not be fitted)")
    return ax


def _shortened(name: str) -> str:
    """Formulas differ at either end, so a long one is broken between parameters rather than cut."""
    middle = min(
        (at for at in range(len(name)) if name.startswith(", ", at)), key=lambda at: abs(2 * at - len(name)), default=0
    )
    return f"{name[: middle + 1]}\n{name[middle + 2 :]}" if len(name) > _LONGEST_NAME and middle else name
