"""The premiums of several groups, side by side with their ratios."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from glmmort._lifetables.groups import check_groups, check_mapping, nest_tuple_keys
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.select_table import SelectTable
from glmmort._utils.messages import listing, positive, show

_WANTED = "a LifeTable or a SelectTable"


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
    if not isinstance(ages, pd.Series):
        ages = list(ages) if pd.api.types.is_list_like(ages) else [ages]
    cover = {"term": term, "deferral": deferral, "endowment": endowment}
    pairs = None if ratios is None else list(ratios)

    def block(groups: Any) -> pd.DataFrame:
        check_groups(groups, (LifeTable, SelectTable), _WANTED)
        premiums = {
            name: amount * table.premium(ages, interest, pay_years, **cover)
            for name, table in groups.items()
        }
        return _with_ratios(premiums, pairs)

    check_mapping(tables, _WANTED)
    tables = nest_tuple_keys(tables)
    if any(isinstance(groups, Mapping) for groups in tables.values()):
        return pd.concat({name: block(groups) for name, groups in tables.items()}, axis=1)
    return block(tables)


def _with_ratios(premiums: dict[Any, pd.Series], pairs: list[Any] | None) -> pd.DataFrame:
    """A column for each group's premiums, and then one for the ratio of each pair of groups."""
    if pairs is None:
        first, *others = premiums
        pairs = [(first, other) for other in others]
    columns = dict(premiums)
    for pair in pairs:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not is_pair or not set(pair) <= set(premiums):
            raise ValueError(
                f"Each of ratios must be a pair of names from {listing(premiums)}, not {pair!r}."
            )
        numerator, denominator = pair
        name = f"{show(numerator)}/{show(denominator)}"
        if name in premiums:
            raise ValueError(f"The ratio {name!r} has the name of a group. Rename the group.")
        columns[name] = premiums[numerator] / premiums[denominator]
    frame = pd.concat(list(columns.values()), axis=1)
    return frame.set_axis(pd.Index(list(columns), tupleize_cols=False), axis=1)
