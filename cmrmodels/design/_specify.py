"""From what the user asked for to a checked layout."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cmrmodels._util import check_choice, listing, suggest
from cmrmodels.data import Contents, group_rows
from cmrmodels.design._cautions import warn_of_extreme_values, warn_of_idle_terms
from cmrmodels.design._component import MIXTURE_WEIGHTS, Component, choose_parameters, make_component, weights_formula
from cmrmodels.design._declaration import Declaration, axis_tables, check_data
from cmrmodels.design._formula import Formula, parse, term_name
from cmrmodels.design._layout import Layout, Specification
from cmrmodels.design._parameter import TOTALS
from cmrmodels.design._ready import from_matrix
from cmrmodels.design._source import Kind, Source
from cmrmodels.design._unit_effects import unit_parameters, with_unit_terms
from cmrmodels.design._variables import Variable
from cmrmodels.design._windows import Condition, Dropped, Windows, handle_missing
from cmrmodels.exceptions import FormulaError, ModelError


def named_parameters(spec: Specification) -> list[str]:
    return list(dict.fromkeys([*spec.formulas, *spec.matrices, *_by_parameter(spec.fixed, "fixed", "{'p': 1.0}")]))


def lay_out(
    family: Declaration, data: Contents, spec: Specification, check: Callable[[list[str], list[str]], None]
) -> Layout:
    """`check` is the family's own, and gets the parameters in the model and those with fixed values."""
    check_choice("missing", spec.missing, ["raise", "drop"])
    named, fixed, name = named_parameters(spec), dict(spec.fixed or {}), family.name
    parameters = choose_parameters(name, family.parameters, named)
    check_data(family, data)
    check([parameter.name for parameter in parameters], list(fixed))
    tables = axis_tables(family, data)
    formulas: dict[str, Formula] = {p.name: parse(spec.formulas.get(p.name, "1")) for p in parameters}
    columns: dict[str, Variable] = {}
    for parameter in (p for p in parameters if p.name in spec.matrices):
        axes = Source(data, tables).axes(parameter)
        formulas[parameter.name], own = from_matrix(parameter.name, spec.matrices[parameter.name], axes, data)
        columns |= own
    source = Source(data, tables, columns, family.lacking(data))
    formulas = {key: with_unit_terms(formula, source, spec.integrate_units) for key, formula in formulas.items()}
    mixed = any("mixture" in e.variables(source.has, spec.context) for f in formulas.values() for e in f.expressions)
    classes = _classes(mixed, spec.mixtures, "pi" in named)
    if mixed:
        parameters.append(MIXTURE_WEIGHTS)
        formulas["pi"] = weights_formula(
            None if "pi" in fixed and "pi" not in spec.formulas else spec.formulas.get("pi"), classes
        )
    links = _by_parameter(spec.link, "link", "{'phi': 'cloglog'}")
    for key in links.keys() - formulas.keys():
        raise ModelError(f"link= names {key!r}, which is not a parameter of this model. {suggest(key, formulas)}")
    options = {"classes": classes, "follows_units": family.conditional_on == "first", "context": spec.context}
    components = [
        make_component(p, formulas[p.name], source, link=links.get(p.name), fixed=fixed.get(p.name), **options)  # type: ignore[arg-type]
        for p in parameters
    ]
    components += [
        make_component(p, parse("1"), source, link=None, fixed=None, **options)  # type: ignore[arg-type]
        for p in unit_parameters(components, source, classes)
    ]
    _check_variables(source, components, family.conditional_on)
    windows, dropped = Windows.of(source, family.conditional_on), Dropped()
    drop = spec.missing == "drop" and not columns
    while left := handle_missing(source, components, windows, drop, family.conditional_on is not None):
        source, dropped = (
            source.with_data(left[0]),
            Dropped(dropped.units + left[1].units, dropped.visits + left[1].visits),
        )
        windows = Windows.of(source, family.conditional_on)
    rules = {own.name: own.fixed.as_rows() for own in components if own.fixed.rules}
    layout = Layout(source, components, windows, classes, replace(spec, link=links, fixed=rules), learn=True)
    layout.dropped = dropped
    _check_groups(layout)
    _check_ages(layout)
    for term, size in units_per_level(layout).items():
        if size < 3 and (family.conditional_on == "seen" or (family.seasonal and family.conditional_on == "first")):
            raise ModelError(
                f"The random effect {term} has about one level for each unit. {name} needs each unit's chance of being "
                "seen at all, and the units that were seen are no fair sample of the effects, so N would come out too "
                "low. For differences between units use (1 | unit) or the term 'mixture'."
            )
    warn_of_idle_terms(layout)
    warn_of_extreme_values(layout)
    return layout


def units_per_level(layout: Layout) -> dict[str, float]:
    """For each random effect whose levels are groups of units, the mean number of units in one."""
    return {
        f"{name}.{term_name(own.term.group)}": layout.size.sum() / max(len(own.levels), 1)
        for name, predictor in layout.predictors.items()
        for own in predictor.component.terms.random
        if len(own.of_units) == len(own.term.group)
    }


