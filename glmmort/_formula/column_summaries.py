"""Write the summaries of whole columns into code, so that it means the same on any rows.

``I(year - year.max())`` becomes ``I(year - 2012)``. A summary is known by its value: it is any
part of the code that reads a column and gives one value for all the rows.
"""

import ast
import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from glmmort._formula.parsing import names_in, tree_of

# The name under which `ColumnSummaries.noting_code` calls `ColumnSummaries.note`.
NOTE = "_glmmort_note"
# These may give several values, such as a spline's knots or the mean of each group. Other short
# arrays, such as that of np.diff(x), stand for rows and are not summaries.
_SEVERAL_VALUES = frozenset(
    {"quantile", "percentile", "nanquantile", "nanpercentile"}
    | {"mean", "median", "min", "max", "sum", "std", "var"}
)
# The code within these runs many times, with names of its own.
_LOOPS = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class ColumnSummaries:
    """Collects the values of the parts of some code, while its `noting_code` is evaluated."""

    def __init__(self, code: str, columns: Collection[str]) -> None:
        self._code, self._columns = code, columns
        self._values: dict[str, Any] = {}

    def noting_code(self) -> str:
        """The code, with each part that could be a summary passed through `note`."""
        return ast.unparse(self._with_notes(tree_of(self._code)))

    def note(self, part: str, value: Any) -> Any:
        self._values[part] = value
        return value

    def settled_code(self, row_count: int) -> str | None:
        """The code with each summary's value in its place, or None if it has no summary."""
        literals = {}
        for part, value in self._values.items():
            literal = _scalar_literal(value)
            if literal is None and _is_short_summary(part, value, row_count):
                literal = _vector_literal(value)
            if literal is not None:
                literals[part] = literal
        if not literals:
            return None
        return ast.unparse(_Substitution(literals).visit(tree_of(self._code)))

    def _with_notes(self, node: Any, is_called: bool = False) -> Any:
        if isinstance(node, _LOOPS):
            return node
        part = ast.unparse(node)
        for name, child in ast.iter_fields(node):
            if isinstance(child, ast.AST):
                setattr(node, name, self._with_notes(child, is_called=name == "func"))
            elif isinstance(child, list):
                setattr(node, name, [x and self._with_notes(x) for x in child])
        if is_called or not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            return node
        if not any(name in self._columns for name in names_in(part).read):
            return node
        return ast.Call(ast.Name(NOTE), [ast.Constant(part), node], [])


class _Substitution(ast.NodeTransformer):
    """Replaces the outermost parts that have a literal."""

    def __init__(self, literals: dict[str, str]) -> None:
        self._literals = literals

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, _LOOPS):
            return node
        part = ast.unparse(node)
        if part in self._literals:
            return tree_of(self._literals[part])
        return self.generic_visit(node)


def _is_short_summary(part: str, value: Any, row_count: int) -> bool:
    """Whether a part gives a few values that describe the rows, and not one for each of them."""
    node = tree_of(part)
    if not isinstance(node, ast.Call) or not isinstance(value, np.ndarray | pd.Series):
        return False
    function = ast.unparse(node.func).rpartition(".")[2]
    return function in _SEVERAL_VALUES and value.ndim == 1 and len(value) != row_count


def _scalar_literal(value: Any) -> str | None:
    """Code that gives exactly this number, text or time, or None for anything else."""
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return f"pd.Timestamp({str(value)!r})"
    if isinstance(value, np.timedelta64 | pd.Timedelta):
        return f"pd.Timedelta({str(value)!r})"
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value) if type(value) in (bool, int, float, str) else None


def _vector_literal(vector: Any) -> str | None:
    """Code that gives this array or Series, or None if some of its values have no literal."""
    values = _list_literal(vector)
    if values is None:
        return None
    if isinstance(vector, np.ndarray):
        return f"np.array({values})"
    labels = _list_literal(vector.index)
    return None if labels is None else f"pd.Series({values}, index={labels})"


def _list_literal(values: Any) -> str | None:
    literals = [_scalar_literal(value) for value in values]
    return None if None in literals else f"[{', '.join(map(str, literals))}]"
