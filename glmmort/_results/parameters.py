"""Estimates, their errors and intervals, by name and by level."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from glmmort._formula.predictor import Effect
from glmmort._results.statistics import Statistics
from glmmort._support.arrays import Floats
from glmmort._support.messages import listing


def check_alpha(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 for 95% intervals), not {alpha!r}.")
    return alpha


def level_index(effect: Effect) -> pd.Index:
    """An effect's combinations of levels as a pandas index."""
    columns = [
        pd.Index(variable.levels)[places]
        for variable, places in zip(effect.variables, effect.places, strict=True)
    ]
    names = [variable.title for variable in effect.variables]
    if len(columns) == 1:
        return columns[0].rename(names[0])
    return pd.MultiIndex.from_arrays(columns, names=names)


class Parameters(Statistics):
    """The part of the results that reports parameters."""

    @property
    def params(self) -> pd.Series:
        """The estimates: minus infinity for a level with no deaths, NaN where there is none."""
        return self._by_name(self._fit.reported)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, NaN where a parameter has no finite or no identified estimate."""
        errors = np.sqrt(np.maximum(self._fit.covariance.diagonal(), 0))
        return self._by_name(np.where(self._fit.unknown, np.nan, errors))

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        errors = self.bse
        return self.params / errors.where(errors > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each parameter being zero."""
        return self._by_name(2 * self._distribution.sf(np.abs(self.tvalues)))

    @property
    def cov_type(self) -> str:
        """The kind of covariance: "nonrobust", "HC0" or "cluster"."""
        return self._fit.settings.cov_type

    @property
    def normalized_cov_params(self) -> pd.DataFrame:  # type: ignore[override]
        """The covariance over ``scale``."""
        return self.cov_params() / self.scale

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the parameters, or of linear combinations of them.

        It is singular: a combination that an identifying constraint fixes has no variance.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give ``r_matrix @ cov @ other.T``; ``other`` defaults to ``r_matrix``.
        column : int, str or list, optional
            Give only these parameters' part.
        scale : float, optional
            Use this in place of the fit's ``scale``.
        cov_p : array_like, optional
            Use this covariance in place of the fit's.

        Returns
        -------
        DataFrame, ndarray or float
            NaN wherever a parameter with no standard error is involved.
        """
        unknown = self._fit.unknown
        covariance = self._fit.covariance if cov_p is None else np.asarray(cov_p, dtype=float)
        covariance = covariance * (1.0 if scale is None else scale / self.scale)
        if r_matrix is not None:
            left = np.asarray(r_matrix, dtype=float)
            right = left if other is None else np.asarray(other, dtype=float)
            covariance[unknown] = covariance[:, unknown] = 0
            tainted = np.logical_or.outer(*(x[..., unknown].any(axis=-1) for x in (left, right)))
            return np.where(tainted, np.nan, left @ covariance @ right.T)[()]
        covariance[unknown] = covariance[:, unknown] = np.nan
        frame = pd.DataFrame(covariance, index=self._names, columns=self._names)
        if column is None:
            return frame
        by_name = np.asarray(column).dtype.kind in "OU"
        return (frame.loc if by_name else frame.iloc)[column, column]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for the parameters.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The lower bound in column 0 and the upper in column 1, as in statsmodels.
        """
        reach = self._critical(alpha) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    @property
    def effect_names(self) -> list[str]:
        """The names that `effects` takes."""
        return list(self.model._predictor.blocks)

    def effects(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """One term's estimates by level.

        Parameters
        ----------
        name : str
            Such as "kappa", "cohort" or "C(age)"; see `effect_names`.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. A factor's baseline level is 0.
        """
        predictor = self.model._predictor
        if name not in predictor.blocks:
            raise ValueError(
                f"The model has no effect {name!r}; it has {listing(self.effect_names, 20)}."
            )
        positions = predictor.blocks[name]
        estimate, errors = self.params.to_numpy()[positions], self.bse.to_numpy()[positions]
        index = self._names[positions]
        found = [effect for effect in predictor.effects if effect.name == name and effect.variables]
        if len(found) == 1 and len(found[0].positions) == len(positions):
            estimate, errors, index = self._by_level(found[0])
        reach = self._critical(alpha) * errors
        columns = {
            "estimate": estimate,
            "se": errors,
            "lower": estimate - reach,
            "upper": estimate + reach,
        }
        return pd.DataFrame(columns, index=index)

    def _by_level(self, effect: Effect) -> tuple[Floats, Floats, pd.Index]:
        levels, index = effect.levels(), level_index(effect)
        estimate = levels.table(self._fit.reported)
        if effect.basis is None:
            errors = levels.table(self.bse.to_numpy())
        else:
            own = self.cov_params().to_numpy()[np.ix_(effect.positions, effect.positions)]
            errors = np.sqrt(((effect.basis @ own) * effect.basis).sum(axis=1))
        durations = [i for i, x in enumerate(effect.variables) if x.kind == "duration"]
        if durations and isinstance(index, pd.MultiIndex):  # Ultimate durations are no effect.
            rows = np.isfinite(index.get_level_values(durations[0]))
            index = index[rows].remove_unused_levels()
            values = pd.to_numeric(index.levels[durations[0]], downcast="integer")
            values = values.astype(np.int64) if values.dtype.kind == "i" else values
            return estimate[rows], errors[rows], index.set_levels(values, level=durations[0])
        return estimate, errors, index

    @property
    def _distribution(self) -> Any:
        return stats.t(self.df_resid) if self.use_t else stats.norm

    def _critical(self, alpha: float) -> float:
        return float(self._distribution.isf(check_alpha(alpha) / 2))

    @property
    def _names(self) -> pd.Index:
        return self.model._names

    def _by_name(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._names, copy=True)
