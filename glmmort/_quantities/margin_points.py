"""The points at which marginal effects are evaluated."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmmort._fit.fitted_model import FittedModel
from glmmort._quantities.covariates import listed_covariates
from glmmort._uncertainty.delta import combinations, linearised_predictor, parameters
from glmmort._uncertainty.linearised import Linearised
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import check_memory, choose

# A cumulative share that is this close to a half is a half, but for rounding error.
_ROUNDING = 1e-12


@dataclass(eq=False)
class MarginPoints:
    """The ``predictor`` at some points, and their ``shares`` in a mean."""

    predictor: Linearised
    shares: Floats

    def column(self, position: int) -> Floats:
        """The values of the covariate that a parameter multiplies."""
        return self._by_column[:, [position]].toarray().ravel()

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return sparse.csc_array(self.predictor.gradient)


def fitted_points(fit: FittedModel) -> MarginPoints:
    """The fitted rows, each of which counts as often as its frequency weight says."""
    design, data = fit.setup.design, fit.likelihood
    predictor = fit.estimate.value(design)
    if data.offset is not None:
        predictor = predictor + data.offset
    return MarginPoints(linearised_predictor(fit, design, predictor), data.copies / data.count)


def varying_columns(fit: FittedModel, rows: MarginPoints) -> dict[str, int]:
    """The position of each covariate's parameter, unless its column is a constant."""
    positions = sorted(at for own in listed_covariates(fit.setup).values() for at in own)
    check_memory(fit.nobs * len(positions), "Merge rows with glmmort.aggregate.")
    return {fit.setup.names[at]: int(at) for at in positions if np.ptp(rows.column(at)) > 0}


def with_held_columns(
    fit: FittedModel, rows: MarginPoints, atexog: Mapping[Any, float], columns: dict[str, int]
) -> MarginPoints:
    """The rows with some columns, which ``atexog`` gives by name or position, held at values."""
    if not isinstance(atexog, Mapping):
        raise TypeError("atexog must be a mapping from covariates to values, as in {'age': 70}.")
    for key, value in atexog.items():
        is_position = isinstance(key, int | np.integer) and key in columns.values()
        position = key if is_position else columns[choose("Each key of atexog", key, columns)]
        change = value - rows.column(position)
        rows = MarginPoints(rows.predictor + parameters(fit, [position]) * change, rows.shares)
    return rows


def evaluation_points(
    fit: FittedModel, rows: MarginPoints, at: str, columns: dict[str, int]
) -> MarginPoints:
    """The rows themselves, or the one point at their mean, their median or zero."""
    if at in ("overall", "all"):
        return rows
    if not np.isfinite(rows.predictor.values).all():
        raise ValueError(f"Some fitted rates are 0, so at={at!r} has no meaning. Use 'overall'.")
    point = rows.predictor @ rows.shares
    if at != "mean":
        covariates = point.gradient.toarray()
        for position in columns.values():
            value = _median(rows.column(position), rows.shares) if at == "median" else 0
            covariates[0, position] = value
        point = combinations(fit, covariates)
    return MarginPoints(point, np.ones(1))


def _median(values: Floats, shares: Floats) -> float:
    order = np.argsort(values)
    middle = np.searchsorted(np.cumsum(shares[order]), [0.5 - _ROUNDING, 0.5 + _ROUNDING])
    return float(values[order][middle].mean())
