"""Occupancy over several seasons, with colonisation and extinction between them."""

from collections.abc import Iterator
from types import MappingProxyType

import numpy as np

from cmrmodels._util import Array
from cmrmodels.data import Histories
from cmrmodels.extend import Model, Parameter, Quantity, Sample, Survey, Theta, Values, recurrence, season_sums, stack
from cmrmodels.families._visits import P, check_replicates, draw_visits, log_visits, visit_statistics


def _filter(theta: Theta, data: Survey) -> Iterator[tuple[Values, Values, Values]]:
    """For each season: the chance of being occupied before and after its visits, and their log-probability."""
    visits = season_sums(log_visits(theta, data), data)
    gamma, persists = theta["gamma"], 1 - theta["epsilon"] - theta["gamma"]
    before = theta["psi"][0]
    for s, log_if_empty in enumerate(data.log_if_empty):
        occupied = np.log(before) + visits[s]
        either = np.logaddexp(occupied, np.log(1 - before) + log_if_empty)
        after = np.exp(occupied - either)
        yield before, after, either
        if s < len(gamma):
            before = gamma[s] + after * persists[s]


def _smoothed(theta: Theta, data: Survey) -> Values:
    before, after, _ = zip(*_filter(theta, data), strict=True)
    smooth = [after[-1]]
    for s in reversed(range(len(after) - 1)):
        lost = theta["epsilon"][s]
        ahead = (1 - lost) * smooth[0] / (before[s + 1] + 1e-100) + lost * (1 - smooth[0]) / (
            1 - before[s + 1] + 1e-100
        )
        smooth.insert(0, after[s] * ahead)
    return np.where(data.log_if_empty < 0, 1.0, stack(smooth))


def projected_occupancy(theta: Theta, data: Survey) -> Values:
    return recurrence(
        stack([theta["psi"], theta["gamma"]]), stack([np.zeros(1), 1 - theta["epsilon"] - theta["gamma"]])
    )


def _turnover(theta: Theta, data: Survey) -> Values:
    psi = projected_occupancy(theta, data)
    return theta["gamma"] * (1 - psi[:-1]) / psi[1:]


def _growth(theta: Theta, data: Survey) -> Values:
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
        Parameter("psi", "first occupancy", level="season", span="first"),
        Parameter("gamma", "colonisation", level="season", span="start", start=0.25),
        Parameter("epsilon", "extinction", level="season", span="start", start=0.25),
        P,
    )
    conditional_on = None
    seasonal = True
    multimodal = True
    quantities = MappingProxyType(
        {
            "projected_occupancy": Quantity(projected_occupancy, level="season"),
            "smoothed_occupancy": Quantity(_smoothed, level="season", kind="mean"),
            "occupied": Quantity(_smoothed, level="season", kind="unit"),
            "turnover": Quantity(_turnover, level="season", span="end"),
            "growth_rate": Quantity(_growth, level="season", span="start", scale="log"),
            "equilibrium_occupancy": Quantity(
                lambda theta, _: theta["gamma"] / (theta["gamma"] + theta["epsilon"]), level="season", span="start"
            ),
        }
    )
    _standard_test = "mackenzie_bailey"

    def _check(self, data: Histories, chosen: list[str], fixed: list[str]) -> None:
        if "p" not in fixed:
            check_replicates(data, "DynamicOccupancy", "occupancy", seasonal=True)

    def statistics(self, sample: Sample) -> dict[str, Array]:
        return {**visit_statistics(sample), "log_if_empty": np.where(sample.by_season(sample.seen), -np.inf, 0)}

    def log_probability(self, theta: Theta, data: Survey) -> Values:
        return sum(log_probability for _, _, log_probability in _filter(theta, data))

    def sample_size(self, sample: Sample) -> Array:
        """Seasons, for each site that was visited."""
        return sample.surveyed.max(axis=0) * len(sample.seasons)

    def draw(self, theta: Theta, sample: Sample, rng: np.random.Generator) -> Array:
        occupied = [rng.random(len(sample.removed)) < theta["psi"][0]]
        for gamma, epsilon in zip(theta["gamma"], theta["epsilon"], strict=True):
            occupied.append(rng.random(len(gamma)) < np.where(occupied[-1], 1 - epsilon, gamma))
        return draw_visits(theta, np.array(occupied), sample.seasons, rng)
