"""Selection effects laid out by age and duration."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._data.table import ColumnTable, combine
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows, fitted_rows
from glmmort._fit.linear_predictor import row_predictor
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.predictor import Effect
from glmmort._formula.variables import ULTIMATE
from glmmort._lifetables.attained_rates import without_certain
from glmmort._lifetables.model_rows import Where, columns_follow_duration, duration_covariates
from glmmort._lifetables.model_tables import fitted_tables
from glmmort._quantities.effects import level_estimates, level_index
from glmmort._quantities.rate_ratios import LARGE_PROBABILITY
from glmmort._uncertainty.delta import (
    delta_method,
    linearised_predictor,
    parameters,
    wald_estimates,
)
from glmmort._uncertainty.linearised import Linearised
from glmmort._uncertainty.wald import LOG, Wald
from glmmort._utils.arrays import Ints, Mask
from glmmort._utils.messages import listing, warn

# Log factors that differ by less than this are one factor, predicted with rounding error.
_SAME_FACTOR = 1e-7
# It stands in for the log of a factor of zero, so that two such factors can be found equal.
_LOG_OF_ZERO = -1e3


class SelectEffects(NamedTuple):
    """Log select factors and their standard errors, with ages down and durations across."""

    values: pd.DataFrame
    errors: pd.DataFrame

    def factors(self, fit: FittedModel) -> Wald:
        return wald_estimates(fit, self.values.to_numpy(float), self.errors.to_numpy(float), LOG)


def select_effects(fit: FittedModel, year: Any = None, where: Where = None) -> SelectEffects:
    """One term's parameters if no other term changes with duration, and otherwise predictions."""
    setup, grid = fit.setup, fit.setup.grid.by_duration()
    terms = setup.predictor.terms
    selection_terms = [term for term in terms if any(x.is_selection for x in term.effects)]
    is_chosen = year is not None or bool(where)
    if not (grid.age and grid.duration):
        if not selection_terms:
            raise ValueError(
                "The model has no selection effect. Use SelectLeeCarter, or select() in the "
                "formula."
            )
        if len(selection_terms) > 1 or is_chosen:
            raise ValueError("select() is not on columns of the data. Read it with effects(name).")
        return _term_effects(fit, selection_terms[0].effects[0])

    is_reduced = setup.selection_product is not None
    others = [term for term in terms if term.in_formula] if is_reduced else terms
    needs_prediction = (
        is_chosen
        or columns_follow_duration(setup, grid)
        or any(duration_covariates(setup, others, grid.duration))
    )
    if not needs_prediction:
        if is_reduced and not selection_terms:
            return _reduced_effects(fit)
        if not is_reduced and len(selection_terms) == 1 and not selection_terms[0].numbers:
            return _term_effects(fit, selection_terms[0].effects[0])
    return _predicted_effects(fit, grid, year, where)


def select_factors(fit: FittedModel, year: Any, where: Where, alpha: float | None) -> pd.DataFrame:
    effects = select_effects(fit, year, where)
    factors = np.exp(effects.values)
    if alpha is not None:
        is_ultimate = np.isclose(factors, 1, rtol=0, atol=_SAME_FACTOR)
        limits = without_certain(effects.factors(fit).limits(alpha), ~is_ultimate)
        frames = [pd.DataFrame(x, factors.index, factors.columns) for x in limits]
        factors = pd.concat([factors, *frames], axis=1, keys=["estimate", "lower", "upper"])
    if fit.family.name == "binomial" and year is None and not where:
        _check_ratios_of_q(fit)
    return factors


def _check_ratios_of_q(fit: FittedModel) -> None:
    """Warn if the factors on the scale of a binomial link are far from ratios of probabilities."""
    grid = fit.setup.grid
    if grid.varying and fit.setup.stored_frame is None:
        return
    rows = fitted_rows(fit.setup, GridRows.crossed(np.arange(len(grid.profiles)), grid.periods))
    largest = np.nanmax(fit.family.link.inverse(row_predictor(fit, rows)[1]))
    if largest > LARGE_PROBABILITY:
        kind = "odds" if fit.family.link.name == "logit" else "hazards"
        warn(
            f"These factors are ratios of {kind}, which differ from ratios of q where q is as "
            f"high as {largest:.2g}. For ratios of q, give year= and any group as where=.",
            "not-rate-ratios",
        )


def _predicted_effects(
    fit: FittedModel, grid: PredictionGrid, year: Any, where: Where
) -> SelectEffects:
    """Each cell's prediction against that of its age and group at the last duration."""
    strays = {grid.age, grid.duration} & set(where or {})
    if strays:
        raise ValueError(f"where cannot name {listing(strays)}. Take it from the result.")
    chosen = np.flatnonzero(grid.where(where))
    years = grid.periods if year is None else np.array([fitted_tables(fit).year(year)])
    groups = grid.grouping(chosen)[0]
    rows = GridRows.crossed(chosen, years)
    ultimate_rows, no_ultimate = _ultimate_rows(fit, grid, chosen, groups, years)

    as_rates = year is not None or bool(where)
    select = _log_mortality(fit, fitted_rows(fit.setup, rows), as_rates)
    ultimate = _log_mortality(fit, fitted_rows(fit.setup, ultimate_rows), as_rates)
    with np.errstate(invalid="ignore"):
        log_factors = (select - ultimate).without(no_ultimate | ~np.isfinite(ultimate.values))

    cells = [
        pd.Series(grid.values(name).to_numpy()[rows.profiles], name=name)
        for name in (grid.age, grid.duration)
    ]
    by_row = pd.Series(log_factors.values)
    _check_one_factor(by_row, [rows.profiles], "year. Choose one with year=")
    _check_one_factor(by_row, cells, f"{listing(groups)}. Choose one group with where=")
    first = by_row.notna().groupby(cells).idxmax()
    wald = delta_method(fit, log_factors[first.to_numpy()])
    return SelectEffects(*(pd.Series(x, first.index).unstack() for x in (wald.estimate, wald.se)))


