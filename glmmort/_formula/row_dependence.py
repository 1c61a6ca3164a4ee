"""Whether the value of some code in one row depends on the other rows, as that of x.rank() does."""

import ast
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import PatsyError

from glmmort._formula.parsing import tree_of

# Two evaluations agree if they differ by less than this share of the largest value compared. It is
# above the rounding error of single precision, which a user's function may work in.
_SAME_VALUE = 1e-6
# Code that is made of these alone, and of calls that work row by row, needs no trial.
_ELEMENTWISE_SYNTAX = (
    *(ast.Name, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.expr_context),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def is_plainly_elementwise(code: str, redefined: Collection[str]) -> bool:
    """Whether code has only operators, patsy's functions and NumPy's elementwise ones.

    patsy's transforms read the other rows once, and remember them. A name that the caller has
    ``redefined`` could do anything.
    """
    return _is_elementwise(tree_of(code), redefined)


def _is_elementwise(node: ast.AST, redefined: Collection[str]) -> bool:
    parts: list[ast.AST]
    if isinstance(node, ast.Call):
        is_known = _is_elementwise_call(node, redefined)
        parts = [*node.args, *node.keywords]
    else:
        is_known = isinstance(node, _ELEMENTWISE_SYNTAX) and not isinstance(node, ast.MatMult)
        parts = list(ast.iter_child_nodes(node))
    return is_known and all(_is_elementwise(part, redefined) for part in parts)


def _is_elementwise_call(call: ast.Call, redefined: Collection[str]) -> bool:
    name = ast.unparse(call.func)
    if name.startswith("np.") and "np" not in redefined:
        if name == "np.where":
            return len(call.args) > 1  # With a condition alone it gives positions.
        function = vars(np).get(name.removeprefix("np."))
        return isinstance(function, np.ufunc) and function.signature is None
    return name in patsy.builtins.__all__ and name not in redefined


def depends_on_other_rows(
    evaluate: Callable[[dict[str, pd.Series]], Any], data: dict[str, pd.Series], value: Any
) -> bool:
    """Whether some rows get another value, or none, when they are evaluated without the rest.

    ``value`` is what ``evaluate`` gives on all the ``data``. The rows tried are those at which a
    column or the value is extreme. Each is tried alone, since rows that share the extreme of a
    column can agree with the whole. They are then tried together in reverse, since a running
    maximum of sorted rows is right for each alone.
    """
    first_column = value if np.ndim(value) == 1 else np.asarray(value)[:, 0]
    columns = [*data.values(), pd.Series(first_column)]
    rows = sorted({row for column in columns for row in _telling_rows(column)})
    # A row alone is given twice, because a function may take a single value for a number.
    trials = [[row, row] for row in rows] + [rows[::-1] + rows]
    for trial in trials:
        part = {name: column.iloc[trial].reset_index(drop=True) for name, column in data.items()}
        try:
            with warnings.catch_warnings(action="ignore"):  # The user did not ask for these rows.
                alone = evaluate(part)
        except (PatsyError, TypeError):
            return True
        if not _agree(np.asarray(alone), _in_rows(value, trial)):
            return True
    return False


def _telling_rows(column: pd.Series) -> list[int]:
    """The rows with the least and the greatest value, and the first with none.

    For labels, the first row and the first that differs from it stand for the extremes.
    """
    is_missing = column.isna().to_numpy()
    rows = [int(is_missing.argmax())] if is_missing.any() else []
    if is_missing.all():
        return rows
    if column.dtype.kind in "iufbmM":
        return [*rows, int(column.argmin()), int(column.argmax())]
    first = int(is_missing.argmin())
    differs = ~column.isin([column.iloc[first]]).to_numpy() & ~is_missing
    return [*rows, first, int(differs.argmax())]


def _in_rows(value: Any, rows: list[int]) -> Any:
    return np.asarray(value.iloc[rows]) if hasattr(value, "iloc") else np.asarray(value)[rows]


def _agree(found: Any, expected: Any) -> bool:
    if found.shape != expected.shape:
        return False
    is_missing = pd.isna(expected)
    if (pd.isna(found) != is_missing).any():
        return False
    found, expected = found[~is_missing], expected[~is_missing]
    if found.dtype.kind == "f" and expected.dtype.kind == "f":
        largest = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        return np.allclose(found, expected, rtol=0, atol=_SAME_VALUE * largest)
    return found.tolist() == expected.tolist()
