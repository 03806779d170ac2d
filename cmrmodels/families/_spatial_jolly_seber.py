"""Survival, recruitment and movement in an open population, from where its units were detected.

A unit enters in season s with the probability b_s, at a centre that is uniform on that season's mask. Given its centre
m it is missed in a season with the probability q_s(m). Then

    ψ_s(m) = b_s π_s(m) + φ_{s−1} [ψ_{s−1} q_{s−1} moved](m)     is the chance to be alive at m and not yet detected,
    χ_s(m) = 1 − φ_s + φ_s E[q_{s+1} χ_{s+1} after a move from m]   is the chance never to be detected again,

and a history is ψ at its first season, its detections, survival and moves up to its last, and then χ.
"""

from collections.abc import Iterator
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import sparse

from cmrmodels.extend import (
    Array,
    CaptureHistories,
    Parameter,
    PlacesTest,
    SufficientStatistics,
    Theta,
    Values,
    combine,
    gather,
    log_sum_cells,
    over_cells,
    smoother,
    stack,
    sum_cells,
    value_of,
)
from cmrmodels.families._cjs import PHI, draw_lives
from cmrmodels.families._detection import G0, LAMBDA0, NEXT_TO_NONE, SIGMA, SpatialModel, draw_cells, even_shares
from cmrmodels.families._hazards import Detections, detections, draw_detections, exposure, matrix
from cmrmodels.families._pradel import LAMBDA, F, Pradel, entries_of, growth_of, seniority_of
from cmrmodels.families._rates import of_diversity, of_extinction, of_origination, shortfall, survival

MOVE = Parameter(
    "move", "step between seasons", axes=("season",), span="start", kind="positive", start=1, optional=True
)


def _pick(rows: Array, values: Values, chosen: Array | None = None) -> tuple[sparse.csr_array, Values]:
    """For `combine`: these rows of an array, or 0 in place of those that are not chosen."""
    own = np.arange(len(rows)) if chosen is None else np.flatnonzero(chosen)
    return matrix(own, rows[own], (len(rows), len(values))), values


class _Seasons:
    """The course of a life, for each distinct pool. Each season has an array of pools × cells."""

    def __init__(self, theta: Theta, data: SufficientStatistics) -> None:
        (own, self.pool), self.even = theta.distinct(), even_shares(data.geometry)
        self.pools, self.cells = self.pool.max() + 1, self.even.shape[1]
        self._entries, self._phi = entries_of(own, data), survival(own, data)
        self._dies, self.moves = shortfall(own, "phi", data.intervals), "move" in own
        self._identity = sparse.eye_array(self.pools, format="csr")
        if self.moves:
            self._smooth, rates = smoother(*data.geometry.steps), np.exp(-2 * own.log("move")) / 2
            self._rates = gather(rates, np.arange((len(self.even) - 1) * self.pools))
            # What the kernel adds up to from each cell, over the next season's mask.
            self._reach = self._smooth(self.even[1:].repeat(self.pools, axis=0), self._rates)

    def of(self, values: Values, season: int) -> Values:
        return values[season * self.pools : (season + 1) * self.pools]

    def _times(self, by_pool: Values, values: Values) -> Values:
        return over_cells(by_pool, self.cells) * values

    def _sum(self, *parts: Values) -> Values:
        return combine(*((self._identity, part) for part in parts))

    def spread(self, values: Values, rows: Array) -> Values:
        """Where each row's mass is after a move, per share of the mask. `rows` is its season × pools + pool."""
        return self._smooth(values / combine(_pick(rows, self._reach)), gather(self._rates, rows))

    def _rows(self, season: int) -> Array:
        return season * self.pools + np.arange(self.pools)

    def not_yet(self, missed: Values | None) -> Values:
        """ψ in all seasons. Without `missed`, the chance to be alive there."""
        psi = [self._times(self._entries[0], self.even[0])]
        for s in range(len(self.even) - 1):
            kept = self._times(self._phi[s], psi[s] if missed is None else psi[s] * self.of(missed, s))
            kept = self.even[s + 1] * self.spread(kept, self._rows(s)) if self.moves else kept
            psi.append(self._sum(kept, self._times(self._entries[s + 1], self.even[s + 1])))
        return stack(psi)

    def never_again(self, missed: Values) -> Values:
        """χ in all seasons."""
        chi = [ones := np.ones((self.pools, self.cells))]
        for s in reversed(range(len(self.even) - 1)):
            later = chi[0] * self.of(missed, s + 1)
            if self.moves:
                later = self._smooth(later * self.even[s + 1], gather(self._rates, self._rows(s))) / self.of(
                    self._reach, s
                )
            chi.insert(0, self._sum(self._times(self._dies[s], ones), self._times(self._phi[s], later)))
        return stack(chi)

    def log_seen(self, psi: Values, hazard: Values) -> Values:
        """A row, with a column for each history: log Σ ψ (1 − q) over all seasons and cells."""
        by_season = gather(sum_cells(psi * -np.expm1(-hazard)), np.arange(len(psi)).reshape(-1, self.pools))
        return gather(np.log(by_season.sum(axis=0)), self.pool[None])


