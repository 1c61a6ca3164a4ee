import math

import pandas as pd
import pytest

from glmmort._data.labels import bounds, parse_label


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("0 to 4 years", (0, 5)),
        ("10–14", (10, 15)),
        ("15~19", (15, 20)),
        ("15-19歲", (15, 20)),
        ("< 1 year", (0, 1)),
        ("85 and over", (85, math.inf)),
        ("85歲以上", (85, math.inf)),
        ("[5, 10)", (5, 10)),
        (pd.Interval(5, 10, closed="left"), (5, 10)),
        ("9-5", None),
        ("Total", None),
    ],
)
def test_labels(label, expected):
    assert parse_label(label) == expected


def test_an_unreadable_label_names_its_row():
    with pytest.raises(ValueError, match="'age' has 'old' in row b"):
        bounds(pd.Series(["5-9", "old"], index=["a", "b"]), "age")
