"""Figures of results and ranges. Each takes ``ax=``, or for several panels ``figure=``. Needs the extra ``plot``."""

from cmrmodels.plots._canvas import own_axes as own_axes
from cmrmodels.plots._detection import detection_function
from cmrmodels.plots._diagnostics import diagnostics
from cmrmodels.plots._estimates import effect, estimates
from cmrmodels.plots._fit_test import goodness_of_fit
from cmrmodels.plots._fossil_rates import fossil_rates
from cmrmodels.plots._maps import captures, centres, density
from cmrmodels.plots._model_set import model_set
from cmrmodels.plots._random_effects import random_effects
from cmrmodels.plots._ranges import range_chart
from cmrmodels.plots._subject import check_name as check_name
from cmrmodels.plots._subject import members as members
from cmrmodels.plots._transitions import transitions

__all__ = [
    "captures",
    "centres",
    "density",
    "detection_function",
    "diagnostics",
    "effect",
    "estimates",
    "fossil_rates",
    "goodness_of_fit",
    "model_set",
    "random_effects",
    "range_chart",
    "transitions",
]
