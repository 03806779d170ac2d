"""Repeated visits to a unit that is present throughout: the part that all families with replicates share."""

import numpy as np

from cmrmodels._util import Array
from cmrmodels.data import Histories
from cmrmodels.data._sample import Sample
from cmrmodels.exceptions import DataError
from cmrmodels.extend import Parameter, Survey, Theta, Values

# `seen` in its formula gives first encounters, p, and later ones, c, different probabilities.
P = Parameter("p", "detection", start=0.4, detection=True, recapture="c", history=False)


def visit_statistics(sample: Sample, counted: Array | bool = True) -> dict[str, Array]:
    """With y = 1 for an encounter, a visit has the probability (1 − y) + (2y − 1) p, or 1 if it is not `counted`."""
    y = sample.seen.astype(float)
    return {"base": 1 - y, "sign": (2 * y - 1) * counted, "seen_before": sample.seen_before}


def log_visits(theta: Theta, data: Survey) -> Values:
    """The log-probability of each visit's outcome, for a unit that is present."""
    p = theta["p"] if theta["c"] is theta["p"] else np.where(data.seen_before, theta["c"], theta["p"])
    return np.log(data.base + data.sign * p)


def draw_visits(theta: Theta, present: Array, seasons: list[slice], rng: np.random.Generator) -> Array:
    """Encounters of the units that are `present` in each of the seasons."""
    chance = rng.random(theta["p"].shape)
    seen = np.zeros(chance.shape, bool)
    for season, here in zip(seasons, present, strict=True):
        before = np.zeros(len(here), bool)
        for t in range(*season.indices(len(seen))):
            seen[t] = here & (chance[t] < np.where(before, theta["c"][t], theta["p"][t]))
            before |= seen[t]
    return seen


def check_replicates(data: Histories, family: str, separated: str, seasonal: bool) -> None:
    sample = Sample.of(data)
    most = max(sample.surveyed[season].sum(axis=0).max() for season in (sample.seasons if seasonal else [slice(None)]))
    if most < 2:
        within = " within a season" * seasonal
        raise DataError(
            f"No unit was surveyed more than once{within}, so {family} cannot separate {separated} from detection. It "
            "needs repeated visits, or a known p in fixed=."
        )
