"""Run a script of public calls, and turn all that it gives into texts and arrays by name."""

import ast
import hashlib
import re
import warnings
from collections.abc import Mapping
from numbers import Real

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.figure import Figure
from statsmodels.iolib import summary, summary2
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import ModelWarning

from glmmort._utils import messages

RTOL = 1e-7
# A value that is zero up to rounding is held to this share of the tolerance of the array's largest.
FLOOR = 0.01
# A frame with more columns than this is a matrix, whose columns share one scale.
MOST_COLUMNS = 14
# Longer lists of labels are kept as their start and a hash.
LONGEST_LABELS = 120
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")
CLOCK = re.compile(r"\w{3}, \d\d \w{3} \d{4}|\d\d:\d\d:\d\d|\d{4}-\d\d-\d\d \d\d:\d\d")
ITERATIONS = re.compile(r"Iterations: +\d+")
ADDED_COLUMNS = [
    *("difference", "difference_lower", "difference_upper"),
    *("simultaneous_lower", "simultaneous_upper"),
]
WARNING_CODE = re.compile(r" \[[a-z0-9-]+\]$")


def run(script, names):
    """The outputs of each statement. A name that starts with ``_`` is only a step to others."""
    names, outputs = dict(names), {}
    for statement in ast.parse(script).body:
        source = " ".join(ast.get_source_segment(script, statement).split())
        target = statement.targets[0].id if isinstance(statement, ast.Assign) else None
        code = compile(ast.Expression(statement.value), source, "eval")
        names.pop(target, None)
        value, found = observe(eval, code, names)
        if target is not None and value is not None:
            names[target] = value
        if target is None or not target.startswith("_"):
            value = as_released(value)
            found |= parts(value) | attributes(value)
        outputs[source] = found
        plt.close("all")
    return outputs


def observe(function, *arguments):
    """The value of a call, and the text of its warnings and its error.

    What was said of each fit is forgotten first, so that every call shows the doubts of its own.
    """
    getattr(messages, "RAISED_DOUBTS", {}).clear()  # Release 1f1b470 repeated them anyway.
    value, events = None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = function(*arguments)
        except Exception as error:
            events.append(f"{type(error).__name__}: {error}")
    for warning in caught:
        if issubclass(warning.category, ModelWarning | RuntimeWarning):
            text = WARNING_CODE.sub("", str(warning.message))
            events.append(f"{warning.category.__name__}: {text}")
    return value, {"!": "\n".join(events)}


def is_ours(value):
    """A subclass of Series is held to what the plain Series of a release gave."""
    return type(value).__module__.startswith("glmmort") and not isinstance(value, pd.Series)


def attributes(value):
    """The public attributes of one of our objects."""
    found = {}
    for name in dir(value) if is_ours(value) else ():
        if name.startswith("_") or callable(getattr(type(value), name, None)):
            continue
        attribute, events = observe(getattr, value, name)
        if not callable(attribute):
            found |= under(name, parts(attribute) | events)
    return found


def under(prefix, found):
    return {f"{prefix}/{name}".rstrip("/"): part for name, part in found.items()}


def labels(values):
    text = "|".join(map(str, values))
    if len(text) <= LONGEST_LABELS:
        return text
    return f"{text[:40]}... {hashlib.sha256(text.encode()).hexdigest()[:8]}"


def axis_labels(index):
    return f"{list(index.names)} {labels(index.tolist())}"


def parts(value):
    """The texts and the arrays of floats in a value, by their place in it."""
    if value is None:
        return {}
    if isinstance(value, pd.DataFrame):
        return frame_parts(value)
    if isinstance(value, pd.Series):
        return {"index": f"{value.name} {axis_labels(value.index)}"} | parts(value.to_numpy())
    if isinstance(value, pd.Index):
        return {"": axis_labels(value)}
    if isinstance(value, Real | np.bool_ | np.ndarray):
        return array_parts(np.asarray(value))
    if isinstance(value, Mapping):
        found = {"keys": labels(value)}
        for key, item in value.items():
            found |= under(key, parts(item))
        return found
    if isinstance(value, list | tuple):
        if all(isinstance(item, Real | str) for item in value):
            return array_parts(np.array(value))
        return parts(dict(enumerate(value)))
    if isinstance(value, Figure):
        return parts(value.axes)
    if isinstance(value, Axes):
        return drawn(value)
    if isinstance(value, WaldTestResults):
        return parts(value.table)
    if isinstance(value, ContrastResults):
        wanted = ("effect", "sd", "statistic", "pvalue", "df_denom", "df_num", "distribution")
        return parts({name: getattr(value, name, None) for name in wanted})
    if isinstance(value, summary.Summary | summary2.Summary):
        value = str(value)
    text = value if isinstance(value, str) else repr(value)
    return {"": type(value).__name__ if " at 0x" in text else CLOCK.sub("", text)}


