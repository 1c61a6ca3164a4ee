"""The simulated insured portfolio of Yue, Lin, Yang, Chen, Tsai and Leong (2022)."""

import numpy as np
import pandas as pd

from glmmort._utils.messages import positive

_AGES = np.arange(15, 75, 5)
_YEARS = np.arange(2005, 2015)
_DURATIONS = np.arange(1, 11)
# fmt: off
# Tables 8 and 9 of the paper.
_ALPHA = (-7.0373, -6.7161, -6.4327, -6.0174, -5.5471, -5.1332,
          -4.8009, -4.5123, -4.2124, -3.8476, -3.4272, -2.9646)
_BETA = (0.119549, 0.142789, 0.169877, 0.134303, 0.088160, 0.056840,
         0.022028, 0.024510, 0.028670, 0.082479, 0.064053, 0.066741)
_KAPPA = (1.932799, 1.323163, 0.804807, 0.503682, -0.018732,
          -0.593321, -0.379154, -0.904560, -1.385099, -1.283585)
# Table 5: per cent of the exposure, with policy years from 10 pooled.
_AGE_SHARES = (7.5, 8.8, 11.2, 12.0, 10.8, 10.5, 11.1, 10.8, 8.3, 4.8, 2.6, 1.6)
_YEAR_SHARES = (9.0, 9.1, 9.2, 9.3, 9.5, 9.8, 10.3, 10.9, 11.3, 11.6)
_DURATION_SHARES = (5.3, 5.0, 4.8, 4.5, 4.3, 4.3, 4.1, 4.5, 4.9, 58.2)
# fmt: on
# Table 1: within these select periods, the factor rises by 0.1 a year towards 1.
_LENGTHS = np.repeat(np.arange(3, 9), 2)
_FACTORS = 1 - 0.1 * np.maximum(_LENGTHS[:, None] + 1 - _DURATIONS, 0)


def portfolio_parameters() -> pd.Series:
    """The true parameters behind `simulate_portfolio`.

    Returns
    -------
    pandas.Series
        Named as the ``params`` of a `glmmort.SelectLeeCarter` fit.
    """
    values = {f"alpha[{age}]": value for age, value in zip(_AGES, _ALPHA, strict=True)}
    values |= {f"beta[{age}]": value for age, value in zip(_AGES, _BETA, strict=True)}
    values |= {f"kappa[{year}]": value for year, value in zip(_YEARS, _KAPPA, strict=True)}
    for age, effects in zip(_AGES, np.log(_FACTORS), strict=True):
        values |= {f"select[{age},{s}]": effects[s - 1] for s in _DURATIONS[:-1]}
    return pd.Series(values)


def simulate_portfolio(
    size: float = 80_000_000, seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Draw a simulated insured portfolio with mortality improvement and a selection effect.

    Parameters
    ----------
    size : float
        Total exposure in person-years. The default is about that of the paper.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same deaths.

    Returns
    -------
    pandas.DataFrame
        1,200 rows of ``age`` (attained, five-year groups from 15 to 70), ``year`` (2005-2014),
        ``duration`` (policy year; 10 stands for 10 and later), ``deaths``, ``exposure`` and
        ``true_rate``.

    Notes
    -----
    The parameters and exposure shares are those of Yue, Lin, Yang, Chen, Tsai and Leong (2022),
    "Selection effect modification to the Lee-Carter model". The shares by age, year and policy
    year are multiplied, since the paper gives only their margins.
    """
    positive("size", size)
    # At age x, in year t and policy year s: m = exp(alpha[x] + beta[x] kappa[t]) factor[x, s].
    x, t, s = np.indices((len(_AGES), len(_YEARS), len(_DURATIONS))).reshape(3, -1)
    share = np.take(_AGE_SHARES, x) * np.take(_YEAR_SHARES, t) * np.take(_DURATION_SHARES, s)
    exposure = size * share / share.sum()
    rate = np.exp(np.take(_ALPHA, x) + np.take(_BETA, x) * np.take(_KAPPA, t)) * _FACTORS[x, s]
    cells = pd.DataFrame({"age": _AGES[x], "year": _YEARS[t], "duration": _DURATIONS[s]})
    deaths = np.random.default_rng(seed).poisson(exposure * rate)
    return cells.assign(deaths=deaths, exposure=exposure, true_rate=rate)
