"""Cells that could be taken to mean something else, in formulas and elsewhere."""

import time
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from support import SMALL_REFERENCE, danes, expect_warnings, fit, grid

import glmmort as gm

TREND = "deaths ~ age + I(year - 2000)"
FLAT = pd.Series(0.01, index=range(1000))


def params(formula, data, **options):
    return gm.glm(formula, data, **options).fit().params


@pytest.mark.parametrize("unit", [1, 1e5, 1e-3])
def test_log_exposure_in_any_unit_is_refused_as_an_offset(unit):
    data = danes().query("year >= 1990")
    offset = np.log(data.exposure / unit)
    with pytest.raises(ValueError, match="count twice.*exposure=None"):
        gm.glm(TREND, data, offset=offset)
    slope = params(TREND, data, offset=offset, exposure=None)["age"]
    assert_allclose(slope, params(TREND, data)["age"])
    slope = params(TREND, danes(), offset=np.log(danes().exposure / unit), exposure=None)["age"]
    assert_allclose(slope, 0.093148, atol=5e-7)


@pytest.mark.parametrize(
    "code",
    [
        "log(exposure + deaths / 2)",
        "log(exposure / 100 + 1)",
        "log10(exposure)",
        "2 * log(exposure)",
        "-log(exposure)",
        "log(exposure) + 0.09 * age - 10",
        "exposure / 1e4",
    ],
)
def test_an_offset_that_holds_the_exposure(code):
    with pytest.warns(gm.DataWarning, match="count twice"):
        gm.glm(TREND, danes(), offset=danes().eval(code))


@pytest.mark.parametrize("ages", [(0, 99), (60, 89), (85, 98), (20, 40)])
def test_a_standard_is_an_ordinary_offset(ages):
    women = danes("female", ages).groupby("age")[["deaths", "exposure"]].sum()
    for data in (danes("male", ages), danes("male", ages).query("year == 2012")):
        standard = data.age.map(women.deaths / women.exposure)
        ratio = data.deaths.sum() / (standard * data.exposure).sum()
        assert_allclose(params("deaths ~ 1", data, offset=np.log(standard)), np.log(ratio))


@pytest.mark.parametrize("term", ["np.log(exposure)", "np.log10(exposure / 1e5)", "size"])
def test_log_exposure_as_a_covariate(term):
    data = danes().assign(size=np.log(danes().exposure.round(-1)))
    with pytest.warns(gm.DataWarning, match="follows the log of the exposure"):
        gm.glm(f"{TREND} + {term}", data)
    assert abs(params(f"{TREND} + {term}", data, exposure=None)["age"] - 0.093) < 0.02


CALLS = {
    "lee_carter": lambda data: gm.LeeCarter.from_formula("deaths ~ 1", data),
    "glm": lambda data: gm.glm(TREND, data),
    "arrays": lambda x: gm.APC(x.deaths, exposure=x.exposure, age=x.age, period=x.year),
    "aggregate": lambda data: gm.aggregate(data, age=5),
    "smr": lambda data: gm.smr(data, "aggregate"),
    "graduate": lambda data: gm.graduate(data, "whittaker"),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("column", "value"),
    [("year", 20010), ("year", 201), ("year", 2100), ("age", 999), ("age", -1), ("age", 7)],
)
def test_a_wild_age_or_year_is_named(call, column, value):
    data = danes().query("year >= 2005").copy()
    row = data.index[data.year == 2010][3]
    data.loc[row, column] = value
    with pytest.warns(gm.DataWarning, match=f"'{column}' has {value} in row {row},"):
        if (call, value) == ("graduate", 999):
            with pytest.raises(ValueError, match="limit is 150"):
                CALLS[call](data)
        else:
            CALLS[call](data)
    CALLS[call](data.drop(index=row))


@pytest.mark.parametrize(
    ("column", "old", "new"), [("year", 2010, 20010), ("duration", 10, 99), ("age", 70, 999)]
)
def test_a_whole_level_can_be_wild(column, old, new):
    data = gm.datasets.simulate_portfolio(seed=1).replace({column: {old: new}})
    with pytest.warns(gm.DataWarning, match=f"'{column}' has {new}"):
        gm.SelectLeeCarter.from_formula("deaths ~ 1", data)


