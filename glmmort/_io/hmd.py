"""Files of the Human Mortality Database and of the databases that share its format."""

import re
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from glmmort._io.cells import COUNT_DATES, check_groups, check_order, finish, join, mean_population
from glmmort._io.file_labels import read_scale
from glmmort._io.files import Source, load_first
from glmmort._io.headings import UPPER, key_of
from glmmort._io.layout import Document, TextTable
from glmmort._io.numerals import Numerals
from glmmort._utils.messages import choose, listing, warn

_LIFE_TABLE = {"mx": "rate", "qx": "qx", "ax": "ax", "lx": "lx", "dx": "dx", "tx": "Tx", "ex": "ex"}
# The words of a title or a file name that tell what the file holds; the first match counts.
_KINDS = {
    "rate": r"death rates?|(?<![a-z])c?mx(?![a-z])",
    "exposure": r"exposure",
    "population": r"population size|population(?=5?\.|$)",
    "deaths": r"deaths",
}
_HOLDS = {
    "rate": "death rates",
    "exposure": "exposures",
    "population": "population sizes",
    "deaths": "deaths",
    "table": "a life table",
}
_KEYS = ["age", "age" + UPPER, "year", "year" + UPPER]
_OWN_NAME = re.compile(r"(deaths|exposures)_\d+x\d|population5?\.txt")
_CONTENT = re.compile(r",\s*(?:deaths?|exposure|population size|life table)", re.IGNORECASE)
_TERRITORY = re.compile(r"(\d{4})([-+])")
# Death rates pass this only at the oldest ages, so their median over all ages is below it.
_HIGHEST_MEDIAN_RATE = 0.2
# The total over the sum of the sexes is 1 for counts, and about a half for rates.
_LEAST_TOTAL_SHARE = 0.9
# Every calendar year has values beyond this age, but a file's last cohort has not reached it.
_OLD_AGE = 70
# Nor does a calendar year lack this many of the youngest ages, as a file's first cohort may.
_MISSING_YOUNG_AGES = 30


@dataclass
class _HmdFile:
    name: str
    kind: str
    stated: bool  # Whether the title says what the file holds.
    place: str
    by_cohort: bool
    cells: pd.DataFrame


