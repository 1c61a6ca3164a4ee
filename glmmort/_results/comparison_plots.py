"""Several fits in one picture."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.columns import as_names
from glmmort._data.model_frame import ModelFrame
from glmmort._figures.effect_plots import select_factor_panel
from glmmort._figures.overlays import on_policy_years, overlaid_effects
from glmmort._figures.plots import pooled_counts, rate_name
from glmmort._fit.fitted_model import FittedModel
from glmmort._inference.comparison import checked_fit, named_results
from glmmort._lifetables.model_rows import Where
from glmmort._plots.canvas import by_group, check_panels
from glmmort._plots.effects import draw_together
from glmmort._plots.rates import draw_against_observed, draw_fit_ratios
from glmmort._results.combination import Combination, as_one_fit
from glmmort._utils.arrays import Mask
from glmmort._utils.messages import choose, collect_warnings, issue, listing, show, warn

Fits = Mapping[Any, Any] | Iterable[Any]


def plot_fits(
    fits: Fits,
    by: Any = None,
    group: Any = None,
    *,
    ages: Any = None,
    ratio: bool = False,
    ax: Any = None,
) -> Any:
    """Draw the observed rates with those of several fits, each pooled over the other columns.

    A fit matches the totals of any column for which it has a free level, so choose a ``by`` or a
    ``group`` on which the models differ. Rows that one fit leaves out, as with ``subset=``, are
    left out of all; they are matched by their labels in the data's index.

    Parameters
    ----------
    fits : mapping or list of MortalityResults
        Fits to the same data. A mapping's keys name them, and it may also hold a `Combination`.
    by : str, Series or array, optional
        What runs across, as for `MortalityResults.plot_fit`. By default the age.
    group : str, Series or array, optional
        Draw a panel for each of its values.
    ages : number, list or range, optional
        Use the rows of these ages only.
    ratio : bool
        Draw observed over expected deaths, which parts fits whose rates would overlap.
    ax : matplotlib axes, optional
        One for each panel.

    Returns
    -------
    matplotlib.figure.Figure
    """
    choose("ratio", ratio, (True, False))
    found = _fitted_models(fits, combinations=True)
    shared, remark = _shared_rows(found)
    by, group = (_from_any_fit(found, x) for x in (by, group))
    totals: dict[Any, pd.DataFrame] = {}
    for name, fit in found.items():
        with collect_warnings(f"In {show(name)}: ") as caught:
            totals[name], left_out = pooled_counts(fit, by, group, ages, shared[name])
        issue(caught)
    _check_same_counts(totals)
    groups: dict[str, dict[Any, pd.DataFrame]] = {}
    for name, frame in totals.items():
        for label, part in by_group(frame).items():
            heading = "" if label is None else f"{frame.index.names[1]} = {show(label)}"
            groups.setdefault(heading, {})[name] = part
    check_panels(len(groups), ax, "Choose a group with fewer values, or some of them with ages=.")
    remark = f"{remark} {left_out}".strip()
    if ratio:
        return draw_fit_ratios(groups, remark, ax)
    return draw_against_observed(groups, rate_name(fit), "observed", remark, ax)


def plot_effects(
    fits: Fits,
    names: str | Sequence[str] | None = None,
    *,
    ages: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw the effects of several fits over one another, with pointwise confidence bands.

    Where any formula has a spline, a polynomial or a factor in a variable, all the fits' curves in
    that variable share a panel, each less its mean over the values that they share. Any other
    effect is as its own fit identifies it. Two fits with the same rates can differ in level or
    trend if their constraints do, as the methods of `APC` show. A fit with nothing to draw is
    named in a warning.

    Parameters
    ----------
    fits : mapping or list of MortalityResults
        Different models or methods, or one model of different populations. A mapping's keys name
        them.
    names : str or list of str, optional
        From the fits' ``effect_names``. By default the curves that at least two of them have.
    ages : number, list or range, optional
        Draw the effects of age at these ages only.
    alpha : float
        0.05 gives 95% bands.
    ax : matplotlib axes, optional
        One for each effect, or for each group of an effect that has groups.

    Returns
    -------
    matplotlib.figure.Figure
    """
    found = _fitted_models(fits)
    known = list(dict.fromkeys(x for fit in found.values() for x in fit.setup.predictor.blocks))
    if strays := [x for x in as_names(names) if x not in known]:
        raise ValueError(f"No fit has the effect {strays[0]!r}; they have {listing(known, 20)}.")
    effects = overlaid_effects(found, names, alpha, ages)
    surfaces = [x for x, own in effects.items() if any(y.is_surface for y in own.values())]
    if names is None:
        least = min(2, len(found))
        effects = {x: own for x, own in effects.items() if len(own) >= least and x not in surfaces}
    elif surfaces:
        raise ValueError(f"{surfaces[0]} is a surface. Draw it with each fit's own plot_effects().")
    if not effects:
        raise ValueError(f"The fits share no curve. Choose names among {listing(known, 20)}.")
    drawn = [name for name in found if any(name in own for own in effects.values())]
    if absent := [name for name in found if name not in drawn]:
        cause = "shares no curve with another fit" if names is None else "has none of these effects"
        warn(
            f"Nothing is drawn for {listing(absent)}, which {cause}. Choose others with names=.",
            "nothing-to-draw",
        )
    return draw_together(effects, drawn, "Choose fewer effects with names=.", ax)


