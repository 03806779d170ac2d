"""The cells that every family has: whole histories, within cohorts of units that the model cannot tell apart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import gammaln

from cmrmodels._util import Array, listing
from cmrmodels.core.likelihood import Cases, Likelihood, chance_of_removals, cohorts_of, told_apart
from cmrmodels.data import NOT_SURVEYED, RECOVERED, RELEASED, CaptureHistories, group_rows
from cmrmodels.exceptions import ModelError
from cmrmodels.inference.gof._cells import Cells, beside, by_class, covariate_table, covariates
from cmrmodels.inference.gof._visits import OTHERS, is_counts

_MOST_LISTED = 200_000


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Units with the same covariates and surveys, and the same period of the encounter that the model is given."""

    of_row: Array
    example: Array
    size: Array

    @classmethod
    def of(cls, likelihood: Likelihood, by: Sequence[str] = ()) -> "Cohorts":
        """`by` names unit covariates that split them further."""
        of_row, example = cohorts_of(likelihood)
        if by:
            groups = [likelihood.data.units[name].factorize(use_na_sentinel=False)[0] for name in by]
            of_row, example = group_rows([of_row, *groups], len(of_row))
        return cls(of_row, example, np.bincount(of_row, likelihood.data.freq))


def has_removals(likelihood: Likelihood) -> bool:
    """Whether removals cut histories short. Those of an m-array are a device, and looking back they change nothing."""
    data = likelihood.data
    return bool(data.removed.any()) and not data.is_marray and likelihood.family.conditional_on != "last"


def history_cells(likelihood: Likelihood, z: Array, by: Sequence[str] = ()) -> Cells:
    """Each history that occurs in a cohort, and for each cohort a cell for all others. `part` is the cohort."""
    data, cohorts, sample = told_apart(likelihood), Cohorts.of(likelihood, by), likelihood.histories
    counts, removals, history = is_counts(likelihood), has_removals(likelihood), likelihood.history_of
    times, trials = sample.seen.sum(axis=0), sample.surveyed.sum(axis=0)
    outcome = times[history] if counts else history if removals else data.codes
    cell_of, rows = group_rows([cohorts.of_row, outcome, *([] if data.living is None else [data.living])], len(data))
    observed = np.bincount(cell_of, data.freq)
    rows, observed = rows[observed > 0], observed[observed > 0]
    log_chance = likelihood.by_row(z)[rows]
    if counts:
        log_chance = (
            log_chance + (gammaln(trials + 1) - gammaln(times + 1) - gammaln(trials - times + 1))[history[rows]]
        )
    chance, part = np.exp(log_chance), cohorts.of_row[rows]
    if removals:
        chance = chance * chance_of_removals(likelihood)[history[rows]]
    rest = 1 - np.bincount(part, chance, len(cohorts.size))
    open_ended = np.flatnonzero((rest > 1e-12) & (cohorts.size > 0))
    order = np.argsort(part := np.r_[part, open_ended], kind="stable")
    expected = np.r_[chance, rest[open_ended]] * cohorts.size[part]

    def labels() -> pd.DataFrame:
        source, every = likelihood.layout.source, np.r_[rows, cohorts.example[open_ended]]
        names = [name for name in covariates(likelihood) if source.kind(name) == "unit"]
        ch = np.r_[data.take(rows).strings().astype(object), [OTHERS] * len(open_ended)]
        columns = {"cohort": np.unique(part, return_inverse=True)[1] + 1, "ch": ch}
        if removals:
            columns["removed"] = np.r_[data.removed[rows], np.zeros(len(open_ended), bool)]
        if data.living is not None:
            columns["living"] = np.r_[data.living[rows], np.zeros(len(open_ended), bool)]
        return beside(covariate_table(likelihood, names, every), columns).iloc[order]

    return Cells(part[order], np.r_[observed, 0 * open_ended][order], expected[order], labels)


def why_not_by_history(likelihood: Likelihood, by: Sequence[str] = ()) -> str | None:
    """A unit that is alone in its cohort fits the saturated model perfectly whatever it does, so it tests nothing."""
    if likelihood.data.kind == "nests":
        return "The chance of a nest's whole history depends on when it was checked, which the data do not hold."
    size, names = Cohorts.of(likelihood, by).size, list(dict.fromkeys([*covariates(likelihood), *by]))
    alone = int((size == 1).sum())
    if alone <= size.sum() / 2:
        return None
    causes = [f"their covariates ({listing(names)})"] * bool(names)
    causes += ["the surveys that they missed"] * (not likelihood.histories.surveyed.all())
    return (
        f"It compares units that the model treats alike, but {alone:,} of the {size.sum():,.0f} units have no such "
        f"companion, because of {' and '.join(causes) or 'the small sample'}."
    )


