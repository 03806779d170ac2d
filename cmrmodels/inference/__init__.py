"""From many fits to one conclusion: model sets, tests, profiles, bootstraps and goodness of fit."""

from cmrmodels.inference._bootstrap import Bootstrap
from cmrmodels.inference._fit_set import fit_set
from cmrmodels.inference._model_set import ModelSet

__all__ = ["Bootstrap", "ModelSet", "fit_set"]
