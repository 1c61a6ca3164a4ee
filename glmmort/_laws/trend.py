"""Each parameter's path through time, as a curve that levels off."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import least_squares

from glmmort._data.columns import as_floats
from glmmort._data.labels import tidy
from glmmort._laws.catalogue import find_law
from glmmort._laws.law import Law
from glmmort._laws.spec import LawSpec
from glmmort._laws.trend_checks import HORIZONS, log_hazards, misses, stalls, trend_together
from glmmort._lifetables.life_table import LifeTable
from glmmort._plots.laws import draw_paths
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing, show, warn

# The ranges of a T^b, where T is the span of the years, and of b.
_PROGRESS, _POWER = (1e-3, 50.0), (0.1, 8.0)
# The first value fixes the start, and the curve has three more parameters.
_FEWEST = 5
# The weight on a residual that makes the curve pass through its point.
_ANCHOR = 1e3
# The ages at which rates are compared, for laws that come with no fitted ages.
_ADULT_AGES = np.arange(30.5, 90)
# A path that varies by less than this share of its first value is constant but for rounding.
_CONSTANT = 1e-9
# The level of the tests for a trend in one parameter.
_TREND_LEVEL = 0.05
# A curve that levels off is meant to slow down. It has stalled if it keeps less than this share of
# the recent pace of improvement.
_LEAST_PACE = 0.25
# The search for a and b starts from the best few inner points of a square grid, since the sum of
# squares can have several minima. It is nearly flat along a ridge, so the tolerance is tight.
_GRID_SIDE, _STARTS, _TOLERANCE = 14, 3, 1e-13
# Within this distance of an end of its range, on the log scale, a or b is held by that end.
_ON_BOUND = 1e-3
# At this a T^b a third of the change has happened. Until then the limit rests on the curve's shape
# alone.
_SETTLED_PROGRESS = 0.4


class TrendCurve(NamedTuple):
    """``start + (limit - start) (1 - exp(-a t^b))``, and how well it fits."""

    start: float
    limit: float
    a: float
    b: float
    rmse: float
    levels_off: bool
    moves: bool = True


class LawTrend:
    """A law whose parameters move with time, from `LawSeries.fit_trend`.

    Each follows ``start + (limit - start) * (1 - exp(-a * t**b))``, with t in years since the
    first table.

    Attributes
    ----------
    params : DataFrame
        A row for each parameter chosen: ``start``, ``limit``, ``a``, ``b``, and the root mean
        square error ``rmse``. ``levels_off`` is false where the path does not determine its limit,
        and ``moves`` where the parameter shows no trend and is held at its last value.
    origin : float
        The year in which t is 0.
    """

    def __init__(
        self,
        law: Any,
        estimates: pd.DataFrame,
        parameters: Sequence[str] | None,
        ages: Floats | None = None,
    ) -> None:
        self._law, self._estimates = law, estimates
        self.origin, spec = estimates.index[0], find_law(law)
        times, paths = estimates.index.to_numpy(float) - self.origin, {}
        ages = _ADULT_AGES if ages is None else ages
        held = _held(spec, estimates, ages) if parameters is None and len(times) >= _FEWEST else []
        chosen = spec.names if parameters is None else parameters
        fit_curve = _default_path if parameters is None else _fit_path
        for name in chosen:
            values = estimates[name].to_numpy()
            known, limits = ~np.isnan(values), _limits(spec, spec.names.index(name))
            if name in held:
                paths[name] = _level(values[known])
                continue
            if known.sum() < _FEWEST or not known[0]:
                raise ValueError(
                    f"A trend needs {name} in the first year and in at least {_FEWEST} in all, but "
                    f"it has a value in {listing(estimates.index[known]) or 'none'}. Add years, or "
                    "leave it out of parameters=."
                )
            paths[name] = fit_curve(times[known], values[known], limits)
        self.params = pd.DataFrame(list(paths.values()), index=list(paths))
        loose = [name for name, path in paths.items() if not path.levels_off]
        if loose:
            warn(
                f"The path of {listing(loose, 9)} does not level off along this curve, so its "
                "limit is not determined. Project only a short way, or leave it out of "
                "parameters= to hold it at its last value.",
                "trend-without-limit",
            )
        self._check_rates(ages)

    def predict(self, years: Any) -> pd.DataFrame:
        """The law's parameters in some years, past or future.

        A parameter with no curve keeps its last value. A mixture's weights are made to sum to 1:
        those with no curve share what the others leave, and if all have one, all are rescaled.

        Parameters
        ----------
        years : float or array_like
            From ``origin`` on.

        Returns
        -------
        DataFrame
            Years down and parameters across.
        """
        dates, spec = np.ravel(as_floats(years, "years")), find_law(self._law)
        bad = ~((dates >= self.origin) & (dates < np.inf))
        if bad.any():
            raise ValueError(
                f"The trend starts in {show(self.origin)}, and has no year {listing(dates[bad])}."
            )
        frame = self._curves(dates)
        for name, last in self._estimates.ffill().iloc[-1].items():
            if name not in frame:
                frame[name] = last
        weights = [spec.names[i] for i in spec.weights]
        held = [name for name in weights if not self.params["a"].get(name, 0)]
        total = frame[held].sum(axis=1) if held else None
        if total is not None and total.all():
            left = (1 - frame[weights].sum(axis=1) + total).clip(lower=0)
            frame[held] = frame[held].mul(left / total, axis=0)
        if weights:
            frame[weights] = frame[weights].div(frame[weights].sum(axis=1), axis=0)
        return frame[spec.names]

    def law(self, year: float) -> Law:
        """The law of one year, past or future."""
        if np.ndim(year):
            raise ValueError(f"year must be one year, not {year!r}. For several, use predict().")
        return Law(self._law, self.predict(year).iloc[0])

    def life_table(
        self, year: float, first_age: int = 0, last_age: int = 110, *, closure: str | None = None
    ) -> LifeTable:
        """The period life table of one year; the other arguments are as for `Law.life_table`."""
        return self.law(year).life_table(first_age, last_age, closure=closure)

    def plot(self, until: float | None = None, *, ax: Any = None) -> Any:
        """Draw each fitted curve through its parameter's estimates.

        Parameters
        ----------
        until : float, optional
            The year to which the curves run. By default the last table's.
        ax : matplotlib axes, optional
            One for each curve.

        Returns
        -------
        matplotlib.figure.Figure
        """
        last = self._estimates.index[-1]
        years = np.linspace(self.origin, last if until is None else max(until, last), 200)
        return draw_paths(self._estimates[self.params.index], self._curves(years), ax)

    def __repr__(self) -> str:
        return f"LawTrend of {self._law!r}, from {show(self.origin)}\n{self.params!r}"

    def _check_rates(self, ages: Floats) -> None:
        spec, years = find_law(self._law), self._estimates.index
        yearly = log_hazards(spec, self._estimates, ages)
        past = log_hazards(spec, self.predict(years), ages)
        future = log_hazards(spec, self.predict(years[-1] + HORIZONS), ages)
        # To leave parameters out is to ask for a part of the change, but not for its reversal.
        whole = set(self.params.index) == set(spec.names)
        if whole:
            for text in misses(yearly, past):
                warn(text, "trend-misses")
        for text in stalls(yearly, future, _LEAST_PACE if whole else 0):
            warn(text, "trend-stalls")

    def _curves(self, years: Floats) -> pd.DataFrame:
        times = years - self.origin
        curves = {
            x.Index: x.limit + (x.start - x.limit) * np.exp(-x.a * times**x.b)
            for x in self.params.itertuples()
        }
        return pd.DataFrame(curves, index=pd.Index(tidy(years), name="year"))


def _limits(spec: LawSpec, place: int) -> tuple[float, float]:
    """The values that a parameter can take."""
    if place in spec.weights:
        return 0.0, 1.0
    parameter = spec.parameters[place]
    if spec.is_custom and not parameter.over:
        return parameter.low, parameter.high
    return 0.0, np.inf


def _held(spec: LawSpec, estimates: pd.DataFrame, ages: Floats) -> list[str]:
    """The parameters that show no trend, singly or together within their component."""
    held = []
    for own in spec.positions:
        paths = [estimates[spec.names[i]].dropna() for i in own]
        level = [x for x in paths if not _shows_trend(x.index.to_numpy(float), x.to_numpy())]
        complete = [x for x in level if len(x) == len(estimates)]
        varying = [x.name for x in complete if not _is_constant(x.to_numpy())]
        joint = len(varying) > 1 and trend_together(spec, estimates, varying, ages)
        held += [x.name for x in level if not (joint and x.name in varying)]
    return held


def _is_constant(values: Floats) -> bool:
    return bool(np.ptp(values) <= _CONSTANT * abs(values[0]))


def _shows_trend(times: Floats, values: Floats) -> bool:
    if len(values) < _FEWEST or _is_constant(values):
        return False
    pvalues = [test(times, values).pvalue for test in (stats.kendalltau, stats.pearsonr)]
    return min(pvalues) < _TREND_LEVEL


def _level(values: Floats) -> TrendCurve:
    """The last value throughout. A component that is always absent has none."""
    last = values[-1] if len(values) else np.nan
    rmse = np.sqrt(np.mean((values - last) ** 2)) if len(values) else np.nan
    return TrendCurve(last, last, a=0.0, b=1.0, rmse=rmse, levels_off=True, moves=False)


def _default_path(times: Floats, values: Floats, limits: tuple[float, float]) -> TrendCurve:
    """A curve through the last value too, which does not accelerate unless it levels off.

    A law's parameters are strongly correlated. Those that are held have the last year's values, so
    the others must agree with that year.
    """
    curve = _fit_path(times, values, limits, _ANCHOR)
    if curve.levels_off or curve.b <= 1:
        return curve
    start, limit, a, b, rmse, *_ = _fit_path(times, values, limits, _ANCHOR, highest_power=1.0)
    return TrendCurve(start, limit, a, b, rmse, levels_off=False)


def _fit_path(
    times: Floats,
    values: Floats,
    limits: tuple[float, float],
    last_weight: float = 1.0,
    highest_power: float = _POWER[1],
) -> TrendCurve:
    """Least squares through the first value. For given a and b the limit is a linear fit."""
    start, span, size = values[0], times[-1], np.ptp(values)
    if _is_constant(values):
        return TrendCurve(start, start, a=1.0, b=1.0, rmse=float(values.std()), levels_off=True)

    weights = np.append(np.ones(len(values) - 1), last_weight)
    change = weights * (values - start)

    def fitted(logs: Floats) -> tuple[float, Floats]:
        progress, power = np.exp(logs)
        shape = -np.expm1(-progress * (times / span) ** power) * weights
        limit = np.clip(start + shape @ change / (shape @ shape), *limits)
        return float(limit), ((limit - start) * shape - change) / size

    def residuals(logs: Floats) -> Floats:
        return fitted(logs)[1]

    low, high = np.log([_PROGRESS, (_POWER[0], highest_power)]).T
    inner = np.linspace(low, high, _GRID_SIDE)[1:-1]
    grid = np.stack(np.meshgrid(*inner.T), axis=-1).reshape(-1, 2)
    guesses = sorted(grid, key=lambda logs: np.square(residuals(logs)).sum())[:_STARTS]
    ends = [
        least_squares(residuals, guess, bounds=(low, high), ftol=_TOLERANCE, gtol=_TOLERANCE)
        for guess in guesses
    ]
    logs = min(ends, key=lambda end: end.cost).x
    limit, errors = fitted(logs)
    progress, power = np.exp(logs)
    inside = limits[0] < limit < limits[1] and (np.abs(logs - [low, high]) > _ON_BOUND).all()
    settled = progress > _SETTLED_PROGRESS and inside
    rmse = float(size * np.sqrt(np.mean((errors / weights) ** 2)))
    return TrendCurve(start, limit, progress / span**power, power, rmse, bool(settled))