def array_parts(array):
    is_numeric = array.dtype.kind in "biuf" or all(isinstance(item, Real) for item in array.flat)
    if not is_numeric:
        return {"": labels(array.ravel().tolist())}
    return {"": array.astype(float).ravel()} | (
        {"shape": str(array.shape)} if array.ndim > 1 else {}
    )


def as_released(value):
    """A table of ratios or of standardised rates, without its later columns and heading."""
    if not isinstance(value, pd.DataFrame) or "ratio" not in value.columns:
        return value
    heading = value.columns.name if value.columns.name == "odds ratio" else None
    frame = value.drop(columns=ADDED_COLUMNS, errors="ignore").rename_axis(columns=heading)
    return type(value)(frame) if "rate" in frame else frame


def frame_parts(frame):
    found = {"index": axis_labels(frame.index), "columns": axis_labels(frame.columns)}
    if frame.shape[1] > MOST_COLUMNS and all(dtype.kind == "f" for dtype in frame.dtypes):
        return found | parts(frame.to_numpy())
    for name, column in frame.items():
        found |= under(f"[{name}]", parts(column.to_numpy()))
    return found


def drawn(panel):
    """The words of a panel, and the coordinates of its lines, bands, points and cells."""
    legend = panel.get_legend()
    texts = [*panel.texts, *(legend.texts if legend else ())]
    for figure_legend in panel.figure.legends:
        texts += figure_legend.texts
    words = [panel.get_title(), panel.get_xlabel(), panel.get_ylabel(), panel.get_yscale()]
    points = [line.get_xydata() for line in panel.lines]
    cells = [image.get_array() for image in panel.images]
    for collection in panel.collections:
        if isinstance(collection, QuadMesh):
            cells.append(collection.get_array())
        elif isinstance(collection, PathCollection):
            points.append(collection.get_offsets())
        else:
            points += [path.vertices for path in collection.get_paths()]
    found = {"words": "|".join(words + [text.get_text() for text in texts])}
    if points:
        found["x"], found["y"] = np.ma.concatenate(points).astype(float).filled(np.nan).T
    if cells:
        found["cells"] = np.ma.concatenate([x.ravel() for x in cells]).astype(float).filled(np.nan)
    return found


def digest(array, most):
    """At most ``most`` of the values, and for a longer array two means to which all contribute."""
    if len(array) <= most:
        return array
    places = np.linspace(0, len(array) - 1, most).round().astype(int)
    finite = np.where(np.isfinite(array), array, 0)
    weights = 2 + np.cos(np.arange(len(array)))
    means = [np.average(finite, weights=weights), np.average(np.abs(finite), weights=weights)]
    return np.concatenate([array[places], means])


def condense(outputs, most):
    """The outputs as JSON holds them, with eleven significant digits."""

    def stored(part):
        if isinstance(part, str):
            return part
        return [float(f"{x:.11g}") for x in digest(part, most)]

    return {
        source: {name: stored(part) for name, part in found.items()}
        for source, found in outputs.items()
    }


def same_text(old, new):
    """Whether texts agree, but for a count of iterations or a number rounded the other way."""
    old, new = ITERATIONS.sub("", old), ITERATIONS.sub("", new)
    if old == new:
        return True
    if NUMBER.sub(" # ", old).split() != NUMBER.sub(" # ", new).split():
        return False
    for before, after in zip(NUMBER.findall(old), NUMBER.findall(new), strict=True):
        digits, _, exponent = before.partition("e")
        last_place = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        if abs(float(before) - float(after)) > max(1.01 * last_place, RTOL * abs(float(before))):
            return False
    return True


def difference(old, new, rtol=RTOL):
    """How a part differs from the recorded one, or None if it does not."""
    if new is None:
        return "is missing"
    if isinstance(old, str) or isinstance(new, str):
        agree = isinstance(old, str) and isinstance(new, str) and same_text(old, new)
        return None if agree else f"was\n{old}\nand is\n{new}"
    old, new = np.array(old), np.array(new)
    if old.shape != new.shape:
        return f"had {len(old)} numbers and has {len(new)}"
    largest = np.abs(old[np.isfinite(old)]).max(initial=0)
    wrong = ~np.isclose(new, old, rtol=rtol, atol=FLOOR * rtol * largest, equal_nan=True)
    return (
        f"was {old[wrong][:3].tolist()} and is {new[wrong][:3].tolist()}" if wrong.any() else None
    )


def differences(recorded, outputs, most):
    """A line for each recorded part that the outputs do not reproduce."""
    lines = []
    for source, expected in recorded.items():
        found = outputs[source]
        faults = {}
        for name, old in expected.items():
            new = found.get(name)
            fault = difference(old, digest(new, most) if isinstance(new, np.ndarray) else new)
            if fault is not None:
                faults[name] = fault
        if "!" in faults and set(found) == {"!"}:  # An error explains all that is missing.
            faults = {"!": faults["!"]}
        lines += [f"{source} -> {name} {fault}" for name, fault in faults.items()]
    return lines
