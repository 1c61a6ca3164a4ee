"""What every estimator returns."""

from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from glmmort._engine.design import Design
from glmmort._engine.families import Family
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.sandwich import Sandwich
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import Finding

# How an estimator uses the observed rates. The relative loss divides by them. Least squares fits
# their logs, or means of the logs by duration. A Poisson likelihood may fit those means instead.
ObservedRates: TypeAlias = Literal["divided", "logs", "logs by duration", "logs, then Poisson"]

# Among constraints of unit length, a singular value below this marks one that repeats the others.
_REPEATED_CONSTRAINT = 1e-10
# A parameter is fixed if the constraints span its direction, but for rounding error of this size.
_UNSPANNED = 1e-12


@dataclass(eq=False)
class AppliedConstraints:
    """The constraints that identify the reported parameters.

    Attributes
    ----------
    rows
        The gradient of each, restrictions included.
    texts
        Their wording; ``{position}`` stands for the name of that parameter's effect.
    pinned, confounded
        Aliased parameters that were set to zero, and those they are aliased with.
    anchors
        Parameters set to zero in place of a baseline that has no deaths.
    uninformed
        Parameters that no informative row depends on.
    unbounded
        Parameters with no finite estimate, for a reason other than a level with no deaths.
    null
        The null space of the information, where predictions for new rows could depend on it.
    linear
        Whether every constraint is linear.
    """

    rows: Floats
    null: Floats
    texts: list[str] = field(default_factory=list)
    pinned: list[int] = field(default_factory=list)
    confounded: list[int] = field(default_factory=list)
    anchors: list[int] = field(default_factory=list)
    uninformed: list[int] = field(default_factory=list)
    unbounded: list[int] = field(default_factory=list)
    linear: bool = True

    def fixed(self) -> Ints:
        """The parameters that the constraints alone determine."""
        nonzero = self.rows != 0
        counts = nonzero.sum(axis=1)  # The parameters in each constraint.
        uses = nonzero.sum(axis=0)  # The constraints on each parameter.
        if counts.min(initial=2) > 1 and uses.max(initial=0) < 2:
            return np.zeros(0, dtype=np.intp)  # Each constraint has several parameters of its own.
        # A constraint on one parameter fixes it. One that ties a parameter of its own to a single
        # other one fixes it if the other is fixed. Only the rest need a decomposition.
        ties = (counts == 2) & nonzero[:, uses == 1].any(axis=1)
        fixed = nonzero[counts == 1].any(axis=0)
        rest = self.rows[(counts > 1) & ~ties]
        involved = np.flatnonzero(rest.any(axis=0) & ~fixed)
        if len(involved):
            rows = rest[:, involved] / np.linalg.norm(rest, axis=1)[:, None]
            _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
            spanned = (directions[sizes > _REPEATED_CONSTRAINT] ** 2).sum(axis=0)
            fixed[involved] = spanned > 1 - _UNSPANNED
        ties_to_fixed = ties & nonzero[:, fixed].any(axis=1)
        return np.flatnonzero(fixed | nonzero[ties_to_fixed].any(axis=0))


