"""Fitting many models to one data set."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from cmrmodels._util import check_choice, listing, suggest
from cmrmodels.core.model import (
    DATA_KEYWORDS,
    Estimate,
    Model,
    Results,
    as_data,
    build,
    estimate,
    likelihood_of,
    pop_choices,
)
from cmrmodels.data import Encounters
from cmrmodels.design import Dropped, Specification, shared_groups
from cmrmodels.exceptions import CMRError, CMRWarning, ModelError
from cmrmodels.inference.replicates import Failure, check_count, run_tasks
from cmrmodels.inference.selection._candidates import Formulas, candidates, has_mixture, without_repeats
from cmrmodels.inference.selection._model_set import CRITERIA, ModelSet

_MODEL_OPTIONS = ["link", "fixed", "missing", "mixtures", "context", "shared"]


def fit_set(
    family: type[Model],
    formulas: Any,
    data: Any,
    *,
    subsets: bool = False,
    keep: str | Sequence[str] | None = None,
    max_models: int = 1024,
    criterion: str = "aicc",
    c_hat: Any = None,
    count_c_hat: bool = False,
    restarts: int | None = None,
    n_jobs: int = 1,
    **options: Any,
) -> ModelSet:
    """Fit many models to the same data, to rank them and to average over them.

    A model that cannot be fitted stays in the table with the reason, and a warning names it.

    Parameters
    ----------
    family : class
        Such as ``cmr.CJS``.
    formulas : list, mapping or str
        A list of formulas; a mapping from a name of your choice to a formula; or a mapping from parameter to a list of
        candidate terms, of which every combination is fitted. The candidate None leaves an optional parameter out.
    data : Histories, Counts, Captures, Recoveries, Fates or DataFrame
    subsets : bool
        `formulas` is one global formula. Fit every part of it in which each interaction has its main effects, and each
        power such as ``I(x**2)`` the lower ones.
    keep : str or list of str, optional
        Terms that every subset has, such as ``"p.time"``.
    max_models : int
        More models than this are refused before any is fitted.
    criterion, c_hat, count_c_hat
        As for `ModelSet`.
    restarts : int, optional
        As for ``fit``, for every model.
    n_jobs : int
        The number of workers, or -1 for all that joblib's back end has.
    **options
        Those of ``from_formula``, for every model. With ``missing="drop"``, what one must drop is dropped for all.
        ``shared=`` ties those of its coefficients that a model has.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> fits = cmr.fit_set(cmr.CJS, {"phi": ["1", "flood", "time"], "p": ["1", "sex"]}, cmr.datasets.dippers())
    >>> fits.best
    <CJS fit: phi ~ flood, p ~ 1; k = 3, AICc = 666.16>
    >>> len(cmr.fit_set(cmr.CJS, "phi ~ sex * flood", cmr.datasets.dippers(), subsets=True))
    5
    """
    if not (isinstance(family, type) and issubclass(family, Model)):
        raise ModelError(f"fit_set(family, formulas, data) takes a family such as cmr.CJS first, got {family!r}.")
    for option in sorted(options.keys() - {*_MODEL_OPTIONS, *DATA_KEYWORDS, *family.choices}):
        known = [*(fit_set.__kwdefaults__ or ()), *_MODEL_OPTIONS, *DATA_KEYWORDS, *family.choices]
        raise ModelError(f"There is no option {option!r}. {suggest(option, known)}")
    check_count("max_models", max_models)
    check_choice("criterion", criterion, CRITERIA)
    if restarts is not None:
        check_count("restarts", restarts, 0)
    wanted = candidates(formulas, family.parameters, subsets, keep, max_models)
    shared = Specification(**{name: value for name in _MODEL_OPTIONS if (value := options.pop(name, None)) is not None})
    shared = replace(shared, choices=pop_choices(family, options))
    data = as_data(family, data, options)
    specs = [_specification(shared, own, [other for _, other in wanted]) for _, own in wanted]
    built = _on_common_data(family, data, _sharing_their_own(family, data, specs) if shared.shared else specs)
    if all(isinstance(model, CMRError) for model in built):
        raise next(model for model in built if isinstance(model, CMRError))

    models, failures = [], {}
    for (name, own), model in zip(wanted, built, strict=True):
        if isinstance(model, CMRError):
            failures[name or ", ".join(f"{param} ~ {text}" for param, text in own.items())] = str(model)
        else:
            models.append((name or model.formula, model))
    models = [models[number] for number in without_repeats((name, model.formulas) for name, model in models)]
    task = partial(fit_quietly, restarts=restarts)
    found = run_tasks(task, [model for _, model in models], n_jobs=n_jobs, label="Fitting models")
    fits = {}
    for (name, model), own in zip(models, found, strict=True):
        if isinstance(own, Failure):
            failures[name] = own.reason
        else:
            fits[name] = Results(model, own)
    if not fits:
        name, reason = next(reversed(failures.items()))
        raise ModelError(f"None of the models could be fitted. For {name!r}: {reason}")
    result = ModelSet(fits, criterion=criterion, c_hat=c_hat, count_c_hat=count_c_hat, failures=failures)
    if result.failures:
        warnings.warn(
            f"{len(result.failures)} of {len(result) + len(result.failures)} models could not be fitted, and have no "
            f"weight: {listing(result.failures, 3)}. The first reason: {next(iter(result.failures.values()))}",
            CMRWarning,
            stacklevel=2,
        )
    return result


def fit_quietly(model: Model, restarts: int | None = None) -> Estimate:
    """A worker sends back this alone, since results would bring a copy of the data with them."""
    return estimate(likelihood_of(model), restarts=restarts)


def _specification(shared: Specification, formulas: Formulas, everyone: list[Formulas]) -> Specification:
    """The set's options, without those that are meant for a part which only other models have."""
    spec = replace(shared, formulas=formulas)
    if shared.mixtures is not None and not has_mixture(formulas) and any(map(has_mixture, everyone)):
        spec = replace(spec, mixtures=None)
    return spec


