"""The variance that a calibrated forecast adds, from its own history or from its reference's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from glmmort._data.age_groups import spacing
from glmmort._fit.fitted_model import FittedModel
from glmmort._forecast.lack_of_fit import LackOfFit, learn_lack_of_fit
from glmmort._forecast.members import Members
from glmmort._forecast.observations import ObservedCells
from glmmort._forecast.reference import IN_REFERENCE
from glmmort._forecast.reference_design import History
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import collect_warnings, issue


class Calibration(NamedTuple):
    """The mean squared errors by profile and future year, and the lack of fit that links them."""

    variances: Floats
    lack_of_fit: LackOfFit


def calibration(
    histories: list[History], count: int, last_year: float, future: Floats
) -> Calibration:
    """For ``count`` profiles, whose data end in ``last_year``, from the histories of their rates.

    Histories of one population have the past errors of their mean forecast. Those of different
    populations cannot be set against each other, so their variances are averaged, and at each
    profile the population with most weight gives the correlations.
    """
    variances, shares, found = np.zeros((count, len(future))), [], []
    for group in _by_population(histories):
        weights = np.array([history.weight for history in group])
        if not weights.any():
            continue
        profiles = group[0].rows[:: len(future)] // len(future)
        own = _of_population(group, weights / weights.sum(), last_year, future)
        variances[profiles] += weights.sum() * own.variances
        units = np.zeros(count, dtype=np.intp)
        units[profiles] = own.lack_of_fit.units
        shares.append(np.bincount(profiles, minlength=count) * weights.sum())
        found.append(replace(own.lack_of_fit, units=units))
    return Calibration(variances, _side_by_side(found, np.argmax(shares, axis=0)))


def _side_by_side(found: list[LackOfFit], chosen: Ints) -> LackOfFit:
    """The ``chosen`` lack of fit of each profile. Those of two populations are independent."""
    used, places = np.unique(chosen, return_inverse=True)
    parts = [found[number] for number in used]
    starts = np.cumsum([0, *(len(part.factors) for part in parts)])
    units = np.array([part.units for part in parts])[places, np.arange(len(chosen))]
    return replace(
        parts[np.bincount(places).argmax()],
        units=starts[places] + units,
        factors=np.concatenate([part.factors for part in parts]),
        misfit=np.concatenate([part.misfit for part in parts]),
        correlation=block_diag(*(part.correlation for part in parts)),
        tested=min(part.tested for part in parts),
    )


def _of_population(
    histories: list[History], weights: Floats, last_year: float, future: Floats
) -> Calibration:
    first = histories[0]
    members = Members([x.design.fit for x in histories], weights=weights)
    with collect_warnings(IN_REFERENCE if first.is_borrowed else "") as caught:
        past = members.past_errors([x.design.options for x in histories])
        last = members.last_residuals() if first.design.options.jump_off == "fitted" else None
        learnt = learn_lack_of_fit(first.design.grid, past, last)
    issue(caught)

    # The horizons count from the end of the history, in whose own years nothing is added.
    periods = first.design.grid.periods
    horizons = _horizons(future, periods)
    by_horizon = learnt.variances(max(horizons[-1], 1))
    profiles = first.profiles.reshape(-1, len(future))
    variances = by_horizon[profiles, (horizons - 1).clip(0)] * (horizons > 0)
    variances *= first.slopes.reshape(profiles.shape) ** 2

    passed = max(_horizons(np.array([last_year]), periods)[0], 0)
    steps = (horizons - passed - 1).clip(0)
    return Calibration(variances, replace(learnt, units=learnt.units[profiles[:, 0]], steps=steps))


def _horizons(years: Floats, periods: Floats) -> Ints:
    """How many steps after the last of some periods each year lies."""
    return np.round((years - periods[-1]) / spacing(periods)).astype(np.intp)


def _by_population(histories: list[History]) -> list[list[History]]:
    """Groups of histories that have the same cells, and stand for the same rows."""
    groups: list[list[History]] = []
    for history in histories:
        group = next((x for x in groups if _share_cells(x[0], history)), None)
        if group is None:
            groups.append([history])
        else:
            group.append(history)
    return groups


def _share_cells(first: History, second: History) -> bool:
    if not np.array_equal(first.rows, second.rows):
        return False
    if not (first.is_borrowed and second.is_borrowed):
        return first.is_borrowed == second.is_borrowed
    one, other = first.design.fit, second.design.fit
    if one.setup.stored_frame is None or other.setup.stored_frame is None:
        return False
    return (
        one.family.link.name == other.family.link.name
        and one.setup.grid.index.equals(other.setup.grid.index)
        and np.array_equal(one.setup.grid.periods, other.setup.grid.periods)
        and np.array_equal(_counts(one), _counts(other))
    )


def _counts(fit: FittedModel) -> Floats:
    cells = ObservedCells(fit.setup, fit.setup.grid, fit.setup.grid.periods)
    return np.append(cells.deaths, cells.exposure)
