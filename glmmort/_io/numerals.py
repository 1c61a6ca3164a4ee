"""Read numbers as each country writes them, and refuse where two readings differ."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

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


class _MarkSurvey(NamedTuple):
    """The decimal mark that a column proves, and its first value with two readings."""

    proved: str | None
    doubtful: str | None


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

    def known_labels(self, position: int) -> list[str]:
        """The distinct texts of a column, but for those that mean "unknown"."""
        return [text for text in self._table.labels(position) if not self.is_unknown(text)]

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
        """The columns as floats.

        Those among ``extras`` may be negative. They may also be codes, so they do not settle the
        decimal mark of the others.
        """
        columns = self._table.columns
        surveys = {at: self._survey(at) for at in positions if columns[at].dtype != float}
        settled = self._settled_mark(positions, extras, surveys) if surveys else None
        result = []
        for position in positions:
            if position in surveys:
                numbers = self._from_text(position, surveys[position], settled)
            else:
                numbers = self._without_na_values(columns[position])
            self._check_range(position, numbers, signed=position in extras)
            result.append(numbers)
        return result

    def _settled_mark(
        self, positions: Sequence[int], extras: Collection[int], surveys: dict[int, _MarkSurvey]
    ) -> str | None:
        """The decimal mark that the columns prove, if they prove just one."""
        marks = set()
        for position in positions:
            if position in extras:
                continue
            if position in surveys:
                marks.add(surveys[position].proved)
            elif (self._table.columns[position] % 1 > 0).any():
                marks.add(".")
        marks.discard(None)
        return marks.pop() if len(marks) == 1 else None

    def _from_text(self, position: int, survey: _MarkSurvey, settled: str | None) -> Floats:
        table = self._table
        mark = survey.proved or self._decimal or settled
        if mark is None and survey.doubtful is not None and table.delimiter != ",":
            problem = "in which the mark may separate thousands or decimals"
            raise table.error(
                survey.doubtful, position, f"{problem}. Pass decimal='.' or decimal=','."
            )
        codes, cells = table.distinct(position)
        return np.array([self._number(cell, mark or ".") for cell in cells])[codes]

    def _without_na_values(self, numbers: Floats) -> Floats:
        listed = [float(x) for x in self._na_values if "." in _marks(x) and "," not in x]
        return np.where(np.isin(numbers, listed), np.nan, numbers) if listed else numbers

    def _check_range(self, position: int, numbers: Floats, signed: bool) -> None:
        bad = np.isinf(numbers) if signed else np.isinf(numbers) | (numbers < 0)
        if bad.any():
            cell = self._table.columns[position][bad.argmax()]
            raise self._table.error(
                cell.strip() if isinstance(cell, str) else cell,
                position,
                "which is negative or infinite. If it stands for an unknown value, list it in "
                "na_values= or leave the cell empty.",
            )

    def _number(self, cell: Cell, mark: str) -> float:
        if self.is_unknown(cell):
            return np.nan
        return float(cell.translate(_PLAIN[mark]) if isinstance(cell, str) else cell)

    def _survey(self, position: int) -> _MarkSurvey:
        _, cells = self._table.distinct(position)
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
        return _MarkSurvey(proved, doubtful)


def unknown_texts(na_values: Any) -> set[str]:
    """The argument ``na_values`` as the texts of cells."""
    return {show(value) for value in np.ravel(np.array(na_values, dtype=object))}


def _marks(text: str) -> str:
    """The decimal marks under which the text is a number."""
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(text))
