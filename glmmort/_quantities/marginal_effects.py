"""The change in the rate that goes with a change in each covariate."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._formula.predictor import TermKind
from glmmort._quantities.covariates import listed_covariates
from glmmort._quantities.margin_points import (
    MarginPoints,
    evaluation_points,
    fitted_points,
    varying_columns,
    with_held_columns,
)
from glmmort._quantities.variable_effects import Margin, further_slopes, variable_effects
from glmmort._quantities.variable_ratios import offset_columns
from glmmort._uncertainty.delta import (
    delta_method,
    joint_covariance,
    parameters,
    wald_estimates,
)
from glmmort._uncertainty.estimability import arbitrary, undetermined
from glmmort._uncertainty.linearised import Linearised
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.coefficient_table import coefficient_summary
from glmmort._utils.markup import Summary
from glmmort._utils.messages import choose, listing, warn

_TITLES = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class MarginalEffects:
    """Marginal effects on the rate, with the names of statsmodels' ``DiscreteMargins``.

    Get it from `MortalityResults.get_margeff`, which describes the arguments.

    Attributes
    ----------
    margeff : pandas.Series
        By covariate. With ``at="all"`` it is a frame with the fitted rows down, and has no
        standard errors.
    margeff_se, tvalues, pvalues : pandas.Series
        By the delta method.
    margeff_cov : pandas.DataFrame
        The covariance of the effects.
    """

    def __init__(
        self,
        results: HasFit,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, float] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        weights: str | None = None,
    ) -> None:
        self._fit = fit = fit_of(results)
        self._at = choose("at", at, ("overall", "mean", "median", "zero", "all"))
        self._method = choose("method", method, _TITLES)
        if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
            raise ValueError(
                "dummy and count give differences, which have no elasticity and no value at the "
                "median or at zero. Use method='dydx' or 'eydx', at 'overall', 'mean' or 'all'."
            )
        if choose("weights", weights, (None, "exposure", "rows")) is None:
            self._by_column(atexog or {}, dummy, count)
            return
        if count or at not in ("overall", "all"):
            raise ValueError(
                f"weights={weights!r} gives the effects in the fitted rows, so it takes "
                "at='overall' or 'all', and no count. To hold a variable at a value, use atexog."
            )
        effects = variable_effects(fit, method, weights == "exposure", atexog or {}, dummy)
        means = Linearised.concatenate([effect.mean for effect in effects.values()])
        self._report(effects, np.isnan(means.values) | arbitrary(fit, means.gradient))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower bound in column 0 and the upper in column 1; ``alpha`` 0.05 gives 95%."""
        if self._at == "all":
            raise ValueError("at='all' gives effects without standard errors. Use at='overall'.")
        wald = wald_estimates(self._fit, self.margeff.to_numpy(), self.margeff_se.to_numpy())
        return pd.DataFrame(wald.limits(alpha).T, self.margeff.index, [0, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals, under statsmodels' headings."""
        limits, z = self.conf_int(alpha), "t" if self._fit.use_t else "z"
        names = [_TITLES[self._method], "Std. Err.", z, f"Pr(>|{z}|)", "Conf. Int. Low"]
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, limits]
        return pd.DataFrame(np.column_stack(columns), limits.index, [*names, "Cont. Int. Hi."])

    def summary(self, alpha: float = 0.05) -> Summary:
        """`summary_frame` as a table that prints as text, HTML, LaTeX or CSV."""
        table = self.summary_frame(alpha)
        table.columns = pd.Index([*table.columns[:4], "lower", "upper"])
        top = [["Method:", self._method, "At:", self._at]]
        return coefficient_summary("Marginal effects on the rate", top, table)

    def __repr__(self) -> str:
        return repr(self.margeff) if self._at == "all" else str(self.summary())

    def _by_column(self, atexog: Mapping[Any, float], dummy: bool, count: bool) -> None:
        """The effects of statsmodels, each of which moves one column of the design."""
        fit, at = self._fit, self._at
        _check_model(fit, at)
        rows = fitted_points(fit)
        columns = varying_columns(fit, rows)
        held = with_held_columns(fit, rows, atexog, columns)
        points = evaluation_points(fit, held, at, columns)

        def at_points(by_row: Any) -> Any:
            return by_row @ rows.shares if at == "mean" else by_row

        effects, coefficients, factors = {}, {}, _factors_with_baseline(fit)
        further = further_slopes(fit, list(columns))
        baselines: dict[int, MarginPoints] = {}  # By the first parameter of each factor.
        for name, position in columns.items():
            values, coefficient = rows.column(position), parameters(fit, [position])
            coefficients[name] = coefficient
            if name in further:
                slopes = further.pop(name).slopes
                coefficients[name] = coefficient + slopes @ rows.shares
                coefficient = coefficient + at_points(slopes)
            is_count = not (values % 1).any() and values.min() >= 0
            is_dummy = is_count and values.max() == 1
            if is_dummy and dummy:
                # A row is at one level of a factor, so it leaves its own to take this one.
                together = next((own for own in factors.values() if position in own), [position])
                if together[0] not in baselines:
                    baselines[together[0]] = _at_baseline(fit, points, together)
                baseline = baselines[together[0]]
                if coefficient is not coefficients[name]:
                    lowered = baseline.predictor - at_points(slopes) * points.column(position)
                    baseline = MarginPoints(lowered, baseline.shares)
                effects[name] = self._difference(baseline, coefficient, 0.0, 1.0, 1)
            elif is_count and not is_dummy and count:
                effects[name] = self._difference(points, coefficient, -1.0, 1.0, 2)
            else:
                effects[name] = self._derivative(points, coefficient, points.column(position))
        for name, (slopes, values) in further.items():
            coefficients[name] = slopes @ rows.shares
            effects[name] = self._derivative(points, at_points(slopes), at_points(values))
        if not effects:
            raise ValueError(
                "The model has no covariates, so it has no marginal effects. To compare ages, "
                "years or groups, use rate_ratios(name) or standardize()."
            )
        _check_separate(fit, dummy)
        gradient = Linearised.concatenate(list(coefficients.values())).gradient
        self._report(effects, undetermined(fit, gradient))

    def _outcome(self, predictor: Linearised) -> tuple[Linearised, Linearised]:
        """The rate or its log, whichever ``method`` asks for, and its slope by the predictor."""
        link = self._fit.family.link
        rate = link.inverse(predictor.values)
        slope, slope_change = link.slope(rate), link.slope_change(rate)
        if self._method in ("dydx", "dyex"):
            outcome, curvature = rate, slope * slope_change
        else:
            with np.errstate(divide="ignore"):
                outcome = np.log(rate)
            slope = np.divide(slope, rate, np.ones(len(rate)), where=rate > 0)
            curvature = slope * (slope_change - slope)
        return predictor.chain(outcome, slope), predictor.chain(slope, curvature)

    def _derivative(self, points: MarginPoints, coefficient: Linearised, values: Floats) -> Margin:
        """The effect of a covariate with these ``values``, whose slope is ``coefficient``."""
        effects = self._outcome(points.predictor)[1] * coefficient
        if self._method in ("dyex", "eyex"):
            effects = effects * values
        return Margin(effects.values, effects @ points.shares)

    def _difference(
        self,
        points: MarginPoints,
        coefficient: Linearised,
        down: float,
        up: float,
        units: int,
    ) -> Margin:
        """The change in the outcome between two moves of a covariate that are ``units`` apart."""
        # A rate of zero has no log, so such points are given the mean effect of the others.
        defined = np.isfinite(points.predictor.values) | (self._method == "dydx")
        stand_in = replace(points.predictor, values=np.where(defined, points.predictor.values, 0))
        low, high = (self._outcome(stand_in + coefficient * move)[0] for move in (down, up))
        effects = (high - low) / units
        mean = effects @ (points.shares * defined / (points.shares @ defined))
        return Margin(np.where(defined, effects.values, mean.values), mean)

    def _report(self, effects: dict[str, Margin], lacking: Mask) -> None:
        """Set the public attributes. The data do not determine the effects that are ``lacking``."""
        fit, names = self._fit, list(effects)
        if lacking.any():
            warn(
                f"The data do not determine the effect of {listing(np.array(names)[lacking])}"
                ", which gets NaN: it is aliased with another term, or a level has no deaths.",
                "undetermined-effect",
            )
        if self._at == "all":
            by_point = np.column_stack([x.by_point for x in effects.values()])
            by_point[:, lacking] = np.nan
            self.margeff: Any = pd.DataFrame(by_point, fit.setup.frame.index, names)
            return
        means = Linearised.concatenate([x.mean for x in effects.values()]).without(lacking)
        wald = delta_method(fit, means)
        self.margeff = pd.Series(wald.estimate, names)
        self.margeff_se = pd.Series(wald.se, names)
        self.margeff_cov = pd.DataFrame(joint_covariance(fit, means), names, names)
        self.tvalues = pd.Series(wald.statistics, names)
        self.pvalues = pd.Series(wald.pvalues, names)


def _check_model(fit: FittedModel, at: str) -> None:
    predictor = fit.setup.predictor
    if fit.setup.baseline is not None:
        raise ValueError(
            "A law's covariates multiply its hazard, and are no columns of a linear predictor, so "
            "they have no marginal effects by column. Pass weights='exposure', or use "
            "rate_ratios()."
        )
    others = set(predictor.blocks) - set(predictor.covariates()) - {"Intercept"}
    if at in ("median", "zero") and (others or fit.likelihood.offset is not None):
        raise ValueError(
            f"at={at!r} has no meaning for {listing(sorted(others)) or 'an offset'}. Use 'overall' "
            "or 'mean'."
        )


def _factors_with_baseline(fit: FittedModel) -> dict[str, Ints]:
    """The parameters of each factor that is coded as its levels' differences from one of them."""
    return {
        effect.name: effect.positions
        for term in fit.setup.predictor.formula_terms(TermKind.CATEGORICAL)
        for effect in term.effects
        if len(effect.variables) == 1 and effect.basis is None and effect.free is not None
    }


def _at_baseline(fit: FittedModel, points: MarginPoints, positions: Iterable[int]) -> MarginPoints:
    """The points with the columns of these parameters set to 0."""
    predictor = points.predictor
    for position in positions:
        predictor = predictor - parameters(fit, [position]) * points.column(position)
    return MarginPoints(predictor, points.shares)


def _check_separate(fit: FittedModel, dummy: bool) -> None:
    """Warn where one column cannot change while the others stay as they are."""
    setup, predictor = fit.setup, fit.setup.predictor
    covariates, readers, linked = listed_covariates(setup), Counter[str](), set()
    with_baseline = _factors_with_baseline(fit)
    for name, own in predictor.blocks.items():
        read = setup.environment.columns_in(predictor.codes([name]), setup.inputs)
        readers.update(read)
        is_factor = any(x.name == name for x in predictor.effects)
        moves_whole = name in with_baseline if dummy else is_factor
        if name in covariates and len(own) > 1 and not moves_whole:
            linked |= set(read)
        if name in covariates and is_factor:  # Only a number's slope follows the reference.
            linked |= offset_columns(fit).intersection(read)
    smooth = [term.effects[0].name for term in predictor.formula_terms(TermKind.SMOOTH)]
    reported = setup.environment.columns_in(predictor.codes([*covariates, *smooth]), setup.inputs)
    names = [x for x in reported if x in linked or readers[x] > 1]
    if names:
        warn(
            f"Several of the model's columns depend on {listing(names)}. As in statsmodels, each "
            "effect moves one of them and holds the others, so none is the whole effect of that "
            "variable. For that, pass weights='exposure', or use standardize(by=...).",
            "partial-effect",
        )