def test_other_origins_units_and_gaps_are_not_wild():
    data = danes()
    slope = params("deaths ~ age + year", data)["age"]
    moved = data.assign(age=data.age - 75, year=data.year - 2000)
    assert_allclose(params("deaths ~ age + year", moved)["age"], slope)
    assert_allclose(params("deaths ~ age + year", data.eval("age = age * 12"))["age"], slope / 12)
    assert fit(gm.LeeCarter, data.query("year < 1980 or year > 2005")).converged


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint64", "float16", "Int8", "uint8[pyarrow]"])
def test_narrow_numbers_do_not_overflow(dtype):
    data = danes().query("year >= 2005")
    narrow = data.astype({"age": dtype, "year": "uint16"})
    formula = "deaths ~ I(age - 75) + I(age**2) + I(age * age * age) + I(year - 2010)"
    ours, theirs = (
        gm.glm(formula, x, subset="year - 2010 < 1 and age * 2 > 130").fit() for x in (narrow, data)
    )
    assert_allclose(ours.params, theirs.params, rtol=1e-9)
    assert_allclose(ours.predict(narrow), theirs.predict(data), rtol=1e-9)


def test_powers_of_large_integers_and_decimals():
    data = danes().query("year >= 2005")
    formula = "deaths ~ age + I(year**6 / 1e19)"
    expected = params(formula, data.astype({"year": float}))
    assert_allclose(params(formula, data), expected)
    assert_allclose(params(formula, data.assign(age=data.age.map(Decimal))), expected)


@cache
def with_gaps():
    data = danes(None).query("year >= 2010").reset_index(drop=True)
    data = data.assign(x=np.cos(data.index), flag=data.index % 3 == 0).astype({"flag": "boolean"})
    data.loc[[3, 100], ["sex", "x", "flag"]] = None
    return data


def is_high(x):
    return np.where(x > 0, 1.0, 0.0)


def filled(x):
    return x.fillna(0)


@pytest.mark.parametrize("backend", [None, "pyarrow"])
@pytest.mark.parametrize(
    "term",
    [
        "I(sex == 'male')",
        "C(sex != 'male')",
        "C((x > 0) * 1)",
        "I((sex == 'male') * age)",
        "I((x > 0) & (age > 70))",
        "np.where(x > 0, 1, 0)",
        "np.where(age > 0, x > 0, 0)",
        "sex.isin(['male'])",
        "sex.astype(str)",
        "pd.cut(x, [-1, 0, 1])",
        "I(~flag)",
        "is_high(x)",
    ],
)
def test_no_expression_hides_a_missing_value(term, backend):
    data = with_gaps().convert_dtypes(dtype_backend=backend) if backend else with_gaps()
    formula = f"deaths ~ age + {term}"
    result = gm.glm(formula, data).fit()
    assert result.nobs == len(data) - 2
    pd.testing.assert_series_equal(result.params, params(formula, with_gaps().dropna()))
    assert result.predict(data).isna().sum() == 2 and result.predict(data[3:4]).isna().all()
    with pytest.raises(ValueError, match="missing in rows 3, 100"):
        gm.glm(formula, data, missing="raise")


@pytest.mark.parametrize(
    "term",
    [
        "x.fillna(0)",
        "np.nan_to_num(x)",
        "np.where(x.isna(), 0, x)",
        "np.where(on, x, 0)",
        "filled(x)",
    ],
)
def test_code_that_fills_missing_values_keeps_the_rows(term):
    data = with_gaps().assign(on=lambda data: data.x.notna())
    expected = params("deaths ~ age + x", data.fillna({"x": 0}))
    assert_allclose(gm.glm(f"deaths ~ age + {term}", data).fit().params, expected)


