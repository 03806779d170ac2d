"""The methods of models and fits that are carried out by the packages which build on this one.

Those import this package, so each is imported when its method is called. No other module of the core looks downwards.
"""

from os import PathLike
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from cmrmodels._util import Seed
from cmrmodels.core.model._fit import Fit
from cmrmodels.core.model._target import Target

if TYPE_CHECKING:
    from cmrmodels.bayes import Posterior
    from cmrmodels.classic import GofTest
    from cmrmodels.core.model._model import Model
    from cmrmodels.core.model._results import Results
    from cmrmodels.inference.intervals import Bootstrap


class Sampling:
    def sample(
        self, draws: int = 1000, *, chains: int = 4, seed: int | None = None, priors: Any = None, **options: Any
    ) -> "Posterior":
        """Draw from the posterior with NUTS. Needs the extra ``bayes``. See `Posterior` for the priors and options."""
        from cmrmodels.bayes import sample

        return sample(cast("Model", self), draws=draws, chains=chains, seed=seed, priors=priors, **options)


class Workflow:
    _fit: Fit

    def _table(self, target: Target, alpha: float, interval: str | None = None) -> pd.DataFrame:
        from cmrmodels.inference.intervals import with_intervals

        return with_intervals(cast("Results", self), target, alpha, interval)

    def _variance_table(self, alpha: float) -> pd.DataFrame:
        from cmrmodels.inference.intervals import variance_intervals

        return variance_intervals(cast("Results", self), alpha)

    def gof(
        self,
        method: str | None = None,
        *,
        n_boot: int | None = None,
        seed: Seed = None,
        n_jobs: int = 1,
        by: Any = None,
    ) -> "GofTest":
        """Test the fit of the model, and estimate c-hat.

        Parameters
        ----------
        method : str, optional
            The family's standard test by default. ``"bootstrap"`` compares the deviance with those of simulated data,
            and ``"deviance"`` with χ². ``"fletcher"`` and ``"median"`` give Fletcher's and the median c-hat.
        n_boot : int, optional
            The number of simulated data sets, for a test that needs them.
        seed, n_jobs
            A seed gives the same result for any number of workers.
        by : str or list of str, optional
            For ``"deviance"``: unit covariates that form groups in the saturated model, besides those of the formulas.

        Returns
        -------
        GofTest
        """
        from cmrmodels.inference.gof import goodness_of_fit

        return goodness_of_fit(cast("Results", self), method, n_boot=n_boot, seed=seed, n_jobs=n_jobs, by=by)

    @property
    def deviance(self) -> float:
        """Against the saturated model for this fit's own covariates. To compare fits see ``gof("deviance", by=)``."""
        from cmrmodels.inference.gof import deviance_of

        return deviance_of(cast("Results", self))

    def residuals(self) -> pd.DataFrame:
        """Observed and expected counts in each of the family's cells, with Pearson and deviance residuals."""
        from cmrmodels.inference.gof import residuals

        return residuals(cast("Results", self))

    def quantile_residuals(self, by: str = "site", *, n_sim: int = 1000, seed: Seed = 0) -> pd.DataFrame:
        """Randomised quantile residuals of repeated visits, which are standard normal if the model is right.

        Parameters
        ----------
        by : {"site", "visit"}
            For each site's total of counts or detections, or for each visit. Only the first are independent.
        n_sim : int
            The number of data sets that each count is ranked among, simulated from the estimates.
        seed
            Of those, and of the order among ties.

        Returns
        -------
        DataFrame
            ``unit``, perhaps ``time``, then ``observed``, ``expected`` and ``residual``.
        """
        from cmrmodels.inference.gof import quantile_residuals

        return quantile_residuals(self._fit, by, n_sim, seed)

    def bootstrap(
        self, n_boot: int = 1000, *, method: str = "parametric", seed: Seed = None, n_jobs: int = 1
    ) -> "Bootstrap":
        """Refit the model to simulated data, or with ``method="nonparametric"`` to units drawn with replacement.

        Returns
        -------
        Bootstrap
        """
        from cmrmodels.inference.intervals import bootstrap

        return bootstrap(cast("Results", self), n_boot, method=method, seed=seed, n_jobs=n_jobs)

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
        from cmrmodels.inference.intervals import profile

        return profile(cast("Results", self), name, newdata, alpha=alpha, n_jobs=n_jobs)

    def drop1(self, *, n_jobs: int = 1) -> pd.DataFrame:
        """A likelihood-ratio test for leaving out each term that no other term contains, allowing for c-hat."""
        from cmrmodels.inference.selection import drop1

        return drop1(cast("Results", self), n_jobs=n_jobs)

    def variance_explained(self) -> pd.DataFrame:
        """The share of the variance in time that each covariate of time explains, in a model with random times.

        The model is fitted again without each such term. ``total`` is the variance of the random times then,
        ``residual`` is their variance in this fit, and ``share`` is 1 − residual / total. It is NaN if there was no
        variance to explain, and rough with few times.
        """
        from cmrmodels.inference.selection import variance_explained

        return variance_explained(cast("Results", self))


class Output:
    """Of a fit and of a posterior."""

    def plot(self, name: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Plot a parameter or a derived quantity, and return the axes. See `cmrmodels.plots.estimates`.

        ``"random_effects"`` draws `cmrmodels.plots.random_effects`.
        """
        from cmrmodels.plots import estimates

        return estimates(cast("Results", self), name, ax=ax, **options)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the result and its data to one file, for `cmrmodels.load`.

        An earlier save at `path` is replaced. Any other file there is kept, unless `overwrite` is true.
        """
        from cmrmodels.storage import save

        save(cast("Results", self), path, overwrite=overwrite)

    @staticmethod
    def load(path: str | PathLike[str], **options: Any) -> Any:
        """The same as `cmrmodels.load`."""
        from cmrmodels.storage import load

        return load(path, **options)
