"""Labels that the data do not fix, such as which of two hidden states is which. A family's convention settles them."""

from collections.abc import Iterator

import numpy as np

from cmrmodels._util import Array
from cmrmodels.core.likelihood._family import Family, Swap
from cmrmodels.core.likelihood._likelihood import Likelihood
from cmrmodels.core.likelihood._theta import Theta
from cmrmodels.design import Predictor

# Swapped labels are the same fit if the log-likelihood changes by no more than rounding could explain.
_SYMMETRIC = 1e-5


def _swaps(likelihood: Likelihood, z: Array) -> Iterator[tuple[Swap, Array]]:
    """Each swap, with the coordinates that come closest to it. With latent classes it is that of the first."""
    if type(likelihood.family).swaps is Family.swaps:
        return
    coordinates = likelihood.coordinates
    pools = np.unique(np.concatenate([own.cells[1] for own in coordinates.scalings.values()]))
    with np.errstate(all="ignore"):
        thetas = likelihood.batch(pools, once=True).thetas(z)
        each = [list(likelihood.family.swaps(Theta(dict(own)), likelihood.histories)) for own in thetas]
        for swaps in zip(*each, strict=True):
            eta = coordinates.rows @ z
            for name, predictor in likelihood.layout.predictors.items():
                component, (row, pool) = predictor.component, coordinates.scalings[name].cells
                if name not in swaps[0].parameters or not len(row):
                    continue
                change = [
                    _predictor(predictor, swaps[mixture].parameters.get(key, thetas[mixture][key]))
                    - _predictor(predictor, thetas[mixture][key])
                    for mixture, past in component.axes.copies
                    for key in [component.keys[past]]
                ]
                eta[coordinates.samples[name]] += np.vstack(change)[row, np.searchsorted(pools, pool)]
            yield swaps[0], np.where(coordinates.random, z, coordinates.project(eta))


def _predictor(predictor: Predictor, values: Array) -> Array:
    component = predictor.component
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
        better = (new for swap, new in _swaps(likelihood, z) if swap.wanted and same_fit(likelihood, z, new))
        if (new := next(better, None)) is None:
            break
        found = new
    return found


def against_convention(likelihood: Likelihood, z: Array) -> bool:
    """Whether the labels break a convention that is part of the model."""
    return any(swap.wanted and swap.binding for swap, _ in _swaps(likelihood, z))


def swap_notes(likelihood: Likelihood, z: Array) -> list[str]:
    return [swap.note for swap, new in _swaps(likelihood, z) if swap.binding or same_fit(likelihood, z, new)]
