"""A whole fit: the search, the order of latent classes, and what can be estimated."""

from dataclasses import dataclass, replace

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._laplace import Marginal, RandomEffects
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.core._mixtures import ordered
from cmrmodels.core._newton import Maximum, Surface, climb, examine
from cmrmodels.core._search import Search, default_start, scattered, search
from cmrmodels.core._structure import null_space
from cmrmodels.core._uncertainty import EXTREME, Uncertainty, basis
from cmrmodels.core.autodiff._traced import value_of
from cmrmodels.exceptions import ModelError


@dataclass(frozen=True, eq=False)
class Variances:
    """The log-variance of each random term, with its standard error and status."""

    names: list[str]
    log_variance: Array
    se: Array
    status: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    z: Array
    llf: float
    converged: bool
    k: int
    uncertainty: Uncertainty
    iterations: int = 0
    climbs: int = 1
    hits: int = 1
    variances: Variances | None = None


def maximise(
    likelihood: Likelihood, surface: Surface, start: Array | None, maxiter: int, restarts: int | None
) -> Search:
    """The best maximum of the surface, from `start` or from the model's own starting values."""
    start = default_start(likelihood, surface) if start is None else start
    mixed = likelihood.layout.classes > 1
    found = search(
        surface, start, maxiter=maxiter, restarts=restarts, rugged=likelihood.family.multimodal, always=mixed
    )
    if found is None:
        raise _impossible(likelihood, start)
    if mixed and (z := ordered(likelihood, found.best.z)) is not None:
        again = climb(surface, z, maxiter, found.best.weight)
        if again is not None and again.value > found.best.value - 1e-5:
            return replace(found, best=again)
    return found


def estimate(
    likelihood: Likelihood, surface: Surface, start: Array | None, maxiter: int, restarts: int | None
) -> Estimate:
    effects = RandomEffects.of(likelihood)
    if not effects.names:
        found = maximise(likelihood, surface, start, maxiter, restarts)
        return _conclude(likelihood, surface, found, None)
    marginal = Marginal(likelihood, effects)
    outer, start = marginal.surface(surface), default_start(likelihood, surface) if start is None else start
    marginal_found = search(
        outer, marginal.start(start), maxiter=maxiter, restarts=restarts or 0, rugged=False, always=False
    )
    if marginal_found is None:
        raise _impossible(likelihood, start)
    top = marginal_found.best
    if (
        likelihood.layout.classes > 1
        and (z := ordered(likelihood, marginal.joint(top.z, Uncertainty.at(outer, top))[0])) is not None
    ):
        top = climb(outer, marginal.start(z, top.z[-len(effects.names) :]), maxiter, top.weight) or top
    return _conclude(likelihood, surface, replace(marginal_found, best=top), marginal)


def restore(
    likelihood: Likelihood, surface: Surface, z: Array, log_variances: Array | None, converged: bool
) -> Estimate:
    """The estimate at a maximum that is already known."""
    effects = RandomEffects.of(likelihood)
    marginal = Marginal(likelihood, effects) if effects.names else None
    if marginal is None:
        top = examine(surface, z, converged)
    else:
        top = examine(marginal.surface(surface), marginal.start(z, log_variances), converged)
    if top is None:
        raise _impossible(likelihood, z)
    return _conclude(likelihood, surface, Search(top, 1, 1, 0), marginal)


def _conclude(likelihood: Likelihood, surface: Surface, found: Search, marginal: Marginal | None) -> Estimate:
    top, variances = found.best, None
    if marginal is None:
        z, uncertainty = top.z, replace(Uncertainty.at(surface, top), pinned=_pinned(likelihood, top))
    else:
        outer, names = marginal.surface(surface), marginal.effects.names
        spread, own = Uncertainty.at(outer, top), slice(-len(names), None)
        low = outer.away(top.z)[0][own] < -EXTREME
        variances = Variances(names, top.z[own], *spread.assess(np.eye(len(names)), low, own))
        z, uncertainty = marginal.joint(top.z, spread)
    # Curvature in every direction at a maximum proves that the design identifies everything.
    doubt = uncertainty.flat.shape[1] + uncertainty.pinned.shape[1] if top.converged else len(z)
    if doubt:
        rng = np.random.default_rng(1)
        typical = default_start(likelihood, surface) + likelihood.coordinates.random * rng.normal(0, 0.1, len(z))
        generic = scattered(surface, typical, rng, 0.5)
        generic = z if generic is None else generic
        uncertainty = replace(uncertainty, generic=generic, confounded=null_space(likelihood, generic, doubt))
    k = len(top.z) - uncertainty.confounded.shape[1]
    return Estimate(z, top.value, top.converged, k, uncertainty, found.iterations, found.climbs, found.hits, variances)


def _pinned(likelihood: Likelihood, top: Maximum) -> Array:
    """The design rows of the cells that rest on a limit, or at the top or bottom of the sine link."""
    coordinates, rows = likelihood.coordinates, [np.zeros((0, len(top.z)))]
    for pools, batch, survey in likelihood.limit_batches:
        with np.errstate(all="ignore"):
            slack = likelihood.slack(batch, survey, batch.values(top.z)[0])
        for name, mixture, seen, room in slack:
            predictor = likelihood.layout.predictors[name]
            columns = predictor.columns(predictor.scenario(mixture, seen), pools)
            occasion, pool = np.nonzero((value_of(room) < 1e-4) & predictor.free[:, columns])
            rows.append(coordinates.gradients(name, predictor, occasion[:2000], columns[pool[:2000]]))
    for name, own in coordinates.samples.items():
        if (link := likelihood.layout.predictors[name].component.link).name == "sin":
            value = link.inverse(coordinates.rows[own] @ top.z + coordinates.offsets()[own])
            rows.append(coordinates.rows[own][value * (1 - value) < 1e-7])
    return basis(np.concatenate(rows).T)


def _impossible(likelihood: Likelihood, start: Array) -> ModelError:
    data = likelihood.layout.source.data
    impossible = ~np.isfinite(likelihood.by_row(start)) & (data._freq > 0)
    if impossible.any() and not impossible.all():
        return ModelError(
            f"The model gives probability 0 to the history in row {data._units.index[impossible.argmax()]} and to "
            f"{impossible.sum() - 1} more. A value in fixed= may contradict them, such as p = 1 at an occasion where a "
            "unit was missed, or p = 0 where one was seen."
        )
    return ModelError(
        "No values were found at which the likelihood can be computed. Check fixed= and any offsets, try the default "
        "links, or pass start_params to fit()."
    )
