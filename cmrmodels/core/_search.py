"""Finding the highest maximum: starting values, and restarts where the surface calls for them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.core._newton import FIRST_WEIGHT, Maximum, Surface, climb
from cmrmodels.design._variables import at


@dataclass(frozen=True)
class Search:
    """The best maximum, how many climbs were made, and how many of them ended there."""

    best: Maximum
    climbs: int
    hits: int
    iterations: int


def make_surface(likelihood: Likelihood) -> Surface:
    coordinates = likelihood.coordinates
    offsets, centre = coordinates.offsets(), coordinates.rows @ likelihood.typical
    links = {name: predictor.component.link for name, predictor in coordinates.predictors.items()}
    warped = tuple((rows, links[name], offsets[rows]) for name, rows in coordinates.samples.items() if links[name].warp)
    return Surface(likelihood.objective, coordinates.rows, centre, coordinates.leverage, likelihood.limits, warped)


def default_start(likelihood: Likelihood, surface: Surface) -> Array:
    coordinates, layout = likelihood.coordinates, likelihood.layout
    eta, offsets = surface.centre.copy(), coordinates.offsets()
    guesses = likelihood.family._start(likelihood.histories, likelihood.freq)
    for name, predictor in layout.predictors.items():
        cells, own = coordinates.scalings[name].cells, coordinates.samples[name]
        component = predictor.component
        if name in guesses and likelihood.limits is None:
            eta[own] = at(component.link.forward(np.reshape(guesses[name], (-1, 1))), *cells) - offsets[own]
        if "mixture" in component.kinds and component.axis.level != "class":
            # Equal classes are a saddle, so they start apart.
            spread = 2 * at(predictor.grid["mixture"].values, *cells) / (layout.classes - 1) - 1
            eta[own] += spread * (1 if component.link.limits == (0, component.upper) else 0.1)
    return coordinates.project(eta)


def scattered(surface: Surface, around: Array, rng: np.random.Generator, spread: float) -> Array | None:
    """A possible point at random. Where the limits are tight, it stays closer to `around`."""
    noise = rng.standard_normal(len(around)) * surface.rows.any(axis=0)
    for shrink in 0.5 ** np.arange(8):
        if surface.merit(z := around + spread * shrink * noise, 1.0) > -np.inf:
            return z
    return None


def search(
    surface: Surface, start: Array, *, maxiter: int, restarts: int | None, rugged: bool, always: bool
) -> Search | None:
    """Climb from `start`, and again from other points. None if no possible point is found.

    With `restarts` None their number follows the surface. There are none after a well-curved maximum unless `always`
    (a mixture), none after one on a ridge or a boundary unless the family is `rugged`, and otherwise they go on until
    the best maximum has been reached often enough that a better one is unlikely.
    """
    rng = np.random.default_rng(0)
    best = climb(surface, start, maxiter)
    for _ in range(200):
        if best is None and (other := scattered(surface, start, rng, rng.choice([0.3, 1, 3]))) is not None:
            start, best = other, climb(surface, other, maxiter)
    if best is None:
        return None
    climbs, hits, iterations, misses = 1, 1, best.iterations, 0
    doubtful = always or not best.converged or (rugged and not best.regular)
    most = restarts if restarts is not None else 40 * doubtful
    starts = _starts(surface, start, rng)
    next(starts)
    while climbs <= most and (restarts is not None or (hits < 4 + min(misses, 4) and climbs - hits < 24)):
        z, weight = starts.send(best.z)
        climbs += 1
        found = None if z is None else climb(surface, z, maxiter, weight, best.value)
        iterations += 0 if found is None else found.iterations
        if found is None or found.value < best.value - 1e-4:
            misses += 1
        elif found.value > best.value + 1e-4:
            best, hits, misses = found, 1, misses + 1
        else:
            best, hits = (found if found.converged and not best.converged else best), hits + 1
    return Search(best, climbs, hits, iterations)


def _starts(surface: Surface, start: Array, rng: np.random.Generator) -> Iterator:
    best = yield
    while True:
        for spread, weight in ((1.0, FIRST_WEIGHT), (2.0, FIRST_WEIGHT / 10), (1.5, FIRST_WEIGHT / 10)):
            best = yield scattered(surface, start, rng, spread), weight
        del best
