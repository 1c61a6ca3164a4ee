"""Published mortality tables and improvement scales, from the Society of Actuaries' files."""

import re

import numpy as np
import pandas as pd

from glmmort._io.files import Source
from glmmort._io.xtbml import PublishedFile, SubTable, read_published
from glmmort._lifetables.improvement import FIRST_CALENDAR_YEAR
from glmmort._lifetables.intervals import single_sex
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.published_layouts import (
    by_policy_year,
    is_from_cmi,
    select_and_ultimate,
    without_filler,
)
from glmmort._lifetables.select_table import SelectTable
from glmmort._lifetables.table_files import written_basis
from glmmort._lifetables.table_notes import TableNotes
from glmmort._utils.messages import choose, collect_warnings, issue, listing, show, warn

_MORTALITY = re.compile(r"mortality|cso|cet|life table|group life|adb", re.IGNORECASE)
_NOT_YEARLY = re.compile(r"monthly|per (?:thousand|1,?000)", re.IGNORECASE)
# The years of a "generation table", such as France's TGH05, are years of birth. A file's content
# type does not tell, since period tables by year are also filed as "Generational Mortality".
_BY_BIRTH_YEAR = re.compile(r"generation table|cohort", re.IGNORECASE)
_BASES = {
    "nearest": r"age nearest|\bANB\b",
    "last": r"age last|\bALB\b",
    "next": r"age next",
    "exact": r"age exact|exact age",
}
# A title is cut to its last characters, since the tables of one file begin with the same words.
_TITLE_LENGTH = 70
_NO_ULTIMATE = "It has select rates but no ultimate ones. Build a SelectTable from both."


def read_xtbml(
    path: Source,
    rows: str | None = None,
    *,
    table: int | None = None,
    sex: str | None = None,
    closure: str | None = None,
) -> LifeTable | SelectTable | pd.DataFrame:
    """Read a mortality table or an improvement scale, in XTbML or the Society of Actuaries' CSV.

    Parameters
    ----------
    path : path or file object
        The file, as https://mort.soa.org gives it or ``to_xtbml`` wrote it. XML with a DTD or an
        entity is refused.
    rows : {None, "issue", "attained"}
        Whether the rows of a select table are ages at issue, or attained ages as in AM92. None
        takes them as ages at issue unless the file shows otherwise, and warns if it leaves doubt.
    table : int, optional
        Which to read of a file's several unrelated tables, from 1; or which year's, of a file
        with a table for each year.
    sex, closure
        As for `LifeTable.from_rates`.

    Returns
    -------
    LifeTable, SelectTable or pandas.DataFrame
        A table has the file's ``name``, and the ``sex`` and ``age_basis`` it states. Those of the
        UK's Continuous Mortality Investigation are by exact age, whatever they state. An
        improvement scale is a frame with ages down, and across either calendar years or the one
        column ``rate``.

    Raises
    ------
    ValueError
        If the file holds something else, such as lapse rates or selection factors. It says what.

    Notes
    -----
    It warns of cells that only fill out a table, such as zeros after the last age. You can set
    ``table.age_basis`` yourself if the file states none.

    Of the 3,012 files in the package pymort 2.0.1, 1,821 are read as tables and 56 as improvement
    scales (``python benchmarks/published_tables.py``). Another 28 need ``table``. Of those refused,
    1,098 hold something other than mortality, five are monthly, two hold neither q nor l(x), one
    has no ultimate rates, and one scale has no calendar years.
    """
    choose("rows", rows, (None, "issue", "attained"))
    file = read_published(path)
    with collect_warnings(f"{file.source} ({file.name}): ") as caught:
        notes = TableNotes.from_keywords(file.keywords)
        if notes is None:
            found = _interpret(file, rows, table, sex, closure)
        else:
            _check_needs_no_choice(rows, table)
            found = _as_written(file, notes, sex or notes.sex, closure)
    issue(caught)
    if not isinstance(found, pd.DataFrame):
        found.name = file.name or None
        if notes is None and sex is None:
            found.sex = _named_sex(file.name)
        found.age_basis = _age_basis(file) if notes is None else notes.age_basis
    return found


