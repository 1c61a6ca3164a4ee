"""Selection effects laid out by age and duration."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmort._fit.estimate import Estimate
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
from glmmort._quantities.select_rows import factor_rows
from glmmort._uncertainty.delta import delta_method, parameters, wald_estimates
from glmmort._uncertainty.draws import ParameterDraws, TangentDraws
from glmmort._uncertainty.wald import LOG, Wald
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import listing, warn

# Log factors that differ by less than this are one factor, predicted with rounding error.
SAME_FACTOR = 1e-7
# It stands in for the log of a factor of zero, so that two such factors can be found equal.
_LOG_OF_ZERO = -1e3
# The place, among a fit's rows or levels, of an age and duration that it lacks.
_NO_CELL = -1


class SelectEffects(NamedTuple):
    """Log select factors and their standard errors, with ages down and durations across.

    Attributes
    ----------
    is_given
        The factors that rest on none of the fit's parameters: the ultimate's, and a reference's.
    has_stand_in
        The ages with no ultimate experience, whose factors are relative to a select duration.
    drawn
        Gives the log factors of some draws, which run along a first axis. They mean nothing where
        ``values`` is not finite.
    """

    values: pd.DataFrame
    errors: pd.DataFrame
    is_given: pd.DataFrame
    has_stand_in: Mask
    drawn: Callable[[ParameterDraws], Floats]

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
        is_ultimate = np.isclose(factors, 1, rtol=0, atol=SAME_FACTOR)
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
    """Each cell's prediction against that of its age and group at the ultimate duration."""
    strays = {grid.age, grid.duration} & set(where or {})
    if strays:
        raise ValueError(f"where cannot name {listing(strays)}. Take it from the result.")
    chosen = np.flatnonzero(grid.where(where))
    years = grid.periods if year is None else np.array([fitted_tables(fit).year(year)])
    groups = grid.grouping(chosen)[0]
    rows = factor_rows(fit, grid, chosen, groups, years)
    link, as_rates = fit.family.link, year is not None or bool(where)

    select, ultimate = rows.select.predictor(), rows.ultimate.predictor()
    with np.errstate(invalid="ignore"):
        slopes = abs((select - ultimate).gradient).sum(axis=1)
        if as_rates:
            select, ultimate = (x.from_scale(link).to_scale(LOG) for x in (select, ultimate))
        log_factors = (select - ultimate).without(rows.no_ultimate | ~np.isfinite(ultimate.values))

    cells = [rows.ages, rows.durations]
    by_row = pd.Series(log_factors.values)
    _check_one_factor(by_row, [rows.cells], "year. Choose one with year=")
    _check_one_factor(by_row, cells, f"{listing(groups)}. Choose one group with where=")
    first_by_cell = by_row.notna().groupby(cells).idxmax()
    first = first_by_cell.to_numpy()
    places = pd.Series(np.arange(len(first)), first_by_cell.index).unstack(fill_value=_NO_CELL)

    def drawn(draws: ParameterDraws) -> Floats:
        pair = [x.take(first).drawn_predictors(draws) for x in (rows.select, rows.ultimate)]
        with np.errstate(divide="ignore", invalid="ignore"):
            select, ultimate = np.log(link.inverse(np.array(pair))) if as_rates else pair
            differences = np.where(np.isfinite(ultimate), select - ultimate, np.nan)
        return differences[:, places.to_numpy()]

    wald = delta_method(fit, log_factors[first])
    return SelectEffects(
        _laid_out(wald.estimate, places),
        _laid_out(wald.se, places),
        _laid_out(slopes[first], places) < SAME_FACTOR,
        np.zeros(len(places), dtype=bool),
        drawn,
    )


def _laid_out(values: Floats, places: pd.DataFrame) -> pd.DataFrame:
    """The value at each cell's place, and NaN for a cell that has none."""
    table = np.where(places == _NO_CELL, np.nan, values[places.to_numpy()])
    return pd.DataFrame(table, places.index, places.columns)


