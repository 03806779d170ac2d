"""Twenty years of change in two bird communities.

After Nichols, Boulinier, Hines, Pollock & Sauer (1998, Ecological Applications 8:1213). The estimates are the
paper's. Some bootstrap standard errors are smaller than its own: docs/richness.md compares them.
"""

import cmrmodels as cmr

birds = cmr.datasets.breeding_bird_survey()
for route in ["Maryland 25", "Wisconsin 1"]:
    frequencies = birds.loc[route].T
    model = cmr.CommunityDynamics.from_frequencies(
        frequencies["first"], frequencies["second"], frequencies["first_in_second"], frequencies["second_in_first"]
    )
    print(f"{route}, 1970 to 1990")
    print(model.fit(n_boot=10_000, seed=1).summary(), end="\n\n")
