"""The last age group stays open through the readers, regrouping and graduation."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import SMALL_REFERENCE, danes, expect_warnings, shared_path

import glmmort as gm

ABRIDGED = [0, 1, *range(5, 90, 5)]


def women():
    return gm.datasets.load_denmark().query("sex == 'female' and year == 2012")


@pytest.mark.parametrize(("last", "mark"), [("85+", 85), ("85-89", None), ("85", None)])
def test_read_table_marks_an_open_label(last, mark):
    text = f"age,deaths,exposure\n80-84,5,100\n{last},9,60\n"
    assert gm.read_table(io.StringIO(text)).attrs.get("open_age") == mark
    pair = [f"age,2000,2001\n80-84,{x},{x}\n{last},{x},{x}\n" for x in (5, 100)]
    assert gm.read_table(*map(io.StringIO, pair)).attrs.get("open_age") == mark


@pytest.mark.slow
def test_the_databases_readers_mark_it():
    files = [shared_path(f"data/hmd/JMD.{name}_1x1.txt") for name in ("Deaths", "Exposures")]
    assert gm.read_hmd(*files).attrs == gm.read_hmd(files[0]).attrs == {"open_age": 110}
    with expect_warnings("suppressed-counts", "partial-year"):
        cells = gm.read_wonder(shared_path("data/wonder/wonder_year_by_5y_age_by_race.txt"))
    assert cells.attrs == {"open_age": 100}


@pytest.mark.parametrize(
    ("age", "mark"), [(None, 99), (5, 95), (10, 90), (ABRIDGED, 85), ("all", None)]
)
def test_aggregate_keeps_the_last_group_open(age, mark):
    data = women()
    labelled = data.assign(age=data.age.astype(str).replace("99", "99+"))
    labelled.attrs = {}
    for given in (data, labelled):
        assert gm.aggregate(given, age=age).attrs.get("open_age") == mark
    assert data.attrs == {"open_age": 99} and not labelled.attrs


def test_ages_that_were_cut_short_stay_closed():
    for age in (5, range(60, 90, 5)):
        assert gm.aggregate(danes(), age=age).attrs["open_age"] > 89
    assert gm.aggregate(danes(), age=[60, 65, 70]).attrs["open_age"] == 70


def test_an_open_group_is_not_split():
    cells = gm.aggregate(women(), age=ABRIDGED)
    with pytest.raises(ValueError, match=r"90 falls inside the age group 85\+"):
        gm.aggregate(cells, age=[0, 50, 90])
    assert gm.aggregate(cells, age=[0, 50, 85]).deaths.sum() == cells.deaths.sum()


def test_the_mark_passes_through():
    cells = gm.aggregate(danes(ages=(60, 99)), age=range(60, 90, 5))
    assert gm.convert_exposure(cells, "initial").attrs == {"open_age": 85}
    assert gm.graduate(cells, "whittaker").attrs == {"open_age": 85}
    model = gm.LeeCarter(cells.deaths, exposure=cells.exposure, age=cells.age, period=cells.year)
    assert model._setup.spec.open_age == 85


def unmarked(frame):
    frame = frame.copy()
    frame.attrs = {}
    return frame


def test_a_population_against_itself_has_a_ratio_of_one():
    cells, reference = gm.aggregate(women(), age=ABRIDGED), gm.aggregate(women(), age=5)
    cells = gm.aggregate(cells, age=range(0, 90, 5))
    labelled = unmarked(cells).assign(age=cells.age.astype(str).replace("85", "85+"))
    from_file = gm.read_table(io.StringIO(labelled.to_csv(index=False)))
    for data in (cells, labelled, from_file):
        assert_allclose(gm.smr(data, reference)["smr"], 1)
        assert_allclose(gm.graduate(data, reference=reference).deaths, cells.deaths)
    assert_allclose(gm.plot_mortality_ratio(cells, reference).axes[0].lines[1].get_ydata(), 1)


def test_the_reference_is_pooled_within_each_year_and_group():
    nation = danes(None, (60, 99)).query("year >= 2008")
    cells = gm.aggregate(nation, age=range(60, 86))
    assert_allclose(gm.smr(cells, nation.sample(frac=1), by=["sex", "year"]).smr, 1)
    fit = gm.glm("deaths ~ sex + C(age) + year", nation).fit()
    assert_allclose(gm.smr(cells, fit, by="age").smr, 1)


def test_a_reference_that_cannot_be_pooled():
    nation = women().query("age >= 60")
    cells = gm.aggregate(nation, age=range(60, 86))
    rates = (nation.deaths / nation.exposure).set_axis(nation.age)
    for reference, message in ((rates, "without exposures"), (nation[:30], "stops at age 89")):
        with pytest.raises(ValueError, match=message):
            gm.smr(cells, reference)
        assert_allclose(gm.smr(cells[cells.age < 85], reference)["smr"], 1)
    table = gm.LifeTable.from_rates(rates, closure="constant")
    with pytest.warns(gm.DataWarning, match="stationary"):
        expected = gm.smr(cells, table, by="age").expected[85]
    assert_allclose(expected, cells.exposure.iloc[-1] / table.life_expectancy(85))
    reference = unmarked(gm.aggregate(nation, age=range(60, 91)))
    with pytest.warns(gm.DataWarning, match=r"attrs\['open_age'\] = 90"):
        gm.smr(cells, reference)
    reference.attrs["open_age"] = 90
    assert_allclose(gm.smr(cells, reference)["smr"], 1)


@SMALL_REFERENCE
def test_an_open_group_against_a_closed_one_of_the_same_age():
    fives = gm.aggregate(women(), age=5)
    cut, opened = fives[fives.age <= 85], gm.aggregate(fives, age=range(0, 90, 5))
    for data, reference in ((cut, opened), (opened, cut)):
        with pytest.warns(gm.DataWarning, match="85 seems to be closed"):
            gm.smr(data, reference)
        assert_allclose(gm.smr(data[data.age < 85], reference)["smr"], 1)
    stale = opened.copy()
    stale.attrs["open_age"] = 99
    with pytest.warns(gm.DataWarning, match=r"data's attrs\['open_age'\] = 85"):
        gm.smr(stale, opened)
    stale.attrs["open_age"] = 85
    assert_allclose(gm.smr(stale, opened)["smr"], 1)


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize("sex", ["female", "male"])
@SMALL_REFERENCE
def test_a_bare_last_age_is_judged_by_its_exposure(width, sex):
    reference = gm.aggregate(danes(sex, (60, 99)).query("year == 2012"), age=width)
    cells = unmarked(gm.aggregate(reference, age=range(60, 86, width)))
    with pytest.warns(gm.DataWarning, match="exposure of an open group"):
        gm.smr(cells, reference)
    closed = cells.assign(age=[f"{x}-{x + width - 1}" for x in cells.age])
    assert gm.smr(closed, reference)["smr"] > 1.05
    assert_allclose(gm.smr(unmarked(reference[reference.age <= 85]), reference)["smr"], 1)
    cells.attrs["open_age"] = 85
    assert_allclose(gm.smr(cells, reference)["smr"], 1)


@pytest.mark.parametrize("method", ["whittaker", "whittaker_poisson"])
def test_a_wide_open_group_does_not_bend_the_curve(method):
    cells = gm.aggregate(women().query("age >= 50"), age=range(50, 81))
    smooth = gm.graduate(cells, method)
    assert_allclose(smooth.rate[:-1], gm.graduate(cells[:-1], method).rate, rtol=1e-3)
    assert_allclose(smooth.deaths.iloc[-1], cells.deaths.iloc[-1])


def test_graduated_life_table_leaves_out_the_open_group():
    cells = gm.aggregate(women(), age=ABRIDGED)
    doubled = cells.assign(deaths=cells.deaths * np.where(cells.age == 85, 2, 1))
    tables = [gm.graduated_life_table(x).to_frame() for x in (cells, doubled)]
    pd.testing.assert_frame_equal(*tables)


def test_an_open_group_among_later_ages():
    data = pd.DataFrame({"age": ["84", "85+", "85", "86"], "deaths": 1, "exposure": 9})
    with pytest.warns(gm.DataWarning, match="ends at 85"):
        gm.aggregate(data)
    assert gm.aggregate(data, age=[84, 85]).deaths.tolist() == [1, 3]


@SMALL_REFERENCE
def test_periods_are_not_matched_with_their_first_year():
    nation = danes().query("year >= 1993")
    periods = gm.aggregate(nation, year=5)
    with pytest.warns(gm.DataWarning, match="5 apart"):
        gm.smr(periods, nation)
    assert_allclose(gm.smr(periods, periods)["smr"], 1)
    fifths = nation[nation.year % 5 == 3]
    assert_allclose(gm.smr(fifths, fifths)["smr"], 1)
