"""Every table, select factor, forecast and plot of every estimator agrees with ``predict``."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from estimators import (
    CROSSED,
    FORECAST_WARNINGS,
    SMOOTH,
    TIMELESS,
    VARIANTS,
    crossed_data,
    crossed_fit,
)
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from support import codes_for, expect_warnings

from glmmort._engine.families import NegativeBinomial

YEAR = 2007


def lower(labels):
    return np.array([int(str(label).rstrip("+").split("-")[0]) for label in labels])


class Case:
    """A fit, and its men's ages and durations, by which to ask ``predict`` for any year."""

    def __init__(self, name, variant):
        self.name, self.fit, self.data = (
            name,
            crossed_fit(name, variant),
            crossed_data(name, variant),
        )
        self.variant, self.binomial = (
            variant,
            "binomial" in (variant, name.removeprefix("lee_carter_")),
        )
        self.axes = [x for x in ("age", "duration") if x in self.data]
        men = self.data[self.data.sex == "male"].drop_duplicates(self.axes)
        self.men = men.assign(x=lower(men.age)).sort_values(["x", *self.axes[1:]])
        self.last = ~self.men.duplicated("age", keep="last").to_numpy()
        self.ultimate, self.rates = self.men[self.last], self.predict(self.men, YEAR)
        self.ages = self.ultimate.x.to_numpy()

    def predict(self, rows, year):
        return self.fit.predict(rows.assign(year=year), which="rate").to_numpy()

    def forecast(self):
        """Cohorts follow a random walk in most variants, since that is quicker to fit."""
        walk = "gamma" in self.fit.effect_names and self.variant != "plain"
        walk = walk and self.name not in SMOOTH
        with expect_warnings(*codes_for((self.name, self.variant), FORECAST_WARNINGS)):
            return self.fit.forecast(3, cohort_order=(0, 1, 0) if walk else None)

    def check(self, table, expected):
        """The table has the ``expected`` rates, at every age that has one."""
        found = table.to_frame().mx
        expected = expected / (1 - expected / 2) if self.binomial else expected
        expected = pd.Series(expected, self.ages).dropna()
        assert list(found.index) == list(expected.index)
        assert_allclose(found, expected, rtol=1e-8, atol=1e-12)


@cache
def axes():
    return Figure().add_subplot()


def panel():
    """Empty axes. Making new ones would take most of the time of these tests."""
    for artist in [*axes().lines, *axes().collections]:
        artist.remove()
    return axes()


def check_period_table(case):
    case.check(case.fit.life_table(YEAR, sex="male", closure="constant"), case.rates[case.last])


def check_cohort_table(case):
    """The cohort that is at the last age in the last year; a group has the mean of its ages."""
    width, last = np.diff(case.ages)[-1], case.data.year.max()
    is_open = str(case.ultimate.age.iloc[-1]).endswith("+")
    cohort = last - case.ages[-1] - (0 if is_open else width - 1)
    rows = case.ultimate.merge(pd.DataFrame({"step": range(width)}), how="cross")
    rows = rows.assign(year=cohort + rows.x + rows.step).query("year <= @last")
    rows = rows[rows.groupby("x").year.transform("min") >= case.data.year.min()]
    has_every_year = case.name in TIMELESS or case.name in SMOOTH
    if not has_every_year and not rows.year.isin(case.data.year).all():
        with pytest.raises(ValueError, match="needs years that are missing: 2006"):
            case.fit.life_table(cohort=cohort, sex="male", closure="constant")
        return
    rows = case.ultimate if case.name in TIMELESS else rows
    expected = case.fit.predict(rows, which="rate").groupby(rows.x).mean().reindex(case.ages)
    with expect_warnings("year-unused", when=case.name in TIMELESS):
        case.check(
            case.fit.life_table(cohort=cohort, sex="male", closure="constant"), expected.values
        )


