"""Forecasts, simulations and the tables made from them."""

import io

import numpy as np
import pandas as pd
import pytest
from estimators import CASES, TIMELESS, data_of, fitted, population
from numpy.testing import assert_allclose
from statsmodels.tsa.arima.model import ARIMA
from support import danes, expect_warnings, fit, grid, shared

import glmmort as gm


def test_england_and_wales_against_stmomo():
    res = fit(gm.LeeCarter, shared("data/england_wales_male.csv"))
    ahead = res.forecast(20)
    with expect_warnings("indices-as-known"):
        found = [
            ahead.drift.kappa,
            ahead.innovation_sd.kappa,
            ahead.indices.kappa[2031],
            *ahead.conf_int(which="indices").loc[2031],
            ahead.rates.loc[65, 2031],
            res.forecast(20, jump_off="observed").rates.loc[65, 2031],
        ]
    assert_allclose(
        found, [-1.729865, 2.020079, -90.0720, -107.778, -72.366, 0.00754618, 0.00737610], rtol=1e-5
    )


def test_one_year_ahead():
    res = fit(gm.LeeCarter, grid())
    found = [
        res.forecast(1).indices.kappa[2006],
        *(res.forecast(1, x).rates.loc[60, 2006] for x in ("fitted", "observed")),
    ]
    assert_allclose(found, [-0.774615, 0.00766955, 0.00762982], rtol=1e-6)


def test_steps_follow_the_spacing():
    plain = fit(gm.LeeCarter, grid()).forecast(2)
    years = 1980 + 5 * (grid().year - 2000)
    for labels in (years, years.map(lambda t: f"{t}-{t + 4}")):
        wide = fit(gm.LeeCarter, grid().assign(year=labels)).forecast(2)
        assert list(wide.rates) == [2010, 2015] and wide.drift.kappa == pytest.approx(
            plain.drift.kappa / 5
        )
        with expect_warnings("indices-as-known"):
            assert_allclose(wide.conf_int(), plain.conf_int())
    gapped = fit(gm.LeeCarter, grid().query("year not in (2002, 2003)")).forecast(2)
    assert list(gapped.years) == [2006, 2007] and gapped.drift.kappa == pytest.approx(
        -0.213914, abs=1e-6
    )


def test_random_walk_in_several_indices():
    res = fit(gm.CBD, danes())
    steps = (
        pd.concat([res.effects(f"kappa{i}").estimate for i in (1, 2)], axis=1)
        .iloc[-20:]
        .diff()
        .dropna()
    )
    loading = np.array([1, 80 - 74.5])
    for uncertain, factor in [(False, 7), (True, 7 + 49 / 19)]:
        ahead = res.forecast(7, lookback=20, drift_uncertainty=uncertain)
        assert_allclose(ahead.drift, steps.mean())
        with expect_warnings("indices-as-known", when=not uncertain):
            width = np.log(ahead.conf_int()["upper"] / ahead.rates).loc[80, 2019]
        assert width == pytest.approx(1.959964 * np.sqrt(factor * loading @ steps.cov() @ loading))


@pytest.mark.filterwarnings("ignore:Non-(stationary|invertible) starting")  # statsmodels' ARIMA
@pytest.mark.parametrize(
    ("order", "trend"), [((1, 1, 0), "t"), ((0, 1, 1), "t"), ((1, 0, 0), "c"), ((0, 2, 1), "n")]
)
def test_arima_against_statsmodels(order, trend):
    res = fit(gm.LeeCarter, danes("female"))
    other = (
        ARIMA(res.effects("kappa").estimate.to_numpy(), order=order, trend=trend)
        .fit()
        .get_forecast(10)
    )
    ahead = res.forecast(10, order={"kappa": order})
    # Two optimisers agree only so far: a fiftieth of the forecast's own standard error.
    assert (abs(ahead.indices.kappa - other.predicted_mean) < other.se_mean / 50).all()
    assert (
        abs(ahead.conf_int(which="indices") - other.conf_int()).max(axis=1) < other.se_mean / 25
    ).all()


def test_unseen_cohorts_and_identification():
    data = danes()
    one, other = (
        fit(gm.APC, data, clip=2, fit_options={"method": x}) for x in ("intrinsic", "constrained")
    )
    ahead = one.forecast(5)
    assert list(ahead.cohorts.index) == list(range(1951, 1958))
    parts = (
        one.params[["Intercept", "age[60]"]].sum()
        + ahead.indices.period[2017]
        + ahead.cohorts.cohort[1957]
    )
    assert np.log(ahead.rates.loc[60, 2017]) == pytest.approx(parts)
    assert_allclose(ahead.rates, other.forecast(5).rates, rtol=1e-3)
    walk = {"cohort_order": (0, 1, 0)}
    formula = gm.glm(
        "deaths ~ C(age) + C(year) + cohort(age, year)", data.loc[one.fittedvalues.index]
    ).fit()
    assert_allclose(formula.forecast(5, **walk).conf_int(), one.forecast(5, **walk).conf_int())


def test_a_period_effect_for_each_group():
    both = gm.glm("deaths ~ sex * (C(age) + C(year))", population()).fit().forecast(4)
    men = gm.glm("deaths ~ C(age) + C(year)", population().query("sex == 'male'")).fit().forecast(4)
    with expect_warnings("indices-as-known"):
        assert_allclose(both.conf_int().loc["male"], men.conf_int())


