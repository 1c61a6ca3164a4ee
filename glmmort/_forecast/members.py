"""The fits behind a forecast, their weights, and their past errors together."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from glmmort._fit.fitted_model import FittedModel
from glmmort._forecast.options import ORDER_ROLES, ForecastOptions
from glmmort._forecast.past_errors import (
    PastErrors,
    PastForecasts,
    last_predictors,
    past_errors,
    past_forecasts,
)
from glmmort._forecast.shock_years import keep_yearly_levels
from glmmort._formula.grid import PredictionGrid
from glmmort._storage.files import nest, unnest
from glmmort._uncertainty.sources import keep_responses
from glmmort._utils.arrays import Floats

# An error counts as at most this many typical ones, so that a few wild forecasts of thin ages do
# not set the weights.
_WILD_SCORE = 10


@dataclass(eq=False)
class Members:
    """Fits to the same cells, with the weights of their predictors. One alone has no name.

    ``stacked`` says that the weights come from the fits' past errors.
    """

    fits: list[FittedModel]
    names: list[str] = field(default_factory=lambda: [""])
    weights: Floats = field(default_factory=lambda: np.ones(1))
    stacked: bool = False

    def __post_init__(self) -> None:
        """A model with no rate at an age that the data lacks takes that age from all the fits."""
        if len(self.fits) > 1:
            shortest = min((fit.setup.grid for fit in self.fits), key=lambda x: len(x.profiles))
            self.fits = [_on_grid(fit, shortest) for fit in self.fits]

    def refitted(self, fits: list[FittedModel]) -> "Members":
        """The same combination of other fits."""
        members = replace(self, fits=fits)
        return replace(members, weights=members.stacking_weights()) if self.stacked else members

    def options(self, options: ForecastOptions) -> list[ForecastOptions]:
        """Each fit's options. An order goes to the fits with its kind of index, or its name."""
        if len(self.fits) == 1:
            return [options]
        by_fit = [options] * len(self.fits)
        for keyword, role in ORDER_ROLES.items():
            orders = self._orders(keyword, role, getattr(options, keyword))
            by_fit = [
                replace(x, **{keyword: order}) for x, order in zip(by_fit, orders, strict=True)
            ]
        return by_fit

    def _orders(self, keyword: str, role: str, given: Any) -> list[Any]:
        """What each fit takes of the order, or of the orders by name, for one kind of index."""
        orders, used = [], set()
        for fit, name in zip(self.fits, self.names, strict=True):
            effects = fit.setup.predictor.effects
            indices = [x.name for x in effects if any(y.role == role for y in x.variables)]
            if not isinstance(given, Mapping):
                orders.append(given if indices or fit.setup.reference else None)
                continue
            own = {}
            for key, order in given.items():
                series = str(key).removeprefix(f"{name}: ")
                if series.split("[")[0] in indices:  # The user may name one series, as kappa[male].
                    own[series] = order
                    used.add(key)
            orders.append(own or None)
        strays = [key for key in given if key not in used] if isinstance(given, Mapping) else []
        if strays:
            raise ValueError(f"{keyword} names {strays[0]!r}, but no fit has such a {role} index.")
        return orders

    def past_errors(self, options: list[ForecastOptions]) -> PastErrors:
        """The past errors of the weighted mean of the fits' forecasts, each with its options."""
        each = zip(self.fits, options, self.weights, strict=True)
        found = [past_forecasts(fit, own) for fit, own, weight in each if weight]
        weights = self.weights[self.weights > 0]
        predictors = np.tensordot(weights, [x.predictors for x in found], 1)
        variances = np.tensordot(weights, [x.variances for x in found], 1)
        return past_errors(self.fits[0], PastForecasts(found[0].origins, predictors, variances))

    def last_residuals(self) -> PastErrors:
        """The errors of the weighted mean of the fits in their last periods."""
        found = [last_predictors(fit) for fit in self.fits]
        predictors = np.array([x.predictors for x in found])
        # A fit has no value for a cohort that it clipped.
        weights = self.weights[:, None, None, None] * np.isfinite(predictors)
        with np.errstate(invalid="ignore"):
            mean = (weights * np.where(weights > 0, predictors, 0)).sum(axis=0) / weights.sum(0)
        return past_errors(self.fits[0], PastForecasts(found[0].origins, mean, found[0].variances))

    def stacking_weights(self) -> Floats:
        """The weights, none negative and summing to 1, with the least squared past errors."""
        found = [past_errors(self.fits[0], past_forecasts(x, ForecastOptions())) for x in self.fits]
        errors = np.array([x.errors for x in found])  # By fit, origin, profile and horizon.
        noise = np.mean([x.noise for x in found], axis=0)
        known = np.isfinite(errors).all(axis=0)

        # Each error counts in proportion to its precision, so that long horizons do not decide all.
        squares = (np.where(known, errors, 0) ** 2).mean(axis=0)
        typical = np.ones(errors.shape[-1])
        for horizon in np.flatnonzero(known.any(axis=(0, 1))):
            typical[horizon] = np.median(squares[..., horizon][known[..., horizon]])
        scores = (errors / np.sqrt(typical + noise))[:, known].clip(-_WILD_SCORE, _WILD_SCORE)

        # With the constraint as one more row, the solution is proportional to the one wanted.
        rows = np.vstack([scores.T / np.sqrt(known.sum()), np.ones(len(errors))])
        weights = nnls(rows, np.append(np.zeros(known.sum()), 1))[0]
        return weights / weights.sum()


def _on_grid(fit: FittedModel, grid: PredictionGrid) -> FittedModel:
    if len(fit.setup.grid.profiles) == len(grid.profiles):
        return fit
    setup = copy.copy(fit.setup)
    setup.grid = grid
    return replace(fit, setup=setup)


def stored_members(members: Members, remove_data: bool) -> dict[str, Any]:
    """As plain values, without the first fit, which is stored beside them."""
    if remove_data:
        for fit in members.fits:
            keep_responses(fit)
            keep_yearly_levels(fit)
    others = [nest(fit, remove_data)[0] for fit in members.fits[1:]]
    return {
        "others": others,
        "names": members.names,
        "weights": members.weights,
        "stacked": members.stacked,
    }


def restored_members(first: FittedModel, stored: dict[str, Any]) -> Members:
    fits = [first, *(unnest(x, first.setup.environment.values) for x in stored["others"])]
    return Members(fits, stored["names"], stored["weights"], stored["stacked"])
