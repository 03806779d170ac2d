"""The log posterior of any model, in coordinates in which it is close to a standard normal."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from cmrmodels._util import Array
from cmrmodels.bayes._conditional import Conditional, Quadratic, level_rotation
from cmrmodels.bayes._priors import Prior
from cmrmodels.core.autodiff import numerical_hessian, numerical_jacobian
from cmrmodels.core.likelihood import Likelihood, against_convention, has_swaps, inverse_root, ordered
from cmrmodels.core.model import impossible_error
from cmrmodels.core.optimize import (
    FIRST_WEIGHT,
    Derivatives,
    Function,
    Maximum,
    Problem,
    first_maximum,
    maximize,
    restart_points,
)

# A lower peak of the posterior matters if its log density is within this of the highest.
_RIVAL = 4.0
_RESTARTS = 6
# The covariances at the peak only choose coordinates, so a few rough rounds will do.
_ROUNDS, _ROUGHLY = 4, 0.05


class Joint(Function):
    """The log density of the optimiser's coordinates z, given the parameters `theta` of the covariances."""

    def __init__(self, likelihood: Likelihood, prior: Prior, theta: Array, keep_order: bool) -> None:
        self.likelihood, self.prior, self.keep_order = likelihood, prior, keep_order
        self.random = random = likelihood.coordinates.random
        self.mean = np.zeros(len(random))
        self.mean[~random] = prior.mean
        whiten = np.linalg.inv(prior.root)
        self.fixed_precision = whiten.T @ whiten
        self.precision = np.zeros((len(random), len(random)))
        self.precision[np.ix_(~random, ~random)] = self.fixed_precision
        for places, root in likelihood.effects.root(theta).blocks:
            own = np.flatnonzero(random)[places]
            self.precision[own[..., None], own[:, None]] = np.linalg.inv(root @ root.T)

    def allows(self, z: Array) -> bool:
        limits = self.likelihood.limits
        if limits is not None and not limits.value(z) > -np.inf:
            return False
        return not self.keep_order or not (
            against_convention(self.likelihood, z) or ordered(self.likelihood, z) is not None
        )

    def log_prior(self, z: Array) -> float:
        return self.prior.beyond_normal(z)[0] - float((z - self.mean) @ self.precision @ (z - self.mean)) / 2

    def value(self, z: Array) -> float:
        return self.likelihood.objective.value(z) + self.log_prior(z) if self.allows(z) else -np.inf

    def derivatives(self, z: Array) -> Derivatives:
        value, gradient, hessian = self.likelihood.objective.derivatives(z)
        value = value + self.log_prior(z) if self.allows(z) else -np.inf
        (_, slope, bend), lines = self.prior.beyond_normal(z), self.prior.unit_lines
        gradient = gradient + slope - self.precision @ (z - self.mean)
        return value, gradient, hessian + (lines.T * bend) @ lines - self.precision


