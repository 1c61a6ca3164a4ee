"""Coarser cells from finer ones, and central exposure to and from initial."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_basis import AGE_BASIS
from glmmort._data.age_groups import AgeGroups, age_bounds, is_closed_age, marked_open_age
from glmmort._data.amounts import DEATH_COUNTS, PERSON_YEARS, SQUARES, mark_amounts
from glmmort._data.columns import as_frame, as_names, find_column, has_column, numeric_column
from glmmort._data.labels import bounds, check_spelling, tidy
from glmmort._data.marks import INITIAL, check_central, is_experience, mark_bands
from glmmort._data.outliers import check_outliers
from glmmort._data.partitioned_cells import summed_cells
from glmmort._data.partitions import is_dask
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, listing, name_rows, no_column, show, warn

SCALES = ("age", "year", "duration")
COUNTS = ("deaths", "exposure", DEATH_COUNTS, PERSON_YEARS, SQUARES)

Grouping = float | str | Sequence[float | str] | None


def aggregate(
    data: pd.DataFrame,
    *,
    age: Grouping = None,
    year: Grouping = None,
    duration: Grouping = None,
    by: str | Sequence[str] | None = None,
    sums: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Regroup ages, years and durations, preserving total deaths and exposure.

    Parameters
    ----------
    data : pandas.DataFrame or dask.dataframe.DataFrame
        Cells, with ``deaths`` and ``exposure``. Ages, years and durations are lower bounds or
        labels such as "5-9". Each partition of a Dask DataFrame is summed on Dask's workers.
    age, year, duration : int, list or "all", optional
        A width; or the lower bounds of the new groups, of which the last is open; or "all" to sum
        over the column. With a width, ages start at its multiples, years at the first year and
        durations at 1. By default the groups stay as they are.
    by : str or list of str, optional
        The other columns to keep apart; the rest are summed over. By default, all that do not
        hold floating-point numbers. ``by=[]`` keeps none.
    sums : str or list of str, optional
        Further columns to add up, such as lapses or expected deaths.

    Returns
    -------
    pandas.DataFrame
        One row per cell, with groups named by their lower bounds. A ``rate`` column is computed
        again from the sums. A sum that includes a missing count is missing, with a warning.
        ``attrs["open_age"]`` is the start of the last age group, if that is open.

    Notes
    -----
    With a width, an end group may be short, and a short last period gets a warning. The last of a
    list of bounds is not open if the ages are known to end where a group of the usual width would,
    as single ages up to 74 do for bounds 65 and 70.
    A bound that falls inside an existing group is an error.

    Named levels of the index that repeat stay apart, like columns. A floating-point column is left
    out with a warning, unless it is in ``by`` or ``sums``. A row with zero exposure adds nothing to
    a sum, even if its deaths are unknown. The columns that go with amounts are summed too.

    Where the last group pools several levels, ``attrs["last_age"]``, ``attrs["last_year"]`` or
    ``attrs["last_duration"]`` holds its first and last level, so that `smr` and `graduate` can warn
    of a reference with finer groups. Uneven age groups are recorded in ``attrs["age_bands"]``, and
    cells with policy years record any bands of age and duration. Some of Dask's operations, such as
    ``shuffle``, lose ``attrs``, so write an open age group there as a label such as "85+".

    Examples
    --------
    >>> import glmmort as gm
    >>> data = gm.datasets.load_denmark().query("year >= 1983")
    >>> gm.aggregate(data, age=[0, 1, *range(5, 90, 5)], year=10, by=[]).shape
    (57, 4)
    """
    if is_dask(data):
        data, by = _from_partitions(data, by, sums)
    data = _with_index_columns(as_frame(data))
    counts, has_rate = _counts(data, sums)
    values = {name: numeric_column(find_column(data, name, "sums")) for name in counts}
    if by is None:
        by = _default_groups(data, counts, has_rate)
    keys = _group_labels(data, by, counts)
    marked, open_age = marked_open_age(data), None
    for name, grouping in zip(SCALES, (age, year, duration), strict=True):
        if name not in data and grouping is not None:
            raise no_column(name, data.columns, f"Rename the column that {name}= is meant for.")
        is_summed_over = isinstance(grouping, str) and grouping == "all"
        if name not in data or is_summed_over:
            continue
        column = find_column(data, name, name)
        lower, upper = age_bounds(column, name, marked if name == "age" else None)
        check_outliers(lower, name, name, data.index)
        keys[name] = tidy(_regroup(column, lower, upper, grouping))
        if name == "age" and not np.isnan(lower).all():
            open_age = _open_age(lower, upper, keys[name], grouping, marked)

    cells = _sum(keys, values)
    mark_amounts(cells, data)
    cells.attrs |= {x: data.attrs[x] for x in (AGE_BASIS, INITIAL) if x in data.attrs}
    for name, grouping in {"age": age, "duration": duration}.items():
        is_uneven = name == "age" and _hides_widths(grouping)
        if name in keys and (is_experience(data) or is_uneven):
            mark_bands(cells, data, name, grouping)
    if open_age is not None:
        cells.attrs["open_age"] = tidy(open_age).item()
    for name in SCALES:
        if name in keys:
            _mark_last_group(cells, data, name, keys[name], open_age)
    if has_rate:
        cells["rate"] = cells["deaths"] / cells["exposure"].where(cells["exposure"] > 0)
    return cells


