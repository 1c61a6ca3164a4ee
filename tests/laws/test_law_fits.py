"""Fitted laws against R, statsmodels, closed forms and known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime
from support import REFERENCE, expect_warnings, shared

import glmmort as gm

YEAR = gm.datasets.load_denmark().query("year == 2000")
MEN = YEAR.query("sex == 'male' and age < 99")
OLD = YEAR.query("60 <= age < 95")
TRUE = {
    "carriere": [0.02, 2.8, 7.2, 0.025, 24, 8.6, 0.955, 78, 11],
    "gompertz": [5e-5, 0.1],
    "weibull": [80, 11],
    "inverse_weibull": [60, 25],
    "makeham": [5e-5, 0.1, 1e-3],
    "kannisto": [2e-5, 0.11],
    "siler": [0.03, 2.5, 4e-4, 4e-5, 0.095],
    "heligman_pollard": [6e-4, 0.02, 0.11, 8e-4, 11, 21, 5e-5, 1.1],
}


def law(data, name="gompertz", formula="deaths ~ 1", **options):
    return gm.MortalityLaw.from_formula(formula, data, law=name, **options)


def cells(ages, rates, exposure=1e5):
    return pd.DataFrame({"age": ages, "deaths": exposure * np.asarray(rates), "exposure": exposure})


def expected_cells(truth, lower):
    """The deaths and years lived of a cohort under a law, with the last age open."""
    lived = truth.partial_expectation(lower, 130)["total"] * truth.survival(lower)
    alive = truth.survival(lower)
    deaths, exposure = (-1e6 * np.diff(x, append=0) for x in (alive, lived))
    return pd.DataFrame({"age": lower, "deaths": deaths, "exposure": exposure})


@pytest.mark.parametrize("case", ["carriere", "siler", "heligman_pollard", "grouped_makeham"])
def test_against_r(case):
    known = pd.read_csv(REFERENCE / "laws.csv").query("case == @case").set_index("name")
    if case == "grouped_makeham":
        adults = YEAR.query("age >= 20").assign(age=lambda x: (x.age // 5 * 5).clip(upper=85))
        groups = adults.groupby(["sex", "age"], as_index=False).sum()
        fit = law(groups, "makeham", "deaths ~ sex", open_age=85).fit()
        ratio, error = known.loc["ratio", ["estimate", "se"]]
        known.loc["sex[T.male]", ["estimate", "se"]] = np.log(ratio), error / ratio
        known = known.drop("ratio")
    else:
        with expect_warnings("unsupported-law", when=case == "heligman_pollard"):
            fit = law(MEN, case).fit()
    assert fit.converged
    assert_allclose(fit.llf, known["llf"].iloc[0], atol=1e-5)
    assert_allclose(fit.params[known.index], known["estimate"], rtol=1e-4)
    with_error = known.index.drop("B", errors="ignore")
    assert_allclose(fit.bse[with_error], known.loc[with_error, "se"], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"scale": "X2"}, {"cov_type": "HC0"}, {"cov_type": "cluster"}],
    ids=["plain", "scaled", "HC0", "cluster"],
)
def test_gompertz_at_exact_ages_is_statsmodels_glm(options):
    rng = np.random.default_rng(0)
    data = OLD.assign(w=rng.integers(1, 4, len(OLD)), o=rng.normal(0, 0.05, len(OLD)))
    if "cluster" in options.values():
        options = {**options, "cov_kwds": {"groups": data["age"].to_numpy() // 3}}
    weighted = "cov_type" not in options
    with expect_warnings("few-clusters", when="cov_kwds" in options):
        ours = law(
            data,
            formula="deaths ~ sex",
            rate="hazard",
            offset="o",
            weights="w" if weighted else None,
        ).fit(**options)
    theirs = smf.glm(
        "deaths ~ sex + age",
        data,
        family=sm.families.Poisson(),
        exposure=data["exposure"],
        offset=data["o"],
        var_weights=data["w"] if weighted else None,
    ).fit(**options)
    order, a = ["Intercept", "age", "sex[T.male]"], ours.params["a"]
    assert_allclose([np.log(a), *ours.params[1:]], theirs.params[order], rtol=1e-7)
    assert_allclose(ours.bse / [a, 1, 1], theirs.bse[order], rtol=1e-5)
    assert_allclose(ours.deviance, theirs.deviance)
    assert_allclose(ours.loss, theirs.deviance)
    errors = theirs.get_prediction(which="linear").se
    assert_allclose(ours.get_prediction(which="linear").se, errors, rtol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_aic_compares_with_a_glm(family):
    ours = law(OLD, rate="hazard", family=family).fit()
    other = gm.glm("deaths ~ age", OLD, family=family).fit()
    table = gm.compare([ours, other])
    assert_allclose(table["delta_aic"], 0, atol=1e-6)
    assert ours.k == other.k
    assert_allclose(ours.dispersion, other.dispersion, rtol=1e-5)
    assert_allclose(ours.bse["b"], other.bse["age"], rtol=1e-5)


def test_binomial_gompertz_is_a_complementary_log_log_glm():
    data = OLD.assign(exposure=OLD["exposure"] + OLD["deaths"] / 2)
    ours = law(data, formula="deaths ~ sex", family="binomial").fit()
    counts = np.column_stack([data["deaths"], data["exposure"] - data["deaths"]])
    columns = np.column_stack([np.ones(len(data)), data["age"], data["sex"] == "male"])
    theirs = sm.GLM(counts, columns, sm.families.Binomial(sm.families.links.CLogLog())).fit()
    a, b, male = ours.params
    assert_allclose([np.log(a * np.expm1(b) / b), b, male], theirs.params, rtol=1e-6)
    assert_allclose(ours.bse[1:], theirs.bse[1:], rtol=1e-5)


def test_coefficients_are_on_the_users_age_scale():
    ages = np.arange(70, 81)
    data = cells(ages, 5e-5 * np.exp(0.1 * ages))
    exact = law(data, rate="hazard").fit()
    assert_allclose(exact.params, [5e-5, 0.1], rtol=1e-8)
    assert_allclose(exact.predict({"age": [30.5]}, which="rate"), exact.law().hazard(30.5))
    assert "hazard at exactly its age" in " ".join(str(exact.summary()).split())
    central = law(data).fit()  # The same rates, read as those of ages x to x + 1.
    assert_allclose(central.law().hazard(ages + 0.5), data["deaths"] / 1e5, rtol=1e-3)
    assert_allclose(central.predict(which="rate"), data["deaths"] / 1e5, rtol=1e-4)
    assert "(1 year from age 70, ending at 81)" in " ".join(str(central.summary()).split())


@pytest.mark.parametrize("level", [0.002, 0.005, 0.02, 0.05, 0.1, 0.2, 0.5])
def test_kannisto_recovers_every_level(level):
    ages = np.arange(60, 101)
    data = cells(ages, expit(np.log(level) + 0.108 * (ages - 60)))
    a, b = law(data, "kannisto", rate="hazard").fit().params
    assert_allclose([a * np.exp(60 * b), b], [level, 0.108], rtol=1e-7)
    a, b = law(data, "kannisto").fit().params
    assert_allclose([a * np.exp(60.5 * b), b], [level, 0.108], rtol=0.01)


@pytest.mark.parametrize("name", TRUE)
def test_every_law_is_recovered_from_its_cohort_and_from_its_table(name):
    truth = gm.Law(name, TRUE[name])
    lower = np.r_[0:5, 5:90:5] if name != "inverse_weibull" else np.r_[25:90:5]
    data = expected_cells(truth, lower)
    width = dict(zip(lower, np.diff(lower, append=np.inf), strict=True))
    fit = law(data, name, width=width).fit()
    assert fit.converged
    assert_allclose(fit.params, TRUE[name], rtol=1e-4)
    fit = gm.MortalityLaw.from_rates(truth.q(np.arange(lower[0], 90)), name).fit()
    assert_allclose(fit.params, TRUE[name], rtol=1e-4)


def test_a_covariate_multiplies_the_hazard_and_not_an_open_groups_rate():
    lower = np.arange(40, 90, 5)
    groups = [
        expected_cells(gm.Law("kannisto", TRUE["kannisto"], hazard_ratio=ratio), lower)
        for ratio in (1, 3)
    ]
    data = pd.concat(groups, keys=["no", "yes"], names=["smoker"]).reset_index("smoker")
    fit = law(data, "kannisto", "deaths ~ smoker", open_age=85).fit()
    assert_allclose(fit.params, [*TRUE["kannisto"], np.log(3)], rtol=1e-7)
    rates = fit.predict({"age": [85, 85], "smoker": ["no", "yes"]}, which="rate")
    assert rates[1] / rates[0] < 2.9
    assert_allclose(fit.life_table(where={"smoker": "yes"}).life_expectancy(85), 1 / rates[1])


@pytest.mark.parametrize("name", TRUE)
@pytest.mark.parametrize(
    "options", [{"open_age": 90}, {"rate": "hazard"}, {"family": "binomial", "width": 1}]
)
def test_score_is_the_gradient_of_the_likelihood(name, options):
    data = YEAR.query("age % 10 == 0 and age > 0")
    model, point = law(data, name, "deaths ~ sex", **options), np.append(TRUE[name], 0.3)
    numeric = approx_fprime(
        0 * point, lambda x: model.loglike(point * np.exp(x)), 1e-6, centered=True
    )
    assert_allclose(model.score(point) * point, numeric, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("loss", ["poisson", "relative"])
@pytest.mark.slow
def test_errors_match_the_spread_of_simulated_fits(loss):
    data = expected_cells(gm.Law("makeham", TRUE["makeham"]), np.arange(20, 95, 5))
    fit = law(data, "makeham", open_age=90).fit(loss=loss)
    spread = fit.bootstrap(100, seed=0, kind="parametric", progress=False).bse
    assert_allclose(fit.bse, spread, rtol=0.2)  # The spread's own error is 7%.


def test_a_table_is_fitted_by_nonlinear_least_squares():
    ages = np.arange(40, 90)
    noise = np.exp(np.random.default_rng(1).normal(0, 0.03, len(ages)))
    q = gm.Law("makeham", TRUE["makeham"]).q(ages) * noise

    def curve(x, a, b, c):
        return 1 - np.exp(-c - a / b * np.exp(b * x) * (np.exp(b) - 1))

    params, covariance = curve_fit(curve, ages, q, TRUE["makeham"], sigma=q, xtol=1e-14, ftol=1e-14)
    fit = gm.MortalityLaw.from_rates(q, "makeham").fit()
    assert_allclose(fit.params, params, rtol=1e-5)
    assert_allclose(fit.cov_params(), covariance, rtol=1e-3)
    assert_allclose(fit.loss, ((1 - curve(ages, *params) / q) ** 2).sum())
    assert_allclose(fit.ks_statistic(), fit.law().ks_statistic(q))
    assert_allclose(fit.fittedvalues, fit.law().q(ages))
    slopes = approx_fprime(np.zeros(3), lambda x: curve(ages, *params * np.exp(x)) / q.to_numpy())
    bread = np.linalg.pinv(slopes) * fit.resid_pearson.to_numpy()
    robust = fit.model.fit(cov_type="HC0")
    assert_allclose(robust.bse, params * np.sqrt((bread**2).sum(axis=1)), rtol=1e-4)


@pytest.mark.parametrize(("sex", "least"), [("male", 0.18575), ("female", 0.41904)])
def test_least_loss_on_the_1989_table(sex, least):
    q = shared("data/taiwan_tso_1989.csv").query("sex == @sex").set_index("age")["qx"]
    fit = gm.MortalityLaw.from_rates(q.loc[:89], law="carriere").fit(loss="relative")
    assert fit.converged
    assert round(fit.loss, 5) == least


@pytest.mark.parametrize("sex", ["female", "male"])
@pytest.mark.parametrize("year", [1970, 1978, 1994, 2010])
def test_mixture_converges_on_taiwan(sex, year):
    data = shared("data/taiwan.csv").query("sex == @sex and year == @year")
    fit = law(data, "carriere", open_age=110).fit()
    assert fit.converged
    assert fit.bse.notna().all()
    assert fit.ks_statistic() < 0.02
