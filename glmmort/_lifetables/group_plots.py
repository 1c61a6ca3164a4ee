"""Plots of several groups' tables: survival curves, rates and their ratios."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._lifetables.groups import check_groups
from glmmort._lifetables.inputs import by_age, check_range
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.life_table_base import LifeTableBase
from glmmort._plots.tables import rate_curves, ratio_curves, survival_curves
from glmmort._utils.messages import listing, tails


def plot_survival(
    tables: Mapping[Any, Any], age: float | None = None, *, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Draw the survival curves of several groups.

    For two tables the area between the curves is shaded: it is their difference in the
    expectation of life over the ages shown.

    Parameters
    ----------
    tables : mapping
        From a group's name to its LifeTable or LifeTableSample.
    age : float, optional
        The age from which survival is counted; by default the first that all tables have.
    alpha : float
        For a sample, the share of paths outside its band.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_groups(tables, (LifeTableBase,), "a LifeTable or a LifeTableSample")
    start = max(table.ages[0] for table in tables.values()) if age is None else age
    curves = {name: table._survivors(start) for name, table in tables.items()}
    return survival_curves(curves, tails(alpha), ax)


def plot_rate_ratios(tables: Mapping[Any, Any], reference: Any, *, ax: Any = None) -> Any:
    """Draw each group's death rates divided by those of one group, by age.

    Ages from 95 on, where rates are thin or extrapolated, do not set the scale.

    Parameters
    ----------
    tables : mapping
        From a group's name to its LifeTable, or to a Series of rates by age. Each is compared on
        the age intervals that it shares with the reference.
    reference : hashable
        The name of the group to divide by.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_groups(tables, (LifeTable, pd.Series), "a LifeTable or a Series of rates by age")
    if reference not in tables or len(tables) < 2:
        raise ValueError(
            f"reference must be one of at least two groups; these are {listing(tables)}, and it "
            f"is {reference!r}."
        )
    rates = {name: _rates(table) for name, table in tables.items()}
    base = rates.pop(reference)
    curves = {}
    for name, own in rates.items():
        shared = own.index.intersection(base.index)
        if len(shared) == 0:
            raise ValueError(f"{name!r} and {reference!r} have no age interval in common.")
        ratios = own[shared] / base[shared].where(base[shared] > 0)
        curves[name] = ratios.droplevel(1)
    return ratio_curves(curves, reference, ax)


def plot_rates(tables: Mapping[Any, Any], *, ax: Any = None) -> Any:
    """Draw the death rates of several groups or years by age, on a logarithmic axis.

    The rate of an age group stands at the mean of its whole ages, so that of 60-64 is at 62.

    Parameters
    ----------
    tables : mapping
        From a name to a LifeTable or to a Series of rates by age. Where there are both, the Series
        are taken as raw rates and drawn as circles.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_groups(tables, (LifeTable, pd.Series), "a LifeTable or a Series of rates by age")
    curves = {}
    for name, table in tables.items():
        rates = _rates(table)
        lower = rates.index.get_level_values(0).to_numpy(float)
        upper = rates.index.get_level_values(1).to_numpy(float)
        # An open group, or one of a year or less, stands at its lower bound.
        to_mean_age = np.where(np.isfinite(upper), np.maximum(upper - lower - 1, 0) / 2, 0)
        curves[name] = rates.set_axis(lower + to_mean_age)
    series_names = [name for name, table in tables.items() if isinstance(table, pd.Series)]
    has_life_table = len(series_names) < len(tables)
    return rate_curves(curves, series_names if has_life_table else [], ax)


def _rates(table: Any) -> pd.Series:
    """Rates by the lower and the upper bound of each interval."""
    ages: AgeGroups
    if isinstance(table, LifeTable):
        basis = table._basis
        m, ages = basis.curve.rates[0], basis.ages
    else:
        m, ages = by_age(table, None, "The rate")
        check_range(m, ages, "The rate")
    return pd.Series(m, index=pd.MultiIndex.from_arrays([ages.lower, ages.upper]))
