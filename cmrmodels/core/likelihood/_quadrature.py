"""The effects of ``(1 | unit)``, integrated by the trapezoid rule with a step that adapts to their spread.

For a smooth bell-shaped integrand with the standard deviation s, the rule with the step h has a relative error of about
2 exp(−2π²s²/h²) (Trefethen & Weideman 2014). No history can make the integrand narrower than the most information
that its occasions hold, so one step serves every history, and the chance of being seen too, however skewed their
integrands are. The nodes are then latent classes with known shares, and the probabilities add up to 1 exactly.
"""

import itertools
from functools import lru_cache

import numpy as np

from cmrmodels._util import Array
from cmrmodels.design import Component

# In standard deviations of the effects, beyond which lie two billionths of the units; and in those of the integrand.
_REACH, _STEP = 6.0, 1.1
# The most nodes on each side of 0, for one term and for each of two.
_MOST = {1: 80, 2: 20}
# The most information that one trial holds on its linear predictor: with the logit, and with any other link. Each
# thing that is counted adds up to 1.
_LOGIT, _OTHER = 0.25, 0.65


def _wanted(component: Component, sd: float) -> float:
    # Two more trials allow for the poles of the link's inverse, which matter in short histories.
    information = (component.trials + 2) * (_LOGIT if component.link.name == "logit" else _OTHER) + component.counted
    return float(np.ceil(_REACH / _STEP * np.hypot(1, sd * np.sqrt(information))))


def is_precise(components: list[Component], sds: list[float]) -> bool:
    """Whether the rule has all the nodes that it wants."""
    return all(_wanted(own, sd) <= _MOST[len(sds)] for own, sd in zip(components, sds, strict=True))


def nodes(components: list[Component], sds: list[float]) -> tuple[Array, Array]:
    """Standard normal effects as nodes × terms, and their shares."""
    wanted = (np.fmin(_wanted(own, sd), _MOST[len(sds)]) for own, sd in zip(components, sds, strict=True))
    return _grid(tuple(map(int, wanted)))


@lru_cache(maxsize=64)
def _grid(sides: tuple[int, ...]) -> tuple[Array, Array]:
    points = np.array(list(itertools.product(*(np.linspace(-_REACH, _REACH, 2 * side + 1) for side in sides))))
    squares = (points**2).sum(axis=1)
    inside = squares <= _REACH**2
    weights = np.exp(-squares[inside] / 2)
    return points[inside], weights / weights.sum()
