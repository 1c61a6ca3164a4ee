"""Direct standardisation: each group's predicted rate on one population."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._data.arrow import as_pandas
from glmmort._data.columns import as_frame, as_names, check_present, find_column, numeric_column
from glmmort._data.labels import bounds, tidy
from glmmort._data.table import ColumnTable, combine, first_rows
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.linear_predictor import predict_rows
from glmmort._formula.specials import is_axis
from glmmort._quantities.effects import find_level
from glmmort._utils.arrays import Floats
from glmmort._utils.frames import UnabridgedFrame
from glmmort._utils.messages import (
    IdentificationWarning,
    check_memory,
    collect_warnings,
    issue,
    listing,
    show,
    warn,
)

_SIZES = ("exposure", "population", "weight")


def standardize(fit: FittedModel, by: Any, standard: Any, base: Any, alpha: float) -> pd.DataFrame:
    setup, names = fit.setup, as_names(by)
    offset = [setup.spec.roles["offset"]] if "offset" in setup.spec.roles else []
    if "exposure" not in setup.spec.roles or not fit.has_deaths:
        raise ValueError("The model has no exposure, so it has no rates to standardise.")
    if strays := [name for name in names if name not in setup.inputs]:
        raise ValueError(
            f"by names {strays[0]!r}, but the model's rates go by {listing(setup.inputs, 12)}. "
            "Put it in the formula."
        )
    rows = setup.frame.rows()
    others = [name for name in dict.fromkeys(setup.inputs + offset) if name not in names]
    population, sizes = _population(fit, others, names, standard)
    _check_offset(fit, rows, others)
    groups = rows.take(
        first_rows(combine([_key(fit, rows, x) for x in names], len(rows), sort=True))
    )
    check_memory(len(groups) * len(population) / 2, f"Group {listing(names)} first.")
    keys = {name: _key(fit, groups, name) for name in names}
    index = pd.DataFrame(keys).set_index(names).index if names else pd.Index(["all"])
    with collect_warnings() as caught:
        found = [
            _log_rate(fit, population, sizes, {x: groups.columns[x].iloc[[i]] for x in names})
            for i in range(len(groups))
        ]
    issue(dict.fromkeys(x for x in caught if x.category is not IdentificationWarning))
    logs, gradients = (np.array(x) for x in zip(*found, strict=True))
    if np.isnan(logs).any():
        warn(
            "The fit has no rate for part of the standard population in "
            f"{listing(index[np.isnan(logs)])}, which gets NaN. Give a standard of ages and years "
            "that every group has, or use a smooth term.",
            "undetermined-rate",
        )
    if (place := 0 if base is None else find_level(index, base)) < 0:
        raise ValueError(f"base must be one of the groups ({listing(index, 8)}), not {base!r}.")
    with np.errstate(invalid="ignore"):
        rate, se, lower, upper = _limits(fit, logs, gradients, alpha)
        ratio = _limits(fit, logs - logs[place], gradients - gradients[place], alpha)
    columns = {"rate": rate, "se": se, "lower": lower, "upper": upper, "ratio": ratio[0]}
    return UnabridgedFrame(columns | {"ratio_lower": ratio[2], "ratio_upper": ratio[3]}, index)


def _key(fit: FittedModel, table: ColumnTable, name: str) -> pd.Series:
    """A column, with ages, years and durations as their lower bounds."""
    is_scale = name in map(fit.setup.spec.roles.get, ("age", "period", "duration"))
    if is_scale and is_axis(fit.setup.evaluator(table), name):
        return pd.Series(tidy(bounds(table.columns[name], name)[0]))
    return table.columns[name]


def _population(
    fit: FittedModel, columns: list[str], by: list[str], standard: Any
) -> tuple[ColumnTable, Floats]:
    """The distinct rows of the standard population in some columns, and their shares of it."""
    table, sizes = fit.setup.frame.rows(), fit.likelihood.copies * fit.likelihood.exposure
    if standard is not None:
        given, weights = _read_standard(fit, standard, columns, by)
        _check_ages(fit, given)
        if len(given.columns) == len(columns):
            table, sizes = given, weights
        else:
            sizes = _reweighted(fit, table, sizes, given, weights)
    table, sizes = table.take(sizes > 0), sizes[sizes > 0]
    codes = combine([table.columns[name] for name in columns], len(table))
    table = ColumnTable({name: table.columns[name] for name in columns}, table.index)
    return table.take(first_rows(codes)), np.bincount(codes, sizes) / sizes.sum()


def _read_standard(
    fit: FittedModel, standard: Any, columns: list[str], by: list[str]
) -> tuple[ColumnTable, Floats]:
    roles = fit.setup.spec.roles
    if isinstance(standard := as_pandas(standard), dict) and not set(standard) & set(columns):
        standard = pd.Series(standard)
    if isinstance(standard, pd.Series):
        unnamed = standard.index.names == [None]
        standard = standard.rename_axis(roles.get("age", "age")) if unnamed else standard
        if strays := [x for x in standard.index.names if x not in columns + by]:
            raise ValueError(f"The standard goes by {strays[0]!r}, but the model's rates do not.")
        standard = standard.rename(roles["exposure"]).reset_index()
    frame = as_frame(standard)
    size = next((x for x in (roles["exposure"], *_SIZES) if x in frame.columns), None)
    shared = [x for x in columns if x in frame.columns or x in frame.index.names]
    if size is None or (columns and not shared):
        raise ValueError(
            f"The standard needs a column of sizes ({listing(_SIZES)}), and at least one of "
            f"{listing(columns, 12)}. It can also be a Series of sizes by age."
        )
    for name in [*shared, size]:
        check_present(find_column(frame, name, name))
    weights = numeric_column(find_column(frame, size, size))
    if not weights.sum() > 0:
        raise ValueError(f"The standard's {size!r} sums to zero.")
    return ColumnTable.from_frame(frame, shared, ""), weights


def _check_ages(fit: FittedModel, given: ColumnTable) -> None:
    """Refuse a standard whose age groups are not the data's, since each stands for its start."""
    name, evaluator = fit.setup.spec.roles.get("age"), fit.setup.evaluator()
    if name not in given.columns or not is_axis(evaluator, name):
        return
    (lower, upper), fitted = bounds(given.columns[name], name), np.unique(evaluator.bounds(name)[0])
    end = np.where(np.isnan(upper), lower, upper).max()
    skipped = fitted[(fitted > lower.min()) & (fitted <= end) & ~np.isin(fitted, lower)]
    finer = len(fitted) > 1 and np.diff(fitted).min() > 1 and not np.isin(lower, fitted).all()
    if len(skipped) or finer:
        fault = f"it lacks {listing(skipped)}" if len(skipped) else "it has others"
        raise ValueError(
            f"The standard's {name} groups are not those of the data: {fault}. Fit the same groups "
            "(glmmort.aggregate), or split the standard's. To leave out an age, give it size 0."
        )
    if len(beyond := fitted[(fitted < lower.min()) | (fitted > end)]):
        warn(
            f"The standard has no {name} {listing(beyond)}, so those are left out. If its last "
            "group is open, fit the same group (glmmort.aggregate). If not, give them size 0.",
            "standard-lacks-levels",
        )


