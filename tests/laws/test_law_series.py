"""Series of laws, their trends and projected tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmort as gm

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
