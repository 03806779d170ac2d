"""Files in the cache: brought from their source when they are missing, and checked whenever they are used."""

import hashlib
import os
from pathlib import Path

from cmrmodels.datasets._source import File
from cmrmodels.exceptions import DataError

# Seconds of silence after which a host is taken to be out of reach.
_TIMEOUT = 30


def cache_folder(cache: str | os.PathLike[str] | None) -> Path:
    if cache is None:
        cache = os.environ.get("CMRMODELS_DATA") or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "cmrmodels")
    if not isinstance(cache, str | os.PathLike):
        raise DataError(f"cache must be the path of a folder, got {cache!r}.")
    return Path(cache).expanduser().absolute()


def obtain(files: list[File], folder: Path) -> list[Path]:
    """The paths of the files, each with the bytes that it is pinned to."""
    for file in files:
        if (folder / file.place).is_file():
            _check(file, folder / file.place)
    missing = [file for file in files if not (folder / file.place).is_file()]
    for done, file in enumerate(missing):
        _retrieve(file, folder, missing[done:])
    return [folder / file.place for file in files]


def _check(file: File, path: Path) -> None:
    # pooch would replace it unasked, and it may be a file that the user has edited.
    if (found := hashlib.sha256(path.read_bytes()).hexdigest()) != file.sha256:
        raise DataError(
            f"{path} has the wrong checksum: its SHA-256 is {found}, and should be {file.sha256}. It was changed, or "
            f"saved in part or as a web page. Move it away and call download() again, or replace it with {file.url}"
        )


def _retrieve(file: File, folder: Path, missing: list[File]) -> None:
    # Both are slow to import, and a file in the cache needs neither.
    import pooch
    import requests

    path = folder / file.place
    try:
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT)
        pooch.retrieve(file.url, f"sha256:{file.sha256}", path.name, path.parent, downloader=downloader)
    except requests.RequestException as error:
        reason = "no connection" if error.response is None else f"the host answered {error.response.status_code}"
        wanted = "".join(f"\n  {own.url}\n    as {folder / own.place}" for own in missing)
        raise DataError(
            f"{path.name} could not be downloaded ({reason}). Try again, or use another computer to save{wanted}"
        ) from None
    except OSError as error:
        raise DataError(
            f"{path} cannot be written ({error}). Choose another folder with cache=, or with the environment variable "
            "CMRMODELS_DATA."
        ) from error
    except ValueError as error:
        raise DataError(
            f"What came from {file.url} has the wrong checksum, and was not kept. Its SHA-256 should be {file.sha256}. "
            f"A proxy or a login page may have answered instead. Try again, or save the file as {path}"
        ) from error
