"""The inverse information of a fit, and the diagonal of its hat matrix."""

from dataclasses import replace

import numpy as np

from glmmort._engine.covariance import Covariance
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import predictor_variances
from glmmort._fit.sandwich import scale_rows
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings
from glmmort._utils.parallel import one_thread

NO_HAT_MATRIX = (
    "This estimator does not solve the likelihood's own equations, so it has no hat matrix and no "
    "leverages."
)


def inverse_information(fit: FittedModel) -> Covariance | None:
    """The inverse of the expected information plus any penalties, within the constraints.

    It is at scale 1, or None for an estimator with no hat matrix. Where the covariance does not
    give it, the fit is repeated from its own estimate and smoothing parameters.
    """
    estimate, settings = fit.estimate, fit.settings
    if fit.estimator.maximises and settings.cov_type == "nonrobust" and not fit.is_penalised:
        return fit.covariance * (1 / fit.scale)
    problem = fit.setup.problem().on(fit.known_dispersion())
    with collect_warnings(), np.errstate(all="ignore"), one_thread():
        sandwich = fit.estimator.estimate(
            problem,
            start=estimate.params,
            settings=replace(settings, held=estimate.smoothing_point),
        ).sandwich
        return None if sandwich is None or sandwich.inverse is None else sandwich.inverse()


def observed_correction(fit: FittedModel, inverse: Covariance) -> Floats | None:
    """The matrix that turns an inverse expected information into the inverse observed one.

    With V that inverse and E the excess of observed over expected information, it is (I + V E)⁻¹.
    It is None under a canonical link. A product counts as linear in its parameters.
    """
    data = fit.likelihood
    excess = fit.family.excess_information(data.deaths, fit.mu, data.exposure)
    if excess is None:
        return None
    jacobian = fit.setup.design.jacobian(fit.estimate.params)
    change = (jacobian.T @ scale_rows(jacobian, data.weigh(excess))).toarray()
    # The parameters' units can differ so widely that the system would look singular.
    units = np.sqrt(np.where(inverse.diagonal() > 0, inverse.diagonal(), 1))
    system = np.eye(len(units)) + inverse @ change * units / units[:, None]
    return np.linalg.inv(system) * units[:, None] / units


def leverages(fit: FittedModel, inverse: Covariance, observed: bool = False) -> Floats:
    """Each row's leverage, given the inverse of the expected or of the ``observed`` information."""
    data = fit.likelihood
    information = data.working(fit.mu)[1]
    excess = fit.family.excess_information(data.deaths, fit.mu, data.exposure)
    if observed and excess is not None:
        information = information + data.weigh(excess)
    return (information * predictor_variances(fit, fit.setup.design, inverse)).clip(0, 1)
