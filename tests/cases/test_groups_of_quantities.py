"""Quantities on data whose age groups, periods or sexes could be taken for other ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import expect_warnings

import glmmort as gm

DANES = gm.datasets.load_denmark()
ADULTS = DANES.query("40 <= age <= 94")
PAST, LATER = ADULTS.query("2000 <= year <= 2009"), ADULTS.query("2010 <= year <= 2011")


def unmarked(data):
    return pd.DataFrame(data.to_dict("list"))


@pytest.mark.parametrize(
    ("of_baseline", "of_observed"),
    [
        ({}, {"age": 5}),
        ({}, {"age": [40, 65, 75, 85]}),
        ({}, {"age": [40]}),
        ({}, {"year": 2}),
        ({"age": 5}, {}),
        ({"year": 2}, {}),
    ],
)
def test_excess_refuses_groups_that_are_not_the_baselines(of_baseline, of_observed):
    baseline = gm.glm("deaths ~ sex * age + year", gm.aggregate(PAST, **of_baseline)).fit()
    with pytest.raises(ValueError, match="not as wide in observed as in the baseline"):
        gm.excess(gm.aggregate(LATER, **of_observed), baseline)
    same = gm.excess(gm.aggregate(LATER, **of_baseline), baseline)
    assert abs(same["p_score"].iloc[0]) < 10


def test_excess_takes_one_age_and_years_that_are_apart():
    baseline = gm.glm("deaths ~ sex * C(age) + year", PAST).fit()
    some = ADULTS.query("age == 70 and year in (2010, 2012)")
    assert_allclose(gm.excess(some, baseline)["expected"], baseline.predict(some).sum())


def test_excess_warns_of_the_other_sex():
    baseline = gm.glm("deaths ~ C(age) + year", PAST.query("sex == 'male'")).fit()
    with expect_warnings("sex-mismatch"):
        gm.excess(LATER, baseline, by="sex")


@pytest.mark.parametrize("grouping", [5, list(range(40, 75, 5))])
def test_single_ages_that_fill_the_last_group_do_not_make_it_open(grouping):
    singles = unmarked(DANES.query("40 <= age <= 74 and year == 2010 and sex == 'male'"))
    rates = [
        gm.glm("deaths ~ C(age)", data).fit().standardize(standard="ESP2013")
        for data in (singles, gm.aggregate(singles, age=grouping))
    ]
    pd.testing.assert_frame_equal(*rates, rtol=1e-6)


def test_a_summed_last_group_is_known_to_be_closed():
    groups = gm.aggregate(unmarked(LATER), age=5)
    table = gm.glm("deaths ~ C(age)", groups).fit().standardize(standard="ESP2013")
    assert table.columns.name == "ESP2013, ages 40-94"


def test_uneven_groups_of_aggregate_nest_with_a_standard():
    groups = gm.aggregate(DANES.query("year == 2010"), age=[0, 15, 65, 85], by=[])
    found = gm.glm("deaths ~ C(age)", groups).fit().standardize(standard="ESP2013")
    shares = np.array([16_000, 64_500, 17_000, 2_500]) / 100_000
    assert_allclose(found["rate"], shares @ (groups.deaths / groups.exposure))


def test_a_drift_warns_of_another_trend_in_the_formula():
    data = gm.aggregate(ADULTS.query("1980 <= year <= 2009 and age < 70"), age=5, year=5)
    data["male"] = (data.sex == "male") * 1
    fit = gm.APC.from_formula("deaths ~ male + male:I(year - 1980)", data).fit()
    for drift in (fit.local_drifts, fit.net_drift):
        with expect_warnings("partial-effect"):
            drift()
    apart = gm.fit_by(gm.APC, "deaths ~ 1", data, by="sex")
    assert apart["male"].net_drift()["estimate"] < apart["female"].net_drift()["estimate"]


def test_a_group_with_no_deaths_gets_nan_and_the_others_their_values():
    data = LATER.assign(deaths=LATER.deaths.mask(LATER.sex == "male", 0))
    with expect_warnings("no-deaths"):
        fit = gm.glm("deaths ~ sex + age", data).fit()
    with expect_warnings("undetermined-rate"):
        years = fit.life_expectancy(40, by="sex", term=40, base="female")
    women = gm.glm("deaths ~ age", data.query("sex == 'female'")).fit().life_expectancy(40, term=40)
    assert_allclose(years.loc["female", list(women)], women.iloc[0], rtol=1e-5)
    assert years.loc["male"].isna().all()
    with expect_warnings("undetermined-effect"):
        effects = fit.get_margeff(weights="exposure").margeff_se
    assert np.isnan(effects["sex[T.male]"])
    assert effects["age"] > 0