@pytest.mark.parametrize("variant", ["male ", " male", "Male", "male\xa0"])
@pytest.mark.parametrize(
    "call",
    [
        lambda data: gm.glm("deaths ~ age + sex", data),
        lambda data: gm.glm("deaths ~ age + I(sex == 'male')", data.astype({"sex": "category"})),
        lambda data: gm.glm("deaths ~ age", data, subset="sex == 'male'"),
        lambda data: gm.LiLee.from_formula("deaths ~ 1", data, population="sex"),
        lambda data: gm.fit_by(gm.MortalityGLM, "deaths ~ age", data, "sex", progress=False),
        lambda data: gm.aggregate(data.astype({"sex": "string[pyarrow]"}), year="all"),
        lambda data: gm.smr(data, FLAT, by="sex"),
        lambda data: gm.graduate(data, "whittaker", by="sex"),
    ],
)
def test_labels_that_differ_in_blanks_or_case(call, variant):
    data = pd.concat([grid().assign(sex="female"), grid().assign(sex="male")], ignore_index=True)
    data.loc[(data.sex == "male") & (data.year > 2002), "sex"] = variant
    with pytest.warns(gm.DataWarning, match="'sex' has .* differ only in blanks or case"):
        call(data)
    call(data.assign(sex=data["sex"].str.replace(r"\s", "", regex=True).str.lower()))


@pytest.mark.parametrize(
    "term",
    [
        "bs(age, df=20000)",
        "bs(age, 9000)",
        "patsy.cr(age, df=10**9)",
        "cc(age, df=size)",
        "bs(age, degree=5000)",
        "bs(age, knots=np.linspace(61, 88, 20000))",
        "te(cr(age, df=200), cr(year, df=200))",
        "bs(age, df=200):bs(year, df=200)",
        "np.vander(age, 10**7)",
        "C(age, levels=range(10**10))",
        "*".join(f"I(age > {x})" for x in range(60, 89)),
        "(" + "+".join(f"I(age > {x})" for x in range(60, 89)) + ")**20",
    ],
)
def test_a_term_that_is_too_large_is_refused_at_once(term):
    data, start = danes(), time.process_time()
    scope = patsy.EvalEnvironment([{"patsy": patsy, "size": 20_000}])
    with pytest.raises(ValueError, match="limit"):
        gm.glm(f"deaths ~ {term}", data, eval_env=scope)
    assert time.process_time() - start < 1


@pytest.mark.parametrize(("column", "value"), [("age", 999), ("year", 20010), ("year", 201)])
def test_a_surface_that_is_too_large_is_refused_at_once(column, value):
    data, start = (
        danes(ages=(60, 69)).query("year >= 2008").reset_index(drop=True),
        time.process_time(),
    )
    data.loc[5, column] = value
    with pytest.warns(gm.DataWarning, match="row 5"), pytest.raises(ValueError, match="limit is"):
        gm.graduate(data, "whittaker_poisson", surface=True)
    assert time.process_time() - start < 1
    assert gm.graduate(data.drop(index=5), "whittaker_poisson", surface=True).rate.max() < 0.3


@SMALL_REFERENCE
def test_a_reference_whose_label_is_spelt_otherwise():
    data = danes(None).query("year == 2012")
    with expect_warnings("sex-mismatch"), pytest.warns(match="'Female' and 'female'"):
        gm.smr(data.assign(sex=data.sex.str.title()), data[data.sex == "female"])


def test_aggregate_keeps_apart_the_groups_of_the_index():
    data = danes(None)
    indexed = data.set_index(["sex", "year"])
    pd.testing.assert_frame_equal(gm.aggregate(indexed, age=5), gm.aggregate(data, age=5))
    assert len(gm.aggregate(data.rename_axis("row"), age="all", year="all")) == 2


@pytest.mark.slow
def test_too_many_cells_or_entries_are_refused_until_they_are_pooled():
    age, year = np.indices((110, 1000)).reshape(2, -1)
    data = pd.DataFrame({"age": age, "year": year + 1500, "deaths": 1.0, "exposure": 100.0})
    term = "deaths ~ bs(age, df=100):bs(year, df=95)"
    with pytest.raises(ValueError, match="limit is 100,000"):
        gm.graduate(data, "whittaker_poisson", surface=True)
    with pytest.raises(ValueError, match="limit is 1,000,000,000"):
        gm.glm(term, data)
    pooled = gm.aggregate(data, age=10, year=100)
    assert_allclose(gm.graduate(pooled, "whittaker_poisson", surface=True, smoothing=1).rate, 0.01)
    assert len(gm.glm(term, pooled).exog_names) == 9501
