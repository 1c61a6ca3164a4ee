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
from glmmort._formula.variables import MISSING, UNSEEN, Variable, flatten
from glmmort._utils.arrays import TINY, Floats, Ints, Mask
from glmmort._utils.messages import Finding, check_memory, listing, show

NO_FORECAST = (
    "A smooth curve in time has no shocks, so it cannot be extended with honest intervals. Use "
    "smooth=True on a named model, C(year) or bilinear(smooth(age), year) for the years, and "
    "random(cohort(age, year), ar=1) for the cohorts."
)
# A row has values in the columns of its own group alone. With more groups than this, the basis is
# therefore mostly zeros, and is held as a sparse array.
_FEW_GROUPS = 3
# A value this little beyond the end of a spline differs from that end by rounding error.
_RANGE_TOLERANCE = 1e-9
# A surface is summed from its margins, at a cost for each point of their grid. That pays only if
# the grid is not tiny, and if it has at most this many points for each one that the rows have.
_LARGEST_TINY_GRID = 100
_MOST_GRID_POINTS_PER_ROW = 4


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
        """The variables for whose combinations it has separate curves."""
        return self.variables[len(self.margins) :]

    @property
    def has_open_age(self) -> bool:
        """Whether it has a column of its own for an open age group."""
        return any(margin.open_age is not None for margin in self.margins)

    @property
    def group_numbers(self) -> Ints:
        widths = [change.shape[1] for change in self.curves.values()]
        return np.repeat(list(self.curves), widths)

    @property
    def cell_groups(self) -> Ints:
        """The group of each level."""
        return flatten(self.groups, list(self.places[len(self.margins) :]), len(self.cells))

    def cell_values(self) -> list[Floats]:
        """Where each level lies on each margin."""
        values = [
            np.array(variable.levels, dtype=float)[places]
            for variable, places in zip(self.smoothed, self.places, strict=False)
        ]
        return self._coordinates(values)

    def columns(self, values: list[Floats]) -> Floats:
        """The tensor product of the margins at some points, given by their value on each."""
        return tensor_product([spline(x) for spline, x in zip(self.margins, values, strict=True)])

    def levels(self, index: FactorCodes | None = None) -> LevelEffects:
        return replace(super().levels(index), basis=self._level_basis)

    def on_rows(self, rows: RowCoder) -> LevelEffects:
        """The basis is evaluated once for each distinct point and group among the rows."""
        values = self._coordinates([read_values(x, rows.evaluator) for x in self.smoothed])
        group_places = [rows.locate(variable) for variable in self.groups]
        groups = flatten(self.groups, group_places, rows.count)

        missing = np.zeros(rows.count, dtype=bool)
        for column in values:
            missing |= np.isnan(column)
        for places in group_places:
            missing |= places == MISSING
        rows.missing |= missing
        rows.unseen |= ~np.isin(groups, self.cell_groups)
        for margin, spline in enumerate(self.margins):
            values[margin] = np.where(missing, spline.low, values[margin])
            if self.grouped[margin]:
                self._check_groups(margin, values[margin], rows)
            self._check_range(margin, values[margin], rows)

        codes = combine([*values, groups], rows.count, sort=True)
        examples = first_rows(codes)
        points = [column[examples] for column in values]
        index = FactorCodes(codes, len(examples))
        if len(self.smoothed) == 1 and self.smoothed[0].role:
            index.role = self.smoothed[0].role
            index.times = points[0]
        basis = self._basis(points, groups[examples])
        return LevelEffects(index, self.positions, basis=basis, grid=self._grid(points))

    def as_loading(self, rows: RowCoder) -> LevelEffects:
        """A level in a gap of the data has no row, but counts in the sum of the loading."""
        at_rows = self.on_rows(rows)
        if at_rows.index.size >= len(self.cells):
            return at_rows
        places = [variable.recode(variable.read(rows.evaluator)) for variable in self.variables]
        are_at_levels = (self.find(places, rows.count) >= 0).all()
        return self.levels(rows.codes(self)) if are_at_levels else at_rows

    @cached_property
    def _level_basis(self) -> Any:
        return self._basis(self.cell_values(), self.cell_groups)

    def _coordinates(self, values: list[Floats]) -> list[Floats]:
        """The values on the margins' own scales, which differ only for a select effect.

        With policy years s counted from 1, and u the first ultimate one at that age, the margin is

            min(1, (sqrt(s) - 1) / (sqrt(u) - 1)).
        """
        if not self.is_selection:
            return values
        ages, durations = values
        variable = self.smoothed[1]
        if (durations < self.first_duration).any():
            raise ValueError(
                f"{variable.code} {show(np.nanmin(durations))} is before the first policy year of "
                f"the fit, which is {self.first_duration}."
            )
        for start, end in self.bands.items():
            durations = np.where((start < durations) & (durations < end), start, durations)
        ultimate = np.interp(ages, list(variable.limits), list(variable.limits.values()))
        elapsed = np.sqrt(durations - self.first_duration + 1) - 1
        whole = np.sqrt(ultimate - self.first_duration + 1) - 1
        share = elapsed / np.maximum(whole, TINY)  # An age may have no select period.
        return [ages, np.where(durations >= ultimate, 1.0, share)]

    def _check_groups(self, margin: int, values: Floats, rows: RowCoder) -> None:
        """Caution against taking a value between the starts of age groups for a single age."""
        variable = self.variables[margin]
        between = np.setdiff1d(values[~self._is_outside(margin, values)], variable.levels)
        if len(between):
            text = (
                f"The fit is to age groups, so {variable.title} {listing(between)} is "
                "taken as the start of a group as wide as those, and not as a single age."
            )
            rows.cautions.append(Finding(text, "age-within-group"))

    def _is_outside(self, margin: int, values: Floats) -> Mask:
        spline = self.margins[margin]
        return (values < spline.low - _RANGE_TOLERANCE) | (values > spline.high + _RANGE_TOLERANCE)

    def _check_range(self, margin: int, values: Floats, rows: RowCoder) -> None:
        """Beyond a margin's ends, a year is refused, a cohort is unseen, and the rest goes on."""
        variable, spline = self.variables[margin], self.margins[margin]
        outside = self._is_outside(margin, values)
        if not outside.any():
            return
        problem = (
            f"{variable.title} {listing(np.unique(values[outside]))} lies outside the fitted "
            f"range, {show(spline.low)} to {show(spline.high)}"
        )
        if variable.role == "period":
            raise ValueError(f"{problem}. {NO_FORECAST}")
        if variable.role == "cohort":
            rows.unseen |= outside
            return
        text = (
            f"{problem}. There the smooth is continued as a straight line, and its "
            "standard errors do not allow for any other shape."
        )
        rows.cautions.append(Finding(text, "extrapolated-smooth"))

    def _grid(self, points: list[Floats]) -> TensorGrid | None:
        """The basis of one surface by its margins, if the points fill much of their grid."""
        if self.groups or len(points) != 2:
            return None
        down_values, down_places = np.unique(points[0], return_inverse=True)
        across_values, across_places = np.unique(points[1], return_inverse=True)
        size = len(down_values) * len(across_values)
        if size <= _LARGEST_TINY_GRID or size > _MOST_GRID_POINTS_PER_ROW * len(points[0]):
            return None
        down, across = self.margins[0](down_values), self.margins[1](across_values)
        if self.is_selection:
            across[across_values == 1] = 0
        cells = down_places * len(across_values) + across_places
        return TensorGrid(down, across, cells, sparse.csr_array(self.curves[0]))

    def _basis(self, points: list[Floats], groups: Ints) -> Any:
        """The matrix that takes the parameters to the effect at some points, each in its group."""
        width = max(len(x) for x in self.curves.values()) * min(len(self.curves), _FEW_GROUPS)
        check_memory(len(groups) * width, f"Round the values of {self.name}, or lower its df.")
        grid = self._grid(points)
        if grid is not None:
            return grid.dense()
        columns = self.columns(points)
        if self.is_selection:
            columns[points[1] == 1] = 0  # It is zero there but for rounding error.
        if not self.groups:
            return columns @ self.curves[0]

        # Sorted by group, the basis is block diagonal. Its rows then go back to the points' order.
        members = [np.flatnonzero(groups == group) for group in self.curves]
        blocks = [
            sparse.coo_array(columns[own] @ change)
            for own, change in zip(members, self.curves.values(), strict=True)
        ]
        order = np.concatenate(members)
        unsort = sparse.csr_array(
            (np.ones(len(order)), (order, np.arange(len(order)))), (len(groups), len(order))
        )
        basis = sparse.csr_array(unsort @ sparse.block_diag(blocks, "csr"))
        return dense(basis) if len(blocks) <= _FEW_GROUPS else basis