def _sharing_their_own(family: type[Model], data: Encounters, specs: list[Specification]) -> list[Specification]:
    """Each model shares those of the coefficients that it has."""
    with warnings.catch_warnings(action="ignore", category=CMRWarning):
        apart = _on_common_data(family, data, [replace(spec, shared=None) for spec in specs])
    names = [set(model.param_names) if isinstance(model, Model) else set() for model in apart]
    groups, anywhere, found = shared_groups(specs[0].shared), set().union(*names), []
    for name in (name for group in groups for name in group if anywhere and name not in anywhere):
        raise ModelError(f"shared= names {name!r}, which none of the models has. {suggest(name, sorted(anywhere))}")
    for spec, own in zip(specs, names, strict=True):
        kept = ([name for name in group if name in own] for group in groups)
        found.append(replace(spec, shared=[group for group in kept if len(group) > 1]))
    return found


def _build(family: type[Model], data: Encounters, spec: Specification, named: set[str]) -> Model | CMRError:
    try:
        if isinstance(spec.link, Mapping) and (elsewhere := (named - spec.formulas.keys()) & spec.link.keys()):
            # The link of an optional parameter is for the models that have it.
            own = build(family, data, replace(spec, link=None)).formulas
            spec = replace(spec, link={k: link for k, link in spec.link.items() if k in own or k not in elsewhere})
        return build(family, data, spec)
    except CMRError as error:
        return error


def _on_common_data(family: type[Model], data: Encounters, specs: list[Specification]) -> list[Model | CMRError]:
    """Each model, or why there is none. Whatever one of them drops is gone for all."""
    named, dropped = {name for spec in specs for name in spec.formulas}, Dropped()
    built: dict[int, Model | CMRError] = {}
    while waiting := [number for number in range(len(specs)) if number not in built]:
        for number in waiting:
            model = _build(family, data, specs[number], named)
            if isinstance(model, Model) and likelihood_of(model).layout.dropped != Dropped():
                dropped = Dropped(
                    dropped.units + likelihood_of(model).layout.dropped.units,
                    dropped.visits + likelihood_of(model).layout.dropped.visits,
                )
                data, built = model.data, {}
            built[number] = model
    for model in built.values():
        if isinstance(model, Model):
            likelihood_of(model).layout.dropped = dropped
    return [built[number] for number in range(len(specs))]
