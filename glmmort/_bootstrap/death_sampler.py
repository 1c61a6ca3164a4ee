"""New deaths for a bootstrap replicate."""

import numpy as np

from glmmort._fit.fitted_model import FittedModel
from glmmort._utils.arrays import Floats

# A row can take a resampled residual if its expected deaths are this many standard deviations above
# zero, so that the residuals are near enough to symmetric.
_FAR_FROM_ZERO = 3
# Fewer residuals than this make too coarse a distribution to resample.
_FEWEST_RESIDUALS = 10
# A perfect fit has a scale of zero, by which the families' draws would divide.
_LEAST_SCALE = 1e-12


class DeathSampler:
    """Draws deaths with the right mean, and the variance that the fit allows for."""

    def __init__(self, fit: FittedModel, kind: str) -> None:
        self._family, data = fit.family, fit.likelihood
        self._centre = data.deaths if kind == "semiparametric" else fit.mu
        self._exposure, scale = data.exposure, fit.scale
        self._resampled = np.zeros(fit.nobs, dtype=bool)
        if kind == "residual":
            if fit.df_resid <= 0:
                raise ValueError("The fit has no residuals to resample. Use kind='parametric'.")
            scale = fit.sound_scale if fit.settings.scale is None else scale
        self._scale = max(scale, _LEAST_SCALE * fit.settings.claims(fit.setup).unit) / data.weigh(
            np.ones(fit.nobs)
        )
        if kind == "residual":
            self._pool(fit)

    def __call__(self, rng: np.random.Generator) -> Floats:
        deaths = self._family.draw(rng, self._centre, self._exposure, self._scale)
        rows = self._resampled
        if rows.any():
            deaths[rows] = self._deaths(rng.choice(self._residuals, len(rows)))[rows]
        return deaths

    def _pool(self, fit: FittedModel) -> None:
        """Standardise the Pearson residuals, and find the rows that can take any of them.

        A row with few expected deaths could get negative deaths, so it is drawn from the family.
        """
        variance = self._family.variance(fit.mu, self._exposure)
        self._sd = np.sqrt(self._scale * variance)
        large = (fit.mu > _FAR_FROM_ZERO * self._sd) | (self._family.name == "lognormal")
        residuals = fit.pearson_residuals()[large]
        if len(residuals) < _FEWEST_RESIDUALS or not residuals.std() > 0:
            return
        self._residuals = (residuals - residuals.mean()) / residuals.std()
        low, high = (self._deaths(x) for x in (self._residuals.min(), self._residuals.max()))
        most = self._exposure if self._family.name == "binomial" else np.inf
        self._resampled = large & (low >= 0) & (high <= most)

    def _deaths(self, residuals: Floats) -> Floats:
        if self._family.name == "lognormal":
            return self._centre * np.exp(residuals * np.sqrt(self._scale))
        return self._centre + residuals * self._sd
