"""Separate maxima of the same height. No curvature shows them, yet the data cannot choose between their values."""

from collections.abc import Sequence

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core._likelihood import Likelihood
from cmrmodels.core._mixtures import distinct_classes, ordered
from cmrmodels.core._surface import Surface
from cmrmodels.core._uncertainty import EXTREME, INESTIMABLE, Uncertainty, disagree


def telling_ties(
    likelihood: Likelihood, surface: Surface, z: Array, uncertainty: Uncertainty, ties: Sequence[Array]
) -> tuple[Array, ...]:
    """Those of the `ties` that each put in doubt some value which would otherwise be reported."""
    coordinates, classes = likelihood.coordinates, likelihood.layout.classes
    if classes > 1:
        # Swapped labels are the same fit, and so are the many ways in which a mixture can collapse.
        if not ties or distinct_classes(likelihood, z) < classes:
            return ()
        whole = [tie for tie in ties if distinct_classes(likelihood, tie) == classes]
        ties = [tie if (swapped := ordered(likelihood, tie)) is None else swapped for tie in whole]
    if not ties:
        return ()
    offsets, kept = coordinates.offsets(), []
    reported = uncertainty.assess(surface.rows, np.abs(surface.away(z)[0]) > EXTREME)[1] != INESTIMABLE
    one, typical = surface.rows @ z + offsets, surface.centre + offsets
    for tie in ties:
        other = surface.rows @ tie + offsets
        moved = np.concatenate(
            [
                disagree(coordinates.predictors[name].component.link, one[own], other[own], typical[own])
                for name, own in coordinates.samples.items()
            ]
        )
        if (moved & reported).any():
            kept.append(tie)
            reported &= ~moved
    return tuple(kept)
