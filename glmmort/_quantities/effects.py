"""The estimates of one term, by level."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import parse_label
from glmmort._engine.leverage import level_variances
from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Effect
from glmmort._utils.arrays import Floats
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


def find_level(levels: pd.Index, wanted: Any) -> int:
    """The place of a level, which for a group such as "65-69" is its lower bound; or -1."""
    parts = wanted if isinstance(wanted, tuple) else (wanted,)
    lower = tuple((parse_label(x) or [x])[0] for x in parts)
    return int(
        levels.get_indexer(
            pd.Index(
                [wanted, lower if len(lower) > 1 else lower[0]], dtype=object, tupleize_cols=False
            )
        ).max()
    )


def interval_table(
    fit: FittedModel, estimate: Floats, errors: Floats, index: pd.Index, alpha: float
) -> pd.DataFrame:
    """Estimates with their standard errors and Wald intervals."""
    reach = fit.critical(alpha) * errors
    columns = np.column_stack([estimate, errors, estimate - reach, estimate + reach])
    return pd.DataFrame(columns, index, ["estimate", "se", "lower", "upper"])


def effect_table(fit: FittedModel, name: str, alpha: float) -> pd.DataFrame:
    predictor = fit.setup.predictor
    if name not in predictor.blocks:
        raise ValueError(
            f"The model has no effect {name!r}; it has {listing(predictor.blocks, 20)}."
        )
    own = predictor.blocks[name]
    found = [effect for effect in predictor.effects if effect.name == name and effect.variables]
    if len(found) == 1 and len(found[0].positions) == len(own):
        return interval_table(fit, *_by_level(fit, found[0]), alpha)
    return interval_table(fit, fit.reported[own], fit.errors[own], fit.setup.names[own], alpha)


def level_estimates(fit: FittedModel, effect: Effect) -> tuple[Floats, Floats]:
    """The estimate and the standard error at each of an effect's levels."""
    levels = effect.levels()
    if levels.basis is None:
        return levels.table(fit.reported), levels.table(fit.errors)
    unknown = abs(levels.basis) @ fit.unknown[levels.positions] > 0
    errors = fit.standard_errors(level_variances(levels, fit.covariance))
    # A parameter with no estimate spoils only the levels that it reaches.
    lacking = abs(levels.basis) @ ~np.isfinite(fit.reported[levels.positions]) > 0
    values = np.where(lacking, np.nan, levels.table(fit.estimate.params))
    return values, np.where(unknown, np.nan, errors)


def _by_level(fit: FittedModel, effect: Effect) -> tuple[Floats, Floats, pd.Index]:
    (estimate, errors), index = level_estimates(fit, effect), level_index(effect)
    durations = [i for i, x in enumerate(effect.variables) if x.kind == "duration"]
    if durations and isinstance(index, pd.MultiIndex):  # Leave out the ultimate durations.
        rows = np.isfinite(index.get_level_values(durations[0]))
        index = index[rows].remove_unused_levels()
        values = pd.to_numeric(index.levels[durations[0]], downcast="integer")
        values = values.astype(np.int64) if values.dtype.kind == "i" else values
        return estimate[rows], errors[rows], index.set_levels(values, level=durations[0])
    return estimate, errors, index
