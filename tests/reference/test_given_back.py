"""Deaths that equal a reference's give back the reference, in every table, premium and forecast."""

import io
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from standard_tables import select_table, ultimate_table

import glmmort as gm

SEXES = ("female", "male")
# The attained ages of each book, and the age at which it is priced.
BOOKS = {"young": (range(52, 66), 55), "old": (range(75, 96), 80)}
YEAR, LATER_YEAR, STEPS = 2011, 2030, 55


@pytest.fixture(autouse=True)
def quiet_about_the_ratios_own_interval():
    with gm.silence("uncertain-reference"):
        yield


@cache
def nation(sex, last_year=2012):
    data = gm.datasets.load_denmark().query("50 <= age and 1988 <= year <= @last_year")
    return data if sex is None else data.query("sex == @sex")


@cache
def lee_carter(sex="male", last_year=2012):
    return gm.LeeCarter.from_formula("deaths ~ 1", nation(sex, last_year)).fit()


@cache
def combination(last_year=2012):
    additive = gm.glm("deaths ~ C(age) + C(year)", nation("male", last_year)).fit()
    return gm.combine([lee_carter("male", last_year), additive], [2, 1])


class Kind(NamedTuple):
    """A reference, and by sex its own table of ``YEAR`` and the thing that it is forecast from."""

    reference: Any
    tables: dict[str, Any]
    fits: dict[str, Any] | None = None
    options: dict[str, Any] | None = None


def of_men(reference, table, fit=None, **options):
    return Kind(reference, {"male": table}, fit and {"male": fit}, options)


def frame():
    rows = nation("male")
    rates = rows[["age", "year"]].assign(rate=lee_carter().predict(which="rate"))
    return of_men(rates, lee_carter().life_table(YEAR))


def series():
    rates = lee_carter().life_table(YEAR).to_frame()["mx"]
    return of_men(rates, gm.LifeTable.from_rates(rates))


def improved(table):
    scale = pd.Series(np.linspace(0.03, 0, 131))
    reference = table.improve(scale, base_year=2005, issue_year=2020)
    return of_men(reference, table.improve(scale, base_year=2005, year=YEAR))


def forecast(source, **options):
    projected = source.forecast(5, uncertainty="full", **options)
    return of_men(projected, projected.life_table(YEAR), source, **options)


def fits_by_sex():
    fits = {sex: lee_carter(sex) for sex in SEXES}
    return Kind(fits, {sex: x.life_table(YEAR) for sex, x in fits.items()}, fits, {})


def tables_by_sex():
    tables = {"female": ultimate_table().scaled(0.7), "male": select_table()}
    return Kind(tables, tables)


def fit_on_a_table():
    """An industry's ratio to a standard table, from fewer ages and policy years than that has."""
    cells = pd.DataFrame({"age": range(45, 71), "duration": 1, "exposure": 1e6})
    q = select_table().to_frame().loc[cells.age, 1].to_numpy()
    cells["deaths"] = 1e6 * q * np.exp(0.01 * (cells.age - 60))
    industry = gm.glm(
        "deaths ~ age + offset(0.1 * duration)", cells, reference=select_table()
    ).fit()
    return of_men(industry, industry.select_table())


def fit_on_a_fit():
    region = nation("male").query("age <= 80").eval("deaths = deaths * (0.5 + age / 200)")
    fit = gm.glm("deaths ~ age", region, reference=lee_carter()).fit()
    return of_men(fit, fit.life_table(YEAR), fit)


KINDS = {
    "fit on a table": fit_on_a_table,
    "fit on a fit": fit_on_a_fit,
    "frame": frame,
    "series": series,
    "life table": lambda: of_men(ultimate_table(), ultimate_table()),
    "select table": lambda: of_men(select_table(), select_table()),
    "improved life table": lambda: improved(ultimate_table()),
    "improved select table": lambda: improved(select_table()),
    "tables by sex": tables_by_sex,
    "fit": lambda: of_men(lee_carter(), lee_carter().life_table(YEAR), lee_carter()),
    "fits by sex": fits_by_sex,
    "combination": lambda: of_men(
        combination(), combination().forecast(1, uncertainty="full").life_table(YEAR), combination()
    ),
    "forecast": lambda: forecast(lee_carter("male", 2008), jump_off="observed", lookback=15),
    "forecast of a combination": lambda: forecast(combination(2008)),
}
FORECAST_KINDS = [
    "fit",
    "fit on a fit",
    "fits by sex",
    "combination",
    "forecast",
    "forecast of a combination",
]


