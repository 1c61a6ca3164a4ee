"""The checked rows of a population, and the columns that tell its groups apart."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd

from glmmort._data.age_groups import age_bounds, marked_open_age
from glmmort._data.amounts import (
    DEATH_COUNTS,
    DEATH_TOTAL,
    PERSON_YEARS,
    check_same_weighting,
    is_weighted,
    squared_claims,
)
from glmmort._data.arrow import as_pandas
from glmmort._data.columns import check_present, find_column, numeric_column
from glmmort._data.marks import check_central
from glmmort._data.outliers import check_outliers
from glmmort._data.table import combine
from glmmort._fit.fitted_model import HasFit, fit_of
from glmmort._formula.spec import AMOUNTS
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import listing, name_rows, no_column, show, warn

_ROLES = ("age", "period", "deaths", "exposure")
# A message describes this many rows, and counts the rest.
_ROWS_SHOWN = 3


class ColumnNames(NamedTuple):
    """The names of the four columns."""

    age: Any = "age"
    period: Any = "year"
    deaths: Any = "deaths"
    exposure: Any = "exposure"


@runtime_checkable
class HasFittedRows(HasFit, Protocol):
    """Results, whose fitted rows may stand in for data."""

    def fitted_frame(self) -> pd.DataFrame: ...


@dataclass
class RowKeys:
    """The age and year of each row of a frame. ``year`` is 0 throughout where there is none."""

    frame: pd.DataFrame
    names: ColumnNames
    age: Floats
    age_end: Floats
    year: Floats
    year_end: Floats
    has_year: bool

    @classmethod
    def without_axes(cls, frame: pd.DataFrame, names: ColumnNames) -> Self:
        """The keys of rows that are matched on neither the age nor the year."""
        zero, unknown = np.zeros(len(frame)), np.full(len(frame), np.nan)
        return cls(frame, names, zero, unknown, zero, unknown, has_year=False)

    @cached_property
    def cell(self) -> Ints:
        return combine([self.age, self.year], len(self.age))

    @cached_property
    def open_age(self) -> float | None:
        """The last age, if its group is known to be open."""
        last = self.age.max()
        return float(last) if np.isinf(self.age_end[self.age == last]).any() else None

    @property
    def is_cut_short(self) -> bool:
        """Whether the last group's label closes it, or the frame has lost its open group."""
        last = self.age.max()
        closed = np.isfinite(self.age_end[self.age == last]).any()
        return bool(closed or (marked_open_age(self.frame) or 0) > last)

    def take(self, rows: Ints) -> "RowKeys":
        ages, years = (self.age[rows], self.age_end[rows]), (self.year[rows], self.year_end[rows])
        return RowKeys(self.frame.iloc[rows], self.names, *ages, *years, self.has_year)

    def separating(self, among: Iterable[Any]) -> list[Any]:
        """The label columns that tell rows of one age and year apart, coarsest first.

        A column that adds nothing to those before it, such as the cohort, is not among them.
        """
        codes, found = self.cell, []
        if codes.max() + 1 == len(codes):
            return []
        frame, skipped = self.frame, {*self.names, "graduation"}
        labels = [x for x in among if x not in skipped and self.column(x).dtype.kind != "f"]
        # Text comes before integers, which may be counts, and few levels come before many.
        labels.sort(key=lambda name: (frame[name].dtype.kind in "iu", frame[name].nunique()))
        for name in labels:
            finer = combine([codes, frame[name]], len(codes))
            if finer.max() > codes.max():
                codes = finer
                found.append(name)
        return found

    def column(self, name: Any) -> pd.Series:
        if name not in self.frame.columns:
            raise no_column(name, self.frame.columns, "Name the groups' columns with by=.")
        return find_column(self.frame, name, "by")

    def group_codes(self, by: list[Any]) -> Ints:
        return combine([check_present(self.column(name)) for name in by], len(self.age))

    def describe(self, rows: Ints, by: list[Any], *, age: bool = True, year: bool = True) -> str:
        """Such as "(sex male, year 2003, age 7) and 2 more"."""
        first = rows[:_ROWS_SHOWN]
        parts: list[tuple[Any, Any]] = [(name, self.frame[name].iloc[first]) for name in by]
        if year and self.has_year:
            parts.append((self.names.period, self.year[first]))
        if age:
            parts.append((self.names.age, self.age[first]))
        if not parts:
            return "the data"
        texts = zip(*([f"{name} {show(x)}" for x in values] for name, values in parts), strict=True)
        shown = [f"({', '.join(text)})" for text in texts]
        only_counted = [""] * (len(rows) - len(shown))
        return listing(shown + only_counted, _ROWS_SHOWN)


