"""The columns that each method adds, and its handling of ages and years with no deaths."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtri

from glmmort._data.table import first_rows
from glmmort._graduation import classical, poisson
from glmmort._graduation.curves import CurveLayout, positions
from glmmort._reference.experience import Experience
from glmmort._reference.heterogeneity import heterogeneity
from glmmort._utils.arrays import Floats, Mask, divide
from glmmort._utils.messages import warn
from glmmort._utils.parallel import one_thread

Columns = dict[str, Floats]


def positive_reference(rates: Floats, curves: CurveLayout) -> Floats:
    """Reference rates with zeros and unknowns interpolated, since a ratio to them is undefined."""
    wanted = ~(rates > 0)
    if not wanted.any():
        return rates
    rates = curves.interpolate(rates, wanted)
    if np.isnan(rates).any():
        raise ValueError(
            f"The reference has no positive rate for {curves.name_curves(np.isnan(rates))}. Use "
            "a larger reference, or leave those rows out."
        )
    warn(
        f"The reference rate is 0 or unknown for {curves.name_cells(wanted)}, and is interpolated "
        "from the neighbouring ages. A graduated or fitted reference avoids this.",
        "no-reference-rate",
    )
    return rates


def wide_open_group(rows: Experience) -> Mask:
    """The rows of an open group in which lives last over three times the step between ages.

    Its rate lies far above the curve's next point, and would bend the ages before it.
    """
    ages, last = np.unique(rows.keys.age), rows.keys.age == rows.keys.open_age
    if len(ages) < 4 or not rows.deaths[last].any():
        return np.zeros(len(last), dtype=bool)
    lifetime = rows.exposure[last].sum() / rows.deaths[last].sum()
    return np.asarray(last & (rows.exposure > 0) & (lifetime > 3 * (ages[-1] - ages[-2])))


def without(rows: Experience, apart: Mask) -> Experience:
    """The rows with no weight on some."""
    return replace(rows, deaths=rows.deaths * ~apart, exposure=rows.exposure * ~apart)


def keep_raw(columns: Columns, rows: Experience, apart: Mask, upper: float) -> None:
    """Give some rows their own rates, with exact Poisson intervals."""
    deaths, exposure = rows.deaths[apart], rows.exposure[apart]
    own = {
        "rate": deaths / exposure,
        "rate_lower": np.nan_to_num(gammaincinv(deaths, 1 - upper)) / exposure,
        "rate_upper": gammaincinv(deaths + 1, upper) / exposure,
        "log_rate_se": divide(np.ones(len(deaths)), np.sqrt(deaths)),
    }
    for name in own.keys() & columns.keys():
        columns[name][apart] = own[name]


def by_partial_smr(rows: Experience, curves: CurveLayout, reference: Floats) -> Columns:
    expected, total = rows.exposure * reference, curves.total(rows.deaths)
    smr, h2 = (x[curves.curve] for x in heterogeneity(rows.deaths, expected, curves.curve))
    _warn_of_no_deaths(curves, total == 0)
    ratio = classical.partial_smr(rows.deaths, expected, total, smr, h2)
    return {"rate": reference * ratio, "smr": smr, "h2": h2}


def by_whittaker(
    rows: Experience,
    curves: CurveLayout,
    reference: Floats | None,
    order: int,
    smoothing: float | None,
) -> Columns:
    """Whittaker's graduation of the rates, or of their ratios to a reference."""
    scale = 1.0 if reference is None else reference
    expected, weights = rows.exposure * scale, curves.spread(rows.exposure)
    if smoothing is None:
        h = divide(weights.sum(axis=1), (weights > 0).sum(axis=1).astype(float))
    else:
        h = np.full(len(weights), smoothing)
    observed = curves.spread(np.nan_to_num(divide(rows.deaths, expected)))
    ratio = curves.gather(classical.whittaker(observed, weights, h, order))
    overall = divide(curves.total(rows.deaths), curves.total(expected))
    _warn_of_no_deaths(curves, ~(overall > 0))
    # What is zero but for rounding counts as zero.
    negative = (ratio <= 1e-10 * overall) & (overall > 0)
    if negative.any():
        if reference is None:
            ratio, stand_in = curves.interpolate(ratio, negative), "the neighbouring ages"
        else:
            ratio, stand_in = np.where(negative, overall, ratio), "the SMR times the reference"
        warn(
            f"The graduated rate is not positive for {curves.name_cells(negative)}, and is taken "
            f"from {stand_in}. method='whittaker_poisson' is always positive.",
            "graduated-rate-not-positive",
        )
    return {"rate": ratio * scale, "smoothing": h[curves.curve]}


