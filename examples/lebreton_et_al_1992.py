"""Did floods kill dippers? After Lebreton, Burnham, Clobert & Anderson (1992, Ecological Monographs 62:67)."""

import cmrmodels as cmr

dippers = cmr.datasets.dippers()
print(dippers.marray(by="sex"), end="\n\n")

# Start from the most general model, and check that it fits.
general = cmr.CJS.from_formula("phi ~ sex * time, p ~ sex * time", dippers).fit()
print(general.gof(), end="\n\n")

formulas = ["phi ~ time, p ~ time", "phi ~ time, p ~ 1", "phi ~ 1, p ~ time", "phi ~ 1, p ~ 1", "phi ~ flood, p ~ 1"]
fits = {formula: cmr.CJS.from_formula(formula, dippers).fit() for formula in formulas}
print(f"{'model':34}{'k':>3}{'log-likelihood':>16}{'AICc':>9}")
for fit in sorted([general, *fits.values()], key=lambda fit: fit.aicc):
    print(f"{fit.model.formula:34}{fit.k_estimable:3}{fit.llf:16.4f}{fit.aicc:9.2f}")

flood = fits["phi ~ flood, p ~ 1"]
print("\nSurvival in ordinary years and in the two years of flood")
print(flood.predict("phi").round(3).to_string(index=False), end="\n\n")

statistic, pvalue, df = flood.compare_lr_test(fits["phi ~ 1, p ~ 1"])
print(f"Floods against constant survival: chi-squared = {statistic:.2f} on {df} df, P = {pvalue:.3f}")
statistic, pvalue, df = fits["phi ~ time, p ~ 1"].compare_lr_test(flood)
print(f"Other differences between years:  chi-squared = {statistic:.2f} on {df} df, P = {pvalue:.3f}")
