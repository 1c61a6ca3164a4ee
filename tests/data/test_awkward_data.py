"""Inputs of the kinds that break mortality software. Row 15 is age 62 in 2003."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import expect_warnings, fit, grid

import glmmort as gm


def with_cell(**values):
    data = grid()
    for name, value in values.items():
        data[name] = data[name].astype(float if isinstance(value, int | float) else object)
        data.loc[15, name] = value
    return data


def near(value):
    return pytest.approx(value, abs=1e-6)


def test_the_plain_grid():
    res, apc = fit(gm.LeeCarter, grid()), fit(gm.APC, grid())
    assert (res.deviance, res.llf, res.params["kappa[2005]"]) == near(
        (0.309977, -98.385846, -0.560517)
    )
    assert (res.k, res.df_resid, apc.k, apc.deviance) == near((14, 16, 18, 0.135308))


def test_zero_deaths_are_data():
    data = with_cell(deaths=0, exposure=100)
    res = fit(gm.LeeCarter, data)
    assert (res.nobs, res.deviance) == near((30, 2.439127))
    with pytest.raises(
        ValueError, match=r"row 15.*age 62, year 2003.*zero_deaths=0.5.*method='ml'"
    ):
        fit(gm.LeeCarter, data, fit_options={"method": "svd"})
    with expect_warnings("weak-product", "biased-estimator"):
        replaced = fit(gm.LeeCarter, data, fit_options={"method": "svd", "zero_deaths": 0.5})
    with expect_warnings("weak-product", "biased-estimator"):
        by_hand = fit(
            gm.LeeCarter, with_cell(deaths=0.5, exposure=100), fit_options={"method": "svd"}
        )
    assert_allclose(replaced.params, by_hand.params)
    assert "1 cell(s) with no deaths were given 0.5" in str(replaced.summary())


@pytest.mark.parametrize(
    "data",
    [
        with_cell(deaths=0, exposure=0),
        with_cell(deaths=np.nan),
        with_cell(deaths=pd.NA),
        with_cell(deaths="."),
        with_cell(exposure="."),
        with_cell(deaths=np.nan).convert_dtypes(),
    ],
)
def test_an_empty_cell_is_left_out_and_counted(data):
    res = fit(gm.LeeCarter, data)
    assert (res.nobs, res.deviance) == near((29, 0.304608))
    assert "Rows left out: 1 with" in str(res.summary())
    assert 0.0105 < res.predict(data, which="rate")[15] < 0.011


def test_deaths_without_exposure():
    data = with_cell(deaths=3, exposure=0)
    with pytest.warns(gm.DataWarning, match="row 15") as caught:
        assert fit(gm.LeeCarter, data).deviance == near(0.304608)
    assert caught[0].filename.endswith("support.py")
    with pytest.raises(ValueError, match="row 15"):
        fit(gm.LeeCarter, data, missing="raise")
    with pytest.raises(ValueError, match="'age' is missing in row 15"):
        fit(gm.LeeCarter, with_cell(age=np.nan), missing="raise")


@pytest.mark.parametrize("column", ["deaths", "exposure"])
@pytest.mark.parametrize("value", [-1, np.inf, "many"])
def test_impossible_counts(column, value):
    with pytest.raises(ValueError, match=f"'{column}'.*row 15"):
        fit(gm.LeeCarter, with_cell(**{column: value}))


@pytest.mark.parametrize(("column", "level"), [("age", 62), ("age", 60), ("year", 2003)])
@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        (gm.LeeCarter, "deaths ~ 1"),
        (gm.MortalityGLM, "deaths ~ C(age) + C(year)"),
        (gm.APC, "deaths ~ 1"),
    ],
)
def test_a_level_with_no_deaths(estimator, formula, column, level):
    data = grid()
    empty = data[column] == level
    data.loc[empty, "deaths"] = 0
    with pytest.warns(gm.IdentificationWarning, match=f"no deaths at .*{column}\\)? {level}"):
        res = fit(estimator, data, formula)
    rest = fit(estimator, data[~empty], formula)
    assert_allclose(res.params[rest.params.index], rest.params, atol=1e-7)
    assert_allclose(res.bse[rest.params.index], rest.bse, rtol=1e-6)
    others = res.params.index.difference(rest.params.index)
    assert res.bse[others].isna().all() and not res.params[others].between(-100, -1e-9).any()
    assert (res.predict(data, which="rate")[empty] == 0).all()
    assert (res.nobs, res.llf, res.k) == near((30, rest.llf, fit(estimator, grid(), formula).k))
    assert f"{level}" in str(res.summary())


def test_a_dummy_with_no_deaths():
    data = with_cell(deaths=0).assign(x=lambda d: 1.0 * (d.index == 15))
    with pytest.warns(gm.IdentificationWarning, match="no deaths at x > 0"):
        res = fit(gm.LeeCarter, data, "deaths ~ x")
    assert res.params.x == -np.inf and res.deviance == near(0.304608)


def test_separation_that_no_level_shows():
    data = with_cell(deaths=0).assign(x=lambda d: 1.0 * (d.index != 15))
    with pytest.warns(gm.IdentificationWarning, match="no finite estimate of Intercept, x"):
        res = gm.glm("deaths ~ x + age", data).fit()
    rest = gm.glm("deaths ~ age", data.drop(15)).fit()
    assert res.bse[["Intercept", "x"]].isna().all() and res.bse.age == pytest.approx(rest.bse.age)


def test_a_loading_with_no_finite_estimate_is_tied():
    data = grid()
    data.loc[data.age == 62, "deaths"] = [2, 0, 0, 0, 0, 0]
    with (
        expect_warnings("weak-product"),
        pytest.warns(gm.IdentificationWarning, match=r"beta\[62\]"),
    ):
        res = fit(gm.LeeCarter, data)
    assert res.converged and res.k == 13 and res.params["beta[62]"] == pytest.approx(0.2)


def test_an_absurd_finite_loading_is_named():
    data = grid()
    data.loc[data.age == 62, "deaths"] = [90, 5, 0, 0, 0, 0]
    with pytest.warns(gm.IdentificationWarning, match=r"beta\[62\] would move mortality"):
        assert fit(gm.LeeCarter, data).converged


def test_fractional_deaths_are_not_rounded():
    res = fit(gm.LeeCarter, grid().eval("deaths = deaths + 0.37"))
    assert (res.deviance, res.llf) == near((0.308910, -98.435817))


INTERVALS = [pd.Interval(5 * i, 5 * i + 5, "left") for i in range(5)]


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize(
    ("labels", "bounds"),
    [
        (["0 to 4 years", "5-9", "10–14", "15~19", "20+"], [0, 5, 10, 15, 20]),
        (["<1", "1-4", "5-9", "10-14", "15+"], [0, 1, 5, 10, 15]),
        (INTERVALS, [0, 5, 10, 15, 20]),
    ],
)
def test_age_labels_in_numeric_order(labels, bounds, categorical):
    data = grid().sample(frac=1, random_state=0)
    data["age"] = data.age.map(dict(zip(range(60, 65), labels, strict=True)))
    data = data.astype({"age": "category"}) if categorical else data
    res = fit(gm.LeeCarter, data)
    assert_allclose(res.params, fit(gm.LeeCarter, grid()).params, atol=1e-8)
    assert list(res.effects("alpha").index) == bounds
    assert_allclose(res.predict(data), res.fittedvalues)
    assert list(res.forecast(1).rates.index) == bounds


def test_overlapping_age_groups():
    data = grid().assign(age=lambda d: d.age.astype(str) + "-" + d.age.astype(str))
    data.loc[29, "age"] = "64+"
    with pytest.raises(ValueError, match="both start at 64"):
        fit(gm.LeeCarter, data)


def test_series_are_matched_by_index():
    data = grid().assign(exposure=lambda d: d.exposure + 100 * d.index)
    expected = fit(gm.LeeCarter, data).params
    shuffled = data.exposure.sample(frac=1, random_state=1)
    assert_allclose(
        fit(gm.LeeCarter, data.drop(columns="exposure"), exposure=shuffled).params, expected
    )
    repeated = data.set_axis(data.age)
    assert_allclose(fit(gm.LeeCarter, repeated.rename_axis(None)).params, expected)
    assert_allclose(fit(gm.LeeCarter, data.set_index(["age", "year"])).params, expected)
    with pytest.raises(ValueError, match="cannot be matched"):
        fit(gm.LeeCarter, repeated, exposure=repeated.exposure[::-1])
    with pytest.raises(ValueError, match="lacks row"):
        fit(gm.LeeCarter, data, exposure=shuffled.iloc[1:])


def test_an_array_is_not_mistaken_for_a_column():
    res = fit(gm.LeeCarter, grid(), exposure=grid().exposure.to_numpy() / 1000)
    with pytest.raises(ValueError, match="exposure="):
        res.predict(grid())


@pytest.mark.parametrize(
    "subset", ["age > 60", grid().age > 60, range(6, 30), (grid().age > 60)[::-1]]
)
def test_subset(subset):
    assert fit(gm.LeeCarter, grid(), subset=subset).llf == fit(gm.LeeCarter, grid()[6:]).llf


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (grid().query("year == 2000"), "at least 2 years"),
        (grid().query("age == 60"), "at least 2 ages"),
        (grid()[:0], "needs rows"),
        (grid().drop(columns="year"), "no column 'year'.*period="),
        (grid().rename(columns={"deaths": "Deaths"}), "Did you mean 'Deaths'"),
        (grid().assign(deaths=0), "needs deaths"),
        (grid().assign(exposure=np.nan), "30 with missing exposure"),
    ],
)
def test_what_the_model_needs(data, message):
    with pytest.raises(ValueError, match=message):
        fit(gm.LeeCarter, data)


def test_predicting_what_was_not_seen():
    res = fit(gm.LeeCarter, grid())
    with pytest.raises(ValueError, match="age 70 was not in the fit"):
        res.predict({"age": 70, "year": 2000}, which="rate")
    with pytest.raises(ValueError, match=r"year 2010.*forecast"):
        res.predict({"age": 60, "year": 2010}, which="rate")
    assert res.predict({"age": [60, np.nan], "year": 2000}, which="rate").isna().tolist() == [
        False,
        True,
    ]
    with pytest.warns(gm.IdentificationWarning, match="rows 5, 24"):
        assert fit(gm.APC, grid(), clip=1).predict(grid()).isna().sum() == 2


@pytest.mark.parametrize("estimator", [gm.LeeCarter, gm.APC, gm.RenshawHaberman])
def test_too_few_iterations(estimator):
    with expect_warnings("not-converged"):
        res = fit(estimator, grid(), fit_options={"maxiter": 1})
    assert not res.converged and "did not converge" in str(res.summary())


def test_null_likelihood_keeps_the_exposure():
    data = {"deaths": [10, 40, 30, 160], "exposure": [1000, 4000, 2000, 8000], "x": [0, 0, 1, 1]}
    assert gm.glm("deaths ~ x", data).fit().llnull == near(-21.190015)


def test_rates_that_never_change():
    with pytest.warns(gm.IdentificationWarning, match="Not identified.*beta"):
        res = fit(gm.LeeCarter, grid().assign(deaths=lambda d: 2.0 * d.age))
    assert res.converged and res.deviance == near(0) and res.k == 5
    assert_allclose(res.forecast(1).rates[2006], np.arange(60, 65) / 5000)


def test_a_start_of_zeros_is_not_a_solution():
    res = gm.LeeCarter.from_formula("deaths ~ 1", grid()).fit(start_params=np.zeros(16))
    assert res.deviance == near(0.309977)


def test_an_identifier_as_a_factor_is_refused():
    data = pd.DataFrame(
        {"deaths": 1, "exposure": 10.0, "policy": np.arange(200_000), "a": np.arange(200_000) % 500}
    )
    for right in ("C(policy)", "C(a):C(policy // 1000)", "bilinear(policy, a)"):
        with pytest.raises(ValueError, match="policy.*limit is 10,000"):
            gm.glm(f"deaths ~ {right}", data)
