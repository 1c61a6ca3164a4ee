"""A forecast's whole design: one fit or a weighted mean of several, with any lack of fit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmmort._fit.estimate import Estimate
from glmmort._fit.grid_rows import SAME_YEAR, GridRows
from glmmort._forecast.calibrated_lives import CalibratedLives
from glmmort._forecast.calibration import calibration
from glmmort._forecast.checks import has_time_effect
from glmmort._forecast.design import ForecastDesign, IndexPaths, forecast_step
from glmmort._forecast.distribution import Distribution
from glmmort._forecast.future_covariates import future_rows
from glmmort._forecast.lack_of_fit import LackOfFit
from glmmort._forecast.members import Members
from glmmort._forecast.options import ForecastOptions
from glmmort._forecast.reference import follows_reference
from glmmort._forecast.shock_years import check_last_years, without_shocks
from glmmort._forecast.time_series import SeriesForecast
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import check_memory, collect_warnings, issue, whole_number


class PooledDesign:
    """The members' `ForecastDesign`, whose vectors follow one another, and any lack of fit.

    The predictor is the members' weighted mean, and its variance the weighted mean of theirs.
    ``past`` holds the data's years. The members lack the last ``gap`` of them, which were shocks.

    Attributes
    ----------
    excess
        By `CalibratedLives` and horizon, the standard deviation that the ``lack_of_fit`` adds.
    with_shocks
        The model on all its rows, whose observed rates a fan chart shows. It is not saved.
    """

    def __init__(
        self,
        members: Members,
        past: Floats,
        steps: int,
        options: ForecastOptions,
        data: Any,
        resampled: bool = False,
        with_errors: bool = False,
    ) -> None:
        self.members, self.past, self.options, self.resampled = members, past, options, resampled
        self.fit, self.grid = members.fits[0], members.fits[0].setup.grid
        self.with_shocks, periods = self.fit.setup, self.grid.periods
        # The few years that shocks leave to a ratio may be further apart than the data's are.
        only_ratios = all(follows_reference(x) and not has_time_effect(x) for x in members.fits)
        keeps_spacing = only_ratios and options.follows_reference
        step = forecast_step(self.fit, past if keeps_spacing else periods)
        self.gap = round((past[-1] - periods[-1]) / step) if len(past) else 0
        self.designs: list[ForecastDesign] = []
        total = whole_number("steps", steps, 1) + self.gap
        for fit, name, own in zip(
            members.fits, members.names, members.options(options), strict=True
        ):
            with collect_warnings(f"In {name}: " if name else "") as caught:
                design = ForecastDesign(fit, total, own, data, resampled, with_errors, step)
            issue(caught)
            self.designs.append(design)
        first = self.designs[0]
        self.future, self.covariates = first.future[self.gap :], first.covariates
        with_rates = np.union1d(past, self.fit.setup.years)
        self.years = self.future if self.grid.varying else np.append(with_rates, self.future)
        self.starts = np.cumsum([0, *(design.size for design in self.designs)])
        self.indices = [
            index.moved(int(start), _prefix(name))
            for design, name, start in zip(self.designs, members.names, self.starts, strict=False)
            for index in design.indices
        ]
        self.has_errors = all(design.has_errors for design in self.designs)
        self.history = min(design.history for design in self.designs)
        self.lack_of_fit: LackOfFit | None = None
        self.excess = np.zeros((0, 0))

    @property
    def counts_parameters(self) -> bool:
        """Whether the parameters' errors are in the vector, or in a bootstrap's replicates."""
        return self.has_errors or self.resampled

    @property
    def counts_all_parameters(self) -> bool:
        """As `counts_parameters`, and those of any fitted references too."""
        return self.resampled or all(design.has_all_errors for design in self.designs)

    @property
    def has_period_index(self) -> bool:
        return any(index.role == "period" for index in self.indices)

    @property
    def extra_size(self) -> int:
        """The length of the lack of fit's part of the vector."""
        return 0 if self.lack_of_fit is None else len(self.lack_of_fit.factors) * len(self.future)

    def with_parameter_errors(self) -> "PooledDesign":
        """The same design, with a vector that holds the errors of the parameters."""
        arguments = self.members, self.past, len(self.future), self.options, self.covariates
        with collect_warnings():  # They were issued for this design.
            return PooledDesign(*arguments, with_errors=True)

    def extend(self, estimate: Estimate) -> tuple[Distribution, dict[str, SeriesForecast]]:
        """The members' vectors, and each series by name. ``estimate`` is the first member's."""
        whole = Distribution(np.zeros(0))
        series: dict[str, SeriesForecast] = {}
        for design, name in zip(self.designs, self.members.names, strict=True):
            own = design.extend(estimate if design is self.designs[0] else design.fit.estimate)
            whole.append(own)
            series |= {_prefix(name) + x: value for x, value in own.series.items()}
        return whole, series

    def distribution(self, estimate: Estimate) -> tuple[Distribution, dict[str, SeriesForecast]]:
        """As `extend`, after which the design has learnt any lack of fit."""
        distribution, series = self.extend(estimate)
        if self.options.uncertainty == "calibrated":
            self._calibrate(distribution)
        return distribution, series

    @cached_property
    def _lives(self) -> CalibratedLives:
        return CalibratedLives.of(self.fit, self.designs[0].follows_reference)

    def _calibrate(self, distribution: Distribution) -> None:
        """Learn the lack of fit, and add what the members' own variance lacks of it."""
        count, mean, rows = len(self._lives), distribution.mean, self._lives.in_years(self.future)
        histories = []
        for design, start, weight in zip(
            self.designs, self.starts, self.members.weights, strict=False
        ):
            table = future_rows(design.grid, rows, design.covariates)
            found = design.histories(table, mean[start : start + design.size], rows.profiles)
            histories += [
                replace(x, start=start + x.start, weight=weight * x.weight) for x in found
            ]
        wanted, self.lack_of_fit = calibration(histories, count, self.past[-1], self.future)
        # A reference's past errors say nothing of the ratio, whose shocks come on top.
        is_tested = np.zeros(len(mean))
        for history in histories:
            is_tested[history.start : history.start + history.design.size] = 1
        ((_, slopes),) = self.predict([IndexPaths(self.fit.estimate, mean, mean[None])], rows)
        slopes.data *= is_tested[slopes.indices]
        # The past errors are net of errors of estimation, which therefore come on top.
        own = distribution.variances(slopes, sampling=False).reshape(count, -1)
        self.excess = np.sqrt((wanted - own).clip(0))

    def draw(self, distribution: Distribution, rng: np.random.Generator, count: int) -> Floats:
        """Paths of the whole vector."""
        self.check_paths(count)
        paths = distribution.draw(rng, count)
        if self.lack_of_fit is None:
            return paths
        return np.hstack([paths, self.lack_of_fit.draw(rng, count, len(self.future))])

    def check_paths(self, count: int) -> None:
        check_memory(
            count * float(self.starts[-1] + 2 * self.extra_size), "Use a smaller n, or fewer steps."
        )

    def predict(
        self,
        batches: list[IndexPaths],
        rows: GridRows,
    ) -> Iterator[tuple[Floats, sparse.csr_array]]:
        """As `ForecastDesign.predict`. The slopes leave out the lack of fit."""
        if len(self.designs) == 1:
            yield from self.designs[0].predict(batches, rows)
            return
        ((_, mean, _),) = batches
        total, parts = np.zeros(len(rows)), []
        for design, weight, start in zip(
            self.designs, self.members.weights, self.starts, strict=False
        ):
            own = IndexPaths(design.fit.estimate, mean[start : start + design.size], mean[:0])
            ((eta, slopes),) = design.predict([own], rows)
            if weight:  # A level with no deaths in one member must not make the mean rate zero.
                total += weight * np.where(np.isfinite(eta), eta, np.nan)
            # The members' vectors are independent, so this gives the weighted mean of variances.
            parts.append(slopes * weight**0.5)
        yield total, sparse.hstack(parts, format="csr")

    def extra_slopes(self, rows: GridRows) -> sparse.csr_array:
        """The slopes of some rows' predictors by the lack of fit's part of the vector."""
        if self.lack_of_fit is None:
            return sparse.csr_array((len(rows), 0))
        later = np.flatnonzero(rows.years >= self.future[0] - SAME_YEAR)
        lives = self._lives.find(rows)[later]
        steps = np.searchsorted(self.future, rows.years[later] - SAME_YEAR)
        places = self.lack_of_fit.units[lives] * len(self.future) + steps
        return sparse.csr_array(
            (self.excess[lives, steps], (later, places)), (len(rows), self.extra_size)
        )


def _prefix(name: str) -> str:
    """What goes before the names of a member's indices. A fit that is alone has no name."""
    return f"{name}: " if name else ""


def pooled_design(
    members: Members, steps: int, options: ForecastOptions, data: Any, shocks: Any
) -> PooledDesign:
    """The design of some members, refitted without any years of ``shocks``."""
    whole = members.fits[0].setup
    fits = [without_shocks(fit, shocks) for fit in members.fits]
    if fits != members.fits:
        members = members.refitted(fits)
    design = PooledDesign(members, whole.grid.periods, steps, options, data)
    design.with_shocks = whole
    if shocks is None:
        check_last_years(members.fits)
    return design
