"""What a family of models supplies. Everything here is about arrays: no formulas, tables or optimiser."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import wraps
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import numpy as np
from scipy import sparse

from cmrmodels._util import Array, listing
from cmrmodels.core.autodiff import Values
from cmrmodels.core.likelihood._fit_tests import FitTest
from cmrmodels.core.likelihood._theta import Theta
from cmrmodels.data import CaptureHistories, DataKind, SufficientStatistics
from cmrmodels.design import BUILT_IN, LINKS, Condition, Level, Parameter, Span, check_declared, settle_axes
from cmrmodels.exceptions import ModelError


@dataclass(frozen=True)
class Quantity:
    """A derived quantity: a function of the parameters that `Results.derived` reports with its uncertainty.

    Parameters
    ----------
    function : callable
        ``function(theta, data)``, with its axes and then a column for each pool.
    axes, level, span
        As for a `Parameter`.
    scale : {"logit", "log", "identity"}
        The scale on which its interval is symmetric.
    kind : {"rate", "total", "unit", "mean", "sum", "product"}
        A rate is reported for each combination of covariates. A total is added up over a group, and its function
        gets a third argument, the number of units that each pool stands for, in which it must be linear. A unit
        quantity is given the history, and its function gets the family's statistics. A mean and a sum are those of a
        unit quantity over the units. A product is over as many ``periods`` as newdata states, and its function gives
        the logarithm of each period's factor.
    variance : callable, optional
        For a unit quantity or a sum that is hidden, and not just unknown: its variance given the history. On the log
        scale it is a number of individuals, which is never below the unit's largest count.
    at_least_seen : bool
        A total that cannot be below the number of units seen, and whose interval therefore is not.
    per_time : bool
        It is per unit time, which plots then say.
    regional : bool
        A total for places, whose function gives one more axis after its own: for each of ``data.geometry.regions``.
    """

    function: Callable[..., Values]
    _: KW_ONLY
    axes: tuple[str, ...] = ("occasion",)
    level: Level = "occasion"
    span: Span = "all"
    scale: Literal["logit", "log", "identity"] = "logit"
    kind: Literal["rate", "total", "unit", "mean", "sum", "product"] = "rate"
    at_least_seen: bool = False
    per_time: bool = False
    regional: bool = False
    variance: Callable[..., Values] | None = None
    _settled: str = field(default="occasion", repr=False, compare=False)

    def __post_init__(self) -> None:
        settle_axes(self, "A Quantity")
        check_declared("A Quantity", "scale", self.scale, LINKS)
        check_declared("A Quantity", "kind", self.kind, ["rate", "total", "unit", "mean", "sum", "product"])
        if not callable(self.function):
            raise ModelError(f"A Quantity needs a function of theta and data, got {self.function!r}.")


class HiddenChain(NamedTuple):
    """The arguments of `forward`."""

    initial: Any
    transition: Any
    log_emission: Any
    first: Array | None = None


@dataclass(frozen=True)
class Swap:
    """Other labels for what is hidden, which may fit the data just as well.

    Parameters
    ----------
    parameters : mapping from name to array
        The values that the parameters would have.
    wanted : bool
        The family's convention prefers these labels to the present ones.
    note : str
        What the summary says, if the fit is the same under both.
    binding : bool
        The convention is part of the model, so a maximum that breaks it is passed over, and the note is always shown.
    """

    parameters: Mapping[str, Array]
    wanted: bool
    note: str
    binding: bool = False


class Family:
    """The hooks of a family. Only `parameters` and `log_probability` are required.

    Attributes
    ----------
    parameters : tuple of Parameter
    conditional_on : {"first", "last", "seen", None}
        What the likelihood takes as given: each unit's first encounter, its last, that it was seen at all, or nothing.
    data_kinds : tuple of str
        What the histories may hold: ``"detections"``, ``"states"``, ``"counts"``, ``"recoveries"``, an ``"marray"``,
        ``"successes"`` in no order, ``"fates"``, ``"known fates"``, ``"nests"``, the ``"finds"`` or ``"ranges"`` of
        fossils, or ``"places"``. With ``"places by season"`` a unit is a new one in each season.
    choices : mapping from keyword to tuple of str
        Options of ``from_formula`` that pick a form of the model. `choice` tells what was picked.
    axes : mapping from name to levels
        Axes that the data do not define, such as hidden states. The levels are a list, a table whose columns are their
        covariates, or ``"state"`` for another name of the data's states.
    additive : bool
        `log_probability` is linear in the `statistics`, so they can be added up over the units of a pool.
    tabulated : bool
        `log_probability` computes a dear table for each of ``theta.distinct()``, and the histories `look_up` their
        parts of it. Many histories of few pools are then taken at a time.
    seasonal : bool
        The data must have seasons. Otherwise they must not have more than one.
    census : bool
        The likelihood uses ``sample.living``. Histories that have it get one more occasion, which is not surveyed, and
        `living` says who was alive at that. A subclass with a likelihood of its own does not inherit this.
    quantities : mapping from name to Quantity
    multimodal : bool
        The likelihood often has several maxima, so a weakly determined fit is restarted from other points.
    fit_tests : tuple of tests
        What ``gof`` offers besides the bootstrap, with the standard test first. A subclass with a likelihood of its
        own does not inherit them.
    headline : tuple of str
        The derived quantities that the summary always shows.
    default_plot : str, optional
        What ``plot()`` shows; by default the first parameter.
    limit_meanings : mapping from parameter to str
        What it means for a fit to rest on each of the `limits`.
    endless_meanings : mapping from parameter to str
        What a warning and the summary say if the likelihood rises for ever as that parameter grows.
    """

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    conditional_on: ClassVar[Condition] = "first"
    data_kinds: ClassVar[tuple[DataKind, ...]] = ("detections",)
    choices: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    axes: ClassVar[Mapping[str, Any]] = {}
    additive: ClassVar[bool] = False
    tabulated: ClassVar[bool] = False
    seasonal: ClassVar[bool] = False
    census: ClassVar[bool] = False
    quantities: ClassVar[Mapping[str, Quantity]] = {}
    multimodal: ClassVar[bool] = False
    fit_tests: ClassVar[tuple[FitTest, ...]] = ()
    headline: ClassVar[tuple[str, ...]] = ()
    default_plot: ClassVar[str | None] = None
    limit_meanings: ClassVar[Mapping[str, str]] = {}
    endless_meanings: ClassVar[Mapping[str, str]] = {}
    _choices: Mapping[str, str] = {}

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for fault in _faults(cls):
            raise ModelError(f"{cls.__name__} is not declared properly: {fault}")
        if "log_probability" in vars(cls):
            cls.fit_tests = vars(cls).get("fit_tests", ())
            cls.census = vars(cls).get("census", False)
            cls.pooled_statistics = vars(cls).get("pooled_statistics", Family.pooled_statistics)  # type: ignore[method-assign]
            cls.log_chance_seen = vars(cls).get("log_chance_seen", Family.log_chance_seen)  # type: ignore[method-assign]
        for hook in {"log_probability", "limits", "draw"} & vars(cls).keys():
            if inspect.isfunction(own := vars(cls)[hook]):
                setattr(cls, hook, _taking_any_mapping(own))

    def log_probability(self, theta: Theta, data: SufficientStatistics) -> Values:
        """The log-probability of each column of `data`, given the parameters on their own scales.

        ``theta[name]`` has the parameter's axes, and then a column for each pool. A family whose
        units must be seen to be in the data returns a pair: this log-probability without that condition, and the
        log-probability of being seen (in each season, if `seasonal`).
        """
        raise ModelError(f"{type(self).__name__} does not define log_probability(theta, data).")

    def choice(self, keyword: str) -> str | None:
        """Which of its `choices` the user picked, if any."""
        return self._choices.get(keyword)

    def log_chance_seen(self, theta: Theta, data: SufficientStatistics) -> Values | None:
        """The second of `log_probability`'s pair, where that alone is much cheaper. `data` has no statistics."""
        return None

    def statistics(self, sample: CaptureHistories) -> dict[str, Any]:
        """Arrays with a column for each history, computed once, that reach the likelihood as attributes of `data`."""
        names = ["seen", "first", "last", "removed", *{"states": ["state"], "counts": ["count"]}.get(sample.kind, [])]
        return {name: getattr(sample, name) for name in names}

    def pooled_statistics(
        self, sample: CaptureHistories, units: sparse.csr_array, names: list[str]
    ) -> dict[str, Array] | None:
        """Rows × pools of sums that `log_probability` takes in place of `statistics`, where they are cheaper.

        `units` is pools × histories of their numbers, and `names` has the keys of theta. The log-probability must be
        linear in the sums. None leaves the histories as they are, and so do latent classes.
        """
        return None

    def given(self, sample: CaptureHistories) -> Array | None:
        """What the probability of each history takes as given, besides `conditional_on`: its first state, if any."""
        if sample.kind != "states" or self.conditional_on != "first":
            return None
        return (sample.symbols * (sample.occasion == sample.first)).sum(axis=0)

    def hidden_chain(self, theta: Theta, data: SufficientStatistics) -> tuple[HiddenChain, list[str]]:
        """The Markov chain behind the histories, and the labels of its states, for `Results.most_likely_states`."""
        raise ModelError(f"{type(self).__name__} has no hidden states that change in time.")

    def swaps(self, theta: Theta, sample: CaptureHistories) -> Iterator[Swap]:
        """The other ways to label what is hidden."""
        yield from ()

    def sample_size(self, sample: CaptureHistories) -> Array:
        """What each history adds to ``nobs``, the sample size in AICc."""
        return np.ones(sample.symbols.shape[1])

    def limits(self, theta: Theta, data: SufficientStatistics) -> dict[str, Values]:
        """Arrays that must not be negative, each named after the parameter whose shape it has."""
        return {}

    def draw(self, theta: Theta, sample: CaptureHistories, rng: np.random.Generator) -> Array:
        """Occasions × units of new histories: whether each is seen, its count, or its state counted from 1.

        `sample` has what the model is conditional on. If it has `living`, one more row says which units are. For places
        there is a row for each detector on each occasion.
        """
        raise ModelError(f"{type(self).__name__} does not define draw(theta, sample, rng), so it cannot simulate.")

    def parameter_table(self, named: list[str]) -> tuple[Parameter, ...]:
        """The table of parameters, where it depends on which of them the formulas name."""
        return self.parameters

    def check_data(self, sample: CaptureHistories, chosen: list[str], fixed: list[str]) -> None:
        """Refuse data that this family cannot use, given the parameters in the model and those with fixed values."""

    def check_covariates(self, of_units: dict[str, list[str]]) -> None:
        """Refuse or warn of a model, given the covariates of units in each parameter's formula."""

    def typical_values(self, sample: CaptureHistories, freq: Array) -> dict[str, float]:
        """Values in place of the table's `start`, for parameters whose scale is that of the data."""
        return {}

    def table_sizes(self, sample: CaptureHistories) -> tuple[int, int] | None:
        """In a `tabulated` family whose tables are huge: the numbers that it holds for each pool and each history."""
        return None

    def mask_needs(self, theta: Theta) -> tuple[float, float]:
        """For places: the spacing and the buffer with which a mask is surely good enough, and need not be tried."""
        return 0.0, np.inf

    def summary_notes(self, sample: CaptureHistories) -> Iterator[str]:
        """What the summary must say of how the data were taken."""
        yield from ()

    def start_values(self, totals: SufficientStatistics) -> dict[str, Array]:
        """Starting values in place of the table's, from the additive or pooled statistics of all units."""
        return {}


