"""stargazer's table, extended to read our results and to keep labels as text."""

import html
from typing import Any

import numpy as np
from stargazer.label import Label
from stargazer.stargazer import Stargazer

from glmmort._results.results import MortalityResults
from glmmort._utils.markup import LATEX_ESCAPES


class TextLabel(Label):
    """Plain text, which is escaped for the format in which the table is being written."""

    def __init__(self, text: str) -> None:
        super().__init__(
            {None: text, "html": html.escape(text), "LaTeX": text.translate(LATEX_ESCAPES)}
        )

    def __radd__(self, before: str) -> str:
        """The header of a table is built by adding its labels to strings."""
        return before + str(self)


class StargazerTable(Stargazer):
    """The table of `glmmort.to_stargazer`."""

    def extract_model_data(self, model: object) -> dict[str, Any]:
        if isinstance(model, MortalityResults):
            column = _column(model)
        else:
            column = super().extract_model_data(model)
        # stargazer gives three stars to a p-value of NaN, and none to None.
        pvalues = column["p_values"].items()
        column["p_values"] = {name: None if np.isnan(p) else p for name, p in pvalues}
        return column

    def extract_data(self) -> None:
        super().extract_data()
        # stargazer sorts the names as text, which puts age 100 before age 60.
        names = [name for column in self.model_data for name in column["cov_names"]]
        self.cov_names = list(dict.fromkeys(names))
        self.dependent_variable: Any = TextLabel(self.dependent_variable)

    def reset_params(self) -> None:
        super().reset_params()
        self.rename_covariates({})

    def rename_covariates(self, cov_map: Any) -> None:
        super().rename_covariates(cov_map)
        rename = self.cov_map

        def label(name: str) -> Label:
            renamed = rename(name)
            return renamed if isinstance(renamed, Label) else TextLabel(str(renamed))

        self.cov_map: Any = label


def _column(results: MortalityResults) -> dict[str, Any]:
    """A fit's numbers, under the keys that stargazer's translators give them."""
    limits = results.conf_int()
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": results.params.index,
        "cov_values": results.params,
        "cov_std_err": results.bse,
        "p_values": results.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": results.nobs,
        "resid_std_err": None,
        "f_statistic": None,
    }
