"""Series of laws, their trends and projected tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import expect_warnings, shared

import glmmort as gm
from glmmort._utils.messages import collect_warnings

YEARS = [1960, 1965, 1972, 1980, 1990, 2000, 2010]
PATHS = {"a": (9e-5, 2e-5, 0.01, 1.3), "b": (0.095, 0.105, 0.03, 1.0), "c": (2e-3, 3e-4, 0.1, 0.8)}


def path(year, start, limit, a, b):
    return start + (limit - start) * (1 - np.exp(-a * (year - 1960) ** b))


def makeham(year):
    return gm.Law("makeham", {name: path(year, *curve) for name, curve in PATHS.items()})


def test_tables_to_trend_to_a_future_table():
    q = pd.DataFrame({year: makeham(year).q(range(30, 90)) for year in YEARS[::-1]})
    series = gm.LawSeries.from_rates(q, "makeham")
    assert series.params.index.tolist() == YEARS
    assert series.results[1980].loss < 1e-10
    trend = series.fit_trend()
    assert_allclose(trend.params[["start", "limit", "a", "b"]], list(PATHS.values()), rtol=1e-3)
    assert trend.params["levels_off"].all()
    assert_allclose(trend.life_table(2040).to_frame(), makeham(2040).life_table().to_frame(), 1e-3)
    assert [panel.get_title() for panel in series.plot().axes] == ["a", "b", "c"]
    curve = trend.plot(until=2050).axes[2].lines[1]
    assert_allclose(curve.get_ydata()[-1], path(2050, *PATHS["c"]), rtol=1e-3)


def test_weights_sum_to_one_and_other_parameters_are_held():
    def mixture(year):
        infant, adult = path(year, 0.08, 0.01, 0.02, 1.2), path(year, 0.04, 0.02, 0.05, 1)
        return gm.Law("carriere", [infant, 1, 2, adult, 25, 8, 1 - infant - adult, year / 25, 11])

    series = gm.LawSeries({f"{year}-{year + 2}": mixture(year) for year in YEARS})
    last, weights = series.params.iloc[-1], ["rho1", "rho2", "rho3"]
    trend = series.fit_trend("rho3")
    future, (start, limit, a, b) = trend.predict(2040).iloc[0], trend.params.iloc[0, :4]
    assert_allclose(future["rho3"], path(2040, start, limit, a, b))
    assert_allclose(future[weights].sum(), 1)
    assert_allclose(future["rho1"] / future["rho2"], last["rho1"] / last["rho2"])
    assert future.drop(weights).tolist() == last.drop(weights).tolist()
    with pytest.warns(gm.IdentificationWarning, match="path of m3 does not level off"):
        every = series.fit_trend()
    assert_allclose(every.predict([2020, 2100])[weights].sum(axis=1), 1)
    assert_allclose(every.law(2020).params, mixture(2020).params, rtol=0.01)


def test_fits_by_year_make_a_series():
    data = gm.datasets.load_denmark().query("sex == 'male' and 60 <= age < 95 and year % 10 == 0")
    fits = gm.fit_by(gm.MortalityLaw, "deaths ~ 1", data, "year", model_options={"law": "gompertz"})
    series = gm.LawSeries(fits)
    assert series.params.loc[1990].tolist() == fits[1990].params.tolist()
    with pytest.raises(ValueError, match="at least 5"):
        series.fit_trend()


def test_warnings_and_errors_name_their_year():
    q = gm.Law("gompertz", [5e-5, 0.1]).q(range(30, 90))
    with pytest.warns(gm.IdentificationWarning, match="In 1990: .* background"):
        gm.LawSeries.from_rates({1990: q}, "makeham")
    with pytest.raises(ValueError, match="In 1995: q must be"):
        gm.LawSeries.from_rates({1995: -q}, "gompertz")


def test_bad_input():
    laws = {year: makeham(year) for year in YEARS}
    with pytest.raises(ValueError, match="one kind of law"):
        gm.LawSeries({**laws, 2020: gm.Law("gompertz", [5e-5, 0.1])})
    with pytest.raises(ValueError, match="hazard ratio"):
        gm.LawSeries({2020: gm.Law("gompertz", [5e-5, 0.1], hazard_ratio=2)})
    with pytest.raises(TypeError, match="Year 2020 has a list"):
        gm.LawSeries({2020: [5e-5, 0.1]})
    with pytest.raises(ValueError, match="parameters must be one of"):
        gm.LawSeries(laws).fit_trend("m3")
    with pytest.raises(ValueError, match="starts in 1960, and has no year 1950"):
        gm.LawSeries(laws).fit_trend("a").law(1950)


def test_a_series_of_a_users_law_with_a_parameter_that_changes_sign():
    law = gm.CustomLaw(lambda x, a, c: a * np.exp(0.1 * x) + c, {"a": 5e-5, "c": 0})
    truth = {x: [path(x, *PATHS["a"]), path(x, 2e-3, -1e-3, 0.05, 1)] for x in YEARS}
    rows = pd.MultiIndex.from_product([YEARS, range(60, 90)], names=["year", "age"]).to_frame(False)
    a, c = np.transpose([truth[x] for x in rows.year])
    data = rows.assign(exposure=1e6, deaths=1e6 * (a * np.exp(0.1 * rows.age) + c))
    series = gm.LawSeries.from_formula("deaths ~ 1", data, law=law, rate="hazard")
    assert_allclose(series.params, list(truth.values()), rtol=1e-6)
    future = series.fit_trend().law(2040).params
    assert_allclose(future, [path(2040, *PATHS["a"]), path(2040, 2e-3, -1e-3, 0.05, 1)], rtol=1e-3)


def test_a_parameter_with_no_trend_is_held_and_none_accelerates():
    years = np.arange(1970, 2011, 5)
    b = 0.1 + 0.004 * np.array([1, 1, -1, 1, -1, -1, 0, 1, 2])
    a, c = 5e-5 * np.exp((1970 - years) / 30), 1e-4 * (1 + ((years - 1970) / 30) ** 4)
    series = gm.LawSeries({x: gm.Law("makeham", p) for x, *p in zip(years, a, b, c, strict=True)})
    with pytest.warns(gm.IdentificationWarning, match="c does not level off"):
        trend = series.fit_trend()
    assert trend.params["moves"].tolist() == [True, False, True]
    assert_allclose(trend.predict(2010), series.params.iloc[-1:], rtol=1e-4)
    future = trend.predict(2050).iloc[0]
    assert future["b"] == b[-1] and future["c"] == pytest.approx(2 * c[-1] - c[0], rel=0.01)
    with expect_warnings("trend-without-limit"):
        assert series.fit_trend("c").predict(2050)["c"].item() > 5 * future["c"]


def taiwanese_men():
    return shared("data/taiwan.csv").query("sex == 'male' and age < 90 and year % 5 == 0")


@pytest.mark.slow
def test_a_year_follows_its_neighbours_and_says_what_that_costs():
    rows = taiwanese_men().query("year <= 1980").eval("q = 1 - exp(-deaths / exposure)")
    q = rows.pivot(index="age", columns="year", values="q")
    with collect_warnings() as caught:
        series = gm.LawSeries.from_probabilities(q)
        alone = gm.LawSeries.from_probabilities(q[[1975]], neighbours=False)
    assert series.params["m1"].between(1.5, 1.7).all() and alone.params["m1"].item() > 50
    kept, best = (x.results[1975] for x in (series, alone))
    assert kept.converged and best.loss < kept.loss < 1.25 * best.loss
    assert sum("higher loss in 1975" in text for text, _ in caught) == 1
    assert "local optimum" in " ".join(str(kept.summary()).split())


@pytest.mark.slow
def test_a_neighbour_rescues_a_year_whose_own_start_fails():
    """A hump at 20 cannot be found from a start at 30 when it is narrow, but can from nearby."""
    law = gm.CustomLaw(
        lambda x, peak, width: 1e-3 + 2e-3 * np.exp(-(((x - peak) / width) ** 2)),
        {"peak": 30, "width": 2},
    )
    truth = {2000 + i: [peak, 2] for i, peak in enumerate([28, 26, 24, 22, 20])}
    q = {year: gm.Law(law, params).q(range(10, 45)) for year, params in truth.items()}
    assert_allclose(gm.LawSeries.from_probabilities(q, law).params, list(truth.values()), 1e-5)
    with collect_warnings():
        assert gm.LawSeries.from_probabilities(q, law, neighbours=False).results[2004].loss > 0.1


def test_a_series_from_deaths_keeps_the_open_age_and_checks_its_input():
    data = gm.datasets.load_denmark().query("sex == 'male' and age >= 80 and year > 2010")
    data.attrs["open_age"] = 99
    series = gm.LawSeries.from_formula("deaths ~ 1", data, law="kannisto")
    alone = gm.MortalityLaw.from_formula(
        "deaths ~ 1", data[data.year == 2012], law="kannisto", open_age=99
    )
    assert_allclose(series.params.loc[2012], alone.fit().params)
    with pytest.raises(ValueError, match="no column 'date'"):
        gm.LawSeries.from_formula("deaths ~ 1", data, period="date")
    with pytest.raises(ValueError, match="cannot follow the covariate"):
        gm.LawSeries.from_formula("deaths ~ I(age > 90)", data, law="gompertz")
    with pytest.raises(ValueError, match="no year to fit"):
        gm.LawSeries.from_formula("deaths ~ 1", data.iloc[:0])


def gompertz_series(years, level, b):
    """Laws with these log hazards at age 60."""
    a = np.exp(level - 60 * b)
    return gm.LawSeries({x: gm.Law("gompertz", p) for x, *p in zip(years, a, b, strict=True)})


def test_parameters_that_trend_only_together_are_not_held():
    years = np.arange(1980, 2001, 2)
    series = gompertz_series(years, -4 - 0.01 * (years - 1980), 0.1 + 0.01 * (years % 4 > 0))
    with collect_warnings():
        trend = series.fit_trend()
    assert trend.params["moves"].any()
    assert trend.law(1980).hazard(60) == pytest.approx(np.exp(-4))


@pytest.mark.slow
def test_a_trend_that_stalls_a_steady_improvement_warns_and_its_remedy_works():
    rows = gm.datasets.load_denmark().query("sex == 'male' and age >= 50 and year % 2 == 0")
    series = gm.LawSeries.from_formula("deaths ~ 1", rows, law="gompertz", neighbours=False)
    with collect_warnings() as caught:
        series.fit_trend()
    assert any("stalls or reverses" in text and "I(year - 2012)" in text for text, _ in caught)
    recent = rows.query("year >= 2000")
    fit = gm.MortalityLaw.from_formula("deaths ~ I(year - 2012)", recent, law="gompertz").fit()
    now, later = (fit.life_table(year).life_expectancy(65) for year in (2012, 2022))
    assert now == pytest.approx(series.laws[2012].life_table(50).life_expectancy(65), abs=0.2)
    assert later > now + 1


def test_a_trend_that_misses_the_yearly_laws_warns():
    years = np.arange(1980, 2011)
    series = gompertz_series(years, -4 + 0.3 * np.sin((years - 1980) * np.pi / 30), 0.1 + 0 * years)
    with collect_warnings() as caught:
        series.fit_trend()
    assert any("in 1995 its hazard is on average 26% below" in text for text, _ in caught)


def test_a_series_says_that_its_laws_leave_out_an_offset():
    rows = gm.datasets.load_denmark().query("sex == 'male' and age >= 80 and year == 2012")
    with pytest.warns(gm.DataWarning, match="2012 has an offset"):
        gm.LawSeries.from_formula("deaths ~ 1", rows.assign(o=0.5), offset="o", law="gompertz")
