"""Spell a formula that is written as in R in our way, for the error that refuses it."""

import ast
import keyword
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from glmmort._data.columns import as_frame
from glmmort._formula import r_idioms
from glmmort._formula.misread_code import (
    is_bit_mask,
    is_count,
    is_nested_group,
    is_number_as_condition,
    is_power,
)
from glmmort._formula.parsing import callee, column_of, logged_column, names_in, tree_of
from glmmort._formula.r_idioms import NoSpellingError, RCall, bracketed
from glmmort._formula.r_syntax import read_r, split_at, tokens_of
from glmmort._formula.rate_response import deaths_and_exposure, is_logarithm
from glmmort._formula.trial_values import TrialValues

# What code raises that is not R's either, or that gives a function the wrong arguments.
_UNREADABLE = (SyntaxError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError)
_CROSSINGS = {ast.Add: " + ", ast.Sub: " - ", ast.Mult: " * ", ast.Div: " / "}
_POWERS = (ast.BitXor, ast.Pow)


@contextmanager
def naming_our_spelling(
    formula: Any, data: Any, scope: Mapping[str, Any], roles: dict[str, Any], log_link: bool
) -> Iterator[None]:
    """If a model cannot be built and its formula has R's idioms, raise with our spelling."""
    try:
        yield
    except (ValueError, TypeError) as error:
        try:
            message = _Speller(TrialValues(as_frame(data), scope), roles, log_link).advice(formula)
        except (*_UNREADABLE, RecursionError):
            message = None
        if message is None:
            raise
        raise ValueError(message) from error


