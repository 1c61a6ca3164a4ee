"""Select periods at which the evidence runs out, and the intervals of their lengths."""

import io
import pickle
from pathlib import Path

import estimators
import numpy as np
import pandas as pd
import pytest
import standard_tables
from numpy.testing import assert_allclose
from scipy import stats
from support import expect_warnings, fit, redraw

import glmmort as gm

FACTORS = {1: 0.5, 2: 0.7, 3: 0.85}
FREE = "deaths ~ C(age) + select(age, duration)"
LIMITS = ["lower", "upper", "upper_at_least"]
ROUTES = [{}, {"year": 2011}]  # From the term's parameters, and from predictions.


def cells(factors=FACTORS, durations=range(1, 7), exposure=1e7):
    """Simulated cells whose deaths are exactly those expected."""
    axes = {"age": range(60, 64), "year": range(2010, 2013), "duration": durations}
    data = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    rates = 0.01 * np.exp(0.09 * (data.age - 60) - 0.02 * (data.year - 2010))
    deaths = exposure * rates * data.duration.map(factors).fillna(1)
    return data.assign(exposure=exposure, deaths=deaths)


def lee_carter(data, **options):
    return fit(gm.SelectLeeCarter, data, **options)


def shown(period):
    """The lengths as they are printed."""
    return [line.split(maxsplit=1)[1] for line in repr(period).splitlines()[1:-1]]


def following(table, issue_ages, years, ratios=None):
    """Cells with the deaths of a select table, times any ratios by policy year."""
    q = table.to_frame()
    rows = [(x + s - 1, s, q.loc[x, s]) for x in issue_ages for s in years]
    data = pd.DataFrame(rows, columns=["age", "duration", "q"]).assign(exposure=1e6)
    ratio = data.duration.map(ratios or {}).fillna(1)
    return data.assign(deaths=data.exposure * ratio * data.q / (1 - data.q / 2))


def made_up_table():
    """Its factors are the same at every age, and it is ultimate from the seventh policy year."""
    ultimate = standard_tables.ULTIMATE
    m, ages = (ultimate / (1 - ultimate / 2)).to_numpy(), standard_tables.AGES[:71]
    factors = [0.4, 0.5, 0.6, 0.7, 0.8, 0.98]
    select = pd.DataFrame({s + 1: x * m[s : s + 71] for s, x in enumerate(factors)}, ages)
    return gm.SelectTable(select / (1 + select / 2), ultimate), np.append(factors, 1)


@pytest.mark.parametrize("formula", ["deaths ~ 1", "deaths ~ smooth(age) + smooth(duration)"])
def test_the_2015_vbt_is_censored_at_the_youngest_ages(formula):
    folder = Path(pytest.importorskip("pymort").__file__).parent
    table = gm.read_xtbml(folder / "table_xml/t3265.xml")
    res = gm.glm(formula, following(table, range(25, 61), range(1, 11)), reference=table).fit()
    assert shown(res.select_period().loc[[25, 30, 45]]) == ["at least 1", "at least 6", "24"]
    q = table.to_frame()
    m = np.array([q.loc[46 - s, s] for s in range(1, 26)] + [q.loc[20, "ultimate"]])
    m /= 1 - m / 2
    assert_allclose(res.select_factors().loc[45], m / m[-1], rtol=1e-5)


@pytest.mark.parametrize("terms", ["C(duration)", "I(duration == 1)", "first"])
def test_factors_are_against_the_references_ultimate_at_the_last_ratio(terms):
    table, factors = made_up_table()
    data = following(table, range(40, 61), (1, 2, 3), {1: 0.6, 2: 0.8, 3: 0.8})
    res = gm.glm(f"deaths ~ {terms}", data.eval("first = duration == 1"), reference=table).fit()
    factors[0] *= 0.6 / 0.8
    assert_allclose(res.select_factors().loc[50], factors, rtol=1e-6)
    assert shown(res.select_period().loc[[50]]) == ["5"]


def test_a_length_that_rests_on_a_table_has_no_interval():
    table = standard_tables.select_table()
    res = gm.glm("deaths ~ 1", following(table, range(40, 61), (1, 2)), reference=table).fit()
    with expect_warnings("no-interval"):
        frame = res.sample(50, seed=1).select_period(threshold=0.9)
    assert frame.loc[50, "estimate"] == 1 and not frame.loc[50, "at_least"]
    assert frame.loc[50, LIMITS].isna().all()


def test_the_error_of_a_fitted_reference_is_in_the_interval():
    data = cells({1: 0.5, 2: 0.95}, exposure=1e6)
    industry = gm.glm("deaths ~ age + year + C(duration)", data).fit()
    res = gm.glm("deaths ~ 1", cells(durations=[1], exposure=1e3), reference=industry).fit()
    frame = res.sample(200, seed=1).select_period()
    assert (frame.lower == 1).all() and (frame.upper == 2).all()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("durations", "period", "expected"),
    [
        (range(1, 7), None, "3"),
        (range(1, 5), None, "at least 3"),  # The last duration is only the base.
        (range(1, 7), 3, "at least 3"),
        (range(1, 7), 4, "3"),
        (range(0, 7), None, "0"),
        ((1, 2, 3, 5, 6, 7), None, "at least 3"),
        ((4, 5, 6), None, "at least 0"),
    ],
)
def test_a_length_is_exact_only_if_the_next_year_was_estimated(durations, period, expected, route):
    res = lee_carter(cells(durations=durations), select_period=period)
    assert shown(res.select_period(**route)) == [expected] * 4
    frame = res.sample(100, seed=1).select_period(**route)
    assert (frame.lower == frame.estimate).all() and (frame.upper == frame.estimate).all()
    assert (frame[["at_least", "upper_at_least"]] == ("at least" in expected)).all(axis=None)


