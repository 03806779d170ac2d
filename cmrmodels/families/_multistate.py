"""The Arnason-Schwarz model, with states that may be uncertain (Pradel 2005)."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import sparse

from cmrmodels.extend import (
    Array,
    CaptureHistories,
    HiddenChain,
    Model,
    MultistateTest,
    Parameter,
    Quantity,
    SufficientStatistics,
    Swap,
    Theta,
    Values,
    forward,
    log_marray,
    stack,
    state_probabilities,
    warn,
)
from cmrmodels.families._rates import shortfall
from cmrmodels.families._state_summaries import count_marray, rough_moves, stable_distribution

BY_STATE, MOVES = ("occasion", "state"), ("occasion", "state", "to")
DELTA = Parameter("delta", "identification", axes=BY_STATE, span="end", start=0.7, detection=True, optional=True)


def _survival(theta: Theta, data: SufficientStatistics | CaptureHistories) -> Values:
    return theta["phi"] ** data.intervals[:, None]


def _dies(theta: Theta, data: SufficientStatistics) -> Values:
    return shortfall(theta, "phi", data.intervals[:, None])


def _transition(theta: Theta, data: SufficientStatistics) -> Values:
    """A unit survives by the state that it leaves, and then moves."""
    return _survival(theta, data)[:, :, None] * theta["psi"]


def _chain(theta: Theta, data: SufficientStatistics) -> HiddenChain:
    """The states and then death, from a unit's first encounter until any removal."""
    moves, dies = _transition(theta, data), _dies(theta, data)
    states, t = range(dies.shape[1]), np.arange(len(data.seen))[:, None]
    transition: list[list[Values]] = [[moves[:, i, j] for j in states] + [dies[:, i]] for i in states]
    transition.append([0 for _ in states] + [1])

    followed = ((t > data.first) & ~(data.removed & (t > data.last)))[1:, None]
    seen, identified = data.seen[1:, None], data.seen & (data.state < len(states))
    pasts = {"p": ~data.seen[:-1, None], "p_next": data.seen[:-1, None]} if "p_next" in theta else {"p": True}
    later = sum(theta.log_binomial(p, followed & past & seen, followed & past & ~seen) for p, past in pasts.items())
    at_first: Values = np.zeros(1)
    if "initial" in theta:
        at_first = theta.log_binomial("initial", (t == data.first)[:, None])
        at_first += theta.log_binomial("delta", identified[:, None], (data.seen & ~identified)[:, None])
    elif "delta" in theta:
        later += theta.log_binomial("delta", followed & identified[1:, None], followed & seen & ~identified[1:, None])
    sightings = stack([np.zeros(1), later]) + at_first
    emission = [sightings[:, i] + np.where(identified & (data.state != i), -np.inf, 0) for i in states]
    return HiddenChain([1 for _ in states] + [0], transition, [*emission, np.where(data.seen, -np.inf, 0)], data.first)


def _smoothed(theta: Theta, data: SufficientStatistics) -> Values:
    """Occasions × states and then death, while a unit is followed."""
    chain, t = _chain(theta, data), np.arange(len(data.seen))[:, None]
    followed = (t >= data.first) & ~(data.removed & (t > data.last))
    return np.where(followed[:, None], state_probabilities(*chain[:3], first=chain.first), np.nan)


