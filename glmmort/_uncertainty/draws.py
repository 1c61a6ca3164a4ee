"""Draws of a model's rates, whether they are normal, bootstrapped or simulated.

Tables and plots take their rates from `Draws`, and do not know where those come from. An estimate
is the case of one draw.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmmort._data.table import ColumnTable
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows, fitted_rows
from glmmort._fit.linear_predictor import linear_predictor, row_predictor
from glmmort._uncertainty.delta import delta_method_by_row
from glmmort._uncertainty.percentiles import draw_quantiles
from glmmort._uncertainty.wald import Wald
from glmmort._utils.arrays import Floats, row_blocks

# Quantiles of rates are found from this many numbers at a time, which is 32 MB.
_AT_ONCE = 4_000_000


class Draws(ABC):
    """Some draws of the rates of ``fit``, in all the ``years`` for which it has them."""

    fit: FittedModel
    years: Floats

    @abstractmethod
    def __len__(self) -> int:
        """The number of draws."""

    @abstractmethod
    def rates(self, rows: GridRows) -> Floats:
        """Draws down and rows across, with NaN where a draw does not determine the rate."""

    def quantiles(self, rows: GridRows, shares: Sequence[float]) -> Floats:
        """Quantiles of each row's rate, with shares down and rows across."""
        blocks = row_blocks(len(rows), max(_AT_ONCE // len(self), 1))
        return np.hstack([draw_quantiles(self.rates(rows.take(x)), shares) for x in blocks])


class PointEstimate(Draws):
    """The one draw at the estimate, whose spread comes from standard errors."""

    @abstractmethod
    def wald(self, rows: GridRows) -> Wald:
        """The rates of some rows, with their standard errors on the scale of the predictor."""

    def quantiles(self, rows: GridRows, shares: Sequence[float]) -> Floats:
        return self.wald(rows).quantiles(shares)


class ParameterDraws(Draws):
    """The rates in the fitted years under each of some ``estimates`` of a fit's parameters."""

    def __init__(self, fit: FittedModel, estimates: list[Estimate]) -> None:
        self.fit, self.estimates = fit, estimates
        self.years = fit.setup.years

    def __len__(self) -> int:
        return len(self.estimates)

    def rates(self, rows: GridRows) -> Floats:
        return self.predicted_rates(fitted_rows(self.fit.setup, rows))

    def predicted_rates(self, rows: ColumnTable) -> Floats:
        """As `rates`, for rows that need not be in the prediction grid."""
        setup = self.fit.setup
        terms = setup.apply(setup.evaluator(rows))
        predictors = np.array([linear_predictor(terms, x)[0] for x in self.estimates])
        return self.fit.family.link.inverse(predictors + setup.offset(rows))


class FittedRates(ParameterDraws, PointEstimate):
    """The rates of the fit itself."""

    def __init__(self, fit: FittedModel) -> None:
        super().__init__(fit, [fit.estimate])

    def wald(self, rows: GridRows) -> Wald:
        design, predictor = row_predictor(self.fit, fitted_rows(self.fit.setup, rows))
        return delta_method_by_row(self.fit, design, predictor)


def normal_draws(fit: FittedModel, n: int, rng: np.random.Generator) -> ParameterDraws:
    """Draws from the normal distribution with the fit's estimate and covariance.

    A parameter with no standard error stays at its estimate, and any reference is taken as known.
    """
    errors = fit.covariance.without(fit.unknown).draw(n, rng)
    estimates = [replace(fit.estimate, params=fit.estimate.params + error) for error in errors]
    return ParameterDraws(fit, estimates)
