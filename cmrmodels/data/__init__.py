"""Encounter histories and recoveries, with their checks and summary statistics."""

from cmrmodels.data._histories import Histories
from cmrmodels.data._recoveries import Recoveries

__all__ = ["Histories", "Recoveries"]
