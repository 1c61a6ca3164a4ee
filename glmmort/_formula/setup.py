"""A model's terms bound to its data: what estimation, prediction and forecasts are handed."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from glmmort._data.model_frame import ModelFrame
from glmmort._data.table import ColumnTable
from glmmort._engine.design import Design
from glmmort._engine.families import Family
from glmmort._engine.likelihood import Likelihood
from glmmort._engine.merging import design_on
from glmmort._engine.problem import Problem
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.covariates import add_covariates
from glmmort._formula.environment import Environment
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.grid import PredictionGrid, prediction_grid
from glmmort._formula.merged_model import MergedDesign
from glmmort._formula.penalised_effects import SmoothEffect
from glmmort._formula.predictor import Predictor, Product, RowDesign
from glmmort._formula.reference import Reference
from glmmort._formula.restrictions import given_restrictions
from glmmort._formula.spec import FROM_ZERO, GRADUATED, ModelSpec, offset_values
from glmmort._formula.specials import add_specials, is_axis
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import Finding, show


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
        return FactorEvaluator(self.frame.rows() if table is None else table, self.environment)

    def apply(self, evaluator: FactorEvaluator) -> RowDesign:
        """The design on any rows."""
        terms = self.predictor.apply(evaluator)
        return terms if self.baseline is None else self.baseline.apply(terms, evaluator)

    @cached_property
    def merged(self) -> MergedDesign | None:
        """Set when the model is built, if it merges its rows. It is not saved."""
        return None

    @cached_property
    def design(self) -> Design:
        if self.merged is not None:
            return design_on(self.merged.design, self.merged.rows.places, narrow=True)
        return self.apply(self.evaluator()).design

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index(self.predictor.names)

    @cached_property
    def inputs(self) -> list[str]:
        """The columns that the terms read, with any ``offset()`` among them."""
        codes = ([self.spec.roles["age"]] if self.baseline else []) + self.predictor.codes()
        codes += self.spec.offsets + ([] if self.reference is None else self.reference.inputs)
        return self.environment.columns_in(codes, self.frame.table.columns)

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
        grid = prediction_grid(self.evaluator(), self.inputs, self.spec.roles)
        later = self.later_durations(grid)
        return grid.with_durations(later) if len(later) and self._reaches_them(grid) else grid

    def later_durations(self, grid: PredictionGrid) -> Floats:
        """The reference's durations after the last of a grid."""
        if self.reference is None or grid.duration not in self.reference.inputs:
            return np.zeros(0)
        known = self.reference.values(grid.duration)
        return known[known > grid.values(grid.duration).max()]

    def _reaches_them(self, grid: PredictionGrid) -> bool:
        """Whether the terms have a value at any later duration, as a selection term has."""
        own = [x for e in self.predictor.effects for x in e.variables if x.kind != "duration"]
        codes = [x.code for x in own] + self.spec.offsets
        codes += [x.code for term in self.predictor.terms for y in term.numbers for x in y]
        following = grid.grouping(np.arange(len(grid.profiles)))[1]
        read = grid.duration in self.environment.columns_in(codes, self.inputs)
        return not (read or following) and grid.profiles.columns[grid.duration].dtype.kind in "iuf"

    def offset(self, table: ColumnTable) -> Floats | float:
        """The offset of rows that have the model's columns, with that of any reference."""
        own = self.own_offset(table)
        return own if self.reference is None else own + self.reference.offset(table)

    def own_offset(self, table: ColumnTable) -> Floats | float:
        name = self.spec.roles.get("offset")
        given = table.numbers(table.columns[name], name, signed=True) if name else 0.0
        return given + self.formula_offset(table)

    def formula_offset(self, table: ColumnTable) -> Floats | float:
        return sum((offset_values(x, self.evaluator(table)) for x in self.spec.offsets), 0.0)

    def likelihood(self, family: Family | None = None) -> Likelihood:
        x = self.frame.cells
        return Likelihood(
            family or self.family, x.deaths, x.exposure, x.offset, x.weights, x.frequencies
        )

    def problem(self) -> Problem:
        return Problem(self.design, self.likelihood(), self.predictor.constraints.restrictions)

    def without_data(self) -> Self:
        light = replace(self, stored_frame=None)
        light.inputs, light.grid = self.inputs, self.grid
        return light

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("design", "merged")
        }


def add_formula_terms(builder: PredictorBuilder, spec: ModelSpec, has_constant: bool) -> None:
    """Complete a predictor, after any terms of the model's own, with those of its formula."""
    predictor, own = builder.predictor, len(builder.predictor.names)
    special, own_terms = spec.special_terms, len(predictor.terms)
    add_covariates(builder, [term for term in spec.terms if term not in special], has_constant)
    if own:
        predictor.constraints.dropped_first = np.arange(own, len(predictor.names))
    add_specials(builder, special, spec.special_names)
    for term in predictor.terms[own_terms:]:
        term.in_formula = True
    if not builder.finish().names:
        raise ValueError("The formula has no terms. Write 'deaths ~ 1' for a single rate.")
    predictor.constraints.restrictions += given_restrictions(predictor, spec.constraints)
    _check_open_age(builder, spec)
    _check_first_duration(builder, spec)
    if GRADUATED in spec.flags:
        builder.notes.append(
            "The data is graduated. The standard errors and AIC treat its smoothed values as "
            "counts, so they do not describe the uncertainty of the original deaths."
        )


def _check_first_duration(builder: PredictorBuilder, spec: ModelSpec) -> None:
    """Warn where the data counts policy years from 0, but the fitted rows do not show that."""
    name = spec.roles.get("duration", "")
    if FROM_ZERO in spec.flags and builder.evaluator.bounds(name)[0].min() >= 1:
        text = (
            f"The data has {name} 0 but the fitted rows do not, so 1 is taken as the first policy "
            f"year. If {name} counts completed years, add 1 to it."
        )
        builder.warnings.append(Finding(text, "first-duration"))


def _check_open_age(builder: PredictorBuilder, spec: ModelSpec) -> None:
    """Warn where a wide open group enters as its lower bound, with no parameter of its own."""
    evaluator, age, terms = builder.evaluator, spec.roles.get("age"), builder.predictor.terms

    def reads_age(code: str) -> bool:
        return age in evaluator.environment.columns_in([code], evaluator.table.columns)

    numeric = any(reads_age(x.code) for term in terms for product in term.numbers for x in product)
    levels = []
    for effect in builder.predictor.effects:
        own = [x for x in effect.variables if x.kind != "cohort"]
        if isinstance(effect, SmoothEffect) and all(x.open_age is None for x in effect.margins):
            # A ratio to a reference is as smooth in the open group as before it.
            numeric |= not builder.has_reference and any(reads_age(x.code) for x in own)
        else:
            levels += own
    if (
        age is None
        or not numeric
        or any(reads_age(x.code) for x in levels)
        or not is_axis(evaluator, age)
    ):
        return
    if (last := builder.wide_open_age()) is not None:
        text = (
            f"The open group {show(last)}+ enters the model as age {show(last)}, though its lives "
            "are years older, which steepens the fitted curve. Leave it out with "
            f"subset='{age} < {show(last)}', or fit a MortalityLaw."
        )
        builder.warnings.append(Finding(text, "open-age-as-number"))
