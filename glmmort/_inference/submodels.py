"""Refit a model without some of its terms, for `anova` and `drop1`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmort._engine.constraints import Constraints
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.penalised import likelihood_estimate
from glmmort._formula.predictor import TermSpec
from glmmort._inference.nesting import defining_codes
from glmmort._utils.messages import warn
from glmmort._utils.parallel import one_thread
from glmmort._utils.table_warnings import TableWarnings

# The code of each factor of a term of the formula. The intercept has none.
FormulaTerm: TypeAlias = tuple[str, ...]


class Removal(NamedTuple):
    """How to fit the model without a term, and whether a higher term contains that one."""

    refit: Callable[[], FittedModel]
    is_marginal: bool


def refit_quietly(
    refit: Callable[[], FittedModel], warnings: TableWarnings, relation: str, term: str
) -> FittedModel:
    """A smaller fit. Of its warnings, only those that it did not converge are passed on.

    They name the fit by its ``relation`` to a term, such as "Without".
    """
    with warnings.row(term, relation + " {rows}: {text}") as findings:
        fit = refit()
        findings[:] = [finding for finding in findings if finding.category is ConvergenceWarning]
        if fit.estimate.tied:
            warn(
                "some loadings are tied for lack of deaths, so its test is approximate.",
                "tied-loadings",
            )
    return fit


def sequential_fits(fit: FittedModel, warnings: TableWarnings) -> dict[str, FittedModel]:
    """The fits that add the formula's terms in turn, each named by the term that it adds."""
    if fit.setup.spec.constraints:
        raise ValueError(
            "The terms of a constrained fit cannot be added in turn. To test the "
            "constraints, give the fit without them as well."
        )
    terms = _formula_terms(fit)
    first_name = fit.estimator.title if _has_own_parameters(fit) else "Intercept"
    names = [first_name] + [":".join(term) for term in terms]
    fits = {}
    for count, name in enumerate(names[:-1]):
        later = terms[count:]
        if _has_parameters_without(fit, later):
            refit = partial(fit.estimator.without, later)
            fits[name] = refit_quietly(refit, warnings, "Up to", name)
    if not fits:
        raise ValueError(
            "The formula has no term to add to a smaller model. Give several fits, or test the "
            "model's own terms with drop1() or wald_test_terms()."
        )
    fits[names[-1]] = fit
    return fits


def removals(fit: FittedModel) -> dict[str, Removal]:
    """The terms that can be dropped, by name. No term with a constrained parameter can be."""
    return _own_removals(fit) | _formula_removals(fit)


def _formula_terms(fit: FittedModel) -> list[FormulaTerm]:
    """The formula's terms other than the intercept, with the interactions last."""
    return sorted((term for term in fit.setup.spec.terms if term), key=len)


def _has_own_parameters(fit: FittedModel) -> bool:
    """Whether the model has parameters beside those of its formula."""
    return fit.setup.baseline is not None or bool(fit.setup.predictor.own_terms)


def _has_parameters_without(fit: FittedModel, dropped: Iterable[FormulaTerm]) -> bool:
    remaining = set(fit.setup.spec.terms) - set(dropped)
    return bool(remaining) or _has_own_parameters(fit)


def _formula_removals(fit: FittedModel) -> dict[str, Removal]:
    terms = _formula_terms(fit)
    is_constrained = fit.setup.problem().given
    blocks = fit.setup.predictor.blocks
    constrained = {name for name, positions in blocks.items() if is_constrained[positions].any()}
    found = {}
    for term in terms:
        if _has_parameters_without(fit, [term]) and not _is_in_blocks(fit, term, constrained):
            is_marginal = any(set(term) < set(other) for other in terms)
            found[":".join(term)] = Removal(partial(fit.estimator.without, [term]), is_marginal)
    return found


def _is_in_blocks(fit: FittedModel, term: FormulaTerm, blocks: set[str]) -> bool:
    """Whether a term of the formula has its parameters in one of these blocks.

    A term such as ``cohort(age, year)`` is taken to do so if it shares an input with one of them.
    """
    if not blocks:
        return False
    predictor = fit.setup.predictor
    calls = [fit.setup.spec.call(code) for code in term]
    if any(calls):
        inputs = {code for call in calls if call for code in call.inputs()}
        return not inputs.isdisjoint(predictor.codes(blocks))
    covariates = blocks & set(predictor.covariates())
    return any(set(predictor.codes([name])) == set(term) for name in covariates)


def _own_removals(fit: FittedModel) -> dict[str, Removal]:
    """The removals of a named model's own terms. Only maximum likelihood can fit the rest alone."""
    if not fit.estimator.maximises:
        return {}
    terms = fit.setup.predictor.own_terms
    is_constrained = fit.setup.problem().given
    found = {}
    for term in terms:
        factors = _factors(term)
        if factors and not any(is_constrained[effect.positions].any() for effect in term.effects):
            is_marginal = any(factors < _factors(other) for other in terms)
            found[term.label] = Removal(partial(_without_own_term, fit, term), is_marginal)
    return found


def _factors(term: TermSpec) -> set[tuple[str, ...]]:
    """The code of each variable and numeric column of a term. An intercept has none."""
    variables = {tuple(defining_codes(variable)) for variable in term.variables}
    return variables | {(number.code,) for number in term.numeric_columns}


def _without_own_term(fit: FittedModel, term: TermSpec) -> FittedModel:
    """The smaller fit, for its likelihood and its k. Its parameters are not identified."""
    whole, predictor = fit.setup.problem(), fit.setup.predictor
    kept = [number for number, other in enumerate(predictor.terms) if other is not term]
    problem = whole.part([whole.design.terms[number] for number in kept])
    kept_terms = [predictor.terms[number] for number in kept]
    setup = replace(fit.setup, predictor=replace(predictor, terms=kept_terms))
    setup.design = problem.design
    with one_thread():
        estimate = likelihood_estimate(problem, Constraints(), fit.settings, None)
    if not estimate.converged:
        warn("The fit did not converge, so its figures are not final.", "not-converged")
    return replace(fit, setup=setup, estimate=estimate, statistics={})
