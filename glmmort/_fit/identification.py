"""Choose, among the parameter vectors that fit alike, the one to report.

The solver needs no identifying constraints. They are met afterwards, by moving along the null
space of the information with one side of each product held fixed, which changes no fitted value.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from glmmort._engine.constraints import Constraint, Constraints
from glmmort._engine.covariance import Covariance
from glmmort._engine.design import Design
from glmmort._engine.likelihood import WorkingValues
from glmmort._engine.penalised_covariance import lift_covariance
from glmmort._engine.problem import Problem, Quadratic
from glmmort._fit.estimate import AppliedConstraints
from glmmort._fit.null_space import PINNED_SHARE, NullSpace, natural_units
from glmmort._utils.arrays import TINY, Floats, Ints, Mask

# Loadings whose sum is under this share of their total size sum to zero, to the fit's precision.
_ZERO_SUM = 1e-6
# A move of the predictor by less than this is rounding error, and leaves the information as it is.
_UNMOVED = 1e-8
# A parameter is named as aliased, or as having no finite estimate, if its component in the null
# space passes this share of the largest. The second is lower, since it also withholds an interval.
_CONFOUNDED_SHARE = 0.01
_UNBOUNDED_SHARE = 1e-3
# A singular value of the Jacobian under this share of the largest is rounding error.
_NULL_SINGULAR_VALUE = 1e-11
# The rows of the Jacobian that are made dense at one time.
_ROWS_AT_ONCE = 5000


class Normalisation:
    """Rescales ``params`` in place, so that loadings sum to 1 and several factors are orthogonal.

    Loadings that sum to zero get unit length instead. A product with a penalty is left alone.

    Attributes
    ----------
    rows
        The gradients of the constraints imposed.
    texts
        Their wording, with ``{position}`` standing for the name of that parameter's effect.
    linear
        Whether all of them are linear.
    """

    def __init__(self, design: Design, params: Floats, live: Mask) -> None:
        self.rows: list[Floats] = []
        self.texts: list[str] = []
        self.linear = True
        self._params = params
        unpenalised = [term for term in design.bilinears if not term.penalties]
        for term in unpenalised:
            for left, right in term.products():
                left, right = left[live[left[:, 0]]], right[live[right[:, 0]]]
                if min(len(left), len(right)) >= left.shape[1]:
                    self._normalise(left, right)

    def _normalise(self, left: Ints, right: Ints) -> None:
        params = self._params
        if left.shape[1] > 1:
            down, first = np.linalg.qr(params[left])
            across, second = np.linalg.qr(params[right])
            u, sizes, vt = np.linalg.svd(first @ second.T)
            params[left], params[right] = down @ u, across @ vt.T * sizes
        for loading, index in zip(left.T, right.T, strict=True):
            values = params[loading]
            by_sum = abs(values.sum()) > _ZERO_SUM * np.abs(values).sum()
            size = values.sum()
            if not by_sum:
                size = np.copysign(np.linalg.norm(values), values[np.abs(values).argmax()])
            if size == 0:
                continue
            params[loading] /= size
            params[index] *= size
            self.linear &= by_sum
            text = "sum({%d}) = 1" if by_sum else "sum({%d}^2) = 1"
            self._add(loading, np.ones(len(loading)) if by_sum else values, text % loading[0])
        for side in (left, right):
            for one, other in combinations(side.T, 2):
                self.linear = False
                text = f"{{{one[0]}}} is orthogonal to {{{other[0]}}}"
                self._add(np.append(one, other), params[np.append(other, one)], text)

    def _add(self, positions: Ints, gradient: Floats, text: str) -> None:
        row = np.zeros(len(self._params))
        row[positions] = gradient
        self.rows.append(row)
        self.texts.append(text)


class Identification:
    """The reported ``params``, the constraints ``applied``, and the ``quadratic`` approximation.

    ``anchors`` holds the parameters of each factor whose baseline has no deaths, of which the
    first becomes the new baseline. The ``separated`` rows give no information. With ``exact``,
    the null space comes from the Jacobian itself, which is slower but has twice the precision.
    """

    def __init__(
        self,
        problem: Problem,
        params: Floats,
        constraints: Constraints,
        near: Quadratic | None = None,
        anchors: Sequence[Ints] = (),
        separated: Mask | None = None,
        exact: bool = False,
    ) -> None:
        self.params = params.copy()
        self._problem, self._constraints, self._separated = problem, constraints, separated
        design = problem.design
        self.applied = applied = AppliedConstraints(
            np.zeros((0, design.size)), np.zeros((design.size, 0))
        )
        self._taken: list[Floats] = []
        self._has_least_norm = False
        self._anchors = anchors
        self._null_space = _dense_null_space if exact else _null_space
        quadratic = self._refresh() if near is None or separated is not None else near
        self._live = design.used.copy()
        self._live[_uninformed(quadratic)] = False
        applied.uninformed = np.flatnonzero(design.used & ~self._live).tolist()
        self.params[applied.uninformed] = 0

        # 1. Move the loadings with the indices held, and then the rest with the loadings held.
        loadings, indices = _sides(design)
        null, units = self._null_space(quadratic), natural_units(design, self.params)
        if len(loadings) and self._move(NullSpace(null, units).hold(indices), loadings):
            null = self._null_space(self._refresh())
        others = design.used.copy()
        others[loadings] = False
        self._move(NullSpace(null, units).hold(loadings), np.flatnonzero(others))
        # 2. Fix the scale and rotation of each product.
        scaling = Normalisation(design, self.params, self._live)
        self.params[applied.pinned + applied.anchors] = 0
        applied.texts[:0] = scaling.texts
        applied.texts += [rule.text for rule in problem.restrictions if rule.text]
        applied.linear = scaling.linear
        # 3. Linearise there. The information at hand serves if the parameters have hardly moved.
        moved = np.abs((self.params - quadratic.origin) * units).max()
        still = separated is None and moved < _UNMOVED
        self._linearise(self._taken + scaling.rows, (quadratic, null) if still else None)

    def project(self, internal: Floats) -> Floats:
        """Turn changes in the solver's coordinates (first axis) into reported changes."""
        return self.constrain(self._problem.design.lift(internal))

    def covariance(self) -> Covariance:
        """The inverse information within the constraints, which is N (N' I N)^-1 N'."""
        inverse = lift_covariance(self._problem.design, self.quadratic.inverse())
        return inverse.projected(self._moves, self._rows)

    def constrain(self, change: Floats) -> Floats:
        """The equivalent change of parameters that keeps to the constraints."""
        return change - self._moves @ (self._rows @ change)

    def _refresh(self) -> Quadratic:
        point = self._problem.at(self.params)
        if self._separated is not None:  # Identification must not change these rows either.
            point = WorkingValues(*point[:2], np.where(self._separated, 1.0, point.information))
        return Quadratic(self._problem, self.params, point)

    def _move(self, null_space: NullSpace, movable: Ints) -> bool:
        """Impose the identifying constraints that concern the ``movable`` parameters."""
        constraints, applied = self._constraints, self.applied
        allowed = np.zeros(len(self.params), dtype=bool)
        allowed[movable] = True
        for positions in self._anchors:
            live = positions[self._live[positions] & allowed[positions]]
            if null_space.offers(live, np.ones(len(live))):
                applied.anchors += null_space.pin(live[:1], share=0)
        self._pin(
            null_space, constraints.dropped_first[allowed[constraints.dropped_first]], share=0
        )
        # With unequal widths, periodic patterns are not identified. They are constrained first, or
        # other effects' constraints could be met by putting a sawtooth into the effects of time.
        series = (
            constraints.smoothest if constraints.least_norm is None else [constraints.least_norm]
        )
        series = [
            positions[self._live[positions]] for positions in series if allowed[positions].all()
        ]
        counted = np.zeros(len(allowed), dtype=bool)
        for positions in series:
            counted[positions] = True
        rules = [rule for rule in constraints.conventions if allowed[rule.positions].all()]
        first = [rule for rule in rules if counted[rule.positions].any()]
        self._impose(null_space, first)
        smooth = constraints.least_norm is None
        if series and null_space.count:
            measure = _measure(series, len(allowed), smooth)
            if constraints.norm is not None:
                measure = (
                    sparse.csr_array(constraints.norm[:, self._live[constraints.least_norm]])
                    @ measure
                )
            count = null_space.minimise(measure)
            if count:
                self._has_least_norm = True
                aim = "the smoothest cohort effect" if smooth else "least norm"
                applied.texts.append(f"{aim} in the {count} direction(s) left open")
        self._impose(null_space, [rule for rule in rules if rule not in first])
        self._pin(null_space, movable)
        moves, rows = null_space.correction()
        self.params -= moves @ (rows @ self.params)
        self._taken += null_space.rows
        return bool(len(rows))

    def _impose(self, null_space: NullSpace, rules: list[Constraint]) -> None:
        for rule in rules:
            live = self._live[rule.positions]
            offered = null_space.offers(rule.positions[live], rule.weights[live])
            if offered and null_space.take(rule.row(len(self.params)) * self._live):
                self.applied.texts.append(rule.text)

    def _pin(self, null_space: NullSpace, candidates: Ints, share: float = PINNED_SHARE) -> None:
        if null_space.count and len(candidates):
            involved = null_space.involved(_CONFOUNDED_SHARE)
            pinned = null_space.pin(candidates, share)
            if pinned:
                self.applied.pinned += pinned
                self.applied.confounded += np.flatnonzero(
                    involved & ~null_space.involved(_CONFOUNDED_SHARE)
                ).tolist()

    def _linearise(self, rows: list[Floats], known: tuple[Quadratic, Floats] | None) -> None:
        """Find the rank, and the projection on the constraints whose gradients are ``rows``.

        ``known`` holds a quadratic approximation and its null space, if they are still valid.
        """
        problem, applied = self._problem, self.applied
        if self._separated is not None:
            problem = problem.on(problem.likelihood.without(self._separated))
        if known is None:
            fresh = Quadratic(problem, self.params, problem.at(self.params))
            known = fresh, self._null_space(fresh)
        else:
            known[0].move(self.params, problem.at(self.params))
        self.quadratic, units = known[0], natural_units(problem.design, self.params)
        null_space = NullSpace(known[1], units)
        null = null_space.directions
        uninformed = len(_uninformed(self.quadratic)) + len(problem.restrictions)
        self.rank = int(problem.design.used.sum()) - uninformed - null_space.count
        for row in rows:
            null_space.take(row)
        if null_space.count:
            applied.unbounded = np.flatnonzero(null_space.involved(_UNBOUNDED_SHARE)).tolist()
            null_space.pin(np.arange(len(units)))
        applied.unbounded += [x for x in _uninformed(self.quadratic).tolist() if self._live[x]]
        self._moves, self._rows = null_space.correction()
        applied.rows = np.vstack([self._rows, problem.restriction_rows])
        if self._has_least_norm or applied.pinned or applied.unbounded:
            applied.null = null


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
    """The parameters of all the loadings, and those of all the indices."""
    none = [np.zeros(0, dtype=np.intp)]
    return (
        np.concatenate(none + [x.positions for t in design.bilinears for x in t.loadings]),
        np.concatenate(none + [x.positions for t in design.bilinears for x in t.indices]),
    )


