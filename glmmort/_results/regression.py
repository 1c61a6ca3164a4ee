"""The part of the results that has statsmodels' names and meanings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.genmod.families import Family
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from glmmort._data.age_basis import AGE_BASIS
from glmmort._data.columns import align_column, as_floats
from glmmort._fit.fitted_model import FittedModel
from glmmort._inference import hypotheses
from glmmort._inference.added_terms import fixed_effects_test
from glmmort._inference.comparison import comparable_fits
from glmmort._inference.deviance_analysis import drop1
from glmmort._inference.influence import Influence
from glmmort._inference.likelihood_ratio import likelihood_ratio_test
from glmmort._inference.statistics import (
    effective_parameters,
    fit_aic,
    fit_deviance,
    fit_loglike,
    mape,
    null_fit,
    quantile_residuals,
)
from glmmort._inference.term_tests import term_tests
from glmmort._quantities.effects import effect_table
from glmmort._quantities.marginal_effects import MarginalEffects
from glmmort._quantities.prediction import (
    Prediction,
    new_rows,
    predict,
    predicted_values,
    predictor_errors,
)
from glmmort._quantities.rate_ratios import one_name, rate_ratios
from glmmort._quantities.standardization import standardize
from glmmort._results.glm_family import glm_family, glm_means
from glmmort._results.overview import overview
from glmmort._results.summary import frame_summary, text_summary
from glmmort._uncertainty.delta import wald_estimates
from glmmort._uncertainty.wald import Wald
from glmmort._utils.arrays import Floats
from glmmort._utils.coefficient_table import format_number
from glmmort._utils.markup import Overview, Summary, Summary2
from glmmort._utils.messages import choose, tails
from glmmort._utils.parallel import Seed


class RegressionResults(LikelihoodModelResults):
    """What every regression answers: statistics, parameters, tests, predictions and summaries."""

    def __init__(self, model: LikelihoodModel, fit: FittedModel) -> None:
        # statsmodels' constructor only assigns attributes, which here are read from the fit.
        self.model, self._fit = model, fit

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t distribution in place of the normal."""
        return self._fit.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit.use_t = bool(value)

    @property
    def converged(self) -> bool:
        """Whether the estimator reached its solution."""
        return bool(self._fit.estimate.converged)

    @property
    def method(self) -> str:
        """The ``method`` given to ``fit``."""
        return self._fit.settings.method

    @property
    def fit_history(self) -> dict[str, Any]:
        """The number of iterations, and the deviance after each."""
        return self._fit.estimate.history

    @property
    def family(self) -> Family:
        """The distribution as one of statsmodels' families, with its link and any dispersion.

        A negative binomial with a dispersion of 0 is the Poisson, and log-normal errors are
        Gaussian on the log rates.
        """
        return glm_family(self._fit.family, self._fit.setup)

    @property
    def scale(self) -> float:
        """The factor by which the covariance allows for overdispersion."""
        return self._fit.scale

    @property
    def dispersion(self) -> float:
        """The negative binomial's a in variance = mu + a mu^2, and 0 for other families."""
        return getattr(self._fit.family, "dispersion", 0.0)

    @property
    def dispersion_se(self) -> float:
        """The standard error of an estimated ``dispersion``, and otherwise NaN."""
        error = self._fit.estimate.dispersion_se
        return np.nan if error is None else error

    @property
    def nobs(self) -> int:
        """The number of rows fitted."""
        return self._fit.nobs

    @property
    def wnobs(self) -> float:
        """The number of observations: ``nobs``, or the sum of any ``freq_weights``."""
        return self._fit.wnobs

    @property
    def k(self) -> float:
        """The number of identified parameters; with penalties, their effective number."""
        return self._fit.estimate.k

    @property
    def k_corrected(self) -> float:
        """The number of parameters that `aic` counts: ``k``, and more for estimated smoothness.

        The correction is that of Wood, Pya and Safken (2016), as in mgcv's ``AIC``. A fit that was
        saved without it keeps ``k``.
        """
        return self._fit.estimate.k_corrected

    @property
    def edf(self) -> pd.Series:
        """Each term's share of ``k``. A constraint on several terms is divided among them."""
        return effective_parameters(self._fit)

    @property
    def smoothing(self) -> pd.Series:
        """The lambda of each penalty. For a random effect it is ``scale`` over the variance.

        A term with several penalties has an entry for each, such as "smooth(age):sex[male]" or
        "select (duration)". A model with no penalty has none.
        """
        lambdas = self._fit.estimate.lambdas
        reported = {title: lambdas[name] for title, name in self._fit.reported_lambdas().items()}
        return pd.Series(reported, dtype=float, name="smoothing")

    @property
    def df_model(self) -> float:
        """``k - 1``."""
        return self.k - 1

    @property
    def df_resid(self) -> float:
        """``wnobs - k``."""
        return self._fit.df_resid

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate, whatever ``scale`` is."""
        return fit_loglike(self._fit)

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood's distance below the saturated model's."""
        return fit_deviance(self._fit)

    @property
    def llnull(self) -> float:
        """The log-likelihood of one rate for all rows, with the same exposure and offset."""
        return self._fit.statistic("llnull", lambda: null_fit(self._fit)[0])

    @property
    def null_deviance(self) -> float:
        """The deviance of one rate for all rows."""
        return self._fit.statistic("null_deviance", lambda: null_fit(self._fit)[1])

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals, each times any frequency weight."""
        return self._fit.statistic(
            "pearson_chi2", lambda: float(self._fit.likelihood.copies @ self.resid_pearson**2)
        )

    @property
    def aic(self) -> float:
        """``-2 llf + 2 k_corrected``. It is conditional on any random effects."""
        return fit_aic(self._fit)

    @property
    def aic_uncorrected(self) -> float:
        """``-2 llf + 2 k``, which takes the smoothness as known, and so favours penalised terms."""
        return -2 * self.llf + 2 * self.k

    @property
    def aicc(self) -> float:
        """``aic + 2 c (c + 1) / (wnobs - c - 1)``, where c is ``k_corrected``.

        It is infinite with too few observations.
        """
        count = self.k_corrected
        left = self.wnobs - count - 1
        return self.aic + 2 * count * (count + 1) / left if left > 0 else np.inf

    @property
    def bic(self) -> float:
        """``-2 llf + k log(wnobs)``."""
        return -2 * self.llf + self.k * float(np.log(self.wnobs))

    @property
    def bic_llf(self) -> float:
        """The same as `bic`, under statsmodels' name for the BIC of the log-likelihood."""
        return self.bic

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """How far the fit improves on one rate for all rows, by the log-likelihoods at scale 1.

        Parameters
        ----------
        kind : {"cs", "mcf"}
            Cox and Snell's ``1 - exp(2 (llnull - llf) / wnobs)``, or McFadden's
            ``1 - llf / llnull``, which is only for counts. As in statsmodels, they can also be
            named "cox-snell" or "lr", and "mcfadden".

        Returns
        -------
        float
            Age alone takes Cox and Snell's close to 1 on a population, so compare fits by `aic`.
        """
        name = str(kind).lower()
        if name.startswith("mcf"):
            return 1 - self.llf / self.llnull
        if name.startswith("cox") or name in ("cs", "lr"):
            return float(-np.expm1(2 * (self.llnull - self.llf) / self.wnobs))
        raise ValueError(f"kind must be 'cs' (Cox and Snell) or 'mcf' (McFadden), not {kind!r}.")

    @property
    def mu(self) -> pd.Series:
        """The fitted means of `family`, which for counts are the `fittedvalues`.

        As in statsmodels, they are probabilities for the binomial family. With log-normal errors
        they are log rates.
        """
        return self._by_row(glm_means(self._fit))

    @property
    def fittedvalues(self) -> pd.Series:
        """Expected deaths in the fitted rows."""
        return self._by_row(self._fit.mu)

    @property
    def resid_response(self) -> pd.Series:
        """Observed less expected deaths."""
        return self._by_row(self._fit.likelihood.deaths - self._fit.mu)

    @property
    def resid_pearson(self) -> pd.Series:
        """Response residuals over their standard deviations at scale 1."""
        return self._by_row(self._fit.pearson_residuals() / self._fit.likelihood.copies**0.5)

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed square roots of each observation's share of the deviance."""
        return self._by_row(self._fit.deviance_residuals() / self._fit.likelihood.copies**0.5)

    @property
    def resid_working(self) -> pd.Series:
        """Response residuals on the scale of the linear predictor."""
        exposure = self._fit.likelihood.exposure
        slopes = exposure * self._fit.family.link.slope(self._fit.mu / exposure)
        return self.resid_response / np.where(slopes > 0, slopes, np.nan)

    def resid_quantile(self, seed: Seed = None) -> pd.Series:
        """Randomised quantile residuals, which are standard normal however few the deaths are.

        Each is the normal score of the row's deaths in their fitted distribution at scale 1, with a
        uniform draw for the probability of exactly that many (Dunn and Smyth, 1996).

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            The same seed gives the same residuals.

        Returns
        -------
        pandas.Series

        Notes
        -----
        They need counts, so a fit with ``weights`` or to amounts refuses them.
        """
        return self._by_row(quantile_residuals(self._fit, seed))

    def get_influence(self, observed: bool = True) -> Influence:
        """Leverages, studentised residuals, Cook's distances and DFBETAS.

        A product is linearised at the estimate, as in gnm, and penalties count, as in mgcv. The
        SVD, two-stage, sequential and Li-Lee fits have no hat matrix, and refuse.

        Parameters
        ----------
        observed : bool
            Weight the rows by their observed information, as statsmodels does, or by the expected,
            as R's glm does. They differ only for the cloglog link and the negative binomial.

        Returns
        -------
        Influence

        Notes
        -----
        A law fitted by the relative loss has no hat matrix either. No matrix of rows by rows is
        ever formed.
        """
        return Influence(self, observed)

    def get_hat_matrix_diag(self, observed: bool = True) -> pd.Series:
        """The leverages of `get_influence`."""
        return self.get_influence(observed).hat_matrix_diag

    def mape(self, kind: str = "rate", truth: Any = None) -> float:
        """The mean absolute percentage error of the fitted rates.

        Parameters
        ----------
        kind : {"rate", "log"}
            Measure the error of the rates, or of their logarithms.
        truth : array_like or Series, optional
            Rates to measure against, one for each fitted row. By default the observed rates.

        Returns
        -------
        float
            In per cent. Rows whose true or observed value is zero have no percentage error and
            do not count.
        """
        fit, kinds = self._fit, ("rate", "log")
        choose("kind", kind, kinds)
        if truth is None:
            return fit.statistic("_mapes", lambda: {x: mape(fit, x, None) for x in kinds})[kind]
        if isinstance(truth, str):
            raise TypeError(f"truth must be the rates themselves, such as data[{truth!r}].")
        return mape(
            fit, kind, as_floats(align_column(truth, fit.setup.frame.index, "truth"), "truth")
        )

    @property
    def params(self) -> pd.Series:
        """The estimates: minus infinity for a level with no deaths, NaN where there is none."""
        return self._by_name(self._fit.reported)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, NaN where a parameter has no finite or no identified estimate."""
        return self._by_name(self._fit.errors)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self._by_name(self._wald.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each parameter being zero."""
        return self._by_name(self._wald.pvalues)

    @property
    def cov_type(self) -> str:
        """The kind of covariance: "nonrobust", "HC0" to "HC3", or "cluster"."""
        return self._fit.settings.cov_type

    @property
    def normalized_cov_params(self) -> pd.DataFrame:  # type: ignore[override]
        """The covariance over ``scale``."""
        return self.cov_params() / self.scale

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the parameters, or of linear combinations of them.

        It is singular: a combination that an identifying constraint fixes has no variance.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give ``r_matrix @ cov @ other.T``; ``other`` defaults to ``r_matrix``.
        column : int, str or list, optional
            Give only these parameters' part.
        scale : float, optional
            Use this in place of the fit's ``scale``.
        cov_p : array_like, optional
            Use this covariance in place of the fit's.

        Returns
        -------
        DataFrame, ndarray or float
            NaN wherever a parameter with no standard error is involved.
        """
        fit = self._fit
        factor = 1.0 if scale is None else scale / self.scale
        if r_matrix is not None:
            left = np.asarray(r_matrix, dtype=float)
            right = left if other is None else np.asarray(other, dtype=float)
            return fit.contrast_covariance(left, right, cov_p) * factor
        whole = fit.covariance.dense() if cov_p is None else np.asarray(cov_p, dtype=float)
        covariance = whole * factor
        covariance[fit.unknown] = covariance[:, fit.unknown] = np.nan
        frame = pd.DataFrame(covariance, index=fit.setup.names, columns=fit.setup.names)
        if column is None:
            return frame
        by_name = np.asarray(column).dtype.kind in "OU"
        return (frame.loc if by_name else frame.iloc)[column, column]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals for the parameters.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The lower bound in column 0 and the upper in column 1, as in statsmodels.
        """
        return pd.DataFrame(self._wald.limits(alpha).T, self._fit.setup.names, [0, 1])

    @property
    def effect_names(self) -> list[str]:
        """The names that `effects` takes."""
        return list(self._fit.setup.predictor.blocks)

    def effects(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """One term's estimates by level.

        Parameters
        ----------
        name : str
            Such as "kappa", "cohort" or "C(age)"; see `effect_names`.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. A factor's baseline level is 0.
        """
        return effect_table(self._fit, name, alpha)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"kappa[2001] = kappa[2002]"``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Use the t distribution in place of the normal.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(self._fit, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        What an identifying constraint already implies costs no degree of freedom. A hypothesis
        that contradicts one is an error.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"select[65,1] = 0, select[65,2] = 0"``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        invcov : array_like, optional
            The inverse covariance of the hypotheses.
        use_f : bool, optional
            Use the F distribution in place of the chi-squared.
        df_constraints : int, optional
            Degrees of freedom to use in place of the rank.
        scalar : bool
            Give the statistic as a number, not as a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.wald_test(
            self._fit, r_matrix, cov_p, invcov, use_f, df_constraints, scalar
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term as a whole.

        A term is tested for being zero, as far as the data determine it, so no test depends on
        the identifying constraints. The row of an index such as kappa tests its whole product,
        against the distribution of a largest Wishart root. Loadings such as beta are tested for
        being equal. Parameters with no standard error are left out.

        A smooth or random term has a likelihood-ratio statistic with a simulated null
        distribution, which allows for its estimated smoothness; ``df_constraint`` is its `edf`.
        The index of a smoothed product is tested with equal loadings.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one parameter.
        extra_constraints : list of (str, hypothesis), optional
            Further hypotheses, each with its name.
        combine_terms : list of str, optional
            For each text, test together all terms whose name contains it.
        scalar : bool
            Accepted as in statsmodels; the table always holds numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        return term_tests(self._fit, skip_single, extra_constraints, combine_terms)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Test the difference between each pair of a factor's levels.

        Parameters
        ----------
        term_name : str
            An effect of one classification, such as "smoker" or "kappa".
        method : str or list of str
            The correction for multiple tests, as in ``statsmodels.stats.multitest``.
        alpha : float
            The level of the corrected tests.
        factor_labels : list of str, optional
            In place of the levels' own labels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row for each pair.
        """
        return hypotheses.pairwise_tests(self._fit, term_name, method, alpha, factor_labels)

    def compare_lr_test(self, restricted: "RegressionResults") -> tuple[float, float, float]:
        """The likelihood-ratio test against a smaller model nested in this one.

        The p-value is that of a chi-squared, or of an F with ``use_t``. It allows for a product
        that the smaller model lacks, and for a dispersion of 0 being a boundary. A covariate that a
        random effect absorbs has the marginal test of `glmmort.anova`.

        Parameters
        ----------
        restricted : MortalityResults
            The smaller model's fit to the same rows.

        Returns
        -------
        statistic, pvalue, df : float
            If this fit has a scale, the statistic is divided by it.
        """
        larger, smaller = comparable_fits({"this fit": self, "the restricted fit": restricted})
        fixed = fixed_effects_test(larger, smaller, larger, nested=False)
        if fixed is not None and fixed.marginal_statistic is not None:
            return fixed.marginal_statistic, fixed.pvalue, fixed.df
        return likelihood_ratio_test(larger, smaller, 2 * (self.llf - restricted.llf))

    def drop1(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Refit without each term in turn, on the same rows and by the same method.

        Parameters
        ----------
        terms : str or list of str, optional
            As the formula writes them, or a named model's own, such as "cohort" or "beta kappa".
            By default all that no higher term contains, as ``age:sex`` does ``sex``.

        Returns
        -------
        pandas.DataFrame
            By term: ``k``, ``df_resid``, ``deviance`` and ``aic`` of the fit without it, and
            ``delta_aic``, which is negative if that fit is better. The term's test follows, as in
            `glmmort.anova`.
        """
        return drop1(self._fit, terms)

    def rate_ratios(
        self,
        name: str | None = None,
        base: Any = None,
        alpha: float = 0.05,
        *,
        by: str | Sequence[str] | None = None,
        variable: str | None = None,
    ) -> pd.DataFrame:
        """Ratios of rates between the values of a variable, or the levels of a term.

        Parameters
        ----------
        name : str, optional
            A column of the data, such as "smoker", for its whole effect through every term and any
            reference. Or one term of `effect_names`, such as "smooth(age)". By default every
            covariate but a spline: a category against its baseline, and a number for one unit.
        base : optional
            The level to compare with, which for a number can be any value. By default the
            baseline, or else the first.
        alpha : float
            0.05 gives 95% intervals.
        by : str or list of str, optional
            Give a variable's ratios at each value of these columns, such as "age".
        variable : str, optional
            Another name for ``name``.

        Returns
        -------
        pandas.DataFrame
            ``ratio``, ``lower``, ``upper`` and ``pvalue``, by ``by`` and then the level. Where
            those hold numbers, the ratios are curves along the last that does, and the band from
            ``simultaneous_lower`` to ``simultaneous_upper`` holds the whole of each curve. A ratio
            that the data do not determine is NaN, with a warning.

        Notes
        -----
        A variable's ratio is that of two predictions. If it also depends on columns that are not
        in ``by``, each is a mean over the fitted exposure, and the table's heading names them.

        A term's ratios come from its parameters, and so do those of a variable that is a term of
        its own and is in no other, unless ``by`` is given. They are ratios of hazards for a law or
        the cloglog link, and of odds for the logit. Such a number has the ratio for one unit,
        unless ``base`` is given.
        """
        return rate_ratios(self._fit, one_name(name, variable), base, by, alpha)

    def standardize(
        self,
        by: str | Sequence[str] | None = None,
        standard: Any = None,
        *,
        base: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each group's predicted rate on one population, set against one group's.

        The whole population is given each group's values in turn, so the groups' own mixes of ages
        and years play no part. The intervals are by the delta method, and take the population as
        known. Those of rates and ratios are formed on the log scale.

        Parameters
        ----------
        by : str or list of str, optional
            The columns that define the groups, such as "marital_status" or "year".
        standard : {"ESP2013", "WHO", "US2000"}, Series or DataFrame, optional
            The population: a published one, sizes by age, or a frame with ``exposure``,
            ``population`` or ``weight`` and any of the model's columns. Within its cells, the
            columns that it lacks are distributed as the fitted exposure is. By default it is the
            fitted exposure.
        base : optional
            The group to compare with, as for `MortalityResults.life_expectancy`. By default the
            first.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            By group: ``rate`` with its ``se``, ``lower`` and ``upper``; ``ratio`` with
            ``ratio_lower`` and ``ratio_upper``; and ``difference`` with its limits likewise.

        Notes
        -----
        **Ages.** The standard's groups and the data's may differ, if each nests in the other's.
        Narrower groups of the standard are pooled. A wider one takes each group's own rate over
        its ages, weighted by that group's exposure, as published rates do. A published standard is
        cut to the data's ages, which the table's heading then gives.

        **Covariates.** One that has a single value in each group, such as an area's income, stays
        with its group unless the standard has that column. All others are taken from the
        population, and the heading names those that are numbers.

        **Sources.** "ESP2013" is Eurostat's European Standard Population of 2013, to 95+. "WHO" is
        the world standard of Ahmad and others (2001), to 100+. "US2000" is the US Census Bureau's
        projection for 2000 (Day, 1996) in the 19 groups of the SEER programme, to 85+.
        """
        return standardize(self._fit, by, standard, base, alpha)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, float] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        weights: str | None = None,
    ) -> MarginalEffects:
        """The marginal effects on the rate, by column as in statsmodels, or by variable.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            The mean of the rows' effects; the effect at the mean of the columns and of the rest of
            the predictor; at their medians, or at zero, for a formula of patsy's terms alone; or
            each row's effect.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative of the rate ("dy") or its log ("ey"), by the column ("dx") or its log.
        atexog : mapping, optional
            Values at which to hold some columns, by parameter name or position.
        dummy, count : bool
            For a column of 0 and 1, give the change from one to the other; for a level of a factor,
            that is the change from the baseline level. For another column of counts, give half the
            change from one less to one more.
        weights : {None, "exposure", "rows"}
            With "exposure", the whole effect of each variable, through every term, as a mean over
            the person-years. "rows" gives the same with every row counting equally.

        Returns
        -------
        MarginalEffects

        Notes
        -----
        **By column.** There is an effect for each column of patsy's terms, and for each number in
        a ``smooth()`` term. Every row counts equally. Each column moves alone, so the call warns of
        splines and interactions. The rate includes any offset or reference, and so does its slope.

        **By variable.** A factor's effects are the changes from its baseline, and have no
        elasticity. A number that the model reads as levels or steps, as in ``C(age)``, has the
        slope between its neighbouring values. A variable that only a random effect reads is left
        out. ``at`` is "overall" or "all", ``atexog`` names variables, and ``count`` is not used.
        """
        return MarginalEffects(self, at, method, atexog, dummy, count, weights=weights)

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
        """Expected deaths, rates, log rates or ratios to the reference.

        Parameters
        ----------
        data : DataFrame or mapping, optional
            Rows to predict, with the columns the model reads. By default the fitted rows.
        which : {"mean", "rate", "linear", "ratio"}
            Expected deaths; rates; the predictor without the exposure, which is the log rate, or
            for the binomial family the logit or cloglog; or the rates over the reference's.
        exposure, offset : str or array_like, optional
            In place of the columns the model was fitted with. An ``offset()`` of the formula stays.
        exog : DataFrame or mapping, optional
            statsmodels' name for ``data``.
        exclude : str or list of str, optional
            Terms to take as zero, from `effect_names`, such as "random(year)". The rows then need
            no column that only those read. Either side of a product stands for the product. A
            fixed effect is zero at its baseline, or where its constraint says, as in `effects`.

        Returns
        -------
        pandas.Series
            On the index of the rows. A row with a missing value gets NaN.

        Raises
        ------
        ValueError
            For an age, year or category that was not in the fit. For later years see `forecast`.

        Notes
        -----
        A cohort or a combination of levels that was not in the fit gives NaN, with a warning.
        Smooth and random terms do have values at new levels, as `MortalityGLM` describes.
        """
        rows = predict(self._fit, new_rows(data, exog), which, exposure, offset, exclude)
        return predicted_values(self._fit, rows.predictor, rows.exposure, which)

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
        """Predictions with standard errors and confidence intervals.

        They allow for the error of a fitted reference, except that a ratio takes it as it is.

        Parameters
        ----------
        data, which, exposure, offset, exog, exclude
            As for `predict`.

        Returns
        -------
        Prediction
        """
        rows = predict(self._fit, new_rows(data, exog), which, exposure, offset, exclude)
        errors = predictor_errors(rows, which)
        return Prediction(self, which, rows.predictor, errors, rows.exposure)

    def fitted_frame(self) -> pd.DataFrame:
        """The fitted rows with the model's columns, and the fit in place of the observations.

        Returns
        -------
        pandas.DataFrame
            ``deaths`` holds expected deaths and ``rate`` the fitted rate.
        """
        frame, mu = self._fit.setup.frame.rows().frame(), self._fit.mu
        if self.model.endog_names in frame:
            frame[self.model.endog_names] = mu
        exposure = self._fit.likelihood.exposure
        spec = self._fit.setup.spec
        if spec.open_age is not None:
            frame.attrs["open_age"] = spec.open_age
        if spec.age_basis is not None:
            frame.attrs[AGE_BASIS] = spec.age_basis
        return frame.assign(deaths=mu, exposure=exposure, rate=mu / exposure)

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Tables of the fit's statistics and of each block of parameters, with notes.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        title : str, optional
            In place of the model's name.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return text_summary(
            self._fit, title, self._header(), self._table(alpha), self._summary_notes()
        )

    def summary2(
        self, alpha: float = 0.05, title: str | None = None, float_format: str = "%.4f"
    ) -> Summary2:
        """The summary with its tables as data frames.

        Parameters
        ----------
        alpha, title
            As for `summary`.
        float_format : str
            How to print the estimates.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            ``tables[1]`` has a row for every parameter.
        """
        return frame_summary(
            self._fit,
            title,
            self._header(),
            self._table(alpha),
            self._summary_notes(),
            float_format,
        )

    def __repr__(self) -> str:
        return self._overview().as_text()

    def _repr_html_(self) -> str:
        return self._overview().as_html()

    def _repr_latex_(self) -> str:
        return self._overview().as_latex()

    def _overview(self) -> Overview:
        pairs = [row[at : at + 2] for at in (0, 2) for row in self._header()]
        hidden = (
            "Dep. Variable:",
            "Model:",
            "Link:",
            "Iterations:",
            "Rows left out:",
            "Df Residuals:",
        )
        statistics = {name[:-1]: value for name, value in pairs if name not in hidden}
        return overview(self._fit, statistics, self._table(0.05), self._notes())

    def _header(self) -> list[list[str]]:
        family = self._fit.family
        left = {
            "Dep. Variable": self.model.endog_names,
            "Model": type(self.model).__name__,
            "Method": self.method,
            "Family": family.title,
            "Link": family.link.name,
            "Converged": str(self.converged),
            "Iterations": str(self.fit_history["iteration"]),
            "Covariance Type": self.cov_type,
            "Scale": format_number(self.scale, 4),
        }
        right = {
            "No. Observations": str(self.nobs),
            "Rows left out": str(sum(self._fit.fingerprint["left_out"].values())),
            "Parameters (k)": f"{self.k:.6g}",
            "Df Residuals": f"{self.df_resid:.8g}",
            "Log-Likelihood": f"{self.llf:.3f}",
            "Deviance": f"{self.deviance:.3f}",
            "Pearson chi2": f"{self.pearson_chi2:.3f}",
            "AIC": f"{self.aic:.3f}",
            "BIC": f"{self.bic:.3f}",
        }
        return [
            [f"{a}:", b, f"{c}:", d]
            for (a, b), (c, d) in zip(left.items(), right.items(), strict=True)
        ]

    def _table(self, alpha: float) -> pd.DataFrame:
        z, (low, high) = "t" if self.use_t else "z", tails(alpha)
        names = ["coef", "std err", z, f"P>|{z}|", f"[{low:g}", f"{high:g}]"]
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.DataFrame(np.column_stack(columns), index=self._fit.setup.names, columns=names)

    def _summary_notes(self) -> list[str]:
        formula = [f"Formula: {self.model.formula}"] if self.model.formula else []
        return formula + self._notes()

    def _notes(self) -> list[str]:
        notes = []
        left_out, constraints = self._fit.fingerprint["left_out"], self._fit.constraint_texts()
        if left_out:
            reasons = "; ".join(f"{count:,} with {why}" for why, count in left_out.items())
            notes.append(f"Rows left out: {reasons}.")
        if constraints:
            notes.append(f"Constraints: {'; '.join(constraints)}.")
        return notes + self._fit.notes

    @property
    def _wald(self) -> Wald:
        return wald_estimates(self._fit, self._fit.reported, self._fit.errors)

    def _by_name(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._fit.setup.names, copy=True)

    def _by_row(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._fit.setup.frame.index, copy=True)
