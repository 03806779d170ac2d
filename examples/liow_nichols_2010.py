"""The worked example of Liow & Nichols (2010, Paleontological Society Papers 16:81): twenty hypothetical taxa."""

import cmrmodels as cmr

table = cmr.moment_estimates(cmr.datasets.twenty_taxa())
print(table.round(3).to_string(na_rep=""))

fifth = table.loc[5]
print(
    f"\nIn bin 5, {fifth['n']} taxa were seen with probability {fifth['p']:.2f}, so about {fifth['N']:.0f} were alive."
    f"\nBy bin 6, {fifth['extinction']:.0%} of them had died out and {fifth['B']:.1f} had originated."
    "\nThe paper prints 2 originations, because it rounds the diversity first."
)
