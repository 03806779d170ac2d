"""Time fits to simulated data on one thread, beside the R packages that are installed.

    python benchmarks/speed.py [WORKLOAD ...] [--scale 10] [--peer-limit 300]

A time runs from a loaded table to estimates with standard errors. Ours is the best of three, in a process of its own
whose peak memory is reported too. A peer runs once, and is stopped after --peer-limit seconds; 0 leaves the peers out.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cmrmodels as cmr

ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
VISITS = 3


@dataclass(frozen=True)
class Workload:
    """`formula` has the terms of each parameter, or several separated by ``;`` for a set of models."""

    family: str
    units: int
    occasions: int
    formula: dict[str, str]
    peers: tuple[str, ...] = ()


def same(terms: str, names: str = "phi p") -> dict[str, str]:
    return dict.fromkeys(names.split(), terms)


WORKLOADS = {
    "model_set": Workload("CJS", 300, 7, same("1; taxon_group; time; taxon_group + time"), ("marked",)),
    "time": Workload("CJS", 800, 40, same("time"), ("marked", "openCR")),
    "pradel": Workload("Pradel", 800, 40, same("time", "phi p gamma"), ("openCR",)),
    "sealevel": Workload("CJS", 25_000, 80, {"phi": "sealevel", "p": "taxon_group"}, ("openCR",)),
    "fixed_time": Workload("CJS", 25_000, 80, same("time")),
    "random_time": Workload("CJS", 25_000, 80, same("(1 | time)")),
    "body_size": Workload("CJS", 10_000, 30, same("time + size"), ("marked",)),
    "body_size_pradel": Workload("Pradel", 20_000, 80, same("time + size", "phi p gamma")),
    "groups": Workload("CJS", 1_000_000, 20, same("time + taxon_group")),
    "sites": Workload("Occupancy", 100_000, 5, {"psi": "forest", "p": "effort + forest"}, ("unmarked",)),
    "seasons": Workload(
        "DynamicOccupancy",
        5_000,
        10 * VISITS,
        {"psi": "forest", **same("season + forest", "gamma epsilon"), "p": "effort + forest"},
        ("unmarked",),
    ),
    "movements": Workload(
        "Multistate", 20_000, 20, {"phi": "state + time", "p": "state", "psi": "state:to - 1"}, ("marked",)
    ),
    "counts": Workload("NMixture", 20_000, 4, {"lambda": "forest", "p": "wind + forest"}, ("unmarked",)),
    "traps": Workload("Spatial", 300, 10, {"D": "forest", "g0": "seen"}, ("secr",)),
    "nets": Workload("SpatialJollySeber", 100, 20, {"phi": "1"}, ("openCR",)),
    "nets_move": Workload("SpatialJollySeber", 100, 20, {"move": "1"}, ("openCR",)),
}


def write_data(workload: Workload, scale: float, folder: Path) -> None:
    units = round(workload.units * scale)
    if workload.family == "Occupancy":
        data = cmr.datasets.site_visits(units, workload.occasions)
    elif workload.family == "DynamicOccupancy":
        data = cmr.datasets.site_seasons(units, workload.occasions // VISITS, VISITS)
    elif workload.family == "Multistate":
        data = cmr.datasets.colonies(units, workload.occasions)
    elif workload.family == "NMixture":
        data = cmr.datasets.point_counts(units, workload.occasions)
    elif workload.family == "Spatial":
        # About so many units are detected.
        data = cmr.datasets.trapping_grid(12, workload.occasions, units / 20)
    elif workload.family == "SpatialJollySeber":
        data = cmr.datasets.netting_seasons(round(0.8 * units), workload.occasions // 4, move=40)
    else:
        data = cmr.datasets.fossil_record(units, workload.occasions)
        data.time_data.to_csv(folder / "times.csv", index=False)
    if isinstance(data, cmr.Captures):
        data.detectors.to_csv(folder / "detectors.csv", index=False)
        data.mask.to_csv(folder / "mask.csv", index=False)
    data.to_frame().drop(columns="freq", errors="ignore").to_csv(folder / "units.csv", index=False)


def keywords_of(workload: Workload, folder: Path) -> dict[str, Any]:
    """What the data need besides their table."""
    if workload.family.startswith("Spatial"):
        tables = {name: pd.read_csv(folder / f"{name}.csv") for name in ("detectors", "mask")}
        return tables | {"detector": "multi" if workload.family == "Spatial" else "proximity", "habitat": "mask"}
    others: dict[str, dict[str, Any]] = {
        "Occupancy": {"varying": ["effort"]},
        "DynamicOccupancy": {"varying": ["effort"], "seasons": np.arange(workload.occasions) // VISITS + 1},
        "Multistate": {"states": list("ABC")},
        "NMixture": {"varying": ["wind"]},
    }
    return others.get(workload.family) or {"time_data": pd.read_csv(folder / "times.csv")}


def fit(workload: Workload, table: pd.DataFrame, keywords: dict[str, Any]) -> float:
    family = getattr(cmr, workload.family)
    if any(";" in terms for terms in workload.formula.values()):
        candidates = {name: terms.split("; ") for name, terms in workload.formula.items()}
        return float(cmr.fit_set(family, candidates, cmr.Histories(table, **keywords)).table()["llf"].sum())
    if "detectors" in keywords:
        table, keywords = cmr.Captures(table, **keywords), {}
    results = family.from_formula(workload.formula, table, **keywords).fit()
    if not (results.converged and results.bse.notna().any()):
        raise RuntimeError(f"{results!r} failed")
    return results.llf


def measure(workload: Workload, folder: Path) -> dict[str, float]:
    began = time.perf_counter()
    table = pd.read_csv(folder / "units.csv", dtype={"ch": str})
    reading, seconds = time.perf_counter() - began, []
    keywords = keywords_of(workload, folder)
    for _ in range(3):
        began = time.perf_counter()
        llf = fit(workload, table, keywords)
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return {"read": reading, "seconds": min(seconds), "MB": peak, "llf": llf}


def run_peer(peer: str, workload: Workload, folder: Path, limit: float, ours: dict[str, float]) -> str:
    formulas = [f"{name}={terms}" for name, terms in workload.formula.items()]
    command = ["Rscript", str(Path(__file__).resolve().with_name("peers.R")), peer, str(VISITS), *formulas]
    try:
        done = subprocess.run(command, cwd=folder, env=ONE_THREAD, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return f"{peer} stopped after {limit:g} s"
    if done.returncode:
        return f"{peer} is not installed" if done.returncode == 3 else f"{peer} failed: {done.stderr.strip()[-200:]}"
    seconds, llf = map(float, done.stdout.split()[-2:])
    return f"{peer} {seconds:.1f} s ({seconds / ours['seconds']:,.0f}x, llf {llf - ours['llf']:+.3f})"


def in_own_process(step: str, name: str, scale: float, folder: str) -> str:
    """A new process reports its parent's peak memory if that is higher, so the parent never holds any data."""
    command = [sys.executable, __file__, name, f"--scale={scale}", f"--{step}={folder}"]
    return subprocess.run(command, env=ONE_THREAD, stdout=subprocess.PIPE, text=True, check=True).stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of units")
    parser.add_argument("--peer-limit", type=float, default=300)
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.workloads) - set(WORKLOADS):
        parser.error(f"there is no workload {unknown.pop()!r}")
    if args.write:
        return write_data(WORKLOADS[args.workloads[0]], args.scale, args.write)
    if args.measure:
        return print(json.dumps(measure(WORKLOADS[args.workloads[0]], args.measure)))
    print(f"{'workload':18}{'units':>11}{'read, s':>9}{'fit, s':>9}{'MB':>7}  peers")
    for name in args.workloads or WORKLOADS:
        workload = WORKLOADS[name]
        with tempfile.TemporaryDirectory() as folder:
            in_own_process("write", name, args.scale, folder)
            ours = json.loads(in_own_process("measure", name, args.scale, folder))
            peers = workload.peers if args.peer_limit and shutil.which("Rscript") else ()
            others = "; ".join(run_peer(peer, workload, Path(folder), args.peer_limit, ours) for peer in peers)
        numbers = f"{round(workload.units * args.scale):11,}{ours['read']:9.3f}{ours['seconds']:9.3f}{ours['MB']:7.0f}"
        print(f"{name:18}{numbers}  {others}", flush=True)


if __name__ == "__main__":
    main()
