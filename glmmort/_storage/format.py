"""The names under which classes and fields are stored.

The stored names belong to the released formats and never change. To rename a class or a field in
the code, change only its side of this table.
"""

from typing import NamedTuple

from glmmort._data.age_groups import AgeGroups
from glmmort._data.model_frame import Cells, ModelFrame
from glmmort._data.table import ColumnTable
from glmmort._engine.constraints import Constraint, Constraints
from glmmort._engine.covariance import DenseCovariance, FactoredCovariance
from glmmort._engine.families import Binomial, BinomialCLogLog, LogNormal, NegativeBinomial, Poisson
from glmmort._engine.penalties import Penalty
from glmmort._engine.splines import Spline
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.estimate import (
    AppliedConstraints,
    CohortAutoregression,
    Estimate,
    FittedProcess,
    LawOptimum,
    Smoothing,
)
from glmmort._fit.fitted_model import FitSettings, FittedModel
from glmmort._formula.environment import Environment
from glmmort._formula.grid import PredictionGrid
from glmmort._formula.improved_reference import ImprovedReference
from glmmort._formula.penalised_effects import RandomEffect, SmoothEffect
from glmmort._formula.predictor import BilinearSpec, Effect, FactorSpec, LinearSpec, Predictor
from glmmort._formula.reference import TableReference
from glmmort._formula.spec import ModelSpec
from glmmort._formula.variables import NumericColumn, Variable
from glmmort._utils.messages import Finding

# A field that an earlier format lacks takes its default. `migrations.py` makes any other change.
VERSION = 3


class Record(NamedTuple):
    """A stored class.

    ``fields`` lists the stored fields, as ``stored:attribute`` where the two names differ. Classes
    that share a stored name are told apart by a stored field ``kind``. ``retired`` lists the
    fields that only earlier formats have, which are read for the class's migration.
    """

    name: str
    cls: type
    fields: str = ""
    kind: str | None = None
    retired: str = ""

    @property
    def attributes(self) -> dict[str, str]:
        return {x.split(":")[0]: x.split(":")[-1] for x in self.fields.split()}


# fmt: off
RECORDS = (
    Record("Table", ColumnTable, "columns index"),
    Record("Cells", Cells, "deaths exposure offset weights kept left_out frequencies"),
    Record("Sample", ModelFrame, "table cells"),
    Record("Recipe", ModelSpec, "formula response terms roles missing marks:flags "
           "open_age sex special_names reference_columns reference_variance offsets "
           "reference_total_variance constraints age_basis age_groups"),
    Record("Environment", Environment, "values modules memory unstable lost settled"),
    Record("Outline", PredictionGrid, "profiles varying periods age duration period"),
    Record("Variable", Variable, "kind code other limits levels role times"),
    Record("Number", NumericColumn, "code column curve centre positive"),
    Record("Effect", Effect, "name variables cells positions free basis"),
    Record("Part", LinearSpec, "effects numbers positions penalties in_formula", kind="linear"),
    Record("Part", FactorSpec, "effects numbers saturated penalties in_formula", kind="factor"),
    Record("Part", BilinearSpec, "effects numbers groups absorbed penalties in_formula",
           kind="bilinear"),
    Record("Penalty", Penalty, "positions matrix name smoothing process gaps averaged prior_sd "
           "shared"),
    Record("Spline", Spline, "low high coefficients roughness infancy open_age youth"),
    Record("SmoothEffect", SmoothEffect, "name variables cells positions free basis margins "
           "curves first_duration bands grouped"),
    Record("RandomEffect", RandomEffect, "name variables cells positions free basis"),
    Record("TableReference", TableReference, "keys offsets axes longest bands"),
    Record("ImprovedReference", ImprovedReference, "base factors years age period link"),
    Record("Bands", AgeGroups, "lower width is_open"),
    Record("Predictor", Predictor, "parts:terms names blocks conditions:constraints"),
    Record("Constraint", Constraint, "positions weights text value given"),
    Record("Conditions", Constraints, "conventions restrictions yielding:dropped_first "
           "shortest:least_norm smoothest norm"),
    Record("Choice", AppliedConstraints, "rows null texts pinned confounded anchors "
           "void:uninformed unbounded linear"),
    Record("Boundary", ZeroDeathLevels, "empty"),
    Record("Estimate", Estimate, "params k family converged choice:applied history tied notes "
           "boundary:zero_levels endless:diverged contested:multimodal influence:sandwich "
           "dispersion_se shrinkage smoothing autoregression law replaced_zeros alpha_bias "
           "observed_rates explained_share", retired="extras"),
    Record("Smoothing", Smoothing, "point lambdas processes added_parameters"),
    Record("FittedProcess", FittedProcess, "process:kind phi sigma"),
    Record("CohortAutoregression", CohortAutoregression, "phi sigma llf_marginal"),
    Record("LawOptimum", LawOptimum, "loss idle doubts hazard"),
    Record("Finding", Finding, "text code"),
    Record("Settings", FitSettings, "method options maxiter tol scale cov_type held use_t"),
    Record("Fit", FittedModel, "estimate settings reported unknown covariance scale notes "
           "statistics use_t"),
    Record("DenseCovariance", DenseCovariance, "matrix"),
    Record("FactoredCovariance", FactoredCovariance, "blocks left right"),
    Record("Poisson", Poisson),
    Record("Binomial", Binomial),
    Record("BinomialCLogLog", BinomialCLogLog),
    Record("NegativeBinomial", NegativeBinomial, "dispersion estimated"),
    Record("LogNormal", LogNormal, "spread"),
)
# fmt: on
