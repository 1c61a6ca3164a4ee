"""What the models with a cohort effect share."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.model_frame import RowFilter
from glmmort._engine.constraints import Constraints
from glmmort._engine.problem import Problem
from glmmort._fit.autoregressive import cohort_penalty, fit_autoregressive
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings
from glmmort._forecast.time_series import Autoregression
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.setup import ModelSetup
from glmmort._formula.variables import Variable
from glmmort._models.base import MortalityModel
from glmmort._models.construction import inputs_again
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings, whole_number


class CohortModel(MortalityModel):
    """A model that can leave out the corner cohorts, which have the fewest cells."""

    # The name of the cohort effect.
    _cohort_effect = "gamma"
    # Whether the data lacks cohorts between its first and last, and whether a free cohort effect
    # has a level for each of those.
    _has_gaps = False
    _fills_gaps = False

    def _configure(self, clip: int = 0) -> None:
        self.clip = whole_number("clip", clip)

    def _exclude(
        self, row_filter: RowFilter, evaluator: FactorEvaluator, roles: dict[str, str]
    ) -> None:
        if not self.clip:
            return
        codes = evaluator.cohort(roles["age"], roles["period"]).codes
        present = np.flatnonzero(np.bincount(codes[row_filter.kept]))
        if len(present) - 2 * self.clip < 2:
            raise ValueError(
                f"clip={self.clip} leaves fewer than two of the {len(present)} cohorts. Lower it."
            )
        outside = (codes < present[self.clip]) | (codes > present[-1 - self.clip])
        row_filter.drop(outside, f"a cohort outside clip={self.clip}")

    def _fit(
        self, settings: FitSettings, start_params: Any, cov_kwds: dict[str, Any] | None
    ) -> Any:
        """The autoregressive method fills gaps, so it fits a model with a level for each."""
        fills_gaps = settings.method == "autoregressive"
        if fills_gaps == self._fills_gaps or not self._has_gaps:
            return super()._fit(settings, start_params, cov_kwds)
        if start_params is not None and np.size(start_params) == len(self._setup.names):
            start_params = pd.Series(self._start(start_params), self._setup.names)
        other = self._with_options(self._options)
        return other._build_and_fit(self._setup, fills_gaps, settings, start_params, cov_kwds)

    def _build_and_fit(
        self,
        like: ModelSetup,
        fills_gaps: bool,
        settings: FitSettings,
        start_params: Any,
        cov_kwds: dict[str, Any] | None,
    ) -> Any:
        """Fit to the rows of another setup, whose cohort effect may have other levels."""
        self._fills_gaps = fills_gaps
        with collect_warnings():  # They were issued when the other setup was built.
            parts = inputs_again(like, like.spec, like.frame.table)
            self._build(parts, like.family, like.reference)
        if isinstance(start_params, pd.Series):
            start_params = start_params.reindex(self._setup.names, fill_value=0.0)
        return self._fit(settings, start_params, cov_kwds)

    def _autoregressive(
        self,
        problem: Problem,
        constraints: Constraints,
        settings: FitSettings,
        start: Floats | None,
    ) -> Estimate:
        """The estimate with the cohort effect as a stationary AR(1)."""
        penalty = cohort_penalty(self._setup.predictor.effect(self._cohort_effect))
        return fit_autoregressive(problem, penalty, constraints, settings, start)

    def _index_models(self, estimate: Estimate) -> dict[str, Any]:
        found = estimate.autoregression
        if found is None:
            return {}
        return {self._cohort_effect: Autoregression(found.phi, found.sigma)}

    def _cohort(self, builder: PredictorBuilder) -> Variable:
        """For `_declare`: the year of birth."""
        roles = self._setup.spec.roles
        cohort = builder.variable("cohort", roles["period"], roles["age"])
        whole = builder.with_absent_levels(cohort)
        self._has_gaps = whole is not cohort
        return whole if self._fills_gaps else cohort
