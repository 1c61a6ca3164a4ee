import numpy as np
import pandas as pd
import pytest
from support import expect_warnings, grid

import glmmort as gm

COUNTS = ["deaths", "exposure"]


@pytest.mark.parametrize("seed", range(5))
def test_equals_a_groupby_and_preserves_totals(seed):
    rng = np.random.default_rng(seed)
    data = gm.datasets.load_denmark().sample(3000, random_state=seed)
    breaks = [0, *np.sort(rng.choice(np.arange(1, 100), 6, replace=False))]
    width = int(rng.integers(1, 12))
    ages = pd.cut(data.age, [*breaks, np.inf], right=False, labels=breaks).astype(int)
    expected = data.groupby(["sex", ages, data.year - (data.year - 1974) % width])[COUNTS].sum()
    with expect_warnings("short-last-period"):
        cells = gm.aggregate(data, age=breaks, year=width)
    pd.testing.assert_frame_equal(cells, expected.reset_index(), check_dtype=False)
    np.testing.assert_allclose(cells[COUNTS].sum(), data[COUNTS].sum(), rtol=1e-12)


def test_origins_and_summing_over():
    data = gm.datasets.simulate_portfolio(seed=0)
    cells = gm.aggregate(data, age=10, year="all", duration=3, by=[])
    assert list(cells) == ["age", "duration", *COUNTS]
    assert sorted(set(cells.age)) == list(range(10, 80, 10))
    assert sorted(set(cells.duration)) == [1, 4, 7, 10]
    total = gm.aggregate(grid(), age="all", year="all")
    assert total.to_numpy().tolist() == [[grid().deaths.sum(), 300_000]]


def test_labels_and_open_groups():
    data = pd.DataFrame({"age": ["<1", "1-4", "5-9", "10+"], "deaths": [1, 2, 4, 8], "exposure": 9})
    assert gm.aggregate(data, age=5).deaths.tolist() == [3, 4, 8]
    assert gm.aggregate(data, age=["0-4", "5+"]).deaths.tolist() == [3, 12]
    for breaks, group in (([0, 3], "1-4"), ([0, 10, 15], r"10\+")):
        with pytest.raises(ValueError, match=f"inside the age group {group}"):
            gm.aggregate(data, age=breaks)


def test_groups_named_by_lower_bounds_are_not_split():
    data = gm.datasets.load_lung_cancer()
    with pytest.raises(ValueError, match="bound 62 falls inside the age group 60"):
        gm.aggregate(data, age=[40, 62])
    with pytest.raises(ValueError, match="inside the year group"):
        gm.aggregate(data, year=3)
    sparse = pd.DataFrame({"age": [31, 32, 47, 63], "deaths": 1, "exposure": 2})
    assert gm.aggregate(sparse, age=5).age.tolist() == [30, 45, 60]


def test_other_columns():
    data = grid().assign(rate=1.0, expected=2.5, region=["n", None] * 15)
    with pytest.warns(gm.DataWarning, match="leaves out 'expected'"):
        gm.aggregate(data, age=5)
    cells = gm.aggregate(data, age=5, year="all", sums="expected")
    assert cells.region.isna().tolist() == [False, True]
    assert cells.expected.tolist() == [37.5, 37.5]
    np.testing.assert_allclose(cells.rate, cells.deaths / 150_000)


def test_a_missing_count_is_never_zero():
    data = grid()
    data.loc[15, "deaths"] = np.nan
    with pytest.warns(gm.DataWarning, match="sum missing in row 3"):
        cells = gm.aggregate(data, age=5)
    assert cells.deaths.isna().tolist() == [False, False, False, True, False, False]
    data.loc[15, "exposure"] = 0
    assert gm.aggregate(data, age=5).deaths[3] == 88 + 99 + 119 + 134


def test_an_unknown_age_keeps_its_deaths():
    data = grid().astype({"age": float})
    data.loc[0, "age"] = np.nan
    cells = gm.aggregate(data, age=5, year="all")
    assert cells.deaths.tolist() == [data.deaths.sum() - 102, 102]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age": [61, 63]}, "below the first bound"),
        ({"age": [63, 60]}, "increasing list"),
        ({"age": 0}, "whole width"),
        ({"age": "five"}, "whole width"),
        ({"duration": 2}, "no column 'duration'"),
        ({"by": "sex"}, "no column 'sex'"),
        ({"by": "deaths"}, "added up"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        gm.aggregate(grid(), **options)


@pytest.mark.parametrize("value", [-1, np.inf, "many"])
def test_bad_counts(value):
    data = grid().astype({"deaths": object})
    data.loc[4, "deaths"] = value
    with pytest.raises(ValueError, match="'deaths'.*row 4"):
        gm.aggregate(data, age=5)


def test_initial_exposure_gives_the_probability_of_dying():
    # 1,000 lives start the year, and 100 of them die, a quarter of the way through.
    central = pd.DataFrame({"deaths": [100], "exposure": [925.0], "ax": 0.25})
    initial = gm.convert_exposure(central, "initial", fraction="ax")
    assert (initial.exposure[0], central.exposure[0]) == (1000, 925)
    assert gm.convert_exposure(initial, "central", fraction=0.25).equals(central)
    assert gm.convert_exposure(central, "initial").exposure[0] == 975
    with pytest.raises(ValueError, match="row 0: central exposure would be negative"):
        gm.convert_exposure(central.assign(exposure=10), "central")
    with pytest.raises(ValueError, match="between 0 and 1"):
        gm.convert_exposure(central, "initial", fraction=2)
