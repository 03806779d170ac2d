"""What is being plotted: one parameter or derived quantity of a fit or a model set."""

from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, suggest
from cmrmodels.core.model import Model, derived_names, likelihood_of, needed_predictors, target_of
from cmrmodels.data import contents
from cmrmodels.design import Axes
from cmrmodels.exceptions import ModelError

# Where a table's numbers begin. The columns before it say which row is which.
ESTIMATE = "estimate"


def members(results: Any) -> list[Any]:
    """The fits in a model set, or the one fit."""
    own = getattr(results, "results", [results])
    return list(own.values() if hasattr(own, "values") else own)


def models_of(results: Any) -> list[Any]:
    if not callable(getattr(results, "predict", None)):
        hint = " Fit it first, with .fit()." if hasattr(results, "fit") else ""
        raise ModelError(f"This needs a fit or a model set, got a {type(results).__name__}.{hint}")
    return [fit.model for fit in members(results) if isinstance(getattr(fit, "model", None), Model)]


def check_name(name: str, models: list[Any]) -> None:
    names = dict.fromkeys(own for model in models for own in (*model.formulas, *derived_names(likelihood_of(model))))
    if name not in names:
        raise ModelError(f"There is no parameter or derived quantity {name!r}. {suggest(name, names)}")


def _of_units(name: str) -> ModelError:
    hint = " plots.range_chart() shows it as intervals on each range." * (name == "extant")
    hint += " For a map plot 'centres'." * (name == "centre")
    return ModelError(f"{name!r} has a value for each unit, so it is a table and not a plot: see derived().{hint}")


