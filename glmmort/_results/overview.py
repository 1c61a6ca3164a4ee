"""A fit on one screen: its equation, warnings, statistics, covariates and effects."""

import numpy as np
import pandas as pd

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import BilinearSpec, Effect
from glmmort._formula.variables import NumericColumn
from glmmort._inference.statistics import describe_scale, effective_parameters, overdispersion
from glmmort._quantities.effects import level_estimates
from glmmort._utils.coefficient_table import coefficient_cells, format_number
from glmmort._utils.markup import Grid, Overview, shorten, wrap

# The lines of one screen, and the most that warnings and effects may take of them.
_MOST_LINES, _MOST_WARNING_LINES, _MOST_EFFECTS = 45, 16, 8
# The lines of the title, the statistics' rule and the last line, and those of a table's head.
_FRAME_LINES, _HEAD_LINES = 5, 2
_EQUATION_LINES, _VALUE_WIDTH = 3, 17
# A covariate with more parameters than this gets one line, as an effect does.
_MOST_LEVELS = 8
_RESPONSES = {"log": "log m", "logit": "logit q", "cloglog": "log(-log(1 - q))"}


def overview(
    fit: FittedModel, statistics: dict[str, str], table: pd.DataFrame, notes: list[str]
) -> Overview:
    """The equation, warnings, statistics and effects come first, and covariates and notes fill up.

    ``table`` has every parameter's estimate, test and interval.
    """
    equation = _cut(_equation(fit), _EQUATION_LINES)
    top = [equation, *_within(_warnings(fit), _MOST_WARNING_LINES, "warning(s)")]
    figures = _two_to_a_row(statistics)
    listed = _listed(fit)
    effects = _effects(fit, [name for name in fit.setup.predictor.blocks if name not in listed])

    room = _MOST_LINES - _FRAME_LINES - sum(len(wrap(x)) for x in top) - len(figures)
    if effects:
        room -= len(effects) + 1
    grids: list[Grid] = [(figures, False)]
    if listed:
        covariates = _covariates(fit, table, listed, room - _HEAD_LINES)
        grids.append((covariates, True))
        room -= len(covariates) + 1
    if effects:
        grids.append((effects, True))
    others = [x for x in notes if x not in fit.statistics.get("warnings", [])]
    last = "summary() has every parameter and note, and effects(name) one effect by level."
    return Overview(_title(fit), [*top, *grids, *_within(others, room, "note(s)"), last])


def _two_to_a_row(statistics: dict[str, str]) -> list[list[str]]:
    cells = []
    for name, value in statistics.items():
        cells += [f"{name}:", shorten(value, _VALUE_WIDTH)]
    cells += [""] * (-len(cells) % 4)
    return [cells[at : at + 4] for at in range(0, len(cells), 4)]


def _covariates(
    fit: FittedModel, table: pd.DataFrame, blocks: list[str], most: int
) -> list[list[str]]:
    """A heading, and up to ``most`` rows of some blocks' parameters, without the test statistic."""
    part = table.iloc[np.concatenate([fit.setup.predictor.blocks[x] for x in blocks])]
    cells = pd.DataFrame(coefficient_cells(part), columns=part.columns)
    cells = cells.drop(columns="t" if fit.use_t else "z")
    rows = [[name, *row] for name, row in zip(part.index, cells.to_numpy(), strict=True)]
    return [["", *cells.columns], *_first(rows, most)]


def _title(fit: FittedModel) -> str:
    """The model's name, with its options and method."""
    return f"{fit.estimator.title} {fit.estimator.variant}".strip()


def _equation(fit: FittedModel) -> str:
    setup, predictor = fit.setup, fit.setup.predictor
    parts = {}
    for term in predictor.terms:
        polynomials = [_polynomial(x) for x in term.numeric_columns if x.curve]
        width = 2 if isinstance(term, BilinearSpec) else 1  # A loading and its index make one part.
        for at in range(0, len(term.effects), width):
            sides = term.effects[at : at + width]
            parts[sides[0].name] = " ".join([*map(_call, sides), *polynomials])
    parts |= {name: name for name in predictor.covariates()}
    terms = [parts[name] for name in predictor.blocks if name in parts]
    response = _RESPONSES[fit.family.link.name]
    if setup.baseline is not None:
        response, terms = "log hazard", [f"log law({setup.spec.roles['age']})", *terms]
    terms += [f"offset({x})" for x in [*setup.spec.offsets, setup.spec.roles.get("offset")] if x]
    terms += ["reference"] if setup.reference is not None else []
    return f"{response} = {' + '.join(terms)}"


