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
from glmmort._utils.arrays import Floats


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
# The open group of a file that does not say where it starts, until `place_open_group` does.
_UNPLACED, _OPEN = (float(OLDEST), np.inf), ("y_open", "open-ended age class")


def is_total(label: str) -> bool:
    return _TOTAL.fullmatch(label) is not None


def is_unstated(label: str) -> bool:
    return is_missing(label) or (
        _UNSTATED.search(_plain(label)) is not None and not re.search(r"\d", label)
    )


def sex_of(label: str) -> str | None:
    """The sex that a label surely means, or "total" for both."""
    key = key_of(label)
    return (
        "total"
        if key in ("t", "persons") or is_total(label)
        else _SEXES.get(key) or _FOREIGN.get(key)
    )


def count_date(labels: list[str]) -> str | None:
    """The day of the year that all these labels name, if it is the first or the last."""
    return next((x for x, form in _DATED.items() if all(map(form.fullmatch, labels))), None)


@lru_cache(maxsize=4096)
def read_label(text: str, name: str) -> tuple[float, float] | None:
    """The bounds of an age, year or duration in a file: NaN if unknown, None if unreadable."""
    if is_unstated(text):
        return np.nan, np.nan
    text = unicodedata.normalize("NFKC", text)
    if name == "year" and _GROUPED_YEAR.fullmatch(text):
        text = text[0] + text[2:]
    for form in _DATED.values() if name == "year" else ():
        text = form.sub(r"\1\2", text) if form.fullmatch(text) else text
    parsed = parse_label(float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else text)
    if parsed is None and name == "age":
        parsed = _UNPLACED if text.lower() in _OPEN else _by_numbers(_plain(text))
    if parsed is None or parsed[0] < 0 or parsed[0] > (9999 if name == "year" else OLDEST):
        return None
    return parsed


def _plain(text: str) -> str:
    """Text in lower case, without accents or underscores."""
    letters = unicodedata.normalize("NFKD", text.lower().replace("_", " "))
    return "".join(x for x in letters if not unicodedata.combining(x))


def _by_numbers(text: str) -> tuple[float, float] | None:
    """The bounds of an age in words, from its one or two numbers."""
    numbers = [float(x) for x in re.findall(r"\d+", text)]
    if (
        not re.search(r"[^\W\d]|>", text)
        or _OTHER_UNITS.search(text)
        or re.search(r"\d[.,/]\d", text)
    ):
        return None
    # "Alter" is the German for age, unless it follows the number as "älter".
    under, over = _UNDER.search(text), _OVER.search(text.removeprefix("alter"))
    if len(numbers) == 2 and numbers[0] < numbers[1] and not over:
        return numbers[0], numbers[1] + (not under)
    if (
        len(numbers) != 1
        or (under and over)
        or (under and re.search(r"\d.*\b(or|oder|ou|o)\b", text))
    ):
        return None
    return (0.0, numbers[0]) if under else (numbers[0], np.inf if over else np.nan)


def read_scale(table: TextTable, position: int, name: str) -> dict[str, Floats]:
    """The lower and upper bounds of a column of ages, years or durations."""
    codes, cells = table.distinct(position)
    labels = list(map(text_of, cells))
    found = [read_label(label, name) for label in labels]
    for label in [x for x, y in zip(labels, found, strict=True) if y is None] + _doubtful(
        labels, found
    ) * (name == "age"):
        raise table.error(
            label,
            position,
            f"which is not a possible {name} or a group such as '5-9', '<1' or '85+'. Correct "
            "it or remove the row. (Spreadsheets turn '5-9' into a date unless it is text.)",
        )
    lower, upper = np.array(found, dtype=float).T
    ends = np.where(np.isnan(upper), lower, upper - 1)
    shared = np.isin(lower, ends[ends > lower])  # As in "75-80", "80-85".
    if name == "age" and not shared[np.isfinite(ends)].any():
        lower += np.isinf(upper) & np.isin(lower, ends) & [_is_strict(x) for x in labels]
    stated = np.broadcast_to(np.nan, len(codes)) if np.isnan(upper).all() else upper[codes]
    return {name: lower[codes], name + UPPER: stated}


def _is_strict(label: str) -> bool:
    """Whether an open age may exclude its own number, as "over 84" does after "80-84"."""
    return _STRICT.search(_plain(label)) is not None


def _doubtful(labels: list[str], found: list[Any]) -> list[str]:
    """Single ages in words of their own at either end, where those could mean "under" or "over"."""
    forms = {x: re.sub(r"[\W\d]", "", _YEARS.sub("", _plain(x))) for x in labels}
    ages, counts = [y[0] for y in found if y and y[0] >= 0], Counter(forms.values())
    return [
        x
        for x, y in zip(labels, found, strict=True)
        if y and y[0] >= 0 and np.isnan(y[1]) and forms[x] and parse_label(x) is None
        if counts[forms[x]] == 1 and (y[0] in (min(ages), max(ages)) or ages.count(y[0]) > 1)
    ]


def place_open_group(frame: pd.DataFrame, measures: list[str]) -> pd.DataFrame:
    """Start an open group with no stated age after the last age that has a value in its group."""
    if "age" not in frame or not (unplaced := frame["age"] == _UNPLACED[0]).any():
        return frame
    keys = [frame[x] for x in frame if x not in (*measures, "age", "age" + UPPER)]
    ends = frame["age" + UPPER].fillna(frame["age"] + 1).mask(unplaced)
    known = ends.where(frame[measures].notna().any(axis=1))
    starts = (
        known.groupby(keys or np.zeros(len(frame)), dropna=False)
        .transform("max")
        .fillna(ends.max())
    )
    placed = frame.assign(age=frame["age"].mask(unplaced, starts))
    return placed[unplaced | ~(frame["age"] >= starts)]


def read_sex(table: TextTable, position: int) -> pd.Series:
    """Labels as "female" and "male" where they surely mean that; codes stay as they are."""
    keys = {label: key_of(label) for label in table.labels(position)}
    strange = any(k not in _SEXES and not is_unstated(label) for label, k in keys.items())
    doubtful = "m" if strange and "f" not in keys.values() else None  # Beside "H", it is "mujer".
    names: dict[str, Any] = {
        label: label if k == doubtful else _SEXES.get(k, label) for label, k in keys.items()
    }
    return table.series(position, lambda label: np.nan if is_missing(label) else names[label])
