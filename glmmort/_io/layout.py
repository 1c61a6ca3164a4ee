"""Find the table among the titles, empty rows and notes of a text or a sheet."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from glmmort._data.labels import parse_label
from glmmort._io.long_body import LongBody
from glmmort._utils.arrays import Ints, Mask
from glmmort._utils.messages import show

Cell = str | float  # Only a workbook has floats, which need no guess at the decimal mark.
Row = list[Cell]
HeaderTest = Callable[[list[str], list[str]], bool]  # Sees a row and the one after it.

_DELIMITERS = ("\t", ";", ",", "|", " ")
# A line with one of these words is a title, and not a header whose columns are parted by blanks.
_PROSE = frozenset({"by", "and", "of", "in", "for", "per"})
# The header is sought in this many rows, which leaves room for long titles. A file with more is
# parsed by pandas, and these rows are its sample.
_HEAD = 200
_THOUSANDS = re.compile(r",\d{1,3},\d{3}[,.]")
_NOTE = re.compile(r"[#*]|(sources?|notes?)\b", re.IGNORECASE)
_RULE = re.compile(r"-{3,}|_{3,}")
_PART = r"(\d{1,4}|[^\W\d_]{3,9})"
DATE = re.compile(
    rf"{_PART}([-/. 年]) ?{_PART}(?:[-/., 月]+|(?<=[a-z]))(\d{{1,4}})日?(?:[ T]+(\d\d?:\d\d.*))?"
)


class _DistinctCells(NamedTuple):
    """What `TextTable.distinct` found in a column, which holds until that column is replaced."""

    column: Any
    codes: Ints
    cells: list[Cell]


@dataclass
class TextTable:
    """The cells under a header, by column, without empty rows and closing notes.

    A column holds text, or floats where they need no guess at the decimal mark. ``above`` has the
    rows before the header, and ``lines`` each row's line in the file.
    """

    name: str
    delimiter: str | None
    above: list[list[str]]
    header: list[str]
    columns: list[Any]
    lines: Ints
    notes: list[str] = field(default_factory=list)

    @property
    def title(self) -> str:
        return " ".join(cell for row in self.above for cell in row if cell)

    def distinct(self, position: int) -> tuple[Ints, list[Cell]]:
        """Each row's place among a column's distinct cells, and those in order of appearance."""
        column = self.columns[position]
        cached = self._distinct.get(position)
        if cached is None or cached.column is not column:
            codes, found = pd.factorize(column, use_na_sentinel=False)
            cached = _DistinctCells(column, codes.astype(np.int32), list(map(_cleaned, found)))
            self._distinct[position] = cached
        return cached.codes, cached.cells

    @cached_property
    def _distinct(self) -> dict[int, _DistinctCells]:
        return {}

    def mapped(self, position: int, read: Callable[[str], Any], dtype: Any = object) -> Any:
        """A function of each row's text, which is called once for each distinct one."""
        codes, cells = self.distinct(position)
        return np.array([read(text_of(cell)) for cell in cells], dtype=dtype)[codes]

    def labels(self, position: int) -> list[str]:
        """The distinct texts of a column."""
        return list(dict.fromkeys(map(text_of, self.distinct(position)[1])))

    def series(
        self, position: int, read: Callable[[str], Any] = lambda x: x or np.nan
    ) -> pd.Series:
        """As `mapped`, in the type that pandas infers. By default an empty cell is NaN."""
        codes, cells = self.distinct(position)
        values = pd.Series([read(text_of(cell)) for cell in cells])
        return pd.Series(values.array.take(codes), copy=False)

    def keep(self, wanted: Mask) -> None:
        if not wanted.any():
            raise ValueError(f"{self.name} has a header but no rows of data.")
        if not wanted.all():
            self.columns, self.lines = [x[wanted] for x in self.columns], self.lines[wanted]

    def error(self, cell: Cell, column: int, problem: str) -> ValueError:
        """An error that names the line of the first row with this cell."""
        row = self.mapped(column, text_of(cell).__eq__, bool).argmax()
        return ValueError(
            f"{self.name}, line {self.lines[row]}: column {self.header[column]!r} has "
            f"{text_of(cell)!r}, {problem}"
        )


