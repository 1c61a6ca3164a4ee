"""A mortality law with known parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.age_groups import AgeGroups
from glmmort._data.columns import as_floats
from glmmort._data.labels import OLDEST, tidy
from glmmort._laws.catalogue import find_law, read_law
from glmmort._laws.intervals import LIMIT, quadrature
from glmmort._laws.kolmogorov_smirnov import ks_verdict, largest_gap
from glmmort._laws.old_age import TABLE_REMEDY, continued, describe_peak, peak_age, warn_of_fall
from glmmort._laws.spec import LawSpec
from glmmort._lifetables.basis import CLOSURES, FallingHazard, MortalityBasis, build
from glmmort._lifetables.inputs import by_age, check_complete, check_range, until_certain_death
from glmmort._lifetables.intervals import bounded
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.sample import LifeTableSample
from glmmort._lifetables.survival import SurvivalCurve
from glmmort._plots.laws import draw_components
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import choose, listing, positive, show, warn, whole_number

# A fall in the hazard is worth a warning once it adds a tenth to the years lived, and more than
# the error of their quadrature.
_MATERIAL_GAIN, _QUADRATURE_ERROR = 1.1, 1e-6
# Values are computed once, so they get twice the quadrature points of a fit.
_QUADRATURE_ORDER = 24
# A closure continues the rise of this many years before the hazard's peak.
_YEARS_OF_TREND = 15.0
# Ending the lives at `LIMIT` moves a table's values visibly if more than this share reach it.
_MOST_SURVIVORS = 1e-3
# Below this q, the share of the year lived by those who die is lost in rounding, and is a half.
# That share is kept as far from 0 and 1, which a table cannot take.
_LEAST_Q = 1e-9
# Published weights are rounded, so their sum may miss 1 by this much.
_WEIGHT_ROUNDING = 0.005


class Law:
    """A mortality law with given parameters, as a function of exact age.

    Its functions take one age and give a number, or take several and give a Series by age. A
    Series of ages keeps its own index. Where the hazard falls again in old age, as the mixture's
    does, the values that depend on the fall come with a warning.

    Parameters
    ----------
    law : str, list or CustomLaw
        As for `MortalityLaw`, which also lists the laws' parameters.
    params : mapping, Series or sequence
        By name, or in order. A mixture's last weight may be left out; its weights must sum to 1
        within 0.005, and act in proportion. A component whose level is 0 is absent, and its other
        parameters may be NaN.
    hazard_ratio : float
        Multiplies the hazard at every age.

    Attributes
    ----------
    name : str, tuple or CustomLaw
        The law, as given.
    hazard_ratio : float
        As given.

    Examples
    --------
    >>> law = Law("gompertz", {"a": 5e-5, "b": 0.1})
    >>> round(law.q(65), 6)
    0.034373
    """

    def __init__(self, law: Any, params: Any, *, hazard_ratio: float = 1.0) -> None:
        self.name, self._theta = read_law(law), read_params(find_law(law), params)
        self.hazard_ratio = positive("hazard_ratio", hazard_ratio)

    @property
    def params(self) -> pd.Series:
        """The parameters by name."""
        return pd.Series(self._theta, index=self._spec.names, copy=True)

    @property
    def components(self) -> list[str]:
        """The names of the law's parts."""
        return [part.name for part in self._spec.components]

    def component(self, name: str) -> "Law":
        """The law of lives subject to one of the `components` alone."""
        place = self.components.index(choose("component", name, self.components))
        theta = self._spec.alone(self._theta, place)
        if len(self._spec.levels) and theta[self._spec.levels[place]] == 0:
            raise ValueError(f"The {name} component is absent from this law: its level is 0.")
        theta[self._spec.weights] = np.sign(theta[self._spec.weights])
        return Law(self.name, theta, hazard_ratio=self.hazard_ratio)

    def survival(self, age: Any) -> Any:
        """The probability of living from birth to an age."""
        return _by_age(age, "survival", self._survival)

    def hazard(self, age: Any) -> Any:
        """The force of mortality at an age."""
        warn_of_fall(self._spec, self._theta, _ages(age))
        return _by_age(age, "hazard", self._hazard)

    def density(self, age: Any) -> Any:
        """The density of the age at death."""
        return _by_age(age, "density", lambda x: self._hazard(x) * self._survival(x))

    def q(self, age: Any, width: float = 1.0) -> Any:
        """The probability that a life of an age dies within ``width`` years."""
        years = positive("width", width)
        warn_of_fall(self._spec, self._theta, _ages(age))
        return _by_age(age, "q", lambda x: self._q(x, _ages(x + years)))

    def partial_expectation(self, age: Any = 0, limit: float = 110) -> pd.DataFrame:
        """The years that a life can expect to live before a limiting age, by component.

        Parameters
        ----------
        age : float or array_like
            Exact ages.
        limit : float
            Years lived after this age do not count.

        Returns
        -------
        DataFrame
            Ages down. A column for each component, for lives subject to it alone, and ``total``
            for the whole law. An absent component has NaN.
        """
        ages, end = _ages(age), _ages(positive("limit", limit))
        if (ages > end).any():
            raise ValueError(f"age {listing(ages[ages > end])} is beyond the limit, {show(limit)}.")
        self._warn_of_longer_life(ages, end[0])
        end, present = np.repeat(end, len(ages)), self._spec.parts(ages[:0], self._theta)
        columns = {
            name: self.component(name)._lived(ages, end) if name in present else np.nan
            for name in self.components
        }
        return pd.DataFrame({**columns, "total": self._lived(ages, end)}, index=_index(ages))

    def ks_statistic(self, q: Any) -> float:
        """The Kolmogorov-Smirnov statistic: the largest gap from a table's survival curve.

        Parameters
        ----------
        q : Series or LifeTable
            Probabilities of death by age. Both curves start from 1 at its first age, and are
            compared at each of its ages.

        Returns
        -------
        float
        """
        values, ages = until_certain_death(*by_age(table_column(q, "q"), None, "q"))
        check_complete(values, ages, "q")
        check_range(values, ages, "q", 1)
        return largest_gap(values[:-1], self._q(ages.lower[:-1], ages.lower[1:]))

    def ks_test(self, q: Any, alpha: float = 0.05, *, n: float | None = None) -> pd.Series:
        """The Kolmogorov-Smirnov statistic against a table, with its critical value.

        Parameters
        ----------
        q : Series or LifeTable
            As for `ks_statistic`.
        alpha, n
            As for `LawResults.ks_test`.

        Returns
        -------
        Series
            ``statistic``, ``critical_value``, ``n`` and ``rejected``.
        """
        ages = until_certain_death(*by_age(table_column(q, "q"), None, "q"))[0]
        return ks_verdict(self.ks_statistic(q), len(ages), alpha, n)

    def life_table(
        self, first_age: int = 0, last_age: int = 110, *, closure: str | None = None
    ) -> LifeTable:
        """The law's life table in single ages, with its own q and years lived at each.

        Parameters
        ----------
        first_age, last_age : int
            The last is open, and is followed to age 130.
        closure : {None, "constant", "gompertz"}
            For a hazard that falls in old age. None keeps it, and warns when a value depends on
            the fall. "constant" holds it at its peak, and "gompertz" continues the rise of the 15
            years before that.

        Returns
        -------
        LifeTable
        """
        start = whole_number("first_age", first_age)
        table = self._table(pd.DataFrame(), start, last_age, closure)
        self._warn_of_survivors(start, closure)
        return table

    def close(
        self,
        table: LifeTable,
        age: int | None = None,
        last_age: int = 110,
        *,
        closure: str | None = None,
    ) -> LifeTable:
        """A life table with this law in place of its oldest ages.

        Parameters
        ----------
        table : LifeTable
            It is kept as it is below ``age``.
        age : int, optional
            One of the table's ages, from which the law applies. By default its last.
        last_age : int
            The open age of the new table.
        closure : {None, "constant", "gompertz"}
            For a hazard that falls in old age, as for `life_table`. But None holds it at its peak
            too, with a warning.

        Returns
        -------
        LifeTable
        """
        if not isinstance(table, LifeTable):
            raise TypeError(f"table must be a LifeTable, not a {type(table).__name__}.")
        start = table.ages[-1] if age is None else age
        if start not in table.ages:
            raise ValueError(
                f"age must start one of the table's intervals ({listing(table.ages)}), not {age!r}."
            )
        peak = peak_age(self._spec, self._theta) if closure is None else np.inf
        if peak < np.inf:
            closure = "constant"
            warn(
                f"{describe_peak(peak)} The table holds it at that peak. Pass closure='gompertz' "
                "to continue its rise, or closure='constant' to accept this.",
                "falling-hazard",
            )
        closed = self._table(table._columns().loc[table.ages < start], start, last_age, closure)
        self._warn_of_survivors(start, closure)
        closed.sex, closed.cohort, closed.age_basis = table.sex, table.cohort, table.age_basis
        return closed

    def plot_components(self, ages: Any = None, which: str = "hazard", *, ax: Any = None) -> Any:
        """Draw the law, and the components that add up to it.

        Parameters
        ----------
        ages : array_like, optional
            By default from 0 to 100.
        which : {"hazard", "density"}
            The hazard on a log scale, or the density of the age at death.
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_components(self._parts(ages, which), which, None, ax)

    def __repr__(self) -> str:
        values = ", ".join(f"{name!r}: {value:.6g}" for name, value in self.params.items())
        ratio = "" if self.hazard_ratio == 1 else f", hazard_ratio={self.hazard_ratio:.6g}"
        return f"Law({self.name!r}, {{{values}}}{ratio})"

    @property
    def _spec(self) -> LawSpec:
        return find_law(self.name)

    def _cumulative(self, x: Floats) -> Floats:
        return self.hazard_ratio * self._spec.cumulative(x, self._theta)

    def _survival(self, x: Floats) -> Floats:
        check_defined(self._spec, self._theta, 0 * x, x)
        return np.exp(self._cumulative(np.zeros(1)) - self._cumulative(x))

    def _hazard(self, x: Floats) -> Floats:
        check_defined(self._spec, self._theta, x, x)
        return self.hazard_ratio * self._spec.hazard(x, self._theta)

    def _q(self, lower: Floats, upper: Floats) -> Floats:
        check_defined(self._spec, self._theta, lower, upper)
        return np.maximum(-np.expm1(self._cumulative(lower) - self._cumulative(upper)), 0)

    def _lived(self, lower: Floats, upper: Floats) -> Floats:
        """The years lived in each interval by a life that enters it."""
        check_defined(self._spec, self._theta, lower, upper)
        nodes = quadrature(lower, upper, _QUADRATURE_ORDER)
        alive = np.exp(self._cumulative(lower)[nodes.owner] - self._cumulative(nodes.ages))
        return np.bincount(nodes.owner, nodes.weights * alive, len(lower))

    def _parts(self, ages: Any, which: str) -> pd.DataFrame:
        x = np.linspace(0.25, 100, 400) if ages is None else np.sort(_ages(ages))
        parts = pd.DataFrame(self._spec.parts(x, self._theta), index=x) * self.hazard_ratio
        if choose("which", which, ("hazard", "density")) == "density":
            return parts.mul(self._survival(x), axis=0)
        return parts

    def _yearly(self, start: float, closure: str | None) -> tuple[Floats, Floats]:
        """The q and the years lived in each year of age from ``start`` to 130."""
        lower, peak = np.arange(start, LIMIT), peak_age(self._spec, self._theta)
        upper = np.append(lower[1:], LIMIT)
        q, lived = self._q(lower, upper), self._lived(lower, upper)
        if closure and peak < np.inf:
            before, later = peak - np.arange(_YEARS_OF_TREND, 0, -1), lower >= peak
            m = self._q(before, before + 1) / self._lived(before, before + 1)
            q[later], lived[later] = continued(m, peak, lower[later], closure)
        return q, lived

    def _warn_of_longer_life(self, ages: Floats, end: float) -> None:
        """Warn if a fall in the hazard lengthens the life, before ``end``, of the oldest age."""
        peak = peak_age(self._spec, self._theta)
        if peak >= end or not len(ages):
            return
        oldest = min(ages.max(), LIMIT - 1)
        level = self._table(pd.DataFrame(), int(oldest), int(LIMIT) - 1, "constant")
        years = level.life_expectancy(oldest, term=end - oldest)
        total = self._lived(np.array([oldest]), np.array([end]))[0]
        if total > _MATERIAL_GAIN * years + _QUADRATURE_ERROR:
            warn(
                f"{describe_peak(peak)} The total at age {show(oldest)} is {total:.3g}, "
                f"against {years:.3g} if it did not fall. {TABLE_REMEDY}",
                "falling-hazard",
            )

    def _warn_of_survivors(self, start: float, closure: str | None) -> None:
        left = np.prod(1 - self._yearly(start, closure)[0])
        if left > _MOST_SURVIVORS:
            warn(
                f"The law leaves {left:.1%} of the lives of age {show(start)} alive at "
                f"{show(LIMIT)}, where the table ends them, so its oldest ages are too light. "
                "Close the table with a law such as Kannisto's, or use values with a term.",
                "survivors-at-limit",
            )

    def _table(
        self, young: pd.DataFrame, start: float, last_age: int, closure: str | None
    ) -> LifeTable:
        """The rows ``young`` of a life table, and then the law's."""
        whole_number("last_age", last_age)
        if not start <= last_age < LIMIT:
            raise ValueError(
                f"last_age must be at least {show(start)} and below {show(LIMIT)}, not {last_age}."
            )
        yearly = self._yearly(start, choose("closure", closure, CLOSURES))
        basis = _basis(young, start, last_age, *yearly)
        peak = peak_age(self._spec, self._theta) if closure is None else np.inf
        if peak < np.inf:
            level = _basis(young, start, last_age, *self._yearly(start, "constant")).curve
            basis.falling = FallingHazard(level, f"{describe_peak(peak)} {TABLE_REMEDY}")
        return LifeTable(basis)


