"""The analysis of deviance: nested fits in a table, and the fit without each term."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmort._data.columns import as_names
from glmmort._engine.constraints import Constraints
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.penalised import likelihood_estimate
from glmmort._formula.predictor import TermSpec
from glmmort._inference.comparison import comparable_fits, named_results
from glmmort._inference.likelihood_ratio import likelihood_ratio_test
from glmmort._inference.smooth_tests import penalised_blocks, smooth_test, spectrum, without_spectra
from glmmort._inference.statistics import fit_deviance, fit_loglike, overdispersion
from glmmort._inference.term_tests import term_test
from glmmort._uncertainty.delta import parameters
from glmmort._uncertainty.estimability import undetermined
from glmmort._utils.frames import UnabridgedFrame
from glmmort._utils.messages import choose, collect_warnings, issue, warn
from glmmort._utils.parallel import one_thread


class _Removal(NamedTuple):
    """How to fit the model without a term, and whether a higher term contains that one."""

    refit: Callable[[], FittedModel]
    is_marginal: bool


def anova(*fits: Any) -> pd.DataFrame:
    """The analysis of deviance of nested fits, or of one fit's terms in turn.

    Each fit is tested against the one before it, at the scale of the largest. The tests are F
    tests if that fit estimates its scale or has ``use_t``, and otherwise chi-squared ones. They
    allow for a product that the smaller fit lacks, as `MortalityResults.compare_lr_test` does.
    Where the fits have smooth or random terms, the p-value is that of
    `MortalityResults.wald_test_terms` for the added terms, which allows for their smoothness.

    Parameters
    ----------
    *fits : MortalityResults, or one mapping or list of them
        Fits to the same rows, from the smallest to the largest or the reverse. For a single fit,
        the terms of its formula are added in order, with the interactions last.

    Returns
    -------
    pandas.DataFrame
        Each fit's ``k``, ``df_resid``, ``deviance`` and ``aic``. Then for each test ``df``, the
        fall ``delta_deviance``, ``lr`` (twice the gain in log-likelihood, over the scale), any
        ``F``, and the ``pvalue``.

    Notes
    -----
    The p-values of products and penalised terms are therefore larger than gnm's and mgcv's, and
    those of penalised terms do not follow from ``lr`` and ``df``.
    """
    whole = len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple)
    named = named_results(fits[0] if whole else fits)
    if not named:
        raise ValueError("anova needs at least one fit.")
    models = dict(zip(named, comparable_fits(named), strict=True))
    if single := len(models) == 1:
        models = _in_turn(*models.values())
    largest = _with_f_tests(max(models.values(), key=lambda x: x.estimate.k))
    rows = [_statistics(fit) for fit in models.values()]
    for row, (before, name) in zip(rows[1:], pairwise(models), strict=True):
        pair = [models[before], models[name]]
        smaller, larger = pair if single else _in_order(*pair)
        with collect_warnings(f"For {name!r} against {before!r}: ") as caught:
            row |= _test(larger, smaller, largest, nested=single)
        issue(caught)
    return _table(rows, list(models), "model", largest)


def drop1(fit: FittedModel, terms: str | Sequence[str] | None) -> pd.DataFrame:
    _check_likelihood(fit)
    removals = _own_removals(fit) | _formula_removals(fit)
    chosen = [name for name, x in removals.items() if not x.is_marginal]
    if terms is not None:
        chosen = [choose("Each of terms", name, removals) for name in as_names(terms)]
    if not chosen:
        raise ValueError(
            "The model has no term to drop. Its own terms can be dropped only from a fit by "
            "maximum likelihood, and no term with a constrained parameter can."
        )
    largest, rows, aic = _with_f_tests(fit), [], _statistics(fit)["aic"]
    for name in chosen:
        smaller = _refitted(removals[name].refit, f"Without {name}")
        with collect_warnings(f"For {name}: ") as caught:
            rows.append(_statistics(smaller))
            rows[-1]["delta_aic"] = rows[-1]["aic"] - aic
            rows[-1] |= _test(fit, smaller, largest, nested=True)
        issue(caught)
    return _table(rows, chosen, "term", largest)


def _check_likelihood(fit: FittedModel) -> None:
    if not fit.has_deaths:
        raise ValueError("The law was not fitted to deaths, so it has no likelihood or AIC.")


def _in_order(first: FittedModel, second: FittedModel) -> list[FittedModel]:
    """The smaller and the larger fit. A penalised term can add nothing to k, or even lower it."""
    ours, theirs = set(_blocks(first)), set(_blocks(second))
    if ours < theirs or theirs < ours:
        return [first, second] if ours < theirs else [second, first]
    if abs(first.estimate.k - second.estimate.k) < 0.5:
        return sorted([first, second], key=lambda x: len(x.reported))
    return sorted([first, second], key=lambda x: x.estimate.k)


def _with_f_tests(fit: FittedModel) -> FittedModel:
    if fit.uses_family_variance and (ratio := overdispersion(fit)):
        warn(
            f"The deaths are overdispersed: Pearson's chi-squared is {ratio:.3g} times its degrees "
            "of freedom, so these tests and the AIC favour too large a model. Fit with scale='X2' "
            "for F tests, or use the negative binomial family.",
            "overdispersion",
        )
    return replace(fit, use_t=fit.use_t or fit.estimates_scale)


def _statistics(fit: FittedModel) -> dict[str, float]:
    k, deviance = fit.estimate.k, fit_deviance(fit)
    return {
        "k": k,
        "df_resid": fit.df_resid,
        "deviance": deviance,
        "aic": 2 * k - 2 * fit_loglike(fit),
    }


def _table(
    rows: list[dict[str, float]], names: list[Any], title: str, largest: FittedModel
) -> pd.DataFrame:
    table = pd.DataFrame(rows, pd.Index(names, name=title, tupleize_cols=False))
    return UnabridgedFrame(table if largest.use_t else table.drop(columns="F"))


def _test(
    fit: FittedModel, smaller: FittedModel, largest: FittedModel, nested: bool
) -> dict[str, float]:
    df, gain = fit.estimate.k - smaller.estimate.k, 2 * (fit_loglike(fit) - fit_loglike(smaller))
    fall = fit_deviance(smaller) - fit_deviance(fit)
    lr = (fall if fit.family.name == "lognormal" else gain) / largest.scale
    row = {"df": df, "delta_deviance": fall, "lr": lr, "F": lr / df if df > 0.5 else np.nan}
    if not (fit.estimate.converged and smaller.estimate.converged):
        warn("A fit did not converge, so there is no test.", "not-converged")
        return row | {"pvalue": np.nan}
    if fit.estimate.smoothing is not None:
        judged = replace(fit, use_t=largest.use_t)
        if (ratio := largest.scale / fit.scale) != 1:
            kept = without_spectra(fit.statistics)
            judged = replace(
                judged, scale=largest.scale, covariance=fit.covariance * ratio, statistics=kept
            )
        if (pvalue := _penalised_test(judged, smaller, nested)) is not None:
            return row | {"pvalue": pvalue}
    if nested and df <= 0:  # The term is aliased with the others.
        return row | {"pvalue": np.nan}
    return row | {"pvalue": likelihood_ratio_test(fit, smaller, gain, largest, nested)[1]}


def _penalised_test(fit: FittedModel, smaller: FittedModel, nested: bool) -> float | None:
    """The p-value of the terms that a penalised fit adds, or None if the fits differ otherwise."""
    ours, theirs = _blocks(fit), _blocks(smaller)
    added, replaced = [x for x in ours if x not in theirs], [x for x in theirs if x not in ours]
    alike = nested or _shares_inputs(fit, smaller)
    if not (added and alike) or any(ours[x] != theirs[x] for x in ours if x in theirs):
        return None
    if not replaced:
        if not any(ours[x] for x in added) and _is_aliased(fit, added):
            return np.nan
        return (term_test(fit, added) or (0, np.nan))[1]
    # The smaller fit may have a straight line where this one has a smooth.
    size = sum(len(smaller.setup.predictor.blocks[x]) for x in replaced)
    is_line = all(ours[x] for x in added) and not any(theirs[x] for x in replaced)
    reads = (_columns(fit, added), _columns(smaller, replaced))
    straight = set(replaced) <= reads[0] and reads[0] == reads[1]
    if is_line and straight and spectrum(fit, added).df == size:
        return (smooth_test(fit, added, whole=False) or (0, np.nan))[1]
    return None


def _is_aliased(fit: FittedModel, names: list[str]) -> bool:
    positions = np.concatenate([fit.setup.predictor.blocks[name] for name in names])
    return bool(undetermined(fit, parameters(fit, positions).gradient).all())


def _shares_inputs(fit: FittedModel, smaller: FittedModel) -> bool:
    """Whether two fits have the same family, constraints and offsets, and read the same values."""

    def digest(x: FittedModel) -> Any:
        rows, data = x.setup.frame.rows(), x.likelihood
        columns = [rows.columns[name] for name in smaller.setup.inputs]
        columns += [data.deaths, np.zeros(x.nobs) if data.offset is None else data.offset]
        return (
            pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)
            .to_numpy()
            .sum()
        )

    first, second = (x.setup for x in (fit, smaller))
    if (
        type(fit.family) is not type(smaller.family)
        or first.spec.constraints != second.spec.constraints
    ):
        return False
    if first.stored_frame is None or second.stored_frame is None:
        return not any(
            x.reference or x.spec.offsets or "offset" in x.spec.roles for x in (first, second)
        )
    return set(second.inputs) <= set(first.inputs) and digest(fit) == digest(smaller)


def _blocks(fit: FittedModel) -> dict[str, bool]:
    """Whether each term in use is penalised."""
    predictor, used = fit.setup.predictor, fit.setup.predictor.used()
    penalised = penalised_blocks(predictor)
    return {x: x in penalised for x, own in predictor.blocks.items() if np.isin(own, used).any()}


def _columns(fit: FittedModel, blocks: list[str]) -> set[str]:
    return set(
        fit.setup.environment.columns_in(fit.setup.predictor.codes(blocks), fit.setup.inputs)
    )


def _refitted(refit: Callable[[], FittedModel], name: str) -> FittedModel:
    """A smaller fit. Of its warnings, only one that it did not converge matters here."""
    with collect_warnings(f"{name}: ") as caught:
        fit = refit()
    issue(x for x in caught if x.category is ConvergenceWarning)
    if fit.estimate.tied:
        warn(
            f"{name}: some loadings are tied for lack of deaths, so its test is approximate.",
            "tied-loadings",
        )
    return fit


def _formula_terms(fit: FittedModel) -> list[tuple[str, ...]]:
    return sorted(filter(None, fit.setup.spec.terms), key=len)


def _is_named(fit: FittedModel) -> bool:
    """Whether the model has parameters beside those of its formula."""
    return bool(fit.setup.baseline or fit.setup.predictor.own_terms)


def _is_all(fit: FittedModel, terms: Iterable[tuple[str, ...]]) -> bool:
    """Whether a model without these terms would have no parameter."""
    return not _is_named(fit) and not set(fit.setup.spec.terms) - set(terms)


def _in_turn(fit: FittedModel) -> dict[str, FittedModel]:
    """The fits with the formula's first terms, named by the last that each has."""
    terms = _formula_terms(fit)
    if fit.setup.spec.constraints:
        raise ValueError(
            "The terms of a constrained fit cannot be added in turn. To test the "
            "constraints, give the fit without them as well."
        )
    names = [fit.estimator.title if _is_named(fit) else "Intercept"]
    names += [":".join(term) for term in terms]
    fits = {
        name: _refitted(partial(fit.estimator.without, terms[count:]), f"Up to {name}")
        for count, name in enumerate(names[:-1])
        if not _is_all(fit, terms[count:])
    }
    if not fits:
        raise ValueError(
            "The formula has no term to add to a smaller model. Give several fits, or test the "
            "model's own terms with drop1() or wald_test_terms()."
        )
    return fits | {names[-1]: fit}