def check_select_table(case, table, rates):
    """``rates`` goes with the men's rows. Each holds at every single age of its group."""
    q = rates if case.binomial else rates / (1 + rates / 2)
    cells = case.men.assign(expected=q, group=case.men.x)
    long = table.to_frame(long=True).query("attained_age <= @case.ages[-1] + 4")
    durations = long.policy_year.map(lambda x: cells.duration.max() if x == "ultimate" else x)
    long = long.assign(duration=durations, group=long.attained_age // 5 * 5)
    both = long.merge(cells, how="left", on=["group", "duration"])
    assert both.expected.notna().sum() > 100
    assert_allclose(both.q, both.expected, rtol=1e-8, atol=1e-12)


def check_select_factors(case):
    rates = pd.Series(case.rates)
    odds = rates / (1 - rates) if case.binomial else rates
    for values, options in [(odds, {}), (rates, {"year": YEAR, "where": {"sex": "male"}})]:
        table = values.set_axis(pd.MultiIndex.from_frame(case.men[["x", "duration"]])).unstack()
        table = table[table.iloc[:, -1] > 0]
        factors = case.fit.select_factors(**options)
        assert_allclose(factors.loc[table.index], table.div(table.iloc[:, -1], axis=0), atol=1e-8)


def check_fit_plot(case):
    rows = case.data.assign(mu=case.fit.predict(case.data), x=lower(case.data.age))
    weights = rows.w if case.variant == "weighted" else 1
    totals = rows[["deaths", "mu", "exposure"]].mul(weights, axis=0).groupby(rows.x).sum()
    lines = case.fit.plot_fit(ax=panel()).axes[0].lines
    for line, column in zip(lines, ["deaths", "mu"], strict=True):
        assert list(line.get_xdata()) == list(totals.index)
        drawn = np.nan_to_num(line.get_ydata())
        assert_allclose(drawn, totals[column] / totals.exposure, rtol=1e-8, atol=1e-12)


def future_rates(case, forecast):
    """The men's rates in the last forecast year, from the parameters and the forecast indices.

    The predictor is linear in the indices. So it is a fitted year's, plus each index's change
    times its loading.
    """
    params, men, year = case.fit.params, case.men, forecast.years[-1]
    eta = (
        logit(case.rates) if case.binomial else np.log(np.where(case.rates > 0, case.rates, np.nan))
    )
    x, centred = men.x.to_numpy(), men.x.to_numpy() - case.ages.mean()

    def by(name, levels, group=""):
        if f"{name}[basis 1]" in params:
            return case.fit.effects(name).estimate.reindex(levels).to_numpy()
        return params.reindex([f"{name}[{level}{group}]" for level in levels]).to_numpy()

    curves = {"kappa1": 1, "kappa2": centred, "kappa3": centred**2 - case.ages.var()}
    if case.name == "plat":
        curves = {"kappa1": 1, "kappa2": -centred, "kappa3": np.maximum(-centred, 0)}
    for name, index in forecast.indices.items():
        stem, group = name.split("[")[0], ",male" * name.endswith("[male]")
        if not name.endswith("[female]"):
            loading = by(stem.replace("kappa", "beta").replace("K", "B"), x, group)
            loading = curves.get(stem, 1) if np.isnan(loading).all() else loading
            past = params.get(f"{stem}[{YEAR}{group}]", params.get(f"{stem}[T.{YEAR}]"))
            eta = eta + loading * (index[year] - past)
    for name, new in forecast.cohorts.items():
        loading = by("beta0", x) if "beta0" in case.fit.effect_names else 1
        loading = 90 - x if case.name == "m8" else loading
        later = new.reindex(year - x).to_numpy()
        later = np.where(np.isnan(later), by(name, year - x), later)
        eta = eta + loading * (later - by(name, YEAR - x))
    return expit(eta) if case.binomial else np.exp(eta)


def check_forecast(case):
    forecast = case.forecast()
    year, options = forecast.years[-1], {"sex": "male", "closure": "constant"}
    rates = forecast.rates[year].rename("rate").reset_index().rename(columns={"age": "x"})
    rates = case.men.merge(rates, on=["sex", "x", *case.axes[1:]]).rate.to_numpy()
    expected = future_rates(case, forecast)
    # A level with no deaths has no finite parameter from which to compute its future.
    known = np.isfinite(expected) & (expected > 0)
    assert known.mean() > 0.5
    assert_allclose(rates[known], expected[known], rtol=1e-7)
    with expect_warnings("implausible-rates", when=(case.name, case.variant) == ("m8", "sparse")):
        case.check(forecast.life_table(year, **options), rates[case.last])
    case.check(forecast.life_table(YEAR, **options), case.rates[case.last])
    if "duration" in case.axes:
        check_select_table(case, forecast.select_table(year, sex="male"), rates)


def check_fan(case):
    forecast = case.forecast()
    with expect_warnings("indices-as-known"):
        past, ahead = forecast.plot(case.ages[3], where={"sex": "male"}, ax=panel()).axes[0].lines
    rows = case.ultimate.iloc[[3] * len(past.get_xdata())]
    assert_allclose(past.get_ydata(), case.predict(rows, past.get_xdata()), rtol=1e-8)
    rates = forecast.rates.query("sex == 'male' and age == @case.ages[3]")
    assert_allclose(ahead.get_ydata()[1:], rates.iloc[-1])


@pytest.mark.parametrize(("name", "variant"), CROSSED)
def test_tables_and_forecasts(name, variant):
    case = Case(name, variant)
    check_period_table(case)
    check_cohort_table(case)
    if "duration" in case.axes:
        table = case.fit.select_table(YEAR, sex="male")
        check_select_table(case, table, case.rates)
        check_select_factors(case)
    if name not in TIMELESS:
        check_forecast(case)


# Drawing is slow. Every fifth pair still has each estimator and each variant.
@pytest.mark.parametrize(("name", "variant"), CROSSED[::5])
def test_plots(name, variant):
    case = Case(name, variant)
    check_fit_plot(case)
    if "duration" in case.axes:
        lines = case.fit.plot_select_factors(ax=panel()).axes[0].lines[:-1]
        assert_allclose([line.get_ydata() for line in lines], case.fit.select_factors())
    if name not in TIMELESS:
        check_fan(case)


def pooled_residuals(case, variant):
    """Those of the deaths of each age and year."""
    rows = case.data[["deaths", "exposure"]].assign(mu=case.fit.fittedvalues, count=1)
    rows = rows.assign(square=rows.mu**2).mul(case.data.w if variant == "weighted" else 1, axis=0)
    sums = rows.groupby([lower(case.data.age), case.data.year]).sum()
    deaths, lives, mu, count, square = sums.to_numpy().T
    if variant == "binomial":
        values = sm.families.Binomial().resid_dev(deaths / lives, mu / lives, lives)
        variances = rows.eval("mu - square / exposure").groupby(
            [lower(case.data.age), case.data.year]
        )
        values *= np.sqrt(mu * (1 - mu / lives) / variances.sum().to_numpy())
    elif variant == "negative_binomial":
        alpha = case.fit.dispersion
        # Near zero a deviance is mostly rounding error, so this one is the family's own.
        deviance = NegativeBinomial(alpha).deviance(deaths / count, mu / count, lives / count)
        values = np.sign(deaths - mu) * np.sqrt(count * deviance)
        values *= np.sqrt((mu + alpha * mu**2 / count) / (mu + alpha * square))
    else:
        values = sm.families.Poisson().resid_dev(deaths, np.maximum(mu, 1e-300))
    return pd.Series(values, sums.index)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_survival_curve_and_the_residual_map(variant):
    case = Case("lee_carter", variant)
    table = case.fit.life_table(YEAR, sex="male", closure="constant")
    (line,) = table.plot(ax=panel()).axes[0].lines
    alive = pd.Series(line.get_ydata(), line.get_xdata())
    assert_allclose(alive[table.ages], table.to_frame(radix=1).lx)
    expected = pooled_residuals(case, variant).unstack().reindex(columns=range(2000, 2010))
    (mesh,) = case.fit.plot_residuals(ax=Figure().add_subplot()).axes[0].collections
    assert_allclose(mesh.get_array().filled(np.nan).reshape(expected.shape), expected)
