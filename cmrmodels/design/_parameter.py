"""One row of a family's table of parameters."""

import math
import re
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, Literal, get_args

from cmrmodels._util import listing, suggest
from cmrmodels.design._links import LINKS
from cmrmodels.exceptions import ModelError

Level = Literal["occasion", "season", "unit"]
Span = Literal["all", "start", "end", "first"]
SPANS = {"all": slice(None), "start": slice(None, -1), "end": slice(1, None), "first": slice(1)}
# The range and the default link of each kind of parameter.
KINDS = {
    "probability": ((0.0, 1.0), "logit"),
    "positive": ((0.0, math.inf), "log"),
    "real": ((-math.inf, math.inf), "identity"),
    "share": ((0.0, 1.0), "logit"),
    "size": ((0.0, math.inf), "log"),
    "density": ((0.0, math.inf), "log"),
}
# The kinds that count units which were never seen.
TOTALS = ("size", "density")
# The ending of the name of a parameter's standard deviation between units.
OF_UNITS = ".unit"


def check_declared(owner: str, argument: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ModelError(f"{owner} has {argument}={value!r}, which is not known. {suggest(value, choices)}")


def settle_axes(declared: Any, owner: str) -> None:
    """Check the `axes` of a declaration, and make them and `level`, which is short for the first of them, agree."""
    axes = (declared.axes,) if isinstance(declared.axes, str) else tuple(declared.axes)
    if not all(isinstance(axis, str) and axis.isidentifier() for axis in axes) or len(set(axes)) < len(axes):
        raise ModelError(f"{owner} has axes={declared.axes!r}, but needs distinct names, as in ('occasion', 'state').")
    if late := [axis for axis in axes[1:] if axis in get_args(Level)]:
        raise ModelError(
            f"{owner} has the axis {late[0]!r} after another. Only the first may be {listing(get_args(Level))}."
        )
    level, others = (axes[0], axes[1:]) if axes and axes[0] in get_args(Level) else ("unit", axes)
    # After dataclasses.replace both are given, and the one that changed counts.
    level = level if declared.level == declared._settled else declared.level
    check_declared(owner, "level", level, get_args(Level))
    check_declared(owner, "span", declared.span, SPANS)
    for name, value in {"axes": (level, *others), "level": level, "_settled": level}.items():
        object.__setattr__(declared, name, value)


@dataclass(frozen=True)
class Parameter:
    """What a family declares about one of its parameters.

    Parameters
    ----------
    name : str
        Its name in formulas.
    meaning : str
        A few words for the summary.
    axes : tuple of str
        First ``"occasion"``, ``"season"``, or ``"unit"`` for one value for all time. Then any others: ``"state"`` and
        ``"to"`` where there are states, ``"detector"`` and ``"cell"`` where there are places, and those that the
        family defines. Its array in the likelihood has these axes, and then one for the pools. Each is a variable in
        its formula.
    level : str
        Short for the first of the axes.
    span : {"all", "start", "end", "first"}
        Which occasions or seasons label it: all, the start of each interval (1…K−1), its end (2…K), or the first.
    kind : {"probability", "positive", "real", "share", "size", "density"}
        Their default links are the logit, the log, the identity, the multinomial logit and log(N − units seen).
        Shares add up to 1 over the last axis. Over occasions they need ``span="end"``, and the first has the rest.
        A density has the log link, and the axes ``("season", "cell")``. It makes the number of units Poisson.
    link : str, optional
        A default link other than that of its kind.
    reference : str, optional
        Shares are logits against the first level, or against the level of this other axis: staying in a state, for
        ``axes=("occasion", "state", "to")`` and ``reference="state"``.
    start : float
        A typical value, for the fit to start from; for a size, the unseen as a multiple of the seen.
    per_time : bool
        It is per unit time, so `start` is its value over an average interval.
    detection : bool
        It is a chance of being encountered, so the likelihood gets 0 for it where nobody looked.
    recapture : str, optional
        Allow ``seen`` in its formula. The likelihood gets its value before the first encounter under `name`, and its
        value afterwards under this name.
    seen_last : str, optional
        Allow ``seen_last`` in its formula. Only if the formula has it, the likelihood gets the value at an occasion
        that directly follows an encounter under this name. The other names then hold the value after a miss.
    seen_here : str, optional
        The same for ``seen_here``: the value at a detector where the unit has been detected before.
    history : bool
        Allow ``age``, ``cohort`` and ``seen``, in a family that is conditional on the first encounter.
    optional : bool
        It is in the model only if a formula names it.
    one_of : str, optional
        Exactly one of the parameters that share this label is in the model: the one that is named, or else the first.

    Examples
    --------
    >>> Parameter("psi", axes=("occasion", "state", "to"), span="start", kind="share", reference="state").level
    'occasion'
    """

    name: str
    meaning: str = ""
    _: KW_ONLY
    axes: tuple[str, ...] = ("occasion",)
    level: Level = "occasion"
    span: Span = "all"
    kind: Literal["probability", "positive", "real", "share", "size", "density"] = "probability"
    link: str | None = None
    reference: str | None = None
    start: float = 0.5
    per_time: bool = False
    detection: bool = False
    recapture: str | None = None
    seen_last: str | None = None
    seen_here: str | None = None
    history: bool = True
    optional: bool = False
    one_of: str | None = None
    _settled: str = field(default="occasion", repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not re.fullmatch(r"\w+", self.name.removesuffix(OF_UNITS)):
            raise ModelError(f"A parameter's name must be one word, for formulas to use; got {self.name!r}.")
        owner = f"The parameter {self.name!r}"
        settle_axes(self, owner)
        check_declared(owner, "kind", self.kind, KINDS)
        check_declared(owner, "link", self.link, [None, *LINKS])
        low, high = self.limits
        faults = {
            f"start={self.start!r} is not between {low:g} and {high:g}": not (
                isinstance(self.start, Real) and low <= self.start <= high
            ),
            f"the link of a {self.kind} cannot be changed": self.kind in ("share", "size") and self.link is not None,
            "shares need an axis to add up over, or span='end' for one over time": self.kind == "share"
            and len(self.axes) == 1
            and (self.level == "unit" or self.span != "end"),
            "reference must name one of the axes before the last, in a parameter of shares": self.reference is not None
            and (self.kind != "share" or self.reference not in self.axes[1:-1]),
            "a size has only the axis 'unit' or 'season'": self.kind == "size" and len(self.axes) > 1,
            "a density has the axes ('season', 'cell')": self.kind == "density" and self.axes != ("season", "cell"),
            "it can have seen_last or seen_here, but not both": bool(self.seen_last and self.seen_here),
        }
        for fault in (fault for fault, found in faults.items() if found):
            raise ModelError(f"{owner} is not declared properly: {fault}.")

    @property
    def limits(self) -> tuple[float, float]:
        """The range of its values."""
        return KINDS[self.kind][0]
