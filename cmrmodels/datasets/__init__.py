"""Published tables and simulated examples. ``datasets/README.md`` in the repository gives each one's source."""

from cmrmodels.datasets._histories import dippers, twenty_taxa

__all__ = ["dippers", "twenty_taxa"]
