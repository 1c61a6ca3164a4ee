"""The graduation of a frame of rows."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._graduation import methods
from glmmort._graduation.curves import CurveLayout
from glmmort._reference.experience import ColumnNames, read_rows
from glmmort._reference.matching import reference_rates
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, listing, positive, tails, whole_number

_METHODS = ("partial_smr", "whittaker_ratio", "whittaker", "whittaker_poisson")
_METHODS_ON_COUNTS = ("partial_smr", "whittaker_poisson")
_ADDED = frozenset(
    {"raw_deaths", "reference_rate", "smr", "h2", "smoothing", "smoothing_period", "edf"}
    | {"rate_lower", "rate_upper", "log_rate_se"}
)


def graduate(
    data: Any,
    method: str = "partial_smr",
    reference: Any = None,
    *,
    by: Any = None,
    order: int | tuple[int, int] | None = None,
    smoothing: Any = None,
    surface: bool = False,
    alpha: float = 0.05,
    age: str = "age",
    period: str | None = "year",
    deaths: str = "deaths",
    exposure: str = "exposure",
) -> pd.DataFrame:
    """Smooth death rates over age, for each year and group.

    Parameters
    ----------
    data : DataFrame or fitted result
        One row for each age, year and group. Of a result, the fitted rates are graduated.
    method : {"partial_smr", "whittaker_ratio", "whittaker", "whittaker_poisson"}
        "partial_smr" shrinks each age's ratio to the reference towards the overall ratio.
        "whittaker_ratio" smooths those ratios, and "whittaker" the rates themselves, by least
        squares weighted by exposure. "whittaker_poisson" smooths log rates, or log ratios if
        there is a reference, by penalised likelihood, and gives intervals.
    reference : DataFrame, Series, table, fitted result, mapping or "aggregate", optional
        Any that a model takes, such as a mapping from each group's label to its own reference.
        A frame has deaths and exposure, or ``rate``. It is matched on age, and on the year and
        the groups where it has those columns. A Series holds rates by age. "aggregate" pools
        each group's own years.
    by : str or list of str, optional
        The columns of the groups. By default, the columns of labels or integers that tell rows
        of the same age and year apart.
    order : int or pair of int, optional
        The order of the differences that Whittaker's methods penalise; by default 2.
    smoothing : float, pair of float, "reml" or "aic", optional
        The weight of the penalty. By default each curve's mean exposure, or "reml" for
        "whittaker_poisson", which alone takes the two criteria.
    surface : bool
        For "whittaker_poisson", smooth over ages and years together. ``order`` and
        ``smoothing`` may then be pairs, for age and for year.
    alpha : float
        For "whittaker_poisson", one minus the level of the intervals.
    age, period, deaths, exposure : str
        The names of the columns. The data need not have years.

    Returns
    -------
    DataFrame
        The rows of ``data``, with the graduated ``rate``, deaths replaced by rate times
        exposure, the old ones in ``raw_deaths``, and the method's name in ``graduation``. A
        reference adds ``reference_rate``; the partial SMR ``smr`` and ``h2``; Whittaker's methods
        ``smoothing``; and the Poisson form ``rate_lower``, ``rate_upper``, ``log_rate_se``,
        ``edf`` and, for a surface, ``smoothing_period``.

    Notes
    -----
    **The reference.** A row that it lacks is an error, as are age groups of different widths. To
    use one year or group of a frame for all rows, select it and drop that column. If the data ends
    in an open group, such as 85+, and the reference has older ages, a frame or a fitted result
    gives its deaths over its exposure from that age on. A `LifeTable` gives 1 / e(85), with a
    warning below age 99, since that assumes a stationary population. Rates alone, or ages that are
    known to stop before 99, are then an error. A last age with no label or mark is taken as closed,
    with a warning if its exposure is that of an open group.

    **Whittaker's methods** take differences between neighbouring ages or groups, whatever their
    widths. An age or year that is missing from an even spacing keeps its place, with no weight.
    Without a reference, an open group in which lives last more than three steps of age keeps its
    own rate. A surface has at most 100,000 cells. An age above 150, or more than 500 mostly empty
    steps of age or year, is an error.

    **The Poisson form** has pointwise Bayesian intervals. ``log_rate_se`` takes lambda as known.
    Where lambda is estimated, ``rate_lower`` and ``rate_upper`` are averaged over it with the
    weights of the restricted likelihood, since a nearly straight curve would otherwise get the
    narrow intervals of a line.

    **Where the data gives out.** An age with no deaths is graduated like any other, and the partial
    SMR gives it the SMR times the reference. An age with no exposure has no weight, so its rate is
    interpolated or extrapolated. These cases also give a warning:

    - Deaths without exposure, and missing deaths, have no weight.
    - A year with no deaths gets rate 0, or NaN if it has no exposure either. A surface instead
      smooths across it, with no warning.
    - A reference rate that is 0 or unknown, and a Whittaker rate that is not positive, are
      interpolated over age on the log scale.
    - A Whittaker ratio that is not positive is replaced by the SMR.
    - The Poisson form lowers its ``order`` if fewer ages than that have deaths.
    - For deaths weighted by amounts, the methods that assume counts use one scale for all ages.

    Least squares can still leave a positive rate very near 0, and extrapolation beyond the last
    exposed age can go far astray.

    Examples
    --------
    >>> import glmmort as gm
    >>> data = gm.datasets.load_denmark()
    >>> smooth = gm.graduate(data, method="partial_smr", reference="aggregate")
    >>> bool((smooth.rate > 0).all())
    True
    """
    choose("method", method, _METHODS)
    _check_options(method, reference, order, smoothing, surface)
    tails(alpha)  # Refuses a bad level before any work is done.
    given = _each_axis("order", 2 if order is None else order, surface)
    orders = tuple(whole_number("order", each, 1) for each in given)
    rows = read_rows(data, ColumnNames(age, period, deaths, exposure))
    keys = rows.keys
    if surface and np.ptp(keys.year) == 0:
        raise ValueError("surface=True needs several years. Name their column with period=.")
    curves = CurveLayout(keys, by, surface)
    rates = None
    if reference is not None:
        rates = methods.positive_reference(reference_rates(rows, reference, curves.by), curves)
    counts, unit = rows.in_claims() if method in _METHODS_ON_COUNTS else (rows, 1.0)
    # A ratio to a reference is as smooth in an open group as before it.
    apart = methods.wide_open_group(rows) & (rates is None)
    inner = methods.without(counts, apart)
    if method == "whittaker_poisson":
        lambdas = _lambdas(smoothing, surface)
        columns = methods.by_poisson(inner, curves, rates, orders, lambdas, alpha, unit)
    elif method == "partial_smr" and rates is not None:
        columns = methods.by_partial_smr(inner, curves, rates)
    else:
        h = None if smoothing is None else positive("smoothing", smoothing)
        columns = methods.by_whittaker(inner, curves, rates, orders[0], h)
    methods.keep_raw(columns, counts, apart, alpha)
    if rates is not None:
        columns["reference_rate"] = rates
    columns["raw_deaths"] = rows.given_deaths
    expected = np.where(rows.given_exposure == 0, 0, columns["rate"]) * rows.given_exposure
    return _with_columns(keys.frame, {deaths: expected, **columns, "graduation": method})


def _check_options(method: str, reference: Any, order: Any, smoothing: Any, surface: Any) -> None:
    if reference is None and method in ("partial_smr", "whittaker_ratio"):
        raise ValueError(
            f"method={method!r} needs a reference: a frame, a fitted result or 'aggregate'. "
            "'whittaker' and 'whittaker_poisson' need none."
        )
    if reference is not None and method == "whittaker":
        raise ValueError("method='whittaker' takes no reference; 'whittaker_ratio' does.")
    if method == "partial_smr" and (order is not None or smoothing is not None):
        raise ValueError("order and smoothing belong to Whittaker's methods, not 'partial_smr'.")
    if method != "whittaker_poisson" and (surface or isinstance(smoothing, str)):
        raise ValueError("A surface, 'reml' and 'aic' need method='whittaker_poisson'.")


def _each_axis(name: str, value: Any, surface: bool) -> list[Any]:
    if np.ndim(value) == 0:
        return [value] * (2 if surface else 1)
    if not surface or len(value) != 2:
        raise ValueError(f"{name} must be one number or, with surface=True, a pair (age, year).")
    return list(value)


def _lambdas(smoothing: Any, surface: bool) -> str | Floats:
    if smoothing is None or isinstance(smoothing, str):
        return choose("smoothing", (smoothing or "reml").lower(), ("reml", "aic"))
    return np.array([positive("smoothing", x) for x in _each_axis("smoothing", smoothing, surface)])


def _with_columns(frame: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    """A copy with the new columns, in place of those that an earlier graduation left."""
    own = [name for name in frame.columns if name in _ADDED]
    if "graduation" in frame.columns:
        frame = frame.drop(columns=own)
    else:
        clashes = [name for name in own if name in columns]
        if clashes:
            raise ValueError(f"The result needs the column names {listing(clashes)}. Rename yours.")
    result = frame.copy()
    for name, values in columns.items():
        result[name] = values
    return result