def _numeric(quadratic: Quadratic) -> Mask:
    """Which uninformed coordinates stand for aliased combinations of numeric columns."""
    numeric, uninformed = quadratic.problem.design.numeric, quadratic.factor.uninformed
    if numeric is None or not len(uninformed):
        return np.zeros(len(uninformed), dtype=bool)
    return np.isin(uninformed, numeric.positions)


def _uninformed(quadratic: Quadratic) -> Ints:
    return quadratic.factor.uninformed[~_numeric(quadratic)]


def _null_space(quadratic: Quadratic) -> Floats:
    """The changes of the parameters that leave the fit alone, as columns."""
    design = quadratic.problem.design
    aliased = quadratic.factor.uninformed[_numeric(quadratic)]
    columns = np.zeros((design.size, len(aliased)))
    columns[aliased, np.arange(len(aliased))] = 1
    return design.lift(np.hstack([quadratic.factor.null_space(), columns]))


def _dense_null_space(quadratic: Quadratic) -> Floats:
    """As `_null_space`, by a QR factorisation of the Jacobian in blocks of rows."""
    problem, design = quadratic.problem, quadratic.problem.design
    live, units = design.used.copy(), natural_units(design, quadratic.origin)
    live[_uninformed(quadratic)] = False
    jacobian = design.jacobian(quadratic.origin)[np.flatnonzero(quadratic.point.information > 0)]
    penalties = [x.dense() @ design.selector(x.positions) for x in design.penalties]
    triangle: Any = (np.vstack([problem.restriction_rows, *penalties]) / units)[:, live]
    triangle /= np.maximum(np.linalg.norm(triangle, axis=1), TINY)[:, None]
    for start in range(0, jacobian.shape[0], _ROWS_AT_ONCE):
        rows = (jacobian[start : start + _ROWS_AT_ONCE].toarray() / units)[:, live]
        triangle = np.linalg.qr(np.vstack([triangle, rows]), mode="r")
    _, sizes, turn = np.linalg.svd(triangle)
    directions = turn[int((sizes > _NULL_SINGULAR_VALUE * sizes[0]).sum()) :]
    null = np.zeros((design.size, len(directions)))
    null[live] = directions.T
    return null / units[:, None]


def estimable_null_space(problem: Problem, params: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis of the directions that nothing determines, and its units.

    A linear hypothesis is estimable if it is orthogonal to them.
    """
    null = _null_space(Quadratic(problem, params, problem.at(params)))
    units = natural_units(problem.design, params)
    return np.linalg.qr(null * units[:, None])[0], units
