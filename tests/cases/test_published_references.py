"""Published tables are read as their makers meant, and no table is improved twice."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from standard_tables import SELECT, ULTIMATE, published, select_table, society_csv, xtbml
from support import danes, expect_warnings

import glmmort as gm

FORMATS = pytest.mark.parametrize("write", [xtbml, society_csv])


@pytest.mark.slow
def test_lives_from_s1pma_get_no_advice_to_change_their_age_basis():
    table, rng, count = published(2386), np.random.default_rng(1), 100_000
    ages = np.arange(60, 121)
    hazard = np.append(0, np.cumsum(-np.log1p(-table.to_frame().qx.loc[ages[:-1]])))
    entry = rng.uniform(60, 85, count)
    death = np.interp(np.interp(entry, ages, hazard) + rng.exponential(size=count), hazard, ages)
    records = pd.DataFrame(
        {
            "birth": 2000 - entry,
            "entry": 2000.0,
            "exit": 2000 + np.minimum(death - entry, 10),
            "died": death - entry < 10,
        }
    )
    # About 42,000 deaths give the ratio a standard error of 0.005.
    assert gm.smr(gm.tabulate(records), table).smr.item() == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("number", [*range(2381, 2401), 2319, 2347, 2360])
def test_the_tables_of_the_cmi_are_by_exact_age(number):
    assert published(number).age_basis == "exact"


@pytest.mark.parametrize("number", [7, 1447, 30002])
def test_other_tables_keep_the_age_last_birthday_that_they_state(number):
    assert published(number).age_basis == "last"


def test_am92_has_the_values_of_the_actuarial_examination_tables():
    table = published(2360)
    assert table.to_frame().loc[60, [1, 2, "ultimate"]].tolist() == [0.005774, 0.00868, 0.010112]
    assert_allclose(table.annuity([40, 60], 0.04), [20.009, 14.167], atol=5e-4)
    assert_allclose(table.insurance([40, 60], 0.04), [0.23041, 0.45510], atol=5e-6)
    assert table.ultimate.annuity(60, 0.04) == pytest.approx(14.134, abs=5e-4)
    with expect_warnings("select-rows"):
        published(2360, rows="issue")


def test_another_providers_am92_is_read_as_its_warning_says():
    with expect_warnings("select-rows") as caught:
        table = gm.read_xtbml(xtbml(SELECT, ULTIMATE * 1.2 / (1 + 0.2 * ULTIMATE), name="AM92"))
    assert "read as ages at issue" in str(caught[0].message)
    assert_allclose(table.to_frame()[[1, 2]], SELECT)


@FORMATS
@pytest.mark.parametrize("duration", ["Duration", "Policy Year"])
def test_duration_as_the_first_axis(write, duration):
    turned = SELECT.T.rename_axis(index=duration, columns="Age")
    table = gm.read_xtbml(write(turned, ULTIMATE), rows="issue")
    pd.testing.assert_frame_equal(table.to_frame(), select_table().to_frame())


def test_calendar_year_as_the_first_axis():
    by_year = pd.DataFrame({2020: ULTIMATE / 2, 2021: ULTIMATE / 4})
    turned = by_year.T.rename_axis(index="Year", columns="Age")
    assert_allclose(gm.read_xtbml(xtbml(turned, content="Projection Scale")), by_year)
    table = gm.read_xtbml(xtbml(turned), table=2021)
    assert 1 - table.survival(60, 1) == pytest.approx(ULTIMATE[60] / 4)


@FORMATS
def test_an_axis_that_names_its_kind_of_age_settles_the_rows(write):
    attained = pd.DataFrame({1: SELECT[1], 2: SELECT[2].set_axis(SELECT.index + 1)})
    for select in (attained.rename_axis("Attained Age"), SELECT.rename_axis("Issue Age")):
        table = gm.read_xtbml(write(select, ULTIMATE))
        assert table.annuity(60, 0.04) == select_table().annuity(60, 0.04)


@FORMATS
@pytest.mark.parametrize("durations", [[1, 2, 5, 10], [2, 3, 4, 5], [0, 0.5, 1, 1.5]])
def test_durations_that_are_not_each_policy_year_are_refused(write, durations):
    select = pd.DataFrame(dict.fromkeys(durations, SELECT[1]))
    for layout in (select, select.T.rename_axis(index="Duration", columns="Age")):
        with pytest.raises(ValueError, match="needs every policy year"):
            gm.read_xtbml(write(layout, ULTIMATE), rows="issue")


def test_axes_with_swapped_names_are_not_misread():
    assert published(1577, table=1950).ages[0] == 46  # Its years are called ages.
    from_birth = SELECT.reset_index(drop=True).rename_axis(index="Duration", columns="Age")
    with pytest.raises(ValueError, match="swapped"):
        gm.read_xtbml(xtbml(from_birth, ULTIMATE), rows="issue")


def test_survivors_on_a_radix_of_one_are_not_taken_for_probabilities():
    survivors = pd.Series([1, 0.8, 0.4, 0], range(90, 94))
    assert gm.read_xtbml(xtbml(survivors)).life_expectancy(90, curtate=True) == pytest.approx(1.2)
    assert 20 < published(1578, table=1950).life_expectancy(65) < 30


def test_a_published_generation_is_not_improved():
    with pytest.raises(ValueError, match="cohort of 1950"):
        published(1578, table=1950).improve(0.01, base_year=2005, year=2010)
    published(1501, table=1950).improve(0.01, base_year=1950, year=1960)


def test_rates_by_duration_alone_are_not_taken_for_rates_by_age():
    with pytest.raises(ValueError, match="go by duration"):
        gm.read_xtbml(xtbml(SELECT[1].reset_index(drop=True).rename_axis("Duration")))


@pytest.fixture(scope="module")
def fit():
    return gm.LeeCarter.from_formula("deaths ~ 1", danes()).fit()


def saved(table):
    file = io.BytesIO()
    table.save(file)
    return gm.load(io.BytesIO(file.getvalue()))


def through_xtbml(table):
    file = io.StringIO()
    table.to_xtbml(file)
    return gm.read_xtbml(io.StringIO(file.getvalue()))


SOURCES = {
    "forecast": lambda fit: fit.forecast(5),
    "fit": lambda fit: fit,
    "simulation": lambda fit: fit.simulate(5, 4, seed=1),
    "sample": lambda fit: fit.sample(4, seed=1),
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_cohorts_table_is_not_improved(fit, source):
    rates = SOURCES[source](fit)
    table = rates.life_table(cohort=1920, closure="gompertz")
    one = table[0] if isinstance(table, gm.LifeTableSample) else table
    derived = [
        table.scaled(1.1),
        saved(table),
        pickle.loads(pickle.dumps(table)),
        through_xtbml(one),
        gm.LifeTable.from_frame(one.to_frame()),
        gm.Law("gompertz", [2e-5, 0.1]).close(one, 85),
    ]
    for each in (table, one, *derived):
        for when in ({"year": 2020}, {"issue_year": 2020}):
            with pytest.raises(ValueError, match=r"cohort of 1920.*twice.*life_table\(year="):
                each.improve(0.01, base_year=2012, **when)

    year = 2013 if source in ("forecast", "simulation") else 2012
    period = rates.life_table(year=year, closure="gompertz")
    improved = period.improve(0.01, base_year=year, year=year + 1)
    assert_allclose(1 - improved.survival(70, 1), 0.99 * (1 - period.survival(70, 1)))


@pytest.mark.parametrize("build", [gm.LifeTable.from_rates, gm.LifeTable.from_probabilities])
def test_a_cohort_cut_from_a_frame_is_not_improved(build):
    rates = pd.DataFrame(0.02, index=range(60, 70), columns=range(2000, 2010))
    with pytest.raises(ValueError, match="twice"):
        build(rates, cohort=1940).improve(0.01, base_year=2000, year=2001)
    build(rates, year=2000).improve(0.01, base_year=2000, year=2001)


def test_a_model_without_time_has_no_cohorts_table():
    timeless = gm.glm("deaths ~ age", danes()).fit()
    with expect_warnings("year-unused"):
        table = timeless.life_table(cohort=1920)
    table.improve(0.01, base_year=2000, year=2001)
