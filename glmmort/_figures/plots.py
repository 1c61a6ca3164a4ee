"""The data behind the plots of a fit's residuals and fitted rates."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._figures.effect_plots import group_codes
from glmmort._figures.residual_map import pooled_residuals, residual_map
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.evaluator import is_axis
from glmmort._inference.statistics import quantile_residuals, relative_residuals
from glmmort._plots.ages import chosen_ages, in_natural_order
from glmmort._plots.canvas import rate_label
from glmmort._plots.rates import draw_fit
from glmmort._plots.residuals import draw_residuals
from glmmort._utils.arrays import Mask
from glmmort._utils.messages import choose, no_column

_SPARSE = (
    "Most {} expect less than one death, so these residuals lie below zero even if the model is "
    "right. Use residuals='quantile'."
)


def plot_residuals(fit: FittedModel, kind: str | None, ax: Any, residuals: str = "deviance") -> Any:
    axes, durations = _axes(fit, "age", "period"), _axes(fit, "duration")
    kind = choose(
        "kind", kind or ("heatmap" if len(axes) == 2 else "scatter"), ("heatmap", "scatter")
    )
    if len(axes) < 2 if kind == "heatmap" else not (axes or durations):
        raise ValueError(
            "This plot needs ages and years. Name their columns with age= and period=."
        )
    label, remark, counted = f"{residuals} residual", "", False
    if choose("residuals", residuals, ("deviance", "quantile")) == "quantile":
        values = quantile_residuals(fit, seed=0)
    elif fit.has_deaths:
        values = fit.deviance_residuals() / fit.likelihood.copies**0.5
        counted = fit.family.name != "lognormal"
        remark = _SPARSE.format("rows") if counted and np.median(fit.mu) < 1 else ""
    else:
        values, label = relative_residuals(fit), "relative residual"
    scaled, squares = pd.Series(values / np.sqrt(fit.scale)), None
    if kind == "heatmap":
        keys, sparse = list(axes.values()), False
        if counted:
            pooled, expected = pooled_residuals(fit, keys)
            sparse = expected.median() < 1
        else:
            copies = pd.Series(fit.likelihood.copies) * scaled.notna()
            total, count = (x.groupby(keys).sum() for x in (scaled * copies, copies))
            pooled = total / np.sqrt(count)
        squares, axes = residual_map(fit, pooled, _SPARSE.format("squares") * bool(sparse)), {}
    elif len(axes) == 2:
        ages, years = axes.values()
        axes["cohort"] = years - ages
    # Axes that have room for the other panels alone get those.
    if ax is None or np.size(ax) != len(axes) + (squares is not None):
        axes |= durations
    return draw_residuals(scaled, squares, axes, label, remark, ax)


def plot_fit(fit: FittedModel, by: Any, group: Any, ages: Any, ax: Any) -> Any:
    totals, remark = pooled_counts(fit, by, group, ages)
    return draw_fit(totals, rate_name(fit), remark, ax)


def rate_name(fit: FittedModel) -> str:
    """What deaths over exposure are. Where no exposure was given, each row has an exposure of 1."""
    counted = fit.has_deaths and fit.family.name != "binomial"
    if counted and "exposure" not in fit.setup.spec.roles:
        return f"mean of {fit.setup.spec.response}"
    return rate_label(fit.family.name)


def pooled_counts(
    fit: FittedModel, by: Any, group: Any, ages: Any, rows: Mask | None = None
) -> tuple[pd.DataFrame, str]:
    """Weighted sums of ``deaths``, ``expected`` and ``exposure``, and a remark on rows left out."""
    data, age = fit.likelihood, fit.setup.spec.roles.get("age", "age")
    sources = [age if by is None else by] + ([] if group is None else [group])
    keys = [in_natural_order(_column(fit, source)) for source in sources]
    counts = pd.DataFrame({"deaths": data.deaths, "expected": fit.mu, "exposure": data.exposure})
    kept = np.ones(len(counts), dtype=bool) if rows is None else rows
    if ages is not None:
        if age not in _axes(fit, "age", least=1):
            raise ValueError("ages= needs a model of age. Name that column with age= in the model.")
        known = _column(fit, age)
        kept = kept & known.isin(chosen_ages(known, ages)).to_numpy()
    remarks = [
        f"Rows with no {key.name} are not drawn: {count:,}."
        for key in keys
        if (count := int(key[kept].isna().sum()))
    ]
    if count := int((unknown := kept & np.isnan(fit.mu)).sum()):
        remarks.append(f"Rows with no fitted rate are not drawn: {count:,}.")
    totals = counts.apply(data.weigh)[kept & ~unknown].groupby(keys, observed=True).sum()
    if totals.empty:
        raise ValueError(f"There is nothing to draw. {' '.join(remarks)}")
    return totals, " ".join(remarks)


def _axes(fit: FittedModel, *roles: str, least: int = 2) -> dict[str, pd.Series]:
    """The columns with these roles that hold numbers, and at ``least`` so many distinct ones."""
    evaluator, known = fit.setup.evaluator(), _roles(fit)
    names = [known[x] for x in roles if x in known and is_axis(evaluator, known[x])]
    columns = {name: _column(fit, name) for name in names}
    return {name: values for name, values in columns.items() if values.nunique() >= least}


def _roles(fit: FittedModel) -> dict[str, str]:
    """The columns by role. One named "duration" is the duration, if there is no other."""
    named = {"duration": "duration"} if "duration" in fit.setup.frame.table.columns else {}
    return named | fit.setup.spec.roles


def _column(fit: FittedModel, source: Any) -> pd.Series:
    """A column of the fitted rows, with ages, years and durations as numbers."""
    if not isinstance(source, str):
        name = getattr(source, "name", None) or "value"
        return fit.setup.frame.align(source, name).rename(name)
    evaluator, roles = fit.setup.evaluator(), _roles(fit)
    if source not in evaluator.table.columns:
        remedy = f"The model keeps only the columns it reads; pass data[{source!r}] itself."
        raise no_column(source, evaluator.table.columns, remedy)
    if source in [roles.get(role) for role in ("age", "period", "duration")] and is_axis(
        evaluator, source
    ):
        return pd.Series(tidy(evaluator.bounds(source)[0]), name=source)
    column = evaluator.table.columns[source].rename(source)
    is_code = source in group_codes(fit) and column.dtype.kind in "iuf"
    return column.astype("category") if is_code else column
