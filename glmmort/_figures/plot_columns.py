"""The columns of a fit's rows that a plot can run along or be grouped by."""

from typing import Any

import pandas as pd

from glmmort._data.labels import tidy
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.evaluator import is_axis
from glmmort._formula.penalised_effects import RandomEffect
from glmmort._quantities.curve_terms import variable_argument
from glmmort._utils.messages import no_column

_TIME_ROLES = ("age", "period", "duration")


def plot_column(fit: FittedModel, source: Any) -> pd.Series:
    """A column of the fitted rows, from its name or its values.

    Ages, years and durations become numbers. Numbers that only name groups become categories.
    """
    if not isinstance(source, str):
        name = getattr(source, "name", None) or "value"
        return fit.setup.frame.align(source, name).rename(name)
    evaluator, roles = fit.setup.evaluator(), _columns_by_role(fit)
    if source not in evaluator.table.columns:
        remedy = f"The model keeps only the columns it reads; pass data[{source!r}] itself."
        raise no_column(source, evaluator.table.columns, remedy)
    is_time = any(roles.get(role) == source for role in _TIME_ROLES)
    if is_time and is_axis(evaluator, source):
        lower_bounds, _ = evaluator.bounds(source)
        return pd.Series(tidy(lower_bounds), name=source)
    column = evaluator.table.columns[source].rename(source)
    if source in group_codes(fit) and column.dtype.kind in "iuf":
        return column.astype("category")
    return column


def time_columns(fit: FittedModel, *roles: str) -> dict[str, pd.Series]:
    """The columns that have these roles and hold numbers, by name."""
    evaluator, by_role = fit.setup.evaluator(), _columns_by_role(fit)
    names = [by_role[role] for role in roles if role in by_role]
    return {name: plot_column(fit, name) for name in names if is_axis(evaluator, name)}


def group_codes(fit: FittedModel) -> list[str]:
    """The variables of random effects whose values only name groups, even if they are numbers."""
    times = {fit.setup.spec.roles.get(role, role) for role in _TIME_ROLES}
    effects = fit.setup.predictor.effects
    variables = [effect.variables[0] for effect in effects if isinstance(effect, RandomEffect)]
    return [
        variable.title
        for variable in variables
        if times.isdisjoint(variable_argument(fit, variable).columns)
    ]


def _columns_by_role(fit: FittedModel) -> dict[str, str]:
    """The name of each role's column. One named "duration" has that role, if no other does."""
    roles = dict(fit.setup.spec.roles)
    if "duration" in fit.setup.frame.table.columns:
        roles.setdefault("duration", "duration")
    return roles
