"""A weighted sum over pools of some function of the parameters, with its derivatives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core import _numerical
from cmrmodels.core._batch import Batch
from cmrmodels.core.autodiff._bases import total
from cmrmodels.core.autodiff._curvature import hessian, pull_back
from cmrmodels.core.autodiff._traced import Traced, Values

Thetas = list[dict[str, Values]]
Derivatives = tuple[float, Array, Array]


@dataclass(frozen=True, eq=False)
class Part:
    """`function` gives one number for each pool of the batch, from the parameters in each latent class."""

    batch: Batch
    function: Callable[[Thetas], Values]
    weight: Array

    def values(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.function(self.batch.values(z)[0]), self.weight.shape)


class Objective:
    """The sum of some parts. Derivatives are exact if their functions can be traced, and numerical otherwise."""

    def __init__(self, parts: list[Part], size: int) -> None:
        self.parts, self.size, self.exact = parts, size, True

    def value(self, z: Array) -> float:
        with np.errstate(all="ignore"):
            value = sum(float(part.weight @ part.values(z)) for part in self.parts)
        return value if value < np.inf else -np.inf

    def gradient(self, z: Array) -> tuple[float, Array]:
        return self._differentiate(z, second=False)[:2]

    def derivatives(self, z: Array) -> Derivatives:
        """The value, gradient and Hessian. Where any of them is not finite, the value is −∞."""
        return self._differentiate(z, second=True)

    def scores(self, z: Array) -> Iterator[tuple[Array, Array]]:
        """For each part, its values and their gradients as coordinates × pools."""
        for part in self.parts:
            with np.errstate(all="ignore"):
                tape: list[Traced] = []
                output = self._trace(part, z, tape)[0]
                scores = np.zeros((part.batch.size, len(part.weight)))
                if not self.exact:
                    scores = _numerical.jacobian(part.values, z).T
                elif isinstance(output, Traced) and output.jacobian:
                    dense = total(output.jacobian, output.grid)
                    scores[dense.span] = dense.array[:, 0]
                values = output.value if isinstance(output, Traced) else part.values(z)
                scores = part.batch.to_z(scores) if self.exact else scores
                tape.clear()
            yield values, scores

    def _trace(self, part: Part, z: Array, tape: list[Traced]) -> tuple[Values, list]:
        if self.exact:
            thetas, inputs = part.batch.values(z, tape)
            try:
                return part.function(thetas), inputs
            except (TypeError, AttributeError):
                # A real fault in the function shows again at once, on plain arrays.
                self.exact = False
        return None, []

    def _differentiate(self, z: Array, second: bool) -> Derivatives:
        value, gradient, curvature = 0.0, np.zeros(self.size), np.zeros((self.size, self.size) if second else 0)
        with np.errstate(all="ignore"):
            for part in self.parts:
                tape: list[Traced] = []
                output, inputs = self._trace(part, z, tape)
                if not self.exact:
                    value, gradient = self.value(z), _numerical.jacobian(self.value, z)
                    curvature = _numerical.hessian(self.value, z) if second else curvature
                    break
                value += float(part.weight @ (output.value if isinstance(output, Traced) else part.values(z)))
                if isinstance(output, Traced) and np.isfinite(value):
                    pull_back(output, part.weight)
                    gradient += part.batch.gradient(inputs)
                    if second:
                        curvature += part.batch.to_z(part.batch.to_z(hessian(tape, part.batch.size)).T)
                # The nodes and the tape refer to each other, which would keep their arrays until a collection.
                tape.clear()
            finite = np.isfinite(value + gradient.sum() + curvature.sum())
        return value if finite else -np.inf, gradient, curvature
