"""Each quantity of each estimator equals its value by hand, and has the spread of the draws.

The hand computes from ``predict``, once for the fit and once for each draw of its sample.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from estimators import CASES, CONVERGED, SMOOTH, STAGED, build, crossed_data, crossed_fit
from numpy.testing import assert_allclose
from scipy import stats

import glmmort as gm
from glmmort._uncertainty import sources
from glmmort._uncertainty.draws import TangentDraws
from glmmort._utils.messages import collect_warnings

DRAWS = 1500
# The standard deviation of that many draws has a sampling error of 1.8%.
SPREAD = 0.12
FEW = ["glm", "lee_carter", "select", "apc", "m6", "li_lee", "law", *SMOOTH]
PAIRS = [x for x in CONVERGED if x[1] in ("plain", "weighted")]
PAIRS += [
    x for x in CONVERGED if x[0] in FEW and x[1] in ("binomial", "grouped", "offset", "ragged")
]
PAIRS += [(name, "reference") for name in CASES if name not in ("law", "m2")]
# With four deaths a row, a free product is too far from linear for draws and Wald intervals to
# agree, and its fit warns.
PAIRS += [(name, "sparse") for name in ("glm", "apc", "m6", "law", "glm_smooth", "apc_smooth")]


@cache
def case(name, variant):
    """A fit, its rows and its sample. The reference is a smooth fit to a third as many deaths."""
    if variant == "reference":
        data = crossed_data(name, "plain")
        thinned = np.random.default_rng(6).binomial(data.deaths, 1 / 3)
        other = data.assign(deaths=thinned, exposure=data.exposure / 3)
        reference = gm.glm("deaths ~ sex * I(np.sin(age))", other).fit()
        with collect_warnings():
            res = build(name, data, reference=reference).fit(**CASES[name][4])
    else:
        data, res = crossed_data(name, variant), crossed_fit(name, variant)
    return res, data.loc[res.fittedvalues.index], res.sample(DRAWS, seed=1)


def rates(source, rows):
    """Draws down and rows across. A fit is one draw."""
    return np.atleast_2d(source.predict(rows, "rate"))


def assert_agrees(estimates, errors, by_hand, res, sample, rtol=1e-8):
    assert_allclose(estimates, by_hand(res)[0], rtol=rtol)
    assert_allclose(errors, by_hand(sample).std(axis=0), rtol=SPREAD)


def error_from(lower, upper, res):
    """The standard error behind an interval of 95%."""
    return (upper - lower) / (2 * stats.t.isf(0.025, res.df_resid if res.use_t else np.inf))


def one_year(data, res):
    """A year in which every age has a rate, if the model reads the year."""
    return {"year": int(data.year.median())} if res._fit.setup.grid.period else {}


# The ages of the grouped law are five times as far apart as its rates, so its lives never end.
@pytest.mark.parametrize(("name", "variant"), [x for x in PAIRS if x != ("law", "grouped")])
def test_life_expectancy(name, variant):
    res, data, sample = case(name, variant)
    options = one_year(data, res)
    age = res.life_table(where={"sex": "male"}, **options).ages[0]
    found = res.life_expectancy(age, by="sex", base="female", term=10, **options)

    def by_hand(source):
        tables = [source.life_table(where={"sex": x}, **options) for x in ("female", "male")]
        women, men = (np.atleast_1d(x.life_expectancy(age, term=10)) for x in tables)
        return np.column_stack([women, men, men - women])

    men = found.loc["male"]
    errors = [*found.se, error_from(men.difference_lower, men.difference_upper, res)]
    assert_agrees([*found.estimate, men.difference], errors, by_hand, res, sample)


@pytest.mark.parametrize(("name", "variant"), [x for x in PAIRS if x[0] != "law"])
def test_a_samples_table_is_that_of_its_predictions(name, variant):
    res, data, sample = case(name, variant)
    options = one_year(data, res)
    rows = data[data.sex == "male"]
    rows = rows[rows.year == options["year"]] if options else rows
    if "duration" in rows:
        rows = rows[rows.duration == rows.duration.max()]
    rows = rows.drop_duplicates("age").iloc[:-1]
    table = sample.life_table(where={"sex": "male"}, closure="constant", **options)[7].to_frame()
    column = table["qx" if res._fit.family.name == "binomial" else "mx"]
    ages = rows.age.astype(str).str.split("-").str[0].astype(int)
    if variant == "binomial" and ages.diff().min() > 1:
        column = table.mx / (1 + table.mx / 2)
    assert_allclose(column[ages], rates(sample, rows)[7])


@pytest.mark.parametrize(("name", "variant"), PAIRS)
def test_rate_ratios_by_age(name, variant):
    res, data, sample = case(name, variant)
    found = res.rate_ratios("sex", base="male", by="age").xs("female", level="sex")
    by_age = pd.get_dummies(data.age, dtype=float).mul(data.exposure, axis=0).to_numpy()

    def by_hand(source):
        women, men = (rates(source, data.assign(sex=x)) @ by_age for x in ("female", "male"))
        return np.log(women / men)

    errors = error_from(np.log(found.lower), np.log(found.upper), res)
    assert_agrees(np.log(found.ratio), errors, by_hand, res, sample)
    assert (found.simultaneous_lower <= found.lower * (1 + 1e-12)).all()


@pytest.mark.parametrize(("name", "variant"), [x for x in PAIRS if x[1] != "offset"])
def test_standardised_rates(name, variant):
    res, data, sample = case(name, variant)
    found = res.standardize("sex")

    def by_hand(source):
        shares = (data.exposure / data.exposure.sum()).to_numpy()
        women, men = (rates(source, data.assign(sex=x)) @ shares for x in ("female", "male"))
        return np.column_stack([women, men, men - women])

    men = found.loc["male"]
    errors = [*found.se, error_from(men.difference_lower, men.difference_upper, res)]
    assert_agrees([*found.rate, men.difference], errors, by_hand, res, sample)


@pytest.mark.parametrize(("name", "variant"), PAIRS)
def test_marginal_effects_per_person_year(name, variant):
    res, data, sample = case(name, variant)
    found = res.get_margeff(weights="exposure")

    def by_hand(source):
        women, men = (rates(source, data.assign(sex=x)) for x in ("female", "male"))
        return (men - women) @ (data.exposure / data.exposure.sum()).to_numpy()

    effect = "sex[T.male]"
    assert_agrees(found.margeff[effect], found.margeff_se[effect], by_hand, res, sample)
    assert found.margeff["age"] > 0 and found.margeff.notna().all()


@pytest.mark.parametrize(("name", "variant"), [x for x in PAIRS if not x[0].startswith("li_lee")])
def test_a_prediction_without_sex_is_the_baselines(name, variant):
    res, data, sample = case(name, variant)
    rows, terms = data.iloc[::37], [x for x in res.effect_names if "sex" in x]
    which = "ratio" if variant == "reference" and name != "lee_carter_binomial" else "rate"
    found = res.get_prediction(rows, which, exclude=terms)
    drawn = sample.predict(rows, which, exclude=terms)
    if terms == ["sex"] and (variant, which) != ("reference", "rate"):
        assert_allclose(found.predicted, res.predict(rows.assign(sex="female"), which))
        assert_allclose(drawn, sample.predict(rows.assign(sex="female"), which))
    assert_allclose(found.se / found.predicted, np.log(drawn).std(), rtol=SPREAD)


@pytest.mark.parametrize(("name", "variant"), [x for x in PAIRS if x[1] in ("plain", "reference")])
def test_each_draw_is_the_model_at_its_parameters(name, variant):
    res, data, sample = case(name, variant)
    which = "ratio" if variant == "reference" else "mean"
    # A thousandth of the way to the draw, the model is its own tangent.
    share = 1e-3 if isinstance(sample._draws, TangentDraws) else 1.0
    params = res.params + share * (sample.params.loc[5] - res.params)
    change = np.log(res.model.predict(params, data, which=which) / res.predict(data, which))
    drawn = np.log(sample.predict(data, which).loc[5] / res.predict(data, which))
    assert_allclose(change / share, drawn, atol=1e-9 if share == 1 else 0.1 * drawn.std())
    varies = res.bse > 1e-8
    assert_allclose(sample.params.std()[varies], res.bse[varies], rtol=1.5 * SPREAD)


@pytest.mark.parametrize("name", ["glm", "lee_carter", "apc_smooth", "select_smooth", *STAGED])
def test_a_fit_moves_with_its_reference_as_a_refit_does(name):
    """The rates of a refit to a slightly different reference give the slopes by its parameters."""

    res, data, _ = case(name, "reference")
    fit, reference = res._fit, res._fit.setup.reference
    change = 1e-3 * np.array([1, -2, 3, 1])
    offset = reference.fit.setup.design.jacobian(reference.fit.estimate.params) @ change
    offsets = [
        np.log(reference.fit.mu / reference.fit.likelihood.exposure) + x for x in (0, offset)
    ]
    with collect_warnings():
        refits = [build(name, data, offset=x).fit(**CASES[name][4]) for x in offsets]
    moved = (refits[1].predict(which="linear") - refits[0].predict(which="linear")).to_numpy()
    jacobian = fit.setup.design.jacobian(fit.estimate.params)
    predicted = jacobian @ (sources.response(fit) @ change) + offset
    assert np.abs(predicted - moved).mean() < 0.1 * np.abs(offset).mean()
