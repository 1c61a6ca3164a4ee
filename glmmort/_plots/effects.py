"""Estimates with their intervals: curves, points and surfaces."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._plots.canvas import (
    CROWDED,
    across,
    by_group,
    check_panels,
    is_numeric,
    isolated,
    literal,
    note,
    panels,
    title,
)
from glmmort._plots.colours import MOST_IN_LEGEND, ColourKey, entry, shared_legend
from glmmort._plots.scale import VerticalScale
from glmmort._plots.surfaces import colour_limits, draw_surface
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing, show

# More bands than this hide one another.
_MOST_BANDS = 4
# At more places than this, the bars of several curves have no room side by side.
_MOST_PLACES_FOR_BARS = 30
# More separate points than this need small markers and thin bars.
_MOST_LARGE_POINTS = 50
# Ratios take a logarithmic scale if this share of their upper limits pass this value, since a
# linear one would squeeze those below 1 into the bottom of the panel.
_SHARE_OF_LARGE_RATIOS, _LARGE_RATIO = 0.1, 4


@dataclass(eq=False)
class EffectPanel:
    """A frame of ``estimate``, ``lower`` and ``upper``, whose index's first level runs across.

    A surface has its second level upwards. Any later levels are groups. ``label`` says what the
    values are.
    """

    title: str
    frame: pd.DataFrame
    is_surface: bool = False
    label: str = ""
    remark: str = ""

    @property
    def grouping(self) -> str:
        """What a curve's groups go by, such as "sex, region"."""
        return ", ".join(map(str, self.frame.index.names[1:]))


def count_panels(effects: Iterable[EffectPanel]) -> int:
    return sum(len(by_group(x.frame, 2)) if x.is_surface else 1 for x in effects)


def draw_effects(effects: Sequence[EffectPanel], ax: Any) -> Any:
    """A panel for each effect, and for each group of a surface."""
    groups = [by_group(x.frame, 2 if x.is_surface else 1) for x in effects]
    figure, axes = panels(count_panels(effects), ax)
    free = iter(axes)
    for effect, parts in zip(effects, groups, strict=True):
        if effect.is_surface:
            ends = colour_limits(effect.frame)
            for group, part in parts.items():
                panel = next(free)
                draw_surface(panel, part["estimate"], ends, effect.label)
                title(panel, effect.title + ("" if group is None else f", {show(group)}"))
        else:
            panel, name = next(free), effect.grouping
            key = ColourKey(list(parts), name)
            shown = _draw_panel(panel, effect, parts, key)
            if len(shown) < len(parts):
                note(panel, f"Intervals are drawn at {name} {listing(shown)} only.")
            key.explain(panel)
        if effect.remark:
            note(panel, effect.remark)
    return figure


def draw_curves(
    curves: dict[Any, pd.DataFrame], label: str, remark: str, with_zero: bool, ax: Any
) -> Any:
    """One panel of frames that have ``estimate``, ``lower`` and ``upper``, by their names."""
    figure, (panel,) = panels(1, ax)
    key, first = ColourKey(list(curves)), next(iter(curves.values()))
    scale = VerticalScale(panel)
    shown = draw_estimates(panel, scale, curves, key, marked=len(first) < CROWDED)
    if with_zero:
        panel.axhline(0, color="black", lw=0.8)
    if remark:
        if shown != list(curves):
            remark += f" They are drawn for {listing(shown)} only."
        note(panel, remark)
    scale.finish(include=(0,) if with_zero else (), every=True)
    panel.set(xlabel=literal(first.index.name or ""), ylabel=literal(label))
    key.explain(panel)
    return figure


