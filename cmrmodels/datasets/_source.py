"""What is known of a public data set before it is downloaded."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

HOST = "https://raw.githubusercontent.com"
CC_BY = "CC BY 4.0 (https://creativecommons.org/licenses/by/4.0/)"

# The data, and a sentence for each way in which they differ from the source's.
Prepared = tuple[Any, list[str]]


@dataclass(frozen=True)
class File:
    """A file of a GitHub repository, as it was at one commit."""

    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def url(self) -> str:
        return f"{HOST}/{self.repository}/{self.commit}/{self.path}"

    @property
    def place(self) -> PurePosixPath:
        """Where it lies in the cache: under the name that a browser would give it, in a folder for its commit."""
        return PurePosixPath(f"{PurePosixPath(self.repository).name}-{self.commit[:7]}", PurePosixPath(self.path).name)


@dataclass(frozen=True)
class Source:
    """`prepare` gets the path of each of `files`. `notice` is a text that has to stay with every copy of the data."""

    description: str
    citation: str
    licence: str
    files: tuple[File, ...]
    prepare: Callable[..., Prepared]
    notice: File | None = None
