"""Selection effects laid out by age and duration, and the length of the select period."""

import numpy as np
import pandas as pd

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.selection import first_duration
from glmmort._formula.variables import ULTIMATE
from glmmort._results.effects import level_index


def select_effects(fit: FittedModel) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Log select factors and their standard errors, with ages down and durations across."""
    predictor, grid = fit.setup.predictor, fit.setup.grid
    effects = [x for x in predictor.effects if any(v.kind == "duration" for v in x.variables)]
    if not effects:
        if "duration" in fit.setup.spec.roles:
            return _reduced_effects(fit)
        raise ValueError(
            "The model has no selection effect. Use SelectLeeCarter, or select() in the formula."
        )
    if len(effects) > 1:
        raise ValueError("The model has several selection terms. Read each with effects(name).")
    (effect,) = effects
    pooled = effect.variables[1]
    durations = grid.values(pooled.code) if pooled.code == grid.duration else None
    columns = sorted(set(pooled.levels if durations is None else durations) - {ULTIMATE})
    empty = fit.estimate.zero_levels.empty
    number = next(i for i, term in enumerate(predictor.terms) if effect in term.effects)
    empty_baseline = np.isin(np.arange(len(effect.cells)), empty.get(number, [])) & (
        effect.levels().slots < 0
    )
    undefined = np.isin(
        effect.places[0], effect.places[0][empty_baseline]
    )  # Ages with no deaths at all.
    tables = []
    for values in (fit.reported, fit.errors):
        by_cell = np.where(undefined, np.nan, effect.levels().table(values))
        table = pd.Series(by_cell, index=level_index(effect)).unstack(1)
        limits = table.index.get_level_values(0).map(pooled.limits).to_numpy()
        ultimate = table.get(ULTIMATE, np.nan)
        table = table.reindex(columns=np.array(columns, dtype=float))
        for duration in table:
            table[duration] = table[duration].where(duration < limits, ultimate)
        tables.append(table.set_axis(pd.Index(columns, name=pooled.code), axis=1))
    return tables[0], tables[1]


def _reduced_effects(fit: FittedModel) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The reduced model's ``beta (kappa - the last kappa)``, with delta-method standard errors."""
    beta, kappa = (fit.setup.predictor.effect(name) for name in ("beta", "kappa"))
    identity = np.eye(len(fit.reported))
    loadings, gaps = (
        identity[beta.positions],
        identity[kappa.positions] - identity[kappa.positions[-1]],
    )
    index = np.nan_to_num(fit.reported[kappa.positions], neginf=np.nan)
    b, g = fit.reported[beta.positions][:, None], index - index[-1]
    variance = (
        fit.errors[beta.positions][:, None] ** 2 * g**2
        + 2 * b * g * fit.contrast_covariance(loadings, gaps)
        + b**2 * fit.contrast_covariance(gaps, gaps).diagonal()
    )
    labels = level_index(beta), level_index(kappa)
    return pd.DataFrame(b * g, *labels), pd.DataFrame(np.sqrt(np.maximum(variance, 0)), *labels)


def leading_run(effects: pd.DataFrame, below: pd.DataFrame) -> pd.Series:
    """The policy years up to the first observed duration that is not ``below``."""
    durations = effects.columns.to_numpy()
    unbroken = (below | effects.isna()).cummin(axis=1) & below
    ends = np.append(durations[1:], durations[-1] + 1) - first_duration(list(durations))
    lengths = (unbroken.to_numpy() * ends).max(axis=1)
    return pd.Series(np.ceil(lengths).astype(int), index=effects.index, name="select_period")
