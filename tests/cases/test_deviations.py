"""A term by group beside the same term alone: no group is special, whatever their order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import REFERENCE

import glmmort as gm

DATA = pd.read_csv(REFERENCE / "deviations_data.csv")
MGCV = pd.read_csv(REFERENCE / "deviations_fits.csv")
CURVE = "smooth(age, df=8)"
SELECT = "select(age, duration, 3, smooth=True)"
IN_MGCV = {
    "random": "sex + age + random(region) + random(region):sex",
    "two_factors": "sex + age + random(region) + random(region):sex:smoker",
    "smooth": f"sex + {CURVE} + {CURVE}:sex",
    "baseline": f"sex + {CURVE} + {CURVE}:male",
}
# The regions also serve as years, and as policy years.
NUMBERS = DATA.region.map(ord) - ord("a")
TIMED = DATA.assign(year=2000 + 5 * NUMBERS, duration=1 + NUMBERS % 4, x=NUMBERS / 10)


def fit(terms, data):
    return gm.glm(f"deaths ~ {terms}", data).fit()


@pytest.mark.parametrize("name", IN_MGCV)
def test_the_fit_is_that_of_mgcv(name):
    res = fit(IN_MGCV[name], DATA.assign(male=(DATA.sex == "male") * 1.0))
    theirs = MGCV[MGCV.model == name]
    ours = res.get_prediction(which="linear")
    assert res.k == pytest.approx(theirs.k.iloc[0], abs=2e-3)
    assert res.deviance == pytest.approx(theirs.deviance.iloc[0], abs=5e-3)
    assert_allclose(ours.predicted[theirs.row], theirs.linear, atol=2e-5)
    assert_allclose(ours.se[theirs.row], theirs.se, rtol=1e-3)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    "terms",
    [
        "sex + age + random(region) + random(region):sex",
        "sex + age + random(region) + random(region):sex:smoker",
        "sex + age + random(year, ar=1) + random(year, ar=1):sex",
        "sex + smooth(age) + smooth(age):sex",
        f"{CURVE} + {CURVE}:sex",
        f"{CURVE} + {CURVE}:sex + {CURVE}:sex:smoker",
        f"sex + age + {CURVE}:x + {CURVE}:x:sex",
        "sex + smooth(age, year, df=5) + smooth(age, year, df=5):sex",
        f"sex + {CURVE} + {SELECT} + {SELECT}:sex",
        "C(age) + select(age, duration, 3) + select(age, duration, 3):sex:smoker",
        "age + cohort(age, year) + cohort(age, year):sex + cohort(age, year):sex:smoker",
    ],
)
def test_the_order_of_levels_and_of_terms_does_not_matter(terms, seed):
    rng = np.random.default_rng(seed)
    relabelled = TIMED.assign(sex=TIMED.sex.map({"female": "women", "male": "men"}))
    for name in ("region", "smoker"):
        levels = TIMED[name].unique()
        relabelled[name] = TIMED[name].map(dict(zip(levels, rng.permutation(levels), strict=True)))
    reordered = " + ".join(rng.permutation(terms.split(" + ")))
    first, second = fit(terms, TIMED), fit(reordered, relabelled)
    assert second.k == pytest.approx(first.k, abs=2e-3)
    assert second.deviance == pytest.approx(first.deviance, abs=5e-3)
    one, other = (x.get_prediction(which="linear") for x in (first, second))
    assert_allclose(other.predicted, one.predicted, atol=1e-4)
    assert_allclose(other.se, one.se, rtol=2e-3)


def test_the_common_curve_does_not_depend_on_the_order_of_the_groups():
    data = DATA.query("sex == 'male' or age > 45")
    swapped = data.assign(sex=data.sex.map({"female": "women", "male": "men"}))
    first, second = (fit(IN_MGCV["smooth"], x).effects(CURVE) for x in (data, swapped))
    assert_allclose(first, second, atol=1e-4)
