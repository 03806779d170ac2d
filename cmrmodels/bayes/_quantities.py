"""The posterior of the rows of a table that a fit would report."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

from cmrmodels._util import Array, check_alpha
from cmrmodels.bayes._nuts import describe
from cmrmodels.core.estimability import CONFOUNDED_SHARE, Uncertainty
from cmrmodels.core.model import Target, bare_estimates, report
from cmrmodels.exceptions import CMRWarning, ModelError

# The most numbers to hold at once (400 MB), and the fewest draws that still give an interval.
MOST_VALUES, _FEWEST_DRAWS = 50_000_000, 100
# A probability that was found by subtraction is 0 or 1 if it is this close.
_ROUNDING = 1e-12


def target_draws(target: Target, z: Array, seed: int) -> tuple[Array, Array]:
    """Chains × draws × rows of a target, and each row's mean. A row that has no meaning in this model is NaN."""
    chains, rows = len(z), len(target.table)
    points = z.reshape(-1, z.shape[2])
    with np.errstate(all="ignore"):
        if target.linear:
            eta = np.empty((len(points), rows))
            for block in target.blocks(np.zeros(z.shape[2])):
                eta[:, block.rows] = block.eta + points[:, block.span] @ block.gradients.T
            values, (low, high) = target.link.inverse(eta), target.limits
            # A link that does not keep to the range can leave it at covariates beyond those of the data.
            outside = (values.mean(axis=0) < low) | (values.mean(axis=0) > high)
            values = target.floor + np.clip(values, low, high, out=values)
            values[:, outside | target.doubtful] = np.nan
            known = np.broadcast_to(target.known, rows)
            values[:, np.isfinite(known)] = known[np.isfinite(known)]
        else:
            values = np.array([target.values(point) for point in points])
            values[:, ~np.isfinite(values).all(axis=0) | target.doubtful] = np.nan
        mean = np.where(np.ptp(values, axis=0) == 0, values[0], values.mean(axis=0))
        if np.any(target.extra_variance(points[0])):
            variance = np.array([target.extra_variance(point) for point in points])
            values = _scatter(target, values, variance, np.random.default_rng(seed))
    return values.reshape(chains, -1, rows), mean


def _scatter(target: Target, mean: Array, variance: Array, rng: np.random.Generator) -> Array:
    """Add what would stay unknown if the parameters were known, such as how many units were never seen.

    The draws have the right mean and variance, and keep to the quantity's range.
    """
    if target.link.name == "identity":
        return mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
    part, variance = (mean - target.floor) / target.width, variance / np.square(target.width)
    varies = (variance > 0) & (part > 0) & (part < target.limits[1])
    m, v = part[varies], variance[varies]
    if target.link.name == "log":
        part[varies] = rng.gamma(m**2 / v, v / m)
    else:
        size = np.maximum(m * (1 - m) / v - 1, 1e-3)
        part[varies] = rng.beta(m * size, (1 - m) * size)
    return np.where(varies, target.floor + target.width * part, mean)


def thinned(z: Array, rows: int) -> Array:
    """As many of the draws, evenly spaced, as leave room for so many rows."""
    total = z.shape[0] * z.shape[1]
    if total * rows <= MOST_VALUES:
        return z
    if MOST_VALUES // rows < _FEWEST_DRAWS:
        raise ModelError(
            f"This table has {rows:,} rows, too many to hold the draws of each. Choose rows with newdata, or use fit()."
        )
    z = z[:, :: -(-total * rows // MOST_VALUES)]
    warnings.warn(
        f"This table has {rows:,} rows, so it uses only {z.shape[0] * z.shape[1]:,} of the {total:,} draws.",
        CMRWarning,
        stacklevel=3,
    )
    return z


def tabulate(target: Target, z: Array, blind: Uncertainty, alpha: float, seed: int, by_median: bool) -> pd.DataFrame:
    """The table of a fit, with the posterior in place of its numbers. `blind` has what the design cannot identify."""
    table = report(target, z[0, 0], blind, alpha)
    values, mean = target_draws(target, z, seed)
    found, mean = describe(values, alpha), np.median(values, axis=(0, 1)) if by_median else mean
    se = np.where(np.ptp(values, axis=(0, 1)) == 0, 0.0, values.std(axis=(0, 1), ddof=1))
    # A fit also withholds what lies outside the range, which here is a matter of all draws and not of the first.
    identified = table["estimable"].to_numpy() | (target.linear and _identified(target, z[0, 0], blind))
    estimable = identified & np.isfinite(mean)
    return table.assign(estimate=mean, se=se, lower=found["lower"], upper=found["upper"], estimable=estimable)


def tabulate_few(target: Target, points: Array, blind: Uncertainty, alpha: float) -> pd.DataFrame:
    """The same from draws too few to have tails: on the scale of the link they are taken as normal."""
    check_alpha(alpha)
    values, size = np.array([target.values(point) for point in points]).clip(*target.limits), len(points)
    low, high = target.limits
    mean, variance = values.mean(axis=0), sum(map(target.extra_variance, points)) / size
    eta = target.link.forward(values.clip(low + _ROUNDING, high - _ROUNDING))
    centre = eta.mean(axis=0)
    spread = (1 + 1 / size) * eta.var(axis=0, ddof=1)
    spread = spread + variance / target.link.slope(centre, target.link.inverse(centre)) ** 2
    lower, upper = target.link.inverse(
        centre + np.outer([-1, 1], stats.t.ppf(1 - alpha / 2, size - 1) * np.sqrt(spread))
    )
    known = (np.ptp(values, axis=0) < _ROUNDING) & (variance == 0)
    columns = {"estimate": mean, "se": np.where(known, 0.0, np.sqrt(values.var(axis=0, ddof=1) + variance))}
    columns |= {"lower": np.where(known, mean, np.minimum(np.maximum(lower, target.floor), mean))}
    columns |= {"upper": np.where(known, mean, np.maximum(upper, mean))}
    return target.table.assign(**columns, estimable=np.isfinite(mean + bare_estimates(target, points[0], blind)))


def _identified(target: Target, z: Array, blind: Uncertainty) -> Array:
    out = np.ones(len(target.table), bool)
    for block in target.blocks(z):
        out[block.rows] = ~blind.leaks(block.gradients, blind.confounded, block.span, CONFOUNDED_SHARE)
    return out
