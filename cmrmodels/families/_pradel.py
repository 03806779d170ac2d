"""Pradel's model of survival and recruitment together."""

from dataclasses import replace
from types import MappingProxyType

import numpy as np

from cmrmodels.extend import (
    Array,
    CaptureHistories,
    Parameter,
    ReleaseTest,
    SufficientStatistics,
    Theta,
    Values,
    recurrence,
    stack,
    xlogy,
)
from cmrmodels.families._cjs import PHI, log_after_first, release_steps
from cmrmodels.families._entry import EntryModel, P, draw_from_entries, log_sightings, quantities_of
from cmrmodels.families._rates import over_intervals, shortfall, survival
from cmrmodels.families._seniority import GAMMA

LAMBDA = Parameter("lambda", "growth", span="start", kind="positive", start=1.05, per_time=True, one_of="recruitment")
F = Parameter("f", "recruitment", span="start", kind="positive", start=0.3, per_time=True, one_of="recruitment")


def growth_of(theta: Theta, data: SufficientStatistics) -> Values:
    """λ over each whole interval."""
    if "gamma" in theta:
        return over_intervals(theta["phi"] / theta["gamma"], data)
    return over_intervals(theta["lambda"] if "lambda" in theta else theta["phi"] + theta["f"], data)


def seniority_of(theta: Theta, data: SufficientStatistics) -> Values:
    """γ over each whole interval."""
    if "gamma" in theta:
        return over_intervals(theta["gamma"], data)
    return survival(theta, data) / growth_of(theta, data)


def _new(theta: Theta, data: SufficientStatistics) -> Values:
    """1 − γ over each whole interval."""
    if "gamma" in theta:
        return shortfall(theta, "gamma", data.intervals)
    log_ratio = np.log1p(theta["f"] / theta["phi"]) if "f" in theta else theta.log("lambda") - theta.log("phi")
    return -np.expm1(-data.intervals * log_ratio)


def entries_of(theta: Theta, data: SufficientStatistics) -> Values:
    """The share of all units that enters at each occasion."""
    new = stack([np.ones(1), np.cumprod(growth_of(theta, data), axis=0) * _new(theta, data)])
    return new / new.sum(axis=0)


def _population(theta: Theta, data: SufficientStatistics, growth: Values) -> tuple[Values, Values, Values]:
    """With N_1 = 1, the number alive at t is N_t, and a share ξ_t of them has not been seen before.

    Returns ξ, and the logarithms of the number that ever live and of the share of those that are seen.
    """
    new, gamma = _new(theta, data), seniority_of(theta, data) if "gamma" in theta else survival(theta, data) / growth
    size, xi = np.cumprod(growth, axis=0), recurrence(new, gamma * theta.complement("p")[:-1], start=1.0)
    log_all = np.log1p((size * new).sum(axis=0))
    return xi, log_all, np.log(theta["p"][0] + (size * (xi * theta["p"][1:])).sum(axis=0)) - log_all


class Pradel(EntryModel):
    """Survival, recruitment and detection, given that a unit was seen at all.

    ``phi`` (occasions 1…K−1) is survival and ``p`` (1…K) detection. The formula names one of ``gamma`` (seniority,
    2…K; the default), ``lambda`` (growth, 1…K−1) and ``f`` (recruitment per head, 1…K−1). All but ``p`` are per unit
    time, with λ = φ + f = φ/γ. See Pradel (1996, Biometrics 52:703).

    With removals, λ, f and γ describe the population as it would have been without them.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> data = cmr.datasets.twenty_taxa()
    >>> [round(cmr.Pradel.from_formula(f"{name} ~ 1", data).fit().llf, 3) for name in ("gamma", "lambda", "f")]
    [-98.611, -98.611, -98.611]
    """

    parameters = (
        PHI,
        P,
        replace(GAMMA, one_of="recruitment"),
        LAMBDA,
        F,
    )
    quantities = MappingProxyType(quantities_of(seniority_of, growth_of, entries_of))
    census = True
    fit_tests = (ReleaseTest(release_steps),)
    limit_meanings = MappingProxyType({"lambda": "there lambda = phi, so recruitment is 0, and it cannot be negative"})

    def statistics(self, sample: CaptureHistories) -> dict[str, Array]:
        return {**super().statistics(sample), "not_yet": sample.occasion[:-1] < sample.first}

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        growth, q, first = growth_of(theta, data), theta.complement("p"), data.first_seen
        xi, log_all, log_seen = _population(theta, data, growth)
        terms = xlogy(data.not_yet, growth) + xlogy(first[1:], xi) + log_after_first(theta, data, q[1:])
        return log_sightings(theta, data) + terms.sum(axis=0) - first.sum(axis=0) * log_all, log_seen

    def log_chance_seen(self, theta: Theta, data: SufficientStatistics) -> Values:
        return _population(theta, data, growth_of(theta, data))[2]

    def limits(self, theta: Theta, data: SufficientStatistics) -> dict[str, Values]:
        return {"lambda": growth_of(theta, data) - survival(theta, data)} if "lambda" in theta else {}

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        return draw_from_entries(entries_of(theta, sample.survey()), theta, sample, rng)
