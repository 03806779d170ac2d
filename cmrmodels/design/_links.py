"""Link functions, from a parameter's own scale to that of its linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from cmrmodels._util import Array


@dataclass(frozen=True)
class Link:
    """`slope` and `bend` are the inverse's first and second derivatives, given what was computed before them.

    `limits` is the range of the inverse. `open` says that only an infinite predictor reaches the ends of it.
    `warp`, for a link with thinner tails than the logit's, gives roughly the logit of the same value, and its slope.
    """

    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array, Array], Array]
    bend: Callable[[Array, Array, Array], Array]
    limits: tuple[float, float] = (0.0, 1.0)
    open: bool = True
    warp: Callable[[Array], tuple[Array, Array]] | None = None

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        return get_link, (self.name,)


def _expit(eta: Array) -> Array:
    # Several times faster than SciPy's, which is not vectorised.
    odds = np.exp(np.minimum(-eta, 700))
    odds += 1
    return np.reciprocal(odds, out=odds)


def _capped_exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, 300))


_ALL = [
    Link("logit", special.logit, _expit, lambda _, y: y * (1 - y), lambda _, y, dy: dy * (1 - 2 * y)),
    Link(
        "probit",
        special.ndtri,
        special.ndtr,
        lambda x, _: np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi),
        lambda x, _, dy: -x * dy,
        warp=lambda x: (x * np.sqrt(2.5 + x * x / 4), (2.5 + x * x / 2) / np.sqrt(2.5 + x * x / 4)),
    ),
    Link(
        "cloglog",
        lambda y: np.log(-np.log1p(-y)),
        lambda x: -np.expm1(-_capped_exp(x)),
        lambda x, _: np.exp(x - _capped_exp(x)),
        lambda x, _, dy: dy * (1 - _capped_exp(x)),
        warp=lambda x: (x + _capped_exp(x), 1 + _capped_exp(x)),
    ),
    Link(
        "loglog",
        lambda y: -np.log(-np.log(y)),
        lambda x: np.exp(-_capped_exp(-x)),
        lambda x, y: y * _capped_exp(-x),
        lambda x, _, dy: dy * (_capped_exp(-x) - 1),
        warp=lambda x: (x - _capped_exp(-x), 1 + _capped_exp(-x)),
    ),
    Link(
        "sin",
        lambda y: np.arcsin(2 * y - 1),
        lambda x: (np.sin(x) + 1) / 2,
        lambda x, _: np.cos(x) / 2,
        lambda _, y, __: 0.5 - y,
        open=False,
    ),
    Link("log", np.log, _capped_exp, lambda _, y: y, lambda _, y, __: y, (0.0, np.inf)),
    Link(
        "identity",
        lambda y: y * 1.0,
        lambda x: x * 1.0,
        lambda x, _: np.ones_like(x),
        lambda x, _, __: np.zeros_like(x),
        (-np.inf, np.inf),
        open=False,
    ),
    Link(
        "inverse",
        lambda y: 1 / y,
        lambda x: 1 / x,
        lambda _, y: -y * y,
        lambda _, y, __: 2 * y**3,
        (-np.inf, np.inf),
        open=False,
    ),
]
LINKS = {link.name: link for link in _ALL}


def get_link(name: str) -> Link:
    return LINKS[name]
