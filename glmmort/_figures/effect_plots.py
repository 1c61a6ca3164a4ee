"""The data behind the plots of a fit's effects and select factors."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import as_names
from glmmort._data.labels import bounds
from glmmort._figures.plot_columns import group_codes
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.parsing import plain_source
from glmmort._formula.penalised_effects import SmoothEffect
from glmmort._lifetables.model_rows import Where
from glmmort._plots.ages import chosen_ages, in_natural_order
from glmmort._plots.canvas import by_group
from glmmort._plots.effects import EffectPanel, count_panels
from glmmort._quantities.curve_terms import (
    Argument,
    Curve,
    find_curves,
    left_out,
    level_axes,
)
from glmmort._quantities.curves import Points, curve_table, has_values
from glmmort._quantities.effects import effect_table
from glmmort._quantities.ratio_tables import curve_axis
from glmmort._quantities.select_effects import select_factors
from glmmort._utils.messages import listing, show

CENTRED = "effect, less its mean"

# A constraint makes the mean of a centred effect zero, so only rounding error is left of it.
_ZERO_MEAN = 1e-8


def effect_panels(
    fit: FittedModel, names: Any, alpha: float, ages: Any, ax: Any
) -> list[EffectPanel]:
    """What one fit draws. Where ``ax`` has too few axes for that, each effect gets just one."""
    curves = find_curves(fit)
    panels = named_panels(fit, names, alpha, curves)
    if ax is not None and count_panels(panels.values()) > np.size(ax):
        wanted = _effects_of_several_parameters(fit) if names is None else as_names(names)
        if len(wanted) <= np.size(ax):
            panels = _one_panel_each(fit, wanted, alpha, curves, np.size(ax))
    return list(at_ages(fit, panels, ages).values())


def _effects_of_several_parameters(fit: FittedModel) -> list[str]:
    """Their names, or if there are none the names of all the effects."""
    blocks = fit.setup.predictor.blocks
    return [name for name, positions in blocks.items() if len(positions) > 1] or list(blocks)


def _one_panel_each(
    fit: FittedModel, names: list[str], alpha: float, curves: list[Curve], room: int
) -> dict[str, EffectPanel]:
    """One curve for each effect. If there is still no room, surfaces by group are not drawn."""
    panels = named_panels(fit, names, alpha, curves)
    if count_panels(panels.values()) <= room:
        return panels
    single_panel = [curve for curve in curves if len(curve.axes) == 1 or not curve.groups]
    reason = "A surface needs one of the axes for each group."
    return named_panels(fit, names, alpha, curves, single_panel, reason)


def named_panels(
    fit: FittedModel,
    names: Any,
    alpha: float,
    curves: list[Curve],
    allowed: list[Curve] | None = None,
    reason: str = "",
) -> dict[str, EffectPanel]:
    """What is drawn, by the name of each effect or the heading of each curve.

    An effect that is asked for by name gets only its first curve. Coefficients stand in for any of
    the ``curves`` that is not ``allowed``, and their remark gives that ``reason``.
    """
    wanted = _default_effects(fit, curves) if names is None else as_names(names)
    if names is not None and not wanted:
        raise ValueError("names is empty. Choose from effect_names, or leave it out.")
    panels: dict[str, EffectPanel] = {}
    for name in wanted:
        own_curves = [curve for curve in curves if name in curve.blocks]
        computable = [curve for curve in own_curves if has_values(fit, curve)]
        drawn = [curve for curve in computable if allowed is None or curve in allowed]
        if names is not None:
            drawn = drawn[:1]
        for curve in drawn:
            if curve_heading(curve) not in panels:
                panels[curve_heading(curve)] = curve_panel(fit, curve, alpha)
        if drawn:
            continue
        panel = panels[name] = _level_panel(fit, name, alpha)
        has_levels = panel.frame.index.names != [None]
        if own_curves and not has_levels:
            why = reason if computable else "The curve needs the data that remove_data() removed."
            panel.remark = f"These are coefficients. {why}"
    return panels


def _default_effects(fit: FittedModel, curves: list[Curve]) -> list[str]:
    """The effects that have several parameters or are part of a curve, or failing those all."""
    blocks = fit.setup.predictor.blocks
    curved = {name for curve in curves for name in curve.blocks}
    return [name for name in blocks if len(blocks[name]) > 1 or name in curved] or list(blocks)


def curve_heading(curve: Curve) -> str:
    """What tells a curve from the fit's others."""
    return " + ".join(curve.blocks)


def select_factor_panel(
    fit: FittedModel, year: Any, where: Where, ages: Any, alpha: float
) -> EffectPanel:
    """The factors by duration and then age."""
    factors = select_factors(fit, year, where, alpha)
    if ages is not None:
        known = factors.index.get_level_values(0)
        factors = factors[known.isin(chosen_ages(known, ages))]
    columns = {
        name: pd.concat(dict(factors[name].items()), names=factors[name].columns.names)
        for name in ("estimate", "lower", "upper")
    }
    kind = _compared_quantity(fit, year, where)
    return EffectPanel("", pd.DataFrame(columns), label=f"select {kind} / ultimate {kind}")


