"""A model's log-likelihood, derivatives and rank at any parameters, as statsmodels asks for them.

With J the Jacobian of the predictor, u the derivative of each row's log-likelihood by its
predictor and W each row's expected information, the score is J'u and the information is J'WJ.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._engine.families import NegativeBinomial
from glmmort._engine.problem import Problem
from glmmort._engine.separation import structural_rank
from glmmort._engine.terms import Factor, Linear
from glmmort._engine.zero_deaths import ZeroDeathLevels, find_zero_death_levels, limiting_effect
from glmmort._fit.estimate import AppliedConstraints, Estimate
from glmmort._fit.sandwich import scale_rows
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import check_memory, listing

# A level with no deaths is reported as minus infinity. This stands in for that in arithmetic: its
# exponential is next to zero, and still a normal floating-point number.
LOG_OF_NO_DEATHS = -700


def parameter_vector(setup: ModelSetup, params: Any) -> Floats:
    """Finite parameters in the model's order. A Series or a dict is matched by name."""
    return np.nan_to_num(_in_order(setup, params), neginf=LOG_OF_NO_DEATHS)


def _in_order(setup: ModelSetup, params: Any) -> Floats:
    names = setup.names
    if isinstance(params, pd.Series | dict):
        absent = [name for name in names if name not in params]
        if absent:
            raise ValueError(f"The parameters given lack {listing(absent)}.")
        params = pd.Series(params)[names]
    vector = np.array(params, dtype=float)
    if vector.shape != names.shape:
        raise ValueError(
            f"The model has {len(names)} parameters ({listing(names, 3)}), but those "
            f"given have shape {vector.shape}."
        )
    return vector


def starting_vector(setup: ModelSetup, start_params: Any) -> Floats:
    """As `parameter_vector`, but a level that had no deaths in an earlier fit starts at 0."""
    start = parameter_vector(setup, start_params)
    start[start <= LOG_OF_NO_DEATHS] = 0
    if not np.isfinite(setup.problem().at(start).deviance):
        raise ValueError("The likelihood is not finite at start_params. Leave them out.")
    return start


def loglike(setup: ModelSetup, params: Any) -> float:
    likelihood = setup.likelihood()
    with np.errstate(all="ignore"):
        predictor = setup.design.value(parameter_vector(setup, params))
        return likelihood.loglike(likelihood.mean(predictor))


def score(setup: ModelSetup, params: Any) -> Floats:
    vector = parameter_vector(setup, params)
    return setup.design.jacobian(vector).T @ setup.problem().at(vector).score


def score_by_row(setup: ModelSetup, params: Any) -> Floats:
    vector = parameter_vector(setup, params)
    _check_dense_size(setup)
    return scale_rows(setup.design.jacobian(vector), setup.problem().at(vector).score).toarray()


def information(setup: ModelSetup, params: Any) -> Floats:
    vector = parameter_vector(setup, params)
    jacobian = setup.design.jacobian(vector)
    weights = setup.problem().at(vector).information
    return (jacobian.T @ scale_rows(jacobian, weights)).toarray()


def as_estimate(setup: ModelSetup, params: Any) -> Estimate:
    """The estimate that would be reported as ``params``, with what predictions need of it.

    Minus infinity marks a level whose rate is zero, and NaN a parameter with no value.
    """
    given = _in_order(setup, params)
    # Any finite value serves for those, except 0, which is outside the range of a law's shapes.
    finite = np.where(np.isnan(given) | np.isneginf(given), 1.0, given)
    applied = AppliedConstraints(rows=np.zeros((0, len(given))), null=np.zeros((len(given), 0)))
    applied.uninformed = np.flatnonzero(np.isnan(given)).tolist()

    zero_levels = _zero_levels(setup, given)
    stray = np.isneginf(given)
    stray[zero_levels.positions(setup.design)] = False
    if stray.any() or np.isposinf(given).any():
        raise ValueError(
            f"{listing(setup.names[stray | np.isposinf(given)])} cannot be infinite. Only a level "
            "whose rate is zero can be, and it is minus infinity."
        )
    return Estimate(finite, np.nan, setup.family, True, applied, zero_levels=zero_levels)


def _zero_levels(setup: ModelSetup, given: Floats) -> ZeroDeathLevels:
    """The levels to which some reported parameters give a rate of zero."""
    design = setup.design
    deaths = setup.likelihood().weighted_deaths
    in_data = find_zero_death_levels(design, deaths, np.zeros(design.size, dtype=bool))
    zero_levels = ZeroDeathLevels()
    for number, term in enumerate(design.terms):
        slots = term.positions if isinstance(term, Linear) else limiting_effect(term).slots
        is_zero = (slots >= 0) & np.isneginf(given[slots])
        # A baseline has no parameter. If it has no deaths, a fit sets another level to exactly 0.
        if isinstance(term, Factor) and (given[term.levels.positions] == 0).any():
            has_no_deaths = np.isin(np.arange(len(slots)), in_data.empty.get(number, []))
            is_zero |= (slots < 0) & has_no_deaths
        if is_zero.any():
            zero_levels.empty[number] = np.flatnonzero(is_zero)
    return zero_levels


def free_parameters(setup: ModelSetup) -> int:
    """The rank of the Jacobian within the restrictions, and 1 for a dispersion to be estimated.

    Penalties play no part. A product has the same rank at almost all parameters, so it is taken at
    random ones.
    """
    whole = setup.problem()
    design = whole.design.with_terms([replace(x, penalties=[]) for x in whole.design.terms])
    problem = Problem(design, whole.likelihood, whole.restrictions)
    params = problem.restrict(np.random.default_rng(0).standard_normal(design.size))
    rank = structural_rank(problem, params, np.ones(design.nobs, dtype=bool))
    return rank + (isinstance(setup.family, NegativeBinomial) and setup.family.estimated)


def design_matrix(setup: ModelSetup) -> Floats:
    """The Jacobian of a linear model. Others raise AttributeError, so that ``hasattr`` is False."""
    if setup.baseline is not None or setup.predictor.products:
        raise AttributeError(
            "This model is not linear in its parameters, so it has no exog. score_obs() and "
            "information() give what is usually computed from it."
        )
    if setup.stored_frame is None:
        raise AttributeError("exog needs the data, which remove_data() has removed.")
    _check_dense_size(setup)
    return setup.design.jacobian(np.zeros(setup.design.size)).toarray()


def _check_dense_size(setup: ModelSetup) -> None:
    check_memory(setup.design.nobs * setup.design.size, "Merge rows with glmmort.aggregate.")