@dataclass(frozen=True)
class FittedProcess:
    """What a random effect follows: its ``kind``, as in `Penalty.process`, with phi and sigma."""

    kind: str
    phi: float
    sigma: float


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The smoothing parameters of a penalised fit.

    Attributes
    ----------
    point
        The argument of its `RestrictedLikelihood`, at which a refit can hold them.
    lambdas
        By the name of each penalty, its lambda for the parameters as they are reported.
    processes
        By the name of each random effect's penalty, the process that the effect follows.
    added_parameters
        What the AIC counts beside k, because they were estimated. Formats 1 and 2 have none.
    """

    point: Floats
    lambdas: dict[str, float]
    processes: dict[str, FittedProcess]
    added_parameters: float = 0.0


@dataclass(frozen=True)
class CohortAutoregression:
    """The AR(1) of the autoregressive estimator. Beside other penalties it has no likelihood."""

    phi: float
    sigma: float
    llf_marginal: float | None = None


@dataclass(frozen=True, eq=False)
class LawOptimum:
    """What the search for a law's parameters found.

    Attributes
    ----------
    loss
        The least value of the loss.
    idle
        The parameters that shape a component which is absent, and so have no value.
    doubts
        Warnings of what the data do not support.
    hazard
        For a `CustomLaw`, its `hazard_profile`.
    """

    loss: float
    idle: list[int]
    doubts: list[Finding]
    hazard: Floats | None = None


@dataclass(eq=False)
class Estimate:
    """Parameters, all finite, with what is needed to interpret them.

    Attributes
    ----------
    k
        The number of identified parameters, the family's own included.
    applied
        The constraints that identify ``params``.
    zero_levels
        The levels with rate zero; their entries in ``params`` mean nothing.
    tied, diverged, multimodal
        As in the solver's `Solution`.
    notes
        Sentences for the summary.
    sandwich
        The source of the covariance. It is not saved.
    dispersion_se
        The standard error of a negative binomial's dispersion, if that is estimated.
    shrinkage
        For a penalised fit, the share of each parameter that the penalties take.
    smoothing, autoregression, law
        The records of a penalised fit, of the autoregressive estimator and of a law.
    observed_rates
        How the estimator uses them, if at all, which decides its bias where deaths are few.
    replaced_zeros
        For a fit to log rates, the number of cells with no deaths that were given some.
    alpha_bias
        For the printed two-stage steps, how far they put each age's alpha too high.
    explained_share
        For Li and Lee's model, as in `LiLeeResults`.
    """

    params: Floats
    k: float
    family: Family
    converged: bool
    applied: AppliedConstraints
    history: dict[str, Any] = field(default_factory=dict)
    zero_levels: ZeroDeathLevels = field(default_factory=ZeroDeathLevels)
    tied: list[int] = field(default_factory=list)
    diverged: bool = False
    multimodal: bool = False
    notes: list[str] = field(default_factory=list)
    sandwich: Sandwich | None = None
    dispersion_se: float | None = None
    shrinkage: Floats | None = None
    smoothing: Smoothing | None = None
    autoregression: CohortAutoregression | None = None
    law: LawOptimum | None = None
    observed_rates: ObservedRates | None = None
    replaced_zeros: int = 0
    alpha_bias: Floats | None = None
    explained_share: pd.DataFrame | None = None

    @property
    def k_corrected(self) -> float:
        """The number of parameters that the AIC counts."""
        return self.k if self.smoothing is None else self.k + self.smoothing.added_parameters

    @property
    def lambdas(self) -> dict[str, float]:
        """As in `Smoothing`, and empty for a fit with no penalties."""
        return {} if self.smoothing is None else self.smoothing.lambdas

    @property
    def processes(self) -> dict[str, FittedProcess]:
        """As in `Smoothing`, and empty for a fit with no penalties."""
        return {} if self.smoothing is None else self.smoothing.processes

    @property
    def smoothing_point(self) -> Floats | None:
        """What `FitSettings.held` must be for a refit to keep these smoothing parameters."""
        return None if self.smoothing is None else self.smoothing.point

    @property
    def effective_shares(self) -> Floats:
        """The share of each parameter that the penalties leave to the data."""
        return np.ones(len(self.params)) if self.shrinkage is None else 1 - self.shrinkage

    def unusable(self) -> list[int]:
        """The parameters on which a lack of deaths leaves nothing to build a forecast."""
        return self.applied.unbounded + (self.applied.uninformed if self.zero_levels.empty else [])

    def value(self, design: Design) -> Floats:
        """The predictor without the offset, which is minus infinity at a level with no deaths."""
        value = design.value(self.params)
        value[self.zero_levels.rows(design)] = -np.inf
        return value
