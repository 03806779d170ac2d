"""Histories and recoveries, stored as the arguments of their constructors."""

import numpy as np
import pandas as pd

from cmrmodels.data import Histories, Recoveries
from cmrmodels.exceptions import DataError
from cmrmodels.io._warn import warn
from cmrmodels.paleo._binned import BinnedHistories, BinningReport
from cmrmodels.storage._tables import (
    read_column,
    read_index,
    read_labels,
    read_table,
    write_column,
    write_index,
    write_named,
)
from cmrmodels.storage._values import Json, UnstorableError


def write_data(data: Histories | Recoveries, used: set[str]) -> Json:
    """`used` names the covariates that some formula reads, and that must therefore come back exactly."""
    stored: Json = {
        "freq": np.where(data._removed, -data.freq, data.freq).tolist(),
        "rows": write_index(data._units.index),
        "times": write_column(data.times),
        "intervals": data.intervals.tolist(),
        "unit_data": _covariates(data._units, used),
        "time_data": _covariates(data._time_data, used),
        "varying": {name: [write_column(own) for _, own in frame.items()] for name, frame in data._varying.items()},
    }
    if isinstance(data, Recoveries):
        periods = {"released": data.released.tolist(), "recovered": data.recovered.tolist()}
        return {"kind": "recoveries", **periods, **stored}
    return {
        "kind": "histories",
        "ch": data.ch.tolist(),
        **stored,
        "seasons": None if data._season_labels is None else write_column(data._season_labels[data._season_of]),
        "marray": data.is_marray,
        "successes": data._successes,
        "binning": _write_binning(data) if isinstance(data, BinnedHistories) else None,
    }


def read_data(stored: Json) -> Histories | Recoveries:
    times, rows = read_labels(stored["times"]), read_index(stored["rows"], len(stored["freq"]))
    keywords = {
        "unit_data": read_table(stored["unit_data"], rows).assign(freq=stored["freq"]),
        "time_data": read_table(stored["time_data"], times),
        # Arrays would lose categories, and numbered columns could be mistaken for times in another order.
        "varying": {name: read_table(own, rows).set_axis(times, axis=1) for name, own in stored["varying"].items()},
        "times": times,
        "intervals": stored["intervals"],
    }
    if stored["kind"] == "recoveries":
        return Recoveries(stored["released"], stored["recovered"], len(times), **keywords)
    kind = Histories if stored["binning"] is None else BinnedHistories
    seasons = None if stored["seasons"] is None else read_labels(stored["seasons"])
    data = kind(pd.DataFrame({"ch": stored["ch"]}, rows), seasons=seasons, **keywords)
    data._is_marray, data._successes = bool(stored["marray"]), stored["successes"]
    if isinstance(data, BinnedHistories):
        _read_binning(data, stored["binning"])
    return data


def _covariates(frame: pd.DataFrame, used: set[str]) -> list[Json]:
    columns = []
    for name, column in frame.items():
        try:
            columns.append(write_named(name, column))
        except UnstorableError as error:
            if name in used:
                raise DataError(
                    f"The covariate {name!r} holds {error}, which cannot be saved. Convert it to numbers or text, and "
                    "fit the model again."
                ) from None
            warn(f"The covariate {name!r} holds {error}, so it is saved as text. No formula uses it.")
            columns.append(write_named(name, column.astype(object).map(str, na_action="ignore")))
    return columns


def _write_binning(data: BinnedHistories) -> Json:
    counts, report = data.counts, data.report
    stored: Json = {"counts": None if counts is None else counts.to_numpy().tolist(), "report": None}
    if report is not None:
        stored["report"] = {
            "method": report.method,
            "n_occurrences": int(report.n_occurrences),
            "rows": write_index(report.reasons.index),
            "reasons": write_column(report.reasons),
            "examples": report._examples,
            "notes": list(report.notes),
        }
    return stored


def _read_binning(data: BinnedHistories, stored: Json) -> None:
    if stored["counts"] is not None:
        data._counts = pd.DataFrame(np.array(stored["counts"], np.int64), data._units.index, data.times)
    if (report := stored["report"]) is not None:
        reasons = read_column(report["reasons"]).rename("reason")
        reasons.index = read_index(report["rows"], len(reasons))
        data._report = BinningReport(
            report["method"], report["n_occurrences"], reasons, tuple(report["notes"]), dict(report["examples"])
        )
