"""Open a text file or a workbook."""

import codecs
import gzip
import io
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from glmmort._io.layout import Cell, Document, HeaderTest
from glmmort._utils.messages import listing

Source = str | os.PathLike[str] | IO[str] | IO[bytes]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_INVISIBLE = re.compile(r"[\ufeff\u200b\u200e\u200f\x1a]")
# Western text has at most two accented letters together, and no signs such as the currency mark.
_NOT_WESTERN = re.compile(
    r"[\xc0-\xff]{3}|(?<![A-Za-z\xc0-\xff])[\xc0-\xff]{2}(?![A-Za-z])"
    r"|[^\x00-\x7f\xc0-\xff\xa0\xa3\xa9\xb0\u0153\u2013\u2014\u2018\u2019\u201c\u201d\u2026\u20ac]"
)


def load_sheets(
    source: Source, encoding: str | None, unnamed: str = "The file"
) -> dict[str, Document]:
    """The sheets of a workbook by name, or a text file's one document under the name ""."""
    name, data = _content(source, unnamed)
    guessed = False
    if not isinstance(data, str):
        if data.startswith(b"PK\x03\x04"):
            return _workbook(name, data)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{name} is an .xls or encrypted workbook. Save it as .xlsx or CSV.")
        data, guessed = _decode(name, data, encoding)
    if _CONTROL.search(data):
        raise ValueError(f"{name} is not a text file or an .xlsx workbook. Save it as CSV.")
    return {"": Document(name, _INVISIBLE.sub("", data), guessed)}


def load_text(source: Source) -> tuple[str, str]:
    """The name and text of a file of ASCII figures, whose other letters are of no account."""
    name, data = _content(source, "The file")
    if isinstance(data, str):
        return name, _INVISIBLE.sub("", data)
    try:
        return name, _INVISIBLE.sub("", _decode(name, data, None)[0])
    except ValueError:
        return name, data.decode("cp1252", errors="replace")


def load_first(source: Source, encoding: str | None, unnamed: str = "The file") -> Document:
    """A text file, or the first sheet of a workbook."""
    return next(iter(load_sheets(source, encoding, unnamed).values()))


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


def _content(source: Source, unnamed: str) -> tuple[str, str | bytes]:
    """A file's name, and what it holds once any gzip is undone."""
    data: str | bytes
    if isinstance(source, str | os.PathLike):
        name, data = os.fspath(source), Path(source).expanduser().read_bytes()
    elif hasattr(source, "read"):
        name = str(getattr(source, "name", unnamed))
        try:
            data = source.read()
        except UnicodeError as error:
            raise ValueError(f"{name} was opened with the wrong encoding: {error}.") from None
    else:
        raise TypeError(f"Expected a path or an open file, not {type(source).__name__}.")
    if isinstance(data, bytes) and data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{name} is a damaged gzip file: {error}.") from None
    return name, data
