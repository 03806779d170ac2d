"""Labels that the data do not fix, such as which of two hidden states is which. A family's convention settles them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core.likelihood._batch import Thetas
from cmrmodels.core.likelihood._family import Family, Swap
from cmrmodels.core.likelihood._likelihood import Likelihood
from cmrmodels.design import Component

# Swapped labels are the same fit if the log-likelihood changes by no more than rounding could explain.
_SYMMETRIC = 1e-5


def has_swaps(likelihood: Likelihood) -> bool:
    return bool(_swaps(likelihood, likelihood.typical))


def _swaps(likelihood: Likelihood, z: Array) -> list[tuple[Swap, Callable[[], Array]]]:
    """Each swap, with a way to the coordinates that come closest to it. Of latent classes the first decides."""
    if type(likelihood.family).swaps is Family.swaps:
        return []
    with np.errstate(all="ignore"):
        thetas = likelihood.sample_batch.thetas(z)
        each = [list(likelihood.family.swaps(theta, likelihood.histories)) for theta in thetas]
    return [(swaps[0], partial(_coordinates, likelihood, z, thetas, swaps)) for swaps in zip(*each, strict=True)]


def _coordinates(likelihood: Likelihood, z: Array, thetas: Thetas, swaps: tuple[Swap, ...]) -> Array:
    coordinates, pools = likelihood.coordinates, likelihood.sample_batch.pools
    eta = coordinates.rows @ z
    with np.errstate(all="ignore"):
        for component in (own for own in likelihood.layout.components if own.name in swaps[0].parameters):
            change = [
                _predictor(component, swaps[mixture].parameters.get(key, before)) - _predictor(component, before)
                for mixture, past in component.axes.copies
                for key in [component.keys[past]]
                for before in [thetas[mixture][key]]
            ]
            row, pool = coordinates.scalings[component.name].cells
            eta[coordinates.samples[component.name]] += np.vstack(change)[row, np.searchsorted(pools, pool)]
        return np.where(coordinates.random, z, coordinates.project(eta))


def _predictor(component: Component, values: Array) -> Array:
    if component.parameter.kind != "share":
        return component.link.forward(values).reshape(-1, values.shape[-1])
    reference = np.where((component.share_rows < 0)[..., None], values, 0).sum(axis=-2, keepdims=True)
    return np.log(values / reference).reshape(-1, values.shape[-1])


def same_fit(likelihood: Likelihood, z: Array, swapped: Array) -> bool:
    """Fixed values, or formulas that treat the labels unequally, give them an identity that must be kept."""
    value = likelihood.objective.value
    return bool(np.isfinite(swapped).all()) and abs(value(swapped) - value(z)) < _SYMMETRIC


def relabelled(likelihood: Likelihood, z: Array) -> Array | None:
    """The same fit with the labels that the family's convention gives. None if it has them."""
    found = None
    # Each round mends one pair, and a few hidden states need few.
    for _ in range(10):
        z = z if found is None else found
        wanted = (moved() for swap, moved in _swaps(likelihood, z) if swap.wanted)
        if (new := next((own for own in wanted if same_fit(likelihood, z, own)), None)) is None:
            break
        found = new
    return found


def against_convention(likelihood: Likelihood, z: Array) -> bool:
    """Whether the labels break a convention that is part of the model."""
    return any(swap.wanted and swap.binding for swap, _ in _swaps(likelihood, z))


def swap_notes(likelihood: Likelihood, z: Array) -> list[str]:
    return [swap.note for swap, moved in _swaps(likelihood, z) if swap.binding or same_fit(likelihood, z, moved())]
