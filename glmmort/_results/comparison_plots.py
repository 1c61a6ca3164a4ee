"""Several fits in one picture."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from glmmort._figures.overlays import overlaid_effects, overlaid_select_factors
from glmmort._figures.pooled_fits import pooled_fits
from glmmort._fit.fitted_model import FittedModel
from glmmort._inference.comparison import checked_fit, named_results
from glmmort._lifetables.model_rows import Where
from glmmort._plots.canvas import check_panels
from glmmort._plots.effects import draw_together
from glmmort._plots.rates import draw_against_observed, draw_fit_ratios
from glmmort._results.combination import Combination, as_one_fit
from glmmort._utils.messages import choose, listing, show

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
    pooled = pooled_fits(_fitted_models(fits, combinations=True), by, group, ages)
    remedy = "Choose a group with fewer values, or some of them with ages=."
    check_panels(len(pooled.panels), ax, remedy)
    if ratio:
        return draw_fit_ratios(pooled.panels, pooled.remark, ax)
    return draw_against_observed(pooled.panels, pooled.label, "observed", pooled.remark, ax)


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
    effects, drawn = overlaid_effects(_fitted_models(fits), names, alpha, ages)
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
    factors = overlaid_select_factors(_fitted_models(fits), year, where, ages, alpha)
    return draw_together({"": factors}, list(factors), "Choose some with ages=.", ax, ratios=True)


def _fitted_models(fits: Fits, combinations: bool = False) -> dict[Any, FittedModel]:
    """The fit behind each of some results, by name. ``combinations`` allows those too."""
    named = named_results(fits)
    if not named:
        raise ValueError("This plot needs at least one fit.")
    if len({show(name) for name in named}) < len(named):
        raise ValueError(f"Two of the names {listing(named)} read the same. Rename one.")
    found = {}
    for name, results in named.items():
        if combinations and isinstance(results, Combination):
            found[name] = as_one_fit(results)
        else:
            found[name] = checked_fit(results, repr(name))
    return found
