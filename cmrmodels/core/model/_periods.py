"""Survival over a stated number of periods, such as the success of a nest, as a target."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array
from cmrmodels.core.autodiff import Values, weighted
from cmrmodels.core.likelihood import Likelihood, Quantity, Thetas
from cmrmodels.core.model._computed import Cells, Computed
from cmrmodels.data import counts
from cmrmodels.design import Predictor, Variable, as_newdata, predictor_for, steps_of
from cmrmodels.exceptions import DataError, ModelError

PERIODS = "periods"


def product_target(
    likelihood: Likelihood, quantity: Quantity, predictors: dict[str, Predictor], name: str, newdata: Any
) -> Computed:
    """`predictors` are those that the quantity reads."""
    layout, source, size = likelihood.layout, likelihood.layout.source, likelihood.data.n_occasions
    table = None if newdata is None else as_newdata(newdata, source)
    if table is None or PERIODS not in table:
        raise ModelError(
            f"{name} is for a stated number of periods, or of days for nests, as in derived({name!r}, "
            "{'periods': 35}). A plot takes at={'periods': 35}."
        )
    classes = layout.classes if any(own.component.axes.classes > 1 for own in predictors.values()) else 1
    predictors = predictors | ({"pi": layout.predictors["pi"]} if classes > 1 else {})
    table = _completed(likelihood, predictors, table)
    length, axes = counts(table[PERIODS], PERIODS), source.axes(quantity)
    if (length < 1).any() or (length > size).any():
        raise DataError(f"'periods' must be from 1 to the {size} that the data cover.")
    start = steps_of(source, axes, table, name)
    start = np.zeros(len(table), int) if start is None else start
    elapsed = np.arange(size)[:, None] - start
    within = (elapsed >= 0) & (elapsed < length)
    own = {key: _through_time(likelihood, predictor, table, elapsed) for key, predictor in predictors.items()}
    statistics = replace(likelihood.by_pool, surveyed=1.0)

    def function(thetas: Thetas, columns: Array) -> Values:
        each = [weighted(within[:, columns], quantity.function(theta, statistics)).sum(axis=0) for theta in thetas]
        shares = thetas[0]["pi"][0] if len(thetas) > 1 else [1.0]
        return sum(share * np.exp(log) for share, log in zip(shares, each, strict=True))

    rows = np.arange(len(table))
    target = Computed(likelihood, own, rows, function, Cells(rows, 0 * rows, rows), table, "logit", classes)
    target.find_doubts(likelihood.typical)
    # A run of periods that ends after the study has no value.
    target.doubtful = target.doubtful | (start + length > size) | table.isna().any(axis=1).to_numpy()
    return target


def _completed(likelihood: Likelihood, predictors: dict[str, Predictor], table: pd.DataFrame) -> pd.DataFrame:
    """With the groups of the data where `table` does not choose any, and each possible start if that matters."""
    data, components = likelihood.data, [own.component for own in predictors.values()]
    wanted = (name for own in components for name in own.variables("unit") if name not in own.terms.only_random)
    if groups := [name for name in dict.fromkeys(wanted) if name not in table]:
        table = table.merge(data.units[groups].dropna().drop_duplicates().sort_values(groups), how="cross")
    in_time = any(own.variables("time", "history") for own in components) or np.ptp(data.intervals) > 0
    if in_time and "time" not in table:
        table = table.merge(data.times.to_frame(index=False), how="cross")
        fits = data.times.get_indexer(table["time"]) + counts(table[PERIODS], PERIODS) <= data.n_occasions
        table = table[fits].reset_index(drop=True) if fits.any() else table
    return table


def _through_time(likelihood: Likelihood, fitted: Predictor, table: pd.DataFrame, elapsed: Array) -> Predictor:
    """A parameter's design for units that grow older from the start of their run of periods."""
    component, frame = fitted.component, table
    for name in (name for name in component.variables("time", "history") if name in table):
        if name not in ("time", "cohort"):
            raise DataError(f"{name!r} changes from period to period, so it cannot be set. Give the first 'time'.")
    if component.variables("history") and "cohort" not in table:
        frame = table.assign(cohort=table["time"])
    if aged := likelihood.data.kind == "nests" and "Age" in component.kinds:
        frame = frame if "Age" in frame else frame.assign(Age=0.0)
    predictor = predictor_for(likelihood.layout, fitted, frame, None, every_occasion=True)
    if not aged:
        return predictor
    grid = predictor.grid | {"Age": Variable(predictor.grid["Age"].values + np.maximum(elapsed, 0))}
    built = component.terms.build(grid, elapsed.shape)
    return Predictor(component, grid, built, component.fixed.values(grid), predictor.used)
