import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import expect_warnings, grid, shared

import glmmort as gm

AGES = np.arange(40, 90, 5)
STANDARD = pd.Series(4e-5 * np.exp(0.09 * AGES), index=AGES)
WITH_REFERENCE = ["partial_smr", "whittaker_ratio", "whittaker_poisson"]


def population(seed=0, size=4000):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([["f", "m"], [2000, 2001, 2002], AGES])
    data = index.to_frame(index=False, name=["sex", "year", "age"])
    data["exposure"] = size * rng.uniform(0.5, 1.5, len(data))
    mean = data.exposure * STANDARD[data.age].to_numpy() * (0.5 + (data.age - 40) / 45)
    return data.assign(deaths=rng.poisson(mean))


def dense_whittaker(values, weights, h, order):
    differences = np.diff(np.eye(len(values)), order, axis=0)
    return np.linalg.solve(np.diag(weights) + h * differences.T @ differences, weights * values)


def test_partial_smr_follows_lees_formula():
    data = population()
    data.loc[0, "deaths"] = 0
    result = gm.graduate(data, "partial_smr", STANDARD)
    assert result.h2.max() > 0.01
    for _, rows in result.groupby(["sex", "year"]):
        d, e = rows.raw_deaths.to_numpy(), rows.exposure.to_numpy() * STANDARD.to_numpy()
        smr = d.sum() / e.sum()
        h2 = max((((d - e * smr) ** 2).sum() - d.sum()) / (smr**2 * (e**2).sum()), 0)
        top = d * h2 * np.log(np.maximum(d, 1e-9) / e) + (1 - d / d.sum()) * np.log(smr)
        assert_allclose(rows.rate, STANDARD * np.exp(top / (d * h2 + 1 - d / d.sum())))
        assert_allclose(rows[["smr", "h2"]].iloc[0], [smr, h2])
    assert_allclose(result.rate[0], result.smr[0] * STANDARD[40])


@pytest.mark.parametrize(("order", "smoothing"), [(None, None), (1, 500.0), (3, 1e4)])
@pytest.mark.parametrize("reference", [None, STANDARD])
def test_whittaker_solves_its_normal_equations(order, smoothing, reference):
    method = "whittaker" if reference is None else "whittaker_ratio"
    result = gm.graduate(population(size=4e4), method, reference, order=order, smoothing=smoothing)
    scale = 1 if reference is None else STANDARD.to_numpy()
    for _, rows in result.groupby(["sex", "year"]):
        w = rows.exposure.to_numpy()
        ratio = rows.raw_deaths.to_numpy() / w / scale
        expected = dense_whittaker(ratio, w, smoothing or w.mean(), order or 2)
        assert_allclose(rows.rate, scale * expected, rtol=1e-9)


@pytest.mark.parametrize("method", WITH_REFERENCE)
def test_a_multiple_of_the_reference_is_kept(method):
    data = population()
    data["deaths"] = 1.2 * data.exposure * STANDARD[data.age].to_numpy()
    assert_allclose(gm.graduate(data, method, STANDARD).deaths, data.deaths, rtol=1e-6)


@pytest.mark.parametrize("method", WITH_REFERENCE)
def test_rows_keep_their_order_and_labels(method):
    data = population()
    expected = gm.graduate(data, method, "aggregate").rate
    odd = data.sample(frac=1, random_state=1)
    order = odd.index
    odd = odd.assign(
        cohort=odd.year - odd.age,
        age=[f"{x}-{x + 4}" for x in odd.age],
        sex=odd.sex.astype("category"),
        deaths=odd.deaths.astype("Int64"),
    ).set_axis([7] * len(odd))
    odd = odd.rename(columns={"age": "x", "year": "t", "deaths": "d", "exposure": "n"})
    before = odd.copy()
    result = gm.graduate(odd, method, "aggregate", age="x", period="t", deaths="d", exposure="n")
    pd.testing.assert_frame_equal(odd, before)
    pd.testing.assert_frame_equal(result[odd.columns.drop("d")], odd.drop(columns="d"))
    assert_allclose(result.rate, expected[order], rtol=1e-5)
    assert_allclose(result.d, result.rate * result.n)
    assert (result.graduation == method).all()


