"""The change in the rate that goes with a change in each covariate."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmort._data.table import ColumnTable
from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._formula.penalised_effects import SmoothEffect, read_values
from glmmort._formula.predictor import FactorSpec
from glmmort._inference.hypotheses import undetermined
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.coefficient_table import coefficient_summary
from glmmort._utils.markup import Summary
from glmmort._utils.messages import check_memory, choose, listing, warn

_TITLES = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class _Points(NamedTuple):
    """Where effects are evaluated: the predictor, its Jacobian, and the weights of the mean."""

    eta: Floats
    jacobian: sparse.csc_array
    shares: Floats

    def column(self, position: int) -> Floats:
        return self.jacobian[:, [position]].toarray().ravel()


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
    ) -> None:
        self._fit = fit = fit_of(results)
        self._at = choose("at", at, ("overall", "mean", "median", "zero", "all"))
        self._method = choose("method", method, _TITLES)
        if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
            raise ValueError(
                "dummy and count give differences, which have no elasticity and no value at the "
                "median or at zero. Use method='dydx' or 'eydx', at 'overall', 'mean' or 'all'."
            )
        _check_model(fit, at)
        rows = _fitted_points(fit)
        columns = _varying_columns(fit, rows)
        points = _evaluation_points(fit, rows, at, atexog or {}, columns)
        found, directions = {}, {}
        for name, position in columns.items():
            values, directions[name] = (
                rows.column(position),
                np.eye(1, len(fit.reported), position)[0],
            )
            whole = not (values % 1).any() and values.min() >= 0
            if whole and (dummy if values.max() == 1 else count):
                found[name] = self._difference(points, position, is_dummy=values.max() == 1)
            else:
                unit = sparse.csr_array(([1.0], ([0], [position])), (1, len(fit.reported)))
                found[name] = self._derivative(points, unit, points.column(position))
        for name, slopes, values in _smooth_slopes(fit):
            directions[name] = rows.shares @ slopes
            if at == "mean":
                slopes, values = (
                    sparse.csr_array((rows.shares @ slopes)[None]),
                    rows.shares @ values,
                )
            found[name] = self._derivative(points, slopes, values)
        if not found:
            raise ValueError(
                "The model has no covariates, so it has no marginal effects. To compare ages, "
                "years or groups, use rate_ratios(name) or standardize()."
            )
        _check_separate(fit, dummy)
        lacking = undetermined(fit, np.array(list(directions.values())))
        if lacking.any():
            warn(
                f"The data do not determine the effect of {listing(np.array(list(found))[lacking])}"
                ", which gets NaN: it is aliased with another term, or a level has no deaths.",
                "undetermined-effect",
            )
        self._collect(found, points, lacking)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower bound in column 0 and the upper in column 1; ``alpha`` 0.05 gives 95%."""
        if self._at == "all":
            raise ValueError("at='all' gives effects without standard errors. Use at='overall'.")
        reach = self._fit.critical(alpha) * self.margeff_se
        return pd.DataFrame({0: self.margeff - reach, 1: self.margeff + reach})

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

    def _slopes(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The rate or its log, and its first two derivatives by the predictor."""
        link = self._fit.family.link
        rate = link.inverse(eta)
        slope, change = link.slope(rate), link.slope_change(rate)
        if self._method.startswith("dy"):
            return rate, slope, slope * change
        relative = np.divide(slope, rate, np.ones(len(rate)), where=rate > 0)
        with np.errstate(divide="ignore"):
            return np.log(rate), relative, relative * (change - relative)

    def _derivative(self, points: _Points, slopes: Any, values: Floats) -> tuple[Floats, Floats]:
        """Each point's effect, and the gradient of their mean, given the Jacobian's slopes in x."""
        _, first, second = self._slopes(points.eta)
        if self._method.endswith("ex"):
            first, second = first * values, second * values
        by_x, weights = slopes @ self._fit.estimate.params, points.shares * first
        direct = (weights if slopes.shape[0] > 1 else weights.sum(keepdims=True)) @ slopes
        return first * by_x, direct + (points.shares * second * by_x) @ points.jacobian

    def _difference(self, points: _Points, position: int, is_dummy: bool) -> tuple[Floats, Floats]:
        """As `_derivative`, for the change from 0 to 1, or half that from one less to one more."""
        values, gradient = points.column(position), np.zeros(len(self._fit.reported))
        effects = np.zeros(len(values))
        steps = {-1: -values, 1: 1 - values} if is_dummy else {-0.5: -1.0, 0.5: 1.0}
        live = np.isfinite(points.eta) | self._method.startswith("dy")
        shares = points.shares * live / (points.shares @ live)
        for sign, step in steps.items():
            eta = np.where(live, points.eta, 0) + step * self._fit.estimate.params[position]
            level, slope, _ = self._slopes(eta)
            effects = effects + sign * level
            gradient += sign * (shares * slope) @ points.jacobian
            gradient[position] += sign * shares @ (slope * step)
        return np.where(live, effects, shares @ effects), gradient

    def _collect(
        self, found: dict[str, tuple[Floats, Floats]], points: _Points, lacking: Mask
    ) -> None:
        fit, names = self._fit, list(found)
        effects = np.where(lacking, np.nan, np.column_stack([x for x, _ in found.values()]))
        if self._at == "all":
            self.margeff: Any = pd.DataFrame(effects, fit.setup.frame.index, names)
            return
        gradients = np.where(lacking[:, None], np.nan, [x for _, x in found.values()])
        self.margeff = pd.Series(points.shares @ effects, names)
        self.margeff_cov = pd.DataFrame(fit.covariance.contrast(gradients), names, names)
        self.margeff_se = pd.Series(fit.standard_errors(np.diag(self.margeff_cov)), names)
        self.tvalues = self.margeff / self.margeff_se.where(self.margeff_se > 0)
        self.pvalues = pd.Series(2 * fit.distribution.sf(self.tvalues.abs()), names)


def _check_model(fit: FittedModel, at: str) -> None:
    predictor = fit.setup.predictor
    if fit.setup.baseline is not None:
        raise ValueError(
            "A law's covariates multiply its hazard, and are no columns of a linear predictor, so "
            "they have no marginal effects. Use rate_ratios() or standardize()."
        )
    others = set(predictor.blocks) - set(predictor.covariates()) - {"Intercept"}
    if at in ("median", "zero") and (others or fit.likelihood.offset is not None):
        raise ValueError(
            f"at={at!r} has no meaning for {listing(sorted(others)) or 'an offset'}. Use 'overall' "
            "or 'mean'."
        )


def _fitted_points(fit: FittedModel) -> _Points:
    design, data = fit.setup.design, fit.likelihood
    eta = fit.estimate.value(design) + (0 if data.offset is None else data.offset)
    jacobian = sparse.csc_array(design.jacobian(fit.estimate.params))
    return _Points(eta, jacobian, data.copies / data.count)


def _varying_columns(fit: FittedModel, rows: _Points) -> dict[str, int]:
    """The position of each covariate's parameter, unless its column is a constant."""
    positions = sorted(at for own in fit.setup.predictor.covariates().values() for at in own)
    check_memory(fit.nobs * len(positions), "Merge rows with glmmort.aggregate.")
    return {fit.setup.names[at]: int(at) for at in positions if np.ptp(rows.column(at)) > 0}


def _evaluation_points(
    fit: FittedModel, rows: _Points, at: str, atexog: Mapping[Any, float], columns: dict[str, int]
) -> _Points:
    params, (eta, jacobian, shares) = fit.estimate.params, rows
    if not isinstance(atexog, Mapping):
        raise TypeError("atexog must be a mapping from covariates to values, as in {'age': 70}.")
    for key, value in atexog.items():
        is_place = isinstance(key, int | np.integer) and key in columns.values()
        position = key if is_place else columns[choose("Each key of atexog", key, columns)]
        change = value - _Points(eta, jacobian, shares).column(position)
        unit = sparse.csr_array(([1.0], ([0], [position])), (1, len(params)))
        eta = eta + change * params[position]
        jacobian = sparse.csc_array(jacobian + sparse.csr_array(change[:, None]) @ unit)
    if at in ("overall", "all"):
        return _Points(eta, jacobian, shares)
    if not np.isfinite(eta).all():
        raise ValueError(f"Some fitted rates are 0, so at={at!r} has no meaning. Use 'overall'.")
    point = shares @ jacobian
    if at == "mean":
        return _Points(np.array([shares @ eta]), sparse.csc_array(point[None]), np.ones(1))
    for position in columns.values():
        values = _Points(eta, jacobian, shares).column(position)
        point[position] = _median(values, shares) if at == "median" else 0
    return _Points(np.array([point @ params]), sparse.csc_array(point[None]), np.ones(1))


def _median(values: Floats, shares: Floats) -> float:
    order = np.argsort(values)
    middle = np.searchsorted(np.cumsum(shares[order]), [0.5 - 1e-12, 0.5 + 1e-12])
    return float(values[order][middle].mean())


def _smooth_slopes(fit: FittedModel) -> Iterator[tuple[str, sparse.csr_array, Floats]]:
    """For each column in a ``smooth()``, the slope of those terms' Jacobian, and its values."""
    setup, fitted = fit.setup, fit.setup.evaluator()
    smooths = [
        (term, x)
        for term in setup.predictor.terms
        if isinstance(term, FactorSpec) and isinstance(effect := term.effects[0], SmoothEffect)
        if setup.spec.formula and effect.name.startswith("smooth(")
        for x in effect.variables[: len(effect.margins)]
        if x.kind == "axis" and x.code in fitted.table.columns
    ]
    for variable in {x.code: x for _, x in smooths}.values():
        terms = replace(
            setup.predictor, terms=[term for term, x in smooths if x.code == variable.code]
        )
        values = read_values(variable, fitted)
        step, sides = 1e-5 * np.ptp(values), []
        for moved in (values - step, values + step):
            columns = fitted.table.columns | {variable.code: pd.Series(moved)}
            rows = terms.apply(setup.evaluator(ColumnTable(columns, fitted.table.index)))
            sides.append(rows.design.jacobian(fit.estimate.params))
        name = variable.code if variable.code not in setup.names else f"{variable.code} (smooth)"
        yield name, (sides[1] - sides[0]) / (2 * step), values


def _check_separate(fit: FittedModel, dummy: bool) -> None:
    """Warn where one column cannot change while the others stay as they are."""
    setup, predictor = fit.setup, fit.setup.predictor
    covariates, readers, linked = predictor.covariates(), Counter[str](), set()
    for name, own in predictor.blocks.items():
        read = setup.environment.columns_in(predictor.codes([name]), setup.inputs)
        readers.update(read)
        is_factor = any(x.name == name for x in predictor.effects)
        if name in covariates and len(own) > 1 and (dummy or not is_factor):
            linked |= set(read)
    smooth = [x.name for x in predictor.effects if x.name.startswith("smooth(")]
    reported = setup.environment.columns_in(predictor.codes([*covariates, *smooth]), setup.inputs)
    if names := [x for x in reported if x in linked or readers[x] > 1]:
        warn(
            f"Several of the model's columns depend on {listing(names)}. As in statsmodels, each "
            "effect moves one of them and holds the others, so none is the whole effect of that "
            "variable. For that, use standardize(by=...).",
            "partial-effect",
        )
