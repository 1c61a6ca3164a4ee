"""Every example in the README and the manual runs with no warning, and the README's links hold."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = re.compile(
    r"^```(?:python|\{code-cell\} python)\n(?::[^\n]*\n)*(.*?)^```", re.MULTILINE | re.DOTALL
)
PAGES = [
    x
    for x in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(x.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(EXAMPLE.findall(page.read_text("utf-8")), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
    assert namespace["gm"].__name__ == "glmmort"  # Each page starts from its own imports.


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    links = re.findall(r"\]\(([\w/.-]+)(?:#([\w-]+))?\)", (ROOT / "README.md").read_text("utf-8"))
    for path, anchor in links:
        assert (ROOT / path).is_file()
        if anchor:
            headings = re.findall(r"^#+ (.+)", (ROOT / path).read_text("utf-8"), re.MULTILINE)
            assert anchor in [x.lower().replace(" ", "-") for x in headings]
    pages = {f"docs/{page.name}" for page in ROOT.glob("docs/*.md")} - {"docs/index.md"}
    assert pages <= {path for path, _ in links}


def test_the_build_runs_every_example_and_so_shows_its_output():
    for page in set(PAGES) - {ROOT / "README.md"}:
        text = page.read_text("utf-8")
        assert text.startswith("---\nfile_format: mystnb\n"), page.name
        assert "```python" not in text, page.name