@dataclass
class Document:
    """Text in UTF-8, or the rows of one sheet. ``path`` is a file with the very same bytes."""

    name: str
    content: bytes | list[Row]
    guessed_encoding: bool = False
    path: Path | None = None

    def has(self, is_header: HeaderTest) -> bool:
        """Whether a row passes the test and has a row of data under it."""
        return self._locate(is_header, firm=True) is not None

    def table(
        self, is_header: HeaderTest, expected: str, is_number: Callable[[str], bool] | None = None
    ) -> TextTable:
        """The table under the first row that passes the test. ``expected`` describes that row.

        ``is_number`` tells the headings of columns whose whole numbers cannot be codes. Without it,
        no number is parsed here.
        """
        found = self._locate(is_header, firm=True) or self._locate(is_header, firm=False)
        if found is None:
            first = [" ".join(row).strip()[:80] for _, row in self._head(" ")[:3]]
            if not first:
                raise ValueError(f"{self.name} is empty.")
            raise ValueError(f"{self.name} starts with {first}, and has no header row {expected}")
        delimiter, position, start, header = found
        head, is_text = self._head(delimiter), isinstance(self.content, bytes)
        above = [row for _, row in head[:position]]
        table = TextTable(self.name, delimiter if is_text else None, above, header, [], np.zeros(0))
        is_long = len(head) == _HEAD and start < _HEAD
        if isinstance(self.content, bytes) and delimiter != " " and is_long:
            skipped, _ = head[start - 1]
            sample = [row for _, row in head[start:]]
            body = LongBody(self.content, self.path, skipped, delimiter, header)
            parsed = body.parse(sample, is_number)
            if parsed is not None:
                table.columns, table.lines = parsed
                last_row = [_blank_if_nan(column[-1]) for column in table.columns]
                if _is_data(last_row, table):  # Otherwise there are closing notes to find.
                    return table
        _fill(table, islice(self._rows(delimiter), start, None))
        return table

    def _locate(self, is_header: HeaderTest, firm: bool) -> tuple[str, int, int, list[str]] | None:
        """The delimiter, the positions of the header and of the data, and the headings.

        With ``firm``, a header must stand over a row of data, which a title does not.
        """
        for delimiter in _DELIMITERS if isinstance(self.content, bytes) else (",",):
            rows = [row for _, row in self._head(delimiter)]
            for position, cells in enumerate(rows):
                if len(cells) < 2:
                    continue
                for row, start in _headers(rows, position):
                    below = _row_at(rows, start)
                    if firm and not _stands_over_data(row, below):
                        continue
                    is_prose = delimiter == " " and _PROSE & set(map(str.lower, row))
                    if not is_prose and is_header(row, below):
                        return delimiter, position, start, list(row)
        return None

    def _head(self, delimiter: str) -> list[tuple[int, list[str]]]:
        if delimiter not in self._heads:
            rows = self._heads[delimiter] = []
            with suppress(ValueError):  # With the wrong delimiter, a quotation may never close.
                for line, row in islice(self._rows(delimiter), _HEAD):
                    rows.append((line, list(map(text_of, row))))
        return self._heads[delimiter]

    @cached_property
    def _heads(self) -> dict[str, list[tuple[int, list[str]]]]:
        return {}

    def _rows(self, delimiter: str) -> Iterator[tuple[int, Row]]:
        """Each row that is not empty, with its line number."""
        if not isinstance(self.content, bytes):
            rows = enumerate(self.content, 1)
            yield from ((line, list(row)) for line, row in rows if any(c != "" for c in row))
            return
        lines: Any = io.TextIOWrapper(io.BytesIO(self.content), "utf-8", newline=None)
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


def _row_at(rows: list[list[str]], position: int) -> list[str]:
    return rows[position] if position in range(len(rows)) else []


def _stands_over_data(header: list[str], below: list[str]) -> bool:
    """Whether the next row has a figure, and the header's width to within one cell."""
    filled = sum(cell != "" for cell in below)
    is_wide_enough = len(below) >= len(header) - 1
    is_narrow_enough = filled <= len(header) + 1
    return is_wide_enough and is_narrow_enough and any(map(is_figure, below))


