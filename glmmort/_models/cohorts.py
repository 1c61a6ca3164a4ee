"""What the models with a cohort effect share."""

import numpy as np

from glmmort._cells.checks import Sieve
from glmmort._formula.builder import Builder
from glmmort._formula.reader import Reader
from glmmort._formula.variables import Variable
from glmmort._models.base import MortalityModel
from glmmort._support.messages import whole_number


class CohortModel(MortalityModel):
    """A model that can leave out the corner cohorts, which have the fewest cells."""

    def _configure(self, clip: int = 0) -> None:
        self.clip = whole_number("clip", clip)

    def _exclude(self, sieve: Sieve, reader: Reader) -> None:
        if not self.clip:
            return
        codes = reader.cohort(self._recipe.roles["age"], self._recipe.roles["period"]).codes
        present = np.flatnonzero(np.bincount(codes[sieve.kept]))
        if len(present) < 2 * self.clip + 2:
            raise ValueError(
                f"clip={self.clip} leaves fewer than two of the {len(present)} cohorts. Lower it."
            )
        outside = (codes < present[self.clip]) | (codes > present[-1 - self.clip])
        sieve.drop(outside, f"a cohort outside clip={self.clip}")

    def _cohort(self, builder: Builder) -> Variable:
        return builder.variable("cohort", self._recipe.roles["period"], self._recipe.roles["age"])
