"""The effects of age, period and cohort once the drift is put in one of the last two.

A straight line moves freely among the three effects, since cohort = period - age. Epidemiologists
take the least-squares line out of one of the time effects, and add it to the other two (Holford,
1983; Carstensen, 2007). What results is the same for every way of identifying the fit.

Where ages and periods differ in width, a pattern that repeats within the wider groups also moves
freely. It is given the size that leaves the effects smoothest, by their second differences.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmmort._fit.fitted_model import FittedModel
from glmmort._quantities.effects import level_estimates, level_index
from glmmort._uncertainty.delta import level_coding
from glmmort._utils.arrays import Floats, Ints

EFFECTS = ("age", "period", "cohort")
# Dates that agree to this many decimals are one date.
_DECIMALS = 6
# A free direction that bends the effects by less than this is a straight line, but for rounding.
_STRAIGHT = 1e-5


@dataclass(frozen=True, eq=False)
class LevelRows:
    """An effect's levels that have an estimate, and the ``matrix`` that gives their values.

    ``places`` has their numbers among all the levels, which have the ``labels``.
    """

    times: Floats
    matrix: Floats
    places: Ints
    labels: pd.Index


def fitted_effects(fit: FittedModel) -> dict[str, LevelRows]:
    """The three effects as they are reported."""
    effects = {}
    for name in EFFECTS:
        effect = fit.setup.predictor.effect(name)
        live = np.flatnonzero(~np.isnan(level_estimates(fit, effect).errors))
        times = np.array(effect.variables[0].levels, dtype=float)[live]
        matrix = level_coding(fit, effect).toarray()[live]
        effects[name] = LevelRows(times, matrix, live, level_index(effect))
    return effects


def cells(effects: dict[str, LevelRows]) -> tuple[Ints, Ints, Ints]:
    """The numbers of the age, the period and the cohort of each cell that has all three."""
    ages, periods, cohorts = (effects[name].times for name in EFFECTS)
    age, period = np.indices((len(ages), len(periods))).reshape(2, -1)
    born = np.round(periods[period] - ages[age], _DECIMALS)
    cohort = pd.Index(np.round(cohorts, _DECIMALS)).get_indexer(born)
    return age[cohort >= 0], period[cohort >= 0], cohort[cohort >= 0]


def slope_weights(times: Floats) -> Floats:
    """The weights that give the least-squares slope of values at these times, or NaN."""
    centred = times - times.mean() if len(times) else times
    return centred / (centred @ centred) if centred.any() else np.full(len(times), np.nan)


def with_drift_in(fit: FittedModel, drift: str) -> dict[str, LevelRows]:
    """The effects when the other time effect has a mean of 0 and no slope over the table's cells.

    Their sum in each cell is as it was.
    """
    effects = _without_repeating_pattern(fit, fitted_effects(fit))
    flat = "period" if drift == "cohort" else "cohort"
    _, period, cohort = cells(effects)
    levels = period if flat == "period" else cohort
    times, values = effects[flat].times[levels], effects[flat].matrix[levels]
    mean, slope, centre = values.mean(axis=0), slope_weights(times) @ values, times.mean()

    # The line mean + slope (t - centre) in the flat effect's date t = the other's date +- the age.
    sign = 1 if flat == "period" else -1
    lines = {
        flat: -(mean + np.outer(effects[flat].times - centre, slope)),
        drift: mean + np.outer(effects[drift].times - centre, slope),
        "age": sign * np.outer(effects["age"].times, slope),
    }
    return {name: replace(x, matrix=x.matrix + lines[name]) for name, x in effects.items()}


def _without_repeating_pattern(
    fit: FittedModel, effects: dict[str, LevelRows]
) -> dict[str, LevelRows]:
    """The effects at the parameters b - N (D N)^+ D b, for a null space N and differences D."""
    null = fit.estimate.applied.null
    if not null.size:
        return effects
    slopes = [np.diff(x.matrix, axis=0) / np.diff(x.times)[:, None] for x in effects.values()]
    bends = np.vstack([np.diff(x, axis=0) for x in slopes])
    left, sizes, right = np.linalg.svd(bends @ null, full_matrices=False)
    bent = sizes > _STRAIGHT
    directions, amounts = null @ right[bent].T, (left[:, bent] / sizes[bent]).T @ bends
    return {
        name: replace(x, matrix=x.matrix - (x.matrix @ directions) @ amounts)
        for name, x in effects.items()
    }
