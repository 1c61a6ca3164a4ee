"""smooth() and random(): their bases, their rules for new rows, and what they refuse."""

import io
import random as standard_random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import BSpline
from simulated import population
from support import danes, expect_warnings

import glmmort as gm

DATA = population(20_000).assign(region=lambda x: np.array(list("abcdef"))[np.arange(len(x)) % 6])
DATA["exposure"] *= np.exp(
    DATA.region.map(dict(zip("abcdef", np.linspace(-0.3, 0.3, 6), strict=True)))
)


def fit(terms, data=DATA, **options):
    return gm.glm(f"deaths ~ {terms}", data, eval_env=1, **options).fit()


def by_hand(basis, penalty, data):
    """The log rates, their standard errors and k, by dense Newton steps."""
    b = np.linalg.lstsq(basis, np.log((data.deaths + 0.5) / data.exposure), rcond=None)[0]
    for _ in range(30):
        mu = (data.exposure * np.exp(basis @ b)).to_numpy()
        information = (basis.T * mu) @ basis
        inverse = np.linalg.inv(information + penalty)
        b = b + inverse @ (basis.T @ (data.deaths - mu) - penalty @ b)
    return (
        basis @ b,
        np.sqrt((basis @ inverse * basis).sum(axis=1)),
        np.trace(inverse @ information),
    )


def p_spline(x, count, order):
    knots = x.min() + np.ptp(x) / (count - 3) * np.arange(-3, count + 1)
    differences = np.diff(np.eye(count), order, axis=0)
    return BSpline(knots, np.eye(count), 3)(x), differences.T @ differences


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_given_lambda_penalises_differences_of_b_splines(order):
    res = fit("smooth(age, df=9, order=order, smoothing=250)")
    basis, penalty = p_spline(DATA.age, 9, order)
    rates, errors, k = by_hand(basis, 250 * penalty, DATA)
    found = res.get_prediction(which="linear")
    assert_allclose(found.predicted, rates, atol=1e-8)
    assert_allclose(found.se, errors, rtol=1e-6)
    assert res.k == pytest.approx(k) and res.smoothing.item() == pytest.approx(250)
    assert res.edf.tolist() == pytest.approx([1, k - 1])
    assert res.effects(res.effect_names[1]).estimate.sum() == pytest.approx(0, abs=1e-9)


def test_a_tensor_product_has_a_penalty_in_each_direction():
    res = fit("smooth(age, year, df=(6, 5), smoothing=(30, 700))")
    (ages, first), (years, second) = p_spline(DATA.age, 6, 2), p_spline(DATA.year, 5, 2)
    basis = (ages[:, :, None] * years[:, None, :]).reshape(len(DATA), -1)
    rates, _, k = by_hand(
        basis, 30 * np.kron(first, np.eye(5)) + 700 * np.kron(np.eye(6), second), DATA
    )
    assert_allclose(res.predict(which="linear"), rates, atol=1e-8)
    assert res.k == pytest.approx(k)
    figure = res.plot_effects()
    surface = res.effects(res.effect_names[1]).estimate.unstack(0)
    assert_allclose(figure.axes[0].collections[0].get_array().reshape(surface.shape), surface)


def test_an_infinite_lambda_is_the_straight_line():
    res, line = fit("smooth(age, smoothing=1e16) + year"), fit("age + year")
    assert res.k == pytest.approx(3, abs=1e-6) and res.llf == pytest.approx(line.llf)
    assert res.bse["year"] == pytest.approx(line.bse["year"])


@pytest.mark.parametrize("groups", [2, 6])
def test_each_group_has_the_curve_that_it_would_have_alone(groups):
    data = DATA[DATA.region < "abcdefg"[groups]]
    for terms in ("region + smooth(age, df=8):region", "smooth(age, df=8):region"):
        res = fit(terms, data)
        alone = [fit("smooth(age, df=8)", part) for _, part in data.groupby("region")]
        assert res.k == pytest.approx(sum(x.k for x in alone), abs=0.01)
        expected = pd.concat([x.get_prediction(which="linear").summary_frame() for x in alone])
        assert_allclose(
            res.get_prediction(which="linear").summary_frame(), expected.sort_index(), atol=1e-4
        )


def test_terms_that_share_a_straight_line_count_it_once():
    plain, both = fit("smooth(age)"), fit("age + smooth(age)")
    assert both.k == pytest.approx(plain.k, abs=1e-3)
    assert_allclose(both.fittedvalues, plain.fittedvalues, rtol=1e-5)
    apc = fit("smooth(age) + C(year) + cohort(age, year)", danes()).effects("gamma").estimate
    assert np.polyfit(apc.index, apc, 1)[0] == pytest.approx(0, abs=1e-9)


