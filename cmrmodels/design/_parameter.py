"""One row of a family's table of parameters."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

Level = Literal["occasion", "season", "unit", "class"]
Span = Literal["all", "start", "end", "first"]
SPANS = {"all": slice(None), "start": slice(None, -1), "end": slice(1, None), "first": slice(1)}


@dataclass(frozen=True)
class Parameter:
    """What a family declares about one of its parameters.

    Parameters
    ----------
    name : str
        Its name in formulas.
    meaning : str
        A few words for the summary.
    level : {"occasion", "season", "unit"}
        It has a value for each occasion, for each season, or one for all time.
    span : {"all", "start", "end", "first"}
        Which of those label it: all, the start of each interval (1…K−1), its end (2…K), or the first alone.
    kind : {"probability", "positive", "share", "size"}
        A probability has the logit link by default, and a positive number the log link. Shares add up to 1 over the
        occasions, by a multinomial logit against the first. A size is a population's, with the link log(N − seen).
    start : float
        A typical value, for the fit to start from; for a size, the unseen as a multiple of the seen.
    per_time : bool
        It is per unit time, so `start` is its value over an average interval.
    detection : bool
        It is a chance of being encountered, so the likelihood gets 0 for it where nobody looked.
    recapture : str, optional
        Allow ``seen`` in its formula. The likelihood gets its value before the first encounter under `name`, and its
        value afterwards under this name.
    history : bool
        Allow ``age``, ``cohort`` and ``seen``, in a family that is conditional on the first encounter.
    optional : bool
        It is in the model only if a formula names it.
    one_of : str, optional
        Exactly one of the parameters that share this label is in the model: the one that is named, or else the first.
    """

    name: str
    meaning: str = ""
    _: KW_ONLY
    level: Level = "occasion"
    span: Span = "all"
    kind: Literal["probability", "positive", "share", "size"] = "probability"
    start: float = 0.5
    per_time: bool = False
    detection: bool = False
    recapture: str | None = None
    history: bool = True
    optional: bool = False
    one_of: str | None = None
