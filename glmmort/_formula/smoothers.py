"""The ways to penalise an effect: as a P-spline, or as a random process.

Either adds lambda b'Sb to the deviance, for the effect's parameters b. For a P-spline, b'Sb is the
sum of squared differences of the B-splines' coefficients (Eilers and Marx, 1996, "Flexible
smoothing with B-splines and penalties"). For a random process, S is its precision matrix at unit
variance, and lambda is the scale over the variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmort._data.age_groups import spacing
from glmmort._engine.penalties import (
    AUTOREGRESSIVE,
    INDEPENDENT,
    Penalty,
    autoregression,
    random_walk,
)
from glmmort._engine.splines import Spline, orthogonalise, p_spline, tensor_penalties
from glmmort._formula.builder import PredictorBuilder, check_size
from glmmort._formula.gaps import with_cells_between
from glmmort._formula.interaction import Interaction
from glmmort._formula.penalised_effects import RandomEffect, SmoothEffect, read_values
from glmmort._formula.predictor import Effect
from glmmort._formula.variables import Variable
from glmmort._utils.arrays import Floats, Ints, Mask
from glmmort._utils.messages import listing, positive, whole_number

# The most B-splines by default. One curve in age has a knot at every age, since a nation's deaths
# show that much detail. A surface has the product of its margins' counts, so each gets fewer.
_MOST_FOR_AGE_CURVE = 130
_MOST_FOR_CURVE = 40
_MOST_FOR_AGES_OF_SURFACE = 20
_MOST_FOR_SURFACE = 12
# Cubic B-splines on one interval number four.
_FEWEST_B_SPLINES = 4
# The penalties of a spline and of a time series are set up as dense matrices of this size.
_MOST_DF = 1_000
_LONGEST_SERIES = 1_000
# A curve in age gets further parts only if it has more ages than one cubic can pass through.
_FEWEST_AGES_FOR_PARTS = 5
# The hump of young adults shows against a curve only if the ages reach beyond both of these.
_BEFORE_HUMP, _AFTER_HUMP = 20, 40
# The prior scale, in log rate, of the further parts of a curve in age.
_PART_SD = {"infancy": 4.0, "youth": 1.0, "open age": 1.0}
# A variable with more distinct values than the first is continuous, and effects() would have a row
# for nearly every row of the data. It is reported at the second number of evenly spaced values.
_MOST_REPORTED, _REPORTED_IF_CONTINUOUS = 400, 100
# Ages that are typically this far apart are the starts of groups, and not single ages.
_NARROWEST_AGE_GROUP = 2
# A variance needs two levels, and a time series one more for its correlation or its drift.
_FEWEST_INDEPENDENT_LEVELS, _FEWEST_SERIES_LEVELS = 2, 3
# The phi of an AR(1) until the fit has estimated it.
_STARTING_PHI = 0.5


@dataclass(frozen=True)
class PSpline:
    """The arguments of ``smooth()``. Each is one value, or one for each variable.

    ``first_duration`` makes it a select effect, as for `SmoothEffect`. ``averaged`` is as for
    `Penalty`, and always holds in a product.
    """

    df: Any = None
    order: Any = 2
    smoothing: Any = None
    first_duration: int | None = None
    averaged: bool = False

    def effect(
        self,
        builder: PredictorBuilder,
        name: str,
        variables: Sequence[Variable],
        cross: Interaction,
        in_product: bool = False,
    ) -> tuple[SmoothEffect, list[Penalty]]:
        """A curve or surface for each group of ``cross``, each with penalties of its own."""
        # 1. Choose a spline for each variable. The basis is their tensor product.
        variables = [
            builder.with_absent_levels(x) if builder.is_time_scale(x) else x for x in variables
        ]
        is_log_rate = not (in_product or cross.numbers or self._is_selection)
        margins = self._margins(builder, name, variables, is_log_rate, bool(cross.groups))
        effect, has_rows = _on_reported_levels(builder, cross.name(name), variables, cross, margins)
        if self.first_duration is not None:
            effect.first_duration = self.first_duration
        is_centred = is_log_rate and builder.has_levels(cross.groups)

        # 2. Find the penalties on that basis. Each is diagonal, and zero on the polynomials.
        tensor = self._penalties(name, variables, margins, in_product)
        unpenalised = np.ones(np.prod([margin.size for margin in margins]), dtype=bool)
        for penalty in tensor:
            unpenalised &= penalty.matrix == 0

        # 3. In each group, put the polynomials first and make the other columns orthogonal to
        # them. The first is then the constant, and without it the curve sums to zero.
        first_power = 1 if is_centred else 0
        polynomial_count = int(unpenalised.sum()) - first_power
        columns, cell_groups = effect.columns(effect.cell_values()), effect.cell_groups
        penalties, polynomials, sizes = [], [], []
        for group, suffix in cross.suffixes(cell_groups).items():
            own = cell_groups == group
            change = orthogonalise(columns[own], unpenalised)
            has_gaps = not has_rows[own].all()
            if has_gaps and orthogonalise(columns[own & has_rows], unpenalised) is None:
                change = None
            if change is None:
                raise ValueError(
                    f"{name}{suffix} has too few distinct values of "
                    f"{' and '.join(x.title for x in variables)} to fix its unpenalised part. Use "
                    "order=1, or merge or leave out that group."
                )
            effect.curves[group] = change[:, first_power:]
            count = effect.curves[group].shape[1]
            names = [f"{name}[basis {i + 1}]{suffix}" for i in range(count)]
            positions = builder.add_parameters(effect.name, names)
            effect.positions = np.append(effect.positions, positions)
            builder.conventions.add_polynomials(effect, positions[:polynomial_count], first_power)
            polynomials.append(positions[:polynomial_count])
            sizes.append(1 / change[unpenalised].diagonal()[first_power:])
            for penalty in tensor:
                diagonal = np.append(np.zeros(polynomial_count), penalty.matrix[~unpenalised])
                label = name + suffix + penalty.name
                penalties.append(replace(penalty, positions=positions, matrix=diagonal, name=label))
        if cross.margins and len(np.unique(cell_groups)) < 2:
            raise ValueError(
                f"{effect.name} is a difference from the first group, but the data has no other. "
                f"Write {name} alone."
            )
        if cross.margins and not in_product:
            builder.conventions.add_deviations(effect, np.array(polynomials), np.array(sizes))
        if is_centred:
            builder.notes.append(f"{effect.name} sums to zero over the values in effects().")
        return effect, penalties

    @property
    def _is_selection(self) -> bool:
        return self.first_duration is not None

    def _margins(
        self,
        builder: PredictorBuilder,
        name: str,
        variables: Sequence[Variable],
        is_log_rate: bool,
        has_groups: bool,
    ) -> list[Spline]:
        """A spline for each variable. ``is_log_rate`` says that the effect multiplies nothing."""
        dfs = _for_each(name, "df", self.df, len(variables))
        orders = _for_each(name, "order", self.order, len(variables))
        is_curve = len(variables) == 1
        # A ratio to a reference, or to ultimate mortality, is smooth at all ages.
        is_ratio = builder.has_reference or self._is_selection
        margins = []
        for variable, df, order in zip(variables, dfs, orders, strict=True):
            is_age = variable.kind == "axis" and variable.code == builder.age
            if not is_curve:
                most = _MOST_FOR_AGES_OF_SURFACE if is_age else _MOST_FOR_SURFACE
            elif is_age and is_log_rate and not has_groups:
                most = _MOST_FOR_AGE_CURVE
            else:
                most = _MOST_FOR_CURVE
            order = whole_number(f"The order of {name}", order, 1)
            spline = _spline(name, variable, df, order, most)
            has_enough_ages = len(variable.levels) >= _FEWEST_AGES_FOR_PARTS
            if is_age and df is None and not is_ratio and has_enough_ages:
                spans_hump = 0 <= spline.low < _BEFORE_HUMP and spline.high > _AFTER_HUMP
                spline.infancy = 0 <= spline.low < 1
                spline.youth = is_curve and is_log_rate and spans_hump
                spline.open_age = builder.wide_open_age()
            margins.append(spline)
        check_size(np.prod([margin.size for margin in margins], dtype=float), name)
        return margins

    def _penalties(
        self, name: str, variables: Sequence[Variable], margins: list[Spline], in_product: bool
    ) -> list[Penalty]:
        """The penalties on the tensor product's own columns, which have no positions yet.

        The name of each is only an ending, such as " (age)" or " (infancy)".
        """
        lambdas = _for_each(name, "smoothing", self.smoothing, len(variables))
        penalties = []
        for (margin, part), diagonal in tensor_penalties(margins).items():
            penalty = Penalty(np.zeros(0, dtype=np.intp), diagonal, smoothing=None)
            if part:
                penalty.name = f" ({part})"
            elif len(variables) > 1:
                penalty.name = f" ({variables[margin].title})"
            if part:
                penalty.averaged = True
                penalty.prior_sd = _PART_SD[part]
            elif lambdas[margin] is None:
                penalty.averaged = self.averaged or in_product
            else:
                penalty.smoothing = positive(f"The smoothing of {name}", lambdas[margin])
            penalties.append(penalty)
        return penalties


@dataclass(frozen=True)
class RandomProcess:
    """Independent random levels, an AR(1) about zero, or a random walk with drift."""

    process: str = INDEPENDENT

    @property
    def fewest_levels(self) -> int:
        is_independent = self.process == INDEPENDENT
        return _FEWEST_INDEPENDENT_LEVELS if is_independent else _FEWEST_SERIES_LEVELS

    def effect(
        self,
        builder: PredictorBuilder,
        name: str,
        variables: Sequence[Variable],
        cross: Interaction,
        in_product: bool = False,
    ) -> tuple[Effect, list[Penalty]]:
        """A parameter for each level, and a penalty for each group of ``cross``."""
        (variable,) = variables
        is_independent, fewest = self.process == INDEPENDENT, self.fewest_levels
        if len(variable.levels) < fewest:
            raise ValueError(
                f"As a random effect, {name} needs at least {fewest} values of {variable.title}, "
                f"but the data has {listing(variable.names)}. Make it a free effect."
            )
        observed = variable.levels
        fills_gaps = not is_independent or builder.is_time_scale(variable)
        if fills_gaps:
            variable = builder.with_absent_levels(variable)
        effect = builder.combinations(name, [variable, *cross.groups])
        if fills_gaps and cross.groups:
            # A sparse table lacks very many independent levels. `RandomEffect` has a rule for them,
            # so they get a parameter only at a value that no group has.
            is_absent = ~np.isin(variable.levels, observed)
            wanted = np.flatnonzero(is_absent) if is_independent else np.arange(len(is_absent))
            effect.cells = with_cells_between(effect.cells, effect.shape, 0, wanted)
        if is_independent:
            effect = RandomEffect(name, effect.variables, effect.cells, effect.positions)
        builder.parameterise(effect, cross)

        groups, penalties = effect.group_numbers, []
        for group, suffix in cross.suffixes(groups).items():
            positions, label = effect.positions[groups == group], name + suffix
            if is_independent:
                identity = np.ones(len(positions))
                penalties.append(Penalty(positions, identity, label, None, INDEPENDENT))
                continue
            if len(positions) < fewest:
                raise ValueError(
                    f"{label} has under {fewest} values of {variable.title}. Leave it out."
                )
            times = np.array(variable.levels, dtype=float)
            gaps = np.diff(times[effect.parameter_levels[groups == group]]) / spacing(times)
            penalties.append(series_penalty(positions, gaps, label, self.process))
        return effect, penalties


def series_penalty(positions: Ints, gaps: Floats, name: str, process: str) -> Penalty:
    """The penalty of a time series whose levels are these numbers of steps apart."""
    if len(positions) > _LONGEST_SERIES:
        raise ValueError(
            f"{name} has {len(positions):,} levels, and a time series can have {_LONGEST_SERIES:,}."
        )
    steps = np.maximum(np.round(gaps), 1).astype(np.intp)
    if process == AUTOREGRESSIVE:
        precision = autoregression(steps, _STARTING_PHI)
    else:
        precision = random_walk(steps)
    return Penalty(positions, precision, name, None, process, steps, averaged=True)


def smooth_variable(builder: PredictorBuilder, code: str) -> Variable:
    """A variable of a spline, which may be continuous."""
    variable = Variable("axis", code)
    try:
        values = np.unique(read_values(variable, builder.evaluator))
    except ValueError as error:
        raise ValueError(
            f"smooth() needs numbers, or groups such as '60-64'. For categories, use "
            f"random({code}); for a curve in each, smooth(x):{code}. {error}"
        ) from None
    if len(values) <= _MOST_REPORTED:
        return builder.variable("axis", code)
    variable.levels = np.linspace(values[0], values[-1], _REPORTED_IF_CONTINUOUS).tolist()
    if code == builder.period:
        variable.role = "period"
        variable.times = np.array(variable.levels)
    return variable


def _spline(name: str, variable: Variable, df: Any, order: int, most: int) -> Spline:
    """``df`` B-splines, or by default enough for a knot at each level, up to ``most``."""
    fewest = max(_FEWEST_B_SPLINES, order + 1)
    count = max(min(len(variable.levels) + 2, most), fewest)
    if variable.kind == "duration":
        return p_spline(0, 1, count, order, ends_at_zero=True)
    fewest_values = max(order, 2)
    if len(variable.levels) < fewest_values:
        raise ValueError(
            f"{name} needs at least {fewest_values} distinct values of {variable.title}, but the "
            f"data has {listing(variable.names)}. Leave the term out, or lower its order."
        )
    if df is not None:
        count = whole_number(f"The df of {name}", df, fewest)
        if count > _MOST_DF:
            raise ValueError(f"The df of {name} is {df:,}, and the limit is {_MOST_DF:,}.")
    return p_spline(float(variable.levels[0]), float(variable.levels[-1]), count, order)


def _for_each(name: str, option: str, value: Any, count: int) -> list[Any]:
    """An option's value for each of ``count`` variables."""
    values = list(value) if isinstance(value, tuple | list | np.ndarray) else [value] * count
    if len(values) != count:
        raise ValueError(f"The {option} of {name} must be one number, or one for each variable.")
    return values


