"""The labels of ages, years, sexes and totals in files, in the offices' own languages."""

import re
import unicodedata
from collections import Counter
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import OLDEST, is_missing, parse_label
from glmmort._io.headings import UPPER, key_of
from glmmort._io.layout import TextTable, text_of
from glmmort._utils.arrays import Floats, Mask


def _words(text: str) -> re.Pattern[str]:
    """Any of these, as a whole word. An underscore stands for a blank."""
    return re.compile(rf"(?<![a-z])(?:{'|'.join(text.split()).replace('_', ' ')})(?![a-z])")


_UNDER = _words("< lt under less below unter moins menos menor meno jonger alle ponizej 未満 未滿")
_OVER = _words(
    r"\+ > ge uber over older above more mehr alter plus mas mais oltre piu ouder meer aldre 以上"
)
_STRICT = re.compile(r"(?:>|\b(?:over|above|than|uber|als|oltre|(?:plus|mas|mais) de)) ?\d")
_YEARS = _words("y from to age[ds]? years? old jahre?n? jahrige ans? anos? ann[oi] jaar ar")
# Ages in these units, and dates that a spreadsheet made of "5-9", are not years of age.
_OTHER_UNITS = _words(
    "months? weeks? days? hours? monate?n? wochen? tage?n? mois semaines? jours? mes(?:es|i)? "
    "dias? mos? mths? wks? hrs? [dmw] jan feb mar apr may mai jun jul aug sept? o[ck]t nov de[cz]"
)
_UNSTATED = _words("not_stated ns unknown unk u unbekannt inconnu desconocid[oa] okand 不詳 不详")
_TOTAL = re.compile(
    r"(?:grand |sub-? ?)?tota(?:ls?|lt|le|al)\b.*|all(?: (?:age|year|sexe|person|region|cause)s)?"
    r"|sum|both(?: sexes)?|(?:ins)?gesamt|zusammen|ensemble|ambos sexos|båda könen|i alt|yhteensä"
    r"|ogółem|celkem|totaal|合計|合计|總計|总计|総数",
    re.IGNORECASE,
)
_SEXES = dict.fromkeys(["f", "female", "females", "woman", "women", "女", "女性"], "female")
_SEXES |= dict.fromkeys(["m", "male", "males", "man", "men", "男", "男性"], "male")
# These name the sexes where no heading does. Under a heading they are kept as they are written.
_FOREIGN = dict.fromkeys(
    ["weiblich", "frauen", "femmes", "mujeres", "femmine", "kvinnor"], "female"
)
_FOREIGN |= dict.fromkeys(["mannlich", "manner", "hommes", "hombres", "maschi"], "male")
_NUMBER = re.compile(r"\+?\d+([.,]\d*)?([eE][-+]?\d+)?")
_GROUPED_YEAR = re.compile(r"[12][.,'\u2019]\d{3}")
_DAYS = {"1 January": "0?1[-./]0?1", "31 December": "31[-./]12|12[-./]31"}
_DATED = {
    name: re.compile(rf"(?:{day})[-./](\d{{4}})|(\d{{4}})[-./](?:{day})(?:[ T]00:00:00)?")
    for name, day in _DAYS.items()
}
# Labels of an open group that do not say where it starts, and its bounds until `place_open_group`.
_OPEN = ("y_open", "open-ended age class")
_UNPLACED = (float(OLDEST), np.inf)
# A year has at most four digits.
_LAST_YEAR = 9999


def is_total(label: str) -> bool:
    return _TOTAL.fullmatch(label) is not None


def is_unstated(label: str) -> bool:
    """Whether a label is missing, or is a word such as "unknown" with no number beside it."""
    if is_missing(label):
        return True
    return _UNSTATED.search(_plain(label)) is not None and not re.search(r"\d", label)


def sex_of(label: str) -> str | None:
    """The sex that a label surely means, or "total" for both."""
    key = key_of(label)
    if key in ("t", "persons") or is_total(label):
        return "total"
    return _SEXES.get(key) or _FOREIGN.get(key)


def count_date(labels: list[str]) -> str | None:
    """The day of the year that all these labels name, if it is the first or the last."""
    return next((x for x, form in _DATED.items() if all(map(form.fullmatch, labels))), None)


@lru_cache(maxsize=4096)
def read_label(text: str, name: str) -> tuple[float, float] | None:
    """The bounds of an age, year or duration in a file: NaN if unknown, None if unreadable."""
    if is_unstated(text):
        return np.nan, np.nan
    text = unicodedata.normalize("NFKC", text)
    if name == "year":
        text = _bare_year(text)
    parsed = parse_label(float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else text)
    if parsed is None and name == "age":
        parsed = _UNPLACED if text.lower() in _OPEN else _by_numbers(_plain(text))
    greatest = _LAST_YEAR if name == "year" else OLDEST
    if parsed is None or parsed[0] < 0 or parsed[0] > greatest:
        return None
    return parsed


def _bare_year(text: str) -> str:
    """The year of "2,010", or of the date of its first or last day. Other text is unchanged."""
    if _GROUPED_YEAR.fullmatch(text):
        return text[0] + text[2:]
    for form in _DATED.values():
        match = form.fullmatch(text)
        if match:
            return match[1] or match[2]
    return text


