"""Groups side by side: premiums, survival curves, rates and their ratios."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._lifetables.inputs import by_age, check_range
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.life_table_base import LifeTableBase
from glmmort._lifetables.select_table import SelectTable
from glmmort._plots.tables import rate_curves, ratio_curves, survival_curves
from glmmort._utils.messages import listing, positive, show, tails


def premium_table(
    tables: Mapping[Any, Any],
    ages: Any,
    interest: float,
    pay_years: int | None = None,
    *,
    term: int | None = None,
    deferral: int = 0,
    endowment: bool = False,
    amount: float = 1.0,
    ratios: Any = None,
) -> pd.DataFrame:
    """Net yearly premiums of several groups, side by side with their ratios.

    Parameters
    ----------
    tables : mapping
        From a group's name to its LifeTable or SelectTable. A mapping of such mappings, as by
        sex and then marital status, gives a block of columns for each. So do tuple keys, whose
        last part names the group.
    ages : list of int
        Ages at issue.
    interest, pay_years, term, deferral, endowment
        As for :meth:`LifeTable.premium`.
    amount : float
        The sum insured, such as 1000.
    ratios : list of pairs, optional
        The (numerator, denominator) names of each ratio. By default the first group is divided
        by each of the others.

    Returns
    -------
    DataFrame
        Ages down; across, each group and then each ratio, named as in "married/single".
    """
    amount = positive("amount", amount)
    ages = list(ages) if pd.api.types.is_list_like(ages) else [ages]
    cover = {"term": term, "deferral": deferral, "endowment": endowment}
    pairs = None if ratios is None else list(ratios)

    def block(groups: Any) -> pd.DataFrame:
        _check_groups(groups, (LifeTable, SelectTable), "a LifeTable or a SelectTable")
        columns = {
            name: amount * table.premium(ages, interest, pay_years, **cover)
            for name, table in groups.items()
        }
        first, *others = groups
        for pair in [(first, other) for other in others] if pairs is None else pairs:
            if not isinstance(pair, tuple | list) or len(pair) != 2 or {*pair} - {*groups}:
                raise ValueError(
                    f"Each of ratios must be a pair of names from {listing(groups)}, not {pair!r}."
                )
            name = f"{show(pair[0])}/{show(pair[1])}"
            if name in groups:
                raise ValueError(f"The ratio {name!r} has the name of a group. Rename the group.")
            columns[name] = columns[pair[0]] / columns[pair[1]]
        frame = pd.concat(list(columns.values()), axis=1)
        return frame.set_axis(pd.Index(list(columns), tupleize_cols=False), axis=1)

    if isinstance(tables, Mapping) and all(
        isinstance(key, tuple) and len(key) > 1 for key in tables
    ):
        flat, tables = tables, {}
        for (*outer, inner), table in flat.items():
            tables.setdefault(", ".join(map(show, outer)), {})[inner] = table  # type: ignore[attr-defined]
    nested = isinstance(tables, Mapping) and any(isinstance(x, Mapping) for x in tables.values())
    if nested:
        return pd.concat({name: block(groups) for name, groups in tables.items()}, axis=1)
    return block(tables)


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
    _check_groups(tables, (LifeTableBase,), "a LifeTable or a LifeTableSample")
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
    _check_groups(tables, (LifeTable, pd.Series), "a LifeTable or a Series of rates by age")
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
        curves[name] = (own[shared] / base[shared].where(base[shared] > 0)).droplevel(1)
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
    _check_groups(tables, (LifeTable, pd.Series), "a LifeTable or a Series of rates by age")
    curves = {}
    for name, table in tables.items():
        rates = _rates(table)
        lower, upper = (rates.index.get_level_values(i).to_numpy(float) for i in (0, 1))
        beyond = np.where(np.isfinite(upper), np.maximum(upper - lower - 1, 0) / 2, 0)
        curves[name] = rates.set_axis(lower + beyond)
    raw = [name for name, table in tables.items() if isinstance(table, pd.Series)]
    return rate_curves(curves, raw if len(raw) < len(tables) else [], ax)


def _rates(table: Any) -> pd.Series:
    """Rates by the bounds of each interval."""
    ages: AgeGroups
    if isinstance(table, LifeTable):
        m, ages = table._basis.curve.rates[0], table._basis.ages
    else:
        m, ages = by_age(table, None, "The rate")
        check_range(m, ages, "The rate")
    return pd.Series(m, index=pd.MultiIndex.from_arrays([ages.lower, ages.upper]))


def _check_groups(tables: Any, kinds: tuple[type, ...], wanted: str) -> None:
    if not isinstance(tables, Mapping) or len(tables) == 0:
        raise TypeError(f"tables must map the name of each group to {wanted}.")
    for name, table in tables.items():
        if not isinstance(table, kinds):
            raise TypeError(f"{name!r} must be {wanted}, not {type(table).__name__}.")
