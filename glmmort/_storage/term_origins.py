"""Which terms come from the formula, in a model that was saved or pickled without that fact."""

from glmmort._formula.predictor import Predictor, TermKind, TermSpec
from glmmort._formula.spec import ModelSpec

_PATSY_KINDS = (TermKind.INTERCEPT, TermKind.NUMERIC, TermKind.CATEGORICAL)


def recover_origins(predictor: Predictor, spec: ModelSpec) -> None:
    """Set ``in_formula`` on the terms of formats 1 and 2, which do not store it.

    Their order shows it: the model's own terms come first, then patsy's, then the special ones.
    """
    if any(term.in_formula for term in predictor.terms):
        return
    unmarked = list(predictor.terms)
    specials_left = len(spec.special_terms)
    while specials_left:
        term = unmarked.pop()
        term.in_formula = True
        if _is_first_copy(term):
            specials_left -= 1
    factors = {code for codes in spec.terms for code in codes}
    for term in reversed(unmarked):
        if term.kind not in _PATSY_KINDS or not factors.issuperset(term.codes):
            break
        term.in_formula = True


def _is_first_copy(term: TermSpec) -> bool:
    """A special term that is crossed with a matrix has a copy for each of the matrix's columns."""
    return all(number.column == 0 for number in term.numeric_columns)
