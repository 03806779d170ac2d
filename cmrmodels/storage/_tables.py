"""Columns and tables as JSON. Values, labels and the order of categories are kept, but not the width of numbers."""

from typing import Any

import numpy as np
import pandas as pd

from cmrmodels.storage._values import Json, read_numbers, read_value, write_value

_TYPES = {"floating": "float", "integer": "integer", "boolean": "boolean", "string": "text"}


def write_column(values: pd.Series | pd.Index) -> Json:
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = [None if code < 0 else code for code in values.array.codes.tolist()]
        levels = write_column(values.dtype.categories)
        return {"type": "category", "levels": levels, "ordered": bool(values.dtype.ordered), "values": codes}
    items = values.to_numpy(object)
    kind = _TYPES.get(pd.api.types.infer_dtype(items), "other")
    return {"type": kind, "values": [write_value(item) for item in items]}


def read_column(stored: Json) -> pd.Series:
    values = stored["values"]
    match stored["type"]:
        case "float":
            return pd.Series(read_numbers(values))
        case "integer" | "boolean":
            return pd.Series(pd.array(values) if None in values else values)
        case "text" | "other":
            return pd.Series(np.fromiter(map(read_value, values), object, len(values))).infer_objects()
        case "category":
            codes, levels = [-1 if code is None else code for code in values], read_labels(stored["levels"])
            return pd.Series(pd.Categorical.from_codes(codes, levels, bool(stored["ordered"])))
    raise ValueError(f"a column is of the unknown type {stored['type']!r}")


def read_labels(stored: Json) -> pd.Index:
    values = read_column(stored)
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)


def write_named(name: Any, values: pd.Series) -> Json:
    return {"name": write_value(name), **write_column(values)}


def write_index(index: pd.Index) -> list[Json]:
    """A column for each level, or none if the rows are only numbered from 0."""
    if index.names == [None] and index.equals(pd.RangeIndex(len(index))) and index.dtype.kind == "i":
        return []
    # By position: get_level_values(0) would take a level that is named 0.
    levels = index.to_frame(index=False, name=list(range(index.nlevels)) if index.nlevels > 1 else 0)
    return [write_named(name, levels[number]) for number, name in enumerate(index.names)]


def read_index(stored: list[Json], rows: int) -> pd.Index:
    levels = [read_labels(level).rename(read_value(level["name"])) for level in stored]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0] if levels else pd.RangeIndex(rows)


def read_table(columns: list[Json], index: pd.Index) -> pd.DataFrame:
    """Columns without a name are numbered."""
    values = {number: read_column(column).set_axis(index).array for number, column in enumerate(columns)}
    names = [read_value(column.get("name", number)) for number, column in enumerate(columns)]
    return pd.DataFrame(values, index).set_axis(pd.Index(names, tupleize_cols=False), axis=1)