def _compared_quantity(fit: FittedModel, year: Any, where: Where) -> str:
    """What a select factor is a ratio of. A binomial fit gives q only for a year or a group."""
    if fit.family.name != "binomial":
        return "rate"
    if year is not None or where:
        return "q"
    return "odds" if fit.family.link.name == "logit" else "hazard"


def curve_panel(
    fit: FittedModel, curve: Curve, alpha: float, centre: Points | None = None
) -> EffectPanel:
    """A curve or a surface. Any mean that is taken off is that at the points ``centre``."""
    frame, origin, remark = curve_table(fit, curve, alpha, centre)
    return EffectPanel(
        title=" + ".join(curve.summed),
        frame=_in_natural_order(frame),
        is_surface=len(curve.axes) == 2,
        label=CENTRED if origin == "its mean" else f"effect, against {origin}",
        remark=f"{remark} {_omissions(fit, curve.summed, curve.axes)}".strip(),
    )


def _level_panel(fit: FittedModel, name: str, alpha: float) -> EffectPanel:
    """One effect at its levels, or its coefficients if it has no levels."""
    frame = _in_natural_order(effect_table(fit, name, alpha))
    remark = _omissions(fit, [name], level_axes(fit, name))
    across = frame.index.names[0]
    if across in group_codes(fit):
        levels = frame.index.to_frame(index=False).astype({across: "category"})
        frame.index = levels.set_index(list(levels)).index

    effect = next((x for x in fit.setup.predictor.effects if x.name == name), None)
    if not isinstance(effect, SmoothEffect):
        return EffectPanel(name, frame, remark=remark)
    dimensions = len(effect.margins)
    means = [group["estimate"].mean() for group in by_group(frame, dimensions).values()]
    if len(means) > 1 and np.allclose(means, 0, atol=_ZERO_MEAN):
        centred = "Each group is centred on zero. Compare their shapes, and not their levels."
        remark = f"{centred} {remark}".strip()
    return EffectPanel(name, frame, is_surface=dimensions == 2, remark=remark)


def _omissions(fit: FittedModel, drawn: Collection[str], axes: list[Argument]) -> str:
    """A remark on the terms in the same variables that are not among those ``drawn``."""
    others = left_out(fit, drawn, axes)
    if not others:
        return ""
    variables = " or ".join(axis.code for axis in axes)
    return f"Other terms in {variables} are left out: {listing(others)}."


def _in_natural_order(frame: pd.DataFrame) -> pd.DataFrame:
    """With levels such as "5-9" and "10-14" in the order of their numbers, not of their text."""
    given = [pd.Series(frame.index.get_level_values(i)) for i in range(frame.index.nlevels)]
    ordered = [in_natural_order(level) for level in given]
    if all(before is after for before, after in zip(given, ordered, strict=True)):
        return frame
    index = pd.MultiIndex.from_arrays(ordered) if len(ordered) > 1 else pd.Index(ordered[0])
    return frame.set_axis(index).sort_index()


def at_ages(fit: FittedModel, panels: dict[str, EffectPanel], ages: Any) -> dict[str, EffectPanel]:
    """Each effect of age at some ages only, and the others as they are."""
    if ages is None:
        return panels
    age = fit.setup.spec.roles.get("age", "age")
    titles = _age_titles(fit, age)
    narrowed = {}
    for name, panel in panels.items():
        index = panel.frame.index
        for level, title in enumerate(index.names):
            if title in titles:
                lower_bounds = pd.Index(bounds(index.get_level_values(level), age)[0])
                is_chosen = lower_bounds.isin(chosen_ages(lower_bounds, ages))
                narrowed[name] = replace(panel, frame=panel.frame[is_chosen])
    if not narrowed:
        raise ValueError("None of these effects goes by age. Leave out ages=.")
    return panels | narrowed


def _age_titles(fit: FittedModel, age: str) -> set[str]:
    """The titles under which effects go by the age itself, such as "age" and "C(age)"."""
    variables = [variable for term in fit.setup.predictor.terms for variable in term.variables]
    return {age} | {x.title for x in variables if plain_source(x.code, fit.setup.inputs) == age}


def ratio_panel(ratios: pd.DataFrame) -> EffectPanel:
    """A table of rate ratios, with what runs across as the first level of its index."""
    frame = pd.DataFrame(ratios).rename(columns={"ratio": "estimate"})
    count, axis = frame.index.nlevels, curve_axis(frame.index)
    is_base = (frame["lower"] == 1) & (frame["upper"] == 1)
    bases = frame.index.get_level_values(-1)[is_base].unique()
    label = f"Rate ratio to {show(bases[0])}" if len(bases) == 1 else "Rate ratio"
    if count > 1:
        first = 0 if axis is None else axis
        frame = frame.reorder_levels([first, *(x for x in range(count) if x != first)])
        # A group that is the base throughout would only repeat the line at 1.
        is_base = is_base.set_axis(frame.index)
        repeats_line = is_base.groupby(level=list(range(1, count)), observed=True).transform("all")
        frame = frame if repeats_line.all() else frame[~repeats_line]
    return EffectPanel(str(ratios.columns.name or ""), frame, label=label)
