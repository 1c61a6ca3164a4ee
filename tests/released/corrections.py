"""The outputs of the last release that were wrong, and that the snapshot therefore does not hold.

Each has a test of its own for the right value.
"""

import re
from typing import NamedTuple
from unittest import mock


class Correction(NamedTuple):
    """Patterns that are searched for in a case's name, in a statement, and in a part's name.

    The part "!" holds a statement's warnings and error, one to a line. With ``lines``, only the
    lines that match it are released, and the rest of the part is still held.
    """

    why: str
    case: str = ""
    statement: str = ""
    part: str = ""
    lines: str | None = None


CORRECTIONS = [
    Correction(
        "A factor that belongs to a product has no row of NaN among the covariates' effects.",
        case="estimator-glm_(product|select)|smooth-loading",
        statement=r"rate_ratios\(\)|get_margeff",
    ),
    Correction(
        "The marginal effect of a factor's level is the change from its baseline.",
        case="quantities-predictions",
        statement="dummy=True",
    ),
    Correction(
        "The errors of a large reference's cells average out in the ratio.",
        case="reference-(counts|one_year|open_group)|reference_frame",
        part="!",
        lines="reference has too few deaths",
    ),
    Correction(
        "The summary repeated that warning.",
        case="reference-(counts|one_year)",
        statement=r"^fit = |fit\.summary",
        part="^(extra_txt)?$",
    ),
    Correction(
        "A refit weighs a product's noise by its information, and advises what would lower it.",
        case=r"(li_lee_replaced_zeros|renshaw_haberman_autoregressive)\.",
        statement=r"model\.fit",
        part="!",
        lines="is weakly determined",
    ),
    Correction(
        "Wider groups are not advised for a product that they would leave weak.",
        case="variant-(select|lee_carter)-sparse",
        part="!",
        lines="is weakly determined",
    ),
    Correction(
        "The summary repeated that advice.",
        case="variant-(select|lee_carter)-sparse",
        statement=r"^fit = |fit\.summary",
        part="^(extra_txt)?$",
    ),
    Correction(
        "A table of tests gives one warning of each code, which names all its rows.",
        case="covariance-(glm|lee_carter)-(robust|cluster)|lee_carter_negative_binomial"
        "|robust_without_data",
        statement=r"wald_test_terms|drop1",
        part="!",
        lines="hypotheses|dispersion is underestimated",
    ),
    Correction(
        "Every fit has llf_marginal, which only the autoregressive estimator had.",
        case="^(?!.*autoregressive)",
        part=r"(^|/)llf_marginal",
    ),
    Correction(
        "The df of a fixed effect in a penalised fit is its own number of parameters.",
        case="smooth|random|autoregressive",
        statement=r"drop1",
        part=r"^(\[?(df|F)\]?|T/.*|values)$",
    ),
    Correction(
        "A random cohort effect absorbs the age and the year, so they have the marginal test.",
        case="random-ar",
        statement=r"drop1",
        part=r"^\[?(lr|pvalue)\]?$",
    ),
    Correction(
        "These messages name the calls that now give the whole effect, or an interval.",
        part="!",
        lines="only a part of their effect|none is the whole effect|no period or cohort index to"
        "|covariates multiply its hazard|The standard has no age|(which|name) must be one of",
    ),
    Correction(
        "A smooth's slope is one-sided at the ends of its range.",
        case="smooth-surface",
        statement="get_margeff",
    ),
    Correction(
        "A number that multiplies a smooth has a marginal effect.",
        case="smooth-coefficient",
        statement="get_margeff",
    ),
    Correction(
        "The marginal effect of the age includes the slope of the reference.",
        case="^reference-",
        statement="get_margeff",
    ),
    Correction(
        "A fit's tables go on to its reference's last age.",
        case="^reference[-_]",
        statement=r"\.(life|select)_table\(",
    ),
    Correction(
        "An improved table is a reference, and an open group holds all its ages.",
        case="reference-(select_table|open_group)",
        statement=r"smr\(_data, standard\(\).improve|smr\(_town, gm.aggregate.*range\(60, 86",
    ),
    Correction(
        "The message lists the new kinds of reference.",
        case="reference-aggregate",
        part="!",
        lines="reference must be",
    ),
    Correction(
        "The interval of a rate allows for the error of a fitted reference.",
        case="reference[-_](fit|smooth_fit|law_fit|open_group)",
        statement="get_prediction|standardize",
        part=r"se\]?$|lower|upper|^\[[01]\]$|^(T|values)(/|$)",
    ),
    Correction(
        "A simulation's tables carry the error of the parameters in the fitted years.",
        case="table-sample-cohort",
        statement=r"^table(\.conf_int\(\)|\[1\])",
        part=r"^\[",
    ),
    Correction(
        "The cohort ratios of an age-period-cohort fit have the drift in the cohort effect.",
        case="quantities-products",
        statement=r'"apc"\)\.rate_ratios\("cohort"',
    ),
    Correction(
        "A forecast has the jump-off of its fitted reference, and not its own noise.",
        case="reference-(fit|smooth_fit|forecast)",
        statement=r'forecast\(\d, "observed"',
        part="lower|upper",
    ),
    Correction(
        "That forecast is not mostly noise.",
        case="reference-(fit|smooth_fit|forecast)",
        statement=r'forecast\(\d, "observed"',
        part="!",
        lines="mostly noise",
    ),
    Correction(
        "A forecast has the past errors of its fitted reference, and a bootstrap its parameters'.",
        case="reference-forecast",
        statement=r"calibrated|bootstrap.*simulate",
        part="lower|upper",
    ),
    Correction(
        "A forecast takes the error of a fitted reference net of the ratio's response to it.",
        case=r"reference_fit\.",
        statement=r'forecast\(2, uncertainty="full"',
        part="lower|upper",
    ),
    Correction(
        "A forecast on a reference with a trend has the errors of that one's own forecast.",
        case="reference-smooth_fit",
        statement=r"^forecast\.conf_int",
        part="lower|upper",
    ),
]


def uncorrected_aic():
    """Leave out the correction for estimated smoothness, so that all else in a summary is held."""
    return mock.patch("glmmort._fit.penalised.smoothness_parameters", return_value=0.0)


def still_held(case, statements):
    """A case's outputs by statement and part, without those that are corrected."""
    held = {source: dict(parts) for source, parts in statements.items()}
    for correction in CORRECTIONS:
        for source, parts in held.items():
            if re.search(correction.case, case) and re.search(correction.statement, source):
                _release(parts, correction)
    return held


def _release(parts, correction):
    for name in [name for name in parts if re.search(correction.part, name)]:
        if correction.lines is None:
            del parts[name]
        elif isinstance(parts[name], str):
            kept = [x for x in parts[name].splitlines() if not re.search(correction.lines, x)]
            parts[name] = "\n".join(kept)
