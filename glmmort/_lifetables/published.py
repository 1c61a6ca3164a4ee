"""Published mortality tables and improvement scales, from the Society of Actuaries' files."""

import re
from typing import Any

import numpy as np
import pandas as pd

from glmmort._io.files import Source
from glmmort._io.xtbml import PublishedFile, SubTable, read_published
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.select_table import SelectTable
from glmmort._utils.messages import choose, collect_warnings, issue, listing, show, warn

_MORTALITY = re.compile(r"mortality|cso|cet|life table|group life|adb", re.IGNORECASE)
_NOT_YEARLY = re.compile(r"monthly|per (?:thousand|1,?000)", re.IGNORECASE)
_BASES = {
    "nearest": r"age nearest|\bANB\b",
    "last": r"age last|\bALB\b",
    "next": r"age next",
    "exact": r"age exact|exact age",
}
_FIRST_YEAR = 1500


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
        The file, as https://mort.soa.org gives it. XML with a DTD or an entity is refused.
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
        A table has the ``age_basis`` that the file states. An improvement scale is a frame with
        ages down, and across either calendar years or the one column ``rate``.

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
        found = _interpret(file, rows, table, {"sex": sex, "closure": closure})
    issue(caught)
    if not isinstance(found, pd.DataFrame):
        text = f"{file.name} {file.description}"
        bases = [name for name, words in _BASES.items() if re.search(words, text, re.IGNORECASE)]
        found.age_basis = bases[0] if len(bases) == 1 else None
    return found


def _interpret(
    file: PublishedFile, rows: str | None, choice: int | None, options: dict[str, Any]
) -> Any:
    if re.search("projection|improvement", file.content, re.IGNORECASE):
        return _scale(file, _chosen(file.tables, choice))
    if not _MORTALITY.search(file.content) or re.search(r"\bfactors?\b", file.name, re.IGNORECASE):
        kind = "factors" if _MORTALITY.search(file.content) else repr(file.content)
        raise ValueError(f"It holds {kind}, and not a mortality table or an improvement scale.")
    tables = file.tables
    for x in tables:
        if _NOT_YEARLY.search(x.description) or {"week", "month", "day"} & set(x.axes):
            raise ValueError("Its rates are by the month, and a table needs yearly probabilities.")
    if len(tables) == 1 and tables[0].values.columns.min() >= _FIRST_YEAR:
        years = tables[0].values.columns
        if choice not in years:
            raise ValueError(
                f"It has a table for each year from {show(years[0])} to {show(years[-1])}. Choose "
                "one with table=."
            )
        return _ultimate(tables[0].values[choice], file, options)
    if choice is None and len(tables) > 1:
        *select, ultimate = tables
        named = all("select" in x.description.lower() for x in select) and len(select) == 1
        if ultimate.values.shape[1] == 1 and all(named or "duration" in x.axes for x in select):
            return _select(select, ultimate.values.iloc[:, 0], rows, options)
        joined = pd.concat([x.values.iloc[:, 0] for x in tables])
        if all(x.values.shape[1] == 1 for x in tables) and joined.index.is_unique:
            return _ultimate(joined.sort_index(), file, options)
    values = _chosen(tables, choice).values
    if values.shape[1] > 1:
        raise ValueError("It has select rates but no ultimate ones. Build a SelectTable from both.")
    return _ultimate(values.iloc[:, 0], file, options)


def _chosen(tables: list[SubTable], choice: int | None) -> SubTable:
    if choice is None and len(tables) > 1:
        titles = [f"{i} ({x.description[-70:]})" for i, x in enumerate(tables, 1)]
        raise ValueError(f"It has several tables. Choose one with table=: {listing(titles, 6)}.")
    return tables[choose("table", 1 if choice is None else choice, range(1, len(tables) + 1)) - 1]


def _scale(file: PublishedFile, table: SubTable) -> pd.DataFrame:
    values = table.values.rename_axis(index="age", columns="year")
    if values.shape[1] == 1:
        values = values.set_axis(["rate"], axis=1)
    elif values.columns.min() < _FIRST_YEAR:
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


def _ultimate(values: pd.Series, file: PublishedFile, options: dict[str, Any]) -> LifeTable:
    values = values.rename(None).loc[values.first_valid_index() : values.last_valid_index()]
    if values.max() > 1:
        if not values.is_monotonic_decreasing:
            raise ValueError(f"It goes up to {show(values.max())}, so it holds neither q nor l(x).")
        return LifeTable.from_survivors(values, **options)
    whole_groups = re.search("abridged|life table", f"{file.name} {file.content}", re.IGNORECASE)
    if (np.diff(values.index) > 1).any() and not whole_groups:
        raise ValueError(
            f"It has only the ages {listing(values.index, 4)}, and does not say whether each q is "
            "for one year or for a group of ages."
        )
    return LifeTable.from_probabilities(_trimmed(values), **options)