def _check_one_factor(log_factors: pd.Series, keys: list[Any], remedy: str) -> None:
    """Raise if rows with the same keys have different factors."""
    grouped = log_factors.clip(lower=_LOG_OF_ZERO).groupby(keys)
    if (grouped.max() - grouped.min() > SAME_FACTOR).any():
        raise ValueError(f"The select factors differ by {remedy}.")


def _term_effects(fit: FittedModel, effect: Effect) -> SelectEffects:
    """The parameters of a selection term, with the ultimate's at each duration that it pools."""
    places, is_pooled = _level_places(fit, effect)
    levels, wald = effect.levels(), level_estimates(fit, effect)
    undefined = _at_ages_without_deaths(fit, effect, fit.estimate)
    values, errors = (
        _laid_out(np.where(undefined, np.nan, x), places) for x in (wald.estimate, wald.errors)
    )
    is_baseline = _laid_out(levels.slots, places) < 0
    stand_ins = is_baseline & ~is_pooled & (values == 0)

    def of_draw(estimate: Estimate) -> Floats:
        by_level = np.where(
            _is_empty(fit, effect, estimate), -np.inf, levels.table(estimate.params)
        )
        return np.where(_at_ages_without_deaths(fit, effect, estimate), np.nan, by_level)

    def drawn(draws: ParameterDraws) -> Floats:
        return np.array([of_draw(x) for x in draws.estimates])[:, places.to_numpy()]

    return SelectEffects(values, errors, is_pooled, stand_ins.any(axis=1).to_numpy(), drawn)


def _level_places(fit: FittedModel, effect: Effect) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The level of a selection term at each age and duration, and where that is the ultimate."""
    grid, duration = fit.setup.grid, effect.variables[1]
    known = grid.values(duration.code) if duration.code == grid.duration else duration.levels
    durations = pd.Index(sorted(set(known) - {ULTIMATE}), name=duration.code)
    index = level_index(effect)
    by_level = pd.Series(np.arange(len(index)), index).unstack(1, fill_value=_NO_CELL)
    select, ultimate = (
        by_level.reindex(columns=np.array(x, dtype=float), fill_value=_NO_CELL).to_numpy()
        for x in (durations, [ULTIMATE])
    )
    limits = by_level.index.get_level_values(0).map(duration.limits).to_numpy()
    is_pooled = ~(durations.to_numpy() < limits[:, None])
    places = pd.DataFrame(np.where(is_pooled, ultimate, select), by_level.index, durations)
    return places, pd.DataFrame(is_pooled, by_level.index, durations)


def _is_empty(fit: FittedModel, effect: Effect, estimate: Estimate) -> Mask:
    """The levels of a selection effect that have no deaths."""
    terms = fit.setup.predictor.terms
    number = next(i for i, term in enumerate(terms) if effect in term.effects)
    return np.isin(np.arange(len(effect.cells)), estimate.zero_levels.empty.get(number, []))


def _at_ages_without_deaths(fit: FittedModel, effect: Effect, estimate: Estimate) -> Mask:
    """The levels of a selection effect whose age has no deaths, even in its baseline."""
    is_empty = _is_empty(fit, effect, estimate)
    if not is_empty.any():
        return is_empty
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
    products = loadings[ages] * gaps[durations]
    wald = delta_method(fit, products).without_errors(unknown)
    places = pd.DataFrame(
        np.arange(len(ages)).reshape(len(loadings), -1), level_index(beta), level_index(kappa)
    )

    def drawn(draws: ParameterDraws) -> Floats:
        params = np.array([estimate.params for estimate in draws.estimates])
        if isinstance(draws, TangentDraws):
            values = products.values + (products.gradient @ (params - fit.estimate.params).T).T
            return values[:, places.to_numpy()]
        for row, estimate in zip(params, draws.estimates, strict=True):
            row[estimate.unusable()] = np.nan
        drawn_index = params[:, kappa.positions]
        return params[:, beta.positions, None] * (drawn_index - drawn_index[:, -1:])[:, None]

    return SelectEffects(
        _laid_out(wald.estimate, places),
        _laid_out(wald.errors, places),
        _laid_out(durations, places) == len(gaps) - 1,
        np.zeros(len(places), dtype=bool),
        drawn,
    )
