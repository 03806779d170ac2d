"""Whether two fits can be compared, and whether one model is a special case of another."""

import hashlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, warn
from cmrmodels.core.likelihood import Likelihood
from cmrmodels.data import Contents, group_rows, key_of
from cmrmodels.design import Layout, at
from cmrmodels.exceptions import CMRWarning, ModelError

if TYPE_CHECKING:
    from cmrmodels.core.model._results import Results


def fingerprint(likelihood: Likelihood) -> str:
    """The same for the same histories, in any order of rows and with frequencies or repeated rows."""
    sample, present = likelihood.histories, likelihood.freq > 0
    known = [own for own in (sample.living, sample.spanning) if own is not None]
    known += [] if sample.places is None else [key_of(sample.places)]
    rows = np.vstack([sample.symbols, sample.removed, *known])
    fossils = sample.kind in ("finds", "ranges")
    rows = np.ascontiguousarray(rows.T[present], np.int32 if fossils else None)
    order = np.argsort(rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel())
    parts = (rows[order], likelihood.freq[present][order], sample.season.astype(np.int64))
    # One find in a bin is not the same event as being present in it.
    form = (sample.kind.encode() if fossils else b"") + (b"" if sample.spans is None else sample.spans.tobytes())
    # The mask is part of the model, but the detectors and their effort are data.
    if (geometry := sample.geometry) is not None:
        form += (
            geometry.detector.replace("single", "multi").encode() + geometry.usage.tobytes() + geometry.sites.tobytes()
        )
    return hashlib.sha256(b"".join(part.tobytes() for part in parts) + form).hexdigest()


def _kind(likelihood: Likelihood) -> tuple[Any, ...]:
    groups = None if likelihood.total_name is None else sorted(likelihood.seen_by_group.sum(axis=0))
    return likelihood.family.conditional_on, likelihood.family.seasonal, groups


def _fixed_part(likelihood: Likelihood) -> tuple[Any, ...]:
    layout = likelihood.layout
    own = [(c.link.name, {offset.text for offset in c.terms.formula.offsets}) for c in layout.components]
    return set(layout.coefficients[0]), own, layout.spec.fixed, _shared(layout)


def _shared(layout: Layout) -> list[set[str]]:
    return sorted((set(group) for group in layout.spec.shared or ()), key=sorted)


def check_comparable(first: "Results", second: "Results") -> None:
    """Refuse fits that cannot be ranked, and warn of those that can be ranked but not averaged."""
    check_same_likelihood(first, second)
    if differences := list(_other_units(first.model._likelihood, second.model._likelihood)):
        warn(
            f"The data of {first.model!r} and {second.model!r} differ in {' and in '.join(differences)}. Their "
            "likelihoods can be compared, but an average of their estimates may mix different quantities. For "
            "averages, fit every model to the same data object.",
            CMRWarning,
        )


def _other_units(first: Likelihood, second: Likelihood) -> Iterator[str]:
    """What gives an estimate, or the label of its row, another meaning in one fit than in the other."""
    one, other = first.data, second.data
    if one is other:
        return
    # Recoveries may leave out the length of their last period.
    shared = min(len(one.intervals), len(other.intervals))
    if not np.allclose(one.intervals[:shared], other.intervals[:shared], atol=0):
        yield "the intervals, which set the unit of time"
    for what, *labels in (
        ("occasions", one.times, other.times),
        ("seasons", one.season_labels, other.season_labels),
        ("states", one.alphabet, other.alphabet),
    ):
        if all(own is not None for own in labels) and list(labels[0]) != list(labels[1]):  # type: ignore[arg-type]
            yield f"the labels of the {what}"
    masks = [own.geometry for own in (one, other) if own.geometry is not None]
    if len(masks) == 2 and not (
        np.array_equal(*(m.points for m in masks)) and np.array_equal(*(m.area for m in masks))
    ):
        yield "the mask"
    names = dict.fromkeys(name for own in (first, second) for name in own.layout.variables("unit", "time", "varying"))
    if changed := [name for name in names if _values_differ(one, other, name)]:
        yield f"the values of {listing(changed)}"


def _values_differ(one: Contents, other: Contents, name: str) -> bool:
    """Whether both have a covariate, but on different scales. The order of the units does not matter."""
    if name in one.time_data and name in other.time_data:
        a, b = (own.time_data[name].to_numpy() for own in (one, other))
        present = pd.notna(a) & pd.notna(b)
        return a[present].tolist() != b[present].tolist()
    found = []
    for own in (one, other):
        values = own.units[name] if name in own.units else own.varying.get(name)
        if values is None:
            return False
        cells = values.to_numpy()[own.freq > 0].ravel()
        found.append(set(pd.unique(cells[pd.notna(cells)]).tolist()))
    # One may have filled in values that the other lacks.
    return not (found[0] <= found[1] or found[1] <= found[0])


def check_same_likelihood(first: "Results", second: "Results") -> None:
    a, b = first.model._likelihood, second.model._likelihood
    pair = f"{first.model!r} and {second.model!r}"
    if first._fingerprint != second._fingerprint:
        dropped = any(
            r.model._likelihood.layout.dropped.units + r.model._likelihood.layout.dropped.visits
            for r in (first, second)
        )
        hint = " missing='drop' removed different parts of them: fit all models to the data of the fullest." * dropped
        raise ModelError(f"{pair} were fitted to different data, so their likelihoods cannot be compared.{hint}")
    if (first.reml or second.reml) and (first.reml != second.reml or _fixed_part(a) != _fixed_part(b)):
        raise ModelError(
            f"The likelihoods of {pair} cannot be compared: that of a fit with reml=True depends on its fixed terms, "
            "so it compares only with other such fits that have the same ones. Fit both without reml."
        )
    if _kind(a) != _kind(b) or first.nobs != second.nobs:
        total = a.total_name or b.total_name
        if (a.total_name is None) != (b.total_name is None):
            reason = f"one is the full likelihood with {total}, and the other is conditional on being seen"
        elif _kind(a)[:2] == _kind(b)[:2] and first.nobs == second.nobs:
            reason = f"they split {total} into different groups. Use the same groups for {total} in both"
        else:
            reason = "they describe different parts of the histories"
        raise ModelError(f"The likelihoods of {pair} cannot be compared: {reason}.")


