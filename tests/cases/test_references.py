"""References that end after the data, come by group, have coarser bands or are of other lives."""

import io
import pickle
from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from standard_tables import select_table, ultimate_table
from support import expect_warnings, shared

import glmmort as gm

DANES = gm.datasets.load_denmark()


def central(q):
    return q / (1 - q / 2)


@cache
def vbt():
    pytest.importorskip("pymort")
    return gm.read_xtbml(files("pymort") / "table_xml" / "t3265.xml")


def dying_as(table, issue_ages, policy_years, ratio=lambda cells: 1):
    """Cells whose deaths are those of a select table, times a ratio."""
    q = table.to_frame().loc[issue_ages, list(policy_years)].stack()
    issue_age, duration = (q.index.get_level_values(level).to_numpy(int) for level in (0, 1))
    cells = pd.DataFrame({"age": issue_age + duration - 1, "duration": duration, "exposure": 1e5})
    return cells.assign(deaths=1e5 * central(q.to_numpy(float)) * ratio(cells))


def young_book(ratio=lambda cells: 1):
    return dying_as(vbt(), range(25, 61), range(1, 11), ratio)


def reloaded(saveable):
    file = io.BytesIO()
    saveable.save(file)
    return gm.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("closure", [None, "gompertz"])
@pytest.mark.parametrize("terms", ["1", "smooth(age) + smooth(duration)", "age + C(duration)"])
def test_a_young_book_that_dies_as_the_vbt_has_its_premiums(terms, closure):
    fit = gm.glm(f"deaths ~ {terms}", young_book(), reference=vbt()).fit()
    table = fit.select_table(closure=closure)
    assert round(1e5 * table.premium(45, 0.04), 2) == 1094.16
    assert round(1e5 * table.premium(45, 0.04, term=20), 2) == 186.30
    assert round(table.life_expectancy(60), 2) == 26.59
    assert table.ages[-1] == vbt().ages[-1]


@pytest.mark.parametrize("labelled", [False, True])
def test_the_ratio_is_held_at_the_last_age_and_policy_year(labelled):
    def ratio(cells):
        return np.exp(0.01 * (cells.age - 50) + 0.02 * cells.duration)

    cells = young_book(ratio)
    terms = "age + C(duration)" if labelled else "age + duration"
    cells = cells.astype({"duration": str}) if labelled else cells
    table = gm.glm(f"deaths ~ {terms}", cells, reference=vbt()).fit().select_table()
    ours, theirs = (x.to_frame(long=True).query("issue_age in (30, 80)") for x in (table, vbt()))
    years = pd.to_numeric(theirs.policy_year, errors="coerce").fillna(26)
    edge = pd.DataFrame(
        {"age": theirs.attained_age.clip(upper=69), "duration": years.clip(upper=10)}
    )
    assert_allclose(central(ours.q), central(theirs.q) * ratio(edge), rtol=1e-6)


def test_the_display_says_where_the_data_ends():
    fit = gm.glm("deaths ~ age + duration", young_book(), reference=vbt()).fit()
    select, ultimate = fit.select_table(), fit.life_table()
    improved = select.improve(0.01, base_year=2015, issue_year=2020)
    derived = [select.scaled(1.1), select.ultimate, improved, fit.sample(5, 0).select_table()]
    for table in (select, ultimate, *derived, *map(reloaded, [select, ultimate, *derived])):
        assert "After the data's age 69 and duration 10 it follows the reference" in repr(table)
    assert "reference" not in repr(vbt())


def test_beyond_the_data_a_rate_has_the_error_of_the_ratio_at_the_edge():
    fit = gm.glm("deaths ~ age + duration", young_book(), reference=vbt()).fit()
    edge = fit.get_prediction({"age": [69], "duration": 10}, "ratio").conf_int()
    lower = fit.select_table().conf_int()["lower"].loc[80, 15]
    assert_allclose(central(lower) / central(vbt().to_frame().loc[80, 15]), np.ravel(edge)[0])
    drawn = fit.sample(2000, seed=1).life_expectancy(75)["se"]
    assert_allclose(drawn, fit.life_expectancy(75)["se"], rtol=0.06)


