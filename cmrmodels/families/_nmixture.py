"""Abundance from repeated counts of animals that are not marked."""

from types import MappingProxyType
from typing import Any

import numpy as np

from cmrmodels.extend import (
    Array,
    CaptureHistories,
    CountsTest,
    DataError,
    Model,
    Parameter,
    Quantity,
    SufficientStatistics,
    Theta,
    Values,
    log_falling,
    log_sum,
    log_sum_runs,
    take_columns,
)
from cmrmodels.families._abundance import LAMBDA, NO_MAXIMUM, distinct_animals, of_abundance
from cmrmodels.families._visits import P_STAR, check_replicates

# Stands in for log(1 − p) at p = 1, where powers of it must cancel.
_NEVER = -1000.0


def _terms(theta: Theta, data: SufficientStatistics) -> tuple[Values, Array, Values, Values]:
    """The log-probability of a suitable site's counts, as a sum over k, the number of different animals counted.

    Returns its terms, their k, the part that all terms of a site share, and the mean number never counted (for each
    unit of size + k, if abundance is negative binomial). There is no sum over abundance, so none is cut short.
    """
    log_q, k = np.maximum(theta.log_complement("p"), _NEVER), data.animals.rows @ np.ones(1)
    site, log_missed = np.repeat(np.arange(len(data.animals.number)), data.animals.number), log_q.sum(axis=0)
    shared = (theta.log_binomial("p", data.count) - data.count * log_q).sum(axis=0)
    counted, log_unseen = theta["lambda"][0] * -np.expm1(log_missed), theta.log("lambda")[0] + log_missed
    if "dispersion" not in theta:
        return k * take_columns(log_unseen, site) + data.animals.log_weight, k, shared - counted, np.exp(log_unseen)
    size, log_size = theta["dispersion"][0], theta.log("dispersion")[0]
    spread = np.log1p(counted / size)
    log_unseen = log_unseen - spread - log_size
    terms = k * take_columns(log_unseen, site) + log_falling(take_columns(size, site) - 1, k) + data.animals.log_weight
    return terms, k, shared - size * spread, np.exp(log_unseen)


def _suitable(theta: Theta, data: SufficientStatistics, log_counts: Values) -> tuple[Values, Values]:
    """The log-probability of the counts together with a suitable site, and with one that is not."""
    return theta.log("psi")[0] + log_counts, theta.log_complement("psi")[0] + np.where(
        data.count.any(axis=0), -np.inf, 0
    )


def _moments(theta: Theta, data: SufficientStatistics) -> tuple[Values, Values]:
    """The mean and the variance of a site's abundance, given its counts."""
    terms, k, shared, unseen = _terms(theta, data)
    runs, most = data.animals.number, data.count.max(axis=0)
    whole, beyond = log_sum_runs(terms, runs), k - np.repeat(most, runs) + 1
    first, second = (np.exp(log_sum_runs(terms + power * np.log(beyond), runs) - whole) for power in (1, 2))
    mean, variance = most + (first - 1), second - first * first
    if "dispersion" in theta:
        shape = theta["dispersion"][0] + mean
        mean, variance = mean + shape * unseen, variance * (1 + unseen) ** 2 + shape * unseen * (1 + unseen)
    else:
        mean, variance = mean + unseen, variance + unseen
    if "psi" not in theta:
        return mean, variance
    parts = _suitable(theta, data, whole + shared)
    share = np.exp(parts[0] - log_sum(parts))
    return share * mean, share * (variance + (1 - share) * mean * mean)


def _mean_abundance(theta: Theta, data: Any = None) -> Values:
    return theta["lambda"] * theta["psi"] if "psi" in theta else theta["lambda"]


def _expected_count(theta: Theta, data: Any) -> Values:
    return _mean_abundance(theta) * theta["p"]


def _mean_count(theta: Theta, data: SufficientStatistics) -> Values:
    return _expected_count(theta, data).sum(axis=0) / np.maximum(
        (data.surveyed * np.ones(data.count.shape)).sum(axis=0), 1
    )


class NMixture(Model):
    """Abundance from repeated `Counts` at sites, when a visit may miss an animal.

    ``lambda`` is the mean abundance at a site, and ``p`` the chance that a visit counts an animal. Abundance is
    Poisson. With ``dispersion`` it is negative binomial, with the variance λ + λ² / dispersion. With ``psi``, only that
    share of the sites is suitable. ``offset(log(area))`` makes ``lambda`` proportional to area. The sum over abundance
    is exact, and has no upper bound to choose. See Royle (2004, Biometrics 60:108).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.NMixture.from_formula("lambda ~ forest, p ~ wind", cmr.datasets.point_counts()).fit()
    >>> len(res.derived("N")), len(res.derived("total"))
    (150, 1)
    """

    parameters = (
        LAMBDA,
        Parameter("p", "detection", detection=True),
        Parameter("dispersion", "negative binomial size", axes=("unit",), kind="positive", start=2, optional=True),
        Parameter("psi", "suitability", axes=("unit",), start=0.8, optional=True),
    )
    conditional_on = None
    data_kinds = ("counts",)
    quantities = MappingProxyType(
        {
            **of_abundance(_moments),
            "mean_abundance": Quantity(_mean_abundance, axes=("unit",), scale="log"),
            "expected_count": Quantity(_expected_count, scale="log"),
            "mean_count": Quantity(_mean_count, axes=("unit",), scale="log", kind="mean"),
            "p_star": P_STAR,
        }
    )
    headline = ("total", "mean_count")
    fit_tests = (CountsTest(_expected_count),)
    endless_meanings = MappingProxyType(
        {
            "lambda": f"{NO_MAXIMUM} Their product can be, as an index of abundance: see derived('expected_count'), "
            "and its average, 'mean_count'. The slopes of lambda still compare sites.",
            "dispersion": "The dispersion is infinite, so abundance varies no more than Poisson's. Leave it out.",
        }
    )

    def check_data(self, sample: CaptureHistories, chosen: list[str], fixed: list[str]) -> None:
        if not sample.seen.any():
            raise DataError("Every count is 0, so there is nothing to estimate abundance or detection from.")
        if not fixed:
            check_replicates(sample, "NMixture", "abundance", seasonal=False)

    def typical_values(self, sample: CaptureHistories, freq: Array) -> dict[str, float]:
        return {"lambda": 1.5 * np.average(sample.count.max(axis=0), weights=freq) + 0.01}

    def statistics(self, sample: CaptureHistories) -> dict[str, Any]:
        return {"count": sample.count, "animals": distinct_animals(sample.count)}

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        terms, _, shared, _ = _terms(theta, data)
        log_counts = log_sum_runs(terms, data.animals.number) + shared
        return log_sum(_suitable(theta, data, log_counts)) if "psi" in theta else log_counts

    def sample_size(self, sample: CaptureHistories) -> Array:
        """Sites that were visited."""
        return sample.surveyed.max(axis=0)

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        mean = theta["lambda"] * (rng.random(theta["lambda"].shape) < theta.get("psi", 1.0))
        if "dispersion" in theta:
            mean = mean * rng.gamma(theta["dispersion"], 1 / theta["dispersion"])
        return rng.binomial(rng.poisson(mean), theta["p"])
