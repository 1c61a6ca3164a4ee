"""Draws of a fit's parameters, and the predictions and tables that each gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmort._fit.fitted_model import FittedModel
from glmmort._lifetables.expectancies import life_expectancies
from glmmort._lifetables.model_rows import Where
from glmmort._lifetables.model_tables import ModelTables, fitted_tables
from glmmort._lifetables.sample import LifeTableSample
from glmmort._lifetables.select_sample import SelectTableSample
from glmmort._lifetables.table_recipes import TableChoice
from glmmort._quantities.prediction import drawn_predictions, predict
from glmmort._quantities.select_effects import select_effects
from glmmort._quantities.select_period import select_period_limits
from glmmort._storage.files import Saveable
from glmmort._uncertainty.draws import ParameterDraws, TangentDraws, draws_at
from glmmort._uncertainty.sources import keep_responses
from glmmort._utils.messages import check_memory


class SampleBase(Saveable):
    """What draws of the parameters give, whether they are normal or bootstrapped."""

    params: pd.DataFrame
    _draws: ParameterDraws

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        exposure: Any = None,
        offset: Any = None,
        exclude: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Each draw's expected deaths, rates, log rates or ratios to the reference.

        Parameters
        ----------
        data, which, exposure, offset, exclude
            As for `MortalityResults.predict`.

        Returns
        -------
        DataFrame
            Draws down, as in ``params``, and the rows across.
        """
        rows = predict(self._draws.fit, data, which, exposure, offset, exclude)
        check_memory(len(self.params) * len(rows.table), "Predict fewer rows at a time.")
        values = drawn_predictions(self._draws, rows, which)
        return pd.DataFrame(values, self.params.index, rows.predictor.index)

    def life_table(
        self,
        year: int | None = None,
        cohort: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> LifeTableSample:
        """Each draw's life table, from which any of a table's values has an interval.

        Parameters
        ----------
        year, cohort, where, sex, closure
            As for `MortalityResults.life_table`.

        Returns
        -------
        LifeTableSample
            Two groups' tables have the same draws, so their values can be subtracted or divided.
        """
        choice = TableChoice(year, cohort, where, sex, closure)
        return self._tables.life_table(LifeTableSample, choice)

    def select_table(
        self,
        year: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> SelectTableSample:
        """Each draw's select and ultimate table.

        Parameters
        ----------
        year, where, sex, closure
            As for `MortalityResults.life_table`.

        Returns
        -------
        SelectTableSample
        """
        rates, sex = self._tables.select_rates(year, where, sex)
        return SelectTableSample(rates, sex, closure)

    def select_period(
        self,
        *,
        threshold: float = 0.95,
        alpha: float = 0.05,
        direction: str | None = None,
        year: int | None = None,
        where: Where = None,
    ) -> pd.DataFrame:
        """The length of the select period at each age, with an interval from those of the draws.

        The rule is the threshold. The length by ``rule="test"`` grows with the size of the data, so
        it has no true value for an interval to cover.

        Parameters
        ----------
        threshold, direction, year, where
            As for `MortalityResults.select_period`.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            By age, the fit's own ``estimate`` and its mark ``at_least``, and the whole numbers
            ``lower`` and ``upper``. Where ``upper_at_least`` is true the evidence ran out, and the
            interval is open above. A length that rests on a known reference has no limits.

        Notes
        -----
        The interval always holds the estimate. Draws cannot show the error of a factor that is the
        same in all of them. So the lower limit stops at a cell with no deaths, and the upper limit
        is open at a reference's factor, or at one that a monotone fit's `Sample` holds at 1.
        """
        effects = select_effects(self._draws.fit, year, where)
        return select_period_limits(self._draws, effects, threshold, alpha, direction)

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
        """As `MortalityResults.life_expectancy`, by the median and percentiles of the draws."""
        choice = TableChoice(year, cohort, where, sex, closure)
        return life_expectancies(self._tables, age, term, by, base, choice, alpha)

    @property
    def _tables(self) -> ModelTables:
        return fitted_tables(self._draws.fit, self._draws)


class Sample(SampleBase):
    """Draws of a fit's parameters, from ``results.sample``.

    Attributes
    ----------
    params : DataFrame
        A row for each draw. A parameter with no standard error has its estimate in every one.
    """

    def __init__(self, draws: ParameterDraws) -> None:
        self._hold(draws)

    def __len__(self) -> int:
        return len(self._draws)

    def __repr__(self) -> str:
        return f"<Sample of {self._draws.fit.estimator.label}: {len(self):,} draws>"

    def _hold(self, draws: ParameterDraws) -> None:
        fit, drawn = draws.fit, np.array([estimate.params for estimate in draws.estimates])
        reported = np.where(np.isfinite(fit.reported), drawn, fit.reported)
        self._draws = draws
        self.params = pd.DataFrame(
            reported, pd.RangeIndex(len(drawn), name="draw"), fit.setup.names
        )

    def _parts(self, remove_data: bool) -> tuple[FittedModel | None, dict[str, Any]]:
        keep_responses(self._draws.fit)
        params = np.array([estimate.params for estimate in self._draws.estimates])
        return self._draws.fit, {"params": params, "tangent": isinstance(self._draws, TangentDraws)}

    def _restore(self, fit: FittedModel, parts: dict[str, Any]) -> None:
        kind = TangentDraws if parts["tangent"] else ParameterDraws
        self._hold(draws_at(fit, parts["params"], kind))
