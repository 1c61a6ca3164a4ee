"""A doubt about a fit is raised once, and a table of tests gives one warning of each code."""

import io
import pickle
import warnings
from contextlib import contextmanager

import pytest

import glmmort as gm
from glmmort._utils.messages import collect_warnings

MEN = gm.datasets.load_denmark().query("sex == 'male' and 60 <= age < 80 and year >= 1995")
BOTH = gm.datasets.load_denmark().query("60 <= age < 80 and year >= 1995")
THIN = gm.datasets.simulate_portfolio(1e6, seed=1)


@contextmanager
def recorded():
    """The warnings of a block. Unlike `expect_warnings`, it leaves a fit its memory of them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def codes(caught):
    return [record.message.code for record in caught]


def robust_fit():
    return gm.glm("deaths ~ sex + age + year", BOTH).fit(cov_type="HC0")


def saved_and_loaded(results):
    file = io.BytesIO()
    results.save(file)
    file.seek(0)
    return gm.load(file)


def test_drop1_warns_once_and_names_every_term():
    results = robust_fit()
    with recorded() as caught:
        results.drop1()
    assert codes(caught) == ["variance-ignored"]
    assert str(caught[0].message).startswith("For sex, age, year: This test ignores")
    assert caught[0].filename == __file__


def test_anova_warns_once_and_names_every_pair():
    results = robust_fit()
    with recorded() as caught:
        gm.anova(results)
    assert codes(caught) == ["variance-ignored"]
    pairs = "'sex' against 'Intercept', 'age' against 'sex', 'year' against 'age'"
    assert str(caught[0].message).startswith(f"For {pairs}: ")


def test_a_table_joins_the_different_texts_of_one_code_and_gives_them_at_every_call():
    with gm.silence("few-clusters"):
        results = gm.glm("deaths ~ C(age) + C(year)", MEN).fit(cov_type="HC0")
    for _ in range(2):
        with recorded() as caught:
            results.wald_test_terms()
        assert codes(caught) == ["few-clusters"]
        assert "test of 19 hypotheses" in str(caught[0].message)
        assert "test of C(age). A robust test of 17 hypotheses" in str(caught[0].message)


def test_refits_that_stop_short_give_one_warning():
    with gm.silence("not-converged"):
        results = gm.glm("deaths ~ sex + age + year", BOTH).fit(maxiter=1)
    with recorded() as caught, gm.silence("overdispersion"):
        results.drop1()
    assert codes(caught) == ["not-converged"]
    assert "For sex, age, year: A fit did not converge" in str(caught[0].message)


@pytest.mark.parametrize("restore", [saved_and_loaded, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_fit_does_not_repeat_its_own_doubt_until_it_is_loaded(restore):
    with recorded() as caught, gm.silence("few-deaths-for-test"):
        results = gm.SelectLeeCarter.from_formula("deaths ~ 1", THIN).fit()
        results.wald_test_terms()
        results.drop1()
    assert codes(caught) == ["weak-product"]
    assert "weakly determined" in str(results.summary())

    loaded = restore(results)
    with recorded() as caught, gm.silence("few-deaths-for-test"):
        loaded.wald_test_terms()
        loaded.wald_test_terms()
        loaded.drop1()
    assert codes(caught) == ["weak-product"]


def test_each_fit_says_once_that_its_indices_are_taken_as_known():
    model = gm.LeeCarter.from_formula("deaths ~ 1", MEN)
    for results in (model.fit(), model.fit()):
        with recorded() as caught:
            forecast = results.forecast(30)
            forecast.conf_int()
            forecast.conf_int(which="indices")
            results.simulate(20, 50, 1).conf_int()
        assert codes(caught) == ["indices-as-known"]
    with recorded() as caught:
        results.forecast(30, lookback=5, drift_uncertainty=True).conf_int()
    assert codes(caught) == ["indices-as-known"]
    assert "take the variance of the indices" in str(caught[0].message)


def test_a_doubt_that_never_reached_the_user_is_raised_again():
    forecast = gm.LeeCarter.from_formula("deaths ~ 1", MEN).fit().forecast(30)
    with collect_warnings() as discarded:
        forecast.conf_int()
    assert [finding.code for finding in discarded] == ["indices-as-known"]
    for _ in range(2):
        with warnings.catch_warnings(action="error"), pytest.raises(gm.DataWarning):
            forecast.conf_int()


def test_a_warning_about_the_rows_of_a_call_is_always_given():
    results = gm.glm("deaths ~ smooth(age)", MEN).fit()
    with recorded() as caught:
        results.predict({"age": [95]}, "rate")
        results.predict({"age": [95]}, "rate")
    assert codes(caught) == ["extrapolated-smooth"] * 2
