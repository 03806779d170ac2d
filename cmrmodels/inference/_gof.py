"""Choosing the goodness-of-fit test of a fitted model."""

from dataclasses import replace

from cmrmodels._util import Seed, check_choice, listing
from cmrmodels.classic import GofTest
from cmrmodels.core._results import Results
from cmrmodels.exceptions import ModelError
from cmrmodels.inference._gof_bootstrap import Options
from cmrmodels.inference._gof_cells import followed_to_the_end, standard_test
from cmrmodels.inference._gof_general import deviance, fletcher
from cmrmodels.inference._gof_open import release
from cmrmodels.inference._gof_pearson import frequencies, mackenzie_bailey, recovery
from cmrmodels.inference._parallel import check_count

# The methods of each kind of family, its standard one first.
_OWN = {
    "release": ["release"],
    "release_reversed": ["release"],
    "release_by_season": ["release"],
    "recovery": ["recovery"],
    "mackenzie_bailey": ["mackenzie_bailey", "frequencies"],
    "capture_frequencies": ["frequencies"],
    "bootstrap": [],
}
_ON_CELLS = {
    "recovery": recovery,
    "mackenzie_bailey": mackenzie_bailey,
    "frequencies": frequencies,
    "bootstrap": deviance,
    "fletcher": fletcher,
}


def gof(results: Results, method: str | None, *, n_boot: int | None, seed: Seed, n_jobs: int) -> GofTest:
    """Test the fit of a model: see `Results.gof`.

    References
    ----------
    Brownie, Anderson, Burnham & Robson (1985) for recoveries; MacKenzie & Bailey (2004, Journal of Agricultural,
    Biological, and Environmental Statistics 9:300) for occupancy; Afroz, Parry & Fletcher (2020, Biometrics 76:834)
    for Fletcher's c-hat.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.BandRecovery.from_formula("phi ~ time, f ~ time", cmr.datasets.raup()).fit().gof()
    Band-recovery goodness of fit: statistic = 0.876, df = 2, P = 0.645, c-hat = 0.438
    """
    offered = [*_OWN[standard_test(results.model)], "bootstrap", "fletcher"]
    method = offered[0] if method is None else method
    if method not in offered and method in ["release", *_ON_CELLS]:
        raise ModelError(f"{type(results.model).__name__} has no test {method!r}. Its tests are {listing(offered)}.")
    check_choice("method", method, offered)
    if n_boot is not None:
        check_count("n_boot", n_boot)
    if method == "release":
        test = release(results)
        unused = ["This test needs no simulation, so n_boot was not used."] * (n_boot is not None)
        return replace(test, notes=(*test.notes, *unused))
    if not results.converged:
        raise ModelError(
            "This fit did not converge, so its expected counts would be blamed on the model. Fit it again with a "
            "larger maxiter, more restarts or fewer terms."
        )
    return _ON_CELLS[method](followed_to_the_end(results), Options(n_boot, seed, n_jobs))
