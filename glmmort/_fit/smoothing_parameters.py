"""A model's lambdas: the penalties that each multiplies, and the sizes that suit it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmort._engine.factors import LevelEffects
from glmmort._engine.penalties import AUTOREGRESSIVE, Penalty, by_lambda
from glmmort._engine.problem import Problem
from glmmort._engine.terms import Bilinear, Term, levels_of
from glmmort._utils.arrays import Floats, divide_or_zero

# The index of a product moves log rates by about this much, which sizes its loading's information.
_TYPICAL_EFFECT = 0.1
# With few deaths, a product can run off towards wild loadings on a vanishing index. So the standard
# deviation of a penalised loading, about its mean of 1, has a half-normal prior with this scale.
_LOADING_PRIOR_SD = 1.0


@dataclass(eq=False)
class SmoothingParameter:
    """One lambda, and the ``penalties`` that it multiplies.

    Attributes
    ----------
    balance
        The log lambda that makes the penalties about as strong as the data.
    spread
        The variance of a typical level that the penalties allow at a precision of 1.
    on_loadings
        Whether the penalties are on the loadings of products.
    """

    penalties: list[Penalty]
    balance: float
    spread: float
    on_loadings: bool

    @property
    def given(self) -> float | None:
        """The lambda, or None if the fit chooses it."""
        return self.penalties[0].smoothing

    @property
    def process(self) -> str:
        return self.penalties[0].process

    @property
    def has_phi(self) -> bool:
        return self.process == AUTOREGRESSIVE

    @property
    def averaged(self) -> bool:
        return self.penalties[0].averaged

    @property
    def prior_weight(self) -> float:
        """The spread over the squared scale of its half-normal prior, or 0 if there is no prior."""
        prior_sd = _LOADING_PRIOR_SD if self.on_loadings else self.penalties[0].prior_sd
        return 0.0 if prior_sd is None else self.spread / prior_sd**2


class _PenalisedEffect(NamedTuple):
    """An effect with a penalty, and roughly the data's information on each of its parameters."""

    levels: LevelEffects
    is_loading: bool
    information: Floats


def smoothing_parameters(problem: Problem) -> list[SmoothingParameter]:
    """A problem's lambdas. Penalties that share one are sized as if they were one penalty."""
    effects = _penalised_effects(problem)
    return [
        SmoothingParameter(
            penalties,
            _balance(penalties, effects),
            _spread(penalties, effects),
            all(effects[penalty].is_loading for penalty in penalties),
        )
        for penalties in by_lambda(problem.design.penalties)
    ]


def balanced_smoothing(problem: Problem) -> Floats:
    """For each penalty, the `SmoothingParameter.balance` of its lambda."""
    effects = _penalised_effects(problem)
    logs: dict[Penalty, float] = {}
    for penalties in by_lambda(problem.design.penalties):
        logs |= dict.fromkeys(penalties, _balance(penalties, effects))
    return np.array([logs[penalty] for penalty in problem.design.penalties])


def _penalised_effects(problem: Problem) -> dict[Penalty, _PenalisedEffect]:
    """The effect that each penalty is on."""
    _, weights = problem.likelihood.first_guess()
    effects: dict[Penalty, _PenalisedEffect] = {}
    for term in problem.design.terms:
        for levels in levels_of(term):
            penalties = term.penalties_on(levels)
            if penalties:
                effects |= dict.fromkeys(penalties, _penalised_effect(term, levels, weights))
    return effects


def _penalised_effect(term: Term, levels: LevelEffects, weights: Floats) -> _PenalisedEffect:
    multiplier = getattr(term, "multiplier", None)
    by_level = levels.index.total(weights if multiplier is None else weights * multiplier**2)
    is_loading = isinstance(term, Bilinear) and levels in term.loadings
    if is_loading:
        by_level = by_level * _TYPICAL_EFFECT**2
    if levels.grid is not None:
        information = levels.grid.gram(by_level).diagonal()
    elif levels.basis is not None:
        information = by_level @ levels.basis**2
    else:
        information = levels.reduce(by_level)
    return _PenalisedEffect(levels, is_loading, information)


def _balance(penalties: list[Penalty], effects: dict[Penalty, _PenalisedEffect]) -> float:
    """The log of the mean information over the geometric mean of the penalties' diagonal."""
    informations, diagonals = [], []
    for penalty in penalties:
        effect, penalised = effects[penalty], penalty.diagonal > 0
        places = np.searchsorted(effect.levels.positions, penalty.positions[penalised])
        informations.append(effect.information[places])
        diagonals.append(penalty.diagonal[penalised])
    information = np.concatenate(informations).mean() or 1.0
    return float(np.log(information) - np.log(np.concatenate(diagonals)).mean())


def _spread(penalties: list[Penalty], effects: dict[Penalty, _PenalisedEffect]) -> float:
    """The mean of the levels' prior variances, with themselves as weights.

    The weights leave out the levels that a penalty does not reach, such as adults for infancy.
    """
    variances = np.concatenate([_level_variances(x, effects[x].levels) for x in penalties])
    return float(variances @ variances / variances.sum()) if variances.any() else 1.0


def _level_variances(penalty: Penalty, levels: LevelEffects) -> Floats:
    """Each level's prior variance at a precision of 1. With no basis, it is an innovation's."""
    if levels.basis is None:
        return np.ones(len(penalty.positions))
    _, basis = levels.part(penalty.positions)
    return np.einsum("ij,ij,j->i", basis, basis, divide_or_zero(1, penalty.diagonal))
