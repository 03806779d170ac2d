"""A sampler for models with random intercepts that needs few gradients, and takes those of all chains in one pass.

Each iteration has three moves.

1. The variances, correlations and outliers are drawn given the effects: see `Term`.
2. Each term's effects are stretched together with its standard deviation. This moves where the first cannot, when the
   data say little (Yu & Meng 2011, Journal of Computational and Graphical Statistics 20:531).
3. All coefficients and effects take a Hamiltonian trajectory. The posterior is split into a normal, whose motion is
   exact, and a remainder (Shahbaba, Lan, Johnson & Neal 2014, Statistics and Computing 24:339).

At first the log-likelihood is an `Approximation` at the peak, and no move looks at the data. Far from the peak that can
promise much more than the data bear out, so `Gibbs.draw` looks at them now and then, and replaces such a chain by a
copy of another. After `Gibbs.make_exact` the approximation decides only how fast the chains mix.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from cmrmodels._util import Array
from cmrmodels.bayes._approximation import Approximation, Scales
from cmrmodels.bayes._hierarchy import Term
from cmrmodels.bayes._priors import Prior
from cmrmodels.core.likelihood import Likelihood, Objective, inverse_root
from cmrmodels.core.model import impossible_error
from cmrmodels.core.optimize import concave

# A quarter turn takes a normal to an independent point, and steps are on average shorter than their length.
_ANGLE = 1.15 * np.pi / 2
# The most steps, and the share of trajectories to be accepted, by whether the likelihood is exact and so dear.
_FIRST_STEP, _MOST_STEPS, _ACCEPTED = 0.2, {False: 96, True: 24}, {False: 0.95, True: 0.75}
# The iterations between two looks at the data. A chain has strayed if the error of its log-likelihood is one that would
# shift every coordinate by so many standard errors. If none comes near that, so many looks are left out.
_BLOCK, _ASTRAY, _TRUST = 5, 1.5, 2
# The warm-up fits the quadratic to its own draws so many times.
_ROUNDS = 4
# The peak and the variances depend on each other, so they are sought in turn: at most so often, with so many
# blocks for the variances, until the peak rises by less than this for each coordinate. That is a move of about a
# seventh of a standard error in each. The Hessian is kept until the move comes to a fifth.
_TURNS, _BLOCKS, _SETTLED, _STALE = 12, 2, 0.01, 0.02
# Each search ends within this many standard errors of the peak, or after so many gradients. Its line search needs a
# finite depth for an impossible point.
_NEAR_PEAK, _GRADIENTS, _ABYSS = 0.02, 60, 1e12


def _peak(objective: Objective, mean: Array, precision: Array, start: Array, hessian: Array) -> tuple[Array, float]:
    """The peak of the log posterior under a normal prior, and how much higher it is than the `start`.

    A Hessian costs as much as fifty gradients, so that of the start only scales the coordinates of a search by those.
    """
    root = inverse_root(precision - concave(hessian)).T

    def depth(x: Array) -> tuple[float, Array]:
        z = start + x @ root
        (value, score), pull = objective.gradient(z), precision @ (z - mean)
        return (float(pull @ (z - mean)) / 2 - value, root @ (pull - score)) if value > -np.inf else (_ABYSS, 0 * x)

    options = {"gtol": _NEAR_PEAK, "ftol": 0, "maxfun": _GRADIENTS, "maxcor": 30}
    found = optimize.minimize(depth, origin := np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return start + found.x @ root, depth(origin)[0] - found.fun


class Gibbs:
    """`z`, `llf` and `score` have a row for each chain.

    `peak` is where the quadratic touches the log-likelihood, and `settled` says whether the search for it ended.
    `strayed` has the share of the chains that were replaced, at each look.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        objective: Objective,
        prior: Prior,
        start: Array,
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        self._objective, self._rng, self._step, random = objective, rng, _FIRST_STEP, likelihood.coordinates.random
        terms = likelihood.effects.terms
        self._terms = [Term(own, np.flatnonzero(random)[own.places.ravel()], prior, chains) for own in terms]
        self._mean, self._fixed = np.zeros(len(random)), np.zeros((len(random), len(random)))
        self._mean[~random], whiten = prior.mean, np.linalg.inv(prior.root)
        self._fixed[np.ix_(~random, ~random)] = whiten.T @ whiten
        self.exact, self.settled, self.peak, self._scales = False, False, start, Scales.of(likelihood)
        (value, _, hessian), given = objective.derivatives(start), self._precision()[0]
        if value == -np.inf:
            raise impossible_error(likelihood, start)
        self.strayed: list[float] = []
        self._trust, stale = 0, 0.0
        for turn in range(_TURNS):
            self.peak, rise = _peak(objective, self._mean, given, self.peak, hessian)
            if (stale := stale + rise) > _STALE * len(start):
                hessian, stale = objective.derivatives(self.peak)[2], 0.0
            self._height, score = objective.gradient(self.peak)
            self._approximate(self.peak, score, hessian)
            self._restart()
            precisions = [self.draw(self._precision, tune=True) for _ in range(_BLOCKS)]
            precision = np.mean(precisions, axis=(0, 1, 2))
            if turn > 1 and rise < _SETTLED * len(start):
                self.settled = True
                break
            # The average over the turns calms the noise of so few draws.
            given = precision if turn < 2 else (precision + given) / 2

    def _precision(self) -> Array:
        precision = np.tile(self._fixed, (len(self._terms[0].sd), 1, 1))
        for term in self._terms:
            precision[:, term.places[:, None], term.places] = term.precision()
        return precision

    def curvature(self) -> Array:
        """That of the log posterior at the peak, with the prior's averaged over the chains."""
        return self._precision().mean(axis=0) + self._information

    def _approximate(self, centre: Array, score: Array, hessian: Array) -> None:
        approximation = Approximation(self._scales, centre, score, hessian)
        self._information, self._slope = approximation.information, approximation.slope
        self._gradients = self._objective.gradients if self.exact else approximation.gradients

    def _restart(self) -> None:
        """One move away from the peak, whose effects are too small to say what their variance is."""
        self.z = np.tile(self.peak, (len(self._terms[0].sd), 1))
        self.llf, self.score = self._gradients(self.z)
        with np.errstate(all="ignore"):
            self._trajectory()

    def draw(self, record: Callable[[], Array], tune: bool = False) -> Array:
        """Chains × a few iterations of what `record` gives."""
        found = []
        for _ in range(_BLOCK):
            surplus = self._iterate() - _ACCEPTED[self.exact]
            self._step = float(np.clip(self._step * np.exp(tune * surplus / 2), 0.01, _ANGLE / 2))
            found.append(record().copy())
        source = np.arange(len(self.z))
        self._trust -= 1
        if not self.exact and self._trust < 0:
            error = self.llf + self._height - np.array([self._objective.value(z) for z in self.z])
            astray = error > (limit := _ASTRAY * np.sqrt(self.z.shape[1]))
            self._trust = _TRUST * (error.max() < limit / 2 and not tune)
            self.strayed += [astray.mean()] * (not tune)
            if astray.all():
                self._restart()
            else:
                source[astray] = self._rng.choice(source[~astray], astray.sum())
            self.z, self.llf, self.score = self.z[source], self.llf[source], self.score[source]
            for term in self._terms:
                term.follow(source)
        return np.stack(found, axis=1)[source]

    def _normal(self) -> tuple[Array, Array, Array]:
        """The mean, and the Cholesky factor of the precision with its inverse."""
        lower = np.linalg.cholesky(self._precision() + self._information)
        inverse = np.array([lapack.dtrtri(own.T)[0].T for own in lower])
        return _times(inverse.mT, _times(inverse, self._slope + self._fixed @ self._mean)), lower, inverse

    def _remainder(self, z: Array, llf: Array, score: Array) -> tuple[Array, Array]:
        curved = z @ self._information
        return llf - (z * (self._slope - curved / 2)).sum(axis=1), score - self._slope + curved

    def _take(self, log_ratio: Array, z: Array, llf: Array, score: Array) -> Array:
        taken = self._rng.exponential(size=len(z)) > -log_ratio
        self.z[taken], self.llf[taken], self.score[taken] = z[taken], llf[taken], score[taken]
        return taken

    def _stretch(self) -> None:
        """A Langevin step in the logarithms of the standard deviations."""
        degrees, scales = np.transpose([(term.degrees, term.scale) for term in self._terms])

        def proposal(z: Array, score: Array, sds: Array) -> tuple[Array, Array]:
            directions = np.zeros((len(z), len(self._terms), z.shape[1]))
            for number, term in enumerate(self._terms):
                directions[:, number, term.places] = z[:, term.places]
            metric = directions @ self._information @ directions.mT + 2 * np.diag(degrees)
            slope = _times(directions, score) + degrees - (sds / scales) ** 2
            return np.linalg.solve(metric, slope[..., None])[..., 0] / 2, np.linalg.cholesky(metric)

        def log_density(move: Array, mean: Array, lower: Array) -> Array:
            return (np.log(np.diagonal(lower, 0, 1, 2)) - _times(lower.mT, move - mean) ** 2 / 2).sum(axis=1)

        sds, z = np.transpose([term.sd for term in self._terms]), self.z.copy()
        mean, lower = proposal(z, self.score, sds)
        move = mean + np.linalg.solve(lower.mT, self._rng.standard_normal((*mean.shape, 1)))[..., 0]
        new, gain = sds * np.exp(move), -log_density(move, mean, lower) - self.llf
        for term, own in zip(self._terms, new.T, strict=True):
            z[:, term.places] *= (own / term.sd)[:, None]
            gain += term.log_prior_of_sd(own) - term.log_prior_of_sd(term.sd)
        llf, score = self._gradients(z)
        taken = self._take(gain + llf + log_density(-move, *proposal(z, score, new)), z, llf, score)
        for term, own in zip(self._terms, new.T, strict=True):
            term.sd = np.where(taken, own, term.sd)

    def _trajectory(self) -> float:
        (mean, lower, inverse), steps = self._normal(), min(round(_ANGLE / self._step), _MOST_STEPS[self.exact])
        # Shorter steps now and then free a chain from where the remainder is steep.
        step = self._step * self._rng.triangular(0.3, 1.2, 1.2, (len(mean), 1))
        x, momentum = _times(lower.mT, self.z - mean), self._rng.standard_normal(mean.shape)
        height, force = self._remainder(self.z, self.llf, self.score)
        gain, kick = (x**2 + momentum**2).sum(axis=1) / 2 - height, step / 2 * _times(inverse, force)
        for _ in range(steps):
            turned = (x + 1j * (momentum + kick)) * np.exp(-1j * step)
            llf, score = self._gradients(z := mean + _times(inverse.mT, x := turned.real))
            height, force = self._remainder(z, llf, score)
            momentum = turned.imag + (kick := step / 2 * _times(inverse, force))
            gain[~np.isfinite(llf)] = -np.inf
        gain = np.nan_to_num(gain + height - (x**2 + momentum**2).sum(axis=1) / 2, nan=-np.inf)
        self._take(gain, z, llf, score)
        return float(np.exp(np.minimum(gain, 0)).mean())

    def _iterate(self) -> float:
        """Returns the mean chance of accepting the third move."""
        with np.errstate(all="ignore"):
            for term in self._terms:
                term.update(self.z[:, term.places], self._rng)
            self._stretch()
            return self._trajectory()

    def make_exact(self) -> None:
        """Take the likelihood itself from here on, and warm up to it."""
        self.exact, self.z = True, (self.z + self.peak) / 2
        self.z[~np.isfinite(self._objective.gradients(self.z)[0])] = self.peak
        self._gradients = self._objective.gradients
        self.llf, self.score = self._gradients(self.z)
        for _ in range(_ROUNDS):
            states = [self.draw(lambda: np.stack([self.z, self.score], axis=1), tune=True) for _ in range(_BLOCKS)]
            found = [self._objective.derivatives(z) for z in self.z]
            if hessians := [hessian for value, _, hessian in found if value > -np.inf]:
                centre, score = np.mean(states, axis=(0, 1, 2))
                self._approximate(centre, score, np.mean(hessians, axis=0))

    def variances(self) -> Array:
        """Chains × the standard deviations and correlations, in the order of their names."""
        return np.hstack([np.c_[term.sd, term.correlations[term.choice]] for term in self._terms])


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
