"""The record of one fit, from which every result is read."""

from dataclasses import dataclass, field
from typing import Any

from glmmort._covariance.estimate import Estimate
from glmmort._solver.scoring import Control
from glmmort._support.arrays import Floats, Mask


@dataclass(eq=False)
class Settings:
    """The arguments of ``fit``; ``options`` holds those of one estimator only."""

    method: str = "ml"
    options: dict[str, Any] = field(default_factory=dict)
    maxiter: int = Control().maxiter
    tol: float = Control().tol
    scale: str | float | None = None
    cov_type: str = "nonrobust"

    @property
    def control(self) -> Control:
        return Control(self.maxiter, self.tol)


@dataclass(eq=False)
class Fit:
    """An estimate as it is reported.

    Attributes
    ----------
    reported
        The parameters, with minus infinity or NaN where there is no finite estimate.
    covariance
        Finite throughout; it means nothing where a parameter is ``unknown``.
    statistics
        Figures worked out so far. They outlive the data.
    """

    estimate: Estimate
    settings: Settings
    reported: Floats
    unknown: Mask
    covariance: Floats
    scale: float
    notes: list[str]
    statistics: dict[str, Any] = field(default_factory=dict)
