"""Split a formula into its response, patsy's factors and our own."""

import ast
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from patsy import ModelDesc, PatsyError, Term
from patsy.parse_formula import parse_formula

from glmmort._formula.r_syntax import with_patsy_powers

# A short formula such as (a + b + ...)**20 expands to so many terms that patsy would not return.
_MOST_TERMS = 5_000
# What patsy makes of the end of lme4's (1 | g), (x + 0 | g) or (x - 1 | g).
_RANDOM_INTERCEPT = re.compile(r"[01] ?\|")
# The start of lme4's (1 + x | g) or (0 + x | g), in brackets that belong to no call.
_RANDOM_SLOPE = re.compile(r"[~+] *\( *(-?1|0) *\+[^()]*\|")


class _Usage(NamedTuple):
    """A special term's required arguments, its options, and the special terms it can hold."""

    required: tuple[str, ...]
    options: tuple[str, ...] = ()
    inner: tuple[str, ...] = ()


_USAGES = {
    "bilinear": _Usage(("a", "b"), ("rank",), inner=("cohort", "smooth", "random")),
    "cohort": _Usage(("age", "year")),
    "select": _Usage(("age", "duration"), ("period", "smooth")),
    "smooth": _Usage(("x",), ("df", "order", "smoothing"), inner=("cohort",)),
    "random": _Usage(("group",), ("ar",), inner=("cohort",)),
}
# These are special only where the user has no function of that name.
PENALISED = ("smooth", "random")


@dataclass(frozen=True)
class SpecialTerm:
    """A call such as ``bilinear`` or ``smooth``, with its arguments and named options as code."""

    function: str
    arguments: tuple["str | SpecialTerm", ...]
    options: tuple[tuple[str, str], ...] = ()

    def calls(self) -> list["SpecialTerm"]:
        """The call itself, and those within it."""
        calls = [self]
        for argument in self.arguments:
            if isinstance(argument, SpecialTerm):
                calls += argument.calls()
        return calls

    def inputs(self) -> list[str]:
        """The code of every column it reads."""
        return [x for call in self.calls() for x in call.arguments if isinstance(x, str)]


@dataclass(frozen=True)
class Formula:
    """``terms`` hold the code of each factor; the intercept is the empty term.

    ``lone_powers`` has the code and the power of each term that is crossed with itself, as in
    ``x**2`` or ``x:x``, which leaves it as it is.
    """

    response: str
    terms: tuple[tuple[str, ...], ...]
    lone_powers: tuple[tuple[str, int], ...] = ()

    def without_offsets(self) -> tuple["Formula", list[str]]:
        """The other terms, and the argument of each ``offset()``."""
        arguments = {}
        for term in self.terms:
            for call in map(tree_of, term):
                if isinstance(call, ast.Call) and callee(call) == "offset":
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
        """The code of each distinct factor on the right."""
        return list(dict.fromkeys(code for term in self.terms for code in term))

    def calls(self, special_names: tuple[str, ...]) -> list[SpecialTerm]:
        """The special terms, and those within them. ``special_names`` is as for `special`."""
        outer = (special(code, special_names) for code in self.factors)
        return [inner for call in outer if call is not None for inner in call.calls()]

    def expressions(self, special_names: tuple[str, ...]) -> list[str]:
        """All the code that is evaluated. ``special_names`` is as for `special`."""
        codes = [self.response]
        for code in self.factors:
            outer = special(code, special_names)
            if outer is None:
                codes.append(code)
                continue
            codes += outer.inputs()
            # In brackets, an option that is a bare name is not taken for a column.
            codes += [f"[{value}]" for call in outer.calls() for _, value in call.options]
        return codes


@lru_cache(maxsize=256)
def parse(text: str) -> Formula:
    """A formula's response and terms, after patsy has expanded its operators."""
    try:
        tree = parse_formula(with_patsy_powers(text) if "^" in text else text)
        _count_terms(tree)
        description = ModelDesc.from_formula(tree)
        left = _factor_codes(description.lhs_termlist)
        right = _factor_codes(description.rhs_termlist)
        for term in left + right:
            for code in term:
                tree_of(code)  # It raises if the code is not Python.
    except (PatsyError, SyntaxError) as error:
        raise ValueError(f"The formula {text!r} cannot be read: {error}") from None
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError(
            f"The formula {text!r} needs one column of deaths on its left, as in 'deaths ~ 1'."
        )
    if tree.args[0].args:
        raise ValueError(f"The formula {text!r} has arithmetic on its left. Put that within I().")
    nodes = _nodes(tree)
    if _RANDOM_SLOPE.search(text) or any(_RANDOM_INTERCEPT.match(_code_of(node)) for node in nodes):
        raise ValueError(f"The formula {text!r} has a term such as (1 | g). Write random(g).")
    return Formula(left[0][0], right, tuple(filter(None, map(_lone_power, nodes))))


def _nodes(node: Any) -> list[Any]:
    """A node of patsy's parse tree, and all those below it."""
    nodes = [node]
    for parent in nodes:
        nodes += parent.args
    return nodes


