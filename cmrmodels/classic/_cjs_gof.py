"""The contingency-table tests of the time-dependent Cormack-Jolly-Seber model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cmrmodels._util import Array, listing
from cmrmodels.classic._contingency import CARRY, chi2_pvalue, homogeneity, pool_columns
from cmrmodels.classic._gof_result import GofTest
from cmrmodels.classic._inputs import ALL, as_histories, groups_of, need_occasions, ratio
from cmrmodels.data import By, Histories, contents, group_rows, pack_rows

_SUGGESTS = {
    "3.SR": "new and known units differ in whether they are seen again, as with transients or short-lived taxa "
    "(try an effect of age on phi)",
    "3.Sm": "new and known units differ in when they are next seen, as when detection varies between units "
    "(try covariates or a mixture in p)",
    "2.CT": "being seen changes the chance of being seen next time, as with trap response or unequal detection "
    "(try covariates or a mixture in p)",
    "2.CL": "units that were missed stay unseen for longer or shorter than the others, as with a lasting "
    "response to being seen, or temporary absence",
}
_SUMS = {name: [name] for name in _SUGGESTS} | {
    "TEST 3": ["3.SR", "3.Sm"],
    "TEST 2": ["2.CT", "2.CL"],
    "total": list(_SUGGESTS),
}
_DIRECTIONAL = {"transience": "3.SR", "trap dependence": "2.CT"}


def cjs_gof(data: Any, by: By = None) -> GofTest:
    """Test the fit of the CJS model in which survival and detection vary with time, and with group if `by` is given.

    Parameters
    ----------
    data : Histories or DataFrame
        Removed units count until their removal. Where some units were not surveyed, a unit is compared only with
        those that have the same occasions surveyed from then on. An m-array allows TEST 2 alone.
    by : str or list of str, optional
        Unit covariates whose groups are tested separately, and then summed.

    Returns
    -------
    GofTest
        The total of all tests, with ``c_hat = statistic / df``. Its ``table`` has the columns ``group``, ``test``,
        ``statistic``, ``df`` and ``pvalue``; the group ``"(all)"`` is the sum over groups. The tests are ``3.SR``,
        ``3.Sm``, ``2.CT`` and ``2.CL``, the sums ``TEST 3``, ``TEST 2`` and ``total``, and two z scores:
        ``transience`` (one-sided; positive if new units are seen again less often) and ``trap dependence``
        (two-sided; negative for trap-happiness). ``details`` has a row for each contingency table.

    References
    ----------
    The tests are those of programs RELEASE and U-CARE, with sparse tables treated as in the R package R2ucare.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> test = cmr.cjs_gof(cmr.datasets.dippers(), by="sex")
    >>> round(test.statistic, 2), test.df
    (7.53, 6)
    """
    histories = as_histories(data, "cjs_gof")
    if not histories.is_marray:
        contents(histories).need_whole_histories("cjs_gof")
    need_occasions(histories.n_occasions, 4 if histories.is_marray else 3, "cjs_gof")
    groups = groups_of(histories, by)
    parts = {
        key: pd.DataFrame(
            [(key, test, histories.times[i], *homogeneity(pool_columns(table))) for test, i, table in _tables(part)],
            columns=["group", "test", "time", "statistic", "df", "signed", "method"],
        ).astype({"statistic": float, "df": int, "signed": float})
        for key, part in groups.items()
    }
    details = pd.concat(parts.values(), ignore_index=True)
    details.insert(5, "pvalue", stats.chi2.sf(details["statistic"], details["df"]))
    details["signed"] = details["signed"].where(details["test"].isin(_DIRECTIONAL.values()))
    rows = [(key, *row) for key, part in (parts | {ALL: details}).items() for row in _sums(part)]
    table = pd.DataFrame(rows, columns=["group", "test", "statistic", "df", "pvalue"])
    if histories.is_marray:
        table.loc[table["test"].isin(["3.SR", "3.Sm", "TEST 3"]), "statistic"] = np.nan
    statistic, df = float(details["statistic"].sum()), int(details["df"].sum())
    return GofTest(
        name="CJS goodness of fit" + (" (TEST 2 only)" if histories.is_marray else " (TEST 2 + TEST 3)"),
        statistic=statistic,
        df=df,
        pvalue=chi2_pvalue(statistic, df),
        c_hat=float(ratio(statistic, df)),
        table=table,
        interpretation=_interpretation(details),
        details=details,
        notes=(*_hidden_by_total(details), *_notes(histories, details)),
    )


def _tables(data: Histories) -> Iterator[tuple[str, int, Array]]:
    """Each test's table at each occasion. The first row is the units seen before (3), or missed now (2)."""
    seen, surveyed, removed = data.seen, contents(data).surveyed_while_at_large(), data.removed
    codes, first = group_rows([*pack_rows(seen), *pack_rows(surveyed), removed], len(data))
    seen, surveyed, removed, freq = seen[first], surveyed[first], removed[first], np.bincount(codes, data.freq)
    size = data.n_occasions
    seen_from = np.minimum.accumulate(np.where(seen, np.arange(size), size)[:, ::-1], axis=1)[:, ::-1]
    for i in range(1, size - 1):
        known, upcoming = seen_from[:, 0] < i, seen_from[:, i + 1]
        released = seen[:, i] & ~(removed & (upcoming == size))
        missed = known & surveyed[:, i] & ~seen[:, i] & (upcoming < size)
        rows = np.flatnonzero(released | missed)
        # Units with different surveys ahead have different futures even if the model holds.
        schedule, examples = group_rows(pack_rows(surveyed[rows, i + 1 :]), len(rows))
        kind = np.where(missed, 2, ~known)[rows]
        cells = (schedule * 3 + kind) * (size + 1) + upcoming[rows]
        tallies = np.bincount(cells, freq[rows], len(examples) * 3 * (size + 1)).astype(np.int64)
        for example, tally in zip(rows[examples], tallies.reshape(-1, 3, size + 1), strict=True):
            ahead = i + 1 + np.flatnonzero(surveyed[example, i + 1 :])
            when, never = tally[:, ahead], tally[:, size]
            if not data.is_marray and len(ahead) > 0:
                yield "3.SR", i, np.c_[when[:2].sum(axis=1), never[:2]]
            if not data.is_marray and len(ahead) > 1:
                yield "3.Sm", i, when[:2]
            returns = np.array([when[2], when[0] + when[1]])
            if len(ahead) > 1:
                yield "2.CT", i, np.c_[returns[:, 0], returns[:, 1:].sum(axis=1)]
            if len(ahead) > 2:
                yield "2.CL", i, returns[:, 1:]


