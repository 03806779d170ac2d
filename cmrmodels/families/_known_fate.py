"""Survival of units that are followed, so that no death is missed."""

from dataclasses import replace
from types import MappingProxyType

import numpy as np

from cmrmodels.extend import (
    RECOVERED,
    RELEASED,
    Array,
    CaptureHistories,
    DeathsTest,
    Model,
    Quantity,
    SufficientStatistics,
    Theta,
    Values,
    xlogy,
)
from cmrmodels.families._cjs import PHI, draw_lives
from cmrmodels.families._rates import of_extinction, shortfall, survival


def _deaths(theta: Theta, sample: CaptureHistories) -> tuple[Array, Array, Array]:
    return sample.seen, sample.recovered, 1 - theta["phi"] ** sample.intervals


class KnownFate(Model):
    """Survival of units whose fate is known in every period in which they are followed. It takes `Fates`.

    ``phi`` (periods 1…K) is survival per unit time. Units may enter late, be lost alive, and come back. With
    ``phi ~ time``, ``derived("survival_curve")`` is the estimate of Kaplan and Meier for staggered entry (Pollock,
    Winterstein, Bunck & Curtis 1989, Journal of Wildlife Management 53:7).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> data = cmr.Fates.from_ld({"ch": ["1010", "1011", "1100", "0010"], "freq": [6, 2, 2, 2]})
    >>> cmr.KnownFate.from_formula("phi ~ time", data).fit().derived("survival_curve")["estimate"].round(2).tolist()
    [0.8, 0.64]
    """

    parameters = (replace(PHI, span="all", start=0.85),)
    conditional_on = "first"
    additive = True
    data_kinds = ("known fates",)
    quantities = MappingProxyType(
        {
            **of_extinction(span="all"),
            "survival_curve": Quantity(lambda theta, data: np.cumprod(survival(theta, data), axis=0)),
            "survival_over": Quantity(lambda theta, data: theta.log("phi") * data.intervals, kind="product"),
        }
    )
    fit_tests = (DeathsTest(_deaths),)
    default_plot = "survival_curve"

    def statistics(self, sample: CaptureHistories) -> dict[str, Array]:
        return {"lived": sample.seen & ~sample.recovered, "died": sample.recovered}

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        lived = theta.log_binomial("phi", data.lived * data.intervals)
        return (lived + xlogy(data.died, shortfall(theta, "phi", data.intervals))).sum(axis=0)

    def sample_size(self, sample: CaptureHistories) -> Array:
        """Periods in which a unit was followed."""
        return sample.seen.sum(axis=0)

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        alive = draw_lives(np.where(sample.surveyed, theta["phi"] ** sample.intervals, 1), sample.first, rng)
        return alive[:-1] * (RELEASED + RECOVERED * ~alive[1:])