def plot_select_factors(
    fits: Fits,
    year: int | None = None,
    *,
    where: Where = None,
    ages: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw the select factors of several fits by duration, with a panel for each age.

    If some fits count durations from 0 and others from 1, all are drawn by policy year, from 1.

    Parameters
    ----------
    fits : mapping or list of MortalityResults
        Models with a selection effect. A mapping's keys name them.
    year, where : optional
        As for `MortalityResults.select_factors`.
    ages : number, list or range, optional
        The attained ages to draw. By default all, if there are at most 24.
    alpha : float
        0.05 gives 95% intervals.
    ax : matplotlib axes, optional
        One for each age.

    Returns
    -------
    matplotlib.figure.Figure
    """
    factors = {}
    for name, fit in _fitted_models(fits).items():
        with collect_warnings(f"In {show(name)}: ") as caught:
            factors[name] = select_factor_panel(fit, year, where, ages, alpha)
        issue(caught)
    if len(kinds := sorted({x.label for x in factors.values()})) > 1:
        raise ValueError(f"The factors differ in kind: {listing(kinds)}. Use the same family.")
    return draw_together(
        {"": on_policy_years(factors)}, list(factors), "Choose some with ages=.", ax, ratios=True
    )


def _fitted_models(fits: Fits, combinations: bool = False) -> dict[Any, FittedModel]:
    named = named_results(fits)
    if not named:
        raise ValueError("This plot needs at least one fit.")
    if len({show(name) for name in named}) < len(named):
        raise ValueError(f"Two of the names {listing(named)} read the same. Rename one.")
    return {
        name: as_one_fit(x)
        if combinations and isinstance(x, Combination)
        else checked_fit(x, repr(name))
        for name, x in named.items()
    }


def _shared_rows(fits: dict[Any, FittedModel]) -> tuple[dict[Any, Mask | None], str]:
    """Where the fits were given the same rows, those of each that all of them use."""
    frames = {name: fit.setup.frame for name, fit in fits.items()}
    first = next(iter(frames.values())).table.index
    if not all(x.table.index.equals(first) for x in frames.values()):
        return _rows_by_label(frames)
    kept = np.array([x.cells.kept for x in frames.values()])
    shared = np.logical_and.reduce(kept)
    count = int((kept.any(axis=0) & ~shared).sum())
    return {name: shared[x.cells.kept] for name, x in frames.items()}, _unshared(count)


def _rows_by_label(frames: dict[Any, ModelFrame]) -> tuple[dict[Any, Mask | None], str]:
    """The same for subsets of one table, in which a label has the same counts in every fit."""
    labels = [x.index.to_flat_index() for x in frames.values()]
    keys = [
        pd.MultiIndex.from_arrays([own, x.cells.deaths, x.cells.exposure])
        for own, x in zip(labels, frames.values(), strict=True)
    ]
    shared, named = (reduce(lambda x, y: x[x.isin(y)], each) for each in (keys, labels))
    if not len(shared) or not named.isin(shared.get_level_values(0)).all():
        return dict.fromkeys(frames), ""
    count = int((~keys[0].append(keys[1:]).unique().isin(shared)).sum())
    return {name: x.isin(shared) for name, x in zip(frames, keys, strict=True)}, _unshared(count)


def _unshared(count: int) -> str:
    return f"Rows that only some of the fits use are not drawn: {count:,}." * bool(count)


def _from_any_fit(fits: dict[Any, FittedModel], source: Any) -> Any:
    """A column's name, or where only some fits have kept that column, its values in one of them."""
    tables = [fit.setup.frame.table for fit in fits.values()]
    having = [x for x in tables if isinstance(source, str) and source in x.columns]
    if 0 < len(having) < len(tables) and all(x.index.equals(tables[0].index) for x in tables):
        return having[0].columns[source].set_axis(having[0].index).rename(source)
    if 0 < len(having) < len(tables) and all(x.index.is_unique for x in tables):
        labels = tables[0].index.append([x.index for x in tables[1:]]).unique()
        return having[0].columns[source].set_axis(having[0].index).rename(source).reindex(labels)
    return source


def _check_same_counts(totals: dict[Any, pd.DataFrame]) -> None:
    (first, base), *others = totals.items()
    for name, own in others:
        mine, theirs = (x[["deaths", "exposure"]].to_numpy() for x in (own, base))
        if not (own.index.equals(base.index) and np.allclose(mine, theirs, rtol=1e-9, atol=0)):
            raise ValueError(
                f"{first!r} and {name!r} have different deaths, exposures or weights, so they "
                "share no observed rates. Fit both to the same rows, or draw each with plot_fit()."
            )
