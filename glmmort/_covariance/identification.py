"""Choose, among the parameter vectors that fit alike, the one to report.

The solver needs no identifying constraints. They are met afterwards, by moving along the null
space of the information with one side of each product held still, which changes no fitted value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from glmmort._covariance.freedom import Freedom, natural_units
from glmmort._covariance.products import Normalisation
from glmmort._solver.problem import Problem, Quadratic
from glmmort._support.arrays import Floats, Ints, Mask
from glmmort._terms.constraints import Conditions, Constraint
from glmmort._terms.design import Design


@dataclass(eq=False)
class Choice:
    """The constraints that single out the reported parameters.

    Attributes
    ----------
    rows
        The gradient of each, restrictions included.
    texts
        Their wording; ``{position}`` stands for the name of that parameter's effect.
    pinned, confounded
        Aliased parameters that were set to zero, and those they are aliased with.
    anchors
        Parameters set to zero in place of a baseline that has no deaths.
    void
        Parameters that no informative row depends on.
    unbounded
        Parameters with no finite estimate, for a reason other than a level with no deaths.
    null
        Directions the data leave open, where some new rows could depend on them.
    linear
        Whether every constraint is linear.
    """

    rows: Floats
    null: Floats
    texts: list[str] = field(default_factory=list)
    pinned: list[int] = field(default_factory=list)
    confounded: list[int] = field(default_factory=list)
    anchors: list[int] = field(default_factory=list)
    void: list[int] = field(default_factory=list)
    unbounded: list[int] = field(default_factory=list)
    linear: bool = True

    def fixed(self) -> Ints:
        """The parameters that the constraints alone determine."""
        involved = np.flatnonzero(self.rows.any(axis=0))
        if self.rows.astype(bool).sum(axis=1).min(initial=2) > 1 and self.rows.astype(
            bool
        ).sum() == len(involved):
            return involved[:0]  # Each constraint has several parameters of its own.
        rows = self.rows[:, involved] / np.linalg.norm(self.rows, axis=1)[:, None]
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        return involved[(directions[sizes > 1e-10] ** 2).sum(axis=0) > 1 - 1e-12]


class Identification:
    """The reported ``params``, the `Choice` behind them, and the ``quadratic`` there.

    ``anchors`` are the parameters of factors whose baseline has no deaths; the first of each takes
    its place. The ``faint`` rows, which the fit drives to a bound, give no information.
    """

    def __init__(
        self,
        problem: Problem,
        params: Floats,
        conditions: Conditions,
        near: Quadratic | None = None,
        anchors: Sequence[Ints] = (),
        faint: Mask | None = None,
    ) -> None:
        self.params = params.copy()
        self._problem, self._conditions, self._faint = problem, conditions, faint
        design = problem.design
        self.choice = choice = Choice(np.zeros((0, design.size)), np.zeros((design.size, 0)))
        self._taken: list[Floats] = []
        self._extra = False
        self._anchors = anchors
        quadratic = self._refresh() if near is None or faint is not None else near
        self._live = design.used.copy()
        self._live[_void(quadratic)] = False
        choice.void = np.flatnonzero(design.used & ~self._live).tolist()
        self.params[choice.void] = 0

        loadings, indices = _sides(design)
        null, units = _null_space(quadratic), natural_units(design, self.params)
        if len(loadings) and self._move(Freedom(null, units).hold(indices), loadings):
            null = _null_space(self._refresh())
        others = design.used.copy()
        others[loadings] = False
        self._move(Freedom(null, units).hold(loadings), np.flatnonzero(others))
        scaling = Normalisation(design, self.params, self._live)
        self.params[choice.pinned + choice.anchors] = 0
        choice.texts[:0] = scaling.texts
        choice.texts += [rule.text for rule in problem.restrictions if rule.text]
        choice.linear = scaling.linear
        # The information at hand serves if the parameters have moved only by rounding error.
        still = faint is None and np.abs((self.params - quadratic.origin) * units).max() < 1e-8
        self._linearise(self._taken + scaling.rows, (quadratic, null) if still else None)

    def project(self, internal: Floats) -> Floats:
        """Turn changes in the solver's coordinates (first axis) into reported changes."""
        return self.constrain(self._problem.design.lift(internal))

    def covariance(self) -> Floats:
        """The inverse information within the constraints, which is N (N' I N)^-1 N'."""
        design, moves = self._problem.design, self._moves
        inverse = design.lift(design.lift(self.quadratic.inverse()).T)
        pulls = inverse @ self._rows.T
        pulls -= moves @ (self._rows @ pulls) / 2
        left, right = np.hstack([moves, pulls]), np.hstack([pulls, moves])
        return blas.dgemm(-1.0, left, right, 1.0, inverse, trans_b=True, overwrite_c=True).T

    def constrain(self, change: Floats) -> Floats:
        """The equivalent change of parameters that keeps to the constraints."""
        return change - self._moves @ (self._rows @ change)

    def _refresh(self) -> Quadratic:
        point = self._problem.at(self.params)
        if self._faint is not None:  # Moves must leave these rows alone too.
            point = point._replace(information=np.where(self._faint, 1.0, point.information))
        return Quadratic(self._problem, self.params, point)

    def _move(self, freedom: Freedom, movable: Ints) -> bool:
        """Spend the freedom on constraints about the ``movable`` parameters, and meet them."""
        conditions, choice = self._conditions, self.choice
        allowed = np.zeros(len(self.params), dtype=bool)
        allowed[movable] = True
        for positions in self._anchors:
            live = positions[self._live[positions] & allowed[positions]]
            if freedom.offers(live, np.ones(len(live))):
                choice.anchors += freedom.pin(live[:1], share=0)
        self._pin(freedom, conditions.yielding[allowed[conditions.yielding]], share=0)
        # Unequal widths leave periodic directions open. They are settled before other effects'
        # conventions, which could otherwise be met by putting a sawtooth into the effects of time.
        series = conditions.smoothest if conditions.shortest is None else [conditions.shortest]
        series = [
            positions[self._live[positions]] for positions in series if allowed[positions].all()
        ]
        counted = np.zeros(len(allowed), dtype=bool)
        for positions in series:
            counted[positions] = True
        rules = [rule for rule in conditions.conventions if allowed[rule.positions].all()]
        first = [rule for rule in rules if counted[rule.positions].any()]
        self._impose(freedom, first)
        smooth = conditions.shortest is None
        if (
            series
            and freedom.count
            and (count := freedom.minimise(_measure(series, len(allowed), smooth)))
        ):
            self._extra = True
            aim = "the smoothest cohort effect" if smooth else "least norm"
            choice.texts.append(f"{aim} in the {count} direction(s) left open")
        self._impose(freedom, [rule for rule in rules if rule not in first])
        self._pin(freedom, movable)
        moves, rows = freedom.correction()
        self.params -= moves @ (rows @ self.params)
        self._taken += freedom.rows
        return bool(len(rows))

    def _impose(self, freedom: Freedom, rules: list[Constraint]) -> None:
        for rule in rules:
            live = self._live[rule.positions]
            offered = freedom.offers(rule.positions[live], rule.weights[live])
            if offered and freedom.take(rule.row(len(self.params)) * self._live):
                self.choice.texts.append(rule.text)

    def _pin(self, freedom: Freedom, candidates: Ints, share: float = 0.3) -> None:
        if freedom.count and len(candidates):
            involved = freedom.involved(share=0.01)
            if pinned := freedom.pin(candidates, share):
                self.choice.pinned += pinned
                self.choice.confounded += np.flatnonzero(
                    involved & ~freedom.involved(share=0.01)
                ).tolist()

    def _linearise(self, rows: list[Floats], known: tuple[Quadratic, Floats] | None) -> None:
        problem, choice = self._problem, self.choice
        if self._faint is not None:
            problem = problem.on(problem.likelihood.without(self._faint))
        if known is None:
            fresh = Quadratic(problem, self.params, problem.at(self.params))
            known = fresh, _null_space(fresh)
        else:
            known[0].move(self.params, problem.at(self.params))
        self.quadratic, units = known[0], natural_units(problem.design, self.params)
        freedom = Freedom(known[1], units)
        null = freedom.directions
        for row in rows:
            freedom.take(row)
        if freedom.count:
            choice.unbounded = np.flatnonzero(freedom.involved(share=1e-3)).tolist()
            freedom.pin(np.arange(len(units)))
        choice.unbounded += [x for x in _void(self.quadratic).tolist() if self._live[x]]
        self._moves, self._rows = freedom.correction()
        choice.rows = np.vstack([self._rows, problem.restriction_rows])
        if self._extra or choice.pinned or choice.unbounded:
            choice.null = null


