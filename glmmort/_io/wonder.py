"""Exports of the mortality databases on CDC WONDER."""

import re
from typing import Any

import pandas as pd

from glmmort._io.files import Source, load_first
from glmmort._io.headings import finish, plain_name, read_scale, read_sex
from glmmort._io.layout import Document, TextTable
from glmmort._io.numerals import Numerals
from glmmort._utils.messages import listing, warn

_AGE = re.compile(r"(single_year_ages|(five_year_|ten_year_)?age_groups?)")
_DERIVED = re.compile(r"notes|.*_code|(crude|age_adjusted)_rate.*|.*of_total_deaths")
_REMARK = re.compile(r"\s*\(.*\)$")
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
    coded = any(f"{name}_code" in names for name in names)
    own = (
        "notes" in names or "crude_rate" in names or any(map(_AGE.fullmatch, names - {"age_group"}))
    )
    return "deaths" in names and "exposure" not in names and coded and own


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
    table.keep([all(row[position] != "" for position in coded) for row in table.rows])
    if "notes" in names:
        table.keep([label.lower() != "total" for label in table.labels(names.index("notes"))])

    columns: dict[str, Any] = {}
    partial = [note for note in table.notes if _ONE_YEAR.fullmatch(note) and "partial" in note]
    for position, name in groups.items():
        if name == "year":
            labels = table.labels(position)
            partial = [label for label in dict.fromkeys(labels) if "partial" in label.lower()]
            for row, label in zip(table.rows, labels, strict=True):
                row[position] = _REMARK.sub("", label)
            columns |= read_scale(table, position, "year")
        elif _AGE.fullmatch(name):
            # The label, not the code: in grouped ages the code "1" is "< 1 year".
            columns |= read_scale(table, position, "age")
        elif name in ("sex", "gender"):
            columns["sex"] = read_sex(table.labels(position))
        else:
            columns[name] = table.labels(position)
    queried = next(filter(None, map(_ONE_YEAR.fullmatch, table.notes)), None)
    if "year" not in columns and queried:
        columns["year"] = float(queried[1])
    counts = {"deaths": "deaths"} | ({"exposure": "population"} if "population" in names else {})
    numbers = Numerals(table).read([names.index(name) for name in counts.values()])
    columns |= dict(zip(counts, numbers, strict=True))

    _warn_of_gaps(table, names.index("deaths"))
    if partial:
        warn(
            f"{table.name} has deaths for only part of {listing(partial)}, against a whole year's "
            "population, so its rates are too low. Leave that year out, or scale its exposure."
        )
    return finish(pd.DataFrame(columns))


def _warn_of_gaps(table: TextTable, deaths: int) -> None:
    notes = {note.lower() for note in table.notes}
    suppressed = sum(label.lower() == "suppressed" for label in table.labels(deaths))
    if suppressed or "show suppressed: false" in notes:
        found = (
            f"Deaths are suppressed in {suppressed:,} rows of {table.name}, and read as missing"
            if suppressed
            else f"The query of {table.name} leaves out any suppressed rows"
        )
        warn(
            f"{found}. Suppression hides small counts (under 10), so the remaining cells overstate "
            "mortality where deaths are few. Export wider groups to avoid it."
        )
    if "show zero values: false" in notes:
        warn(
            f"The query of {table.name} leaves out any rows without deaths, and their population, "
            "which overstates mortality. Export it with Show Zero Values."
        )
