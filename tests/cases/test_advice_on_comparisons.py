"""What compare advises for overdispersed deaths beside a random effect can be followed."""

import numpy as np
import pandas as pd
import pytest
from support import expect_warnings

import glmmort as gm

FORMULAS = ["deaths ~ age + random(area)", "deaths ~ age + size + random(area)"]


def areas():
    """Simulated: deaths that come in fours, in areas that differ by their size and at random."""
    rng, axes = np.random.default_rng(0), [range(30), range(30, 90, 2)]
    data = pd.MultiIndex.from_product(axes, names=["area", "age"]).to_frame(index=False)
    data = data.assign(size=rng.normal(size=30)[data.area], exposure=5000.0)
    log_rates = -10 + 0.09 * data.age + 0.1 * data["size"] + rng.normal(0, 0.1, 30)[data.area]
    return data.assign(deaths=4 * rng.poisson(data.exposure * np.exp(log_rates) / 4))


def fits(family="poisson", **options):
    return [gm.glm(formula, areas(), family=family).fit(**options) for formula in FORMULAS]


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_the_marginal_criterion_names_a_test_that_works(family):
    with expect_warnings("overdispersion") as caught:
        gm.compare(fits(family), criterion="marginal")
    text = str(caught[0].message)
    assert "scale='fletcher' and test the terms with anova()" in text and "qaic" not in text
    assert ("negative binomial" in text) == (family == "poisson")
    assert gm.anova(fits(family, scale="fletcher")).pvalue.iloc[1] < 0.01


def test_the_quasi_aic_does_not_send_the_user_back_to_the_marginal():
    with expect_warnings("absorbed-covariate") as caught:
        gm.compare(fits(), criterion="qaic")
    assert "Test it with anova()" in str(caught[0].message)


def test_a_negative_binomial_is_not_told_to_become_one():
    smaller, larger = (
        gm.glm(f"deaths ~ age{x}", areas(), family="negative_binomial").fit()
        for x in ("", " + size")
    )
    with expect_warnings("overdispersion") as caught:
        gm.compare([smaller, larger])
    assert "Compare Poisson fits with criterion='qaic'" in str(caught[0].message)
    with expect_warnings("overdispersion") as caught:
        gm.anova(smaller, larger)
    assert "negative binomial" not in str(caught[0].message)


@pytest.mark.parametrize(("slope", "has_note"), [("old", True), ("age", False)])
def test_the_levels_of_a_factor_are_said_to_be_independent(slope, has_note):
    data = areas().assign(old=lambda x: np.where(x.age > 60, "yes", "no"))
    with pytest.raises(ValueError, match=rf"random\(area\):{slope}") as error:
        gm.glm(f"deaths ~ age + (0 + {slope} | area)", data)
    assert ("independent of one another" in str(error.value)) == has_note