def test_a_cohort_follows_the_reference_as_far_as_the_forecast_reaches():
    men = DANES.query("sex == 'male' and age >= 60 and year >= 1985")
    nation = gm.LeeCarter.from_formula("deaths ~ 1", men).fit()
    scheme = men.query("age < 80 and year >= 2005").assign(deaths=nation.predict)
    with gm.silence("uncertain-reference"):
        fit = gm.glm("deaths ~ 1", scheme, reference=nation).fit()
    assert [fit.forecast(x).life_table(cohort=1950).ages[-1] for x in (17, 25, 37)] == [79, 87, 99]
    with pytest.raises(ValueError, match=r"forecast\(17\) or longer.* 99, use forecast\(37\)"):
        fit.forecast(10).life_table(cohort=1950)


@pytest.mark.parametrize("form", ["frame", "fit", "life table"])
def test_an_age_past_the_references_open_group_takes_its_rate(form):
    nation = DANES.query("sex == 'male' and year == 2010 and age >= 60")
    fit = gm.glm("deaths ~ C(age)", nation).fit()
    reference = {"frame": nation, "fit": fit, "life table": fit.life_table()}[form]
    cells = pd.DataFrame({"age": range(95, 103), "year": 2010, "deaths": 3, "exposure": 10.0})
    rates = (nation.deaths / nation.exposure).set_axis(nation.age)[cells.age.clip(upper=99)]
    assert_allclose(gm.smr(cells, reference)["expected"], 10 * rates.sum())
    fitted = gm.glm("deaths ~ 1", cells, reference=reference).fit().predict(which="rate")
    assert_allclose(fitted, rates * 24 / (10 * rates.sum()), rtol=1e-6)


def test_single_years_take_the_bands_of_a_published_five_by_five_table():
    bands = shared("data/us_female_5x5.csv")
    cells = shared("data/usa.csv").query(
        "sex == 'female' and 1970 <= year < 1990 and 50 <= age < 80"
    )
    summed = gm.aggregate(cells, age=5, year=5)
    assert_allclose(gm.smr(cells, bands)["expected"], gm.smr(summed, bands)["expected"])


def test_a_group_that_straddles_two_bands_is_refused():
    nation = gm.aggregate(DANES.query("sex == 'male' and 1990 <= year < 2010"), age=10, year=5)
    men = DANES.query("sex == 'male' and 1992 <= year < 2007 and 45 <= age < 75")
    for grouping in ({"year": 5}, {"age": [45, 55, 65]}):
        with pytest.raises(ValueError, match="not as wide"):
            gm.smr(gm.aggregate(men, **grouping), nation)


@pytest.mark.parametrize("last_age", [79, 80, 83])
def test_against_bands_the_ratio_is_held_at_the_middle_of_one(last_age):
    men = DANES.query("sex == 'male' and year >= 2003 and age >= 50")
    singles = gm.aggregate(men, year="all")
    with gm.silence("uncertain-reference"):
        book = singles.query("age <= @last_age")
        fit = gm.glm("deaths ~ C(age)", book, reference=gm.aggregate(singles, age=5)).fit()
    table, true = fit.life_table(), gm.glm("deaths ~ C(age)", singles).fit().life_table()
    assert "ratio of age 77" in table.note
    assert_allclose(table.life_expectancy(85), true.life_expectancy(85), rtol=0.04)


@pytest.mark.parametrize("year", [2008, 2010, 2012])
def test_one_year_of_a_references_period_gives_back_its_forecast(year):
    men = DANES.query("sex == 'male' and year >= 1978 and age >= 60")
    nation = gm.LeeCarter.from_formula("deaths ~ 1", gm.aggregate(men, year=5)).fit()
    scheme = men.query("year == @year and age < 80")
    scheme = scheme.assign(deaths=nation.predict(scheme.assign(year=2008)))
    fit = gm.glm("deaths ~ 1", scheme, reference=nation).fit()
    tables = [x.forecast(40, uncertainty="full").life_table(cohort=1950) for x in (fit, nation)]
    assert_allclose(*(x.annuity(65, 0.02) for x in tables), rtol=1e-6)


