"""Residuals and influence."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._plots.canvas import across, literal, note, panels
from glmmort._plots.surfaces import draw_map
from glmmort._utils.arrays import Floats

# More points than this are drawn as an image, since they would make a vector file large and slow.
_MOST_VECTOR_POINTS = 5000
# The colours reach this quantile of the residuals' sizes, so that outliers do not pale the map.
_COLOURED_QUANTILE = 0.99
# The colours of a perfect fit reach this far, so that its rounding error shows as zero.
_LEAST_REACH = 1e-9


class ResidualMap(NamedTuple):
    """Residuals with ages down and years across, and the ``edges`` of the years and the ages."""

    values: pd.DataFrame
    edges: tuple[Floats, Floats]
    remark: str


def draw_residuals(
    residuals: pd.Series,
    squares: ResidualMap | None,
    against: Mapping[str, pd.Series],
    label: str,
    remark: str,
    ax: Any,
) -> Any:
    """The map of ``squares``, if there is one, and then a panel for each column of ``against``.

    The ``remark`` goes under the first of those panels.
    """
    maps = 0 if squares is None else 1
    figure, axes = panels(maps + len(against), ax)
    if squares is not None:
        sizes = np.abs(squares.values.to_numpy())
        sizes = sizes[np.isfinite(sizes)]
        reach = float(np.quantile(sizes, _COLOURED_QUANTILE)) if len(sizes) else 1.0
        reach = max(reach, _LEAST_REACH)
        draw_map(axes[0], squares.values, (-reach, reach), label, "RdBu_r", squares.edges)
        if squares.remark:
            note(axes[0], squares.remark)
    for panel, (name, x) in zip(axes[maps:], against.items(), strict=True):
        panel.scatter(x, residuals, s=7, alpha=0.4, lw=0, rasterized=len(x) > _MOST_VECTOR_POINTS)
        means = residuals.groupby(np.asarray(x)).mean()
        panel.plot(across(panel, means.index), means, color="C1", lw=1.2, label="mean")
        panel.axhline(0, color="black", lw=0.8)
        panel.set(xlabel=literal(name), ylabel=label)
    if remark and against:
        note(axes[maps], remark)
    lacking = int((~np.isfinite(residuals)).sum())
    if lacking:
        note(axes[0], f"Rows with no finite residual are not drawn: {lacking:,}.")
    return figure


def draw_influence(measures: pd.DataFrame, labelled: int, ax: Any) -> Any:
    """The columns ``standard_resid`` against ``hat_diag``, with areas by ``cooks_d``."""
    figure, (panel,) = panels(1, ax)
    x, y, distances = (measures[name] for name in ("hat_diag", "standard_resid", "cooks_d"))
    areas = 4 + 300 * distances.fillna(0) / (distances.max() or 1)
    panel.scatter(x, y, areas.fillna(4), alpha=0.4, lw=0, rasterized=len(x) > _MOST_VECTOR_POINTS)
    drawn = np.isfinite(x) & np.isfinite(y)
    for label, row in measures[drawn].nlargest(labelled, "cooks_d").iterrows():
        panel.annotate(literal(label), (row["hat_diag"], row["standard_resid"]), fontsize="small")
    panel.axhline(0, color="black", lw=0.8)
    panel.set(xlabel="leverage", ylabel="studentised residual", title="Area by Cook's distance")
    if not drawn.all():
        note(panel, f"Rows with no studentised residual are not drawn: {(~drawn).sum():,}.")
    return figure
