"""A design and a likelihood together, and the quadratic approximation at one point."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from glmmort._engine.cholesky import Cholesky
from glmmort._engine.constraints import Constraint, stack
from glmmort._engine.covariance import Covariance
from glmmort._engine.design import Design
from glmmort._engine.information import BlockLayout, Information, plan
from glmmort._engine.likelihood import Likelihood, WorkingValues
from glmmort._engine.product_scale import ProductScale
from glmmort._engine.terms import Bilinear, Factor, Term
from glmmort._utils.arrays import Floats, Mask

# A null direction of unit length that moves the products by less than this leaves them alone, and
# shows in them only as rounding error.
_NO_MOVEMENT = 1e-4
# Across a held scale the Hessian is not positive, unless the restriction outweighs the penalties.
# So it is given this multiple of a typical parameter's information.
_HELD_SCALE_WEIGHT = 1000


@dataclass(eq=False)
class Problem:
    """What to maximise: a likelihood less the terms' penalties, under linear restrictions.

    The restrictions include those of the ``scales``, which hold their own values.
    """

    design: Design
    likelihood: Likelihood
    restrictions: list[Constraint] = field(default_factory=list)
    scales: list[ProductScale] = field(default_factory=list)
    _linear_layout: BlockLayout | None = field(default=None, init=False, repr=False)

    @property
    def unit(self) -> float:
        """The unit of the deviance, in which the solver's thresholds are stated."""
        return self.likelihood.claims.unit

    def on(self, likelihood: Likelihood) -> "Problem":
        """The same model for other data on the same rows."""
        problem = replace(self, likelihood=likelihood)
        problem.layout = self.layout
        return problem

    def part(
        self, terms: Sequence[Term], offset: Floats | None = None, extra: int = 0
    ) -> "Problem":
        """The problem of some terms alone, with the restrictions that concern them."""
        likelihood = self.likelihood if offset is None else self.likelihood.shifted(offset)
        return self._within(self.design.with_terms(list(terms), extra), likelihood)

    def given_loadings(self, params: Floats) -> "Problem":
        """The linear problem that is left when the loadings are held at ``params``."""
        terms: list[Term] = []
        for term in self.design.terms:
            if isinstance(term, Bilinear):
                for index, loading_rows in term.blocks(params)[1::2]:
                    terms.append(Factor(index, loading_rows, penalties=term.penalties_on(index)))
            else:
                terms.append(term)
        linear = self._within(self.design.with_same_columns(terms), self.likelihood)
        # The layout does not depend on the loadings, so the first one serves again.
        if self._linear_layout is None:
            self._linear_layout = linear.layout
        linear.layout = self._linear_layout
        return linear

    def _within(self, design: Design, likelihood: Likelihood) -> "Problem":
        restrictions = [rule for rule in self.restrictions if design.used[rule.positions].all()]
        scales = [scale for scale in self.scales if design.used[scale.left].all()]
        return Problem(design, likelihood, restrictions, scales)

    @cached_property
    def coupled(self) -> Mask:
        """The parameters that a restriction or a penalty ties to others, or to zero."""
        coupled = self.restricted.copy()
        for penalty in self.design.penalties:
            coupled[penalty.positions] = True
        return coupled

    @cached_property
    def restricted(self) -> Mask:
        """The solver's coordinates that are in any restriction."""
        restricted = np.zeros(self.design.size, dtype=bool)
        for rule in self.restrictions:
            restricted[rule.positions] = True
        numeric = self.design.numeric if self.given.any() else None
        if numeric is not None and restricted[[*numeric.positions, *numeric.constant]].any():
            restricted[numeric.positions] = True  # The solver's coordinates mix these.
        return restricted

    @cached_property
    def given(self) -> Mask:
        """The parameters in the user's own restrictions."""
        given = np.zeros(self.design.size, dtype=bool)
        for rule in self.restrictions:
            given[rule.positions] |= rule.given
        return given

    @cached_property
    def layout(self) -> BlockLayout:
        """Restrictions and penalties that tie parameters together keep those out of the blocks."""
        border = self.restricted.copy()
        for penalty in self.design.penalties:
            border[penalty.positions] |= not penalty.is_diagonal
        return plan(self.design, border)

    @cached_property
    def restriction_rows(self) -> Floats:
        """Orthonormal rows that span the restrictions."""
        rows = stack(self.restrictions, self.design.size)
        return self._orthonormal_rows(rows.T) if len(rows) else rows

    @cached_property
    def solver_rows(self) -> Floats:
        """As `restriction_rows`, in the solver's coordinates."""
        numeric = self.design.numeric
        if numeric is None or not self.given.any():
            return self.restriction_rows
        rows = stack(self.restrictions, self.design.size)
        return self._orthonormal_rows(numeric.gradients(rows.T))

    def _orthonormal_rows(self, columns: Floats) -> Floats:
        # The factorisation leaves rounding error at the parameters that are not restricted.
        return np.linalg.qr(columns)[0].T * self.restricted

    @cached_property
    def origin(self) -> Floats:
        """The shortest parameters that give the user's restrictions their values."""
        values = np.array([rule.value for rule in self.restrictions])
        if not values.any():
            return np.zeros(self.design.size)
        return np.linalg.lstsq(stack(self.restrictions, self.design.size), values, rcond=None)[0]

    def restrict(self, params: Floats) -> Floats:
        """The nearest parameters that obey the restrictions."""
        rows = self.restriction_rows
        if not len(rows):
            return params
        params, target = params.copy(), self.origin.copy()
        for scale in self.scales:
            scale.rescale(params)
            target[scale.left] = scale.flat
        return params - (rows @ (params - target)) @ rows

    def at(self, params: Floats) -> WorkingValues:
        """The working values. The deviance includes the penalties, but the rows' scores do not."""
        deviance, score, information = self.likelihood.at(self.design.value(params))
        for penalty in self.design.penalties:
            own = params[penalty.positions]
            deviance += float(own @ penalty.times(own))
        return WorkingValues(deviance, score, information)


