"""The fits behind a forecast, their weights, and their past errors together."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from glmmort._fit.fitted_model import FittedModel
from glmmort._forecast.options import ForecastOptions
from glmmort._forecast.past_errors import PastErrors, last_predictors, past_errors, past_predictors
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

    def options(self, options: ForecastOptions, fit: FittedModel) -> ForecastOptions:
        """Those for one member. A cohort order passes over a member that has no cohort effect."""
        effects = fit.setup.predictor.effects
        alone = len(self.fits) == 1 or any(x.role == "cohort" for e in effects for x in e.variables)
        return options if alone else replace(options, cohort_order=None)

    def past_errors(self, options: ForecastOptions) -> PastErrors:
        used = [(x, weight) for x, weight in zip(self.fits, self.weights, strict=True) if weight]
        found = [past_predictors(fit, self.options(options, fit)) for fit, _ in used]
        mean = np.tensordot([weight for _, weight in used], [x for _, x in found], 1)
        return past_errors(self.fits[0], found[0][0], mean)

    def last_residuals(self) -> PastErrors:
        found = [last_predictors(fit) for fit in self.fits]
        predictors = np.array([x for _, x in found])
        weights = self.weights[:, None, None, None] * np.isfinite(
            predictors
        )  # A cohort may be clipped.
        with np.errstate(invalid="ignore"):
            mean = (weights * np.where(weights > 0, predictors, 0)).sum(axis=0) / weights.sum(
                axis=0
            )
        return past_errors(self.fits[0], found[0][0], mean)

    def stacking_weights(self) -> Floats:
        """Those, none negative and summing to 1, that give the least squared past errors."""
        found = [
            past_errors(self.fits[0], *past_predictors(x, ForecastOptions())) for x in self.fits
        ]
        errors, noise = (
            np.array([x.errors for x in found]),
            np.mean([x.noise for x in found], axis=0),
        )
        known = np.isfinite(errors).all(axis=0)
        # Each error counts in proportion to its precision, so that long horizons do not decide all.
        typical = (np.where(known, errors, 0) ** 2).mean(axis=0).sum(axis=(0, 1)) / known.sum(
            axis=(0, 1)
        ).clip(1)
        scaled = (errors / np.sqrt(typical + noise))[:, known] / np.sqrt(known.sum())
        # With the constraint as one more row, the solution is proportional to the one wanted.
        weights = nnls(np.vstack([scaled.T, np.ones(len(errors))]), np.append(0 * scaled[0], 1))[0]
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
