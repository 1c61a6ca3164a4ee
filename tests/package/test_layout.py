"""The layers import one way, and only what is meant to last is public."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import glmmort as gm

PACKAGE = Path(gm.__file__).parent
DOCS = Path(__file__).resolve().parents[2] / "docs"
LAYERS = re.findall(r"^\| `(\w+)` \|", (DOCS / "structure.md").read_text("utf-8"), re.MULTILINE)


def imports(layer):
    nodes = [
        node
        for path in (PACKAGE / layer).glob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
    ]
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    return names | {
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    }


def test_the_manual_lists_every_folder():
    assert set(LAYERS) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    used = {name.split(".")[1] for name in imports(layer) if name.startswith("glmmort.")}
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])
    assert not [name for name in imports(layer) if re.match(r"statsmodels.*\._", name)]
    if layer in ("_terms", "_solver", "_covariance", "_estimators"):
        assert not imports(layer) & {"pandas", "patsy"}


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


def test_importing_leaves_the_extras_alone():
    script = (
        "import sys, statsmodels.api; before = set(sys.modules); import glmmort; "
        "print({'matplotlib', 'joblib', 'tqdm', 'openpyxl'} & set(sys.modules) - before)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
