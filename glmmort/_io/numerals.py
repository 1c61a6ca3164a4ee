"""Read numbers as each country writes them, and refuse where two readings differ."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from glmmort._data.labels import is_missing
from glmmort._io.layout import Cell, TextTable, text_of
from glmmort._utils.arrays import Floats

_UNKNOWN = frozenset(
    {"..", "...", "\u2026", ":", "#n/a", "<na>", "n.a.", "null", "none", "missing"}
    | {"suppressed", "not applicable", "not available", "unreliable"}
)
_POINTS, _COMMAS = ".\uff0e", ",\uff0c"  # Each also in its full-width form.
_GAPS = " '\u2019\xa0\u202f\u2009"


def _pattern(point: str, group: str) -> re.Pattern[str]:
    # Groups of two digits are the Indian style, 12,34,567.
    grouped = (
        rf"[1-9]\d{{0,2}}(?:[{group}{_GAPS}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    )
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?")


_FORMS = {".": _pattern(_POINTS, _COMMAS), ",": _pattern(_COMMAS, _POINTS)}
_PLAIN = {
    ".": str.maketrans(_POINTS, "..", _COMMAS + _GAPS),
    ",": str.maketrans(_COMMAS, "..", _POINTS + _GAPS),
}


class Numerals:
    """The numbers of one table. Any value with a single reading settles its decimal mark."""

    def __init__(
        self, table: TextTable, decimal: str | None = None, na_values: Collection[str] = ()
    ) -> None:
        self._table = table
        self._decimal = decimal
        self._na_values = na_values

    def is_unknown(self, cell: Cell) -> bool:
        text = text_of(cell)
        return is_missing(text) or text.lower() in _UNKNOWN or text in self._na_values

    def is_numeric(self, position: int) -> bool:
        """Whether a column holds numbers, rather than text or codes such as "007"."""
        distinct = set(self._table.column(position))
        cells = [c for c in distinct if not is_missing(c) and text_of(c) not in self._na_values]
        return bool(cells) and all(
            not isinstance(cell, str) or (_marks(cell) and not re.match(r"0\d", cell))
            for cell in cells
        )

    def read(self, positions: Sequence[int], extras: Collection[int] = ()) -> list[Floats]:
        """The columns as floats. ``extras`` may be negative, or codes, so they settle nothing."""
        columns = {position: self._table.column(position) for position in positions}
        marks = {position: self._survey(position, cells) for position, cells in columns.items()}
        settled = {own for at, (own, _) in marks.items() if own is not None and at not in extras}
        result = []
        for position, cells in columns.items():
            own, doubtful = marks[position]
            mark = own or self._decimal or (next(iter(settled)) if len(settled) == 1 else None)
            if mark is None and doubtful is not None and self._table.delimiter != ",":
                raise self._table.error(
                    cells.index(doubtful),
                    position,
                    "in which the mark may separate thousands or decimals. Pass decimal='.' or "
                    "decimal=',' to read_table.",
                )
            plain = _PLAIN[mark or "."]
            values = {
                cell: np.nan
                if self.is_unknown(cell)
                else float(cell.translate(plain) if isinstance(cell, str) else cell)
                for cell in set(cells)
            }
            numbers = np.array([values[cell] for cell in cells])
            bad = np.isinf(numbers) | ((numbers < 0) & (position not in extras))
            if bad.any():
                raise self._table.error(
                    int(bad.argmax()),
                    position,
                    "which is negative or infinite. If it stands for an unknown value, list it in "
                    "na_values= or leave the cell empty.",
                )
            result.append(numbers)
        return result

    def _survey(self, position: int, cells: list[Cell]) -> tuple[str | None, str | None]:
        """The decimal mark that a column proves, and its first value with two readings."""
        proved, proof, doubtful = self._decimal, f"decimal={self._decimal!r}", None
        for cell in dict.fromkeys(cells):
            if not isinstance(cell, str) or cell.isdecimal() or self.is_unknown(cell):
                continue
            marks = _marks(cell)
            if not marks:
                raise self._table.error(
                    cells.index(cell),
                    position,
                    "which is not a number. Write 0 for none; for an unknown value leave the cell "
                    "empty, or list its text in read_table's na_values=.",
                )
            if len(marks) == 2:
                if doubtful is None and any(mark in cell for mark in _POINTS + _COMMAS):
                    doubtful = cell
            elif proved is None:
                proved, proof = marks, repr(cell)
            elif proved != marks:
                problem = f"whose decimal mark disagrees with {proof}. Use one style."
                raise self._table.error(cells.index(cell), position, problem)
        return proved, doubtful


def _marks(text: str) -> str:
    """The decimal marks under which the text is a number."""
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(text))
