"""A list of terms on one parameter vector: the predictor and its Jacobian."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmort._engine.conditioning import OrthonormalColumns, condition
from glmmort._engine.factors import LevelEffects
from glmmort._engine.penalties import Penalty
from glmmort._engine.terms import Bilinear, Factor, JacobianBlock, Linear, Term, levels_of
from glmmort._utils.arrays import Floats, Ints, Mask


@dataclass(eq=False)
class Design:
    """Terms, at most one of them `Linear`, on ``nobs`` rows and ``size`` parameters.

    The terms need not use every parameter, so a part of a model shares the whole model's vector.
    """

    terms: list[Term]
    nobs: int
    size: int

    def with_terms(self, terms: list[Term], extra: int = 0) -> "Design":
        return Design(terms, self.nobs, self.size + extra)

    def with_same_columns(self, terms: list[Term]) -> "Design":
        """Other terms with the same numeric columns, which need not be orthonormalised again."""
        design = self.with_terms(terms)
        design.numeric = self.numeric
        return design

    @cached_property
    def bilinears(self) -> list[Bilinear]:
        return [term for term in self.terms if isinstance(term, Bilinear)]

    @cached_property
    def linear(self) -> Linear | None:
        return next((term for term in self.terms if isinstance(term, Linear)), None)

    @cached_property
    def levels(self) -> list[LevelEffects]:
        return [levels for term in self.terms for levels in levels_of(term)]

    @cached_property
    def penalties(self) -> list[Penalty]:
        return [penalty for term in self.terms for penalty in term.penalties]

    @cached_property
    def used(self) -> Mask:
        used = np.zeros(self.size, dtype=bool)
        for levels in self.levels:
            used[levels.positions] = True
        if self.linear is not None:
            used[self.linear.positions] = True
        return used

    @cached_property
    def constant(self) -> Ints:
        """The parameters that act together as an intercept: raising each by 1 raises all rows."""
        for term in self.terms:
            if not isinstance(term, Factor) or term.multiplier is not None:
                continue
            levels = term.levels
            if term.penalties:
                if levels.basis is not None and levels.starts_with_constant:
                    return levels.positions[:1]
            elif levels.is_plain and not levels.index.role:
                return levels.positions
        return np.zeros(0, dtype=np.intp)

    @cached_property
    def numeric(self) -> OrthonormalColumns | None:
        return None if self.linear is None else condition(self.linear, self.constant)

    def value(self, params: Floats) -> Floats:
        """The predictor, without offset."""
        if not self.terms:
            return np.zeros(self.nobs)
        total = self.terms[0].value(params)
        for term in self.terms[1:]:
            total += term.value(params)
        return total

    def blocks(self, params: Floats) -> list[JacobianBlock]:
        return [block for term in self.terms for block in term.blocks(params)]

    def depends_on(self, params: Floats, positions: list[int]) -> Mask:
        """The rows whose predictor has a slope in any of the parameters at ``positions``."""
        if not positions:
            return np.zeros(self.nobs, dtype=bool)
        return np.ravel(abs(self.jacobian(params)[:, positions]).sum(axis=1)) > 0

    def project(self, blocks: list[JacobianBlock], by_row: Floats) -> Floats:
        """The transposed Jacobian times a vector, in the solver's coordinates."""
        result = np.zeros(self.size)
        for block in blocks:
            result[block.levels.positions] = block.project(by_row)
        if self.numeric is not None:
            result[self.numeric.positions] = by_row @ self.numeric.matrix
        return result

    def gradient(self, params: Floats, by_row: Floats) -> Floats:
        """As `project`, but by parameter."""
        result = self.project(self.blocks(params), by_row)
        if self.linear is not None:
            result[self.linear.positions] = by_row @ self.linear.matrix
        return result

    def lift(self, internal: Floats) -> Floats:
        """Convert changes in the solver's coordinates (first axis) to changes of the parameters."""
        return internal if self.numeric is None else self.numeric.lift(internal)

    @property
    def has_cohorts(self) -> bool:
        return any(levels.index.role == "cohort" for levels in self.levels)

    def jacobian(self, params: Floats, internal: bool = False) -> sparse.csr_array:
        """The derivative of each row's predictor, by parameter or in the solver's coordinates."""
        blocks = self.blocks(params)
        jacobian = self._columns_without_basis([x for x in blocks if x.levels.basis is None])
        for block in blocks:
            if block.levels.basis is not None:
                jacobian = jacobian + self._columns_with_basis(block)
        numeric = self.numeric if internal else self.linear
        if numeric is not None:
            columns = sparse.csr_array(numeric.matrix) @ self.selector(numeric.positions)
            jacobian = jacobian + columns
        return jacobian

    def _columns_without_basis(self, blocks: list[JacobianBlock]) -> sparse.csr_array:
        """Each of these effects gives one entry a row, so they are laid side by side."""
        columns = np.empty((self.nobs, len(blocks)), dtype=np.int32)
        entries = np.ones(columns.shape)
        for number, (levels, values) in enumerate(blocks):
            columns[:, number] = levels.slots[levels.index.codes]
            entries[:, number] = 1 if values is None else values
        stored = (columns >= 0) & (entries != 0)
        pointers = np.append(0, stored.sum(axis=1).cumsum())
        shape = self.nobs, self.size
        jacobian = sparse.csr_array((entries[stored], columns[stored], pointers), shape)
        jacobian.sum_duplicates()
        return jacobian

    def _columns_with_basis(self, block: JacobianBlock) -> sparse.csr_array:
        index, pointers = block.levels.index, np.arange(self.nobs + 1)
        values = block.weigh(np.ones(self.nobs))
        by_level = sparse.csr_array((values, index.codes, pointers), (self.nobs, index.size))
        return by_level @ self.coding(block.levels)

    def coding(self, levels: LevelEffects) -> sparse.csr_array:
        """The matrix that takes the parameter vector to the value of each level."""
        if levels.basis is not None:
            return sparse.csr_array(levels.basis) @ self.selector(levels.positions)
        return self.selector(levels.slots)

    def selector(self, positions: Ints) -> sparse.csr_array:
        """The matrix that picks out some parameters. A position of -1 gives a row of zeros."""
        rows = np.flatnonzero(positions >= 0)
        shape = (len(positions), self.size)
        return sparse.csr_array((np.ones(len(rows)), (rows, positions[rows])), shape=shape)
