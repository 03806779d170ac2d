"""Readers for files as people save them: MARK input, spreadsheets and Paleobiology Database downloads."""

from cmrmodels.io._captures import read_captures
from cmrmodels.io._cells import in_arrow as in_arrow
from cmrmodels.io._counts import read_counts
from cmrmodels.io._fates import read_fates
from cmrmodels.io._layout import key as key
from cmrmodels.io._pbdb import MAX_BYTES as MAX_BYTES
from cmrmodels.io._pbdb import parse_pbdb as parse_pbdb
from cmrmodels.io._pbdb import read_pbdb
from cmrmodels.io._pbdb import shortfall as shortfall
from cmrmodels.io._read import read_histories, read_recoveries
from cmrmodels.io._table import read_table as read_table
from cmrmodels.io._text import from_bytes as from_bytes
from cmrmodels.io._text import open_file as open_file
from cmrmodels.io._units import MAX_OCCASIONS as MAX_OCCASIONS

__all__ = ["read_captures", "read_counts", "read_fates", "read_histories", "read_pbdb", "read_recoveries"]
