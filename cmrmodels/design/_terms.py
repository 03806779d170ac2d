"""A parameter's terms: which columns they have, and their design on any grid."""

import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, plain
from cmrmodels.design._expression import Expression
from cmrmodels.design._factors import Evaluated, Factor, describe_cell
from cmrmodels.design._formula import Formula, RandomTerm, Term, term_name
from cmrmodels.design._grouped import GroupedDesign
from cmrmodels.design._matrix import MANY_LEVELS, Design
from cmrmodels.design._variables import Grid, take_rows
from cmrmodels.exceptions import FormulaError, ModelError

# Beyond this the Hessian alone takes minutes for each step.
MOST_COLUMNS = 5000
# A value is outlying if it is this many robust standard deviations from the median, and if its square is this share
# of the number of values. It can then make a local maximum of its own.
_OUTLYING, _LEVERAGE = 6.0, 0.05


@dataclass(frozen=True)
class Block:
    """Columns that are a product of factors, each coded in full (True) or by its contrasts (False)."""

    term: str
    factors: tuple[tuple[Factor, bool], ...]
    random: bool = False

    @staticmethod
    def levels_of(factor: Factor) -> int:
        return 0 if factor.levels is None else len(factor.levels)

    def width(self, factors: Any = None) -> int:
        return math.prod(
            len(factor.suffixes) if factor.levels is None else max(len(factor.levels) - (not full), 0)
            for factor, full in (self.factors if factors is None else factors)
        )


@dataclass(frozen=True, eq=False)
class RandomColumns:
    """The columns of a random term, as levels × effects. `of_units` are its factors that are constant in a pool."""

    term: RandomTerm
    columns: Array
    effects: list[str]
    levels: pd.DataFrame
    of_units: list[str]


@dataclass(frozen=True)
class Built:
    """A design, its offset, and the cells where a covariate has no usable value and the design is arbitrary.

    At the `outlying` cells a number is far from all the others.
    """

    design: Design | GroupedDesign
    offset: Array
    unknown: Array
    outlying: Array


