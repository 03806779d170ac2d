"""The level and power of every goodness-of-fit test, on simulated data.

    python benchmarks/goodness_of_fit.py [--replicates 800] [--seed 1] [--n-jobs 1] [--only WORD]

Each test is run on data from a true model, and on data with the violation that it is meant for. The data come from the
small simulators below, which share no code with the library. A test that simulates its own P value does so from 19
data sets, which makes P = 0.05 attainable; it costs 20 fits, so it gets a quarter of the replicates. Power takes a
quarter as many as the level. The exit status is 1 if a test rejects a true model significantly too often, or has power
below 0.5 in a design that suits it.
"""

import argparse
import sys
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration_places import DETECTORS, SIDE, SIGMA, captures
from joblib import Parallel, delayed
from scipy import special, stats
from scipy.spatial.distance import cdist

import cmrmodels as cmr

ALPHA, N_BOOT = 0.05, 19
Rng = np.random.Generator
# For each test that one data set serves: its P value, and its c-hat.
Outcomes = dict[str, tuple[float, float]]


def population(
    rng: Rng,
    size: int = 1000,
    visits: int = 1,
    transients: float = 0.0,
    shy_when_new: float = 0.0,
    trap: float = 0.0,
    memory: float = 0.0,
    spread: float = 0.0,
    copies: int = 1,
) -> cmr.Histories:
    """An open population over seven periods, with survival 0.8 and detection near 0.5 in a period."""
    entry = np.maximum(rng.integers(-2, 6, size), 0)
    life = np.where(rng.random(size) < transients, 1, rng.geometric(0.2, size))
    own = rng.normal(0, spread, size) - np.log(visits) * 1.25
    seen = np.zeros((size, 7, visits), bool)
    for t in range(7):
        before, earlier = seen[:, t - 1].any(axis=1), seen[:, t - 2].any(axis=1)
        p = special.expit(
            own + trap * before + memory * earlier - shy_when_new * (before & (seen.any(axis=2).sum(axis=1) == 1))
        )
        present = (t >= entry) & (t < entry + life)
        seen[:, t] = present[:, None] & (rng.random((size, visits)) < p[:, None])
    seen = seen[seen.any(axis=(1, 2))].reshape(-1, 7 * visits)
    seasons = np.repeat(np.arange(7), visits) if visits > 1 else None
    return cmr.Histories(seen, unit_data={"freq": np.full(len(seen), copies)}, seasons=seasons)


def bands(rng: Rng, per_year: int = 600, young: float = 0.65, slope: float = 0.0) -> cmr.Recoveries:
    """Seven years of banding. Survival is 0.65, or `young` in the first year, and a quarter of deaths are reported."""
    released = np.repeat(np.arange(7), per_year)
    mass = rng.integers(-2, 3, len(released))
    death = released + (rng.random(len(mass)) < young) * rng.geometric(0.35, len(mass))
    found = (death < 7) & (rng.random(len(mass)) < special.expit(-1.1 + slope * mass))
    return cmr.Recoveries(released, np.where(found, death, -1), 7, unit_data={"mass": mass})


def sites(
    rng: Rng, n: int = 250, visits: int = 4, seasons: int = 1, spread: float = 0.0, missed: float = 0.0
) -> cmr.Histories:
    """Occupancy that depends on forest, with detection near 0.45. A share of the visits is `missed`."""
    forest = rng.normal(size=n)
    occupied = [rng.random(n) < special.expit(0.5 + 0.8 * forest)]
    for _ in range(seasons - 1):
        occupied.append(rng.random(n) < np.where(occupied[-1], 0.8, 0.3))
    p = special.expit(rng.normal(-0.2, spread, (n, 1)))
    seen = np.repeat(np.transpose(occupied), visits, axis=1) & (rng.random((n, visits * seasons)) < p)
    labels = np.repeat(np.arange(seasons), visits) if seasons > 1 else None
    made = rng.random(seen.shape) >= missed
    return cmr.Histories(np.where(made, seen, np.nan), unit_data={"forest": forest}, seasons=labels)


def shells(rng: Rng, spread: float = 0.0) -> cmr.Histories:
    """Sixty sites with 20, 30 or 40 shells, of which about 15% bear the species where it is present."""
    trials = rng.choice([20, 30, 40], 60)
    successes = rng.binomial(trials, special.expit(rng.normal(-1.7, spread, 60))) * (rng.random(60) < 0.7)
    return cmr.Histories.from_counts({"successes": successes, "trials": trials})


