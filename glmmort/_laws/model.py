"""Parametric mortality laws as models."""

from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from glmmort._data.columns import as_floats
from glmmort._data.labels import bounds, check_closed
from glmmort._data.model_frame import RowFilter
from glmmort._engine.problem import Problem
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings, FittedModel
from glmmort._fit.scale import SCALE_RULES
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.setup import ModelSetup
from glmmort._laws.baseline import LawBaseline, cautions, check_width, convention, infer_widths
from glmmort._laws.catalogue import check_distinct_starts, find_law, read_law
from glmmort._laws.custom import same_hazards
from glmmort._laws.design import LawDesign
from glmmort._laws.estimate import fit_law, hazard_profile, law_optimum
from glmmort._laws.law import read_params, table_column
from glmmort._laws.results import LawResults
from glmmort._lifetables.inputs import (
    exclusive_ends,
    open_age_of,
    plain_labels,
    shares_ends,
    warn_if_named,
)
from glmmort._lifetables.life_table import LifeTable
from glmmort._models.base import MortalityModel
from glmmort._models.likelihood import LOG_OF_NO_DEATHS, parameter_vector
from glmmort._models.options import not_maximised
from glmmort._results.results import MortalityResults
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import Finding, choose, listing, positive, show, warn

# No human central rate comes near this, so a table that exceeds it is probably per 1,000.
_HIGHEST_RATE = 10


