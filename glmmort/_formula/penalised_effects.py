"""Smooth and random effects, with their rules for values that the fit has not seen."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmmort._data.table import combine, first_rows
from glmmort._engine.factors import FactorCodes, LevelEffects, dense
from glmmort._engine.splines import Spline, tensor_product
from glmmort._engine.tensor_grid import TensorGrid
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.predictor import Effect, RowCoder
from glmmort._formula.variables import MISSING, UNSEEN, Variable, flatten, plain
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import Finding, check_memory, listing, show

NO_FORECAST = (
    "A smooth curve in time has no shocks, so it cannot be extended with honest intervals. Use "
    "smooth=True on a named model, C(year) or bilinear(smooth(age), year) for the years, and "
    "random(cohort(age, year), ar=1) for the cohorts."
)
# With more groups than this the basis is a sparse array.
_FEW_GROUPS = 3


@dataclass(eq=False)
class SmoothEffect(Effect):
    """A spline in the first variables, with a curve for each combination of the others.

    Its levels are only where it is reported; it has a value everywhere.

    Attributes
    ----------
    curves
        For each group that has a curve, the matrix that takes its parameters to the coefficients
        of the tensor product of the ``margins``.
    first_duration
        For a select effect, the number of the first policy year. Its margin runs on the square
        root of the policy year, from 0 there to 1 where the ultimate durations start.
    bands
        The end of each band of durations, by its start. All of a band has the value of its start.
    grouped
        For each margin, whether it is of ages in groups.
    """

    margins: list[Spline] = field(default_factory=list)
    curves: dict[int, Floats] = field(default_factory=dict)
    first_duration: int = 1
    bands: dict[float, float] = field(default_factory=dict)
    grouped: list[bool] = field(default_factory=list)

    @property
    def smoothed(self) -> list[Variable]:
        return self.variables[: len(self.margins)]

    @property
    def groups(self) -> list[Variable]:
        return self.variables[len(self.margins) :]

    @property
    def group_numbers(self) -> Ints:
        return np.repeat(list(self.curves), [x.shape[1] for x in self.curves.values()])

    @property
    def cell_groups(self) -> Ints:
        return flatten(self.groups, list(self.places[len(self.margins) :]), len(self.cells))

    def cell_values(self) -> list[Floats]:
        """Where each level lies on each margin."""
        pairs = list(zip(self.variables, self.places, strict=True))[: len(self.margins)]
        return self._coordinates([np.array(x.levels, dtype=float)[at] for x, at in pairs])

    def columns(self, values: list[Floats]) -> Floats:
        return tensor_product([spline(x) for spline, x in zip(self.margins, values, strict=True)])

    def levels(self, index: FactorCodes | None = None) -> LevelEffects:
        return replace(super().levels(index), basis=self._level_basis)

    def on_rows(self, rows: RowCoder) -> LevelEffects:
        own = self.variables[: len(self.margins)]
        values = self._coordinates([read_values(x, rows.evaluator) for x in own])
        places = [rows.locate(x) for x in self.groups]
        groups = flatten(self.groups, places, rows.count)
        missing = np.any([*map(np.isnan, values), *(x == MISSING for x in places)], axis=0)
        rows.missing |= missing
        rows.unseen |= ~np.isin(groups, self.cell_groups)
        values = [
            self._check_range(variable, spline, np.where(missing, spline.low, x), rows)
            for variable, spline, x in zip(own, self.margins, values, strict=True)
        ]
        codes = combine([*values, groups], rows.count, sort=True)
        first = first_rows(codes)
        index = FactorCodes(codes, len(first))
        if len(own) == 1 and own[0].role:
            index.role, index.times = own[0].role, values[0][first]
        values = [x[first] for x in values]
        basis, grid = self._basis(values, groups[first]), self._grid(values)
        return LevelEffects(index, self.positions, basis=basis, grid=grid)

    @cached_property
    def _level_basis(self) -> Any:
        return self._basis(self.cell_values(), self.cell_groups)

    def _coordinates(self, values: list[Floats]) -> list[Floats]:
        if (duration := self.variables[len(values) - 1]).kind != "duration":
            return values
        if (values[1] < self.first_duration).any():
            raise ValueError(
                f"{duration.code} {show(np.nanmin(values[1]))} is before the first policy year of "
                f"the fit, which is {self.first_duration}."
            )
        for start, end in self.bands.items():
            values = [
                values[0],
                np.where((start < values[1]) & (values[1] < end), start, values[1]),
            ]
        limits = np.interp(values[0], list(duration.limits), list(duration.limits.values()))
        years, last = (np.sqrt(x - self.first_duration + 1) - 1 for x in (values[1], limits))
        share = years / np.maximum(last, 1e-300)
        return [values[0], np.where(values[1] >= limits, 1.0, share)]

    def _check_range(self, variable: Variable, spline: Spline, x: Floats, rows: RowCoder) -> Floats:
        outside = (x < spline.low - 1e-9) | (x > spline.high + 1e-9)
        if self.grouped[self.variables.index(variable)]:
            between = np.setdiff1d(x[~outside], variable.levels)
            if len(between):
                rows.cautions.append(
                    Finding(
                        f"The fit is to age groups, so {variable.title} {listing(between)} is "
                        "taken as the start of a group as wide as those, and not as a single age.",
                        "age-within-group",
                    )
                )
        if outside.any():
            found = (
                f"{variable.title} {listing(np.unique(x[outside]))} lies outside the fitted range, "
                f"{show(spline.low)} to {show(spline.high)}"
            )
            if variable.role == "period":
                raise ValueError(f"{found}. {NO_FORECAST}")
            if variable.role:
                rows.unseen |= outside
            else:
                rows.cautions.append(
                    Finding(
                        f"{found}. There the smooth is continued as a straight line, and its "
                        "standard errors do not allow for any other shape.",
                        "extrapolated-smooth",
                    )
                )
        return x

    def _grid(self, values: list[Floats]) -> TensorGrid | None:
        """The basis of one surface by its margins, if the values fill much of their grid."""
        if self.groups or len(values) != 2:
            return None
        (x, i), (z, j) = (np.unique(x, return_inverse=True) for x in values)
        if not 100 < len(x) * len(z) <= 4 * len(i):
            return None
        down, across = self.margins[0](x), self.margins[1](z)
        if self.variables[1].kind == "duration":
            across[z == 1] = 0
        return TensorGrid(down, across, i * len(z) + j, sparse.csr_array(self.curves[0]))

    def _basis(self, values: list[Floats], groups: Ints) -> Any:
        width = max(len(x) for x in self.curves.values()) * min(len(self.curves), _FEW_GROUPS)
        check_memory(len(groups) * width, f"Round the values of {self.name}, or lower its df.")
        if (grid := self._grid(values)) is not None:
            return grid.dense()
        columns = self.columns(values)
        if self.variables[len(values) - 1].kind == "duration":
            columns[values[1] == 1] = 0  # It is zero there but for rounding error.
        if not self.groups:
            return columns @ self.curves[0]
        members = [np.flatnonzero(groups == group) for group in self.curves]
        blocks = [columns[at] @ x for at, x in zip(members, self.curves.values(), strict=True)]
        order = np.concatenate(members)
        place = sparse.csr_array(
            (np.ones(len(order)), (order, np.arange(len(order)))), (len(groups), len(order))
        )
        basis = sparse.csr_array(
            place @ sparse.block_diag(list(map(sparse.coo_array, blocks)), "csr")
        )
        return dense(basis) if len(blocks) <= _FEW_GROUPS else basis


@dataclass(eq=False)
class RandomEffect(Effect):
    """Independent random levels. One that the fit has not seen has their mean, zero."""

    def on_rows(self, rows: RowCoder) -> LevelEffects:
        codes = self.level_codes(rows)
        rows.missing |= codes == MISSING
        if not (new := codes == UNSEEN).any():
            return super().on_rows(rows)
        rows.cautions.append(
            Finding(
                f"{self.name} has no estimate for the {self.variables[0].title} of "
                f"{rows.evaluator.table.name(new)}. Its effect there is 0, and the standard error "
                "allows for the variation between levels.",
                "new-random-level",
            )
        )
        count = len(self.cells)
        index = FactorCodes(np.where(codes < 0, count, codes), count + 1)
        return LevelEffects(
            index, self.positions, np.arange(count) if self.free is None else self.free
        )

    def level_codes(self, rows: RowCoder) -> Ints:
        """Each row's level, `MISSING` or `UNSEEN`."""
        first, *groups = self.variables
        codes, found = first.read(rows.evaluator)
        known = {level: place for place, level in enumerate(first.levels)}
        places = np.array([known.get(plain(level), UNSEEN) for level in found] + [MISSING])[codes]
        return self.find([places, *map(rows.locate, groups)], rows.count)


def read_values(variable: Variable, evaluator: FactorEvaluator) -> Floats:
    """Each row's number, where a group stands for its lower bound."""
    values = evaluator.bounds(variable.code)[0]
    return values - evaluator.bounds(variable.other)[0] if variable.kind == "cohort" else values
