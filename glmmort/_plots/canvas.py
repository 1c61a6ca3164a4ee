"""Figures and axes, with matplotlib imported only when something is drawn."""

import math
from typing import Any

import numpy as np

from glmmort._utils.messages import show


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
    across = min(count, columns)
    down = math.ceil(count / across)
    size = (6.8, 4.4) if count == 1 else (4.0 * across, 3.3 * down)
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(down, across, i + 1) for i in range(count)]


def literal(label: Any) -> str:
    """A user's label, kept from being read as mathematics or hidden from a legend."""
    text = show(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
