"""Parametric mortality laws as models."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmort._cells.checks import Sieve
from glmmort._covariance.estimate import Estimate
from glmmort._formula.builder import Builder
from glmmort._formula.predictor import Applied
from glmmort._formula.reader import Reader
from glmmort._laws import widths
from glmmort._laws.catalogue import find_form
from glmmort._laws.design import LawDesign
from glmmort._laws.estimate import fit_law
from glmmort._laws.intervals import LIMIT
from glmmort._laws.law import probabilities, read_params
from glmmort._laws.remarks import convention, doubts
from glmmort._laws.results import LawResults, LawTableResults
from glmmort._models.base import MortalityModel
from glmmort._models.notes import not_maximised
from glmmort._results.diagnosis import Finding
from glmmort._results.fit import Fit, Settings
from glmmort._rows.labels import OLDEST, check_closed
from glmmort._solver.problem import Problem
from glmmort._support.arrays import Floats
from glmmort._support.messages import IdentificationWarning, choose, listing, positive, show
from glmmort._tables.ages import numbers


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
    _design: LawDesign

    def _configure(
        self,
        law: str = "carriere",
        rate: str = "central",
        width: Any = None,
        open_age: float | None = None,
    ) -> None:
        find_form(law)
        self.law, self.rate = law, choose("rate", rate, ("central", "hazard"))
        if rate == "hazard" and not (width is None and open_age is None):
            raise ValueError("width and open_age describe intervals, and rate='hazard' has none.")
        self._open_age = None if open_age is None else positive("open_age", open_age)
        if width is not None:
            self._options["width"] = widths.check_width(width)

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
        values = numbers(q, "q")
        if (bad := (values <= 0) | (values > 1)).any():
            raise ValueError(
                f"q must be above 0 and at most 1, not per 1,000, but is {show(values[bad][0])} at "
                f"age {listing(q.index[bad])}. Leave out ages with no deaths, or fit the deaths."
            )
        return LawOnTable(
            pd.Series(values, index=q.index.rename(None), name="q"),
            exposure=None,
            age=np.asarray(q.index),
            weights=weights,
            family="binomial",
            law=law,
            width=width,
        )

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
        return self._fit(
            Settings(method, {}, maxiter, tol, scale, cov_type), start_params, cov_kwds
        )

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"{find_form(self.law).title} law"

    @property
    def _measure(self) -> str:
        return "probability" if self._family.name == "binomial" else self.rate

    def _declare(self, builder: Builder) -> None:
        form, name = find_form(self.law), self._recipe.roles["age"]
        if self.rate == "hazard" and self._family.name == "binomial":
            raise ValueError("The binomial family fits q over an interval, not rate='hazard'.")
        ages = builder.reader.axis(name).levels
        if len(ages) < form.freedom:
            raise ValueError(
                f"The {self._title} needs at least {form.freedom} ages, but column {name!r} has "
                f"only {listing(ages, 8)} in the usable rows."
            )
        for part in form.components:
            builder.allot(part.name, [parameter.name for parameter in part.parameters])
        if self.rate == "central" and self._options.get("width") is None:
            # From all the rows given, since a group left out still bounds its neighbours. The
            # options are saved, so predictions after loading use the same widths.
            given = Reader(self._rows().table, self._environment).bounds(name)
            self._options["width"], uneven = widths.infer(*given, name)
            builder.warnings += uneven

    def _build(self, *request: Any) -> None:
        super()._build(*request)
        design, names = self._design, self._names
        if design.bilinears or self._predictor.conditions.restrictions:
            raise ValueError("A law cannot take bilinear(). Use glmmort.glm or LeeCarter for that.")
        if clashes := list(names[names.duplicated()]):
            raise ValueError(
                f"The {self._title} uses the name {clashes[0]!r} itself. Rename that covariate."
            )
        last = design.lower.max()
        if self._open_age is not None and self._open_age < last:
            raise ValueError(f"open_age is {show(self._open_age)}, but ages run to {show(last)}.")
        counted = "poisson" in self._losses
        if counted and self._measure == "probability" and (design.upper - design.lower != 1).any():
            raise ValueError(
                "A law with the binomial family needs single ages: initial exposure gives a q for "
                "one year, and the law's is for the whole group. Use the Poisson family."
            )
        check_closed(self._rows().table.columns[self._recipe.roles["age"]].drop_duplicates())
        self._remarks[0].extend(convention(design))
        bare = np.isnan(self._reader().bounds(self._recipe.roles["age"])[1])
        self._remarks[1].extend(doubts(design, self._rows().cells.exposure, bare, list(names)))

    def _codes(self) -> list[str]:
        return [self._recipe.roles["age"], *super()._codes()]

    def _apply(self, reader: Reader) -> Applied:
        terms, missing, unseen = super()._apply(reader)
        form, name = find_form(self.law), self._recipe.roles["age"]
        lower, stated = reader.bounds(name)
        absent = np.isnan(lower)
        lower = np.where(absent, 1.0, lower)
        upper = widths.upper_bounds(lower, stated, self._options.get("width"), self._open_age)
        faults = {
            f"is not between 0 and {OLDEST}": (lower < 0) | (lower > OLDEST),
            f"is open, and not below {show(LIMIT)},": np.isinf(upper) & (lower >= LIMIT),
        }
        if self._measure == "probability":
            faults["is an open group, whose q is 1,"] = np.isinf(upper)
        if self._measure == "hazard":
            faults["is a group, which needs rate='central',"] = ~np.isnan(stated)
            singular = self.law in ("carriere", "weibull", "inverse_weibull")
            faults["is 0, where this hazard is 0 or infinite,"] = (lower == 0) & singular
        for fault, rows in faults.items():
            if (rows := rows & ~absent).any():
                raise ValueError(
                    f"Column {name!r} {fault} in {reader.table.name(rows)}. Correct these ages, or "
                    "leave the rows out."
                )
        design = LawDesign(terms.terms, terms.nobs, terms.size, form, self._measure, lower, upper)
        return Applied(design, missing | absent, unseen)

    def _check(self, settings: Settings) -> None:
        binomial = self._family.name == "binomial"  # Its relative loss is that of q.
        super()._check(replace(settings, method="ml") if binomial else settings)

    def _start(self, start_params: Any) -> Floats:
        start, design = self._vector(start_params), self._design
        read_params(design.form, start[: design.own])
        start[design.own :][start[design.own :] <= -700] = 0  # A level with no deaths.
        for own in design.form.positions:
            start[own[1:]] += start[own[0]] == 0  # An absent component's shape is arbitrary.
        return start

    def _estimate(self, problem: Problem, settings: Settings, start: Floats | None) -> Estimate:
        relative, likelihood = settings.method == "relative", problem.likelihood
        if relative and (none := likelihood.deaths == 0).any():
            raise ValueError(
                "The relative loss divides by the observed rates, but there are no deaths in "
                f"{self._rows().rows().name(none)}. Use loss='poisson', or merge ages with "
                "glmmort.aggregate."
            )
        counted = "poisson" in self._losses
        estimate = fit_law(
            self._design, likelihood, self.law, relative, settings.control, start, counted
        )
        if relative and counted:
            estimate.notes.append(
                f"The relative loss is {estimate.extras['loss']:.6g}. {not_maximised('It')} "
                "Standard errors carry the deaths' variation through it to first order."
            )
        return estimate

    def _findings(self, fit: Fit) -> list[Finding]:
        """The law's own parameters have their own warnings; one that has no value is NaN."""
        estimate = fit.estimate
        fit.reported[estimate.extras["idle"]] = np.nan
        others = [i for i in estimate.choice.unbounded if i >= self._design.own]
        general = replace(estimate, choice=replace(estimate.choice, unbounded=others))
        own: list[Finding] = [(text, IdentificationWarning) for text in estimate.extras["doubts"]]
        return own + super()._findings(replace(fit, estimate=general))

    def _dynamics(self, estimate: Estimate) -> dict[str, Any]:
        raise ValueError(
            "A law has no time-series forecast. Enter the year as a number and pass later years to "
            "predict() or life_table(), or fit each year and project with glmmort.LawSeries."
        )


class LawOnTable(MortalityLaw):
    """A law for a table of q, which `MortalityLaw.from_rates` builds."""

    _results = LawTableResults
    _losses = ("relative",)

    def _exclude(self, sieve: Sieve, reader: Reader) -> None:
        sieve.drop(reader.numbers("q")[:, 0] == 1, "q = 1")

    def _fit(self, settings: Settings, start_params: Any, cov_kwds: dict[str, Any] | None) -> Any:
        # A table has no variance of its own, so the scale is always estimated from the loss.
        scale = "X2" if settings.scale in (None, "dev") else settings.scale
        return super()._fit(replace(settings, scale=scale), start_params, cov_kwds)
