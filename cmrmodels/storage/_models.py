"""A model as its family's name, its formulas or design matrices, and its options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from cmrmodels.core.model import Model, build, likelihood_of
from cmrmodels.design import Dropped, Specification
from cmrmodels.exceptions import ModelError
from cmrmodels.families import REGISTRY
from cmrmodels.storage._context import read_context, write_context
from cmrmodels.storage._values import Json, read_numbers, read_value, write_value


@dataclass(frozen=True)
class Handed:
    """The code that a user hands back, because no file holds any."""

    families: Sequence[type[Model]]
    context: Mapping[str, Any]


class _Matrix(np.ndarray):
    """A design matrix with the names of its columns, and perhaps of its terms, where patsy would put them."""

    columns: list[str]
    design_info: Any


def write_model(model: Model) -> Json:
    spec, name = likelihood_of(model).layout.spec, type(model).__name__
    return {
        "family": name,
        "own_family": REGISTRY.get(name) is not type(model),
        "formulas": dict(spec.formulas),
        "matrices": {param: _write_matrix(matrix) for param, matrix in spec.matrices.items()},
        "link": dict(spec.link or {}),
        "fixed": {param: write_value(rows) for param, rows in (spec.fixed or {}).items()},
        "missing": spec.missing,
        "mixtures": write_value(spec.mixtures),
        "context": write_context(model),
        "shared": [list(group) for group in spec.shared or ()],
        "integrate_units": spec.integrate_units,
        **({"choices": dict(spec.choices)} if spec.choices else {}),
        "dropped": {
            "units": int(likelihood_of(model).layout.dropped.units),
            "visits": int(likelihood_of(model).layout.dropped.visits),
        },
    }


def read_model(stored: Json, data: Any, handed: Handed) -> Model:
    family = _own_family(stored["family"], handed) if stored["own_family"] else REGISTRY[stored["family"]]
    spec = Specification(
        formulas=dict(stored["formulas"]),
        matrices={param: _read_matrix(matrix) for param, matrix in stored["matrices"].items()},
        link=dict(stored["link"]),
        fixed={param: read_value(rows) for param, rows in stored["fixed"].items()},
        missing=stored["missing"],
        mixtures=stored["mixtures"],
        context=read_context(stored["context"], stored["formulas"].values(), handed.context),
        shared=stored.get("shared"),
        # In format 1, (1 | unit) was a term with levels like any other.
        integrate_units=bool(stored.get("integrate_units")),
        choices=dict(stored.get("choices", {})),
    )
    model = build(family, data, spec)
    likelihood_of(model).layout.dropped = Dropped(int(stored["dropped"]["units"]), int(stored["dropped"]["visits"]))
    return model


def _own_family(name: str, handed: Handed) -> type[Model]:
    # One class may have been renamed since. If it is another family, its coefficients or its likelihood will show it.
    found = [family for family in handed.families if family.__name__ == name or len(handed.families) == 1]
    if not found:
        raise ModelError(
            f"This is a fit of {name!r}, which is not one of the library's families. A file holds no code, so import "
            "that class and hand it back: cmr.load(path, family=TheClass)."
        )
    return found[0]


def _write_matrix(matrix: Any) -> Json:
    info = getattr(matrix, "design_info", None)
    columns = info.column_names if info else getattr(matrix, "columns", None)
    return {
        "values": write_value(np.array(matrix, float).tolist()),
        "columns": None if columns is None else [str(column) for column in columns],
        "terms": [[term, own.start, own.stop] for term, own in info.term_name_slices.items()] if info else None,
    }


def _read_matrix(stored: Json) -> _Matrix:
    matrix = read_numbers(stored["values"]).view(_Matrix)
    if stored["columns"] is not None:
        matrix.columns = stored["columns"]
    if stored["terms"] is not None:
        slices = {term: slice(start, stop) for term, start, stop in stored["terms"]}
        matrix.design_info = SimpleNamespace(
            column_names=stored["columns"], term_names=list(slices), term_name_slices=slices
        )
    return matrix
