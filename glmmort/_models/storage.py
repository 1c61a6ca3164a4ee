"""Save and load results."""

import os
import pickle
from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any

from glmmort._cells.checks import Cells
from glmmort._cells.table import Table
from glmmort._covariance.estimate import Estimate
from glmmort._covariance.identification import Choice
from glmmort._forecast.outline import Outline
from glmmort._formula.environment import Environment
from glmmort._formula.predictor import Effect, Part, Predictor
from glmmort._formula.sample import Recipe, Sample
from glmmort._formula.variables import Number, Variable
from glmmort._results.archive import Archive, UnsavableError
from glmmort._results.fit import Fit, Settings
from glmmort._solver.families import FAMILIES
from glmmort._terms.boundary import Boundary
from glmmort._terms.constraints import Conditions, Constraint

_RECORDS: list[type] = [
    *(Boundary, Cells, Choice, Conditions, Constraint, Effect, Environment, Estimate, Fit),
    *(Number, Outline, Part, Predictor, Recipe, Sample, Settings, Table, Variable),
    *FAMILIES.values(),
]
_PARTS = ("recipe", "predictor", "family", "sample", "remarks", "inputs", "outline")
_ESTIMATORS: dict[str, Any] = {}

Source = str | os.PathLike[str] | IO[bytes]


def register(estimator: type) -> None:
    """Let saved results name this estimator."""
    _ESTIMATORS.setdefault(estimator.__name__, estimator)


def pack(results: Any) -> tuple[bytes, dict[str, Any]]:
    """The results as an archive, and the formula's variables that it cannot hold."""
    model, archive = results.model, Archive(_RECORDS)
    environment, apart = model._environment, {}
    for name, value in environment.values.items():
        try:
            archive.encode(value)
        except UnsavableError:
            apart[name] = value
    values = {name: value for name, value in environment.values.items() if name not in apart}
    state = {name: getattr(model, f"_{name}") for name in _PARTS} | {
        "estimator": type(model).__name__,
        "options": model._options,
        "environment": replace(environment, values=values, lost=[*environment.lost, *apart]),
        "fit": results._fit,
    }
    return archive.write(state), apart


class _Saved:
    """Pickles as a call of `load`, so that ``statsmodels.api.load`` also reads the file."""

    def __init__(self, content: bytes) -> None:
        self.content = content

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return load, (self.content,)


def save(results: Any, target: Source) -> list[str]:
    """Write the results, and return the names of the variables that were left out."""
    content, apart = pack(results)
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


def load(fname: Source | bytes, namespace: Mapping[str, Any] | None = None) -> Any:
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
    state = Archive(_RECORDS).read(fname if isinstance(fname, bytes) else _content(fname))
    if state["estimator"] not in _ESTIMATORS:
        raise ValueError(f"Define or import the estimator {state['estimator']} before loading.")
    estimator, environment = _ESTIMATORS[state["estimator"]], state["environment"]
    for name in [name for name, value in environment.values.items() if value is NotImplemented]:
        environment.lost.append(name)
        del environment.values[name]
    for name in set(environment.lost).intersection(namespace or {}):
        environment.capture(name, (namespace or {})[name])
    model = estimator.__new__(estimator)
    model._set_options(state["options"])
    vars(model).update({f"_{name}": state[name] for name in (*_PARTS, "environment")})
    return estimator._results(model, state["fit"])


load.__module__ = "glmmort"  # Saved files name it, so it must not move with the private modules.


def _content(source: Source) -> bytes:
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
