"""The results class: a regression that also gives forecasts, tables and plots, and can be saved."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmort._bootstrap.bootstrap import Bootstrap
from glmmort._bootstrap.sample import Sample
from glmmort._figures.effect_plots import effect_panels, ratio_panel, select_factor_panel
from glmmort._figures.plots import plot_fit, plot_residuals
from glmmort._forecast import calls
from glmmort._forecast.forecast import Forecast
from glmmort._forecast.members import Members
from glmmort._forecast.options import ForecastOptions
from glmmort._forecast.shock_years import keep_yearly_levels
from glmmort._forecast.simulation import Simulation
from glmmort._inference.absorption import absorbable, absorbers
from glmmort._inference.marginal_likelihood import has_marginal_fit, marginal_fit
from glmmort._inference.smooth_tests import penalised_blocks, spectrum
from glmmort._inference.statistics import overdispersion
from glmmort._inference.variance_components import variance_components
from glmmort._lifetables.expectancies import life_expectancies
from glmmort._lifetables.life_table import LifeTable
from glmmort._lifetables.model_rows import Where
from glmmort._lifetables.model_tables import fitted_tables
from glmmort._lifetables.select_table import SelectTable
from glmmort._lifetables.table_recipes import TableChoice
from glmmort._plots.effects import draw_effects, draw_ratios, draw_select_factors
from glmmort._quantities.select_effects import select_effects, select_factors
from glmmort._quantities.select_lengths import SelectPeriod
from glmmort._quantities.select_period import select_period
from glmmort._results.regression import RegressionResults
from glmmort._results.sandwich_view import SandwichResults
from glmmort._storage import files
from glmmort._storage.files import Target
from glmmort._uncertainty.draws import ParameterDraws, normal_draws
from glmmort._uncertainty.sources import keep_responses
from glmmort._utils.messages import check_memory, whole_number
from glmmort._utils.parallel import Seed, one_thread

# The test of a term with this many parameters is slow to prepare, so it waits while rows remain.
_LARGE_TERM = 1000


class MortalityResults(RegressionResults):
    """A fitted mortality model, with statsmodels' names and meanings, labelled with pandas.

    Attributes
    ----------
    model : MortalityModel
        The model that was fitted.
    """

    @property
    def phi(self) -> float:
        """The cohort effect's autocorrelation, for ``method="autoregressive"``."""
        return self._of_autoregression("phi")

    @property
    def sigma(self) -> float:
        """The standard deviation of the cohort effect's innovations, for that method."""
        return self._of_autoregression("sigma")

    @property
    def llf_marginal(self) -> float:
        """The greatest log-likelihood with the random effects integrated out, as glmmTMB's.

        It is by Laplace's method, with the variances by maximum likelihood, whatever ``scale`` is.
        The penalised part of a smooth counts as random, and its straight line as fixed. With no
        smooth or random term it is ``llf``. A fit with a penalised product has none, unless it is
        by ``method="autoregressive"``. The first use takes about as long as the fit did.
        """
        return marginal_fit(self._fit).llf

    @property
    def aic_marginal(self) -> float:
        """The AIC of `llf_marginal`, which sees a covariate that a random effect can absorb.

        It counts the fixed effects, any dispersion, and each estimated variance and
        autocorrelation. With no smooth or random term it is ``aic``.
        """
        return marginal_fit(self._fit).aic

    def variance_components(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """The standard deviation of each smooth or random term, and the phi of each AR(1).

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        method : {"reml", "ml"}, optional
            The restricted likelihood, as in mgcv, or that of `llf_marginal`, as in glmmTMB. By
            default it is the fit's own: "reml", or "ml" for an autoregressive fit with no other
            penalty. The one used is in the frame's ``attrs["method"]``.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper``, by term and by parameter, "sd" or "phi". The
            terms are named as in `smoothing`.

        Notes
        -----
        The standard deviation is that of the levels, of the innovations of a time series, or of the
        penalised differences of a spline's coefficients. The stationary standard deviation of an
        AR(1), which glmmTMB prints, is sd / sqrt(1 - phi^2).

        The intervals are from the profile likelihood, and start at 0 if the data allow no variance.
        They take any scale as known. A limit is NaN for a lambda that was given, or if the fit
        there does not converge. They need the rows, so call this before `remove_data`, which then
        keeps the table.
        """
        return variance_components(self._fit, alpha, method)

    def forecast(
        self,
        steps: int,
        jump_off: str = "fitted",
        *,
        order: Any = None,
        cohort_order: Any = None,
        lookback: int | None = None,
        drift_uncertainty: bool = False,
        data: Any = None,
        uncertainty: str = "index",
        shocks: Any = None,
    ) -> Forecast:
        """Forecast the period and cohort indices, and the rates they give.

        Parameters
        ----------
        steps : int
            How many periods, at the data's own spacing.
        jump_off : {"fitted", "observed"}
            Start from the last year's fitted rates, or from its observed ones. A fitted reference
            gives its own observed over fitted rates.
        order : (p, d, q) or mapping, optional
            An ARIMA order for every period index, or for those named. It has a drift if d is 1
            and a mean if d is 0. By default the indices are a random walk with drift. Their shocks
            are correlated as their residuals were.
        cohort_order : (p, d, q) or mapping, optional
            The same for cohorts that the fit has not seen. By default (1, 1, 0).
        lookback : int, optional
            Fit the period indices' models to this many last periods only.
        drift_uncertainty : bool
            Whether the intervals allow for the error in the estimated drift.
        data : DataFrame, optional
            The future of covariates that change with time, by year and any of the model's other
            columns. Other covariates, and durations, carry through by themselves.
        uncertainty : {"index", "full", "calibrated"}
            What the intervals allow for: the indices' future shocks, as StMoMo's do; also their
            drift and variance, and the parameters; or also the model's lack of fit, which is
            learnt from refits to its earlier years. Only the last holds real populations' rates
            about as often as it says. The central forecast is the same for all.
        shocks : list of int, optional
            Years of passing shocks, such as [2020, 2021]. The model is refitted without them,
            and the forecast still starts after the last year of the data. With None, it warns if
            the last years are outliers.

        Returns
        -------
        Forecast

        Notes
        -----
        **Time series.** Drift is per calendar year, across any gaps. An ARIMA with d above 1 has
        neither drift nor mean. Period and cohort shocks are independent. An autoregressive or
        smoothed index is forecast by the process that it was fitted as, and ``order`` cannot
        replace a smoothed one. The indices of a fitted reference appear as "reference kappa" and so
        on, and take ``order`` and ``cohort_order`` where the model has no such index itself. A
        column needs ``data`` if the year helps to determine it. An observed jump-off uses the
        fitted rate where the last year has no deaths.

        **"index".** Its ``conf_int`` warns when the history is so short that, even under the model,
        a 95% interval would cover less than 92%. A rate that depends on no random index, as in a
        model that is linear in the year, has a meaningful interval only with "calibrated".

        **"full"** takes the parameters as normal, with the fit's covariance and so with its
        ``scale``. The shocks and the drift have a t distribution. An ARIMA's other coefficients are
        taken as known.

        **"calibrated"** needs the fit's data, and has four steps.

        1. It refits the model up to every second period, and forecasts up to 20 periods of what
           followed. The refits end within the last 30 periods, or the last ``lookback``, and the
           shortest has 12 where the history allows.
        2. It takes the squared errors of the log rates, less what the sampling of deaths explains
           in the later years and in the refit. It caps each at 25 times its expected value, and
           fits a + b h + c h^2 to them over the horizon h, with no negative coefficient.
        3. Half of each age's variance follows the errors at nearby ages. If the forecast starts
           from fitted rates, the square of their misfit in the last three periods is added.
        4. The variance is the larger of that and the variance from the shocks and the drift, plus
           that of the parameters. Where the model is in fact true this costs some width, since
           short refits have poorer drifts.

        **A fitted reference** has the history from which "calibrated" learns, the jump-off and the
        shocks, so the model itself needs only one period. The ratio adds the error of its
        parameters, and the shocks of any index of its own. Ages beyond the reference's have the
        past errors of its nearest age, and start from fitted rates. The model keeps its own history
        if the reference has no forecast, or if only the ratio has a period index.

        **Shocks.** A fitted reference is also refitted without the ``shocks``. In those years the
        forecast's tables have the rates of the trend. With ``shocks=None`` it warns if the
        age-standardised mortality of one of the last three periods moved by over about four
        standard deviations of the earlier changes, or rose by over two in 2020, 2021 or 2022.
        ``shocks=[]`` says that there were none.

        A forecast, simulation or bootstrap that would hold over 250 million numbers is refused.
        """
        options = ForecastOptions(
            jump_off, order, cohort_order, lookback, drift_uncertainty, uncertainty
        )
        return calls.forecast(Members([self._fit]), steps, options, data, shocks)

    def simulate(
        self,
        steps: int,
        n: int = 1000,
        seed: Seed = None,
        *,
        jump_off: str = "fitted",
        order: Any = None,
        cohort_order: Any = None,
        lookback: int | None = None,
        drift_uncertainty: bool = False,
        data: Any = None,
        uncertainty: str = "index",
        shocks: Any = None,
    ) -> Simulation:
        """Simulate paths of the indices, and of the rates they give.

        Parameters
        ----------
        steps : int
            How many periods.
        n : int
            How many paths.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same paths.
        jump_off, order, cohort_order, lookback, drift_uncertainty, data, uncertainty, shocks
            As for `forecast`.

        Returns
        -------
        Simulation

        Notes
        -----
        With "calibrated", the added error is correlated across horizons as its curve implies: a is
        a lasting error, b a random walk, and c an error of trend. Its correlation across ages and
        groups is fitted to the past errors.

        In the fitted years, the paths' rates and tables carry the error of the parameters.
        """
        options = ForecastOptions(
            jump_off, order, cohort_order, lookback, drift_uncertainty, uncertainty
        )
        return calls.simulate(Members([self._fit]), steps, n, seed, options, data, shocks)

    def sample(self, n: int = 1000, seed: Seed = None) -> Sample:
        """Draw the parameters, so that anything computed from the fit has an interval.

        The draws are normal, or t with ``use_t``, and have the fit's covariance. So they allow for
        any scale, sandwich or penalty, and take no refits.

        Parameters
        ----------
        n : int
            How many draws.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draws.

        Returns
        -------
        Sample

        Notes
        -----
        The rates of each draw also carry the error of a fitted reference, less the part that the
        fitted ratio makes up for, and an effect for any random level that the fit has not seen.

        A law's parameters are far from normal, so its log rates are drawn instead, and each draw
        has the parameters that come nearest to them. If a product is so loosely determined that its
        curvature would widen the rates' intervals, they follow the parameters to first order.
        """
        check_memory(whole_number("n", n, 1) * len(self._fit.reported), "Use a smaller n.")
        with one_thread():
            return Sample(self._parameter_draws(n, np.random.default_rng(seed)))

    def bootstrap(
        self,
        n: int = 1000,
        seed: Seed = None,
        kind: str = "semiparametric",
        n_jobs: int | None = None,
        *,
        progress: bool = True,
    ) -> Bootstrap:
        """Refit to resampled deaths, each time starting from this fit.

        Parameters
        ----------
        n : int
            How many replicates. Those that fail are counted and reported.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same replicates, for any ``n_jobs``.
        kind : {"semiparametric", "residual", "parametric"}
            Draw from the family about the observed deaths; resample Pearson residuals, which
            carries overdispersion along; or draw from the family about the fitted deaths. Each
            allows for the fit's ``scale``.
        n_jobs : int, optional
            Worker processes to use; -1 is all cores. Short work starts none. By default joblib's
            current setting, so ``joblib.parallel_config`` can send the work to a cluster.
        progress : bool
            Whether to show a progress bar on long work.

        Returns
        -------
        Bootstrap

        Notes
        -----
        "residual" centres the residuals and scales them for the degrees of freedom, and estimates a
        scale if the fit has none. A cell with too few deaths to take any residual is drawn from the
        family with that scale instead. No kind reproduces a robust or clustered covariance, and the
        call warns of that.

        Each replicate uses the fit's method, and keeps its dispersion and smoothing parameters. The
        variance that comes from any penalties is added. An estimator other than maximum likelihood
        need not return its own estimate from its fitted deaths, so its replicates are shifted by
        that difference. To bootstrap without the years of a shock, leave them out of the fit.

        With several jobs, this process begins at once and the others join when they are ready. The
        progress bar appears after two seconds.
        """
        return Bootstrap(self, n, seed, kind, n_jobs, progress)

    def life_table(
        self,
        year: int | None = None,
        cohort: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> LifeTable:
        """The life table of one year or of one cohort, from the fitted rates.

        Parameters
        ----------
        year : int, optional
            The year of a period table.
        cohort : int, optional
            The year of birth to follow. The table starts at the first age that has a rate.
        where : mapping, optional
            The group, as in ``{"sex": "female"}``. A selection model gives ultimate mortality
            unless this names a duration.
        sex, closure
            As for `LifeTable.from_rates`. ``sex`` also picks that group, if the model has it,
            and must otherwise be the sex of the fitted rows.

        Returns
        -------
        LifeTable

        Notes
        -----
        The rates are those of `predict`. If the first or last ages have none, as with clipped
        cohorts, the table has the other ages, with a warning. An age between them with no rate is
        an error, and so is ``sex`` for a model that pools the sexes. A model with no time warns if
        it is asked for a cohort, or for a year outside its data.
        """
        choice = TableChoice(year, cohort, where, sex, closure)
        return fitted_tables(self._fit).life_table(LifeTable, choice)

    def life_expectancy(
        self,
        age: Any,
        by: str | Sequence[str] | None = None,
        base: Any = None,
        *,
        year: Any = None,
        cohort: int | None = None,
        where: Where = None,
        term: float | None = None,
        closure: str | None = None,
        sex: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each group's expectation of life, and its difference from one group's, with intervals.

        The estimates are those of `life_table`. The intervals are by the delta method, and allow
        for the parameters and for a fitted reference. They take the closure's rule as right.

        Parameters
        ----------
        age : float or list of float
            Exact age.
        by : str or list of str, optional
            The columns that define the groups, such as "smoker". The year gives period tables.
        base : optional
            The group to compare with. With several columns in ``by``, a value of one of them
            compares within the others, and so does a mapping such as ``{"smoker": "never"}``.
        year, cohort, where, closure, sex
            As for `life_table`. If ``by`` has the year, ``year`` may be a list.
        term : float, optional
            Count only the next ``term`` years.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` by group, and for a list of ages then by
            age. With ``base``, also ``difference``, ``difference_lower`` and ``difference_upper``.
        """
        choice = TableChoice(year, cohort, where, sex, closure)
        return life_expectancies(fitted_tables(self._fit), age, term, by, base, choice, alpha)

    def plot_effects(
        self,
        names: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        ages: Any = None,
    ) -> Any:
        """Draw effects with pointwise confidence bands, and a spline in two variables as a surface.

        A spline or polynomial of patsy's is drawn as its curve, less the curve's mean. The
        formula's terms in the same variables are added up, so ``smooth(age) + I(age == 0)`` is one
        curve and ``bs(age) * sex`` a curve for each sex. A note names any that is left out, such
        as a named model's own effect. Imprecise values do not set the scale, and those beyond it
        are marked.

        Parameters
        ----------
        names : str or list of str, optional
            From `effect_names`. By default the curves, and all that have several parameters.
        alpha : float
            0.05 gives 95% bands.
        ax : matplotlib axes, optional
            One for each effect, or for each group of a surface. With too few for that, curves made
            of single coefficients are left out, and then surfaces by group give way to their
            coefficients.
        ages : number, list or range, optional
            Draw the effects of age at these ages only.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_effects(effect_panels(self._fit, names, alpha, ages, ax), ax)

    def plot_rate_ratios(
        self,
        name: str | None = None,
        base: Any = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw `rate_ratios` with their intervals.

        A curve has a pointwise band, and dotted lines for the band that holds all of it at once.

        Parameters
        ----------
        name, base, alpha
            As for `rate_ratios`.
        ax : matplotlib axes, optional
            Where to draw.
        **options
            The other arguments of `rate_ratios`, such as ``by``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        ratios = self.rate_ratios(name, base, alpha, **options)
        return draw_ratios(ratio_panel(ratios), 1 - alpha, ax)

    def plot_residuals(
        self, kind: str | None = None, *, ax: Any = None, residuals: str = "deviance"
    ) -> Any:
        """Draw the residuals, divided by the root of ``scale``.

        A model that has a column of durations also has a panel by duration, which comes last.

        Parameters
        ----------
        kind : {"heatmap", "scatter"}, optional
            A map by age and year, or panels by age, period and cohort with a line through their
            means. By default the map, where there are several years. A square of the map spans
            its ages and years, and has the residual of its pooled deaths. Quantile and lognormal
            residuals are instead summed and divided by the root of their number.
        ax : matplotlib axes, optional
            One for each panel. With one too few, the panel by duration is left out.
        residuals : {"deviance", "quantile"}
            The second are those of `resid_quantile` with seed 0, which suit sparse cells.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_residuals(self._fit, kind, ax, residuals)

    def plot_fit(
        self, by: Any = None, group: Any = None, *, ax: Any = None, ages: Any = None
    ) -> Any:
        """Draw observed and fitted rates, each pooled over the other columns.

        Parameters
        ----------
        by : str, Series or array, optional
            What runs across: the name of a column the model reads, or any other column of the
            data, such as ``data["region"]``. By default the age.
        group : str, Series or array, optional
            Draw a curve for each of its values. More than 12 numbers get a colour bar.
        ax : matplotlib axes, optional
            Where to draw.
        ages : number, list or range, optional
            Use the rows of these ages only.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_fit(self._fit, by, group, ages, ax)

    def save(self, fname: Target, remove_data: bool = False) -> None:
        """Write the results in a form that later releases can read.

        Parameters
        ----------
        fname : path or binary file
            Read it back with `glmmort.load`. A file is replaced only once the new one is whole.
        remove_data : bool
            Leave the rows out of the file, as `remove_data` does. This object keeps them.

        Notes
        -----
        The file holds plain values and arrays with a format number, and ``statsmodels.api.load``
        opens it too. A function of your own in the formula is saved by its import path; if it has
        none, give it to `glmmort.load` in ``namespace``. A plain pickle of a fit also opens in
        later releases, but a plain pickle of anything else is for the same version only.
        """
        self._store_statistics(keeps_data=not remove_data)
        files.save(self._fit, fname, remove_data, {})

    @classmethod
    def load(cls, fname: Target, namespace: Mapping[str, Any] | None = None) -> Any:
        """Open saved results; the same as `glmmort.load`."""
        return files.load(fname, namespace)

    def remove_data(self) -> None:
        """Drop the rows, keeping what summaries, comparisons, forecasts and ``predict(data)`` need.

        What stays: the distinct ages, years and covariate values, and any column that a stateful
        transform such as ``bs()`` learnt from. Other fits of the same model keep their rows.
        """
        self._store_statistics(keeps_data=False)
        self.model, self._fit = self.model._without_data(self._fit)

    def select_factors(
        self, year: int | None = None, *, where: Where = None, alpha: float | None = None
    ) -> pd.DataFrame:
        """Select mortality over ultimate mortality, for a model with a selection effect.

        The factors include every term that changes with duration, such as ``np.log(duration)``.

        Parameters
        ----------
        year, where : optional
            As for `life_table`. They are needed only where the factors differ by year or group.
            For the binomial family they give ratios of q, in place of the model's ratios of odds.
        alpha : float, optional
            Also give pointwise intervals; 0.05 gives 95%.

        Returns
        -------
        DataFrame
            Attained ages down and durations across. It is 1 at ultimate durations, and NaN where
            the data has no such cell. At an age with no ultimate experience, of which the fit
            warns, it is relative to the longest duration with deaths. In `ReducedSelect` the last
            duration is the ultimate one. A reference with later durations is followed to its last,
            at the fit's ratio to it in the data's last. With ``alpha``, its ``["estimate"]``,
            ``["lower"]`` and ``["upper"]`` are each such a frame.
        """
        return select_factors(self._fit, year, where, alpha)

    def select_period(
        self,
        rule: str = "threshold",
        *,
        threshold: float = 0.95,
        alpha: float = 0.05,
        direction: str | None = None,
        year: int | None = None,
        where: Where = None,
    ) -> SelectPeriod:
        """The length of the select period at each age, for a model with a selection effect.

        Pass it as ``select_period=`` to refit with these lengths. For intervals, use
        `Sample.select_period`.

        Parameters
        ----------
        rule : {"threshold", "test"}
            Count the leading durations whose factor is below ``threshold``, or whose confidence
            interval lies wholly below 1.
        threshold : float
            For the first rule.
        alpha : float
            For the second: 0.05 uses 95% intervals.
        direction : {None, "below", "above", "either"}
            The side of 1 on which factors count; above it the threshold is ``1 / threshold``.
            None counts those below, and warns if that leaves out raised mortality.
        year, where : optional
            As for `select_factors`.

        Returns
        -------
        SelectPeriod
            A Series of policy years, by age. A length at which the evidence ran out is printed as
            "at least", and is true in its ``at_least``.
        """
        effects = select_effects(self._fit, year, where)
        return select_period(self._fit, effects, rule, threshold, alpha, direction)

    def select_table(
        self,
        year: int | None = None,
        *,
        where: Where = None,
        sex: str | None = None,
        closure: str | None = None,
    ) -> SelectTable:
        """The select and ultimate table of one fitted year, by issue age and policy year.

        The model is in attained age, so each row of the table is a diagonal of its rates. If they
        go on changing with duration, the data's last duration is the ultimate one.

        Parameters
        ----------
        year, where, sex, closure
            As for `life_table`.

        Returns
        -------
        SelectTable
            Its ``conf_int`` has pointwise intervals.
        """
        return fitted_tables(self._fit).select_table(year, where, sex, closure)

    def plot_select_factors(
        self,
        year: int | None = None,
        *,
        where: Where = None,
        ax: Any = None,
        ages: Any = None,
        alpha: float = 0.05,
    ) -> Any:
        """Draw `select_factors` by duration, with a line and pointwise intervals for each age.

        Up to four ages have bands. Up to 12 have bars, with each age a little to the side of the
        last. More get a colour bar, and intervals at three of them.

        Parameters
        ----------
        year, where : optional
            As for `select_factors`.
        ax : matplotlib axes, optional
            Where to draw.
        ages : number, list or range, optional
            The attained ages to draw. By default all.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        factors = select_factor_panel(self._fit, year, where, ages, alpha)
        return draw_select_factors(factors, 1 - alpha, ax)

    @property
    def _results(self) -> SandwichResults:
        """What statsmodels' sandwich covariances read in place of the results."""
        return SandwichResults(self, self.model)

    def _parameter_draws(self, n: int, rng: np.random.Generator) -> ParameterDraws:
        return normal_draws(self._fit, n, rng)

    def _of_autoregression(self, name: str) -> float:
        value = getattr(self._fit.estimate.autoregression, name, None)
        if value is None:
            raise AttributeError(f"Only method='autoregressive' has {name}.")
        return value

    def _store_statistics(self, keeps_data: bool) -> None:
        """Compute the figures that must outlive the data."""
        _ = self.nobs, self.wnobs, self.llf, self.llnull, self.deviance, self.null_deviance
        _ = self.pearson_chi2, self.mape(), self._fit.fingerprint, self._fit.null_space
        keep_yearly_levels(self._fit)
        overdispersion(self._fit)
        predictor = self._fit.setup.predictor
        for name in penalised_blocks(predictor) if self.converged else ():
            if not keeps_data or len(predictor.blocks[name]) < _LARGE_TERM:
                spectrum(self._fit, [name])
        if not keeps_data:
            keep_responses(self._fit)
        if self.converged and not keeps_data:
            has_marginal_fit(self._fit)
            for name in absorbable(self._fit):
                absorbers(self._fit, name)

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        self._store_statistics(keeps_data=True)
        return files.load, files.pack(self._fit, {})

    def __copy__(self) -> "MortalityResults":
        return type(self)(self.model, copy.copy(self._fit))
