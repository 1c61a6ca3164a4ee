"""statsmodels' multiple imputation takes our model classes as they are."""

import inspect

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.imputation.mice import MICE, MICEData
from support import danes

import glmmort as gm

pytestmark = pytest.mark.skipif(
    "rng" not in inspect.signature(MICEData).parameters,
    reason="imputations take a seed from statsmodels 0.15",
)

IMPUTATIONS = 4
DATA = danes(None, (60, 69)).query("year >= 2000").reset_index(drop=True)
DATA = DATA.assign(male=(DATA.sex == "male") * 1.0, z=np.sin(DATA.index)).drop(columns="sex")
DATA = DATA.assign(z=DATA.z.mask(DATA.index % 6 == 0))


def imputed(formula, model_class, data=DATA, **keywords):
    """The pooled results, and the fit to each of the same imputations."""
    mice = MICE(formula, model_class, MICEData(data, rng=3), n_skip=0, **keywords)
    return mice.fit(n_burnin=1, n_imputations=IMPUTATIONS), mice.results_list


@pytest.mark.parametrize("options", [{}, {"scale": "X2"}, {"cov_type": "HC0"}])
def test_the_pooled_fit_is_that_of_statsmodels_glm_with_the_exposure(options):
    formula = "deaths ~ male + age + z"
    ours, _ = imputed(formula, gm.MortalityGLM, fit_kwds=dict(options))
    poisson = {"family": sm.families.Poisson(), "exposure": DATA.exposure}
    theirs, _ = imputed(formula, sm.GLM, init_kwds=poisson, fit_kwds=options | {"tol": 1e-12})
    for name in ("params", "bse", "frac_miss_info", "scale"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-5)


def test_an_exposure_with_another_name_must_be_named():
    data = DATA.rename(columns={"exposure": "years"})
    with pytest.raises(ValueError, match="exposure"):
        imputed("deaths ~ age + z", gm.MortalityGLM, data)
    named, _ = imputed("deaths ~ age + z", gm.MortalityGLM, data, init_kwds={"exposure": "years"})
    assert_allclose(named.params, imputed("deaths ~ age + z", gm.MortalityGLM)[0].params)


def test_a_missing_exposure_is_imputed_with_the_other_columns():
    data = DATA.assign(exposure=DATA.exposure.mask(DATA.index % 10 == 1))
    _, fits = imputed("deaths ~ age + z", gm.MortalityGLM, data)
    assert [fit.nobs for fit in fits] == [len(data)] * IMPUTATIONS
    assert len({fit.model.exposure.sum() for fit in fits}) == IMPUTATIONS


@pytest.mark.parametrize(
    ("model_class", "formula", "options"),
    [
        (gm.LeeCarter, "deaths ~ male + z", {}),
        (gm.APC, "deaths ~ male + z", {}),
        (gm.MortalityGLM, "deaths ~ male + z + smooth(age) + random(year)", {}),
        (gm.MortalityLaw, "deaths ~ male + z", {"law": "gompertz"}),
    ],
)
def test_other_models_are_pooled_by_rubins_rules(model_class, formula, options):
    pooled, fits = imputed(formula, model_class, init_kwds=options)
    estimates = np.array([fit.params for fit in fits])
    within = np.mean([fit.bse**2 for fit in fits], axis=0)
    between = estimates.var(axis=0, ddof=1)
    assert between[pooled.exog_names.index("z")] > 0
    assert_allclose(pooled.params, estimates.mean(axis=0))
    assert_allclose(pooled.bse, np.sqrt(within + (1 + 1 / IMPUTATIONS) * between))
    assert model_class.__name__ in str(pooled.summary())
