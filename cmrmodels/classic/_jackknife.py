"""Burnham and Overton's jackknife, for any number of samples at once.

A sample is a row of six counts: f1 … f5, and the species that were seen more often.
"""

from fractions import Fraction
from functools import lru_cache
from math import comb, factorial
from typing import NamedTuple

import numpy as np
from scipy import special

from cmrmodels._util import Array

MAX_ORDER = 5
LEVEL = 0.05
CRITICAL = special.chdtri(1, LEVEL)


class Choice(NamedTuple):
    """The weights are those of the chosen `order`, times `share`, plus the rest of those of the order before."""

    weights: Array
    order: Array
    share: Array


@lru_cache
def coefficients(occasions: int | None) -> Array:
    """Row k weights the six counts to give the estimate of order k, from 0 to 5. None gives the limit form."""

    def weight(k: int, i: int) -> float:
        if occasions is None:
            return 1 - (-1) ** i * comb(k, i)
        # Leaving out j of t occasions loses a species seen on i of them with probability C(j, i) / C(t, i).
        # The alternating sum cancels badly for large t, hence the exact fractions.
        t, k = occasions, min(k, highest_order(occasions))
        lost = sum(Fraction((-1) ** j * comb(k, j) * (t - j) ** k * comb(j, i), comb(t, i)) for j in range(i, k + 1))
        return float(1 - Fraction(lost, factorial(k)))

    table = np.array([[weight(k, i) for i in range(1, MAX_ORDER + 2)] for k in range(MAX_ORDER + 1)], float)
    table.flags.writeable = False
    return table


def highest_order(occasions: int | None) -> int:
    """With t occasions, order t repeats order t − 1."""
    return MAX_ORDER if occasions is None else min(occasions - 1, MAX_ORDER)


def step_tests(f: Array, a: Array) -> Array:
    """χ² on 1 df for each order against the next, given the number of species seen."""
    steps, seen = np.diff(a, axis=0), f.sum(axis=-1, keepdims=True)
    change = f @ steps.T
    variance = (f @ steps.T**2 * seen - change**2) / np.maximum(seen - 1, 1)
    # The variance vanishes when all species fall in one class. Any change is then certain, unless there is one species.
    certain = np.where((np.abs(change) > 1e-9) & (seen > 1), np.inf, 0.0)
    return np.divide(change**2, variance, out=certain, where=variance > 1e-12 * seen**2)


def choose(f: Array, occasions: int | None, method: str, highest: int = MAX_ORDER) -> Choice:
    """Take the first order that the next does not improve on, and interpolate between it and the one before."""
    a, highest = coefficients(occasions), min(highest, highest_order(occasions))
    chi2 = step_tests(f, a[: highest + 1])
    # The highest order has no test. CAPTURE interpolates as if its χ² were 0; otherwise it stands alone.
    chi2 = np.concatenate([chi2, np.zeros_like(chi2[..., :1])], axis=-1)
    lowest = 0 if method == "capture" else 1
    order = lowest + (chi2[..., lowest:] < CRITICAL).argmax(axis=-1)
    # Without singletons nothing points to unseen species, and higher orders only amplify the noise in f2 … f5.
    order = np.where(f[..., 0] == 0, lowest, order)
    before, at = (np.take_along_axis(chi2, k[..., None], -1)[..., 0] for k in (np.maximum(order - 1, 0), order))
    between = order > lowest
    if method == "capture":
        gap, span = CRITICAL - at, before - at
    else:
        p_before, p_at = special.erfc(np.sqrt(before / 2)), special.erfc(np.sqrt(at / 2))
        gap, span = p_at - LEVEL, p_at - p_before
        between &= order < highest
    share = 1 - np.divide(gap, span, out=np.zeros_like(gap), where=between)
    weights = share[..., None] * a[order] + (1 - share[..., None]) * a[np.maximum(order - 1, 0)]
    return Choice(weights, order, share)


def total(f: Array, occasions: int | None, method: str) -> Array:
    """The interpolated estimate, and never less than the number seen."""
    return np.maximum((choose(f, occasions, method).weights * f).sum(axis=-1), f.sum(axis=-1))


def variance(f: Array, weights: Array) -> Array:
    """Σ a²f − N, which takes the weights as fixed. It can be negative only where the estimate is below the count."""
    return np.maximum((weights * (weights - 1)) @ f, 0)
