"""What the summary of a fit says."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, plain
from cmrmodels.core.estimability import aliases
from cmrmodels.core.likelihood import Likelihood, has_invisible_class, has_swaps, swap_notes
from cmrmodels.core.model._fit import endless_notes, rough_integrals, rough_laplace
from cmrmodels.core.model._predict import parameter_target
from cmrmodels.core.model._text import Summary
from cmrmodels.core.optimize import SAME_HEIGHT
from cmrmodels.design import COLUMNS, OF_UNITS, Component, Predictor, units_per_level
from cmrmodels.exceptions import CMRError

if TYPE_CHECKING:
    from cmrmodels.core.model._results import Results

# The parameters' own scales are shown too if they need no more rows than this, or twice as many with moves. Otherwise
# only the constant ones are.
FEW_ROWS = 12
_INTERVALS = {"w": "Wald", "p": "profile", "a": "profile", "-": ""}


def number(value: float, digits: int = 4) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.{digits}f}" if value == 0 or 10 ** (1 - digits) <= abs(value) < 1e6 else f"{value:.2e}"


def summarise(results: "Results", alpha: float) -> Summary:
    model, data = results.model, results._fit.likelihood.data
    facts = [
        ("Units:", f"{data.n_units:,}"),
        ("Occasions:", f"{data.n_occasions}"),
        ("Sample size:", f"{results.nobs:,}"),
        ("Estimable parameters:", f"{results.k_estimable}"),
        ("Converged:", "yes" if results.converged else "NO"),
        ("Log-likelihood:", f"{results.llf:.3f}"),
        ("AIC:", f"{results.aic:.3f}"),
        ("AICc:", f"{results.aicc:.3f}"),
        ("BIC:", f"{results.bic:.3f}"),
    ]
    if data.is_marray:
        facts[0] = ("Releases:", facts[0][1])
    if results.c_hat != 1:
        facts[5:5] = [("c-hat:", f"{results.c_hat:.3f}")]
        facts.append(("QAICc:", f"{results.qaicc:.3f}"))
    summary = Summary(f"{type(model).__name__} results", facts)
    ends = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    predictors = {name: model._likelihood.layout.predictors[name] for name in model.formulas}
    for predictor in predictors.values():
        if rows := _coefficient_rows(results, predictor.component, alpha):
            header = ["", "coef", "std err", "z", "P>|z|", *ends, ""]
            width = 8 if any(row[7] for row in rows) else 7
            summary.add_table(block_title(predictor.component), header[:width], [row[:width] for row in rows])
    if len(table := results._variances(alpha)):
        rows = [
            [*_estimate_row(name, row), _INTERVALS[kind]]
            for (name, row), kind in zip(table.iterrows(), table.attrs["interval_by_row"], strict=True)
        ]
        summary.add_table("Random effects, on the link scale", ["", "estimate", "std err", *ends, "interval"], rows)
    uncertainty = results._fit.uncertainty
    small = (
        all(p.component.terms.block_of.size <= FEW_ROWS for p in predictors.values())
        and model._likelihood.layout.n_pools <= 50
    )
    doubtful = uncertainty.flat.size or uncertainty.pinned.size or uncertainty.confounded.size
    tables = {name: _table(results, name, alpha) for name in predictors} if small or doubtful else {}
    by_state = any("to" in predictor.component.axes.others for predictor in predictors.values())
    few = small and sum(map(len, tables.values())) <= FEW_ROWS * (1 + by_state)
    shown = {name: results.predict(name, alpha=alpha) for name in predictors if few or _is_single(predictors[name])}
    shown = shown | {name: results.derived(name, alpha=alpha) for name in model.headline if name not in shown}
    if rows := [
        [*_estimate_row(row_label(name, row), row, bool(uncertainty.steps)), _INTERVALS[kind]]
        for name, own in shown.items()
        for (_, row), kind in zip(own.astype(object).iterrows(), own.attrs["interval_by_row"], strict=True)
    ]:
        summary.add_table("Estimates on their own scales", ["", "estimate", "std err", *ends, "interval"], rows)
    for note in (*_fit_notes(results), *_estimability_notes(results, tables), *design_notes(results)):
        summary.add_note(note)
    return summary


def _is_single(predictor: Predictor) -> bool:
    """Whether the parameter is one number."""
    component = predictor.component
    plain_kind = component.parameter.kind not in ("share", "size")
    return plain_kind and component.terms.formula.text == "1" and not component.fixed.rules


def _table(results: "Results", name: str, alpha: float) -> pd.DataFrame:
    """A parameter's values; a sample of them, if a continuous covariate makes them very many."""
    likelihood = results.model._likelihood
    return results._fit.report(parameter_target(likelihood, name, sample=_is_sampled(likelihood, name)), alpha)


def _is_sampled(likelihood: Likelihood, name: str) -> bool:
    grid = likelihood.layout.predictors[name].grid.values()
    distinct = [len(np.unique(v.values)) for v in grid if v.levels is None and v.values.shape[1] > 1000]
    return max(distinct, default=0) > 1000


