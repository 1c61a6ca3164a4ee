"""Linear constraints on parameters."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import null_space

from glmmort._utils.arrays import Floats, Ints


@dataclass(eq=False)
class Constraint:
    """The constraint ``weights @ params[positions] == value``, and its wording in a summary.

    Only one that is ``given`` by the user has a value other than 0.
    """

    positions: Ints
    weights: Floats
    text: str = ""
    value: float = 0.0
    given: bool = False

    def row(self, size: int) -> Floats:
        row = np.zeros(size)
        row[self.positions] = self.weights
        return row

    def without(self, positions: Ints) -> "Constraint":
        """The same contrast, such as a slope, with some parameters left out."""
        if self.given:
            return self
        kept = ~np.isin(self.positions, positions)
        weights = self.weights[kept]
        return Constraint(self.positions[kept], weights - weights.mean(), self.text)


@dataclass(eq=False)
class Constraints:
    """The constraints of a model.

    Attributes
    ----------
    conventions
        Identifying constraints. They are tried in order, and imposed if the fit stays the same.
    restrictions
        Constraints that change the fit. Each is always imposed, and lowers k by one.
    dropped_first
        Parameters that are set to zero if they are aliased, before any convention is tried.
    least_norm
        Parameters whose norm is minimised over what their conventions leave unidentified.
    norm
        A matrix by which those parameters are first multiplied, if they include a spline's.
    smoothest
        Series of parameters whose second differences are minimised in the same way.
    """

    conventions: list[Constraint] = field(default_factory=list)
    restrictions: list[Constraint] = field(default_factory=list)
    dropped_first: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    least_norm: Ints | None = None
    smoothest: list[Ints] = field(default_factory=list)
    norm: Floats | None = None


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
