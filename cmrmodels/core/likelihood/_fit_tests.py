"""The tests of fit that a family can declare. Each names a kind of test, and holds what is particular to the family."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from cmrmodels.core.autodiff import Values
from cmrmodels.core.likelihood._theta import Theta
from cmrmodels.data import CaptureHistories, SufficientStatistics


class FitTest:
    """`method` is its name in ``gof(method=)``."""

    method: ClassVar[str]


@dataclass(frozen=True)
class ReleaseTest(FitTest):
    """The contingency tests of program RELEASE, with the m-array for residuals.

    Parameters
    ----------
    steps : callable
        ``steps(theta, sample)`` gives, for each interval, survival, detection at its end, and the chances of leaving
        and of staying away. In a family that is conditional on the last encounter, time runs backwards.
    untested : tuple of str
        The parameters that the time-dependent model of the test does not have.
    """

    steps: Callable[[Theta, CaptureHistories], tuple[Values, Values, Values, Values]]
    untested: tuple[str, ...] = ()
    method = "release"


@dataclass(frozen=True)
class MultistateTest(FitTest):
    """The contingency tests of Pradel, Wintrebert & Gimenez (2003) for histories with known states."""

    method = "multistate"


@dataclass(frozen=True)
class DeathsTest(FitTest):
    """Pearson's χ² on the deaths in each period, for units that are followed.

    ``deaths(theta, sample)`` gives three arrays of periods × units: the chance, given its history, that a unit was at
    risk, the same that it died, and the model's chance of death for one at risk.
    """

    deaths: Callable[[Theta, CaptureHistories], tuple[Values, Values, Values]]
    method = "deaths"


@dataclass(frozen=True)
class RecoveryTest(FitTest):
    """Pearson's χ² on the recovery matrix. ``rates(theta, sample)`` gives Brownie's survival and recovery."""

    rates: Callable[[Theta, CaptureHistories], tuple[Values, Values]]
    method = "recovery"


@dataclass(frozen=True)
class FrequencyTest(FitTest):
    """Pearson's χ² on how often units were seen in a season, for a family whose detection is ``p``.

    ``presence(theta, data)`` gives, for each season, the chance that a unit is there to be seen.
    """

    presence: Callable[[Theta, SufficientStatistics], Values]
    method = "frequencies"


def _from_the_likelihood(theta: Theta, data: SufficientStatistics) -> None:
    return None


@dataclass(frozen=True)
class MacKenzieBaileyTest(FrequencyTest):
    """The same on the detection histories within each season (MacKenzie & Bailey 2004).

    Without `presence`, or if that returns None, the expected counts come from the likelihood, for one season.
    """

    presence: Callable[[Theta, SufficientStatistics], Values] = _from_the_likelihood
    method = "mackenzie_bailey"


@dataclass(frozen=True)
class CountsTest(FitTest):
    """Pearson's χ² on the counts at sites. ``expected(theta, data)`` gives the mean count at each visit."""

    expected: Callable[[Theta, SufficientStatistics], Values]
    method = "counts"


@dataclass(frozen=True)
class PlacesTest(FitTest):
    """How often, how far apart and where units were detected, against simulated surveys."""

    method = "places"


@dataclass(frozen=True)
class FindsTest(FitTest):
    """The finds, gaps and ranges of fossil taxa against those of simulated records.

    The likelihood takes `top` or more finds in one bin as one class.
    """

    top: int
    method = "finds"