def _basis(
    young: pd.DataFrame, start: float, last_age: int, q: Floats, lived: Floats
) -> MortalityBasis:
    """The rows ``young``, then single ages from ``start``, of which the oldest are one group."""
    lower = np.arange(start, last_age + 1.0)[: len(q)]
    q, years = _with_open_group(q, lived, len(lower) - 1)
    if len(young):
        lower = np.append(young.index, lower)
        q, years = np.append(young["qx"], q), np.append(young["ax"], years)
    ages = AgeGroups.infer(lower, np.append(lower[1:], np.inf))
    ax = pd.Series(years, index=lower)
    return build(q[None], ages, probabilities=True, sex=None, closure="constant", ax=ax)


def _with_open_group(q: Floats, lived: Floats, last: int) -> tuple[Floats, Floats]:
    """The q and a of single ages, of which those from the place ``last`` on are one open group."""
    expectation = np.cumprod(np.append(1, 1 - q[last:-1])) @ lived[last:]
    # The years lived are 1 - q + a q, where a is the share of the year lived by those who die.
    shares = np.where(q > _LEAST_Q, 1 - (1 - lived) / np.maximum(q, _LEAST_Q), 0.5)
    shares = shares.clip(_LEAST_Q, 1 - _LEAST_Q)
    return np.append(q[:last], 1.0), np.append(shares[:last], max(expectation, _LEAST_Q))


