"""The contingency tests of RELEASE for a fitted open model: by its groups, backwards in time, or between seasons."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cmrmodels._util import listing
from cmrmodels.classic import GofTest, cjs_gof
from cmrmodels.core._results import Results
from cmrmodels.data import Histories
from cmrmodels.data._parse import NOT_SURVEYED
from cmrmodels.data._sample import Sample
from cmrmodels.exceptions import ModelError
from cmrmodels.inference._gof_cells import Groups, covariate_table
from cmrmodels.inference._gof_histories import why_not_by_history

_INSTEAD = 'gof("bootstrap") tests the fitted model itself.'


def release(results: Results) -> GofTest:
    model, likelihood = results.model, results.model._likelihood
    source, groups = likelihood.layout.source, Groups.of(likelihood)
    data, periods = source.data, source.period_labels
    least, unit = 4 if data._is_marray else 3, "seasons" if model.seasonal else "occasions"
    if len(periods) < least:
        raise ModelError(f"The standard test needs {least} {unit}, but the data have {len(periods)}. {_INSTEAD}")
    # A unit may lack a covariate only if the likelihood has no use for the unit.
    lacking = [source.covariate(name).missing[0] for name in groups.names]
    rows = np.flatnonzero(~np.any([np.zeros(len(data), bool), *lacking], axis=0))
    symbols, removed = (
        np.maximum.reduceat(data._patterns, source.starts, axis=1)[data._codes[rows]],
        data._removed[rows],
    )
    if model.conditional_on == "last":
        symbols, periods, removed = symbols[:, ::-1], periods[::-1], np.zeros(len(rows), bool)
    tested = Histories(np.where(symbols == NOT_SURVEYED, np.nan, symbols), unit_data={"freq": data._freq[rows]})
    tested._times, tested._removed, tested._is_marray = periods, removed, data._is_marray
    tested._units = covariate_table(likelihood, groups.names, rows)
    test = cjs_gof(tested, by=groups.names or None)
    scope = ", in reverse time" if model.conditional_on == "last" else ", between seasons" * model.seasonal
    return replace(test, name=test.name + scope, notes=(*_notes(results, groups), *test.notes))


def _notes(results: Results, groups: Groups) -> Iterator[str]:
    model, layout = results.model, results.model._likelihood.layout
    rate = "seniority" if model.conditional_on == "last" else "survival"
    by_history = not why_not_by_history(model._likelihood)
    within = f" in each group of {listing(groups.names)}" if groups.names else ""
    yield (
        f"This tests the time-dependent model, in which {rate} and detection vary freely with time{within}, and not "
        f"the fitted formulas. Its c-hat serves every model nested in that one.{f' {_INSTEAD}' * by_history}"
    )
    components = [predictor.component for predictor in layout.predictors.values()]
    # `seen` acts only within a season, or is 1 throughout.
    beyond = [name for c in components for name in c.variables("history", "mixture") if name != "seen"]
    beyond += groups.individual + ["stay_away"] * ("stay_away" in layout.predictors)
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
        if _visits_differ(model._likelihood.histories):
            yield "Units had different visits within a season, so their detection differs, which may fail the test."


def _visits_differ(sample: Sample) -> bool:
    """Whether, in some season, the units that were looked for and not removed had different visits."""
    visits = (sample.surveyed[season][:, ~sample.removed] for season in sample.seasons)
    return any(np.unique(own[:, own.any(axis=0)], axis=1).shape[1] > 1 for own in visits)
