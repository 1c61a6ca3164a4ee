"""A table's values over simulated paths, and their percentile intervals."""

from typing import Any

import pandas as pd

from glmmort._lifetables.contingencies import LifeContingencies
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, tails

_QUANTITIES = ("life_expectancy", "survival", "annuity", "insurance", "premium", "reserve")


def by_path(values: Floats, ages: pd.Index, scalar: bool, name: str) -> Any:
    paths = pd.RangeIndex(len(values), name="path")
    if scalar:
        return pd.Series(values[:, 0], index=paths, name=name)
    return pd.DataFrame(values, index=paths, columns=ages)


def summarise(
    sample: LifeContingencies, quantity: str, age: Any, alpha: float, options: dict[str, Any]
) -> pd.DataFrame:
    """By age, the mean, median, standard deviation and limits of a value over a sample's paths."""
    method, (low, high) = getattr(sample, choose("quantity", quantity, _QUANTITIES)), tails(alpha)
    several = pd.api.types.is_list_like(age) or pd.api.types.is_list_like(options.get("duration"))
    ages = age if several else [age]
    values = method(ages, **{key: x for key, x in options.items() if x is not None})
    table = values.agg(["mean", "median", "std"]).T.rename(columns={"std": "sd"})
    return table.assign(lower=values.quantile(low), upper=values.quantile(high))
