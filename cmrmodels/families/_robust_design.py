"""Pollock's robust design: a population that is closed within seasons and open between them."""

from types import MappingProxyType

import numpy as np

from cmrmodels._util import Array
from cmrmodels.data import Histories
from cmrmodels.exceptions import FormulaError
from cmrmodels.extend import Model, Parameter, Quantity, Sample, Survey, Theta, Values, log1mexp, season_sums, xlogy
from cmrmodels.families._rates import of_extinction, survival
from cmrmodels.families._visits import P, check_replicates, draw_visits, log_visits, visit_statistics


def _log_missed(theta: Theta, data: Survey) -> Values:
    """log(1 − p*): a unit that is present is not seen in the whole season."""
    return season_sums(np.log1p(-theta["p"]), data)


def movement(theta: Theta) -> tuple[Values, Values]:
    """γ″ and γ′: the chance of being away next season, for a unit that is present and for one that is away."""
    leave = theta["leave"] if "leave" in theta else np.zeros((len(theta["phi"]), 1))
    return leave, theta.get("stay_away", leave)


def _stay_away(theta: Theta, data: Survey) -> Values:
    """γ′, which has no value in a model where nothing leaves."""
    return movement(theta)[1] if "leave" in theta else np.nan * data.intervals


def _recruits(theta: Theta, data: Survey, size: Values) -> Values:
    return size[1:] - size[:-1] * survival(theta, data) * (1 - movement(theta)[0])


class RobustDesign(Model):
    """Survival, temporary emigration and abundance from repeated samples within seasons. The data need ``seasons=``.

    ``phi`` is survival per unit time between seasons, and ``p`` detection at a visit. Naming ``leave`` (γ″) allows
    random temporary emigration, and naming ``stay_away`` (γ′) as well makes it Markovian. Naming ``N``, as in
    ``N ~ season``, gives the full likelihood; otherwise it is conditional, and unit covariates are allowed. See Pollock
    (1982, Journal of Wildlife Management 46:752) and Kendall, Nichols & Hines (1997, Ecology 78:563).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.RobustDesign.from_formula("phi ~ 1, p ~ 1, leave ~ 1", cmr.datasets.robust_trapping()).fit()
    >>> res.derived("N")["season"].tolist()
    [1, 2, 3, 4, 5]
    """

    parameters = (
        Parameter("phi", "survival", level="season", span="start", start=0.7, per_time=True),
        P,
        Parameter("leave", "temporary emigration", level="season", span="start", start=0.2, optional=True),
        Parameter("stay_away", "staying away", level="season", span="start", start=0.3, optional=True),
        Parameter("N", "number present", level="season", kind="size", start=0.3, optional=True),
    )
    conditional_on = "first"
    seasonal = True
    multimodal = True
    quantities = MappingProxyType(
        {
            "N": Quantity(lambda _, __, size: size, level="season", scale="log", kind="total", at_least_seen=True),
            "B": Quantity(_recruits, level="season", span="start", scale="identity", kind="total"),
            "p_star": Quantity(lambda theta, data: -np.expm1(_log_missed(theta, data)), level="season"),
            "leave": Quantity(lambda t, data: t.get("leave", 0 * data.intervals), level="season", span="start"),
            "stay_away": Quantity(_stay_away, level="season", span="start"),
            **of_extinction(level="season"),
        }
    )
    _standard_test = "release_by_season"

    def _check(self, data: Histories, chosen: list[str], fixed: list[str]) -> None:
        if "stay_away" in chosen and "leave" not in chosen:
            raise FormulaError("No unit can stay away unless some leave. Add 'leave ~ 1' to the formula.")
        if "p" not in fixed:
            check_replicates(data, "RobustDesign", "abundance", seasonal=True)

    def statistics(self, sample: Sample) -> dict[str, Array]:
        found, s = sample.by_season(sample.seen), np.arange(len(sample.seasons))[:, None]
        gone = sample.removed & (sample.occasion > sample.last)
        return {
            **visit_statistics(sample, counted=found[sample.season] & ~gone),
            "unseen": 1.0 - found,
            "may_be_dead": (s < sample.season[sample.first]) | (s > sample.season[sample.last]),
            "found_again": found & (s > sample.season[sample.first]),
            "released": found & ~(sample.removed & (s == sample.season[sample.last])),
        }

    def log_probability(self, theta: Theta, data: Survey) -> Values:
        phi, (leave, stay_away), log_missed = survival(theta, data), movement(theta), _log_missed(theta, data)
        overlooked = np.exp(log_missed) * data.unseen
        value = log_visits(theta, data).sum(axis=0)
        # The chances of being present and of being away, given the history so far. What is left is death.
        # Both are rescaled each season, so that they cannot underflow.
        present, away = data.released[0] * 1.0, 0.0
        for s in range(1, len(data.seasons)):
            outside = present * leave[s - 1] + away * stay_away[s - 1]
            present, away = phi[s - 1] * (present + away - outside), phi[s - 1] * outside
            missed, gone = present * overlooked[s], away * data.unseen[s]
            scale = missed + gone + (1 - present - away) * data.may_be_dead[s] + (1 - data.unseen[s])
            value = value + xlogy(data.found_again[s], present) + np.log(scale)
            present, away = data.released[s] + missed / scale, gone / scale
        return value, log1mexp(log_missed)

    def sample_size(self, sample: Sample) -> Array:
        """Encounters."""
        return sample.seen.sum(axis=0)

    def draw(self, theta: Theta, sample: Sample, rng: np.random.Generator) -> Array:
        first, (leave, stay_away) = sample.season[sample.first], movement(theta)
        alive, present = first == 0, [first == 0]
        for s, phi in enumerate(theta["phi"] ** sample.intervals):
            alive = alive & (rng.random(len(first)) < phi)
            stays = rng.random(len(first)) >= np.where(present[-1], leave[s], stay_away[s])
            present.append((alive & stays) | (first == s + 1))
            alive |= first == s + 1
        seen = draw_visits(theta, np.array(present), sample.seasons, rng)
        # The first season is given, so a unit that was missed in it is drawn again.
        return seen & sample.by_season(seen)[first, np.arange(len(first))]
