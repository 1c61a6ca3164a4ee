import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import shared_path

import glmmort as gm

ABRIDGED = [0, 1, *range(5, 111, 5)]


def siler(ages):
    x = np.asarray(ages, dtype=float)
    return 0.02 * np.exp(-1.5 * x) + 3e-4 + 2e-5 * np.exp(0.095 * (x + 0.5))


def abridge(table, lower):
    frame = table.to_frame()
    sums = frame.groupby(np.searchsorted(lower, frame.index, side="right") - 1).sum()
    return pd.Series((sums.dx / sums.Lx).to_numpy(), index=lower)


@pytest.fixture(scope="module")
def complete():
    return gm.LifeTable.from_rates(siler(range(111)))


@pytest.fixture(scope="module")
def usa():
    return pd.read_csv(shared_path("data/hmd/USA.bltper_1x1.txt"), sep=r"\s+", skiprows=2)


@pytest.mark.slow
def test_usa_life_expectancy_in_every_year(usa):
    for _, rows in usa.groupby("Year"):
        published = rows.ex.to_numpy()[[0, 65]]
        by_rate = gm.LifeTable.from_rates(rows.mx, rows.Age)
        assert_allclose(by_rate.life_expectancy([0, 65]), published, rtol=0, atol=0.01)
        assert_allclose(by_rate.to_frame().ax.iloc[0], rows.ax.iloc[0], atol=0.01)
        by_q = gm.LifeTable.from_probabilities(rows.qx, rows.Age)
        assert_allclose(by_q.life_expectancy([0, 65]), published, rtol=0, atol=0.01)


@pytest.mark.slow
def test_usa_abridged_keeps_life_expectancy(usa):
    for _, rows in usa.groupby("Year"):
        full = gm.LifeTable.from_rates(rows.mx, rows.Age)
        short = gm.LifeTable.from_rates(abridge(full, ABRIDGED))
        assert (short.life_expectancy([0, 65]) - full.life_expectancy([0, 65])).abs().max() < 0.01
        assert abs(short.life_expectancy(67) - full.life_expectancy(67)) < 0.04


@pytest.mark.parametrize("step", [1, 5])
def test_constant_rate_gives_the_same_expectation_at_every_age(step):
    table = gm.LifeTable.from_rates(pd.Series(0.02, index=range(55, 90, step)))
    assert_allclose(table.life_expectancy(range(55, 86)), 50, rtol=1e-10)
    assert_allclose(table.life_expectancy(89), 50, rtol=1e-10)
    assert_allclose(table.to_frame().ex, 50, rtol=1e-10)


def test_abridged_table_with_zero_and_fractional_deaths():
    deaths = pd.Series([2.4, 0, 0, 0.37, 0, 1.5], index=["<1", "1-4", "5-9", "10-14", "15-19", 20])
    older = pd.Series(1000 * siler(np.arange(27, 100, 5)), index=range(25, 100, 5))
    frame = gm.LifeTable.from_rates(pd.concat([deaths, older]) / 1000).to_frame()
    assert (frame.qx[[1, 5, 15]] == 0).all()
    assert ((frame.ax > 0) & (frame.ax < frame.width)).all()
    assert frame.notna().all().all()


@pytest.mark.parametrize("lower", [range(101), ABRIDGED, range(0, 100, 10), [0, 1, 5, 25, 45, 85]])
def test_columns_agree_for_wild_rates(lower):
    rng = np.random.default_rng(1)
    lower = np.array(lower)
    for _ in range(20):
        m = np.minimum(rng.lognormal(-5, 2.5, len(lower)), 1) * (rng.random(len(lower)) > 0.2)
        m[lower >= 85] = rng.uniform(0.1, 6, (lower >= 85).sum())
        frame = gm.LifeTable.from_rates(m, lower, closure="constant").to_frame(radix=1)
        assert frame.qx.between(0, 1).all()
        assert ((frame.ax > 0) & (frame.ax < frame.width)).all()
        living = frame[frame.lx > 0]
        assert_allclose(living.dx / living.Lx, m[: len(living)], rtol=1e-8)
        assert_allclose(frame.dx.sum(), 1)
        assert_allclose(frame.Tx, frame.Lx[::-1].cumsum()[::-1])


def test_probability_rises_with_the_rate_and_stays_below_one():
    rates = np.linspace(0.01, 6, 300)
    sample = gm.LifeTableSample.from_rates(np.column_stack([rates, rates]), [100, 101])
    q = 1 - sample.survival(100, 1).to_numpy()
    assert (np.diff(q) > 0).all() and q.max() < 1 and np.diff(q).max() < 0.021
    assert_allclose(q[rates <= 1], (rates / (1 + rates / 2))[rates <= 1])


