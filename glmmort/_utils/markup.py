"""statsmodels' summaries, with every label escaped in HTML, LaTeX and CSV."""

import csv
import html
import io
import re
import textwrap
from typing import Any

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

# Displays fit a terminal of the usual width.
WIDTH = 80
# However wide a table's numbers are, its labels keep enough characters to be recognised.
_LEAST_LABEL_WIDTH = 12
_COLUMN_GAP = "  "
_ELLIPSIS = "..."

# LaTeX's special characters, and what stands for each of them in text.
_NAMED = {"\\": "backslash", "^": "asciicircum", "~": "asciitilde", "<": "less", ">": "greater"}
LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {character: rf"\text{name}{{}}" for character, name in _NAMED.items()}
    | {"|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)

# Text that a spreadsheet would run as a formula: it starts with - + = or @, and is not a number.
_FORMULA = re.compile(r"\s*(?![-+]?(?:[\d.]+(?:e[-+]?\d+)?|inf)$)[-+=@]")

# The rows of a table, and whether the first is a header.
Grid = tuple[list[list[str]], bool]


def _cell_texts(table: SimpleTable) -> list[list[str]]:
    return [[str(cell.data).strip() for cell in row] for row in table]


def _html(rows: list[list[str]], headed: bool) -> list[str]:
    lines = ['<table class="simpletable">']
    for i, row in enumerate(rows):
        tags = ["th" if (headed and i == 0) or j == 0 else "td" for j in range(len(row))]
        cells = (f"<{tag}>{html.escape(x)}</{tag}>" for tag, x in zip(tags, row, strict=True))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return [*lines, "</table>"]


def _latex(rows: list[list[str]], headed: bool) -> list[str]:
    body = [" & ".join(x.translate(LATEX_ESCAPES) for x in row) + r" \\" for row in rows]
    if headed:
        body.insert(1, r"\midrule")
        layout = "l" + "r" * (len(rows[0]) - 1)
    else:  # Labels and values alternate.
        layout = "lr" * (len(rows[0]) // 2)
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
        return _cell_texts(self), not self.title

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
        """The title, the tables and the notes, as plain text."""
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
        lines = [r"\begin{center}", rf"\textbf{{{title.translate(LATEX_ESCAPES)}}}", ""]
        lines += [rf"\label{{{label}}}"] if label else []
        lines += [line for grid in grids for line in (*_latex(*grid), "")]
        lines.append(r"\end{center}")
        return "\n".join(lines + [f"\n{note.translate(LATEX_ESCAPES)}" for note in notes])

    def as_csv(self) -> str:
        """The summary as comma-separated values."""
        title, grids, notes = self._content()
        return _csv([[title], *(row for rows, _ in grids for row in rows), *([x] for x in notes)])


class Summary(_Escaped, summary.Summary):
    """The tables of ``results.summary()``."""

    def _content(self) -> tuple[str, list[Grid], list[str]]:
        # Only the first table, of the fit's statistics, has no header.
        grids = [(_cell_texts(table), i > 0) for i, table in enumerate(self.tables)]
        # An indented line continues the note above it.
        notes = (self.extra_txt or "").replace("\n  ", " ").splitlines()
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
                corner = [""] if settings["index"] else []
                rows.insert(0, corner + [str(name) for name in frame.columns])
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
        blocks = [rf"\textbf{{{self._title.translate(LATEX_ESCAPES)}}}"]
        for part in self._parts:
            blocks.append(
                part.translate(LATEX_ESCAPES) if isinstance(part, str) else "\n".join(_latex(*part))
            )
        return "\n\n".join(blocks)


def wrap(text: str, most: int | None = None) -> list[str]:
    """A paragraph's lines, of which any after the first ``most`` are cut off."""
    options: dict[str, Any] = {"subsequent_indent": "  ", "break_on_hyphens": False}
    return textwrap.wrap(text, WIDTH, max_lines=most, placeholder=" ...", **options)


def shorten(text: str, width: int) -> str:
    """A label on one line, with its middle left out if it is too long."""
    text = " ".join(text.splitlines())
    if len(text) <= width:
        return text
    kept = width - len(_ELLIPSIS)
    head = kept // 2
    tail = kept - head
    return text[:head] + _ELLIPSIS + text[-tail:]


def _aligned(rows: list[list[str]], headed: bool) -> list[str]:
    """A table under a rule. It has labels and values in turn unless it is ``headed``."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if headed:  # The labels take the room that the other columns leave.
        taken = sum(width + len(_COLUMN_GAP) for width in widths[1:])
        widths[0] = max(WIDTH - taken, _LEAST_LABEL_WIDTH)
    label_columns = [0] if headed else range(0, len(widths), 2)
    lines = ["-" * WIDTH]
    for row in rows:
        cells = [
            shorten(x, width).ljust(width) if j in label_columns else x.rjust(width)
            for j, (x, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append(_COLUMN_GAP.join(cells).rstrip())
    return lines


def _text(value: Any, float_format: str) -> str:
    return float_format % value if isinstance(value, float) else str(value)