def draw_together(
    effects: Mapping[str, Mapping[Any, EffectPanel]],
    names: list[Any],
    remedy: str,
    ax: Any,
    ratios: bool = False,
) -> Any:
    """For each title, the curves of several fits by their ``names``. Each group has a panel."""
    overlays: dict[str, dict[Any, EffectPanel]] = {}
    for heading, own in effects.items():
        for name, effect in own.items():
            for group, part in by_group(effect.frame).items():
                words = [heading] if heading else []
                if group is not None:
                    words.append(f"{effect.grouping} = {show(group)}")
                overlays.setdefault(", ".join(words), {})[name] = replace(effect, frame=part)
    check_panels(len(overlays), ax, remedy)
    figure, axes = panels(len(overlays), ax)
    key = ColourKey([show(name) for name in names])
    log = ratios and any(_needs_log(x.frame for x in own.values()) for own in overlays.values())
    for panel, (heading, own) in zip(axes, overlays.items(), strict=True):
        curves = {show(name): effect.frame for name, effect in own.items()}
        first = replace(next(iter(own.values())), title=heading)
        shown = _draw_panel(panel, first, curves, key, ratios, log)
        if len(shown) < len(curves):
            note(panel, f"Intervals are drawn for {listing(shown)} only.")
        remarks = [f"{show(name)}: {x.remark}" for name, x in own.items() if x.remark]
        if remarks:
            note(panel, " ".join(remarks))
    shared_legend(axes, [entry(literal(x), color=key[x]) for x in key.labels], ax is None)
    return figure


def _draw_panel(
    panel: Any,
    effect: EffectPanel,
    curves: dict[Any, pd.DataFrame],
    key: ColourKey,
    ratios: bool = False,
    log: bool = False,
) -> list[Any]:
    """Draw the curves with their labels, and return those whose intervals are drawn."""
    scale = VerticalScale(panel)
    shown = draw_estimates(panel, scale, curves, key, marked=ratios)
    lacking = sum(int(frame["estimate"].isna().sum()) for frame in curves.values())
    if ratios:
        panel.axhline(1, color="black", lw=0.8)
    elif lacking:
        note(panel, f"Values with no estimate are not drawn: {lacking:,}.")
    scale.finish(log, (1,) if ratios else ())
    panel.set(xlabel=literal(effect.frame.index.names[0] or ""), ylabel=literal(effect.label))
    title(panel, effect.title)
    return shown


def _needs_log(ratios: Iterable[pd.DataFrame]) -> bool:
    is_large = pd.concat(ratios)["upper"] > _LARGE_RATIO
    return bool(is_large.mean() > _SHARE_OF_LARGE_RATIOS)


def draw_select_factors(factors: EffectPanel, level: float, ax: Any) -> Any:
    """A line across the durations for each age."""
    figure, (panel,) = panels(1, ax)
    curves, name = by_group(factors.frame), factors.grouping
    key = ColourKey(list(curves), name)
    log = _needs_log(curves.values())
    shown = _draw_panel(panel, factors, curves, key, ratios=True, log=log)
    which = ""
    if len(shown) < len(curves):
        which = f", at {name} {listing(shown)} only. Choose others with ages="
    note(panel, f"Pointwise {100 * level:g}% intervals{which}.")
    key.explain(panel)
    return figure


def draw_ratios(ratios: EffectPanel, level: float, ax: Any) -> Any:
    """Ratios for each group, with any columns ``simultaneous_lower`` and ``simultaneous_upper``."""
    figure, (panel,) = panels(1, ax)
    curves, name = by_group(ratios.frame), ratios.grouping
    key = ColourKey(list(curves), name)
    shown = _draw_panel(panel, ratios, curves, key, ratios=True, log=_needs_log(curves.values()))
    text = f"Pointwise {100 * level:g}% intervals"
    if "simultaneous_lower" in ratios.frame:
        text += ", with simultaneous ones dotted"
    if len(shown) < len(curves):
        text += f", at {name} {listing(shown)} only"
    note(panel, f"{text}.")
    key.explain(panel)
    return figure


