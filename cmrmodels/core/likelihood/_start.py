"""Typical values of the parameters, and where a fit starts."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cmrmodels._util import Array

if TYPE_CHECKING:
    from cmrmodels.core.likelihood._likelihood import Likelihood


def typical_predictors(likelihood: "Likelihood") -> dict[str, float]:
    typical, of_data = {}, likelihood.family.typical_values(likelihood.histories, likelihood.freq)
    for name, predictor in likelihood.layout.predictors.items():
        parameter, link = predictor.component.parameter, predictor.component.link
        value = of_data.get(name, parameter.start)
        if parameter.per_time and parameter.kind != "real":
            # Recruitment is the gap between two roots: of the growth over an average interval, and of survival.
            root = 1 / likelihood.mean_duration(parameter)
            value = 1 - (1 - value) ** root if parameter.kind == "positive" and value < 1 else value**root
        if parameter.kind == "size":
            value *= max(likelihood.seen_by_group.mean(), 1)
        elif parameter.kind == "density":
            value /= len(likelihood.groups[1])
        elif parameter.kind == "probability":
            value = min(max(value, 1e-100), 1 - 1e-12)
        typical[name] = 0.0 if parameter.kind == "share" else float(link.forward(np.array(value)))
    return typical


def starting_point(likelihood: "Likelihood") -> Array:
    coordinates, layout, guesses = likelihood.coordinates, likelihood.layout, {}
    eta = (centre := coordinates.rows @ likelihood.typical).copy()
    with np.errstate(all="ignore"):
        if (likelihood.family.additive or likelihood.pooled) and likelihood.limits is None:
            cases = likelihood.cases
            totals = {name: values @ cases.weight[:, None] for name, values in cases.data.statistics.items()}
            guesses = likelihood.family.start_values(replace(likelihood.flags, statistics=totals))
        for component in layout.components:
            name, axes = component.name, component.axes
            rows, own = coordinates.scalings[name].cells[0], coordinates.samples[name]
            if name in guesses:
                # A share is given as its ratio to the reference.
                guess = (np.log if component.parameter.kind == "share" else component.link.forward)(guesses[name])
                eta[own] = np.ravel(guess)[rows % np.size(guess)] - coordinates.offsets[own]
            if axes.classes > 1:
                # Equal classes are a saddle, so they start apart.
                spread = 2 * axes.variables["mixture"].values[rows, 0] / (axes.classes - 1) - 1
                eta[own] += spread * (1 if component.is_bounded else 0.1)
    return coordinates.project(np.where(np.isfinite(eta), eta, centre))