def by_poisson(
    rows: Experience,
    curves: CurveLayout,
    reference: Floats | None,
    orders: tuple[int, ...],
    smoothing: Any,
    upper: float,
    claim: float,
) -> Columns:
    """The penalised Poisson fit of each curve or, given two orders, of each group's surface.

    The rows are in units of ``claim``, while lambda refers to the deaths as they were given.
    """
    smoothing = smoothing if isinstance(smoothing, str) else smoothing / claim
    scale = 1.0 if reference is None else reference
    expected, surface = rows.exposure * scale, len(orders) == 2
    unit = curves.group if surface else curves.curve
    places = np.array([curves.place, positions(rows.keys.year)][: len(orders)])
    log_ratio, se, total_se, edf, *lambdas = np.full((4 + len(orders), len(unit)), np.nan)
    empty, lowered, failed = np.zeros((3, len(unit)), dtype=bool)
    with one_thread():
        for own in np.split(np.argsort(unit, kind="stable"), np.cumsum(np.bincount(unit))[:-1]):
            if not rows.deaths[own].any():
                empty[own], log_ratio[own] = True, -np.inf if expected[own].any() else np.nan
                continue
            if len(own) == 1:
                log_ratio[own] = np.log(rows.deaths[own] / expected[own])
                se[own] = total_se[own] = rows.deaths[own] ** -0.5
                edf[own] = 1
                continue
            at = tuple(places[:, own] - places[:, own].min(axis=1, keepdims=True))
            deaths, means = np.zeros((2, *(axis.max() + 1 for axis in at)))
            deaths[at], means[at] = rows.deaths[own], expected[own]
            feasible = poisson.feasible_orders(deaths, orders)
            fit = poisson.smooth(deaths, means, feasible, smoothing)
            log_ratio[own], se[own], edf[own] = fit.log_ratio[at], fit.se[at], fit.edf
            total_se[own] = fit.total_se[at]
            lowered[own], failed[own] = feasible != orders, not fit.converged
            for column, value in zip(lambdas, fit.smoothing, strict=True):
                column[own] = value * claim

    def name(chosen: Mask) -> str:
        found = np.flatnonzero(chosen)
        found = found[first_rows(unit[found])]
        return rows.keys.describe(found, curves.by, age=False, year=not surface)

    _warn_of_no_deaths(curves, empty)
    if lowered.any():
        warn(
            f"Too few ages or years have deaths in {name(lowered)}, so the order is lowered there.",
            "order-lowered",
        )
    if failed.any():
        warn(f"The fit did not converge for {name(failed)}. Raise smoothing.", "not-converged")
    margin = ndtri(upper) * total_se
    with np.errstate(over="ignore"):
        rate, low, high = (scale * np.exp(log_ratio + shift) for shift in (0, -margin, margin))
    columns = {"rate": rate, "rate_lower": low, "rate_upper": high, "log_rate_se": se, "edf": edf}
    return columns | dict(zip(["smoothing", "smoothing_period"], lambdas, strict=False))


def _warn_of_no_deaths(curves: CurveLayout, empty: Mask) -> None:
    if empty.any():
        warn(
            f"There are no deaths in {curves.name_curves(empty)}, so the graduated rates there are "
            "0, or NaN if there is no exposure either. Pool years with gm.aggregate, or smooth "
            "across them with method='whittaker_poisson' and surface=True.",
            "graduation-without-deaths",
        )