@pytest.mark.slow
def test_li_lee_is_coherent():
    rates = fit(gm.LiLee, danes(None), population="sex").forecast(2000).rates
    ratio = rates.loc["male"] / rates.loc["female"]
    assert_allclose(ratio.iloc[:, -1], ratio.iloc[:, -100], rtol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_every_estimator(name):
    res, data = fitted(name), data_of(name)
    if name in TIMELESS:
        with pytest.raises(ValueError, match="no period or cohort index"):
            res.forecast(3)
        return
    ahead, paths = res.forecast(3), res.simulate(3, 4000, seed=1)
    assert ahead.rates.shape == (len(data) / data.year.nunique(), 3)
    with expect_warnings("indices-as-known"):
        limits = ahead.conf_int()
    reach = np.log(limits["upper"] / limits["lower"])
    assert (reach > 0).all(axis=None)
    for side in ("lower", "upper"):
        with expect_warnings("indices-as-known"):
            assert (abs(np.log(paths.conf_int()[side] / limits[side])) < 0.05 * reach).all(
                axis=None
            )
    last = data[data.year == data.year.max()].set_index(ahead.rates.index.names, drop=False)
    fitted_rates = res.predict(last, which="rate")[ahead.rates.index]
    past = np.log(paths.path_rates(data.year.max()))
    # The paths carry the errors of the parameters.
    errors = res.get_prediction(last, which="linear").se[ahead.rates.index]
    linear = past - np.log1p(-np.exp(past)) if name == "lee_carter_binomial" else past
    assert_allclose(linear.std(), errors, rtol=0.06)
    assert (abs(past.mean() - np.log(fitted_rates)) < 0.07 * errors).all()
    if name != "lee_carter_binomial":
        jump = res.forecast(3, "observed").rates.iloc[:, 2] / ahead.rates.iloc[:, 2]
        assert_allclose(jump * fitted_rates, (last.deaths / last.exposure)[jump.index])
    file = io.BytesIO()
    res.save(file, remove_data=True)
    assert_allclose(gm.load(io.BytesIO(file.getvalue())).forecast(3).rates, ahead.rates)


def test_covariates_that_change_with_time():
    data = population().assign(heat=lambda d: np.sin(d.year * d.age))
    res = fit(gm.LeeCarter, data, "deaths ~ sex + heat")
    with pytest.raises(ValueError, match="heat changes with time"):
        res.forecast(1)
    calm, hot = (res.forecast(1, data={"year": [2010], "heat": [x]}).rates for x in (0.0, 1.0))
    assert_allclose(np.log(hot / calm), res.params.heat)
    with pytest.raises(ValueError, match="no 'heat' for year 2011"):
        res.forecast(2, data={"year": [2010], "heat": [0.0]})
    rows = data.query("year == 2005 and sex == 'male'")
    assert_allclose(
        res.life_table(2005, sex="male", closure="constant").to_frame().mx,
        res.predict(rows, which="rate"),
    )


def test_a_numeric_year_and_a_standing_offset_carry_through():
    data = population().assign(
        standard=lambda d: 0.09 * d.age, male=lambda d: 1.0 * (d.sex == "male")
    )
    res = gm.glm("deaths ~ C(year) + male + male:year", data, offset="standard").fit()
    rates = np.log(res.forecast(2).rates)
    assert_allclose(
        rates.loc[1.0] - rates.loc[0.0],
        [res.params.male + res.params["male:year"] * np.array([2010, 2011])] * 12,
    )
    assert_allclose(np.diff(rates.loc[0.0][2010]), 0.09)


def test_levels_with_no_deaths():
    data = grid().assign(deaths=lambda d: d.deaths * (d.age != 62) * (d.year != 2003))
    with expect_warnings("no-deaths"):
        rates = fit(gm.LeeCarter, data).forecast(2).rates
    assert (rates.loc[62] == 0).all()
    assert_allclose(rates.drop(62), fit(gm.LeeCarter, data[data.deaths > 0]).forecast(2).rates)
    with (
        expect_warnings("no-deaths"),
        pytest.warns(gm.DataWarning, match="no deaths in 2005 at age 62"),
    ):
        fit(gm.LeeCarter, data).forecast(2, "observed")


def test_cohort_tables_join_fitted_and_forecast_years():
    data = danes(ages=(60, 99))
    res = fit(gm.LeeCarter, data)
    ahead = res.forecast(30)
    past = res.predict(which="rate").groupby([data.age, data.year]).sum().unstack()
    expected = gm.LifeTable.from_rates(past.join(ahead.rates), cohort=1940).to_frame()
    assert_allclose(ahead.life_table(cohort=1940).to_frame(), expected)
    with pytest.raises(ValueError, match=r"forecast\(37\)"):
        ahead.life_table(cohort=1950)
    with expect_warnings("indices-as-known"):
        sample = res.simulate(30, 2000, seed=0).life_table(cohort=1940, closure="constant")
    interval = sample.conf_int("life_expectancy", 75).iloc[0]
    central = ahead.life_table(cohort=1940, closure="constant").life_expectancy(75)
    assert interval.lower < central < interval.upper and interval["median"] == pytest.approx(
        central, abs=0.05
    )


def test_seeds_and_bad_arguments():
    res = fitted("lee_carter")
    assert res.simulate(2, 5, seed=3).indices.equals(res.simulate(2, 5, seed=3).indices)
    assert not res.simulate(2, 5, seed=3).indices.equals(res.simulate(2, 5, seed=4).indices)
    for options, message in [
        ({"steps": 0}, "steps"),
        ({"steps": 1, "jump_off": "last"}, "jump_off"),
        ({"steps": 1, "order": {"k": (0, 1, 0)}}, "indices are kappa"),
        ({"steps": 1, "order": (5, 1, 5)}, "at least 14 values"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.forecast(**options)
    with pytest.raises(ValueError, match="where={'sex': 'female'}"):
        res.life_table(2005)
