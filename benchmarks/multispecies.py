"""Error in relative abundance: MultispeciesOccupancy beside the raw proportions, on simulated communities.

    python benchmarks/multispecies.py [--replicates 10] [--draws 500] [--seed 1]

Each replicate is a new community of 8 species and a pool of others in 6 strata, some of them thinly sampled. Three of
the species share a genus in which 30% of specimens are not identified. Needs the extra ``bayes``.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import cmrmodels as cmr

SPECIES = [f"species_{number}" for number in range(1, 9)]
GENUS = {"genus_sp": SPECIES[:3]}
SITES = pd.Series([2, 3, 5, 8, 12, 20], index=range(1, 7))
METHODS = ["model", "raw", "raw, genus shared out"]


def community(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Abundance and occupancy, with about the spread that the model finds in Pleistocene bryozoans."""
    shape = len(SITES), len(SPECIES)

    def effects(mean: float, species: float, stratum: float, cell: float) -> np.ndarray:
        return rng.normal(mean, species, shape[1]) + rng.normal(0, stratum, (shape[0], 1)) + rng.normal(0, cell, shape)

    abundance = pd.DataFrame(np.exp(effects(-2.5, 1.2, 0, 0.9)), SITES.index, SPECIES)
    abundance["others"] = np.exp(rng.normal(0.7, 0.3, shape[0]))
    abundance = abundance.mul(np.exp(rng.normal(0, 0.8, shape[0])), axis=0)
    occupancy = pd.DataFrame(expit(effects(1, 2, 0.5, 2)) * (rng.random(shape) < 0.9), SITES.index, SPECIES)
    return abundance, occupancy.assign(others=1.0)


def shares(table: pd.DataFrame) -> np.ndarray:
    return table.div(table.sum(axis=1), axis=0).to_numpy().ravel()


def replicate(rng: np.random.Generator, draws: int) -> pd.DataFrame:
    """The truth and each method's estimate, for every stratum and species of one community."""
    abundance, occupancy = community(rng)
    table = cmr.simulate_multispecies(
        abundance, occupancy=occupancy, sites=SITES, kappa=1.0, unidentified=GENUS, identification=0.7, seed=rng
    )
    model = cmr.MultispeciesOccupancy(
        table, species=SPECIES, strata="stratum", subsamples="subsamples", everywhere="others", unidentified=GENUS
    )
    with warnings.catch_warnings():
        # Short chains leave too few draws of the variances. Those of relative abundance are reported below.
        warnings.simplefilter("ignore", cmr.ConvergenceWarning)
        post = model.sample(draws=draws, tune=250, chains=2, target_accept=0.9, seed=rng)

    # The fairest simple rival gives a genus's unidentified specimens to its species in proportion to their counts.
    totals = table.groupby("stratum").sum().astype(float)
    named = totals[GENUS["genus_sp"]]
    totals[named.columns] += named.div(named.sum(axis=1).clip(lower=1), axis=0).mul(totals["genus_sp"], axis=0)

    cells = post.relative_abundance(raw=True).rename(columns={"estimate": "model"})
    cells["raw, genus shared out"] = shares(totals[abundance.columns])
    cells["truth"] = shares(abundance * occupancy)
    cells["r_hat"] = post.diagnostics["r_hat"].filter(like="relative_abundance").to_numpy()
    return cells.assign(sites=cells["stratum"].map(SITES), divergences=post.divergences)


def errors(cells: pd.DataFrame) -> pd.Series:
    """The root mean square error of each method, and the share of true values inside the model's 95% interval."""
    rms = cells[METHODS].sub(cells["truth"], axis=0).pow(2).mean() ** 0.5
    rms["coverage"] = cells["truth"].between(cells["lower"], cells["upper"]).mean()
    return rms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=10, help="simulated communities")
    parser.add_argument("--draws", type=int, default=500, help="draws in each of two chains")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()

    start = time.perf_counter()
    runs = [replicate(rng, options.draws) for rng in np.random.default_rng(options.seed).spawn(options.replicates)]
    cells = pd.concat(runs)
    table = pd.DataFrame({f"{sites} sites": errors(part) for sites, part in cells.groupby("sites")})
    table["all strata"] = errors(cells)
    each = pd.DataFrame([errors(run) for run in runs])

    print(f"RMS error in relative abundance over {len(runs)} simulated communities\n")
    print(table.T.to_string(float_format="{:.4f}".format, formatters={"coverage": "{:.0%}".format}), end="\n\n")
    for rival in METHODS[1:]:
        print(f"The model beat '{rival}' in {(each['model'] < each[rival]).sum()} of {len(runs)} communities.")
    divergences = sum(run["divergences"].iloc[0] for run in runs)
    print(f"Largest R-hat {cells['r_hat'].max():.3f}; {divergences} of {2 * options.draws * len(runs)} draws diverged.")
    print(f"{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