def test_graduating_again_replaces_the_earlier_columns():
    again = gm.graduate(gm.graduate(population(), reference=STANDARD), "whittaker", order=1)
    assert "h2" not in again and (again.graduation == "whittaker").all()
    with pytest.raises(ValueError, match="column names smr"):
        gm.graduate(population().assign(smr=1.0), reference=STANDARD)


def test_aggregate_pools_each_groups_years():
    data = population()
    totals = data.groupby(["sex", "age"])[["deaths", "exposure"]].transform("sum")
    result = gm.graduate(data, reference="aggregate")
    assert_allclose(result.reference_rate, totals.deaths / totals.exposure)


def test_reference_is_matched_on_labels():
    data, large = population().assign(area="town"), population(1, 1e6).assign(area="nation")
    rates = large.deaths / large.exposure
    shuffled = large.sample(frac=1, random_state=0).assign(age=lambda x: x.age.astype(str))

    def matched(rows, reference):
        return gm.graduate(rows, reference=reference).reference_rate

    assert_allclose(matched(data, shuffled), rates)
    assert_allclose(matched(data[data.sex == "m"], shuffled), rates[data.sex == "m"])
    assert_allclose(matched(data, large[["sex", "year", "age"]].assign(rate=rates)), rates)
    one_year = large[large.year == 2001].drop(columns="year")
    assert_allclose(matched(data, one_year)[:10], rates[10:20])
    assert_allclose(matched(data, gm.LifeTable.from_rates(STANDARD))[:10], STANDARD)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[x.age > 40], r"no row for \(sex f, year 2000, age 40\)"),
        (lambda x: x[x.year == 2000], "no row for .*year 2001"),
        (lambda x: x.replace({"sex": {"m": "other"}}), "no row for .*sex m"),
        (lambda x: x.drop(columns="sex"), "several rows"),
        (lambda x: x.drop(columns="exposure"), "In the reference: .*'exposure'"),
        (lambda x: x.assign(rate=1000 * x.deaths / x.exposure), "not deaths over exposure"),
        (lambda x: x.assign(deaths=0), "no positive rate"),
        (lambda x: pd.Series(0.01, index=range(100)), "age group from 40"),
        (lambda x: pd.Series(0.01, index=[f"{a}-{a + 2}" for a in range(40, 90, 3)]), "from 40"),
        (lambda x: "aggregated", "reference must be"),
        (lambda x: None, "needs a reference"),
    ],
)
def test_bad_reference(change, message):
    with pytest.raises(ValueError, match=message):
        gm.graduate(population(), reference=change(population(1, 1e6)))


def test_an_open_group_does_not_match_a_closed_one():
    data = population().astype({"age": str}).replace({"age": {"85": "85+"}})
    with pytest.raises(ValueError, match="age group from 85"):
        gm.graduate(data, reference=pd.Series(0.01, index=range(40, 100, 5)))


@pytest.mark.parametrize("method", WITH_REFERENCE)
def test_a_zero_in_the_reference_is_interpolated(method):
    with pytest.warns(gm.DataWarning, match="reference rate is 0 .*age 50"):
        result = gm.graduate(population(), method, STANDARD.where(AGES != 50, 0))
    assert_allclose(result.rate, gm.graduate(population(), method, STANDARD).rate, rtol=1e-5)


@pytest.mark.parametrize("method", [*WITH_REFERENCE, "whittaker"])
def test_years_without_deaths_or_exposure(method):
    data, reference = population(size=4e4), None if method == "whittaker" else STANDARD
    whole = gm.graduate(data, method, reference)
    data.loc[:19, "deaths"] = 0
    data.loc[10:19, "exposure"] = 0
    with pytest.warns(
        gm.DataWarning, match=r"no deaths in \(sex f, year 2000\), \(sex f, year 2001"
    ):
        result = gm.graduate(data, method, reference)
    assert (result.rate[:10] == 0).all() and result.rate[10:20].isna().all()
    assert (result.deaths[:20] == 0).all()
    assert_allclose(result.rate[20:], whole.rate[20:])


