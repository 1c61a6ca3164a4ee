"""The modules under which released versions pickled classes that now live elsewhere."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# The module that a pickle names, and the module that holds its classes today.
MOVED_MODULES = {
    "glmmort._results.influence": "glmmort._inference.influence",
    "glmmort._results.marginal_effects": "glmmort._quantities.marginal_effects",
    "glmmort._results.prediction": "glmmort._quantities.prediction",
    "glmmort._uncertainty.bootstrap": "glmmort._bootstrap.bootstrap",
}


def _find(module: str, name: str) -> Any:
    if name.startswith("__"):  # Tools that inspect every module must not set off an import.
        raise AttributeError(name)
    return getattr(import_module(module), name)


for _old, _new in MOVED_MODULES.items():
    sys.modules[_old] = ModuleType(_old)
    vars(sys.modules[_old])["__getattr__"] = partial(_find, _new)
