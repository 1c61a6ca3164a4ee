"""Many life tables at once, one for each simulated path."""

import operator
from typing import Any

import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._data.columns import as_floats
from glmmort._lifetables.basis import MortalityBasis, build
from glmmort._lifetables.inputs import in_order, open_age_of
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.life_table_base import LifeTableBase
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._lifetables.table_sample import TableSample
from glmmort._plots.tables import survival_curves
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import tails


class LifeTableSample(TableSample, LifeTableBase):
    """Life tables on the same ages, one for each simulated path.

    The methods are those of :class:`LifeTable`, with the same arithmetic. Each gives a Series by
    path, or for a list of ages a frame with paths down and ages across. ``len(sample)`` is the
    number of paths, and ``sample[i]`` is one path's table.
    """

    @classmethod
    def from_rates(
        cls, m: Any, ages: Any = None, *, sex: str | None = None, closure: str | None = None
    ) -> "LifeTableSample":
        """Build the tables from central death rates.

        Parameters
        ----------
        m : array_like or DataFrame
            Paths down, ages across.
        ages : array_like
            Lower bounds or labels. For a frame, by default its columns.
        sex, closure
            As for :meth:`LifeTable.from_rates`.

        Returns
        -------
        LifeTableSample
        """
        basis = build(*_paths(m, ages, "m"), probabilities=False, sex=sex, closure=closure)
        return cls._labelled(basis, sex)

    @classmethod
    def from_probabilities(
        cls, q: Any, ages: Any = None, *, sex: str | None = None, closure: str | None = None
    ) -> "LifeTableSample":
        """Build the tables from the probabilities of dying in each age interval.

        Parameters
        ----------
        q : array_like or DataFrame
            Paths down, ages across.
        ages, sex, closure
            As for ``from_rates``.

        Returns
        -------
        LifeTableSample
        """
        basis = build(*_paths(q, ages, "q"), probabilities=True, sex=sex, closure=closure)
        return cls._labelled(basis, sex)

    def plot(self, age: float | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the median survival curve with a pointwise band.

        Parameters
        ----------
        age : float, optional
            The age from which survival is counted; by default the first.
        alpha : float
            The share of paths outside the band.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return survival_curves({None: self._survivors(age)}, tails(alpha), ax)

    def __len__(self) -> int:
        return len(self._basis.curve.q)

    def __getitem__(self, path: int) -> LifeTable:
        basis, row = self._basis, [operator.index(path)]
        curve = SurvivalCurve(basis.curve.lower, basis.curve.q[row], basis.curve.a[row])
        return self._of_same_lives(LifeTable(MortalityBasis(curve, basis.ages, basis.ending)))

    def __repr__(self) -> str:
        return self._display(f"LifeTableSample, {len(self):,} paths, {self._describe()}")


def _paths(values: Any, ages: Any, name: str) -> tuple[Floats, AgeGroups]:
    array = as_floats(values, name)
    if array.ndim != 2 or len(array) == 0:
        raise ValueError(f"{name} must have paths down and ages across, not shape {array.shape}.")
    if ages is None and not isinstance(values, pd.DataFrame):
        raise ValueError(f"Pass ages, one for each column of {name}.")
    labels = values.columns if ages is None else ages
    return in_order(array, labels, name, open_age_of(values, ages))
