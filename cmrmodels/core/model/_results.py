"""The results of a fit."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_params

from cmrmodels._util import Seed, listing
from cmrmodels.core.likelihood import Simulator, distinct_classes, history_table
from cmrmodels.core.model._anodev import Anodev, anodev_of
from cmrmodels.core.model._coefficient_results import CoefficientResults, refuse
from cmrmodels.core.model._compare import check_nested, check_same_likelihood, fingerprint
from cmrmodels.core.model._derive import derived_names, derived_target
from cmrmodels.core.model._estimate import Estimate
from cmrmodels.core.model._fit import Fit
from cmrmodels.core.model._function import Estimates, UserFunction, delta_table
from cmrmodels.core.model._history import history_target
from cmrmodels.core.model._mask_check import mask_table
from cmrmodels.core.model._paths import likeliest_states
from cmrmodels.core.model._predict import parameter_target
from cmrmodels.core.model._prediction import Prediction, by_unit
from cmrmodels.core.model._random_results import RandomResults
from cmrmodels.core.model._summary import summarise
from cmrmodels.core.model._text import FrameSummary, Summary
from cmrmodels.core.model._totals import warn_of_shared_course
from cmrmodels.core.model._workflow import Output, Workflow
from cmrmodels.core.optimize import SAME_HEIGHT
from cmrmodels.data import with_contents
from cmrmodels.design import as_newdata
from cmrmodels.exceptions import CMRWarning, ModelError

if TYPE_CHECKING:
    from cmrmodels.core.model._model import Model


def information_criterion(llf: Any, k: Any, nobs: float) -> Any:
    """AICc; infinite where the sample is too small for so many parameters."""
    spare = np.asarray(nobs - k - 1, float)
    return -2 * llf + 2 * k + np.where(spare > 0, 2 * k * (k + 1) / np.maximum(spare, 1e-300), np.inf)


class Results(Workflow, Output, CoefficientResults, RandomResults, LikelihoodModelResults):
    """A fitted model. Whatever the data cannot estimate is NaN here, never an arbitrary number.

    Attributes
    ----------
    model : Model
    params, bse, tvalues, pvalues : Series
        Coefficients on the link scale, with Wald tests. `param_status` says why any is NaN. One on a boundary is
        a large number that stands for infinity, and has no standard error.
    llf : float
        The log-likelihood without multinomial coefficients; marginal, if there are random effects.
    k_estimable : int
        The number of parameters that the design can identify. One that merely lands on a boundary is counted.
    converged : bool
        True only where the gradient vanishes and no direction curves upwards.
    c_hat : float
        The factor by which variances are inflated: see `with_c_hat`.
    """

    def __init__(self, model: "Model", estimate: Estimate, c_hat: float = 1.0) -> None:
        # The base class's constructor wants one design matrix and an array of coefficients.
        self.model, self._fit, self.c_hat = model, Fit(model._likelihood, estimate, c_hat), c_hat
        self.k_estimable, self.converged = estimate.k, estimate.converged
        self.mle_retvals = {
            "converged": estimate.converged,
            "iterations": estimate.iterations,
            "starts": estimate.starts,
        }
        self.scale, self.cov_type = 1.0, "nonrobust"

    @cached_property
    def _fingerprint(self) -> str:
        return fingerprint(self.model._likelihood)

    @property
    def llf(self) -> float:
        return self._fit.estimate.llf

    @property
    def nobs(self) -> float:
        """The sample size in AICc and BIC, which each family defines."""
        return self.model._likelihood.nobs

    @property
    def df_model(self) -> int:
        return self.k_estimable

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.k_estimable

    @property
    def aicc(self) -> float:
        return float(information_criterion(self.llf, self.k_estimable, self.nobs))

    @property
    def qaicc(self) -> float:
        """AICc with the log-likelihood divided by `c_hat`, which is not counted as a parameter."""
        return float(information_criterion(self.llf / self.c_hat, self.k_estimable, self.nobs))

    @property
    def bic(self) -> float:
        return -2 * self.llf + self.k_estimable * float(np.log(self.nobs))

    @property
    def n_classes(self) -> int:
        """The number of latent classes that have members and differ. Fewer than were asked for means a collapse."""
        return distinct_classes(self.model._likelihood, self._fit.z)

    def initialize(self, *args: Any, **keywords: Any) -> NoReturn:
        """Not offered, since all that a fit reports must agree with its coefficients."""
        raise ModelError("A fit's coefficients cannot be replaced. Use model.fit(start_params) or model.loglike().")

    def remove_data(self) -> NoReturn:
        """Not offered, since predictions and tests need the data."""
        raise ModelError("A fit needs its data for predictions and tests. For a small file use save().")

    def compare_lr_test(self, restricted: "Results", *, check: bool = True) -> tuple[float, float, int]:
        """The likelihood-ratio statistic over c-hat, its P-value and degrees of freedom, against a nested model.

        With `check` false, nesting is taken on trust, as between two parameterisations.
        """
        (check_nested if check else check_same_likelihood)(restricted, self)
        if self.llf < restricted.llf - SAME_HEIGHT:
            raise ModelError(
                "The larger model has the lower likelihood, so it is not at its maximum. Try fit(restarts=50)."
            )
        sizes = [(r.model._likelihood.layout.classes, len(r.random_sd)) for r in (restricted, self)]
        if sizes[0] != sizes[1]:
            message = "The smaller model lies on the larger one's boundary, so the χ² P-value is only a rough guide."
            warnings.warn(message, CMRWarning, stacklevel=2)
        statistic = max(2 * (self.llf - restricted.llf), 0) / max(self.c_hat, restricted.c_hat, key=lambda c: c != 1)
        df = self.k_estimable - restricted.k_estimable
        return statistic, float(stats.chi2.sf(statistic, df)), df

    def anodev(self, covariate: str, param: str | None = None) -> Anodev:
        """The analysis of deviance for a covariate of time in this model. See `cmrmodels.anodev`."""
        return anodev_of(self, covariate, param)

    def predict(
        self, param: str, newdata: Any = None, *, alpha: float = 0.05, interval: str | None = None
    ) -> pd.DataFrame:  # type: ignore[override]
        """A parameter on its own scale, with confidence intervals.

        Parameters
        ----------
        param : str
        newdata : DataFrame or mapping, optional
            The rows to predict. A ``time`` column brings that occasion's ``Time``, ``duration`` and ``time_data``. A
            random effect whose factor is left out is set to 0. By default there is a row for each combination of the
            variables in the parameter's formula.
        alpha : float
        interval : {"wald", "profile"}, optional
            By default Wald's, on the link scale, where the likelihood is close to quadratic, and the profile
            likelihood's where it is not. ``attrs["interval"]`` names the kinds in the table, and
            ``attrs["interval_by_row"]`` has a letter for each row: ``w`` Wald, ``p`` profile, ``a`` approximate
            profile, ``-`` fixed or without an interval.

        Returns
        -------
        DataFrame
            Those variables, then ``estimate``, ``se``, ``lower``, ``upper`` and ``estimable``. What cannot be estimated
            is NaN. An estimate on a boundary has no standard error, and a fixed value has a standard error of 0.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> cmr.CJS.from_formula("phi ~ flood", cmr.datasets.dippers()).fit().predict("phi").round(3)
           flood  estimate     se  lower  upper  estimable
        0      0     0.607  0.031  0.545  0.666       True
        1      1     0.469  0.043  0.386  0.554       True
        """
        if not isinstance(param, str):
            raise ModelError(
                f"Name the parameter first, as in predict({next(iter(self.model.formulas))!r}, newdata). This model "
                f"has {listing(self.model.formulas)}."
            )
        return self._table(parameter_target(self.model._likelihood, param, newdata), alpha, interval)

    def predict_units(self, param: str, *, alpha: float = 0.05, interval: str | None = None) -> pd.DataFrame:
        """The table of `predict` with a row for each row of the data at each of the parameter's occasions.

        It has the index of the data's table, so it can be joined to that. ``seen`` follows each unit's own history,
        and each latent class has its own rows. A row is NaN if `predict` has none for its variables, as for an age
        before the first encounter, or the covariate of a visit that was not made.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> res = cmr.CJS.from_formula("phi ~ flood + sex", cmr.datasets.dippers()).fit()
        >>> res.predict_units("phi").columns.tolist()
        ['time', 'flood', 'sex', 'estimate', 'se', 'lower', 'upper', 'estimable']
        """
        return by_unit(self.model._likelihood, param, self.predict(param, alpha=alpha, interval=interval))

    def get_prediction(self, param: Any = None, newdata: Any = None, *, interval: str | None = None) -> Prediction:
        """`predict` in statsmodels' form, with ``predicted_mean``, ``se_mean``, ``conf_int`` and ``summary_frame``.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> res = cmr.CJS.from_formula("phi ~ flood", cmr.datasets.dippers()).fit()
        >>> res.get_prediction("phi").summary_frame().round(3)
           flood   mean  mean_se  mean_ci_lower  mean_ci_upper
        0      0  0.607    0.031          0.545          0.666
        1      1  0.469    0.043          0.386          0.554
        """
        frame = None if newdata is None else as_newdata(newdata).copy()
        return Prediction(lambda alpha: self.predict(param, frame, alpha=alpha, interval=interval))

    @property
    def derived_names(self) -> list[str]:
        """The quantities that `derived` offers for this model."""
        return derived_names(self.model._likelihood)

    def derived(
        self,
        name: str,
        newdata: Any = None,
        *,
        by: str | Sequence[str] | Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """A quantity that follows from the parameters, in a table like that of `predict`.

        Parameters
        ----------
        name : str
            One of `derived_names`.
        newdata : DataFrame or mapping, optional
            The covariates and times to report.
        by : str or list of str, optional
            For a sum or an average over units, such as ``N``: the unit covariates that form its groups, or ``[]`` for
            none. By default those of ``N``'s formula; without one, the factors that shape the quantity in time.
            With places also a column of the mask, or a mapping from the names of regions to their polygons.
        alpha, interval
            As for `predict`.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> res = cmr.CJS.from_formula("phi ~ flood", cmr.datasets.dippers()).fit()
        >>> res.derived("extinction_rate").round(3).head(2)
           time  estimate     se  lower  upper  estimable
        0  1981     0.499  0.051  0.409  0.610       True
        1  1982     0.758  0.092  0.597  0.962       True
        """
        target = derived_target(self.model._likelihood, name, newdata, by)
        if by is not None or newdata is not None:
            warn_of_shared_course([self.model._likelihood], name, target.table)
        return self._table(target, alpha, interval)

    def delta_method(
        self, function: Callable[[Estimates], Any], *, scale: str = "identity", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Your own function of the estimates, with standard errors by the delta method, which allow for c-hat.

        Parameters
        ----------
        function : callable
            It is given an `Estimates`, which has ``params``, ``predict`` and ``derived`` as this fit does. It must be
            smooth, and return a number; a list, Series or mapping of numbers; or a table with the column ``estimate``.
        scale : {"identity", "log", "logit"}
            The scale on which the interval is symmetric: ``"log"`` for a positive value, ``"logit"`` for a probability.
        alpha : float

        Returns
        -------
        DataFrame
            Like that of `predict`. A value that changes with anything that cannot be estimated is NaN.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> res = cmr.CJS.from_formula("phi ~ flood", cmr.datasets.dippers()).fit()
        >>> res.delta_method(lambda e: e.predict("phi")["estimate"].diff().iloc[1]).round(3)
           estimate     se  lower  upper  estimable
        0    -0.138  0.053 -0.242 -0.034       True
        """
        return delta_table(UserFunction(self._fit, function), scale, alpha)

    def history_probability(self, histories: Any, *, alpha: float = 0.05, interval: str | None = None) -> pd.DataFrame:
        """The probability of any history, whether or not it occurred, given what the likelihood is conditional on.

        Parameters
        ----------
        histories : str, list of str, DataFrame or mapping
            Histories as in the data, or a table of them in ``ch`` beside the covariates that the formulas use. A
            varying covariate has the columns ``date1``, ``date2``, …, and a negative ``freq`` marks a removal. The
            occasions and their covariates are those of the fit.
        alpha, interval
            As for `predict`.

        Returns
        -------
        DataFrame
            That table, with the columns of `predict`.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> res = cmr.CJS.from_formula("phi ~ flood", cmr.datasets.dippers()).fit()
        >>> res.history_probability(["0000011", "0000010"])["estimate"].round(3).tolist()
        [0.546, 0.454]
        """
        return self._table(history_target(self.model, histories), alpha, interval)

    def history_table(self) -> pd.DataFrame:
        """Each distinct history and covariates, with its ``probability`` and ``observed`` and ``expected`` counts.

        Both are given what the likelihood is conditional on, such as the first encounter. Expected counts allow for
        removals at each occasion's observed rate.
        """
        return history_table(self.model._likelihood, self._fit.z)

    def most_likely_states(self) -> pd.DataFrame:
        """Rows of the data × occasions: the likeliest sequence of each unit's hidden states, at the estimates.

        A cell is missing before a unit's first encounter and after its removal. The chance of each state, with its
        uncertainty, is in `derived`.
        """
        return likeliest_states(self.model._likelihood, self._fit.z)

    def mask_check(self) -> pd.DataFrame:
        """How the mean density in the mask would change with a wider mask, and with a finer one.

        ``fit`` warns of a ``change`` of more than 0.01. Each figure is from one Newton step, and not from a whole fit.
        There is no row for a wider mask if all habitat is in this one.
        """
        return mask_table(self.model._likelihood, self._fit.estimate)

    def simulate(self, seed: Seed = None) -> Any:
        """New data from the fitted model, with the same units, covariates and surveys, and one row for each unit.

        What the likelihood is conditional on stays as it is, and so do predicted random effects. With ``N`` in a closed
        or a Jolly-Seber model, or with ``D``, a whole population is drawn. Removals happen at each occasion's observed
        rate.
        """
        drawn = Simulator(self.model._likelihood, self._fit.z).draw(np.random.default_rng(seed))
        return with_contents(self.model.data, drawn)

    def with_c_hat(self, c_hat: Any) -> "Results":
        """The same fit with all variances multiplied by `c_hat`: a number, or a test from `gof`."""
        value = getattr(c_hat, "c_hat", c_hat)
        if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
            raise ModelError(f"c_hat must be a positive number, got {value!r}.")
        if value < 1:
            warnings.warn(
                f"c_hat = {value:.3g} shrinks the variances. The usual choice is then 1.", CMRWarning, stacklevel=2
            )
        inflated = Results(self.model, self._fit.estimate, float(value))
        inflated.use_t = self.use_t
        return inflated

    def summary(self, alpha: float = 0.05, *, title: str | None = None, **others: Any) -> Summary:  # type: ignore[override]
        """Tables of the fit and of each parameter's coefficients, with notes on what could not be estimated."""
        refuse("summary", "It takes alpha= and title=, and its other labels come from the formulas.", **others)
        summary = summarise(self, alpha)
        summary._reword(title, {"z": "t", "P>|z|": "P>|t|"} if self.use_t else {})
        return summary

    def summary2(
        self, alpha: float = 0.05, *, title: str | None = None, float_format: str = "%.4f", **others: Any
    ) -> FrameSummary:
        """The facts and notes of `summary`, with all coefficients in one table. Its ``tables`` are DataFrames."""
        refuse("summary2", "It takes alpha=, title= and float_format=.", **others)
        tables = [summary_params(self, alpha=alpha, use_t=self.use_t)]
        if len(self.random_sd):
            tables.append(self._variances(alpha).drop(columns="estimable"))
        return FrameSummary(self.summary(alpha, title=title), tables, float_format)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return (
            f"<{type(self.model).__name__} fit: {self.model.formula}; k = {self.k_estimable}, AICc = "
            f"{self.aicc:.2f}{state}>"
        )


def fit_of(results: Results) -> Fit:
    return results._fit
