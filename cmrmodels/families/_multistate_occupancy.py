"""Occupancy with two states of an occupied site, such as without young and with them."""

from types import MappingProxyType

import numpy as np

from cmrmodels.extend import (
    Array,
    CaptureHistories,
    DataError,
    MacKenzieBaileyTest,
    Model,
    Parameter,
    Quantity,
    SufficientStatistics,
    Theta,
    Values,
    log_sum,
    stack,
)
from cmrmodels.families._visits import check_replicates

BY_STATE = ("unit", "state")


def _states(theta: Theta, data: SufficientStatistics) -> Values:
    """The log-probability of the history together with an empty site, and with one in each state."""
    visits = theta.log_binomial("p", data.found[:, None], data.missed[:, None]).sum(axis=0)
    shown = theta.log_binomial("delta", data.higher, data.found & ~data.higher).sum(axis=0)
    empty, lower = (np.where(flags.any(axis=0), -np.inf, 0) for flags in (data.found, data.higher))
    occupied = theta.log("psi")[0]
    return stack(
        [
            theta.log_complement("psi")[0] + empty,
            occupied + theta.log_complement("R")[0] + visits[0] + lower,
            occupied + theta.log("R")[0] + visits[1] + shown,
        ]
    )


def _posterior(theta: Theta, data: SufficientStatistics) -> Values:
    states = _states(theta, data)
    return np.exp(states[1:] - log_sum(states))[None]


def _occupied(theta: Theta, data: SufficientStatistics) -> Values:
    states = _states(theta, data)
    return -np.expm1(states[0] - log_sum(states))


def _in_state(theta: Theta, data: SufficientStatistics) -> Values:
    return stack([theta["psi"] * theta.complement("R"), theta["psi"] * theta["R"]])[None]


class MultistateOccupancy(Model):
    """Occupancy of sites that are in a lower or a higher state. The data need those two in ``states=``, in that order.

    ``psi`` is the chance that a site is occupied, and ``R`` that an occupied one is in the higher state. ``p`` is
    detection, which may depend on the ``state``. ``delta`` is the chance that a detection shows the higher state, at a
    site that is in it. So the higher state is never recorded wrongly, but the lower one may be. See Nichols, Hines,
    MacKenzie, Seamans & Gutiérrez (2007, Ecology 88:1395).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.MultistateOccupancy.from_formula("p ~ state", cmr.datasets.territories()).fit()
    >>> res.derived("state_occupancy")["state"].tolist()
    ['1', '2']
    """

    parameters = (
        Parameter("psi", "occupancy", axes=("unit",), start=0.6),
        Parameter("R", "higher state, if occupied", axes=("unit",)),
        Parameter("p", "detection", axes=("occasion", "state"), detection=True),
        Parameter("delta", "showing the higher state", detection=True),
    )
    conditional_on = None
    data_kinds = ("states",)
    multimodal = True
    quantities = MappingProxyType(
        {
            "state_occupancy": Quantity(_in_state, axes=BY_STATE),
            "occupied": Quantity(_occupied, axes=("unit",), kind="unit"),
            "share_occupied": Quantity(_occupied, axes=("unit",), kind="mean"),
            "state_probability": Quantity(_posterior, axes=BY_STATE, kind="unit"),
            "share_in_state": Quantity(_posterior, axes=BY_STATE, kind="mean"),
        }
    )
    fit_tests = (MacKenzieBaileyTest(),)

    def check_data(self, sample: CaptureHistories, chosen: list[str], fixed: list[str]) -> None:
        if len(sample.states) != 2:
            raise DataError(
                f"MultistateOccupancy needs two states of an occupied site, the lower one first, but these histories "
                f"have {len(sample.states)}. An empty site is no state: it has 0 at every visit."
            )
        problem = "has an unknown state. Write it as the lower one, which stands for 'the higher state was not seen'."
        sample.refuse((sample.state > 1).any(axis=0), problem)
        if not fixed:
            check_replicates(sample, "MultistateOccupancy", "occupancy", seasonal=False)

    def statistics(self, sample: CaptureHistories) -> dict[str, Array]:
        return {"found": sample.seen, "missed": sample.surveyed & ~sample.seen, "higher": sample.state == 1}

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        return log_sum(_states(theta, data))

    def sample_size(self, sample: CaptureHistories) -> Array:
        """Sites that were visited."""
        return sample.surveyed.max(axis=0)

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        occupied, higher = (rng.random(theta[name].shape) < theta[name] for name in ("psi", "R"))
        p, (found, shown) = np.where(higher, theta["p"][:, 1], theta["p"][:, 0]), rng.random((2, *theta["delta"].shape))
        return (occupied & (found < p)) * (1 + (higher & (shown < theta["delta"])))
