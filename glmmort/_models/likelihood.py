"""A model's log-likelihood and its derivatives at any parameters, as statsmodels asks for them.

With J the Jacobian of the predictor, u the derivative of each row's log-likelihood by its
predictor and W each row's expected information, the score is J'u and the information is J'WJ.
"""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._fit.sandwich import scale_rows
from glmmort._formula.setup import ModelSetup
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import check_memory, listing

# A level with no deaths is reported as minus infinity. This stands in for that in arithmetic: its
# exponential is next to zero, and still a normal floating-point number.
LOG_OF_NO_DEATHS = -700


def parameter_vector(setup: ModelSetup, params: Any) -> Floats:
    """Finite parameters in the model's order. A Series or a dict is matched by name."""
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
    return np.nan_to_num(vector, neginf=LOG_OF_NO_DEATHS)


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
