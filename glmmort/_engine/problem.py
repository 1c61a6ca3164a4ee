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

    def on(self, likelihood: Likelihood) -> "Problem":
        """The same model for other data on the same rows."""
        problem = replace(self, likelihood=likelihood)
        problem.__dict__["layout"] = self.layout
        return problem

    def part(
        self, terms: Sequence[Term], offset: Floats | None = None, extra: int = 0
    ) -> "Problem":
        """The problem of some terms alone, with the restrictions that concern them."""
        design = self.design.with_terms(list(terms), extra)
        likelihood = self.likelihood if offset is None else self.likelihood.shifted(offset)
        own = [rule for rule in self.restrictions if design.used[rule.positions].all()]
        scales = [x for x in self.scales if design.used[x.left].all()]
        return Problem(design, likelihood, own, scales)

    def given_loadings(self, params: Floats) -> "Problem":
        """The linear problem that is left when the loadings are held at ``params``."""
        terms: list[Term] = []
        for term in self.design.terms:
            if isinstance(term, Bilinear):
                for levels, values in term.blocks(params)[1::2]:
                    terms.append(Factor(levels, values, penalties=term.penalties_on(levels)))
            else:
                terms.append(term)
        part = self.part(terms)
        part.design.__dict__["numeric"] = self.design.numeric
        self._linear_layout = part.__dict__["layout"] = self._linear_layout or part.layout
        return part

    @cached_property
    def coupled(self) -> Mask:
        """The parameters that a restriction or a penalty ties to others, or to zero."""
        coupled = self.restricted.copy()
        for penalty in self.design.penalties:
            coupled[penalty.positions] = True
        return coupled

    @cached_property
    def restricted(self) -> Mask:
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
        border = self.restricted.copy()
        for penalty in self.design.penalties:
            border[penalty.positions] |= not penalty.is_diagonal
        return plan(self.design, border)

    @cached_property
    def restriction_rows(self) -> Floats:
        rows = stack(self.restrictions, self.design.size)
        return np.linalg.qr(rows.T)[0].T * self.restricted if len(rows) else rows

    @cached_property
    def solver_rows(self) -> Floats:
        """As `restriction_rows`, in the solver's coordinates."""
        rows, numeric = self.restriction_rows, self.design.numeric
        if numeric is None or not self.given.any():
            return rows
        return (
            np.linalg.qr(numeric.gradients(stack(self.restrictions, self.design.size).T))[0].T
            * self.restricted
        )

    @cached_property
    def origin(self) -> Floats:
        """The shortest parameters that give the user's restrictions their values."""
        values = np.array([rule.value for rule in self.restrictions])
        if not values.any():
            return np.zeros(self.design.size)
        return np.linalg.lstsq(stack(self.restrictions, self.design.size), values, rcond=None)[0]

    def restrict(self, params: Floats) -> Floats:
        """The nearest parameters that obey the restrictions."""
        if not len(rows := self.restriction_rows):
            return params
        params, target = params.copy(), self.origin.copy()
        for scale in self.scales:
            scale.rescale(params)
            target[scale.left] = scale.flat
        return params - (rows @ (params - target)) @ rows

    def at(self, params: Floats) -> WorkingValues:
        deviance, score, information = self.likelihood.at(self.design.value(params))
        for penalty in self.design.penalties:
            own = params[penalty.positions]
            deviance += float(own @ penalty.times(own))
        return WorkingValues(deviance, score, information)


class Quadratic:
    """The score and information at ``params``, in the solver's coordinates."""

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
        for term in self.problem.design.bilinears:
            score = self.point.score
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
        units, factors, null = self._scaled_null_space
        # Null directions that leave the products alone show there only as rounding error.
        if np.abs(null[factors]).max(initial=0) < 1e-4:
            return step
        moves = np.linalg.pinv(null[factors], 1e-4) @ (step * units)[factors]
        return step - null @ moves / units

    @cached_property
    def _scaled_null_space(self) -> tuple[Floats, Mask, Floats]:
        """Each parameter's scale, which parameters are in products, and the scaled null space."""
        design = self.problem.design
        units, factors = np.ones(design.size), np.zeros(design.size, dtype=bool)
        for term in design.bilinears:
            for loading, index in zip(term.loadings, term.indices, strict=True):
                units[loading.positions] = np.ptp(index.table(self._params)) or 1
                units[index.positions] = np.abs(loading.table(self._params)).max() or 1
                factors[loading.positions] = factors[index.positions] = True
        null = design.lift(self.factor.null_space()) * units[:, None]
        return units, factors, np.linalg.qr(null)[0]

    def inverse(self) -> Floats:
        """A generalised inverse of the information within the restrictions."""
        return self.compact_inverse().dense()

    def compact_inverse(self) -> Covariance:
        """As `inverse`, but left in factors where that saves work."""
        inverse, rows = self.factor.inverse(), self.problem.solver_rows
        if not len(rows):
            return inverse
        pulls = inverse @ rows.T
        return inverse.plus_product(-pulls, _solve(rows @ pulls, pulls.T).T)

    def _information(self) -> Information:
        problem = self.problem
        matrix = Information(problem.design, problem.layout, self._columns, self.point.information)
        if problem.restrictions:
            # This changes no restricted solution, and keeps restricted directions out of the
            # null space.
            positions = np.flatnonzero(problem.restricted)
            rows = problem.solver_rows[:, positions]
            size = np.median(matrix.border.diagonal()[problem.layout.place[positions]])
            # Across a held scale the Hessian is not positive, unless this outweighs the penalties.
            weight = (size or 1.0) * (1000 if problem.scales else 1)
            matrix.add(positions, positions, weight * rows.T @ rows, mirror=False)
        for penalty in problem.design.penalties:
            if penalty.is_diagonal:
                matrix.add_diagonal(penalty.positions, penalty.matrix)
            else:
                matrix.add(penalty.positions, penalty.positions, penalty.matrix, mirror=False)
        return matrix


def _solve(matrix: Floats, right: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, right, rcond=None)[0]
