"""The inverse information of a fit, and the diagonal of its hat matrix."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from glmmort._engine.added_information import add_information
from glmmort._engine.covariance import Covariance, DenseCovariance, FactoredCovariance
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import predictor_variances
from glmmort._fit.sandwich import Sandwich, scale_rows
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings
from glmmort._utils.parallel import one_thread

# A row whose leverage h is this near 1 is fitted exactly, and 1 - h is then only rounding error.
FITTED_EXACTLY = 1e-8

NO_HAT_MATRIX = (
    "This estimator does not solve the likelihood's own equations, so it has no hat matrix and no "
    "leverages."
)


def inverse_information(fit: FittedModel) -> Covariance | None:
    """The inverse of the expected information plus any penalties, within the constraints.

    It is at scale 1, or None for an estimator with no hat matrix. Where the covariance does not
    give it, the fit is repeated from its own estimate and smoothing parameters.
    """
    if fit.estimator.maximises and fit.settings.cov_type == "nonrobust" and not fit.is_penalised:
        return fit.covariance * (1 / fit.scale)
    sandwich = _sandwich_again(fit)
    if sandwich is None or sandwich.inverse is None:
        return None
    with np.errstate(all="ignore"), one_thread():
        return sandwich.inverse()


def response_to_offsets(fit: FittedModel, changes: sparse.csr_array) -> Floats:
    """How far the estimate would move if each column of ``changes`` were added to the offset.

    A change c lowers the rows' scores by W c, where W is their information. So the estimate moves
    by -V J' W c, for the inverse information V and the Jacobian J. An estimator that has no such V
    moves as its sandwich says.
    """
    lost_scores = scale_rows(changes, row_information(fit))
    inverse = inverse_information(fit)
    if inverse is not None:
        jacobian = fit.setup.design.jacobian(fit.estimate.params)
        return -(inverse @ (jacobian.T @ lost_scores).toarray())
    sandwich = _sandwich_again(fit)
    assert sandwich is not None
    return -sandwich.bread() @ (sandwich.instruments().T @ lost_scores).toarray()


def _sandwich_again(fit: FittedModel) -> Sandwich | None:
    """A fit does not keep its sandwich, which is as long as the data, so this repeats the fit."""
    problem = fit.setup.problem().on(fit.known_dispersion())
    settings = replace(fit.settings, held=fit.estimate.smoothing_point)
    with collect_warnings(), np.errstate(all="ignore"), one_thread():
        again = fit.estimator.estimate(problem, start=fit.estimate.params, settings=settings)
    return again.sandwich


def observed_correction(fit: FittedModel, inverse: Covariance) -> Floats | None:
    """The matrix that turns an inverse expected information into the inverse observed one.

    With V that inverse and E the excess of observed over expected information, it is (I + V E)⁻¹.
    It is None under a canonical link. A product counts as linear in its parameters.
    """
    excess = _excess_information(fit)
    return None if excess is None else _correction(inverse, excess)


def observed_inverse(fit: FittedModel, inverse: Covariance) -> Covariance:
    """The inverse observed information, in the form in which the expected one is given."""
    excess = _excess_information(fit)
    if excess is None:
        return inverse
    if isinstance(inverse, FactoredCovariance):
        return add_information(inverse, excess)
    return DenseCovariance(_correction(inverse, excess) @ inverse.dense())


def _excess_information(fit: FittedModel) -> sparse.csr_array | None:
    """The observed less the expected information, or None under a canonical link."""
    data = fit.likelihood
    by_row = fit.family.excess_information(data.deaths, fit.mu, data.exposure)
    if by_row is None:
        return None
    jacobian = fit.setup.design.jacobian(fit.estimate.params)
    return sparse.csr_array(jacobian.T @ scale_rows(jacobian, data.weigh(by_row)))


def _correction(inverse: Covariance, excess: sparse.csr_array) -> Floats:
    """(I + V E)⁻¹, as a whole matrix."""
    # The parameters' units can differ so widely that the system would look singular.
    units = np.sqrt(np.where(inverse.diagonal() > 0, inverse.diagonal(), 1))
    system = np.eye(len(units)) + inverse @ excess.toarray() * units / units[:, None]
    return np.linalg.inv(system) * units[:, None] / units


def leverages(fit: FittedModel, inverse: Covariance, observed: bool = False) -> Floats:
    """Each row's leverage, given the inverse of the expected or of the ``observed`` information."""
    information = row_information(fit, observed)
    return (information * predictor_variances(fit, fit.setup.design, inverse)).clip(0, 1)


def row_information(fit: FittedModel, observed: bool = False) -> Floats:
    """Each row's expected or ``observed`` information on its predictor."""
    data = fit.likelihood
    information = data.working(fit.mu)[1]
    excess = fit.family.excess_information(data.deaths, fit.mu, data.exposure)
    if observed and excess is not None:
        information = information + data.weigh(excess)
    return information
