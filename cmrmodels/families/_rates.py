"""Derived quantities of open populations, which are the same whichever parameters were fitted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cmrmodels.extend import Array, Quantity, SufficientStatistics, Theta, Values, recurrence, stack

Function = Callable[[Theta, SufficientStatistics], Values]


def over_intervals(per_time: Values, data: SufficientStatistics) -> Values:
    """A factor per unit time, over each whole interval. Powers are dear, and most intervals are 1."""
    return per_time if (data.intervals == 1).all() else per_time**data.intervals


def survival(theta: Theta, data: SufficientStatistics) -> Values:
    """φ over each whole interval."""
    return over_intervals(theta["phi"], data)


def shortfall(theta: Theta, name: str, intervals: Array) -> Values:
    """1 − θ over each whole interval, for a probability per unit time."""
    return theta.complement(name) if (intervals == 1).all() else -np.expm1(intervals * theta.log(name))


def gross_per_net(theta: Theta, data: SufficientStatistics) -> Values:
    """log φ / (φ − 1): all that arise in an interval, evenly and with its survival, for each that lives to its end."""
    # The small number keeps the limit, 1, where nothing dies.
    hazard = 1e-12 - data.intervals * theta.log("phi")
    return hazard / -np.expm1(-hazard)


def of_extinction(axis: str = "occasion", span: Any = "start") -> dict[str, Quantity]:
    """What follows from survival over each interval."""

    def lengths(theta: Theta, data: SufficientStatistics) -> Array:
        return data.intervals[: len(theta["phi"])]

    rows = {"axes": (axis,), "span": span}
    return {
        "survival": Quantity(lambda theta, data: theta["phi"] ** lengths(theta, data), **rows),
        "extinction": Quantity(lambda theta, data: shortfall(theta, "phi", lengths(theta, data)), **rows),
        "extinction_rate": Quantity(lambda theta, _: -theta.log("phi"), scale="log", per_time=True, **rows),
        "lifespan": Quantity(lambda theta, _: -1 / theta.log("phi"), scale="log", **rows),
    }


def of_origination(gamma: Function) -> dict[str, Quantity]:
    """What follows from seniority over each interval."""
    new = Quantity(lambda theta, data: 1 - gamma(theta, data), span="end")
    return {
        "seniority": Quantity(gamma, span="end"),
        "gamma": Quantity(lambda theta, data: gamma(theta, data) ** (1 / data.intervals), span="end"),
        "origination": new,
        "turnover": new,
        "origination_rate": Quantity(
            lambda t, data: -np.log(gamma(t, data)) / data.intervals, span="end", scale="log", per_time=True
        ),
    }


def of_diversity(growth: Function, entries: Function) -> dict[str, Quantity]:
    """What follows from λ over each interval, and from the share of all units that enters at each occasion."""

    def per_time(theta: Theta, data: SufficientStatistics) -> Values:
        return growth(theta, data) ** (1 / data.intervals)

    def recruitment(theta: Theta, data: SufficientStatistics) -> Values:
        return theta["f"] if "f" in theta else per_time(theta, data) - theta["phi"]

    def gross_births(theta: Theta, data: SufficientStatistics, size: Values) -> Values:
        return size * entries(theta, data)[1:] * gross_per_net(theta, data)

    def ever_seen(theta: Theta, data: SufficientStatistics) -> Values:
        unmarked = alive(entries(theta, data), survival(theta, data) * theta.complement("p")[:-1])
        return (unmarked * theta["p"]).sum(axis=0)

    return {
        "N": Quantity(
            lambda t, data, size: size * alive(entries(t, data), survival(t, data)), scale="log", kind="total"
        ),
        "B": Quantity(lambda t, data, size: size * entries(t, data)[1:], span="start", scale="log", kind="total"),
        "gross_births": Quantity(gross_births, span="start", scale="log", kind="total"),
        "p_star": Quantity(ever_seen, axes=("unit",)),
        "superpopulation": Quantity(
            lambda _, __, size: size, axes=("unit",), scale="log", kind="total", at_least_seen=True
        ),
        "lambda": Quantity(per_time, span="start", scale="log"),
        "f": Quantity(recruitment, span="start", scale="log"),
        "net_diversification": Quantity(
            lambda t, data: np.log(per_time(t, data)), span="start", scale="identity", per_time=True
        ),
    }


def alive(entries: Values, phi: Values) -> Values:
    """N_t = B_t + φ_{t−1} N_{t−1}, from what enters at each occasion."""
    return recurrence(entries, stack([np.zeros(1), phi]))
