"""The test of places: a spatial survey against surveys that are simulated from its model, with as many units."""

from functools import partial

import numpy as np
import pandas as pd

from cmrmodels._util import Array
from cmrmodels.classic import GofTest
from cmrmodels.core.likelihood import Likelihood, Simulator
from cmrmodels.core.model import Fit
from cmrmodels.data import CaptureHistories, in_space
from cmrmodels.exceptions import ModelError
from cmrmodels.inference.gof._bootstrap import Options, failure_notes
from cmrmodels.inference.gof._cells import Cells
from cmrmodels.inference.gof._comparison import Comparison, class_labels
from cmrmodels.inference.replicates import run_replicates

_REPLICATES = 99
_TIMES, _PLACES, _DISTANCE = "detections of a unit", "places of a unit", "distance between detections"
_SEASONS, _SHIFT = "seasons of a unit", "distance between seasons"
_OCCASIONS, _DETECTORS = "occasions", "detectors"
# The least number in each class.
_CLASSES = [1, 2, 3, 4, 6, 9, 14, 21]
# The least distance in each class but that of no move, in units of the spread of a unit's detections.
_REACHES = np.array([0, 1, 2, 3, 4, 6])
_FAILURES = {
    _TIMES: "Units differ in how often they are detected. Try their covariates, 'mixture' or 'seen' in detection.",
    _PLACES: "Units return to the same detectors more or less often than expected. Try 'seen_here' in detection.",
    _DISTANCE: "The distances between a unit's detections do not fit. Try another detection=, or 'mixture' in sigma.",
    _SEASONS: "The numbers of seasons in which units were detected do not fit. Some may only be passing through.",
    _SHIFT: "The shifts of units between seasons do not fit. Try 'move ~ 1', or covariates of it.",
    _OCCASIONS: "The numbers of detections on single occasions do not fit: see details. Try 'time' in detection.",
    _DETECTORS: "Detections are patchier than expected: see residuals(). Try covariates of the mask or detectors.",
}


def _observed(likelihood: Likelihood) -> CaptureHistories:
    likelihood.data.need_whole_units("This test")
    return likelihood.histories.units(np.repeat(likelihood.history_of, likelihood.data.freq))


def _at_detectors(sample: CaptureHistories) -> Array:
    _, _, detector, number = sample.geometry.detections(sample.places)
    return np.bincount(detector, number, len(sample.geometry.detectors))


def _tally(sample: CaptureHistories, reaches: Array) -> dict[str, Array]:
    unit, occasion, detector, number = sample.geometry.detections(sample.places)
    period = np.unique(unit * len(sample.seasons) + sample.season[occasion], return_inverse=True)[1]
    where, size = in_space(sample.geometry.sites, sample.geometry.degrees)[detector], np.bincount(period, number)
    middle = np.column_stack([np.bincount(period, number * own) / size for own in where.T])

    def by_number(values: Array) -> Array:
        return np.histogram(values, [*_CLASSES, np.inf])[0]

    def by_distance(points: Array, group: Array) -> Array:
        steps = np.linalg.norm(np.diff(points, axis=0)[np.diff(group) == 0], axis=1)
        return np.histogram(steps, [0, 1e-6 * reaches[1], *reaches[1:], np.inf])[0]

    found = {
        _TIMES: by_number(size),
        _PLACES: by_number(np.bincount(np.unique([period, detector], axis=1)[0])),
        _DISTANCE: by_distance(where, period),
    }
    if sample.kind == "places":
        owner = unit[np.unique(period, return_index=True)[1]]
        found |= {_SEASONS: by_number(np.bincount(owner)), _SHIFT: by_distance(middle, owner)}
    return found | {_OCCASIONS: sample.count.sum(axis=1), _DETECTORS: _at_detectors(sample)}


def _replicate(simulator: Simulator, reaches: Array, rng: np.random.Generator) -> dict[str, Array]:
    return _tally(simulator.histories(rng)[0], reaches)


def places(fit: Fit, options: Options) -> GofTest:
    sample, data, n_boot = _observed(fit.likelihood), fit.likelihood.data, options.n_boot or _REPLICATES
    geometry = sample.geometry
    reaches = _REACHES * float(f"{geometry.spread(sample.places, sample.season) or geometry.spacing:.2g}")
    job = partial(_replicate, Simulator(fit.likelihood, fit.z), reaches)
    found = run_replicates(job, n_boot, seed=options.seed, n_jobs=options.n_jobs, label="Goodness of fit")
    if not found.values:
        raise ModelError(f"None of the {n_boot:,} surveys could be simulated: {found.reasons()}")
    compared = Comparison([_tally(sample, reaches), *found.values])
    tables, unit = dict(compared.tables), geometry.units[0]
    details = {_OCCASIONS: data.times, _DETECTORS: geometry.detectors.index}
    details = {part: tables.pop(part).set_axis(labels) for part, labels in details.items()}
    distances = ["0", *(f"to {own:g} {unit}" for own in reaches[1:]), "further"]
    for part, own in tables.items():
        own = own.set_axis(distances if part in (_DISTANCE, _SHIFT) else class_labels(_CLASSES))
        tables[part] = own[own["observed"] + own["expected"] > 0]
    return GofTest(
        name="Detections, places and distances",
        statistic=compared.statistic,
        df=np.nan,
        pvalue=compared.pvalue,
        c_hat=np.nan,
        table=pd.concat(tables, names=["part", "class"]),
        details=pd.concat(details, names=["part", "label"]),
        interpretation=" ".join(_FAILURES[part] for part in compared.failed),
        n_simulated=len(found.values),
        n_failed=len(found.failures),
        notes=(*compared.notes("surveys", "estimates"), *failure_notes(found.failures, n_boot)),
    )


def detector_cells(likelihood: Likelihood, z: Array) -> Cells:
    """The detections at each detector. Those expected are the mean of simulated surveys, the same in every run."""
    sample, simulator, rng = _observed(likelihood), Simulator(likelihood, z), np.random.default_rng(0)
    observed, table = _at_detectors(sample), sample.geometry.detectors[["x", "y"]].rename_axis("detector")
    total = sum(_at_detectors(simulator.histories(rng)[0]) for _ in range(_REPLICATES))
    # The data count as one more survey, so that no detection is called impossible.
    expected = (total + observed) / (_REPLICATES + 1)
    return Cells(np.zeros(len(table), int), observed, expected, table.reset_index)