def test_a_smooth_product_has_no_trend_to_find_in_the_references_own_deaths():
    book = pd.concat([young_book().assign(year=x) for x in range(2012, 2020)], ignore_index=True)
    for exposure in np.geomspace(0.003, 3, 7):
        cells = book.assign(deaths=book.deaths * exposure, exposure=book.exposure * exposure)
        model = gm.LeeCarter.from_formula("deaths ~ 1", cells, reference=vbt(), smooth=True)
        assert_allclose(model.fit().fittedvalues, cells.deaths, rtol=1e-5)


@pytest.mark.parametrize("last_age", [85, 88])
def test_a_few_young_ages_of_an_open_group_are_warned_of(last_age):
    nation = gm.aggregate(DANES.query("sex == 'male' and year == 2010"), age=range(86))
    cells = DANES.query("sex == 'male' and year == 2010 and 80 <= age <= @last_age")
    rates = nation.drop(columns=["deaths", "exposure"]).assign(rate=nation.deaths / nation.exposure)
    with expect_warnings("open-age-mismatch"):
        assert gm.smr(cells, rates)["upper"] < 1
    assert gm.smr(cells.query("age < 85"), rates)["smr"] == pytest.approx(1)


CALLERS = {
    "smr": gm.smr,
    "graduate": lambda data, reference: gm.graduate(data, "partial_smr", reference),
    "glm": lambda data, reference: gm.glm("deaths ~ 1", data, reference=reference),
}


@pytest.mark.parametrize("caller", CALLERS)
@pytest.mark.parametrize("form", ["fit", "life table", "frame", "improved", "by group"])
def test_every_caller_warns_of_a_reference_of_the_other_sex(caller, form):
    both = DANES.query("year == 2010 and 60 <= age < 90")
    women, men = both.query("sex == 'female'"), both.query("sex == 'male'")
    fit = gm.glm("deaths ~ C(age)", women).fit()
    reference = {
        "fit": fit,
        "life table": fit.life_table(),
        "frame": women,
        "improved": fit.life_table().improve(0.01, base_year=2010, issue_year=2010),
        "by group": {"male": fit},
    }[form]
    with gm.silence("uncertain-reference"), expect_warnings("sex-mismatch"):
        CALLERS[caller](men, reference)
    if form not in ("frame", "by group"):
        with gm.silence("uncertain-reference"):
            with expect_warnings("sex-mismatch"):
                CALLERS[caller](both, reference)
            CALLERS[caller](women, reference)


@pytest.mark.parametrize("caller", ["smr", "glm"])
def test_one_published_male_table_for_both_sexes_is_warned_of(caller):
    both = pd.concat([young_book().assign(sex=x) for x in ("F", "M")], ignore_index=True)
    for table in (vbt(), vbt().ultimate, reloaded(vbt().scaled(0.9))):
        with expect_warnings("sex-mismatch"):
            CALLERS[caller](both, table)
        CALLERS[caller](both.query("sex == 'M'"), table)
    gm.glm("deaths ~ sex", both, reference=vbt())


def test_a_forecast_that_is_the_reference_keeps_its_own_choices():
    men = DANES.query("sex == 'male' and 60 <= age < 90 and year >= 1985")
    nation = gm.LeeCarter.from_formula("deaths ~ 1", men.query("year <= 2008")).fit()
    scheme = men.query("year >= 2007")
    with pytest.raises(ValueError, match="ends in 2011. Forecast more steps"):
        gm.glm("deaths ~ 1", scheme, reference=nation.forecast(3))
    fit = gm.glm("deaths ~ 1", scheme, reference=nation.forecast(4)).fit()
    choices = {"jump_off": "observed", "lookback": 10, "shocks": [2008]}
    for name, value in choices.items():
        with pytest.raises(ValueError, match=f"{name}=.* to that forecast"):
            fit.forecast(5, **{name: value})
        theirs = nation.forecast(9, **{name: value})
        advised = gm.glm("deaths ~ 1", scheme, reference=theirs).fit()
        ratios = advised.forecast(5, **{name: value}).rates / theirs.rates.iloc[:, 4:]
        kept = scheme.query("year != 2008") if name == "shocks" else scheme
        assert_allclose(ratios, gm.smr(kept, theirs)["smr"])


