"""The Society of Actuaries' two file formats, XTbML and its CSV export, as frames of values."""

import csv
import io
import re
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree import ElementTree

import pandas as pd

from glmmort._data.labels import OLDEST, tidy
from glmmort._io.files import Source, load_text
from glmmort._utils.messages import warn

_CSV_START = re.compile(r'\s*"?Table Name:"?([,;\t])')
# The kind of an axis, by the words in its name. "Duation" is in published files.
_AXIS_KINDS = {
    "attained age": r"attained",
    "issue age": r"(?:issue|entry).*age|age.*(?:issue|entry)",
    "duration": r"^du|duration|policy.?year",
    "age": r"\bages?\b",
}
AGE_AXES = ("age", "issue age", "attained age")


class SubTable(NamedTuple):
    """``values`` has the first of the ``axes`` down, and any second across. Age comes first."""

    description: str
    axes: list[str]
    values: pd.DataFrame


class PublishedFile(NamedTuple):
    """``source`` names the file, and ``content`` is its own word for what it holds."""

    source: str
    name: str
    content: str
    description: str
    tables: list[SubTable]
    provider: str
    keywords: list[str]


def read_published(path: Source) -> PublishedFile:
    source, text = load_text(path)
    try:
        start = _CSV_START.match(text)
        if start:
            file = _from_csv(source, text, start[1])
        elif text.lstrip().startswith("<"):
            file = _from_xml(source, text)
        else:
            raise ValueError("it is neither XML nor a CSV file that starts with 'Table Name:'")
        if not file.tables:
            raise ValueError("it has no table of values")
    except (ValueError, ElementTree.ParseError, csv.Error) as error:
        raise ValueError(f"{source} cannot be read as a published table: {error}.") from None
    return file


def _from_xml(source: str, text: str) -> PublishedFile:
    # The parser is given this same text, so no encoding can hide a declaration from the search.
    if re.search(r"<!\s*(?:DOCTYPE|ENTITY)", text, re.IGNORECASE):
        raise ValueError("it declares a DTD or an entity, which XTbML has no need of")
    root = ElementTree.fromstring(text.lstrip())
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]

    def find(within: ElementTree.Element, tag: str) -> str:
        return " ".join((within.findtext(f".//{tag}") or "").split())

    tables = []
    for table in root.iter("Table"):
        outer = table.findall("Values/Axis")
        if any(axis.find("Axis/Axis") is not None for axis in outer):
            raise ValueError("a table has more than two axes")
        cells = [_xml_cell(axis, value) for axis in outer for value in axis.iter("Y")]
        axes = [find(x, "AxisName") or x.get("id", "") for x in table.iter("AxisDef")]
        found = _table(find(table, "TableDescription"), axes, find(table, "ScalingFactor"), cells)
        tables.append(_with_ages_down(found))
    name, content, description, provider = (
        find(root, x) for x in ("TableName", "ContentType", "TableDescription", "ProviderName")
    )
    keywords = [" ".join((x.text or "").split()) for x in root.iter("KeyWord")]
    return PublishedFile(source, name, content, description, tables, provider, keywords)


def _xml_cell(axis: ElementTree.Element, value: ElementTree.Element) -> tuple[str | None, ...]:
    """A value's label down, its label across and its text. A table of one axis has one column."""
    if axis.get("t") is None:
        return value.get("t"), "1", value.text
    return axis.get("t"), value.get("t"), value.text


def _from_csv(source: str, text: str, delimiter: str) -> PublishedFile:
    # The first section describes the file, and each later one is a table.
    sections: list[list[list[str]]] = [[]]
    for line in csv.reader(io.StringIO(text, newline=None), delimiter=delimiter):
        row = [cell.strip() for cell in line]
        if not any(row):
            continue
        if row[0].startswith("Table #"):
            sections.append([])
        sections[-1].append(row)
    tables = []
    for rows in sections[1:]:
        start = next((i for i, row in enumerate(rows) if row[0] == "Row\\Column"), None)
        if start is None:
            raise ValueError("a table has no values")
        fields = {row[0].split("->")[-1]: [x for x in row[1:] if x] for row in rows[:start]}
        mark = "," if delimiter != "," else "."
        cells = [
            (row[0], column, value.replace(mark, "."))
            for row in rows[start + 1 :]
            for column, value in zip(rows[start][1:], row[1:], strict=False)
            if column
        ]
        description, scaling = (
            " ".join(fields.get(x, [])) for x in ("Table Description:", "Scaling Factor:")
        )
        table = _table(description, fields.get("AxisName:", []), scaling, cells)
        stated = fields.get("MaxScaleValue:", ["0"])[0]
        if rows is sections[-1] and table.values.index[-1] < float(stated):
            warn(
                f"{source} ends before age {stated}, which it says is its last. Is it cut short?",
                "truncated-table",
            )
        tables.append(_with_ages_down(table))
    about = {row[0]: " ".join(row[1:2]) for row in sections[0]}
    name, content, description, provider = (
        about.get(x, "")
        for x in ("Table Name:", "Content Type:", "Table Description:", "Provider Name:")
    )
    return PublishedFile(source, name, content, description, tables, provider, keywords=[])


def _table(
    description: str, axes: list[str], scaling: str, cells: Sequence[tuple[str | None, ...]]
) -> SubTable:
    """The values are placed by their own labels, since many files state wrong limits or axes."""
    if float(scaling or 0):
        raise ValueError(f"its scaling factor is {scaling}, and only unscaled values are read")
    numbers = [[float((x or "").strip() or "nan") for x in cell] for cell in cells]
    frame = pd.DataFrame(numbers, columns=["down", "across", "value"])
    if frame["value"].isna().all() or frame[["down", "across"]].isna().any(axis=None):
        raise ValueError("a table has no values, or a value has no age")
    if frame.duplicated(["down", "across"]).any():
        raise ValueError("a table has the same cell twice")
    values = frame.set_index(["down", "across"])["value"].unstack()
    values = pd.DataFrame(values.to_numpy(), tidy(values.index), tidy(values.columns))
    return SubTable(description, [_axis_kind(name) for name in axes], values)


def _axis_kind(name: str) -> str:
    """One of `_AXIS_KINDS`, or else the name itself in the singular, such as "year"."""
    name = name.lower()
    kinds = (kind for kind, words in _AXIS_KINDS.items() if re.search(words, name))
    return next(kinds, name.rstrip("s"))


def _with_ages_down(table: SubTable) -> SubTable:
    """The table turned over, if age is its second axis."""
    axes, values = table.axes, table.values
    if len(axes) != 2 or axes[0] in AGE_AXES or axes[1] not in AGE_AXES:
        return table
    # Some tables define two axes and list one column of values, which then go by age. Others have
    # their axes' names the wrong way round, so that calendar years are called ages.
    has_ages_across = values.shape[1] > 1 and values.columns.min() <= OLDEST
    return SubTable(table.description, axes[::-1], values.T if has_ages_across else values)
