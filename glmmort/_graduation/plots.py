"""Raw rates against graduated ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import as_frame, as_names, find_column, numeric_column
from glmmort._data.labels import bounds, tidy
from glmmort._data.table import combine
from glmmort._plots.ages import chosen_ages
from glmmort._plots.canvas import check_panels
from glmmort._plots.rates import draw_against_observed
from glmmort._reference.experience import ColumnNames, RowKeys, read_keys
from glmmort._utils.arrays import Mask
from glmmort._utils.messages import listing, no_column, show

_REMEDY = "Pass the frame that graduate() returns."
_ADDED = ("raw_deaths", "rate", "smoothing", "smoothing_period")
# Two sums of the same rows differ by less than this share of themselves.
_ROUNDING = 1e-9


def plot_graduation(
    graduated: Any,
    *,
    by: Any = None,
    where: Mapping[str, Any] | None = None,
    ages: Any = None,
    age: str = "age",
    period: str | None = "year",
    exposure: str = "exposure",
    ax: Any = None,
) -> Any:
    """Draw the raw rates by age against the graduated ones, with any interval and reference.

    Parameters
    ----------
    graduated : DataFrame or mapping
        From :func:`graduate`. A mapping names several graduations of the same rows, and then the
        reference is drawn only if all have the same.
    by : str or list of str, optional
        The columns whose groups each have a panel; by default the year and every other group. Rows
        of one panel and age are pooled by exposure, and pooled rates have no interval.
    where : mapping, optional
        The rows to draw, as in ``{"sex": "female", "year": 2010}``.
    ages : number, list or range, optional
        The ages to draw. By default all.
    age, period, exposure : str
        The names of the columns.
    ax : matplotlib axes, optional
        One for each panel.

    Returns
    -------
    matplotlib.figure.Figure
    """
    given = graduated if isinstance(graduated, Mapping) else {"graduated": graduated}
    if not len(given):
        raise ValueError(f"There is no graduation to draw. {_REMEDY}")
    names = ColumnNames(age, period, "raw_deaths", exposure)
    panels: dict[str, dict[Any, pd.DataFrame]] = {}
    for name, data in given.items():
        frame = as_frame(data)
        for column in ("raw_deaths", "rate"):
            find_column(frame, column, column, _REMEDY)
        keys = read_keys(frame, names)
        keys = read_keys(frame[_chosen(keys, where, ages)], names)
        curves, remark = _curves(keys, by)
        check_panels(len(curves), ax, "Choose some with where=, or pool them with by=.")
        fixed = [f"{column} = {show(value)}" for column, value in (where or {}).items()]
        for heading, curve in curves.items():
            title = ", ".join([*fixed, heading] if heading else fixed)
            panels.setdefault(title, {})[name] = curve
    for own in panels.values():
        _reconcile(own, list(given))
    return draw_against_observed(panels, "death rate", "raw", remark, ax, "pointwise interval")


def _chosen(keys: RowKeys, where: Mapping[str, Any] | None, ages: Any) -> Mask:
    chosen = np.ones(len(keys.age), dtype=bool)
    for name, wanted in (where or {}).items():
        if name not in keys.frame.columns:
            raise no_column(name, keys.frame.columns, "Correct where=.")
        column = keys.column(name)
        if name == keys.names.period:
            found = keys.year == bounds([wanted], name)[0][0]
        else:
            found = column.isin([wanted]).to_numpy()
        if not (chosen & found).any():
            known = column[chosen].drop_duplicates()
            raise ValueError(f"No rows have {name} = {wanted!r}; it takes {listing(known, 12)}.")
        chosen &= found
    if ages is not None:
        chosen &= np.isin(keys.age, chosen_ages(keys.age[chosen], ages))
    return chosen


def _curves(keys: RowKeys, by: Any) -> tuple[dict[str, pd.DataFrame], str]:
    """By the title of each panel, its sums and rates by age; and a remark on what is not drawn."""
    frame, names, groups = keys.frame, keys.names, as_names(by)
    if by is None:
        groups = keys.separating([x for x in frame.columns if x not in _ADDED])
        if np.ptp(keys.year):
            groups.append(names.period)
    labels = [keys.column(name) for name in groups]
    order = [keys.year if x == names.period else y for x, y in zip(groups, labels, strict=True)]
    codes = combine(order, len(frame), sort=True)
    deaths = numeric_column(find_column(frame, "raw_deaths", "deaths"))
    exposure = numeric_column(find_column(frame, names.exposure, "exposure"))
    columns = {"rate": "rate", "reference": "reference_rate"}
    pooled = pd.MultiIndex.from_arrays([codes, keys.age]).has_duplicates
    if not pooled:
        columns |= {"lower": "rate_lower", "upper": "rate_upper"}
    rates = pd.DataFrame(
        {x: numeric_column(frame[y], signed=True) for x, y in columns.items() if y in frame}
    )
    used = (exposure > 0) & ~np.isnan(deaths)
    rows = rates.assign(deaths=np.where(used, deaths, 0), exposure=np.where(used, exposure, 0))
    rows = rows.set_axis(pd.Index(tidy(keys.age), name=names.age))
    curves = {}
    for _, members in sorted(pd.Series(codes).groupby(codes).indices.items()):
        curve = rows.iloc[members].sort_index()
        if pooled:
            curve = _pool(curve, list(rates))
        pairs = zip(groups, labels, strict=True)
        heading = ", ".join(f"{name} = {show(x.iloc[members[0]])}" for name, x in pairs)
        curves[heading] = curve.assign(expected=curve["rate"] * curve["exposure"])
    remarks = ["The rows of each age are pooled by exposure."] if pooled else []
    if not used.all():
        remarks.append(f"Rows with no exposure or no count have no raw rate: {(~used).sum():,}.")
    return curves, " ".join(remarks)


def _pool(rows: pd.DataFrame, rates: list[str]) -> pd.DataFrame:
    """Sums by age, with the means of the ``rates`` by exposure, which are NaN if one is."""
    totals = rows[["deaths", "exposure"]].groupby(level=0).sum()
    exposed = rows[rows["exposure"] > 0]
    expected = exposed[rates].mul(exposed["exposure"], axis=0)
    sums = expected.groupby(level=0).sum().mask(expected.isna().groupby(level=0).any())
    return totals.join(sums.div(totals["exposure"], axis=0))


def _reconcile(curves: dict[Any, pd.DataFrame], names: list[Any]) -> None:
    """Check that one panel's graduations share their raw rates, and drop unlike references."""
    first, *others = curves.values()

    def agree(columns: list[str]) -> bool:
        return all(
            set(columns) <= {*x} & {*first}
            and x.index.equals(first.index)
            and np.allclose(x[columns], first[columns], rtol=_ROUNDING, atol=0, equal_nan=True)
            for x in others
        )

    if len(curves) < len(names) or not agree(["deaths", "exposure"]):
        raise ValueError(
            f"The graduations {listing(names)} are of different rows, so they share no raw rates. "
            "Graduate the same data, or draw each by itself."
        )
    if "reference" in first and not agree(["reference"]):
        del first["reference"]
