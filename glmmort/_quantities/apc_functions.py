"""What epidemiologists publish of an age-period-cohort fit (Rosenberg and others, 2014)."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.group_labels import find_level
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows
from glmmort._fit.linear_predictor import row_predictor
from glmmort._fit.partial_fit import without_terms
from glmmort._lifetables.model_rows import Where
from glmmort._quantities.apc_effects import (
    EFFECTS,
    LevelRows,
    cells,
    fitted_effects,
    slope_weights,
    with_drift_in,
)
from glmmort._quantities.rate_ratios import check_odds, has_odds, warn_if_partial
from glmmort._quantities.ratio_tables import LogRatios, ratio_table
from glmmort._quantities.variable_ratios import term_columns
from glmmort._uncertainty import sources
from glmmort._uncertainty.delta import combinations, delta_method
from glmmort._uncertainty.estimability import arbitrary
from glmmort._uncertainty.linearised import Linearised
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import listing, show, warn


def local_drifts(fit: FittedModel, alpha: float) -> pd.DataFrame:
    warn_of_other_trend(fit)
    effects = fitted_effects(fit)
    age, period, cohort = cells(effects)
    ages, periods, cohorts = (effects[name] for name in EFFECTS)
    slopes = np.full(ages.matrix.shape, np.nan)
    for place in np.unique(age):
        own = age == place
        by_cell = periods.matrix[period[own]] + cohorts.matrix[cohort[own]]
        slopes[place] = slope_weights(periods.times[period[own]]) @ by_cell
    return delta_method(fit, _at_every_level(fit, ages, slopes)).frame(ages.labels, alpha)


def warn_of_other_trend(fit: FittedModel) -> None:
    """Warn of the formula's terms that read the year, since a drift leaves them out."""
    period = fit.setup.grid.period
    others = [x for x, read in term_columns(fit).items() if period in read and x not in EFFECTS]
    if others:
        warn(
            f"{period!r} also enters the model through {listing(others)}, so this drift is only a "
            "part of the trend. For each group's own, fit the groups apart with fit_by.",
            "partial-effect",
        )


def has_own_drift(fit: FittedModel) -> bool:
    """Whether penalties or constraints settle how the trend is shared among the effects."""
    periods = fitted_effects(fit)["period"]
    return not arbitrary(fit, np.diff(periods.matrix, axis=0)).any()


def drift_ratios(fit: FittedModel, name: str, base: Any, drift: str, alpha: float) -> pd.DataFrame:
    """The ratios of an effect's levels. One that has no drift needs no base, as its mean is 0."""
    effect = with_drift_in(fit, drift)[name]
    rows = effect.matrix
    if base is not None or name in ("age", drift):
        rows = rows - rows[_place(effect, name, base)]
    kind = "odds ratio, drift" if has_odds(fit) else "drift"
    log_ratios = LogRatios(_at_every_level(fit, effect, rows), effect.labels, f"{kind} in {drift}")
    table = ratio_table(fit, log_ratios, alpha)
    warn_if_partial(fit, [name], apart_from=EFFECTS)
    if has_odds(fit):
        check_odds(fit)
    return table


def age_curve(
    fit: FittedModel, cohort: Any, period: Any, where: Where, alpha: float
) -> pd.DataFrame:
    """The rates of one cohort without the periods' deviations, or the other way round."""
    if cohort is not None and period is not None:
        raise ValueError("Give cohort= for a longitudinal curve or period= for a cross-section.")
    drift, date = ("cohort", cohort) if period is None else ("period", period)
    effects = with_drift_in(fit, drift)
    place = _place(effects[drift], drift, date)
    by_age = effects["age"].matrix + effects[drift].matrix[place]

    grid = fit.setup.grid
    profiles = np.flatnonzero(grid.where(where))
    rest, is_ratio = _other_terms(fit, profiles)
    ages = effects["age"].labels.get_indexer(grid.values(grid.age).iloc[profiles])
    # Only the sum with the intercept is determined.
    by_level = _at_every_level(fit, effects["age"], by_age, check=False)
    predictor = rest + by_level[ages].without(ages < 0)
    predictor = predictor.without(arbitrary(fit, predictor.gradient))
    chosen = [name for name in where or {} if name != grid.age]
    index = grid.index[profiles].droplevel(chosen) if chosen else grid.index[profiles]
    lacking = np.isnan(predictor.values)
    if lacking.any():
        warn(
            f"The data do not determine the rate at {listing(index[lacking])}, which gets NaN: a "
            "level has no deaths, or a term is aliased.",
            "undetermined-rate",
        )
    heading = f"{drift} {show(effects[drift].times[place])}"
    if is_ratio:
        heading += ", ratio to the reference"
    rates = delta_method(fit, predictor).reported_as(fit.family.link)
    return rates.frame(index, alpha).rename_axis(columns=heading)


def _other_terms(fit: FittedModel, profiles: Ints) -> tuple[Linearised, bool]:
    """The rest of some profiles' predictor, and whether it lacks a reference that has years."""
    setup, grid = fit.setup, fit.setup.grid
    dated = [grid.period, *grid.varying]
    is_ratio = setup.reference is not None and bool(set(setup.reference.inputs) & set(dated))
    part = without_terms(fit, EFFECTS, as_ratio=is_ratio)
    changing = [x for x in [*part.setup.inputs, setup.spec.roles.get("offset")] if x in dated]
    if changing or (is_ratio and fit.family.link.name != "log"):
        raise ValueError(
            f"The rest of the model changes with {listing(changing) or 'the reference'} over time, "
            "so no one age curve holds. Use life_table(cohort=...), or predict()."
        )
    crossed = GridRows.crossed(profiles, grid.periods[:1])
    rows = grid.rows(crossed.profiles, crossed.years)
    design, predictor = row_predictor(part, rows)
    return Linearised.of(predictor, sources.predictor_gradient(part, design, rows)), is_ratio


def _place(effect: LevelRows, name: str, level: Any) -> int:
    """A level's place among those with an estimate. By default it is the middle one."""
    if level is None:
        return (len(effect.places) - 1) // 2
    live = effect.labels[effect.places]
    place = find_level(live, level)
    if place < 0:
        raise ValueError(f"{name} has no estimate at {level!r}; it has {listing(live, 8)}.")
    return place


def _at_every_level(
    fit: FittedModel, effect: LevelRows, rows: Floats, check: bool = True
) -> Linearised:
    """Combinations of the parameters by level, with NaN where a level has none."""
    matrix = np.full((len(effect.labels), rows.shape[1]), np.nan)
    matrix[effect.places] = rows
    lacking, matrix = np.isnan(matrix).any(axis=1), np.nan_to_num(matrix)
    return combinations(fit, matrix).without(lacking | (check & arbitrary(fit, matrix)))
