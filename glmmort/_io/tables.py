"""Tables of deaths and exposures as people keep them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.aggregate import SCALES
from glmmort._data.labels import tidy
from glmmort._io import headings
from glmmort._io.cells import (
    COUNT_DATES,
    check_groups,
    check_order,
    finish,
    join,
    other_columns,
    warn_of_guess,
)
from glmmort._io.file_labels import (
    count_date,
    is_total,
    is_unstated,
    place_open_group,
    read_scale,
    read_sex,
    sex_of,
)
from glmmort._io.files import Source, load_sheets, pick
from glmmort._io.headings import MEASURES, UPPER
from glmmort._io.hmd import hmd_frame, is_hmd_header
from glmmort._io.layout import Document, TextTable
from glmmort._io.numerals import Numerals, unknown_texts
from glmmort._io.titles import check_description, check_same_sex, head_counts_as_exposure
from glmmort._io.wide import is_across, is_wide_header, stacked
from glmmort._io.wonder import is_wonder_header, wonder_frame
from glmmort._utils.messages import choose, listing, warn

_RENAME = "Name them with columns=, as in columns={'Lives': 'exposure'}"
_VALUES = {x: x for x in ("deaths", "exposure", "rate", "population")} | {"probability": "qx"}
_WEEK = re.compile(r"(?:iso|calendar|kalender)?(?:week|woche)|semaine|semana|\d{4}w\d\d")
_METADATA = re.compile(r"flag.*|obs_flag|conf_status|dataflow|last_update")
# Values are rates, and not deaths, if none reaches the first number and more than this share of
# the positive ones are below 1. Rates pass 1 only at the oldest ages.
_HIGHEST_RATE, _SHARE_BELOW_ONE = 3, 0.8
# No expectation of life is longer than this, while some exposure nearly always is.
_LONGEST_EXPECTATION = 125
# The headings that may describe a table. In a matrix, the later ones are only years or ages.
_DESCRIBING_HEADINGS = 8
# The sexes are counted in this many rows, so that the check costs little in a long file.
_ROWS_FOR_SEXES = 100_000
# A published total may differ from the sum of its rounded parts by this share.
_ROUNDED_TOTAL = 1e-4


def read_table(
    path: Source,
    exposures: Source | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | tuple[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    na_values: str | float | Sequence[str | float] = (),
    values: str | None = None,
    counted_on: str | None = None,
) -> pd.DataFrame:
    """Read deaths, exposures or rates from CSV, TSV or a workbook, in rows or as matrices.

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
    values : {None, "deaths", "exposure", "rate", "probability", "population"}
        What the first file holds, where no heading says so, as in a matrix. Rates with
        ``exposures`` give deaths. "population" keeps head counts as they are.
    counted_on : {None, "1 January", "31 December"}
        The day of the head counts that stand for exposure, if their file does not give it. A year's
        exposure is then the mean of the counts at its start and its end, with a warning.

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
    choose("values", values, (None, *_VALUES))
    choose("counted_on", counted_on, (None, *COUNT_DATES))
    reader = _TableReader(dict(columns or {}), decimal, unknown_texts(na_values), counted_on)
    first, second = reader.documents(path, exposures, sheet, encoding)
    measure = None if values is None else _VALUES[values]
    if first.has(is_hmd_header) and not (columns or values):
        frame = hmd_frame(first, second)
        if second is None and "qx" not in frame:
            raise ValueError(
                f"{first.name} is laid out as a Human Mortality Database file, with one quantity. "
                "Give deaths and exposures together, say what it holds with values=, or read it "
                "with read_hmd."
            )
        return frame
    if second is not None:
        frame = reader.pair(first, second, measure)
    elif first.has(is_wonder_header) and not columns:
        frame = wonder_frame(first)
    else:
        frame = reader.single(first, measure)
    if first.guessed_encoding:
        warn_of_guess(frame, first.name)
    return finish(frame)