def _named_sex(title: str) -> str | None:
    """The one sex that a title names, unless the table is a blend such as "80% Male"."""
    named = set(re.findall(r"\b(male|female)s?\b", title.lower()))
    is_blend = re.search(r"%|blend|unisex", title, re.IGNORECASE)
    return named.pop() if len(named) == 1 and not is_blend else None


def _age_basis(file: PublishedFile) -> str | None:
    """The basis of a published table's q, if its provider or its title settles that."""
    # The CMI graduates the force of mortality, and integrates it from one exact age to the next.
    # Its "S1" files say "Age Last Birthday", which is how the deaths were counted: those aged x
    # last birthday at death died between the exact ages x and x + 1.
    if is_from_cmi(file):
        return "exact"
    text = f"{file.name} {file.description}"
    bases = [name for name, words in _BASES.items() if re.search(words, text, re.IGNORECASE)]
    return bases[0] if len(bases) == 1 else None


def _check_needs_no_choice(rows: str | None, choice: int | None) -> None:
    if rows == "attained" or choice is not None:
        raise ValueError(
            "It was written by to_xtbml, so it holds one table, whose select rows are ages at "
            "issue. Leave out rows= and table=."
        )


def _as_written(
    file: PublishedFile, notes: TableNotes, sex: str | None, closure: str | None
) -> LifeTable | SelectTable:
    """The table of a file from ``to_xtbml``, in which a 0 is a value and a name is only a name."""
    *select_parts, last = file.tables
    if last.values.shape[1] > 1:
        raise ValueError(_NO_ULTIMATE)
    ultimate = last.values.iloc[:, 0]
    if not select_parts:
        table = LifeTable(written_basis(ultimate, notes, closure))
        table.sex, table.cohort = single_sex(sex), notes.cohort
        return table
    if notes.is_open:
        ultimate.attrs["open_age"] = ultimate.index[-1]
    # The rates already hold any Gompertz closure, which must not be applied again.
    own_closure = "constant" if notes.ending == "chosen" else None
    select = by_policy_year(select_parts)
    return SelectTable(select, ultimate, sex=sex, closure=closure or own_closure)


def _interpret(
    file: PublishedFile, rows: str | None, choice: int | None, sex: str | None, closure: str | None
) -> LifeTable | SelectTable | pd.DataFrame:
    """The table or the scale that a file holds, or the one of several that the user chose."""
    tables = file.tables
    if re.search("projection|improvement", file.content, re.IGNORECASE):
        return _scale(file, _chosen(tables, choice))
    _check_is_yearly_mortality(file)
    if choice is None and _are_select_and_ultimate(tables):
        select, ultimate = select_and_ultimate(file, rows)
        return SelectTable(select, ultimate, sex=sex, closure=closure)
    table = _life_table(_values_by_age(tables, choice), file, sex, closure)
    if choice is not None and _has_year_columns(tables) and _BY_BIRTH_YEAR.search(file.name):
        table.cohort = float(choice)
    return table


def _check_is_yearly_mortality(file: PublishedFile) -> None:
    is_mortality = _MORTALITY.search(file.content)
    if not is_mortality or re.search(r"\bfactors?\b", file.name, re.IGNORECASE):
        kind = "factors" if is_mortality else repr(file.content)
        raise ValueError(f"It holds {kind}, and not a mortality table or an improvement scale.")
    for table in file.tables:
        if _NOT_YEARLY.search(table.description) or {"week", "month", "day"} & set(table.axes):
            raise ValueError("Its rates are by the month, and a table needs yearly probabilities.")
        if table.axes[:1] in (["duration"], ["year"]):
            raise ValueError(f"Its rates go by {table.axes[0]}, and a table needs them by age.")


