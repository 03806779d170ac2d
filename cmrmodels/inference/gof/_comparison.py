"""Tallies of the data against those of data that are simulated from the model, and not fitted again."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing

# Added to the variance of a count, so that one unit in a class that is nearly always empty decides nothing.
_ONE_UNIT = 1.0
# The level at which the interpretation names a part, and that of the intervals.
_LEVEL = 0.05


class Comparison:
    """Each tally has some numbers for each part of the test. That of the data comes first.

    It is standardised with the replicates, as one of them, so that each P keeps its level. The parts in `exact` are no
    counts. `failed` has the parts that do not fit, the worst first.
    """

    def __init__(self, tallies: list[dict[str, Array]], exact: Sequence[str] = ()) -> None:
        values = {part: np.array([own[part] for own in tallies], float) for part in tallies[0]}
        self.scores = {part: _standardised(own, _ONE_UNIT * (part not in exact)) for part, own in values.items()}
        # The cube root of a sum of squares is nearly normal, so parts with few and with many classes weigh alike.
        misfit = _standardised(np.column_stack([np.cbrt((own**2).sum(axis=1)) for own in self.scores.values()]))
        worst, self._size = misfit.max(axis=1), len(tallies)
        self._adjusted = pd.Series((worst[:, None] >= misfit[0]).mean(axis=0), list(values))
        self.statistic, self.pvalue = float(worst[0]), float(self._adjusted.min())
        self.failed = pd.Series(-misfit[0], list(values))[self._adjusted <= _LEVEL].sort_values().index
        self.tables = {part: _compared(values[part], self.scores[part]) for part in values}

    def notes(self, what: str, source: str) -> Iterator[str]:
        size = len(self._adjusted)
        parts = listing((f"{part} {p:.2g}" for part, p in self._adjusted.items()), size, quote=False)
        yield f"P of each part, allowing for there being {size}: {parts}. Those in the table make no allowance."
        yield (
            f"P comes from {self._size - 1:,} {what} simulated from the {source}, so it cannot be below "
            f"{1 / self._size:.2g}. They are not fitted again, so it errs on the side of the model."
        )


def _standardised(values: Array, least_variance: float = 0.0) -> Array:
    sd = np.sqrt(values.var(axis=0) + least_variance)
    return np.divide(values - values.mean(axis=0), sd, out=np.zeros(values.shape), where=np.ptp(values, axis=0) > 0)


def _compared(values: Array, scores: Array) -> pd.DataFrame:
    lower, upper = np.quantile(values[1:], [_LEVEL / 2, 1 - _LEVEL / 2], axis=0, method="weibull")
    columns = {"observed": values[0], "expected": values[1:].mean(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(columns).assign(pvalue=(np.abs(scores) >= np.abs(scores[0])).mean(axis=0))


def class_labels(least: list[int]) -> list[str]:
    closed = [f"{low}" if high == low + 1 else f"{low}-{high - 1}" for low, high in pairwise(least)]
    return [*closed, f"{least[-1]}+"] if least else [""]
