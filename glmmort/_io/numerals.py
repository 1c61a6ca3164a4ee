"""Read numbers as each country writes them, and refuse where two readings differ."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from glmmort._data.labels import is_missing
from glmmort._io.layout import Cell, TextTable, text_of
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import show

_UNKNOWN = frozenset(
    {"..", "...", "\u2026", ":", "#n/a", "<na>", "n.a.", "null", "none", "missing"}
    | {"suppressed", "not applicable", "not available", "unreliable"}
)
# A leading zero, or more digits than a float holds.
_CODE = re.compile(r"0\d|\d{16,}$")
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
        if self._table.columns[position].dtype == float:
            return True
        distinct = self._table.distinct(position)[1]
        cells = [c for c in distinct if not is_missing(c) and text_of(c) not in self._na_values]
        return bool(cells) and all(
            not isinstance(cell, str) or (_marks(cell) and not _CODE.match(cell)) for cell in cells
        )

    def read(self, positions: Sequence[int], extras: Collection[int] = ()) -> list[Floats]:
        """The columns as floats. ``extras`` may be negative, or codes, so they settle nothing."""
        table = self._table
        texts = {x: table.distinct(x) for x in positions if table.columns[x].dtype != float}
        marks = {position: self._survey(position, cells) for position, (_, cells) in texts.items()}
        settled = {own for at, (own, _) in marks.items() if own is not None and at not in extras}
        if any((table.columns[x] % 1 > 0).any() for x in {*positions} - {*texts, *extras} if texts):
            settled.add(".")
        result = []
        for position in positions:
            if position in texts:
                (codes, cells), (own, doubtful) = texts[position], marks[position]
                mark = own or self._decimal or (next(iter(settled)) if len(settled) == 1 else None)
                if mark is None and doubtful is not None and table.delimiter != ",":
                    problem = "in which the mark may separate thousands or decimals"
                    raise table.error(
                        doubtful, position, f"{problem}. Pass decimal='.' or decimal=','."
                    )
                numbers = np.array([self._number(cell, mark or ".") for cell in cells])[codes]
            else:
                numbers = table.columns[position]
                if listed := [
                    float(x) for x in self._na_values if "." in _marks(x) and "," not in x
                ]:
                    numbers = np.where(np.isin(numbers, listed), np.nan, numbers)
            if (bad := np.isinf(numbers) | ((numbers < 0) & (position not in extras))).any():
                cell = table.columns[position][bad.argmax()]
                raise table.error(
                    cell.strip() if isinstance(cell, str) else cell,
                    position,
                    "which is negative or infinite. If it stands for an unknown value, list it in "
                    "na_values= or leave the cell empty.",
                )
            result.append(numbers)
        return result

    def _number(self, cell: Cell, mark: str) -> float:
        if self.is_unknown(cell):
            return np.nan
        return float(cell.translate(_PLAIN[mark]) if isinstance(cell, str) else cell)

    def _survey(self, position: int, cells: list[Cell]) -> tuple[str | None, str | None]:
        """The decimal mark that a column proves, and its first value with two readings."""
        proved, proof, doubtful = self._decimal, f"decimal={self._decimal!r}", None
        for cell in cells:
            if not isinstance(cell, str) or cell.isdecimal() or self.is_unknown(cell):
                continue
            marks = _marks(cell)
            if not marks:
                raise self._table.error(
                    cell,
                    position,
                    "which is not a number. Write 0 for none; for an unknown value leave the cell "
                    "empty, or list its text in na_values=.",
                )
            if len(marks) == 2:
                if doubtful is None and any(mark in cell for mark in _POINTS + _COMMAS):
                    doubtful = cell
            elif proved is None:
                proved, proof = marks, repr(cell)
            elif proved != marks:
                problem = f"whose decimal mark disagrees with {proof}. Use one style."
                raise self._table.error(cell, position, problem)
        return proved, doubtful


def unknown_texts(na_values: Any) -> set[str]:
    """The argument ``na_values`` as the texts of cells."""
    return {show(value) for value in np.ravel(np.array(na_values, dtype=object))}


def _marks(text: str) -> str:
    """The decimal marks under which the text is a number."""
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(text))