def trapping(rng: Rng, spread: float = 0.0, nights: float = 0.0) -> cmr.Histories:
    """250 animals on six nights. Capture varies between animals by `spread`, and between nights by `nights`."""
    seen = rng.random((250, 6)) < special.expit(rng.normal(-0.7, spread, (250, 1)) + nights * np.linspace(-1, 1, 6))
    return cmr.Histories(seen[seen.any(axis=1)])


def migrants(
    rng: Rng, transients: float = 0.0, memory: float = 0.0, trap: float = 0.0, spread: float = 0.0
) -> cmr.Histories:
    """3,000 animals at three sites over seven years. With the chance `memory` one returns to its site before last."""
    entry, site = rng.integers(6, size=3000), rng.integers(3, size=3000)
    life = np.where(rng.random(3000) < transients, 1, rng.geometric(0.2, 3000))
    cells, before, own = np.full((3000, 7), "0"), site, rng.normal(0, spread, 3000)
    for t in range(7):
        moved = np.where(rng.random(3000) < 0.5, site, rng.integers(3, size=3000))
        before, site = site, np.where(rng.random(3000) < memory, before, moved)
        found = rng.random(3000) < special.expit(own + 0.4 * (site - 1) + trap * (cells[:, t - 1] != "0"))
        seen = (t == entry) | ((t > entry) & (t < entry + life) & found)
        cells[seen, t] = np.array(list("ABC"))[site[seen]]
    return cmr.Histories(cells, states=list("ABC"))


def collars(rng: Rng, handling: float = 0.0) -> cmr.Fates:
    """200 animals, collared in the first four of eight periods. `handling` more of them die in their first."""
    entry, t = rng.integers(4, size=(200, 1)), np.arange(8)
    death = entry + (rng.random((200, 1)) >= handling) * (rng.geometric(0.1, (200, 1)) - 1)
    return cmr.Fates((t >= entry) & (t <= death), t == death)


def nests(rng: Rng, handling: float = 0.0) -> cmr.Fates:
    """200 nests, checked every 3 to 7 days. `handling` more of them fail on the day that they are found."""
    rows = []
    for _ in range(200):
        found, left = rng.integers(1, 30), 30 - rng.integers(10)
        life = 1 if rng.random() < handling else rng.geometric(0.035)
        checks = np.minimum(np.r_[0, rng.integers(3, 8, 10).cumsum()], left)
        present, checked = checks[checks < life].max(), checks[checks >= life].min(initial=left)
        rows.append((found, found + present, found + checked, int(life <= left)))
    return cmr.Fates.from_nests(pd.DataFrame(rows, columns=["first_found", "last_present", "last_checked", "fate"]))


def point_counts(rng: Rng, spread: float = 0.0) -> cmr.Counts:
    """150 sites with about two animals each, on four visits. Their mean differs between sites by `spread`."""
    return cmr.Counts(rng.binomial(rng.poisson(2 * rng.lognormal(0, spread, (150, 1))), 0.5, (150, 4)))


def cameras(rng: Rng, spread: float = 0.0) -> cmr.Captures:
    """120 animals around proximity detectors, on five nights. The size of their ranges differs by `spread`."""
    distance = cdist(rng.uniform(0, SIDE, (120, 2)), DETECTORS) / rng.lognormal(np.log(SIGMA), spread, (120, 1))
    seen = rng.random((120, 5, len(DETECTORS))) < 0.2 * np.exp(-(distance[:, None] ** 2) / 2)
    return captures([seen.astype(int)], "proximity")


def one(test: cmr.GofTest) -> Outcomes:
    return {"": (test.pvalue, test.c_hat)}


def components(data: cmr.Histories, _: Rng) -> Outcomes:
    table = (cmr.cjs_gof if data.states is None else cmr.multistate_gof)(data).table
    return {row.test: (row.pvalue, row.statistic / (row.df or np.nan)) for row in table.itertuples()}


def leslie(data: cmr.Histories, _: Rng) -> Outcomes:
    return one(cmr.leslie_test(data))


def model_mh(data: cmr.Histories, _: Rng) -> Outcomes:
    return one(cmr.richness(data).gof())


def fitted(family: Any, formula: str, method: str | None, n_boot: int | None, data: Any, rng: Rng) -> Outcomes:
    return one(family.from_formula(formula, data).fit().gof(method, n_boot=n_boot, seed=rng))


