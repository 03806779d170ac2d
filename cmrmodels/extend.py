"""What is needed to write a family of your own. The built-in ones use nothing else. See the page on adding a family."""

from cmrmodels._util import Array, warn
from cmrmodels.core.autodiff import (
    Values,
    forward,
    log1mexp,
    log_falling,
    log_marray,
    log_sum,
    log_sum_runs,
    look_up,
    recurrence,
    season_sums,
    stack,
    state_probabilities,
    take_columns,
    value_of,
    xlogy,
)
from cmrmodels.core.likelihood import (
    CountsTest,
    DeathsTest,
    FindsTest,
    FrequencyTest,
    HiddenChain,
    MacKenzieBaileyTest,
    MultistateTest,
    Quantity,
    RecoveryTest,
    ReleaseTest,
    Swap,
    Theta,
)
from cmrmodels.core.model import Model
from cmrmodels.data import RECOVERED, RELEASED, CaptureHistories, Paths, SufficientStatistics
from cmrmodels.design import Parameter
from cmrmodels.exceptions import DataError, FormulaError, ModelError

Sample = CaptureHistories
"""Another name of `CaptureHistories`."""
Survey = SufficientStatistics
"""Another name of `SufficientStatistics`."""

__all__ = [
    "RECOVERED",
    "RELEASED",
    "Array",
    "CaptureHistories",
    "CountsTest",
    "DataError",
    "DeathsTest",
    "FindsTest",
    "FormulaError",
    "FrequencyTest",
    "HiddenChain",
    "MacKenzieBaileyTest",
    "Model",
    "ModelError",
    "MultistateTest",
    "Parameter",
    "Paths",
    "Quantity",
    "RecoveryTest",
    "ReleaseTest",
    "Sample",
    "SufficientStatistics",
    "Survey",
    "Swap",
    "Theta",
    "Values",
    "forward",
    "log1mexp",
    "log_falling",
    "log_marray",
    "log_sum",
    "log_sum_runs",
    "look_up",
    "recurrence",
    "season_sums",
    "stack",
    "state_probabilities",
    "take_columns",
    "value_of",
    "warn",
    "xlogy",
]
