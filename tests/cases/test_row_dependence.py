"""Code that reads a whole column predicts as it was fitted, or warns that it cannot."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import danes, expect_warnings

import glmmort as gm

DATA = danes(None, (60, 79)).query("year >= 2003")
DATA = DATA.assign(date=pd.to_datetime(DATA.year.astype(str)))
FIRST_YEAR = DATA.query("year == 2003 and age < 65")


def latest(x):
    return x.max()


def from_latest(x):
    return x - x.max()


def capped(x):
    return np.minimum(x, x.quantile(0.9))


def halved(x):
    return np.array([value / 2 for value in x])


def reloaded(results):
    file = io.BytesIO()
    results.save(file)
    file.seek(0)
    return gm.load(file, namespace=globals())


def test_years_before_the_last_predict_as_they_were_fitted():
    ours = gm.glm("deaths ~ sex + C(age) + I(year - year.max())", DATA).fit()
    written = gm.glm("deaths ~ sex + C(age) + I(year - 2012)", DATA).fit()
    assert_allclose(ours.params, written.params)
    for results in (ours, reloaded(ours), pickle.loads(pickle.dumps(ours))):
        assert_allclose(results.predict(FIRST_YEAR), written.fittedvalues[FIRST_YEAR.index])
        table, expected = (x.life_table(2003, sex="male") for x in (results, written))
        assert_allclose(table.survival(60, 15), expected.survival(60, 15))


@pytest.mark.parametrize(
    "term",
    [
        "I(year - year.min())",
        "I((year - year.mean()) / year.std())",
        "I((year - np.median(year)) ** 2)",
        "I(year - max(year))",
        "I(year * len(year) / year.size / year.shape[0])",
        "I(year - year.iloc[-1])",
        "I(year - latest(year))",
        "I(Q('year') - Q('year').quantile(0.3))",
        "I((year - 3000).max() ** 2 / year)",
        "I(year - year[age > 70].mean())",
        "I(age > age.median())",
        "I((date - date.min()).dt.days)",
        "I(age - sex.map(year.groupby(sex).mean()).astype(float))",
        "np.minimum(year, np.percentile(year, 60))",
        "pd.cut(year, year.quantile([0, 0.5, 1]), include_lowest=True)",
        "C(np.digitize(year, np.quantile(year, [0.3, 0.6])))",
        "bs(year - year.max(), df=4)",
        "I(center(year) / center(year).max())",
        "offset(0.02 * (year.max() - year))",
        "smooth(year - year.max(), df=5, smoothing=10)",
        "random(age - age.max())",
        "I(year * np.ones(len(year)))",
        "halved(year)",
        "np.where(sex == 'male', year, 0)",
        "C(year.astype(str).str[-1])",
        "C(year.map({2003: 'first'}).fillna('later'))",
    ],
)
def test_summaries_are_remembered_and_elementwise_code_is_silent(term):
    results = gm.glm(f"deaths ~ sex + {term}", DATA).fit(scale="X2")
    expected = results.fittedvalues[FIRST_YEAR.index]
    assert_allclose(results.predict(FIRST_YEAR), expected)
    assert_allclose(reloaded(results).predict(FIRST_YEAR[:1]), expected[:1])


def test_a_summary_that_changes_no_fitted_row_is_remembered():
    results = gm.glm("deaths ~ age + I(year.clip(upper=year.max()))", DATA).fit()
    last = DATA.query("year == 2012")
    assert_allclose(results.predict(last.assign(year=2030)), results.fittedvalues[last.index])


def test_a_column_that_is_only_summarised_is_not_needed_again():
    results = gm.glm("deaths ~ I(age - np.average(age, weights=deaths))", DATA).fit()
    plain = gm.glm("deaths ~ age", DATA).fit()
    assert_allclose(*(x.predict({"age": [70]}, which="rate") for x in (results, plain)))


def test_forecasts_use_the_fitted_summary():
    men = DATA.query("sex == 'male'")
    ours, written = (
        gm.glm(f"deaths ~ C(age) + C(year) + I((age - 70) * (year - {centre}))", men).fit()
        for centre in ("year.mean()", "2007.5")
    )
    assert_allclose(ours.forecast(5).rates, written.forecast(5).rates)


def test_a_summary_is_of_the_rows_before_others_are_left_out():
    data = DATA.assign(deaths=DATA.deaths.where(DATA.year < 2012))
    results = gm.glm("deaths ~ age + I(year - year.max())", data).fit()
    assert_allclose(reloaded(results).fittedvalues, results.fittedvalues)


@pytest.mark.parametrize(
    "term",
    [
        "I(year.rank())",
        "I(exposure.shift())",
        "I(exposure.cumsum())",
        "I(year.cummax())",
        "I(exposure.rolling(2, min_periods=1).mean())",
        "I(year - year.groupby(sex).transform('max'))",
        "I(year.rank() / len(year))",
        "C(pd.factorize(year)[0])",
        "np.arange(len(year))",
        "center(year.rank())",
        "from_latest(year)",
        "capped(year)",
        "offset(from_latest(year) / 50)",
        "smooth(from_latest(year), df=5, smoothing=10)",
    ],
)
def test_other_dependence_warns(term):
    data = DATA.sort_values("year")  # The last rows hold the latest year.
    results = gm.glm(f"deaths ~ age + {term}", data).fit(scale="X2")
    for each in (results, reloaded(results)):
        with expect_warnings("row-dependent-term"):
            each.predict(FIRST_YEAR)


@pytest.mark.parametrize("term", ["I(year.shift())", "offset(year.diff().cumsum() / 50)"])
def test_the_fitted_rows_keep_their_values_when_some_were_left_out(term):
    results = gm.glm(f"deaths ~ age + {term}", DATA).fit()
    assert results.nobs == len(DATA) - 1
    for each in (results, reloaded(results)):
        assert_allclose(each.predict(), results.fittedvalues)


def test_a_column_is_the_remedy():
    data = DATA.assign(place=DATA.year.rank())
    results = gm.glm("deaths ~ age + place", data).fit()
    expected = gm.glm("deaths ~ age + I(year.rank())", DATA).fit().fittedvalues
    assert_allclose(results.predict(data[:5]), expected[:5])


def test_the_warning_explains_new_quantiles():
    results = gm.glm("deaths ~ pd.qcut(age, 4)", DATA).fit()
    with expect_warnings("row-dependent-term"), pytest.raises(ValueError, match="qcut"):
        results.predict(FIRST_YEAR)


@pytest.mark.parametrize("term", ["I(year - year.max())", "offset((year.max() - year) / 50)"])
def test_a_fit_saved_without_its_summaries_warns(term):
    results = reloaded(gm.glm(f"deaths ~ age + {term}", DATA).fit())
    results._fit.setup.environment.settled = None  # As formats 1 and 2 are read.
    results._fit.setup.environment._states.clear()
    with expect_warnings("row-dependent-term"):
        results.predict(FIRST_YEAR)
