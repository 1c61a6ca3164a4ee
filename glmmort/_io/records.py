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
        return len(named) > 2 and 3 * len(named) > 2 * len(row) and not any(map(is_figure, named))

    document = pick(load_sheets(path, encoding), sheet, lambda *x: is_known(*x) or is_header(*x))
    table = document.table(
        is_known if document.has(is_known) else is_header,
        "that names its columns, such as birth, entry, exit and died. Add one.",
    )
    headings.check_renames(table, renames)
    names = headings.column_names(table, renames, _ROLES)
    frame = _frame(table, names, Numerals(table, decimal, unknown_texts(na_values)), date_format)
    spellings = [(table.header[at], name) for at, name in names.items()]
    frame.attrs[HEADINGS] = {
        spelt: name
        for x, name in spellings
        for spelt in (x, headings.plain_name(x))
        if spelt != name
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
        known = (
            [] if name != "died" else [x for x in table.labels(at) if not numerals.is_unknown(x)]
        )
        if known and all(x.lower() in FLAGS for x in known):
            flags = table.series(at, lambda x: FLAGS.get(x.lower())).astype("boolean")
            data[at] = flags if flags.hasnans else flags.astype(bool)
    numeric = [at for at in names if at not in data and (at in counts or numerals.is_numeric(at))]
    extras = [at for at in numeric if at not in counts]
    data |= dict(zip(numeric, map(tidy, numerals.read(numeric, extras)), strict=True))
    for at in (x for x in names if x not in data):
        data[at] = read_sex(table, at) if names[at] == "sex" else table.series(at)
    return pd.DataFrame({name: data[at] for at, name in names.items()})


def _drop_totals(table: TextTable, dated: list[int]) -> None:
    """Leave out a row of sums, which says so in its first cell and has no dates."""
    totals = table.mapped(0, is_total, bool)
    for at in dated if totals.any() else ():
        totals &= table.mapped(at, lambda x: not is_figure(x), bool)
    if totals.any() and dated:
        warn(
            f"{table.name}: the totals in line {listing(table.lines[totals])} are left out.",
            "totals-left-out",
        )
        table.keep(~totals)