class Terms:
    """The columns of one parameter's formula. `learn` must see the data before `build` is used."""

    def __init__(
        self, name: str, formula: Formula, is_variable: Callable[[str], bool], context: Mapping[str, Any]
    ) -> None:
        self.name, self.formula = name, formula
        self.factors: dict[tuple[Expression, bool], Factor] = {}
        groups, effects = (
            [own.group for own in formula.with_levels],
            [t for own in formula.with_levels for t in own.effects],
        )
        for terms, grouping in (([*formula.terms, formula.offsets, *effects], False), (groups, True)):
            for expression in itertools.chain(*terms):
                variables = expression.variables(is_variable, context)
                self.factors.setdefault((expression, grouping), Factor(expression, variables, context, grouping))
        self.variables = list(dict.fromkeys(name for factor in self.factors.values() for name in factor.variables))
        self.blocks: list[Block] = []
        self.random: list[RandomColumns] = []
        # A factor of units with so many levels that they share their channels.
        self._large: Factor | None = None
        self.names: list[str] = []
        self.block_of: Array = np.zeros(0, int)
        self._kept: Array | None = None
        self._codings: dict[tuple[Factor, bool], tuple[Array | None, list[str]]] = {}

    def learn(self, grid: Grid, reads: Array, weights: Array, steps: dict[str, Array], modelled: Array) -> Built:
        """Find the levels, the transforms and the columns, and return the design of the data.

        `steps` has each row's place in time for the variables of time, where other axes repeat them. A column that is
        0 in all the `modelled` rows, such as that of moving from a state to itself, does not exist.
        """
        values = {factor: _learn(factor, grid, reads, weights, steps) for factor in self.factors.values()}
        for factor, own in values.items():
            if own.unknown.any() and (bad := own.unknown & reads).any():
                where = describe_cell(grid, factor.variables, *np.argwhere(bad)[0])
                raise FormulaError(
                    f"In the formula for {self.name}, {factor.expression.text!r} is not finite at {where}."
                )
        spanned: set[tuple[frozenset[Factor], frozenset[Factor]]] = set()
        for term in self.formula.terms:
            self.blocks += self._code(term, spanned)
        owners = self._add_random_blocks(values, modelled)
        self._check_size(values, reads.shape)
        for block in self.blocks:
            for factor, full in block.factors:
                if factor is self._large:
                    coding: tuple[Array | None, list[str]] = None, [f"[{plain(level)}]" for level in factor.levels]  # type: ignore[union-attr]
                else:
                    coding = (None, factor.suffixes) if factor.levels is None else factor.coding(full)
                self._codings[factor, full] = coding
        labels = [self._labels(block.factors) for block in self.blocks]
        self.names = list(itertools.chain(*labels))
        self.block_of = np.repeat(np.arange(len(labels)), [len(own) for own in labels])
        if not modelled.all():
            time = self._design(self.blocks, values, reads.shape).time
            self._kept = np.flatnonzero(
                time[modelled].any(axis=0) | np.array([b.random for b in self.blocks], bool)[self.block_of]
            )
            self.names, self.block_of = [self.names[column] for column in self._kept], self.block_of[self._kept]
        self.random = [self._random_columns(term, numbers, values) for term, numbers in owners.items()]
        return self._assemble(values, reads.shape)

    def _labels(self, factors: Sequence[tuple[Factor, bool]]) -> list[str]:
        parts = ([f.expression.text + suffix for suffix in self._codings[f, full][1]] for f, full in reversed(factors))
        return [":".join(reversed(own)) or "Intercept" for own in itertools.product(*parts)]

    def _add_random_blocks(self, values: dict[Factor, Evaluated], modelled: Array) -> dict[RandomTerm, range]:
        """Add a block for each effect of each random term, and return each term's blocks."""
        owners = {}
        for term in self.formula.with_levels:
            group, first = tuple((self.factors[e, True], True) for e in term.group), len(self.blocks)
            spanned: set[tuple[frozenset[Factor], frozenset[Factor]]] = set()
            for block in (block for effect in term.effects for block in self._code(effect, spanned)):
                self.blocks.append(Block(term_name(term.group), (*block.factors, *group), random=True))
            owners[term] = range(first, len(self.blocks))
        grouping = [f for (_, random), f in self.factors.items() if random and _of_units(values[f]) and modelled.all()]
        largest = max(grouping, key=Block.levels_of, default=None)
        self._large = largest if largest is not None and Block.levels_of(largest) > MANY_LEVELS else None
        return owners

    def _random_columns(self, term: RandomTerm, numbers: range, values: dict[Factor, Evaluated]) -> RandomColumns:
        group = [self.factors[e, True] for e in term.group]
        # As in a block, the first factor changes fastest.
        index = pd.MultiIndex.from_product([f.levels for f in group[::-1]], names=[e.text for e in term.group[::-1]])
        columns = np.hstack([np.flatnonzero(self.block_of == number).reshape(len(index), -1) for number in numbers])
        effects = [name for number in numbers for name in self._labels(self.blocks[number].factors[: -len(group)])]
        of_units = [f.expression.text for f in group if _of_units(values[f])]
        return RandomColumns(term, columns, effects, index.to_frame(index=False).iloc[:, ::-1], of_units)

    def build(self, grid: Grid, shape: tuple[int, ...]) -> Built:
        """The design on another grid. A random effect whose factor is not in the grid is set to 0."""
        absent = Evaluated(np.full((1, 1), -1), np.zeros((1, 1), bool))
        values = {f: f.evaluate(grid) if set(f.variables) <= grid.keys() else absent for f in self.factors.values()}
        return self._assemble(values, shape)

    @property
    def only_random(self) -> set[str]:
        """The variables that only random effects use."""
        fixed = {name for (_, random), factor in self.factors.items() if not random for name in factor.variables}
        return set(self.variables) - fixed

    def _code(self, term: Term, spanned: set[tuple[frozenset[Factor], frozenset[Factor]]]) -> list[Block]:
        """Columns that span a term and nothing that the earlier terms span already.

        A product of factors spans the interactions of every subset of them. The subsets that are still missing get
        contrasts, and where a subset is missing both with and without a factor, that factor is coded in full.
        """
        factors = [self.factors[expression, False] for expression in term]
        numeric = frozenset(factor for factor in factors if factor.levels is None)
        categorical = [factor for factor in factors if factor.levels is not None]
        missing: list[dict[Factor, bool]] = []
        for size in range(len(categorical) + 1):
            for subset in itertools.combinations(categorical, size):
                if (numeric, frozenset(subset)) not in spanned:
                    spanned.add((numeric, frozenset(subset)))
                    missing.append(dict.fromkeys(subset, False))
        while pair := next(
            (
                (short, long)
                for short, long in itertools.combinations(missing, 2)
                if len(long) == len(short) + 1
                and short.items() <= long.items()
                and not long[(long.keys() - short).pop()]
            ),
            None,
        ):
            short, long = pair
            long[(long.keys() - short).pop()] = True
            missing.remove(short)
        return [
            Block(term_name(term), tuple((f, coded.get(f, True)) for f in factors if f in numeric or f in coded))
            for coded in missing
        ]

    def _check_size(self, values: dict[Factor, Evaluated], shape: tuple[int, ...]) -> None:
        if not self.blocks:
            return
        widest = max(self.blocks, key=Block.width)
        if (columns := sum(block.width() for block in self.blocks)) > MOST_COLUMNS:
            raise ModelError(
                f"The formula for {self.name} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. The term "
                f"{widest.term!r} makes {widest.width():,} of them. Is a number being read as a factor? "
                "Otherwise merge its levels or leave it out."
            )
        parts = {
            block: [(f, full) for f, full in block.factors if values[f].unknown.shape[1] > 1 and f is not self._large]
            for block in self.blocks
        }
        changing = any(len(values[f].unknown) > 1 for part in parts.values() for f, _ in part)
        channels = {tuple(part): block for block, part in parts.items()}
        size = 8 * sum(block.width(part) for part, block in channels.items()) * shape[1] * (shape[0] if changing else 1)
        # The design is held twice over, and the fit needs room beside it.
        if size > _memory() / 4:
            widest = max(self.blocks, key=lambda block: block.width(parts[block]))
            raise ModelError(
                f"The design for {self.name} would take {size / 1e9:,.0f} GB, too much for this machine's "
                f"{_memory() / 1e9:,.0f} GB. The term {widest.term!r} has {widest.width(parts[widest]):,} columns that "
                f"differ between the {shape[1]:,} distinct units. Use fewer levels, or round the continuous covariates "
                "so that units can be pooled."
            )

    def _design(self, blocks: list[Block], values: dict[Factor, Evaluated], shape: tuple[int, ...]) -> Design:
        occasions, pools = shape
        channels: dict[tuple[tuple[Factor, bool], ...], tuple[int, Array]] = {}
        time, channel_of = [np.zeros((0, occasions))], [np.zeros(0, int)]
        for block in blocks:
            # A column is numbered with its first factor changing fastest.
            own_time, channel, stride = np.ones((1, occasions)), np.zeros(1, int), 1
            part = tuple((f, full) for f, full in block.factors if values[f].unknown.shape[1] > 1)
            for factor, full in block.factors:
                width = len(self._codings[factor, full][1])
                if (factor, full) in part:
                    channel = (np.arange(width)[:, None] * stride + channel).ravel()
                    own_time, stride = np.tile(own_time, (width, 1)), stride * width
                else:
                    own_time = (self._columns(values, factor, full)[:, None, :, 0] * own_time).reshape(-1, occasions)
                    channel = np.tile(channel, width)
            if part not in channels:
                product: Array = np.ones((1, 1, 1))
                for factor, full in part:
                    product = self._columns(values, factor, full)[:, None] * product
                    product = product.reshape(len(product) * product.shape[1], *product.shape[2:])
                channels[part] = (sum(len(array) for _, array in channels.values()), product)
            time.append(own_time)
            channel_of.append(channels[part][0] + channel)
        depth = max((array.shape[1] for _, array in channels.values()), default=1)
        stacked = np.empty((depth, sum(len(array) for _, array in channels.values()), pools))
        for start, array in channels.values():
            stacked[:, start : start + len(array)] = array.transpose(1, 0, 2)
        return Design(np.concatenate(time).T, stacked, np.concatenate(channel_of))

    def _grouped(self, large: Factor, values: dict[Factor, Evaluated], shape: tuple[int, ...]) -> GroupedDesign:
        blocks, shared, owner, start = [], [], [], 0
        for block in self.blocks:
            blocks.append(replace(block, factors=tuple(pair for pair in block.factors if pair[0] is not large)))
            place = next((n for n, (factor, _) in enumerate(block.factors) if factor is large), None)
            stride, levels = block.width(block.factors[:place]), 1 if place is None else Block.levels_of(large)
            outer, level, inner = np.indices((blocks[-1].width() // max(stride, 1), levels, stride)).reshape(3, -1)
            shared.append(start + outer * stride + inner)
            owner.append(level - (place is None))
            start += blocks[-1].width()
        level = np.broadcast_to(values[large].values[0], shape[1])
        return GroupedDesign(self._design(blocks, values, shape), np.concatenate(shared), np.concatenate(owner), level)

    def _assemble(self, values: dict[Factor, Evaluated], shape: tuple[int, ...]) -> Built:
        offset, unknown = np.zeros((1, 1)), np.zeros((1, 1), bool)
        for expression in self.formula.offsets:
            offset = offset + values[self.factors[expression, False]].values.sum(axis=0)
        for own in values.values():
            unknown = unknown | own.unknown if own.unknown.any() else unknown
        numbers = (own for f, own in values.items() if f.levels is None and not f.expression.is_offset)
        outlying = reduce(np.logical_or, map(_outlying, numbers), np.zeros((1, 1), bool))
        design = (
            self._design(self.blocks, values, shape)
            if self._large is None
            else self._grouped(self._large, values, shape)
        )
        return Built(design if self._kept is None else design.columns(self._kept), offset, unknown, outlying)

    def _columns(self, values: dict[Factor, Evaluated], factor: Factor, full: bool) -> Array:
        matrix = self._codings[factor, full][0]
        if matrix is None:
            return values[factor].values
        return np.concatenate([matrix, np.zeros((1, matrix.shape[1]))]).T[:, values[factor].values]


def _learn(factor: Factor, grid: Grid, reads: Array, weights: Array, steps: dict[str, Array]) -> Evaluated:
    """A transform of time meets each occasion once, however many rows it has."""
    if not factor.variables or not set(factor.variables) <= steps.keys():
        return factor.learn(grid, reads, weights)
    step = steps[factor.variables[0]]
    once = np.unique(step, return_index=True)[1]
    read = np.bincount(step, reads.any(axis=1))[:, None] > 0
    own = {name: grid[name].having(take_rows(grid[name].values, once)) for name in factor.variables}
    found = factor.learn(own, read, weights)
    return Evaluated(take_rows(found.values, step), take_rows(found.unknown, step))


def _of_units(factor: Evaluated) -> bool:
    return len(factor.values) == 1 and factor.values.size > 1


def _outlying(factor: Evaluated) -> Array:
    values, nowhere = factor.values[0], np.zeros((1, 1), bool)
    if len(factor.values) > 1 or values.size < 5:
        return nowhere
    every = slice(None, None, values.size // 1000 | 1)
    if len(some := np.sort(values.flat[every][~factor.unknown.flat[every]])) < 5:
        return nowhere
    low, middle, high = some[[len(some) // 4, len(some) // 2, 3 * len(some) // 4]]
    reach = (high - low) / 1.35 * max(_OUTLYING, math.sqrt(_LEVERAGE * values.size))
    if not reach or max(values.max() - middle, middle - values.min()) <= reach:
        return nowhere
    return (np.abs(values - middle) > reach) & ~factor.unknown


def _memory() -> float:
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return 16e9