@dataclass(eq=False)
class Subject:
    """`kinds` has every variable that the quantity depends on, and `factors` those that enter as levels."""

    name: str
    models: list[Any]
    is_parameter: bool = True
    is_total: bool = False
    shadowed: bool = False
    takes_newdata: bool = False
    meaning: str = ""
    per_time: bool = False
    of_interval: bool = True
    level: str = "occasion"
    span: str = "all"
    kinds: dict[str, str] = field(default_factory=dict)
    factors: set[str] = field(default_factory=set)
    fixed_terms: set[str] = field(default_factory=set)
    levels: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, results: Any, name: str | None, as_total: bool = False) -> "Subject":
        """`as_total` chooses the derived quantity over a parameter of the same name, as N can be both."""
        models = models_of(results)
        if name is None:
            if not models:
                raise ModelError("Name the quantity to plot.")
            model = models[0]
            name = model.default_plot if cls(str(model.default_plot), []).is_in(model) else next(iter(model.formulas))
        if not isinstance(name, str):
            raise ModelError(f"A quantity is named by a string such as 'phi', got {name!r}.")
        subject = cls(name, models)
        subject.models = [model for model in models if subject.is_in(model)]
        if models and not subject.models:
            check_name(name, models)
            # Only a mixture's class_probability is left.
            raise _of_units(name)
        subject.shadowed = as_total and bool(models) and all(_is_total(model, name) for model in subject.models)
        subject.is_parameter = not subject.shadowed and all(name in model.formulas for model in subject.models)
        for model in subject.models:
            subject._read(model)
        return subject

    def is_in(self, model: Any) -> bool:
        return self.name in model.formulas or self.name in model.quantities

    def _read(self, model: Any) -> None:
        likelihood, name = likelihood_of(model), self.name
        predictors = likelihood.layout.predictors
        if name in predictors and not self.shadowed:
            own, predictors = predictors[name].component.parameter, {name: predictors[name]}
            self.meaning, self.per_time, self.takes_newdata = own.meaning, own.per_time, own.kind != "size"
            self.of_interval = not own.detection
        else:
            own = model.quantities[name]
            if own.kind == "unit":
                raise _of_units(name)
            self.takes_newdata, self.per_time = own.kind in ("rate", "product"), self.per_time or own.per_time
            predictors = needed_predictors(likelihood, own) if self.takes_newdata else {}
            self.is_total = not self.takes_newdata
        self.level, self.span = own.level, own.span
        for predictor in predictors.values():
            component = predictor.component
            source = likelihood.layout.source
            for taken in component.kinds.keys() & {*source.headings, *{"season"} & {*source.lacking}}:
                raise ModelError(f"A plot cannot tell the covariate {taken!r} from its own column. Rename it.")
            self.kinds |= component.kinds
            self.fixed_terms |= component.kinds.keys() - component.terms.only_random
            for factor in component.terms.factors.values():
                if factor.levels is not None and (factor.expression.bare or factor.expression.text.startswith("C(")):
                    self.factors.update(factor.variables)
            for variable in component.kinds:
                self.levels[variable] = _distinct(predictor, variable)
                if predictor.grid[variable].levels is not None:
                    self.factors.add(variable)
        if own.kind == "share" or name not in model.formulas:
            # Its values differ along all its axes, whatever the formulas say.
            for axis, labels in likelihood.layout.source.axes(own).others.items():
                if axis != "mixture" and self.takes_newdata:
                    self.kinds[axis], self.levels[axis] = "axis", labels
                    self.factors.add(axis)
                    self.fixed_terms.add(axis)
        if name not in model.formulas and own.kind == "product":
            # Ages run on through the periods, from 0.
            self.kinds = {key: kind for key, kind in self.kinds.items() if key not in ("Age", "age")} | {
                "periods": "given"
            }
        # The columns of a design matrix are no covariates that could be set to other values.
        self.takes_newdata &= not likelihood_of(model).layout.spec.matrices

    @property
    def data(self) -> Any:
        return self.models[0].data if self.models else None

    @property
    def times(self) -> pd.Series | None:
        """The labels of the quantity's occasions or seasons, named as tables name them. None if it has none."""
        if not self.models or self.level == "unit":
            return None
        source, axis = likelihood_of(self.models[0]).layout.source, self.time_axis
        label = source.label(axis)
        return pd.Series(source.on_axes(label, axis).levels, name=label)

    @cached_property
    def drifts(self) -> bool:
        """Whether the quantity changes in time although no formula has a clock in it, as a survival curve does."""
        if self.is_parameter or not self.takes_newdata or self.times is None or "periods" in self.kinds:
            return False
        if "history" in self.kinds.values() or self.kinds.keys() & {"time", "Time", "season", "duration"}:
            return False
        held = {name: own[0] for name, own in self.levels.items()}
        for likelihood in map(likelihood_of, self.models):
            target = target_of(likelihood, self.name, self.times.to_frame().assign(**held))
            with np.errstate(all="ignore"):
                if target is not None and pd.Series(target.values(likelihood.start + 0.01)).round(9).nunique() > 1:
                    return True
        return False

    @property
    def time_axis(self) -> Axes:
        return likelihood_of(self.models[0]).layout.source.axes(
            SimpleNamespace(level=self.level, span=self.span, axes=())
        )

    @property
    def side(self) -> int:
        """1 if the quantity belongs to the interval after its occasion, -1 to the one before, 0 to the occasion."""
        return {"start": 1, "end": -1}.get(self.span, 0) if self.of_interval else 0

    @property
    def of_bins(self) -> bool:
        """Whether the model takes an occasion as a stretch of time, so that the quantity holds throughout it."""
        return self.level == "occasion" and bool(self.models) and "finds" in self.models[0].data_kinds

    def is_continuous(self, variable: str) -> bool:
        return variable not in self.factors and len(self.levels.get(variable, ())) > 2

    def observed(self, variable: str) -> tuple[Array, Array]:
        """A numeric variable's values in the data, and the number of units behind each."""
        kind, data = self.kinds[variable], self.data
        if kind not in ("unit", "varying"):
            return self.levels[variable], np.ones(len(self.levels[variable]))
        values = contents(data).units[[variable]] if kind == "unit" else contents(data).varying[variable]
        numbers = values.to_numpy(float, na_value=np.nan)
        weights = np.broadcast_to(data.freq[:, None], numbers.shape)
        known = np.isfinite(numbers) & (weights > 0)
        if kind == "varying":
            layout = likelihood_of(self.models[0]).layout
            period = layout.source.period_of
            known &= (period >= layout.windows.first[:, None]) & (period <= layout.windows.last[:, None])
        return numbers[known], weights[known]

    def table(self, results: Any, newdata: Any, options: dict[str, Any]) -> pd.DataFrame:
        if self.models:
            direct = not self.shadowed and any(self.name in model.formulas for model in models_of(results))
            return (results.predict if direct else results.derived)(self.name, newdata, **options)
        try:
            return results.predict(self.name, newdata, **options)
        except ModelError:
            if not hasattr(results, "derived"):
                raise
            return results.derived(self.name, newdata, **options)

    @property
    def words(self) -> str:
        return f"{self.meaning} ({self.name})" if self.meaning else self.name.replace("_", " ")

    def title(self, geological: bool) -> str:
        words = self.words
        words = words[0].upper() + words[1:] if self.meaning or len(words) > 6 else words
        return words + self.unit(geological)

    def unit(self, geological: bool) -> str:
        if not self.per_time or self.data is None or (self.data.intervals == 1).all():
            return ""
        ages = self.data.time_data.filter(["max_ma", "min_ma"]).mean(axis=1) if geological else None
        # Ages in Ma say nothing of the unit of the intervals, unless the two agree.
        steps = None if ages is None else -np.diff(ages)
        in_myr = steps is not None and abs(steps.sum() / self.data.intervals[: len(steps)].sum() - 1) < 0.05
        return " per Myr" if in_myr else " per unit time"


def _is_total(model: Any, name: str) -> bool:
    return name in model.quantities and model.quantities[name].kind not in ("rate", "product")


def _distinct(predictor: Any, name: str) -> Any:
    """The values that a variable takes where the likelihood reads it, in order."""
    variable, used = predictor.grid[name], predictor.used
    for axis in (0, 1):
        if variable.values.shape[axis] == 1:
            used = used.any(axis=axis, keepdims=True)
    present = ~variable.missing
    # Every occasion is a level, even one that no data bear on.
    values = np.unique(variable.values[present & used if used.shape == present.shape and name != "time" else present])
    if variable.levels is not None:
        return variable.levels.take(values)
    return values.astype(np.int64) if variable.integer else values
