"""Observed and expected counts in cells, and what every way of forming the cells needs from a fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import xlogy

from cmrmodels._util import Array
from cmrmodels.classic import LEAST_EXPECTED
from cmrmodels.core.likelihood import FitTest, Likelihood, MultistateTest, Theta
from cmrmodels.core.model import Fit
from cmrmodels.data import NOT_SURVEYED, group_rows
from cmrmodels.design import Windows, handle_missing
from cmrmodels.exceptions import DataError

Test = TypeVar("Test", bound=FitTest)
# A random effect's levels are groups only if they have this many units on average. Smaller ones leave empty tables.
_LEAST_GROUP = 20


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells with the same `part` share a fixed total. `labels` makes their names, which a replicate never needs."""

    part: Array
    observed: Array
    expected: Array
    labels: Callable[[], pd.DataFrame]

    @property
    def pearson(self) -> Array:
        gap = self.observed - self.expected
        with np.errstate(divide="ignore"):
            return np.divide(gap, np.sqrt(self.expected), out=np.zeros(len(gap)), where=gap != 0)

    @property
    def deviance(self) -> Array:
        gap = self.observed - self.expected
        own = xlogy(self.observed, self.observed) - xlogy(self.observed, self.expected) - gap
        return np.sign(gap) * np.sqrt(2 * np.maximum(own, 0))

    @property
    def chi2(self) -> Array:
        with np.errstate(over="ignore"):
            return self.pearson**2

    def table(self) -> pd.DataFrame:
        # The failure of a nest is shared out among several days.
        whole = np.allclose(self.observed, self.observed.round())
        counts = {
            "observed": self.observed.round().astype(np.int64) if whole else self.observed,
            "expected": self.expected,
        }
        return beside(self.labels(), {**counts, "pearson": self.pearson, "deviance": self.deviance})

    def possible(self) -> "Cells":
        """Without the cells that cannot occur, such as an encounter at an occasion that had no survey."""
        keep = (self.expected > 0) | (self.observed > 0)
        return Cells(self.part[keep], self.observed[keep], self.expected[keep], lambda: self.labels()[keep])

    def pooled(self, column: str) -> "Cells":
        """Merge neighbours within each part, from its end backwards, until each expects `LEAST_EXPECTED` units.

        `column` is the label that orders them. What is left over at the start joins the cell after it.
        """
        starts, expected = np.ones(len(self.part), bool), self.expected.tolist()
        for top, end in pairwise(np.flatnonzero(np.r_[True, np.diff(self.part) != 0, True]).tolist()):
            gathered, latest = 0.0, top
            for cell in reversed(range(top, end)):
                gathered += expected[cell]
                starts[cell] = gathered >= LEAST_EXPECTED
                if starts[cell]:
                    gathered, latest = 0.0, cell
            starts[latest], starts[top] = False, True
        merged, first = starts.cumsum() - 1, np.flatnonzero(starts)

        def labels() -> pd.DataFrame:
            table = self.labels()
            names, last = table[column].astype(str).to_numpy(), np.r_[first[1:], len(starts)] - 1
            spans = [names[a] if a == b else f"{names[a]} to {names[b]}" for a, b in zip(first, last, strict=True)]
            return table.iloc[first].assign(**{column: spans})

        return Cells(self.part[first], np.bincount(merged, self.observed), np.bincount(merged, self.expected), labels)


def beside(labels: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    """Columns after those of `labels`. A covariate that has the name of one gets an underscore."""
    return labels.rename(columns={name: f"{name}_" for name in columns}).reset_index(drop=True).assign(**columns)


def declared(likelihood: Likelihood, kind: type[Test]) -> Test:
    """The family's own part in a kind of test."""
    return next(test for test in likelihood.family.fit_tests if isinstance(test, kind))


def offered_tests(likelihood: Likelihood) -> list[FitTest]:
    """The family's own tests that suit its data. The tables of states need every state known."""
    data = likelihood.data
    unknown = data.states is not None and (data.patterns > len(data.states)).any()
    return [test for test in likelihood.family.fit_tests if not (unknown and isinstance(test, MultistateTest))]


def by_class(likelihood: Likelihood, z: Array) -> tuple[list[Theta], Array]:
    """The parameters of every pool in each latent class, and classes × pools of the shares of those classes."""
    thetas = [Theta(own) for own in likelihood.parameters(z)]
    return thetas, thetas[0]["pi"][0] if len(thetas) > 1 else np.ones((1, likelihood.layout.n_pools))


def covariates(likelihood: Likelihood) -> list[str]:
    """The covariates by which the model tells units apart."""
    # The intercept of a ready-made design matrix comes as a covariate with one value for all.
    layout = likelihood.layout
    return [name for name in layout.variables("unit", "varying") if layout.source.covariate(name).values.shape[1] > 1]


def covariate_table(likelihood: Likelihood, names: list[str], rows: Array) -> pd.DataFrame:
    source = likelihood.layout.source
    return pd.DataFrame({name: source.covariate(name).at(0 * rows, rows) for name in names}, range(len(rows)))


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups that a model's factors form: each row's number, a row of each, and the covariates left over."""

    names: list[str]
    individual: list[str]
    of_row: Array
    example: Array

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Groups":
        source, every = likelihood.layout.source, covariates(likelihood)
        names = [name for name in every if source.kind(name) == "unit" and _names_groups(likelihood, name)]
        keys = [source.covariate(name).values[0] for name in names]
        of_row, example = group_rows(keys, len(source.data))
        order = np.lexsort([key[example] for key in reversed(keys)]) if keys else np.zeros(1, int)
        return cls(names, [name for name in every if name not in names], np.argsort(order)[of_row], example[order])


def _names_groups(likelihood: Likelihood, name: str) -> bool:
    source = likelihood.layout.source
    variable = source.covariate(name)
    count = len(pd.unique(variable.values[~variable.missing]))
    factors = [
        (random, factor)
        for predictor in likelihood.layout.predictors.values()
        for (_, random), factor in predictor.component.terms.factors.items()
        if name in factor.variables
    ]
    if count <= 2:
        return True
    if factors and all(random for random, _ in factors):
        return source.data.n_units >= _LEAST_GROUP * count
    return variable.levels is not None or any(f.levels is not None and len(f.levels) == count for _, f in factors)


def followed_to_the_end(fit: Fit) -> Fit:
    """The same fit, able to say what each unit might have done after the encounter that ended its history."""
    likelihood, data = fit.likelihood, fit.likelihood.data
    if likelihood.family.conditional_on != "first":
        return fit
    try:
        # A '.' after a removal is an outcome, not part of the design: the surveys went on without the unit.
        if data.removed.any() and (blanks := data.surveyed_while_at_large() & (data.symbols == NOT_SURVEYED)).any():
            whole = likelihood.with_data(data.with_symbols(np.where(blanks, 0, data.symbols)))
            fit = Fit(whole, replace(fit.estimate, z=whole.coordinates.carried(fit.z, likelihood.coordinates)), 1.0)
        layout = fit.likelihood.layout
        windows = replace(layout.windows, last=Windows.of(layout.source, None).last)
        handle_missing(layout.source, layout.components, windows, False, False)
    except DataError as error:
        raise DataError(
            "Expected counts need a unit's covariates after its removal or recovery too, since it might have stayed at "
            f"large. {str(error).partition(', or pass missing=')[0].rstrip('.')}."
        ) from None
    return fit
