"""Records that could be taken to mean something else, and deaths weighted by amounts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmort as gm


def life(**columns):
    usual = {"birth": ["1960-07-01"], "entry": "2018-01-01", "exit": "2020-01-01", "died": False}
    return pd.DataFrame(usual | columns)


@pytest.mark.parametrize("died", [False, None, ""])
@pytest.mark.parametrize("blank", [None, np.nan, pd.NaT, "", " "])
def test_a_blank_exit_is_in_force_at_the_end(blank, died):
    cells = gm.tabulate(life(exit=blank, died=died), end="2020-01-01", invalid="drop")
    assert_allclose(cells[["deaths", "exposure"]].sum(), [0, 2])


def test_blank_exits_that_are_not_in_force():
    records = pd.concat([life(), life(exit=None), life(exit=None, entry="2021-01-01")])
    with pytest.raises(ValueError, match="needs end="):
        gm.tabulate(records)
    with pytest.warns(gm.DataWarning, match="rates are too high without them: pass end="):
        gm.tabulate(records, invalid="drop")
    assert_allclose(gm.tabulate(records, end=2020).exposure.sum(), 4)
    with pytest.raises(ValueError, match="'exit' is missing"):
        gm.tabulate(life(exit=None, died=True), end=2020)


def test_a_late_exit_that_stands_for_in_force():
    with pytest.warns(gm.DataWarning, match="age 139.*pass end="):
        gm.tabulate(life(exit="2099-12-31"))
    assert_allclose(gm.tabulate(life(exit="2099-12-31"), end=2020).exposure.sum(), 2)


def test_a_series_is_not_matched_to_a_repeating_index():
    records = pd.concat([life()] * 4).set_axis([0, 1, 0, 1])
    died = pd.Series([0, 0, 1, 1])
    with pytest.raises(ValueError, match="index repeats"):
        gm.tabulate(records, died=died)
    assert gm.tabulate(records, died=died.to_numpy()).deaths.sum() == 2
    assert gm.tabulate(records.reset_index(drop=True), died=died).deaths.sum() == 2


@pytest.mark.parametrize("kind", ["int64", "float64", "int64[pyarrow]", "str"])
@pytest.mark.parametrize("form", ["%m%d%Y", "%d%m%Y", "%Y%m%d", "%m%d%y", "%j%Y", "%m%d%Y%H%M%S"])
def test_dates_that_lost_their_leading_zeros(form, kind):
    for days in (
        ["1970-01-02", "2010-01-15", "2012-01-20"],
        ["1970-11-01", "2010-02-01", "2012-01-11"],
    ):
        dates = life(birth=days[:1], entry=days[1], exit=days[2])
        numbers = dates.assign(
            **{
                name: pd.to_datetime(dates[name]).dt.strftime(form).astype(int).astype(kind)
                for name in ("birth", "entry", "exit")
            }
        )
        pd.testing.assert_frame_equal(gm.tabulate(numbers, date_format=form), gm.tabulate(dates))


@pytest.mark.parametrize(
    ("form", "dates", "years"),
    [
        ("%m%d%Y", (7011960, 1152010, 1202012), 2.013556),
        ("%y%m%d", (700701, 115, 10115), 352 / 366 + 14 / 365),
        ("%y%m%d", (1970, 115, 10115), 352 / 366 + 14 / 365),
        ("%m%y", (770, 110, 112), 2),
        ("%Y.%m", (1960.07, 2010.1, 2011.01), 92 / 365),
    ],
)
def test_small_numbers_are_dates_where_the_format_says_so(form, dates, years):
    records = life(birth=[dates[0]], entry=dates[1], exit=dates[2])
    cells = gm.tabulate(records, date_format=form, end=2013)
    assert_allclose(cells.exposure.sum(), years, atol=5e-7)


def test_dates_that_have_lost_digits_are_refused():
    records = life(birth=[19600701], entry=20100115, exit=20120121)
    with pytest.raises(ValueError, match="32-bit"):
        gm.tabulate(records.astype({"exit": "float32"}), date_format="%Y%m%d")
    with pytest.raises(ValueError, match="2010115 in row 0"):
        gm.tabulate(records.assign(entry=2010115), date_format="%Y%m%d")
    assert_allclose(gm.tabulate(records, date_format="%Y%m%d").exposure.sum(), 2.016288, atol=1e-6)


@pytest.mark.parametrize("zone", [None, "Asia/Taipei", "America/New_York"])
def test_arrow_dates_are_read_as_numpy_ones(zone):
    pa = pytest.importorskip("pyarrow")
    records = pd.concat([life(died=True), life(exit=None)], ignore_index=True).assign(plan="a")
    names = ["birth", "entry", "exit"]
    expected = gm.tabulate(records, by="plan", end=2021)
    local = records.assign(**{x: pd.to_datetime(records[x]).dt.tz_localize(zone) for x in names})
    frames = [local, local.convert_dtypes(dtype_backend="pyarrow")]
    days = {x: pd.Series(local[x].dt.date, dtype=pd.ArrowDtype(pa.date32())) for x in names}
    table = pa.Table.from_pandas(local.astype({"plan": "category"}))
    frames += [local.assign(**days), table.to_pandas(types_mapper=pd.ArrowDtype)]
    for frame in frames:
        cells = gm.tabulate(frame, by="plan", end=2021)
        pd.testing.assert_frame_equal(cells.astype({"plan": expected["plan"].dtype}), expected)


def test_groups_that_differ_in_a_blank():
    parts = [life(sex="F"), life(sex="F ")]
    with pytest.warns(gm.DataWarning, match="'F' and 'F '"):
        gm.tabulate(parts, by="sex")


def insured():
    """Five sums assured. Each record is observed for one year, at the standard rate of its age."""
    sizes, deaths = [4000, 3000, 2000, 800, 200], [9, 14, 7, 5, 2]
    records = pd.DataFrame(
        {
            "birth": np.repeat([1970.0, 1969, 1968, 1969, 1969], sizes),
            "amount": np.repeat([100e3, 100e3, 250e3, 500e3, 1000e3], sizes),
            "died": np.concatenate([np.arange(n) < d for n, d in zip(sizes, deaths, strict=True)]),
        }
    )
    return records.assign(entry=2010.0, exit=2011.0), pd.Series([0.002, 0.005, 0.004], [40, 41, 42])


def test_actual_over_expected_by_amount():
    records, standard = insured()
    cells = gm.tabulate(records, weights="amount")
    counts = gm.smr(cells, standard, deaths="unweighted_deaths", exposure="unweighted_exposure")
    assert_allclose(counts[["smr", "lower", "upper"]], [1.027778, 0.723650, 1.416656], atol=5e-7)
    banded = gm.tabulate(records, weights="amount", by="amount")
    for data in (cells, gm.aggregate(banded, by=[]), banded.drop(columns="squared_amounts")):
        result = gm.smr(data, standard)
        assert_allclose(result[["smr", "se"]], [1.171233, 0.271133], atol=5e-7)
        assert_allclose(result.upper - result.lower, 2 * 1.96 * 0.271133, rtol=0.1)
    in_thousands = cells.assign(deaths=cells.deaths / 1e3, exposure=cells.exposure / 1e3)
    for data in (cells.drop(columns="squared_amounts"), in_thousands):
        with pytest.warns(gm.DataWarning, match="may be too narrow"):
            assert 0.19 < gm.smr(data, standard).se < 0.271133
    restated = in_thousands.assign(squared_amounts=cells.squared_amounts / 1e6)
    assert_allclose(gm.smr(restated, standard).se, 0.271133, atol=5e-7)
    with pytest.warns(gm.DataWarning, match="no interval"):
        result = gm.smr(cells[["age", "deaths", "exposure"]], standard)
    assert result[["lower", "upper", "se"]].isna().all()


def test_equal_amounts_give_the_interval_of_the_counts():
    records, standard = insured()
    records = records.assign(amount=5e4, died=records.died & (records.birth > 1968))
    amounts, counts = (
        gm.smr(gm.tabulate(records, weights=x), standard, by="age") for x in ("amount", None)
    )
    columns = ["smr", "lower", "upper", "h2"]
    assert_allclose(amounts[columns], counts[columns])


def test_the_interval_by_amount_covers():
    rng = np.random.default_rng(2)
    size, studies = 600, 600
    records = pd.DataFrame({"study": np.repeat(np.arange(studies), size), "birth": 1920.0})
    wait = rng.exponential(1 / 0.1, len(records))
    records = records.assign(entry=2010.0, exit=2010 + np.minimum(wait, 1), died=wait < 1)
    cells = gm.tabulate(records, by="study", weights=rng.lognormal(11, 0.8, len(records)))
    result = gm.smr(cells, pd.Series({90: 0.1}), by="study")
    assert 0.92 < ((result.lower < 1) & (result.upper > 1)).mean() < 0.98
    assert_allclose(result.se.mean(), result.smr.std(), rtol=0.1)
