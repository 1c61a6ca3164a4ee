"""Models whose period indices have fixed age loadings: Cairns-Blake-Dowd and Plat."""

import numpy as np

from glmmort._covariance.estimate import Estimate
from glmmort._estimators.line_loading import best_line
from glmmort._formula.builder import ALONE, Builder, Crossing
from glmmort._formula.variables import Number, Variable
from glmmort._models.cohorts import CohortModel
from glmmort._results.fit import Settings
from glmmort._solver.problem import Problem
from glmmort._support.arrays import Floats
from glmmort._support.messages import choose
from glmmort._terms.constraints import straight_line


def _loading(age: Variable, curve: list[float], positive: bool = False) -> Crossing:
    """A polynomial in age less the mean of the fitted ages."""
    return ALONE.times(Number(age.code, 0, curve, float(np.mean(age.levels)), positive))


class CBD(CohortModel):
    """The Cairns-Blake-Dowd family, for older ages. With z = x - mean(x), the predictor is below.

    ======  ===================================================================
    M5      kappa1(t) + kappa2(t) z
    M6      M5 + gamma(t - x)
    M7      M6 + kappa3(t) (z^2 - mean(z^2))
    M8      M5 + gamma(t - x) (xc - x)
    ======  ===================================================================

    It is the log rate by default. For the original logit of q, pass ``family="binomial"`` and
    initial exposure. Build it with `from_formula`, or on arrays as described for `MortalityModel`.

    Parameters
    ----------
    variant : {"M5", "M6", "M7", "M8"}
        The member of the family.
    clip : int, default 0
        Leave out this many of the oldest and of the youngest cohorts.
    xc : float, optional
        For M8. By default it is estimated, as a cohort loading ``beta0`` that is linear in age
        and sums to 1; the summary gives the xc at which that line is zero.
    """

    _title = "Cairns-Blake-Dowd"
    _remedy = "Give xc, or use a variant with fewer parameters."

    def _configure(self, clip: int = 0, variant: str = "M5", xc: float | None = None) -> None:
        super()._configure(clip)
        self.variant = choose("variant", variant, ("M5", "M6", "M7", "M8"))
        if xc is not None and (variant != "M8" or not isinstance(xc, int | float | np.number)):
            raise ValueError(
                f"xc is an age, and only variant='M8' takes it; {xc!r} was given for {variant}."
            )
        self.xc = xc

    def _declare(self, builder: Builder) -> None:
        age = self._axis(builder, "age", 3 if self.variant == "M7" else 2)
        period = self._axis(builder, "period")
        builder.factor("kappa1", period)
        builder.factor("kappa2", period, _loading(age, [0.0, 1.0]))
        if self.variant == "M7":
            builder.factor("kappa3", period, _loading(age, [-float(np.var(age.levels)), 0.0, 1.0]))
        if self.variant in ("M6", "M7"):
            builder.factor("gamma", self._cohort(builder))
        elif self.xc is not None:
            distance = Number(age.code, 0, [0.0, -1.0], float(self.xc))
            builder.factor("gamma", self._cohort(builder), ALONE.times(distance))
        elif self.variant == "M8":
            loading = builder.bilinear([("beta0", "gamma")], age, self._cohort(builder))[0]
            line = straight_line("beta0", loading.positions, np.array(age.levels, dtype=float))
            builder.predictor.conditions.restrictions += line

    def _estimate(self, problem: Problem, settings: Settings, start: Floats | None) -> Estimate:
        free = self.variant == "M8" and self.xc is None
        if free and start is None:
            start = best_line(
                problem,
                problem.design.bilinears[0],
                self._predictor.effect("beta0").variables[0].levels,
            )
        estimate = super()._estimate(problem, settings, start)
        if free:
            loading = self._predictor.effect("beta0")
            slope, level = np.polyfit(
                loading.variables[0].levels, estimate.params[loading.positions], 1
            )
            estimate.notes.append(
                f"The cohort loading is zero at the estimated xc = {-level / slope:.6g}."
            )
        return estimate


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

    def _declare(self, builder: Builder) -> None:
        age, period = self._axis(builder, "age", 3), self._axis(builder, "period")
        builder.factor("alpha", age)
        builder.factor("kappa1", period)
        builder.factor("kappa2", period, _loading(age, [0.0, -1.0]))
        if not self.reduced:
            builder.factor("kappa3", period, _loading(age, [0.0, -1.0], positive=True))
        builder.factor("gamma", self._cohort(builder))
