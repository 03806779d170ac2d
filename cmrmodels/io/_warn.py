"""Warnings about data that point at the user's own line of code."""

import sys
import warnings
from pathlib import Path
from types import FrameType

from cmrmodels.exceptions import DataWarning

_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str) -> None:
    """Give a DataWarning from the first caller outside the package, however deep the reader has gone."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)
