"""Pradel's model of survival and recruitment together."""

from dataclasses import replace
from types import MappingProxyType

import numpy as np

from cmrmodels._util import Array
from cmrmodels.extend import Parameter, Sample, Survey, Theta, Values, recurrence, stack, xlogy
from cmrmodels.families._cjs import PHI, log_after_first
from cmrmodels.families._entry import EntryModel, P, draw_from_entries, quantities_of
from cmrmodels.families._rates import survival
from cmrmodels.families._seniority import GAMMA


def _growth(theta: Theta, data: Survey) -> Values:
    """λ over each whole interval."""
    if "gamma" in theta:
        return (theta["phi"] / theta["gamma"]) ** data.intervals
    return (theta["lambda"] if "lambda" in theta else theta["phi"] + theta["f"]) ** data.intervals


def _seniority(theta: Theta, data: Survey) -> Values:
    """γ over each whole interval."""
    return theta["gamma"] ** data.intervals if "gamma" in theta else survival(theta, data) / _growth(theta, data)


def _entries(theta: Theta, data: Survey) -> Values:
    """The share of all units that enters at each occasion."""
    new = stack([np.ones(1), np.cumprod(_growth(theta, data), axis=0) * (1 - _seniority(theta, data))])
    return new / new.sum(axis=0)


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
        Parameter("lambda", "growth", span="start", kind="positive", start=1.05, per_time=True, one_of="recruitment"),
        Parameter("f", "recruitment", span="start", kind="positive", start=0.3, per_time=True, one_of="recruitment"),
    )
    quantities = MappingProxyType(quantities_of(_seniority, _growth, _entries))
    _limit_meanings = MappingProxyType({"lambda": "there lambda = phi, so recruitment is 0, and it cannot be negative"})

    def statistics(self, sample: Sample) -> dict[str, Array]:
        return {**super().statistics(sample), "not_yet": sample.occasion[:-1] < sample.first}

    def log_probability(self, theta: Theta, data: Survey) -> Values:
        phi, growth = survival(theta, data), _growth(theta, data)
        gamma = _seniority(theta, data) if "gamma" in theta else phi / growth
        p_1, p, first = theta["p"][0], theta["p"][1:], data.first_seen
        # With N_1 = 1, the number alive at t is N_t, and a share ξ_t of them has not been seen before.
        size, new = np.cumprod(growth, axis=0), 1 - gamma
        xi_p = recurrence(new, gamma * (1 - theta["p"][:-1]), start=1.0) * p
        log_all = np.log1p((size * new).sum(axis=0))
        log_seen = np.log(p_1 + (size * xi_p).sum(axis=0)) - log_all
        terms = xlogy(data.not_yet, growth) + xlogy(first[1:], xi_p) + log_after_first(phi, p, data)
        return xlogy(first[0], p_1) + terms.sum(axis=0) - first.sum(axis=0) * log_all, log_seen

    def limits(self, theta: Theta, data: Survey) -> dict[str, Values]:
        return {"lambda": _growth(theta, data) - survival(theta, data)} if "lambda" in theta else {}

    def draw(self, theta: Theta, sample: Sample, rng: np.random.Generator) -> Array:
        return draw_from_entries(_entries(theta, sample.survey()), theta, sample, rng)
