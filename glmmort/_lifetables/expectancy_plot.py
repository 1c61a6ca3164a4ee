"""Life expectancies of several groups in one picture."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._lifetables.groups import check_groups, check_mapping, nest_tuple_keys
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.life_table_base import LifeTableBase
from glmmort._lifetables.valuation import exact_age
from glmmort._plots.effects import draw_curves
from glmmort._uncertainty.percentiles import draw_quantiles
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings, issue, listing, show, tails

_WANTED = "a LifeTable or a LifeTableSample"
# Later ages are mostly the extrapolation that closes a table.
_LAST_AGE = 100


def plot_life_expectancy(
    tables: Mapping[Any, Any],
    age: Any = None,
    *,
    term: float | None = None,
    reference: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw the life expectancy of several groups, by age or at one age.

    Parameters
    ----------
    tables : mapping
        From a group's name to its LifeTable or LifeTableSample. Or from a group's name to such a
        mapping, as by sex and then year, for which pairs such as ``("male", 2000)`` also serve.
    age : float or list of float, optional
        At one age, the tables' names run across, with a line for each outer group. With a list,
        or by default the ages up to 100 that the tables share, each table has a curve by age.
    term : float, optional
        Count only the next ``term`` years: the temporary expectation. The default ages are then
        those from which the term ends within every table.
    reference : hashable, optional
        Draw the years gained over the table of this name, within each outer group.
    alpha : float
        A sample is drawn as its median, with this share of paths outside its interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    low, high = tails(alpha)
    groups = _nested(tables)
    all_tables = [table for named in groups.values() for table in named.values()]
    by_age = age is None or pd.api.types.is_list_like(age)
    if age is None:
        ages = _shared_ages(all_tables, term)
    else:
        ages = [exact_age(label) for label in (age if by_age else [age])]
    if not ages:
        raise ValueError("There is no age to draw. Give age= as ages that all the tables cover.")

    frames, index = {}, pd.Index(ages, name="Age")
    for group, named in groups.items():
        values = {name: _expectancies(x, ages, term, group, name) for name, x in named.items()}
        if reference is not None:
            values = _gains(values, reference, group)
            if by_age:  # The reference's own curve would be the zero line.
                del values[reference]
        for name, paths in values.items():
            quantiles = draw_quantiles(paths, [0.5, low, high]).T
            frames[group, name] = pd.DataFrame(quantiles, index, ["estimate", "lower", "upper"])

    label = "Life expectancy" if term is None else f"Years lived in the next {show(term)}"
    if not by_age:
        label += f" at age {show(ages[0])}"
    if reference is not None:
        label += f", less that of {show(reference)}"
    has_sample = not all(isinstance(table, LifeTable) for table in all_tables)
    remark = f"The intervals hold {100 * (high - low):g}% of the paths." if has_sample else ""
    return draw_curves(_curves(frames, by_age), label, remark, reference is not None, ax)


def _curves(frames: dict[tuple[Any, Any], pd.DataFrame], by_age: bool) -> dict[Any, pd.DataFrame]:
    """A curve by age for each table, or one across the tables' names for each outer group."""
    if by_age:
        return {
            name if group is None else f"{show(group)}, {show(name)}": frame.sort_index()
            for (group, name), frame in frames.items()
        }
    curves = {}
    for group in dict.fromkeys(group for group, _ in frames):
        own = {name: frame for (outer, name), frame in frames.items() if outer == group}
        curve = pd.concat(list(own.values())).set_axis(pd.Index(list(own), tupleize_cols=False))
        curves[group] = curve.sort_index() if curve.index.dtype.kind in "iuf" else curve
    return curves


def _nested(tables: Any) -> dict[Any, dict[Any, LifeTableBase]]:
    """The tables by outer group, which is None if there are none, and then by name."""
    check_mapping(tables, _WANTED)
    if not _is_nested(tables):
        tables = nest_tuple_keys(tables)
    groups = tables if _is_nested(tables) else {None: tables}
    for named in groups.values():
        check_groups(named, (LifeTableBase,), _WANTED)
    return {group: dict(named) for group, named in groups.items()}


def _is_nested(tables: Mapping[Any, Any]) -> bool:
    return all(isinstance(named, Mapping) and len(named) > 0 for named in tables.values())


def _shared_ages(tables: list[LifeTableBase], term: float | None) -> list[float]:
    """The ages to draw by default. A limit that would leave no age is not applied."""
    shared = sorted(set.intersection(*(set(table.ages.tolist()) for table in tables)))
    shared = [age for age in shared if age <= _LAST_AGE] or shared
    if not isinstance(term, Real):
        return shared
    last = min(table.ages.max() for table in tables)
    return [age for age in shared if age + float(term) <= last] or shared


def _expectancies(
    table: LifeTableBase, ages: list[float], term: float | None, group: Any, name: Any
) -> Floats:
    """A table's life expectancies, with paths down and ages across. Its warnings name it."""
    with collect_warnings(f"In {show(name if group is None else (group, name))}: ") as caught:
        values = table.life_expectancy(ages, term=term)
    issue(caught)
    return np.atleast_2d(values.to_numpy(float))


def _gains(values: dict[Any, Floats], reference: Any, group: Any) -> dict[Any, Floats]:
    """Each table's values less those of the reference."""
    if reference not in values or len(values) < 2:
        within = "" if group is None else f" of {show(group)}"
        raise ValueError(
            f"reference must be one of at least two tables; those{within} are {listing(values)}, "
            f"and it is {reference!r}."
        )
    base = values[reference]
    if len(base) > 1 and any(len(x) > 1 for name, x in values.items() if name != reference):
        raise ValueError(
            "The interval of a difference between two samples depends on whether their paths are "
            f"paired, which they do not record. Give {reference!r} as a LifeTable."
        )
    return {name: x - base for name, x in values.items()}
