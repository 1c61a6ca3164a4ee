"""From individual records to cells."""

import math
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from glmmort._data.age_basis import AGE_BASIS
from glmmort._data.amounts import mark_amounts
from glmmort._data.arrow import as_pandas
from glmmort._data.columns import as_names
from glmmort._data.outliers import LONGEST_LIFE
from glmmort._data.partitions import is_dask, sum_partitions
from glmmort._exposure.dates import read_moment
from glmmort._exposure.records import InvalidRecords, Study
from glmmort._exposure.tally import Tally, add_tallies, tally_partition
from glmmort._utils.messages import choose, warn, whole_number

# Up to this share of the issue ages may disagree with the dates by slips; more suggests that they
# are on another basis.
_STRAY_ISSUE_AGES = 0.01


def tabulate(
    records: pd.DataFrame | Iterable[pd.DataFrame],
    *,
    birth: Any = "birth",
    entry: Any = "entry",
    exit: Any = "exit",
    died: Any = "died",
    by: str | Sequence[str] | None = None,
    issue: Any = None,
    start: Any = None,
    end: Any = None,
    max_duration: int | None = None,
    weights: Any = None,
    date_format: str | None = None,
    leap_day: str = "march",
    boundary: str = "earlier",
    invalid: str = "raise",
    issue_age: Any = None,
    age_basis: str = "exact",
) -> pd.DataFrame:
    """Count deaths and exact central exposure by attained age, calendar year and policy year.

    Parameters
    ----------
    records : pandas.DataFrame, iterable of pandas.DataFrame, or dask.dataframe.DataFrame
        One row per life or policy. An iterable, such as ``pd.read_csv(path, chunksize=500_000)``,
        is read once, a frame at a time. Each partition of a Dask DataFrame is summed on Dask's
        workers. With a single frame, a column can also be given as an array or a Series.
    birth, entry, exit : str
        The columns of birth and of the start and end of observation: dates, text such as
        "2010-03-15", or decimal years. A date stands for the start of its day. With ``end``, a
        blank exit without a death means that the life is still observed then.
    died : str
        The column that says whether the exit was a death: True or False, 1 or 0, yes or no.
    by : str or list of str, optional
        Grouping columns. A missing value is a group of its own.
    issue : str, optional
        The column from which policy years count, for policies in force before ``entry``. By
        default they count from ``entry``. Records with no entry are observed from their issue.
    start, end : date, str or float, optional
        The study window; time and deaths outside it do not count. The years 2010 to 2019 are
        ``start=2010, end=2020``.
    max_duration : int, optional
        Pool this policy year with all later ones: 10 gives 1, ..., 9 and 10+, labelled 10.
    weights : str, optional
        A column of amounts by which each record's death and time are multiplied.
    date_format : str, optional
        The form of dates given as text or as numbers, such as ``"%d/%m/%Y"`` or ``"%m%d%Y"``. Only
        text that starts with the year is read without it.
    leap_day : {"march", "february"}
        Whether the anniversary of 29 February is 1 March or 28 February in a common year.
    boundary : {"earlier", "later"}
        The cell of a death exactly on a birthday, an anniversary, a new year or an edge of the
        window. "earlier" is the cell that holds the life's last exposure, as in R's Epi and
        survival. "later" is the cell that begins then, as in death registration.
    invalid : {"raise", "drop"}
        Whether impossible records are an error, or are left out with a warning. Both name the
        rows.
    issue_age : str, optional
        The column of ages at issue, on the ``age_basis``. The records then need no birth.
    age_basis : {"exact", "last", "nearest"}
        With "exact", age rises on each birthday. Otherwise it is the age last or nearest birthday
        at issue, and rises on each anniversary of the policy, as in most select tables.

    Returns
    -------
    pandas.DataFrame
        The ``by`` columns, ``age``, ``year``, ``duration`` (policy year, from 1),
        ``deaths`` and ``exposure`` (person-years), for each cell that has time or a death. With
        ``weights``, also ``unweighted_deaths``, ``unweighted_exposure`` and ``squared_amounts``,
        the sum of the squared amounts of those who died. ``attrs["age_basis"]`` records the basis.

    See Also
    --------
    aggregate : Regroup the cells.

    Notes
    -----
    A day is 1/365 of a common year and 1/366 of a leap year. A death at the moment of entry is
    counted, in the cell of entry.

    A timestamp with a time zone is read in its local time. A date that lost a leading zero by being
    read as a number, such as 1152010 for ``"%m%d%Y"``, gets it back. With ``boundary="later"``, a
    death's cell may have no exposure.

    A record is impossible if it has a missing value, a negative amount, an age over 150, or dates
    out of the order birth, issue, entry, exit. A blank exit is impossible for a death, and in a
    study with no ``end``. Messages number Dask's partitions from 0.

    Cells weighted by amounts are recognised by their unweighted columns or by a mark in ``attrs``,
    so renaming or selecting columns does not hide them, but bare arrays do. To study the counts,
    use ``unweighted_deaths`` together with ``unweighted_exposure``. Taking only one of the two
    gives a warning.

    Examples
    --------
    >>> import pandas as pd
    >>> import glmmort as gm
    >>> life = pd.DataFrame({"birth": [1950.5], "entry": 2010.0, "exit": 2011.25, "died": True})
    >>> gm.tabulate(life)
       age  year  duration  deaths  exposure
    0   59  2010         1     0.0      0.50
    1   60  2010         1     0.0      0.50
    2   60  2011         2     1.0      0.25
    """
    choose("leap_day", leap_day, ("march", "february"))
    choose("boundary", boundary, ("earlier", "later"))
    choose("invalid", invalid, ("raise", "drop"))
    if max_duration is not None:
        max_duration = whole_number("max_duration", max_duration, 1)
    if date_format is not None and "%" not in str(date_format):
        raise ValueError(f"date_format must be a pattern such as '%d/%m/%Y', not {date_format!r}.")
    first = -math.inf if start is None else read_moment(start, "start", date_format)
    last = math.inf if end is None else read_moment(end, "end", date_format)
    if first >= last:
        raise ValueError(f"start ({start}) must be before end ({end}).")
    choose("age_basis", age_basis, ("exact", "last", "nearest"))
    if birth is None and issue_age is None:
        raise ValueError("The ages need a column of births, or issue_age=.")
    optional = {"birth": birth, "issue": issue, "weights": weights, "issue_age": issue_age}
    columns = {"entry": entry, "exit": exit, "died": died}
    columns |= {role: given for role, given in optional.items() if given is not None}
    records = as_pandas(records)
    single = isinstance(records, pd.DataFrame)
    if not single and not all(isinstance(given, Hashable) for given in columns.values()):
        raise ValueError("With several frames, give each column by its name.")

    study = Study(columns, first, last, boundary, date_format, age_basis, leap_day)
    empty = partial(Tally, study, as_names(by), max_duration, invalid)
    tally = empty()
    if is_dask(records):
        tally = _tally_partitions(records, [*columns.values(), *as_names(by)], empty)
    else:
        for number, frame in enumerate(_frames(records), 1):
            tally.add(frame, "" if single else f" (frame {number})", number == 1)
    study, diagram = tally.study, tally.diagram
    _report_dropped(tally.faults)
    cells = tally.groups.label(*diagram.cells())
    if cells.empty:
        raise ValueError(
            "The records have no time at risk and no deaths"
            + ("." if start is None and end is None else f" between start={start} and end={end}.")
        )
    _check_ages(cells["age"].max(), study)
    mark_amounts(cells)
    # Whole issue ages without births are by some birthday, and "exact" does not say which.
    if age_basis != "exact" or tally.has_births or study.has_fractional_ages:
        cells.attrs[AGE_BASIS] = age_basis
    if max_duration is not None and diagram.longest > max_duration:
        cells.attrs["last_duration"] = (float(max_duration), math.inf)
    return cells


