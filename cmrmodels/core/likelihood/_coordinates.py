"""The coordinates that the optimiser works in.

Columns that other columns span are set aside. The rest are recombined so that a unit step in any direction moves a
typical linear predictor by about 1, whatever the units and the origin of the covariates. One set of tolerances then
serves every model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from cmrmodels._util import Array
from cmrmodels.design import Predictor, at
from cmrmodels.exceptions import ModelError

_SPANNED = 1e-11


@dataclass(frozen=True, eq=False)
class Scaling:
    """One parameter's coefficients are ``to_columns @ z``, with its random effects last in both.

    `rows` are the design rows of the sample `cells`, in the new coordinates, and `leverage` weights them so that
    their cross-product is the identity. Each column of `null` is a combination of coefficients that no cell feels.
    """

    to_columns: Array
    kept: Array
    null: Array
    cells: tuple[Array, Array]
    rows: Array
    leverage: Array
    norms: Array

    @property
    def n_fixed(self) -> int:
        return len(self.kept)

    def project(self, eta: Array) -> Array:
        """The coordinates whose predictor is closest to `eta` at the sample cells."""
        return self.rows.T @ (self.leverage * eta)


def scale(predictor: Predictor) -> Scaling:
    terms, design = predictor.component.terms, predictor.built.design
    random = np.array([terms.blocks[block].random for block in terms.block_of], bool)
    order = _priority(predictor)[: (~random).sum()]
    fixed = design.columns(np.flatnonzero(~random)) if random.any() else design
    row, pool = np.nonzero(predictor.free)
    batch, outlying = max(600, 8 * len(order)), predictor.built.outlying
    # An outlying covariate would set the scale for all the others, and the penalty would hold its predictor back.
    chosen = np.flatnonzero(~at(outlying, row, pool)) if outlying.any() else np.arange(len(pool))
    if sampled := min(len(chosen), batch) < len(pool):
        rng = np.random.default_rng(0)
        chosen = chosen[rng.choice(len(chosen), batch, replace=False)] if len(chosen) > batch else chosen
    while True:
        matrix = fixed.rows(row[chosen], pool[chosen])[:, order]
        norms = np.sqrt((matrix * matrix).sum(axis=0))
        keep, inverse, null = independent_columns(matrix, np.where(norms > 0, norms, 1))
        if not sampled or keep.all():
            break
        # A column that looks spanned in the sample may not be so everywhere. Add the cells that show it.
        combination = np.zeros(design.n_columns)
        combination[order] = null @ rng.uniform(1, 2, null.shape[1])
        felt = np.abs(design.times(combination)[row, pool])
        felt[chosen] = 0
        missed = np.flatnonzero(felt > 1e-7 * (np.abs(matrix) @ np.abs(combination[order])).max(initial=0))
        if not len(missed):
            break
        chosen = np.concatenate([chosen, rng.permutation(missed)[:batch]])
    basis = matrix[:, keep] @ inverse
    leverage = (basis * basis).sum(axis=1)
    whiten = inverse_root((basis.T * leverage) @ basis)
    to_columns = np.zeros((design.n_columns, keep.sum() + random.sum()))
    to_columns[order[keep], : keep.sum()] = inverse @ whiten
    to_columns[random, keep.sum() + np.arange(random.sum())] = 1
    all_null, all_norms = np.zeros((design.n_columns, null.shape[1])), np.ones(design.n_columns)
    all_null[order], all_norms[order] = null, np.where(norms > 0, norms, 1)
    cells = row[chosen], pool[chosen]
    return Scaling(to_columns, np.sort(order[keep]), all_null, cells, basis @ whiten, leverage, all_norms)


def _priority(predictor: Predictor) -> Array:
    """The columns in the order of their claim to stay, so that ``time`` outlasts a covariate that it spans."""
    component = predictor.component
    time_data = set(component.variables("time")) - {"time", "season"}
    rank = [
        2 if block.random else any(f.levels is None or bool(time_data & set(f.variables)) for f, _ in block.factors)
        for block in component.terms.blocks
    ]
    return np.argsort(np.array(rank, int)[component.terms.block_of], kind="stable")


def inverse_root(matrix: Array) -> Array:
    """The upper triangular R for which R Rᵀ is the inverse of a positive definite matrix."""
    if not matrix.size:
        return matrix
    factor, failed = lapack.dpotrf(matrix.T)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lapack.dtrtri(factor)[0]


def independent_columns(matrix: Array, norms: Array) -> tuple[Array, Array, Array]:
    """Which columns are not spanned by earlier ones, a matrix that makes those orthonormal, and the null space."""
    size = matrix.shape[1]
    upper: Any = np.linalg.qr(matrix / norms, mode="r") if matrix.size else np.zeros((0, size))
    keep = np.ones(size, bool)
    if len(upper) == size and (np.abs(np.diag(upper)) > _SPANNED).all():
        return keep, np.linalg.inv(upper) / norms[:, None], np.zeros((size, 0))
    basis, found = np.zeros((size, len(upper))), 0
    for j, column in enumerate(upper.T):
        for _ in range(2):
            column = column - (basis[:found] @ column) @ basis[:found]
        keep[j] = (length := np.linalg.norm(column)) > _SPANNED
        if keep[j]:
            basis[found], found = column / length, found + 1
    reduced = basis[:found] @ upper
    inverse = linalg.solve_triangular(reduced[:, keep], np.eye(found)) if found else np.zeros((0, 0))
    null = np.eye(size)[:, ~keep]
    null[keep] = -inverse @ reduced[:, ~keep]
    null[np.abs(null) < 1e-9] = 0
    return keep, inverse / norms[keep, None], null / norms[:, None]


class Coordinates:
    """All parameters' scalings side by side.

    The columns of each pair in `equal` have one coefficient. The coordinates are then fewer, `embed` takes them to
    those of the scalings, and each parameter's span is all of them.
    """

    def __init__(self, predictors: dict[str, Predictor], equal: Sequence[tuple[int, int]] = ()) -> None:
        self.predictors = predictors
        self.scalings = {name: scale(predictor) for name, predictor in predictors.items()}
        self.spans: dict[str, slice] = {}
        self.columns: dict[str, slice] = {}
        self.size = columns = 0
        for name, scaling in self.scalings.items():
            height, width = scaling.to_columns.shape
            self.spans[name], self.columns[name] = slice(self.size, self.size + width), slice(columns, columns + height)
            self.size, columns = self.size + width, columns + height
        self.to_columns = np.zeros((columns, self.size))
        self.random = np.ones(self.size, bool)
        self.leverage = np.concatenate([scaling.leverage for scaling in self.scalings.values()])
        self.rows = np.zeros((len(self.leverage), self.size))
        self.samples: dict[str, slice] = {}
        top = 0
        for name, scaling in self.scalings.items():
            start = self.spans[name].start
            self.samples[name] = slice(top, top := top + len(scaling.rows))
            self.to_columns[self.columns[name], self.spans[name]] = scaling.to_columns
            self.rows[self.samples[name], start : start + scaling.n_fixed] = scaling.rows
            self.random[start : start + scaling.n_fixed] = False
        self.kept = {name: scaling.to_columns.any(axis=1) for name, scaling in self.scalings.items()}
        self.embed: Array | None = None
        if equal:
            self._share(equal)

    def _share(self, equal: Sequence[tuple[int, int]]) -> None:
        first, second = (self.to_columns[list(own)][:, ~self.random] for own in zip(*equal, strict=True))
        if not (first.any(axis=1) & second.any(axis=1)).all():
            raise ModelError("shared= names a coefficient that other terms span, so it has no value to share.")
        kept = linalg.null_space((first - second) / np.linalg.norm(first - second, axis=1, keepdims=True))
        order = np.argsort(np.r_[np.flatnonzero(~self.random), np.flatnonzero(self.random)])
        self.embed = linalg.block_diag(kept, np.eye(self.random.sum()))[order]
        self.to_columns, self.rows, self.size = (
            self.to_columns @ self.embed,
            self.rows @ self.embed,
            self.embed.shape[1],
        )
        self.random, self.spans = np.arange(self.size) >= kept.shape[1], dict.fromkeys(self.spans, slice(0, self.size))

    def own_columns(self, name: str) -> Array:
        """The matrix that takes the coordinates of a parameter's span to its coefficients."""
        return self.to_columns[self.columns[name], self.spans[name]]

    def project(self, eta: Array) -> Array:
        """The coordinates whose predictors, without offsets, are closest to `eta` at the sample cells."""
        return self.rows.T @ (self.leverage * eta)

    @cached_property
    def offsets(self) -> Array:
        return np.concatenate([at(self.predictors[n].built.offset, *s.cells) for n, s in self.scalings.items()])

    def sample_predictors(self, coefficients: Array) -> Array:
        """The predictors, without offsets, that coefficients give at the sample cells."""
        return np.concatenate(
            [
                self.predictors[n].built.design.rows(*s.cells) @ coefficients[self.columns[n]]
                for n, s in self.scalings.items()
            ]
        )

    def carried(self, z: Array, other: "Coordinates") -> Array:
        """A point in the coordinates of the same model for other data."""
        if other is self:
            return z
        moved = self.project(self.sample_predictors(other.to_columns @ np.where(other.random, 0, z)))
        moved[self.random] = z[other.random]
        return moved

    @cached_property
    def from_columns(self) -> Array:
        """The matrix that takes coefficients to these coordinates."""
        fixed, random = ~self.to_columns[:, self.random].any(axis=1), np.flatnonzero(self.random)
        matrix = np.zeros(self.to_columns.T.shape)
        matrix[:, fixed] = self.rows.T @ (self.leverage[:, None] * self.sample_predictors(np.eye(fixed.size)[:, fixed]))
        matrix[random, np.flatnonzero(~fixed)] = 1
        return matrix

    def gradients(self, name: str, predictor: Predictor, row: Array, column: Array) -> Array:
        """The design rows of some cells, in these coordinates."""
        return predictor.built.design.rows(row, column) @ self.to_columns[self.columns[name]]

    def unspanned(self, name: str, predictor: Predictor) -> Array:
        """Nonzero at the cells whose value rests on a missing covariate or on a column that was set aside."""
        scaling, design = self.scalings[name], predictor.built.design
        doubt = predictor.built.unknown * 1.0
        if scaling.null.size:
            combination = scaling.null @ np.sqrt(np.arange(2, scaling.null.shape[1] + 2))
            felt = design.times(combination)
            bulk = design.magnitudes().times(np.abs(combination))
            doubt = doubt + (np.abs(felt) > 1e-7 * bulk) * (1.5 + np.tanh(felt))
        return doubt if predictor.fixed is None else doubt * np.isnan(predictor.fixed)
