"""Averages over models, with standard errors that allow for not knowing which model is right."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cmrmodels._util import Array, check_alpha, suggest
from cmrmodels.core.likelihood import Likelihood
from cmrmodels.core.model import (
    Results,
    Target,
    derived_names,
    derived_target,
    fit_of,
    labelled,
    likelihood_of,
    target_of,
    warn_of_shared_course,
)
from cmrmodels.design import COLUMNS, LINKS, Link
from cmrmodels.exceptions import CMRError, ModelError
from cmrmodels.inference.intervals import check_interval
from cmrmodels.inference.selection._common_rows import common_rows
from cmrmodels.inference.selection._tail_areas import Member, with_tail_areas

# The share of a row's weight that may lie on a boundary before the other models no longer speak for its variance.
MOST_ON_BOUNDARY = 0.1
# A larger standard error on the link scale is the sign of a nearby boundary. Even with a small weight it would
# stretch an interval that is averaged on that scale from end to end.
_WIDEST = 3.0


class Average:
    """The average of each column of models × rows arrays. An estimate is NaN where a model has none to give.

    An estimate without a standard error is on a boundary. `asked` marks the models that each column is about.
    """

    def __init__(self, weights: Array, estimates: Array, errors: Array, min_weight: float, asked: Any = True) -> None:
        if not 0 <= min_weight <= 1:
            raise ModelError(f"min_weight must lie between 0 and 1, got {min_weight!r}.")
        self.estimates, self.errors = estimates, errors
        offered = np.broadcast_to(weights[:, None] * asked, estimates.shape)
        counted = np.where(np.isfinite(estimates), offered, 0)
        self.weight = np.minimum(counted.sum(axis=0), 1)
        self.left_out = (offered > counted).sum(axis=0)
        self.lost = (offered - counted).sum(axis=0) / np.maximum(offered.sum(axis=0), 1e-300)
        self.estimable = (self.weight > 0) & (1 - self.lost >= min_weight - 1e-12)
        self.shares = counted / np.where(self.weight > 0, self.weight, 1)
        self.on_boundary = (self.shares * np.isnan(errors)).sum(axis=0)
        self.estimate, self.se = self.pool(estimates, errors)

    def pool(self, values: Array, errors: Array) -> tuple[Array, Array]:
        """Burnham and Anderson's (2004) unconditional standard error, sqrt(Σ w (se² + (θ − mean)²))."""
        shares, used = self.shares, self.shares > 0
        values = np.where(used, values, 0)
        # Measured from one of the values, so that models which agree give exactly that value.
        origin = np.take_along_axis(values, shares.argmax(axis=0)[None], axis=0)[0]
        mean = origin + (shares * (values - origin)).sum(axis=0)
        within = (shares * np.where(used & ~np.isnan(self.errors), errors, 0) ** 2).sum(axis=0)
        variance = within / np.maximum(1 - self.on_boundary, 1e-300) + (shares * (values - mean) ** 2).sum(axis=0)
        has_error = self.estimable & (self.on_boundary <= MOST_ON_BOUNDARY)
        return np.where(self.estimable, mean, np.nan), np.where(has_error, np.sqrt(variance), np.nan)

    def columns(self, lower: Array, upper: Array) -> dict[str, Any]:
        found = dict(zip(COLUMNS, (self.estimate, self.se, lower, upper, self.estimable), strict=True))
        notes = np.full(len(lower), "", object)
        for row in np.flatnonzero((self.left_out > 0) | (self.on_boundary > 0) | ~self.estimable):
            notes[row] = self._note(int(row))
        return {**found, "weight": self.weight, "note": notes}

    def _note(self, row: int) -> str:
        count, share = self.left_out[row], self.on_boundary[row]
        if not self.weight[row]:
            return "No model estimates it."
        models = f"{count} model{'s' * int(count > 1)} that cannot estimate it"
        if not self.estimable[row]:
            return f"Not averaged: {_percent(self.lost[row])} of the weight is on {models}."
        parts = [f"Leaves out {models}."] * bool(count)
        if share > 0:
            outcome = "so there is no se" if share > MOST_ON_BOUNDARY else "and borrows the other models' variance"
            amount = "All" if share > 1 - 1e-9 else _percent(share).capitalize()
            parts.append(f"{amount} of the weight is on a boundary, {outcome}.")
        return " ".join(parts)


