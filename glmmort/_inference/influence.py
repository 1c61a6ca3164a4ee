"""Leverages, and how much each row moves a fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq

from glmmort._engine.covariance import DenseCovariance
from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.fitted_model import HasFit, fit_of
from glmmort._fit.hat_matrix import (
    NO_HAT_MATRIX,
    inverse_information,
    leverages,
    observed_correction,
)
from glmmort._fit.linear_predictor import predictor_variances
from glmmort._fit.sandwich import scale_rows
from glmmort._plots.residuals import draw_influence
from glmmort._uncertainty.delta import prediction_errors
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import check_memory, warn


class Influence:
    """Measures of each row's influence, with the names of statsmodels' ``GLMInfluence``.

    Get it from `MortalityResults.get_influence`. The effect of leaving out a row is that of one
    scoring step from the fit, with any smoothing parameters and dispersion held. A row with a
    frequency weight has the leverage of all its observations, and the other measures of one. A row
    that the model fits exactly whatever its deaths has leverage 1, and NaN for the rest.

    Attributes
    ----------
    hat_matrix_diag : pandas.Series
        The leverages. They sum to ``k``, less 1 for an estimated dispersion. The rows of a level
        with no deaths share that level's parameters in proportion to their exposure.
    resid_studentized : pandas.Series
        The Pearson residuals over the root of ``scale`` times 1 less the leverage.
    """

    def __init__(self, results: HasFit, observed: bool = True) -> None:
        self._fit = fit = fit_of(results)
        data, self._index = fit.likelihood, fit.setup.frame.index
        if (inverse := inverse_information(fit)) is None:
            raise ValueError(f"{NO_HAT_MATRIX} Fit the same terms by maximum likelihood.")
        if not fit.estimate.converged:
            warn("The fit did not converge, so its influence measures are rough.", "not-converged")
        correction = observed_correction(fit, inverse) if observed else None
        self._inverse = (
            inverse if correction is None else DenseCovariance(correction @ inverse.dense())
        )
        hat = leverages(fit, self._inverse, observed)
        self._left = np.where((left := 1 - hat / data.copies) > 1e-8, left, np.nan)
        self._k = fit.estimate.k - fit.estimates_dispersion
        self.hat_matrix_diag = self._by_row(hat + self._empty_shares(self._k - hat.sum()))
        pearson = fit.pearson_residuals() / np.sqrt(data.copies * fit.scale)
        self.resid_studentized = self._by_row(pearson / np.sqrt(self._left))
        # An observation moves the estimate by the inverse, times its Jacobian, times this.
        variances = predictor_variances(fit, fit.setup.design, self._inverse)
        weights = np.divide(1 - self._left, variances, np.zeros(fit.nobs), where=variances > 0)
        self._pull = pearson * np.sqrt(weights * fit.scale) / self._left
        self._shift = self._pull * variances

    @property
    def cooks_distance(self) -> tuple[pd.Series, pd.Series]:
        """Cook's distances, and as in statsmodels their upper tail areas under F(k, df_resid)."""
        distances = self.resid_studentized**2 * (1 - self._left) / self._left / self._k
        return distances, self._by_row(stats.f.sf(distances, self._k, self._fit.df_resid))

    @cached_property
    def d_params(self) -> pd.DataFrame:
        """The estimates less those without each row, with rows down and parameters across."""
        fit = self._fit
        check_memory(fit.nobs * len(fit.reported), "Use cooks_distance, which needs none of them.")
        jacobian = fit.setup.design.jacobian(fit.estimate.params)
        changes = (self._inverse @ scale_rows(jacobian, np.nan_to_num(self._pull)).T).T
        changes[np.isnan(self._pull)] = changes[:, fit.unknown] = np.nan
        return pd.DataFrame(changes, self._index, fit.setup.names)

    @property
    def dfbetas(self) -> pd.DataFrame:
        """`d_params` over the standard errors."""
        errors = self._fit.errors
        return self.d_params / np.where(errors > 0, errors, np.nan)

    @property
    def params_one(self) -> pd.DataFrame:
        """The estimates without each row."""
        return -self.d_params + self._fit.reported

    @property
    def d_linpred(self) -> pd.Series:
        """Each row's linear predictor less what it would be without that row."""
        return self._by_row(self._shift)

    @property
    def d_linpred_scaled(self) -> pd.Series:
        """`d_linpred` over the predictor's standard error."""
        errors = prediction_errors(self._fit, self._fit.setup.design)
        return self.d_linpred / np.where(errors > 0, errors, np.nan)

    @property
    def d_fittedvalues(self) -> pd.Series:
        """The same change in each row's expected deaths."""
        exposure = self._fit.likelihood.exposure
        return self.d_linpred * exposure * self._fit.family.link.slope(self._fit.mu / exposure)

    @property
    def d_fittedvalues_scaled(self) -> pd.Series:
        """`d_fittedvalues` over their standard error, which is DFFITS."""
        return self.d_linpred_scaled

    def summary_frame(self, dfbetas: bool = True) -> pd.DataFrame:
        """The measures by row.

        Parameters
        ----------
        dfbetas : bool
            Whether to start with a column ``dfb_...`` for each parameter, as statsmodels does.

        Returns
        -------
        pandas.DataFrame
            Those, and ``cooks_d``, ``standard_resid``, ``hat_diag`` and ``dffits_internal``.
        """
        columns = [self.cooks_distance[0], self.resid_studentized, self.hat_matrix_diag]
        names = ["cooks_d", "standard_resid", "hat_diag", "dffits_internal"]
        values = np.column_stack([*columns, self.d_fittedvalues_scaled])
        if dfbetas:
            values = np.hstack([self.dfbetas, values])
            names[:0] = [f"dfb_{name}" for name in self._fit.setup.names]
        return pd.DataFrame(values, self._index, names)

    def plot_influence(self, labelled: int = 5, *, ax: Any = None) -> Any:
        """Draw studentised residuals against leverages, with areas by Cook's distance.

        Parameters
        ----------
        labelled : int
            How many of the most influential rows get their index labels.
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_influence(self.summary_frame(dfbetas=False), labelled, ax)

    def __repr__(self) -> str:
        frame = self.summary_frame(dfbetas=False).nlargest(10, "cooks_d")
        return f"The most influential of {len(self._index):,} rows\n{frame.round(4)}"

    def _empty_shares(self, parameters: float) -> Floats:
        """The leverages of rows with no fitted deaths, which have this many parameters to share."""
        fit, shares = self._fit, np.zeros(self._fit.nobs)
        exposure = fit.likelihood.weigh(fit.likelihood.exposure)
        for term, empty in fit.estimate.zero_levels.empty.items():
            for level in empty:
                rows = ZeroDeathLevels({term: np.array([level])}).rows(fit.setup.design)
                shares += exposure * rows / (exposure @ rows)
        if fit.estimate.applied.unbounded:  # These rows' rates only tend to zero.
            shares += (fit.mu > 0) & (fit.likelihood.working(fit.mu)[1] < 1e-5)
        if not shares.any() or parameters < 0.5:
            return 0 * shares
        # No leverage exceeds 1, so what that cuts off goes to the other rows.
        factor = brentq(
            lambda x: np.minimum(x * shares, 1).sum() - min(parameters, (shares > 0).sum() - 1e-9),
            0,
            2 / shares[shares > 0].min(),
            xtol=1e-14,
        )
        return np.minimum(factor * shares, 1)

    def _by_row(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._index)