@dataclass(eq=False)
class RandomEffect(Effect):
    """Independent random levels. One that the fit has not seen has their mean, zero."""

    def on_rows(self, rows: RowCoder) -> LevelEffects:
        codes = self.level_codes(rows)
        rows.missing |= codes == MISSING
        is_new = codes == UNSEEN
        if not is_new.any():
            return super().on_rows(rows)
        text = (
            f"{self.name} has no estimate for the {self.variables[0].title} of "
            f"{rows.evaluator.table.name(is_new)}. Its effect there is 0, and the standard error "
            "allows for the variation between levels."
        )
        rows.cautions.append(Finding(text, "new-random-level"))
        # These rows get one more level, which has no parameter.
        count = len(self.cells)
        index = FactorCodes(np.where(codes < 0, count, codes), count + 1)
        free = np.arange(count) if self.free is None else self.free
        return LevelEffects(index, self.positions, free)

    def level_codes(self, rows: RowCoder) -> Ints:
        """Each row's level, `MISSING` or `UNSEEN`."""
        variable, *groups = self.variables
        places = variable.recode(variable.read(rows.evaluator))
        return self.find([places, *map(rows.locate, groups)], rows.count)


def read_values(variable: Variable, evaluator: FactorEvaluator) -> Floats:
    """Each row's number, where a group stands for its lower bound."""
    values = evaluator.bounds(variable.code)[0]
    if variable.kind == "cohort":
        return values - evaluator.bounds(variable.other)[0]
    return values