class _Speller:
    """Spells one formula. It gathers the ``arguments`` that go with it, and ``notes``."""

    def __init__(self, values: TrialValues, roles: dict[str, Any], log_link: bool) -> None:
        self._values, self._roles, self._log_link = values, roles, log_link
        self._arguments: dict[str, str] = {}
        self._notes: list[str] = []
        self._response = ""

    def advice(self, formula: str) -> str | None:
        """The text of the error, or None if the formula has none of R's idioms."""
        (_, left), (_, right) = split_at(formula, ("~",))
        if left == ".":
            return "The formula has . on its left, as for R's update(). Write the whole formula."
        offset = self._roles["offset"]
        if isinstance(offset, str) and "(" in offset and offset not in self._values.columns:
            right += f" + offset({offset})"  # R's offset= is code, and ours is a column.
            self._arguments["offset"] = "None"
        written, terms = left, []
        try:
            self._response = self._left_side(left)
            found = [left] if _differ(left, self._response, within_i=False) else []
            for sign, written in split_at(right, ("+", "-")):
                ours = self._part(written)
                if _differ(written, ours):
                    found.append(written)
                if ours:
                    terms += [sign, f"({ours})" if sign == "-" and _is_sum(ours) else ours]
        except NoSpellingError as error:
            return f"The formula has R's {written}, which we lack. {error}"
        if not found and "offset" not in self._arguments:
            return None
        found = found or [f"offset={offset}"]
        right = " ".join(terms).strip().removeprefix("+ ") or "1"
        whole = _tidy(f"{self._response} ~ {right}")
        arguments = ", ".join(f"{name}={value}" for name, value in self._arguments.items())
        ending = f" with {arguments}." if arguments else "."
        fault = f"The formula has R's {' and '.join(found)}, which we spell otherwise."
        return " ".join([fault, f'Write "{whole}"{ending}', *dict.fromkeys(self._notes)])

    def _part(self, written: str) -> str:
        """Our spelling of one part of a sum of terms. What R could not read stays as it is."""
        try:
            tree = read_r(written)
            if callee(tree) == "offset" and self._is_exposure(tree):
                return ""
            return self._term(tree)
        except _UNREADABLE:
            return written

    def _is_exposure(self, offset: Any) -> bool:
        """Whether R's ``offset(log(x))`` is the exposure, which the model adds itself."""
        (argument,) = offset.args
        is_rs_log = callee(argument) == "log" and not self._values.is_users_function("log")
        column, exposure = logged_column(self._code(argument)), self._roles["exposure"]
        if not (is_rs_log and self._log_link and isinstance(exposure, str)):
            return False
        if exposure in self._values.columns:
            log_unit = self._values.of(f"{self._code(argument)} - np.log({_column(exposure)})")
            if log_unit is None or not np.allclose(log_unit.dropna(), log_unit.mean()):
                return False
        elif column:
            self._arguments["exposure"] = repr(column)
        else:
            return False
        self._notes.append("The model adds the log of the exposure itself.")
        return True

    def _left_side(self, written: str) -> str:
        """The deaths. In R the left side is arithmetic, and may hold the exposure too."""
        try:
            tree: Any = read_r(written)
        except SyntaxError:
            return written
        function = "" if self._values.is_users_function(callee(tree)) else callee(tree)
        if function == "cbind":
            deaths, survivors = map(self._code, tree.args)
            lives = survivors.removesuffix(f" - {bracketed(deaths)}")
            self._set_exposure(lives if lives != survivors else f"{deaths} + {survivors}")
            self._notes.append("That exposure is the number of lives, for family='binomial'.")
            return _as_factor(deaths)
        if function == "Surv":
            *times, event = map(self._code, [*tree.args, *(x.value for x in tree.keywords)])
            self._set_exposure(" - ".join(map(bracketed, reversed(times))))
            self._notes.append(
                "That takes each row's hazard as constant. To split the time by age, use "
                "glmmort.tabulate."
            )
            is_one_or_two = self._values.of(f"max({event})") == 2  # R's other coding of events.
            return _as_factor(f"{event} == 2" if is_one_or_two else event)
        code = self._code(tree)
        if not _differ(written, _as_factor(code), within_i=False):
            return written
        ratio = deaths_and_exposure(code)
        if ratio is not None:
            self._set_exposure(ratio[1])
            self._notes.append("The response is the deaths, and the exposure needs no weights=.")
            return ratio[0]
        if is_logarithm(code):
            raise NoSpellingError("Put the deaths on the left: the model takes the log itself.")
        return _as_factor(code)

    def _set_exposure(self, code: str) -> None:
        column = column_of(code)
        self._arguments["exposure"] = repr(column) if column else f"data.eval({code!r})"

    def _term(self, node: ast.expr) -> str:
        """Our spelling of a node among the terms, where operators cross and nest."""
        if isinstance(node, ast.Name) and node.id == ".":
            return self._other_columns()
        if isinstance(node, ast.Slice) and node.lower and node.upper:
            return f"{self._crossed(node.lower)}:{self._crossed(node.upper)}"
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return f"-{self._crossed(node.operand)}"
        is_in = isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In)
        if isinstance(node, ast.Compare) and is_in and self._is_variable(node.comparators[0]):
            return f"{self._crossed(node.left)}:{self._crossed(node.comparators[0])}"
        if self._is_random(node):
            return self._random(node)
        if isinstance(node, ast.Call):
            if node.args and callee(node) in (*r_idioms.STRUCTURES, "random"):
                structured = self._structured(node)
                if structured is not None:
                    return structured
            terms = self._idiom(node, as_term=True)
            if terms is not None:
                return terms
        if isinstance(node, ast.BinOp) and not self._is_arithmetic(node):
            if isinstance(node.op, _POWERS):
                sign = "^" if isinstance(node.op, ast.BitXor) else "**"
                return f"({self._term(node.left)}){sign}{ast.unparse(node.right)}"
            left = self._term if isinstance(node.op, ast.Add | ast.Sub) else self._crossed
            return left(node.left) + _CROSSINGS[type(node.op)] + self._crossed(node.right)
        return _as_factor(self._code(node))

    def _crossed(self, node: ast.expr) -> str:
        """Terms that stand beside an operator."""
        terms = self._term(node)
        parts = [part for _, part in split_at(terms, ("+", "-", "*", "/")) if part]
        return f"({terms})" if len(parts) > 1 else terms

    def _is_variable(self, node: ast.expr) -> bool:
        is_sum = isinstance(node, ast.BinOp)
        return is_sum or callee(node) == "factor" or ast.unparse(node) in self._values.columns

    def _is_arithmetic(self, node: ast.BinOp) -> bool:
        """Whether an operator among the terms can only be meant to compute."""
        if isinstance(node.op, _POWERS):
            base = node.left
            is_sum = isinstance(base, ast.BinOp) and not self._is_arithmetic(base)
            return not (is_sum or ast.unparse(base) == ".")
        numbers = [x.value for x in (node.left, node.right) if isinstance(x, ast.Constant)]
        return type(node.op) not in _CROSSINGS or any(x not in (0, 1) for x in numbers)

    def _other_columns(self) -> str:
        """R's dot: the columns that the response and the arguments do not use."""
        used = {*names_in(self._response).read}
        for role, given in self._roles.items():
            if role not in ("age", "period", "duration") and isinstance(given, str):
                used.add(given)
        return " + ".join(_column(x) for x in map(str, self._values.columns) if x not in used)

    def _is_random(self, node: ast.expr) -> bool:
        """Whether a node is lme4's ``x | g``, and not the logical or of two conditions."""
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr)):
            return False
        if any(isinstance(x, ast.Constant) for x in _summands(node.left)):
            return True
        if isinstance(node.right, ast.Compare):
            return False
        is_crossed = isinstance(node.right, ast.Slice)
        sides = (node.left, node.right)
        return is_crossed or not all(self._values.is_indicator(self._code(x)) for x in sides)

    def _random(self, bar: Any) -> str:
        """An intercept and slopes for each group of ``(1 + x | a/b)``."""
        parts = [self._crossed(x) for x in _summands(bar.left)]
        crossings = [f":{x}" for x in parts if x not in ("0", "1", "-1")]
        if not {"0", "-1"} & set(parts):
            crossings.insert(0, "")
        # A factor has an effect for each of its levels, which lme4 lets be correlated.
        kinds = [self._values.of(f"({x[1:]}).dtype.kind") for x in crossings if x]
        if len(crossings) > 1 or any(kind not in ("f", "i", "u") for kind in kinds):
            self._notes.append("These effects are independent of one another, as with lme4's ||.")
        groups = map(r_idioms.joined_labels, self._groupings(bar.right))
        return " + ".join(f"random({group}){by}" for group in groups for by in crossings)

    def _groupings(self, node: ast.expr) -> list[list[str]]:
        """The variables of each grouping: ``a:b`` has one grouping, and ``a/b`` has two."""
        if isinstance(node, ast.Slice) and node.lower and node.upper:
            return [self._groupings(node.lower)[-1] + self._groupings(node.upper)[-1]]
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            outer = self._groupings(node.left)
            return outer + [outer[-1] + inner for inner in self._groupings(node.right)]
        return [[self._code(node)]]

    def _structured(self, call: ast.Call) -> str | None:
        """One of glmmTMB's structures, such as ``ar1(t + 0 | g)``, or R's groups in random()."""
        name, bar = callee(call), call.args[0]
        if self._values.is_users_function(name):
            return None
        if is_nested_group(call, self._values) or (name == "random" and isinstance(bar, ast.Slice)):
            return self._random(ast.BinOp(ast.Constant(1), ast.BitOr(), bar))
        if not (isinstance(bar, ast.BinOp) and self._is_random(bar)):
            return None
        if name in ("us", "diag", "random"):
            return self._random(bar)
        if name != "ar1":
            raise NoSpellingError("random(g) is independent, and random(t, ar=1) is an AR(1).")
        parts = map(self._code, _summands(bar.left))
        (time,) = [x for x in parts if x not in ("0", "1", "-1")]
        group = r_idioms.joined_labels(self._groupings(bar.right)[-1])
        is_one_series = self._values.of(f"({group}).nunique()") in (None, 1)
        if is_one_series:
            return f"random({r_idioms.uncoded(time)}, ar=1)"
        self._notes.append("Each group's series has its own variance and correlation.")
        return f"random({r_idioms.uncoded(time)}, ar=1):C({group})"

    def _code(self, node: ast.expr) -> str:
        """Our spelling of a node within a term, where operators compute."""
        return ast.unparse(tree_of(self._bracketed_code(node)))

    def _bracketed_code(self, node: ast.expr) -> str:
        if isinstance(node, ast.Name):
            if node.id in r_idioms.CONSTANTS and not self._values.is_defined(node.id):
                return r_idioms.CONSTANTS[node.id]
            return _column(node.id) if node.id in self._values.columns else node.id
        if isinstance(node, ast.Call):
            return self._idiom(node, as_term=False) or self._plain_call(node)
        if isinstance(node, ast.Attribute):
            return f"({self._code(node.value)}).{node.attr}"
        if isinstance(node, ast.List | ast.Tuple):
            items = "".join(f"{self._code(x)}, " for x in node.elts)
            return f"[{items}]" if isinstance(node, ast.List) else f"({items})"
        if isinstance(node, ast.Slice) and node.lower and node.upper:
            first, last = self._code(node.lower), self._code(node.upper)
            end = int(last) + 1 if last.isdecimal() else f"{last} + 1"
            return f"range({first}, {end})"
        if isinstance(node, ast.UnaryOp):
            operand = self._code(node.operand)
            if isinstance(node.op, ast.USub) and self._values.is_boolean(operand):
                return f"-1 * ({operand})"
            if not isinstance(node.op, ast.Not):
                return ast.unparse(ast.UnaryOp(node.op, tree_of(operand)))
            return f"({operand}) == 0" if self._values.is_number(operand) else f"~({operand})"
        if isinstance(node, ast.Compare):
            left, right = self._code(node.left), self._code(node.comparators[0])
            if isinstance(node.ops[0], ast.In):
                return f"np.isin({left}, {right})"
            return ast.unparse(ast.Compare(tree_of(left), node.ops, [tree_of(right)]))
        if isinstance(node, ast.BinOp):
            return self._operation(node)
        return ast.unparse(node)

    def _operation(self, node: ast.BinOp) -> str:
        left, right, values = self._code(node.left), self._code(node.right), self._values
        if is_bit_mask(node, values):
            raise SyntaxError("This is Python's.")
        operator = node.op
        if isinstance(operator, ast.BitXor) and is_power(left, right, values):
            self._notes.append("A power is **, since Python's ^ is the exclusive or.")
            operator = ast.Pow()
        elif isinstance(operator, ast.BitOr | ast.BitAnd):
            is_logical = isinstance(operator, ast.BitOr) or is_number_as_condition(
                left, right, values
            )
            left, right = (self._condition(x, is_logical) for x in (left, right))
        elif isinstance(operator, ast.Add) and is_count(left, right, values):
            self._notes.append("That counts the conditions that hold. For either one, write |.")
            left = f"1 * ({left})"
        elif isinstance(operator, ast.Sub) and values.is_boolean(left) and values.is_boolean(right):
            left = f"1 * ({left})"
        return ast.unparse(ast.BinOp(tree_of(left), operator, tree_of(right)))

    def _condition(self, code: str, is_logical: bool) -> str:
        """R takes any number but 0 as true. Unless ``is_logical``, integers are bits."""
        values = self._values
        needs_test = values.is_float(code) or (is_logical and values.is_quantity(code))
        return f"({code}) != 0" if needs_test and values.is_column(code) else code

    def _plain_call(self, call: ast.Call) -> str:
        function = callee(call) or self._code(call.func)
        arguments = [*map(self._code, call.args)]
        arguments += [f"{x.arg}={self._code(x.value)}" for x in call.keywords]
        return f"{function}({', '.join(arguments)})"

    def _idiom(self, call: ast.Call, as_term: bool) -> str | None:
        """The table's spelling of a call, if it has one of the kind that is asked for."""
        name = callee(call)
        idiom = r_idioms.FUNCTIONS.get(name)
        if idiom is None or idiom.is_term != as_term or self._values.is_users_function(name):
            return None
        named = {str(x.arg): self._code(x.value) for x in call.keywords}
        positional = [self._code(x) for x in call.args]
        free_names = [x for x in idiom.arguments.split() if x not in named]
        named |= dict(zip(free_names, positional, strict=False))
        if idiom.note:
            self._notes.append(idiom.note)
        if isinstance(idiom.spelling, str):
            return idiom.spelling.format(**named)
        unnamed = positional[len(free_names) :]
        return idiom.spelling(RCall(unnamed, named, self._values, self._notes))


