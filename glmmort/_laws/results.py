"""The results of fitting a law."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from glmmort._data.columns import as_frame, find_column
from glmmort._data.labels import OLDEST, bounds
from glmmort._data.table import ColumnTable
from glmmort._fit.fitted_model import FittedModel
from glmmort._inference.statistics import relative_residuals
from glmmort._laws.baseline import LawBaseline
from glmmort._laws.catalogue import find_law
from glmmort._laws.design import LawDesign
from glmmort._laws.draws import law_draws
from glmmort._laws.estimate import law_optimum
from glmmort._laws.intervals import LIMIT
from glmmort._laws.kolmogorov_smirnov import ks_verdict, largest_gap
from glmmort._laws.law import Law, check_defined
from glmmort._laws.old_age import describe_peak, peak_age, warn_of_fall
from glmmort._laws.spec import LawSpec
from glmmort._laws.tables import age_gaps, group_law
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.model_rows import Where
from glmmort._plots.laws import draw_components
from glmmort._quantities.prediction import Prediction, new_rows
from glmmort._results.results import MortalityResults
from glmmort._uncertainty.draws import ParameterDraws
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings, listing

# Beyond this ratio of standard error to estimate, a positive parameter's estimate is skewed.
_SKEWED = 0.3
# A plot gives an open group this width, and starts after birth, where a hazard may be infinite.
_DRAWN_OPEN_WIDTH, _FIRST_DRAWN_AGE = 5, 0.25


class LawResults(MortalityResults):
    """A fitted `MortalityLaw`. It answers every call of `MortalityResults`, and those below."""

    def __init__(self, model: LikelihoodModel, fit: FittedModel) -> None:
        super().__init__(model, fit)
        # A table of q has no deaths, so its fit has a loss in place of a likelihood.
        self._on_table = fit.estimator.fits_table
        if self._on_table:
            fit.use_t = True
            fit.statistics |= dict.fromkeys(("llf", "llnull", "deviance", "null_deviance"), np.nan)

    @property
    def resid_pearson(self) -> pd.Series:
        """As for `MortalityResults`; for a table of q, the weighted ``1 - fitted / observed``."""
        if not self._on_table:
            return super().resid_pearson
        return self._by_row(relative_residuals(self._fit))

    @property
    def resid_deviance(self) -> pd.Series:
        """As for `MortalityResults`; for a table of q, the same as `resid_pearson`."""
        return self.resid_pearson if self._on_table else super().resid_deviance

    @property
    def loss(self) -> float:
        """What the fit minimised: the deviance, or the sum of squared relative errors."""
        return law_optimum(self._fit.estimate).loss

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """As for `MortalityResults`. It warns of parameters whose estimates are skewed."""
        for caution in self._skewness_notes():
            self._fit.warn_once(caution, "skewed-estimates", topic=caution)
        return super().conf_int(alpha)

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        exposure: Any = None,
        offset: Any = None,
        exog: Any = None,
        exclude: str | Sequence[str] | None = None,
    ) -> pd.Series:
        """As for `MortalityResults`. It warns of ages at which the hazard has fallen again."""
        data = new_rows(data, exog)
        self._check_defined(data)
        values = super().predict(data, which, exposure=exposure, offset=offset, exclude=exclude)
        self._warn_of_fall(data)
        return values

    def get_prediction(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        exposure: Any = None,
        offset: Any = None,
        exog: Any = None,
        exclude: str | Sequence[str] | None = None,
    ) -> Prediction:
        """As for `MortalityResults`, with the warning of `predict`."""
        data = new_rows(data, exog)
        self._check_defined(data)
        prediction = super().get_prediction(
            data, which, exposure=exposure, offset=offset, exclude=exclude
        )
        self._warn_of_fall(data)
        return prediction

    def law(self, where: Where = None) -> Law:
        """The fitted law, with its survival, hazard, expectations and tables.

        Parameters
        ----------
        where : mapping, optional
            A value for each covariate, as in ``{"sex": "female"}``. One that has a single value
            in the data can be left out. An offset is not part of the law.

        Returns
        -------
        Law
        """
        return group_law(self._fit, self.model.law, where)[0]

    def life_table(
        self,
        year: int | None = None,
        cohort: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> LifeTable:
        """The law's life table, in single ages from the first fitted age to 110 and over.

        With a ``closure``, an offset, covariates that change with age, or a cohort whose rates
        change with the year, it is instead the table of the predicted rates at the fitted ages.
        A closure starts earlier if the hazard falls within them: at its peak.

        Parameters
        ----------
        year, cohort, where, sex, closure
            As for `MortalityResults.life_table`. A numeric year can lie beyond the data.

        Returns
        -------
        LifeTable
        """
        return super().life_table(year, cohort, where=where, sex=sex, closure=closure)

    def ks_statistic(self) -> float:
        """The Kolmogorov-Smirnov statistic: the largest gap between observed and fitted survival.

        Both curves start from 1 at the first age, and come from rates pooled over the rows of
        each age, held level within it. The ages must adjoin.

        Returns
        -------
        float
        """
        lower, upper, observed, fitted = self._by_age()
        gaps = age_gaps(lower, upper)
        if len(gaps):
            raise ValueError(
                f"A survival curve needs adjoining ages, but there is no row from age "
                f"{listing(gaps)}. Fit a run of ages without gaps."
            )
        runs = [rates[:-1] for rates in (observed, fitted)]
        if self._fit.family.name != "binomial":
            runs = [-np.expm1(-rates * np.diff(lower)) for rates in runs]
        return largest_gap(*runs)

    def ks_test(self, alpha: float = 0.05, *, n: float | None = None) -> pd.Series:
        """`ks_statistic` with its large-sample critical value, 1.358 / sqrt(n) at the 5% level.

        Parameters
        ----------
        alpha : float
            The level of the test.
        n : float, optional
            The size of the sample. By default it is the number of ages, as in table 9 of Chang
            (1998). That test rejects very few laws, so a pass comes with a warning.

        Returns
        -------
        Series
            ``statistic``, ``critical_value``, ``n`` and ``rejected``.

        Notes
        -----
        The critical value is for one cohort of n lives and a law that was not fitted to them.
        Fitting and grouping both make the test conservative.
        """
        return ks_verdict(self.ks_statistic(), len(self._by_age()[0]), alpha, n)

    def plot_components(self, where: Where = None, *, ax: Any = None) -> Any:
        """Draw the hazard and its components over the fitted ages, with the observed rates.

        Parameters
        ----------
        where : mapping, optional
            As for `law`. Each point is that law's mean hazard in an age interval, times observed
            over expected deaths in all the rows of that age.
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        law = self.law(where)
        lower, upper, observed, fitted = self._by_age()
        end = np.where(np.isinf(upper), lower + _DRAWN_OPEN_WIDTH, upper)
        spec, theta = self._own
        if self.model.rate == "hazard":
            end, level = lower, spec.hazard(lower, theta)
        else:
            level = (spec.cumulative(end, theta) - spec.cumulative(lower, theta)) / (end - lower)
        ratio = observed / np.where(fitted > 0, fitted, np.nan)
        points = pd.Series(law.hazard_ratio * level * ratio, index=(lower + end) / 2)
        ages = np.linspace(max(lower[0], _FIRST_DRAWN_AGE), end[-1], 400)
        return draw_components(law._parts(ages, "hazard"), "hazard", points, ax)

    @property
    def _own(self) -> tuple[LawSpec, Floats]:
        """The law and its own parameters."""
        spec = find_law(self.model.law)
        return spec, self._fit.reported[: len(spec.names)]

    def _warn_of_fall(self, data: Any) -> None:
        if data is not None:
            name = self._fit.setup.spec.roles["age"]
            warn_of_fall(*self._own, bounds(find_column(as_frame(data), name, name), name)[0])

    def _check_defined(self, data: Any) -> None:
        """Refuse new rows at whose ages a user's hazard is invalid."""
        if data is None or not self._own[0].is_custom:
            return
        setup = self._fit.setup
        baseline = cast(LawBaseline, setup.baseline)
        ages = find_column(as_frame(data), baseline.age, baseline.age)
        table = ColumnTable({baseline.age: ages.reset_index(drop=True)}, ages.index)
        lower, _, upper = baseline.bounds(setup.evaluator(table))
        upper = lower if baseline.measure == "hazard" else np.where(np.isinf(upper), LIMIT, upper)
        known = (lower >= 0) & (lower <= OLDEST)  # Prediction deals with the others.
        check_defined(*self._own, lower[known], upper[known])

    def _parameter_draws(self, n: int, rng: np.random.Generator) -> ParameterDraws:
        return law_draws(self._fit, n, rng)

    def _by_age(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Each age interval's bounds, and its pooled observed and fitted rates."""
        cells, weigh = self._fit.likelihood, self._fit.likelihood.weigh
        lower, upper, interval = cast(LawDesign, self._fit.setup.design).intervals
        deaths, expected, exposure = (
            np.bincount(interval, weigh(x)) for x in (cells.deaths, self._fit.mu, cells.exposure)
        )
        return lower, upper, deaths / exposure, expected / exposure

    def _header(self) -> list[list[str]]:
        if not self._on_table:
            return super()._header()
        left_out = sum(self._fit.fingerprint["left_out"].values())
        return [
            ["Dep. Variable:", self._fit.setup.spec.response, "No. Observations:", str(self.nobs)],
            ["Model:", "MortalityLaw", "Rows left out:", str(left_out)],
            ["Method:", self.method, "Parameters (k):", f"{self.k:g}"],
            ["Converged:", str(self.converged), "Df Residuals:", f"{self.df_resid:g}"],
            ["Iterations:", str(self.fit_history["iteration"]), "Loss:", f"{self.loss:.6g}"],
            ["Covariance Type:", self.cov_type, "Scale:", f"{self.scale:.4g}"],
        ]

    def _skewness_notes(self) -> list[str]:
        own = np.array(self._own[0].names)[~self._own[0].signed]
        skewed = self.bse[own] > _SKEWED * self.params[own]
        remedy = "Fit deaths and exposure, and use" if self._on_table else "Use"
        note = (
            f"The estimates of {listing(skewed.index[skewed])} are positive and imprecise, so they "
            "are skewed, and symmetric intervals miss too often on the high side. "
            f"{remedy} bootstrap().conf_int()."
        )
        return [note] if skewed.any() else []

    def _table(self, alpha: float) -> pd.DataFrame:
        with collect_warnings():  # A summary says the same in its notes.
            return super()._table(alpha)

    def _notes(self) -> list[str]:
        name, peak = self._fit.setup.spec.response, peak_age(*self._own)
        note = (
            f"The loss is the sum of (1 - fitted {name} / given {name})^2. A table has no deaths, "
            "so there is no likelihood. The standard errors are those of least squares, and take "
            "the relative errors as independent, which in a graduated table they are not."
        )
        own = [note] if self._on_table else []
        if peak < np.inf:
            own.append(describe_peak(peak))
        return super()._notes() + own + self._skewness_notes()
