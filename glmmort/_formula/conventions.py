"""The constraints that may identify a model's effects, in the order in which they are tried.

A convention holds only if the data, and those before it, leave its direction open. Their order
therefore decides which effect gives up a level or a trend that several could take.
"""

from enum import IntEnum

import numpy as np

from glmmort._engine.constraints import Constraint, no_trend
from glmmort._formula.predictor import Effect
from glmmort._utils.arrays import Floats, Ints

# The highest power of time that other terms can take from an effect. The loadings of M7 and of
# Plat's model, which are linear and quadratic in age, can take a quadratic in the cohort.
_COHORT_DEGREE = 2
_OTHER_DEGREE = 1


class _Turn(IntEnum):
    DEVIATIONS = 0
    COHORTS = 1
    OTHER_EFFECTS = 2
    TRENDS_OF_SPLINES = 3


class Conventions:
    """Collects the conventions of a model's effects as they are declared."""

    def __init__(self) -> None:
        # Each with its turn, and its order within that turn.
        self._rules: list[tuple[_Turn, int, Constraint]] = []

    def add_free(self, effect: Effect, in_product: bool) -> None:
        """In each group, an effect with a parameter for each level has no level and no trend."""
        variable = effect.variables[0]
        is_cohort = variable.role == "cohort"
        if variable.kind == "label":
            degree, levels = 0, np.arange(len(variable.levels), dtype=float)
        else:
            degree = _COHORT_DEGREE if is_cohort and not in_product else _OTHER_DEGREE
            levels = np.array(variable.levels, dtype=float)
        turn = _Turn.COHORTS if is_cohort else _Turn.OTHER_EFFECTS
        values, groups = levels[effect.parameter_levels], effect.group_numbers
        for group in np.unique(groups):
            own = groups == group
            for power in range(degree + 1):
                rule = no_trend(effect.name, effect.positions[own], values[own], power)
                self._rules.append((turn, power, rule))

    def add_polynomials(self, effect: Effect, positions: Ints, first_power: int) -> None:
        """The unpenalised parameters of a spline are zero, where other terms make them redundant.

        They are at ``positions``: its constant, its slope and so on, from ``first_power``.
        """
        last_power = first_power + len(positions) - 1
        like_free_cohorts = effect.variables[0].role == "cohort" and last_power <= _COHORT_DEGREE
        for power, position in enumerate(positions, first_power):
            shape = "level" if power == 0 else "trend"
            text = f"{effect.name} has no {shape} that other terms can take"
            rule = Constraint(np.array([position]), np.ones(1), text)
            if like_free_cohorts:
                self._rules.append((_Turn.COHORTS, power, rule))
            elif power == 0:
                self._rules.append((_Turn.OTHER_EFFECTS, power, rule))
            else:  # The spline that was declared last gives up its trend first.
                self._rules.append((_Turn.TRENDS_OF_SPLINES, -position, rule))

    def add_deviations(self, effect: Effect, positions: Ints, sizes: Floats) -> None:
        """The groups' curves leave any polynomial that they share to the curve for all groups.

        ``positions`` has the unpenalised parameters, with groups down and polynomials across.
        ``sizes`` has the values of those parameters that give every group the same polynomial.
        """
        text = f"the groups of {effect.name} share no level or trend"
        for power, (own, weights) in enumerate(zip(positions.T, sizes.T, strict=True)):
            self._rules.append((_Turn.DEVIATIONS, power, Constraint(own, weights, text)))

    def in_order(self) -> list[Constraint]:
        """All the conventions. Those that tie stay in the order of their effects."""
        return [rule for _, _, rule in sorted(self._rules, key=lambda entry: entry[:2])]
