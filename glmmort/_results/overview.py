"""A fit on one screen: its equation, warnings, statistics, covariates and effects."""

import numpy as np
import pandas as pd

from glmmort._fit.fitted_model import FittedModel
from glmmort._formula.predictor import BilinearSpec, Effect
from glmmort._formula.variables import NumericColumn
from glmmort._inference.statistics import effective_parameters, overdispersion
from glmmort._quantities.effects import level_estimates
from glmmort._utils.coefficient_table import coefficient_cells, format_number
from glmmort._utils.markup import Grid, Overview, shorten, wrap

_MOST_LINES, _MOST_WARNING_LINES, _MOST_EFFECTS = 45, 16, 8
# A covariate with more parameters than this gets one line, as an effect does.
_MOST_LEVELS = 8
_RESPONSES = {"log": "log m", "logit": "logit q", "cloglog": "log(-log(1 - q))"}


def overview(
    fit: FittedModel, statistics: dict[str, str], table: pd.DataFrame, notes: list[str]
) -> Overview:
    """``table`` has every parameter's estimate, test and interval."""
    warnings = _warnings(fit)
    top = [_cut(_equation(fit), 3), *_within(warnings, _MOST_WARNING_LINES, "warning(s)")]
    cells = [x for name, value in statistics.items() for x in (f"{name}:", shorten(value, 17))]
    cells += [""] * (-len(cells) % 4)
    grids: list[Grid] = [([cells[at : at + 4] for at in range(0, len(cells), 4)], False)]
    listed = _listed(fit)
    effects = _effects(fit, [name for name in fit.setup.predictor.blocks if name not in listed])
    # The title, the statistics' rule and the last line take five lines, and a table's head two.
    room = _MOST_LINES - 5 - sum(len(wrap(x)) for x in top) - len(grids[0][0])
    room -= len(effects) + 1 if effects else 0
    if listed:
        part = table.iloc[np.concatenate([fit.setup.predictor.blocks[x] for x in listed])]
        rows = [[name, *row] for name, row in zip(part.index, coefficient_cells(part), strict=True)]
        rows = _first([[x for i, x in enumerate(row) if i != 3] for row in rows], room - 2)
        grids.append(([["", *part.columns.delete(2)], *rows], True))
        room -= len(rows) + 2
    grids += [(effects, True)] if effects else []
    others = [x for x in notes if x not in fit.statistics.get("warnings", [])]
    last = "summary() has every parameter and note, and effects(name) one effect by level."
    return Overview(_title(fit), [*top, *grids, *_within(others, room, "note(s)"), last])


def _title(fit: FittedModel) -> str:
    """The model's name, with its options and method."""
    return f"{fit.estimator.title} {fit.estimator.variant}".strip()


def _equation(fit: FittedModel) -> str:
    setup, predictor = fit.setup, fit.setup.predictor
    covariates, parts = predictor.covariates(), {}
    for term in predictor.terms:
        width = 2 if isinstance(term, BilinearSpec) else 1
        for at in range(0, len(term.effects), width):
            if (sides := term.effects[at : at + width])[0].name not in covariates:
                numbers = [_polynomial(x) for product in term.numbers for x in product if x.curve]
                parts[sides[0].name] = " ".join([*map(_call, sides), *numbers])
    parts |= {name: name for name in covariates}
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
    low, high = column.code, f"{column.centre:.4g}"
    text = f"{low} - {high}" if column.curve[-1] > 0 else f"{high} - {low}"
    if len(column.curve) == 3:
        text = f"({text})^2 - {-column.curve[0]:.4g}"
    return f"max({text}, 0)" if column.positive else f"({text})"


def _warnings(fit: FittedModel) -> list[str]:
    texts = list(fit.statistics.get("warnings", []))
    if fit.uses_family_variance and not fit.ignores_amounts and (ratio := overdispersion(fit)):
        texts.append(
            f"Pearson's chi-squared is {ratio:.3g} times its degrees of freedom, so the standard "
            "errors are too small and the AIC favours large models. Use scale='X2', and compare "
            "with criterion='qaic'."
        )
    return [f"Warning: {text}" for text in texts]


def _within(texts: list[str], lines: int, noun: str) -> list[str]:
    """As much of each paragraph as fits, in at least two lines, and how many are left out."""
    for most in range(max(lines, 2), 1, -1):
        if sum(len(wrap(text, most)) for text in texts) <= lines:
            return [_cut(text, most) for text in texts]
    shown = [_cut(text, 2) for text in texts[: max(lines - 1, 0) // 2]]
    return shown + [f"... and {len(texts) - len(shown)} more {noun}."] * (lines > 0)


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
        variable = found[0].variables[0] if found else None
        span = (
            ""
            if variable is None
            else f"{variable.name(0)} to {variable.name(len(variable.levels) - 1)}"
        )
        count, values = len(values), values[np.isfinite(values)]
        limits = [format_number(x(values), 4) if len(values) else "" for x in (np.min, np.max)]
        rows.append(
            [name, shorten(span, 16), str(count), f"{round(edf[name], 1) + 0.0:g}", *limits]
        )
    return [["effect", "levels", "values", "k", "least", "greatest"], *_first(rows, _MOST_EFFECTS)]
