"""A whole fit: the search, the order of latent classes, and what can be estimated."""

from dataclasses import dataclass, replace

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._coarse import interpolated, is_large, thinned
from cmrmodels.core._laplace import Marginal, RandomEffects
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.core._limits import with_limits
from cmrmodels.core._mixtures import ordered
from cmrmodels.core._newton import MIDWAY_WEIGHT, climb, examine
from cmrmodels.core._objective import Objective
from cmrmodels.core._search import Search, default_start, first_climb, scattered, search
from cmrmodels.core._structure import null_space
from cmrmodels.core._surface import Surface
from cmrmodels.core._ties import telling_ties
from cmrmodels.core._time_unit import check_time_unit, time_unit_error
from cmrmodels.core._uncertainty import EXTREME, Uncertainty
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
    default, mixed = default_start(likelihood, surface), likelihood.layout.classes > 1
    found = None
    if is_large(likelihood):
        coarse, surface = interpolated(likelihood, surface), replace(surface, precision=1e-5)
        if start is None and coarse is not None:
            found = _through_stand_in(likelihood, surface, coarse, default, maxiter, restarts)
        elif start is None and (thin := thinned(likelihood, surface)) is not None:
            rough = climb(thin, default, 15)
            start = rough.z if rough is not None and rough.regular else None
    if found is None:
        # Steps along a curved limit are short.
        patience = maxiter * (1 if surface.limits is None else 4)
        if (first := first_climb(surface, default if start is None else start, default, patience)) is None:
            raise impossible_error(likelihood, default)
        check_time_unit(likelihood, first.z)
        found = search(surface, first, default, likelihood, maxiter, restarts, warm=start is not None)
    if mixed and (z := ordered(likelihood, found.best.z)) is not None:
        again = climb(surface, z, maxiter, found.best.weight)
        if again is not None and again.value > found.best.value - 1e-5:
            return replace(found, best=again)
    return found


def _through_stand_in(
    likelihood: Likelihood, surface: Surface, coarse: Surface, start: Array, maxiter: int, restarts: int | None
) -> Search | None:
    """Search the cheap surface, and finish its best maxima on the real one. None if the two disagree."""
    first = climb(coarse, start, min(maxiter, 100))
    if first is None or not first.converged or not (error := abs(surface.likelihood.value(first.z) - first.value)) < 1:
        return None
    coarse = replace(coarse, margin=3 * error)
    found, best = search(coarse, first, start, likelihood, maxiter, restarts), None
    if error < 1e-5 and found.best.converged and surface.limits is None:
        # Where value and slope agree to rounding error, so does the curvature, which costs ten times as much.
        value, gradient = likelihood.objective.gradient(found.best.z)
        gaps = np.append(gradient - coarse.likelihood.derivatives(found.best.z)[1], value - found.best.value)
        if np.abs(gaps).max() < 1e-5:
            return replace(found, best=replace(found.best, value=value))
    for top in [found.best, *(top for top in found.others[:2] if top.value > found.best.value - coarse.margin)]:
        # A boundary of the stand-in is taken over only if the stand-in is all but exact.
        z, weight = (top.z, top.weight) if error < 1e-2 else (top.midway, MIDWAY_WEIGHT)
        other = first_climb(surface, z, top.midway, maxiter, weight)
        best = other if best is None or (other is not None and other.value > best.value) else best
    if best is None or not best.converged or best.value <= first.value - 1:
        return None
    # The stand-in's ties are too rough to compare with the exact maximum.
    return replace(found, best=best, ties=())


