"""The results of fitting a law."""

from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from glmmort._data.columns import as_frame, find_column
from glmmort._data.labels import OLDEST, bounds
from glmmort._data.table import ColumnTable
from glmmort._fit.fitted_model import FittedModel
from glmmort._fit.grid_rows import GridRows, fitted_rows
from glmmort._fit.linear_predictor import predict_rows
from glmmort._inference.statistics import relative_residuals
from glmmort._laws.baseline import LawBaseline
from glmmort._laws.catalogue import find_law
from glmmort._laws.design import LawDesign
from glmmort._laws.estimate import law_optimum
from glmmort._laws.intervals import LIMIT
from glmmort._laws.kolmogorov_smirnov import ks_verdict, largest_gap
from glmmort._laws.law import Law, check_defined
from glmmort._laws.old_age import describe_peak, peak_age, warn_of_fall
from glmmort._laws.spec import LawSpec
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.model_rows import Where, check_timeless, with_sex
from glmmort._lifetables.model_tables import check_one_date, fitted_tables
from glmmort._lifetables.select_table import SelectTable
from glmmort._plots.laws import draw_components
from glmmort._quantities.prediction import Prediction, new_rows
from glmmort._results.results import MortalityResults
from glmmort._utils.arrays import Floats
from glmmort._utils.messages import collect_warnings, listing, show

# Beyond this ratio of standard error to estimate, a positive parameter's estimate is skewed.
_SKEWED = 0.3
# A law's table is open at this age, as national tables are, unless the data goes further.
_OPEN_AGE = 110
# Two age intervals adjoin if their bounds differ by no more than this rounding error.
_SAME_AGE = 1e-9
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
    ) -> pd.Series:
        """As for `MortalityResults`. It warns of ages at which the hazard has fallen again."""
        data = new_rows(data, exog)
        self._check_defined(data)
        values = super().predict(data, which, exposure=exposure, offset=offset)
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
    ) -> Prediction:
        """As for `MortalityResults`, with the warning of `predict`."""
        data = new_rows(data, exog)
        self._check_defined(data)
        prediction = super().get_prediction(data, which, exposure=exposure, offset=offset)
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
        setup, where, covariates = self._fit.setup, dict(where or {}), self._covariates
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
        design, log_ratio = predict_rows(self._fit, table, setup.predictor)
        ratio = float(np.exp(log_ratio[0]))
        if not 0 < ratio < np.inf:
            raise ValueError(f"There is no law for {where}: its hazard ratio is {show(ratio)}.")
        own = self.params[~design.used]
        return Law(self.model.law, own, hazard_ratio=ratio)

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
        setup, covariates = self._fit.setup, self._covariates
        chosen = with_sex(setup, where, sex)
        roles, grid = setup.spec.roles, setup.grid
        dated = roles.get("period") in covariates
        shifted = "offset" in roles or setup.spec.offsets
        varies = shifted or roles["age"] in covariates or (dated and cohort is not None)
        check_one_date(year, cohort)
        # A falling hazard can be closed also where there is no table of the fitted ages.
        unfitted = self.model.rate == "hazard" or (dated and year not in grid.periods)
        law_is_closed = closure is not None and unfitted and peak_age(*self._own) < np.inf
        if varies or (closure is not None and not law_is_closed):
            return self._predicted_table(year, cohort, where, sex, closure)
        if not dated:
            check_timeless(setup, year, cohort)
        elif year is None and roles["period"] not in chosen:
            raise ValueError("The law changes with the year. Give year=, or cohort=.")
        elif year is not None and chosen.setdefault(roles["period"], year) != year:
            raise ValueError(f"year={year!r} contradicts where={where}. Give one of them.")
        ages = grid.values(grid.age)
        last = min(max(int(ages.max()), _OPEN_AGE), int(LIMIT) - 1)
        return self.law(chosen).life_table(int(ages.min()), last, closure=closure)

    def select_table(
        self,
        year: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> SelectTable:
        """As for `MortalityResults`, at the fitted ages, for a law with a covariate of duration."""
        warn_of_fall(*self._own, self._table_ages())
        return super().select_table(year, where=where, sex=sex, closure=closure)

    def ks_statistic(self) -> float:
        """The Kolmogorov-Smirnov statistic: the largest gap between observed and fitted survival.

        Both curves start from 1 at the first age, and come from rates pooled over the rows of
        each age, held level within it. The ages must adjoin.

        Returns
        -------
        float
        """
        lower, upper, observed, fitted = self._by_age()
        gaps = _gaps(lower, upper)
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
        if self.model.rate == "hazard":
            end, level = lower, law._hazard(lower)
        else:
            level = (law._cumulative(end) - law._cumulative(lower)) / (end - lower)
        ratio = observed / np.where(fitted > 0, fitted, np.nan)
        points = pd.Series(level * ratio, index=(lower + end) / 2)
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

    def _table_ages(self) -> Floats:
        """The fitted ages, if their predicted rates can make a table."""
        if self.model.rate == "hazard":
            raise ValueError(
                "This table is built from central rates, and the fit has rate='hazard'. Refit "
                "with rate='central', or use law().life_table()."
            )
        setup, grid = self._fit.setup, self._fit.setup.grid
        profiles = np.arange(len(grid.profiles))
        rows = fitted_rows(setup, GridRows.crossed(profiles, grid.periods[:1]))
        lower, upper, _ = cast(LawDesign, setup.apply(setup.evaluator(rows)).design).intervals
        gaps = _gaps(lower, upper)
        if len(gaps):
            raise ValueError(
                f"This table is of the fitted ages, but there is no row from age "
                f"{listing(gaps)}. Use law().life_table()."
            )
        return lower

    def _predicted_table(
        self, year: Any, cohort: Any, where: Where, sex: str | None, closure: str | None
    ) -> LifeTable:
        """The table of the predicted rates at the fitted ages."""
        lower = self._table_ages()
        if closure is None:
            warn_of_fall(*self._own, lower)
        oldest = max(peak_age(*self._own) - 1, lower[0]) if closure else np.inf
        tables = fitted_tables(self._fit)
        return tables.life_table(LifeTable, year, cohort, where, sex, closure, oldest)

    @property
    def _covariates(self) -> list[str]:
        """The columns that the covariates read."""
        setup = self._fit.setup
        return setup.environment.columns_in(setup.predictor.codes(), setup.inputs)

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


def _gaps(lower: Floats, upper: Floats) -> Floats:
    """The ends of the age intervals, in order, at which the next interval does not start."""
    return upper[:-1][np.abs(upper[:-1] - lower[1:]) > _SAME_AGE]
