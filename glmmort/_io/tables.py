"""Tables of deaths and exposures as people keep them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.aggregate import SCALES
from glmmort._data.labels import tidy
from glmmort._io import headings
from glmmort._io.files import Source, load_sheets, pick
from glmmort._io.hmd import hmd_frame, is_hmd_header
from glmmort._io.layout import Document, TextTable, text_of
from glmmort._io.matrices import is_matrix_header, matrix_cells
from glmmort._io.numerals import Numerals
from glmmort._io.wonder import is_wonder_header, wonder_frame
from glmmort._utils.messages import choose, listing, show, warn

_RENAME = "Name them with columns=, as in columns={'Lives': 'exposure'}"


def read_table(
    path: Source,
    exposures: Source | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | tuple[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    na_values: str | float | Sequence[str | float] = (),
) -> pd.DataFrame:
    """Read deaths and exposures from CSV, TSV or xlsx, long or as a pair of matrices.

    The separator, byte-order mark, decimal mark, header row and usual column names are found from
    the file. Where it can be read in two ways, the error names the line and the option to pass. A
    CDC WONDER export is read as by `read_wonder`, and a pair of Human Mortality Database files as
    by `read_hmd`.

    Parameters
    ----------
    path : path or file object
        A table with a row per cell; or, with ``exposures``, the deaths alone, long or as an
        age-by-year matrix. A workbook with sheets named "deaths" and "exposures" is such a pair.
    exposures : path or file object, optional
        The exposures, where they have a file of their own.
    columns : dict, optional
        From a heading in the file to its name in the result, such as ``{"Lives": "exposure"}``.
    sheet : str or pair of str, optional
        The sheet of a workbook that has several tables, or those of deaths and of exposures.
    encoding : str, optional
        The code page of a file that is not Unicode or Western European, such as "big5".
    decimal : {None, ".", ","}
        The decimal mark, where no number in the file settles it.
    na_values : str, number or list, optional
        Further entries that mean "unknown" in a numeric column, such as "-" or -999.

    Returns
    -------
    pandas.DataFrame
        ``age``, ``year`` and ``duration`` (those that the file has, as lower bounds), ``deaths``
        and ``exposure`` (NaN where unknown), ``sex``, and the other columns with their names in
        lower case. A table of rates has ``rate`` or ``qx``.

    Raises
    ------
    ValueError
        If the content cannot be read, or not in one way only.
    OSError
        If the file cannot be opened.
    """
    choose("decimal", decimal, (None, ".", ","))
    unknown = {show(value) for value in np.ravel(np.array(na_values, dtype=object))}
    reader = _TableReader(dict(columns or {}), decimal, unknown)
    first, second = reader.documents(path, exposures, sheet, encoding)
    if first.has(is_hmd_header) and not columns:
        frame = hmd_frame(first, second)
        if second is None and "qx" not in frame:
            raise ValueError(
                f"{first.name} is laid out as a Human Mortality Database file, with one quantity. "
                "Give deaths and exposures together, or read it with read_hmd."
            )
        return frame
    if second is not None:
        frame = reader.pair(first, second)
    elif first.has(is_wonder_header) and not columns:
        frame = wonder_frame(first)
    else:
        frame = reader.single(first)
    if first.guessed_encoding:
        _warn_of_guess(frame, first.name)
    return headings.finish(frame)


@dataclass
class _TableReader:
    renames: dict[str, str]
    decimal: str | None
    na_values: set[str]

    def is_header(self, row: list[str], below: list[str]) -> bool:
        roles = set(headings.candidates(row, self.renames))
        return len(roles) > 1 and bool(roles & set(headings.MEASURES)) and bool(roles & set(SCALES))

    def _is_partial_header(self, row: list[str], below: list[str]) -> bool:
        return "age" in headings.candidates(row, self.renames)

    def _is_any_header(self, row: list[str], below: list[str]) -> bool:
        tests = (self.is_header, is_matrix_header, is_hmd_header, is_wonder_header)
        return any(test(row, below) for test in tests)

    def documents(
        self, path: Source, exposures: Source | None, sheet: Any, encoding: str | None
    ) -> tuple[Document, Document | None]:
        """The table, or the deaths and the exposures."""
        first = load_sheets(path, encoding)
        second = first if exposures is None else load_sheets(exposures, encoding, "the second file")
        named = {
            role: list(first)[at[0]] for role, at in headings.candidates(list(first), {}).items()
        }
        if sheet is None and {"deaths", "exposure"} <= set(named) and list(first) == list(second):
            sheet = named["deaths"], named["exposure"]
        paired = isinstance(sheet, tuple | list)
        if paired and len(sheet) != 2:
            raise ValueError("sheet must be one name, or the two names of deaths and exposures.")
        one, other = sheet if paired else (sheet, sheet)
        document = pick(first, one, self._is_any_header)
        if exposures is None and not paired:
            return document, None
        return document, pick(second, other, self._is_any_header)

    def single(self, document: Document) -> pd.DataFrame:
        if not document.has(self.is_header) and document.has(is_matrix_header):
            raise ValueError(
                f"{document.name} is an age-by-year matrix, which holds one quantity. Give the "
                "matrices of deaths and of exposures: read_table(deaths, exposures)."
            )
        table = document.table(
            self.is_header if document.has(self.is_header) else self._is_partial_header,
            f"that names the columns age, year, deaths and exposure. {_RENAME}, or add a header. "
            "Individual records go to tabulate.",
        )
        frame = self._long(table, None)
        lacking = [name for name in ("deaths", "exposure") if name not in frame]
        if "rate" in frame or "qx" in frame:
            lacking = []
        if lacking or "age" not in frame:
            raise ValueError(
                f"{table.name} has the columns {listing(table.header, 12)}, and none is known as "
                f"{' or '.join(lacking or ['age'])}. {_RENAME}."
            )
        if {"deaths", "exposure"} <= set(frame):
            deaths, exposure = frame[["deaths", "exposure"]].dropna().sum()
            if deaths > exposure:
                warn(
                    f"{table.name} has {deaths:,.0f} deaths on an exposure of {exposure:,.0f}. "
                    "Are the columns swapped, the exposure in thousands, or is decimal= needed?"
                )
        return frame

    def pair(self, first: Document, second: Document) -> pd.DataFrame:
        deaths, exposure = self._part(first, "deaths"), self._part(second, "exposure")
        names = f"{first.name} and {second.name}"
        keys = [name for name in deaths if name != "deaths"]
        if odd := set(keys) ^ (set(exposure) - {"exposure"}):
            odd_names = sorted(name for name in odd if not name.endswith(headings.UPPER))
            raise ValueError(f"{names} must have the same columns; only one has {odd_names}.")
        frame = headings.join(deaths, exposure, keys, names)
        headings.check_order(frame, names)
        return frame

    def _part(self, document: Document, measure: str) -> pd.DataFrame:
        if not document.has(self.is_header) and document.has(is_matrix_header):
            table = document.table(is_matrix_header, "")
            frame = matrix_cells(table, Numerals(table, self.decimal, self.na_values), measure)
            headings.check_groups(frame, table.name, _other_columns(frame))
            return frame
        table = document.table(
            self.is_header,
            f"with age, year and {measure}, nor that of a matrix: ages in the first column, and "
            f"nothing but years above the others. For other headings: {_RENAME}.",
        )
        frame = self._long(table, measure)
        held = [name for name in ("deaths", "exposure") if name in frame]
        if held != [measure]:
            raise ValueError(
                f"{document.name} should hold {measure} alone, but has "
                f"{' and '.join(held) or 'rates'}. Give deaths first, then exposures; a table "
                "with both needs no second file."
            )
        return frame

    def _long(self, table: TextTable, measure: str | None) -> pd.DataFrame:
        names = self._names(table, measure)
        _drop_totals(table, names)
        numerals = Numerals(table, self.decimal, self.na_values)
        data: dict[str, Any] = {}
        numeric = []
        for position, name in names.items():
            if name in SCALES:
                data |= headings.read_scale(table, position, name)
            elif name in headings.MEASURES or numerals.is_numeric(position):
                numeric.append(position)
            elif name == "sex":
                data[name] = headings.read_sex(table.labels(position))
            else:
                data[name] = [label or np.nan for label in table.labels(position)]
        extras = [position for position in numeric if names[position] not in headings.MEASURES]
        for position, values in zip(numeric, numerals.read(numeric, extras), strict=True):
            if names[position] in ("deaths", "exposure") and np.isnan(values).all():
                raise ValueError(
                    f"{table.name}: column {table.header[position]!r} has no values. If it holds "
                    "formulas, open the workbook and save it, so that they are calculated."
                )
            data[names[position]] = tidy(values) if position in extras else values
        frame = pd.DataFrame(data)
        _warn_of_blanks(table, names, frame)
        headings.check_groups(frame, table.name, _other_columns(frame))
        return frame

    def _names(self, table: TextTable, measure: str | None) -> dict[int, str]:
        """The name in the result of each column that is kept."""
        keys = [headings.key_of(heading) for heading in table.header]
        given = {headings.key_of(old): new for old, new in self.renames.items()}
        if measure is None and (
            absent := [o for o in self.renames if headings.key_of(o) not in keys]
        ):
            raise ValueError(
                f"columns= names {absent}, but {table.name} has {listing(table.header, 12)}. It "
                "maps a heading in the file to its new name."
            )
        roles = {}
        for role, found in headings.candidates(table.header, self.renames).items():
            if len(found) > 1:
                raise ValueError(
                    f"{table.name}: each of the columns {[table.header[i] for i in found]} could "
                    f"be {role}. Choose with columns={{{table.header[found[0]]!r}: {role!r}}}."
                )
            roles[found[0]] = role
        names: dict[int, str] = {}
        for position, heading in enumerate(table.header):
            name = roles.get(position) or given.get(keys[position]) or headings.plain_name(heading)
            if position not in roles and (name in roles.values() or name in names.values()):
                name = f"{name}_{position + 1}"
            if not name or name.startswith("unnamed"):
                labels = table.labels(position)
                if not any(labels) or (
                    all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)
                ):
                    continue  # Empty, or the row numbers that pandas and R write.
                name = f"column_{position + 1}"
            names[position] = name
        return names


def _other_columns(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if frame[name].dtype.kind != "f"]


def _drop_totals(table: TextTable, names: dict[int, str]) -> None:
    """Leave out rows that sum others; warn of groups that only may."""
    totals = np.zeros(len(table.rows), bool)
    blank = np.zeros(len(table.rows), bool)
    suspects = {}
    for position, name in names.items():
        labels = [] if name in headings.MEASURES else table.labels(position)
        words = {label for label in set(labels) if headings.is_total(label)}
        if name in SCALES:
            blank |= np.array(labels) == ""
        if words:
            marked = np.array([label in words for label in labels])
            parts = len(set(labels) - words - {""})
            if name in SCALES or (name == "sex" and parts > 1):
                totals |= marked
            elif parts:
                suspects[position] = marked
    for marked in suspects.values():
        totals |= marked & blank
    if totals.any():
        lines = np.array(table.lines)[totals]
        warn(f"{table.name}: the totals in line {listing(lines)} are left out.")
    for position, marked in suspects.items():
        if (kept := marked & ~totals).any():
            warn(
                f"{table.name}: column {table.header[position]!r} has the group "
                f"{text_of(table.rows[kept.argmax()][position])!r}. If it sums the others, leave "
                "it out, or its deaths count twice."
            )
    table.keep((~totals).tolist())


def _warn_of_blanks(table: TextTable, names: dict[int, str], frame: pd.DataFrame) -> None:
    for position, name in names.items():
        if name in (*SCALES, "sex") and frame[name].isna().any():
            lines = np.array(table.lines)[frame[name].isna()]
            warn(
                f"{table.name}: column {table.header[position]!r} is empty or unknown in line "
                f"{listing(lines)}, and is read as missing. If a label stands for the rows below "
                "it, as in merged cells, fill it down."
            )


def _warn_of_guess(frame: pd.DataFrame, name: str) -> None:
    texts = [*frame, *(v for column in _other_columns(frame) for v in frame[column].unique())]
    if accented := [repr(text) for text in texts if isinstance(text, str) and not text.isascii()]:
        warn(
            f"{name} is not UTF-8, and was read as Western European, which gives "
            f"{listing(accented, 3)}. Pass encoding='cp1252' to confirm, or another code page."
        )
