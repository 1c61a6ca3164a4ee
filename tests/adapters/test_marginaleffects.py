"""marginaleffects gives the numbers of statsmodels' GLM, and those of our own delta method."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from estimators import CASES, fitted
from numpy.testing import assert_allclose
from support import danes, expect_warnings, grid

import glmmort as gm

me = pytest.importorskip("marginaleffects")
pl = pytest.importorskip("polars")

pytestmark = pytest.mark.skipif(
    not pl.__version__.startswith("1."), reason="marginaleffects needs Polars 1"
)

DATA = danes(None, (60, 79)).query("year >= 2005").reset_index(drop=True)
DATA = DATA.assign(sex=DATA.sex.astype("category"), z=np.sin(DATA.index) / 50)
FORMULA = "deaths ~ sex * age + year"
# marginaleffects differentiates by forward differences, which keep about five digits.
DIFFERENCES = 1e-4


@cache
def both(cov_type="nonrobust"):
    theirs = smf.glm(FORMULA, DATA, family=sm.families.Poisson(), exposure=DATA.exposure)
    return gm.glm(FORMULA, DATA).fit(cov_type=cov_type), theirs.fit(cov_type=cov_type)


def assert_agrees(found, estimate, se):
    assert_allclose(found["estimate"], estimate, rtol=1e-7)
    assert_allclose(found["std_error"], se, rtol=DIFFERENCES)


def assert_predicts_as_results(results, which="rate"):
    expected = results.get_prediction(which=which)
    found = me.predictions(gm.to_marginaleffects(results, which))
    assert_agrees(found, expected.predicted, expected.se)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize(
    ("function", "options"),
    [
        ("predictions", {}),
        ("predictions", {"newdata": "balanced"}),
        ("predictions", {"newdata": DATA.iloc[::17]}),
        ("avg_predictions", {}),
        ("avg_predictions", {"by": "sex", "wts": "exposure"}),
        ("avg_predictions", {"by": "sex", "hypothesis": "ratio ~ reference"}),
        ("comparisons", {"variables": "sex", "comparison": "ratio"}),
        ("avg_comparisons", {}),
        ("avg_comparisons", {"variables": {"age": [60, 70]}, "by": "sex", "wts": "exposure"}),
        ("hypotheses", {}),
        ("hypotheses", {"hypothesis": "age = year"}),
    ],
)
def test_the_numbers_are_those_of_a_glm_of_statsmodels(function, options, cov_type):
    ours, theirs = both(cov_type)
    found = getattr(me, function)(gm.to_marginaleffects(ours), **options)
    expected = getattr(me, function)(theirs, **options)
    found, expected = (pl.DataFrame(x.to_dict()).sort("estimate") for x in (found, expected))
    assert_agrees(found, expected["estimate"], expected["std_error"])
    assert_allclose(found["conf_low"], expected["conf_low"], rtol=DIFFERENCES)


def test_slopes_are_the_marginal_effects_of_statsmodels():
    ours, theirs = both()
    model = gm.to_marginaleffects(ours)
    rates = theirs.predict(DATA).to_numpy()
    slopes = theirs.params["year"] * rates
    gradient = slopes[:, None] * theirs.model.exog
    gradient[:, theirs.model.exog_names.index("year")] += rates
    covariance = gradient @ theirs.cov_params().to_numpy() @ gradient.T

    found = me.slopes(model, variables="year", eps_vcov=1e-3)
    assert_agrees(found, slopes, np.sqrt(np.diag(covariance)))
    found = me.avg_slopes(model, variables="year", by="sex", eps_vcov=1e-3)
    shares = pd.get_dummies(DATA.sex).to_numpy() / (len(DATA) / 2)
    assert_agrees(found, slopes @ shares, np.sqrt(np.diag(shares.T @ covariance @ shares)))


@pytest.mark.parametrize("name", CASES)
def test_predictions_are_those_of_every_estimator(name):
    assert_predicts_as_results(fitted(name))


@pytest.mark.parametrize("which", ["rate", "mean", "linear"])
def test_the_exposure_the_offset_and_the_reference_are_kept(which):
    formula = "deaths ~ sex + offset(z / 2)"
    ages = np.arange(60, 80)
    reference = pd.Series(np.exp(0.1 * ages - 11), ages)
    results = gm.glm(formula, DATA, offset="z", reference=reference).fit()
    assert_predicts_as_results(results, which)


def test_an_average_is_weighted_by_the_exposure_on_request():
    found = me.avg_predictions(gm.to_marginaleffects(both()[0]), wts="exposure")
    deaths, exposure = DATA.deaths.sum(), DATA.exposure.sum()
    assert_agrees(found, deaths / exposure, deaths**0.5 / exposure)


@pytest.mark.parametrize("name", ["lee_carter", "lee_carter_smooth", "glm_smooth", "law"])
def test_a_weighted_ratio_is_that_of_the_standardised_rates(name):
    results = fitted(name)
    model = gm.to_marginaleffects(results)
    expected = results.standardize("sex")
    rates = me.avg_predictions(model, variables="sex", by="sex", wts="exposure")
    assert_agrees(rates, expected.rate, expected.se)
    ratio = me.avg_comparisons(model, variables="sex", comparison="lnratio", wts="exposure")
    limits = np.exp([ratio[x][0] for x in ("estimate", "conf_low", "conf_high")])
    assert_allclose(limits, expected.loc["male", ["ratio", "ratio_lower", "ratio_upper"]], 1e-6)


def test_the_ages_and_years_of_lee_carter_are_categories():
    results = fitted("lee_carter")
    model = gm.to_marginaleffects(results)
    found = me.predictions(model, newdata=me.datagrid(model, year=[2000, 2009], sex="male"))
    rows = {name: found[name].to_list() for name in ("age", "year", "sex")}
    expected = results.get_prediction(rows, "rate")
    assert_agrees(found, expected.predicted, expected.se)

    changes = me.avg_comparisons(model, variables="year", wts="exposure")
    rates = results.standardize("year").rate
    assert changes["contrast"][0] == "2001 - 2000"
    assert_allclose(changes["estimate"], (rates - rates[2000]).iloc[1:])


def test_the_slope_of_a_smooth_is_that_of_its_predictions():
    results = fitted("glm_smooth")
    rows = pd.DataFrame({"sex": ["female", "male"], "age": [62.0, 68.5], "year": 2004})
    found = me.slopes(gm.to_marginaleffects(results), variables="age", newdata=rows)
    up, down = (results.predict(rows.assign(age=rows.age + x), "rate") for x in (1e-3, -1e-3))
    assert_allclose(found["estimate"], (up - down) / 2e-3, rtol=1e-6)


def test_the_rows_that_pad_a_comparison_are_not_predicted():
    data = DATA.query("year - age > 1927")  # The fit lacks the oldest ages of the first row's year.
    results = gm.APC.from_formula("deaths ~ sex", data).fit()
    found = me.avg_comparisons(gm.to_marginaleffects(results, "linear"), variables="sex")
    assert_agrees(found, results.params["sex[T.male]"], results.bse["sex[T.male]"])


@pytest.mark.parametrize("estimator", [gm.MortalityGLM, gm.LeeCarter])
@pytest.mark.parametrize("age", [60, 62])
def test_a_level_with_no_deaths_has_the_rate_zero_and_no_parameter(estimator, age):
    data = grid().assign(deaths=lambda rows: rows.deaths.mask(rows.age == age, 0))
    formula = "deaths ~ 1" if estimator is gm.LeeCarter else "deaths ~ C(age) + year"
    with expect_warnings("no-deaths"):
        results = estimator.from_formula(formula, data).fit()
    model = gm.to_marginaleffects(results)
    expected = results.get_prediction(which="rate")
    assert_agrees(me.predictions(model), expected.predicted, expected.se.fillna(0))

    known = results.bse.dropna()
    table = me.hypotheses(model)
    assert table["term"].to_list() == list(known.index)
    assert_agrees(table, results.params[known.index], known)


def test_an_aliased_parameter_is_left_out():
    with expect_warnings("aliased"):
        results = gm.glm("deaths ~ age + year + I(year - age)", DATA).fit()
    assert_predicts_as_results(results)
    assert len(me.hypotheses(gm.to_marginaleffects(results))) == 3


def test_parameters_with_no_finite_estimate_refuse_standard_errors():
    data = grid().assign(deaths=lambda rows: rows.deaths.mask(rows.age < 64, 0))
    with expect_warnings("separation"):
        results = gm.glm("deaths ~ age", data).fit()
    model = gm.to_marginaleffects(results)
    with pytest.raises(ValueError, match="The data do not bound"):
        me.predictions(model)
    assert_allclose(me.predictions(model, vcov=False)["estimate"], results.predict(which="rate"))


def test_the_error_of_a_fitted_reference_is_not_left_out_silently():
    results = gm.glm("deaths ~ z", DATA, reference=both()[0]).fit()
    model = gm.to_marginaleffects(results)
    with pytest.raises(ValueError, match="The reference is a fit"):
        me.predictions(model)
    found = me.predictions(model, vcov=results.cov_params().to_numpy())
    assert_allclose(found["estimate"], results.predict(which="rate"))


def test_a_new_level_of_a_random_effect_is_refused():
    model = gm.to_marginaleffects(fitted("glm_smooth"))
    with expect_warnings("new-random-level"), pytest.raises(ValueError, match="has not seen"):
        me.predictions(model, newdata=me.datagrid(model, year=2015))


def test_intervals_use_t_only_if_the_fit_does():
    for use_t in (False, True):
        results = gm.glm("deaths ~ age + year", grid()).fit(use_t=use_t)
        table = me.hypotheses(gm.to_marginaleffects(results))
        assert_allclose(table["conf_low"], results.conf_int()[0], rtol=1e-6)


def test_labels_of_any_type_and_missing_values_reach_the_model():
    data = DATA.assign(
        band=pd.cut(DATA.age, [60, 70, 80], right=False),
        late=DATA.year > 2008,
        coded=pd.Categorical(DATA.year % 2 * 10 + 5),
        z=DATA.z.mask(DATA.index % 5 == 0),
    ).rename(columns={"sex": "the sex"})
    results = gm.glm("deaths ~ band + late + coded + Q('the sex') + z.fillna(0)", data).fit()
    assert_predicts_as_results(results)


def test_a_model_on_arrays_and_a_law_on_a_table_have_predictions():
    exog = sm.add_constant(DATA.age.to_numpy())
    assert_predicts_as_results(gm.MortalityGLM(DATA.deaths, exog, exposure=DATA.exposure).fit())
    q = grid().query("year == 2000").set_index("age").eval("deaths / exposure")
    assert_predicts_as_results(gm.MortalityLaw.from_probabilities(q, law="gompertz").fit())


def test_groups_can_be_columns_that_the_model_does_not_read():
    data = DATA.assign(region=np.where(DATA.index % 3, "east", "west"), type="all")
    data = data.assign(lists=[[]] * len(data), deaths=data.deaths.mask(data.index % 7 == 0))
    results = gm.glm("deaths ~ age", data, subset="year > 2006").fit()
    found = me.avg_predictions(gm.to_marginaleffects(results, "mean"), by="region")
    assert_allclose(found["estimate"], results.fittedvalues.groupby(data.region).mean())


def test_polars_2_is_refused_with_the_remedy(monkeypatch):
    versions = {"marginaleffects": "0.6.0", "polars": "2.0.0"}
    monkeypatch.setattr("glmmort._adapters.conversions.version", versions.get)
    with pytest.raises(ImportError, match="pip install 'polars<2'"):
        gm.to_marginaleffects(both()[0])


def test_what_would_be_wrong_is_refused():
    ours, theirs = both()
    model = gm.to_marginaleffects(ours)
    with pytest.raises(ValueError, match="Use wald_test"):
        me.hypotheses(model, joint=["age"])
    with pytest.raises(ValueError, match="give cov_type to fit"):
        me.predictions(model, vcov="HC3")
    deaths = gm.to_marginaleffects(ours, "mean")
    with pytest.raises(ValueError, match="Expected deaths need it"):
        me.predictions(deaths, newdata=deaths.get_modeldata().drop("exposure"))
    with pytest.raises(ValueError, match="which"):
        gm.to_marginaleffects(ours, "response")
    with pytest.raises(TypeError, match="must be a glmmort fit"):
        gm.to_marginaleffects(theirs)
