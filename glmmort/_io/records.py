"""Files with one row for each policy or life."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from glmmort._data.columns import HEADINGS
from glmmort._data.labels import FLAGS, tidy
from glmmort._io import headings
from glmmort._io.cells import warn_of_guess
from glmmort._io.date_columns import read_dates
from glmmort._io.file_labels import is_total, read_sex
from glmmort._io.files import Source, load_sheets, pick
from glmmort._io.layout import TextTable, is_figure
from glmmort._io.numerals import Numerals, unknown_texts
from glmmort._utils.messages import choose, listing, warn

_DATES = ("birth", "issue", "entry", "exit")
_ROLES = headings.roles_of(
    {
        "birth": ("dob born birthdate dateofbirth geburtsdatum datedenaissance", "birthday"),
        "issue": ("issued issuedate dateofissue policydate inceptiondate commencementdate", ""),
        "entry": ("entered entrydate dateofentry", "start startdate"),
        "exit": ("exitdate dateofexit terminationdate dateoftermination", "left end enddate"),
        "died": ("dead isdead deathflag deathindicator deceased", "death"),
        "issue_age": ("ageatissue", ""),
        "amount": ("sumassured suminsured faceamount", ""),
        "sex": ("gender sexe sexo geschlecht 性別 性别", ""),
    }
)
_CURRENCY = re.compile(r"^[$£€¥]\s*|\s*[$£€¥]$")
# A record needs at least a start, an end and whether it ended by death.
_LEAST_HEADINGS = 3


def read_records(
    path: Source,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    na_values: str | float | Sequence[str | float] = (),
    date_format: str | None = None,
) -> pd.DataFrame:
    """Read one row for each policy or life, for `tabulate`.

    The encoding, separator, decimal mark and header row are found as by `read_table`. The order of
    day and month is taken from the dates themselves, and is never guessed.

    Parameters
    ----------
    path : path or file object
        A CSV or TSV file, or a workbook.
    columns, sheet, encoding, decimal, na_values
        As for `read_table`.
    date_format : str, optional
        The form of dates that do not show it themselves, such as ``"%d/%m/%y"``, or "excel" for a
        spreadsheet's day numbers.

    Returns
    -------
    pandas.DataFrame
        The usual headings become ``birth``, ``issue``, ``entry`` and ``exit`` (dates or decimal
        years), ``died`` (True or False), ``issue_age``, ``amount`` and ``sex``. The other columns
        have their names in lower case. `tabulate` also takes the file's own headings.

    Raises
    ------
    ValueError
        If the content cannot be read, or not in one way only. It names the line.
    """
    choose("decimal", decimal, (None, ".", ","))
    renames = dict(columns or {})

    def is_known(row: list[str], below: list[str]) -> bool:
        roles = headings.candidates(row, renames, _ROLES)
        return len(roles) > 1 and bool(set(roles) & {*_DATES, "issue_age"})

    def is_header(row: list[str], below: list[str]) -> bool:
        named = [cell for cell in row if cell]
        mostly_named = 3 * len(named) > 2 * len(row)  # More than two thirds, unlike a title.
        return len(named) >= _LEAST_HEADINGS and mostly_named and not any(map(is_figure, named))

    def is_either(row: list[str], below: list[str]) -> bool:
        return is_known(row, below) or is_header(row, below)

    document = pick(load_sheets(path, encoding), sheet, is_either)
    table = document.table(
        is_known if document.has(is_known) else is_header,
        "that names its columns, such as birth, entry, exit and died. Add one.",
    )
    headings.check_renames(table, renames)
    names = headings.column_names(table, renames, _ROLES)
    frame = _frame(table, names, Numerals(table, decimal, unknown_texts(na_values)), date_format)
    frame.attrs[HEADINGS] = {
        spelling: name
        for at, name in names.items()
        for spelling in (table.header[at], headings.plain_name(table.header[at]))
        if spelling != name
    }
    if document.guessed_encoding:
        warn_of_guess(frame, document.name)
    return frame


def _frame(
    table: TextTable, names: dict[int, str], numerals: Numerals, date_format: str | None
) -> pd.DataFrame:
    dated = [at for at, name in names.items() if name in _DATES]
    _drop_totals(table, dated)
    others = [at for at, name in names.items() if name not in _ROLES or name == "died"]
    data: dict[int, Any] = read_dates(table, numerals, dated, others, date_format)
    counts = [at for at, name in names.items() if name in ("amount", "issue_age")]
    for at in counts:
        if any(map(_CURRENCY.search, table.labels(at))):
            table.columns[at] = table.mapped(at, lambda x: _CURRENCY.sub("", x))
    for at, name in names.items():
        known = numerals.known_labels(at) if name == "died" else []
        if known and all(x.lower() in FLAGS for x in known):
            flags = table.series(at, lambda x: FLAGS.get(x.lower())).astype("boolean")
            data[at] = flags if flags.hasnans else flags.astype(bool)
    numeric = [at for at in names if at not in data and (at in counts or numerals.is_numeric(at))]
    extras = [at for at in numeric if at not in counts]
    data |= dict(zip(numeric, map(tidy, numerals.read(numeric, extras)), strict=True))
    for at, name in names.items():
        if at not in data:
            data[at] = read_sex(table, at) if name == "sex" else table.series(at)
    return pd.DataFrame({name: data[at] for at, name in names.items()})


def _drop_totals(table: TextTable, dated: list[int]) -> None:
    """Leave out a row of sums, which says so in its first cell and has no dates."""
    totals = table.mapped(0, is_total, bool)
    if not totals.any() or not dated:
        return
    for at in dated:
        totals &= ~table.mapped(at, is_figure, bool)
    if totals.any():
        warn(
            f"{table.name}: the totals in line {listing(table.lines[totals])} are left out.",
            "totals-left-out",
        )
        table.keep(~totals)
