"""Check, join and finish the cells that a file gives."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import mark_open_age
from glmmort._data.aggregate import SCALES
from glmmort._data.labels import tidy
from glmmort._io.headings import MEASURES, UPPER
from glmmort._utils.messages import listing, show, warn

COUNT_DATES = ("1 January", "31 December")
# A year's exposure differs from its opening population by half of the year's growth. A greater
# share than this is more than births, deaths and usual migration explain.
_POPULATION_JUMP = 0.04


def check_groups(frame: pd.DataFrame, name: str, others: list[str]) -> None:
    """Stop where lower bounds alone would hide that groups overlap or differ."""
    scales = [scale for scale in SCALES if scale in frame]
    for scale in scales:
        pair = [scale, scale + UPPER]
        if frame[scale + UPPER].isna().all() or not _overlap(frame[pair]):
            continue
        # An overlap among rows that agree in all else counts deaths twice.
        rest = list(others)
        for other in scales:
            if other != scale:
                rest += [other, other + UPPER]
        parts = frame.groupby(rest, dropna=False)[pair] if rest else [(None, frame[pair])]
        for _, part in parts:
            clash = _overlap(part)
            if clash:
                raise ValueError(
                    f"{name} has the overlapping {scale} groups {clash}, which would count deaths "
                    "twice. Remove the subtotals."
                )
        warn(
            f"{name} does not use the same {scale} groups throughout: {_overlap(frame[pair])}. "
            "Groups are named by their lower bounds; bring them to common ones with aggregate.",
            "uneven-groups",
        )


def _overlap(pairs: pd.DataFrame) -> str:
    """The names of the first two groups that overlap, or "" if none do."""
    groups = pairs.drop_duplicates().dropna(subset=pairs.columns[:1])
    lower, upper = groups.sort_values(list(pairs.columns)).to_numpy().T
    # "0-5" may be followed by "5-10", where the second number is the exclusive end.
    clash = (lower[1:] == lower[:-1]) | (lower[1:] < upper[:-1] - 1)
    if not clash.any():
        return ""
    at = clash.argmax()
    return " and ".join(_group_name(lower[i], upper[i]) for i in (at, at + 1))


def _group_name(lower: float, upper: float) -> str:
    if np.isnan(upper):
        return show(lower)
    if np.isinf(upper):
        return f"{show(lower)}+"
    return f"{show(lower)}-{show(upper - 1)}"


def join(first: pd.DataFrame, second: pd.DataFrame, keys: list[str], names: str) -> pd.DataFrame:
    """The cells that two files share, in the order of the first, with a warning for the rest."""
    for frame in (first, second):
        twice = frame.duplicated(keys)
        if twice.any():
            cell = frame.loc[twice, [key for key in keys if not key.endswith(UPPER)]].iloc[0]
            where = ", ".join(f"{key} {show(value)}" for key, value in cell.items())
            raise ValueError(f"{names} cannot be matched: one has {where} more than once.")
    if "age" in keys:
        ages = [frame[["age", "age" + UPPER]] for frame in (first, second)]
        clash = _overlap(pd.concat(ages))
        if clash and not any(map(_overlap, ages)):
            raise ValueError(f"{names} have different age groups: {clash}.")
    try:
        joined = first.merge(second, on=keys)
    except ValueError:  # Text in one file, numbers in the other.
        joined = first.iloc[:0]
    if joined.empty:
        raise ValueError(f"{names} have no cell in common. Check their years, ages and groups.")
    if len(joined) < max(len(first), len(second)):
        spans = [
            f"{key} {show(joined[key].min())}-{show(joined[key].max())}"
            for key in keys
            if key + UPPER in keys
        ]
        warn(
            f"{names} cover different years, ages or groups. Their overlap is kept "
            f"({listing(spans)}); {len(first) - len(joined):,} cells of the first and "
            f"{len(second) - len(joined):,} of the second are left out.",
            "partial-overlap",
        )
    return joined


def check_order(frame: pd.DataFrame, names: str) -> None:
    """Stop where the counts show that the two files are swapped, or are the same."""
    both = frame[["deaths", "exposure"]].dropna()
    if both["deaths"].sum() > 0 and both["deaths"].equals(both["exposure"]):
        raise ValueError(f"{names} hold the same numbers. Give deaths first, then exposures.")
    if both["deaths"].sum() > both["exposure"].sum():
        raise ValueError(
            f"{names} seem to be swapped: the deaths exceed the exposure. Give deaths first, then "
            "exposures in person-years."
        )


def finish(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the working columns, put groups before scales and counts, and mark an open age."""
    frame = frame.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))  # Before pandas 3, reset_index copies every column.
    result: dict[Any, Any] = {name: x for name, x in frame.items() if not str(name).endswith(UPPER)}
    for scale in (*SCALES, "cohort"):
        if scale in result and result[scale].dtype.kind == "f":
            result[scale] = tidy(result[scale])
    known = [name for name in (*SCALES, *MEASURES) if name in result]
    rest = [name for name in result if name not in known]
    groups = [name for name in rest if result[name].dtype.kind not in "fi"]
    groups.sort(key=lambda name: name != "sex")  # The sex comes first.
    order = [*groups, *known, *(name for name in rest if name not in groups)]
    cells = pd.DataFrame({name: result[name] for name in order}, copy=False)
    if "age" + UPPER in frame:
        mark_open_age(cells, frame["age"].to_numpy(), frame["age" + UPPER].to_numpy())
    return cells


def mean_population(
    opening: pd.DataFrame, closing: pd.DataFrame, keys: list[str], date: str, name: str
) -> pd.DataFrame:
    """The cells of ``opening``, with the mean of the ``population`` at both ends of their year.

    ``closing`` gives the other end, which is the next year's count for 1 January, and the year
    before's for 31 December. The exposure is NaN where that is lacking.
    """
    step = 1 if date == COUNT_DATES[0] else -1
    other = closing[[*keys, "population"]].assign(year=closing["year"] - step).drop_duplicates(keys)
    counts = opening[keys].merge(other, "left", keys)["population"].to_numpy()
    cells = opening.assign(exposure=(opening["population"] + counts) / 2)
    totals = cells.dropna(subset=["exposure"]).groupby("year")[["population", "exposure"]].sum()
    change = (totals["exposure"] / totals["population"] - 1).abs()
    jumps = totals.index[change > _POPULATION_JUMP]
    text = (
        f"{name} holds population sizes on {date}, so each year's exposure is the mean of two "
        f"counts, at its start and its end. The {'last' if step > 0 else 'first'} year has none."
    )
    if len(jumps):
        text += (
            f" The population jumps in {listing(jumps)}; leave that out if the territory changed."
        )
    warn(text, "mean-population")
    return cells


def other_columns(frame: pd.DataFrame) -> list[str]:
    """The columns that may hold labels: all but those of floats and of dates."""
    return [name for name in frame if frame[name].dtype.kind not in "fM"]


def warn_of_guess(frame: pd.DataFrame, name: str) -> None:
    """Warn if letters that rest on a guess at the code page reach the result."""
    texts = [*frame, *(v for column in other_columns(frame) for v in frame[column].unique())]
    accented = [repr(text) for text in texts if isinstance(text, str) and not text.isascii()]
    if accented:
        warn(
            f"{name} is not UTF-8, and was read as Western European, which gives "
            f"{listing(accented, 3)}. Pass encoding='cp1252' to confirm, or another code page.",
            "guessed-encoding",
        )
