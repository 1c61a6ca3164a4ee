"""The selection term: an effect for each age and policy year, against the ultimate durations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import parse_label, tidy
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.gaps import absent_durations, band_ends
from glmmort._formula.interaction import NO_INTERACTION, Interaction
from glmmort._formula.predictor import Effect, FactorSpec
from glmmort._formula.smoothers import PSpline
from glmmort._formula.variables import ULTIMATE, Variable
from glmmort._utils.arrays import Mask
from glmmort._utils.messages import Finding, listing, show, whole_number


def first_duration(levels: list[Any]) -> int:
    """The number of the first policy year: 1, or 0 where the data counts completed years."""
    return 0 if min(levels) < 1 else 1


def duration_variables(effects: list[Effect]) -> list[Variable]:
    """The duration of each selection term."""
    return [x for effect in effects for x in effect.variables if x.kind == "duration"]


def add_selection(
    builder: PredictorBuilder,
    name: str,
    age: Variable,
    duration: str,
    period: Any,
    cross: Interaction = NO_INTERACTION,
    age_effect: bool = True,
    smooth: bool = False,
) -> Effect:
    """Add the term, which is zero after the select ``period``: a number, or one for each age.

    ``age_effect`` says that the model has a free level for each age.
    """
    durations = builder.evaluator.axis(duration).levels
    if len(durations) < 2 or durations[0] < 0:
        raise ValueError(
            f"A selection effect needs at least two values of {duration!r}, none negative, but "
            f"the data has {listing(durations)}."
        )
    origin = first_duration(durations)
    if origin == 0:
        builder.notes.append(f"{duration} starts at 0, which is taken as the first policy year.")

    # For each age, the first ultimate duration. All from there on are pooled.
    if period is None:
        limits = [durations[-1]] * len(age.levels)
    else:
        limits = [origin + length for length in _select_periods(period, age)]
    if min(limits) > durations[-1]:
        raise ValueError(
            f"The select period leaves no ultimate experience: {duration!r} ends at "
            f"{durations[-1]}. Use a select period of at most {durations[-1] - origin}."
        )
    bands = band_ends(*builder.evaluator.bounds(duration)).iloc[:-1]
    limits = _after_whole_bands(builder, duration, bands, limits, origin)
    limit_by_age = dict(zip(age.levels, limits, strict=True))
    pooled = builder.bind(Variable("duration", duration, age.code, limit_by_age))

    if not smooth:
        return _add_free(builder, name, [age, pooled], cross, age_effect)
    pooled = _with_absent_levels(builder, pooled, builder.with_absent_levels(age))
    spline = PSpline(first_duration=origin, averaged=True)
    effect, penalties = spline.effect(builder, name, [age, pooled], cross.without_baseline())
    effect.bands = {float(start): float(end) for start, end in bands.items() if end > start + 1}
    builder.add(FactorSpec([effect], saturated=False, penalties=penalties), cross)
    return effect


def _with_absent_levels(builder: PredictorBuilder, pooled: Variable, age: Variable) -> Variable:
    """The pooled durations with the absent select ones, and a select period at every ``age``."""
    absent = absent_durations(*builder.evaluator.bounds(pooled.code))
    select = tidy(absent[absent < max(pooled.limits.values())]).tolist()
    between = np.interp(age.levels, list(pooled.limits), list(pooled.limits.values()))
    limits = dict(zip(age.levels, between.tolist(), strict=True)) | pooled.limits
    return replace(pooled, levels=sorted(pooled.levels + select), limits=limits)


def _add_free(
    builder: PredictorBuilder,
    name: str,
    variables: list[Variable],
    cross: Interaction,
    age_effect: bool,
) -> Effect:
    """Add a parameter for each age and duration, but for each age's baseline."""
    effect = builder.combinations(name, [*variables, *cross.groups])
    baseline = np.array(variables[1].levels)[effect.places[1]] == ULTIMATE
    saturated = age_effect and not cross.groups and not cross.numbers
    if saturated:
        baseline = _baselines(builder, effect, is_ultimate=baseline)
    builder.parameterise(effect, cross, free=~baseline)
    builder.add(FactorSpec([effect], saturated=saturated), cross)
    return effect


def _after_whole_bands(
    builder: PredictorBuilder, duration: str, bands: pd.Series, limits: list[Any], origin: int
) -> list[Any]:
    """The first ultimate durations, moved to the end of any band of durations that they split."""
    moved = {}
    for start, end in bands.items():
        for limit in dict.fromkeys(limit for limit in limits if start < limit < end):
            moved[limit] = end
            text = (
                f"A select period of {show(limit - origin)} years ends inside the band of "
                f"{duration} from {show(start)} to {show(end - 1)}. The whole band is taken as "
                f"select, which makes it {show(end - origin)} years. Give that length or "
                f"{show(start - origin)}, or use single durations."
            )
            builder.warnings.append(Finding(text, "split-duration-band"))
    return [moved.get(limit, limit) for limit in limits]


def _baselines(builder: PredictorBuilder, effect: Effect, is_ultimate: Mask) -> Mask:
    """Each age's baseline: its longest duration with deaths, which should be the ultimate one."""
    age, duration = effect.variables
    ages, durations = effect.places
    row_places = [variable.locate(builder.evaluator) for variable in effect.variables]
    row_levels = effect.find(row_places, len(builder.deaths))
    level_has_deaths = np.bincount(row_levels, builder.deaths, len(effect.cells)) > 0
    age_has_deaths = np.bincount(ages, level_has_deaths) > 0

    # The levels run by duration within each age, so the longest is the one numbered highest.
    candidates = np.flatnonzero(level_has_deaths | ~age_has_deaths[ages])
    baselines = np.zeros(len(age.levels), dtype=np.intp)
    np.maximum.at(baselines, ages[candidates], candidates)

    stand_ins = baselines[age_has_deaths & ~is_ultimate[baselines]]
    if len(stand_ins):
        used = [f"{age.name(ages[i])} (duration {duration.name(durations[i])})" for i in stand_ins]
        text = (
            f"There is no ultimate experience (no exposure, or no deaths) at {age.code} "
            f"{listing(used, 12)}. At such an age, alpha and the select effects refer to its "
            "longest duration with deaths, shown in brackets, and not to ultimate mortality. A "
            "shorter select period or wider age groups gives them ultimate experience."
        )
        builder.warnings.append(Finding(text, "no-ultimate-experience"))
    return np.isin(np.arange(len(effect.cells)), baselines)


def _select_periods(period: Any, age: Variable) -> list[int]:
    """The length of the select period at each age."""
    if not isinstance(period, Mapping | pd.Series):
        length = whole_number("The select period, unless a mapping from age,", period)
        return [length] * len(age.levels)
    given = {(parse_label(key) or [key])[0]: length for key, length in period.items()}
    absent = [level for level in age.levels if level not in given]
    if absent:
        raise ValueError(f"The select period has no length for age {listing(absent)}. Add it.")
    return [
        whole_number(f"The select period of age {show(level)}", _int_if_whole(given[level]))
        for level in age.levels
    ]


def _int_if_whole(value: Any) -> Any:
    """A Series of lengths holds floats if any is missing."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
