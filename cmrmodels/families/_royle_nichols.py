"""Abundance from detections alone: a site with more animals is more often found to be occupied."""

from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.special import gammaln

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
    log1mexp,
    log_sum,
    value_of,
)
from cmrmodels.families._abundance import LAMBDA, NO_MAXIMUM, of_abundance
from cmrmodels.families._visits import check_replicates

# The sum runs this many standard deviations to either side, and a few animals further. What is left is below 1e-13.
_REACH, _FEW = 8.0, 8
# Above the first of these means, every few terms of the sum give it to rounding error. Above the second, Poisson's
# probabilities lose their digits, and a normal density with a correction for skewness is as good.
_SMOOTH, _HUGE = 100.0, 5000.0
# Stands in for log(1 − r) at r = 1.
_NEVER = -50.0


def _terms(theta: Theta, data: SufficientStatistics) -> tuple[Values, Values]:
    """Some abundances for each site, and the log-probability of each together with the site's history.

    The visits that found nothing thin the Poisson distribution, and the abundances are chosen around what is left.
    """
    log_q = np.maximum(theta.log_complement("r"), _NEVER)
    log_missed = (log_q * data.missed).sum(axis=0)
    log_mean = theta.log("lambda")[0] + log_missed
    left, finds = np.exp(log_mean), data.found.sum(axis=0)
    mean = np.minimum(np.nan_to_num(value_of(left)), _HUGE)
    stride = np.where(mean > _SMOOTH, np.floor(np.sqrt(mean) / 2), 1)
    lowest = np.maximum(np.floor(mean - _REACH * np.sqrt(mean)), finds > 0)
    steps = (mean + finds + _REACH * np.sqrt(mean + finds) + _FEW - lowest) / stride
    number = lowest + stride * np.arange(int(steps.max(initial=1)) + 1)[:, None]
    log_prior = number * log_mean - left - gammaln(number + 1) + np.log(stride)
    if (huge := mean >= _HUGE).any():
        x = np.linspace(-_REACH, _REACH, len(number))[:, None]
        number = np.where(huge, left + np.sqrt(np.maximum(left, 1) - 1 / 18) * x + (x * x - 1) / 6, number)
        log_prior = np.where(huge, -x * x / 2 - log_sum(-x * x / 2), log_prior)
    found = data.found[:, None]
    log_found = np.where(found, log1mexp(np.where(found, number[None] * log_q[:, None], -1.0)), 0.0).sum(axis=0)
    return number, log_prior + log_found + theta["lambda"][0] * np.expm1(log_missed)


def _moments(theta: Theta, data: SufficientStatistics) -> tuple[Values, Values]:
    number, terms = _terms(theta, data)
    posterior = np.exp(terms - log_sum(terms))
    mean = (posterior * number).sum(axis=0)
    return mean, (posterior * (number - mean) ** 2).sum(axis=0)


def _detection_rate(theta: Theta, data: Any) -> Values:
    return -np.expm1(-theta["lambda"] * theta["r"])


class RoyleNichols(Model):
    """Abundance from repeated detections of a species, without counts.

    ``lambda`` is the mean of a site's Poisson abundance N, and ``r`` the chance that a visit finds a given animal. So
    it finds the species with the chance 1 − (1 − r)^N. See Royle & Nichols (2003, Ecology 84:777).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.RoyleNichols.from_formula("lambda ~ forest", cmr.datasets.point_counts().presence()).fit()
    >>> res.derived("psi", {"forest": [0]})["estimable"].tolist()
    [True]
    """

    parameters = (LAMBDA, Parameter("r", "detection of an animal", start=0.25, detection=True))
    conditional_on = None
    data_kinds = ("detections", "successes")
    quantities = MappingProxyType(
        {
            **of_abundance(_moments),
            "psi": Quantity(lambda theta, _: -np.expm1(-theta["lambda"]), axes=("unit",)),
            "detection_rate": Quantity(_detection_rate),
        }
    )
    headline = ("total",)
    fit_tests = (MacKenzieBaileyTest(),)
    endless_meanings = MappingProxyType(
        {
            "lambda": f"{NO_MAXIMUM} The sites differ no more than by chance, or all were found occupied at every "
            "visit. The chance that a visit finds the species can be estimated: see derived('detection_rate')."
        }
    )

    def check_data(self, sample: CaptureHistories, chosen: list[str], fixed: list[str]) -> None:
        if not sample.seen.any():
            raise DataError("No visit found the species, so there is nothing to estimate abundance or detection from.")
        if not fixed:
            check_replicates(sample, "RoyleNichols", "abundance", seasonal=False)

    def statistics(self, sample: CaptureHistories) -> dict[str, Array]:
        return {"found": sample.seen, "missed": sample.surveyed & ~sample.seen}

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        return log_sum(_terms(theta, data)[1])

    def sample_size(self, sample: CaptureHistories) -> Array:
        """Sites that were visited."""
        return sample.surveyed.max(axis=0)

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        return np.greater(rng.binomial(rng.poisson(theta["lambda"]), theta["r"]), 0)
