"""Number the distinct rows of some columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from glmmort._support.arrays import Ints


def combine(columns: Iterable[Any], length: int, sort: bool = False) -> Ints:
    """Codes 0, 1, ... for the distinct rows, in order of first appearance or else sorted."""
    codes = np.zeros(length, dtype=np.int64)
    for column in columns:
        own, labels = pd.factorize(column, sort=sort, use_na_sentinel=False)
        codes = pd.factorize(codes * len(labels) + own, sort=sort)[0]
    return codes