def _hides_widths(grouping: Any) -> bool:
    """Whether bare lower bounds such as 0, 15, 65 would be read as narrower groups with gaps."""
    if np.ndim(grouping) != 1:
        return False
    lower = bounds(list(grouping), "age=")[0]
    groups = AgeGroups.infer(lower, np.full(len(lower), np.nan))
    return not np.allclose(groups.upper[:-1], lower[1:])


def _group_labels(data: pd.DataFrame, by: Any, counts: list[Any]) -> dict[Any, Any]:
    """The columns of ``by``, but for the ages, years and durations."""
    labels = {}
    for name in as_names(by):
        if name in counts:
            raise ValueError(f"Column {name!r} is added up, so it cannot be in by=.")
        if name not in SCALES:
            column = find_column(data, name, "by")
            check_spelling(column)
            labels[name] = column.array
    return labels


def _mark_last_group(
    cells: pd.DataFrame, data: pd.DataFrame, name: str, groups: Floats, open_age: float | None
) -> None:
    """Record the first and last level that the last group pools, which spacing cannot show."""
    start = pd.Series(groups).max()
    end = pd.Series(bounds(data[name], name)[0]).max()
    # The data's own last level may be a group that an earlier call pooled.
    earlier = data.attrs.get(f"last_{name}", (np.nan, np.nan))
    if earlier[0] == end:
        end = earlier[1]
    is_open = name == "age" and start == open_age
    if end > start and not is_open:
        cells.attrs[f"last_{name}"] = (float(start), float(end))


def _counts(data: pd.DataFrame, sums: Any) -> tuple[list[Any], bool]:
    """The columns to add up, and whether a rate is to be computed from them."""
    counts = as_names([*(name for name in COUNTS if name in data), *as_names(sums)])
    if not counts:
        raise no_column("deaths", data.columns, "Name the columns to add up with sums=.")
    return counts, "rate" in data and "deaths" in counts and "exposure" in counts


def _default_groups(data: pd.DataFrame, counts: list[Any], has_rate: bool) -> list[Any]:
    handled = [*SCALES, *counts, "rate"] if has_rate else [*SCALES, *counts]
    others = [name for name in data if name not in handled]
    by = [name for name in others if find_column(data, name, "by").dtype.kind != "f"]
    lost = [name for name in others if name not in by]
    if lost:
        warn(
            f"The result leaves out {listing([repr(name) for name in lost])}. Name a column in "
            "sums= to add it up, or in by= to keep its values apart; any by= ends this warning.",
            "columns-left-out",
        )
    return by


def _from_partitions(data: Any, by: Any, sums: Any) -> tuple[pd.DataFrame, list[Any]]:
    """A Dask DataFrame's distinct cells, and the columns that group them."""
    empty = pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in data.dtypes.items()})
    index = data.index.name
    empty = empty.rename_axis(index)
    counts, has_rate = _counts(empty, sums)
    if by is None and isinstance(index, str) and index not in (*SCALES, *empty):
        raise ValueError(
            f"The index {index!r} may name groups or single rows. List the columns to keep apart "
            f"in by=, with {index!r} if it is one of them."
        )
    groups = _default_groups(empty, counts, has_rate) if by is None else as_names(by)
    keys = as_names([*groups, *(name for name in SCALES if has_column(empty, name))])
    for role, names in {"by": keys, "sums": counts}.items():
        for name in names:
            find_column(empty, name, role)
    cells = summed_cells(data, keys, counts)
    if by is None:  # A column that Dask declares as whole numbers may turn out not to be.
        groups = _default_groups(cells, counts, has_rate)
    if has_rate and "rate" not in cells:
        cells = cells.assign(rate=np.nan)  # This asks `aggregate` to compute the rate.
    return cells, groups


