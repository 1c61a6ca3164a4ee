"""What forecasts and simulations of one fit share: their years, rows and jump-off."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._cells.checks import numbers
from glmmort._cells.table import Table, as_frame, named_column
from glmmort._covariance.estimate import Estimate
from glmmort._forecast.dynamics import Dynamics, Options
from glmmort._forecast.outline import Outline, spacing
from glmmort._forecast.rows import Rows
from glmmort._forecast.tracks import find_tracks
from glmmort._rows.labels import bounds, tidy
from glmmort._support.arrays import Floats, Ints
from glmmort._support.messages import listing, show, warn, whole_number


def lay_out(outline: Outline, profiles: Ints, years: Floats) -> Table:
    """A row for each pair of a profile and a year."""
    table = outline.profiles.take(profiles)
    table.index = pd.RangeIndex(len(profiles))
    if outline.period:
        table.columns[outline.period] = pd.Series(tidy(years))
    return table


class Projection:
    """``future`` holds the forecast years, and ``years`` all that rates can be given for."""

    def __init__(self, results: Any, steps: int, options: Options, data: Any) -> None:
        self.model, self.options, self.family = results.model, options, results._family
        self.outline = outline = self.model._outline
        whole_number("steps", steps, 1)
        if not any(effect.timed is not None for effect in self.model._predictor.effects):
            raise ValueError(
                "The model has no period or cohort index to forecast. If the year enters it as a "
                "number, pass later years to predict(). If its year column has another name, give "
                "that as period=."
            )
        if not outline.period:
            raise ValueError("A forecast needs the year as a column of the data, named by period=.")
        past = outline.periods
        self.future = past[-1] + spacing(past) * np.arange(1, steps + 1)
        self.years = self.future if outline.varying else np.append(past, self.future)
        youngest = outline.values(outline.age).min() if outline.age else 0
        self.tracks = find_tracks(
            self.model._predictor, np.append(past, self.future), self.future[-1] - youngest
        )
        self._supplied = self._check_supplied(data)
        self._last = self._last_year() if options.jump_off == "observed" else None
        if unstable := self.model._environment.unstable:
            warn(
                f"The value of {listing(unstable)} depends on the other rows, so forecasts "
                "may be wrong. Use center() or constants."
            )
        choice = results._fit.estimate.choice
        loose = [
            x.effect.name
            for x in self.tracks
            if np.isin(x.effect.positions, choice.pinned + choice.confounded).any()
        ]
        if loose:
            warn(
                f"{listing(loose)} is not fully identified, so the "
                "forecast depends on an arbitrary "
                "choice. Remove the aliased term first."
            )
        if not results.converged:
            warn("The fit did not converge, so its forecast is not to be relied on.")

    def dynamics(self, estimate: Estimate) -> Dynamics:
        return Dynamics(self.tracks, estimate, self.options, self.model._dynamics(estimate))

    def rows(self, profiles: Ints, years: Floats) -> Rows:
        table = lay_out(self.outline, profiles, years)
        if self._supplied is not None:
            keys = [name for name in self._supplied if name not in self.outline.varying]
            merged = table.frame().merge(self._supplied, how="left", on=keys)
            for name in self.outline.varying:
                if (absent := merged[name].isna()).any():
                    first = merged.loc[absent, keys].iloc[0]
                    where = ", ".join(f"{key} {show(value)}" for key, value in first.items())
                    raise ValueError(
                        f"data has no {name!r} for {where}. Give it for every forecast row."
                    )
                table.columns[name] = merged[name]
        return Rows(self.model, self.tracks, table)

    def shift(self, estimate: Estimate, values: Floats) -> Floats:
        """For each profile, what takes the fitted predictor of the last year to the observed."""
        count = len(self.outline.profiles)
        if self._last is None:
            return np.zeros(count)
        rows, profiles, deaths, exposure = self._last
        static, loads = rows.linear(estimate)
        expected = exposure * self.family.rate(static + loads @ values)
        observed, fitted, lives = (
            np.bincount(profiles, x, count) for x in (deaths, expected, exposure)
        )
        with np.errstate(all="ignore"):
            shift = self.family.link(observed / lives) - self.family.link(fitted / lives)
        return np.where(np.isfinite(shift), shift, 0.0)

    def _last_year(self) -> tuple[Rows, Ints, Floats, Floats]:
        year = self.outline.periods[-1]
        table, profiles, deaths, exposure = observations(self.model, self.outline, np.array([year]))
        lacking = np.bincount(profiles, deaths, len(self.outline.profiles)) == 0
        if lacking.any():
            warn(
                f"There are no deaths in {show(year)} at "
                f"{', '.join(self.outline.profiles.columns)} "
                f"{listing(self.outline.index[lacking])}. These jump off from their fitted rates."
            )
        return Rows(self.model, self.tracks, table), profiles, deaths, exposure

    def _check_supplied(self, data: Any) -> pd.DataFrame | None:
        outline = self.outline
        if not outline.varying:
            if data is not None:
                raise ValueError(
                    "data gives the future of covariates that change with "
                    "time, and this model has none."
                )
            return None
        remedy = (
            f"{listing(outline.varying)} changes with time, so a forecast needs its future: pass "
            f"data= with that column and {outline.period!r} for every forecast year."
        )
        if data is None:
            raise ValueError(remedy)
        frame = as_frame(data)
        keys = [outline.period, *(name for name in outline.profiles.columns if name in frame)]
        supplied = pd.DataFrame(
            {x: named_column(frame, x, remedy) for x in (*keys, *outline.varying)}
        )
        supplied[outline.period] = tidy(bounds(supplied[outline.period], outline.period)[0])
        supplied = supplied.drop_duplicates()
        if supplied.duplicated(keys).any():
            raise ValueError(
                f"data gives {listing(outline.varying)} more than once for some {listing(keys)}."
            )
        return supplied


def observations(model: Any, outline: Outline, years: Floats) -> tuple[Table, Ints, Floats, Floats]:
    """The usable rows given for some years, with their profiles and weighted deaths and exposure.

    Rows of clipped cohorts count here: they were observed, though not fitted.
    """
    table, roles = model._rows().table, model._recipe.roles
    table = table.take(np.isin(bounds(table.columns[outline.period], outline.period)[0], years))
    deaths, exposure, weights = (
        numbers(model._environment.evaluate(name, table), name, table)
        if name
        else np.ones(len(table))
        for name in (model._recipe.response, roles.get("exposure"), roles.get("weights"))
    )
    profiles = outline.match(table)
    usable = (profiles >= 0) & (deaths >= 0) & (exposure * weights > 0)
    return (
        table.take(usable),
        profiles[usable],
        (deaths * weights)[usable],
        (exposure * weights)[usable],
    )
