"""The effects of several fits, put on one footing so that they can share a panel."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from glmmort._data.columns import as_names
from glmmort._figures.effect_plots import (
    CENTRED,
    at_ages,
    curve_heading,
    curve_panel,
    named_panels,
    select_factor_panel,
)
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.selection import first_duration
from glmmort._lifetables.model_rows import Where
from glmmort._plots.effects import EffectPanel
from glmmort._quantities.curve_terms import Curve, curve_columns, find_curves
from glmmort._quantities.curves import shared_points
from glmmort._utils.messages import collect_warnings, issue, listing, show, warn

# What is drawn, by its title and then by the name of the fit.
Overlays: TypeAlias = dict[str, dict[Any, EffectPanel]]


class _FitEffects(NamedTuple):
    """One fit, its curves, and what it draws by heading."""

    fit: FittedModel
    curves: list[Curve]
    panels: dict[str, EffectPanel]


def overlaid_effects(
    fits: dict[Any, FittedModel], names: Any, alpha: float, ages: Any
) -> tuple[Overlays, list[Any]]:
    """What `plot_effects` draws, and the names of the fits that have a part in it."""
    known = list(dict.fromkeys(x for fit in fits.values() for x in fit.setup.predictor.blocks))
    for name in as_names(names):
        if name not in known:
            raise ValueError(f"No fit has the effect {name!r}; they have {listing(known, 20)}.")
    effects = _effects_of_each(fits, names, alpha)
    _centre_alike(list(effects.values()), alpha)
    overlays = _by_title(effects, ages)

    surfaces = [title for title, own in overlays.items() if any(x.is_surface for x in own.values())]
    if names is None:
        fewest_fits = min(2, len(fits))  # It takes two to compare, unless only one was given.
        overlays = {
            title: own
            for title, own in overlays.items()
            if len(own) >= fewest_fits and title not in surfaces
        }
    elif surfaces:
        raise ValueError(f"{surfaces[0]} is a surface. Draw it with each fit's own plot_effects().")
    if not overlays:
        raise ValueError(f"The fits share no curve. Choose names among {listing(known, 20)}.")

    drawn = [name for name in fits if any(name in own for own in overlays.values())]
    absent = [name for name in fits if name not in drawn]
    if absent:
        cause = "shares no curve with another fit" if names is None else "has none of these effects"
        warn(
            f"Nothing is drawn for {listing(absent)}, which {cause}. Choose others with names=.",
            "nothing-to-draw",
        )
    return overlays, drawn


def _effects_of_each(
    fits: dict[Any, FittedModel], names: Any, alpha: float
) -> dict[Any, _FitEffects]:
    """The effects of the fits that have any of the ``names``.

    A column in which one fit has a curve is drawn as a curve in them all.
    """
    wanted, curved_columns = {}, set()
    for name, fit in fits.items():
        blocks = fit.setup.predictor.blocks
        wanted[name] = (
            list(blocks) if names is None else [x for x in as_names(names) if x in blocks]
        )
        curved_columns.update(curve_columns(fit, wanted[name]))
    effects = {}
    for name, fit in fits.items():
        if not wanted[name]:
            continue
        with collect_warnings(f"In {show(name)}: ") as findings:
            curves = find_curves(fit, curved_columns)
            panels = named_panels(fit, None if names is None else wanted[name], alpha, curves)
        issue(findings)
        effects[name] = _FitEffects(fit, curves, panels)
    return effects


def _centre_alike(effects: list[_FitEffects], alpha: float) -> None:
    """Give one centre to the centred curves that go by the same variables."""
    alike: dict[tuple[Any, ...], list[tuple[_FitEffects, Curve]]] = {}
    for own in effects:
        for curve in own.curves:
            panel = own.panels.get(curve_heading(curve))
            if panel is not None and panel.label == CENTRED and not panel.is_surface:
                alike.setdefault(tuple(panel.frame.index.names), []).append((own, curve))
    for members in alike.values():
        _centre_together(members, alpha)


def _centre_together(members: list[tuple[_FitEffects, Curve]], alpha: float) -> None:
    """Replace the panels of some curves by ones less their means over the same points."""
    panels = [own.panels[curve_heading(curve)] for own, curve in members]
    estimated_at = [panel.frame["estimate"].dropna().index for panel in panels]
    if all(index.equals(estimated_at[0]) for index in estimated_at):
        return
    points = shared_points([panel.frame for panel in panels])
    if not points:
        for panel in panels:
            panel.remark += " Centred on its own values, so its level is not comparable."
        return
    values = np.concatenate(list(points.values()))
    label = f"{CENTRED} from {values.min():.6g} to {values.max():.6g}"
    for own, curve in members:
        with collect_warnings():  # The same curve has issued its warnings already.
            panel = curve_panel(own.fit, curve, alpha, points)
        own.panels[curve_heading(curve)] = replace(panel, label=label)


def _by_title(effects: dict[Any, _FitEffects], ages: Any) -> Overlays:
    """Curves in one variable share a title, whatever their terms. The rest keep their headings."""
    overlays: Overlays = {}
    for name, own in effects.items():
        with collect_warnings(f"In {show(name)}: "):  # This names the fit in any error.
            panels = at_ages(own.fit, own.panels, ages)
        for heading, panel in panels.items():
            title = _curve_title(panel)
            # A fit's second curve in one variable cannot have the title of its first.
            if title is None or name in overlays.get(title, {}):
                title = heading
            overlays.setdefault(title, {})[name] = panel
    return overlays


def _curve_title(panel: EffectPanel) -> str | None:
    """Such as "curve in age", or None for a surface or for levels, which have no label."""
    if panel.is_surface or not panel.label:
        return None
    title = f"curve in {panel.frame.index.names[0]}"
    return title if panel.label.startswith(CENTRED) else f"{title}, {panel.label}"


def overlaid_select_factors(
    fits: dict[Any, FittedModel], year: int | None, where: Where, ages: Any, alpha: float
) -> dict[Any, EffectPanel]:
    """What `plot_select_factors` draws, by fit."""
    factors = {}
    for name, fit in fits.items():
        with collect_warnings(f"In {show(name)}: ") as findings:
            factors[name] = select_factor_panel(fit, year, where, ages, alpha)
        issue(findings)
    kinds = sorted({panel.label for panel in factors.values()})
    if len(kinds) > 1:
        raise ValueError(f"The factors differ in kind: {listing(kinds)}. Use the same family.")
    return _on_policy_years(factors)


def _on_policy_years(factors: dict[Any, EffectPanel]) -> dict[Any, EffectPanel]:
    """Select factors with the first policy year as 1, if the fits differ in what they call it."""
    firsts = {
        name: first_duration(list(panel.frame.index.get_level_values(0)))
        for name, panel in factors.items()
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