@dataclass(frozen=True)
class Study:
    """A test, its true model, and for each of its parts the name of a violation and the options that make it."""

    name: str
    simulate: Callable[..., Any]
    test: Callable[[Any, Rng], Outcomes]
    violations: dict[str, tuple[str, dict[str, Any]]]
    design: dict[str, Any] = field(default_factory=dict)
    share: float = 1.0


def by_formula(name: str, simulate: Any, family: Any, formula: str, violation: Any, **design: Any) -> Study:
    return Study(name, simulate, partial(fitted, family, formula, None, None), {"": violation}, design)


def by_simulation(
    name: str, simulate: Any, family: Any, formula: str, method: str | None, violation: Any, **design: Any
) -> Study:
    return Study(name, simulate, partial(fitted, family, formula, method, N_BOOT), {"": violation}, design, 0.25)


TRANSIENTS = "40% transients", {"transients": 0.4}
TRAP = "trap-happiness, +0.8", {"trap": 0.8}
UNEQUAL = "unequal detection, sd 1", {"spread": 1.0}
VERY_UNEQUAL = "unequal detection, sd 1.5", {"spread": 1.5}
YOUNG = "first-year survival 0.45", {"young": 0.45}
TWINS = "animals in identical pairs", {"size": 200, "copies": 2}
PARTS = {
    "3.SR": TRANSIENTS,
    "3.Sm": ("shy after first capture, −1", {"shy_when_new": 1.0}),
    "2.CT": TRAP,
    "2.CL": ("trap-happiness two periods on, +1.5", {"memory": 1.5}),
    "TEST 3": TRANSIENTS,
    "TEST 2": TRAP,
    "total": TRANSIENTS,
    "transience": TRANSIENTS,
    "trap dependence": TRAP,
}
HANDLING = "15% more die at once", {"handling": 0.15}
STATE_PARTS = {
    "3G.SR": TRANSIENTS,
    "3G.Sm": VERY_UNEQUAL,
    "WBWA": ("20% return to the site before last", {"memory": 0.2}),
    "M.ITEC": TRAP,
    "M.LTEC": VERY_UNEQUAL,
    "total": TRANSIENTS,
}
STUDIES = [
    Study("cjs_gof", population, components, PARTS),
    Study("cjs_gof, sparse", population, components, {"total": ("trap-happiness, +2.5", {"trap": 2.5})}, {"size": 150}),
    by_formula("release, reversed", population, cmr.Seniority, "p ~ 1", TRANSIENTS),
    by_formula("release, by season", population, cmr.RobustDesign, "p ~ 1", TRANSIENTS, visits=2),
    Study("leslie_test", population, leslie, {"": VERY_UNEQUAL}),
    Study("model Mh", trapping, model_mh, {"": ("a trend over nights, ±0.4", {"nights": 0.4})}, {"spread": 1.0}),
    by_formula("recovery", bands, cmr.BandRecovery, "phi ~ time, f ~ time", YOUNG),
    by_simulation("recovery, covariate", bands, cmr.BandRecovery, "r ~ mass", None, YOUNG, per_year=300, slope=0.6),
    by_simulation("mackenzie_bailey", sites, cmr.Occupancy, "psi ~ forest", None, VERY_UNEQUAL),
    by_simulation("mackenzie_bailey, missed visits", sites, cmr.Occupancy, "p ~ 1", None, VERY_UNEQUAL, missed=0.15),
    by_simulation(
        "frequencies, missed visits", sites, cmr.Occupancy, "p ~ 1", "frequencies", VERY_UNEQUAL, missed=0.15
    ),
    by_simulation("mackenzie_bailey, by season", sites, cmr.DynamicOccupancy, "p ~ 1", None, VERY_UNEQUAL, seasons=3),
    by_simulation("mackenzie_bailey, counts", shells, cmr.Occupancy, "p ~ 1", None, UNEQUAL),
    by_simulation("frequencies, 20 visits", sites, cmr.Occupancy, "p ~ 1", "frequencies", UNEQUAL, n=60, visits=20),
    by_simulation("frequencies, closed", trapping, cmr.Closed, "p ~ 1", None, UNEQUAL),
    by_simulation("bootstrap", population, cmr.CJS, "phi ~ 1", "bootstrap", TWINS, size=400),
    by_simulation("fletcher", population, cmr.CJS, "phi ~ 1", "fletcher", TWINS, size=400),
    Study("multistate_gof", migrants, components, STATE_PARTS),
    by_simulation("deaths, known fates", collars, cmr.KnownFate, "phi ~ 1", None, HANDLING),
    by_simulation("deaths, nests", nests, cmr.NestSurvival, "phi ~ 1", None, HANDLING),
    by_simulation(
        "counts, N-mixture", point_counts, cmr.NMixture, "p ~ 1", None, ("abundance, sd 0.5", {"spread": 0.5})
    ),
    by_simulation("places", cameras, cmr.Spatial, "D ~ 1", None, ("sizes of ranges, sd 0.4", {"spread": 0.4})),
]
# These rows are there to show where a test is weak, so only their level is judged.
WEAK = [
    "cjs_gof, sparse: total",
    "mackenzie_bailey, missed visits",
    "multistate_gof: 3G.Sm",
    "multistate_gof: M.LTEC",
    "places",
]


