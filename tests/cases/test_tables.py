"""Life tables of the wrong lives, of clipped fits, after certain death, and with an open age."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import danes, expect_warnings, fit, grid

import glmmort as gm

MEN = danes().query("year >= 2005")


def same(first, second):
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())


@pytest.mark.parametrize("label", ["male", "M", "Men"])
def test_a_fit_to_men_has_no_table_for_women(label):
    data = MEN.assign(sex=label)
    res, law = fit(gm.LeeCarter, data), fit(gm.MortalityLaw, data, law="gompertz")
    select = fit(gm.SelectLeeCarter, pd.concat([data.assign(duration=x) for x in (1, 2)]))
    for table in (res.life_table, res.forecast(2).life_table, law.life_table, select.select_table):
        for sex in ("female", "F", "total"):
            with pytest.raises(ValueError, match=f"All the fitted rows have sex '{label}'"):
                table(2010, sex=sex)
        assert table(2010, sex="male").survival(60, 10) == table(2010).survival(60, 10)


def test_sex_picks_its_group_under_any_label():
    both = danes(None).query("year >= 2005")
    expected = fit(gm.LeeCarter, both, "deaths ~ sex").life_table(2010, sex="male").survival(60, 9)
    coded = both.drop(columns="sex").assign(Gender=both.sex.str[0].str.upper())
    res = fit(gm.LeeCarter, coded, "deaths ~ Gender")
    assert_allclose(res.life_table(2010, sex="male").survival(60, 9), expected)
    with pytest.raises(ValueError, match="contradicts"):
        res.life_table(2010, sex="female", where={"Gender": "M"})
    with pytest.warns(gm.DataWarning, match="have sex '1'"):
        fit(gm.LeeCarter, MEN.assign(sex=1)).life_table(2010, sex="female")


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [(gm.MortalityGLM, "deaths ~ age", {}), (gm.MortalityLaw, "deaths ~ 1", {"law": "gompertz"})],
)
def test_a_model_without_time_has_no_other_years(estimator, formula, options):
    res = fit(estimator, MEN, formula, **options)
    for asked in ({"year": 2030}, {"year": 1990}, {"cohort": 1950}):
        with pytest.warns(gm.DataWarning, match="do not change with time"):
            res.life_table(**asked)
    assert res.life_table().survival(60, 10) == res.life_table(2010).survival(60, 10)
    with pytest.raises(ValueError, match="not both"):
        res.life_table(2010, 1950)
    dated = fit(estimator, MEN, f"{formula} + I(year - 2000)", **options)
    assert dated.life_table(2012).survival(60, 10) > dated.life_table(2005).survival(60, 10)
    with pytest.raises(ValueError, match="year"):
        dated.life_table(2012, where={"year": 2005})


def test_clipped_cohorts_leave_a_table_of_the_ages_that_have_rates():
    data = danes(ages=(55, 89))
    with expect_warnings("weak-cohort-trend"):
        res = fit(gm.RenshawHaberman, data, clip=3)
    with pytest.warns(gm.DataWarning, match="ends at age 86"):
        table = res.life_table(1974, closure="constant")
    expected = res.predict(data.query("year == 1974 and age <= 86"), which="rate")
    assert_allclose(table.to_frame().mx, expected)
    with pytest.warns(gm.IdentificationWarning, match="starts at age 58"):
        assert res.life_table(2012).ages[0] == 58


def test_a_gap_in_the_rates_is_refused_with_remedies_that_work():
    data = grid().query("year - age != 1941")
    res = gm.glm("deaths ~ C(age) + cohort(age, year)", data).fit()
    with pytest.raises(ValueError, match="rate at age 62.*another year.*wider age groups"):
        res.life_table(2003)
    assert len(res.life_table(2000).ages) == 5
    wider = data.assign(age=np.where(data.age < 62, "60-61", "62-64"))
    assert (
        len(gm.glm("deaths ~ C(age) + cohort(age, year)", wider).fit().life_table(2004).ages) == 2
    )


@pytest.mark.parametrize("tail", [[np.nan, np.nan], [0, 0], [1, np.nan], [None, "."]])
def test_whatever_follows_certain_death_is_left_off(tail):
    q = pd.Series([0.5, 1, *tail], index=range(118, 122))
    assert gm.LifeTable.from_probabilities(q).life_expectancy(118) == 1
    assert gm.LifeTable.from_probabilities(q.to_frame(2000), year=2000).life_expectancy(118) == 1
    select = gm.SelectTable({118: [0.5, 1, np.nan]}, q)
    assert select.life_expectancy(118) == select.ultimate.life_expectancy(118) == 1
    sample = gm.LifeTableSample.from_probabilities([list(q), [0.5, 0.5, 1, np.nan]], q.index)
    assert_allclose(sample.life_expectancy(118), [1, 1.25])
    law = gm.Law("gompertz", [5e-6, 0.1])
    assert law.ks_statistic(q) == law.ks_statistic(q[:2].astype(float))


def test_only_certain_death_excuses_a_blank():
    assert gm.LifeTable.from_survivors([2, 1, 0, np.nan], range(118, 122)).life_expectancy() == 1
    with pytest.raises(ValueError, match="missing at age 120"):
        gm.LifeTable.from_probabilities([0.5, 0.9, np.nan], range(118, 121))


@pytest.mark.parametrize(
    ("labels", "plain"),
    [
        (["60-65", "65-70", "70+"], ["60-64", "65-69", "70+"]),
        (["60 to 65", "65 to 70", "70 to 75"], ["60-64", "65-69", "70-74"]),
        (["0-1", "1-5", "5-10"], [0, 1, 5]),
        (["<1", "1-5", "5-10"], [0, 1, 5]),
        (["<5", "5-10", "10+"], ["0-4", "5-9", "10+"]),
        (["60-61", "61-62", "62-63"], [60, 61, 62]),
    ],
)
def test_labels_that_share_their_ends(labels, plain):
    m = [0.01, 0.02, 0.05]
    same(*(gm.LifeTable.from_rates(m, x, closure="constant") for x in (labels, plain)))
    data = pd.DataFrame({"deaths": [100, 200, 500], "exposure": 1e4})
    fits = [gm.glm("deaths ~ C(age)", data.assign(age=x)).fit() for x in (labels, plain)]
    same(*(x.life_table(closure="constant") for x in fits))


def test_labels_of_two_conventions_are_refused():
    with pytest.raises(ValueError, match="neither overlap"):
        gm.LifeTable.from_rates([0.01, 0.02, 0.05], ["60-64", "65-70", "70+"])


def test_periods_that_share_their_ends():
    frame = pd.DataFrame({"2000-2005": [0.02] * 2, "2005-2010": [0.01] * 2}, index=[60, 65])
    assert_allclose(
        gm.LifeTable.from_rates(frame, year=2005).life_expectancy(60, term=9), 8.607, 1e-4
    )


def test_probabilities_given_as_rates_are_warned_of():
    q = pd.Series([0.1, 0.2], name="qx")
    with pytest.warns(gm.DataWarning, match="named as if it held probabilities"):
        gm.LifeTable.from_rates(q)
    assert_allclose(gm.LifeTable.from_probabilities(q).survival(0, 1), 0.9)


@pytest.fixture(scope="module")
def to_85():
    """Danish women to an open age of 85: marked as such, and labelled."""
    data = (
        danes("female", (60, 99)).query("year >= 2008").assign(age=lambda x: x.age.clip(upper=85))
    )
    marked = data.groupby(["age", "year"], as_index=False)[["deaths", "exposure"]].sum()
    labelled = marked.assign(age=marked.age.astype(str).replace("85", "85+"))
    marked.attrs, labelled.attrs = {"open_age": 85}, {}
    return marked, labelled


def test_a_file_that_ends_at_an_open_age_keeps_its_expectation(to_85, tmp_path):
    to_85[1].to_csv(tmp_path / "women.csv", index=False)
    for data in (to_85[0], gm.read_table(tmp_path / "women.csv")):
        last = data.query("year == 2012").set_index("age")
        expected = last.exposure[85] / last.deaths[85]
        for table in (
            gm.LifeTable.from_rates(last.deaths / last.exposure, closure="gompertz"),
            gm.glm("deaths ~ C(age)", last).fit().life_table(closure="gompertz"),
        ):
            assert_allclose(table.life_expectancy(85), expected, rtol=0.002)


@pytest.mark.parametrize("closure", ["constant", "gompertz"])
def test_a_marked_open_age_is_the_same_as_the_label(to_85, closure):
    def tables(data):
        with expect_warnings("weak-product"):
            res = fit(gm.LeeCarter, data)
        m = data.assign(m=data.deaths / data.exposure).pivot(
            index="age", columns="year", values="m"
        )
        m.attrs = data.attrs
        by_duration = pd.concat([data.assign(duration=x) for x in (1, 2)])
        attained = m[[2011, 2012]].set_axis([1, "ultimate"], axis=1)
        law = fit(gm.MortalityLaw, data, law="kannisto")
        with expect_warnings("indices-as-known"):
            return [
                res.life_table(2010, closure=closure),
                res.forecast(30).life_table(cohort=1950, closure=closure),
                res.simulate(3, 2, seed=0).life_table(2014, closure=closure)[1],
                fit(gm.SelectLeeCarter, by_duration).select_table(2010, closure=closure),
                gm.LifeTable.from_rates(m, year=2010, closure=closure),
                gm.LifeTableSample.from_rates(m.T, closure=closure)[0],
                gm.SelectTable.from_attained(attained, closure=closure),
                law.life_table(),
                law.life_table(closure=closure),
                gm.MortalityLaw.from_rates(m=m[2010], law="kannisto").fit().life_table(),
            ]

    for pair in zip(*map(tables, to_85), strict=True):
        same(*pair)


def test_the_mark_applies_only_to_the_last_age(to_85):
    younger = to_85[0].query("age < 85")
    unmarked = younger.copy()
    unmarked.attrs = {}
    for estimator, options in [(gm.LeeCarter, {}), (gm.MortalityLaw, {"law": "gompertz"})]:
        with expect_warnings("weak-product", when=estimator is gm.LeeCarter):
            fits = [fit(estimator, data, **options) for data in (younger, unmarked)]
        same(*(x.life_table(2010, closure="gompertz") for x in fits))
    assert_allclose(*(x.predict({"age": [85]}, which="rate") for x in fits))


def test_a_laws_own_open_age_reaches_its_table(to_85):
    bare = to_85[0].copy()
    bare.attrs = {}
    fits = [fit(gm.MortalityLaw, bare, law="gompertz", open_age=85)]
    fits.append(fit(gm.MortalityLaw, to_85[1], law="gompertz"))
    same(*(x.life_table(closure="gompertz") for x in fits))


@pytest.mark.parametrize("options", [{"family": "binomial"}, {"rate": "hazard"}])
def test_a_law_that_cannot_take_an_open_age_says_so(to_85, options):
    with pytest.warns(gm.IdentificationWarning, match="marks age 85 as open"):
        fit(gm.MortalityLaw, to_85[0], law="gompertz", **options)
    assert fit(gm.MortalityLaw, to_85[0].query("age < 85"), law="gompertz", **options).converged
