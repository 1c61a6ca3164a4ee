"""Excess deaths, against regression formulas and simulations with a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from estimators import CASES, TIMELESS, data_of, fitted
from numpy.testing import assert_allclose
from scipy import stats
from support import expect_warnings, shared

import glmmort as gm

TREND = "deaths ~ age + year"


def simulated(rng, size=1e6, shock=0.02):
    """Eleven years whose log rates are straight lines, but for a shock to each year."""
    cells = pd.MultiIndex.from_product([range(2000, 2011), range(60, 66)], names=["year", "age"])
    data = cells.to_frame(index=False).assign(exposure=size)
    shocks = rng.normal(0, shock, 11)[data.year - 2000]
    rates = np.exp(-10 + 0.09 * data.age - 0.001 * (data.year - 2000) + shocks)
    data["deaths"] = rng.poisson(size * rates)
    return data[data.year < 2010], data[data.year == 2010]


def test_with_many_deaths_it_is_the_prediction_interval_of_a_straight_line():
    past, observed = simulated(np.random.default_rng(1), size=1e9, shock=0.005)
    found = gm.excess(observed, gm.glm(TREND, past).fit()).iloc[0]
    totals = np.log(past.groupby("year").deaths.sum())
    line = sm.OLS(totals, sm.add_constant(totals.index)).fit().get_prediction([1, 2010])
    fewest, most = np.exp(line.conf_int(obs=True)[0])
    assert found.observed == observed.deaths.sum()
    assert found.expected == pytest.approx(np.exp(line.predicted_mean[0]), rel=1e-4)
    assert found.upper - found.lower == pytest.approx(most - fewest, rel=0.01)
    assert found.p_score == pytest.approx(100 * (found.observed / found.expected - 1))


def test_with_no_shocks_and_a_known_baseline_the_limits_are_poisson():
    past, observed = simulated(np.random.default_rng(1))
    past = past.assign(exposure=1e9, deaths=1e7)
    observed = observed.assign(exposure=100.0, deaths=2)
    found = gm.excess(observed, gm.glm(TREND, past).fit()).iloc[0]
    assert_allclose([found.upper, found.lower], 12 - stats.poisson.ppf([0.025, 0.975], 6))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "shock"), [(1e6, 0.02), (2e3, 0.0)])
def test_ordinary_years_are_covered(size, shock):
    rng, covered = np.random.default_rng(2), []
    for _ in range(200):
        past, observed = simulated(rng, size, shock)
        found = gm.excess(observed, gm.glm(TREND, past).fit()).iloc[0]
        covered.append(found.lower <= 0 <= found.upper)
    assert 0.91 <= np.mean(covered) <= 0.99  # The sampling error is 0.015.


@pytest.mark.slow
def test_ordinary_years_of_fourteen_countries():
    data = shared("data/hmd_countries.csv.gz")
    data, rows = data.query("40 <= age <= 94 and country != 'UKR' and year > 1995"), []
    for _, series in data.groupby(["country", "sex"]):
        for year in (2006, 2010, 2014):
            past = series[series.year.between(year - 10, year - 1)]
            baseline = gm.glm("deaths ~ C(age) + C(age):year", past).fit()
            rows.append(gm.excess(series[series.year == year], baseline))
    found = pd.concat(rows)
    assert ((found.lower <= 0) & (found.upper >= 0)).mean() >= 0.9
    assert ((found.upper - found.lower) / 2 / found.expected).mean() <= 0.065


@pytest.mark.parametrize("name", [x for x in CASES if x != "apc_lognormal"])
def test_the_expected_deaths_of_every_estimator_are_its_predictions(name):
    res, data = fitted(name), data_of(name)
    rows = data[data.year == data.year.max()].loc[lambda x: x.index.isin(res.fittedvalues.index)]
    if name in TIMELESS:
        baseline, expected = res, res.predict(rows)
    else:
        baseline = res.forecast(1, uncertainty="full")
        rows = rows.assign(year=rows.year + 1)
        rates = baseline.rates.iloc[:, 0].rename("rate")
        expected = rows.exposure * rows.join(rates, on=rates.index.names).rate
    found = gm.excess(rows, baseline, by="sex")
    assert_allclose(found.expected, expected.groupby(rows.sex).sum())
    poisson = 1.9 * np.sqrt(found.expected)
    assert (found.lower < found.excess - poisson).all()
    assert (found.upper > found.excess + poisson).all()


def test_a_forecast_of_a_trend_is_the_same_baseline_as_its_fit():
    past, observed = simulated(np.random.default_rng(3))
    res = gm.glm(TREND, past).fit()
    by_fit = gm.excess(observed, res, by="age")
    assert_allclose(gm.excess(observed, res.forecast(2), by="age"), by_fit, rtol=1e-6, atol=1)


def test_a_reference_and_frequency_weights():
    past, observed = simulated(np.random.default_rng(4))
    plain = gm.excess(observed, gm.glm(TREND, past).fit())
    reference = pd.Series(np.exp(-10 + 0.08 * np.arange(60, 66)), range(60, 66))
    assert_allclose(
        gm.excess(observed, gm.glm(TREND, past, reference=reference).fit()), plain, 1e-4
    )
    twice = gm.glm(TREND, past.assign(n=2), freq_weights="n").fit()
    repeated = gm.glm(TREND, pd.concat([past, past])).fit()
    assert_allclose(
        gm.excess(observed.assign(n=2), twice), gm.excess(pd.concat([observed] * 2), repeated)
    )


def test_two_years_together_have_less_relative_spread_than_they_have_apart():
    past, observed = simulated(np.random.default_rng(5))
    res = gm.glm(TREND, past).fit()
    both = pd.concat([observed, observed.assign(year=2011)])
    apart, together = gm.excess(both, res, by="year"), gm.excess(both, res).iloc[0]
    widths = apart.upper - apart.lower
    assert together.excess == pytest.approx(apart.excess.sum())
    assert np.hypot(*widths) < together.upper - together.lower < widths.sum()


def test_a_baseline_of_too_few_years_warns_and_one_of_five_does_not():
    past, observed = simulated(np.random.default_rng(6))
    with expect_warnings("too-few-years"):
        short = gm.excess(observed, gm.glm(TREND, past[past.year >= 2008]).fit()).iloc[0]
    longer = gm.excess(observed, gm.glm(TREND, past[past.year >= 2005]).fit()).iloc[0]
    assert longer.upper - longer.lower > short.upper - short.lower


def test_bad_input_is_named():
    past, observed = simulated(np.random.default_rng(7))
    res, given = gm.glm(TREND, past).fit(), observed.copy()
    with pytest.raises(ValueError, match="'deaths'.*row 62"):
        gm.excess(observed.assign(deaths=observed.deaths.mask(observed.age == 62)), res)
    with pytest.raises(ValueError, match="no column 'exposure'"):
        gm.excess(observed.drop(columns="exposure"), res)
    with pytest.raises(ValueError, match="no column 'region'"):
        gm.excess(observed, res, by="region")
    with pytest.raises(TypeError, match="glmmort.smr"):
        gm.excess(observed, past)
    with pytest.raises(ValueError, match="no rates for 2012"):
        gm.excess(observed.assign(year=2012), res.forecast(1))
    with pytest.raises(ValueError, match=r"use forecast\(\)"):
        gm.excess(observed, gm.glm("deaths ~ age + C(year)", past).fit())
    pd.testing.assert_frame_equal(observed, given)
