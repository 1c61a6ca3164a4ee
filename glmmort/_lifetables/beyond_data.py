"""A group's ages and policy years after the data's last, as far as its reference has rates.

The fit says nothing of the ratio there, so the ratio is held at the edge of the data:

    rate(x, s) = reference(x, s) * ratio(min(x, last age), min(s, last policy year)).

Against a reference in wider bands, the ratio rises within each band only because the reference's
rate does not. It is then held at the middle of the last band that the data fills.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._data.labels import bounds, tidy
from glmmort._data.table import ColumnTable
from glmmort._fit.grid_rows import GridRows
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.reference import reference_name
from glmmort._lifetables.group_ages import Group, OnLongerGrid, has_rate
from glmmort._lifetables.model_rows import Where
from glmmort._uncertainty.draws import Draws, FittedRates
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import show


class HeldAtEdge(OnLongerGrid):
    """Draws whose reference reads the longer grid, while the terms stay within the ``shorter``.

    ``last_age`` is the group's last in the data, and ``last_duration`` the data's last, or NaN.
    """

    def __init__(self, draws: Draws, grid: PredictionGrid, stand_ins: Ints, shorter: Group) -> None:
        super().__init__(draws, grid, stand_ins)
        self._shorter = shorter.grid
        self.last_age = float(shorter.grid.values(grid.age).iloc[shorter.profiles].max())
        self.last_duration = shorter.grid.values(grid.duration).max() if grid.duration else np.nan

    @property
    def held_age(self) -> float:
        """The age whose ratio holds at the oldest."""
        oldest = self._grid.values(self._grid.age).argmax()
        return float(self._shorter.values(self._grid.age).iloc[self._stand_ins[oldest]])

    @property
    def has_later_durations(self) -> bool:
        name = self._grid.duration
        return bool(name and self._grid.values(name).max() > self.last_duration)

    def _on_own_grid(self, rows: GridRows) -> GridRows:
        columns = {name: self._column(rows, name) for name in self._grid.axes}
        held = {reference_name(name): _numbers(x, name) for name, x in columns.items()}
        duration = self._grid.duration
        if duration in rows.columns:
            durations = np.minimum(bounds(columns[duration], duration)[0], self.last_duration)
            held[duration] = self._shorter.labels(duration, durations)
        return GridRows(self._stand_ins[rows.profiles], rows.years, held)

    def _column(self, rows: GridRows, name: str) -> pd.Series:
        if name in rows.columns:
            return rows.columns[name]
        return self._grid.profiles.columns[name].iloc[rows.profiles].reset_index(drop=True)


def following_reference(group: Group, where: Where, oldest: float = np.inf) -> Group:
    """The group with its reference's later durations, and its later ages that end by ``oldest``."""
    draws, grid, own = group
    setup = draws.fit.setup
    if setup.reference is None or grid.age in (where or {}):
        return group
    ages = grid.values(grid.age).to_numpy(float)
    durations = np.zeros(0) if grid.duration in (where or {}) else setup.later_durations(grid)
    their_ages = setup.reference_ages
    later_ages = pd.Series([]) if their_ages is None else _later_ages(their_ages, group, oldest)
    if not len(durations) and not len(later_ages):
        return group

    # 1. Each profile of the data's last duration stands in for the later durations.
    longer, stand_ins, profiles = grid, np.arange(len(ages)), own
    if len(durations):
        own_durations = grid.values(grid.duration).to_numpy(float)
        edge = own[own_durations[own] == own_durations.max()]
        longer = _with_copies(longer, edge, grid.duration, pd.Series(tidy(durations)))
        stand_ins = np.append(stand_ins, np.repeat(edge, len(durations)))
        profiles = np.append(own, np.arange(len(ages), len(stand_ins)))

    # 2. The profiles of the last age stand in for the later ages, as far as those have rates.
    if their_ages is not None and len(later_ages):
        held_age = _held_age(their_ages, np.unique(ages[own]))
        edge, count = profiles[ages[stand_ins[profiles]] == held_age], len(stand_ins)
        longer = _with_copies(longer, edge, grid.age, later_ages)
        stand_ins = np.append(stand_ins, np.repeat(stand_ins[edge], len(later_ages)))
        fitted = FittedRates(draws.fit)
        on_own_grid = draws.with_draws(fitted) if isinstance(draws, OnLongerGrid) else fitted
        trial = HeldAtEdge(on_own_grid, longer, stand_ins, group)
        added = np.arange(count, len(stand_ins))
        profiles = np.append(profiles, added[has_rate(trial, longer, added, ages[own])])
    return Group(HeldAtEdge(draws, longer, stand_ins, group), longer, longer.in_order(profiles))


