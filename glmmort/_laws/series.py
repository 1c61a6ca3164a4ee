"""One law for each of a run of years."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from glmmort._data.columns import as_frame, check_present, find_column
from glmmort._data.labels import bounds, tidy
from glmmort._fit.fitted_model import fit_of
from glmmort._laws.catalogue import find_law
from glmmort._laws.law import Law
from glmmort._laws.model import MortalityLaw, check_one_table
from glmmort._laws.neighbours import fit_years
from glmmort._laws.results import LawResults
from glmmort._laws.trend import LawTrend
from glmmort._plots.laws import draw_paths
from glmmort._utils.messages import choose, collect_warnings, issue, listing, show, warn


class LawSeries:
    """The same law in several years, whose parameters can be projected.

    Parameters
    ----------
    laws : mapping
        A `Law`, or the results of a `MortalityLaw` with no covariates, for each year. A period
        such as "1956-1958" counts as its first year. They are taken as they are; `from_formula`,
        `from_probabilities` and `from_rates` fit the years with regard to one another.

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
        given = dict(sorted(zip(_years(laws), laws.values(), strict=True)))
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
        specs = {year: fit_of(x).setup.spec for year, x in self.results.items()}
        shifted = [year for year, x in specs.items() if "offset" in x.roles or x.offsets]
        if shifted:
            warn(
                f"The fit of {listing(shifted)} has an offset, which is not part of a law, so the "
                "series' laws and trend describe lives whose offset is 0. The tables of its "
                "results include it. To follow the rates as observed, leave the offset out.",
                "offset-outside-law",
            )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        law: Any = "carriere",
        period: str = "year",
        neighbours: bool = True,
        fit_options: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> "LawSeries":
        """Fit a law to each year's deaths and exposure.

        Parameters
        ----------
        formula : str
            Such as ``"deaths ~ 1"``. A series takes no covariates.
        data : DataFrame or mapping
            The rows of one population.
        law
            As for `MortalityLaw`.
        period : str
            The column of years.
        neighbours : bool
            A law with several components can have several optima. If true, each year is also
            started from the years on either side. Of the optima whose loss is within 25% of the
            year's least, the series keeps those that move least from year to year, and warns of
            any that is not the year's best. If false, each year is fitted by itself.
        fit_options : mapping, optional
            Keywords for `MortalityLaw.fit`.
        **options
            Keywords for `MortalityLaw.from_formula`, such as ``open_age``. Give columns by name.

        Returns
        -------
        LawSeries
            Warnings and errors name their year.
        """
        frame, scope = as_frame(data), EvalEnvironment.capture(1)
        check_present(find_column(frame, period, "period"))
        options = {"eval_env": scope, "law": law, "period": period, **options}
        build = partial(MortalityLaw.from_formula, formula, **options)
        rows = dict(iter(frame.groupby(period, observed=True)))
        return cls(_fit_each(rows, build, neighbours, fit_options))

    @classmethod
    def from_probabilities(
        cls, q: Any, law: Any = "carriere", *, width: Any = None, neighbours: bool = True
    ) -> "LawSeries":
        """Fit a law to each of several life tables, by the relative loss.

        Parameters
        ----------
        q : DataFrame or mapping
            Probabilities with ages down and years across, or a Series or `LifeTable` for each year.
        law, width
            As for `MortalityLaw`.
        neighbours : bool
            As for `from_formula`.

        Returns
        -------
        LawSeries
            Warnings and errors name their year.
        """
        build = partial(MortalityLaw.from_probabilities, law=law, width=width)
        return cls(_fit_each(_tables(q, "q"), build, neighbours))

    @classmethod
    def from_rates(
        cls,
        q: Any = None,
        law: Any = "carriere",
        *,
        m: Any = None,
        width: Any = None,
        neighbours: bool = True,
    ) -> "LawSeries":
        """Fit a law to each year's central rates ``m``, or to its probabilities ``q``.

        Parameters
        ----------
        q, m : DataFrame or mapping, optional
            One of these, laid out as for `from_probabilities` and read as by
            `MortalityLaw.from_rates`.
        law, width
            As for `MortalityLaw`.
        neighbours : bool
            As for `from_formula`.

        Returns
        -------
        LawSeries
        """
        check_one_table(q, m)
        name, tables = ("q", q) if m is None else ("m", m)
        build = partial(MortalityLaw.from_rates, law=law, width=width)
        return cls(_fit_each(_tables(tables, name), lambda x: build(**{name: x}), neighbours))

    @property
    def params(self) -> pd.DataFrame:
        """The parameters, years down."""
        return pd.DataFrame({x: law.params for x, law in self.laws.items()}).T.rename_axis("year")

    def fit_trend(self, parameters: str | Sequence[str] | None = None) -> LawTrend:
        """Fit to each parameter's path, by least squares, a curve that levels off.

        Parameters
        ----------
        parameters : str or list of str, optional
            Those that get a curve. The others keep their last value. By default a parameter gets
            one if it shows a trend, that is, if Kendall's or Pearson's correlation with the year
            is significant at 5%. Its curve then passes through the last year as well as the first,
            and does not accelerate unless it levels off. Parameters of one component that show no
            trend singly also get curves if together they clearly move the level of mortality.

        Returns
        -------
        LawTrend
            It warns if its hazard misses a year's by over a tenth on average, or if it stalls or
            reverses a steady improvement.
        """
        estimates = self.params
        names = list(estimates.columns)
        chosen = [parameters] if isinstance(parameters, str) else parameters
        chosen = None if chosen is None else [choose("parameters", x, names) for x in chosen]
        if chosen == []:
            raise ValueError(f"parameters must name at least one of {listing(names, 9)}.")
        failed = [year for year, fit in self.results.items() if not fit.converged]
        if failed:
            warn(
                f"The fit of {listing(failed)} did not converge, so the trend is not final.",
                "unconverged-projection",
            )
        grids = [fit_of(x).setup.grid for x in self.results.values()]
        ages = [x.values(x.age).to_numpy(float) + 0.5 for x in grids]
        return LawTrend(self._name, estimates, chosen, np.unique(np.hstack(ages)) if ages else None)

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