def why_not_nested(small: Likelihood, large: Likelihood) -> str | None:
    """None if every set of values that the small model allows is one that the large model allows, or approaches."""
    a, b = small.layout, large.layout
    if type(small.family) is not type(large.family) or a.classes > b.classes or a.spec.choices != b.spec.choices:
        return "they are different kinds of model"
    one, other = a.source.data, b.source.data
    if len(one) != len(other) or (one.codes != other.codes).any() or not np.array_equal(one.intervals, other.intervals):
        return "their data differ in the order of the rows or in the intervals"
    for name in a.predictors.keys() - b.predictors.keys():
        return f"only the smaller one has the parameter {name}"
    pair_of, pairs = group_rows([a.pool_of, b.pool_of], len(one))
    # One row stands for all that both models pool with it, so it is followed for as long as any of them is.
    first, last = np.full(len(pairs), one.n_occasions), np.full(len(pairs), -1)
    np.minimum.at(first, pair_of, np.where(a.windows.last < 0, one.n_occasions, a.windows.first))
    np.maximum.at(last, pair_of, a.windows.last)
    own = [m.layout.row_of[s.cells[1]] for m in (small, large) for s in m.coordinates.scalings.values()]
    rows = pairs if len(pairs) <= 300 else np.unique(np.concatenate(own))
    for name in (name for name in a.predictors if name != "pi" or a.classes == b.classes):
        (x, offset, fixed, used), (wide, wide_offset, wide_fixed, _) = (
            _cells(m, name, rows, (first[pair_of[rows]], last[pair_of[rows]]), b.classes) for m in (small, large)
        )
        link, wide_link = a.predictors[name].component.link, b.predictors[name].component.link
        if (~np.isnan(wide_fixed) & (fixed != wide_fixed) & used).any():
            return f"the larger one fixes {name} where the smaller does not"
        # Where only the smaller one fixes a value, the larger one's terms must be able to reach it, or approach it.
        free, held = used & np.isnan(wide_fixed), ~np.isnan(fixed)
        with np.errstate(all="ignore"):
            eta = np.where(held, wide_link.forward(fixed), offset)
        endless = np.where(np.isinf(eta), np.sign(eta), 0)
        spanned = np.column_stack([x * ~held[:, None], np.where(endless, 0, eta - wide_offset), endless])[free]
        if link is not wide_link:
            # Across links, only a design that gives each of the smaller one's cells a value of its own will do.
            codes = group_rows(spanned.T, len(spanned))[0]
            spanned = codes[:, None] == np.arange(min(codes.max(initial=0) + 1, wide.shape[1] + 1))
        scaled = wide[free] / np.maximum(np.abs(wide[free]).max(axis=0, initial=0), 1e-300)
        left = spanned - scaled @ np.linalg.lstsq(scaled, spanned * 1.0, rcond=None)[0]
        if (np.abs(left).max(axis=0, initial=0) > 1e-6 * np.abs(spanned * 1.0).max(axis=0, initial=0)).any():
            return f"the terms for {name} in the smaller one are not a special case of those in the larger"
        if not _random_parts(small, name) <= _random_parts(large, name):
            return f"only the smaller one has a random effect on {name}"
    for group in _shared(b):
        if group & set(a.coefficients[0]) and not any(group <= own for own in _shared(a)):
            return f"the larger one shares {listing(sorted(group))}, and the smaller one does not"
    return None


def _random_parts(likelihood: Likelihood, name: str) -> set[str]:
    """The names of the variances and correlations of a parameter's random terms."""
    return {own for term in likelihood.effects.terms if term.param == name for own in term.names}


def _cells(
    likelihood: Likelihood, name: str, rows: Array, window: tuple[Array, Array], classes: int
) -> tuple[Array, Array, Array, Array]:
    """The fixed columns, offsets, fixed values and use of a parameter for some rows of the data, in every copy."""
    predictor, layout = likelihood.layout.predictors[name], likelihood.layout
    axes, parameter = predictor.component.axes, predictor.component.parameter
    states = 3 if parameter.seen_last or parameter.seen_here else 2 if parameter.recapture else 1
    copies = [np.arange(len(axes))[axes.rows(mixture, seen)] for mixture in range(classes) for seen in range(states)]
    row, place = np.repeat(own := np.concatenate(copies), len(rows)), np.tile(np.arange(len(rows)), len(own))
    cells = row, layout.pool_of[rows][place]
    used = predictor.used[cells] & predictor.component.reads(*window, None)[row, place]
    fixed = np.full(len(place), np.nan) if predictor.fixed is None else at(predictor.fixed, *cells)
    kept = predictor.built.design.columns(likelihood.coordinates.scalings[name].kept)
    return kept.rows(*cells), at(predictor.built.offset, *cells), fixed, used


def check_nested(small: "Results", large: "Results") -> None:
    check_same_likelihood(small, large)
    reason = why_not_nested(small.model._likelihood, large.model._likelihood)
    if reason is None and small.k_estimable >= large.k_estimable:
        reason = "it does not have fewer parameters"
    if reason is not None:
        raise ModelError(f"{small.model!r} is not nested in {large.model!r}: {reason}. Compare them by AICc instead.")
