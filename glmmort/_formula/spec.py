"""The specification of a model: its formula, and the role of each column."""

from dataclasses import dataclass, field

import numpy as np

from glmmort._formula.environment import Categories
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.parsing import SpecialTerm, special
from glmmort._utils.arrays import Floats

# The flags of a `ModelSpec`: smoothed deaths, deaths weighted by amounts, both sexes, and a
# duration of 0 among all the rows given.
GRADUATED, AMOUNTS, SEXES, FROM_ZERO = "graduated", "amounts", "sexes", "from zero"


@dataclass(eq=False)
class ModelSpec:
    """The specification of a model: its formula, and the role of each column.

    Attributes
    ----------
    formula
        The user's text, or None for a model on arrays, whose terms are column names.
    response, terms
        The code of the deaths, and that of each term's factors. The intercept is the empty term.
    roles
        The column that holds the exposure, age, period and so on.
    missing
        "drop" or "raise".
    flags
        What the data's other columns say about it, such as that it is graduated.
    open_age
        The bare age that the data marks as the start of an open group.
    age_groups
        The start and the end of each age group that the data's marks describe.
    sex
        The label in the data's ``sex`` column, if all rows have the same one.
    special_names
        Which of ``smooth`` and ``random`` are special terms, and not the user's own functions.
    reference_columns, reference_variance
        The columns by which a reference is matched, and the mean variance of its log rates at
        the fitted deaths, as far as that is known.
    reference_total_variance
        The variance of the log of the total deaths that the reference leads one to expect.
    age_basis
        The birthday by which the data says that it counts ages.
    offsets
        The argument of each ``offset()`` in the formula.
    constraints
        Those of ``fit_constrained``: for each, its weights by parameter name and its value.
    """

    formula: str | None
    response: str
    terms: list[tuple[str, ...]]
    roles: dict[str, str]
    missing: str
    flags: list[str] = field(default_factory=list)
    open_age: float | None = None
    sex: str | None = None
    special_names: tuple[str, ...] = ()
    reference_columns: list[str] = field(default_factory=list)
    reference_variance: float = 0.0
    reference_total_variance: float = 0.0
    age_basis: str | None = None
    offsets: list[str] = field(default_factory=list)
    constraints: list[tuple[dict[str, float], float]] = field(default_factory=list)
    age_groups: tuple[tuple[float, float], ...] = ()

    def call(self, code: str) -> SpecialTerm | None:
        """The special term that a factor is, if it is one."""
        return None if self.formula is None else special(code, self.special_names)

    @property
    def special_terms(self) -> list[tuple[str, ...]]:
        """The terms that hold a call such as ``smooth()``, which patsy does not code."""
        return [term for term in self.terms if any(map(self.call, term))]


def offset_values(code: str, evaluator: FactorEvaluator) -> Floats:
    """The argument of an ``offset()`` in a formula, which is NaN where it is missing."""
    values = evaluator.environment.evaluate(code, evaluator.table)
    if isinstance(values, Categories) or np.shape(values) != (len(evaluator.table),):
        raise ValueError(f"offset({code}) must give one number for each row.")
    return evaluator.table.numbers(values, f"offset({code})", signed=True)
