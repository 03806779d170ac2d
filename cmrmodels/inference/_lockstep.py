"""Many replicates of a small model, maximised side by side.

Such a fit spends its time in Python, not in arithmetic. Replicates of an additive family differ only in each pool's
counts, so they can be laid next to one another as if they were more pools, and all take each Newton step at once. The
penalty is that of a single fit. Whatever does not end in a clear maximum is left to a single fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from cmrmodels._util import Array
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.core._newton import FIRST_WEIGHT
from cmrmodels.core._surface import ONSET, Surface
from cmrmodels.core._uncertainty import EXTREME, Uncertainty, basis
from cmrmodels.core.autodiff._curvature import pull_back
from cmrmodels.core.autodiff._traced import Input, Traced, Values, value_of

_LAST_WEIGHT, _TOLERANCE, _STEP, _CREEP = 3e-8, 1e-6, 1e-4, 0.02
# A curvature below the first is flat, one above the second is not, and one between them is in doubt.
_FLAT, _CURVED = 1e-5, 1e-3
# A value that the data press against its boundary ends further out than this. Two that stop halfway may merely share
# the pressure, as when only the product of two probabilities must be 0.
_ARRIVED = 11.0
_LENGTHS = np.array([1, 4, 0.4, 0.1, 0.01])
# Coefficients × cells. Above this, differences of the score cost more than the overhead that they save.
_LARGEST = 2000


class Top(NamedTuple):
    z: Array
    llf: float
    uncertainty: Uncertainty


def _work(likelihood: Likelihood) -> int:
    return likelihood.coordinates.size * likelihood.layout.n_pools * likelihood.layout.source.data.n_occasions


def block_size(likelihood: Likelihood) -> int:
    """How many replicates to fit at once: enough to share the cost of the slowest, few enough for the memory.

    It depends on the model alone, so that no result depends on the number of workers.
    """
    return min(50 * _LARGEST // _work(likelihood), 500)


def applies(likelihood: Likelihood, surface: Surface) -> bool:
    """Whether the model is small and smooth, and its design serves whatever cells a replicate may need."""
    layout, coordinates = likelihood.layout, likelihood.coordinates
    return bool(
        likelihood.pooled
        and likelihood.objective.exact
        and likelihood.size_name is None
        and surface.limits is None
        and not (surface.warped or coordinates.random.any())
        and 0 < _work(likelihood) <= _LARGEST
        and all(p.component.link.open for p in layout.predictors.values())
        and not any(coordinates.unspanned(name, p).any() for name, p in layout.predictors.items())
    )


class Lockstep:
    """`counts` has each of the family's statistics, with replicates × pools as its last two axes."""

    def __init__(self, likelihood: Likelihood, surface: Surface, counts: dict[str, Array]) -> None:
        self._likelihood, self._surface, self._counts = likelihood, surface, counts
        self._pools, coordinates = likelihood.layout.n_pools, likelihood.coordinates
        self._pieces = likelihood.batch(np.arange(self._pools)).pieces
        self._designs = {}
        for name, scenario in self._pieces:
            predictor = likelihood.layout.predictors[name]
            dense = predictor.built.design.pools(predictor.columns(scenario, np.arange(self._pools))).dense()
            self._designs[name, scenario] = np.tensordot(
                coordinates.to_columns[coordinates.columns[name]], dense, (0, 0)
            )

    def _evaluate(self, points: Array, replicates: Array, score: bool) -> tuple[Array, Array]:
        """The log-likelihoods, and if asked the scores, at replicates × points × coordinates."""
        z, pools = points.reshape(-1, points.shape[-1]), self._pools
        counts = {
            name: own[..., replicates, :].repeat(points.shape[1], axis=-2).reshape(*own.shape[:-2], -1)
            for name, own in self._counts.items()
        }
        survey = replace(self._likelihood.pool_survey.pools(np.tile(np.arange(pools), len(z))), statistics=counts)
        tape: list[Traced] = []
        theta: dict[str, Values] = {}
        inputs: list[tuple[Input, Array]] = []
        for (name, scenario), piece in self._pieces.items():
            design = self._designs[name, scenario]
            eta = np.matmul(z, design.transpose(1, 0, 2)).reshape(design.shape[1], -1)
            offset, fixed, used = (
                None if own is None else np.tile(np.broadcast_to(own, design.shape[1:]), len(z))
                for own in (piece.offset, piece.fixed, piece.used)
            )
            eta = eta if offset is None else eta + offset
            if score:
                inputs.append((Input(eta, tape, piece.basis), design))
            real = replace(piece, fixed=fixed, used=used).real(inputs[-1][0] if score else eta)  # type: ignore[arg-type]
            recapture = piece.component.parameter.recapture
            theta |= {recapture: real} if recapture else {}
            theta |= {} if scenario else {name: real}
        output = self._likelihood._log_probability(survey, [theta])
        scores = np.zeros(z.shape)
        if score:
            pull_back(output, np.ones(len(z) * pools))
            for node, design in (pair for pair in inputs if pair[0].adjoint is not None):
                adjoint = node.adjoint.reshape(-1, len(z), pools).transpose(1, 0, 2).reshape(len(z), -1)  # type: ignore[union-attr]
                scores += adjoint @ design.reshape(len(design), -1).T
            tape.clear()
        return value_of(output).reshape(*points.shape[:2], pools).sum(axis=2), scores.reshape(points.shape)

    def _derivatives(self, z: Array, replicates: Array) -> tuple[Array, Array, Array]:
        size = z.shape[1]
        steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        values, scores = self._evaluate(z[:, None] + steps, replicates, score=True)
        bend = (scores[:, 1 : size + 1] - scores[:, size + 1 :]) / (2 * _STEP)
        return values[:, 0], scores[:, 0], -(bend + bend.transpose(0, 2, 1)) / 2

    def _penalty(self, z: Array) -> Array:
        away = z @ self._surface.rows.T - self._surface.centre
        return -(np.logaddexp(0, away - ONSET) + np.logaddexp(0, -away - ONSET)) @ self._surface.leverage

    def _penalty_derivatives(self, z: Array) -> tuple[Array, Array]:
        rows, leverage = self._surface.rows, self._surface.leverage
        away = z @ rows.T - self._surface.centre
        up, down = special.expit(away - ONSET), special.expit(-away - ONSET)
        bend = leverage * (up * (1 - up) + down * (1 - down))
        return (leverage * (down - up)) @ rows, (rows.T * bend[:, None]) @ rows

    def maximise(self, start: Array) -> list[Top | None]:
        """Each replicate's maximum, or None where there is any doubt."""
        count = next(iter(self._counts.values())).shape[-2]
        found: list[Top | None] = [None] * count
        active, z, weight = np.arange(count), np.tile(start, (count, 1)), np.full(count, FIRST_WEIGHT)
        moved = np.full(count, np.inf)
        for _ in range(40):
            with np.errstate(all="ignore"):
                llf, score, information = self._derivatives(z, active)
            force, bend = self._penalty_derivatives(z)
            slope = np.abs(score + weight[:, None] * force).max(axis=1)
            sound = np.isfinite(llf + information.sum(axis=(1, 2)) + slope)
            done = sound & (weight <= _LAST_WEIGHT) & (slope < _TOLERANCE)
            for at, values, vectors in zip(np.flatnonzero(done), *np.linalg.eigh(information[done]), strict=True):
                found[active[at]] = self._conclude(z[at], llf[at], values, vectors)
            # Along a curved ridge the penalty keeps a replicate creeping, and its slope never quite settles.
            weight = np.where((slope < weight) | (moved < _CREEP), np.maximum(weight / 100, _LAST_WEIGHT), weight)
            going = sound & ~done
            if not going.any():
                break
            gradient, information = score + weight[:, None] * force, information + weight[:, None, None] * bend
            active, weight, before = active[going], weight[going], z[going]
            z = self._step(before, active, weight, gradient[going], information[going])
            moved = np.abs(z - before).max(axis=1)
        return found

    def _step(self, z: Array, active: Array, weight: Array, gradient: Array, information: Array) -> Array:
        values, vectors = np.linalg.eigh(information)
        slopes, values = (gradient[:, None] @ vectors)[:, 0], np.abs(values)
        lengths = slopes / np.maximum(np.maximum(values, np.abs(slopes)), 1e-300)
        # Along a ridge both the slope and the curvature are noise, and their ratio means nothing.
        quiet = np.maximum(0.1 * weight, _TOLERANCE / 10)[:, None]
        lengths[(np.abs(slopes) < quiet) & (values < 10 * quiet)] = 0
        step = (vectors @ lengths[..., None])[..., 0]
        step /= np.maximum(np.abs(step @ self._surface.rows.T).max(axis=1) / 2, 1)[:, None]
        points = z[:, None] + _LENGTHS[:, None] * step[:, None]
        with np.errstate(all="ignore"):
            merit = self._evaluate(points, active, score=False)[0] + weight[:, None] * self._penalty(points)
        # The long step hurries a parameter to its boundary. Newton's own wins unless it is worse beyond rounding.
        merit = np.where(np.isfinite(merit), merit, -np.inf) + 1e-9 * (_LENGTHS == 1)
        return points[np.arange(len(z)), merit.argmax(axis=1)]

    def _conclude(self, z: Array, llf: float, values: Array, vectors: Array) -> Top | None:
        curved, nothing = values > _CURVED, np.zeros((len(z), 0))
        if (np.abs(values[~curved]) > _FLAT).any() or (self._likelihood.family.multimodal and not curved.all()):
            return None
        flat = free = vectors[:, ~curved]
        away = np.abs(self._surface.rows @ z - self._surface.centre)
        extreme = away > EXTREME
        if flat.size and (extreme & (away < _ARRIVED)).sum() > 1:
            return None
        if flat.size and extreme.any():
            # The penalty keeps a ridge in the interior, so a flat direction that moves an extreme cell is a boundary.
            moves = self._surface.rows[extreme] @ flat
            outwards = basis(moves[np.abs(moves).max(axis=1) > 1e-2].T, 1e-2)
            free = flat @ np.linalg.svd(outwards)[0][:, outwards.shape[1] :] if outwards.size else flat
        return Top(
            z, float(llf), Uncertainty(vectors[:, curved] / np.sqrt(values[curved]), flat, free, nothing, nothing, z)
        )
