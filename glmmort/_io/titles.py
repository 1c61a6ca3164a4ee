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

# How a title names each of the `COUNT_DATES`.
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
        found = unit.search(text)
        held = [name for name in names if name in frame]
        if found and held:
            warn(
                f"{table.name} says {found[0]!r}, but its {held[0]} is read as it stands. If that "
                "is its unit, rescale it, and any deaths that come from it.",
                "stated-unit",
            )


def check_same_sex(first: TextTable, second: TextTable) -> None:
    one, other = _sexes_in(first.title), _sexes_in(second.title)
    if len(one) == 1 and len(other) == 1 and one != other:
        warn(
            f"The title of {first.name} says {one.pop()}, and that of {second.name} {other.pop()}.",
            "different-populations",
        )


def _sexes_in(title: str) -> set[str | None]:
    return {sex_of(word) for word in re.findall(r"\w{3,}", title)} & {"female", "male"}


def head_counts_as_exposure(
    frame: pd.DataFrame, name: str, described: str, dated: str | None, counted_on: str | None
) -> pd.DataFrame:
    """Turn counts on the first or last day of the year into exposure.

    ``dated`` is the day that the labels of the years give, and ``counted_on`` the user's.
    """
    if dated and counted_on and dated != counted_on:
        raise ValueError(f"{name} has its counts on {dated}. Leave out counted_on.")
    is_mean = _MEANS.search(described) is not None
    alone = "deaths" not in frame
    date = counted_on
    if date is None and not is_mean:
        # Beside deaths, dated years may only be a way to write the year.
        date = dated if alone and dated else _stated_day(name, described, alone)

    keys = [x for x in frame if x.removesuffix(UPPER) in SCALES or x in other_columns(frame)]
    if not alone:  # Other whole numbers may then be further counts.
        keys = [x for x in keys if x in SCALES or frame[x].dtype.kind != "i"]
    if date and _has_consecutive_years(frame) and not frame.duplicated(keys).any():
        heads = frame.rename(columns={"exposure": "population"})
        return mean_population(heads, heads, keys, date, name)

    # A last heading of "population" is the usual name for exposure, and says nothing more.
    says_head_counts = _HEAD_COUNTS.search(described.removesuffix("population"))
    if date or (alone and not is_mean and says_head_counts):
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


def _stated_day(name: str, described: str, alone: bool) -> str | None:
    """The day of the counts, if a file's name, title or headings give it."""
    text = f"{PurePath(name).name.replace('_', ' ').lower()} {described}"
    # A date with a year may be that of publication, unless the file speaks of a population.
    no_year = "" if alone and _HEAD_COUNTS.search(text) else r"(?![\w,. ]{0,2}\d{4})"
    for date, words in zip(COUNT_DATES, _DAYS, strict=True):
        if re.search(words + no_year, text):
            return date
    return None


def _has_consecutive_years(frame: pd.DataFrame) -> bool:
    return "year" in frame and bool(frame["year"].isin(frame["year"].unique() + 1).any())