def _plain(text: str) -> str:
    """Text in lower case, without accents or underscores."""
    letters = unicodedata.normalize("NFKD", text.lower().replace("_", " "))
    return "".join(x for x in letters if not unicodedata.combining(x))


def _by_numbers(text: str) -> tuple[float, float] | None:
    """The bounds of an age in words, from its one or two numbers."""
    numbers = [float(x) for x in re.findall(r"\d+", text)]
    has_words = re.search(r"[^\W\d]|>", text)
    has_fraction = re.search(r"\d[.,/]\d", text)
    if not has_words or has_fraction or _OTHER_UNITS.search(text):
        return None
    under = _UNDER.search(text)
    # "Alter" is the German for age, unless it follows the number as "älter".
    over = _OVER.search(text.removeprefix("alter"))
    if len(numbers) == 2 and numbers[0] < numbers[1] and not over:
        # "5 to under 10" ends at 10, and so does "5 to 9".
        return numbers[0], numbers[1] if under else numbers[1] + 1
    if len(numbers) != 1:
        return None
    if under:
        includes_its_number = re.search(r"\d.*\b(or|oder|ou|o)\b", text)  # As in "14 or under".
        return None if over or includes_its_number else (0.0, numbers[0])
    return numbers[0], np.inf if over else np.nan


def read_scale(table: TextTable, position: int, name: str) -> dict[str, Floats]:
    """The lower and upper bounds of a column of ages, years or durations."""
    codes, cells = table.distinct(position)
    labels = list(map(text_of, cells))
    found = [read_label(label, name) for label in labels]
    refused = [label for label, group in zip(labels, found, strict=True) if group is None]
    if name == "age":
        refused += _doubtful(labels, found)
    if refused:
        raise table.error(
            refused[0],
            position,
            f"which is not a possible {name} or a group such as '5-9', '<1' or '85+'. Correct "
            "it or remove the row. (Spreadsheets turn '5-9' into a date unless it is text.)",
        )
    lower, upper = np.array(found, dtype=float).T
    if name == "age":
        lower += _starts_a_year_later(labels, lower, upper)
    stated = np.broadcast_to(np.nan, len(codes)) if np.isnan(upper).all() else upper[codes]
    return {name: lower[codes], name + UPPER: stated}


def _starts_a_year_later(labels: list[str], lower: Floats, upper: Floats) -> Mask:
    """Which labels are open ages that exclude their own number, as "over 84" after "80-84"."""
    last_numbers = np.where(np.isnan(upper), lower, upper - 1)
    # Where "80-85" follows "75-80", the numbers are exact ages, so "over 85" starts at 85.
    starts_at_an_end = np.isin(lower, last_numbers[last_numbers > lower])
    if starts_at_an_end[np.isfinite(last_numbers)].any():
        return np.zeros(len(labels), dtype=bool)
    is_strict = [_STRICT.search(_plain(label)) is not None for label in labels]
    return np.isinf(upper) & np.isin(lower, last_numbers) & is_strict


def _doubtful(labels: list[str], found: list[Any]) -> list[str]:
    """Single ages in words of their own at either end, where those could mean "under" or "over"."""
    words = {label: re.sub(r"[\W\d]", "", _YEARS.sub("", _plain(label))) for label in labels}
    uses = Counter(words.values())
    ages = [group[0] for group in found if group and group[0] >= 0]
    doubtful = []
    for label, group in zip(labels, found, strict=True):
        is_single_age = group and group[0] >= 0 and np.isnan(group[1])
        has_own_words = words[label] and uses[words[label]] == 1
        if is_single_age and has_own_words and parse_label(label) is None:
            age = group[0]
            if age in (min(ages), max(ages)) or ages.count(age) > 1:
                doubtful.append(label)
    return doubtful


def place_open_group(frame: pd.DataFrame, measures: list[str]) -> pd.DataFrame:
    """Start an open group with no stated age after the last age that has a value in its group."""
    if "age" not in frame:
        return frame
    unplaced = frame["age"] == _UNPLACED[0]
    if not unplaced.any():
        return frame
    keys = [frame[x] for x in frame if x not in (*measures, "age", "age" + UPPER)]
    ends = frame["age" + UPPER].fillna(frame["age"] + 1).mask(unplaced)
    known = ends.where(frame[measures].notna().any(axis=1))
    groups = known.groupby(keys or np.zeros(len(frame)), dropna=False)
    starts = groups.transform("max").fillna(ends.max())
    placed = frame.assign(age=frame["age"].mask(unplaced, starts))
    is_covered = ~unplaced & (frame["age"] >= starts)  # These rows have no values.
    return placed[~is_covered]


def read_sex(table: TextTable, position: int) -> pd.Series:
    """Labels as "female" and "male" where they surely mean that; codes stay as they are."""
    keys = {label: key_of(label) for label in table.labels(position)}
    has_other_labels = any(
        key not in _SEXES and not is_unstated(label) for label, key in keys.items()
    )
    sexes = dict(_SEXES)
    if has_other_labels and "f" not in keys.values():
        del sexes["m"]  # Beside "H" for hombre, "M" is mujer.
    names = {label: sexes.get(key, label) for label, key in keys.items()}
    return table.series(position, lambda label: np.nan if is_missing(label) else names[label])
