"""Counts of taxa in each bin, raw and standardised by coverage."""

from bisect import bisect_left
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from cmrmodels._util import Array
from cmrmodels.data import Histories
from cmrmodels.exceptions import DataError, ModelError
from cmrmodels.paleo._rates import pattern_counts, presence, range_ends, ratio, three_timer_sampling


def diversity(data: Histories, *, quorum: float | None = None, counts: Any = None) -> pd.DataFrame:
    """The usual counts of diversity for each bin, and shareholder quorum subsampling (SQS).

    SQS is the expected number of taxa in a random draw of a bin's occurrences that is just large enough for its
    expected coverage to reach the quorum. It is computed exactly, so it needs no trials and no seed, and it is never
    extrapolated. No correction is made for dominant taxa or for large collections.

    Parameters
    ----------
    data : Histories
    quorum : float, optional
        The coverage, between 0 and 1, at which to compare bins. It adds the column ``sqs``.
    counts : matrix, optional
        The number of occurrences or specimens of each row of `data` in each bin. Data from `bin_occurrences` bring
        their own.

    Returns
    -------
    DataFrame
        A row for each bin. ``sampled`` taxa were seen in it. ``corrected_sampled`` scales those by the three-timer
        sampling of the whole series over that of the bin. ``range_through`` adds those seen before and after it.
        ``boundary_crossers`` were seen before it, and in or after it: they cross its base. Where there are counts,
        ``coverage`` is Good's u, one minus the share of occurrences that are their taxon's only one. ``sqs`` is NaN
        where that is below the quorum.

    References
    ----------
    Corrected sampled diversity: Alroy 2008, PNAS 105:11536. SQS: Alroy 2010, Paleontological Society Papers 16, in the
    analytical form of Chao & Jost 2012.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> data = cmr.Histories(["111", "101", "010"])
    >>> table = cmr.paleo.diversity(data, quorum=0.5, counts=[[5, 1, 2], [5, 0, 2], [0, 1, 0]])
    >>> table[["sampled", "range_through", "coverage", "sqs"]].round(2)
          sampled  range_through  coverage   sqs
    time
    1           2              2       1.0  1.11
    2           2              3       0.0   NaN
    3           2              2       1.0  1.33
    """
    seen, freq = presence(data, "diversity()")
    if quorum is not None and not 0 < quorum < 1:
        raise ModelError(f"quorum is a coverage, and must lie between 0 and 1, got {quorum!r}.")
    before, after = range_ends(seen)
    overall = ratio(*(np.nansum(pattern_counts(seen, freq, pattern)) for pattern in ("111", "1-1")))
    table = pd.DataFrame(
        {
            "sampled": (freq @ seen).astype(int),
            "corrected_sampled": ratio(freq @ seen * overall, three_timer_sampling(seen, freq)),
            "range_through": (freq @ (seen | (before & after))).astype(int),
            "boundary_crossers": np.r_[np.nan, (freq @ (before & (seen | after)))[1:]],
        },
        index=data.times,
    )
    counts = getattr(data, "counts", None) if counts is None else counts
    if counts is None:
        if quorum is not None:
            raise DataError(
                "SQS needs the number of occurrences of each taxon in each bin. Make the data with bin_occurrences(), "
                "or pass counts=."
            )
        return table
    matrix = _check_counts(counts, data)
    table["coverage"] = 1 - ratio(data.freq @ (matrix == 1), data.freq @ matrix)
    if quorum is not None:
        table["sqs"] = [_sqs(column, data.freq, quorum) for column in matrix.T]
    return table


def _check_counts(counts: Any, data: Histories) -> Array:
    needs = f"counts must be a {len(data)} × {data.n_occasions} matrix of whole numbers, in the order of the data"
    try:
        matrix = np.asarray(counts, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{needs}: {error}") from error
    if matrix.shape != data.seen.shape:
        raise DataError(f"{needs}, got shape {matrix.shape}.")
    bad = ~np.isfinite(matrix) | (matrix < 0) | (matrix != np.round(matrix)) | ((matrix > 0) != data.seen)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise DataError(
            f"{needs}, and above 0 just where a taxon was seen. Row {row}, column {column} (counting from 0) is "
            f"{matrix[row, column]:g}."
        )
    return matrix.astype(np.int64)


def _sqs(counts: Array, freq: Array, quorum: float) -> float:
    """Rarefied richness at the sample size, whole or not, whose expected coverage is the quorum."""
    x, which = np.unique(counts[counts > 0], return_inverse=True)
    f = np.bincount(which, freq[counts > 0])
    n = int(f @ x)

    def missed(total: int, others: Array, m: int) -> Array:
        """The chance that m draws out of `total` all come from the `others`."""
        enough = np.maximum(others, m)
        log = gammaln(enough + 1) - gammaln(enough - m + 1) - gammaln(total + 1) + gammaln(total - m + 1)
        return np.where(others >= m, np.exp(log), 0.0)

    def richness(m: int) -> float:
        return float(f @ (1 - missed(n, n - x, m)))

    def coverage(m: int) -> float:
        return float(1 - (f * x / n) @ missed(n - 1, n - x, m))

    # At m = n - 1 the expected coverage is Good's u, which is the most that the sample can vouch for.
    if n < 2 or 1 - f[x == 1].sum() / n < quorum - 1e-12:
        return np.nan
    m = 1 + bisect_left(range(1, n - 1), quorum, key=coverage)
    if m == 1:
        return 1.0
    share = min((quorum - coverage(m - 1)) / (coverage(m) - coverage(m - 1)), 1.0)
    return richness(m - 1) + share * (richness(m) - richness(m - 1))
