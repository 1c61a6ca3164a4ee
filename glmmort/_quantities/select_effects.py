"""Selection effects laid out by age and duration, and the length of the select period."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._data.table import combine
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import row_predictor
from glmmort._fit.sandwich import scale_rows
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.predictor import Effect
from glmmort._formula.selection import first_duration
from glmmort._formula.variables import ULTIMATE
from glmmort._lifetables.attained_rates import without_certain
from glmmort._lifetables.model_rows import (
    Where,
    columns_follow_duration,
    duration_covariates,
    fitted_rows,
)
from glmmort._lifetables.model_tables import fitted_tables
from glmmort._quantities.effects import level_estimates, level_index
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import choose, listing, warn

Effects = tuple[pd.DataFrame, pd.DataFrame]


def select_effects(fit: FittedModel, year: Any = None, where: Where = None) -> Effects:
    """Log select factors and their standard errors, with ages down and durations across.

    They are one term's parameters where no other term bears on them, and else come from prediction.
    """
    setup, grid = fit.setup, fit.setup.grid.by_duration()
    predictor = setup.predictor
    terms = [
        t for t in predictor.terms for x in t.effects for v in x.variables if v.kind == "duration"
    ]
    if not terms and not (grid.age and grid.duration):
        raise ValueError(
            "The model has no selection effect. Use SelectLeeCarter, or select() in the formula."
        )
    if not (grid.age and grid.duration):
        if len(terms) > 1 or year is not None or where:
            raise ValueError("select() is not on columns of the data. Read it with effects(name).")
        return _term_effects(fit, terms[0].effects[0])
    if year is None and not where and not columns_follow_duration(setup, grid):
        reduced = fit.estimator.model.__name__ == "ReducedSelect"
        others = predictor.terms[2:] if reduced else predictor.terms  # After alpha and beta kappa.
        if not any(duration_covariates(setup, others, grid.duration)):
            if reduced and not terms:
                return _reduced_effects(fit)
            if not reduced and len(terms) == 1 and not terms[0].numbers:
                return _term_effects(fit, terms[0].effects[0])
    return _predicted_effects(fit, grid, year, where)


def select_factors(fit: FittedModel, year: Any, where: Where, alpha: float | None) -> pd.DataFrame:
    values, errors = select_effects(fit, year, where)
    factors = np.exp(values)
    if alpha is not None:
        limits = [np.exp(values + side * fit.critical(alpha) * errors) for side in (-1, 1)]
        known = without_certain(np.array(limits), (factors != 1).to_numpy())
        limits = [pd.DataFrame(x, factors.index, factors.columns) for x in known]
        factors = pd.concat([factors, *limits], axis=1, keys=["estimate", "lower", "upper"])
    if fit.family.name == "binomial" and year is None and not where:
        grid = fit.setup.grid
        if grid.varying and fit.setup.stored_frame is None:
            return factors
        rows = fitted_rows(fit.setup, *_in_years(np.arange(len(grid.profiles)), grid.periods))
        if (most := np.nanmax(fit.family.link.inverse(row_predictor(fit, rows)[1]))) > 0.1:
            kind = "odds" if fit.family.link.name == "logit" else "hazards"
            warn(
                f"These factors are ratios of {kind}, which differ from ratios of q where q is as "
                f"high as {most:.2g}. For ratios of q, give year= and any group as where=.",
                "not-rate-ratios",
            )
    return factors


def _in_years(profiles: Ints, years: Floats) -> tuple[Ints, Floats]:
    """Every pair of a profile and a year."""
    years = years if len(years) else np.array([np.nan])
    return np.repeat(profiles, len(years)), np.tile(years, len(profiles))


def _predicted_effects(fit: FittedModel, grid: PredictionGrid, year: Any, where: Where) -> Effects:
    """Each cell's prediction against that of its age and group at the last duration."""
    if strays := {grid.age, grid.duration} & set(where or {}):
        raise ValueError(f"where cannot name {listing(strays)}. Take it from the result.")
    chosen = np.flatnonzero(grid.where(where))
    years = grid.periods if year is None else np.array([fitted_tables(fit).year(year)])
    ages, durations = (grid.values(x).to_numpy() for x in (grid.age, grid.duration))
    groups = grid.grouping(chosen)[0]
    keys = [ages[chosen], *(grid.profiles.columns[x].iloc[chosen] for x in groups)]
    lives = combine(keys, len(chosen))
    longest = chosen[pd.Series(durations[chosen]).groupby(lives).idxmax().to_numpy()[lives]]
    (own, dates), (base, _) = _in_years(chosen, years), _in_years(longest, years)
    rows, ultimate = (fitted_rows(fit.setup, x, dates) for x in (own, base))
    short = durations[base] < durations.max()
    if not columns_follow_duration(fit.setup, grid):
        last = grid.profiles.columns[grid.duration].iloc[np.full(len(base), durations.argmax())]
        ultimate.columns[grid.duration], short = last.reset_index(drop=True), short & False
    (design, eta), (base_design, base_eta) = (row_predictor(fit, x) for x in (rows, ultimate))
    slopes = np.ones((2, len(eta)))
    with np.errstate(all="ignore"):
        if year is not None or where:  # Ratios of rates, also where the link is not the log.
            rates = fit.family.link.inverse(np.array([eta, base_eta]))
            (eta, base_eta), slopes = (
                np.log(rates),
                np.nan_to_num(fit.family.link.slope(rates) / rates),
            )
        gaps = pd.Series(np.where(short | ~np.isfinite(base_eta), np.nan, eta - base_eta))
    axes = [
        pd.Series(x[own], name=name) for x, name in ((ages, grid.age), (durations, grid.duration))
    ]
    finite = gaps.clip(lower=-1e3)
    for keys, remedy in (
        ([own], "year. Choose one with year="),
        (axes, f"{listing(groups)}. Choose one group with where="),
    ):
        if (finite.groupby(keys).max() - finite.groupby(keys).min() > 1e-7).any():
            raise ValueError(f"The select factors differ by {remedy}.")
    first = gaps.notna().groupby(axes).idxmax()
    at, params = first.to_numpy(), fit.estimate.params
    select, final = (
        scale_rows(x.jacobian(params)[at], slope[at])
        for x, slope in zip((design, base_design), slopes, strict=True)
    )
    contrasts = (select - final).tocsr()
    variance = fit.covariance.contrast_variances(contrasts)
    values = gaps.to_numpy()[at]
    errors = np.where(np.isfinite(values), fit.standard_errors(variance), np.nan)
    return pd.Series(values, first.index).unstack(), pd.Series(errors, first.index).unstack()


