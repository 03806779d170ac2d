"""What the models of abundance at sites share, and the number of ways in which repeated counts can overlap."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from cmrmodels.extend import Array, Parameter, Paths, Quantity, SufficientStatistics, Theta, Values

LAMBDA = Parameter("lambda", "abundance", axes=("unit",), kind="positive", start=2)
NO_MAXIMUM = (
    "Abundance cannot be estimated: the likelihood keeps rising as abundance grows without limit and detection falls "
    "to 0."
)


def of_abundance(moments: Callable[[Theta, SufficientStatistics], tuple[Values, Values]]) -> dict[str, Quantity]:
    """Each site's abundance and their total, from its mean and variance given the site's own history."""
    mean, variance = (lambda *given: moments(*given)[0]), (lambda *given: moments(*given)[1])
    return {
        "N": Quantity(mean, axes=("unit",), scale="log", kind="unit", variance=variance),
        "total": Quantity(mean, axes=("unit",), scale="log", kind="sum", variance=variance),
    }


def distinct_animals(counts: Array) -> Paths:
    """For each site, a path for each number k of different animals that its counts can have been of.

    Π C(N, y) over the visits is a sum of multiples of N (N − 1) ⋯ (N − k + 1), for k from the largest count to the sum
    of all. A path has k in its one row, and the logarithm of that multiple as its weight.
    """
    counts = -np.sort(-counts, axis=0)
    number = counts[1:].sum(axis=0) + 1
    starts, sizes = number.cumsum() - number, np.ceil(np.log2(number))
    log_weight = np.repeat(-gammaln(counts + 1.0).sum(axis=0), number)
    for size in np.unique(sizes[sizes > 0]):
        sites = np.flatnonzero(sizes == size)
        sites = sites[np.argsort(-number[sites], kind="stable")]
        logs = _log_multiples(counts[:, sites])
        site, place = np.nonzero(np.arange(logs.shape[1]) < number[sites, None])
        log_weight[starts[sites[site]] + place] += logs[site, place]
    k = np.repeat(counts[0] - starts, number) + np.arange(number.sum())
    rows = sparse.csr_array((k * 1.0, np.zeros(len(k), int), np.arange(len(k) + 1)), (len(k), 1))
    return Paths(rows, number, log_weight)


def _log_multiples(counts: Array) -> Array:
    """Sites × k, from the largest count up. Sites come in falling order of their other counts' sum.

    Those counts bring factors N − i, one at a time, and each turns the multiple b[k] into b[k − 1] + (k − i) b[k]. The
    ratios of neighbouring multiples stay within the range of floating point, as the multiples do not.
    """
    ends = counts[1:].cumsum(axis=0)
    step = np.arange(ends[-1].max())[:, None]
    # k − i at the lowest k, for each step and site.
    gaps = counts[0] - step + np.where(ends[:, None] <= step, ends[:, None], 0).max(axis=0)
    ratios, above = np.ones((counts.shape[1], len(step) + 1)), np.arange(len(step), dtype=float)
    ratios[:, 0] = 0
    for s, active in enumerate((ends[-1] > step).sum(axis=1)):
        growth = ratios[:active, : s + 1] + above[: s + 1]
        growth += gaps[s, :active, None]
        ratios[:active, 1 : s + 2] *= growth
        ratios[:active, 1 : s + 1] /= growth[:, 1:]
    return np.c_[np.log(ratios[:, :0:-1]).cumsum(axis=1)[:, ::-1], np.zeros(len(ratios))]
