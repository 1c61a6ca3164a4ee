"""Build a model's `ModelSetup` from its inputs, or again from part of another's."""

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from patsy import EvalEnvironment

from glmmort._data.age_groups import spacing
from glmmort._data.table import ColumnTable
from glmmort._engine.families import Family
from glmmort._engine.merging import MergedRows, design_on
from glmmort._fit.composite_reference import fitted_shares, with_each
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.fitted_reference import FittedReference
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.environment import Environment
from glmmort._formula.formula_terms import add_formula_terms
from glmmort._formula.inputs import ModelInputs
from glmmort._formula.merged_model import MergedDesign, merge_rows
from glmmort._formula.reference import Reference
from glmmort._formula.setup import ModelSetup
from glmmort._formula.spec import ModelSpec
from glmmort._formula.usable_rows import Exclusion, model_frame
from glmmort._reference.offsets import ReferenceSource, add_reference
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import collect_warnings, issue

# Says which of some years to keep.
YearFilter = Callable[[Floats], Mask]


class DraftSetup:
    """A model's setup with its rows checked, but with no terms until `declare` is called.

    In between, the model can read ``setup`` and give it a baseline. ``cautions`` holds the
    warnings about the rows, which have been issued.

    Parameters
    ----------
    needs, exclude
        The roles that the model's own terms read, and its own reasons to leave out rows.
    complete_in
        The terms whose missing values leave a row out, if they are more than the formula's.
    """

    def __init__(
        self,
        inputs: ModelInputs,
        family: Family,
        source: ReferenceSource | Reference | None,
        needs: tuple[str, ...],
        exclude: Exclusion,
        complete_in: list[tuple[str, ...]] | None = None,
    ) -> None:
        spec, table, environment = inputs.spec, inputs.table, inputs.environment
        row_spec = replace(spec, terms=complete_in or spec.terms)
        with collect_warnings() as caught:
            rows = model_frame(table, row_spec, environment, needs, exclude, family)
            reference = None if source is None else add_reference(source, rows.frame, spec, family)
        issue(caught)
        self.cautions = [finding.text for finding in caught]
        self._codes = rows.codes
        self._builder = PredictorBuilder(
            rows.evaluator,
            rows.frame.cells.deaths,
            spec.roles,
            spec.open_age,
            reference is not None,
        )
        # The setup shares the predictor and the lists that the builder fills.
        self.setup = ModelSetup(
            spec=spec,
            environment=environment,
            predictor=self._builder.predictor,
            family=family,
            stored_frame=rows.frame,
            notes=self._builder.notes,
            warnings=self._builder.warnings,
            reference=reference,
        )
        self.setup.source = inputs.source

    def declare(
        self, add_own_terms: Callable[[PredictorBuilder], None], has_constant: bool
    ) -> None:
        """Add the model's own terms and then the formula's, and evaluate them on the rows."""
        setup, builder = self.setup, self._builder
        merged = self._merge_rows()
        builder.notes += self.cautions
        add_own_terms(builder)
        add_formula_terms(builder, setup.spec, has_constant)
        design = setup.apply(builder.evaluator).design
        if merged is None:
            setup.design = design
        else:
            setup.merged = MergedDesign(merged, design_on(design, slice(None), narrow=True))

    def _merge_rows(self) -> MergedRows | None:
        """Where it pays, show the builder one row for all that the formula cannot tell apart."""
        if self.setup.baseline is not None:
            return None
        builder = self._builder
        merged = merge_rows(builder.evaluator, self._codes, self.setup.family)
        if merged is not None:
            builder.evaluator = builder.evaluator.take(merged.examples)
            builder.deaths = merged.total(builder.deaths)
        return merged


def caller_scope(eval_env: int | EvalEnvironment) -> Mapping[str, Any]:
    """The variables that a formula can use. Depth 0 is the caller of this function's caller."""
    if isinstance(eval_env, EvalEnvironment):
        return eval_env.namespace
    frame = sys._getframe(eval_env + 2)
    return ChainMap(frame.f_locals, frame.f_globals)


def pop_further_roles(
    options: dict[str, Any], needs: tuple[str, ...], named_by_default: bool
) -> dict[str, Any]:
    """Take from a model's options the roles that have no argument of their own.

    With ``named_by_default``, a needed role that is not given is the column of that name.
    """
    roles = {}
    for role in needs:
        if role not in ("age", "period"):
            roles[role] = options.pop(role, role if named_by_default else None)
    if "duration" in options:
        roles["duration"] = options.pop("duration")
    return roles


def inputs_again(setup: ModelSetup, spec: ModelSpec, table: ColumnTable) -> ModelInputs:
    """Inputs with a setup's variables. ``bs()``, ``x.max()`` and the like learn afresh."""
    known = setup.environment
    environment = Environment(known.values, known.modules, lost=known.lost, settled={})
    return ModelInputs(spec, table, environment)


def rows_in_years(setup: ModelSetup, keep: YearFilter) -> ColumnTable:
    """The rows given to a model, in the years that are kept."""
    table = setup.frame.table
    return table.take(keep(setup.grid.years(table)))


def reference_in_years(reference: Reference | None, keep: YearFilter) -> Reference | None:
    """Each fit in a reference is refitted to the years that are kept, so it knows no others."""

    def refitted(source: Any) -> Any:
        if not isinstance(source, FittedReference) or not _has_other_years(source.fit, keep):
            return source
        if source.fit.setup.stored_frame is None:
            raise ValueError(
                "The reference must be refitted without some of its years, but it has no "
                "data. Give a reference whose data has not been removed."
            )
        periods = source.fit.setup.grid.periods
        if source.forecast is not None and keep(periods[-1:] + spacing(periods)).all():
            raise ValueError(
                "The reference is a forecast, which has learnt from some of the years to be left "
                "out. Give the same shocks= to that forecast, and fit the model again."
            )
        return replace(source, fit=source.fit.estimator.refit(keep))

    return with_each(reference, refitted)


def _has_other_years(fit: FittedModel, keep: YearFilter) -> bool:
    """Whether a fit, or one in its reference, knows a year that is not kept."""
    theirs = (share.reference.fit for share in fitted_shares(fit.setup.reference))
    return not keep(fit.setup.grid.periods).all() or any(_has_other_years(x, keep) for x in theirs)
