"""A forecast on a fitted reference has that one's errors, shocks and jump-off, and its ratio's."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import danes, expect_warnings, fit

import glmmort as gm

MEN = danes(ages=(60, 95))[["age", "year", "deaths", "exposure"]]
NATION = fit(gm.LeeCarter, MEN)
BOTH = danes(None, ages=(70, 85)).query("year >= 1985")
RATIO = 0.85
# At this multiple of the nation's exposure, the ratio has no error to speak of.
HUGE = 1e4
# Nor have these references, so the ratio has no error of theirs to take up.
MANY, BOTH = (x.assign(deaths=x.deaths * HUGE, exposure=x.exposure * HUGE) for x in (MEN, BOTH))
LARGE = fit(gm.LeeCarter, MANY)
UNCERTAINTIES = ["index", "full", "calibrated"]
JUMP_OFFS = ["fitted", "observed"]


def scheme(years=15, seed=0, lives=20_000):
    rows = MEN.query(f"year > {2012 - years}")
    rows = rows.assign(exposure=rows.exposure * lives * years / rows.exposure.sum())
    return rows.assign(deaths=np.random.default_rng(seed).poisson(RATIO * NATION.predict(rows)))


def exactly(reference, rows, size=HUGE):
    """Rows whose deaths are those that a reference expects."""
    rows = rows.assign(exposure=rows.exposure * size)
    return rows.assign(deaths=reference.predict(rows))


def on(reference, rows, formula="deaths ~ 1", **options):
    return gm.glm(formula, rows, reference=reference, **options).fit()


def reloaded(saved, **options):
    file = io.BytesIO()
    saved.save(file, **options)
    return gm.load(io.BytesIO(file.getvalue()))


def variances(forecast):
    """Those of the log rates, from the 68% limits, where a t and a normal nearly agree."""
    limits = forecast.conf_int(2 * 0.158655254)
    return np.log(limits["upper"] / limits["lower"]) ** 2 / 4


def assert_same_forecast(ours, theirs, rtol=1e-3):
    """At the ages of both, in the years of the second."""
    cells = ours.rates.index.intersection(theirs.rates.index), theirs.years
    assert_allclose(ours.rates.loc[cells], theirs.rates.loc[cells], rtol=1e-6)
    assert_allclose(variances(ours).loc[cells], variances(theirs).loc[cells], rtol=rtol)


def annuity_margin(results, **options):
    paths = results.simulate(36, n=2000, seed=1, uncertainty="calibrated", **options)
    values = paths.life_table(cohort=1948, closure="gompertz").annuity(65, interest=0.03)
    return values.quantile(0.995) / values.median() - 1


@pytest.mark.slow
@pytest.mark.parametrize("jump_off", JUMP_OFFS)
def test_a_schemes_annuity_has_about_the_nations_margin(jump_off):
    """The scheme's lighter mortality narrows it a little, and its ratio's error widens it."""
    nations = annuity_margin(NATION, jump_off=jump_off)
    for seed, years in enumerate([15, 15, 1]):
        margin = annuity_margin(on(NATION, scheme(years, seed)), jump_off=jump_off)
        assert margin == pytest.approx(nations, abs=0.02)


@pytest.mark.parametrize("years", [1, 15])
def test_the_jump_off_is_the_references(years):
    rows = scheme(years)
    last = MEN.query("year == 2012")
    observed_over_fitted = (last.deaths / NATION.predict(last)).to_numpy()[:, None]
    ratio = rows.deaths.sum() / NATION.predict(rows).sum()
    expected = ratio * observed_over_fitted * NATION.forecast(5).rates
    assert_allclose(on(NATION, rows).forecast(5, "observed").rates, expected, rtol=1e-6)


@pytest.mark.parametrize("jump_off", JUMP_OFFS)
@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
def test_the_references_deaths_give_back_its_forecast(uncertainty, jump_off):
    results = on(NATION, exactly(NATION, MEN.query("year > 2007")))
    options = {"uncertainty": uncertainty, "drift_uncertainty": True}
    ours, theirs = (x.forecast(36, jump_off, **options) for x in (results, NATION))
    # The ratio takes up the part of the parameters' error that all its cells share.
    assert_same_forecast(ours, theirs, rtol=1e-4 if uncertainty == "index" else 0.02)
    for choice in ({"year": 2010}, {"year": 2030}, {"cohort": 1950}):
        tables = [x.life_table(**choice, closure="gompertz") for x in (ours, theirs)]
        assert_allclose(*(x.to_frame().mx for x in tables), rtol=1e-6)
        assert_allclose(*(x.premium(65, 0.03) for x in tables), rtol=1e-6)
    expectancies = [x.life_expectancy(65, year=2030, closure="gompertz") for x in (ours, theirs)]
    assert_allclose(*expectancies, atol=0.005)


@pytest.mark.parametrize("jump_off", JUMP_OFFS)
@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
def test_a_small_scheme_adds_the_variance_of_its_ratio(uncertainty, jump_off):
    """The log of an SMR has the variance 1 / deaths."""
    small, large = (exactly(NATION, MEN.query("year > 2010"), x) for x in (0.01, HUGE))
    ours, without = (
        on(NATION, x).forecast(8, jump_off, uncertainty=uncertainty) for x in (small, large)
    )
    assert_allclose(variances(ours) - variances(without), 1 / small.deaths.sum(), rtol=0.03)


SMALL_NATION = MEN.query("year > 1995").eval("exposure = exposure / 20\ndeaths = deaths / 20")


def on_small(reference, rows, formula="deaths ~ age"):
    with expect_warnings("uncertain-reference"):
        return on(reference, rows, formula)


REFERENCES = {
    "index": lambda: fit(gm.LeeCarter, SMALL_NATION),
    "trend": lambda: gm.glm("deaths ~ C(age) + year", SMALL_NATION).fit(),
    "no year": lambda: gm.glm("deaths ~ C(age)", SMALL_NATION).fit(),
    "law": lambda: fit(gm.MortalityLaw, SMALL_NATION, law="gompertz"),
    "on an index": lambda: on_small(REFERENCES["index"](), scheme(15, 1)),
    "on no year": lambda: on_small(REFERENCES["no year"](), scheme(15, 1)),
}


@pytest.mark.parametrize("kind", REFERENCES)
def test_the_references_error_is_net_of_the_ratios_response(kind):
    """In a fitted year there are no shocks, so the forecast must agree with the fit."""
    reference = REFERENCES[kind]()
    with expect_warnings("uncertain-reference", when=kind in ("index", "trend", "no year")):
        results = on(reference, scheme(5, lives=200_000), "deaths ~ age + year")
    expected = results.life_expectancy(65, year=2010, term=25)
    for uncertainty in ("index", "full"):
        ahead = results.forecast(2, uncertainty=uncertainty)
        found = ahead.life_expectancy(65, year=2010, term=25)
        assert_allclose(found.se, expected.se, rtol=1e-4)
    rows = scheme(1).assign(year=2010)
    errors = results.get_prediction(rows, "linear").se
    for paths in (
        results.simulate(2, 3000, seed=1),
        results.simulate(2, 3000, seed=1, uncertainty="full"),
    ):
        assert_allclose(np.log(paths.path_rates(2010)).std(), errors, rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["index", "no year"])
def test_a_bootstrap_adds_the_references_error(kind):
    results = on_small(REFERENCES[kind](), scheme(5, lives=200_000), "deaths ~ year")
    paths = results.bootstrap(200, seed=1).simulate(2, 2000, seed=1)
    errors = results.get_prediction(scheme(1), "linear").se
    assert_allclose(np.log(paths.path_rates(2012)).std(), errors, rtol=0.08)
    assert_allclose(reloaded(paths, remove_data=True).rates, paths.rates)


def test_a_bootstrap_has_the_references_jump_off():
    results = on(NATION, scheme(2))
    paths = results.bootstrap(40, seed=1).simulate(2, 2000, seed=1, jump_off="observed")
    shifts = np.log(paths.rates / results.forecast(2, "observed").rates)
    assert shifts.std(axis=0).max() < 0.005


@pytest.mark.parametrize("jump_off", JUMP_OFFS)
def test_fewer_ages_and_an_earlier_end(jump_off):
    results = on(LARGE, exactly(LARGE, MANY.query("70 <= age < 80 and 2005 < year < 2009")))
    options = {"jump_off": jump_off, "uncertainty": "calibrated"}
    ours, theirs = results.forecast(30, **options), LARGE.forecast(26, **options)
    assert_same_forecast(ours, theirs)
    # The reference knows the years up to 2012, so only the parameters are in doubt there.
    known = results.get_prediction(MANY.query("70 <= age < 80 and year == 2011"), "linear")
    assert_allclose(np.log(ours.rates[2011]), known.predicted)
    assert_allclose(variances(ours)[2011], known.se**2, rtol=1e-5)
    sums = [x.life_expectancy(70, cohort=1943, term=9).se for x in (ours, theirs)]
    assert_allclose(*sums, rtol=1e-3)
    paths = results.simulate(30, 2000, seed=1, **options)
    assert_allclose(variances(paths).mean(), variances(ours).mean(), rtol=0.15)


def test_ages_beyond_the_references_have_its_nearest_errors_and_no_jump():
    reference = fit(gm.CBD, MANY.query("age < 90"))
    results = on(reference, exactly(reference, MANY.query("year > 2009")))
    options = {"jump_off": "observed", "uncertainty": "calibrated"}
    ours = results.forecast(5, **options)
    assert_same_forecast(ours, reference.forecast(5, **options))
    assert_allclose(ours.rates.loc[90:], results.forecast(5).rates.loc[90:])
    assert (variances(ours).loc[95] > variances(ours).loc[89] / 2).all()


@pytest.mark.parametrize("jump_off", JUMP_OFFS)
def test_a_reference_with_a_trend_that_ends_earlier(jump_off):
    reference = gm.glm("deaths ~ C(age) + year", MANY.query("year < 2008")).fit()
    with expect_warnings("uncertain-reference"):
        results = on(reference, exactly(reference, MANY.query("year > 2009")))
    options = {"jump_off": jump_off, "uncertainty": "calibrated"}
    ours, theirs = results.forecast(5, **options), reference.forecast(10, **options)
    assert_same_forecast(theirs, ours)
    assert_allclose(*(x.life_table(2011, closure="gompertz").to_frame() for x in (ours, results)))


@pytest.mark.parametrize("formula", ["deaths ~ smooth(age)", "deaths ~ year", "deaths ~ pension"])
def test_the_ratios_terms_add_their_own_variance(formula):
    rows = scheme(4)
    if "pension" in formula:
        rows = pd.concat([rows.assign(pension="low"), scheme(4, 1).assign(pension="high")])
    results = on(NATION, rows, formula)
    ours, theirs = (x.forecast(6, uncertainty="calibrated") for x in (results, NATION))
    cells = ours.rates.index.to_frame(index=False).assign(year=2018, exposure=1.0)
    terms = gm.glm(
        formula, rows.assign(exposure=NATION.predict(rows).to_numpy())
    ).fit()  # The same ratio, to expected deaths that are taken as known.
    ratio = terms.get_prediction(cells, "linear")
    at_ages = cells.age.to_numpy()
    assert_allclose(ours.rates[2018], np.exp(ratio.predicted) * theirs.rates[2018][at_ages].values)
    expected = variances(theirs)[2018][at_ages].to_numpy() + ratio.se**2
    assert_allclose(variances(ours)[2018], expected, rtol=0.02)


@pytest.mark.parametrize("term", ["C(year)", "random(year)"])
def test_the_ratios_own_shocks_come_on_top_of_the_references_past_errors(term):
    rows = exactly(NATION, MEN.query("year > 2002"))
    rows["deaths"] *= np.exp(np.random.default_rng(1).normal(0, 0.05, 10))[rows.year - 2003]
    results = on(NATION, rows, f"deaths ~ {term}")
    alone = gm.glm(f"deaths ~ {term}", rows.assign(exposure=NATION.predict(rows))).fit()
    ours, theirs = (x.forecast(6, uncertainty="calibrated") for x in (results, NATION))
    ratio = alone.forecast(6, uncertainty="full")
    assert_allclose(ours.rates, theirs.rates * ratio.rates.to_numpy(), rtol=1e-5)
    assert_allclose(variances(ours), variances(theirs) + variances(ratio).to_numpy(), rtol=0.08)


def test_a_ratio_with_the_only_period_index_keeps_its_own_history():
    """Its index already has the last year's level, which the reference's jump-off would repeat."""
    reference = gm.glm("deaths ~ C(age) + year", MEN).fit()
    results = on(reference, MEN, "deaths ~ C(year)")
    same_model = gm.glm("deaths ~ C(age) + C(year)", MEN).fit()
    assert_allclose(*(x.forecast(5, "observed").rates for x in (results, same_model)), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sexes", [["male"], ["male", "female"]])
@pytest.mark.parametrize("kind", ["Li-Lee", "covariate"])
def test_each_sex_has_its_own_errors_and_jump_off(kind, sexes):
    if kind == "Li-Lee":
        reference = fit(gm.LiLee, BOTH, population="sex")
    else:
        reference = fit(gm.LeeCarter, BOTH, "deaths ~ sex")
    rows = BOTH[BOTH.sex.isin(sexes)].query("year > 2009").iloc[::-1]
    results = on(reference, exactly(reference, rows.assign(sex=rows.sex.astype(str))))
    for jump_off in JUMP_OFFS:
        pair = (x.forecast(5, jump_off, uncertainty="calibrated") for x in (results, reference))
        assert_same_forecast(*pair)


@pytest.mark.parametrize("jump_off", JUMP_OFFS)
def test_a_reference_on_a_reference(jump_off):
    industry = on(LARGE, exactly(LARGE, MANY.query("2000 < year < 2006")))
    results = on(industry, exactly(industry, MANY.query("year == 2012")))
    pair = (x.forecast(5, jump_off, uncertainty="calibrated") for x in (results, LARGE))
    assert_same_forecast(*pair)
    assert_allclose(*(x.forecast(5, shocks=[2010]).drift for x in (results, LARGE)))


def test_other_column_names_and_wider_groups():
    groups = gm.aggregate(MANY.query("age < 95"), age=5)
    reference = fit(gm.LeeCarter, groups)
    rows = exactly(reference, groups.query("year > 2010")).rename(columns={"age": "x", "year": "t"})
    results = on(reference, rows, age="x", period="t")
    pair = (x.forecast(5, "observed", uncertainty="calibrated") for x in (results, reference))
    assert_same_forecast(*pair)


def test_one_period_of_five_years():
    periods = gm.aggregate(MANY.query("year > 1977"), year=5)
    reference = fit(gm.LeeCarter, periods)
    without_shock = fit(gm.LeeCarter, periods.query("year != 1998"))
    results = on(reference, exactly(without_shock, periods.query("year == 2008")))
    options = {"jump_off": "observed", "uncertainty": "full", "shocks": [2000]}
    assert_same_forecast(results.forecast(3, **options), reference.forecast(3, **options))


def test_each_cohort_and_policy_year_has_its_own_jump_off():
    cells = pd.concat(
        MANY.query("age < 75 and year > 1995").assign(
            duration=x, deaths=lambda d, x=x: d.deaths * x
        )
        for x in (1, 2, 3)
    ).reset_index(drop=True)
    cells["deaths"] *= np.exp(np.random.default_rng(1).normal(0, 0.02, len(cells)))
    reference = fit(gm.APC, cells, "deaths ~ C(duration)", duration="duration")
    rows = exactly(reference, cells.query("year > 2010 and duration > 1"))
    results = on(reference, rows, duration="duration")
    pair = (x.forecast(5, "observed", uncertainty="calibrated") for x in (results, reference))
    assert_same_forecast(*pair)


def test_probabilities_have_the_errors_of_the_references_rates():
    lives = gm.convert_exposure(exactly(NATION, MEN.query("year > 2010")), "initial")
    ours = on(NATION, lives, family="binomial").forecast(10, "observed", uncertainty="calibrated")
    theirs = NATION.forecast(10, "observed", uncertainty="calibrated")
    q = ours.conf_int()
    assert_allclose(q / (1 - q / 2), theirs.conf_int(), rtol=0.015)


def test_only_the_schemes_own_ages_are_said_to_lack_a_jump_off():
    reference = fit(gm.LeeCarter, MEN.eval("deaths = deaths * (age + year != 2072)"))
    on(reference, scheme(3).query("age > 60")).forecast(2, "observed", uncertainty="full")
    with expect_warnings("jump-off-without-deaths"):
        on(reference, scheme(3)).forecast(2, "observed", uncertainty="full")


@pytest.mark.parametrize("shock", [2011, 2012])
def test_shocks_come_from_the_references_history(shock):
    struck = MANY.assign(deaths=MANY.deaths * np.where(MANY.year == shock, 1.3, 1))
    reference = fit(gm.LeeCarter, struck)
    without = fit(gm.LeeCarter, struck.query(f"year != {shock}"))
    rows = MANY.query("year > 2009")
    rows = pd.concat(
        exactly(reference if year == shock else without, x) for year, x in rows.groupby("year")
    )
    results = on(reference, rows)
    for form in (results, reloaded(results, remove_data=True)):
        with pytest.warns(gm.DataWarning, match=f"In the reference: Mortality in {shock}") as said:
            form.forecast(5)
        assert len(said) == 1
    options = {"jump_off": "observed", "uncertainty": "calibrated", "shocks": [shock]}
    assert_same_forecast(results.forecast(5, **options), reference.forecast(5, **options))


def test_a_schemes_own_bad_year_is_no_shock():
    rows = scheme()
    rows["deaths"] *= np.where(rows.year == 2012, 2, 1)
    on(NATION, rows).forecast(5)


def test_shocks_must_leave_a_year():
    with pytest.raises(ValueError, match="no year is left"):
        on(NATION, scheme(1)).forecast(5, shocks=[2012])
    assert on(NATION, scheme(2)).forecast(5, shocks=[2012]).years[0] == 2013


@pytest.mark.slow
def test_a_combination_has_the_errors_of_its_references_combination():
    references = {"product": NATION, "lines": fit(gm.CBD, MEN)}
    rows = MEN.query("year > 2009").eval(f"exposure = exposure * {HUGE}")
    rows["deaths"] = gm.combine(references).predict(rows)
    fits = {name: on(x, rows) for name, x in references.items()}
    ours, theirs = gm.combine(fits).forecast(8), gm.combine(references).forecast(8)
    assert_allclose(ours.rates, theirs.rates, rtol=2e-3)
    assert_allclose(variances(ours), variances(theirs), rtol=0.02)


@pytest.mark.slow
def test_a_combination_on_different_populations_has_their_mean_variance():
    women = fit(gm.LeeCarter, danes("female", (60, 95))[MEN.columns].query("year > 1985"))
    rows = scheme(3, lives=2000)
    fits = {"men": on(NATION, rows), "women": on(women, rows)}
    each = [variances(x.forecast(8, uncertainty="calibrated")) for x in fits.values()]
    both = gm.combine(fits, [3, 1]).forecast(8)
    assert_allclose(variances(both), 0.75 * each[0] + 0.25 * each[1], rtol=0.05)


@pytest.mark.slow
def test_a_backtest_learns_from_the_reference_up_to_each_origin():
    earlier = fit(gm.LeeCarter, MEN.query("year <= 2009"))
    rows = exactly(earlier, MEN.query("2007 < year <= 2009"))
    rows = pd.concat([rows, exactly(NATION, MEN.query("year > 2009"))])
    options = {"uncertainty": "calibrated", "jump_off": "observed"}
    ours, theirs = (
        gm.backtest(x, 3, [2009], forecast_options=options).errors
        for x in (gm.glm("deaths ~ 1", rows, reference=NATION), NATION)
    )
    assert_allclose(*(x[["forecast", "lower", "upper"]] for x in (ours, theirs)), rtol=2e-3)


@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
def test_excess_deaths_need_no_long_history(uncertainty):
    reference, later = fit(gm.LeeCarter, MEN.query("year <= 2010")), MEN.query("year > 2010")
    results = on(reference, exactly(reference, MEN.query("year == 2010")))
    ours, theirs = (
        gm.excess(later, x.forecast(2, uncertainty=uncertainty), "year")
        for x in (results, reference)
    )
    assert_allclose(ours.expected, theirs.expected, rtol=1e-6)
    assert_allclose(ours.upper - ours.lower, theirs.upper - theirs.lower, rtol=0.05)


@pytest.mark.parametrize("jump_off", JUMP_OFFS)
def test_saved_forecasts_are_whole(jump_off):
    results = on(NATION, scheme(3).query("year < 2012"), "deaths ~ age")
    options = {"jump_off": jump_off, "uncertainty": "calibrated"}
    for made in (results.forecast(4, **options), results.simulate(4, 50, seed=1, **options)):
        forms = [reloaded(made), pickle.loads(pickle.dumps(made))]
        forms += [reloaded(made, remove_data=True)] if jump_off == "fitted" else []
        for form in forms:
            assert "the reference's past errors" in form.uncertainty
            assert_allclose(form.conf_int(), made.conf_int())
            assert_allclose(*(x.life_expectancy(65, year=2015, term=20) for x in (form, made)))


def test_a_saved_forecast_keeps_the_response_to_its_reference():
    ahead = on_small(REFERENCES["index"](), scheme(3)).forecast(2)
    pair = reloaded(ahead, remove_data=True), ahead
    assert_allclose(*(x.life_expectancy(65, year=2012, term=20) for x in pair))


def test_a_reference_without_its_data_has_no_history():
    results = on(NATION, scheme(3))
    bare = reloaded(results, remove_data=True)
    for options in ({"uncertainty": "calibrated"}, {"jump_off": "observed"}):
        with pytest.raises(ValueError, match=r"In the reference: .*remove_data\(\)"):
            bare.forecast(4, **options)
    assert_allclose(*(x.forecast(4, uncertainty="full").conf_int() for x in (bare, results)))

    in_memory = copy.copy(results)
    in_memory.remove_data()
    with pytest.raises(ValueError, match=r"Forecast before remove_data\(\)"):
        reloaded(in_memory.forecast(4, "observed"))
    assert_allclose(
        reloaded(results.forecast(4, "observed")).rates, in_memory.forecast(4, "observed").rates
    )


@pytest.mark.slow
def test_intervals_cover_a_known_truth():
    """A nation that follows Lee-Carter, and a scheme at a fixed ratio with three years of data."""
    rng, ages, years = np.random.default_rng(1), np.arange(70, 80), np.arange(1990, 2020)
    cells = pd.MultiIndex.from_product([ages, years], names=["age", "year"]).to_frame(index=False)
    covered = []
    for _ in range(40):
        kappa = np.cumsum(rng.normal(-0.015, 0.015, len(years)))
        truth = np.exp(-3.5 + 0.1 * (ages[:, None] - 70) + kappa)
        rows = cells.assign(rate=truth.ravel()).query("year < 2015")
        nation = rows.assign(exposure=1e5, deaths=rng.poisson(1e5 * rows.rate))
        own = rows.assign(exposure=500.0, deaths=rng.poisson(500 * RATIO * rows.rate))
        results = on(fit(gm.LeeCarter, nation), own.query("year > 2011"))
        limits = results.forecast(5, "observed", uncertainty="full", shocks=[]).conf_int()
        wanted = RATIO * truth[:, -5:]
        covered.append(((limits["lower"] < wanted) & (wanted < limits["upper"])).mean(axis=None))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.05)
