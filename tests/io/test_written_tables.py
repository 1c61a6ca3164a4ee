"""Tables that go out as XTbML or as frames, and come back whole."""

import io
import pickle
import tempfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from standard_tables import SELECT, ULTIMATE, published, select_table, ultimate_table
from support import danes, expect_warnings

import glmmort as gm

ABRIDGED = np.array([0, 1, *range(5, 105, 5)])


def text_of(table, **options):
    file = io.StringIO()
    table.to_xtbml(file, **options)
    return file.getvalue()


def through_xtbml(table, **options):
    return gm.read_xtbml(io.StringIO(text_of(table, **options)))


def through_csv(frame):
    text = frame.to_csv(index=frame.index.name is not None)
    return pd.read_csv(io.StringIO(text))


def assert_same_values(found, table, ages):
    for value in (
        lambda x: x.life_expectancy(ages),
        lambda x: x.premium(ages, 0.03),
        lambda x: x.annuity(ages, 0.03, frequency=12),
        lambda x: x.survival(ages, 2.3),
    ):
        assert_allclose(value(found), value(table), rtol=1e-10)


def random_rates(rng, ages):
    return rng.uniform(1e-4, 2e-3) + rng.uniform(4e-5, 6e-5) * np.exp(rng.uniform(0.09, 0.1) * ages)


def random_life_table(rng):
    ages = [np.arange(111), np.arange(40, 101), ABRIDGED][rng.integers(3)]
    rates = pd.Series(random_rates(rng, ages), ages)
    if rng.random() < 0.5:
        rates.attrs["open_age"] = ages[-1]
    options = {
        "sex": rng.choice([None, "female", "M"]),
        "closure": rng.choice([None, "constant", "gompertz"]),
        "ax": {ages[1]: 0.3} if rng.random() < 0.3 else None,
    }
    if rng.random() < 0.5:
        table = gm.LifeTable.from_rates(rates, **options)
    else:
        q = -np.expm1(-rates * np.diff(ages, append=2 * ages[-1] - ages[-2]))
        table = gm.LifeTable.from_probabilities(q, **options)
    table.age_basis = rng.choice([None, "exact", "nearest", "last", "next"])
    return table.scaled(0.8) if rng.random() < 0.3 else table


def random_select_table(rng):
    ages = np.arange(rng.choice([0, 30]), 101, rng.choice([1, 5]))
    ultimate = random_rates(rng, ages)
    period = rng.integers(1, 6)
    rates = pd.DataFrame({s + 1: ultimate * rng.uniform(0.5, 1) for s in range(period)}, ages)
    rates["ultimate"] = ultimate
    if rng.random() < 0.5:
        rates.attrs["open_age"] = ages[-1]
    closure = rng.choice([None, "constant", "gompertz"])
    table = gm.SelectTable.from_attained(rates, sex=rng.choice([None, "F"]), closure=closure)
    table.age_basis = rng.choice([None, "nearest", "last"])
    return table


@pytest.mark.parametrize("seed", range(40))
def test_any_life_table_comes_back(seed):
    table = random_life_table(np.random.default_rng(seed))
    ages, frame = [table.ages[0], 42.5, 65, 100], table.to_frame()
    written, framed = through_xtbml(table), gm.LifeTable.from_frame(frame)
    for found in (written, framed):
        assert_same_values(found, table, ages)
        assert (found.sex, found.age_basis) == (table.sex, table.age_basis)
    pd.testing.assert_frame_equal(framed.to_frame(), frame, check_exact=True)
    single = frame.index[frame.width == 1]
    assert_array_equal(written.to_frame().qx[single], frame.qx[single])
    from_text = gm.LifeTable.from_frame(through_csv(frame))
    assert_allclose(from_text.life_expectancy(ages), table.life_expectancy(ages), rtol=1e-10)


@pytest.mark.parametrize("seed", range(30))
def test_any_select_table_comes_back(seed):
    table = random_select_table(np.random.default_rng(seed))
    wide, long = table.to_frame(), table.to_frame(long=True)
    for found in (through_xtbml(table), *map(gm.SelectTable.from_frame, (wide, long))):
        pd.testing.assert_frame_equal(found.to_frame(long=True), long, check_exact=True)
        pd.testing.assert_frame_equal(found.to_frame(), wide, check_exact=True)
        assert_same_values(found, table, [30, 65, 90])
        assert (found.sex, found.age_basis) == (table.sex, table.age_basis)
    for frame in (long, wide):
        try:
            found = gm.SelectTable.from_frame(through_csv(frame), sex=table.sex)
        except ValueError as refusal:
            assert frame is wide and "may go on" in str(refusal)
        else:
            assert_same_values(found, table, [30, 65, 90])


