"""The expectation of life of each group, and its difference from another group's."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import as_names
from glmmort._data.group_labels import base_places
from glmmort._data.labels import tidy
from glmmort._data.table import combine, first_rows
from glmmort._engine.links import Link
from glmmort._lifetables.model_rows import with_sex
from glmmort._lifetables.model_tables import ModelTables
from glmmort._lifetables.sample import LifeTableSample
from glmmort._lifetables.table_recipes import TableChoice, TableRecipe
from glmmort._lifetables.valuation import exact_age
from glmmort._uncertainty.draws import FittedRates, PointEstimate
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.percentiles import draws_frame
from glmmort._utils.arrays import TINY, Floats, Ints, divide_or_zero
from glmmort._utils.frames import UnabridgedFrame
from glmmort._utils.messages import Finding, collect_warnings, issue, listing, show, tails, warn

# The shift of the log rates by which a slope is found, and the most that a limit may shift them,
# which is 150-fold and already puts the limit at the end of its range.
_SMALL_SHIFT, _LARGEST_SHIFT = 1e-6, 5.0
_DIFFERENCES = ["difference", "difference_lower", "difference_upper"]


@dataclass(eq=False)
class _GroupTable:
    """One group's expectations at some ages, as a function of its table's inputs."""

    recipe: TableRecipe
    ages: list[float]
    term: float | None

    @property
    def lacks_deaths(self) -> bool:
        return not self.recipe.inputs.any()

    def expectations(self, inputs: Floats) -> Floats:
        """Draws down and ages across."""
        if self.lacks_deaths:
            return np.full((len(inputs), len(self.ages)), np.nan)
        table = self.recipe.table(LifeTableSample, inputs)
        return table.life_expectancy(self.ages, term=self.term).to_numpy()

    def moved(self, link: Link, changes: Floats) -> Floats:
        """Each age's expectation if all the log rates move so as to change it by so much.

        The ``changes`` are to first order, and the expectations exact.
        """
        predictors = link(np.maximum(self.recipe.inputs[0], TINY))

        def lowered_by(shifts: Floats) -> Floats:
            with collect_warnings():  # They are issued for the estimate.
                return self.expectations(link.inverse(predictors - shifts[:, None]))

        central, lowered = lowered_by(np.array([0, _SMALL_SHIFT]))
        shifts = divide_or_zero(np.nan_to_num(changes), (lowered - central) / _SMALL_SHIFT)
        return lowered_by(shifts.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT)).diagonal()


def life_expectancies(
    tables: ModelTables,
    age: Any,
    term: float | None,
    by: Any,
    base: Any,
    choice: TableChoice,
    alpha: float,
) -> pd.DataFrame:
    """By the delta method for a point estimate, and by percentiles for draws."""
    tails(alpha)
    ages = [exact_age(x) for x in (age if np.ndim(age) else [age])]
    groups = _groups(tables, as_names(by), choice)
    if base is not None and not len(groups.columns):
        raise ValueError("base is one of the groups of by=. Give that as well.")
    bases = None if base is None else base_places(groups, base)
    own_tables, years = _by_group(tables, groups, choice, ages, term)
    index = _index(groups, ages, is_one_age=np.ndim(age) == 0)

    table = _summary(tables, years, index, alpha)
    differences = None
    if bases is not None:
        of_base = (bases[:, None] * len(ages) + np.arange(len(ages))).ravel()
        differences = _summary(tables, years - years[..., of_base], index, alpha)
        differences[of_base < 0] = np.nan
    if isinstance(years, Linearised) and not isinstance(tables.draws, FittedRates):
        link = tables.fit.family.link
        if bases is not None and differences is not None:
            _skew_differences(differences, table, own_tables, bases, link)
        _skew_limits(table, own_tables, link)
    if differences is not None:
        table[_DIFFERENCES] = differences[["estimate", "lower", "upper"]].to_numpy()
    return UnabridgedFrame(table)


def _by_group(
    tables: ModelTables,
    groups: pd.DataFrame,
    choice: TableChoice,
    ages: list[float],
    term: float | None,
) -> tuple[list[_GroupTable], Any]:
    """Each group's table, and the expectations by group and age: `Linearised`, or else by draw."""
    is_estimate = isinstance(tables.draws, PointEstimate)
    own_tables, caught = [], []
    years: list[Any] = []
    for place in range(len(groups)):
        group = {name: groups[name].iloc[place] for name in groups}
        prefix = ", ".join(f"{name} {show(value)}" for name, value in group.items())
        with collect_warnings(f"For {prefix}: " if group else "") as own_warnings:
            own = _GroupTable(tables.recipe(_choice_for(tables, choice, group)), ages, term)
            if own.lacks_deaths:
                warn(
                    "There are no deaths, so the expectation of life gets NaN. Merge the group "
                    "with another, or make it a random effect.",
                    "undetermined-rate",
                )
            if is_estimate:
                years.append(own.recipe.linearised().through(own.expectations))
            else:
                years.append(own.expectations(own.recipe.inputs))
        own_tables.append(own)
        caught += own_warnings
    issue(_first_of_each_kind(caught))
    return own_tables, Linearised.concatenate(years) if is_estimate else np.hstack(years)


