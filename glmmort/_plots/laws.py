"""A law's components, and the paths of its parameters."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._plots.canvas import literal, panels
from glmmort._plots.scale import VerticalScale, before_oldest

# A value below this share of the median is practically zero, and would stretch a logarithmic scale.
_NEGLIGIBLE = 1e-9


def draw_components(parts: pd.DataFrame, which: str, observed: pd.Series | None, ax: Any) -> Any:
    """Ages down ``parts``, and across it the components, which add up to the whole."""
    figure, (panel,) = panels(1, ax)
    scale, total = VerticalScale(panel), parts.sum(axis=1)
    has_components = parts.shape[1] > 1
    is_visible = total > _NEGLIGIBLE * total.median()
    firm = np.ones(len(total), dtype=bool)
    if observed is not None:
        panel.plot(observed.index, observed.to_numpy(), "o", ms=3, color="0.6", label="observed")
        scale.add(observed.index, observed, "0.6", before_oldest(observed.index))
        firm = before_oldest(total.index) | (total.to_numpy() <= 1)
    panel.plot(total.index, total.to_numpy(), color="black", label="law")
    scale.add(total.index, total, "black", firm & is_visible, marked=False)
    for name in parts.columns if has_components else []:
        panel.plot(parts.index, parts[name].to_numpy(), "--", lw=1.2, label=name)
    panel.set(xlabel="Age", ylabel="Hazard" if which == "hazard" else "Density of the age at death")
    if which != "hazard":
        scale.finish(include=(0,))
    elif has_components:  # Room below the whole shows where each component takes over.
        scale.finish(log=True, include=(total[is_visible].min() / 10,))
    else:
        scale.finish(log=True)
    panel.legend(frameon=False)
    return figure


def draw_paths(estimates: pd.DataFrame, curves: pd.DataFrame | None, ax: Any) -> Any:
    """A panel for each column of ``estimates``, by year, with its fitted curve if there is one."""
    figure, axes = panels(estimates.shape[1], ax)
    for panel, name in zip(axes, estimates.columns, strict=True):
        style = "o-" if curves is None else "o"
        panel.plot(estimates.index, estimates[name].to_numpy(), style, ms=4)
        if curves is not None:
            panel.plot(curves.index, curves[name].to_numpy(), color="black", lw=1.2)
        panel.set(title=literal(name), xlabel="Year")
        panel.locator_params(axis="x", integer=True, nbins=5)
    return figure
