"""From what the user asked for to a checked layout."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cmrmodels._util import check_choice, listing, plain, suggest
from cmrmodels.core._family import Family
from cmrmodels.core._target import COLUMNS
from cmrmodels.data import Histories
from cmrmodels.data._encounters import Encounters
from cmrmodels.design._component import MIXTURE_WEIGHTS, Component, choose_parameters, make_component, weights_formula
from cmrmodels.design._formula import Formula, parse
from cmrmodels.design._layout import Layout
from cmrmodels.design._ready import from_matrix
from cmrmodels.design._source import Source
from cmrmodels.design._variables import Variable
from cmrmodels.design._windows import Dropped, Windows, handle_missing
from cmrmodels.exceptions import DataError, FormulaError, ModelError


@dataclass(frozen=True)
class Specification:
    """Everything that defines a model but its family and its data. A parameter has a formula or a matrix."""

    formulas: dict[str, str] = field(default_factory=dict)
    matrices: dict[str, Any] = field(default_factory=dict)
    link: Any = None
    fixed: Any = None
    missing: str = "raise"
    mixtures: int | None = None
    context: Mapping[str, Any] = field(default_factory=dict)


def lay_out(family: Family, data: Encounters, spec: Specification) -> tuple[Layout, Dropped]:
    check_choice("missing", spec.missing, ["raise", "drop"])
    fixed, name = _by_parameter(spec.fixed, "fixed", "{'p': 1.0}"), type(family).__name__
    named = list(dict.fromkeys([*spec.formulas, *spec.matrices, *fixed]))
    parameters = choose_parameters(name, family._table(named), named)
    check_data(family, data, [parameter.name for parameter in parameters], list(fixed))
    formulas: dict[str, Formula] = {p.name: parse(spec.formulas.get(p.name, "1")) for p in parameters}
    columns: dict[str, Variable] = {}
    for parameter in (p for p in parameters if p.name in spec.matrices):
        axis = Source(data).axis(parameter.level, parameter.span)
        formulas[parameter.name], own = from_matrix(parameter.name, spec.matrices[parameter.name], axis, len(data))
        columns |= own
    source = Source(data, columns)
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
    _check_variables(family, source, components)
    windows, dropped = Windows.of(source, family.conditional_on), Dropped()
    drop = spec.missing == "drop" and not columns
    while left := handle_missing(source, components, windows, drop, family.conditional_on is not None):
        source, dropped = Source(left[0]), Dropped(dropped.units + left[1].units, dropped.visits + left[1].visits)
        windows = Windows.of(source, family.conditional_on)
    layout = Layout(source, components, windows, classes, learn=True)
    _check_groups(layout)
    _check_ages(layout)
    for term, size in units_per_level(layout).items():
        if size < 3 and (family.conditional_on == "seen" or (family.seasonal and family.conditional_on == "first")):
            raise ModelError(
                f"The random effect {term} has about one level for each unit. {name} needs each unit's chance of being "
                "seen at all, and the units that were seen are no fair sample of the effects, so N would come out too "
                "low. For differences between units use the term 'mixture'."
            )
    return layout, dropped


def units_per_level(layout: Layout) -> dict[str, float]:
    """For each random effect whose levels are groups of units, the mean number of units in one."""
    return {
        f"{name}.{block.term}": layout.size.sum() / max((predictor.component.terms.block_of == number).sum(), 1)
        for name, predictor in layout.predictors.items()
        for number, block in enumerate(predictor.component.terms.blocks)
        if block.random and all(predictor.component.kinds[v] == "unit" for f, _ in block.factors for v in f.variables)
    }


def lay_out_again(family: Family, fitted: Layout, data: Encounters) -> Layout:
    """The same model, with the levels and transforms that it has learnt, for other data of the same design."""
    if fitted.source.columns:
        raise ModelError("A model made from design matrices cannot be refitted to other data. Use from_formula().")
    source, components = Source(data), [predictor.component for predictor in fitted.predictors.values()]
    windows = Windows.of(source, family.conditional_on)
    handle_missing(source, components, windows, False, False)
    return Layout(source, components, windows, fitted.classes, learn=False)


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


def check_data(family: Family, data: Encounters, chosen: list[str], fixed: list[str]) -> None:
    name = type(family).__name__
    if not isinstance(data, family._data_type):
        raise DataError(f"{name} needs cmr.{family._data_type.__name__}, but got {type(data).__name__}.")
    if isinstance(data, Histories):
        if not (family._takes_marray if data._is_marray else family._takes_counts):
            data._need_whole_histories(name)
        seasons = 0 if data._season_labels is None else len(data._season_labels)
        if family.seasonal and seasons < 2:
            raise DataError(
                f"{name} needs at least two seasons. Pass seasons=, with the label of each occasion's season."
            )
        in_time = any(parameter.span != "all" for parameter in family.parameters)
        if not family.seasonal and seasons > (0 if in_time else 1):
            raise DataError(
                f"{name} does not take seasons. Use RobustDesign or DynamicOccupancy, keep one season with "
                "subset(), or merge each season into one occasion with pool_occasions()."
            )
        if in_time and data.n_occasions < 2:
            raise DataError(f"{name} needs at least two occasions, but the histories have one.")
        seen = (data._patterns == 1).any(axis=1)
        if family.conditional_on is not None and not seen.all():
            unseen = ~seen[data._codes]
            raise DataError(
                f"row {plain(data._units.index[unseen.argmax()])!r} was never seen ({unseen.sum():,} such "
                f"rows in all), but {name} is a model of units that were. Leave them out with "
                "data.subset(drop_unseen=True)."
            )
        if family.conditional_on is None and data._removed.any():
            row = plain(data._units.index[data._removed.argmax()])
            raise DataError(
                f"row {row!r} has a negative frequency, but {name} has no removals. Mark later visits with '.'."
            )
    family._check(data, chosen, fixed)


def _check_variables(family: Family, source: Source, components: list[Component]) -> None:
    data = source.data
    for component in components:
        for name in (name for name in COLUMNS if name in component.kinds):
            raise FormulaError(f"{name!r} is the name of a column in the tables of estimates. Rename that covariate.")
        # The rows of an m-array are releases, and those of counts are in no order.
        barred = ["history", "mixture"] if data._is_marray else ["history", "time", "varying"]
        if isinstance(data, Histories) and (names := component.variables(*barred)):  # type: ignore[arg-type]
            data._need_whole_histories(f"{names[0]!r} in the formula for {component.name}")
    size = next((component for component in components if component.parameter.kind == "size"), None)
    if size is None:
        return
    way_out = f"Leave {size.name} out of the formula to use the conditional likelihood, and get it from derived('N')."
    groups = size.variables("unit")
    for component in components:
        for name in component.variables("unit", "varying"):
            variable = source.covariate(name)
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


def _as_factor(component: Component, name: str) -> bool:
    return any(name in f.variables and f.expression.text.startswith("C(") for f in component.terms.factors.values())


def _check_ages(layout: Layout) -> None:
    for name, predictor in layout.predictors.items():
        for factor in predictor.component.terms.factors.values():
            levels = len(factor.levels) if factor.expression.text == "age" and factor.levels is not None else 0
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
        surveyed = layout.windows.patterns.surveyed[:, layout.source.data._codes[layout.row_of]]
        keys = np.vstack(
            [surveyed, *(np.broadcast_to(predictor.grid[name].values, (1, layout.n_pools)) for name in names)]
        )
        if np.unique(keys, axis=1).shape[1] > len(groups):
            raise ModelError(
                f"Units{f' with the same {listing(names)}' * bool(names)} differ in which occasions were not surveyed, "
                "so it is not known when the unseen ones were looked for. Leave N out of the formula to use the "
                "conditional likelihood."
            )
