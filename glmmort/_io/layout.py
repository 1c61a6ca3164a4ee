"""Find the table among the titles, empty rows and notes of a text or a sheet."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from operator import itemgetter
from typing import Any

from glmmort._data.labels import parse_label
from glmmort._utils.messages import show

Cell = str | float  # Only a workbook has floats, which need no guess at the decimal mark.
Row = list[Cell]
HeaderTest = Callable[[list[str], list[str]], bool]  # Sees a row and the one after it.

_DELIMITERS = ("\t", ";", ",", "|", " ")
_PROSE = frozenset({"by", "and", "of", "in", "for", "per"})
_HEAD = 200
_THOUSANDS = re.compile(r",\d{1,3},\d{3}[,.]")
_NOTE = re.compile(r"[#*]|(sources?|notes?)\b", re.IGNORECASE)


@dataclass
class TextTable:
    """The cells under a header, without empty rows and closing notes."""

    name: str
    delimiter: str | None
    title: str
    header: list[str]
    rows: list[Row] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def column(self, position: int) -> Row:
        return list(map(itemgetter(position), self.rows))

    def labels(self, position: int) -> list[str]:
        cells: list[Any] = self.column(position)
        return cells if self.delimiter else list(map(text_of, cells))

    def keep(self, wanted: list[bool]) -> None:
        self.rows = [row for row, keep in zip(self.rows, wanted, strict=True) if keep]
        self.lines = [line for line, keep in zip(self.lines, wanted, strict=True) if keep]
        if not self.rows:
            raise ValueError(f"{self.name} has a header but no rows of data.")

    def error(self, row: int, column: int, problem: str) -> ValueError:
        return ValueError(
            f"{self.name}, line {self.lines[row]}: column {self.header[column]!r} has "
            f"{text_of(self.rows[row][column])!r}, {problem}"
        )


@dataclass
class Document:
    """Decoded text, or the rows of one sheet."""

    name: str
    content: str | list[Row]
    guessed_encoding: bool = False

    def has(self, is_header: HeaderTest) -> bool:
        """Whether a row passes the test and has a row of data under it."""
        return self._locate(is_header, firm=True) is not None

    def table(self, is_header: HeaderTest, expected: str) -> TextTable:
        """The table under the first row that passes the test. ``expected`` describes that row."""
        found = self._locate(is_header, firm=True) or self._locate(is_header, firm=False)
        if found is None:
            first = [" ".join(map(text_of, row)).strip()[:80] for _, row in self._head(" ")[:3]]
            if not first:
                raise ValueError(f"{self.name} is empty.")
            raise ValueError(f"{self.name} starts with {first}, and has no header row {expected}")
        delimiter, position = found
        rows = self._rows(delimiter)
        *above, header = ([text_of(cell) for cell in row] for _, row in islice(rows, position + 1))
        title = " ".join(cell for row in above for cell in row if cell)
        table = TextTable(
            self.name, delimiter if isinstance(self.content, str) else None, title, header
        )
        _fill(table, rows)
        return table

    def _locate(self, is_header: HeaderTest, firm: bool) -> tuple[str, int] | None:
        """The delimiter and the position of the header. A title has no matching row under it."""
        for delimiter in _DELIMITERS if isinstance(self.content, str) else (",",):
            rows = [[text_of(cell) for cell in row] for _, row in self._head(delimiter)]
            for position, (row, below) in enumerate(zip(rows, [*rows[1:], []], strict=False)):
                prose = delimiter == " " and _PROSE & set(map(str.lower, row))
                if len(row) > 1 and not prose and is_header(row, below):
                    fits = len(below) + 1 >= len(row) >= len(list(filter(None, below))) - 1
                    if not firm or (fits and any(map(_is_figure, below))):
                        return delimiter, position
        return None

    def _head(self, delimiter: str) -> list[tuple[int, Row]]:
        rows = []
        try:
            for row in islice(self._rows(delimiter, 1 << 18), _HEAD):
                rows.append(row)
        except ValueError:
            pass  # With the wrong delimiter, a quotation mark may never close.
        return rows

    def _rows(self, delimiter: str, most: int | None = None) -> Iterator[tuple[int, Row]]:
        """Each row that is not empty, with its line number."""
        if not isinstance(self.content, str):
            rows = enumerate(self.content, 1)
            yield from ((line, list(row)) for line, row in rows if any(c != "" for c in row))
            return
        lines: Any = io.StringIO(self.content[:most], newline=None)
        if delimiter == " ":
            lines = (line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                row: Row = list(map(str.strip, cells))
                if any(row):
                    yield reader.line_num, row
        except csv.Error as error:
            raise ValueError(
                f"{self.name}, line {reader.line_num}: {error}. Is a quotation mark left open?"
            ) from None


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else show(cell)


def _is_figure(cell: Cell) -> bool:
    return not isinstance(cell, str) or parse_label(cell.replace(",", "")) is not None


def _fill(table: TextTable, rows: Iterator[tuple[int, Row]]) -> None:
    header = table.header
    for line, row in rows:
        if row != header and not text_of(row[0]).startswith("# "):
            table.rows.append(row)
            table.lines.append(line)
    _take_notes(table)
    table.keep([True] * len(table.rows))
    if table.delimiter == " " and _has_row_names(table):
        header.insert(0, "")
    width = len(header)
    named = max(position for position, name in enumerate(header) if name) + 1
    ragged = table.delimiter == "," and len(set(map(len, table.rows))) > 1
    for line, row in zip(table.lines, table.rows, strict=True):
        if len(row) != named:
            split_number = (
                ragged and len(row) > width and _THOUSANDS.search(",".join(map(str, row)))
            )
            if len(row) < named or set(row[named:]) != {""} or split_number:
                raise ValueError(
                    f"{table.name}, line {line}: {len(row)} fields under a header of {named}, in "
                    f"{[text_of(cell)[:30] for cell in row[:12]]}. Look for a line that is cut "
                    "short, a column without a name, or a separator inside an unquoted number."
                )
            del row[named:]
        last = row[-1]
        if table.delimiter and isinstance(last, str) and "\n" in last:
            swallowed = last.split("\n")[1].count(table.delimiter) >= named - 1
            if swallowed:
                raise ValueError(f"{table.name} leaves a quotation mark open before line {line}.")
    del header[named:]


def _has_row_names(table: TextTable) -> bool:
    """R's write.table gives no heading to a frame's row numbers or a matrix's row names."""
    if any(len(row) != len(table.header) + 1 for row in table.rows):
        return False
    counted = all(row[0] == str(number) for number, row in enumerate(table.rows, 1))
    return counted or _is_figure(table.header[0].removeprefix("X"))


def _take_notes(table: TextTable) -> None:
    """Move the closing notes, which follow a rule or hold no figures, out of the rows."""

    def is_data(row: Row) -> bool:
        filled = [cell for cell in row if cell != ""]
        if len(row) < len(table.header) or 2 * len(filled) <= len(table.header):
            return False
        figures = sum(map(_is_figure, filled))
        return figures > 1 or (table.delimiter != " " and not _NOTE.match(text_of(filled[0])))

    end = next((i for i, row in enumerate(table.rows) if row[0] == "---"), len(table.rows))
    if any(map(is_data, table.rows[end:])):
        end = len(table.rows)
    while end and not is_data(table.rows[end - 1]):
        cells = [cell for cell in table.rows[end - 1] if cell != ""]
        if any(map(_is_figure, cells)) and not _NOTE.match(text_of(cells[0])):
            break
        end -= 1
    table.notes = [" ".join(map(text_of, row)).strip() for row in table.rows[end:]]
    del table.rows[end:], table.lines[end:]