def _code_of(node: Any) -> str:
    """The code of a node that is one factor, or nothing."""
    return str(node.token.extra) if node.type == "PYTHON_EXPR" else ""


def _lone_power(node: Any) -> tuple[str, int] | None:
    """The code and the power, if a node crosses a term with itself."""
    if node.type not in ("**", "*", ":"):
        return None
    base, other = node.args
    code = _code_of(base)
    if base.type == "-" and len(base.args) == 2 and all(map(_code_of, base.args)):
        code = f"({_code_of(base.args[0])} - {_code_of(base.args[1])})"
    if code and node.type == "**" and int(other.token.extra) > 1:
        return code, int(other.token.extra)
    return (code, 2) if code and code == _code_of(other) else None


def _factor_codes(terms: list[Term]) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(factor.code for factor in term.factors) for term in terms)


def _count_terms(node: Any) -> int:
    """The most terms that a node of patsy's parse tree expands to. Too many are refused."""
    counts = [_count_terms(child) for child in node.args]
    count = sum(counts) or 1
    if node.type == ":":
        count = math.prod(counts)
    elif node.type == "*":
        count += math.prod(counts)
    elif node.type == "**":
        power = str(getattr(node.args[1].token, "extra", ""))
        if power.isdecimal():
            sizes = range(1, min(int(power), counts[0]) + 1)
            count = sum(math.comb(counts[0], size) for size in sizes)
    if count > _MOST_TERMS:
        raise ValueError(
            f"The formula expands to more than the limit of {_MOST_TERMS:,} terms. Cross fewer "
            "variables, or lower the power."
        )
    return count


@lru_cache(maxsize=1024)
def special(code: str, special_names: tuple[str, ...]) -> SpecialTerm | None:
    """The special term that a factor is, if it is one.

    Of the `PENALISED`, only the ``special_names`` count. The others are the user's functions.
    """
    call = tree_of(code)
    function = callee(call)
    if not isinstance(call, ast.Call) or function not in _USAGES:
        return None
    if function in PENALISED and function not in special_names:
        return None
    usage = _USAGES[function]
    required, options = _match_arguments(code, call, usage)
    arguments: list[str | SpecialTerm] = []
    for argument in required:
        inner = special(argument, special_names)
        if inner is not None and inner.function not in usage.inner:
            raise ValueError(
                f"{inner.function}() cannot be an argument of {function}(), in {code}."
            )
        arguments.append(inner or column_of(argument) or argument)
    return SpecialTerm(function, tuple(arguments), tuple(options.items()))


def _match_arguments(code: str, call: ast.Call, usage: _Usage) -> tuple[list[str], dict[str, str]]:
    """The code of a call's required arguments, and that of its options by name."""
    function, required = callee(call), usage.required
    # In smooth(x, z) the second argument is a variable, but in smooth(x, 10) it is the df.
    is_variable = [_reads_names(argument) for argument in call.args]
    is_surface = function == "smooth" and any(is_variable[1:2])
    if is_surface:
        required = ("x", "z")
    slots = (*required, *usage.options)
    given = dict(zip(slots, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}

    is_complete = set(required) <= set(given)
    each_has_a_slot = set(given) <= set(slots) and len(given) == len(call.args) + len(call.keywords)
    has_third_variable = is_surface and any(is_variable[2:3])
    if not is_complete or not each_has_a_slot or has_third_variable:
        written = ", ".join([*usage.required, *(f"{name}=..." for name in usage.options)])
        also = ", or smooth(x, z, ...) for two variables" if function == "smooth" else ""
        raise ValueError(f"{code} has the wrong arguments. Write {function}({written}){also}.")
    options = {name: ast.unparse(given[name]) for name in usage.options if name in given}
    return [ast.unparse(given[slot]) for slot in required], options


def _reads_names(node: ast.AST) -> bool:
    return any(isinstance(x, ast.Name) for x in ast.walk(node))


@lru_cache(maxsize=1024)
def column_of(code: str) -> str | None:
    """The column that ``x``, ``Q("x")`` or ``C(x, ...)`` reads without changing it."""
    node = tree_of(code)
    while isinstance(node, ast.Call) and callee(node) == "C" and node.args:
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
    values += [name for name in map(_quoted, nodes) if name is not None]
    called = [node.id for node in names if id(node) in callees]
    for name in ("bilinear", "select"):
        if name in called:
            raise ValueError(f"{name}() is a term of its own, and cannot stand inside {code}.")
    return CodeNames(tuple(dict.fromkeys(values)), tuple(dict.fromkeys(called)))


def tree_of(code: str) -> ast.expr:
    """The syntax tree of a factor's code."""
    return ast.parse(code.strip(), mode="eval").body


def callee(node: ast.AST) -> str:
    """The bare name that a node calls, or nothing."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return ""


def _quoted(node: ast.AST) -> str | None:
    """The x of a node that is ``Q("x")``."""
    if isinstance(node, ast.Call) and callee(node) == "Q" and len(node.args) == 1:
        argument = node.args[0]
        return str(argument.value) if isinstance(argument, ast.Constant) else None
    return None
