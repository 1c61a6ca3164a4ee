"""Survival curves and rate ratios by group."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._plots.canvas import literal, panels
from glmmort._utils.messages import show


def survival_curves(
    curves: Mapping[Any, pd.DataFrame], band: tuple[float, float] = (0.025, 0.975), ax: Any = None
) -> Any:
    """One curve for each frame of ages by paths, with a band where there are several paths."""
    figure, (axes,) = panels(1, ax)
    for name, paths in curves.items():
        low, middle, high = np.quantile(paths.to_numpy(), [band[0], 0.5, band[1]], axis=1)
        (line,) = axes.plot(paths.index, middle, label=None if name is None else literal(name))
        if paths.shape[1] > 1:
            axes.fill_between(paths.index, low, high, color=line.get_color(), alpha=0.25, lw=0)
    frames = list(curves.values())
    if [frame.shape[1] for frame in frames] == [1, 1]:
        both = pd.concat(frames, axis=1, join="inner")
        axes.fill_between(both.index, *both.to_numpy().T, color="0.88", lw=0)
    start = show(frames[0].index[0])
    axes.set(xlabel="Age", ylabel=f"Share surviving from age {start}")
    axes.set_ylim(0 if axes.get_yscale() == "linear" else None, 1.02)
    if any(name is not None for name in curves):
        axes.legend(frameon=False)
    return figure


def ratio_curves(curves: Mapping[Any, pd.Series], reference: Any, ax: Any = None) -> Any:
    """One line of ratios by age for each group."""
    figure, (axes,) = panels(1, ax)
    axes.axhline(1, color="0.5", lw=0.8)
    for name, ratio in curves.items():
        axes.plot(ratio.index, ratio.to_numpy(), marker="o", ms=3, label=literal(name))
    axes.set(xlabel="Age", ylabel=f"Death rate relative to {literal(reference)}")
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return figure
