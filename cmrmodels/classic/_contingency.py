"""Tests of homogeneity between the rows of a table of counts."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from cmrmodels._util import Array

LEAST_EXPECTED = 2
CARRY = "Lack of fit that no better model removes is overdispersion: carry c-hat with with_c_hat()."


class Homogeneity(NamedTuple):
    statistic: float
    df: int
    signed: float
    """For two columns, the root of the statistic: positive if the first row favours the first column."""
    method: str


def expected(table: Array) -> Array:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / max(table.sum(), 1)


def chi2_pvalue(statistic: float, df: float) -> float:
    return float(stats.chi2.sf(statistic, df)) if df > 0 else np.nan


def pool_columns(table: Array) -> Array:
    """Merge end columns into their neighbours until no cell is sparse, or two columns are left.

    The columns are in order of time, so only neighbours merge. As in U-CARE the last goes first, and from then on
    the end with fewer units; on a tie, the end that was merged last.
    """
    columns = table.tolist()
    top, bottom = columns
    share = min(sum(top), sum(bottom)) / max(table.sum(), 1)
    totals = table.sum(axis=0).tolist()
    end = -1
    while len(totals) > 2 and min(totals) * share < LEAST_EXPECTED - 1e-12:
        for row in (top, bottom, totals):
            merged = row.pop(end)
            row[end] += merged
        if totals[-1 - end] < totals[end]:
            end = -1 - end
    return np.array(columns)


def homogeneity(table: Array, exact_if_sparse: bool = True) -> Homogeneity:
    """Pearson's test. A sparse 2 × 2 table gets Fisher's, as the χ² on 1 df that has the same P value."""
    table = table[table.sum(axis=1) > 0][:, table.sum(axis=0) > 0]
    if min(table.shape) < 2:
        return Homogeneity(0.0, 0, 0.0, "none")
    mean = expected(table)
    statistic, method = float(((table - mean) ** 2 / mean).sum()), "chi-square"
    if exact_if_sparse and table.shape == (2, 2) and mean.min() < LEAST_EXPECTED - 1e-12:
        pvalue = max(stats.fisher_exact(table).pvalue, np.finfo(float).tiny)
        statistic, method = float(stats.chi2.isf(pvalue, 1)), "Fisher"
    df = (table.shape[0] - 1) * (table.shape[1] - 1)
    return Homogeneity(statistic, df, np.sign(table[0, 0] - mean[0, 0]) * np.sqrt(statistic), method)
