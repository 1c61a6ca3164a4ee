"""Observed rates against fitted or graduated ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._plots.canvas import (
    across,
    by_group,
    is_numeric,
    isolated,
    literal,
    note,
    panels,
    title,
)
from glmmort._plots.colours import ColourKey, band_entry, entry, shared_legend
from glmmort._plots.scale import ENOUGH_DEATHS, VerticalScale, well_exposed
from glmmort._utils.messages import show

_CIRCLES: dict[str, Any] = {"marker": "o", "mfc": "none", "ls": ""}
# A fitted rate that expects fewer deaths than this is on its way to zero.
_VANISHING = 0.01
# From this many circles on a panel, full-sized ones would hide the lines.
_MANY_CIRCLES = 500


def draw_fit(totals: pd.DataFrame, label: str, remark: str, ax: Any) -> Any:
    """Sums of ``deaths``, ``expected`` deaths and ``exposure``, by the index's first level."""
    figure, (panel,) = panels(1, ax)
    groups, grouped = by_group(totals), totals.index.nlevels > 1
    key = ColourKey(list(groups), totals.index.names[-1] if grouped else "")
    scale = VerticalScale(panel)
    size = 4 if len(totals) < _MANY_CIRCLES else 2
    across(panel, totals.index.get_level_values(0).unique())
    for group, part in groups.items():
        colours = (key[group], key[group]) if grouped else ("C0", "C1")
        firm = _draw_observed(panel, scale, part, colours[0], size)
        name = literal(group) if grouped else "fitted"
        _draw_fitted(panel, scale, part, colours[1], name, firm)
    scale.finish(log=_spans_tenfold([totals]))
    panel.set(xlabel=literal(totals.index.names[0]), ylabel=label)
    if remark:
        note(panel, remark)
    shades = ("0.3", "0.3") if grouped else colours
    kinds = [entry("observed", color=shades[0], **_CIRCLES), entry("fitted", color=shades[1])]
    key.explain(panel, kinds)
    return figure


def draw_against_observed(
    groups: Mapping[str, Mapping[Any, pd.DataFrame]],
    label: str,
    points: str,
    remark: str,
    ax: Any,
    band: str = "",
) -> Any:
    """A panel for each group, with the frames of `draw_fit` by name, which share their deaths.

    A frame may also have the rates ``lower`` and ``upper``, which make the ``band``, and those of
    a ``reference``. ``points`` names the circles.
    """
    figure, axes = panels(len(groups), ax)
    key = ColourKey([show(name) for name in next(iter(groups.values()))])
    log = _spans_tenfold([frame for curves in groups.values() for frame in curves.values()])
    extras = {}
    for panel, (heading, curves) in zip(axes, groups.items(), strict=True):
        scale, first = VerticalScale(panel), next(iter(curves.values()))
        firm = _draw_observed(panel, scale, first, "0.3", 4 if len(axes) == 1 else 3)
        for name, frame in curves.items():
            _draw_fitted(panel, scale, frame, key[show(name)], literal(name), firm)
            if "lower" in frame:
                shade = key.colours[0] if len(curves) == 1 else "0.3"
                extras["band"] = band_entry(band, 0.2, shade)
        if "reference" in first:
            x, rates = first.index, first["reference"]
            (extras["reference"],) = panel.plot(x, rates, ":", color="0.3", label="reference")
            scale.add(x, rates, "0.3", firm & (rates > 0), marked=False)
        scale.finish(log)
        panel.set(xlabel=literal(first.index.name), ylabel=label)
        title(panel, heading)
    if remark:
        note(axes[0], remark)
    lines = [entry(literal(name), color=key[name]) for name in key.labels]
    shared_legend(axes, [entry(points, **_CIRCLES), *lines, *extras.values()], ax is None)
    return figure


def draw_fit_ratios(groups: Mapping[str, Mapping[Any, pd.DataFrame]], remark: str, ax: Any) -> Any:
    """Observed over expected deaths, from the frames of `draw_against_observed`."""
    figure, axes = panels(len(groups), ax)
    key = ColourKey([show(name) for name in next(iter(groups.values()))])
    for panel, (heading, curves) in zip(axes, groups.items(), strict=True):
        scale, lacking = VerticalScale(panel), 0
        for name, frame in curves.items():
            x, ratios = across(panel, frame.index), frame["deaths"] / frame["expected"]
            style = {"color": key[show(name)], "ls": "-" if is_numeric(frame.index) else ""}
            panel.plot(x, ratios, marker="o", ms=3, lw=1, label=literal(name), **style)
            firm = frame["expected"] >= min(ENOUGH_DEATHS, frame["expected"].median())
            scale.add(x, ratios, style["color"], firm)
            lacking += int(ratios.isna().sum())
        panel.axhline(1, color="black", lw=0.8)
        scale.finish(include=(1,))
        panel.set(xlabel=literal(frame.index.name), ylabel="observed / expected deaths")
        title(panel, heading)
        if lacking:
            note(panel, f"Points with no expected deaths have no ratio: {lacking:,}.")
    if remark:
        note(axes[0], remark)
    shared_legend(axes, [entry(literal(x), color=key[x]) for x in key.labels], ax is None)
    return figure


def _draw_observed(
    panel: Any, scale: VerticalScale, totals: pd.DataFrame, colour: Any, size: float
) -> Any:
    """Draw the circles, and say which of them have the exposure to set the scale."""
    x, rates = across(panel, totals.index), totals["deaths"] / totals["exposure"]
    panel.plot(x, rates, ms=size, mew=size / 4, color=colour, label="observed", **_CIRCLES)
    firm = well_exposed(totals["deaths"], totals["exposure"])
    scale.add(x, rates, colour, firm)
    return firm


def _draw_fitted(
    panel: Any, scale: VerticalScale, totals: pd.DataFrame, colour: Any, name: str, firm: Any
) -> None:
    x = across(panel, totals.index)
    rates = totals["rate"] if "rate" in totals else totals["expected"] / totals["exposure"]
    style: dict[str, Any] = {"marker": "_", "ms": np.clip(300 / len(x), 3, 20), "ls": ""}
    if is_numeric(totals.index):
        style = {"marker": "_", "ms": 8, "markevery": isolated((rates > 0).to_numpy()).tolist()}
    panel.plot(x, rates, color=colour, label=name, **style)
    band = None
    if "lower" in totals:
        band = totals["lower"], totals["upper"]
        panel.fill_between(x, *band, color=colour, alpha=0.2, lw=0, gid="interval")
    expected = totals["expected"].abs()
    scale.add(x, rates, colour, firm & (expected >= min(_VANISHING, expected.median())), band)


def _spans_tenfold(frames: list[pd.DataFrame]) -> bool:
    """Whether the observed and fitted rates differ enough to need a logarithmic scale."""
    rates = np.concatenate([x[y] / x["exposure"] for x in frames for y in ("deaths", "expected")])
    rates = rates[np.isfinite(rates) & (rates > 0)]
    return bool(len(rates) and rates.max() > 10 * rates.min())
