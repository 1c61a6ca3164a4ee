"""What a fit must have to be forecast, and the doubts that it raises about the forecast."""

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._data.table import ColumnTable
from glmmort._fit.fitted_model import FittedModel
from glmmort._forecast.time_index import TimeIndex
from glmmort._formula.penalised_effects import NO_FORECAST
from glmmort._utils.messages import listing, warn

# A function of the year is a curve if its slope varies by more than this share of its steepest. The
# log of the year, which is all but straight, is then none.
_BENT = 0.5
# With no more slopes than this it is a line with a break or a step, and safe to continue.
_MOST_STRAIGHT_SLOPES = 3
# Slopes that agree to this many decimals are one slope.
_SLOPE_DECIMALS = 9


def has_time_effect(fit: FittedModel) -> bool:
    return any(effect.timed is not None for effect in fit.setup.predictor.effects)


def has_period_effect(fit: FittedModel) -> bool:
    timed = [x.variables[x.timed] for x in fit.setup.predictor.effects if x.timed is not None]
    return any(variable.role == "period" for variable in timed)


def has_trend_to_continue(fit: FittedModel) -> bool:
    """Whether the model reads the year in a way that a forecast can follow."""
    setup = fit.setup
    return bool(setup.grid.period) and setup.baseline is None and not _smooths_of_time(fit)


def _smooths_of_time(fit: FittedModel) -> list[str]:
    setup, names = fit.setup, []
    for effect in (x for x in setup.predictor.effects if x.smoothed):
        read = setup.columns_in([variable.code for variable in effect.variables])
        if effect.timed is not None or setup.grid.period in read:
            names.append(effect.name)
    return names


def check_forecastable(fit: FittedModel) -> None:
    setup, smooths = fit.setup, _smooths_of_time(fit)
    if smooths:
        raise ValueError(f"{smooths[0]} cannot be forecast. {NO_FORECAST}")
    if not (has_time_effect(fit) or setup.grid.period):
        raise ValueError(
            "The model has no period or cohort index to forecast, and does not read the year. If "
            "its year column has another name, give that as period=. For intervals of its tables, "
            "use sample()."
        )
    if not setup.grid.period:
        raise ValueError("A forecast needs the year as a column of the data, named by period=.")


def warn_of_curved_trend(fit: FittedModel) -> None:
    """Warn of a curve in the year, which a forecast would follow wherever it leads."""
    setup, years, period = fit.setup, fit.setup.grid.periods, fit.setup.grid.period
    columns = [x for term in setup.predictor.terms for x in term.numeric_columns]
    of_year = [column for column in columns if setup.columns_in([column.code]) == [period]]
    if len(years) < 3 or not of_year:
        return
    table = ColumnTable({period: pd.Series(tidy(years))}, pd.RangeIndex(len(years)))
    evaluator = setup.evaluator(table)
    for column in of_year:
        slopes = np.diff(column.read(evaluator)) / np.diff(years)
        is_bent = np.ptp(slopes) > _BENT * np.abs(slopes).max()
        if is_bent and len(np.unique(slopes.round(_SLOPE_DECIMALS))) > _MOST_STRAIGHT_SLOPES:
            fit.warn_once(
                f"{column.code} is a curve in the year, and the forecast follows it beyond the "
                "data, where nothing holds it. Use a straight line, or C(year).",
                "extrapolated-year-curve",
            )
            return


def warn_of_aliased(fit: FittedModel, indices: list[TimeIndex]) -> None:
    aliased = fit.estimate.applied.pinned + fit.estimate.applied.confounded
    names = [x.effect.name for x in indices if np.isin(x.effect.positions, aliased).any()]
    if names:
        fit.warn_once(
            f"{listing(names)} is not fully identified, so the forecast depends on an "
            "arbitrary choice. Remove the aliased term first.",
            "unidentified-forecast",
        )


def warn_of_unused_lookback(lookback: int | None, indices: list[TimeIndex]) -> None:
    if lookback and not any(index.role == "period" for index in indices):
        warn(
            "The model has no period index, so lookback= does not change its trend. To learn "
            "that from the last years alone, fit it to them.",
            "lookback-unused",
        )


def warn_of_poor_fit(fit: FittedModel) -> None:
    grid = fit.setup.grid
    if fit.df_resid <= 0 and len(grid.profiles) > 1:
        fit.warn_once(
            "The model has a parameter for every row, so its forecast is a random walk of each "
            f"observed rate. If {grid.period} was meant as a number, convert it from text.",
            "saturated-forecast",
        )
    if not fit.estimate.converged:
        fit.warn_once(
            "The fit did not converge, so its forecast is not to be relied on.",
            "unconverged-projection",
        )