@dataclass(frozen=True, eq=False)
class Density:
    """The posterior as a function of x: the fixed coordinates, the random effects, and half of θ, such as log σ.

    The likelihood is exact. Its quadratic approximation at the peak only chooses the coordinates. Each term's levels
    are rotated (`rotation`) so that the data inform on them about separately (`quadratics`). Given θ the effects are
    then about normal, and x measures them from their mean in units of their covariance: see `Conditional`. With no
    information this is the non-centred form u = Λx. The more the data say, the closer it comes to the centred form, so
    neither few nor many data make a funnel. `mix` takes out the correlation that is left, as between the terms. The
    fixed coordinates are measured from their approximate mean given the effects, ``centre + follow @ effects``, in
    units of `spread`.
    """

    joint: Joint
    centre: Array
    spread: Array
    follow: Array
    rotation: Array
    mix: Array
    quadratics: list[Quadratic]
    scales: Array

    def _unpack(self, x: Array) -> tuple[Array, Array, list[tuple[Conditional, Array, Array]]]:
        """z, θ, and for each term its `Conditional` with w and v."""
        fixed, random = len(self.centre), self.joint.random
        theta, mixed = 2 * x[len(random) :], self.mix @ x[fixed : len(random)]
        effects, terms = np.empty(len(mixed)), []
        for quadratic in self.quadratics:
            given, w = Conditional(quadratic, theta), mixed[quadratic.term.places]
            terms.append((given, w, v := given.standard(w)))
            effects[quadratic.term.places] = v @ given.root.T
        z = np.empty(len(random))
        z[~random], z[random] = self.centre + self.follow @ effects + self.spread @ x[:fixed], self.rotation @ effects
        return z, theta, terms

    def natural(self, x: Array) -> Array:
        """z, with its latent classes in order, and then the standard deviations and correlations."""
        (z, theta, _), likelihood = self._unpack(x), self.joint.likelihood
        variances = likelihood.effects.natural(likelihood.effects.reported(theta)) if len(theta) else theta
        return np.concatenate([_in_order(likelihood, z), variances])

    def log_prior(self, theta: Array) -> Array:
        return self.joint.likelihood.effects.log_prior(theta, self.scales)

    def __call__(self, x: Array) -> tuple[float, Array]:
        joint, random = self.joint, self.joint.random
        z, theta, terms = self._unpack(x)
        if not joint.allows(z):
            return -np.inf, np.zeros(len(x))
        value, gradient = joint.likelihood.objective.gradient(z)
        if len(joint.prior.unit_scales):
            more, slope, _ = joint.prior.beyond_normal(z)
            value, gradient = value + more, gradient + slope
        gap = (z - joint.mean)[~random]
        pull = joint.fixed_precision @ gap
        value, by_fixed = value - float(gap @ pull) / 2, gradient[~random] - pull
        if not terms:
            return value, by_fixed @ self.spread
        score = gradient[random] @ self.rotation + by_fixed @ self.follow
        value, is_variance = value + float(self.log_prior(theta)), joint.likelihood.effects.is_variance
        by_mixed, by_theta = np.empty(len(score)), np.zeros(len(theta))
        by_theta[is_variance] = (1 - np.exp(theta[is_variance]) / self.scales**2) / 2
        for given, w, v in terms:
            term = given.quadratic.term
            value += given.log_jacobian - float(np.vdot(v, v)) / 2
            by_mixed[term.places], own = given.pull_back(w, v, score[term.places])
            by_theta[term.own] += own
        return value, np.concatenate([by_fixed @ self.spread, by_mixed @ self.mix, 2 * by_theta])


@dataclass(frozen=True)
class _Covariances(Function):
    """The log posterior of θ, if each term's quadratic approximation were exact."""

    density: Density

    def value(self, z: Array) -> float:
        with np.errstate(all="ignore"):
            value = self.density.log_prior(z) + sum(Conditional(own, z).marginal for own in self.density.quadratics)
        return float(value) if np.isfinite(value) else -np.inf

    def derivatives(self, z: Array) -> Derivatives:
        return self.value(z), numerical_jacobian(self.value, z), numerical_hessian(self.value, z)


def prepare(likelihood: Likelihood, problem: Problem, prior: Prior) -> tuple[Density, Array, list[Array]]:
    """The density, the x of its peak, and the z of any lower peaks that come close to it."""
    theta, is_variance = likelihood.effects.typical, likelihood.effects.is_variance
    theta[is_variance] = np.minimum(theta[is_variance], 2 * np.log(prior.scales / 2))
    keep_order = _tells_classes_apart(Joint(likelihood, prior, theta, False), problem)
    start = _in_order(likelihood, likelihood.start)
    z, rivals = start, []
    # The iterations stop while the barrier still holds them off any limit, which leaves the chains room to start.
    problem = replace(problem, last_weight=FIRST_WEIGHT / 10)
    for left in reversed(range(_ROUNDS if len(theta) else 1)):
        joint = Joint(likelihood, prior, theta, keep_order)
        problem = replace(problem, function=joint)
        if (top := first_maximum(problem, z, start, 100)) is None:
            raise impossible_error(likelihood, start)
        # Restarts would mostly crawl along the edge where two classes meet, if they may not cross it.
        if not len(theta) and not keep_order:
            top, *others = _peaks(problem, top, start)
            rivals = [other.z for other in others]
        z, density = top.z, _around(joint, top, theta, prior.scales)
        rough = Problem(_Covariances(density), np.eye(len(theta)), theta, np.ones(len(theta)), precision=_ROUGHLY)
        if left and (found := maximize(rough, theta, 8)):
            # Half the way, because terms that overlap would each claim the same variation.
            theta = (theta + found.z) / 2
    best, *rivals = (_in_order(likelihood, peak) for peak in [z, *rivals])
    rivals = [other for other in rivals if _apart(joint, best, other)]
    return density, np.concatenate([np.zeros(len(z)), theta / 2]), rivals


