"""Linear conditions on parameters."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import null_space

from glmmort._support.arrays import Floats, Ints


@dataclass(eq=False)
class Constraint:
    """The condition ``weights @ params[positions] == 0``, and how a summary words it."""

    positions: Ints
    weights: Floats
    text: str = ""

    def row(self, size: int) -> Floats:
        row = np.zeros(size)
        row[self.positions] = self.weights
        return row

    def without(self, positions: Ints) -> "Constraint":
        """A contrast, such as a slope, among the other parameters alone."""
        kept = ~np.isin(self.positions, positions)
        weights = self.weights[kept]
        return Constraint(self.positions[kept], weights - weights.mean(), self.text)


@dataclass(eq=False)
class Conditions:
    """What singles out one parameter vector.

    Attributes
    ----------
    conventions
        Tried in order, and each imposed only if it leaves the fit unchanged.
    restrictions
        Always imposed. They change the fit, and each takes one from the parameter count.
    yielding
        Parameters that are set to zero, ahead of any convention, if they are aliased.
    shortest
        Parameters whose norm is made least in the directions their conventions leave open.
    smoothest
        Series of parameters whose second differences are made least in such directions.
    """

    conventions: list[Constraint] = field(default_factory=list)
    restrictions: list[Constraint] = field(default_factory=list)
    yielding: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    shortest: Ints | None = None
    smoothest: list[Ints] = field(default_factory=list)


def no_trend(name: str, positions: Ints, values: Floats | None, degree: int) -> Constraint:
    """An effect sums to zero (degree 0), or has no linear (1) or quadratic (2) trend."""
    if degree == 0 or values is None:
        return Constraint(positions, np.ones(len(positions)), f"sum({name}) = 0")
    shape = "linear" if degree == 1 else "quadratic"
    return Constraint(positions, (values - values.mean()) ** degree, f"no {shape} trend in {name}")


def straight_line(name: str, positions: Ints, values: Floats) -> list[Constraint]:
    """An effect is linear in ``values``."""
    line = np.vstack([np.ones(len(values)), values - values.mean()])
    return [Constraint(positions, row, f"{name} is linear") for row in null_space(line).T]


def stack(constraints: list[Constraint], size: int) -> Floats:
    """The constraints as the rows of a matrix."""
    return np.array([constraint.row(size) for constraint in constraints]).reshape(-1, size)
