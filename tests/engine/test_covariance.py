"""Each method of each kind of covariance equals plain NumPy on the whole matrix."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag

from glmmort._engine import covariance as module
from glmmort._engine.covariance import DenseCovariance, FactoredCovariance, Rescaling
from glmmort._engine.penalised_covariance import pair_trace, penalty_shares, prior_part
from glmmort._engine.penalties import Penalty

BORDER = 4


def factors(rng):
    """Shuffled blocks of mixed width and rank, a border, and two constraints projected out.

    Returns the covariance in factors, the whole matrix worked out apart, and the constraints.
    """
    roots = [rng.normal(size=(x, rng.integers(1, x + 1))) for x in rng.integers(1, 4, 12)]
    blocks = block_diag(np.zeros((BORDER, BORDER)), *[x @ x.T for x in roots])
    size = len(blocks)
    order = np.append(np.arange(BORDER), BORDER + rng.permutation(size - BORDER))
    blocks, root = blocks[np.ix_(order, order)], rng.normal(size=(size, BORDER))
    free, rules = blocks + root @ root.T, rng.normal(size=(2, size))
    pulls = free @ rules.T
    weighted = np.linalg.solve(rules @ pulls, pulls.T).T
    held = FactoredCovariance(
        sparse.csr_array(blocks), np.hstack([root, -pulls]), np.hstack([root, weighted])
    )
    return held, free - pulls @ weighted.T, rules


@pytest.fixture(params=range(5))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture(params=["dense", "factored"])
def case(request, rng):
    held, whole, rules = factors(rng)
    return (DenseCovariance(whole.copy()) if request.param == "dense" else held), whole, rules


class UnitDraws:
    """In place of normal draws it gives the identity, so that the draws are a root's columns."""

    def standard_normal(self, shape):
        return np.eye(*shape)


def test_parts(case, rng):
    covariance, whole, _ = case
    some, others = rng.integers(len(whole), size=9), rng.permutation(len(whole))[:5]
    assert covariance.size == len(whole)
    assert_allclose(covariance.dense(), whole, atol=1e-12)
    assert_allclose(covariance.diagonal(), np.diag(whole), atol=1e-12)
    assert_allclose(covariance.block(some), whole[some][:, some], atol=1e-12)
    assert_allclose(covariance.block(slice(2, 11)), whole[2:11, 2:11], atol=1e-12)
    assert_allclose(covariance.between(some, others), whole[some][:, others], atol=1e-12)
    assert covariance.block(some[:0]).shape == (0, 0)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("count", [0, 1, 23])
@pytest.mark.parametrize("filled", [0.15, 0.9])
def test_contrasts(case, rng, form, count, filled, monkeypatch):
    covariance, whole, _ = case
    monkeypatch.setattr(module, "_AT_ONCE", 200)
    rows = rng.normal(size=(count, len(whole))) * (rng.random((count, len(whole))) < filled)
    found = covariance.contrast(form(rows))
    assert type(found) is np.ndarray
    assert_allclose(found, rows @ whole @ rows.T, atol=1e-11)
    variances = covariance.contrast_variances(form(rows))
    assert_allclose(variances, np.diag(rows @ whole @ rows.T), atol=1e-11)


def test_arithmetic_keeps_the_kind_and_changes_nothing(case, rng):
    covariance, whole, _ = case
    before, root = covariance.dense().copy(), rng.normal(size=(len(whole), 2))
    kept = np.arange(len(whole)) % 5 > 0
    for found, expected in [
        (np.float64(2.5) * covariance, 2.5 * whole),
        (covariance * 3 - covariance, 2 * whole),
        (covariance + covariance.plus_squares(root), 2 * whole + root @ root.T),
        (covariance.plus_product(-root, root), whole - root @ root.T),
        (covariance.without(~kept), whole * np.outer(kept, kept)),
    ]:
        assert type(found) is type(covariance)
        assert_allclose(found.dense(), expected, atol=1e-11)
    assert_allclose((covariance + DenseCovariance(whole)).dense(), 2 * whole, atol=1e-11)
    assert_allclose(covariance @ root, whole @ root, atol=1e-11)
    assert_allclose(covariance @ root[:, 0], whole @ root[:, 0], atol=1e-11)
    assert_allclose(covariance @ sparse.csc_array(root), whole @ root, atol=1e-11)
    mapped = covariance.mapped(lambda x: root.T @ x)
    assert_allclose(mapped.dense(), root.T @ whole @ root, atol=1e-10)
    assert_array_equal(covariance.dense(), before)


