"""Bring the state that an earlier release saved or pickled up to date.

Each migration takes the fields of one class, by attribute name, and returns today's fields. A
plain pickle has no format number, so a migration knows old fields by their form, and leaves
current ones as they are.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from glmmort._engine.covariance import DenseCovariance
from glmmort._fit.estimate import (
    CohortAutoregression,
    Estimate,
    FittedProcess,
    LawOptimum,
    Smoothing,
)
from glmmort._fit.fitted_model import Estimator, FittedModel
from glmmort._formula.setup import ModelSetup
from glmmort._storage.term_origins import recover_origins
from glmmort._utils.messages import Finding

Fields: TypeAlias = dict[str, Any]

# The keys of ``extras`` that each become one field of an estimate.
_PLAIN_EXTRAS = {
    "dispersion_se": "dispersion_se",
    "shrinkage": "shrinkage",
    "replaced": "replaced_zeros",
    "alpha_bias": "alpha_bias",
    "explained": "explained_share",
}
# Formats 1 and 2 hold a warning as a bare sentence, which is known by some words that never vary.
_PHRASES = {
    "is in the model alone and by group": "unequal-products",
    "years ends inside the band of": "split-duration-band",
    "so 1 is taken as the first policy year": "first-duration",
    "There is no ultimate experience": "no-ultimate-experience",
    "which steepens the fitted curve": "open-age-as-number",
    "is so far from the ages that rounding error": "distant-xc",
    "The ages are unevenly spaced": "uneven-ages",
    "as open, but this fit cannot take it as one": "open-age-as-closed",
    "has more exposure than the age before it": "open-age-as-closed",
    "The law describes lives with": "uncentred-covariate",
    "Do not use the law beyond the fitted ages": "unsupported-law",
    "The hazard jumps at an age that": "hazard-jump",
}


def _fitted_model(fields: Fields) -> Fields:
    """Formats 1 and 2 hold the covariance as a plain matrix."""
    if isinstance(fields.get("covariance"), np.ndarray):
        fields = fields | {"covariance": DenseCovariance(fields["covariance"])}
    if "estimator" in fields:  # Only a plain pickle holds it.
        fields = fields | {"estimator": _estimator(fields["estimator"])}
    return fields


def _estimator(estimator: Estimator) -> Estimator:
    """In formats 1 and 2, only names tell a fit's variant and whether it is to a table."""
    if isinstance(estimator.variant, str):
        return estimator
    name = estimator.model.__name__
    variant = estimator.label.split(": ")[0].removeprefix(name)
    return estimator._replace(variant=variant, fits_table=name == "LawOnTable")


def _model_setup(fields: Fields) -> Fields:
    """In formats 1 and 2, terms do not say where they come from, and warnings have no codes."""
    recover_origins(fields["predictor"], fields["spec"])
    return fields | {"warnings": _with_codes(fields["warnings"])}


def _estimate(fields: Fields) -> Fields:
    """Formats 1 and 2 hold whatever only one estimator has in a dictionary, ``extras``."""
    fields = dict(fields)
    extras = fields.pop("extras", {})
    fields |= {name: extras[key] for key, name in _PLAIN_EXTRAS.items() if key in extras}
    if "point" in extras:
        processes = {name: FittedProcess(*x) for name, x in extras["processes"].items()}
        fields["smoothing"] = Smoothing(extras["point"], extras["smoothing"], processes)
    if "phi" in extras:
        fields["autoregression"] = CohortAutoregression(
            extras["phi"], extras["sigma"], extras.get("llf_marginal")
        )
    if "loss" in extras:
        doubts = _with_codes(extras["doubts"])
        fields["law"] = LawOptimum(extras["loss"], extras["idle"], doubts, extras.get("hazard"))
    return fields


def _with_codes(warnings: list[str | Finding]) -> list[Finding]:
    return [x if isinstance(x, Finding) else _coded(x) for x in warnings]


def _coded(text: str) -> Finding:
    for phrase, code in _PHRASES.items():
        if phrase in text:
            return Finding(text, code)
    return Finding(text, "saved-warning")  # The first release had other words for some.


_MIGRATIONS: dict[type, Callable[[Fields], Fields]] = {
    FittedModel: _fitted_model,
    ModelSetup: _model_setup,
    Estimate: _estimate,
}


def migrate(cls: type, fields: Fields) -> Fields:
    """Today's fields for an instance of a class, from those that any release stored."""
    return _MIGRATIONS[cls](fields) if cls in _MIGRATIONS else fields


def _unpickle(instance: Any, fields: Fields) -> None:
    vars(instance).update(migrate(type(instance), fields))


# A plain pickle hands its fields to the class itself, which lies in a layer that knows no formats.
for _class in _MIGRATIONS:
    _class.__setstate__ = _unpickle  # type: ignore[attr-defined]
