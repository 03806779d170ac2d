"""A model's designs, built once for each pool of units that the formulas cannot tell apart."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cmrmodels._util import Array
from cmrmodels.data._rows import group_rows, pack_rows
from cmrmodels.design._component import Component
from cmrmodels.design._source import Source
from cmrmodels.design._terms import Built
from cmrmodels.design._variables import Grid, Variable
from cmrmodels.design._windows import Windows
from cmrmodels.exceptions import DataError, ModelError

Scenario = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Predictor:
    """A parameter's design over a set of pools.

    A formula with ``mixture``, or with ``seen`` for recapture, has a copy of the pools for each of its `scenarios`:
    pairs of a class and a value of ``seen``. `used` marks the cells that the likelihood reads.
    """

    component: Component
    grid: Grid
    built: Built
    fixed: Array | None
    scenarios: list[Scenario]
    used: Array
    surveyed: Array | None = None

    @property
    def free(self) -> Array:
        return self.used if self.fixed is None else self.used & np.isnan(self.fixed)

    def scenario(self, mixture: int, seen: int) -> int:
        """The copy of the pools that serves a class and a value of ``seen``."""
        classes, states = self.scenarios[-1]
        return self.scenarios.index((min(mixture, classes), min(seen, states)))

    def columns(self, scenario: int, pools: Array) -> Array:
        return pools + scenario * (self.used.shape[1] // len(self.scenarios))


class Layout:
    """The pools of a data set, and each parameter's design over them.

    With `learn` false the components have already met their data, and keep the levels and transforms of those.
    """

    def __init__(
        self, source: Source, components: list[Component], windows: Windows, classes: int, learn: bool
    ) -> None:
        self.source, self.windows, self.classes = source, windows, classes
        data = source.data
        self.pool_of, self.row_of = self._pool(components)
        self.size = np.bincount(self.pool_of, data._freq)
        self.n_pools = len(self.row_of)
        self.first = np.full(self.n_pools, len(source.period_labels))
        self.last = np.full(self.n_pools, -1)
        np.minimum.at(self.first, self.pool_of, np.where(windows.last < 0, self.first[0], windows.first))
        np.maximum.at(self.last, self.pool_of, windows.last)
        surveyed = windows.patterns.surveyed
        self._surveyed = None if surveyed.all() else surveyed[:, data._codes[self.row_of]]
        self.predictors = {component.name: self._predictor(component, learn) for component in components}

    def _pool(self, components: list[Component]) -> tuple[Array, Array]:
        source, patterns = self.source, self.windows.patterns
        names = dict.fromkeys(name for c in components for name in c.variables("unit", "varying"))
        covariates = [source.covariate(name) for name in names]
        keys = [column for variable in covariates for column in variable.values if len(column) == len(source.data)]
        if any(name != "seen" or not c.parameter.recapture for c in components for name in c.variables("history")):
            keys.append(self.windows.first)
        if not patterns.surveyed.all():
            keys += [word[source.data._codes] for word in pack_rows(patterns.surveyed.T)]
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
        source, axis = self.source, component.axis
        grid: Grid = {}
        for name, kind in component.kinds.items():
            if kind == "history" and not (name == "seen" and component.parameter.recapture):
                grid[name] = source.history(name, axis, self.windows.first[self.row_of])
            elif kind in ("unit", "time", "varying"):
                variable = source.on_axis(name, axis)
                grid[name] = (
                    variable if self.n_pools == len(self.pool_of) and self._in_order else variable.pools(self.row_of)
                )
        used = component.reads(self.first, self.last, self._surveyed)
        grid, scenarios = self.add_scenarios(component, grid, self.n_pools)
        used = np.tile(used, len(scenarios))
        if scenarios[-1][1]:
            opens = np.isin(axis.occasion, source.starts if source.seasonal else 0)
            used &= ~opens[:, None] | (grid["seen"].values == 0)
        fixed = component.fixed.values(grid, strict=learn)
        if (
            fixed is not None
            and component.parameter.kind == "share"
            and (np.nansum(np.broadcast_to(fixed, used.shape), axis=0) > 1).any()
        ):
            raise ModelError(
                f"The values in fixed[{component.name!r}] are shares of a whole, but add up to more than 1."
            )
        free = used if fixed is None else used & np.isnan(fixed)
        if learn:
            built = component.terms.learn(grid, free, np.tile(self.size, len(scenarios)))
        else:
            built = component.terms.build(grid, used.shape)
            if (built.unknown & free).any():
                raise DataError(f"These data need {component.name} at a level that the fitted model does not have.")
        surveyed = None
        if component.parameter.detection and self._surveyed is not None:
            surveyed = np.tile(self._surveyed[axis.occasion], len(scenarios))
        return Predictor(component, grid, built, fixed, scenarios, used, surveyed)

    @property
    def _in_order(self) -> bool:
        return bool((self.row_of[1:] > self.row_of[:-1]).all())

    def add_scenarios(self, component: Component, grid: Grid, pools: int) -> tuple[Grid, list[Scenario]]:
        """Repeat the pools for each value of ``mixture`` and of ``seen`` that the grid does not give."""
        levels = pd.Index(np.arange(1, self.classes + 1))
        if component.axis.level == "class":
            return {**grid, "mixture": Variable(np.arange(self.classes - 1)[:, None], levels[:-1])}, [(0, 0)]
        by_class, by_seen = (name in component.kinds and name not in grid for name in ("mixture", "seen"))
        scenarios = [(c, s) for c in range(self.classes if by_class else 1) for s in range(1 + by_seen)]
        if len(scenarios) == 1:
            return grid, scenarios
        grid = {
            name: v.having(np.tile(v.values, len(scenarios))) if v.values.shape[1] > 1 else v
            for name, v in grid.items()
        }
        classes, states = np.repeat(scenarios, pools, axis=0).T
        if by_class:
            grid["mixture"] = Variable(classes[None], levels)
        if by_seen:
            grid["seen"] = Variable(states[None].astype(float), integer=True)
        return grid, scenarios
