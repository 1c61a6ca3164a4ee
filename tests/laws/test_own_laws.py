"""Mixtures of any laws, and laws from a user's function."""

import copy
import io
import json
import math
import pickle
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from saved.objects import QUADRATIC, quadratic
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime
from support import REFERENCE, danes, expect_warnings

import glmmort as gm

MEN = danes(ages=(0, 98)).query("year == 2000")
OLD = danes(None, (60, 94)).query("year == 2000")
TWO_GOMPERTZ = ("weibull", "gompertz", "gompertz")
TRUE = [0.02, 2.0, 5.0, 0.03, 24.0, 6.0, 0.95, 80.0, 10.0]


def model(data, law, formula="deaths ~ 1", **options):
    return gm.MortalityLaw.from_formula(formula, data, law=law, **options)


def reloaded(saved, **options):
    file = io.BytesIO()
    saved.save(file)
    return gm.load(io.BytesIO(file.getvalue()), **options)


def makeham(x, a, b, c):
    return a * np.exp(b * x) + c


def survival(x, theta):
    """The mixture of TWO_GOMPERTZ, from SciPy's distributions."""
    rho1, m1, sigma1, *rest = theta
    curves = [rho1 * stats.weibull_min.sf(x, m1 / sigma1, scale=m1)]
    for rho, m, sigma in np.reshape(rest, (2, 3)):
        curves.append(rho * stats.gompertz.sf(x, np.exp(-m / sigma), scale=sigma))
    return sum(curves)


def probabilities(theta):
    alive = survival(np.arange(91), theta)
    return 1 - alive[1:] / alive[:-1]


@cache
def mixture_fit():
    data = pd.DataFrame({"age": range(90), "exposure": 1e6, "deaths": 1e6 * probabilities(TRUE)})
    return model(data, list(TWO_GOMPERTZ), family="binomial").fit()


@cache
def custom_fit():
    return model(OLD, QUADRATIC, "deaths ~ sex").fit()


@pytest.mark.slow
def test_a_mixture_finds_the_truth_and_has_its_information():
    fit = mixture_fit()
    assert fit.k == 8 and fit.law().components == ["weibull", "gompertz2", "gompertz3"]
    assert_allclose(fit.params, TRUE, rtol=1e-6)
    assert_allclose(fit.law().survival([0.5, 30, 100]), survival([0.5, 30, 100], TRUE), rtol=1e-5)
    free, q = np.delete(TRUE, 6), probabilities(TRUE)
    slopes = approx_fprime(
        free, lambda p: probabilities(np.insert(p, 6, 1 - p[0] - p[3])), centered=True
    )
    errors = np.sqrt(np.linalg.inv(slopes.T * (1e6 / q / (1 - q)) @ slopes).diagonal())
    assert_allclose(fit.bse.drop("rho3"), errors, rtol=1e-4)


def test_like_components_are_reported_from_the_shortest_lived():
    swapped = np.array(TRUE)[[0, 1, 2, 6, 7, 8, 3, 4, 5]]
    again = mixture_fit().model.fit(swapped)
    assert_allclose([again.params, again.bse], [TRUE, mixture_fit().bse], rtol=1e-5)


@pytest.mark.slow
def test_the_papers_components_in_any_order_agree_with_r():
    known = pd.read_csv(REFERENCE / "laws.csv").query("case == 'carriere'").set_index("name")
    fit = model(MEN, ["gompertz", "inverse_weibull", "weibull"]).fit()
    names = known.index.str.translate(str.maketrans("13", "31"))
    assert_allclose(fit.llf, known["llf"].iloc[0], atol=1e-5)
    assert_allclose([fit.params[names], fit.bse[names]], known[["estimate", "se"]].T, rtol=1e-4)


def test_any_law_can_be_a_component():
    own = gm.CustomLaw(lambda x, c: c, {"c": 0.5}, name="constant")
    params = {"rho1": 0.1, "c1": 0.7, "rho2": 0.3, "a2": 2e-5, "b2": 0.11, "a1_3": 0.03}
    params |= {"b1_3": 2.5, "a2_3": 4e-4, "a3_3": 4e-5, "b3_3": 0.095}
    law, x = gm.Law([own, "kannisto", "siler"], params), np.array([0, 0.3, 5, 70])
    kannisto = ((1 + 2e-5) / (1 + 2e-5 * np.exp(0.11 * x))) ** (1 / 0.11)
    siler = np.exp(0.012 * np.expm1(-2.5 * x) - 4e-4 * x - 4e-5 / 0.095 * np.expm1(0.095 * x))
    assert_allclose(law.survival(x), 0.1 * np.exp(-0.7 * x) + 0.3 * kannisto + 0.6 * siler)
    assert_allclose(law.component("constant").q(3), -np.expm1(-0.7))


