"""The rows for which a model gives rates in each year: its ages, durations and covariate values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import bounds, parse_label, tidy
from glmmort._data.table import ColumnTable, combine, first_rows
from glmmort._formula.evaluator import FactorEvaluator, is_axis
from glmmort._formula.gaps import absent_ages, absent_durations, is_evenly_spaced, share_their_ends
from glmmort._formula.variables import plain
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import listing, show

# A number that defines groups of lives has each of its values in many years. It is taken to change
# with time if its distinct values are over this share of the distinct pairs of value and year.
_FLEETING_SHARE = 2 / 3


@dataclass(eq=False)
class PredictionGrid:
    """The ``profiles``: the distinct combinations of the columns that do not change with time.

    Attributes
    ----------
    varying
        The other columns that the model reads, whose future the user must supply.
    periods
        The fitted years, if the model reads the period.
    age, duration, period
        The names of these columns, or "" where the model does not read one.
    """

    profiles: ColumnTable
    varying: list[str]
    periods: Floats
    age: str
    duration: str
    period: str

    def values(self, name: str) -> pd.Series:
        """A column of the profiles, with ages and durations as their lower bounds."""
        column = self.profiles.columns[name]
        if name in (self.age, self.duration):
            return pd.Series(tidy(bounds(column, name)[0]))
        return column

    def labels(self, name: str, starts: Floats) -> pd.Series:
        """Lower bounds as the profiles' labels for them, which a term such as C(age) needs."""
        numbers, column = pd.Series(tidy(starts)), self.profiles.columns.get(name)
        if column is None or column.dtype.kind in "iuf":
            return numbers
        by_start = dict(zip(bounds(column, name)[0], column, strict=True))
        return numbers.map(lambda start: by_start.get(start, start))

    @property
    def index(self) -> pd.Index:
        """A label for each profile."""
        names = list(self.profiles.columns)
        if len(names) > 1:
            return pd.MultiIndex.from_arrays([self.values(name) for name in names], names=names)
        return pd.Index(self.values(names[0]), name=names[0]) if names else pd.Index(["all"])

    def by_duration(self) -> "PredictionGrid":
        """The grid, with a covariate named "duration" as its duration if it has no other."""
        named = not self.duration and "duration" in self.profiles.columns
        return replace(self, duration="duration") if named else self

    def with_durations(self, later: Floats) -> "PredictionGrid":
        """The grid, in which each age and group also has some later durations."""
        frame = self.profiles.frame()
        others = [name for name in frame if name != self.duration]
        added = pd.DataFrame({self.duration: tidy(later)})
        if others:
            added = frame[others].drop_duplicates().merge(added, how="cross")
        frame = pd.concat([frame, added], ignore_index=True)
        order = np.argsort(combine([frame[name] for name in others], len(frame)), kind="stable")
        table = ColumnTable(dict(frame.items()), frame.index).take(order)
        return replace(self, profiles=ColumnTable(table.columns, frame.index))

    @property
    def axes(self) -> list[str]:
        """The names of the age and of the duration, if the model reads them."""
        return [name for name in (self.age, self.duration) if name]

    @property
    def axes_with_gaps(self) -> list[str]:
        """Those of the `axes` that have `absent_values`, or a number named "duration" that has."""
        named = self.profiles.columns.get("duration")
        is_number = named is not None and named.dtype.kind in "iuf"
        axes = self.by_duration().axes if is_number else self.axes
        return [axis for axis in axes if len(self.absent_values(axis))]

    def absent_values(self, axis: str) -> Floats:
        """The ages, or the durations, that lie between those of the profiles."""
        lower, upper = bounds(self.profiles.columns[axis], axis)
        if is_evenly_spaced(np.unique(lower)):
            return np.zeros(0)
        return absent_ages(lower, upper) if axis == self.age else absent_durations(lower, upper)

    def absent_profiles(self, axis: str) -> ColumnTable:
        """The `absent_values`, each with the other columns that occur on both sides of it."""
        column, absent = self.profiles.columns[axis], self.absent_values(axis)
        lower = bounds(column, axis)[0]
        others = [x for name, x in self.profiles.columns.items() if name != axis]
        lines = combine(others, len(lower))
        spans = pd.Series(lower).groupby(lines).agg(["min", "max"]).to_numpy()
        line, place = np.nonzero((spans[:, :1] < absent) & (absent < spans[:, 1:]))
        table = self.profiles.take(first_rows(lines)[line])
        table.index = pd.RangeIndex(len(line))
        starts = np.union1d(lower, absent)
        ends = starts[np.searchsorted(starts, absent) + 1]
        table.columns[axis] = pd.Series(_group_labels(column, absent, ends)[place])
        return table

    def differs_only_in_gaps(self, shorter: "PredictionGrid") -> bool:
        """Whether the grid is a ``shorter`` one, apart from some of that one's `absent_values`."""
        in_gap = np.zeros(len(self.profiles), dtype=bool)
        for axis in shorter.axes_with_gaps:
            in_gap |= np.isin(self.values(axis), shorter.absent_values(axis))
        return self.index[~in_gap].equals(shorter.index)

    def with_profiles(self, added: ColumnTable) -> "PredictionGrid":
        """The grid with more profiles, which take their places within their groups."""
        frame = pd.concat([self.profiles.frame(), added.frame()], ignore_index=True)
        longer = replace(self, profiles=ColumnTable(dict(frame.items()), frame.index))
        order = np.argsort(combine(map(longer.values, frame), len(frame), sort=True))
        return replace(self, profiles=ColumnTable(longer.profiles.take(order).columns, frame.index))

    def in_order(self, profiles: Ints) -> Ints:
        """Some profiles by age, and within an age by duration."""
        axes = [self.values(name).iloc[profiles] for name in reversed(self.axes)]
        return profiles[np.lexsort(axes)]

    def grouping(self, profiles: Ints) -> tuple[list[str], list[str]]:
        """Among some profiles, the columns that define groups, and those that follow duration.

        A column defines groups if it varies at one age and duration within the groups so far.
        """
        axes = (self.age, self.duration)
        columns = {name: x.iloc[profiles] for name, x in self.profiles.columns.items()}
        others = [name for name, x in columns.items() if name not in axes and x.nunique() > 1]
        if not others:
            return [], []
        ages = [self.values(self.age).iloc[profiles]] if self.age else []
        durations = [self.values(self.duration).iloc[profiles]] if self.duration else []
        groups: list[str] = []

        def splits(name: str, keys: list[pd.Series]) -> bool:
            """Whether a column varies among profiles that share the keys and the groups."""
            before = combine([*keys, *(columns[x] for x in groups)], len(profiles))
            return bool(combine([before, columns[name]], len(profiles)).max() > before.max())

        # Labels are tried before numbers, which often only follow from them.
        for name in sorted(others, key=lambda name: columns[name].dtype.kind == "f"):
            if splits(name, ages + durations):
                groups.append(name)
        return groups, [name for name in others if splits(name, ages)]

    def rows(
        self, profiles: Ints, years: Floats, varying: pd.DataFrame | None = None
    ) -> ColumnTable:
        """A row for each pair of a profile and a year, with any ``varying`` columns joined on."""
        table = self.profiles.take(profiles)
        table.index = pd.RangeIndex(len(profiles))
        if self.period:
            table.columns[self.period] = pd.Series(tidy(years))
        if varying is not None:
            keys = [name for name in varying if name not in self.varying]
            joined = table.frame().merge(varying, how="left", on=keys)
            if len(joined) > len(table):
                raise ValueError(
                    f"{listing(self.varying)} varies within an age and year. Use predict()."
                )
            table.columns |= {name: joined[name] for name in self.varying}
        return table

    def years(self, table: ColumnTable) -> Floats:
        """The year of each row of a table, as a number."""
        return bounds(table.columns[self.period], self.period)[0]

    def match(self, table: ColumnTable) -> Ints:
        """The profile of each row of a table, or -1."""
        if not self.profiles.columns:
            return np.zeros(len(table), dtype=np.intp)
        if all(x.equals(table.columns[name]) for name, x in self.profiles.columns.items()):
            return np.arange(len(table))
        own = pd.MultiIndex.from_frame(self.profiles.frame())
        return own.get_indexer(pd.MultiIndex.from_frame(table.frame()[list(self.profiles.columns)]))

    def where(self, constraints: Mapping[str, Any] | None) -> Mask:
        """The profiles with these values."""
        chosen = np.ones(len(self.profiles), dtype=bool)
        for name, wanted in (constraints or {}).items():
            if name not in self.profiles.columns:
                raise ValueError(
                    f"where names {name!r}, but the model's rates go by "
                    f"{listing(self.profiles.columns, 12)}."
                )
            codes, found = pd.factorize(self.values(name))
            if name in (self.age, self.duration):
                wanted = (parse_label(wanted) or [wanted])[0]
            chosen &= np.array([plain(level) == plain(wanted) for level in found])[codes]
            if not chosen.any():
                raise ValueError(
                    f"No fitted rows have {name} = {wanted!r}; it takes {listing(found, 12)}."
                )
        return chosen


