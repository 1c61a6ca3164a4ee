"""The results class that users see."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._forecast.methods import Forecasts
from glmmort._forecast.surface import FittedSurface, Where
from glmmort._models import storage
from glmmort._models.plots import Plots
from glmmort._models.select_effects import leading_run, select_effects
from glmmort._plots.fits import draw_select_factors
from glmmort._results.statistics import LASTING
from glmmort._support.messages import choose, listing, warn
from glmmort._tables import SelectTable


class MortalityResults(Plots, Forecasts):
    """A fitted mortality model, with statsmodels' names and meanings, labelled with pandas.

    Attributes
    ----------
    model : MortalityModel
        The model that was fitted.
    """

    def save(self, fname: storage.Source, remove_data: bool = False) -> None:
        """Write the results in a form that later releases can read.

        Parameters
        ----------
        fname : path or binary file
            Read it back with `glmmort.load`.
        remove_data : bool
            Leave the rows out of the file, as `remove_data` does. This object keeps them.
        """
        self._settle()
        saved = type(self)(self.model._without_data(), self._fit) if remove_data else self
        if apart := storage.save(saved, fname):
            warn(
                f"The formula uses {listing(apart)}, which cannot be saved. To predict after "
                "loading, pass it to glmmort.load(path, namespace={...}), or define it in a module."
            )

    @classmethod
    def load(cls, fname: storage.Source, namespace: Mapping[str, Any] | None = None) -> Any:
        """Open saved results; the same as `glmmort.load`."""
        return storage.load(fname, namespace)

    def remove_data(self) -> None:
        """Drop the rows, keeping what summaries, comparisons, forecasts and ``predict(data)`` need.

        What stays: the distinct ages, years and covariate values, and any column that a stateful
        transform such as ``bs()`` learnt from. Other fits of the same model keep their rows.
        """
        self._settle()
        self.model = self.model._without_data()
        for name in ("_mu", "_null_mu"):
            self.__dict__.pop(name, None)

    def select_factors(self) -> pd.DataFrame:
        """Select mortality over ultimate mortality, for a model with a selection effect.

        Returns
        -------
        DataFrame
            Attained ages down and durations across. It is 1 at ultimate durations, and NaN where
            the data has no such cell. At an age with no ultimate experience, of which the fit
            warns, it is relative to the longest duration with deaths. In `ReducedSelect` the last
            duration is the ultimate one.
        """
        return np.exp(select_effects(self)[0])

    def select_period(
        self, rule: str = "threshold", *, threshold: float = 0.95, alpha: float = 0.05
    ) -> pd.Series:
        """The length of the select period at each age, for a model with a selection effect.

        Pass it as ``select_period=`` to refit with these lengths.

        Parameters
        ----------
        rule : {"threshold", "test"}
            Count the leading durations whose factor is below ``threshold``, or whose confidence
            interval lies wholly below 1.
        threshold : float
            For the first rule.
        alpha : float
            For the second: 0.05 uses 95% intervals.

        Returns
        -------
        Series
            Policy years, by age.
        """
        effects, errors = select_effects(self)
        if choose("rule", rule, ("threshold", "test")) == "test":
            return leading_run(effects, effects + self._critical(alpha) * errors < 0)
        if not 0 < threshold <= 1:
            raise ValueError(f"threshold must lie between 0 and 1, not {threshold!r}.")
        return leading_run(effects, effects < np.log(threshold))

    def select_table(
        self,
        year: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> SelectTable:
        """The select and ultimate table of one fitted year, by issue age and policy year.

        The model is in attained age, so each row of the table is a diagonal of its rates.

        Parameters
        ----------
        year, where, sex, closure
            As for `life_table`.

        Returns
        -------
        SelectTable
        """
        return FittedSurface(self)._select_table(year, where, sex, closure)

    def plot_select_factors(self, *, ax: Any = None) -> Any:
        """Draw `select_factors` by duration, with a line for each age.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_select_factors(self.select_factors(), ax)

    def _settle(self) -> None:
        for name in LASTING:
            getattr(self, name)

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        self._settle()
        content, apart = storage.pack(self)
        return storage.load, (content, apart)

    def __copy__(self) -> "MortalityResults":
        return type(self)(self.model, copy.copy(self._fit))