def lay_out_again(fitted: Layout, data: Contents, condition: Condition) -> Layout:
    """The same model, with the levels and transforms that it has learnt, for other data of the same design."""
    if fitted.source.columns:
        raise ModelError("A model made from design matrices cannot be refitted to other data. Use from_formula().")
    source, components = fitted.source.with_data(data), fitted.components
    windows = Windows.of(source, condition)
    handle_missing(source, components, windows, False, False)
    return Layout(source, components, windows, fitted.classes, fitted.spec, learn=False)


def _by_parameter(option: Any, name: str, example: str) -> dict[str, Any]:
    if option is not None and not isinstance(option, Mapping):
        raise ModelError(f"{name}= must be a mapping from parameter to value, such as {example}; got {option!r}.")
    return dict(option or {})


def _classes(mixed: bool, mixtures: Any, weights_named: bool) -> int:
    if not mixed:
        if weights_named or mixtures not in (None, 1):
            raise FormulaError("'pi' and mixtures= describe latent classes, but no formula has the term 'mixture'.")
        return 1
    if mixtures is not None and (not isinstance(mixtures, int | np.integer) or not 2 <= mixtures <= 10):
        raise ModelError(f"mixtures= must be a whole number from 2 to 10, got {mixtures!r}.")
    return 2 if mixtures is None else int(mixtures)


def _check_variables(source: Source, components: list[Component], condition: Condition) -> None:
    data = source.data
    for component in components:
        # The rows of an m-array are releases, and those of successes are in no order.
        barred: list[Kind] = ["history", "mixture"] if data.is_marray else ["history", "response", "time", "varying"]
        if names := component.variables(*barred):
            data.need_whole_histories(f"{names[0]!r} in the formula for {component.name}", fractions=True)
    size = next((component for component in components if component.parameter.kind in TOTALS), None)
    if size is None:
        return
    way_out = (
        f"Leave {size.name} out of the formula to use the conditional likelihood, and get it from "
        f"derived({size.name!r})."
    )
    groups = size.variables("unit")
    # Given the first encounter, what happens between encounters concerns only the units that were seen.
    for component in (own for own in components if condition != "first" or own is size or not _follows_seen(own)):
        for name in component.variables("unit", "varying"):
            variable = source.covariate(name)
            if component.kinds[name] == "varying" and groups and _belongs_to_groups(source, name, groups):
                continue
            continuous = variable.levels is None and len(np.unique(variable.values)) > 2 and not _as_factor(size, name)
            if continuous or component.kinds[name] == "varying":
                raise ModelError(
                    f"{component.name} depends on the unit covariate {name!r}, which is unknown for the units "
                    f"that were never seen, so the full likelihood with {size.name} cannot be used. {way_out} If it "
                    f"names groups, write C({name}) in both formulas."
                )
            if name not in groups:
                raise ModelError(
                    f"{component.name} depends on {name!r}, so each of its groups needs its own {size.name}: write "
                    f"'{size.name} ~ {' * '.join([*groups, name])}'. Or: {way_out}"
                )


def _follows_seen(component: Component) -> bool:
    """Whether it is a transition, which a unit goes through only after its first encounter."""
    parameter = component.parameter
    return parameter.history and parameter.span == "start" and not parameter.detection


def _belongs_to_groups(source: Source, name: str, groups: list[str]) -> bool:
    """Whether a varying covariate is the same for all units of each group, and so known for those never seen."""
    group, example = group_rows([source.covariate(own).values[0] for own in groups], len(source.data))
    values = source.covariate(name).values
    return len(example) < len(group) and np.array_equal(values, values[:, example[group]], equal_nan=True)


def _as_factor(component: Component, name: str) -> bool:
    return any(name in f.variables and f.expression.text.startswith("C(") for f in component.terms.factors.values())


def _check_ages(layout: Layout) -> None:
    for name, predictor in layout.predictors.items():
        for factor in predictor.component.terms.factors.values():
            is_age = factor.expression.text == "age" and layout.source.is_built_in("age")
            levels = len(factor.levels) if is_age and factor.levels is not None else 0
            if levels > max(2 * layout.source.data.n_occasions, 60):
                raise FormulaError(
                    f"With these unequal intervals 'age' has {levels:,} levels in the formula for {name}, one for each "
                    "sum of intervals. Use the number Age, as in bs(Age, df=4), I(Age == 0) or "
                    "pd.cut(Age, [-1, 0, 10, 1000])."
                )


def _check_groups(layout: Layout) -> None:
    """With N, the units that were never seen must have been looked for on known occasions."""
    for predictor in (p for p in layout.predictors.values() if p.component.parameter.kind == "size"):
        names = predictor.component.variables("unit")
        groups = {tuple(row) for row in np.array([predictor.grid[name].values[0] for name in names]).T} or {()}
        surveyed = layout.windows.patterns.surveyed[:, layout.source.data.codes[layout.row_of]]
        keys = np.vstack(
            [surveyed, *(np.broadcast_to(predictor.grid[name].values, (1, layout.n_pools)) for name in names)]
        )
        if np.unique(keys, axis=1).shape[1] > len(groups):
            raise ModelError(
                f"Units{f' with the same {listing(names)}' * bool(names)} differ in which occasions were not surveyed, "
                "so it is not known when the unseen ones were looked for. Leave N out of the formula to use the "
                "conditional likelihood."
            )