def draw_estimates(
    panel: Any,
    scale: VerticalScale,
    curves: dict[Any, pd.DataFrame],
    key: ColourKey,
    marked: bool = False,
) -> list[Any]:
    """Frames of ``estimate``, ``lower`` and ``upper``. Returns those whose intervals are drawn.

    A few curves have bands. More have bars, each a little to the side of the last, and of very many
    only three have intervals. ``marked`` puts a dot at each value.
    """
    from matplotlib.transforms import Affine2D

    shown = _with_intervals(curves)
    places = {label: across(panel, frame.index) for label, frame in curves.items()}
    distinct = np.unique(np.concatenate(list(places.values())))
    step = np.diff(distinct).min() if len(distinct) > 1 else 1
    joined = all(is_numeric(frame.index) for frame in curves.values())
    bands_would_overlap = len(shown) > _MOST_BANDS and len(distinct) <= _MOST_PLACES_FOR_BARS
    bars = not joined or len(distinct) == 1 or bands_would_overlap
    for number, (label, frame) in enumerate(curves.items()):
        x, colour, has_interval = places[label], key[label], label in shown
        y, lower, upper = (frame[z].to_numpy(float) for z in ("estimate", "lower", "upper"))
        # The curves' bars are spread evenly over 40% of the step from one place to the next.
        aside = 0.4 * step * ((number + 0.5) / len(curves) - 0.5) if bars else 0
        style = {"color": colour, "transform": Affine2D().translate(aside, 0) + panel.transData}
        line = _line_style(y, joined, has_interval, marked)
        panel.plot(x, _finite(y), label=None if label is None else literal(label), **line, **style)
        if has_interval and bars:
            _draw_bars(panel, x, _finite(lower), _finite(upper), joined, style)
        elif has_interval:
            _draw_band(panel, x, _finite(lower), _finite(upper), style)
        if has_interval and "simultaneous_lower" in frame:
            lower, upper = (frame[f"simultaneous_{z}"].to_numpy(float) for z in ("lower", "upper"))
            for limit in (lower, upper):
                panel.plot(x, _finite(limit), ls=":", lw=1, gid="simultaneous", **style)
        scale.add(x + aside, y, colour, band=(lower, upper), banded=has_interval)
    if not joined:
        panel.update_datalim([(distinct[0] - 0.5, 0), (distinct[-1] + 0.5, 0)], updatey=False)
    return shown


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _line_style(y: Floats, joined: bool, has_interval: bool, marked: bool) -> dict[str, Any]:
    """A curve without an interval is fainter, and lies under those that have one."""
    style: dict[str, Any] = {"lw": 0.7, "alpha": 0.55, "zorder": 2, "ms": 1.5}
    if has_interval:
        style = {"lw": 1.5, "alpha": 1, "zorder": 2.1, "ms": 3}
    if not joined:
        return style | {"marker": "o", "ls": "", "ms": 5 if len(y) <= _MOST_LARGE_POINTS else 2}
    dots = None if marked and has_interval else isolated(np.isfinite(y)).tolist()
    return style | {"marker": "o", "ls": "-", "markevery": dots}


def _draw_bars(
    panel: Any, x: Any, lower: Floats, upper: Floats, joined: bool, style: dict[str, Any]
) -> None:
    width = 1 if len(x) <= _MOST_LARGE_POINTS else 0.4
    panel.vlines(x, lower, upper, lw=width, alpha=0.6 if joined else 1, gid="interval", **style)


def _draw_band(panel: Any, x: Any, lower: Floats, upper: Floats, style: dict[str, Any]) -> None:
    """An interval with no neighbour has no width as a band, so it gets a bar."""
    panel.fill_between(x, lower, upper, alpha=0.2, lw=0, gid="interval", **style)
    alone = isolated(np.isfinite(upper - lower))
    if alone.any():
        panel.vlines(x[alone], lower[alone], upper[alone], lw=1, alpha=0.6, gid="interval", **style)


def _with_intervals(curves: dict[Any, pd.DataFrame]) -> list[Any]:
    """The labels of all the curves, or of a low, a middle and a high one among very many."""
    labels = list(curves)
    if len(labels) <= MOST_IN_LEGEND:
        return labels
    having = [x for x in labels if (curves[x]["upper"] > curves[x]["lower"]).any()]
    if not having:
        return labels
    return list(dict.fromkeys(having[int(share * len(having))] for share in (0.2, 0.5, 0.8)))
