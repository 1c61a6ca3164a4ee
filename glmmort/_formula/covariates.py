"""patsy's terms, coded and named by patsy but never expanded into dummy columns.

patsy is shown one stand-in row for each factor, from which it picks contrasts and names.
"""

from dataclasses import dataclass
from functools import reduce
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
    if not any(terms):
        if terms and not absorbed:
            builder.intercept()
        return
    if absorbed and () not in terms:
        terms = [(), *terms]
    stand_ins = {code: _patsy_factor(builder, code) for term in terms for code in term}
    for term in terms:
        widths = [_width(builder, code) for code in term]
        check_size(np.prod(widths, dtype=float), ":".join(term))
        numeric = [x for x in map(builder.evaluator.value, term) if not isinstance(x, Categories)]
        columns = np.prod([x.shape[1] for x in numeric], dtype=float)
        check_entries(len(builder.deaths), columns, ":".join(term))
    check_size(sum(_width(builder, code) - 1 for code in stand_ins), " + ".join(stand_ins))
    described = [patsy.Term([stand_ins[code] for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [described], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise ValueError(f"The formula's contrasts cannot be built: {error}") from None
    names, taken = iter(info.column_names), set(builder.predictor.blocks)
    for term, codings in info.term_codings.items():
        label = f"{term.name()} (covariate)" if term.name() in taken else term.name()
        for coding in codings:
            own = [next(names) for _ in range(coding.num_columns)]
            if coding.factors and own:
                _add_coding(builder, label, coding, builder.add_parameters(label, own))
            elif own and not absorbed:
                builder.intercept()


def category(builder: PredictorBuilder, code: str) -> Variable:
    """A categorical factor, marked as the period if it is that column."""
    variable = builder.variable("label", code)
    if code == builder.period or (
        code not in builder.evaluator.table.columns and column_of(code) == builder.period
    ):
        groups = [parse_label(level) for level in builder.evaluator.labels(code).levels]
        if all(groups):
            variable.role = "period"
            variable.times = np.array([group[0] for group in groups if group])
    return variable


def _width(builder: PredictorBuilder, code: str) -> int:
    value = builder.evaluator.value(code)
    return len(category(builder, code).levels) if isinstance(value, Categories) else value.shape[1]


def _patsy_factor(builder: PredictorBuilder, code: str) -> _PatsyFactor:
    value = builder.evaluator.value(code)
    if not isinstance(value, Categories):
        return _PatsyFactor(code, value[:1])
    levels = builder.evaluator.labels(code).levels
    return _PatsyFactor(code, patsy.builtins.C(levels[:1], value.contrast, levels))


def _add_coding(builder: PredictorBuilder, label: str, coding: Any, positions: Ints) -> None:
    """Add one of patsy's subterms, whose columns run fastest through its first factor."""
    contrasts = coding.contrast_matrices
    factors = coding.factors[::-1]
    widths = [
        contrasts[x].matrix.shape[1] if x in contrasts else _width(builder, x.code) for x in factors
    ]
    grouping = [i for i, x in enumerate(factors) if x in contrasts]
    numeric = [i for i, x in enumerate(factors) if x not in contrasts]
    arranged = positions.reshape(widths).transpose(numeric + grouping)
    variables = [category(builder, factors[i].code) for i in grouping]
    matrices = [contrasts[factors[i]].matrix for i in grouping]
    free, basis = _coding(matrices)
    cells = np.arange(int(np.prod([len(matrix) for matrix in matrices])))
    spanning = all(matrix.shape[1] >= len(matrix) - 1 for matrix in matrices)
    for columns in np.ndindex(*(widths[i] for i in numeric)):
        product = [NumericColumn(factors[i].code, j) for i, j in zip(numeric, columns, strict=True)]
        own = np.ravel(arranged[columns])
        if variables:
            effect = Effect(label, variables, cells, own, free, basis)
            numbers = [product] if product else []
            builder.predictor.terms.append(FactorSpec([effect], numbers, saturated=spanning))
        else:
            builder.column(int(own[0]), product)


def _coding(matrices: list[Floats]) -> tuple[Ints | None, Floats | None]:
    """The levels with a parameter of their own if all contrasts are dummies, else a basis."""
    free = np.zeros(1, dtype=np.intp)
    for matrix in matrices:
        picks = matrix.argmax(axis=0)
        dummies = np.count_nonzero(matrix) == len(picks) == len(set(picks))
        if not (dummies and (matrix.max(axis=0) == 1).all()):
            return None, reduce(np.kron, matrices).astype(float)
        free = (free[:, None] * len(matrix) + picks).ravel()
    whole = np.array_equal(free, np.arange(np.prod([len(matrix) for matrix in matrices])))
    return None if whole else free, None
