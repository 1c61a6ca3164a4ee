"""What can be told of a formula's code before it runs: its size, and how it treats its columns."""

import ast
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from glmmort._formula.parsing import names_in, tree_of

MOST_COLUMNS = 10_000
MOST_ENTRIES = 10**9
# A basis this wide is allowed even where the data has fewer distinct values.
_ALWAYS_ALLOWED = 500

_SPLINE = ("df", "knots")
# For each function that makes columns, the arguments after the first that say how many.
_BASES = {"bs": (*_SPLINE, "degree"), "cr": _SPLINE, "cc": _SPLINE, "vander": ("N",)}
_BASES |= dict.fromkeys(("polyvander", "chebvander", "legvander"), ("deg",))
_HANDLE_MISSING = frozenset(
    {"isna", "notna", "isnull", "notnull", "isnan", "isfinite", "fillna", "nan_to_num"}
    | {"combine_first", "ffill", "bfill", "interpolate", "fmax", "fmin"}
)


def check_entries(rows: int, columns: float, culprit: str) -> None:
    if rows * columns > MOST_ENTRIES:
        raise ValueError(
            f"{culprit} needs {columns:,.0f} columns of {rows:,} rows, and the limit is "
            f"{MOST_ENTRIES:,} numbers. Use fewer columns, or pool the rows (glmmort.aggregate)."
        )


def check_basis(
    code: str, evaluate: Callable[[str], Any], rows: int, distinct: Callable[[], int]
) -> None:
    """Refuse a basis that is too wide, before it is built."""
    width = _width(tree_of(code), evaluate)
    if width > _ALWAYS_ALLOWED:
        limit = min(max(distinct(), _ALWAYS_ALLOWED), MOST_COLUMNS)
        if width > limit:
            raise ValueError(
                f"{code} asks for {width:,} columns, and the limit on this data is {limit:,}: "
                f"{_ALWAYS_ALLOWED}, or one for each distinct value up to {MOST_COLUMNS:,}. "
                "Lower df."
            )
    check_entries(rows, width, code)


def _width(node: ast.AST, evaluate: Callable[[str], Any]) -> int:
    inner = [_width(child, evaluate) for child in ast.iter_child_nodes(node)]
    name = _function(node)
    if not isinstance(node, ast.Call) or name not in _BASES:
        return math.prod(inner) if name == "te" else max(inner, default=1)
    given = dict(zip(_BASES[name], node.args[1:], strict=False))
    given |= {x.arg: x.value for x in node.keywords if x.arg is not None and x.arg in _BASES[name]}
    for argument in given.values():
        try:
            value = evaluate(ast.unparse(argument))
            inner.append(len(value) if hasattr(value, "__len__") else int(value or 0))
        except Exception:  # The evaluation of the whole code reports it.
            continue
    return max(inner)


def required_names(code: str, functions: Mapping[str, Any]) -> set[str]:
    """The names without whose value a row has no value of the code.

    Left out are those whose missing values the code, or one of the user's ``functions``, tests
    for or fills, and those that are only a branch of ``where``, which passes them on.
    """
    tree, handled = tree_of(code), set()
    for node in ast.walk(tree):
        name = _function(node)
        calls = getattr(getattr(functions.get(name), "__code__", None), "co_names", ())
        is_nan_test = isinstance(node, ast.Compare) and _same(node.left, node.comparators[0])
        if is_nan_test or _HANDLE_MISSING.intersection((name, *calls)):
            handled |= _names(node)
    return set(_outside_branches(tree)) - handled


def _outside_branches(node: ast.AST) -> Iterator[str]:
    children: list[ast.AST] = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and node.args and _function(node) in ("where", "mask"):
        children = [x for x in children if x is node.args[0] or _has_comparison(x)]
    if isinstance(node, ast.Name) or _function(node) == "Q":
        yield from _names(node)
    for child in children:
        yield from _outside_branches(child)


def powered_names(code: str) -> set[str]:
    """The names that code raises to a power, which can overflow even 64-bit integers."""
    tree, found = tree_of(code), set()
    for node in () if _function(tree) == "C" else ast.walk(tree):
        is_power = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)
        if is_power or _function(node) in ("power", "pow", "vander"):
            found |= _names(node)
    return found


def _function(node: ast.AST) -> str:
    """The last part of the name that a node calls, as "where" for ``np.where(...)``."""
    return ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else ""


def _names(node: ast.AST) -> set[str]:
    return set(names_in(ast.unparse(node))[0])


def _same(first: ast.AST, second: ast.AST) -> bool:
    return ast.dump(first) == ast.dump(second)


def _has_comparison(node: ast.AST) -> bool:
    return any(isinstance(x, ast.Compare) for x in ast.walk(node))