def test_a_continuous_variable_is_reported_on_a_grid():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"x": rng.uniform(-2, 2, 3000), "z": rng.normal(size=3000), "exposure": 5.0}
    )
    data["deaths"] = rng.poisson(5 * np.exp(np.sin(2 * data.x) + 0.1 * data.z))
    res = fit("smooth(x) + smooth(z)", data)
    curve = res.effects("smooth(x)")
    truth = np.sin(2 * curve.index.to_numpy())
    assert len(curve) == 100 and (abs(curve.estimate - truth + truth.mean()) < 4 * curve.se).all()
    (line,) = res.plot_effects("smooth(x)").axes[0].lines
    assert_allclose(line.get_ydata(), curve.estimate)


def test_new_values_of_a_smooth():
    res = fit("smooth(age, df=8) + smooth(year)", DATA[DATA.age != 70])
    rows = {"age": [69, 70, 71], "year": 2005.5}
    low, middle, high = res.predict(rows, which="linear")
    assert middle == pytest.approx((low + high) / 2, abs=2e-3)
    with pytest.warns(gm.DataWarning, match="age 90, 95, 100 lies outside"):
        beyond = res.predict({"age": [89, 90, 95, 100], "year": 2005}, which="linear")
    assert_allclose(np.diff(beyond) / [1, 5, 5], beyond[1] - beyond[0])
    assert res.predict({"age": [np.nan, 60], "year": 2005}, which="rate").isna().tolist() == [
        True,
        False,
    ]
    for call in (lambda: res.predict({"age": [60], "year": 2015}, "rate"), lambda: res.forecast(5)):
        with pytest.raises(ValueError, match="smooth=True"):
            call()
    with pytest.raises(ValueError, match="cannot be forecast"):
        fit("C(age) + random(year) + smooth(I(year - 2000))").forecast(5)


def test_a_new_level_of_a_random_effect():
    res = fit("smooth(age) + year + random(region)")
    with pytest.warns(gm.DataWarning, match="no estimate for the region of row 0"):
        new = res.get_prediction({"age": [60], "year": 2005, "region": "z"}, "linear")
    known = res.predict({"age": 60, "year": 2005, "region": list("abcdef")}, "linear")
    assert new.predicted.item() == pytest.approx(known.mean(), abs=1e-6)
    variance = 1 / res.smoothing["random(region)"]
    assert new.se.item() ** 2 == pytest.approx(variance * (1 + 1 / 6), rel=0.02)


def test_a_random_effect_with_no_variance_warns():
    exact = DATA.assign(deaths=DATA.exposure * np.exp(-10 + 0.1 * DATA.age))
    with pytest.warns(gm.IdentificationWarning, match=r"variance of random\(region\)"):
        assert fit("age + random(region)", exact).k == pytest.approx(2, abs=0.01)


def test_a_level_with_no_deaths_is_finite_only_if_it_is_random():
    data = DATA.assign(deaths=DATA.deaths * (DATA.region != "a"))
    with pytest.warns(gm.IdentificationWarning, match="no deaths at or near region a"):
        assert fit("smooth(age) + random(region)", data).fittedvalues.min() > 0
    with pytest.warns(gm.IdentificationWarning, match=r"no deaths at region a.*random\(\)"):
        res = fit("smooth(age) + region", data)
    rest = fit("smooth(age) + region", data[data.region != "a"])
    assert_allclose(res.fittedvalues[rest.fittedvalues.index], rest.fittedvalues, rtol=1e-4)
    assert res.k == pytest.approx(rest.k + 1, abs=0.01) and res.edf.sum() == pytest.approx(res.k)


def test_a_basis_that_cannot_follow_the_deaths_warns():
    men = danes(ages=(0, 94))
    with pytest.warns(gm.IdentificationWarning, match=r"after birth.*I\(age == 0\)"):
        fit("smooth(age, df=20) + year", men)
    with pytest.warns(gm.IdentificationWarning, match="still misses the deaths"):
        fit("smooth(age, df=5) + year", men[men.age > 5])
    totals = (
        men.assign(mu=fit("smooth(age) + year", men).fittedvalues)
        .groupby("age")
        .sum(numeric_only=True)
    )
    assert ((totals.deaths - totals.mu).abs() < 3 * totals.mu**0.5).loc[:10].all()


def test_a_wide_open_group_does_not_bend_the_curve():
    whole = danes(ages=(50, 120))
    grouped = gm.aggregate(whole, age=[*range(50, 81)], by=[])
    res, closed = (
        fit("smooth(age) + year", grouped),
        fit("smooth(age) + year", grouped.query("age < 80")),
    )
    assert_allclose(
        res.fittedvalues[closed.fittedvalues.index].sum(), closed.fittedvalues.sum(), rtol=1e-3
    )
    assert res.effects("smooth(age)").estimate.diff().iloc[-1] > 0.4
    with expect_warnings("rigid-smooth", "open-age-as-number") as caught:
        fit("smooth(age, df=10) + year", grouped)
    assert any("open group 80+" in str(x.message) for x in caught)


