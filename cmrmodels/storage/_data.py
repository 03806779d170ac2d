"""Histories and recoveries, stored as the arguments of their constructors."""

from typing import Any

import numpy as np
import pandas as pd

from cmrmodels.data import Histories, Recoveries
from cmrmodels.exceptions import DataError
from cmrmodels.io._warn import warn
from cmrmodels.paleo._binned import BinnedHistories, BinningReport
from cmrmodels.storage._tables import Json, Reader, Writer
from cmrmodels.storage._values import UnstorableError


def write_data(data: Histories | Recoveries, writer: Writer, used: set[str]) -> Json:
    """`used` names the covariates that some formula reads, and that must therefore come back exactly."""
    stored: Json = {
        "freq": writer.array(np.where(data._removed, -data.freq, data.freq)),
        "unit_data": _covariates(data._units, writer, used),
        "time_data": _covariates(data._time_data, writer, used),
        "varying": {name: writer.frame(frame.reset_index(drop=True)) for name, frame in data._varying.items()},
        "times": writer.index(data.times),
        "intervals": writer.array(data.intervals),
    }
    if isinstance(data, Recoveries):
        periods = {"released": writer.codes(data.released), "recovered": writer.codes(data.recovered)}
        return {"kind": "recoveries", **periods, **stored}
    seasons = None if data._season_labels is None else writer.index(data._season_labels[data._season_of])
    return {
        "kind": "histories",
        "ch": writer.column(pd.Series(data.ch, dtype=object)),
        **stored,
        "seasons": seasons,
        "marray": data.is_marray,
        "successes": data._successes,
        "binning": _write_binning(data, writer) if isinstance(data, BinnedHistories) else None,
    }


def read_data(stored: Json, reader: Reader) -> Histories | Recoveries:
    times, units = reader.index(stored["times"]), reader.frame(stored["unit_data"])
    keywords = {
        "unit_data": pd.DataFrame({"freq": reader.array(stored["freq"])}, units.index),
        "time_data": reader.frame(stored["time_data"]),
        "varying": {name: reader.frame(frame) for name, frame in stored["varying"].items()},
        "times": times,
        "intervals": reader.array(stored["intervals"]),
    }
    data: Histories | Recoveries
    if stored["kind"] == "recoveries":
        released, recovered = (reader.array(stored[name]).astype(np.int64) for name in ("released", "recovered"))
        data = Recoveries(released, recovered, len(times), **keywords)
    else:
        kind = Histories if stored["binning"] is None else BinnedHistories
        seasons = None if stored["seasons"] is None else reader.index(stored["seasons"])
        data = kind(reader.column(stored["ch"]).to_numpy(), seasons=seasons, **keywords)
        data._is_marray, data._successes = bool(stored["marray"]), stored["successes"]
        if isinstance(data, BinnedHistories):
            _read_binning(data, stored["binning"], reader)
    # The constructor would infer the types of these labels afresh.
    data._units, data._times, data._time_data = units, times, keywords["time_data"]
    return data


def _covariates(frame: pd.DataFrame, writer: Writer, used: set[str]) -> Json:
    values = []
    for name, column in frame.items():
        try:
            values.append(writer.column(column))
        except UnstorableError as error:
            if name in used:
                raise DataError(
                    f"The covariate {name!r} holds {error}, which cannot be saved. Convert it to numbers or text, and "
                    "fit the model again."
                ) from None
            warn(f"The covariate {name!r} holds {error}, so it is saved as text. No formula uses it.")
            values.append(writer.column(pd.Series([str(value) for value in column], dtype=object)))
    return {"index": writer.index(frame.index), "columns": writer.index(frame.columns), "values": values}


def _write_binning(data: BinnedHistories, writer: Writer) -> Json:
    counts, report = data.counts, data.report
    stored: dict[str, Any] = {"counts": None if counts is None else writer.frame(counts), "report": None}
    if report is not None:
        stored["report"] = {
            "method": report.method,
            "n_occurrences": int(report.n_occurrences),
            "reasons": writer.frame(report.reasons.to_frame()),
            "notes": list(report.notes),
            "examples": report._examples,
        }
    return stored


def _read_binning(data: BinnedHistories, stored: Json, reader: Reader) -> None:
    if stored["counts"] is not None:
        data._counts = reader.frame(stored["counts"])
    if (report := stored["report"]) is not None:
        reasons = reader.frame(report["reasons"]).iloc[:, 0]
        data._report = BinningReport(
            report["method"], report["n_occurrences"], reasons, tuple(report["notes"]), dict(report["examples"])
        )
