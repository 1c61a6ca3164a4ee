"""Gradients by the chain rule equal those by central differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from glmmort._engine.links import LINKS
from glmmort._uncertainty.linearised import Linearised

WEIGHTS = np.random.default_rng(0).uniform(size=(6, 2))
FUNCTIONS = {
    "sum": lambda x: x + x[..., ::-1] + 2,
    "difference": lambda x: 1 - x - x[..., [0]],
    "product": lambda x: WEIGHTS[:, 0] * x * x[..., [2]],
    "ratio": lambda x: x / x[..., [1]] + 3 / x - x / 4,
    "exp and log": lambda x: np.exp(-x) * np.log(x),
    "weighted means": lambda x: x @ WEIGHTS,
    "sparse weights": lambda x: x @ sparse.csr_array(WEIGHTS),
    "mask": lambda x: x[..., WEIGHTS[:, 0] > 0.5],
    "one value meets many": lambda x: x[..., [3]] * WEIGHTS[:, 1],
    "shared row": lambda x: (x * x[..., [3]] @ WEIGHTS) / (x - x[..., [1]] + 1)[..., :2],
    "share of a sum": lambda x: x / (x @ list(WEIGHTS[:, 0]))[..., None],
    "life expectancy": lambda x: np.exp(-(x @ np.triu(np.ones((6, 6))))) @ np.ones((6, 1)),
}


def random_values(seed):
    rng = np.random.default_rng(seed)
    gradient = rng.normal(size=(6, 4)) * (rng.random((6, 4)) < 0.6)
    return Linearised.of(rng.uniform(0.1, 0.9, 6), sparse.csr_array(gradient))


def differences(function, x):
    steps = 1e-6 * x.gradient.toarray().T
    return ((function(x.values + steps) - function(x.values - steps)) / 2e-6).T


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_of_draws_also_gives_its_gradient(name, seed):
    x, function = random_values(seed), FUNCTIONS[name]
    before = x.gradient.toarray()
    found = function(x)
    assert_allclose(found.values, function(x.values[None])[0], rtol=1e-13)
    assert_allclose(found.gradient.toarray(), differences(function, x), rtol=1e-6, atol=1e-7)
    assert (x.gradient.toarray() == before).all()


@pytest.mark.parametrize("link", LINKS.values(), ids=list(LINKS))
def test_links_in_both_directions(link):
    x = random_values(4)
    assert_allclose(x.to_scale(link).gradient.toarray(), differences(link, x), atol=1e-7)
    assert_allclose(x.from_scale(link).gradient.toarray(), differences(link.inverse, x), atol=1e-7)


@pytest.mark.parametrize(
    "function", [lambda x: x[:, None], np.sqrt, np.sum, np.cumsum, np.mean, np.asarray, np.stack]
)
def test_a_function_with_no_rule_is_refused_and_does_not_lose_the_gradient(function):
    with pytest.raises(TypeError):
        function(random_values(0))
