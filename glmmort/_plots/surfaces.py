"""Maps of a value by two variables."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._plots.canvas import across, literal, note
from glmmort._plots.scale import limits, precise
from glmmort._utils.arrays import Floats

# More squares than this are drawn as an image, since they would make a vector file large and slow.
_MOST_VECTOR_SQUARES = 2000
# The pointed ends of a colour bar, by whether any value lies below it and whether any lies above.
_POINTED_ENDS = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}


def draw_map(
    panel: Any,
    values: pd.DataFrame,
    ends: tuple[float, float],
    label: str,
    colours: str = "viridis",
    edges: tuple[Floats, Floats] | None = None,
) -> None:
    """The frame's columns run across. The colour bar has a point where values pass its ``ends``.

    Each square is centred on its labels, unless the ``edges`` across and upwards are given.
    """
    style = {"cmap": colours, "vmin": ends[0], "vmax": ends[1]}
    style["shading"] = "nearest" if edges is None else "flat"
    x = across(panel, values.columns if edges is None else pd.Index(tidy(edges[0])))
    y = values.index if edges is None else edges[1]
    mesh = panel.pcolormesh(x, y, values, rasterized=values.size > _MOST_VECTOR_SQUARES, **style)
    panel.set(xlabel=literal(values.columns.name), ylabel=literal(values.index.name))
    below = bool((values.to_numpy() < ends[0]).any())
    above = bool((values.to_numpy() > ends[1]).any())
    panel.figure.colorbar(mesh, ax=panel, label=label, extend=_POINTED_ENDS[below, above])


def colour_limits(frame: pd.DataFrame) -> tuple[float, float]:
    """The range of the ``estimate`` where it is precise."""
    values, lower, upper = frame[["estimate", "lower", "upper"]].to_numpy(float).T
    with np.errstate(invalid="ignore"):
        return limits(values, precise(values, lower, upper)) or (0.0, 1.0)


def draw_surface(panel: Any, estimates: pd.Series, ends: tuple[float, float], label: str) -> None:
    """Estimates by two levels, of which the first runs across, with contours."""
    values = estimates.where(np.isfinite(estimates)).unstack(0)
    draw_map(panel, values, ends, label)
    if min(values.shape) > 1 and values.max(axis=None) > values.min(axis=None):
        levels = np.linspace(*ends, 10)[1:-1] if ends[0] < ends[1] else None
        panel.contour(values.columns, values.index, values, levels, colors="white", linewidths=0.6)
    beyond = int(((estimates < ends[0]) | (estimates > ends[1])).sum())
    if beyond:
        note(panel, f"Imprecise values beyond the ends of the colour bar: {beyond:,}.")
