"""What a forecast and a simulation have in common."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from glmmort._data.labels import tidy
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows
from glmmort._forecast import fan_chart
from glmmort._forecast.coverage import check_coverage, what_is_counted
from glmmort._forecast.design import IndexPaths
from glmmort._forecast.lack_of_fit import LackOfFit
from glmmort._forecast.members import Members, restored_members, stored_members
from glmmort._forecast.options import ForecastOptions
from glmmort._forecast.paths import ForecastPaths
from glmmort._forecast.pooled_design import PooledDesign
from glmmort._lifetables.expectancies import life_expectancies
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.model_rows import Where
from glmmort._lifetables.model_tables import ModelTables
from glmmort._lifetables.sample import LifeTableSample
from glmmort._lifetables.table_recipes import TableChoice
from glmmort._storage.files import Saveable
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, collect_warnings, listing, tails, warn

Table = TypeVar("Table", LifeTable, LifeTableSample)


class ForecastBase(Saveable, Generic[Table]):
    """Paths of the time indices, and the rates that they give."""

    _table: type[Table]

    def __init__(self, projection: PooledDesign, batches: list[IndexPaths]) -> None:
        self._hold(ForecastPaths(projection, batches))

    def _hold(self, paths: ForecastPaths) -> None:
        self._paths, self._design, self._grid = paths, paths.design, paths.design.grid

    def _check_coverage(self) -> None:
        check_coverage(self._design)

    def _check_table_coverage(self, year: Any) -> None:
        """The tables of fitted years owe nothing to the forecast."""
        if year is None or not np.isin(year, self._design.past).all():
            check_coverage(self._design, of_tables=True)

    @property
    def years(self) -> pd.Index:
        """The forecast years."""
        return pd.Index(tidy(self._design.future), name=self._grid.period)

    @property
    def uncertainty(self) -> str:
        """What the intervals allow for, in words."""
        return what_is_counted(self._design)

    def conf_int(self, alpha: float = 0.05, which: str = "rates") -> pd.DataFrame:
        """Pointwise intervals.

        They are for the underlying rates, and leave out the sampling noise of future deaths.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        which : {"rates", "indices", "cohorts"}
            The rates, the period indices, or the effects of cohorts that the fit has not seen.

        Returns
        -------
        DataFrame
            Its ``["lower"]`` and ``["upper"]`` are each laid out like ``rates`` or ``indices``.
        """
        shares = list(tails(alpha))
        self._check_coverage()
        if choose("which", which, ("rates", "indices", "cohorts")) == "rates":
            limits = self._paths.quantiles(self._future_rows(), shares)
            certain = (limits[0] == limits[1]) & (limits[0] > 0)
            if certain.any():
                limits[:, certain] = np.nan
                warn(
                    f"{certain.sum():,} forecast rates depend on no random index, so they have no "
                    "interval and get NaN. Add a period effect such as C(year), which carries the "
                    "shocks of future years, or use uncertainty='calibrated'.",
                    "no-period-index",
                )
            frames = [self._by_profile(x) for x in limits]
        else:
            role = "period" if which == "indices" else "cohort"
            frames = [self._by_time(x, role) for x in self._paths.index_quantiles(shares)]
        return pd.concat(frames, axis=1, keys=["lower", "upper"])

    def life_table(
        self,
        year: int | None = None,
        cohort: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> Table:
        """The life table of one year or of one cohort, from fitted and forecast rates.

        Parameters
        ----------
        year, cohort, where, sex, closure
            As for `MortalityResults.life_table`.

        Returns
        -------
        LifeTable or LifeTableSample
            A simulation has a table for each path, which gives intervals for premiums and the like.
        """
        if len(self._paths) > 1:  # The tables give intervals.
            self._check_table_coverage(year)
        return self._tables.life_table(self._table, TableChoice(year, cohort, where, sex, closure))

    def life_expectancy(
        self,
        age: Any,
        by: str | Sequence[str] | None = None,
        base: Any = None,
        *,
        year: Any = None,
        cohort: int | None = None,
        where: Where = None,
        term: float | None = None,
        closure: str | None = None,
        sex: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each group's expectation of life in fitted or forecast years, with intervals.

        They allow for the forecast's ``uncertainty``, and always for the error of the parameters.
        A forecast's limits are the values of tables whose rates have all moved, so they are skewed
        as the expectation is. A simulation gives the median and the percentiles of its paths.

        Parameters
        ----------
        age, by, base, year, cohort, where, term, closure, sex, alpha
            As for `MortalityResults.life_expectancy`.

        Returns
        -------
        DataFrame
        """
        choice = TableChoice(year, cohort, where, sex, closure)
        table = life_expectancies(self._tables_with_errors, age, term, by, base, choice, alpha)
        self._check_table_coverage(year)
        return table

    def plot(self, ages: Any = None, *, where: Where = None, ax: Any = None) -> Any:
        """Draw a fan chart, with 50%, 80% and 95% bands.

        Rates are drawn with those that were observed. The bands are for the underlying rates, and
        leave out the sampling noise of future deaths. It warns of bands that are too narrow, as
        `conf_int` does.

        Parameters
        ----------
        ages : number, list or range, optional
            Draw the rates at these ages. By default the indices are drawn.
        where : mapping, optional
            The group to draw, as in ``{"sex": "female"}``. A selection model draws each age's
            longest duration unless this names one.
        ax : matplotlib axes, optional
            One for rates, or one for each index.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if ages is not None:
            profiles = fan_chart.profiles_at(self._tables, ages, where)
            self._check_coverage()
            return fan_chart.plot_rates(self._paths, profiles, self.uncertainty, ax)
        if not self._design.indices:
            raise ValueError("The model has no index to draw. Give ages= to draw its rates.")
        if where:
            warn(
                "where= chooses a group's rates, and is not used for the indices. Give ages=.",
                "where-unused",
            )
        self._check_coverage()
        return fan_chart.plot_indices(self._paths, self.uncertainty, ax)

    def __repr__(self) -> str:
        names = [name for index in self._design.indices for name in index.names]
        tested, learnt = "", self._design.lack_of_fit
        if learnt is not None:
            tested = f", from {learnt.origins} refits that reach {learnt.tested} periods ahead"
            if learnt.tested < self._design.gap + len(self.years):
                tested += "; further on, they are taken to grow as they did"
        return (
            f"<{type(self).__name__} of {listing(names) or 'a trend'} for {self.years[0]} to "
            f"{self.years[-1]}, allowing for {self.uncertainty}{tested}>"
        )

    def _parts(self, remove_data: bool) -> tuple[FittedModel | None, dict[str, Any]]:
        design = self._design
        if remove_data and design.options.jump_off == "observed":
            raise ValueError(
                "jump_off='observed' needs the last year's rows. Leave out remove_data."
            )
        lacks_rows = any(fit.setup.stored_frame is None for fit in design.members.fits)
        if lacks_rows and design.options.jump_off == "observed":
            raise ValueError(
                "jump_off='observed' needs the reference's last year of rows, which is not saved "
                "with a fit whose data has been removed. Forecast before remove_data()."
            )
        covariates = None if design.covariates is None else dict(design.covariates.items())
        return design.fit, {
            "steps": len(design.future),
            "options": vars(design.options),
            "data": covariates,
            "resampled": design.resampled,
            "past": design.past,
            "excess": design.excess,
            "members": stored_members(design.members, remove_data),
            "lack_of_fit": None if design.lack_of_fit is None else vars(design.lack_of_fit),
            "batches": [tuple(batch) for batch in self._paths.batches],
        }

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        options = ForecastOptions(**{"follows_reference": False} | parts["options"])
        members = restored_members(fit, parts["members"]) if "members" in parts else Members([fit])
        past, resampled = parts.get("past", fit.setup.grid.periods), parts.get("resampled", False)
        with collect_warnings():  # They were issued when it was made.
            design = PooledDesign(members, past, parts["steps"], options, parts["data"], resampled)
        if parts.get("lack_of_fit"):
            design.lack_of_fit, design.excess = LackOfFit(**parts["lack_of_fit"]), parts["excess"]
        self._hold(ForecastPaths(design, [IndexPaths(*batch) for batch in parts["batches"]]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_paths" not in state:  # Earlier releases pickled its parts.
            state["_paths"] = ForecastPaths(state["_design"], state.pop("_batches"))
            del state["_link"]
        vars(self).update(state)

    @property
    def _tables(self) -> ModelTables:
        return ModelTables(self._paths)

    @property
    def _tables_with_errors(self) -> ModelTables:
        """The tables whose spread includes the error of the fitted parameters in every year."""
        raise NotImplementedError

    def _future_rows(self) -> GridRows:
        return GridRows.crossed(np.arange(len(self._grid.profiles)), self._design.future)

    def _by_profile(self, values: Floats) -> pd.DataFrame:
        frame = pd.DataFrame(values.reshape(-1, len(self.years)), self._grid.index, self.years)
        open_age = self._design.fit.setup.spec.open_age
        if open_age is not None:
            frame.attrs["open_age"] = open_age
        return frame

    def _by_time(self, values: Floats, role: str) -> pd.DataFrame:
        """The future of the period or the cohort indices, with times down and series across."""
        frames = []
        for index in (x for x in self._design.indices if x.role == role):
            frame = pd.DataFrame(index.series(values).T, index.times, index.names)
            # A reference's period index may have been fitted to later years, or to fewer.
            frames.append(frame.reindex(self.years) if role == "period" else frame[index.future])
        return pd.concat(frames, axis=1) if frames else pd.DataFrame(index=self.years[:0])
