"""A model's terms bound to its data: what estimation, prediction and forecasts are handed."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups, age_bounds
from glmmort._data.labels import bounds, tidy
from glmmort._data.model_frame import ModelFrame
from glmmort._data.source_rows import SourceRows
from glmmort._data.table import ColumnTable
from glmmort._engine.claims import ClaimUnit
from glmmort._engine.design import Design
from glmmort._engine.families import Family
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.merging import design_on
from glmmort._engine.problem import Problem
from glmmort._formula.environment import Environment
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.gaps import absent_times, is_evenly_spaced
from glmmort._formula.grid import PredictionGrid, prediction_grid
from glmmort._formula.merged_model import MergedDesign
from glmmort._formula.predictor import Predictor, Product, RowDesign
from glmmort._formula.reference import Reference
from glmmort._formula.spec import ModelSpec, offset_values
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import Finding


class Baseline(Protocol):
    """A hazard by age that the terms multiply, as a parametric law is."""

    def apply(self, terms: RowDesign, evaluator: FactorEvaluator) -> RowDesign: ...


@dataclass(eq=False)
class ModelSetup:
    """Everything about a model that does not depend on its estimator.

    ``stored_frame`` is None once the data is removed. ``notes`` and ``warnings`` are sentences for
    the summary, of which the second are also issued by ``fit``.
    """

    spec: ModelSpec
    environment: Environment
    predictor: Predictor
    family: Family
    stored_frame: ModelFrame | None
    notes: list[str]
    warnings: list[Finding]
    baseline: Baseline | None = None
    reference: Reference | None = None

    @property
    def frame(self) -> ModelFrame:
        if self.stored_frame is None:
            raise ValueError(
                "This needs the data, which remove_data() has removed. Estimates, summaries, "
                "predict(data) and forecasts with jump_off='fitted' still work."
            )
        return self.stored_frame

    def evaluator(self, table: ColumnTable | None = None) -> FactorEvaluator:
        """An evaluator of the formula on a table, or by default on the fitted rows."""
        if table is not None:
            return FactorEvaluator(table, self.environment)
        evaluator = FactorEvaluator(self.frame.table, self.environment)
        if not self.frame.cells.kept.all():
            for code in self.environment.unstable:  # The fit saw it with the rows left out.
                evaluator.value(code)
        return evaluator.take(self.frame.cells.kept)

    def apply(self, evaluator: FactorEvaluator) -> RowDesign:
        """The design on any rows."""
        terms = self.predictor.apply(evaluator)
        return terms if self.baseline is None else self.baseline.apply(terms, evaluator)

    @cached_property
    def source(self) -> SourceRows:
        """Set when the model is built from a frame, whose other columns can be clusters."""
        return SourceRows()

    @cached_property
    def merged(self) -> MergedDesign | None:
        """Set when the model is built, if it merges its rows. It is not saved."""
        return None

    @cached_property
    def design(self) -> Design:
        """The design on the fitted rows."""
        if self.merged is not None:
            return design_on(self.merged.design, self.merged.rows.places, narrow=True)
        return self.apply(self.evaluator()).design

    @cached_property
    def claims(self) -> ClaimUnit:
        """The unit that the deaths and the weights show."""
        return self.likelihood().own_claims()

    @cached_property
    def names(self) -> pd.Index:
        """The names of the parameters."""
        return pd.Index(self.predictor.names)

    @property
    def codes(self) -> list[str]:
        """The code of everything that the rates go by, with any ``offset()`` and reference."""
        codes = [self.spec.roles["age"]] if self.baseline else []
        codes += self.predictor.codes() + self.spec.offsets
        return codes if self.reference is None else codes + self.reference.inputs

    @cached_property
    def inputs(self) -> list[str]:
        """The columns that the `codes` read."""
        return self.environment.columns_in(self.codes, self.frame.table.columns)

    def columns_in(self, codes: Iterable[str]) -> list[str]:
        """The columns that some of the formula's code reads."""
        return self.environment.columns_in(codes, self.inputs)

    @property
    def selection_product(self) -> Product | None:
        """The model's own product of age and policy year, as the reduced selection model has."""
        for product in self.predictor.products:
            variable = product.indices.variables[0]
            is_duration = variable.code == self.spec.roles.get("duration") and not variable.role
            if is_duration and not product.term.in_formula:
                return product
        return None

    @cached_property
    def grid(self) -> PredictionGrid:
        """The ages, durations and groups for which the model gives rates in each year."""
        grid = prediction_grid(self.evaluator(), self.inputs, self.spec.roles)
        if self.baseline is None:
            for axis in grid.axes_with_gaps:
                grid = self._with_gaps_filled(grid, axis)
        later = self.later_durations(grid)
        if len(later) and self._reaches_later_durations(grid):
            return grid.with_durations(later)
        return grid

    @cached_property
    def years(self) -> Floats:
        """The fitted years, and those between them for which the model has rates all the same."""
        grid = self.grid
        if is_evenly_spaced(grid.periods) or grid.varying:
            return grid.periods
        absent = absent_times(grid.periods, np.full(len(grid.periods), np.nan))
        if not len(absent):
            return grid.periods
        fitted, wanted = (
            ColumnTable({grid.period: pd.Series(tidy(x))}, pd.RangeIndex(len(x)))
            for x in (grid.periods, absent)
        )
        return np.union1d(grid.periods, absent[self._has_values(wanted, grid.period, fitted)])

    def varies_by_year_alone(self, grid: PredictionGrid) -> bool:
        """Whether the covariates that change with time are known to be the same for all lives."""
        if not grid.varying or self.stored_frame is None:
            return not grid.varying
        by_year = self.frame.rows().frame()[[grid.period, *grid.varying]].drop_duplicates()
        return bool(by_year[grid.period].is_unique)

    def _with_gaps_filled(self, grid: PredictionGrid, axis: str) -> PredictionGrid:
        """The grid with the ages, or durations, that the data lacks but the model has rates at."""
        absent = grid.absent_profiles(axis)
        if not len(absent) or not self.varies_by_year_alone(grid):
            return grid
        has_rate = self._has_values(absent, axis, grid.profiles)
        return grid.with_profiles(absent.take(has_rate)) if has_rate.any() else grid

    def _has_values(self, absent: ColumnTable, name: str, fitted: ColumnTable) -> Mask:
        """Whether the terms and the reference reach the values of one column that the data lacks.

        A number and a spline do. So does a time series, which has a level there, and a factor such
        as ``I(age >= 65)``, whose level there is one that the ``fitted`` rows have.
        """
        known = np.ones(len(absent), dtype=bool)
        if self.reference is not None and name in self.reference.inputs:
            known &= np.isin(bounds(absent.columns[name], name)[0], self.reference.values(name))
        for effect in self.predictor.effects:
            for variable in effect.variables:
                read = self.columns_in([variable.code])
                is_spline_of_expression = variable in effect.smoothed and variable.code != name
                if name not in read or variable.kind == "cohort" or is_spline_of_expression:
                    continue
                if not set(read) <= set(absent.columns):
                    return np.zeros(len(absent), dtype=bool)
                try:
                    places = variable.recode(variable.read(self.evaluator(absent)))
                    if variable.kind == "label":
                        fitted_places = variable.recode(variable.read(self.evaluator(fitted)))
                        known &= np.isin(places, fitted_places)
                except ValueError:  # The levels are declared, as in C(age, levels=...).
                    return np.zeros(len(absent), dtype=bool)
                known &= places >= 0
        return known

    @property
    def fitted_ages(self) -> AgeGroups:
        """The age groups of the `grid`, which must have ages."""
        column = self.grid.profiles.columns[self.grid.age]
        return AgeGroups.infer(*age_bounds(column, self.grid.age, self.spec.open_age))

    @property
    def reference_ages(self) -> AgeGroups | None:
        """The age groups of the reference, if there is one and it reads the age."""
        if self.reference is None or self.grid.age not in self.reference.inputs:
            return None
        return self.reference.age_groups(self.grid.age)

    def later_durations(self, grid: PredictionGrid) -> Floats:
        """The reference's durations after the last of a grid."""
        if self.reference is None or grid.duration not in self.reference.inputs:
            return np.zeros(0)
        known = self.reference.values(grid.duration)
        return known[known > grid.values(grid.duration).max()]

    def _reaches_later_durations(self, grid: PredictionGrid) -> bool:
        """Whether the terms have a value at any later duration, as a selection term has."""
        codes = list(self.spec.offsets)
        for term in self.predictor.terms:
            codes += [variable.code for variable in term.variables if variable.kind != "duration"]
            codes += [number.code for number in term.numeric_columns]
        _, follow_duration = grid.grouping(np.arange(len(grid.profiles)))
        is_read_elsewhere = grid.duration in self.columns_in(codes) or bool(follow_duration)
        holds_numbers = grid.profiles.columns[grid.duration].dtype.kind in "iuf"
        return holds_numbers and not is_read_elsewhere

    def offset(self, table: ColumnTable) -> Floats | float:
        """The offset of rows that have the model's columns, with that of any reference."""
        own = self.own_offset(table)
        return own if self.reference is None else own + self.reference.offset(table)

    def own_offset(self, table: ColumnTable) -> Floats | float:
        """The sum of the column given as ``offset=`` and the formula's offsets."""
        name = self.spec.roles.get("offset")
        given = table.numbers(table.columns[name], name, signed=True) if name else 0.0
        return given + self.formula_offset(table)

    def formula_offset(self, table: ColumnTable | None = None) -> Floats | float:
        """The sum of the formula's ``offset()`` terms, by default in the fitted rows."""
        rows = self.frame.cells.kept if table is None else slice(None)
        evaluator = self.evaluator(self.frame.table if table is None else table)
        return sum((offset_values(x, evaluator)[rows] for x in self.spec.offsets), 0.0)

    def likelihood(self, family: Family | None = None) -> Likelihood:
        """The likelihood of the fitted rows, by default under the model's family."""
        cells = self.frame.cells
        family = family or self.family
        return Likelihood(
            family, cells.deaths, cells.exposure, cells.offset, cells.weights, cells.frequencies
        )

    def problem(self) -> Problem:
        """What the engine solves."""
        return Problem(self.design, self.likelihood(), self.predictor.constraints.restrictions)

    def without_data(self) -> Self:
        """A copy that holds no rows, but keeps what was learnt from them."""
        copy = replace(self, stored_frame=None)
        copy.inputs, copy.grid = self.inputs, self.grid
        return copy

    def __getstate__(self) -> dict[str, Any]:
        """The large designs are built again when needed, and the user's frame may be private."""
        left_behind = ("design", "merged", "source")
        return {name: value for name, value in vars(self).items() if name not in left_behind}
