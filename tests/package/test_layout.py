"""The layers import one way, and only what is meant to last is public."""

import ast
import inspect
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import glmmort as gm

PACKAGE = Path(gm.__file__).parent
DOCS = Path(__file__).resolve().parents[2] / "docs"
LAYERS = re.findall(r"^\| `(\w+)` \|", (DOCS / "structure.md").read_text("utf-8"), re.MULTILINE)


def nodes(pattern):
    return [
        node
        for path in PACKAGE.glob(pattern)
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
    ]


def imports(pattern):
    found = nodes(pattern)
    names = {node.module for node in found if isinstance(node, ast.ImportFrom)}
    return names | {x.name for node in found if isinstance(node, ast.Import) for x in node.names}


def test_the_manual_lists_every_folder():
    assert set(LAYERS) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    names = imports(f"{layer}/*.py")
    used = {name.split(".")[1] for name in names if name.startswith("glmmort.")}
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])
    assert not [name for name in names if re.match(r"statsmodels.*\._", name)]


def test_the_engine_imports_only_numpy_and_scipy():
    names = imports("_engine/*.py") | imports("_utils/arrays.py") | imports("_utils/__init__.py")
    outside = {x for x in names if not x.startswith(("glmmort._engine", "glmmort._utils.arrays"))}
    assert {name.split(".")[0] for name in outside} - sys.stdlib_module_names == {"numpy", "scipy"}


@pytest.mark.slow
def test_no_two_classes_share_a_name():
    names = Counter(x.name.strip("_") for x in nodes("**/*.py") if isinstance(x, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


@pytest.mark.slow
def test_layers_are_handed_typed_objects_and_leave_private_attributes_alone():
    source = nodes("**/*.py")
    untyped = [
        node.arg
        for node in source
        if isinstance(node, ast.arg) and node.arg in ("model", "results", "fit", "forecast")
        if ast.unparse(node.annotation) == "Any"
    ]
    private = [
        ast.unparse(node)
        for node in source
        if isinstance(node, ast.Attribute) and re.fullmatch(r"_[a-z]\w*", node.attr)
        if ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert not untyped and len(private) <= 40


@pytest.mark.parametrize("name", [name for name in gm.__all__ if name.endswith("Results")])
def test_results_classes_are_at_most_three_deep(name):
    assert sum(x.__module__.startswith("glmmort") for x in getattr(gm, name).__mro__) <= 3


def test_public_names_are_those_of_the_manual():
    listed = re.findall(r"^   ([\w.]+)$", (DOCS / "api.rst").read_text("utf-8"), re.MULTILINE)
    assert set(listed) == {*gm.__all__, *(f"datasets.{x}" for x in gm.datasets.__all__)} - {
        "datasets"
    }
    assert {name for name in dir(gm) if not name.startswith("_")} == set(gm.__all__)


@pytest.mark.parametrize("name", gm.__all__)
def test_public_names_are_documented(name):
    public = getattr(gm, name)
    members = inspect.getmembers(public) if inspect.isclass(public) else []
    assert public.__doc__
    assert not [
        x
        for x, member in members
        if callable(member) and x[0] != "_" and not inspect.getdoc(member)
    ]


@pytest.mark.slow
def test_importing_leaves_the_extras_alone():
    script = (
        "import sys, statsmodels.api; before = set(sys.modules); import glmmort; "
        "print({'matplotlib', 'joblib', 'tqdm', 'openpyxl'} & set(sys.modules) - before)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