@dataclass
class _TableReader:
    renames: dict[str, str]
    decimal: str | None
    na_values: set[str]
    counted_on: str | None

    def is_header(self, row: list[str], below: list[str]) -> bool:
        roles = set(headings.candidates(row, self.renames))
        return len(roles) > 1 and bool(roles & {*MEASURES, "value"}) and bool(roles & set(SCALES))

    def _is_partial_header(self, row: list[str], below: list[str]) -> bool:
        return "age" in headings.candidates(row, self.renames)

    def _is_any_header(self, row: list[str], below: list[str]) -> bool:
        tests = (self.is_header, is_wide_header, is_hmd_header, is_wonder_header)
        return any(test(row, below) for test in tests)

    def documents(
        self, path: Source, exposures: Source | None, sheet: Any, encoding: str | None
    ) -> tuple[Document, Document | None]:
        """The table, or the deaths and the exposures."""
        first = load_sheets(path, encoding)
        second = first if exposures is None else load_sheets(exposures, encoding, "the second file")
        titles = list(first)
        named = headings.candidates(titles, {})
        if sheet is None and {"deaths", "exposure"} <= set(named) and titles == list(second):
            sheet = titles[named["deaths"][0]], titles[named["exposure"][0]]
        paired = isinstance(sheet, tuple | list)
        if paired and len(sheet) != 2:
            raise ValueError("sheet must be one name, or the two names of deaths and exposures.")
        one, other = sheet if paired else (sheet, sheet)
        document = pick(first, one, self._is_any_header)
        if exposures is None and not paired:
            return document, None
        return document, pick(second, other, self._is_any_header)

    def single(self, document: Document, measure: str | None) -> pd.DataFrame:
        table, frame = self._cells(document, measure, alone=True)
        lacking = [name for name in ("deaths", "exposure") if name not in frame]
        if measure or "rate" in frame or "qx" in frame:
            lacking = []
        if "value" in frame and lacking:
            raise ValueError(
                f"{table.name} holds one quantity, and does not say which. Give values='deaths', "
                "'exposure', 'rate' or 'probability', or two files: read_table(deaths, exposures)."
            )
        if lacking or "age" not in frame:
            raise ValueError(
                f"{table.name} has the columns {listing(table.header, 12)}, and none is known as "
                f"{' or '.join(lacking or ['age'])}. {_RENAME}. A file of deaths or of exposure "
                "alone needs values=."
            )
        if {"deaths", "exposure"} <= set(frame):
            both = (frame["deaths"].notna() & frame["exposure"].notna()).to_numpy()
            deaths, exposure = (frame[x].to_numpy().sum(where=both) for x in ("deaths", "exposure"))
            if deaths > exposure:
                warn(
                    f"{table.name} has {deaths:,.0f} deaths on an exposure of {exposure:,.0f}. "
                    "Are the columns swapped, the exposure in thousands, or is decimal= needed?",
                    "implausible-rates",
                )
        return frame

    def pair(self, first: Document, second: Document, measure: str | None) -> pd.DataFrame:
        if measure in ("exposure", "population"):
            raise ValueError(
                "values= is for the first file. Give deaths or rates first, then exposures."
            )
        held, names = measure or "deaths", f"{first.name} and {second.name}"
        one, deaths = self._part(first, held)
        other, exposure = self._part(second, "exposure")
        if "sex" not in deaths:
            check_same_sex(one, other)
        if measure is None and _look_like_rates(deaths[held]):
            raise ValueError(
                f"{first.name} seems to hold rates, since nearly all its values are below 1. Say "
                "what it holds with values='rate', 'probability' or 'deaths'."
            )
        keys = [name for name in deaths if name != held]
        odd = set(keys) ^ (set(exposure) - {"exposure"})
        if odd:
            odd_names = sorted(name for name in odd if not name.endswith(UPPER))
            raise ValueError(
                f"{names} must have the same columns; only one has {odd_names}. Read each with "
                "values=, and bring them to the same cells with aggregate."
            )
        frame = join(deaths, exposure, keys, names)
        if held == "rate":
            frame["deaths"] = (frame["rate"] * frame["exposure"]).mask(frame["exposure"] == 0, 0.0)
        if held != "qx":
            check_order(frame, names)
        return frame

    def _part(self, document: Document, measure: str) -> tuple[TextTable, pd.DataFrame]:
        """The table and cells of one of a pair of files, which must hold only this ``measure``."""
        table, frame = self._cells(document, measure, alone=False)
        held = [x for x in dict.fromkeys(("deaths", "exposure", measure)) if x in frame]
        if held != [measure]:
            raise ValueError(
                f"{document.name} should hold {measure} alone, but has "
                f"{' and '.join(held) or 'rates'}. Give deaths first, then exposures; a table "
                "with both needs no second file, and one of rates needs values='rate'."
            )
        has_head_counts = "population" in frame and frame["population"].dtype.kind == "f"
        if measure == "exposure" and has_head_counts:
            # The year at one end has only one count, and so no exposure.
            if "year" in frame:
                frame = frame[frame.groupby("year")["exposure"].transform("count") > 0]
            frame = frame.drop(columns="population")
        return table, frame

    def _cells(
        self, document: Document, measure: str | None, alone: bool
    ) -> tuple[TextTable, pd.DataFrame]:
        """A file's table and its cells. ``measure`` names any values that have no heading."""
        _check_scope(document, self.renames)
        tests = [self.is_header, is_wide_header]
        table = document.table(
            next(filter(document.has, tests), self._is_partial_header),
            f"that names the columns age, year, deaths and exposure, nor that of a matrix, with "
            f"ages down and years across. {_RENAME}, or add a header. Individual records go to "
            "read_records.",
            None if self.decimal == "," else self._is_number,
        )
        if alone:
            headings.check_renames(table, self.renames)
        described = " | ".join([table.title, *table.header[:_DESCRIBING_HEADINGS]]).lower()
        table = stacked(table, self.renames)
        names = self._names(table, measure)
        if alone and measure and measure not in names.values():
            raise ValueError(
                f"{table.name} has the columns {listing(table.header, 12)}, and none is known as "
                f"{measure}. {_RENAME}. In a matrix, only years, ages or sexes may follow the keys."
            )
        frame = self._long(table, names, measure or "value")
        units = [table.header[at] for at in names if names[at] in MEASURES]
        check_description(frame, table, described, units)
        if "qx" in frame and measure == "qx" and (frame["qx"] > 1).any():
            raise ValueError(
                f"{table.name} has values up to {frame['qx'].max():g}, which are not probabilities."
            )
        if "exposure" in frame and (measure == "exposure" or "deaths" in frame):
            years = [table.labels(at) for at, name in names.items() if name == "year"]
            dated = count_date(years[0]) if years else None
            frame = head_counts_as_exposure(frame, table.name, described, dated, self.counted_on)
        elif self.counted_on and alone:
            raise ValueError("counted_on is for head counts that are read as the exposure.")
        return table, frame

    def _is_number(self, heading: str) -> bool:
        roles = set(headings.candidates([heading], self.renames))
        return is_across(heading) or bool(roles & {*MEASURES, *SCALES, "value"})

    def _names(self, table: TextTable, measure: str | None) -> dict[int, str]:
        names = headings.column_names(table, self.renames)
        places = {name: at for at, name in names.items()}
        chosen = headings.renamed(table.header, self.renames)
        at_risk = places.get("exposure", -1)
        # The heading that was taken for the exposure, unless the user chose it.
        key = "" if at_risk < 0 or at_risk in chosen else headings.key_of(table.header[at_risk])
        if key.startswith("pop") and {"triangle", "lexis"} & set(places):
            raise ValueError(
                f"{table.name} holds Lexis triangles, and their head counts are not exposure: each "
                "life would count twice. Give a table by age and year."
            )
        # Beside q or m, a column ex that is never over a lifetime is the expectation of life.
        if key in headings.LIFE_TABLE_KEYS and {"qx", "rate"} & set(places):
            (years,) = Numerals(table, self.decimal, self.na_values).read([at_risk])
            if not (years > _LONGEST_EXPECTATION).any():
                for at in (at_risk, places.get("deaths", at_risk)):
                    symbol = headings.key_of(table.header[at])
                    if at not in chosen and symbol in headings.LIFE_TABLE_KEYS:
                        names[at] = symbol[0] + "x"
        if measure == "population" and "exposure" in places:
            names[at_risk] = measure
        elif measure and "value" in places and measure not in places:
            names = {at: x for at, x in names.items() if not _METADATA.fullmatch(x)}
            names[places["value"]] = measure
        elif measure in ("rate", "qx", "population") and measure not in places:
            raise ValueError(f"{table.name} has no column of {measure}. {_RENAME}.")
        return names

    def _long(self, table: TextTable, names: dict[int, str], measure: str) -> pd.DataFrame:
        """The cells of a table that has a row for each."""
        counts = {at for at, name in names.items() if name in (*MEASURES, measure)}
        _drop_totals(table, names, counts)
        numerals = Numerals(table, self.decimal, self.na_values)
        if "value" in names.values() and {*MEASURES} & {*names.values()}:
            counts -= {at for at, name in names.items() if name == "value"}
        data: dict[str, Any] = {}
        numeric = []
        for position, name in names.items():
            if name in SCALES:
                data |= read_scale(table, position, name)
            elif position in counts or numerals.is_numeric(position):
                numeric.append(position)
            else:
                data[name] = read_sex(table, position) if name == "sex" else table.series(position)
        extras = [position for position in numeric if position not in counts]
        for position, values in zip(numeric, numerals.read(numeric, extras), strict=True):
            if names[position] in ("deaths", "exposure") and np.isnan(values).all():
                raise ValueError(
                    f"{table.name}: column {table.header[position]!r} has no values. If it holds "
                    "formulas, open the workbook and save it, so that they are calculated."
                )
            data[names[position]] = tidy(values) if position in extras else values
        frame = pd.DataFrame(data, copy=False)
        _warn_of_blanks(table, names, frame)
        _warn_of_both_sexes(frame, table.name)
        frame = place_open_group(frame, [names[at] for at in counts])
        check_groups(frame, table.name, other_columns(frame))
        if "year" in frame and (np.diff(table.lines) <= 0).any():  # It was a matrix.
            frame = frame.sort_values("year", kind="stable")
        return frame


