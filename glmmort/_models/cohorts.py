"""What the models with a cohort effect share."""

import numpy as np

from glmmort._data.model_frame import RowFilter
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.variables import Variable
from glmmort._models.base import MortalityModel
from glmmort._utils.messages import whole_number


class CohortModel(MortalityModel):
    """A model that can leave out the corner cohorts, which have the fewest cells."""

    def _configure(self, clip: int = 0) -> None:
        self.clip = whole_number("clip", clip)

    def _exclude(
        self, row_filter: RowFilter, evaluator: FactorEvaluator, roles: dict[str, str]
    ) -> None:
        if not self.clip:
            return
        codes = evaluator.cohort(roles["age"], roles["period"]).codes
        present = np.flatnonzero(np.bincount(codes[row_filter.kept]))
        if len(present) < 2 * self.clip + 2:
            raise ValueError(
                f"clip={self.clip} leaves fewer than two of the {len(present)} cohorts. Lower it."
            )
        outside = (codes < present[self.clip]) | (codes > present[-1 - self.clip])
        row_filter.drop(outside, f"a cohort outside clip={self.clip}")

    def _cohort(self, builder: PredictorBuilder) -> Variable:
        roles = self._setup.spec.roles
        return builder.variable("cohort", roles["period"], roles["age"])
