"""Save and load results, forecasts, bootstraps and tables."""

import os
import pickle
import shutil
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, cast
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from glmmort._fit.composite_reference import CompositeReference, Share
from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._fit.fitted_reference import FittedReference, StatedForecast
from glmmort._formula.setup import ModelSetup
from glmmort._storage.archive import Archive, UnsavableError
from glmmort._storage.migrations import migrate
from glmmort._storage.supplied import how_to_supply
from glmmort._utils.messages import listing, warn

Target = str | os.PathLike[str] | IO[bytes]
# By a model class's module and name: what rebuilds results from its options, setup and fit.
Restore = Callable[[dict[str, Any], ModelSetup, dict[str, Any]], HasFit]
_ESTIMATORS: dict[tuple[str, str], Restore] = {}
_KINDS: dict[str, type["Saveable"]] = {}
# The namespace of the current `load`, for the fits that are nested in what it opens.
_supplied: ContextVar[Mapping[str, Any] | None] = ContextVar("supplied", default=None)


def register(model: type, restore: Restore) -> None:
    """Let saved results name a model class. One that is defined again replaces its namesake."""
    key = model.__module__, model.__name__
    _ESTIMATORS.pop(key, None)  # The latest definition must also come last in the order.
    _ESTIMATORS[key] = restore


class Saveable:
    """Something other than a fit that `load` can open. It is stored under its class's name."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _KINDS.setdefault(cls.__name__, cls)

    def save(self, fname: Target, remove_data: bool = False) -> None:
        """Write this in a form that later releases can read.

        Parameters
        ----------
        fname : path or binary file
            Read it back with `glmmort.load`. A file is replaced only once the new one is whole.
        remove_data : bool
            Leave out the rows of the fit behind it, if there is one.
        """
        fit, parts = self._parts(remove_data)
        save(fit, fname, remove_data, {"kind": type(self).__name__, "parts": parts})

    def _parts(self, remove_data: bool) -> tuple[FittedModel | None, dict[str, Any]]:
        """The fit behind it, and its own state as plain values, whose keys never change."""
        raise NotImplementedError

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        raise NotImplementedError


def pack(fit: FittedModel, more: dict[str, Any]) -> tuple[bytes, dict[str, Any]]:
    """The fit and ``more`` as an archive, and the variables and functions that it cannot hold."""
    setup, environment = fit.setup, fit.setup.environment
    archive, apart = Archive(), {}
    for name, value in environment.values.items():
        try:
            archive.encode(value)
        except UnsavableError:
            apart[name] = value
    values = {name: value for name, value in environment.values.items() if name not in apart}
    lost = [*environment.lost, *apart]
    reference, theirs = _stored_reference(setup.reference, setup.stored_frame is None)
    apart = theirs | apart
    state = {
        "recipe": setup.spec,
        "predictor": setup.predictor,
        "family": setup.family,
        "sample": setup.stored_frame,
        "remarks": (setup.notes, setup.warnings),
        "inputs": setup.inputs,
        "outline": setup.grid,
        "module": fit.estimator.model.__module__,
        "estimator": fit.estimator.model.__name__,
        "options": fit.estimator.options,
        "environment": replace(environment, values=values, lost=lost),
        "fit": fit,
        "reference": reference,
    }
    return archive.write(state | more), archive.functions | apart


def _stored_reference(reference: Any, remove_data: bool) -> tuple[Any, dict[str, Any]]:
    """A fit becomes a tuple and a composite a list. The second value is as for `pack`."""
    if isinstance(reference, FittedReference):
        content, apart = nest(reference.fit, remove_data)
        forecast = reference.forecast or ()
        return (content, reference.names, reference.link, *forecast), apart
    if not isinstance(reference, CompositeReference):
        return reference, {}
    shares, apart = [], {}
    for share in reference.shares:
        stored, theirs = _stored_reference(share.reference, remove_data)
        shares.append((stored, share.groups, share.weight))
        apart |= theirs
    return shares, apart


def _restored_reference(stored: Any, namespace: Mapping[str, Any]) -> Any:
    if isinstance(stored, list):
        shares = [Share(_restored_reference(x, namespace), *rest) for x, *rest in stored]
        return CompositeReference(shares)
    if not isinstance(stored, tuple):
        return stored
    content, names, link, *forecast = stored
    if isinstance(link, bool):  # Some files say only whether the model is binomial.
        link = "logit" if link else "log"
    stated = StatedForecast(*forecast) if forecast else None
    return FittedReference(unnest(content, namespace), names, link, stated)


def nest(fit: FittedModel, remove_data: bool) -> tuple[NDArray[np.uint8], dict[str, Any]]:
    """As `pack`, but the archive is an array that another archive can hold."""
    content, apart = pack(replace(fit, setup=fit.setup.without_data()) if remove_data else fit, {})
    return np.frombuffer(content, dtype=np.uint8), apart


def unnest(content: NDArray[np.uint8], namespace: Mapping[str, Any]) -> FittedModel:
    return fit_of(load(content.tobytes(), {**(_supplied.get() or {}), **namespace}))


class _Saved:
    """Pickles as a call of `load`, so that ``statsmodels.api.load`` also reads the file."""

    def __init__(self, content: bytes) -> None:
        self.content = content

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return load, (self.content,)


def save(fit: FittedModel | None, target: Target, remove_data: bool, more: dict[str, Any]) -> None:
    if fit is not None and remove_data:
        fit = replace(fit, setup=fit.setup.without_data())
    content, apart = (Archive().write(more), {}) if fit is None else pack(fit, more)
    written = pickle.dumps(_Saved(content), protocol=4)
    if isinstance(target, str | os.PathLike):
        _replace(Path(target), written)
    else:
        target.write(written)
    if apart:
        warn(
            f"The model uses {listing(apart)}, which cannot be saved. {how_to_supply(list(apart))} "
            "A formula's function can instead be defined in a module.",
            "unsaved-function",
        )


def _replace(path: Path, content: bytes) -> None:
    """Write a file so that a failure at any point leaves the previous one as it was."""
    if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
        path.write_bytes(content)
        return
    path = path.resolve()
    if path.exists():
        path.open("ab").close()  # Renaming would otherwise replace a read-only file.
    draft = path.with_name(f".{path.name[:100]}.{uuid4().hex[:8]}")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


class _Unpickler(pickle.Unpickler):
    """Takes the archive out of a saved file, and calls nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) != ("glmmort", "load"):
            raise pickle.UnpicklingError(f"it holds a {module}.{name}")
        return lambda content, *_: content


