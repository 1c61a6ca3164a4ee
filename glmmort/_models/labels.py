"""The short name of a model in a table of fits, such as "APC(clip=3, constrained): sex"."""

from typing import Any

import numpy as np

from glmmort._formula.setup import ModelSetup
from glmmort._utils.messages import show

# Any other option is shown only if it is one number or word, and not a column or a mapping.
_ALWAYS_SHOWN = ("smooth", "law")


def variant(setup: ModelSetup, options: dict[str, Any], other_method: str | None) -> str:
    """What sets a fit apart from its class's default, in brackets, or nothing."""
    details = [
        f"{name}={show(value)}"
        for name, value in options.items()
        if np.isscalar(value) or name in _ALWAYS_SHOWN
    ]
    if setup.reference is not None:
        details.append("reference")
    if other_method is not None:
        details.append(other_method)
    if setup.family.name != "poisson":
        details.append(setup.family.name)
    if setup.family.link.name == "cloglog":
        details.append("cloglog")
    if setup.spec.constraints:
        details.append("constrained parameters")
    return f"({', '.join(details)})" if details else ""


def label(name: str, formula: str | None) -> str:
    """A model's name, followed by the right side of its formula unless that is just 1."""
    terms = formula.split("~", 1)[1].strip() if formula else "1"
    return name if terms == "1" else f"{name}: {terms}"