def table_sample(
    laws: list[Law], fitted: LifeTable, last_age: int, closure: str | None
) -> LifeTableSample:
    """The tables of some laws, from the first age of the ``fitted`` law's, and with its caveat."""
    lower = np.arange(fitted.ages[0], last_age + 1.0)
    paths = [_with_open_group(*law._yearly(lower[0], closure), len(lower) - 1) for law in laws]
    q, a = np.array(paths).swapaxes(0, 1)
    q[:, -1], a[:, -1] = bounded(1 / a[:, -1])  # A curve's last year repeats for ever.
    ages = AgeGroups(lower, np.ones(len(lower)), is_open=True)
    curve = SurvivalCurve(lower, q, a)
    return LifeTableSample(MortalityBasis(curve, ages, falling=fitted._basis.falling))


def read_params(spec: LawSpec, params: Any) -> Floats:
    """Checked parameters in order."""
    wanted = f"The {spec.title} law has the parameters {listing(spec.names, 9)}"
    if isinstance(params, Mapping | pd.Series):
        given, weights = dict(params), [spec.names[i] for i in spec.weights]
        if weights and all(name in given for name in weights[:-1]):
            given.setdefault(weights[-1], 1 - sum(given[name] for name in weights[:-1]))
        if set(given) != set(spec.names):
            raise ValueError(f"{wanted}, but those given are {listing(given, 12)}.")
        params = [given[name] for name in spec.names]
    theta = as_floats(params, "params")
    if theta.shape != (len(spec.names),):
        raise ValueError(f"{wanted}, but those given have shape {theta.shape}.")
    bad = ~(((theta > 0) | spec.signed) & np.isfinite(theta))
    if theta[spec.levels].any():  # An absent component may have any other parameters.
        for own in spec.positions:
            bad[own] &= theta[own[0]] != 0
    if bad.any():
        kind = "finite" if spec.signed[bad.argmax()] else "positive and finite"
        raise ValueError(f"{spec.names[bad.argmax()]} must be {kind}, not {show(theta[bad][0])}.")
    total = theta[spec.weights].sum()
    if len(spec.weights) and abs(total - 1) > _WEIGHT_ROUNDING:
        raise ValueError(f"The mixture's weights must sum to 1, but sum to {show(total)}.")
    return theta


