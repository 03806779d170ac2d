"""Whether the mask of a spatial fit is wide enough and fine enough."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from cmrmodels._util import Array
from cmrmodels.core.likelihood import Likelihood, Theta
from cmrmodels.core.model._derive import derived_target
from cmrmodels.core.model._estimate import Estimate
from cmrmodels.data import Geometry, finer, nearest, wider
from cmrmodels.exceptions import ModelError

# The change in density that is worth a warning.
_MOST_CHANGE = 0.01


def _density(likelihood: Likelihood, z: Array) -> float:
    return float(derived_target(likelihood, "D", by=[]).values(z).mean())


def _trials(likelihood: Likelihood, estimate: Estimate, every: bool) -> Iterator[tuple[str, float, Geometry]]:
    """Other masks, with the spacing or the buffer that would do. Only with `every` those that cannot matter too."""
    own = likelihood.histories.geometry
    needs = np.array([likelihood.family.mask_needs(Theta(theta)) for theta in likelihood.parameters(estimate.z)])
    spacing, buffer = np.median(needs, axis=0) if likelihood.layout.unit_sds else (needs[:, 0].min(), needs[:, 1].max())
    reach = max(buffer, 1.5 * nearest(own.points, own.sites, own.degrees)[0].max()) if every else buffer
    if (other := wider(own, reach)) is not None:
        # The density is that of the original cells, or it would change with the habitat that is added.
        original = np.arange(len(other.points))[None] < len(own.points)
        yield "wider", buffer, replace(other, chosen_regions=1.0 * original)
    if every or own.spacing > spacing:
        yield "finer", min(spacing, own.spacing / 2), finer(own)


def _changes(likelihood: Likelihood, estimate: Estimate, every: bool) -> Iterator[tuple[str, float, Geometry, float]]:
    z, root = estimate.z, estimate.uncertainty.root
    for name, length, geometry in _trials(likelihood, estimate, every):
        other = Likelihood(likelihood.family, likelihood.layout, likelihood.untraced, geometry)
        slope = other.objective.gradient(z)[1]
        # Random effects and limits leave a slope at the maximum.
        if estimate.variances is not None or likelihood.limits is not None:
            slope = slope - likelihood.objective.gradient(z)[1]
        yield name, length, geometry, _density(other, z + root @ (root.T @ slope)) / _density(likelihood, z) - 1


def _can_be_checked(likelihood: Likelihood) -> bool:
    geometry = likelihood.histories.geometry
    return geometry is not None and geometry.given_distances is None and "D" in likelihood.family.quantities


def mask_table(likelihood: Likelihood, estimate: Estimate) -> pd.DataFrame:
    if not _can_be_checked(likelihood):
        raise ModelError("Only a spatial fit has a mask to check, and only without distances=, which new cells lack.")
    density = _density(likelihood, estimate.z)
    rows = {"as fitted": (len(likelihood.histories.geometry.points), density, 0.0)}
    for name, _, geometry, change in _changes(likelihood, estimate, every=True):
        rows[name] = (len(geometry.points), density * (1 + change), change)
    return pd.DataFrame.from_dict(rows, "index", columns=["cells", "D", "change"]).rename_axis("mask")


def mask_faults(likelihood: Likelihood, estimate: Estimate) -> list[str]:
    """What the warnings and the summary say."""
    if not (estimate.converged and _can_be_checked(likelihood)):
        return []
    faults = []
    for name, length, geometry, change in _changes(likelihood, estimate, every=False):
        if abs(change) > _MOST_CHANGE:
            size = f"{float(f'{length:.2g}'):,g} {geometry.units[0]}"
            way = f"Use a spacing of at most {size}."
            if name == "wider":
                way = (
                    f"Use a buffer of at least {size}, or if the habitat ends where the mask does, pass habitat='mask'."
                )
            faults.append(f"A {name} mask would change the density by about {change:+.1%}. {way}")
    return faults
