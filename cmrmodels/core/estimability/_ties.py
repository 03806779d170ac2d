"""The one rule for "tied".

Two maxima are tied if their heights agree within `SAME_HEIGHT`. No curvature shows that, yet the data cannot choose
between them, so a value on which they `disagree` is not estimable.
"""

from collections.abc import Sequence

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core.estimability._boundary import EXTREME, cell_distances, edge
from cmrmodels.core.estimability._uncertainty import INESTIMABLE, Uncertainty
from cmrmodels.core.likelihood import Likelihood, distinct_classes, ordered

# On the scale of the logit: about 0.01 in a probability near a half, and far above the optimiser's error.
_SAME_VALUE = 0.05


def disagree(one: Array, other: Array) -> Array:
    """Whether two distances from a typical value stand for different values. Two near the same edge do not."""
    return np.abs(one.clip(-EXTREME, EXTREME) - other.clip(-EXTREME, EXTREME)) > _SAME_VALUE


def telling_ties(
    likelihood: Likelihood, z: Array, uncertainty: Uncertainty, ties: Sequence[Array]
) -> tuple[Array, ...]:
    """Those of the `ties` that each put in doubt some value which would otherwise be reported."""
    if ties and (classes := likelihood.layout.classes) > 1:
        # The many ways in which a mixture can collapse are the same fit, and so are swapped labels.
        ties = [tie for tie in ties if distinct_classes(likelihood, tie) == distinct_classes(likelihood, z) == classes]
    ties = [tie if (swapped := ordered(likelihood, tie)) is None else swapped for tie in ties]
    if not ties:
        return ()
    here, kept = cell_distances(likelihood, z), []
    reported = uncertainty.assess(likelihood.coordinates.rows, edge(here) != 0)[1] != INESTIMABLE
    for tie in ties:
        if (moved := reported & disagree(here, cell_distances(likelihood, tie))).any():
            kept.append(tie)
            reported &= ~moved
    return tuple(kept)
