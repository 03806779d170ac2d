"""Models, results, predictions, derived quantities and the summary."""

from cmrmodels.core.model._anodev import Anodev, anodev
from cmrmodels.core.model._compare import check_comparable, why_not_nested
from cmrmodels.core.model._derive import (
    derived_names,
    derived_target,
    needed_predictors,
    target_of,
)
from cmrmodels.core.model._estimate import (
    MAXITER,
    Estimate,
    best_maximum,
    estimate,
    impossible_error,
    marginal_at,
    problem_of,
    restore,
)
from cmrmodels.core.model._fit import Fit
from cmrmodels.core.model._function import Estimates, Reading, UserFunction, delta_table
from cmrmodels.core.model._model import DATA_KEYWORDS, Model, as_data, build, likelihood_of, pop_choices, with_formulas
from cmrmodels.core.model._predict import distinct_cells, parameter_target, tabulate
from cmrmodels.core.model._prediction import Prediction
from cmrmodels.core.model._random_results import effect_levels
from cmrmodels.core.model._results import Results, fit_of, information_criterion
from cmrmodels.core.model._summary import FEW_ROWS, block_title, design_notes, number, row_label, unit_notes
from cmrmodels.core.model._surrogate import interpolated, is_large
from cmrmodels.core.model._target import APPROXIMATE, NEITHER, PROFILE, WALD, Target, bare_estimates, labelled, report
from cmrmodels.core.model._text import Summary, escape_cell, escape_latex
from cmrmodels.core.model._totals import warn_of_shared_course
from cmrmodels.core.model._workflow import Output

__all__ = [
    "APPROXIMATE",
    "DATA_KEYWORDS",
    "FEW_ROWS",
    "MAXITER",
    "NEITHER",
    "PROFILE",
    "WALD",
    "Anodev",
    "Estimate",
    "Estimates",
    "Fit",
    "Model",
    "Output",
    "Prediction",
    "Reading",
    "Results",
    "Summary",
    "Target",
    "UserFunction",
    "anodev",
    "as_data",
    "bare_estimates",
    "best_maximum",
    "block_title",
    "build",
    "check_comparable",
    "delta_table",
    "derived_names",
    "derived_target",
    "design_notes",
    "distinct_cells",
    "effect_levels",
    "escape_cell",
    "escape_latex",
    "estimate",
    "fit_of",
    "impossible_error",
    "information_criterion",
    "interpolated",
    "is_large",
    "labelled",
    "likelihood_of",
    "marginal_at",
    "needed_predictors",
    "number",
    "parameter_target",
    "pop_choices",
    "problem_of",
    "report",
    "restore",
    "row_label",
    "tabulate",
    "target_of",
    "unit_notes",
    "warn_of_shared_course",
    "why_not_nested",
    "with_formulas",
]