def _trimmed(q: pd.Series) -> pd.Series:
    """Probabilities by age without the blanks and zeros that fill their ends."""
    known = q[q > 0]
    if known.empty:
        raise ValueError("It has no probability above 0.")
    end = known.index[(known == 1).argmax()] if (known == 1).any() else known.index[-1]
    q, left = q.loc[q.first_valid_index() : end], q.loc[q.index > end].dropna()
    if len(left) and (q.iloc[-1] < 1 or not left.isin([0, 1]).all()):
        warn(
            f"The values at age {listing(left.index)} only fill out the table, and are left off.",
            "filler-values",
        )
    if (q == 0).any():
        warn(
            f"q is 0 at age {listing(q.index[q == 0])}, which may mean that it has no value there.",
            "zero-table-rates",
        )
    if len(q) > 1 and q.iloc[-2] > 0.1 and q.iloc[-1] < q.iloc[-2] / 2:
        warn(
            f"q falls from {q.iloc[-2]:g} to {q.iloc[-1]:g} at its last age, and stays there.",
            "falling-last-rate",
        )
    return q


def _select(
    parts: list[SubTable], ultimate: pd.Series, rows: str | None, options: dict[str, Any]
) -> SelectTable:
    select, ultimate = pd.concat([x.values for x in parts]).sort_index(), _trimmed(ultimate)
    if (np.diff(ultimate.index) > 1).any():
        raise ValueError(f"Its ultimate ages, {listing(ultimate.index, 4)}, are not single years.")
    count = select.shape[1]
    select = select.set_axis(range(1, count + 1), axis=1)
    # Zeros fill the cells past the table's last age, or those for which it has no value.
    dead = (select == 1).cummax(axis=1).shift(1, axis=1, fill_value=False)
    attained = select.index.to_numpy()[:, None] + np.arange(count)
    if (empty := (select == 0) & ~dead & (attained <= ultimate.index[-1])).any(axis=None):
        ages = listing(select.index[empty.any(axis=1)])
        warn(
            f"Some select cells are 0, in the rows {ages}. They are taken as missing.",
            "zero-table-rates",
        )
    select = select.where(select > 0).dropna(how="all")
    if _is_attained(select, ultimate, parts[0].description, rows):
        select = pd.DataFrame({s: q.set_axis(q.index - s + 1) for s, q in select.items()})
        select = select.dropna(subset=[1])
    elif _ratio(select, ultimate, count - 1) < 0.5 < _ratio(select, ultimate, 0) < 1 and count > 9:
        warn(
            f"Its ultimate rates are listed by age at issue, so they are moved to the ages {count} "
            "years later, where they follow on from the select rates.",
            "ultimate-rates-moved",
        )
        ultimate = ultimate.set_axis(ultimate.index + count)
    return SelectTable(select, ultimate, **options)


def _ratio(select: pd.DataFrame, ultimate: pd.Series, later: int) -> float:
    """The median of the last select column over the ultimate q of so many years later."""
    return (select.iloc[:, -1] / ultimate.reindex(select.index + later).to_numpy()).median()


def _is_attained(
    select: pd.DataFrame, ultimate: pd.Series, description: str, rows: str | None
) -> bool:
    """Whether to read the rows as attained ages. It warns of doubt, or of evidence against."""
    count = select.shape[1]
    if count == 1:
        return False
    # By attained age, no life is in a later policy year than its age allows, and selection does
    # not raise mortality above the ultimate.
    early = select.notna().to_numpy() & (select.index.to_numpy()[:, None] < np.arange(count))
    is_issue = early.any() or _ratio(select, ultimate, 0) > 1.02
    is_attained = bool(re.search(r"q\s*\[\s*x\s*-\s*\w\s*\]", description))
    shown = "attained" if is_attained else "issue" if is_issue else None
    if rows is None and shown is None:
        warn(
            "The file does not show whether its rows are ages at issue or attained ages, and they "
            "are read as the first. Those of AM92 are attained ages. Check the published table, "
            "and pass rows='issue' or rows='attained'.",
            "select-rows",
        )
    elif None not in (rows, shown) and rows != shown:
        warn(
            f"It is read with rows={rows!r} as asked, but its rows seem to be {shown} ages.",
            "select-rows",
        )
    return (rows or shown) == "attained"
