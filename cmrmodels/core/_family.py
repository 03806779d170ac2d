"""What a family of models supplies. Everything here is about arrays: no formulas, tables or optimiser."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core.autodiff._traced import Values
from cmrmodels.data import Histories
from cmrmodels.data._encounters import Encounters
from cmrmodels.data._sample import Sample, Survey
from cmrmodels.design._parameter import Level, Parameter, Span
from cmrmodels.design._windows import Condition
from cmrmodels.exceptions import ModelError

Theta = Mapping[str, Values]


@dataclass(frozen=True)
class Quantity:
    """A derived quantity: a function of the parameters that `Results.derived` reports with its uncertainty.

    Parameters
    ----------
    function : callable
        ``function(theta, data)``, with a row for each occasion of `level` and `span` and a column for each pool.
    level, span
        Its rows, as for a `Parameter`.
    scale : {"logit", "log", "identity"}
        The scale on which its interval is symmetric.
    kind : {"rate", "total", "unit", "mean"}
        A rate is reported for each combination of covariates. A total is added up over a group, and its function
        gets a third argument, the number of units that each pool stands for, in which it must be linear. A unit
        quantity is a probability given the history, and its function gets the family's statistics. A mean is the
        average of such a probability over the units.
    at_least_seen : bool
        A total that cannot be below the number of units seen, and whose interval therefore is not.
    """

    function: Callable[..., Values]
    _: KW_ONLY
    level: Level = "occasion"
    span: Span = "all"
    scale: Literal["logit", "log", "identity"] = "logit"
    kind: Literal["rate", "total", "unit", "mean"] = "rate"
    at_least_seen: bool = False


class Family:
    """The hooks of a family. Only `parameters` and `log_probability` are required.

    Attributes
    ----------
    parameters : tuple of Parameter
    conditional_on : {"first", "last", "seen", None}
        What the likelihood takes as given: each unit's first encounter, its last, that it was seen at all, or nothing.
    additive : bool
        `log_probability` is linear in the `statistics`, so they can be added up over the units of a pool.
    seasonal : bool
        The data must have seasons. Otherwise they must not have more than one.
    quantities : mapping from name to Quantity
    multimodal : bool
        The likelihood often has several maxima, so a fit that meets a boundary is restarted from other points.
    """

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    conditional_on: ClassVar[Condition] = "first"
    additive: ClassVar[bool] = False
    seasonal: ClassVar[bool] = False
    quantities: ClassVar[Mapping[str, Quantity]] = {}
    multimodal: ClassVar[bool] = False

    _data_type: ClassVar[type[Encounters]] = Histories
    _takes_marray: ClassVar[bool] = False
    _takes_counts: ClassVar[bool] = False
    _standard_test: ClassVar[str] = "bootstrap"
    # Derived quantities that the summary always shows, and what it means to rest on each of the `limits`.
    _headline: ClassVar[tuple[str, ...]] = ()
    _limit_meanings: ClassVar[Mapping[str, str]] = {}

    def log_probability(self, theta: Theta, data: Survey) -> Values:
        """The log-probability of each column of `data`, given the parameters on their own scales.

        ``theta[name]`` has a row for each of the parameter's occasions and a column for each pool. A family whose
        units must be seen to be in the data returns a pair: this log-probability without that condition, and the
        log-probability of being seen (in each season, if `seasonal`).
        """
        raise ModelError(f"{type(self).__name__} does not define log_probability(theta, data).")

    def statistics(self, sample: Sample) -> dict[str, Array]:
        """Arrays with a column for each history, computed once, that reach the likelihood as attributes of `data`."""
        return {"seen": sample.seen, "first": sample.first, "last": sample.last, "removed": sample.removed}

    def sample_size(self, sample: Sample) -> Array:
        """What each history adds to ``nobs``, the sample size in AICc."""
        return np.ones(sample.symbols.shape[1])

    def limits(self, theta: Theta, data: Survey) -> dict[str, Values]:
        """Arrays that must not be negative, each named after the parameter whose shape it has."""
        return {}

    def draw(self, theta: Theta, sample: Sample, rng: np.random.Generator) -> Array:
        """Occasions × units: whether each is seen in a new history. `sample` has what the model is conditional on."""
        raise ModelError(f"{type(self).__name__} does not define draw(theta, sample, rng), so it cannot simulate.")

    def _table(self, named: list[str]) -> tuple[Parameter, ...]:
        """The table of parameters, where it depends on which of them the formulas name."""
        return self.parameters

    def _check(self, data: Any, chosen: list[str], fixed: list[str]) -> None:
        """Refuse data that this family cannot use, given the parameters in the model and those with fixed values."""

    def _start(self, totals: Survey) -> dict[str, Array]:
        """Starting values in place of the table's, from the statistics of an additive family summed over all units."""
        return {}
