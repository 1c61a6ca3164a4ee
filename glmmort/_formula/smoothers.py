"""The ways to penalise an effect: as a P-spline, or as a random process."""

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
from glmmort._formula.builder import Interaction, PredictorBuilder, check_size
from glmmort._formula.penalised_effects import RandomEffect, SmoothEffect, read_values
from glmmort._formula.predictor import Effect
from glmmort._formula.variables import Variable
from glmmort._utils.arrays import Floats, Ints
from glmmort._utils.messages import listing, positive, whole_number

# The most B-splines by default: for a curve, for the ages of a surface, and for its other margins.
# One curve in age has a knot at every age, since a nation's deaths show that much detail.
_CURVE, _SURFACE_AGES, _SURFACE, _AGE_CURVE = 40, 20, 12, 130
# The prior scale, in log rate, of the further parts of a curve in age.
_PART_SD = {"infancy": 4.0, "youth": 1.0, "open age": 1.0}
# A variable with more distinct values than this is reported at evenly spaced ones.
_MOST_REPORTED, _REPORTED = 400, 100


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
    ) -> tuple[Effect, list[Penalty]]:
        plain = not (in_product or cross.numbers or self.first_duration is not None)
        margins = self._margins(builder, name, variables, plain, bool(cross.groups))
        effect = _reported_levels(builder, name, variables, cross, margins)
        effect.name, centred = cross.name(name), plain and builder.has_levels(cross.groups)
        effect.first_duration = 1 if self.first_duration is None else self.first_duration
        effect.grouped = [x.code == builder.age and _is_grouped(x) for x in variables]
        templates = self._penalties(name, variables, margins, in_product)
        free = sum((x.matrix for x in templates), np.zeros(np.prod([x.size for x in margins]))) == 0
        columns, groups = effect.columns(effect.cell_values()), effect.cell_groups
        penalties, positions, count = [], [], int(free.sum()) - centred
        for group, places in _groups(groups, cross):
            suffix, change = cross.suffix(places), orthogonalise(columns[groups == group], free)
            if change is None:
                raise ValueError(
                    f"{name}{suffix} has too few distinct values of "
                    f"{' and '.join(x.title for x in variables)} to fix its unpenalised part. Use "
                    "order=1, or merge or leave out that group."
                )
            effect.curves[group] = change = change[:, int(centred) :]
            labels = [f"{name}[basis {i + 1}]{suffix}" for i in range(change.shape[1])]
            positions.append(own := builder.add_parameters(effect.name, labels))
            builder.add_polynomial_conventions(effect, own[:count], int(centred))
            for x in templates:
                diagonal = np.append(np.zeros(count), x.matrix[~free])
                penalties.append(
                    replace(x, positions=own, matrix=diagonal, name=name + suffix + x.name)
                )
        effect.positions = np.concatenate(positions)
        if centred:
            builder.notes.append(f"{effect.name} sums to zero over the values in effects().")
        return effect, penalties

    def _penalties(
        self, name: str, variables: Sequence[Variable], margins: list[Spline], in_product: bool
    ) -> list[Penalty]:
        """Those on the tensor product's own columns, each named for its variable or its part."""
        lambdas, penalties = _for_each(name, "smoothing", self.smoothing, len(variables)), []
        for (number, part), diagonal in tensor_penalties(margins).items():
            title = part or (variables[number].title if len(variables) > 1 else "")
            penalty = Penalty(np.zeros(0, dtype=np.intp), diagonal, title and f" ({title})", None)
            if part:
                penalty.averaged, penalty.prior_sd = True, _PART_SD[part]
            elif lambdas[number] is None:
                penalty.averaged = self.averaged or in_product
            else:
                penalty.smoothing = positive(f"The smoothing of {name}", lambdas[number])
            penalties.append(penalty)
        return penalties

    def _margins(
        self,
        builder: PredictorBuilder,
        name: str,
        variables: Sequence[Variable],
        plain: bool,
        grouped: bool,
    ) -> list[Spline]:
        """A spline for each variable. ``plain`` says that the effect is itself a log rate."""
        counts, orders = (
            _for_each(name, x, getattr(self, x), len(variables)) for x in ("df", "order")
        )
        curve, margins = len(variables) == 1, []
        for variable, df, order in zip(variables, counts, orders, strict=True):
            is_age = variable.kind == "axis" and variable.code == builder.age
            most = _CURVE if curve else _SURFACE_AGES if is_age else _SURFACE
            most = _AGE_CURVE if curve and is_age and plain and not grouped else most
            spline = _spline(
                name, variable, df, whole_number(f"The order of {name}", order, 1), most
            )
            # A ratio to a reference, or to ultimate mortality, is smooth at all ages.
            ratio = builder.has_reference or self.first_duration is not None
            if is_age and df is None and not ratio and len(variable.levels) > 4:
                spline.infancy, spline.open_age = 0 <= spline.low < 1, builder.wide_open_age()
                spline.youth = curve and plain and 0 <= spline.low < 20 and spline.high > 40
            margins.append(spline)
        check_size(np.prod([x.size for x in margins], dtype=float), name)
        return margins


