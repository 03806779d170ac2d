"""Goodness of fit: the tests that families declare, and those that every family has."""

from cmrmodels.inference.gof._counts import quantile_residuals
from cmrmodels.inference.gof._gof import deviance_of, goodness_of_fit, posterior_check, residuals

__all__ = ["deviance_of", "goodness_of_fit", "posterior_check", "quantile_residuals", "residuals"]