def _look_like_rates(values: pd.Series) -> bool:
    positive = values[values > 0]
    if positive.empty:
        return False
    return bool(positive.max() < _HIGHEST_RATE and (positive < 1).mean() > _SHARE_BELOW_ONE)


def _check_scope(document: Document, renames: Mapping[str, str]) -> None:
    """Refuse the layouts that would need more than reading."""

    def is_weekly(row: list[str], below: list[str]) -> bool:
        kept = [x for at, x in enumerate(row) if at not in headings.renamed(row, renames)]
        return any(map(_WEEK.fullmatch, map(headings.key_of, kept + below)))

    if not renames and document.has(lambda row, _: row[0] == "Row\\Column"):
        raise ValueError(
            f"{document.name} is a table from the Society of Actuaries. Read it with read_xtbml."
        )
    if document.has(is_weekly):
        raise ValueError(
            f"{document.name} holds deaths by week, and the models need years with their exposure. "
            "Sum the weeks of each whole year first."
        )
    if document.has(lambda row, _: "frmat" in map(headings.key_of, row)):
        raise ValueError(
            f"{document.name} has the coded layout of the WHO Mortality Database, in which each "
            "row's format code gives the ages of its columns. Decode it into rows by age first."
        )


def _drop_totals(table: TextTable, names: dict[int, str], counts: set[int]) -> None:
    """Leave out rows that sum others, or count nobody of unknown age. Warn of doubtful ones."""
    totals, blank = np.zeros((2, len(table.lines)), bool)
    # By column, the rows whose label may be a total or a group of its own, and that label.
    suspects = {}
    unknown_age = None
    for position, name in names.items():
        if position in counts or table.columns[position].dtype == float:
            continue
        labels = table.labels(position)
        if name == "sex":
            words = {label for label in labels if sex_of(label) == "total"}
        else:
            words = set(filter(is_total, labels))
        if name in SCALES and "" in labels:
            blank |= table.mapped(position, lambda text: text == "", bool)
        if name == "age" and len(counts) == 1 and any(map(_says_unknown, labels)):
            unknown_age = table.mapped(position, _says_unknown, bool)
        if words:
            marked = table.mapped(position, words.__contains__, bool)
            parts = len({*labels} - words - {""})
            if name in SCALES or (name == "sex" and parts > 1):
                totals |= marked
            elif parts:
                suspects[position] = marked, min(words)
    for marked, _ in suspects.values():
        totals |= marked & blank
    if totals.any():
        lines = np.unique(table.lines[totals])
        warn(f"{table.name}: the totals in line {listing(lines)} are left out.", "totals-left-out")
    for position, (marked, word) in suspects.items():
        if (marked & ~totals).any():
            warn(
                f"{table.name}: column {table.header[position]!r} has the group {word!r}. If it "
                "sums the others, leave it out, or its deaths count twice.",
                "total-among-groups",
            )
    if unknown_age is not None:
        (count,) = counts
        has_nobody = table.mapped(count, lambda text: text in ("", "0", "-", ":"), bool)
        totals |= unknown_age & has_nobody
    table.keep(~totals)


def _says_unknown(label: str) -> bool:
    return label != "" and is_unstated(label)


def _warn_of_blanks(table: TextTable, names: dict[int, str], frame: pd.DataFrame) -> None:
    for position, name in names.items():
        if name in (*SCALES, "sex") and frame[name].isna().any():
            warn(
                f"{table.name}: column {table.header[position]!r} is empty or unknown in line "
                f"{listing(np.unique(table.lines[frame[name].isna()]))}, and is read as missing. "
                "If a label stands for the rows below it, as in merged cells, fill it down.",
                "missing-labels",
            )


def _warn_of_both_sexes(frame: pd.DataFrame, name: str) -> None:
    counts = [x for x in ("deaths", "exposure", "population") if x in frame]
    if "sex" in frame and counts and frame["sex"].iloc[:_ROWS_FOR_SEXES].nunique() == 3:
        sums = frame.groupby("sex")[counts[0]].sum()
        if sums.min() > 0 and np.isclose(sums.max(), sums.sum() / 2, rtol=_ROUNDED_TOTAL):
            warn(
                f"{name}: the sex {sums.idxmax()!r} is the sum of the other two. Leave it out, or "
                "its deaths count twice.",
                "total-among-groups",
            )
