"""Tables from R's binary files."""

import contextlib
import gzip
import io
import os
import warnings
import zlib
from pathlib import Path

import pandas as pd

from cmrmodels._util import import_extra


def r_tables(path: Path, *names: str) -> list[pd.DataFrame]:
    """The data frames or matrices of these names, with R's row names as their index.

    Parsing takes up to a quarter of a minute, so each is kept as CSV beside the file. It is read from that text the
    first time too, so that every call gives the same types.
    """
    copies = [copy_of(path, name) for name in names]
    try:
        texts = [gzip.decompress(copy.read_bytes()) for copy in copies]
    except (OSError, EOFError, zlib.error):
        texts = _convert(path, names)
        for copy, text in zip(copies, texts, strict=True):
            _keep(copy, text)
    return [pd.read_csv(io.BytesIO(text), index_col=0, keep_default_na=False, na_values=[""]) for text in texts]


def copy_of(path: Path, name: str) -> Path:
    return path.with_name(f"{path.name}.{name}.csv.gz")


def _convert(path: Path, names: tuple[str, ...]) -> list[bytes]:
    rdata = import_extra("rdata", "data")
    with warnings.catch_warnings():
        # Some old versions of R set a flag on vectors that means nothing for them.
        warnings.filterwarnings("ignore", "Tag not implemented")
        objects = rdata.read_rda(path, default_encoding="utf-8")
    tables = [objects[name] if isinstance(objects[name], pd.DataFrame) else objects[name].to_pandas() for name in names]
    return [table.rename_axis(index=None, columns=None).to_csv().encode() for table in tables]


def _keep(copy: Path, text: bytes) -> None:
    partial = copy.with_name(f"{copy.name}.{os.getpid()}")
    # A cache that cannot be written is only slower.
    with contextlib.suppress(OSError):
        partial.write_bytes(gzip.compress(text, compresslevel=3))
        partial.replace(copy)