def _summands(node: ast.expr) -> list[ast.expr]:
    """The parts of a sum, with a minus sign on those that are subtracted."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return [*_summands(node.left), node.right]
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
        return [*_summands(node.left), ast.UnaryOp(ast.USub(), node.right)]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return [node.operand]  # nlme starts its random terms with a tilde.
    return [node]


def _column(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def _as_factor(code: str) -> str:
    """Code whose operators the formula will not take for its own."""
    has_operator = isinstance(tree_of(code), ast.BinOp | ast.UnaryOp | ast.Compare)
    return f"I({code})" if has_operator or code.startswith("(") else code


def _is_sum(terms: str) -> bool:
    return len(split_at(terms, ("+", "-"))) > 1


def _tidy(formula: str) -> str:
    """The formula with no blanks around a power, outside its strings."""
    return re.sub(r"""("[^"]*"|'[^']*')| (\*\*) """, lambda x: x[1] or x[2], formula)


def _differ(written: str, ours: str, within_i: bool = True) -> bool:
    """Whether two spellings differ in more than blanks, quotes and needless brackets.

    With ``within_i``, an ``I()`` counts as needless brackets.
    """

    def outline(text: str) -> str:
        # Python has no colon between terms, so another operator stands in for it.
        tokens = ["@" if x == ":" else x for x in tokens_of(text) if not (within_i and x == "I")]
        return ast.dump(tree_of(" ".join(tokens)))

    try:
        return written != ours and outline(written) != outline(ours)
    except SyntaxError:
        return True