def _headers(rows: list[list[str]], position: int) -> Iterator[tuple[list[str], int]]:
    """The ways to read a row as a header, each with the position at which its data starts."""
    row = rows[position]
    above, below = _row_at(rows, position - 1), _row_at(rows, position + 1)
    yield row, position + 1

    # Its first headings may stand in the row above, as in merged cells.
    if len(above) == len(row) and not row[0] and any(map(str.isalnum, "".join(row))):
        blank = next(at for at, cell in enumerate(row) if cell)
        yield above[:blank] + row[blank:], position + 1

    # Or they stand alone in the row below, as pandas writes the names of an index.
    named = list(takewhile(bool, below))
    rest = below[len(named) :]
    are_words = all(cell[0].isalpha() and not is_figure(cell) for cell in named)
    if len(below) == len(row) and named and rest and not any(rest) and are_words:
        yield named + row[len(named) :], position + 2


def _blank_if_nan(cell: Cell) -> Cell:
    return "" if not isinstance(cell, str) and math.isnan(cell) else cell


def _cleaned(cell: Cell) -> Cell:
    # An accent may be stored in two ways, which must not make two groups of one label.
    return normalize("NFC", cell.strip()) if isinstance(cell, str) else _blank_if_nan(cell)


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else show(cell)


@lru_cache(maxsize=4096)
def is_figure(cell: Cell) -> bool:
    """Whether a cell is a number, a group of numbers or a date."""
    if not isinstance(cell, str):
        return True
    return parse_label(cell.replace(",", "")) is not None or DATE.fullmatch(cell) is not None


def _fill(table: TextTable, numbered: Iterator[tuple[int, Row]]) -> None:
    """Give a table its rows, examining each by itself."""
    header, rows, lines = table.header, [], []
    for line, row in numbered:
        if row != header and not _is_comment(row, table):
            rows.append(row)
            lines.append(line)
    end = _end_of_data(table, rows)
    table.notes = [" ".join(map(text_of, row)).strip() for row in rows[end:]]
    del rows[end:], lines[end:]
    if rows and table.delimiter == " " and _has_row_names(header, rows):
        header.insert(0, "")
    width = len(header)
    named = max(position for position, name in enumerate(header) if name) + 1
    ragged = table.delimiter == "," and len(set(map(len, rows))) > 1
    for line, row in zip(lines, rows, strict=True):
        if len(row) != named:
            is_too_long = ragged and len(row) > width
            has_split_number = is_too_long and _THOUSANDS.search(",".join(map(str, row)))
            if len(row) < named or set(row[named:]) != {""} or has_split_number:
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
    table.columns, table.lines = list(np.array(rows, dtype=object).T), np.array(lines)
    table.keep(np.ones(len(rows), dtype=bool))


def _is_comment(row: Row, table: TextTable) -> bool:
    """Whether a row starts with "# ", and is not a row of data whose first label does."""
    if not text_of(row[0]).startswith("# "):
        return False
    return len(row) != len(table.header) or not _is_data(row, table)


def _has_row_names(header: list[str], rows: list[Row]) -> bool:
    """R's write.table gives no heading to a frame's row numbers or a matrix's row names."""
    if any(len(row) != len(header) + 1 for row in rows):
        return False
    counted = all(row[0] == str(number) for number, row in enumerate(rows, 1))
    return counted or is_figure(header[0].removeprefix("X"))


def _is_data(row: Sequence[Cell], table: TextTable) -> bool:
    """Whether a row fills most of the columns, and has figures or does not start like a note."""
    filled = [cell for cell in row if cell != ""]
    if len(row) < len(table.header) or len(filled) <= len(table.header) / 2:
        return False
    figures = sum(map(is_figure, filled))
    return figures > 1 or (table.delimiter != " " and not _NOTE.match(text_of(filled[0])))


def _end_of_data(table: TextTable, rows: list[Row]) -> int:
    """Where the closing notes start. They follow a rule, or hold no figures."""
    end = next((i for i, row in enumerate(rows) if _RULE.fullmatch(text_of(row[0]))), len(rows))
    if any(_is_data(row, table) for row in rows[end:]):
        end = len(rows)
    while end and not _is_data(rows[end - 1], table):
        cells = [cell for cell in rows[end - 1] if cell != ""]
        if any(map(is_figure, cells)) and not _NOTE.match(text_of(cells[0])):
            break
        end -= 1
    return end
