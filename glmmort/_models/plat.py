"""Plat's model."""

from glmmort._formula.builder import PredictorBuilder
from glmmort._models.cbd import age_polynomial
from glmmort._models.cohorts import CohortModel
from glmmort._utils.messages import choose


class Plat(CohortModel):
    """Plat's model for all ages, in which z = mean(x) - x.

    log m(x, t) = alpha(x) + kappa1(t) + kappa2(t) z + kappa3(t) max(z, 0) + gamma(t - x). Each
    kappa sums to zero, and gamma has no level, linear or quadratic trend. Build it with
    `from_formula`, or on arrays as described for `MortalityModel`.

    Parameters
    ----------
    clip : int, default 0
        Leave out this many of the oldest and of the youngest cohorts.
    reduced : bool, default False
        Leave out kappa3, as is usual for older ages alone.
    """

    _title = "Plat"

    def _configure(self, clip: int = 0, reduced: bool = False) -> None:
        super()._configure(clip)
        self.reduced = choose("reduced", reduced, (False, True))

    def _declare(self, builder: PredictorBuilder) -> None:
        age, period = self._axis(builder, "age", 3), self._axis(builder, "period")
        builder.factor("alpha", age)
        builder.factor("kappa1", period)
        builder.factor("kappa2", period, age_polynomial(age, [0.0, -1.0]))
        if not self.reduced:
            builder.factor("kappa3", period, age_polynomial(age, [0.0, -1.0], positive=True))
        builder.factor("gamma", self._cohort(builder))
