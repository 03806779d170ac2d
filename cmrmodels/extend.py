"""What is needed to write a family of your own. The manual's page on adding a family shows how."""

from cmrmodels.core import Model
from cmrmodels.core._family import Quantity, Theta
from cmrmodels.core.autodiff._functions import log1mexp, recurrence, season_sums, stack, xlogy
from cmrmodels.core.autodiff._traced import Values
from cmrmodels.data._sample import Sample, Survey
from cmrmodels.design._parameter import Parameter

__all__ = [
    "Model",
    "Parameter",
    "Quantity",
    "Sample",
    "Survey",
    "Theta",
    "Values",
    "log1mexp",
    "recurrence",
    "season_sums",
    "stack",
    "xlogy",
]
