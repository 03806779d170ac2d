"""Observed and expected deaths in each period, among units that are followed."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import softmax

from cmrmodels._util import Array
from cmrmodels.classic import CARRY, GofTest
from cmrmodels.core.likelihood import DeathsTest, Likelihood
from cmrmodels.core.model import Fit
from cmrmodels.inference.gof._bootstrap import Options, reference
from cmrmodels.inference.gof._cells import Cells, Groups, beside, covariate_table, declared
from cmrmodels.inference.gof._pearson import simulated_test

_BY_TIME, _SINCE_ENTRY = "time", "since_entry"


def death_cells(likelihood: Likelihood, z: Array, by: str = _BY_TIME) -> Cells:
    """For each group, the deaths in each period, or in each number of periods since the units entered."""
    groups, size = Groups.of(likelihood), likelihood.data.n_occasions
    cases, case_of = likelihood.distinct_histories(every_row=True)
    rows = np.unique(case_of, return_index=True)[1]
    observed, expected = np.zeros((2, len(groups.example) * size))
    for part in likelihood.split(cases.pool):
        sample = likelihood.histories.units(likelihood.history_of[rows[part]])
        place = sample.occasion - sample.first * (by == _SINCE_ENTRY)
        cell = (groups.of_row[rows[part]] * size + place.clip(0)).ravel()
        with np.errstate(all="ignore"):
            thetas = likelihood.batch(cases.pool[part], once=True).thetas(z)
            shares = softmax(np.array(likelihood.by_class(thetas, cases.data.pools(part))[0]), axis=0)
        for theta, units in zip(thetas, np.nan_to_num(shares) * cases.weight[part], strict=True):
            at_risk, died, hazard = declared(likelihood, DeathsTest).deaths(theta, sample)
            observed += np.bincount(cell, (died * units).ravel(), len(observed))
            expected += np.bincount(cell, (at_risk * hazard * units).ravel(), len(observed))
    group, period = np.divmod(np.arange(len(observed)), size)

    def labels() -> pd.DataFrame:
        table = covariate_table(likelihood, groups.names, groups.example[group])
        return beside(table, {by: likelihood.data.times[period] if by == _BY_TIME else period})

    return Cells(group, observed, expected, labels).possible()


def _statistics(likelihood: Likelihood, z: Array) -> Array:
    parts = [death_cells(likelihood, z, by).pooled(by).chi2.sum() for by in (_BY_TIME, _SINCE_ENTRY)]
    return np.array([*parts, sum(parts)])


def deaths(fit: Fit, options: Options) -> GofTest:
    found, cells_by = reference(fit, _statistics, options), partial(death_cells, fit.likelihood, fit.z)
    columns = {"statistic": found.observed, "pvalue": found.pvalues, "c_hat": found.c_hats}
    details = pd.concat([cells_by(by).pooled(by).table() for by in (_BY_TIME, _SINCE_ENTRY)], ignore_index=True)
    return simulated_test(
        found,
        name="Test of the deaths",
        table=pd.DataFrame({"deaths by": [_BY_TIME, _SINCE_ENTRY], **{key: own[:-1] for key, own in columns.items()}}),
        details=details,
        interpretation="Deaths do not come when the model expects them. Misfit by time suggests that survival varies "
        "in time, or that fates are not independent. Misfit by the time since entry suggests an effect of age or of "
        f"handling, or that units differ (try covariates or a mixture). {CARRY}",
    )