def _years(labels: Any) -> list[Any]:
    years = bounds(pd.Series(list(labels)), "year")[0]
    if np.isnan(years).any() or len(set(years)) < len(years):
        raise ValueError(f"Each law needs a year of its own, but they are {listing(labels, 12)}.")
    return tidy(years).tolist()


def _tables(tables: Any, name: str) -> dict[Any, Any]:
    if not isinstance(tables, pd.DataFrame | Mapping):
        raise TypeError(
            f"{name} must be a frame of ages by years, or a mapping from years to tables."
        )
    if isinstance(tables, pd.DataFrame) and not tables.columns.is_unique:
        raise ValueError(f"The columns of {name} must be years, each appearing once.")
    return dict(tables.items())


def _fit_each(
    tables: dict[Any, Any],
    build: Callable[[Any], MortalityLaw],
    neighbours: bool,
    options: Mapping[str, Any] | None = None,
) -> dict[Any, LawResults]:
    choose("neighbours", neighbours, (True, False))
    if not tables:
        raise ValueError("There is no year to fit: the data is empty.")
    models = {}
    for _, year in sorted(zip(_years(tables), tables, strict=True)):
        with collect_warnings(f"In {show(year)}: ") as caught:
            models[year] = build(tables[year])
        issue(caught)
        model = models[year]
        covariates = model.exog_names[len(find_law(model.law).names) :]
        if covariates:
            raise ValueError(
                f"A series cannot follow the covariate {listing(covariates)}. Make a series of "
                "each group's rows, with only 1 on the right of the formula."
            )
    return fit_years(models, options or {}, neighbours)
