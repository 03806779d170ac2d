"""Quantities that depend on the coefficients, and their tables of estimates and intervals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from cmrmodels._util import Array, check_alpha
from cmrmodels.core.estimability import (
    BOUNDARY,
    ESTIMABLE,
    EXTREME,
    INESTIMABLE,
    Uncertainty,
    disagree,
    distance,
    edge,
    lengths,
)
from cmrmodels.core.optimize import Derivatives, Function
from cmrmodels.design import COLUMNS, Link

# The kinds of interval that a row can have.
WALD, PROFILE, APPROXIMATE, NEITHER = b"wpa-"
# A value may pass the end of its range by this much through rounding alone.
_ROUNDING = 1e-9
# A probability that is this close to 1 is 1, which a sum of rounded terms need not reach.
_CERTAIN = 1e-14
# A value moves by no more than this for each logit of a parameter that is near an edge.
_SETTLED = np.exp(-EXTREME)


@dataclass(frozen=True)
class Block:
    """Some rows of a target: their values on its link scale, and their gradients in the coordinates of `span`."""

    rows: Array | slice
    eta: Array
    gradients: Array
    span: slice


class Target:
    """The rows of a table, each with the value ``floor + width * link.inverse(eta)``.

    `known` is NaN except in rows whose value is fixed. `doubtful` marks rows that rest on a covariate with no value
    or on an aliased column. `typical` is an unremarkable eta, and `limits` the range that the inverse must stay in.
    """

    table: pd.DataFrame
    link: Link
    limits: tuple[float, float]
    typical: Array | float
    known: Array | float = np.nan
    doubtful: Array | bool = False
    floor: Array | float = 0.0
    width: Array | float = 1.0
    linear = False
    # The number never seen can have a standard error far above itself. Chao's (1987) interval then stays sensible.
    lognormal = False
    # It is a small number of individuals, whose interval has whole numbers for its ends.
    whole = False

    def values(self, z: Array) -> Array:
        raise NotImplementedError

    def blocks(self, z: Array) -> Iterator[Block]:
        raise NotImplementedError

    def extra_variance(self, z: Array) -> Array | float:
        """Variance that would remain if the parameters were known."""
        return 0.0

    def distance(self, eta: Array) -> Array:
        return distance(self.link, self.limits, eta, self.typical)

    def to_link(self, values: Array, rows: Array | slice | int = slice(None)) -> Array:
        floor, width = (np.broadcast_to(x, len(self.table))[rows] for x in (self.floor, self.width))
        with np.errstate(all="ignore"):
            inner = np.clip(np.where(width > 0, (values - floor) / width, 0), *self.limits)
            return self.link.forward(np.where(inner > self.limits[1] - _CERTAIN, self.limits[1], inner))

    def row(self, row: int) -> Function:
        """One row on the link scale, as a function of the coordinates."""
        return _Row(self, row)


@dataclass(frozen=True)
class _Row(Function):
    """Picked from the blocks, with second derivatives by differences."""

    target: Target
    row: int

    def gradient(self, z: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(z))
        for block in self.target.blocks(z):
            for place in np.flatnonzero(np.arange(len(self.target.table))[block.rows] == self.row):
                gradient[block.span] = block.gradients[place]
                return float(block.eta[place]), gradient
        return np.nan, gradient

    def value(self, z: Array) -> float:
        return self.gradient(z)[0]

    def derivatives(self, z: Array) -> Derivatives:
        value, gradient = self.gradient(z)
        bend = np.zeros((len(z), len(z)))
        for j in np.flatnonzero(gradient):
            step = 1e-4 * np.eye(len(z))[j]
            bend[j] = (self.gradient(z + step)[1] - self.gradient(z - step)[1]) / 2e-4
        return value, gradient, (bend + bend.T) / 2


def report(target: Target, z: Array, uncertainty: Uncertainty, alpha: float, c_hat: float = 1.0) -> pd.DataFrame:
    """Estimates, with delta-method intervals on the link scale."""
    check_alpha(alpha)
    link, (low, high) = target.link, target.limits
    with np.errstate(all="ignore"):
        eta, se, status, constant = _assess(target, z, uncertainty)
        inner = np.where(eta == -np.inf, link.limits[0], link.inverse(eta))
        slope = np.abs(link.slope(eta, inner)) * target.width
        se = np.where(constant, 0, se)
        se = np.sqrt(se**2 + np.where(slope**2 > 0, c_hat * target.extra_variance(z) / slope**2, 0))
        spread = np.sqrt(np.log1p(se**2)) if target.lognormal else se
        ends = _interval(link, eta, spread * special.ndtri(1 - alpha / 2), low, high)
        if target.whole:
            ends = _whole_interval(inner, se * slope, alpha)
        side = edge(target.distance(eta)) * (status == BOUNDARY)
        inner = np.select([side > 0, side < 0], [high, low], inner)
        outside = ~np.isfinite(inner) | (inner < low - _ROUNDING) | (inner > high + _ROUNDING)
        known = np.where(
            constant & (se == 0) & ~np.asarray(target.doubtful), target.floor + target.width * inner, np.nan
        )
        known = np.where(np.isnan(target.known), known, target.known)
        estimable = ~((status == INESTIMABLE) | outside | target.doubtful) | np.isfinite(known)
        columns = [
            target.floor + target.width * inner,
            se * slope,
            *(target.floor + target.width * end for end in ends),
        ]
    table = target.table.drop(columns=[name for name in COLUMNS if name in target.table])
    given = np.isfinite(known)
    found = {
        name: np.where(given, 0.0 if name == "se" else known, np.where(estimable, column, np.nan))
        for name, column in zip(COLUMNS, columns, strict=False)
    }
    return pd.concat([table, pd.DataFrame({**found, "estimable": estimable}, table.index)], axis=1)


def labelled(table: pd.DataFrame, kinds: Array) -> pd.DataFrame:
    """Say in ``attrs`` which intervals a table has. pandas copies them at every turn, so they are just two strings."""
    profiled = ((kinds == PROFILE) | (kinds == APPROXIMATE)).any()
    used = "wald and profile" if profiled and (kinds == WALD).any() else "profile" if profiled else "wald"
    table.attrs = {"interval": used, "interval_by_row": kinds.astype(np.uint8).tobytes().decode()}
    return table


def bare_estimates(target: Target, z: Array, uncertainty: Uncertainty) -> Array:
    """Probabilities without standard errors, which are most of the cost. NaN where they move along a flat direction."""
    doubtful, rng = np.asarray(target.doubtful), np.random.default_rng(0)
    for point, directions in ((z, uncertainty.flat), (uncertainty.generic, uncertainty.confounded)):
        if directions.size:
            step = 1e-4 * directions @ rng.uniform(1, 2, directions.shape[1])
            doubtful = doubtful | (np.abs(target.values(point + step) - target.values(point - step)) > 1e-7)
    with np.errstate(all="ignore"):
        here, *others = (
            target.distance(target.link.forward(target.values(own).clip(*target.limits)))
            for own in (z, *uncertainty.ties)
        )
    for other in others:
        doubtful = doubtful | disagree(here, other)
    return np.where(doubtful, np.nan, target.values(z).clip(*target.limits))


def _assess(target: Target, z: Array, uncertainty: Uncertainty) -> tuple[Array, Array, Array, Array]:
    size = len(target.table)
    eta, se, status, constant = np.zeros(size), np.zeros(size), np.zeros(size, int), np.zeros(size, bool)
    typical = np.broadcast_to(target.typical, size)

    def distances(block: Block) -> Array:
        return distance(target.link, target.limits, block.eta, typical[block.rows])

    # The gradient of a nonlinear quantity must be taken where the design's blind directions were found.
    elsewhere = target.blocks(uncertainty.generic) if uncertainty.confounded.size and not target.linear else None
    for block, *tied in zip(target.blocks(z), *map(target.blocks, uncertainty.ties), strict=True):
        rows, gradients = block.rows, np.nan_to_num(block.gradients, nan=0, posinf=0, neginf=0)
        generic = None if elsewhere is None else np.nan_to_num(next(elsewhere).gradients, nan=0, posinf=0, neginf=0)
        eta[rows], extreme, still = block.eta, edge(distances(block)) != 0, lengths(gradients) == 0
        # A value such as φ/γ, with both on the boundary, is held there with them although it is not extreme itself.
        settled = (lengths(gradients) < _SETTLED) & (not target.linear)
        se[rows], own = uncertainty.assess(gradients, extreme | settled, block.span, generic)
        # A value that has saturated in floating point is on the boundary. One that is the same everywhere is fixed.
        constant[rows] = still & (block.eta == typical[rows] if not target.linear else True)
        own[still & ~constant[rows] & (own == ESTIMABLE) & extreme] = BOUNDARY
        for other in tied:
            own[disagree(distances(block), distances(other))] = INESTIMABLE
        status[rows] = own
    return eta, np.where(status == ESTIMABLE, se, np.nan), status, constant


def _whole_interval(mean: Array, sd: Array, alpha: float) -> tuple[Array, Array]:
    """From the gamma distribution that has this mean and variance once it is rounded down."""
    centre, variance = mean + 0.5, np.maximum(sd * sd - 1 / 12, sd * sd / 2) + 1e-12
    lower, upper = (
        special.gammaincinv(centre**2 / variance, q) * variance / centre for q in (alpha / 2, 1 - alpha / 2)
    )
    return np.minimum(np.floor(lower), np.floor(mean)), np.maximum(np.floor(upper), np.ceil(mean - _ROUNDING))


def _interval(link: Link, eta: Array, half: Array, low: float, high: float) -> tuple[Array, Array]:
    below, above = eta - half, eta + half
    if link.name == "sin":
        middle = np.round(eta / np.pi) * np.pi
        below, above = np.maximum(below, middle - np.pi / 2), np.minimum(above, middle + np.pi / 2)
    elif link.name == "inverse":
        below = np.maximum(below, 1e-300)
    ends = link.inverse(below), link.inverse(above)
    return np.clip(np.minimum(*ends), low, high), np.clip(np.maximum(*ends), low, high)