def replicate(study: Study, options: dict[str, Any], entropy: list[int]) -> tuple[Outcomes, float]:
    """No outcomes if the library refuses the data set; and the CPU time."""
    started, rng = time.process_time(), np.random.default_rng(entropy)
    try:
        outcomes = study.test(study.simulate(rng, **{**study.design, **options}), rng)
    except cmr.CMRError:
        outcomes = {}
    return outcomes, time.process_time() - started


def run(study: Study, replicates: int, seed: int, n_jobs: int) -> tuple[list[dict[str, Any]], float]:
    """A row for each part of the study. A data set with no P value counts as one that was not rejected."""
    n_true = max(round(replicates * study.share), 1)
    plans = {"": (n_true, {})} | {name: (max(n_true // 4, 1), options) for name, options in study.violations.values()}
    found, seconds = {}, 0.0
    for name, (n, options) in plans.items():
        key = zlib.crc32(f"{study.name}/{name}".encode())
        done = Parallel(n_jobs)(delayed(replicate)(study, options, [seed, key, i]) for i in range(n))
        found[name], seconds = [outcomes for outcomes, _ in done], seconds + sum(spent for _, spent in done)
    rows = []
    for part, (violation, _) in study.violations.items():
        (p, c_hat), (p_false, c_hat_false) = (
            np.array([outcomes.get(part, (np.nan, np.nan)) for outcomes in found[name]]).T for name in ("", violation)
        )
        rows.append(
            {
                "test": f"{study.name}: {part}" if part else study.name,
                "data sets": n_true,
                "level": np.mean(p <= ALPHA),
                "c-hat": pd.Series(c_hat).mean(),
                "violation": violation,
                "power": np.mean(p_false <= ALPHA),
                "median c-hat": pd.Series(c_hat_false).dropna().median(),
                "no P": int(np.isnan(p).sum() + np.isnan(p_false).sum()),
            }
        )
    return rows, seconds


def markdown(table: pd.DataFrame) -> str:
    digits = {"level": 3, "c-hat": 2, "power": 2, "median c-hat": 2}
    text = table.assign(
        **{name: table[name].map(f"{{:.{n}f}}".format).replace("nan", "") for name, n in digits.items()}
    )
    lines = [list(table), ["---"] * table.shape[1], *text.astype(str).to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=800, help="data sets from each true model")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--only", default="", metavar="WORD", help="the tests whose names contain this")
    args = parser.parse_args(argv)
    studies = [study for study in STUDIES if args.only in study.name]
    if not studies or args.replicates < 1:
        parser.error(f"give at least 1 replicate, and a word from: {'; '.join(study.name for study in STUDIES)}")
    rows, total = [], 0.0
    for study in studies:
        own, seconds = run(study, args.replicates, args.seed, args.n_jobs)
        rows, total = rows + own, total + seconds
        print(f"{study.name}: {seconds:.1f} s", file=sys.stderr)
    table = pd.DataFrame(rows)
    print(markdown(table), f"\n{total:.0f} s of CPU", sep="\n")
    # One-sided, and shared out over the rows, so that sound tests pass 95 runs in 100.
    chance = stats.binom.sf((table["level"] * table["data sets"]).round() - 1, table["data sets"], ALPHA)
    faults = [f"{name} rejects a true model too often" for name in table["test"][chance < 0.05 / len(table)]]
    faults += [f"{name} has little power" for name in table["test"][table["power"] < 0.5] if name not in WEAK]
    print("\n".join(faults) or "Every test holds its level, and detects its violation in a design that suits it.")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