def _with_index_columns(data: pd.DataFrame) -> pd.DataFrame:
    """The data with a column for each named level of its index that classifies the rows."""
    names = [x for x in data.index.names if isinstance(x, str) and x not in data.columns]
    levels = {name: data.index.get_level_values(name) for name in names}
    groups = {name: x for name, x in levels.items() if name in SCALES or not x.is_unique}
    return data.assign(**groups) if groups else data


def _sum(keys: dict[Any, Any], values: dict[Any, Floats]) -> pd.DataFrame:
    """One row for each combination of the ``keys``, with the sums of the ``values``."""
    length = len(next(iter(values.values())))
    table = pd.DataFrame(keys, index=range(length))
    codes = np.zeros(len(table), np.intp)
    if keys:
        codes = table.groupby(list(keys), dropna=False, observed=True).ngroup().to_numpy()
    _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    cells = table.take(first).reset_index(drop=True)
    spoilt = np.zeros(len(cells), bool)
    for name, column in values.items():
        known = ~np.isnan(column)
        # Where nobody was at risk, an unknown number of deaths hides nothing.
        hidden = ~known & (values.get("exposure", 1) != 0)
        any_known = np.bincount(codes, known) > 0
        any_hidden = np.bincount(codes, hidden) > 0
        total = np.bincount(codes, np.where(known, column, 0))
        cells[name] = np.where(any_known & ~any_hidden, total, np.nan)
        spoilt |= any_known & any_hidden
    if spoilt.any():
        warn(
            f"A missing count makes a sum missing in {name_rows(cells.index[spoilt])} of the "
            "result. To sum the complete rows alone, pass data.dropna(subset=['deaths', "
            "'exposure']).",
            "missing-counts",
        )
    return cells


def _open_age(
    lower: Floats, upper: Floats, groups: Floats, grouping: Any, marked: float | None
) -> float | None:
    """The open age of the new ``groups``, from the old groups' bounds and ``marked`` open age."""
    old = AgeGroups.infer(lower, upper)
    new = AgeGroups.infer(groups, np.full(len(groups), np.nan), adjoining=True)
    if old.is_open:
        return float(new.lower[-1])
    # The data had an open group, whose rows were then left out.
    cut_short = marked is not None and marked > old.lower[-1]
    has_bounds = np.ndim(grouping) == 1
    if has_bounds and new.lower[-1] == bounds(list(grouping), "age=")[0][-1]:
        # The last bound starts an open group, unless the ages are known to stop within one more
        # group of the same width.
        stops = cut_short or np.isfinite(upper[lower == old.lower[-1]]).any()
        fills_group = old.lower[-1] > new.lower[-1] and old.upper[-1] == new.upper[-1]
        stops |= fills_group and is_closed_age(old.lower[-1])
        is_closed = stops and old.upper[-1] <= new.upper[-1]
        if not is_closed:
            return float(new.lower[-1])
    return marked if cut_short else None


def _regroup(column: pd.Series, lower: Floats, upper: Floats, grouping: Any) -> Floats:
    """The lower bound of each row's new group."""
    name, known = str(column.name), ~np.isnan(lower)
    if grouping is None or not known.any():
        inside = np.isinf(upper) & (lower < lower[known].max(initial=0))
        if inside.any():
            warn(
                f"The open {name} group {column[inside].iloc[0]} overlaps later groups, and its "
                f"lower bound will not show that. Pass {name}= a list of bounds that ends at "
                f"{show(lower[inside].min())}.",
                "overlapping-open-group",
            )
        return lower
    breaks = _breaks(name, grouping, lower[known])
    if lower[known].min() < breaks[0]:
        raise ValueError(
            f"The data has {name} {show(lower[known].min())}, below the first bound, "
            f"{show(breaks[0])}. Add a lower bound, or leave those rows out first."
        )
    position = np.searchsorted(breaks, lower, side="right")
    following = np.append(breaks, np.inf)[position]
    split = _group_ends(lower, upper) > following
    if isinstance(grouping, Real):
        split &= np.isfinite(upper) | (lower < lower[known].max())  # A width keeps an open group.
    if split.any():
        row = split.argmax()
        label = f"{show(lower[row])}+" if np.isinf(upper[row]) else show(column.iloc[row])
        raise ValueError(
            f"The bound {show(following[row])} falls inside the {name} group "
            f"{label}, which cannot be split. Choose bounds among "
            f"{listing(np.unique(lower[known]), 8)}."
        )
    groups = np.where(known, breaks[position - 1], np.nan)
    if name == "year" and isinstance(grouping, Real):
        _check_last_period(np.unique(lower[known]), np.nanmax(groups), float(grouping))
    return groups