def _skew_limits(table: pd.DataFrame, own_tables: list[_GroupTable], link: Link) -> None:
    """Replace a forecast's limits, whose errors are too large for a table to be linear in them."""
    for limit in ("lower", "upper"):
        changes = (table[limit] - table["estimate"]).to_numpy().reshape(len(own_tables), -1)
        pairs = zip(own_tables, changes, strict=True)
        table[limit] = np.concatenate([own.moved(link, change) for own, change in pairs])


def _skew_differences(
    differences: pd.DataFrame,
    table: pd.DataFrame,
    own_tables: list[_GroupTable],
    bases: Ints,
    link: Link,
) -> None:
    """As `_skew_limits`. At a limit of d = a - b, a has moved by cov(a, d) / var(d) of d's move."""
    shape = len(own_tables), -1
    of_each, of_difference = (x["se"].to_numpy().reshape(shape) ** 2 for x in (table, differences))
    shares = divide_or_zero((of_each + of_difference - of_each[bases]) / 2, of_difference)
    for limit in ("lower", "upper"):
        changes = (differences[limit] - differences["estimate"]).to_numpy().reshape(shape)
        moved = [
            own.moved(link, share * change) - own_tables[base].moved(link, (share - 1) * change)
            for own, base, share, change in zip(own_tables, bases, shares, changes, strict=True)
        ]
        differences[limit] = np.where(np.isnan(changes), np.nan, moved).ravel()


def _groups(tables: ModelTables, by: list[str], choice: TableChoice) -> pd.DataFrame:
    """The combinations of the columns ``by`` that the fit has among the lives that are chosen."""
    grid = tables.grid
    allowed = [name for name in [*grid.profiles.columns, grid.period] if name and name != grid.age]
    for name in by:
        if name == grid.age:
            raise ValueError(f"by cannot name {name!r}. Give a list of ages instead.")
        if name not in allowed:
            raise ValueError(
                f"by names {name!r}, but the model's tables go by {listing(allowed, 12) or 'age'}."
            )
    columns = [name for name in by if name != grid.period]
    groups = pd.DataFrame(index=pd.RangeIndex(1))
    if columns:
        where = with_sex(tables.fit.setup, choice.where, choice.sex)
        # A law also takes a year, or a value of a number, that no profile has.
        fitted = {x: value for x, value in where.items() if x in grid.profiles.columns}
        if tables.fit.setup.baseline is not None:
            fitted = {x: value for x, value in fitted.items() if x in by or isinstance(value, str)}
        chosen = pd.DataFrame({name: grid.values(name) for name in columns})[grid.where(fitted)]
        codes = combine([chosen[name] for name in columns], len(chosen), sort=True)
        groups = chosen.iloc[first_rows(codes)]
    if grid.period not in by:
        return groups.reset_index(drop=True)
    if choice.cohort is not None:
        raise ValueError(f"by={grid.period!r} gives period tables, so leave out cohort=.")
    wanted = tables.years if choice.year is None else np.atleast_1d(choice.year)
    years = pd.DataFrame({grid.period: tidy(np.array([exact_age(x) for x in wanted]))})
    return groups.merge(years, how="cross")[by].sort_values(by, ignore_index=True)


def _choice_for(tables: ModelTables, choice: TableChoice, group: dict[str, Any]) -> TableChoice:
    where = {**(choice.where or {}), **group}
    period = tables.grid.period
    year = where.pop(period) if period in group else choice.year
    return TableChoice(year, choice.cohort, where, choice.sex, choice.closure)


def _first_of_each_kind(findings: Iterable[Finding]) -> list[Finding]:
    """One warning of each code, which says how many more there are like it."""
    by_code: dict[str | None, list[Finding]] = {}
    for finding in dict.fromkeys(findings):
        by_code.setdefault(finding.code, []).append(finding)
    return [
        first.reworded(f"{first.text} There are {len(rest):,} more such cases.") if rest else first
        for first, *rest in by_code.values()
    ]


def _index(groups: pd.DataFrame, ages: list[float], is_one_age: bool) -> pd.Index:
    """The groups, each with every age. One age is left out, unless there are no groups."""
    keys = groups.merge(pd.DataFrame({"age": tidy(np.array(ages))}), how="cross")
    return keys.set_index(list(groups if is_one_age and len(groups.columns) else keys)).index


def _summary(tables: ModelTables, values: Any, index: pd.Index, alpha: float) -> pd.DataFrame:
    if isinstance(tables.draws, PointEstimate):
        return tables.draws.delta_method(values).frame(index, alpha)
    return draws_frame(values, index, alpha)
