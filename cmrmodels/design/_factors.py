"""The factors of a term: what each learns from the data, and its columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from cmrmodels._util import Array, listing, plain
from cmrmodels.design._expression import Categorical, Expression
from cmrmodels.design._variables import Grid, Variable, level_codes, numeric_levels
from cmrmodels.exceptions import DataError, FormulaError

_MOST_REPEATS = 20_000_000


@dataclass(frozen=True)
class Evaluated:
    """A factor on a grid: columns × occasions × pools of numbers, or occasions × pools of level codes."""

    values: Array
    unknown: Array


class Factor:
    """An expression, with the levels, contrasts and transform states that it learnt from the data."""

    def __init__(
        self, expression: Expression, variables: list[str], context: Mapping[str, Any], grouping: bool
    ) -> None:
        self.expression, self.variables, self._context, self._grouping = expression, variables, context, grouping
        self.levels: pd.Index | None = None
        self.suffixes = [""]
        self._all_levels: pd.Index | None = None
        self._state: dict[int, Any] = {}
        self._contrasts: Any = None
        self._row_by_row = True

    def learn(self, grid: Grid, reads: Array, weights: Array) -> Evaluated:
        """Learn from the data's own grid, where `reads` marks the cells in use and `weights` counts units."""
        if self.expression.bare:
            variable = grid[self.expression.text]
            if self._grouping and variable.levels is None:
                variable = numeric_levels(variable.values)
            if variable.levels is not None:
                self._learn_levels(variable, reads)
            return self._recode(variable)
        present = ~self._missing(grid)
        for_cells = present.shape == reads.shape and min(reads.shape) > 1
        occasion, pool = np.nonzero(
            present & reads if for_cells else present & _any_to(weights[None] > 0, present.shape)
        )
        repeats = weights[pool] if present.shape[1] > 1 else np.ones(len(pool))
        repeats = np.ceil(repeats * min(1, _MOST_REPEATS / max(repeats.sum(), 1))).astype(np.int64)
        value = self._run(grid, occasion.repeat(repeats), pool.repeat(repeats))
        self._state[-1] = True
        learnt = self._interpret(value, repeats.sum(), repeats.cumsum() - 1, grid)
        self._row_by_row = self._repeats_itself(grid, occasion, pool, learnt)
        if isinstance(learnt, Variable):
            codes = np.full(present.shape, -1)
            codes[occasion, pool] = learnt.values[0]
            self._learn_levels(learnt.having(codes), reads)
            own = self._recode(learnt.having(codes))
        else:
            own = _spread(learnt, present.shape, occasion, pool)
        if self._row_by_row and len(pool) < present.sum():
            try:
                return self.evaluate(grid)
            except (DataError, FormulaError):
                pass  # A cell that the likelihood does not read may lie outside a spline's range. It stays unknown.
        return own

    def evaluate(self, grid: Grid) -> Evaluated:
        if self.expression.bare:
            return self._recode(grid[self.expression.text])
        if not self._row_by_row:
            raise FormulaError(
                f"The value of {self.expression.text!r} in one row depends on the other rows, so it cannot be computed "
                "for new data. Make it a column of the data and fit again."
            )
        present = ~self._missing(grid)
        occasion, pool = np.nonzero(present)
        value = self._run(grid, occasion, pool)
        if self.levels is None:
            return _spread(self._numbers(value, len(pool)), present.shape, occasion, pool)
        data = value.data if isinstance(value, Categorical) else value
        codes = np.full(present.shape, -1)
        codes[occasion, pool] = Variable(codes, self._all_levels).like(pd.Series(data), self.expression.text).values
        return self._recode(Variable(codes, self._all_levels))

    def coding(self, full_rank: bool) -> tuple[Array, list[str]]:
        """The contrast matrix, with a row for each level, and the suffixes of its columns' names."""
        assert self.levels is not None
        levels, contrasts = [plain(level) for level in self.levels], self._contrasts
        if contrasts is None or len(levels) < 2:
            first = 0 if full_rank else 1
            return np.eye(len(levels))[:, first:], [f"[{'T.' * first}{level}]" for level in levels[first:]]
        try:
            contrasts = contrasts() if isinstance(contrasts, type) else contrasts
            contrasts = CustomContrasts(contrasts) if isinstance(contrasts, dict) else contrasts
            if isinstance(contrasts, Contrasts):
                matrix = contrasts.get_coding_matrix(levels, reduced_rank=not full_rank)
                form = contrasts.get_factor_format(levels, reduced_rank=not full_rank)
                return matrix.to_numpy(float), [form.format(name="", field=field) for field in matrix.columns]
            coded = patsy.contrasts.code_contrast_matrix(full_rank, levels, contrasts)
            if len(coded.matrix) != len(levels):
                raise ValueError(f"the matrix has {len(coded.matrix)} rows")
            return coded.matrix, coded.column_suffixes
        except (ValueError, TypeError, IndexError, patsy.PatsyError) as error:
            raise FormulaError(
                f"The contrasts of {self.expression.text!r} do not fit its levels, {listing(levels)}: {error}"
            ) from error

    def _missing(self, grid: Grid) -> Array:
        missing = np.zeros((1, 1), bool)
        for name in self.variables:
            missing = missing | grid[name].missing
        return missing

    def _run(self, grid: Grid, occasion: Array, pool: Array) -> Any:
        columns = {name: grid[name].operand(occasion, pool) for name in self.variables}
        return self.expression.evaluate(columns, self._context, self._state)

    def _numbers(self, value: Any, rows: int) -> Array:
        try:
            matrix = np.asarray(np.column_stack(list(value.values())) if isinstance(value, dict) else value, float)
        except (TypeError, ValueError):
            raise FormulaError(f"{self.expression.text!r} must give numbers or the levels of a factor.") from None
        matrix = np.full(rows, matrix) if matrix.ndim == 0 else matrix
        if len(matrix) != rows or matrix.ndim > 2:
            raise FormulaError(f"{self.expression.text!r} gives {len(matrix)} values for {rows} rows.")
        return matrix.reshape(rows, -1)

    def _interpret(self, value: Any, rows: int, chosen: Array, grid: Grid) -> Variable | Array:
        """The chosen rows of an expression's first value, as a factor or as a matrix of numbers."""
        marked = value if isinstance(value, Categorical) else Categorical(value)
        dtype = getattr(marked.data, "dtype", np.dtype(float))
        if marked is not value and not self._grouping and (dtype.kind in "fiu" or self.expression.is_offset):
            matrix = self._numbers(value, rows)
            if isinstance(value, dict) or np.ndim(value) == 2:
                first = int(self.expression.text.startswith("poly("))
                self.suffixes = [
                    f"[{key}]" for key in (value if isinstance(value, dict) else range(first, first + matrix.shape[1]))
                ]
            return matrix[chosen]
        data, self._contrasts = pd.Series(marked.data).iloc[chosen], marked.contrasts
        if marked.levels is not None:
            return Variable(chosen, pd.Index(list(marked.levels))).like(data, self.expression.text)
        levels = pd.Index(list(pd.factorize(data, sort=True)[1]))
        declared = grid[self.variables[0]].levels if len(self.variables) == 1 else None
        if declared is not None and levels.dtype != bool and levels.isin(declared).all():
            levels = declared[declared.isin(levels)]
        elif levels.dtype.kind == "f":
            levels = numeric_levels(levels.to_numpy()).levels
        return Variable(level_codes(data, levels)[None], levels)

    def _repeats_itself(self, grid: Grid, occasion: Array, pool: Array, learnt: Variable | Array) -> bool:
        """Whether a few rows on their own get the values that they had among all rows."""
        few = np.unique(np.linspace(0, len(pool) - 1, 4).astype(int))[:0:-1] if len(pool) > 1 else np.arange(len(pool))
        try:
            value = self._run(grid, occasion[few], pool[few])
            if isinstance(learnt, Variable):
                assert learnt.levels is not None
                data = value.data if isinstance(value, Categorical) else value
                return bool((level_codes(data, learnt.levels) == learnt.values[0, few]).all())
            return np.allclose(self._numbers(value, len(few)), learnt[few], equal_nan=True)
        except FormulaError:
            return False

    def _learn_levels(self, variable: Variable, reads: Array) -> None:
        # A level that the likelihood never reads gets no column. As the reference it would confound all the others.
        assert variable.levels is not None
        used = variable.values[_any_to(reads, variable.values.shape)]
        self._all_levels = variable.levels
        read = np.bincount(used[used >= 0], minlength=len(variable.levels)) > 0
        self.levels = variable.levels if read.all() else variable.levels[read]

    @property
    def unread_levels(self) -> list[Any]:
        if self.levels is None or self._all_levels is None or len(self.levels) == len(self._all_levels):
            return []
        return list(self._all_levels[~self._all_levels.isin(self.levels)])

    def _recode(self, variable: Variable) -> Evaluated:
        if self.levels is None:
            missing = variable.missing
            return Evaluated(
                (np.where(missing, 0.0, variable.values) if missing.any() else variable.values)[None], missing
            )
        variable = numeric_levels(variable.values) if variable.levels is None else variable
        codes = variable.values
        if variable.levels is not self.levels and not self.levels.equals(variable.levels):
            codes = np.append(level_codes(variable.levels, self.levels), -1)[codes]
        return Evaluated(codes, codes < 0)


def _any_to(flags: Array, shape: tuple[int, ...]) -> Array:
    """Flags brought to a shape: combined along its axes of length 1, and repeated along the others."""
    axes = tuple(axis for axis in (0, 1) if shape[axis] == 1)
    return np.broadcast_to(flags.any(axis=axes, keepdims=True), shape)


def _spread(matrix: Array, shape: tuple[int, ...], occasion: Array, pool: Array) -> Evaluated:
    finite = np.isfinite(matrix).all(axis=1)
    values, unknown = np.zeros((matrix.shape[1], *shape)), np.ones(shape, bool)
    values[:, occasion[finite], pool[finite]] = matrix[finite].T
    unknown[occasion[finite], pool[finite]] = False
    return Evaluated(values, unknown)


def describe_cell(grid: Grid, names: list[str], occasion: int, pool: int) -> str:
    cell = np.array([occasion]), np.array([pool])
    return ", ".join(f"{name}={plain(np.asarray(grid[name].at(*cell))[0])!r}" for name in names)