def _percent(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def _targets(fits: Mapping[str, Results], name: str, newdata: Any, by: Any, derived: bool) -> dict[str, Target]:
    found = {}
    for key, fit in fits.items():
        likelihood = likelihood_of(fit.model)
        try:
            if derived and name in derived_names(likelihood):
                found[key] = derived_target(likelihood, name, newdata, by)
            elif (target := target_of(likelihood, name, newdata, by)) is not None:
                found[key] = target
        except CMRError as error:
            raise type(error)(f"In the model {key!r}: {error}") from None
    if not found:
        known = dict.fromkeys(own for fit in fits.values() for own in (*fit.model.formulas, *fit.derived_names))
        raise ModelError(f"No model of the set has a parameter or a derived quantity {name!r}. {suggest(name, known)}")
    return found


def _adds_up(likelihood: Likelihood, name: str) -> bool:
    quantity = likelihood.family.quantities.get(name)
    return quantity is not None and quantity.kind in ("total", "mean", "sum")


def average_quantity(
    fits: Mapping[str, Results],
    weights: Mapping[str, float],
    name: str,
    newdata: Any,
    by: Any,
    *,
    derived: bool,
    alpha: float,
    min_weight: float,
    interval: str | None,
) -> pd.DataFrame:
    check_alpha(alpha)
    check_interval(interval)
    targets = _targets(fits, name, newdata, by, derived)
    likelihoods = [likelihood_of(fits[key].model) for key in targets]
    groups = [
        [c for c in t.table if c in (*own.data.units, *own.layout.source.headings.values())]
        for own, t in zip(likelihoods, targets.values(), strict=True)
    ]
    if _adds_up(likelihoods[0], name) and newdata is None and any(own != groups[0] for own in groups):
        # A sum over all units is no value for one group of them, so every model adds up the same groups.
        targets = _targets(fits, name, None, list(dict.fromkeys(c for own in groups for c in own)), True)
    if any(name in own.family.quantities and own.family.quantities[name].kind == "product" for own in likelihoods):
        # Each model adds the groups and the times that it tells apart.
        for likelihood in likelihoods:
            newdata = derived_target(likelihood, name, newdata).table
        targets = _targets(fits, name, newdata, by, derived)
    tables = [target.table for target in targets.values()]
    if newdata is not None and any(not table.equals(tables[0]) for table in tables):
        raise ModelError(f"The models give different rows of {name} for this newdata. Add a column for the time.")
    if newdata is None:
        table, places = common_rows(name, likelihoods, tables)
    else:
        table, places = tables[0], [np.arange(len(tables[0]))] * len(tables)

    if derived and (by is not None or newdata is not None):
        warn_of_shared_course(likelihoods, name, table)
    estimates, errors = np.full((2, len(fits), len(table)), np.nan)
    numbers, members = {key: number for number, key in enumerate(fits)}, {}
    for (key, target), place in zip(targets.items(), places, strict=True):
        members[numbers[key]] = own = Member(
            fits[key], target, fit_of(fits[key]).report(target, alpha), place, weights[key]
        )
        estimates[numbers[key]], errors[numbers[key]] = own.column("estimate"), own.column("se")
    average = Average(np.array([weights[key] for key in fits]), estimates, errors, min_weight)
    first = next(iter(targets.values()))
    floor, width = (np.broadcast_to(own, len(first.table))[places[0]] for own in (first.floor, first.width))
    ends = _interval(average, _scale(list(targets.values())), floor, width, first.lognormal, alpha)
    with np.errstate(all="ignore"):
        limits = np.array([floor + width * limit for limit in first.limits])
        ends, kinds = with_tail_areas(members, average, np.clip(ends, *limits), limits, alpha, interval)
    columns = average.columns(*ends)
    # A covariate called weight or note must not be lost.
    renamed = {column: f"{column}_" for column in ("weight", "note") if column in table}
    columns = {renamed.get(column, column): values for column, values in columns.items()}
    return labelled(table.drop(columns=[column for column in COLUMNS if column in table]).assign(**columns), kinds)


def _scale(targets: list[Target]) -> Link:
    link, (low, high) = targets[0].link, targets[0].limits
    if all(target.link is link for target in targets) and link.name not in ("sin", "inverse"):
        return link
    return LINKS["identity" if low < 0 else "logit" if high == 1 else "log"]


def _interval(average: Average, link: Link, floor: Array, width: Array, lognormal: bool, alpha: float) -> Array:
    """From the average on the link scale. Near a boundary, from the average itself by the delta method."""

    def to_link(values: Array, errors: Array) -> tuple[Array, Array]:
        inner = (values - floor) / width
        eta = link.forward(inner)
        errors = errors / np.abs(width * link.slope(eta, inner))
        return eta, np.sqrt(np.log1p(errors**2)) if lognormal else errors

    def ends(eta: Array, error: Array) -> Array:
        return floor + width * link.inverse(eta + special.ndtri(1 - alpha / 2) * error * np.array([[-1], [1]]))

    with np.errstate(all="ignore"):
        eta, errors = to_link(average.estimates, average.errors)
        averaged, direct = ends(*average.pool(eta, errors)), ends(*to_link(average.estimate, average.se))
        sound = ((np.isfinite(eta) & (errors < _WIDEST)) | (average.shares == 0)).all(axis=0)
        sound &= (averaged[0] <= average.estimate) & (average.estimate <= averaged[1])
    return np.where(average.se == 0, average.estimate, np.where(sound, averaged, direct))


def average_coefficients(
    fits: Mapping[str, Results], weights: Mapping[str, float], conditional: bool, alpha: float, min_weight: float
) -> pd.DataFrame:
    check_alpha(alpha)
    columns = [likelihood_of(fit.model).layout.columns.query("not random") for fit in fits.values()]
    known = pd.concat(columns).drop_duplicates("name")
    known = known.iloc[np.argsort(pd.factorize(known["param"])[0], kind="stable")].set_index("name")
    _check_meanings(fits)
    estimates, errors = np.zeros((2, len(fits), len(known)))
    present = np.zeros(estimates.shape, bool)
    for number, fit in enumerate(fits.values()):
        place = known.index.get_indexer(fit.params.index)
        present[number, place] = True
        # Without the parameter, or with it fixed, a coefficient is not 0 but meaningless.
        estimates[number, ~known["param"].isin(columns[number]["param"])] = np.nan
        estimates[number, place], errors[number, place] = fit.params.where(fit.bse.notna()), fit.bse.fillna(0)
    vector = np.array([weights[key] for key in fits])
    average = Average(vector, estimates, errors, min_weight, present if conditional else True)
    half = special.ndtri(1 - alpha / 2) * average.se
    table = pd.DataFrame(average.columns(average.estimate - half, average.estimate + half), known.index.rename(None))
    for name in _shifting(known, columns):
        table.loc[name, "note"] = (
            f"{table.loc[name, 'note']} An interaction changes its meaning in some models.".strip()
        )
    return table


def _check_meanings(fits: Mapping[str, Results]) -> None:
    """A coefficient's name must stand for the same thing in every model."""
    links: dict[str, str] = {}
    rules: dict[str, Any] = {}
    for fit in fits.values():
        for name, predictor in likelihood_of(fit.model).layout.predictors.items():
            if not predictor.component.terms.names:
                continue
            if (own := likelihood_of(fit.model).layout.spec.fixed.get(name)) != rules.setdefault(name, own):
                raise ModelError(
                    f"The models fix {name} in different places, which changes what its coefficients refer to. "
                    "Average predict() instead."
                )
            if (link := predictor.component.link.name) != links.setdefault(name, link):
                raise ModelError(
                    f"{name} has the {links[name]} link in one model and the {link} link in another, so its "
                    "coefficients are on different scales. Average predict() instead."
                )


def _shifting(known: pd.DataFrame, columns: list[pd.DataFrame]) -> list[str]:
    """The coefficients of terms that are part of an interaction in some of their models, but not in all."""
    models = [
        {(param, frozenset(term.split(":"))) for param, term in zip(own["param"], own["term"], strict=True)}
        for own in columns
    ]

    def shifts(param: str, factors: frozenset[str]) -> bool:
        having = (own for own in models if (param, factors) in own)
        return len({frozenset(f for p, f in own if p == param and f > factors) for own in having}) > 1

    terms = {
        (param, term): shifts(param, frozenset(term.split(":")))
        for param, term in set(zip(known["param"], known["term"], strict=True))
    }
    return [
        name for name, param, term in zip(known.index, known["param"], known["term"], strict=True) if terms[param, term]
    ]
