"""No code finds out what a term or a model is from its name."""

import ast
import re
from pathlib import Path

import pytest

import glmmort as gm
from glmmort._models.base import MortalityModel

PACKAGE = Path(gm.__file__).parent
# The start of a call in a formula, or the mark on a covariate whose name is taken.
PART_OF_A_LABEL = re.compile(r"(smooth|random|bilinear|select|cohort|C|Q)\(|.*\(covariate\)")
SEARCHES = {"startswith", "endswith", "removeprefix", "removesuffix", "find", "index", "count"}
SEARCHES |= {"split", "rsplit", "partition", "rpartition", "match", "fullmatch", "search"}


def class_names(cls):
    own = {cls.__name__} if cls.__module__.startswith("glmmort.") else set()
    return own.union(*map(class_names, cls.__subclasses__()))


def texts_in(node):
    constants = (x.value for x in ast.walk(node) if isinstance(x, ast.Constant))
    return [x for x in constants if isinstance(x, str)]


def dispatches(source):
    """The comparisons and text searches whose subject is part of a label, or a class's name."""
    names = class_names(MortalityModel) | class_names(gm.MortalityResults)
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in SEARCHES:
            operands = node.args
        else:
            continue
        texts = [text for operand in operands for text in texts_in(operand)]
        reads_class_name = re.search(r"model\)?\.__name__", ast.unparse(node))
        if reads_class_name or any(x in names or PART_OF_A_LABEL.match(x) for x in texts):
            found.append(ast.unparse(node))
    return found


@pytest.mark.parametrize(
    "line",
    [
        'effect.name.startswith("smooth(")',
        'code.startswith(("C(", "Q("))',
        '"random(" in name',
        'title.startswith(f"C({age},")',
        'name.removesuffix(" (covariate)")',
        'kind.__name__ == "ReducedSelect"',
        'name in ("LawOnTable", "MortalityLaw")',
        "label.removeprefix(fit.estimator.model.__name__)",
    ],
)
def test_the_search_finds_each_way_to_dispatch_on_a_name(line):
    assert dispatches(line)


def test_the_package_dispatches_on_no_name():
    # A migration reads names once, where an earlier release stored nothing else.
    paths = [path for path in PACKAGE.rglob("*.py") if path.name != "migrations.py"]
    found = {path: dispatches(path.read_text("utf-8")) for path in paths}
    assert not {path: x for path, x in found.items() if x}
