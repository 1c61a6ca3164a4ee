"""What the columns of a file mean."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache

from glmmort._io.layout import TextTable
from glmmort._utils.messages import listing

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
        "period periode time timeperiod",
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
    "value": ("obsvalue", ""),
}
# By the key of a heading: the column that it names, and its rank among that column's names.
Roles = Mapping[str, tuple[str, int]]
# In a life table these are not deaths and exposure.
LIFE_TABLE_KEYS = ("d", "dx", "e", "ex")


def roles_of(names: Mapping[str, tuple[str, str]]) -> Roles:
    return {
        name: (role, rank)
        for role, (usual, weak) in names.items()
        for rank, words in enumerate((f"{role} {role.replace('_', '')}", usual, weak))
        for name in words.split()
    }


_ROLES = roles_of(_NAMES)
_FUNCTION = re.compile(r"[A-Za-z]\(x\)")
_UNIT = re.compile(r"[(\[]\s*(?:in )?(?:years?|yrs?|person.years|n|counts?|number|[a-z]x?)\s*[)\]]")


@lru_cache(maxsize=4096)
def key_of(heading: str) -> str:
    """A heading without case, accents, punctuation or a plain unit in brackets."""
    text = _UNIT.sub("", unicodedata.normalize("NFKD", heading).lower())
    return "".join(letter for letter in text if letter.isalnum())


def plain_name(heading: str) -> str:
    """A heading in lower case with underscores, as a formula can name it."""
    return re.sub(r"\W+", "_", unicodedata.normalize("NFC", heading).lower()).strip("_")


def renamed(header: list[str], renames: Mapping[str, str]) -> dict[int, str]:
    """The user's names by position. Case and punctuation are ignored unless one matches exactly."""
    names = {}
    for old, new in renames.items():
        is_exact = old in header
        for position, heading in enumerate(header):
            if heading == old or (not is_exact and key_of(heading) == key_of(old)):
                names[position] = new
    return names


def candidates(
    header: list[str], renames: Mapping[str, str], roles: Roles = _ROLES
) -> dict[str, list[int]]:
    """For each known column, the positions of the headings that name it best."""
    keys, given = [key_of(heading) for heading in header], renamed(header, renames)
    in_life_table = "lx" in keys or {"l", "q"} <= set(keys)
    ranked: dict[str, list[tuple[int, int]]] = {}
    for position, key in enumerate(keys):
        if header[position] == "m(x)":
            key = "mx"
        if position in given:
            role, rank = given[position], -1  # The user's name outranks all others.
        elif in_life_table and key in LIFE_TABLE_KEYS:
            continue
        else:
            role, rank = roles.get(key, ("", 0))
        if role in roles:
            ranked.setdefault(role, []).append((rank, position))
    return {
        role: [position for rank, position in found if rank == min(found)[0]]
        for role, found in ranked.items()
    }


def column_names(
    table: TextTable, renames: Mapping[str, str], roles: Roles = _ROLES
) -> dict[int, str]:
    """The name in the result of each column that is kept."""
    header, known = table.header, {}
    for role, found in candidates(header, renames, roles).items():
        if len(found) > 1 and role != "value":
            if len({header[i] for i in found}) == 1:
                raise ValueError(
                    f"{table.name} has {header[found[0]]!r} more than once. Rename all but one, or "
                    "label each block in a row above, as with the sexes."
                )
            raise ValueError(
                f"{table.name}: each of the columns {[header[i] for i in found]} could be {role}. "
                f"Choose with columns={{{header[found[0]]!r}: {role!r}}}."
            )
        known[found[0]] = role
    given, plain = renamed(header, renames), list(map(plain_name, header))
    names: dict[int, str] = {}
    for position, heading in enumerate(header):
        name = plain[position]
        # Where only case tells two headings apart, as with lx and Lx, it is kept.
        differs_by_case = plain.count(name) > 1 and header.count(heading) == 1 and name.isalpha()
        if differs_by_case or _FUNCTION.fullmatch(heading):
            name = re.sub(r"\W", "", heading)
        name = known.get(position) or given.get(position) or name
        if position not in known and name in (*known.values(), *names.values()):
            name = f"{name}_{position + 1}"
        if not name or name.startswith("unnamed"):
            if is_row_numbers(table, position):
                continue
            name = f"column_{position + 1}"
        names[position] = name
    return names


def is_row_numbers(table: TextTable, position: int) -> bool:
    """Whether a column is empty, or has the row numbers that pandas and R write."""
    labels = table.labels(position)
    return not any(labels) or (len(labels) == len(table.lines) and all(map(str.isdecimal, labels)))


def check_renames(table: TextTable, renames: Mapping[str, str]) -> None:
    absent = [old for old in renames if not renamed(table.header, {old: ""})]
    if absent:
        raise ValueError(
            f"columns= names {absent}, but {table.name} has {listing(table.header, 12)}. It "
            "maps a heading in the file to its new name."
        )
