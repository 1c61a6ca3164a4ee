"""A model can declare terms whose penalties are sparse, and share a lambda."""

import io
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import glmmort as gm
from glmmort._engine.penalties import Penalty
from glmmort._formula.predictor import TermKind

AGES, YEARS = 9, 7


def precision(count):
    """A chain of neighbours, in which each level is also drawn to zero."""
    differences = np.diff(np.eye(count), axis=0)
    return differences.T @ differences + 0.3 * np.eye(count)


@dataclass(frozen=True)
class Neighbours:
    smoothing: float | None

    def effect(self, builder, name, variables, cross, in_product=False):
        effect = builder.parameterise(builder.combinations(name, variables), cross)
        matrix = sparse.csr_array(precision(len(effect.positions)))
        return effect, [Penalty(effect.positions, matrix, name, self.smoothing, shared="both")]


class TwoChains(gm.MortalityModel):
    def _configure(self, smoothing=None):
        self.smoothing = smoothing

    def _declare(self, builder):
        builder.intercept()
        for role in ("age", "period"):
            builder.factor(role, self._axis(builder, role), smoother=Neighbours(self.smoothing))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    age, year = (x.ravel() for x in np.meshgrid(range(AGES), range(YEARS)))
    effects = rng.normal(0, 0.2, AGES)[age] + rng.normal(0, 0.2, YEARS)[year]
    deaths = rng.poisson(60 * np.exp(effects))
    return pd.DataFrame({"age": 60 + age, "year": 2000 + year, "deaths": deaths, "exposure": 5e3})


def dense_fit(data, smoothing):
    """The estimate, its covariance and the restricted criterion, by Newton's method on dummies."""
    dummies = [pd.get_dummies(data[name], dtype=float) for name in ("age", "year")]
    design = np.column_stack([np.ones(len(data)), *dummies])
    penalty = smoothing * sparse.block_diag([[[0]], precision(AGES), precision(YEARS)]).toarray()
    deaths, exposure = data.deaths.to_numpy(), data.exposure.to_numpy()
    params = np.append(np.log(deaths.sum() / exposure.sum()), np.zeros(AGES + YEARS))
    for _ in range(30):
        mean = exposure * np.exp(design @ params)
        curvature = design.T @ (mean[:, None] * design) + penalty
        params += np.linalg.solve(curvature, design.T @ (deaths - mean) - penalty @ params)
    criterion = -2 * (deaths @ np.log(mean) - mean.sum()) + params @ penalty @ params
    criterion += np.linalg.slogdet(curvature)[1] - (AGES + YEARS) * np.log(smoothing)
    return params, np.linalg.inv(curvature), criterion


def test_a_fixed_shared_lambda_gives_the_dense_fit(data):
    results = TwoChains.from_formula("deaths ~ 1", data, smoothing=8.0).fit()
    params, covariance, _ = dense_fit(data, 8.0)
    assert_allclose(results.params, params, atol=1e-7)
    assert_allclose(results.cov_params(), covariance, atol=1e-8)
    kinds = [term.kind for term in results.model._setup.predictor.terms]
    assert kinds == [TermKind.INTERCEPT, TermKind.RANDOM, TermKind.RANDOM]


def test_one_lambda_is_chosen_for_both_terms_and_is_saved(data):
    results = TwoChains.from_formula("deaths ~ 1", data).fit()
    best = optimize.minimize_scalar(lambda x: dense_fit(data, np.exp(x))[2], (0, 4))
    assert dict(results.smoothing) == {"both": pytest.approx(np.exp(best.x), rel=1e-3)}

    file = io.BytesIO()
    results.save(file)
    loaded = gm.load(io.BytesIO(file.getvalue()))
    assert loaded.summary().as_text() == results.summary().as_text()
    assert_allclose(loaded.model.fit().params, results.params)
    assert_allclose(loaded.predict(data), results.fittedvalues)
