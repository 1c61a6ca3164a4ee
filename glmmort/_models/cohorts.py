"""What the models with a cohort effect share."""

from typing import Any

import numpy as np

from glmmort._data.age_groups import spacing
from glmmort._data.model_frame import RowFilter
from glmmort._engine.constraints import Constraints
from glmmort._engine.penalties import AUTOREGRESSIVE
from glmmort._engine.problem import Problem
from glmmort._fit.autoregressive import fit_autoregressive
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings
from glmmort._forecast.time_series import Autoregression
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.smoothers import series_penalty
from glmmort._formula.variables import Variable
from glmmort._models.base import MortalityModel
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import whole_number


class CohortModel(MortalityModel):
    """A model that can leave out the corner cohorts, which have the fewest cells."""

    # The name of the cohort effect.
    _cohort_effect = "gamma"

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

    def _autoregressive(
        self,
        problem: Problem,
        constraints: Constraints,
        settings: FitSettings,
        start: Floats | None,
    ) -> Estimate:
        """The estimate with the cohort effect as a stationary AR(1)."""
        effect = self._setup.predictor.effect(self._cohort_effect)
        times = np.asarray(effect.variables[0].times)
        gaps = np.diff(times) / spacing(times)
        penalty = series_penalty(effect.positions, gaps, effect.name, AUTOREGRESSIVE)
        return fit_autoregressive(problem, penalty, constraints, settings, start)

    def _index_models(self, estimate: Estimate) -> dict[str, Any]:
        found = estimate.autoregression
        if found is None:
            return {}
        return {self._cohort_effect: Autoregression(found.phi, found.sigma)}

    def _cohort(self, builder: PredictorBuilder) -> Variable:
        """For `_declare`: the year of birth."""
        roles = self._setup.spec.roles
        return builder.variable("cohort", roles["period"], roles["age"])