def _log_joint(seasons: _Seasons, found: Detections, data: SufficientStatistics) -> tuple[Values, Values]:
    """Histories × cells, for the centre in the last season with a detection, but without survival till then. And ψ."""
    first, last, pool, missed = data.first_season, data.last_season, seasons.pool, np.exp(-found.exposure)
    psi, chi, pools = seasons.not_yet(missed), seasons.never_again(missed), seasons.pools
    begins = _pick(first * pools + pool, np.log(psi + NEXT_TO_NONE))
    ends = _pick(last * pools + pool, np.log(chi + NEXT_TO_NONE), ~data.removed)
    # A row for each season of each unit from its first to its last.
    lengths = last - first + 1
    unit, starts = np.repeat(np.arange(len(pool)), lengths), lengths.cumsum() - lengths
    age = np.arange(len(unit)) - starts[unit]
    row = starts[found.unit] + found.season - first[found.unit]
    placed, gaps = matrix(row, np.arange(len(row)), (len(unit), len(row))), ~np.isin(np.arange(len(unit)), row)
    state = (first[unit] + age) * pools + pool[unit]
    terms = [*((placed @ own, values) for own, values in found.terms), _pick(state, -found.exposure, gaps)]
    if not seasons.moves:
        whole = matrix(unit, np.arange(len(unit)), (len(pool), len(unit)))
        return combine(begins, ends, *((whole @ own, values) for own, values in terms)), psi
    # One pass forwards, in which all units that have been followed for equally long take their next step together.
    active, finished, log_even = np.arange(len(pool)), [ends], np.log(seasons.even)
    logs = combine(begins, *((own[starts], values) for own, values in terms))
    for step in range(1, lengths.max() + 1):
        done = lengths[active] == step
        finished.append((matrix(active[done], np.flatnonzero(done), (len(pool), len(active))), logs))
        if not done.all():
            logs, active = combine(_pick(np.flatnonzero(~done), logs)), active[~done]
            scale, rows = value_of(logs).max(axis=1, keepdims=True), starts[active] + step
            moved = np.log(seasons.spread(np.exp(logs - scale), state[rows - 1])) + (
                scale + log_even[first[active] + step]
            )
            logs = combine(_pick(np.arange(len(active)), moved), *((own[rows], values) for own, values in terms))
    return combine(*finished), psi


