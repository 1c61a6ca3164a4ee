"""What the functions of ``statsmodels.stats.sandwich_covariance`` are shown of a fit.

Given a model with ``score_obs``, they invert its ``hessian``, which knows nothing of constraints
and is singular for most of our models. But they first unwrap results by ``_results``, and from a
model without ``score_obs`` they take the rows' scores Z = ``wexog * wresid`` and the bread
A = ``normalized_cov_params``. They return A M A', for a sum M of products of the rows of Z.

Our sandwich is V J'u u'J V, where V is the inverse observed information within the constraints, J
the Jacobian of the predictor and u each row's score. With V = L L', that is the above for A = L and
``wexog`` = J L. L has k columns, so their small-sample factors count the free parameters.
"""

from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._fit.hat_matrix import inverse_information, observed_inverse, row_information
from glmmort._fit.sandwich import scale_rows
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import check_memory

_OWN_SANDWICH = "Fit with cov_type='HC0' or cov_type='cluster', and read cov_params()."


class SandwichModel:
    """A model that has ``score_obs`` and ``hessian`` only if they describe its fit.

    statsmodels' influence measures need both. Like its sandwiches, they ask at the estimate alone.
    """

    def __init__(self, model: LikelihoodModel, fit: FittedModel) -> None:
        self._model, self._fit = model, fit

    def __getattr__(self, name: str) -> Any:
        derivatives = {"score_obs": self._scores, "hessian": self._observed_hessian}
        if name not in derivatives:
            return getattr(self._model, name)
        if not _is_unrestricted(self._fit):
            raise AttributeError(
                f"This tool of statsmodels would use {name} as if every parameter were free. For "
                "leverages and Cook's distances, call results.get_influence()."
            )
        return derivatives[name]

    @property
    def freq_weights(self) -> Floats:
        return self._fit.likelihood.copies

    @property
    def wexog(self) -> Floats:
        fit, root = self._fit, self.root
        check_memory(fit.nobs * root.shape[1], _OWN_SANDWICH)
        return fit.setup.design.jacobian(fit.estimate.params) @ root

    @cached_property
    def root(self) -> Floats:
        """The matrix L."""
        fit = self._fit
        inverse = None if fit.is_penalised else inverse_information(fit)
        if inverse is None:
            raise ValueError(
                "statsmodels' sandwich covariances need an estimate that solves the likelihood's "
                f"own equations, with no smooth or random term. {_OWN_SANDWICH}"
            )
        covariance = observed_inverse(fit, inverse).dense()

        # In units of each parameter's own information, no direction is lost to rounding error.
        jacobian = fit.setup.design.jacobian(fit.estimate.params)
        information = row_information(fit) @ jacobian.multiply(jacobian)
        units = np.sqrt(np.where(information > 0, information, 1))
        variances, directions = np.linalg.eigh(covariance * np.outer(units, units))
        columns = directions * np.sqrt(variances.clip(0)) / units[:, None]
        columns[fit.estimate.applied.fixed()] = 0  # These hold only rounding error.

        # A dispersion counts in k, but has no column of its own.
        root = np.zeros((len(units), round(fit.estimate.k)))
        largest = columns[:, ::-1][:, : root.shape[1]]
        root[:, : largest.shape[1]] = largest
        return root

    def _scores(self, params: Any) -> Floats:
        fit = self._fit
        check_memory(fit.nobs * len(params), _OWN_SANDWICH)
        jacobian = fit.setup.design.jacobian(fit.estimate.params)
        return scale_rows(jacobian, fit.likelihood.working(fit.mu)[0]).toarray()

    def _observed_hessian(self, params: Any) -> Floats:
        fit = self._fit
        jacobian = fit.setup.design.jacobian(fit.estimate.params)
        return -(jacobian.T @ scale_rows(jacobian, row_information(fit, observed=True))).toarray()


def _is_unrestricted(fit: FittedModel) -> bool:
    """Whether the fit maximises the plain likelihood over just its parameters, all of them free."""
    if fit.is_penalised or fit.estimates_dispersion or fit.unknown.any():
        return False
    return fit.estimator.maximises and fit.estimate.k == len(fit.reported)


class SandwichResults:
    """Results whose sandwich statsmodels can form. All else is read from the results themselves."""

    def __init__(self, results: HasFit, model: LikelihoodModel) -> None:
        self._whole, self._fit = results, fit_of(results)
        self.model = SandwichModel(model, self._fit)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    @property
    def wresid(self) -> Floats:
        return self._fit.likelihood.working(self._fit.mu)[0]

    @property
    def normalized_cov_params(self) -> Floats:
        """The bread, which is NaN for a parameter with no standard error."""
        return np.where(self._fit.unknown[:, None], np.nan, self.model.root)
