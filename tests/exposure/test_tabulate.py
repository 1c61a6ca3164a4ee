import calendar
import datetime as dt
import os
import subprocess
import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE

import glmmort as gm

CELL = ["age", "year", "duration"]


def life(birth, entry, exit, died=True, **more):
    return pd.DataFrame([{"birth": birth, "entry": entry, "exit": exit, "died": died, **more}])


def draw(n, seed):
    rng = np.random.default_rng(seed)
    issue = rng.uniform(1995, 2010, n)
    entry = issue + rng.exponential(2, n) * (rng.random(n) < 0.5)
    return pd.DataFrame(
        {
            "birth": issue - rng.uniform(0, 80, n),
            "issue": issue,
            "entry": entry,
            "exit": entry + rng.exponential(4, n),
            "died": rng.random(n) < 0.3,
            "plan": rng.choice(["term", "whole", None], n),
            "band": rng.integers(0, 3, n),
            "amount": rng.integers(0, 500, n),
        }
    )


def death_cell(records, **options):
    cells = gm.tabulate(records, **options)
    return tuple(cells.loc[cells.deaths > 0, CELL].to_numpy().ravel())


def beside_epi(folder):
    records = pd.read_csv(folder / "dmlate_records.csv")
    ours = gm.tabulate(records, birth="dobth", entry="dodm", exit="dox", by="sex")
    return records, ours, pd.read_csv(folder / "dmlate_cells.csv")


def test_a_sample_of_dmlate_equals_split_lexis():
    _, ours, epi = beside_epi(REFERENCE)
    pd.testing.assert_frame_equal(
        ours,
        epi.sort_values(["sex", "year", "age"], ignore_index=True).astype({"deaths": float}),
        rtol=0,
        atol=1e-10,
    )


@pytest.mark.skipif(not os.getenv("GLMMORT_RUN_R"), reason="set GLMMORT_RUN_R=1 to run R and Epi")
def test_all_of_dmlate_equals_split_lexis(tmp_path):
    subprocess.run(["Rscript", REFERENCE / "dmlate_split.R", "10000", tmp_path], check=True)
    records, ours, epi = beside_epi(tmp_path)
    epi = epi.set_index(["sex", *CELL]).sort_index().astype(float)
    # Epi discards records of no length. Here they are four deaths on the day of diagnosis.
    instant = records[records.dox == records.dodm]
    assert instant.died.sum() == len(instant) == 4
    for row in instant.itertuples():
        epi.loc[(row.sex, int(row.dox - row.dobth), int(row.dox), 1), "deaths"] += 1
    pd.testing.assert_frame_equal(
        ours.set_index(["sex", *CELL]).sort_index(), epi, rtol=0, atol=1e-9
    )


def completed_years(since, day, leap_day):
    mark = (since.month, since.day)
    if mark == (2, 29) and leap_day == "february" and not calendar.isleap(day.year):
        mark = (2, 28)
    return day.year - since.year - ((day.month, day.day) < mark)


@pytest.mark.parametrize("boundary", ["earlier", "later"])
@pytest.mark.parametrize("leap_day", ["march", "february"])
def test_dates_equal_a_count_day_by_day(leap_day, boundary):
    rng = np.random.default_rng(3)
    awkward = [(1, 1), (2, 28), (2, 29), (3, 1), (12, 31), (7, 15)]

    def date(years):
        year, (month, day) = int(rng.choice(years)), awkward[rng.integers(6)]
        return dt.date(year, month, day if calendar.isleap(year) or month != 2 else 28)

    rows = [
        [
            date([1896, 1900, 1948, 1951]),
            *sorted(date(range(1998, 2006)) for _ in range(3)),
            i % 3 > 0,
        ]
        for i in range(150)
    ]
    start, end, one_day = dt.date(1999, 3, 1), dt.date(2005, 1, 1), dt.timedelta(1)
    deaths, exposure = Counter(), Counter()
    for birth, issue, entry, leave, died in rows:
        last = leave - one_day if boundary == "earlier" and leave > entry else leave
        for day in (entry + one_day * i for i in range((leave - entry).days + 1)):
            if start <= day < end:
                age, years = (completed_years(since, day, leap_day) for since in (birth, issue))
                cell = age, day.year, years + 1
                exposure[cell] += (day < leave) / (365 + calendar.isleap(day.year))
                deaths[cell] += died and day == last

    records = pd.DataFrame(rows, columns=["birth", "issue", "entry", "exit", "died"])
    cells = gm.tabulate(
        records, issue="issue", start=start, end=end, leap_day=leap_day, boundary=boundary
    ).set_index(CELL)
    assert cells.deaths[cells.deaths > 0].to_dict() == +deaths
    assert cells.exposure[cells.exposure > 0].to_dict() == pytest.approx(+exposure, abs=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_deaths_and_exposure_are_conserved(seed):
    records = draw(2000, seed)
    before = records.copy()
    cells = gm.tabulate(
        records, issue="issue", by=["plan", "band"], weights="amount", start=2001.3, end=2012
    )
    time = (records.exit.clip(upper=2012) - records.entry.clip(lower=2001.3)).clip(lower=0)
    died = records.died & records.exit.between(2001.3, 2012)
    expected = records[["plan", "band"]].assign(
        deaths=died * records.amount,
        exposure=time * records.amount,
        unweighted_deaths=died,
        unweighted_exposure=time,
    )
    ours, theirs = (
        frame[expected.columns].groupby(["plan", "band"], dropna=False).sum()
        for frame in (cells, expected)
    )
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, rtol=1e-11)
    assert (cells.unweighted_exposure > 0).all()
    assert not cells.duplicated(["plan", "band", *CELL]).any()
    pd.testing.assert_frame_equal(records, before)


