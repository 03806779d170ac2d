"""Writing histories as an input file for program MARK."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, as_names, listing, plain, suggest, warn
from cmrmodels.data._contents import Contents
from cmrmodels.data._nests import columns_of
from cmrmodels.exceptions import DataError

# The comment in which `write_inp` keeps what the format itself has no place for.
DESCRIPTION = "cmrmodels:"
_MOST_UNASKED_GROUPS = 50


def write_inp(
    data: Contents, path: str | os.PathLike[str], *, groups: Any = None, covariates: Any = None, overwrite: bool = False
) -> None:
    """Write a record for each row: its history, a frequency for each group, and its numeric covariates.

    With neither `groups` nor `covariates`, numeric unit covariates are covariates and the others make the groups. A
    text column that names each row becomes a comment beside it. A comment at the top keeps the names of the groups,
    covariates and occasions, and the intervals, for people and for `read_histories`.
    """
    if any(len(label) > 1 for label in data.alphabet):
        raise DataError("MARK has one character for each occasion, so give each state a label of one character.")
    units, varying, days = data.units, list(data.varying), columns_of(data) if data.kind == "nests" else {}
    if "age_day1" in days:
        units, varying = units.assign(age_day1=days.pop("age_day1")), [name for name in varying if name != "Age"]
    group_names, covariate_names, label = _choose_columns(units, groups, covariates)
    codes, levels = _groups(units[group_names])
    freq = np.zeros((len(data), len(levels)), data.freq.dtype)
    freq[np.arange(len(data)), codes] = np.where(data.removed, -data.freq, data.freq)
    fields = [data.strings().tolist(), *(_numbers(pd.Series(column)) for column in freq.T)]
    if days:
        fields = [_numbers(pd.Series(own)) for own in (*days.values(), data.freq)]
    fields += [_numbers(units[name]) for name in covariate_names]
    if label is not None:
        fields.insert(0, (f"/* {_comment(name)} */" for name in units[label]))
    records = np.array([" ".join(record) + ";\n" for record in zip(*fields, strict=True)], object)
    if days:
        # Nests come in a block for each group.
        records = np.concatenate(
            [[f"Nest Survival Group={n + 1};\n", *records[codes == n]] for n in range(len(levels))]
        )
    text = _heading(data, levels, covariate_names, label) + "".join(records)
    _write(Path(path).expanduser(), text, overwrite)
    if varying:
        warn(f"A MARK input file has no place for the varying covariates {listing(varying)}: they were left out.")
    if data.is_marray:
        warn("These data are an m-array, so each record is one release. The file is valid only for the CJS model.")


def _choose_columns(units: pd.DataFrame, groups: Any, covariates: Any) -> tuple[list[str], list[str], str | None]:
    group_names, covariate_names = as_names(groups, "groups"), as_names(covariates, "covariates")
    for name in [*group_names, *covariate_names]:
        if name not in units:
            raise DataError(f"There is no unit covariate {name!r} to write. {suggest(name, units.columns)}")
    if both := [name for name in group_names if name in covariate_names]:
        raise DataError(f"{listing(both)} cannot be both a group and a covariate.")
    rest = [name for name in units if name not in [*group_names, *covariate_names]]
    text = [name for name in rest if not pd.api.types.is_numeric_dtype(units[name])]
    # In a few rows, a column such as sex is unique by chance.
    names_rows = [name for name in text if name == "label" or units[name].nunique() == len(units) > 10]
    label = names_rows[0] if names_rows else None
    if groups is None and covariates is None:
        covariate_names = [name for name in rest if name not in text]
        group_names = [name for name in text if name != label]
        if group_names and len(units[group_names].drop_duplicates()) > _MOST_UNASKED_GROUPS:
            raise DataError(
                f"MARK's covariates are numbers, and {listing(group_names)} would make more than "
                f"{_MOST_UNASKED_GROUPS} groups. Choose what to write with groups= and covariates=."
            )
    for name in [*group_names, *covariate_names]:
        column = units[name]
        if name in covariate_names and not pd.api.types.is_numeric_dtype(column):
            raise DataError(f"MARK's covariates are numbers, and {name!r} is not. Pass it in groups= instead.")
        if (missing := column.isna() | column.isin([np.inf, -np.inf])).any():
            raise DataError(
                f"row {plain(missing.idxmax())!r} has no finite value of {name!r}, and MARK needs one. Fill it in, or "
                "choose other columns with groups= and covariates=."
            )
    return group_names, covariate_names, label


def _groups(columns: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """Each row's group, and the values that define each group."""
    if columns.shape[1] == 0:
        return np.zeros(len(columns), int), pd.DataFrame(index=[0])
    codes = columns.reset_index(drop=True).groupby(list(columns), observed=True).ngroup().to_numpy()
    return codes, columns.iloc[np.unique(codes, return_index=True)[1]]


def _numbers(column: pd.Series) -> list[str]:
    if pd.api.types.is_float_dtype(column):
        return [np.format_float_positional(value, trim="0") for value in column.to_numpy(float)]
    return [str(int(value)) for value in column]


def _comment(name: Any) -> str:
    """A label that cannot end its comment, or its record, early."""
    text = "" if pd.isna(name) else " ".join(str(name).split())
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)", " ", text).replace(";", ",")


def _heading(data: Contents, levels: pd.DataFrame, covariates: list[str], label: str | None) -> str:
    description: dict[str, Any] = {"groups": levels.to_dict("list") or 1, "covariates": covariates}
    if label is not None:
        description["label"] = label
    if data.times.tolist() != list(range(1, data.n_occasions + 1)):
        description["times"] = data.times.tolist()
    if data.season_labels is not None:
        description["seasons"] = data.season_labels[data.season_of].tolist()
    if (data.intervals != 1).any():
        description["intervals"] = data.intervals.tolist()
    if data.states is not None:
        description |= {"states": list(data.states.index), "unknown": data.unknown}
    text = json.dumps(description, default=str).replace("*", "\\u002a").replace(";", "\\u003b")
    # MARK counts the day of the last check of a nest as an occasion.
    occasions = data.n_occasions + (data.kind == "nests")
    counts = f"Occasions: {occasions}, groups: {len(levels)}, individual covariates: {len(covariates)}"
    return f"/* {counts} */\n/* {DESCRIPTION} {text} */\n"


def _write(path: Path, text: str, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_text(text, encoding="utf-8", newline="\r\n")  # MARK is a Windows program.
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