@pytest.mark.parametrize(
    ("sex", "m0", "a0", "a1"),
    [
        ("male", 0.01, 0.1293355, 1.62284),
        ("female", 0.01, 0.1284773, 1.50682),
        ("Female", 0.05, 0.2407145, 1.4461),
        ("male", 0.2, 0.29915, 1.352),
        (None, 0.2, 0.30663, 1.3565),
    ],
)
def test_childhood_rules(sex, m0, a0, a1):
    table = gm.LifeTable.from_rates([m0, 0.002, 0.02], [0, 1, 5], sex=sex, closure="constant")
    assert_allclose(table.to_frame().ax[:2], [a0, a1], rtol=1e-6)


@pytest.mark.parametrize("lower", [ABRIDGED, list(range(0, 111, 5))])
def test_abridged_follows_the_complete_table_inside_its_intervals(complete, lower):
    short = gm.LifeTable.from_rates(abridge(complete, lower))
    ages = [0, 5, 32, 60, 63, 71.5]
    assert_allclose(short.life_expectancy(ages), complete.life_expectancy(ages), atol=0.02)
    assert_allclose(short.premium(ages, 0.03, 20), complete.premium(ages, 0.03, 20), rtol=0.002)


@pytest.mark.parametrize("lower", [list(range(101)), ABRIDGED[:-2]])
def test_rates_probabilities_and_survivors_give_one_table(lower):
    labels = [*lower[:-1], "100+"]
    frame = gm.LifeTable.from_rates(siler(lower), labels, sex="male").to_frame()
    last = {"100+": frame.ex.iloc[-1]}
    by_q = gm.LifeTable.from_probabilities(frame.qx, labels, sex="male", ax=last)
    by_l = gm.LifeTable.from_survivors(frame.lx, labels, sex="male", ax=last)
    assert_allclose(by_q.to_frame(), frame, rtol=1e-7)
    assert_allclose(by_l.to_frame(), frame, rtol=1e-7)


def test_own_ax_replaces_the_rule():
    table = gm.LifeTable.from_rates([0.1, 0.01, 0.02], [0, 1, 5], ax={1: 1.0}, closure="constant")
    assert_allclose(table.to_frame().qx[1], 0.04 / 1.03)


def test_labels_and_order_do_not_matter(complete):
    m = abridge(complete, ABRIDGED)
    labels = ["<1", "1 to 4 years", *(f"{x}–{x + 4}" for x in ABRIDGED[2:-1]), "110+"]
    shuffled = m.set_axis(labels).sample(frac=1, random_state=0)
    before = shuffled.copy()
    expected = gm.LifeTable.from_rates(m).to_frame()
    pd.testing.assert_frame_equal(gm.LifeTable.from_rates(shuffled).to_frame(), expected)
    pd.testing.assert_series_equal(shuffled, before)
    rows = pd.DataFrame({"age": labels, "m": m.to_numpy()})
    matched = gm.LifeTable.from_rates(rows.m, rows.age[::-1])
    pd.testing.assert_frame_equal(matched.to_frame(), expected)


@pytest.mark.parametrize(
    ("m", "ages", "message"),
    [
        ([0.1, np.nan, 0.3], [60, 61, 62], "missing at age 61"),
        ([0.1, pd.NA, "."], [60, 61, 62], "missing at ages 61, 62"),
        ([0.1, -0.2, 0.3], [60, 61, 62], "-0.2 at age 61"),
        ([0.1, np.inf, 0.3], [60, 61, 62], "inf at age 61"),
        ([0.1, "x", 0.3], [60, 61, 62], "numbers only"),
        ([0.1, 0.2, 0.0], [60, 61, 62], "0 at the last age, 62"),
        ([0.1] * 4, [60, 61, 63, 64], "jump from 61 to 63"),
        ([0.1] * 3, [97, 98, 100], "jump from 98 to 100"),
        ([0.1] * 3, [60, 61, 61], "61 repeat"),
        ([0.1] * 3, ["0-4", "10-14", "15+"], "gap"),
        ([0.1] * 2, ["80+", "85+"], "overlap"),
        ([0.1] * 2, [2000, 2001], "Index the values by age"),
        ([0.1] * 2, [60], "2 ages, but ages has 1"),
        ([], [], "at least one age"),
        ([[0.1, 0.2]], [60, 61], "LifeTableSample"),
    ],
)
def test_bad_rates(m, ages, message):
    with pytest.raises(ValueError, match=message):
        gm.LifeTable.from_rates(m, ages)


def test_other_bad_input():
    with pytest.raises(ValueError, match="between 0 and 1"):
        gm.LifeTable.from_probabilities([1.2, 3.4], [60, 61])
    with pytest.raises(ValueError, match="never rise, but fails at age 2"):
        gm.LifeTable.from_survivors([100, 90, 95])
    with pytest.raises(ValueError, match="sex must be"):
        gm.LifeTable.from_rates([0.1], sex="unknown")
    with pytest.raises(ValueError, match="inside its interval"):
        gm.LifeTable.from_rates([0.1, 0.1], ax={0: 1.5})
    with pytest.raises(TypeError, match="from_rates"):
        gm.LifeTable([0.1])
    with pytest.warns(gm.DataWarning, match="per 1,000"):
        gm.LifeTable.from_rates([5.3, 6.1], [60, 61])
    with pytest.warns(gm.DataWarning, match="jump from 65 to 75"):
        gm.LifeTable.from_rates([0.1] * 4, [60, 65, 75, 80])


