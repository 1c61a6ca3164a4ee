import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import REFERENCE, expect_warnings, grid, shared

import glmmort as gm


def against_mgcv(case, options):
    theirs = pd.read_csv(REFERENCE / "whittaker.csv").query("case == @case")
    women = gm.datasets.load_denmark().query("sex == 'female'")
    data = theirs[["age", "year"]].merge(women)
    surface = case.startswith("surface")
    return gm.graduate(data, "whittaker_poisson", surface=surface, **options), theirs


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("line", {"smoothing": 100}),
        ("line_order_3", {"smoothing": 5000, "order": 3}),
        ("surface", {"smoothing": (30, 200), "order": (3, 2)}),
    ],
)
def test_mgcv_at_the_same_penalty(case, options):
    ours, theirs = against_mgcv(case, options)
    assert_allclose(np.log(ours.rate), theirs.log_rate, rtol=0, atol=1e-8)
    assert_allclose(ours.log_rate_se, theirs.se, rtol=1e-8)
    assert_allclose(ours.edf, theirs.edf, rtol=1e-8)
    assert_allclose(ours.rate_upper, np.exp(theirs.log_rate + 1.959964 * theirs.se), rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("line_reml", {}),
        ("line_aic", {"smoothing": "aic"}),
        ("surface_reml", {"order": (2, 1)}),
        ("surface_aic", {"order": (2, 1), "smoothing": "AIC"}),
    ],
)
def test_mgcv_chooses_the_same_penalty(case, options):
    ours, theirs = against_mgcv(case, options)
    for name in ours.filter(like="smoothing"):
        assert_allclose(ours[name], theirs[name], rtol=0.01)
    assert_allclose(np.log(ours.rate), theirs.log_rate, rtol=0, atol=1e-3)


def test_a_heavy_penalty_gives_the_log_linear_glm():
    data = grid()
    x, t = data.age - 62, data.year - 2002
    design = np.column_stack([np.ones(30), x, t, x * t])
    glm = sm.GLM(data.deaths, design, sm.families.Poisson(), exposure=data.exposure).fit()
    result = gm.graduate(data, "whittaker_poisson", surface=True, smoothing=1e10)
    assert_allclose(result.deaths, glm.fittedvalues, rtol=1e-6)
    assert_allclose(result.edf, 4, rtol=1e-5)


def test_the_two_axes_are_interchangeable():
    data, options = grid(), {"method": "whittaker_poisson", "surface": True}
    plain = gm.graduate(data, order=(2, 1), smoothing=(5, 80), **options)
    turned = gm.graduate(data, order=(1, 2), smoothing=(80, 5), age="year", period="age", **options)
    assert_allclose(plain[["rate", "log_rate_se"]], turned[["rate", "log_rate_se"]])


def test_intervals_cover_curves_drawn_from_the_penalty():
    rng = np.random.default_rng(7)
    data = pd.MultiIndex.from_product([range(400), range(30)]).to_frame(False, ["year", "age"])
    bends = rng.normal(0, 0.01, (400, 30))
    truth = pd.Series(0.01 * np.exp(bends.cumsum(axis=1).cumsum(axis=1)).ravel())
    data = data.assign(exposure=5000.0, deaths=rng.poisson(5000 * truth))
    result = gm.graduate(data, "whittaker_poisson", smoothing=1 / 0.01**2, alpha=0.1)
    assert_allclose(truth.between(result.rate_lower, result.rate_upper).mean(), 0.9, atol=0.02)


@pytest.mark.slow
def test_a_makeham_curve():
    rng = np.random.default_rng(4)
    data = pd.MultiIndex.from_product([range(60), range(20, 90)]).to_frame(False, ["year", "age"])
    truth = 5e-4 + 2e-5 * np.exp(0.1 * data.age)
    data = data.assign(exposure=5000.0, deaths=rng.poisson(5000 * truth))
    result = gm.graduate(data, "whittaker_poisson", alpha=0.1)
    assert 0.87 <= truth.between(result.rate_lower, result.rate_upper).mean() <= 0.96
    assert (result.rate / truth - 1).abs().mean() < (
        data.deaths / 5000 / truth - 1
    ).abs().mean() / 3
    assert_allclose(*(x.groupby("year").deaths.sum() for x in (result, data)))


def test_a_surface_fills_a_year_without_deaths():
    data = grid()
    data.loc[data.year == 2003, ["deaths", "exposure"]] = 0
    result = gm.graduate(data, "whittaker_poisson", surface=True)
    assert_allclose(result.rate[15], 0.0108, rtol=0.02)


def test_too_few_deaths_lower_the_order():
    data = pd.DataFrame({"age": range(5), "deaths": [0, 0, 0, 0, 1], "exposure": 100.0})
    with pytest.warns(gm.DataWarning, match="order is lowered"):
        result = gm.graduate(data, "whittaker_poisson", smoothing=1e6)
    assert_allclose(result.rate, 1 / 500, rtol=1e-4)


@pytest.mark.parametrize("surface", [False, True])
@pytest.mark.parametrize("smoothing", ["reml", "aic"])
def test_thin_ragged_data_keeps_its_deaths(surface, smoothing):
    rng = np.random.default_rng(5)
    with (
        expect_warnings("order-lowered"),
        expect_warnings("graduation-without-deaths", when=not surface),
    ):
        for size in (3, 30, 3e3, 3e8):
            data = pd.concat([grid().assign(area=name) for name in "ab"]).sample(
                frac=0.6, random_state=rng
            )
            data["exposure"] = size * rng.lognormal(0, 1, len(data))
            data["deaths"] = rng.poisson(data.exposure * rng.lognormal(-3, 1, len(data)))
            result = gm.graduate(data, "whittaker_poisson", surface=surface, smoothing=smoothing)
            assert np.isfinite(result.rate).all()
            assert_allclose(result.deaths.sum(), data.deaths.sum(), rtol=1e-6)


@pytest.mark.slow
def test_iceland_as_a_surface():
    data = shared("data/iceland.csv").query("sex == 'male' and age >= 1")
    data = data[data.exposure > 0]
    result = gm.graduate(data, "whittaker_poisson", surface=True)
    assert ((result.rate_lower > 0) & (result.rate_upper < 2)).all()
    assert_allclose(result.deaths.sum(), data.deaths.sum())
