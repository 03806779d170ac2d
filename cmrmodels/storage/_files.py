"""Writing a file so that a crash leaves either the old one or the whole new one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from cmrmodels.exceptions import DataError


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, got a {type(path).__name__}.")
    return Path(path).expanduser()


def check_destination(path: Path, overwrite: bool, way_out: str = "Pass overwrite=True") -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file in it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    if not os.access(path.resolve().parent, os.W_OK):
        raise PermissionError(f"The folder {path.resolve().parent} cannot be written to.")
    if path.exists() and not path.is_file():
        raise DataError(f"{path} is not an ordinary file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. {way_out} to replace it, or choose another name.")


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on the disk."""
    # A link is written through, as open() would do.
    path = path.resolve()
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
