"""Simulated spatial surveys."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from cmrmodels._util import Array
from cmrmodels.data import Captures


def _lattice(across: int, spacing: float) -> Array:
    """Centred on (0, 0)."""
    return spacing * (np.indices((across, across)).reshape(2, -1).T - (across - 1) / 2)


def _table(points: Array) -> pd.DataFrame:
    """Far from (0, 0), as on a map."""
    return pd.DataFrame(points + 1000, columns=["x", "y"])


def _forest(points: Array) -> Array:
    return (np.sin(points[:, 0] / 70) + np.cos(points[:, 1] / 55 + points[:, 0] / 160)).round(3)


def trapping_grid(across: int = 8, occasions: int = 5, density: float = 12.0, *, seed: int = 1) -> Captures:
    """Simulated captures of mice in a square of multi-catch traps 30 m apart, with ``forest`` in the mask.

    The density per hectare is `density` × exp(0.5 forest). Detection is half-normal, with g0 = 0.2 and σ = 25 m.
    ``sex`` has no effect.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.trapping_grid().detectors.shape
    (64, 3)
    """
    rng = np.random.RandomState(seed)
    traps, cells = _lattice(across, 30), _lattice(int(2.5 * across) + 17, 12)
    centres = cells.repeat(rng.poisson(density * 0.0144 * np.exp(0.5 * _forest(cells))), axis=0)
    centres = centres + rng.uniform(-6, 6, centres.shape)
    hazard = -np.log1p(-0.2 * np.exp(-cdist(centres, traps, "sqeuclidean") / (2 * 25**2)))
    waits = rng.exponential(size=(len(centres), occasions, len(traps))) / np.maximum(hazard, 1e-100)[:, None]
    unit, occasion = np.nonzero(waits.min(axis=2) < 1)
    records = {
        "unit": pd.factorize(unit)[0] + 1,
        "occasion": occasion + 1,
        "detector": waits.argmin(axis=2)[unit, occasion] + 1,
        "sex": rng.choice(["F", "M"], len(centres))[unit],
    }
    detectors, mask = (
        _table(traps).assign(detector=np.arange(len(traps)) + 1),
        _table(cells).assign(forest=_forest(cells)),
    )
    return Captures(records, detectors, detector="multi", occasions=occasions, mask=mask)


def netting_seasons(size: int = 80, seasons: int = 5, move: float = 0.0, *, seed: int = 1) -> Captures:
    """Simulated detections of songbirds at 36 proximity detectors 60 m apart, on four occasions of each season.

    About `size` birds live in a wood of 36 hectares, which is the mask. φ = 0.65 and f = 0.35. The hazard is
    half-normal, with λ0 = 0.15 and σ = 45 m. Between seasons each centre takes a normal step within the wood, with the
    standard deviation `move` along each axis.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.netting_seasons().n_occasions
    20
    """
    rng = np.random.RandomState(seed)
    nets, centres, units, born, found = _lattice(6, 60), np.zeros((0, 2)), np.zeros(0, int), 0, []
    for season in range(seasons):
        alive, new = rng.rand(len(units)) < 0.65, rng.poisson(size * (0.35 if season else 1))
        centres, moved = centres[alive], np.full((alive.sum(), 2), np.inf)
        while (outside := np.abs(moved) > 300).any():
            moved = np.where(outside, centres + move * rng.normal(size=centres.shape), moved)
        centres, units = np.r_[moved, rng.uniform(-300, 300, (new, 2))], np.r_[units[alive], born + np.arange(new)]
        hazard, born = 0.15 * np.exp(-cdist(centres, nets, "sqeuclidean") / (2 * 45**2)), born + new
        bird, occasion, net = np.nonzero(rng.rand(len(units), 4, len(nets)) < -np.expm1(-hazard[:, None]))
        found.append(
            pd.DataFrame({"season": season + 1, "unit": units[bird], "occasion": occasion + 1, "detector": net + 1})
        )
    records = pd.concat(found, ignore_index=True)
    records["unit"] = pd.factorize(records["unit"])[0] + 1
    design = {"occasions": dict.fromkeys(range(1, seasons + 1), 4), "mask": _table(_lattice(24, 25)), "habitat": "mask"}
    return Captures(records, _table(nets).assign(detector=np.arange(len(nets)) + 1), detector="proximity", **design)
