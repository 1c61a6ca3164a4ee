"""Read code by R's grammar, into the nodes of Python's syntax tree.

The operators bind as R's help page ``Syntax`` says. Python's lists, tuples and methods are read
too, since a formula may mix the two languages. ``a:b`` becomes a ``Slice``, and ``a^b`` a
``BitXor`` that binds as a power does. A name keeps any dots or blanks that it has.
"""

import ast
import re

_TOKEN = re.compile(
    r"""
    "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | `[^`]*`
    | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?
    | [\w.]+(?:::[\w.]+)?
    | %(?:in|/)?% | \*\* | // | && | \|\| | [<>=!]= | \S
    """,
    re.VERBOSE,
)
_NUMBER = re.compile(r"\.?\d")
_NAME = re.compile(r"[\w.`]")

# How tightly each kind of operator binds.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _PERCENT, _RANGE, _SIGN, _POWER = range(1, 11)
_BINARY: dict[str, tuple[int, ast.AST]] = {
    **dict.fromkeys(("|", "||", "or"), (_OR, ast.BitOr())),
    **dict.fromkeys(("&", "&&", "and"), (_AND, ast.BitAnd())),
    "==": (_COMPARISON, ast.Eq()),
    "!=": (_COMPARISON, ast.NotEq()),
    "<": (_COMPARISON, ast.Lt()),
    "<=": (_COMPARISON, ast.LtE()),
    ">": (_COMPARISON, ast.Gt()),
    ">=": (_COMPARISON, ast.GtE()),
    "in": (_COMPARISON, ast.In()),
    "+": (_SUM, ast.Add()),
    "-": (_SUM, ast.Sub()),
    "*": (_PRODUCT, ast.Mult()),
    "/": (_PRODUCT, ast.Div()),
    "%": (_PRODUCT, ast.Mod()),
    "//": (_PRODUCT, ast.FloorDiv()),
    "%%": (_PERCENT, ast.Mod()),
    "%/%": (_PERCENT, ast.FloorDiv()),
    "%in%": (_PERCENT, ast.In()),
    ":": (_RANGE, ast.Slice()),
    "^": (_POWER, ast.BitXor()),
    "**": (_POWER, ast.Pow()),
}
_UNARY: dict[str, tuple[int, ast.unaryop]] = {
    **dict.fromkeys(("!", "not"), (_NOT, ast.Not())),
    "-": (_SIGN, ast.USub()),
    "+": (_SIGN, ast.UAdd()),
    "~": (_SIGN, ast.Invert()),
}


def tokens_of(text: str) -> list[str]:
    """The names, numbers, strings and operators of some text."""
    return _TOKEN.findall(text)


def split_at(text: str, operators: tuple[str, ...]) -> list[tuple[str, str]]:
    """The parts between some operators outside any brackets, each with the operator before it."""
    parts, operator, start, depth, previous = [], "", 0, 0, ""
    for match in _TOKEN.finditer(text):
        token = match.group()
        depth += (token in "([{") - (token in ")]}")
        if token in operators and depth == 0 and previous not in _BINARY:
            parts.append((operator, text[start : match.start()].strip()))
            operator, start = token, match.end()
        previous = token
    return [*parts, (operator, text[start:].strip())]


def with_patsy_powers(formula: str) -> str:
    """The formula with ``**`` for each ``^`` that crosses terms, as in ``(a + b)^2``."""
    matches = list(_TOKEN.finditer(formula))
    tokens = ["", *(match.group() for match in matches), ""]
    opens_code: list[bool] = []  # For each open bracket, whether it holds code and not terms.
    places = []
    for match, previous, following in zip(matches, tokens, tokens[2:], strict=False):
        token = match.group()
        if token in "([{":
            opens_code.append(token != "(" or bool(_NAME.match(previous)))
        elif token in ")]}":
            del opens_code[-1:]
        elif token == "^" and not any(opens_code) and following.isdecimal() and int(following) > 1:
            places.append(match.start())
    for place in reversed(places):
        formula = f"{formula[:place]}**{formula[place + 1 :]}"
    return formula


def read_r(code: str) -> ast.expr:
    """The tree of one expression. It raises ``SyntaxError`` for what it cannot read."""
    reader = _Reader(tokens_of(code))
    tree = reader.expression()
    reader.expect("")
    return tree


class _Reader:
    """A parser by precedence climbing. The empty token marks the end."""

    def __init__(self, tokens: list[str]) -> None:
        self._tokens = tokens

    def expect(self, token: str) -> None:
        if self._take() != token:
            raise SyntaxError(f"expected {token!r}")

    def expression(self, outer: int = 0) -> ast.expr:
        """Read on for as long as the operators bind more tightly than the ``outer`` one."""
        left, last = self._operand(), 0
        while self._peek() in _BINARY and _BINARY[self._peek()][0] > outer:
            level, operator = _BINARY[self._take()]
            if level == _COMPARISON and last == _COMPARISON:
                raise SyntaxError("R does not chain comparisons")
            right = self.expression(level - 1 if level == _POWER else level)
            if isinstance(operator, ast.cmpop):
                left = ast.Compare(left, [operator], [right])
            elif isinstance(operator, ast.operator):
                left = ast.BinOp(left, operator, right)
            else:
                left = ast.Slice(left, right)
            last = level
        return left

    def _peek(self, ahead: int = 0) -> str:
        return self._tokens[ahead] if ahead < len(self._tokens) else ""

    def _take(self) -> str:
        return self._tokens.pop(0) if self._tokens else ""

    def _operand(self) -> ast.expr:
        if self._peek() in _UNARY:
            level, operator = _UNARY[self._take()]
            return ast.UnaryOp(operator, self.expression(level))
        node = self._atom()
        while self._peek() in ("(", "$") or self._peek().startswith("."):
            token = self._take()
            if token == "(":
                node = ast.Call(node, *self._arguments(")"))
            elif token == "$":
                node = self._atom()  # In data$age, the column is all that matters.
            else:
                node = ast.Attribute(node, token[1:])
        return node

    def _atom(self) -> ast.expr:
        token = self._take()
        if token == "[":
            return ast.List(self._arguments("]")[0])
        if token == "(":
            first = self.expression()
            if self._peek() != ",":
                self.expect(")")
                return first
            self.expect(",")
            return ast.Tuple([first, *self._arguments(")")[0]])
        if _NUMBER.match(token) or token.startswith(("'", '"')):
            return ast.Constant(ast.literal_eval(token.removesuffix("L")))
        if _NAME.match(token):
            return ast.Name(token.strip("`").rpartition("::")[2])
        raise SyntaxError(f"unexpected {token!r}")

    def _arguments(self, closer: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        positional, named = [], []
        while self._peek() != closer:
            if self._peek(1) == "=":
                name = self._take()
                self.expect("=")
                named.append(ast.keyword(name, self.expression()))
            else:
                positional.append(self.expression())
            if self._peek() != closer:
                self.expect(",")
        self.expect(closer)
        return positional, named
