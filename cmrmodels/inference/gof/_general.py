"""The measures of fit that any family has: the deviance of whole histories, and Fletcher's c-hat."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import xlogy

from cmrmodels._util import Array, listing
from cmrmodels.classic import CARRY, LEAST_EXPECTED, GofTest
from cmrmodels.core.likelihood import Likelihood
from cmrmodels.core.model import Fit
from cmrmodels.exceptions import CMRWarning, ModelError
from cmrmodels.inference.gof._bootstrap import Options, reference
from cmrmodels.inference.gof._cells import covariates, offered_tests
from cmrmodels.inference.gof._histories import free_cells, has_removals, history_cells, why_not_by_history
from cmrmodels.inference.gof._pearson import simulated_test

# The usual rule for χ²: this share of all cells must expect enough units.
_WELL_FILLED = 0.8
SUGGESTS = (
    "The histories vary more than the model allows: a term is missing, units differ in ways that no covariate "
    f"records, or they are not independent. residuals() may show where. {CARRY}"
)


def need_cohorts(fit: Fit, what: str, by: Sequence[str] = ()) -> None:
    if reason := why_not_by_history(fit.likelihood, by):
        own = bool(offered_tests(fit.likelihood))
        ways = ["use the standard test, gof()"] * own
        ways += ["test the model without individual covariates, or with them cut into a few classes"] * bool(
            covariates(fit.likelihood)
        )
        advice = f" Instead, {', or '.join(ways)}." * bool(ways)
        raise ModelError(f"{what} is not defined for this model. {reason}{advice}")


def deviance_at(likelihood: Likelihood, z: Array, by: Sequence[str] = ()) -> Array:
    cells = history_cells(likelihood, z, by)
    return np.array([2 * (xlogy(cells.observed, cells.observed) - xlogy(cells.observed, cells.expected)).sum()])


def _spent(fit: Fit) -> int:
    """The parameters that the cells pay for. N is estimated from the number of units seen, which is not among them."""
    likelihood = fit.likelihood
    sizes = likelihood.coordinates.spans[likelihood.size_name] if likelihood.size_name else slice(0, 0)
    return fit.estimate.k - (sizes.stop - sizes.start)


def deviance(fit: Fit, by: Sequence[str]) -> GofTest:
    """The deviance against χ², where the data are plentiful enough for that."""
    likelihood = fit.likelihood
    need_cohorts(fit, "A test of the deviance", by)
    statistic, cells = max(float(deviance_at(likelihood, fit.z, by)[0]), 0), history_cells(likelihood, fit.z, by)
    cohorts, occurred, notes = len(np.unique(cells.part)), cells.observed > 0, []
    free = df = df_observed = np.nan
    if fit.estimate.variances is not None or has_removals(likelihood):
        notes.append("Removals and random effects leave the degrees of freedom unknown.")
    else:
        df_observed = max(occurred.sum() - cohorts - _spent(fit), 0)
        try:
            df = max((free := free_cells(likelihood, by)) - _spent(fit), 0)
        except ModelError:
            notes.append("The possible histories cannot be counted, so the degrees of freedom are unknown.")
    plentiful = (cells.expected[occurred] >= LEAST_EXPECTED).sum() >= _WELL_FILLED * (free + cohorts)
    if df == 0:
        notes.append("The model leaves no degrees of freedom.")
    elif not plentiful:
        notes += ["Too many histories are rare for the deviance to follow χ²."] * (df > 0)
        notes.append('Use gof("bootstrap") for a P value, and gof("median") for c-hat.')
    groups = list(dict.fromkeys([*covariates(likelihood), *by]))
    notes.append(
        f"The saturated model is that of {f'groups by {listing(groups)}' if groups else 'all units together'}. "
        "Deviances can be compared only for the same groups, which by= adds to."
    )
    row = {"deviance": statistic, "df": df, "df_observed": df_observed, "cohorts": cohorts, "histories": occurred.sum()}
    return GofTest(
        name="Deviance",
        statistic=statistic,
        df=df,
        pvalue=float(stats.chi2.sf(statistic, df)) if plentiful and df else np.nan,
        c_hat=statistic / df if plentiful and df else np.nan,
        table=pd.DataFrame([row]),
        interpretation=SUGGESTS,
        notes=tuple(notes),
    )


def bootstrap_deviance(fit: Fit, options: Options) -> GofTest:
    need_cohorts(fit, "The deviance")
    found = reference(fit, deviance_at, options)
    simulated, notes = found.simulated[:, 0], []
    cells = history_cells(fit.likelihood, fit.z)
    if (rare := cells.observed @ (cells.expected < 1) / cells.observed.sum()) > 0.1:
        notes.append(
            f"{rare:.0%} of the units have a history that is expected less than once. On such sparse data the test has "
            "little power, and c-hat runs low."
        )
    summary = {
        "observed": found.observed,
        "simulated_mean": simulated.mean(),
        "simulated_95": np.quantile(simulated, 0.95),
    }
    return simulated_test(
        found,
        name="Bootstrap of the deviance",
        table=pd.DataFrame(summary),
        details=pd.DataFrame({"deviance": simulated}),
        interpretation=SUGGESTS,
        notes=tuple(notes),
    )


def _pearson_sums(likelihood: Likelihood, z: Array) -> tuple[float, float]:
    """Pearson's χ², and Σ O/E less the number of cohorts. Histories that did not occur add nothing to that sum."""
    cells = history_cells(likelihood, z)
    seen = cells.observed > 0
    with np.errstate(divide="ignore", over="ignore"):
        ratios = (cells.observed[seen] / cells.expected[seen]).sum()
    return float(cells.chi2.sum()), float(ratios - len(np.unique(cells.part)))


