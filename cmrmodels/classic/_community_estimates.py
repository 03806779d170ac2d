"""The estimators of community dynamics and their bootstrap, on arrays with an entry for each replicate."""

from typing import NamedTuple

import numpy as np

from cmrmodels._util import Array
from cmrmodels.classic import _jackknife
from cmrmodels.classic._frequencies import Sample
from cmrmodels.classic._inputs import ratio

LIMITS = dict.fromkeys(["phi", "gamma", "phi_alternative", "gamma_alternative", "recolonisation"], (0.0, 1.0)) | {
    "B": (0.0, np.inf)
}

# Numbers of species, whose intervals cannot reach below the number that were seen.
COUNTS = {"N1", "N2", "M2", "M1", "M2_alternative", "M1_alternative"}


class Size(NamedTuple):
    """The estimated size of a set of species, and how many of them were seen."""

    total: Array
    seen: Array


def size(sample: Sample, method: str) -> Size:
    f = sample.classes()[None]
    return Size(_jackknife.total(f, sample.occasions, method), f.sum(axis=1))


def as_counted(estimate: Size) -> Size:
    """The size if detection were perfect."""
    return Size(estimate.seen, estimate.seen)


def redraw(sample: Sample, method: str, present: Array, rng: np.random.Generator) -> Size:
    """Sample communities of these sizes with the estimated detection, and estimate each size afresh."""
    cells = sample.classes() / max(size(sample, method).total[0], 1)
    f = rng.multinomial(present, np.r_[cells, max(1 - cells.sum(), 0)])[:, :-1].astype(float)
    return Size(_jackknife.total(f, sample.occasions, method), f.sum(axis=1))


def redraw_community(sample: Sample, method: str, n_boot: int, rng: np.random.Generator) -> Size:
    total, seen = redraw(sample, method, np.full(n_boot, round(size(sample, method).total[0])), rng)
    return Size(np.maximum(total, sample.observed), seen)


def redraw_subset(sample: Sample, listed: int, method: str, n_boot: int, rng: np.random.Generator) -> Size:
    """First draw how many of the `listed` species of one period are present in the other, then which are seen."""
    share = min(size(sample, method).total[0] / listed, 1)
    return redraw(sample, method, rng.binomial(listed, share, n_boot), rng)


def admissible(name: str, values: Array) -> Array:
    return np.clip(values, *LIMITS[name]) if name in LIMITS else values


def change(first: Size, second: Size, stayed: Size, came: Size, R1: int, R2: int) -> dict[str, Array]:
    """Every quantity for two periods. Each is raw, but computed from admissible values of the others.

    `stayed` is the species of the first list that are present in the second period, and `came` the reverse. R1 and R2
    are the lengths of the real lists, which stay fixed in the bootstrap except in their own ratio.
    """
    N1, N2, M2, M1 = first.total, second.total, stayed.total, came.total
    p1, p2 = R1 / N1, R2 / N2
    phi, gamma = admissible("phi", M2 / R1), admissible("gamma", M1 / R2)
    return {
        "N1": N1,
        "N2": N2,
        "M2": M2,
        "M1": M1,
        "phi": M2 / R1,
        "gamma": M1 / R2,
        "extinction": 1 - phi,
        "turnover": 1 - gamma,
        "lambda": N2 / N1,
        "lambda_observed": ratio(second.seen, first.seen),
        "B": N2 - phi * N1,
        "p1": p1,
        "p2": p2,
        "M2_alternative": stayed.seen / p2,
        "M1_alternative": came.seen / p1,
        "phi_alternative": stayed.seen / p2 / R1,
        "gamma_alternative": came.seen / p1 / R2,
        "diamond": ((1 - phi) * N1 + (1 - gamma) * N2) / (N1 + N2),
    }


def recolonisation(phi12: Array, phi23: Array, phi13: Array) -> Array:
    """The chance that a species which is lost between the first two periods is back in the third."""
    phi12, phi23, phi13 = (admissible("phi", phi) for phi in (phi12, phi23, phi13))
    return ratio(phi13 - phi12 * phi23, 1 - phi12)