def load(fname: Target | bytes, namespace: Mapping[str, Any] | None = None) -> Any:
    """Open a fit, forecast, simulation, bootstrap or table written by its ``save``.

    A formula is code, and predicting runs it: load only files that you trust.

    Parameters
    ----------
    fname : path or binary file
        The saved file, from this release or an earlier one.
    namespace : mapping, optional
        By name, the function of any `CustomLaw`, and those that the formula calls and that could
        not be saved.

    Returns
    -------
    MortalityResults, Forecast, Simulation, Bootstrap or a table
    """
    content, name = (fname, "This pickle") if isinstance(fname, bytes) else _content(fname)
    state = Archive(namespace).read(content, name)
    results = _results(state, namespace or {}) if "estimator" in state else None
    if "kind" not in state:
        return results
    if state["kind"] not in _KINDS:
        raise ValueError(f"Define or import the class {state['kind']} before loading.")
    saved = object.__new__(_KINDS[state["kind"]])
    token = _supplied.set(namespace)
    try:
        saved._restore(cast(FittedModel, results and fit_of(results)), state["parts"])
    finally:
        _supplied.reset(token)
    return saved


load.__module__ = "glmmort"  # Saved files name it, so it must not move with the private modules.


def _results(state: dict[str, Any], namespace: Mapping[str, Any]) -> HasFit:
    name, environment = state["estimator"], state["environment"]
    # Format 1 has no module, and a user's class may have moved. Ours come first, then the latest.
    found = [key for key in reversed(_ESTIMATORS) if key[1] == name]
    if not found:
        raise ValueError(f"Define or import the estimator {name} before loading.")
    key = max(found, key=lambda x: (x[0] == state.get("module"), x[0].startswith("glmmort.")))
    for lost in [x for x, value in environment.values.items() if value is NotImplemented]:
        environment.lost.append(lost)
        del environment.values[lost]
    for lost in set(environment.lost).intersection(namespace):
        environment.capture(lost, namespace[lost])
    notes, warnings = state["remarks"]
    fields = {
        "spec": state["recipe"],
        "environment": environment,
        "predictor": state["predictor"],
        "family": state["family"],
        "stored_frame": state["sample"],
        "notes": notes,
        "warnings": warnings,
    }
    setup = ModelSetup(**migrate(ModelSetup, fields))
    setup.inputs, setup.grid = state["inputs"], state["outline"]
    setup.reference = _restored_reference(state.get("reference"), namespace)
    return _ESTIMATORS[key](state["options"], setup, state["fit"])


def _content(source: Target) -> tuple[bytes, str]:
    """The archive in a file, and the file's name."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return _content(file)
    name = getattr(source, "name", "This file")
    try:
        content = _Unpickler(source).load()
    except OSError:
        raise
    except Exception as error:  # Damaged bytes can make an unpickler raise almost anything.
        raise ValueError(f"{name} is not a saved glmmort result, or is damaged: {error}") from None
    if not isinstance(content, bytes):
        raise ValueError(f"{name} is not a saved glmmort result, or is damaged.")
    return content, name
