"""Forecasts and tables from grouped, pooled, weighted and thin data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import danes, expect_warnings, fit, grid, shared

import glmmort as gm


@pytest.mark.parametrize("widths", [{"age": 5}, {"year": 5}, {"age": 2}])
@pytest.mark.parametrize(
    ("estimator", "options"),
    [(gm.Plat, {}), (gm.APC, {}), (gm.CBD, {"variant": "M6"}), (gm.CBD, {"variant": "M7"})],
)
def test_unequal_widths_put_no_sawtooth_in_a_forecast(estimator, options, widths):
    single = danes(ages=(50, 89)).query("year >= 1978")
    ahead = fit(estimator, gm.aggregate(single, **widths), **options).forecast(
        2 if "year" in widths else 10
    )
    steady = fit(gm.LeeCarter, gm.aggregate(single, **widths)).forecast(len(ahead.years))
    assert abs(np.log(ahead.rates / steady.rates)).max(axis=None) < 0.35
    with expect_warnings("indices-as-known", when="year" in widths):
        assert np.log(ahead.conf_int()["upper"] / ahead.rates).max(axis=None) < 0.7


def test_erratic_indices_are_flagged():
    res = fit(gm.CBD, gm.aggregate(danes(ages=(50, 89)), age=5), variant="M8", xc=110)
    with pytest.warns(gm.DataWarning, match="mostly noise"):
        res.forecast(5)


def test_a_binomial_q_is_for_one_year_in_any_age_group():
    data = gm.aggregate(danes(ages=(60, 94)), age=5)
    lives = gm.convert_exposure(data, "initial")
    fits = fit(gm.LeeCarter, data), fit(gm.LeeCarter, lives, family="binomial")
    assert_allclose(*(x.life_table(2000).life_expectancy(65, term=25) for x in fits), atol=0.02)
    with pytest.raises(ValueError, match="needs single ages"):
        fit(gm.MortalityLaw, lives, law="gompertz", family="binomial")
    q = fits[1].predict(which="rate")
    expected = data.exposure * q / (1 - q / 2)
    assert_allclose(gm.smr(data, fits[1])["expected"].sum(), expected.sum())


def test_right_closed_intervals_are_queried():
    data = grid().assign(age=lambda d: pd.cut(d.age, range(59, 65)))
    with pytest.warns(gm.DataWarning, match="right=False"):
        fit(gm.LeeCarter, data).life_table(2000)


def test_a_pooled_model_has_no_table_by_sex():
    with pytest.raises(ValueError, match="pools the sexes"):
        fit(gm.LeeCarter, danes(None)).life_table(2000, sex="male")
    with pytest.raises(ValueError, match="contradicts"):
        fit(gm.LeeCarter, danes(None), "deaths ~ sex").life_table(
            2000, sex="male", where={"sex": "female"}
        )
    assert (
        len(
            fit(gm.LeeCarter, danes(None), subset="sex == 'male'").life_table(2000, sex="male").ages
        )
        == 30
    )


def test_declared_overdispersion_is_not_forgotten():
    data = danes().eval("unweighted_deaths = deaths").eval("deaths = deaths * 1000")
    with pytest.warns(gm.DataWarning, match="weighted by amounts"):
        fit(gm.LeeCarter, data)
    scaled = fit(gm.LeeCarter, data, fit_options={"scale": "X2"})
    assert (scaled.bootstrap(100, seed=0).bse / scaled.bse).median() == pytest.approx(1, abs=0.05)
    counts = fit(gm.LeeCarter, danes(), fit_options={"scale": "X2"})
    assert_allclose(*(gm.backtest(x, 2, 2).summary() for x in (scaled, counts)), rtol=1e-5)
    with (
        expect_warnings("few-clusters"),
        pytest.warns(gm.IdentificationWarning, match="ignores cov_type"),
    ):
        fit(gm.LeeCarter, grid(), fit_options={"cov_type": "HC0"}).compare_lr_test(
            gm.glm("deaths ~ age", grid()).fit()
        )


def test_a_short_last_period():
    with pytest.warns(gm.DataWarning, match="last period, from 2005, is shorter"):
        gm.aggregate(grid(), year=5)


def test_a_saturated_model():
    with pytest.warns(gm.IdentificationWarning, match="a parameter for every row"):
        fit(gm.APC, grid().query("age < 62"))


def test_a_backtest_on_graduated_data():
    smooth = gm.graduate(danes(), method="partial_smr", reference="aggregate")
    with pytest.warns(gm.DataWarning, match="smoothed rates"):
        gm.backtest(fit(gm.LeeCarter, smooth), 1, 1)


def test_soaring_rates_are_named():
    data = grid()
    data.loc[data.age == 64, "deaths"] = [1, 1, 2, 2, 3, 4]
    with pytest.warns(gm.DataWarning, match="tenfold at 64"):
        fit(gm.LeeCarter, data).forecast(20)


def test_a_table_ends_where_the_oldest_ages_give_out():
    with expect_warnings("aliased", "weak-product"):
        res = fit(gm.LeeCarter, shared("data/taiwan.csv").query("sex == 'female' and year >= 1980"))
    with pytest.warns(gm.DataWarning, match="table ends at age 109"):
        table = res.forecast(5).life_table(2015)
    young = fit(gm.LeeCarter, res.fitted_frame().query("age <= 100")).forecast(5).life_table(2015)
    assert table.life_expectancy(65) == pytest.approx(young.life_expectancy(65), abs=0.05)
