"""An estimate from merged rows, reported for the rows that the user gave."""

from collections.abc import Callable
from dataclasses import replace

from glmmort._engine.claims import ClaimUnit
from glmmort._engine.problem import Problem
from glmmort._fit.estimate import Estimate
from glmmort._formula.merged_model import MergedDesign, deviance_within
from glmmort._formula.setup import ModelSetup


def merged_estimate(
    setup: ModelSetup,
    merged: MergedDesign,
    claims: ClaimUnit,
    estimator: Callable[[Problem], Estimate],
) -> Estimate:
    whole = replace(setup.likelihood(), claims=claims)
    sums = merged.rows.likelihood(whole)
    estimate = estimator(Problem(merged.design, sums, setup.predictor.constraints.restrictions))
    within, sandwich = deviance_within(whole, sums), estimate.sandwich
    estimate.history["deviance"] = [x + within for x in estimate.history["deviance"]]
    assert sandwich is not None
    instruments = sandwich.instruments
    sandwich.instruments = lambda: instruments()[merged.rows.places]
    return estimate
