"""Select tables, factors and periods where duration enters in more than one way."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import expect_warnings, fit, shared

import glmmort as gm


def cells(factor, ages=range(40, 91), durations=range(1, 16)):
    """Simulated cells whose deaths are exactly those expected."""
    axes = {"age": ages, "year": range(2010, 2015), "duration": durations}
    data = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    m = 0.005 * np.exp(0.09 * (data.age - 60) - 0.02 * (data.year - 2014)) * factor(data)
    return data.assign(exposure=1e5, deaths=1e5 * m, m=m)


def power(data):
    return (data.duration / 15) ** 0.4


def term_premium(m, interest=0.04):
    q = np.asarray(m / (1 + m / 2))
    value = np.append(1, np.cumprod(1 - q[:-1])) / (1 + interest) ** np.arange(len(q))
    return value @ q / (1 + interest) / value.sum()


def policy(data, issue, years=10):
    return data.query("year == 2014 and age - duration + 1 == @issue and duration <= @years")


FEW = cells(power, range(55, 76))


def test_duration_as_a_covariate_runs_past_the_select_period():
    res = fit(
        gm.SelectLeeCarter, data := cells(power), "deaths ~ np.log(duration)", select_period=3
    )
    premium = res.select_table(2014).premium(60, 0.04, term=10)
    assert premium == pytest.approx(0.004761, abs=5e-7)
    assert_allclose(premium, term_premium(res.predict(policy(data, 60), which="rate")))
    assert_allclose(res.select_factors().loc[60], (np.arange(1, 16) / 15) ** 0.4)
    assert (res.select_period() == 13).all()


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (gm.SelectLeeCarter, "deaths ~ I(duration > 7)", {"select_period": 3}),
        (gm.SelectLeeCarter, "deaths ~ age:duration", {"select_period": 2}),
        (gm.SelectLeeCarter, "deaths ~ band", {"select_period": 3}),
        (gm.SelectLeeCarter, "deaths ~ 1", {"select_period": 3, "offset": "o"}),
        (gm.ReducedSelect, "deaths ~ year + np.log(duration)", {}),
        (gm.LeeCarter, "deaths ~ C(duration)", {}),
        (gm.MortalityGLM, "deaths ~ age + year + bs(duration, df=4)", {}),
        (gm.MortalityGLM, "deaths ~ C(age) + select(age, duration, 3):I(age / 60) + year", {}),
    ],
)
def test_every_way_in_which_duration_enters(estimator, formula, options):
    data = FEW.assign(band=np.where(FEW.duration > 7, "late", "early"), o=np.log(power(FEW)))
    with expect_warnings("aliased", when=estimator is gm.ReducedSelect):
        res = fit(estimator, data, formula, **options)
    expected = term_premium(res.predict(policy(data, 60), which="rate"))
    assert_allclose(res.select_table(2014).premium(60, 0.04, term=10), expected)
    rates = res.predict(data.query("year == 2014 and age == 62"), which="rate")
    assert_allclose(res.select_factors().loc[62], rates / rates.iloc[-1])


def test_cells_that_the_data_lacks_come_from_the_model():
    data = FEW.query("age - duration >= 54 and duration != 5")
    res = fit(gm.SelectLeeCarter, data, "deaths ~ np.log(duration)", select_period=0)
    assert_allclose(
        res.select_table(2014).premium(60, 0.04, term=10), term_premium(policy(FEW, 60).m)
    )
    ultimate = FEW.query("year == 2014 and duration == 15").m
    assert_allclose(res.life_table(2014, closure="constant").to_frame().mx, ultimate)
    later = res.forecast(2).life_table(2016, closure="constant").to_frame().mx
    assert_allclose(later, ultimate * np.exp(-0.04))


@pytest.mark.parametrize("term", ["select(decade, duration, 3)", "select(age, I(duration - 1), 3)"])
def test_a_selection_term_on_other_columns(term):
    full = cells(lambda x: np.minimum(x.duration, 4) / 4, range(55, 76)).eval("decade = age // 10")
    data = full.query("age != 64 or duration < 5")
    table = gm.glm(f"deaths ~ C(age) + year + {term}", data).fit().select_table(2014)
    assert_allclose(table.premium(60, 0.04, term=10), term_premium(policy(full, 60).m))


def test_a_law_with_duration_needs_central_rates():
    formula, options = "deaths ~ year + np.log(duration)", {"law": "gompertz"}
    with pytest.raises(ValueError, match="rate='central'"):
        fit(gm.MortalityLaw, FEW, formula, rate="hazard", **options).select_table(2014)
    table = fit(gm.MortalityLaw, FEW, formula, **options).select_table(2014)
    assert table.premium(60, 0.04, term=10) == pytest.approx(0.004761, abs=1e-6)


def test_an_age_with_no_ultimate_rate_is_named():
    data = FEW.query("age != 70 or duration < 3")
    with pytest.warns(gm.IdentificationWarning, match="no ultimate experience"):
        res = fit(gm.SelectLeeCarter, data, select_period=3)
    for table in (res.life_table, res.select_table):
        with pytest.warns(gm.IdentificationWarning, match="no ultimate rate at age 70"):
            table(2014)
    assert fit(gm.SelectLeeCarter, data, select_period=1).select_table(2014).select_period == 1
    wider = fit(gm.SelectLeeCarter, data.eval("age = age // 5 * 5"), select_period=3)
    assert list(wider.life_table(2014).ages) == [55, 60, 65, 70, 75]


def test_factors_that_differ_by_group_or_year_need_a_choice():
    both = pd.concat([FEW.assign(sex="female"), cells(lambda x: power(x) ** 2, range(55, 76))])
    res = gm.glm("deaths ~ age + year + sex * np.log(duration)", both.fillna("male")).fit()
    with pytest.raises(ValueError, match="differ by sex. Choose one group with where="):
        res.select_factors()
    assert_allclose(res.select_factors(where={"sex": "male"})[1], 15**-0.8)
    data = cells(lambda x: power(x) ** (x.year - 2009), range(55, 76))
    res = gm.glm("deaths ~ age + year * np.log(duration)", data).fit()
    with pytest.raises(ValueError, match="differ by year. Choose one with year="):
        res.select_period()
    assert_allclose(res.select_factors(2011)[1], 15**-0.8)


def test_the_test_rule_has_the_standard_errors_of_all_the_terms():
    res = gm.glm("deaths ~ age + year + np.log(duration)", FEW.eval("deaths = deaths / 1e4")).fit()
    p = res.pvalues["np.log(duration)"]
    assert (res.select_period("test", alpha=1.01 * p) == 14).all()
    assert (res.select_period("test", alpha=0.99 * p) == 0).all()


def test_binomial_factors_are_odds_ratios_unless_a_year_is_given():
    data = cells(lambda x: np.where(x.duration > 1, 1, 0.5), range(95, 100), (1, 2))
    res = fit(gm.SelectLeeCarter, data, family="binomial")
    with pytest.warns(gm.DataWarning, match="ratios of odds"):
        assert (res.select_factors()[1] < 0.48).all()
    assert_allclose(res.select_factors(2012)[1], 0.5, atol=1e-3)


@pytest.mark.parametrize("labels", [["1", "2-5", "6-10", "11+"], [1, 2, 6, 11]])
def test_a_select_period_that_ends_inside_a_band(labels):
    factors = {1: 0.4, 2: 0.6, 6: 0.8, 11: 1}
    data = cells(lambda x: x.duration.map(factors), range(55, 76), factors)
    data["duration"] = data.duration.map(dict(zip(factors, labels, strict=True)))
    with pytest.warns(gm.IdentificationWarning, match="makes it 10 years. Give that length or 5"):
        res = fit(gm.SelectLeeCarter, data, select_period=7)
    m = 0.005 * np.exp(0.09 * np.arange(12)) * np.repeat([0.4, 0.6, 0.8, 1], [1, 4, 5, 2])
    for results in (res, fit(gm.SelectLeeCarter, data, select_period=10)):
        assert_allclose(results.select_table(2014).premium(60, 0.04, term=12), term_premium(m))
    with expect_warnings("weak-product"):
        assert fit(gm.SelectLeeCarter, data, select_period=5).select_table(2014).select_period == 5


def test_fractions_of_a_policy_year_are_refused():
    res = fit(gm.SelectLeeCarter, cells(power, range(55, 60), (0.5, 1.5, 2.5)))
    with pytest.raises(ValueError, match="whole policy years"):
        res.select_table(2014)


def test_a_select_period_that_runs_past_the_oldest_age_is_closed():
    res = fit(gm.SelectLeeCarter, FEW)
    with pytest.raises(ValueError, match="attained age 76.*closure='gompertz'"):
        res.select_table(2014).insurance(70, 0.04)
    m = 0.005 * np.exp(0.09 * np.arange(10, 61)) * (np.minimum(np.arange(1, 52), 15) / 15) ** 0.4
    expected = gm.LifeTable.from_rates(m, range(70, 121)).insurance(70, 0.04)
    assert_allclose(res.select_table(2014, closure="gompertz").insurance(70, 0.04), expected, 1e-5)
    held = res.select_table(2014, closure="constant").to_frame()
    assert_allclose(held.loc[75, 3], held.loc[73, 3])


def test_an_open_group_is_spread_in_the_select_years_too():
    m = pd.Series(0.005 * np.exp(0.09 * np.arange(21)), index=[*range(60, 80), "80+"])
    m["80+"] = 0.09
    table = gm.SelectTable.from_attained(
        pd.DataFrame({1: m, 2: m, "ultimate": m}), closure="gompertz"
    )
    plain = gm.LifeTable.from_rates(m, closure="gompertz")
    assert_allclose(table.annuity([78, 79, 80], 0.03), plain.annuity([78, 79, 80], 0.03))


def test_raised_select_mortality_is_found_or_warned_of():
    res = fit(gm.SelectLeeCarter, cells(lambda x: 1 + (x.duration <= 3), range(55, 76)))
    for rule in ("threshold", "test"):
        with pytest.warns(gm.DataWarning, match="factor above 1.*direction='either'"):
            assert (res.select_period(rule) == 0).all()
        for direction, length in {"either": 3, "above": 3, "below": 0}.items():
            assert (res.select_period(rule, direction=direction) == length).all()


def test_french_insured_lives_die_most_in_their_first_years():
    data = shared("data/french_insured.csv").eval("age = age // 10 * 10")
    with expect_warnings("no-deaths", "no-ultimate-experience", "weak-product"):
        res = fit(gm.SelectLeeCarter, data, "deaths ~ sex")
    with pytest.warns(gm.DataWarning, match="factor above 1"):
        res.select_period()
    assert (res.select_period(direction="above") >= 2).all()


@pytest.mark.parametrize("closure", [None, "constant", "gompertz"])
def test_the_long_form_holds_every_rate_and_builds_the_same_table(closure):
    ultimate = pd.Series(0.003 * 1.09 ** np.arange(61), index=range(40, 101))
    table = gm.SelectTable({40: [0.001, 0.002], 41: [0.0015, np.nan]}, ultimate, closure=closure)
    long = table.to_frame(long=True)
    assert_allclose(long.query("policy_year == 'ultimate'").q[:61], ultimate)
    from_text = pd.read_csv(io.StringIO(long.to_csv(index=False))).sample(frac=1, random_state=0)
    for again in map(gm.SelectTable.from_frame, (long, from_text)):
        pd.testing.assert_frame_equal(again.to_frame(long=True), long)
        assert_allclose(again.premium(40, 0.04), table.premium(40, 0.04))
    with pytest.raises(ValueError, match=r"to_frame\(long=True\)"):
        gm.SelectTable.from_frame(long.drop(columns="q"))
    with pytest.raises(ValueError, match="more than once"):
        gm.SelectTable.from_frame(pd.concat([long, long]))


def test_an_issue_age_beyond_the_select_ages_points_to_the_ultimate_table():
    table = gm.SelectTable({40: [0.001]}, {40: 0.003, 41: 0.0035, 42: 0.004})
    with pytest.raises(ValueError, match=r"no issue age 42.*\.ultimate"):
        table.insurance(42, 0.05, term=1)
    assert_allclose(table.ultimate.insurance(42, 0.05, term=1), 0.004 / 1.05)