@pytest.mark.parametrize("boundary", ["earlier", "later"])
def test_adjoining_windows_add_up(boundary):
    records = draw(500, 1).round(1)
    options = {"issue": "issue", "boundary": boundary}
    halves = [gm.tabulate(records, **options, **{edge: 2006.5}) for edge in ("start", "end")]
    joined = pd.concat(halves).groupby(["year", "age", "duration"], as_index=False).sum()
    whole = gm.tabulate(records, **options)
    pd.testing.assert_frame_equal(joined[whole.columns], whole)
    assert whole.deaths.sum() == records.died.sum()


def test_frames_blocks_and_order_do_not_matter():
    records = draw(70_000, 2)
    options = {"issue": "issue", "by": ["plan", "band"], "max_duration": 4}
    shuffled = records.sort_values("plan", ascending=False)
    edges = [0, 0, 1, 20_000, 69_990, 70_000]
    frames = (shuffled.iloc[edges[i] : edges[i + 1]] for i in range(5))
    pd.testing.assert_frame_equal(gm.tabulate(frames, **options), gm.tabulate(records, **options))


def test_memory_does_not_grow_with_the_number_of_frames(monkeypatch):
    monkeypatch.setattr("glmmort._exposure.lexis._LEAST_BACKLOG", 0)
    frame = draw(1000, 0)

    def peak(count):
        tracemalloc.start()
        gm.tabulate((frame.copy() for _ in range(count)), issue="issue")
        result = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result

    assert peak(16) < 1.2 * peak(4)


def test_a_top_duration_pools_the_later_ones():
    cells = gm.tabulate(life(1950.0, 2005.0, 2009.5, issue=1997.0), issue="issue", max_duration=10)
    assert cells.duration.tolist() == [9, 10, 10, 10, 10]
    assert cells.exposure.tolist() == [1, 1, 1, 1, 0.5]


def test_deaths_on_a_boundary():
    records = life("1950-01-01", "2008-01-01", "2010-01-01")
    assert death_cell(records) == (59, 2009, 2)
    assert death_cell(records, boundary="later") == (60, 2010, 3)
    assert death_cell(life(1950.5, 2008.0, 2008.0)) == (57, 2008, 1)


def test_rounding_leaves_no_slivers():
    tenths = np.arange(10) / 10
    records = pd.DataFrame({"birth": 950 + tenths, "entry": 1023 + tenths, "exit": 1025 + tenths})
    cells = gm.tabulate(records, died=np.ones(10))
    assert set(zip(cells.age, cells.duration, strict=True)) == {(73, 1), (74, 2)}
    assert cells.deaths[cells.age == 74].sum() == 10


def test_a_time_axis_may_start_at_zero():
    cells = gm.tabulate(life(-40.5, -1, 0.25))
    assert cells.to_numpy().tolist() == [
        [39, -1, 1, 0, 0.5],
        [40, -1, 1, 0, 0.5],
        [40, 0, 2, 1, 0.25],
    ]


@pytest.mark.parametrize(
    ("write", "date_format"),
    [
        (lambda d: d.dt.strftime("%Y-%m-%d"), None),
        (lambda d: d.dt.strftime(" %Y/%m/%d"), None),
        (lambda d: d.dt.strftime("%Y-%m-%d 00:00:00").astype("category"), None),
        (lambda d: d.dt.strftime("%d/%m/%Y"), "%d/%m/%Y"),
        (lambda d: d.dt.strftime("%Y%m%d").astype(int), "%Y%m%d"),
        (lambda d: d.dt.date, None),
        (lambda d: d.astype(object), None),
        (lambda d: d.astype("datetime64[s]"), None),
        (lambda d: d.dt.tz_localize("Asia/Taipei"), None),
    ],
)
def test_forms_of_dates(write, date_format):
    days = {"birth": "1952-02-29", "entry": "2003-04-05", "exit": "2006-02-01"}
    dates = {name: pd.to_datetime(pd.Series([day])) for name, day in days.items()}
    written = pd.DataFrame({name: write(column) for name, column in dates.items()})
    pd.testing.assert_frame_equal(
        gm.tabulate(written.assign(died="Yes"), date_format=date_format, end="2007-01-01"),
        gm.tabulate(pd.DataFrame(dates).assign(died=1)),
    )


