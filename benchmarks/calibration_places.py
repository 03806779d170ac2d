"""The spatial studies of calibration.py. Centres lie anywhere, and not just at the middles of the mask's cells."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

import cmrmodels as cmr

Rng = np.random.Generator
SIGMA = 25.0
# The habitat is a square of 9 hectares, with 36 detectors in its middle.
SIDE, HECTARES = 300, 9
DETECTORS = 75 + 30.0 * np.indices((6, 6)).reshape(2, -1).T
CELLS = 7.5 + 15.0 * np.indices((20, 20)).reshape(2, -1).T


def captures(found: list[np.ndarray], kind: str, **options: Any) -> cmr.Captures:
    """From units × occasions × detectors of the detections in each season. The mask has the covariate east."""
    parts = []
    for season, counts in enumerate(found):
        where = np.argwhere(counts).repeat(counts[counts > 0], axis=0)
        parts.append(
            pd.DataFrame(where + np.array([0, 1, 0]), columns=["unit", "occasion", "detector"]).assign(season=season)
        )
    detectors = pd.DataFrame(DETECTORS, columns=["x", "y"]).assign(detector=range(len(DETECTORS)))
    design = {"mask": pd.DataFrame(CELLS, columns=["x", "y"]).assign(east=east(CELLS)), "habitat": "mask"}
    occasions = dict.fromkeys(range(len(found)), found[0].shape[1])
    return cmr.Captures(pd.concat(parts), detectors, detector=kind, occasions=occasions, **design, **options)


def east(points: np.ndarray) -> np.ndarray:
    return (points[:, 0] - SIDE / 2) / 100


def trapped(rng: Rng) -> tuple[Any, dict[str, Any]]:
    """Multi-catch traps on five nights. Density rises to the east, and a capture makes an animal trap-happy."""
    centres = rng.uniform(0, SIDE, (rng.poisson(12 * np.exp(0.75) * HECTARES), 2))
    centres = centres[rng.random(len(centres)) < np.exp(0.5 * east(centres) - 0.75)]
    shape = np.exp(-cdist(centres, DETECTORS, "sqeuclidean") / (2 * SIGMA**2))
    caught, g0 = np.zeros((len(centres), 5, len(DETECTORS)), int), expit(logit(0.15) + np.array([0, 0.5]))
    for night in range(5):
        hazard = -np.log1p(-g0[1 * caught.any(axis=(1, 2)), None] * shape)
        waits = rng.exponential(size=shape.shape) / np.maximum(hazard, 1e-100)
        caught[np.arange(len(centres)), night, waits.argmin(axis=1)] = waits.min(axis=1) < 1
    expected = 12 * HECTARES * np.sinh(0.75) / 0.75
    return captures([caught], "multi"), {"g0": g0, "sigma": SIGMA, "N": expected}


def photographed(rng: Rng) -> tuple[Any, dict[str, Any]]:
    """Counts with an exponential hazard and uneven effort."""
    centres, effort = (
        rng.uniform(0, SIDE, (rng.poisson(12 * HECTARES), 2)),
        rng.choice([0, 0.5, 1, 2], (3, len(DETECTORS))),
    )
    counts = rng.poisson(0.6 * np.exp(-cdist(centres, DETECTORS) / 15)[:, None] * effort)
    usage = pd.DataFrame(effort.T).assign(detector=range(len(DETECTORS)))
    return captures([counts], "count", usage=usage), {"lambda0": 0.6, "sigma": 15, "D": 12}


def open_population(rng: Rng, move: float = 0.0) -> tuple[Any, dict[str, Any]]:
    """Proximity detectors on three occasions of four seasons. φ = 0.7 and f = 0.4, so the population grows."""
    centres, alive, found = np.zeros((0, 2)), np.zeros(0, bool), []
    for recruits in 80 * np.array([1, 0.4, 0.4 * 1.1, 0.4 * 1.1**2]):
        moved, new = np.full(centres.shape, np.inf), rng.poisson(recruits)
        while (outside := np.abs(moved - SIDE / 2) > SIDE / 2).any():
            moved = np.where(outside, rng.normal(centres, move), moved)
        centres = np.r_[moved, rng.uniform(0, SIDE, (new, 2))]
        alive = np.r_[alive & (rng.random(len(alive)) < 0.7), np.ones(new, bool)]
        hazard = 0.2 * alive[:, None] * np.exp(-cdist(centres, DETECTORS, "sqeuclidean") / (2 * SIGMA**2))
        found.append(1 * (rng.poisson(hazard[:, None].repeat(3, axis=1)) > 0))
    truths = {"phi": 0.7, "f": 0.4, "lambda0": 0.2, "sigma": SIGMA, "move": move}
    return captures(found, "proximity"), truths | {"D": 80 / HECTARES * 1.1 ** np.arange(4)}
