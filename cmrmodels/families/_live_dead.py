"""Burnham's model of live encounters and dead recoveries together."""

from dataclasses import replace
from types import MappingProxyType

import numpy as np

from cmrmodels.extend import (
    RECOVERED,
    RELEASED,
    Array,
    CaptureHistories,
    Model,
    Parameter,
    SufficientStatistics,
    Theta,
    Values,
    recurrence,
    stack,
    xlogy,
)
from cmrmodels.families._cjs import PHI, draw_lives, just_released, log_resightings
from cmrmodels.families._rates import of_extinction, shortfall, survival


def _after_last_sighting(theta: Theta, data: SufficientStatistics) -> Values:
    """The chance that a unit seen at t is not seen alive again, and is recovered just when this one was, or never."""
    phi, never = survival(theta, data), 1.0 - data.recovered.any(axis=0)
    ends = shortfall(theta, "phi", data.intervals) * (theta["r"] * data.recovered + theta.complement("r") * never)
    ends = ends + phi * never * (np.arange(len(phi))[:, None] == len(phi) - 1)
    phi, stays = phi[:-1], phi[:-1]
    if "fidelity" in theta:
        # A unit that has left is never seen alive, but it is recovered like any other.
        away = recurrence(ends, stack([phi, np.zeros(1)]), backward=True)
        ends, stays = (
            ends + stack([phi * theta.complement("fidelity") * away[1:], np.zeros(1)]),
            phi * theta["fidelity"],
        )
    chi = recurrence(ends, stack([stays * theta.complement("p"), np.zeros(1)]), backward=True)
    if "p_next" in theta:
        return just_released(chi, stack([stays, np.zeros(1)]), ends, stack([theta.complement("p_next"), np.zeros(1)]))
    return chi


class LiveDead(Model):
    """Survival from live encounters and dead recoveries together. It takes `Fates`.

    ``phi`` (periods 1…K) is survival per unit time, ``p`` (2…K) detection of a living unit in the study area, and
    ``r`` (1…K) the chance that a death is reported, wherever it happens. With ``fidelity`` (1…K−1), a survivor stays
    in the area or leaves it for good, and ``phi`` is true survival. See Burnham (1993), in Lebreton & North, Marked
    individuals in the study of bird population, p. 199.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.LiveDead.from_formula("phi ~ 1, fidelity ~ 1", cmr.datasets.ringed_gulls()).fit()
    >>> res.predict("fidelity")["estimate"].round(1).tolist()
    [0.9]
    """

    parameters = (
        replace(PHI, span="all"),
        Parameter("p", "detection", span="end", detection=True, seen_last="p_next"),
        Parameter("r", "reporting", start=0.3),
        Parameter("fidelity", "staying in the area", span="start", start=0.8, optional=True),
    )
    conditional_on = "first"
    data_kinds = ("fates",)
    quantities = MappingProxyType(of_extinction(span="all"))

    def statistics(self, sample: CaptureHistories) -> dict[str, Array]:
        t, seen = sample.occasion, sample.seen
        last = np.where(seen, t, -1).max(axis=0)
        stayed = ((t >= sample.first) & (t < last))[:-1]
        sightings = {"resighted": stayed & seen[1:], "missed": stayed & ~seen[1:]}
        sightings |= {"seen_twice": seen[:-1] & seen[1:], "missed_next": seen[:-1] & sightings["missed"]}
        return {
            **{name: own * 1.0 for name, own in sightings.items()},
            "stayed": stayed,
            "recovered": sample.recovered,
            "last_seen": (t == last) & ~sample.removed,
        }

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        between = log_resightings(theta, "p", data)
        if "fidelity" in theta:
            between = between + theta.log_binomial("fidelity", data.stayed)
        lived = theta.log_binomial("phi", stack([data.stayed, np.zeros(1)]) * data.intervals)
        return between.sum(axis=0) + (lived + xlogy(data.last_seen, _after_last_sighting(theta, data))).sum(axis=0)

    def sample_size(self, sample: CaptureHistories) -> Array:
        """Live encounters."""
        return sample.seen.sum(axis=0)

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        alive, first = draw_lives(theta["phi"] ** sample.intervals, sample.first, rng), sample.first
        seen = alive[:-1] & (draw_lives(theta["fidelity"], first, rng) if "fidelity" in theta else True)
        for t, chance in enumerate(rng.random(theta["p"].shape)):
            p = np.where(seen[t], theta.get("p_next", theta["p"])[t], theta["p"][t])
            seen[t + 1] &= (chance < p) | (first == t + 1)
        return RELEASED * seen + RECOVERED * (alive[:-1] & ~alive[1:] & (rng.random(seen.shape) < theta["r"]))
