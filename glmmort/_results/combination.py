"""Combine fits, so that their forecasts' errors partly cancel."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._figures.plots import plot_fit, plot_residuals
from glmmort._fit.fitted_model import FittedModel
from glmmort._forecast import calls
from glmmort._forecast.forecast import Forecast
from glmmort._forecast.members import Members, restored_members, stored_members
from glmmort._forecast.observations import ObservedCells
from glmmort._forecast.options import ForecastOptions
from glmmort._forecast.simulation import Simulation
from glmmort._inference.comparison import checked_fit, named_results
from glmmort._quantities.prediction import new_rows, predict, predicted_values
from glmmort._storage.files import Saveable
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, listing
from glmmort._utils.parallel import Seed, one_thread


class Combination(Saveable):
    """A weighted mean of several fits' log rates, from `combine`.

    With the binomial family it is the mean of their logits.
    """

    def __init__(self, members: Members) -> None:
        self._members = members

    @property
    def weights(self) -> pd.Series:
        """The weight of each fit, by its name."""
        names = pd.Index(self._members.names, name="model")
        return pd.Series(self._members.weights, names, name="weight", copy=True)

    def forecast(
        self,
        steps: int,
        jump_off: str = "fitted",
        *,
        order: Any = None,
        cohort_order: Any = None,
        lookback: int | None = None,
        drift_uncertainty: bool = False,
        data: Any = None,
        uncertainty: str = "calibrated",
        shocks: Any = None,
    ) -> Forecast:
        """Forecast each fit, and combine the forecasts.

        Parameters
        ----------
        steps, jump_off, order, cohort_order, lookback, drift_uncertainty, data, shocks
            As for `MortalityResults.forecast`. They go to every fit, and ``cohort_order`` to
            those with a cohort effect.
        uncertainty : {"calibrated", "full", "index"}
            The variance is the weighted mean of the fits' own, and by default at least that of
            the combination's past errors.

        Returns
        -------
        Forecast
        """
        options = ForecastOptions(
            jump_off, order, cohort_order, lookback, drift_uncertainty, uncertainty
        )
        return calls.forecast(self._members, steps, options, data, shocks)

    def simulate(
        self,
        steps: int,
        n: int = 1000,
        seed: Seed = None,
        *,
        jump_off: str = "fitted",
        order: Any = None,
        cohort_order: Any = None,
        lookback: int | None = None,
        drift_uncertainty: bool = False,
        data: Any = None,
        uncertainty: str = "calibrated",
        shocks: Any = None,
    ) -> Simulation:
        """Simulate paths about the combined forecast.

        Parameters
        ----------
        steps, n, seed
            As for `MortalityResults.simulate`.
        jump_off, order, cohort_order, lookback, drift_uncertainty, data, uncertainty, shocks
            As for `forecast`.

        Returns
        -------
        Simulation
        """
        options = ForecastOptions(
            jump_off, order, cohort_order, lookback, drift_uncertainty, uncertainty
        )
        return calls.simulate(self._members, steps, n, seed, options, data, shocks)

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        exposure: Any = None,
        offset: Any = None,
        exog: Any = None,
    ) -> pd.Series:
        """Expected deaths, rates or log rates in the fitted years.

        Parameters
        ----------
        data, which, exposure, offset, exog
            As for `MortalityResults.predict`. By default, the rows of the fit that has fewest.

        Returns
        -------
        pandas.Series
        """
        choose("which", which, ("mean", "rate", "linear"))
        members, data = self._members, new_rows(data, exog)
        data = self._smallest().setup.frame.rows().frame() if data is None else data
        used = np.flatnonzero(members.weights)
        by_fit = [predict(members.fits[at], data, which, exposure, offset) for at in used]
        # A level with no deaths in one member must not make the mean rate zero.
        finite = [rows.predictor.where(np.isfinite(rows.predictor)) for rows in by_fit]
        mean: Any = sum(w * x for w, x in zip(members.weights[used], finite, strict=True))
        return predicted_values(members.fits[0], mean, by_fit[0].exposure, which)

    def plot_fit(
        self, by: Any = None, group: Any = None, *, ax: Any = None, ages: Any = None
    ) -> Any:
        """Draw observed and combined rates, with the arguments of `MortalityResults.plot_fit`."""
        return plot_fit(as_one_fit(self), by, group, ages, ax)

    def plot_residuals(
        self, kind: str | None = None, *, ax: Any = None, residuals: str = "deviance"
    ) -> Any:
        """Draw the residuals, with the arguments of `MortalityResults.plot_residuals`."""
        return plot_residuals(as_one_fit(self), kind, ax, residuals)

    def __repr__(self) -> str:
        table = self.weights.to_frame().to_string(float_format="{:.3f}".format, index_names=False)
        return f"Combination of {len(self._members.fits)} fits\n{table}"

    def _smallest(self) -> FittedModel:
        return min(self._members.fits, key=lambda x: x.nobs)

    def _parts(self, remove_data: bool) -> tuple[FittedModel | None, dict[str, Any]]:
        return self._members.fits[0], stored_members(self._members, remove_data)

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        self._members = restored_members(fit, parts)


def combine(fits: Mapping[Any, Any] | Iterable[Any], weights: Any = "equal") -> Combination:
    """Combine fits to the same data, for forecasts that are more accurate than a single model's.

    Parameters
    ----------
    fits : mapping or list of MortalityResults
        At least two, with rates for the same ages, years and groups. A mapping's keys name them.
    weights : {"equal", "stacking"} or array_like or mapping
        "stacking" refits each model to its earlier years, and takes the weights under which the
        forecasts of the later ones have the least squared error. Numbers are scaled to sum to 1.

    Returns
    -------
    Combination
    """
    named = named_results(fits)
    if len(named) < 2:
        raise ValueError("combine needs at least two fits.")
    found = {name: checked_fit(results, repr(name)) for name, results in named.items()}
    (first, fit), *others = found.items()
    for name, other in others:
        reason = _difference(fit, other)
        if reason:
            raise ValueError(f"{first!r} and {name!r} cannot be combined: {reason}")
    members = Members(
        list(found.values()), [str(x) for x in found], np.full(len(found), 1 / len(found))
    )
    if not isinstance(weights, str):
        return Combination(replace(members, weights=_given_weights(weights, list(found))))
    members.stacked = choose("weights", weights, ("equal", "stacking")) == "stacking"
    with one_thread():
        return Combination(members.refitted(members.fits))


def as_one_fit(combination: Combination) -> FittedModel:
    """For plots: the member with the fewest rows, given the combination's expected deaths."""
    fit = replace(min(members_of(combination).fits, key=lambda x: x.nobs))
    fit.mu = combination.predict().to_numpy()
    return fit


