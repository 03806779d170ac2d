"""The errors and warnings that cmrmodels raises."""

__all__ = [
    "CMRError",
    "CMRWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "MissingExtraError",
    "ModelError",
]


class CMRError(Exception):
    """Base class of every error that cmrmodels raises on purpose."""


class DataError(CMRError, ValueError):
    """The data, or a file that holds them, cannot be used as given."""


class FormulaError(CMRError, ValueError):
    """A formula cannot be parsed or evaluated."""


class ModelError(CMRError, ValueError):
    """The model, its options or the question asked of it make no sense for these data."""


class MissingExtraError(CMRError, ImportError):
    """An optional dependency is not installed."""


class CMRWarning(UserWarning):
    """Base class of every warning that cmrmodels gives."""


class ConvergenceWarning(CMRWarning):
    """A fit or a sampler did not reach a result that can be trusted."""


class DataWarning(CMRWarning):
    """Part of the data was left out or read in a way that the user should know of."""
