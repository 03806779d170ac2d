"""One parameter of a model: its formula, link and fixed values, checked against the data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cmrmodels._util import Array, listing, suggest
from cmrmodels.design._axes import RESPONDING, SEEN, UNSEEN, Axes
from cmrmodels.design._fixed import Fixed
from cmrmodels.design._formula import Formula, parse
from cmrmodels.design._links import LINKS, Link
from cmrmodels.design._parameter import KINDS, TOTALS, Parameter
from cmrmodels.design._source import SECOND_CHOICE, Kind, Source
from cmrmodels.design._terms import Terms
from cmrmodels.exceptions import FormulaError, ModelError

MIXTURE_WEIGHTS = Parameter("pi", "share of each latent class", axes=("unit", "mixture"), kind="share")


@dataclass(frozen=True, eq=False)
class Component:
    """`kinds` lists every variable that the parameter depends on, in the order of its formula."""

    parameter: Parameter
    axes: Axes
    link: Link
    terms: Terms
    fixed: Fixed
    kinds: dict[str, Kind]
    # The rows whose occasion is the first of its season, or of all.
    opens: Array
    # It is read only where somebody looked.
    needs_survey: bool
    # The most occasions, and the most things counted, that tell of one unit's value of it.
    trials: int
    counted: int
    # The rows that are not of a detector which was not set, or of a cell outside that season's mask.
    in_use: Array | None

    @property
    def name(self) -> str:
        return self.parameter.name

    @cached_property
    def keys(self) -> dict[int, str]:
        """The name under which the likelihood gets it after each past."""
        own, response = self.parameter, self.axes.response
        keys = {UNSEEN: own.name, SEEN: own.recapture, RESPONDING: response and getattr(own, response)}
        return {past: key for past, key in keys.items() if key}

    @property
    def is_bounded(self) -> bool:
        """Whether the link keeps it within its range."""
        return self.link.limits[0] >= self.parameter.limits[0] and self.link.limits[1] <= self.parameter.limits[1]

    @cached_property
    def share_rows(self) -> Array:
        """For shares: the row of a copy behind each cell of the family's array, or −1 for the reference."""
        axes, reference = self.axes, self.parameter.reference
        rows = np.arange(math.prod(axes.shape)).reshape(axes.shape)
        if not axes.others:
            return np.r_[-1, rows]
        if "mixture" in axes.others:
            return np.c_[rows, -1]
        codes = np.indices(axes.shape)
        return np.where(
            codes[-1] == (0 if reference is None else codes[self.parameter.axes.index(reference)]), -1, rows
        )

    @cached_property
    def modelled(self) -> Array:
        """Which rows the formula describes: all but the references of shares."""
        rows = np.arange(len(self.axes)) % max(math.prod(self.axes.shape), 1)
        return np.isin(rows, self.share_rows) if self.parameter.kind == "share" else rows >= 0

    def variables(self, *kinds: Kind) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def reads(self, first: Array, last: Array, surveyed: Array | None) -> Array:
        """The cells that matter for units that are followed from period `first` to period `last`."""
        period, span = self.axes.period[:, None], self.axes.span
        if self.axes.level == "unit":
            cells = np.broadcast_to(first <= last, (len(period), len(first)))
        else:
            cells = (period >= first + (span == "end")) & (period <= last - (span == "start"))
            if self.needs_survey and surveyed is not None:
                cells &= surveyed[self.axes.occasion]
        if self.axes.response:
            cells = cells & self._possible_pasts(first, surveyed)
        if self.in_use is not None:
            cells = cells & self.in_use[:, None]
        return cells if self.modelled.all() else cells & self.modelled[:, None]

    def _possible_pasts(self, first: Array, surveyed: Array | None) -> Array:
        axes, opens = self.axes, self.opens[:, None]
        just_seen = axes.variables[str(axes.response)].values == 1
        if axes.response == "seen_here":
            return ~(just_seen & opens)
        could_be = ~opens if surveyed is None else ~opens & surveyed[axes.occasion - 1]
        # To have been seen and then missed takes two earlier occasions.
        if axes.span == "end":
            could_have_missed = axes.period[:, None] > first + 1
        else:
            early = opens | np.isin(axes.occasion - 1, axes.occasion[self.opens])[:, None]
            could_have_missed = ~early | (axes.variables["seen"].values == 0 if axes.by_seen else True)
        return np.where(just_seen, could_be, could_have_missed)


def choose_parameters(family: str, table: Sequence[Parameter], named: list[str]) -> list[Parameter]:
    """The parameters of the model that names these."""
    known = [parameter.name for parameter in table]
    for name in named:
        if name not in (*known, "pi"):
            raise FormulaError(f"{family} has no parameter {name!r}. {_nearest_parameter(name, known)}")
    chosen = []
    for parameter in table:
        rivals = [other.name for other in table if parameter.one_of and other.one_of == parameter.one_of]
        picked = [name for name in rivals if name in named]
        if len(picked) > 1:
            raise FormulaError(
                f"{listing(picked)} are different ways to write the same thing, and each follows from the other "
                "parameters. Name only one of them, and get the others from derived()."
            )
        default = not parameter.optional and (not rivals or (not picked and parameter.name == rivals[0]))
        if parameter.name in named or default:
            chosen.append(parameter)
    return chosen


