"""Starting points at the other end of a near-ridge.

Where two parameters nearly stand in for each other, as the last φ and p do beside a covariate, the likelihood often
has a maximum towards each end of the ridge between them. A random start finds the higher one only by luck.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._newton import FLAT, Maximum, climb
from cmrmodels.core._objective import Derivatives, Objective
from cmrmodels.core._surface import Function, Surface

# A direction is loose if its information is below this.
LOOSE = 1.0
# On a near-ridge the parameters cancel all but this share of each other's effect.
_NEAR_RIDGE = 0.05
# A cell is taken off its boundary to this distance from a typical predictor, to see what that costs.
_PROBE = 6.0


@dataclass(frozen=True)
class Pulled:
    """A likelihood with a spring that draws the linear predictor ``row @ z`` towards `goal`."""

    likelihood: Function
    row: Array
    goal: float
    stiffness: float

    def value(self, z: Array) -> float:
        return self.likelihood.value(z) - self.stiffness * float(self.row @ z - self.goal) ** 2 / 2

    def derivatives(self, z: Array) -> Derivatives:
        value, gradient, hessian = self.likelihood.derivatives(z)
        gap, force = float(self.row @ z - self.goal), self.stiffness * self.row
        return value - self.stiffness * gap**2 / 2, gradient - gap * force, hessian - np.outer(force, self.row)


class Ridges:
    """The near-ridges through one maximum. `spans` are the coordinates of each parameter."""

    def __init__(self, surface: Surface, top: Maximum, spans: list[slice]) -> None:
        self._surface, self._top, self._spans = surface, top, spans
        self._values, self._vectors = np.linalg.eigh(top.information)
        self._flat = self._values <= FLAT * top.weight
        self.n_loose = int((self._values < LOOSE).sum())

    def starts(self, tops: list[Maximum]) -> Iterator[Array]:
        """Each is taken from ``tops[0]`` as it then stands, so that the gains along separate ridges add up."""
        surface = self._surface
        for cell, direction in self._ending_on_a_boundary():
            row, side = surface.rows[cell], np.sign(surface.away(self._top.z)[0][cell])
            start = tops[0].midway + direction * (surface.centre[cell] + side - row @ tops[0].midway)
            # The cell is held on the far side while the other parameters make way.
            pulled = Pulled(surface.likelihood, row, surface.centre[cell] - 1.5 * side, 30.0)
            if (held := climb(replace(surface, likelihood=pulled), start, 6)) is not None:
                yield held.z
        weak, information = ~self._flat & (self._values < LOOSE), self._top.information
        for value, direction in zip(self._values[weak][:2], self._vectors.T[weak], strict=False):
            if value < _NEAR_RIDGE * sum(direction[s] @ information[s, s] @ direction[s] for s in self._spans):
                for side in (2.5, -2.5):
                    yield tops[0].midway + side * direction / surface.reach(direction)

    def _ending_on_a_boundary(self) -> Iterator[tuple[int, Array]]:
        """Sample cells on a boundary whose profile may rise again further in, and the way off it."""
        surface, top, flat = self._surface, self._top, self._vectors[:, self._flat]
        assert isinstance(surface.likelihood, Objective)
        away, stiff = surface.away(top.z)[0], self._values >= LOOSE
        cells = np.flatnonzero(np.abs(away) > 8)
        ways = surface.rows[cells] @ flat
        found = 0
        while len(cells) and found < 4:
            cell, way = cells[0], ways[0]
            others = np.abs(ways @ way) < 0.99 * np.linalg.norm(ways, axis=1) * np.linalg.norm(way)
            cells, ways = cells[1:][others[1:]], ways[1:][others[1:]]
            if way @ way < 1e-3:
                continue
            direction = flat @ way / (way @ way)
            z = top.z + direction * (surface.centre[cell] + _PROBE * np.sign(away[cell]) - surface.rows[cell] @ top.z)
            value, gradient = surface.likelihood.gradient(z)
            if value > -np.inf:
                regained = ((gradient @ self._vectors[:, stiff]) ** 2 / self._values[stiff]).sum() / 2
                # At a distance u from the boundary the loss is a u + b u², and its slope in log u is a u + 2 b u².
                bent = abs(gradient @ direction) - (top.value - value)
                straight = top.value - value - bent
                # The other parameters win back part of b. Does that parabola return to 0 by the far end, or nearly?
                if bent > 0 and (regained - 0.97 * bent) * 2.5 * np.exp(_PROBE) > straight:
                    found += 1
                    yield cell, direction