def test_pymort_reads_the_same_numbers(tmp_path):
    pymort = pytest.importorskip("pymort")
    select = SELECT.copy()
    select.loc[90, 2] = np.nan
    table = gm.SelectTable(select, ULTIMATE, sex="f")
    table.age_basis = "last"
    table.to_xtbml(tmp_path / "t.xml", name="Kvinder <Ærø> & 女性")
    file = pymort.MortXML((tmp_path / "t.xml").read_text("ascii"))
    assert_array_equal(file.Tables[0].Values.vals.unstack(), select)
    assert file.Tables[1].Values.vals.to_dict() == ULTIMATE.to_dict()
    axes = [
        (x.MinScaleValue, x.MaxScaleValue, x.Increment) for x in file.Tables[0].MetaData.AxisDefs
    ]
    assert axes == [(20, 90, 1), (1, 2, 1)]
    about = file.ContentClassification
    assert about.TableName == "Kvinder <Ærø> & 女性"
    assert "Female" in about.TableDescription and "Age Last Birthday" in about.TableDescription


def test_an_abridged_table_gives_other_programs_one_year_probabilities():
    pymort = pytest.importorskip("pymort")
    table = gm.LifeTable.from_rates(random_rates(np.random.default_rng(0), ABRIDGED), ABRIDGED)
    q = pymort.MortXML(text_of(table)).Tables[0].Values.vals
    alive = (1 - q).cumprod().shift(fill_value=1)
    assert_allclose(alive[ABRIDGED], table.to_frame(radix=1).lx, rtol=1e-12)


@pytest.mark.parametrize("number", [2360, 3265, 2386, 1447])
def test_published_tables_come_back(number):
    table = published(number)
    written = through_xtbml(table)
    assert written.name == table.name is not None
    for found in (written, type(table).from_frame(table.to_frame())):
        assert_same_values(found, table, [30, 60])
        assert found.age_basis == table.age_basis


def test_tables_of_laws_come_back():
    law = gm.Law("gompertz", [2e-5, 0.1])
    for table in (law.life_table(), law.close(ultimate_table(), 90)):
        assert_same_values(through_xtbml(table), table, [20, 65, 105.5])
        assert_same_values(gm.LifeTable.from_frame(table.to_frame()), table, [20, 65, 105.5])


def test_a_short_table_still_warns_and_can_be_closed_on_reading():
    short = gm.LifeTable.from_probabilities(ULTIMATE.loc[:80])
    with expect_warnings("table-closure"):
        through_xtbml(short).life_expectancy(65)
    for closure in ("constant", "gompertz"):
        found = gm.read_xtbml(io.StringIO(text_of(short)), closure=closure)
        wanted = gm.LifeTable.from_probabilities(ULTIMATE.loc[:80], closure=closure)
        assert_same_values(found, wanted, [65])


def test_zeros_and_a_select_period_of_zero_are_kept():
    table = gm.SelectTable({40: [0.0, 0.002]}, {40: 0.0, 41: 0.3, 42: 0.5}, closure="constant")
    assert_same_values(through_xtbml(table), table, [40])
    assert_same_values(through_xtbml(table.ultimate), table.ultimate, [40])
    unselected = gm.SelectTable({40: []}, ULTIMATE)
    assert_same_values(through_xtbml(unselected), unselected, [40])


@pytest.mark.parametrize(
    "name", ["Monthly factors, ALB", "AM92 q[x-t]+t", '<!DOCTYPE x> &amp; ]]> "', "Sex: male", "😀"]
)
def test_a_name_is_only_text(name):
    found = through_xtbml(select_table(), name=name)
    assert (found.name, found.age_basis, found.sex) == (name, None, None)
    pd.testing.assert_frame_equal(found.to_frame(), select_table().to_frame())


@pytest.mark.parametrize("title", ["a\x00", "a\x1b", "a\ud800", "a\uffff"], ids=ascii)
def test_a_name_that_xml_cannot_hold_leaves_the_old_file(title, tmp_path):
    (path := tmp_path / "t.xml").write_text("old")
    with pytest.raises(ValueError, match="XML cannot hold"):
        ultimate_table().to_xtbml(path, name=title)
    assert path.read_text() == "old"