def test_an_open_ended_exit_needs_an_end():
    records = life("1950-06-01", "2008-01-01", "9999-12-31", False)
    assert gm.tabulate(records, end=2010).exposure.sum() == pytest.approx(2)
    with pytest.raises(ValueError, match="over 150: row 0"):
        gm.tabulate(records)


def test_columns_as_series_and_categorical_groups():
    records = draw(50, 0)
    records["band"] = pd.Categorical.from_codes(records.band, ["low", "mid", "high"], ordered=True)
    cells = gm.tabulate(records, died=records.died[::-1], by="band")
    pd.testing.assert_frame_equal(cells, gm.tabulate(records, by="band"))
    assert cells.band.dtype == records.band.dtype
    assert cells.band.is_monotonic_increasing


def test_impossible_records_are_named():
    records = draw(20, 0).set_index(pd.Index([f"P{i}" for i in range(20)]))
    records.loc[["P2", "P7"], "exit"] = 1990.0
    records.loc["P3", "birth"] = np.nan
    records.loc["P4", "birth"] = 2030.0
    records.loc["P5", "issue"] = 2030.0
    records.loc["P6", "amount"] = -1
    options = {"issue": "issue", "weights": "amount"}
    with pytest.raises(ValueError, match=r"Impossible records \(6\)") as error:
        gm.tabulate(records, **options)
    for line in (
        "'exit' is before 'entry': rows P2, P7",
        "'birth' is missing: row P3",
        "'issue' is before 'birth': row P4",
        "'entry' is before 'issue': row P5",
        "'amount' is missing, negative or not a number: row P6",
    ):
        assert line in str(error.value)
    with pytest.raises(ValueError, match=r"row P3 \(frame 2\)"):
        gm.tabulate([records[:2], records[2:]])
    with pytest.warns(gm.DataWarning, match="rows P2, P7"):
        cells = gm.tabulate(records, invalid="drop", **options)
    pd.testing.assert_frame_equal(cells, gm.tabulate(records.drop(records.index[2:8]), **options))


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        (life("01/02/1950", 2000, 2001), {}, "'01/02/1950' in row 0.*never guessed"),
        (life("25/02/1950", 2000, 2001), {}, "never guessed"),
        (life("1950-02-30", 2000, 2001), {}, "'1950-02-30' in row 0"),
        (life(1950, 2000, "today"), {}, "'today' in row 0"),
        (life("02/25/1950", 2000, 2001), {"date_format": "%d/%m/%Y"}, "not a date of the form"),
        (life(19500201, 20000101, 20010101), {}, "not a year.*%Y%m%d"),
        (life("01/02/1950", 2000, 2001), {"date_format": "mixed"}, "must be a pattern"),
        ([life(1950, 2000, 2001, plan=p) for p in (1, "1")], {"by": "plan"}, "number and as text"),
        (life(45, 2000, 2001), {}, "over 150"),
        (life(1950, 2000, pd.NaT), {}, "'exit' is missing"),
        (life(1950, 2000, None, True), {"end": 2005}, "'exit' is missing"),
        (life(1950, 2000, 2001, None), {}, "'died' is missing"),
        (life(1950, 2000, 2001, 2), {}, "'died' has '2' in row 0"),
        (life(1950, 2000, 2001, "lapse"), {}, "whether the exit was a death"),
        (life(1950, 2000, 2001), {"birth": "dob"}, "no column 'dob'"),
        (life(1950, 2000, 2001), {"by": "year"}, "its own column 'year'"),
        (life(1950, 2000, 2001), {"start": "01/02/2000"}, "start is.*never guessed"),
        (life(1950, 2000, 2001), {"start": 2005, "end": 2004}, "before end"),
        (life(1950, 2000, 2001), {"start": 2005}, "no time at risk"),
        (life(1950, 2000, 2001), {"max_duration": 0}, "max_duration"),
        (life(1950, 2000, 2001)[:0], {}, "no time at risk"),
        (pd.concat([life("1950-01-01", 2000, 2001), life("1950", 2000, 2001)]), {}, "full date"),
    ],
)
def test_bad_input(records, options, message):
    with pytest.raises(ValueError, match=message):
        gm.tabulate(records, **options)


def test_a_path_is_not_records():
    with pytest.raises(TypeError, match="read_csv"):
        gm.tabulate("policies.csv")
