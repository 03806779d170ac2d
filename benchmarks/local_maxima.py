"""How often the default search of Multistate ends below the best maximum that 20 restarts find, on simulated data.

    python benchmarks/local_maxima.py [--replicates 100] [--seed 1]

Each study has 2 or 3 states, 7 occasions, and its own movement and detection, drawn at random. Low detection in one
state and frequent moves are what make local maxima (Lebreton & Pradel 2002, Journal of Applied Statistics 29:353).
"""

import argparse
import warnings

import numpy as np
from calibration_cases import movers

import cmrmodels as cmr

STUDIES = {
    "60 units": (60, 0.0),
    "300 units": (300, 0.0),
    "3,000 units": (3000, 0.0),
    "300 units, half unknown": (300, 0.5),
}


def missed(rng: np.random.Generator, size: int, unknown: float) -> tuple[bool, bool]:
    """Whether the default search, and a single climb, end too low."""
    states = rng.integers(2, 4)
    phi, p, psi = rng.uniform(0.6, 0.95, states), rng.uniform(0.15, 0.9, states), rng.dirichlet(np.ones(states), states)
    data = movers(rng, size, phi, p, psi, unknown)[0]
    formula = "phi ~ state, p ~ state, psi ~ state:to - 1" + ", delta ~ state, initial ~ state" * (unknown > 0)
    with warnings.catch_warnings(action="ignore"):
        model = cmr.Multistate.from_formula(formula, data)
        default, single, best = (model.fit(restarts=n).llf for n in (None, 0, 20))
    return default < best - 0.01, single < max(best, default) - 0.01


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    for number, (name, study) in enumerate(STUDIES.items()):
        found = [missed(np.random.default_rng([args.seed, number, i]), *study) for i in range(args.replicates)]
        default, single = np.sum(found, axis=0)
        print(
            f"{name}: of {args.replicates}, the default search missed {default} and a single climb {single}", flush=True
        )


if __name__ == "__main__":
    main()
