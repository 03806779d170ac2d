"""The contingency-table tests of the time-dependent multistate model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cmrmodels._util import Array, listing
from cmrmodels.classic._contingency import CARRY, chi2_pvalue
from cmrmodels.classic._gof_result import GofTest
from cmrmodels.classic._inputs import ALL, as_histories, groups_of, need_occasions, ratio
from cmrmodels.classic._state_tables import independence, mixture
from cmrmodels.data import By, Contents, contents, first_true, group_rows, last_true, pack_rows
from cmrmodels.exceptions import DataError

_SUGGESTS = {
    "3G.SR": "new and known units differ in whether they are seen again, as with transients "
    "(try an effect of age on phi)",
    "3G.Sm": "the past of a unit affects when and whether it is seen again, as when units differ in detection or "
    "survival (try covariates or a mixture)",
    "WBWA": "where a unit was before affects where it is seen next, as with a memory of sites (try a mixture in psi, "
    "or states that hold the last two sites)",
    "M.ITEC": "being seen changes the chance of being seen next time, as with trap response (try 'seen_last' in p)",
    "M.LTEC": "units that were missed stay unseen for longer or shorter than the others, as with a state in which they "
    "cannot be seen",
}
_SUMS = {name: [name] for name in _SUGGESTS} | {
    "TEST 3G": ["3G.SR", "3G.Sm", "WBWA"],
    "TEST M": ["M.ITEC", "M.LTEC"],
    "total": list(_SUGGESTS),
}


def multistate_gof(data: Any, by: By = None) -> GofTest:
    """Test the fit of the multistate model in which everything varies with time and state, and with group if asked.

    The model is the Jolly-movement model, in which detection may also depend on the state before. The tests are those
    of Pradel, Wintrebert & Gimenez (2003, Biometrics 59:43), with sparse tables pooled as in U-CARE.

    Parameters
    ----------
    data : Histories
        With states, all of them known. Removals and gaps are treated as in `cjs_gof`.
    by : str or list of str, optional
        Unit covariates whose groups are tested separately, and then summed.

    Returns
    -------
    GofTest
        The total of all tests, with ``c_hat = statistic / df``. Its ``table`` has ``3G.SR``, ``3G.Sm``, ``WBWA``,
        ``M.ITEC``, ``M.LTEC`` and their sums, laid out as in `cjs_gof`. ``details`` has a row for each table.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.multistate_gof(cmr.datasets.colonies()).table["test"].tolist()[:5]
    ['3G.SR', '3G.Sm', 'WBWA', 'M.ITEC', 'M.LTEC']
    """
    histories = as_histories(data, "multistate_gof")
    held = contents(histories)
    if held.states is None:
        raise DataError("multistate_gof needs histories with states=. For others use cmr.cjs_gof().")
    if (held.patterns > len(held.states)).any():
        raise DataError('multistate_gof needs the state of every encounter. With unknown ones use gof("bootstrap").')
    need_occasions(histories.n_occasions, 3, "multistate_gof")
    rows = [(key, *row) for key, part in groups_of(histories, by).items() for row in _tests(contents(part))]
    details = pd.DataFrame(rows, columns=["group", "test", "time", "state", "statistic", "df", "method"])
    details = details.astype({"statistic": float, "df": int})
    details.insert(6, "pvalue", stats.chi2.sf(details["statistic"], details["df"]))
    parts = dict(list(details.groupby("group", sort=False))) | {ALL: details}
    sums = [(key, *row) for key, part in parts.items() for row in _sums(part)]
    statistic, df = float(details["statistic"].sum()), int(details["df"].sum())
    return GofTest(
        name="Multistate goodness of fit (TEST 3G + TEST M)",
        statistic=statistic,
        df=df,
        pvalue=chi2_pvalue(statistic, df),
        c_hat=float(ratio(statistic, df)),
        table=pd.DataFrame(sums, columns=["group", "test", "statistic", "df", "pvalue"]),
        interpretation=" ".join([*_causes(details, 0.05), CARRY]),
        details=details,
        notes=tuple(_notes(held, details)),
    )


def _tests(data: Contents) -> Iterator[tuple[str, Any, str | None, float, int, str]]:
    """Each test's table at each occasion, among the units that have the same surveys ahead."""
    surveyed, size = data.surveyed_while_at_large(), data.n_occasions
    codes, first = group_rows([data.codes, data.removed], len(data))
    freq, surveyed, removed = np.bincount(codes, data.freq), surveyed[first], data.removed[first]
    # The states that occur are numbered from 1, so one that cannot be seen is no part of any table.
    occurring, symbols = np.unique(np.r_[0, np.maximum(data.symbols[first], 0).ravel()], return_inverse=True)
    symbols, labels, unit = (
        symbols[1:].reshape(len(first), size),
        np.array(data.alphabet)[occurring],
        np.arange(len(first)),
    )
    for i in range(1, size - 1):
        before = symbols[unit, last_true(symbols[:, :i] > 0, 1).clip(0)]
        wait = first_true(symbols[:, i + 1 :] > 0, 1)
        after = np.c_[symbols[:, i + 1 :], 0 * unit][unit, wait]
        counted = np.where(symbols[:, i] > 0, ~removed | (after > 0), surveyed[:, i] & (before > 0) & (after > 0))
        schedule, examples = group_rows(pack_rows(surveyed[:, i + 1 :]), len(unit))
        for number, example in enumerate(examples):
            own, ahead = counted & (schedule == number), np.flatnonzero(surveyed[example, i + 1 :])
            # The state now, the state before, the wait, and the state after, with 0 for none.
            cells = np.zeros((len(labels), len(labels), size - i, len(labels)), np.int64)
            np.add.at(cells, (symbols[own, i], before[own], wait[own], after[own]), freq[own].astype(np.int64))
            again, never = cells[:, :, ahead, 1:], cells[:, :, -1, 0]
            for state in range(1, len(labels)) if len(ahead) else ():
                for test, table in _same_future(again[state], never[state]):
                    yield test, data.times[i], labels[state], *independence(table)
            missed, seen = again[0, 1:], again[1:].sum(axis=1)
            if len(ahead) > 1:
                tables = (np.c_[own[:, 0], own[:, 1:].sum(axis=1)] for own in (missed, seen))
                yield "M.ITEC", data.times[i], None, *mixture(*tables)
            if len(ahead) > 2:
                yield (
                    "M.LTEC",
                    data.times[i],
                    None,
                    *mixture(*(own[:, 1:].reshape(len(own), -1) for own in (missed, seen))),
                )


