"""The joint future of all indices: a mean, plus a matrix times independent normal shocks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmort._covariance.estimate import Estimate
from glmmort._forecast.series import Path, project
from glmmort._forecast.tracks import Track
from glmmort._support.arrays import Floats
from glmmort._support.messages import choose, listing, whole_number


@dataclass(frozen=True)
class Options:
    """The arguments that forecasts and simulations share."""

    jump_off: str = "fitted"
    order: Any = None
    cohort_order: Any = None
    lookback: int | None = None
    drift_uncertainty: bool = False

    def __post_init__(self) -> None:
        choose("jump_off", self.jump_off, ("fitted", "observed"))
        if self.lookback is not None:
            whole_number("lookback", self.lookback, 3)


class Dynamics:
    """``mean`` holds every track's past and future, and ``root @ root.T`` is its covariance."""

    def __init__(
        self, tracks: list[Track], estimate: Estimate, options: Options, defaults: dict[str, Any]
    ) -> None:
        _check_names(tracks, options)
        size = tracks[-1].stop
        self.mean = np.full(size, np.nan)
        self.paths: dict[str, Path] = {}
        roots = []
        for role in ("period", "cohort"):
            members = []
            for track in (x for x in tracks if x.clock.role == role):
                series = zip(track.names, track.fitted(estimate), strict=True)
                for number, (name, values) in enumerate(series):
                    start = track.start + number * len(values)
                    path = self._continue(name, values, track, options, defaults, start)
                    members.append((path, start + len(values)))
            if members:
                roots.append(_root(members, size, options.drift_uncertainty))
        self.root = np.hstack(roots)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Paths down, values across."""
        return self.mean + rng.standard_normal((count, self.root.shape[1])) @ self.root.T

    def _continue(
        self,
        name: str,
        values: Floats,
        track: Track,
        options: Options,
        defaults: dict[str, Any],
        start: int,
    ) -> Path:
        seen = np.flatnonzero(~np.isnan(values))
        if not len(seen):
            raise ValueError(
                f"{name} has no estimates, so it cannot be forecast. Leave its rows out."
            )
        cohort, first, stop = track.clock.role == "cohort", seen[0], seen[-1] + 1
        self.mean[start + first : start + stop] = np.interp(
            np.arange(first, stop), seen, values[seen]
        )
        if options.lookback is not None and not cohort:
            first = seen[seen >= stop - options.lookback][0]
        given = options.cohort_order if cohort else options.order
        if isinstance(given, Mapping):
            given = given.get(name, given.get(track.effect.name))
        default = defaults.get(track.effect.name, (1, 1, 0) if cohort else (0, 1, 0))
        model = default if given is None else _order(given)
        path = self.paths[name] = project(name, values[first:stop], len(values) - stop, model)
        self.mean[start + stop : start + len(values)] = path.mean
        return path


def _root(members: list[tuple[Path, int]], size: int, drift_uncertainty: bool) -> Floats:
    """Series that end together, whose shocks at one time are correlated as their residuals were."""
    longest = max(len(path.residuals) + len(path.mean) for path, _ in members)
    shocks = max(len(path.mean) for path, _ in members)
    residuals = np.zeros((len(members), longest))
    for row, (path, _) in zip(residuals, members, strict=True):
        stop = longest - len(path.mean)
        row[stop - len(path.residuals) : stop] = path.residuals
    lengths = np.linalg.norm(residuals, axis=1)
    residuals /= np.where(lengths > 0, lengths, 1)[:, None]
    correlation = residuals @ residuals.T
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    mixing = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    root = np.zeros((size, len(members), shocks + drift_uncertainty))
    for (path, stop), weights in zip(members, mixing, strict=True):
        steps = len(path.mean)
        own = np.zeros((steps, root.shape[2]))
        own[:, shocks - steps : shocks] = path.response
        if drift_uncertainty:
            own[:, -1] = path.trend_error
        root[stop - steps : stop] = weights[:, None] * own[:, None, :]
    return root.reshape(size, -1)


def _order(given: Any) -> tuple[int, ...]:
    if not isinstance(given, tuple | list) or len(given) != 3:
        raise ValueError(f"An ARIMA order is three whole numbers (p, d, q), not {given!r}.")
    return tuple(whole_number("Each part of an ARIMA order", part) for part in given)


def _check_names(tracks: list[Track], options: Options) -> None:
    for keyword, role in (("order", "period"), ("cohort_order", "cohort")):
        given = getattr(options, keyword)
        own = [track for track in tracks if track.clock.role == role]
        names = dict.fromkeys(name for track in own for name in (track.effect.name, *track.names))
        if given is not None and not own:
            raise ValueError(f"{keyword} was given, but the model has no {role} effect.")
        if isinstance(given, Mapping) and (strays := [x for x in given if x not in names]):
            raise ValueError(
                f"{keyword} names {strays[0]!r}, but the {role} indices are {listing(names, 12)}."
            )
