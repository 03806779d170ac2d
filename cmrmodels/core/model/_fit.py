"""A fit as the packages that build on this one see it. `Results` is its public face."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from cmrmodels._util import Array, check_alpha
from cmrmodels.core.estimability import INESTIMABLE, Coefficients, Uncertainty, boundary_sides, with_empty_occasions
from cmrmodels.core.likelihood import Likelihood, is_precise, slopes
from cmrmodels.core.model._estimate import Estimate
from cmrmodels.core.model._marginal import Variances
from cmrmodels.core.model._mask_check import mask_faults
from cmrmodels.core.model._predict import parameter_target
from cmrmodels.core.model._target import Target, report
from cmrmodels.core.model._variance_error import allowing_for_variances
from cmrmodels.design import COLUMNS, OF_UNITS
from cmrmodels.exceptions import ModelError


@dataclass(frozen=True, eq=False)
class Fit:
    likelihood: Likelihood
    estimate: Estimate
    c_hat: float

    @property
    def z(self) -> Array:
        return self.estimate.z

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return with_empty_occasions(self.likelihood, self.z, self.estimate.uncertainty).inflated(self.c_hat)

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients.of(self.likelihood, self.z, self.uncertainty)

    @cached_property
    def _wider(self) -> tuple[Array, Uncertainty] | None:
        if (variances := self.estimate.variances) is None or not self.estimate.converged:
            return None
        with np.errstate(all="ignore"):
            centre, found = allowing_for_variances(self.likelihood, self.z, variances, self.estimate.uncertainty)
        return centre, found.inflated(self.c_hat)

    @cached_property
    def tested(self) -> Coefficients:
        """The coefficients for intervals and tests, which allow for not knowing the variances of random effects."""
        return self.coefficients if self._wider is None else replace(self.coefficients, uncertainty=self._wider[1])

    def report(self, target: Target, alpha: float = 0.05) -> pd.DataFrame:
        table = report(target, self.z, self.uncertainty, alpha, self.c_hat)
        if self._wider is None:
            return table
        wide = report(target, *self._wider, alpha, self.c_hat)
        return table.assign(lower=np.fmin(table["lower"], wide["lower"]), upper=np.fmax(table["upper"], wide["upper"]))

    @cached_property
    def mask_faults(self) -> list[str]:
        return mask_faults(self.likelihood, self.estimate)

    @property
    def reml(self) -> bool:
        return self.estimate.variances is not None and self.estimate.variances.reml

    def variance_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row such as ``sd(phi.time)`` or ``cor(phi.time)`` for each, with Wald intervals on the unbounded scales."""
        check_alpha(alpha)
        tables = [
            self.report(parameter_target(self.likelihood, name), alpha)[COLUMNS].set_axis([f"sd({name})"])
            for name in self.likelihood.layout.unit_sds
        ]
        if self.estimate.variances is not None:
            tables.insert(0, self._of_levels(self.estimate.variances, alpha))
        if not tables:
            return pd.DataFrame(columns=COLUMNS, index=pd.Index([], object), dtype=float).astype({"estimable": bool})
        return pd.concat(tables)

    def _of_levels(self, found: Variances, alpha: float) -> pd.DataFrame:
        effects, se = found.effects, found.se * np.sqrt(self.c_hat)
        reported, half = effects.reported(found.theta), special.ndtri(1 - alpha / 2) * se
        slope = np.diag(slopes(effects.natural, reported))
        columns = found.values, se * slope, effects.natural(reported - half), effects.natural(reported + half)
        return pd.DataFrame(dict(zip(COLUMNS, [*columns, found.status != INESTIMABLE], strict=True)), effects.names)

    @property
    def random_sd(self) -> Array:
        if self.estimate.variances is None and not self.likelihood.layout.unit_sds:
            return np.zeros(0)
        table = self.variance_table()
        return table["estimate"].to_numpy()[table.index.str.startswith("sd(")]

    def with_new_effects(self, rng: np.random.Generator) -> Array:
        """The coordinates to simulate from. Predicted effects are shrunk, so they vary less than the model says."""
        z, likelihood = self.z.copy(), self.likelihood
        if (variances := self.estimate.variances) is not None:
            effects = likelihood.effects
            z[likelihood.coordinates.random] = effects.root(variances.theta).times(rng.standard_normal(effects.size))
            if likelihood.limits is not None and likelihood.limits.value(z) == -np.inf:
                raise ModelError("The random effects that were drawn take a parameter beyond its limits.")
        return z


def endless_notes(likelihood: Likelihood, estimate: Estimate) -> list[str]:
    """What the family says of each parameter that has run to infinity."""
    meanings, samples = likelihood.family.endless_meanings, likelihood.coordinates.samples
    if not meanings.keys() & samples.keys():
        return []
    rising = boundary_sides(likelihood, estimate.z, estimate.uncertainty) > 0
    notes = []
    for name in (name for name in meanings if name in samples and rising[samples[name]].any()):
        notes.append(("" if rising[samples[name]].all() else "For some of the units: ") + meanings[name])
    return notes


def rough_laplace(estimate: Estimate) -> str | None:
    if estimate.variances is None or not estimate.variances.misshapen:
        return None
    return (
        "The Laplace approximation fails here: the data bear on sums of the random effects, and hardly on each. The "
        "likelihood and the variance may be far too high. Use sample(), which needs no approximation, or fewer levels, "
        "such as weeks in place of days."
    )


def rough_integrals(likelihood: Likelihood, z: Array) -> str | None:
    """A warning, if the effects of units are spread more widely than the quadrature can follow."""
    predictors, names = likelihood.layout.predictors, likelihood.layout.unit_sds
    sds = [float(parameter_target(likelihood, name).values(z)[0]) for name in names]
    if is_precise([predictors[name.removesuffix(OF_UNITS)].component for name in names], sds):
        return None
    return (
        f"The standard deviation between units, {max(sds):.3g}, is too large to be integrated precisely, so these "
        "numbers are rough. Use the term 'mixture', for units that fall into kinds, or 'dispersion' for large counts."
    )