def _taking_any_mapping(hook: Callable[..., Any]) -> Callable[..., Any]:
    """So that a subclass can hand its parent a plain dictionary of changed parameters."""

    @wraps(hook)
    def checked(self: Family, theta: Mapping[str, Values], *args: Any, **keywords: Any) -> Any:
        return hook(self, theta if isinstance(theta, Theta) else Theta(theta), *args, **keywords)

    return checked


def _faults(family: type[Family]) -> Iterator[str]:
    # A table that is a property can be checked only when there is a model.
    table = () if isinstance(family.parameters, property) else family.parameters
    quantities = family.quantities if isinstance(family.quantities, Mapping) else {}
    if not isinstance(table, Sequence) or not all(isinstance(own, Parameter) for own in table):
        yield "parameters must be a tuple of Parameter. A tuple of one needs its comma."
    if not all(isinstance(own, Quantity) for own in quantities.values()):
        yield "quantities must map each name to a Quantity."
    names = [
        "pi",
        *(name for own in table for name in (own.name, own.recapture, own.seen_last or own.seen_here) if name),
    ]
    yield from (f"two parameters are called {name!r}, or it is 'pi'." for name in names if names.count(name) > 1)
    if family.conditional_on not in ("first", "last", "seen", None):
        yield f"conditional_on is {family.conditional_on!r}, not 'first', 'last', 'seen' or None."
    if not family.data_kinds or not set(family.data_kinds) <= set(get_args(DataKind)):
        yield f"data_kinds must be a tuple of some of {listing(get_args(DataKind))}."
    known = ["state"] * ("states" in family.data_kinds)
    known += ["detector", "cell"] * any(str(kind).startswith("places") for kind in family.data_kinds)
    for name, levels in family.axes.items():
        if name in (*BUILT_IN, *get_args(Level)):
            yield f"the axis {name!r} has the name of a built-in variable."
        if (
            levels not in known
            if isinstance(levels, str)
            else not 0 < len(levels) == len(set(getattr(levels, "T", levels)))
        ):
            yield f"the axis {name!r} needs distinct levels, or the name of an earlier axis."
        known.append(name)
    known += ["to"] * ("state" in known)
    declared: list[tuple[str, Any]] = [*((own.name, own) for own in table), *quantities.items()]
    for name, own in declared:
        yield from (
            f"{name} has the axis {a!r}, which neither axes nor data_kinds defines."
            for a in own.axes[1:]
            if a not in known
        )
    if not all(isinstance(test, FitTest) for test in family.fit_tests):
        yield "fit_tests must hold the tests of cmr.extend, such as ReleaseTest."
