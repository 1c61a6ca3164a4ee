"""Parametric mortality laws as models."""

from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from glmmort._data.columns import as_floats
from glmmort._data.labels import check_closed
from glmmort._data.model_frame import RowFilter
from glmmort._engine.problem import Problem
from glmmort._fit.estimate import Estimate
from glmmort._fit.fitted_model import FitSettings, FittedModel
from glmmort._formula.builder import PredictorBuilder
from glmmort._formula.evaluator import FactorEvaluator
from glmmort._formula.setup import ModelSetup
from glmmort._laws.baseline import LawBaseline, cautions, check_width, convention, infer_widths
from glmmort._laws.catalogue import find_law
from glmmort._laws.design import LawDesign
from glmmort._laws.estimate import fit_law
from glmmort._laws.law import probabilities, read_params
from glmmort._laws.results import LawResults
from glmmort._models.base import MortalityModel
from glmmort._models.options import not_maximised
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import Finding, IdentificationWarning, choose, listing, positive, show


class MortalityLaw(MortalityModel):
    """A parametric law of mortality by age. Covariates multiply its hazard.

    Build it with `from_formula` or `from_rates`, or on arrays as described for `MortalityModel`.
    It needs no period.

    Parameters
    ----------
    law : str, default "carriere"
        One of these, with its parameters:

        - "carriere", a mixture of the next three: rho1, m1, sigma1, rho2, m2, sigma2, rho3, m3,
          sigma3
        - "weibull" and "inverse_weibull": m, sigma
        - "gompertz" and "kannisto": a, b
        - "makeham": a, b, c
        - "siler": a1, b1, a2, a3, b3
        - "heligman_pollard": A to H
    rate : {"central", "hazard"}
        What a row's rate is. "central" is the law's deaths over years lived in the row's age
        interval, as for data by age last birthday; for the binomial family it is the interval's
        q. "hazard" is the hazard at exactly the age given.
    width : float or mapping, optional
        The years that a bare number such as 60 covers, or a mapping from the age at which each
        width starts. By default the spacing of the ages. A label such as "60-64" states its own.
    open_age : float, optional
        The bare age that stands for all older ages too, as the label "85+" does.
    """

    _needs = ("age",)
    _methods = ("ml", "relative")
    _results = LawResults
    _losses: tuple[str, ...] = ("poisson", "relative")

    def _configure(
        self,
        law: str = "carriere",
        rate: str = "central",
        width: Any = None,
        open_age: float | None = None,
    ) -> None:
        find_law(law)
        self.law, self.rate = law, choose("rate", rate, ("central", "hazard"))
        if rate == "hazard" and not (width is None and open_age is None):
            raise ValueError("width and open_age describe intervals, and rate='hazard' has none.")
        self._open_age = None if open_age is None else positive("open_age", open_age)
        if width is not None:
            self._options["width"] = check_width(width)

    @staticmethod
    def from_rates(
        q: Any, law: str = "carriere", *, weights: Any = None, width: Any = None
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
        q = probabilities(q)
        q = pd.Series(q) if isinstance(q, dict) else q
        if not isinstance(q, pd.Series) or q.index.nlevels > 1:
            raise TypeError(
                "q must be a Series indexed by age alone, such as table.set_index('age')['qx']. "
                "For a frame of ages by years, use LawSeries.from_rates."
            )
        if not q.index.is_unique:
            raise ValueError(
                f"q has age {listing(q.index[q.index.duplicated()].unique())} more than once. "
                "Choose one year and one group."
            )
        values = as_floats(q, "q")
        if (bad := (values <= 0) | (values > 1)).any():
            raise ValueError(
                f"q must be above 0 and at most 1, not per 1,000, but is {show(values[bad][0])} at "
                f"age {listing(q.index[bad])}. Leave out ages with no deaths, or fit the deaths."
            )
        endog, ages = pd.Series(values, index=q.index.rename(None), name="q"), np.asarray(q.index)
        options = {"weights": weights, "family": "binomial", "law": law, "width": width}
        return LawOnTable(endog, exposure=None, age=ages, **options)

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
    ) -> LawResults:
        """Fit the law, from starting values that the data suggest.

        Parameters
        ----------
        loss : {"poisson", "relative"}, optional
            Maximise the likelihood (that of ``family``, if one was given), or minimise the sum of
            ``(1 - fitted / observed)**2``. By default the first, and the second for `from_rates`.
        start_params, maxiter, tol, scale, cov_type, cov_kwds
            As for `MortalityModel.fit`.

        Returns
        -------
        LawResults
        """
        loss = choose("loss", self._losses[0] if loss is None else loss, self._losses)
        method = "ml" if loss == "poisson" else "relative"
        settings = FitSettings(method, {}, maxiter, tol, scale, cov_type)
        return self._fit(settings, start_params, cov_kwds)

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"{find_law(self.law).title} law"

    @property
    def _design(self) -> LawDesign:
        return cast(LawDesign, self._setup.design)

    def _baseline(self, setup: ModelSetup) -> LawBaseline:
        name, binomial = setup.spec.roles["age"], setup.family.name == "binomial"
        if self.rate == "hazard" and binomial:
            raise ValueError("The binomial family fits q over an interval, not rate='hazard'.")
        if self.rate == "central" and self._options.get("width") is None:
            # From all the rows given, since a group left out still bounds its neighbours. The
            # options are saved, so predictions after loading use the same widths.
            given = setup.evaluator(setup.frame.table).bounds(name)
            self._options["width"], uneven = infer_widths(*given, name)
            setup.warnings += uneven
        measure = "probability" if binomial else self.rate
        return LawBaseline(self.law, name, measure, self._options.get("width"), self._open_age)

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

    def _build(self, *parts: Any) -> Self:
        super()._build(*parts)
        design, names = self._design, self._setup.names
        if design.bilinears or self._setup.predictor.constraints.restrictions:
            raise ValueError("A law cannot take bilinear(). Use glmmort.glm or LeeCarter for that.")
        if clashes := list(names[names.duplicated()]):
            raise ValueError(
                f"The {self._title} uses the name {clashes[0]!r} itself. Rename that covariate."
            )
        last = design.lower.max()
        if self._open_age is not None and self._open_age < last:
            raise ValueError(f"open_age is {show(self._open_age)}, but ages run to {show(last)}.")
        counted = "poisson" in self._losses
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

    def _check(self, settings: FitSettings) -> None:
        binomial = self._setup.family.name == "binomial"  # Its relative loss is that of q.
        super()._check(replace(settings, method="ml") if binomial else settings)

    def _start(self, start_params: Any) -> Floats:
        start, design = self._vector(start_params), self._design
        read_params(design.spec, start[: design.own])
        start[design.own :][start[design.own :] <= -700] = 0  # A level with no deaths.
        for own in design.spec.positions:
            start[own[1:]] += start[own[0]] == 0  # An absent component's shape is arbitrary.
        return start

    def _estimate(self, problem: Problem, settings: FitSettings, start: Floats | None) -> Estimate:
        relative, likelihood = settings.method == "relative", problem.likelihood
        if relative and (none := likelihood.deaths == 0).any():
            raise ValueError(
                "The relative loss divides by the observed rates, but there are no deaths in "
                f"{self._setup.frame.rows().name(none)}. Use loss='poisson', or merge ages with "
                "glmmort.aggregate."
            )
        counted = "poisson" in self._losses
        estimate = fit_law(self._design, likelihood, relative, settings.control, start, counted)
        if relative and counted:
            estimate.notes.append(
                f"The relative loss is {estimate.extras['loss']:.6g}. {not_maximised('It')} "
                "Standard errors carry the deaths' variation through it to first order."
            )
        return estimate

    def _findings(self, fit: FittedModel) -> list[Finding]:
        own: list[Finding] = [(x, IdentificationWarning) for x in fit.estimate.extras["doubts"]]
        return own + super()._findings(fit)

    def _index_models(self, estimate: Estimate) -> dict[str, Any]:
        raise ValueError(
            "A law has no time-series forecast. Enter the year as a number and pass later years to "
            "predict() or life_table(), or fit each year and project with glmmort.LawSeries."
        )


class LawOnTable(MortalityLaw):
    """A law for a table of q, which `MortalityLaw.from_rates` builds."""

    _losses = ("relative",)

    def _exclude(
        self, row_filter: RowFilter, evaluator: FactorEvaluator, roles: dict[str, str]
    ) -> None:
        row_filter.drop(evaluator.numbers("q")[:, 0] == 1, "q = 1")

    def _fit(
        self, settings: FitSettings, start_params: Any, cov_kwds: dict[str, Any] | None
    ) -> Any:
        # A table has no variance of its own, so the scale is always estimated from the loss.
        scale = "X2" if settings.scale in (None, "dev") else settings.scale
        return super()._fit(replace(settings, scale=scale), start_params, cov_kwds)
