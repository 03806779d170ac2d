"""A whole fit: the search, the order of latent classes, and what can be estimated."""

from dataclasses import dataclass, replace

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core.estimability import (
    Uncertainty,
    generic_point,
    null_space,
    steps,
    telling_ties,
    with_limits,
)
from cmrmodels.core.likelihood import Likelihood, against_convention, check_time_unit, ordered, time_unit_error
from cmrmodels.core.model._marginal import Marginal, Variances, given_variances, maximize_marginal, with_reml
from cmrmodels.core.model._surrogate import (
    LARGE_PRECISION,
    exact_value,
    interpolated,
    is_large,
    search_surrogate,
    thinned_maximum,
)
from cmrmodels.core.optimize import (
    MANY,
    SAME_HEIGHT,
    Expectations,
    Maximum,
    Problem,
    Search,
    examine,
    first_maximum,
    maximize,
    search,
)
from cmrmodels.exceptions import ModelError

MAXITER = 300
# Local maxima are common below this many units or observations, or this many observations for each coefficient.
_FEW_UNITS, _FEW_OBSERVATIONS, _FEW_EACH = 100, 150, 12


@dataclass(frozen=True, eq=False)
class Estimate:
    """`passed_over` is how much higher the likelihood is at a step that the search met and did not choose."""

    z: Array
    llf: float
    converged: bool
    k: int
    uncertainty: Uncertainty
    iterations: int = 0
    starts: int = 1
    hits: int = 1
    variances: Variances | None = None
    passed_over: float = 0.0


def problem_of(likelihood: Likelihood) -> Problem:
    """The likelihood, as the optimiser sees it."""
    coordinates = likelihood.coordinates
    warps = [(own, coordinates.predictors[name].component.link.warp) for name, own in coordinates.samples.items()]
    warped = tuple((own, warp, coordinates.offsets[own]) for own, warp in warps if warp)
    centre = coordinates.rows @ likelihood.typical
    return Problem(likelihood.objective, coordinates.rows, centre, coordinates.leverage, likelihood.limits, warped)


def _expectations(likelihood: Likelihood, problem: Problem) -> Expectations:
    size = likelihood.coordinates.size
    few = likelihood.freq.sum() < _FEW_UNITS or likelihood.nobs < max(_FEW_EACH * size, _FEW_OBSERVATIONS)

    def regular(top: Maximum) -> bool:
        if against_convention(likelihood, top.z):
            return False
        if top.interior or not any(own.measurements for own in likelihood.layout.predictors.values()):
            return True
        return not steps(likelihood, top.z, Uncertainty.at(problem, top))

    mixed, predictors = likelihood.layout.classes > 1, likelihood.layout.predictors.values()
    outlying = any(own.built.outlying.any() and (own.built.outlying & own.free).any() for own in predictors)
    blocks = [] if mixed or likelihood.coordinates.embed is not None else list(likelihood.coordinates.spans.values())
    expected = Expectations(mixed, likelihood.family.multimodal or (few and size <= MANY), blocks, regular)
    # An outlying unit can go to either end of each parameter, and each choice may be a maximum with a wide basin.
    return replace(expected, everywhere=True, confirmations=10) if outlying else expected


def best_maximum(
    likelihood: Likelihood, start: Array | None = None, maxiter: int = MAXITER, restarts: int | None = None
) -> Search:
    """The best maximum of a model without random effects, from `start` or from its own starting values."""
    problem, found = problem_of(likelihood), None
    expected = _expectations(likelihood, problem)
    if is_large(likelihood):
        problem = replace(problem, precision=LARGE_PRECISION)
        if start is None and (surrogate := interpolated(likelihood, problem)) is not None:
            found = search_surrogate(likelihood, problem, surrogate, expected, maxiter, restarts)
        elif start is None:
            start = thinned_maximum(likelihood, problem)
    if found is None:
        # Steps along a curved limit are short.
        patience = maxiter * (1 if problem.limits is None else 4)
        first = first_maximum(problem, likelihood.start if start is None else start, likelihood.start, patience)
        if first is None:
            raise impossible_error(likelihood, likelihood.start)
        check_time_unit(likelihood, first.z)
        found = search(problem, first, likelihood.start, expected, maxiter, restarts)
    if (z := ordered(likelihood, found.best.z)) is not None:
        again = maximize(problem, z, maxiter, found.best.weight)
        if again is not None and again.value > found.best.value - SAME_HEIGHT:
            return replace(found, best=again)
    return found


