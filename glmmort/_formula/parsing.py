"""Split a formula into its response, patsy's factors and our own."""

import ast
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from patsy import ModelDesc, PatsyError
from patsy.parse_formula import parse_formula

_MOST_TERMS = 5_000

# For each special term: its required arguments, and its one option.
_SIGNATURES = {
    "bilinear": (("a", "b"), "rank"),
    "cohort": (("age", "year"), None),
    "select": (("age", "duration"), "period"),
}


@dataclass(frozen=True)
class SpecialTerm:
    """A call of ``bilinear``, ``cohort`` or ``select``, with its arguments as code."""

    function: str
    first: "str | SpecialTerm"
    second: "str | SpecialTerm"
    option: str | None = None

    def inputs(self) -> list[str]:
        """The code of every column it reads."""
        sides = (self.first, self.second)
        return [code for x in sides for code in ([x] if isinstance(x, str) else x.inputs())]


@dataclass(frozen=True)
class Formula:
    """``terms`` hold the code of each factor; the intercept is the empty term."""

    response: str
    terms: tuple[tuple[str, ...], ...]

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(code for term in self.terms for code in term))

    def expressions(self) -> list[str]:
        """All the code that is evaluated."""
        codes = [self.response]
        for code in self.factors:
            call = special(code)
            codes += [code] if call is None else [*call.inputs(), call.option or "None"]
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
def special(code: str) -> SpecialTerm | None:
    """The special term that a factor is, if it is one."""
    call = tree_of(code)
    function = _callee(call)
    if not isinstance(call, ast.Call) or function not in _SIGNATURES:
        return None
    required, option = _SIGNATURES[function]
    slots = [*required, option] if option else list(required)
    given = dict(zip(slots, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    complete = set(required) <= set(given) <= set(slots)
    if not complete or len(given) != len(call.args) + len(call.keywords):
        usage = ", ".join(required) + (f", {option}=..." if option else "")
        raise ValueError(f"{code} has the wrong arguments. Write {function}({usage}).")
    sides: list[str | SpecialTerm] = []
    for slot in required:
        argument = ast.unparse(given[slot])
        inner = special(argument)
        if inner is not None and (function, inner.function) != ("bilinear", "cohort"):
            raise ValueError(
                f"{inner.function}() cannot be an argument of {function}(), in {code}."
            )
        sides.append(inner or column_of(argument) or argument)
    value = ast.unparse(given[option]) if option in given else None
    return SpecialTerm(function, sides[0], sides[1], value)


@lru_cache(maxsize=1024)
def column_of(code: str) -> str | None:
    """The column that ``x``, ``Q("x")`` or ``C(x, ...)`` reads without changing it."""
    node = tree_of(code)
    if isinstance(node, ast.Call) and _callee(node) == "C" and node.args:
        node = node.args[0]
    return node.id if isinstance(node, ast.Name) else _quoted(node)


@lru_cache(maxsize=1024)
def names_in(code: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names that code reads as values, and those it calls."""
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
    return tuple(dict.fromkeys(values)), tuple(dict.fromkeys(called))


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
