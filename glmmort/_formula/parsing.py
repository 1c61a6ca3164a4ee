"""Split a formula into its response, patsy's factors and our own."""

import ast
import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from patsy import ModelDesc, PatsyError
from patsy.parse_formula import parse_formula

_MOST_TERMS = 5_000

# For each special term: its required arguments, and its options.
_SIGNATURES = {
    "bilinear": (("a", "b"), ("rank",)),
    "cohort": (("age", "year"), ()),
    "select": (("age", "duration"), ("period", "smooth")),
    "smooth": (("x",), ("df", "order", "smoothing")),
    "random": (("group",), ("ar",)),
}
# These are special only where the user has no function of that name.
PENALISED = ("smooth", "random")
# The special terms that can be an argument of each.
_INNER = {"bilinear": ("cohort", *PENALISED), "smooth": ("cohort",), "random": ("cohort",)}


@dataclass(frozen=True)
class SpecialTerm:
    """A call such as ``bilinear`` or ``smooth``, with its arguments and named options as code."""

    function: str
    arguments: tuple["str | SpecialTerm", ...]
    options: tuple[tuple[str, str], ...] = ()

    def calls(self) -> list["SpecialTerm"]:
        """The call itself, and those within it."""
        return [self, *(x for y in self.arguments if not isinstance(y, str) for x in y.calls())]

    def inputs(self) -> list[str]:
        """The code of every column it reads."""
        return [x for call in self.calls() for x in call.arguments if isinstance(x, str)]


@dataclass(frozen=True)
class Formula:
    """``terms`` hold the code of each factor; the intercept is the empty term."""

    response: str
    terms: tuple[tuple[str, ...], ...]

    def without_offsets(self) -> tuple["Formula", list[str]]:
        """The other terms, and the argument of each ``offset()``."""
        arguments = {}
        for term in self.terms:
            for call in map(tree_of, term):
                if isinstance(call, ast.Call) and _callee(call) == "offset":
                    if len(term) > 1 or len(call.args) != 1 or call.keywords:
                        raise ValueError(
                            f"{':'.join(term)} is not an offset. Write offset(x) as a term of its "
                            "own, and do any arithmetic inside it."
                        )
                    arguments[term] = ast.unparse(call.args[0])
        others = tuple(term for term in self.terms if term not in arguments)
        return Formula(self.response, others), list(arguments.values())

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(code for term in self.terms for code in term))

    def calls(self, special_names: tuple[str, ...]) -> list[SpecialTerm]:
        """The special terms, and those within them. ``special_names`` is as for `special`."""
        outer = (special(code, special_names) for code in self.factors)
        return [inner for call in outer if call is not None for inner in call.calls()]

    def expressions(self, ours: tuple[str, ...]) -> list[str]:
        """All the code that is evaluated. ``ours`` is as for `special`."""
        codes = [self.response]
        for code in self.factors:
            call = special(code, ours)
            codes += [code] if call is None else call.inputs()
            # In brackets, an option that is a bare name is not taken for a column.
            codes += [f"[{x}]" for y in (call.calls() if call else ()) for _, x in y.options]
        return codes


@lru_cache(maxsize=256)
def parse(text: str) -> Formula:
    try:
        if "*" in text or ":" in text:
            _count_terms(parse_formula(text))
        description = ModelDesc.from_formula(text)
        left, right = (
            tuple(tuple(factor.code for factor in term.factors) for term in side)
            for side in (description.lhs_termlist, description.rhs_termlist)
        )
        for code in (code for term in left + right for code in term):
            tree_of(code)
    except (PatsyError, SyntaxError) as error:
        raise ValueError(f"The formula {text!r} cannot be read: {error}") from None
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError(
            f"The formula {text!r} needs one column of deaths on its left, as in 'deaths ~ 1'."
        )
    return Formula(left[0][0], right)


def _count_terms(node: Any) -> int:
    """The most terms that a node of patsy's parse tree expands to. Too many are refused."""
    counts = [_count_terms(child) for child in node.args]
    count = sum(counts) or 1
    if node.type in (":", "*"):
        count = math.prod(counts) + count * (node.type == "*")
    elif node.type == "**" and (power := str(node.args[1].token.extra)).isdecimal():
        count = sum(math.comb(counts[0], k + 1) for k in range(min(int(power), counts[0])))
    if count > _MOST_TERMS:
        raise ValueError(
            f"The formula expands to more than the limit of {_MOST_TERMS:,} terms. Cross fewer "
            "variables, or lower the power."
        )
    return count