@pytest.mark.parametrize("make", [ultimate_table, select_table])
def test_a_name_is_saved_but_is_not_that_of_other_rates(make):
    table, file = through_xtbml(make(), name="Office"), io.BytesIO()
    table.save(file)
    assert gm.load(io.BytesIO(file.getvalue())).name == "Office"
    assert pickle.loads(pickle.dumps(table)).name == "Office"
    assert table.scaled(2).name is None


@pytest.mark.parametrize("mode", ["w+", "w+b"])
def test_open_files(mode):
    with tempfile.NamedTemporaryFile(mode) as file:
        ultimate_table().to_xtbml(file)
        file.seek(0)
        assert_same_values(gm.read_xtbml(file), ultimate_table(), [65])


def test_fractional_ages_are_refused_with_a_remedy():
    table = gm.LifeTable.from_rates(np.full(20, 0.3), np.arange(90, 100, 0.5), closure="constant")
    with pytest.raises(ValueError, match=r"from_probabilities\(1 - table.survival\(ages, 1\)\)"):
        text_of(table)
    ages = list(range(90, 101))
    whole = gm.LifeTable.from_probabilities(1 - table.survival(ages, 1))
    assert through_xtbml(whole).annuity(90, 0.03) == pytest.approx(table.annuity(90, 0.03))


def test_a_sample_is_refused_with_a_remedy():
    sample = gm.LifeTableSample.from_probabilities(np.outer([0.5, 1], ULTIMATE), ULTIMATE.index)
    with pytest.raises(TypeError, match=r"sample\[i\].to_xtbml"):
        text_of(sample)
    assert through_xtbml(sample[0]).annuity(65, 0.03) == pytest.approx(sample.annuity(65, 0.03)[0])


def test_a_generational_table_is_refused_with_a_remedy():
    table, x = select_table().improve(0.02, base_year=2010, issue_year=2020), 45
    with pytest.raises(TypeError, match=r"ages=x \+ q.index - 1"):
        text_of(table)
    q = table.to_frame().loc[x].dropna()
    one_age = gm.LifeTable.from_probabilities(q, ages=x + q.index - 1)
    assert_same_values(through_xtbml(one_age), table, [x])


def test_a_wide_frame_that_has_lost_older_ultimate_ages_is_refused():
    wide = select_table().to_frame()
    rated = wide.assign(ultimate=wide.ultimate * 1.5)
    assert rated.attrs
    for frame in (through_csv(wide), rated):
        with pytest.raises(ValueError, match=r"stops at age 92.*long=True"):
            gm.SelectTable.from_frame(frame)
    closed = gm.SelectTable.from_frame(rated, closure="constant")
    assert 1 - closed.ultimate.survival(100, 1) == pytest.approx(1.5 * ULTIMATE[92])
    some_rows = gm.SelectTable.from_frame(wide.loc[40:50:5])
    assert_same_values(some_rows, select_table(), [45])
    with pytest.raises(ValueError, match="lacks some attained ages"):
        gm.SelectTable.from_frame(through_csv(wide.loc[40:50:5]))
    with pytest.raises(ValueError, match="attained_age must be"):
        gm.SelectTable.from_frame(wide.drop(columns=2))


@pytest.mark.parametrize("open_age", [None, 99])
def test_a_wide_frame_that_shows_its_end_comes_back_from_text(open_age):
    cells = danes(ages=(60, 99)).groupby("age")[["deaths", "exposure"]].sum()
    ultimate = cells.deaths / cells.exposure
    rates = pd.DataFrame({1: 0.6 * ultimate, 2: 0.8 * ultimate, "ultimate": ultimate})
    rates.attrs = {"open_age": open_age}
    table = gm.SelectTable.from_attained(rates)
    shuffled = through_csv(table.to_frame()).sample(frac=1, random_state=0)
    found = gm.SelectTable.from_frame(shuffled, age_basis="last", sex="male")
    pd.testing.assert_frame_equal(found.to_frame(), table.to_frame())
    assert_same_values(found, table, [60, 95])
    assert (found.age_basis, found.sex) == ("last", "male")
    with pytest.raises(ValueError, match="age_basis"):
        gm.SelectTable.from_frame(shuffled, age_basis="ALB")


def test_a_changed_life_table_frame_is_read_by_its_rows():
    frame = ultimate_table().to_frame()
    assert gm.LifeTable.from_frame(frame.loc[:110]).ages[-1] == 110
    frame.loc[130, "ax"] = 3.0
    assert gm.LifeTable.from_frame(frame).life_expectancy(130) == pytest.approx(3)
