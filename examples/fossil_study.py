"""A whole study of simulated fossil occurrences: bins, a test of fit, a set of models, and averaged rates.

Usage: python examples/fossil_study.py [FOLDER]

It writes its figures, its tables and the saved models to FOLDER, by default ./fossil_study, and replaces those of an
earlier run. The genera are invented, so the truth is known: they arise at 0.04 and die at 0.03 per Myr, half of them
are lost after the Maastrichtian, and calcite shells leave twice as many fossils as aragonite ones.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import cmrmodels as cmr

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "fossil_study")
folder.mkdir(parents=True, exist_ok=True)

# 1. From occurrences to a history for each genus. The report says what was left out, and why.
with warnings.catch_warnings(action="ignore", category=cmr.DataWarning):
    data = cmr.paleo.bin_occurrences(cmr.datasets.fossil_occurrences(), rank="genus", bins="stage")
print(data.report, end="\n\n")

# 2. Does the most general model fit? If the counts are overdispersed, c-hat widens every interval below.
general = cmr.Pradel.from_formula("phi ~ time, gamma ~ time, p ~ shell + time", data).fit()
test = general.gof()
print(test.summary().splitlines()[0], end="\n\n")
c_hat = max(test.c_hat, 1)

# 3. Rival accounts of extinction (phi), origination (gamma) and sampling (p).
candidates = {
    "phi": ["1", "time", "I(time == 'Maastrichtian')"],
    "gamma": ["1", "time"],
    "p": ["time", "shell + time"],
}
fits = cmr.fit_set(cmr.Pradel, candidates, data, c_hat=c_hat)
print(fits.summary(6), end="\n\n")

# 4. Rates averaged over the models, beside the counts that a reviewer will ask for.
extinction = fits.derived("extinction_rate")
foote = cmr.paleo.rates(data, per_myr=True)["extinction_per_capita"]
shown = extinction.set_index("time")[["estimate", "lower", "upper"]].assign(foote=foote)
print("Extinction per Myr", shown.loc["Santonian":"Selandian"].round(3), sep="\n")

figure, (rates, sampling) = plt.subplots(2, figsize=(8, 5.2), sharex=True, height_ratios=[2, 1], layout="constrained")
middles = data.time_data["mid_ma"]
lost = np.where(middles.index[:-1] == "Maastrichtian", np.log(2), 0)
truth = {"color": "0.45", "linestyle": ":", "baseline": None}
rates.stairs(0.03 + lost / data.intervals, middles, label="true rates", **truth)
rates.stairs(np.full(len(lost), 0.04), middles, **truth)
fits.plot(["origination_rate", "extinction_rate"], ax=rates, timescale=False)
rates.set(xlabel="", ylim=(0, None))
rates.set_title("Simulated data: model-averaged estimates with 95% intervals", loc="left")
rates.legend(loc="upper left", frameon=False)
sampling.set_prop_cycle(color=["tab:purple", "tab:green"])
fits.plot("p", ax=sampling)
sampling.set(ylabel="Sampling (p)", ylim=(0, 1))
sampling.legend(loc="lower center", ncols=2, frameon=False, borderpad=0)
for ax in (rates, sampling):
    ax.spines[["top", "right"]].set_visible(False)
figure.align_ylabels()
figure.savefig(folder / "rates.png", dpi=110)

weights = fits.plot(most=6)
weights.set_title("Simulated data")
weights.figure.savefig(folder / "weights.png")

residuals = cmr.plots.diagnostics(fits.best)
residuals.set_title("Simulated data: the best model")
residuals.figure.savefig(folder / "residuals.png")

one_family = {"family": data.unit_data["family"].iloc[0]}
ranges = cmr.plots.range_chart(fits.best, units=one_family)
ranges.set_title(f"Simulated data: the invented family {one_family['family']}")
ranges.figure.savefig(folder / "ranges.png")

# 5. Tables for the paper, and the models for later.
cmr.export_table(fits.table(), folder / "models.tex", digits=2, overwrite=True)
cmr.export_table(extinction, folder / "extinction.csv", overwrite=True)
fits.save(folder / "models.cmr")
print(f"\nWrote figures, tables and the models to {folder}")
