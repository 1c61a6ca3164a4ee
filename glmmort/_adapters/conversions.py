"""The public calls, which import an adapter and its optional package."""

from collections.abc import Iterable, Mapping
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

from glmmort._fit.fitted_model import fit_of
from glmmort._results.results import MortalityResults
from glmmort._utils.messages import choose


def to_marginaleffects(results: MortalityResults, which: str = "rate") -> Any:
    """A fit as a model for the functions of the marginaleffects package.

    Its data is the fitted rows. Every row counts equally in an average, even one with a frequency
    weight, unless the call has ``wts="exposure"`` or other weights.

    Parameters
    ----------
    results : MortalityResults
        Any fit that has its data.
    which : {"rate", "mean", "linear"}
        What to predict and compare, as for `MortalityResults.predict`: rates, expected deaths or
        the predictor. Each includes any offset and reference.

    Returns
    -------
    marginaleffects.classes.ModelAbstract
        For ``predictions``, ``comparisons``, ``slopes``, their ``avg_`` forms, ``hypotheses`` and
        ``datagrid``. The column ``group`` of their output repeats ``which``.

    Notes
    -----
    A number that the model takes by levels, such as Lee-Carter's age and year, is a category to
    marginaleffects. Name two levels to compare, as in ``variables={"year": [2000, 2010]}``.

    The covariance and the choice of t or normal are the fit's, so give ``cov_type`` to ``fit``.
    Intervals are symmetric on the scale of ``which``. The standard error of one row's slope is a
    difference of differences, and can be 5% out; with ``slope="dydx"``, pass ``eps_vcov=1e-3``.

    A fit that has been saved has only the columns that its model reads. To group by another, pass
    ``newdata=``, since marginaleffects ignores a name in ``by=`` that the data lacks.

    An aliased parameter, or one of a level with no deaths, is left out of ``hypotheses``. Its joint
    tests are refused, since they take the names of columns for those of parameters; use
    `MortalityResults.wald_test`. Standard errors are refused for a fit with other parameters that
    the data do not bound, and for one whose reference is itself a fit; pass ``vcov=False``. Rows at
    a new level of a random effect are refused too.

    marginaleffects 0.6 needs Polars 1, which our ``marginaleffects`` extra installs.
    """
    if not isinstance(results, MortalityResults):
        raise TypeError(
            f"results must be a glmmort fit, as model.fit() gives, not {type(results).__name__}."
        )
    choose("which", which, ("rate", "mean", "linear"))
    _require("marginaleffects")
    if version("marginaleffects").startswith("0.6.") and not version("polars").startswith("1."):
        raise ImportError("marginaleffects 0.6 fails with this Polars: pip install 'polars<2'.")
    from glmmort._adapters.marginaleffects_model import MarginaleffectsModel

    return MarginaleffectsModel(fit_of(results), which)


def to_stargazer(fits: Iterable[Any] | Mapping[str, Any]) -> Any:
    """A table of the stargazer package, with a column of estimates for each fit.

    Parameters
    ----------
    fits : list or dict
        Our results, and any others that stargazer takes, such as those of statsmodels' GLM. The
        keys of a dict head the columns.

    Returns
    -------
    stargazer.stargazer.Stargazer
        It has ``render_html``, ``render_latex`` and stargazer's options.

    Notes
    -----
    The names of the parameters, of the deaths and of the columns are escaped in HTML and in LaTeX,
    and so are those given to ``rename_covariates``. For markup, give it stargazer's ``Label``.
    Titles, notes and added lines are left to stargazer, which takes them as markup.

    A parameter with no p-value gets no stars.
    """
    if isinstance(fits, MortalityResults):
        fits = [fits]
    columns = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not columns:
        raise ValueError("fits is empty. Give a list or a dict of results.")
    _require("stargazer")
    from glmmort._adapters.stargazer_table import StargazerTable, TextLabel

    table = StargazerTable(columns)
    if isinstance(fits, Mapping):
        table.custom_columns([TextLabel(str(name)) for name in fits])
    return table


def _require(package: str) -> None:
    if find_spec(package) is None:
        raise ImportError(f"This needs the {package} package: pip install {package}")
