"""The fossil workflow: a time scale, occurrences to histories, the usual rate estimators, and range ends."""

from cmrmodels.data import Finds
from cmrmodels.paleo._add_covariates import add_covariates
from cmrmodels.paleo._appearances import bin_ranges
from cmrmodels.paleo._binned import BinnedHistories, BinningReport
from cmrmodels.paleo._binned import examples_of as examples_of
from cmrmodels.paleo._binned import finds_as_kept as finds_as_kept
from cmrmodels.paleo._binned import with_binning as with_binning
from cmrmodels.paleo._binning import bin_occurrences
from cmrmodels.paleo._curves import add_curve
from cmrmodels.paleo._diversity import diversity
from cmrmodels.paleo._download import download_pbdb
from cmrmodels.paleo._fit_rates import fit_rates
from cmrmodels.paleo._fossil_rates import FossilRates
from cmrmodels.paleo._grid import grid_occurrences
from cmrmodels.paleo._living import add_living
from cmrmodels.paleo._ranges import extant, range_intervals
from cmrmodels.paleo._rates import rates
from cmrmodels.paleo._subsample import subsample
from cmrmodels.paleo._timescale import ICS_VERSION, timescale
from cmrmodels.paleo._timescale import LEVELS as LEVELS

__all__ = [
    "ICS_VERSION",
    "BinnedHistories",
    "BinningReport",
    "Finds",
    "FossilRates",
    "add_covariates",
    "add_curve",
    "add_living",
    "bin_occurrences",
    "bin_ranges",
    "diversity",
    "download_pbdb",
    "extant",
    "fit_rates",
    "grid_occurrences",
    "range_intervals",
    "rates",
    "subsample",
    "timescale",
]