def members_of(combination: Combination) -> Members:
    return combination._members


def _given_weights(weights: Any, names: list[Any]) -> Floats:
    if isinstance(weights, Mapping | pd.Series):
        given = dict(weights)
        weights = [given[name] for name in names] if set(given) == set(names) else []
    values = np.asarray(weights, dtype=float)
    if values.shape != (len(names),) or not (values >= 0).all() or not 0 < values.sum() < np.inf:
        raise ValueError(
            f"weights must be 'equal', 'stacking', or a number for each of {listing(names)}, none "
            "negative and not all zero."
        )
    return values / values.sum()


def _difference(first: FittedModel, second: FittedModel) -> str | None:
    one, other = first.setup.grid, second.setup.grid
    if first.family.link.name != second.family.link.name:
        return (
            f"one has the {first.family.link.name} link and the other the "
            f"{second.family.link.name}. Use the same family."
        )
    if not (one.period and other.period):
        return "one does not read the year, so it has no forecast."
    if one.period != other.period or not np.array_equal(one.periods, other.periods):
        return "their years differ. Fit both to the same years."
    if list(one.profiles.columns) != list(other.profiles.columns) or one.varying != other.varying:
        ours, theirs = (listing([*x.profiles.columns, *x.varying], 9) for x in (one, other))
        return f"their rates go by different columns ({ours}; and {theirs}). Put the same in both."
    one, other = sorted([one, other], key=lambda grid: len(grid.profiles))
    if not other.differs_only_in_gaps(one):
        return "their ages or groups differ. Fit both to the same rows."
    if first.setup.stored_frame is not None and second.setup.stored_frame is not None:
        cells = [ObservedCells(x.setup, one, one.periods) for x in (first, second)]
        counts = [np.append(x.deaths, x.exposure) for x in cells]
        if len(counts[0]) != len(counts[1]) or not np.allclose(counts[0], counts[1]):
            return "their deaths or exposures differ. Fit both to the same data."
    return None
