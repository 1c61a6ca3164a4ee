"""A test that meets a warning it does not expect fails, and no filter may hide one."""

import ast
import tomllib
from pathlib import Path

import pytest
from support import expect_warnings

import glmmort as gm
from glmmort._utils.messages import warn

TESTS = Path(__file__).resolve().parents[1]


def test_an_expected_warning_is_handed_over():
    with expect_warnings("no-deaths", "age-gap") as caught:
        warn("First.", "age-gap")
        warn("Second.", "no-deaths")
    assert [str(x.message) for x in caught] == ["First. [age-gap]", "Second. [no-deaths]"]


def test_an_expected_warning_is_required():
    with pytest.raises(AssertionError, match="aliased"), expect_warnings("no-deaths", "aliased"):
        warn("Text.", "no-deaths")


@pytest.mark.parametrize("code", ["aliased", "age-gap", "not-converged"])
def test_any_other_warning_is_an_error(code):
    with pytest.raises(Warning, match=code), expect_warnings("no-deaths"):
        warn("Text.", "no-deaths")
        warn("Text.", code)


def test_a_warning_is_an_error_when_it_is_not_due():
    with pytest.raises(gm.IdentificationWarning), expect_warnings("no-deaths", when=False):
        warn("Text.", "no-deaths")


def test_other_warnings_reach_an_outer_block():
    with expect_warnings("aliased") as outer, expect_warnings("no-deaths") as inner:
        warn("Text.", "aliased")
        warn("Text.", "no-deaths")
    assert [x.message.code for x in outer + inner] == ["aliased", "no-deaths"]


def test_the_configuration_ignores_no_warning():
    project = tomllib.loads((TESTS.parent / "pyproject.toml").read_text("utf-8"))
    filters = project["tool"]["pytest"]["ini_options"]["filterwarnings"]
    assert {x.split(":")[0] for x in filters} == {"error"}


def is_blanket(call):
    """Whether a call hides warnings without naming their words or their code."""
    name = ast.unparse(call.func)
    keywords = {x.arg: x.value for x in call.keywords}
    arguments = [*call.args, *keywords.values()]
    texts = [x.value for x in arguments if isinstance(x, ast.Constant) and isinstance(x.value, str)]
    if name.endswith("mark.filterwarnings"):
        actions_and_words = [f"{text}:".split(":")[:2] for text in texts]
        return any(
            action != "error" and not words.strip(".*") for action, words in actions_and_words
        )
    if name.endswith("filterwarnings"):
        has_words = len(call.args) > 1 or "message" in keywords
        return "ignore" in texts and (not has_words or not all(x.strip(".*") for x in texts))
    if name.endswith(("simplefilter", "catch_warnings")):
        return "ignore" in texts
    return name == "pytest.warns" and "match" not in keywords


def blanket_ignores(source):
    """The lines that hide a whole category of warnings, or hide any warning from a whole module."""
    lines = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and is_blanket(node):
            lines.add(node.lineno)
        elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "pytestmark":
            lines.update([node.lineno] if "ignore" in ast.unparse(node.value) else [])
    return sorted(lines)


@pytest.mark.parametrize(
    ("source", "blanket"),
    [
        ('pytest.mark.filterwarnings("ignore")', True),
        ('pytest.mark.filterwarnings("ignore:Words", "ignore::glmmort.DataWarning")', True),
        ('pytest.mark.filterwarnings("default:.*")', True),
        ('pytestmark = [pytest.mark.filterwarnings("ignore:Words")]', True),
        ('warnings.simplefilter("ignore", ModelWarning)', True),
        ('warnings.filterwarnings("ignore", category=ModelWarning)', True),
        ('warnings.filterwarnings("ignore", ".*")', True),
        ('warnings.catch_warnings(action="ignore")', True),
        ("pytest.warns(gm.DataWarning)", True),
        ('pytest.mark.filterwarnings("ignore:Words")', False),
        ('warnings.filterwarnings("ignore", "Words")', False),
        ('warnings.simplefilter("error")', False),
        ('pytest.warns(gm.DataWarning, match="Words")', False),
    ],
)
def test_a_blanket_ignore_is_recognised(source, blanket):
    assert bool(blanket_ignores(source)) == blanket


def test_no_test_has_a_blanket_ignore():
    """Use `expect_warnings`. The scripts that write the files of releases are not tests."""
    paths = {*TESTS.glob("*.py"), *TESTS.rglob("test_*.py")}
    found = [
        f"{path.relative_to(TESTS)}:{line}"
        for path in sorted(paths)
        for line in blanket_ignores(path.read_text("utf-8"))
    ]
    assert found == []
