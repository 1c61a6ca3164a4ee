"""One group of lives at every age of a fit, although its own rows may lack some of those ages."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmmort._data.table import ColumnTable, combine, first_rows
from glmmort._engine.links import Link
from glmmort._fit.grid_rows import GridRows
from glmmort._formula.grid import PredictionGrid
from glmmort._lifetables.model_rows import Where
from glmmort._uncertainty.draws import Draws, FittedRates, PointEstimate
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.wald import IDENTITY, Wald
from glmmort._utils.arrays import Floats, Ints, Mask


class Group(NamedTuple):
    """A group's ``profiles`` in a ``grid``, by age and duration, and ``draws`` on that grid."""

    draws: Draws
    grid: PredictionGrid
    profiles: Ints


class OnLongerGrid(PointEstimate):
    """Some draws on a grid that has further profiles after those of the fit's own.

    For each profile, ``stand_ins`` has itself or the group's profile at the nearest age. A forecast
    takes from the stand-in what it has learnt by profile: the jump-off and the lack of fit.
    """

    def __init__(self, draws: Draws, grid: PredictionGrid, stand_ins: Ints) -> None:
        self.fit, self.years = draws.fit, draws.years
        self._draws, self._grid, self._stand_ins = draws, grid, stand_ins

    def __len__(self) -> int:
        return len(self._draws)

    def with_draws(self, draws: Draws) -> "OnLongerGrid":
        """Other draws of the same fit, on the same grid."""
        return OnLongerGrid(draws, self._grid, self._stand_ins)

    def rates(self, rows: GridRows) -> Floats:
        return self._draws.rates(self._on_own_grid(rows))

    def wald(self, rows: GridRows) -> Wald:
        assert isinstance(self._draws, PointEstimate)
        return self._draws.wald(self._on_own_grid(rows))

    def linearised(self, rows: GridRows) -> Linearised:
        assert isinstance(self._draws, PointEstimate)
        return self._draws.linearised(self._on_own_grid(rows))

    def delta_method(self, quantity: Linearised, scale: Link = IDENTITY) -> Wald:
        assert isinstance(self._draws, PointEstimate)
        return self._draws.delta_method(quantity, scale)

    def _on_own_grid(self, rows: GridRows) -> GridRows:
        columns = self._grid.profiles.take(rows.profiles).columns | dict(rows.columns)
        return GridRows(self._stand_ins[rows.profiles], rows.years, columns)


def at_every_age(group: Group, where: Where) -> Group:
    """The group with the ages that only other groups have, where the model gives it a rate."""
    draws, grid, own = group
    ages = grid.values(grid.age).to_numpy(float)
    lacking = np.flatnonzero(~np.isin(ages, ages[own]))
    if not len(lacking) or not draws.fit.setup.varies_by_year_alone(grid):
        return group
    defining = _defining_columns(grid, own, where)
    if defining is None:
        return group

    # Take each lacking age and duration from some other group, with this group's own columns.
    axes = [grid.values(name).iloc[lacking] for name in grid.axes]
    borrowed = lacking[first_rows(combine(axes, len(lacking)))]
    nearest = own[np.abs(ages[borrowed, None] - ages[own]).argmin(axis=1)]
    count = len(grid.profiles)
    stand_ins, sources = np.append(np.arange(count), nearest), np.append(np.arange(count), borrowed)
    columns = grid.profiles.take(sources).columns
    columns |= {name: grid.profiles.take(stand_ins).columns[name] for name in defining}
    longer = replace(grid, profiles=ColumnTable(columns, columns[grid.age].index))

    added = count + np.flatnonzero(longer.where(where)[count:])
    if len(added):
        fitted = OnLongerGrid(FittedRates(draws.fit), longer, stand_ins)
        added = added[has_rate(fitted, longer, added, ages[own])]
    if not len(added):
        return group
    profiles = longer.in_order(np.append(own, added))
    return Group(OnLongerGrid(draws, longer, stand_ins), longer, profiles)


def _defining_columns(grid: PredictionGrid, own: Ints, where: Where) -> list[str] | None:
    """The columns that a group has at every age. The others go by age and duration alone.

    None if some column goes by both the age and the group, so that it is unknown at other ages.
    """
    columns, count, axes = grid.profiles.columns, len(grid.profiles), grid.axes
    chosen = [name for name in where or {} if name not in axes]
    keys = list(dict.fromkeys([*chosen, *grid.grouping(np.arange(count))[0]]))
    cells = combine([grid.values(name) for name in axes], count)
    groups = combine([columns[name] for name in keys], count)

    def goes_by(codes: Ints, name: str) -> bool:
        return bool(combine([codes, columns[name]], count).max() == codes.max())

    defining = [x for x in columns if x in chosen or not (x in axes or goes_by(cells, x))]
    is_known = all(goes_by(groups, x) and columns[x].iloc[own].nunique() == 1 for x in defining)
    return defining if is_known else None


def has_rate(fitted: Draws, grid: PredictionGrid, added: Ints, own_ages: Floats) -> Mask:
    """The ``added`` profiles that have a rate in some year.

    Beyond its own ages, a group goes on only as far as every age has a positive rate.
    """
    rates = fitted.rates(GridRows.crossed(added, grid.periods)).reshape(len(added), -1)
    ages = grid.values(grid.age).to_numpy(float)[added]
    without = np.setdiff1d(ages, ages[(rates > 0).any(axis=1)])
    floor = without[without < own_ages.min()].max(initial=-np.inf)
    ceiling = without[without > own_ages.max()].min(initial=np.inf)
    return ~np.isnan(rates).all(axis=1) & (ages > floor) & (ages < ceiling)
