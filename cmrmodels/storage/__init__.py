"""Fits as files that later releases can open, and tables as CSV, LaTeX or HTML."""

from cmrmodels.storage._export import export_table
from cmrmodels.storage._load import load

__all__ = ["export_table", "load"]
