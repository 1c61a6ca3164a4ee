"""Every function finds, matches and checks a column in the same way, and reads ages alike."""

import numpy as np
import pandas as pd
import pytest
from support import grid

import glmmort as gm
from glmmort._data.age_groups import AgeGroups
from glmmort._data.labels import bounds

RECORDS = pd.DataFrame({"birth": 1950.0, "entry": 2010.0, "exit": 2010.5}, index=[0, 1, 0, 1])
TAKE_A_SERIES = {
    "tabulate": lambda x: gm.tabulate(RECORDS, died=x),
    "glm": lambda x: gm.glm("exit ~ 1", RECORDS, exposure=x),
    "convert": lambda x: gm.convert_exposure(RECORDS, "initial", deaths=x, exposure="exit"),
}
TAKE_CELLS = {
    "glm": lambda x: gm.glm("deaths ~ age", x),
    "aggregate": lambda x: gm.aggregate(x, year=2),
    "convert": lambda x: gm.convert_exposure(x, "initial"),
    "graduate": lambda x: gm.graduate(x, "whittaker"),
    "smr": lambda x: gm.smr(x, "aggregate"),
}


@pytest.mark.parametrize("call", TAKE_A_SERIES)
def test_a_series_is_never_matched_to_a_repeating_index(call):
    with pytest.raises(ValueError, match="index repeats.*an array"):
        TAKE_A_SERIES[call](pd.Series([0, 0, 1, 1]))
    assert gm.tabulate(RECORDS, died=np.array([0, 0, 1, 1])).deaths.sum() == 2


@pytest.mark.parametrize("call", TAKE_CELLS)
@pytest.mark.parametrize(
    ("value", "fault"), [(-1, "negative"), (np.inf, "negative"), ("many", "not a number")]
)
def test_a_bad_count_gets_one_error_everywhere(call, value, fault):
    data = grid().astype({"deaths": object}).rename(index=lambda i: f"r{i}")
    data.loc["r7", "deaths"] = value
    with pytest.raises(ValueError, match=f"Column 'deaths' is {fault}.* row r7"):
        TAKE_CELLS[call](data)


@pytest.mark.parametrize(
    ("labels", "upper"),
    [
        ([60, 61, 62], [61, 62, 63]),
        ([60, 61, 64], [61, 62, 65]),
        ([60, 65, 75, 80], [65, 70, 80, 85]),
        ([0, 1, 5, 10], [1, 5, 10, 15]),
        ([0, 1, 5, 15, 25], [1, 5, 15, 25, 35]),
        ([15, 20, 25, 35, 45], [20, 25, 35, 45, 55]),
        (["60-64", "65-74", "75+"], [65, 75, np.inf]),
        ([60, 60.5, 61], [60.5, 61, 61.5]),
        ([60], [61]),
    ],
)
def test_widths_of_age_groups(labels, upper):
    groups = AgeGroups.infer(*bounds(labels[::-1] * 2, "age"))
    assert list(groups.upper) == upper and groups.is_open == np.isinf(upper[-1])


def test_a_group_of_ten_years_is_not_split():
    data = pd.DataFrame({"age": [0, 1, 5, 15, 25], "deaths": 5.0, "exposure": 1e3})
    with pytest.raises(ValueError, match="falls inside the age group 5"):
        gm.aggregate(data, age=[0, 10])
