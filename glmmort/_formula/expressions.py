"""What can be told of a formula's code before it runs: its size, and how it treats its columns."""

import ast
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from glmmort._formula.parsing import names_in, tree_of

# A factor can have as many columns or levels as a whole model can have parameters.
MOST_COLUMNS = 10_000
# The numeric columns of a term are held as a dense matrix, which takes 8 GB at this size.
MOST_ENTRIES = 10**9
# A basis this wide is allowed even where the data has fewer distinct values.
_ALWAYS_ALLOWED = 500

_SPLINE = ("df", "knots")
# For each function that makes columns, the arguments after the first that say how many.
_BASES = {"bs": (*_SPLINE, "degree"), "cr": _SPLINE, "cc": _SPLINE, "vander": ("N",)}
_BASES |= dict.fromkeys(("polyvander", "chebvander", "legvander"), ("deg",))
# The functions and methods that test for missing values, or fill them in.
_HANDLE_MISSING = frozenset(
    {"isna", "notna", "isnull", "notnull", "isnan", "isfinite", "fillna", "nan_to_num"}
    | {"combine_first", "ffill", "bfill", "interpolate", "fmax", "fmin"}
)


def check_entries(rows: int, columns: float, culprit: str) -> None:
    """Refuse numeric columns that would not fit in memory, before they are built."""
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
    """About how many columns some code makes, from the sizes that its bases are asked for."""
    widths = [_width(child, evaluate) for child in ast.iter_child_nodes(node)]
    function = _function(node)
    if function == "te":
        return math.prod(widths)
    if not isinstance(node, ast.Call) or function not in _BASES:
        return max(widths, default=1)
    size_arguments = _BASES[function]
    given = dict(zip(size_arguments, node.args[1:], strict=False))
    given |= {str(x.arg): x.value for x in node.keywords if x.arg in size_arguments}
    for argument in given.values():
        try:
            value = evaluate(ast.unparse(argument))
            widths.append(len(value) if hasattr(value, "__len__") else int(value or 0))
        except Exception:  # The evaluation of the whole code reports it.
            continue
    return max(widths)


def required_names(code: str, functions: Mapping[str, Any]) -> set[str]:
    """The names without whose value a row has no value of the code.

    Left out are those whose missing values the code, or one of the user's ``functions``, tests
    for or fills, and those that are only a branch of ``where``, which passes them on.
    """
    tree = tree_of(code)
    handled = set()
    for node in ast.walk(tree):
        if _handles_missing(node, functions):
            handled |= _names(node)
    return set(_outside_branches(tree)) - handled


def _handles_missing(node: ast.AST, functions: Mapping[str, Any]) -> bool:
    if isinstance(node, ast.Compare):
        return _same(node.left, node.comparators[0])  # x != x is a test for NaN.
    name = _function(node)
    bytecode = getattr(functions.get(name), "__code__", None)
    names_within = getattr(bytecode, "co_names", ())
    return bool(_HANDLE_MISSING.intersection((name, *names_within)))


def _outside_branches(node: ast.AST) -> Iterator[str]:
    """The names in some code, but for those that are only in a branch of ``where`` or ``mask``."""
    children: list[ast.AST] = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and node.args and _function(node) in ("where", "mask"):
        children = [x for x in children if x is node.args[0] or _has_comparison(x)]
    if isinstance(node, ast.Name) or _function(node) == "Q":
        yield from _names(node)
    for child in children:
        yield from _outside_branches(child)


def powered_names(code: str) -> set[str]:
    """The names that code raises to a power, which can overflow even 64-bit integers."""
    tree = tree_of(code)
    if _function(tree) == "C":
        return set()  # Its values are labels, which must stay integers.
    found = set()
    for node in ast.walk(tree):
        is_power = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)
        if is_power or _function(node) in ("power", "pow", "vander"):
            found |= _names(node)
    return found


def _function(node: ast.AST) -> str:
    """The last part of the name that a node calls, as "where" for ``np.where(...)``."""
    return ast.unparse(node.func).rpartition(".")[2] if isinstance(node, ast.Call) else ""


def _names(node: ast.AST) -> set[str]:
    return set(names_in(ast.unparse(node)).read)


def _same(first: ast.AST, second: ast.AST) -> bool:
    return ast.dump(first) == ast.dump(second)


def _has_comparison(node: ast.AST) -> bool:
    return any(isinstance(x, ast.Compare) for x in ast.walk(node))
