"""One law for each of a run of years."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.labels import bounds, tidy
from glmmort._laws.law import Law
from glmmort._laws.model import MortalityLaw, check_one_table
from glmmort._laws.results import LawResults
from glmmort._laws.trend import LawTrend
from glmmort._plots.laws import draw_paths
from glmmort._utils.messages import choose, collect_warnings, issue, listing, show, warn


class LawSeries:
    """The same law in several years, whose parameters can be projected.

    Parameters
    ----------
    laws : mapping
        A `Law`, or the results of a `MortalityLaw` with no covariates, for each year. `fit_by`
        gives such a mapping. A period such as "1956-1958" counts as its first year.

    Attributes
    ----------
    laws : dict
        The `Law` of each year, in order.
    results : dict
        The results, for the years that were given as fits.
    """

    def __init__(self, laws: Mapping[Any, Any]) -> None:
        if not isinstance(laws, Mapping) or not laws:
            raise TypeError("laws must be a mapping from years to laws, or to fits of a law.")
        years = bounds(pd.Series(list(laws)), "year")[0]
        if np.isnan(years).any() or len(set(years)) < len(years):
            raise ValueError(f"Each law needs a year of its own, but they are {listing(laws, 12)}.")
        given = dict(sorted(zip(tidy(years).tolist(), laws.values(), strict=True)))
        self.results = {year: x for year, x in given.items() if isinstance(x, LawResults)}
        self.laws: dict[Any, Law] = given | {year: x.law() for year, x in self.results.items()}
        for year, law in self.laws.items():
            if not isinstance(law, Law):
                raise TypeError(
                    f"Year {show(year)} has a {type(law).__name__}, not a Law or the fit of one."
                )
            if law.hazard_ratio != 1:
                raise ValueError(
                    f"The law of {show(year)} has a hazard ratio, which a series cannot follow. "
                    "Fit each group by itself, without covariates."
                )
        names = list(dict.fromkeys(law.name for law in self.laws.values()))
        if len(names) > 1:
            raise ValueError(f"A series needs one kind of law, but has {listing(names)}.")
        self._name = names[0]

    @classmethod
    def from_probabilities(cls, q: Any, law: str = "carriere", *, width: Any = None) -> "LawSeries":
        """Fit a law to each of several life tables, by the relative loss.

        Parameters
        ----------
        q : DataFrame or mapping
            Probabilities with ages down and years across, or a Series or `LifeTable` for each year.
        law, width
            As for `MortalityLaw`.

        Returns
        -------
        LawSeries
            Warnings and errors name their year.
        """
        return cls(
            _fit_each(q, "q", lambda x: MortalityLaw.from_probabilities(x, law, width=width))
        )

    @classmethod
    def from_rates(
        cls, q: Any = None, law: str = "carriere", *, m: Any = None, width: Any = None
    ) -> "LawSeries":
        """Fit a law to each year's central rates ``m``, or to its probabilities ``q``.

        Parameters
        ----------
        q, m : DataFrame or mapping, optional
            One of these, laid out as for `from_probabilities` and read as by
            `MortalityLaw.from_rates`.
        law, width
            As for `MortalityLaw`.

        Returns
        -------
        LawSeries
        """
        check_one_table(q, m)
        name, tables = ("q", q) if m is None else ("m", m)
        return cls(
            _fit_each(
                tables, name, lambda x: MortalityLaw.from_rates(law=law, width=width, **{name: x})
            )
        )

    @property
    def params(self) -> pd.DataFrame:
        """The parameters, years down."""
        return pd.DataFrame({x: law.params for x, law in self.laws.items()}).T.rename_axis("year")

    def fit_trend(self, parameters: str | Sequence[str] | None = None) -> LawTrend:
        """Fit to each parameter's path, by least squares, a curve that levels off.

        Parameters
        ----------
        parameters : str or list of str, optional
            Those that get a curve; by default all. The others keep their last value.

        Returns
        -------
        LawTrend
        """
        estimates = self.params
        names = list(estimates.columns)
        chosen = [parameters] if isinstance(parameters, str) else parameters
        chosen = names if chosen is None else [choose("parameters", x, names) for x in chosen]
        if not chosen:
            raise ValueError(f"parameters must name at least one of {listing(names, 9)}.")
        if failed := [year for year, fit in self.results.items() if not fit.converged]:
            warn(f"The fit of {listing(failed)} did not converge, so the trend is not final.")
        return LawTrend(self._name, estimates, chosen)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each parameter by year.

        Parameters
        ----------
        ax : matplotlib axes, optional
            One for each parameter.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_paths(self.params, None, ax)

    def __repr__(self) -> str:
        return f"LawSeries of {self._name!r}\n{self.params!r}"


def _fit_each(
    tables: Any, name: str, build: Callable[[Any], MortalityLaw]
) -> dict[Any, LawResults]:
    if not isinstance(tables, pd.DataFrame | Mapping):
        raise TypeError(
            f"{name} must be a frame of ages by years, or a mapping from years to tables."
        )
    if isinstance(tables, pd.DataFrame) and not tables.columns.is_unique:
        raise ValueError(f"The columns of {name} must be years, each appearing once.")
    fits = {}
    for year, table in tables.items():
        with collect_warnings(f"In {show(year)}: ") as caught:
            fits[year] = build(table).fit()
        issue(caught)
    return fits
