"""The replicates of a bootstrap: new data, their fit, and that fit in the coordinates of the original model."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._coordinates import Coordinates
from cmrmodels.core._estimate import estimate, maximise
from cmrmodels.core._laplace import RandomEffects
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.core._results import Results
from cmrmodels.core._simulate import Simulator
from cmrmodels.core._uncertainty import BOUNDARY, INESTIMABLE, Uncertainty, basis
from cmrmodels.data import Histories
from cmrmodels.data._encounters import Encounters
from cmrmodels.data._rows import group_rows
from cmrmodels.data._sample import Sample
from cmrmodels.exceptions import ModelError
from cmrmodels.inference import _lockstep
from cmrmodels.inference._parallel import Failure, attempt, run_tasks
from cmrmodels.inference._replicates import MAXITER, NOT_CONVERGED, Streams, warm_start


@dataclass(frozen=True, eq=False)
class Replicate:
    """`z_sizes` is `z`, but with any N made to refer to the original number seen."""

    z: Array
    z_sizes: Array
    llf: float
    uncertainty: Uncertainty
    random_sd: Array


class Resampler:
    def __init__(self, results: Results, parametric: bool, streams: Streams) -> None:
        self.results, self.parametric, self.streams = results, parametric, streams
        self.likelihood = results.model._likelihood

    def run(self, n: int, n_jobs: int) -> list[Replicate | Failure]:
        if not _lockstep.applies(self.likelihood, self.results.model._surface):
            return run_tasks(self.one, range(n), n_jobs=n_jobs, label="Bootstrap")
        size = _lockstep.block_size(self.likelihood)
        blocks = [range(start, min(start + size, n)) for start in range(0, n, size)]
        found = run_tasks(self.block, blocks, n_jobs=n_jobs, label="Bootstrap", sizes=list(map(len, blocks)))
        return [
            each
            for own, block in zip(found, blocks, strict=True)
            for each in ([own] * len(block) if isinstance(own, Failure) else own)
        ]

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.likelihood, self.results._estimate.z)

    @cached_property
    def _strata(self) -> list[Array]:
        """Where rows are releases, whose numbers are part of the design, each release is resampled on its own."""
        layout, data = self.likelihood.layout, self.likelihood.layout.source.data
        if isinstance(data, Histories) and not data._is_marray:
            return [np.flatnonzero(data._freq)]
        factors = [layout.pool_of] if data._is_marray else []
        codes = group_rows([layout.windows.first, *factors], len(data))[0]
        return [
            rows for code in range(codes.max() + 1) if len(rows := np.flatnonzero((codes == code) & (data._freq > 0)))
        ]

    def _frequencies(self, rng: np.random.Generator) -> Array:
        given = self.likelihood.layout.source.data._freq
        freq = np.zeros_like(given)
        for rows in self._strata:
            freq[rows] = rng.multinomial(given[rows].sum(), given[rows] / given[rows].sum())
        return freq

    def draw(self, rng: np.random.Generator) -> tuple[Encounters, Array]:
        """New data, and the coordinates that they come from."""
        z = self.results._estimate.z
        if not self.parametric:
            data = copy.copy(self.likelihood.layout.source.data)
            data._freq = self._frequencies(rng)
            return data._take(np.flatnonzero(data._freq)), z
        if self.results._estimate.variances is None:
            return self._simulator.draw(rng), z
        # With the predicted effects kept, a covariate of their levels would seem far better known than it is.
        sd, z = np.exp(self.results._estimate.variances.log_variance / 2), z.copy()
        z[self.likelihood.coordinates.random] = rng.normal(0, sd[RandomEffects.of(self.likelihood).term_of])
        return Simulator(self.likelihood, z).draw(rng), z

    def one(self, number: int) -> Replicate:
        results, rng = self.results, self.streams[number]
        data, truth = self.draw(rng)
        model = results.model._with_data(data)
        arguments = model._likelihood, model._surface, warm_start(results, model), MAXITER, None
        if results._estimate.variances is None:
            top = maximise(*arguments).best
            z, llf, converged, sd = top.z, top.value, top.converged, np.zeros(0)
            uncertainty = Uncertainty.at(model._surface, top)
        else:
            fit = estimate(*arguments)
            assert fit.variances is not None
            z, llf, converged, uncertainty = fit.z, fit.llf, fit.converged, fit.uncertainty
            status, sd = fit.variances.status, np.exp(fit.variances.log_variance / 2)
            sd = np.select([status == BOUNDARY, status == INESTIMABLE], [0, np.nan], sd)
        if not converged:
            raise ModelError(NOT_CONVERGED)
        own = model._likelihood.coordinates
        back = self._from_columns @ own.to_columns
        # What the replicate has no cell for, such as a level that was not drawn, is as free as a ridge.
        unseen = self._from_columns @ _null_columns(own)
        unseen = unseen[:, np.abs(unseen).max(axis=0, initial=0) > 1e-7]
        flat, free = (
            basis(np.hstack([back @ _substantial(part), unseen])) for part in (uncertainty.flat, uncertainty.free)
        )
        # A random effect keeps its own prediction, with the replicate's error in predicting its own effect.
        home = back @ z + results._estimate.z - truth
        sizes = home if self.likelihood.size_name is None else self._sizes(model._likelihood, z, back, home, rng)
        return Replicate(home, sizes, float(llf), self._at_home(back @ uncertainty.root, flat, free), sd)

    def _at_home(self, root: Array, flat: Array, free: Array) -> Uncertainty:
        return replace(self.results._estimate.uncertainty, root=root, flat=flat, free=free, pinned=flat[:, :0])

    @cached_property
    def _from_columns(self) -> Array:
        """The matrix that takes coefficients to the original model's coordinates."""
        coordinates = self.likelihood.coordinates
        random = coordinates.to_columns[:, coordinates.random].T
        rows = coordinates.sample_predictors(np.diag(1.0 - random.sum(axis=0)))
        matrix = coordinates.rows.T @ (coordinates.leverage[:, None] * rows)
        matrix[coordinates.random] = random
        return matrix

    def _sizes(self, replicate: Likelihood, z: Array, back: Array, home: Array, rng: np.random.Generator) -> Array:
        """The number unseen, as the replicate's ratio of unseen to seen implies it for the original number seen.

        For a known chance p of being seen, that number has the variance n (1 − p) / p², which is drawn here. It is
        what the number seen would have added to the estimate, had it been free to vary.
        """
        likelihood, coordinates = self.likelihood, self.likelihood.coordinates
        own, log_seen = coordinates.samples[str(likelihood.size_name)], _log_seen(likelihood)
        moved = home - back @ replicate.coordinates.project(_log_seen(replicate)) + coordinates.project(log_seen)
        seen = np.exp(log_seen[own])
        unseen = np.exp(np.clip((coordinates.rows @ moved + coordinates.offsets())[own], -30, 30))
        drawn, shift = rng.gamma(unseen * seen / (seen + unseen), (seen + unseen) / seen), np.zeros(len(log_seen))
        each = coordinates.scalings[str(likelihood.size_name)].n_fixed == len(seen)
        shift[own] = np.log(np.maximum(drawn / unseen if each else drawn.sum() / unseen.sum(), 1e-12))
        return moved + coordinates.project(shift)

    def block(self, numbers: range) -> list[Replicate | Failure]:
        model, streams = self.results.model, [self.streams[number] for number in numbers]
        counts = self._simulated_counts(streams) if self.parametric else self._resampled_counts(streams)
        tops = _lockstep.Lockstep(self.likelihood, model._surface, counts).maximise(warm_start(self.results, model))
        return [
            attempt(self.one, number)
            if top is None
            else Replicate(
                top.z,
                top.z,
                top.llf,
                self._at_home(top.uncertainty.root, top.uncertainty.flat, top.uncertainty.free),
                np.zeros(0),
            )
            for number, top in zip(numbers, tops, strict=True)
        ]

    def _simulated_counts(self, streams: list[np.random.Generator]) -> dict[str, Array]:
        layout = self.likelihood.layout
        pools = np.repeat(layout.pool_of, layout.source.data._freq)
        samples, cells, weights = [], [], []
        for number, rng in enumerate(streams):
            data = self._simulator.draw(rng)
            codes, rows = group_rows([2 * data._codes + data._removed, pools], len(pools))
            samples.append((data._patterns[data._codes[rows]], data._removed[rows]))
            cells.append(number * layout.n_pools + pools[rows])
            weights.append(np.bincount(codes))
        symbols, removed = (np.concatenate(part) for part in zip(*samples, strict=True))
        sample: Sample = replace(self.likelihood.histories, symbols=np.ascontiguousarray(symbols.T), removed=removed)
        gather = partial(_gather, np.concatenate(cells), np.concatenate(weights), (len(streams), layout.n_pools))
        return {name: gather(values) for name, values in self.likelihood.describe(sample).statistics.items()}

    def _resampled_counts(self, streams: list[np.random.Generator]) -> dict[str, Array]:
        likelihood, pools = self.likelihood, self.likelihood.layout.n_pools
        case_of, rows = group_rows([likelihood.layout.pool_of, likelihood.history_of], len(likelihood.history_of))
        weights = np.concatenate([np.bincount(case_of, self._frequencies(rng)) for rng in streams])
        cells = (pools * np.arange(len(streams))[:, None] + likelihood.layout.pool_of[rows]).ravel()
        histories = np.tile(likelihood.history_of[rows], len(streams))
        gather = partial(_gather, cells, weights, (len(streams), pools))
        return {name: gather(values[..., histories]) for name, values in likelihood.survey.statistics.items()}


