"""The tests of a graduation: reference values, and their size under a true table."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import danes

import glmmort as gm

MEN = danes(ages=(50, 89)).query("year == 2012")


def test_reference_values():
    fit = gm.glm("deaths ~ age", MEN).fit()
    tests = gm.graduation_tests(fit)
    assert_allclose(tests.loc["chi-squared", ["statistic", "df"]], [106.529111, 38], rtol=1e-7)
    assert_allclose(tests.loc["signs", ["statistic", "pvalue"]], [24, 0.268187], rtol=1e-5)
    assert_allclose(
        tests.loc["groups of signs", ["statistic", "pvalue"]], [4, 6.9849e-5], rtol=1e-4
    )
    assert tests.statistic["serial correlation"] == pytest.approx(0.728281, abs=1e-6)
    assert tests.statistic["cumulative deviations 50-69"] == pytest.approx(1.220519, abs=1e-6)
    frame = gm.graduation_tests(MEN.assign(expected=fit.fittedvalues), parameters=2)
    assert_allclose(frame.iloc[:5], tests.iloc[:5], rtol=1e-6)


@pytest.mark.slow
def test_no_test_rejects_a_true_table_too_often():
    rng, ages = np.random.default_rng(0), np.tile(np.arange(40, 90), 300)
    cells = pd.DataFrame({"study": np.arange(len(ages)) // 50, "age": ages})
    cells["expected"] = 0.5 * np.exp(0.1 * (ages - 40))
    tests = gm.graduation_tests(cells.assign(deaths=rng.poisson(cells.expected)), by="study")
    rejected = (tests.pvalue < 0.05).groupby("test").mean()
    assert len(rejected) == 8 and rejected.max() < 0.08 and rejected.mean() > 0.03


def test_cumulative_deviations_allow_for_the_fit():
    """Their variance is 1'(W - WX(X'WX)^-1 X'W)1 over the chosen ages."""
    fit = gm.glm("deaths ~ age", MEN).fit()
    mu, young = fit.fittedvalues.to_numpy(), (MEN.age < 70).to_numpy()
    design = np.column_stack([np.ones(40), MEN.age])
    totals = (mu * young) @ design
    variance = mu[young].sum() - totals @ np.linalg.solve(design.T * mu @ design, totals)
    z = (MEN.deaths - mu)[young].sum() / variance**0.5
    found = gm.graduation_tests(fit, ages=(50, 69)).pvalue.iloc[-1]
    assert found == pytest.approx(math.erfc(abs(z) / 2**0.5))


def test_a_graduation_counts_its_own_degrees_of_freedom():
    smooth = gm.graduate(MEN, "whittaker_poisson")
    assert gm.graduation_tests(smooth).df.iloc[0] == pytest.approx(40 - smooth.edf.iloc[0])
    with pytest.warns(gm.DataWarning, match="parameters="):
        gm.graduation_tests(gm.graduate(MEN, "whittaker"))


def test_what_cannot_be_tested_is_refused():
    with pytest.raises(ValueError, match="nothing to test"):
        gm.graduation_tests(gm.glm("deaths ~ C(age)", MEN).fit())
    with pytest.raises(ValueError, match="need 4 cells"):
        gm.graduation_tests(MEN.assign(deaths=0, expected=0.2))
    amounts = MEN.assign(unweighted_deaths=MEN.deaths / 9, unweighted_exposure=MEN.exposure / 9)
    with pytest.raises(ValueError, match="weighted by amounts"):
        gm.graduation_tests(amounts.assign(expected=MEN.deaths + 1))
