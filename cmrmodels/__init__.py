"""Capture-mark-recapture and occupancy models in the statsmodels style."""

import importlib
from typing import Any

__version__ = "0.1.0"

_PACKAGES = ["exceptions", "data", "io", "classic", "core", "families", "inference", "bayes", "storage"]


def __getattr__(name: str) -> Any:
    if name in {"datasets", "paleo", "plots", "extend"}:
        return importlib.import_module(f"cmrmodels.{name}")
    for package in [] if name.startswith("_") or name in _PACKAGES else _PACKAGES:
        try:
            module = importlib.import_module(f"cmrmodels.{package}")
        except (ImportError, SyntaxError):
            continue
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    raise AttributeError(f"module 'cmrmodels' has no attribute {name!r}")
