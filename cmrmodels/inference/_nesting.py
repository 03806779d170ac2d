"""A model can do no worse than one that is nested in it. If it has, its search starts again from that one."""

from dataclasses import dataclass, field

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._compare import why_not_nested
from cmrmodels.core._estimate import Estimate, estimate
from cmrmodels.core._model import Model
from cmrmodels.core._results import Results
from cmrmodels.data._rows import group_rows
from cmrmodels.design._source import Source
from cmrmodels.design._variables import at
from cmrmodels.inference._parallel import attempt
from cmrmodels.inference._replicates import MAXITER, interior

# Log-likelihoods that are closer than this count as equal.
TOLERANCE = 1e-3


def carried_over(results: Results, model: Model) -> Array:
    """The linear predictors at the sample cells of `model` that give the values of a fit to the same rows."""
    fitted, wanted = results.model._likelihood, model._likelihood
    coefficients = fitted.coordinates.to_columns @ np.where(fitted.coordinates.random, 0, results._estimate.z)
    eta, offsets = model._surface.centre.copy(), wanted.coordinates.offsets()
    for name, predictor in wanted.layout.predictors.items():
        known = fitted.layout.predictors.get(name)
        if known is None or len(known.used) != len(predictor.used):
            continue
        occasion, column = wanted.coordinates.scalings[name].cells
        scenario, pool = np.divmod(column, wanted.layout.n_pools)
        twin = np.array([known.scenario(*own) for own in predictor.scenarios])[scenario]
        cells = occasion, twin * fitted.layout.n_pools + fitted.layout.pool_of[wanted.layout.row_of[pool]]
        own = at(known.built.design.times(coefficients[fitted.coordinates.columns[name]]) + known.built.offset, *cells)
        link, rows = predictor.component.link, wanted.coordinates.samples[name]
        if known.fixed is not None or known.component.link is not link:
            real = known.component.link.inverse(own)
            if known.fixed is not None:
                real = np.where(np.isnan(fixed := at(known.fixed, *cells)), real, fixed)
            own = link.forward(np.clip(real, 1e-7, predictor.component.upper - 1e-7))
        eta[rows] = own - offsets[rows]
    return eta


def refit_from(small: Results, large: Results) -> Results:
    """The best fit of the large model that can be found by starting from the small one."""
    model, best = large.model, large
    eta = carried_over(small, model)
    near, exact = interior(model, eta), model._likelihood.coordinates.project(eta)
    for start, restarts in ((exact, 0), (near, 0), (near, 30)):
        found = attempt(estimate, model._likelihood, model._surface, start, MAXITER, restarts)
        if isinstance(found, Estimate) and found.converged and found.llf > best.llf:
            best = Results(model, found, large.c_hat)
        if best.llf > small.llf - TOLERANCE:
            break
    return best


@dataclass
class _Screen:
    """A quick test that rules out most pairs of a large set, by their variables alone."""

    answers: dict[tuple[str, str], bool] = field(default_factory=dict)

    def may_nest(self, small: Results, large: Results) -> bool:
        inner, outer = small.model._likelihood.layout, large.model._likelihood.layout
        if inner.source.columns or outer.source.columns:
            return True
        for name, predictor in inner.predictors.items():
            if (other := outer.predictors.get(name)) is None:
                return False
            for variable in predictor.component.terms.variables:
                kind = predictor.component.kinds[variable]
                # A covariate of units cannot stand in for one of time, nor the other way round.
                rivals = {r: k for r, k in other.component.kinds.items() if {k, kind} != {"unit", "time"}}
                if variable not in other.grid and not any(
                    rival_kind != "unit" or (kind == "unit" and self._stands_in(outer.source, rival, variable))
                    for rival, rival_kind in rivals.items()
                ):
                    return False
        return True

    def _stands_in(self, source: Source, rival: str, variable: str) -> bool:
        """Whether a unit covariate groups the units at least as finely as another, without being a measurement."""
        if (rival, variable) not in self.answers:
            answer = True
            if source.has(variable):
                own, other = (source.covariate(name) for name in (rival, variable))
                alone, both = (
                    len(group_rows(keys, len(source.data))[1])
                    for keys in ([own.values[0]], [own.values[0], other.values[0]])
                )
                answer = alone == both and (own.levels is not None or alone <= max(len(source.data) / 2, 2))
            self.answers[rival, variable] = answer
        return self.answers[rival, variable]

    def nested(self, small: Results, large: Results) -> bool:
        return self.may_nest(small, large) and why_not_nested(small.model._likelihood, large.model._likelihood) is None


def reconcile(fits: dict[str, Results]) -> tuple[dict[str, Results], dict[str, str], list[str]]:
    """The fits with those that stopped short redone, notes on them, and the names of any that still fall short."""
    fits, notes, short, screen = dict(fits), {}, [], _Screen()
    # From small to large, so that a better maximum is passed up a chain of models.
    order = sorted(fits, key=lambda name: fits[name].k_estimable)
    llf, k = (np.array([getattr(fits[name], what) for name in order]) for what in ("llf", "k_estimable"))
    for number, name in enumerate(order):
        rivals = np.flatnonzero((llf > llf[number] + TOLERANCE) & (k <= k[number]))
        candidates = (order[rival] for rival in rivals[np.argsort(-llf[rivals], kind="stable")])
        if (source := next((own for own in candidates if screen.nested(fits[own], fits[name])), None)) is not None:
            fits[name] = refit_from(fits[source], fits[name])
            llf[number] = fits[name].llf
            if llf[number] > fits[source].llf - TOLERANCE:
                notes[name] = f"Refitted from {source!r}, which is nested in it and had the higher likelihood."
            else:
                notes[name] = f"Not at its maximum: {source!r} is nested in it and has the higher likelihood."
                short.append(name)
        twins = np.flatnonzero((np.abs(llf[:number] - llf[number]) < 1e-6) & (k[:number] == k[number]))
        for twin in (order[own] for own in twins if name not in notes):
            if screen.nested(fits[twin], fits[name]) or screen.nested(fits[name], fits[twin]):
                notes[name] = f"The same model as {twin!r}, so its weight counts twice."
            elif fits[twin].model.formulas.keys() != fits[name].model.formulas.keys():
                notes[name] = f"Fits exactly as {twin!r} does. If it is that model in another form, it counts twice."
    return fits, notes, short