def _ultimate_rows(
    fit: FittedModel, grid: PredictionGrid, profiles: Ints, groups: list[str], years: Any
) -> tuple[GridRows, Mask]:
    """For each profile in each year, its age and group at the last duration, and which lack one."""
    ages, durations = (grid.values(name).to_numpy() for name in (grid.age, grid.duration))
    keys = [ages[profiles], *(grid.profiles.columns[name].iloc[profiles] for name in groups)]
    lives = combine(keys, len(profiles))
    longest = profiles[pd.Series(durations[profiles]).groupby(lives).idxmax().to_numpy()[lives]]
    rows = GridRows.crossed(longest, years)
    if columns_follow_duration(fit.setup, grid):  # Their values at another duration are unknown.
        return rows, durations[rows.profiles] < durations.max()
    last = grid.profiles.take(np.full(len(rows), durations.argmax())).columns[grid.duration]
    return replace(rows, columns={grid.duration: last}), np.zeros(len(rows), dtype=bool)


def _log_mortality(fit: FittedModel, rows: ColumnTable, as_rates: bool) -> Linearised:
    """The predictor of some rows, or with ``as_rates`` the log of their rates under any link."""
    predictor = linearised_predictor(fit, *row_predictor(fit, rows))
    return predictor.from_scale(fit.family.link).to_scale(LOG) if as_rates else predictor


def _check_one_factor(log_factors: pd.Series, keys: list[Any], remedy: str) -> None:
    """Raise if rows with the same keys have different factors."""
    grouped = log_factors.clip(lower=_LOG_OF_ZERO).groupby(keys)
    if (grouped.max() - grouped.min() > _SAME_FACTOR).any():
        raise ValueError(f"The select factors differ by {remedy}.")


def _term_effects(fit: FittedModel, effect: Effect) -> SelectEffects:
    """The parameters of a selection term, with the ultimate's at each duration that it pools."""
    grid, duration = fit.setup.grid, effect.variables[1]
    known = grid.values(duration.code) if duration.code == grid.duration else duration.levels
    durations = sorted(set(known) - {ULTIMATE})
    undefined = _at_ages_without_deaths(fit, effect)

    def laid_out(by_level: Any) -> pd.DataFrame:
        table = pd.Series(np.where(undefined, np.nan, by_level), level_index(effect)).unstack(1)
        select_periods = table.index.get_level_values(0).map(duration.limits).to_numpy()
        ultimate = table.get(ULTIMATE, np.nan)
        table = table.reindex(columns=np.array(durations, dtype=float))
        for column in table:
            table[column] = table[column].where(column < select_periods, ultimate)
        return table.set_axis(pd.Index(durations, name=duration.code), axis=1)

    wald = level_estimates(fit, effect)
    return SelectEffects(laid_out(wald.estimate), laid_out(wald.errors))


def _at_ages_without_deaths(fit: FittedModel, effect: Effect) -> Mask:
    """The levels of a selection effect whose age has no deaths, even in its baseline."""
    terms = fit.setup.predictor.terms
    number = next(i for i, term in enumerate(terms) if effect in term.effects)
    is_empty = np.isin(np.arange(len(effect.cells)), fit.estimate.zero_levels.empty.get(number, []))
    is_baseline = effect.levels().slots < 0
    ages = effect.places[0]
    return np.isin(ages, ages[is_empty & is_baseline])


def _reduced_effects(fit: FittedModel) -> SelectEffects:
    """The reduced model's ``beta (kappa - the last kappa)``."""
    beta, kappa = (fit.setup.predictor.effect(name) for name in ("beta", "kappa"))
    loadings = replace(parameters(fit, beta.positions), values=fit.reported[beta.positions])
    reported_index = np.nan_to_num(fit.reported[kappa.positions], neginf=np.nan)
    index = replace(parameters(fit, kappa.positions), values=reported_index)
    gaps = index - index[-1]

    ages, durations = np.indices((len(loadings), len(gaps))).reshape(2, -1)
    unknown_gaps = abs(gaps.gradient) @ fit.unknown > 0
    unknown = fit.unknown[beta.positions][ages] | unknown_gaps[durations]
    wald = delta_method(fit, loadings[ages] * gaps[durations]).without_errors(unknown)
    labels = level_index(beta), level_index(kappa)
    tables = (x.reshape(len(loadings), len(gaps)) for x in (wald.estimate, wald.errors))
    return SelectEffects(*(pd.DataFrame(x, *labels) for x in tables))