def _tally_partitions(records: Any, names: list[Any], empty: Callable[[], Tally]) -> Tally:
    """The totals of a Dask DataFrame, of which only the columns with these names are read."""
    wanted = [*names, "issue"]
    optional = ("birth", "entry", "issue")
    if not all(name in records.columns or name in optional for name in wanted):
        wanted = records.columns  # The error that follows can then list them all.
    each, add = partial(tally_partition, empty), partial(add_tallies, empty)
    return sum_partitions(records, wanted, each, add)


def _report_dropped(faults: InvalidRecords) -> None:
    if not faults.records:
        return
    text = f"Impossible records were left out ({faults.records:,}):{faults}"
    if faults.in_force:
        text += (
            f"\n{faults.in_force:,} of them have no exit and no death. If they are still in force, "
            "the rates are too high without them: pass end=."
        )
    warn(text, "impossible-records")


def _check_ages(oldest: int, study: Study) -> None:
    if oldest > LONGEST_LIFE:
        warn(
            f"Some records are observed up to age {oldest}. Check the earliest births and the "
            "latest exits. If a late exit stands for a policy still in force, pass end=.",
            "extreme-age",
        )
    if study.disagreeing > _STRAY_ISSUE_AGES * study.checked:
        warn(
            f"The issue age is not what the dates give by age_basis={study.age_basis!r} in "
            f"{study.disagreeing:,} of {study.checked:,} records. Check the basis. If the ages "
            "are meant to differ, as rated ones are, pass birth=None.",
            "issue-age-mismatch",
        )


def _frames(records: Any) -> Iterator[pd.DataFrame]:
    # These can be iterated, but do not yield frames.
    is_single = isinstance(records, pd.DataFrame | str | os.PathLike | Mapping)
    items = records if isinstance(records, Iterable) and not is_single else [records]
    for item in items:
        frame = as_pandas(item)
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(
                f"records must be a DataFrame or an iterable of them; got {type(frame).__name__}. "
                "For a file, use read_records, or pd.read_csv(path, chunksize=500_000)."
            )
        yield frame