class MortalityLaw(MortalityModel):
    """A parametric law of mortality by age. Covariates multiply its hazard.

    Build it with `from_formula`, `from_probabilities` or `from_rates`, or on arrays as described
    for `MortalityModel`. It needs no period.

    Parameters
    ----------
    law : str, list or CustomLaw, default "carriere"
        One of these, with its parameters:

        - "carriere", a mixture of the next three: rho1, m1, sigma1, rho2, m2, sigma2, rho3, m3,
          sigma3
        - "weibull" and "inverse_weibull": m, sigma
        - "gompertz" and "kannisto": a, b
        - "makeham": a, b, c
        - "siler": a1, b1, a2, a3, b3
        - "heligman_pollard": A to H

        Or a `CustomLaw`. A list of laws, best given from the youngest to the oldest, is a mixture
        of their survival functions. Its second component has the weight rho2, and 2 after the
        names of its parameters. Gompertz's law is then written with m and sigma, as in
        "carriere". Components of the same law are reported from the shortest-lived.
    rate : {"central", "hazard"}
        What a row's rate is. "central" is the law's deaths over years lived in the row's age
        interval, as for data by age last birthday; for the binomial family it is the interval's
        q. "hazard" is the hazard at exactly the age given.
    width : float or mapping, optional
        The years that a bare number such as 60 covers, or a mapping from the age at which each
        width starts. By default the spacing of the ages. A label such as "60-64" states its own.
        A final run of wider steps is read as wider groups, with a warning, and a missing single age
        as a gap. In predictions, a new bare age has the width of the fitted age before it.
    open_age : float, optional
        The bare age that stands for all older ages too, as the label "85+" does. By default the
        data's ``attrs["open_age"]``, if that is its last age.
    shared_ends : bool, optional
        Whether the label "60-65" ends at exact age 65, and not at 66. By default it does if each
        label ends with the start of the next.
    """

    _needs = ("age",)
    _methods = ("ml", "relative")
    _results = LawResults
    _losses: tuple[str, ...] = ("poisson", "relative")

    def _configure(
        self,
        law: Any = "carriere",
        rate: str = "central",
        width: Any = None,
        open_age: float | None = None,
        shared_ends: bool | None = None,
    ) -> None:
        choose("shared_ends", shared_ends, (None, True, False))
        self.law, self.rate = read_law(law), choose("rate", rate, ("central", "hazard"))
        find_law(self.law)
        if "law" in self._options:
            self._options["law"] = self.law
        if rate == "hazard" and not (width is None and open_age is None):
            raise ValueError("width and open_age describe intervals, and rate='hazard' has none.")
        self._open_age = None if open_age is None else positive("open_age", open_age)
        if width is not None:
            self._options["width"] = check_width(width)

    @staticmethod
    def from_probabilities(
        q: Any, law: Any = "carriere", *, weights: Any = None, width: Any = None
    ) -> "MortalityLaw":
        """Build the model of a life table's probabilities, to be fitted by the relative loss.

        Parameters
        ----------
        q : Series, mapping or LifeTable
            The probability of dying in each age interval, by age. Missing values are left out,
            and so is a q of 1, which only ends a table; the summary counts both.
        law, width
            As for the class.
        weights : Series or array_like, optional
            Multiplies each age's squared relative error.

        Returns
        -------
        MortalityLaw
            Its results have a ``loss``, and no likelihood or AIC.
        """
        return _on_table(q, "q", law, weights, width)

    @staticmethod
    def from_rates(
        q: Any = None,
        law: Any = "carriere",
        *,
        m: Any = None,
        weights: Any = None,
        width: Any = None,
    ) -> "MortalityLaw":
        """Build the model of a table's central rates ``m``, or of its probabilities ``q``.

        Unlike that of `LifeTable.from_rates`, the first argument holds probabilities.

        Parameters
        ----------
        q : Series, mapping or LifeTable, optional
            As for `from_probabilities`. A Series that is named as a rate gets a warning.
        m : Series, mapping or LifeTable, optional
            Deaths per person-year, by age, in place of ``q``. The last group may be open.
        law, weights, width
            As for `from_probabilities`.

        Returns
        -------
        MortalityLaw
        """
        check_one_table(q, m)
        warn_if_named(q, "rates", "Give central rates as m=, and q to from_probabilities.")
        warn_if_named(m, "probabilities", "Use from_probabilities, or rename it if it holds m.")
        if m is None:
            return _on_table(q, "q", law, weights, width)
        return _on_table(m, "m", law, weights, width)

    def fit(  # type: ignore[override]
        self,
        start_params: Any = None,
        *,
        loss: str | None = None,
        maxiter: int = 200,
        tol: float = 1e-10,
        scale: str | float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> LawResults:
        """Fit the law, from starting values that the data suggest.

        Parameters
        ----------
        loss : {"poisson", "relative"}, optional
            Maximise the likelihood (that of ``family``, if one was given), or minimise the sum of
            ``(1 - fitted / observed)**2``. By default the first, and the second for a table.
        start_params, maxiter, tol, scale, cov_type, cov_kwds, use_t
            As for `MortalityModel.fit`.

        Returns
        -------
        LawResults
        """
        loss = choose("loss", self._losses[0] if loss is None else loss, self._losses)
        if start_params is None:
            check_distinct_starts(self.law)
        method = "ml" if loss == "poisson" else "relative"
        settings = FitSettings(method, {}, maxiter, tol, scale, cov_type, use_t=use_t)
        return self._fit(settings, start_params, cov_kwds)

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"{find_law(self.law).title} law"

    @property
    def _design(self) -> LawDesign:
        return cast(LawDesign, self._setup.design)

    def _baseline(self, setup: ModelSetup) -> LawBaseline:
        name, binomial = setup.spec.roles["age"], setup.family.name == "binomial"
        if setup.family.link.name == "cloglog":
            raise ValueError(
                "A law gives q itself, and its covariates multiply the hazard already, as under "
                "the cloglog link. Use family='binomial'."
            )
        if self.rate == "hazard" and binomial:
            raise ValueError("The binomial family fits q over an interval, not rate='hazard'.")
        measure = "probability" if binomial else self.rate
        if not setup.predictor.names:  # The model is being built, and not loaded.
            # From all the rows given, since a group left out still bounds its neighbours. The
            # options are saved, so predictions after loading use the same widths.
            self._read_ages(setup, measure, *setup.evaluator(setup.frame.table).bounds(name))
        if self._open_age is not None:
            setup.spec.open_age = self._open_age
        open_age = self._open_age or (setup.spec.open_age if measure == "central" else None)
        width, shared = self._options.get("width"), bool(self._options.get("shared_ends"))
        return LawBaseline(self.law, name, measure, width, open_age, shared)

    def _read_ages(self, setup: ModelSetup, measure: str, lower: Floats, upper: Floats) -> None:
        """Settle the interval that each label stands for."""
        spec, options = setup.spec, self._options
        if options.get("shared_ends") is None and shares_ends(lower, upper):
            options["shared_ends"] = True
        upper = exclusive_ends(lower, upper) if options.get("shared_ends") else upper
        if self.rate == "central" and options.get("width") is None:
            options["width"], uneven = infer_widths(lower, upper, spec.roles["age"])
            setup.warnings += uneven
        # The mark of an open age holds only for a last age whose label states no end.
        is_last = np.nanmax(lower) == spec.open_age
        if not (is_last and np.isnan(upper[lower == spec.open_age]).all()):
            spec.open_age = None
        elif measure != "central" and (lower[setup.frame.cells.kept] == spec.open_age).any():
            text = (
                f"The data marks age {show(spec.open_age)} as open, but this fit cannot take it "
                "as one, so its rate is too high for its age. Leave it out, or fit central rates."
            )
            setup.warnings.append(Finding(text, "open-age-as-closed"))

    def _declare(self, builder: PredictorBuilder) -> None:
        spec, name = find_law(self.law), self._setup.spec.roles["age"]
        ages = builder.evaluator.axis(name).levels
        if len(ages) < spec.free_parameters:
            raise ValueError(
                f"The {self._title} needs at least {spec.free_parameters} ages, but column "
                f"{name!r} has only {listing(ages, 8)} in the usable rows."
            )
        for part in spec.components:
            builder.add_parameters(part.name, [parameter.name for parameter in part.parameters])

    def _build(self, *arguments: Any, **keywords: Any) -> Self:
        super()._build(*arguments, **keywords)
        design, names = self._design, self._setup.names
        if design.bilinears or self._setup.predictor.constraints.restrictions:
            raise ValueError("A law cannot take bilinear(). Use glmmort.glm or LeeCarter for that.")
        if design.penalties or self._setup.reference is not None:
            raise ValueError(
                "A law cannot take smooth(), random() or a reference. Give the fitted law as the "
                "reference= of glmmort.glm, with those terms in its formula."
            )
        clashes = list(names[names.duplicated()])
        if clashes:
            raise ValueError(
                f"The {self._title} uses the name {clashes[0]!r} itself. Rename that covariate."
            )
        last = design.lower.max()
        if self._open_age is not None and self._open_age < last:
            raise ValueError(f"open_age is {show(self._open_age)}, but ages run to {show(last)}.")
        counted = not self._fits_table
        if counted and design.measure == "probability" and (design.upper - design.lower != 1).any():
            raise ValueError(
                "A law with the binomial family needs single ages: initial exposure gives a q for "
                "one year, and the law's is for the whole group. Use the Poisson family."
            )
        setup, age = self._setup, self._setup.spec.roles["age"]
        check_closed(setup.frame.table.columns[age].drop_duplicates())
        bare = np.isnan(setup.evaluator().bounds(age)[1])
        setup.notes += convention(design)
        setup.warnings += cautions(design, setup.frame.cells.exposure, bare, list(names))
        return self

    @classmethod
    def _restore(
        cls, options: dict[str, Any], setup: ModelSetup, fields: dict[str, Any]
    ) -> MortalityResults:
        law, estimate = options.get("law", "carriere"), fields["estimate"]
        spec = find_law(law)
        if spec.is_custom:
            found = hazard_profile(spec, estimate.params)
            if not same_hazards(found, estimate.law.hazard):
                raise ValueError(
                    f"The function supplied for the law {show(law)} does not give the hazard that "
                    "was fitted. Supply the function as it was then, or fit the law again."
                )
        return super()._restore(options, setup, fields)

    def _check(self, settings: FitSettings) -> None:
        binomial = self._setup.family.name == "binomial"  # Its relative loss is that of q.
        super()._check(replace(settings, method="ml") if binomial else settings)

    def _start(self, start_params: Any) -> Floats:
        start, design = parameter_vector(self._setup, start_params), self._design
        read_params(design.spec, start[: design.own])
        coefficients = start[design.own :]
        coefficients[coefficients <= LOG_OF_NO_DEATHS] = 0
        if len(design.spec.levels):
            for own in design.spec.positions:
                if start[own[0]] == 0:  # An absent component's shape is arbitrary, but not 0.
                    start[own[1:]] += 1
        return start

    def _estimate(self, problem: Problem, settings: FitSettings, start: Floats | None) -> Estimate:
        relative, likelihood = settings.method == "relative", problem.likelihood
        none = likelihood.deaths == 0
        if relative and none.any():
            raise ValueError(
                "The relative loss divides by the observed rates, but there are no deaths in "
                f"{self._setup.frame.rows().name(none)}. Use loss='poisson', or merge ages with "
                "glmmort.aggregate."
            )
        counted = not self._fits_table
        estimate = fit_law(self._design, likelihood, relative, settings.control, start, counted)
        if relative and counted:
            estimate.notes.append(
                f"The relative loss is {law_optimum(estimate).loss:.6g}. {not_maximised('It')} "
                "Standard errors carry the deaths' variation through it to first order."
            )
        return estimate

    def _findings(self, fit: FittedModel) -> list[Finding]:
        return law_optimum(fit.estimate).doubts + super()._findings(fit)

    def _index_models(self, estimate: Estimate) -> dict[str, Any]:
        raise ValueError(
            "A law has no time-series forecast. Enter the year as a number and pass later years to "
            "predict() or life_table(), or fit each year and project with glmmort.LawSeries."
        )


class LawOnTable(MortalityLaw):
    """A law for a table of q or of m, as `MortalityLaw.from_probabilities` builds."""

    _losses = ("relative",)
    _fits_table = True

    def _exclude(
        self, row_filter: RowFilter, evaluator: FactorEvaluator, roles: dict[str, str]
    ) -> None:
        if "q" in evaluator.table.columns:
            row_filter.drop(evaluator.numbers("q")[:, 0] == 1, "q = 1")

    def _fit(
        self, settings: FitSettings, start_params: Any, cov_kwds: dict[str, Any] | None
    ) -> Any:
        # A table has no variance of its own, so the scale is always estimated from the loss.
        scale = "X2" if settings.scale in (None, *SCALE_RULES) else settings.scale
        return super()._fit(replace(settings, scale=scale), start_params, cov_kwds)


def check_one_table(q: Any, m: Any) -> None:
    if (q is None) == (m is None):
        raise TypeError("Give either q, the probabilities of dying, or m=, the central rates.")


def _on_table(table: Any, name: str, law: Any, weights: Any, width: Any) -> LawOnTable:
    """The model of a table's column "q" or "m"."""
    given = table_column(table, name)
    given = pd.Series(given) if isinstance(given, dict) else given
    if not isinstance(given, pd.Series) or given.index.nlevels > 1:
        raise TypeError(
            f"{name} must be a Series indexed by age alone, such as "
            f"table.set_index('age')['{name}x']. For a frame of ages by years, use LawSeries."
        )
    ages = given.index
    if not ages.is_unique:
        raise ValueError(
            f"{name} has age {listing(ages[ages.duplicated()].unique())} more than once. "
            "Choose one year and one group."
        )
    values = as_floats(given, name)
    most = 1 if name == "q" else _HIGHEST_RATE
    bad = (values <= 0) | (values > most)
    if bad.any():
        raise ValueError(
            f"{name} must be above 0 and at most {most}, not per 1,000, but is "
            f"{show(values[bad][0])} at age {listing(ages[bad])}. Leave out ages with no deaths, "
            "or fit the deaths."
        )
    labels, open_age = np.asarray(ages), open_age_of(given)
    if name == "m" and isinstance(table, LifeTable):
        open_age = ages[-1]
    if open_age is not None:
        labels = pd.Series(plain_labels(ages, open_age)).to_numpy()
    if open_age is not None and name == "q":
        opened = np.isinf(bounds(labels, "age")[1])
        if (opened & (values < 1)).any():
            warn(
                f"Age {show(open_age)} is open, so it has no q of its own and is left out.",
                "open-age-left-out",
            )
            values[opened] = np.nan
    endog = pd.Series(values, index=ages.rename(None), name=name)
    family = "binomial" if name == "q" else "poisson"
    return LawOnTable(
        endog, exposure=None, age=labels, weights=weights, family=family, law=law, width=width
    )
