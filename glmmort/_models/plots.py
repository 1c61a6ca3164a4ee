"""The plots of a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmort._formula.specials import is_axis
from glmmort._plots import fits
from glmmort._results.summary import Summaries
from glmmort._rows.labels import tidy
from glmmort._support.messages import choose, no_column


class Plots(Summaries):
    """The part of the results that draws."""

    def plot_effects(
        self, names: str | Sequence[str] | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw effects with pointwise confidence bands.

        Parameters
        ----------
        names : str or list of str, optional
            From `effect_names`. By default all that have several parameters.
        alpha : float
            0.05 gives 95% bands.
        ax : matplotlib axes, optional
            One for each effect.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if names is None:
            blocks = self.model._predictor.blocks
            names = [name for name in blocks if len(blocks[name]) > 1] or list(blocks)
        chosen = [names] if isinstance(names, str) else names
        return fits.draw_effects({name: self.effects(name, alpha) for name in chosen}, ax)

    def plot_residuals(self, kind: str | None = None, *, ax: Any = None) -> Any:
        """Draw the deviance residuals, divided by the root of ``scale``.

        Parameters
        ----------
        kind : {"heatmap", "scatter"}, optional
            A map by age and year, or panels by age, period and cohort with a line through their
            means. By default the map, where there are several years. Rows that share a square
            of the map are summed and divided by the root of their number.
        ax : matplotlib axes, optional
            One for the map, or one for each panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        roles, reader = self.model._recipe.roles, self.model._reader()
        names = [
            roles[role]
            for role in ("age", "period")
            if role in roles and is_axis(reader, roles[role])
        ]
        axes = {name: self._column(name) for name in names}
        axes = {name: values for name, values in axes.items() if values.nunique() > 1}
        kind = choose(
            "kind", kind or ("heatmap" if len(axes) == 2 else "scatter"), ("heatmap", "scatter")
        )
        if len(axes) < 1 + (kind == "heatmap"):
            raise ValueError(
                "This plot needs ages and years. Name their columns with age= and period=."
            )
        residuals = pd.Series(self.resid_deviance.to_numpy() / np.sqrt(self.scale))
        if kind == "heatmap":
            squares = residuals.groupby(list(axes.values()))
            return fits.draw_heat_map((squares.sum() / np.sqrt(squares.size())).unstack(), ax)
        if len(axes) == 2:
            axes["cohort"] = axes[names[1]] - axes[names[0]]
        return fits.draw_residuals(residuals, axes, ax)

    def plot_fit(self, by: Any = None, group: Any = None, *, ax: Any = None) -> Any:
        """Draw observed and fitted rates, each pooled over the other columns.

        Parameters
        ----------
        by : str, Series or array, optional
            What runs across: the name of a column the model reads, or any other column of the
            data, such as ``data["region"]``. By default the age.
        group : str, Series or array, optional
            Draw a curve for each of its values.
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        cells, weigh = self._cells, self._likelihood.weigh
        sources = [self.model._recipe.roles.get("age", "age") if by is None else by]
        keys = [self._column(source) for source in sources + ([] if group is None else [group])]
        counts = {
            "observed": weigh(cells.deaths),
            "fitted": weigh(self._mu),
            "exposure": weigh(cells.exposure),
        }
        totals = pd.DataFrame(counts).groupby(keys, observed=True).sum()
        return fits.draw_fit(totals.drop(columns="exposure").div(totals["exposure"], axis=0), ax)

    def _column(self, source: Any) -> pd.Series:
        """A column of the fitted rows, with ages, years and durations as numbers."""
        if not isinstance(source, str):
            name = getattr(source, "name", None) or "value"
            return self.model._rows().align(source, name).rename(name)
        reader, roles = self.model._reader(), self.model._recipe.roles
        if source not in reader.table.columns:
            remedy = f"The model keeps only the columns it reads; pass data[{source!r}] itself."
            raise no_column(source, reader.table.columns, remedy)
        if source in [roles.get(role) for role in ("age", "period", "duration")] and is_axis(
            reader, source
        ):
            return pd.Series(tidy(reader.bounds(source)[0]), name=source)
        return reader.table.columns[source].rename(source)