def _sums(details: pd.DataFrame) -> Iterator[tuple[str, float, float, float]]:
    test, statistic, df, signed = (details[name].to_numpy() for name in ["test", "statistic", "df", "signed"])
    for name, members in _SUMS.items():
        rows = np.isin(test, members)
        yield name, statistic[rows].sum(), df[rows].sum(), chi2_pvalue(statistic[rows].sum(), df[rows].sum())
    for name, member in _DIRECTIONAL.items():
        # Only informative tables count. Counting the others would shrink z and cost the test its power.
        z = float(ratio(signed[test == member].sum(), np.sqrt(df[test == member].sum())))
        yield name, z, np.nan, stats.norm.sf(z) if name == "transience" else 2 * stats.norm.sf(abs(z))


def _causes(details: pd.DataFrame, alpha: float) -> list[str]:
    """What each failure suggests. A directional test speaks for its component, unless that fails too."""
    pvalues = {name: pvalue for name, _, _, pvalue in _sums(details)}
    causes = {part: f"the test of {name}" for name, part in _DIRECTIONAL.items() if pvalues[name] <= alpha}
    causes |= {part: part for part in _SUGGESTS if pvalues[part] <= alpha}
    return [f"Failure of {causes[part]} suggests that {_SUGGESTS[part]}." for part in _SUGGESTS if part in causes]


def _interpretation(details: pd.DataFrame) -> str:
    return " ".join([*_causes(details, 0.05), CARRY])


def _hidden_by_total(details: pd.DataFrame) -> Iterator[str]:
    """The parts that fit dilute one that does not. The level is shared out, since six parts are looked at."""
    parts = len(_SUGGESTS) + len(_DIRECTIONAL)
    causes = _causes(details, 0.05 / parts)
    if causes and chi2_pvalue(details["statistic"].sum(), details["df"].sum()) > 0.05:
        yield " ".join([f"The total hides a failure at the 5% level, even allowing for {parts} tests.", *causes])


def _notes(data: Histories, details: pd.DataFrame) -> Iterator[str]:
    if data.is_marray:
        yield (
            "An m-array does not tell new units from known ones, so TEST 3 and the test of transience cannot be "
            "computed. The total and c-hat rest on TEST 2 alone."
        )
    if data.seasons is not None:
        yield "Each occasion is tested as a sample of its own. To test between seasons, pass data.pool_occasions()."
    made = data.surveyed.any(axis=0)
    if not made.all():
        yield f"Occasions without a survey were skipped: {listing(data.times[~made])}."
    if (~contents(data).surveyed_while_at_large() & (data.seen.cumsum(axis=1) > 0))[:, made].any():
        yield (
            "Some units were not surveyed at every occasion. Each was compared only with units that had the same "
            "surveys ahead, which costs power, and presumes that surveys were not skipped because of a unit's fate."
        )
    sparse, tested = (details["method"] == "Fisher").sum(), (details["df"] > 0).sum()
    if sparse > tested / 2:
        yield (
            f"{sparse} of the {tested} tables were sparse and took Fisher's exact test, which is conservative: "
            "lack of fit is hard to detect, and c-hat runs low."
        )
