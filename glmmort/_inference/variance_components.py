"""The standard deviations and autocorrelations of a penalised fit, with profile intervals.

A lambda allows the standard deviation sqrt(c / lambda), for the scale c. Hold one coordinate of the
point, and let V be the least criterion over the others. Its interval has the values at which

    V - (the least V of all) <= the upper alpha point of a chi-squared on 1.

Unlike a Wald interval for log lambda, that stays finite as a variance tends to zero, and it starts
at zero if the data allow no variance at all. An estimated scale is held at its estimate.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq

from glmmort._engine.families import LogNormal
from glmmort._engine.problem import Problem
from glmmort._engine.scoring import Solution
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.marginal import MarginalLikelihood
from glmmort._fit.smoothing import RestrictedLikelihood
from glmmort._inference.marginal_likelihood import (
    SAVED_WITHOUT_PENALTY,
    declared_problem,
    maximised,
)
from glmmort._utils.messages import choose, tails
from glmmort._utils.parallel import one_thread

# A limit is bracketed by steps that double. The first is about an interval's half-width for 30
# levels, and the longest keeps each fit near enough to the last to start from it.
_FIRST_STEP, _LONGEST_STEP = 0.5, 3.0
# The error of a limit in log lambda or atanh(phi), which leaves it right to about four digits.
_TOLERANCE = 1e-4
# A variance is reported as 0 if that raises the criterion by less than the fits' own error.
_NO_LOSS = 1e-6

# A term, which of its parameters, the estimate, and the two limits.
_Row = tuple[str, str, float, float, float]


class _NoFitError(Exception):
    """There is no converged fit at some point of a profile."""


def variance_components(fit: FittedModel, alpha: float, method: str | None) -> pd.DataFrame:
    """The table of `MortalityResults.variance_components`."""
    tails(alpha)
    choose("method", method, (None, "reml", "ml"))
    if fit.estimate.smoothing is None:
        if fit.estimate.autoregression is not None:
            raise ValueError(SAVED_WITHOUT_PENALTY)
        raise ValueError("The model has no smooth or random term, so it has no variance component.")
    if not fit.estimate.converged:
        raise ValueError("The fit did not converge, so its variance components are not estimates.")
    if method is None:
        method = "ml" if _is_by_ml(fit) else "reml"
    key = f"variance components by {method} at {float(alpha)}"
    rows = fit.statistic(key, lambda: _rows(fit, alpha, method))
    table = pd.DataFrame(rows, columns=["term", "parameter", "estimate", "lower", "upper"])
    table = table.set_index(["term", "parameter"])
    table.attrs["method"] = method
    return table


def _rows(fit: FittedModel, alpha: float, method: str) -> list[_Row]:
    with one_thread():
        criterion = _by_ml(fit) if method == "ml" else _by_reml(fit)
        criterion.hold_scale()
        profile = _Profile(criterion, float(stats.chi2(1).isf(alpha)))
        rows = []
        for title, name in fit.reported_lambdas().items():
            number = criterion.number_of(next(x for x in criterion.penalties if x.name == name))
            # The sides of a product are reported on another scale than they are fitted on.
            assert fit.estimate.smoothing is not None
            rescaling = np.exp(fit.estimate.smoothing.point[number]) / fit.estimate.lambdas[name]
            log_lambda, least, greatest = profile.log_lambda(number)
            lambdas = np.exp([log_lambda, greatest, least]) / rescaling
            deviations = np.sqrt(criterion.scale / lambdas)
            estimate, lower, upper = deviations.tolist()
            rows.append((title, "sd", estimate, lower, upper))
            if criterion.lambdas[number].has_phi:
                estimate, lower, upper = np.tanh(profile.atanh_phi(number)).tolist()
                rows.append((title, "phi", estimate, lower, upper))
    return rows


def _by_reml(fit: FittedModel) -> RestrictedLikelihood:
    """The restricted likelihood at its maximum."""
    assert fit.estimate.smoothing is not None
    control, params, rule = fit.settings.control, fit.estimate.params, fit.settings.scale
    problem = _problem(fit, merge=not fit.estimates_scale)
    criterion = RestrictedLikelihood(problem, control, rule, params)
    criterion.slopes(fit.estimate.smoothing.point)  # This estimates any scale.
    if _is_by_ml(fit):
        criterion.maximise()
    return criterion


def _by_ml(fit: FittedModel) -> MarginalLikelihood:
    """The marginal likelihood at its maximum."""
    # The autoregressive estimator's phi and sigma assume the family's variation.
    ignores_scale = isinstance(fit.family, LogNormal) or _is_by_ml(fit)
    criterion, _ = maximised(fit, _problem(fit, merge=True), None if ignores_scale else fit.scale)
    return criterion


def _is_by_ml(fit: FittedModel) -> bool:
    """Whether the fit is the autoregressive estimator's, with no other penalty."""
    cohort = fit.estimate.autoregression
    return cohort is not None and cohort.llf_marginal is not None


