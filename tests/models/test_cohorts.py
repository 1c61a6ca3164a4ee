"""Age-period-cohort estimators, and the other models with a cohort effect."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from estimators import population
from numpy.testing import assert_allclose
from scipy.linalg import orth
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import coverage, danes, fit, grid, numerical_errors, redraw

import glmmort as gm

CODED = "C(age, Sum) + C(year, Sum) + C(year - age, Sum)"


def lung():
    return gm.datasets.load_lung_cancer()


def uneven():
    """Five-year ages by single years, with two cells missing."""
    data = gm.aggregate(danes(ages=(60, 84)).query("2000 <= year <= 2009"), age=5)
    return data.drop(data.index[[13, 27]])


def without_last_levels(res):
    last = [f"{name}[{res.effects(name).index[-1]}]" for name in ("age", "period", "cohort")]
    return res.params.drop(last), res.bse.drop(last)


def row_space(data):
    """The coded design in a basis of its row space, and that basis. It gives the least norm."""
    design = patsy.dmatrix(CODED, data)
    basis = orth(design.T, 1e-10)
    return design @ basis, basis


def coded_estimates(other, basis):
    return basis @ other.params, np.diag(basis @ np.asarray(other.cov_params()) @ basis.T) ** 0.5


@pytest.mark.parametrize("data", [lung(), uneven()])
def test_intrinsic_is_the_pseudo_inverse(data):
    design, basis = row_space(data)
    other = sm.GLM(data.deaths, design, sm.families.Poisson(), exposure=data.exposure)
    other = other.fit(tol=1e-12)
    res = fit(gm.APC, data)
    assert_allclose(without_last_levels(res), coded_estimates(other, basis), atol=1e-7)
    assert res.df_resid == other.df_resid
    assert "Identifying assumption: the intrinsic" in str(res.summary())


def test_lognormal_is_least_squares():
    data, (design, basis) = lung(), row_space(lung())
    res = fit(gm.APC, data, errors="lognormal")
    other = sm.OLS(np.log(data.deaths / data.exposure), design, hasconst=True).fit()
    assert_allclose(without_last_levels(res), coded_estimates(other, basis), atol=1e-9)
    assert_allclose([res.llf, res.aic, res.scale], [other.llf, other.aic, other.scale])
    at = patsy.dmatrix(CODED, data).design_info.column_name_indexes["C(age, Sum)[S.60]"]
    assert res.pvalues["age[60]"] == pytest.approx(other.t_test(basis[at]).pvalue)


def test_a_covariate_with_the_name_of_an_effect():
    with pytest.warns(gm.IdentificationWarning, match="Not identified.*: age"):
        res = fit(gm.APC, population(), "deaths ~ sex * age")
    other = fit(gm.APC, population().eval("x = age * (sex == 'male')"), "deaths ~ sex + x")
    assert_allclose(res.effects("age"), other.effects("age"), atol=1e-9)


def test_rank_with_unequal_widths():
    data = gm.aggregate(danes(ages=(60, 84)).query("2000 <= year <= 2009"), age=5)
    assert fit(gm.APC, data).k == 38


def test_constrained_has_no_cohort_trend():
    res = fit(gm.APC, lung(), fit_options={"method": "constrained"})
    cohort = res.effects("cohort").estimate
    assert_allclose(
        [*np.polyfit(cohort.index - 1900, cohort, 1), res.effects("period").estimate.sum()],
        0,
        atol=1e-9,
    )


@pytest.mark.parametrize("data", [lung(), uneven()])
def test_what_needs_no_identification(data):
    one, other = (
        fit(gm.APC, data, fit_options={"method": x}) for x in ("intrinsic", "constrained")
    )
    assert np.abs(one.params - other.params).max() > 0.01
    for name in ("age", "cohort"):
        assert one.second_differences(name).notna().all(axis=None)
        assert_allclose(one.second_differences(name), other.second_differences(name), atol=1e-8)
    assert_allclose(one.net_drift(), other.net_drift(), equal_nan=False)
    assert_allclose(one.mean_reduction(), other.mean_reduction(), equal_nan=False)


def test_drift_curvature_and_reduction_of_known_rates():
    data = lung()
    x, t = data.age - 60, data.year - 1968
    res = fit(
        gm.APC, data.assign(deaths=data.exposure * np.exp(-7 + 0.1 * x - 0.001 * x**2 - 0.02 * t))
    )
    assert res.net_drift().estimate == pytest.approx(-0.02)
    assert_allclose(res.second_differences("age").estimate, -0.05)
    assert_allclose(res.mean_reduction()[["change", "reduction"]], [-0.1, 1 - np.exp(-0.1)])
    real = fit(gm.APC, data)
    changes = real.predict(which="linear").groupby(data.age).diff()
    assert real.mean_reduction().change == pytest.approx(changes.mean())


def test_deviance_table():
    table = fit(gm.APC, lung()).deviance_table()
    for name, terms in {
        "age": "",
        "age-drift": "+ year",
        "age-period": "+ C(year)",
        "age-cohort": "+ C(year - age)",
    }.items():
        other = smf.glm(
            f"deaths ~ C(age) {terms}",
            lung(),
            exposure=lung().exposure,
            family=sm.families.Poisson(),
        ).fit()
        assert_allclose(
            table.loc[name, ["df_resid", "deviance", "aic"]],
            [other.df_resid, other.deviance, other.aic],
        )


@pytest.mark.parametrize("method", ["sequential_apc", "sequential_acp"])
@pytest.mark.slow
def test_sequential_errors_carry_the_first_stage(method):
    def estimate(rows):
        return fit(gm.APC, rows, fit_options={"method": method})

    mean = gm.glm("deaths ~ C(age) + year", grid()).fit().fittedvalues
    expected = numerical_errors(lambda d: estimate(d).params, grid(), mean)
    assert_allclose(estimate(grid().assign(deaths=mean)).bse, expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["sequential_apc", "sequential_acp"])
@pytest.mark.slow
def test_sequential_intervals_cover_their_own_target(method):
    data, rng, options = lung(), np.random.default_rng(1), {"method": method}
    mean = fit(gm.APC, data).fittedvalues
    target = fit(gm.APC, data.assign(deaths=mean), fit_options=options).params
    shares = coverage(
        (fit(gm.APC, redraw(data, mean, rng), fit_options=options) for _ in range(150)), target
    )
    assert 0.93 < shares.mean() < 0.97


def test_joint_autoregressive_fit_is_a_stationary_point():
    res = fit(gm.APC, lung(), fit_options={"method": "autoregressive", "variance": "joint"})
    gamma, phi = res.effects("cohort").estimate.to_numpy(), res.phi
    squares = gamma[0] ** 2 * (1 - phi**2) + ((gamma[1:] - phi * gamma[:-1]) ** 2).sum()
    assert res.sigma**2 == pytest.approx(squares / len(gamma), rel=1e-5)
    slope = (
        -phi / (1 - phi**2)
        + (phi * gamma[0] ** 2 + (gamma[1:] - phi * gamma[:-1]) @ gamma[:-1]) / res.sigma**2
    )
    assert slope == pytest.approx(0, abs=1e-3)
    assert 20 < res.k < 38
    assert res.forecast(1).cohorts.iloc[0, 0] == pytest.approx(phi * gamma[-1])


def test_autoregressive_without_a_cohort_effect():
    res = fit(gm.APC, grid(), fit_options={"method": "autoregressive"})
    assert res.converged and res.sigma < 1e-3
    assert res.llf_marginal == pytest.approx(
        gm.glm("deaths ~ C(age) + C(year)", grid()).fit().llf, abs=1e-3
    )


def test_sequential_m2_is_two_fits():
    data = population()
    res = fit(
        gm.RenshawHaberman, data, cohort_loading="free", fit_options={"method": "sequential_apc"}
    )
    first = fit(gm.LeeCarter, data)
    second = gm.glm(
        "deaths ~ 0 + bilinear(age, cohort(age, year))", data, offset=first.predict(which="linear")
    ).fit()
    assert_allclose(res.fittedvalues, second.fittedvalues, rtol=1e-6)


def test_zero_cohort_trend_costs_one_parameter():
    free, zero = (fit(gm.RenshawHaberman, population(), cohort_trend=x) for x in ("free", "zero"))
    gamma = zero.effects("gamma").estimate
    assert zero.k == free.k - 1 and zero.llf < free.llf
    assert np.polyfit(gamma.index, gamma, 1)[0] == pytest.approx(0, abs=1e-10)
    # The score is zero in every direction that the restriction allows.
    score = pd.Series(zero.model.score(zero.params), zero.params.index).filter(like="gamma")
    assert_allclose(np.diff(score, 2), 0, atol=1e-3)


def test_a_weak_split_of_the_trend_is_flagged():
    with pytest.warns(gm.IdentificationWarning, match="barely determined.*cohort_trend='zero'"):
        assert fit(gm.RenshawHaberman, danes("female", (50, 98))).converged


@pytest.mark.slow
def test_no_finite_optimum_is_reported():
    # Period and cohort effects plus a trend for each age: the model's limit, and not in it.
    data = population().query("sex == 'male'")
    x, t = data.age - 60, data.year - 2000
    rate = np.exp(-4 + 0.1 * x + 0.2 * np.sin(t) + 0.1 * np.cos(t - x) + 0.01 * np.sin(x) * t)
    with pytest.warns(ConvergenceWarning, match="no finite optimum.*cohort_trend='zero'"):
        res = fit(gm.RenshawHaberman, data.assign(deaths=rate * data.exposure))
    assert not res.converged and res.fit_history["iteration"] < 50


def test_m8_estimates_its_age():
    data = danes().query("year >= 1995")
    x, born = data.age - 74.5, data.year - data.age
    rate = np.exp(
        -3 + 0.1 * x - 0.01 * (data.year - 2000) + 0.003 * np.sin(born / 2) * (100 - data.age)
    )
    res = fit(gm.CBD, data.assign(deaths=rate * data.exposure), variant="M8")
    assert res.converged and "xc = 100." in str(res.summary()).replace("\n ", "")
    assert res.k == fit(gm.CBD, data, variant="M8", xc=100).k + 1


def test_plat_constraints():
    res = fit(gm.Plat, danes())
    gamma = res.effects("gamma").estimate
    assert_allclose(np.polyfit(gamma.index - 1920, gamma, 2), 0, atol=1e-9)
    assert_allclose([res.effects(f"kappa{i}").estimate.sum() for i in (1, 2, 3)], 0, atol=1e-9)
