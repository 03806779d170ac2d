"""Occupancy over several seasons, with colonisation and extinction between them."""

from types import MappingProxyType

import numpy as np

from cmrmodels.extend import (
    Array,
    CaptureHistories,
    FrequencyTest,
    HiddenChain,
    MacKenzieBaileyTest,
    Model,
    Parameter,
    Quantity,
    SufficientStatistics,
    Theta,
    Values,
    forward,
    recurrence,
    season_sums,
    stack,
    state_probabilities,
)
from cmrmodels.families._visits import (
    P_STAR_BY_SEASON,
    P,
    check_replicates,
    draw_visits,
    log_visits,
    refuse_trap_response,
    visit_statistics,
)


def _chain(theta: Theta, data: SufficientStatistics) -> tuple[list[Values], list[list[Values]], list[Values]]:
    """The hidden Markov chain of a site, which is empty or occupied."""
    initial = [theta.complement("psi"), theta["psi"]]
    transition = [[theta.complement("gamma"), theta["gamma"]], [theta["epsilon"], theta.complement("epsilon")]]
    return initial, transition, [data.log_if_empty, season_sums(log_visits(theta, data), data)]


def _smoothed(theta: Theta, data: SufficientStatistics) -> Values:
    return np.where(data.log_if_empty < 0, 1.0, state_probabilities(*_chain(theta, data))[:, 1])


def projected_occupancy(theta: Theta, data: SufficientStatistics) -> Values:
    return recurrence(
        stack([theta["psi"], theta["gamma"]]), stack([np.zeros(1), 1 - theta["epsilon"] - theta["gamma"]])
    )


def _presence(theta: Theta, data: SufficientStatistics) -> Values:
    refuse_trap_response(theta)
    return projected_occupancy(theta, data)


def _turnover(theta: Theta, data: SufficientStatistics) -> Values:
    psi = projected_occupancy(theta, data)
    return theta["gamma"] * (1 - psi[:-1]) / psi[1:]


def _growth(theta: Theta, data: SufficientStatistics) -> Values:
    psi = projected_occupancy(theta, data)
    return psi[1:] / psi[:-1]


class DynamicOccupancy(Model):
    """Occupancy that changes between seasons. The data need ``seasons=``.

    ``psi`` is occupancy in the first season, ``gamma`` colonisation of an empty site and ``epsilon`` extinction at an
    occupied one, both labelled by the season they start from, and ``p`` detection at a visit. The transitions are per
    step, whatever the intervals; ``duration`` can be a covariate. See MacKenzie et al. (2003, Ecology 84:2200).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.DynamicOccupancy.from_formula("epsilon ~ forest", cmr.datasets.site_seasons()).fit()
    >>> res.derived("smoothed_occupancy")["season"].tolist()
    [1, 2, 3, 4, 5]
    """

    parameters = (
        Parameter("psi", "first occupancy", axes=("season",), span="first"),
        Parameter("gamma", "colonisation", axes=("season",), span="start", start=0.25),
        Parameter("epsilon", "extinction", axes=("season",), span="start", start=0.25),
        P,
    )
    conditional_on = None
    seasonal = True
    multimodal = True
    quantities = MappingProxyType(
        {
            "projected_occupancy": Quantity(projected_occupancy, axes=("season",)),
            "smoothed_occupancy": Quantity(_smoothed, axes=("season",), kind="mean"),
            "occupied": Quantity(_smoothed, axes=("season",), kind="unit"),
            "turnover": Quantity(_turnover, axes=("season",), span="end"),
            "growth_rate": Quantity(_growth, axes=("season",), span="start", scale="log"),
            "equilibrium_occupancy": Quantity(
                lambda theta, _: theta["gamma"] / (theta["gamma"] + theta["epsilon"]), axes=("season",), span="start"
            ),
            "p_star": P_STAR_BY_SEASON,
        }
    )
    fit_tests = (MacKenzieBaileyTest(_presence), FrequencyTest(_presence))

    def check_data(self, sample: CaptureHistories, chosen: list[str], fixed: list[str]) -> None:
        if "p" not in fixed:
            check_replicates(sample, "DynamicOccupancy", "occupancy", seasonal=True)

    def statistics(self, sample: CaptureHistories) -> dict[str, Array]:
        return {**visit_statistics(sample), "log_if_empty": np.where(sample.by_season(sample.seen), -np.inf, 0)}

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        return forward(*_chain(theta, data))

    def hidden_chain(self, theta: Theta, data: SufficientStatistics) -> tuple[HiddenChain, list[str]]:
        return HiddenChain(*_chain(theta, data)), ["empty", "occupied"]

    def sample_size(self, sample: CaptureHistories) -> Array:
        """Seasons, for each site that was visited."""
        return sample.surveyed.max(axis=0) * len(sample.seasons)

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        occupied = [rng.random(len(sample.removed)) < theta["psi"][0]]
        for gamma, epsilon in zip(theta["gamma"], theta["epsilon"], strict=True):
            occupied.append(rng.random(len(gamma)) < np.where(occupied[-1], 1 - epsilon, gamma))
        return draw_visits(theta, np.array(occupied), sample.seasons, rng)
