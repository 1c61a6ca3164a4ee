"""Open a text file or a workbook."""

import codecs
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from importlib.util import find_spec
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
# The first bytes of a zip archive, such as .xlsx or .ods, of an .xls file, and of a gzip file.
_ZIP, _XLS, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"
# A binary file shows control characters long before this many bytes, so no more are searched.
_SEARCHED_BYTES = 1 << 18
# UTF-16 without a mark shows within this many bytes: its ASCII letters have a zero on one side.
# That side must have this many times the other's zeros, and as many again, so strays do not count.
_UTF16_SAMPLE, _UTF16_MARGIN = 400, 4
# An OpenDocument file names its type within this many bytes.
_TYPE_BYTES = 200
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_INVISIBLE = re.compile(r"[\ufeff\u200b\u200e\u200f\x1a]")
# Eurostat's bulk files join their keys by commas in the first field, and put flags after values.
_JOINED_KEYS = re.compile(rb"\w+(?:,\w+)+\\\w+\t")
_FLAGS = re.compile(rb"(?<=[\d:]) [a-z]{1,4}(?=[\t\r\n]|$)")
# Western text has at most two accented letters together, and no signs such as the currency mark.
_NOT_WESTERN = re.compile(
    r"[\xc0-\xff]{3}|(?<![A-Za-z\xc0-\xff])[\xc0-\xff]{2}(?![A-Za-z])"
    r"|[^\x00-\x7f\xc0-\xff\xa0\xa3\xa9\xb0\u0153\u2013\u2014\u2018\u2019\u201c\u201d\u2026\u20ac]"
)


def load_sheets(
    source: Source, encoding: str | None, unnamed: str = "The file"
) -> dict[str, Document]:
    """The sheets of a workbook by name, or a text file's one document under the name ""."""
    name, stored = _content(source, unnamed)
    data = _unzipped(name, stored)
    if isinstance(data, bytes) and data.startswith((_ZIP, _XLS)):
        return _workbook(name, data)
    guessed = has_null = False
    if isinstance(data, str) or encoding or not _is_plain_ascii(data):
        text, guessed = (data, False) if isinstance(data, str) else _decode(name, data, encoding)
        data = _INVISIBLE.sub("", text).encode(errors="replace")
        has_null = b"\0" in data
    if has_null or _CONTROL.search(data[:_SEARCHED_BYTES].decode(errors="ignore")):
        raise ValueError(f"{name} is not a text file or a workbook. Save it as CSV.")
    if _JOINED_KEYS.match(data):
        data = _FLAGS.sub(b"", re.sub(rb"\\\w+", b"", data, count=1)).replace(b",", b"\t")
    is_on_disk = data is stored and isinstance(source, str | os.PathLike) and os.path.isfile(name)
    return {"": Document(name, data, guessed, Path(name).resolve() if is_on_disk else None)}


def _is_plain_ascii(data: bytes) -> bool:
    """Whether bytes need no decoding or cleaning. This is the usual case, and saves a copy."""
    return data.isascii() and b"\0" not in data and b"\x1a" not in data


def load_text(source: Source) -> tuple[str, str]:
    """The name and text of a file of ASCII figures, whose other letters are of no account."""
    name, stored = _content(source, "The file")
    data = _unzipped(name, stored)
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
    sample = data[:_UTF16_SAMPLE]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if known is None and max(even, odd) > _UTF16_MARGIN * (min(even, odd) + 1):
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
    is_xlsx = data.startswith(_ZIP) and b"opendocument" not in data[:_TYPE_BYTES]
    read = _by_openpyxl if is_xlsx and find_spec("openpyxl") else _by_calamine
    try:
        sheets = {title: [list(map(_cell, row)) for row in rows] for title, rows in read(data)}
    except ImportError:
        raise ValueError(
            f"Reading {name} needs a further package: pip install python-calamine. Or save it as "
            "CSV."
        ) from None
    except Exception as error:  # The readers pass on whatever their zip and XML parsers raise.
        hint = "It may be cut short or encrypted. Save it as .xlsx or CSV"
        if zipfile.is_zipfile(io.BytesIO(data)):
            hint = "If it is a zip archive, unpack it"
        raise ValueError(f"{name} is not a readable workbook ({error}). {hint}.") from None
    documents = {}
    for title, rows in sheets.items():
        width = max(map(len, rows), default=0)
        padded = [row + [""] * (width - len(row)) for row in rows]
        documents[title] = Document(f"{name}, sheet {title!r}", padded)
    if not documents:
        raise ValueError(f"{name} has no worksheet.")
    return documents


def _by_openpyxl(data: bytes) -> Iterator[tuple[str, Any]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a size that hides rows.
        yield sheet.title, sheet.values


def _by_calamine(data: bytes) -> Iterator[tuple[str, Any]]:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for title in book.sheet_names:
        yield title, book.get_sheet_by_name(title).to_python(skip_empty_area=False)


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
    """A file's name, and what it holds."""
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
    return name, data


def _unzipped(name: str, data: str | bytes) -> str | bytes:
    if isinstance(data, bytes) and data.startswith(_GZIP):
        try:
            return gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{name} is a damaged gzip file: {error}.") from None
    return data