def _gather(cells: Array, weights: Array, shape: tuple[int, int], values: Array) -> Array:
    """Weighted sums along the last axis, into replicates × pools."""
    sums = [np.bincount(cells, weights * row, shape[0] * shape[1]) for row in values.reshape(-1, len(cells))]
    return np.reshape(sums, values.shape[:-1] + shape)


def _substantial(directions: Array) -> Array:
    """Without the rounding noise that a variance of 0 leaves: it is a flat direction, but moves no coefficient."""
    if not directions.size:
        return directions
    vectors, lengths, _ = np.linalg.svd(directions, full_matrices=False)
    return vectors[:, lengths > 1e-3]


def _null_columns(coordinates: Coordinates) -> Array:
    """The combinations of coefficients that no cell feels."""
    parts: list[Any] = []
    for name, scaling in coordinates.scalings.items():
        parts.append(np.zeros((len(coordinates.to_columns), scaling.null.shape[1])))
        parts[-1][coordinates.columns[name]] = scaling.null
    return np.hstack(parts)


def _log_seen(likelihood: Likelihood) -> Array:
    """Over all sample cells: the logarithm of the number seen at those of N, and 0 elsewhere."""
    coordinates, name = likelihood.coordinates, str(likelihood.size_name)
    occasion, pool = coordinates.scalings[name].cells
    found = np.zeros(len(coordinates.rows))
    found[coordinates.samples[name]] = np.log(
        np.maximum(likelihood.seen_by_group[occasion, likelihood.groups[0][pool]], 1)
    )
    return found
