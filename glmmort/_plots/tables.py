"""Survival curves, rates and their ratios by group."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._plots.canvas import literal, note, panels
from glmmort._plots.colours import MOST_UNORDERED, ColourKey, band_entry
from glmmort._plots.scale import VerticalScale, before_oldest
from glmmort._utils.messages import show

# A survival curve cannot be told from zero once this share is left.
_FEW_LEFT = 1e-4
# A tail beyond that is cut off only if it is longer than these years, and so worth a note.
_LONGEST_TAIL = 5
# From this many ages on a curve, its markers are small.
_MANY_AGES = 30


def survival_curves(
    curves: Mapping[Any, pd.DataFrame], band: tuple[float, float] = (0.025, 0.975), ax: Any = None
) -> Any:
    """One curve for each frame of ages by paths, with a band where there are several paths."""
    figure, (axes,) = panels(1, ax)
    key, extras = ColourKey(list(curves)), []
    # Curves that are added to a user's axes go on through its colours.
    cycled = len(curves) <= MOST_UNORDERED and ax is not None and bool(axes.lines)
    drawn, before = [], axes.dataLim.x1
    for name, paths in curves.items():
        low, middle, high = np.quantile(paths.to_numpy(), [band[0], 0.5, band[1]], axis=1)
        label = None if name is None else literal(name)
        colour = None if cycled else key[name]
        (line,) = axes.plot(paths.index, middle, label=label, color=colour)
        drawn.append(line.get_color())
        if paths.shape[1] > 1:
            axes.fill_between(paths.index, low, high, color=line.get_color(), alpha=0.25, lw=0)
            extras = [band_entry(f"{100 * (band[1] - band[0]):g}% of paths", 0.25)]
    frames = list(curves.values())
    if [frame.shape[1] for frame in frames] == [1, 1]:  # Shade the gap between two plain curves.
        both = pd.concat(frames, axis=1, join="inner")
        axes.fill_between(both.index, *both.to_numpy().T, color="0.88", lw=0)
    start = show(frames[0].index[0])
    axes.set(xlabel="Age", ylabel=f"Share surviving from age {start}")
    axes.set_ylim(0 if axes.get_yscale() == "linear" else None, 1.02)
    _end_with_the_lives(axes, frames, before)
    key.colours = drawn
    key.explain(axes, extras)
    return figure


def _end_with_the_lives(axes: Any, frames: list[pd.DataFrame], before: float) -> None:
    """Keep a tail that hardly anyone reaches from setting the range of ages."""
    ends = []
    for frame in frames:
        reached = (frame.max(axis=1) >= _FEW_LEFT).sum()
        ends.append(frame.index[min(reached, len(frame) - 1)])
    end = max(ends)
    if max(end, before) < axes.dataLim.x1 - _LONGEST_TAIL:
        axes.dataLim.x1 = max(end, before)
        axes.autoscale_view()
        note(axes, f"The curves go on past age {show(end)}, which under {_FEW_LEFT:.2%} reach.")


def ratio_curves(curves: Mapping[Any, pd.Series], reference: Any, ax: Any = None) -> Any:
    """One line of ratios by age for each group."""
    figure, (axes,) = panels(1, ax)
    scale = VerticalScale(axes)
    axes.axhline(1, color="0.5", lw=0.8)
    _draw_by_age(axes, scale, curves, "The reference's rate is zero, or one is missing")
    scale.finish(include=(0, 1))
    axes.set(xlabel="Age", ylabel=f"Death rate relative to {literal(reference)}")
    return figure


def rate_curves(curves: Mapping[Any, pd.Series], raw: list[Any], ax: Any) -> Any:
    """Rates by age on a logarithmic axis: circles for the groups named in ``raw``, else lines."""
    figure, (axes,) = panels(1, ax)
    scale = VerticalScale(axes)
    _draw_by_age(axes, scale, curves, "The rate is missing", raw)
    scale.finish(log=True)
    axes.set(xlabel="Age", ylabel="Death rate")
    return figure


def _draw_by_age(
    axes: Any,
    scale: VerticalScale,
    curves: Mapping[Any, pd.Series],
    gap: str,
    raw: list[Any] | None = None,
) -> None:
    """Ratios, or rates if ``raw`` is a list. ``gap`` says why a value may be missing."""
    key, styles = ColourKey(list(curves)), {}
    for name, values in curves.items():
        style: dict[str, Any] = {"marker": "o", "ms": 3 if len(values) < _MANY_AGES else 2}
        if raw is not None:
            style = {"marker": "o", "ms": 4, "mfc": "none", "ls": ""} if name in raw else {}
        axes.plot(values.index, values.to_numpy(), color=key[name], label=literal(name), **style)
        ages = values.index.to_numpy()
        firm = before_oldest(ages)
        if raw is not None:
            # Rates go on rising, so the oldest ages belong on the scale until their rates pass 1.
            firm |= values.to_numpy() <= 1
        scale.add(ages, values, key[name], firm)
        styles[name] = style
    lacking = sum(int(values.isna().sum()) for values in curves.values())
    if lacking:
        note(axes, f"{gap} at {lacking:,} of the points, which are not drawn.")
    key.explain(axes, styles=styles)