def estimate(
    likelihood: Likelihood, surface: Surface, start: Array | None, maxiter: int, restarts: int | None
) -> Estimate:
    effects = RandomEffects.of(likelihood)
    if not effects.names:
        found = maximise(likelihood, surface, start, maxiter, restarts)
        return _conclude(likelihood, surface, found, None)
    marginal = Marginal(likelihood, effects)
    outer, default = marginal.surface(surface), default_start(likelihood, surface)
    first = first_climb(outer, marginal.start(default if start is None else start), marginal.start(default), maxiter)
    if first is None:
        raise impossible_error(likelihood, default)
    found = search(outer, first, marginal.start(default), likelihood, maxiter, restarts or 0)
    top = found.best
    if (
        likelihood.layout.classes > 1
        and (z := ordered(likelihood, marginal.joint(top.z, Uncertainty.at(outer, top))[0])) is not None
    ):
        top = climb(outer, marginal.start(z, top.z[-len(effects.names) :]), maxiter, top.weight) or top
    return _conclude(likelihood, surface, replace(found, best=top), marginal)


def restore(
    likelihood: Likelihood,
    surface: Surface,
    z: Array,
    log_variances: Array | None,
    converged: bool,
    ties: tuple[Array, ...],
) -> Estimate:
    """The estimate at a maximum that is already known."""
    effects = RandomEffects.of(likelihood)
    marginal = Marginal(likelihood, effects) if effects.names else None
    if marginal is None:
        top = examine(surface, z, converged)
    else:
        top = examine(marginal.surface(surface), marginal.start(z, log_variances), converged)
    if top is None:
        raise impossible_error(likelihood, z)
    return _conclude(likelihood, surface, Search(top, 1, 1, 0, ties=ties), marginal)


def _conclude(likelihood: Likelihood, surface: Surface, found: Search, marginal: Marginal | None) -> Estimate:
    top, variances = found.best, None
    if marginal is None:
        z, uncertainty = top.z, with_limits(likelihood, surface, top, Uncertainty.at(surface, top))
    else:
        outer, names = marginal.surface(surface), marginal.effects.names
        spread, own = Uncertainty.at(outer, top), slice(-len(names), None)
        low = outer.away(top.z)[0][own] < -EXTREME
        variances = Variances(names, top.z[own], *spread.assess(np.eye(len(names)), low, own))
        z, uncertainty = marginal.joint(top.z, spread)
    check_time_unit(likelihood, z)
    # Curvature in every direction at a maximum proves that the design identifies everything.
    doubt = uncertainty.flat.shape[1] + uncertainty.pinned.shape[1] if top.converged else len(z)
    if doubt:
        rng = np.random.default_rng(1)
        typical = default_start(likelihood, surface) + likelihood.coordinates.random * rng.normal(0, 0.1, len(z))
        some = Objective(likelihood.case_parts[:1] + likelihood.size_parts, len(z))
        generic = scattered(replace(surface, likelihood=some), typical, rng, 0.5)
        generic = z if generic is None else generic
        uncertainty = replace(uncertainty, generic=generic, confounded=null_space(likelihood, generic, doubt))
    if marginal is None and top.converged:
        uncertainty = replace(uncertainty, ties=telling_ties(likelihood, surface, z, uncertainty, found.ties))
    k = len(top.z) - uncertainty.confounded.shape[1]
    return Estimate(z, top.value, top.converged, k, uncertainty, found.iterations, found.climbs, found.hits, variances)


def impossible_error(likelihood: Likelihood, start: Array) -> ModelError:
    data = likelihood.layout.source.data
    impossible = ~np.isfinite(likelihood.by_row(start)) & (data._freq > 0)
    if impossible.any() and not impossible.all():
        return ModelError(
            f"The model gives probability 0 to the history in row {data._units.index[impossible.argmax()]} and to "
            f"{impossible.sum() - 1} more. A value in fixed= may contradict them, such as p = 1 at an occasion where a "
            "unit was missed, or p = 0 where one was seen."
        )
    if len(data._intervals) and data._intervals.mean() < 0.05:
        return time_unit_error(likelihood)
    return ModelError(
        "No values were found at which the likelihood can be computed. Check fixed= and any offsets, try the default "
        "links, or pass start_params to fit()."
    )
