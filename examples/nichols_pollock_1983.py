"""The three analyses of Nichols & Pollock (1983, Paleobiology 9:150): fossil taxa as marked animals."""

import cmrmodels as cmr

# The paper prints survival above 1 as 1.00 and negative origination as 0.0, hence clip=True.
mammals = cmr.jolly_seber_direct(cmr.datasets.schankler(), clip=True)
print("Eocene mammals of the Bighorn Basin, by the Jolly-Seber formulas (Table 6)")
print(mammals.round(2).to_string(na_rep=""))

gastropods = cmr.datasets.sorgenfrei()
print("\nMiocene gastropods of Jutland, by Pollock's robust procedure (Table 4)")
print(cmr.robust_richness(gastropods).round(2).to_string(na_rep=""))

print("\nThe sample from 100-105 m, which the paper prints as 119.4 (16.5)")
sample = gastropods.loc["100-105"]
print(cmr.richness(sample["f1":"f5"], observed=sample["n"]).summary())

print("\nFirst and last appearances as band recoveries, by Brownie's Model 1 (Table 8)")
print(cmr.brownie_direct(cmr.datasets.raup()).round(3).to_string(na_rep=""))

recoveries = cmr.BandRecovery.from_formula("phi ~ time, f ~ time", cmr.datasets.raup()).fit()
print("\nThe same by maximum likelihood, with the paper's test of fit (0.88 on 2 degrees of freedom)")
print(recoveries.predict("phi").round(3).to_string(index=False))
print(recoveries.gof())
