"""The value and the derivatives of the REML criterion, against direct computations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from areas import AREAS, beside, centred, edited_model, laplacian, neighbours, sharing
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space
from scipy.optimize import minimize_scalar
from support import REFERENCE

from glmmort._engine.families import LogNormal
from glmmort._engine.scoring import Control
from glmmort._fit.marginal import MarginalLikelihood
from glmmort._fit.smoothing import RestrictedLikelihood

GRID, EXACT = laplacian(), Control(tol=1e-16)
DATA = AREAS.assign(half=np.where(AREAS.area < 10, "north", "south"))
# Logarithms need a death in every row.
POSITIVE = DATA.eval("deaths = deaths + 1")
MODELS = {
    "neighbours": ("age + random(area)", neighbours(GRID), centred),
    "bym": ("age + random(area) + random(district)", neighbours(GRID), centred),
    "overlapping": ("age + random(area)", neighbours(GRID), beside(np.ones(20))),
    "two_terms": ("age + random(area) + random(year)", sharing()),
    "aliased with the intercept": ("C(age) + age + random(area)", neighbours(GRID)),
    "partly overlapping": ("age + random(area)", neighbours(GRID), beside(np.arange(20) % 2 * 1.0)),
    "surface": ("smooth(age, year, df=(5, 4)) + random(area)",),
    "series": ("smooth(age, df=5) + random(year, ar=1) + random(area)",),
    "shared series": ("age + random(year, ar=1):half + random(area)", sharing(only="random(year")),
    "shared surfaces": ("half + smooth(age, year, df=(4, 4)):half", sharing()),
    "half-normal prior": ("age + random(area):half", sharing(prior_sd=0.1)),
}


def criterion_of(terms, *edits, scale=None, kind=RestrictedLikelihood, data=DATA, **options):
    problem = edited_model(terms, *edits, data=data, **options)._setup.problem()
    return kind(problem, EXACT, scale, None)


def value(criterion, point):
    """Minus twice the log of the likelihood times the half-normal priors."""
    total = -2 * criterion.log_likelihood(criterion.fit(point))
    for log_lambda, parameter in zip(point, criterion.lambdas, strict=False):
        if parameter.penalties[0].prior_sd is not None:
            variance = criterion.scale / np.exp(log_lambda)
            total += variance / parameter.penalties[0].prior_sd ** 2
    return total


def differences(function, point, step=1e-3):
    moves = step * np.eye(len(point))
    return np.array([(function(point + x) - function(point - x)) / (2 * step) for x in moves])


def off_the_maximum(criterion):
    return criterion.point + 0.4 * np.cos(np.arange(len(criterion.point)))


@pytest.mark.parametrize(
    ("family", "scale"), [("poisson", None), ("poisson", 2.5), ("binomial", 1)]
)
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_that_of_the_value(name, family, scale):
    criterion = criterion_of(*MODELS[name], scale=scale, family=family)
    point = off_the_maximum(criterion)
    expected = differences(lambda x: value(criterion, x), point)
    assert_allclose(criterion.slopes(point).gradient, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_hessian_is_exact_when_the_information_is_constant(name):
    problem = edited_model(*MODELS[name], data=POSITIVE)._setup.problem()
    log_rates = problem.on(replace(problem.likelihood, family=LogNormal()))
    criterion = RestrictedLikelihood(log_rates, EXACT, 0.3, None)
    point = off_the_maximum(criterion)
    expected = differences(lambda x: criterion.slopes(x).gradient, point)
    assert_allclose(criterion.slopes(point).hessian, expected, rtol=1e-4, atol=1e-4)


def test_the_gradient_of_the_marginal_likelihood():
    thin = DATA.eval("deaths = deaths // 20").eval("exposure = exposure / 20")
    criterion = criterion_of("age + random(year, ar=1)", kind=MarginalLikelihood, data=thin)
    point = off_the_maximum(criterion)
    expected = differences(lambda x: value(criterion, x), point)
    assert_allclose(criterion.slopes(point).gradient, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["neighbours", "bym", "overlapping", "two_terms"])
def test_the_maximum_is_that_of_mgcv(name):
    criterion = criterion_of(*MODELS[name])
    expected = pd.read_csv(REFERENCE / "penalties_fits.csv", index_col="model").reml[name]
    assert criterion.log_likelihood(criterion.maximise()) == pytest.approx(expected, abs=1e-6)


def dense_laplace(smoothing):
    """The restricted log-likelihood and k of age plus centred neighbours, in whole matrices."""
    contrasts = null_space(np.ones((1, 20)))
    columns = np.column_stack([np.ones(len(DATA)), DATA.age, contrasts[DATA.area]])
    penalty = np.zeros((21, 21))
    penalty[2:, 2:] = smoothing * contrasts.T @ GRID.toarray() @ contrasts
    deaths, exposure = DATA.deaths.to_numpy(), DATA.exposure.to_numpy()
    params = np.append([-9.5, 0.085], np.zeros(19))
    for _ in range(20):
        mu = exposure * np.exp(columns @ params)
        information = (columns.T * mu) @ columns
        score = columns.T @ (deaths - mu) - penalty @ params
        params = params + np.linalg.solve(information + penalty, score)
    prior = stats.multivariate_normal(cov=np.linalg.inv(penalty[2:, 2:]))
    joint = stats.poisson.logpmf(deaths, mu).sum() + prior.logpdf(params[2:])
    volume = -np.linalg.slogdet((information + penalty) / (2 * np.pi))[1] / 2
    return joint + volume, np.linalg.solve(information + penalty, information).trace()


def test_a_sparse_penalty_against_laplaces_method_in_whole_matrices():
    criterion = criterion_of(*MODELS["neighbours"])
    for smoothing in (0.01, 10.0, 1e4):
        found = criterion.log_likelihood(criterion.fit(np.log([smoothing])))
        assert found == pytest.approx(dense_laplace(smoothing)[0], abs=1e-8)
    best = np.exp(minimize_scalar(lambda x: -dense_laplace(np.exp(x))[0], (1, 4), tol=1e-6).x)
    res = edited_model(*MODELS["neighbours"]).fit()
    assert res.smoothing.item() == pytest.approx(best, rel=1e-4)
    assert res.k == pytest.approx(dense_laplace(res.smoothing.item())[1], rel=1e-8)
