"""Capture-mark-recapture and occupancy models in the statsmodels style."""

from cmrmodels import datasets, extend, paleo, plots
from cmrmodels._version import __version__
from cmrmodels.bayes import MultispeciesOccupancy, MultispeciesResults, Posterior, simulate_multispecies
from cmrmodels.classic import (
    CommunityDynamics,
    CommunityDynamicsResult,
    GofTest,
    RichnessResult,
    brownie_direct,
    cjs_gof,
    jolly_seber_direct,
    leslie_test,
    moment_estimates,
    richness,
    robust_richness,
)
from cmrmodels.core import Anodev, Model, Results, anodev
from cmrmodels.data import Histories, Recoveries
from cmrmodels.exceptions import (
    CMRError,
    CMRWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    MissingExtraError,
    ModelError,
)
from cmrmodels.families import (
    CJS,
    BandRecovery,
    Closed,
    DynamicOccupancy,
    JollySeber,
    Occupancy,
    Pradel,
    RobustDesign,
    Seniority,
)
from cmrmodels.inference import Bootstrap, ModelSet, fit_set
from cmrmodels.io import read_histories, read_pbdb, read_recoveries
from cmrmodels.storage import export_table, load

__all__ = [
    "CJS",
    "Anodev",
    "BandRecovery",
    "Bootstrap",
    "CMRError",
    "CMRWarning",
    "Closed",
    "CommunityDynamics",
    "CommunityDynamicsResult",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DynamicOccupancy",
    "FormulaError",
    "GofTest",
    "Histories",
    "JollySeber",
    "MissingExtraError",
    "Model",
    "ModelError",
    "ModelSet",
    "MultispeciesOccupancy",
    "MultispeciesResults",
    "Occupancy",
    "Posterior",
    "Pradel",
    "Recoveries",
    "Results",
    "RichnessResult",
    "RobustDesign",
    "Seniority",
    "__version__",
    "anodev",
    "brownie_direct",
    "cjs_gof",
    "datasets",
    "export_table",
    "extend",
    "fit_set",
    "jolly_seber_direct",
    "leslie_test",
    "load",
    "moment_estimates",
    "paleo",
    "plots",
    "read_histories",
    "read_pbdb",
    "read_recoveries",
    "richness",
    "robust_richness",
    "simulate_multispecies",
]
