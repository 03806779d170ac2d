"""A model's designs, built once for each pool of units that the formulas cannot tell apart."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from cmrmodels._util import Array, suggest
from cmrmodels.data import group_rows, pack_rows
from cmrmodels.design._component import Component
from cmrmodels.design._parameter import OF_UNITS
from cmrmodels.design._source import Kind, Source
from cmrmodels.design._terms import Built
from cmrmodels.design._variables import Grid
from cmrmodels.design._windows import Dropped, Windows
from cmrmodels.exceptions import DataError, ModelError


@dataclass(frozen=True)
class Specification:
    """Everything that defines a model but its family and its data. A parameter has a formula or a matrix."""

    formulas: dict[str, str] = field(default_factory=dict)
    matrices: dict[str, Any] = field(default_factory=dict)
    link: Any = None
    fixed: Any = None
    missing: str = "raise"
    mixtures: int | None = None
    context: Mapping[str, Any] = field(default_factory=dict)
    shared: Any = None
    # If false, a column called "unit" is an ordinary factor even where it names each unit.
    integrate_units: bool = True
    # What was picked among the family's own `choices`.
    choices: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Predictor:
    """A parameter's design: its axes as rows, by pools. `used` marks the cells that the likelihood reads."""

    component: Component
    grid: Grid
    built: Built
    fixed: Array | None
    used: Array
    surveyed: Array | None = None

    @property
    def free(self) -> Array:
        return self.used if self.fixed is None else self.used & np.isnan(self.fixed)

    @cached_property
    def measurements(self) -> set[str]:
        """The variables that have a slope. One with two values only names two groups."""
        numeric = (factor for factor in self.component.terms.factors.values() if factor.levels is None)
        names = {name for factor in numeric if not factor.expression.is_offset for name in factor.variables}
        return {name for name in names if len(pd.unique(self.grid[name].values[~self.grid[name].missing])) > 2}

    def eta(self, coefficients: Array) -> Array:
        """The linear predictor of every cell."""
        return self.built.design.times(coefficients) + self.built.offset


