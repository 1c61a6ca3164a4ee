"""The data behind the plots of a fit's effects and select factors."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import as_names
from glmmort._data.labels import bounds
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.parsing import plain_source
from glmmort._formula.penalised_effects import RandomEffect, SmoothEffect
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
    variable_argument,
)
from glmmort._quantities.curves import Points, curve_table, has_values
from glmmort._quantities.effects import effect_table
from glmmort._quantities.select_effects import select_factors
from glmmort._utils.messages import listing

CENTRED = "effect, less its mean"


def effect_panels(
    fit: FittedModel, names: Any, alpha: float, ages: Any, ax: Any
) -> list[EffectPanel]:
    """What one fit draws. Where ``ax`` has too few axes for that, each effect gets just one."""
    curves, blocks = find_curves(fit), fit.setup.predictor.blocks
    found = named_panels(fit, names, alpha, curves)
    if ax is not None and count_panels(found.values()) > np.size(ax):
        several = [name for name in blocks if len(blocks[name]) > 1] or list(blocks)
        if len(wanted := several if names is None else as_names(names)) <= np.size(ax):
            found = named_panels(fit, wanted, alpha, curves)
            if count_panels(found.values()) > np.size(ax):
                reason = "A surface needs one of the axes for each group."
                flat = [x for x in curves if len(x.axes) == 1 or not x.groups]
                found = named_panels(fit, wanted, alpha, curves, flat, reason)
    return list(at_ages(fit, found, ages).values())


def named_panels(
    fit: FittedModel,
    names: Any,
    alpha: float,
    curves: list[Curve],
    allowed: list[Curve] | None = None,
    reason: str = "",
) -> dict[str, EffectPanel]:
    """By the name of each effect, or for a curve of those that it stands for, what is drawn.

    Coefficients stand in for any of the ``curves`` that is not ``allowed``, for that ``reason``.
    """
    blocks = fit.setup.predictor.blocks
    if names is None:
        curved = {name for curve in curves for name in curve.blocks}
        wanted = [name for name in blocks if len(blocks[name]) > 1 or name in curved]
    elif not (wanted := as_names(names)):
        raise ValueError("names is empty. Choose from effect_names, or leave it out.")
    found: dict[str, EffectPanel] = {}
    for name in wanted or blocks:
        own = [curve for curve in curves if name in curve.blocks]
        known = [curve for curve in own if has_values(fit, curve)]
        drawn = [curve for curve in known if allowed is None or curve in allowed]
        for curve in drawn if names is None else drawn[:1]:
            if (heading := curve_heading(curve)) not in found:
                found[heading] = curve_panel(fit, curve, alpha)
        if not drawn:
            found[name] = panel = _level_panel(fit, name, alpha)
            if own and panel.frame.index.names == [None]:
                why = reason if known else "The curve needs the data that remove_data() removed."
                panel.remark = f"These are coefficients. {why}"
    return found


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
    kind = "rate"
    if fit.family.name == "binomial":
        own = "odds" if fit.family.link.name == "logit" else "hazard"
        kind = own if year is None and not where else "q"
    return EffectPanel("", pd.DataFrame(columns), label=f"select {kind} / ultimate {kind}")


def curve_panel(
    fit: FittedModel, curve: Curve, alpha: float, centre: Points | None = None
) -> EffectPanel:
    frame, origin, remark = curve_table(fit, curve, alpha, centre)
    label = CENTRED if origin == "its mean" else f"effect, against {origin}"
    remark = f"{remark} {_omissions(fit, curve.summed, curve.axes)}".strip()
    return EffectPanel(
        " + ".join(curve.summed), _ordered(frame), len(curve.axes) == 2, label, remark
    )


def _level_panel(fit: FittedModel, name: str, alpha: float) -> EffectPanel:
    frame = _ordered(effect_table(fit, name, alpha))
    omitted = _omissions(fit, [name], level_axes(fit, name))
    effect = next((x for x in fit.setup.predictor.effects if x.name == name), None)
    if frame.index.names[0] in group_codes(fit):
        levels = frame.index.to_frame(index=False).astype({frame.index.names[0]: "category"})
        frame.index = levels.set_index(list(levels)).index
    if not isinstance(effect, SmoothEffect):
        return EffectPanel(name, frame, remark=omitted)
    parts = by_group(frame, len(effect.margins)).values()
    centred = len(parts) > 1 and np.allclose([x["estimate"].mean() for x in parts], 0, atol=1e-8)
    remark = "Each group is centred on zero. Compare their shapes, and not their levels. " * centred
    return EffectPanel(name, frame, len(effect.margins) == 2, remark=(remark + omitted).strip())


def group_codes(fit: FittedModel) -> list[str]:
    """The variables of random effects whose values only name groups, even if they are numbers."""
    times = [fit.setup.spec.roles.get(x, x) for x in ("age", "period", "duration")]
    random = [x.variables[0] for x in fit.setup.predictor.effects if isinstance(x, RandomEffect)]
    return [x.title for x in random if not set(variable_argument(fit, x).columns) & set(times)]


def _omissions(fit: FittedModel, drawn: Collection[str], axes: list[Argument]) -> str:
    others, variables = left_out(fit, drawn, axes), " or ".join(x.code for x in axes)
    return f"Other terms in {variables} are left out: {listing(others)}." if others else ""


def _ordered(frame: pd.DataFrame) -> pd.DataFrame:
    """With levels such as "5-9" and "10-14" in the order of their numbers, not of their text."""
    given = [pd.Series(frame.index.get_level_values(i)) for i in range(frame.index.nlevels)]
    levels = [in_natural_order(x) for x in given]
    if all(x is y for x, y in zip(given, levels, strict=True)):
        return frame
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    return frame.set_axis(index).sort_index()


def at_ages(fit: FittedModel, effects: dict[str, EffectPanel], ages: Any) -> dict[str, EffectPanel]:
    """Each effect of age at some ages only, and the others as they are."""
    if ages is None:
        return effects
    age, chosen = fit.setup.spec.roles.get("age", "age"), {}
    titles = _age_titles(fit, age)
    for name, effect in effects.items():
        index = effect.frame.index
        for level in (i for i, x in enumerate(index.names) if x in titles):
            known = pd.Index(bounds(index.get_level_values(level), age)[0])
            chosen[name] = replace(effect, frame=effect.frame[known.isin(chosen_ages(known, ages))])
    if not chosen:
        raise ValueError("None of these effects goes by age. Leave out ages=.")
    return effects | chosen


def _age_titles(fit: FittedModel, age: str) -> set[str]:
    """The titles under which effects go by the age itself, such as "age" and "C(age)"."""
    variables = [variable for term in fit.setup.predictor.terms for variable in term.variables]
    return {age} | {x.title for x in variables if plain_source(x.code, fit.setup.inputs) == age}
