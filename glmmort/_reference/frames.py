"""A frame or a Series as a reference. Tables and pooled fits are matched as frames too."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_basis import AGE_BASIS, POPULATION_BASIS
from glmmort._data.age_groups import AgeGroups
from glmmort._data.columns import find_column, numeric_column
from glmmort._data.labels import check_spelling
from glmmort._data.table import combine
from glmmort._engine.families import Family
from glmmort._formula.reference import TableReference
from glmmort._lifetables.intervals import probability
from glmmort._reference.bands import check_ends, check_pooled, check_widths, holding_bands
from glmmort._reference.experience import ColumnNames, RowKeys, read_keys
from glmmort._reference.open_group import check_last_group, pooled_keys, pooled_rates
from glmmort._reference.source import Columns, MatchRequest, OffsetSource
from glmmort._utils.arrays import Floats, Ints, divide
from glmmort._utils.messages import name_rows, no_column

# A printed rate is rounded, so it may differ from deaths over exposure by this share of itself
# and by one unit in the fifth decimal place. More than that, and the columns mean different things.
_ROUNDING_SHARE = 0.01
_ROUNDING_UNIT = 1e-5
# The variance of a log rate is 1 / deaths. A cell with none counts as this many, to keep it finite.
_FEWEST_DEATHS = 0.5


@dataclass(frozen=True)
class TableMatch:
    """The rows of a reference, and the place among them of each row of the data.

    Attributes
    ----------
    keys
        The columns that are matched, by the data's names. Ages and years are lower bounds.
    table_rates
        The central rate in each row of the reference.
    axes, longest, bands
        As for `TableReference`.
    deaths
        The counts behind the rates, if the rates are observed ones.
    """

    keys: dict[Any, Any]
    table_rates: Floats
    places: Ints
    axes: list[Any]
    bands: dict[Any, AgeGroups]
    longest: tuple[str, float] | None = None
    deaths: pd.Series | None = None

    def rates(self) -> Floats:
        return self.table_rates[self.places]

    def as_offset(self, family: Family) -> TableReference:
        rates = self.table_rates
        with np.errstate(divide="ignore", invalid="ignore"):
            if family.name == "binomial":
                rates = probability(rates, 0.5, 1.0)
            offsets = family.link(rates)
        return self._keyed(np.where(np.isfinite(offsets), offsets, np.nan))

    def log_variances(self) -> Floats:
        return self._cell_variances()[self.places]

    def mean_log_variance(self, shares: Floats) -> float:
        """The reference's cells are independent, but the rows that share one share its error."""
        by_cell = np.bincount(self.places, shares, len(self.table_rates))
        return float(by_cell**2 @ self._cell_variances())

    def is_extrapolated(self) -> bool:
        return False

    def _cell_variances(self) -> Floats:
        if self.deaths is None:
            return np.zeros(len(self.table_rates))
        deaths = pd.to_numeric(self.deaths, errors="coerce").to_numpy(float)
        cells = combine(list(self.keys.values()), len(deaths))  # An open group pools several rows.
        pooled_deaths = np.bincount(cells, np.nan_to_num(deaths))[cells]
        return np.where(np.isnan(deaths), 0, 1 / pooled_deaths.clip(_FEWEST_DEATHS))

    def _keyed(self, values: Floats) -> TableReference:
        """One value for each row of the reference, to be looked up by the keys of any rows."""
        keys = {name: pd.Series(column).infer_objects() for name, column in self.keys.items()}
        return TableReference(keys, values, self.axes, self.longest, self.bands)


@dataclass(frozen=True)
class FrameSource(OffsetSource):
    """A frame with ``rate``, or with deaths and exposure."""

    frame: pd.DataFrame

    @property
    def age_basis(self) -> str | None:
        is_population = "exposure" in self.frame and "duration" not in self.frame
        return self.frame.attrs.get(AGE_BASIS, POPULATION_BASIS if is_population else None)

    @property
    def sex(self) -> Any:
        if "sex" in self.frame and self.frame["sex"].nunique() == 1:
            return self.frame["sex"].iloc[0]
        return None

    def columns(self, available: Columns, roles: dict[str, str]) -> list[str]:
        """The age, the year, the labels that tell the reference's rows apart, and the sex."""
        age, period = roles.get("age", "age"), roles.get("period")
        wanted = [age]
        if period and (period in self.frame.columns or "year" in self.frame.columns):
            wanted.append(period)
        not_labels = ("deaths", "exposure", "rate", roles.get("exposure"), *wanted)
        shared = [x for x in self.frame.columns if x in available and x not in not_labels]
        try:
            theirs = read_keys(self.frame, _names_in(self.frame, ColumnNames(age, period)))
            wanted += theirs.separating(shared)
        except ValueError as error:
            raise ValueError(f"In the reference: {error}") from None
        if "sex" in shared and "sex" not in wanted:
            wanted.append("sex")
        return wanted

    def match(self, request: MatchRequest) -> TableMatch:
        match = match_frame(request, self.frame)
        if "deaths" in self.frame and "graduation" not in self.frame:
            return replace(match, deaths=self.frame["deaths"])
        return match


