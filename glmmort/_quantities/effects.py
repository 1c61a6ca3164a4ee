"""The estimates of one term, by level."""

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Effect
from glmmort._uncertainty.delta import delta_method_by_level, wald_estimates
from glmmort._uncertainty.wald import Wald
from glmmort._utils.messages import listing


def level_index(effect: Effect) -> pd.Index:
    """An effect's combinations of levels as a pandas index."""
    columns = [
        pd.Index(variable.levels)[places]
        for variable, places in zip(effect.variables, effect.places, strict=True)
    ]
    names = [variable.title for variable in effect.variables]
    if len(columns) == 1:
        return columns[0].rename(names[0])
    return pd.MultiIndex.from_arrays(columns, names=names)


def effect_table(fit: FittedModel, name: str, alpha: float) -> pd.DataFrame:
    """A term by its levels, or by its parameters if it has none."""
    predictor = fit.setup.predictor
    if name not in predictor.blocks:
        raise ValueError(
            f"The model has no effect {name!r}; it has {listing(predictor.blocks, 20)}."
        )
    own = predictor.blocks[name]
    found = [effect for effect in predictor.effects if effect.name == name and effect.variables]
    if len(found) != 1 or len(found[0].positions) != len(own):
        wald = wald_estimates(fit, fit.reported[own], fit.errors[own])
        return wald.frame(fit.setup.names[own], alpha)
    (effect,) = found
    table = level_estimates(fit, effect).frame(level_index(effect), alpha)
    return _without_ultimate(table, effect)


def level_estimates(fit: FittedModel, effect: Effect) -> Wald:
    """The value of an effect at each of its levels."""
    levels = effect.levels()
    if levels.basis is None:
        return wald_estimates(fit, levels.table(fit.reported), levels.table(fit.errors))
    # A parameter with no estimate, or no standard error, spoils only the levels that it reaches.
    reach = abs(levels.basis)
    no_estimate = reach @ ~np.isfinite(fit.reported[levels.positions]) > 0
    no_error = reach @ fit.unknown[levels.positions] > 0
    values = np.where(no_estimate, np.nan, levels.table(fit.estimate.params))
    return delta_method_by_level(fit, levels, values).without_errors(no_error)


def _without_ultimate(table: pd.DataFrame, effect: Effect) -> pd.DataFrame:
    """A selection effect's table without its ultimate durations, where the effect is zero."""
    if not (effect.is_selection and isinstance(table.index, pd.MultiIndex)):
        return table
    level = [variable.kind for variable in effect.variables].index("duration")
    select = np.isfinite(table.index.get_level_values(level))
    index = table.index[select].remove_unused_levels()
    durations = pd.Index(tidy(index.levels[level].to_numpy(float)), name=index.names[level])
    return table[select].set_axis(index.set_levels(durations, level=level))
