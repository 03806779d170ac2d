"""Time importing, a first fit and the bootstraps, each beside a yardstick.

Run: OMP_NUM_THREADS=1 python benchmarks/overheads.py
"""

import subprocess
import sys
import timeit
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import cmrmodels as cmr

FORMULA = "phi ~ time, p ~ time"


def seconds(work: Callable[[], object], repeat: int = 5) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeat))


def in_new_process(code: str) -> float:
    return seconds(partial(subprocess.run, [sys.executable, "-c", code], check=True, stderr=subprocess.DEVNULL))


def report(name: str, ours: float, yardstick: str, base: float) -> None:
    print(f"{name}: {ours:.3f} s, {ours / base:.2f} times {yardstick} ({base:.4f} s)", flush=True)


def main() -> None:
    imported = in_new_process("import cmrmodels")
    report("import cmrmodels", imported, "import statsmodels.api", in_new_process("import statsmodels.api"))
    first = in_new_process(f"import cmrmodels as c; c.CJS.from_formula({FORMULA!r}, c.datasets.dippers()).fit()")
    report("import and a first fit", first, "the import alone", imported)

    dippers = cmr.datasets.dippers()

    def fit() -> cmr.Results:
        return cmr.CJS.from_formula(FORMULA, dippers).fit()

    refits = seconds(partial(fit().bootstrap, 1000, seed=1, n_jobs=1), repeat=3)
    report("1,000 bootstrap refits of the dippers", refits, "one fit from a formula", seconds(fit, repeat=20))

    rng = np.random.default_rng(1)
    detection, names = rng.beta(1, 2, (120, 1)), [f"species {number}" for number in range(120)]
    years = [pd.DataFrame(rng.random((120, 5)) < detection * (rng.random((120, 1)) < 0.7), names) for _ in range(2)]
    community = cmr.CommunityDynamics(*years)
    replicates, single = (seconds(partial(community.fit, n_boot=count, seed=1)) for count in (10_000, 0))
    report("10,000 replicates of a simulated community", replicates, "one fit without any", single)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cmr.CMRWarning)
    main()
