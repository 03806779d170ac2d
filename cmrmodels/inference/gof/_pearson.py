"""Pearson's χ² in a family's own cells: recoveries, histories of visits, and the number of times seen."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing
from cmrmodels.classic import CARRY, LEAST_EXPECTED, GofTest, chi2_pvalue, ratio
from cmrmodels.core.likelihood import Likelihood
from cmrmodels.core.model import Fit
from cmrmodels.inference.gof._bootstrap import NEGLIGIBLE, Options, Reference, reference, why_not_simulated
from cmrmodels.inference.gof._cells import Cells, Groups
from cmrmodels.inference.gof._releases import recovery_cells
from cmrmodels.inference.gof._visits import frequency_cells, is_counts, mackenzie_bailey_cells

_RARE = 0.2
_FEW_SITES = 10
_NOTHING = "The model has a parameter for every cell that could be compared, so nothing is left to test."


def simulated_test(found: Reference, *, notes: tuple[str, ...] = (), **fields: Any) -> GofTest:
    """The test whose statistic is the last of the reference's."""
    testable = bool(found.testable[-1])
    return GofTest(
        statistic=float(found.observed[-1]),
        df=np.nan if testable else 0,
        pvalue=float(found.pvalues[-1]),
        c_hat=float(found.c_hats[-1]),
        n_simulated=len(found.simulated),
        n_failed=found.n_failed,
        notes=(*found.notes, *notes) if testable else (_NOTHING, *notes),
        **fields,
    )


def _pooled_recoveries(likelihood: Likelihood, z: Array) -> Cells:
    return recovery_cells(likelihood, z).pooled("recovered")


def _pooled_frequencies(likelihood: Likelihood, z: Array) -> Cells:
    return frequency_cells(likelihood, z).pooled("times_seen")


def _chi2(cells_of: Any, likelihood: Likelihood, z: Array) -> Array:
    """The statistic of each season, if the family has seasons, and last their total."""
    cells = cells_of(likelihood, z)
    seasons = len(likelihood.histories.seasons)
    parts = np.bincount(cells.part, cells.chi2, seasons) if likelihood.family.seasonal else np.zeros(0)
    return np.r_[parts, cells.chi2.sum()]


def _tables(fit: Fit, cells: Cells, found: Reference | None = None) -> dict[str, pd.DataFrame]:
    table = cells.table().drop(columns=["pearson", "deviance"]).assign(statistic=cells.chi2)
    if found is None or not fit.likelihood.family.seasonal:
        return {"table": table}
    seasons = fit.likelihood.layout.source.period_labels
    columns = {"statistic": found.observed, "pvalue": found.pvalues, "c_hat": found.c_hats}
    return {"table": pd.DataFrame({"season": seasons, **{k: v[:-1] for k, v in columns.items()}}), "details": table}


def recovery(fit: Fit, options: Options) -> GofTest:
    likelihood = fit.likelihood
    whole, groups = recovery_cells(likelihood, fit.z), Groups.of(likelihood)
    cells = whole.pooled("recovered")
    sizes = np.unique(cells.part, return_counts=True)[1]
    statistic, df = float(cells.chi2.sum()), max(int((sizes - 1).sum()) - fit.estimate.k, 0)
    merged = len(whole.part) - len(cells.part)
    notes = [
        f"Cells were merged until each expected {LEAST_EXPECTED} units: {len(whole.part)} became {len(cells.part)}."
    ]
    test = GofTest(
        name="Band-recovery goodness of fit",
        statistic=statistic,
        df=df,
        pvalue=chi2_pvalue(statistic, df),
        c_hat=float(ratio(statistic, df)),
        interpretation="Recoveries do not come when the model expects them. Misfit in the period of release suggests "
        "that new units differ (try an effect of age), misfit down a column that time matters, and an excess of late "
        f"recoveries that survival varies between units. {CARRY}",
        notes=(*notes[: merged > 0], *[_NOTHING] * (df == 0)),
        **_tables(fit, cells),
    )
    if groups.individual:
        doubt = f"the cells add up units that differ in {listing(groups.individual)}"
    elif fit.estimate.variances is not None:
        doubt = "random effects use up an unknown number of degrees of freedom"
    elif merged > df:
        doubt = "merging took more than half of the degrees of freedom"
    elif options.n_boot is None:
        return test
    else:
        doubt = ""
    notes = notes[: merged > 0] + [f"The χ² distribution does not apply, because {doubt}."] * bool(doubt)
    if options.n_boot is None and (reason := why_not_simulated(fit)):
        return replace(test, df=np.nan, pvalue=np.nan, c_hat=np.nan, notes=(*notes, reason))
    found = reference(fit, partial(_chi2, _pooled_recoveries), options)
    return simulated_test(
        found, name=test.name, table=test.table, interpretation=test.interpretation, notes=tuple(notes)
    )


