"""Extinction rates with and without space, where the sampled region drifts through time.

    python benchmarks/drifting_region.py [--replicates 100] [--seed 1000] [--n-jobs 1]

The records are simulated by cmr.datasets.fossil_ranges, in which genera die at 0.06 per Myr. Each line gives the mean
error of the rate in percent with its Monte Carlo standard error, the root mean square error, and how often the 95%
interval holds the truth.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import cmrmodels as cmr

RATE = 0.06
SCENARIOS = {
    "region stays": {"drift": 0},
    "region drifts 1,500 km": {"drift": 1500},
    "and ranges shift 700 km": {"drift": 1500, "shift": 700},
    "and ranges differ in size": {"drift": 1500, "shift": 700, "spread": 0.4},
}


def estimates(options: dict[str, float], seed: int) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=cmr.CMRWarning):
        data = cmr.paleo.grid_occurrences(cmr.datasets.fossil_ranges(**options, seed=seed))
        models = {
            "CJS": cmr.CJS.from_formula("phi ~ 1, p ~ time", data.histories()),
            "CJS, mixture": cmr.CJS.from_formula("phi ~ 1, p ~ time + mixture", data.histories()),
            "spatial": cmr.SpatialJollySeber.from_formula("phi ~ 1", data),
            "spatial, move": cmr.SpatialJollySeber.from_formula("phi ~ 1, move ~ 1", data),
        }
        rows = {name: own.fit().derived("extinction_rate", interval="wald").iloc[0] for name, own in models.items()}
    return pd.DataFrame(rows).T[["estimate", "lower", "upper"]].astype(float)


def judge(table: pd.DataFrame) -> pd.Series:
    error = 100 * (table["estimate"] / RATE - 1)
    covered = 100 * ((table["lower"] <= RATE) & (table["upper"] >= RATE)).mean()
    return pd.Series({"bias": error.mean(), "±": error.sem(), "RMSE": np.sqrt((error**2).mean()), "coverage": covered})


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000, help="that of the first record")
    parser.add_argument("--n-jobs", type=int, default=1)
    args = parser.parse_args(argv)
    for name, options in SCENARIOS.items():
        seeds = range(args.seed, args.seed + args.replicates)
        found = pd.concat(Parallel(args.n_jobs)(delayed(estimates)(options, seed) for seed in seeds))
        print(name, found.groupby(level=0, sort=False).apply(judge).round(1), sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
