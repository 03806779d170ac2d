"""Data, stored as the arguments of their constructors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cmrmodels._util import Array, warn
from cmrmodels.data import (
    WITH_DEATHS,
    Captures,
    Contents,
    Counts,
    DataKind,
    Encounters,
    Fates,
    Finds,
    Geometry,
    Histories,
    Recoveries,
    captures_of,
    contents,
    coordinates_of,
    fates_of,
    finds_of,
    for_end,
    with_contents,
)
from cmrmodels.exceptions import DataError
from cmrmodels.paleo import BinnedHistories, BinningReport, examples_of, finds_as_kept, with_binning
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


def write_data(data: Encounters, used: set[str]) -> Json:
    """`used` names the covariates that some formula reads, and that must therefore come back exactly."""
    census, data = contents(data).census, for_end(data, census=False)
    held = contents(data)
    stored: Json = {
        "freq": np.where(held.removed, -data.freq, data.freq).tolist(),
        "rows": write_index(held.units.index),
        "times": write_column(data.times),
        "intervals": data.intervals.tolist(),
        "unit_data": _covariates(held.units, used),
        "time_data": _covariates(held.time_data, used),
        "varying": {name: [write_column(own) for _, own in frame.items()] for name, frame in held.varying.items()},
    }
    if held.living is not None:
        stored |= {"living": held.living.tolist(), "census": census}
    if isinstance(data, Finds):
        spans = None if held.spans is None else held.spans.tolist()
        spanning = None if held.spanning is None else _write_sparse(held.spanning)
        return {"kind": held.kind, "finds": _write_sparse(held.symbols), "spanning": spanning, "spans": spans, **stored}
    if isinstance(data, Recoveries):
        periods = {"released": data.released.tolist(), "recovered": data.recovered.tolist()}
        return {"kind": "recoveries", **periods, **stored}
    if isinstance(data, Fates):
        return {"kind": held.kind, "symbols": _write_sparse(held.symbols), **stored}
    stored["seasons"] = None if held.season_labels is None else write_column(held.season_labels[held.season_of])
    if isinstance(data, Captures):
        return {"kind": held.kind, **_write_places(held, used), **stored}
    if not isinstance(data, Histories):
        return {"kind": "counts", "counts": held.symbols.tolist(), **stored}
    stored["binning"] = _write_binning(data, used) if isinstance(data, BinnedHistories) else None
    if held.states is not None:
        states = {"labels": data.states, "covariates": _covariates(held.states, used), "unknown": held.unknown}
        return {"kind": "states", "symbols": held.symbols.tolist(), "states": states, **stored}
    return {
        "kind": "histories",
        "ch": data.ch.tolist(),
        **stored,
        "marray": data.is_marray,
        "successes": held.successes,
    }


def read_data(stored: Json) -> Encounters:
    data = _read_rows(stored)
    if (living := stored.get("living")) is not None:
        data = with_contents(data, replace(contents(data), living=np.array(living, bool).reshape(len(data))))
    if isinstance(data, BinnedHistories):
        data = _read_binning(data, stored["binning"])
    return for_end(data, census=bool(stored.get("census")))


def _read_rows(stored: Json) -> Encounters:
    times, rows = read_labels(stored["times"]).rename("time"), read_index(stored["rows"], len(stored["freq"]))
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
    if stored["kind"] in WITH_DEATHS:
        return fates_of(stored["kind"], _read_sparse(stored["symbols"], len(rows), len(times)), **keywords)
    if stored["kind"] in ("finds", "ranges"):
        return _read_finds(stored, rows, keywords)
    keywords["seasons"] = None if stored["seasons"] is None else read_labels(stored["seasons"])
    if stored["kind"] in ("places", "places by season"):
        return _read_places(stored, rows, keywords)
    if stored["kind"] == "counts":
        table = pd.DataFrame(stored["counts"], rows)
        return Counts(table.where(table >= 0), list(table), **keywords)
    family = Histories if stored.get("binning") is None else BinnedHistories
    if stored["kind"] == "states":
        own = stored["states"]
        cells = np.array(["0", *own["labels"], own["unknown"], "."], object)[np.array(stored["symbols"])]
        states = read_table(own["covariates"], pd.Index(own["labels"]))
        return family(pd.DataFrame(cells, rows), states=states, unknown=own["unknown"], **keywords)
    data = family(pd.DataFrame({"ch": stored["ch"]}, rows), **keywords)
    kind: DataKind = "marray" if stored["marray"] else "detections" if stored["successes"] is None else "successes"
    return with_contents(data, replace(contents(data), kind=kind, successes=stored["successes"]))


def _read_finds(stored: Json, rows: pd.Index, keywords: dict[str, Any]) -> Finds:
    size, intervals = len(keywords["times"]), np.array(keywords.pop("intervals"), float)
    table = pd.DataFrame(_read_sparse(stored["finds"], len(rows), size), rows)
    held = replace(contents(Finds(table.where(table >= 0), **keywords)), kind=stored["kind"], intervals=intervals)
    if stored["spans"] is None:
        return finds_of(held)
    spans = np.array(stored["spans"], float).reshape(-1, size)
    return finds_of(replace(held, spanning=_read_sparse(stored["spanning"], len(rows), len(spans)), spans=spans))


def _write_places(held: Contents, used: set[str]) -> Json:
    geometry, places = held.geometry, sparse.coo_array(held.places)
    assert geometry is not None
    return {
        "places": {"rows": places.row.tolist(), "columns": places.col.tolist(), "values": places.data.tolist()},
        "detector": geometry.detector,
        "detector_labels": write_column(geometry.detectors.index),
        "detectors": _covariates(geometry.detectors, used),
        "usage": geometry.usage.tolist(),
        "mask": _covariates(geometry.mask, used),
        "area": geometry.area.tolist(),
        "degrees": geometry.degrees,
        "habitat": geometry.habitat,
        "distances": None if geometry.given_distances is None else geometry.given_distances.tolist(),
    }


def _read_places(stored: Json, rows: pd.Index, keywords: dict[str, Any]) -> Captures:
    usage, area, own = np.array(stored["usage"], float), np.array(stored["area"], float), stored["places"]
    mask, distances = read_table(stored["mask"], pd.RangeIndex(area.shape[1])), stored["distances"]
    geometry = Geometry(
        stored["detector"],
        read_table(stored["detectors"], read_labels(stored["detector_labels"])),
        usage,
        mask,
        area,
        bool(stored["degrees"]),
        coordinates_of(mask),
        np.arange(len(mask)),
        stored["habitat"],
        None if distances is None else np.array(distances, float).reshape(usage.shape[1], len(mask)),
    )
    places = sparse.csr_array((own["values"], (own["rows"], own["columns"])), (len(rows), usage.size), np.int64)
    return captures_of(stored["kind"], geometry, places, **keywords)


def _write_sparse(counts: Array) -> Json:
    rows, columns = np.nonzero(counts)
    return {"rows": rows.tolist(), "columns": columns.tolist(), "values": counts[rows, columns].tolist()}


def _read_sparse(stored: Json, *shape: int) -> Array:
    counts = np.zeros(shape, np.min_scalar_type(-max(stored["values"], default=0) - 1))
    counts[stored["rows"], stored["columns"]] = stored["values"]
    return counts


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


def _write_binning(data: BinnedHistories, used: set[str]) -> Json:
    counts, report, (finds, losses) = data.counts, data.report, finds_as_kept(data)
    stored: Json = {"counts": None if counts is None else counts.to_numpy().tolist(), "report": None}
    stored |= {"finds": None if finds is None else write_data(finds, used), "losses": list(losses)}
    if report is not None:
        stored["report"] = {
            "method": report.method,
            "n_occurrences": int(report.n_occurrences),
            "rows": write_index(report.reasons.index),
            "reasons": write_column(report.reasons),
            "examples": examples_of(report),
            "notes": list(report.notes),
        }
    return stored


def _read_binning(data: BinnedHistories, stored: Json) -> BinnedHistories:
    counts = report = None
    if stored["counts"] is not None:
        counts = pd.DataFrame(np.array(stored["counts"], np.int64), contents(data).units.index, data.times)
    if (own := stored["report"]) is not None:
        reasons = read_column(own["reasons"]).rename("reason")
        reasons.index = read_index(own["rows"], len(reasons))
        report = BinningReport(own["method"], own["n_occurrences"], reasons, tuple(own["notes"]), dict(own["examples"]))
    # Format 1 has no finds, and then the counts serve.
    finds = None if stored.get("finds") is None else finds_of(contents(read_data(stored["finds"])))
    return with_binning(data, counts, report, finds, stored.get("losses", ()))