def estimate(
    likelihood: Likelihood,
    start: Array | None = None,
    maxiter: int = MAXITER,
    restarts: int | None = None,
    reml: bool = False,
    theta: Array | None = None,
) -> Estimate:
    """`start` is in the optimiser's coordinates, and `theta` is where the covariances of random terms start."""
    if not likelihood.effects.terms:
        if reml:
            raise ModelError("reml=True is for the variance of a random term with levels, such as (1 | time).")
        return _conclude(likelihood, best_maximum(likelihood, start, maxiter, restarts))
    problem, z = problem_of(likelihood), likelihood.start if start is None else start
    surrogate = interpolated(likelihood, problem) if is_large(likelihood) else None
    for objective in [likelihood.objective] if surrogate is None else [surrogate.function, likelihood.objective]:
        marginal = Marginal(likelihood, objective, reml)
        found = maximize_marginal(marginal, problem, marginal.start(z, theta), maxiter, restarts or 0)
        if found is not None and (point := marginal.mode(found.best.z)) is not None:
            z, theta = point.z, found.best.z[len(marginal.laplace.outer) :]
            if objective is likelihood.objective or exact_value(likelihood, objective, z):
                break
    if found is not None and reml:
        top = given_variances(marginal := Marginal(likelihood, objective), problem, z, found.best, maxiter)
        found = None if top is None else replace(found, best=top)
    if found is None:
        raise impossible_error(likelihood, likelihood.start)
    return _conclude(likelihood, found, marginal, reml)


def marginal_at(likelihood: Likelihood, z: Array, reml: bool = False) -> Marginal:
    """The marginal likelihood, from a surrogate if that is exact near `z`."""
    surrogate = interpolated(likelihood, problem_of(likelihood)) if is_large(likelihood) else None
    exact = surrogate is not None and exact_value(likelihood, surrogate.function, z)
    return Marginal(likelihood, surrogate.function if surrogate and exact else None, reml)


def restore(
    likelihood: Likelihood, z: Array, theta: Array | None, converged: bool, ties: tuple[Array, ...], reml: bool
) -> Estimate:
    """The estimate at a maximum that is already known."""
    problem, marginal = problem_of(likelihood), None

    def examined(own: Marginal) -> Maximum | None:
        own.exact = True
        return examine(own.problem(problem), own.start(z, theta), converged)

    if theta is None:
        top = examine(problem, z, converged)
    else:
        top = examined(marginal := marginal_at(likelihood, z))
        if reml:
            restricted = examined(marginal_at(likelihood, z, reml=True))
            top = None if restricted is None else with_reml(marginal, top, restricted)
    if top is None:
        raise impossible_error(likelihood, z)
    return _conclude(likelihood, Search(top, ties=ties), marginal, reml)


def _conclude(likelihood: Likelihood, found: Search, marginal: Marginal | None = None, reml: bool = False) -> Estimate:
    top, variances, problem = found.best, None, problem_of(likelihood)
    if marginal is None:
        z, uncertainty = top.z, with_limits(likelihood, problem, top, Uncertainty.at(problem, top))
    else:
        z, uncertainty, variances = marginal.conclude(marginal.problem(problem), top, reml)
    check_time_unit(likelihood, z)
    # Curvature in every direction at a maximum proves that the design identifies everything.
    if doubt := uncertainty.flat.shape[1] + uncertainty.pinned.shape[1] if top.converged else len(z):
        generic = generic_point(likelihood, problem)
        uncertainty = replace(uncertainty, generic=generic, confounded=null_space(likelihood, generic, doubt))
    if marginal is None and top.converged:
        uncertainty = replace(uncertainty, ties=telling_ties(likelihood, z, uncertainty, found.ties))
    if uncertainty.flat.size:
        uncertainty = replace(uncertainty, steps=steps(likelihood, z, uncertainty))
    k, effort = len(top.z) - uncertainty.confounded.shape[1], (found.iterations, found.starts, found.hits)
    return Estimate(z, top.value, top.converged, k, uncertainty, *effort, variances, found.passed_over)


def impossible_error(likelihood: Likelihood, start: Array) -> ModelError:
    data = likelihood.data
    impossible = ~np.isfinite(likelihood.by_row(start)) & (data.freq > 0)
    if impossible.any() and not impossible.all():
        return ModelError(
            f"The model gives probability 0 to the history in row {data.units.index[impossible.argmax()]} and to "
            f"{impossible.sum() - 1} more. A value in fixed= may contradict them, such as p = 1 at an occasion where a "
            "unit was missed, or p = 0 where one was seen."
        )
    if len(data.intervals) and data.intervals.mean() < 0.05:
        return time_unit_error(likelihood)
    return ModelError(
        "No values were found at which the likelihood can be computed. Check fixed= and any offsets, try the default "
        "links, or pass start_params to fit()."
    )
