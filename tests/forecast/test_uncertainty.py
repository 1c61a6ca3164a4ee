"""Full and calibrated intervals, shocks, trends, and combinations."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from estimators import CASES, TIMELESS, data_of, fitted
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from simulated import population
from support import danes, expect_warnings, fit

import glmmort as gm

MEN = danes(ages=(65, 79)).query("year >= 1988")
LEE_CARTER = fit(gm.LeeCarter, MEN)
FITS = {
    "product": LEE_CARTER,
    "additive": gm.glm("deaths ~ C(age) + C(year)", MEN).fit(),
    "trend": gm.glm("deaths ~ C(age)*year", MEN).fit(),
}


def reach(forecast):
    """Half the width of the intervals of the log rates."""
    limits = forecast.conf_int()
    return np.log(limits["upper"] / limits["lower"]) / 2


def reloaded(saved, **options):
    file = io.BytesIO()
    saved.save(file, **options)
    return gm.load(io.BytesIO(file.getvalue()))


def test_full_is_the_t_interval_of_a_random_walk():
    res = fit(gm.LeeCarter, population(1e13, range(60, 65), range(2000, 2008)))
    steps, ahead = np.diff(res.effects("kappa").estimate), np.arange(1, 21)
    expected = stats.t.isf(0.025, 6) * steps.std(ddof=1) * np.sqrt(ahead + ahead**2 / 7)
    forecast = res.forecast(20, uncertainty="full")
    limits = forecast.conf_int(which="indices")
    assert_allclose((limits["upper"] - limits["lower"]).kappa / 2, expected, rtol=1e-3)
    assert_allclose(reach(forecast), np.outer(res.effects("beta").estimate, expected), rtol=1e-3)
    assert_allclose(
        reach(res.simulate(20, 20_000, 1, uncertainty="full")), reach(forecast), rtol=0.04
    )


def test_full_has_the_errors_of_the_parameters_at_the_fits_scale():
    res = gm.glm("deaths ~ C(age)*year", MEN).fit(scale="X2")
    rows = {"age": np.arange(65, 80), "year": 2015}
    with pytest.warns(gm.DataWarning, match="no period index.*calibrated"):
        limits = res.forecast(3, uncertainty="full").conf_int().xs(2015, axis=1, level=1)
    assert_allclose(limits, res.get_prediction(rows, "rate").conf_int())
    assert_allclose(res.forecast(3).rates[2015], res.predict(rows, "rate"))
    with pytest.warns(gm.DataWarning, match="no random index"):
        assert res.forecast(3).conf_int().isna().all(axis=None)
    with pytest.warns(gm.DataWarning, match="curve in the year"):
        gm.glm("deaths ~ age + year + I((year - 2000) ** 2)", MEN).fit().forecast(3)


@pytest.mark.parametrize("name", [x for x in CASES if x not in TIMELESS])
def test_every_estimator_keeps_its_centre_and_widens(name):
    res, data = fitted(name), data_of(name)
    options = (
        {"cohort_order": (0, 1, 0)} if "gamma" in res.effect_names and "smooth" not in name else {}
    )
    plain, full = (res.forecast(2, uncertainty=x, shocks=[], **options) for x in ("index", "full"))
    assert_frame_equal(plain.rates, full.rates)
    with expect_warnings("indices-as-known"):
        assert (reach(full) > reach(plain)).all(axis=None)
    assert_allclose(
        reach(res.simulate(2, 3000, 1, uncertainty="full", shocks=[], **options)),
        reach(full),
        rtol=0.15,
    )
    with pytest.raises(
        ValueError, match=f"at least 12 periods, but the fit has {data.year.nunique()}"
    ):
        res.forecast(2, uncertainty="calibrated", **options)


LONG = danes(None, (70, 77)).query("year >= 1997").assign(w=lambda x: 1 + x.age % 2)
SPARSE = LONG.assign(
    exposure=LONG.exposure / 200,
    deaths=np.random.default_rng(0).binomial(LONG.deaths.astype(int), 1 / 200),
)
SELECT = gm.datasets.simulate_portfolio(8e7, seed=1).query("age >= 55 and duration >= 8")
SELECT = pd.concat(
    [SELECT, SELECT.query("year < 2009").eval("year = year + 10\nexposure = exposure * 1.2")],
    ignore_index=True,
)


@pytest.mark.parametrize(
    ("estimator", "data", "options", "method"),
    [
        (gm.LeeCarter, LONG, {}, {"method": "svd"}),
        (gm.LeeCarter, LONG, {"family": "binomial"}, {}),
        (gm.LeeCarter, LONG, {"weights": "w"}, {"scale": "X2"}),
        (gm.LeeCarter, LONG, {}, {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}),
        (gm.LeeCarter, LONG.query("year != 2008"), {"family": "nb"}, {}),
        (gm.LeeCarter, SPARSE, {"smooth": True}, {}),
        (gm.MortalityGLM, SPARSE, {"reference": fit(gm.LeeCarter, LONG, "deaths ~ sex")}, {}),
        (gm.APC, LONG, {"clip": 2}, {"method": "autoregressive"}),
        (gm.APC, LONG, {"errors": "lognormal"}, {}),
        (gm.CBD, gm.aggregate(LONG.drop(columns="w"), age=2), {}, {}),
        (gm.LiLee, LONG, {"population": "sex"}, {}),
        (gm.SelectLeeCarter, SELECT, {}, {}),
    ],
)
def test_calibration_only_widens_and_simulates_alike(estimator, data, options, method):
    formula = "deaths ~ sex" if "sex" in data and estimator is not gm.LiLee else "deaths ~ 1"
    with (
        expect_warnings("few-clusters", when="cov_type" in method),
        expect_warnings("weak-product", when=estimator is gm.LiLee),
    ):
        res = fit(estimator, data, formula, method, **options)
    full, calibrated = (res.forecast(6, uncertainty=x, shocks=[]) for x in ("full", "calibrated"))
    assert_frame_equal(full.rates, calibrated.rates)
    # More of the variance is then normal, which can shorten the t's tails a little.
    assert (reach(calibrated) / reach(full)).stack().between(0.95, 4).all()
    assert_allclose(
        reach(res.simulate(6, 3000, 1, uncertainty="calibrated", shocks=[])),
        reach(calibrated),
        rtol=0.12,
    )
    assert_frame_equal(reloaded(calibrated, remove_data=True).conf_int(), calibrated.conf_int())


def wandering(seed, common):
    """A trend from which each age wanders by 3% a year, all together or each by itself."""
    data, rng = (
        population(1e10, range(60, 80), range(1970, 2020), shocks=0),
        np.random.default_rng(seed),
    )
    walks = rng.normal(0, 0.03, (1 if common else 20, 50)).cumsum(axis=1)
    return data.assign(deaths=data.deaths * np.exp(np.broadcast_to(walks, (20, 50)).ravel()))


@pytest.mark.parametrize("common", [False, True])
def test_the_size_and_the_correlation_of_the_lack_of_fit_are_learnt(common):
    data = wandering(1, common)
    res = gm.glm("deaths ~ C(age)*year", data.query("year < 2010")).fit()
    paths = res.simulate(10, 2000, 1, uncertainty="calibrated")
    first, last = (np.log(paths.path_rates(year)) for year in (2015, 2019))
    neighbours = last.corr().to_numpy().diagonal(3).mean()
    assert neighbours > 0.9 if common else neighbours < 0.25
    assert first.corrwith(last).min() > 0.7
    if not common:
        later = data.query("year >= 2010").assign(rate=lambda x: x.deaths / x.exposure)
        errors = np.log(later.pivot(index="age", columns="year", values="rate") / paths.rates)
        assert 0.87 < (errors.abs() < reach(paths)).mean(axis=None) <= 1
        assert (
            0.7 < (reach(paths) / 1.96).mean(axis=None) / np.sqrt((errors**2).mean(axis=None)) < 1.5
        )


def test_the_length_of_a_forecast_does_not_change_its_start():
    short, long = (LEE_CARTER.forecast(x, uncertainty="calibrated") for x in (3, 30))
    assert_allclose(reach(short), reach(long).iloc[:, :3])
    assert "7 refits that reach 13 periods ahead; further on" in repr(long)
    assert "further on" not in repr(short)


def test_the_display_and_the_plot_say_what_is_counted():
    for uncertainty, text in (
        ("index", "the indices' shocks only"),
        ("full", "and the parameters"),
        ("calibrated", "past errors"),
    ):
        forecast = LEE_CARTER.forecast(3, uncertainty=uncertainty)
        assert text in repr(forecast) and forecast.uncertainty.endswith(text)
        assert text in forecast.plot(ages=70).axes[0].texts[0].get_text().replace("\n", " ")


def test_without_the_data_only_full_is_possible():
    light = reloaded(LEE_CARTER, remove_data=True)
    assert_frame_equal(*(x.forecast(3, uncertainty="full").conf_int() for x in (light, LEE_CARTER)))
    for options in ({"uncertainty": "calibrated"}, {"shocks": [2012]}):
        with pytest.raises(ValueError, match="remove_data"):
            light.forecast(3, **options)


@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
@pytest.mark.parametrize("years", [[2011, 2012], [2000]])
def test_shock_years_teach_nothing(jump_off, years):
    struck = MEN.assign(deaths=MEN.deaths * np.where(MEN.year.isin(years), 1.3, 1))
    options = {"jump_off": jump_off, "uncertainty": "calibrated"}
    forecast = fit(gm.LeeCarter, struck).forecast(4, shocks=[*years, 2020], **options)
    rest = fit(gm.LeeCarter, MEN[~MEN.year.isin(years)]).forecast(
        4 + 2 * (2012 in years), **options
    )
    assert list(forecast.years) == [2013, 2014, 2015, 2016]
    assert_allclose(forecast.conf_int(), rest.conf_int()[forecast.conf_int().columns], rtol=1e-6)
    assert_allclose(forecast.drift, rest.drift)
    assert_allclose(
        reloaded(forecast).life_table(2012, closure="constant").to_frame(),
        rest.life_table(2012, closure="constant").to_frame(),
    )


def test_a_default_forecast_warns_of_outlying_last_years():
    data = population(1e7, range(60, 70), range(1990, 2023))
    for factor, years in ((1.1, [2020, 2021]), (1.3, [2022])):
        res = fit(
            gm.LeeCarter,
            data.assign(deaths=data.deaths * np.where(data.year.isin(years), factor, 1)),
        )
        for call in (res.forecast, res.simulate):
            with pytest.warns(
                gm.DataWarning, match=rf"Mortality in {years[0]}.*shocks=\[{years[0]}"
            ):
                call(2)
        assert_allclose(
            res.forecast(2, shocks=years).rates,
            fit(gm.LeeCarter, data).forecast(2, shocks=years).rates,
        )
    with pytest.warns(gm.DataWarning, match="change nothing"):
        LEE_CARTER.forecast(2, shocks=[2020])


def test_shocks_leave_the_reference_too():
    town = MEN.query("year < 2010").eval("exposure = exposure / 50\ndeaths = deaths / 50")
    struck = MEN.assign(deaths=MEN.deaths * np.where(MEN.year == 2012, 1.3, 1))
    ahead = [
        gm.glm("deaths ~ 1", town, reference=fit(gm.LeeCarter, x)).fit().forecast(6, shocks=2012)
        for x in (MEN, struck)
    ]
    assert_allclose(ahead[0].rates, ahead[1].rates)


@pytest.mark.slow
def test_a_combination_is_the_weighted_mean_of_log_rates():
    both = gm.combine(FITS, {"trend": 1, "product": 2, "additive": 1})
    assert both.weights.to_dict() == {"product": 0.5, "additive": 0.25, "trend": 0.25}
    forecast = both.forecast(5)
    assert_allclose(
        np.log(forecast.rates),
        sum(both.weights[x] * np.log(FITS[x].forecast(5).rates) for x in FITS),
    )
    assert_allclose(
        both.predict(which="linear"),
        sum(both.weights[x] * FITS[x].predict(which="linear") for x in FITS),
    )
    assert list(forecast.indices) == ["product: kappa", "additive: C(year)"]
    assert forecast.uncertainty.endswith("past errors")
    two = gm.combine([FITS["product"], FITS["additive"]]).forecast(2, uncertainty="index")
    assert_allclose(
        reach(two) ** 2, sum(reach(FITS[x].forecast(2)) ** 2 for x in ("product", "additive")) / 2
    )
    paths = both.simulate(5, 4000, 1)
    assert_allclose(reach(paths), reach(forecast), rtol=0.1)
    limits = paths.life_table(2017, closure="gompertz").conf_int().iloc[0]
    assert (
        limits.lower
        < forecast.life_table(2017, closure="gompertz").life_expectancy(65)
        < limits.upper
    )
    for other in (reloaded(both), pickle.loads(pickle.dumps(both))):
        assert_frame_equal(other.forecast(5).conf_int(), forecast.conf_int())
    assert_frame_equal(reloaded(paths, remove_data=True).rates, paths.rates)
    for figure in (
        forecast.plot(),
        paths.plot(ages=70),
        both.plot_fit("year"),
        both.plot_residuals(),
    ):
        assert figure.axes[0].has_data()


def test_stacking_is_not_won_by_the_best_fit_to_the_past():
    data = population(3e4, range(60, 70), range(1990, 2015), shocks=0)
    fits = {
        x: gm.glm(f"deaths ~ {x}", data).fit()
        for x in ("age + year", "C(age) + C(year)", "C(age) + I(0 * year + (year > 1992))")
    }
    weights = gm.combine(fits, "stacking").weights
    assert fits["C(age) + C(year)"].llf > fits["age + year"].llf
    assert weights.sum() == pytest.approx(1) and weights.min() >= 0 and weights["age + year"] > 0.6


def test_what_cannot_be_combined():
    for other, message in (
        (fit(gm.LeeCarter, MEN.query("year < 2012")), "years differ"),
        (fit(gm.LeeCarter, MEN.query("age < 79")), "ages or groups differ"),
        (
            fit(gm.LeeCarter, danes("female", (65, 79)).query("year >= 1988")),
            "deaths or exposures differ",
        ),
        (fit(gm.LeeCarter, MEN, family="binomial"), "same family"),
        (gm.glm("deaths ~ age", MEN).fit(), "does not read the year"),
    ):
        with pytest.raises(ValueError, match=message):
            gm.combine([LEE_CARTER, other])
    with pytest.raises(ValueError, match="at least two"):
        gm.combine([LEE_CARTER])
    with pytest.raises(ValueError, match="a number for each of product, additive, trend"):
        gm.combine(FITS, [1, -1, 1])


@pytest.mark.parametrize("kind", ["product", "trend", "stacking"])
def test_no_later_year_changes_an_earlier_forecast(kind):
    def errors(data):
        fits = {name: x.model.from_formula(x.model.formula, data).fit() for name, x in FITS.items()}
        model = gm.combine(fits, kind) if kind == "stacking" else fits[kind]
        return gm.backtest(model, 4, [2005], forecast_options={"uncertainty": "calibrated"}).errors

    noise = np.random.default_rng(1).uniform(0.5, 2, len(MEN))
    first, second = (
        errors(MEN),
        errors(MEN.assign(deaths=MEN.deaths * np.where(MEN.year > 2005, noise, 1))),
    )
    columns = ["forecast", "lower", "upper"]
    assert_frame_equal(first[columns], second[columns], check_exact=True)
    assert not np.allclose(first.observed, second.observed)


def test_the_interval_score_and_its_plot():
    test = gm.backtest(LEE_CARTER, 5, 2, alpha=0.2)
    x = test.errors
    half = np.hypot(
        np.log(x.upper / x.lower) / 2, stats.norm.isf(0.1) / np.sqrt(x.forecast * x.exposure)
    )
    expected = 2 * half + 10 * (x.log_error.abs() - half).clip(lower=0)
    assert_allclose(test.summary().interval_score, expected.groupby(x.horizon).mean())
    errors, coverage = test.plot().axes
    assert_allclose(errors.lines[0].get_ydata(), test.summary().mae)
    assert_allclose(coverage.lines[0].get_ydata(), test.summary().coverage_with_noise)
    assert coverage.lines[-1].get_ydata()[0] == 0.8


def test_thin_ages_do_not_widen_the_others():
    data = population(3e6, range(60, 116), range(1985, 2015))
    data["deaths"] = np.random.default_rng(2).poisson(
        data.deaths * np.where(data.age > 104, 0.02, 1)
    )
    with expect_warnings("no-deaths"):
        whole, solid = (
            gm.glm("deaths ~ C(age)*year", x).fit() for x in (data, data.query("age < 95"))
        )
    assert data.query("age == 112").deaths.sum() < 10
    with expect_warnings("rising-forecast"):
        assert_allclose(
            *(reach(x.forecast(20, uncertainty="calibrated")).loc[65] for x in (whole, solid)),
            rtol=0.15,
        )


def test_errors_of_estimation_are_not_lack_of_fit():
    res = gm.glm("deaths ~ C(age)*year", population(3e5, shocks=0, years=range(1990, 2015))).fit()
    errors = res.get_prediction({"age": np.arange(50, 90), "year": 2034}, "linear").se.to_numpy()
    assert np.median(reach(res.forecast(20, uncertainty="calibrated"))[2034] / 1.96 / errors) < 1.3


def test_a_few_paths_that_do_not_rise_still_have_a_closure():
    paths = fit(gm.LeeCarter, danes(ages=(55, 89)).query("year >= 1983")).simulate(
        45, 1000, 1, uncertainty="calibrated"
    )
    assert np.isfinite(paths.life_table(cohort=1955, closure="gompertz").life_expectancy(65)).all()


def test_a_trend_warns_of_outliers_and_of_what_it_ignores():
    struck = MEN.assign(deaths=MEN.deaths * np.where(MEN.year == 2012, 1.3, 1))
    res = gm.glm("deaths ~ C(age)*year", struck).fit()
    for source in (res, reloaded(res, remove_data=True)):
        with pytest.warns(gm.DataWarning, match=r"Mortality in 2012 is \+(2[89]|3[0-2])% off"):
            source.forecast(2)
    with pytest.warns(gm.DataWarning, match="lookback= does not change"):
        FITS["trend"].forecast(2, lookback=10)
    with pytest.warns(gm.DataWarning, match="convert it from text"):
        gm.glm("deaths ~ C(age)*year", MEN.astype({"year": str})).fit().forecast(2)


def test_an_order_finds_its_fit_in_a_combination():
    both, expected = gm.combine(FITS), LEE_CARTER.forecast(3, order=(0, 1, 1)).indices.kappa
    for order in ((0, 1, 1), {"kappa": (0, 1, 1)}, {"product: kappa": (0, 1, 1)}):
        assert_allclose(
            both.forecast(3, order=order, uncertainty="index").indices["product: kappa"], expected
        )
    with pytest.raises(ValueError, match="no fit has such a period index"):
        both.forecast(3, order={"gamma": (0, 1, 1)})