@pytest.mark.parametrize("method", WITH_REFERENCE)
def test_a_cell_without_data_still_has_a_rate(method):
    data = population().astype({"deaths": float})
    absent = gm.graduate(data.drop([4, 15]), method, STANDARD)
    data.loc[4, "exposure"], data.loc[15, "deaths"] = 0, np.nan
    with pytest.warns(gm.DataWarning, match="rows 4, 15"):
        result = gm.graduate(data, method, STANDARD)
    assert (result.rate > 0).all() and result.deaths[4] == 0
    assert_allclose(result.rate.drop([4, 15]), absent.rate)


def test_an_age_that_no_row_has_keeps_its_place():
    data = pd.DataFrame({"age": [60, 61, 62, 65, 66], "exposure": 1000.0})
    data["deaths"] = 10 + 2 * (data.age - 60)
    assert_allclose(gm.graduate(data, "whittaker").deaths, data.deaths)


def test_all_deaths_at_one_age():
    data = pd.DataFrame({"age": [60, 61, 62], "deaths": [0, 1, 0], "exposure": 100.0})
    flat = pd.Series(0.01, index=data.age)
    assert_allclose(gm.graduate(data, reference=flat).rate, 1 / 300)
    assert_allclose(gm.graduate(data.assign(exposure=[0, 100, 0]), "whittaker").rate, 0.01)


def test_negative_values_are_replaced():
    data = pd.DataFrame({"age": range(6), "deaths": [0, 0, 0, 1, 9, 30], "exposure": 1000.0})
    plain = dense_whittaker(data.deaths / 1000, data.exposure, 1000, 2)
    negative = plain < 0
    assert list(negative) == [True, True, True, False, False, False]
    with pytest.warns(gm.DataWarning, match=r"not positive for \(age 0\), \(age 1\)"):
        assert_allclose(gm.graduate(data, "whittaker").rate, np.where(negative, plain[3], plain))
    with pytest.warns(gm.DataWarning, match="SMR"):
        ratio = gm.graduate(data, "whittaker_ratio", pd.Series(0.01, index=range(6)))
    assert_allclose(ratio.rate, np.where(negative, 40 / 6000, plain))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (grid().assign(deaths=-1.0), {}, "'deaths' is negative"),
        (grid().drop(columns="exposure"), {}, "no column 'exposure'"),
        (grid().assign(exposure=0.0, deaths=0.0), {}, "No row has"),
        (grid()[:0], {}, "no rows"),
        (grid()[:6], {}, "several ages"),
        (grid().replace({"age": {62: np.nan}}), {}, "'age' is missing in rows 12"),
        (pd.concat([grid(), grid()]), {}, r"several rows for \(year 2000, age 60\)"),
        (pd.concat([grid(), grid()]).assign(lapses=range(60)), {}, "differ in lapses"),
        (grid(), {"by": "sex"}, "no column 'sex'"),
        (grid(), {"period": "t"}, "no column 't'"),
        (grid(), {"method": "spline"}, "method must be"),
        (grid(), {"reference": "aggregate"}, "takes no reference"),
        (grid(), {"smoothing": 0}, "positive"),
        (grid(), {"smoothing": 1e18}, "too strong"),
        (grid(), {"smoothing": "reml"}, "whittaker_poisson"),
        (grid(), {"order": (2, 2)}, "surface=True"),
        (grid(), {"order": 0}, "order"),
        (grid(), {"method": "partial_smr", "reference": "aggregate", "order": 2}, "belong to"),
        (grid()[::6], {"method": "partial_smr", "reference": "aggregate"}, "only one"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        gm.graduate(data, **{"method": "whittaker", **options})


@pytest.mark.parametrize("name", ["iceland", "maori"])
@pytest.mark.parametrize("method", [*WITH_REFERENCE, "whittaker"])
def test_real_small_populations(name, method):
    data = shared(f"data/{name}.csv")
    with (
        expect_warnings("deaths-without-exposure", when=name == "iceland"),
        expect_warnings(
            "graduated-rate-not-positive", when=method in ("whittaker", "whittaker_ratio")
        ),
    ):
        result = gm.graduate(data, method, None if method == "whittaker" else "aggregate")
    assert np.isfinite(np.log(result.rate)).all()
    assert_allclose(result.deaths.sum(), data.deaths.sum(), rtol=0.02)
