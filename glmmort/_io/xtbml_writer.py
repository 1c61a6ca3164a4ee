"""Writing probabilities as XTbML, with every element that the Society of Actuaries' files have."""

import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from glmmort._io.files import Source

# The characters outside the production "Char" of XML 1.0, which no escape can stand for.
_NOT_XML = re.compile(r"[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_DECLARATION = '<?xml version="1.0" encoding="utf-8"?>'
# XTbML gives each kind of thing a code, in the attribute "tc". A table does not know its nation,
# nor whether its lives are insured, and has no number in the Society's database.
_UNKNOWN = "0"
_FLOATING_POINT = "2"
_SCALE_TYPES = {"Age": ("Age", "3"), "Duration": ("Ordinal Date", "2")}


def write_published(
    target: Source,
    name: str,
    description: str,
    keywords: Sequence[str],
    ultimate: pd.Series,
    select: pd.DataFrame | None = None,
) -> None:
    """Write q by whole age, after any ``select`` q by issue age and policy year. NaN is blank."""
    root = ElementTree.Element("XTbML")
    about = _add(root, "ContentClassification")
    _add(about, "TableIdentity", _UNKNOWN)
    for tag in ("ProviderDomain", "ProviderName", "TableReference"):
        _add(about, tag)
    _add(about, "ContentType", "Mortality", tc=_UNKNOWN)
    _add(about, "TableName", name)
    _add(about, "TableDescription", description)
    _add(about, "Comments")
    for keyword in keywords:
        _add(about, "KeyWord", keyword)

    if select is not None:
        axes = {"Age": select.index, "Duration": select.columns}
        values = _add_table(root, "Select rates by issue age and policy year.", axes)
        for age, row in select.iterrows():
            _add_row(_add(values, "Axis", t=_whole(age)), row)
    _add_row(_add_table(root, "Rates by attained age.", {"Age": ultimate.index}), ultimate)

    ElementTree.indent(root)
    # Other letters become character references, so the file survives any guess at its encoding.
    body = ElementTree.tostring(root, encoding="us-ascii").decode("ascii")
    _write(target, f"{_DECLARATION}\n{body}\n")


def _add(
    parent: ElementTree.Element, tag: str, text: str = "", **attributes: str
) -> ElementTree.Element:
    if forbidden := _NOT_XML.search(text):
        raise ValueError(
            f"{text!r} has the character {forbidden[0]!r}, which XML cannot hold. Leave it out."
        )
    element = ElementTree.SubElement(parent, tag, attributes)
    element.text = text
    return element


def _add_table(
    root: ElementTree.Element, description: str, axes: dict[str, pd.Index]
) -> ElementTree.Element:
    """Add a table with the definitions of its axes, and return the element for its values."""
    table = _add(root, "Table")
    about = _add(table, "MetaData")
    _add(about, "ScalingFactor", "0")
    _add(about, "DataType", "Floating Point", tc=_FLOATING_POINT)
    _add(about, "Nation", "Unknown", tc=_UNKNOWN)
    _add(about, "TableDescription", description)
    for name, labels in axes.items():
        axis, (scale_type, code) = _add(about, "AxisDef", id=name), _SCALE_TYPES[name]
        step = np.gcd.reduce(np.diff(labels.to_numpy(int))) or 1
        _add(axis, "ScaleType", scale_type, tc=code)
        _add(axis, "AxisName", name)
        _add(axis, "MinScaleValue", _whole(labels[0]))
        _add(axis, "MaxScaleValue", _whole(labels[-1]))
        _add(axis, "Increment", _whole(step))
    return _add(table, "Values")


def _add_row(parent: ElementTree.Element, values: pd.Series) -> None:
    axis = _add(parent, "Axis")
    for label, value in values.items():
        # These are the fewest digits that read back as the same float, without an exponent.
        digits = "" if np.isnan(value) else np.format_float_positional(value, trim="-")
        _add(axis, "Y", digits, t=_whole(label))


def _whole(label: Any) -> str:
    return str(int(label))


def _write(target: Any, text: str) -> None:
    if isinstance(target, str | os.PathLike):
        Path(target).write_bytes(text.encode())
    elif not hasattr(target, "write"):
        raise TypeError(f"path must be a path or an open file, not {type(target).__name__}.")
    elif isinstance(target, io.TextIOBase):
        target.write(text)
    else:
        try:
            target.write(text.encode())
        except TypeError:  # A wrapper, such as tempfile's, can hide that its file is for text.
            target.write(text)
