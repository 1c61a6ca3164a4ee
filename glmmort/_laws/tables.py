"""A fitted law's life tables, which follow the law itself beyond the fitted ages."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from glmmort._data.table import ColumnTable
from glmmort._engine.design import Design
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows, fitted_rows
from glmmort._fit.linear_predictor import predict_rows
from glmmort._laws.catalogue import LawChoice, find_law
from glmmort._laws.design import LawDesign
from glmmort._laws.intervals import LIMIT
from glmmort._laws.law import Law, table_sample
from glmmort._laws.old_age import peak_age, warn_of_fall
from glmmort._laws.spec import LawSpec
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.model_rows import Where, check_timeless, with_sex
from glmmort._lifetables.model_tables import ModelTables, check_one_date
from glmmort._lifetables.table_recipes import TableChoice, TableRecipe
from glmmort._uncertainty.delta import linearised_predictor, parameters
from glmmort._uncertainty.draws import ParameterDraws
from glmmort._uncertainty.linearised import Linearised
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import listing, show

# A law's table is open at this age, as national tables are, unless the data goes further.
_OPEN_AGE = 110
# Two age intervals adjoin if their bounds differ by no more than this rounding error.
_SAME_AGE = 1e-9


@dataclass(eq=False)
class LawTables(ModelTables):
    """The tables of a fit of ``law``, or of draws of its parameters.

    ``at_exact_ages`` says that the fit's rates are hazards, and not those of age intervals.
    """

    law: LawChoice
    at_exact_ages: bool

    def recipe(self, choice: TableChoice, oldest: float = np.inf) -> TableRecipe:
        """The law's own table, or where the fit is not one law, that of the predicted rates."""
        year, cohort, where, sex, closure = choice
        setup, covariates = self.fit.setup, law_covariates(self.fit)
        chosen = with_sex(setup, where, sex)
        roles, grid = setup.spec.roles, setup.grid
        dated = roles.get("period") in covariates
        shifted = "offset" in roles or setup.spec.offsets
        varies = shifted or roles["age"] in covariates or (dated and cohort is not None)
        check_one_date(year, cohort)
        # A falling hazard can be closed also where there is no table of the fitted ages.
        unfitted = self.at_exact_ages or (dated and year not in grid.periods)
        law_is_closed = closure is not None and unfitted and peak_age(*self._own) < np.inf
        if varies or (closure is not None and not law_is_closed):
            return self._of_predicted_rates(choice)
        if not dated:
            check_timeless(setup, year, cohort)
        elif year is None and roles["period"] not in chosen:
            raise ValueError("The law changes with the year. Give year=, or cohort=.")
        elif year is not None and chosen.setdefault(roles["period"], year) != year:
            raise ValueError(f"year={year!r} contradicts where={where}. Give one of them.")
        return self._of_parameters(chosen, closure)

    def one_select_group(self, where: Where, sex: str | None) -> Any:
        warn_of_fall(*self._own, self._fitted_ages())
        return super().one_select_group(where, sex)

    @property
    def _own(self) -> tuple[LawSpec, Floats]:
        spec = find_law(self.law)
        return spec, self.fit.reported[: len(spec.names)]

    def _of_parameters(self, where: Where, closure: str | None) -> TableRecipe:
        draws, (law, design) = self.draws, group_law(self.fit, self.law, where)
        estimates = draws.estimates if isinstance(draws, ParameterDraws) else [self.fit.estimate]
        inputs = [np.append(x.params[~design.used], np.exp(x.value(design))) for x in estimates]
        ages = self.grid.values(self.grid.age)
        last = min(max(int(ages.max()), _OPEN_AGE), int(LIMIT) - 1)
        return _LawParameters(
            np.array(inputs), self.fit, law, design, int(ages.min()), last, closure
        )

    def _of_predicted_rates(self, choice: TableChoice) -> TableRecipe:
        """A closure starts from the hazard's peak, if that is among the fitted ages."""
        lower = self._fitted_ages()
        if choice.closure is None:
            warn_of_fall(*self._own, lower)
        oldest = max(peak_age(*self._own) - 1, lower[0]) if choice.closure else np.inf
        return super().recipe(choice, oldest)

    def _fitted_ages(self) -> Floats:
        """The fitted ages, if their predicted rates can make a table."""
        if self.at_exact_ages:
            raise ValueError(
                "This table is built from central rates, and the fit has rate='hazard'. Refit "
                "with rate='central', or use law().life_table()."
            )
        setup, grid = self.fit.setup, self.grid
        profiles = np.arange(len(grid.profiles))
        rows = fitted_rows(setup, GridRows.crossed(profiles, grid.periods[:1]))
        lower, upper, _ = cast(LawDesign, setup.apply(setup.evaluator(rows)).design).intervals
        gaps = age_gaps(lower, upper)
        if len(gaps):
            raise ValueError(
                f"This table is of the fitted ages, but there is no row from age "
                f"{listing(gaps)}. Use law().life_table()."
            )
        return lower


