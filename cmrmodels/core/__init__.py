"""The base model, the optimiser, estimability and results. Nothing here knows any one family."""

from cmrmodels.core._anodev import Anodev, anodev
from cmrmodels.core._model import Model
from cmrmodels.core._results import Results

__all__ = ["Anodev", "Model", "Results", "anodev"]
