"""Functions that work alike on plain and traced arrays, and the derivative rules for NumPy's own."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from cmrmodels._util import Array
from cmrmodels.core.autodiff._bases import Weight, full, scan
from cmrmodels.core.autodiff._traced import (
    RULES,
    Elementwise,
    NotTraceableError,
    Recurrence,
    Segments,
    Stack,
    Traced,
    Values,
    value_of,
)

# Derivatives of logarithms are taken no closer to 0 than this, so that their squares stay finite. Where the argument
# is smaller its weight in the likelihood is nil, or else the likelihood itself is.
_TINY = 1e-150
_LARGE = 4000


def chain_rule(x: Traced, value: Array, slope: Weight, bend: Callable[[], Weight]) -> Traced:
    """A function of one traced array, from its value and its first and second derivatives."""
    return Elementwise(value, [(x, slope)], lambda: [(x, x, bend())])


def xlogy(count: Any, probability: Values) -> Values:
    """count × log(probability), and 0 wherever the count is 0, whatever the probability."""
    if isinstance(count, Traced):
        raise NotTraceableError("the count in xlogy must be data")
    x = value_of(probability)
    if np.size(x) > _LARGE and np.shape(count) == x.shape and len(cells := np.flatnonzero(count != 0)) < x.size / 3:
        return _sparse_xlogy(count, probability, cells)
    safe = np.where(count == 0, 1.0, x)
    value = np.log(safe)
    value *= count
    if not isinstance(probability, Traced):
        return value
    np.maximum(safe, _TINY, out=safe)
    slope = count / safe
    return chain_rule(probability, value, slope, lambda: -slope / safe)


def _sparse_xlogy(count: Array, probability: Values, cells: Array) -> Values:
    """Most units live for a small part of a long record, and logarithms are the dearest step."""

    def spread(values: Array) -> Array:
        out = np.zeros(count.shape)
        out.ravel()[cells] = values
        return out

    own, x = count.ravel()[cells].astype(float), value_of(probability).ravel()[cells]
    value = spread(own * np.log(x))
    if not isinstance(probability, Traced):
        return value
    x = np.maximum(x, _TINY)
    return chain_rule(probability, value, spread(own / x), lambda: spread(-own / (x * x)))


def log1mexp(x: Values) -> Values:
    """log(1 − exp(x)), accurate for x near 0 and far below it."""
    v = value_of(x)
    rest, power = -np.expm1(v), np.exp(v)
    value = np.where(v > -0.7, np.log(rest), np.log1p(-power))
    if not isinstance(x, Traced):
        return value
    rest = np.maximum(rest, _TINY)
    slope = -power / rest
    return chain_rule(x, value, slope, lambda: slope / rest)


def log_falling(unseen: Values, seen: Array) -> Values:
    """log N!/(N − seen)! for N = seen + unseen, without the cancellation that two gamma functions suffer."""
    f, n = value_of(unseen), np.maximum(seen, 1)
    value = np.where(seen > 0, special.gammaln(n) - special.betaln(f + 1, n), 0.0)
    if not isinstance(unseen, Traced):
        return value
    far = f > 1e4
    slope = np.where(far, np.log1p(seen / (f + 0.5)), special.digamma(f + seen + 1) - special.digamma(f + 1))
    bend = np.where(far, -seen / (f + 0.5) / (f + seen + 0.5), special.zeta(2, f + seen + 1) - special.zeta(2, f + 1))
    return chain_rule(unseen, value, slope, lambda: bend)


def recurrence(a: Values, b: Values, start: Any = 0.0, *, backward: bool = False) -> Values:
    """The linear recurrence y[t] = a[t] + b[t] y[t − 1] over occasions, with `start` before the first.

    With `backward` it is y[t] = a[t] + b[t] y[t + 1], and `start` comes after the last.

    Examples
    --------
    >>> import numpy as np
    >>> recurrence(np.ones((3, 1)), 0.5).ravel().tolist()
    [1.0, 1.5, 1.75]
    """
    shape = np.broadcast(value_of(a), value_of(b)).shape
    if isinstance(start, Traced):
        edge = np.zeros((shape[0], 1))
        edge[-1 if backward else 0] = 1
        a, b, start = a + edge * b * start, (1 - edge) * b, 0.0
    if isinstance(a, Traced) or isinstance(b, Traced):
        return Recurrence(a, b, start, backward, shape)
    y = scan(full(a, shape), full(b, shape), start, backward)
    return y[:-1] if backward else y[1:]


def season_sums(x: Values, data: Any) -> Values:
    """From a row for each occasion to their sum over each of ``data.seasons``."""
    return Segments(x, data.seasons) if isinstance(x, Traced) else np.array([x[s].sum(axis=0) for s in data.seasons])


def stack(parts: Sequence[Values]) -> Values:
    """Arrays one below the other. A part with one number for each pool is one row."""
    if any(isinstance(part, Traced) for part in parts):
        return Stack(parts)
    rows = [np.atleast_2d(part) for part in parts]
    pools = max(row.shape[1] for row in rows)
    return np.concatenate([full(row, (len(row), pools)) for row in rows])


def _binary(x: Values, y: Values, value: Array, dx: Weight, dy: Weight, second: Any = None) -> Traced:
    inputs = [(source, slope) for source, slope in ((x, dx), (y, dy)) if isinstance(source, Traced)]
    if second is None:
        return Elementwise(value, inputs)
    return Elementwise(
        value, inputs, lambda: [s for s in second() if isinstance(s[0], Traced) and isinstance(s[1], Traced)]
    )


def _add(x: Values, y: Values) -> Traced:
    return _binary(x, y, value_of(x) + value_of(y), 1.0, 1.0)


def _subtract(x: Values, y: Values) -> Traced:
    return _binary(x, y, value_of(x) - value_of(y), 1.0, -1.0)


def _multiply(x: Values, y: Values) -> Traced:
    a, b = value_of(x), value_of(y)
    if not isinstance(x, Traced):
        return Elementwise(a * b, [(y, a * 1.0 if np.ndim(a) == 0 or a.dtype != float else a)])
    if not isinstance(y, Traced):
        return _multiply(y, x)
    return Elementwise(a * b, [(x, b), (y, a)], lambda: [(x, y, 2.0 if x is y else 1.0)])


def _divide(x: Values, y: Values) -> Traced:
    if not isinstance(y, Traced):
        return _multiply(x, 1 / np.asarray(y))
    inverse = 1 / y.value
    square = inverse * inverse
    return _multiply(x, chain_rule(y, inverse, -square, lambda: 2 * square * inverse))


def _power(x: Values, exponent: Values) -> Traced:
    if isinstance(exponent, Traced):
        return _exp(exponent * np.log(x))
    if np.all(exponent == 1) and np.broadcast(x.value, exponent).shape == x.shape:
        return x
    safe = np.where(np.abs(x.value) < _TINY, _TINY, x.value)
    slope = exponent * safe ** (exponent - 1.0)
    return chain_rule(x, x.value**exponent, slope, lambda: slope * (exponent - 1) / safe)


def _log(x: Traced) -> Traced:
    slope = 1 / np.maximum(x.value, _TINY)
    return chain_rule(x, np.log(x.value), slope, lambda: -slope * slope)


def _log1p(x: Traced) -> Traced:
    slope = 1 / np.maximum(1 + x.value, _TINY)
    return chain_rule(x, np.log1p(x.value), slope, lambda: -slope * slope)


def _exp(x: Traced) -> Traced:
    value = np.exp(x.value)
    return chain_rule(x, value, value, lambda: value)


def _expm1(x: Traced) -> Traced:
    slope = np.exp(x.value)
    return chain_rule(x, np.expm1(x.value), slope, lambda: slope)


def _expit(x: Traced) -> Traced:
    value = special.expit(x.value)
    slope = value * special.expit(-x.value)
    return chain_rule(x, value, slope, lambda: slope * (1 - 2 * value))


def _logaddexp(x: Values, y: Values) -> Traced:
    a, b = value_of(x), value_of(y)
    # The floor keeps two impossible terms from making NaN.
    top = np.maximum(np.maximum(a, b), -1e300)
    share_x, share_y = np.exp(a - top), np.exp(b - top)
    both = share_x + share_y
    value = top + np.log(both)
    np.maximum(both, 1, out=both)
    share_x /= both
    share_y /= both
    gap = _binary(x, y, value, 1.0, -1.0)  # Only its Jacobian is read: the curvature lies along x − y.
    return _binary(x, y, value, share_x, share_y, lambda: [(gap, gap, share_x * share_y)])


def _where(condition: Any, x: Values, y: Values) -> Traced:
    chosen = np.asarray(condition, bool)
    return _binary(x, y, np.where(chosen, value_of(x), value_of(y)), chosen * 1.0, ~chosen * 1.0)


def _along_occasions(rule: Callable[[Any], Values]) -> Callable[..., Values]:
    def checked(x: Any, axis: int | None = None) -> Values:
        if axis != 0 or len(x.shape) != 2:
            raise NotTraceableError("only the axis of occasions (axis=0) can be traced")
        return rule(x)

    return checked


def _stacking(dimensions: int | None) -> Callable[..., Values]:
    def checked(parts: Any, axis: int = 0) -> Values:
        if axis != 0 or any(dimensions not in (None, np.ndim(value_of(part))) for part in parts):
            raise NotTraceableError("only stacking along occasions can be traced")
        return stack(parts)

    return checked


RULES.update(
    {
        np.add: _add,
        np.subtract: _subtract,
        np.multiply: _multiply,
        np.true_divide: _divide,
        np.negative: lambda x: _multiply(x, -1.0),
        np.power: _power,
        np.square: lambda x: _power(x, 2.0),
        np.sqrt: lambda x: _power(x, 0.5),
        np.log: _log,
        np.log1p: _log1p,
        np.exp: _exp,
        np.expm1: _expm1,
        np.logaddexp: _logaddexp,
        special.expit: _expit,
        special.xlogy: xlogy,
        np.where: _where,
        np.sum: lambda x, axis=None: x.sum(axis),
        np.cumsum: _along_occasions(lambda x: recurrence(x, 1.0)),
        np.cumprod: _along_occasions(lambda x: recurrence(0.0, x, 1.0)),
        np.prod: _along_occasions(lambda x: recurrence(0.0, x, 1.0)[-1]),
        np.vstack: _stacking(None),
        np.stack: _stacking(1),
        np.concatenate: _stacking(2),
    }
)
