"""Readers for files as people save them: MARK input, spreadsheets and Paleobiology Database downloads."""

from cmrmodels.io._pbdb import read_pbdb
from cmrmodels.io._read import read_histories, read_recoveries

__all__ = ["read_histories", "read_pbdb", "read_recoveries"]
