"""Chao's lower bounds and the sample-coverage estimators. Each function returns an estimate and its variance."""

import numpy as np

from cmrmodels._util import Array
from cmrmodels.classic._frequencies import Sample
from cmrmodels.exceptions import DataError


def lower_bound(sample: Sample, corrected: bool) -> tuple[float, float]:
    """Chao1 for specimens and Chao2 for replicates. Without doubletons only the corrected form is finite."""
    sample.need(2, "Chao's estimator")
    f1, f2 = sample.classes()[:2]
    k = 1 if sample.occasions is None else 1 - 1 / sample.occasions
    if f2 > 0 and not corrected:
        odds = f1 / f2
        return sample.observed + k * f1 * odds / 2, f2 * (k * odds**2 / 2 + k**2 * odds**3 + k**2 * odds**4 / 4)
    unseen = k * f1 * (f1 - 1) / (2 * (f2 + 1))
    estimate = sample.observed + unseen
    by_f1, by_f2 = k * (2 * f1 - 1) / (2 * (f2 + 1)), -unseen / (f2 + 1)
    shift = by_f1 * f1 + by_f2 * f2 - unseen
    return estimate, max(unseen + by_f1**2 * f1 + by_f2**2 * f2 - shift**2 / estimate, 0)


def coverage(sample: Sample, cutoff: float, by_occasion: bool) -> tuple[float, float]:
    """Chao and Lee's estimator from the species seen at most `cutoff` times, with the delta method's variance."""
    sample.need(cutoff, "The coverage estimator", f"Pass more frequencies, or cutoff={sample.known}.")
    rare = sample.times <= cutoff
    times, f, t = sample.times[rare], sample.f[rare], sample.occasions
    common = sample.observed - f.sum()
    if not (times == 1).any():
        return float(sample.observed), 0.0
    if (times == 1).all():
        raise DataError(
            "The coverage is 0, because every rare species was seen just once, so the coverage estimator is infinite. "
            'Use method="chao", which is a lower bound.'
        )
    # What one species of each class adds to the totals that the estimator is made of.
    adds = np.c_[np.ones(len(f)), times == 1, times, times * (times - 1)].astype(float)
    if by_occasion and sample.seen is not None:
        adds = np.c_[adds, sample.seen[rare]]

    def rare_species(totals: Array) -> Array:
        species, singletons, records, repeats, *per_occasion = totals
        if by_occasion:
            pairs = records**2 - sum(n**2 for n in per_occasion)
        else:
            pairs = records * (records - 1) if t is None else records**2 * (t - 1) / t
        covered = 1 - singletons / records
        cv2 = species / covered * repeats / pairs - 1
        return (species + singletons * np.where(cv2.real > 0, cv2, 0)) / covered

    # A complex step gives the gradient to machine precision.
    step = 1e-20
    stepped = rare_species((f @ adds)[:, None] + 1j * step * np.eye(adds.shape[1]))
    estimate, slope = common + stepped[0].real, adds @ (stepped.imag / step)
    return estimate, max(f @ slope**2 + common - (f @ slope + common) ** 2 / estimate, 0)
