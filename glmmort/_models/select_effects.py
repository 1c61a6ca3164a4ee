"""Selection effects laid out by age and duration, and the length of the select period."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._formula.selection import first_duration
from glmmort._formula.variables import ULTIMATE
from glmmort._results.parameters import level_index


def select_effects(results: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Log select factors and their standard errors, with ages down and durations across."""
    model = results.model
    effects = [
        x for x in model._predictor.effects if any(v.kind == "duration" for v in x.variables)
    ]
    if not effects:
        if hasattr(model, "_select_effects"):
            return model._select_effects(results)
        raise ValueError(
            "The model has no selection effect. Use SelectLeeCarter, or select() in the formula."
        )
    if len(effects) > 1:
        raise ValueError("The model has several selection terms. Read each with effects(name).")
    (effect,) = effects
    pooled = effect.variables[1]
    durations = (
        model._outline.values(pooled.code) if pooled.code == model._outline.duration else None
    )
    columns = sorted(set(pooled.levels if durations is None else durations) - {ULTIMATE})
    empty = results._fit.estimate.boundary.empty
    number = next(i for i, part in enumerate(model._predictor.parts) if effect in part.effects)
    lifeless = np.isin(np.arange(len(effect.cells)), empty.get(number, [])) & (
        effect.levels().slots < 0
    )
    undefined = np.isin(effect.places[0], effect.places[0][lifeless])  # Ages with no deaths at all.
    tables = []
    for values in (results._fit.reported, results.bse.to_numpy()):
        by_cell = np.where(undefined, np.nan, effect.levels().table(values))
        table = pd.Series(by_cell, index=level_index(effect)).unstack(1)
        limits = table.index.get_level_values(0).map(pooled.limits).to_numpy()
        ultimate = table.get(ULTIMATE, np.nan)
        table = table.reindex(columns=np.array(columns, dtype=float))
        for duration in table:
            table[duration] = table[duration].where(duration < limits, ultimate)
        tables.append(table.set_axis(pd.Index(columns, name=pooled.code), axis=1))
    return tables[0], tables[1]


def leading_run(effects: pd.DataFrame, below: pd.DataFrame) -> pd.Series:
    """The policy years up to the first observed duration that is not ``below``."""
    durations = effects.columns.to_numpy()
    unbroken = (below | effects.isna()).cummin(axis=1) & below
    ends = np.append(durations[1:], durations[-1] + 1) - first_duration(list(durations))
    lengths = (unbroken.to_numpy() * ends).max(axis=1)
    return pd.Series(np.ceil(lengths).astype(int), index=effects.index, name="select_period")
