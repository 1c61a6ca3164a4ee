"""A large data set's rows, merged where the formula cannot tell them apart."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._engine.design import Design
from glmmort._engine.families import Family, Poisson
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.merging import MergedRows, distinct_rows
from glmmort._formula.environment import Categories
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._utils.arrays import Ints

# Merging takes a pass over the rows and a second design, which a fit repays only if it has many
# rows, and if the share of them that is left is not near 1.
FEWEST_ROWS, MOST_LEFT = 50_000, 0.9
# A continuous column would leave the rows distinct, and is recognised before that pass: in the
# first twentieth of the rows, nearly all of its values differ, and those are many.
_ROWS_PER_SAMPLED_ROW, _CONTINUOUS_SHARE, _MANY_VALUES = 20, 0.99, 999
# Integers within this span are their own codes, with no hashing and few codes unused.
_SHORT_SPAN = 1_000


class MergedDesign(NamedTuple):
    """The design on the merged ``rows``."""

    rows: MergedRows
    design: Design


def merge_rows(evaluator: FactorEvaluator, codes: list[str], family: Family) -> MergedRows | None:
    """The rows that agree in all that some code reads and gives, if it pays to merge them."""
    table = evaluator.table
    if len(table) < FEWEST_ROWS or not isinstance(family, Poisson):
        return None
    columns = [table.columns[name] for name in evaluator.columns_in(codes)]
    if any(map(_is_continuous, columns)):
        return None
    evaluator.forget_bounds()
    rows = distinct_rows(map(_codes, columns), len(table))
    if len(rows.examples) > MOST_LEFT * len(table):
        return None
    # An expression such as x.shift() can differ between rows whose columns agree.
    for values in _expressions(evaluator, [x for x in codes if x not in table.columns]):
        if not pd.Series(values[rows.examples][rows.places]).equals(pd.Series(values)):
            return None
    return rows


def _is_continuous(column: pd.Series) -> bool:
    sample = column.iloc[: len(column) // _ROWS_PER_SAMPLED_ROW]
    nearly_all = _CONTINUOUS_SHARE * len(sample)
    return column.dtype.kind == "f" and nearly_all > _MANY_VALUES and sample.nunique() > nearly_all


def _codes(column: pd.Series) -> tuple[Ints, int]:
    """A code for each row, and a number that all the codes are below."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
        return column.cat.codes.to_numpy(), len(column.dtype.categories)
    if column.dtype == np.int64:
        span = int(column.max()) - int(column.min())
        if span < _SHORT_SPAN:
            return column.to_numpy() - column.min(), span + 1
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    return codes, len(levels)


def _expressions(evaluator: FactorEvaluator, codes: list[str]) -> Iterator[Any]:
    """Each column that some code gives."""
    for value in map(evaluator.value, dict.fromkeys(codes)):
        if isinstance(value, Categories):
            yield value.data.array
        else:
            yield from value.T


def deviance_within(whole: Likelihood, merged: Likelihood) -> float:
    """What the rows' deviance has beyond that of their sums, whatever the parameters.

    With mu = E exp(offset + eta), the Poisson deviance is 2 sum w (d log(d / mu) - d + mu). Only
    its part 2 sum w d (log(d / E) - offset) changes when rows with the same eta are summed.
    """

    def saturated(data: Likelihood) -> float:
        died = np.flatnonzero(data.deaths)
        logs = np.log(data.deaths[died] / data.exposure[died])
        if data.offset is not None:
            logs -= data.offset[died]
        return float(data.weighted_deaths[died] @ logs)

    return 2 * (saturated(whole) - saturated(merged))
