"""Published standard populations, and standards whose age groups are not the data's."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import expect_warnings

import glmmort as gm
from glmmort._quantities.standards import named_standard

YEAR = gm.datasets.load_denmark().query("year == 1980")
SATURATED = "deaths ~ sex * C(age)"


def by_hand(data, sizes):
    """The offices' formula and its variance, for a standard by the lower bounds of its groups."""
    band = sizes.index[np.searchsorted(sizes.index, data.age, side="right") - 1]
    totals = data.groupby(["sex", band])[["deaths", "exposure"]].sum().unstack("sex")
    shares = sizes / sizes.sum()
    rates = shares @ (totals.deaths / totals.exposure)
    return rates, np.sqrt(shares**2 @ (totals.deaths / totals.exposure**2))


def labels(starts):
    return {x: f"{x}-{y - 1}" for x, y in pairwise(starts)} | {starts[-1]: f"{starts[-1]}+"}


def by_lower_bound(name):
    sizes = named_standard(name)
    return sizes.set_axis(sizes.index.str.extract(r"(\d+)")[0].astype(int))


@pytest.mark.parametrize(
    ("name", "total", "groups"),
    [("ESP2013", 1e5, 21), ("WHO", 100.035, 21), ("US2000", 1e6, 19)],
)
def test_the_published_totals(name, total, groups):
    sizes = by_lower_bound(name)
    assert len(sizes) == groups and sizes.sum() == pytest.approx(total)


@pytest.mark.parametrize("name", ["ESP2013", "WHO", "US2000"])
@pytest.mark.parametrize("last", [80, 92, 99])
def test_single_ages_give_the_rates_that_offices_publish(name, last):
    data = gm.aggregate(YEAR, age=list(range(last + 1)))
    sizes = by_lower_bound(name)
    sizes = sizes.groupby(np.minimum(sizes.index, sizes.index[sizes.index <= last].max())).sum()
    found = gm.glm(SATURATED, data).fit().standardize("sex", name)
    rates, errors = by_hand(data, sizes)
    assert_allclose(found[["rate", "se"]].T, [rates, errors], rtol=1e-6)
    assert found.difference_upper["male"] == pytest.approx(
        rates["male"] - rates["female"] + 1.959964 * np.hypot(*errors), rel=1e-6
    )
    assert found.columns.name == name


@pytest.mark.parametrize("seed", range(5))
def test_groups_that_nest_either_way_give_the_rate_on_the_wider_of_each(seed):
    rng = np.random.default_rng(seed)
    wide = np.sort([0, *rng.choice(np.arange(10, 95, 5), 6, replace=False)])
    is_split_in_data = rng.random(6) < 0.5
    ours = np.sort([*wide, *(wide[:-1][is_split_in_data] + 2)])
    theirs = np.sort([*wide, *(wide[:-1][~is_split_in_data] + 3)])
    standard = pd.Series(rng.uniform(1, 2, len(theirs)), list(labels(theirs).values()))
    data = gm.aggregate(YEAR, age=list(ours))
    labelled = data.assign(age=data.age.map(labels(ours)))

    found = gm.glm(SATURATED, labelled).fit().standardize("sex", standard)
    pooled = standard.groupby(wide[np.searchsorted(wide, theirs, side="right") - 1]).sum()
    assert_allclose(found.rate, by_hand(data, pooled)[0], rtol=1e-7)


def test_a_published_standard_is_cut_to_the_datas_ages_and_says_so():
    data = YEAR.query("52 <= age <= 74")
    found = gm.glm(SATURATED, data).fit().standardize("sex", "ESP2013")
    sizes = pd.Series([7000 * 3 / 5, 6500, 6000, 5500, 5000], [52, 55, 60, 65, 70])
    assert_allclose(found.rate, by_hand(data, sizes)[0], rtol=1e-7)
    assert "ESP2013, ages 52-74" in repr(found)


def test_a_last_group_that_may_be_open_warns_until_it_is_labelled():
    data = gm.aggregate(YEAR, age=list(range(0, 90, 5)))
    marked = gm.glm(SATURATED, data).fit().standardize("sex", "WHO")
    data.attrs = {}
    with expect_warnings("open-age-as-closed"):
        unmarked = gm.glm(SATURATED, data).fit().standardize("sex", "WHO")
    closed = data.age.map(lambda x: f"{x}-{x + 4}")
    opened = closed.replace("85-89", "85+")
    for ages, wanted in [(closed, unmarked), (opened, marked)]:
        found = gm.glm(SATURATED, data.assign(age=ages)).fit().standardize("sex", "WHO")
        assert_allclose(found, wanted, atol=1e-12)


def test_data_that_stops_within_the_standards_open_group_warns():
    with expect_warnings("standard-lacks-levels"):
        gm.glm(SATURATED, YEAR.query("50 <= age <= 89")).fit().standardize("sex", "US2000")
    found = gm.glm(SATURATED, YEAR.query("50 <= age < 85")).fit().standardize("sex", "US2000")
    assert found.columns.name == "US2000, ages 50-84"


def test_a_bare_last_group_of_a_standard_is_opened_by_its_label():
    res = gm.glm(SATURATED, YEAR.query("age >= 60")).fit()
    sizes = pd.Series([3.0, 2.0, 1.0], [60, 70, 80])
    with expect_warnings("standard-lacks-levels"):
        res.standardize("sex", sizes)
    found = res.standardize("sex", sizes.set_axis(["60-69", "70-79", "80+"]))
    assert_allclose(found.rate, by_hand(YEAR.query("age >= 60"), sizes)[0], rtol=1e-7)


def test_what_cannot_be_standardised():
    sevens = gm.glm(SATURATED, gm.aggregate(YEAR.query("age >= 49"), age=7)).fit()
    with pytest.raises(ValueError, match="group 55-59 neither lies within"):
        sevens.standardize("sex", "WHO")
    with pytest.raises(ValueError, match="must be one of 'ESP2013', 'WHO', 'US2000'"):
        sevens.standardize("sex", "Segi")
    with pytest.raises(ValueError, match="goes by age"):
        gm.glm("deaths ~ sex", YEAR).fit().standardize("sex", "WHO")


def test_a_base_in_one_column_compares_within_the_others():
    data = gm.datasets.load_denmark().query("60 <= age < 80 and year > 2009")
    found = (
        gm.glm("deaths ~ sex * C(year) + age", data)
        .fit()
        .standardize(["year", "sex"], base="female")
    )
    rates = found.rate.unstack()
    assert_allclose(found.difference.unstack().male, rates.male - rates.female)
