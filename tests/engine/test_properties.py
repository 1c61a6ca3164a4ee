"""Seeded properties of the engine on random ragged data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from support import expect_warnings
from threadpoolctl import threadpool_info, threadpool_limits

import glmmort as gm

RIGHT_SIDES = [
    "C(age) + bilinear(age, year) + x",
    "C(age) + bilinear(age, year, rank=2) + group",
    "C(age) + bilinear(age, year) + select(age, duration) + group * x",
    "C(age) * group + C(year) + cohort(age, year)",
    "C(age, Sum) + C(age):x + bilinear(age, year) + C(duration)",
]


def ragged(seed):
    rng = np.random.default_rng(seed)
    axes = [range(rng.integers(5, 30)), range(rng.integers(5, 9)), [1, 2, 3], ["a", "b"]]
    data = pd.MultiIndex.from_product(axes, names=["age", "year", "duration", "group"]).to_frame(
        index=False
    )
    data = data.sample(frac=0.85, random_state=seed)
    data["x"], data["exposure"] = rng.normal(size=len(data)), rng.uniform(1e4, 1e5, len(data))
    by_age, by_year = rng.normal(size=(3, 30))[:, data.age], rng.normal(size=(2, 9))[:, data.year]
    rate = -5 + by_age[0] / 3 + (1 + by_age[1] / 3) * by_year[0] / 4 + by_age[2] * by_year[1] / 12
    return data.assign(deaths=rng.poisson(data.exposure * np.exp(rate)))


@pytest.fixture(params=range(15))
def case(request):
    return f"deaths ~ {RIGHT_SIDES[request.param % 5]}", ragged(request.param)


def test_the_covariance_is_the_dense_one(case):
    """N (N' I N)^-1 N', with the information from finite differences of predictions."""
    formula, data = case
    res = gm.glm(formula, data).fit()
    model, params, mu = res.model, res.params.to_numpy(), res.fittedvalues.to_numpy()
    value = model._setup.design.value
    jacobian = (
        np.array([value(params + step) - value(params - step) for step in np.eye(len(params))]).T
        / 2
    )
    free = null_space(res._fit.estimate.applied.rows)
    bread = free @ np.linalg.inv(free.T @ (jacobian.T * mu) @ jacobian @ free) @ free.T
    assert res.k == free.shape[1] == np.linalg.matrix_rank(jacobian)
    assert_allclose(res.bse, np.sqrt(bread.diagonal()), rtol=1e-5)
    score = jacobian.T * res.resid_response.to_numpy()
    assert score.sum(axis=1) @ bread @ score.sum(axis=1) < 1e-9
    robust = np.sqrt(((bread @ score) ** 2).sum(axis=1))
    with expect_warnings("few-clusters"):
        assert_allclose(model.fit(cov_type="HC0").bse, robust, rtol=1e-4)


def test_splitting_rows_and_weighting_them_agree(case):
    formula, data = case
    res = gm.glm(formula, data).fit()
    halves = pd.concat([data.eval("deaths = deaths * 0.3"), data.eval("deaths = deaths * 0.7")])
    weights = np.repeat([0.25, 0.75], len(data))
    split = gm.glm(formula, halves.eval("exposure = exposure / 2")).fit()
    weighted = gm.glm(formula, pd.concat([data, data]), weights=weights).fit()
    for other in (split, weighted):
        assert_allclose(other.params, res.params, rtol=1e-5, atol=1e-6)
        assert_allclose(other.bse, res.bse, rtol=1e-5)


def test_the_unit_of_exposure_moves_only_the_level(case):
    formula, data = case
    res, other = (gm.glm(formula, data.assign(exposure=data.exposure * x)).fit() for x in (1, 1e-6))
    assert other.llf == pytest.approx(res.llf, abs=1e-6)
    assert_allclose(other.params.iloc[1:], res.params.iloc[1:], rtol=1e-5, atol=1e-6)


def test_loadings_that_sum_to_nothing():
    data = ragged(0).query("age < 4")
    rate = np.exp(-5 + (data.age - 1.5) * np.sin(data.year) / 5)
    res = gm.LeeCarter.from_formula("deaths ~ 1", data.assign(deaths=rate * data.exposure)).fit()
    assert res.converged and res.deviance < 1e-6 and "sum(beta^2) = 1" in str(res.summary())


def test_the_users_blas_threads_are_restored():
    with threadpool_limits(2, "blas"):
        before = [pool["num_threads"] for pool in threadpool_info()]
        gm.LeeCarter.from_formula("deaths ~ 1", ragged(1)).fit()
        assert [pool["num_threads"] for pool in threadpool_info()] == before
