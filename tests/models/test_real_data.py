"""Real populations against StMoMo, gnm and others. Skipped without the folder of real data."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import expect_warnings, fit, shared

import glmmort as gm

MODELS = {
    "Lee-Carter": (gm.LeeCarter, {}),
    "selection": (gm.SelectLeeCarter, {}),
    "selection with the true lengths": (
        gm.SelectLeeCarter,
        {"select_period": dict(zip(range(15, 75, 5), np.repeat(range(3, 9), 2), strict=True))},
    ),
    "reduced with free kappa": (gm.ReducedSelect, {"linear": False}),
    "reduced with linear kappa": (gm.ReducedSelect, {}),
    "APC": (gm.APC, {}),
    "CBD M5 Poisson": (gm.CBD, {}),
    "CBD M5 binomial on exposure + deaths/2": (gm.CBD, {"family": "binomial"}),
    "CBD M6 Poisson": (gm.CBD, {"variant": "M6"}),
    "CBD M7 Poisson": (gm.CBD, {"variant": "M7"}),
    "Renshaw-Haberman": (gm.RenshawHaberman, {}),
    "Renshaw-Haberman zero trend": (gm.RenshawHaberman, {"cohort_trend": "zero"}),
    "Li-Lee": (gm.LiLee, {}),
}


def rows_of(names, text):
    data = pd.concat(
        [shared(f"data/{name}.csv").assign(population=name) for name in names.split(" and ")],
        ignore_index=True,
    )
    if "men" in text:
        data = data[data.sex == ("female" if "women" in text else "male")]
    for column, limits in zip(("age", "year"), re.findall(r"(\d+)-(\d+)", text), strict=False):
        data = data[data[column].between(*map(int, limits))]
    return data[data.year > data.year.max() - 40] if "last 40" in text else data


@pytest.mark.parametrize("number", range(29))
def test_listed_fits(number):
    listed = shared("reference/fits.csv")
    assert len(listed) == 29
    row = listed.iloc[number]
    estimator, options = MODELS[row.model]
    data = rows_of(row.data, row.rows).sample(frac=1, random_state=number)
    if "binomial" in row.model:
        data = data.assign(exposure=data.exposure + data.deaths / 2)
    res = fit(estimator, data, **options, **({"clip": 3} if "clip" in row.rows else {}))
    assert res.converged
    assert res.deviance == pytest.approx(row.deviance, abs=1e-3)
    for name in row[["nobs", "k", "llf"]].dropna().index:
        assert getattr(res, name) == pytest.approx(row[name], abs=1e-3)


@pytest.mark.parametrize(
    ("estimator", "data", "output"),
    [
        (gm.LeeCarter, "england_wales_male", "england_wales_lee_carter"),
        (gm.SelectLeeCarter, "select_simulated", "select_simulated_fit"),
    ],
)
def test_estimates_against_gnm(estimator, data, output):
    res = fit(estimator, shared(f"data/{data}.csv"))
    expected = shared(f"reference/{output}.csv").set_index("name")
    assert_allclose(res.params[expected.index], expected.estimate, rtol=1e-6, atol=1e-7)
    assert_allclose(res.bse[expected.index], expected.se, rtol=1e-6)


@pytest.mark.parametrize(("scale", "column"), [("dev", "deviance"), ("X2", "pearson")])
def test_intrinsic_estimator(scale, column):
    res = fit(gm.APC, shared("data/us_female_5x5.csv"), fit_options={"scale": scale})
    expected = shared("reference/us_female_5x5_ie.csv")
    assert_allclose(res.params, expected.estimate, atol=1e-7, rtol=0)
    assert_allclose(res.bse, expected[f"se_{column}_scaled"], atol=1e-7, rtol=0)


def test_autoregressive_bladder_cancer():
    res = fit(gm.APC, shared("data/bladder_italy.csv"), fit_options={"method": "autoregressive"})
    assert (round(res.llf_marginal, 3), round(res.phi, 3), round(res.sigma, 4)) == (
        -247.607,
        0.787,
        0.0956,
    )


def test_formula_reaches_the_far_side_of_the_ridge():
    data = rows_of("japan", "women 50-89 last 40")
    born = data.year - data.age
    data = data[born.between(born.min() + 3, born.max() - 3)]
    res = gm.glm("deaths ~ C(age) + bilinear(age, year) + cohort(age, year)", data).fit()
    assert res.converged and res.deviance == pytest.approx(3190.749, abs=1e-3)


@pytest.mark.slow
def test_thin_survey_data():
    data = shared("data/nhanes_duration.csv")
    with expect_warnings(
        "no-deaths", "tied-loadings", "extreme-loadings", "no-ultimate-experience", "weak-product"
    ) as caught:
        res = fit(gm.SelectLeeCarter, data, "deaths ~ sex", select_period=3)
    told = " ".join(str(warning.message) for warning in caught)
    assert "no deaths at age 20, age 21" in told and "no ultimate experience" in told
    assert "beta[97]" in told and "mean of the others" in told
    assert res.converged and res.nobs == len(data)
    # The score equations of the linear terms hold.
    for column in ("age", "sex"):
        assert_allclose(res.resid_response.groupby(data[column]).sum(), 0, atol=1e-5)
    with expect_warnings("weak-product"):
        grouped = fit(
            gm.SelectLeeCarter,
            data.assign(age=data.age // 10 * 10).query("30 <= age < 90"),
            "deaths ~ sex",
            select_period=3,
        )
    assert grouped.converged and np.isfinite(grouped.bse).all()
