"""statsmodels' summaries, with every label escaped in HTML and LaTeX."""

import html
from typing import Any

from statsmodels.iolib import summary, summary2

_NAMED = {"\\": "backslash", "^": "asciicircum", "~": "asciitilde", "<": "less", ">": "greater"}
_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {character: rf"\text{name}{{}}" for character, name in _NAMED.items()}
    | {"|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)

# The rows of a table, and whether the first is a header.
Grid = tuple[list[list[str]], bool]


class _Escaped:
    """Renders the tables as they now are, so that a user's changes to them show."""

    def _content(self) -> tuple[str, list[Grid], list[str]]:
        raise NotImplementedError

    def as_html(self) -> str:
        """The summary as HTML."""
        title, grids, notes = self._content()
        lines = [f"<p><strong>{html.escape(title)}</strong></p>"]
        for rows, headed in grids:
            lines.append('<table class="simpletable">')
            for i, row in enumerate(rows):
                tags = ["th" if (headed and i == 0) or j == 0 else "td" for j in range(len(row))]
                cells = (
                    f"<{tag}>{html.escape(x)}</{tag}>" for tag, x in zip(tags, row, strict=True)
                )
                lines.append(f"<tr>{''.join(cells)}</tr>")
            lines.append("</table>")
        return "\n".join(lines + [f"<p>{html.escape(note)}</p>" for note in notes])

    def as_latex(self, label: str = "") -> str:
        """The summary as LaTeX, for the booktabs package."""
        title, grids, notes = self._content()
        lines = [r"\begin{center}", rf"\textbf{{{title.translate(_LATEX)}}}", ""]
        lines += [rf"\label{{{label}}}"] if label else []
        for rows, headed in grids:
            body = [" & ".join(x.translate(_LATEX) for x in row) + r" \\" for row in rows]
            if headed:
                body.insert(1, r"\midrule")
            layout = "l" + "r" * (len(rows[0]) - 1) if headed else "lr" * (len(rows[0]) // 2)
            lines += [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", *body]
            lines += [r"\bottomrule", r"\end{tabular}", ""]
        lines.append(r"\end{center}")
        return "\n".join(lines + [f"\n{note.translate(_LATEX)}" for note in notes])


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


def _text(value: Any, float_format: str) -> str:
    return float_format % value if isinstance(value, float) else str(value)
