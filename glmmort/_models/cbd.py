"""The Cairns-Blake-Dowd models, whose period indices have fixed polynomial loadings in age."""

import numpy as np

from glmmort._engine.constraints import straight_line
from glmmort._engine.problem import Problem
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings
from glmmort._fit.line_loading import fit_line_loading
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.interaction import NO_INTERACTION, Interaction
from glmmort._formula.variables import NumericColumn, Variable
from glmmort._models.cohorts import CohortModel
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import Finding, choose

# As xc moves away from the ages, xc - x tends to a constant, and what tells M8 from M6 is lost in
# rounding error. The fit warns where xc is this many times their range from their mean.
_FARTHEST_XC = 30


def age_polynomial(age: Variable, curve: list[float], positive: bool = False) -> Interaction:
    """A polynomial in age less the mean of the fitted ages. ``curve`` starts with its constant."""
    mean_age = float(np.mean(age.levels))
    return NO_INTERACTION.times(
        NumericColumn(age.code, curve=curve, centre=mean_age, positive=positive)
    )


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

    Notes
    -----
    An estimated xc maximises the profile likelihood, and counts in ``k``. M8 is erratic when ages
    and periods differ in width.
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

    def _declare(self, builder: PredictorBuilder) -> None:
        age = self._axis(builder, "age", 3 if self.variant == "M7" else 2)
        period = self._axis(builder, "period")
        builder.factor("kappa1", period)
        builder.factor("kappa2", period, age_polynomial(age, [0.0, 1.0]))
        if self.variant == "M7":
            quadratic = age_polynomial(age, [-float(np.var(age.levels)), 0.0, 1.0])
            builder.factor("kappa3", period, quadratic)
        if self.variant in ("M6", "M7"):
            builder.factor("gamma", self._cohort(builder))
        elif self.variant == "M8":
            self._declare_m8_cohort(builder, age)

    def _declare_m8_cohort(self, builder: PredictorBuilder, age: Variable) -> None:
        """gamma(t - x) (xc - x), or with xc unknown, gamma times any straight line in age."""
        if self.xc is None:
            loading, _ = builder.bilinear([("beta0", "gamma")], age, self._cohort(builder))
            line = straight_line("beta0", loading.positions, np.array(age.levels, dtype=float))
            builder.predictor.constraints.restrictions += line
            return
        if abs(self.xc - np.mean(age.levels)) > _FARTHEST_XC * np.ptp(age.levels):
            text = (
                f"xc = {self.xc:g} is so far from the ages that rounding error may hide part "
                "of the cohort effect, and the fit may fall short of its maximum. Leave out "
                "xc to estimate it, or use variant='M6'."
            )
            builder.warnings.append(Finding(text, "distant-xc"))
        distance = NumericColumn(age.code, curve=[0.0, -1.0], centre=float(self.xc))
        builder.factor("gamma", self._cohort(builder), NO_INTERACTION.times(distance))

    def _estimate(self, problem: Problem, settings: FitSettings, start: Floats | None) -> Estimate:
        if self.variant != "M8" or self.xc is not None:
            return super()._estimate(problem, settings, start)
        loading = self._setup.predictor.effect("beta0")
        ages = loading.variables[0].levels
        constraints = self._setup.predictor.constraints
        estimate = fit_line_loading(problem, ages, constraints, settings.control)
        slope, level = np.polyfit(ages, estimate.params[loading.positions], 1)
        estimate.notes.append(
            f"The cohort loading is zero at the estimated xc = {-level / slope:.6g}."
        )
        return estimate
