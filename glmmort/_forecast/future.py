"""What a forecast and a simulation have in common."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._covariance.estimate import Estimate
from glmmort._forecast.projection import Projection
from glmmort._forecast.surface import Surface, Where
from glmmort._plots.fits import draw_fans
from glmmort._results.parameters import check_alpha
from glmmort._rows.labels import tidy
from glmmort._support.arrays import Floats, Ints
from glmmort._support.messages import choose, listing


class Future(Surface):
    """Paths of the indices. Each batch is an estimate, its central values and its paths."""

    def __init__(
        self, projection: Projection, batches: list[tuple[Estimate, Floats, Floats]]
    ) -> None:
        self._projection, self._batches = projection, batches
        self._model, self._outline = projection.model, projection.outline
        self._family, self._years = projection.family, projection.years
        self._shifts = [projection.shift(estimate, centre) for estimate, centre, _ in batches]

    @property
    def years(self) -> pd.Index:
        """The forecast years."""
        return pd.Index(tidy(self._projection.future), name=self._outline.period)

    def conf_int(self, alpha: float = 0.05, which: str = "rates") -> pd.DataFrame:
        """Pointwise intervals.

        They are for the underlying rates, and leave out the sampling noise of future deaths.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        which : {"rates", "indices", "cohorts"}
            The rates, the period indices, or the effects of cohorts that the fit has not seen.

        Returns
        -------
        DataFrame
            Its ``["lower"]`` and ``["upper"]`` are each laid out like ``rates`` or ``indices``.
        """
        shares = [check_alpha(alpha) / 2, 1 - alpha / 2]
        if choose("which", which, ("rates", "indices", "cohorts")) == "rates":
            frames = [self._by_profile(x) for x in self._rate_quantiles(*self._grid(), shares)]
        else:
            role = "period" if which == "indices" else "cohort"
            frames = [self._by_time(x, role) for x in self._value_quantiles(shares)]
        return pd.concat(frames, axis=1, keys=["lower", "upper"])

    def plot(self, ages: Any = None, *, where: Where = None, ax: Any = None) -> Any:
        """Draw a fan chart, with 50%, 80% and 95% bands.

        Parameters
        ----------
        ages : number or list, optional
            Draw the rates at these ages. By default the indices are drawn.
        where : mapping, optional
            The group to draw, as in ``{"sex": "female"}``.
        ax : matplotlib axes, optional
            One for rates, or one for each index.

        Returns
        -------
        matplotlib.figure.Figure
        """
        shares = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
        tables: dict[str, tuple[pd.DataFrame, Any]] = {}
        if ages is None:
            quantiles = self._value_quantiles(shares)
            for track in self._projection.tracks:
                times = pd.Index(tidy(track.times), name=track.clock.title)
                blocks = quantiles[:, track.start : track.stop].reshape(len(shares), -1, len(times))
                for number, name in enumerate(track.names):
                    tables[name] = (
                        pd.DataFrame(blocks[:, number].T, times),
                        track.ahead,
                    )
        else:
            times = pd.Index(tidy(self._years), name=self._outline.period)
            for age in np.atleast_1d(ages).tolist():
                profile = self._one_group({**(where or {}), self._outline.age: age}, None)[0][-1]
                quantiles = self._rate_quantiles(np.full(len(times), profile), self._years, shares)
                tables[f"age {age}"] = pd.DataFrame(quantiles.T, times), times.isin(self.years)
        fans = {}
        for name, (table, later) in tables.items():
            ahead = table[np.append(later[1:], True)]  # Joined to the last fitted value.
            bands = [ahead[[i, 6 - i]].set_axis(["lower", "upper"], axis=1) for i in range(3)]
            fans[name] = (table.loc[~later, 3], ahead[3], bands)
        return draw_fans(fans, ages is not None, ax)

    def __repr__(self) -> str:
        names = [name for track in self._projection.tracks for name in track.names]
        return (
            f"<{type(self).__name__} of {listing(names)} for {self.years[0]} to {self.years[-1]}>"
        )

    def _rate_quantiles(self, profiles: Ints, years: Floats, shares: list[float]) -> Floats:
        """Shares down, rows across."""
        raise NotImplementedError

    def _value_quantiles(self, shares: list[float]) -> Floats:
        """Shares down, the values of all tracks across."""
        raise NotImplementedError

    def _grid(self) -> tuple[Ints, Floats]:
        count, future = len(self._outline.profiles), self._projection.future
        return np.repeat(np.arange(count), len(future)), np.tile(future, count)

    def _linear(self, profiles: Ints, years: Floats) -> Floats:
        rows, later = self._projection.rows(profiles, years), years > self._outline.periods[-1]
        result, done = np.empty((sum(len(x) for _, _, x in self._batches), len(years))), 0
        for (estimate, _, paths), shift in zip(self._batches, self._shifts, strict=True):
            static, loads = rows.linear(estimate)
            result[done : done + len(paths)] = (loads @ paths.T).T + (
                static + shift[profiles] * later
            )
            done += len(paths)
        return result

    def _rates(self, profiles: Ints, years: Floats) -> Floats:
        return self._family.rate(self._linear(profiles, years))

    def _by_profile(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(-1, len(self.years)), self._outline.index, self.years)

    def _by_time(self, values: Floats, role: str) -> pd.DataFrame:
        """The future of one kind of track, with times down and series across."""
        frames = []
        for track in (x for x in self._projection.tracks if x.clock.role == role):
            times = pd.Index(
                tidy(track.times), name="cohort" if role == "cohort" else self._outline.period
            )
            table = values[track.start : track.stop].reshape(-1, len(times)).T
            frames.append(pd.DataFrame(table, times, track.names)[track.ahead])
        return pd.concat(frames, axis=1) if frames else pd.DataFrame(index=self.years[:0])
