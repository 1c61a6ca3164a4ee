"""The selection term: an effect for each age and policy year, against the ultimate durations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import parse_label
from glmmort._formula.builder import NO_INTERACTION, Interaction, PredictorBuilder
from glmmort._formula.penalised_effects import SmoothEffect
from glmmort._formula.predictor import Effect, FactorSpec
from glmmort._formula.smoothers import PSpline
from glmmort._formula.variables import ULTIMATE, Variable
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import Finding, listing, show, whole_number


def first_duration(levels: list[Any]) -> int:
    """The number of the first policy year: 1, or 0 where the data counts completed years."""
    return 0 if min(levels) < 1 else 1


def band_ends(lower: Floats, upper: Floats) -> pd.Series:
    """Where each distinct duration ends, by its start. ``upper`` is NaN for a bare number.

    A bare number reaches to the next one, unless single years follow: then those between are
    absent from the data.
    """
    stated = pd.Series(upper).groupby(lower).max()
    starts = stated.index.to_numpy(float)
    following = np.append(starts[1:], np.inf)
    singles_follow = np.logical_or.accumulate((following - starts == 1)[::-1])[::-1]
    return np.minimum(
        stated.fillna(pd.Series(np.where(singles_follow, starts + 1, np.inf), starts)), following
    )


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
    """Add the term. ``age_effect`` says that the model has a free level for each age."""
    durations = builder.evaluator.axis(duration).levels
    if len(durations) < 2 or durations[0] < 0:
        raise ValueError(
            f"A selection effect needs at least two values of {duration!r}, none negative, but "
            f"the data has {listing(durations)}."
        )
    origin = first_duration(durations)
    if origin == 0:
        builder.notes.append(f"{duration} starts at 0, which is taken as the first policy year.")
    if period is None:
        limits = [durations[-1]] * len(age.levels)
    else:
        limits = [origin + length for length in _lengths(period, age)]
    if min(limits) > durations[-1]:
        raise ValueError(
            f"The select period leaves no ultimate experience: {duration!r} ends at "
            f"{durations[-1]}. Use a select period of at most {durations[-1] - origin}."
        )
    pairs = dict(zip(age.levels, _whole_bands(builder, duration, limits, origin), strict=True))
    pooled = builder.bind(Variable("duration", duration, age.code, pairs))
    if smooth:
        effect, penalties = PSpline(first_duration=origin, averaged=True).effect(
            builder, name, [age, pooled], cross
        )
        assert isinstance(effect, SmoothEffect)
        ends = band_ends(*builder.evaluator.bounds(duration)).iloc[:-1]
        effect.bands = {float(x): float(end) for x, end in ends.items() if end > x + 1}
        builder.add(FactorSpec([effect], saturated=False, penalties=penalties), cross)
        return effect
    effect = builder.combinations(name, [age, pooled, *cross.groups])
    baseline = np.array(pooled.levels)[effect.places[1]] == ULTIMATE
    if age_effect and not cross.groups and not cross.numbers:
        baseline = _anchors(builder, effect, baseline)
    builder.parameterise(effect, cross, ~baseline)
    builder.add(FactorSpec([effect], saturated=age_effect and cross is NO_INTERACTION), cross)
    return effect


def _whole_bands(
    builder: PredictorBuilder, duration: str, limits: list[Any], origin: int
) -> list[Any]:
    """The first ultimate durations, moved to the end of any band of durations that they split."""
    bands = band_ends(*builder.evaluator.bounds(duration)).iloc[:-1]
    split = {x: (start, end) for start, end in bands.items() for x in limits if start < x < end}
    for limit, (start, end) in split.items():
        text = (
            f"A select period of {show(limit - origin)} years ends inside the band of {duration} "
            f"from {show(start)} to {show(end - 1)}. The whole band is taken as select, which "
            f"makes it {show(end - origin)} years. Give that length or {show(start - origin)}, "
            "or use single durations."
        )
        builder.warnings.append(Finding(text, "split-duration-band"))
    return [split[x][1] if x in split else x for x in limits]


def _anchors(builder: PredictorBuilder, effect: Effect, ultimate: Mask) -> Mask:
    """Each age's baseline: its longest duration with deaths, which should be the ultimate one."""
    age, pooled = effect.variables
    codes = effect.find(
        [x.locate(builder.evaluator) for x in effect.variables], len(builder.deaths)
    )
    informed = np.bincount(codes, builder.deaths, len(effect.cells)) > 0
    ages, durations = effect.places
    alive = np.bincount(ages, informed) > 0
    last = np.zeros(len(age.levels), dtype=np.intp)
    np.maximum.at(last, ages, np.arange(len(ages)) * (informed | ~alive[ages]))
    stand_ins = last[alive & ~ultimate[last]]
    if len(stand_ins):
        used = [f"{age.name(ages[i])} (duration {pooled.name(durations[i])})" for i in stand_ins]
        text = (
            f"There is no ultimate experience (no exposure, or no deaths) at {age.code} "
            f"{listing(used, 12)}. At such an age, alpha and the select effects refer to its "
            "longest duration with deaths, shown in brackets, and not to ultimate mortality. A "
            "shorter select period or wider age groups gives them ultimate experience."
        )
        builder.warnings.append(Finding(text, "no-ultimate-experience"))
    return np.isin(np.arange(len(ages)), last)


def _lengths(period: Any, age: Variable) -> list[int]:
    if not isinstance(period, Mapping | pd.Series):
        return [whole_number("The select period, unless a mapping from age,", period)] * len(
            age.levels
        )
    given = {(parse_label(key) or [key])[0]: length for key, length in period.items()}
    if absent := [level for level in age.levels if level not in given]:
        raise ValueError(f"The select period has no length for age {listing(absent)}. Add it.")
    lengths = (given[level] for level in age.levels)
    return [
        whole_number(f"The select period of age {show(level)}", int(x) if _whole(x) else x)
        for level, x in zip(age.levels, lengths, strict=True)
    ]


def _whole(value: Any) -> bool:
    return isinstance(value, float) and value.is_integer()
