"""Named axes, laid out as the rows of a design."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from cmrmodels._util import Array
from cmrmodels.design._parameter import SPANS, Level, Span
from cmrmodels.design._variables import Variable

# A unit's pasts, which ``seen`` and a response (``seen_last`` or ``seen_here``) tell apart.
UNSEEN, SEEN, RESPONDING = range(3)


@dataclass(frozen=True, eq=False)
class Axes:
    """The rows of a parameter or a derived quantity: one for each combination of the levels of its axes.

    The outermost axes are ``mixture`` and the unit's past, if a formula has them. The family does not see those, but
    gets one *copy* of the array for each class and each past. Then come time, whose occasions are `times` and whose
    periods are `periods`, and the `others` that were declared.
    """

    level: Level
    span: Span
    times: Array
    periods: Array
    others: dict[str, pd.Index] = field(default_factory=dict)
    classes: int = 1
    by_seen: bool = False
    response: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one copy."""
        return len(self.times), *map(len, self.others.values())

    @cached_property
    def copies(self) -> list[tuple[int, int]]:
        pasts = [UNSEEN, *[SEEN] * self.by_seen, *[RESPONDING] * bool(self.response)]
        return [(mixture, past) for mixture in range(self.classes) for past in pasts]

    def __len__(self) -> int:
        return len(self.copies) * math.prod(self.shape)

    def copy_of(self, mixture: int, seen: int) -> tuple[int, int]:
        """The copy that serves a class and a past."""
        past = RESPONDING if seen == RESPONDING and self.response else min(seen, SEEN) * self.by_seen
        return min(mixture, self.classes - 1), past

    def rows(self, mixture: int, seen: int = 0) -> slice:
        number, size = self.copies.index(self.copy_of(mixture, seen)), math.prod(self.shape)
        return slice(number * size, (number + 1) * size)

    @cached_property
    def _codes(self) -> Array:
        copy, *within = np.indices((len(self.copies), *self.shape)).reshape(2 + len(self.others), -1)
        return np.vstack([np.array(self.copies).T[:, copy], *within])

    @cached_property
    def step(self) -> Array:
        """Each row's place along the axis of time."""
        return np.arange(len(self)) // math.prod(self.shape[1:]) % len(self.times)

    @cached_property
    def occasion(self) -> Array:
        return self.times[self.step]

    @cached_property
    def period(self) -> Array:
        return self.periods[self.step]

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The axes other than time, as variables of a formula."""
        found = {}
        if self.classes > 1:
            found["mixture"] = Variable(self._codes[0][:, None], pd.Index(np.arange(1, self.classes + 1)))
        if self.by_seen:
            found["seen"] = Variable(1.0 * (self._codes[1][:, None] >= SEEN), integer=True)
        if self.response:
            found[self.response] = Variable(1.0 * (self._codes[1][:, None] == RESPONDING), integer=True)
        for codes, (name, levels) in zip(self._codes[3:], self.others.items(), strict=True):
            found[name] = Variable(codes[:, None], levels)
        return found

    def from_occasions(self, values: Array) -> Array:
        """From a row for each occasion of the data to these rows."""
        plain = self.level == "occasion" and len(self) == len(self.times)
        return values[SPANS[self.span] if plain else self.occasion]

    def twins(self, rows: Array, other: "Axes") -> Array:
        """The rows of the same parameter in another model, which may have other copies."""
        copy, within = np.divmod(rows, math.prod(self.shape))
        return np.array([other.rows(*own).start for own in self.copies])[copy] + within
