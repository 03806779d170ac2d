"""The probability of a unit's detections at places, given its centre.

A detector at the distance d has the hazard h = λ₀ shape(d/σ), or h = −log(1 − g₀ shape(d/σ)), times its effort. The
shape is exp(−(d/σ)^power / power). With H the hazard of all detectors together, an occasion without a detection has
the probability exp(−H). Each count y multiplies that by h^y / y!, each proximity detector that was visited by eʰ − 1,
and a capture in a trap by h (eᴴ − 1) / H.

All arrays of rows × cells here have a column for each cell of the mask in which the centre may be.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from cmrmodels.extend import (
    Array,
    CaptureHistories,
    Geometry,
    SufficientStatistics,
    Theta,
    Values,
    chain_rule,
    combine,
    gather,
    group_rows,
    over_cells,
    stack,
    value_of,
)

# The ends of a parameter's names: before a unit's first detection in a season, after it, and where it has been before.
PASTS = ("", "_again", "_here")
# Below this, the first terms of a series are exact to rounding.
_SMALL = 1e-4
# Below this logarithm, a probability and its hazard are the same to 12 digits.
_TINY = -28.0

Product = tuple[sparse.csr_array, Values]


def matrix(rows: Array, columns: Array, shape: tuple[int, int], values: Any = 1.0) -> sparse.csr_array:
    """Entries in the same place add up. They are put in order here, which is much quicker than leaving it to SciPy."""
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(shape[0] + 1))
    return sparse.csr_array(((values * np.ones(len(rows)))[order], columns[order], starts), shape)


def _log_hazard(log_g: Values) -> Values:
    """log(−log(1 − g)), which is log g wherever g is tiny."""
    x = value_of(log_g)
    logs = x.ravel()[near := np.flatnonzero(x > _TINY)]
    missed = np.maximum(-np.expm1(logs), 1e-100)
    # The rounding of 1 − g cancels in this ratio of the hazard to g.
    ratio = np.log(missed) / (missed - 1)
    own = 1 / (missed * ratio)

    def put(everywhere: Array, values: Array) -> Array:
        everywhere.ravel()[near] += values
        return everywhere

    value, slope = put(x.copy(), np.log(ratio)), put(np.ones(x.shape), own - 1)
    return chain_rule(log_g, value, slope, lambda: put(np.zeros(x.shape), own * (1 / missed - own)))


def _log_excess(hazard: Values) -> Values:
    """log((eˣ − 1) / x): how much likelier it is to have at least one arrival than exactly one."""
    x = np.maximum(small := value_of(hazard), _SMALL)
    any_, series = -np.expm1(-x), small < _SMALL
    value = np.where(series, small / 2 + small * small / 24, x + np.log(any_ / x))
    slope = np.where(series, 0.5 + small / 12, 1 / any_ - 1 / x)
    return chain_rule(hazard, value, slope, lambda: np.where(series, 1 / 12, 1 / (x * x) - (1 - any_) / any_**2))


def _names(theta: Theta) -> list[list[str]]:
    """Those of the height and of σ, after each past."""
    return [
        [name + past if name + past in theta else name + PASTS[1] for past in PASTS]
        for name in ("g0" if "g0" in theta else "lambda0", "sigma")
    ]


def _row_keys(rows: Any) -> Array:
    """A number for each row of a matrix, which differs wherever the rows do."""
    return rows @ np.sqrt(np.arange(rows.shape[1]) + np.pi)


class _Hazards:
    """The hazards on some visits, each of which has an occasion, a pool, and a past at each detector or at all.

    They are computed once for each distinct detector, height and σ, which is a row of `log_h` and `h`. `row` says which
    that is for each visit and detector. The same holds for `total`, which is H, and `row_of_total`.
    """

    def __init__(self, theta: Theta, geometry: Geometry, power: int, occasion: Array, pool: Array, past: Array) -> None:
        names, (times, detectors) = [own[: past.max() + 1] for own in _names(theta)], geometry.usage.shape
        keys = [np.stack(key) for each in names for key in zip(*map(theta.keys_of, each), strict=True)]
        self._state, alike = group_rows([occasion, pool, _row_keys(past)], len(past))
        effort = geometry.usage[occasion[alike]]
        state, detector = np.nonzero(effort)
        cell = (past[alike] * times + occasion[alike, None]) * detectors + np.arange(detectors)
        cell = (cell * keys[0].shape[-1] + pool[alike, None])[state, detector]
        row, chosen = group_rows([detector, *(key.ravel()[cell] for key in keys)], len(cell))
        log_height, log_sigma = (gather(stack([theta.log(name) for name in each]), cell[chosen]) for each in names)
        distances, cells = geometry.distances[detector[chosen]], len(geometry.points)
        log_g = over_cells(log_height, cells) - over_cells(np.exp(-power * log_sigma) / power, cells) * distances**power
        self.log_h = _log_hazard(log_g) if "g0" in theta else log_g
        self.h, self._rows = np.exp(self.log_h), np.zeros(effort.shape, int)
        self._rows[state, detector] = row
        weights = matrix(state, row, (len(effort), len(chosen)), effort[state, detector])
        total_of, alike = group_rows([_row_keys(weights)], len(effort))
        self.total, self.row_of_total = combine((weights[alike], self.h)), total_of[self._state]

    def row(self, visit: Array, detector: Array) -> Array:
        return self._rows[self._state[visit], detector]


def _seasons(data: SufficientStatistics) -> Array:
    """That of each occasion."""
    return np.repeat(np.arange(len(data.seasons)), [season.stop - season.start for season in data.seasons])


def _every_visit(data: SufficientStatistics, pool: Array) -> tuple[Array, Array]:
    """Each occasion in each pool."""
    return np.divmod(np.arange(len(data.geometry.usage) * (pools := pool.max() + 1)), pools)


def _over_seasons(hazards: _Hazards, data: SufficientStatistics, occasion: Array, pool: Array) -> Values:
    """The sums of H over the first of the visits, which are those of `_every_visit`."""
    shape = len(data.seasons) * (pools := pool.max() + 1), len(hazards.total)
    rows = _seasons(data)[occasion] * pools + pool
    return combine((matrix(rows, hazards.row_of_total[: len(rows)], shape), hazards.total))


def exposure(theta: Theta, data: SufficientStatistics, power: int) -> Values:
    """The hazard over a whole season, while undetected in it. Row ``s × pools + pool`` is for a distinct pool."""
    own, pool = theta.distinct()
    visits = _every_visit(data, pool)
    return _over_seasons(
        _Hazards(own, data.geometry, power, *visits, np.zeros((len(visits[0]), 1), int)), data, *visits
    )


@dataclass(frozen=True)
class Detections:
    """The log-probability of a unit's detections in a season, given its centre, is the sum of the products `terms`.

    They have a row for each `unit` and `season` with a detection, in that order. `exposure` is as from that function.
    """

    unit: Array
    season: Array
    terms: list[Product]
    exposure: Values


def detections(theta: Theta, data: SufficientStatistics, power: int) -> Detections:
    (own, pool), geometry, season = theta.distinct(), data.geometry, _seasons(data)
    who, when, where, number = geometry.detections(data.places)
    # The visits: each occasion of an undetected unit of each pool, and then each on which one of these was at risk.
    naive, (t, unit) = _every_visit(data, pool), np.nonzero(data.at_risk)
    past = 1 * data.seen_before[t, unit, None]
    if any(name.endswith(PASTS[2]) for name in own):
        first = np.full((len(pool), len(data.seasons), len(geometry.detectors)), len(season))
        np.minimum.at(first, (who, season[when], where), when)
        past = past + (first[unit, season[t]] < t[:, None])
    start = len(naive[0])
    visits = np.r_[naive[0], t], np.r_[naive[1], pool[unit]], np.pad(past, [(start, 0), (0, 0)])
    hazards, visit = _Hazards(own, geometry, power, *visits), np.zeros(data.at_risk.shape, int)
    visit[t, unit] = np.arange(len(t))

    periods, period = np.unique(unit * len(data.seasons) + season[t], return_inverse=True)
    size, found, effort = len(periods), visit[when, who], geometry.usage[when, where]
    mine, row, row_of_total = period[found], hazards.row(start + found, where), hazards.row_of_total[start:]
    constant = np.bincount(mine, number * np.log(effort) - gammaln(number + 1.0), size)
    terms = [
        (matrix(mine, row, (size, len(hazards.h)), number), hazards.log_h),
        (matrix(period, row_of_total, (size, len(hazards.total)), -1.0), hazards.total),
        (sparse.csr_array(constant[:, None]), np.ones((1, len(geometry.points)))),
    ]
    if geometry.detector == "proximity":
        terms.append(_first_arrivals(mine, size, hazards.h, row, effort))
    elif geometry.detector != "count":
        terms.append(_first_arrivals(mine, size, hazards.total, row_of_total[found], np.ones(len(found))))
    return Detections(*np.divmod(periods, len(data.seasons)), terms, _over_seasons(hazards, data, *naive))


def _first_arrivals(period: Array, periods: int, hazards: Values, row: Array, effort: Array) -> Product:
    """What a detection gains where only the first arrival is recorded: at one detector, or at all traps together."""
    code, alike = group_rows([row, effort], len(row))
    own = combine((matrix(np.arange(len(alike)), row[alike], (len(alike), len(hazards)), effort[alike]), hazards))
    return matrix(period, code, (periods, len(alike))), _log_excess(own)


def draw_detections(
    theta: Theta, sample: CaptureHistories, power: int, centres: Array, present: Array, rng: np.random.Generator
) -> Array:
    """(Occasions × detectors) × units. `centres` has each unit's cell in each season, and `present` says if it is."""
    geometry, names = sample.geometry, _names(theta)
    out = np.zeros((*geometry.usage.shape, centres.shape[1]), np.int32)
    for season, centre, there in zip(sample.seasons, centres, present, strict=True):
        units = np.flatnonzero(there)
        distances = geometry.distances[:, centre[units]]
        here = np.zeros(distances.shape, bool)
        for t in range(season.start, season.stop):
            past = 1 * here.any(axis=0) + here
            height, sigma = (np.choose(past, [theta[name][t][:, units] for name in each]) for each in names)
            h = height * np.exp(-((distances / sigma) ** power) / power)
            h = geometry.usage[t, :, None] * (-np.log1p(-np.minimum(h, 1 - 1e-16)) if "g0" in theta else h)
            out[t][:, units] = found = _arrivals(np.nan_to_num(h), geometry.detector, rng)
            here |= found > 0
    return out.reshape(-1, out.shape[-1])


def _arrivals(h: Array, detector: str, rng: np.random.Generator) -> Array:
    if detector == "count":
        return rng.poisson(h)
    if detector == "proximity":
        return rng.random(h.shape) < -np.expm1(-h)
    # The traps compete, and the first to be entered keeps the animal.
    total = (running := h.cumsum(axis=0))[-1]
    trap = (running < rng.random(len(total)) * total).sum(axis=0)
    return (np.arange(len(h))[:, None] == trap) & (rng.random(len(total)) < -np.expm1(-total))
