"""Fits to a run of years that start from one another, so that they keep to one optimum."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from glmmort._fit.fitted_model import fit_of
from glmmort._laws.catalogue import find_law
from glmmort._laws.model import MortalityLaw
from glmmort._laws.results import LawResults
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import Finding, collect_warnings, issue, listing, show, warn

# An optimum is kept for its likeness to the neighbours only if its loss is within this factor of
# the year's least.
_TOLERATED = 1.25
# The distance, on the log scale, between a parameter of an absent component and any value.
_ABSENT = 2.0
# Two searches have reached the same optimum if their squared distance, on the log scale, is below
# this, or their losses differ by less than this share.
_SAME_POINT, _SAME_LOSS = 1e-6, 1e-4
# A loss below this is that of a perfect fit, whose ratio to another's means nothing.
_NO_LOSS = 1e-8


class YearFit(NamedTuple):
    """One optimum of one year, with the warnings that it would give."""

    results: LawResults
    findings: list[Finding]

    @property
    def point(self) -> Floats:
        spec = find_law(self.results.model.law)
        point = spec.internal(self.results.params[spec.names].to_numpy())
        return np.where(np.isfinite(point), point, np.nan)


def fit_years(
    models: Mapping[Any, MortalityLaw], options: Mapping[str, Any], neighbours: bool
) -> dict[Any, LawResults]:
    """Fit the models, which are in order of year.

    Each year is fitted from its own starts, from the year before, and from the year after. Of these
    optima, the run that moves least is kept.
    """
    years = list(models)
    optima = {year: [_fit(year, models[year], options, None)] for year in years}
    sweeps = [years, years[::-1]] if neighbours else []
    for order in sweeps:
        last = optima[order[0]][0]
        for year in order[1:]:
            last = _follow(year, models[year], options, last, optima[year])
    usable = [[x for x in optima[year] if _is_usable(x, optima[year])] for year in years]
    chosen = dict(zip(years, _shortest_path(usable), strict=True))
    higher = []
    for year, (results, findings) in chosen.items():
        issue(findings)
        least = min(x.results.loss for x in optima[year])
        if results.loss > least * (1 + _SAME_LOSS) + _NO_LOSS:
            higher.append(f"{show(year)} ({results.loss:.5g} against {least:.5g})")
            fit_of(results).notes.append(
                "This is the local optimum that is most like those of the neighbouring years. "
                f"Its loss is {results.loss:.6g}, and the least found is {least:.6g}."
            )
    if higher:
        warn(
            "To follow its neighbours, the series keeps a local optimum with a higher loss in "
            f"{listing(higher)}. For each year's best fit, pass neighbours=False.",
            "local-optimum-kept",
        )
    return {year: fit.results for year, fit in chosen.items()}


def _fit(year: Any, model: MortalityLaw, options: Mapping[str, Any], start: Any) -> YearFit:
    if start is not None:
        options = {**options, "start_params": start}
    with collect_warnings(f"In {show(year)}: ") as caught:
        results = model.fit(**options)
    return YearFit(results, caught)


def _follow(
    year: Any, model: MortalityLaw, options: Mapping[str, Any], last: YearFit, found: list[YearFit]
) -> YearFit:
    """Add the optimum that is reached from ``last``, and return the one to go on from."""
    start = found[0].results.params.copy()
    start.update(last.results.params)
    try:
        fit = _fit(year, model, options, start)
    except ValueError:  # The neighbour's law is impossible at this year's ages.
        return found[0]
    if not _is_usable(fit, [*found, fit]):
        return found[0]
    for known in found:
        if known.results.converged and _squared_step(known, fit) < _SAME_POINT:
            return known
    found.append(fit)
    return fit


def _is_usable(fit: YearFit, rivals: list[YearFit]) -> bool:
    """Whether a fit is near enough to the best, and has converged if any such fit has."""
    limit = _TOLERATED * min(x.results.loss for x in rivals) + _NO_LOSS
    converged = any(x.results.converged and x.results.loss <= limit for x in rivals)
    return fit.results.loss <= limit and (fit.results.converged or not converged)


def _shortest_path(optima: list[list[YearFit]]) -> list[YearFit]:
    """One optimum for each year, with the least sum of squared steps, by dynamic programming."""
    paths = [(0.0, [fit]) for fit in optima[0]]
    for fits in optima[1:]:
        extended = [
            [(length + _squared_step(path[-1], fit), [*path, fit]) for length, path in paths]
            for fit in fits
        ]
        paths = [min(ways, key=lambda way: way[0]) for ways in extended]
    return min(paths, key=lambda way: way[0])[1]


def _squared_step(first: YearFit, second: YearFit) -> float:
    here, there = first.point, second.point
    absent_from_one = np.isnan(here) != np.isnan(there)
    return float(np.nansum(np.where(absent_from_one, _ABSENT, there - here) ** 2))