def test_a_component_that_is_not_needed_is_named():
    q = gm.Law("gompertz", [5e-5, 0.1]).q(range(60, 90))
    with pytest.warns(gm.IdentificationWarning, match="do not support the weibull component"):
        fit = gm.MortalityLaw.from_probabilities(q, ["gompertz", "weibull"]).fit()
    assert_allclose(fit.params[:4], [1, 10 * np.log(0.1 / 5e-5), 10, 0], rtol=1e-5)


def test_a_mixture_is_saved_pickled_and_bootstrapped():
    fit = mixture_fit()
    for back in (reloaded(fit), pickle.loads(pickle.dumps(fit))):
        assert str(back.summary()) == str(fit.summary())
        assert back.law().q(40) == fit.law().q(40)
    assert "rho2 gompertz(m2, sigma2)" in " ".join(str(fit.summary()).split())
    assert "(weibull, gompertz, gompertz)" in gm.compare([fit]).index[0]
    draws = fit.bootstrap(8, seed=1).params
    assert (draws.std() / fit.bse).between(0.4, 2).all()
    expected = integrate.quad(survival, 65, 130, (TRUE,))[0] / survival(65, TRUE)
    assert fit.life_table(closure="constant").life_expectancy(65, term=20) < expected
    assert fit.law().partial_expectation(65, 100)["total"].item() == pytest.approx(expected, 1e-3)


def test_a_function_at_exact_ages_is_statsmodels_glm():
    columns = np.column_stack([np.vander(OLD.age, 3, True), OLD.sex == "male"])
    weights = 1 + OLD.age % 3
    theirs = sm.GLM(
        OLD.deaths, columns, sm.families.Poisson(), exposure=OLD.exposure, var_weights=weights
    ).fit()
    ours = model(OLD, QUADRATIC, "deaths ~ sex", rate="hazard", weights=weights).fit()
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-5)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-4)