def _same_future(again: Array, never: Array) -> Iterator[tuple[str, Array]]:
    """The parts of the test that the units released together share a future, whatever their past.

    `again` is the state before (first the new units) × the wait × the state after.
    """
    new, known = again[0], again[1:]
    yield "3G.SR", np.array([[new.sum(), never[0]], [known.sum(), never[1:].sum()]])
    yield "WBWA", known.sum(axis=1)
    yield "3G.Sm", np.array([new.ravel(), known.sum(axis=0).ravel()])
    yield "3G.Sm", np.c_[known.sum(axis=(1, 2)), never[1:]]
    yield from (("3G.Sm", known[:, :, state]) for state in range(known.shape[2]))


def _sums(details: pd.DataFrame) -> Iterator[tuple[str, float, int, float]]:
    for name, members in _SUMS.items():
        own = details[details["test"].isin(members)]
        statistic, df = own["statistic"].sum(), own["df"].sum()
        yield name, statistic, df, chi2_pvalue(statistic, df)


def _causes(details: pd.DataFrame, alpha: float) -> list[str]:
    failed = (name for name, _, _, pvalue in _sums(details) if name in _SUGGESTS and pvalue <= alpha)
    return [f"Failure of {name} suggests that {_SUGGESTS[name]}." for name in failed]


def _notes(data: Contents, details: pd.DataFrame) -> Iterator[str]:
    causes = _causes(details, 0.05 / len(_SUGGESTS))
    if causes and chi2_pvalue(details["statistic"].sum(), details["df"].sum()) > 0.05:
        yield " ".join(
            [f"The total hides a failure at the 5% level, even allowing for {len(_SUGGESTS)} tests.", *causes]
        )
    states = [label for label in data.alphabet[1:] if label != data.unknown]
    if unseen := [label for symbol, label in enumerate(states, 1) if not (data.patterns == symbol).any()]:
        yield f"The tested model has no unit in {listing(unseen)}, where none was seen. If some go there, TEST M fails."
    sparse, tested = (details["method"] == "Fisher").sum(), (details["df"] > 0).sum()
    if sparse > tested / 2:
        yield (
            f"{sparse} of the {tested} tables were sparse and took Fisher's exact test, which is conservative: "
            "lack of fit is hard to detect, and c-hat runs low."
        )
