"""Figures and axes, with matplotlib imported only when something is drawn."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from glmmort._utils.arrays import Mask
from glmmort._utils.messages import show

_NOTE = "note"
# Eight rows of three panels are as many as can be read as one figure.
MOST_PANELS = 24
# The characters that fit an inch, in a title or a tick label, and in a note's small print.
_CHARACTERS_PER_INCH = 11
_SMALL_CHARACTERS_PER_INCH = 17
# However narrow its panel, a text is not wrapped to fewer characters than this.
_SHORTEST_LINE = 30
# Upright labels on an axis: how many fit an inch in small print and in the smallest, and how many
# are kept where even those would overlap.
_SMALL_LABELS_PER_INCH = 7
_SMALLEST_LABELS_PER_INCH = 11
_THINNED_LABELS_PER_INCH = 4
# From this many points on a curve, full-sized markers would run together.
CROWDED = 25


def panels(count: int, ax: Any = None, columns: int = 3) -> tuple[Any, list[Any]]:
    """A figure and ``count`` axes: the user's own if ``ax`` is given, otherwise new ones."""
    if ax is not None:
        axes = list(np.ravel(np.asarray(ax, dtype=object)))
        if len(axes) < count:
            raise ValueError(f"This plot has {count} panels, but ax holds {len(axes)}.")
        return axes[0].figure, axes[:count]
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    wide = 2 if count == 4 else min(count, columns)  # Four panels make a square.
    down = math.ceil(count / wide)
    size = (6.8, 4.4) if count == 1 else (4.0 * wide, 3.3 * down)
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(down, wide, i + 1) for i in range(count)]


def check_panels(count: int, ax: Any, remedy: str) -> None:
    """Refuse more panels than a page can show, unless the user has made room for them."""
    if ax is None and count > MOST_PANELS:
        raise ValueError(f"This makes {count:,} panels, and the limit is {MOST_PANELS}. {remedy}")


def literal(label: Any) -> str:
    """A user's label, kept from being read as mathematics or hidden from a legend."""
    text = show(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def rate_label(family: str) -> str:
    """What deaths over exposure are called in a family."""
    return "probability of death" if family == "binomial" else "death rate"


def across(panel: Any, values: pd.Index) -> Any:
    """Places on the horizontal axis, with ticks to suit: whole numbers, or labels."""
    from matplotlib.ticker import MaxNLocator

    if values.dtype.kind in "iu":
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if is_numeric(values):
        return values.to_numpy()
    names = [literal(value) for value in values]
    panel.xaxis.update_units(names)
    places = np.asarray(panel.convert_xunits(names), dtype=float)
    inches, last_place = _inches(panel), places.max(initial=0)
    characters = sum(len(name) + 2 for name in set(names))
    if characters > _CHARACTERS_PER_INCH * inches:
        panel.tick_params(axis="x", labelrotation=90, labelsize="small")
    if last_place > _SMALLEST_LABELS_PER_INCH * inches:
        ticks = max(int(_THINNED_LABELS_PER_INCH * inches), 2)
        panel.xaxis.set_major_locator(MaxNLocator(ticks, integer=True))
    elif last_place > _SMALL_LABELS_PER_INCH * inches:
        panel.tick_params(axis="x", labelsize="xx-small")
    return places


def by_group(frame: pd.DataFrame, first: int = 1) -> dict[Any, pd.DataFrame]:
    """A frame for each combination of the index's later levels; under None if it has none."""
    later = list(range(first, frame.index.nlevels))
    if not later:
        return {None: frame}
    groups = frame.groupby(level=later if len(later) > 1 else first, observed=True)
    return {label: part.droplevel(later) for label, part in groups}


def is_numeric(values: pd.Index) -> bool:
    return values.dtype.kind in "iuf"


def isolated(drawn: Mask) -> Mask:
    """The values of a curve that have no neighbour, so that a line would not show them."""
    has_next = np.append(drawn[1:], False)
    has_previous = np.append(False, drawn[:-1])
    return drawn & ~has_next & ~has_previous


def title(panel: Any, label: Any) -> None:
    """A user's label above a panel, on several lines if it is long."""
    panel.set_title(wrapped(panel, label, _CHARACTERS_PER_INCH))


def note(panel: Any, text: str = "") -> Any:
    """Small print under a panel, below any that it has already."""
    earlier = [x for x in panel.texts if x.get_gid() == _NOTE]
    return panel.annotate(
        wrapped(panel, text),
        (0, 0),
        (0, -2),
        xycoords=("axes fraction", earlier[-1] if earlier else panel.xaxis.label),
        textcoords="offset points",
        va="top",
        fontsize="x-small",
        color="0.3",
        gid=_NOTE,
    )


def wrapped(panel: Any, text: Any, per_inch: int = _SMALL_CHARACTERS_PER_INCH) -> str:
    """A text in lines as wide as a panel."""
    return textwrap.fill(literal(text), max(int(per_inch * _inches(panel)), _SHORTEST_LINE))


def _inches(panel: Any) -> float:
    return panel.bbox.width / panel.figure.dpi
