"""Effects, residuals and fitted values."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._plots.canvas import literal, panels


def draw_effects(effects: Mapping[str, pd.DataFrame], surfaces: list[str], ax: Any) -> Any:
    """A panel for each frame of estimates; the first level of its index runs across.

    Those named in ``surfaces`` are maps of their first two levels, one for each group.
    """
    shown = []
    for name, frame in effects.items():
        later = list(range(2, frame.index.nlevels)) if name in surfaces else []
        for label, part in frame.groupby(level=later if len(later) > 1 else 2) if later else ():
            shown.append((f"{name}, {label}", part.droplevel(later), True))
        shown += [] if later else [(name, frame, name in surfaces)]
    figure, axes = panels(len(shown), ax, columns=2 if len(shown) == 4 else 3)
    for panel, (name, frame, is_surface) in zip(axes, shown, strict=True):
        frame = frame.where(np.isfinite(frame))
        if is_surface:
            _draw_surface(figure, panel, name, frame["estimate"].unstack(0))
            continue
        others = list(range(1, frame.index.nlevels))
        level = others if len(others) > 1 else 1
        groups = list(frame.groupby(level=level)) if others else [(None, frame)]
        for (label, part), colour in zip(groups, _colours(len(groups)), strict=True):
            x = part.index.get_level_values(0)
            legend = None if label is None else literal(label)
            if x.dtype.kind in "iuf":
                panel.plot(x, part["estimate"], color=colour, label=legend)
                panel.fill_between(x, part["lower"], part["upper"], color=colour, alpha=0.2, lw=0)
                _whole_ticks(panel, x)
            else:
                reach = part["upper"] - part["estimate"]
                names = [literal(level) for level in x]
                panel.errorbar(names, part["estimate"], reach, fmt="o", color=colour, label=legend)
        panel.set(title=literal(name), xlabel=literal(frame.index.names[0] or ""))
        if others:
            _legend(panel, ", ".join(map(str, frame.index.names[1:])))
    return figure


def _draw_surface(figure: Any, panel: Any, name: str, values: pd.DataFrame) -> None:
    mesh = panel.pcolormesh(values.columns, values.index, values, shading="nearest")
    if min(values.shape) > 1 and np.nanmax(values) > np.nanmin(values):
        panel.contour(values.columns, values.index, values, colors="white", linewidths=0.6)
    labels = {"xlabel": literal(values.columns.name), "ylabel": literal(values.index.name)}
    panel.set(title=literal(name), **labels)
    _whole_ticks(panel, values.columns)
    figure.colorbar(mesh, ax=panel)


def draw_heat_map(residuals: pd.DataFrame, label: str, ax: Any) -> Any:
    """Residuals with ages down the frame and years across it."""
    figure, (panel,) = panels(1, ax)
    reach = max(float(np.nanquantile(np.abs(residuals.to_numpy()), 0.99)), 1e-9)
    style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "shading": "nearest"}
    mesh = panel.pcolormesh(residuals.columns, residuals.index, residuals, **style)
    panel.set(xlabel=literal(residuals.columns.name), ylabel=literal(residuals.index.name))
    _whole_ticks(panel, residuals.columns)
    figure.colorbar(mesh, ax=panel, label=label, extend="both")
    return figure


def draw_residuals(residuals: Any, against: Mapping[str, Any], label: str, ax: Any) -> Any:
    figure, axes = panels(len(against), ax)
    for panel, (name, x) in zip(axes, against.items(), strict=True):
        panel.scatter(x, residuals, s=7, alpha=0.4, lw=0, rasterized=len(x) > 5000)
        means = pd.Series(np.asarray(residuals)).groupby(np.asarray(x)).mean()
        panel.plot(means.index, means, color="C1", lw=1.2)
        panel.axhline(0, color="black", lw=0.8)
        panel.set(xlabel=literal(name), ylabel=label)
        _whole_ticks(panel, means.index)
    return figure


def draw_influence(measures: pd.DataFrame, labelled: int, ax: Any) -> Any:
    """The columns ``standard_resid`` against ``hat_diag``, with areas by ``cooks_d``."""
    figure, (panel,) = panels(1, ax)
    x, y, distances = (measures[name] for name in ("hat_diag", "standard_resid", "cooks_d"))
    areas = 4 + 300 * distances.fillna(0) / (distances.max() or 1)
    panel.scatter(x, y, areas.fillna(4), alpha=0.4, lw=0, rasterized=len(x) > 5000)
    for label, row in measures.nlargest(labelled, "cooks_d").iterrows():
        panel.annotate(literal(label), (row["hat_diag"], row["standard_resid"]), fontsize="small")
    panel.axhline(0, color="black", lw=0.8)
    panel.set(xlabel="leverage", ylabel="studentised residual")
    return figure


def draw_fit(rates: pd.DataFrame, ax: Any) -> Any:
    """The columns ``observed`` and ``fitted``, by the first level of the index."""
    figure, (panel,) = panels(1, ax)
    rates = rates.where(rates > 0)
    grouped = rates.index.nlevels > 1
    groups = list(rates.groupby(level=1)) if grouped else [(None, rates)]
    for (label, part), colour in zip(groups, _colours(len(groups)), strict=True):
        x = part.index.get_level_values(0)
        numeric = x.dtype.kind in "iuf"
        x = x if numeric else [literal(level) for level in x]
        observed, fitted = (None, literal(label)) if grouped else ("observed", "fitted")
        panel.plot(x, part["observed"], "o", ms=4, mfc="none", color=colour, label=observed)
        style = "-" if numeric else "_"
        panel.plot(x, part["fitted"], style, ms=20, color=colour if grouped else "C1", label=fitted)
        _whole_ticks(panel, pd.Index(x))
    wide = rates.max().max() > 10 * rates.min().min()
    scale = "log" if wide else "linear"
    panel.set(xlabel=literal(rates.index.names[0]), ylabel="death rate", yscale=scale)
    panel.set_title("Observed (circles) and fitted" if grouped else "")
    _legend(panel, rates.index.names[1] if grouped else "")
    return figure


def draw_select_factors(factors: pd.DataFrame, ax: Any) -> Any:
    """A line for each row of the frame, across its durations."""
    figure, (panel,) = panels(1, ax)
    colours, every = _colours(len(factors)), -(-len(factors) // 12)
    for number, (age, row) in enumerate(factors.iterrows()):
        label = None if number % every else literal(age)
        panel.plot(row.index, row, "o-", ms=3, color=colours[number], label=label)
    panel.axhline(1, color="black", lw=0.8)
    panel.set(xlabel=literal(factors.columns.name), ylabel="select rate / ultimate rate")
    _whole_ticks(panel, factors.columns)
    _legend(panel, ", ".join(map(str, factors.index.names)))
    return figure


def draw_fans(
    fans: Mapping[str, tuple[pd.Series, pd.Series, list[pd.DataFrame]]],
    rates: bool,
    note: str,
    ax: Any,
) -> Any:
    """For each name: the past, the central forecast, and bands with ``lower`` and ``upper``.

    Rates share one panel with a logarithmic axis; indices get a panel each. The ``note`` stands
    under the first.
    """
    figure, axes = panels(1 if rates else len(fans), ax)
    for number, (name, (past, centre, bands)) in enumerate(fans.items()):
        panel, colour = (axes[0], f"C{number}") if rates else (axes[number], "C0")
        panel.plot(past.index, past, color=colour, label=literal(name))
        panel.plot(centre.index, centre, "--", color=colour)
        for band in bands:
            panel.fill_between(
                band.index, band["lower"], band["upper"], color=colour, alpha=0.15, lw=0
            )
        panel.set(xlabel=literal(centre.index.name), title="" if rates else literal(name))
        _whole_ticks(panel, centre.index)
    axes[0].annotate(
        textwrap.fill(note, 110 if rates or len(fans) == 1 else 60),
        (0, 0),
        (0, -36),
        xycoords="axes fraction",
        textcoords="offset points",
        va="top",
        fontsize="x-small",
        color="0.3",
    )
    if rates:
        axes[0].set(ylabel="death rate", yscale="log")
        _legend(axes[0], "")
    return figure


def draw_backtest(summary: pd.DataFrame, level: float, ax: Any) -> Any:
    """The errors, and the coverage against its nominal ``level``, by the summary's index."""
    figure, (errors, coverage) = panels(2, ax)
    numeric = summary.index.dtype.kind in "iuf"
    x, style = (summary.index, "o-") if numeric else ([literal(x) for x in summary.index], "o")
    errors.plot(x, summary["mae"], style, label="mean absolute error")
    errors.plot(x, summary["bias"], style, label="bias")
    errors.axhline(0, color="black", lw=0.8)
    errors.set(ylabel="error of the log rate")
    coverage.plot(x, summary["coverage_with_noise"], style, label="with the deaths' noise")
    coverage.plot(x, summary["coverage"], style, label="of the interval alone")
    coverage.axhline(level, color="black", lw=0.8)
    coverage.set(ylabel=f"coverage of {100 * level:g}% intervals", ylim=(0, 1.03))
    for panel in (errors, coverage):
        panel.set(xlabel=literal(summary.index.name))
        _whole_ticks(panel, summary.index)
        _legend(panel, "")
    return figure


def _colours(count: int) -> list[Any]:
    from matplotlib import colormaps

    if count <= 4:
        return [f"C{i}" for i in range(count)]
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def _legend(panel: Any, title: str) -> None:
    count = len(panel.get_legend_handles_labels()[0])
    if count <= 24:
        panel.legend(title=literal(title), fontsize="small", ncols=-(-count // 6), framealpha=0.7)


def _whole_ticks(panel: Any, values: pd.Index) -> None:
    from matplotlib.ticker import MaxNLocator

    if values.dtype.kind in "iu":
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
