"""From a family, a design and data to the log-likelihood and its derivatives."""

from cmrmodels.core.likelihood._batch import Thetas
from cmrmodels.core.likelihood._coordinates import Scaling, independent_columns, inverse_root
from cmrmodels.core.likelihood._covariance import slopes
from cmrmodels.core.likelihood._family import Family, HiddenChain, Quantity, Swap
from cmrmodels.core.likelihood._fit_tests import (
    CountsTest,
    DeathsTest,
    FindsTest,
    FitTest,
    FrequencyTest,
    MacKenzieBaileyTest,
    MultistateTest,
    PlacesTest,
    RecoveryTest,
    ReleaseTest,
)
from cmrmodels.core.likelihood._laplace import Expansion, Laplace
from cmrmodels.core.likelihood._likelihood import Cases, Likelihood
from cmrmodels.core.likelihood._mixtures import distinct_classes, has_invisible_class, ordered
from cmrmodels.core.likelihood._objective import Objective, Part
from cmrmodels.core.likelihood._quadrature import is_precise
from cmrmodels.core.likelihood._random import Effect, RandomEffects
from cmrmodels.core.likelihood._simulate import (
    Simulator,
    chance_of_removals,
    cohorts_of,
    history_table,
    need_probabilities,
    removal_rates,
    told_apart,
)
from cmrmodels.core.likelihood._swaps import against_convention, has_swaps, swap_notes
from cmrmodels.core.likelihood._theta import Theta, names_read
from cmrmodels.core.likelihood._time_unit import check_time_unit, time_unit_error

__all__ = [
    "Cases",
    "CountsTest",
    "DeathsTest",
    "Effect",
    "Expansion",
    "Family",
    "FindsTest",
    "FitTest",
    "FrequencyTest",
    "HiddenChain",
    "Laplace",
    "Likelihood",
    "MacKenzieBaileyTest",
    "MultistateTest",
    "Objective",
    "Part",
    "PlacesTest",
    "Quantity",
    "RandomEffects",
    "RecoveryTest",
    "ReleaseTest",
    "Scaling",
    "Simulator",
    "Swap",
    "Theta",
    "Thetas",
    "against_convention",
    "chance_of_removals",
    "check_time_unit",
    "cohorts_of",
    "distinct_classes",
    "has_invisible_class",
    "has_swaps",
    "history_table",
    "independent_columns",
    "inverse_root",
    "is_precise",
    "names_read",
    "need_probabilities",
    "ordered",
    "removal_rates",
    "slopes",
    "swap_notes",
    "time_unit_error",
    "told_apart",
]
