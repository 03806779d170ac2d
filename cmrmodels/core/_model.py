"""The base class of every family."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from cmrmodels._util import Array, Seed, listing, suggest
from cmrmodels.core._estimate import estimate
from cmrmodels.core._family import Family
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.core._results import Results
from cmrmodels.core._search import make_surface
from cmrmodels.core._simulate import Simulator
from cmrmodels.core._specify import Specification, lay_out, lay_out_again
from cmrmodels.core._surface import Surface
from cmrmodels.core._workflow import later
from cmrmodels.data import Histories, Recoveries
from cmrmodels.data._encounters import Encounters
from cmrmodels.design._formula import split_formulas
from cmrmodels.design._ready import long_table
from cmrmodels.design._source import Source
from cmrmodels.design._windows import Dropped, Windows
from cmrmodels.exceptions import ConvergenceWarning, DataError, ModelError

DATA_KEYWORDS = ["unit_data", "time_data", "varying", "times", "intervals", "seasons"]

_LIMITED = (
    " This form of the model has limits, along which a fit is slow. One without them may serve: r in place of "
    "Brownie's f, and f or gamma in place of lambda."
)


class Model(Family):
    """A model of encounter data. Subclass it to add a family; call `from_formula` to make one.

    The constructor takes ready-made design matrices.

    Parameters
    ----------
    data : Histories or Recoveries
    design : mapping from parameter to matrix
        Each matrix has a row for each of the parameter's occasions, for each row of the data, or for each row of
        `design_data`. Names of columns come from a DataFrame or from patsy. A parameter that is left out is constant.
    link, fixed
        As for `from_formula`.
    """

    def __init__(
        self, data: Any, design: Mapping[str, Any] | None = None, *, link: Any = None, fixed: Any = None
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
        self._set_up(self._as_data(data, {}), Specification(matrices=dict(design or {}), link=link, fixed=fixed))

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
        **keywords: Any,
    ) -> Self:
        """A model from one formula for each parameter.

        Parameters
        ----------
        formula : str or mapping
            Such as ``"phi ~ time + size, p ~ group"``, or ``{"phi": "time + size", "p": "group"}``. A required
            parameter that is left out is constant. An optional one is in the model only if it is named.
        data : Histories, Recoveries or DataFrame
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
        **keywords
            With a DataFrame, the keywords of `Histories`.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> cmr.CJS.from_formula("phi ~ flood", cmr.datasets.dippers())
        <CJS: phi ~ flood, p ~ 1>
        """
        spec = Specification(split_formulas(formula), {}, link, fixed, missing, mixtures, dict(context or {}))
        return cls._from_specification(cls._as_data(data, keywords), spec)

    @classmethod
    def _from_specification(cls, data: Encounters, spec: Specification) -> Self:
        model = cls.__new__(cls)
        model._set_up(data, spec)
        return model

    @classmethod
    def _as_data(cls, data: Any, keywords: dict[str, Any]) -> Encounters:
        for keyword in keywords.keys() - DATA_KEYWORDS:
            options = [*DATA_KEYWORDS, "link", "fixed", "missing", "mixtures", "context"]
            raise ModelError(f"There is no option {keyword!r}. {suggest(keyword, options)}")
        if not isinstance(data, Encounters):
            return (Histories if cls._data_type is Histories else Recoveries.from_ld)(data, **keywords)
        if keywords:
            raise DataError(
                f"{listing(keywords)} belongs with the data: pass it when you make the {type(data).__name__}."
            )
        return data

    def _set_up(self, data: Encounters, spec: Specification) -> None:
        layout, self._dropped = lay_out(self, data, spec)
        rules = {name: p.component.fixed.as_rows() for name, p in layout.predictors.items() if p.component.fixed.rules}
        self._spec = replace(spec, link=dict(spec.link or {}), fixed=rules)
        self._likelihood = Likelihood(self, layout)

    def _with_formulas(self, formulas: Mapping[str, str]) -> Self:
        """The same model for the same data, but for these parameters' terms."""
        matrices = {name: matrix for name, matrix in self._spec.matrices.items() if name not in formulas}
        spec = replace(self._spec, formulas={**self._spec.formulas, **formulas}, matrices=matrices, missing="raise")
        if not any("mixture" in text for name, text in spec.formulas.items() if name != "pi"):
            spec = replace(spec, mixtures=None, formulas={k: v for k, v in spec.formulas.items() if k != "pi"})
        return self._from_specification(self.data, spec)

    def _with_data(self, data: Encounters) -> Self:
        """The same model, with the same meaning for each coefficient, for a replicate of the data."""
        model = copy.copy(self)
        model.__dict__.pop("_surface", None)
        model._likelihood, model._dropped = (
            Likelihood(model, lay_out_again(self, self._likelihood.layout, data)),
            Dropped(),
        )
        return model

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
        table = {parameter.name: parameter for parameter in cls.__new__(cls)._table([param])}
        if param not in table:
            raise ModelError(f"{cls.__name__} has no parameter {param!r}. {suggest(param, table)}")
        source = Source(cls._as_data(data, {}))
        follows = cls.conditional_on == "first" and not source.data._is_marray
        first = Windows.of(source, "first").first if follows else None
        return long_table(source, source.axis(table[param].level, table[param].span), first)

    @property
    def data(self) -> Any:
        """The data that the model describes, without what ``missing="drop"`` removed."""
        return self._likelihood.layout.source.data

    @property
    def formulas(self) -> dict[str, str]:
        """The terms of each parameter in the model. One that is fixed everywhere has none: ``"0"``."""
        return {name: p.component.terms.formula.text for name, p in self._likelihood.layout.predictors.items()}

    @property
    def formula(self) -> str:
        """All formulas as one string."""
        return ", ".join(f"{name} ~ {terms}" for name, terms in self.formulas.items())

    @cached_property
    def _columns(self) -> pd.DataFrame:
        """For each column of each design: its parameter, its term, its name, and whether it is a random effect."""
        rows = [
            (name, block.term, f"{name}.{column.removeprefix(name + '.')}", block.random)
            for name, predictor in self._likelihood.layout.predictors.items()
            for terms in [predictor.component.terms]
            for column, block in zip(terms.names, (terms.blocks[b] for b in terms.block_of), strict=True)
        ]
        table = pd.DataFrame(rows, columns=["param", "term", "name", "random"], dtype=object).astype({"random": bool})
        for name, matrix in self._spec.matrices.items():
            own, info = table.index[table["param"] == name], getattr(matrix, "design_info", None)
            table.loc[own, "term"] = [column.removeprefix(f"{name}.") for column in table.loc[own, "name"]]
            for term, columns in info.term_name_slices.items() if info else ():
                table.loc[own[columns], "term"] = term
        return table

    @cached_property
    def _coefficients(self) -> tuple[list[str], Array]:
        """The names of the coefficients, and which columns they are."""
        terms = {name: predictor.component.terms for name, predictor in self._likelihood.layout.predictors.items()}
        fixed = np.array([not own.blocks[block].random for own in terms.values() for block in own.block_of], bool)
        names = [f"{name}.{column.removeprefix(name + '.')}" for name, own in terms.items() for column in own.names]
        return [name for name, keep in zip(names, fixed, strict=True) if keep], np.flatnonzero(fixed)

    @property
    def param_names(self) -> list[str]:
        """The names of the coefficients, in the order of ``params``."""
        return list(self._coefficients[0])

    exog_names = param_names

    @cached_property
    def _surface(self) -> Surface:
        return make_surface(self._likelihood)

    def _all_columns(self, params: Any) -> Array:
        """Coefficients in the order of the design's columns, with random effects at 0."""
        names, columns = self._coefficients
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
            names, columns = self._coefficients
            raise ModelError(f"There is no value for {listing(np.array(names)[np.isnan(full[columns])])}.")
        return coordinates.project(coordinates.sample_predictors(full))

    def _z_slope(self) -> Array:
        """The derivatives of the optimiser's coordinates with respect to the coefficients."""
        if self._likelihood.coordinates.random.any():
            raise ModelError(
                "With random effects the likelihood is not a function of the coefficients alone. Use fit()."
            )
        coordinates = self._likelihood.coordinates
        rows = coordinates.sample_predictors(np.eye(len(coordinates.to_columns)))
        return coordinates.rows.T @ (coordinates.leverage[:, None] * rows)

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
        return Simulator(self._likelihood, self._to_z(params)).draw(np.random.default_rng(seed))

    def fit(self, start_params: Any = None, *, maxiter: int = 300, restarts: int | None = None) -> Results:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array, Series or mapping, optional
            Coefficients to start from. None are needed, and those that are left out or NaN get their defaults.
        maxiter : int
            The most Newton steps from each starting point. In a model with limits the first gets four times as many.
        restarts : int, optional
            The number of further starting points. By default it follows what the first fit finds. The points are the
            same in every run.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> res = cmr.CJS.from_formula("phi ~ 1, p ~ 1", cmr.datasets.dippers()).fit()
        >>> round(res.llf, 4), res.k_estimable
        (-333.4188, 2)
        """
        if maxiter < 1 or (restarts is not None and restarts < 0):
            raise ModelError(f"maxiter must be at least 1 and restarts at least 0, got {maxiter} and {restarts}.")
        start = None
        if start_params is not None:
            given, coordinates = self._all_columns(start_params), self._likelihood.coordinates
            given = np.where(np.isnan(given), coordinates.to_columns @ self._likelihood.typical, given)
            start = coordinates.project(coordinates.sample_predictors(given))
        results = Results(self, estimate(self._likelihood, self._surface, start, maxiter, restarts))
        if not results.converged:
            warnings.warn(
                f"The fit of {self.formula!r} stopped without reaching a maximum, so its numbers cannot be "
                f"trusted. Try fit(maxiter={10 * maxiter}) or fit(restarts=50), start_params from a simpler model, the "
                f"default links, or fewer terms.{_LIMITED * (self._likelihood.limits is not None)}",
                ConvergenceWarning,
                stacklevel=2,
            )
        return results

    def sample(
        self, draws: int = 1000, *, chains: int = 4, seed: int | None = None, priors: Any = None, **options: Any
    ) -> Any:
        """Draw from the posterior with NUTS. Needs the extra ``bayes``. See `Posterior` for the priors and options."""
        return later("bayes._sample").sample(self, draws=draws, chains=chains, seed=seed, priors=priors, **options)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"