def _reweighted(
    fit: FittedModel, table: ColumnTable, sizes: Floats, given: ColumnTable, weights: Floats
) -> Floats:
    """The sizes of the fitted rows, scaled to the standard's total in each of its cells."""
    keys = [
        pd.concat([_key(fit, x, name).astype(object) for x in (table, given)], ignore_index=True)
        for name in given.columns
    ]
    codes = combine(keys, len(table) + len(given))
    ours, theirs = codes[: len(table)], codes[len(table) :]
    fitted, wanted = (
        np.bincount(x, y, codes.max() + 1) for x, y in ((ours, sizes), (theirs, weights))
    )
    if (absent := (fitted[theirs] == 0) & (weights > 0)).any():
        first = ", ".join(f"{x} {show(y[absent.argmax()])}" for x, y in given.columns.items())
        raise ValueError(
            f"No fitted row matches {absent.sum():,} of the standard's (the first is {first}). "
            "Leave them out, or give the standard every column that the model reads."
        )
    return sizes * wanted[ours] / fitted[ours]


def _log_rate(
    fit: FittedModel, population: ColumnTable, shares: Floats, group: dict[str, pd.Series]
) -> tuple[float, Floats]:
    """The log of a group's mean rate on the population, and its gradient."""
    every = np.zeros(len(population), dtype=np.intp)
    columns = {name: x.iloc[every].reset_index(drop=True) for name, x in group.items()}
    table = ColumnTable(population.columns | columns, population.index)
    design, eta = predict_rows(fit, table)
    link = fit.family.link
    rates = link.inverse(eta + fit.setup.offset(table))
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = shares * link.slope(rates) / (shares @ rates)
        if (share := shares @ (rates == 0)) > 0.01:
            warn(
                f"The fitted rate is 0, for lack of deaths, in {share:.0%} of the standard "
                "population. That makes a rate and its standard error too low. Merge those levels, "
                "or use a smooth term.",
                "standard-zero-rates",
            )
        return float(np.log(shares @ rates)), weights @ design.jacobian(fit.estimate.params)


def _limits(fit: FittedModel, logs: Floats, gradients: Floats, alpha: float) -> list[Floats]:
    """The values, their standard errors and their limits, from those of their logs."""
    errors = fit.standard_errors(fit.covariance.contrast_variances(gradients))
    values, factor = np.exp(logs), np.exp(fit.critical(alpha) * errors)
    return [values, values * errors, values / factor, values * factor]


def _check_offset(fit: FittedModel, rows: ColumnTable, others: list[str]) -> None:
    """Warn of a column that only an offset reads, if it may differ between the groups."""
    setup = fit.setup
    terms: list[Any] = setup.environment.columns_in(setup.predictor.codes(), setup.inputs)
    terms += [
        *map(setup.spec.roles.get, ("age", "period", "duration")),
        *(setup.reference.inputs if setup.reference else []),
    ]
    rest = [rows.columns[x] for x in others if x in terms and _key(fit, rows, x).dtype.kind != "f"]
    for name in (x for x in others if x not in terms):
        if combine([*rest, rows.columns[name]], len(rows)).max() > combine(rest, len(rows)).max():
            warn(
                f"The offset {name!r} differs between rows that are otherwise alike. Every group "
                "is given the standard population's, so the ratios leave out any difference in "
                "it. If it holds known rates by group, give those as reference=.",
                "standard-offset",
            )
