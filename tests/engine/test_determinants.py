"""Log pseudo-determinants of penalties and of the information, against dense eigenvalues."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from areas import AREAS, laplacian
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import null_space

import glmmort as gm
from glmmort._engine.constraints import Constraint
from glmmort._engine.penalties import Penalty
from glmmort._engine.penalty_determinant import PenaltyDeterminant
from glmmort._engine.problem import Quadratic

SIZE, EVERY = 20, np.arange(20)
SECOND = np.diff(np.eye(SIZE), 2, axis=0)
APART = sparse.block_diag([laplacian(2, 5), sparse.csr_array((1, 1)), laplacian(3, 3)])
PENALTIES = {
    "grid": [Penalty(EVERY, laplacian())],
    "components and an island": [Penalty(EVERY, APART)],
    "full rank": [Penalty(EVERY, laplacian() + sparse.eye_array(SIZE))],
    "sparse differences": [Penalty(EVERY, sparse.csr_array(SECOND.T @ SECOND))],
    "dense differences": [Penalty(EVERY, SECOND.T @ SECOND)],
    "two sparse": [Penalty(EVERY, APART), Penalty(EVERY, 3 * laplacian())],
    "a chain": [
        Penalty(EVERY[:6], laplacian(2, 3)),
        Penalty(EVERY[11:], laplacian(3, 3).toarray()),
        Penalty(EVERY[5:12], np.array([1.0, 0, 2, 1, 0, 3, 1])),
    ],
}
RESTRICTIONS = {
    "none": np.zeros((0, SIZE)),
    "sum": np.ones((1, SIZE)),
    "contrast": np.eye(SIZE)[[0]] - np.eye(SIZE)[[7]],
    "three": np.vstack([np.ones(SIZE), EVERY, np.cos(EVERY)]),
}


def whole(penalties):
    total = np.zeros((SIZE, SIZE))
    for penalty in penalties:
        total[np.ix_(penalty.positions, penalty.positions)] += penalty.dense()
    return total


def by_eigenvalues(matrix, rows):
    allowed = null_space(rows) if len(rows) else np.eye(len(matrix))
    values = np.linalg.eigvalsh(allowed.T @ matrix @ allowed)
    values = values[values > 1e-11 * values.max()]
    return np.log(values).sum(), len(values)


@pytest.mark.parametrize("restriction", RESTRICTIONS)
@pytest.mark.parametrize("name", PENALTIES)
def test_the_determinant_of_penalties(name, restriction):
    penalties, rows = [replace(x) for x in PENALTIES[name]], RESTRICTIONS[restriction]
    determinant = PenaltyDeterminant(penalties, [Constraint(EVERY, x) for x in rows], SIZE)
    for penalty, multiple in zip(penalties, (40.0, 0.3, 7.0), strict=False):
        penalty.matrix = multiple * penalty.matrix
    assert determinant.value() == pytest.approx(by_eigenvalues(whole(penalties), rows))

    first, *others = penalties
    multiples = np.array([1e-3, 1, 1e3])
    expected = [by_eigenvalues(m * whole([first]) + whole(others) / 2, rows)[0] for m in multiples]
    profile = determinant.profile({first: first}, multiples, scale=2)
    assert_allclose(np.diff(profile), np.diff(expected), rtol=1e-7)


def test_diagonal_penalties_on_different_parameters():
    penalties = [Penalty(EVERY[:3], np.array([0.0, 2, 3])), Penalty(EVERY[2:4], np.array([1.0, 5]))]
    determinant = PenaltyDeterminant(penalties, [], SIZE)
    assert determinant.value() == pytest.approx((np.log(2 * 4 * 5), 3))
    single, paired = determinant.traces([[x] for x in penalties])
    assert_allclose(single, [1 + 3 / 4, 1 / 4 + 1])
    assert_allclose(paired, [[1 + 9 / 16, 3 / 16], [3 / 16, 1 / 16 + 1]])


def test_a_grid_of_3000_areas_has_the_known_determinant_and_stays_sparse():
    """The eigenvalues of a grid's Laplacian are the sums of those of two paths."""
    down, across = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in (50, 60))
    positions = np.arange(3000)
    penalty, rule = Penalty(positions, laplacian(50, 60)), Constraint(positions, np.ones(3000))
    tracemalloc.start()
    determinant = PenaltyDeterminant([penalty], [rule], 3000)
    single, paired = determinant.traces([[penalty]])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    expected = np.log(np.add.outer(down, across).ravel()[1:]).sum()
    assert determinant.value() == pytest.approx((expected, 2999), rel=1e-10)
    assert single.item() == paired.item() == 2999
    assert peak < 3000**2 * 8 / 10


@pytest.mark.parametrize(
    "terms",
    [
        "C(area)",
        "age + I(age**2 / 100) + C(area)",
        "C(age) + C(year) + cohort(age, year)",
        "C(area) + C(district) + C(area):C(year) + C(age)",
    ],
)
def test_the_determinant_of_the_information(terms):
    problem = gm.glm(f"deaths ~ {terms}", AREAS.eval("year = 5 * (year - 1610)"))._setup.problem()
    params = np.zeros(problem.design.size)
    point = problem.at(params)
    jacobian = problem.design.jacobian(params).toarray()
    roots = np.linalg.svd(jacobian * np.sqrt(point.information)[:, None], compute_uv=False)
    expected = 2 * np.log(roots[roots > 1e-10 * roots[0]]).sum()
    assert Quadratic(problem, params, point).log_determinant() == pytest.approx(expected)
