"""Daily survival of nests, whose failures are dated only to the days between two checks."""

from types import MappingProxyType

import numpy as np

from cmrmodels.extend import (
    RECOVERED,
    RELEASED,
    Array,
    CaptureHistories,
    DeathsTest,
    Model,
    Parameter,
    Quantity,
    SufficientStatistics,
    Theta,
    Values,
    log1mexp,
)
from cmrmodels.families._cjs import draw_lives


def _failures(theta: Theta, sample: CaptureHistories) -> tuple[Array, Array, Array]:
    """A failure is shared out among the days on which it may have happened, by their chances."""
    phi = np.where(sample.recovered, theta["phi"], 1)
    on_day = np.vstack([np.ones(phi.shape[1]), phi[:-1].cumprod(axis=0)]) * (1 - phi)
    on_day /= np.maximum(on_day.sum(axis=0), 1e-300)
    return sample.seen * (1 - on_day.cumsum(axis=0) + on_day), on_day, theta.complement("phi")


def _planned_days(days: Array, failed: Array, rng: np.random.Generator) -> Array:
    """How long each nest would have been followed had it not failed, by Kaplan and Meier's estimate from the others."""
    length = np.arange(1, days.max() + 1)[:, None]
    ends = ((days == length) & ~failed).sum(axis=1) / (days >= length).sum(axis=1)
    stops = ((rng.random((len(length), len(days))) < ends[:, None]) & (length >= days)) | (length == days.max())
    return np.where(failed, stops.argmax(axis=0) + 1, days)


class NestSurvival(Model):
    """Daily survival of nests. It takes `Fates.from_nests`.

    ``phi`` is the chance of surviving day t, from t to t + 1. ``Time`` is t − 1, and ``Age`` the nest's age on that
    day. ``derived("nest_success", {"periods": 35})`` is the chance of surviving so many days. See Dinsmore, White &
    Knopf (2002, Ecology 83:3476).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.NestSurvival.from_formula("phi ~ cover", cmr.datasets.duck_nests()).fit()
    >>> res.derived("nest_success", {"periods": 30, "cover": [-1, 1]}).columns.tolist()[:3]
    ['periods', 'cover', 'estimate']
    """

    parameters = (Parameter("phi", "daily survival", start=0.95),)
    conditional_on = "first"
    data_kinds = ("nests",)
    quantities = MappingProxyType({"nest_success": Quantity(lambda theta, _: theta.log("phi"), kind="product")})
    fit_tests = (DeathsTest(_failures),)

    def statistics(self, sample: CaptureHistories) -> dict[str, Array]:
        return {"lived": sample.seen & ~sample.recovered, "between": sample.recovered}

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        failed, through = data.between.any(axis=0), theta.log_binomial("phi", data.between).sum(axis=0)
        failure = np.where(failed, log1mexp(np.where(failed, through, -1.0)), 0.0)
        return theta.log_binomial("phi", data.lived).sum(axis=0) + failure

    def sample_size(self, sample: CaptureHistories) -> Array:
        """The days known to have been survived, and one for a failure (Rotella, Dinsmore & Shaffer 2004)."""
        return (sample.seen & ~sample.recovered).sum(axis=0) + sample.recovered.any(axis=0)

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        """The data do not hold the checks, so each nest gets regular ones, as far apart as those of some failure."""
        gaps, age = sample.recovered.sum(axis=0), sample.occasion - sample.first
        planned = (age >= 0) & (age < _planned_days(sample.seen.sum(axis=0), gaps > 0, rng))
        every = np.where(gaps > 0, gaps, rng.choice(gaps[gaps > 0] if gaps.any() else [1], len(gaps)))
        alive = draw_lives(np.where(planned, theta["phi"], 1), sample.first, rng)
        lived = (alive[1:] & planned).sum(axis=0)
        before = np.where(alive[-1], len(age), lived // every * every)
        return (planned & (age < before + every)) * (RELEASED + RECOVERED * (age >= before))