def _call(effect: Effect) -> str:
    """Such as "kappa(year)"."""
    if not effect.variables or "(" in effect.name:
        return effect.name
    return f"{effect.name.split(':')[0]}({', '.join(x.title for x in effect.variables)})"


def _polynomial(column: NumericColumn) -> str:
    """A known loading in age, as the CBD models and Plat's have."""
    assert column.curve is not None
    age, centre = column.code, f"{column.centre:.4g}"
    text = f"{age} - {centre}" if column.curve[-1] > 0 else f"{centre} - {age}"
    if len(column.curve) == 3:
        text = f"({text})^2 - {-column.curve[0]:.4g}"
    return f"max({text}, 0)" if column.positive else f"({text})"


def _warnings(fit: FittedModel) -> list[str]:
    texts = list(fit.statistics.get("warnings", []))
    ratio = overdispersion(fit) if fit.uses_family_variance and not fit.ignores_amounts else None
    if ratio:
        found = describe_scale(fit.sound_scale_rule, f"{ratio:.3g}")
        texts.append(
            f"{found}, so the standard errors are too small and the AIC favours large models. Use "
            f"{fit.scale_advice}, and compare with criterion='qaic'."
        )
    return [f"Warning: {text}" for text in texts]


def _within(texts: list[str], lines: int, noun: str) -> list[str]:
    """As much of each paragraph as fits, in at least two lines, and how many are left out."""
    for most in range(max(lines, 2), 1, -1):
        if sum(len(wrap(text, most)) for text in texts) <= lines:
            return [_cut(text, most) for text in texts]
    if lines <= 0:
        return []
    shown = [_cut(text, 2) for text in texts[: (lines - 1) // 2]]
    return [*shown, f"... and {len(texts) - len(shown)} more {noun}."]


def _cut(text: str, lines: int) -> str:
    return " ".join(line.strip() for line in wrap(text, lines))


def _first(rows: list[list[str]], most: int) -> list[list[str]]:
    if len(rows) <= most:
        return rows
    return [*rows[: most - 1], [f"... and {len(rows) - most + 1} more", *[""] * (len(rows[0]) - 1)]]


def _listed(fit: FittedModel) -> list[str]:
    """The blocks whose parameters are shown one by one: a law's own, and the covariates."""
    predictor = fit.setup.predictor
    covariates, used = predictor.covariates(), set(predictor.used().tolist())
    return [
        name
        for name, own in predictor.blocks.items()
        if (len(own) and own[0] not in used)
        or name == "Intercept"
        or (name in covariates and len(own) <= _MOST_LEVELS)
    ]


def _effects(fit: FittedModel, names: list[str]) -> list[list[str]]:
    """A heading, and for each effect its levels, its share of k and the range of its values."""
    if not names:
        return []
    predictor, edf, rows = fit.setup.predictor, effective_parameters(fit), []
    for name in names:
        found = [x for x in predictor.effects if x.name == name]
        by_level = [level_estimates(fit, x).estimate for x in found]
        values = np.concatenate(by_level or [fit.reported[predictor.blocks[name]]])
        span = ""
        if found:
            variable = found[0].variables[0]
            span = f"{variable.name(0)} to {variable.name(len(variable.levels) - 1)}"
        finite = values[np.isfinite(values)]
        limits = [format_number(x(finite), 4) if len(finite) else "" for x in (np.min, np.max)]
        share = round(edf[name], 1) + 0.0  # Adding zero turns -0 into 0.
        rows.append([name, shorten(span, 16), str(len(values)), f"{share:g}", *limits])
    return [["effect", "levels", "values", "k", "least", "greatest"], *_first(rows, _MOST_EFFECTS)]
