"""The density of a closed population, from where its units were detected."""

import numpy as np

from cmrmodels.extend import (
    Array,
    CaptureHistories,
    Parameter,
    PlacesTest,
    SufficientStatistics,
    Theta,
    Values,
    combine,
    gather,
    log_sum_cells,
    over_cells,
    sum_cells,
)
from cmrmodels.families._detection import (
    G0,
    LAMBDA0,
    NEXT_TO_NONE,
    SIGMA,
    SpatialModel,
    by_column,
    draw_cells,
    even_shares,
)
from cmrmodels.families._hazards import Detections, detections, draw_detections, exposure, matrix


def _log_shares(theta: Theta, data: SufficientStatistics) -> Values:
    """(Seasons × distinct pools) × cells: log π, where π ∝ area × D is the distribution of the centres."""
    own, pool = theta.distinct()
    logs = np.log(even_shares(data.geometry)).repeat(pool.max() + 1, axis=0)
    if "D" not in own:
        return logs
    log_density = own.log("D")
    index = np.arange(np.prod(log_density.shape)).reshape(log_density.shape)[:, data.geometry.cell_of]
    logs = logs + gather(log_density, index.swapaxes(1, 2).reshape(logs.shape))
    return logs - over_cells(log_sum_cells(logs), logs.shape[1])


def _log_joint(found: Detections, log_shares: Values, pool: Array) -> Values:
    """Histories × cells: log π(m) P(history | m)."""
    own = matrix(found.unit, found.season * (pool.max() + 1) + pool, (len(pool), len(log_shares)))
    return combine(*found.terms, (own, log_shares))


def _log_seen(hazard: Values, log_shares: Values, pool: Array) -> Values:
    """Seasons × columns: log Σ π(m) p·(m), where p· is the chance of any detection."""
    return by_column(np.log(sum_cells(np.exp(log_shares) * -np.expm1(-hazard)) + NEXT_TO_NONE), pool)


class Spatial(SpatialModel):
    """Spatial capture-recapture: density, where detection falls off with the distance from a unit's centre.

    ``g0`` is the probability of detection on one occasion at a detector that stands at the centre, or ``lambda0`` the
    hazard there. ``sigma`` is the scale on which it falls off. The option ``detection=`` gives the shape:
    ``"halfnormal"`` (the default) or ``"exponential"`` for ``g0``, and the same after ``"hazard_"`` for ``lambda0``.
    If the formula names ``D``, the density of centres, the likelihood is the full one, and ``D`` takes covariates of
    the mask. Otherwise it is conditional on the units that were detected, and takes their covariates. Either way
    ``derived("D")`` gives the mean density. A unit that is met in two seasons counts as two. See Borchers & Efford
    (2008, Biometrics 64:377).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.Spatial.from_formula("D ~ forest, g0 ~ 1, sigma ~ 1", cmr.datasets.trapping_grid()).fit()
    >>> res.derived_names
    ['D', 'N', 'effective_area', 'centre']
    """

    parameters = (Parameter("D", "density", axes=("season", "cell"), kind="density", optional=True), G0, LAMBDA0, SIGMA)
    data_kinds = ("places by season",)
    fit_tests = (PlacesTest(),)
    headline = ("D",)

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        found, log_shares, pool = detections(theta, data, self.power), _log_shares(theta, data), theta.distinct()[1]
        return log_sum_cells(_log_joint(found, log_shares, pool)), _log_seen(found.exposure, log_shares, pool)

    def log_chance_seen(self, theta: Theta, data: SufficientStatistics) -> Values:
        return _log_seen(exposure(theta, data, self.power), _log_shares(theta, data), theta.distinct()[1])

    def shares(self, theta: Theta, data: SufficientStatistics) -> Values:
        return np.exp(_log_shares(theta, data))

    def log_centres(self, theta: Theta, data: SufficientStatistics) -> Values:
        return _log_joint(detections(theta, data, self.power), _log_shares(theta, data), theta.distinct()[1])

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        geometry, season = sample.geometry, sample.season[sample.first]
        weights = geometry.area[season] * (theta["D"][season, :, np.arange(len(season))] if "D" in theta else 1)
        present = np.arange(len(sample.seasons))[:, None] == season
        return draw_detections(theta, sample, self.power, present * draw_cells(weights, rng), present, rng)
