"""The methods of a fit that are carried out by packages which build on this one."""

import importlib
from os import PathLike
from typing import Any

import pandas as pd

from cmrmodels._util import Seed


def later(module: str) -> Any:
    """Import a module when it is used. At the top of a file in this package the import would be circular."""
    return importlib.import_module(f"cmrmodels.{module}")


class Workflow:
    def gof(self, method: str | None = None, *, n_boot: int | None = None, seed: Seed = None, n_jobs: int = 1) -> Any:
        """Test the fit of the model, and estimate c-hat.

        Parameters
        ----------
        method : str, optional
            The family's standard test by default. ``"bootstrap"`` compares the deviance with those of simulated data,
            and ``"fletcher"`` gives Fletcher's c-hat.
        n_boot : int, optional
            The number of simulated data sets, for a test that needs them.
        seed, n_jobs
            A seed gives the same result for any number of workers.

        Returns
        -------
        GofTest
        """
        return later("inference._gof").gof(self, method, n_boot=n_boot, seed=seed, n_jobs=n_jobs)

    def residuals(self) -> pd.DataFrame:
        """Observed and expected counts in each of the family's cells, with Pearson and deviance residuals."""
        return later("inference._residuals").residuals(self)

    def bootstrap(self, n_boot: int = 1000, *, method: str = "parametric", seed: Seed = None, n_jobs: int = 1) -> Any:
        """Refit the model to simulated data, or with ``method="nonparametric"`` to units drawn with replacement.

        Returns
        -------
        Bootstrap
        """
        return later("inference._bootstrap").bootstrap(self, n_boot, method=method, seed=seed, n_jobs=n_jobs)

    def profile(self, name: Any = None, newdata: Any = None, *, alpha: float = 0.05, n_jobs: int = 1) -> pd.DataFrame:
        """Profile-likelihood intervals, which also serve estimates on a boundary.

        Parameters
        ----------
        name : str or list of str, optional
            A parameter such as ``"phi"`` or a derived quantity, for the rows of `predict` or `derived`; or
            coefficients, by default all of them.
        newdata : DataFrame, optional
            As for `predict`.
        alpha : float
        n_jobs : int
        """
        return later("inference._profile").profile(self, name, newdata, alpha=alpha, n_jobs=n_jobs)

    def drop1(self, *, n_jobs: int = 1) -> pd.DataFrame:
        """A likelihood-ratio test for leaving out each term that no other term contains, allowing for c-hat."""
        return later("inference._drop1").drop1(self, n_jobs=n_jobs)

    def plot(self, name: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Plot a parameter or a derived quantity, and return the axes. See `cmrmodels.plots.estimates`."""
        return later("plots").estimates(self, name, ax=ax, **options)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit and its data to one file, for `cmrmodels.load`.

        An earlier save at `path` is replaced. Any other file there is kept, unless `overwrite` is true.
        """
        later("storage._save").save(self, path, overwrite=overwrite)

    @staticmethod
    def load(path: str | PathLike[str], **options: Any) -> Any:
        """The same as `cmrmodels.load`."""
        return later("storage").load(path, **options)