def _problem(fit: FittedModel, merge: bool) -> Problem:
    """A scale leaves no likelihood for a dispersion, which is then held at its estimate."""
    problem = declared_problem(fit, merge)
    if fit.estimates_dispersion and fit.settings.scale is not None:
        return problem.on(replace(problem.likelihood, family=fit.known_dispersion().family))
    return problem


class _Profile:
    """The profiles of a criterion, whose latest point is its best."""

    def __init__(self, criterion: RestrictedLikelihood, critical_value: float) -> None:
        self._criterion, self._critical_value = criterion, critical_value
        self._best, self._start = criterion.point.copy(), criterion.point.copy()
        self._low, self._high = criterion.bounds()
        self._least = self._value(criterion.fit(self._best))
        self._rise = cache(self._find_rise)

        searched = [i for i, x in enumerate(criterion.lambdas) if x.given is None]
        self._at_zero = [i for i in searched if self._rise_at_zero(i) < _NO_LOSS]
        # The criterion is flat at a variance of zero, so a search would not leave it.
        for number in self._at_zero:
            self._start[number] = criterion.lambdas[number].balance

    def log_lambda(self, number: int) -> tuple[float, float, float]:
        """The estimate and its limits. A lambda that was given has none."""
        if self._criterion.lambdas[number].given is not None:
            return self._best[number], np.nan, np.nan
        estimate = np.inf if number in self._at_zero else self._best[number]
        allows_zero = self._rise_at_zero(number) < self._critical_value
        greatest = np.inf if allows_zero else self._limit(number, 1)
        return estimate, self._limit(number, -1), greatest

    def atanh_phi(self, number: int) -> tuple[float, float, float]:
        """The estimate and its limits. An effect with no variance has no phi."""
        if number in self._at_zero:
            return np.nan, -np.inf, np.inf
        place = self._criterion.phi_places[number]
        return self._best[place], self._limit(place, -1), self._limit(place, 1)

    def _rise_at_zero(self, number: int) -> float:
        try:
            return self._rise(number, self._high[number])
        except _NoFitError:
            return np.inf

    def _limit(self, place: int, direction: int) -> float:
        """Where the profile reaches the critical value: infinite if never, NaN if a fit fails."""

        def excess(value: float) -> float:
            """The root of the rise is nearly linear, so its crossing is found in few steps."""
            return max(self._rise(place, value), 0) ** 0.5 - self._critical_value**0.5

        end = self._high[place] if direction > 0 else self._low[place]
        try:
            return _first_crossing(excess, self._best[place], end, direction)
        except _NoFitError:
            return np.nan

    def _find_rise(self, place: int, value: float) -> float:
        """How far the criterion is above its least, with one coordinate held at a value."""
        if value == self._best[place]:
            return 0.0
        self._criterion.point = self._start.copy()
        self._criterion.point[place] = value
        solution = self._criterion.maximise(held=place)
        if not solution.converged:
            raise _NoFitError
        return self._value(solution) - self._least

    def _value(self, solution: Solution) -> float:
        """V at the latest point, with any priors on the standard deviations."""
        criterion = self._criterion
        weights = np.array([x.prior_weight for x in criterion.lambdas])
        priors = criterion.scale * weights @ np.exp(-criterion.point[: len(weights)])
        return priors - 2 * criterion.log_likelihood(solution)


def _first_crossing(
    excess: Callable[[float], float], start: float, end: float, direction: int
) -> float:
    """The root of a function that is negative at ``start``, or infinity if ``end`` comes first."""
    inside, step = start, _FIRST_STEP
    while (end - inside) * direction > 0:
        trial = end if step >= abs(end - inside) else inside + direction * step
        if excess(trial) > 0:
            return float(brentq(excess, inside, trial, xtol=_TOLERANCE))
        inside, step = trial, min(2 * step, _LONGEST_STEP)
    return direction * np.inf
