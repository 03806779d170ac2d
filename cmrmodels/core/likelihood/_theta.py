"""The parameters as a likelihood gets them: on their own scales, and as logarithms that were never rounded."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from cmrmodels._util import Array
from cmrmodels.core.autodiff import (
    Traced,
    Values,
    chain_rule,
    log1mexp,
    log_shares,
    log_sum,
    take_columns,
    value_of,
    weighted,
)
from cmrmodels.design import Component, Link

# The logarithms of a link's inverse and of its complement. Other links reach 0 and 1 at a finite predictor, and lose
# nothing by going through the value.
_LOGS: dict[str, tuple[Callable[[Values], Values], Callable[[Values], Values]]] = {
    "probit": (special.log_ndtr, lambda eta: special.log_ndtr(-eta)),
    "cloglog": (lambda eta: _log_cloglog(eta), lambda eta: -np.exp(np.minimum(eta, 300))),
    "loglog": (lambda eta: -np.exp(np.minimum(-eta, 300)), lambda eta: _log_cloglog(-eta)),
    "log": (lambda eta: eta, log1mexp),
}
# Below this logit, log(1 − p) loses digits if it is taken as log p less the logit.
_CANCELS = -6.0
# Equal rows of a design can give logarithms that differ beyond this many decimals.
_SAME = 12


def _log_cloglog(eta: Values) -> Values:
    # Below −40, 1 − exp(−x) is x to the last digit.
    return np.where(eta < -40, eta, log1mexp(-np.exp(np.minimum(np.maximum(eta, -40), 300))))


class Known:
    """A parameter of which only the values are known."""

    # Rows × pools of numbers that are equal only where the design is.
    signature: Callable[[], Array] | None = None

    def __init__(self, value: Values) -> None:
        self.value = value

    @cached_property
    def complement(self) -> Values:
        return 1 - self.value

    @cached_property
    def log(self) -> Values:
        return np.log(self.value)

    @cached_property
    def log_complement(self) -> Values:
        return np.log1p(-self.value)

    def log_binomial(self, successes: Any, failures: Any) -> Values:
        first = weighted(successes, self.log)
        return first if failures is None else first + weighted(failures, self.log_complement)


class Linked(Known):
    """A parameter from its linear predictor. `fixed` is NaN where it is free."""

    def __init__(self, eta: Values, link: Link, fixed: Array | None) -> None:
        self.eta, self.link, self.fixed = eta, link, fixed

    def _or_fixed(self, values: Values, transform: Callable[[Array], Array]) -> Values:
        return values if self.fixed is None else np.where(np.isnan(self.fixed), values, transform(self.fixed))

    @cached_property
    def value(self) -> Values:  # type: ignore[override]
        eta, link = value_of(self.eta), self.link
        slope = link.slope(eta, value := link.inverse(eta))
        return self._or_fixed(chain_rule(self.eta, value, slope, lambda: link.bend(eta, value, slope)), np.positive)

    @cached_property
    def complement(self) -> Values:
        return np.exp(self.log_complement) if self.link.open and self.link.limits[1] == 1 else 1 - self.value

    @cached_property
    def log(self) -> Values:
        return self._or_fixed(_LOGS[self.link.name][0](self.eta), np.log) if self.link.open else np.log(self.value)

    @cached_property
    def log_complement(self) -> Values:
        if not self.link.open:
            return np.log1p(-self.value)
        return self._or_fixed(_LOGS[self.link.name][1](self.eta), lambda fixed: np.log1p(-fixed))


class Logit(Linked):
    """The same for the commonest link. Each form is one operation, and all share one exponential."""

    def __init__(self, eta: Values, link: Link, fixed: Array | None) -> None:
        self.eta, self.link, self.fixed = eta, link, fixed
        odds = np.negative(value_of(eta))
        self._odds = np.exp(np.minimum(odds, 700, out=odds), out=odds)
        self._p = odds + 1
        self._q = odds * np.reciprocal(self._p, out=self._p)
        if fixed is not None:
            self._free = np.isnan(fixed)
            self._p, self._q = np.where(self._free, self._p, fixed), np.where(self._free, self._q, 1 - fixed)

    def _node(self, value: Array, slope: Array, bend: Callable[[], Array]) -> Values:
        if self.fixed is None:
            return chain_rule(self.eta, value, slope, bend)
        return chain_rule(self.eta, value, slope * self._free, lambda: bend() * self._free)

    @cached_property
    def _variance(self) -> Array:
        return self._p * self._q

    @cached_property
    def _logs(self) -> tuple[Array, Array]:
        eta, odds = value_of(self.eta), self._odds
        if eta.min(initial=0) > _CANCELS:
            log_p = np.log1p(odds)
            log_q = np.negative(log_p, out=log_p) - eta
        else:
            shared, below = np.log1p(np.minimum(odds, 1 / odds)), np.minimum(eta, 0)
            log_p, log_q = below - shared, below - eta - shared
        return self._or_fixed(log_p, np.log), self._or_fixed(log_q, lambda fixed: np.log1p(-fixed))

    @cached_property
    def value(self) -> Values:  # type: ignore[override]
        return self._node(self._p, self._variance, lambda: self._variance * (self._q - self._p))

    @cached_property
    def complement(self) -> Values:
        return self._node(self._q, -self._variance, lambda: self._variance * (self._p - self._q))

    @cached_property
    def log(self) -> Values:
        return self._node(self._logs[0], self._q, lambda: -self._variance)

    @cached_property
    def log_complement(self) -> Values:
        return self._node(self._logs[1], -self._p, lambda: -self._variance)

    def log_binomial(self, successes: Any, failures: Any) -> Values:
        times = np.multiply if self.fixed is None else weighted
        value = times(successes, self._logs[0])
        if failures is not None:
            value = value + times(failures, self._logs[1])
        if not isinstance(self.eta, Traced):
            return value
        if failures is None:
            return self._node(value, successes * self._q, lambda: successes * -self._variance)
        slope = successes * self._q - failures * self._p
        return self._node(value, slope, lambda: np.add(successes, failures, dtype=float) * -self._variance)


class Shares(Known):
    """The multinomial logit. `rows` says which row of the predictor each share has, with −1 for the reference."""

    def __init__(self, eta: Values, rows: Array, fixed: Array | None) -> None:
        self.eta, self.rows, self.fixed = eta, rows, fixed

    @cached_property
    def value(self) -> Values:  # type: ignore[override]
        return np.exp(self.log)

    @cached_property
    def log(self) -> Values:
        modelled = (self.rows >= 0)[..., None]
        logits = self.eta[self.rows] * modelled
        if self.fixed is None:
            return log_shares(logits)
        given = np.where(modelled, np.broadcast_to(self.fixed, self.eta.shape)[self.rows], np.nan)
        rest = np.log(1 - np.nansum(given, axis=-2)) - log_sum(logits, np.isnan(given), axis=-2)
        return np.where(np.isnan(given), logits + rest[..., None, :], np.log(given))


class _Repeated(Known):
    """A parameter of some pools, with each pool's column as often as it is in `pool`."""

    def __init__(self, own: Known, pool: Array) -> None:
        self.own, self.pool = own, pool

    value = cached_property(lambda self: take_columns(self.own.value, self.pool))  # type: ignore[assignment]
    complement = cached_property(lambda self: take_columns(self.own.complement, self.pool))
    log = cached_property(lambda self: take_columns(self.own.log, self.pool))
    log_complement = cached_property(lambda self: take_columns(self.own.log_complement, self.pool))


