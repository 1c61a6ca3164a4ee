"""Bring the state that an earlier release saved or pickled up to date.

Each migration takes the fields of one class, by attribute name, and returns today's fields. A
plain pickle has no format number, so a migration knows old fields by their form, and leaves
current ones as they are.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from glmmort._engine.covariance import DenseCovariance
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.setup import ModelSetup
from glmmort._storage.term_origins import recover_origins

Fields: TypeAlias = dict[str, Any]


def _fitted_model(fields: Fields) -> Fields:
    """Formats 1 and 2 hold the covariance as a plain matrix."""
    if isinstance(fields.get("covariance"), np.ndarray):
        return fields | {"covariance": DenseCovariance(fields["covariance"])}
    return fields


def _model_setup(fields: Fields) -> Fields:
    """The terms of formats 1 and 2 do not say whether they come from the formula."""
    recover_origins(fields["predictor"], fields["spec"])
    return fields


_MIGRATIONS: dict[type, Callable[[Fields], Fields]] = {
    FittedModel: _fitted_model,
    ModelSetup: _model_setup,
}


def migrate(cls: type, fields: Fields) -> Fields:
    """Today's fields for an instance of a class, from those that any release stored."""
    return _MIGRATIONS[cls](fields) if cls in _MIGRATIONS else fields


def _unpickle(instance: Any, fields: Fields) -> None:
    vars(instance).update(migrate(type(instance), fields))


# A plain pickle hands its fields to the class itself, which lies in a layer that knows no formats.
for _class in _MIGRATIONS:
    _class.__setstate__ = _unpickle  # type: ignore[attr-defined]
