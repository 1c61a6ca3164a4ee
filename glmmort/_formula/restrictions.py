"""Linear hypotheses about a model's parameters, and the constraints of ``fit_constrained``."""

from typing import Any

import numpy as np
from patsy import DesignInfo, PatsyError

from glmmort._engine.constraints import Constraint, stack
from glmmort._formula.predictor import Predictor
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing

# The weight of each parameter that a constraint names, and the value of their sum.
NamedConstraint = tuple[dict[str, float], float]


def read_hypothesis(names: list[str], hypothesis: Any, noun: str) -> tuple[Floats, Floats]:
    """The R and q of ``R @ params = q``, from any form that statsmodels takes."""
    try:
        parsed = DesignInfo(names).linear_constraint(hypothesis)
    except (PatsyError, ValueError) as error:
        raise ValueError(
            f"The {noun} cannot be read: {error}\nThe parameters are {listing(names)}."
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
    every = np.vstack([stack(predictor.constraints.restrictions, rows.shape[1]), rows])
    if np.linalg.matrix_rank(every / np.linalg.norm(every, axis=1)[:, None], 1e-9) < len(every):
        raise ValueError(
            "One constraint repeats or contradicts the others, or a restriction that the model "
            "has already. Leave it out."
        )
    return found


def given_restrictions(
    predictor: Predictor, constraints: list[NamedConstraint]
) -> list[Constraint]:
    """Those of the constraints whose parameters the predictor has."""
    places = {name: at for at, name in enumerate(predictor.names)} if constraints else {}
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
    for term in (x for x in predictor.terms if x.penalties):
        for effect in (x for x in term.effects if np.isin(rule.positions, x.positions).any()):
            raise ValueError(
                f"{rule.text} cannot be imposed, since {effect.name} belongs to a smooth or random "
                "term, whose penalty already holds it. Make it free, or fix it by offset()."
            )
    for side in (x for product in predictor.products for x in (product.loading, product.indices)):
        within = np.isin(rule.positions, side.positions)
        if within.any() and (rule.value or not within.all()):
            raise ValueError(
                f"{rule.text} cannot be imposed, since {side.name} is one side of a product and "
                "has no scale of its own. Tie its levels to one another, or write the product with "
                "that side as a column of known values."
            )


def _wording(weights: dict[str, float], value: float) -> str:
    parts = [
        f"{'-' if x < 0 else '+'} {'' if abs(x) == 1 else f'{abs(x):g} '}{name}"
        for name, x in weights.items()
    ]
    return f"{' '.join(parts).removeprefix('+ ')} = {value + 0.0:g}"