class Multistate(Model):
    """Survival, detection and movement between states, such as sites or regions. The data need ``states=``.

    ``phi`` (occasions 1…K−1) is survival per unit time in the state that a unit leaves, ``psi`` (1…K−1) the chance
    that a survivor goes from ``state`` to ``to``, and ``p`` (2…K) detection in the state that it reaches. Where states
    may be unknown, ``delta`` is the chance that an encounter shows the state, and ``initial`` the share of each state
    among first encounters. See Brownie et al. (1993, Biometrics 49:1173) and Pradel (2005, Biometrics 61:442).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.Multistate.from_formula("phi ~ state, psi ~ state:to - 1", cmr.datasets.colonies()).fit()
    >>> len(res.predict("psi")), res.k_estimable
    (9, 10)
    """

    parameters = (
        Parameter("phi", "survival", axes=BY_STATE, span="start", start=0.7, per_time=True),
        Parameter("p", "detection", axes=BY_STATE, span="end", detection=True, seen_last="p_next"),
        Parameter("psi", "movement", axes=MOVES, span="start", kind="share", reference="state"),
        DELTA,
        Parameter("initial", "state at first encounter", axes=BY_STATE, kind="share", history=False, optional=True),
    )
    conditional_on = "first"
    data_kinds = ("states",)
    multimodal = True
    quantities = MappingProxyType(
        {
            "survival": Quantity(_survival, axes=BY_STATE, span="start"),
            "extinction": Quantity(_dies, axes=BY_STATE, span="start"),
            "extinction_rate": Quantity(
                lambda theta, _: -theta.log("phi"), axes=BY_STATE, span="start", scale="log", per_time=True
            ),
            "transition": Quantity(_transition, axes=MOVES, span="start"),
            "stable_distribution": Quantity(
                lambda theta, data: stable_distribution(_transition(theta, data)), axes=BY_STATE, span="start"
            ),
            "state_probability": Quantity(lambda *given: _smoothed(*given)[:, :-1], axes=BY_STATE, kind="unit"),
            "extant": Quantity(lambda *given: 1 - _smoothed(*given)[:, -1], kind="unit"),
        }
    )
    fit_tests = (MultistateTest(),)
    default_plot = "transitions"

    def parameter_table(self, named: list[str]) -> tuple[Parameter, ...]:
        """With ``initial``, a first encounter has to show its state too."""
        first = replace(DELTA, span="all", history=False, optional=False)
        return tuple(first if own is DELTA and "initial" in named else own for own in self.parameters)

    def check_data(self, sample: CaptureHistories, chosen: list[str], fixed: list[str]) -> None:
        unknown = sample.state == len(sample.states)
        if "initial" not in chosen:
            sample.refuse(
                (unknown & (sample.occasion == sample.first)).any(axis=0),
                "has an unknown state at its first encounter. Add 'delta ~ state, initial ~ 1' to the formula, or "
                "start each history at its first known state.",
            )
        if "delta" not in chosen:
            sample.refuse(unknown.any(axis=0), "has an encounter of unknown state. Add 'delta ~ state' to the formula.")
        for state in sample.states[~np.isin(range(len(sample.states)), sample.state)]:
            if not {"p", "delta"} & {*fixed}:
                warn(
                    f"No unit was ever seen in the state {state!r}. If none could be, say so with "
                    f"fixed={{'p': [{{'state': {state!r}, 'value': 0}}]}}. Otherwise leave it out of states=."
                )

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        if "next_seen" not in data.statistics:
            chain = _chain(theta, data)
            return forward(*chain[:3], first=chain.first)
        moves = _transition(theta, data)
        next_seen = data.next_seen.reshape(len(data.never), len(moves), moves.shape[1], -1)
        missed, seen = moves * theta.complement("p")[:, None], moves * theta["p"][:, None]
        return log_marray(missed, seen, _dies(theta, data), next_seen, data.never)

    def pooled_statistics(self, sample: CaptureHistories, units: sparse.csr_array, names: list[str]) -> Any:
        """The m-array of each pool, if states are known and the pools are few."""
        if {"delta", "p_next"} & {*names} or units.shape[0] * len(sample.intervals) > max(8 * units.nnz, 1000):
            return None
        return count_marray(sample, units)

    def start_values(self, totals: SufficientStatistics) -> dict[str, Array]:
        phi, p, psi = rough_moves(totals.next_seen, totals.never, len(totals.intervals))
        return {"phi": phi ** (1 / totals.intervals[:, None]), "p": p, "psi": psi}

    def given(self, sample: CaptureHistories) -> Array | None:
        return None if "initial" in self.formulas else super().given(sample)

    def hidden_chain(self, theta: Theta, data: SufficientStatistics) -> tuple[HiddenChain, list[str]]:
        return _chain(theta, data), [*self.data.states, "dead"]

    def swaps(self, theta: Theta, sample: CaptureHistories) -> Iterator[Swap]:
        """States that were never recorded have no names but those that the formulas and fixed values give them."""
        unrecorded = np.flatnonzero(~np.isin(range(len(sample.states)), sample.state))
        for i, j in itertools.combinations(unrecorded, 2):
            order = np.arange(len(sample.states))
            order[[i, j]] = j, i
            swapped = {name: theta[name][:, order] for name in theta if name != "pi" and theta[name].ndim > 2}
            swapped["psi"] = swapped["psi"][:, :, order]
            staying = np.einsum("tiin->tin", theta["psi"])
            gaps = [(own[:, j] - own[:, i]).mean() for own in (theta["phi"], theta["p"], staying)]
            first, second = sample.states[[i, j]]
            note = (
                f"The states {first!r} and {second!r} can be swapped without changing the fit, so the data do not say "
                "which is which. They are in rising order of survival, then of detection, then of staying."
            )
            yield Swap(swapped, next((gap < 0 for gap in gaps if abs(gap) > 1e-6), False), note)

    def sample_size(self, sample: CaptureHistories) -> Array:
        """Releases before the last occasion."""
        return sample.seen[:-1].sum(axis=0) - (sample.removed & (sample.last < len(sample.seen) - 1))

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        unit, unknown, phi = np.arange(len(sample.first)), len(sample.states), _survival(theta, sample)

        def choose(shares: Array) -> Array:
            return (rng.random((len(unit), 1)) > shares.cumsum(axis=1)[:, :-1]).sum(axis=1)

        first = sample.first
        state = choose(theta["initial"][first, :, unit]) if "initial" in theta else sample.state[first, unit]
        seen, states, alive = sample.occasion == first, np.tile(state, (len(phi) + 1, 1)), np.ones(len(unit), bool)
        for t in range(len(phi)):
            alive &= (first > t) | (rng.random(len(unit)) < phi[t, state, unit])
            states[t + 1] = state = np.where(first > t, state, choose(theta["psi"][t, state, :, unit]))
            p = np.where(seen[t], theta.get("p_next", theta["p"])[t, state, unit], theta["p"][t, state, unit])
            seen[t + 1] |= (first <= t) & alive & (rng.random(len(unit)) < p)
        if "delta" in theta:
            later = slice(len(states) - len(theta["delta"]), None)
            hidden = rng.random(states[later].shape) >= np.take_along_axis(theta["delta"], states[later, None], 1)[:, 0]
            states[later][hidden & (("initial" in theta) | (sample.occasion[later] > first))] = unknown
        return seen * (states + 1)
