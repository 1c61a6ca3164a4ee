"""Open a text file or a workbook, and find the table in it."""

import codecs
import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import IO, Any

from glmmort._rows.labels import parse_label
from glmmort._support.messages import listing, show

Source = str | os.PathLike[str] | IO[str] | IO[bytes]
Cell = str | float  # Only a workbook has floats, which need no guess at the decimal mark.
Row = list[Cell]
HeaderTest = Callable[[list[str], list[str]], bool]  # Sees a row and the one after it.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEAD = 200
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_INVISIBLE = re.compile(r"[\ufeff\u200b\u200e\u200f\x1a]")
# Western text has at most two accented letters together, and no signs such as the currency mark.
_NOT_WESTERN = re.compile(
    r"[\xc0-\xff]{3}|(?<![A-Za-z\xc0-\xff])[\xc0-\xff]{2}(?![A-Za-z])"
    r"|[^\x00-\x7f\xc0-\xff\xa0\xa3\xa9\xb0\u0153\u2013\u2014\u2018\u2019\u201c\u201d\u2026\u20ac]"
)
_NOTE = re.compile(r"[#*]|(sources?|notes?)\b", re.IGNORECASE)


@dataclass
class Table:
    """The cells under a header, without empty rows and closing notes."""

    name: str
    delimiter: str | None
    title: str
    header: list[str]
    rows: list[Row] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def column(self, position: int) -> Row:
        return [row[position] for row in self.rows]

    def labels(self, position: int) -> list[str]:
        return [text_of(row[position]) for row in self.rows]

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
        return self._locate(is_header) is not None

    def table(self, is_header: HeaderTest, expected: str) -> Table:
        """The table under the first row that passes the test. ``expected`` describes that row."""
        found = self._locate(is_header)
        if found is None:
            first = [" ".join(map(text_of, row)).strip()[:80] for _, row in self._head(" ")[:3]]
            if not first:
                raise ValueError(f"{self.name} is empty.")
            raise ValueError(f"{self.name} starts with {first}, and has no header row {expected}")
        delimiter, position = found
        rows = self._rows(delimiter)
        *above, header = ([text_of(cell) for cell in row] for _, row in islice(rows, position + 1))
        title = " ".join(cell for row in above for cell in row if cell)
        table = Table(
            self.name, delimiter if isinstance(self.content, str) else None, title, header
        )
        _fill(table, rows)
        return table

    def _locate(self, is_header: HeaderTest) -> tuple[str, int] | None:
        """A title can look like a header, so one with numbers under it is preferred."""
        fallback = None
        for delimiter in _DELIMITERS if isinstance(self.content, str) else (",",):
            rows = [[text_of(cell) for cell in row] for _, row in self._head(delimiter)]
            for position, (row, below) in enumerate(zip(rows, [*rows[1:], []], strict=False)):
                if len(row) > 1 and is_header(row, below):
                    if len(below) >= len(row) - 1 and sum(map(_is_figure, below)) > 1:
                        return delimiter, position
                    fallback = fallback or (delimiter, position)
        return fallback

    def _head(self, delimiter: str) -> list[tuple[int, Row]]:
        start = self.content[: 1 << 18]
        rows = []
        try:
            for row in islice(Document(self.name, start)._rows(delimiter), _HEAD):
                rows.append(row)
        except ValueError:
            pass  # With the wrong delimiter, a quotation mark may never close.
        return rows

    def _rows(self, delimiter: str) -> Iterator[tuple[int, Row]]:
        """Each row that is not empty, with its line number."""
        if not isinstance(self.content, str):
            rows = enumerate(self.content, 1)
            yield from ((line, list(row)) for line, row in rows if any(c != "" for c in row))
            return
        lines: Any = io.StringIO(self.content, newline=None)
        if delimiter == " ":
            lines = (line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                row: Row = [cell.strip() for cell in cells]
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


def _fill(table: Table, rows: Iterator[tuple[int, Row]]) -> None:
    header = table.header
    for line, row in rows:
        if row != header and not text_of(row[0]).startswith("# "):
            table.rows.append(row)
            table.lines.append(line)
    _take_notes(table)
    table.keep([True] * len(table.rows))
    if table.delimiter == " " and all(len(row) == len(header) + 1 for row in table.rows):
        header.insert(0, "")  # R's write.table gives the row names no heading.
    width = len(header)
    named = max(position for position, name in enumerate(header) if name) + 1
    for line, row in zip(table.lines, table.rows, strict=True):
        if len(row) < named or any(cell != "" for cell in row[named:]):
            raise ValueError(
                f"{table.name}, line {line}: {len(row)} fields under a header of {named}, in "
                f"{[text_of(cell)[:30] for cell in row[:12]]}. Look for a line that is cut short, "
                "a column without a name, or a number that holds the separator and is not quoted."
            )
        last = row[named - 1]
        if table.delimiter and isinstance(last, str) and "\n" in last:
            swallowed = last.split("\n")[1].count(table.delimiter) >= named - 1
            if swallowed:
                raise ValueError(f"{table.name} leaves a quotation mark open before line {line}.")
        if len(row) != named:
            del row[named:]
    del header[named:width]


def _take_notes(table: Table) -> None:
    """Move the closing notes, which follow a rule or hold no figures, out of the rows."""
    end = next((i for i, row in enumerate(table.rows) if row[0] == "---"), len(table.rows))
    if any(
        sum(map(_is_figure, row)) > 1 and len(row) == len(table.header) for row in table.rows[end:]
    ):
        end = len(table.rows)
    while end:
        cells = [cell for cell in table.rows[end - 1] if cell != ""]
        if any(map(_is_figure, cells)) and not _NOTE.match(text_of(cells[0])):
            break
        end -= 1
    table.notes = [" ".join(map(text_of, row)).strip() for row in table.rows[end:]]
    del table.rows[end:], table.lines[end:]


def load(source: Source, encoding: str | None) -> dict[str, Document]:
    """The sheets of a workbook by name, or a text file's one document under the name ""."""
    data: str | bytes
    if isinstance(source, str | os.PathLike):
        name, data = os.fspath(source), Path(source).expanduser().read_bytes()
    elif hasattr(source, "read"):
        name = str(getattr(source, "name", "The file"))
        try:
            data = source.read()
        except UnicodeError as error:
            raise ValueError(f"{name} was opened with the wrong encoding: {error}.") from None
    else:
        raise TypeError(f"Expected a path or an open file, not {type(source).__name__}.")
    guessed = False
    if not isinstance(data, str):
        if data.startswith(b"\x1f\x8b"):
            try:
                data = gzip.decompress(data)
            except (OSError, EOFError, zlib.error) as error:
                raise ValueError(f"{name} is a damaged gzip file: {error}.") from None
        if data.startswith(b"PK\x03\x04"):
            return _workbook(name, data)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{name} is an .xls or encrypted workbook. Save it as .xlsx or CSV.")
        data, guessed = _decode(name, data, encoding)
    if _CONTROL.search(data):
        raise ValueError(f"{name} is not a text file or an .xlsx workbook. Save it as CSV.")
    return {"": Document(name, _INVISIBLE.sub("", data), guessed)}


def load_first(source: Source, encoding: str | None) -> Document:
    """A text file, or the first sheet of a workbook."""
    return next(iter(load(source, encoding).values()))


def _decode(name: str, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding was a guess."""
    known = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if known is None and max(even, odd) > 4 * min(even, odd) + 4:
        known = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data.decode(known or "utf-8"), False
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not the name of a text encoding.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if known is None:
        text = data.decode("cp1252", errors="replace")
        if _CONTROL.search(text) or not _NOT_WESTERN.search(text):
            return text, True
    raise ValueError(
        f"{name}, line {line}: the text is not {known or 'UTF-8'}. Name its code page, such as "
        "encoding='big5', 'gbk', 'shift_jis', 'cp1250' or 'cp1252', or save it as UTF-8."
    )


def _workbook(name: str, data: bytes) -> dict[str, Document]:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            f"Reading {name} needs openpyxl: pip install 'glmmort[excel]', or save it as CSV."
        ) from None
    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a size that hides rows.
            sheets[sheet.title] = [list(map(_cell, row)) for row in sheet.values]
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        hint = "Unpack it" if zipfile.is_zipfile(io.BytesIO(data)) else "It may be cut short"
        raise ValueError(
            f"{name} is a zip archive, but not a readable .xlsx workbook ({error}). {hint}."
        ) from None
    documents = {}
    for title, rows in sheets.items():
        width = max(map(len, rows), default=0)
        padded = [row + [""] * (width - len(row)) for row in rows]
        documents[title] = Document(f"{name}, sheet {title!r}", padded)
    if not documents:
        raise ValueError(f"{name} has no worksheet.")
    return documents


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else _INVISIBLE.sub("", str(value)).strip()


def pick(documents: dict[str, Document], sheet: str | None, is_header: HeaderTest) -> Document:
    """The named sheet, or the only one that holds a table."""
    first = next(iter(documents.values()))
    if sheet is not None:
        if "" in documents:
            raise ValueError(f"sheet= is for workbooks, and {first.name} is a text file.")
        if sheet not in documents:
            raise ValueError(f"There is no sheet {sheet!r}; the sheets are {list(documents)}.")
        return documents[sheet]
    if len(documents) == 1:
        return first
    tables = [title for title, document in documents.items() if document.has(is_header)]
    if len(tables) > 1:
        raise ValueError(
            f"The workbook has tables on sheets {listing([repr(t) for t in tables])}. Choose one "
            "with sheet=, or deaths and exposures with sheet=(first, second)."
        )
    return documents[tables[0]] if tables else first
