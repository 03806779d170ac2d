"""Coefficients and linear combinations of them: which can be estimated, and Wald tests of those that can."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from cmrmodels._util import Array, suggest
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.core._surface import Surface
from cmrmodels.core._uncertainty import BOUNDARY, ESTIMABLE, EXTREME, INESTIMABLE, Uncertainty, basis, lengths
from cmrmodels.exceptions import ModelError

ALIASED = 3
STATUS_NAMES = ["estimable", "boundary", "confounded", "aliased"]


@dataclass(frozen=True, eq=False)
class Coefficients:
    """`slopes` has a row for each coefficient: its gradient in the optimiser's coordinates, or 0 if it is aliased."""

    names: list[str]
    slopes: Array
    z: Array
    uncertainty: Uncertainty
    outwards: Array

    @classmethod
    def of(
        cls, names: list[str], slopes: Array, z: Array, uncertainty: Uncertainty, surface: Surface
    ) -> "Coefficients":
        outwards = np.zeros((uncertainty.flat.shape[1], 0))
        if uncertainty.flat.size:
            rows = surface.rows[np.abs(surface.away(z)[0]) > EXTREME]
            rows = rows[uncertainty.assess(rows, np.ones(len(rows), bool))[1] == BOUNDARY]
            outwards = basis((rows @ uncertainty.flat).T, 1e-3)
        return cls(names, slopes, z, uncertainty, outwards)

    def assess(self, weights: Array | None = None) -> tuple[Array, Array, Array]:
        """The value, standard error and status of each combination, or of each coefficient."""
        gradients, aliased = self.slopes, ~self.slopes.any(axis=1)
        if weights is not None:
            gradients, aliased = weights @ gradients, weights[:, aliased].any(axis=1)
        uncertainty = self.uncertainty
        se, status = uncertainty.assess(gradients, np.zeros(len(gradients), bool))
        if self.outwards.size:
            # A coefficient is infinite, and not confounded, if it is flat only along the ways out to a boundary.
            flat = gradients @ uncertainty.flat
            elsewhere = lengths(flat - flat @ self.outwards @ self.outwards.T) > 1e-2 * lengths(flat)
            confounded = uncertainty.leaks(gradients, uncertainty.confounded, share=1e-5)
            status[(status == INESTIMABLE) & ~elsewhere & ~confounded] = BOUNDARY
        values = gradients @ self.z
        for others in (gradients @ tie for tie in uncertainty.ties):
            # The size of a coefficient on a boundary means nothing, as long as it is large and keeps its sign.
            turned = (others * values <= 0) | (np.abs(others) < 0.1 * np.abs(values))
            status[np.where(status == BOUNDARY, turned, np.abs(others - values) > 0.02 * se)] = INESTIMABLE
        status[aliased] = ALIASED
        return (
            np.where(status <= BOUNDARY, values, np.nan),
            np.where(status == ESTIMABLE, se, np.nan),
            status,
        )

    def covariance(self, weights: Array | None = None) -> Array:
        root = (self.slopes if weights is None else weights @ self.slopes) @ self.uncertainty.root
        root[self.assess(weights)[2] != ESTIMABLE] = np.nan
        return root @ root.T + (np.nan if not root.shape[1] else 0)

    def constraint(self, hypothesis: Any) -> tuple[Array, Array]:
        try:
            found = patsy.DesignInfo(self.names).linear_constraint(hypothesis)
        except (patsy.PatsyError, ValueError) as error:
            words = str(hypothesis).replace(",", " ").replace("=", " ").split()
            unknown = next((word for word in words if word[0].isalpha() and word not in self.names), None)
            hint = suggest(unknown, self.names) if isinstance(hypothesis, str) and unknown else ""
            raise ModelError(f"Cannot read the hypothesis: {error}\n{hint}".strip()) from None
        return found.coefs, found.constants[:, 0]

    def t_test(self, hypothesis: Any) -> ContrastResults:
        weights, constants = self.constraint(hypothesis)
        effect, se, _ = self.assess(weights)
        return ContrastResults(effect=effect, statistic=(effect - constants) / se, sd=se, distribution="norm")

    def wald(self, weights: Array, constants: Array | float = 0.0) -> tuple[float, int]:
        """The χ² statistic and its degrees of freedom. NaN unless all of the hypothesis can be estimated."""
        effect, se, status = self.assess(weights)
        if (status != ESTIMABLE).any() or not len(weights):
            return np.nan, len(weights)
        values, vectors = np.linalg.eigh(self.covariance(weights) / np.outer(se, se))
        keep = values > 1e-12 * values[-1]
        return float(((((effect - constants) / se) @ vectors[:, keep]) ** 2 / values[keep]).sum()), int(keep.sum())

    def estimable_part(self, columns: Array) -> Array:
        """Weights that span the combinations of these coefficients that can be estimated."""
        columns = columns[self.slopes[columns].any(axis=1)]
        weights = np.eye(len(self.names))[columns]
        if not len(columns):
            return weights
        weights = np.linalg.solve(np.linalg.qr(self.slopes[columns].T).R.T, weights)
        blind = np.hstack([self.uncertainty.flat, self.uncertainty.confounded])
        if blind.size:
            vectors, values, _ = np.linalg.svd(weights @ self.slopes @ blind)
            weights = vectors[:, (values > 1e-5).sum() :].T @ weights
        return weights[self.assess(weights)[2] == ESTIMABLE]

    def term_tests(self, terms: dict[str, Array]) -> WaldTestResults:
        tests = [self.wald(self.estimable_part(columns)) for columns in terms.values()]
        table = pd.DataFrame(tests, list(terms), ["statistic", "df_constraint"])
        table.insert(1, "pvalue", stats.chi2.sf(table["statistic"], table["df_constraint"]))
        return WaldTestResults(None, "chi2", None, table=table)


def aliases(likelihood: Likelihood, name: str) -> dict[int, list[str]]:
    """For each column of a parameter that was set aside, the terms that span it; none if it is 0 throughout."""
    terms, scaling = likelihood.layout.predictors[name].component.terms, likelihood.coordinates.scalings[name]
    found = {}
    aside = ~scaling.to_columns.any(axis=1)
    for combination in scaling.null.T:
        column = int(np.flatnonzero(aside & (combination != 0))[0])
        others = [terms.blocks[terms.block_of[j]].term for j in np.flatnonzero(combination) if j != column]
        own = terms.blocks[terms.block_of[column]].term
        found[column] = list(dict.fromkeys(t for t in others if t not in ("Intercept", own))) or list(
            dict.fromkeys(others)
        )
    return found