def check_defined(spec: LawSpec, theta: Floats, lower: Floats, upper: Floats) -> None:
    """Refuse age intervals in which a user's hazard is invalid."""
    if not spec.is_custom:
        return
    with np.errstate(all="ignore"):
        bad = spec.undefined(theta, lower, upper) | (spec.hazard(lower, theta) < 0)
        bad |= np.isnan(spec.hazard(upper, theta)) & (upper > 0)
    if bad.any():
        gaps = spec.gaps(theta)
        start, end = lower[bad][0], upper[bad][0]
        age = gaps[gaps >= start].min(initial=end)
        raise ValueError(
            f"The hazard of the {spec.title} law is negative, NaN or not integrable at age "
            f"{show(round(age, 1))}, on which this value depends. Use other ages, or make the "
            "function valid there, as with np.maximum(hazard, 0)."
        )


def table_column(table: Any, name: str) -> Any:
    """A life table's "q" or "m", or anything else as it is."""
    return table._columns()[f"{name}x"] if isinstance(table, LifeTable) else table


def _ages(age: Any) -> Floats:
    ages = np.atleast_1d(as_floats(age, "age"))
    if ages.ndim > 1:
        raise ValueError(f"age must be one age or a list of them, but has shape {ages.shape}.")
    bad = ~((ages >= 0) & (ages <= OLDEST))
    if bad.any():
        raise ValueError(f"Ages must lie between 0 and {OLDEST}, not {listing(ages[bad])}.")
    return ages


def _index(ages: Floats) -> pd.Index:
    return pd.Index(tidy(ages), name="age")


def _by_age(age: Any, name: str, function: Callable[[Floats], Floats]) -> Any:
    ages = _ages(age)
    if np.ndim(age) == 0:
        return float(function(ages)[0])
    index = age.index if isinstance(age, pd.Series) else _index(ages)
    return pd.Series(function(ages), index=index, name=name)
