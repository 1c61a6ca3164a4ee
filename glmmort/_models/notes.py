"""Checks and sentences that several estimators share."""

from typing import Any

import numpy as np

from glmmort._covariance.estimate import Estimate


def only_for(method: str, methods: tuple[str, ...], **options: Any) -> dict[str, Any]:
    """The options that were given, which only these methods take."""
    given = {
        name: value for name, value in options.items() if value is not None and value is not False
    }
    if given and method not in methods:
        raise ValueError(
            f"{next(iter(given))} is for method={' or '.join(map(repr, methods))}, not {method!r}."
        )
    return given


def check_zero_deaths(value: Any) -> float | None:
    if value is not None and not (isinstance(value, int | float) and 0 < value < np.inf):
        raise ValueError(f"zero_deaths must be a positive number such as 0.5, not {value!r}.")
    return value


def not_maximised(name: str) -> str:
    return f"{name} does not maximise the likelihood, which is shown at its estimate."


def replaced_zeros(estimate: Estimate, zero_deaths: float | None) -> list[str]:
    count = estimate.extras.pop("replaced", 0)
    return (
        [f"To take logarithms, {count} cell(s) with no deaths were given {zero_deaths:g}."]
        if count
        else []
    )


def log_rate_notes(name: str, estimate: Estimate, zero_deaths: float | None) -> list[str]:
    errors = (
        "Standard errors are approximate: they carry Poisson variation in the log rates through "
        "this estimator to first order, which needs about ten deaths a cell."
    )
    return [f"{not_maximised(name)} {errors}", *replaced_zeros(estimate, zero_deaths)]
