"""The data behind the plots of a fit's residuals and fitted rates."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._figures.plot_columns import plot_column, time_columns
from glmmort._figures.residual_map import pooled_residuals, residual_map, summed_residuals
from glmmort._fit.fitted_model import FittedModel
from glmmort._inference.statistics import quantile_residuals, relative_residuals
from glmmort._plots.ages import chosen_ages, in_natural_order
from glmmort._plots.canvas import rate_label
from glmmort._plots.rates import draw_fit
from glmmort._plots.residuals import ResidualMap, draw_residuals
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import choose

# A cell that expects fewer deaths than this is likelier to have none than any other number, and its
# deviance residual is then negative.
_FEWEST_EXPECTED = 1

_SPARSE = (
    "Most {} expect less than one death, so these residuals lie below zero even if the model is "
    "right. Use residuals='quantile'."
)


def plot_residuals(fit: FittedModel, kind: str | None, ax: Any, residuals: str = "deviance") -> Any:
    """Draw a map by age and year, or scatter plots against them, and any plot against duration."""
    against = _varying(time_columns(fit, "age", "period"))
    durations = _varying(time_columns(fit, "duration"))
    has_ages_and_years = len(against) == 2
    default_kind = "heatmap" if has_ages_and_years else "scatter"
    kind = choose("kind", kind or default_kind, ("heatmap", "scatter"))
    can_draw = has_ages_and_years if kind == "heatmap" else bool(against or durations)
    if not can_draw:
        raise ValueError(
            "This plot needs ages and years. Name their columns with age= and period=."
        )
    choose("residuals", residuals, ("deviance", "quantile"))

    values, label = _row_residuals(fit, residuals)
    scaled = pd.Series(values / np.sqrt(fit.scale))
    of_counts = residuals == "deviance" and fit.has_deaths and fit.family.name != "lognormal"
    remark = _SPARSE.format("rows") if of_counts and np.median(fit.mu) < _FEWEST_EXPECTED else ""

    squares = None
    if kind == "heatmap":
        squares = _squares(fit, scaled, list(against.values()), of_counts)
        against = {}
    elif has_ages_and_years:
        ages, years = against.values()
        against["cohort"] = years - ages
    # The durations are left out if the user's axes have room for just the other panels.
    other_panels = len(against) if squares is None else 1
    if ax is None or np.size(ax) != other_panels:
        against |= durations
    return draw_residuals(scaled, squares, against, label, remark, ax)


def _varying(columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    return {name: values for name, values in columns.items() if values.nunique() > 1}


def _row_residuals(fit: FittedModel, residuals: str) -> tuple[Floats, str]:
    """The residual of one observation in each row, and what it is called."""
    if residuals == "quantile":
        return quantile_residuals(fit, seed=0), "quantile residual"
    if fit.has_deaths:
        return fit.deviance_residuals() / fit.likelihood.copies**0.5, "deviance residual"
    return relative_residuals(fit), "relative residual"


def _squares(
    fit: FittedModel, scaled: pd.Series, keys: list[pd.Series], of_counts: bool
) -> ResidualMap:
    """The map. Counts are pooled first, since a sum of deviance residuals adds up their bias."""
    if not of_counts:
        return residual_map(fit, summed_residuals(fit, scaled, keys), "")
    pooled, expected = pooled_residuals(fit, keys)
    remark = _SPARSE.format("squares") if expected.median() < _FEWEST_EXPECTED else ""
    return residual_map(fit, pooled, remark)


def plot_fit(fit: FittedModel, by: Any, group: Any, ages: Any, ax: Any) -> Any:
    """Draw the observed and the fitted rates, pooled over the other columns."""
    totals, remark = pooled_counts(fit, by, group, ages)
    return draw_fit(totals, rate_name(fit), remark, ax)


def rate_name(fit: FittedModel) -> str:
    """What deaths over exposure are. Where no exposure was given, each row has an exposure of 1."""
    is_count = fit.has_deaths and fit.family.name != "binomial"
    if is_count and "exposure" not in fit.setup.spec.roles:
        return f"mean of {fit.setup.spec.response}"
    return rate_label(fit.family.name)


def pooled_counts(
    fit: FittedModel, by: Any, group: Any, ages: Any, rows: Mask | None = None
) -> tuple[pd.DataFrame, str]:
    """Weighted sums of ``deaths``, ``expected`` and ``exposure``, and a remark on rows left out."""
    data, age = fit.likelihood, fit.setup.spec.roles.get("age", "age")
    sources = [age if by is None else by]
    if group is not None:
        sources.append(group)
    keys = [in_natural_order(plot_column(fit, source)) for source in sources]
    chosen = np.ones(len(data.deaths), dtype=bool) if rows is None else rows
    if ages is not None:
        chosen = chosen & _is_at_ages(fit, age, ages)

    has_rate = ~np.isnan(fit.mu)
    lacking = [(key.name, key[chosen].isna().sum()) for key in keys]
    lacking.append(("fitted rate", (chosen & ~has_rate).sum()))
    remark = " ".join(
        f"Rows with no {name} are not drawn: {count:,}." for name, count in lacking if count
    )

    counts = pd.DataFrame({"deaths": data.deaths, "expected": fit.mu, "exposure": data.exposure})
    totals = counts.apply(data.weigh)[chosen & has_rate].groupby(keys, observed=True).sum()
    if totals.empty:
        raise ValueError(f"There is nothing to draw. {remark}")
    return totals, remark


def _is_at_ages(fit: FittedModel, age: str, ages: Any) -> Mask:
    """Which rows have one of the ``ages``, in the column named ``age``."""
    column = time_columns(fit, "age").get(age)
    if column is None or column.isna().all():
        raise ValueError("ages= needs a model of age. Name that column with age= in the model.")
    return column.isin(chosen_ages(column, ages)).to_numpy()
