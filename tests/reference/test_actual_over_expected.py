"""Ages on a basis, and actual over expected against a standard table."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from standard_tables import SELECT, ULTIMATE, select_table

import glmmort as gm

POLICY = pd.DataFrame({"birth": [1969.4], "entry": 2010.0, "exit": 2011.0, "died": False})


def cells_of(records, **options):
    return gm.tabulate(records, **options)[["age", "duration", "exposure"]].to_numpy()


def test_age_advances_on_anniversaries():
    assert_allclose(cells_of(POLICY.assign(birth=1969.5), age_basis="last"), [[40, 1, 1]])
    assert_allclose(cells_of(POLICY, age_basis="nearest"), [[41, 1, 1]])
    assert_allclose(cells_of(POLICY), [[40, 1, 0.4], [41, 1, 0.6]])
    stated = POLICY.drop(columns="birth").assign(x=40, exit=2011.5)
    assert_allclose(cells_of(stated, issue_age="x", age_basis="last"), [[40, 1, 1], [41, 2, 0.5]])


def test_a_birthday_on_the_day_of_issue_has_been_reached():
    dated = POLICY.assign(birth="1972-03-01", entry="2010-03-01", exit="2010-04-01")
    assert cells_of(dated, age_basis="last")[0, 0] == 38
    assert cells_of(dated.assign(birth="1972-03-02"), age_basis="last")[0, 0] == 37


@pytest.mark.parametrize(("basis", "half"), [("last", 0), ("nearest", 0.5)])
def test_births_and_issue_ages_give_the_same_cells(basis, half):
    rng = np.random.default_rng(0)
    issue, age = rng.uniform(2000, 2010, 300), rng.uniform(20, 80, 300)
    records = pd.DataFrame({"birth": issue - age, "issue": issue, "x": np.floor(age + half)})
    records = records.assign(entry=issue + rng.random(300), exit=issue + 6, died=age % 1 < 0.2)
    options = {"issue": "issue", "age_basis": basis}
    cells = gm.tabulate(records, by="x", **options)
    assert (cells.age - cells.duration + 1 == cells.x).all()
    stated = gm.tabulate(records.drop(columns="birth"), by="x", issue_age="x", **options)
    pd.testing.assert_frame_equal(cells, stated)
    with pytest.warns(gm.DataWarning, match="issue age is not what the dates give"):
        gm.tabulate(records.assign(x=np.floor(age + 0.5 - half)), issue_age="x", **options)


def test_reference_values_by_count_and_by_amount():
    sums = np.array([100, 100, 250, 500, 1000]) * 1e3
    lives, deaths = np.array([4000, 3000, 2000, 800, 200.0]), np.array([9, 14, 7, 5, 2.0])
    rates = pd.Series([0.002, 0.005, 0.004, 0.005, 0.005], range(40, 45))
    cells = pd.DataFrame({"age": rates.index, "deaths": deaths * sums, "exposure": lives * sums})
    cells = cells.assign(unweighted_deaths=deaths, unweighted_exposure=lives)
    cells["squared_amounts"] = deaths * sums**2
    by_count = gm.smr(cells, rates, amounts=False)[["smr", "lower", "upper", "credibility"]]
    assert_allclose(by_count, [1.027778, 0.723650, 1.416656, 0.155175], rtol=0, atol=1e-6)
    by_amount = gm.smr(cells, rates)[["smr", "se", "credibility"]]
    assert_allclose(by_amount, [1.171233, 0.271133, 0.121979], rtol=0, atol=1e-6)


def company(ratio=0.8, first=1):
    """Cells with exactly that ratio to the select table."""
    axes = {"sex": ["female", "male"], "age": range(40, 70), "duration": range(1, 6)}
    cells = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    ages, years = cells.age, cells.duration
    q = np.array(
        [SELECT[s][x - s + 1] if s < 3 else ULTIMATE[x] for x, s in zip(ages, years, strict=True)]
    )
    deaths = ratio * 5e4 * q / (1 - q / 2)
    return cells.assign(year=2020, exposure=5e4, deaths=deaths, duration=years + first - 1)


@pytest.mark.parametrize("by", [None, "duration", "age", ["sex", "duration"]])
@pytest.mark.parametrize("first", [0, 1])
def test_a_select_table_is_matched_by_issue_age_and_policy_year(by, first):
    assert_allclose(gm.smr(company(first=first), select_table(), by=by)["smr"], 0.8)


def test_pooled_durations_must_lie_beyond_the_select_period():
    assert gm.smr(gm.aggregate(company(), duration=[1, 2, 3]), select_table()).smr == pytest.approx(
        0.8
    )
    with pytest.raises(ValueError, match="single policy years"):
        gm.smr(gm.aggregate(company(), duration=[1, 2]), select_table())


def test_the_plot_by_duration_shows_the_ratios():
    cells = company().eval("deaths = deaths * duration")
    axes = gm.plot_mortality_ratio(cells, select_table(), across="duration").axes[0]
    drawn = [x.get_ydata() for x in axes.lines if len(x.get_ydata()) == 5]
    assert any(np.allclose(np.asarray(y, float), 0.8 * np.arange(1, 6)) for y in drawn)


def test_a_standard_table_as_reference_gives_the_company_its_own():
    own = gm.glm("deaths ~ 1", company(), reference=select_table()).fit().select_table(2020)
    wanted = select_table().scaled(0.8).premium(45, 0.04, term=20)
    assert own.premium(45, 0.04, term=20) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize(
    "use",
    [
        gm.smr,
        gm.graduation_tests,
        lambda cells, table: gm.glm("deaths ~ 1", cells, reference=table).fit(),
        lambda cells, table: gm.smr(gm.aggregate(cells, year="all"), table.ultimate),
    ],
)
def test_different_age_bases_warn(use):
    cells, table = company(), copy.copy(select_table())
    cells.attrs["age_basis"], table.age_basis = "exact", "last"
    with pytest.warns(gm.DataWarning, match="5% too high. Tabulate with age_basis='last'"):
        use(cells, table)
    table.age_basis = "nearest"
    use(cells, table)


def test_exact_ages_overstate_the_deaths_expected_by_an_age_last_table():
    """With a slope of 0.11, half a year of age is 5.5%."""
    ages = np.linspace(40, 70, 3000, endpoint=False) + 0.005
    records = pd.DataFrame({"birth": 2010 - ages, "entry": 2010.0, "exit": 2015.0, "died": False})
    rates = pd.Series(1e-5 * np.exp(0.11 * np.arange(100)))
    exact, last = (gm.smr(gm.tabulate(records, age_basis=x), rates) for x in ("exact", "last"))
    assert np.log(exact.expected / last.expected) == pytest.approx(0.055, abs=0.002)


def test_a_pooled_top_duration_is_noticed_after_concat_or_without_its_mark():
    records = pd.DataFrame({"birth": 1960.0, "entry": np.arange(2000, 2012.0), "exit": 2012.0})
    parts = [gm.tabulate(records.assign(died=0), max_duration=2, end=x) for x in (2010, 2012)]
    with pytest.raises(ValueError, match="single policy years"):
        gm.smr(pd.concat(parts), select_table())
    with pytest.warns(gm.DataWarning, match="If it pools later years"):
        gm.smr(pd.DataFrame(dict(parts[1].items())), select_table())


def test_a_band_is_known_when_it_is_the_only_one_left():
    with pytest.raises(ValueError, match="single policy years"):
        gm.smr(gm.aggregate(company(), duration=[1, 3]).query("duration == 1"), select_table())
    with pytest.warns(gm.DataWarning, match="age group from 60 covers several"):
        gm.smr(gm.aggregate(company(), age=5).query("age == 60"), select_table())


def test_an_empty_row_does_not_move_the_first_policy_year():
    empty = company().head(1).assign(duration=0, deaths=0, exposure=0)
    with pytest.raises(ValueError, match="no row for .duration 0"):
        gm.smr(pd.concat([company(), empty]), select_table())


def test_initial_exposure_is_not_taken_for_central():
    initial = gm.aggregate(gm.convert_exposure(company(), "initial"), year="all")
    for use in (gm.smr, lambda x, _: gm.glm("deaths ~ age", x).fit()):
        with pytest.warns(gm.DataWarning, match="converted to initial"):
            use(initial, select_table())
        use(gm.convert_exposure(initial, "central"), select_table())
    gm.glm("deaths ~ age", initial, family="binomial").fit()


def test_a_table_of_one_sex():
    table = gm.SelectTable(SELECT, ULTIMATE, sex="male")
    for use in (gm.smr, lambda x, y: gm.glm("deaths ~ 1", x, reference=y).fit()):
        with pytest.warns(gm.DataWarning, match="of sex 'male' alone"):
            use(company(), table)
        use(company().query("sex == 'male'"), table)


def test_amounts_with_no_deaths_have_the_upper_limit_of_counts():
    cells = company(0).assign(unweighted_deaths=0.0, unweighted_exposure=5.0, squared_amounts=0.0)
    limits = [gm.smr(cells, select_table(), amounts=x).upper for x in (True, False)]
    assert limits[0] == pytest.approx(limits[1])
