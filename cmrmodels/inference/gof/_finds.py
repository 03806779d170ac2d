"""The test of finds: a fossil record against records that are simulated from its model, and not fitted again."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from cmrmodels._util import Array
from cmrmodels.classic import GofTest
from cmrmodels.core.likelihood import FindsTest, Likelihood, Simulator
from cmrmodels.exceptions import ModelError
from cmrmodels.inference.gof._bootstrap import Options, failure_notes
from cmrmodels.inference.gof._cells import declared
from cmrmodels.inference.gof._comparison import Comparison, class_labels
from cmrmodels.inference.gof._tallies import BINS, BY_BIN, FINDS, GAPS, LIVING, RANGES, SINGLE, WANING, classes, tally
from cmrmodels.inference.replicates import run_replicates

# By default: the replicates, and the most taxa × bins in each, which holds the test to about ten seconds.
_REPLICATES, _MOST_CELLS = 99, 250_000
_PULSES = ("origination_pulse", "extinction_pulse")
# For each part: what its failure shows, the optional parameters that may mend it, and what else may.
_FAILURES = {
    FINDS: ("The numbers of finds in a bin do not fit.", ("spread", "clumping"), "a covariate of sampling"),
    GAPS: ("The gaps within ranges do not fit.", ("spread", "clumping"), "a covariate of sampling"),
    RANGES: ("The lengths of ranges do not fit.", ("spread", *_PULSES), "a covariate of extinction"),
    SINGLE: ("The number of single-bin taxa does not fit.", ("spread", *_PULSES), "a covariate of extinction"),
    WANING: (
        "Taxa wax and wane: they are found less often near the ends of their ranges than the model expects, which "
        "smears a crisis backwards in time.",
        ("waning",),
        "",
    ),
    LIVING: ("The number of living taxa does not fit.", (), "an extinction rate of their own for the last bins"),
    BINS: ("The numbers of taxa in single bins do not fit: see details.", _PULSES, "rates that vary with time"),
}
_TOO_COMMON = "Taxa are found more often near the ends of their ranges than the model expects."


def finds(likelihood: Likelihood, points: Array, options: Options) -> GofTest:
    """`points` has the coordinates to simulate from in its rows: the estimates, or the draws of a posterior."""
    data, top, rng = likelihood.data, declared(likelihood, FindsTest).top, np.random.default_rng(options.seed)
    data.need_whole_units("This test")
    rows, n_boot = np.repeat(np.arange(len(data)), data.freq), options.n_boot or _REPLICATES
    if options.n_boot is None and len(rows) > (most := _MOST_CELLS // data.n_occasions):
        rows = np.sort(rng.choice(rows, most, replace=False))
    sample = likelihood.histories.units(likelihood.history_of[rows])
    job = partial(_replicate, likelihood, points, rows, top)
    found = run_replicates(job, n_boot, seed=rng, n_jobs=options.n_jobs, label="Goodness of fit")
    if not found.values:
        raise ModelError(f"None of the {n_boot:,} records could be simulated: {found.reasons()}")

    records = [tally(sample, top), *found.values]
    compared = Comparison(records, exact=[WANING])
    tables = compared.tables
    table = {part: tables[part].set_axis(class_labels(least)) for part, least in classes(sample, top).items()}
    by_bin = pd.MultiIndex.from_product([BY_BIN, data.times], names=["part", "time"])
    return GofTest(
        name="Finds, gaps and ranges",
        statistic=compared.statistic,
        df=np.nan,
        pvalue=compared.pvalue,
        c_hat=np.nan,
        table=pd.concat(table, names=["part", "class"]),
        details=tables[BINS].set_axis(by_bin),
        interpretation=" ".join(_advice(likelihood, part, compared.scores[part][0, 0]) for part in compared.failed),
        n_simulated=len(found.values),
        n_failed=len(found.failures),
        notes=(
            *compared.notes("records", "estimates" if len(points) == 1 else "posterior"),
            *_notes(likelihood, len(rows), WANING in tables),
            *failure_notes(found.failures, n_boot),
        ),
    )


def _replicate(
    likelihood: Likelihood, points: Array, rows: Array, top: int, rng: np.random.Generator
) -> dict[str, Array]:
    return tally(Simulator(likelihood, points[rng.integers(len(points))], rows).histories(rng)[0], top)


def _advice(likelihood: Likelihood, part: str, score: float) -> str:
    if part == WANING and score > 0:
        return _TOO_COMMON
    meaning, names, other = _FAILURES[part]
    # Presence alone cannot tell clumps of finds from fewer finds.
    useless = [*likelihood.layout.predictors, *["clumping"] * (likelihood.data.kind != "finds")]
    remedies = [other] * (part == BINS) + [f"'{name} ~ 1'" for name in names if name not in useless]
    remedies += [other] * (part != BINS and bool(other))
    return f"{meaning} Try {' or '.join(remedies)}." if remedies else meaning


def _notes(likelihood: Likelihood, n_taxa: int, waning: bool) -> Iterator[str]:
    if waning:
        yield f"'{WANING}' is how often taxa are found next to the ends of long ranges, relative to their middles."
    if n_taxa < (whole := likelihood.data.n_units):
        yield f"All numbers are for a random {n_taxa:,} of the {whole:,} taxa, to save time. Pass n_boot= to use all."
    if likelihood.data.spanning is not None:
        yield "Only finds that are dated to one bin are counted. Simulated finds are dated as well as the real ones."
