"""The base class of every family."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from cmrmodels._util import Array, Seed, check_choice, listing, suggest, warn
from cmrmodels.core.likelihood import Family, Likelihood, Simulator
from cmrmodels.core.model._coefficient_results import OWN_COVARIANCE, refuse
from cmrmodels.core.model._estimate import estimate
from cmrmodels.core.model._fit import endless_notes, rough_integrals, rough_laplace
from cmrmodels.core.model._results import Results, fit_of
from cmrmodels.core.model._workflow import Sampling
from cmrmodels.data import (
    CaptureHistories,
    Counts,
    Encounters,
    Fates,
    Histories,
    Recoveries,
    contents,
    for_end,
    for_kinds,
    with_contents,
)
from cmrmodels.design import (
    Declaration,
    Source,
    Specification,
    Windows,
    axis_tables,
    lay_out,
    long_table,
    named_parameters,
    split_formulas,
)
from cmrmodels.exceptions import CMRWarning, ConvergenceWarning, DataError, ModelError

_COMMON = ["unit_data", "time_data", "varying", "times", "intervals"]
DATA_KEYWORDS = [*_COMMON, "seasons", "states", "unknown", "counts", "day_one"]
# What makes each kind of data from a table, and its keywords.
_MAKERS: dict[str, tuple[Any, list[str]]] = {
    "recoveries": (Recoveries.from_ld, _COMMON),
    "fates": (Fates.from_ld, _COMMON),
    "known fates": (Fates.from_ld, _COMMON),
    "nests": (Fates.from_nests, ["day_one", "time_data", "varying", "times"]),
    "counts": (Counts, [*_COMMON, "seasons", "counts"]),
}

AnyModel = TypeVar("AnyModel", bound="Model")

_OTHER_OPTIMISERS = ("nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")
_LIMITED = (
    " This form of the model has limits, along which a fit is slow. One without them may serve: r in place of "
    "Brownie's f, and f or gamma in place of lambda."
)


class Model(Sampling, Family):
    """A model of encounter data. Subclass it to add a family; call `from_formula` to make one.

    The constructor takes ready-made design matrices.

    Parameters
    ----------
    data : Histories, Counts, Captures, Recoveries or Fates
    design : mapping from parameter to matrix
        Each matrix has a row for each of the parameter's occasions, for each row of the data, or for each row of
        `design_data`. Names of columns come from a DataFrame or from patsy. A parameter that is left out is constant.
    link, fixed, **choices
        As for `from_formula`.
    """

    __slots__ = ("_likelihood",)

    def __init__(
        self, data: Any, design: Mapping[str, Any] | None = None, *, link: Any = None, fixed: Any = None, **choices: str
    ) -> None:
        if (
            isinstance(data, str)
            or not isinstance(design, Mapping | None)
            or any(isinstance(m, str) for m in (design or {}).values())
        ):
            raise ModelError(
                f"{type(self).__name__}(data, design) takes a mapping from parameter to design matrix. "
                f"For a formula use {type(self).__name__}.from_formula(formula, data)."
            )
        picked = pop_choices(type(self), choices)
        spec = Specification(matrices=dict(design or {}), link=link, fixed=fixed, choices=picked)
        self._set_up(as_data(type(self), data, choices), spec)

    @classmethod
    def from_formula(
        cls,
        formula: str | Mapping[str, str],
        data: Any,
        *,
        link: Mapping[str, str] | None = None,
        fixed: Mapping[str, Any] | None = None,
        missing: str = "raise",
        mixtures: int | None = None,
        context: Mapping[str, Any] | None = None,
        shared: Sequence[Sequence[str]] | None = None,
        **keywords: Any,
    ) -> Self:
        """A model from one formula for each parameter.

        Parameters
        ----------
        formula : str or mapping
            Such as ``"phi ~ time + size, p ~ group"``, or ``{"phi": "time + size", "p": "group"}``. A required
            parameter that is left out is constant. An optional one is in the model only if it is named.
        data : Histories, Counts, Captures, Recoveries, Fates or DataFrame
        link : mapping from parameter to str, optional
            ``logit``, ``probit``, ``log``, ``identity``, ``cloglog``, ``loglog``, ``inverse`` or ``sin``.
        fixed : mapping, optional
            Values to hold fixed: ``{"p": 1.0}`` everywhere, ``{"p": {1984: 0.0}}`` at chosen times, or
            ``{"p": [{"sex": "F", "time": 1984, "value": 0.0}]}`` for any combination of variables.
        missing : {"raise", "drop"}
            What to do where the likelihood needs a covariate that has no value. ``"drop"`` removes the unit, or for a
            varying covariate of detection just that visit, and the summary says how many went.
        mixtures : int, optional
            The number of latent classes, if a formula has the term ``mixture``; 2 by default.
        context : mapping, optional
            Your own functions and constants, for formulas to use by name.
        shared : list of tuples of str, optional
            Coefficients that are one and the same, such as ``[("phi.mass", "p.mass")]``.
        **keywords
            The family's own, such as ``detection=`` in the spatial ones. With a DataFrame, those of `Histories`.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> cmr.CJS.from_formula("phi ~ flood", cmr.datasets.dippers())
        <CJS: phi ~ flood, p ~ 1>
        """
        spec = Specification(split_formulas(formula), {}, link, fixed, missing, mixtures, dict(context or {}), shared)
        spec = replace(spec, choices=pop_choices(cls, keywords))
        return build(cls, as_data(cls, data, keywords), spec)

    def _declaration(self, named: list[str]) -> Declaration:
        table = self.parameter_table(named)
        return Declaration(type(self).__name__, table, self.axes, self.conditional_on, self.seasonal, self.data_kinds)

    def _set_up(self, data: Encounters, spec: Specification) -> None:
        held, self._choices = contents(data), spec.choices
        check = partial(self.check_data, CaptureHistories.to_check(held))
        layout = lay_out(self._declaration(named_parameters(spec)), held, spec, check)
        self.check_covariates({own.name: own.variables("unit") for own in layout.components})
        self._data = data if layout.source.data is held else with_contents(data, layout.source.data)
        # The likelihood gets a twin with all attributes but itself, so that a model is freed as soon as it is dropped.
        self._layout, hooks = layout, object.__new__(type(self))
        hooks.__dict__ = self.__dict__
        self._likelihood = Likelihood(hooks, layout, set())

    @classmethod
    def design_data(cls, data: Any, param: str) -> pd.DataFrame:
        """A table to build a design matrix from: each row of the data at each of a parameter's occasions.

        Examples
        --------
        >>> import patsy, cmrmodels as cmr
        >>> data = cmr.datasets.dippers()
        >>> matrix = patsy.dmatrix("flood + sex", cmr.CJS.design_data(data, "phi"))
        >>> cmr.CJS(data, {"phi": matrix}).param_names
        ['phi.Intercept', 'phi.sex[T.Male]', 'phi.flood', 'p.Intercept']
        """
        declaration, held = cls.__new__(cls)._declaration([param]), contents(as_data(cls, data, {}))
        table = {parameter.name: parameter for parameter in declaration.parameters}
        if param not in table:
            raise ModelError(f"{cls.__name__} has no parameter {param!r}. {suggest(param, table)}")
        source = Source(held, axis_tables(declaration, held))
        first = Windows.of(source, "first").first if cls.conditional_on == "first" and not held.is_marray else None
        return long_table(source, source.axes(table[param]), first)

    @property
    def data(self) -> Any:
        """The data that the model describes, without what ``missing="drop"`` removed."""
        return self._data

    @property
    def formulas(self) -> dict[str, str]:
        """The terms of each parameter in the model. One that is fixed everywhere has none: ``"0"``."""
        layout = self._layout
        return {own.name: own.terms.formula.text for own in layout.components if own.name not in layout.unit_sds}

    @property
    def formula(self) -> str:
        """All formulas as one string."""
        return ", ".join(f"{name} ~ {terms}" for name, terms in self.formulas.items())

    @property
    def param_names(self) -> list[str]:
        """The names of the coefficients, in the order of ``params``."""
        return list(self._layout.coefficients[0])

    exog_names = param_names

    @property
    def endog_names(self) -> str:
        """The family's name, with which statsmodels' ``summary_col`` heads this model's column."""
        return type(self).__name__

    def _read(self, table: Any, keywords: dict[str, Any]) -> Encounters:
        return as_data(type(self), table, keywords)

    def _all_columns(self, params: Any) -> Array:
        """Coefficients in the order of the design's columns, with random effects at 0."""
        names, columns = self._likelihood.layout.coefficients
        if isinstance(params, Mapping | pd.Series):
            for name in (name for name in dict(params) if name not in names):
                raise ModelError(f"This model has no coefficient {name!r}. {suggest(name, names)}")
            params = [params.get(name, np.nan) for name in names]
        values = np.asarray(params, float)
        if values.shape != (len(names),):
            raise ModelError(f"This model has {len(names)} coefficients ({listing(names)}), but got {values.size}.")
        full = np.zeros(len(self._likelihood.coordinates.to_columns))
        full[columns] = values
        return full

    def _to_z(self, params: Any) -> Array:
        coordinates, full = self._likelihood.coordinates, self._all_columns(params)
        full[np.isnan(full) & ~coordinates.to_columns.any(axis=1)] = 0
        if np.isnan(full).any():
            names, columns = self._likelihood.layout.coefficients
            raise ModelError(f"There is no value for {listing(np.array(names)[np.isnan(full[columns])])}.")
        if any(not np.isclose(full[one], full[other]) for one, other in self._likelihood.layout.equal_columns):
            raise ModelError("The coefficients of each group in shared= must be given the same value.")
        return coordinates.project(coordinates.sample_predictors(full))

    def _z_slope(self) -> Array:
        """The derivatives of the optimiser's coordinates with respect to the coefficients."""
        if self._likelihood.coordinates.random.any():
            raise ModelError(
                "With random effects the likelihood is not a function of the coefficients alone. Use fit()."
            )
        return self._likelihood.coordinates.from_columns

    def loglike(self, params: Any) -> float:
        """The log-likelihood at these coefficients."""
        self._z_slope()
        return self._likelihood.objective.value(self._to_z(params))

    def loglikeobs(self, params: Any) -> Array:
        """The log-probability of one unit of each row of the data. The term for ``N`` is not part of any."""
        self._z_slope()
        return self._likelihood.by_row(self._to_z(params))

    def score(self, params: Any) -> Array:
        """The gradient of the log-likelihood."""
        return self._z_slope().T @ self._likelihood.objective.gradient(self._to_z(params))[1]

    def hessian(self, params: Any) -> Array:
        """The matrix of second derivatives of the log-likelihood."""
        slope = self._z_slope()
        return slope.T @ self._likelihood.objective.derivatives(self._to_z(params))[2] @ slope

    def simulate(self, params: Any, *, seed: Seed = None) -> Any:
        """New data of the same design from these coefficients, with any random effects at 0. See `Results.simulate`."""
        drawn = Simulator(self._likelihood, self._to_z(params)).draw(np.random.default_rng(seed))
        return with_contents(self.data, drawn)

    def fit(
        self,
        start_params: Any = None,
        *,
        maxiter: int = 300,
        restarts: int | None = None,
        reml: bool = False,
        method: str = "newton",
        disp: bool = False,
        use_t: bool | None = None,
        **others: Any,
    ) -> Results:
        """Find the highest regular maximum of the likelihood.

        Parameters
        ----------
        start_params : array, Series or mapping, optional
            Coefficients to start from. None are needed, and those that are left out or NaN get their defaults.
        maxiter : int
            The most Newton steps from each starting point. In a model with limits the first gets four times as many.
        restarts : int, optional
            The number of further starting points. By default it follows what the first fit finds. The points are the
            same in every run.
        reml : bool
            Estimate the variances of random effects by restricted maximum likelihood, which is less biased with few
            levels. Such fits can be compared only with others that have the same fixed terms.
        method : str
            There is one optimiser, ``"newton"``. The name of another of statsmodels' draws a warning that says so.
        disp : bool
            Print how the fit ended.
        use_t : bool, optional
            Refer the coefficients to the t distribution: see `Results.use_t`.
        **others
            statsmodels' other options are errors, but for ``cov_type="nonrobust"``.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> res = cmr.CJS.from_formula("phi ~ 1, p ~ 1", cmr.datasets.dippers()).fit()
        >>> round(res.llf, 4), res.k_estimable
        (-333.4188, 2)
        """
        if maxiter < 1 or (restarts is not None and restarts < 0):
            raise ModelError(f"maxiter must be at least 1 and restarts at least 0, got {maxiter} and {restarts}.")
        _check_options(method, others)
        start = None
        if start_params is not None:
            given, coordinates = self._all_columns(start_params), self._likelihood.coordinates
            given = np.where(np.isnan(given), coordinates.to_columns @ self._likelihood.typical, given)
            start = coordinates.project(coordinates.sample_predictors(given))
        results = Results(self, estimate(self._likelihood, start, maxiter, restarts, reml))
        results.use_t = use_t
        if disp:
            print(_ending(results))
        if not results.converged:
            warnings.warn(
                f"The fit of {self.formula!r} stopped without reaching a maximum, so its numbers cannot be "
                f"trusted. Try fit(maxiter={10 * maxiter}) or fit(restarts=50), start_params from a simpler model, the "
                f"default links, or fewer terms.{_LIMITED * (self._likelihood.limits is not None)}",
                ConvergenceWarning,
                stacklevel=2,
            )
        if rough := rough_integrals(self._likelihood, fit_of(results).z) or rough_laplace(fit_of(results).estimate):
            warnings.warn(rough, ConvergenceWarning, stacklevel=2)
        for note in [*endless_notes(self._likelihood, fit_of(results).estimate), *fit_of(results).mask_faults]:
            warn(note, CMRWarning)
        return results

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"