def block_title(component: Component) -> str:
    parameter = component.parameter
    link = {"share": "multinomial logit link", "size": f"link log({component.name} − units seen)"}
    meaning = f"{parameter.meaning}, " if parameter.meaning else ""
    return (
        f"{component.name} ~ {component.terms.formula.text}   "
        f"({meaning}{link.get(parameter.kind, component.link.name + ' link')})"
    )


def _coefficient_rows(results: "Results", component: Component, alpha: float) -> list[list[str]]:
    columns = results.model._likelihood.layout.columns
    own = columns[columns["param"] == component.name].reset_index(drop=True)
    spanning = aliases(results.model._likelihood, component.name)
    numbers = pd.concat(
        [results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)], axis=1
    )
    values, status, rows = dict(zip(numbers.index, numbers.to_numpy(), strict=True)), results.param_status.to_dict(), []
    for column, name in own.loc[~own["random"], "name"].items():
        coef, se, z, p, low, high = values[name]
        note = "" if status[name] == "estimable" else status[name]
        if note == "aliased":
            note = f"aliased with {listing(spanning[column], 2, quote=False)}" if spanning[column] else "no data"
        tests = ["" if np.isnan(z) else f"{z:.3f}", "" if np.isnan(p) else f"{p:.3f}"]
        label = name.removeprefix(f"{component.name}.")
        rows.append([label, number(coef), number(se), *tests, number(low, 3), number(high, 3), note])
    return rows


def row_label(name: str, row: pd.Series) -> str:
    values = {key: plain(value) for key, value in row.items() if key not in COLUMNS}
    where = ", ".join(
        f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in values.items()
    )
    return f"{name} ({where})" if where else name


def _estimate_row(label: str, row: pd.Series, step: bool = False) -> list[str]:
    if not row["estimable"]:
        return [label, "not estimable", "", "", ""]
    if row["se"] == 0:
        return [label, number(row["estimate"]), "fixed", "", ""]
    estimate, se, lower, upper = (number(row[column]) for column in COLUMNS[:4])
    return [label, estimate, se or ("none" if step else "boundary"), lower, upper]


def _fit_notes(results: "Results") -> Iterator[str]:
    model, found = results.model, results._fit.estimate
    if not results.converged:
        yield (
            "The fit did not reach a maximum, so none of these numbers can be trusted. Try a larger maxiter or "
            "more restarts."
        )
    yield from endless_notes(model._likelihood, found)
    yield from results._fit.mask_faults
    yield from model.summary_notes(model._likelihood.histories)
    if found.hits < min(found.starts, 2):
        yield (
            f"Only one of {found.starts} starting points reached this maximum. Try fit(restarts=200) for a higher one."
        )
    if stepping := found.uncertainty.steps:
        yield (
            f"The search found no regular maximum. At this one {listing(stepping, quote=False)} jumps onto a "
            "boundary along a covariate, with an infinite slope, as happens by chance with few units. No standard "
            "error is valid at such a step, so none is given, and predict() gives profile intervals. Leave the "
            "covariate out, or use sample(), which keeps slopes finite."
        )
    if found.passed_over > SAME_HEIGHT and has_swaps(model._likelihood):
        yield (
            f"The log-likelihood is {found.passed_over:.3g} higher at a maximum that was passed over, because its "
            "labels break the model's convention, or because a parameter jumps onto a boundary along a covariate."
        )
    elif found.passed_over > SAME_HEIGHT:
        yield (
            f"This is the highest regular maximum that was found. The log-likelihood is {found.passed_over:.3g} higher "
            "at a step, where a parameter jumps onto a boundary along a covariate. Steps fit sparse data by chance, "
            "and lie further from the truth."
        )
    if found.uncertainty.ties:
        yield "Another maximum is just as high. The values on which the two disagree are not estimable."
    yield from swap_notes(model._likelihood, found.z)
    yield from model._likelihood.layout.dropped.notes()
    if results.n_classes < (asked := model._likelihood.layout.classes):
        kept = (
            "one class, so the data show no heterogeneity" if results.n_classes == 1 else f"{results.n_classes} classes"
        )
        yield f"The mixture of {asked} classes collapsed to {kept}. The simpler model fits as well."
    if asked > 1 and has_invisible_class(model._likelihood, found.z):
        yield (
            "One class has a detection probability of about 0, so the data put no upper limit on the number of units "
            "that were never seen. Try fewer classes."
        )
    for name, size in units_per_level(model._likelihood.layout).items():
        if size < 10:
            yield (
                f"The random effect {name} has {size:.2g} units to a level. With so few, the Laplace approximation "
                "tends to understate its variance: check it with sample()."
            )
    yield from unit_notes(model._likelihood, found.z)
    if rough := rough_laplace(found):
        yield rough
    if found.variances is not None:
        yield "z, P and the intervals allow for not knowing the variances of the random effects. std err does not."
    if results.reml:
        yield "The likelihood is restricted (REML). Compare it only with such fits that have the same fixed terms."
    if zero := list(results.random_sd.index[results.random_sd == 0]):
        yield (
            f"The variance of {listing(zero, quote=False)} is on the boundary at 0: the model without it fits as well."
        )
    for group in model._likelihood.layout.spec.shared or ():
        yield f"One coefficient is shared: {' = '.join(group)}."
    if (model.data.intervals != 1).any() and (
        names := [p.name for p in model.parameters if p.per_time and p.name in model.formulas]
    ):
        yield f"Per unit time, not per interval: {listing(names, quote=False)}."


