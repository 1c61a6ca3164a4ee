"""Wald and likelihood-ratio tests that respect the identifying constraints."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import stats
from scipy.linalg import orth
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from glmmort._results.comparison import check_comparable
from glmmort._results.parameters import Parameters
from glmmort._support.arrays import Floats
from glmmort._support.messages import IdentificationWarning, choose, listing, warn
from glmmort._terms.design import Design


class Hypotheses(Parameters):
    """The part of the results that tests hypotheses."""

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
        rows, targets = self._hypothesis(r_matrix)
        effect = rows @ self._fit.estimate.params
        errors = np.sqrt(np.maximum(np.diag(self.cov_params(rows, cov_p=cov_p)), 0))
        free = np.linalg.norm(self._unconstrained(rows), axis=1) > 1e-8 * np.linalg.norm(
            rows, axis=1
        )
        self._check_consistent(rows[~free], targets[~free])
        if names := self._unknown_in(rows):
            warn(
                f"{listing(names)} has no standard error, so its tests are NaN.",
                IdentificationWarning,
            )
            effect[np.isnan(errors)] = np.nan
        statistic = (effect - targets) / np.where(free & (errors > 0), errors, np.nan)
        if self.use_t if use_t is None else use_t:
            return ContrastResults(effect=effect, t=statistic, sd=errors, df_denom=self.df_resid)
        return ContrastResults(
            effect=effect,
            statistic=statistic,
            sd=errors,
            df_denom=self.df_resid,
            distribution="norm",
        )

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
        rows, targets = self._hypothesis(r_matrix)
        if names := self._unknown_in(rows):
            raise ValueError(
                f"{listing(names)} has no standard error. Leave it out of the hypothesis."
            )
        lengths = np.linalg.norm(rows, axis=1)[:, None]
        lengths[lengths == 0] = 1
        turn, sizes, _ = np.linalg.svd(self._unconstrained(rows) / lengths)
        turn, rank = (turn / lengths).T, int((sizes > 1e-8).sum())
        self._check_consistent(turn[rank:] @ rows, turn[rank:] @ targets)
        if rank == 0:
            raise ValueError("The identifying constraints already imply this hypothesis.")
        gap = rows @ self._fit.estimate.params - targets
        if invcov is None:
            if rank < len(rows):
                rows, gap = turn[:rank] @ rows, turn[:rank] @ gap
            covariance = self.cov_params(rows, cov_p=cov_p)
            errors = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
            correlation, gap = covariance / np.outer(errors, errors), gap / errors
            found = int(np.linalg.matrix_rank(correlation, tol=1e-12, hermitian=True))
            if found < rank:
                warn(
                    f"The covariance supports only {found} of the {rank} "
                    "hypotheses, as happens with "
                    "few clusters. The test covers that part alone.",
                    IdentificationWarning,
                )
            rank, invcov = found, np.linalg.pinv(correlation, 1e-12 / len(gap), hermitian=True)
        statistic: Any = float(gap @ invcov @ gap)
        statistic = statistic if scalar else np.array([[statistic]])
        df = rank if df_constraints is None else df_constraints
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=statistic / df, df_denom=self.df_resid, df_num=df)
        return ContrastResults(
            statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term as a whole.

        A term is tested for being zero. Loadings such as beta, which cannot all be zero, are
        tested for being equal. Parameters with no standard error are left out.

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
        predictor, tests = self.model._predictor, {}
        loadings = {
            x.name for part in predictor.parts if part.kind == "bilinear" for x in part.effects[::2]
        }
        for name, positions in predictor.blocks.items():
            positions = positions[~self._fit.unknown[positions]]
            rows = np.zeros((len(positions), len(self._names)))
            rows[np.arange(len(positions)), positions] = 1
            rows = np.diff(rows, axis=0) if name in loadings else rows
            if np.abs(self._unconstrained(rows)).max(initial=0) > 1e-8:
                tests[f"{name} (all equal)" if name in loadings else name] = rows
        chosen: list[tuple[str, Any]] = [
            x for x in tests.items() if len(x[1]) > 1 or not skip_single
        ]
        for text in combine_terms or ():
            if not (parts := [rows for name, rows in tests.items() if text in name]):
                raise ValueError(
                    f"No term's name contains {text!r}; they are {listing(tests, 20)}."
                )
            chosen.append((text, np.vstack(parts)))
        chosen += list(extra_constraints or ())
        outcomes = [self.wald_test(rows) for _, rows in chosen]
        table = pd.DataFrame(
            {
                "statistic": [x.statistic for x in outcomes],
                "pvalue": [float(x.pvalue) for x in outcomes],
                "df_constraint": [int(x.df_num if self.use_t else x.df_denom) for x in outcomes],
            },
            index=[name for name, _ in chosen],
        )
        if self.use_t:
            table["df_denom"] = self.df_resid
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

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
        effects = {x.name: x for x in self.model._predictor.effects if len(x.variables) == 1}
        effect = effects[choose("term_name", term_name, effects)]
        coding = Design([], 0, len(self._names)).coding(effect.levels()).toarray()
        labels = effect.labels() if factor_labels is None else list(factor_labels)
        first, second = np.triu_indices(len(coding), 1)
        names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
        contrasts = coding[second] - coding[first]
        table = t_test_multi(self, contrasts, method=method, alpha=alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=table,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=coding[:, effect.positions],
        )

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, float]:
        """The likelihood-ratio test against a smaller model nested in this one.

        Parameters
        ----------
        restricted : MortalityResults
            The smaller model's fit to the same rows.

        Returns
        -------
        statistic, pvalue, df : float
            With ``scale="X2"`` or ``"dev"``, the statistic is divided by this fit's scale.
        """
        check_comparable({"this fit": self, "the restricted fit": restricted})
        df, statistic = self.k - restricted.k, 2 * (self.llf - restricted.llf)
        if df <= 0:
            raise ValueError(
                f"The restricted fit has {restricted.k:g} parameters and this one {self.k:g}. Call "
                "the test on the larger model, and compare models that are not nested by AIC."
            )
        if not all(x.converged and x.model._maximises(x._fit.settings) for x in (self, restricted)):
            warn(
                "A fit is not at its maximum likelihood, so the test is approximate.",
                IdentificationWarning,
            )
        elif statistic < -1e-6:
            raise ValueError(
                "The smaller model fits better, so it is not nested in this one. Compare by AIC."
            )
        if self.cov_type != "nonrobust" and self._fit.settings.scale is None:
            warn(
                f"This test ignores cov_type={self.cov_type!r}, and takes the family's variance as "
                "right. Use wald_test, or fit with scale='X2'.",
                IdentificationWarning,
            )
        if self._family.name != "lognormal":
            statistic /= self.scale
        return statistic, float(stats.chi2.sf(statistic, df)), df

    def _hypothesis(self, r_matrix: Any) -> tuple[Floats, Floats]:
        try:
            parsed = DesignInfo(list(self._names)).linear_constraint(r_matrix)
        except (PatsyError, ValueError) as error:
            raise ValueError(
                f"The hypothesis cannot be read: {error}\nThe "
                f"parameters are {listing(self._names)}."
            ) from None
        return parsed.coefs, parsed.constants.ravel()

    def _unknown_in(self, rows: Floats) -> list[str]:
        return list(self._names[self._fit.unknown & rows.any(axis=0)])

    def _unconstrained(self, rows: Floats) -> Floats:
        """What is left of each row outside the span of the constraints."""
        fixed = self._fit.estimate.choice.rows
        if not len(fixed):
            return rows
        basis = orth((fixed / np.linalg.norm(fixed, axis=1)[:, None]).T)
        return rows - rows @ basis @ basis.T

    def _check_consistent(self, rows: Floats, targets: Floats) -> None:
        """The constraints fix these combinations, so the estimate shows their only value."""
        params = self._fit.estimate.params
        if (np.abs(rows @ params - targets) > 1e-6 * (1 + np.abs(rows) @ np.abs(params))).any():
            raise ValueError(
                "The hypothesis contradicts a constraint that identifies the model "
                f"({'; '.join(self.model._constraints(self._fit.estimate))}). Test differences "
                "between levels instead."
            )