def _are_select_and_ultimate(tables: list[SubTable]) -> bool:
    """Whether the last table has one column, and those before it hold the select rates."""
    if len(tables) < 2:
        return False
    *select_parts, last = tables
    is_named_select = len(select_parts) == 1 and "select" in select_parts[0].description.lower()
    go_by_duration = all("duration" in part.axes for part in select_parts)
    return last.values.shape[1] == 1 and (is_named_select or go_by_duration)


def _has_year_columns(tables: list[SubTable]) -> bool:
    return len(tables) == 1 and tables[0].values.columns.min() >= FIRST_CALENDAR_YEAR


def _values_by_age(tables: list[SubTable], choice: int | None) -> pd.Series:
    """The one column of a life table: a calendar year's, one table's, or several joined by age."""
    if _has_year_columns(tables):
        years = tables[0].values.columns
        if choice not in years:
            raise ValueError(
                f"It has a table for each year from {show(years[0])} to {show(years[-1])}. Choose "
                "one with table=."
            )
        return tables[0].values[choice]
    if choice is None and len(tables) > 1 and all(x.values.shape[1] == 1 for x in tables):
        joined = pd.concat([table.values.iloc[:, 0] for table in tables])
        if joined.index.is_unique:
            return joined.sort_index()
    values = _chosen(tables, choice).values
    if values.shape[1] > 1:
        raise ValueError(_NO_ULTIMATE)
    return values.iloc[:, 0]


def _chosen(tables: list[SubTable], choice: int | None) -> SubTable:
    if choice is None and len(tables) > 1:
        titles = [f"{i} ({x.description[-_TITLE_LENGTH:]})" for i, x in enumerate(tables, 1)]
        raise ValueError(f"It has several tables. Choose one with table=: {listing(titles, 6)}.")
    number = choose("table", 1 if choice is None else choice, range(1, len(tables) + 1))
    return tables[number - 1]


def _scale(file: PublishedFile, table: SubTable) -> pd.DataFrame:
    values = table.values.rename_axis(index="age", columns="year")
    if values.shape[1] == 1:
        values = values.set_axis(["rate"], axis=1)
    elif values.columns.min() < FIRST_CALENDAR_YEAR:
        raise ValueError(f"Its columns, {listing(values.columns, 3)}, are not calendar years.")
    if not (values > 0).any(axis=None):
        warn(
            "No rate is above 0, so these seem to be yearly changes in q, and not falls. If so, "
            "give improve() the negative of this frame.",
            "improvement-sign",
        )
    if re.search("trend|lamb?da", file.name, re.IGNORECASE):
        warn(
            "These seem to be forces of improvement. If so, give improve() 1 - exp(-frame).",
            "forces-of-improvement",
        )
    return values


def _life_table(
    values: pd.Series, file: PublishedFile, sex: str | None, closure: str | None
) -> LifeTable:
    """The table of a column of probabilities, or of survivors if it starts at 1 or goes above."""
    values = values.rename(None).loc[values.first_valid_index() : values.last_valid_index()]
    has_radix_of_one = len(values) > 1 and values.iloc[0] == 1 and values.is_monotonic_decreasing
    if values.max() > 1 or has_radix_of_one:
        if not values.is_monotonic_decreasing:
            raise ValueError(f"It goes up to {show(values.max())}, so it holds neither q nor l(x).")
        return LifeTable.from_survivors(values, sex=sex, closure=closure)
    whole_groups = re.search("abridged|life table", f"{file.name} {file.content}", re.IGNORECASE)
    if (np.diff(values.index) > 1).any() and not whole_groups:
        raise ValueError(
            f"It has only the ages {listing(values.index, 4)}, and does not say whether each q is "
            "for one year or for a group of ages."
        )
    return LifeTable.from_probabilities(without_filler(values), sex=sex, closure=closure)