def unit_notes(likelihood: Likelihood, z: Array) -> Iterator[str]:
    if rough := rough_integrals(likelihood, z):
        yield rough
    for name in likelihood.layout.unit_sds:
        yield f"{name.removesuffix(OF_UNITS)} is that of the median unit. Totals and tests integrate over all units."


def _estimability_notes(results: "Results", tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    def named(chosen: dict[str, pd.DataFrame], suffix: bool = False) -> str:
        parts = []
        for name, table in chosen.items():
            labels = [
                row_label(name, row) + f" = {row['estimate']:.4g}" * suffix
                for _, row in table.head(6).astype(object).iterrows()
            ]
            sampled = _is_sampled(results.model._likelihood, name)
            more = "more" if sampled else f"{len(table) - 6:,} more"
            parts += labels + [f"{more} values of {name}"] * (len(table) > (0 if sampled else 6))
        return "; ".join(parts)

    if text := named({name: table[~table["estimable"]] for name, table in tables.items()}):
        yield f"Not estimable, because the data say nothing of them or cannot tell them apart: {text}."
    edges = {name: table[table["estimable"] & table["se"].isna()] for name, table in tables.items()}
    if not results._fit.uncertainty.steps and (text := named(edges, suffix=True)):
        intervals = (
            "A value that includes a random effect has no interval there: leave its factor out of newdata, in a fit "
            "without reml, or use sample()."
            if results._fit.estimate.variances is not None
            else "Where that matters, predict() and derived() give profile intervals, which do not."
        )
        yield (
            f"On the boundary, and so without a standard error: {text}. Other standard errors take these as "
            f"known. {intervals}"
        )
    for name, meaning in results.model.limit_meanings.items():
        if (
            results._fit.uncertainty.pinned.size
            and name in edges
            and edges[name]["estimate"].between(1e-9, np.inf).any()
        ):
            yield f"The fit rests on a limit of {name}: {meaning}."


def design_notes(results: "Results") -> Iterator[str]:
    likelihood = results.model._likelihood
    for name, predictor in likelihood.layout.predictors.items():
        component, terms = predictor.component, predictor.component.terms
        for where, value in component.fixed.rules:
            cases = ", ".join(f"{key}={listing(values, quote=False)}" for key, values in where.items())
            yield f"{name} is fixed at {value:g}{' for ' * bool(cases)}{cases}."
        if component.parameter.kind == "size" and likelihood.seen_by_group.size > terms.block_of.size:
            yield (
                f"The formula for {name} describes the number never seen, and ties it across groups or seasons. It "
                f"does not make {name} itself equal. To leave each free, cross all their factors with *."
            )
        for factor in terms.factors.values():
            if (
                factor.expression.text not in ("age", "cohort")
                and (unread := factor.unread_levels)
                and not component.fixed.rules
                and component.modelled.all()
            ):
                yield (
                    f"{name} has no coefficient for {factor.expression.text} = {listing(unread, quote=False)}: no "
                    "data bear on it."
                )
        spanned: dict[str, str] = {}
        for column, others in aliases(likelihood, name).items():
            factors = terms.blocks[terms.block_of[column]].factors
            if len(factors) == 1 and (time := next((term for term in others if term in ("time", "season")), None)):
                spanned |= {
                    v: time
                    for v in factors[0][0].variables
                    if component.kinds[v] == "time" and v not in ("time", "season")
                }
        for covariate, time in spanned.items():
            yield from _spanned_by_time(results, name, covariate, time)


def _spanned_by_time(results: "Results", name: str, covariate: str, time: str) -> Iterator[str]:
    trend = "" if covariate == "Time" else f"'{name} ~ Time + {covariate}' beside a trend, or "
    yield (
        f"{covariate} is aliased with {time}, which already gives {name} its own value at each {time}. To estimate its "
        f"effect, fit {trend}'{name} ~ (1 | {time}) + {covariate}' beside random variation."
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            test = results.anodev(covariate, name)
    except CMRError as error:
        yield f"The analysis of deviance for {covariate} could not be made: {error}"
    else:
        yield (
            f"Analysis of deviance (ANODEV) for {covariate}: {test._verdict()}. R² is the share of the variation in "
            f"{name} over {time} that it explains."
        )