def test_a_function_on_grouped_ages_agrees_with_r():
    known = pd.read_csv(REFERENCE / "laws.csv").query("case == 'grouped_makeham'")
    adults = danes(None, (20, 99)).query("year == 2000")
    adults = adults.assign(age=(adults.age // 5 * 5).clip(upper=85))
    groups = adults.groupby(["sex", "age"], as_index=False).sum()
    law = gm.CustomLaw(makeham, {"a": 1e-4, "b": 0.08, "c": 1e-3})
    fit = model(groups, law, "deaths ~ sex", open_age=85).fit()
    assert_allclose(fit.llf, known["llf"].iloc[0], atol=1e-5)
    expected = known.set_index("name").loc[["a", "b", "c"], ["estimate", "se"]].T
    assert_allclose([fit.params[:3], fit.bse[:3]], expected, rtol=1e-4)


def test_a_function_need_not_be_analytic():
    plateau = gm.CustomLaw(
        lambda x, a, b: np.abs(a) * np.exp(b * np.minimum(x, 85)), {"a": 1e-4, "b": 0.08}
    )
    ours = model(OLD, plateau, rate="hazard").fit()
    theirs = gm.glm("deaths ~ np.minimum(age, 85)", OLD).fit()
    assert_allclose(ours.llf, theirs.llf)
    assert_allclose(ours.bse["b"], theirs.bse.iloc[1], rtol=1e-6)


def test_the_integral_of_a_hazard_that_is_infinite_at_birth_or_jumps():
    ages = np.array([1e-3, 0.5, 1, 19.9, 20.3, 110])
    weibull = gm.CustomLaw(lambda x, k: k * x ** (k - 1), {"k": 0.5})
    assert_allclose(gm.Law(weibull, [0.2]).survival(ages), np.exp(-(ages**0.2)), rtol=1e-9)
    step = gm.CustomLaw(lambda x, c: np.where(x < 20, 0, c), {"c": 0.1})
    assert_allclose(gm.Law(step, [0.05]).survival(ages), np.exp(-0.05 * (ages - 20).clip(0)))
    with pytest.raises(ValueError, match="not integrable at age 0"):
        gm.Law(gm.CustomLaw(lambda x, c: c / x, {"c": 0.1}), [0.01]).survival(5)


def test_a_hazard_that_is_negative_outside_the_data_is_refused_there():
    law = gm.CustomLaw(makeham, {"a": 1e-4, "b": 0.1, "c": 0})
    fit = model(OLD.query("sex == 'male'"), law).fit()
    a, b, c = fit.params
    assert c < 0 and fit.converged
    assert fit.law().q(70) == pytest.approx(-np.expm1(-a / b * np.exp(70 * b) * np.expm1(b) - c))
    assert 10 < fit.life_table().life_expectancy(65) < 20
    assert fit.predict({"age": [70, np.nan]}, "rate").isna().tolist() == [False, True]
    for call in (
        lambda: fit.predict({"age": [70, 20]}, "rate"),
        lambda: fit.get_prediction({"age": [20]}, "rate"),
        lambda: fit.law().hazard(20),
        lambda: fit.law().survival(70),
        lambda: fit.law().life_table(),
        lambda: gm.Law(["weibull", law], [0.1, 1, 2, 0.9, a, b, c]).q(70),
    ):
        with pytest.raises(ValueError, match="negative, NaN or not integrable at age"):
            call()


@pytest.mark.parametrize(
    ("function", "start"),
    [
        (lambda x, a, b, c: np.exp(a + c + b * x), {"a": -9, "b": 0.1, "c": 0}),
        (lambda x, a, b, c: a * c * np.exp(b * x), {"a": 1e-4, "b": 0.1, "c": 1}),
    ],
)
def test_aliased_parameters_have_no_standard_errors(function, start):
    with pytest.warns(gm.IdentificationWarning, match="no standard error for a, c"):
        fit = model(OLD, gm.CustomLaw(function, start)).fit()
    assert fit.bse["b"] == pytest.approx(model(OLD, "gompertz").fit().bse["b"], rel=1e-4)


def test_a_bound_that_binds_is_reported():
    law = gm.CustomLaw(makeham, {"a": 1e-4, "b": 0.05, "c": 0}, bounds={"b": (0, 0.06)})
    with pytest.warns(gm.IdentificationWarning, match="b ran to the limit.*bounds"):
        assert model(OLD, law).fit().params["b"] == pytest.approx(0.06, rel=1e-3)


def test_loading_asks_for_the_function_and_checks_it():
    fit, file = custom_fit(), io.BytesIO()
    with pytest.warns(gm.DataWarning, match=r"namespace=\{'quadratic'"):
        fit.save(file)
    with pytest.raises(ValueError, match=r"holds no code.*namespace=\{'quadratic'"):
        gm.load(io.BytesIO(file.getvalue()))
    with pytest.raises(ValueError, match="does not give the hazard that was fitted"):
        gm.load(io.BytesIO(file.getvalue()), {"quadratic": lambda x, a, b, c: np.exp(a + b * x)})
    back = gm.load(io.BytesIO(file.getvalue()), {"quadratic": quadratic})
    assert str(back.summary()) == str(fit.summary())
    assert_allclose(back.model.fit().params, fit.params)


def test_what_is_built_on_a_custom_law_is_saved_and_pickled():
    fit, functions = custom_fit(), {"quadratic": quadratic}
    boot = fit.bootstrap(4, seed=1)
    with joblib.parallel_config("threading"):
        assert_allclose(fit.bootstrap(4, seed=1, n_jobs=2).params, boot.params)
    with expect_warnings("unsaved-function"):
        assert_allclose(reloaded(boot, namespace=functions).params, boot.params)
    for saved in (fit, boot, fit.law({"sex": "male"})):
        assert_allclose(pickle.loads(pickle.dumps(saved)).params, saved.params)
        assert_allclose(copy.deepcopy(saved).params, saved.params)
    data = danes(ages=(70, 73)).query("year >= 2000")
    men = model(OLD.query("sex == 'male'"), QUADRATIC).fit()
    fits = [gm.glm("deaths ~ C(year) + age", data, reference=x).fit() for x in (None, men)]
    forecast = gm.combine(fits).forecast(2, uncertainty="index")
    assert_allclose(reloaded(forecast, namespace=functions).rates, forecast.rates)


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("saved/supplied*/*.pickle")))
def test_a_saved_custom_law_still_opens(path):
    fit = gm.load(path, {"quadratic": quadratic})
    expected = json.loads(path.with_suffix(".json").read_text())
    found = fit.get_prediction(expected["rows"], which="rate")
    assert_allclose([found.predicted, found.se], [expected["rate"], expected["se"]], rtol=1e-6)