def _group_labels(column: pd.Series, starts: Floats, ends: Floats) -> pd.Index:
    """Labels for some groups, of the kind that a column has: numbers, intervals or text."""
    first = column.iloc[0]
    if isinstance(first, pd.Interval):
        last = ends - 1 if first.closed == "both" else ends
        return pd.IntervalIndex.from_arrays(tidy(starts), tidy(last), first.closed)
    if column.dtype.kind in "iuf":
        return pd.Index(tidy(starts))
    last = ends if share_their_ends(*bounds(column, "age")) else ends - 1
    return pd.Index([f"{show(x)}-{show(end)}" for x, end in zip(starts, last, strict=True)])


def prediction_grid(
    evaluator: FactorEvaluator, inputs: list[str], roles: dict[str, str]
) -> PredictionGrid:
    """The grid of the fitted rows, of which the model reads the columns ``inputs``."""

    def axis_name(role: str) -> str:
        name = roles.get(role, "")
        return name if name in inputs and is_axis(evaluator, name) else ""

    age, duration, period = axis_name("age"), axis_name("duration"), axis_name("period")
    table = evaluator.table
    axes = [name for name in (age, duration) if name]
    read = [*inputs, roles["offset"]] if "offset" in roles else inputs
    covariates = [name for name in dict.fromkeys(read) if name not in (age, duration, period)]
    codes = {name: pd.factorize(table.columns[name], sort=True)[0] for name in covariates}
    codes |= {name: evaluator.axis(name).codes for name in (*axes, period) if name}
    varying = _varying(codes, table.columns, covariates, axes, period) if period else []

    static = [name for name in covariates if name not in varying] + axes
    row_profiles = combine([codes[name] for name in static], len(table), sort=True)
    examples = first_rows(row_profiles)
    profiles = ColumnTable({x: table.columns[x] for x in static}, table.index).take(examples)
    profiles.index = pd.RangeIndex(len(examples))
    periods = np.array(evaluator.axis(period).levels if period else [], dtype=float)
    return PredictionGrid(profiles, varying, periods, age, duration, period)


def _varying(
    codes: dict[str, Ints],
    columns: dict[str, pd.Series],
    covariates: list[str],
    axes: list[str],
    period: str,
) -> list[str]:
    """The covariates that change with time, as against those that define groups of lives."""

    def count(*names: str) -> int:
        """The number of distinct combinations of some columns."""
        return int(combine([codes[name] for name in names], len(codes[period])).max()) + 1

    def follows_time(name: str, keys: list[str]) -> bool:
        """Whether the keys and the year settle a column, though the keys alone do not."""
        is_settled = count(*keys, period, name) == count(*keys, period)
        return is_settled and count(*keys, name) > count(*keys)

    def is_fleeting(name: str, keys: list[str]) -> bool:
        return count(*keys, name) > count(*keys, name, period) * _FLEETING_SHARE

    # First those with one value a year, and then those with one a year for each age and group.
    varying = [name for name in covariates if follows_time(name, [])]
    rest = [name for name in covariates if name not in varying]
    labels = [name for name in rest if columns[name].dtype.kind != "f"]
    for name in rest:
        keys = axes + [label for label in labels if label != name]
        if follows_time(name, keys) or (name not in labels and is_fleeting(name, keys)):
            varying.append(name)
    return varying