class Quadratic:
    """The score u and information H at ``params``, in the solver's coordinates.

    Both include the penalties S, so u = J'(each row's score) - S b and H = J'WJ + S. For
    restrictions with orthonormal rows C, the inverse of H within them is

        H^-1 - H^-1 C' (C H^-1 C')^-1 C H^-1,

    and a step is that matrix times u.
    """

    def __init__(self, problem: Problem, params: Floats, point: WorkingValues) -> None:
        self.problem, self.origin = problem, params
        self.move(params, point)
        self._matrix = self._information()

    def move(self, params: Floats, point: WorkingValues) -> None:
        """Evaluate the score at other parameters, and keep the information as it is."""
        design = self.problem.design
        self.point, self._params, self._columns = point, params, design.blocks(params)
        self.score = design.project(self._columns, point.score)
        for penalty in design.penalties:
            self.score[penalty.positions] -= penalty.times(params[penalty.positions])

    @cached_property
    def factor(self) -> Cholesky:
        return Cholesky(self._matrix)

    @property
    def rank(self) -> int:
        return self.factor.rank - len(self.problem.restrictions)

    def damped(self, damping: float) -> Cholesky:
        return Cholesky(self._matrix, damping)

    def observed(self, damping: float = 0.0) -> Cholesky:
        """The factorised Hessian, which adds the curvature of the bilinear terms."""
        matrix = self._information()
        score = self.point.score
        for term in self.problem.design.bilinears:
            curvature = -score if term.multiplier is None else -score * term.multiplier
            for loading, index in zip(term.loadings, term.indices, strict=True):
                matrix.add_pair(loading, index, curvature)
        return Cholesky(matrix, damping, like=self.factor)

    def step(self, factor: Cholesky, score: Floats | None = None) -> tuple[Floats, float]:
        """The change of parameters that a factorisation proposes, and its Newton decrement."""
        score = self.score if score is None else score
        step = factor.solve(score)
        rows = self.problem.solver_rows
        if len(rows):
            pulls = factor.solve(rows.T).T
            step = step - _solve(pulls @ rows.T, rows @ step) @ pulls
        return self.problem.design.lift(step), float(step @ score)

    def least_norm(self, step: Floats) -> Floats:
        """Of the steps with the same first-order effect, the one that changes products least.

        The factorisation holds an arbitrary set of aliased parameters fixed. Without this, the
        iterations would depend on the coding, and the scale of a product could grow without limit.
        """
        units, in_products, null = self._scaled_null_space
        if np.abs(null[in_products]).max(initial=0) < _NO_MOVEMENT:
            return step
        moves = np.linalg.pinv(null[in_products], _NO_MOVEMENT) @ (step * units)[in_products]
        return step - null @ moves / units

    @cached_property
    def _scaled_null_space(self) -> tuple[Floats, Mask, Floats]:
        """Each parameter's scale, which parameters are in products, and the scaled null space."""
        design = self.problem.design
        units, in_products = np.ones(design.size), np.zeros(design.size, dtype=bool)
        for term in design.bilinears:
            for loading, index in zip(term.loadings, term.indices, strict=True):
                units[loading.positions] = np.ptp(index.table(self._params)) or 1
                units[index.positions] = np.abs(loading.table(self._params)).max() or 1
                in_products[loading.positions] = in_products[index.positions] = True
        null = design.lift(self.factor.null_space()) * units[:, None]
        return units, in_products, np.linalg.qr(null)[0]

    def inverse(self) -> Covariance:
        """A generalised inverse of the information within the restrictions."""
        inverse, rows = self.factor.inverse(), self.problem.solver_rows
        if not len(rows):
            return inverse
        pulls = inverse @ rows.T
        return inverse.plus_product(-pulls, _solve(rows @ pulls, pulls.T).T)

    def log_determinant(self) -> float:
        """log|H| within the restrictions, for the parameters and not the solver's coordinates.

        If Z spans what the restrictions allow, |Z'HZ| = |H| |C H^-1 C'|. The result is out by a
        constant if numeric columns are aliased or restricted.
        """
        log, rows = self.factor.log_determinant(), self.problem.solver_rows
        if len(rows):
            log += np.linalg.slogdet(rows @ self.factor.solve(rows.T))[1]
        numeric = self.problem.design.numeric
        return log if numeric is None else log - 2 * numeric.log_determinant()

    def _information(self) -> Information:
        problem = self.problem
        matrix = Information(problem.design, problem.layout, self._columns, self.point.information)
        if problem.restrictions:
            self._add_restrictions(matrix)
        for penalty in problem.design.penalties:
            matrix.add_penalty(penalty)
        return matrix

    def _add_restrictions(self, matrix: Information) -> None:
        """Add a multiple of C'C, which keeps restricted directions out of the null space.

        It changes no restricted solution.
        """
        problem = self.problem
        positions = np.flatnonzero(problem.restricted)
        rows = problem.solver_rows[:, positions]
        weight = np.median(matrix.border.diagonal()[problem.layout.place[positions]]) or 1.0
        if problem.scales:
            weight *= _HELD_SCALE_WEIGHT
        matrix.add(positions, positions, weight * rows.T @ rows, mirror=False)


def _solve(matrix: Floats, right: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, right, rcond=None)[0]
