"""Exports of the mortality databases on CDC WONDER."""

import re
from typing import Any

import numpy as np
import pandas as pd

from glmmort._io.cells import finish
from glmmort._io.file_labels import read_scale, read_sex
from glmmort._io.files import Source, load_first
from glmmort._io.headings import plain_name
from glmmort._io.layout import Document, TextTable
from glmmort._io.numerals import Numerals
from glmmort._utils.messages import listing, warn

_AGE = re.compile(r"(single_year_ages|(five_year_|ten_year_)?age_groups?)")
_DERIVED = re.compile(r"notes|.*_code|(crude|age_adjusted)_rate.*|.*of_total_deaths")
_REMARK = re.compile(r"\s*\(.*\)$")
_PARTIAL = re.compile(r"\d{4} \([^)]*partial[^)]*\)")
_ONE_YEAR = re.compile(r"Year(?:/Month)?: (\d{4})( \(.*\))?")


def read_wonder(path: Source, *, encoding: str | None = None) -> pd.DataFrame:
    """Read a CDC WONDER mortality export, in the tab-separated or the CSV style.

    Parameters
    ----------
    path : path or file object
        The export, with or without its footnotes and total rows.
    encoding : str, optional
        As in `read_table`.

    Returns
    -------
    pandas.DataFrame
        ``deaths``, ``exposure`` (WONDER's population) and a column for each grouping of the query:
        ``age`` and ``year`` as lower bounds, ``sex``, and others in lower case, such as
        ``hispanic_origin``. "Suppressed" and "Not Applicable" are NaN, and so is the age "Not
        Stated". Total rows, codes and rates are left out. A query that pools several years has no
        ``year``.

    Warns
    -----
    DataWarning
        If counts are suppressed, if the query hid suppressed or zero rows, or if a year is partial.
    """
    return wonder_frame(load_first(path, encoding))


def is_wonder_header(row: list[str], below: list[str]) -> bool:
    names = set(map(plain_name, row))
    has_codes = any(f"{name}_code" in names for name in names)
    # Many other files have a column "age group", so that one is no sign of WONDER.
    has_own_ages = any(map(_AGE.fullmatch, names - {"age_group"}))
    has_own_heading = "notes" in names or "crude_rate" in names or has_own_ages
    return "deaths" in names and "exposure" not in names and has_codes and has_own_heading


def wonder_frame(document: Document) -> pd.DataFrame:
    """`read_wonder` on an opened file."""
    table = document.table(
        is_wonder_header,
        "of a CDC WONDER export, with Notes, Deaths and a Code column for each grouping. For other "
        "layouts use read_table.",
    )
    names = [plain_name(heading) for heading in table.header]
    groups = {
        position: name
        for position, name in enumerate(names)
        if name and name not in ("deaths", "population") and not _DERIVED.fullmatch(name)
    }
    # A total row says so under Notes, and leaves empty the groupings that it sums over.
    coded = [position for position, name in groups.items() if f"{name}_code" in names]
    for position in coded:
        table.keep(table.mapped(position, bool, bool))
    if "notes" in names:
        table.keep(table.mapped(names.index("notes"), lambda x: x.lower() != "total", bool))

    columns: dict[str, Any] = {}
    partial = _PARTIAL.findall(" ".join(table.notes))
    for position, name in groups.items():
        if name == "year":
            partial = [label for label in table.labels(position) if "partial" in label.lower()]
            table.columns[position] = table.mapped(position, lambda x: _REMARK.sub("", x))
            columns |= read_scale(table, position, "year")
        elif _AGE.fullmatch(name):
            # The label, not the code: in grouped ages the code "1" is "< 1 year".
            columns |= read_scale(table, position, "age")
        elif name in ("sex", "gender"):
            columns["sex"] = read_sex(table, position)
        else:
            columns[name] = table.series(position, str)
    queried = next(filter(None, map(_ONE_YEAR.fullmatch, table.notes)), None)
    if "year" not in columns and queried:
        columns["year"] = float(queried[1])
    counts = {"deaths": "deaths"}
    if "population" in names:
        counts["exposure"] = "population"
    numbers = Numerals(table).read([names.index(name) for name in counts.values()])
    columns |= dict(zip(counts, numbers, strict=True))

    _warn_of_gaps(table, names.index("deaths"))
    if partial:
        warn(
            f"{table.name} has deaths for only part of {listing(partial)}, against a whole year's "
            "population, so its rates are too low. Leave that year out, or scale its exposure.",
            "partial-year",
        )
    frame = finish(pd.DataFrame(columns))
    _warn_of_populations(frame, table.name)
    return frame


def _warn_of_populations(frame: pd.DataFrame, name: str) -> None:
    """Warn where WONDER's population is not that of the row's own lives."""
    if "exposure" not in frame:
        return
    keys = [x for x in frame if x not in ("deaths", "exposure")]
    if any(x.startswith("infant_age") for x in keys):
        warn(
            f"{name} is by infant age group, for which WONDER gives the year's births as the "
            "population of every group. That is not their exposure, so the rates are not by year.",
            "births-as-exposure",
        )
        return
    counted = frame.dropna(subset=["exposure"])
    for key in keys:
        others = [counted[x] for x in keys if x != key] or np.zeros(len(counted))
        groups = counted["exposure"].groupby(others, dropna=False)
        if groups.size().max() > 1 and groups.nunique().max() == 1:
            warn(
                f"{name} repeats the same population for each {key}. Summing over that column, as "
                f"aggregate can, would count it several times. Choose one {key}, or take the "
                "exposure once.",
                "repeated-population",
            )


def _warn_of_gaps(table: TextTable, deaths: int) -> None:
    notes = {note.lower() for note in table.notes}
    suppressed = int(table.mapped(deaths, lambda x: x.lower() == "suppressed", bool).sum())
    if suppressed or "show suppressed: false" in notes:
        found = (
            f"Deaths are suppressed in {suppressed:,} rows of {table.name}, and read as missing"
            if suppressed
            else f"The query of {table.name} leaves out any suppressed rows"
        )
        warn(
            f"{found}. Suppression hides small counts (under 10), so the remaining cells overstate "
            "mortality where deaths are few. Export wider groups to avoid it.",
            "suppressed-counts",
        )
    if "show zero values: false" in notes:
        warn(
            f"The query of {table.name} leaves out any rows without deaths, and their population, "
            "which overstates mortality. Export it with Show Zero Values.",
            "zero-rows-omitted",
        )
