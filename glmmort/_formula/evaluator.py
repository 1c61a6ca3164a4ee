"""Evaluate a formula's factors on a table, as numbers or as integer codes."""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.labels import bounds
from glmmort._data.table import ColumnTable
from glmmort._formula.environment import Categories, Environment
from glmmort._formula.expressions import MOST_COLUMNS
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import show

# Whole numbers within this span are coded by counting them, which takes an array of that length.
_LONGEST_COUNTED_SPAN = 10_000
# Below this size, floating-point numbers hold every whole number exactly.
_LARGEST_EXACT = 1e15
# A year of birth is rounded to these decimals, so that rounding error does not split a cohort.
_COHORT_DECIMALS = 8


class CodedLevels(NamedTuple):
    """Each row's place in ``levels``, or -1 where it is missing."""

    codes: Ints
    levels: list[Any]


class FactorEvaluator:
    """Evaluates code, or the name of a column, on one table, and caches the results."""

    def __init__(
        self, table: ColumnTable, environment: Environment, values: dict[str, Any] | None = None
    ) -> None:
        self.table = table
        self.environment = environment
        self._values = values or {}
        self._bounds: dict[str, tuple[Floats, Floats]] = {}
        self._coded: dict[tuple[str, ...], CodedLevels] = {}

    def take(self, kept: Mask | Ints) -> "FactorEvaluator":
        """An evaluator of some rows, which keeps the values computed on all of them."""
        if kept.dtype == bool and kept.all():
            return self
        values = {code: _in_rows(value, kept) for code, value in self._values.items()}
        return FactorEvaluator(self.table.take(kept), self.environment, values)

    def value(self, code: str) -> Any:
        """`Categories` for what patsy would treat as categorical, otherwise a float matrix."""
        if code not in self._values:
            self._values[code] = self._evaluate(code)
        return self._values[code]

    def missing(self, code: str) -> Mask:
        """The rows in which some code has no value."""
        value = self.value(code)
        if isinstance(value, Categories):
            return value.data.isna().to_numpy()
        return np.isnan(value).any(axis=1)

    def numbers(self, code: str) -> Floats:
        """The matrix of a numeric factor, which may hold NaN but nothing infinite."""
        value = self.value(code)
        if isinstance(value, Categories):
            raise ValueError(f"{code} was a number when the model was fitted, but is not here.")
        if np.isinf(value).any():
            raise ValueError(
                f"{code} is infinite in {self.table.name(np.isinf(value).any(axis=1))}. Correct "
                "these values, or set them to NaN to leave the rows out."
            )
        return value

    def bounds(self, code: str) -> tuple[Floats, Floats]:
        """The lower and upper bound of each row's age, year or duration."""
        if code not in self._bounds:
            column = self._column(code)
            if column.dtype.kind != "i":
                column = column.set_axis(self.table.index)  # Errors name the user's rows.
            self._bounds[code] = bounds(column, code)
        return self._bounds[code]

    def columns_in(self, codes: Iterable[str]) -> list[str]:
        """The table's columns that some pieces of code read."""
        return self.environment.columns_in(codes, self.table.columns)

    def forget_bounds(self) -> None:
        """Free the memory of the bounds, which are quick to find again."""
        self._bounds.clear()

    def axis(self, code: str) -> CodedLevels:
        """Groups in the order of their lower bounds, which name them."""
        if ("axis", code) not in self._coded:
            lower, upper = self.bounds(code)
            coded = code_numbers(lower)
            self._check_widths(code, coded, lower, upper)
            self._coded["axis", code] = coded
        return self._coded["axis", code]

    def cohort(self, age: str, period: str) -> CodedLevels:
        """The years of birth: the lower bound of the period less that of the age."""
        if ("cohort", age, period) not in self._coded:
            born = np.round(self.bounds(period)[0] - self.bounds(age)[0], _COHORT_DECIMALS)
            self._coded["cohort", age, period] = code_numbers(born)
        return self._coded["cohort", age, period]

    def labels(self, code: str, declared: bool = True) -> CodedLevels:
        """Categories in patsy's order. With ``declared``, they are any ``levels=`` of ``C()``."""
        key = ("label", code, str(declared))
        if key not in self._coded:
            column = self._column(code)
            levels = getattr(self.value(code), "levels", None) if declared else None
            try:
                codes, found = pd.factorize(column, sort=True)
            except TypeError:
                raise ValueError(f"{code} mixes values that cannot be ordered. Use text.") from None
            coded = CodedLevels(codes, found.tolist())
            if levels is not None:
                coded = _with_declared_levels(code, coded, levels)
            self._coded[key] = coded
        return self._coded[key]

    def _evaluate(self, code: str) -> Any:
        value = self.environment.evaluate(code, self.table)
        data = value.data if isinstance(value, Categories) else value
        if np.ndim(data) not in (1, 2) or len(data) != len(self.table):
            raise ValueError(
                f"{code} has shape {np.shape(data)}, but the data has {len(self.table):,} "
                "rows. It must give one value a row; put it in the data as a column."
            )
        if not isinstance(value, Categories) and _kind(data) in "iuf":
            return np.asarray(value, dtype=float).reshape(len(self.table), -1)
        column = pd.Series(np.ravel(data) if np.ndim(data) > 1 else data)
        if isinstance(value, Categories):
            return Categories(column, value.contrast, value.levels)
        return Categories(column)

    def _check_widths(self, code: str, coded: CodedLevels, lower: Floats, upper: Floats) -> None:
        """Groups are known by their lower bounds, so those that share one must end alike."""
        stated = ~np.isnan(upper)
        if not stated.any():
            return
        ends = np.full(len(coded.levels), np.nan)
        ends[coded.codes[stated]] = upper[stated]
        clash = stated & (ends[coded.codes] != upper)
        if clash.any():
            raise ValueError(
                f"Column {code!r} has groups of different widths that both start at "
                f"{show(lower[clash][0])} ({self.table.name(clash)}). Use one grouping "
                "throughout; glmmort.aggregate regroups."
            )

    def _column(self, code: str) -> pd.Series:
        if code in self.table.columns:
            return self.table.columns[code]
        value = self.value(code)
        if isinstance(value, Categories):
            return value.data
        if value.shape[1] != 1:
            raise ValueError(f"{code} gives {value.shape[1]} columns where one is needed.")
        return pd.Series(value[:, 0])