def _check_options(method: str, others: dict[str, Any]) -> None:
    if others.get("cov_type") == "nonrobust":
        del others["cov_type"]
    refuse("fit", OWN_COVARIANCE, **{name: others.get(name) for name in ("cov_type", "cov_kwds")})
    refuse("fit", "Its options are start_params, maxiter, restarts, reml, method, disp and use_t.", **others)
    if method != "newton":
        only = "There is one optimiser, method='newton', which has exact derivatives."
        if method not in _OTHER_OPTIMISERS:
            raise ModelError(f"method={method!r} is not known. {only}")
        warn(f"method={method!r} was not used. {only} For a wider search pass restarts=.", CMRWarning)


def _ending(results: Results) -> str:
    counts = results.mle_retvals
    return (
        f"{'Converged' if results.converged else 'Did NOT converge'}: {results.model.formula}\n"
        f"    Log-likelihood: {results.llf:.6f}\n"
        f"    Newton steps: {counts['iterations']}\n"
        f"    Starting points: {counts['starts']}"
    )


def likelihood_of(model: Model) -> Likelihood:
    return model._likelihood


def pop_choices(family: type[Model], keywords: dict[str, Any]) -> dict[str, str]:
    """Take the family's own options out of the keywords."""
    given = {name: keywords.pop(name) for name in list(keywords) if name in family.choices}
    for name, value in given.items():
        check_choice(name, value, family.choices[name])
    return given


