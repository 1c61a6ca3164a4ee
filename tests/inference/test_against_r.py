"""The regression tools against glm, gnm, mgcv and sandwich (r/regression.R)."""

from functools import cache

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import REFERENCE, expect_warnings

import glmmort as gm

DATA = gm.datasets.load_denmark().query("70 <= age <= 84 and year >= 2001").reset_index(drop=True)
DATA = DATA.assign(
    t=DATA.year - 2006, lives=(DATA.exposure + DATA.deaths / 2).round(), f=1 + DATA.age % 3
)
R = pd.read_csv(REFERENCE / "regression_scalars.csv", index_col="name")["value"]
PRODUCT = "deaths ~ C(age) + bilinear(age, year) + sex"
MODELS = {
    "linear": ("deaths ~ sex*age + t", {}),
    "product": (PRODUCT, {}),
    "cloglog": (PRODUCT, {"family": "cloglog", "exposure": "lives"}),
    "smooth": ("deaths ~ sex + t + smooth(age, df=10)", {}),
}
MALE = "sex[T.male]"


@cache
def model(kind):
    return gm.glm(MODELS[kind][0], DATA, **MODELS[kind][1])


@pytest.mark.parametrize("kind", MODELS)
def test_influence(kind):
    theirs = pd.read_csv(REFERENCE / "regression_rows.csv").query("model == @kind")
    res = model(kind).fit()
    ours = res.get_influence(observed=False).summary_frame().loc[theirs.row]
    tolerance = 1e-3 if kind == "smooth" else 1e-5
    assert_allclose(ours.hat_diag, theirs.hat, rtol=tolerance)
    assert_allclose(ours.standard_resid, theirs.studentised, atol=tolerance)
    assert_allclose(ours.cooks_d, theirs.cooks, rtol=10 * tolerance, atol=1e-8)
    assert res.get_hat_matrix_diag().sum() == pytest.approx(res.k)


@pytest.mark.parametrize(
    "case", ["linear HC1", "linear HC2", "linear HC3", "product HC1", "product HC3"]
)
def test_sandwiches(case):
    kind, cov_type = case.split()
    with expect_warnings("few-clusters", when=kind == "product"):
        assert model(kind).fit(cov_type=cov_type).bse[MALE] == pytest.approx(R[case], rel=1e-5)


def test_two_way_clusters_on_a_product():
    with (
        expect_warnings("few-clusters"),
        pytest.warns(gm.IdentificationWarning, match="negative variance"),
    ):
        res = model("product").fit(cov_type="cluster", cov_kwds={"groups": ["age", "year"]})
    assert res.bse[MALE] == pytest.approx(R["product two-way"], rel=1e-5)


def test_analysis_of_deviance():
    res = model("product").fit(scale="X2")
    pooled = gm.glm(PRODUCT.removesuffix(" + sex"), DATA).fit()
    assert gm.anova(pooled, res).F.iloc[1] == pytest.approx(R["product F"], rel=1e-6)
    row = res.drop1("sex").loc["sex"]
    assert (row.F, row.aic) == pytest.approx((R["product F"], R["product aic without sex"]))
    with expect_warnings("overdispersion"):
        found = model("smooth").fit().drop1().aic["t"]
    assert found == pytest.approx(R["smooth aic without t"], abs=0.01)


def test_constraints_offsets_frequencies_and_cloglog():
    fixed = model("product").fit_constrained(f"{MALE} = 0.4")
    shifted = gm.glm(PRODUCT.replace("sex", "offset(0.4 * (sex == 'male'))"), DATA).fit()
    assert_allclose([fixed.deviance, shifted.deviance], R["product fixed deviance"])
    fixed = model("smooth").fit_constrained("t = -0.02")
    shifted = gm.glm("deaths ~ sex + offset(-0.02 * t) + smooth(age, df=10)", DATA).fit()
    assert_allclose([fixed.deviance, shifted.deviance], R["smooth fixed deviance"], atol=0.01)
    repeated = gm.glm(PRODUCT, DATA, freq_weights="f").fit(scale="X2")
    assert repeated.bse[MALE] == pytest.approx(R["product repeated se"], rel=1e-5)
    res = model("cloglog").fit()
    assert (res.deviance, res.bse[MALE]) == pytest.approx((R["cloglog deviance"], R["cloglog se"]))


@pytest.mark.parametrize(
    ("kind", "name", "label"), [("product", "sex", MALE), ("smooth", "age", "age")]
)
def test_margins_and_standardised_rates(kind, name, label):
    res = model(kind).fit()
    margins, men = res.get_margeff(), res.standardize("sex").loc["male"]
    found = [margins.margeff[label], margins.margeff_se[label], men.rate, men.se]
    keys = [f"{kind} {x}{y}" for x in (f"margin of {name}", "men") for y in ("", " se")]
    assert_allclose(found, R[keys], rtol=1e-3 if kind == "smooth" else 1e-5)
