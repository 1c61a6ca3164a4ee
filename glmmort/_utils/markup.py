"""statsmodels' summaries, with every label escaped in HTML, LaTeX and CSV."""

import csv
import html
import io
import re
import textwrap
from typing import Any

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

WIDTH = 80
_NAMED = {"\\": "backslash", "^": "asciicircum", "~": "asciitilde", "<": "less", ">": "greater"}
_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {character: rf"\text{name}{{}}" for character, name in _NAMED.items()}
    | {"|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)

_FORMULA = re.compile(r"\s*(?![-+]?(?:[\d.]+(?:e[-+]?\d+)?|inf)$)[-+=@]")
# The rows of a table, and whether the first is a header.
Grid = tuple[list[list[str]], bool]


def _html(rows: list[list[str]], headed: bool) -> list[str]:
    lines = ['<table class="simpletable">']
    for i, row in enumerate(rows):
        tags = ["th" if (headed and i == 0) or j == 0 else "td" for j in range(len(row))]
        cells = (f"<{tag}>{html.escape(x)}</{tag}>" for tag, x in zip(tags, row, strict=True))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return [*lines, "</table>"]


def _latex(rows: list[list[str]], headed: bool) -> list[str]:
    body = [" & ".join(x.translate(_LATEX) for x in row) + r" \\" for row in rows]
    if headed:
        body.insert(1, r"\midrule")
    layout = "l" + "r" * (len(rows[0]) - 1) if headed else "lr" * (len(rows[0]) // 2)
    return [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", *body, r"\bottomrule", r"\end{tabular}"]


def _csv(rows: list[list[str]]) -> str:
    """Quoted where needed. An apostrophe keeps a spreadsheet from running a label as a formula."""
    text = io.StringIO()
    safe = (["'" + x if _FORMULA.match(x) else x for x in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(safe)
    return text.getvalue().removesuffix("\n")


class SummaryTable(SimpleTable):
    """One table of a summary. It has a header row unless it has a title."""

    @property
    def grid(self) -> Grid:
        return [[str(cell.data).strip() for cell in row] for row in self], not self.title

    def as_html(self, **formats: Any) -> str:
        return "\n".join(_html(*self.grid))

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        table = "\n".join(_latex(*self.grid))
        return f"\\begin{{center}}\n{table}\n\\end{{center}}" if center else table

    def as_csv(self, **formats: Any) -> str:
        return _csv(self.grid[0])


class _Escaped:
    """Renders the tables as they now are, so that a user's changes to them show."""

    def _content(self) -> tuple[str, list[Grid], list[str]]:
        raise NotImplementedError

    def as_html(self) -> str:
        """The summary as HTML."""
        title, grids, notes = self._content()
        lines = [f"<p><strong>{html.escape(title)}</strong></p>"]
        lines += [line for grid in grids for line in _html(*grid)]
        return "\n".join(lines + [f"<p>{html.escape(note)}</p>" for note in notes])

    def as_latex(self, label: str = "") -> str:
        """The summary as LaTeX, for the booktabs package."""
        title, grids, notes = self._content()
        lines = [r"\begin{center}", rf"\textbf{{{title.translate(_LATEX)}}}", ""]
        lines += [rf"\label{{{label}}}"] if label else []
        lines += [line for grid in grids for line in (*_latex(*grid), "")]
        lines.append(r"\end{center}")
        return "\n".join(lines + [f"\n{note.translate(_LATEX)}" for note in notes])

    def as_csv(self) -> str:
        """The summary as comma-separated values."""
        title, grids, notes = self._content()
        return _csv([[title], *(row for rows, _ in grids for row in rows), *([x] for x in notes)])


class Summary(_Escaped, summary.Summary):
    """The tables of ``results.summary()``."""

    def _content(self) -> tuple[str, list[Grid], list[str]]:
        grids = [
            ([[str(cell.data).strip() for cell in row] for row in table], i > 0)
            for i, table in enumerate(self.tables)
        ]
        notes = " ".join((self.extra_txt or "").split("\n  ")).splitlines()
        return self.tables[0].title or "", grids, notes


class Summary2(_Escaped, summary2.Summary):
    """The frames of ``results.summary2()``."""

    def _content(self) -> tuple[str, list[Grid], list[str]]:
        grids: list[Grid] = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            rows = [[_text(x, settings["float_format"]) for x in row] for row in frame.to_numpy()]
            if settings["index"]:
                rows = [[str(name), *row] for name, row in zip(frame.index, rows, strict=True)]
            if settings["header"]:
                rows.insert(0, [""] * settings["index"] + [str(name) for name in frame.columns])
            grids.append((rows, settings["header"]))
        return self.title or "", grids, self.extra_txt


class Overview:
    """A title, and then paragraphs and tables in turn, for a display of one screen."""

    def __init__(self, title: str, parts: list[str | Grid]) -> None:
        self._title, self._parts = title, parts

    def as_text(self) -> str:
        lines = [shorten(self._title, WIDTH), "=" * WIDTH]
        for part in self._parts:
            lines += wrap(part) if isinstance(part, str) else _aligned(*part)
        return "\n".join(lines)

    def as_html(self) -> str:
        lines = [f"<p><strong>{html.escape(self._title)}</strong></p>"]
        for part in self._parts:
            lines += [f"<p>{html.escape(part)}</p>"] if isinstance(part, str) else _html(*part)
        return "\n".join(lines)

    def as_latex(self) -> str:
        blocks = [rf"\textbf{{{self._title.translate(_LATEX)}}}"]
        for part in self._parts:
            blocks.append(
                part.translate(_LATEX) if isinstance(part, str) else "\n".join(_latex(*part))
            )
        return "\n\n".join(blocks)


def wrap(text: str, most: int | None = None) -> list[str]:
    """A paragraph's lines, of which any after the first ``most`` are cut off."""
    options: dict[str, Any] = {"subsequent_indent": "  ", "break_on_hyphens": False}
    return textwrap.wrap(text, WIDTH, max_lines=most, placeholder=" ...", **options)


def shorten(text: str, width: int) -> str:
    """A label on one line, with its middle left out if it is too long."""
    text, start = " ".join(text.splitlines()), (width - 3) // 2
    return text if len(text) <= width else f"{text[:start]}...{text[start + 3 - width :]}"


def _aligned(rows: list[list[str]], headed: bool) -> list[str]:
    """A table under a rule. It has labels and values in turn unless it is ``headed``."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[0] = max(WIDTH - sum(widths[1:]) - 2 * (len(widths) - 1), 12) if headed else widths[0]
    lines = ["-" * WIDTH]
    for row in rows:
        cells = [
            shorten(x, width).ljust(width) if (j == 0 if headed else j % 2 == 0) else x.rjust(width)
            for j, (x, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append("  ".join(cells).rstrip())
    return lines


def _text(value: Any, float_format: str) -> str:
    return float_format % value if isinstance(value, float) else str(value)
