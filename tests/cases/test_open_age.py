"""The last age group stays open through the readers, regrouping and graduation."""

import io

import pytest
from support import danes, shared_path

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


def test_the_databases_readers_mark_it():
    files = [shared_path(f"data/hmd/JMD.{name}_1x1.txt") for name in ("Deaths", "Exposures")]
    assert gm.read_hmd(*files).attrs == gm.read_hmd(files[0]).attrs == {"open_age": 110}
    with pytest.warns(gm.DataWarning):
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
