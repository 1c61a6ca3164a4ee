"""A formula with no special term is statsmodels' GLM."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import danes, expect_warnings

import glmmort as gm


@pytest.fixture(scope="module")
def data():
    frame = danes(None, (60, 71)).query("year >= 2005").reset_index(drop=True)
    rng = np.random.default_rng(0)
    frame["x"], frame["w"] = rng.normal(size=len(frame)), rng.uniform(0.5, 2, len(frame))
    frame["band"] = pd.cut(frame.age, [59, 63, 67, 71])
    return frame.assign(flag=frame.x > 0, **{"odd name": frame.x**2})


def theirs(formula, data, **options):
    return smf.glm(formula, data, exposure=data.exposure, family=sm.families.Poisson(), **options)


def assert_same(ours, other):
    assert list(ours.params.index) == list(other.params.index)
    for name in ("params", "bse", "pvalues", "llf", "aic", "deviance", "pearson_chi2", "df_resid"):
        assert_allclose(
            getattr(ours, name), getattr(other, name), rtol=1e-6, atol=1e-8, err_msg=name
        )


# These have a parameter that rests on too few rows for a robust standard error.
FEW_ROWS = [
    "sex * C(age) + I(year - 2008)",
    "sex:C(year) + age",
    "C(age, Sum) * sex + C(year, Poly)",
    "bs(age, df=4) * sex + center(year)",
    "bs(age, df=3):bs(year, df=3) + np.log(age)",
    "x:C(year):sex + C(age, Diff):x",
]


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "age + sex",
        "C(age) + C(year) + sex",
        "0 + C(age) + x",
        "C(year, Treatment(2008)) + C(sex, levels=['male', 'female']) + C(age, Helmert)",
        "sex:cr(age, df=3) - 1 + standardize(x)",
        "band * flag + Q('odd name')",
        *FEW_ROWS,
    ],
)
def test_poisson(data, right):
    formula = f"deaths ~ {right}"
    ours, other = gm.glm(formula, data).fit(), theirs(formula, data).fit(tol=1e-12)
    assert_same(ours, other)
    for name in (
        "fittedvalues",
        "resid_response",
        "resid_pearson",
        "resid_deviance",
        "llnull",
        "df_model",
    ):
        assert_allclose(
            getattr(ours, name), getattr(other, name), rtol=1e-6, atol=1e-6, err_msg=name
        )
    new = data.sample(9, random_state=1)
    expected = other.get_prediction(new, exposure=new.exposure).summary_frame(alpha=0.1)
    assert_allclose(ours.get_prediction(new).summary_frame(alpha=0.1), expected, rtol=1e-6)
    robust = theirs(formula, data).fit(cov_type="HC0", tol=1e-12)
    with expect_warnings("few-clusters", when=right in FEW_ROWS):
        assert_allclose(gm.glm(formula, data).fit(cov_type="HC0").bse, robust.bse, rtol=1e-5)


FORMULA = "deaths ~ C(age) + sex + x"


@pytest.mark.parametrize("correct", [True, False])
def test_clusters(data, correct):
    keywords = {"groups": data.year, "use_correction": correct}
    with expect_warnings("few-clusters"):
        ours = gm.glm(FORMULA, data).fit(cov_type="cluster", cov_kwds=keywords)
    assert_same(ours, theirs(FORMULA, data).fit(cov_type="cluster", cov_kwds=keywords, tol=1e-12))


@pytest.mark.parametrize("scale", ["X2", "dev"])
def test_scale(data, scale):
    ours, other = (
        gm.glm(FORMULA, data).fit(scale=scale),
        theirs(FORMULA, data).fit(scale=scale, tol=1e-12),
    )
    assert_allclose(ours.bse, other.bse, rtol=1e-6)
    assert ours.llf == pytest.approx(theirs(FORMULA, data).fit().llf)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_offset_and_weights(data, cov_type):
    with expect_warnings("few-clusters", when=cov_type == "HC0"):
        ours = gm.glm(FORMULA, data, offset="x", weights="w").fit(cov_type=cov_type)
    other = theirs(FORMULA, data, offset=data.x, var_weights=data.w).fit(
        cov_type=cov_type, tol=1e-12
    )
    assert_same(ours, other)
    assert_allclose(ours.predict(data), other.fittedvalues)
    assert_allclose(ours.resid_deviance, other.resid_deviance, atol=1e-6)
    with pytest.raises(ValueError, match="offset="):
        gm.glm("deaths ~ sex", data, offset=data.x.to_numpy()).fit().predict(data)


def test_log_exposure_as_offset(data):
    with pytest.raises(ValueError, match="count twice"):
        gm.glm(FORMULA, data, offset=np.log(data.exposure))
    ours = gm.glm(FORMULA, data, offset=np.log(data.exposure), exposure=None).fit()
    assert_same(ours, theirs(FORMULA, data).fit(tol=1e-12))


def test_binomial(data):
    data = data.assign(exposure=data.exposure.round(), alive=data.exposure.round() - data.deaths)
    other = smf.glm("deaths + alive ~ C(age) + sex + x", data, family=sm.families.Binomial()).fit(
        tol=1e-12
    )
    assert_same(gm.glm(FORMULA, data, family=sm.families.Binomial()).fit(), other)


def test_negative_binomial_with_given_dispersion(data):
    family = sm.families.NegativeBinomial(alpha=0.02)
    other = smf.glm(FORMULA, data, exposure=data.exposure, family=family).fit(tol=1e-12)
    assert_same(gm.glm(FORMULA, data, family=family).fit(), other)


def test_tests(data):
    ours, other = gm.glm(FORMULA, data).fit(), theirs(FORMULA, data).fit(tol=1e-12)
    hypothesis = "C(age)[T.61] = C(age)[T.62], x = 0.01"
    assert_allclose(
        ours.t_test(hypothesis).summary_frame(), other.t_test(hypothesis).summary_frame(), rtol=1e-5
    )
    assert ours.wald_test(hypothesis).pvalue == pytest.approx(
        other.wald_test(hypothesis, scalar=True).pvalue
    )
    assert ours.f_test(hypothesis).fvalue == pytest.approx(other.f_test(hypothesis).fvalue)
    assert_allclose(
        ours.wald_test_terms().table,
        other.wald_test_terms(scalar=True).table.astype(float),
        rtol=1e-5,
    )
    pairs = [x.t_test_pairwise("C(age)").result_frame.astype(float) for x in (ours, other)]
    assert_allclose(*pairs, rtol=1e-5, atol=1e-10)
    statistic, _, df = ours.compare_lr_test(gm.glm("deaths ~ sex", data).fit())
    assert statistic == pytest.approx(theirs("deaths ~ sex", data).fit().deviance - other.deviance)
    assert df == 12
    point = other.params.to_numpy() + 0.01
    assert_allclose(ours.model.score(point), other.model.score(point))
    assert_allclose(ours.model.hessian(point), other.model.hessian(point))


def test_arrays(data):
    exog = sm.add_constant(data[["age", "x"]].to_numpy())
    ours = gm.MortalityGLM(data.deaths, exog, exposure=data.exposure).fit()
    other = sm.GLM(data.deaths, exog, sm.families.Poisson(), exposure=data.exposure).fit(tol=1e-12)
    assert_same(ours, other)
    assert_allclose(ours.predict(exog[:3], which="rate"), other.predict(exog[:3]))


def test_raw_powers_of_the_year_keep_their_accuracy():
    data = danes().assign(t=lambda d: (d.year - 1993) / 10)
    raw = gm.glm("deaths ~ C(age) + year + I(year ** 2) + I(year ** 3)", data).fit()
    other = theirs("deaths ~ C(age) + t + I(t ** 2) + I(t ** 3)", data).fit(tol=1e-12)
    assert raw.k == 33 and raw.llf == pytest.approx(other.llf, abs=1e-6)
    assert raw.bse.iloc[-1] * 1000 == pytest.approx(other.bse.iloc[-1], rel=1e-6)