def as_data(family: type[Model], data: Any, keywords: dict[str, Any]) -> Encounters:
    """The data as they are, or a table as the kind of data that the family takes."""
    make, known = _MAKERS.get(family.data_kinds[0], (Histories, [*_COMMON, "seasons", "states", "unknown"]))
    if family.data_kinds[0].startswith("places") and not isinstance(data, Encounters):
        raise DataError(
            f"{family.__name__} needs the detectors too. Pass cmr.Captures(records, detectors, detector=...)."
        )
    for keyword in keywords.keys() - known:
        options = [*known, *family.choices, "link", "fixed", "missing", "mixtures", "context", "shared"]
        raise ModelError(f"There is no option {keyword!r}. {suggest(keyword, options)}")
    if not isinstance(data, Encounters):
        data, keywords = make(data, **keywords), {}
    if keywords:
        raise DataError(f"{listing(keywords)} belongs with the data: pass it when you make the {type(data).__name__}.")
    return for_end(for_kinds(data, family.data_kinds), census=family.census, looks_back=family.conditional_on == "last")


def build(family: type[AnyModel], data: Encounters, spec: Specification) -> AnyModel:
    model = family.__new__(family)
    model._set_up(data, spec)
    return model


def with_formulas(model: AnyModel, formulas: Mapping[str, str]) -> AnyModel:
    """The same model for the same data, but for these parameters' terms."""
    spec = model._likelihood.layout.spec
    matrices = {name: matrix for name, matrix in spec.matrices.items() if name not in formulas}
    spec = replace(spec, formulas={**spec.formulas, **formulas}, matrices=matrices, missing="raise")
    if not any("mixture" in text for name, text in spec.formulas.items() if name != "pi"):
        spec = replace(spec, mixtures=None, formulas={k: v for k, v in spec.formulas.items() if k != "pi"})
    return build(type(model), model.data, spec)
