"""Tables with years, ages or sexes across, turned into tables with a row for each cell."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmort._data.aggregate import SCALES
from glmmort._data.labels import OLDEST
from glmmort._io.file_labels import is_total, read_label, sex_of
from glmmort._io.headings import candidates, is_row_numbers, renamed
from glmmort._io.layout import TextTable, is_figure
from glmmort._utils.messages import listing, warn

# No mortality data is older, so a smaller number in a heading is not a year.
_FIRST_YEAR = 1500
# A table with more columns before its first year or age is taken as long, and not as a matrix.
_MOST_KEYS = 8
# Rows further above the header than this are titles, and label no blocks.
_MOST_HEADER_ROWS = 3
# Any heading with a number could pass for an age in words, so it takes this many to make a row.
_LEAST_WORDED_AGES = 3
# A column with no heading is told by this many of its first labels.
_LABELS_TRIED = 3

# By a block's labels in the rows of the header: the position of each of its quantities.
Blocks = dict[tuple[str, ...], dict[str, int]]


def is_wide_header(row: list[str], below: list[str]) -> bool:
    """Whether key columns are followed by years, ages or sexes, over a row with an age or year."""
    across, keys = _across(row)
    keys = keys or len(below) - len(row)  # R writes no heading over the names of the rows.
    if across is None or keys <= 0 or keys > _MOST_KEYS or len(below) < len(row) - 1:
        return False
    down = {_kind(cell, worded=True) for cell in below[:keys]} & ({"age", "year"} - {across})
    return bool(down) or any(map(is_total, below[:keys]))


def is_across(heading: str) -> bool:
    return _kind(heading) is not None


def _plain(text: str) -> str:
    return re.sub(r"^X(?=\d)", "", text)  # R puts an X before a name that starts with a digit.


def _kind(text: str, worded: bool = False) -> str | None:
    """Whether a heading is a "year", an "age" or a "sex". An age in words needs ``worded``."""
    label = read_label(_plain(text), "year")
    if label is not None and not np.isnan(label[0]):
        if label[0] >= _FIRST_YEAR:
            return "year"
        return "age" if label[0] <= OLDEST else None
    if sex_of(text) in ("female", "male"):
        return "sex"
    age = read_label(text, "age") if worded else None
    return "age" if age is not None and not np.isnan(age[0]) else None


def _across(row: list[str]) -> tuple[str | None, int]:
    """What a header row runs through after its key columns, and how many of those there are."""
    for worded in (False, True):
        kinds = [_kind(cell, worded) for cell in row]
        keys = next((position for position, kind in enumerate(kinds) if kind), len(row))
        cells = [x for x in row[keys:] if x and sex_of(x) != "total"]
        found = {_kind(x, worded) for x in cells}
        if worded:
            are_enough = len(cells) >= _LEAST_WORDED_AGES
        else:
            are_enough = found != {"sex"} or len(set(map(sex_of, cells))) > 1
        if len(found) == 1 and are_enough:
            return found.pop(), keys
    return None, len(row)


def _split_sexes(header: list[str]) -> list[list[str]]:
    """Headings such as "Male deaths" as a row of sexes over a row of names."""
    sexes, names = [], []
    for heading in header:
        words = re.findall(r"[^\W_]+", heading)
        ends = [x for x in words[:1] + words[-1:] if len(words) > 1 and sex_of(x)]
        sexes.append(ends[0] if ends else "")
        names.append(" ".join(x for x in words if x != ends[0]) if ends else heading)
    return [sexes, names]


def _header_rows(table: TextTable, renames: Mapping[str, str]) -> tuple[dict[str, list[str]], int]:
    """The rows of the header by what they run through, and the number of key columns.

    The row that names the quantities, if there is one, is under "".
    """
    header, width = table.header, len(table.header)
    across, keys = _across(header)
    rows = {across or "": header}
    named = [x for x in header if x]
    if across is None and len(set(named)) == len(named):
        return _sexes_in_headings(header, renames)
    if across is None:
        keys = _first_repeated(header, renames)
    for row in reversed(table.above[-_MOST_HEADER_ROWS:]):
        cells = (row + [""] * width)[:width]
        # A label stands over its block's first column, which may be that of a repeated key.
        start = keys if any(cells[keys : keys + 1]) else max(keys - 1, 0)
        labels = [x for x in cells[start:] if x]
        tags = pd.MultiIndex.from_arrays([x[keys:] for x in rows.values()])
        # A row labels blocks only if the rows below it do not yet tell the columns apart.
        if len(set(labels)) < 2 or len(row) <= keys or not tags.has_duplicates:
            continue
        kind = _across(labels)[0] or ("group" if "" in rows else "")
        filled = pd.Series(cells[start:]).replace("", np.nan).ffill().fillna("").tolist()
        rows.setdefault(kind, [""] * start + filled)
    return (rows, keys) if set(rows) != {""} else ({}, width)


def _sexes_in_headings(
    header: list[str], renames: Mapping[str, str]
) -> tuple[dict[str, list[str]], int]:
    """As `_header_rows`, for one row of headings that are all different."""
    if not {"deaths", "exposure"} & set(candidates(header, renames)):
        sexes, names = _split_sexes(header)
        across, keys = _across(sexes)
        if across == "sex" and all(sexes[keys:]):
            return {"sex": sexes, "": names}, keys
    return {}, len(header)


def _first_repeated(header: list[str], renames: Mapping[str, str]) -> int:
    """Where the blocks start: at the first heading that is repeated, other than a key."""
    roles = candidates(header, renames)
    keys = {at for role in (*SCALES, "sex") for at in roles.get(role, [])}
    for at, heading in enumerate(header):
        if heading and header.count(heading) > 1 and at not in keys:
            return at
    return len(header)


def stacked(table: TextTable, renames: Mapping[str, str]) -> TextTable:
    """The table with a column for whatever runs across. Unnamed values are headed "value"."""
    rows, keys = _header_rows(table, renames)
    if not rows:
        return table
    names = rows.pop("", ["value"] * len(table.header))
    heads = _key_headings(table, keys, set(rows), renames)
    _drop_margins(table, heads, renames)
    blocks = _blocks(table, rows, names, keys, heads)
    quantities = list(dict.fromkeys(name for block in blocks.values() for name in block))
    if not blocks or any(len(block) < len(quantities) for block in blocks.values()):
        raise ValueError(
            f"{table.name}: the blocks side by side must all have {listing(quantities)}."
        )

    # The blocks go one under another: the keys repeated, each block's labels, then its values.
    count = len(table.lines)
    repeated_rows = np.tile(np.arange(count), len(blocks))
    columns = [table.columns[at][repeated_rows] for at in heads]
    for kind, labels in zip(rows, zip(*blocks, strict=True), strict=True):
        plain = [sex_of(label) if kind == "sex" else label for label in labels]
        columns.append(pd.Categorical(plain).repeat(count))
    for name in quantities:
        parts = [np.asarray(table.columns[block[name]]) for block in blocks.values()]
        columns.append(np.concatenate(parts))
    header = [*heads.values(), *rows, *quantities]
    return replace(table, header=header, columns=columns, lines=table.lines[repeated_rows])


def _blocks(
    table: TextTable, rows: dict[str, list[str]], names: list[str], keys: int, heads: dict[int, str]
) -> Blocks:
    """The columns after the ``keys``, by their labels in the ``rows`` of the header."""
    blocks: Blocks = {}
    for position, heading in enumerate(table.header[keys:], keys):
        tags = tuple(_plain(row[position]) for row in rows.values())
        if not heading or not all(tags):
            if any(table.labels(position)):
                raise ValueError(
                    f"{table.name}: column {position + 1} has values but no {listing(rows)}."
                )
        elif names[position] in heads.values():
            _check_repeated_key(table, position, names[position], heads)
        elif not any(sex_of(tag) == "total" for tag in tags):
            block = blocks.setdefault(tags, {})
            if block.setdefault(names[position], position) != position:
                raise ValueError(
                    f"{table.name} has {heading!r} more than once, and no row above it tells the "
                    "columns apart. Label each block, as with the sexes, or keep one."
                )
    return blocks


def _key_headings(
    table: TextTable, keys: int, across: set[str], renames: Mapping[str, str]
) -> dict[int, str]:
    """The heading of each key column. One that has none is told by its labels."""
    heads = dict(enumerate(table.header[:keys]))
    for row in table.above[-_MOST_HEADER_ROWS:]:
        if len(row) <= keys:
            continue
        for at, *_ in candidates(row[:keys], renames).values():
            heads[at] = heads[at] or row[at]
    roles = candidates(list(heads.values()), renames)
    down = "year" if "age" in across else "age"
    free = [at for at in heads if not any(at in found for found in roles.values())]
    if down not in roles and (down == "age" or free):
        fits = [at for at in free if _runs_through(table, at, down)]
        heads[fits[-1] if fits else keys - 1] = down
    last = keys - 1
    unexplained = (
        last in free and heads[last] != down and last not in renamed(table.header, renames)
    )
    if unexplained and last > 0 and _holds_values(table, last):
        raise ValueError(
            f"{table.name}: column {keys} has values but no {listing(across)}. Correct its "
            "heading, or name it with columns= if it holds labels."
        )
    for at in [at for at, heading in heads.items() if not heading]:
        if is_row_numbers(table, at):
            del heads[at]
        elif all(sex_of(x) for x in table.labels(at) if x) and "sex" not in {*roles, *across}:
            heads[at] = "sex"
            table.columns[at] = table.mapped(at, lambda x: sex_of(x) or x)
    return heads


def _runs_through(table: TextTable, position: int, kind: str) -> bool:
    labels = table.labels(position)[:_LABELS_TRIED]
    return any(_kind(label, worded=True) == kind for label in labels)


def _holds_values(table: TextTable, position: int) -> bool:
    """Whether a column has numbers that neither tell rows apart nor are another column's codes."""
    labels = table.labels(position)
    if len(labels) < 2 or not all(is_figure(x) or len(x) < 2 for x in labels):
        return False
    codes = pd.DataFrame({at: table.distinct(at)[0] for at in range(position)})
    is_code = len(labels) < len(codes) and codes.eq(table.distinct(position)[0], axis=0).all().any()
    return not (is_code or codes.duplicated().any())


def _drop_margins(table: TextTable, heads: dict[int, str], renames: Mapping[str, str]) -> None:
    """Leave out the rows of totals. Those over ages or years are expected, and get no warning."""
    roles = {x[0]: role for role, x in candidates(list(heads.values()), renames).items()}
    for number, position in enumerate(heads):
        totals = table.mapped(position, is_total, bool)
        if totals.all():  # Then "Total" is the name of the one group.
            continue
        if roles.get(number) not in SCALES and totals.any():
            warn(
                f"{table.name}: the totals in line {listing(table.lines[totals])} are left out.",
                "totals-left-out",
            )
        table.keep(~totals)


def _check_repeated_key(table: TextTable, position: int, name: str, heads: dict[int, str]) -> None:
    first = next(at for at, heading in heads.items() if heading == name)
    if (table.mapped(position, str) != table.mapped(first, str)).any():
        raise ValueError(
            f"{table.name}: the blocks side by side differ in {name!r}. Align their rows."
        )