class SpatialJollySeber(SpatialModel):
    """Survival and recruitment between seasons, with spatial detection within each, given that a unit was detected.

    ``phi`` is survival, and the formula names ``f`` (recruitment per head; the default) or ``lambda`` (growth). All
    three are per unit time, and carry the season that they start from. ``lambda0`` (or ``g0``), ``sigma`` and
    ``detection=`` are as in `Spatial`. Centres stay where they are, unless the formula names ``move``: the standard
    deviation, along each axis, of a normal step between seasons. No unit leaves the mask, so what does in truth counts
    as dead. See Efford & Schofield (2020, Biometrics 76:392).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.SpatialJollySeber.from_formula("phi ~ 1, f ~ 1", cmr.datasets.netting_seasons()).fit()
    >>> res.derived("D")["season"].tolist()
    [1, 2, 3, 4, 5]
    """

    parameters = (*(replace(own, level="season") for own in (PHI, F, LAMBDA)), LAMBDA0, G0, SIGMA, MOVE)
    data_kinds = ("places",)
    seasonal = True
    fit_tests = (PlacesTest(),)
    limit_meanings = MappingProxyType(dict(Pradel.limit_meanings))

    @property
    def quantities(self) -> Any:  # type: ignore[override]
        rates = of_diversity(growth_of, entries_of) | of_extinction() | of_origination(seniority_of)
        del rates["N"], rates["p_star"]
        by_season = {name: own if own.level == "unit" else replace(own, level="season") for name, own in rates.items()}
        return super().quantities | by_season

    def check_data(self, sample: CaptureHistories, chosen: list[str], fixed: list[str]) -> None:
        super().check_data(sample, chosen, fixed)
        sample.geometry.check_memory(movement="move" in chosen)

    def statistics(self, sample: CaptureHistories) -> dict[str, Any]:
        first, last, interval = (
            sample.season[sample.first],
            sample.season[sample.last],
            np.arange(len(sample.intervals)),
        )
        survived = (interval[:, None] >= first) & (interval[:, None] < last)
        return {**super().statistics(sample), "first_season": first, "last_season": last, "survived": survived}

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        seasons, found = _Seasons(theta, data), detections(theta, data, self.power)
        logs, psi = _log_joint(seasons, found, data)
        survived = theta.log_binomial("phi", data.survived * data.intervals).sum(axis=0)
        return log_sum_cells(logs) + survived, seasons.log_seen(psi, found.exposure)

    def log_chance_seen(self, theta: Theta, data: SufficientStatistics) -> Values:
        seasons, hazard = _Seasons(theta, data), exposure(theta, data, self.power)
        return seasons.log_seen(seasons.not_yet(np.exp(-hazard)), hazard)

    def limits(self, theta: Theta, data: SufficientStatistics) -> dict[str, Values]:
        return {"lambda": growth_of(theta, data) - survival(theta, data)} if "lambda" in theta else {}

    def shares(self, theta: Theta, data: SufficientStatistics) -> Values:
        return _Seasons(theta, data).not_yet(None)

    def log_centres(self, theta: Theta, data: SufficientStatistics) -> Values:
        return _log_joint(_Seasons(theta, data), detections(theta, data, self.power), data)[0]

    def mask_needs(self, theta: Theta) -> tuple[float, float]:
        (spacing, buffer), move = super().mask_needs(theta), np.median(theta.get("move", np.nan))
        return (spacing, buffer) if np.isnan(move) else (min(spacing, move), buffer + 2 * move)

    def summary_notes(self, sample: CaptureHistories) -> Iterator[str]:
        yield from super().summary_notes(sample)
        if "move" not in self.formulas:
            yield "Centres are taken not to move. If they do, phi comes out too low and sigma too high: try 'move ~ 1'."

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        geometry, entries = sample.geometry, entries_of(theta, sample.survey())
        entry = draw_cells(entries.T, rng)
        centres = np.tile(draw_cells(geometry.area[entry], rng), (len(entries), 1))
        for s, move in enumerate(theta.get("move", ())):
            squares = np.where(geometry.area[s + 1] > 0, geometry.distances_from(centres[s]) ** 2, np.inf)
            kernel = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * move[:, None] ** 2))
            centres[s + 1] = np.where(entry <= s, draw_cells(kernel * geometry.area[s + 1], rng), centres[s])
        alive = draw_lives(theta["phi"] ** sample.intervals, entry, rng)
        return draw_detections(theta, sample, self.power, centres, alive, rng)
