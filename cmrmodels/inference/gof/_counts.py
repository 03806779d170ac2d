"""Counts at sites against what the model expects: Pearson's χ², and quantile residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cmrmodels._util import Array, Seed, check_choice
from cmrmodels.classic import GofTest
from cmrmodels.core.likelihood import CountsTest, Likelihood, Simulator
from cmrmodels.core.model import Fit
from cmrmodels.exceptions import ModelError
from cmrmodels.inference.gof._bootstrap import Options, reference
from cmrmodels.inference.gof._cells import Cells, by_class, declared
from cmrmodels.inference.gof._pearson import simulated_test
from cmrmodels.inference.replicates import Streams, check_count


def _sites(likelihood: Likelihood) -> tuple[Array, Array]:
    """The row of each site, and occasions × sites of their symbols."""
    likelihood.data.need_whole_units("A residual for each site")
    rows = np.repeat(np.arange(len(likelihood.data)), likelihood.data.freq)
    return rows, likelihood.histories.symbols[:, likelihood.history_of[rows]]


def count_cells(likelihood: Likelihood, z: Array) -> Cells:
    """A cell for each visit that was made. `part` is the site."""
    (rows, symbols), (thetas, shares), data = _sites(likelihood), by_class(likelihood, z), likelihood.data
    mean = declared(likelihood, CountsTest).expected
    expected: Any = sum(share * mean(theta, likelihood.by_pool) for theta, share in zip(thetas, shares, strict=True))
    site, t = np.nonzero(symbols.T >= 0)

    def labels() -> pd.DataFrame:
        return pd.DataFrame({"unit": data.units.index[rows[site]], "time": data.times[t]})

    return Cells(site, symbols[t, site] * 1.0, expected[t, likelihood.layout.pool_of[rows[site]]], labels)


def _statistics(likelihood: Likelihood, z: Array) -> Array:
    """χ² of the sites' totals, of the counts given those totals, and last of all counts."""
    cells = count_cells(likelihood, z)
    observed, expected = (np.bincount(cells.part, own) for own in (cells.observed, cells.expected))
    shared = cells.expected * (observed / np.maximum(expected, 1e-300))[cells.part]
    parts = (
        Cells(observed, observed, expected, cells.labels),
        Cells(cells.part, cells.observed, shared, cells.labels),
        cells,
    )
    return np.array([own.chi2.sum() for own in parts])


def counts(fit: Fit, options: Options) -> GofTest:
    found = reference(fit, _statistics, options)
    columns = {"statistic": found.observed, "pvalue": found.pvalues, "c_hat": found.c_hats}
    return simulated_test(
        found,
        name="Pearson's test of the counts",
        table=pd.DataFrame({"counts": ["between sites", "within sites", "all"], **columns}),
        interpretation="The counts vary more than the model allows. Misfit between sites suggests that abundance does "
        "(try covariates, 'dispersion' or 'psi'), and misfit within them that detection varies, or that animals come "
        "and go. c-hat widens the intervals, but it does not mend the bias that such misfit gives abundance.",
        notes=("A model that passes can still be far out: small departures bias abundance, and no test finds them.",),
    )


def quantile_residuals(fit: Fit, by: str, n_sim: int, seed: Seed) -> pd.DataFrame:
    """Dunn & Smyth's (1996) residuals, with each count's distribution taken from simulation."""
    check_choice("by", by, ["site", "visit"])
    check_count("n_sim", n_sim)
    likelihood, data = fit.likelihood, fit.likelihood.data
    if likelihood.family.conditional_on is not None or data.kind in ("finds", "ranges"):
        name = type(likelihood.family).__name__
        raise ModelError(f"Quantile residuals are for repeated visits to sites. For {name} use residuals().")
    (rows, symbols), simulator, rng = _sites(likelihood), Simulator(likelihood, fit.z), Streams.of(seed)[0]

    def numbers(own: Array) -> Array:
        own = own.clip(0, None if data.holds_counts else 1)
        return own.sum(axis=0, keepdims=True) if by == "site" else own

    observed = numbers(symbols)
    below, equal, total = np.zeros((3, *observed.shape))
    for _ in range(n_sim):
        drawn = numbers(simulator.histories(rng)[0].symbols)
        below, equal, total = below + (drawn < observed), equal + (drawn == observed), total + drawn
    # The observed count takes a random place among the simulated ones that it equals.
    residual = ndtri((below + rng.uniform(1e-9, 1, observed.shape) * (equal + 1)) / (n_sim + 1))
    site, t = np.nonzero((symbols.T >= 0).any(axis=1, keepdims=True) if by == "site" else symbols.T >= 0)
    labels = {"unit": data.units.index[rows[site]]} | ({} if by == "site" else {"time": data.times[t]})
    found = {"observed": observed, "expected": total / n_sim, "residual": residual}
    return pd.DataFrame(labels | {name: own[t, site] for name, own in found.items()})
