"""Finding the highest maximum: starting values, and restarts where the surface calls for them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.core._newton import FIRST_WEIGHT, Maximum, climb
from cmrmodels.core._ridges import LOOSE, Ridges
from cmrmodels.core._step import MANY, is_curved
from cmrmodels.core._surface import Surface
from cmrmodels.design._variables import at

# Log-likelihoods that differ by no more than this count as equal.
_SAME_HEIGHT = 1e-4
# The spread of each restart in turn, and the penalty's first weight. A lighter one finds maxima in the corners.
_RESTARTS = ((1.0, FIRST_WEIGHT), (2.0, FIRST_WEIGHT / 10), (3.0, FIRST_WEIGHT / 10))
# A few observations can be fitted best by a step function, which only a wide start finds, and about one in four does.
_WIDE = ((3.0, FIRST_WEIGHT / 10), (5.0, FIRST_WEIGHT), (3.0, FIRST_WEIGHT / 10), (6.0, FIRST_WEIGHT / 100)) * 4
# A step along a numeric covariate needs a start that is steep already, and a penalty too light to flatten it.
_STEEP = ((16.0, FIRST_WEIGHT / 100), (30.0, FIRST_WEIGHT / 1000)) * 4


@dataclass(frozen=True)
class Search:
    """The best maximum, how many climbs were made, and how many of them ended as high.

    `others` are the lower maxima, and `ties` the points where a climb ended just as high.
    """

    best: Maximum
    climbs: int
    hits: int
    iterations: int
    others: tuple[Maximum, ...] = ()
    ties: tuple[Array, ...] = ()


def make_surface(likelihood: Likelihood) -> Surface:
    coordinates = likelihood.coordinates
    offsets, centre = coordinates.offsets(), coordinates.rows @ likelihood.typical
    links = {name: predictor.component.link for name, predictor in coordinates.predictors.items()}
    warped = tuple((rows, links[name], offsets[rows]) for name, rows in coordinates.samples.items() if links[name].warp)
    return Surface(likelihood.objective, coordinates.rows, centre, coordinates.leverage, likelihood.limits, warped)


def default_start(likelihood: Likelihood, surface: Surface) -> Array:
    coordinates, layout = likelihood.coordinates, likelihood.layout
    eta, offsets = surface.centre.copy(), coordinates.offsets()
    guesses = {}
    if likelihood.family.additive and likelihood.limits is None:
        totals = {name: values @ likelihood.freq[:, None] for name, values in likelihood.survey.statistics.items()}
        with np.errstate(all="ignore"):
            guesses = likelihood.family._start(replace(likelihood.survey, statistics=totals))
    for name, predictor in layout.predictors.items():
        cells, own = coordinates.scalings[name].cells, coordinates.samples[name]
        component = predictor.component
        if name in guesses:
            # A share is given as its ratio to the first occasion's.
            forward = np.log if component.parameter.kind == "share" else component.link.forward
            with np.errstate(all="ignore"):
                eta[own] = at(forward(guesses[name]), *cells) - offsets[own]
        if "mixture" in component.kinds and component.axis.level != "class":
            # Equal classes are a saddle, so they start apart.
            spread = 2 * at(predictor.grid["mixture"].values, *cells) / (layout.classes - 1) - 1
            eta[own] += spread * (1 if component.link.limits == (0, component.upper) else 0.1)
    return coordinates.project(np.where(np.isfinite(eta), eta, surface.centre))


def scattered(surface: Surface, around: Array, rng: np.random.Generator, spread: float) -> Array | None:
    """A possible point at random. Where the limits are tight, it stays closer to `around`."""
    noise = rng.standard_normal(len(around)) * surface.rows.any(axis=0)
    for shrink in 0.5 ** np.arange(8):
        if surface.merit(z := around + spread * shrink * noise, 1.0) > -np.inf:
            return z
    return None


def first_climb(
    surface: Surface, start: Array, safe: Array, maxiter: int, weight: float = FIRST_WEIGHT
) -> Maximum | None:
    """Climb from `start`. If the model is impossible there, from nearer to `safe`, or else from around it."""
    for share in (0, 0.01, 0.1, 0.5, 1):
        if (found := climb(surface, start + share * (safe - start), maxiter, weight)) is not None:
            return found
    rng = np.random.default_rng(0)
    for spread in (0.3, 1, 3) * 30:
        if (other := scattered(surface, safe, rng, spread)) is not None:
            return climb(surface, other, maxiter)
    return None


def search(
    surface: Surface,
    first: Maximum,
    centre: Array,
    likelihood: Likelihood,
    maxiter: int,
    restarts: int | None,
    warm: bool = False,
) -> Search:
    """Look for a higher maximum than `first`, from `restarts` other points, or by default as the surface suggests.

    Other maxima lie along the directions that the data hold only loosely. So a fit that has none is left alone, and one
    with a near-ridge is tried from both ends of it. A fit to few observations is tried from far and wide. A mixture, a
    fit that did not converge, and a loose fit in a family known for it are restarted until the best maximum has been
    found so often that a better one is unlikely.

    A firm maximum from a `warm` start, as in a bootstrap, is not tried against step functions. That would cost eight
    times as much, and seldom changes it.
    """
    mixed, tops = likelihood.layout.classes > 1, [first]
    ends = [first] * first.converged
    climbs, hits, misses, iterations = 1, 1, 0, first.iterations

    def attempt(start: Array | None, weight: float, to_the_end: bool = False) -> None:
        nonlocal climbs, hits, misses, iterations
        best, climbs = tops[0], climbs + 1
        beat = -np.inf if to_the_end else best.value - surface.margin
        found = None if start is None else climb(surface, start, maxiter, weight, beat, ends)
        ends.extend([found] if found is not None and found.converged else [])
        iterations += 0 if found is None else found.iterations
        if found is not None and abs(found.value - best.value) <= _SAME_HEIGHT:
            hits += 1
            tops[0] = found if found.converged and not best.converged else best
            return
        misses += 1
        if found is not None and all(abs(found.value - top.value) > _SAME_HEIGHT for top in tops):
            tops.append(found)
            tops.sort(key=lambda top: -top.value)
            hits = 1 if tops[0] is found else hits

    loose = not is_curved(first.information, LOOSE)
    thorough = mixed or not first.converged or (likelihood.family.multimodal and loose)
    searching = restarts is None and not likelihood.coordinates.random.any()
    if searching and loose and first.converged and not mixed:
        ridges = Ridges(surface, first, list(likelihood.coordinates.spans.values()))
        for start in ridges.starts(tops):
            attempt(start, FIRST_WEIGHT)
        thorough = thorough or (len(tops) > 1 and ridges.n_loose > 1)
        # In a large model with only a few loose directions, those were the places to look.
        thorough &= len(first.z) <= MANY or ridges.n_loose > 4 or surface.limits is not None
    # A large model seldom hides a maximum off its ridges, so there one more climb that agrees is enough.
    wanted = 2 if len(first.z) > MANY else 3 + hits
    rng = np.random.default_rng(0)
    few_units = likelihood.freq.sum() < 100
    if searching and len(first.z) <= MANY:
        if loose and (few_units or likelihood.nobs < max(12 * len(first.z), 150)):
            for spread, weight in _WIDE:
                attempt(scattered(surface, centre, rng, spread), weight, to_the_end=True)
            wanted -= min(misses, 4)
        if few_units and (loose or not warm):
            for start, weight in _steep_starts(likelihood, tops, centre):
                attempt(start, weight, to_the_end=True)
    most = (40 if tops[0].converged or len(first.z) <= MANY else 3) * thorough if restarts is None else restarts
    for spread, weight in itertools.islice(itertools.cycle(_RESTARTS), most):
        if restarts is None and hits >= wanted + min(misses, 4):
            break
        everywhere = mixed or restarts is not None or not tops[0].converged
        attempt(
            scattered(surface, centre, rng, spread) if everywhere else _loosened(surface, tops[0], centre, rng, spread),
            weight,
        )
    ties = tuple(end.z for end in ends if end.z is not tops[0].z and abs(end.value - tops[0].value) <= _SAME_HEIGHT)
    return Search(tops[0], climbs, hits, iterations, tuple(tops[1:]), ties)


def _steep_starts(likelihood: Likelihood, tops: list[Maximum], centre: Array) -> Iterator[tuple[Array, float]]:
    """The best maximum so far, with one parameter that has a numeric covariate thrown far out."""
    coordinates, rng = likelihood.coordinates, np.random.default_rng(1)
    for name, span in coordinates.spans.items():
        if coordinates.predictors[name].component.has_slope:
            for spread, weight in _STEEP:
                start = tops[0].midway.copy()
                start[span] = centre[span] + spread * rng.standard_normal(len(centre[span]))
                yield start, weight


def _loosened(surface: Surface, top: Maximum, centre: Array, rng: np.random.Generator, spread: float) -> Array | None:
    """A random point around `centre` in the directions that the data hold loosely, and near `top` in the others."""
    values, vectors = np.linalg.eigh(-top.hessian)
    looseness = 1 / (1 + np.maximum(values, 0) / 10)
    for shrink in (1, 0.5, 0.25, 0.1):
        wanted = centre - top.z + spread * shrink * rng.standard_normal(len(centre))
        if surface.merit(z := top.z + vectors @ (looseness * (wanted @ vectors)), 1.0) > -np.inf:
            return z
    return scattered(surface, centre, rng, spread)