@lru_cache(maxsize=1024)
def special(code: str, ours: tuple[str, ...]) -> SpecialTerm | None:
    """The special term that a factor is, if it is one. Of the `PENALISED`, only ``ours`` count."""
    call = tree_of(code)
    function = _callee(call)
    if not isinstance(call, ast.Call) or function not in _SIGNATURES:
        return None
    if function in PENALISED and function not in ours:
        return None
    required, options = _SIGNATURES[function]
    usage = ", ".join([*required, *(f"{option}=..." for option in options)])
    if function == "smooth" and len(call.args) > 1 and _reads_names(call.args[1]):
        required = ("x", "z")
    slots = [*required, *options]
    given = dict(zip(slots, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    complete = set(required) <= set(given) <= set(slots)
    third = "z" in required and len(call.args) > 2 and _reads_names(call.args[2])
    if third or not complete or len(given) != len(call.args) + len(call.keywords):
        also = ", or smooth(x, z, ...) for two variables" if function == "smooth" else ""
        raise ValueError(f"{code} has the wrong arguments. Write {function}({usage}){also}.")
    sides: list[str | SpecialTerm] = []
    for slot in required:
        argument = ast.unparse(given[slot])
        inner = special(argument, ours)
        if inner is not None and inner.function not in _INNER.get(function, ()):
            raise ValueError(
                f"{inner.function}() cannot be an argument of {function}(), in {code}."
            )
        sides.append(inner or column_of(argument) or argument)
    chosen = tuple((name, ast.unparse(given[name])) for name in options if name in given)
    return SpecialTerm(function, tuple(sides), chosen)


def _reads_names(node: ast.AST) -> bool:
    return any(isinstance(x, ast.Name) for x in ast.walk(node))


@lru_cache(maxsize=1024)
def column_of(code: str) -> str | None:
    """The column that ``x``, ``Q("x")`` or ``C(x, ...)`` reads without changing it."""
    node = tree_of(code)
    if isinstance(node, ast.Call) and _callee(node) == "C" and node.args:
        node = node.args[0]
    return node.id if isinstance(node, ast.Name) else _quoted(node)


def plain_source(code: str, columns: Collection[str]) -> str:
    """The column that some code reads without changing it, or else the code itself."""
    if code in columns:
        return code
    return column_of(code) or code


def logged_column(code: str) -> str | None:
    """The column of which ``np.log(x)`` or ``log(x)`` is the logarithm."""
    node = tree_of(code)
    if not isinstance(node, ast.Call) or len(node.args) != 1:
        return None
    is_log = ast.unparse(node.func) in ("np.log", "numpy.log", "log")
    return column_of(ast.unparse(node.args[0])) if is_log else None


class CodeNames(NamedTuple):
    """The names that some code reads as values, and those that it calls."""

    read: tuple[str, ...]
    called: tuple[str, ...]


@lru_cache(maxsize=1024)
def names_in(code: str) -> CodeNames:
    """The names that code takes from outside itself, with the x of any ``Q("x")``."""
    nodes = list(ast.walk(tree_of(code)))
    callees = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    values = [node.id for node in names if id(node) not in callees and node.id not in bound]
    values += [name for node in nodes if (name := _quoted(node)) is not None]
    called = [node.id for node in names if id(node) in callees]
    if inner := {"bilinear", "select"} & set(called):
        raise ValueError(f"{inner.pop()}() is a term of its own, and cannot stand inside {code}.")
    return CodeNames(tuple(dict.fromkeys(values)), tuple(dict.fromkeys(called)))


def tree_of(code: str) -> ast.expr:
    return ast.parse(code.strip(), mode="eval").body


def _callee(node: ast.AST) -> str:
    is_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return node.func.id if is_call else ""  # type: ignore[attr-defined]


def _quoted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and _callee(node) == "Q" and len(node.args) == 1:
        argument = node.args[0]
        return str(argument.value) if isinstance(argument, ast.Constant) else None
    return None