def _dispersion(likelihood: Likelihood, z: Array) -> Array:
    """Fletcher's c-hat, but for a factor that the design fixes."""
    chi2, ratios = _pearson_sums(likelihood, z)
    return np.array([chi2 / ratios if ratios > 0 else 0.0])


def _cautions(likelihood: Likelihood, z: Array) -> list[str]:
    """A rare history that occurs once adds 1/E to both of the sums whose ratio is c-hat."""
    cells = history_cells(likelihood, z)
    share = cells.chi2 @ ((cells.observed == 1) & (cells.expected < 0.1)) / max(cells.chi2.sum(), 1)
    if share < 0.9:
        return []
    message = (
        "Rare histories that occur once make up nearly all of the statistic. They hold Fletcher's c-hat near 1 however "
        "badly the model fits, so prefer the c-hat of the standard test."
    )
    warnings.warn(message, CMRWarning, stacklevel=5)
    return [message]


def fletcher(fit: Fit, options: Options) -> GofTest:
    """c-hat = (χ²/df) / (1 + s̄), where s̄ is the sum of (O − E)/E over all possible histories, per free cell."""
    likelihood, what = fit.likelihood, "Fletcher's c-hat"
    need_cohorts(fit, what)
    if fit.estimate.variances is not None:
        raise ModelError(f'{what} needs degrees of freedom, which random effects leave unknown. Use gof("bootstrap").')
    if has_removals(likelihood):
        raise ModelError(
            f"{what} is not defined with removals, which the model gives no probability. "
            'Use gof() or gof("bootstrap"), which allow for them.'
        )
    chi2, ratios = _pearson_sums(likelihood, fit.z)
    if not np.isfinite(chi2 + ratios):
        raise ModelError(f"{what} overflows, because some histories are so improbable. Use gof().")
    cells = free_cells(likelihood)
    df = max(cells - _spent(fit), 0)
    defined = df > 0 and ratios > 0
    row = {
        "pearson_c_hat": chi2 / df if defined else np.nan,
        "s_bar": ratios / cells - 1 if defined else np.nan,
        "c_hat": chi2 / ratios * cells / df if defined else np.nan,
    }
    notes = ["This is an estimate of overdispersion, not a test. Pass n_boot= for a P value by simulation."]
    cautions = _cautions(likelihood, fit.z) if defined else []
    test = GofTest(
        name=what,
        statistic=chi2,
        df=df,
        pvalue=np.nan,
        c_hat=row["c_hat"],
        table=pd.DataFrame([row]),
        interpretation=SUGGESTS,
        notes=(*notes, *cautions) if defined else ("The model leaves no degrees of freedom to estimate c-hat with.",),
    )
    if options.n_boot is None or not defined:
        return test
    found = reference(fit, _dispersion, options)
    return replace(
        test,
        pvalue=float(found.pvalues[0]),
        n_simulated=len(found.simulated),
        n_failed=found.n_failed,
        notes=(*found.notes, *cautions),
    )