START = {"a": 1e-4, "b": 0.1, "c": 1e-3}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: model(OLD, makeham), "needs starting values.*CustomLaw"),
        (lambda: model(OLD, ["gompertz"]), "from 2 to 12 components"),
        (lambda: model(OLD, ["gompertz", "normal"]), "Each component.*not 'normal'"),
        (lambda: model(OLD, ["gompertz", "carriere"]), "itself a mixture"),
        (lambda: model(OLD, [QUADRATIC, gm.CustomLaw(makeham, START, name="quadratic")]), "name="),
        (lambda: model(OLD, [gm.CustomLaw(lambda x, rho: rho, {"rho": 1}), "weibull"]), "two par"),
        (lambda: gm.CustomLaw(makeham, [1, 2, 3]), "start must map"),
        (lambda: gm.CustomLaw(makeham, {"a": 1, "b": 1}), "missing a required argument: 'c'"),
        (lambda: gm.CustomLaw(makeham, START | {"c": np.nan}), "start of c"),
        (lambda: gm.CustomLaw(makeham, START, bounds={"d": (0, 1)}), "bounds names d"),
        (lambda: gm.CustomLaw(makeham, START, bounds={"b": (1, 2)}), "strictly between"),
        (lambda: gm.CustomLaw(makeham, START, bounds={"b": 1}), "must be a pair"),
        (lambda: gm.CustomLaw(lambda x, b: math.exp(b * x), {"b": 0.1}), "NumPy's functions"),
        (lambda: gm.CustomLaw(lambda x, b: [b, b], {"b": 0.1}), "one real number for each age"),
        (lambda: gm.CustomLaw(lambda x, b: b * x - 20, {"b": 0.1}), "not its logarithm"),
        (lambda: model(OLD, gm.CustomLaw(makeham, START | {"c": -0.1})).fit(), "Check the start"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_the_critical_value_of_the_papers_table_9():
    law = gm.Law("gompertz", [5e-5, 0.1])
    q = law.q(range(90)) * 1.2
    with pytest.warns(gm.DataWarning, match="90 ages as a sample of 90 lives"):
        paper = law.ks_test(q)
    assert paper["critical_value"] * 90**0.5 == pytest.approx(1.36, abs=0.005)
    assert paper["statistic"] == law.ks_statistic(q) and not paper["rejected"]
    assert law.ks_test(q, n=1000)["rejected"]
    fit = mixture_fit()
    assert fit.ks_test(0.01, n=100)["critical_value"] == pytest.approx(0.1628, abs=1e-4)
    with pytest.warns(gm.DataWarning, match="90 ages"):
        assert fit.ks_test()["critical_value"] == paper["critical_value"]


def gompertz(x, a, b):
    return a * np.exp(b * x)


ADULTS = danes(ages=(30, 94)).query("year == 1980")


@pytest.mark.slow
def test_replicates_leave_a_level_that_was_fitted_at_zero():
    rows = ADULTS.assign(
        deaths=model(ADULTS, "gompertz").fit().fittedvalues - 1e-6 * ADULTS.exposure
    )
    with expect_warnings("unsupported-law"):
        own, builtin = (model(rows, x).fit() for x in (gm.CustomLaw(makeham, START), "makeham"))
    ours, theirs = (x.bootstrap(6, seed=1).conf_int().loc["c"] for x in (own, builtin))
    assert theirs[1] > 1e-5
    assert_allclose(ours, theirs, rtol=1e-3, atol=1e-8)


def test_a_redundant_parameter_is_not_counted_and_has_no_bootstrap_interval():
    law = gm.CustomLaw(lambda x, a, b, c: a * c * np.exp(b * x), START)
    with pytest.warns(gm.IdentificationWarning, match="repeats another"):
        fit = model(ADULTS, law).fit()
    assert fit.aic == pytest.approx(model(ADULTS, "gompertz").fit().aic)
    with pytest.warns(gm.IdentificationWarning, match="does not determine a, c"):
        boot = fit.bootstrap(3, seed=1)
    for figures in (boot.bse, boot.conf_int()[0], boot.cov_params()["b"]):
        assert figures.isna().tolist() == [True, False, True]


@pytest.mark.parametrize("centre", [np.mean, np.min, np.max])
def test_a_function_that_is_not_elementwise_is_refused(centre):
    with pytest.raises(ValueError, match="depends on the other ages"):
        gm.CustomLaw(lambda x, a, b: a * np.exp(b * (x - centre(x))), {"a": 0.01, "b": 0})


def test_a_function_that_has_changed_is_refused():
    def centred(x, a, b):
        return a * np.exp(b * (x - centre))

    fits = []
    for centre in (60, 70):  # noqa: B007
        fits.append(model(ADULTS, gm.CustomLaw(centred, {"a": 0.01, "b": 0.1})).fit())
    assert fits[1].law().q(65) == pytest.approx(model(ADULTS, "gompertz").fit().law().q(65))
    for call in (fits[0].life_table, lambda: fits[0].predict({"age": [65]}, "rate")):
        with pytest.raises(ValueError, match="no longer gives the hazard"):
            call()


@pytest.mark.parametrize("age", [1 / 12, 0.5, 65.1, 65.1251])
def test_a_jump_within_a_year_of_age(age):
    law = gm.CustomLaw(lambda x, a: a * np.where(x < age, 10, 1), {"a": 0.01})
    expected = -np.expm1(-0.1 * (age % 1) - 0.01 * (1 - age % 1))
    assert gm.Law(law, [0.01]).q(int(age)) == pytest.approx(expected, rel=1e-9)


def test_the_age_of_a_jump_has_no_standard_error():
    law = gm.CustomLaw(lambda x, a, t: a * np.where(x < t, 1, 2), {"a": 0.01, "t": 2.3})
    rows = pd.DataFrame({"age": range(5), "exposure": 1e4, "deaths": [100, 100, 150, 200, 200]})
    with pytest.warns(gm.IdentificationWarning, match="jumps at an age that t sets"):
        fit = model(rows, law).fit()
    assert fit.params["t"] == pytest.approx(2.5, abs=0.01) and np.isnan(fit.bse["t"])


def test_steep_hazards_are_valid():
    power = gm.CustomLaw(lambda x, k: k * x ** (k - 1), {"k": 0.5})
    assert gm.Law(power, [0.03]).survival(2) == pytest.approx(np.exp(-(2**0.03)), rel=1e-9)
    law = gm.CustomLaw(gompertz, {"a": 1e-4, "b": 0.1})
    mixed = gm.Law([law, law], [0.01, 1e-3, 1200, 0.99, 5e-5, 0.1])
    assert mixed.q(65) == pytest.approx(gm.Law("gompertz", [5e-5, 0.1]).q(65))


def test_an_optimum_just_inside_a_bound_has_standard_errors():
    free = model(ADULTS, "gompertz").fit()
    bounds = {"b": (0, 1.0002 * free.params["b"])}
    fit = model(ADULTS, gm.CustomLaw(gompertz, {"a": 1e-4, "b": 0.05}, bounds=bounds)).fit()
    assert_allclose([fit.params, fit.bse], [free.params, free.bse], rtol=1e-4)


def test_a_custom_law_twice_in_a_mixture_needs_two_starts():
    def hazard(x, a, b):
        return a * np.exp(b * x)

    frail = gm.CustomLaw(hazard, {"a": 5e-4, "b": 0.1}, name="frail")
    with pytest.raises(ValueError, match="its own start="):
        gm.MortalityLaw.from_formula("deaths ~ 1", ADULTS, law=[frail, frail]).fit()
    robust = gm.CustomLaw(hazard, {"a": 3e-5, "b": 0.1}, name="robust")
    x, truth = np.arange(95.0), [(0.2, 8e-4, 0.09), (0.8, 2e-5, 0.105)]
    alive = [rho * np.exp(-a / b * np.expm1(b * x)) for rho, a, b in truth]
    rates = np.average([hazard(x, a, b) for _, a, b in truth], axis=0, weights=alive)
    data = pd.DataFrame({"age": x, "deaths": 1e6 * rates, "exposure": 1e6})
    res = gm.MortalityLaw.from_formula("deaths ~ 1", data, law=[frail, robust], rate="hazard").fit()
    assert_allclose(res.params, np.ravel(truth), rtol=1e-4)
