"""Estimates with their intervals: through time, against a covariate, or by group."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, check_alpha, listing, suggest
from cmrmodels.core.model import likelihood_of
from cmrmodels.exceptions import CMRWarning, ModelError
from cmrmodels.plots import _canvas, _rows, _series
from cmrmodels.plots._canvas import text
from cmrmodels.plots._detection import detection_function
from cmrmodels.plots._maps import captures, centres, density
from cmrmodels.plots._random_effects import random_effects
from cmrmodels.plots._subject import Subject, members, models_of
from cmrmodels.plots._timeline import Timeline, label_ticks
from cmrmodels.plots._transitions import transitions

_DASHES = ["-", "--", ":", "-."]
_MARKERS = ["o", "s", "v", "P"]
# The plots that are no series of estimates, and their options.
_DIAGRAMS: dict[Any, tuple[Any, list[str]]] = {
    "transitions": (transitions, ["at", "alpha"]),
    "detection_function": (detection_function, ["at", "alpha"]),
    "captures": (captures, ["season"]),
    "density": (density, ["season", "at"]),
    "centres": (centres, ["season"]),
}


def estimates(
    results: Any,
    name: str | Sequence[str] | None = None,
    *,
    ax: Any = None,
    x: str | None = None,
    at: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    timescale: bool = True,
    **style: Any,
) -> Any:
    """Plot parameters or derived quantities with their intervals, with a series for each group.

    What cannot be estimated is left out. An estimate on a boundary is an open diamond, an infinite one a triangle at
    the edge, and a fixed value a cross. A quantity of an interval, such as survival, is drawn at the interval's middle.
    One of a bin, as in `BirthDeath`, is a step over the bin.

    Parameters
    ----------
    results
        A fit, a model set, a posterior, or anything else with ``predict`` and ``derived``. A posterior is drawn as its
        means and credible intervals.
    name : str or list of str, optional
        What to plot; by default the model's first parameter. The names ``"random_effects"``, ``"transitions"``,
        ``"captures"``, ``"detection_function"``, ``"density"`` and ``"centres"`` draw those plots.
    ax : Axes, optional
        By default those of a new figure.
    x : str, optional
        ``"time"`` or a covariate. By default time if the quantity changes in time, and otherwise its first numeric
        covariate, or its groups.
    at : mapping, optional
        A value, or a list of values, for any variable. Other factors make the series, other numeric covariates are held
        at their means, and ``time`` at the middle occasion. The plot says where they are held.
    by : str or list of str, optional
        The groups of a total such as ``N``, as for ``derived``. Where ``N`` is also a parameter, this or ``x="time"``
        chooses the derived one.
    alpha : float
        0.05 gives 95% intervals.
    timescale : bool
        Draw the geological time scale below an axis of ages, which data with ``max_ma`` and ``min_ma`` get.
    **style
        Properties of matplotlib's lines, such as ``color``, ``marker`` and ``label``.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.CJS.from_formula("phi ~ sex + time", cmr.datasets.dippers()).fit()
    >>> cmr.plots.estimates(res, "phi").get_ylabel()
    'Survival (phi)'
    """
    if isinstance(name, str) and name == "random_effects":
        if x is not None or at is not None or by is not None:
            raise ModelError("A plot of random effects takes no x=, at= or by=. Choose what it shows with term=.")
        return random_effects(results, ax=ax, alpha=alpha, timescale=timescale, **style)
    models, options = models_of(results), x is not None or by is not None or bool(style)
    if name is None and not options and models and models[0].default_plot in _DIAGRAMS:
        name = models[0].default_plot
    if isinstance(name, str) and name in _DIAGRAMS and not any(name in (*m.formulas, *m.quantities) for m in models):
        draw, takes = _DIAGRAMS[name]
        given = {"x": x, "by": by, "at": at, "alpha": None if alpha == 0.05 else alpha, **style}
        given = {option: value for option, value in given.items() if value is not None}
        if given.keys() - takes:
            raise ModelError(f"The plot of {name} takes no x=, by= or styles, but only {'= and '.join(takes)}=.")
        return draw(results, ax=ax, **given)
    return plot(results, name, ax, style, (), x=x, at=at, by=by, alpha=alpha, timescale=timescale)


def effect(results: Any, name: str, covariate: str, *, ax: Any = None, **options: Any) -> Any:
    """Plot a parameter or a rate against a covariate, over the covariate's range in the data, which a rug shows.

    Random effects are set to 0 for a parameter. `options` are those of `estimates`.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.CJS.from_formula("phi ~ sealevel + size", cmr.datasets.fossil_record()).fit()
    >>> cmr.plots.effect(res, "phi", "sealevel", at={"size": [-1, 1]}).get_xlabel()
    'sealevel'
    """
    return estimates(results, name, ax=ax, x=covariate, **options)


def plot(
    results: Any,
    name: Any,
    ax: Any,
    style: dict[str, Any],
    behind: Sequence[Any],
    *,
    x: str | None = None,
    at: Mapping[str, Any] | None = None,
    by: Any = None,
    alpha: float = 0.05,
    timescale: bool = True,
) -> Any:
    """`behind` holds fits whose estimates are drawn faintly, for the same rows."""
    check_alpha(alpha)
    if not isinstance(at, Mapping | None):
        raise ModelError(f"at= must be a mapping from variable to values, such as {{'sex': 'F'}}; got {at!r}.")
    names = name if isinstance(name, list | tuple) and name else [name]
    subjects = [Subject.of(results, own, as_total=x in _rows.TIME or by is not None) for own in names]
    x = _horizontal(subjects, x)
    options = {"alpha": alpha} | ({} if by is None else {"by": by})
    # Everything is computed before anything is drawn, so that a mistake leaves no half-made figure.
    series, known = [], set(_rows.TIME)
    held: dict[str, Any] = {}
    for subject in subjects:
        own_x = str(subject.times.name) if x in _rows.TIME and subject.times is not None else x
        rows = _rows.choose(subject, own_x, _applying(at or {}, subject))
        asked = options if not subject.takes_newdata or len(subjects) == 1 else {"alpha": alpha}
        if "by" in asked and subject.takes_newdata:
            raise ModelError(f"{subject.name} is not a total, so it takes no by=. Its formula decides its groups.")
        table = _rows.select(subject.table(results, rows.newdata, asked), rows.chosen)
        table, x, own_x = _with_x(table, subject, x, own_x)
        if subject.is_total:
            asked = {**asked, "by": [name for name in _rows.variables(table) if name not in _rows.TIME]}
        # Only their estimates are drawn.
        asked = {**asked, "interval": "wald"}
        others = [subject.table(fit, rows.newdata, asked) for fit in behind if subject.is_in(fit.model)]
        known |= {*subject.kinds, *_rows.variables(table)}
        held |= rows.held
        series += [(subject, own_x, *item, others) for item in _rows.split(table, own_x, subject, rows.held).items()]
    for unknown in (at or {}).keys() - known:
        raise ModelError(f"at= names {unknown!r}, on which the plot does not depend. {suggest(unknown, sorted(known))}")

    ax = _canvas.axes(ax, (9.0, 4.4) if x in _rows.TIME else (7.0, 4.2))
    data = subjects[0].data
    timeline = Timeline.of(data) if data is not None else None
    axis = _Horizontal(x, subjects, [table for *_, table, _ in series], timeline)
    _draw_all(ax, axis, series, len(subjects) > 1, style)
    axis.label(ax, timescale)
    geological = timeline is not None and timeline.bins is not None
    ax.set_ylabel(text(_y_label(subjects, geological)))
    _annotate(ax, results, [table for *_, table, _ in series], subjects, held)
    return ax


def _horizontal(subjects: list[Subject], x: str | None) -> str | None:
    if x is not None:
        if x in _rows.TIME and (timeless := [s.name for s in subjects if s.models and s.times is None]):
            raise ModelError(f"{timeless[0]} has one value for all occasions, so it cannot be plotted through time.")
        return x
    choices = [_rows.default_x(subject) for subject in subjects]
    if len(set(choices)) == 1:
        return choices[0]
    if all(subject.times is not None for subject in subjects):
        return "time"
    if all(
        own in (None, *subject.factors) and own not in _rows.TIME
        for own, subject in zip(choices, subjects, strict=True)
    ):
        return None
    raise ModelError(f"{listing(s.name for s in subjects)} have no axis in common. Plot each on its own, or pass x=.")


def _applying(at: Mapping[str, Any], subject: Subject) -> dict[str, Any]:
    timed = _rows.TIME if subject.times is not None else ()
    return {name: v for name, v in at.items() if name in subject.kinds or name in timed or not subject.takes_newdata}


def _with_x(
    table: pd.DataFrame, subject: Subject, x: str | None, own: str | None
) -> tuple[pd.DataFrame, str | None, str | None]:
    """Settle the horizontal variable where only the table can tell, as for a total by group."""
    names = _rows.variables(table)
    if own is None and names and not subject.takes_newdata:
        x = own = next((name for name in _rows.TIME if name in names), names[0])
    if own is not None and own not in names:
        if own not in _rows.TIME or subject.times is None:
            raise ModelError(f"{subject.name} cannot be plotted against {own!r}. {suggest(own, names)}")
        table = _at_each_time(table, subject)
    return table, x, own


def _at_each_time(table: pd.DataFrame, subject: Subject) -> pd.DataFrame:
    """A table whose rows are told apart by covariates of the occasions, with a row for each occasion instead."""
    likelihood = likelihood_of(subject.models[0])
    source, times = likelihood.layout.source, pd.DataFrame(subject.times)
    axis, keys = subject.time_axis, []
    for name in (name for name in _rows.variables(table) if subject.kinds.get(name) == "time"):
        times[name] = source.on_axes(name, axis).at(np.arange(len(times)), np.zeros(len(times), int))
        keys.append(name)
    return times.merge(table, on=keys) if keys else times.merge(table, how="cross")


class _Horizontal:
    """The horizontal axis: time, a number, or levels in their order."""

    def __init__(
        self, x: str | None, subjects: list[Subject], tables: list[pd.DataFrame], timeline: Timeline | None
    ) -> None:
        self.x, self.subject, self.timeline = x, subjects[0], timeline if x in _rows.TIME else None
        if x is None:
            self.levels, self.numeric = pd.Index([subject.name for subject in subjects]), False
        elif self.timeline is None:
            values = pd.concat([table[x] for table in tables])
            self.levels = pd.Index(values.drop_duplicates().tolist(), tupleize_cols=False)
            self.numeric = values.dtype.kind in "iuf" and x not in self.subject.factors and len(self.levels) > 2
            if values.dtype.kind in "iuf" or x not in (*_rows.TIME, "cohort", *self.subject.levels):
                self.levels = self.levels.sort_values()

    @property
    def shape(self) -> str:
        if self.x in (*_rows.TIME, "age", "Age", "cohort", "Cohort"):
            return "joined"
        return "points" if not self.numeric else "curve" if len(self.levels) > _series.CROWDED else "joined"

    def place(self, table: pd.DataFrame, x: str | None, subject: Subject) -> Array:
        if self.timeline is not None:
            return self.timeline.place(table[x], subject.level, subject.side)
        if x is None:
            return np.full(len(table), self.levels.get_loc(subject.name), float)
        return table[x].to_numpy(float) if self.numeric else self.levels.get_indexer(pd.Index(table[x])).astype(float)

    def label(self, ax: Any, timescale: bool) -> None:
        if self.timeline is not None:
            self.timeline.draw(ax, timescale)
            return
        ax.set_xlabel("" if self.x is None else text(self.x))
        if not self.numeric:
            label_ticks(ax, np.arange(len(self.levels)), self.levels)
            ax.set_xlim(-0.6, len(self.levels) - 0.4)
        elif self.shape == "curve" and self.x in self.subject.kinds and self.subject.takes_newdata:
            values = self.subject.observed(self.x)[0]
            # Quantiles of many values show their density as well as all of them would.
            rug = values if len(values) <= 400 else np.quantile(values, np.linspace(0, 1, 400), method="nearest")
            look = {"marker": "|", "linestyle": "none", "color": _canvas.GREY, "alpha": 0.4, "markersize": 10}
            ax.plot(rug, np.zeros(len(rug)), transform=ax.get_xaxis_transform(), gid="rug", scaley=False, **look)


def _draw_all(ax: Any, axis: _Horizontal, series: list[Any], several: bool, style: dict[str, Any]) -> None:
    grouped, names = any(group for _, _, group, *_ in series), list(dict.fromkeys(own[0].name for own in series))
    colors: dict[Any, Any] = {}
    for number, (subject, x, group, table, others) in enumerate(series):
        places = axis.place(table, x, subject)
        order = np.argsort(places, kind="stable")
        table, places = table.iloc[order], places[order]
        words = [str(style["label"])] if "label" in style else []
        words += [subject.words] * (several and (x is not None or grouped))
        words += [str(v) if isinstance(v, str) and " to " not in v else f"{key} = {text(v)}" for key, v in group]
        own = {"label": text(", ".join(words).replace(r"\$", "$"))} if words else {}
        if several and grouped:
            # Colour is for the group, so the quantity needs something else.
            kind = names.index(subject.name) % len(_DASHES)
            own |= {"marker": _MARKERS[kind]} if axis.shape != "curve" else {}
            own |= {"linestyle": _DASHES[kind]} if axis.shape != "points" else {}
            own |= {"color": colors[group]} if group in colors and group else {}
        own |= {key: value for key, value in style.items() if key != "label"}
        step = 12 if axis.shape == "points" else min(4, 12 / len(series))
        shift = (number - (len(series) - 1) / 2) * step * (x is not None or grouped)
        extents = axis.timeline.extents(table[x]) if axis.timeline and subject.of_bins else None
        timed = axis.timeline if subject.per_time else None
        brief = timed.is_brief(places, extents) if timed else np.zeros(len(places), bool)
        line = _series.draw(ax, places, table, axis.shape, shift, own, brief, extents)
        colors[group] = line.get_color()
        for other in others:
            _draw_behind(ax, places, table, other, line)
    if any(others for *_, others in series):
        _canvas.key(ax, "single models", linestyle="-", linewidth=0.7, alpha=0.5)


def _draw_behind(ax: Any, places: Array, table: pd.DataFrame, other: pd.DataFrame, line: Any) -> None:
    keys = [name for name in _rows.variables(other) if name in table]
    rows = table[keys].merge(other.drop_duplicates(keys), how="left") if keys else other.iloc[[0] * len(table)]
    estimate = rows["estimate"].replace([np.inf, -np.inf], np.nan)
    look = {"linestyle": "none", "marker": "_", "markersize": 12} if line.get_linestyle() == "None" else {}
    look |= {"color": line.get_color(), "linewidth": 0.7, "alpha": 0.45, "transform": line.get_transform()}
    # Added as a bare artist, so that a poor model's wild estimate does not set the scale.
    ax.add_artist(_canvas.library("lines").Line2D(places, estimate, gid="member", **look))


def _y_label(subjects: list[Subject], geological: bool) -> str:
    if len(subjects) == 1:
        return subjects[0].title(geological)
    units = {subject.unit(geological) for subject in subjects}
    word = "Rate" if all(subject.name.endswith(("_rate", "diversification")) for subject in subjects) else "Estimate"
    return word + (units.pop() if len(units) == 1 else "")


def _annotate(ax: Any, results: Any, tables: list[pd.DataFrame], subjects: list[Subject], held: dict[str, Any]) -> None:
    values = (f"{name} = {float(f'{v:.3g}') if isinstance(v, float) else v}" for name, v in held.items())
    _canvas.note(ax, text("at " + ", ".join(values)) if held else "")
    if not all(getattr(fit, "converged", True) for fit in members(results)):
        _canvas.note(ax, "NOT CONVERGED")
    absent = np.concatenate([np.isnan(_series.numbers(table)[0]) for table in tables])
    if absent.all():
        _canvas.note(ax, "not estimable")
        message = f"No value of {listing(s.name for s in subjects)} in this plot can be estimated. See summary()."
        warnings.warn(message, CMRWarning, stacklevel=4)
    elif absent.any():
        _canvas.note(ax, "what is not estimable is left out")
    _canvas.legend(ax)
