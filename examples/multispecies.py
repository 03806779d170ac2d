"""Relative abundance through time from patchy counts, on simulated data.

Five invented species encrust shells in six formations. Two are congeners that often cannot be told apart, and one
arrives only in the third formation. Needs the extras ``bayes`` and ``plot``, and writes multispecies.png.

The run is cut short to take seconds, so it warns that it has too few draws, and its intervals are rough. For results
to report, set SETTINGS to {}: the defaults take minutes.
"""

import pandas as pd

import cmrmodels as cmr

SETTINGS = {"draws": 80, "tune": 80, "chains": 2, "target_accept": 0.8, "n_jobs": 1}

formations = ["A", "B", "C", "D", "E", "F"]
abundance = pd.DataFrame(
    {
        "Aus_major": [0.8, 0.7, 0.5, 0.3, 0.2, 0.1],
        "Aus_minor": [0.1, 0.1, 0.2, 0.3, 0.5, 0.6],
        "Bus_varians": [0.3, 0.1, 0.6, 0.2, 0.9, 0.25],
        "Cus_rarus": [0.02, 0.05, 0.005, 0.02, 0.08, 0.02],
        "Dus_advena": [0.0, 0.0, 0.1, 0.4, 0.5, 0.3],
        "others": [2.0, 3.0, 1.2, 2.0, 2.8, 1.4],
    },
    index=formations,
)
occupancy = pd.Series([0.9, 0.7, 0.6, 0.5, 0.8, 1.0], index=abundance.columns)
genus = {"Aus_sp": ["Aus_major", "Aus_minor"]}
table = cmr.simulate_multispecies(
    abundance,
    occupancy=occupancy,
    sites=[12, 3, 10, 2, 8, 15],
    kappa=0.5,
    unidentified=genus,
    identification=0.7,
    seed=1,
)
print(table.head(), end="\n\n")

model = cmr.MultispeciesOccupancy(
    table,
    species=list(abundance.columns),
    strata="stratum",
    subsamples="subsamples",
    everywhere="others",
    unidentified=genus,
    # Suppose that museum collections hold the rare species from every formation.
    known_present=pd.DataFrame({"Cus_rarus": 1}, index=formations),
)
post = model.sample(seed=1, **SETTINGS)
print(post.summary(), end="\n\n")

density = abundance * occupancy
truth = density.div(density.sum(axis=1), axis=0)
shares = post.relative_abundance(raw=True).assign(truth=truth.to_numpy().ravel())
print("Relative abundance in D, which has only two sites")
print(shares[shares["stratum"] == "D"].round(3).to_string(index=False), end="\n\n")

print("Was the newcomer in the region?")
print(post.regional_presence().query("species == 'Dus_advena'").round(2).to_string(index=False), end="\n\n")

check = post.predictive_check(seed=1)
print(f"{(~check['pvalue'].between(0.025, 0.975)).sum()} of {len(check)} predictive checks point to a misfit.")

axes = post.plot()
axes[0].figure.savefig("multispecies.png", dpi=120)
