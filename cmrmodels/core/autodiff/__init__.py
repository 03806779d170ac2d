"""Exact first and second derivatives of a likelihood that is written with ordinary array operations.

A family computes on arrays whose last axis has a column for each pool of units. When derivatives are wanted those
arrays are `Traced`: each operation notes its own partial derivatives. One pass backwards then gives the score, and
`hessian` assembles the second derivatives. Nothing is compiled.

The Hessian of a composite function is the sum, over its nonlinear operations, of
``adjoint × (Jacobian of an input)' × (second derivative) × (Jacobian of an input)``. Those Jacobians would be
coefficients × rows × pools, so they are kept as short sums of weights times a *basis*, and only the products of pairs
of bases are ever computed.
"""

from cmrmodels.core.autodiff._bases import Basis, Dense, Factored
from cmrmodels.core.autodiff._cells import combine, gather, log_sum_cells, over_cells, smoother, sum_cells
from cmrmodels.core.autodiff._curvature import hessian, jacobian_of, pull_back, release
from cmrmodels.core.autodiff._functions import (
    chain_rule,
    log1mexp,
    log_falling,
    recurrence,
    season_sums,
    stack,
    weighted,
    xlogy,
)
from cmrmodels.core.autodiff._marray import log_marray
from cmrmodels.core.autodiff._numerical import numerical_hessian, numerical_jacobian
from cmrmodels.core.autodiff._sums import forward, log_shares, log_sum, most_likely_path, state_probabilities
from cmrmodels.core.autodiff._tables import log_sum_runs, look_up, take_columns
from cmrmodels.core.autodiff._traced import Input, Traced, Values, value_of

__all__ = [
    "Basis",
    "Dense",
    "Factored",
    "Input",
    "Traced",
    "Values",
    "chain_rule",
    "combine",
    "forward",
    "gather",
    "hessian",
    "jacobian_of",
    "log1mexp",
    "log_falling",
    "log_marray",
    "log_shares",
    "log_sum",
    "log_sum_cells",
    "log_sum_runs",
    "look_up",
    "most_likely_path",
    "numerical_hessian",
    "numerical_jacobian",
    "over_cells",
    "pull_back",
    "recurrence",
    "release",
    "season_sums",
    "smoother",
    "stack",
    "state_probabilities",
    "sum_cells",
    "take_columns",
    "value_of",
    "weighted",
    "xlogy",
]