@dataclass(eq=False)
class _LawParameters:
    """The recipe whose inputs are a law's parameters and then a group's hazard ratio.

    ``law`` is the group's at the estimate, and ``design`` gives the log of its hazard ratio.
    """

    inputs: Floats
    fit: FittedModel
    law: Law
    design: Design
    first_age: int
    last_age: int
    closure: str | None

    def linearised(self) -> Linearised:
        own = parameters(self.fit, np.flatnonzero(~self.design.used))
        log_ratio = np.log([self.law.hazard_ratio])
        ratio: Any = np.exp(linearised_predictor(self.fit, self.design, log_ratio))
        return Linearised.concatenate([own, ratio])

    def table(self, kind: Any, inputs: Floats) -> Any:
        fitted = self.law.life_table(self.first_age, self.last_age, closure=self.closure)
        if kind is LifeTable:
            return fitted
        laws = [Law(self.law.name, row[:-1], hazard_ratio=row[-1]) for row in inputs]
        return table_sample(laws, fitted, self.last_age, self.closure)


def law_covariates(fit: FittedModel) -> list[str]:
    """The columns that the covariates read."""
    return fit.setup.columns_in(fit.setup.predictor.codes())


def group_law(fit: FittedModel, law: LawChoice, where: Where) -> tuple[Law, Design]:
    """The fitted law at some values of the covariates, and the design of its log hazard ratio."""
    setup, where, covariates = fit.setup, dict(where or {}), law_covariates(fit)
    if setup.spec.roles["age"] in covariates:
        raise ValueError(
            "The covariates change with age, so the fit is not one law. Use predict() or "
            "life_table()."
        )
    strays = [name for name in where if name not in covariates]
    if strays:
        raise ValueError(
            f"where names {strays[0]!r}, but the fit has {listing(covariates) or 'none'} "
            "as covariates."
        )
    for name in covariates:
        found = setup.grid.profiles.columns.get(name, pd.Series()).unique().tolist()
        if name not in where and len(found) != 1:
            example = f", as in where={{{name!r}: {found[0]!r}}}" if found else " in where="
            raise ValueError(f"The law differs by {name}. Choose one{example}.")
        where.setdefault(name, found[0] if found else None)
    table = ColumnTable({name: pd.Series([x]) for name, x in where.items()}, pd.RangeIndex(1))
    design, log_ratio = predict_rows(fit, table, setup.predictor)
    ratio = float(np.exp(log_ratio[0]))
    if not 0 < ratio < np.inf:
        raise ValueError(f"There is no law for {where}: its hazard ratio is {show(ratio)}.")
    return Law(law, fit.reported[~design.used], hazard_ratio=ratio), design


def age_gaps(lower: Floats, upper: Floats) -> Floats:
    """The ends of the age intervals, in order, at which the next interval does not start."""
    return upper[:-1][np.abs(upper[:-1] - lower[1:]) > _SAME_AGE]
