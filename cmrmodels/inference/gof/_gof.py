"""Choosing the goodness-of-fit test of a fitted model, and the cells of its residuals."""

from dataclasses import replace
from typing import Any

import pandas as pd

from cmrmodels._util import Array, Seed, as_names, check_choice, listing, suggest
from cmrmodels.classic import GofTest
from cmrmodels.core.likelihood import FindsTest, Likelihood
from cmrmodels.core.model import Results, fit_of
from cmrmodels.exceptions import DataError, ModelError
from cmrmodels.inference.gof._bootstrap import Options
from cmrmodels.inference.gof._cells import followed_to_the_end, offered_tests
from cmrmodels.inference.gof._counts import count_cells, counts
from cmrmodels.inference.gof._deaths import death_cells, deaths
from cmrmodels.inference.gof._finds import finds
from cmrmodels.inference.gof._general import bootstrap_deviance, deviance, deviance_at, fletcher
from cmrmodels.inference.gof._histories import history_cells
from cmrmodels.inference.gof._median import median
from cmrmodels.inference.gof._open import multistate, release
from cmrmodels.inference.gof._pearson import frequencies, mackenzie_bailey, recovery
from cmrmodels.inference.gof._places import detector_cells, places
from cmrmodels.inference.gof._releases import marray_cells, recovery_cells
from cmrmodels.inference.gof._visits import frequency_cells, mackenzie_bailey_cells
from cmrmodels.inference.replicates import check_count

# The tests that look at the data alone, and not at the estimates.
_OF_DATA = {"release": release, "multistate": multistate}
_ON_CELLS = {
    "counts": counts,
    "deaths": deaths,
    "places": places,
    "recovery": recovery,
    "mackenzie_bailey": mackenzie_bailey,
    "frequencies": frequencies,
    "bootstrap": bootstrap_deviance,
    "fletcher": fletcher,
    "median": median,
}
# The cells in which each test's residuals are tabulated.
_CELLS = {
    "counts": count_cells,
    "deaths": death_cells,
    "places": detector_cells,
    "release": marray_cells,
    "recovery": recovery_cells,
    "mackenzie_bailey": mackenzie_bailey_cells,
    "frequencies": frequency_cells,
}


def goodness_of_fit(
    results: Results, method: str | None, *, n_boot: int | None, seed: Seed, n_jobs: int, by: Any = None
) -> GofTest:
    """Test the fit of a model: see `Results.gof`.

    References
    ----------
    Brownie, Anderson, Burnham & Robson (1985) for recoveries; MacKenzie & Bailey (2004, Journal of Agricultural,
    Biological, and Environmental Statistics 9:300) for occupancy; Afroz, Parry & Fletcher (2020, Biometrics 76:834)
    for Fletcher's c-hat; the help file of program MARK ("Saturated Model") for the deviance.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.BandRecovery.from_formula("phi ~ time, f ~ time", cmr.datasets.raup()).fit().gof()
    Band-recovery goodness of fit: statistic = 0.876, df = 2, P = 0.645, c-hat = 0.438
    """
    offered = [test.method for test in offered_tests(fit_of(results).likelihood)]
    offered += ["bootstrap", "fletcher", "median", "deviance"]
    method = offered[0] if method is None else method
    if method not in offered and method in [*_OF_DATA, "finds", *_ON_CELLS]:
        here = " for these data" * any(test.method == method for test in results.model.fit_tests)
        raise ModelError(
            f"{type(results.model).__name__} has no test {method!r}{here}. Its tests are {listing(offered)}."
        )
    check_choice("method", method, offered)
    if n_boot is not None:
        check_count("n_boot", n_boot)
    groups, units = as_names(by, "by"), fit_of(results).likelihood.data.units
    if groups and method != "deviance":
        raise ModelError(f'by= is for gof("deviance"). The groups of {method!r} are those of the formulas.')
    for name in (name for name in groups if name not in units):
        raise DataError(f"There is no unit covariate {name!r} to group by. {suggest(name, units)}")
    if method not in _OF_DATA and not results.converged:
        raise ModelError(
            "This fit did not converge, so its expected counts would be blamed on the model. Fit it again with a "
            "larger maxiter, more restarts or fewer terms."
        )
    fit = fit_of(results)
    if method == "finds":
        return finds(fit.likelihood, fit.z[None], Options(n_boot, seed, n_jobs))
    if method in _ON_CELLS:
        return _ON_CELLS[method](followed_to_the_end(fit), Options(n_boot, seed, n_jobs))
    test = _OF_DATA[method](fit) if method in _OF_DATA else deviance(followed_to_the_end(fit), groups)
    unused = ["This test needs no simulation, so n_boot was not used."] * (n_boot is not None)
    return replace(test, notes=(*test.notes, *unused))


def posterior_check(likelihood: Likelihood, draws: Array, *, n_boot: int | None, seed: Seed, n_jobs: int) -> GofTest:
    """Test the fit of a posterior, whose `draws` are rows of coordinates: see `Posterior.gof`."""
    if not any(isinstance(test, FindsTest) for test in likelihood.family.fit_tests):
        raise ModelError(f"The tests of {type(likelihood.family).__name__} need a fit. Use .model.fit().gof().")
    if n_boot is not None:
        check_count("n_boot", n_boot)
    return finds(likelihood, draws, Options(n_boot, seed, n_jobs))


def deviance_of(results: Results) -> float:
    fit = followed_to_the_end(fit_of(results))
    return max(float(deviance_at(fit.likelihood, fit.z)[0]), 0.0)


def residuals(results: Results) -> pd.DataFrame:
    """The columns that name each cell, then ``observed``, ``expected``, ``pearson`` and ``deviance``.

    With O observed and E expected, Pearson's residual is (O − E)/√E, and the deviance residual is the signed root of
    2 (O log(O/E) − O + E). Neither is divided by c-hat.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.CJS.from_formula("phi ~ flood", cmr.datasets.dippers()).fit().residuals().round(2).head(2)
       released next_seen  observed  expected  pearson  deviance
    0      1981      1982        11     12.02    -0.29     -0.30
    1      1981      1983         2      0.56     1.91      1.48
    """
    fit, method = fit_of(results), next((test.method for test in results.model.fit_tests), "")
    # Deaths are expected only while a unit was at risk.
    fit = fit if method == "deaths" else followed_to_the_end(fit)
    return _CELLS.get(method, history_cells)(fit.likelihood, fit.z).table()