def _group_ends(lower: Floats, upper: Floats) -> Floats:
    """Where each row's group ends, by its label or by the spacing; NaN if neither shows it."""
    groups = AgeGroups.infer(lower, upper)
    # One gap, or gaps between fractional values, say nothing of the widths.
    if len(groups.lower) <= 2 or (groups.lower % 1).any():
        return upper
    implied = groups.upper[np.searchsorted(groups.lower[:-1], lower)]
    return np.where(np.isnan(upper), implied, upper)


def _check_last_period(years: Floats, start: float, width: float) -> None:
    if years[0] >= start:  # A single period has no others to differ from.
        return
    end = years[-1] + np.diff(years).min()
    if end < start + width:
        warn(
            f"The last period, from {show(start)}, is shorter than the others, but models and "
            "forecasts will take it as whole. Leave out the first or the last few years.",
            "short-last-period",
        )


def _breaks(name: str, grouping: Any, lower: Floats) -> Floats:
    """The bounds of the new groups, from a width or a list."""
    if isinstance(grouping, Real) and not isinstance(grouping, bool):
        width = float(grouping)
        if width >= 1 and width.is_integer():
            origin = {"age": 0, "year": lower.min(), "duration": 1}[name]
            steps = (pd.unique(lower) - origin) // width
            return np.asarray(origin + width * np.union1d(steps, steps + 1))
    elif np.ndim(grouping) == 1 and len(grouping):
        breaks = bounds(list(grouping), f"{name}=")[0]
        if not np.isnan(breaks).any() and (np.diff(breaks) > 0).all():
            return breaks
    raise ValueError(
        f"{name} must be a whole width, an increasing list of lower bounds or 'all', "
        f"not {grouping!r}."
    )


def convert_exposure(
    data: pd.DataFrame,
    to: str,
    *,
    fraction: Any = 0.5,
    deaths: str = "deaths",
    exposure: str = "exposure",
) -> pd.DataFrame:
    """Turn central exposure into initial exposure, or back.

    Initial exposure also counts the rest of the year of those who die:
    ``initial = central + (1 - fraction) * deaths``. Deaths over central exposure estimate the rate
    m, and deaths over initial exposure the one-year probability q.

    Parameters
    ----------
    data : pandas.DataFrame
        Cells whose exposure is of the other kind.
    to : {"initial", "central"}
        The kind wanted.
    fraction : float, str, array or pandas.Series
        The mean part of the year lived by those who die: one number, or a column.
    deaths, exposure : str
        The names of the columns.

    Returns
    -------
    pandas.DataFrame
        A copy with the exposure column replaced, and ``unweighted_exposure`` if there is one.
    """
    data = as_frame(data)
    choose("to", to, ("initial", "central"))
    lived: Any = fraction
    if not isinstance(fraction, Real):
        lived = numeric_column(find_column(data, fraction, "fraction"))
    if not np.all((lived >= 0) & (lived <= 1)):
        raise ValueError("fraction is a part of a year: it must lie between 0 and 1.")
    result = data.copy()
    if to == "central":
        result.attrs.pop(INITIAL, None)
    elif is_experience(data):
        check_central(data, exposure)
        result.attrs[INITIAL] = exposure
    result[exposure] = _converted(data, deaths, exposure, to, lived)
    if exposure != PERSON_YEARS and DEATH_COUNTS in data and PERSON_YEARS in data:
        result[PERSON_YEARS] = _converted(data, DEATH_COUNTS, PERSON_YEARS, to, lived)
    return result


def _converted(data: pd.DataFrame, deaths: str, exposure: str, to: str, lived: Any) -> Floats:
    rest = (1 - lived) * numeric_column(find_column(data, deaths, "deaths"))
    time = numeric_column(find_column(data, exposure, "exposure"))
    converted = time + rest if to == "initial" else time - rest
    if (converted < 0).any():
        raise ValueError(
            f"Column {exposure!r} is too small for the deaths in "
            f"{name_rows(data.index[converted < 0])}: central exposure would be negative. Check "
            "that it is initial exposure."
        )
    return np.asarray(converted)