@cache
def book_on(name, book, terms, exposure=1e4):
    """The kind, and a fit to cells whose deaths are those that it expects."""
    kind = KINDS[name]()
    levels = {"sex": list(kind.tables), "year": [2010, 2011, 2012], "age": BOOKS[book][0]}
    levels["duration"] = [1, 2] if book == "young" else [5, 6]
    cells = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    cells = cells.assign(exposure=exposure, deaths=1.0)
    cells.attrs["age_basis"] = "exact"
    rates = gm.graduate(cells, "partial_smr", kind.reference, by=["sex", "duration"]).reference_rate
    cells["deaths"] = exposure * rates
    return kind, gm.glm(f"deaths ~ {terms}", cells, reference=kind.reference).fit()


def reloaded(saveable):
    file = io.BytesIO()
    saveable.save(file)
    return gm.load(io.BytesIO(file.getvalue()))


def values(table, age):
    return [table.premium(age, 0.04), table.annuity(age, 0.03), table.life_expectancy(age)]


@pytest.mark.parametrize("terms", ["1", "smooth(age)"])
@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("name", KINDS)
def test_tables_and_premiums(name, book, terms):
    kind, fit = book_on(name, book, terms)
    age = BOOKS[book][1]
    for sex, expected in kind.tables.items():
        for own in (fit, reloaded(fit)):
            is_select = isinstance(expected, gm.SelectTable)
            table = own.life_table(YEAR, sex=sex)
            ultimate = expected.ultimate if is_select else expected
            assert_allclose(values(table, age), values(ultimate, age), rtol=1e-6)
            assert table.ages[-1] == ultimate.ages[-1]
            years = own.life_expectancy(age, year=YEAR, sex=sex)["estimate"]
            assert_allclose(years, ultimate.life_expectancy(age), rtol=1e-6)
            if is_select and book == "young":
                table = own.select_table(YEAR, sex=sex)
                assert_allclose(values(table, age), values(expected, age), rtol=1e-6)


@pytest.mark.parametrize("book", BOOKS)
@pytest.mark.parametrize("name", FORECAST_KINDS)
def test_forecasts(name, book):
    kind, fit = book_on(name, book, "smooth(age)")
    age, ours = BOOKS[book][1], fit.forecast(STEPS, uncertainty="full")
    for sex, source in kind.fits.items():
        theirs = source.forecast(STEPS + 4, uncertainty="full", **kind.options)
        for own in (ours, reloaded(ours)):
            for date in ({"year": LATER_YEAR}, {"year": YEAR}, {"cohort": 2013 - age}):
                expected = values(theirs.life_table(**date), age)
                assert_allclose(values(own.life_table(**date, sex=sex), age), expected, rtol=1e-6)
            policies = own.select_table(issue_year=2015, sex=sex)
            expected = theirs.select_table(issue_year=2015).premium(age, 0.04)
            assert_allclose(policies.premium(age, 0.04), expected, rtol=1e-6)


@pytest.mark.parametrize("table", [ultimate_table, select_table])
def test_the_forecast_on_an_improved_table_is_that_table(table):
    name = "improved select table" if table is select_table else "improved life table"
    kind, fit = book_on(name, "young", "1")
    ours = fit.forecast(90, uncertainty="full").select_table(issue_year=2020)
    assert_allclose(values(ours, 55), values(kind.reference, 55), rtol=1e-6)


@pytest.mark.parametrize("uncertainty", ["full", "calibrated"])
@pytest.mark.parametrize("name", FORECAST_KINDS)
def test_with_many_deaths_a_forecast_has_the_references_intervals(name, uncertainty):
    """They can be a little narrower, since the ratio makes up for some of the reference's error."""
    kind, fit = book_on(name, "young", "1", 1e9)
    ours = fit.forecast(18, uncertainty=uncertainty)
    paths = fit.simulate(18, 2000, seed=1, uncertainty=uncertainty)
    for sex, source in kind.fits.items():
        theirs = source.forecast(22, uncertainty=uncertainty, **kind.options)
        expected = theirs.life_expectancy(55, year=LATER_YEAR, term=11)
        found = ours.life_expectancy(55, year=LATER_YEAR, term=11, sex=sex)
        assert_allclose(found["se"], expected["se"], rtol=0.05)
        drawn = paths.life_expectancy(55, year=LATER_YEAR, term=11, sex=sex)
        assert_allclose(*(x["upper"] - x["lower"] for x in (drawn, found)), rtol=0.1)


@pytest.mark.parametrize("name", ["fit", "fits by sex", "combination"])
def test_a_calibrated_annuity_beyond_the_data_has_the_references_spread(name):
    kind, fit = book_on(name, "young", "1", 1e9)
    spreads = [
        x.simulate(20, 2000, seed=1, uncertainty="calibrated")
        .life_table(LATER_YEAR, sex="male")
        .annuity(80, 0.03)
        .std()
        for x in (fit, kind.fits["male"])
    ]
    assert_allclose(*spreads, rtol=0.1)