def _small_cohorts(cells: Cells, likelihood: Likelihood) -> str | None:
    """A cohort adds its cells' noise to the statistic however few sites it has, but next to no signal."""
    table = cells.table()
    sizes = table.groupby([cells.part, table["trials" if is_counts(likelihood) else "visits"]])["observed"].sum()
    if (small := int((sizes < _FEW_SITES).sum())) <= max(len(sizes) / 2, 1):
        return None
    return (
        f"Sites with the same visits form a cohort, and {small:,} of the {len(sizes):,} cohorts have fewer than "
        f'{_FEW_SITES} sites. That costs much power. gof("frequencies") keeps the sites together.'
    )


def mackenzie_bailey(fit: Fit, options: Options) -> GofTest:
    likelihood, seasonal = fit.likelihood, fit.likelihood.family.seasonal
    found = reference(fit, partial(_chi2, mackenzie_bailey_cells), options)
    cells, notes = mackenzie_bailey_cells(likelihood, fit.z), []
    if is_counts(likelihood):
        notes.append("The order of a site's trials is unknown, so the cells are numbers of successes, not histories.")
    if seasonal:
        notes.append("Each season is tested on its own, so the order in which seasons follow one another is not.")
    # A history that is far too rare to expect adds about 1/expected.
    if (rare := cells.chi2 @ (cells.expected < _RARE)) > max(cells.chi2.sum() / 2, NEGLIGIBLE):
        notes.append(
            f"{rare / cells.chi2.sum():.0%} of the statistic comes from cells that expect fewer than {_RARE} sites. "
            'P is valid, but c-hat is erratic. gof("frequencies") has fuller cells.'
        )
    if note := _small_cohorts(cells, likelihood):
        notes.append(note)
    return simulated_test(
        found,
        name="MacKenzie-Bailey test" + ", by season" * seasonal,
        interpretation="Some histories are commoner than the model allows. Too many sites with detections at nearly "
        "all visits or at just one suggest that detection varies between sites (try covariates or a mixture in p). "
        f"Runs of detections suggest that visits are not independent, or that occupancy changed between them. {CARRY}",
        notes=tuple(notes),
        **_tables(fit, cells, found),
    )


def frequencies(fit: Fit, options: Options) -> GofTest:
    likelihood = fit.likelihood
    found = reference(fit, partial(_chi2, _pooled_frequencies), options)
    notes = [
        "This test ignores when units were seen, so it misses most effects of time. Its c-hat rests on few cells, and "
        "is only a rough guide."
    ]
    if not found.testable[-1]:
        notes = ['If no unit can be seen twice, as in a removal study, gof("bootstrap") tests when they were seen.']
    elif likelihood.histories.removed.any():
        notes.append("Expected counts allow for removals, at each occasion's observed rate.")
    return simulated_test(
        found,
        name="Test of the frequencies of "
        + ("capture" if fit.likelihood.family.conditional_on == "seen" else "detection"),
        interpretation="Too many units seen once or very often, and too few in between, suggest that detection varies "
        "between units, which biases population size and occupancy downward (try covariates or a mixture in p). Other "
        f"patterns suggest a response to being seen (try 'seen' in p), or that the population was not closed. {CARRY}",
        notes=tuple(notes),
        **_tables(fit, _pooled_frequencies(likelihood, fit.z), found),
    )
