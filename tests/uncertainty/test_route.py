"""One function of the rates has the same spread by the delta method and by every kind of draw."""

import numpy as np
import pytest
from estimators import CASES, CROSSED, crossed_fit, data_of, fitted, population
from numpy.testing import assert_allclose

import glmmort as gm
from glmmort._fit.grid_rows import GridRows
from glmmort._uncertainty.delta import delta_method, predicted_rates
from glmmort._uncertainty.draws import FittedRates, normal_draws
from glmmort._uncertainty.percentiles import percentile_limits
from glmmort._uncertainty.wald import LOG

PAIRS = [x for x in CROSSED if x[1] in ("plain", "binomial", "weighted", "grouped", "sparse")]


def sex_ratio(res):
    """The fitted rows, and men's crude rate over women's as a function of their rates."""
    frame = res.fitted_frame()
    by_sex = np.column_stack([frame.exposure * (frame.sex == x) for x in ("male", "female")])

    def function(rates):
        crude = rates @ (by_sex / by_sex.sum(axis=0))
        return crude[..., 0] / crude[..., 1]

    return res._fit.setup.frame.rows(), function


def by_hand(res):
    totals = res.fitted_frame().groupby("sex")[["deaths", "exposure"]].sum()
    crude = totals.deaths / totals.exposure
    return crude["male"] / crude["female"]


@pytest.mark.parametrize(("name", "variant"), PAIRS)
def test_the_delta_method_is_the_spread_of_small_draws(name, variant):
    """Draws that are shrunk until the function is linear differ from it by sampling error alone."""
    res = crossed_fit(name, variant)
    fit, (rows, function) = res._fit, sex_ratio(res)
    wald = delta_method(fit, function(predicted_rates(fit, rows)), LOG)
    assert wald.estimate == pytest.approx(by_hand(res), rel=1e-9)

    draws = normal_draws(fit, 400, np.random.default_rng(2))
    for estimate in draws.estimates:
        estimate.params = fit.estimate.params + 1e-6 * (estimate.params - fit.estimate.params)
    spread = 1e6 * function(draws.predicted_rates(rows)).std()
    assert wald.se == pytest.approx(spread, rel=0.12)  # The sampling error is 3.5%.


@pytest.mark.parametrize("name", ["glm", "lee_carter", "lee_carter_svd", "apc_smooth", "law"])
def test_normal_draws_and_the_bootstrap_give_the_wald_interval(name):
    res = fitted(name)
    fit, (rows, function) = res._fit, sex_ratio(res)
    wald = delta_method(fit, function(predicted_rates(fit, rows)), LOG)
    replicates = res.bootstrap(150, seed=1, kind="parametric", progress=False)._draws
    for draws in (normal_draws(fit, 150, np.random.default_rng(1)), replicates):
        limits = percentile_limits(function(draws.predicted_rates(rows)), 0.2)
        # A 10% point of 150 draws has a sampling error of 0.14 standard errors.
        assert_allclose(limits, wald.limits(0.2)[:, 0], atol=0.5 * wald.se[0], rtol=0)


@pytest.mark.parametrize("kind", ["fit", "table", "frame"])
def test_a_reference_is_in_the_rates_and_the_closed_form_holds(kind):
    """With one parameter, the log of any mean rate has the variance 1 / deaths."""
    nation = population().query("sex == 'male' and year == 2005")
    town = nation.assign(exposure=nation.exposure / 500, deaths=nation.deaths // 400)
    references = {
        "fit": gm.glm("deaths ~ age", nation).fit(),
        "table": gm.LifeTable.from_rates(nation.deaths.to_numpy() / nation.exposure, nation.age),
        "frame": nation,
    }
    fit = gm.glm("deaths ~ 1", town, reference=references[kind]).fit()._fit
    expected = predicted_rates(fit, fit.setup.frame.rows()) @ town.exposure.to_numpy()
    wald = delta_method(fit, expected, LOG)
    assert_allclose([wald.estimate[0], wald.errors[0] ** -2], town.deaths.sum(), rtol=1e-6)


@pytest.mark.parametrize("name", [x for x in CASES if x != "law"])
def test_every_kind_of_draw_makes_a_life_table(name):
    res, where = fitted(name), {"sex": "male"}
    year = None if name.startswith("reduced") else int(data_of(name).year.max())
    draws = normal_draws(res._fit, 30, np.random.default_rng(3))
    sample = gm.Sample(draws).life_table(year, where=where)
    table = res.life_table(year, where=where)
    drawn = sample.survival(table.ages[0], 5)
    assert abs(drawn.mean() - table.survival(table.ages[0], 5)) < drawn.std()


def test_a_fit_a_forecast_and_a_simulation_give_quantiles_alike():
    res, shares = fitted("lee_carter"), [0.1, 0.5, 0.9]
    rows = GridRows.in_year(np.arange(24), 2009)
    past = FittedRates(res._fit).quantiles(rows, shares)
    last_year = data_of("lee_carter").query("year == 2009")
    assert_allclose(past[[0, 2]].T, res.get_prediction(last_year, "rate").conf_int(0.2))
    drawn = normal_draws(res._fit, 1000, np.random.default_rng(4)).quantiles(rows, shares)
    assert (abs(drawn - past) < 0.1 * (past[2] - past[0])).all()

    rows = GridRows.in_year(np.arange(24), 2012)
    exact = res.forecast(3)._paths.quantiles(rows, shares)
    simulated = res.simulate(3, 4000, seed=5)._paths.quantiles(rows, shares)
    assert (abs(simulated - exact) < 0.05 * (exact[2] - exact[0])).all()
