"""One warning of each code for a whole table of tests, naming the rows that it concerns."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from glmmort._utils.messages import Finding, collect_warnings, issue, listing

# A warning names this many rows of a table, which is all of them in most models.
_MOST_ROWS_NAMED = 12


class TableWarnings:
    """Gathers the warnings of a table's rows, until `issue` is called."""

    def __init__(self) -> None:
        self._first: dict[str | None, Finding] = {}
        # By code, and then by wording and text, the labels of the rows.
        self._rows: dict[str | None, dict[tuple[str, str], list[str]]] = defaultdict(dict)

    def issue(self) -> None:
        issue(self._merged(code) for code in self._rows)

    @contextmanager
    def row(self, label: str, wording: str = "For {rows}: {text}") -> Iterator[list[Finding]]:
        """Gather the warnings of one row. Those that the block takes out of the list are dropped.

        ``wording`` joins the labels to the text of a warning. If it starts with the labels, it
        also names the row in an error.
        """
        try:
            with collect_warnings() as findings:
                yield findings
        except ValueError as error:
            if wording.startswith("{text}"):
                raise
            raise ValueError(wording.format(rows=label, text=error)) from None
        for finding in dict.fromkeys(findings):
            self._first.setdefault(finding.code, finding)
            self._rows[finding.code].setdefault((wording, finding.text), []).append(label)

    def _merged(self, code: str | None) -> Finding:
        sentences = [
            wording.format(rows=listing(labels, _MOST_ROWS_NAMED), text=text)
            for (wording, text), labels in self._rows[code].items()
        ]
        return self._first[code].reworded(" ".join(sentences))