def _on_reported_levels(
    builder: PredictorBuilder,
    name: str,
    variables: Sequence[Variable],
    cross: Interaction,
    margins: list[Spline],
) -> tuple[SmoothEffect, Mask]:
    """An effect as yet without parameters, and which of its levels have rows.

    Its levels are the combinations that occur, and those in the gaps of a curve. A surface gains
    only the values that no row has, since its data often covers just a part of the plane.
    """
    places = [_nearest_levels(variable, builder) for variable in variables]
    places += [group.locate(builder.evaluator) for group in cross.groups]
    all_variables = [*variables, *cross.groups]
    shape = tuple(len(variable.levels) for variable in all_variables)
    cells = observed = np.unique(np.ravel_multi_index(places, shape))
    for axis, variable in enumerate(variables):
        wanted = np.arange(shape[axis])
        if len(variables) > 1:
            wanted = np.setdiff1d(wanted, np.unravel_index(observed, shape)[axis])
        is_ordered_in_time = builder.is_time_scale(variable) or variable.kind == "duration"
        if is_ordered_in_time and len(wanted) and len(cells) < np.prod(shape):
            cells = with_cells_between(cells, shape, axis, wanted)
    grouped = [variable.code == builder.age and _is_grouped(variable) for variable in variables]
    no_positions = np.zeros(0, dtype=np.intp)
    effect = SmoothEffect(
        name, all_variables, cells, no_positions, margins=margins, grouped=grouped
    )
    return effect, np.isin(cells, observed)


def _nearest_levels(variable: Variable, builder: PredictorBuilder) -> Ints:
    """Each row's level. A continuous value counts as the nearest one."""
    if variable.kind == "duration":
        return variable.locate(builder.evaluator)
    levels = np.array(variable.levels, dtype=float)
    midpoints = (levels[1:] + levels[:-1]) / 2
    return np.searchsorted(midpoints, read_values(variable, builder.evaluator))


def _is_grouped(variable: Variable) -> bool:
    """Whether most of some ages are groups of several years."""
    if variable.kind != "axis":
        return False
    return bool(np.median(np.diff(variable.levels)) >= _NARROWEST_AGE_GROUP)
