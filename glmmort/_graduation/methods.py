"""The columns that each method adds, and its handling of ages and years with no deaths."""

from dataclasses import replace

import numpy as np

from glmmort._data.table import first_rows
from glmmort._graduation import classical, poisson
from glmmort._graduation.curves import CurveLayout, positions
from glmmort._reference.count_limits import poisson_limits
from glmmort._reference.experience import Experience
from glmmort._reference.heterogeneity import heterogeneity
from glmmort._uncertainty.wald import LOG, Wald
from glmmort._utils.arrays import Floats, Ints, Mask, divide
from glmmort._utils.messages import warn
from glmmort._utils.parallel import one_thread

Columns = dict[str, Floats]

# An open group in which lives last more than this many steps of age has a rate far above the
# curve's next point, and would bend the ages before it.
_WIDE_OPEN_STEPS = 3
# An open group is set apart only if that leaves the three ages that a second difference needs.
_FEWEST_AGES = 4
# A graduated ratio below this share of the overall one is zero but for rounding.
_ROUNDING = 1e-10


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
    """The rows of an open group that is too wide to be one more point of the curve."""
    ages, last = np.unique(rows.keys.age), rows.keys.age == rows.keys.open_age
    if len(ages) < _FEWEST_AGES or not rows.deaths[last].any():
        return np.zeros(len(last), dtype=bool)
    lifetime = rows.exposure[last].sum() / rows.deaths[last].sum()
    is_wide = lifetime > _WIDE_OPEN_STEPS * (ages[-1] - ages[-2])
    return np.asarray(last & (rows.exposure > 0) & is_wide)


def without(rows: Experience, apart: Mask) -> Experience:
    """The rows with no weight on some."""
    return replace(rows, deaths=rows.deaths * ~apart, exposure=rows.exposure * ~apart)


def keep_raw(columns: Columns, rows: Experience, apart: Mask, alpha: float) -> None:
    """Give some rows their own rates, with exact Poisson intervals."""
    deaths, exposure = rows.deaths[apart], rows.exposure[apart]
    lower, upper = poisson_limits(deaths, alpha)
    own = {
        "rate": deaths / exposure,
        "rate_lower": lower / exposure,
        "rate_upper": upper / exposure,
        "log_rate_se": divide(np.ones(len(deaths)), np.sqrt(deaths)),
    }
    for name in own.keys() & columns.keys():
        columns[name][apart] = own[name]


def by_partial_smr(rows: Experience, curves: CurveLayout, reference: Floats) -> Columns:
    expected, total = rows.exposure * reference, curves.total(rows.deaths)
    curve_smr, curve_h2 = heterogeneity(rows.deaths, expected, curves.curve)
    smr, h2 = curve_smr[curves.curve], curve_h2[curves.curve]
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
    negative = (ratio <= _ROUNDING * overall) & (overall > 0)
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
    smoothing: str | Floats,
    alpha: float,
    claim: float,
) -> Columns:
    """The penalised Poisson fit of each curve or, given two orders, of each group's surface.

    The rows are in units of ``claim``, while lambda refers to the deaths as they were given.
    """
    if not isinstance(smoothing, str):
        smoothing = smoothing / claim
    scale = 1.0 if reference is None else reference
    expected, surface = rows.exposure * scale, len(orders) == 2
    # A unit is what is smoothed at once: a curve, or a group's surface.
    if surface:
        unit, places = curves.group, np.array([curves.place, positions(rows.keys.year)])
    else:
        unit, places = curves.curve, np.array([curves.place])
    log_ratio, se, total_se, edf = np.full((4, len(unit)), np.nan)
    lambdas = np.full((len(orders), len(unit)), np.nan)
    empty, lowered, failed = np.zeros((3, len(unit)), dtype=bool)
    with one_thread():
        for own in _rows_of_each(unit):
            if not rows.deaths[own].any():
                empty[own] = True
                log_ratio[own] = -np.inf if expected[own].any() else np.nan
                continue
            if len(own) == 1:
                log_ratio[own] = np.log(rows.deaths[own] / expected[own])
                se[own] = total_se[own] = rows.deaths[own] ** -0.5
                edf[own] = 1
                continue
            at = tuple(places[:, own] - places[:, own].min(axis=1, keepdims=True))
            shape = [axis.max() + 1 for axis in at]
            deaths, means = np.zeros(shape), np.zeros(shape)
            deaths[at], means[at] = rows.deaths[own], expected[own]
            feasible = poisson.feasible_orders(deaths, orders)
            fit = poisson.smooth(deaths, means, feasible, smoothing)
            log_ratio[own], se[own], total_se[own] = fit.log_ratio[at], fit.se[at], fit.total_se[at]
            edf[own] = fit.edf
            lambdas[:, own] = fit.smoothing[:, None] * claim
            lowered[own] = feasible != orders
            failed[own] = not fit.converged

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
    ratios = Wald(log_ratio, total_se, scale=LOG)
    with np.errstate(over="ignore"):
        rate, (lower, upper) = scale * ratios.estimate, scale * ratios.limits(alpha)
    columns = {"rate": rate, "rate_lower": lower, "rate_upper": upper, "log_rate_se": se}
    columns |= {"edf": edf, "smoothing": lambdas[0]}
    if surface:
        columns["smoothing_period"] = lambdas[1]
    return columns


def _rows_of_each(unit: Ints) -> list[Ints]:
    """The rows that have each code, in their order."""
    return np.split(np.argsort(unit, kind="stable"), np.cumsum(np.bincount(unit))[:-1])


def _warn_of_no_deaths(curves: CurveLayout, empty: Mask) -> None:
    if empty.any():
        warn(
            f"There are no deaths in {curves.name_curves(empty)}, so the graduated rates there are "
            "0, or NaN if there is no exposure either. Pool years with gm.aggregate, or smooth "
            "across them with method='whittaker_poisson' and surface=True.",
            "graduation-without-deaths",
        )
