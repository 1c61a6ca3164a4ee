"""Penalised fits against mgcv, on the bundled data (r/smooth.R) and on real data."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import REFERENCE, expect_warnings, shared

import glmmort as gm

BOTH = gm.datasets.load_denmark().query("40 <= age <= 89 and year >= 2003")
BOTH = BOTH.assign(t=BOTH.year - 2008, w=1 + BOTH.age % 3)
THIN = BOTH.assign(deaths=BOTH.deaths // 60, exposure=BOTH.exposure / 60)
LIVES = BOTH.assign(exposure=(BOTH.exposure + BOTH.deaths / 2).round())
CURVE = "sex + t + smooth(age, df=14)"
MODELS = {
    "curve": (CURVE, BOTH, {}),
    "first_differences": ("sex + smooth(age, df=10, order=1)", THIN, {}),
    "by_group": ("sex + t + smooth(age, df=12):sex", BOTH, {}),
    "by_number": ("sex + smooth(age, 12) + smooth(age, 12, 2):t", BOTH, {}),
    "random": ("sex + smooth(age, df=12) + random(year)", THIN, {}),
    "surface": ("sex + smooth(age, year, df=(9, 6))", BOTH, {}),
    "weighted": (CURVE, BOTH, {"weights": "w"}),
    "scaled": (CURVE, BOTH, {}),
    "binomial": (CURVE, LIVES, {"family": "binomial"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_bundled_data(name):
    terms, data, options = MODELS[name]
    res = gm.glm(f"deaths ~ {terms}", data, **options).fit(scale=3 if name == "scaled" else None)
    totals = pd.read_csv(REFERENCE / "smooth_fits.csv", index_col="model").loc[name]
    rows = pd.read_csv(REFERENCE / "smooth_rates.csv").query("model == @name")
    found = res.get_prediction(rows.assign(t=rows.year - 2008), which="linear")
    assert res.k == pytest.approx(totals.k, abs=0.02)
    assert res.deviance == pytest.approx(totals.deviance, abs=0.05)
    assert_allclose(found.predicted, rows.linear, atol=1e-4)
    assert_allclose(found.se, rows.se, rtol=0.01)


BY_BASIS = pytest.mark.xfail(strict=True, reason="0.18 below mgcv's, which depends on its basis")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=BY_BASIS) if x == "surface" else x for x in MODELS]
)
def test_the_count_of_the_aic(name):
    terms, data, options = MODELS[name]
    res = gm.glm(f"deaths ~ {terms}", data, **options).fit(scale=3 if name == "scaled" else None)
    counts = pd.read_csv(REFERENCE / "smooth_aic.csv", index_col="model").k_corrected
    assert res.k_corrected == pytest.approx(counts[name], abs=0.15)


@pytest.mark.parametrize(
    ("file", "rows", "terms", "expected"),
    [
        (
            "england_wales_male",
            "age >= 30 and year == 2011",
            "smooth(age, df=20)",
            (12.1124, 130.6565, -7.293482, 0.036432),
        ),
        (
            "england_wales_male",
            "age >= 30",
            "smooth(age, year, df=(18, 13))",
            (152.78, 11021.83, -6.809215, 0.025075),
        ),
        (
            "nhanes_marital",
            "age >= 0",
            "sex + smooth(age, df=10) + random(marital_status)",
            (10.2611, 8546.4021, -7.622589, 0.180552),
        ),
        (
            "iceland",
            "20 <= age <= 99",
            "sex + smooth(age, df=15):sex + year",
            (18.7528, 4466.5908, -8.240417, 0.127857),
        ),
    ],
)
def test_real_data(file, rows, terms, expected):
    data = shared(f"data/{file}.csv").query(f"{rows} and exposure > 0")
    res, (k, deviance, log_rate, error) = gm.glm(f"deaths ~ {terms}", data).fit(), expected
    first = res.get_prediction(data.iloc[:1], which="linear")
    assert (res.k, res.deviance) == pytest.approx((k, deviance), abs=0.02)
    assert first.predicted.item() == pytest.approx(log_rate, abs=1e-4)
    assert first.se.item() == pytest.approx(error, rel=0.01)


@pytest.mark.slow
def test_the_dispersion_beside_a_random_effect():
    """With two rows to a level, a dispersion that took the levels as known would be far too low."""
    data = BOTH.assign(cell=1000 * BOTH.year + BOTH.age)
    res = gm.glm("deaths ~ sex + age + random(cell)", data, family="negative_binomial").fit()
    expected = pd.read_csv(REFERENCE / "smooth_dispersion.csv").iloc[0]
    # mgcv's determinant is that of the observed information, and ours that of the expected.
    assert res.dispersion == pytest.approx(expected.dispersion, rel=0.02)
    assert res.smoothing.iloc[0] ** -0.5 == pytest.approx(expected.sd, rel=0.02)
    assert res.k - 1 == pytest.approx(expected.k, rel=0.02)
    men = data.query("sex == 'male'")
    with expect_warnings("zero-variance", "confounded-variance") as caught:
        gm.glm("deaths ~ age + random(cell)", men, family="negative_binomial").fit()
    assert any("cannot tell its variance from the dispersion" in str(x.message) for x in caught)
