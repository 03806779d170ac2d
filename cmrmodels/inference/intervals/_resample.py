"""The replicates of a bootstrap: new data, their fit, and that fit in the coordinates of the original model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from cmrmodels._util import Array
from cmrmodels.core.estimability import Uncertainty, basis
from cmrmodels.core.likelihood import Likelihood, Simulator
from cmrmodels.core.model import Fit
from cmrmodels.data import Contents, group_rows
from cmrmodels.inference.replicates import Streams, refit


@dataclass(frozen=True, eq=False)
class Replicate:
    """`z_sizes` is `z`, but with any N made to refer to the original number seen."""

    z: Array
    z_sizes: Array
    llf: float
    uncertainty: Uncertainty
    random_sd: Array


class Resampler:
    def __init__(self, fit: Fit, parametric: bool, streams: Streams) -> None:
        fit.likelihood.data.need_whole_units("The bootstrap")
        self.fit, self.likelihood, self.parametric, self.streams = fit, fit.likelihood, parametric, streams

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.likelihood, self.fit.z)

    @cached_property
    def _keeps_design(self) -> bool:
        """Whether replicates differ only in each pool's sums, and the design serves whatever cells those may need."""
        likelihood, predictors = self.likelihood, self.likelihood.layout.predictors
        simple = likelihood.pooled and likelihood.family.additive
        simple = simple and likelihood.size_name is None and self.fit.estimate.variances is None
        return simple and not any(likelihood.coordinates.unspanned(name, own).any() for name, own in predictors.items())

    @cached_property
    def _strata(self) -> list[Array]:
        """Where rows are releases, whose numbers are part of the design, each release is resampled on its own."""
        layout, data = self.likelihood.layout, self.likelihood.data
        if data.kind not in ("marray", "recoveries"):
            return [np.flatnonzero(data.freq)]
        factors = [layout.pool_of] if data.is_marray else []
        codes = group_rows([layout.windows.first, *factors], len(data))[0]
        return [
            rows for code in range(codes.max() + 1) if len(rows := np.flatnonzero((codes == code) & (data.freq > 0)))
        ]

    def _frequencies(self, rng: np.random.Generator) -> Array:
        given = self.likelihood.data.freq
        if self.likelihood.density_name is not None:
            # The number of units is an observation too.
            return rng.poisson(given)
        freq = np.zeros_like(given)
        for rows in self._strata:
            freq[rows] = rng.multinomial(given[rows].sum(), given[rows] / given[rows].sum())
        return freq

    def data(self, z: Array, rng: np.random.Generator) -> Contents:
        if self.parametric:
            return (self._simulator if self.fit.estimate.variances is None else Simulator(self.likelihood, z)).draw(rng)
        data = replace(self.likelihood.data, freq=self._frequencies(rng))
        return data.take(np.flatnonzero(data.freq))

    def _sums(self, rng: np.random.Generator) -> dict[str, Array]:
        """Each pool's statistics in the data that `data` would draw."""
        likelihood, size = self.likelihood, self.likelihood.layout.n_pools
        if self.parametric:
            sample, pools = self._simulator.histories(rng)
            each, weights = likelihood.describe(sample), np.ones(len(pools))
        else:
            each, weights = likelihood.by_history.pools(likelihood.history_of), self._frequencies(rng)
            pools = likelihood.layout.pool_of
        gather = (
            (pools[:, None] == np.arange(size)) * weights[:, None]
            if size < 50
            else sparse.csr_array((weights, (np.arange(len(pools)), pools)), (len(pools), size))
        )
        return {
            name: (own.reshape(-1, len(pools)) @ gather).reshape(*own.shape[:-1], size)
            for name, own in each.statistics.items()
        }

    def one(self, number: int) -> Replicate:
        likelihood, truth = self.likelihood, self.fit.with_new_effects(rng := self.streams[number])
        replicate = (
            likelihood.with_sums(self._sums(rng)) if self._keeps_design else likelihood.with_data(self.data(truth, rng))
        )
        found, own, from_columns = (
            refit(self.fit, replicate),
            replicate.coordinates,
            self.likelihood.coordinates.from_columns,
        )
        back, uncertainty = from_columns @ own.to_columns, found.uncertainty
        # What the replicate has no cell for, such as a level that was not drawn, is as free as a ridge.
        unseen = from_columns @ linalg.block_diag(*(scaling.null for scaling in own.scalings.values()))
        unseen = unseen[:, np.abs(unseen).max(axis=0, initial=0) > 1e-7]
        flat, free = (
            basis(np.hstack([back @ _substantial(part), unseen])) for part in (uncertainty.flat, uncertainty.free)
        )
        moved = replace(
            self.fit.estimate.uncertainty, root=back @ uncertainty.root, flat=flat, free=free, pinned=flat[:, :0]
        )
        # A random effect keeps its own prediction, with the replicate's error in predicting its own effect.
        home = back @ found.z + self.fit.z - truth
        sizes = home if self.likelihood.size_name is None else self._sizes(replicate, found.z, back, home, rng)
        return Replicate(home, sizes, found.llf, moved, Fit(replicate, found, 1.0).random_sd)

    def _sizes(self, replicate: Likelihood, z: Array, back: Array, home: Array, rng: np.random.Generator) -> Array:
        """The number unseen, as the replicate's ratio of unseen to seen implies it for the original number seen.

        For a known chance p of being seen, that number has the variance n (1 − p) / p², which is drawn here. It is
        what the number seen would have added to the estimate, had it been free to vary.
        """
        likelihood, coordinates = self.likelihood, self.likelihood.coordinates
        own, log_seen = coordinates.samples[str(likelihood.size_name)], _log_seen(likelihood)
        moved = home - back @ replicate.coordinates.project(_log_seen(replicate)) + coordinates.project(log_seen)
        seen = np.exp(log_seen[own])
        unseen = np.exp(np.clip((coordinates.rows @ moved + coordinates.offsets)[own], -30, 30))
        drawn, shift = rng.gamma(unseen * seen / (seen + unseen), (seen + unseen) / seen), np.zeros(len(log_seen))
        each = coordinates.scalings[str(likelihood.size_name)].n_fixed == len(seen)
        shift[own] = np.log(np.maximum(drawn / unseen if each else drawn.sum() / unseen.sum(), 1e-12))
        return moved + coordinates.project(shift)


def _substantial(directions: Array) -> Array:
    """Without the rounding noise that a variance of 0 leaves: it is a flat direction, but moves no coefficient."""
    if not directions.size:
        return directions
    vectors, lengths, _ = np.linalg.svd(directions, full_matrices=False)
    return vectors[:, lengths > 1e-3]


def _log_seen(likelihood: Likelihood) -> Array:
    """Over all sample cells: the logarithm of the number seen at those of N, and 0 elsewhere."""
    coordinates, name = likelihood.coordinates, str(likelihood.size_name)
    occasion, pool = coordinates.scalings[name].cells
    found = np.zeros(len(coordinates.rows))
    found[coordinates.samples[name]] = np.log(
        np.maximum(likelihood.seen_by_group[occasion, likelihood.groups[0][pool]], 1)
    )
    return found
