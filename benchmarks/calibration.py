"""Bias, the coverage of 95% intervals, and failures to converge, for every family on simulated data.

    python benchmarks/calibration.py [--replicates 500] [--seed 1] [--n-jobs 1] [--only WORD]

The studies are in calibration_cases.py. A line of the output pools the rows of one quantity's table, such as survival
in each interval:

bias, median  The mean and the median of estimate − truth, in percent of the mean truth.
coverage      The percentage of rows whose interval holds the truth. A row with no interval is a miss: one that cannot
              be estimated, and every row of a fit that failed.
±             Monte Carlo standard errors, over data sets, since the rows of one are not independent.
none          The percentage of rows with no interval.
profiled      The percentage of rows whose interval is from the profile likelihood.
low, high     The percentages of rows whose interval lies wholly below the truth, and wholly above it.
worst         The coverage of the worst row.
"""

import argparse
import sys
import time
import warnings
import zlib
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from calibration_cases import CASES, Case, X
from joblib import Parallel, delayed

import cmrmodels as cmr

N_BOOT = 199
# For a quantity and a kind of interval: the truth, estimate, lower and upper end of each row, and 1 if it was profiled.
Found = dict[tuple[str, str], np.ndarray]


def table_of(res: cmr.Results, interval: str, source: Any, quantity: str) -> pd.DataFrame:
    """`source` is the fit, or its bootstrap."""
    name, formulas = quantity.split()[0], res.model.formulas
    if name == "sd":
        return res.random_sd_table()
    newdata = {"x": X} if formulas.get(name) == "x" else {"x": [0]} if quantity == "phi median" else None
    options = {"interval": interval} if interval in ("wald", "profile") else {}
    # In a Jolly-Seber model the parameter N is the superpopulation, and the derived N is the number alive.
    if name in formulas and name != "N":
        return source.predict(name, newdata, **options)
    return source.derived(name, {"periods": [30] * len(X), "x": X} if name == "nest_success" else None, **options)


def replicate(case: Case, intervals: dict[str, list[str]], entropy: list[int]) -> tuple[Found, bool, float]:
    """What one data set gives, whether its fit converged, and the CPU time."""
    started, rng = time.process_time(), np.random.default_rng(entropy)
    data, truths = case.simulate(rng)
    found: Found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cmr.CMRWarning)
        res = getattr(cmr, case.name.split(",")[0]).from_formula(case.formula, data, **case.options).fit()
        for interval, quantities in intervals.items():
            source = res.bootstrap(N_BOOT, seed=rng) if interval == "bootstrap" and res.converged else res
            table = cache(partial(table_of, res, interval, source))
            for quantity in quantities:
                truth = np.atleast_1d(truths[quantity]).astype(float)
                columns = np.full((4, len(truth)), np.nan)
                if res.converged:
                    own = table(quantity.removesuffix(" expected"))
                    columns[:3] = own[["estimate", "lower", "upper"]].to_numpy().T
                    columns[3] = [kind in "pa" for kind in own.attrs.get("interval_by_row", "w")]
                found[quantity, interval] = np.vstack([truth, columns])[:, np.isfinite(truth)]
    return found, res.converged, time.process_time() - started


def judge(rows: np.ndarray) -> dict[str, float]:
    """The figures of one line, from data sets × (truth, estimate, lower, upper, profiled) × rows."""
    truth, estimate, lower, upper, profiled = rows.transpose(1, 0, 2)
    # A truth that is a count can equal an end of the interval, but for rounding.
    covered = pd.DataFrame(100.0 * ((lower - 1e-9 <= truth) & (truth <= upper + 1e-9)))
    error = pd.DataFrame(100 * (estimate - truth) / truth.mean())
    error = error.where(np.isfinite(error))
    return {
        "bias": error.mean(axis=1).mean(),
        "bias ±": error.mean(axis=1).sem(),
        "median": error.melt()["value"].dropna().median(),
        "coverage": covered.mean(axis=1).mean(),
        "±": covered.mean(axis=1).sem(),
        "none": 100 * np.isnan(lower).mean(),
        "profiled": 100 * (profiled == 1).mean(),
        "low": 100 * (upper + 1e-9 < truth).mean(),
        "high": 100 * (lower - 1e-9 > truth).mean(),
        "worst": covered.mean().min(),
    }


def run(case: Case, replicates: int, seed: int, n_jobs: int) -> tuple[pd.DataFrame, int, int, float]:
    """The lines of a case, its numbers of fits and of failures to converge, and its CPU time."""
    n, key = max(round(replicates * case.share), 2), zlib.crc32(case.name.encode())

    def intervals(i: int) -> dict[str, list[str]]:
        others = {kind: names for kind, (names, share) in case.others.items() if i < n * share}
        return {"default": case.quantities, **others}

    done = Parallel(n_jobs)(delayed(replicate)(case, intervals(i), [seed, key, i]) for i in range(n))
    found, converged, seconds = zip(*done, strict=True)
    lines = []
    for line in found[0]:
        rows = np.array([own[line] for own in found if line in own])
        lines.append({"quantity": line[0], "interval": line[1], "data sets": len(rows), **judge(rows)})
    return pd.DataFrame(lines), n, n - sum(converged), sum(seconds)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=500, help="data sets for each case")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--only", default="", metavar="WORD", help="the cases whose names contain this")
    args = parser.parse_args(argv)
    cases = [case for case in CASES if args.only in case.name]
    if not cases or args.replicates < 2:
        parser.error(f"give at least 2 replicates, and a word from: {'; '.join(case.name for case in CASES)}")
    totals = np.zeros(3)
    for case in cases:
        table, *counts = run(case, args.replicates, args.seed, args.n_jobs)
        totals += counts
        table[""] = np.where(table["coverage"].round(1).between(93, 97), "", "*")
        print(f"{case.name} ({case.formula}): {tally(*counts)}")
        print(table.to_string(index=False, na_rep="", float_format="{:.1f}".format), end="\n\n")
        sys.stdout.flush()
    print(f"* Coverage is outside 93% to 97%.\nIn all: {tally(*totals)}")


def tally(fits: float, failures: float, seconds: float) -> str:
    return f"{fits:,.0f} fits, {failures:.0f} did not converge, {seconds:.0f} s of CPU"


if __name__ == "__main__":
    main()