@pytest.mark.parametrize("route", ROUTES)
def test_a_missing_cell_censors_only_where_the_count_ends(route):
    data = cells().query("not (age == 60 and duration == 4 or age == 61 and duration == 2)")
    assert shown(lee_carter(data).select_period(**route)) == ["at least 3", "3", "3", "3"]


def test_an_age_with_no_ultimate_experience_is_censored():
    data = cells({1: 0.5, 2: 0.8, 3: 0.82}).query("age > 60 or duration <= 3")
    with expect_warnings("no-ultimate-experience"):
        res = lee_carter(data)
    assert shown(res.select_period()) == ["at least 1", "3", "3", "3"]
    assert list(res.sample(50, seed=1).select_period().upper_at_least) == [True] + [False] * 3


def test_a_cell_with_no_deaths_is_no_evidence():
    data = cells()
    data.loc[(data.age == 60) & (data.duration == 4), ["deaths", "exposure"]] = 0, 1
    with expect_warnings("no-deaths"):
        res = lee_carter(data)
    assert shown(res.select_period("test")) == ["at least 3", "3", "3", "3"]
    frame = res.sample(100, seed=1).select_period()
    assert list(frame.loc[60, ["estimate", "lower", "upper"]]) == [4, 3, 4]


def test_limits_are_the_ends_of_bands():
    data = cells({1: 0.5, 2: 0.95}, (1, 2, 6, 11), exposure=1e6)
    data["duration"] = data.duration.map({1: "1", 2: "2-5", 6: "6-10", 11: "11+"})
    data["age"] = data.age.map({60: "60-64", 61: "65-69", 62: "70-74", 63: "75-79"})
    frame = gm.glm(FREE, data).fit().sample(200, seed=1).select_period()
    assert (frame.lower == 1).all() and (frame.upper == 5).all() and not frame.upper_at_least.any()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("weight", [1, 4])
def test_the_upper_limit_turns_where_the_normal_distribution_says(route, weight):
    data = cells({1: 0.5}, (1, 2, 3), exposure=4e4 / weight).assign(w=weight)
    sample = gm.glm(f"{FREE} + year", data, freq_weights="w").fit().sample(4000, seed=1)
    deaths = weight * data.query("age == 60 and duration == 2").deaths.sum()
    chance = stats.norm.cdf(np.log(0.95) / np.sqrt(2 / deaths))
    narrow, wide = (sample.select_period(alpha=2 * chance * x, **route) for x in (1.2, 0.8))
    assert list(narrow.loc[60, LIMITS]) == [1, 1, False]
    assert list(wide.loc[60, LIMITS]) == [1, 2, True]


def test_a_monotone_pool_ends_the_count_but_only_a_bootstrap_bounds_it():
    res = lee_carter(cells(FACTORS | {4: 1.002}), fit_options={"monotone": True})
    for route in ROUTES:
        assert shown(res.select_period(**route)) == ["3"] * 4
    assert res.sample(50, seed=1).select_period().upper_at_least.all()
    assert not res.bootstrap(20, seed=1, progress=False).select_period().upper_at_least.any()


@pytest.mark.parametrize(
    "name", [name for name, case in estimators.CASES.items() if case[1] is estimators.portfolio]
)
def test_every_estimator_has_intervals(name):
    res = estimators.fitted(name)
    period = res.select_period()
    for draws in (res.sample(100, seed=1), res.bootstrap(5, seed=1, progress=False)):
        frame = draws.select_period()
        pd.testing.assert_frame_equal(frame, draws.select_period(year=2010, where={"sex": "male"}))
        assert frame.estimate.equals(pd.Series(period)) and frame.at_least.equals(period.at_least)
        if name != "reduced":  # Its straight line does not follow the true factors.
            assert (frame.lower <= [6, 6, 7, 7, 8, 8]).all()
            assert (frame.upper >= [6, 6, 7, 7, 8, 8]).all()


@pytest.mark.slow
def test_intervals_cover_the_true_length():
    data, rng, covered, widths = cells(exposure=4e4), np.random.default_rng(1), [], []
    for _ in range(50):
        sample = gm.glm(FREE, redraw(data, data.deaths, rng)).fit().sample(200, seed=rng)
        frame = sample.select_period(direction="below")
        covered += list((frame.lower <= 3) & ((frame.upper >= 3) | frame.upper_at_least))
        widths += list(frame.upper - frame.lower)
    assert np.mean(covered) >= 0.95 and np.mean(widths) < 2.5


def test_the_marks_follow_the_lengths():
    data = cells()
    period = lee_carter(data, select_period={60: 2, 61: 4, 62: 3, 63: 4}).select_period()
    assert isinstance(period, pd.Series) and period.dtype.kind == "i"
    for same in (period, period.copy(), pickle.loads(pickle.dumps(period))):
        assert shown(same) == ["at least 2", "3", "at least 3", "3"]
        assert list(same.at_least) == [True, False, True, False]
    assert shown(period.iloc[::-1].head(2)) == ["3", "at least 3"]
    assert shown(period.clip(lower=3)) == ["3", "3", "at least 3", "3"]
    assert shown(period == 3) == ["False", "True", "True", "True"]
    assert "at least" not in repr(period.describe())

    final, file = lee_carter(data, select_period=period), io.BytesIO()
    assert final.llf == lee_carter(data, select_period=period.to_dict()).llf
    final.save(file, remove_data=True)
    file.seek(0)
    loaded = gm.load(file)
    assert loaded.select_period().at_least.all()
    assert loaded.sample(20, seed=1).select_period().upper_at_least.all()
