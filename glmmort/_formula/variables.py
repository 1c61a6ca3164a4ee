"""The factors and numeric columns that a model reads, with the levels it was fitted on."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from glmmort._formula.evaluator import CodedLevels, FactorEvaluator, code_numbers
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import listing, show

# The level in which a selection effect pools the ultimate durations.
ULTIMATE = math.inf
# The codes of a row that has no value, and of one whose level the fit has not seen.
MISSING, UNSEEN = -1, -2


def plain(level: Any) -> Any:
    """A level as a number or as text, the forms in which it is matched and saved."""
    if type(level) in (int, str, float, bool):
        return level
    if isinstance(level, np.generic) and level.dtype.kind in "iufb":
        return level.item()
    return str(level)


@dataclass(eq=False)
class Variable:
    """A classification of rows.

    Attributes
    ----------
    kind
        "label" matches values as they are and "axis" by their lower bounds. "cohort" is ``code``
        less the age ``other``. "duration" is an axis whose values from ``limits`` on, which go by
        the age ``other``, are all `ULTIMATE`.
    role
        "period" or "cohort" if the levels are dates, which ``times`` then holds as numbers.
    """

    kind: str
    code: str
    other: str = ""
    limits: dict[float, float] = field(default_factory=dict)
    levels: list[Any] = field(default_factory=list)
    role: str = ""
    times: Floats | None = None

    @property
    def title(self) -> str:
        """Its name in tables and messages."""
        return "cohort" if self.kind == "cohort" else self.code

    @property
    def codes(self) -> list[str]:
        """The code, or the column's name, of everything that it reads."""
        return [code for code in (self.code, self.other) if code]

    def read(self, evaluator: FactorEvaluator) -> CodedLevels:
        """The levels that some rows have, which need not be those of the fit."""
        if self.kind == "label":
            return evaluator.labels(self.code)
        if self.kind == "axis":
            return evaluator.axis(self.code)
        if self.kind == "cohort":
            return evaluator.cohort(self.other, self.code)
        age_codes, ages = evaluator.axis(self.other)
        limits = [self.limits.get(age, np.nan) for age in ages]
        first_ultimate = np.array([*limits, np.nan])[age_codes]  # A missing age has the code -1.
        durations = evaluator.bounds(self.code)[0]
        return code_numbers(np.where(durations >= first_ultimate, ULTIMATE, durations))

    def locate(self, evaluator: FactorEvaluator) -> Ints:
        """Each row's level, `MISSING`, or `UNSEEN` for a new cohort. Other new values raise."""
        found = self.read(evaluator)
        if found.levels == self.levels:
            return found.codes
        known = set(self.levels)
        new = [level for level in map(plain, found.levels) if level not in known]
        if new and self.kind != "cohort":
            raise ValueError(self._unseen(new))
        return self.recode(found)

    def recode(self, found: CodedLevels) -> Ints:
        """Each row's place among the fitted levels, `MISSING` or `UNSEEN`."""
        known = {level: place for place, level in enumerate(self.levels)}
        places = [known.get(plain(level), UNSEEN) for level in found.levels]
        return np.array([*places, MISSING])[found.codes]

    @cached_property
    def names(self) -> list[str]:
        """The levels as text."""
        names = [str(level) if type(level) is int else show(level) for level in self.levels]
        if self.kind == "duration":
            return [name.replace(show(ULTIMATE), "ultimate") for name in names]
        return names

    def name(self, place: int) -> str:
        return self.names[place]

    def _unseen(self, new: list[Any]) -> str:
        """The error for values that the fit has not seen."""
        message = f"{self.code} {listing(new)} was not in the fit, which has {listing(self.names)}."
        last = self.times.max() if self.times is not None else math.inf
        if self.role == "period" and any(isinstance(level, str) or level > last for level in new):
            return f"{message} For later years, use forecast()."
        return f"{message} Leave such rows out, or fit the model to data that has them."


def flatten(variables: list[Variable], codes: list[Ints], count: int) -> Ints:
    """Each row's number among all combinations of levels, the first variable running slowest."""
    flat = np.zeros(count, dtype=np.intp)
    for variable, column in zip(variables, codes, strict=True):
        flat = flat * len(variable.levels) + column
    return flat


@dataclass(eq=False)
class NumericColumn:
    """One numeric column of ``code``.

    With a ``curve``, it is instead that polynomial in the axis ``code`` less ``centre``, cut off
    below at zero if ``positive``.
    """

    code: str
    column: int = 0
    curve: list[float] | None = None
    centre: float = 0.0
    positive: bool = False

    def read(self, evaluator: FactorEvaluator) -> Floats:
        if self.curve is None:
            return evaluator.numbers(self.code)[:, self.column]
        centred = evaluator.bounds(self.code)[0] - self.centre
        values = np.polynomial.polynomial.polyval(centred, self.curve)
        return np.maximum(values, 0) if self.positive else values
