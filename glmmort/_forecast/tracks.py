"""The period and cohort effects as time series on regular grids, past and future in one vector."""

from dataclasses import dataclass

import numpy as np

from glmmort._covariance.estimate import Estimate
from glmmort._forecast.outline import spacing
from glmmort._formula.predictor import Effect, Predictor
from glmmort._formula.variables import Variable, flatten
from glmmort._support.arrays import Floats, Ints, Mask


@dataclass(eq=False)
class Track:
    """One effect: a series for each combination of its other variables.

    Attributes
    ----------
    part
        The number of its term.
    groups
        The combinations that have a series; any other is a baseline, always zero.
    start
        Where its series begin in the vector of all values.
    """

    part: int
    effect: Effect
    groups: Ints
    names: list[str]
    times: Floats
    step: float
    start: int

    @property
    def clock(self) -> Variable:
        return next(variable for variable in self.effect.variables if variable.role)

    @property
    def ahead(self) -> Mask:
        """Which times come after the fitted ones."""
        assert self.clock.times is not None
        return self.times > self.clock.times.max() + 1e-6

    @property
    def others(self) -> list[Variable]:
        return [variable for variable in self.effect.variables if not variable.role]

    @property
    def stop(self) -> int:
        return self.start + len(self.groups) * len(self.times)

    def place(self, times: Floats) -> Ints:
        """The place of each time on the grid, or -1."""
        exact = (times - self.times[0]) / self.step
        places = np.round(np.nan_to_num(exact, nan=-1)).astype(np.intp)
        return np.where(
            (np.abs(exact - places) < 0.01) & (places >= 0) & (places < len(self.times)), places, -1
        )

    def fitted(self, estimate: Estimate) -> Floats:
        """The estimates, series down and times across, and NaN where there is none."""
        effect = self.effect
        values = effect.levels().table(estimate.known())
        values[estimate.boundary.empty.get(self.part, [])] = np.nan
        groups = group_codes(effect)
        rows = np.isin(groups, self.groups)
        assert self.clock.times is not None and effect.timed is not None
        columns = self.place(self.clock.times[effect.places[effect.timed]])
        table = np.full((len(self.groups), len(self.times)), np.nan)
        table[np.searchsorted(self.groups, groups[rows]), columns[rows]] = values[rows]
        return table


def group_codes(effect: Effect) -> Ints:
    """For each of an effect's combinations, that of its variables other than time."""
    pairs = [pair for pair in zip(effect.variables, effect.places, strict=True) if not pair[0].role]
    return flatten([x for x, _ in pairs], [places for _, places in pairs], len(effect.cells))


def find_tracks(predictor: Predictor, years: Floats, last_cohort: float) -> list[Track]:
    """A track for each effect of time, reaching over these years and to the last cohort."""
    tracks: list[Track] = []
    for number, part in enumerate(predictor.parts):
        clocks = [sum(bool(x.role) for x in effect.variables) for effect in part.effects]
        if max(clocks, default=0) > 1 or (part.kind == "bilinear" and any(clocks[::2])):
            raise ValueError(
                f"{part.effects[0].name} multiplies two effects of time, so it cannot be forecast."
            )
        for effect in (x for x in part.effects if x.timed is not None):
            clock = effect.variables[effect.timed or 0]
            assert clock.times is not None
            known = np.sort(clock.times)
            step = spacing(known if clock.role == "cohort" else years)
            end = max(known[-1], last_cohort) if clock.role == "cohort" else years[-1]
            times = known[0] + step * np.arange(round((end - known[0]) / step) + 1)
            codes = group_codes(effect)
            groups = np.unique(codes if effect.free is None else codes[effect.free])
            track = Track(number, effect, groups, [], times, step, tracks[-1].stop if tracks else 0)
            places = np.unravel_index(groups, [len(x.levels) for x in track.others] or [1])
            for cell in zip(*places, strict=True):
                label = ",".join(x.name(i) for x, i in zip(track.others, cell, strict=False))
                name = f"{effect.name}[{label}]" if label else effect.name
                repeats = sum(other.effect.name == effect.name for other in tracks)
                track.names.append(f"{name} ({repeats + 1})" if repeats else name)
            tracks.append(track)
    return tracks