def free_cells(likelihood: Likelihood, by: Sequence[str] = ()) -> float:
    """The number of histories that could have occurred, less one for the total of each cohort."""
    layout, cohorts, family = likelihood.layout, Cohorts.of(likelihood, by), likelihood.family
    data, rows = layout.source.data, cohorts.example[cohorts.size > 0]
    if data.kind in ("states", "counts", "finds", "ranges", "fates", "known fates"):
        raise ModelError(
            f'Fletcher\'s c-hat counts the possible histories of 0 and 1. For {data.kind} use gof("bootstrap").'
        )
    sample, pools = likelihood.histories.units(likelihood.history_of[rows]), layout.pool_of[rows]
    start = likelihood.start
    period, first = sample.season[:, None], layout.windows.first[rows]
    # The visits whose outcome is open, and those of which at least one must be an encounter.
    open_, needed = sample.surveyed.copy(), np.zeros_like(sample.surveyed)
    if family.conditional_on == "first":
        open_, needed = open_ & (period >= first), open_ & (period == first)
    elif family.conditional_on == "last":
        open_, needed = open_ & (period <= sample.season[sample.last]), open_ & (period == sample.season[sample.last])
    elif family.conditional_on == "seen":
        needed = open_.copy()
    # Values fixed at the end of their range rule histories out. A detection of 0 does so in a plain way.
    irregular = not family.fit_tests
    theta = by_class(likelihood, start)[0]
    for name, predictor in layout.predictors.items():
        parameter, values = predictor.component.parameter, [value for _, value in predictor.component.fixed.rules]
        if parameter.detection and not {"mixture", "seen", "seen_last"} & set(predictor.component.fixed.variables):
            blind = np.zeros_like(open_)
            blind[predictor.component.axes.times] = (
                (theta[0][name][..., pools] == 0)
                .reshape(len(predictor.component.axes.times), -1, len(pools))
                .all(axis=1)
            )
            blind &= ~sample.seen
            open_, needed, values = open_ & ~blind, needed & ~blind, [value for value in values if value != 0]
        irregular |= parameter.kind != "size" and any(value in (0, 1) for value in values)
    n_open, n_needed, once = open_.sum(axis=0), needed.sum(axis=0), data.is_marray or data.kind == "recoveries"
    if is_counts(likelihood) or once:
        count = n_open + (not data.is_marray)
    else:
        count = 2.0 ** np.minimum(n_open, 900) * np.where(n_needed > 0, 1 - 0.5**n_needed, 1)
    if not irregular or is_counts(likelihood):
        return float((count * (1 if data.living is None else 2) - 1).sum())
    if data.living is not None:
        raise ModelError(
            'With living taxa and values fixed at 0 or 1, the histories are not counted. Use gof("bootstrap").'
        )
    if count.sum() > _MOST_LISTED:
        raise ModelError(
            "Fletcher's c-hat needs the number of histories that the model allows. With values fixed at 0 or 1, or in "
            f"a family of your own, they have to be tried one by one, and there are {count.sum():.3g}. "
            'Use gof("bootstrap").'
        )
    listed = [_listed(likelihood, sample.units(np.array([j])), open_[:, j], needed[:, j]) for j in range(len(rows))]
    pool, symbols = np.repeat(pools, [own.shape[1] for own in listed]), np.hstack(listed)
    removed = data.is_marray & ((symbols == 1).sum(axis=0) > 1)
    cases = Cases(pool, likelihood.describe(replace(sample, symbols=symbols, removed=removed)), np.ones(len(pool)))
    possible = sum(int((part.values(start) > -np.inf).sum()) for part in likelihood.parts(cases, once=True))
    return float(possible - len(rows))


def _listed(likelihood: Likelihood, unit: CaptureHistories, open_: Array, needed: Array) -> Array:
    """Occasions × every history that a unit of this cohort could have."""
    data, t, at = likelihood.data, unit.occasion, np.flatnonzero(open_)
    if data.kind == "recoveries":
        return (RELEASED * (t == unit.first) + RECOVERED * (t == np.r_[at, -1])).astype(np.int8)
    if data.is_marray:
        return ((t == unit.first) | (t == at)).astype(np.int8)
    seen = np.zeros((len(t), 2 ** len(at)), bool)
    seen[at] = np.arange(seen.shape[1]) >> np.arange(len(at))[:, None] & 1
    seen = seen[:, seen[needed].any(axis=0)] if needed.any() else seen
    return np.where(unit.surveyed, seen, NOT_SURVEYED).astype(np.int8)
