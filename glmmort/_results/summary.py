"""The printed account of a fit."""

import textwrap

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable

from glmmort._results.prediction import Predictions
from glmmort._support.markup import Summary, Summary2

_WIDTH = 86
_STYLE = {"colsep": "  ", "table_dec_above": "=", "table_dec_below": "=", "header_dec_below": "-"}


class Summaries(Predictions):
    """The part of the results that describes them."""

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
        summary = Summary()
        top = self._top()
        style = {**_STYLE, "data_aligns": "lrlr", "colwidths": [17, 26, 18, 19]}
        summary.tables.append(SimpleTable(top, title=title or self._title(), txt_fmt=style))
        table = self._table(alpha)
        stubs = max(_WIDTH - 66, *map(len, table.index))
        style = {**_STYLE, "data_aligns": "r", "colwidths": [stubs, 9, 9, 9, 9, 9, 9]}
        for positions in self._sections():
            part = table.iloc[positions]
            cells = [
                [_figure(x, digits) for x, digits in zip(row, (4, 4, 3, 3, 4, 4), strict=True)]
                for row in part.to_numpy()
            ]
            summary.tables.append(SimpleTable(cells, list(part), list(part.index), txt_fmt=style))
        wrap = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        summary.extra_txt = "\n".join(wrap.fill(note) for note in self._notes())
        return summary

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
        summary = Summary2()
        summary.add_title(title or self._title())
        summary.add_df(pd.DataFrame(self._top()), index=False, header=False, align="l")
        table = self._table(alpha).rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        summary.add_df(table, float_format=float_format)
        for note in self._notes():
            summary.add_text(note)
        return summary

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _repr_latex_(self) -> str:
        return self.summary().as_latex()

    def _title(self) -> str:
        return f"{self.model._title} results"

    def _top(self) -> list[list[str]]:
        family = self._family
        left = {
            "Dep. Variable": self.model.endog_names,
            "Model": type(self.model).__name__,
            "Method": self.method,
            "Family": family.title,
            "Link": family.link_name,
            "Converged": str(self.converged),
            "Iterations": str(self.fit_history["iteration"]),
            "Covariance Type": self.cov_type,
            "Scale": _figure(self.scale, 4),
        }
        right = {
            "No. Observations": str(self.nobs),
            "Rows left out": str(sum(self._data["left_out"].values())),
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
        letter = "t" if self.use_t else "z"
        names = [
            "coef",
            "std err",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.DataFrame(np.column_stack(columns), index=self._names, columns=names)

    def _sections(self) -> list[list[int]]:
        """Each large block alone, and neighbouring small ones together."""
        sections: list[list[int]] = []
        open_ended = False
        for positions in self.model._predictor.blocks.values():
            small = len(positions) < 5
            if not (small and open_ended):
                sections.append([])
            sections[-1].extend(positions.tolist())
            open_ended = small
        return [section for section in sections if section]

    def _notes(self) -> list[str]:
        notes = [f"Formula: {self.model.formula}"] if self.model.formula else []
        if left_out := self._data["left_out"]:
            reasons = "; ".join(f"{count:,} with {why}" for why, count in left_out.items())
            notes.append(f"Rows left out: {reasons}.")
        if constraints := self.model._constraints(self._fit.estimate):
            notes.append(f"Constraints: {'; '.join(constraints)}.")
        return notes + self._fit.notes


def _figure(value: float, digits: int) -> str:
    plain = value == 0 or digits == 3 or 1e-3 <= abs(value) < 1e5 or not np.isfinite(value)
    return f"{value:.{digits}f}" if plain and not abs(value) >= 1e6 else f"{value:.2e}"
