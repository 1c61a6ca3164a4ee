"""The specification of a model, and the model frame that it selects from the data."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from glmmort._data.model_frame import ModelFrame, RowFilter
from glmmort._data.table import ColumnTable
from glmmort._engine.families import Family
from glmmort._formula.environment import Categories, Environment
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.parsing import SpecialTerm, special
from glmmort._formula.plausibility import check_inputs
from glmmort._formula.specials import is_axis
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import warn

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
    roles
        The column that holds the exposure, age, period and so on.
    flags
        What the data's other columns say about it, such as that it is graduated.
    open_age
        The bare age that the data marks as the start of an open group.
    sex
        The label in the data's ``sex`` column, if all rows have the same one.
    special_names
        Which of ``smooth`` and ``random`` are special terms, and not the user's own functions.
    reference_columns, reference_variance
        The columns by which a reference is matched, and the mean variance of its log rates at
        the fitted deaths, as far as that is known.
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
    age_basis: str | None = None
    offsets: list[str] = field(default_factory=list)
    constraints: list[tuple[dict[str, float], float]] = field(default_factory=list)

    def call(self, code: str) -> SpecialTerm | None:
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


def model_frame(
    table: ColumnTable,
    spec: ModelSpec,
    environment: Environment,
    needed: tuple[str, ...],
    exclude: Callable[[RowFilter, FactorEvaluator, dict[str, str]], None],
    family: Family,
) -> tuple[ModelFrame, FactorEvaluator, list[str]]:
    """Check the rows and leave out the unusable ones. ``needed`` lists roles the model uses.

    Also returns an evaluator of the rows that are kept, and all the code that the terms read.
    """
    if not len(table):
        raise ValueError("The model needs rows to fit, but the data (or its subset) has none.")
    evaluator, row_filter = (
        FactorEvaluator(table, environment),
        RowFilter(table, spec.missing == "raise"),
    )
    counts: dict[str, Floats] = {}
    for role in ("deaths", "exposure", "offset", "weights", "freq_weights"):
        name = spec.response if role == "deaths" else spec.roles.get(role)
        if name is not None:
            values = environment.evaluate(name, table)
            if isinstance(values, Categories) or np.shape(values) != (len(table),):
                raise ValueError(f"{name} must give one number for each row.")
            counts[role] = table.numbers(values, name, signed=role == "offset")
            row_filter.missing(np.isnan(counts[role]), name)
    for code in spec.offsets:
        row_filter.missing(np.isnan(values := offset_values(code, evaluator)), code)
        counts["offset"] = counts.get("offset", 0) + values
    axes = [spec.roles[role] for role in needed if role != "population"]
    plain = [spec.roles[role] for role in needed if role == "population"]
    for code in dict.fromkeys(code for term in spec.terms for code in term):
        call = spec.call(code)
        for source in [code] if call is None else call.inputs():
            timed = source in (spec.roles.get("age"), spec.roles.get("period"))
            (axes if call and (timed or is_axis(evaluator, source)) else plain).append(source)
    for name in spec.reference_columns:
        (axes if name in map(spec.roles.get, ("age", "period", "duration")) else plain).append(name)
    for code in axes:
        row_filter.missing(np.isnan(evaluator.bounds(code)[0]), code)
    for code in plain:
        row_filter.missing(evaluator.missing(code), code)

    deaths, offset = counts["deaths"], counts.get("offset")
    exposure = counts["exposure"] if "exposure" in counts else np.ones(len(table))
    row_filter.unexposed(deaths, exposure, spec.roles.get("exposure", "exposure"))
    weights, frequencies = counts.get("weights"), counts.get("freq_weights")
    for values in (x for x in (weights, frequencies) if x is not None):
        row_filter.drop(values == 0, "zero weight")
    if frequencies is not None and (partial := row_filter.kept & (frequencies % 1 > 0)).any():
        warn(
            f"freq_weights counts identical rows, but is not a whole number in "
            f"{table.name(partial)}. The degrees of freedom and standard errors take its sum as "
            "the number of rows. For survey weights, use weights= with cov_type='HC0'.",
            "fractional-frequencies",
        )
    if row_filter.kept.any():
        exclude(row_filter, evaluator, spec.roles)
    cells = row_filter.cells(deaths, exposure, offset, weights, frequencies)
    evaluator = evaluator.take(cells.kept)
    check_inputs(evaluator, cells, spec.roles, axes + plain)
    if family.name == "binomial" and (excess := cells.deaths > cells.exposure).any():
        raise ValueError(
            f"{spec.response!r} exceeds the exposure in {evaluator.table.name(excess)}. The "
            "binomial family needs initial exposure (glmmort.convert_exposure). At the "
            "very oldest ages even that can fall short: pool them, or leave them out."
        )
    return ModelFrame(table, cells), evaluator, axes + plain
