"""Parse the rows of a long, regular text table at pandas' speed."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._utils.arrays import Ints

# A number that pandas reads as we would, or a missing one.
_PLAIN_NUMBER = re.compile(r"(?:-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:[eE][-+]?\d+)?|NA)?")
# A number whose point cannot separate thousands, as that of 1.234 can.
_DECIMAL = re.compile(r"-?(?:0\.\d+|\d{4,}\.\d+|\d+\.(?:\d\d?|\d{4,}))(?:[eE][-+]?\d+)?")
_COMMA_NUMBER = re.compile(r"-?\d[\d.]*,[\d,.]+")
# The start of a text that pandas will leave as text.
_WORD = re.compile(r"(?!true|false|inf)[^\W\d]", re.IGNORECASE)
# A line break inside a cell, or the start of a comment.
_ODD = re.compile(r"[\r\n]|^# ")
# A file that pads its separators with blanks does so from the start, within this many bytes.
_PADDING_BYTES = 9999

_LONG = re.compile(r"[\d.]{17}")
# Before pandas 3.1, the fast parser rounds such long numbers, and this option chooses another.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _IS_OLD else {}

Columns = tuple[list[Any], Ints]


class LongBody(NamedTuple):
    """The rows of ``content`` after ``skipped`` lines. ``path`` is a file with the same bytes."""

    content: bytes
    path: Path | None
    skipped: int
    delimiter: str
    header: list[str]

    def parse(
        self, sample: list[list[str]], is_number: Callable[[str], bool] | None
    ) -> Columns | None:
        """The columns and each row's line, or None if some row needs examining by itself."""
        if not self.header[-1] or any(len(row) != len(self.header) for row in sample):
            return None
        long_numbers = any(_LONG.search(x) for row in sample for x in row)
        # Skipping the blanks after a separator slows pandas by half, so it needs a reason.
        seems_padded = f"{self.delimiter} ".encode() in self.content[:_PADDING_BYTES]
        # If a later row does not suit the sample's types, every column is read as text.
        attempts = (
            (self._types(sample, is_number), seems_padded),
            ([object] * len(self.header), True),
        )
        for types, padded in attempts:
            with suppress(ValueError, OverflowError, TypeError):
                return self._read(types, padded, long_numbers)
        return None

    def _types(self, sample: list[list[str]], is_number: Callable[[str], bool] | None) -> list[Any]:
        """Each column's type: numbers only where a point cannot mark thousands, None for words."""
        types: list[Any] = []
        commas = any(_COMMA_NUMBER.fullmatch(x) for row in sample for x in row)
        for heading, cells in zip(self.header, zip(*sample, strict=True), strict=True):
            kind: Any = None if all(map(_WORD.match, cells)) else object
            if is_number and not commas and all(map(_PLAIN_NUMBER.fullmatch, cells)):
                known = is_number(heading)
                if (known and self.delimiter == ",") or any(map(_DECIMAL.fullmatch, cells)):
                    kind = float
                elif known and all(map(str.isdecimal, cells)):
                    kind = int
            types.append(kind)
        return types

    def _read(self, types: list[Any], padded: bool, long_numbers: bool) -> Columns | None:
        """As `parse`, with these types. A TypeError says that the rows do not suit them."""
        line_ends = re.finditer(rb"\r\n?|\n", self.content)
        start = next(islice(line_ends, self.skipped - 1, None)).end()
        frame = self._read_csv(start, types, padded, long_numbers)
        columns, empty = [], np.ones(len(frame), dtype=bool)
        for heading, kind, at in zip(self.header, types, list(frame), strict=True):
            column = frame.pop(at)
            if kind in (float, int):
                # A later 1.000 may be a thousand, so whole numbers must be whole as written.
                if column.dtype.kind != np.dtype(kind).kind or np.isinf(column).any():
                    raise TypeError
                columns.append(column.to_numpy(float, copy=True))  # A view would be read-only.
                blank = np.isnan(columns[-1])
            else:
                codes, texts = pd.factorize(column)
                if (codes < 0).any() or any(_needs_examining(x, heading) for x in texts):
                    return None
                if not padded and any(x.startswith(" ") for x in texts):
                    raise TypeError
                columns.append(pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object)))
                blank = columns[-1] == ""
            empty &= blank
        lines = np.arange(len(empty), dtype=np.int32) + (self.skipped + 1)
        if empty.any():
            columns, lines = [x[~empty] for x in columns], lines[~empty]
        # pandas pads a short line with blanks, which only a count of the separators shows.
        has_blank_end = (blank & ~empty).any()
        separators = len(lines) * (len(types) - 1)
        if has_blank_end and self.content.count(self.delimiter.encode(), start) != separators:
            return None
        return (columns, lines) if len(lines) else None

    def _read_csv(
        self, start: int, types: list[Any], padded: bool, long_numbers: bool
    ) -> pd.DataFrame:
        """The rows from the byte ``start``."""
        file = io.BytesIO(self.content)
        file.seek(start)
        # pandas can share a path among threads, but counts a quoted line break as no line.
        path = self.path if self.skipped == 1 or b'"' not in self.content[:start] else None
        return pd.read_csv(
            path or file,
            sep=self.delimiter,
            header=None,
            skiprows=self.skipped if path else 0,
            compression=None,
            dtype={at: kind for at, kind in enumerate(types) if kind in (float, object)},
            na_values={at: ["", "NA"] for at, kind in enumerate(types) if kind is float},
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=padded,
            **(_EXACT if long_numbers else {}),
        )


def _needs_examining(text: str, heading: str) -> bool:
    """Whether a cell may belong to a comment, a repeated header or a quotation left open.

    A cell that pandas did not leave as text raises a TypeError, which brings another attempt.
    """
    return _ODD.search(text) is not None or (text != "" and text == heading)
