"""Mortality models for statsmodels."""

import importlib
from typing import Any

__version__ = "0.1.0"

_LAYERS = (
    "_support",
    "_rows",
    "_tables",
    "_graduation",
    "_models",
    "_results",
    "_forecast",
    "_laws",
)


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("glmmort.datasets")
    for layer in () if name.startswith("_") else _LAYERS:
        try:
            module = importlib.import_module(f"glmmort.{layer}")
        except ImportError:
            continue
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    raise AttributeError(f"module 'glmmort' has no attribute {name!r}")
