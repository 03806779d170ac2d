"""The Cormack-Jolly-Seber model in reverse time."""

from dataclasses import replace
from types import MappingProxyType

import numpy as np

from cmrmodels._util import Array
from cmrmodels.extend import Model, Parameter, Quantity, Sample, Survey, Theta, Values
from cmrmodels.families._cjs import (
    after_first,
    alive_after,
    draw_after_first,
    known_alive,
    log_after_first,
    rough_estimates,
)
from cmrmodels.families._rates import of_origination

GAMMA = Parameter("gamma", "seniority", span="end", start=0.7, per_time=True)


def _seniority(theta: Theta, data: Survey) -> Values:
    return theta["gamma"] ** data.intervals


def alive_before(gamma: Values, p: Values, data: Survey) -> Values:
    """The probability of being alive at each occasion before the first encounter. `p` is for occasions 1…K−1."""
    return alive_after(gamma[::-1], p[::-1], len(gamma) - data.first, np.zeros(1, bool))[::-1]


def _extant(theta: Theta, data: Survey) -> Values:
    before = alive_before(_seniority(theta, data), theta["p"], data)
    return np.where(data.seen[::-1].cumsum(axis=0)[::-1] > 0, known_alive(data) + before, np.nan)


class Seniority(Model):
    """Seniority and detection, given each unit's last encounter: `CJS` with time running backwards.

    ``gamma`` (occasions 2…K) is the probability, per unit time, that a unit present at an occasion was already present
    at the one before, and ``p`` (1…K−1) is detection. For fossils, 1 − γ is origination. See Pradel (1996,
    Biometrics 52:703).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.Seniority.from_formula("gamma ~ 1, p ~ 1", cmr.datasets.twenty_taxa()).fit()
    >>> res.derived("origination").columns.tolist()
    ['time', 'estimate', 'se', 'lower', 'upper', 'estimable']
    """

    parameters = (GAMMA, Parameter("p", "detection", span="start", detection=True))
    conditional_on = "last"
    additive = True
    quantities = MappingProxyType({**of_origination(_seniority), "extant": Quantity(_extant, kind="unit")})
    _standard_test = "release_reversed"

    def statistics(self, sample: Sample) -> dict[str, Array]:
        # A removal comes after the last encounter, so looking back it changes nothing.
        return after_first(replace(sample, symbols=sample.symbols[::-1], removed=np.zeros_like(sample.removed)))

    def log_probability(self, theta: Theta, data: Survey) -> Values:
        return log_after_first(_seniority(theta, data)[::-1], theta["p"][::-1], data).sum(axis=0)

    def sample_size(self, sample: Sample) -> Array:
        """Encounters after the first occasion."""
        return sample.seen[1:].sum(axis=0)

    def _start(self, totals: Survey) -> dict[str, Array]:
        gamma, p = rough_estimates(totals)
        return {"gamma": gamma[::-1] ** (1 / totals.intervals), "p": p[::-1]}

    def draw(self, theta: Theta, sample: Sample, rng: np.random.Generator) -> Array:
        gamma = theta["gamma"] ** sample.intervals
        return draw_after_first(gamma[::-1], theta["p"][::-1], len(gamma) - sample.last, rng)[::-1]
