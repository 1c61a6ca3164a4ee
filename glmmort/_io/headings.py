"""What the columns of a file mean, and the labels in them."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import mark_open_age
from glmmort._data.aggregate import SCALES
from glmmort._data.labels import is_missing, parse_label, tidy
from glmmort._io.layout import TextTable
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing, show, warn

MEASURES = ("deaths", "exposure", "rate", "qx")
UPPER = " upper"  # The suffix of a working column that holds the ends of groups.

# For each column: its usual names, then names that count only if none of those is present.
_NAMES = {
    "sex": ("gender sexe sexo geschlecht 性別 性别", ""),
    "age": (
        "ages agegroup agegroups agegrp ageband ageclass attainedage attage agelastbirthday "
        "ageatdeath ageinyears agex alter edad idade leeftijd 年齡 年龄 年齢",
        "x",
    ),
    "year": (
        "years calendaryear calyear yr yearofdeath observationyear jahr annee ano jaar "
        "年 年度 年份 年次",
        "period periode",
    ),
    "duration": ("policyyear polyear policyduration dur 保單年度 保单年度", ""),
    "deaths": (
        "death dx dxt deathcount deathcounts numberofdeaths noofdeaths ndeaths numdeaths "
        "actualdeaths observeddeaths totaldeaths todesfalle sterbefalle deces defunciones obitos "
        "死亡 死亡數 死亡数 死亡人數 死亡人数",
        "d dead died events cases claims",
    ),
    "exposure": (
        "exposures ex ext etr expo exposuretorisk exposedtorisk centralexposure personyears "
        "personyear personyearsatrisk persontime lifeyears pyears pyrs py exposition exposicion "
        "暴露數 暴露数",
        "e population pop midyearpopulation populationatrisk atrisk bevolkerung poblacion "
        "人口 人口數 人口数 年中人口 年中人口數",
    ),
    "rate": ("mx mxt deathrate mortalityrate centraldeathrate", ""),
    "qx": ("", "q"),
}
_ROLES = {
    name: (role, rank)
    for role, (usual, weak) in _NAMES.items()
    for rank, names in enumerate((role, usual, weak))
    for name in names.split()
}
_UNIT = re.compile(r"[(\[]\s*(?:in )?(?:years?|yrs?|person.years|n|counts?|number|[a-z]x?)\s*[)\]]")
_SEXES = dict.fromkeys(["f", "female", "females", "woman", "women", "女", "女性"], "female")
_SEXES |= dict.fromkeys(["m", "male", "males", "man", "men", "男", "男性"], "male")
_TOTAL = re.compile(
    r"(?:grand |sub-? ?)?totals?\b.*|sum|all(?: ages| years| sexes| persons)?|both(?: sexes)?"
    r"|合計|合计|總計|总计|総数",
    re.IGNORECASE,
)
_UNSTATED = frozenset({"not stated", "ns", "unknown", "unk", "u", "不詳", "不详"})
_NUMBER = re.compile(r"\+?\d+([.,]\d*)?([eE][-+]?\d+)?")
_GROUPED_YEAR = re.compile(r"[12][.,'\u2019]\d{3}")


def key_of(heading: str) -> str:
    """A heading without case, accents, punctuation or a plain unit in brackets."""
    text = _UNIT.sub("", unicodedata.normalize("NFKD", heading).lower())
    return "".join(letter for letter in text if letter.isalnum())


def plain_name(heading: str) -> str:
    """A heading in lower case with underscores, as a formula can name it."""
    return re.sub(r"\W+", "_", unicodedata.normalize("NFC", heading).lower()).strip("_")


def candidates(header: list[str], renames: Mapping[str, str]) -> dict[str, list[int]]:
    """For each known column, the positions of the headings that name it best."""
    keys = [key_of(heading) for heading in header]
    given = {key_of(old): new for old, new in renames.items()}
    ranked: dict[str, list[tuple[int, int]]] = {}
    for position, key in enumerate(keys):
        role, rank = (given[key], -1) if key in given else _ROLES.get(key, ("", 0))
        # In a life table, dx and ex are not deaths and exposure.
        in_life_table = rank >= 0 and key in ("dx", "ex") and "lx" in keys
        if role in _NAMES and not in_life_table:
            ranked.setdefault(role, []).append((rank, position))
    return {
        role: [position for rank, position in found if rank == min(found)[0]]
        for role, found in ranked.items()
    }


def is_total(label: str) -> bool:
    return _TOTAL.fullmatch(label) is not None


def read_label(text: str, name: str) -> tuple[float, float] | None:
    """The bounds of an age, year or duration in a file: NaN if unknown, None if unreadable."""
    if _is_unstated(text):
        return np.nan, np.nan
    text = unicodedata.normalize("NFKC", text)
    if name == "year" and _GROUPED_YEAR.fullmatch(text):
        text = text[0] + text[2:]
    parsed = parse_label(float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else text)
    if parsed is None or parsed[0] < 0 or parsed[0] > (9999 if name == "year" else 150):
        return None
    return parsed


def read_scale(table: TextTable, position: int, name: str) -> dict[str, Floats]:
    """The lower and upper bounds of a column of ages, years or durations."""
    labels = table.labels(position)
    found = {}
    for label in dict.fromkeys(labels):
        found[label] = read_label(label, name)
        if found[label] is None:
            raise table.error(
                labels.index(label),
                position,
                f"which is not a possible {name} or a group such as '5-9', '<1' or '85+'. Correct "
                "it or remove the row. (Spreadsheets turn '5-9' into a date unless it is text.)",
            )
    lower, upper = np.array([found[label] for label in labels], dtype=float).T
    return {name: lower, name + UPPER: upper}


def read_sex(labels: list[str]) -> list[Any]:
    """Labels as "female" and "male" where they surely mean that; codes stay as they are."""
    keys = {label: key_of(label) for label in set(labels)}
    strange = any(k not in _SEXES and not _is_unstated(label) for label, k in keys.items())
    doubtful = "m" if strange and "f" not in keys.values() else None  # Beside "H", it is "mujer".
    names: dict[str, Any] = {
        label: label if k == doubtful else _SEXES.get(k, label) for label, k in keys.items()
    }
    names |= {label: np.nan for label in keys if is_missing(label)}
    return [names[label] for label in labels]


def _is_unstated(label: str) -> bool:
    return is_missing(label) or label.lower() in _UNSTATED


def check_groups(frame: pd.DataFrame, name: str, others: list[str]) -> None:
    """Stop where lower bounds alone would hide that groups overlap or differ."""
    scales = [scale for scale in SCALES if scale in frame]
    for scale in scales:
        pair = [scale, scale + UPPER]
        if not _overlap(frame[pair]):
            continue
        rest = [*others, *(s + end for s in scales if s != scale for end in ("", UPPER))]
        parts = frame.groupby(rest, dropna=False)[pair] if rest else [(None, frame[pair])]
        for _, part in parts:
            if clash := _overlap(part):
                raise ValueError(
                    f"{name} has the overlapping {scale} groups {clash}, which would count deaths "
                    "twice. Remove the subtotals."
                )
        warn(
            f"{name} does not use the same {scale} groups throughout: {_overlap(frame[pair])}. "
            "Groups are named by their lower bounds; bring them to common ones with aggregate."
        )


def _overlap(pairs: pd.DataFrame) -> str:
    groups = pairs.drop_duplicates().dropna(subset=pairs.columns[:1])
    lower, upper = groups.sort_values(list(pairs.columns)).to_numpy().T
    # "0-5" may be followed by "5-10", where the second number is the exclusive end.
    clash = (lower[1:] == lower[:-1]) | (lower[1:] < upper[:-1] - 1)
    if not clash.any():
        return ""
    at = clash.argmax()
    return " and ".join(_group_name(lower[i], upper[i]) for i in (at, at + 1))


def _group_name(lower: float, upper: float) -> str:
    end = "" if np.isnan(upper) else "+" if np.isinf(upper) else f"-{show(upper - 1)}"
    return show(lower) + end


def join(first: pd.DataFrame, second: pd.DataFrame, keys: list[str], names: str) -> pd.DataFrame:
    """The cells that two files share, in the order of the first, with a warning for the rest."""
    for frame in (first, second):
        if (twice := frame.duplicated(keys)).any():
            cell = frame.loc[twice, [key for key in keys if not key.endswith(UPPER)]].iloc[0]
            where = ", ".join(f"{key} {show(value)}" for key, value in cell.items())
            raise ValueError(f"{names} cannot be matched: one has {where} more than once.")
    if "age" in keys:
        ages = [frame[["age", "age" + UPPER]] for frame in (first, second)]
        if (clash := _overlap(pd.concat(ages))) and not any(map(_overlap, ages)):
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
            f"{len(second) - len(joined):,} of the second are left out."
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
    result = frame.drop(columns=[name for name in frame if name.endswith(UPPER)])
    for scale in (*SCALES, "cohort"):
        if scale in result and result[scale].dtype.kind == "f":
            result[scale] = tidy(result[scale])
    known = [name for name in (*SCALES, *MEASURES) if name in result]
    rest = [name for name in result if name not in known]
    groups = sorted((n for n in rest if result[n].dtype.kind not in "fi"), key=lambda n: n != "sex")
    order = [*groups, *known, *(name for name in rest if name not in groups)]
    result = result[order].reset_index(drop=True)
    if "age" + UPPER in frame:
        mark_open_age(result, frame["age"].to_numpy(), frame["age" + UPPER].to_numpy())
    return result