def is_axis(evaluator: FactorEvaluator, code: str) -> bool:
    """Whether every value is a number or a group of numbers."""
    try:
        evaluator.bounds(code)
    except ValueError:
        return False
    return True


def code_numbers(values: Floats) -> CodedLevels:
    """Codes in numeric order, with whole numbers as integers among the levels."""
    counted = _code_by_counting(values)
    if counted is not None:
        return counted
    codes, levels = pd.factorize(values, sort=True)
    return CodedLevels(codes, [int(x) if x.is_integer() else x for x in levels.tolist()])


def _code_by_counting(values: Floats) -> CodedLevels | None:
    """Whole numbers in a short range, the usual case, need no hashing. Others give None."""
    if not len(values):
        return None
    least = values.min()
    if not (abs(least) < _LARGEST_EXACT and values.max() < least + _LONGEST_COUNTED_SPAN):
        return None  # A missing value ends here too, since it fails every comparison.
    steps = (values - least).astype(np.intp)
    if not least.is_integer() or (steps + least != values).any():
        return None
    present = np.bincount(steps) > 0
    codes = steps if present.all() else (np.cumsum(present) - 1)[steps]
    return CodedLevels(codes, (np.flatnonzero(present) + int(least)).tolist())


def _with_declared_levels(code: str, found: CodedLevels, declared: Iterable[Any]) -> CodedLevels:
    """The same rows, coded by the ``levels=`` of ``C()``."""
    levels = list(islice(declared, MOST_COLUMNS + 1))
    if len(levels) > MOST_COLUMNS:
        raise ValueError(f"{code} has more levels than the limit of {MOST_COLUMNS:,}.")
    for level in found.levels:
        if level not in levels:
            raise ValueError(f"{code} has the value {level!r}, which its levels lack.")
    places = [levels.index(level) for level in found.levels]
    return CodedLevels(np.array([*places, -1])[found.codes], levels)


def _in_rows(value: Any, rows: Mask | Ints) -> Any:
    if isinstance(value, Categories):
        data = value.data.iloc[rows].reset_index(drop=True)
        return Categories(data, value.contrast, value.levels)
    return value[rows]


def _kind(data: Any) -> str:
    return (data.dtype if hasattr(data, "dtype") else np.asarray(data).dtype).kind
