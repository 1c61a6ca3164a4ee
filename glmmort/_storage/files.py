"""Save and load results."""

import os
import pickle
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import IO, Any

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.setup import ModelSetup
from glmmort._storage.archive import Archive, UnsavableError

# For each model class, what rebuilds its results from its options, setup and the fit's fields.
Restore = Callable[[dict[str, Any], ModelSetup, dict[str, Any]], Any]
ESTIMATORS: dict[str, Restore] = {}

Target = str | os.PathLike[str] | IO[bytes]


def pack(fit: FittedModel) -> tuple[bytes, dict[str, Any]]:
    """The fit as an archive, and the formula's variables that it cannot hold."""
    setup, environment, archive, apart = fit.setup, fit.setup.environment, Archive(), {}
    for name, value in environment.values.items():
        try:
            archive.encode(value)
        except UnsavableError:
            apart[name] = value
    values = {name: value for name, value in environment.values.items() if name not in apart}
    state = {
        "recipe": setup.spec,
        "predictor": setup.predictor,
        "family": setup.family,
        "sample": setup.stored_frame,
        "remarks": (setup.notes, setup.warnings),
        "inputs": setup.inputs,
        "outline": setup.grid,
        "estimator": fit.estimator.name,
        "options": fit.estimator.options,
        "environment": replace(environment, values=values, lost=[*environment.lost, *apart]),
        "fit": fit,
    }
    return archive.write(state), apart


class _Saved:
    """Pickles as a call of `load`, so that ``statsmodels.api.load`` also reads the file."""

    def __init__(self, content: bytes) -> None:
        self.content = content

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return load, (self.content,)


def save(fit: FittedModel, target: Target) -> list[str]:
    """Write the results, and return the names of the variables that were left out."""
    content, apart = pack(fit)
    written = pickle.dumps(_Saved(content), protocol=4)
    if isinstance(target, str | os.PathLike):
        with open(target, "wb") as file:
            file.write(written)
    else:
        target.write(written)
    return list(apart)


class _Unpickler(pickle.Unpickler):
    """Takes the archive out of a saved file, and calls nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) != ("glmmort", "load"):
            raise pickle.UnpicklingError(f"it holds a {module}.{name}")
        return lambda content, *_: content


def load(fname: Target | bytes, namespace: Mapping[str, Any] | None = None) -> Any:
    """Open results written by ``results.save``.

    A formula is code, and predicting runs it: load only files that you trust.

    Parameters
    ----------
    fname : path or binary file
        The saved results, from this release or an earlier one.
    namespace : mapping, optional
        Functions that the formula calls and that could not be saved, by name.

    Returns
    -------
    MortalityResults
    """
    state = Archive().read(fname if isinstance(fname, bytes) else _content(fname))
    if state["estimator"] not in ESTIMATORS:
        raise ValueError(f"Define or import the estimator {state['estimator']} before loading.")
    environment = state["environment"]
    for name in [name for name, value in environment.values.items() if value is NotImplemented]:
        environment.lost.append(name)
        del environment.values[name]
    for name in set(environment.lost).intersection(namespace or {}):
        environment.capture(name, (namespace or {})[name])
    parts = (state[key] for key in ("recipe", "environment", "predictor", "family", "sample"))
    setup = ModelSetup(*parts, *state["remarks"])
    setup.inputs, setup.grid = state["inputs"], state["outline"]
    return ESTIMATORS[state["estimator"]](state["options"], setup, state["fit"])


load.__module__ = "glmmort"  # Saved files name it, so it must not move with the private modules.


def _content(source: Target) -> bytes:
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return _content(file)
    name = getattr(source, "name", "This file")
    try:
        content = _Unpickler(source).load()
    except (pickle.UnpicklingError, EOFError, ValueError, KeyError, IndexError) as error:
        raise ValueError(f"{name} is not a saved glmmort result, or is damaged: {error}") from None
    if not (isinstance(content, bytes) and content.startswith(b"PK")):
        raise ValueError(f"{name} is not a saved glmmort result.")
    return content