def test_draws_have_the_covariance_and_keep_to_the_constraints(case, rng):
    covariance, whole, rules = case
    draws = covariance.draw(40_000, rng)
    errors = np.sqrt(np.diag(whole))
    assert draws.shape == (40_000, len(whole))
    assert np.abs(draws.mean(axis=0) / errors).max() < 4.5 / 200
    assert np.abs((np.cov(draws.T) - whole) / np.outer(errors, errors)).max() < 7 / 200
    assert np.abs(draws @ rules.T).max() < 1e-4


@pytest.mark.parametrize("dense", [True, False])
def test_the_root_behind_the_draws_is_exact_in_any_units(rng, dense):
    held, whole, _ = factors(rng)
    units = 10.0 ** rng.integers(-8, 9, len(whole))
    units[[1, 9]] = 0
    scaled = held.rescaled(units)
    root = (DenseCovariance(scaled.dense()) if dense else scaled).draw(len(whole), UnitDraws())
    assert not root[:, units == 0].any()
    root = root[:, units > 0] / units[units > 0]
    assert_allclose(root.T @ root, whole[units > 0][:, units > 0], atol=1e-7)


def test_projection_and_rescaling_keep_the_kind(case, rng):
    covariance, whole, _ = case
    moves, rows = rng.normal(size=(len(whole), 2)), rng.normal(size=(2, len(whole)))
    units, identity = rng.normal(size=len(whole)), np.eye(len(whole))
    rescaled = covariance.mapped(Rescaling(units, moves[:, 0], rows[0]))
    for found, change in [
        (covariance.projected(moves, rows), identity - moves @ rows),
        (rescaled, (identity - moves[:, :1] @ rows[:1]) * units),
    ]:
        assert type(found) is type(covariance)
        assert_allclose(found.dense(), change @ whole @ change.T, atol=1e-9)


@pytest.mark.parametrize(
    ("units", "entries", "kind"),
    [(200, 1, FactoredCovariance), (3, 15, FactoredCovariance), (200, 15, DenseCovariance)],
)
def test_a_sandwich_keeps_factors_that_are_smaller(rng, units, entries, kind, monkeypatch):
    monkeypatch.setattr(module, "_AT_ONCE", 200)
    held, whole, _ = factors(rng)
    scores = rng.normal(size=(units, held.size))
    scores[:, BORDER:] *= rng.random((units, held.size - BORDER)).argsort(axis=1) < entries
    found = held.sandwich(sparse.csr_array(scores))
    assert type(found) is kind
    assert_allclose(found.dense(), whole @ scores.T @ scores @ whole, atol=1e-8)


def test_products_with_penalties(case, rng):
    covariance, whole, _ = case
    size, root = len(whole), rng.normal(size=(BORDER, BORDER))
    penalties = [
        Penalty(np.arange(BORDER), root @ root.T),
        Penalty(np.arange(BORDER, size), rng.random(size - BORDER)),
    ]
    matrices = [
        block_diag(root @ root.T, np.zeros((size - BORDER,) * 2)),
        np.diag(np.append(np.zeros(BORDER), penalties[1].matrix)),
    ]
    prior = prior_part(penalties, covariance)
    assert type(prior) is type(covariance)
    assert_allclose(prior.dense(), whole @ sum(matrices) @ whole, atol=1e-9)
    for first, s in zip(penalties, matrices, strict=True):
        assert_allclose(penalty_shares(first, covariance), np.diag(s @ whole)[first.positions])
        for second, t in zip(penalties, matrices, strict=True):
            assert_allclose(pair_trace(first, second, covariance), np.trace(s @ whole @ t @ whole))


def test_a_part_that_is_taken_away_and_put_back_leaves_the_factors_narrow(rng):
    held = factors(rng)[0]
    prior = prior_part([Penalty(np.arange(held.size), rng.random(held.size))], held)
    assert (2 * (held - prior) + 2 * prior).left.shape == held.left.shape


def test_factors_of_many_parameters_take_little_memory():
    """The whole matrix would take 3,200 MB, and the contrasts times it 32,000 MB."""
    rng, size, count = np.random.default_rng(0), 20_000, 200_000
    root, levels = rng.normal(size=(size, 5)), rng.integers(size, size=count)
    covariance = FactoredCovariance(sparse.csr_array(sparse.identity(size)), root, root)
    rows = sparse.csr_array((np.ones(count), (np.arange(count), levels)), (count, size))
    tracemalloc.start()
    try:
        variances, draws = covariance.contrast_variances(rows), covariance.draw(20, rng)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(variances, 1 + (root**2).sum(axis=1)[levels])
    assert draws.shape == (20, size)
    assert peak < 50e6
