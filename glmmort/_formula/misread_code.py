"""Find code that is valid in both R and Python, but means something else in each."""

import ast
import re

import numpy as np

from glmmort._formula.parsing import Formula, callee, tree_of
from glmmort._formula.r_syntax import read_r
from glmmort._formula.trial_values import TrialValues
from glmmort._utils.messages import warn

# Code with none of these is not looked into.
_SUSPECT = re.compile(r"[|&^+]|[(*/-] ?-|\b(te|random)\(")
_LOGICAL = (ast.BitAnd, ast.BitOr)


def check_meaning(formula: Formula, values: TrialValues) -> None:
    """Refuse code that Python would misread, and warn of a power that the formula drops."""
    for code in filter(_SUSPECT.search, [formula.response, *formula.factors]):
        for node in ast.walk(tree_of(code)):
            if isinstance(node, ast.Compare):
                _check_precedence(node, code, values)
            elif isinstance(node, ast.BinOp):
                _check_operator(node, code, values)
            elif isinstance(node, ast.Call) and is_mgcv_tensor(node, values):
                raise ValueError(
                    f"In {code}, te() is patsy's, which would only multiply the columns. For a "
                    "smooth surface, write smooth(x, z)."
                )
            elif isinstance(node, ast.Call) and is_nested_group(node, values):
                raise ValueError(
                    f"In {code}, / divides and does not nest. Give each grouping its own random()."
                )
    for base, power in formula.lone_powers:
        if values.is_quantity(base):
            warn(
                f"In a formula, as in R, a power crosses terms, and {base} crossed with itself "
                f"adds nothing. For the power of its values, write I({base}**{power}).",
                "power-dropped",
            )


def is_power(left: str, right: str, values: TrialValues) -> bool:
    """Whether ``left ^ right`` has a number other than 0 and 1, so that it is no exclusive or."""
    return values.is_quantity(left) or values.is_quantity(right)


def is_count(left: str, right: str, values: TrialValues) -> bool:
    """Whether ``left + right`` adds Booleans that are both true in some row.

    R gives 2 there, and NumPy gives True.
    """
    if not (values.is_boolean(left) and values.is_boolean(right)):
        return False
    return values.is_column(left) and bool(values.of(f"np.any((({left}) & ({right})) == True)"))


def is_mgcv_tensor(call: ast.Call, values: TrialValues) -> bool:
    """Whether ``te()`` has variables as its arguments, where patsy's takes their bases."""
    if callee(call) != "te" or values.is_users_function("te"):
        return False
    return all(getattr(values.of(ast.unparse(x)), "ndim", 0) == 1 for x in call.args)


def is_nested_group(call: ast.Call, values: TrialValues) -> bool:
    """Whether a call is ``random(a / b)`` for two columns, which is lme4's way to nest them."""
    if callee(call) != "random" or values.is_users_function("random") or not call.args:
        return False
    group = call.args[0]
    if not (isinstance(group, ast.BinOp) and isinstance(group.op, ast.Div)):
        return False
    return all(ast.unparse(x) in values.columns for x in (group.left, group.right))


def is_number_as_condition(left: str, right: str, values: TrialValues) -> bool:
    """Whether ``left & right`` joins a Boolean and a number, which R takes as true unless 0."""
    if not (values.is_column(left) and values.is_column(right)):
        return False
    pairs = ((left, right), (right, left))
    return any(values.is_boolean(one) and values.is_quantity(other) for one, other in pairs)


def is_negated_boolean(node: ast.expr, values: TrialValues) -> bool:
    """Whether a node is ``-a`` for a Boolean, which is -1 or 0 in R and ``~a`` in pandas."""
    if not (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)):
        return False
    return values.is_boolean(ast.unparse(node.operand))


def _check_operator(node: ast.BinOp, code: str, values: TrialValues) -> None:
    left, right = ast.unparse(node.left), ast.unparse(node.right)
    if isinstance(node.op, ast.BitXor) and is_power(left, right, values):
        raise ValueError(
            f"In {code}, ^ is Python's exclusive or, which is for Booleans. For a power, write **."
        )
    if isinstance(node.op, ast.BitOr):
        for operand in (left, right):
            if values.is_column(operand) and not values.is_indicator(operand):
                raise ValueError(
                    f"In {code}, | is for Booleans, and {operand} is not one. Write a comparison "
                    "in brackets, or random(group) for a random effect."
                )
    if isinstance(node.op, ast.BitAnd) and is_number_as_condition(left, right, values):
        raise ValueError(f"In {code}, & joins a Boolean and a number. Compare the number with 0.")
    is_arithmetic = not isinstance(node.op, (*_LOGICAL, ast.BitXor))
    if is_arithmetic and any(is_negated_boolean(x, values) for x in (node.left, node.right)):
        raise ValueError(f"In {code}, - before a Boolean means not. Write -1 * a, or ~a for not.")
    has_constant = isinstance(node.left, ast.Constant) or isinstance(node.right, ast.Constant)
    if isinstance(node.op, ast.Add) and not has_constant and is_count(left, right, values):
        raise ValueError(
            f"In {code}, + joins Booleans as | does. To count them, multiply the first by 1."
        )


def _check_precedence(node: ast.Compare, code: str, values: TrialValues) -> None:
    """Refuse ``x > 1 & b``, which is ``x > (1 & b)`` in Python and ``(x > 1) & b`` in R."""
    operands = [node.left, *node.comparators]
    if not any(isinstance(x, ast.BinOp) and isinstance(x.op, _LOGICAL) for x in operands):
        return
    written = ast.get_source_segment(code.strip(), node) or ""
    try:
        in_r = read_r(written)
    except SyntaxError:
        return
    if is_bit_mask(in_r, values):
        return
    python_value, r_value = values.of(written), values.of(ast.unparse(in_r))
    if r_value is not None and not np.array_equal(python_value, r_value):
        raise ValueError(
            f"In {code}, Python applies & and | before it compares. Put each comparison in "
            f"brackets, as in {ast.unparse(in_r)}."
        )


def is_bit_mask(in_r: ast.expr, values: TrialValues) -> bool:
    """Whether R's reading of code such as ``flags & 4 > 0`` would compare two constants."""
    if not (isinstance(in_r, ast.BinOp) and isinstance(in_r.right, ast.Compare)):
        return False
    return isinstance(values.of(ast.unparse(in_r.right)), bool)
