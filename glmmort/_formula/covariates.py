"""patsy's terms, coded and named by patsy but never expanded into dummy columns.

patsy is shown one stand-in row for each factor, from which it picks contrasts and names.
"""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from typing import Any

import numpy as np
import patsy

from glmmort._data.labels import parse_label
from glmmort._formula.builder import PredictorBuilder, check_size
from glmmort._formula.environment import Categories
from glmmort._formula.expressions import check_entries
from glmmort._formula.parsing import column_of
from glmmort._formula.predictor import Effect, FactorSpec
from glmmort._formula.variables import NumericColumn, Variable
from glmmort._utils.arrays import Floats, Ints


@dataclass(eq=False)
class _PatsyFactor:
    """Follows patsy's factor protocol."""

    code: str
    sample: Any
    origin: None = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self.sample


def add_covariates(builder: PredictorBuilder, terms: list[tuple[str, ...]], absorbed: bool) -> None:
    """Add terms in patsy's order. ``absorbed`` says that the model already has an intercept."""
    if not any(terms):  # There is at most the intercept.
        if terms and not absorbed:
            builder.intercept()
        return
    if absorbed and () not in terms:
        terms = [(), *terms]  # patsy must code the factors against the model's intercept.
    stand_ins = {code: _patsy_factor(builder, code) for term in terms for code in term}
    _check_sizes(builder, terms)
    info = _design_info([patsy.Term([stand_ins[code] for code in term]) for term in terms])

    column_names = iter(info.column_names)
    own_blocks = set(builder.predictor.blocks)
    for term, codings in info.term_codings.items():
        block = f"{term.name()} (covariate)" if term.name() in own_blocks else term.name()
        for coding in codings:
            names = list(islice(column_names, coding.num_columns))
            if names and coding.factors:
                _add_coding(builder, block, coding, builder.add_parameters(block, names))
            elif names and not absorbed:
                builder.intercept()


def category(builder: PredictorBuilder, code: str) -> Variable:
    """A categorical factor, marked as the period if it is that column and its labels are years."""
    variable = builder.variable("label", code)
    column = code if code in builder.evaluator.table.columns else column_of(code)
    if column is not None and column == builder.period:
        groups = [parse_label(level) for level in builder.evaluator.labels(code).levels]
        if all(groups):
            variable.role = "period"
            variable.times = np.array([group[0] for group in groups if group])
    return variable


def _check_sizes(builder: PredictorBuilder, terms: list[tuple[str, ...]]) -> None:
    """Refuse terms that are too large, before patsy builds their contrasts."""
    for term in terms:
        name = ":".join(term)
        check_size(np.prod([_width(builder, code) for code in term], dtype=float), name)
        values = map(builder.evaluator.value, term)
        numeric_widths = [x.shape[1] for x in values if not isinstance(x, Categories)]
        check_entries(len(builder.deaths), np.prod(numeric_widths, dtype=float), name)
    factors = dict.fromkeys(code for term in terms for code in term)
    check_size(sum(_width(builder, code) - 1 for code in factors), " + ".join(factors))


def _design_info(terms: list[patsy.Term]) -> patsy.DesignInfo:
    """The contrasts and names that patsy gives to terms whose factors are stand-ins."""
    try:
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise ValueError(f"The formula's contrasts cannot be built: {error}") from None
    return info


def _width(builder: PredictorBuilder, code: str) -> int:
    """A factor's number of levels, or of numeric columns."""
    value = builder.evaluator.value(code)
    return len(category(builder, code).levels) if isinstance(value, Categories) else value.shape[1]


def _patsy_factor(builder: PredictorBuilder, code: str) -> _PatsyFactor:
    value = builder.evaluator.value(code)
    if not isinstance(value, Categories):
        return _PatsyFactor(code, value[:1])
    levels = builder.evaluator.labels(code).levels
    return _PatsyFactor(code, patsy.builtins.C(levels[:1], value.contrast, levels))


def _add_coding(builder: PredictorBuilder, block: str, coding: Any, positions: Ints) -> None:
    """Add one of patsy's subterms: a term for each combination of its numeric factors' columns."""
    contrasts = coding.contrast_matrices
    factors = coding.factors[::-1]  # patsy's columns run fastest through its first factor.
    categorical = [factor for factor in factors if factor in contrasts]
    numeric = [factor for factor in factors if factor not in contrasts]
    widths = {factor: contrasts[factor].matrix.shape[1] for factor in categorical}
    widths |= {factor: _width(builder, factor.code) for factor in numeric}

    # The positions with an axis for each factor, the numeric ones first.
    by_factor = positions.reshape([widths[factor] for factor in factors])
    by_factor = by_factor.transpose([factors.index(factor) for factor in numeric + categorical])

    variables = [category(builder, factor.code) for factor in categorical]
    matrices = [contrasts[factor].matrix for factor in categorical]
    free, basis = _level_coding(matrices)
    cells = np.arange(math.prod(len(matrix) for matrix in matrices))
    saturated = all(matrix.shape[1] >= len(matrix) - 1 for matrix in matrices)
    for columns in np.ndindex(*(widths[factor] for factor in numeric)):
        product = [NumericColumn(x.code, at) for x, at in zip(numeric, columns, strict=True)]
        own = np.ravel(by_factor[columns])
        if variables:
            effect = Effect(block, variables, cells, own, free, basis)
            builder.add(FactorSpec([effect], [product] if product else [], saturated=saturated))
        else:
            builder.column(int(own[0]), product)


def _level_coding(contrasts: list[Floats]) -> tuple[Ints | None, Floats | None]:
    """The ``free`` and the ``basis`` of an `Effect` whose variables have these contrasts.

    With dummies alone, each parameter is the effect of one level, and no basis is needed.
    """
    if not all(map(_is_dummies, contrasts)):
        return None, reduce(np.kron, contrasts).astype(float)
    free = np.zeros(1, dtype=np.intp)
    for matrix in contrasts:
        free = (free[:, None] * len(matrix) + matrix.argmax(axis=0)).ravel()
    every_level = np.arange(math.prod(len(matrix) for matrix in contrasts))
    return (None if np.array_equal(free, every_level) else free), None


def _is_dummies(contrast: Floats) -> bool:
    """Whether each column is 1 at a level of its own, and 0 at the others."""
    levels = contrast.argmax(axis=0)
    has_one_entry_each = np.count_nonzero(contrast) == len(levels)
    are_distinct = len(set(levels)) == len(levels)
    return bool(has_one_entry_each and are_distinct and (contrast.max(axis=0) == 1).all())
