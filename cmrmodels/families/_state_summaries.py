"""Summaries of movement between states: the multistate m-array, first estimates from it, and a stable distribution."""

import numpy as np
from scipy import sparse

from cmrmodels.extend import Array, CaptureHistories, Values

# A matrix is raised to the power of 2 to this, which forgets its start even where hardly any unit moves.
_SQUARINGS = 30


def count_marray(sample: CaptureHistories, units: sparse.csr_array) -> dict[str, Array]:
    """For each pool, the statistics of `log_marray`, given pools × histories of the numbers of units."""
    size, length = len(sample.states), len(sample.intervals)
    history, t = np.nonzero(sample.seen.T)
    place, again = t * size + sample.symbols[t, history] - 1, np.append(history[1:] == history[:-1], False)
    released = again | ((t < length) & ~sample.removed[history])
    releases = length * size
    cell = np.where(again, place * releases + np.roll(place, -1) - size, releases**2 + place)[released]
    starts = np.searchsorted(history[released], np.arange(units.shape[1] + 1))
    cells = sparse.csr_array((np.ones(len(cell)), cell, starts), (units.shape[1], releases * (releases + 1)))
    sums = np.ascontiguousarray((units @ cells).toarray().T)
    return {"next_seen": sums[: releases**2], "never": sums[releases**2 :]}


def rough_moves(next_seen: Array, never: Array, length: int) -> tuple[Array, Array, Array]:
    """Survival over an interval, detection, and the odds of each move against staying, all constant in time.

    Those that are next seen after one interval and after two show the chance of each move, and of being missed.
    """
    size = len(never) // length
    cells, t = next_seen.reshape(length, size, length, size), np.arange(length)
    released = cells.sum(axis=(2, 3)) + never.reshape(length, size)
    soon, late = (
        (cells[t[: length - lag], :, t[lag:]].sum(axis=0) + 0.5 / size)
        / (released[: length - lag].sum(axis=0) + 2)[:, None]
        for lag in (0, 1)
    )
    # With A for survival and movement and P for detection, soon is A P and late is A (1 − P) A P.
    odds_missed = np.einsum("ik,kj->ijk", soon, soon).reshape(-1, size)
    common = late.sum() / odds_missed.sum()
    prior = 0.05 * np.abs(odds_missed).max() * np.eye(size)
    odds = np.linalg.lstsq(np.vstack([odds_missed, prior]), np.r_[late.ravel(), common * prior.diagonal()], None)[0]
    p = np.clip(1 / (1 + np.maximum(odds, 0)), 0.05, 0.9)
    moves = soon / p
    guesses = np.clip(moves.sum(axis=1), 0.1, 0.9), p, np.clip(moves / moves.diagonal()[:, None], 0.01, 100)
    return tuple(np.broadcast_to(own[..., None], (length, *own.shape, 1)) for own in guesses)  # type: ignore[return-value]


def stable_distribution(transition: Values) -> Values:
    """The share of the survivors in each state, were this step repeated for ever. NaN if that depends on the start."""
    # Staying put for part of each step changes no limit, and gives one to a chain that would cycle.
    power = transition + np.eye(transition.shape[1])[..., None]
    for _ in range(_SQUARINGS):
        power = (power[:, :, :, None] * power[:, None]).sum(axis=2)
        power = power / power.sum(axis=2).sum(axis=1)[:, None, None]
    shares = power.sum(axis=1)
    gap = power - power.sum(axis=2)[:, :, None] * shares[:, None]
    return np.where((gap * gap > 1e-12).any(axis=(1, 2))[:, None], np.nan, shares)
