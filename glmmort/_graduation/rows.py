"""The checked rows of a population, and the columns that tell its groups apart."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._rows.labels import bounds
from glmmort._rows.records import column_of
from glmmort._rows.regroup import checked_counts
from glmmort._support.arrays import Floats, Ints, Mask
from glmmort._support.codes import combine
from glmmort._support.messages import listing, name_rows, no_column, show, warn


class Names(NamedTuple):
    """The names of the four columns."""

    age: Any = "age"
    period: Any = "year"
    deaths: Any = "deaths"
    exposure: Any = "exposure"


def first_rows(codes: Ints) -> Ints:
    return np.unique(codes, return_index=True)[1]


def sums(codes: Ints, values: Floats) -> Floats:
    return np.bincount(codes, values).astype(float, copy=False)


def divide(top: Floats, bottom: Floats) -> Floats:
    """A ratio that is NaN where the denominator is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def usual_step(levels: Floats) -> float:
    """The commonest distance between sorted levels."""
    steps, counts = np.unique(np.round(np.diff(levels), 9), return_counts=True)
    return float(steps[counts.argmax()]) if len(steps) else 1.0


@dataclass
class Keys:
    """The age and year of each row of a frame. ``year`` is 0 throughout where there is none."""

    frame: pd.DataFrame
    names: Names
    age: Floats
    age_end: Floats
    year: Floats
    year_end: Floats
    has_year: bool

    @cached_property
    def cell(self) -> Ints:
        return combine([self.age, self.year], len(self.age))

    def separating(self, among: Iterable[Any]) -> list[Any]:
        """The label columns that tell rows of one age and year apart, coarsest first.

        A column that adds nothing to those before it, such as the cohort, is not among them.
        """
        codes, found = self.cell, []
        if codes.max() + 1 == len(codes):
            return []
        frame, skipped = self.frame, {*self.names, "graduation"}
        labels = [x for x in among if x not in skipped and self.column(x).dtype.kind != "f"]
        for name in sorted(labels, key=lambda x: (frame[x].dtype.kind in "iu", frame[x].nunique())):
            finer = combine([codes, frame[name]], len(codes))
            if finer.max() > codes.max():
                codes = finer
                found.append(name)
        return found

    def column(self, name: Any) -> pd.Series:
        if name not in self.frame.columns:
            raise no_column(name, self.frame.columns, "Name the groups' columns with by=.")
        return column_of(self.frame, name, "by")

    def group_codes(self, by: list[Any]) -> Ints:
        columns = [self.column(name) for name in by]
        for column in columns:
            _check_present(column.isna().to_numpy(), column)
        return combine(columns, len(self.age))

    def describe(self, rows: Ints, by: list[Any], *, age: bool = True, year: bool = True) -> str:
        """Such as "(sex male, year 2003, age 7) and 2 more"."""
        parts = [(name, self.frame[name].iloc[rows[:3]]) for name in by]
        parts += [(self.names.period, self.year[rows[:3]])] * (year and self.has_year)
        parts += [(self.names.age, self.age[rows[:3]])] * age
        if not parts:
            return "the data"
        texts = zip(*([f"{name} {show(x)}" for x in values] for name, values in parts), strict=True)
        shown = [f"({', '.join(text)})" for text in texts]
        return listing(shown + [""] * (len(rows) - len(shown)), 3)


@dataclass
class Rows:
    """A population's rows. One that lacks deaths or exposure counts as 0 of both."""

    keys: Keys
    deaths: Floats
    exposure: Floats
    given_deaths: Floats
    given_exposure: Floats


def read_keys(frame: pd.DataFrame, names: Names) -> Keys:
    if len(frame) == 0:
        raise ValueError("The data has no rows.")
    has_year = names.period is not None and (names.period != "year" or "year" in frame.columns)
    age = _scale(frame, names.age, "age")
    zero = np.zeros(len(frame))
    year = _scale(frame, names.period, "period") if has_year else (zero, zero + np.nan)
    return Keys(frame, names, age[0], age[1], year[0], year[1], has_year)


def read_rows(data: Any, names: Names) -> Rows:
    """The rows of a frame, or the fitted rows of a result."""
    frame = data if isinstance(data, pd.DataFrame) else fitted_rows(data)
    if frame is None:
        raise TypeError(f"data must be a DataFrame or a fitted result, not {type(data).__name__}.")
    keys = read_keys(frame, names)
    deaths = counts(frame, names.deaths, "deaths")
    exposure = counts(frame, names.exposure, "exposure")
    used = (exposure > 0) & ~np.isnan(deaths)
    unused = ~used & ((deaths > 0) | (exposure > 0))
    if unused.any():
        warn(
            f"There are deaths without exposure, or exposure with missing deaths, in "
            f"{name_rows(frame.index[unused])}. Those counts are left out."
        )
    if not used.any():
        raise ValueError(f"No row has both {names.deaths!r} and a positive {names.exposure!r}.")
    return Rows(keys, np.where(used, deaths, 0), np.where(used, exposure, 0), deaths, exposure)


def fitted_rows(result: Any) -> pd.DataFrame | None:
    if getattr(getattr(result, "_family", None), "name", "") == "binomial":
        raise ValueError(
            "A binomial fit's rates are probabilities, and this needs central rates. Pass its "
            "life_table() as the reference, or fit with the Poisson family."
        )
    return result.fitted_frame() if hasattr(result, "fitted_frame") else None


def counts(frame: pd.DataFrame, name: Any, role: str) -> Floats:
    return checked_counts(_named(frame, name, role))


def _named(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    if np.ndim(name):
        raise TypeError(f"{role}= must be the name of a column; add it to the frame first.")
    return column_of(frame, name, role)


def _scale(frame: pd.DataFrame, name: Any, role: str) -> tuple[Floats, Floats]:
    column = _named(frame, name, role)
    lower, upper = bounds(column, name)
    _check_present(np.isnan(lower), column)
    return lower, upper


def _check_present(missing: Mask, column: pd.Series) -> None:
    if missing.any():
        raise ValueError(
            f"Column {column.name!r} is missing in {name_rows(column.index[missing])}. Fill it "
            "in, or leave those rows out."
        )