def test_a_users_own_names_keep_their_meaning():
    def smooth(x):
        return np.log(x)

    own = fit("smooth(age) + random", DATA.assign(random=DATA.year))
    assert own.llf == pytest.approx(fit("np.log(age) + year").llf) and own.smoothing.empty
    file = io.BytesIO()
    with pytest.warns(gm.DataWarning, match="cannot be saved"):
        own.save(file)
    back = gm.load(io.BytesIO(file.getvalue()), namespace={"smooth": smooth})
    assert_allclose(back.predict(DATA.assign(random=DATA.year)), own.fittedvalues)


@pytest.mark.parametrize(
    "random", [standard_random, standard_random.random, np.random, np.random.random]
)
def test_an_imported_generator_is_not_a_users_function(random):
    assert "random(region)" in fit("age + random(region)").smoothing


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("smooth(region)", r"For categories, use random\(region\)"),
        ("smooth(age, df=3)", "df of .* at least 4"),
        ("smooth(age, df=20000)", "limit is 1,000"),
        ("smooth(age, year, df=(500, 500))", "limit is 10,000"),
        ("smooth(age, df=(5, 5))", "one for each variable"),
        ("smooth(age, smoothing=-1)", "must be a positive number"),
        ("smooth(age, knots=3)", r"Write smooth\(x, df="),
        ("smooth(age, year, exposure)", "wrong arguments"),
        ("I(2 * smooth(age))", "a term of its own"),
        ("smooth(age):random(region)", "crosses two special terms"),
        ("smooth(age):C(age)", "too few distinct values"),
        ("random(region, ar=1)", "levels in order"),
        ("random(year, ar=2)", "must be one of 0, 1"),
        ("bilinear(random(age), year)", "loading cannot be random"),
        ("bilinear(smooth(age), year, rank=3)", "needs order=3"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(ValueError, match=message):
        fit(terms)


def test_the_test_of_a_random_effect_is_that_of_a_balanced_analysis_of_variance():
    """With equal groups the likelihood ratio is a function of the usual chi-squared."""
    deaths = [1000, 1040, 955, 1060, 990, 1025, 940, 1010]
    data = pd.DataFrame({"deaths": deaths, "exposure": 1e5, "group": list("abcdefgh")})
    found = fit("random(group)", data).wald_test_terms().table.loc["random(group)"]
    assert found.pvalue == pytest.approx(stats.chisquare(deaths).pvalue, abs=0.008)


@pytest.mark.slow
def test_tests_of_smooth_terms_hold_their_level_and_find_a_curve():
    rng, rows = np.random.default_rng(2), population(3000, years=range(2000, 2003))
    rows["z"] = rng.permutation(len(rows)) % 15
    draws = (rows.assign(deaths=rng.poisson(rows.exposure * 0.01)) for _ in range(100))
    pvalues = [fit("smooth(z)", x).wald_test_terms().table.pvalue.iloc[-1] for x in draws]
    assert 0.35 < np.median(pvalues) < 0.7 and np.mean(np.less(pvalues, 0.05)) < 0.13
    wave = rows.assign(
        deaths=rng.poisson(rows.exposure * rows.true_rate * np.exp(0.2 * np.cos(rows.z / 2.2)))
    )
    res = fit("age + smooth(z)", wave)
    assert res.wald_test_terms().table.pvalue["smooth(z)"] < 1e-4
    with pytest.warns(gm.IdentificationWarning, match="rejects too often"):
        res.compare_lr_test(fit("age", wave))


@pytest.mark.parametrize("oldest", [0, 39])
def test_ages_with_no_deaths_are_said_to_be_in_doubt(oldest):
    men = danes(ages=(0, 94)).query("year >= 2003").eval("exposure = exposure / 300")
    men["deaths"] = np.random.default_rng(1).binomial(men.deaths.astype(int), 1 / 300) * (
        men.age > oldest
    )
    with pytest.warns(gm.IdentificationWarning, match="no deaths at or near age 0"):
        assert fit("smooth(age)", men).converged


@pytest.mark.slow
def test_an_autoregressive_year_beside_a_trend_is_forecast_like_a_random_walk():
    men = danes(ages=(50, 94))

    def width(source):
        limits = source.conf_int().loc[70]
        return np.log(limits["upper"] / limits["lower"]).to_numpy()

    res, walk = (
        fit("smooth(age) + year + random(year, ar=1)", men),
        fit("smooth(age) + C(year)", men),
    )
    ours, theirs = (width(x.forecast(20, drift_uncertainty=True)) for x in (res, walk))
    assert_allclose(ours, theirs, rtol=0.3)
    paths = res.bootstrap(60, seed=1).simulate(20, 600, seed=1, drift_uncertainty=True)
    assert_allclose(width(paths), ours, rtol=0.3)
