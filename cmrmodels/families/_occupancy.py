"""Occupancy in one season."""

from collections.abc import Iterator
from types import MappingProxyType

import numpy as np

from cmrmodels.extend import (
    Array,
    CaptureHistories,
    DataError,
    FrequencyTest,
    MacKenzieBaileyTest,
    Model,
    Parameter,
    Quantity,
    SufficientStatistics,
    Swap,
    Theta,
    Values,
    log_sum,
)
from cmrmodels.families._visits import (
    P_STAR,
    P,
    check_replicates,
    draw_visits,
    log_visits,
    refuse_trap_response,
    visit_statistics,
)


def _states(theta: Theta, data: SufficientStatistics) -> tuple[Values, Values]:
    """The log-probability of the history together with an occupied site, and with an empty one."""
    occupied, empty = log_visits(theta, data), data.log_if_empty
    if "certain" in theta:
        occupied = occupied + theta.log_binomial("certain", data.certain, data.found & ~data.certain)
    if "fp" in theta:
        empty = theta.log_binomial("fp", data.found, data.missed).sum(axis=0)
        empty = empty + np.where(data.certain.any(axis=0), -np.inf, 0) if "certain" in theta else empty
    return theta.log("psi")[0] + occupied.sum(axis=0), theta.log_complement("psi")[0] + empty


def _occupied(theta: Theta, data: SufficientStatistics) -> Values:
    occupied, empty = _states(theta, data)
    return np.exp(occupied - log_sum([occupied, empty]))


def _presence(theta: Theta, data: SufficientStatistics) -> Values:
    if "fp" in theta or "certain" in theta:
        return None
    refuse_trap_response(theta)
    return theta["psi"]


class Occupancy(Model):
    """The share of sites that a species occupies, when a visit may miss it.

    ``psi`` is the probability that a site is occupied, and ``p`` that a visit to an occupied site finds the species.
    For counts of successes out of trials see `Histories.from_counts`. See MacKenzie et al. (2002, Ecology 83:2248).

    With ``fp``, a visit to an empty site may record the species too (Royle & Link 2006, Ecology 87:835). If some
    detections are beyond doubt, give the histories two states, the doubtful one first. ``certain`` is then the chance
    that a true detection is of the second kind (Miller et al. 2011, Ecology 92:1422).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> data = cmr.Histories({"ch": ["000", "100", "011", "1.1"], "freq": [20, 9, 6, 5]})
    >>> cmr.Occupancy.from_formula("psi ~ 1, p ~ 1", data).fit().k_estimable
    2
    """

    parameters = (
        Parameter("psi", "occupancy", axes=("unit",)),
        P,
        Parameter("fp", "false positive", start=0.05, detection=True, optional=True),
        Parameter("certain", "certainty of a true detection", start=0.4, detection=True, optional=True),
    )
    conditional_on = None
    quantities = MappingProxyType(
        {
            "occupied": Quantity(_occupied, axes=("unit",), kind="unit"),
            "share_occupied": Quantity(_occupied, axes=("unit",), kind="mean"),
            "p_star": P_STAR,
        }
    )
    data_kinds = ("detections", "successes", "states")
    fit_tests = (MacKenzieBaileyTest(_presence), FrequencyTest(_presence))

    @property
    def multimodal(self) -> bool:  # type: ignore[override]
        return "fp" in self.formulas

    def check_data(self, sample: CaptureHistories, chosen: list[str], fixed: list[str]) -> None:
        if sample.states is not None and ("certain" not in chosen or len(sample.states) != 2):
            raise DataError(
                "Occupancy takes states only as two kinds of detection, the doubtful one and then the certain one, "
                "with 'fp ~ 1, certain ~ 1' in the formula. For states of a site use MultistateOccupancy. To ignore "
                "them, write each as 1."
            )
        if "certain" in chosen:
            if sample.states is None:
                raise DataError(
                    "'certain' needs two kinds of detection, as in cmr.Histories(table, states=['1', '2'])."
                )
            sample.refuse((sample.state > 1).any(axis=0), "has an unknown state. Write it as a doubtful detection.")
        if not fixed:
            check_replicates(sample, "Occupancy", "occupancy", seasonal=False)

    def statistics(self, sample: CaptureHistories) -> dict[str, Array]:
        certain = {} if sample.states is None else {"certain": sample.state == 1}
        return {**visit_statistics(sample), **certain, "log_if_empty": np.where(sample.last < 0, 0, -np.inf)}

    def swaps(self, theta: Theta, sample: CaptureHistories) -> Iterator[Swap]:
        """Without certain detections, only p > fp says which sites are the occupied ones."""
        if "fp" in theta and "certain" not in theta and "0" not in (self.formulas[own] for own in ("psi", "p", "fp")):
            swapped = {"psi": theta.complement("psi"), "p": theta["fp"], "fp": theta["p"]}
            note = (
                "No detection is certain, so the labels rest on p > fp alone: calling the empty sites occupied would "
                "fit as well, or nearly. Sites that differ in abundance or in detection look like false positives."
            )
            yield Swap(swapped, bool((theta["fp"] - theta["p"]).mean() > 1e-6), note, binding=True)

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        return log_sum(_states(theta, data))

    def sample_size(self, sample: CaptureHistories) -> Array:
        """Sites that were visited."""
        return sample.surveyed.max(axis=0)

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        seen = draw_visits(theta, occupied := rng.random(theta["psi"].shape) < theta["psi"], [slice(None)], rng)
        seen = seen * (1 + (rng.random(seen.shape) < theta["certain"])) if "certain" in theta else seen
        return np.where(occupied, seen, rng.random(seen.shape) < theta["fp"]) if "fp" in theta else seen
