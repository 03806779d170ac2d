"""What is aliased, confounded, tied or on a boundary: one rule for each."""

from cmrmodels.core.estimability._boundary import (
    AT_LIMIT,
    EXTREME,
    boundary_sides,
    cell_distances,
    distance,
    edge,
    steps,
    with_limits,
)
from cmrmodels.core.estimability._coefficients import STATUS_NAMES, Coefficients, aliases, wald_table
from cmrmodels.core.estimability._structure import generic_point, null_space, with_empty_occasions
from cmrmodels.core.estimability._ties import disagree, telling_ties
from cmrmodels.core.estimability._uncertainty import (
    BOUNDARY,
    CONFOUNDED_SHARE,
    ESTIMABLE,
    FLAT_SHARE,
    INESTIMABLE,
    Uncertainty,
    basis,
    lengths,
)

__all__ = [
    "AT_LIMIT",
    "BOUNDARY",
    "CONFOUNDED_SHARE",
    "ESTIMABLE",
    "EXTREME",
    "FLAT_SHARE",
    "INESTIMABLE",
    "STATUS_NAMES",
    "Coefficients",
    "Uncertainty",
    "aliases",
    "basis",
    "boundary_sides",
    "cell_distances",
    "disagree",
    "distance",
    "edge",
    "generic_point",
    "lengths",
    "null_space",
    "steps",
    "telling_ties",
    "wald_table",
    "with_empty_occasions",
    "with_limits",
]