@dataclass
class Experience:
    """A population's rows. One that lacks deaths or exposure counts as 0 of both.

    ``weighted`` says that both are weighted by amounts.
    """

    keys: RowKeys
    deaths: Floats
    exposure: Floats
    given_deaths: Floats
    given_exposure: Floats
    weighted: bool

    def take(self, rows: Ints) -> "Experience":
        used = self.deaths[rows], self.exposure[rows]
        given = self.given_deaths[rows], self.given_exposure[rows]
        return Experience(self.keys.take(rows), *used, *given, self.weighted)

    def in_claims(self) -> tuple["Experience", float]:
        """The rows in units in which the deaths have Poisson variance overall, and that unit."""
        if not self.weighted:
            return self, 1.0
        squares = squared_claims(self.deaths, self.exposure, self.keys.frame)[0].sum()
        unit = float(squares / self.deaths.sum()) if squares > 0 else 1.0
        effect = (
            "They are taken as overdispersed counts with one scale for all ages, so the smoothing "
            "and any intervals are approximate"
            if squares > 0
            else "They are taken as counts, so they are smoothed too little and any intervals are "
            "far too narrow"
        )
        warn(
            f"The deaths are weighted by amounts. {effect}. To graduate the counts, pass the "
            f"cells of tabulate with deaths={DEATH_COUNTS!r} and exposure={PERSON_YEARS!r}.",
            "amounts-as-counts",
        )
        return replace(self, deaths=self.deaths / unit, exposure=self.exposure / unit), unit


def read_keys(frame: pd.DataFrame, names: ColumnNames) -> RowKeys:
    if len(frame) == 0:
        raise ValueError("The data has no rows.")
    for role, name in zip(_ROLES, names, strict=True):
        if np.ndim(name):
            raise TypeError(f"{role}= must be the name of a column; add it to the frame first.")
    age, age_end = _scale(frame, names.age, "age")
    # The default column of years may be absent, but one that the user names must be there.
    has_year = names.period is not None and (names.period != "year" or "year" in frame.columns)
    if has_year:
        year, year_end = _scale(frame, names.period, "period")
    else:
        year, year_end = np.zeros(len(frame)), np.full(len(frame), np.nan)
    return RowKeys(frame, names, age, age_end, year, year_end, has_year)


def read_rows(data: Any, names: ColumnNames) -> Experience:
    """The rows of a frame, or the fitted rows of a result."""
    frame = _as_frame(as_pandas(data))
    keys = read_keys(frame, names)
    check_outliers(keys.age, "age", names.age, frame.index)
    check_outliers(keys.year, "year", names.period, frame.index)
    given = [find_column(frame, getattr(names, role), role) for role in ("deaths", "exposure")]
    deaths, exposure = map(numeric_column, given)
    weighted = is_weighted(given[0], names.deaths, frame)
    check_same_weighting(weighted, given[1], frame)
    check_central(frame, names.exposure)
    used = (exposure > 0) & ~np.isnan(deaths)
    unused = ~used & ((deaths > 0) | (exposure > 0))
    if unused.any():
        warn(
            f"There are deaths without exposure, or exposure with missing deaths, in "
            f"{name_rows(frame.index[unused])}. Those counts are left out.",
            "deaths-without-exposure",
        )
    if not used.any():
        raise ValueError(f"No row has both {names.deaths!r} and a positive {names.exposure!r}.")
    return Experience(
        keys, np.where(used, deaths, 0), np.where(used, exposure, 0), deaths, exposure, weighted
    )


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if not isinstance(data, HasFittedRows):
        raise TypeError(f"data must be a DataFrame or a fitted result, not {type(data).__name__}.")
    fit = fit_of(data)
    if fit.family.name == "binomial":
        raise ValueError(
            "A binomial fit's rates are probabilities, and this needs central rates. Pass its "
            "life_table() as the reference, or fit with the Poisson family."
        )
    frame = data.fitted_frame()
    if AMOUNTS in fit.setup.spec.flags:
        frame.attrs[DEATH_TOTAL] = 0.0  # The counts are not among a model's columns.
    return frame


def _scale(frame: pd.DataFrame, name: Any, role: str) -> tuple[Floats, Floats]:
    column = find_column(frame, name, role)
    lower, upper = age_bounds(column, name, marked_open_age(frame) if role == "age" else None)
    check_present(column, np.isnan(lower))
    return lower, upper
