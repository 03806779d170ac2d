"""Residuals in the cells that each family's data are usually tabulated in."""

import pandas as pd

from cmrmodels.core._results import Results
from cmrmodels.inference._gof_cells import followed_to_the_end, standard_test
from cmrmodels.inference._gof_histories import history_cells
from cmrmodels.inference._gof_releases import marray_cells, recovery_cells
from cmrmodels.inference._gof_visits import frequency_cells, mackenzie_bailey_cells

_CELLS = {
    "release": marray_cells,
    "release_reversed": marray_cells,
    "release_by_season": marray_cells,
    "recovery": recovery_cells,
    "mackenzie_bailey": mackenzie_bailey_cells,
    "capture_frequencies": frequency_cells,
    "bootstrap": history_cells,
}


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
    results = followed_to_the_end(results)
    return _CELLS[standard_test(results.model)](results.model._likelihood, results._estimate.z).table()