def _formula_removals(fit: FittedModel) -> dict[str, _Removal]:
    terms, setup = _formula_terms(fit), fit.setup
    constrained = setup.problem().given
    held = {x for x, own in setup.predictor.blocks.items() if constrained[own].any()}
    read = set(setup.predictor.codes(held))
    return {
        ":".join(term): _Removal(
            partial(fit.estimator.without, [term]), any(set(term) < set(x) for x in terms)
        )
        for term in terms
        if not _is_all(fit, [term]) and not (held and _is_held(fit, term, held, read))
    }


def _is_held(fit: FittedModel, term: tuple[str, ...], blocks: set[str], read: set[str]) -> bool:
    """Whether a constraint is on a term's parameters, which are among some ``blocks``."""
    calls = [call for code in term if (call := fit.setup.spec.call(code))]
    if calls:
        return any(set(call.inputs()) & read for call in calls)
    predictor = fit.setup.predictor
    return any(set(predictor.codes([x])) == set(term) for x in blocks & set(predictor.covariates()))


def _own_removals(fit: FittedModel) -> dict[str, _Removal]:
    """Those of a named model's own terms, which only the likelihood can refit alone."""
    setup = fit.setup
    if not fit.estimator.maximises:
        return {}
    own, constrained = setup.predictor.own_terms, setup.problem().given
    return {
        term.label: _Removal(
            partial(_without_own, fit, term), any(_variables(term) < _variables(x) for x in own)
        )
        for term in own
        if _variables(term) and not any(constrained[x.positions].any() for x in term.effects)
    }


def _variables(term: TermSpec) -> set[tuple[str, ...]]:
    found = {
        (x.code, x.other if x.kind == "cohort" else "") for e in term.effects for x in e.variables
    }
    return found | {(x.code, "") for product in term.numbers for x in product}


def _without_own(fit: FittedModel, term: TermSpec) -> FittedModel:
    whole, predictor = fit.setup.problem(), fit.setup.predictor
    kept = [number for number, x in enumerate(predictor.terms) if x is not term]
    problem = whole.part([whole.design.terms[number] for number in kept])
    setup = replace(
        fit.setup, predictor=replace(predictor, terms=[predictor.terms[x] for x in kept])
    )
    setup.design = problem.design
    with one_thread():
        estimate = likelihood_estimate(problem, Constraints(), fit.settings, None)
    if not estimate.converged:
        warn("The fit did not converge, so its figures are not final.", "not-converged")
    return replace(fit, setup=setup, estimate=estimate, statistics={})