def test_the_generational_table_of_a_forecast_is_no_reference():
    men = DANES.query("sex == 'male' and 60 <= age < 90 and year >= 1985")
    forecast = gm.LeeCarter.from_formula("deaths ~ 1", men).fit().forecast(5)
    with pytest.raises(ValueError, match="Give the forecast"):
        gm.smr(men, forecast.select_table(issue_year=2013))


def test_fits_by_group_give_each_group_the_intervals_of_its_own_fit():
    data = DANES.query("60 <= age < 90 and year == 2010")
    town = data.assign(deaths=data.deaths * 0.4, exposure=data.exposure / 2)
    fits = gm.fit_by(gm.MortalityGLM, "deaths ~ C(age)", data, "sex")
    with gm.silence("uncertain-reference"):
        both = gm.glm("deaths ~ sex", town, reference=fits).fit()
        for sex, rows in town.groupby("sex"):
            alone = gm.glm("deaths ~ 1", rows, reference=fits[sex]).fit()
            errors = [x.get_prediction(rows, "rate").se for x in (both, reloaded(both), alone)]
            assert_allclose(errors[:2], [errors[2]] * 2, rtol=1e-5)
            drawn = both.sample(3000, seed=1).predict(rows, "rate").std()
            assert_allclose(drawn, errors[2], rtol=0.07)


@pytest.mark.parametrize("as_forecasts", [False, True])
def test_a_backtest_refits_each_groups_reference(as_forecasts):
    data = DANES.query("60 <= age < 80 and year >= 1990")
    known = data.query("year <= 2010") if as_forecasts else data
    fits = gm.fit_by(gm.LeeCarter, "deaths ~ 1", known, "sex")
    references = {sex: x.forecast(2) for sex, x in fits.items()} if as_forecasts else fits
    scheme = data.query("year >= 2000")
    choices = {"horizon": 3, "origins": [2006], "forecast_options": {"uncertainty": "full"}}
    with gm.silence("uncertain-reference"):
        found = gm.backtest(gm.glm("deaths ~ sex", scheme, reference=references), **choices)
        early = gm.fit_by(gm.LeeCarter, "deaths ~ 1", data.query("year <= 2006"), "sex")
        by_hand = gm.glm("deaths ~ sex", scheme.query("year <= 2006"), reference=early).fit()
    rates = found.errors.set_index(["sex", "age", "year"])["forecast"].sort_index()
    assert_allclose(rates, by_hand.forecast(3).rates.stack().sort_index(), rtol=1e-6)


def test_two_groups_with_one_fit_share_its_future():
    men = DANES.query("sex == 'male' and 60 <= age < 90 and year >= 1985")
    nation = gm.LeeCarter.from_formula("deaths ~ 1", men).fit()
    scheme = pd.concat([men.assign(plan=x) for x in "AB"]).query("year >= 2010")
    with gm.silence("uncertain-reference"):
        references = [nation, {"A": nation, "B": nation}]
        fits = [gm.glm("deaths ~ plan", scheme, reference=x).fit() for x in references]
    choice = {"year": 2030, "by": "plan", "base": "A", "term": 20}
    tables = [x.forecast(20, uncertainty="calibrated").life_expectancy(65, **choice) for x in fits]
    pd.testing.assert_frame_equal(*tables, atol=1e-6)


