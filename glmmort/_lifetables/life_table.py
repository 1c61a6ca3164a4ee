"""One life table."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import mark_open_age
from glmmort._data.columns import as_frame
from glmmort._io.files import Source
from glmmort._lifetables.basis import build
from glmmort._lifetables.cohorts import read_values
from glmmort._lifetables.inputs import by_age, check_complete, check_range, warn_if_named
from glmmort._lifetables.life_frames import frame_basis, frame_marks
from glmmort._lifetables.life_table_base import LifeTableBase
from glmmort._lifetables.table_files import write_life_table
from glmmort._lifetables.table_notes import frame_age_basis, stated_labels
from glmmort._plots.tables import survival_curves
from glmmort._utils.arrays import divide
from glmmort._utils.messages import positive


class LifeTable(LifeTableBase):
    """A period or cohort life table, complete or abridged, whose last age is open.

    Build one with ``from_rates``, ``from_probabilities``, ``from_survivors`` or ``from_frame``.

    Attributes
    ----------
    name : str or None
        The name in the file that it was read from. It can be set.
    sex : {None, "female", "male"}
        The sex that it was built for.
    cohort : float or None
        The year of birth, if it was built with ``cohort=``. Such a table cannot be improved.

    Notes
    -----
    **Ages** may come in any order. Labels that all end with the start of the next, as in "60-65"
    and "65-70", are read as five years each. A missing value, a repeated age or a gap between ages
    is an error. In a group of ages, a cohort takes the mean of the values that it meets at the
    group's single ages.

    **From m to q.** In an interval of n years, q = n m / (1 + (n - a) m), where a is the mean time
    lived in it by those who die there. Unless ``ax`` gives it, a follows these rules.

    - At age 0 it is Andreev and Kingkade's rule on m(0), and at ages 1-4 Coale and Demeny's.
    - A first group such as 0-4 uses both, with 80% of its deaths in the first year.
    - At other single ages it is 1/2. The part of a rate above 1 acts as a constant force, so q
      stays below 1.
    - In other groups it is Greville's formula, with the slope of log m from the neighbouring
      groups.

    Inside an interval the deaths have an exponential density with mean a, which is uniform for
    single ages. Any exact age therefore has a value, also in an abridged table.

    **The last age.** With ``closure=None``, a value warns if the Gompertz closure would change it
    by more than 0.5%. Where the rates show no rise, it warns if the table stops before 80 or on an
    unusually low rate. A table that reaches 95 with a rate of at least 0.2 never warns, nor does a
    value whose term ends within the table. The Gompertz closure spreads an open group, such as
    "85+", over single ages and keeps its expectation of life, 1 / m. It continues a bare, unmarked
    85 as one more closed interval.

    Examples
    --------
    >>> table = LifeTable.from_rates([0.02] * 35, ages=range(55, 90))
    >>> round(table.life_expectancy(65), 6)
    50.0
    """

    @classmethod
    def from_rates(
        cls,
        m: Any,
        ages: Any = None,
        *,
        sex: str | None = None,
        year: int | None = None,
        cohort: int | None = None,
        closure: str | None = None,
        ax: Any = None,
    ) -> "LifeTable":
        """Build a table from central death rates.

        Parameters
        ----------
        m : Series, array_like or DataFrame
            Deaths per person-year, by age. A frame has ages down and years across.
        ages : array_like, optional
            Lower bounds, or labels such as "1-4" and "85+". By default the index of ``m``, or
            0, 1, 2, ... where it has none. A bare last age is open if ``m.attrs["open_age"]``
            names it.
        sex : {None, "female", "male"}
            Chooses the rule for the years lived by children who die. None averages the two.
        year, cohort : int, optional
            For a frame, the period to take or the year of birth to follow. A cohort's table
            covers the ages x for which the frame has the year ``cohort + x``.
        closure : {None, "constant", "gompertz"}
            "constant" holds the last rate for the rest of life. None does so too, but warns
            when a value depends on it. "gompertz" continues the rise of the last 15 years' rates
            in single ages to 120.
        ax : Series or mapping, optional
            By age, the mean years lived in the interval by those who die in it, in place of the
            built-in rules.

        Returns
        -------
        LifeTable
        """
        warn_if_named(m, "probabilities", "Use from_probabilities, or rename it if it holds m.")
        values, grid = read_values(m, ages, year, cohort, "m")
        basis = build(values[None], grid, probabilities=False, sex=sex, closure=closure, ax=ax)
        return cls._labelled(basis, sex, cohort)

    @classmethod
    def from_probabilities(
        cls,
        q: Any,
        ages: Any = None,
        *,
        sex: str | None = None,
        year: int | None = None,
        cohort: int | None = None,
        closure: str | None = None,
        ax: Any = None,
    ) -> "LifeTable":
        """Build a table from the probabilities of dying in each age interval.

        A last probability below 1 goes on applying. A last probability of 1 at a single age ends
        the table within that year. In an open or wide last group it says nothing of how long
        the lives last: that is taken from ``ax``, or else extrapolated by Gompertz's law.
        Blanks after a probability of 1 are left off.

        Parameters
        ----------
        q : Series, array_like or DataFrame
            Probabilities by age. A frame has ages down and years across.
        ages, sex, year, cohort, closure, ax
            As for ``from_rates``.

        Returns
        -------
        LifeTable
        """
        values, grid = read_values(q, ages, year, cohort, "q")
        basis = build(values[None], grid, probabilities=True, sex=sex, closure=closure, ax=ax)
        return cls._labelled(basis, sex, cohort)

    @classmethod
    def from_survivors(
        cls,
        survivors: Any,
        ages: Any = None,
        *,
        sex: str | None = None,
        closure: str | None = None,
        ax: Any = None,
    ) -> "LifeTable":
        """Build a table from the numbers alive at each exact age.

        Parameters
        ----------
        survivors : Series or array_like
            The column l(x), on any radix. The last age with survivors has q = 1.
        ages, sex, closure, ax
            As for ``from_probabilities``.

        Returns
        -------
        LifeTable
        """
        alive, grid = by_age(survivors, ages, "survivors")
        extinct = np.cumsum(alive == 0) > 0
        alive[np.isnan(alive) & extinct] = 0
        check_complete(alive, grid, "survivors")
        check_range(alive, grid, "survivors")
        rising = np.append(alive[0] == 0, np.diff(alive) > 0)
        if rising.any():
            raise ValueError(
                f"survivors must start above 0 and never rise, but fails at {grid.name(rising)}."
            )
        kept = alive > 0
        next_alive = np.append(alive[1:], 0)
        q = 1 - next_alive[None, kept] / alive[None, kept]
        basis = build(q, grid[kept], probabilities=True, sex=sex, closure=closure, ax=ax)
        return cls._labelled(basis, sex)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        sex: str | None = None,
        closure: str | None = None,
        age_basis: str | None = None,
    ) -> "LifeTable":
        """Build the table from the columns that `to_frame` gives.

        Parameters
        ----------
        frame : DataFrame
            With ``age`` as its index or a column, ``qx`` and ``ax``, and for uneven groups of ages
            their ``width``. Other columns are not read.
        sex, closure
            As for ``from_rates``. By default those in ``frame.attrs``.
        age_basis : {None, "exact", "nearest", "last", "next"}
            By default that in ``frame.attrs``.

        Returns
        -------
        LifeTable

        Notes
        -----
        A text file does not keep ``frame.attrs``. Pass ``sex``, ``age_basis`` and
        ``closure="constant"`` again, and set ``cohort`` on a cohort's table. Nor does it keep how
        a last q above 2/3 spreads its deaths, so only the expectation of life there is exact.
        """
        data = as_frame(frame)
        sex = sex or data.attrs.get("sex")
        table = cls._labelled(frame_basis(data, sex, closure), sex, data.attrs.get("cohort"))
        table.age_basis = frame_age_basis(data, age_basis)
        return table

    def to_frame(self, radix: float = 100_000) -> pd.DataFrame:
        """The columns of the table, named as in the Human Mortality Database.

        Parameters
        ----------
        radix : float
            The number alive at the first age.

        Returns
        -------
        DataFrame
            By age: ``width``, ``mx``, ``qx``, ``ax``, ``lx``, ``dx``, ``Lx``, ``Tx`` and ``ex``.
            The last row is the open interval: its ``qx`` is 1 and its ``ax`` is its ``ex``.
        """
        radix = positive("radix", radix)
        # This warns if the last columns owe much to the closure, or to a falling hazard.
        alive = self._basis.curve.alive[0] > 0
        self.life_expectancy(self.ages[alive] if self._basis.falling else None)
        frame = self._columns(radix)
        labels = stated_labels(sex=self.sex, age_basis=self.age_basis, cohort=self.cohort)
        frame.attrs = labels | frame_marks(self._basis)
        return frame

    def to_xtbml(self, path: Source, *, name: str | None = None) -> None:
        """Write the table as XTbML, the format of the Society of Actuaries' tables.

        Parameters
        ----------
        path : path or file object
            Where to write. `glmmort.read_xtbml` gives a table with the same values.
        name : str, optional
            The table's name in the file; by default its ``name``.

        Notes
        -----
        The file has a one-year q for each whole age, to the last bit. An abridged table is written
        at single ages, with the q that give the same survival. Fractional ages are refused.

        XTbML has no place for ``ax``, the sex, the age basis, the cohort or an open last age. They
        go in its keywords, which only `glmmort.read_xtbml` reads. Other programs will spread each
        year's deaths in their own way, and must hold the last q at all older ages if it is below
        1. The warning of a law's falling hazard is given on writing, and is not in the file.
        """
        name = self.name if name is None else name
        write_life_table(path, name, self._basis, self.sex, self.age_basis, self.cohort)

    def plot(self, age: float | None = None, *, ax: Any = None) -> Any:
        """Draw the survival curve.

        Parameters
        ----------
        age : float, optional
            The age from which survival is counted; by default the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return survival_curves({None: self._survivors(age)}, ax=ax)

    def _columns(self, radix: float = 100_000) -> pd.DataFrame:
        curve = self._basis.curve
        m, alive, remaining = curve.rates[0], curve.alive[0], curve.remaining[0]
        q = np.append(curve.q[0, :-1], 1.0)
        columns = {
            "width": np.append(curve.width[:-1], np.inf),
            "mx": m,
            "qx": q,
            "ax": np.append(curve.a[0, :-1], 1 / m[-1]),
            "lx": radix * alive,
            "dx": radix * alive * q,
            "Lx": radix * curve.lived[0],
            "Tx": radix * remaining,
            "ex": divide(remaining, alive),
        }
        frame, ages = pd.DataFrame(columns, index=self.ages), self._basis.ages
        return mark_open_age(frame, ages.lower, ages.upper)

    def __repr__(self) -> str:
        return self._display(f"LifeTable, {self._describe()}", self._columns())
