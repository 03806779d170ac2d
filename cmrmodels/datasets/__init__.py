"""Public data to download, published tables and simulated examples. ``datasets/README.md`` gives their sources."""

from cmrmodels.datasets._download import Dataset, download
from cmrmodels.datasets._histories import dippers, twenty_taxa
from cmrmodels.datasets._occurrences import fossil_occurrences, fossil_ranges
from cmrmodels.datasets._published import breeding_bird_survey, raup, schankler, sorgenfrei
from cmrmodels.datasets._simulated import (
    band_returns,
    closed_trapping,
    collared_deer,
    colonies,
    duck_nests,
    fossil_record,
    point_counts,
    ringed_gulls,
    robust_trapping,
    site_seasons,
    site_visits,
    territories,
)
from cmrmodels.datasets._trapping import netting_seasons, trapping_grid

__all__ = [
    "Dataset",
    "band_returns",
    "breeding_bird_survey",
    "closed_trapping",
    "collared_deer",
    "colonies",
    "dippers",
    "download",
    "duck_nests",
    "fossil_occurrences",
    "fossil_ranges",
    "fossil_record",
    "netting_seasons",
    "point_counts",
    "raup",
    "ringed_gulls",
    "robust_trapping",
    "schankler",
    "site_seasons",
    "site_visits",
    "sorgenfrei",
    "territories",
    "trapping_grid",
    "twenty_taxa",
]