def _term_effects(fit: FittedModel, effect: Effect) -> Effects:
    """The parameters of a selection term."""
    predictor, grid = fit.setup.predictor, fit.setup.grid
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
    for values in level_estimates(fit, effect):
        by_cell = np.where(undefined, np.nan, values)
        table = pd.Series(by_cell, index=level_index(effect)).unstack(1)
        limits = table.index.get_level_values(0).map(pooled.limits).to_numpy()
        ultimate = table.get(ULTIMATE, np.nan)
        table = table.reindex(columns=np.array(columns, dtype=float))
        for duration in table:
            table[duration] = table[duration].where(duration < limits, ultimate)
        tables.append(table.set_axis(pd.Index(columns, name=pooled.code), axis=1))
    return tables[0], tables[1]


def _reduced_effects(fit: FittedModel) -> Effects:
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
    return pd.DataFrame(b * g, *labels), pd.DataFrame(fit.standard_errors(variance), *labels)


def select_period(
    effects: Effects, reach: float | pd.DataFrame, direction: str | None
) -> pd.Series:
    """The policy years for which the log factors lie more than ``reach`` from 0."""
    values = effects[0]
    below, above = values < -reach, values > reach
    sides = {None: below, "below": below, "above": above, "either": below | above}
    counted = sides[choose("direction", direction, sides)]
    unbroken = (counted | values.isna()).cummin(axis=1)
    if direction is None:
        _warn_of_high_factors(effects, ~unbroken & ((~unbroken).cumsum(axis=1) == 1) & above)
    durations = values.columns.to_numpy()
    ends = np.append(durations[1:], durations[-1] + 1) - first_duration(list(durations))
    lengths = ((unbroken & counted).to_numpy() * ends).max(axis=1)
    return pd.Series(np.ceil(lengths).astype(int), index=values.index, name="select_period")


def _warn_of_high_factors(effects: Effects, stops: pd.DataFrame) -> None:
    """Warn if the factors above 1 at which the count ``stops`` are too high to be chance.

    That is so if one is by itself, or if those of the first duration are together.
    """
    values, errors = effects
    scores = values / errors.where(errors > 0)
    alone = (stops & (scores > stats.norm.isf(0.001 / len(values)))).any(axis=1)
    first = scores.iloc[:, 0].dropna()
    weights = 1 / errors.iloc[:, 0][first.index]
    together = first @ weights > stats.norm.isf(0.005) * np.linalg.norm(weights)
    high = alone | stops.iloc[:, 0] & (together or stops.iloc[:, 0].all())
    if high.any():
        warn(
            f"At age {listing(values.index[high])} the count stops at a factor above 1, so a "
            "refit with these lengths would pool that raised mortality with the ultimate. Pass "
            "direction='either' to count it, or direction='below' to leave it out.",
            "raised-select-mortality",
        )
