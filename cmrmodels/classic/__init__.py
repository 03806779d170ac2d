"""Estimators and tests in closed form, which need no fitted model."""

from cmrmodels.classic._gof_result import GofTest

__all__ = ["GofTest"]
