"""Polars and Arrow tables give what the same pandas frame does."""

import datetime
import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from support import SMALL_REFERENCE, danes, expect_warnings

import glmmort as gm

DATA = danes(None, (60, 69)).query("year >= 2003").reset_index(drop=True).iloc[::-1]
DATA = DATA.reset_index(drop=True).astype({"sex": object})


def columns(frame):
    return {name: column.tolist() for name, column in frame.items()}


@pytest.fixture(params=[pl.DataFrame, pl.LazyFrame, pa.table, pa.RecordBatch.from_pydict])
def convert(request):
    return lambda frame: request.param(frame if isinstance(frame, dict) else columns(frame))


def test_models(convert):
    wanted = gm.LeeCarter.from_formula("deaths ~ sex", DATA).fit()
    found = gm.LeeCarter.from_formula("deaths ~ sex", convert(DATA)).fit()
    assert_series_equal(found.params, wanted.params)
    assert_series_equal(found.predict(convert(DATA)), wanted.fittedvalues)
    standard = pd.DataFrame({"age": range(60, 70), "population": range(1, 11)})
    assert_frame_equal(
        found.standardize("sex", convert(standard)), wanted.standardize("sex", standard)
    )
    by_sex = gm.fit_by(gm.MortalityGLM, "deaths ~ age", convert(DATA), "sex")
    assert by_sex["male"].aic == pytest.approx(
        gm.glm("deaths ~ age", DATA, subset="sex == 'male'").fit().aic
    )
    rates = DATA[["sex", "age", "year"]].assign(rate=wanted.predict(which="rate"))
    ratios = (gm.glm("deaths ~ age", DATA, reference=x).fit().llf for x in (convert(rates), rates))
    assert next(ratios) == next(ratios)
    exog = (convert(DATA[["age"]]), DATA[["age"]])
    slopes = [gm.MortalityGLM(DATA.deaths, x, exposure=DATA.exposure).fit().params for x in exog]
    assert_series_equal(*slopes)


@SMALL_REFERENCE
def test_tables_of_rows(convert):
    nation = DATA.assign(deaths=DATA.deaths + 5)
    for call in (
        lambda x, y: gm.aggregate(x, age=5),
        lambda x, y: gm.convert_exposure(x, "initial"),
        lambda x, y: gm.graduate(x, "partial_smr", reference=y),
        lambda x, y: gm.smr(x, y, by="sex"),
    ):
        found, wanted = call(convert(DATA), convert(nation)), call(DATA, nation)
        assert_frame_equal(found, wanted, check_dtype=False, check_index_type=False)


def test_records_with_dates_nulls_and_decimals(convert):
    day = datetime.date
    records = {
        "birth": [day(1950, 3, 1), day(1941, 7, 9), day(1960, 1, 1)],
        "entry": [day(2010, 1, 1), day(2010, 6, 1), day(2011, 2, 3)],
        "exit": [day(2012, 5, 5), None, day(2011, 9, 9)],
        "died": [True, False, False],
        "amount": [decimal.Decimal("10.50"), decimal.Decimal("2.25"), decimal.Decimal("3.00")],
    }
    options = {name: name for name in ("birth", "entry", "exit", "died")}
    options |= {"weights": "amount", "end": "2013-01-01"}
    wanted = gm.tabulate(pd.DataFrame(records), **options)
    assert_frame_equal(gm.tabulate(convert(records), **options), wanted)
    assert_allclose(gm.tabulate([convert(records)] * 2, **options).exposure, 2 * wanted.exposure)


@pytest.mark.parametrize("column", [pl.Series, pa.array, lambda x: pa.chunked_array([x])])
def test_a_column_is_matched_by_position(column):
    data = DATA.set_axis(DATA.index[::-1])
    z = np.cos(np.arange(len(data)))
    wanted = gm.glm("deaths ~ age + z", data, weights=2 + z).fit(
        cov_type="cluster", cov_kwds={"groups": np.arange(len(data)) // 4}
    )
    weights, z = column(2 + z), column(z)
    found = gm.glm("deaths ~ age + z", data, weights=weights).fit(
        cov_type="cluster", cov_kwds={"groups": column(np.arange(len(data)) // 4)}
    )
    assert_series_equal(found.bse, wanted.bse)


def test_only_an_ordered_category_chooses_the_baseline():
    def coefficient(table):
        return gm.glm("deaths ~ sex", table).fit().params.index[1]

    frame, table = pl.DataFrame(columns(DATA)), pa.table(columns(DATA))
    assert DATA.sex[0] == "male"
    assert coefficient(frame.cast({"sex": pl.Categorical})) == "sex[T.male]"
    assert coefficient(frame.cast({"sex": pl.Enum(["male", "female"])})) == "sex[T.female]"
    coded = table.set_column(
        table.column_names.index("sex"), "sex", table["sex"].dictionary_encode()
    )
    assert coefficient(coded) == "sex[T.male]"


def test_nulls_leave_their_rows_out(convert):
    data = columns(DATA.assign(smoker=DATA.age % 2 == 0, band=DATA.year % 2))
    for row, name in enumerate(["sex", "smoker", "band", "deaths"]):
        data[name][row] = None
    res = gm.glm("deaths ~ sex + smoker + C(band)", convert(data)).fit()
    assert list(res.fittedvalues.index) == list(range(4, len(DATA)))
    assert list(res.params.index[1:]) == ["sex[T.male]", "smoker[T.True]", "C(band)[T.1.0]"]


@pytest.mark.slow
def test_polars_needs_no_arrow():
    script = (
        "import sys; sys.modules['pyarrow'] = None; import glmmort as gm; "
        "import polars as pl; "
        "rows = pl.DataFrame({'sex': ['f', 'm'], 'deaths': [1, 2], 'exposure': [9.0, 9.0]}); "
        "print(round(gm.glm('deaths ~ sex', rows).fit().rate_ratios().ratio.item(), 6))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "2.0"


def test_a_table_and_a_pandas_index_are_never_matched_by_label(convert):
    data = DATA.sort_values(["year", "age"])
    model = gm.glm("deaths ~ 1", data)
    with expect_warnings("few-clusters"):
        found, wanted = (
            model.fit(cov_type="cluster", cov_kwds={"groups": x}).bse
            for x in (convert(data[["year"]]), data.year)
        )
    assert_series_equal(found, wanted)
    for call in (
        lambda: gm.glm("deaths ~ 1", convert(data), exposure=data.exposure),
        lambda: gm.glm("deaths ~ 1", convert(data), subset=data.year > 2005),
        lambda: model.fit().predict(convert(data), exposure=data.exposure),
        lambda: gm.glm("deaths ~ 1", convert(data)).fit(
            cov_type="cluster", cov_kwds={"groups": data.year}
        ),
    ):
        with pytest.raises(ValueError, match="no index by which to match"):
            call()
