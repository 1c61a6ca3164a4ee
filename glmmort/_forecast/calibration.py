"""The variance that a calibrated forecast adds, from its own history or from its reference's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmmort._data.age_groups import spacing
from glmmort._fit.fitted_model import FittedModel
from glmmort._forecast.design import History
from glmmort._forecast.lack_of_fit import LackOfFit, learn_lack_of_fit
from glmmort._forecast.members import Members
from glmmort._forecast.observations import ObservedCells
from glmmort._forecast.reference import IN_REFERENCE
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import collect_warnings, issue


class Calibration(NamedTuple):
    """The mean squared errors by profile and future year, and the lack of fit that links them."""

    variances: Floats
    lack_of_fit: LackOfFit


def calibration(
    histories: list[History], weights: Floats, last_year: float, future: Floats
) -> Calibration:
    """For the weighted mean of some members, each with its history, whose data end in `last_year`.

    Members whose histories are of one population have the past errors of their mean forecast. Those
    of different populations cannot be set against each other, so their variances are averaged, and
    the population with most weight gives the correlations.
    """
    shares, found = [], []
    for group in _by_population(histories):
        share = weights[group].sum() / weights.sum()
        if share:
            own = [histories[at] for at in group]
            shares.append(share)
            found.append(_of_population(own, weights[group] / share, last_year, future))
    variances = np.tensordot(shares, [x.variances for x in found], 1)
    return Calibration(variances, found[int(np.argmax(shares))].lack_of_fit)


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


def _by_population(histories: list[History]) -> list[list[int]]:
    """The members' numbers, in groups whose histories have the same cells."""
    groups: list[list[int]] = []
    for number, history in enumerate(histories):
        group = next((x for x in groups if _share_cells(histories[x[0]], history)), None)
        if group is None:
            groups.append([number])
        else:
            group.append(number)
    return groups


def _share_cells(first: History, second: History) -> bool:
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
