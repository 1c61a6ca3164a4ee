"""Wald and percentile intervals against SciPy and NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from glmmort._uncertainty.percentiles import percentile_limits
from glmmort._uncertainty.wald import LOG, Wald

CENTRE, ERRORS = np.array([-0.4, 0.1, 2.0]), np.array([0.2, 0.05, 1.5])


@pytest.mark.parametrize("df", [np.inf, 7.0, np.array([4.0, 20.0, np.inf])])
def test_wald_limits_are_those_of_the_t_distribution(df):
    wald = Wald(CENTRE, ERRORS, df)
    assert_allclose(wald.limits(0.1), stats.t.interval(0.9, df, CENTRE, ERRORS), rtol=1e-8)
    assert_allclose(wald.quantiles([0.05, 0.95]), wald.limits(0.1))
    assert_allclose(wald.pvalues, 2 * stats.t.sf(abs(CENTRE) / ERRORS, df))


def test_on_the_log_scale_they_are_those_of_the_lognormal():
    wald = Wald(CENTRE, ERRORS, scale=LOG)
    assert_allclose(wald.limits(0.05), stats.lognorm.interval(0.95, ERRORS, scale=np.exp(CENTRE)))
    assert_allclose(wald.se, np.exp(CENTRE) * ERRORS)


def test_an_estimate_that_cannot_vary_has_no_test():
    assert np.isnan(Wald(np.zeros(2), np.array([0, np.nan])).pvalues).all()


def test_percentiles_take_minus_infinity_and_nan():
    draws = np.random.default_rng(1).normal(size=(101, 3))
    draws[:20, 1], draws[0, 2] = -np.inf, np.nan
    lower, upper = percentile_limits(draws, 0.2)
    in_order = np.sort(draws, axis=0)
    assert_allclose(lower, [in_order[10, 0], -np.inf, np.nan])
    assert_allclose(upper, [*in_order[90, :2], np.nan])
