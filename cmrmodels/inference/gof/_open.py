"""The contingency tests for a fitted open model: by its groups, backwards in time, or between seasons."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cmrmodels._util import Array, listing
from cmrmodels.classic import GofTest, cjs_gof, multistate_gof
from cmrmodels.core.likelihood import ReleaseTest
from cmrmodels.core.model import Fit
from cmrmodels.data import NOT_SURVEYED, CaptureHistories, Histories, contents, with_contents
from cmrmodels.exceptions import ModelError
from cmrmodels.inference.gof._cells import Groups, covariate_table, declared
from cmrmodels.inference.gof._histories import why_not_by_history

_INSTEAD = 'gof("bootstrap") tests the fitted model itself.'


def _grouped_rows(fit: Fit, groups: Groups) -> Array:
    """A unit may lack a covariate only if the likelihood has no use for the unit."""
    source = fit.likelihood.layout.source
    lacking = [source.covariate(name).missing[0] for name in groups.names]
    return np.flatnonzero(~np.any([np.zeros(len(source.data), bool), *lacking], axis=0))


def multistate(fit: Fit) -> GofTest:
    likelihood, groups = fit.likelihood, Groups.of(fit.likelihood)
    if likelihood.data.n_occasions < 3:
        raise ModelError(f"The standard test needs 3 occasions, but the data have 2. {_INSTEAD}")
    rows = _grouped_rows(fit, groups)
    held = replace(likelihood.data.take(rows), units=covariate_table(likelihood, groups.names, rows))
    test = multistate_gof(with_contents(Histories(["1"]), held), by=groups.names or None)
    return replace(test, notes=(*_notes(fit, groups, "survival, movement", ()), *test.notes))


def release(fit: Fit) -> GofTest:
    model, likelihood = fit.likelihood.family, fit.likelihood
    source, groups = likelihood.layout.source, Groups.of(likelihood)
    data, periods = source.data, source.period_labels
    least, unit = 4 if data.is_marray else 3, "seasons" if model.seasonal else "occasions"
    if len(periods) < least:
        raise ModelError(f"The standard test needs {least} {unit}, but the data have {len(periods)}. {_INSTEAD}")
    rows = _grouped_rows(fit, groups)
    symbols, removed = (
        np.maximum.reduceat(data.patterns, source.starts, axis=1)[data.codes[rows]],
        data.removed[rows],
    )
    if model.conditional_on == "last":
        symbols, periods, removed = symbols[:, ::-1], periods[::-1], np.zeros(len(rows), bool)
    tested = Histories(np.where(symbols == NOT_SURVEYED, np.nan, symbols), unit_data={"freq": data.freq[rows]})
    units = covariate_table(likelihood, groups.names, rows)
    tested = with_contents(
        tested, replace(contents(tested), kind=data.kind, times=periods, removed=removed, units=units)
    )
    test = cjs_gof(tested, by=groups.names or None)
    scope = ", in reverse time" if model.conditional_on == "last" else ", between seasons" * model.seasonal
    rate, untested = (
        "seniority" if model.conditional_on == "last" else "survival",
        declared(likelihood, ReleaseTest).untested,
    )
    return replace(test, name=test.name + scope, notes=(*_notes(fit, groups, rate, untested), *test.notes))


def _notes(fit: Fit, groups: Groups, rate: str, untested: tuple[str, ...]) -> Iterator[str]:
    model, layout = fit.likelihood.family, fit.likelihood.layout
    by_history = not why_not_by_history(fit.likelihood)
    within = f" in each group of {listing(groups.names)}" if groups.names else ""
    yield (
        f"This tests the time-dependent model, in which {rate} and detection vary freely with time{within}, and not "
        f"the fitted formulas. Its c-hat serves every model nested in that one.{f' {_INSTEAD}' * by_history}"
    )
    # `seen` acts only within a season, or is 1 throughout.
    beyond = [name for name in layout.variables("history", "mixture", "response") if name != "seen"]
    beyond += ["(1 | unit)"] * bool(layout.unit_sds) + groups.individual
    beyond += [name for name in untested if name in layout.predictors]
    if beyond:
        yield (
            f"The tested model has no {listing(dict.fromkeys(beyond))}. The fitted one does, so it may already "
            "explain a failure, and c-hat may be too high for it."
        )
    if model.conditional_on == "last":
        yield (
            "Time runs backwards here: a 'new' unit is one seen for the last time, and 'seen again' means seen earlier."
        )
    if model.conditional_on == "seen":
        yield "First encounters are taken as given, so nothing here tests whether marked and unmarked units are alike."
    if model.seasonal:
        yield "A unit counts as seen in a season if it was seen at any visit. Closure within seasons is not tested."
        if _visits_differ(fit.likelihood.histories):
            yield "Units had different visits within a season, so their detection differs, which may fail the test."


def _visits_differ(sample: CaptureHistories) -> bool:
    """Whether, in some season, the units that were looked for and not removed had different visits."""
    visits = (sample.surveyed[season][:, ~sample.removed] for season in sample.seasons)
    return any(np.unique(own[:, own.any(axis=0)], axis=1).shape[1] > 1 for own in visits)
