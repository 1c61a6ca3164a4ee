"""reference=: every kind is an offset, and a fitted one brings its forecast."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import insurer, population
from support import expect_warnings, fit

import glmmort as gm

NATION = population(1e7, years=range(1980, 2020))
NATIONAL = fit(gm.LeeCarter, NATION)
TOWN = NATION.query("2005 <= year <= 2016").eval("exposure = exposure / 1000")
TOWN["deaths"] = np.random.default_rng(1).poisson(
    TOWN.exposure * TOWN.true_rate * (0.5 + TOWN.age / 100)
)
RATIO = gm.glm("deaths ~ smooth(age)", TOWN, reference=NATIONAL).fit()
YEAR = NATION.query("year == 2010").set_index("age").true_rate


def reloaded(saved, **options):
    file = io.BytesIO()
    saved.save(file, **options)
    return gm.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    ("reference", "rates"),
    [
        (NATIONAL, NATIONAL.predict(TOWN, "rate")),
        (NATION, (NATION.deaths / NATION.exposure)[TOWN.index]),
        (NATION[["age", "year"]].assign(rate=NATION.true_rate), TOWN.true_rate),
        (NATION.set_index(["year", "age"]).true_rate, TOWN.true_rate),
        (YEAR, TOWN.age.map(YEAR)),
        (gm.LifeTable.from_rates(YEAR), TOWN.age.map(YEAR)),
        (law := fit(gm.MortalityLaw, NATION, law="gompertz"), law.predict(TOWN, "rate")),
    ],
)
def test_each_kind_gives_the_standardised_mortality_ratio(reference, rates):
    res, smr = (
        gm.glm("deaths ~ 1", TOWN, reference=reference).fit(),
        TOWN.deaths.sum() / (TOWN.exposure @ rates),
    )
    assert np.exp(res.params.item()) == pytest.approx(smr)
    for form in (res, reloaded(res, remove_data=True), pickle.loads(pickle.dumps(res))):
        assert_allclose(form.predict(TOWN[::-1], "rate")[TOWN.index], smr * rates)
        table = form.life_table(
            2010 if "year" in form.model._setup.inputs else None, closure="constant"
        )
        assert_allclose(table.to_frame().mx, smr * rates[TOWN.year == 2010])
    assert "taken as known" in " ".join(str(res.summary()).split())


def test_a_towns_forecast_is_its_ratio_times_the_nations():
    ahead, theirs = RATIO.forecast(13), NATIONAL.forecast(10)
    rows = TOWN.query("year == 2010")
    own = RATIO.get_prediction(rows, "linear")
    ratio = np.exp(own.predicted - NATIONAL.predict(rows, "linear")).to_numpy()[:, None]
    assert_allclose(ahead.rates[theirs.years], ratio * theirs.rates)
    assert_allclose(
        ahead.rates[2018], ratio[:, 0] * NATIONAL.predict(rows.assign(year=2018), "rate")
    )

    def variance(forecast):
        limits = forecast.conf_int()
        return (np.log(limits["upper"] / limits["lower"])[theirs.years] / (2 * 1.959964)) ** 2

    of_ratio = RATIO.get_prediction(rows, "ratio")
    relative = (of_ratio.se / of_ratio.predicted).to_numpy()[:, None]
    assert_allclose(variance(ahead), variance(theirs) + relative**2, rtol=1e-5)
    assert_allclose(ahead.indices["reference kappa"][theirs.years], theirs.indices["kappa"])
    paths = RATIO.simulate(13, 3000, seed=1)
    assert_allclose(variance(paths), variance(ahead), rtol=0.2)
    assert_allclose(paths.indices.groupby("year").mean(), ahead.indices, atol=0.2)
    for saved in (ahead, paths):
        assert_allclose(reloaded(saved, remove_data=True).conf_int(), saved.conf_int())
    assert len(ahead.plot().axes) == 1


@pytest.mark.slow
def test_options_and_the_bootstrap_reach_the_reference():
    options = {"order": (0, 1, 1), "lookback": 30, "drift_uncertainty": True}
    ours, theirs = RATIO.forecast(8, **options), NATIONAL.forecast(5, **options)
    assert_allclose(ours.indices.iloc[3:], theirs.indices)
    paths = RATIO.bootstrap(150, seed=1).simulate(8, 3000, seed=1)
    assert_allclose(paths.conf_int(), RATIO.forecast(8).conf_int(), rtol=0.06)
    assert_allclose(reloaded(paths).rates, paths.rates)


def test_a_town_with_its_own_index_has_both():
    res = fit(gm.LeeCarter, TOWN, smooth=True, reference=NATIONAL)
    ahead = res.forecast(8)
    assert list(ahead.indices) == ["kappa", "reference kappa"]
    alpha, beta = (res.effects(x).estimate for x in ("alpha", "beta"))
    expected = np.exp(alpha + beta * ahead.indices.kappa[2024]) * NATIONAL.forecast(5).rates[2024]
    assert_allclose(ahead.rates[2024], expected)


def test_a_backtest_refits_the_reference():
    changed = fit(
        gm.LeeCarter, NATION.assign(deaths=NATION.deaths * np.where(NATION.year > 2012, 2, 1))
    )
    tests = [
        gm.backtest(gm.glm("deaths ~ age", TOWN, reference=x), 3, [2012]).errors
        for x in (NATIONAL, changed)
    ]
    assert_allclose(tests[0].forecast, tests[1].forecast, rtol=1e-7)


@pytest.mark.parametrize(("theirs", "ours"), [("binomial", None), (None, "binomial")])
def test_probabilities_and_central_rates_are_converted(theirs, ours):
    nation = gm.convert_exposure(NATION, "initial") if theirs else NATION
    town = gm.convert_exposure(TOWN, "initial") if ours else TOWN
    res = gm.glm(
        "deaths ~ 1", town, family=ours, reference=fit(gm.LeeCarter, nation, family=theirs)
    ).fit()
    plain = gm.glm("deaths ~ 1", TOWN, reference=NATIONAL).fit()
    rates = res.forecast(10).rates
    assert_allclose(rates / (1 - rates / 2) if ours else rates, plain.forecast(10).rates, rtol=0.01)


def test_a_standard_select_table():
    data = insurer(period=5)
    by_age = data.query("year == 2012").pivot(index="age", columns="duration", values="true_rate")
    standard = gm.SelectTable.from_attained(by_age.rename(columns={6: "ultimate"}))
    later = pd.concat([data, data.query("duration == 6").assign(duration=9)], ignore_index=True)
    res = gm.glm("deaths ~ 1", later.assign(duration=later.duration - 1), reference=standard).fit()
    smr, own = np.exp(res.params.item()), res.select_table().to_frame(long=True).dropna()
    both = own.merge(standard.to_frame(long=True), on=["issue_age", "policy_year"])
    assert len(both) > 200
    assert_allclose(both.q_x / (1 - both.q_x / 2), smr * both.q_y / (1 - both.q_y / 2))
    with pytest.raises(ValueError, match="give its .ultimate"):
        gm.glm("deaths ~ 1", data.drop(columns="duration"), reference=standard)
    with pytest.raises(ValueError, match="single policy years"):
        gm.glm("deaths ~ 1", data.query("duration in [1, 3, 6]"), reference=standard)


def test_a_thin_reference_is_said_to_be_taken_as_known():
    small = population(8000, years=range(1980, 2020), seed=5)
    for reference in (fit(gm.LeeCarter, small, smooth=True), small.assign(deaths=small.deaths + 1)):
        with pytest.warns(gm.IdentificationWarning, match="taken as known.*too few deaths"):
            gm.glm("deaths ~ age", NATION, reference=reference).fit()


def test_rows_that_the_reference_cannot_serve():
    with pytest.raises(ValueError, match="In the reference: year 2019 was not in the fit"):
        gm.glm("deaths ~ 1", NATION, reference=fit(gm.LeeCarter, NATION.query("year < 2019")))
    with pytest.raises(ValueError, match=r"no positive rate for rows .*age 60"):
        gm.glm("deaths ~ 1", TOWN, reference=YEAR.mask(YEAR.index == 60, 0))
    for reference in (YEAR, NATIONAL):
        with pytest.raises(ValueError, match="not as wide"):
            gm.glm(
                "deaths ~ 1",
                gm.aggregate(TOWN[["age", "year", "deaths", "exposure"]], age=5),
                reference=reference,
            )
    with pytest.raises(TypeError, match="reference must be a frame"):
        gm.glm("deaths ~ 1", TOWN, reference=NATIONAL.simulate(1, 10))
    res = gm.glm("deaths ~ C(year)", TOWN, reference=NATION).fit()
    with pytest.warns(gm.DataWarning, match="no positive rate for row 0"):
        assert res.predict({"age": [20], "year": 2010}, "rate").isna().all()
    assert res.forecast(3).rates.notna().all(axis=None)
    with pytest.raises(ValueError, match="no rates for 2020"):
        res.forecast(4)


@pytest.mark.slow
def test_a_young_portfolio_follows_the_reference_into_later_policy_years():
    data = insurer(50_000)
    industry = fit(gm.SelectLeeCarter, data, smooth=True)
    young = data.query("duration <= 3").assign(deaths=lambda x: industry.predict(x))
    table = industry.select_table(2012)
    for reference, rows in ((industry, young), (table, young.query("year == 2012"))):
        for terms in ("C(duration)", "1", "select(age, duration, smooth=True)"):
            with expect_warnings("uncertain-reference", when=reference is industry):
                res = gm.glm(f"deaths ~ {terms}", rows, reference=reference).fit()
            own = res.select_table(2012)
            assert own.premium(40, 0.04, term=20) == pytest.approx(table.premium(40, 0.04, term=20))
    assert_allclose(res.select_factors().loc[50], industry.select_factors().loc[50], rtol=1e-5)
    with (
        expect_warnings("uncertain-reference"),
        pytest.warns(gm.DataWarning, match="taken as known"),
    ):
        limits = gm.glm("deaths ~ 1", young, reference=industry).fit().select_factors(alpha=0.05)
    assert limits["lower"][1].isna().all()


def test_references_that_mean_something_else():
    year = NATION.query("year == 2010")[["age", "year", "deaths", "exposure"]]
    with pytest.raises(ValueError, match="not as wide"):
        gm.glm(
            "deaths ~ 1",
            year,
            reference=fit(gm.MortalityLaw, gm.aggregate(year, age=5), law="gompertz"),
        )
    select = insurer(period=3).query("year == 2012")[
        ["age", "duration", "deaths", "exposure", "true_rate"]
    ]
    rates = select[["age", "duration"]].assign(rate=select.true_rate)
    for data, reference, message in (
        (year, YEAR.rename("qx"), "named as if it held probabilities"),
        (year.assign(sex="female"), year.assign(sex="male"), "reference is of sex 'male'"),
        (
            select.query("duration < 4 and age > 35"),
            rates.assign(duration=rates.duration - 1),
            "starts at 0",
        ),
    ):
        with pytest.warns(gm.DataWarning, match=message):
            gm.glm("deaths ~ 1", data, reference=reference)
    standard = gm.SelectTable.from_attained(
        rates.pivot(index="age", columns="duration", values="rate").rename(columns={4: "ultimate"})
    )
    with pytest.raises(ValueError, match="single policy years"):
        gm.glm(
            "deaths ~ 1",
            gm.aggregate(select.drop(columns="true_rate"), duration=[1, 2]),
            reference=standard,
        )
    with pytest.warns(gm.IdentificationWarning, match="has duration 0 but the fitted rows do not"):
        gm.glm(
            "deaths ~ 1",
            select.eval("duration = duration - 1"),
            reference=standard,
            subset="duration > 0",
        ).fit()
