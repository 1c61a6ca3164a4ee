"""Fan charts, and the errors of past forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from glmmort._plots.canvas import CROWDED, across, is_numeric, literal, note, panels, title
from glmmort._plots.colours import ColourKey, band_entry, entry, legend, shared_legend
from glmmort._plots.scale import VerticalScale, well_exposed

_OPACITY = 0.18


@dataclass(eq=False)
class Fan:
    """One series, by time.

    Attributes
    ----------
    bands
        By their percentage, widest first, frames of ``lower`` and ``upper``. There may be none.
    observed
        ``deaths`` and ``exposure``.
    """

    past: pd.Series
    centre: pd.Series
    bands: dict[int, pd.DataFrame]
    observed: pd.DataFrame | None = None


def draw_index_fans(fans: Mapping[str, Fan], remark: str, ax: Any) -> Any:
    """A panel for each index, with the ``remark`` under the first."""
    figure, axes = panels(len(fans), ax)
    note(axes[0], remark)
    for panel, (name, fan) in zip(axes, fans.items(), strict=True):
        scale = VerticalScale(panel)
        _draw_fan(panel, scale, fan, name, "C0")
        scale.finish()
        title(panel, name)
    shared_legend(axes, _entries(fans, "C0"), ax is None)
    return figure


def draw_rate_fans(
    fans: Mapping[Any, Fan], label: str, heading: str, remark: str, points: str, ax: Any
) -> Any:
    """One logarithmic panel for all the ages. ``points`` says what the circles are."""
    figure, (panel,) = panels(1, ax)
    note(panel, remark)
    key, scale = ColourKey(list(fans), "age"), VerticalScale(panel)
    totals = [x.observed.sum().to_numpy() for x in fans.values() if x.observed is not None]
    firm: Any = [True] * len(fans)
    if totals:
        deaths, exposure = zip(*totals, strict=True)
        firm = well_exposed(deaths, exposure)
    for (age, fan), is_firm in zip(fans.items(), firm, strict=True):
        _draw_fan(panel, scale, fan, f"age {age}", key[age], is_firm)
    scale.finish(log=True)
    panel.set_ylabel(label)
    title(panel, heading)
    circles = [] if fan.observed is None else [entry(points, marker="o", mfc="none", ls="")]
    others = circles + _entries(fans, key.colours[0] if len(fans) == 1 else "0.3")
    key.explain(panel, others, titled=False)
    return figure


def _draw_fan(
    panel: Any, scale: VerticalScale, fan: Fan, name: str, colour: Any, firm: bool = True
) -> None:
    past, centre, bands, observed = fan.past, fan.centre, fan.bands, fan.observed
    panel.plot(past.index, past, color=colour, label=literal(name))
    panel.plot(across(panel, centre.index), centre, "--", color=colour)
    for level, band in bands.items():
        style = {"color": colour, "alpha": _OPACITY, "lw": 0, "gid": f"{level}% band"}
        panel.fill_between(band.index, band["lower"], band["upper"], **style)
    widest = None
    if bands:
        outer = bands[max(bands)]
        widest = outer["lower"], outer["upper"]
    scale.add(past.index, past, colour, firm, marked=False)
    scale.add(centre.index, centre, colour, firm, widest, marked=False)
    if observed is not None:
        rates = observed["deaths"] / observed["exposure"]
        style = {"facecolors": "none", "edgecolors": [colour], "lw": 0.7, "gid": "observed"}
        panel.scatter(rates.index, rates.where(rates > 0), 12, **style)
        exposed = well_exposed(observed["deaths"], observed["exposure"])
        scale.add(rates.index, rates, colour, firm & exposed)
    panel.set_xlabel(literal(centre.index.name))


def _entries(fans: Mapping[Any, Fan], colour: Any) -> list[Any]:
    """The lines, and each band in the shade that it has on top of the wider ones."""
    has_past = any(len(fan.past) for fan in fans.values())
    lines = [entry("fitted", color=colour)] if has_past else []
    levels = max((x.bands for x in fans.values()), key=len)
    bands = [
        band_entry(f"{level}% interval", 1 - (1 - _OPACITY) ** depth, colour)
        for depth, level in enumerate(levels, 1)
    ]
    return [*lines, entry("forecast", color=colour, ls="--"), *reversed(bands)]


def draw_backtest(summary: pd.DataFrame, level: float, ax: Any) -> Any:
    """The errors, and the coverage against its nominal ``level``, by the summary's index."""
    figure, (errors, coverage) = panels(2, ax)
    style = "o-" if is_numeric(summary.index) else "o"
    size = 6 if len(summary) < CROWDED else 2.5
    of_errors = {"mae": "mean absolute error", "bias": "bias"}
    of_coverage = {
        "coverage_with_noise": "with the deaths' noise",
        "coverage": "of the interval alone",
    }
    for panel, columns in ((errors, of_errors), (coverage, of_coverage)):
        x = across(panel, summary.index)
        lines = [panel.plot(x, summary[y], style, ms=size, label=columns[y])[0] for y in columns]
        panel.set_xlabel(literal(summary.index.name))
        legend(panel, lines)
    errors.axhline(0, color="black", lw=0.8)
    errors.set(ylabel="log of forecast / observed rate")
    coverage.axhline(level, color="black", lw=0.8)
    coverage.set(ylabel=f"coverage of {100 * level:g}% intervals", ylim=(0, 1.03))
    return figure
