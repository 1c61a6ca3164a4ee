"""Complete a model's predictor with the terms of its formula, and check how they read the data."""

import numpy as np

from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.covariates import add_covariates
from glmmort._formula.evaluator import is_axis
from glmmort._formula.penalised_effects import SmoothEffect
from glmmort._formula.restrictions import given_restrictions
from glmmort._formula.spec import FROM_ZERO, GRADUATED, ModelSpec
from glmmort._formula.specials import add_specials
from glmmort._utils.messages import Finding, show


def add_formula_terms(builder: PredictorBuilder, spec: ModelSpec, has_constant: bool) -> None:
    """Add patsy's terms and then the special ones, after any that the model has declared.

    ``has_constant`` says that the model's own terms hold the constant.
    """
    predictor, special_terms = builder.predictor, spec.special_terms
    own_term_count, own_parameter_count = len(predictor.terms), len(predictor.names)
    add_covariates(builder, [x for x in spec.terms if x not in special_terms], has_constant)
    if own_parameter_count:
        # Where a covariate is aliased with the model's own effects, the covariate gives way.
        predictor.constraints.dropped_first = np.arange(own_parameter_count, len(predictor.names))
    add_specials(builder, special_terms, spec.special_names)
    for term in predictor.terms[own_term_count:]:
        term.in_formula = True
    builder.finish()
    if not predictor.names:
        raise ValueError("The formula has no terms. Write 'deaths ~ 1' for a single rate.")
    predictor.constraints.restrictions += given_restrictions(predictor, spec.constraints)

    _check_open_age(builder)
    _check_first_duration(builder, spec)
    if GRADUATED in spec.flags:
        builder.notes.append(
            "The data is graduated. The standard errors and AIC treat its smoothed values as "
            "counts, so they do not describe the uncertainty of the original deaths."
        )


def _check_first_duration(builder: PredictorBuilder, spec: ModelSpec) -> None:
    """Warn where the data counts policy years from 0, but the fitted rows do not show that."""
    if FROM_ZERO not in spec.flags:
        return
    name = spec.roles["duration"]
    if builder.evaluator.bounds(name)[0].min() >= 1:
        text = (
            f"The data has {name} 0 but the fitted rows do not, so 1 is taken as the first policy "
            f"year. If {name} counts completed years, add 1 to it."
        )
        builder.warnings.append(Finding(text, "first-duration"))


def _check_open_age(builder: PredictorBuilder) -> None:
    """Warn where a wide open group enters as its lower bound, with no parameter of its own."""
    age = builder.age
    if age is None or not _reads_age_only_as_number(builder) or not is_axis(builder.evaluator, age):
        return
    last = builder.wide_open_age()
    if last is not None:
        text = (
            f"The open group {show(last)}+ enters the model as age {show(last)}, though its lives "
            "are years older, which steepens the fitted curve. Leave it out with "
            f"subset='{age} < {show(last)}', or fit a MortalityLaw."
        )
        builder.warnings.append(Finding(text, "open-age-as-number"))


def _reads_age_only_as_number(builder: PredictorBuilder) -> bool:
    """Whether some term has a line or a curve in age, and none can set the last age apart."""
    predictor, evaluator = builder.predictor, builder.evaluator
    as_numbers = [number.code for term in predictor.terms for number in term.numeric_columns]
    as_levels = []
    for effect in predictor.effects:
        codes = [variable.code for variable in effect.variables if variable.kind != "cohort"]
        if not isinstance(effect, SmoothEffect) or effect.has_open_age:
            as_levels += codes
        elif not builder.has_reference:  # A ratio is as smooth in the open group as before it.
            as_numbers += codes
    is_number = builder.age in evaluator.columns_in(as_numbers)
    return is_number and builder.age not in evaluator.columns_in(as_levels)
