"""Band-recovery models: survival from one release and at most one recovery of each unit."""

from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from cmrmodels._util import Array
from cmrmodels.data import Recoveries
from cmrmodels.data._recoveries import RECOVERED, RELEASED
from cmrmodels.exceptions import DataError
from cmrmodels.extend import Model, Parameter, Sample, Survey, Theta, Values, recurrence, stack, xlogy
from cmrmodels.families._cjs import PHI
from cmrmodels.families._rates import of_extinction


def _survival(theta: Theta, data: Survey | Sample) -> Values:
    return theta["phi"] ** data.intervals[: len(theta["phi"])]


def brownie_form(theta: Theta, data: Survey | Sample) -> tuple[Values, Values]:
    """φ over each period but the last, and f: the chance of recovery in a period, if alive at its start."""
    phi = _survival(theta, data)
    return (phi, theta["f"]) if "f" in theta else (phi[:-1], (1 - phi) * theta["r"])


def _never_recovered(phi: Values, f: Values) -> Values:
    return 1 - recurrence(f, stack([phi, np.zeros(1)]), backward=True)


class BandRecovery(Model):
    """Survival from dead recoveries, or from the first and last appearances of taxa. It takes `Recoveries`.

    ``phi`` is survival per unit time. The formula names ``f``, the chance that a unit alive at the start of a period
    is recovered in it (Brownie, Anderson, Burnham & Robson 1985; the default), or ``r``, the chance that one that
    dies in it is reported (Seber 1970). With ``f``, ``phi`` is for periods 1…K−1; with ``r`` it is for all K, and so
    the last period needs a length too.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> res = cmr.BandRecovery.from_formula("phi ~ time, f ~ time", cmr.datasets.raup()).fit()
    >>> res.predict("phi")["estimate"].round(3).tolist()
    [0.093, 0.332, 0.309]
    """

    parameters = (
        PHI,
        Parameter("f", "recovery", start=0.1, one_of="recovery"),
        Parameter("r", "reporting", start=0.3, one_of="recovery"),
    )
    conditional_on = "first"
    additive = True
    _data_type = Recoveries
    _standard_test = "recovery"
    _limit_meanings = MappingProxyType({"f": "there every unit would be recovered sooner or later"})

    @property
    def quantities(self) -> Any:  # type: ignore[override]
        return of_extinction(span="all" if "r" in self.formulas else "start", phi=_survival)

    def _table(self, named: list[str]) -> tuple[Parameter, ...]:
        return (replace(PHI, span="all"), *self.parameters[1:]) if "r" in named else self.parameters

    def _check(self, data: Recoveries, chosen: list[str], fixed: list[str]) -> None:
        if data.n_occasions < 2:
            raise DataError("BandRecovery needs at least two periods: one says nothing of survival.")
        if "r" in chosen and len(data.intervals) < data.n_occasions:
            raise DataError(f"With r, survival in the last period matters too: give all {data.n_occasions} intervals.")

    def statistics(self, sample: Sample) -> dict[str, Array]:
        t = sample.occasion[:-1]
        return {
            "survived": (t >= sample.first) & (t < sample.last),
            "recovered": sample.recovered,
            "lost": sample.seen & ~sample.recovered.any(axis=0),
        }

    def log_probability(self, theta: Theta, data: Survey) -> Values:
        phi, f = brownie_form(theta, data)
        ends = xlogy(data.recovered, f) + xlogy(data.lost, _never_recovered(phi, f))
        return xlogy(data.survived, phi).sum(axis=0) + ends.sum(axis=0)

    def limits(self, theta: Theta, data: Survey) -> dict[str, Values]:
        return {"f": _never_recovered(*brownie_form(theta, data))} if "f" in theta else {}

    def draw(self, theta: Theta, sample: Sample, rng: np.random.Generator) -> Array:
        phi, f = brownie_form(theta, sample)
        t = sample.occasion
        # Brownie's f is not a share of those that die, so the period of recovery is drawn directly.
        reaches = np.cumprod(np.vstack([np.ones(phi.shape[1]), np.where(t[:-1] >= sample.first, phi, 1)]), axis=0)
        period = (rng.random(phi.shape[1]) >= (reaches * f * (t >= sample.first)).cumsum(axis=0)).sum(axis=0)
        return RELEASED * (t == sample.first) + RECOVERED * (t == period)
