"""The effects of several fits, put on one footing so that they can share a panel."""

from dataclasses import replace
from typing import Any

import numpy as np

from glmmort._data.columns import as_names
from glmmort._figures.effect_plots import (
    CENTRED,
    at_ages,
    curve_heading,
    curve_panel,
    named_panels,
)
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.selection import first_duration
from glmmort._plots.effects import EffectPanel
from glmmort._quantities.curve_terms import Curve, curve_columns, find_curves
from glmmort._quantities.curves import shared_points
from glmmort._utils.messages import collect_warnings, issue, show


def overlaid_effects(
    fits: dict[Any, FittedModel], names: Any, alpha: float, ages: Any
) -> dict[str, dict[Any, EffectPanel]]:
    """By title and then by fit. Curves in one variable have one title, whatever their terms."""
    wanted = {
        name: [x for x in fit.setup.predictor.blocks if names is None or x in as_names(names)]
        for name, fit in fits.items()
    }
    along = {x for name, fit in fits.items() for x in curve_columns(fit, wanted[name])}
    panels: dict[Any, dict[str, EffectPanel]] = {}
    alike: dict[tuple[Any, ...], list[tuple[Any, Curve]]] = {}
    for name in (x for x in fits if wanted[x]):
        chosen = None if names is None else [x for x in as_names(names) if x in wanted[name]]
        with collect_warnings(f"In {show(name)}: ") as caught:
            curves = find_curves(fits[name], along)
            panels[name] = named_panels(fits[name], chosen, alpha, curves)
        issue(caught)
        for curve in curves:
            panel = panels[name].get(curve_heading(curve))
            if panel is not None and panel.label == CENTRED and not panel.is_surface:
                alike.setdefault(tuple(panel.frame.index.names), []).append((name, curve))
    for members in alike.values():
        _centre_together(fits, members, panels, alpha)
    effects: dict[str, dict[Any, EffectPanel]] = {}
    for name, own in panels.items():
        with collect_warnings(f"In {show(name)}: "):
            own = at_ages(fits[name], own, ages)
        for heading, panel in own.items():
            title = f"curve in {panel.frame.index.names[0]}"
            title += "" if panel.label.startswith(CENTRED) else f", {panel.label}"
            is_curve = panel.label and not panel.is_surface and name not in effects.get(title, {})
            effects.setdefault(title if is_curve else heading, {})[name] = panel
    return effects


def on_policy_years(factors: dict[Any, EffectPanel]) -> dict[Any, EffectPanel]:
    """Select factors with the first policy year as 1, if the fits differ in what they call it."""
    firsts = {
        name: first_duration(list(x.frame.index.get_level_values(0))) for name, x in factors.items()
    }
    if len(set(firsts.values())) == 1:
        return factors
    moved = {}
    for name, panel in factors.items():
        index = panel.frame.index
        index = index.set_levels(index.levels[0] + 1 - firsts[name], level=0)
        frame = panel.frame.set_axis(index.set_names("policy year, from 1", level=0))
        moved[name] = replace(panel, frame=frame)
    return moved


def _centre_together(
    fits: dict[Any, FittedModel],
    members: list[tuple[Any, Curve]],
    panels: dict[Any, dict[str, EffectPanel]],
    alpha: float,
) -> None:
    """Replace the ``panels`` of some curves by ones less their means over the same points."""
    own = [panels[name][curve_heading(curve)] for name, curve in members]
    known = [x.frame["estimate"].dropna().index for x in own]
    if all(x.equals(known[0]) for x in known):
        return
    if not (points := shared_points([x.frame for x in own])):
        for panel in own:
            panel.remark += " Centred on its own values, so its level is not comparable."
        return
    values = np.concatenate(list(points.values()))
    label = f"{CENTRED} from {values.min():.6g} to {values.max():.6g}"
    for name, curve in members:
        with collect_warnings():  # They were issued for the same curve.
            panel = curve_panel(fits[name], curve, alpha, points)
        panels[name][curve_heading(curve)] = replace(panel, label=label)
