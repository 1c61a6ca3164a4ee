"""Linear hypotheses about a model's parameters, and the constraints of ``fit_constrained``."""

from typing import Any

import numpy as np
from patsy import DesignInfo, PatsyError

from glmmort._engine.constraints import Constraint, stack
from glmmort._formula.predictor import Predictor
from glmmort._formula.r_arguments import constraint_advice
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing

# The weight of each parameter that a constraint names, and the value of their sum.
NamedConstraint = tuple[dict[str, float], float]
# Constraints of length 1 that come this close to being dependent are so, but for rounding error.
_RANK_TOLERANCE = 1e-9


def read_hypothesis(names: list[str], hypothesis: Any, noun: str) -> tuple[Floats, Floats]:
    """The R and q of ``R @ params = q``, from any form that statsmodels takes."""
    try:
        parsed = DesignInfo(names).linear_constraint(hypothesis)
    except (PatsyError, ValueError) as error:
        raise ValueError(
            f"The {noun} cannot be read: {error}\nThe parameters are {listing(names)}."
            + constraint_advice(hypothesis, names)
        ) from None
    return parsed.coefs, parsed.constants.ravel()


def read_constraints(predictor: Predictor, constraints: Any) -> list[NamedConstraint]:
    """A user's constraints by name, so that they also apply to a refit with fewer levels."""
    rows, values = read_hypothesis(predictor.names, constraints, "constraint")
    if not (np.isfinite(rows).all() and np.isfinite(values).all()):
        raise ValueError("The constraints must be finite numbers.")
    found = [
        ({predictor.names[i]: float(row[i]) for i in np.flatnonzero(row)}, float(value))
        for row, value in zip(rows, values, strict=True)
    ]
    for rule in given_restrictions(predictor, found):
        _check_terms(predictor, rule)
    all_rows = np.vstack([stack(predictor.constraints.restrictions, rows.shape[1]), rows])
    directions = all_rows / np.linalg.norm(all_rows, axis=1)[:, None]
    if np.linalg.matrix_rank(directions, _RANK_TOLERANCE) < len(directions):
        raise ValueError(
            "One constraint repeats or contradicts the others, or a restriction that the model "
            "has already. Leave it out."
        )
    return found


def given_restrictions(
    predictor: Predictor, constraints: list[NamedConstraint]
) -> list[Constraint]:
    """Those of the constraints whose parameters the predictor has."""
    if not constraints:
        return []
    places = {name: at for at, name in enumerate(predictor.names)}
    return [
        Constraint(
            np.array([places[name] for name in weights]),
            np.array(list(weights.values())),
            _wording(weights, value),
            value,
            given=True,
        )
        for weights, value in constraints
        if set(weights) <= set(places)
    ]


def _check_terms(predictor: Predictor, rule: Constraint) -> None:
    """Refuse a constraint on a penalised term, or one that would fix the scale of a product."""
    penalised = [effect for term in predictor.terms if term.penalties for effect in term.effects]
    for effect in penalised:
        if np.isin(rule.positions, effect.positions).any():
            raise ValueError(
                f"{rule.text} cannot be imposed, since {effect.name} belongs to a smooth or random "
                "term, whose penalty already holds it. Make it free, or fix it by offset()."
            )
    sides = [side for product in predictor.products for side in (product.loading, product.indices)]
    for side in sides:
        within = np.isin(rule.positions, side.positions)
        holds_at_any_scale = within.all() and rule.value == 0
        if within.any() and not holds_at_any_scale:
            raise ValueError(
                f"{rule.text} cannot be imposed, since {side.name} is one side of a product and "
                "has no scale of its own. Tie its levels to one another, or write the product with "
                "that side as a column of known values."
            )


def _wording(weights: dict[str, float], value: float) -> str:
    """Such as "a - 2 b = 0"."""
    parts = []
    for name, weight in weights.items():
        sign = "-" if weight < 0 else "+"
        size = "" if abs(weight) == 1 else f"{abs(weight):g} "
        parts.append(f"{sign} {size}{name}")
    left = " ".join(parts).removeprefix("+ ")
    return f"{left} = {value + 0.0:g}"  # The sum turns -0.0 into 0.0.
