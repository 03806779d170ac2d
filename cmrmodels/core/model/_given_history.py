"""Derived quantities of single units, given their histories."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array
from cmrmodels.core.autodiff import Values, log_sum, stack
from cmrmodels.core.likelihood import Likelihood, Quantity, Thetas
from cmrmodels.core.model._computed import Cells, Computed
from cmrmodels.core.model._predict import tabulate
from cmrmodels.design import (
    Variable,
)
from cmrmodels.exceptions import ModelError


def given_history(
    likelihood: Likelihood, quantity: Quantity | None, statistics: Any
) -> Callable[[Thetas, Array], Values]:
    """A quantity given each history, averaged over the latent classes; or without a quantity, that of each class."""

    def function(thetas: Thetas, columns: Array) -> Values:
        data = statistics.pools(columns)
        if quantity is not None and len(thetas) == 1:
            return quantity.function(thetas[0], data)
        joint = likelihood.by_class(thetas, data)[0]
        whole = log_sum(joint)
        shares = [np.exp(own - whole) for own in joint]
        if quantity is None:
            return stack(shares)
        return sum(share * quantity.function(theta, data) for share, theta in zip(shares, thetas, strict=True))

    return function


def for_units(likelihood: Likelihood, quantity: Quantity | None) -> Computed:
    layout = likelihood.layout
    if layout.source.data.is_marray:
        raise ModelError("This needs each unit's whole history, but these data were made from an m-array.")
    cases, case_of = likelihood.distinct_histories(every_row=True)
    grid = {"unit": Variable(np.arange(len(case_of))[None], layout.source.data.units.index)}
    if quantity is None:
        length = layout.classes
        grid["mixture"] = Variable(np.arange(length)[:, None], pd.Index(range(1, length + 1)))
    else:
        axes = layout.source.axes(quantity)
        length, grid = len(axes), grid | likelihood.layout.source.labels(axes)
    row, occasion = np.divmod(np.arange(len(case_of) * length), length)
    table, cells = tabulate(grid, list(grid), (occasion, row)), Cells(np.arange(len(row)), occasion, case_of[row])
    function = given_history(likelihood, quantity, cases.data)
    scale = "logit" if quantity is None else quantity.scale

    def build(function: Callable[[Thetas, Array], Values]) -> Aggregate:
        return Aggregate(likelihood, layout.predictors, cases.pool, function, cells, table, scale, layout.classes)

    target = build(function)
    if quantity is not None and quantity.variance is not None:
        if scale == "log":
            target.floor, target.whole = largest_counts(likelihood)[row], True
        target.variance = build(variance_given_history(likelihood, quantity, cases.data)).values
    return target


def largest_counts(likelihood: Likelihood) -> Array:
    return likelihood.histories.count.max(axis=0)[likelihood.history_of] * 1.0


def variance_given_history(
    likelihood: Likelihood, quantity: Quantity, statistics: Any
) -> Callable[[Thetas, Array], Values]:
    """That of a number given each history: within the latent classes, and between them."""
    mean, within = quantity.function, quantity.variance
    assert within is not None
    first, second, own = (
        given_history(likelihood, replace(quantity, function=function), statistics)
        for function in (mean, lambda *given: mean(*given) ** 2, within)
    )
    return lambda *given: own(*given) + (second(*given) - first(*given) ** 2 if len(given[0]) > 1 else 0)


class Aggregate(Computed):
    """A sum over units, whose variance has a part that comes from which units happened to be seen or occupied."""

    variance: Callable[[Array], Array] | None = None

    def extra_variance(self, z: Array) -> Array | float:
        return 0.0 if self.variance is None else self.variance(z)