def _peaks(problem: Problem, first: Maximum, centre: Array) -> list[Maximum]:
    """Where iterations from scattered points end, highest first. A fit's search would count equal peaks as one."""
    tops = [first]
    for start, _ in itertools.islice(restart_points(problem, centre), _RESTARTS):
        if start is not None and (top := maximize(problem, start, 100)) is not None and top.converged:
            tops.append(top)
    tops.sort(key=lambda top: -top.value)
    return [top for top in tops if top.value > tops[0].value - _RIVAL]


def _apart(joint: Joint, best: Array, other: Array) -> bool:
    """Whether a valley lies between two points. Iterations on one broad peak also end in different places."""
    return min(joint.value(best + share * (other - best)) for share in (0.25, 0.5, 0.75)) < joint.value(other) - 1


def _in_order(likelihood: Likelihood, z: Array) -> Array:
    swapped = ordered(likelihood, z)
    return z if swapped is None else swapped


def _tells_classes_apart(joint: Joint, problem: Problem) -> bool:
    """Whether the prior changes when latent classes swap their labels.

    If it does not, the chains may wander between labellings, and each draw is put in order afterwards. If it does, it
    describes the classes in their order, and the chains must keep to that.
    """
    likelihood = joint.likelihood
    labelled = likelihood.layout.classes > 1 or has_swaps(likelihood)
    for z, _ in itertools.islice(restart_points(problem, likelihood.typical), 24 * labelled):
        swapped = None if z is None else ordered(likelihood, z)
        if z is not None and swapped is not None and abs(joint.log_prior(swapped) - joint.log_prior(z)) > 1e-6:
            return True
        if z is not None and swapped is None and against_convention(likelihood, z):
            return True
    return False


def _around(joint: Joint, top: Maximum, theta: Array, scales: Array) -> Density:
    random, fixed, effects = joint.random, ~joint.random, joint.likelihood.effects
    # The likelihood need not be concave at the posterior's peak, and then it adds nothing in those directions.
    values, vectors = np.linalg.eigh(-top.hessian - joint.precision)
    information = (vectors * np.maximum(values, 0)) @ vectors.T
    spread = inverse_root(information[np.ix_(fixed, fixed)] + joint.fixed_precision)
    cross = spread.T @ information[np.ix_(fixed, random)]
    left = information[np.ix_(random, random)] - cross.T @ cross
    rotation, apart, spreads = np.zeros(left.shape), np.ones(left.shape, bool), np.zeros(left.shape)
    for term in effects.terms:
        rotation[term.places.T[..., None], term.places.T[:, None]] = level_rotation(term, left, effects.scales)
    left, peak = rotation.T @ left @ rotation, top.z[random] @ rotation
    # At the peak the score balances the prior, which the rotation leaves as it is.
    score = joint.precision[np.ix_(random, random)] @ peak
    quadratics = [Quadratic.around(term, left, peak, score, effects.scales) for term in effects.terms]
    for own in quadratics:
        given, blocks = Conditional(own, theta), (own.term.places[..., None], own.term.places[:, None])
        spreads[blocks], apart[blocks] = given.root @ given.r, False
    mix = inverse_root(np.eye(len(peak)) + spreads.T @ (left * apart) @ spreads)
    follow = -spread @ cross @ rotation
    return Density(joint, top.z[fixed] - follow @ peak, spread, follow, rotation, mix, quadratics, scales)
