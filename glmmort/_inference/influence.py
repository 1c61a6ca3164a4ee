"""Leverages, and how much each row moves a fit, by the one-step formulas of Pregibon (1981).

Let V be the inverse information. A row with the gradient x, the information w and the Pearson
residual r has the leverage h = w x'Vx. Leaving it out moves the estimate by

    V x r sqrt(w) / (1 - h),

and Cook's distance is r^2 h / (scale k (1 - h)^2).
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq

from glmmort._engine.zero_deaths import ZeroDeathLevels
from glmmort._fit.fitted_model import FittedModel, HasFit, fit_of
from glmmort._fit.hat_matrix import (
    FITTED_EXACTLY,
    NO_HAT_MATRIX,
    inverse_information,
    leverages,
    observed_inverse,
)
from glmmort._fit.linear_predictor import predictor_variances
from glmmort._fit.sandwich import scale_rows
from glmmort._plots.residuals import draw_influence
from glmmort._uncertainty.delta import prediction_errors
from glmmort._utils.arrays import Floats, divide, divide_or_zero
from glmmort._utils.messages import check_memory, warn

# A row with less information than this is one whose rate the fit is driving to zero. It is the
# limit by which `_engine/separation.py` finds such rows.
_VANISHING_INFORMATION = 1e-5

# The rows with no fitted deaths have a whole number of parameters, so less than this is none.
_HALF_A_PARAMETER = 0.5

# Their leverages stop this far short of all being 1, so that the equation for them has one root.
_SHORT_OF_FULL = 1e-9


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
        fit = fit_of(results)
        self._fit, self._index = fit, fit.setup.frame.index
        inverse = inverse_information(fit)
        if inverse is None:
            raise ValueError(f"{NO_HAT_MATRIX} Fit the same terms by maximum likelihood.")
        if not fit.estimate.converged:
            warn("The fit did not converge, so its influence measures are rough.", "not-converged")
        self._inverse = observed_inverse(fit, inverse) if observed else inverse
        self._k = fit.estimate.k - fit.estimates_dispersion

        hat = leverages(fit, self._inverse, observed)
        self.hat_matrix_diag = self._by_row(hat + _limiting_leverages(fit, self._k - hat.sum()))

        # From here on, everything is for one observation of a row. ``_left`` is 1 - h.
        copies = fit.likelihood.copies
        left = 1 - hat / copies
        self._left = np.where(left > FITTED_EXACTLY, left, np.nan)
        scaled_pearson = self.resid.to_numpy()
        self.resid_studentized = self._by_row(scaled_pearson / np.sqrt(self._left))

        # The estimate moves by V x times ``_pull``, and so the row's own predictor by ``_shift``.
        variances = predictor_variances(fit, fit.setup.design, self._inverse)
        information = divide_or_zero(1 - self._left, variances)
        self._pull = scaled_pearson * np.sqrt(information * fit.scale) / self._left
        self._shift = self._pull * variances

    @property
    def resid(self) -> pd.Series:
        """The Pearson residuals over the root of ``scale``."""
        fit = self._fit
        return self._by_row(fit.pearson_residuals() / np.sqrt(fit.likelihood.copies * fit.scale))

    @property
    def cooks_distance(self) -> tuple[pd.Series, pd.Series]:
        """Cook's distances, and as in statsmodels their upper tail areas under F(k, df_resid)."""
        leverage = 1 - self._left
        distances = self.resid_studentized**2 * leverage / self._left / self._k
        return distances, self._by_row(stats.f.sf(distances, self._k, self._fit.df_resid))

    @cached_property
    def d_params(self) -> pd.DataFrame:
        """The estimates less those without each row, with rows down and parameters across."""
        fit = self._fit
        check_memory(fit.nobs * len(fit.reported), "Use cooks_distance, which needs none of them.")
        jacobian = fit.setup.design.jacobian(fit.estimate.params)
        pulls = scale_rows(jacobian, np.nan_to_num(self._pull))
        changes = (self._inverse @ pulls.T).T
        changes[np.isnan(self._pull)] = np.nan
        changes[:, fit.unknown] = np.nan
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
        return self._by_row(divide(self._shift, errors))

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
        measures = {
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized,
            "hat_diag": self.hat_matrix_diag,
            "dffits_internal": self.d_fittedvalues_scaled,
        }
        names, values = list(measures), np.column_stack(list(measures.values()))
        if dfbetas:
            names = [f"dfb_{name}" for name in self._fit.setup.names] + names
            values = np.hstack([self.dfbetas, values])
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

    def _by_row(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._index)


def _limiting_leverages(fit: FittedModel, parameters: float) -> Floats:
    """The leverages of the rows with no fitted deaths, which have this many parameters to share.

    The rows of a level with no deaths share in proportion to their exposure. No leverage exceeds 1,
    so what that limit cuts off goes to the other rows.
    """
    shares = np.zeros(fit.nobs)
    exposure = fit.likelihood.weigh(fit.likelihood.exposure)
    for term, empty in fit.estimate.zero_levels.empty.items():
        for level in empty:
            in_level = ZeroDeathLevels({term: np.array([level])}).rows(fit.setup.design)
            shares += exposure * in_level / (exposure @ in_level)
    if fit.estimate.applied.unbounded:  # Some rates only tend to zero.
        _, information = fit.likelihood.working(fit.mu)
        shares += (fit.mu > 0) & (information < _VANISHING_INFORMATION)
    if not shares.any() or parameters < _HALF_A_PARAMETER:
        return np.zeros(fit.nobs)

    positive = shares[shares > 0]
    total = min(parameters, len(positive) - _SHORT_OF_FULL)

    def excess(multiple: float) -> float:
        return np.minimum(multiple * shares, 1).sum() - total

    beyond_full = 2 / positive.min()
    return np.minimum(brentq(excess, 0, beyond_full, xtol=1e-14) * shares, 1)