@dataclass(frozen=True)
class SeriesSource(OffsetSource):
    """Central rates by age."""

    series: pd.Series

    @property
    def age_basis(self) -> str | None:
        return self.series.attrs.get(AGE_BASIS)

    def match(self, request: MatchRequest) -> TableMatch:
        by_age = self.series.rename_axis(request.rows.keys.names.age)
        return match_frame(request, by_age.rename("rate").reset_index())


def match_frame(request: MatchRequest, frame: pd.DataFrame) -> TableMatch:
    """Match a frame on the age, and on the year and the groups where it has them."""
    ours = request.rows.keys
    names = _names_in(frame, ours.names)
    try:
        given = read_keys(frame, names)
        rates = _rates(frame, names)
    except ValueError as error:
        raise ValueError(f"In the reference: {error}") from None
    pooled = pooled_keys(ours, given)
    check_widths(ours, pooled)

    labels = _matched_labels(ours, given, request.groups)
    by_year = ours.has_year and given.has_year
    bands = holding_bands(ours, pooled, by_year)
    places = _places(ours, given, bands, labels)

    check_ends(ours, pooled, places)
    check_pooled(ours, frame)
    check_last_group(request.rows, given)

    columns = _key_columns(pooled, by_year, labels)
    if pooled is not given:
        rates = pooled_rates(given, rates, combine(columns, len(frame)))
    axes = list(bands)
    return TableMatch(dict(zip(axes + labels, columns, strict=True)), rates, places, axes, bands)


def _names_in(frame: pd.DataFrame, ours: ColumnNames) -> ColumnNames:
    """The reference's names for its columns: the data's if it has those, or else the usual."""
    pairs = zip(ours, ColumnNames(), strict=True)
    return ColumnNames(*(name if name in frame.columns else usual for name, usual in pairs))


def _rates(frame: pd.DataFrame, names: ColumnNames) -> Floats:
    """Deaths over exposure, or the column ``rate``. A frame that has all three must agree."""
    stated = numeric_column(find_column(frame, "rate", "rate")) if "rate" in frame.columns else None
    absent = [name for name in (names.deaths, names.exposure) if name not in frame.columns]
    if absent:
        if stated is None:
            raise no_column(absent[0], frame.columns, "Give deaths and exposure, or a 'rate'.")
        return stated
    deaths = numeric_column(find_column(frame, names.deaths, "deaths"))
    rates = divide(deaths, numeric_column(find_column(frame, names.exposure, "exposure")))
    if stated is None:
        return rates
    differs = np.abs(stated - rates) > _ROUNDING_SHARE * rates + _ROUNDING_UNIT
    if differs.any():
        raise ValueError(
            f"'rate' is not deaths over exposure in {name_rows(frame.index[differs])}. Drop the "
            "columns that are not to be used."
        )
    return np.where(np.isnan(rates), stated, rates)


def _matched_labels(ours: RowKeys, theirs: RowKeys, groups: list[Any]) -> list[Any]:
    """The shared columns that tell the reference's rows apart, and the data's shared ``groups``."""
    shared = [name for name in ours.frame.columns if name in theirs.frame.columns]
    labels = theirs.separating(shared)
    for name in groups:
        if name not in shared:
            continue
        our_values, their_values = ours.frame[name], theirs.frame[name]
        both = [*our_values.unique(), *their_values.unique()]
        check_spelling(pd.Series(both, dtype=object), name)
        if name in labels:
            continue
        # A constant label that the data lacks is the name of the reference, not a group.
        if their_values.nunique() > 1 or our_values.isin(their_values.iloc[:1]).any():
            labels.append(name)
    return labels


def _key_columns(keys: RowKeys, by_year: bool, labels: list[Any]) -> list[Any]:
    axes = [keys.age, keys.year] if by_year else [keys.age]
    return axes + [keys.frame[name].to_numpy(dtype=object) for name in labels]


def _places(ours: RowKeys, theirs: RowKeys, bands: dict[Any, AgeGroups], labels: list[Any]) -> Ints:
    """For each row of the data, the one row of the reference whose ``bands`` hold it."""
    count, by_year = len(theirs.age), len(bands) > 1
    wanted = _key_columns(ours, by_year, labels)
    for place, groups in enumerate(bands.values()):
        wanted[place] = groups.start_of(wanted[place])
    pairs = zip(_key_columns(theirs, by_year, labels), wanted, strict=True)
    # Codes go by first appearance, so a reference with no repeated keys gets 0, 1, 2, ...
    codes = combine((np.concatenate(pair) for pair in pairs), count + len(ours.age))
    their_codes, places = codes[:count], codes[count:]
    if their_codes.max() + 1 < count:
        repeated = np.flatnonzero(np.bincount(their_codes)[their_codes] > 1)
        raise ValueError(
            f"The reference has several rows for {theirs.describe(repeated[:1], labels)}, and no "
            "column of the data tells them apart. Choose one group, or pool with gm.aggregate."
        )
    lacking = np.flatnonzero(places >= count)
    if len(lacking):
        raise ValueError(
            f"The reference has no row for {ours.describe(lacking, labels)}. Restrict the data "
            "to what it covers. To use one year or group of it for all, drop that column from it."
        )
    return places