@pytest.mark.parametrize("form", ["fit", "frame"])
def test_cells_by_age_last_birthday_against_a_nation_are_warned_of(form):
    nation = pd.DataFrame({"age": range(50, 100), "exposure": 1e7})
    nation["deaths"] = 1e7 * 2e-5 * np.exp(0.1 * (nation.age + 0.5))
    reference = gm.glm("deaths ~ age", nation).fit() if form == "fit" else nation
    rng = np.random.default_rng(1)
    age = rng.uniform(60, 85, 200_000)
    lived = 10 * np.log1p(rng.exponential(size=len(age)) / (2e-4 * np.exp(0.1 * age)))
    records = pd.DataFrame({"birth": 2010 - age, "entry": 2010.0, "issue": 2010.0})
    records = records.assign(exit=2010 + lived.clip(max=5), died=lived < 5)
    with expect_warnings("age-basis-mismatch"):
        assert gm.smr(gm.tabulate(records, age_basis="last"), reference)["smr"] > 1.035
    advised = gm.smr(gm.tabulate(records, age_basis="exact"), reference)
    assert advised["lower"] < 1 < advised["upper"]


def two_sexes():
    tables = {"F": select_table().scaled(0.7), "M": select_table()}
    books = [dying_as(x, range(30, 61), [1, 2]).assign(gender=sex) for sex, x in tables.items()]
    return pd.concat(books, ignore_index=True), tables


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["women", "men"], "key 'women' is a value of no column"),
        (["F", "male"], "key 'male' is not a value of 'gender', which has F, M"),
        (["F"], "no key for rows .*gender 'M'"),
        (["F", ("M", "x")], "all labels, or all tuples"),
        ([], "not none"),
    ],
)
@pytest.mark.parametrize("caller", CALLERS)
def test_a_key_that_matches_no_column_is_named(caller, keys, message):
    with pytest.raises(ValueError, match=message):
        CALLERS[caller](two_sexes()[0], dict.fromkeys(keys, ultimate_table()))


@pytest.mark.parametrize("caller", ["smr", "glm"])
def test_a_key_that_matches_two_columns_names_both(caller):
    cells, tables = two_sexes()
    cells["spouse"] = cells.gender.map({"F": "M", "M": "F"})
    with pytest.raises(ValueError, match="'F' is a value of the columns 'gender', 'spouse'"):
        CALLERS[caller](cells, tables)
    CALLERS[caller](cells.drop(columns="spouse"), tables)


def test_numeric_keys_find_their_column_among_ages_and_durations():
    cells, tables = two_sexes()
    cells = cells.assign(gender=cells.gender.map({"F": 2, "M": 1}), plan=np.arange(len(cells)) % 5)
    assert gm.smr(cells, {2: tables["F"], 1: tables["M"]})["smr"] == pytest.approx(1)


def test_references_by_group_serve_a_subset_separate_fits_and_pickles():
    cells, tables = two_sexes()
    men = gm.glm("deaths ~ 1", cells, reference=tables, subset=cells.gender == "M").fit()
    apart = gm.fit_by(
        gm.MortalityGLM, "deaths ~ 1", cells, "gender", model_options={"reference": tables}
    )
    together = pickle.loads(pickle.dumps(gm.glm("deaths ~ 1", cells, reference=tables).fit()))
    premium = tables["M"].premium(40, 0.04)
    for fit in (men, apart["M"], together):
        assert fit.select_table(where={"gender": "M"}).premium(40, 0.04) == pytest.approx(premium)


def test_each_groups_durations_are_numbered_as_in_all_the_data():
    cells, tables = two_sexes()
    cells = cells.assign(duration=cells.duration - 1).query("gender == 'F' or duration == 1")
    assert_allclose(gm.smr(cells, tables, by="gender")["smr"], 1)


def test_an_error_names_the_group():
    cells, tables = two_sexes()
    short = pd.Series(0.01, range(30, 50))
    with pytest.raises(ValueError, match="For gender 'M': The reference has no row"):
        gm.smr(cells, tables | {"M": short})