def linked(component: Component, eta: Values, fixed: Array | None) -> Known:
    """One copy of a parameter, from its linear predictor as rows × pools."""
    if component.parameter.kind == "share":
        return Shares(eta, component.share_rows, fixed)
    if component.axes.others:
        shape = (*component.axes.shape, eta.shape[1])
        eta, fixed = eta.reshape(shape), None if fixed is None else np.broadcast_to(fixed, eta.shape).reshape(shape)
    return (Logit if component.link.name == "logit" else Linked)(eta, component.link, fixed)


class Theta(Mapping[str, Values]):
    """The parameters. ``theta[name]`` is one on its own scale, with its axes and then a column for each pool.

    A probability is 1 in floating point long before its linear predictor is infinite. So take its complement and its
    logarithms from the methods here, which come straight from the link.

    Examples
    --------
    >>> import numpy as np
    >>> Theta({"p": np.array([[0.25]])}).complement("p").tolist()
    [[0.75]]
    """

    def __init__(self, parameters: Mapping[str, Values]) -> None:
        self._forms = {name: own if isinstance(own, Known) else Known(own) for name, own in parameters.items()}
        self._read: set[str] = set()
        self._distinct: tuple[Theta, Array] | None = None

    def distinct(self) -> tuple["Theta", Array]:
        """The parameters with one column for each pool, and the pool of each column here. See `look_up`."""
        return self._distinct or (self, np.arange(max(own.value.shape[-1] for own in self._forms.values())))

    def _form(self, name: str) -> Known:
        self._read.add(name)
        return self._forms[name]

    def __getitem__(self, name: str) -> Values:
        return self._form(name).value

    def __contains__(self, name: object) -> bool:
        return name in self._forms

    def __iter__(self) -> Iterator[str]:
        return iter(self._forms)

    def __len__(self) -> int:
        return len(self._forms)

    def keys_of(self, name: str) -> list[Array]:
        """Arrays of a parameter's shape. Cells that agree in all of them have the same value and derivatives."""
        own = self._form(name)
        value = np.round(value_of(own.log), _SAME)
        return [value, np.zeros(value.shape) if own.signature is None else own.signature().reshape(value.shape)]

    def complement(self, name: str) -> Values:
        """1 − θ."""
        return self._form(name).complement

    def log(self, name: str) -> Values:
        """log θ."""
        return self._form(name).log

    def log_complement(self, name: str) -> Values:
        """log(1 − θ)."""
        return self._form(name).log_complement

    def log_binomial(self, name: str, successes: Any, failures: Any = None) -> Values:
        """successes × log θ + failures × log(1 − θ), cell by cell. A count of 0 adds 0, whatever θ is."""
        return self._form(name).log_binomial(successes, failures)


def repeated(theta: Theta, pool: Array) -> Theta:
    """The parameters of each of these pools. None is written out unless it is asked for."""
    found = Theta({name: _Repeated(own, pool) for name, own in theta._forms.items()})
    found._distinct, found._read = (theta, pool), theta._read
    return found


def names_read(theta: Theta) -> set[str]:
    """The parameters that have been looked at."""
    return theta._read
