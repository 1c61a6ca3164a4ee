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
        counts, orders, lambdas = (
            _for_each(name, option, getattr(self, option), len(variables))
            for option in ("df", "order", "smoothing")
        )
        alone = len(variables) == 1 and not (in_product or cross.numbers)
        most = _AGE_CURVE if alone and not cross.groups else _CURVE
        most = most if len(variables) == 1 else _SURFACE_AGES
        margins = [
            self._margin(builder, name, variable, count, order, most, alone)
            for variable, count, order in zip(variables, counts, orders, strict=True)
        ]
        check_size(np.prod([x.size for x in margins], dtype=float), name)
        effect = _reported_levels(builder, name, variables, cross, margins)
        effect.first_duration = 1 if self.first_duration is None else self.first_duration
        diagonals = tensor_penalties(margins)
        free = (
            np.sum([np.zeros(np.prod([x.size for x in margins])), *diagonals.values()], axis=0) == 0
        )
        centred = not (in_product or self.first_duration is not None or cross.numbers)
        centred = centred and builder.has_levels(cross.groups)
        columns, groups, penalties = effect.columns(effect.cell_values()), effect.cell_groups, []
        stem, positions = effect.name, []
        effect.name = cross.name(stem)
        for group, places in _groups(groups, cross):
            suffix, change = cross.suffix(places), orthogonalise(columns[groups == group], free)
            if change is None:
                raise ValueError(
                    f"{stem}{suffix} has too few distinct values of "
                    f"{' and '.join(x.title for x in variables)} to fix its unpenalised part. Use "
                    "order=1, or merge or leave out that group."
                )
            effect.curves[group] = change = change[:, int(centred) :]
            labels = [f"{stem}[basis {i + 1}]{suffix}" for i in range(change.shape[1])]
            positions.append(own := builder.add_parameters(effect.name, labels))
            unpenalised = own[: free.sum() - centred]
            for (number, part), diagonal in diagonals.items():
                title = part or (variables[number].title if len(variables) > 1 else "")
                label = stem + suffix + (f" ({title})" if title else "")
                given = None if part else lambdas[number]
                penalty = Penalty(
                    own, np.append(np.zeros(len(unpenalised)), diagonal[~free]), label
                )
                penalty.smoothing = (
                    None if given is None else positive(f"The smoothing of {name}", given)
                )
                penalty.averaged = given is None and (self.averaged or in_product)
                penalties.append(penalty)
            builder.add_polynomial_conventions(effect, unpenalised, int(centred))
        effect.positions = np.concatenate(positions)
        if centred:
            builder.notes.append(f"{effect.name} sums to zero over the values in effects().")
        return effect, penalties

    def _margin(
        self,
        builder: PredictorBuilder,
        name: str,
        variable: Variable,
        df: Any,
        order: Any,
        most: int,
        alone: bool,
    ) -> Spline:
        """The spline of one variable. By default it has at ``most`` that many B-splines in age.

        ``alone`` says that it is a curve of log rates, and not a margin or a multiplier.
        """
        order = whole_number(f"The order of {name}", order, 1)
        if variable.kind == "duration":
            size = min(len(variable.levels) + 2, _SURFACE) if df is None else df
            return p_spline(0, 1, max(size, 4), order, ends_at_zero=True)
        values = np.array(variable.levels, dtype=float)
        if len(values) < max(order, 2):
            raise ValueError(
                f"{name} needs at least {max(order, 2)} distinct values of {variable.title}, but "
                f"the data has {listing(variable.names)}. Leave the term out, or lower its order."
            )
        is_age = variable.kind == "axis" and variable.code == builder.age
        if df is not None:
            df = whole_number(f"The df of {name}", df, max(4, order + 1))
            if df > 1000:
                raise ValueError(f"The df of {name} is {df:,}, and the limit is 1,000.")
            return p_spline(values[0], values[-1], df, order)
        most = most if is_age else _CURVE if most >= _CURVE else _SURFACE
        spline = p_spline(values[0], values[-1], max(min(len(values) + 2, most), order + 1), order)
        if (
            not is_age
            or builder.has_reference
            or self.first_duration is not None
            or len(values) < 5
        ):
            return spline
        youth = alone and 0 <= values[0] < 20 and values[-1] > 40
        infancy, open_age = bool(0 <= values[0] < 1), builder.wide_open_age()
        return replace(spline, infancy=infancy, open_age=open_age, youth=bool(youth))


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
