"""The fits behind a forecast, their weights, and their past errors together."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from glmmort._fit.fitted_model import FittedModel
from glmmort._forecast.options import ForecastOptions
from glmmort._forecast.past_errors import (
    PastErrors,
    PastForecasts,
    last_predictors,
    past_errors,
    past_forecasts,
)
from glmmort._storage.files import nest, unnest
from glmmort._utils.arrays import Floats


@dataclass(eq=False)
class Members:
    """Fits to the same cells, with the weights of their predictors. One alone has no name.

    ``stacked`` says that the weights come from the fits' past errors.
    """

    fits: list[FittedModel]
    names: list[str] = field(default_factory=lambda: [""])
    weights: Floats = field(default_factory=lambda: np.ones(1))
    stacked: bool = False

    def refitted(self, fits: list[FittedModel]) -> "Members":
        """The same combination of other fits."""
        members = replace(self, fits=fits)
        return replace(members, weights=members.stacking_weights()) if self.stacked else members

    def options(self, options: ForecastOptions) -> list[ForecastOptions]:
        """Those of each fit. An order goes to the fits that have its kind of index, or its name."""
        if len(self.fits) == 1:
            return [options]
        chosen: list[dict[str, Any]] = [{} for _ in self.fits]
        for keyword, role in (("order", "period"), ("cohort_order", "cohort")):
            given, used = getattr(options, keyword), set()
            for own, fit, name in zip(chosen, self.fits, self.names, strict=True):
                effects = fit.setup.predictor.effects
                indices = [x.name for x in effects if any(y.role == role for y in x.variables)]
                own[keyword] = given if indices or fit.setup.reference else None
                if isinstance(given, Mapping):
                    keys = {key: str(key).removeprefix(f"{name}: ") for key in given}
                    keys = {key: x for key, x in keys.items() if x.split("[")[0] in indices}
                    own[keyword] = {x: given[key] for key, x in keys.items()} or None
                    used |= set(keys)
            if isinstance(given, Mapping) and (strays := [x for x in given if x not in used]):
                raise ValueError(
                    f"{keyword} names {strays[0]!r}, but no fit has such a {role} index."
                )
        return [replace(options, **own) for own in chosen]

    def past_errors(self, options: ForecastOptions) -> PastErrors:
        each = zip(self.fits, self.options(options), self.weights, strict=True)
        found = [past_forecasts(fit, own) for fit, own, weight in each if weight]
        means = np.tensordot(self.weights[self.weights > 0], [x[1:] for x in found], 1)
        return past_errors(self.fits[0], PastForecasts(found[0].origins, *means))

    def last_residuals(self) -> PastErrors:
        found = [last_predictors(fit) for fit in self.fits]
        predictors = np.array([x.predictors for x in found])
        # A fit has no value for a cohort that it clipped.
        weights = self.weights[:, None, None, None] * np.isfinite(predictors)
        with np.errstate(invalid="ignore"):
            mean = (weights * np.where(weights > 0, predictors, 0)).sum(axis=0) / weights.sum(0)
        return past_errors(self.fits[0], PastForecasts(found[0].origins, mean, found[0].variances))

    def stacking_weights(self) -> Floats:
        """Those, none negative and summing to 1, that give the least squared past errors."""
        found = [past_errors(self.fits[0], past_forecasts(x, ForecastOptions())) for x in self.fits]
        errors, noise = np.array([x.errors for x in found]), np.mean([x.noise for x in found], 0)
        known = np.isfinite(errors).all(axis=0)
        # Each error counts in proportion to its precision, so that long horizons do not decide all.
        squares = (np.where(known, errors, 0) ** 2).mean(axis=0)
        typical = [
            np.median(x[at]) if at.any() else 1 for x, at in zip(squares.T, known.T, strict=True)
        ]
        scaled = (errors / np.sqrt(np.array(typical) + noise))[:, known].clip(-10, 10)
        # With the constraint as one more row, the solution is proportional to the one wanted.
        rows = np.vstack([scaled.T / np.sqrt(known.sum()), np.ones(len(errors))])
        weights = nnls(rows, np.append(0 * scaled[0], 1))[0]
        return weights / weights.sum()


def stored_members(members: Members, remove_data: bool) -> dict[str, Any]:
    """As plain values, without the first fit, which is stored beside them."""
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
