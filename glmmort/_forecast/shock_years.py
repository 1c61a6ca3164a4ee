"""Years of passing shocks, such as a pandemic: leaving them out, and noticing them."""

from typing import Any

import numpy as np

from glmmort._data.age_groups import spacing
from glmmort._data.labels import bounds
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.fitted_reference import FittedReference
from glmmort._utils.arrays import Floats, Mask
from glmmort._utils.messages import collect_warnings, issue, listing, show, warn

# How many standard deviations of the earlier changes make a rise in mortality an outlier: in any
# year, and in one of the pandemic.
_OUTLIER, _SUSPECT, _PANDEMIC = 4.0, 2.0, (2020, 2021, 2022)


def without_shocks(fit: FittedModel, shocks: Any) -> FittedModel:
    """The fit to the periods that hold none of these years."""
    given = list(shocks) if np.iterable(shocks) and not isinstance(shocks, str) else [shocks]
    if shocks is None or not given or not len(fit.setup.grid.periods):
        return fit
    if np.isnan(years := bounds(given, "shocks")[0]).any():
        raise ValueError(f"shocks must be years, such as [2020, 2021], not {shocks!r}.")
    source, periods = fit.setup.reference, fit.setup.grid.periods
    step = spacing(periods)

    def keep(starts: Floats) -> Mask:
        return ((starts[:, None] <= years) & (years < starts[:, None] + step)).sum(axis=1) == 0

    theirs = source.fit.setup.grid.periods if isinstance(source, FittedReference) else periods
    if keep(np.append(periods, theirs)).all():
        warn(
            f"None of the shocks, {listing(years)}, is a fitted year, so they change nothing.",
            "shocks-unused",
        )
        return fit
    if fit.setup.stored_frame is None:
        raise ValueError(
            "shocks= refits the model without those years, which needs the data that remove_data() "
            "has removed. Fit the model again."
        )
    if (key := ("shocks", *np.unique(years))) not in fit.refits:
        with collect_warnings("Without the shock years: ") as caught:
            fit.refits[key] = fit.estimator.refit(keep)
        issue(x for x in caught if not any(x.text.endswith(note) for note in fit.notes))
    return fit.refits[key]


def yearly_levels(fit: FittedModel) -> tuple[Floats, Floats] | None:
    """The fitted years, and the log of each one's deaths over those at the ages' mean rates."""

    def compute() -> tuple[Floats, Floats]:
        evaluator, grid, data = fit.setup.evaluator(), fit.setup.grid, fit.likelihood
        years = evaluator.axis(grid.period).codes
        ages = evaluator.axis(grid.age).codes if grid.age else 0 * years
        deaths, exposure = data.weighted_deaths, data.weigh(data.exposure)
        rates = np.bincount(ages, deaths) / np.bincount(ages, exposure)
        observed, expected = np.bincount(years, deaths), np.bincount(years, exposure * rates[ages])
        return grid.periods[observed > 0], np.log(observed[observed > 0] / expected[observed > 0])

    if fit.setup.stored_frame is None or not fit.setup.grid.period:
        return fit.statistics.get("yearly_levels")
    return fit.statistic("yearly_levels", compute)


def check_last_years(fit: FittedModel) -> None:
    """Warn if mortality jumps in one of the last three periods, of a fit or of its reference."""
    if isinstance(source := fit.setup.reference, FittedReference):
        with collect_warnings("In the reference: ") as caught:
            check_last_years(source.fit)
        issue(caught)
    years, levels = yearly_levels(fit) or (np.zeros(0), np.zeros(0))
    for count in (3, 2, 1):
        if len(years) - count < 8:
            continue
        gaps, changes = np.diff(years), np.diff(levels)
        drift = changes[:-count].sum() / gaps[:-count].sum()
        shocks = (changes - drift * gaps) / np.sqrt(gaps)
        sd = np.sqrt(shocks[:-count] @ shocks[:-count] / (len(shocks) - count - 1))
        score = shocks[-count] / max(sd, 1e-4)
        if abs(score) > _OUTLIER + 10 / (len(shocks) - count) or (
            years[-count] in _PANDEMIC and score > _SUSPECT
        ):
            change = np.expm1(shocks[-count] * gaps[-count] ** 0.5)
            warn(
                f"Mortality in {show(years[-count])} is {change:+.0%} off its trend, which is "
                f"{abs(score):.1f} standard deviations of the earlier changes. The forecast takes "
                "that as lasting, and learns its drift and variance from it. If it was a passing "
                f"shock, pass shocks=[{listing(years[-count:])}]; if not, pass shocks=[].",
                "possible-shock",
            )
            return