def _nearest_parameter(name: str, known: list[str]) -> str:
    hint = suggest(name, known)
    return hint + f" Its parameters are {listing(known)}." * hint.startswith("Did")


def weights_formula(text: str | None, classes: int) -> Formula:
    """Each class needs a weight of its own, whatever else the weights depend on."""
    if classes > 2 and not any("mixture" in e.text for e in parse(text or "1").expressions):
        return parse("mixture" if text in (None, "1") else f"mixture * ({text})")
    return parse(text or "1")


def make_component(
    parameter: Parameter,
    formula: Formula,
    source: Source,
    *,
    link: str | None,
    fixed: Any,
    classes: int,
    follows_units: bool,
    context: Mapping[str, Any],
) -> Component:
    name = parameter.name
    axes = source.axes(parameter, classes)
    rules = Fixed(name, fixed, source.label(axes), parameter.limits)
    if rules.rules and parameter.kind == "size":
        raise ModelError(f"{name} cannot be fixed. Leave it out of the formula for the conditional likelihood.")
    if rules.everywhere:
        if any(formula.terms) or formula.offsets or formula.random:
            raise ModelError(f"{name} is fixed everywhere, so '{name} ~ {formula.text}' has nothing to estimate.")
        formula = parse("0")
    constants = {own for own in SECOND_CHOICE if own in context and source.is_built_in(own)}
    terms = Terms(name, formula, lambda own: source.has(own) and own not in constants, context)
    kinds = {variable: source.kind(variable) for variable in [*terms.variables, *rules.variables]}
    for variable, kind in kinds.items():
        if variable not in source.columns and (reason := _objection(parameter, variable, kind, source, follows_units)):
            raise FormulaError(f"{name} cannot depend on {variable!r}: {reason}")
    by_class, by_seen = (
        "mixture" in kinds and "mixture" not in axes.others,
        bool(parameter.recapture and kinds.get("seen") == "history"),
    )
    response = next((variable for variable, kind in kinds.items() if kind == "response"), None)
    axes = replace(axes, classes=classes if by_class else 1, by_seen=by_seen, response=response)
    needs_survey = parameter.detection or source.data.kind == "known fates"
    opens = source.opens(axes.occasion)
    data = source.data
    trials = data.n_occasions if parameter.kind == "positive" else len(axes.times)
    many = data.holds_counts or data.geometry is not None
    counted = int(np.maximum(data.patterns, 0).sum(axis=1).max()) if many else 0
    design = _link(parameter, link), terms, rules, kinds
    return Component(parameter, axes, *design, opens, needs_survey, trials, counted, source.in_use(axes))


def _objection(parameter: Parameter, variable: str, kind: Kind, source: Source, follows_units: bool) -> str | None:
    if variable == "season" and source.is_built_in(variable) and not source.seasonal:
        return "the data have no seasons. Pass seasons=, or use 'time'."
    if variable == "visit" and source.is_built_in(variable) and parameter.level == "season":
        return "it has one value for each season. Use 'season'."
    if variable in ("age", "Age") and kind == "history" and source.data.kind == "nests":
        return "a nest's age is the number 'Age', which needs the column 'age_day1' or 'age_found' in its table."
    if kind == "response" and variable == "seen_here" and not parameter.seen_here:
        return "only the detection of the spatial families can respond to where a unit has been."
    if kind == "response" and variable == "seen_last" and not parameter.seen_last:
        return (
            "a response to the last encounter needs a likelihood that allows for it, which only the detection of CJS, "
            "Multistate, LiveDead, Closed, RobustDesign, Occupancy and DynamicOccupancy has."
        )
    if kind == "axis" and source.axis_of(variable, parameter.axes) is None:
        return f"its axes are {listing(parameter.axes)}."
    if parameter.level == "unit" and kind in ("time", "varying", "history"):
        return "it has one value for all occasions, so it takes only covariates of the units."
    if parameter.kind in TOTALS and kind in ("varying", "history", "mixture"):
        cells = ", and covariates of the mask" * (parameter.kind == "density")
        return f"it counts units that were never seen, so it takes only groups and seasons{cells}."
    if kind != "history" or (variable == "seen" and parameter.recapture):
        return None
    if follows_units and not parameter.history:
        return "it also applies before a unit is first seen, and there that variable has no value."
    if not follows_units:
        return (
            "this model also describes units before they are first seen, or that are never seen, and for "
            "them it has no value. A model that is conditional on the first encounter, such as CJS, takes it."
        )
    return "it is defined within a season. Use I(Age > 0)." if variable == "seen" and source.seasonal else None


def _link(parameter: Parameter, name: str | None) -> Link:
    default = parameter.link or KINDS[parameter.kind][1]
    if name is None or name == default:
        return LINKS[default]
    if not isinstance(name, str) or name not in LINKS:
        raise ModelError(f"The link {name!r} for {parameter.name} is not known. {suggest(name, LINKS)}")
    if parameter.kind in ("share", "size"):
        own = "the multinomial logit" if parameter.kind == "share" else f"log({parameter.name} − units seen)"
        raise ModelError(f"The link of {parameter.name} is {own}, and cannot be changed.")
    return LINKS[name]
