"""Draws of a model's rates, whether they are normal, bootstrapped or simulated.

Tables and plots take their rates from `Draws`, and do not know where those come from. An estimate
is the case of one draw.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmmort._data.table import ColumnTable
from glmmort._engine.design import Design
from glmmort._engine.links import Link
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows, fitted_rows
from glmmort._fit.linear_predictor import linear_predictor, row_predictor
from glmmort._fit.partial_fit import PartialFit
from glmmort._uncertainty import sources
from glmmort._uncertainty.delta import delta_method, delta_method_by_row, predicted_rates
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.new_levels import LevelNumbers, new_levels
from glmmort._uncertainty.percentiles import draw_quantiles
from glmmort._uncertainty.wald import IDENTITY, Wald
from glmmort._utils.arrays import Floats, divide_or_zero, row_blocks
from glmmort._utils.messages import collect_warnings

# Quantiles of rates are found from this many numbers at a time, which is 32 MB.
_AT_ONCE = 4_000_000
# The curvature of a product is judged on this many rows and draws. It is let be if it adds less
# than this share to the variance of the log rates, and so 1% to their standard errors.
_TRIAL_ROWS, _TRIAL_DRAWS, _MOST_ADDED_VARIANCE = 2000, 50, 0.02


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

    @abstractmethod
    def linearised(self, rows: GridRows) -> Linearised:
        """The rates of some rows, with their gradient."""

    @abstractmethod
    def delta_method(self, quantity: Linearised, scale: Link = IDENTITY) -> Wald:
        """A function of the `linearised` rates, with its standard errors on some scale."""

    def quantiles(self, rows: GridRows, shares: Sequence[float]) -> Floats:
        return self.wald(rows).quantiles(shares)


class FittedRates(PointEstimate):
    """The rates of the fit itself."""

    def __init__(self, fit: FittedModel) -> None:
        self.fit, self.years = fit, fit.setup.years
        self._new_levels: LevelNumbers = {}

    def __len__(self) -> int:
        return 1

    def rates(self, rows: GridRows) -> Floats:
        predictor = row_predictor(self.fit, fitted_rows(self.fit.setup, rows))[1]
        return self.fit.family.link.inverse(predictor[None])

    def wald(self, rows: GridRows) -> Wald:
        return delta_method_by_row(self.fit, fitted_rows(self.fit.setup, rows))

    def linearised(self, rows: GridRows) -> Linearised:
        with collect_warnings():  # A table says itself which of its rates are lacking.
            return predicted_rates(self.fit, fitted_rows(self.fit.setup, rows), self._new_levels)

    def delta_method(self, quantity: Linearised, scale: Link = IDENTITY) -> Wald:
        return delta_method(self.fit, quantity, scale)


class ParameterDraws(Draws):
    """The rates in the fitted years under each of some ``estimates`` of a fit's parameters.

    Each draw also has its own errors from the other `sources`, which are the same in every call.
    """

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
        undetermined = np.isnan(linear_predictor(terms, self.fit.estimate)[0])
        offset = np.where(undetermined, np.nan, setup.offset(rows))
        predictors = self.predictors(terms.design, rows) + offset
        return self.fit.family.link.inverse(predictors + self.reference_errors(terms.design, rows))

    def predictors(self, design: Design, rows: ColumnTable) -> Floats:
        """The sum of the terms in some rows, with an effect drawn for any new random level."""
        predictors = self._values(design)
        new = new_levels(self.fit, design, rows)
        if not new.names:
            return predictors
        effects = np.array([self._generator(x).standard_normal(len(self)) for x in new.names])
        return predictors + (new.slopes @ effects).T

    def reference_errors(self, design: Design, rows: ColumnTable) -> Floats | float:
        """What the error of a fitted reference adds to the predictors of some rows."""
        if not sources.uncertain_shares(self.fit):
            return 0.0
        errors = sources.reference_errors(self.fit, len(self), self._generator("reference"))
        gradient = sources.predictor_gradient(self.fit, design, rows)
        return (gradient[:, len(self.fit.reported) :] @ errors.T).T

    def of_part(self, part: PartialFit) -> "ParameterDraws":
        """The same draws, for the fit without some of its terms."""
        return type(self)(part, [part.partial_estimate(x) for x in self.estimates])

    def _values(self, design: Design) -> Floats:
        return np.array([estimate.value(design) for estimate in self.estimates])

    def _generator(self, source: str) -> np.random.Generator:
        return generator_from(self.estimates[0].params, source)


class TangentDraws(ParameterDraws):
    """Draws whose predictors follow the parameters to first order, as the delta method's do."""

    def _values(self, design: Design) -> Floats:
        centre = self.fit.estimate
        changes = np.array([estimate.params for estimate in self.estimates]) - centre.params
        return centre.value(design) + (design.jacobian(centre.params) @ changes.T).T


def generator_from(drawn: Floats, source: str) -> np.random.Generator:
    """Random numbers for a further source of error, seeded by what has been drawn already.

    So the user's seed settles them too, and a saved sample needs to hold nothing more.
    """
    return np.random.default_rng([zlib.crc32(drawn.tobytes()), zlib.crc32(source.encode())])


def normal_draws(fit: FittedModel, n: int, rng: np.random.Generator) -> ParameterDraws:
    """Draws about the fit's estimate, with its covariance.

    Where the data barely determine a product, its likelihood has a curved ridge along which the
    rates hardly change. Normal draws run straight off that ridge, so they take the tangent's rates.
    """
    params = fit.estimate.params + sources.parameter_errors(fit, n, rng)
    return draws_at(fit, params, ParameterDraws if _is_nearly_linear(fit) else TangentDraws)


def draws_at(
    fit: FittedModel, params: Floats, kind: type[ParameterDraws] = ParameterDraws
) -> ParameterDraws:
    """The fit with other parameters, whose draws run down."""
    return kind(fit, [replace(fit.estimate, params=row) for row in params])


def _is_nearly_linear(fit: FittedModel) -> bool:
    """Whether the products of the parameters' errors add little to the errors of the rates."""
    setup, grid = fit.setup, fit.setup.grid
    if not setup.predictor.products:
        return True
    if grid.varying and setup.stored_frame is None:
        return False
    cells = GridRows.crossed(np.arange(len(grid.profiles)), grid.periods)
    rows = setup.frame.rows() if grid.varying else fitted_rows(setup, cells)
    rng = np.random.default_rng(0)  # The answer is the fit's, whatever the user's seed.
    rows = rows.take(rng.permutation(len(rows))[:_TRIAL_ROWS])
    params = fit.estimate.params + sources.parameter_errors(fit, _TRIAL_DRAWS, rng)
    with collect_warnings(), np.errstate(all="ignore"):
        design, predictor = row_predictor(fit, rows)
        exact, tangent = (
            draws_at(fit, params, kind).predictors(design, rows)[:, np.isfinite(predictor)]
            for kind in (ParameterDraws, TangentDraws)
        )
    added = divide_or_zero(((exact - tangent) ** 2).mean(axis=0), tangent.var(axis=0))
    return bool(added.mean() < _MOST_ADDED_VARIANCE)