@dataclass(frozen=True)
class RandomProcess:
    """Independent random levels, an AR(1) about zero, or a random walk with drift."""

    process: str = INDEPENDENT

    def effect(
        self,
        builder: PredictorBuilder,
        name: str,
        variables: Sequence[Variable],
        cross: Interaction,
        in_product: bool = False,
    ) -> tuple[Effect, list[Penalty]]:
        (variable,) = variables
        least = 2 if self.process == INDEPENDENT else 3
        if len(variable.levels) < least:
            raise ValueError(
                f"As a random effect, {name} needs at least {least} values of {variable.title}, "
                f"but the data has {listing(variable.names)}. Make it a free effect."
            )
        effect = builder.combinations(name, [variable, *cross.groups])
        if self.process == INDEPENDENT:
            effect = RandomEffect(name, effect.variables, effect.cells, effect.positions)
        builder.parameterise(effect, cross)
        places = effect.places[0] if effect.free is None else effect.places[0][effect.free]
        groups, penalties = effect.group_numbers, []
        for group, at in _groups(groups, cross):
            own, label = effect.positions[groups == group], name + cross.suffix(at)
            if self.process == INDEPENDENT:
                penalties.append(Penalty(own, np.ones(len(own)), label, None, INDEPENDENT))
            elif len(own) < least:
                raise ValueError(
                    f"{label} has under {least} values of {variable.title}. Leave it out."
                )
            else:
                times = np.array(variable.levels, dtype=float)
                gaps = np.diff(times[places[groups == group]]) / spacing(times)
                penalties.append(series_penalty(own, gaps, label, self.process))
        return effect, penalties


def series_penalty(positions: Ints, gaps: Floats, name: str, process: str) -> Penalty:
    """The penalty of a time series whose levels are these numbers of steps apart."""
    if len(positions) > 1000:
        raise ValueError(f"{name} has {len(positions):,} levels, and a time series can have 1,000.")
    steps = np.maximum(np.round(gaps), 1).astype(np.intp)
    matrix = autoregression(steps, 0.5) if process == AUTOREGRESSIVE else random_walk(steps)
    return Penalty(positions, matrix, name, None, process, steps, averaged=True)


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
    variable.levels = np.linspace(values[0], values[-1], _REPORTED).tolist()
    if code == builder.period:
        variable.role, variable.times = "period", np.array(variable.levels)
    return variable


def _spline(name: str, variable: Variable, df: Any, order: int, most: int) -> Spline:
    count = max(min(len(variable.levels) + 2, most), order + 1, 4)
    if variable.kind == "duration":
        return p_spline(0, 1, count, order, ends_at_zero=True)
    if len(variable.levels) < max(order, 2):
        raise ValueError(
            f"{name} needs at least {max(order, 2)} distinct values of {variable.title}, but the "
            f"data has {listing(variable.names)}. Leave the term out, or lower its order."
        )
    if (
        df is not None
        and (count := whole_number(f"The df of {name}", df, max(4, order + 1))) > 1000
    ):
        raise ValueError(f"The df of {name} is {df:,}, and the limit is 1,000.")
    return p_spline(float(variable.levels[0]), float(variable.levels[-1]), count, order)


def _is_grouped(variable: Variable) -> bool:
    """Whether most of some ages are groups of several years."""
    return variable.kind == "axis" and bool(np.median(np.diff(variable.levels)) >= 2)


def _for_each(name: str, option: str, value: Any, count: int) -> list[Any]:
    values = list(value) if isinstance(value, tuple | list | np.ndarray) else [value] * count
    if len(values) != count:
        raise ValueError(f"The {option} of {name} must be one number, or one for each variable.")
    return values


def _reported_levels(
    builder: PredictorBuilder,
    name: str,
    variables: Sequence[Variable],
    cross: Interaction,
    margins: list[Spline],
) -> SmoothEffect:
    """An effect on the combinations that occur. A continuous value counts as the nearest level."""
    places = []
    for x in variables:
        levels = np.array(x.levels, dtype=float)
        if x.kind == "duration":
            places.append(x.locate(builder.evaluator))
        else:
            values = read_values(x, builder.evaluator)
            places.append(np.searchsorted((levels[1:] + levels[:-1]) / 2, values))
    places += [x.locate(builder.evaluator) for x in cross.groups]
    every = [*variables, *cross.groups]
    cells = np.unique(np.ravel_multi_index(places, [len(x.levels) for x in every]))
    return SmoothEffect(name, every, cells, cells[:0], margins=margins)


def _groups(groups: Ints, cross: Interaction) -> list[tuple[int, tuple[Any, ...]]]:
    """The number of each group that has its own parameters, and its level of each variable."""
    shape = [len(x.levels) for x in cross.groups]
    found = [(int(x), np.unravel_index(x, shape) if shape else ()) for x in np.unique(groups)]
    return [(group, places) for group, places in found if not cross.against or all(places)]