def test_a_table_that_stops_young_says_so_only_where_it_matters(complete):
    table = gm.LifeTable.from_rates(siler(range(60, 65)), range(60, 65))
    for call in (table.to_frame, table.life_expectancy, lambda: table.premium([60, 61], 0.03)):
        with pytest.warns(gm.DataWarning, match="stops at age 64") as caught:
            call()
        assert len(caught) == 1 and caught[0].filename == __file__
    assert_allclose(table.insurance(60, 0.03, term=5), complete.insurance(60, 0.03, term=5))
    assert "ages 60 to 64" in repr(table)


def test_other_doubtful_endings():
    with pytest.warns(gm.DataWarning, match="stops at age 29"):
        gm.LifeTable.from_rates([0.001] * 10, range(20, 30)).life_expectancy(20)
    with pytest.warns(gm.DataWarning, match="stops at age 89"):
        gm.LifeTable.from_rates(siler(range(90))).life_expectancy(65)
    with pytest.warns(gm.DataWarning, match="stops at age 105"):
        gm.LifeTable.from_rates([*siler(range(105)), 0.01]).life_expectancy(100)
    with pytest.warns(gm.DataWarning, match="die within a year"):
        gm.LifeTable.from_probabilities([*siler(range(80)), 1]).annuity(65, 0.02)


def test_open_group_without_a_rate_is_extrapolated_with_a_warning(complete):
    lower = ABRIDGED[:19]
    alive = complete.to_frame().lx[lower]
    with pytest.warns(gm.DataWarning, match="extrapolated"):
        estimate = gm.LifeTable.from_survivors(alive).life_expectancy(85)
    assert_allclose(estimate, complete.life_expectancy(85), rtol=0.02)
    with pytest.raises(ValueError, match="ax="):
        gm.LifeTable.from_probabilities([0.1, 0.1, 1], ["75-79", "80-84", "85+"])


@pytest.mark.parametrize("step", [1, 5])
def test_gompertz_closure_recovers_a_gompertz_population(step):
    truth = gm.LifeTable.from_rates(3e-5 * np.exp(0.1 * np.arange(50.5, 121)), range(50, 121))
    m = abridge(truth, list(range(50, 121, step))).loc[:79]
    closed = gm.LifeTable.from_rates(m, closure="gompertz")
    assert closed.ages[-1] == 120
    assert_allclose(closed.life_expectancy([50, 80]), truth.life_expectancy([50, 80]), rtol=0.005)


def test_gompertz_closure_spreads_an_open_group_and_keeps_its_expectation(complete):
    m = abridge(complete, ABRIDGED[:19]).rename({85: "85+"})
    spread = gm.LifeTable.from_rates(m, closure="gompertz")
    assert_allclose(spread.life_expectancy(85), 1 / m["85+"], rtol=0.002)
    assert_allclose(spread.life_expectancy(95), complete.life_expectancy(95), rtol=0.02)
    with pytest.raises(ValueError, match="do not rise"):
        gm.LifeTable.from_rates([0.02] * 5, range(60, 65), closure="gompertz")


def surface(ages, years):
    return pd.DataFrame(
        [[age / 1000 + (year - 2000) / 1e5 for year in years] for age in ages], ages, years
    )


def rates_of(frame, **which):
    return gm.LifeTable.from_rates(frame, closure="constant", **which).to_frame().mx


def test_period_and_cohort_tables():
    frame = surface(range(60, 70), range(2000, 2006)).sample(frac=1, random_state=0).iloc[:, ::-1]
    assert_allclose(rates_of(frame, year=2003), frame[2003].sort_index())
    cohort = rates_of(frame, cohort=1938)
    assert list(cohort.index) == list(range(62, 68))
    assert_allclose(cohort, [frame.loc[age, 1938 + age] for age in range(62, 68)])


def test_cohort_through_groups_of_ages_and_years():
    square = surface([60, 65, 70], [2000, 2005, 2010])
    assert_allclose(rates_of(square, cohort=1940), np.diag(square))
    yearly = surface([60, 65, 70], range(2000, 2012))
    assert_allclose(rates_of(yearly, cohort=1940), [yearly.loc[60, 2002], yearly.loc[65, 2007]])


@pytest.mark.parametrize(
    ("which", "message"),
    [
        ({}, "either year= or cohort="),
        ({"year": 2000, "cohort": 1940}, "either year= or cohort="),
        ({"year": 2002}, "no year 2002"),
        ({"cohort": 1940}, "missing: 2002"),
        ({"cohort": 1990}, "from 2050 to 2054"),
    ],
)
def test_bad_year_or_cohort(which, message):
    with pytest.raises(ValueError, match=message):
        gm.LifeTable.from_rates(surface(range(60, 65), [2000, 2001, 2003, 2004]), **which)