def read_hmd(
    deaths: Source,
    exposures: Source | None = None,
    *,
    rates: Source | None = None,
    sex: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read files of the Human Mortality Database or the Japanese Mortality Database.

    Parameters
    ----------
    deaths : path or file object
        Deaths, death rates (Mx) or a life table, at any grouping (1x1, 5x1, 5x5, ...), with or
        without its title line. Any one file can be read alone.
    exposures : path or file object, optional
        Exposures at the same grouping. Rates are multiplied by them to give deaths. Population
        sizes are accepted, with a warning: each year gets the mean of its two 1 January counts.
    rates : path or file object, optional
        Death rates, in place of ``exposures``. Exposure is then deaths over rate, and is missing
        where there are no deaths.
    sex : {None, "female", "male", "total"}
        By default, rows for women and for men, and no totals. With "total", the two together
        and no ``sex`` column.
    encoding : str, optional
        As in `read_table`.

    Returns
    -------
    pandas.DataFrame
        ``sex``, ``age``, ``year``, ``deaths`` and ``exposure``. Groups are named by their lower
        bounds, so 110 is "110+", and "." is NaN. One file alone gives only its own column:
        ``deaths``, ``exposure``, ``rate`` or ``population``; a life table gives ``rate`` (its mx),
        ``qx``, ``ax``, ``lx``, ``dx``, ``Lx``, ``Tx`` and ``ex``. Files by birth cohort have
        ``cohort`` in place of ``year``.

    Warns
    -----
    DataWarning
        If the files cover different years, of which the overlap is kept, or name different
        populations; or if a year is given for two territories, "1920-" and "1920+", of which the
        new one is kept.
    """
    if exposures is not None and rates is not None:
        raise ValueError("Give exposures or rates, not both.")
    other = rates if exposures is None else exposures
    choose("sex", sex, (None, "female", "male", "total"))
    first = load_first(deaths, encoding)
    second = None if other is None else load_first(other, encoding, "the second file")
    return hmd_frame(first, second, "exposure" if rates is None else "rate", sex)


def is_hmd_header(row: list[str], below: list[str]) -> bool:
    keys = set(map(key_of, row)) - {"", "cohort", "total", "openinterval"}
    scales = {"year", "age"}
    return scales <= keys and keys - scales in ({"female", "male"}, set(_LIFE_TABLE))


def hmd_frame(
    document: Document, other: Document | None, role: str = "exposure", sex: str | None = None
) -> pd.DataFrame:
    """`read_hmd` on opened files. ``role`` is what the second was given as."""
    first = _read(document, "deaths", sex, alone=other is None)
    if other is None:
        cells = _new_territory(first)
    else:
        if first.kind == "table":
            sex = first.cells["sex"].iloc[0]
        cells = _combine(first, _read(other, role, sex, alone=False), role)
    if (cells["sex"] == "total").all():
        cells = cells.drop(columns="sex")
    cells = finish(cells)
    return cells.rename(columns={"year": "cohort"}) if first.by_cohort else cells


def _combine(first: _HmdFile, second: _HmdFile, role: str) -> pd.DataFrame:
    names = f"{first.name} and {second.name}"
    _check_pair(first, second, role, names)
    left = _new_territory(first)
    right = _mean_population(second) if second.kind == "population" else _new_territory(second)
    cells = join(left, right, ["sex", *_KEYS], names)
    if role == "rate":
        cells["exposure"] = cells["deaths"] / cells["rate"].where(cells["rate"] > 0)
        cells["exposure"] = cells["exposure"].where(cells["deaths"] > 0)
    elif first.kind != "deaths":
        cells["deaths"] = (cells["rate"] * cells["exposure"]).mask(cells["exposure"] == 0, 0.0)
    if not first.stated or not second.stated:
        check_order(cells, names)
    return cells[["sex", *_KEYS, "deaths", "exposure"]]


def _check_pair(first: _HmdFile, second: _HmdFile, role: str, names: str) -> None:
    at_risk = ("exposure", "population")
    held = f"{names} hold {_HOLDS[first.kind]} and {_HOLDS[second.kind]}"
    second_says_exposure = second.stated and second.kind in at_risk
    exposure_is_first = first.kind in at_risk and not second_says_exposure
    deaths_are_second = role == "exposure" and second.kind == "deaths" and not first.stated
    if exposure_is_first or deaths_are_second:
        raise ValueError(f"{names} are swapped. Give deaths or rates first, then exposures.")
    if role == "rate":
        fits = (first.kind, second.kind) == ("deaths", "rate")
    else:
        fits = first.kind not in at_risk and second.kind in at_risk
    if not fits:
        raise ValueError(
            f"{held}. Call read_hmd(deaths, exposures), read_hmd(rates, exposures) or "
            "read_hmd(deaths, rates=rates), and check that the files are not swapped."
        )
    if first.stated and second.stated:
        if first.by_cohort != second.by_cohort:
            raise ValueError(f"One of {names} is by birth cohort and the other by period.")
        if key_of(first.place) != key_of(second.place):
            warn(
                f"{names} name different populations: {first.place!r} and {second.place!r}.",
                "different-populations",
            )
    for one, other in ((first, second), (second, first)):
        if one.by_cohort and other.stated and not other.by_cohort:
            warn(
                f"{one.name} has no title, but seems to be by birth cohort, and {other.name} is by "
                "period. If so, their cells are not the same. Give two files of one kind.",
                "cohort-with-period",
            )
            one.by_cohort = False
    first.by_cohort |= second.by_cohort


def _read(document: Document, role: str, sex: str | None, alone: bool) -> _HmdFile:
    table = document.table(
        is_hmd_header,
        "such as 'Year Age Female Male Total' or that of a life table. If the download gave a "
        "login page, sign in and save the file again; for other layouts use read_table.",
    )
    keys = [key_of(heading) for heading in table.header]
    if "cohort" in keys:
        raise ValueError(f"{table.name} holds Lexis triangles. Use the 1x1 file of the same data.")
    base = _ages_and_years(table, keys)

    title, stem = table.title.lower(), PurePath(table.name).name.lower()
    place = _CONTENT.split(table.title)[0]
    by_cohort = bool(re.search(r"\(cohort", title) or re.search(r"\bc(mx|exposures)_|ltcoh", stem))
    if "mx" in keys:
        cells = _life_table(table, base, f"{title} {stem}", sex, alone)
        return _HmdFile(table.name, "table", bool(title), place, by_cohort, cells)

    present: list[str] = [name for name in ("female", "male", "total") if name in keys]
    numbers = Numerals(table).read([keys.index(name) for name in present])
    values = dict(zip(present, numbers, strict=True))
    # The title tells what the file holds; failing that its numbers, its name, or its argument.
    stated = _kind(title)
    if not stated and _is_triangular(base, values["female"]):
        by_cohort = True
    by_numbers = "rate" if not stated and _are_rates(values) else None
    by_name = _kind(stem) if alone or _OWN_NAME.search(stem) else None
    by_argument = "deaths" if role == "rate" else role
    kind = stated or by_numbers or by_name or by_argument
    if sex == "total" and sex not in values:
        raise ValueError(f"{table.name} has no Total column. Read both sexes, then aggregate.")
    sexes = ["female", "male"] if sex is None else [sex]
    cells = pd.concat([base.assign(sex=s, **{kind: values[s]}) for s in sexes], ignore_index=True)
    return _HmdFile(table.name, kind, stated is not None, place, by_cohort, cells)


def _ages_and_years(table: TextTable, keys: list[str]) -> pd.DataFrame:
    """Each row's age and year, and its ``side`` of any change of territory."""
    sides = _take_sides(table, keys.index("year"))
    scales = read_scale(table, keys.index("age"), "age")
    scales |= read_scale(table, keys.index("year"), "year")
    rows = pd.DataFrame(scales).assign(side=sides)
    unknown = rows[["age", "year"]].isna().any(axis=1) | rows.duplicated()
    if unknown.any():
        raise ValueError(
            f"{table.name}, line {table.lines[unknown.argmax()]}: the age and year are missing or "
            "repeat an earlier line. Give one population in a file."
        )
    check_groups(rows, table.name, ["side"])
    return rows


def _kind(text: str) -> str | None:
    return next((kind for kind, words in _KINDS.items() if re.search(words, text)), None)


def _are_rates(values: dict[str, np.ndarray]) -> bool:
    """Counts add up to their total, while a total rate lies between those of the sexes."""
    if "total" not in values:
        positive = values["female"][values["female"] > 0]
        return bool(len(positive) and np.median(positive) < _HIGHEST_MEDIAN_RATE)
    both = (values["female"] > 0) & (values["male"] > 0) & (values["total"] > 0)
    shares = values["total"][both] / (values["female"] + values["male"])[both]
    return bool(both.any() and np.median(shares) < _LEAST_TOTAL_SHARE)


def _life_table(
    table: TextTable, base: pd.DataFrame, described: str, sex: str | None, alone: bool
) -> pd.DataFrame:
    signs = {
        "female": r"\bfemales?\b|\bflt",
        "male": r"\bmales?\b|\bmlt",
        "total": r"\b(total|blt)",
    }
    own = next((name for name, sign in signs.items() if re.search(sign, described)), None)
    if own and sex and own != sex:
        raise ValueError(f"{table.name} is the {own} life table, but sex={sex!r}.")
    if not (own or sex or alone):
        raise ValueError(f"{table.name} does not say whose life table it is. Pass sex=.")
    positions: dict[str, int] = {}
    for position, key in enumerate(map(key_of, table.header)):
        if key in _LIFE_TABLE:  # The second "lx" is Lx, whatever its case.
            positions["Lx" if key == "lx" and key in positions else _LIFE_TABLE[key]] = position
    columns = dict(zip(positions, Numerals(table).read(list(positions.values())), strict=True))
    return base.assign(sex=own or sex or "total", **columns)


def _take_sides(table: TextTable, position: int) -> Any:
    """Strip the sign from years such as "1920-" and "1920+", and return each row's."""
    sides = table.mapped(position, lambda x: x[-1] if _TERRITORY.fullmatch(x) else "")
    table.columns[position] = table.mapped(
        position, lambda x: x[:-1] if _TERRITORY.fullmatch(x) else x
    )
    return sides


def _is_triangular(base: pd.DataFrame, values: Any) -> bool:
    """Whether the last years lack adults or the first lack children, as only cohorts do."""
    ages = base["age"][~np.isnan(values)].groupby(base["year"]).agg(["min", "max"])
    if len(ages) < 2:
        return False
    youngest, oldest = ages["min"], ages["max"]
    last_lacks_adults = oldest.iloc[-1] < _OLD_AGE and oldest.max() > _OLD_AGE
    first_lacks_children = youngest.iloc[0] > youngest.min() + _MISSING_YOUNG_AGES
    return bool(last_lacks_adults or first_lacks_children)


def _one_side(cells: pd.DataFrame, unwanted: str) -> pd.DataFrame:
    """The cells without the ``unwanted`` side of any year that is given for two territories."""
    twice = cells.duplicated(["sex", *_KEYS], keep=False)
    return cells[~(twice & (cells["side"] == unwanted))].drop(columns="side")


def _new_territory(file: _HmdFile) -> pd.DataFrame:
    cells = _one_side(file.cells, "-")
    if len(cells) < len(file.cells):
        years = file.cells["year"].drop(cells.index).unique()
        warn(
            f"{file.name} gives {listing(years)} both before (-) and after (+) a change of "
            "territory. The rows after the change are kept.",
            "territory-change",
        )
    return cells


def _mean_population(file: _HmdFile) -> pd.DataFrame:
    """A year opens on its new territory, and closes on the next 1 January's old one."""
    opening, closing = (_one_side(file.cells, side) for side in "-+")
    cells = mean_population(opening, closing, ["sex", *_KEYS], COUNT_DATES[0], file.name)
    return cells[cells["year"] < cells["year"].max()].drop(columns="population")
