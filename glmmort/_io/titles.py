"""What the titles and headings of a file say about its figures."""

import re
from pathlib import PurePath

import pandas as pd

from glmmort._data.aggregate import SCALES
from glmmort._io.cells import COUNT_DATES, mean_population, other_columns
from glmmort._io.file_labels import sex_of
from glmmort._io.headings import UPPER
from glmmort._io.layout import TextTable
from glmmort._utils.messages import warn

_DAYS = (
    r"(?:\b1(?:st|er|\.|°)? (?:de )?(?:jan|enero|gennaio)\w*+|jan(?:uary|\.)? 1(?:st)?\b|\bpjan\b)",
    r"(?:\b31(?:st|\.)? (?:de )?d[eéi][cz]\w*+|dec(?:ember|\.)? 31(?:st)?|31\.12\.|year.end"
    r"|end of (?:the )?year|jahresende)",
)
_HEAD_COUNTS = re.compile(r"pop[uo]la|bev.lk|befolk|poblaci|folkm|pjan")
_MEANS = re.compile(r"mean|average|mid.?year|exposure|person|durchschnitt|moyenne|medel|jul|jun")
_BY_COHORT = re.compile(r"by year of birth|age reached|âge atteint")
_PER = re.compile(r"[%‰]|\b(?:per|pour|por|je|pro) (?:1[,. ]?000|10+[,. ]?000|thousand|mille)\b")
_THOUSANDS = re.compile(r"\b(?:thousands|milliers|tausend|millions|in 1[,. ]?000)\b|['(]000s?\b")


def check_description(
    frame: pd.DataFrame, table: TextTable, described: str, headings: list[str]
) -> None:
    """Warn where the titles or the ``headings`` of the values give them another meaning."""
    text = " ".join([table.title.replace("%", ""), *headings]).lower()
    if _BY_COHORT.search(described):
        warn(
            f"{table.name} gives the age reached in each year, so its lives are half a year "
            "younger than by age last birthday, and age 0 has only half a year of life.",
            "age-reached",
        )
    for unit, names in ((_PER, ("rate", "qx")), (_THOUSANDS, ("exposure", "population"))):
        if (found := unit.search(text)) and (held := [x for x in names if x in frame]):
            warn(
                f"{table.name} says {found[0]!r}, but its {held[0]} is read as it stands. If that "
                "is its unit, rescale it, and any deaths that come from it.",
                "stated-unit",
            )


def check_same_sex(first: TextTable, second: TextTable) -> None:
    one, other = (
        {sex_of(word) for word in re.findall(r"\w{3,}", x.title)} & {"female", "male"}
        for x in (first, second)
    )
    if len(one) == len(other) == 1 and one != other:
        warn(
            f"The title of {first.name} says {one.pop()}, and that of {second.name} {other.pop()}.",
            "different-populations",
        )


def head_counts_as_exposure(
    frame: pd.DataFrame, name: str, described: str, dated: str | None, counted_on: str | None
) -> pd.DataFrame:
    """Turn counts on the first or last day of the year into exposure.

    ``dated`` is the day that the labels of the years give, and ``counted_on`` the user's.
    """
    if dated and counted_on and dated != counted_on:
        raise ValueError(f"{name} has its counts on {dated}. Leave out counted_on.")
    text = f"{PurePath(name).name.replace('_', ' ').lower()} {described}"
    is_mean, alone = _MEANS.search(described), "deaths" not in frame
    # A whole date may be that of publication, unless the file speaks of a population.
    end = "" if _HEAD_COUNTS.search(text) and alone else r"(?![\w,. ]{0,2}\d{4})"
    stated = (x for x, day in zip(COUNT_DATES, _DAYS, strict=True) if re.search(day + end, text))
    date = counted_on or (None if is_mean else (alone and dated) or next(stated, None))
    keys = [x for x in frame if x.removesuffix(UPPER) in SCALES or x in other_columns(frame)]
    keys = keys if alone else [x for x in keys if x in SCALES or frame[x].dtype.kind != "i"]
    follow = date and "year" in frame and frame["year"].isin(frame["year"].unique() + 1).any()
    if date and follow and not frame.duplicated(keys).any():
        heads = frame.rename(columns={"exposure": "population"})
        return mean_population(heads, heads, keys, date, name)
    if date or (
        alone and not is_mean and _HEAD_COUNTS.search(described.removesuffix("population"))
    ):
        remedy = (
            "With the same cells for the next year as well, their mean would be used."
            if date
            else "If they are for 1 January or 31 December, pass counted_on=."
        )
        warn(
            f"{name} holds head counts, which are taken as the exposure of their year. {remedy}",
            "population-as-exposure",
        )
    return frame