def _measure(series: list[Ints], size: int, differences: bool) -> sparse.csr_array:
    """The matrix that picks out some parameters, or their second differences."""
    weights = [1.0, -2.0, 1.0] if differences else [1.0]
    width = len(weights)
    windows = [x[np.arange(len(x) - width + 1)[:, None] + np.arange(width)] for x in series]
    columns = np.concatenate(windows).ravel()
    pointers = np.arange(0, len(columns) + 1, width)
    values = np.tile(weights, len(pointers) - 1)
    return sparse.csr_array((values, columns, pointers), (len(pointers) - 1, size))


def _sides(design: Design) -> tuple[Ints, Ints]:
    none = [np.zeros(0, dtype=np.intp)]
    return (
        np.concatenate(none + [x.positions for t in design.bilinears for x in t.loadings]),
        np.concatenate(none + [x.positions for t in design.bilinears for x in t.indices]),
    )


def _numeric(quadratic: Quadratic) -> Mask:
    """Which uninformed coordinates stand for a combination of numeric columns."""
    numeric, void = quadratic.problem.design.numeric, quadratic.factor.void
    if numeric is None or not len(void):
        return np.zeros(len(void), dtype=bool)
    return np.isin(void, numeric.positions)


def _void(quadratic: Quadratic) -> Ints:
    return quadratic.factor.void[~_numeric(quadratic)]


def _null_space(quadratic: Quadratic) -> Floats:
    design = quadratic.problem.design
    aliased = quadratic.factor.void[_numeric(quadratic)]
    columns = np.zeros((design.size, len(aliased)))
    columns[aliased, np.arange(len(aliased))] = 1
    return design.lift(np.hstack([quadratic.factor.null_space(), columns]))