class Layout:
    """The pools of a data set, and each parameter's design over them.

    With `learn` false the components have already met their data, and keep the levels and transforms of those.
    """

    def __init__(
        self,
        source: Source,
        components: list[Component],
        windows: Windows,
        classes: int,
        spec: Specification,
        learn: bool,
    ) -> None:
        self.source, self.windows, self.classes, self.spec = source, windows, classes, spec
        self.dropped = Dropped()
        data = source.data
        self.pool_of, self.row_of = self._pool(components)
        self.size = np.bincount(self.pool_of, data.freq)
        self.n_pools = len(self.row_of)
        self.first = np.full(self.n_pools, len(source.period_labels))
        self.last = np.full(self.n_pools, -1)
        np.minimum.at(self.first, self.pool_of, np.where(windows.last < 0, self.first[0], windows.first))
        np.maximum.at(self.last, self.pool_of, windows.last)
        surveyed = windows.patterns.surveyed
        self._surveyed = None if surveyed.all() else surveyed[:, data.codes[self.row_of]]
        self.predictors = {component.name: self._predictor(component, learn) for component in components}

    @property
    def components(self) -> list[Component]:
        return [predictor.component for predictor in self.predictors.values()]

    @cached_property
    def unit_sds(self) -> list[str]:
        """The parameters that are the standard deviations of ``(1 | unit)``."""
        return [name for name in self.predictors if name.endswith(OF_UNITS)]

    @cached_property
    def columns(self) -> pd.DataFrame:
        """For each column of each design: its parameter, its term, its name, and whether it is a random effect."""
        rows = [
            (name, block.term, _column_name(name, column), block.random)
            for name, predictor in self.predictors.items()
            for terms in [predictor.component.terms]
            for column, block in zip(terms.names, (terms.blocks[b] for b in terms.block_of), strict=True)
        ]
        table = pd.DataFrame(rows, columns=["param", "term", "name", "random"], dtype=object).astype({"random": bool})
        for name, matrix in self.spec.matrices.items():
            own, info = table.index[table["param"] == name], getattr(matrix, "design_info", None)
            table.loc[own, "term"] = [column.removeprefix(f"{name}.") for column in table.loc[own, "name"]]
            for term, columns in info.term_name_slices.items() if info else ():
                table.loc[own[columns], "term"] = term
        return table

    @cached_property
    def coefficients(self) -> tuple[list[str], Array]:
        """The names of the coefficients, and which columns they are."""
        terms = {name: predictor.component.terms for name, predictor in self.predictors.items()}
        fixed = np.array([not own.blocks[block].random for own in terms.values() for block in own.block_of], bool)
        names = [_column_name(name, column) for name, own in terms.items() for column in own.names]
        return [name for name, keep in zip(names, fixed, strict=True) if keep], np.flatnonzero(fixed)

    @cached_property
    def equal_columns(self) -> list[tuple[int, int]]:
        """The pairs of columns that ``shared=`` gives one coefficient."""
        groups = shared_groups(self.spec.shared)
        position = dict(zip(*self.coefficients, strict=True)) if groups else {}
        for name in (name for own in groups for name in own if name not in position):
            raise ModelError(
                f"shared= names {name!r}, which is not a coefficient of this model. {suggest(name, position)}"
            )
        return [(position[a], position[b]) for own in groups for a, b in itertools.pairwise(own)]

    def variables(self, *kinds: Kind) -> list[str]:
        """The variables of these kinds that any parameter depends on."""
        return list(dict.fromkeys(name for component in self.components for name in component.variables(*kinds)))

    def _pool(self, components: list[Component]) -> tuple[Array, Array]:
        source, patterns = self.source, self.windows.patterns
        names = dict.fromkeys(name for c in components for name in c.variables("unit", "varying"))
        covariates = [source.covariate(name) for name in names]
        keys = [column for variable in covariates for column in variable.values if len(column) == len(source.data)]
        if any(name not in c.axes.variables for c in components for name in c.variables("history")):
            keys.append(self.windows.first)
        if not patterns.surveyed.all():
            keys += [word[source.data.codes] for word in pack_rows(patterns.surveyed.T)]
        pool_of, row_of = group_rows(keys, len(source.data))
        # With the levels of a large factor side by side, each batch of pools needs few of its columns.
        grouping = {
            name
            for c in components
            for (_, random), f in c.terms.factors.items()
            for name in f.variables
            if random or not f.expression.bare or (name in names and source.covariate(name).levels is not None)
        }
        candidates = [source.covariate(name).values[0, row_of] for name in names if name in grouping]
        sizes = [len(pd.unique(values)) if len(values) > 16 else 0 for values in candidates]
        if max(sizes, default=0) > 16:
            order = np.argsort(candidates[int(np.argmax(sizes))], kind="stable")
            pool_of, row_of = np.argsort(order)[pool_of], row_of[order]
        return pool_of, row_of

    def _predictor(self, component: Component, learn: bool) -> Predictor:
        source, axes = self.source, component.axes
        grid: Grid = {}
        for name, kind in component.kinds.items():
            if kind == "history" and name not in axes.variables:
                grid[name] = source.history(name, axes, self.windows.first[self.row_of])
            else:
                variable = source.on_axes(name, axes)
                grid[name] = (
                    variable if self.n_pools == len(self.pool_of) and self._in_order else variable.pools(self.row_of)
                )
        used = component.reads(self.first, self.last, self._surveyed)
        if axes.by_seen:
            used = used & (~component.opens[:, None] | (grid["seen"].values == 0))
        fixed = component.fixed.values(grid, strict=learn)
        if fixed is not None and component.parameter.kind == "share":
            _check_shares(component, np.broadcast_to(fixed, used.shape))
        free = used if fixed is None else used & np.isnan(fixed)
        if learn:
            built = component.terms.learn(
                grid,
                free,
                # A transform meets each unit once in each copy. Saved coefficients depend on that.
                self.size * len(axes.copies),
                dict.fromkeys(component.variables("time"), axes.step) if len(axes) > len(axes.times) else {},
                component.modelled,
            )
        else:
            built = component.terms.build(grid, used.shape)
            if (built.unknown & free).any():
                raise DataError(f"These data need {component.name} at a level that the fitted model does not have.")
        surveyed = None
        if component.parameter.detection and self._surveyed is not None:
            surveyed = self._surveyed[axes.occasion]
        return Predictor(component, grid, built, fixed, used, surveyed)

    @property
    def _in_order(self) -> bool:
        return bool((self.row_of[1:] > self.row_of[:-1]).all())


def shared_groups(given: Any) -> list[list[str]]:
    """The option ``shared=``, checked for its form."""
    groups = given or []
    if not is_list_like(groups) or not all(is_list_like(own) and len(set(own)) > 1 for own in groups):
        raise ModelError(f"shared= takes groups of coefficients, such as [('phi.mass', 'p.mass')]; got {groups!r}.")
    return [list(dict.fromkeys(own)) for own in groups]


def _column_name(name: str, column: str) -> str:
    return f"{name}.{'log_sd' if name.endswith(OF_UNITS) else column.removeprefix(name + '.')}"


def _check_shares(component: Component, fixed: Array) -> None:
    name, rows = component.name, component.share_rows
    if (np.nan_to_num(fixed[~component.modelled]) != 0).any():
        raise ModelError(f"fixed[{name!r}] gives a value to the reference, which has what the other shares leave.")
    for copy in component.axes.copies:
        own = np.where((rows >= 0)[..., None], fixed[component.axes.rows(*copy)][rows], 0)
        if (np.nansum(own, axis=-2) > 1).any():
            raise ModelError(f"The values in fixed[{name!r}] are shares of a whole, but add up to more than 1.")
