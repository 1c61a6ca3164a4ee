"""Life expectancy by group, from fits and forecasts."""

import numpy as np
import pandas as pd
import pytest
from estimators import CASES, TIMELESS, data_of, fitted
from numpy.testing import assert_allclose
from support import expect_warnings

import glmmort as gm

DENMARK = gm.datasets.load_denmark()
OLD = DENMARK.query("age >= 60")
LEE_CARTER = gm.LeeCarter.from_formula("deaths ~ sex", OLD).fit()


def test_observed_rates_have_chiangs_standard_error():
    data = OLD.query("sex == 'male' and year == 2010 and age < 90")
    found = gm.glm("deaths ~ C(age)", data).fit().life_expectancy(60, term=30).iloc[0]
    m = (data.deaths / data.exposure).to_numpy()
    q = m / (1 + m / 2)
    alive = np.cumprod(np.append(1, 1 - q))
    lived = (alive[:-1] + alive[1:]) / 2
    later = np.append(lived[::-1].cumsum()[::-1][1:], 0) / alive[1:]
    variances = (q / (1 + m / 2)) ** 2 / data.deaths.to_numpy()  # Of q, from Poisson deaths.
    assert found.estimate == pytest.approx(lived.sum())
    assert found.se**2 == pytest.approx((alive[:-1] * (0.5 + later)) ** 2 @ variances, rel=1e-5)


def test_groups_years_and_ages_label_the_rows():
    found = LEE_CARTER.life_expectancy([60, 80], ["year", "sex"], "female", year=[2010, 1990])
    assert found.index.names == ["year", "sex", "age"] and found.index.is_monotonic_increasing
    table = LEE_CARTER.life_table(1990, sex="male")
    assert found.estimate[1990, "male", 80] == pytest.approx(table.life_expectancy(80))
    by_sex = found.estimate.unstack("sex")
    assert_allclose(found.difference.unstack("sex").male, by_sex.male - by_sex.female)
    since = LEE_CARTER.life_expectancy(60, "year", base=1974, sex="male")
    assert len(since) == 39 and since.difference_lower[2012] > 0
    both = LEE_CARTER.life_expectancy(60, ["year", "sex"], (1990, "male"), year=[1990, 2010])
    assert_allclose(both.difference, both.estimate - table.life_expectancy(60), atol=1e-12)


@pytest.mark.parametrize("closure", [None, "gompertz"])
def test_a_cohort_in_age_groups_has_the_spread_of_its_draws(closure):
    res = gm.LeeCarter.from_formula(
        "deaths ~ sex", gm.aggregate(OLD, age=[*range(60, 95, 5)])
    ).fit()
    options = {"by": "sex", "cohort": 1917, "closure": closure}
    exact = res.life_expectancy(60, **options)
    assert_allclose(res.sample(2000, seed=1).life_expectancy(60, **options).se, exact.se, 0.06)
    table = res.life_table(cohort=1917, sex="male", closure=closure)
    assert exact.estimate["male"] == pytest.approx(table.life_expectancy(60))


def test_the_tables_warning_comes_once_and_names_the_group():
    res = gm.glm("deaths ~ sex + age", OLD.query("age < 80 and year == 2010")).fit()
    with expect_warnings("table-closure") as caught:
        res.life_expectancy(60, by="sex")
    (warning,) = caught
    assert str(warning.message).startswith("For sex female: The table stops at age 79")
    assert res.life_expectancy(60, by="sex", closure="gompertz").notna().all(axis=None)


def test_a_group_whose_base_is_absent_has_no_difference():
    data = OLD.query("year > 2009").assign(area=lambda x: np.where(x.year == 2012, "b", "a"))
    res = gm.glm("deaths ~ sex + area + age", data.query("area == 'a' or sex == 'male'")).fit()
    with expect_warnings("undetermined-effect"):
        found = res.life_expectancy(60, ["area", "sex"], "female")
    assert list(found.difference.isna()) == [False, False, True]


def test_arguments_that_name_nothing():
    for options, text in [
        ({"year": 2000}, "differ by sex"),
        ({"by": "sex"}, "Give year="),
        ({"by": "region", "year": 2000}, "by names 'region'"),
        ({"by": "age", "year": 2000}, "list of ages"),
        ({"base": "male", "year": 2000}, "groups of by="),
        ({"by": "sex", "base": "other", "year": 2000}, r"one of the groups \(female, male\)"),
        ({"by": "sex", "base": {"area": 1}, "year": 2000}, "base names 'area'"),
        ({"by": "year", "cohort": 1920, "sex": "male"}, "leave out cohort="),
    ]:
        with pytest.raises(ValueError, match=text):
            LEE_CARTER.life_expectancy(60, **options)


@pytest.mark.parametrize("name", [x for x in CASES if x not in TIMELESS])
def test_every_forecast_has_the_interval_of_its_simulation(name):
    res, data = fitted(name), data_of(name)
    options = {"by": "sex", "base": "female", "year": data.year.max() + 2, "term": 10}
    ahead = res.forecast(2, uncertainty="full")
    exact = ahead.life_expectancy(data.age.min(), **options)
    paths = res.simulate(2, 3000, seed=1, uncertainty="full")
    drawn = paths.life_expectancy(data.age.min(), **options)
    table = ahead.life_table(options["year"], sex="male")
    assert exact.estimate["male"] == pytest.approx(table.life_expectancy(data.age.min(), term=10))
    # A 2.5% point of 3,000 draws from t on eight degrees has an error of 0.02 of the width.
    for limits in (["lower", "upper"], ["difference_lower", "difference_upper"]):
        ours, theirs = exact.loc["male", limits], drawn.loc["male", limits]
        assert_allclose(ours, theirs, atol=0.08 * np.ptp(ours.to_numpy()), rtol=0)


@pytest.mark.parametrize("date", [{"year": 2032}, {"cohort": 1932}])
def test_a_calibrated_forecast_is_as_skewed_as_its_paths(date):
    res = gm.LeeCarter.from_formula("deaths ~ 1", OLD.query("sex == 'male'")).fit()
    exact = res.forecast(20, uncertainty="calibrated").life_expectancy(75, **date).iloc[0]
    drawn = res.simulate(20, 4000, 1, uncertainty="calibrated").life_expectancy(75, **date).iloc[0]
    assert_allclose(exact[["lower", "upper"]], drawn[["lower", "upper"]], atol=0.2 * exact.se)


def test_a_forecast_of_the_index_alone_still_counts_the_parameters():
    options = {"by": "sex", "base": "female", "year": 2000}
    exact = LEE_CARTER.life_expectancy(60, **options)
    pd.testing.assert_frame_equal(LEE_CARTER.forecast(5).life_expectancy(60, **options), exact)
    other = gm.glm("deaths ~ sex + smooth(age) + C(year)", OLD).fit(scale="X2")
    for source in (LEE_CARTER, gm.combine([LEE_CARTER, other])):
        ahead = source.forecast(3, uncertainty="index").life_expectancy(60, **options)
        paths = source.simulate(3, 2000, seed=1, uncertainty="index")
        assert_allclose(paths.life_expectancy(60, **options).se, ahead.se, rtol=0.06)
        own = paths.life_table(2015, sex="male").life_expectancy(60)
        assert paths.life_expectancy(60, year=2015, sex="male").se.item() == pytest.approx(
            own.std(), 0.03
        )