def last_data_age(draws: Draws) -> float:
    """The age after which a group's rates follow its reference."""
    return draws.last_age if isinstance(draws, HeldAtEdge) else np.inf


def edge_note(draws: Draws, labels: list[object]) -> str | None:
    """What the display says of a table with these ages, if it goes beyond the data."""
    if not isinstance(draws, HeldAtEdge):
        return None
    edges = []
    if bounds(labels, "age")[0].max() > draws.last_age:
        edges.append(f"age {show(draws.last_age)}")
    if draws.has_later_durations:
        edges.append(f"duration {show(draws.last_duration)}")
    if not edges:
        return None
    is_at_edge = draws.held_age >= draws.last_age
    place = "there" if is_at_edge else f"of age {show(draws.held_age)}, the middle of a band"
    return f"After the data's {' and '.join(edges)} it follows the reference, at the ratio {place}."


def _held_age(theirs: AgeGroups, ages: Floats) -> float:
    """Of a group's ages, in order, the one whose ratio holds at all later ones."""
    ours = AgeGroups.infer(ages, np.full(len(ages), np.nan))
    filled = theirs.lower[(theirs.upper <= ours.upper[-1]) & (theirs.lower >= ages[0])]
    in_band = ages[theirs.start_of(ages) == filled.max(initial=-np.inf)]
    return float(in_band[(len(in_band) - 1) // 2] if len(in_band) > 1 else ages[-1])


def _later_ages(theirs: AgeGroups, group: Group, oldest: float) -> pd.Series:
    """Labels for the ages after a group's last: single ages, or else the reference's own groups."""
    draws, grid, own = group
    lower, upper = bounds(grid.profiles.columns[grid.age].iloc[own], grid.age)
    ours = AgeGroups.infer(lower, upper)
    is_open = ours.is_open or ours.lower[-1] == draws.fit.setup.spec.open_age
    if is_open or (ours.lower % 1).any():
        return pd.Series([])
    first = ours.upper[-1]
    if first >= theirs.upper[-1]:
        return pd.Series([])
    starts = np.union1d([first], theirs.lower[theirs.lower > first])
    if ours.width[-1] == 1:
        last = starts[-1] if theirs.is_open else theirs.upper[-1] - 1
        starts = np.arange(first, last + 1)
    ends = np.append(starts[1:], theirs.upper[-1])
    labels = [_label(x, y) for x, y in zip(starts, ends, strict=True)]
    reached = np.where(np.isinf(ends), starts, ends - 1) <= oldest
    return pd.Series(labels)[reached].reset_index(drop=True)


def _label(start: float, end: float) -> object:
    return int(start) if end == start + 1 else pd.Interval(start, end, closed="left")


def _with_copies(
    grid: PredictionGrid, profiles: Ints, name: str, values: pd.Series
) -> PredictionGrid:
    """The grid, and after its own a copy of each of some profiles for each value of one column."""
    count = len(grid.profiles)
    table = grid.profiles.take(np.append(np.arange(count), np.repeat(profiles, len(values))))
    copies = values.iloc[np.tile(np.arange(len(values)), len(profiles))]
    table.columns[name] = pd.concat([grid.profiles.columns[name], copies], ignore_index=True)
    return replace(grid, profiles=ColumnTable(table.columns, pd.RangeIndex(len(table))))


def _numbers(column: pd.Series, name: str) -> pd.Series:
    return pd.Series(tidy(bounds(column, name)[0]))
