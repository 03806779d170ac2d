"""Fit random sparse data sets from every family, and count what goes wrong.

    python benchmarks/robustness.py [--cases 1000] [--starts 20] [--first 0] [--jobs 2]

All data are simulated, and each case has its own seed. The default fit of each is compared with fits from random
starting values:

- it *misses* if one of them has a log-likelihood higher by more than 0.01;
- it is *overconfident* if one that is just as high disagrees about a value that the default fit calls estimable.
"""

import argparse
import time
import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd

import cmrmodels as cmr

OPEN = ["1", "1", "time", "time", "group", "x", "Time", "time + group", "time + x"]
VISITS = ["1", "time", "group", "x", "seen", "mixture", "time + group", "time + seen"]
SEASONS = ["1", "1", "season", "group", "x"]
TERMS: dict[str, list[dict[str, list[str]]]] = {
    "CJS": [{"phi": [*OPEN, "age", "group * time"], "p": [*OPEN, "mixture"]}],
    "Seniority": [{"gamma": OPEN, "p": OPEN}],
    "Pradel": [{"phi": OPEN, "p": [*OPEN, "mixture"], name: OPEN} for name in ("gamma", "lambda", "f")],
    "JollySeber": [
        {"phi": OPEN, "p": OPEN, "pent": ["1", "time"]},
        {"phi": ["1", "time"], "p": ["1", "time"], "pent": ["1", "time"], "N": ["1"]},
    ],
    "BandRecovery": [{"phi": [*OPEN, "Age"], name: OPEN} for name in ("f", "r")],
    "Occupancy": [{"psi": ["1", "group", "x", "group + x"], "p": VISITS}],
    "DynamicOccupancy": [{"psi": ["1", "group", "x"], "gamma": SEASONS, "epsilon": SEASONS, "p": [*SEASONS, "time"]}],
    "Closed": [{"p": VISITS}, {"p": ["1", "time", "seen", "mixture", "time + mixture"], "N": ["1"]}],
    "RobustDesign": [
        {"phi": SEASONS, "p": [*SEASONS, "seen"]},
        {"phi": SEASONS, "p": SEASONS, "leave": ["1", "season"]},
        {"phi": ["1", "season"], "p": ["1", "season"], "leave": ["1"], "stay_away": ["1"], "N": ["season"]},
    ],
}


def sparse_data(family: str, rng: np.random.Generator) -> Any:
    """From 10 to 60 units, whose survival and detection vary at random in time."""
    n, periods = rng.integers(10, 61), rng.integers(3, 8)
    seasonal = family in ("DynamicOccupancy", "RobustDesign")
    periods, visits = (min(periods, 5), rng.integers(2, 4)) if seasonal else (periods, 1)
    units = pd.DataFrame({"group": rng.permutation(np.arange(n) % 2).astype(str), "x": rng.normal(size=n)})
    phi = np.clip(rng.uniform(0.4, 0.9) + rng.normal(0, 0.1, periods), 0.05, 0.99)
    p = np.clip(rng.uniform(0.2, 0.7) + rng.normal(0, 0.1, periods * visits), 0.05, 0.99)
    closed = family in ("Occupancy", "Closed")
    born = np.zeros(n, int) if closed else np.maximum(rng.integers(-2, periods, n), 0)
    t = np.arange(periods)
    dies = (rng.random((n, periods)) > phi) & (t > born[:, None]) & (not closed)
    alive = (t >= born[:, None]) & ~np.logical_or.accumulate(dies, axis=1)
    if family == "BandRecovery":
        end = np.where((alive[:, -1]) | (rng.random(n) > p.mean()), -1, born + alive.sum(axis=1) - 1)
        return cmr.Recoveries(born, end, periods, unit_data=units)
    if family == "Occupancy":
        alive &= (rng.random(n) < phi[0])[:, None]
    seen = np.repeat(alive, visits, axis=1) & (rng.random((n, len(p))) < p)
    seen[0, 0] = True
    data = cmr.Histories(seen, unit_data=units, seasons=np.repeat(t + 1, visits) if seasonal else None)
    return data.subset(drop_unseen="Occupancy" not in family)


def make_model(seed: int) -> cmr.Model:
    rng = np.random.default_rng(seed)
    family = list(TERMS)[seed % len(TERMS)]
    choices = TERMS[family][rng.integers(len(TERMS[family]))]
    formula = {name: str(rng.choice(terms)) for name, terms in choices.items()}
    return getattr(cmr, family).from_formula(formula, sparse_data(family, rng))


def disagreements(ours: cmr.Results, other: cmr.Results) -> list[str]:
    """The parameters with a value that one fit calls estimable, and that another of the same height puts elsewhere."""
    found = []
    for name in ours.model.formulas:
        a, b = ours.predict(name), other.predict(name)
        if ((a["estimate"] - b["estimate"]).abs() > 0.02 * np.maximum(a["estimate"], 1)).any():
            found.append(name)
    return found


def run_case(seed: int, starts: int) -> dict[str, Any]:
    row: dict[str, Any] = {"seed": seed, "family": list(TERMS)[seed % len(TERMS)]}
    warnings.simplefilter("ignore", cmr.CMRWarning)
    warnings.simplefilter("error", RuntimeWarning)
    try:
        model, began = make_model(seed), time.process_time()
        ours = model.fit()
        row |= {"formula": model.formula, "seconds": time.process_time() - began, "unconverged": not ours.converged}
        ours.summary()
        rng = np.random.default_rng(seed)
        others = [model.fit(rng.normal(0, 1.5, len(model.param_names)), restarts=0) for _ in range(starts)]
        row["gap"] = max(other.llf for other in others) - ours.llf
        equal = [other for other in others if other.converged and abs(other.llf - ours.llf) < 1e-5][:5]
        row["disagree"] = " ".join(sorted({name for other in equal for name in disagreements(ours, other)}))
    except Exception as error:
        row["error"] = f"{type(error).__name__}: {error}"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in (("cases", 1000), ("starts", 20), ("first", 0), ("jobs", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    jobs = (joblib.delayed(run_case)(seed, args.starts) for seed in range(args.first, args.first + args.cases))
    columns = ["seed", "family", "formula", "seconds", "unconverged", "gap", "disagree", "error"]
    table = pd.DataFrame(joblib.Parallel(args.jobs)(jobs), columns=columns)
    faults = pd.DataFrame(
        {
            "crashed": table["error"].notna(),
            "unconverged": table["unconverged"].eq(True),
            "missed": table["gap"] > 0.01,
            "overconfident": table["disagree"].fillna("").ne(""),
        }
    )
    print(table[faults.any(axis=1)].to_string(index=False, na_rep="", float_format="{:.3f}".format), end="\n\n")
    counts = faults.assign(cases=1, seconds=table["seconds"]).groupby(table["family"], sort=False).sum()
    counts.loc["all"] = counts.sum()
    print(counts.round(1).to_string(float_format="{:g}".format))


if __name__ == "__main__":
    main()
