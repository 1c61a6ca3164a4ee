"""Tests of smooth and random terms, which allow for their smoothness having been estimated.

The other terms stay as they were fitted. In the quadratic approximation to the likelihood, the
statistic is

    T = W + max over v >= 0 of sum_j [z_j^2 v r_j / (1 + v r_j) - log(1 + v r_j)].

W is the Wald statistic of the unpenalised part, such as a spline's straight line. The maximum is
the restricted likelihood ratio for the variance v of the rest, whose independent components have
z-scores z_j and ratios r_j of information to penalty. `smooth_spectrum` finds these.

Under the null hypothesis W is chi-squared and each z_j is standard normal. So the distribution of T
depends only on the r_j, and is simulated from them, as Crainiceanu and Ruppert (2004) do for linear
mixed models.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import Predictor
from glmmort._inference.smooth_spectrum import SMALLEST_RATIO, Spectrum, find_spectrum
from glmmort._utils.arrays import Floats

# The grid on which T is maximised, as the logarithm of v times the largest ratio. At its start
# every component is shrunk almost to zero, and at its end even the weakest is hardly shrunk.
_LOG_VARIANCES = np.arange(-6, 30, 0.5)

# With this many draws, a p-value of 0.05 has a standard error of 0.002. They are made in batches.
_DRAWS = 10_000
_BATCH = 1_000

# A statistic that exceeds every draw so far by this much needs no more draws. The tail of a
# chi-squared falls about 150-fold over such a distance.
_FAR_BEYOND = 10

# Only 50 of the draws lie in a tail of this probability, so smaller p-values are extrapolated.
_SIMULATED_TAIL = 0.005

# How the keys of the spectra start, among a fit's saved statistics.
_SPECTRUM_KEY = "spectrum of "


class SmoothTest(NamedTuple):
    statistic: float
    pvalue: float


def penalised_blocks(predictor: Predictor) -> list[str]:
    """The names of the effects that have a penalty, or are in a product that has one."""
    return [effect.name for term in predictor.terms if term.penalties for effect in term.effects]


def spectrum(fit: FittedModel, names: list[str]) -> Spectrum:
    """The spectrum of some terms together. The fit keeps it, so that it outlives the data."""
    key = _SPECTRUM_KEY + " + ".join(names)
    return Spectrum(*fit.statistic(key, lambda: tuple(find_spectrum(fit, names))))


def without_spectra(statistics: dict[str, Any]) -> dict[str, Any]:
    """A fit's statistics less the kept spectra, which hold only for its own covariance."""
    return {key: value for key, value in statistics.items() if not key.startswith(_SPECTRUM_KEY)}


def smooth_test(fit: FittedModel, names: list[str], whole: bool = True) -> SmoothTest | None:
    """The test that some terms are absent, or None if the data cannot test them.

    Unless the ``whole`` term is tested, its unpenalised part stays under the null hypothesis.
    """
    wald, wald_df, ratios, squares = spectrum(fit, names)
    if not whole:
        wald, wald_df = 0.0, 0
    if wald_df == 0 and len(ratios) == 0:
        return None

    # T = W + max(squares @ gains - costs), with components down and the grid of variances across.
    variances = np.exp(_LOG_VARIANCES) / ratios.max(initial=SMALLEST_RATIO)
    signal_to_noise = np.outer(ratios, variances)
    gains = signal_to_noise / (1 + signal_to_noise)
    costs = np.log1p(signal_to_noise).sum(axis=0)
    statistic = float(wald + max((squares @ gains - costs).max(), 0))

    df_resid = fit.df_resid if fit.use_t else None
    rng = np.random.default_rng(0)
    draws = np.zeros(0)
    while len(draws) < _DRAWS:
        draws = np.append(draws, _null_batch(rng, gains, costs, wald_df, df_resid))
        if statistic > draws.max() + _FAR_BEYOND:
            break
    tail_df = wald_df + 1 if len(ratios) else wald_df
    return SmoothTest(statistic, _simulated_p_value(statistic, draws, tail_df, df_resid))


def _null_batch(
    rng: np.random.Generator, gains: Floats, costs: Floats, wald_df: int, df_resid: float | None
) -> Floats:
    """Draws of T under the null. With ``df_resid``, each has its own estimate of the scale."""
    scales = np.ones(_BATCH) if df_resid is None else rng.chisquare(df_resid, _BATCH) / df_resid
    squares = rng.standard_normal((_BATCH, len(gains))) ** 2
    walds = rng.gamma(wald_df / 2, 2, _BATCH)  # A chi-squared, whose df may be zero.
    profiles = squares @ gains / scales[:, None] - costs
    return profiles.max(axis=1).clip(0) + walds / scales


def _simulated_p_value(
    statistic: float, draws: Floats, tail_df: int, df_resid: float | None
) -> float:
    """The share of the draws that reach the statistic.

    Beyond most of the draws, the tail falls as that of a chi-squared or an F on ``tail_df``, in
    which the variance counts as one parameter.
    """
    edge = np.quantile(draws, 1 - _SIMULATED_TAIL)
    if statistic <= edge:
        return float(np.mean(draws >= statistic))
    tail = stats.chi2(tail_df) if df_resid is None else stats.f(tail_df, df_resid, scale=tail_df)
    return float(_SIMULATED_TAIL * tail.sf(statistic) / tail.sf(edge))
